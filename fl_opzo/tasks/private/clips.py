"""How much of a row a private step keeps, which follows from how the targets scatter about the predictions.

A narrow clip needs less noise, and a wide one biases the models less. All clips grow without limit as the noise falls,
so that a run with a large ε is the fit without privacy.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from fl_opzo.arrays import Floats
from fl_opzo.solvers.messages import Reply
from fl_opzo.tasks.private.asking import Asker
from fl_opzo.tasks.private.histograms import Histogram, Shape, knots_about, skew_by_bounds
from fl_opzo.tasks.private.requests import SUMS, Residuals
from fl_opzo.tasks.private.simulated import SimulatedRows
from fl_opzo.tasks.private.units import MeasuredUnits

_LENGTH = 0.8  # the clip, where the noise is as large as the sampling error
_WIDE = 1.7  # few rows are longer than 2.5, so from there on the width grows slowly
_FREE = 0.04  # noise of this share of the sampling error costs nothing
_LEAST_SKEW = 0.1  # as a coefficient of variation: a few noisy sums can't rule that much out
_NOISE_WEIGHT = 4.0  # against the bias, in the error of the predictions
_OFFSETS = 0.01  # the share of a row's loss that the clients' own offsets save, unless noise drowns them
_LEVERAGE = 6  # the rows that are cut off may count this many times as much as others, for some estimate
_MOSTLY_AT_A_BOUND = (1.5, 5.0)  # coefficients of variation, between which a lognormal shape loses its credit
_THIN = 6  # deviations of noise: the share of the rows in a tail that doesn't show
_USUAL_ROW = 1.3  # the length of the rows that a skewed target's large values come with
_COUNTS_REACH = 2.4  # deviations that a count keeps at least, since counts are always skewed

_SKEW_SHOWS = 0.02  # the noise of a histogram's shares, below which its asymmetry is believed
_TAIL_SHOWS = 0.003  # and below which the long tail of overdispersed counts would show
_GUESS_FADES = (0.03, 0.07)  # the noises between which `_of_counts` stops guessing at overdispersion
_SKEWED = 0.5  # a coefficient of variation, from which a histogram may miss the tail that holds the variance
_FAR = 20  # deviations of the residuals, at which `hidden_shift` assumes an unseen group of rows
_OVERDISPERSED = 1.25  # counts have a Poisson distribution's variance, unless they have this many times as much


@dataclass(frozen=True)
class Clips:
    width: float  # a row's length, from which its weight falls
    length: float  # the clip: of a row's length times its residual, in the residuals' deviations
    bias: float = 0.0  # roughly what clipping takes from the target's mean, in those deviations
    skew: float = 0.0  # the coefficient of variation that this assumes

    @classmethod
    def of(cls, asker: Asker, rows: Floats, skew: float | None, farthest: float) -> Self:
        """The clips for clients of so many rows.

        `skew` is None for a target that has no tail. `farthest` is the largest possible residual, in deviations.
        """
        parameters = asker.table.parameters
        signal = max(float(rows.mean()) * asker.cost / parameters, 1.0)  # sampling variance over that of unit noise
        length = max(_LENGTH * signal**0.25, _FREE * signal**0.5)
        width = min(signal**0.125, _WIDE * signal**0.05)
        if asker.schema.counts:
            length = max(length, _COUNTS_REACH * width)
        if skew is None:
            return cls(width, length)

        # The length at which the estimates are nearest to those of whole rows without noise.
        skew, lengths = max(skew, _LEAST_SKEW), np.geomspace(length, max(2 * farthest, length), 40)
        reaches = lengths / min(width, _USUAL_ROW)
        biases, squares = _clipped_off(reaches, skew)
        # Where nearly all rows lie at a bound, the others could lie anywhere. No shape loses more than 1/(4·reach).
        feared = np.maximum(biases, np.interp(skew, _MOSTLY_AT_A_BOUND, [0, 0.5]) / (4 * reaches))
        biases = np.maximum(biases, feared / 3)  # the errors allow for all of it, but the clip needn't
        feared, biases, squares = (np.where(reaches < farthest, lost, 0) for lost in (feared, biases, squares))
        noises = lengths**2 * parameters * (asker.noise(1.0, 1.0) / rows.sum()) ** 2  # the variance of one estimate
        noisy = noises / (noises + 1 / rows.sum())  # where noise prevails, the predictions matter more
        errors = biases**2 + noises + (1 - noisy) * _LEVERAGE * squares / rows.sum()
        errors += noisy * _NOISE_WEIGHT * parameters * noises + _OFFSETS * (noisy - noisy[0])
        best = int(np.argmin(errors))
        return cls(width, float(lengths[best]), float(feared[best]), skew)


def _hidden_variance(skew: float, noise: float) -> float:
    """The share of a skewed target's variance that lies in a tail too thin to show in a histogram with this noise."""
    sigma, beyond = min(math.sqrt(math.log1p(skew**2)), 1.0), min(_THIN * noise, 0.5)
    return min(float(scipy.special.ndtr(2 * sigma + scipy.special.ndtri(beyond))), 0.6) if skew else 0.0


def _clipped_off(reaches: Floats, skew: float) -> tuple[Floats, Floats]:
    """For a lognormal target, clipped at each reach: its mean's bias, and the mean square of what is cut off."""
    sigma, ndtr = math.sqrt(math.log1p(skew**2)), scipy.special.ndtr
    top, bottom = 1 + skew * reaches, np.maximum(1 - skew * reaches, 1e-300)
    above, below = np.log(top) / sigma, np.log(bottom) / sigma
    # The moments of the target, whose mean is 1, over the values beyond the top.
    share, first, second = (math.exp(sigma**2 * k * (k - 1) / 2) * ndtr((k - 0.5) * sigma - above) for k in range(3))
    gained = bottom * ndtr(below + sigma / 2) - ndtr(below - sigma / 2)
    kept = 1 - share - ndtr(below + sigma / 2)
    return np.abs(first - top * share - gained) / skew / kept, (second - 2 * top * first + top**2 * share) / skew**2


class Scatter:
    """The residuals' variance and skew, as known from a few looks: noisy histograms of them during training.

    Classes have no residuals to look at, so their dispersion stays 1.
    """

    def __init__(self, asker: Asker, units: MeasuredUnits) -> None:
        self._asker, self._units, self._schema = asker, units, asker.schema
        self._bounds = asker.layout.outcome.span or (0.0, 1.0)
        self._poisson = 1 / self._schema.target_std
        self._seen_skew, self._noise = units.target.skew if units.target else 0.0, units.unseen  # in the last look
        self.dispersion = self._of_counts(0.0, 0.0) if self._schema.counts else 1.0  # φ
        self._target_variance = 1.0  # in standardized units, once the residuals have corrected them

    def clips(self, rows: SimulatedRows) -> Clips:
        schema, sizes = self._schema, self._units.rows
        if schema.classes or (schema.counts and self.dispersion <= self._poisson):
            return Clips.of(self._asker, sizes, None, math.inf)
        deviation = schema.target_std * math.sqrt(self.dispersion * np.average(rows.bends, weights=sizes))
        mean = self._mean_prediction(rows)
        skew = max(skew_by_bounds(mean, deviation, self._bounds), self._seen_skew)
        return Clips.of(self._asker, sizes, skew, max(abs(end - mean) for end in self._bounds) / deviation)

    def room(self, rows: SimulatedRows) -> float:
        """The variance that scores may have: the target's, unless their mean lies nearer than that to a bound."""
        if not self._asker.table.formula.quadratic:
            return 1.0
        mean = self._mean_prediction(rows)
        nearest = min(abs(end - mean) for end in self._bounds) / self._schema.target_std
        return min(self._target_variance, nearest**2)

    def understatement(self, clips: Clips) -> float:
        """The factor by which the true dispersion may be larger, with a tail that no look could show."""
        return 1 / (1 - _hidden_variance(clips.skew, self._noise))

    def hidden_shift(self, clips: Clips, rows: SimulatedRows) -> float:
        """How far the mean would move with a group of rows that is clipped, and too small for any look to show."""
        if not self._asker.table.formula.quadratic:
            return 0.0
        deviation, mean = math.sqrt(self.dispersion), self._mean_prediction(rows)
        farthest = max(abs(end - mean) for end in self._bounds) / self._schema.target_std
        return min(self._noise, self._units.unseen) * max(min(farthest, _FAR * deviation) - clips.length * deviation, 0)

    def request(self, share: float, models: Floats) -> Residuals:
        deviation = math.sqrt(self.dispersion)
        farthest = max((self._bounds[1] - self._bounds[0]) / self._schema.target_std, 8 * deviation)
        return self._asker.release(
            Residuals, share, 1.0, models, knots=knots_about(0.0, deviation, -farthest, farthest)
        )

    def see(self, request: Residuals, reply: Reply, rows: SimulatedRows, spreads: Floats) -> None:
        """Update the estimates from a look. `spreads` are the parameters' variances between the clients."""
        among = float(self._units.rows[reply.clients].sum())
        self._noise = float(request.deviations[0]) * math.sqrt(len(reply.clients)) / among
        shares = reply.found[SUMS].sum(axis=0) / among
        histogram = Histogram(request.knots, shares, self._noise, self._units.rows_doubt)
        shape = Shape.of([histogram], 4 * math.sqrt(self.dispersion))
        if self._noise < _SKEW_SHOWS:
            self._seen_skew = shape.skew

        # The less sure a look is, the more of the last estimate stays.
        trust = 1 / (1 + (2 * shape.width_doubt * (shape.width / shape.deviation) ** 2) ** 2)
        dispersion = self.dispersion ** (1 - trust) * shape.deviation ** (2 * trust)
        if self._schema.counts:
            self.dispersion = self._of_counts(dispersion, float(np.var(np.exp(rows.scores.clip(-25, 25)))))
            return
        dispersion /= max(1 - self._fitted_parameters(spreads) / self._units.rows.sum(), 0.5)
        if self.clips(rows).skew > _SKEWED:
            dispersion = max(dispersion, 1 - 1.5 * rows.scores_variance)
        self.dispersion = max(dispersion, 1e-12)
        self._target_variance = min(self.dispersion + rows.scores_variance, 1.0)

    def _of_counts(self, seen: float, explained: float) -> float:
        """The dispersion of counts, from the one that was seen and the variance that the models explain.

        If the look was too noisy to show a tail, it is guessed to be all of the variance that the models don't explain.
        That guess fades with much noise, where wider clips would cost more than a clipped tail.
        """
        target = self._units.target
        assert target is not None
        if self._noise > _TAIL_SHOWS:
            tail = min(skew_by_bounds(target.mean, target.deviation, (0.0, self._bounds[1] * self._poisson)), 1) ** 2
            left_open = (target.deviation * (1 + tail / 2)) ** 2 - 1.5 * explained
            seen = max(seen, left_open * float(np.interp(self._units.unseen, _GUESS_FADES, (1, 0))))
        return seen if seen > _OVERDISPERSED * self._poisson else self._poisson

    def _mean_prediction(self, rows: SimulatedRows) -> float:
        """The models' mean prediction in the target's units, kept a deviation of the noise away from the bounds."""
        schema, sizes, (low, high) = self._schema, self._units.rows, self._bounds
        mean = np.average(schema.predicted(rows.scores[:, :, 0]).mean(axis=1), weights=sizes)
        margin = min(schema.target_std * self._asker.noise(1.0, 1.0) / sizes.sum(), (high - low) / 2)
        return float(np.clip(mean, low + margin, high - margin))

    def _fitted_parameters(self, spreads: Floats) -> float:
        """Roughly the degrees of freedom that the clients' own offsets take from the residuals."""
        sizes = self._units.rows[:, None]
        information, noise = sizes * spreads / self.dispersion, len(spreads) / (self._asker.cost * sizes)
        return float(np.sum(information / (information + 1 + 2 * noise)))
