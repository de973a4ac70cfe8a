"""At a site: each client's quadratic model of its loss, from values of its rows' losses alone.

A row's loss depends on the model only through its score. So a few values about that score give its differences along
every parameter. They lie as far apart as the score is in doubt, which is the paper's smoothing: narrow ones would
mislead where a client has a few rows of a class.
"""

from typing import NamedTuple

import numpy as np

from fl_opzo.arrays import Arrays, Floats, Ints
from fl_opzo.compiled import compiled
from fl_opzo.problem import differences
from fl_opzo.solvers.messages import Quadratics, Shapes
from fl_opzo.tasks.tables.losses import Loss, row_scores

_NODES = 9  # of Gauss and Hermite
_NARROWEST, _WIDEST = 0.01, 3.0  # of a score's deviation
_MOST_LEVERAGE = 0.9


class Rows(NamedTuple):
    """Those of some clients, each one's together."""

    x: Floats
    y: Floats
    shifts: Floats | None
    owners: Ints
    persons: Ints | None  # equal for neighbouring rows of one person


def wanted(n: int, *, scatters: bool) -> Shapes:
    noise: Shapes = {"scatter": (n, n), "level_scatter": (), "lagged": (2,)} if scatters else {}
    return noise | {"value": (), "slope": (n,), "curvature": (n, n)}


def calls(loss: type[Loss], outputs: int) -> int:
    """How often each row's loss is evaluated."""
    return differences.calls(outputs) if outputs > 1 else 3 if loss.quadratic else _NODES


def measured(loss: type[Loss], rows: Rows, request: Quadratics) -> Arrays:
    clients, (count, columns) = len(request.clients), rows.x.shape
    scores = row_scores(rows.x, request.start, rows.owners, rows.shifts)
    outputs, variances = scores.shape[1], np.zeros(scores.shape)
    if request.doubts.size:
        doubts = request.doubts.reshape(clients, outputs, columns, columns)
        _variances(rows.x, rows.owners, np.ascontiguousarray(doubts), variances)
    values, slopes, bends = _narrow(loss, scores, rows.y) if outputs > 1 else _wide(loss, scores, rows.y, variances)

    by_row = (slopes[:, :, None] * rows.x[:, None]).reshape(count, outputs * columns)
    curvatures = np.zeros((clients, outputs, columns, outputs, columns))
    for one, other in zip(*np.triu_indices(outputs), strict=True):
        products = _products(rows.x, bends[:, one, other], rows.owners, clients)
        curvatures[:, one, :, other] = curvatures[:, other, :, one] = products
    found = {
        "value": np.bincount(rows.owners, values, clients),
        "slope": _sums(by_row, rows.owners, clients),
        "curvature": curvatures.reshape(clients, outputs * columns, -1),
    }
    if "scatter" not in request.wanted:
        return found
    leverages = (np.einsum("ijj->ij", bends) * variances).sum(axis=1) / request.dispersion / max(outputs - 1, 1)
    return found | _scatters(rows, by_row, slopes, leverages, request)


def _scatters(rows: Rows, by_row: Floats, slopes: Floats, leverages: Floats, request: Quadratics) -> Arrays:
    """The covariance of each client's slope, as the sum over its independent parts: persons, innovations or rows.

    A part's own residuals are too small by what the model has learned from it, which is its leverage. `scatter` has
    them as if it were left out, which holds under any noise. The intercept's is also given without that margin.
    """
    clients, owners, follows = len(request.clients), rows.owners, np.diff(rows.owners, prepend=-1) == 0
    earlier = np.roll(slopes, 1, axis=0) * follows[:, None]
    lagged = [np.bincount(owners, (earlier * one).sum(axis=1), clients) for one in (slopes, earlier)]
    if rows.persons is not None:
        firsts = ~follows | (np.diff(rows.persons, prepend=-1) != 0)
        persons, owners = np.cumsum(firsts) - 1, owners[firsts]
        by_row, leverages = (
            _sums(by_row, persons, len(owners)),
            np.bincount(persons, leverages, len(owners)).astype(float),
        )
    elif request.lag:  # an innovation acts on its own row's features, and ever less on the later ones
        reached = rows.x.copy()
        _add_later(reached, owners, request.lag)
        by_row = ((slopes - request.lag * earlier)[:, :, None] * reached[:, None]).reshape(by_row.shape)
    left = 1 - np.minimum(leverages, _MOST_LEVERAGE)
    return {
        "scatter": _products(by_row, left**-2, owners, clients),
        "level_scatter": np.bincount(owners, by_row[:, 0] ** 2 / left, clients),
        "lagged": np.column_stack(lagged),
    }


def _wide(loss: type[Loss], scores: Floats, y: Floats, variances: Floats) -> tuple[Floats, Floats, Floats]:
    """Each row's loss, and the means of its slope and its bend over a normal score, by Stein's identities."""
    widths = np.ones_like(scores) if loss.quadratic else np.clip(np.sqrt(variances), _NARROWEST, _WIDEST)
    nodes, weights = np.polynomial.hermite_e.hermegauss(calls(loss, 1))
    values, slopes, bends = loss.by_row(scores, y, 0.5), np.zeros(len(y)), np.zeros(len(y))
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        if abs(node) > 1e-9:
            rises = weight * (loss.by_row(scores + node * widths, y, 0.5) - values)
            slopes, bends = slopes + node * rises, bends + (node * node - 1) * rises
    return values, slopes[:, None] / widths, (np.maximum(bends, 0)[:, None] / widths**2)[:, :, None]


def _narrow(loss: type[Loss], scores: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
    """Likewise for a score for each class, by central differences."""
    steps = np.full(scores.shape, _NARROWEST / 10)
    values = np.column_stack(
        [loss.by_row(scores + offset * steps, y, 0.5) for offset in differences.offsets(scores.shape[1])]
    )
    return values[:, 0], *differences.derivatives(values, steps)


def _sums(vectors: Floats, owners: Ints, count: int) -> Floats:
    return np.column_stack([np.bincount(owners, column, count) for column in vectors.T])


def _products(vectors: Floats, weights: Floats, owners: Ints, count: int) -> Floats:
    """For each owner, the weighted sum of its vectors' outer products. No bit of it depends on the other owners."""
    sums = np.zeros((count, vectors.shape[1], vectors.shape[1]))
    _add_products(np.ascontiguousarray(vectors), np.ascontiguousarray(weights), owners, sums)
    return sums


@compiled
def _add_products(vectors: Floats, weights: Floats, owners: Ints, sums: Floats) -> None:
    for i in range(len(vectors)):
        own = sums[owners[i]]
        for j in range(vectors.shape[1]):
            factor = weights[i] * vectors[i, j]
            for k in range(vectors.shape[1]):
                own[j, k] += factor * vectors[i, k]


@compiled
def _variances(x: Floats, owners: Ints, doubts: Floats, variances: Floats) -> None:
    for i in range(len(x)):
        for output in range(doubts.shape[1]):
            own, total = doubts[owners[i], output], 0.0
            for j in range(x.shape[1]):
                for k in range(x.shape[1]):
                    total += x[i, j] * own[j, k] * x[i, k]
            variances[i, output] = max(total, 0.0)


@compiled
def _add_later(x: Floats, owners: Ints, lag: float) -> None:
    for i in range(len(x) - 2, -1, -1):
        if owners[i] == owners[i + 1]:
            for j in range(x.shape[1]):
                x[i, j] += lag * x[i + 1, j]
