"""A site's rows, grouped by client. They never leave the site."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import pyarrow as pa

from fl_opzo.arrays import Bools, Ints
from fl_opzo.data.read.grid import EDITION, ReadRequest
from fl_opzo.data.read.reader import Source, grids_of, list_sources
from fl_opzo.data.read.sources import by_name
from fl_opzo.data.spelling.words import fold
from fl_opzo.data.values.clients import client_key, usual_names
from fl_opzo.data.values.columns import (
    Column,
    empty_column,
    join_columns,
    without_unused_words,
)
from fl_opzo.data.values.parts import FilePart, FileReading, read_part, refuse
from fl_opzo.data.values.target import readings
from fl_opzo.errors import InputError, listing
from fl_opzo.problem.names import in_order
from fl_opzo.settings.data import DataOptions


@dataclass(frozen=True)
class Table:
    clients: tuple[str, ...]
    rows: Ints  # for each client; its rows lie together, in the order of the files
    columns: dict[str, Column]  # by key
    fingerprints: dict[str, str]  # by file name
    files: tuple[FileReading, ...] = ()  # none under declared columns, where nothing is guessed
    notices: tuple[str, ...] = ()  # for the site's own log
    skipped: tuple[str, ...] = ()  # what folders held besides tables
    respelled: tuple[str, ...] = ()  # clients whose name was written in several ways
    sources: tuple[Source, ...] = ()
    edition: int = EDITION
    origins: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # each row's place in `files`, if it has any

    @property
    def offsets(self) -> Ints:
        return np.concatenate(([0], np.cumsum(self.rows)))

    @cached_property
    def owners(self) -> Ints:
        """Each row's place in `clients`."""
        return np.repeat(np.arange(len(self.clients)), self.rows)

    def select(self, clients: Iterable[str]) -> "Table":
        wanted = set(clients)
        chosen = np.array([name in wanted for name in self.clients], dtype=bool)
        return self if chosen.all() else self.take(np.repeat(chosen, self.rows))

    def without_empty_clients(self) -> "Table":
        return self.select(name for name, size in zip(self.clients, self.rows, strict=True) if size)

    def take(self, kept: Bools) -> "Table":
        """These rows, and the clients that have any of them."""
        rows = np.bincount(self.owners[kept], minlength=len(self.clients))
        return replace(
            self,
            clients=tuple(name for name, size in zip(self.clients, rows, strict=True) if size),
            rows=rows[rows > 0],
            origins=self.origins[kept] if self.files else self.origins,
            columns={key: without_unused_words(column.take(kept)) for key, column in self.columns.items()},
        )


def expected_names(options: DataOptions) -> tuple[str, ...]:
    targets = [target.column for target in readings(options.target)] if options.target else []
    others = filter(None, (options.time, options.exposure))
    return (*options.client, *targets, *others, *options.features, *options.categorical, *options.drop)


def read_table(sources: Sequence[Source], options: DataOptions) -> Table:
    """Read the files, folders and DataFrames of one site."""
    (inputs, skipped), edition = list_sources(sources), options.edition or EDITION
    request = ReadRequest(options, expected_names(options), edition=edition)
    parts: list[FilePart] = []
    problems = []
    for index in range(len(inputs)):
        try:
            parts += [read_part(grid, request) for grid in grids_of(inputs, index, request)]
        except InputError as error:
            problems.append(str(error))
    refuse(problems)
    pa.default_memory_pool().release_unused()
    rank = {name: place for place, name in enumerate(in_order({part.reading.name for part in parts}))}
    parts.sort(key=lambda part: (rank[part.reading.name], part.reading.fingerprint))

    written = [name for part in parts for name in part.clients]
    sizes = [size for part in parts for size in np.bincount(part.places, minlength=len(part.clients)).tolist()]
    # 1 and 1.0 are one client unless some file tells them apart.
    keys = ({(fold(name), client_key(name, "ignore")) for name in part.clients} for part in parts)
    alike = all(len({key for _, key in pairs}) == len(pairs) for pairs in keys)
    spelling = partial(client_key if alike else fold, case=options.case)
    names = usual_names(written, sizes, spelling) if options.client else written
    if not options.client and len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(
            f"The files {listing(part.reading.name for part in parts if part.clients == [twice])} would be one client, "
            f"{twice!r}. Rename them, leave one out, or name a column with --client."
        )
    clients = in_order({name for name, size in zip(names, sizes, strict=True) if size})
    number = {name: place for place, name in enumerate(clients)}
    moved = np.array([number.get(name, -1) for name in names], dtype=np.int64)
    starts = np.cumsum([0, *(len(part.clients) for part in parts)])
    places = np.concatenate([moved[start + part.places] for start, part in zip(starts, parts, strict=False)])
    order = np.argsort(places.astype(np.min_scalar_type(len(clients))), kind="stable")
    columns = {}
    for key in dict.fromkeys(key for part in parts for key in part.columns):
        pieces = [part.columns.pop(key) if key in part.columns else empty_column(len(part.places)) for part in parts]
        columns[key] = join_columns(pieces).take(order)
    respelled = {
        name for name, as_written, size in zip(names, written, sizes, strict=True) if size and name != as_written
    }
    return Table(
        clients=tuple(clients),
        rows=np.bincount(places, minlength=len(clients)),
        columns=columns,
        fingerprints=by_name((part.reading.name, part.reading.fingerprint) for part in parts),
        files=tuple(part.reading for part in parts),
        skipped=tuple(skipped),
        respelled=tuple(in_order(respelled)),
        sources=tuple(inputs),
        edition=edition,
        origins=np.repeat(np.arange(len(parts)), [len(part.places) for part in parts])[order],
    )
