"""Workbooks as cells: the header comes first, and each cell below it stands for itself alone.

Calamine holds a sheet as a full rectangle, which one stray cell can make too large, and openpyxl fails a whole
workbook for one cell. So a private run reads xlsx and ods from their XML.
"""

import html
import io
import re
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import IO, Any, NamedTuple
from xml.etree.ElementTree import Element, iterparse

import numpy as np

from fl_opzo.data import limits
from fl_opzo.data.declared.header import header_row, may_be_a_row, wanted_columns
from fl_opzo.data.declared.typed import UNREADABLE, text_of
from fl_opzo.data.read.grid import ALL_SHEETS, CellGrid, ReadRequest, text_cells
from fl_opzo.data.read.workbooks import named_sheet, read_workbook, shown, unreadable
from fl_opzo.data.spelling import clean, fold
from fl_opzo.errors import InputError, listing

_NOT_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_REFERENCE = re.compile(r"&#\w+;")
_TABLE, _OFFICE = (f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("table", "office"))


class StoredCell(NamedTuple):
    stored: str | float
    style: str | None = None  # the number format, if the cell holds a number


StoredRow = tuple[int, dict[int, StoredCell]]  # its number from 1, and its cells by their positions from 0


@dataclass(frozen=True)
class StoredSheet:
    name: str
    visible: bool
    rows: Callable[[], Iterator[StoredRow]]
    from_1904: bool = False  # where its dates begin


def read_sheets(file: str, stream: IO[bytes], request: ReadRequest) -> list[CellGrid]:
    if not request.private:  # the usual reader lets rows share merged cells, and finds the sheet
        row = header_row(file, request)
        options = replace(request.options, header_row=("1" if row is None else str(row),))
        return [grid for grid, _ in read_workbook(file, stream, replace(request, options=options))]
    data = limits.read_whole(file, stream)
    try:
        if not data.startswith(b"PK"):
            return _chosen_grids(file, xls_sheets(data), request)
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            limits.check_unpacked(file, sum(member.file_size for member in archive.infolist()), limits.OBJECT_BYTES)
            if "xl/workbook.bin" in archive.namelist():
                raise InputError(f"{file} is an xlsb workbook, which can't be read row by row. Save it as xlsx or CSV.")
            sheets = ods_sheets(file, archive) if "content.xml" in archive.namelist() else xlsx_sheets(archive)
            return _chosen_grids(file, sheets, request)
    except InputError:
        raise
    except Exception as error:  # no library has one class for a workbook that it can't make sense of
        raise unreadable(file, error) from error


def _chosen_grids(file: str, sheets: list[StoredSheet], request: ReadRequest) -> list[CellGrid]:
    """The sheet that is named, or all with an expected column, or else the first."""
    if not sheets:
        raise unreadable(file, "it has no sheet")
    given, names = request.given("sheet", file), [sheet.name for sheet in sheets]
    visible = [sheet for sheet in sheets if sheet.visible] or sheets
    if fold(given or "") == ALL_SHEETS and ALL_SHEETS not in map(fold, names):
        every = {sheet.name: _grid(f"{file}[{sheet.name}]", sheet, request) for sheet in visible}
        grids = {name: replace(grid, client=clean(name)) for name, grid in every.items() if grid.names} or every
    elif given:
        name = named_sheet(file, given, names)
        return [_grid(file, sheets[names.index(name)], request)]
    else:
        grids = {visible[0].name: _grid(file, visible[0], request)}
    if others := listing(sheet.name for sheet in visible if sheet.name not in grids):
        next(iter(grids.values())).notices.append(f"{file}: read {listing(grids)}, and not {others}. See --sheet.")
    return list(grids.values())


def _grid(file: str, sheet: StoredSheet, request: ReadRequest) -> CellGrid:
    row, names = header_row(file, request), list(request.options.names)
    text = partial(text_of, convert=partial(_formatted, from_1904=sheet.from_1904))
    filled = ((at, cells) for at, cells in sheet.rows() if any(str(cell.stored).strip() for cell in cells.values()))
    if not names and row != 0:
        cells = next((cells for number, cells in filled if row in (None, number)), {})
        header = [text(cells[position]) if position in cells else "" for position in range(max(cells, default=-1) + 1)]
        names = [] if may_be_a_row(file, header, request) else header
    wanted = wanted_columns(names, request)
    numbers, columns = [], {position: list[str]() for position in wanted}
    for number, cells in filled:
        if number <= (row or 0):
            continue
        numbers.append(number)
        for position, column in columns.items():
            column.append(text(cells[position]) if position in cells else "")
    return CellGrid(
        file, "workbook", list(wanted.values()), [*map(text_cells, columns.values())], np.array(numbers, int)
    )


def _formatted(cell: StoredCell, from_1904: bool) -> object:
    """A number is what its format makes of it: a date, a percentage, or a code with leading zeros."""
    from openpyxl.styles.numbers import is_date_format, is_timedelta_format
    from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel

    if cell.style is None:
        return cell.stored
    if is_date_format(cell.style):
        epoch = MAC_EPOCH if from_1904 else WINDOWS_EPOCH
        return from_excel(float(cell.stored), epoch, timedelta=is_timedelta_format(cell.style))
    return shown(float(cell.stored), cell.style)


# The filled cells of each format, row by row


def xlsx_sheets(archive: zipfile.ZipFile) -> list[StoredSheet]:
    from openpyxl.styles.numbers import BUILTIN_FORMATS
    from openpyxl.utils import column_index_from_string

    parts = {name.lower().replace("\\", "/"): name for name in archive.namelist()}

    def elements(path: str, *tags: str) -> Iterator[Element]:
        part = parts.get(path.lower()[1:] if path.startswith("/") else f"xl/{path.lower()}")
        return _elements(archive.read(part), *tags) if part else iter(())

    strings = [_string(item) for item in elements("sharedStrings.xml", "si")]
    formats = {str(number): code for number, code in BUILTIN_FORMATS.items()}
    styles = {}
    for group in elements("styles.xml", "numFmts", "cellXfs"):
        if _tag(group) == "numFmts":
            formats |= {item.get("numFmtId", ""): item.get("formatCode", "") for item in group}
        else:
            styles = {str(place): formats.get(item.get("numFmtId", ""), "") for place, item in enumerate(group)}
    about = {key: value for item in elements("workbook.xml", "workbookPr", "calcPr") for key, value in item.items()}
    from_1904, stale = (about.get(key) in ("1", "true") for key in ("date1904", "fullCalcOnLoad"))
    paths = {
        link.get("Id"): link.get("Target", "")
        for link in elements("_rels/workbook.xml.rels", "Relationship")
        if link.get("Type", "").endswith("/worksheet")
    }

    def rows(path: str) -> Iterator[StoredRow]:
        number = 0
        for row in elements(path, "row"):
            number, position, cells = int(row.get("r", number + 1)), -1, {}
            for cell in row.iterfind("{*}c"):
                letters = cell.get("r", "").rstrip("0123456789")
                position = column_index_from_string(letters) - 1 if letters else position + 1
                if len(cell):
                    cells[position] = _xlsx_cell(cell, strings, styles.get(cell.get("s", "0"), ""), stale)
            yield number, cells

    sheets = []
    for sheet in elements("workbook.xml", "sheet"):
        link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
        if link in paths:
            visible = sheet.get("state", "visible") == "visible"
            sheets.append(StoredSheet(sheet.get("name", ""), visible, partial(rows, paths[link]), from_1904))
    return sheets


def _xlsx_cell(cell: Element, strings: list[str], style: str, stale: bool) -> StoredCell:
    """In a `stale` workbook, which asks to be calculated when it is opened, a formula's 0 only holds a place."""
    kind, stored = cell.get("t", "n"), cell.findtext("{*}v", "")
    if kind == "n" and (not stored or (stale and stored == "0")) and cell.find("{*}f") is not None:
        return StoredCell(UNREADABLE)
    if kind == "inlineStr":
        return StoredCell("".join(map(_string, cell.iterfind("{*}is"))))
    if not stored or kind == "e":
        return StoredCell("")
    if kind == "s":
        return StoredCell(strings[int(stored)])
    if kind == "b":
        return StoredCell("false" if stored in ("0", "false") else "true")
    return StoredCell(stored, style if kind == "n" else None)


def _string(item: Element) -> str:
    from openpyxl.utils.escape import unescape

    return str(unescape("".join(run.text or "" for run in (*item.iterfind("{*}t"), *item.iterfind("{*}r/{*}t")))))


def ods_sheets(file: str, archive: zipfile.ZipFile) -> list[StoredSheet]:
    sheets, hidden, rows, number, filled = [], set(), list[StoredRow](), 0, 0
    for element in _elements(archive.read("content.xml"), "style", "table-row", "table"):
        if _tag(element) == "style":
            if element.find(f"*[@{_TABLE}display='false']") is not None:
                hidden |= {value for key, value in element.items() if key.endswith("}name")}
        elif _tag(element) == "table-row":
            repeats = int(element.get(f"{_TABLE}number-rows-repeated", 1))
            if cells := _ods_cells(element):
                filled += repeats
                limits.check_shape(file, filled, 1)
                rows += [(number + 1 + repeat, cells) for repeat in range(repeats)]
            number += repeats
        else:
            visible = element.get(f"{_TABLE}style-name") not in hidden
            sheets.append(StoredSheet(element.get(f"{_TABLE}name", ""), visible, rows.__iter__))
            rows, number = [], 0
    return sheets


def _ods_cells(row: Element) -> dict[int, StoredCell]:
    cells, position = dict[int, StoredCell](), 0
    for element in row:
        end = position + int(element.get(f"{_TABLE}number-columns-repeated", 1))
        if (number := element.get(f"{_OFFICE}value")) is not None:
            cell = StoredCell(number, "")
        else:
            typed = (element.get(f"{_OFFICE}{kind}-value") for kind in ("date", "boolean", "string"))
            cell = StoredCell(next(filter(None, typed), "\n".join(map(_ods_text, element.iterfind("{*}p")))))
        if cell.stored:
            cells |= dict.fromkeys(range(position, min(end, limits.COLUMNS)), cell)
        position = end
    return cells


def _ods_text(paragraph: Element) -> str:
    for element in paragraph.iter():
        if _tag(element) in ("s", "tab", "line-break"):
            element.text = " "
    return "".join(paragraph.itertext())


def xls_sheets(data: bytes) -> list[StoredSheet]:
    import xlrd

    # xlrd has no option for text that ends in half a character, as where the file's records divide an emoji.
    for module in (xlrd.biffh, xlrd.book, xlrd.sheet):
        module.unicode = lambda raw, encoding: raw.decode(encoding, "surrogatepass" if "16" in encoding else "replace")
    book = xlrd.open_workbook(file_contents=data, formatting_info=True, ragged_rows=True, logfile=io.StringIO())
    styles = [book.format_map[style.format_key].format_str or "" for style in book.xf_list]

    def cell_of(cell: Any) -> StoredCell:
        if cell.ctype in (xlrd.XL_CELL_NUMBER, xlrd.XL_CELL_DATE):
            return StoredCell(cell.value, styles[cell.xf_index])
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return StoredCell("true" if cell.value else "false")
        if cell.ctype == xlrd.XL_CELL_TEXT:
            return StoredCell(cell.value.encode("utf-16", "surrogatepass").decode("utf-16", "replace"))
        return StoredCell("")

    def rows(sheet: Any) -> Iterator[StoredRow]:
        for number, cells in enumerate(sheet.get_rows(), 1):
            yield number, dict(enumerate(map(cell_of, cells)))

    return [
        StoredSheet(sheet.name, not sheet.visibility, partial(rows, sheet), bool(book.datemode))
        for sheet in book.sheets()
    ]


def _elements(xml: bytes, *tags: str) -> Iterator[Element]:
    """Each is emptied after use. Characters that XML forbids, which some programs write into cells, are replaced."""
    text = _REFERENCE.sub(lambda match: html.escape(html.unescape(match[0])), xml.decode(errors="replace"))
    for _, element in iterparse(io.BytesIO(_NOT_XML.sub(UNREADABLE, text).encode())):
        if _tag(element) in tags:
            yield element
            element.clear()


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2]
