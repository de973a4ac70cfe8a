"""A deployed node's table in a run that isn't private. It trains on the rows that it shares, and quotes no cell."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fl_opzo.arrays import Floats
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
from fl_opzo.tasks.tables.knots import KNOTS
from fl_opzo.tasks.tables.scoring import BASELINE, CLASS_ROWS, HISTOGRAM, SUMS, Bins
from fl_opzo.tasks.tables.screening import BENDS, PRODUCTS
from fl_opzo.tasks.tables.setup import TableSetup
from fl_opzo.tasks.tables.site import Least, TableSite
from fl_opzo.tasks.tables.task import sources_of

_FEWEST_GROUPS = 6  # of a histogram. Groups hide the order within them: six lower the AUC by about 0.006.
_ROWS_FOR_A_HINT = 3 * KNOTS  # of a client. The sums along a curve could be solved for the numbers of a few.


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
        self._least = Least(FEWEST_NUMBERS if limits.min_rows else 0, limits.min_alike)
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
        replies = super().answer(setup, requests, workers)
        for request, reply in zip(requests, replies, strict=True):
            if request.fold == ALL_ROWS and "rows" in reply.found:
                _pool_lone_scores(reply)
            if CLASS_ROWS in reply.found:  # the server needs only the total
                reply.found[CLASS_ROWS][0], reply.found[CLASS_ROWS][1:] = reply.found[CLASS_ROWS].sum(axis=0), 0
            if BENDS in reply.found and PRODUCTS not in reply.found:  # for `tune`'s hint, which nobody asked for
                rows = np.bincount(self._shared.table.owners, self._shared.training)[request.clients]
                for sums in reply.found.values():
                    sums[rows < _ROWS_FOR_A_HINT] = 0
            if BASELINE in reply.found:
                _pool_baseline(reply.found[BASELINE], self._limits.min_alike)
            if HISTOGRAM in reply.found:
                _merge_bins(reply.found[HISTOGRAM], Bins.of(request), self._limits.min_alike)
        return replies

    def _design(self, schema: Schema) -> Design:
        shared, settings = self._shared, replace(self._settings, edition=schema.edition)
        if (
            shared.table.sources and schema.edition != shared.table.edition
        ):  # `encode` would read all rows again, and withhold none
            shared = withhold(discreetly(lambda: read_table(shared.table.sources, settings)), settings, self._limits)
            if shared.table.clients != self.clients:
                raise InputError("An earlier version began this run, and found other clients here. Start a new run.")
        categories = {column.key for column in schema.columns if column.kind in ("category", "yes/no")}
        # A gap gets no mean of fewer numbers than the description tells one of. The other clients' means would give
        # that mean away too, with the site's, so all gaps here get the mean of all sites.
        if np.bincount(shared.table.owners, shared.training).min() < FEWEST_NUMBERS:
            schema = replace(schema, own_means=False)
        return encode(without_rare_numbers(shared, categories, self._limits), schema, settings, settings.seed)


def _pool_lone_scores(reply: Reply) -> None:
    """Clients with one held-out row each get the mean of their scores, which keeps the total. A lone one gets none."""
    lone = reply.found["rows"][:, 0] == 1
    for name in SUMS:
        reply.found[name][lone] = reply.found[name][lone].mean(axis=0) if lone.sum() > 1 else 0.0


def _pool_baseline(sums: Floats, least: int) -> None:
    """A constant's loss tells of the targets alone. So if a client has few rows, each gets its share of the site's.

    The row that `_pool_lone_scores` leaves without a score is left out here too.
    """
    rows = sums[:, 0]
    if np.count_nonzero(rows == 1) == 1:
        sums[rows == 1] = 0
    if np.any((rows > 0) & (rows < least)):
        sums[:, 1:] = np.outer(rows / rows.sum(), sums[:, 1:].sum(axis=0))


def _merge_bins(histogram: Floats, bins: Bins, least: int) -> None:
    """Into groups of neighbours with at `least` so many rows. A site with too few rows sends none.

    A group is told as the bin of its mean probability, since its edges would be single rows' scores.
    """
    places, negatives, positives = histogram.reshape(-1, 3).T.copy()
    rows, histogram[:] = negatives + positives, 0
    if rows.sum() < _FEWEST_GROUPS * least:
        return
    firsts, gathered = [0], 0.0
    for end, count in enumerate(rows[rows > 0].tolist(), 1):
        if (gathered := gathered + count) >= least:
            firsts.append(end)
            gathered = 0.0
    chances = rows * bins.probabilities(places), rows * (1 - bins.probabilities(places))
    # The rows that are left over join the last group.
    yes, no, *counts = (np.add.reduceat(each, firsts[:-1]) for each in (*chances, negatives, positives))
    with np.errstate(divide="ignore"):
        groups = np.column_stack([bins.holding(np.log(yes / no)), *counts])
    histogram.flat[: groups.size] = groups
