"""`predict --interval`: how sure a prediction is, from the mixed model that was learned.

A row's score is in doubt by what its client's rows left open or, at a new site, by the spread between clients. A number
or a count also has noise of its own, whose size each client has learned from its residuals and the others'.
"""

from dataclasses import replace
from typing import Self

import numpy as np
import scipy

from fl_opzo.arrays import Floats, Ints
from fl_opzo.records import record

_LEAST_FREEDOM, _MOST_FREEDOM = 4.0, 1000.0  # of the clients' variances about the usual one


@record
class Uncertainty:
    """In standardized units. Arrays by client have one more row, which is for a new site."""

    covariances: Floats  # of each one's true model about the fitted one
    of_mean: Floats  # the mean model's covariance
    of_features: Floats  # their covariance within clients, which is the doubt of what stands in a gap
    noises: Floats  # a complete row's variance, over what the loss takes it to be
    freedom: Floats  # the degrees of freedom behind each of those
    dispersion: float  # φ
    clients: int  # of the whole run
    later: float = 1.0  # how many times as much noise the held-out rows had, if they were the latest

    def select(self, places: Ints) -> Self:
        rows = np.append(places, -1)
        return replace(self, covariances=self.covariances[rows], noises=self.noises[rows], freedom=self.freedom[rows])

    def erring_later(self, noise: float, rows: Ints) -> Self:
        """If these later rows of the clients had this noise on average."""
        return replace(self, later=max(noise / float(np.average(self.noises[:-1], weights=rows)), 1.0))

    def after(self, curvature: Floats) -> Floats:
        """A newcomer's covariance, once its rows have this curvature."""
        new = self.covariances[-1]
        return np.asarray(np.linalg.solve(np.eye(len(new)) + new @ curvature / self.dispersion, new))


def noises_of(squares: Floats, bends: Floats, freedom: Floats) -> tuple[Floats, Floats]:
    """Each client's variance of a row, and a new site's, with their degrees of freedom.

    `squares` are the sums of the rows' squared slopes, and `bends` of their curvatures. The clients' ratios of the two
    are drawn toward the pooled one, by as much as they look alike.
    """
    usual = max(squares.sum() / max(bends.sum(), 1e-300), 1e-300)
    ratios, freedom = squares / np.maximum(bends, 1e-300) / usual, np.maximum(freedom, 1e-9)
    beyond_chance = np.average((ratios - 1) ** 2 - 2 / freedom, weights=freedom)
    # An inverse χ² of ν degrees of freedom and mean 1 has the variance 2/(ν - 4), and the scale (ν - 2)/ν.
    alike = min(_LEAST_FREEDOM + 2 / max(beyond_chance, 1e-9), _MOST_FREEDOM)
    own, known = np.append(freedom, 0), alike + np.append(freedom, 0)
    return usual * (alike - 2 + own * np.append(ratios, 1)) / known, np.minimum(known, max(freedom.sum(), 1))


def one_score(scores: Floats) -> tuple[Floats, Floats]:
    """The one that gets an interval, and its slopes in a row's scores. Of several, the likeliest class's log-odds."""
    if scores.shape[1] == 1:
        return scores[:, 0], np.ones(scores.shape)
    likeliest = scores.argmax(axis=1)[:, None] == np.arange(scores.shape[1])
    rest = np.where(likeliest, -np.inf, scores)
    return scores.max(axis=1) - scipy.special.logsumexp(rest, axis=1), likeliest - scipy.special.softmax(rest, axis=1)


def for_numbers(scores: Floats, variances: Floats, freedom: Floats, tails: Floats) -> Floats:
    """Student's. This and the next two give a column for each of `tails`."""
    return np.asarray(scores[:, None] + scipy.special.stdtrit(freedom[:, None], tails) * np.sqrt(variances)[:, None])


def for_counts(expected: Floats, doubts: Floats, dispersions: Floats, tails: Floats) -> Floats:
    """A negative binomial's, with the mean and the variance of a scattered count whose log rate is in doubt."""
    bounded = np.minimum(doubts, 25)
    mean = np.clip(expected * np.exp(bounded / 2), 1e-12, 1e12)
    excess = np.maximum(dispersions - 1, 0) + mean * np.expm1(bounded) + 1e-6  # the variance over the mean, less 1
    low, high = (scipy.stats.nbinom.ppf(tail, mean / excess, 1 / (1 + excess)) for tail in tails)
    # A large doubt would heap that distribution at 0, so the interval also reaches as far as that of the rate.
    of_rate = expected * np.exp(np.minimum(scipy.special.ndtri(tails[1]) * np.sqrt(doubts), 300))
    return np.column_stack([low, np.maximum(high, np.floor(of_rate))])


def for_probabilities(log_odds: Floats, doubts: Floats, freedom: Floats, tails: Floats) -> Floats:
    return np.asarray(scipy.special.expit(for_numbers(log_odds, doubts, freedom, tails)))
