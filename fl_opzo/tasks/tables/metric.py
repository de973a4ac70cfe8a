"""A metric for the steps, from the features' covariance: coordinates in which no direction is nearly flat.

The slopes are turned to the covariance's principal axes, which changes neither the ridge nor the penalty. Then the flat
axes are stretched, and their ridge and λ grow to match. So the objective is the same, and training needn't know.
No loss is evaluated here.
"""

import numpy as np

from fl_opzo import blas
from fl_opzo.arrays import Bools, Floats, Ints, by_size
from fl_opzo.compiled import compiled
from fl_opzo.records import MalformedError, record
from fl_opzo.solvers.messages import Reply, Request, Score, Survey
from fl_opzo.tasks.base import Steps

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


def measured(shares: Floats, ridge: float, priors: Floats, fold: int) -> Steps[Metric | None]:
    """Ask the clients, whose rows count in the objective by `shares` each. None if no axis needs stretching.

    `priors` has what each feature adds to the ridge.
    """
    if not 1 < (features := len(priors)) <= MOST_FEATURES:
        return None
    everyone = Survey.at(np.zeros((len(shares), 1)), {FACTOR: (features, features)}, fold=fold)
    pooled, at_once = np.diag(np.sqrt(priors)), _NUMBERS_AT_ONCE // features**2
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


# Directions that are flat at one client alone. The ridge and λ bend them, unless those are nearly 0. Then the client's
# steps can't follow them, and no gain shows that, so the run looks for them and warns.

FLATTEST = "flattest"  # what the server asks of each client: the least curvature that its rows have a say in

_RESOLVED = 0.1  # a curvature times the evaluations for each parameter, from which the stages' gains show what is left
_SAY = 0.01  # the rows' share of a curvature. The loss can fall by no larger a share along that direction.


def least_resolved(evaluations: int, parameters: int) -> float:
    return _RESOLVED * parameters / evaluations


def flats_request(clients: int, bends: Floats, resolved: float) -> Score | None:
    """`bends` is what the ridge and λ add to each column's curvature. None if that is enough for every slope."""
    if not 1 < bends.size <= 1 + MOST_FEATURES or bends[1:].min() >= resolved:
        return None
    return Score.at(np.tile(np.minimum(bends, 1), (clients, 1)), {FLATTEST: ()})


def flattest(x: Floats, offsets: Ints, request: Request) -> Floats:
    """At a site, from its rows in the coordinates of training."""
    found = np.ones(len(request.clients))
    for m, (rows, bends) in enumerate(zip(np.split(x, offsets[1:-1]), request.start, strict=True)):
        own = np.linalg.qr(rows, mode="r") / np.sqrt(max(len(rows), 1))
        _, roots, directions = np.linalg.svd(np.vstack([own, np.diag(np.sqrt(bends))]), full_matrices=False)
        variances = np.sum((own @ directions.T) ** 2, axis=0)
        found[m] = np.min(roots**2, where=variances > np.maximum(_SAY * roots**2, ROUNDING), initial=1)
    return found


def unresolved(reply: Reply, clients: int, resolved: float) -> Bools:
    return np.isin(np.arange(clients), reply.clients[reply.found[FLATTEST] < resolved])


# Linear algebra on a site's rows


def compress(x: Floats, y: Floats, offsets: Ints) -> tuple[Floats, Floats, Ints]:
    """At most n + 1 rows for each client, with the same sum of squared residuals for every model."""
    rows = np.column_stack([x, y])
    kept = np.concatenate([[0], np.cumsum(np.minimum(np.diff(offsets), rows.shape[1]))])
    triangles = _triangles(rows, offsets, kept)
    return triangles[:, :-1], triangles[:, -1], kept


def factors(x: Floats, offsets: Ints) -> Floats:
    """Each client's triangle R with RᵀR = XᵀX. In a flat direction it has twice as many right digits as XᵀX."""
    n = x.shape[1]
    return _triangles(x, offsets, n * np.arange(len(offsets))).reshape(-1, n, n)


def _triangles(rows: Floats, offsets: Ints, places: Ints) -> Floats:
    """R of each client's QR decomposition, from its place on. No bit of it depends on the site's other clients."""
    triangles = np.zeros((places[-1], rows.shape[1]))
    with blas.one_thread():
        for alike, own in by_size(offsets):
            stacked = np.asarray(np.linalg.qr(rows[own], mode="r"))
            triangles[places[alike, None] + np.arange(stacked.shape[1])] = stacked
    return triangles


def times(rows: Floats, matrix: Floats) -> Floats:
    """rows @ matrix, which is square. Unlike with BLAS, no bit of a row's product depends on the other rows."""
    if matrix.shape != (rows.shape[1],) * 2:  # compiled code checks no bounds
        raise MalformedError(f"the metric doesn't fit {rows.shape[1]} columns")
    product = np.zeros((len(rows), matrix.shape[1]))
    _multiply(np.ascontiguousarray(rows), np.ascontiguousarray(matrix), product)
    return product


@compiled
def _multiply(rows: Floats, matrix: Floats, product: Floats) -> None:
    for i in range(len(rows)):
        for j in range(len(matrix)):
            factor = rows[i, j]
            for k in range(matrix.shape[1]):
                product[i, k] += factor * matrix[j, k]
