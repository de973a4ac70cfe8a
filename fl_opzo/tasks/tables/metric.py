"""A metric for the steps, from the features' covariance: coordinates in which no direction is nearly flat.

The slopes are turned to the covariance's principal axes, which changes neither the ridge nor the penalty. Then the flat
axes are stretched, and their ridge and λ grow to match. So the objective is the same, and training needn't know.
"""

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.records import record
from fl_opzo.solvers.messages import Survey
from fl_opzo.tasks.base import Steps
from fl_opzo.tasks.tables.triangles import times

FACTOR = "factor"  # what the server asks of each client
MOST_FEATURES = 300  # beyond them, a client's factor outweighs the messages of its training

_LEAST_CURVATURE = 0.1  # of an axis, once stretched. A standardized feature has 1.
ROUNDING = 1e-20  # a variance that is no more than the error of standardizing
_SMOTHERED = 1e-4  # a variance of this share of the ridge can lower the loss by no larger a share
_NUMBERS_AT_ONCE = 2**20


@record
class Metric:
    """Both have a row for each column of the design. The intercept stays as it is."""

    axes: Floats  # orthonormal columns
    stretch: Floats  # of each axis

    def rows(self, x: Floats) -> Floats:
        """The rows on which stretched models give the same scores."""
        return times(x, self.axes * self.stretch)

    def standardized(self, models: Floats) -> Floats:
        return times(models.reshape(-1, len(self.axes)), (self.axes * self.stretch).T).reshape(models.shape)

    def stretched(self, models: Floats) -> Floats:
        return times(models.reshape(-1, len(self.axes)), self.axes / self.stretch).reshape(models.shape)


def measured(shares: Floats, features: int, ridge: float) -> Steps[Metric | None]:
    """Ask the clients, whose rows count in the objective by `shares` each. None if no axis needs stretching."""
    if not 1 < features <= MOST_FEATURES:
        return None
    everyone = Survey.at(np.zeros((len(shares), 1)), {FACTOR: (features, features)})
    pooled, at_once = np.zeros((features, features)), _NUMBERS_AT_ONCE // features**2
    for first in range(0, len(shares), at_once):
        [reply] = yield [everyone.take(slice(first, first + at_once))]
        weighted = reply.found[FACTOR] * np.sqrt(shares[reply.clients])[:, None, None]
        pooled = np.asarray(np.linalg.qr(np.vstack([pooled, *weighted]), mode="r"))
    _, deviations, directions = np.linalg.svd(pooled)
    variances = deviations**2
    flat = (variances > max(ROUNDING, _SMOTHERED * ridge)) & (variances + ridge < _LEAST_CURVATURE)
    if not flat.any():
        return None
    axes, stretch = np.eye(features + 1), np.ones(features + 1)
    axes[1:, 1:], stretch[1:][flat] = directions.T, np.sqrt(_LEAST_CURVATURE / (variances[flat] + ridge))
    return Metric(axes, stretch)
