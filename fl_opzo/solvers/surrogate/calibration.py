"""A client's first calls: is the loss noisy, rough or smooth, and over what length along each axis does it bend?

With a fair scale that takes about one call for each parameter. The model uses all of them.
"""

import math
import statistics

import numpy as np

from fl_opzo import blas
from fl_opzo.arrays import Arrays, Bools, Floats, Words
from fl_opzo.solvers.base import Found, Oracle
from fl_opzo.solvers.constants import LEAST_REPEATS, ROUNDING
from fl_opzo.solvers.messages import Calibrate, Shapes
from fl_opzo.solvers.surrogate import constants as tuned
from fl_opzo.solvers.surrogate.archive import Recorder
from fl_opzo.solvers.surrogate.frame import bounds
from fl_opzo.solvers.surrogate.grid import Grid
from fl_opzo.solvers.surrogate.scouting import widths

LONGER, FAIR, SHORTER = 1, 0, -1
_NUMBERS = ("value", "size", "noise", "noisy", "uneven", "waiting", "seen")


def shapes(allowance: int, n: int) -> Shapes:
    """`size` is the loss's usual change over `lengths`. `noise` is its roughness, unless it is `noisy`.

    `seen` is the share of the axes that showed a change.
    """
    return {"lengths": (n,)} | dict.fromkeys(_NUMBERS, ()) | Recorder.shapes(allowance, n)


def calibrate(oracle: Oracle, stream: Words, request: Calibrate, row: int, /) -> Found:
    loss, start = Recorder(oracle, Grid.of(request.shared)), request.start[row]
    low, high = bounds(request.domain, len(start))
    if again := "earlier" in request.own:
        loss.recall(request.own["earlier"][row, : request.own["count"][row]].tolist())
    calibration = _Calibration(loss, np.random.default_rng(stream), start, low, high)
    with blas.one_thread():
        found = calibration.run(request.shared["scale"], again=again)
    return {**found, **loss.found(request.wanted)}


def recalled(request: Calibrate, points: Floats, values: Floats) -> Found:
    """For one client, from good values that it has already, wherever they were measured."""
    distances = np.linalg.norm((points - request.start[0]) / request.shared["scale"], axis=1)
    first = values[distances == distances.min()]
    value, noise = float(first.mean()), float(first.std(ddof=1)) if len(first) > 1 else 0.0
    size = max(float(np.median(np.abs(values - value))), noise)
    return {"lengths": points.std(axis=0), "value": value, "size": size, "noise": noise, "noisy": noise > 0, "seen": 1}


def uneven(found: Arrays) -> Bools:
    """The clients whose gain also stands out of the others' noise. One of many measures its own far too low."""
    least = tuned.NO_NOISE**2 * np.quantile(found["noise"], tuned.QUIET)
    return np.asarray((found["uneven"] > 0) & (found["size"] > least))


class _Calibration:
    def __init__(self, loss: Recorder, rng: np.random.Generator, start: Floats, low: Floats, high: Floats) -> None:
        self._loss, self._rng, self._start, self._low, self._high = loss, rng, start, low, high
        self._value = self._noise = 0.0
        self._noisy = self._stairs = self._too_long = False  # the last: the scale was too long along some axis
        self._uneven = False  # see `_test`
        self._rises: list[float] = []  # one for each axis that showed a change
        self._looked: list[float] = []  # the changes along random lines
        self._reserved = 0  # calls for the axes still to come
        self._unchecked, self._noise_is_far, self._discrete = True, False, False

    def run(self, scale: Floats, *, again: bool) -> Found:
        """The search along the axes is long on a plateau, and needless if any client finds its loss uneven. So at first
        it is left `waiting` there, and the server may ask `again`."""
        lengths = np.minimum(scale, self._high / 2 - self._low / 2)
        nudge = tuned.NUDGE * lengths * self._rng.choice([-1.0, 1.0], len(scale))
        jump = self._at_start(self._beside(nudge))
        if jump is None:
            return {}
        # A loss with few values, such as 0 and 1, agrees with itself by chance.
        for _ in range(tuned.REPEATS * (self._discrete and bool(nudge[~self._loss.grid.integer].any()))):
            if not self._noisy and self._loss.left > len(scale) + tuned.REPEATS:
                self._value, self._noise = self._repeated(self._start, self._value)
                self._noisy = self._noise > 0
        if jump == 0 and not self._noisy and lengths[~self._loss.grid.integer].any():
            # A loss that is only rounded to some digits counts as smooth.
            self._stairs = self._tried(self._beside(tuned.LONGER_NUDGE * nudge)) == self._value
        self._wide = widths(scale, self._low, self._high)
        waiting = self._look_around() and not again
        axes, factor = self._rng.permutation(np.flatnonzero(lengths > 0)).tolist(), 1.0
        for done, axis in enumerate(axes, 1):
            if self._uneven or waiting:
                break
            self._reserved, guess, first = len(axes) - done, float(scale[axis]), not self._rises
            lengths[axis] = length = self._along(axis, guess * factor)
            if first:  # a scale that is wrong is often wrong for all
                factor = length / min(guess, self._longest(axis))
            elif abs(math.log(length / guess)) < abs(math.log(length / guess / factor)):
                factor = 1.0
        if self._noise_is_far and not (self._uneven or waiting):
            self._look_around()
        size = statistics.median_low(self._rises or [max(self._looked, default=0.0) * (not self._noisy)])
        if not self._noisy:
            smooth = size * float(np.linalg.norm(nudge[axes] / lengths[axes]))
            self._noise = tuned.STEP_ROUGHNESS * size if self._stairs else jump * (jump > tuned.JUMP * smooth)
        self._loss.screen(abs(self._value) + max(size, self._noise))
        found = {"value": self._value, "size": max(size, self._noise), "noise": self._noise, "noisy": self._noisy}
        seen = len(self._rises) / max(len(axes), 1)
        return found | {"lengths": lengths, "uneven": self._uneven, "waiting": waiting, "seen": seen}

    def _look_around(self) -> bool:
        """Along random lines, and several if the start's values tie. Returns whether it may lie on a plateau."""
        room = np.minimum(self._start - self._low, self._high - self._start)
        tied, level = not self._noise, False
        self._reserved = len(room) * (not tied)
        for _ in range(tuned.LOOKS):
            move = np.clip(self._wide * self._rng.standard_normal(len(room)), -room, room)
            if not (self._spare and move.any() and (self._noisy or self._discrete)):
                return False
            ahead, behind = self._change(move), self._change(-move)
            self._unchecked |= self._noise_is_far
            self._test(move if ahead < behind else -move, min(ahead, behind), max(ahead, behind))
            level = min(abs(ahead), abs(behind)) <= self._resolution
            if math.isfinite(ahead + behind):
                self._looked.append(max(abs(ahead), abs(behind)))
            if self._uneven or not (tied or self._noise_is_far) or not (level or self._noisy):
                break
        return level and not self._uneven

    def _test(self, move: Floats, ahead: float, behind: float) -> None:
        """Whether a noisy loss gains much where no convex one could: the other side is level, or the near part is."""
        least, margin = tuned.NO_NOISE * self._resolution, self._resolution - ahead / tuned.STRIDE
        if ahead >= -least or behind >= -ahead or not self._spare:
            return
        if ahead + behind < -margin or self._change(move / 2) > ahead / 2 + margin:
            again = self._loss(self._start + move) - self._value
            fluke = self._loss.oracle.is_huge(ahead + self._value, abs(again + self._value) + abs(self._value))
            self._noisy |= abs(again - ahead) > tuned.LEAST_NOISE * -ahead and not fluke
            self._uneven = self._noisy and again < -least / 2
            if self._uneven:
                self._rises.append(-ahead)

    def _beside(self, nudge: Floats) -> Floats:
        inside = (self._low <= self._start + nudge) & (self._start + nudge <= self._high)
        return np.where(inside, self._start + nudge, self._start - nudge)

    def _at_start(self, nudged: Floats) -> float | None:
        """Sets the value. Returns the change over the nudge, or None if the loss only fails."""
        self._value = self._tried(self._start)
        if math.isnan(self._value):
            return None
        beside = self._tried(nudged)
        if not math.isnan(beside) and len(kept := self._loss.agreeing([self._value, beside])) == 1:
            self._value, beside = kept[0], math.nextafter(kept[0], math.inf)
        if not 0 < abs(beside - self._value) < tuned.JUMP * tuned.NUDGE * abs(self._value):
            self._value, self._noise = self._repeated(self._start, self._value)
            self._noisy = self._noise > 0
        jump = abs(beside - self._value)
        self._discrete = not 0 < jump < tuned.LONGER_NUDGE * tuned.NUDGE * (abs(self._value) or 1)
        return jump

    def _tried(self, x: Floats) -> float:
        values = (self._loss(x) for _ in range(LEAST_REPEATS))
        return next((value for value in values if not math.isnan(value)), math.nan)

    def _repeated(self, x: Floats, first: float) -> tuple[float, float]:
        """The value at x and its deviation, from one more call if that agrees, or else a few."""
        values = [first, self._loss(x)]
        while values[1] != first and len(values) < tuned.REPEATS and self._spare:
            values.append(self._loss(x))
        values = self._loss.agreeing([value for value in values if not math.isnan(value)])
        return statistics.mean(values), statistics.stdev(values) if len(values) > 1 else 0.0

    def _longest(self, axis: int) -> float:
        return float(max(self._high[axis] / 2 - self._start[axis] / 2, self._start[axis] / 2 - self._low[axis] / 2))

    def _fits(self, axis: int, move: float) -> bool:
        return bool(self._low[axis] <= self._start[axis] + move <= self._high[axis])

    def _change(self, move: Floats) -> float:
        """The first probes are repeated, since noise may vanish at the start, as a classifier's does at zero."""
        x = np.clip(self._start + move, self._low, self._high)
        value = self._loss(x)
        if (self._noise_is_far or not self._noisy) and self._unchecked and self._spare and not math.isnan(value):
            noise, self._unchecked = self._repeated(x, value)[1], False
            if noise and not self._noisy:
                self._noisy, (self._value, self._noise) = True, self._repeated(self._start, self._value)
                self._noise_is_far, self._noise = not (self._noise or self._discrete), self._noise or noise
            if self._noise_is_far:
                self._noise = noise or self._noise
        return value - self._value

    @property
    def _spare(self) -> bool:
        return self._loss.left > self._reserved

    @property
    def _resolution(self) -> float:
        """The least change that is neither noise nor rounding."""
        return tuned.NO_NOISE * (self._noise + 10 * ROUNDING * abs(self._value))

    def _along(self, axis: int, guess: float) -> float:
        """A length over which the loss bends, but no more than a parabola would. If nothing changes, the guess."""
        longest, sign = self._longest(axis), float(self._rng.choice([-1.0, 1.0]))
        grid = self._loss.grid
        shortest = float((grid.snapped(self._start, 1.0) - grid.snapped(self._start))[axis])
        longest = max(longest, shortest)
        length = guess = max(min(guess, longest), shortest)
        way, rise = FAIR, 0.0
        for _ in range(tuned.TRIES):
            wanted, rise = self._judge(axis, sign * length if self._fits(axis, sign * length) else -sign * length, way)
            if wanted == SHORTER and way == LONGER:
                length, rise = length / math.sqrt(tuned.STRIDE), math.nan
            if wanted in (FAIR, -way) or not self._spare or length == (longest if wanted == LONGER else shortest):
                break
            self._too_long |= wanted == SHORTER
            self._unchecked |= self._noise_is_far and not self._rises
            way, length = wanted, max(min(length * float(tuned.STRIDE) ** wanted, longest), shortest)
        if way == LONGER and self._noisy and rise > 2 * self._resolution > 0:  # it went further than the noise asks for
            excess = min(math.sqrt(rise / self._resolution / 2), math.sqrt(tuned.STRIDE))
            length, rise = max(length / excess, shortest), rise / excess**2
        if self._resolution < rise < math.inf:
            self._rises.append(rise)
        return guess if rise <= self._resolution and way == LONGER else length

    def _judge(self, axis: int, move: float, way: int) -> tuple[int, float]:
        """Whether the move should be longer or shorter, and the rise over it. `way` is how the last one erred."""
        along = np.eye(len(self._start))[axis]
        ahead, resolution = self._change(move * along), self._resolution
        usual = statistics.median_low(self._rises or [0.0])
        alike = max(usual / tuned.ALIKE, resolution / 2) < abs(ahead) < usual * tuned.ALIKE
        surprising = -ahead > tuned.NO_NOISE * usual
        if not self._spare or (way == FAIR and alike and not self._too_long and not surprising):
            return FAIR, abs(ahead)
        other = -1.0 if self._fits(axis, -move) else 2.0
        behind = self._change(other * move * along)
        if way == FAIR and other < 0:
            self._test((move if ahead < behind else -move) * along, min(ahead, behind), max(ahead, behind))
        if self._uneven:
            return FAIR, abs(ahead)
        bend = behind - other * ahead  # the second difference
        slope, rise = ahead - bend / 2, max(abs(ahead), abs(behind / other))
        if not math.isfinite(bend) or rise > tuned.WALL * (min(abs(ahead), abs(behind)) + abs(self._value) + usual) > 0:
            # A failure or a wall. With it on one side only, the start may lie right against it.
            sides = ((abs(change), side) for change, side in ((ahead, 1.0), (behind, other)) if math.isfinite(change))
            rise, side = min(sides, default=(math.inf, 1.0))
            if way == LONGER or not self._spare or rise > tuned.ALIKE * (usual or abs(self._value)):
                return SHORTER, rise
            near = abs(self._change(side * move * along / tuned.STRIDE))
            return (FAIR if near <= rise / 3 + resolution else SHORTER), rise
        if self._noise_is_far and bend > 2 * abs(slope) + resolution / 2 and way != LONGER:  # the noise will shrink too
            return SHORTER, rise
        if rise <= resolution or abs(bend) + resolution < tuned.STRAIGHT * abs(slope):
            return LONGER, rise
        if way == LONGER or not self._spare or rise < tuned.STRIDE * resolution:
            return FAIR, rise
        scales = max(abs(self._value), usual)
        if scales and bend > max(abs(slope) + resolution, tuned.DEEP * scales):
            return SHORTER, rise
        if self._stairs or self._loss.grid.integer[axis]:
            return FAIR, rise
        near = abs(self._change(move * along / tuned.STRIDE))
        parabola = abs(slope / tuned.STRIDE + bend / 2 / tuned.STRIDE**2)
        levelled, steepened = not near <= rise / 3 + resolution, near + resolution < parabola / 3
        return (SHORTER if levelled or steepened else FAIR), rise
