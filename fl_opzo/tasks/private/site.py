"""A site in a private run. It tells its declared clients' names, and answers nothing but `requests.py`."""

import hashlib
import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from fl_opzo.arrays import Floats, Ints
from fl_opzo.data import Design
from fl_opzo.data.declared.layout import Layout
from fl_opzo.data.declared.rows import DeclaredRows
from fl_opzo.errors import InputError
from fl_opzo.problem.names import random_keys
from fl_opzo.records import pack, record
from fl_opzo.settings.options import LOSSES, USUAL_DELTA, values_of
from fl_opzo.solvers.messages import Reply, Request, has
from fl_opzo.tasks.base import tell_site
from fl_opzo.tasks.private import gate
from fl_opzo.tasks.private.ledger import HELD_OUT, TRAINING, Ledger, Purpose
from fl_opzo.tasks.private.requests import SUMS, Admission, Counts, Histograms, Release, Sizes
from fl_opzo.tasks.private.vectors import histogram_vectors, loss_vectors
from fl_opzo.tasks.tables.learning import MOST_PARAMETERS
from fl_opzo.tasks.tables.losses import row_scores
from fl_opzo.tasks.tables.setup import TableSetup

_NUMBERS_AT_ONCE = 2**18
_RUN_NAME = re.compile(r"[\w-]{1,64}", re.ASCII)


@record
class PrivateDescription:
    clients: tuple[str, ...]
    client: tuple[str, ...]  # the columns that name them


@record
class PrivateSetup:
    run: str  # a random name, under which sites keep the run's accounts
    table: TableSetup  # its schema's means and spreads change, until they have been measured


class PrivateSite:
    """Without a ledger it keeps no accounts: it is simulated, or it trusts the server."""

    task: ClassVar[str] = "private"
    Setup: ClassVar[type] = PrivateSetup
    stateful: ClassVar[bool] = False

    def __init__(self, rows: DeclaredRows, ledger: Ledger | None = None) -> None:
        self.rows, self._ledger, self._settings = rows, ledger, rows.layout.settings
        self.clients = rows.clients

    @property
    def fingerprint(self) -> dict[str, str]:
        """A digest would change with every row."""
        return {}

    def describe(self) -> PrivateDescription:
        tell_site(self.rows.notices)
        return PrivateDescription(self.clients, self._settings.client)

    def select(self, clients: Sequence[str]) -> "PrivateSite":
        return PrivateSite(self.rows.select(clients), self._ledger)

    def answer(self, setup: PrivateSetup, requests: Sequence[Request], workers: int = 1) -> list[Reply]:
        """Every request is checked before any row is read."""
        if not _RUN_NAME.fullmatch(setup.run):
            raise InputError("A site refuses a malformed request: a run's name is 1 to 64 letters and digits.")
        table = self.table(setup.table)
        sizes = sizes_of(self.rows.layout, table)
        for request in requests:
            request.check(len(self.clients))
            if isinstance(request, Release):
                request.require_valid(sizes)
            elif not isinstance(request, Admission) or request.wanted:
                raise InputError("In a private run, a site answers nothing but releases.")
        if self._ledger and any(isinstance(request, Admission) for request in requests):
            self._ledger.admit(self._purpose(setup))
        replies = [request.blank_reply() for request in requests]
        for request, reply in zip(requests, replies, strict=True):
            if isinstance(request, Release):
                reply.found[SUMS][:] = self._released(setup, table, request)
                reply.evaluations[:] = request.evaluations(sizes)
        return replies

    def table(self, told: TableSetup) -> TableSetup:
        """Only the loss, the units and narrower bounds are the server's. A schema of its own could make a row fail."""
        theirs, none = told.schema, np.zeros(0, np.int64)
        if theirs.loss not in LOSSES:
            raise InputError("A site refuses a malformed request: its loss is unknown.")
        own = Layout(replace(self._settings, loss=theirs.loss)).schema((), none, none)
        alike = all(has(part, np.float64, own.means.shape) for part in (theirs.means, theirs.stds))
        if not alike or len(theirs.columns) != len(own.columns):
            raise InputError("The run's features aren't the site's. Leave the site's client column out of columns.")
        columns = tuple(
            replace(one, span=_within(one.span, told_one.span))
            for one, told_one in zip(own.columns, theirs.columns, strict=True)
        )
        units = {"columns": columns, "means": theirs.means, "stds": theirs.stds}
        if not own.classes:
            units |= {name: getattr(theirs, name) for name in ("target_mean", "target_std", "exposure_mean")}
        table = TableSetup(replace(own, **units), 0.0, 0.5, None, None)  # type: ignore[arg-type]
        scales = np.array([*table.schema.stds, table.schema.target_std, table.schema.exposure_mean])
        if not (np.isfinite([*table.schema.means, table.schema.target_mean, *scales]).all() and np.all(scales > 0)):
            raise InputError("A site refuses a malformed request: its units must be finite, and its scales positive.")
        if table.parameters > MOST_PARAMETERS:
            raise InputError(f"A site refuses a model of more than {MOST_PARAMETERS} parameters.")
        return table

    def design(self, table: TableSetup) -> Design:
        """All rows at once, for the fit at home."""
        return self.rows.design(table.schema, *self._split)

    @cached_property
    def _split(self) -> tuple[Ints, Ints]:
        return self.rows.split_by_content()

    def _released(self, setup: PrivateSetup, table: TableSetup, request: Release) -> Floats:
        names, [length] = [self.clients[m] for m in request.clients.tolist()], request.wanted[SUMS]
        draw: gate.Noise = gate.exact_noise
        if (seed := self._settings.noise_seed) is not None:
            draw = gate.seeded_noise(random_keys(seed, names, f"release {request.step}"))
        answer = partial(gate.release, self._vectors(table, request), request.clips, length, request.cost, draw)
        if self._ledger is None:
            return answer()
        purpose = self._purpose(setup)
        details = {
            "step": request.step,
            "what": request.kind,
            "rows": HELD_OUT if request.held_out else TRAINING,
            "clients": len(names),
            "numbers": length,
            "clip": float(request.clips.max()),
            "deviation": float(request.deviations.max()),
            "cost": request.cost,
        }
        asked = _digest([purpose.split, request.kind, names, _contents(setup), _contents(request)])
        return self._ledger.release(purpose, asked, details, answer)

    def _vectors(self, table: TableSetup, request: Release) -> Iterator[tuple[Floats, Ints, Ints]]:
        """In blocks, with each row's place among the request's clients. No row comes twice."""
        (order, training), owners = self._split, self.rows.owners
        held_out = np.arange(len(owners)) - np.searchsorted(owners, owners) >= training[owners]
        place_of = np.full(len(self.clients), -1)
        place_of[request.clients] = np.arange(len(request.clients))
        rows = order[(held_out == request.held_out) & (place_of[owners] >= 0)]
        at_once = 1 + _NUMBERS_AT_ONCE // max(request.wanted[SUMS][0], table.parameters)
        for first in range(0, len(rows), at_once):
            block = rows[first : first + at_once]
            places, shares = place_of[owners[block]], self.rows.shares[block]
            if isinstance(request, Counts):
                yield np.ones((len(block), 1)), places, shares
            elif isinstance(request, Histograms):
                yield histogram_vectors(request, self._cells(block)), places, shares
            else:
                some = self.rows.design_of(table.schema, block)
                scores = row_scores(some.x, request.start, places, some.shifts)
                yield (
                    loss_vectors(request, table.formula, some.x, some.y, scores, request.clips[places]),
                    places,
                    shares,
                )

    def _cells(self, rows: Ints) -> list[Floats]:
        """Of the columns that have a histogram, in the user's units or as places among levels."""
        layout, values = self.rows.layout, self.rows.values
        target = values[layout.outcome.key][rows]
        cells = [values[column.key][rows] for column in layout.columns]
        cells.append(layout.holds(target) if layout.holds else target)
        if layout.exposure:
            cells.append(values[layout.exposure.key][rows])
        return cells

    def _purpose(self, setup: PrivateSetup) -> Purpose:
        """Nothing in it depends on the files' contents, or a server could see that they have changed."""
        settings = replace(self._settings, loss=None)  # a resumed run names the loss that was guessed
        return Purpose(setup.run, _digest(values_of(settings)), settings.epsilon or 0.0, settings.delta or USUAL_DELTA)


def sizes_of(layout: Layout, table: TableSetup) -> Sizes:
    return Sizes(len(layout.columns) + 1 + bool(layout.exposure), 1 + len(table.schema.features), table.outputs)


def _within(bounds: tuple[float, float] | None, narrower: tuple[float, float] | None) -> tuple[float, float] | None:
    return narrower if bounds and narrower and bounds[0] <= narrower[0] <= narrower[1] <= bounds[1] else bounds


def _contents(value: object) -> list[object]:
    columns = pack(value)
    return [columns.values, [hashlib.sha256(array.tobytes()).hexdigest() for array in columns.arrays.values()]]


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]
