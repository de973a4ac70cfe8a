"""Every evaluation of one client, as a run's record keeps them."""

from typing import Self

import numpy as np

from fl_opzo.arrays import Floats, Ints
from fl_opzo.records import record


@record
class Archive:
    points: Floats  # the distinct ones
    visits: Ints  # for each evaluation in order, its point's row
    values: Floats  # and its value, or NaN for a failure

    @classmethod
    def empty(cls, n: int) -> Self:
        return cls(np.zeros((0, n)), np.zeros(0, np.int64), np.zeros(0))

    @property
    def evaluations(self) -> tuple[Floats, Floats]:
        """Each evaluation's point and value, in order."""
        return self.points[self.visits], self.values

    def plus(self, new: Floats, values: Floats) -> "Archive":
        """With further evaluations, at the rows of `new`."""
        places = {point.tobytes(): place for place, point in enumerate(self.points + 0.0)}
        visits = np.array(
            [places.setdefault(point.tobytes(), len(places)) for point in np.asarray(new, float) + 0.0], np.int64
        )
        points = np.frombuffer(b"".join(places)).reshape(-1, self.points.shape[1]).copy()
        return Archive(points, np.append(self.visits, visits), np.append(self.values, values))
