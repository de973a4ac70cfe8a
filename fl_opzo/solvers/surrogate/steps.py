"""Steps on a quadratic within a radius and linear limits, and the plane that parts failed points from good ones."""

import math
from dataclasses import dataclass

import numpy as np
import scipy  # it loads a subpackage at first use, and a deployed node imports this for every message

from fl_opzo.arrays import Floats
from fl_opzo.solvers.constants import LEAST, SINGULAR, SMALL, TINY
from fl_opzo.solvers.surrogate import constants as tuned

# Added to the curvature, in units of slope ÷ radius: from Newton's step to a short one down the slope.
_DAMPINGS = np.append(1e-12, np.geomspace(1e-6, 300, 23))
_LEAST_LIMITED_DAMPING = 1e-5  # below it, a step against a limit is lost to rounding
_FREE_OFFSET = 10  # makes a plane's offset cheap beside its normal, so that the widest margin is found


@dataclass(frozen=True)
class StepLimits:
    """normals·z ≤ room."""

    normals: Floats
    room: Floats

    def plus(self, normal: Floats, room: float) -> "StepLimits":
        return StepLimits(np.vstack([self.normals, normal]), np.append(self.room, room))

    def shortest(self) -> Floats | None:
        """The shortest z within them, if there is any: Lawson and Hanson's least distance programming."""
        if (self.room >= 0).all():
            return np.zeros(self.normals.shape[1])
        lengths = np.linalg.norm(self.normals, axis=1) + LEAST
        unit = -float((self.room / lengths).min())
        system = -np.vstack([self.normals.T / lengths, np.minimum(self.room / lengths, 1e8 * unit) / unit])
        target = np.eye(len(system))[-1]
        try:
            weights, distance = scipy.optimize.nnls(system, target, maxiter=30 * len(lengths))
        except RuntimeError:  # it cycled
            return None
        residual = system @ weights - target
        return -unit * residual[:-1] / residual[-1] if distance > 1e-7 and residual[-1] < 0 else None


@dataclass(frozen=True)
class Wall:
    """Along the unit normal, the good points reach `good` and the failed ones begin at `failed`."""

    normal: Floats
    good: float
    failed: float
    support: int  # the failed points beyond it

    def room(self, radius: float) -> float:
        """Steps close in on it, but not so far that any step along it would fail."""
        return self.good + tuned.WALL_SHARE * max(self.failed - self.good - tuned.WALL_GAP * radius, 0)


def wall(good: Floats, failed: Floats) -> Wall | None:
    """The plane of the widest margin between as many of the nearest points as a plane can part."""
    if not len(failed):
        return None
    good, failed = (points[np.argsort(np.linalg.norm(points, axis=1), kind="stable")] for points in (good, failed))
    unit = float(np.linalg.norm(failed[len(failed) // 2]) or np.linalg.norm(good[-1])) + LEAST
    count = tuned.WALL_POINTS * good.shape[1]
    while count > 1:
        inner, outer = good[: 2 * count], failed[:count]
        sides = np.repeat([1.0, -1.0], [len(inner), len(outer)])[:, None]
        rows = np.hstack([np.vstack([inner, outer]) / unit * sides, -_FREE_OFFSET * sides])
        plane = StepLimits(rows, -np.ones(len(rows))).shortest()
        if plane is not None and plane[:-1].any():
            normal = plane[:-1] / np.linalg.norm(plane[:-1])
            return Wall(normal, float((inner @ normal).max()), float((outer @ normal).min()), len(outer))
        count //= 2
    # Points may lie so near a wall that rounding mixes the sides. So many failures are no chance, and show its side.
    normal = (failed / (np.linalg.norm(failed, axis=1, keepdims=True) + LEAST)).mean(axis=0)
    if len(failed) < tuned.MANY_FAILED * len(good) or not normal.any():
        return None
    return Wall(normal / np.linalg.norm(normal), 0.0, 0.0, len(failed))


def damped_steps(slope: Floats, curvature: Floats, radius: float, limits: StepLimits) -> Floats:
    """Regularized Newton steps as rows, from long to short, cut to the radius."""
    curvatures, axes = np.linalg.eigh(curvature)
    along, steepness = slope @ axes, float(np.linalg.norm(slope)) / radius + TINY
    curvatures -= min(curvatures[0], 0)
    damped = curvatures + (steepness * _DAMPINGS + SINGULAR * curvatures[-1])[:, None]
    steps, normals = -along / damped, limits.normals @ axes
    outside = (steps @ normals.T > limits.room).any(axis=1)
    for row in np.flatnonzero(outside[::2]) * 2:  # every other one is enough
        roots = np.sqrt(damped[row] + _LEAST_LIMITED_DAMPING * steepness)
        free = -along / roots**2
        back = StepLimits(normals / roots, limits.room - normals @ free).shortest()
        if back is not None:
            steps[row], outside[row] = free + back / roots, False
    steps = steps[~outside] @ axes.T if not outside.all() else np.zeros((1, len(slope)))
    return np.asarray(steps * (radius / np.maximum(np.linalg.norm(steps, axis=1), radius))[:, None])


def rise(slope: Floats, curvature: Floats, steps: Floats) -> Floats:
    """Of a quadratic, for each row."""
    return np.asarray(steps @ slope + np.einsum("ij,ij->i", steps @ curvature, steps) / 2)


def positive(curvature: Floats, flattest: float) -> Floats:
    """With eigenvalues that are positive, and at least a share of the largest. It takes a stack too."""
    curvatures, axes = np.linalg.eigh(curvature)
    curvatures = np.abs(curvatures)
    curvatures = np.maximum(curvatures, flattest * curvatures.max(axis=-1, keepdims=True) + SMALL)
    return np.asarray((axes * curvatures[..., None, :]) @ axes.swapaxes(-1, -2))


def next_radius(radius: float, length: float, ratio: float) -> float:
    """The trust radius after a step of that length, which gained `ratio` times what was predicted."""
    if ratio > tuned.GOOD_RATIO:
        radius = max(radius, tuned.GROWTH * length)
    elif ratio < tuned.POOR_RATIO or math.isnan(ratio):
        radius = max(tuned.SHRINKING * min(length, radius), tuned.FASTEST_SHRINKING * radius)
    return min(max(radius, tuned.RADIUS_LIMITS[0]), tuned.RADIUS_LIMITS[1])
