"""The convex sets that a model may be held to. Each has the same methods:

check     refuse a start that has the wrong size or lies outside
project   the nearest point of the set, for each row
nearest   the point y of the set that minimizes (y - x)ᵀA(y - x), for one x; the metric A is a positive definite
          matrix, or a diagonal's entries
mend      undo rounding, for rows that lie in the set but for that
fit       a centre near u, and a factor of at most 1, such that centre ± factor·probe lies inside for every probe;
          probes take at most `share` of the room that the set allows them
reach     along each axis, the longest probe worth having; 0 where the set leaves no room
"""

import math
from dataclasses import field
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from fl_opzo.arrays import Bools, Floats
from fl_opzo.errors import InputError, suggestion
from fl_opzo.records import Kinds, record

GEOMETRIES = ("euclidean", "entropy")

# Longer probes see through more noise, but their centre lies further from a model on the boundary.
_SHARE_OF_WIDTH, _SHARE_OF_RADIUS, _SHARE_OF_MASS = 0.45, 0.5, 0.8
_EPSILON = 2.0**-52
_PATIENCE = 3  # pivots that may fail to leave fewer wrong guesses


def _numbers(value: Any, what: str) -> Floats:
    try:
        numbers = np.array(value, dtype=float)
    except (TypeError, ValueError):
        numbers = np.array(math.nan)
    if numbers.ndim > 1 or not numbers.size or np.isnan(numbers).any():
        raise InputError(f"{what} must be a number, or one for each parameter, but it is {repr(value)[:60]}.")
    return numbers


def _flags(value: Any, name: str) -> Bools:
    flags = np.array(value, dtype=object)
    if flags.ndim > 1 or not all(isinstance(flag, bool | np.bool_) for flag in flags.flat):
        raise InputError(f"A box's {name} must be True or False, or one for each parameter, not {repr(value)[:60]}.")
    return flags.astype(bool)


@record
class Box:
    """low ≤ x ≤ high. Each is one number, or one for each parameter, and may be infinite.

    A `log` parameter is searched and penalized on its logarithm. An `integer` one reaches the loss and the result as a
    whole number. Each flag is one bool, or one for each parameter.
    """

    kind: ClassVar[str] = "box"

    low: Floats
    high: Floats
    log: Bools = field(default_factory=lambda: np.array(False))
    integer: Bools = field(default_factory=lambda: np.array(False))

    if TYPE_CHECKING:

        def __init__(
            self, low: ArrayLike, high: ArrayLike, log: ArrayLike = False, integer: ArrayLike = False
        ) -> None: ...

    def __post_init__(self) -> None:
        low, high = _numbers(self.low, "A box's low bound"), _numbers(self.high, "A box's high bound")
        if low.ndim and high.ndim and low.size != high.size:
            raise InputError(f"The box has {low.size} low bounds and {high.size} high ones. Give as many of each.")
        log, integer = _flags(self.log, "log"), _flags(self.integer, "integer")
        if len({part.size for part in (low, high, log, integer) if part.ndim}) > 1:
            raise InputError("The box's log and integer must each be one bool, or one for each of its parameters.")
        low, high, log, integer = (np.array(part) for part in np.broadcast_arrays(low, high, log, integer))
        for j in np.flatnonzero((low > high) | (low == math.inf) | (high == -math.inf))[:1]:
            raise InputError(
                f"The box's bounds are crossed{f' at parameter {j}' if low.ndim else ''}: low is {low.flat[j]:g} and "
                f"high is {high.flat[j]:g}. Give Box(low, high) with low ≤ high."
            )
        inner = np.where(integer, np.ceil(low), low), np.where(integer, np.floor(high), high)
        for bad, cause in (
            (inner[0] > inner[1], "hold no whole number. Widen them, or leave integer out"),
            (log & (inner[0] <= 0), "must be above 0 for a logarithm. Raise the low one, or leave log out"),
        ):
            for j in np.flatnonzero(bad)[:1]:
                where = f" at parameter {j}" if low.ndim else ""
                raise InputError(f"The box's bounds{where}, {low.flat[j]:g} and {high.flat[j]:g}, {cause}.")
        for name, value in zip(("low", "high", "log", "integer"), (*inner, log, integer), strict=True):
            object.__setattr__(self, name, value)

    def check(self, start: Floats) -> None:
        if self.low.ndim and self.low.size != start.size:
            raise InputError(f"The box has bounds for {self.low.size} parameters, but the start has {start.size}.")
        low, high = np.broadcast_to(self.low, start.shape), np.broadcast_to(self.high, start.shape)
        for j in np.flatnonzero((start < low) | (start > high))[:1]:
            raise InputError(
                f"The start lies outside the box: parameter {j} is {float(start[j])}, and its bounds are "
                f"{float(low[j])} and {float(high[j])}. Move the start or widen the bounds."
            )

    def project(self, x: Floats) -> Floats:
        return np.minimum(np.maximum(x, self.low), self.high)

    mend = project

    def nearest(self, x: Floats, metric: Floats) -> Floats:
        clipped = self.project(x)
        if metric.ndim == 1 or (clipped == x).all():
            return clipped
        return self.project(_nearest_by_pivoting(x, metric, self.low, self.high, sum_to_one=False))

    def fit(self, u: Floats, probes: Floats, share: float = 1.0) -> tuple[Floats, float]:
        room = share * (_SHARE_OF_WIDTH * self.high - _SHARE_OF_WIDTH * self.low)
        extent = np.abs(probes).max(axis=0) * (room > 0)
        factor = 1 / max(1.0, float((extent / np.maximum(room, 1e-300)).max()))
        extent *= factor
        return np.minimum(np.maximum(u, self.low + extent), self.high - extent), factor

    def reach(self, n: int) -> Floats:
        """It grows as √n, since a random direction spreads its length over n axes."""
        with np.errstate(over="ignore"):
            return np.broadcast_to(_SHARE_OF_WIDTH * math.sqrt(n) * (self.high - self.low), n)


@record
class Ball:
    """‖x‖ ≤ radius."""

    kind: ClassVar[str] = "ball"

    radius: float

    def __post_init__(self) -> None:
        try:
            radius = float(self.radius)
        except (TypeError, ValueError):
            radius = math.nan
        if not radius > 0:
            raise InputError(f"A ball's radius must be one positive number, but it is {repr(self.radius)[:60]}.")
        object.__setattr__(self, "radius", radius)

    def check(self, start: Floats) -> None:
        length = float(np.linalg.norm(start))
        if length > self.radius * (1 + 1e-12):
            raise InputError(
                f"The start lies outside the ball: it is {length} from the origin, and the radius is {self.radius}. "
                "Move the start or raise the radius."
            )

    def project(self, x: Floats) -> Floats:
        """It keeps a margin, so that the norm is within the radius however its sum is rounded."""
        relative = x / self.radius
        lengths = np.sqrt((relative * relative).sum(axis=-1, keepdims=True)) * (1 + (x.shape[-1] + 4) * _EPSILON)
        return np.asarray(x / np.maximum(lengths, 1.0))

    mend = project

    def nearest(self, x: Floats, metric: Floats) -> Floats:
        return self.project(x if math.sqrt(x @ x) <= self.radius else _nearest_in_ball(x, metric, self.radius))

    def fit(self, u: Floats, probes: Floats, share: float = 1.0) -> tuple[Floats, float]:
        point, probes = u / self.radius, probes / self.radius
        squares, square = (probes * probes).sum(axis=1), float(point @ point)
        factor = 1 / max(1.0, math.sqrt(squares.max()) / (share * _SHARE_OF_RADIUS))
        if square <= (1 - _SHARE_OF_RADIUS) ** 2:
            return u, factor
        along = factor * np.abs(probes @ point)
        kept = float((np.sqrt(along**2 + square * (1 - factor**2 * squares)) - along).min()) / square
        return u * min(1.0, kept), factor

    def reach(self, n: int) -> Floats:
        return np.full(n, 1.2 * self.radius)


@record
class Simplex:
    """x ≥ 0 and Σ x = 1. The geometry of PS's step is "euclidean" or the paper's "entropy"."""

    kind: ClassVar[str] = "simplex"

    geometry: str = "euclidean"

    def __post_init__(self) -> None:
        if self.geometry not in GEOMETRIES:
            raise InputError(
                f"A simplex has no geometry {self.geometry!r}. {suggestion(str(self.geometry), GEOMETRIES)}"
            )

    def check(self, start: Floats) -> None:
        if start.min() < -1e-12 or abs(start.sum() - 1) > 1e-6:
            raise InputError(
                f"The start lies outside the simplex: its least entry is {start.min():g} and its sum is "
                f"{start.sum():.9g}. Give weights that are at least 0 and sum to 1."
            )

    def project(self, x: Floats) -> Floats:
        # A common shift changes nothing, and keeps huge entries from swallowing the 1.
        nearby = _nearest_in_simplex(x - x.max(axis=-1, keepdims=True), np.ones(x.shape[-1]))
        inside = (x.min(axis=-1, keepdims=True) >= 0) & (np.abs(x.sum(axis=-1, keepdims=True) - 1) < 1e-12)
        return self.mend(np.where(inside, x, nearby))

    def mend(self, x: Floats) -> Floats:
        """Weights become multiples of 2⁻⁵², so that they sum to exactly 1 in any order."""
        rows = np.maximum(x, 0.0).reshape(-1, x.shape[-1])
        rows = np.rint(rows / (_EPSILON * rows.sum(axis=1, keepdims=True))) * _EPSILON
        rows[np.arange(len(rows)), rows.argmax(axis=1)] += 1 - rows.sum(axis=1)
        return np.asarray(rows.reshape(x.shape))

    def nearest(self, x: Floats, metric: Floats) -> Floats:
        if metric.ndim == 1:
            return self.mend(_nearest_in_simplex(x, metric))
        return self.mend(_nearest_by_pivoting(x, metric, 0.0, math.inf, sum_to_one=True))

    def fit(self, u: Floats, probes: Floats, share: float = 1.0) -> tuple[Floats, float]:
        """The probes sum to 0. Weights too small for them are raised, and the others pay in proportion."""
        extent = np.abs(probes).max(axis=0)
        factor = 1 / max(1.0, float(extent.sum()) / (share * _SHARE_OF_MASS))
        extent *= factor
        spare = u - extent
        if spare.min() >= 0:
            return u, factor
        spare = np.maximum(spare, 0)
        return extent + spare * ((1 - extent.sum()) / spare.sum()), factor

    def reach(self, n: int) -> Floats:
        return np.full(n, float(n > 1))


Domain = Box | Ball | Simplex
AnyDomain = Annotated[Domain, Kinds[Domain](Box, Ball, Simplex)]


def freedom(domain: Domain | None, n: int) -> int:
    """The dimension of the space that probes lie in. A simplex has no interior, so they lie in its tangent space."""
    return max(1, n - isinstance(domain, Simplex))


def _nearest_in_ball(x: Floats, metric: Floats, radius: float) -> Floats:
    """y = (A + μI)⁻¹Ax, with Newton's method on 1/‖y‖ = 1/radius for μ."""
    weights, axes = np.linalg.eigh(metric) if metric.ndim == 2 else (metric, None)
    weights = np.maximum(weights / weights.max(), 1e-16)
    pull = weights * (x if axes is None else x @ axes) / radius
    multiplier = 0.0
    for _ in range(60):
        y = pull / (weights + multiplier)
        length = math.sqrt(y @ y)
        if length < 1 + 1e-12:
            break
        multiplier += (length - 1) * length**2 / float(y @ (y / (weights + multiplier)))
    return np.asarray(radius * (y if axes is None else axes @ y))


def _nearest_in_simplex(x: Floats, weights: Floats) -> Floats:
    """y = max(x - θ/A, 0) for each row of x and a diagonal A. θ makes y sum to 1, and is found by sorting."""
    order = np.argsort(-x * weights, axis=-1)
    thresholds = (np.take_along_axis(x, order, -1).cumsum(-1) - 1) / (1 / weights)[order].cumsum(-1)
    return np.asarray(np.maximum(x - thresholds.max(-1, keepdims=True) / weights, 0))


def _nearest_by_pivoting(
    x: Floats, metric: Floats, low: Floats | float, high: Floats | float, sum_to_one: bool
) -> Floats:
    """Block principal pivoting: guess which bounds hold, solve for the rest, and change every guess that was wrong.

    When that stops helping it changes one guess at a time, which can't cycle.
    """
    side = (x > high).astype(np.int64) - (x < low)
    if sum_to_one:
        side[x.argmax()] = 0
    fewest, patience = x.size + 1, _PATIENCE
    for _ in range(10 * x.size + 20):
        free = side == 0
        y = np.where(free, x, np.where(side < 0, low, high))
        block, pull, multiplier = metric[free][:, free], (metric @ (y - x))[free], 0.0
        if sum_to_one:
            move, spread = np.linalg.solve(block, np.array([pull, np.ones_like(pull)]).T).T
            multiplier = (y.sum() - move.sum() - 1) / spread.sum()
            y[free] -= move + multiplier * spread
        else:
            y[free] -= np.linalg.solve(block, pull)
        holds = (side * (metric @ (y - x) + multiplier) <= 0) | (low == high)
        wanted = np.where(free, (y > high).astype(np.int64) - (y < low), side * holds)
        wrong = np.flatnonzero(wanted != side)
        if not wrong.size:
            break
        fewest, patience = min(fewest, wrong.size), _PATIENCE if wrong.size < fewest else patience - 1
        changed = wrong if patience >= 0 else wrong[-1:]
        side[changed] = wanted[changed]
    return y
