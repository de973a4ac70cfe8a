"""The random problems that the defaults were tuned on."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import fl_opzo
from experiments.common import problems as p
from experiments.common.datasets import Dataset
from experiments.promise.endings import SOLVER_ERROR, Ending, of_table


def _between(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _lam(rng: np.random.Generator) -> float:
    return float(rng.choice([0, math.inf, _between(rng, 0.01, 10), _between(rng, 10, 1e6)], p=[0.15, 0.15, 0.5, 0.2]))


def _black_box(seed: int, rng: np.random.Generator) -> tuple[str, p.Problem]:
    """In its own units, in which the optimum is about 1 away and the mean curvature is about 1."""
    shape: dict[str, Any] = {"clients": int(rng.integers(1, 6)), "n": round(_between(rng, 2, 30))}
    sigma, lam, condition = _between(rng, 1e-3, 0.5) * (rng.random() < 0.7), _lam(rng), _between(rng, 1, 1e4)
    bowls = partial(p.quadratic, condition=condition, lam=lam)
    families: dict[str, Callable[..., p.Problem]] = {
        "quadratic": bowls,
        "own shapes": partial(bowls, own_shapes=True),
        "mixed units": partial(p.mixed_units, lam=0),
        "box": partial(bowls, domain=fl_opzo.Box(-rng.uniform(0.1, 2), rng.uniform(0.1, 2))),
        "ball": partial(bowls, domain=fl_opzo.Ball(rng.uniform(0.3, 3))),
        "simplex": partial(p.on_simplex, lam=lam),
        "norm": partial(p.norm, order=int(rng.integers(1, 3)), lam=lam),
        "max affine": partial(p.max_affine, lam=lam),
        "lasso": partial(p.lasso, lam=lam),
        "logistic": partial(p.logistic, batch=[None, 32, 128][rng.integers(3)], lam=lam),
        "exponential": partial(p.exponential, lam=lam),
        "well": p.well,
        "Rosenbrock": p.rosenbrock,
    }
    family = str(rng.choice(list(families)))
    problem = families[family](seed, **shape)
    return family, problem if problem.observe else replace(problem, sigma=sigma)


def on_functions(seed: int, largest_budget: int = 10_000) -> Ending:
    rng = np.random.default_rng([seed, 0])
    family, problem = _black_box(seed, rng)
    near = problem
    if not problem.domain and family in ("quadratic", "own shapes", "norm", "lasso") and rng.random() < 0.3:
        problem = replace(problem, x0=_between(rng, 3, 1e4) * rng.standard_normal(problem.x0.size))
    length = _between(rng, 1e-3, 1e3) if rng.random() < 0.5 and not problem.domain else 1.0
    size, offset = _between(rng, 1e-4, 1e4), float(rng.choice([0, 0, rng.normal(0, 100)]))
    budget = round(_between(rng, 200, largest_budget))
    losses = [partial(lambda loss, x: size * (loss(x / length) + offset), loss) for loss in problem.losses(seed)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the result holds them
        result = fl_opzo.minimize(
            losses, length * problem.x0, problem.lam * size / length**2, budget, domain=problem.domain, seed=seed
        )
    models, start = result.models / length, np.tile(problem.x0, (len(losses), 1))
    reported = result.history[-1]["objective"] / size - offset if result.history else math.nan
    least = problem.objective(problem.optimum)
    decrease, from_near = problem.objective(start) - least, problem.objective(np.tile(near.x0, (len(start), 1))) - least
    setting = (
        f"{family}, {len(losses)} clients, n = {start.shape[1]}, σ = {problem.sigma:.1g}, λ = {problem.lam:.1g}, "
        f"budget {budget}"
    )
    misreport = abs(reported - problem.objective(models)) / decrease
    left = (problem.objective(models) - least) / min(decrease, from_near)
    gap = problem.gap(models) if decrease > SOLVER_ERROR else math.nan
    return Ending(seed, "functions", setting, gap, left, misreport, result.warnings)


def _rows(rng: np.random.Generator, loss: str) -> pd.DataFrame:
    """Correlated and perhaps skewed features in any units, and clients of unlike sizes, levels and laws."""
    clients, width, outputs = int(rng.integers(2, 13)), round(_between(rng, 1, 15)), 3 if loss == "softmax" else 1
    owners = np.repeat(np.arange(clients), [round(_between(rng, 10, 120)) for _ in range(clients)])
    shared = 1 - _between(rng, 1e-3, 1)
    x = math.sqrt(shared) * rng.normal(size=(len(owners), 1))
    x = x + math.sqrt(1 - shared) * rng.normal(size=(len(owners), width))
    x = np.exp(x) if rng.random() < 0.25 else x
    x += rng.choice([0, 1]) * rng.normal(size=(clients, width))[owners]
    laws = rng.normal(size=(width, outputs)) + _between(rng, 0.03, 1) * rng.normal(size=(clients, width, outputs))
    scores = np.einsum("ij,ijk->ik", x / x.std(axis=0), laws[owners]) / math.sqrt(width)
    scores += _between(rng, 0.03, 3) * rng.normal(size=(clients, outputs))[owners]
    scores -= scores.mean(axis=0)
    noisy = scores + _between(rng, 0.05, 3) * rng.standard_t(rng.choice([3, 30]), scores.shape)
    y: Any = _between(rng, 1e-3, 1e3) * noisy[:, 0]
    if loss in ("logistic", "hinge"):
        y = np.where(y > np.quantile(y, rng.uniform(0.1, 0.9)), "yes", "no")
    elif loss == "softmax":
        y = np.array(["a", "b", "c"])[noisy.argmax(axis=1)]
    elif loss == "poisson":
        y = rng.poisson(_between(rng, 0.3, 30) * np.exp(scores[:, 0] / scores.std()))
    frame = pd.DataFrame(x * [_between(rng, 1e-3, 1e3) for _ in range(width)]).add_prefix("x")
    return frame.assign(site=[f"s{m}" for m in owners], y=y)


def on_a_table(seed: int, largest_budget: int = 20_000) -> Ending:
    rng = np.random.default_rng([seed, 1])
    loss = str(rng.choice(["squared", "absolute", "quantile", "logistic", "hinge", "softmax", "poisson"]))
    dataset = Dataset("random", _rows(rng, loss), {"client": "site", "target": "y", "loss": loss})
    options: dict[str, Any] = {
        "lam": _lam(rng),
        "budget": round(_between(rng, 300, largest_budget)),
        "batch": [None, None, None, 32][rng.integers(4)],
        "quantile": rng.uniform(0.1, 0.9) if loss == "quantile" else None,
        "seed": seed,
    }
    return of_table(seed, dataset, options)
