"""A site's rows, grouped by client. They never leave the site."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from fl_opzo.core.arrays import Bools, Ints
from fl_opzo.core.names import in_order
from fl_opzo.core.records import record
from fl_opzo.data import numerals
from fl_opzo.data.clients import read_clients, usual_names
from fl_opzo.data.columns import (
    DATE,
    Column,
    Interpreter,
    empty_column,
    join_columns,
    mostly_words,
    stray_message,
    without_unused_words,
)
from fl_opzo.data.grid import Grid, Request
from fl_opzo.data.identifiers import is_text_identifier
from fl_opzo.data.reader import Source, list_sources, read_grids
from fl_opzo.data.sources import by_name
from fl_opzo.data.target import compare, find_target, readings
from fl_opzo.data.tidying import is_unnamed
from fl_opzo.data.words import count, fold, is_blank
from fl_opzo.errors import InputError, listing
from fl_opzo.settings.data import DataOptions

TARGET = " target"  # keys that no column's name can have
TIME = " time"


@record
class FileReading:
    """How one file was read."""

    name: str
    fingerprint: str
    format: str
    form: dict[str, str]  # the value of each form option, given or guessed
    rows: int  # kept
    dropped: dict[str, int]  # rows by reason
    header: tuple[str, ...]
    columns: dict[str, str]  # the target and the possible features: their names here, by key
    units: dict[str, str]  # by key, for the columns that have numbers
    strays: dict[str, tuple[int, str]]  # by key, the row and text of the first word
    identifiers: tuple[str, ...]  # the keys of text that differs in nearly every row, which the site keeps to itself
    compared: bool  # whether the target is a comparison
    lost: tuple[str, ...]  # clients whose rows were all dropped
    notices: tuple[str, ...]
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Table:
    clients: tuple[str, ...]
    rows: Ints  # for each client; its rows lie together, in the order of the files
    columns: dict[str, Column]  # by key
    files: tuple[FileReading, ...]
    skipped: tuple[str, ...] = ()  # what folders held besides tables
    respelled: tuple[str, ...] = ()  # clients whose name was written in several ways

    @property
    def fingerprints(self) -> dict[str, str]:
        return by_name((file.name, file.fingerprint) for file in self.files)

    @property
    def offsets(self) -> Ints:
        return np.concatenate(([0], np.cumsum(self.rows)))

    def select(self, clients: Iterable[str]) -> "Table":
        wanted = set(clients)
        chosen = np.array([name in wanted for name in self.clients], dtype=bool)
        if chosen.all():
            return self
        kept = np.repeat(chosen, self.rows)
        return replace(
            self,
            clients=tuple(name for name in self.clients if name in wanted),
            rows=self.rows[chosen],
            columns={key: without_unused_words(column.take(kept)) for key, column in self.columns.items()},
        )


@dataclass(frozen=True)
class _Part:
    reading: FileReading
    columns: dict[str, Column]
    clients: list[str]
    places: Ints  # each row's place in `clients`


def expected_names(options: DataOptions) -> tuple[str, ...]:
    targets = [target.column for target in readings(options.target)] if options.target else []
    time = [options.time] if options.time else []
    return (*options.client, *targets, *time, *options.features, *options.categorical, *options.drop)


def read_table(sources: Sequence[Source], options: DataOptions) -> Table:
    """Read the files, folders and DataFrames of one site."""
    found, skipped = list_sources(sources)
    request = Request(options, expected_names(options))
    parts = [_read_part(grid, request) for grid in read_grids(found, request)]
    pa.default_memory_pool().release_unused()
    rank = {name: place for place, name in enumerate(in_order({part.reading.name for part in parts}))}
    parts.sort(key=lambda part: (rank[part.reading.name], part.reading.fingerprint))

    written = [name for part in parts for name in part.clients]
    sizes = [size for part in parts for size in np.bincount(part.places, minlength=len(part.clients)).tolist()]
    names = usual_names(written, sizes, options.case) if options.client else written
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
    respelled = {name for name, spelling, size in zip(names, written, sizes, strict=True) if size and name != spelling}
    return Table(
        tuple(clients),
        np.bincount(places, minlength=len(clients)),
        columns,
        tuple(part.reading for part in parts),
        tuple(skipped),
        tuple(in_order(respelled)),
    )


def _read_part(grid: Grid, request: Request) -> _Part:
    options, interpreter = request.options, Interpreter(grid, request)
    clients, places = read_clients(grid, options)
    taken = {grid.require(name, "--client") for name in options.client}
    labels = {position for name in options.categorical for position in grid.matches(name)}
    columns: dict[str, Column] = {}
    names: dict[str, str] = {}
    units: dict[str, str] = {}
    unwanted = {"without a client": np.array([not name for name in clients])[places]}

    def read(key: str, position: int) -> None:
        names[key] = grid.names[position]
        columns[key], units[key] = interpreter.read(position, "labels" if position in labels else "anything")

    compared = False
    if options.target is not None:
        position, target = find_target(grid, options.target)
        if position in taken:
            raise InputError(f"{grid.names[position]!r} is both --client and --target. Name two different columns.")
        taken.add(position)
        read(TARGET, position)
        if compared := bool(target.comparison):
            columns[TARGET] = compare(grid, target, columns[TARGET], units[TARGET], options.case)
            units[TARGET] = ""
        unwanted["without a target"] = columns[TARGET].missing()
    if options.time is not None:
        columns[TIME], units[TIME] = interpreter.read(grid.require(options.time, "--time"), "numbers")
        unwanted["without a time"] = columns[TIME].missing()
    keys = grid.keys()
    features = _feature_positions(grid, options, taken)
    for position in features:
        read(keys[position], position)
    if options.missing == "drop":
        unwanted |= {f"without {grid.names[p]!r} (--missing drop)": columns[keys[p]].missing() for p in features}
        for name in options.features:
            if not grid.matches(name):
                unwanted[f"without {name!r} (--missing drop)"] = np.ones(len(places), dtype=bool)

    kept = _kept_rows(grid, unwanted)
    rows = grid.rows[kept]
    strays, identifiers = {}, []
    for key, column in columns.items():
        column = without_unused_words(column if kept.all() else column.take(kept))
        if stray := column.first_word([not is_blank(word) for word in column.words]) or column.first_word():
            if key == TIME:
                place = f"{grid.file}, row {rows[stray[0]]}"
                raise InputError(stray_message(place, str(options.time), stray[1], "date or number (--time)", False))
            strays[key] = (int(rows[stray[0]]), stray[1][:41])
        column = columns[key] = mostly_words(column)
        asked = key in (TARGET, TIME) or options.features or not labels.isdisjoint(grid.matches(names[key]))
        if not asked and is_text_identifier(names[key], column):
            identifiers.append(key)
            columns[key] = empty_column(len(rows))
            strays[key] = (strays[key][0], "")
            _warn_of_unread_numbers(grid, names[key], column)
        if np.isnan(columns[key].numbers).all():
            del units[key]
    present = set(np.flatnonzero(np.bincount(places[kept], minlength=len(clients))).tolist())
    reading = FileReading(
        name=grid.file,
        fingerprint=grid.fingerprint,
        format=grid.format,
        form=interpreter.form(),
        rows=len(rows),
        dropped=grid.dropped,
        header=tuple(grid.names),
        columns=names,
        units=units,
        strays=strays,
        identifiers=tuple(identifiers),
        compared=compared,
        lost=tuple(name for place, name in enumerate(clients) if name and place not in present),
        notices=tuple(grid.notices),
        warnings=tuple(grid.warnings),
    )
    return _Part(reading, columns, clients, places[kept])


def _feature_positions(grid: Grid, options: DataOptions, taken: set[int]) -> list[int]:
    dropped = {position for name in options.drop for position in grid.matches(name)}
    if options.features:
        named = {position for name in options.features if (position := grid.find(name)) is not None}
        for position in sorted(named):
            if position in taken and fold(grid.names[position]) not in map(fold, options.client):
                raise InputError(f"{grid.names[position]!r} is the target, so it can't be among --features.")
        return sorted(named - dropped)
    positions = []
    for position, name in enumerate(grid.names):
        if position in taken or position in dropped:
            continue
        if not is_unnamed(name):
            grid.find(name)  # refuses a name that occurs twice
            positions.append(position)
        elif position == 0 or name or grid.format == "Parquet":
            grid.notices.append(f"{grid.file}: left out a column without a name, taken to be an index.")
        else:
            first = grid.where(int(grid.columns[position].filled().argmax()))
            grid.warnings.append(f"{first}: left out the column after {grid.names[position - 1]!r}, which has no name.")
    return positions


def _kept_rows(grid: Grid, unwanted: dict[str, Bools]) -> Bools:
    """Each dropped row is counted under the first reason that applies."""
    kept = np.ones(len(grid.rows), dtype=bool)
    for reason, rows in unwanted.items():
        grid.count_dropped(int(np.count_nonzero(rows & kept)), reason)
        kept &= ~rows
    return kept


def _warn_of_unread_numbers(grid: Grid, name: str, column: Column) -> None:
    start = column.words[:100]
    if sum(numerals.parse(word.lstrip("<>~≈ ")) is not None for word in start) > len(start) / 2:
        grid.warnings.append(
            f"{grid.file}: {name!r} seems to hold numbers in several units or forms ({count(len(column.words), 'text')}"
            "), and is left out. Write them one way to use it."
        )


def unit_kind(unit: str) -> str:
    return "dates" if unit == DATE else f"numbers in {unit}" if unit else "plain numbers"
