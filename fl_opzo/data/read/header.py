"""Where the header is among a file's first rows, and what the columns are called."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from fl_opzo.data.read.grid import CellGrid, ReadRequest
from fl_opzo.data.spelling import dates, numerals
from fl_opzo.data.spelling.words import clean, count, fold, is_blank
from fl_opzo.errors import InputError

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


def is_value(cell: str) -> bool:
    return numerals.is_number(cell) or bool(dates.parse(cell))


def is_comment(row: Sequence[str]) -> bool:
    return bool(row) and row[0].startswith(("#", "//", "```"))


def find_header(file: str, sample: Sequence[Sequence[str]], request: ReadRequest) -> Header:
    rows = [[clean(cell) for cell in row] for row in sample]
    if not any(map(any, rows)):
        raise InputError(f"{file} is empty. Export it again, or leave it out.")
    given = request.given("header-row", file)
    shape = _Shape(rows)
    if given is None:
        row = _guess(rows, shape, request)
    elif (row := int(given)) and (row > len(rows) or not any(rows[row - 1])):
        raise InputError(f"{file} has nothing in row {row}, which --header-row names. Rows count from 1.")
    names = [clean(name) for name in request.options.names]
    if row:
        cells = _trimmed(rows[row - 1])
        known = {fold(name) for name in (*names, *request.expected)}
        cells = _uncommented(cells, known, shape.length)
        renamed = len(names) == len(cells) and not request.verbatim and not known & set(map(fold, cells))
        if not renamed and (stacked := _stacked(rows, row, shape, known)):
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


def _guess(rows: Sequence[Sequence[str]], shape: _Shape, request: ReadRequest) -> int:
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


def _stacked(rows: Sequence[Sequence[str]], row: int, shape: _Shape, known: set[str]) -> Header | None:
    """A header of two rows, with groups above their parts, where the one row leaves columns unnamed or alike."""

    used = sorted({position for cells in rows[row + 1 :] for position, cell in enumerate(cells) if cell} & shape.used)

    def merit(names: Sequence[str]) -> tuple[bool, int]:
        folded = [fold(names[position]) if position < len(names) else "" for position in used]
        return all(folded[1:]) and len(set(folded)) == len(folded), len(known.intersection(folded))

    alone = merit(rows[row - 1])
    for last in (row, row - 1):  # the index of the lower row
        if not 0 < last < len(rows) or (last == row and (shape.values(rows[last]) or not shape.words(rows[last]))):
            continue
        names = _joined(rows[last - 1], rows[last], known)
        if any(rows[last - 1][1:]) and merit(names)[0] and merit(names) > alone:
            return Header(row, last + 1, _trimmed(rows[row - 1]), _trimmed(names))
    return None


def _joined(upper: Sequence[str], lower: Sequence[str], known: set[str]) -> list[str]:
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
