"""The models that a site keeps, which aren't private: fitted to its own rows, under the pull to the private mean.

The run's mean, spreads and units are noisy, so a client doesn't take them as sure. Its own rows choose among weaker
pulls, down to none, and among other variances of its residuals.
"""

from dataclasses import replace

import numpy as np

from fl_opzo.arrays import Floats, each_times
from fl_opzo.errors import InputError
from fl_opzo.problem import differences
from fl_opzo.problem.population import Evidence
from fl_opzo.settings.data import DataOptions
from fl_opzo.settings.options import Settings, values_of
from fl_opzo.solvers.messages import Differences, has
from fl_opzo.tasks import open_table
from fl_opzo.tasks.private.site import PrivateSite
from fl_opzo.tasks.tables.learning import shortened
from fl_opzo.tasks.tables.model import Home, TableModel
from fl_opzo.tasks.tables.setup import TableSetup
from fl_opzo.tasks.tables.site import EncodedClients

_MOST_PASSES, _SETTLED = 30, 1e-3
_STEP = 1e-4  # of its differences: the fourth root of the rounding error
_WIDENINGS = 4.0 ** np.arange(14)  # of the run's covariance
_WIDER = 0.25  # the chance of each, over that of the one before
# The logarithms of a client's possible dispersions, over the run's.
_LOG_FACTORS = np.concatenate([np.arange(-20, -2, 1.5), np.arange(-2, 2, 0.25), np.arange(2, 40, 1.5)])
_DISPERSION_DOUBT = 0.4
_WRONG_UNITS = 100  # a dispersion so many times the run's shows that its covariance is in the wrong units too


def require_valid(site: PrivateSite, released: TableModel) -> None:
    """Refuse delivered models that don't fit the site. This reads no row."""
    home, n = released.home, site.table(released.setup).parameters
    if not (
        home is not None
        and released.schema.clients == site.clients
        and has(released.models, np.float64, (len(site.clients), n))
        and has(home.mean, np.float64, (n,))
        and has(home.covariance, np.float64, (n, n))
        and all(np.isfinite(part).all() for part in (released.models, home.mean, home.covariance, home.dispersion))
        and home.dispersion > 0
    ):
        raise InputError("A site refuses a malformed delivery: it doesn't fit the declared columns and clients.")


def kept_model(site: PrivateSite, released: TableModel) -> TableModel:
    """Fit the site's models by Newton's steps on differences of each client's loss. `released` has its clients."""
    declared = site.rows.layout.columns  # no row is hidden here, so the bounds needn't be any narrower
    setup = replace(released.setup, schema=replace(released.setup.schema, columns=declared))
    released = replace(released, setup=setup, schema=replace(released.schema, columns=declared))
    home, table = released.home, replace(site.table(setup), rows_for_weight_one=1.0)
    assert home is not None
    design, quadratic = site.design(table), table.formula.quadratic
    clients, models = EncodedClients(site.clients, design, released.seed), np.tile(home.mean, (len(site.clients), 1))
    steps, rows = np.full(models.shape, 1.0 if quadratic else _STEP), design.training.astype(float)
    calls = differences.calls(table.parameters)
    for _ in range(min(1 if quadratic else _MOST_PASSES, home.budget // calls)):
        [reply] = clients.answer(table, [Differences.about(models, steps, calls)])
        values: Floats = reply.found["values"] * rows[:, None]
        evidence = Evidence(models, values[:, 0], *differences.derivatives(values, steps))
        moves = _likeliest(evidence, home, table, rows) - models
        models = models + (moves if quadratic else shortened(moves, moves))
        if np.linalg.norm(moves, axis=1).max() < _SETTLED:
            break
    options = values_of(site.rows.layout.settings, DataOptions)
    return replace(released, options=options, models=models, centre=home.mean, at_site=True, home=None)


def _dispersions(home: Home, table: TableSetup) -> tuple[Floats, Floats]:
    """A client's possible dispersions, and the logarithms of their chances. Counts have at least Poisson's."""
    if not home.learned or table.formula.classes:
        return np.array([home.dispersion]), np.zeros(1)
    logs = np.log(np.gradient(_LOG_FACTORS) / (1 + (_LOG_FACTORS / _DISPERSION_DOUBT) ** 2))  # a Cauchy distribution
    least = 1 / table.schema.target_std if table.schema.counts else 0.0
    return np.maximum(home.dispersion * np.exp(_LOG_FACTORS), least), logs


def _likeliest(evidence: Evidence, home: Home, table: TableSetup, rows: Floats) -> Floats:
    """Each client's posterior mean, over the widenings and the dispersions."""
    variances, axes = np.linalg.eigh(home.covariance)
    root = axes * np.sqrt(np.maximum(variances, 0))
    bends, turns = np.linalg.eigh(root.T @ evidence.curvatures @ root)
    bends = np.where(bends > 1e-12 * bends[:, -1:], bends, 0)
    slopes = evidence.slopes + each_times(evidence.curvatures, home.mean - evidence.points)
    slopes = each_times(turns.swapaxes(1, 2), slopes @ root) * (bends > 0)
    at_mean = evidence.values_at(np.broadcast_to(home.mean, evidence.points.shape))

    total, moves = np.full(len(slopes), -np.inf), np.zeros(slopes.shape)
    for dispersion, log_chance in zip(*_dispersions(home, table), strict=True):
        scale = max(dispersion / home.dispersion / _WRONG_UNITS, 1.0)
        for place, widening in enumerate(scale * _WIDENINGS if home.learned else _WIDENINGS[:1]):
            move = -slopes / (bends + dispersion / widening)
            left = at_mean + (slopes * move).sum(axis=1) / 2
            logs = log_chance + place * np.log(_WIDER) - np.log1p(bends * widening / dispersion).sum(axis=1) / 2
            logs -= np.maximum(left, 0) / dispersion + rows * np.log(dispersion) / 2
            total = np.logaddexp(total, logs)
            moves += np.exp(logs - total)[:, None] * (move - moves)
    return np.asarray(home.mean + each_times(turns, moves) @ root.T)


def kept_for_all(settings: Settings, released: TableModel) -> TableModel:
    """All clients' kept models, on one machine that has every site's rows."""
    site = open_table(settings)
    assert isinstance(site, PrivateSite)
    return kept_model(site, released)
