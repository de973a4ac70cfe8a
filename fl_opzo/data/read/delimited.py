"""Delimited text: its separator, and its cells, which are read a block at a time.

Arrow reads a block whose lines all fit the header, and converts its numbers at once unless a word stands among them.
Any other block is read row by row, which is slower but can name the row that is wrong.
"""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.csv

from fl_opzo.data import limits
from fl_opzo.data.read.grid import CellGrid, Cells, ReadRequest, join_cells, number_cells, text_cells
from fl_opzo.data.read.structure import SAMPLE_ROWS, Header, find_header, is_comment
from fl_opzo.data.spelling import clean, count, fold, is_missing, is_number, plain_mark
from fl_opzo.errors import InputError
from fl_opzo.settings.data import SEPARATORS

BLOCK = 2**20
FIRST_BLOCK = 2**16
_NULLS = ("", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "?")


def read_delimited(file: str, stream: IO[str], request: ReadRequest, lines: int) -> tuple[CellGrid, Header]:
    """`lines` is the number of lines if that is known, and else 0."""
    given_row = int(request.given("header-row", file) or 0)
    head = _read_block(file, stream, FIRST_BLOCK)
    while head.count("\n") < given_row + 50 and len(head) < BLOCK and (more := _read_block(file, stream, FIRST_BLOCK)):
        head += more
    head = head.removeprefix("\ufeff")
    if declared := declared_separator(head):
        head = head[head.index("\n") :]
    expected = (*request.expected, *request.options.names)
    separator = request.given("separator", file) or declared or guess_separator(head, expected)
    first_rows = list(records(head, separator))
    limits.check_shape(file, 0, max(map(len, first_rows), default=0))
    sample = first_rows[: given_row + SAMPLE_ROWS]
    header = find_header(file, sample, request)
    grid = CellGrid(file, "text", list(header.names), [], np.empty(0, np.int64), {"separator": separator})
    header.note(grid, sample)
    body = [row for row in sample[header.start :] if any(row)]
    if header.row and _has_row_names(body, len(header.names), separator, head):
        grid.names.insert(0, "")

    limits.check_shape(file, lines - header.start, len(grid.names))
    parser = _BlockParser(grid, separator, header.start)
    blocks = [parser.from_rows(first_rows[header.start :])]
    for block in iter(lambda: _read_block(file, stream, BLOCK), ""):
        if len(blocks) == 1:
            parser.expect_numbers(body, request)
            blocks[0] = parser.with_numbers(blocks[0])
        blocks.append(parser.from_text(block))
        limits.check_shape(file, parser.row, len(grid.names))
    for _ in grid.names:  # a column at a time, so that its blocks are freed as it is joined
        grid.columns.append(join_cells([block.pop(0) for block in blocks]))
        if len(blocks) > 2:
            pa.default_memory_pool().release_unused()
    grid.rows = np.arange(header.start + 1, parser.row + 1)
    grid.short = parser.short
    return grid, header


def _read_block(file: str, stream: IO[str], size: int) -> str:
    """About `size` characters, to the end of a line that is outside quotes."""
    parts = [stream.read(size)]
    inside = '"' in parts[0] and parts[0].count('"') % 2 == 1
    extra = 0
    while line := stream.readline(limits.LINE_LENGTH):
        if len(line) == limits.LINE_LENGTH:
            raise limits.long_line(file)
        parts.append(line)
        inside ^= line.count('"') % 2 == 1
        extra += len(line)
        if not inside or extra > limits.CELL_LENGTH:
            break
    return "".join(parts)


def _has_row_names(body: Sequence[list[str]], width: int, separator: str, head: str) -> bool:
    """Whether each row starts with a name of its own that the header doesn't count, as R writes them."""
    if len(body) < 2 or any(len(row) != width + 1 for row in body) or not any(clean(row[-1]) for row in body):
        return False
    # With commas, an unquoted decimal comma would give the extra cell too.
    return len({row[0] for row in body}) == len(body) and (separator != "comma" or f'\n"{body[0][0]}",' in head)


class _BlockParser:
    def __init__(self, grid: CellGrid, separator: str, row: int) -> None:
        self.file = grid.file
        self.names = grid.names
        self.width = len(grid.names)
        self.separator = separator
        self.mark = SEPARATORS.get(separator, separator)
        self.row = row  # the number of the last row read
        self.short: list[int] = []
        self.written = self.width  # cells in a row, with those after trailing separators
        self.kinds: dict[int, str] = {}  # the columns that Arrow may read as numbers
        self.nulls: Sequence[str] = ()

    def expect_numbers(self, body: Sequence[list[str]], request: ReadRequest) -> None:
        """Note which columns began with plain numbers. They take far less time and room if they are never text."""
        self.written = max(self.width, len(body[-1]) if body else 0)
        if request.verbatim:
            return
        as_text = set(map(fold, (*request.options.client, *request.options.categorical)))
        decimal = request.given("decimal", self.file)
        for position, column in enumerate(itertools.zip_longest(*body, fillvalue="")):
            if position < self.width and fold(self.names[position]) not in as_text:
                kind = plain_mark(cell for cell in map(clean, column) if not is_missing(cell))
                if kind == "whole" or (kind and decimal in (None, kind)):
                    self.kinds[position] = kind
        if "point" in self.kinds.values():
            self.kinds = {position: kind for position, kind in self.kinds.items() if kind != "comma"}
        self.nulls = ("",) if request.options.not_na else _NULLS

    def from_text(self, block: str) -> list[Cells]:
        padded_quotes = '"' in block and any(f'{before} "' in "\n" + block for before in (self.mark, "\n", " "))
        if not self.separator.startswith("space") and not padded_quotes:
            data = block.encode()
            lines = int(np.count_nonzero(np.frombuffer(data, np.uint8) == 10)) + (not data.endswith(b"\n"))
            for kinds in (self.kinds, {}):
                if (columns := self._by_arrow(data, lines, kinds)) is not None:
                    self.row += lines
                    return columns if kinds else self.with_numbers(columns)
        return self.with_numbers(self.from_rows(list(records(block, self.separator))))

    def with_numbers(self, columns: list[Cells]) -> list[Cells]:
        for position, kind in self.kinds.items():
            columns[position] = columns[position].with_plain_numbers(kind, self.nulls)
        return columns

    def _by_arrow(self, data: bytes, lines: int, kinds: dict[int, str]) -> list[Cells] | None:
        types = {"whole": pa.int64(), "point": pa.float64(), "comma": pa.float64(), None: pa.string()}
        names = [str(position) for position in range(self.written)]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
                pyarrow.csv.ParseOptions(delimiter=self.mark, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(
                    column_types={name: types[kinds.get(position)] for position, name in enumerate(names)},
                    null_values=self.nulls,
                    decimal_point="," if "comma" in kinds.values() else ".",
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        if table.num_rows != lines or any(Cells(extra).filled().any() for extra in table.columns[self.width :]):
            return None
        columns = []
        for position, column in enumerate(table.columns[: self.width]):
            kind = kinds.get(position)
            if kind is None:
                columns.append(Cells(column))
            else:
                values = np.asarray(column.to_numpy(), dtype=np.float64)
                columns.append(number_cells(values, None if kind == "whole" else kind))
        return columns

    def from_rows(self, rows: list[list[str]]) -> list[Cells]:
        for index, row in enumerate(rows):
            self.row += 1
            whole = "".join(row)
            if "\n" in whole:
                self._check_quotes(row)
            if len(row) != self.width:
                rows[index] = self._fitted(row)
        return [text_cells(column) for column in (zip(*rows, strict=True) if rows else [()] * self.width)]

    def _check_quotes(self, row: list[str]) -> None:
        """Refuse a quote that swallows the rows after it."""
        for position, cell in enumerate(row):
            lines = [line for line in cell.split("\n") if line]
            if len(lines) > 1 and self.width > 1 and (len(row) < self.width or self._look_like_rows(lines, position)):
                raise InputError(
                    f"{self.file}, row {self.row}: a quote opens here and runs on through the next rows. "
                    'Close it, or double it ("") if it is part of the text.'
                )

    def _look_like_rows(self, lines: list[str], position: int) -> bool:
        """Whether a cell's lines are the rest of one row, some whole rows, and the start of another."""
        first, *between, last = (line.count(self.mark) for line in lines)
        whole = sum(marks >= self.width - 1 for marks in between)
        if whole > max(2, len(between) / 2):
            return True
        pieces = (clean(piece) for line in lines for piece in line.split(self.mark))
        fits = first == self.width - 1 - position and last in (position, self.width - 1) and whole == len(between)
        return fits and (self.width > 4 or any(map(is_number, pieces)))

    def _fitted(self, row: list[str]) -> list[str]:
        filled = [position for position, cell in enumerate(row) if clean(cell)]
        if is_comment(row) and filled[-1] != self.width - 1 and not any(map(is_number, row[1:2])):
            row, filled = [self.mark.join(row)], [0]
        spaced = self.separator.startswith("space")
        if len(filled) > 1 and len(row) < self.width and not spaced:
            self.short.append(self.row)
        elif filled and (filled[-1] >= self.width or (spaced and len(filled) > 1)):
            raise InputError(
                f"{self.file}, row {self.row}: {count(filled[-1] + 1, 'cell')} for {count(self.width, 'column')}, "
                f"with {self.separator!r} as the separator. Put quotes around cells that hold it, name every column, "
                "or give --separator or --header-row."
            )
        return row[: self.width] + [""] * (self.width - len(row))


# How lines divide into cells

_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)
_ANY_SEPARATOR = re.compile(r"[,;|\t]")


def records(text: str, separator: str) -> Iterator[list[str]]:
    """The rows of `text`, whose lines end in a line feed."""
    csv.field_size_limit(max(csv.field_size_limit(), 4 * limits.LINE_LENGTH))
    lines: Iterable[str] = io.StringIO(text)
    if separator == "spaces":
        lines, separator = (re.sub(r"[ \t]{2,}", "\t", line.strip()) for line in lines), "tab"
    elif separator == "space":
        lines = (line.strip().replace("\t", " ") + "\n" for line in lines)
    return csv.reader(lines, delimiter=SEPARATORS.get(separator, separator), skipinitialspace=True)


def declared_separator(text: str) -> str | None:
    """The separator that a first line such as `sep=;` names."""
    match = _SEP_LINE.match(text)
    return match and next((name for name, mark in SEPARATORS.items() if mark == match[1]), match[1])


def guess_separator(text: str, expected: Iterable[str]) -> str:
    """The separator that brings out the expected names, rows of one length, and cells that are numbers."""
    known = set(map(fold, expected))
    present = [name for name, mark in SEPARATORS.items() if mark in text]
    if len(present) == 1 and present != ["space"]:
        return present[0]
    scores = {name: score for name in present if (score := _separator_score(text, name, known))}
    return max(scores, key=scores.__getitem__, default="comma")


def _separator_score(text: str, separator: str, known: set[str]) -> tuple[int, float] | None:
    rows = [row for row in itertools.islice(records(text, separator), 100) if any(row)]
    rows = [row for row in rows if not is_comment(row)] or rows
    lengths = Counter(len(row) for row in rows if len(row) > 1)
    if not lengths or (separator.startswith("space") and lengths.total() <= len(rows) / 2):
        return None
    length, agreeing = lengths.most_common(1)[0]
    # A title may hold a column's name too, but seldom has the table's length.
    table = [row for row in rows if abs(len(row) - length) <= 1 and len(row) > 1]
    named = max(len(known.intersection(map(fold, row))) for row in table[:20]) if known else 0
    cells = [cell for row in table[-10:] for cell in map(clean, row[:50]) if cell]
    words = [cell for cell in cells if not is_number(cell)]
    untidy = len(words) + sum(_ANY_SEPARATOR.search(word) is not None for word in words)
    return named if agreeing > len(rows) / 3 else 0, 2 * agreeing / len(rows) - untidy / max(len(cells), 1)
