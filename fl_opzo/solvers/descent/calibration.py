"""Calibration for a function: the probe width at which its curvature shows, and its noise near and far."""

import math
from typing import NamedTuple

import numpy as np

from fl_opzo.arrays import Floats, Ints
from fl_opzo.solvers.base import Found, Oracle, Screening
from fl_opzo.solvers.constants import CLEAR, LEAST_REPEATS, STRIDE
from fl_opzo.solvers.descent.region import Region
from fl_opzo.solvers.descent.steps import summary
from fl_opzo.solvers.messages import Shapes

WANTED: Shapes = {"values": (3,), "smoothing": (), "curvature": (), "noise": (), "far_noise": (), "felt": ()}

_FIRST, _TRIES = 1e-3, 12  # the first width, in units or as a share of the start; and how many are tried
_CURVED, _TOO_CURVED = 0.3, 3  # the range of a probe's rise, against its slope, in which it is as long as a good step
_DIRECTIONS = (2, 12)  # that must all rise. Noise alone does that once in 4,096 times.
_REPEATS = (2, 8)  # pairs of calls at one point
_CALLS_A_DIRECTION, _CALLS_A_REPEAT = 15, 20  # of the allowance, within those ranges
_FAR = 8  # times the found width, where the noise is measured again
_UNLIKE = 20  # the ratio of curvatures, beyond what batches make of equal ones


class _Probed(NamedTuple):
    width: float
    rise: float  # the mean of (f(x + probe) + f(x - probe))/2 - f(x); NaN if a call failed
    slope: float  # the root mean square of (f(x + probe) - f(x - probe))/2
    curved: bool


def calibrate(oracle: Screening, rng: np.random.Generator, region: Region, x: Floats) -> Found:
    directions = int(np.clip(oracle.allowance // _CALLS_A_DIRECTION, *_DIRECTIONS))
    repeats = int(np.clip(oracle.allowance // _CALLS_A_REPEAT, *_REPEATS))
    oracle.expect(max(map(abs, oracle.repeated(x, LEAST_REPEATS)), default=math.inf))
    values, noise = _repeated(oracle, rng, x, repeats)

    def has_calls() -> bool:
        return oracle.allowance - oracle.calls >= 3 + 2 * repeats

    def probed(width: float) -> _Probed:
        rises: list[float] = []
        slopes, curved = [], True
        while curved and len(rises) < directions and (has_calls() or not rises):
            probe = width * region.direction(rng, x)
            centre, factor = region.fit(x, probe)
            oracle.draw(rng)
            down, middle, up = (oracle(region.inside(centre + sign * factor * probe)) for sign in (-1, 0, 1))
            if np.array_equal(centre, x):
                values.append(middle)
            rises.append(((up + down) / 2 - middle) / factor**2)
            slopes.append((up - down) / (2 * factor))
            rise, slope = sum(rises) / len(rises), math.hypot(*slopes) / math.sqrt(len(slopes))
            curved = rises[-1] > 0 and rise > _CURVED * slope
        return _Probed(width, rise, slope, curved and rise > noise)

    room = region.room(len(x))
    found = probed(min(room, _FIRST * max(1.0, float(np.abs(x / region.unit).mean()))))
    narrowing = not found.rise <= _TOO_CURVED * found.slope and (found.curved or math.isnan(found.rise))
    for _ in range(_TRIES):
        if not has_calls() or not (narrowing or (found.width < room and not found.curved)):
            break
        tried = probed(found.width / STRIDE if narrowing else min(room, found.width * STRIDE))
        if not math.isnan(found.rise) and (not tried.curved if narrowing else math.isnan(tried.rise)):
            break
        found = tried
        if narrowing and found.rise <= _TOO_CURVED * found.slope:
            break

    far = region.inside(x + _FAR * found.width * region.direction(rng, x))
    far_noise = _repeated(oracle, rng, far, repeats)[1]
    return {
        "values": summary([value for value in values if not math.isnan(value)]),
        "smoothing": found.width,
        "curvature": 2 * max(found.rise, _CURVED * found.slope) / found.width**2,
        "noise": noise,
        "far_noise": far_noise,
        "felt": found.curved or found.slope > CLEAR * max(noise, far_noise),
    }


def along_axes(oracle: Oracle, rng: np.random.Generator, region: Region, x: Floats, width: float, axes: Ints) -> Floats:
    """For calls that agree: the curvature in units along those axes, or 0. It gives up if the first few are alike."""
    found, unit = np.zeros_like(x), np.broadcast_to(region.unit, x.shape)
    for done, axis in enumerate(axes):
        if oracle.allowance - oracle.calls < LEAST_REPEATS or (done == _FAR and not are_unlike(found[axes[:done]])):
            break
        centre, factor = region.fit(x, probe := width * unit * (np.arange(len(x)) == axis))
        if not done % _FAR or region.domain:
            oracle.draw(rng)
            middle = oracle(region.inside(centre))
        ends = sum(oracle(region.inside(centre + sign * factor * probe)) for sign in (-1, 1))
        found[axis] = np.nan_to_num((ends - 2 * middle) / (factor * width) ** 2)
    return found


def are_unlike(curvatures: Floats) -> bool:
    """Only a convex loss's curvatures tell how far to go."""
    return bool(curvatures.min() > 0 and curvatures.max() > _UNLIKE * curvatures.min())


def _repeated(oracle: Oracle, rng: np.random.Generator, x: Floats, repeats: int) -> tuple[list[float], float]:
    """A value from each of so many pairs of calls, and the standard deviation of what a pair doesn't share."""
    pairs = np.empty((repeats, 2))
    for pair in pairs:
        oracle.draw(rng)
        pair[:] = oracle(x), oracle(x)
    differences = np.nan_to_num(pairs[:, 0] - pairs[:, 1])
    return pairs.mean(axis=1).tolist(), math.hypot(*differences) / math.sqrt(2 * repeats)
