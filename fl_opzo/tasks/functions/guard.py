"""A user's function, guarded: counted, held to an allowance, and unable to harm the optimizer's arrays."""

import math
import numbers
import statistics
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.tasks.functions.seeded import Seeded

Loss = Callable[[Floats], Any]

_PATIENCE = 40  # failures in a row, after which a round's other evaluations aren't tried
_TIME_OUT_COUNTS_AS = 10
_LARGEST = 1e150  # a value whose square would overflow is as good as infinite
# Times the size of the other values. A failure's code is mostly a whole number, unlike the tail of a skewed noise.
_HUGE_IF_WHOLE, _HUGE = 100, 1e5


class FailedCallError(Exception):
    """An evaluation that failed, for a reason that the message gives in full."""


class TimedOutError(FailedCallError):
    """An evaluation that passed its time limit."""


class NotANumberError(Exception):
    """A loss returned something that is no number. Trying again wouldn't help."""


class Guard:
    """Calls a loss. A NaN, an infinity or an exception is retried once, then answered with NaN.

    Many losses report a failure by a huge number. Once the usual size is known, such a value is retried too. It was
    a failure if the same point then gives an ordinary one.

    Every call counts. Once the allowance is spent, the answer is NaN with no call.
    """

    def __init__(self, loss: Loss, allowance: int, cancelled: Callable[[], bool] = bool) -> None:
        self._loss, self._cancelled = loss, cancelled
        self.allowance = allowance
        self.seeded: Seeded | None = None  # within the loss, if it takes a seed
        self.calls = 0
        self.failures = 0
        self.timed_out = False
        self._streak = 0
        self._size, self._strictly = math.inf, False
        self._lasting: set[float] = set()  # huge values that a retry confirmed
        self._codes: set[float] = set()  # and those that stand for a failure
        self.first_cause = ""
        self.first_error: BaseException | None = None

    def __call__(self, x: Floats) -> float:
        huge: list[float] = []
        for _ in range(2):
            if self.calls >= self.allowance:
                break
            if self._cancelled():
                raise KeyboardInterrupt
            self.calls += 1
            try:
                value = self._loss(x.copy())
            except (Exception, SystemExit) as error:
                self._note(str(error) if isinstance(error, FailedCallError) else _raised(error), error)
                continue
            number = value if type(value) is float else as_number(value)
            if not abs(number) < _LARGEST or number in self._codes:
                self._note_returned(number)
            elif _is_huge(number, self._size):
                huge.append(number)
            else:
                self._codes.update(huge)
                for fluke in huge:
                    self._note_returned(fluke)
                self._streak, self._size = 0, max(self._size, abs(number))
                return number
        return self._lasting_value(huge) if huge else math.nan

    def expect(self, size: float, *, strictly: bool = False) -> None:
        """The values that follow are of about this size. `strictly`, none that is huge is of any use."""
        self._size, self._strictly = size, strictly

    def repeated(self, x: Floats, count: int) -> list[float]:
        """The values of so many calls at one point, less the failures, and those that are huge beside most others."""
        self.expect(math.inf)
        values = [value for value in (self(x) for _ in range(count)) if not math.isnan(value)]
        if len(values) < 2:
            return values
        size = statistics.median_low(map(abs, values))
        for value in values:
            if _is_huge(value, size):
                self._note_returned(value)
        return [value for value in values if not _is_huge(value, size)]

    def disowns(self, value: float, size: float) -> bool:
        """Whether a value that it has let pass is huge beside this size, and so was a failure after all."""
        if huge := _is_huge(value, size):
            self.expect(size)
            self._note_returned(value)
        return huge

    def draw(self, rng: np.random.Generator) -> None:
        if self.seeded:
            self.seeded.draw(rng)

    def _lasting_value(self, huge: list[float]) -> float:
        """A steep loss gives each point a huge value of its own. One that two points share is a code."""
        if not self._strictly:
            self._size = abs(huge[-1])
            return huge[-1]
        if huge[-1] in self._lasting:
            self._codes.add(huge[-1])
            self._note_returned(huge[-1])
        self._lasting.update(huge)
        return math.nan

    def _note_returned(self, number: float) -> None:
        taken = ", a huge value that was taken for a failure" * math.isfinite(number)
        self._note(f"it returned {number:g}{taken}", None)

    def _note(self, cause: str, error: BaseException | None) -> None:
        if not self.failures:
            self.first_cause, self.first_error = cause[:500], error
        self.failures += 1
        self.timed_out = isinstance(error, TimedOutError)
        self._streak += _TIME_OUT_COUNTS_AS if self.timed_out else 1
        if self._streak >= _PATIENCE:
            self.allowance = self.calls


def _is_huge(number: float, size: float) -> bool:
    """Nothing is huge merely because the other values are near 0."""
    return abs(number) > max(size, 1.0) * (_HUGE_IF_WHOLE if number.is_integer() else _HUGE)


def _raised(error: BaseException) -> str:
    return f"it raised {type(error).__name__}: {error}"


def as_number(value: Any) -> float:
    """Accepts Python's and NumPy's numbers, and arrays or tensors that hold exactly one."""
    if not isinstance(value, numbers.Real | Decimal) and hasattr(value, "item"):
        if math.prod(np.shape(value)) != 1:
            raise NotANumberError(f"it returned an array of shape {tuple(np.shape(value))}")
        value = value.item()
    if not isinstance(value, numbers.Real | Decimal):
        raise NotANumberError(f"it returned {repr(value)[:60]}, a {type(value).__name__}")
    try:
        return float(value)
    except OverflowError:
        return math.inf
