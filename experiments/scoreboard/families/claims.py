"""Single claims of accuracy that take too long for the unit tests. Each says what its gap is."""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import log_softmax

import fl_opzo
from clients import controller
from experiments.common import problems
from experiments.common.datasets import Dataset, held_out_loss
from experiments.common.exact import Objective
from experiments.common.outcomes import Outcome
from experiments.scoreboard.cases import DEFAULTS, Case, Contestant, Family
from experiments.scoreboard.families.tables import available
from experiments.tuning.held_out import exactly_tuned, random_intercepts
from fl_opzo.arrays import Floats
from fl_opzo.runs.opening import demo_options
from fl_opzo.tasks.tables.synthetic import demo_rows


def _demo(seed: int) -> Outcome:
    """The held-out score as a share of the better of λ = 0 and λ = inf. It is 1 unless the gain over both is clear."""
    options = {name: value for name, value in demo_options({}).items() if name not in ("data", "engine", "out")}
    run = Dataset("demo", demo_rows(), options).run(lam="auto", seed=seed, workers=1)
    ends = run.summary["verdict"]["against"].values()
    share = run.summary["score"]["by_row"] / min(end["score"] for end in ends)
    return Outcome.of_run(run, share if all(end["low"] > 0 for end in ends) else 1.0)


def _tuned_exam(folder: Path, seed: int) -> Outcome:
    """The held-out RMSE as a share of that of the better of an exact solver and a random intercept model."""
    dataset, options = available("Exam", folder), dict[str, Any](lam="auto", seed=seed)
    run = dataset.run(workers=1, **options)
    training, held_out = Objective.of(dataset, "training", **options), Objective.of(dataset, "held out", **options)
    fitted = (exactly_tuned(training, seed), random_intercepts(training))
    theirs = min(held_out.row_losses(models).mean() for models in fitted)
    return Outcome.of_run(run, math.sqrt(held_out_loss(run) / theirs))


def _controllers(seed: int) -> Outcome:
    """The relative gap of the example in `clients.controller`, at a fixed λ."""
    problem = problems.motors(seed, 3)
    result = controller.tuned(controller.motors(3, seed), seed=seed, lam=problem.lam)
    return Outcome.of_result(result, problem.gap(result.models / controller.HIGH))


def _digits(budget: int, seed: int) -> Outcome:
    """The cross-entropy of a softmax of 640 parameters on fresh batches, as a share of the start's."""
    from sklearn.datasets import load_digits

    (images, labels), rng = load_digits(return_X_y=True), np.random.default_rng(seed)

    def entropy(x: Floats, rows: Any = slice(None)) -> float:
        scores = log_softmax(images[rows] / 16 @ x.reshape(64, 10), axis=1)
        return -float(np.take_along_axis(scores, labels[rows, None], axis=1).mean())

    losses = [lambda x: entropy(x, rng.integers(len(labels), size=16))] * 2
    result = fl_opzo.minimize(losses, np.zeros(640), lam=0.01, budget=budget, seed=seed)
    return Outcome.of_result(result, entropy(result.mean) / math.log(10))


def _far_from_a_kink(seed: int) -> Outcome:
    """The share of the start's loss that is left, where wide probes mislead the surrogate.

    Its median is 0.4, and 0.8 if the search never goes back to its best models.
    """
    rng, noise = np.random.default_rng(1), np.random.default_rng([seed, 1])
    slopes = rng.normal(size=(30, 10))
    slopes, start = slopes - slopes.mean(axis=0), 30 * rng.normal(size=10)

    def worst(x: Floats) -> float:
        return float((slopes @ x).max())

    result = fl_opzo.minimize([lambda x: worst(x) * (1 + 0.02 * noise.normal())], start, budget=1000, seed=seed)
    return Outcome.of_result(result, worst(result.mean) / worst(start))


def _case(name: str, run: Callable[[int], Outcome], bound: float, seeds: int = 3, quick: int = 0) -> Case:
    def quietly(seed: int) -> Outcome:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the result holds them
            return run(seed)

    return Case(name, [Contestant(DEFAULTS, quietly, bound)], range(seeds), quick)


def _cases(folder: Path) -> Iterator[Case]:
    yield _case("the demo beats both ends of λ", _demo, 0.99)
    yield _case("tune on Exam matches pooled fits", partial(_tuned_exam, folder), 1.005)
    yield _case("the example of controllers", _controllers, 0.02, quick=1)
    yield _case("640 parameters on fresh batches", partial(_digits, 5000), 0.35, quick=1)
    yield _case("a noisy maximum, far from its kink", _far_from_a_kink, 0.6, seeds=9, quick=5)


FAMILY = Family("claims", _cases, _case("tiny", partial(_digits, 1000), 0.9, seeds=1), exact=False)
