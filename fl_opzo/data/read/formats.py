"""What a workbook knows of its cells besides their values: how numbers are shown, and which are formulas."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

from fl_opzo.data.read.grid import spell

_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')
# Only a workbook with percent signs, leading zeros or uncalculated formulas is read a second time, more slowly.
_STYLED = re.compile(rb'numFmtId="(9|10)"|formatCode="([^"]*%|00+")')
_STALE = re.compile(rb'fullCalcOnLoad="(1|true)"')


def show_cells(data: bytes, sheet: str, rows: Sequence[list[Any]]) -> dict[int, int]:
    """Write numbers as the sheet shows them. Returns, by column, the first row of formulas that have no results."""
    formulas: dict[int, list[int]] = {}
    for row, column, style, is_formula in (_xlsx_cells if data.startswith(b"PK") else _xls_cells)(data, sheet):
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


def _xls_cells(data: bytes, sheet: str) -> Iterator[tuple[int, int, str, bool]]:
    import xlrd

    book = xlrd.open_workbook(file_contents=data, formatting_info=True, on_demand=True, logfile=io.StringIO())
    styles = [book.format_map[style.format_key].format_str or "" for style in book.xf_list]
    for row, cells in enumerate(book.sheet_by_name(sheet).get_rows()):
        for column, cell in enumerate(cells):
            yield row, column, styles[cell.xf_index], False
