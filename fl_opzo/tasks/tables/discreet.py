"""A deployed node's table in a run that isn't private. It trains on the rows that it shares, and quotes no cell."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fl_opzo.data import Description, Design, Schema, Table, encode, read_table
from fl_opzo.data.declared.layout import Layout
from fl_opzo.data.declared.rows import DeclaredRows, read_declared
from fl_opzo.data.read.sources import by_name
from fl_opzo.data.schema.discreet import describe_discreetly, kept_back, too_few
from fl_opzo.data.schema.withholding import Shared, withhold, without_rare_numbers
from fl_opzo.data.values.clients import client_key
from fl_opzo.data.values.columns import Column
from fl_opzo.data.values.headers import doubtful_headers
from fl_opzo.data.values.parts import TARGET, TIME
from fl_opzo.errors import InputError, listing
from fl_opzo.problem.problem import ALL_ROWS
from fl_opzo.settings.options import Settings
from fl_opzo.settings.sharing import Limits
from fl_opzo.solvers.messages import Reply, Request
from fl_opzo.tasks.base import Site, discreetly, tell_site
from fl_opzo.tasks.tables.declared import DeclaredDescription, DeclaredSite
from fl_opzo.tasks.tables.site import SUMS, TableSetup, TableSite
from fl_opzo.tasks.tables.task import sources_of


def open_discreetly(
    settings: Settings, owner: Settings, limits: Limits, clients: Sequence[str]
) -> tuple[Site | None, int]:
    """The site, unless it is left without clients, and how many it withholds.

    `owner` has the node's own options. If it names `clients`, no others take part.
    """
    site: Site
    if settings.columns:
        layout = Layout(settings)
        rows = discreetly(lambda: read_declared(sources_of(settings), layout, clients))
        shared = withhold(_as_table(rows), settings, limits)
        notices = [*rows.notices, *_notices(shared)]
        site = DiscreetDeclaredSite(replace(_shared_part(rows, shared), notices=tuple(notices)))
    else:
        table = discreetly(lambda: read_table(sources_of(settings), settings))
        if allowed := {client_key(name, settings.case) for name in clients}:
            table = table.select(name for name in table.clients if client_key(name, settings.case) in allowed)
        shared = withhold(table, settings, limits)
        notices = [*kept_back(shared.table), *_notices(shared)]
        site = DiscreetTableSite(shared, settings, owner, limits, notices)
    if not site.clients:
        tell_site(["No rows are left.", *notices])
        return None, len(shared.withheld)
    return site, len(shared.withheld)


class DiscreetTableSite(TableSite):
    def __init__(
        self, shared: Shared, settings: Settings, owner: Settings, limits: Limits, notices: Sequence[str]
    ) -> None:
        """`notices` are for the site alone."""
        super().__init__(shared.table, settings, settings.seed)
        self._shared, self._settings, self._owner, self._limits = shared, settings, owner, limits
        self._notices = notices
        # A file whose rows all stay here may be named after a withheld client.
        self._files = [shared.table.files[place] for place in np.unique(shared.table.origins)]
        self.fingerprint = by_name((file.name, file.fingerprint) for file in self._files)

    def describe(self) -> Description:
        tell_site(self._notices)
        if doubtful := discreetly(lambda: doubtful_headers(self._table, self._files, self._settings, self._owner)):
            raise InputError(
                f"The header of {listing(doubtful)} may be a row of data, so its site won't send it. The site must "
                "set header-row in its node config: the row that names the columns, or 0 with names."
            )
        return describe_discreetly(self._shared, self._settings, self._limits)

    def answer(self, setup: TableSetup, requests: Sequence[Request], workers: int = 1) -> list[Reply]:
        return _without_lone_scores(requests, super().answer(setup, requests, workers))

    def _design(self, schema: Schema) -> Design:
        shared, settings = self._shared, replace(self._settings, edition=schema.edition)
        if schema.edition != shared.table.edition:  # `encode` would read all rows again, and withhold none
            shared = withhold(discreetly(lambda: read_table(shared.table.sources, settings)), settings, self._limits)
            if shared.table.clients != self.clients:
                raise InputError("An earlier version began this run, and found other clients here. Start a new run.")
        categories = {column.key for column in schema.columns if column.kind in ("category", "yes/no")}
        return encode(without_rare_numbers(shared, categories, self._limits), schema, settings, settings.seed)


class DiscreetDeclaredSite(DeclaredSite):
    def describe(self) -> DeclaredDescription:
        """Where a client has too few cells in a column, each client gets its share of the site's sums."""
        full = super().describe()
        sums, squares = full.sums.copy(), full.squares.copy()
        for column, counts in enumerate(full.counts.T):
            if too_few(counts):
                sums[:, column] = counts * sums[:, column].sum() / counts.sum()
                squares[:, column] = counts * squares[:, column].sum() / counts.sum()
        client = self._rows.layout.settings.client
        return DeclaredDescription(
            full.clients, full.training_rows, full.held_out_rows, full.counts, sums, squares, client
        )

    def answer(self, setup: TableSetup, requests: Sequence[Request], workers: int = 1) -> list[Reply]:
        return _without_lone_scores(requests, super().answer(setup, requests, workers))


def _notices(shared: Shared) -> list[str]:
    if not shared.withheld:
        return list(shared.notices)
    return [*shared.notices, f"Too few training rows to take part: {listing(shared.withheld, most=100)}."]


def _without_lone_scores(requests: Sequence[Request], replies: list[Reply]) -> list[Reply]:
    """Clients with one held-out row each get the mean of their scores, which keeps the total. A lone one gets none."""
    for request, reply in zip(requests, replies, strict=True):
        if request.fold == ALL_ROWS and "rows" in reply.found:
            lone = reply.found["rows"][:, 0] == 1
            for name in SUMS:
                reply.found[name][lone] = reply.found[name][lone].mean(axis=0) if lone.sum() > 1 else 0.0
    return replies


def _as_table(rows: DeclaredRows) -> Table:
    """Declared rows in the form that `withhold` takes."""
    layout = rows.layout
    encodings = {one.key: one for one in layout.columns} | {TARGET: layout.outcome}
    if layout.time:
        encodings[TIME] = layout.time
    columns = {}
    for key, encoding in encodings.items():
        values = rows.values[encoding.key]
        if key == TARGET and layout.holds:
            columns[key] = Column(layout.holds(values))
        elif encoding.levels:
            places = np.nan_to_num(values, nan=-1).astype(np.int32)
            # The split sorts the rows by the numbers of the time.
            numbers = values if key == TIME else np.full(len(values), np.nan)
            columns[key] = Column(numbers, places, encoding.levels)
        else:
            columns[key] = Column(values)
    return Table(rows.clients, np.bincount(rows.owners, minlength=len(rows.clients)), columns, ())


def _shared_part(rows: DeclaredRows, shared: Shared) -> DeclaredRows:
    table, fingerprints = shared.table, rows.fingerprints
    values = {key: column[shared.rows] for key, column in rows.values.items()}
    for one in rows.layout.columns:
        values[one.key][table.columns[one.key].missing()] = np.nan
    if shared.withheld and table.clients and len(fingerprints) > 1:  # a file may be named after a withheld client
        digest = hashlib.sha256(repr(sorted(fingerprints.items())).encode()).hexdigest()
        fingerprints = {f"the files at the site of {table.clients[0]}": digest}
    return replace(rows, clients=table.clients, owners=table.owners, values=values, fingerprints=fingerprints)
