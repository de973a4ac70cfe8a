"""A run as a list of named steps. A finished step is never done again, so resuming is running the same program."""

import contextlib
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from fl_opzo.core.messages import Reply, Request
from fl_opzo.methods.cohort import Cohort, Engine
from fl_opzo.methods.training import Training
from fl_opzo.runs.checkpoint import Checkpoint, Costs
from fl_opzo.runs.folder import RunFolder

T = TypeVar("T")

_SECONDS_BETWEEN_SAVES = 2.0
_WORK_FOR_EACH_SAVE = 25  # times the seconds that the last save took, so that saving costs 4% at most


@dataclass(frozen=True)
class Job:
    """A training, and how the history names it."""

    training: Training
    lam: float
    stage: str = "final"  # or search, or baseline
    lam_intercept: float | None = None


class Observer:
    """Sees a run go by. This one does nothing."""

    def notice(self, text: str) -> None:
        pass

    def begin(self, title: str) -> None:
        pass

    def progress(self, done: float, round_: int) -> None:
        pass

    def stop_after(self, job: Job, training: Training) -> bool:
        return False

    def saved(self, folder: RunFolder) -> None:
        """The run was cut short, and can be resumed."""


class Session:
    def __init__(self, engine: Engine, state: Checkpoint, folder: RunFolder | None, observer: Observer) -> None:
        self.engine, self.state, self.observer, self._folder = engine, state, observer, folder
        self.history: list[Sequence[Any]] = []  # only without a folder
        self._saved, self._save_at = state, time.monotonic() + _SECONDS_BETWEEN_SAVES

    def step(self, name: str, compute: Callable[[], T]) -> T:
        if name not in self.state.results:
            result = compute()
            self.state = replace(self.state, results=self.state.results | {name: result}, step="", trainings=())
            self._save_if_due()
        result = self.state.results[name]
        return result

    def ask(self, setup: Any, requests: Sequence[Request]) -> list[Reply]:
        return self.engine.ask(setup, requests)

    def train(
        self, name: str, title: str, setup: Any, jobs: Sequence[Job], keep: Callable[[Sequence[Training]], T]
    ) -> T:
        """Train the jobs in shared rounds. Only what `keep` makes of them stays in the checkpoint."""

        def compute() -> T:
            resumed = self.state.trainings if self.state.step == name else [job.training for job in jobs]
            self.state = replace(self.state, step=name, trainings=tuple(resumed))
            self.observer.begin(title)
            names, faults = self.state.identity.clients, self.state.faults
            cohort = Cohort(resumed, names, faults, lambda cohort, active: self._after_round(jobs, cohort, active))
            self.engine.train(setup, cohort)
            return keep(cohort.trainings)

        return self.step(name, compute)

    def save(self) -> None:
        if self._folder and self.state is not self._saved:
            began = time.monotonic()
            self._folder.save(self.state)
            self._saved, now = self.state, time.monotonic()
            self._save_at = now + max(_SECONDS_BETWEEN_SAVES, _WORK_FOR_EACH_SAVE * (now - began))

    def save_if_possible(self) -> None:
        """On the way out. If this fails too, the last checkpoint is still whole."""
        with contextlib.suppress(OSError):
            self.save()

    def _save_if_due(self) -> None:
        if time.monotonic() >= self._save_at:
            self.save()

    def _after_round(self, jobs: Sequence[Job], cohort: Cohort, active: list[int]) -> None:
        state = self.state
        pairs = [(jobs[index], state.trainings[index], cohort.trainings[index]) for index in active]
        slid = [(job, after) for job, before, after in pairs if after.round > before.round]
        rows = [_history_row(job, training) for job, training in slid]
        if self._folder:
            length = self._folder.append_history(rows)
        else:
            length = 0
            self.history += rows
        costs = Costs(
            evaluations=state.costs.evaluations + np.sum([after.spent - before.spent for _, before, after in pairs], 0),
            most=max(state.costs.most, *(after.evaluations for _, _, after in pairs)),
            models=state.costs.models + sum(not before.bytes for _, before, _ in pairs),
            rounds=state.costs.rounds + bool(slid),
            bytes=state.costs.bytes + sum(after.bytes - before.bytes for _, before, after in pairs),
        )
        # One assignment, so that an interrupt finds either the whole round or none of it.
        self.state = replace(state, trainings=cohort.trainings, faults=cohort.faults, costs=costs, history_bytes=length)
        self._save_if_due()
        self.observer.progress(sum(map(_done, cohort.trainings)) / len(jobs), costs.rounds)
        if any(self.observer.stop_after(job, training) for job, training in slid):
            cohort.stop()


def _history_row(job: Job, training: Training) -> Sequence[Any]:
    fold = training.problem.fold + 1 or None
    cost = (training.round, training.evaluations, training.bytes)
    return job.lam, *cost, training.objective, job.stage, job.lam_intercept, fold


def _done(training: Training) -> float:
    return 1.0 if training.stop_reason else training.evaluations / training.problem.budget
