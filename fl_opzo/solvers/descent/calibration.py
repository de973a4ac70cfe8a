"""Calibration, for functions and modules alike: the noise, and how wide probes must be to see through it.

A module's narrowest probes are known, and without noise it keeps to those. Otherwise each block's probes widen until
they raise the loss by more than the noise does. A function's must also show its curvature, since it has no known scale.
"""

import math
from collections import Counter
from typing import NamedTuple, cast

import numpy as np

from fl_opzo.arrays import Floats, Ints
from fl_opzo.problem.domains import Simplex
from fl_opzo.solvers.base import Found, Oracle, Screening
from fl_opzo.solvers.constants import CLEAR, LEAST_REPEATS, STRIDE
from fl_opzo.solvers.descent.constants import FAR, USUAL_PASSES
from fl_opzo.solvers.descent.estimators import Batch, Estimator, Exact
from fl_opzo.solvers.descent.region import Region
from fl_opzo.solvers.descent.steps import Round, summary
from fl_opzo.solvers.messages import Calibrate

_TRIES = 12  # widths
_CURVED, _TOO_CURVED = 0.3, 3  # the range of a probe's rise, against its slope, in which it is as long as a good step
_SAMPLES = (2, 12)  # losses whose mean must rise, so that noise alone seldom passes for curvature
_REPEATS = (2, 8)  # pairs of calls at one point
_CALLS_A_SAMPLE, _CALLS_A_REPEAT = 15, 20  # of the allowance, within those ranges
_ROUNDING = 10  # machine epsilons of a value, up to which two calls agree
_FEW_AXES = 8
_UNLIKE = 20  # the ratio of curvatures, beyond what batches make of equal ones


class _Probed(NamedTuple):
    width: float
    rise: float  # the mean of (f(x + probe) + f(x - probe))/2 - f(x); NaN if a call failed
    slope: float  # the root mean square of (f(x + probe) - f(x - probe))/2
    curved: bool

    @property
    def curvature(self) -> float:
        return 2 * max(self.rise, _CURVED * self.slope) / self.width**2


def of_a_module(oracle: Oracle, rng: np.random.Generator, request: Calibrate, row: int) -> Found:
    work = Round(oracle, rng, request, row)
    batch = work.survey()
    variance = _beyond_rounding(work.repeated(batch), batch)
    found: dict[str, object] = {"noise": (1, variance)}

    if not variance or isinstance(work.estimators[0], Exact) or request.shared["mirrored"]:
        while work.left > 1 + request.shared["mirrored"] and oracle.calls < USUAL_PASSES:
            work.directions(work.chosen())
        return {**work.found(), **found}

    work.mirror(True)
    examples, samples = len(batch.losses), _share(oracle, request, _CALLS_A_SAMPLE, _SAMPLES)
    noise, probed = math.sqrt(variance * examples), []  # of one example's loss
    for part, widest in zip(work.estimators, request.shared["widest"].tolist(), strict=True):
        # No narrower probe can raise a loss by its noise, if the widest changes it by about its own size.
        first = max(part.smoothing, widest * min(1.0, math.sqrt(noise / abs(batch.value or 1.0))) / STRIDE**2)
        calls = work.left // (len(work.estimators) - part.index)
        search = _Search(work, part, noise, -(-samples // examples), 0.0, work.left - calls)
        probed.append(search.widened(first, widest))
    return {**work.found(), **found, "width": [one.width for one in probed], "bend": [one.curvature for one in probed]}


def of_a_function(oracle: Oracle, rng: np.random.Generator, request: Calibrate, row: int) -> Found:
    work, x, guard = Round(oracle, rng, request, row), request.start[row], cast(Screening, oracle)
    region, [part], repeats = work.region, work.estimators, _share(oracle, request, _CALLS_A_REPEAT, _REPEATS)
    guard.expect(max(map(abs, guard.repeated(x, LEAST_REPEATS)), default=math.inf))

    def variance_at(point: Floats) -> tuple[float, list[float]]:
        """And a value from each pair of calls."""
        pairs = [(batch := work.look([], at=point), work.repeated(batch)) for _ in range(repeats)]
        return summary([_beyond_rounding(found, batch) for batch, found in pairs])[1], [one.value for one, _ in pairs]

    variance, values = variance_at(x)
    work.mirror(True)
    search = _Search(
        work, part, math.sqrt(variance), _share(oracle, request, _CALLS_A_SAMPLE, _SAMPLES), _CURVED, 2 * repeats
    )
    probed = search.widened(part.smoothing, region.room(len(x)))
    far_variance, _ = variance_at(region.inside(x + FAR * probed.width * region.direction(rng, x)))

    found = {
        "values": summary(values if request.domain else values + work.values),  # near an edge, probes move inward
        "noise": (1, variance),
        "far_noise": far_variance,
        "width": probed.width,
        "bend": probed.curvature,
        "slope": probed.slope / probed.width,
        "felt": probed.curved or probed.slope > CLEAR * math.sqrt(max(variance, far_variance)),
    }
    if not (variance or far_variance or isinstance(request.domain, Simplex)):
        axes = np.roll(np.random.default_rng(request.seed).permutation(len(x)), -request.own["first_axis"][row])
        found["axes"] = _along_axes(oracle, rng, region, x, probed.width * math.sqrt(len(x)), axes)
    return found


class _Search(NamedTuple):
    """For the width at which a block's probes rise."""

    work: Round
    part: Estimator
    noise: float  # the rise must pass this,
    probes: int  # as a mean over so many,
    curved: float  # and this share of the slope
    spare: int  # the calls to leave

    def widened(self, first: float, widest: float) -> _Probed:
        """Or narrowed, if the first width is far too wide."""
        found = self._probed(first)
        narrowing = math.isnan(found.rise) or (found.curved and found.rise > _TOO_CURVED * found.slope)
        for _ in range(_TRIES):
            if not self._has_calls or not (narrowing or (found.width < widest and not found.curved)):
                break
            tried = self._probed(found.width / STRIDE if narrowing else min(widest, found.width * STRIDE))
            if not math.isnan(found.rise) and (not tried.curved if narrowing else math.isnan(tried.rise)):
                break
            found = tried
            if narrowing and found.rise <= _TOO_CURVED * found.slope:
                break
        return found

    @property
    def _has_calls(self) -> bool:
        return self.work.left >= 3 + self.spare

    def _probed(self, width: float) -> _Probed:
        part, found = self.part, _Probed(width, math.nan, math.nan, curved=False)
        self.work.begin(part, width)
        for done in range(1, self.probes + 1):
            before = part.rise
            self.work.directions(Counter({part.index: 1}))
            if part.probes < done:
                return _Probed(width, math.nan, math.nan, curved=False)
            rise, slope = part.rise / done, math.sqrt(part.squares / done)
            found = _Probed(width, rise, slope, part.rise > before and rise > max(self.curved * slope, self.noise))
            if not (found.curved and self._has_calls):
                break
        return found


def _share(oracle: Oracle, request: Calibrate, calls_for_each: int, bounds: tuple[int, int]) -> int:
    """How many measurements of a kind to take. The server pools them, so each of many clients needs fewer."""
    most = max(bounds[0], math.ceil(bounds[1] / math.sqrt(request.shared["clients"])))
    return int(np.clip(oracle.allowance // calls_for_each, bounds[0], most))


def _beyond_rounding(variance: float, batch: Batch) -> float:
    rounding = _ROUNDING * float(np.finfo(batch.x.dtype).eps) * abs(batch.value)
    return variance if math.sqrt(variance * len(batch.losses)) > rounding else 0.0


def _along_axes(
    oracle: Oracle, rng: np.random.Generator, region: Region, x: Floats, width: float, axes: Ints
) -> Floats:
    """For calls that agree: the curvature in units along those axes, or 0. It gives up if the first few are alike."""
    found, unit = np.zeros_like(x), np.broadcast_to(region.unit, x.shape)
    for done, axis in enumerate(axes):
        if oracle.allowance - oracle.calls < LEAST_REPEATS or (
            done == _FEW_AXES and not are_unlike(found[axes[:done]])
        ):
            break
        centre, factor = region.fit(x, probe := width * unit * (np.arange(len(x)) == axis))
        if not done % _FEW_AXES or region.domain:
            oracle.draw(rng)
            middle = oracle(region.inside(centre))
        ends = sum(oracle(region.inside(centre + sign * factor * probe)) for sign in (-1, 1))
        found[axis] = np.nan_to_num((ends - 2 * middle) / (factor * width) ** 2)
    return found


def are_unlike(curvatures: Floats) -> bool:
    """Only a convex loss's curvatures tell how far to go."""
    return bool(curvatures.min() > 0 and curvatures.max() > _UNLIKE * curvatures.min())
