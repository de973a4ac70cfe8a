"""The losses at the models themselves. A solver's own values come from its probes and its path, and may mislead."""

import math
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from fl_opzo.arrays import Bools, Floats
from fl_opzo.problem.penalty import Penalty
from fl_opzo.records import record
from fl_opzo.solvers.base import CLEAR
from fl_opzo.solvers.messages import Reply

# A loss may be rough and yet repeat its values, so a rise must also pass a share of the decrease, or of what is left.
_RIPPLE, _RIPPLE_OF_THE_REST = 0.02, 0.2
LEAST_CALLS = 3  # the fewest among which a stray value stands out


def excused(chance: ArrayLike, least: ArrayLike, objective: ArrayLike, decrease: ArrayLike) -> Floats:
    """The rise that may be chance. Losses that explode scatter too, so none beyond the objective's size is."""
    return np.asarray(np.fmin(chance, np.maximum(least, np.abs(objective) + decrease)))


@record
class Checked:
    models: Floats
    values: Floats  # f_m at each; infinite where no call gave a value
    errors: Floats  # their standard errors

    @classmethod
    def roughly(cls, models: Floats, values: Floats, noise: Floats) -> Self:
        """From the means of a few calls, as calibration makes at the start."""
        return cls(models, values, noise / math.sqrt(LEAST_CALLS))

    @classmethod
    def of(cls, models: Floats, reply: Reply, noise: Floats) -> Self:
        """A few calls may agree by chance, so the solver's `noise` is the least that is believed."""
        calls, mean, variance = (reply.found[name] for name in ("calls", "mean", "variance"))
        errors = np.maximum(np.sqrt(variance), noise) / np.sqrt(np.maximum(calls, 1))
        return cls(models, np.where(calls > 0, mean, math.inf), errors)

    @property
    def noise(self) -> Floats:
        """With which `roughly` gives these errors."""
        return self.errors * math.sqrt(LEAST_CALLS)

    @property
    def error(self) -> float:
        return math.hypot(*self.errors) / len(self.errors)

    def objective(self, penalty: Penalty) -> float:
        return float(self.values.mean()) + penalty.value(self.models) / len(self.models)

    def or_surer(self, earlier: Self, penalty: Penalty) -> Self:
        """The models with the lower upper bound."""
        (ours, error), (theirs, other_error) = self._scores(penalty), earlier._scores(penalty)
        return self._with(earlier, theirs + CLEAR * other_error < ours + CLEAR * error)

    def or_clearly_better(self, earlier: Self, start: Self, penalty: Penalty) -> Self:
        """Later models have had more work, so they stand unless the evidence against them is clear."""
        (ours, error), (theirs, other_error) = self._scores(penalty), earlier._scores(penalty)
        decrease = np.abs(start._scores(penalty)[0] - theirs)
        ripple = np.minimum(_RIPPLE * decrease, _RIPPLE_OF_THE_REST * np.abs(theirs))
        chance = excused(CLEAR * np.hypot(error, other_error), CLEAR * 2 * other_error, theirs, decrease)
        return self._with(earlier, theirs + chance + ripple < ours)

    def is_clearly_above(self, other: Self, penalty: Penalty) -> bool:
        theirs = other.objective(penalty)
        chance = excused(CLEAR * math.hypot(self.error, other.error), CLEAR * 2 * other.error, theirs, 0)
        return not self.objective(penalty) <= theirs + chance

    def any_clearly_below(self, other: Self) -> bool:
        """Whether some client's loss is lower than chance would make that of any of them, or their mean is."""
        if self.values.mean() + CLEAR * math.hypot(self.error, other.error) < other.values.mean():
            return True
        bound = CLEAR + math.sqrt(2 * math.log(len(self.values))) / 2
        return bool(np.any(self.values + bound * np.hypot(self.errors, other.errors) < other.values))

    def _scores(self, penalty: Penalty) -> tuple[Floats, Floats]:
        """Each client is judged by itself where nothing joins them, and otherwise all by the objective."""
        if not penalty.lam.any():
            return self.values, self.errors
        return np.full(len(self.values), self.objective(penalty)), np.full(len(self.values), self.error)

    def _with(self, other: Self, taken: Bools) -> Self:
        if not taken.any():
            return self
        values, errors = np.where(taken, other.values, self.values), np.where(taken, other.errors, self.errors)
        return type(self)(np.where(taken[:, None], other.models, self.models), values, errors)
