"""PyTorch models of digit images. The score is the test accuracy in percent, and the gap the error rate.

A peer's step is doubled or halved for as long as its test accuracy on the first seed rises, which favours the peers.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from experiments.common.outcomes import Outcome
from experiments.scoreboard.cases import DEFAULTS, Case, Contestant, Family, Unavailable

GRADIENTS, WEIGHTS = f"{DEFAULTS}, gradients", f"{DEFAULTS}, weights"
NOISY = f"{DEFAULTS}, σ = 0.1"

_PEERS = ("MeZO", "backpropagation")
_NOISE_MAY_COST = 0.04
# On the error rate: by default, with gradients, and by the weights if that is run.
_BOUNDS = {
    "digits, linear": (0.12, 0.12, 0.25),
    "digits, one hidden layer": (0.1, 0.1, 0.35),
    "MNIST, linear": (0.15, 0.15, 0.35),
    "MNIST, one hidden layer": (0.14, 0.14, 0.5),
    "MNIST, two convolutions": (0.12, 0.1, 0.6),
    "MNIST, batch norms": (0.075, 0.06),
    "digits, two convolutions": (0.14, 0.12, 0.6),
    "digits, attention": (0.14, 0.12, 0.6),
    "digits, layer norms": (0.14, 0.12, 0.6),
}
_QUICK, _HELD_OUT = tuple(_BOUNDS)[:2], tuple(_BOUNDS)[-1:]


def _contestants(
    problem: str, clients: int, budget: int, bounds: Sequence[float], peers: Sequence[str]
) -> list[Contestant]:
    @cache
    def federation(seed: int) -> Any:
        if missing := [name for name in ("torch", "mlxtend")[: 1 + ("MNIST" in problem)] if not find_spec(name)]:
            raise Unavailable(f"{missing[0]} isn't installed")
        import torch

        from experiments.pytorch import images

        torch.set_num_threads(1)
        return next(one for one in images.PROBLEMS if one.name == problem).federation(seed, clients)

    def ours(seed: int, **options: Any) -> Outcome:
        sites = federation(seed)
        import fl_opzo.torch

        result = fl_opzo.torch.fit(sites.model, sites.training, budget=budget, holdout=0, seed=seed, **options)
        accuracy = sites.accuracy([result.model(m) for m in range(len(sites.test))])
        return replace(Outcome.of_result(result, 1 - accuracy / 100), score=accuracy)

    @cache
    def accuracy(name: str, seed: int, doublings: int) -> tuple[float, float]:
        """And the step."""
        from experiments.pytorch.contestants import PEERS

        train, first = PEERS[name]
        step = first * 2.0**doublings
        return federation(seed).accuracy(train(step, federation(seed), budget, seed)), step

    def peer(name: str, seed: int) -> Outcome:
        doublings = 0
        for change in (1, -1):
            while accuracy(name, 0, doublings + change)[0] > accuracy(name, 0, doublings)[0]:
                doublings += change
        score, step = accuracy(name, seed, doublings)
        return Outcome(1 - score / 100, score, evaluations=budget, note=f"step {step:.2g}")

    own = {DEFAULTS: partial(ours), GRADIENTS: partial(ours, gradients=True), WEIGHTS: partial(ours, perturb="weights")}
    return [
        *(Contestant(name, run, bound) for (name, run), bound in zip(own.items(), bounds, strict=False)),
        Contestant(NOISY, partial(ours, noise=0.1), bounds[0] + _NOISE_MAY_COST),
        *(Contestant(name, partial(peer, name)) for name in peers),
    ]


def _cases(folder: Path) -> Iterator[Case]:
    for name, bounds in _BOUNDS.items():
        peers = ("Ditto",) if "batch norms" in name else _PEERS
        quick, held_out = int(name in _QUICK), name in _HELD_OUT
        yield Case(name, _contestants(name, 0, 2000, bounds, peers), range(3), quick=quick, held_out=held_out)


_TINY = Case("tiny", _contestants("digits, linear", 2, 200, (0.4, 0.3, 0.85), _PEERS), range(1))
FAMILY = Family("networks", _cases, _TINY, exact=False, floor=0.01)
