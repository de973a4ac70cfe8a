"""A loss whose values are measured elsewhere, and told.

A client's work in a round follows from the request and its values so far. So it is done again from the round's start,
on the values that were told, until it calls for one that wasn't.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import islice

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.tasks.functions.space import Coordinates


@dataclass(frozen=True, eq=False)
class Value:
    """Of a trial, as the solver is to see it."""

    trial: int
    asked: Floats
    x: Floats
    loss: float | None  # None while the trial is open
    far: bool = False  # x is no stand-in for the point that was asked for


class Untold(BaseException):
    """A loss was called for a value that nobody has told. It passes the guard, which would count an Exception."""

    def __init__(self, x: Floats, seed: int | None) -> None:
        self.x, self.seed = x, seed


class Replay:
    """One client's loss for one request. An `adopting` solver takes each value in turn, wherever it was measured.

    Any other gets the value for its point. If that was measured far away, the point is asked for once more.
    """

    def __init__(
        self, values: Iterable[Value], coordinates: Coordinates, guess: Callable[[Floats], float], *, adopting: bool
    ) -> None:
        self.left, self.taken = list(values), list[Value]()
        self._coordinates, self._adopting = coordinates, adopting
        self._guess, self._expected = guess, math.nan

    @property
    def guessed(self) -> bool:
        return any(value.loss is None for value in self.taken)

    @property
    def is_open(self) -> bool:
        return bool(self._adopting and self.left and self.left[0].loss is None)

    def instead(self, x: Floats) -> Floats | None:
        if self._adopting and self.left and not same(self.left[0].x, self._coordinates.shown(x)):
            return self._coordinates.searched(self.left[0].x)
        return None

    def expect(self, value: float) -> None:
        self._expected = value

    def measured_at(self, x: Floats) -> Floats:
        moved = self.taken and self.taken[-1].x is not self.taken[-1].asked and not self._adopting
        return self._coordinates.searched(self.taken[-1].x) if moved else x

    def __call__(self, x: Floats, seed: int | None = None) -> float:
        if self._adopting:
            found = list(islice((value for value in self.left if same(value.x, x)), 1))
            if self.left and not found:  # it is trying a failed point again, but later trials are under way
                return math.nan
        else:
            there = (value for value in self.left if same(value.asked, x))
            found = list(islice((value for turn, value in enumerate(there) if turn or not value.far), 1))
        if not found:
            raise Untold(x, seed)
        self.left.remove(value := found[0])
        self.taken.append(value)
        if value.loss is not None:
            return value.loss
        return self._expected if math.isfinite(self._expected) else self._guess(x)


def same(one: Floats, other: Floats) -> bool:
    """Processors round differently."""
    return bool((np.abs(one - other) <= 1e-6 * np.abs(other)).all())
