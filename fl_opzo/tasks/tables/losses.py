"""The table losses. Each is one class here, and one line of LOSSES in settings/options.py.

`summed` is compiled into the kernel, and is all that the optimizer sees. The rest serves scoring and `predict`.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from fl_opzo.arrays import Floats, Ints
from fl_opzo.compiled import inlined
from fl_opzo.data import Schema
from fl_opzo.settings.options import MOST_RIDGE

BLOCK = 256  # the most rows that `summed` is given at once
STEEPEST = 12.0  # past this score, 160,000 times the mean count, exp goes on as a parabola and so stays finite

Summed = Callable[[Floats, Floats, int, int, float], float]

FORMULAS: dict[str, type["Loss"]] = {}


class Loss:
    score: ClassVar[str]  # the name of its mean, in the user's units
    kinked: ClassVar[bool] = False
    steep: ClassVar[bool] = False  # it grows exponentially
    quadratic: ClassVar[bool] = False  # then a few rows can stand for all
    classes: ClassVar[bool] = False  # its target is a class
    by_class: ClassVar[bool] = False  # a row has a score for each class
    # The ridge spares the intercept. Not where a client of one class, or with no counts, would send it to infinity.
    free_intercept: ClassVar[bool] = False

    def __init_subclass__(cls, name: str = "") -> None:
        if name:
            FORMULAS[name] = cls

    @staticmethod
    def summed(scores: Floats, targets: Floats, count: int, outputs: int, quantile: float) -> float:
        """Over the first `count` rows, each of which has `outputs` scores."""
        raise NotImplementedError

    @staticmethod
    def by_row(scores: Floats, y: Floats, quantile: float) -> Any:
        raise NotImplementedError

    @staticmethod
    def targets(y: Floats) -> Floats:
        """What `summed` is given, from the standardized target or the class's index."""
        return y

    @staticmethod
    def as_score(mean_loss: Any) -> Any:
        return mean_loss

    @staticmethod
    def logits(scores: Floats) -> Floats:
        """A column for each class."""
        return scores

    @classmethod
    def probabilities(cls, scores: Floats) -> Floats:
        logits = cls.logits(scores)
        mass = np.exp(logits - logits.max(axis=1, keepdims=True))
        return np.asarray(mass / mass.sum(axis=1, keepdims=True))


class Squared(Loss, name="squared"):
    score, quadratic, free_intercept = "RMSE", True, True

    @staticmethod
    @inlined
    def summed(scores: Floats, targets: Floats, count: int, outputs: int, quantile: float) -> float:
        total = 0.0
        for i in range(count):
            total += (scores[i] - targets[i]) * (scores[i] - targets[i])
        return 0.5 * total

    @staticmethod
    def by_row(scores: Floats, y: Floats, quantile: float) -> Any:
        return 0.5 * (y - scores[:, 0]) ** 2

    @staticmethod
    def as_score(mean_loss: Any) -> Any:
        return np.sqrt(2 * np.maximum(mean_loss, 0))


class Absolute(Loss, name="absolute"):
    score, kinked, free_intercept = "MAE", True, True

    @staticmethod
    @inlined
    def summed(scores: Floats, targets: Floats, count: int, outputs: int, quantile: float) -> float:
        total = 0.0
        for i in range(count):
            total += abs(targets[i] - scores[i])
        return total

    @staticmethod
    def by_row(scores: Floats, y: Floats, quantile: float) -> Any:
        return np.abs(y - scores[:, 0])


class Quantile(Loss, name="quantile"):
    score, kinked, free_intercept = "pinball loss", True, True

    @staticmethod
    @inlined
    def summed(scores: Floats, targets: Floats, count: int, outputs: int, quantile: float) -> float:
        total = 0.0
        for i in range(count):
            total += max(quantile * (targets[i] - scores[i]), (1 - quantile) * (scores[i] - targets[i]))
        return total

    @staticmethod
    def by_row(scores: Floats, y: Floats, quantile: float) -> Any:
        return np.maximum(quantile * (y - scores[:, 0]), (1 - quantile) * (scores[:, 0] - y))


class _OnMargins(Loss):
    """For two classes, as -1 and 1."""

    classes = True

    @staticmethod
    def targets(y: Floats) -> Floats:
        return 2 * y - 1

    @classmethod
    def logits(cls, scores: Floats) -> Floats:
        return np.column_stack([np.zeros(len(scores)), scores])


class Logistic(_OnMargins, name="logistic"):
    score = "log-loss"

    @staticmethod
    @inlined
    def summed(scores: Floats, targets: Floats, count: int, outputs: int, quantile: float) -> float:
        total, product = 0.0, 1.0  # of at most BLOCK factors from 1 to 2: one logarithm serves them all
        for i in range(count):
            margin = scores[i] * targets[i]
            total += max(-margin, 0.0)
            product *= 1 + math.exp(-abs(margin))
        return total + math.log(product)

    @staticmethod
    def by_row(scores: Floats, y: Floats, quantile: float) -> Any:
        return np.logaddexp(0, -(2 * y - 1) * scores[:, 0])


class Hinge(_OnMargins, name="hinge"):
    """Its scores tell the class, but no probability."""

    score, kinked = "hinge loss", True

    @staticmethod
    @inlined
    def summed(scores: Floats, targets: Floats, count: int, outputs: int, quantile: float) -> float:
        total = 0.0
        for i in range(count):
            total += max(1 - scores[i] * targets[i], 0.0)
        return total

    @staticmethod
    def by_row(scores: Floats, y: Floats, quantile: float) -> Any:
        return np.maximum(1 - (2 * y - 1) * scores[:, 0], 0)


class Softmax(Loss, name="softmax"):
    score, classes, by_class = "log-loss", True, True

    @staticmethod
    @inlined
    def summed(scores: Floats, targets: Floats, count: int, outputs: int, quantile: float) -> float:
        total = 0.0
        for i in range(count):
            first = i * outputs
            top, mass = scores[first], 0.0
            for c in range(outputs):
                top = max(top, scores[first + c])
            for c in range(outputs):
                mass += math.exp(scores[first + c] - top)
            total += top + math.log(mass) - scores[first + int(targets[i])]
        return total

    @staticmethod
    def by_row(scores: Floats, y: Floats, quantile: float) -> Any:
        return np.logaddexp.reduce(scores, axis=1) - scores[np.arange(len(y)), y.astype(np.int64)]


class Poisson(Loss, name="poisson"):
    """Half the deviance, for a score that is the logarithm of the expected count."""

    score, steep = "deviance", True

    @staticmethod
    @inlined
    def summed(scores: Floats, targets: Floats, count: int, outputs: int, quantile: float) -> float:
        total = 0.0
        for i in range(count):
            over = max(scores[i] - STEEPEST, 0.0)
            total += math.exp(scores[i] - over) * (1 + over + over * over / 2)
            if targets[i] > 0:
                total += targets[i] * (math.log(targets[i]) - scores[i] - 1)
        return total

    @staticmethod
    def by_row(scores: Floats, y: Floats, quantile: float) -> Any:
        over = np.maximum(scores[:, 0] - STEEPEST, 0)
        expected = np.exp(scores[:, 0] - over) * (1 + over + over**2 / 2)
        return expected + y * (np.log(np.where(y > 0, y, 1)) - scores[:, 0] - 1)

    @staticmethod
    def as_score(mean_loss: Any) -> Any:
        return 2 * mean_loss


def _choosing(place: int, summed: Summed, *others: Summed) -> Callable[..., float]:
    """One compiled function for all losses, which takes the loss's place in FORMULAS first."""
    later = _choosing(place + 1, *others) if others else _unknown

    @inlined
    def chosen(loss: int, scores: Floats, targets: Floats, count: int, outputs: int, quantile: float) -> float:
        if loss == place:
            return summed(scores, targets, count, outputs, quantile)
        return later(loss, scores, targets, count, outputs, quantile)

    return chosen


@inlined
def _unknown(loss: int, scores: Floats, targets: Floats, count: int, outputs: int, quantile: float) -> float:
    return math.nan


summed_loss = _choosing(0, *(formula.summed for formula in FORMULAS.values()))


def row_scores(x: Floats, models: Floats, owners: Ints, shifts: Floats | None = None) -> Floats:
    """x·model + shift for each row and each of its owner's outputs."""
    models = models.reshape(len(models), -1, x.shape[1])
    scores = np.zeros((len(x), models.shape[1]))
    for j in range(x.shape[1]):
        scores += x[:, j, None] * models[owners, :, j]
    return scores if shifts is None else scores + shifts[:, None]


_ORDINARY = 0.25  # the least c/|b| that gets the whole ridge, where c is 1 for the mean count or for even classes
_PRIOR = 0.1  # a precision: that of a standardized slope of 3
_ADDED = 2  # events that are added to a client's own, so that few rows keep the whole ridge


def usual_ridge(loss: type[Loss], rows: Floats | Ints) -> float:
    """It fades with the rows, as a prior does. A client with one class or no counts needs a prior of its own."""
    return min(MOST_RIDGE, _PRIOR / float(rows.sum() if loss.free_intercept else rows.mean()))


def ridge_shares(schema: Schema, y: Floats, shifts: Floats | None, owners: Ints, clients: int) -> Floats:
    """Each client's share of the ridge, for each output. Low counts or a rare class get less than 1.

    A ridge ρ moves a coefficient b by about ρ·b/c, where c is the loss's curvature. The share keeps that as small as it
    is for an ordinary client. Both b and c are taken from the client's mean target.
    """
    rows = np.bincount(owners, minlength=clients)[:, None]
    if schema.counts:
        counts = np.bincount(owners, y, clients)[:, None] + _ADDED / schema.target_std
        exposures = rows if shifts is None else np.bincount(owners, np.exp(shifts), clients)[:, None]
        curvatures, intercepts = counts / np.maximum(rows, 1), np.log(counts / np.where(rows, exposures, 1))
    elif schema.loss in ("logistic", "softmax"):
        classes = len(schema.classes)
        tallies = np.bincount(owners * classes + y.astype(np.int64), minlength=clients * classes).reshape(clients, -1)
        chances = (tallies + _ADDED) / (rows + 2 * _ADDED)
        curvatures, intercepts = 4 * chances * (1 - chances), np.log(chances / chances.max(axis=1, keepdims=True))
        if schema.loss == "logistic":
            curvatures, intercepts = curvatures[:, 1:], intercepts.min(axis=1, keepdims=True)
    else:
        return np.ones((clients, 1))
    return np.asarray(np.minimum(1, curvatures / (_ORDINARY * np.maximum(1, np.abs(intercepts)))))
