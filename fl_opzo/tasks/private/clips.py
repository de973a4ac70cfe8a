"""How much of a row a private step keeps. A narrow clip needs less noise, and a wide one biases the models less.

All clips grow without limit as the noise falls, so that a run with a large ε is the fit without privacy.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from fl_opzo.arrays import Floats
from fl_opzo.tasks.private.asking import Asker

_LENGTH = 0.8  # where the noise is as large as the sampling error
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


@dataclass(frozen=True)
class Clips:
    width: float  # a row's length, from which its weight falls
    length: float  # the clip: of a row's length times its residual, in the residuals' deviations
    bias: float = 0.0  # roughly what clipping takes from the target's mean, in those deviations
    skew: float = 0.0  # the coefficient of variation that this assumes

    @classmethod
    def of(cls, asker: Asker, rows: Floats, skew: float | None, farthest: float) -> Self:
        """`skew` is None for a target that has no tail. No residual lies beyond `farthest`, in their deviations."""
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


def hidden_variance(skew: float, noise: float) -> float:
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
