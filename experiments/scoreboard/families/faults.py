"""Plain noisy bowls with a fault, and sizes at which the default solver could be the wrong one."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from experiments.common.outcomes import Outcome
from experiments.common.problems import Problem, observed, quadratic, round_bowls
from experiments.scoreboard.cases import DEFAULTS, Case, Contestant, Family, ours
from fl_opzo import Box
from fl_opzo.arrays import Floats

_SEEDS = range(5)


def _beside_garbage(seed: int) -> Outcome:
    """The first client's values are huge random numbers. The gap is that of the others, which λ = 0 leaves alone."""
    problem = round_bowls(seed, 4, 2, lam=0.0)

    def observe(client: int, x: Floats, rng: np.random.Generator) -> float:
        return rng.normal(problem.exact[client](x), problem.sigma) if client else rng.normal(0, 1e6)

    result = replace(problem, observe=observe).minimized(40, seed)
    healthy = replace(problem, exact=problem.exact[1:], solve=lambda _: problem.optimum[1:])
    return Outcome.of_result(result, healthy.gap(result.models[1:]))


def _drifting(fall: float, seed: int) -> Problem:
    """Each call lowers its client's later values by `fall`."""
    problem = round_bowls(seed, 3, 3)
    calls = [itertools.count() for _ in problem.exact]

    def observe(client: int, x: Floats, rng: np.random.Generator) -> float:
        return rng.normal(problem.exact[client](x) - fall * next(calls[client]), problem.sigma)

    return replace(problem, observe=observe)


def _far_reward(seed: int) -> Problem:
    """A peak of 100 at (2, 2), of which about 1e-5 is left at the start, with noise of 10%."""
    peak = np.full((2, 2), 2.0)
    exact = [lambda x: -100 * math.exp(-2 * float(np.sum((x - 2) ** 2)))] * 2
    problem = Problem(exact, np.zeros(2), lambda _: peak, domain=Box(-3, 3))
    return observed(problem, lambda value, rng: value * rng.normal(1, 0.1))


def _by_each_solver(clients: int, n: int, budget: int, bound: float, condition: int = 1) -> Case:
    shape = partial(quadratic, condition=condition) if condition > 1 else round_bowls
    make = partial(shape, clients=clients, n=n)
    named = [ours(make, budget, None, label, solver=label.lower()) for label in ("PS", "surrogate")]
    name = f"{clients} client{'s' * (clients > 1)}, n = {n}, {budget:,} evaluations"
    name += f", condition {condition}" * (condition > 1)
    return Case(name, [ours(make, budget, bound), *named], _SEEDS[:3], 1, held_out=clients > 3)


def _drift(name: str, fall: float, budget: int, bounds: tuple[float, float]) -> Case:
    make = partial(_drifting, fall)
    return Case(name, [ours(make, budget, bounds[0]), ours(make, budget, bounds[1], "PS", solver="ps")], _SEEDS, 2)


def _cases(folder: Path) -> Iterator[Case]:
    yield Case("one client returns garbage", [Contestant(DEFAULTS, _beside_garbage, 3e-3)], _SEEDS, 5)
    yield _drift("the loss drifts down", 0.003, 1000, (1e-4, 1e-4))
    yield replace(_drift("the loss drifts up", -0.003, 1000, (1e-4, 5e-3)), held_out=True)
    yield Case("a reward near 0 at the start", [ours(_far_reward, 100, 0.05)], _SEEDS, 5)
    yield _by_each_solver(1, 20, 1000, 1e-4)
    yield _by_each_solver(3, 21, 100, 5e-3)
    yield _by_each_solver(6, 24, 150, 2e-3)
    yield _by_each_solver(20, 30, 100, 3e-3)
    yield _by_each_solver(1, 10, 1000, 2e-3, condition=30)
    yield _by_each_solver(1, 30, 2000, 0.01, condition=30)
    yield _by_each_solver(1, 50, 3000, 1e-4)
    yield replace(_by_each_solver(1, 25, 10_000, 2e-4, condition=30), quick=0)
    yield replace(_by_each_solver(1, 50, 10_000, 1e-3, condition=30), quick=0)


FAMILY = Family("faults", _cases, replace(_drift("tiny", 0.0, 150, (3e-3, 5e-3)), seeds=_SEEDS[:2]))
