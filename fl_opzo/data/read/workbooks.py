"""Excel and OpenDocument workbooks."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np

from fl_opzo.data import limits
from fl_opzo.data.read.grid import ALL_SHEETS, CellGrid, ReadRequest, object_cells, spell
from fl_opzo.data.read.structure import SAMPLE_ROWS, Header, find_header
from fl_opzo.data.spelling import clean, fold
from fl_opzo.errors import InputError, listing, suggestion

_SheetRows = Sequence[Sequence[Any]]

MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]{1,3})([0-9]+)"[^>]*(?<!/)>')


def read_workbook(file: str, stream: IO[bytes], request: ReadRequest) -> list[tuple[CellGrid, Header]]:
    """The one sheet that is meant, or each sheet with a table."""
    import python_calamine as calamine

    data = limits.read_whole(file, stream)
    if data.startswith(b"PK"):
        _check_size(file, data)
    given = request.given("sheet", file)
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        visible = [sheet.name for sheet in book.sheets_metadata if sheet.visible == calamine.SheetVisibleEnum.Visible]
        every = fold(given or "") == ALL_SHEETS and ALL_SHEETS not in map(fold, book.sheet_names)
        names = [named_sheet(file, given, book.sheet_names)] if given and not every else visible or book.sheet_names
        sheets = {name: book.get_sheet_by_name(name) for name in names}
        sheets = {name: sheet for name, sheet in sheets.items() if sheet.height}
        if not sheets:
            raise InputError(f"{file} is empty{f' in the sheet {given!r}' if given else ''}. Export it again.")
        starts = {
            name: _spelled(sheet.to_python(skip_empty_area=False, nrows=SAMPLE_ROWS)) for name, sheet in sheets.items()
        }
        chosen = _choose_sheets(file, starts, request, every)
        grids = [_read_sheet(f"{file}[{name}]" if every else file, data, sheets[name], request) for name in chosen]
    except calamine.CalamineError as error:
        raise unreadable(file, error) from error
    for name, (grid, _) in zip(chosen, grids, strict=True):
        grid.form["sheet"], grid.client = (ALL_SHEETS, clean(name)) if every else (name, "")
    if others := listing(other for other in sheets if other not in chosen):
        read = f"the {'sheets' if len(chosen) > 1 else 'sheet'} {listing(chosen)}"
        grids[0][0].notices.append(f"{file}: read {read}, and not {others}. --sheet names another.")
    return grids


def unreadable(file: str, cause: object) -> InputError:
    return InputError(f"{file} can't be read as a workbook ({cause}). Save it again, or as CSV; remove any password.")


def _read_sheet(file: str, data: bytes, sheet: Any, request: ReadRequest) -> tuple[CellGrid, Header]:
    rows, is_ods = sheet.to_python(skip_empty_area=False), _is_ods(data)
    merged = [] if is_ods else sheet.merged_cell_ranges or []  # calamine doesn't read those of OpenDocument
    limits.check_shape(file, len(rows), len(rows[0]), limits.OBJECT_CELLS)
    try:
        uncalculated = show_cells(data, sheet.name, rows) if request.edition > (3 if is_ods else 1) else {}
    except Exception as error:  # neither library has one class for a workbook that it can't make sense of
        raise unreadable(file, error) from error
    sample = _spelled(rows[: int(request.given("header-row", file) or 0) + SAMPLE_ROWS])
    header = find_header(file, sample, request)
    columns = [list(column[header.start :]) for column in zip(*rows, strict=True)]
    for (top, left), (bottom, right) in merged:  # a cell merged down a column holds for each of its rows
        if left == right < len(columns) and header.start <= top < len(rows):
            span = range(top - header.start, min(bottom + 1, len(rows)) - header.start)
            columns[left][span.start : span.stop] = [rows[top][left]] * len(span)
    grid = CellGrid(
        file,
        "workbook",
        header.names + [""] * (len(columns) - len(header.names)),
        [object_cells(column) for column in columns],
        np.arange(header.start + 1, len(rows) + 1),
    )
    header.note(grid, sample)
    for position, row in uncalculated.items():
        if row >= header.start:
            grid.faults[grid.names[position]] = (
                f"{file}, row {row + 1}, column {grid.names[position]!r}: the formulas here were never calculated, so "
                "the workbook holds no values for them. Open it in a spreadsheet, recalculate and save it."
            )
    return grid, header


def _spelled(rows: _SheetRows) -> list[list[str]]:
    return [[spell(value) for value in row] for row in rows]


def named_sheet(file: str, given: str, names: Sequence[str]) -> str:
    for name in names:
        if fold(name) == fold(given):
            return name
    if given.isdecimal() and 1 <= int(given) <= len(names):
        return names[int(given) - 1]
    raise InputError(f"{file} has no sheet {given!r} (--sheet). {suggestion(given, names)}")


def _choose_sheets(file: str, starts: dict[str, list[list[str]]], request: ReadRequest, every: bool) -> list[str]:
    """The one sheet that holds a table with the expected columns, or every such sheet."""
    known = set(map(fold, request.expected))

    def merit(rows: _SheetRows) -> tuple[bool, int]:
        table = [row for row in rows if sum(map(bool, row)) > 1]
        return len(table) > 1, max((len(known.intersection(map(fold, row))) for row in table), default=0)

    merits = {name: merit(rows) for name, rows in starts.items()}
    table, named = max(merits.values())
    best = [name for name in merits if merits[name] >= (table, min(named, 1) if every else named)]
    if len(best) > 1 and not every:
        if (usual := request.usual.get("sheet")) in best:
            return [usual]
        raise InputError(
            f"{file} has several sheets that could be the data: {listing(best)}. Name one with --sheet, or give "
            f"--sheet {ALL_SHEETS} to read them all, each as a client unless --client names a column."
        )
    return best


def _check_size(file: str, data: bytes) -> None:
    """A sheet is held as a full rectangle, so one stray cell in a far corner would take all memory."""
    from openpyxl.utils import column_index_from_string

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        limits.check_unpacked(file, sum(member.file_size for member in archive.infolist()), limits.OBJECT_BYTES)
        for member in archive.namelist():
            if "worksheets/" not in member or not member.endswith(".xml"):
                continue
            height, width, tail = 0, 0, b""
            with archive.open(member) as sheet:
                while chunk := sheet.read(2**22):
                    if cells := _FILLED_CELL.findall(tail + chunk):
                        letters, rows = zip(*cells, strict=True)
                        height = max(height, *map(int, set(rows)))
                        width = max(width, *(column_index_from_string(column.decode()) for column in set(letters)))
                    limits.check_shape(file, height, width, limits.OBJECT_CELLS)
                    tail = chunk[-200:]


# What calamine doesn't tell of a cell: how its number is shown, and whether it is a formula

_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')
# Only a workbook with percent signs, leading zeros or uncalculated formulas is read a second time, more slowly.
_STYLED = re.compile(rb'numFmtId="(9|10)"|formatCode="([^"]*%|00+")')
_TABLE, _OFFICE = (f"{{urn:oasis:names:tc:opendocument:xmlns:{part}:1.0}}" for part in ("table", "office"))
_STALE = re.compile(rb'fullCalcOnLoad="(1|true)"')


def show_cells(data: bytes, sheet: str, rows: Sequence[list[Any]]) -> dict[int, int]:
    """Write numbers as the sheet shows them. Returns, by column, the first row of formulas that have no results."""
    formulas: dict[int, list[int]] = {}
    cells = _ods_cells if _is_ods(data) else _xlsx_cells if data.startswith(b"PK") else _xls_cells
    for row, column, style, is_formula in cells(data, sheet):
        if row < len(rows) and column < len(rows[row]):
            if is_formula:
                formulas.setdefault(column, []).append(row)
            if type(rows[row][column]) in (int, float):
                rows[row][column] = shown(rows[row][column], style)
    empty = (0, "", "0%")
    return {
        column: formula_rows[0]
        for column, formula_rows in formulas.items()
        if all(rows[row][column] in empty for row in formula_rows)
    }


def shown(value: float, style: str) -> object:
    if "%" in style:
        digits = f"{value * (100 if '%' in _LITERAL.sub('', style) else 1):.15g}"
        # A fourth decimal keeps the point of 1.234 from being read as one that groups thousands.
        return f"{digits}0%" if len(digits.partition(".")[2]) == 3 else f"{digits}%"
    if len(style) > 1 and not style.strip("0") and value % 1 == 0:
        return spell(value).zfill(len(style))
    return value


def _xlsx_cells(data: bytes, sheet: str) -> Iterator[tuple[int, int, str, bool]]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = archive.namelist()
        if "xl/workbook.xml" not in parts:
            return
        styled = "xl/styles.xml" in parts and _STYLED.search(archive.read("xl/styles.xml"))
        stale = bool(_STALE.search(archive.read("xl/workbook.xml")))
        ends = (b"</f>",) if stale else (b"</f></c>", b"</f><v/>", b"</f><v />")
        sheets = (archive.read(part) for part in parts if "worksheets/" in part)
        stale = any(end in content for content in sheets for end in ends)
    if not (styled or stale):
        return
    with warnings.catch_warnings(action="ignore"):  # of the parts that openpyxl would lose on saving
        cells = openpyxl.load_workbook(io.BytesIO(data), read_only=True, keep_links=False)[sheet]
        cells.reset_dimensions()
        for cell in (cell for row in cells.iter_rows() for cell in row if cell.value is not None):
            yield cell.row - 1, cell.column - 1, cell.number_format, stale and cell.data_type == "f"


def _is_ods(data: bytes) -> bool:
    return data.startswith(b"PK") and "content.xml" in zipfile.ZipFile(io.BytesIO(data)).namelist()


def _ods_cells(data: bytes, sheet: str) -> Iterator[tuple[int, int, str, bool]]:
    """Those that show a percentage."""
    content = zipfile.ZipFile(io.BytesIO(data)).read("content.xml")
    if b"percentage" not in content:
        return
    tables = ElementTree.fromstring(content).iter(f"{_TABLE}table")
    top = 0
    for row in next(table for table in tables if table.get(f"{_TABLE}name") == sheet).iter(f"{_TABLE}table-row"):
        left, height = 0, int(row.get(f"{_TABLE}number-rows-repeated", 1))
        for cell in row:
            width = int(cell.get(f"{_TABLE}number-columns-repeated", 1))
            if cell.get(f"{_OFFICE}value-type") == "percentage":
                yield from ((top + down, left + right, "0%", False) for down in range(height) for right in range(width))
            left += width
        top += height


def _xls_cells(data: bytes, sheet: str) -> Iterator[tuple[int, int, str, bool]]:
    import xlrd

    book = xlrd.open_workbook(file_contents=data, formatting_info=True, on_demand=True, logfile=io.StringIO())
    styles = [book.format_map[style.format_key].format_str or "" for style in book.xf_list]
    for row, cells in enumerate(book.sheet_by_name(sheet).get_rows()):
        for column, cell in enumerate(cells):
            yield row, column, styles[cell.xf_index], False
