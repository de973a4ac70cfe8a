"""The calls and commands behind the folders in format-1.

format-1/final has the models with which that release ends each of them.
"""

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
