"""A site whose clients have rows in a table."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import call
from typing import Any, ClassVar

import numpy as np

from fl_opzo.arrays import Bools, Floats, Ints
from fl_opzo.data import Description, Design, Schema, Table, describe, encode
from fl_opzo.problem.names import random_keys
from fl_opzo.problem.problem import ALL_ROWS
from fl_opzo.records import record
from fl_opzo.settings.data import DataOptions
from fl_opzo.solvers.messages import Check, Differences, Reply, Request, Solve, SolverRequest
from fl_opzo.solvers.own import Own
from fl_opzo.solvers.sphere.standardized import Standardized
from fl_opzo.tasks.base import side_by_side, tell_site
from fl_opzo.tasks.scores import ROWS, Scoring
from fl_opzo.tasks.tables import bias, folds, kernel, metric
from fl_opzo.tasks.tables.losses import FORMULAS, Loss, ridge_shares, row_scores
from fl_opzo.tasks.tables.metric import FACTOR, Metric
from fl_opzo.tasks.tables.own import own_steps

# What scoring finds for each client and model. The difference is from the first model's loss, row by row.
SUMS = ("rows", "loss", "squared_difference", "correct")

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

    def __init__(self, table: Table, options: DataOptions, seed: int) -> None:
        self._table, self._options, self._seed = table, options, seed
        self.clients, self.fingerprint = table.clients, table.fingerprints
        self._encoded: EncodedClients | None = None

    def select(self, clients: Sequence[str]) -> "TableSite":
        return TableSite(self._table.select(clients), self._options, self._seed)

    def describe(self) -> Description:
        tell_site(self._table.notices)
        return describe(self._table, self._options, self._seed)

    def answer(self, setup: TableSetup, requests: Sequence[Request], workers: int = 1) -> list[Reply]:
        if self._encoded is None:
            design = self._design(setup.schema)
            self._encoded = EncodedClients(self.clients, design, self._seed, forward=self._options.time is not None)
        return self._encoded.answer(setup, requests, workers)

    def _design(self, schema: Schema) -> Design:
        return encode(self._table, schema, self._options, self._seed)


class EncodedClients:
    """Clients whose rows are arrays already. Each fold's layout for the kernel is made once."""

    def __init__(self, clients: Sequence[str], design: Design, seed: int, *, forward: bool = False) -> None:
        self._design, self._forward = design, forward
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
            elif FACTOR in request.wanted:
                reply = self._factors(request)
            elif bias.VARIED in request.wanted:
                reply = self._varied(setup, request)
            elif metric.FLATTEST in request.wanted:
                reply = self._flattest(setup, request)
            else:
                reply = self._score(setup, request)
            replies.append(reply)
        with side_by_side(workers) as each:
            list(each(call, blocks))
        return replies

    def _split(self, fold: int) -> tuple[Bools, Bools]:
        """The rows to train on, and the rows to score on."""
        place = np.arange(len(self._owners)) - self._design.offsets[self._owners]
        rows = self._design.training[self._owners]
        if fold == ALL_ROWS:
            return place < rows, place >= rows
        return folds.cut(place, rows, self._keys[self._owners], fold, forward=self._forward)

    def _rows(self, setup: TableSetup, fold: int) -> kernel.KernelRows:
        if fold not in self._arranged:
            if fold == ALL_ROWS:
                self._arranged.clear()
            design, used = self._design, self._split(fold)[0]
            counts = np.bincount(self._owners[used], minlength=len(self._keys))
            self._arranged[fold] = kernel.arrange(
                setup.schema.loss,
                setup.metric.rows(design.x[used]) if setup.metric else design.x[used],
                design.y[used],
                np.concatenate([[0], np.cumsum(counts)]),
                # A row weighs the same in a fold as in the final fit, so that the same λ suits both.
                counts / (setup.rows_for_weight_one or design.training),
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

    def _ridge_shares(self, setup: TableSetup, used: Bools) -> Floats:
        design = self._design
        return ridge_shares(setup.schema, design.y[used], design.shifts_of(used), self._owners[used], len(self._keys))

    def _asked(self, request: Request, rows: Bools) -> tuple[Bools, Ints]:
        """Those of the rows that belong to the request's clients, and each one's place among these."""
        row_of = np.full(len(self._keys), -1)
        row_of[request.clients] = np.arange(len(request.clients))
        rows = rows & (row_of[self._owners] >= 0)
        return rows, row_of[self._owners[rows]]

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

    def _score(self, setup: TableSetup, request: Request) -> Reply:
        """The request's start holds several models for each client."""
        scored, owners = self._asked(request, self._split(request.fold)[1])
        x, y = self._design.x[scored], self._design.y[scored]
        reply, loss = request.blank_reply(), setup.formula
        first: Floats | None = None
        for index, models in enumerate(request.start.swapaxes(0, 1)):
            scores = row_scores(x, models, owners, self._design.shifts_of(scored))
            losses = loss.by_row(scores, y, setup.quantile)
            first = losses if first is None else first
            correct = loss.probabilities(scores).argmax(axis=1) == y if setup.schema.classes else np.zeros(len(y))
            for name, terms in zip(SUMS, (np.ones(len(y)), losses, (losses - first) ** 2, correct), strict=True):
                reply.found[name][:, index] = np.bincount(owners, terms, len(request.clients))
        return reply


def _bounds(count: int, blocks: int) -> list[tuple[int, int]]:
    return [(count * block // blocks, count * (block + 1) // blocks) for block in range(blocks)]
