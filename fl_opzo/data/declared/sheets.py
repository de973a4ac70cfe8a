"""Workbooks as cells: the header comes first, and each cell below it stands for itself alone."""

import io
import zipfile
from dataclasses import replace
from functools import partial
from typing import IO

import numpy as np

from fl_opzo.data import limits
from fl_opzo.data.declared.books import StoredCell, StoredSheet, ods_sheets, xls_sheets, xlsx_sheets
from fl_opzo.data.declared.header import header_row, may_be_a_row, wanted_columns
from fl_opzo.data.declared.typed import text_of
from fl_opzo.data.read.formats import shown
from fl_opzo.data.read.grid import ALL_SHEETS, CellGrid, ReadRequest, text_cells
from fl_opzo.data.read.workbooks import named_sheet, read_workbook, unreadable
from fl_opzo.data.spelling.words import clean, fold
from fl_opzo.errors import InputError, listing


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
    text = partial(text_of, convert=partial(_value, from_1904=sheet.from_1904))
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


def _value(cell: StoredCell, from_1904: bool) -> object:
    """A number is what its format makes of it: a date, a percentage, or a code with leading zeros."""
    from openpyxl.styles.numbers import is_date_format, is_timedelta_format
    from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel

    if cell.style is None:
        return cell.stored
    if is_date_format(cell.style):
        epoch = MAC_EPOCH if from_1904 else WINDOWS_EPOCH
        return from_excel(float(cell.stored), epoch, timedelta=is_timedelta_format(cell.style))
    return shown(float(cell.stored), cell.style)
