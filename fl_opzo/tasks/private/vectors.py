"""The vector that a row gives to each kind of release. It depends on that row and the request, and on no other row."""

from collections.abc import Sequence

import numpy as np

from fl_opzo.arrays import Floats, Ints
from fl_opzo.tasks.private.requests import Curvatures, Histograms, Losses, Release, Residuals, Slopes
from fl_opzo.tasks.tables.losses import Loss
from fl_opzo.tasks.tables.metric import times

_STEP = 1e-4  # of a difference, in units of the score


def histogram_vectors(request: Histograms, cells: Sequence[Floats]) -> Floats:
    """Each row's shares of all the request's knots. `cells` has each declared column's values in those rows."""
    parts = []
    for place, knots in request.knots.items():
        parts += [shares_at(cells[int(place)], knots), np.isnan(cells[int(place)])[:, None]]
    return np.hstack(parts)


def loss_vectors(request: Release, loss: type[Loss], x: Floats, y: Floats, scores: Floats, clips: Floats) -> Floats:
    """For the releases that evaluate the loss. `scores` and `clips` have an entry for each row."""
    match request:
        case Slopes():
            along = times(x, request.directions)
            reaches = reach_of(loss, scores, request.reach, request.event)
            weights = np.minimum(1, clips / (np.sqrt((along * along).sum(axis=1)) * reaches))
            slopes = _first_differences(loss, scores, y)[:, :, None] * (along * weights[:, None])[:, None]
            return np.asarray(slopes.reshape(len(x), -1))
        case Curvatures():
            along = times(x, request.directions)
            weights = np.minimum(1, request.longest / (along * along).sum(axis=1))
            i, j, factors = triangle(x.shape[1], whole=request.whole)
            return np.asarray(along[:, i] * along[:, j] * factors * (weights * _bend(loss, scores, y))[:, None])
        case Residuals():
            return shares_at(
                -_first_differences(loss, scores, y)[:, 0] / np.sqrt(_bend(loss, scores, y)), request.knots
            )
        case Losses():
            return shares_at(loss.by_row(scores, y, 0.5), request.knots)
    raise TypeError(f"a release of {request.kind} evaluates no loss")


def triangle(columns: int, *, whole: bool) -> tuple[Ints, Ints, Floats]:
    """The places of a symmetric matrix's upper triangle, or of its first row, and factors that keep its length."""
    i, j = np.triu_indices(columns) if whole else (np.zeros(columns, int), np.arange(columns))
    return i, j, np.where(i == j, 1.0, np.sqrt(2))


def reach_of(loss: type[Loss], scores: Floats, reach: float, event: float) -> Floats:
    """The largest residual that a row keeps whole, whatever its target is.

    For classes that is the worst label's, since clipping one would bias the odds.
    """
    if loss.classes:
        chances = loss.probabilities(scores)
        if not loss.by_class:
            return np.asarray(chances.max(axis=1))
        return np.asarray(np.sqrt((chances * chances).sum(axis=1) + 1 - 2 * chances.min(axis=1)))
    if loss.steep:  # a count's deviation grows as the square root of its mean
        return np.asarray(reach * np.exp(scores[:, 0] / 2) + event)
    return np.full(len(scores), reach)


def shares_at(values: Floats, knots: Floats) -> Floats:
    """Each value's shares of the two knots around it. They sum to 1, or to 0 for a missing value."""
    known = np.flatnonzero(~np.isnan(values))
    inside = np.clip(values[known], knots[0], knots[-1])
    below = np.minimum(np.searchsorted(knots, inside, side="right") - 1, len(knots) - 2)
    upper_share = (inside - knots[below]) / (knots[below + 1] - knots[below])
    shares = np.zeros((len(values), len(knots)))
    shares[known, below], shares[known, below + 1] = 1 - upper_share, upper_share
    return shares


def _first_differences(loss: type[Loss], scores: Floats, y: Floats) -> Floats:
    """The slope of each row's loss in each of its scores, by central differences."""
    steps = _STEP * np.eye(scores.shape[1])
    rises = [loss.by_row(scores + step, y, 0.5) - loss.by_row(scores - step, y, 0.5) for step in steps]
    return np.asarray(np.column_stack(rises) / (2 * _STEP))


def _bend(loss: type[Loss], scores: Floats, y: Floats) -> Floats:
    """The second differences of each row's loss, summed over its scores."""
    width = 1.0 if loss.quadratic else 100 * _STEP  # rounding would swamp a shorter one
    steps, middle = width * np.eye(scores.shape[1]), loss.by_row(scores, y, 0.5)
    bends = [loss.by_row(scores + step, y, 0.5) + loss.by_row(scores - step, y, 0.5) - 2 * middle for step in steps]
    return np.asarray(sum(bends) / width**2)
