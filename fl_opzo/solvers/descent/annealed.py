"""The descent solver's pace: full steps for half the budget, then steps that fall to nothing."""

import math
from abc import abstractmethod
from dataclasses import field, replace
from typing import Self

import numpy as np

from fl_opzo.arrays import Bools, Floats, with_rows
from fl_opzo.problem.problem import Problem
from fl_opzo.records import empty, record
from fl_opzo.solvers.base import Estimate, Found, Overrides, Pace, Progress, Solver, Stage, Values
from fl_opzo.solvers.constants import OUTLYING, SMALL, USUAL_ROUND
from fl_opzo.solvers.descent.constants import MEMORY
from fl_opzo.solvers.messages import Reply, Request

LEAST_ROUND = 8  # evaluations
_ROUNDS = (16, 100)  # the step sizes need the fewest to settle, and more than the most gain little
_STEPS_TO_THE_PULL = 2  # a round's steps follow a pull of up to this over their summed length


@record
class Annealed(Solver):
    overrides: Overrides = field(default_factory=Overrides)
    noise: float = 0.0  # the variance of what two compared values don't share, over recent rounds
    done: int = 0  # rounds, in this stage
    values: Floats = empty()  # the latest estimate of each f_m
    errors: Floats = empty()  # and its standard error
    first: float = 0.0  # the mean at the start
    first_error: float = 0.0

    @abstractmethod
    def _travel(self, problem: Problem) -> Floats:
        """For each parameter, the sum of the full steps' η for one evaluation."""

    @property
    @abstractmethod
    def _flat(self) -> Bools:
        """For each client, whether no probe has changed its loss."""

    @property
    @abstractmethod
    def _round_as_given(self) -> int:
        """The evaluations of a round of the user's local steps, or 0."""

    @property
    def error(self) -> float:
        """Of the latest values' mean."""
        return float(np.linalg.norm(self.errors)) / len(self.errors)

    @property
    def decrease(self) -> float:
        return self.first - float(self.values.mean())

    def pace(self, problem: Problem) -> Pace:
        given = self._round_as_given
        return Pace(
            (0.5, 1.0), given or LEAST_ROUND, growing=False, judged_by_round=True, check_calls=0, given_allowance=given
        )

    def rounds(self, problem: Problem, stage: Stage, smoothness: Floats | None) -> int:
        if self._round_as_given:
            return stage.evaluations
        return int(np.clip(problem.budget / USUAL_ROUND, *_ROUNDS) / stage.count)

    def coupling(self, problem: Problem, stage: Stage) -> Floats:
        evaluations = stage.evaluations / (stage.rounds * problem.fraction)
        travel = self._travel(problem) * self._rate(stage) * evaluations
        # A block without a step size stays where it is, and a huge pull would only magnify its rounding.
        return (_STEPS_TO_THE_PULL / np.where(travel > SMALL, travel, 1.0)).astype(problem.start.dtype)

    def restart(self, problem: Problem, progress: Progress) -> Self:
        return replace(self, done=0)

    def carried_over(self, problem: Problem, models: Floats, smoothness: Floats | None) -> Self:
        return replace(self, done=0)

    def estimate(self, problem: Problem, progress: Progress) -> Estimate:
        """The second half's gain stands for what is left."""
        signal = progress.decrease > -2 * math.hypot(self.first_error, self.error) and not self._flat.all()
        gained = progress.gain > 2 * math.hypot(self.error, self.error)
        return Estimate(progress.gain if gained else 0.0, signal=signal, flat=self._flat)

    def begun(self, problem: Problem, reply: Reply) -> tuple[Self, Values]:
        """With the values that calibration took at the start."""
        solver = replace(self, values=np.zeros(problem.clients), errors=np.zeros(problem.clients))._valued(reply)
        return replace(solver, done=0, first=float(solver.values.mean()), first_error=solver.error), Values(
            solver.values, solver.errors
        )

    @property
    def _sizes(self) -> Floats:
        """Of each client's usual values, beside which its oracle knows a huge one."""
        return np.asarray(np.abs(self.values) + OUTLYING * self.errors)

    def _rate(self, stage: Stage) -> float:
        spent = (stage.index + min(self.done, stage.rounds - 1) / stage.rounds) / stage.count
        return 1.0 if self.overrides.step else min(1.0, 2 * (1 - spent))

    def _valued(self, reply: Reply) -> Self:
        """A client none of whose calls worked keeps its last estimate."""
        count, mean, error = reply.found["values"].astype(np.float64).T
        if self.noise:  # a round's few values may agree by chance
            least = np.sqrt(self.noise / np.maximum(count, 1))
            error = np.maximum(np.maximum(error, least), MEMORY * self.errors[reply.clients])
        clients = reply.clients[count > 0]
        values, errors = (
            with_rows(self.values, clients, mean[count > 0]),
            with_rows(self.errors, clients, error[count > 0]),
        )
        return replace(self, values=values, errors=errors, done=self.done + 1)

    def _latest(self, reply: Reply) -> Values:
        """If nobody's calls worked, the models have left the losses' range."""
        failed = 0.0 if reply.found["values"][:, 0].any() else math.inf
        return Values(self.values[reply.clients] + failed, self.errors[reply.clients])


def finite(found: Found, request: Request) -> Found:
    """As a reply must be, in its dtype."""
    arrays = {name: np.asarray(part, request.start.dtype) for name, part in found.items()}
    return {name: array if np.isfinite(array).all() else np.nan_to_num(array) for name, array in arrays.items()}
