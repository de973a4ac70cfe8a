"""The clients' curvatures in a private run: each one's size, its features' means, and their covariance within it.

Each is measured with noise, and drawn toward what all clients share by as much as that noise explains. A direction in
which the features weren't seen to vary gets no curvature, so no slope is learned along it.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fl_opzo.arrays import Bools, Floats, map_eigenvalues
from fl_opzo.tasks.base import Steps
from fl_opzo.tasks.private.asking import Asker
from fl_opzo.tasks.private.requests import SUMS, Curvatures
from fl_opzo.tasks.private.units import MeasuredUnits
from fl_opzo.tasks.private.vectors import triangle

_MEANS_SHARE = 0.03  # of the run's cost, at most, where only the means are measured
_ENOUGH = 0.01  # a client's noise, in the features' variances, that needs no more of the cost
_DROWNED = 0.5  # the noise of the covariance's eigenvalues, from which only the means are measured
_LONG_ROW = 1.7  # a squared length, over the usual one, from which a row's weight falls when there is much noise
# The intercept's part of a row's squared length, at two levels of noise. Clients differ most in their intercepts.
_INTERCEPTS_PARTS, _HOPELESS = (0.3, 0.9), (0.15, 0.6)
_UNMEASURED = 0.4  # the deviation of an eigenvalue of the features' correlations, before any evidence
_CAUTION = 1.4  # unmeasured correlations can make steps overshoot, so the curvature is taken to be this much larger
_SIZE_DOUBT = 0.3  # the deviation of a client's size, over the expected one, before any evidence
_CLEAR = 2.5  # deviations of noise, from which a variance is taken to be above 0
_SMALL = 0.4  # a variance that isn't clear counts as 0 only if it is also clearly below this
_SURE = 0.05  # the most noise at which a direction is given up altogether


@dataclass(frozen=True)
class Geometry:
    """The features' means and covariances at each client, as last measured.

    They are in whitened coordinates: those in which the pooled covariance was last thought to be the identity.
    """

    axes: Floats  # standardized features × coordinates. No coordinate runs where the features don't vary.
    sizes: Floats  # each client's rows, with those that weigh more counted as more
    means: Floats  # clients × coordinates
    mean_doubts: Floats  # the variances of their errors, at most
    within: Floats  # each client's covariance
    doubts: Floats  # for each client: the error of that covariance's eigenvalues
    intercepts_part: float  # of a usual row's squared length in a release
    least_scales: Floats  # a matrix by which the coordinates may be narrower than assumed
    confusion: float = 0.5  # from 0 to 1: how far it is in doubt that the features can be told apart

    @classmethod
    def assumed(cls, units: MeasuredUnits, noise: float) -> Self:
        """Before any measurement. The more `noise` a mean slope has, the more of a release serves the intercept."""
        rows, axes = units.rows, units.axes
        shape = (len(rows), axes.shape[1])
        within = np.broadcast_to(np.eye(shape[1]), (*shape, shape[1]))
        part = max(float(np.interp(noise, _HOPELESS, _INTERCEPTS_PARTS)), 1 / (1 + shape[1]))
        least = (axes.T * np.sqrt(units.least_variances)) @ axes
        return cls(axes, rows, np.zeros(shape), np.ones(shape), within, np.full(len(rows), _UNMEASURED), part, least)

    @cached_property
    def scales(self) -> Floats:
        """Factors for the intercept and the coordinates, with which a usual row has the length 1."""
        count, part = self.axes.shape[1], self.intercepts_part
        return np.sqrt([part, *[(1 - part) / max(count, 1)] * count])

    @cached_property
    def forth(self) -> Floats:
        """The matrix from a design's row to its intercept and coordinates. `back` is its pseudo-inverse."""
        features, count = self.axes.shape
        forth = np.zeros((1 + features, 1 + count))
        forth[0, 0], forth[1:, 1:] = 1, self.axes
        return forth

    @cached_property
    def back(self) -> Floats:
        return np.asarray(np.linalg.pinv(self.forth))

    @property
    def directions(self) -> Floats:
        """A release's directions, as columns. The last are zero if there are fewer coordinates than features."""
        return np.pad(self.forth * self.scales, ((0, 0), (0, len(self.forth) - len(self.scales))))

    @cached_property
    def products(self) -> Floats:
        """For each client, the mean of x·xᵀ over its design's rows."""
        rows = np.column_stack([np.ones(len(self.means)), self.means])
        products = rows[:, :, None] * rows[:, None]
        products[:, 1:, 1:] += self.within
        return np.asarray(self.back.T @ products @ self.back)

    def doubted(self) -> Self:
        """The geometry with the least variation within clients that the releases allow, for cautious standard errors.

        Means that are in doubt get as much spread as they may have, by fixed pseudo-random draws.
        """

        def lowered(variances: Floats) -> Floats:
            variances = np.maximum(variances, 1e-12)
            return variances / (1 + (_CLEAR * self.doubts[:, None] / variances) ** 4)

        draws = np.random.default_rng(0).choice([-1.0, 1.0], self.means.shape) * np.sqrt(self.mean_doubts)
        within = map_eigenvalues(lowered, self.within - self.mean_doubts[:, :, None] * np.eye(self.means.shape[1]))
        least = self.least_scales
        return replace(self, means=self.means + draws @ least, within=least @ within @ least)


def noise_of(asker: Asker, geometry: Geometry, share: float) -> float:
    """The noise of the pooled covariance's eigenvalues, were it measured with this share."""
    count = geometry.axes.shape[1]
    noise = asker.noise(_LONG_ROW, share) / geometry.sizes.sum() / geometry.scales[-1] ** 2
    return float(noise * math.sqrt(count / 2))


def measured(
    asker: Asker, geometry: Geometry, models: Floats, bends: Floats, width: float, share: float, *, last: bool
) -> Steps[Geometry]:
    """The geometry after one more release.

    `bends` has each client's usual second difference at its model, and `width` is that of `Clips`.
    Each measurement magnifies the flat directions for the next. The `last` gives up those that are still flat.
    """
    count, scales = geometry.axes.shape[1], geometry.scales
    whole = count > 0 and noise_of(asker, geometry, share) < _DROWNED
    longest = max(_LONG_ROW, width**2)
    clip = longest if whole else math.sqrt(2 * longest) * scales[0]
    if not asker.table.formula.quadratic:  # some rows bend more than others
        clip *= width
    enough = asker.share_for(clip, _ENOUGH * scales[-1] ** 2 * geometry.sizes.sum() / math.sqrt(asker.clients))
    share = min(share if whole else _MEANS_SHARE, enough)
    request = asker.release(
        Curvatures, share, clip * bends, models, directions=geometry.directions, whole=whole, longest=longest
    )
    [reply] = yield [request]

    columns = len(geometry.forth)
    i, j, factors = triangle(columns, whole=whole)
    sums = np.zeros((asker.clients, columns, columns))
    sums[:, i, j] = sums[:, j, i] = reply.found[SUMS] / factors / bends[:, None]
    sums = sums[:, : 1 + count, : 1 + count] / np.outer(scales, scales)
    noise = float(request.deviations[0] / bends[0])

    sizes = _sizes(geometry.sizes, sums[:, 0, 0], noise / scales[0] ** 2)
    means, mean_doubts = _means(sizes, sums[:, 0, 1:], noise / (math.sqrt(2) * scales[0] * scales[-1]))
    weights = sizes / sizes.sum()
    between = (means * weights[:, None]).T @ means
    seen = replace(geometry, sizes=sizes, means=means, mean_doubts=mean_doubts)
    if not whole:
        return _with_within(seen, between)
    return _with_products(seen, sums[:, 1:, 1:], between, noise / scales[-1] ** 2, last=last)


def _sizes(expected: Floats, seen: Floats, noise: float) -> Floats:
    """Each client's size: the one that was seen, drawn toward the expected one by as much as the noise explains."""
    doubt = (_SIZE_DOUBT * expected.sum()) ** 2
    common = 1 + (seen.sum() / expected.sum() - 1) * doubt / (doubt + len(seen) * noise**2)
    expected = expected * max(common, 0.2)
    spread = max(np.sum((seen - expected) ** 2 - noise**2) / np.sum(expected**2), 0.01) * expected**2
    return np.asarray(
        np.maximum(expected + (seen - expected) * spread / (spread + noise**2), expected * 1e-6 + noise / 9)
    )


def _means(sizes: Floats, sums: Floats, noise: float) -> tuple[Floats, Floats]:
    """Each client's means, and the variances of their errors if the clients differ by as much as they may."""
    total, squares = sizes.sum(), np.sum(sizes**2)
    common = sums.sum(axis=0) / total / (1 + len(sizes) * (noise / total / _UNMEASURED) ** 2)
    offsets = sums - sizes[:, None] * common
    spread = np.maximum(((offsets**2).sum(axis=0) - (len(sizes) - 1) * noise**2) / squares, 0)
    error = noise**2 * math.sqrt(2 * len(sizes)) / squares
    likely, most = spread / (1 + error), np.minimum(spread + error, np.maximum(spread / (1 + error), 1))
    of_noise = (noise / sizes[:, None]) ** 2
    return common + offsets / sizes[:, None] * likely / (likely + of_noise), most * of_noise / (most + of_noise)


def _with_within(geometry: Geometry, between: Floats) -> Geometry:
    """Where only the means were measured: each feature has the variance 1, and what the means leave is within."""
    left = map_eigenvalues(lambda variances: np.maximum(variances, 0.1), np.eye(len(between)) - between)
    within = np.broadcast_to(_CAUTION * left, geometry.within.shape)
    return replace(geometry, within=within, least_scales=geometry.least_scales / math.sqrt(_CAUTION))


def _with_products(geometry: Geometry, sums: Floats, between: Floats, noise: float, *, last: bool) -> Geometry:
    """Where the products of the features were measured too: the covariances, in newly whitened coordinates."""
    sizes, means, count = geometry.sizes, geometry.means, len(between)
    total, clients = sizes.sum(), len(sizes)
    doubt = noise * math.sqrt(clients * count / 2) / total
    belief = _UNMEASURED**2 / (_UNMEASURED**2 + doubt**2)
    pooled = belief * sums.sum(axis=0) / total + (1 - belief) * np.eye(count)

    # A client's own covariance counts as far as the clients' differ by more than their noise.
    own = sums / sizes[:, None, None] - means[:, :, None] * means[:, None]
    offsets, own_doubts = own - (pooled - between), noise / sizes * math.sqrt(count / 2)
    own_doubts = np.hypot(own_doubts, np.sqrt(geometry.mean_doubts.mean(axis=1) * (means**2).sum(axis=1) * 2))
    squares = (offsets**2).sum(axis=(1, 2)) / count - own_doubts**2 * (count + 1) / count
    spread = max(float(np.average(squares, weights=1 / (own_doubts**2 + 0.1) ** 2)), 0.0)
    trust = spread / (spread + own_doubts**2)
    within = pooled - between + trust[:, None, None] * offsets
    doubts = np.hypot(doubt * math.sqrt(belief), trust * own_doubts)

    # New coordinates, in which the pooled covariance is the identity.
    centre = sizes @ means / total
    variances, axes = np.linalg.eigh(pooled - np.outer(centre, centre))
    varied = ~_unseen(variances, doubt) | (doubt > _SURE) | (not last)
    variances = np.maximum(variances[varied], doubt)
    turn = axes[:, varied] / np.sqrt(variances)
    if varied.all():
        turn = turn @ axes.T  # so that each coordinate stays near its feature
    stretch = float(np.mean(1 / variances)) if varied.any() else 1.0
    within, doubts = turn.T @ within @ turn, doubts * stretch

    # Along what varies only between clients, noise mustn't pass for evidence within them.
    inside, inside_axes = np.linalg.eigh(np.einsum("m,mij->ij", sizes / total, within))
    kept = inside_axes[:, ~_unseen(inside, doubt * stretch)]
    within = kept @ map_eigenvalues(lambda values: np.maximum(values, doubts[:, None]), kept.T @ within @ kept) @ kept.T
    confusion = 1 / (1 + (variances.min(initial=1.0) / (_CLEAR * doubt)) ** 4) * min(doubt / _UNMEASURED, 1)
    return replace(
        geometry,
        axes=geometry.axes @ turn,
        means=means @ turn,
        mean_doubts=geometry.mean_doubts @ turn**2,
        within=within,
        doubts=doubts,
        least_scales=np.eye(turn.shape[1]),
        confusion=confusion,
    )


def _unseen(variances: Floats, doubt: float) -> Bools:
    """Which variances count as 0."""
    return np.asarray((variances < _CLEAR * doubt) & (variances + doubt < _SMALL))
