"""What a Python call returns, and what its callback sees."""

import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.errors import InputError, RunWarning
from fl_opzo.methods.training import Training
from fl_opzo.problem.names import places
from fl_opzo.problem.problem import MOST_NUMBERS
from fl_opzo.runs.folder import RunFolder
from fl_opzo.runs.journal import Observer
from fl_opzo.runs.results import FinishedRun
from fl_opzo.settings.options import PS, USUAL_METHOD
from fl_opzo.tasks.functions.space import Space
from fl_opzo.tasks.search import Job


@dataclass(frozen=True)
class Result:
    models: Floats  # (M, n), in the order of the losses
    mean: Floats
    lam: float
    evaluations: int  # the most that any client used for one model
    rounds: int
    history: list[dict[str, float]] = field(repr=False)  # lam, round, evaluations, bytes, objective
    stop_reason: str
    warnings: list[str]
    path: list[dict[str, Any]] = field(repr=False)  # after tune: lam, validation_score, standard_error, chosen
    verdict: str
    solver: str = PS  # or surrogate
    method: str = USUAL_METHOD  # that trained the models: opzosa, admm, newton, proximal, or a baseline
    # If λ was learned: a DataFrame with each parameter's mean, error, spread and lam; and the errors of `models`.
    population: Any = field(default=None, repr=False)
    errors: Floats | None = field(default=None, repr=False)


@dataclass(frozen=True)
class RoundReport:
    """What a callback sees after each round."""

    lam: float
    round: int
    evaluations: int
    objective: float
    _models: Callable[[], Floats] = field(repr=False)
    mean: Floats
    # A PyTorch run's latest held-out scores, by name: loss, accuracy and each metric. They are taken 20 times a run.
    held_out: dict[str, float] = field(default_factory=dict)

    @cached_property
    def models(self) -> Floats:
        """(M, n). They are gathered when they are asked for, since most of many clients' models lie on disk."""
        return self._models()


class Callback(Observer):
    """Shows each round to the user's callback: the clients in the `order` given, and their models as `shown`."""

    def __init__(
        self,
        callback: Callable[[RoundReport], object] | None,
        order: Any,
        shown: Callable[[Floats], Floats] = np.asarray,
    ) -> None:
        self._callback, self.order, self.shown = callback, order, shown
        self.reads_scores = callback is not None

    def stop_after(self, job: Job, training: Training, held_out: dict[str, float]) -> bool:
        if self._callback is None:
            return False
        mean = self.shown(training.mean)

        def models() -> Floats:
            if len(self.order) * mean.size > MOST_NUMBERS:
                raise InputError(f"All models together pass the limit of {MOST_NUMBERS:,} numbers. Use report.mean.")
            return self.shown(training.models_of(self.order))

        report = RoundReport(
            job.lam_of(training), training.round, training.evaluations, training.objective, models, mean, dict(held_out)
        )
        return bool(self._callback(report))

    def saved(self, folder: RunFolder) -> None:
        print(f"Saved in {folder.home}. Repeat the call with the same out= to resume.", file=sys.stderr)


def result_of(run: FinishedRun, space: Space, clients: Sequence[str]) -> Result:
    """With the `clients` in the order in which they were given. Warnings point to the caller's caller."""
    summary, order = run.summary, places(clients, space.clients)
    for warning in summary["warnings"]:
        warnings.warn(warning, RunWarning, stacklevel=3)
    return Result(
        models=run.models[order],
        mean=space.mean(run.models),
        lam=float(summary["lam"]),
        evaluations=summary["evaluations_per_client"],
        rounds=summary["rounds"],
        history=run.history,
        stop_reason=summary["stop_reason"],
        warnings=summary["warnings"],
        path=run.path,
        verdict=summary["verdict"]["text"],
        solver=summary["solver"],
        method=summary["method"],
        population=run.population,
        errors=None if run.errors is None else run.errors[order],
    )
