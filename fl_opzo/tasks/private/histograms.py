"""Where a column's values lie, from noisy histograms.

Their bulk is taken to be normal, which needs little evidence. A knot that clearly holds more or less than that
corrects it, so with little noise the mean and the deviation are the true ones, whatever the tails are.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from fl_opzo.arrays import Floats

_MISFIT = 0.03  # of a normal distribution to a knot's share, besides the noise
_OUTSIDE = 0.15  # the deviation of the share of the values that lie outside the bulk
_WIDE, _NARROW = 1.2, 2.5  # before any evidence, a width is likeliest at a third of the widest, and may be far less
_ROOM_FOR_A_TAIL = (2.5, 5.0)  # deviations to the farther bound: none, and enough
_FAR = 30  # widths of the bulk, from which a knot needs the most evidence
_CLEAR = 3.0  # deviations of noise from which a knot's share counts


@dataclass(frozen=True)
class Histogram:
    knots: Floats
    shares: Floats  # of the rows, at each knot
    noise: float  # of a share
    scale_doubt: float  # the relative error of the number of rows, by which all shares were divided
    missing: float = 0.0  # the share of the rows that have no value

    def joined(self, other: Self) -> Self:
        """The mean of this and another histogram on the same knots, weighted by their precisions."""
        weight = self.noise**2 / (self.noise**2 + other.noise**2)
        shares = self.shares + weight * (other.shares - self.shares)
        missing = self.missing + weight * (other.missing - self.missing)
        return replace(self, shares=shares, missing=missing, noise=other.noise * weight**0.5)

    @property
    def present(self) -> float:
        """The share of the rows that have a value."""
        return max(1 - self.missing, 0.02) if self.missing > 2 * self.noise else 1.0


def knots_about(centre: float, step: float, low: float, high: float) -> Floats:
    """Knots at 1, 2, 4 and so on steps to either side of the centre, up to the bounds."""
    distances = step * 2.0 ** np.arange(math.ceil(math.log2(max((high - low) / step, 1))) + 1)
    knots = centre + np.concatenate([-distances[::-1], [0], distances])
    clearance = np.maximum(np.abs(knots - centre), step) / 4
    return np.concatenate([[low], knots[(knots > low + clearance) & (knots < high - clearance)], [high]])


@dataclass(frozen=True)
class Shape:
    """A column's distribution: a normal bulk, and tails."""

    centre: float  # of the bulk
    doubt: float  # the centre's standard error
    width: float  # the bulk's deviation
    width_doubt: float  # the standard error of its logarithm
    one_value: bool  # the bulk may have no width at all
    mean: float  # with the tails that were seen
    tails: float  # what they add to the variance
    hint: float  # the evidence for more rows outside the bulk, in deviations of noise

    @property
    def deviation(self) -> float:
        return math.sqrt(max(self.width**2 + self.tails, self.width**2 / 4))

    @property
    def skew(self) -> float:
        """As a lognormal distribution's coefficient of variation, by how far the tails have moved the mean."""
        return 2 * abs(self.mean - self.centre) / self.deviation

    def in_units(self, origin: float, unit: float) -> Self:
        placed = replace(self, centre=(self.centre - origin) / unit, mean=(self.mean - origin) / unit)
        return replace(placed, doubt=self.doubt / unit, width=self.width / unit, tails=self.tails / unit**2)

    @classmethod
    def of(cls, histograms: Sequence[Histogram], widest: float) -> Self:
        """The mean of the posterior over a grid. The last histogram has the finest knots."""
        last = histograms[-1]
        edges = np.interp(np.arange(0, len(last.knots) - 0.99, 0.1), np.arange(len(last.knots)), last.knots)
        centres, finest = (edges[1:] + edges[:-1])[:, None] / 2, float(np.diff(last.knots).min())
        widths = np.exp(np.arange(math.log(widest), math.log(min(finest, widest) / 40), -0.2))
        fits = np.sum([_fit(look, _normal_shares(look.knots, centres, widths))[0] for look in histograms], axis=0)
        logs = fits + np.log(np.diff(edges))[:, None] + _WIDE * np.log(widths) - (_NARROW * widths / widest) ** 2
        one_value = bool(fits.max() - fits[:, -1].max() < _CLEAR**2 / 2)
        chances = np.exp(logs - logs.max())
        chances /= chances.sum()
        centre, log_width = float(np.sum(chances * centres)), float(np.sum(chances * np.log(widths)))
        doubt = math.sqrt(np.sum(chances * (centres - centre) ** 2))
        width_doubt = math.sqrt(np.sum(chances * (np.log(widths) - log_width) ** 2))
        width = math.exp(log_width)

        normal = _normal_shares(last.knots, np.array(centre), np.array(width))
        amount = float(_fit(last, normal)[1])
        surplus, hint = _surplus(last, amount * normal, np.abs(last.knots - centre) / width)
        shares = (amount * normal + surplus) / max(amount + surplus.sum(), amount / 2)
        mean = float(centre + shares @ (last.knots - centre))
        gaps = np.diff(last.knots, prepend=last.knots[0], append=last.knots[-1])
        blur = gaps[:-1] * gaps[1:] / 6  # the variance that sharing a value between two knots adds
        # Knots that are close enough show the bulk's variance too, less what lies beyond the bounds.
        of_bulk = width**2 if width > finest / 2 else normal @ ((last.knots - centre) ** 2 - blur)
        tails = float(shares @ ((last.knots - mean) ** 2 - blur) - of_bulk)
        mean = float(np.clip(mean, last.knots[0], last.knots[-1]))
        return cls(centre, doubt, width, width_doubt, one_value, mean, tails, hint)


def _normal_shares(knots: Floats, centres: Floats, widths: Floats) -> Floats:
    """What normal values would give to each knot, along a last axis. The outer knots take all beyond them."""
    z = (centres[..., None] - knots) / widths[..., None]
    beyond = widths[..., None] * (z * scipy.special.ndtr(z) + np.exp(-z * z / 2) / math.sqrt(2 * math.pi))
    past_interval = -np.diff(beyond, axis=-1) / np.diff(knots)
    return np.asarray(-np.diff(past_interval, axis=-1, prepend=1.0, append=0.0))


def _fit(histogram: Histogram, normal: Floats) -> tuple[Floats, Floats]:
    """The log-likelihood of some normal shares, and the amount of them that fits best."""
    variance, spread = histogram.noise**2 + _MISFIT**2, _OUTSIDE**2 + histogram.scale_doubt**2
    misfits = histogram.shares - histogram.present * normal
    along, length = (misfits * normal).sum(axis=-1), (normal * normal).sum(axis=-1)
    more = along / (length + variance / spread)
    logs = -((misfits * misfits).sum(axis=-1) - more * along) / (2 * variance)
    return logs - np.log1p(length * spread / variance) / 2, np.maximum(histogram.present + more, 0.01)


def _surplus(histogram: Histogram, bulk: Floats, distances: Floats) -> tuple[Floats, float]:
    """What each knot holds beyond the bulk, where noise can't explain it; and the evidence for more.

    `distances` are in the bulk's widths.
    """
    noise, left = histogram.noise, histogram.shares - bulk
    # A far knot needs more evidence, since a false one would do more harm.
    needed = np.sqrt(_CLEAR**2 + 4 * np.log(np.clip(distances, 1, _FAR)))
    clear = np.abs(left) > needed * noise
    surplus = np.where(clear, left, 0)

    # Neighbouring knots outside the bulk can together hold rows that none shows alone. That needs less evidence if the
    # other knots fall short of all the rows.
    rest = (distances > _CLEAR) & ~clear
    doubt = math.hypot(noise * math.sqrt(1 + np.sum(~rest)), histogram.scale_doubt)
    are_missed = histogram.present - np.where(rest, bulk, histogram.shares).sum() > 2 * doubt + _MISFIT
    first, last = np.triu_indices(len(left))
    sums, others = (np.append(0, np.cumsum(part)) for part in (left, ~rest))
    evidence = (sums[last + 1] - sums[first]) / np.sqrt(last + 1 - first) / noise * (others[last + 1] == others[first])
    run = slice(first[evidence.argmax()], last[evidence.argmax()] + 1)
    if evidence.max() > (_CLEAR if are_missed else needed[run].max()):
        surplus[run] = np.maximum(left[run], 0)
        return surplus, 0.0
    return surplus, float(evidence.max())


def skew_by_bounds(mean: float, deviation: float, bounds: tuple[float, float]) -> float:
    """Values whose mean lies close to one bound have a long tail toward the other, if there is room for one.

    This is the coefficient of variation of a lognormal distribution with such a tail.
    """
    near, far = sorted(max(abs(end - mean) / deviation, 1e-9) for end in bounds)
    return min(1 / near - 1 / far, far) * float(np.interp(far, _ROOM_FOR_A_TAIL, [0, 1]))
