"""A table's scores: what the server asks, what a site answers, and what the server makes of that.

Besides the sums of the losses there is the baseline, which predicts the mean, and for classes the AUC and the
calibration. Those two come from a histogram: the held-out rows of each class in fixed bins of the log-odds.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fl_opzo.arrays import Floats, Ints
from fl_opzo.data import Schema
from fl_opzo.solvers.messages import Glance, Reply, Request, Score
from fl_opzo.tasks.scores import Scores
from fl_opzo.tasks.tables.losses import FORMULAS, Loss, row_scores

# What scoring finds for each client and model. The difference is from the first model's loss, by row or person.
SUMS = ("rows", "loss", "correct", "squared_difference")
BASELINE = "baseline"  # a client's SUMS for the model that predicts the mean
CLASS_ROWS = "class_rows"  # what the survey asks: the training rows of each class
# A site's bins that hold any rows, each as its number, its negatives and its positives. They are pooled over the
# site's clients, and fill those clients' rows of the reply in turn.
HISTOGRAM = "histogram"

# Bins widen with their distance from the typical score, so that a narrow range of scores gets many, as a wide one does.
_BINS_PER_E = 256  # while that distance grows by the factor e
_NEAREST = 1e-4  # the distance below which they narrow no further
_MIDDLE = 3700  # the bin of the typical score. So many on each side reach log-odds of about 100.
_BINS = 2 * _MIDDLE + 1
_NUMBERS_AT_ONCE = 2**21
_LEAST_COUNTED = 0.5  # the share of the scored rows that a histogram must pass, since small deployed sites send none
_GROUPS, _LEAST_GROUP = 10, 10  # of the calibration, and the rows that each should have


# At a site


@dataclass(frozen=True)
class ScoredRows:
    """The rows of a request's clients that its models are scored on."""

    x: Floats
    y: Floats
    shifts: Floats | None
    owners: Ints
    persons: Ints | None

    def answer(self, request: Request, loss: type[Loss], quantile: float) -> Reply:
        reply = request.blank_reply()
        if HISTOGRAM in request.wanted:
            bins = self._histogram(request, loss)
            reply.found[HISTOGRAM].flat[: bins.size] = bins
        elif BASELINE in request.wanted:
            reply.found[BASELINE][:] = self._sums(request, loss, quantile)[:, :, -1].T
        else:
            reply.found.update(zip(SUMS, self._sums(request, loss, quantile), strict=True))
        return reply

    def _sums(self, request: Request, loss: type[Loss], quantile: float) -> Floats:
        """By name, client and model. The request's start holds several models for each client."""
        y, owners, persons = self.y, self.owners, np.arange(len(self.y))
        if self.persons is not None:
            persons = np.cumsum((np.diff(self.persons, prepend=-1) != 0) | (np.diff(owners, prepend=-1) != 0))
        sums = np.zeros((len(SUMS), *request.start.shape[:2]))
        first: Floats | None = None
        for index, models in enumerate(request.start.swapaxes(0, 1)):
            scores = row_scores(self.x, models, owners, self.shifts)
            losses = loss.by_row(scores, y, quantile)
            first = losses if first is None else first
            correct = loss.probabilities(scores).argmax(axis=1) == y if loss.classes else np.zeros(len(y))
            # A row's share of the square of its person's sum
            squares = (losses - first) * np.bincount(persons, losses - first)[persons]
            for total, terms in zip(sums, (np.ones(len(y)), losses, correct, squares), strict=True):
                total[:, index] = np.bincount(owners, terms, len(request.clients))
        return sums

    def _histogram(self, request: Request, loss: type[Loss]) -> Floats:
        """Among more than two classes, a row is positive if its predicted class is right."""
        logits = loss.logits(row_scores(self.x, request.start[:, :-1], self.owners))
        positive = self.y == (1 if logits.shape[1] == 2 else logits.argmax(axis=1))
        bins, places = np.unique(Bins.of(request).holding(_log_odds(logits)), return_inverse=True)
        return np.column_stack([bins, np.bincount(places, ~positive), np.bincount(places, positive)])


def _log_odds(logits: Floats) -> Floats:
    """Of the positive class, or among more than two classes of the predicted one."""
    ordered = logits if logits.shape[1] == 2 else np.sort(logits, axis=1)
    return np.asarray(ordered[:, -1] - np.logaddexp.reduce(ordered[:, :-1], axis=1))


@dataclass(frozen=True)
class Bins:
    typical: float  # the log-odds in their middle

    @classmethod
    def of(cls, request: Request) -> Self:
        """That number follows each client's model."""
        return cls(float(request.start[0, -1]))

    def holding(self, log_odds: Floats) -> Floats:
        steps = np.rint(_BINS_PER_E * np.arcsinh((log_odds - self.typical) / _NEAREST))
        return np.asarray(_MIDDLE + np.clip(steps, -_MIDDLE, _MIDDLE))

    def probabilities(self, bins: Floats | Ints) -> Floats:
        log_odds = self.typical + _NEAREST * np.sinh((bins - _MIDDLE) / _BINS_PER_E)
        return np.asarray(np.exp(-np.logaddexp(0, -log_odds)))


# On the server


def predicting_the_mean(schema: Schema, class_rows: Floats | None, parameters: int) -> Floats | None:
    """The baseline's standardized model. None for classes whose training rows weren't counted."""
    intercepts = np.zeros(1)  # a standardized target's mean, and for counts the mean rate
    if schema.classes:
        if class_rows is None:
            return None
        logits = np.log(np.maximum(class_rows / class_rows.sum(), np.finfo(float).eps))
        intercepts = logits if FORMULAS[schema.loss].by_class else np.diff(logits)
        if schema.loss == "hinge":
            intercepts = np.where(intercepts > 0, 1.0, -1.0)
    return np.column_stack([intercepts, np.zeros((len(intercepts), parameters // len(intercepts) - 1))]).ravel()


def baseline_request(models: Floats, baseline: Floats) -> Score:
    return Score.at(np.stack(np.broadcast_arrays(models, baseline), axis=1), {BASELINE: (len(SUMS),)})


def histogram_requests(schema: Schema, models: Floats, outputs: int) -> Iterator[Score]:
    """One, unless its reply would be large. Then the clients with the most rows come first, since they need most room.

    The further parts don't wait for absent clients, who may be all of such a part.
    """
    rows = schema.held_out_rows
    intercepts = np.average(models[:, :: models.shape[1] // outputs], axis=0, weights=rows)
    typical = _log_odds(FORMULAS[schema.loss].logits(intercepts[None]))
    start = np.column_stack([models, typical.repeat(len(models))])
    waiting, kind = np.argsort(-rows, kind="stable"), Score
    while len(waiting) and (room := min(int(rows[waiting[0]]), _BINS)):
        part, waiting = np.split(waiting, [_NUMBERS_AT_ONCE // (3 * room)])
        yield kind.at(start, {HISTOGRAM: (room, 3)}).take(np.sort(part))
        kind = Glance


def histogram_of(reply: Reply) -> Floats:
    """The negatives and the positives of every bin. Sums of whole numbers don't depend on their order."""
    bins, *counts = np.maximum(np.rint(reply.found[HISTOGRAM]), 0).reshape(-1, 3).T
    return np.stack([np.bincount(np.minimum(bins, _BINS - 1).astype(np.int64), each, _BINS) for each in counts])


def with_histogram(scores: Scores, schema: Schema, bins: Bins, histogram: Floats) -> Scores:
    """With the AUC and the calibration, if the histogram has enough of the rows that were scored."""
    if histogram.sum() <= _LEAST_COUNTED * scores.total:
        return scores
    return replace(
        scores,
        auc=_auc(*histogram) if len(schema.classes) == 2 else math.nan,
        calibration=scores.calibration if FORMULAS[schema.loss].kinked else _calibration(bins, *histogram),
    )


def _auc(negatives: Floats, positives: Floats) -> float:
    """The share of pairs in which the positive row ranks higher. A pair within one bin counts half."""
    pairs = negatives.sum() * positives.sum()
    return float(np.sum(positives * (np.cumsum(negatives) - negatives / 2)) / pairs) if pairs else math.nan


def _calibration(bins: Bins, negatives: Floats, positives: Floats) -> Floats:
    """A bin goes to the group that its middle row would be in, if the groups were equal."""
    rows = negatives + positives
    count = np.clip(rows.sum() // _LEAST_GROUP, 1, _GROUPS)
    groups = ((np.cumsum(rows) - rows / 2) * count // rows.sum()).astype(np.int64)
    expected = rows * bins.probabilities(np.arange(_BINS))
    sizes, predicted, observed = (np.bincount(groups, each) for each in (rows, expected, positives))
    return np.column_stack([sizes, predicted / np.maximum(sizes, 1), observed / np.maximum(sizes, 1)])[sizes > 0]
