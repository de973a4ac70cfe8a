"""How sure a private run's estimates are. Besides sampling and noise, the priors and the clipping count."""

from dataclasses import replace

import numpy as np

from fl_opzo.arrays import Floats, map_eigenvalues
from fl_opzo.data import Schema
from fl_opzo.problem.population import Fit, Population
from fl_opzo.tasks.private.training import Trained
from fl_opzo.tasks.private.units import MeasuredUnits
from fl_opzo.tasks.tables.learning import user_units, with_origin
from fl_opzo.tasks.tables.setup import TableSetup
from fl_opzo.tasks.tables.structure import VAGUE

_CONFUSED = 0.4  # the share of the other slopes that one may hold
_MOST_AT_HOME = 0.25  # the variance of the mean, along any axis. With more, rounding would choose a site's slope there.


def population_of(trained: Trained, units: MeasuredUnits, schema: Schema, table: TableSetup) -> Population:
    """The population in the user's units. Its errors assume no priors, and the least curvature that was seen."""
    fit, clients = trained.fit, len(trained.fit.models)
    vague = replace(fit.prior, deviation=np.full(len(fit.mean), float(VAGUE)))
    widened = fit.variances * (clients + 1) / max(clients - 1.5, 1)  # few clients may understate their spread
    doubted = _in_user_units(Fit(trained.doubted, vague, widened, 1.0), schema, table)

    by_priors = Fit(fit.evidence, vague, fit.variances, 1.0).mean - fit.mean
    allowances = np.hypot(_by_clipping(trained), _by_the_unseen(trained, units, table.outputs))
    shifts = np.vstack([by_priors, np.diag(allowances)]) @ user_units(table).T
    shift = np.linalg.norm(shifts, axis=0)
    population = _in_user_units(fit, schema, table)
    return replace(
        population, error=np.hypot(doubted.error, shift), errors=np.hypot(doubted.errors, shift), reach=np.zeros(0)
    )


def _in_user_units(fit: Fit, schema: Schema, table: TableSetup) -> Population:
    is_intercept = np.arange(table.parameters) % (table.parameters // table.outputs) == 0
    return with_origin(fit.population(user_units(table), is_intercept), table)


def covariance_at_home(trained: Trained) -> Floats:
    """The covariance of a client's optimum about the released mean, as the prior of the model that a site keeps."""
    of_mean = map_eigenvalues(lambda variances: np.minimum(variances, _MOST_AT_HOME), trained.fit.mean_covariance)
    return np.asarray(of_mean + np.diag(trained.fit.variances + (2 * _by_clipping(trained)) ** 2))


def _by_the_unseen(trained: Trained, units: MeasuredUnits, outputs: int) -> Floats:
    """How far each mean may be off through what noise has hidden.

    Rows that were clipped unseen move the intercept. A slope may hold part of another's, if their features' correlation
    is unknown. Nothing is known of the slope of a feature whose spread wasn't found.
    """
    slopes = trained.fit.mean.reshape(outputs, -1)[:, 1:]
    others = np.sqrt(np.maximum((slopes**2).sum(axis=1, keepdims=True) - slopes**2, 0))
    of_slopes = _CONFUSED * trained.confusion * others + VAGUE * (units.narrowings < 1) / units.narrowings
    return np.column_stack([np.full(outputs, trained.hidden_shift), of_slopes]).ravel()


def _by_clipping(trained: Trained) -> Floats:
    """How far each mean may be off. Clipping takes a share of a skewed target's mean, and twice that of its slopes."""
    fit, clips = trained.fit, trained.clips
    is_slope = np.zeros(len(fit.mean)) if fit.prior.kinds is None else fit.prior.kinds
    return clips.bias * np.where(is_slope, 2 * clips.skew * np.abs(fit.mean), trained.dispersion**0.5)
