"""A deployed node's table in a run that isn't private. It trains on the rows that it shares, and quotes no cell."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fl_opzo.data import Description, Design, Schema, encode, read_table
from fl_opzo.data.declared.layout import Layout
from fl_opzo.data.declared.rows import read_declared
from fl_opzo.data.read.reader import by_name
from fl_opzo.data.schema.discreet import describe_discreetly, doubtful_headers, kept_back
from fl_opzo.data.schema.withholding import SharedTable, withhold, without_rare_numbers
from fl_opzo.data.values.table import client_key
from fl_opzo.errors import InputError, listing
from fl_opzo.problem.problem import ALL_ROWS
from fl_opzo.settings.options import Settings
from fl_opzo.settings.sharing import FEWEST_NUMBERS, Limits
from fl_opzo.solvers.messages import Reply, Request
from fl_opzo.tasks.base import Site, discreetly, tell_site
from fl_opzo.tasks.tables.site import SUMS, TableSetup, TableSite
from fl_opzo.tasks.tables.task import sources_of


def open_discreetly(
    settings: Settings, owner: Settings, limits: Limits, clients: Sequence[str]
) -> tuple[Site | None, int]:
    """The site, unless it is left without clients, and how many it withholds.

    `owner` has the node's own options. If it names `clients`, no others take part.
    """
    if settings.columns:
        layout = Layout(settings)
        table = discreetly(lambda: read_declared(sources_of(settings), layout, clients)).as_table()
    else:
        table = discreetly(lambda: read_table(sources_of(settings), settings))
        if allowed := {client_key(name, settings.case) for name in clients}:
            table = table.select(name for name in table.clients if client_key(name, settings.case) in allowed)
    shared = withhold(table, settings, limits)
    if not shared.table.clients:
        tell_site(["No rows are left.", *kept_back(shared)])
        return None, len(shared.withheld)
    return DiscreetTableSite(shared, settings, owner, limits), len(shared.withheld)


class DiscreetTableSite(TableSite):
    def __init__(self, shared: SharedTable, settings: Settings, owner: Settings, limits: Limits) -> None:
        super().__init__(shared.table, settings, settings.seed)
        self._shared, self._settings, self._owner, self._limits = shared, settings, owner, limits
        # The two fits' curvatures differ by the held-out rows, which would give one or two away.
        self._least_joining = FEWEST_NUMBERS if limits.min_rows else 0
        self._files = [shared.table.files[place] for place in np.unique(shared.table.origins)]
        # A file whose rows all stay here may be named after a withheld client.
        if self._files:
            self.fingerprint = by_name((file.name, file.fingerprint) for file in self._files)
        elif shared.withheld and len(self.fingerprint) > 1:  # declared rows don't say which file each came from
            digest = hashlib.sha256(repr(sorted(self.fingerprint.items())).encode()).hexdigest()
            self.fingerprint = {f"the files at the site of {self.clients[0]}": digest}

    def describe(self) -> Description:
        tell_site(kept_back(self._shared))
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
        if (
            shared.table.sources and schema.edition != shared.table.edition
        ):  # `encode` would read all rows again, and withhold none
            shared = withhold(discreetly(lambda: read_table(shared.table.sources, settings)), settings, self._limits)
            if shared.table.clients != self.clients:
                raise InputError("An earlier version began this run, and found other clients here. Start a new run.")
        categories = {column.key for column in schema.columns if column.kind in ("category", "yes/no")}
        return encode(without_rare_numbers(shared, categories, self._limits), schema, settings, settings.seed)


def _without_lone_scores(requests: Sequence[Request], replies: list[Reply]) -> list[Reply]:
    """Clients with one held-out row each get the mean of their scores, which keeps the total. A lone one gets none."""
    for request, reply in zip(requests, replies, strict=True):
        if request.fold == ALL_ROWS and "rows" in reply.found:
            lone = reply.found["rows"][:, 0] == 1
            for name in SUMS:
                reply.found[name][lone] = reply.found[name][lone].mean(axis=0) if lone.sum() > 1 else 0.0
    return replies
