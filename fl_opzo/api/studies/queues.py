"""What the solver is to see of a study's log: each client's values in turn, less those from while it was down."""

import math
from collections.abc import Collection, Iterable

import numpy as np

from fl_opzo.api.studies.log import DOWN, Asked, Told
from fl_opzo.arrays import Floats
from fl_opzo.tasks.functions.replay import Value
from fl_opzo.tasks.functions.space import Space

# Failures in a row, from which a client is down. The surrogate's fourth point is a safe one, and each is retried.
_OUTAGE, _OUTAGE_AT_FIRST = 8, 4
FAR = 0.1  # of a parameter's scale


class Queue:
    """One client's. A solver that `relearns` can have an outage's first failures taken back."""

    def __init__(self, told: Iterable[Told], space: Space, sign: float, *, relearns: bool) -> None:
        self._space, self._sign, self._relearns = space, sign, relearns
        self.values: list[Value] = []
        self.open: list[Asked] = []
        self.last = self.measured = self.outages = 0  # the highest trial that was told; and counts
        self.down = False
        self._failures, self._first_unused = 0, 0
        self._from: dict[int, int] = {}  # by the first trial after each outage, the step at which it was told
        for one in sorted(told, key=lambda one: one.trial):
            self.append(one)

    @property
    def spent(self) -> int:
        """Its trials, the open ones too."""
        return self.measured + len(self.open)

    def append(self, told: Told) -> None:
        """A later trial than all so far."""
        self.last, self.measured = told.trial, self.measured + (told.kind != DOWN)
        if not math.isnan(told.loss):
            self._from |= {told.trial: told.step} if self.down else {}
            self.down, self._failures = False, 0
        elif not self.down:
            worked = len(self.values) > self._failures
            if told.kind == DOWN or self._failures + 1 >= (_OUTAGE if worked else _OUTAGE_AT_FIRST):
                del self.values[len(self.values) - self._failures * (self._relearns or not worked) :]
                self.down, self.outages, self._first_unused = True, self.outages + 1, 0
            self._failures += 1
        if not self.down:
            self.values.append(self.value(told))

    def value(self, told: Told) -> Value:
        space, asked = self._space, np.array(told.asked or told.x)
        x = np.array(told.x) if told.asked else asked
        if not told.asked and told.trial:
            return Value(told.trial, asked, x, self._sign * told.loss)
        x = space.coordinates.shown(inside(space, x))
        return Value(told.trial, asked, x, self._sign * told.loss, distance(space, x, asked) > FAR)

    def waiting(self, used: Collection[int], step: int) -> tuple[list[Value], bool]:
        """The values that no round has used, with the open trials. And whether the client is away after those."""
        back = min((trial for trial, since in self._from.items() if since > step), default=math.inf)
        away = self.down or back < math.inf
        while self._first_unused < len(self.values) and self.values[self._first_unused].trial in used:
            self._first_unused += 1
        points = ((one.id, np.array(one.x)) for one in self.open if not away)
        values = [*self.values[self._first_unused :], *(Value(trial, x, x, None) for trial, x in points)]
        values = [one for one in values if one.trial not in used and one.trial < back]
        return sorted(values, key=lambda one: one.trial), away


def inside(space: Space, x: Floats) -> Floats:
    """The nearest point of the domain, in the searched coordinates."""
    box = space.coordinates.box
    searched = space.coordinates.searched(box.project(x) if box else x)
    return space.domain.project(searched) if space.domain else searched


def distance(space: Space, one: Floats, other: Floats) -> float:
    """Along the parameter in which they differ most, in its scale. Without one, in its own size."""
    with np.errstate(invalid="ignore", divide="ignore"):
        one, other = space.coordinates.searched(one), space.coordinates.searched(other)
        scale = np.maximum(np.abs(other), 1.0) if space.scale is None else space.scale
        return float(np.nan_to_num(np.abs(one - other) / scale, nan=math.inf).max())
