"""The rows and columns of a sheet that are not data: blanks, repeated headers, units, titles, totals and notes."""

import re

import numpy as np
from numpy.typing import NDArray

from fl_opzo.arrays import Bools
from fl_opzo.data.read.grid import CellGrid, Cells, ReadRequest
from fl_opzo.data.read.header import Header, is_comment, is_value
from fl_opzo.data.read.totals import subtotals
from fl_opzo.data.spelling.words import fold, is_blank, is_missing
from fl_opzo.errors import listing

TOTAL = re.compile(r"((grand |sub-?)?totals?|sum|summe|gesamt|totale|totaal)( ?\(.*\))? ?:?")
_AVERAGES = ("average", "mean", "overall")
_UNNAMED = re.compile(r"Unnamed: \d+(\.\d+)?")
_UNIT = re.compile(r"[(\[].*[)\]]|-*")
_MORE_HEADERS = 4  # rows below the names: a survey has its questions there, and then their codes


def tidy_rows(grid: CellGrid, header: Header, request: ReadRequest) -> None:
    filled = np.zeros(len(grid.rows), dtype=np.int32)
    for cells in grid.columns:
        filled += cells.filled()
    leading = next((cells for cells in grid.columns if cells.filled().any()), None)
    if leading is None:
        grid.keep(filled > 0)
        return
    words, codes = leading.distinct
    comments = np.array([is_comment([word]) for word in words])[codes] & (filled == 1) & (len(grid.columns) > 1)
    reasons = {"blank": filled == 0, "repeating the header": _repeats(grid, header), "holding a comment": comments}
    reasons["holding a rule"] = _all_match(grid, re.compile(r"(:?[-=+]{3,}:?)?"), filled > 1)
    unwanted = np.logical_or.reduce(list(reasons.values()))
    data = np.flatnonzero(~unwanted)
    for place in range(min(_MORE_HEADERS, len(data) - 1) if header.row else 0):
        later = data[place + 1 : place + 20].tolist()
        if not _holds_units(grid, int(data[place]), later[min(_MORE_HEADERS - 1, len(later) // 2) :]):
            break
        unwanted[data[place]] = True
        grid.warnings.append(f"{grid.where(data[place])} was left out: it holds units or a second header, not values.")
        grid.count_dropped(1, "of units")
    for position in data[:0:-1][:100].tolist():
        reason = _footer(grid, position, int(filled[position]), request)
        if reason is None:
            break
        unwanted[position] = True
        grid.count_dropped(1, reason)
        if reason == "of totals":
            grid.warnings.append(f"{grid.where(position)} was left out: it holds totals.")
    if len(grid.columns) > 1:
        lone = ~unwanted & (filled == 1) & leading.filled()
        titles = _titles(grid, leading, lone, ~unwanted, reasons["blank"], request)
        titles[_above_headers(grid, reasons["repeating the header"], ~unwanted, filled)] = True
        lines = ([cells.word(position) for cells in grid.columns] for position in np.flatnonzero(titles).tolist())
        if names := [" ".join(filter(None, line)) for line in lines]:
            names = [header.title, *names] if header.title and not titles[data[0]] else names
            grid.warnings.append(
                f"{grid.where(int(titles.argmax()))}: the table has titled blocks ({listing(names)}), and their titles "
                "were left out. If each is a client, put its name in a column for --client, or save it as its own file."
            )
        sums = subtotals(grid, ~unwanted & ~titles, request)
        if sums.any():
            grid.warnings.append(
                f"{grid.where(int(sums.argmax()))} was left out: it holds totals ({sums.sum():,} in all)."
            )
        reasons |= {"holding a title": titles, "of totals": sums}
        unwanted |= titles | sums
    for reason, rows in reasons.items():
        grid.count_dropped(int(rows.sum()), reason)
    grid.keep(~unwanted)


def tidy_columns(grid: CellGrid) -> None:
    """Remove the columns with neither a name nor a value."""
    kept = [(n, cells) for n, cells in zip(grid.names, grid.columns, strict=True) if n or cells.filled().any()]
    grid.names, grid.columns = [name for name, _ in kept], [cells for _, cells in kept]


def is_unnamed(name: str) -> bool:
    return not name or _UNNAMED.fullmatch(name) is not None


def _repeats(grid: CellGrid, header: Header) -> Bools:
    same = np.full(len(grid.rows), bool(header.cells) and not all(map(is_value, filter(None, header.cells))))
    shift = len(grid.names) - len(header.names) if grid.format == "text" else 0
    for name, cells in zip(header.cells, grid.columns[shift:], strict=False):
        if not same.any():
            break
        if name and not is_value(name):
            words, codes = cells.distinct
            folded = fold(name)
            same &= np.array([len(word) < len(name) + 3 and fold(word) == folded for word in words])[codes]
    return same


def _all_match(grid: CellGrid, pattern: re.Pattern[str], among: Bools) -> Bools:
    for cells in grid.columns:
        if not among.any():
            break
        words, codes = cells.distinct
        among = among & np.array([pattern.fullmatch(word) is not None for word in words])[codes]
        if cells.numbers is not None:
            among &= np.isnan(cells.numbers)
    return among


def _holds_value(cells: Cells, position: int) -> bool:
    return (cells.numbers is not None and not np.isnan(cells.numbers[position])) or is_value(cells.word(position))


def _titles(grid: CellGrid, leading: Cells, lone: Bools, data: Bools, blank: Bools, request: ReadRequest) -> Bools:
    """Which of the rows with a lone first cell head a block, and are no row with missing values."""
    if not lone.any() or not (data & ~lone).any():
        return np.zeros_like(lone)
    words, codes = leading.distinct
    body = np.flatnonzero(data & ~lone)[:20].tolist()
    valued = sum(_holds_value(leading, position) for position in body) > len(body) / 2
    apart = lone[data][0] | np.append(False, blank[:-1])  # blocks begin at the top, or after a blank row
    apart &= (np.bincount(codes)[codes] == 1) & np.append(~lone[1:], False) & (len(grid.columns) > 2)
    titles: Bools = lone & (valued | apart)
    for position in np.flatnonzero(titles).tolist():
        word = words[codes[position]]
        titles[position] = not (is_blank(word) or is_value(word) or word in request.clients)
    return titles


def _above_headers(grid: CellGrid, headers: Bools, data: Bools, filled: NDArray[np.int32]) -> list[int]:
    """The rows above a repeated header that have one cell, or no value where the rows around them have."""
    rows, titles = np.flatnonzero(data), []
    for end in np.searchsorted(rows, np.flatnonzero(headers)).tolist():
        valued = [cells for cells in grid.columns if end < len(rows) and _holds_value(cells, int(rows[end]))]
        for row in rows[max(end - _MORE_HEADERS, 0) : end][::-1].tolist():
            worded = any(not is_blank(cells.word(row)) for cells in valued)
            if filled[row] > 1 and (not worded or any(_holds_value(cells, row) for cells in valued)):
                break
            titles.append(row)
    return titles


def _holds_units(grid: CellGrid, position: int, later: list[int]) -> bool:
    """Whether the first row has no value, and words only above columns of values."""
    if any(_holds_value(cells, position) for cells in grid.columns):
        return False
    over_values: list[str] = []
    over_text: list[str] = []
    for cells in grid.columns:
        valued = sum(_holds_value(cells, row) for row in later) > len(later) / 2
        (over_values if valued else over_text).append(cells.word(position))
    if len(later) < 2 and sum(not is_blank(word) for word in over_values) < 2:
        return False
    units = [word for word in over_values if not is_blank(word)]
    if all(map(_UNIT.fullmatch, over_text)):
        return len(units) > 1 or (any(over_values) and not all(map(is_missing, over_values)))
    # Above a single column of values, the row must differ from those below in its labels too.
    differs = all(cells.word(position) not in ("", *map(cells.word, later)) for cells in grid.columns)
    return len(units) == len(over_values) and (len(set(units)) > 1 or (differs and bool(units) and len(later) > 5))


def _footer(grid: CellGrid, position: int, filled: int, request: ReadRequest) -> str | None:
    """Why a last row is not data, if it isn't."""
    cells = next((cells for cells in grid.columns if cells.word(position) or _holds_value(cells, position)), None)
    if cells is None or _holds_value(cells, position):
        return None
    words, codes = cells.distinct
    word = cells.word(position)
    # In a few rows to predict, "average" may well be a label that occurs once.
    total = TOTAL.fullmatch(fold(word)) or (
        fold(word) in _AVERAGES and (not request.verbatim or filled < len(grid.columns) - 1)
    )
    note = filled == 1 and len(grid.columns) > 1 and re.search(r"[\s:*]", word) is not None
    if (
        not (total or note)
        or word in request.clients
        or np.count_nonzero(codes == codes[position]) > 1
        or len(words) < 2
    ):
        return None
    return "of totals" if total else "of notes below the table"
