"""The population that a private run fits: that of a run without privacy, with priors for as long as noise matters.

They keep the models near the target's mean, and the clients near each other. They fade with the noise.
"""

import math
from dataclasses import replace

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.problem.population import Evidence, Fit, Prior
from fl_opzo.tasks.private.units import MeasuredUnits
from fl_opzo.tasks.tables.structure import VAGUE

_QUIET, _NOISY = 0.05, 0.2  # the noise's part of the slopes' variance, where the priors begin, and count in full
_USUAL_SPREAD, _USUAL_SLOPES_SPREAD = 0.25, 0.02  # squared: the intercept's, and that of all slopes together
_GUESS_WORTH = 6  # in slopes: the weight of the guess that the slopes together fill half of the room
_UPDATES = 3  # of the spreads, in each step
_POOLING = 4.0  # see `Prior.pooling`


class Priors:
    """`room` is the variance that the scores may have. The guesses are shares of it."""

    def __init__(self, units: MeasuredUnits, columns: int, room: float) -> None:
        self._units, self._columns = units, columns
        self._is_slope = np.arange(len(units.start)) % columns > 0
        self._usual = np.where(self._is_slope, _USUAL_SLOPES_SPREAD / max(columns - 1, 1), _USUAL_SPREAD)
        self._slopes_part = 1 / columns  # a mean slope's variance, over the room. It is learned as the spreads are.
        self._pooling = _POOLING
        self.spreads: Floats = 3 * self._usual * room  # the parameters' variances between the clients

    def prior(self, noise_part: float, room: float, drift: float) -> Prior:
        """`drift` is how far the intercept may have to move from the start, as the scores spread."""
        worth = float(np.interp(noise_part, [_QUIET, _NOISY], [0, 1]))
        intercept = math.hypot(1.5 * self._units.doubt, 0.5, drift)
        guesses = np.where(self._is_slope, self._slopes_part * room, intercept**2)
        return Prior(
            centre=self._units.start * worth,
            deviation=(VAGUE**-2 + worth / guesses) ** -0.5,
            kinds=self._is_slope.astype(float) if self._is_slope.any() else None,
            pooling=self._pooling,
            usual=self._usual * room,
            usual_worth=worth,
        )

    def learned(self, evidence: Evidence, prior: Prior, *, settle: bool) -> Fit:
        """A few updates of the spreads. With `settle` and little noise, as many as they need."""
        if settle and not prior.usual_worth:
            return Fit.likeliest(evidence, replace(prior, pooling=Prior.pooling))
        fit = Fit(evidence, prior, self.spreads, 1.0)
        for _ in range(_UPDATES):
            fit = fit.updated()
        return fit

    def follow(self, fit: Fit, room: float) -> None:
        """The next step starts from this fit."""
        slopes = self._is_slope
        freedom = np.sum(1 - np.diag(fit.mean_covariance)[slopes] / fit.prior.deviation[slopes] ** 2)
        squares = np.sum(fit.mean[slopes] ** 2) / room + _GUESS_WORTH / (2 * self._columns)
        self._slopes_part = float(squares / (freedom + _GUESS_WORTH))
        self.spreads, self._pooling = fit.variances, fit.prior.pooling
