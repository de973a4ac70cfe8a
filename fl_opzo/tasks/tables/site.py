"""A site whose clients have rows in a table."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import call
from typing import Any, ClassVar

import numpy as np

from fl_opzo.arrays import Bools, Floats, Ints
from fl_opzo.data import Description, Design, Schema, Table, describe, encode
from fl_opzo.problem.names import random_keys
from fl_opzo.problem.problem import ALL_ROWS, WITH_HELD_OUT
from fl_opzo.records import MalformedError, record
from fl_opzo.settings.data import DataOptions
from fl_opzo.solvers.messages import Check, Differences, Quadratics, Reply, Request, Solve, SolverRequest
from fl_opzo.solvers.own import Own
from fl_opzo.solvers.sphere.standardized import Standardized
from fl_opzo.tasks.base import side_by_side
from fl_opzo.tasks.scores import ROWS, Scoring
from fl_opzo.tasks.tables import bias, folds, kernel, metric, quadratics
from fl_opzo.tasks.tables.losses import FORMULAS, Loss, ridge_shares
from fl_opzo.tasks.tables.metric import FACTOR, Metric
from fl_opzo.tasks.tables.own import own_steps
from fl_opzo.tasks.tables.scoring import CLASS_ROWS, ScoredRows

FILLS = "fills"  # what the survey asks of each client: the numbers that stand in its gaps

_WORTH_A_THREAD = 200_000  # evaluations × parameters


@record
class TableSetup:
    """What turns a site's rows into its losses. It is fixed once the survey has added the metric."""

    schema: Schema
    ridge: float
    quantile: float
    batch: int | None
    rows_for_weight_one: float | None  # the mean number of training rows, or None to weigh clients equally
    metric: Metric | None = None  # the coordinates of training; scoring takes standardized models
    paired: bool = False  # compared calls share the user's batch
    noise: float = 0.0  # the deviation of what is added to each value
    final_rows_for_weight_one: float | None = None  # likewise, with the held-out rows

    @property
    def formula(self) -> type[Loss]:
        return FORMULAS[self.schema.loss]

    @property
    def solver(self) -> Standardized:
        cancels = (self.batch is None or self.paired) and not self.noise
        return Standardized(kinked=self.formula.kinked, steep=self.formula.steep, paired=cancels)

    @property
    def outputs(self) -> int:
        return len(self.schema.classes) if self.formula.by_class else 1

    @property
    def parameters(self) -> int:
        return self.outputs * (1 + len(self.schema.features))

    @property
    def ridged(self) -> Floats:
        """1 for each column whose coefficient the ridge shrinks, and otherwise 0."""
        return np.array([not self.formula.free_intercept, *[True] * len(self.schema.features)], np.float64)

    @property
    def stretch(self) -> Floats:
        return self.metric.stretch if self.metric else np.ones(1 + len(self.schema.features))

    @property
    def scoring(self) -> Scoring:
        def shown(mean_loss: Any) -> Any:
            return self.formula.as_score(mean_loss) * self.schema.target_std

        return Scoring(self.formula.score, ROWS, classes=bool(self.schema.classes), shown=shown)

    def standardized(self, models: Floats) -> Floats:
        """From the coordinates of training."""
        return self.metric.standardized(models) if self.metric else models

    def stretched(self, models: Floats) -> Floats:
        """Into the coordinates of training."""
        return self.metric.stretched(models) if self.metric else models

    def shown(self, models: Floats) -> Floats:
        """From the coordinates of training to the user's units."""
        by_output = self.standardized(models).reshape(len(models), self.outputs, -1)
        return self.schema.in_user_units(by_output).reshape(models.shape)

    def in_training(self, centres: Callable[[Floats], Floats] | None) -> Callable[[Floats], Floats] | None:
        """A function from standardized models to standardized centres, in the coordinates of training."""
        return (lambda models: self.stretched(centres(self.standardized(models)))) if centres else None


class TableSite:
    task: ClassVar[str] = "tables"
    Setup: ClassVar[type] = TableSetup
    stateful: ClassVar[bool] = False
    _least_joining = 0

    def __init__(self, table: Table, options: DataOptions, seed: int) -> None:
        self._table, self._options, self._seed = table, options, seed
        self.clients, self.fingerprint = table.clients, table.fingerprints
        self._encoded: EncodedClients | None = None

    def select(self, clients: Sequence[str]) -> "TableSite":
        return TableSite(self._table.select(clients), self._options, self._seed)

    def describe(self) -> Description:
        return describe(self._table, self._options, self._seed)

    def answer(self, setup: TableSetup, requests: Sequence[Request], workers: int = 1) -> list[Reply]:
        if self._encoded is None:
            design = self._design(setup.schema)
            forward = self._options.time is not None
            self._encoded = EncodedClients(self.clients, design, self._seed, forward=forward, least=self._least_joining)
        return self._encoded.answer(setup, requests, workers)

    def _design(self, schema: Schema) -> Design:
        return encode(self._table, schema, self._options, self._seed)


class EncodedClients:
    """Clients whose rows are arrays already. Each fold's layout for the kernel is made once."""

    def __init__(
        self, clients: Sequence[str], design: Design, seed: int, *, forward: bool = False, least: int = 0
    ) -> None:
        """A client's held-out rows join its final fit if there are at `least` so many."""
        self._design, self._forward = design, forward
        self._joining = np.diff(design.offsets) - design.training >= least
        self._keys = random_keys(seed, clients)
        self._owners = np.repeat(np.arange(len(clients)), np.diff(design.offsets))
        self._arranged: dict[int, kernel.KernelRows] = {}

    def answer(self, setup: TableSetup, requests: Sequence[Request], workers: int = 1) -> list[Reply]:
        n, replies, blocks = setup.outputs * self._design.x.shape[1], [], []
        if sum(int(request.allowance.sum()) for request in requests) * n < _WORTH_A_THREAD:
            workers = 1
        parts = -(-2 * workers // len(requests)) if workers > 1 else 1
        for request in requests:
            if isinstance(request, Solve) and request.solver == Own.kind:
                reply = own_steps(self._rows(setup, request.fold), self._keys, request, n)
            elif isinstance(request, SolverRequest):
                reply, fill = kernel.prepare(self._rows(setup, request.fold), self._keys, request, n)
                blocks += [partial(fill, *bounds) for bounds in _bounds(len(request.clients), parts)]
            elif isinstance(request, Check):
                reply = kernel.check(self._rows(setup, request.fold), self._keys, request, n)
            elif isinstance(request, Differences):
                reply = kernel.differences(self._rows(setup, ALL_ROWS), request, n)
            elif isinstance(request, Quadratics):
                reply = self._quadratics(setup, request)
            elif FILLS in request.wanted:
                reply = self._fills(request)
            elif CLASS_ROWS in request.wanted:
                reply = self._class_rows(request)
            elif FACTOR in request.wanted:
                reply = self._factors(request)
            elif bias.VARIED in request.wanted:
                reply = self._varied(setup, request)
            elif metric.FLATTEST in request.wanted:
                reply = self._flattest(setup, request)
            else:
                reply = self._scored(request).answer(request, setup.formula, setup.quantile)
            replies.append(reply)
        with side_by_side(workers) as each:
            list(each(call, blocks))
        return replies

    def _split(self, fold: int) -> tuple[Bools, Bools]:
        """The rows to train on, and the rows to score on."""
        place = np.arange(len(self._owners)) - self._design.offsets[self._owners]
        rows = self._design.training[self._owners]
        if fold == WITH_HELD_OUT:
            return (place < rows) | self._joining[self._owners], place < 0
        if fold == ALL_ROWS:
            return place < rows, place >= rows
        if (persons := self._design.persons) is not None:
            place, rows = persons, 1 + persons[self._design.offsets[self._owners] + rows - 1]
        return folds.cut(place, rows, self._keys[self._owners], fold, forward=self._forward)

    def _rows(self, setup: TableSetup, fold: int) -> kernel.KernelRows:
        if fold not in self._arranged:
            if fold < 0:  # the search is over
                self._arranged = {other: rows for other, rows in self._arranged.items() if other < 0}
            design, used = self._design, self._split(fold)[0]
            counts = np.bincount(self._owners[used], minlength=len(self._keys))
            self._arranged[fold] = kernel.arrange(
                setup.schema.loss,
                setup.metric.rows(design.x[used]) if setup.metric else design.x[used],
                design.y[used],
                np.concatenate([[0], np.cumsum(counts)]),
                self._weights(setup, counts, fold),
                outputs=setup.outputs,
                paired=setup.paired,
                noise=setup.noise,
                ridge=setup.ridge,
                ridged=np.sqrt(self._ridge_shares(setup, used))[..., None] * setup.ridged * setup.stretch,
                quantile=setup.quantile,
                batch=setup.batch,
                shifts=design.shifts_of(used),
            )
        return self._arranged[fold]

    def _weights(self, setup: TableSetup, counts: Ints, fold: int) -> Floats:
        """A row weighs the same in a fold as among all training rows, so that the same λ suits both."""
        if fold == WITH_HELD_OUT:
            return np.asarray(counts / (setup.final_rows_for_weight_one or counts))
        return np.asarray(counts / (setup.rows_for_weight_one or self._design.training))

    def _ridge_shares(self, setup: TableSetup, used: Bools) -> Floats:
        design = self._design
        return ridge_shares(setup.schema, design.y[used], design.shifts_of(used), self._owners[used], len(self._keys))

    def _asked(self, request: Request, rows: Bools) -> tuple[Bools, Ints]:
        """Those of the rows that belong to the request's clients, and each one's place among these."""
        row_of = np.full(len(self._keys), -1)
        row_of[request.clients] = np.arange(len(request.clients))
        rows = rows & (row_of[self._owners] >= 0)
        return rows, row_of[self._owners[rows]]

    def _quadratics(self, setup: TableSetup, request: Quadratics) -> Reply:
        design, everyone = self._design, self._split(request.fold)[0]
        (used, owners), reply, n = self._asked(request, everyone), request.blank_reply(), setup.parameters
        doubts = len(request.clients) * n * design.x.shape[1]
        if request.start.shape != (len(request.clients), n) or request.doubts.size not in (0, doubts):
            raise MalformedError(f"the request doesn't fit {n} parameters")
        persons = None if design.persons is None else design.persons[used]
        rows = quadratics.Rows(design.x[used], design.y[used], design.shifts_of(used), owners, persons)
        reply.found.update(found := quadratics.measured(setup.formula, rows, request))
        if request.ridged:
            counts = np.bincount(self._owners[everyone], minlength=len(self._keys))
            ridges = (setup.ridge * self._ridge_shares(setup, everyone)[..., None] * setup.ridged)[request.clients]
            weights, counts = (
                self._weights(setup, counts, request.fold)[request.clients, None],
                counts[request.clients, None],
            )
            ridges = weights * np.broadcast_to(ridges, (len(counts), setup.outputs, design.x.shape[1])).reshape(-1, n)
            reply.found["slope"] = weights / counts * found["slope"] + ridges * request.start
            reply.found["curvature"] = (weights / counts)[..., None] * found["curvature"] + ridges[..., None] * np.eye(
                n
            )
        reply.evaluations[:] = request.allowance
        return reply

    def _fills(self, request: Request) -> Reply:
        reply = request.blank_reply()
        if self._design.fills is not None:
            reply.found[FILLS][:] = self._design.fills[request.clients]
        return reply

    def _factors(self, request: Request) -> Reply:
        used, owners = self._asked(request, self._split(ALL_ROWS)[0])
        reply, offsets = request.blank_reply(), np.searchsorted(owners, np.arange(len(request.clients) + 1))
        reply.found[FACTOR][:] = metric.factors(self._design.x[used, 1:], offsets)
        return reply

    def _flattest(self, setup: TableSetup, request: Request) -> Reply:
        used, owners = self._asked(request, self._split(ALL_ROWS)[0])
        reply, offsets = request.blank_reply(), np.searchsorted(owners, np.arange(len(request.clients) + 1))
        x = setup.metric.rows(self._design.x[used]) if setup.metric else self._design.x[used]
        reply.found[metric.FLATTEST][:] = metric.flattest(x, offsets, request)
        return reply

    def _varied(self, setup: TableSetup, request: Request) -> Reply:
        design, (used, owners) = self._design, self._asked(request, self._split(ALL_ROWS)[0])
        reply, rows = request.blank_reply(), (design.x[used], design.y[used], design.shifts_of(used))
        shares = self._ridge_shares(setup, self._split(ALL_ROWS)[0])[request.clients]
        ridges = setup.ridge * shares[..., None] * setup.ridged
        reply.found[bias.VARIED][:] = bias.varied_losses(setup.formula, setup.quantile, ridges, *rows, request, owners)
        return reply

    def _class_rows(self, request: Request) -> Reply:
        (used, owners), reply = self._asked(request, self._split(ALL_ROWS)[0]), request.blank_reply()
        np.add.at(reply.found[CLASS_ROWS], (owners, self._design.y[used].astype(np.int64)), 1)
        return reply

    def _scored(self, request: Request) -> ScoredRows:
        design, (used, owners) = self._design, self._asked(request, self._split(request.fold)[1])
        persons = None if design.persons is None else design.persons[used]
        return ScoredRows(design.x[used], design.y[used], design.shifts_of(used), owners, persons)


def _bounds(count: int, blocks: int) -> list[tuple[int, int]]:
    return [(count * block // blocks, count * (block + 1) // blocks) for block in range(blocks)]
