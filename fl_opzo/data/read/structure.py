"""Which of a file's rows are its header, which are data, and which are neither."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fl_opzo.arrays import Bools, Ints
from fl_opzo.data.read.grid import CellGrid, Cells, ReadRequest
from fl_opzo.data.spelling import clean, count, fold, is_blank, is_missing, is_value, parse_number
from fl_opzo.errors import InputError, listing

# The header: where it is among a file's first rows, and what the columns are called

SAMPLE_ROWS = 200


@dataclass(frozen=True)
class Header:
    row: int  # counted from 1, and 0 for none
    start: int  # how many rows come before the data
    cells: list[str]  # the header as it is in the file
    names: list[str]
    named: bool = True
    renamed: bool = False  # by --names
    title: str = ""  # the short row above the header

    def note(self, grid: CellGrid, rows: Sequence[Sequence[str]]) -> None:
        """Record in `grid` what was passed over."""
        grid.form["header-row"] = str(self.row)
        grid.named = self.named
        above = rows[: self.row - 1 if self.row else self.start]
        grid.count_dropped(sum(any(map(clean, row)) for row in above), "above the table")
        if self.renamed:
            grid.notices.append(f"{grid.file}: --names replaces the header in row {self.row}.")


def is_comment(row: Sequence[str]) -> bool:
    return bool(row) and row[0].startswith(("#", "//", "```"))


def find_header(file: str, sample: Sequence[Sequence[str]], request: ReadRequest) -> Header:
    rows = [[clean(cell) for cell in row] for row in sample]
    if not any(map(any, rows)):
        raise InputError(f"{file} is empty. Export it again, or leave it out.")
    given = request.given("header-row", file)
    shape = _Shape(rows)
    if given is None:
        row = _guess_header_row(rows, shape, request)
    elif (row := int(given)) and (row > len(rows) or not any(rows[row - 1])):
        raise InputError(f"{file} has nothing in row {row}, which --header-row names. Rows count from 1.")
    names = [clean(name) for name in request.options.names]
    if row:
        cells = _trimmed(rows[row - 1])
        known = {fold(name) for name in (*names, *request.expected)}
        cells = _uncommented(cells, known, shape.length)
        renamed = len(names) == len(cells) and not request.verbatim and not known & set(map(fold, cells))
        if not renamed and request.edition > 1 and (stacked := _stacked_header(rows, row, shape, known)):
            return stacked
        above = next((list(filter(None, cells)) for cells in reversed(rows[: row - 1]) if any(cells)), [])
        title = " ".join(above) if len(above) <= 2 else ""
        return Header(row, row, cells, names if renamed else cells, renamed=renamed, title=title)
    start = next((index for index, cells in enumerate(rows) if shape.is_row(cells)), 0)
    width = max(shape.used) + 1
    if not names:
        return Header(0, start, [], [f"column{position + 1}" for position in range(width)], named=False)
    written = max(len(cells) for cells in rows[start:])
    if written == len(names) - 1 and request.optional:
        names = [name for name in names if fold(name) != fold(request.optional)]
    if not width <= len(names) <= written:
        raise InputError(f"{file} has {count(width, 'column')}, but --names gives {len(names)}. Name every column.")
    return Header(0, start, [], names)


class _Shape:
    """Which columns the body of a table uses, and which of them hold numbers or dates."""

    def __init__(self, rows: Sequence[Sequence[str]]) -> None:
        filled = [row for row in rows if any(row)]
        filled = [row for row in filled if not is_comment(row)] or filled
        widest = max(sum(map(bool, row)) for row in filled)
        wide = [row for row in filled if sum(map(bool, row)) > widest / 2]
        columns = list(itertools.zip_longest(*wide[len(wide) // 2 :][-20:], fillvalue=""))
        self.length = min(map(len, wide))
        self.used = {position for row in wide for position, cell in enumerate(row) if cell}
        self.valued = set()
        for position, column in enumerate(columns):
            cells = [cell for cell in column if not is_blank(cell)]
            if sum(map(is_value, cells)) > len(cells) / 2:
                self.valued.add(position)

    def cover(self, row: Sequence[str]) -> int:
        return sum(1 for position, cell in enumerate(row) if cell and position in self.used)

    def is_wide(self, row: Sequence[str]) -> bool:
        return self.cover(row) > len(self.used) / 2

    def values(self, row: Sequence[str]) -> int:
        return sum(is_value(cell) for position, cell in enumerate(row) if position in self.valued)

    def words(self, row: Sequence[str]) -> int:
        """How many words stand where the body has values."""
        cells = (cell for position, cell in enumerate(row) if position in self.valued)
        return sum(not is_blank(cell) and not is_value(cell) for cell in cells)

    def is_row(self, row: Sequence[str]) -> bool:
        """Whether this is part of the table, and not a title or a comment."""
        if is_comment(row) and (len(row) < self.length or not self.values(row)):
            return False
        return self.is_wide(row) or (len(row) >= self.length and self.values(row) > 0)


def _guess_header_row(rows: Sequence[Sequence[str]], shape: _Shape, request: ReadRequest) -> int:
    known = {fold(name) for name in (*request.expected, *request.options.names) if not is_value(name)}
    # A line such as "Exported,2024-01-31" is not yet the data.
    least = min(3, len(shape.used))
    first = next(
        (i for i, row in enumerate(rows) if shape.values(row) and shape.is_row(row) and shape.cover(row) >= least),
        len(rows),
    )
    hits = [len(known.intersection(map(fold, row))) for row in rows] if known else [0]
    if max(hits):
        best = max(range(len(hits)), key=lambda i: (hits[i], i <= first and shape.cover(rows[i]), -i))
        # One cell that happens to equal a column's name doesn't make a header of a row of data.
        if shape.words(rows[best]) > shape.values(rows[best]) or hits[best] > 1:
            return best + 1
        if best <= first and not request.options.names:
            return best + 1
    above = [i for i in range(first) if shape.is_wide(rows[i]) and (shape.words(rows[i]) or not shape.valued)]
    if above and (shape.valued or not request.options.names):
        # The first column may be an index without a name.
        return 1 + max(above, key=lambda i: (shape.cover(["", *rows[i][1:]]), not is_comment(rows[i]), -i))
    if first == len(rows) or request.options.names:
        return 0
    return first + 1 if shape.words(rows[first]) or _counts_up(rows[first]) else 0


def _stacked_header(rows: Sequence[Sequence[str]], row: int, shape: _Shape, known: set[str]) -> Header | None:
    """A header of two rows, with groups above their parts, where the one row leaves columns unnamed or alike."""

    used = sorted({position for cells in rows[row + 1 :] for position, cell in enumerate(cells) if cell} & shape.used)

    def merit(names: Sequence[str]) -> tuple[bool, int]:
        folded = [fold(names[position]) if position < len(names) else "" for position in used]
        return all(folded[1:]) and len(set(folded)) == len(folded), len(known.intersection(folded))

    alone = merit(rows[row - 1])
    for last in (row, row - 1):  # the index of the lower row
        if not 0 < last < len(rows) or (last == row and (shape.values(rows[last]) or not shape.words(rows[last]))):
            continue
        names = _joined_names(rows[last - 1], rows[last], known)
        if any(rows[last - 1][1:]) and merit(names)[0] and merit(names) > alone:
            return Header(row, last + 1, _trimmed(rows[row - 1]), _trimmed(names))
    return None


def _joined_names(upper: Sequence[str], lower: Sequence[str], known: set[str]) -> list[str]:
    """`before, , after, ` over `sys, dia, sys, dia` gives `before sys`, `before dia`, `after sys`, `after dia`."""
    groups: list[str] = []
    pairs = list(itertools.zip_longest(upper, lower, fillvalue=""))
    for group, part in pairs:
        groups.append(group or (groups[-1] if groups and part and pairs[len(groups) - 1][1] else ""))
    parts, spans = Counter(part for _, part in pairs), Counter(groups)
    names = []
    for group, (_, part) in zip(groups, pairs, strict=True):
        whole = part if part == group else f"{group} {part}".strip()
        asked = [name for name, uses in ((whole, 1), (part, parts[part]), (group, spans[group])) if uses == 1]
        names.append(next((name for name in asked if fold(name) in known), whole))
    return names


def _counts_up(row: Sequence[str]) -> bool:
    """Whether the row's numbers are names: 0, 1, 2 as pandas writes them, or years."""
    numbers = [int(cell) for cell in row if cell.isascii() and cell.isdigit() and len(cell) <= 4]
    if len(numbers) < 2 or numbers != list(range(numbers[0], numbers[0] + len(numbers))):
        return False
    return (numbers[0] == 0 and len(numbers) == sum(map(bool, row)) > 2) or 1900 <= numbers[0] <= 2100


def _uncommented(cells: list[str], known: set[str], length: int) -> list[str]:
    """A header that is written as a comment, as numpy writes it."""
    first = cells[0]
    if first == "#":
        return cells[1:] if len(cells) == length + 1 > 1 else cells
    if fold(first) in known or first.startswith("# of "):
        return cells
    return (
        [first[1:].strip(), *cells[1:]]
        if first[:2] == "# " or (first[:1] == "#" and fold(first[1:]) in known)
        else cells
    )


def _trimmed(row: Sequence[str]) -> list[str]:
    return list(row[: max(position for position, cell in enumerate(row) if cell) + 1])


# Rows and columns that are not data: blanks, repeated headers, units, titles, totals and notes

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
    if request.edition > 1 and len(grid.columns) > 1:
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


# Subtotals anywhere in a table. Total may be an honest label too, so the rows around it must bear it out.

_TOTAL_WORDS = "totals?|totale|totaal|sum|summe|somme|suma|gesamt|ergebnis|average|mean|mittelwert|overall|count"
_TOTAL_WORD = re.compile(rf"\b(grand |sub[- ]?|sous-|zwischen|gesamt)?({_TOTAL_WORDS})\b( (for|of)\b)?")
_TRIED = 3  # rows of one column whose sums are checked
_MOST_SUMMED = 20_000


def totalled(word: str) -> str | None:
    """What a label is the total of: `north` for `North Total`, and the empty text for `Subtotal`."""
    rest, matches = _TOTAL_WORD.subn("", fold(word), count=1)
    return rest.strip(" :-()[]*") if matches else None


def subtotals(grid: CellGrid, among: Bools, request: ReadRequest) -> Bools:
    totals, data = np.zeros(len(among), dtype=bool), np.flatnonzero(among)
    for name, cells in zip(grid.names, grid.columns, strict=True):
        is_client = fold(name) in map(fold, request.options.client)
        if len(data) < 3 or not (is_client or cells.any_match(f"(?i){_TOTAL_WORDS}")) or cells.text is None:
            continue
        words, codes = cells.spelled().distinct
        codes, labels = codes[data], list(map(fold, words))
        changes = np.concatenate(([True], np.diff(codes) != 0, [True]))
        lone = changes[:-1] & changes[1:]
        in_blocks = is_client and np.count_nonzero(changes) <= 0.7 * len(data)
        spared = np.array([word in request.clients and is_client for word in words])[codes]
        rests, known = list(map(totalled, words)), {"", *labels}
        places = np.flatnonzero(np.array([rest in known for rest in rests])[codes] & ~spared)
        # As a spreadsheet writes them: one "north Total", beside the rows of north.
        named = [place for place in places.tolist() if rests[codes[place]]]
        beside = len(set(codes[named])) == len(named) > 0 and all(
            rests[codes[place]] in (labels[code] for code in codes[max(place - 1, 0) : place + 2]) for place in named
        )
        if len(places) and (beside or (in_blocks and lone[places].all()) or _sums(grid, data, places, 1)):
            totals[data[places]] = True
        if in_blocks and lone.any():  # in any language, a lone row between blocks of clients that sums one of them
            totals[_sums(grid, data, np.flatnonzero(lone & ~spared), 2, each=True)] = True
    return totals


def _sums(grid: CellGrid, data: Ints, places: Ints, least: int, each: bool = False) -> list[int]:
    """The rows at `places` that sum the rows above them, or those below, if the first few agree on `least` cells."""
    blocks = np.split(data, np.column_stack((places, places + 1)).ravel())[::2]
    for parts in (blocks[:-1], blocks[1:]):
        pairs = [(row, part) for row, part in zip(data[places], parts, strict=True) if 1 < len(part) <= _MOST_SUMMED]
        if not pairs or len(pairs) < len(places) / 2:
            continue
        first = pairs[:_TRIED]
        summed = [cells for cells in grid.columns if all(_is_sum(cells, *pair) for pair in first)]
        numbers = sum(abs(_number_at(cells, first[0][0])) > 0 for cells in grid.columns)
        if len(summed) * len(first) >= least and len(summed) >= numbers / 4:
            return [row for row, part in (pairs if each else first) if _is_sum(summed[0], row, part)]
    return []


def _is_sum(cells: Cells, row: int, part: Ints) -> bool:
    if not abs(total := _number_at(cells, row)) > 0:
        return False
    values = np.array([_number_at(cells, position) for position in part.tolist()])
    return int(np.sum(np.abs(values) > 0)) > 1 and math.isclose(total, np.nansum(values), rel_tol=2e-3)


def _number_at(cells: Cells, position: int) -> float:
    if numeral := parse_number(cells.word(position)):
        return numeral.comma if numeral.mark == "comma" else numeral.point
    return math.nan if cells.numbers is None else float(cells.numbers[position])
