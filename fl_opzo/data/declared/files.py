"""Any source as cells, with no guess that rests on its rows, and no failure that one of them can cause."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from fl_opzo.data import limits
from fl_opzo.data.declared.header import header_row, may_be_a_row, wanted_columns
from fl_opzo.data.declared.sheets import read_sheets
from fl_opzo.data.declared.typed import frame_grid, labelled_grid, parquet_grid
from fl_opzo.data.read import frames, labelled, workbooks
from fl_opzo.data.read.delimited import declared_separator, records
from fl_opzo.data.read.grid import CellGrid, Cells, ReadRequest, join_cells, text_cells
from fl_opzo.data.read.reader import PACKED, Source, fingerprint_of, name_of, packing_of, readable, unpacked
from fl_opzo.data.spelling import clean, fold
from fl_opzo.errors import InputError
from fl_opzo.settings.data import SEPARATORS

_TYPED_NAME = re.compile(r".*\.(xls[xmb]?|ods|dta|z?sav|parquet|pq)(\.\w+)?", re.IGNORECASE)


def plain_grids(source: Source, request: ReadRequest, place: int) -> list[CellGrid]:
    """Each has only the expected columns. `place` is the source's among all sources."""
    if not isinstance(source, str | Path):
        return [frame_grid(f"DataFrame{place or ''}", source, request)]
    path, file = Path(source), name_of(Path(source))
    # A text file without a header begins with a row, which may happen to begin like an archive or another format.
    begins_with_row = header_row(file, request) == 0 and not _TYPED_NAME.fullmatch(file)
    with readable(path):
        packed = _is_packed(path, may_be_text=begins_with_row and not PACKED.search(file))
        with unpacked(path) if packed else path.open("rb") as stream:
            try:
                with readable(path):
                    grids = _typed_grids(file, stream, request)
            except InputError:
                if not begins_with_row:
                    raise
                grids = []
            stream.seek(0)
            grids = grids or [read_lines(file, stream, request)]
        fingerprint = fingerprint_of(path)
    return [replace(grid, fingerprint=fingerprint + grid.client) for grid in grids]


def _is_packed(path: Path, may_be_text: bool) -> bool:
    """A packed file is unpacked once without being kept, so that one past the limit is refused in time."""
    try:
        with readable(path):
            if not packing_of(path):
                return False
            with unpacked(path) as stream:
                size = stream.seek(limits.UNPACKED_BYTES + 1)
            limits.check_unpacked(name_of(path), size, limits.UNPACKED_BYTES)
    except InputError:
        if may_be_text:
            return False
        raise
    return True


def _typed_grids(file: str, stream: IO[bytes], request: ReadRequest) -> list[CellGrid]:
    """The formats that their first bytes name. Text has none."""
    start = stream.read(16)
    stream.seek(0)
    if start.startswith(workbooks.MAGIC):
        return read_sheets(file, stream, request)
    if start.startswith(frames.PARQUET_MAGIC):
        return [parquet_grid(file, stream, request)]
    if labelled.MAGIC.match(start):
        return [labelled_grid(file, stream, request)]
    return []


# Text files: the header comes first, and each other line is a row

_FALLBACK = "fl-opzo-cp1252"  # bytes that aren't UTF-8 are taken one by one as Windows-1252
codecs.register_error(_FALLBACK, lambda e: (e.object[e.start : e.end].decode("cp1252", "replace"), e.end))  # type: ignore[union-attr]

_BLOCK = 2**14  # lines that are held as Python objects at a time
_OPEN_QUOTE = "{file}, row {row}: a quote opens here and runs on through the next rows. Close it, or double it."
_LONE_RETURN = re.compile(r"\r[^\r\n]")


def read_lines(file: str, stream: IO[bytes], request: ReadRequest) -> CellGrid:
    lines: Iterator[tuple[int, str]]
    lines, row = enumerate(_lines(file, stream, request), 1), header_row(file, request)
    given, names = request.given("separator", file), list(request.options.names)
    marks = [given] if given else list(SEPARATORS)
    if row != 0:
        line, marks = _header_line(file, lines, row, marks)
        header, marks = _header(line, marks, request.expected)
        if not names and not may_be_a_row(file, itertools.chain(header, _cells_by_any_separator(line)), request):
            names = header
    wanted, joining = wanted_columns(names, request), not request.private and request.edition > 3
    lines = _joined(file, lines, marks) if joining else lines
    numbers, left_out = list[int](), 0
    columns: dict[int, list[Cells]] = {position: [text_cells([])] for position in wanted}
    while block := list(itertools.islice(lines, _BLOCK)):
        limits.check_shape(file, block[-1][0], 1)
        rows = []
        for number, line in block:
            cells = next((cells for mark in marks if _fits(cells := _cells(line, mark), len(names))), None)
            if cells is None and "\n" in line:
                raise InputError(_OPEN_QUOTE.format(file=file, row=number))
            if cells is None or (
                line.count('"') % 2 and not joining
            ):  # the rest of a broken cell could pass for a client's name
                left_out += bool(line.strip())
            else:
                numbers.append(number)
                rows.append(cells)
        for position, parts in columns.items():
            parts.append(text_cells([cells[position] for cells in rows]))
    joined = [join_cells(parts) for parts in columns.values()]
    grid = CellGrid(file, "text", list(wanted.values()), joined, np.array(numbers, np.int64), {"separator": marks[0]})
    grid.count_dropped(left_out, "with too many or too few cells, or a line break within one")
    return grid


def _joined(file: str, lines: Iterator[tuple[int, str]], marks: Sequence[str]) -> Iterator[tuple[int, str]]:
    """A quoted cell may hold line breaks. Not so in a private run, where one row's quote could swallow others."""
    opens = re.compile(f'(^|[{re.escape("".join(SEPARATORS.get(mark, mark) for mark in marks))}]) *"([^"]|"")*+$')
    breaks = 0
    for number, line in lines:
        row, parts, size = number - breaks, [line], 0
        inside = bool(line.count('"') % 2 and opens.search(line))
        while inside:
            if (more := next(lines, None)) is None or (size := size + len(more[1])) > limits.CELL_LENGTH:
                raise InputError(_OPEN_QUOTE.format(file=file, row=row))
            parts.append(more[1])
            inside, breaks = more[1].count('"') % 2 == 0, breaks + 1
        yield row, "\n".join(parts)


def _lines(file: str, stream: IO[bytes], request: ReadRequest) -> Iterator[str]:
    """The start of a file shows UTF-16 and how lines end. In a private run it counts only if it isn't a row."""
    trust_start = not request.private or header_row(file, request) != 0
    is_utf16 = trust_start and stream.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    encoding = request.given("encoding", file) or ("utf-16" if is_utf16 else "utf-8")
    try:
        # Where a line feed is its usual byte, each line is decoded alone, so that no bad byte reaches into the next.
        by_line = b"\n".decode(encoding, "replace") == "\n"
        stream.seek(0)
        text = io.TextIOWrapper(stream, "latin-1" if by_line else encoding, "replace", newline="\n")
        ends_in_return = trust_start and _LONE_RETURN.search(text.readline(limits.LINE_LENGTH))
        text.seek(0)
        if ends_in_return:
            text.reconfigure(newline=None)
        for line in text:
            decoded = line.encode("latin-1").decode(encoding, _FALLBACK) if by_line else line
            yield decoded.lstrip("\ufeff").rstrip("\r\n")
    except UnicodeError as error:
        raise InputError(f"{file} is not valid {encoding} text. Name its encoding with --encoding.") from error


def _header_line(
    file: str, lines: Iterator[tuple[int, str]], row: int | None, marks: list[str]
) -> tuple[str, list[str]]:
    """The line, which is empty if the file ends before it, and the separators that it may have."""
    for number, line in lines:
        if declared := declared_separator(line + "\n"):
            marks = [declared]
        elif number == row or (row is None and line.strip() and not line.startswith("# ")):
            if line.lstrip().startswith(("{", "[{")) or line.strip() == "[":
                raise InputError(f"{file} holds JSON, whose columns depend on its rows. Save it as CSV or Parquet.")
            return line, marks
    return "", marks


def _header(line: str, marks: list[str], expected: Sequence[str]) -> tuple[list[str], list[str]]:
    """Its cells, and the separator that brings out the most of the expected names."""
    known = set(map(fold, expected))
    mark = max(marks, key=lambda mark: len(known.intersection(map(fold, _cells(line, mark)))))
    cells = _cells(line, mark)
    return cells[: max((place + 1 for place, cell in enumerate(cells) if clean(cell)), default=0)], [mark]


def _cells_by_any_separator(line: str) -> list[str]:
    """A server may choose a separator that hides a line's numbers, so the file's own must be tried too."""
    usual = [mark for mark in ("tab", "semicolon", "bar", "comma") if SEPARATORS[mark] in line]
    if usual:
        return [cell for mark in usual for cell in _cells(line, mark)]
    return re.split(r"[^\w.-]", line)


def _cells(line: str, separator: str) -> list[str]:
    if '"' not in line and not separator.startswith("space"):
        return line.split(SEPARATORS.get(separator, separator))
    try:
        return next(records(line, separator), [])
    except csv.Error:
        return []


def _fits(cells: list[str], width: int) -> bool:
    return len(cells) >= width and not any(map(str.strip, cells[width:]))
