"""`fit --epsilon`: the server's side of a private run."""

import secrets
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.data.declared.layout import Layout
from fl_opzo.data.declared.rows import read_declared
from fl_opzo.errors import InputError
from fl_opzo.methods.route import PRIVATE_ROUTE
from fl_opzo.methods.training import ROUNDS_DONE, Training
from fl_opzo.problem.penalty import Penalty
from fl_opzo.problem.problem import Problem
from fl_opzo.records import Columns, pack, record, unpack
from fl_opzo.settings.lams import Lams, with_intercept
from fl_opzo.settings.options import USUAL_DELTA, Settings
from fl_opzo.tasks import population
from fl_opzo.tasks.base import Outcome, Roster, Steps, Task
from fl_opzo.tasks.private import intervals, statement, units
from fl_opzo.tasks.private.asking import Asker
from fl_opzo.tasks.private.gate import cost_of
from fl_opzo.tasks.private.kept import kept_for_all
from fl_opzo.tasks.private.requests import Admission
from fl_opzo.tasks.private.score import score
from fl_opzo.tasks.private.site import PrivateDescription, PrivateSetup, PrivateSite
from fl_opzo.tasks.private.training import MOST_STEPS, Trained, Trainer
from fl_opzo.tasks.tables import learning
from fl_opzo.tasks.tables.losses import usual_ridge
from fl_opzo.tasks.tables.model import Home, TableModel, penalty_for
from fl_opzo.tasks.tables.setup import TableSetup
from fl_opzo.tasks.tables.task import sources_of, with_sites_client_column

if TYPE_CHECKING:
    from fl_opzo.runs.journal import Journal

_ROUGH = " In a private run this is a rough guide: a difference in one parameter can show up in another."
_MARGIN = 1e-6  # of the cost, for rounding
_LEAST_SHARE = 0.01  # of the cost, that is worth going on with


@record
class Basis:
    run: str  # the name under which sites keep its accounts
    share: float = 1.0  # of the run's cost, that its releases may spend


class PrivateTask(Task):
    kind = PrivateSite.task
    Description = PrivateDescription

    def __init__(self, settings: Settings, clients: Sequence[str], basis: Basis) -> None:
        self.settings, self.basis, self._clients, self._share = settings, pack(basis), tuple(clients), basis.share
        unknown = np.zeros(len(clients), np.int64)
        schema = (layout := Layout(settings)).schema(clients, unknown, unknown)
        table = TableSetup(schema.for_sites(), 0.0, 0.5, None, None)
        self.settled, steps = {"loss": schema.loss}, settings.rounds or MOST_STEPS
        if obstacle := learning.obstacle(settings, schema, table):
            raise InputError(f"The run can't be private: {obstacle}.")
        if (calls := steps * (2 * table.parameters + 2) + 6 * table.outputs + 13) > settings.budget // 2:
            raise InputError(f"{steps} private rounds need a budget of {2 * calls:,}. Raise it, or ask for fewer.")
        if basis.share < _LEAST_SHARE:
            raise InputError(
                "This run spent its ε on the steps of an earlier version, which this one can't go on with. Finish it "
                "with fl-opzo 0.1, or start a new run."
            )
        self._columns, self._given = table.columns, None
        if settings.each_lam:
            self._given = Lams.by_parameter(settings.each_lam, self._columns, intercept=0)
        elif not settings.learning:
            self._given = with_intercept(settings.fixed_lam, settings.lam_intercept)
        cost = cost_of(settings.epsilon or 0.0, settings.delta or USUAL_DELTA) * (1 - _MARGIN) * basis.share
        self._asker = Asker(layout, PrivateSetup(basis.run, table), len(clients), cost)

    @property
    def setup(self) -> PrivateSetup:
        return self._asker.setup

    @staticmethod
    def open(settings: Settings, sources: Sequence[Any] = ()) -> PrivateSite:
        return PrivateSite(read_declared(sources or sources_of(settings), Layout(settings)))

    @classmethod
    def merge(cls, settings: Settings, roster: Roster, basis: Columns | None) -> Self:
        name = secrets.token_hex(8) if settings.noise_seed is None else "seeded"
        settings = with_sites_client_column(settings, roster)
        return cls(settings, roster.clients, unpack(Basis, basis) if basis else Basis(name))

    def shown(self, models: Floats) -> Floats:
        return self.setup.table.shown(models)

    def program(self, journal: "Journal") -> Steps[Outcome]:
        journal.observer.begin("Training in private")
        return journal.asking_once(self.releases(), lambda: 1 - self._asker.left)

    def releases(self) -> Steps[Outcome]:
        """The whole run. The same replies lead to the same requests, so it resumes by going through the stored ones."""
        asker, settings = self._asker, self.settings
        yield [Admission.at(np.zeros((asker.clients, 1)), {})]  # a site that refuses does so before any other has paid
        measured = yield from units.measure(asker)
        lams = None if self._given is None else penalty_for(self.setup.table, self._given).lam
        trained = yield from Trainer(asker, measured, lams).train(settings.rounds)
        scored = None
        if settings.holdout:
            scored = yield from score(asker, trained, measured.rows * settings.holdout / (1 - settings.holdout))
        return self._outcome(measured, trained, scored)

    def _outcome(self, measured: units.MeasuredUnits, trained: Trained, scored: dict[str, Any] | None) -> Outcome:
        settings, fit, learned, rows = self.settings, trained.fit, self._given is None, measured.rows
        ridge = usual_ridge(self.setup.table.formula, rows) if settings.ridge is None else settings.ridge
        table = replace(self.setup.table, rows_for_weight_one=float(rows.mean()), ridge=ridge)
        training_rows, held_out = (
            np.rint(rows * share).astype(np.int64) for share in (1, settings.holdout / (1 - settings.holdout))
        )
        schema = replace(table.schema, clients=self._clients, training_rows=training_rows, held_out_rows=held_out)
        lams = self._given or Lams.by_parameter(
            trained.dispersion / fit.variances / rows.mean(), self._columns, intercept=0
        )
        covariance = intervals.covariance_at_home(trained) if learned else np.diag(fit.variances)
        home = Home(fit.mean, covariance, trained.dispersion, learned, settings.budget - settings.budget // 2)
        model = TableModel.of(schema, table, settings, fit.models, lams, home=home)

        privacy: dict[str, Any] = {
            "epsilon": settings.epsilon,
            "delta": settings.delta,
            "seeded": settings.noise_seed is not None,
        }
        privacy |= {"person": settings.person} if settings.person else {}
        problem, zeros = Problem(len(rows), fit.mean, Penalty(np.zeros(0)), settings.budget), np.zeros(len(rows))
        final = Training(problem, PRIVATE_ROUTE, fit.models, zeros, zeros.astype(np.int64), trained.steps)
        warnings = tuple(statement.warnings(privacy, self._share, measured, trained, table))
        outcome = model.outcome(final.stopped(ROUNDS_DONE, warnings=warnings), settings)
        facts = outcome.facts | {"notices": statement.notices(measured, schema), "score": scored, "privacy": privacy}
        if learned and len(rows) > 1:
            found = replace(intervals.population_of(trained, measured, schema, table), lam=np.array(lams.each))
            facts["population"] = population.described(found, outcome.columns, _ROUGH)
            outcome = replace(outcome, population=found, warnings=tuple(population.warnings(found)))
        return replace(
            outcome,
            facts=facts,
            by_client={"estimated_rows": training_rows + held_out},
            verdict=statement.verdict(privacy, lams, learned, scored),
            refitted=True,
            kept=partial(kept_for_all, settings, model) if settings.keep else None,
        )
