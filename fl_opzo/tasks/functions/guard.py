"""A user's function, guarded: counted, held to an allowance, and unable to harm the optimizer's arrays."""

import math
import numbers
import statistics
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.solvers.base import Planned

_SEEDS = 2**31  # every library and language takes one below this


class Seeded:
    """A loss that is called as loss(x, seed). Each call has a fresh seed, until a solver asks for shared ones."""

    def __init__(self, loss: Callable[..., Any], rng: np.random.Generator) -> None:
        self._loss, self._rng = loss, rng
        self._shared: int | None = None

    def __call__(self, x: Floats) -> Any:
        return self._loss(x, int(self._rng.integers(_SEEDS)) if self._shared is None else self._shared)

    def draw(self, rng: np.random.Generator) -> None:
        self._shared = int(rng.integers(_SEEDS))

    def batch(self, seed: int | None) -> None:
        self._shared = seed


LossFunction = Callable[[Floats], Any]

_PATIENCE = 40  # failures in a row, after which a round's other evaluations aren't tried
_TIME_OUT_COUNTS_AS = 10
_LARGEST = 1e150  # a value whose square would overflow is as good as infinite
# A value is huge at so many times the size of the others. A failure's code is mostly whole, unlike a skewed noise.
_HUGE_IF_WHOLE, _HUGE = 100, 1e5


class FailedCallError(Exception):
    """An evaluation that failed, for a reason that the message gives in full."""


class TimedOutError(FailedCallError):
    """An evaluation that passed its time limit."""


class NotANumberError(Exception):
    """A loss returned something that is no number. Trying again wouldn't help."""


class Guard:
    """Calls a loss, and is the one place where a value becomes a failure.

    A NaN, an infinity or an exception is retried once, then answered with NaN. Many losses report a failure by a huge
    number instead, so one is retried too. It is a failure's code if the same point then gives an ordinary value, if it
    is a number that people choose, or if another point gave it too. Otherwise the loss is merely steep there.

    Every call counts. Once the allowance is spent, the answer is NaN with no call.
    """

    def __init__(self, loss: LossFunction, allowance: int, cancelled: Callable[[], bool] = bool) -> None:
        self._loss, self._cancelled = loss, cancelled
        self.allowance = allowance
        self.seeded: Seeded | None = None  # within the loss, if it takes a seed
        self.planned: Planned | None = None  # likewise, if its points may have been chosen ahead
        self.noise: Callable[[], float] | None = None  # draws what is added to each good value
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
            except NotANumberError:
                raise
            except (Exception, SystemExit) as error:
                self._note(str(error) if isinstance(error, FailedCallError) else _raised(error), error)
                continue
            number = value if type(value) is float else as_number(value)
            if not abs(number) < _LARGEST or number in self._codes:
                self._note_returned(number)
            elif self.is_huge(number, self._size):
                huge.append(number)
            else:
                self._codes.update(huge)
                for fluke in huge:
                    self._note_returned(fluke)
                self._streak, self._size = 0, float(np.fmax(self._size, abs(number)))
                return number + self.noise() if self.noise else number
        return self._lasting_value(huge) if huge else math.nan

    def expect(self, size: float, *, strictly: bool = False) -> None:
        """The values that follow are of about this size, or with NaN of the first one's. `strictly`, a steep loss's
        huge value is of no use, and is answered with NaN.
        """
        self._size, self._strictly = size, strictly

    @staticmethod
    def is_huge(value: float, size: float) -> bool:
        """Nothing is huge merely because the other values are near 0."""
        if math.isnan(size):
            return _looks_chosen(value) and abs(value) > _HUGE_IF_WHOLE
        return abs(value) > max(size, 1.0) * (_HUGE_IF_WHOLE if value % 1 == 0 else _HUGE)

    def repeated(self, x: Floats, count: int, size: float = math.inf) -> list[float]:
        """The values of so many calls at one point, less the failures."""
        self.expect(size)
        return self.agreeing([value for value in (self(x) for _ in range(count)) if not math.isnan(value)])

    def agreeing(self, values: list[float]) -> list[float]:
        """Of earlier values at one point, those that aren't huge beside most others. The rest were failures."""
        size = statistics.median_low(map(abs, values)) if values else 0.0
        for value in values:
            if self.is_huge(value, size):
                self._note_returned(value)
        return [value for value in values if not self.is_huge(value, size)]

    def rejects(self, value: float, size: float) -> bool:
        """Whether an earlier value was a failure's code, now that the size of the others is known."""
        if code := self.is_huge(value, size) and (_looks_chosen(value) or value in self._lasting):
            self._codes.add(value)
            self._note_returned(value)
        return code

    def draw(self, rng: np.random.Generator) -> None:
        if self.seeded:
            self.seeded.draw(rng)

    @property
    def paired(self) -> bool:
        return self.seeded is not None

    def batch(self, seed: int | None) -> None:
        if self.seeded:
            self.seeded.batch(seed)

    def _lasting_value(self, huge: list[float]) -> float:
        value = huge[-1]
        if not math.isnan(self._size) and self.rejects(value, self._size):
            for earlier in huge[:-1]:
                self._note_returned(earlier)
            return math.nan
        self._lasting.update(huge)
        if self._strictly and value > 0:
            return math.nan
        self._size = abs(value)
        return value

    def _note_returned(self, number: float) -> None:
        taken = ", a huge value that was taken for a failure" if math.isfinite(number) else ""
        self._note(f"it returned {number:g}{taken}", None)

    def _note(self, cause: str, error: BaseException | None) -> None:
        if not self.failures:
            self.first_cause, self.first_error = cause[:500], error
        self.failures += 1
        self.timed_out = isinstance(error, TimedOutError)
        self._streak += _TIME_OUT_COUNTS_AS if self.timed_out else 1
        if self._streak >= _PATIENCE:
            self.allowance = self.calls


def _looks_chosen(number: float) -> bool:
    """A whole number, such as 9999. All floats from 2⁵³ on are whole, so there it must be round, such as 1e30."""
    return number % 1 == 0 and (abs(number) < 2**53 or float(f"{number:.1g}") == number)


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
