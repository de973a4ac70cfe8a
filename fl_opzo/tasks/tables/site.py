"""A site whose clients have rows in a table."""

from collections.abc import Sequence
from functools import partial
from operator import call
from typing import ClassVar, NamedTuple

import numpy as np

from fl_opzo.arrays import Bools, Floats, Ints
from fl_opzo.data import Description, Design, Schema, Table, describe, encode
from fl_opzo.problem.names import random_keys
from fl_opzo.problem.problem import ALL_ROWS, WITH_HELD_OUT
from fl_opzo.records import MalformedError
from fl_opzo.settings.data import DataOptions
from fl_opzo.solvers.messages import Check, Differences, Quadratics, Reply, Request, Solve, SolverRequest
from fl_opzo.solvers.own import Own
from fl_opzo.tasks.base import side_by_side
from fl_opzo.tasks.tables import bias, folds, kernel, knots, metric, quadratics, screening
from fl_opzo.tasks.tables.losses import ridge_shares
from fl_opzo.tasks.tables.metric import FACTOR
from fl_opzo.tasks.tables.own import own_steps
from fl_opzo.tasks.tables.scoring import CLASS_ROWS, ScoredRows
from fl_opzo.tasks.tables.setup import TableSetup

FILLS = "fills"  # what the survey asks of each client: the numbers that stand in its gaps

_WORTH_A_THREAD = 200_000  # evaluations × parameters


class Least(NamedTuple):
    """How many rows must stand behind what a deployed site tells."""

    held_out: int = 0  # for them to be told apart from the training rows: a client's in its fits, the site's in counts
    neighbours: int = 0  # among a column's numbers


_NO_LIMITS = Least()


class TableSite:
    task: ClassVar[str] = "tables"
    Setup: ClassVar[type] = TableSetup
    stateful: ClassVar[bool] = False
    _least = _NO_LIMITS

    def __init__(self, table: Table, options: DataOptions, seed: int) -> None:
        self._table, self._options, self._seed = table, options, seed
        self.clients, self.fingerprint = table.clients, table.fingerprints
        self._straight: Design | None = None
        self._encoded: dict[object, EncodedClients] = {}  # by their curves

    def select(self, clients: Sequence[str]) -> "TableSite":
        return TableSite(self._table.select(clients), self._options, self._seed)

    def describe(self) -> Description:
        return describe(self._table, self._options, self._seed)

    def answer(self, setup: TableSetup, requests: Sequence[Request], workers: int = 1) -> list[Reply]:
        replies: dict[int, Reply] = {}
        own_curves = [request.fold == WITH_HELD_OUT and setup.final_curves is not None for request in requests]
        for final in set(own_curves):
            places, own = (
                np.flatnonzero(np.equal(own_curves, final)).tolist(),
                setup.on(WITH_HELD_OUT if final else ALL_ROWS),
            )
            found = self._clients_for(own).answer(own, [requests[place] for place in places], workers)
            replies.update(zip(places, found, strict=True))
        return [replies[place] for place in range(len(requests))]

    def _clients_for(self, setup: TableSetup) -> "EncodedClients":
        if (key := setup.curves.key) not in self._encoded:
            self._straight = self._straight or self._design(setup.schema)
            design, forward = setup.curves.design(self._straight), self._options.time is not None
            new = EncodedClients(self.clients, design, self._seed, forward=forward, least=self._least)
            self._encoded = dict(list(self._encoded.items())[-1:]) | {key: new}  # training needs two
        return self._encoded[key]

    def _design(self, schema: Schema) -> Design:
        return encode(self._table, schema, self._options, self._seed)


class EncodedClients:
    """Clients whose rows are arrays already. Each fold's layout for the kernel is made once."""

    def __init__(
        self, clients: Sequence[str], design: Design, seed: int, *, forward: bool = False, least: Least = _NO_LIMITS
    ) -> None:
        self._design, self._forward, self._least = design, forward, least
        self._joining = np.diff(design.offsets) - design.training >= least.held_out
        self._keys = random_keys(seed, clients)
        self._owners = design.owners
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
            elif isinstance(request, Quadratics) and screening.BENDS in request.wanted:
                rows, filled = self._plain_rows(request, gaps=True), self._plain_rows(request).x
                reply = screening.answer(setup, rows, filled, request)
            elif isinstance(request, Quadratics):
                reply = self._quadratics(setup, request)
            elif FILLS in request.wanted:
                reply = self._fills(request)
            elif CLASS_ROWS in request.wanted:
                reply = self._class_rows(request)
            elif knots.BELOW in request.wanted:
                reply = self._below(setup, request)
            elif FACTOR in request.wanted:
                reply = self._factors(request)
            elif bias.VARIED in request.wanted:
                reply = self._varied(setup, request)
            elif metric.FLATTEST in request.wanted:
                reply = self._flattest(setup, request)
            else:
                reply = self._scored(setup, request).answer(request, setup.formula, setup.quantile)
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
            priors = np.diag(np.sqrt(setup.curve_ridges))[setup.curve_ridges > 0]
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
                priors=setup.metric.rows(priors) if setup.metric else priors,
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

    def _ridges(self, setup: TableSetup, used: Bools) -> Floats:
        """By client, output and column."""
        return setup.ridge * self._ridge_shares(setup, used)[..., None] * setup.ridged + setup.curve_ridges

    def _asked(self, request: Request, rows: Bools) -> tuple[Bools, Ints]:
        """Those of the rows that belong to the request's clients, and each one's place among these."""
        row_of = np.full(len(self._keys), -1)
        row_of[request.clients] = np.arange(len(request.clients))
        rows = rows & (row_of[self._owners] >= 0)
        return rows, row_of[self._owners[rows]]

    def _plain_rows(self, request: Request, *, gaps: bool = False) -> quadratics.Rows:
        """Those that the request's clients train on."""
        design, (used, owners) = self._design, self._asked(request, self._split(request.fold)[0])
        x, persons = design.with_gaps if gaps else design.x, None if design.persons is None else design.persons[used]
        return quadratics.Rows(x[used], design.y[used], design.shifts_of(used), owners, persons, design.complete[used])

    def _quadratics(self, setup: TableSetup, request: Quadratics) -> Reply:
        design, everyone = self._design, self._split(request.fold)[0]
        reply, n = request.blank_reply(), setup.parameters
        doubts = len(request.clients) * n * design.x.shape[1]
        if request.start.shape != (len(request.clients), n) or request.doubts.size not in (0, doubts):
            raise MalformedError(f"the request doesn't fit {n} parameters")
        reply.found.update(found := quadratics.measured(setup.formula, self._plain_rows(request), request))
        if request.ridged:
            counts = np.bincount(self._owners[everyone], minlength=len(self._keys))
            ridges = self._ridges(setup, everyone)[request.clients]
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

    def _below(self, setup: TableSetup, request: Request) -> Reply:
        """The server needs only the total, so the first client has it."""
        reply, numbers = (
            request.blank_reply(),
            self._plain_rows(request, gaps=True).x[:, knots.numeric(setup.schema)[1]],
        )
        reply.found[knots.BELOW][0] = knots.counted(numbers, request, self._least.neighbours)
        return reply

    def _factors(self, request: Request) -> Reply:
        used, owners = self._asked(request, self._split(request.fold)[0])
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
        ridges = self._ridges(setup, self._split(ALL_ROWS)[0])[request.clients]
        reply.found[bias.VARIED][:] = bias.varied_losses(setup.formula, setup.quantile, ridges, *rows, request, owners)
        return reply

    def _class_rows(self, request: Request) -> Reply:
        """The description has counted all rows' classes, so leaving a few held-out ones out would tell theirs."""
        training, held_out = self._split(ALL_ROWS)
        counted = training | (held_out.sum() < self._least.held_out)
        (used, owners), reply = self._asked(request, counted), request.blank_reply()
        np.add.at(reply.found[CLASS_ROWS], (owners, self._design.y[used].astype(np.int64)), 1)
        return reply

    def _scored(self, setup: TableSetup, request: Request) -> ScoredRows:
        design, (used, owners) = self._design, self._asked(request, self._split(request.fold)[1])
        persons = None if design.persons is None else design.persons[used]
        x = design.x[used]
        x = setup.curves.for_new_rows(x, setup.curves.beyond(x))
        return ScoredRows(x, design.y[used], design.shifts_of(used), owners, persons)


def _bounds(count: int, blocks: int) -> list[tuple[int, int]]:
    return [(count * block // blocks, count * (block + 1) // blocks) for block in range(blocks)]
