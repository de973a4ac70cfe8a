"""A site's table: the rows of all its files, grouped by client. They never leave the site."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import pyarrow as pa

from fl_opzo.arrays import Bools, Floats, Ints
from fl_opzo.data.read.grid import EDITION, CellGrid, ReadRequest, split_code
from fl_opzo.data.read.reader import Source, by_name, client_of, grids_of, list_sources
from fl_opzo.data.read.structure import is_unnamed
from fl_opzo.data.spelling import count, fold, is_blank, quoted, usual_spellings
from fl_opzo.data.values.columns import (
    Column,
    empty_column,
    join_columns,
    mostly_words,
    stray_message,
    without_unused_words,
)
from fl_opzo.data.values.interpreter import Expect, Interpreter, find_target, read_comparison, readings
from fl_opzo.data.values.suspects import check_codes, counter_span, is_text_identifier, looks_measured, unlabelled_sums
from fl_opzo.errors import InputError, listing
from fl_opzo.problem.names import in_order, random_keys
from fl_opzo.records import record
from fl_opzo.settings.data import DataOptions

TARGET = " target"  # keys that no column's name can have
TIME = " time"
EXPOSURE = " exposure"
PERSON = " person"

UNTOLD_ROW = -1  # in place of a row's number, which a deployed site keeps to itself

_MOST_PROBLEMS = 20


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
    counters: dict[str, tuple[float, float]]  # by key, the range of whole numbers that all differ
    compared: bool  # whether the target is a comparison
    lost: tuple[str, ...]  # clients whose rows were all dropped
    notices: tuple[str, ...]
    warnings: tuple[str, ...]
    problems: dict[str, str] = field(default_factory=dict)  # by key, why a column could not be read
    negative: int = 0  # the first row whose target is below zero
    unrepeated: tuple[str, ...] = ()  # the keys of `counters`, from a deployed site, which keeps their ranges
    fractions: tuple[str, ...] = ()  # the keys of numbers that all lie from 0 to 1

    def where(self, row: int) -> str:
        return self.name if row == UNTOLD_ROW else f"{self.name}, row {row}"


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
    others = filter(None, (options.time, options.person, options.exposure))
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


# One file's part of a table


@dataclass(frozen=True)
class FilePart:
    reading: FileReading
    columns: dict[str, Column]
    clients: list[str]
    places: Ints  # each row's place in `clients`


def refuse(problems: Iterable[str]) -> None:
    """Raise one error that names them all."""
    every = list(dict.fromkeys(problems))
    if len(every) > 1:
        shown = (f"({number}) {problem}" for number, problem in enumerate(every[:_MOST_PROBLEMS], 1))
        first = f", of which these are the first {_MOST_PROBLEMS}" if len(every) > _MOST_PROBLEMS else ""
        raise InputError(" ".join([f"There are {len(every):,} problems{first}.", *shown]))
    if every:
        raise InputError(every[0])


def read_part(grid: CellGrid, request: ReadRequest) -> FilePart:
    return _PartReader(grid, request).read()


class _PartReader:
    def __init__(self, grid: CellGrid, request: ReadRequest) -> None:
        self.grid = grid
        self.request, self.options = request, request.options
        self.interpreter = Interpreter(grid, request)
        self.labels = {position for name in self.options.categorical for position in grid.matches(name)}
        self.taken = {grid.require(name, "--client") for name in self.options.client}
        self.columns: dict[str, Column] = {}
        self.names: dict[str, str] = {}
        self.units: dict[str, str] = {}
        self.unwanted: dict[str, Bools] = {}  # rows by reason
        self.strays: dict[str, tuple[int, str]] = {}
        self.problems: dict[str, str] = {}
        self.identifiers: list[str] = []
        self.counters: dict[str, tuple[float, float]] = {}

    def read(self) -> FilePart:
        grid, options = self.grid, self.options
        clients, places = read_clients(grid, options)
        self.unwanted["without a client"] = np.array([not name for name in clients])[places]
        compared = options.target is not None and self._read_target(options.target)
        if options.time is not None:
            position = grid.require(options.time, "--time")
            self.columns[TIME], self.units[TIME] = self.interpreter.read(position, "numbers")
            self.unwanted["without a time"] = self.columns[TIME].missing()
        if options.person is not None:
            position = grid.require(options.person, "--person")
            if position in self.taken:
                raise InputError(
                    f"{options.person!r} is --person, so it can't be --client or --target too. Leave one out."
                )
            self.taken.add(position)
            self.columns[PERSON] = Column(read_persons(grid, position, options))
        if options.exposure is not None:
            self._read_exposure(options.exposure)
        self._read_features()
        grid.columns.clear()
        kept = _kept_rows(grid, self.unwanted)
        if TARGET in self.columns and self.request.edition > 3:
            sums = np.flatnonzero(kept)[unlabelled_sums(self.columns[TARGET].numbers[kept], places[kept])]
            if len(sums):
                grid.warnings.append(f"{grid.where(sums[0])} was left out: it holds totals ({len(sums):,} in all).")
                grid.count_dropped(len(sums), "of totals")
                kept[sums] = False
        grid.keep(kept)
        for key, column in self.columns.items():
            self.columns[key] = self._inspected(key, without_unused_words(column if kept.all() else column.take(kept)))
        negative = 0
        if TARGET in self.columns:
            target = self.columns[TARGET].numbers
            negative = next(iter(grid.rows[target < 0].tolist()), 0)
        sizes = np.bincount(places[kept], minlength=len(clients)).tolist()
        reading = FileReading(
            name=grid.file,
            fingerprint=grid.fingerprint,
            format=grid.format,
            form=self.interpreter.form(),
            rows=len(grid.rows),
            dropped=grid.dropped,
            header=tuple(grid.names),
            columns=self.names,
            units={key: unit for key, unit in self.units.items() if not np.isnan(self.columns[key].numbers).all()},
            strays=self.strays,
            identifiers=tuple(self.identifiers),
            counters=self.counters,
            compared=compared,
            lost=tuple(name for name, size in zip(clients, sizes, strict=True) if name and not size),
            notices=tuple(grid.notices),
            warnings=tuple(grid.warnings),
            problems=self.problems,
            negative=negative,
            fractions=tuple(key for key, one in self.columns.items() if not np.any(np.abs(one.numbers - 0.5) > 0.5)),
        )
        return FilePart(reading, self.columns, clients, places[kept])

    def _read_column(self, key: str, position: int) -> None:
        self.names[key] = self.grid.names[position]
        expect: Expect = "labels" if position in self.labels else "anything"
        self.columns[key], self.units[key] = self.interpreter.read(position, expect)

    def _read_target(self, text: str) -> bool:
        """Returns whether the target is a comparison."""
        position, target = find_target(self.grid, text)
        if position in self.taken:
            raise InputError(f"{target.column!r} is both --client and --target. Name two different columns.")
        if any(position in self.grid.matches(name) for name in self.options.features):
            raise InputError(f"{target.column!r} is the target, so it can't be among --features.")
        self.taken.add(position)
        if target.comparison:
            self.names[TARGET], self.units[TARGET] = self.grid.names[position], ""
            self.columns[TARGET] = read_comparison(self.interpreter, position, target, position in self.labels)
        else:
            self._read_column(TARGET, position)
        self.unwanted["without a target"] = self.columns[TARGET].missing()
        return bool(target.comparison)

    def _read_exposure(self, name: str) -> None:
        position = self.grid.require(name, "--exposure")
        if position in self.taken:
            raise InputError(f"{name!r} is --exposure, so it can't be --client or --target too. Name another column.")
        self.taken.add(position)
        self.names[EXPOSURE] = self.grid.names[position]
        self.columns[EXPOSURE], self.units[EXPOSURE] = self.interpreter.read(position, "numbers")
        if self.options.missing == "drop":
            self.unwanted[f"without {name!r} (--missing drop)"] = self.columns[EXPOSURE].missing()

    def _read_features(self) -> None:
        keys, dropping = self.grid.keys(), self.options.missing == "drop"
        for position in _feature_positions(self.grid, self.options, self.taken):
            try:
                self._read_column(keys[position], position)
            except InputError as error:
                self.problems[keys[position]] = str(error)
                self.columns[keys[position]], self.units[keys[position]] = empty_column(len(self.grid.rows)), ""
                continue
            if dropping:
                missing = self.columns[keys[position]].missing()
                self.unwanted[f"without {self.grid.names[position]!r} (--missing drop)"] = missing
        for name in self.options.features if dropping else ():
            if not self.grid.matches(name):
                self.unwanted[f"without {name!r} (--missing drop)"] = np.ones(len(self.grid.rows), dtype=bool)

    def _check_codes(self, key: str, column: Column) -> None:
        check_codes(self.grid, self.grid.names.index(self.names[key]), column.numbers, self.units[key], self.request)

    def _inspected(self, key: str, column: Column) -> Column:
        """Note what the server needs to know of a column and can't learn from sums."""
        if key == PERSON:
            return column
        stray = column.first_word()
        if stray and is_blank(stray[1]):
            stray = column.first_word([not is_blank(word) for word in column.words]) or stray
        if key == TIME:
            if stray:
                place, name = self.grid.where(stray[0]), str(self.options.time)
                raise InputError(stray_message(place, name, stray[1], "date or number (--time)", categorical=False))
            return column
        if key == EXPOSURE:
            check_exposure(
                self.grid, self.names[key], column, "Correct it, or delete the row; --missing drop drops empty ones."
            )
            self._check_codes(key, column)
            return column
        name, column = self.names[key], mostly_words(column)
        asked = key == TARGET or self.options.features or not self.labels.isdisjoint(self.grid.matches(name))
        hidden = not asked and is_text_identifier(name, column)
        if stray:
            self.strays[key] = (int(self.grid.rows[stray[0]]), "" if hidden else stray[1][:41])
        if hidden:
            self.identifiers.append(key)
            _warn_of_unread_numbers(self.grid, name, column)
            return empty_column(len(column.numbers))
        if self.labels.isdisjoint(self.grid.matches(name)):
            self._check_codes(key, column)
        if not asked and (span := counter_span(column.numbers)):
            self.counters[key] = span
        return column


def check_exposure(grid: CellGrid, name: str, column: Column, remedy: str) -> None:
    wrong = ~(column.numbers > 0)
    if wrong.any():
        first = int(wrong.argmax())
        cell = column.take(np.array([first])).as_words().first_word()
        raise InputError(
            f"{grid.where(first)}, column {name!r}: an exposure must be a positive number, and this one is "
            f"{quoted(cell[1]) if cell else 'missing'} ({count(int(wrong.sum()), 'such row')} in all). {remedy}"
        )


def _feature_positions(grid: CellGrid, options: DataOptions, taken: set[int]) -> list[int]:
    dropped = {position for name in options.drop for position in grid.matches(name)}
    if options.features:
        named = {position for name in options.features if (position := grid.find(name)) is not None}
        return sorted(named - dropped - {grid.find(options.person) if options.person else None})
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


def _kept_rows(grid: CellGrid, unwanted: dict[str, Bools]) -> Bools:
    """Each dropped row is counted under the first reason that applies."""
    kept = np.ones(len(grid.rows), dtype=bool)
    for reason, rows in unwanted.items():
        grid.count_dropped(int(np.count_nonzero(rows & kept)), reason)
        kept &= ~rows
    return kept


def _warn_of_unread_numbers(grid: CellGrid, name: str, column: Column) -> None:
    start = column.words[:100]
    if sum(map(looks_measured, start)) > len(start) / 2:
        grid.warnings.append(
            f"{grid.file}: {name!r} seems to hold numbers in several units or forms ({count(len(column.words), 'text')}"
            "), and is left out. Write them one way to use it."
        )


# Which client each row belongs to. Names are text: NA, 007 and 7 are three clients.

_POINT_ZERO = re.compile(r"((?:^|/)-?[0-9]+)[.,]00?(?=$|/)")


def read_clients(grid: CellGrid, options: DataOptions) -> tuple[list[str], Ints]:
    """The names in a grid, and each row's place among them. A row that names no client has the empty name."""
    if not options.client:
        return [grid.client or client_of(grid.file) or grid.file], np.zeros(len(grid.rows), np.int64)
    columns = []
    for name in options.client:
        position = grid.require(name, "--client")
        words, codes = grid.cells(position).spelled().distinct
        halves = map(split_code, options.na)
        na = {fold(text) for column, text in halves if column and position in grid.matches(column)}
        columns.append((["" if fold(word) in na else word for word in words] if na else words, codes))
    parts, places = combinations(columns)
    names = ["/".join(part) if all(part) else "" for part in parts]
    meanings: dict[str, tuple[str, ...]] = {}
    for name, part in zip(names, parts, strict=True):
        if name and meanings.setdefault(name, part) != part:
            raise InputError(f"{grid.file}: two clients would both be named {name!r}. Take the / out of their names.")
    return names, places


def read_persons(grid: CellGrid, position: int, options: DataOptions) -> Floats:
    """A digest of each row's person, which a number holds exactly. NaN where there is none."""
    words, codes = grid.cells(position).spelled().distinct
    missing = set(map(fold, grid.codes(options.na, position)))
    digests = (random_keys(0, [client_key(word, options.case) for word in words], "person") >> np.uint64(11)).astype(
        float
    )
    digests[[is_blank(word) or fold(word) in missing for word in words]] = np.nan
    return np.asarray(digests[codes])


def combinations(columns: Sequence[tuple[list[str], Ints]]) -> tuple[list[tuple[str, ...]], Ints]:
    """From each column's words and its rows' places among them, the same for the columns taken together."""
    (words, codes), *others = columns
    parts: list[tuple[str, ...]] = [(word,) for word in words]
    places = codes.astype(np.int64)
    for words, codes in others:
        pairs, places = np.unique(places * len(words) + codes, return_inverse=True)
        parts = [(*parts[pair // len(words)], words[pair % len(words)]) for pair in pairs.tolist()]
    return parts, places


def client_key(name: str, case: str) -> str:
    """What all spellings of one client have in common. A column with a gap turns 1 into 1.0 in many programs."""
    return fold(name, case) if case == "keep" else _POINT_ZERO.sub(r"\1", fold(name))


def usual_names(names: Sequence[str], rows: Sequence[int], key: Callable[[str], str]) -> list[str]:
    """Each name in the spelling that most of its rows have."""
    counts: Counter[str] = Counter()
    for name, number in zip(names, rows, strict=True):
        counts[name] += number
    usual = usual_spellings(counts, key)
    return list(names) if len(usual) == len(counts) else [usual[key(name)] for name in names]
