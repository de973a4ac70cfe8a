"""A site's rows under declared columns. A cell's value follows from that cell, its declaration and the options."""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fl_opzo.arrays import Floats, Ints
from fl_opzo.data.declared.clients import declared_clients, written_clients
from fl_opzo.data.declared.files import plain_grids
from fl_opzo.data.declared.layout import Layout
from fl_opzo.data.read.grid import EDITION, CellGrid, ReadRequest
from fl_opzo.data.read.reader import Source, by_name, list_sources
from fl_opzo.data.read.structure import TOTAL
from fl_opzo.data.schema.schema import Design, Encoding, Schema, encode_features
from fl_opzo.data.spelling import TRUTH, are_yes_no, count, fold, is_blank, number_label, parse_date, parse_number
from fl_opzo.data.values.columns import Column
from fl_opzo.data.values.suspects import is_code
from fl_opzo.data.values.table import (
    EXPOSURE,
    PERSON,
    TARGET,
    TIME,
    Table,
    client_key,
    read_clients,
    read_persons,
    usual_names,
)
from fl_opzo.errors import InputError
from fl_opzo.problem.names import GOLDEN, in_order, mixed, random_keys
from fl_opzo.settings.options import Settings

_UNKNOWN = math.inf  # a cell that is filled, and is no value of its column
_LACKING = {
    "category": "an unknown label",
    "number": "no number",
    "date": "no date, or one that needs --date-order",
}


@dataclass(frozen=True)
class DeclaredRows:
    layout: Layout
    clients: tuple[str, ...]  # also those that are left without a row
    owners: Ints  # in order
    values: dict[str, Floats]  # by key: a number within its bounds, a level's place, or NaN
    fingerprints: dict[str, str]
    notices: tuple[str, ...]  # for the site alone
    shares: Ints  # for each row, how many rows its person has at the site

    def select(self, clients: Sequence[str]) -> Self:
        wanted = set(clients)
        chosen = np.array([name in wanted for name in self.clients], bool)
        kept, names = chosen[self.owners], tuple(name for name in self.clients if name in wanted)
        values = {key: column[kept] for key, column in self.values.items()}
        return replace(
            self,
            clients=names,
            owners=(np.cumsum(chosen) - 1)[self.owners[kept]],
            values=values,
            shares=self.shares[kept],
        )

    def design(self, schema: Schema, order: Ints, training: Ints) -> Design:
        offsets = np.searchsorted(self.owners, np.arange(len(self.clients) + 1))
        return replace(self.design_of(schema, order), offsets=offsets, training=training)

    def design_of(self, schema: Schema, rows: Ints) -> Design:
        """Just these rows, as those of one client, at a cost that the others don't add to."""
        layout = self.layout
        columns = {encoding.key: _as_column(encoding, self.values[encoding.key][rows]) for encoding in layout.columns}
        y = self.values[layout.outcome.key][rows]
        y = ((layout.holds(y) if layout.holds else y) - schema.target_mean) / schema.target_std
        shifts = schema.shifts(self.values[layout.exposure.key][rows]) if layout.exposure else None
        return Design.of_one(encode_features(columns, schema, layout.settings.case, np.arange(len(rows))), y, shifts)

    def as_table(self) -> Table:
        """For a run that isn't private. Unlike other tables, it may have clients without a row."""
        layout = self.layout
        columns = {encoding.key: _as_column(encoding, self.values[encoding.key]) for encoding in layout.columns}
        target = self.values[layout.outcome.key]
        columns[TARGET] = Column(layout.holds(target)) if layout.holds else _as_column(layout.outcome, target)
        if layout.exposure:
            columns[EXPOSURE] = Column(self.values[layout.exposure.key])
        if layout.time:  # rows are sorted by its numbers, so a time with levels has their places as numbers too
            times = self.values[layout.time.key]
            columns[TIME] = replace(_as_column(layout.time, times), numbers=times)
        if PERSON in self.values:
            columns[PERSON] = Column(self.values[PERSON])
        rows = np.bincount(self.owners, minlength=len(self.clients))
        return Table(self.clients, rows, columns, self.fingerprints, notices=self.notices)

    def split_by_content(self) -> tuple[Ints, Ints]:
        """A row is held out by a hash of its values, so one more row moves no other, wherever it stands.

        Equal rows are numbered, or they would all fall on one side.
        """
        settings = self.layout.settings
        if PERSON in self.values:  # by the person alone, who may have rows at several clients
            hashes = mixed(random_keys(settings.seed, [""], "split") ^ self.values[PERSON].astype(np.uint64))
            held_out = hashes / 2.0**64 < settings.holdout
            return np.lexsort((held_out, self.owners)), np.bincount(self.owners[~held_out], minlength=len(self.clients))
        hashes = random_keys(settings.seed, self.clients, "split")[self.owners]
        for key in sorted(self.values):
            hashes = mixed(hashes + GOLDEN) ^ (np.nan_to_num(self.values[key], nan=math.inf) + 0.0).view(np.uint64)
        order = np.lexsort((hashes, self.owners))
        hashes, places = hashes[order], np.arange(len(order))
        first = np.maximum.accumulate(np.where(np.append(True, hashes[1:] != hashes[:-1])[: len(order)], places, 0))
        draws = mixed(mixed(hashes) + (places - first).astype(np.uint64) * GOLDEN) / 2.0**64
        held_out = draws < settings.holdout
        training = np.bincount(self.owners[~held_out], minlength=len(self.clients))
        return order[np.lexsort((held_out, self.owners))], training


def read_declared_table(sources: Sequence[Source], settings: Settings) -> Table:
    """The table of a run that isn't private. Clients without a row take no part."""
    table = read_declared(sources, Layout(settings)).as_table()
    if not table.rows.any():
        raise InputError(" ".join(["No rows are left.", *table.notices[:8]]))
    return table.without_empty_clients()


def read_declared(sources: Sequence[Source], layout: Layout, clients: Sequence[str] = ()) -> DeclaredRows:
    """`clients` are the names that a client column may hold. They take the place of its declared levels."""
    settings = layout.settings
    declared = {client_key(name, settings.case): name for name in declared_clients(settings, clients)}
    needed = [encoding for encoding in (layout.outcome, layout.exposure, layout.time) if encoding]
    encodings = list({encoding.key: encoding for encoding in (*needed, *layout.columns)}.values())
    named = (*settings.client, *filter(None, [settings.person]))
    expected = (*named, *(encoding.name for encoding in encodings))
    request = ReadRequest(
        settings, expected, verbatim=True, private=bool(settings.epsilon), edition=settings.edition or EDITION
    )
    grids = [
        grid for place, source in enumerate(list_sources(sources)[0]) for grid in plain_grids(source, request, place)
    ]
    _check_headers(grids, request, musts={*named, *(encoding.name for encoding in needed)})
    written, parts, notices = list[str](), list[Floats](), list[str]()
    for grid in grids:
        if declared:
            names, places = written_clients(grid, settings, declared)
        else:
            names, places = read_clients(grid, replace(settings, na=()))
        if settings.client:  # a sum would count every row a second time
            names = ["" if TOTAL.fullmatch(fold(name).rpartition(" ")[2]) else name for name in names]
        faults = {"without a client, or with a total's name": np.array([not name for name in names], bool)[places]}
        if declared:
            names = [declared.get(client_key(name, settings.case), "") for name in names]
            faults["of a client that isn't declared"] = np.array([not name for name in names], bool)[places]
        values = [_read(grid, encoding, request) for encoding in encodings]
        for encoding, column in zip(encodings, values, strict=True):
            if encoding in needed or settings.missing == "drop":
                faults[f"without {encoding.name!r}"] = np.isnan(column)
        if settings.person:
            values.append(read_persons(grid, grid.require(settings.person, "--person"), settings))
            faults["without a person"] = np.isnan(values[-1]) & bool(settings.epsilon)
        kept = np.ones(len(places), bool)
        for reason, rows in faults.items():
            if (rows := rows & kept).any():
                grid.count_dropped(int(rows.sum()), f"{reason} (the first is row {grid.rows[rows.argmax()]})")
            kept &= ~rows
        parts.append(np.column_stack([len(written) + places, *values])[kept])
        written += names
        notices += [
            *grid.notices,
            *(f"{grid.file}: left out {count(n, 'row')} {why}." for why, n in grid.dropped.items()),
        ]
    spellings = sorted({*written, *declared.values()})
    chosen = usual_names(spellings, [1] * len(spellings), lambda name: client_key(name, settings.case))
    usual = dict(zip(spellings, chosen, strict=True))
    place_of = {name: place for place, name in enumerate(in_order(set(chosen) - {""}))}
    table = np.vstack(parts)
    owners = np.array([place_of.get(usual[name], -1) for name in written], np.int64)[table[:, 0].astype(np.int64)]
    order = np.argsort(owners, kind="stable")
    columns = {encoding.key: table[order, place] for place, encoding in enumerate(encodings, 1)}
    columns |= {PERSON: table[order, -1]} if settings.person else {}
    fingerprints = by_name((grid.file, grid.fingerprint) for grid in grids)
    shares = np.ones(len(order), np.int64)
    if settings.person:
        _, each, counts = np.unique(columns[PERSON], return_inverse=True, return_counts=True)
        shares = counts[each]
    return DeclaredRows(layout, tuple(place_of), owners[order], columns, fingerprints, tuple(notices), shares)


def _check_headers(grids: Sequence[CellGrid], request: ReadRequest, musts: Collection[str]) -> None:
    """One message serves for a header that lacks a name, is missing or looks like a row, so that it tells of no row."""
    for name in request.expected:
        lacking = [grid.file for grid in grids if not grid.matches(name)]
        if lacking and (name in musts or len(lacking) == len(grids)):
            rule = " In a private run, a first line with a number or a date is no header, and the sheet is the first."
            raise InputError(
                f"{lacking[0]} has no column {name!r}. With declared columns, the header is the first line."
                f"{rule if request.private else ''} --header-row, --names and --sheet can say otherwise."
            )


def _read(grid: CellGrid, encoding: Encoding, request: ReadRequest) -> Floats:
    if (position := grid.find(encoding.name)) is None:
        grid.notices.append(f"{grid.file} has no column {encoding.name!r}, which counts as missing there.")
        return np.full(len(grid.rows), math.nan)
    cells, options = grid.columns[position], request.options
    levels = set(map(fold, encoding.levels))
    labels = {code: label for code, label in cells.labels.items() if fold(label) in levels}
    words, codes = replace(cells, labels=labels).spelled(labelled=True).distinct
    codes_for_missing = {_label(code, "ignore") for code in grid.codes(options.na, position)}
    comma = (
        request.given("decimal", grid.file) or ("comma" if grid.form.get("separator") == "semicolon" else "")
    ) == "comma"
    read = (
        _levels(words, encoding, options.case)
        if encoding.levels
        else (_number(word, encoding, comma, request.given("date-order", grid.file)) for word in words)
    )
    table = np.fromiter(read, float, len(words))
    if codes_for_missing:
        table[[_label(word, "ignore") in codes_for_missing for word in words]] = math.nan
    values = table[codes]
    low, high = encoding.span or (0, len(encoding.levels))
    unknown = values == _UNKNOWN
    coded = ~unknown & (((values < 0) & (low >= 0)) | (abs(values - np.clip(values, low, high)) > high - low))
    coded[coded] = is_code(values[coded]) & (encoding.kind == "number" and request.edition > 3)
    faults = {
        f"with {_LACKING[encoding.kind]}, taken as missing": unknown,
        "with a code far beyond the bounds, taken as missing": coded,
        "beyond the bounds, and clipped": ~unknown & ~coded & ((values < low) | (values > high)),
    }
    for what, rows in faults.items():
        if rows.any():
            place = f"{grid.where(int(rows.argmax()))}, column {encoding.name!r}"
            grid.notices.append(f"{place}: the first of {count(int(rows.sum()), 'cell')} {what}.")
            if 2 * rows.sum() > len(rows) or (encoding.levels and not np.isin(np.arange(high), values).all()):
                grid.notices[-1] += " Its declaration may be wrong."
    return np.where(unknown | coded, math.nan, np.clip(values, low, high))


def _label(word: str, case: str) -> str:
    numeral = parse_number(word)
    return number_label(numeral.point) if numeral and not numeral.unit and numeral.mark != "comma" else fold(word, case)


def _levels(words: Iterable[str], encoding: Encoding, case: str) -> Iterable[float]:
    """A label matches as it is written, or else by its value."""
    places: dict[str, float] = dict(TRUTH) if len(encoding.levels) == 2 and are_yes_no(encoding.levels) else {}
    places |= {
        spelling(level, case): place for spelling in (_label, fold) for place, level in enumerate(encoding.levels)
    }
    return (
        places.get(fold(word, case), places.get(_label(word, case), math.nan if is_blank(word) else _UNKNOWN))
        for word in words
    )


def _number(word: str, encoding: Encoding, comma: bool, order: str | None) -> float:
    """Of the two readings of 1.234, the one within the bounds, or else the one with the file's decimal mark."""
    if encoding.kind == "date":
        days = {day for read_as, day in parse_date(word).items() if order in (None, read_as)}
        number = days.pop() if len(days) == 1 else _UNKNOWN
    elif (numeral := parse_number(word)) and encoding.span:
        (low, high), both = encoding.span, (numeral.comma, numeral.point) if comma else (numeral.point, numeral.comma)
        number = min(both, key=lambda value: (math.isnan(value), not low <= value <= high))
    else:
        number = TRUTH.get(fold(word), _UNKNOWN)
    return math.nan if number == _UNKNOWN and is_blank(word) else number


def _as_column(encoding: Encoding, values: Floats) -> Column:
    if not encoding.levels:
        return Column(values)
    return Column(np.full(len(values), math.nan), np.nan_to_num(values, nan=-1).astype(np.int32), encoding.levels)
