"""Where a column's curve can bend. The server learns that from counts: how many numbers lie below each of its edges."""

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.data import Schema
from fl_opzo.solvers.messages import Request, Survey
from fl_opzo.tasks.base import Steps
from fl_opzo.tasks.tables.curves import Curves, Shape, splines

BELOW = "below"  # what the server asks of a site: for each column, the numbers below each edge

KNOTS = 10  # at most. A curve has one bend fewer.
_EDGES, _ROUNDS = 48, 3  # each round's edges lie where the earlier ones found numbers
_FOR_AN_END = 0.1  # the share of the edges that each end of the range gets besides, though it may be a single number
_SHARES = np.linspace(0.005, 0.995, 33)  # the quantiles that stand for a column
_SQUARE = 0.5  # the deviation of a square among a product's factors, and so its part of the product's size
_UNSEEN = 1e-4  # a bend with this share of the curve's variance is left out


def measured(schema: Schema, fold: int) -> Steps[Curves]:
    """Every column's shape, from the rows that this fold trains on. It has no terms yet."""
    shapes = [Shape(1 + start, one.width) for start, one in zip(schema.starts, schema.columns, strict=True)]
    if not (columns := numeric(schema)[0]):
        return Curves(tuple(shapes))
    rows = int(schema.training_rows.sum() + schema.held_out_rows.sum())
    # No training row lies √rows deviations out, but a held-out one may lie anywhere.
    new = np.sinh(np.linspace(-1, 1, _EDGES - 2) * np.arcsinh(2 * rows**0.5))
    new = np.tile(np.r_[-1e9, new, 1e9], (len(columns), 1))
    edges, below = np.zeros((2, len(columns), 0))
    for _ in range(_ROUNDS):
        start = np.broadcast_to(new.ravel(), (len(schema.clients), new.size))
        [reply] = yield [Survey.at(start, {BELOW: new.shape}, fold=fold)]
        # Counts rise with their edges, so sorting both keeps them paired, even if a site missed a round.
        edges, below = np.sort(np.hstack([edges, new])), np.sort(np.hstack([below, reply.found[BELOW].sum(axis=0)]))
        new = np.array([*map(_finer, edges, below)])
    for column, own_edges, own_below in zip(columns, edges, below, strict=True):
        shapes[column] = _shape(shapes[column].first, own_edges, np.diff(own_below))
    return Curves(tuple(shapes))


def numeric(schema: Schema) -> tuple[list[int], list[int]]:
    """The columns that may have curves: their places among the columns, and in a row."""
    columns = [place for place, encoding in enumerate(schema.columns) if encoding.kind in ("number", "date")]
    return columns, (1 + np.array(schema.starts, np.int64)[columns]).tolist()


def _finer(edges: Floats, below: Floats) -> Floats:
    """A bin gets edges by the root of its numbers and its width, so the crowded and the wide ones are both split."""
    stretched = np.arcsinh(edges)
    roots = np.sqrt(np.diff(below) * np.diff(stretched))
    used = np.flatnonzero(roots)
    roots[np.r_[used[:1], used[-1:]]] += _FOR_AN_END * roots.sum()
    weights = np.r_[0, np.cumsum(roots)]
    return np.asarray(np.sinh(np.interp((np.arange(_EDGES) + 0.5) / _EDGES * weights[-1], weights, stretched)))


def _shape(first: int, edges: Floats, counts: Floats) -> Shape:
    """Knots are spaced by the root of the density: between the quantiles, which crowd, and even steps."""
    used = np.flatnonzero(counts)
    if not len(used):  # no site could tell any
        return Shape(first, 1)
    numbers, shares = (edges[used] + edges[used + 1]) / 2, counts[used] / counts.sum()
    quantiles = numbers[np.searchsorted(np.cumsum(shares), _SHARES)]
    if len(inner := np.unique(np.r_[numbers[0], quantiles, numbers[-1]])) > KNOTS:
        lengths = np.r_[0, np.cumsum(np.sqrt(np.diff(quantiles)))]
        inner = np.interp(np.linspace(0, lengths[-1], KNOTS), lengths, quantiles)
    knots = np.unique(np.r_[edges[used[0]], inner[1:-1], edges[used[-1] + 1]])
    return _through(first, knots, numbers, shares)


def _through(first: int, knots: Floats, numbers: Floats, shares: Floats) -> Shape:
    """The factors and bends for these knots, of a column that has these shares of these numbers."""
    roots = np.sqrt(shares)[:, None]

    def less(values: Floats, others: Floats) -> tuple[Floats, Floats, Floats]:
        """Splines, fitted by a constant and `others`: their values less the constant, the slopes, and the residuals."""
        given, own = roots * np.column_stack([numbers**0, others]), roots * splines(knots, values, numbers)
        fitted = np.linalg.lstsq(given, own)[0]
        return values - fitted[0], fitted[1:], own - given @ fitted

    place, _, left = less(np.arange(len(knots), dtype=float)[:, None], np.zeros((len(numbers), 0)))
    place /= np.linalg.norm(left) + 1e-9
    if len(knots) == 2:
        return Shape(first, 1, knots, place)
    square, slope, left = less(place**2, splines(knots, place, numbers))
    square = _SQUARE * (square - slope * place) / (np.linalg.norm(left) + 1e-9)

    # On these splines, a unit normal prior penalizes the second differences of the values. The place is a bend too.
    values, tilts, left = less(np.hstack([place, np.linalg.pinv(np.diff(np.eye(len(knots)), 2, axis=0))]), numbers)
    _, deviations, turns = np.linalg.svd(left, full_matrices=False)  # to uncorrelated ones, which that prior allows
    turns = turns[deviations**2 > _UNSEEN * np.sum(deviations**2)].T / np.linalg.norm(deviations)
    return Shape(first, 1, knots, np.hstack([place, square]), values @ turns, tilts[0] @ turns)


# At a site


def counted(numbers: Floats, request: Request, least: int) -> Floats:
    """For each column of `numbers`, over all of the request's clients. See `_blurred` for `least`."""
    edges = request.start[0].reshape(numbers.shape[1], -1)
    known = (np.sort(column[~np.isnan(column)]) for column in numbers.T)
    return np.array([np.searchsorted(_blurred(one, least), own) for one, own in zip(known, edges, strict=True)], float)


def _blurred(ordered: Floats, least: int) -> Floats:
    """Each group of neighbours gives way to evenly spaced numbers with its mean and variance.

    So however fine the edges, counts tell no more than those two of each group.
    """
    if not least:
        return ordered
    if len(ordered) < least:
        return ordered[:0]
    groups = np.arange(len(ordered)) * (len(ordered) // least) // len(ordered)
    sizes = np.bincount(groups)
    means = np.bincount(groups, ordered) / sizes
    steps = np.sqrt(12 * np.bincount(groups, (ordered - means[groups]) ** 2) / sizes / (sizes**2 - 1))
    middles = np.cumsum(sizes) - (sizes + 1) / 2
    return np.sort(means[groups] + steps[groups] * (np.arange(len(ordered)) - middles[groups]))
