"""`--columns` without `--epsilon`: a table's usual runs, on the declared columns alone."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from fl_opzo.arrays import Floats, Ints
from fl_opzo.data import Schema
from fl_opzo.data.declared.layout import Layout, rescaled
from fl_opzo.data.declared.rows import DeclaredRows, measured, read_declared
from fl_opzo.errors import InputError
from fl_opzo.records import record
from fl_opzo.settings.options import Settings
from fl_opzo.solvers.messages import Reply, Request
from fl_opzo.tasks.base import Roster, tell_site
from fl_opzo.tasks.tables.site import EncodedClients, TableSetup
from fl_opzo.tasks.tables.task import TableTask, sources_of

_ROUNDING = 1e-14  # a variance, over the squared mean, that is none


@record
class DeclaredDescription:
    """Each has a row for each client. The moments are of its training rows' `measured` columns."""

    clients: tuple[str, ...]
    training_rows: Ints
    held_out_rows: Ints
    counts: Floats  # of the cells that aren't missing
    sums: Floats
    squares: Floats
    client: tuple[str, ...] = ()  # the columns that name a deployed site's clients


class DeclaredSite:
    task: ClassVar[str] = "declared"
    Setup: ClassVar[type] = TableSetup
    stateful: ClassVar[bool] = False

    def __init__(self, rows: DeclaredRows) -> None:
        """Clients without a row take no part."""
        filled = [rows.clients[m] for m in np.unique(rows.owners).tolist()]
        self._rows = rows.select(filled)
        self.clients, self.fingerprint = self._rows.clients, rows.fingerprints
        self._encoded: EncodedClients | None = None

    def select(self, clients: Sequence[str]) -> "DeclaredSite":
        return DeclaredSite(self._rows.select(clients))

    def describe(self) -> DeclaredDescription:
        rows, (order, training) = self._rows, self._rows.split()
        tell_site(rows.notices)
        design = rows.design(rows.layout.schema(self.clients, training, training), order, training)
        used = np.arange(len(order)) - design.offsets[rows.owners] < training[rows.owners]
        known = [~np.isnan(rows.values[one.key][order]) for one in rows.layout.columns for _ in range(one.width)]
        counted, values = np.column_stack([*known, used, used]) & used[:, None], measured(design)
        counts, sums, squares = (np.add.reduceat(counted * values**power, design.offsets[:-1]) for power in range(3))
        return DeclaredDescription(self.clients, training, np.diff(design.offsets) - training, counts, sums, squares)

    def answer(self, setup: TableSetup, requests: Sequence[Request], workers: int = 1) -> list[Reply]:
        if self._encoded is None:
            settings, design = self._rows.layout.settings, self._rows.design(setup.schema, *self._rows.split())
            self._encoded = EncodedClients(self.clients, design, settings.seed, forward=settings.time is not None)
        return self._encoded.answer(setup, requests, workers)


class DeclaredTask(TableTask):
    kind = DeclaredSite.task
    Description = DeclaredDescription

    @staticmethod
    def open(settings: Settings, sources: Sequence[Any] = ()) -> DeclaredSite:
        rows = read_declared(sources or sources_of(settings), Layout(settings))
        if not len(rows.owners):
            raise InputError(" ".join(["No rows are left.", *rows.notices[:8]]))
        return DeclaredSite(rows)

    @staticmethod
    def schema_of(settings: Settings, roster: Roster) -> Schema:
        place = {
            name: index for index, name in enumerate(name for site in roster.descriptions for name in site.clients)
        }
        training, held_out, counts, sums, squares = (
            np.concatenate([getattr(site, name) for site in roster.descriptions])[
                [place[name] for name in roster.clients]
            ]
            for name in ("training_rows", "held_out_rows", "counts", "sums", "squares")
        )
        means = sums.sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
        variances = (squares.sum(axis=0) - means * sums.sum(axis=0)) / training.sum()
        constant = variances <= _ROUNDING * means**2
        schema = replace(Layout(settings).schema(roster.clients, training, held_out), fingerprint=roster.fingerprint)
        if constant[-2]:
            raise InputError(
                f"The target {schema.target!r} has only one value in the training rows. Check its declaration."
            )
        return rescaled(schema, means, np.sqrt(np.where(constant, 1.0, variances)))
