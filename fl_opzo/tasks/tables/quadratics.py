"""At a site: each client's quadratic model of its loss, from values of its rows' losses alone.

A row's loss depends on the model only through its score. So a few values about that score give its differences along
every parameter. They lie as far apart as the score is in doubt, which is the paper's smoothing: narrow ones would
mislead where a client has a few rows of a class.
"""

from typing import NamedTuple

import numpy as np

from fl_opzo import blas
from fl_opzo.arrays import Arrays, Bools, Floats, Ints, by_size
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
    complete: Bools | None = None  # the row has no gap


def wanted(n: int, *, scatters: bool) -> Shapes:
    noise: Shapes = (
        {
            "scatter": (n, n),
            "level_scatter": (),
            "residuals": (2,),
            "lagged": (2,),
            "within": (2,),
            "of_persons": (2, n),
        }
        if scatters
        else {}
    )
    return noise | {"value": (), "slope": (n,), "curvature": (n, n)}


def calls(loss: type[Loss], outputs: int) -> int:
    """How often each row's loss is evaluated."""
    return differences.calls(outputs) if outputs > 1 else 3 if loss.quadratic else _NODES


def measured(loss: type[Loss], rows: Rows, request: Quadratics) -> Arrays:
    clients, (count, columns) = len(request.clients), rows.x.shape
    scores = row_scores(rows.x, request.start, rows.owners, rows.shifts)
    outputs, variances = scores.shape[1], variances_of(rows.x, rows.owners, request)
    values, slopes, bends = of_rows(loss, scores, rows.y, variances)

    by_row = (slopes[:, :, None] * rows.x[:, None]).reshape(count, outputs * columns)
    curvatures = np.zeros((clients, outputs, columns, outputs, columns))
    for one, other in zip(*np.triu_indices(outputs), strict=True):
        products = products_by(rows.x, bends[:, one, other], rows.owners, clients)
        curvatures[:, one, :, other] = curvatures[:, other, :, one] = products
    found = {
        "value": np.bincount(rows.owners, values, clients),
        "slope": sums_by(by_row, rows.owners, clients),
        "curvature": curvatures.reshape(clients, outputs * columns, -1),
    }
    if "scatter" not in request.wanted:
        return found
    leverages = leverages_of(bends, variances, request)
    residuals = np.column_stack([slopes[:, 0] ** 2 / unlearned(leverages), bends[:, 0, 0]])
    if rows.complete is not None:  # a gap adds to a row's error, so the complete ones tell the noise, if most are
        enough = 2 * np.bincount(rows.owners, rows.complete) > np.bincount(rows.owners)
        residuals *= (rows.complete | ~enough[rows.owners])[:, None]
    found["residuals"] = sums_by(residuals, rows.owners, clients)
    if rows.persons is None:
        parts, lagged = _innovations(rows, by_row, slopes, request.lag, clients)
        return found | _scatters(parts, rows.owners, leverages, leverages, clients) | {"lagged": lagged}
    return found | _by_person(rows, found, by_row, bends[:, 0, 0], leverages, request)


def _scatters(parts: Floats, owners: Ints, leverages: Floats, of_level: Floats, clients: int) -> Arrays:
    """The covariance of each client's slope, as the sum over its independent parts: persons, innovations or rows.

    A part's own residuals are too small by what the model has learned from it, which is its leverage. `scatter` has
    them as if it were left out, which holds under any noise. The intercept's is also given without that margin.
    """
    left, level_left = unlearned(leverages), unlearned(of_level)
    return {
        "scatter": products_by(parts, left**-2, owners, clients),
        "level_scatter": np.bincount(owners, parts[:, 0] ** 2 / level_left, clients),
    }


def _innovations(rows: Rows, by_row: Floats, slopes: Floats, lag: float, clients: int) -> tuple[Floats, Floats]:
    """Their parts of the slope, and sums that tell the lag. One acts on its own row, and ever less on later ones."""
    earlier = np.roll(slopes, 1, axis=0) * (np.diff(rows.owners, prepend=-1) == 0)[:, None]
    lagged = [np.bincount(rows.owners, (earlier * one).sum(axis=1), clients) for one in (slopes, earlier)]
    if lag:
        reached = rows.x.copy()
        _add_later(reached, rows.owners, lag)
        by_row = ((slopes - lag * earlier)[:, :, None] * reached[:, None]).reshape(by_row.shape)
    return by_row, np.column_stack(lagged)


def first_of_persons(rows: Rows) -> Bools:
    """Each person's first row. The rows of a client's only person count as persons of their own."""
    assert rows.persons is not None
    firsts = (np.diff(rows.owners, prepend=-1) != 0) | (np.diff(rows.persons, prepend=-1) != 0)
    return np.asarray(firsts | (np.bincount(rows.owners, firsts) == 1)[rows.owners])


def _by_person(
    rows: Rows, found: Arrays, by_row: Floats, bends: Floats, leverages: Floats, request: Quadratics
) -> Arrays:
    """Each person has a level of their own, which is integrated out. The only person of a client has the client's.

    That level is -total·θ/(1 + θ·bend), for the sums of their rows' slopes and bends. c is the sum of bend·x.
    """
    clients, firsts = len(request.clients), first_of_persons(rows)
    persons, owners = np.cumsum(firsts) - 1, rows.owners[firsts]
    parts, whole = sums_by(by_row, persons, len(owners)), np.bincount(persons, leverages).astype(float)
    if by_row.shape[1] > rows.x.shape[1]:  # a score for each class: persons only widen the errors
        return _scatters(parts, owners, whole, whole, clients)

    c, total = sums_by(bends[:, None] * rows.x, persons, len(owners)), parts[:, 0].copy()
    bend, theta = c[:, 0] + 1e-300, request.persons
    share, along = theta / (1 + theta * bend), variances_of(c, owners, request)
    of_level = along[:, 0] / bend / request.dispersion
    inner = np.maximum(whole - of_level, 0)  # the leverage of what varies within the person
    of_level, parts = of_level / (1 + theta * bend), parts - c * (share * total)[:, None]
    apart = (by_row[:, 0] - bends * (total / bend)[persons]) ** 2
    expected = (bend - np.bincount(persons, bends**2) / bend) * np.maximum(
        1 - inner / np.maximum(np.bincount(persons) - 1, 1), 1 - _MOST_LEVERAGE
    )
    plain = np.einsum("mjj->mj", found["curvature"])
    return _scatters(parts, owners, inner + of_level, of_level, clients) | {
        "value": found["value"] - np.bincount(owners, share * total**2 / 2, clients),
        "slope": sums_by(parts, owners, clients),
        "curvature": found["curvature"] - products_by(c, share, owners, clients),
        "within": np.column_stack([np.bincount(rows.owners, apart, clients), np.bincount(owners, expected, clients)]),
        "of_persons": np.stack([sums_by(c**2, owners, clients), plain], axis=1),
    }


def of_rows(loss: type[Loss], scores: Floats, y: Floats, variances: Floats) -> tuple[Floats, Floats, Floats]:
    """Each row's loss, with its slope and its bend in the scores."""
    return _narrow(loss, scores, y) if scores.shape[1] > 1 else _wide(loss, scores, y, variances)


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


def sums_by(vectors: Floats, owners: Ints, count: int) -> Floats:
    return np.column_stack([np.bincount(owners, column, count) for column in vectors.T])


def products_by(vectors: Floats, weights: Floats, owners: Ints, count: int) -> Floats:
    """For each owner, the weighted sum of its vectors' outer products. No bit of it depends on the other owners."""
    sums = np.zeros((count, vectors.shape[1], vectors.shape[1]))
    with blas.one_thread():
        for alike, rows in by_size(np.searchsorted(owners, np.arange(count + 1))):
            own = vectors[rows]
            sums[alike] = (own * weights[rows, None]).swapaxes(1, 2) @ own
    return sums


def leverages_of(bends: Floats, variances: Floats, request: Quadratics) -> Floats:
    """How much of each row's residual the model has learned from that row itself."""
    along = (np.einsum("ijj->ij", bends) * variances).sum(axis=1)
    return np.asarray(along / request.dispersion / max(variances.shape[1] - 1, 1))


def unlearned(leverages: Floats) -> Floats:
    return 1 - np.minimum(leverages, _MOST_LEVERAGE)


def variances_of(x: Floats, owners: Ints, request: Quadratics) -> Floats:
    """Of each row's scores, by the request's doubts. Without any, they are 0."""
    (clients, n), columns = request.start.shape, x.shape[1]
    variances = np.zeros((len(x), n // columns))
    if not request.doubts.size:
        return variances
    doubts = request.doubts.reshape(clients, -1, columns, columns)
    with blas.one_thread():
        for alike, rows in by_size(np.searchsorted(owners, np.arange(len(doubts) + 1))):
            own = x[rows][:, None]
            variances[rows] = ((own @ doubts[alike]) * own).sum(axis=3).swapaxes(1, 2)
    return np.maximum(variances, 0)


@compiled
def _add_later(x: Floats, owners: Ints, lag: float) -> None:
    for i in range(len(x) - 2, -1, -1):
        if owners[i] == owners[i + 1]:
            for j in range(x.shape[1]):
                x[i, j] += lag * x[i + 1, j]
