"""Stata and SPSS files, whose numbers may have labels, stand for dates or be declared missing."""

import math
import pickle
import re
import subprocess
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from fl_opzo.data import limits
from fl_opzo.data.read.grid import CellGrid, Cells, ReadRequest, object_cells, spell, text_cells
from fl_opzo.data.spelling import clean, fold, parse_number
from fl_opzo.errors import InputError

# From a stored number to what it stands for. It raises OverflowError or ValueError beyond the years 1 to 9999.
Calendar = Callable[[float], date | time | timedelta]

MAGIC = re.compile(rb"<stata_dta>|[h-s][\x01\x02]\x01\x00|\$FL[23]@")


@dataclass(frozen=True)
class StoredTable:
    """The dicts are by column name."""

    program: str
    rows: int
    values: dict[str, list[object]]
    labels: dict[str, dict[Any, str]]
    styles: dict[str, str]

    def labels_of(self, name: str) -> dict[float, str]:
        return {
            float(code): label for code, label in self.labels.get(name, {}).items() if isinstance(code, int | float)
        }


def stored_table(file: str, stream: IO[bytes], flags: Sequence[str]) -> StoredTable:
    """`flags` are those of the script `readstat.py`."""
    data = limits.read_whole(file, stream)
    program = "SPSS" if data.startswith(b"$") else "Stata"
    command = [sys.executable, "-P", str(Path(__file__).with_name("readstat.py")), program, str(limits.OBJECT_CELLS)]
    done = subprocess.run([*command, *flags], input=data, capture_output=True, check=False)
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2].partition(": ")[2] or "it is damaged"
        raise InputError(f"{file} can't be read as {program} ({cause}). Export it again.")
    rows, width, values, labels, styles = pickle.loads(done.stdout)
    limits.check_shape(file, rows, width, limits.OBJECT_CELLS)
    if any(len(column) != rows for column in values.values()):
        raise InputError(f"{file} can't be read as {program} (it is cut short). Export it again.")
    return StoredTable(program, rows, values, labels, styles)


def read_labelled(file: str, stream: IO[bytes], request: ReadRequest) -> CellGrid:
    stored = stored_table(file, stream, ["raw"] if request.edition > 2 else [])
    columns = [replace(object_cells(column), labels=stored.labels_of(name)) for name, column in stored.values.items()]
    names = [clean(name or "") for name in stored.values]
    grid = CellGrid(file, stored.program, names, columns, np.arange(1, stored.rows + 1))
    for position, name in enumerate(stored.values):
        if calendar := calendar_of(stored.styles.get(name) or ""):
            columns[position] = _as_dates(grid, position, calendar, grid.codes(request.options.na, position))
    return grid


def missing_codes(cells: Cells, na: Sequence[str]) -> set[float]:
    """The numbers that `na` names, as they are or by their labels."""
    codes = {numeral.point for numeral in map(parse_number, na) if numeral}
    return codes | {code for code, label in cells.labels.items() if fold(label) in map(fold, na)}


def _as_dates(grid: CellGrid, position: int, calendar: Calendar, na: Sequence[str]) -> Cells:
    """Missing codes are taken out first, while they are still numbers. A number that is no date spoils its column."""
    cells, name = grid.columns[position], grid.names[position]
    if cells.numbers is None or cells.all_labelled():
        return cells
    codes = missing_codes(cells, na)
    numbers, first, places = np.unique(cells.numbers, return_index=True, return_inverse=True)
    texts = []
    for number, row in zip(numbers.tolist(), first.tolist(), strict=True):
        try:
            texts.append("" if math.isnan(number) or number in codes else spell(calendar(number)))
        except (OverflowError, ValueError):
            texts.append(spell(number))
            grid.faults[name] = (
                f"{grid.where(row)}, column {name!r}: the column's format makes {spell(number)} a date outside the "
                f"years 1 to 9999. Correct it or the format, or give --na {spell(number)} if it means a missing value."
            )
    return Cells(text_cells(texts).text.take(places))


# Dates and times are stored as numbers. A column's display format says what they count, and since when.

_STATA, _SPSS = datetime(1960, 1, 1), datetime(1582, 10, 14)
_CLOCK_CODES = r"(?:[Hh]{2}|MM|mm|SS|ss|\.s+|[AaPp]\.?[Mm]\.?|[-:._ +]|!.)+"


def calendar_of(style: str) -> Calendar | None:
    """None for a plain number, which includes a year (%ty) and a day of a calendar outside the file (%tb)."""
    return next((calendar for pattern, calendar in _CALENDARS.items() if re.fullmatch(pattern, style)), None)


def _period(months: int, number: float) -> date:
    years, month = divmod(math.floor(number) * months, 12)
    return date(_STATA.year + years, 1 + month, 1)


def _week(number: float) -> date:
    """Each of Stata's years has 52 weeks, the first of which begins on 1 January."""
    years, week = divmod(math.floor(number), 52)
    return date(_STATA.year + years, 1, 1) + timedelta(weeks=week)


def _length(seconds: float) -> time | timedelta:
    length = timedelta(seconds=seconds)
    return length if length.days else (datetime.min + length).time()


# The first that matches holds. A period stands for its first day, and %tC's leap seconds are ignored.
_CALENDARS: dict[str, Calendar] = {
    rf"%-?t[cC]{_CLOCK_CODES}": lambda number: (_STATA + timedelta(milliseconds=number)).time(),
    r"%-?t[cC].*": lambda number: _STATA + timedelta(milliseconds=number),
    r"%-?t?d.*": lambda number: (_STATA + timedelta(days=number)).date(),
    r"%-?tw.*": _week,
    r"%-?tm.*": partial(_period, 1),
    r"%-?tq.*": partial(_period, 3),
    r"%-?th.*": partial(_period, 6),
    r"([AEJS]?DATE|QYR|MOYR|WKYR)[0-9.]*": lambda number: (_SPSS + timedelta(seconds=number)).date(),
    r"(DATETIME|YMDHMS)[0-9.]*": lambda number: _SPSS + timedelta(seconds=number),
    r"[DM]?TIME[0-9.]*": _length,
}
