"""A table's population and λs, learned before training by Newton's steps on the clients' quadratic models."""

import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from fl_opzo import blas
from fl_opzo.arrays import Floats, each_times
from fl_opzo.data import Schema
from fl_opzo.problem import inference
from fl_opzo.problem.mixed import Mixed, Spreads, Structure
from fl_opzo.problem.population import Evidence, Population
from fl_opzo.problem.problem import ALL_ROWS
from fl_opzo.records import empty, record
from fl_opzo.settings.options import Settings
from fl_opzo.solvers.messages import Quadratics, Reply
from fl_opzo.solvers.sphere.constants import LEAST_BUDGET
from fl_opzo.tasks.base import Steps
from fl_opzo.tasks.tables import quadratics, terms
from fl_opzo.tasks.tables.curves import Curves
from fl_opzo.tasks.tables.intervals import Uncertainty, noises_of
from fl_opzo.tasks.tables.setup import TableSetup
from fl_opzo.tasks.tables.structure import ROUNDING, doubts, structure_of

MOST_PARAMETERS, _MOST_NUMBERS = 300, 10_000_000  # the second, of all clients' curvatures
_ROUGH_PASSES, _LEAST_PASSES, _MOST_PASSES = 2, 5, 60
_SWINGING, _LEAST_PACE = 25, 0.1  # longer steps than the first, squared, are still on their way
_SETTLED, _ROUGHLY = 1e-3, 0.05  # the square of a client's next step, in its standard errors; and that with terms
_LONGEST_MOVE = 1.5  # of a model in a pass. From 2.2 on, Newton's steps on a logistic loss can overshoot ever more.
_MOST_LAG, _MOST_OF_PERSONS = 0.995, 1e4
_FLATTENING = 0.346


@record
class Learned:
    population: Population  # in the user's units, but for `lam`
    calls: int
    warnings: tuple[str, ...] = ()
    # All three are standardized. A run that was stored without them has independent spreads and a free mean.
    correlations: Floats = empty()  # of the parameters, between clients
    mean: Floats = empty()
    models: Floats = empty()
    levels: Floats = empty()  # each client's score for the average row, less the population's; and its error
    uncertainty: Uncertainty | None = None
    loss: float = 0.0  # of the models, as a mean over the rows


def most_parameters(clients: int) -> int:
    return min(MOST_PARAMETERS, int((_MOST_NUMBERS / clients) ** 0.5))


def obstacle(settings: Settings, schema: Schema, setup: TableSetup) -> str:
    """Why the clients' quadratic models can't be had here, if they can't."""
    n, clients = setup.parameters, len(schema.clients)
    if setup.formula.kinked:
        return f"the {schema.loss} loss has a kink, and so no curvature. Take a smooth loss"
    if n > (most := most_parameters(clients)):
        return f"{n:,} parameters are too many; {clients:,} clients may have {most}. Use fewer columns"
    if settings.budget < (least := max(_parts(settings) * _calls(schema, setup) * _LEAST_PASSES, 2 * LEAST_BUDGET)):
        return f"a budget of {settings.budget:,} is too small for it. Raise it to {least:,}"
    return ""


class Learner:
    """Each fit begins where the last one ended. Together they take half of the budget at most."""

    def __init__(self, settings: Settings, schema: Schema, setup: TableSetup) -> None:
        self._settings, self._schema, self._setup = settings, schema, setup
        self._points, self._doubts = np.zeros((len(schema.clients), setup.parameters)), np.zeros(0)
        self._pace = 1.0  # the share of each step that is taken. It falls while they swing back and forth.
        self._spreads: Spreads | None = None
        self._straight: Structure | None = None  # once it has curves
        self._persons = 0.0  # θ: see `Quadratics`
        self._moments = np.zeros(0)  # each client's second moments of the features, once they are measured
        # Of a row's loss. A count is in units of the mean one.
        self._least_dispersion = 1 / schema.target_std if schema.counts else 0.0 if setup.formula.quadratic else 1.0
        self._dispersion, self._lag, self.calls = self._least_dispersion, 0.0, _calls(schema, setup)
        self._passes = range(1, min(_MOST_PASSES, settings.budget // _parts(settings) // self.calls) + 1)

    def population(self, fold: int) -> Steps[Learned]:
        schema, setup, fit, rows = self._schema, self._setup, None, self._rows(fold)
        self._pace, step, settled = 1.0, np.inf, False
        for passes in self._passes:
            evidence, reply = yield from self._with_noise(fold, fit.dispersion if fit else self._dispersion or 1.0)
            changes = self._follow_the_noise(reply, rows) if fit else np.inf
            with blas.one_thread():
                # The first passes are rough, so after them the search starts from both ends once more.
                afresh = passes == _ROUGH_PASSES + 1 and fold == ALL_ROWS and not setup.formula.quadratic
                afresh |= passes == 1  # so that the final fit doesn't depend on which rows were held out
                if self._straight and self._spreads:
                    structure, afresh = self._spreads.structure, False
                else:
                    structure = structure_of(schema, setup, self._moments, rows)
                self._spreads = Spreads.likeliest(
                    evidence, structure, self._dispersion, None if afresh else self._spreads
                )
                fit = self._spreads.fitted(evidence, self._dispersion)
            before, step = step, max(changes, self._squared_step(fit))
            # Two Σ may be equally likely. The steps between them then never shrink, but stay within the errors.
            if settled := step < (_ROUGHLY if self._straight else _SETTLED) or (self._pace < _LEAST_PACE and step < 1):
                break
            if passes > _ROUGH_PASSES + 1 and before < step < _SWINGING:
                self._pace /= 2
            self._move_toward(fit.models)
            self._doubt(fit)
        assert fit is not None

        scatters = reply.found["scatter"] * rows.sum() / max(rows.sum() - setup.outputs * setup.straight, 1)
        with blas.one_thread():
            errors, units = inference.of_clients(fit, structure), user_units(setup)
            found = inference.population(fit, structure, scatters, errors, units, self._of_the_spread(fit))
        spreads = np.sqrt(fit.covariance.diagonal())
        scales = np.divide(1, spreads, out=np.zeros_like(spreads), where=spreads > 0)
        correlations = np.where(np.eye(len(spreads)), 1.0, fit.covariance * np.outer(scales, scales))
        # The models' objective knows no persons, so it must trust its rows less by what they have in common.
        together, alone = reply.found["of_persons"].sum(axis=0)
        lam = found.lam / rows.mean() * (1 + self._persons * together / np.maximum(alone, 1e-300))
        untold = np.arange(setup.width) >= setup.straight
        untold[[setup.curves.shapes[term.columns[0]].first for term in setup.curves.terms if term.spread]] = True
        population = replace(with_origin(found, setup), lam=lam, untold=np.tile(untold, setup.outputs))
        warnings = (
            *doubts(fit, structure, schema, self._moments[:, : setup.straight, : setup.straight]),
            *[_UNSETTLED] * (not settled),
        )
        calls, uncertainty = passes * self.calls, _uncertainty(fit, errors, reply, rows, self._moments)
        levels, loss = self._levels(fit), float(evidence.values.sum() / rows.sum())
        return Learned(population, calls, warnings, correlations, fit.mean, fit.models, levels, uncertainty, loss)

    @property
    def exact(self) -> bool:
        """Whether one pass, wherever it measures, tells all that there is to know."""
        return self._setup.formula.quadratic and not self._settings.person

    def with_curves(self, setup: TableSetup) -> Self:
        """One that goes on from here with the setup's terms. Those that are new start at 0."""
        assert self._spreads
        bent, outputs = copy.copy(self), setup.outputs
        bent._setup, bent._straight, bent._moments = setup, self._straight or self._spreads.structure, np.zeros(0)
        bent._spreads = replace(self._spreads, structure=terms.structure_with(bent._straight, setup.curves, outputs))
        same = np.equal.outer(np.array(self._setup.names), np.array(setup.names)).astype(float)
        bent._points = (self._points.reshape(-1, len(same)) @ same).reshape(len(self._points), -1)
        bent._doubts = same.T @ self._doubts @ same if self._doubts.size and not self.exact else np.zeros(0)
        return bent

    def at(self, learned: Learned, fold: int) -> Quadratics:
        """A request at the learned models, with all of their doubts. It wants nothing yet."""
        assert learned.uncertainty
        doubts, dispersion = self._by_output(learned.uncertainty.covariances[:-1]), learned.uncertainty.dispersion
        return replace(Quadratics.at(learned.models, {}, self.calls, fold), doubts=doubts, dispersion=dispersion)

    def rough_fit(self, fold: int) -> Steps[tuple[Curves, Mixed]]:
        """One pass, which learns the terms' deviations."""
        assert self._spreads and self._straight
        self._pace = 1.0
        if self.exact:
            evidence, _ = yield from self._measured(fold)
        else:
            evidence, reply = yield from self._with_noise(fold, self._dispersion or 1.0)
            self._follow_the_noise(reply, self._rows(fold))
        with blas.one_thread():
            straight = replace(self._spreads, structure=self._straight)
            curves, self._spreads, fit = terms.fitted(self._setup.curves, straight, evidence, self._dispersion)
        self._move_toward(fit.models)
        if not self.exact:
            self._doubt(fit)
        return curves, fit

    def optimum(self, lam: Floats, fold: int) -> Steps[tuple[Floats, int]]:
        """The models that minimize the paper's objective at these λs, and the calls that it took."""
        spreads = np.diag(1 / np.maximum(lam, ROUNDING))
        calls = 0
        for _ in self._passes:
            calls += self.calls
            evidence, _ = yield from self._measured(fold, ridged=True)
            with blas.one_thread():
                fit = Mixed(evidence, spreads, ROUNDING**2 * np.eye(len(lam)), 1.0)
            moves = fit.models - self._points
            self._move_toward(fit.models)
            if self._setup.formula.quadratic or np.abs(moves).max() < _SETTLED:
                break
        return self._points, calls

    def _rows(self, fold: int) -> Floats:
        return self._schema.training_rows + self._schema.held_out_rows * float(fold != ALL_ROWS)

    def _with_noise(self, fold: int, dispersion: float) -> Steps[tuple[Evidence, Reply]]:
        noise = {"dispersion": dispersion, "lag": self._lag, "persons": self._persons}
        return self._measured(fold, doubts=dispersion * self._doubts, **noise)

    def _measured(self, fold: int, **fields: Any) -> Steps[tuple[Evidence, Reply]]:
        wanted = quadratics.wanted(self._setup.parameters, scatters="doubts" in fields)
        [reply] = yield [replace(Quadratics.at(self._points, wanted, self.calls, fold), **fields)]
        curvatures, columns = reply.found["curvature"], self._setup.width
        if not self._moments.size:  # at the start, every row's loss has about the same bend
            self._moments = curvatures[:, :columns, :columns]
        return Evidence(self._points, reply.found["value"], reply.found["slope"], curvatures), reply

    def _follow_the_noise(self, reply: Reply, rows: Floats) -> float:
        """Counts and persons scatter more than the loss assumes, and a series is correlated. Returns the change."""
        dispersion, lag, of_persons = self._dispersion, self._lag, 0.0
        if self._schema.counts or self._settings.person:
            seen = reply.found["level_scatter"].sum() / max(reply.found["curvature"][:, 0, 0].sum(), 1e-300)
            of_persons = self._follow_the_persons(reply, float(seen))
            seen = max(float(seen), 0.0 if self._persons else self._least_dispersion, 1e-14)
            self._dispersion = seen**self._pace * (dispersion or seen) ** (1 - self._pace)
        if self._settings.time and not self._settings.person:
            products, squares = reply.found["lagged"].sum(axis=0)
            seen = products / max(squares, 1e-300)
            # A client's level and trend take up part of its residuals, by Marriott and Pope's bias.
            self._lag = float(np.clip(seen + (2 + 4 * seen) / rows.mean(), 0, _MOST_LAG))
        return of_persons + float(
            max(np.log((self._dispersion or 1) / (dispersion or 1)) ** 2, np.log((1 - self._lag) / (1 - lag)) ** 2)
        )

    def _follow_the_persons(self, reply: Reply, between: float) -> float:
        """At the right θ, persons scatter about their client as rows do within a person. Returns the change."""
        (squares, expected), (together, alone) = (reply.found[name].sum(axis=0) for name in ("within", "of_persons"))
        if not expected > ROUNDING * alone[0]:
            return 0.0
        least, before = alone[0] / together[0], self._persons
        ratio = between / max(squares / expected, between / _MOST_OF_PERSONS, 1e-300)
        self._persons = float(np.clip((before + least) * ratio**self._pace - least, 0, _MOST_OF_PERSONS))
        return float(np.log((self._persons + least) / (before + least)) ** 2)

    def _squared_step(self, fit: Mixed) -> float:
        """The longest, of a client's model and of the mean, in their standard errors."""
        steps = fit.models - self._points
        own = (each_times(fit.evidence.curvatures, steps) * steps).sum(axis=1)
        return float(max(own.max(), steps.mean(axis=0) @ fit.weights.sum(axis=0) @ steps.mean(axis=0)) / fit.dispersion)

    def _move_toward(self, models: Floats) -> None:
        if self._setup.formula.quadratic:
            self._points = models
            return
        moves = self._pace * (models - self._points).reshape(len(models), self._setup.outputs, -1)
        squares = ((moves @ self._moments) * moves).sum(axis=(1, 2)) / np.maximum(self._moments[:, 0, 0], 1e-300)
        lengths = np.sqrt(np.maximum(squares, 0))
        if self._setup.curves.terms:  # a term may move a few rows far, which the mean of the squares doesn't show
            extremes = self._setup.curves.extremes(self._schema)
            lengths = np.maximum(lengths, np.abs(moves[..., self._setup.straight :] @ extremes.T).max(axis=(1, 2)))
        self._points = self._points + shortened(moves.reshape(models.shape), lengths[:, None])

    def _doubt(self, fit: Mixed) -> None:
        own = self._by_output(fit.doubts) / fit.dispersion
        self._doubts = self._doubts + self._pace * (own - self._doubts) if self._doubts.size else own

    def _by_output(self, covariances: Floats) -> Floats:
        """Without those between outputs."""
        return np.array(
            np.einsum("mojok->mojk", covariances.reshape(-1, *(self._setup.outputs, self._setup.width) * 2))
        )

    def _of_the_spread(self, fit: Mixed) -> Floats:
        """Small clients tell log-odds only as an average over them all, which is flatter by √(1 + 0.346·spread²).

        So the doubt of the spread is one of every coefficient (Zeger, Liang and Albert, 1988).
        """
        if self._schema.loss != "logistic":
            return np.zeros(len(fit.mean))
        doubt = np.sqrt(2 / max(np.sum(fit.weights[:, 0, 0] ** 2), 1e-300))
        smallness = min(1.0, 2 * np.average(fit.shrinking[:, 0, 0], weights=fit.weights[:, 0, 0] + 1e-300))
        share = min(smallness * _FLATTENING / 2 * doubt / (1 + _FLATTENING * fit.covariance[0, 0]), 1.0)
        return np.asarray((share * user_units(self._setup) @ fit.mean) ** 2)

    def _levels(self, fit: Mixed) -> Floats:
        if self._setup.outputs > 1:
            return np.zeros(0)
        unit, pulls = user_units(self._setup)[0, 0], fit.weights @ fit.covariance[0]
        variances = fit.doubts[:, 0, 0] + fit.dispersion * ((pulls @ fit.of_mean) * pulls).sum(axis=1)
        return np.asarray(unit * np.column_stack([fit.models[:, 0] - fit.mean[0], np.sqrt(np.maximum(variances, 0))]))


_UNSETTLED = (
    "The learned λs and errors may have fallen short: they were still changing. Raise the budget, or --drop a column "
    "that nearly separates the classes or has wild values."
)


def shortened(moves: Floats, whitened: Floats) -> Floats:
    """Newton's moves, within a safe length. That is measured on `whitened`: the same moves, in units of a score."""
    return np.asarray(moves / np.maximum(np.linalg.norm(whitened, axis=1, keepdims=True) / _LONGEST_MOVE, 1))


def _calls(schema: Schema, setup: TableSetup) -> int:
    """Of one pass. An evaluation reads all rows, which counts as the user's batches that it spans."""
    return quadratics.calls(setup.formula, setup.outputs) * (
        -(-int(schema.training_rows.max()) // setup.batch) if setup.batch else 1
    )


def _parts(settings: Settings) -> int:
    """Of the budget, of which a fit may take one. With curves there are twice as many fits, and some rough passes."""
    return 16 if settings.curves else 4


def _uncertainty(fit: Mixed, errors: Floats, reply: Reply, rows: Floats, moments: Floats) -> Uncertainty:
    spent = np.einsum("mjj->m", np.eye(len(fit.mean)) - fit.shrinking)  # on each client's own parameters
    squares, bends = reply.found["residuals"].T
    noises, freedom = noises_of(squares, bends, rows - spent)
    of_mean, of_new = fit.dispersion * fit.of_mean, fit.dispersion * (fit.of_mean + fit.covariance)
    sums, weights = moments[:, 0], np.maximum(moments[:, :1, 0], 1e-300)
    within = (moments.sum(axis=0) - sums.T @ (sums / weights)) / weights.sum()
    covariances = np.concatenate([errors, of_new[None]])
    return Uncertainty(covariances, of_mean, within, noises, freedom, fit.dispersion, len(rows))


def user_units(setup: TableSetup) -> Floats:
    """The matrix that takes a change of a standardized model to the user's units."""
    changes = setup.in_user_units(np.eye(setup.width)) - setup.in_user_units(np.zeros(setup.width))
    return np.kron(setup.centring, changes.T).astype(float)


def with_origin(found: Population, setup: TableSetup) -> Population:
    """What `user_units` leaves to do."""
    origin, unit = setup.in_user_units(np.zeros(setup.parameters)), setup.schema.target_std
    return replace(found, mean=found.mean + origin, models=found.models + origin, residual=found.residual * unit)
