"""The coordinates z in which clients fit and step: a move is z·root, and the pooled curvature is about even in z."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.problem.domains import Box, Domain
from fl_opzo.solvers.surrogate import constants as tuned
from fl_opzo.solvers.surrogate.steps import StepLimits, positive


def bounds(domain: Domain | None, n: int) -> tuple[Floats, Floats]:
    low, high = (domain.low, domain.high) if isinstance(domain, Box) else (-math.inf, math.inf)
    return np.full(n, low), np.full(n, high)


@dataclass(frozen=True)
class Frame:
    """Parameters whose bounds are equal have no coordinate."""

    root: Floats
    inverse: Floats  # z is a move times this

    @classmethod
    def even(cls, units: Floats, curvature: Floats | None, pull: Floats) -> Self:
        """It keeps the volume that `units` span. A pull above the mean curvature doesn't narrow it further."""
        free = units > 0
        root, inverse = np.diag(units)[free], np.diag(1 / np.where(free, units, 1))[:, free]
        if curvature is None or not curvature.any():
            return cls(root, inverse)
        own = root @ curvature @ root.T
        largest = np.abs(own).max()
        own = positive(own / largest, 1 / tuned.CONDITION)
        pulls = np.minimum((pull * units**2)[free], largest * np.trace(own) / len(own)) / largest
        curvatures, axes = np.linalg.eigh(own + np.diag(pulls))
        lengths = np.exp((np.log(curvatures).mean() - np.log(curvatures)) / 2)
        return cls((axes * lengths) @ axes.T @ root, inverse @ (axes / lengths) @ axes.T)

    def length(self, move: Floats) -> float:
        return float(np.linalg.norm(move @ self.inverse))

    def limits(self, x: Floats, low: Floats, high: Floats) -> StepLimits:
        """The bounds, on a step from x."""
        normals, room = np.vstack([self.root.T, -self.root.T]), np.concatenate([high - x, x - low])
        kept = (room < math.inf) & normals.any(axis=1)
        return StepLimits(normals[kept], room[kept])
