"""The best models that there is evidence for, and the one test of whether other models are clearly worse."""

import math
from dataclasses import replace

import numpy as np

from fl_opzo.arrays import Bools, Floats
from fl_opzo.problem.problem import Problem
from fl_opzo.records import record
from fl_opzo.solvers.base import Values
from fl_opzo.solvers.constants import CLEAR

# Later models have had more work, and a loss may be rough without being noisy. So a rise must also pass a margin.
_MARGIN, _MARGIN_OF_THE_REST = 0.02, 0.2  # the lesser of these shares: of the decrease, and of the objective
_WIDE_MARGIN = 0.25  # of the decrease, for values that were taken along a round's path


@record
class Evaluated:
    models: Floats
    values: Values  # infinite where no call gave one

    def objective(self, problem: Problem) -> float:
        """The penalty's value is kept, since large models make it the costliest part of the server's round."""
        if (known := vars(self).get("_penalty", (None, 0.0)))[0] is not problem.penalty:
            known = vars(self)["_penalty"] = problem.penalty, problem.penalty.value(self.models)
        return float(self.values.means.mean() + known[1] / problem.clients)

    def with_rows(self, other: "Evaluated", taken: Bools) -> "Evaluated":
        if taken.all() or not taken.any():
            return other if taken.any() else self
        ours, theirs = self.values, other.values
        values = Values(np.where(taken, theirs.means, ours.means), np.where(taken, theirs.errors, ours.errors))
        return Evaluated(np.where(taken[:, None], other.models, self.models), values)


@record
class Best:
    start: Values  # at x₀
    kept: Evaluated | None = None  # None while nothing has beaten the start

    def offered(self, problem: Problem, new: Evaluated, *, by_round: bool = False) -> "Best":
        """It keeps the models with the lower upper confidence bound."""
        kept = self.kept or self._at_start(problem)
        (ours, error), (theirs, other_error) = _scores(problem, new, kept, joint=by_round)
        return replace(self, kept=new.with_rows(kept, ~(ours + CLEAR * error <= theirs + CLEAR * other_error)))

    def chosen(self, problem: Problem, new: Evaluated, *, by_round: bool = False) -> Evaluated:
        """The new models themselves, unless some are clearly worse than the kept ones."""
        kept = self.kept or self._at_start(problem)
        (ours, error), (theirs, other_error), (first, _) = _scores(
            problem, new, kept, self._at_start(problem), joint=by_round
        )
        decrease, rise = np.abs(first - theirs), ours - theirs
        margin = np.minimum(_MARGIN * decrease, _MARGIN_OF_THE_REST * np.abs(theirs))
        if by_round:  # the objective alone may rise while the penalty settles
            margin, rise = _WIDE_MARGIN * decrease, np.minimum(rise, (new.values.means - kept.values.means).mean())
        # Exploding losses have huge errors too, so chance explains no rise beyond the objective's own size.
        most = np.maximum(2 * CLEAR * other_error, np.abs(theirs) + decrease)
        return new.with_rows(kept, ~(rise <= np.fmin(CLEAR * np.hypot(error, other_error), most) + margin))

    def doubted(self) -> "Best":
        """After a retreat: the kept values rise by their errors, since luck had a part in their being lowest."""
        if self.kept is None:
            return self
        means, errors = self.kept.values.means, self.kept.values.errors
        return replace(self, kept=Evaluated(self.kept.models, Values(means + errors, 2 * errors)))

    def _at_start(self, problem: Problem) -> Evaluated:
        start = Evaluated(problem.origins, self.start)
        vars(start)["_penalty"] = problem.penalty, problem.penalty_at_start * problem.clients
        return start


def clearly_below(one: Values, other: Values) -> Bools:
    """For each client, whether its value is lower than chance would make that of any of them, or their mean is."""
    bound = CLEAR + math.sqrt(2 * math.log(len(one.means))) / 2
    return np.asarray(one.means + bound * np.hypot(one.errors, other.errors) < other.means)


def mean_clearly_below(one: Values, other: Values) -> bool:
    return bool(one.means.mean() + CLEAR * math.hypot(one.error, other.error) < other.means.mean())


def _scores(problem: Problem, *each: Evaluated, joint: bool) -> list[tuple[Floats, Floats]]:
    """For each client, what it is judged by and the error of that: its own objective if it has one, or else F."""
    penalty, ones = problem.penalty, np.ones(problem.clients)
    if joint or not penalty.separable:
        return [(ones * one.objective(problem), ones * one.values.error) for one in each]
    centres = penalty.centres(each[0].models)
    return [(one.values.means + penalty.by_client(one.models, centres), one.values.errors) for one in each]
