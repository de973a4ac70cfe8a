"""The calls and commands behind the stored folders. Each format's `final` has the models that its release ends with."""

from functools import partial

import numpy as np

import fl_opzo

CENTRES = np.array([[0.7, 0.1, 0.2], [0.1, 0.5, 0.4], [0.3, 0.6, 0.1]])


def bowls(centres=CENTRES, noise=0.002):
    """The noise follows from the point, so that a resumed run meets the same. It ignores the last digits, which differ
    between processors.
    """

    def bowl(centre):
        return lambda x: float(np.sum((x - centre) ** 2) / 2 + noise * np.sin(1e6 * np.round(x @ [1, 2, 3], 2)))

    return [bowl(centre) for centre in centres]


def _minimize(**options):
    return lambda **more: fl_opzo.minimize(bowls(), **{"x0": np.zeros(3), "budget": 1000} | options | more)


def _tune(**options):
    held_out = bowls((CENTRES + CENTRES.mean(axis=0)) / 2)
    return lambda **more: fl_opzo.tune(bowls(), np.zeros(3), held_out, budget=600, **options | more)


CALLS = {
    "graph": _minimize(graph="chain", lam=0.5),
    "edges": _minimize(graph=[(0, 1, 2.0), (0, 2)], scale=[1, 2, 0.5]),
    "ball": _minimize(domain=fl_opzo.Ball(0.5)),
    "simplex": _minimize(domain=fl_opzo.Simplex("entropy"), x0=np.full(3, 1 / 3)),
    "admm": _minimize(lam=np.inf, fraction=0.7),
    "paper": _minimize(lam=5, schedule="paper", smoothing=0.05, local_steps=20, rounds=20),
    "mirror-descent": _minimize(method="mirror-descent", budget=300),
    "fedzo": _minimize(method="fedzo", lam=np.inf, rounds=20),
    "fedzo-uncalibrated": _minimize(method="fedzo", lam=np.inf, rounds=20),
    "function-uncalibrated": _minimize(),
    "function-search": _tune(),
    "function-search-listed": _tune(lams=[0.3, 1]),
    "function-finished": _minimize(domain=fl_opzo.Box(-1, [1, 2, 3])),
    "function-search-finished": _tune(lams=[0.3, 1]),
}
FINISHED = ("function-finished", "function-search-finished")

_TABLE = {"data": "table.csv", "client": "site", "target": "y", "budget": 2000}
COMMANDS = {
    "table-graph": _TABLE | {"graph": "cycle", "loss": "absolute", "batch": 8},
    "table-final-step": _TABLE | {"lams": "0.1,1", "target": "y>0"},
    "table-uncalibrated": _TABLE,
    "subtotals": _TABLE | {"data": "subtotals.csv"},
    "problem": {"problem": "problem.toml", "lam": 2, "budget": 600},
}


def _torch(clients=3, budget=600, **more):
    """Its numbers are exact in binary, so that the model and the data have the same digests on any processor."""
    import torch

    import fl_opzo.torch

    rng = np.random.default_rng(0)
    x, model = torch.tensor(rng.integers(-8, 9, (clients, 60, 4)) / 8).float(), torch.nn.Linear(4, 3)
    torch.nn.init.zeros_(model.weight), torch.nn.init.zeros_(model.bias)
    datasets = [torch.utils.data.TensorDataset(own, own[:, :3].argmax(1)) for own in x]
    return fl_opzo.torch.fit(model, datasets, budget=budget, **more)


def _paired(**more):
    losses = [
        lambda x, seed, bowl=bowl: bowl(x) + np.random.default_rng(seed).normal(0, 0.01) * x.sum()
        for bowl in bowls(noise=0)
    ]
    return fl_opzo.minimize(losses, np.zeros(3), budget=1000, paired=True, **more)


def _surrogate(**more):
    losses = [lambda x, centre=centre: float(np.sum(np.cosh(x - centre))) for centre in CENTRES]
    return fl_opzo.minimize(losses, np.zeros(3), budget=40, **more)


# Those that format 2 added
LATER_CALLS = {
    "surrogate": _surrogate,
    "surrogate-finished": _surrogate,
    "surrogate-search": lambda **more: fl_opzo.tune(
        bowls(noise=0), np.zeros(3), bowls((CENTRES + CENTRES.mean(axis=0)) / 2, 0), [0.3, 1, 3], budget=40, **more
    ),
    "paired": _paired,
    "torch": _torch,
    "torch-finished": _torch,
}
STUDIES = {
    "open-study": {"budget": 60},
    "open-study-ps": {"budget": 400, "solver": "ps"},
}

# Those that format 3 added. Their commands ran in tests/runs/format-3.
PRIVATE = {"target": "y", "columns": {name: {"low": -10, "high": 10} for name in ("x0", "x1", "y")}, "epsilon": 4}
TURNS_CALL = partial(_torch, 20, None, fraction=0.25, rounds=40)  # it was interrupted in round 5
LEARNED_CALL = _minimize(lam="learn", likelihood=True, budget=60)
