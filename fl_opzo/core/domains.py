"""The convex sets that a model may be held to."""

import numpy as np

from fl_opzo.core.arrays import Floats
from fl_opzo.core.records import record
from fl_opzo.errors import InputError


@record
class Box:
    """low ≤ x ≤ high."""

    low: Floats
    high: Floats

    def check(self, start: Floats) -> None:
        """Refuse a start that has the wrong size or lies outside."""
        if np.any(self.project(start) != start):
            raise InputError("The start lies outside the box.")

    def project(self, x: Floats) -> Floats:
        """The nearest point of the set, for each row."""
        return np.clip(x, self.low, self.high)


Domain = Box
