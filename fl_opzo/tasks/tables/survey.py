"""What a table's run finds out before it trains: its curves, its λs, where to start, and the metric of its steps."""

import math
from collections.abc import Callable
from dataclasses import field, replace
from typing import Any

import numpy as np

from fl_opzo.arrays import Floats, with_rows
from fl_opzo.data import Schema
from fl_opzo.problem.problem import ALL_ROWS, WITH_HELD_OUT
from fl_opzo.records import empty, record
from fl_opzo.settings.lams import Lams
from fl_opzo.settings.options import Settings
from fl_opzo.solvers.messages import Survey
from fl_opzo.tasks.base import Steps
from fl_opzo.tasks.tables import bending, metric
from fl_opzo.tasks.tables.curves import Curves
from fl_opzo.tasks.tables.learning import Learned, Learner
from fl_opzo.tasks.tables.metric import Metric
from fl_opzo.tasks.tables.model import penalty_for
from fl_opzo.tasks.tables.scoring import CLASS_ROWS
from fl_opzo.tasks.tables.setup import TableSetup
from fl_opzo.tasks.tables.site import FILLS

_MOST_OF_THE_LOSS = 0.05  # twice the ridge's term, over the learned models' loss


@record
class Findings:
    """What a run settles besides its schema, and keeps when it resumes."""

    metric: Metric | None = None
    learned: Learned | None = None
    refits: bool = False  # the final models see the held-out rows too
    learned_from_all: Learned | None = None
    fills: Floats | None = None  # see `TableModel`
    starts: tuple[Floats, ...] = ()  # for a given λ: on the training rows, and on all
    starting_calls: int = 0  # all that aren't those of the two that were learned
    class_rows: Floats | None = None  # the training rows of each class, for the baseline
    curves: Curves = field(default_factory=Curves)  # see `TableSetup`, also for the next two
    final_curves: Curves | None = None
    final_metric: Metric | None = None
    fallback: Floats = empty()  # see `TableModel`
    final_fallback: Floats = empty()
    bending: tuple[str, ...] = ()  # the columns that clearly do, in a run without curves
    most_ridge: float = math.inf  # that the learned models can bear

    @property
    def calls(self) -> int:
        return self.starting_calls + sum(one.calls for one in (self.learned, self.learned_from_all) if one)

    def applied_to(self, setup: TableSetup) -> TableSetup:
        setup = replace(
            setup, ridge=min(setup.ridge, self.most_ridge), metric=self.metric, final_metric=self.final_metric
        )
        return replace(setup, curves=self.curves, final_curves=self.final_curves)


class Surveyor:
    """Each of its steps adds to `found`. `send` is given the setup that the sites need for the requests that follow."""

    def __init__(
        self, settings: Settings, schema: Schema, setup: TableSetup, found: Findings, send: Callable[[TableSetup], None]
    ) -> None:
        self._settings, self._schema, self._setup, self.found, self._send = settings, schema, setup, found, send
        self._scores = bool(schema.held_out_rows.any())
        self._folds = (ALL_ROWS, WITH_HELD_OUT)[: 1 + (found.refits and self._scores)]
        self._learner = Learner(settings, schema, setup)

    def population(self) -> Steps[None]:
        """Of straight models. A search also looks for columns that bend."""
        learned = [(yield from self._learner.population(ALL_ROWS))]
        if self._settings.tuning:
            columns, calls = yield from bending.hint(self._learner, learned[0], self._schema, self._use)
            self._add(bending=columns, starting_calls=calls)
        if WITH_HELD_OUT in self._folds:
            learned.append((yield from self._learner.population(WITH_HELD_OUT)))
        self._keep(*learned)

    def curves(self, *, with_lams: bool) -> Steps[None]:
        """Without `with_lams`, the run has λs of its own, and takes only the terms and their priors."""
        bent = []
        for fold in self._folds:
            found = yield from bending.learned(self._learner, self._schema, fold, self._use)
            bent.append(found._replace(curves=replace(found.curves, ridge=self._ridge_of_curves(fold))))
        self._add(curves=bent[0].curves, final_curves=bent[1].curves if bent[1:] else None)
        self._add(fallback=bent[0].fallback, final_fallback=bent[-1].fallback)
        if with_lams:
            self._keep(*(one.learned for one in bent))
        else:
            self._add(starting_calls=sum(one.learned.calls for one in bent))

    def starts(self, lams: Lams) -> Steps[None]:
        """The optimum of the clients' quadratic models at these λs."""
        for fold in self._folds:
            setup = self._setup.on(fold)
            learner = Learner(self._settings, self._schema, setup) if setup.curves.terms else self._learner
            models, calls = yield from learner.optimum(penalty_for(setup, lams).lam, fold)
            self._add(starts=(*self.found.starts, models), starting_calls=self.found.starting_calls + calls)

    def metric(self, shares: Floats) -> Steps[None]:
        """It evaluates no loss. A client's rows count in the objective by its share each."""
        for name, fold in {"metric": ALL_ROWS, "final_metric": WITH_HELD_OUT}.items():
            if fold == ALL_ROWS or self.found.final_curves is not None:
                priors = self._setup.on(fold).curve_ridges[1:]
                self._add(**{name: (yield from metric.measured(shares, self._setup.ridge, priors, fold))})

    def fills_and_classes(self) -> Steps[None]:
        """Ask for those of the two that the run needs, in one message."""
        schema, features = self._schema, self._setup.on(WITH_HELD_OUT).width - 1
        sizes = {FILLS: features * schema.own_means, CLASS_ROWS: len(schema.classes) * self._scores}
        if not (wanted := {name: size for name, size in sizes.items() if size}):
            return
        nothing = np.zeros((len(schema.clients), 1))
        replies = yield [Survey.at(nothing, {name: (size,)}, fold=WITH_HELD_OUT) for name, size in wanted.items()]
        found = {
            name: with_rows(nothing.repeat(size, axis=1), reply.clients, reply.found[name])
            for (name, size), reply in zip(wanted.items(), replies, strict=True)
        }
        self._add(fills=found.get(FILLS), class_rows=found[CLASS_ROWS].sum(axis=0) if CLASS_ROWS in found else None)

    def _ridge_of_curves(self, fold: int) -> float:
        """All rows share the priors, or each client's if they train alone. A learned mean has taken them in already."""
        rows = self._schema.training_rows + self._schema.held_out_rows * (fold == WITH_HELD_OUT)
        if self._settings.learning and self._settings.weight == "rows":
            return 0.0
        return 1 / float(rows.mean() if self._settings.lam == 0 else rows.sum())

    def _keep(self, learned: Learned, final: Learned | None = None) -> None:
        """Only the final models' uncertainty is needed, and it is large."""
        self._add(learned=replace(learned, uncertainty=None) if final else learned, learned_from_all=final)
        if self._settings.ridge is None:  # The usual one would outweigh a small loss, as of classes that are separated.
            squares = float(np.mean(np.sum(learned.models**2, axis=1)))
            self._add(most_ridge=_MOST_OF_THE_LOSS * max(learned.loss, 0) / max(squares, 1e-300))

    def _use(self, curves: Curves) -> TableSetup:
        """For now, without settling them."""
        self._send(setup := replace(self._setup, curves=curves))
        return setup

    def _add(self, **changes: Any) -> None:
        self.found = replace(self.found, **changes)
        self._setup = self.found.applied_to(self._setup)
        self._send(self._setup)
