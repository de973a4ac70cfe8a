"""A private run's first releases: the clients' sizes, and the means and deviations that standardize the columns.

A look is one noisy histogram of a column. A doubt is a standard error.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy

from fl_opzo.arrays import Bools, Floats
from fl_opzo.data.schema.schema import Encoding
from fl_opzo.tasks.base import Steps
from fl_opzo.tasks.private.asking import Asker
from fl_opzo.tasks.private.histograms import Histogram, Shape, knots_about, skew_by_bounds
from fl_opzo.tasks.private.requests import SUMS, Counts, Histograms

# Shares of the run's cost. A release takes less if that leaves its noise below a fraction of a row.
_COUNT_SHARE, _FEATURES_SHARE, _LEAST_SHARE, _MOST_TARGET_SHARE = 0.02, 0.05, 0.02, 0.15
_ALL_LOOKS = 0.45  # no further look begins once so much is spent
_FRACTION_OF_A_ROW = 0.3
_LOOK_NOISE = 0.1  # of a share of the rows: enough to see where they lie
_MOST_LOOKS = 7
_ZOOMS_SHARE = 0.05  # for all later looks at the features
_TAILS_SHOW = 0.002  # a share's noise, below which a skewed target's tail can be seen
_DOUBTED, _UNKNOWN = 1.5, 0.01  # standard errors by which a variance may be smaller, and the least share that is left
_COUNTED = 6  # the rows are counted again unless they are so many times the noise
_SURE = 0.4  # a doubt of the target's mean that needs no further look; see `_doubt`
_SMALL_SHARES = 0.5  # a share's logarithm is as likely as this power of it
_MOST_ROWS = 0.55  # a share
_LEAST_REACH = 6  # deviations from a feature's mean, within which no value is clipped
_HINT, _MOST_HINTS = 2.0, 2  # deviations of noise that earn another look, and how often
_RARE_EVENTS = 0.3  # a mean count
_CLEAR, _RARE = 2.5, 0.02  # a level counts as absent if it is within so many deviations of a noise this small


@dataclass(frozen=True)
class MeasuredUnits:
    rows: Floats  # each client's number of training rows, as estimated
    rows_doubt: float  # the relative error of their sum
    start: Floats  # the model that predicts the target's mean for every row
    doubt: float  # the error of that mean, in the target's deviations
    target: Shape | None  # its distribution in standardized units, or None for classes
    unseen: float  # the share of the rows that noise may have hidden among its values
    narrowings: Floats  # of each feature whose spread wasn't found: at most this much of its scale is used; else 1
    least_variances: Floats  # of the standardized features, which would be 1 without noise; 0 if none was seen
    axes: Floats  # orthonormal columns that span the directions in which they vary
    lost: tuple[str, ...]  # the numeric columns whose spreads were too narrow to find


class _MeasuredColumn:
    """What is known of one declared column so far. Levels need one look, and numbers more if they lie close."""

    def __init__(self, place: int, name: str, span: tuple[float, float] | None, levels: int, finest: float) -> None:
        self.place, self.name, self.span, self._finest = place, name, span, finest
        self.histograms: list[Histogram] = []
        self.narrow = False  # its values lie closer together than the last look could tell
        self._had_spread = False  # in the look before
        self.knots = np.arange(float(levels))
        if span:
            self._step = (span[1] - span[0]) / 8
            self.knots = np.linspace(*span, 9)

    def see(self, histogram: Histogram) -> None:
        if self.histograms and np.array_equal(self.histograms[-1].knots, histogram.knots):
            histogram = self.histograms.pop().joined(histogram)
        self.histograms.append(histogram)
        if self.span is None:
            return
        low, high = self.span
        self.shape = shape = Shape.of(self.histograms, (high - low) / 2)
        step = max(math.hypot(shape.deviation, shape.doubt), self._finest, 1e-12 * max(abs(low), abs(high)))
        self.narrow = step < self._step / 2
        if self._finest < step < (high - low) / 20:
            # Once the knots are close, chance can make one value look like a spread, whose scale would be far too
            # small. So unless the bulk's is beyond doubt, two looks in a row must agree on it.
            has_spread = not shape.one_value or shape.tails > shape.width**2
            agrees = self._had_spread and self._step / 2 < step < 2 * self._step
            is_sure = not shape.one_value and histogram.noise < _RARE and not self.narrow
            self.narrow, self._had_spread = not (is_sure or (has_spread and agrees)), has_spread
        self._step, self.knots = step, knots_about(low if step == self._finest else shape.centre, step, low, high)

    @property
    def noise(self) -> float:
        return self.histograms[-1].noise

    @property
    def deviation(self) -> float:
        """A bulk that lies close to one bound has a long tail toward the other, which noise can hide."""
        assert self.span is not None
        shape = self.shape
        tail = min(skew_by_bounds(shape.centre, shape.width, self.span), 1) ** 2 * min(self.noise / _TAILS_SHOW, 1)
        with_tail = min(shape.width * (1 + tail), shape.deviation * (1 + tail), (self.span[1] - self.span[0]) / 2)
        return math.hypot(max(shape.deviation, with_tail), shape.doubt)

    @property
    def at_a_bound(self) -> bool:
        """Whether most of its values may be a bound itself, as with claims that are mostly 0."""
        shares = self.histograms[-1].shares
        return self.span is not None and self.shape.one_value and max(shares[0], shares[-1]) > _MOST_ROWS

    def hidden_deviation(self, share: float) -> float:
        """Its deviation, if all rows have one value but for this share, which could lie anywhere within the bounds."""
        assert self.span is not None
        return math.sqrt(share) * max(abs(end - self.shape.mean) for end in self.span) / 2

    @property
    def chances(self) -> Floats:
        """The estimated share of the rows at each level."""
        shares = _share_of(self.histograms[-1].shares, self.noise)
        return np.asarray(shares / shares.sum())

    @property
    def absent(self) -> Bools:
        return np.asarray((self.histograms[-1].shares < _CLEAR * self.noise) & (self.noise < _RARE))


def measure(asker: Asker) -> Steps[MeasuredUnits]:
    """Count the rows and look at each column. The asker's schema gets the means and deviations that were found."""
    layout, schema = asker.layout, asker.schema
    rows, rows_doubt = yield from _sizes(asker)
    total = float(rows.sum())
    features = [_column(place, encoding) for place, encoding in enumerate(layout.columns)]
    span = None if schema.classes else layout.outcome.span
    target = _MeasuredColumn(len(features), schema.target, span, len(schema.classes), float(schema.counts))
    exposures = [_column(len(features) + 1, layout.exposure)] if layout.exposure else []

    yield from _find_target(asker, target, total, rows_doubt)

    # Each look has its knots where the one before found the values, so bounds that are far too wide cost little.
    if due := features + exposures:
        yield from _look(asker, due, total, rows_doubt, _FEATURES_SHARE)
    left = _ZOOMS_SHARE
    while due := [column for column in due if column.narrow and len(column.histograms) < _MOST_LOOKS]:
        share = max(asker.share_for(math.sqrt(len(due)), _LOOK_NOISE * 0.7 * total), _ZOOMS_SHARE / _MOST_LOOKS)
        if share > left:
            break
        left -= share
        yield from _look(asker, due, total, rows_doubt, share)

    scales = np.reshape([scale for column in features for scale in _scales(column)], (-1, 3))
    columns = tuple(map(_narrowed, schema.columns, features))
    asker.use_schema(replace(schema, columns=columns, means=scales[:, 0].copy(), stds=scales[:, 1].copy()))
    start, doubt = _standardize_target(asker, target, total)
    for column in exposures:
        asker.use_schema(replace(asker.schema, exposure_mean=column.shape.mean))
    lost = tuple(column.name for column in features if column.narrow)
    if target.narrow and not target.at_a_bound:
        lost += (target.name,)
    axes = scipy.linalg.block_diag(np.zeros((0, 0)), *map(_axes, features))
    shape = target.shape.in_units(asker.schema.target_mean, asker.schema.target_std) if span else None
    narrowings = np.array([share for column in features for share in _narrowings(column)])
    return MeasuredUnits(rows, rows_doubt, start, doubt, shape, target.noise, narrowings, scales[:, 2], axes, lost)


def _column(place: int, encoding: Encoding) -> _MeasuredColumn:
    return _MeasuredColumn(place, encoding.name, encoding.span, len(encoding.levels), 0.0)


def _sizes(asker: Asker) -> Steps[tuple[Floats, float]]:
    """Noisy counts, drawn toward their mean by as much as the noise explains of their spread; and their sum's doubt."""
    share = min(_COUNT_SHARE, asker.share_for(1.0, _FRACTION_OF_A_ROW))
    [reply] = yield [request := asker.release(Counts, share, 1.0)]
    counts, noise = reply.found[SUMS][:, 0], float(request.deviations[0]) ** 2
    if counts.sum() < _COUNTED * asker.noise(1.0, share):  # every later step is sized by this sum
        [again] = yield [asker.release(Counts, 2 * share, 1.0)]
        counts, noise = (counts + 2 * again.found[SUMS][:, 0]) / 3, noise / 3
    mean = max(float(counts.mean()), math.sqrt(noise / len(counts)), 1.0)
    spread = max(float(counts.var()) - noise, mean**2 / 4)
    rows = np.maximum(mean + (counts - mean) * spread / (spread + noise), min(mean, math.sqrt(noise)) / 2)
    return rows * mean / rows.mean(), math.sqrt(noise / len(counts)) / mean


def _find_target(asker: Asker, target: _MeasuredColumn, rows: float, rows_doubt: float) -> Steps[None]:
    """Look at the target until its mean is sure. Nothing can be learned without it, so that may cost much.

    A second group of values that the steps would clip as outliers matters too, so a hint of one is looked into.
    """
    share = asker.share_for(1.0, _LOOK_NOISE * rows)
    hints = 0
    for _ in range(_MOST_LOOKS + 3):
        yield from _look(asker, [target], rows, rows_doubt, float(np.clip(share, _LEAST_SHARE, _MOST_TARGET_SHARE)))
        unsure = _doubt(target, counts=asker.schema.counts) / _SURE
        if asker.left < 1 - _ALL_LOOKS or (target.at_a_bound and len(target.histograms) == _MOST_LOOKS):
            return
        if target.narrow:
            continue
        if unsure > 1:
            share = asker.share_for(1.0, target.noise * rows / unsure)
        elif target.span and target.shape.hint > _HINT and hints < _MOST_HINTS and target.noise > _RARE:
            target.knots, hints = target.histograms[-1].knots, hints + 1
            share = asker.share_for(1.0, target.noise * rows / math.sqrt(2))
        else:
            return


def _look(asker: Asker, columns: list[_MeasuredColumn], rows: float, rows_doubt: float, share: float) -> Steps[None]:
    clip = math.sqrt(len(columns))
    share = min(share, asker.share_for(clip, _FRACTION_OF_A_ROW))
    knots = {str(column.place): column.knots for column in columns}
    [reply] = yield [asker.release(Histograms, share, clip, knots=knots)]
    parts = np.split(reply.found[SUMS].sum(axis=0) / rows, np.cumsum([len(one) + 1 for one in knots.values()])[:-1])
    for column, shares in zip(columns, parts, strict=True):
        column.see(Histogram(column.knots, shares[:-1], asker.noise(clip, share) / rows, rows_doubt, shares[-1]))


def _doubt(target: _MeasuredColumn, *, counts: bool) -> float:
    """The error of the score that predicts the target's mean: in its deviations, or in the logarithm of a rate."""
    if target.span is None:
        return target.noise / float(target.chances.min())
    shape = target.shape
    if counts:
        return max(shape.doubt, target.noise) / _mean_count(target)
    return max(shape.doubt, shape.width_doubt * shape.width) / math.hypot(shape.deviation, shape.doubt)


def _mean_count(target: _MeasuredColumn) -> float:
    """The mean of a target of counts. For rare events it is the share at the knot of 1, even if that isn't clear."""
    last = target.histograms[-1]
    if last.knots[1] != 1 or target.shape.mean > _RARE_EVENTS:
        return max(target.shape.mean, last.noise / 2)
    return max(target.shape.mean, _share_of(last.shares[1:2], last.noise)[0])


def _share_of(seen: Floats, noise: float) -> Floats:
    """The posterior mean of a share of the rows, where small ones are likelier."""
    grid = np.geomspace(min(noise / 30, 1e-3), 1, 400)
    logs = -(((seen[:, None] - grid) / noise) ** 2) / 2 + _SMALL_SHARES * np.log(grid)
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    return np.asarray(np.where(seen > 6 * noise, seen, weights @ grid / weights.sum(axis=1)))


def _scales(column: _MeasuredColumn) -> list[tuple[float, float, float]]:
    """For each of a column's features: its mean, its deviation, and the least share of that variance that it may have.

    The last is 0 for a feature that was not seen to vary. It keeps the scale of its bounds, so that nothing is made of
    a new row's value.
    """
    if column.span is None:
        chances, seen = column.chances[1:], ~column.absent
        least = np.maximum(1 - _DOUBTED * column.noise / np.minimum(chances, 1 - chances), _UNKNOWN)
        varied = seen[1:] & (np.count_nonzero(seen) > 1)
        deviations = np.where(varied, np.sqrt(chances * (1 - chances)), 1.0)
        return list(zip((chances * seen[1:]).tolist(), deviations.tolist(), (least * varied).tolist(), strict=True))
    (low, high), shape = column.span, column.shape
    if column.narrow and (column.noise < _RARE or len(column.histograms) > 2):
        return [(shape.mean, (high - low) / 2, 0.0)]
    if column.narrow:
        return [(shape.mean, max(column.hidden_deviation(column.noise), column.deviation), _UNKNOWN)]
    variance = shape.deviation**2 + shape.width**2 * math.expm1(-2 * _DOUBTED * shape.width_doubt)
    present = column.histograms[-1].present  # missing cells get the mean
    return [(shape.mean, column.deviation * math.sqrt(present), max(variance / column.deviation**2, _UNKNOWN))]


def _narrowings(column: _MeasuredColumn) -> list[float]:
    return [
        max(column.shape.width / deviation / 3, _UNKNOWN**3) if column.narrow else 1.0
        for _, deviation, _ in _scales(column)
    ]


def _narrowed(encoding: Encoding, column: _MeasuredColumn) -> Encoding:
    """The column with narrower bounds, so that outliers which the noise hid can't get far-off predictions."""
    if encoding.span is None or column.narrow:
        return encoding
    (low, high), reach = encoding.span, column.deviation * max(column.noise**-0.5, _LEAST_REACH)
    return replace(encoding, span=(max(low, column.shape.mean - reach), min(high, column.shape.mean + reach)))


def _axes(column: _MeasuredColumn) -> Floats:
    """The directions in which a column's standardized features vary.

    Where no row has the first level, the other levels' features always sum to 1, which takes one direction away.
    """
    _, deviations, least_variances = np.transpose(_scales(column))
    axes = np.eye(len(deviations))[:, least_variances > 0]
    if column.span is None and column.absent[0] and axes.size:
        return np.asarray(axes @ scipy.linalg.null_space((deviations @ axes)[None]))
    return np.asarray(axes)


def _standardize_target(asker: Asker, target: _MeasuredColumn, rows: float) -> tuple[Floats, float]:
    """Returns the model that predicts its mean, and the error of that mean in its deviations."""
    schema, outputs = asker.schema, asker.table.outputs
    doubt = min(_doubt(target, counts=schema.counts), 1.0)
    start = np.zeros((outputs, 1 + len(schema.features)))
    if target.span is None:
        logs = np.log(target.chances)
        start[:, 0] = logs - logs.mean() if outputs > 1 else logs[1] - logs[0]
    elif schema.counts:
        asker.use_schema(replace(schema, target_std=_mean_count(target)))
    else:
        deviation = target.deviation
        if target.at_a_bound or (target.narrow and target.noise < _RARE):
            deviation = max(deviation, target.hidden_deviation(asker.noise(1.0, 1.0) / rows / 2))
        asker.use_schema(replace(schema, target_mean=target.shape.mean, target_std=deviation))
        doubt = target.shape.doubt / deviation
    return start.ravel(), doubt
