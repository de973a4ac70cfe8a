"""How a deployed site describes the rows that it shares.

Each record is built anew from the fields that are named here, so a field that is added later stays at the site until
it is named too. They are counts, sums over several rows, flags, column names, and labels that enough rows have.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fl_opzo.arrays import Bools, Floats, Ints
from fl_opzo.data.read.grid import CellGrid, Cells, ReadRequest, workbook_of
from fl_opzo.data.read.reader import read_grids
from fl_opzo.data.read.structure import SAMPLE_ROWS
from fl_opzo.data.schema.description import ColumnSummary, Description, describe
from fl_opzo.data.schema.withholding import SharedTable
from fl_opzo.data.spelling import count, fold, is_blank, is_value, is_word_unit
from fl_opzo.data.values.columns import DATE, DAYS, Column
from fl_opzo.data.values.table import TARGET, UNTOLD_ROW, FileReading, Table, expected_names
from fl_opzo.errors import listing
from fl_opzo.settings.data import DataOptions
from fl_opzo.settings.options import Settings
from fl_opzo.settings.sharing import FEWEST_ALIKE, FEWEST_NUMBERS, Limits


def describe_discreetly(shared: SharedTable, settings: Settings, limits: Limits) -> Description:
    table = shared.table
    full = describe(table, settings, settings.seed)
    files = [_reading(table.files[place], table, table.origins == place) for place in np.unique(table.origins)]
    # A column that only withheld files have isn't named.
    keys = [key for file in files for key in file.columns] if table.files else list(full.columns)
    columns = {}
    for key in dict.fromkeys(keys):
        least = 0 if key in shared.labelled else limits.min_alike
        columns[key] = _summary(full.columns[key], full.columns.get(TARGET), least, key == TARGET)
    if shared.notices and files:
        notice = f"{files[0].name}: its site leaves out some cells or rows that are too rare. Its log says which."
        files[0] = replace(files[0], warnings=(*files[0].warnings, notice))
    return Description(
        clients=full.clients,
        training_rows=full.training_rows,
        held_out_rows=full.held_out_rows,
        columns=columns,
        varied=full.varied,
        files=tuple(files),
        skipped=(),
        respelled=tuple(name for name in full.respelled if name in full.clients),
        deployed=True,
        client=settings.client,
    )


def kept_back(shared: SharedTable) -> list[str]:
    """The remarks on a table that a description leaves out, for the site's own log."""
    table = shared.table
    remarks = list(table.notices)
    for file in table.files:
        remarks += [*file.notices, *file.warnings, *file.problems.values()]
        if file.lost:
            remarks.append(f"{file.name}: all rows of {listing(file.lost)} were dropped.")
        if file.negative:
            remarks.append(f"{file.where(file.negative)} is the first whose target is negative.")
        for key in file.strays.keys() & file.units.keys():
            row, word = file.strays[key]
            remarks.append(f"{file.where(row)}, column {file.columns[key]!r}: {word!r} stands among numbers.")
    if table.skipped:
        remarks.append(f"Passed over {listing(table.skipped)} in the folder. To read such a file, name it.")
    remarks += shared.notices
    if shared.withheld:
        remarks.append(f"Too few training rows to take part: {listing(shared.withheld, most=100)}.")
    return remarks


def _summary(full: ColumnSummary, target: ColumnSummary | None, least: int, is_target: bool) -> ColumnSummary:
    """`least` is how many rows must have a number for it to be named."""
    means, squares = _moments(full)
    # One client's product with a target that is 1 in a single row would be that row's cell, so the site has one sum.
    product = float(full.products.sum())
    if target is not None:  # the server adds the part between clients, from the means that it is told
        product += _between(full.counts, full.means, target.means) - _between(full.counts, means, _moments(target)[0])
    levels = {level: rows for level, rows in (full.number_levels or {}).items() if rows >= least}
    rare = len(levels) < len(full.number_levels or {})
    return ColumnSummary(
        counts=full.counts,
        means=means,
        squares=squares,
        products=np.full(len(means), product / len(means)),
        word_levels=full.word_levels,
        number_levels=None if full.number_levels is None or (rare and is_target) else levels,
        numbers=full.numbers,
        words=full.words,
        distinct=full.distinct,
        least_sign=full.least_sign,
        rare_numbers=rare,
    )


def _moments(full: ColumnSummary) -> tuple[Floats, Floats]:
    """Each client's mean and squares, or else its share of the site's, which add up to the same."""
    if not np.any((full.counts > 0) & (full.counts < FEWEST_NUMBERS)):  # so few would give their numbers away
        return full.means, full.squares
    shares = full.counts / full.counts.sum()
    mean = float(shares @ full.means)
    squares = float(np.sum(full.squares + full.counts * (full.means - mean) ** 2))
    return np.where(full.counts > 0, mean, 0.0), shares * squares


def _between(counts: Ints, first: Floats, second: Floats) -> float:
    """The sum of products of two columns that their clients' means account for."""
    shares = counts / max(counts.sum(), 1)
    return float(np.sum(counts * (first - shares @ first) * (second - shares @ second)))


def _reading(file: FileReading, table: Table, rows: Bools) -> FileReading:
    """`rows` are those of the table that came from this file."""
    units, strays = {}, dict.fromkeys(file.identifiers, (UNTOLD_ROW, ""))
    for key, unit in file.units.items():
        numbers = np.count_nonzero(~np.isnan(table.columns[key].numbers[rows]))
        from_cells = is_word_unit(unit) and unit not in (DATE, DAYS)
        if numbers >= (FEWEST_ALIKE if from_cells else 1):
            units[key] = unit
    for key in file.strays:
        if word := _commonest_word(table.columns[key].take(rows)):
            strays[key] = (UNTOLD_ROW, word)
    negative = TARGET in table.columns and np.any(table.columns[TARGET].numbers[rows] < 0)
    return FileReading(
        name=file.name,
        fingerprint=file.fingerprint,
        format=file.format,
        form=file.form,
        rows=int(rows.sum()),
        dropped=file.dropped,
        header=file.header,
        columns=file.columns,
        units=units,
        strays=strays,
        identifiers=file.identifiers,
        counters={},
        compared=file.compared,
        lost=(),
        notices=_pointer(file, len(file.notices), "notice"),
        warnings=_pointer(file, len(file.warnings), "warning"),
        problems={
            key: f"{file.name}: {file.columns[key]!r} can't be read. The site's log has the cause."
            for key in file.problems
        },
        negative=UNTOLD_ROW if negative else 0,
        unrepeated=tuple(file.counters),
    )


def _commonest_word(column: Column) -> str:
    """One that doesn't stand for a missing value, if there is any. Empty for a column without words."""
    ranked = sorted((is_blank(word), -cells, word) for word, cells in column.word_counts().items() if cells)
    return ranked[0][2][:41] if ranked else ""


def _pointer(file: FileReading, remarks: int, noun: str) -> tuple[str, ...]:
    """In place of remarks, which may quote cells."""
    if not remarks:
        return ()
    return (f"{file.name}: the site's log has {count(remarks, noun)} on its reading.",)


# Whether a file's column names are a header, and no row of data. A site asks before it sends them.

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
    request = ReadRequest(replace(owner, sheet=(*owner.sheet, *sheets)), expected_names(owner), edition=table.edition)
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
