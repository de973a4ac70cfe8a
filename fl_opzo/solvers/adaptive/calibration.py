"""A client's first measurements of its loss: the noise, and along each axis the curvature and the decrease on offer."""

import math
import statistics
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from fl_opzo.arrays import Bools, Floats, Words
from fl_opzo.problem.domains import Domain, Simplex
from fl_opzo.solvers.adaptive import constants as tuned
from fl_opzo.solvers.adaptive.state import Calibration
from fl_opzo.solvers.base import Found, Oracle, Screening
from fl_opzo.solvers.constants import OUTLYING, ROUNDING, SHARE_OF_NOTE, STRIDE
from fl_opzo.solvers.messages import Calibrate


@dataclass(frozen=True)
class Stencil:
    """Three points on an axis, `length` apart."""

    length: float
    second_difference: float  # |f⁺ + f⁻ - 2f|, NaN if an evaluation failed
    slope: float  # |f⁺ - f⁻|/2, as it would be about the start
    noise: float  # σ at the outer points, where that was measured
    room: float  # the share of the length that the domain leaves downhill
    capped: bool  # the domain allows no longer one
    open_side: int  # ±1 for the side that has a value, if only one does

    @property
    def change(self) -> float:
        return max(self.second_difference, self.slope)

    @property
    def log_curvature(self) -> float:
        return math.log(self.second_difference) - 2 * math.log(self.length)


def calibrate(oracle: Oracle, stream: Words, request: Calibrate, row: int) -> Found:
    """Search as many axes as the allowance pays for. Clients begin on different ones, and the server pools them."""
    loss = cast(Screening, oracle)
    start, units, domain = request.start[row], request.shared["units"], request.domain
    n, first_axis = start.size, int(request.own["first_axis"][row])
    log_curvatures, measured, decreases = np.zeros(n), np.zeros(n), []
    inside = domain.mend(start) if domain else start
    values = loss.repeated(
        inside, min(max(loss.allowance // tuned.REPEATS_PART, tuned.FEWEST_REPEATS), tuned.MOST_REPEATS)
    )
    if not values:
        return vars(Calibration(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, log_curvatures, measured))
    value = statistics.mean(values)
    noise = max(statistics.stdev(values) if len(values) > 1 else 0.0, ROUNDING * abs(value))
    loss.expect(abs(value) + noise)
    search = _AxisSearch(loss, start, units, domain, value, noise)
    movable = domain.reach(n) > 0 if domain else np.ones(n, bool)
    for j in (*range(first_axis, n), *range(first_axis)):
        if movable[j] and (stencil := search.along(j)):
            log_curvatures[j], measured[j] = stencil.log_curvature - 2 * math.log(units[j]), 1
            visible = max(stencil.slope - noise / 2, 0.0)
            decreases.append(min(visible / (2 * stencil.second_difference), stencil.room) * visible)
    if not decreases and len(set(values)) > 1:  # any gain will be flat, and is judged against this value
        values += loss.repeated(inside, min(loss.allowance - loss.calls, tuned.FLAT_REPEATS))
        value, noise = statistics.mean(values), statistics.stdev(values)
    independent = min(n, tuned.SIMPLEX_FREEDOM) if isinstance(domain, Simplex) else n
    decrease = independent * statistics.fmean(decreases) if decreases else 0.0
    return vars(
        Calibration(value, noise, len(values), search.noise, search.quantum, decrease, log_curvatures, measured)
    )


def pooled(seen: Calibration, units: Floats) -> tuple[Floats, Floats]:
    """From all clients' calibrations: the length along each axis that a diagonal H makes 1, and each client's τ in it.

    One measurement is rough, so each axis is drawn toward the median one. One that no client measured gets the median.
    """
    measured, noise = seen.measured > 0, np.asarray(seen.noise)
    if not measured.any():
        return units, tuned.NO_NOISE * np.maximum(noise, noise.max() / OUTLYING**2)
    logs = seen.log_curvatures + 2 * np.log(units)
    shape = _medians((logs - _medians(logs, measured)[:, None]).T, measured.T)
    shape -= np.clip(shape, -1, 1)
    levels, heard = _medians(logs - shape, measured), measured.any(axis=1)
    usual = float(np.median(levels[heard]))
    return units * np.exp(-(shape + usual) / 2), np.exp(np.where(heard, levels - usual, 0.0))


def _medians(rows: Floats, known: Bools) -> Floats:
    """Of the known entries in each row, or 0 if there are none."""
    return np.array([np.median(row[kept]) if kept.any() else 0.0 for row, kept in zip(rows, known, strict=True)])


class _AxisSearch:
    """For each axis, the shortest length at which the loss is clearly no straight line. Lengths are in `units`."""

    def __init__(
        self, loss: Screening, start: Floats, units: Floats, domain: Domain | None, value: float, noise: float
    ) -> None:
        self._loss, self._start, self._units, self._domain = loss, start, units, domain
        self._value, self._clear = value, tuned.NO_NOISE * noise
        self._log_curvatures: list[float] = []
        self._guess = 1.0
        self.noise = self.quantum = 0.0
        self._exact = noise <= ROUNDING * abs(value)  # and not yet tried for steps

    def along(self, j: int) -> Stencil | None:
        stencils = self._bracket(j)
        telling = [stencil for stencil in stencils if stencil.change > self._clear]
        if not telling:
            return None
        # Where the loss levels off, the scale is where it first got that far.
        best = min(
            (stencil for stencil in stencils if stencil.change >= telling[-1].change / 2),
            key=lambda stencil: stencil.length,
        )
        if best.second_difference <= self._clear or (
            best.second_difference < best.slope and not self._is_like_others(best)
        ):
            best = replace(best, second_difference=best.change)
        if not self._log_curvatures:
            self.noise, self._clear = best.noise, max(self._clear, tuned.NO_NOISE_AT_PROBES * best.noise)
        self._log_curvatures.append(best.log_curvature)
        self._guess = best.length
        return best

    def _bracket(self, j: int) -> list[Stencil]:
        """The stencils that were too short, and last the one to go by, if there is one."""
        short: list[Stencil] = []
        long: list[Stencil] = []
        length, failed_at, side = self._guess, math.inf, 0
        for attempt in range(tuned.TRIES):
            if self._loss.calls + 3 > self._loss.allowance:
                break
            stencil = self._stencil(j, length, side)
            if stencil.open_side and attempt == 1 and not short and not long:
                # Twice the loss failed on one side only: the start lies at its edge, so probe the other way.
                length, failed_at, side = self._guess, math.inf, stencil.open_side
                continue
            if not math.isfinite(stencil.second_difference + stencil.slope):
                failed_at = stencil.length
            elif not long and self._is_like_others(stencil):
                return [*short, stencil]
            elif self._is_long(stencil, short):
                if long and not short and abs(stencil.log_curvature - long[-1].log_curvature) < tuned.SAME_CURVATURE:
                    return [stencil]  # a parabola, so any length will do
                long.append(stencil)
            else:
                short.append(stencil)
            low = short[-1].length if short else 0.0
            high = min(failed_at, long[-1].length if long else math.inf)
            blind = attempt + 1 >= tuned.BLIND_TRIES and high == math.inf and short[-1].change <= self._clear
            if high <= (STRIDE + SHARE_OF_NOTE) * low or (short and short[-1].capped) or blind:
                break
            stride = STRIDE if attempt < 2 else STRIDE**2
            length = high / stride if not short else low * stride if high == math.inf else math.sqrt(low * high)
        else:
            # A kink at the start looks the same at every length, and so does a straight line: keep the first guess.
            if not short or not long:
                return [stencil for stencil in short + long if stencil.change > self._clear][:1]
        if short and long:  # a wall, such as a huge value for a forbidden point, says nothing of the scale before it
            before = max(short[-1].change or abs(self._value), self._clear)
            if long[-1].change > tuned.WALL * (long[-1].length / short[-1].length) ** 2 * before > 0:
                return short
        return short + long[-1:]

    def _quantum(self, changed: Floats) -> float:
        """The quantization step: the loss's first change on the way to `changed`, or 0 if the least move shows one."""
        for share in tuned.QUANTUM_TRIALS:
            point = self._start + share * (changed - self._start)
            if change := abs(self._loss(self._domain.mend(point) if self._domain else point) - self._value):
                return change if share > tuned.QUANTUM_TRIALS[0] and math.isfinite(change) else 0.0
        return 0.0

    def _is_like_others(self, stencil: Stencil) -> bool:
        """Whether it clearly curves about as much as the axes before. One pair of evaluations then settles it."""
        if not self._log_curvatures or stencil.second_difference <= self._clear:
            return False
        return (
            abs(stencil.log_curvature - statistics.median(self._log_curvatures[-tuned.RECENT_AXES :]))
            < tuned.SIMILAR_CURVATURE
        )

    def _is_long(self, stencil: Stencil, short: list[Stencil]) -> bool:
        """Whether it is long enough to show that the loss is no straight line."""
        if stencil.second_difference > max(stencil.slope, self._clear, tuned.NO_NOISE_AT_PROBES * stencil.noise):
            return True
        if not short or short[-1].change <= self._clear or not stencil.second_difference:
            return False
        return stencil.change < math.sqrt(stencil.length / short[-1].length) * short[-1].change  # it has levelled off

    def _stencil(self, j: int, length: float, side: int) -> Stencil:
        domain, start, loss = self._domain, self._start, self._loss
        probe = np.zeros(start.size)
        probe[j] = length * self._units[j]
        if isinstance(domain, Simplex):
            probe = (probe - probe.mean()) / math.sqrt(1 - 1 / start.size)
        centre = start + side * probe
        centre, factor = domain.fit(domain.project(centre) if side else start, probe[None]) if domain else (centre, 1.0)
        probe *= factor
        points = np.array([centre, centre + probe, centre - probe])
        middle, right, left = domain.mend(points) if domain else points
        value = self._value if np.array_equal(centre, start) else loss(middle)
        rights, lefts, noise = [loss(right) - value], [loss(left) - value], 0.0
        # A loss on batches can be free of noise at the start alone, so the first change that is seen is checked.
        doubtful = not self._log_curvatures and abs(rights[0]) + abs(lefts[0]) > self._clear
        if doubtful and loss.allowance >= max(tuned.ENOUGH_TO_REPEAT, loss.calls + 4):
            for seen, point in ((rights, right), (lefts, left)):
                seen += [again - value for again in (loss(point), loss(point)) if not math.isnan(again)]
                noise = math.hypot(noise, statistics.stdev(seen) / math.sqrt(2) if len(seen) > 1 else 0.0)
        if self._exact and not noise and abs(rights[0]) + abs(lefts[0]) > self._clear:
            self._exact, self.quantum = False, self._quantum(right if rights[0] else left)
            self._clear = max(self._clear, tuned.NO_NOISE * self.quantum)
        plus, minus = statistics.fmean(rights), statistics.fmean(lefts)
        offset = float((start - centre) @ probe / (probe @ probe))
        slope = (plus - minus) / 2 + offset * (plus + minus)
        room = max(1 - abs(offset), 0.0) if slope * offset < 0 else 1.0
        open_side = math.isnan(minus) - math.isnan(plus)
        return Stencil(length * factor, abs(plus + minus), abs(slope), noise, room, factor < 1, open_side)
