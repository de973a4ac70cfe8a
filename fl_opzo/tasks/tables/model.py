"""A table run's models with all that is needed to use them: what model.npz holds."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, Self

import numpy as np

from fl_opzo.arrays import Floats, Ints
from fl_opzo.data import Design, Schema
from fl_opzo.methods import rounds, starting
from fl_opzo.methods.route import TABLES, Plan
from fl_opzo.methods.training import Training
from fl_opzo.problem.penalty import Penalty
from fl_opzo.records import empty, record
from fl_opzo.settings.data import FORM_OPTIONS, DataOptions, file_and_value
from fl_opzo.settings.lams import Lams, with_intercept
from fl_opzo.settings.options import Settings, values_of
from fl_opzo.tasks.base import Outcome
from fl_opzo.tasks.tables.intervals import Uncertainty
from fl_opzo.tasks.tables.setup import TableSetup
from fl_opzo.tasks.tables.site import EncodedClients

_AS_GOOD_AS_SHARED = 1e-6  # 1/λ. A larger λ would only magnify rounding


def penalty_for(setup: TableSetup, lams: Lams, correlations: Floats | None = None) -> Penalty:
    """In the coordinates of training. The slopes are turned there, which only equal λs don't notice.

    Parameters whose offsets have `correlations` get their λs along the axes on which they have none.
    """
    if lams.each and correlations is not None and correlations.size:
        lam, axes = np.array(lams.each), np.eye(len(lams.each))
        own, spreads = np.ix_(*[finite := np.isfinite(lam)] * 2), lam[np.isfinite(lam)] ** -0.5
        variances, axes[own] = np.linalg.eigh(correlations[own] * np.outer(spreads, spreads))
        lam[finite] = np.divide(1, variances, out=np.full(len(variances), np.inf), where=variances > _AS_GOOD_AS_SHARED)
        return Penalty(lam, basis=setup.standardized(np.eye(setup.parameters)) @ axes)
    if lams.each:
        return Penalty(
            np.array(lams.each), basis=setup.standardized(np.eye(setup.parameters)) if setup.metric else None
        )
    lam = np.array([lams.of("intercept"), *[lams.lam] * (setup.width - 1)], np.float64)
    with np.errstate(over="ignore"):
        return Penalty(np.tile(lam * setup.stretch**2, setup.outputs))


@record
class Home:
    """After a private run: what a site needs to fit its own models. In standardized units."""

    mean: Floats
    covariance: Floats  # of a client's optimum about it
    dispersion: float  # φ
    learned: bool  # or else the covariance stands for given λs, at that φ
    budget: int


@record
class TableModel:
    schema: Schema
    setup: TableSetup
    options: dict[str, Any]  # the data options
    models: Floats  # standardized, a row for each client
    lam: float
    lam_intercept: float
    budget: int
    seed: int
    tuned: bool = False
    at_site: bool = False  # it has only the clients of one deployed site
    centre: Floats | None = None  # the population's mean or a Strategy's own, in place of the models' mean
    each_lam: tuple[float, ...] = ()  # by parameter, if they have their own
    home: Home | None = None
    correlations: Floats | None = None  # of those parameters, if they were learned
    fills: Floats | None = None  # for each client, what stands in a gap of each feature; otherwise 0
    fallback: Floats = empty()  # with curves: what the straight models add, for each client and last for the mean
    uncertainty: Uncertainty | None = None  # if λ was learned

    @property
    def gives_probability(self) -> bool:
        return len(self.schema.classes) == 2 and not self.setup.formula.kinked

    @classmethod
    def of(cls, schema: Schema, setup: TableSetup, settings: Settings, models: Floats, lams: Lams, **more: Any) -> Self:
        options, lam, intercept = values_of(settings, DataOptions), lams.lam, lams.of("intercept")
        run = (settings.budget, settings.seed, settings.tuning)
        return cls(schema, setup, options, models, lam, intercept, *run, each_lam=lams.each, **more)

    def outcome(self, final: Training, settings: Settings) -> Outcome:
        """What every run on a table gives, private or not."""
        schema = self.schema
        facts = {
            "lam_intercept": self.lam_intercept,
            "rows": int(schema.training_rows.sum() + schema.held_out_rows.sum()),
            "loss": schema.loss,
            "target": schema.target,
            "classes": schema.classes,
            **({"link": "log", "exposure": schema.exposure} if schema.counts else {}),
            "weight": settings.weight,
        }
        return Outcome(final, self.lam, *self.in_user_units(), facts, model=self)

    @property
    def lams(self) -> Lams:
        return replace(with_intercept(self.lam, self.lam_intercept), each=self.each_lam)

    @property
    def mean(self) -> Floats:
        mean: Floats = self.models.mean(axis=0) if self.centre is None else self.centre
        return mean

    def select(self, places: Ints, files: Collection[str]) -> Self:
        """For the site that has these clients and files. It says nothing about any other."""
        whole = self.schema
        forms = {
            option: [entry for entry in whole.settled.get(option, ()) if file_and_value(entry)[0] in ("*", *files)]
            for option in FORM_OPTIONS
        }
        schema = replace(
            whole.for_sites(),
            clients=tuple(whole.clients[m] for m in places),
            training_rows=whole.training_rows[places],
            held_out_rows=whole.held_out_rows[places],
            settled=forms,
            fingerprint={name: digest for name, digest in whole.fingerprint.items() if name in files},
        )
        return replace(
            self,
            schema=schema,
            models=self.models[places],
            at_site=True,
            centre=None,
            fills=None if self.fills is None else self.fills[places],
            fallback=self.fallback[np.append(places, -1)] if self.fallback.size else self.fallback,
            uncertainty=self.uncertainty and self.uncertainty.select(places),
        )

    def in_user_units(self) -> tuple[tuple[str, ...], Floats]:
        """The columns and the rows of models.csv."""
        return self.setup.columns, self.setup.in_user_units(self.models)

    def adapted(self, design: Design) -> Training:
        """A newcomer's model: the run's objective for one more client, with x̄ held at the stored mean."""
        newcomer = EncodedClients(["newcomer"], design, self.seed)
        mean = self.setup.stretched(self.mean)
        penalty = replace(penalty_for(self.setup, self.lams, self.correlations), anchor=mean)
        plan = Plan(Settings(budget=self.budget, seed=self.seed), TABLES, ["newcomer"], self.setup.solver)
        training = starting.begin(plan, mean, penalty)
        while not training.stop_reason:
            request = rounds.next_request(training)
            training = rounds.advance(training, request, newcomer.answer(self.setup, [request])[0])
        return replace(training, models=self.setup.standardized(training.models))
