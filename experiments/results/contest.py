"""Every method on one table objective, each by its name."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from experiments.common import gradient_methods
from experiments.common.curves import Curve, Options, State, ladder
from experiments.common.datasets import Dataset
from experiments.common.exact import Objective
from experiments.common.gradient_methods import Gradients, least_bytes
from experiments.common.outcomes import require
from fl_opzo.api.engines import complete, open_on
from fl_opzo.arrays import Floats
from fl_opzo.errors import RunError
from fl_opzo.methods.baselines import newest_share
from fl_opzo.methods.training import Training
from fl_opzo.runs.journal import Observer
from fl_opzo.tasks.base import Task
from fl_opzo.tasks.search import Job

OURS = ("opzosa", "admm")
VALUE_PEERS = ("mirror-descent", "fedzo")
GRADIENT_PEERS = ("gradient-descent", "accelerated", "mr-mtl", "l2gd", "fedavg")
METHODS = (*OURS, *VALUE_PEERS, *GRADIENT_PEERS)
SHARED_MODEL = ("fedzo", "fedavg")

_RADII = (0.001, 0.01, 0.1, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0)


@dataclass(frozen=True)
class Contest:
    """No row is held out, so every seed has the same objective."""

    dataset: Dataset
    lam: float
    batch: int | None = None

    @cached_property
    def objective(self) -> Objective:
        return Objective.of(self.dataset, lam=self.lam, holdout=0)

    def obstacle(self, method: str) -> str:
        """Why the method can't take part, if it can't."""
        if method in GRADIENT_PEERS and self.objective.loss not in ("squared", "logistic", "softmax"):
            return f"the {self.objective.loss} loss has kinks"
        if math.isinf(self.lam) and method not in ("admm", *SHARED_MODEL):
            return "it needs a finite λ"
        return ""

    def ladders(self, method: str, budget: int) -> dict[str, Sequence[float]]:
        """The settings to tune. Ours have none."""
        if method in OURS:
            return {}
        curvature = float(np.linalg.eigvalsh(self._smooth.hessians(self.objective.zeros)).max())
        step, n = 1 / (curvature + (0 if method in SHARED_MODEL else self.lam)), self.objective.zeros.shape[1]
        ladders: dict[str, Sequence[float]] = {"step": ladder(step, math.sqrt(2), 24)}
        if method in VALUE_PEERS:
            ladders = {"step": ladder(step / n, 2 if method == "fedzo" else math.sqrt(2), 24), "smoothing": _RADII}
        if method == "fedzo":  # from about 20 rounds, as far as one step a round or one round in all
            middle = max(round(math.log2(budget / 40)), 0)
            powers = range(-middle, middle + 1)
            ladders["local_steps"] = [min(2 ** (middle + power), budget // 2) for power in powers]
        elif method in ("mr-mtl", "l2gd", "fedavg"):
            ladders["local_steps"] = (1, 2, 3, 4, 8, 16, 32, 64, 128)
        return ladders

    def run(self, method: str, seed: int, options: Options, curve: Curve) -> Curve:
        """Follow a run to the end of the curve, whose limit on evaluations is the budget."""
        with np.errstate(all="ignore"):
            if method in GRADIENT_PEERS:
                return curve.following(self._with_gradients(method, np.random.default_rng(seed), options))
            given: dict[str, Any] = {"budget": int(curve.evaluations), "batch": self.batch, "seed": seed, **options}
            with contextlib.suppress(RunError) if method in VALUE_PEERS else contextlib.nullcontext():  # it diverged
                lam = math.inf if method == "fedzo" else self.lam
                site, settings = self.dataset.open(method=method, lam=lam, holdout=0, workers=1, **given)
                watcher = _Watcher(curve, method)
                run = open_on(site, settings, watcher)
                watcher.task = run.task
                require(method, complete(run, site).summary["method"])
        return curve

    def passes(self, evaluations: int) -> float:
        """How often so many values or gradients read each row, on average."""
        objective = self.objective
        return evaluations * (self.batch * len(objective.weights) / len(objective.y) if self.batch else 1.0)

    @property
    def _smooth(self) -> Objective:
        return self.objective if not self.obstacle("fedavg") else replace(self.objective, loss="squared")

    def _with_gradients(self, method: str, generator: np.random.Generator, options: Options) -> Iterator[State]:
        local, lam, start = self._gradients(generator), self.objective.lams, self.objective.zeros
        step, local_steps = options["step"], int(options.get("local_steps", 1))
        if method == "fedavg":
            from experiments.common.fedavg import fedavg

            return fedavg(local, start, step, local_steps)
        if method == "mr-mtl":
            return gradient_methods.mr_mtl(local, lam, start, step, local_steps)
        if method == "l2gd":
            return gradient_methods.l2gd(local, lam, start, step, local_steps, generator)
        descend = gradient_methods.accelerated if method == "accelerated" else gradient_methods.mirror_descent
        return descend(local, lambda models: lam * (models - models.mean(axis=0)), start, step)

    def _gradients(self, generator: np.random.Generator) -> Gradients:
        """On all rows, or on a fresh batch at each call."""
        objective = self.objective
        if self.batch is None:
            return objective.gradients
        counts = np.bincount(objective.owners)
        owners = np.repeat(np.arange(len(counts)), self.batch)
        firsts = (np.cumsum(counts) - counts)[owners]

        def on_a_batch(models: Floats) -> Floats:
            rows = firsts + generator.integers(counts[owners])
            return replace(objective, x=objective.x[rows], y=objective.y[rows], owners=owners).gradients(models)

        return on_a_batch


class _Watcher(Observer):
    """A peer is charged only the bytes that it needs, and offers both its last iterate and its average."""

    task: Task

    def __init__(self, curve: Curve, method: str) -> None:
        self._curve, self._method, self._average = curve, method, np.zeros(1)

    def stop_after(self, job: Job, training: Training, held_out: dict[str, float]) -> bool:
        k, models, method = training.round, self.task.setup.standardized(training.models), self._method
        if method in OURS:
            return self._curve.ends_with(State(k, training.evaluations, training.bytes, (models,)))
        if method == "fedzo":
            other = self._average = self._average + newest_share(k) * (models - self._average)
        else:  # mirror descent reports its average, whose change gives the last iterate away
            other, self._average = self._average + (models - self._average) / newest_share(k), models
        return self._curve.ends_with(State(k, training.evaluations, least_bytes(models, k), (models, other)))
