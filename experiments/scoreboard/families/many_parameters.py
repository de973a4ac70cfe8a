"""Tens to a thousand parameters, mostly on mini-batches, with calls that are paired or not."""

from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

import numpy as np

from experiments.common import problems
from experiments.common.curves import Options
from experiments.common.outcomes import Outcome
from experiments.scoreboard.cases import Case, Family, Make, ours, tuned_peer

_SEEDS = range(3)


def _two_point_descent(make: Make, budget: int, paired: bool, seed: int, setting: Options) -> Outcome:
    """MeZO's steps, under an implicit pull to the mean after each one. They fall to 0 in the second half."""
    problem, rng, steps = make(seed), np.random.default_rng(seed), budget // 2
    losses, models = problem.losses(seed, paired), np.tile(problem.x0, (len(problem.exact), 1))
    for done in range(steps):
        rate, batch = setting["step"] * min(1, 2 * (1 - done / steps)), [int(rng.integers(2**31))] * paired
        for loss, x, z in zip(losses, models, rng.standard_normal(models.shape), strict=True):
            difference = loss(x + setting["probe"] * z, *batch) - loss(x - setting["probe"] * z, *batch)
            x -= rate * difference / (2 * setting["probe"]) * z
        models += rate * problem.lam / (1 + rate * problem.lam) * (models.mean(axis=0) - models)
    return Outcome(float(np.nan_to_num(problem.gap(models), nan=np.inf)), evaluations=budget, rounds=steps)


def _case(
    name: str, make: Make, budget: int, bound: float | None, step: float, paired: bool = False, held_out: bool = False
) -> Case:
    """`step` is the middle of the peer's steps."""
    make = cache(make)
    grid = {"step": [step * 3.0**power for power in range(-2, 4)], "probe": (1e-3,) if paired else (0.1, 0.3)}
    peer = tuned_peer("MeZO", partial(_two_point_descent, make, budget, paired), grid)
    return Case(name, [ours(make, budget, bound, paired=paired), peer], _SEEDS, 1, held_out)


def _cases(folder: Path) -> Iterator[Case]:
    logistic, squares = partial(problems.logistic, n=100, batch=16), partial(problems.least_squares, n=50)
    yield _case("logistic, n = 100, paired", logistic, 3000, 0.6, 3e-3, paired=True)
    yield _case("logistic, n = 100, fresh batches", logistic, 3000, 0.8, 1e-3)
    yield _case("least squares, n = 50, paired", squares, 3000, 3e-3, 1e-3, paired=True)
    yield _case("scales from 1 to 30, n = 50, paired", partial(squares, widest=30), 3000, 0.02, 1e-5, paired=True)
    yield _case("a quadratic, n = 200", partial(problems.separable, n=200), 1500, 0.1, 1e-3)
    yield _case("a quadratic, n = 200, σ = 0", partial(problems.separable, n=200, sigma=0), 1500, 0.06, 3e-3)
    yield _case("a quadratic, n = 1,000", partial(problems.separable, clients=2), 12_000, 0.08, 3e-4)
    yield _case("least squares, n = 150, paired", partial(squares, n=150), 3000, 0.3, 3e-4, paired=True, held_out=True)
    yield _case("least squares, n = 50, fresh batches", squares, 3000, 0.1, 3e-4)
    yield _case("exponential walls, n = 120", partial(problems.exponential, n=120), 1100, 0.3, 1e-3)


_TINY = _case("tiny", partial(problems.least_squares, n=10), 300, 0.1, 3e-3, paired=True)
FAMILY = Family("many-parameters", _cases, _TINY)
