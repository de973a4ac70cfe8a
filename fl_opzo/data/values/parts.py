"""One file's part of a site's table, and the record of how it was read."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from fl_opzo.arrays import Bools, Ints
from fl_opzo.data.read.grid import CellGrid, ReadRequest
from fl_opzo.data.read.tidying import is_unnamed
from fl_opzo.data.spelling.words import count, is_blank, quoted
from fl_opzo.data.values.clients import read_clients
from fl_opzo.data.values.columns import Column, empty_column, mostly_words, stray_message, without_unused_words
from fl_opzo.data.values.identifiers import are_unrepeated, is_text_identifier, looks_measured
from fl_opzo.data.values.interpreter import Expect, Interpreter
from fl_opzo.data.values.suspects import warn_of_codes, warn_of_sums
from fl_opzo.data.values.target import find_target, read_comparison
from fl_opzo.errors import InputError
from fl_opzo.records import record
from fl_opzo.settings.data import DataOptions

TARGET = " target"  # keys that no column's name can have
TIME = " time"
EXPOSURE = " exposure"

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
    unrepeated: tuple[str, ...]  # the keys of whole numbers that all differ
    compared: bool  # whether the target is a comparison
    lost: tuple[str, ...]  # clients whose rows were all dropped
    notices: tuple[str, ...]
    warnings: tuple[str, ...]
    problems: dict[str, str] = field(default_factory=dict)  # by key, why a column could not be read
    negative: int = 0  # the first row whose target is below zero

    def where(self, row: int) -> str:
        return self.name if row == UNTOLD_ROW else f"{self.name}, row {row}"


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
        self.options = request.options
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
        self.unrepeated: list[str] = []

    def read(self) -> FilePart:
        grid, options = self.grid, self.options
        clients, places = read_clients(grid, options)
        self.unwanted["without a client"] = np.array([not name for name in clients])[places]
        compared = options.target is not None and self._read_target(options.target)
        if options.time is not None:
            position = grid.require(options.time, "--time")
            self.columns[TIME], self.units[TIME] = self.interpreter.read(position, "numbers")
            self.unwanted["without a time"] = self.columns[TIME].missing()
        if options.exposure is not None:
            self._read_exposure(options.exposure)
        self._read_features()
        grid.columns.clear()
        kept = _kept_rows(grid, self.unwanted)
        grid.keep(kept)
        for key, column in self.columns.items():
            self.columns[key] = self._inspected(key, without_unused_words(column if kept.all() else column.take(kept)))
        negative = 0
        if TARGET in self.columns:
            target = self.columns[TARGET].numbers
            warn_of_sums(grid, self.names[TARGET], target, places[kept])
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
            unrepeated=tuple(self.unrepeated),
            compared=compared,
            lost=tuple(name for name, size in zip(clients, sizes, strict=True) if name and not size),
            notices=tuple(grid.notices),
            warnings=tuple(grid.warnings),
            problems=self.problems,
            negative=negative,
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

    def _inspected(self, key: str, column: Column) -> Column:
        """Note what the server needs to know of a column and can't learn from sums."""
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
            warn_of_codes(self.grid, self.names[key], column.numbers, self.units[key])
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
            warn_of_codes(self.grid, name, column.numbers, self.units[key])
        if not asked and are_unrepeated(column.numbers):
            self.unrepeated.append(key)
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
