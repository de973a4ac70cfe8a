"""Whether a file's column names are a header, and no row of data. A deployed site asks before it sends them."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fl_opzo.data.read.grid import CellGrid, Cells, ReadRequest, workbook_of
from fl_opzo.data.read.header import SAMPLE_ROWS, is_value
from fl_opzo.data.read.reader import read_grids
from fl_opzo.data.spelling.words import fold, is_blank
from fl_opzo.data.values.parts import FileReading
from fl_opzo.data.values.table import Table, expected_names
from fl_opzo.settings.data import DataOptions

_YEAR = re.compile(r"(19|20)[0-9]{2}")


def doubtful_headers(table: Table, files: Sequence[FileReading], run: DataOptions, owner: DataOptions) -> list[str]:
    """The names of those of the table's `files` whose header may be a row.

    The reader looks for the row that holds the names in the `run`'s options, so a server that names a row's cells makes
    it the header. Hence the files are read again, with the `owner`'s options alone.
    """
    given = {"", *map(fold, (*expected_names(run), *run.names))}
    headed = [file for file in files if file.form.get("header-row", "0") != "0"]
    telling = [file for file in headed if not given.issuperset(map(fold, file.header))]
    if not telling:
        return []
    sheets = [f"{workbook_of(file.name)}={file.form['sheet']}" for file in table.files if "sheet" in file.form]
    request = ReadRequest(replace(owner, sheet=(*owner.sheet, *sheets)), expected_names(owner))
    certain: dict[tuple[str, str], set[str]] = {}
    for grid in read_grids(table.sources, request):
        if request.given("header-row", grid.file) or not _is_like_its_rows(grid):
            certain[grid.file, grid.fingerprint] = set(map(fold, grid.names))
    return [
        file.name
        for file in telling
        if not set(map(fold, file.header)) <= given | certain.get((file.name, file.fingerprint), set())
    ]


def _is_like_its_rows(grid: CellGrid) -> bool:
    """Whether the header holds a value, or fits at least as many of the columns below it as it stands out from."""
    fitting = standing_out = 0
    for position, (name, cells) in enumerate(zip(grid.names, grid.columns, strict=True)):
        numbered = name in (str(position), str(position - 1))  # 0, 1, 2, perhaps after an index
        if is_value(name) and not numbered and not _YEAR.fullmatch(name):
            return True
        below = _first_cells(cells)
        if is_blank(name) or not below:
            continue
        holds_values = sum(map(is_value, below)) > len(below) / 2
        if fold(name) in map(fold, below) and not numbered:
            fitting += 1
        elif holds_values or len(set(below)) <= len(below) / 2:
            standing_out += 1
    return fitting >= standing_out


def _first_cells(cells: Cells) -> list[str]:
    words, codes = cells.take(np.arange(len(cells)) < SAMPLE_ROWS).spelled().distinct
    return [words[code] for code in codes.tolist() if not is_blank(words[code])]
