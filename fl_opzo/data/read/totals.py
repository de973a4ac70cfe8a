"""Rows of subtotals anywhere in a table. Total may be an honest label too, so the rows around it must bear it out."""

import math
import re

import numpy as np

from fl_opzo.arrays import Bools, Ints
from fl_opzo.data.read.grid import CellGrid, Cells, ReadRequest
from fl_opzo.data.spelling import numerals
from fl_opzo.data.spelling.words import fold

_WORDS = "totals?|totale|totaal|sum|summe|somme|suma|gesamt|ergebnis|average|mean|mittelwert|overall|count"
_TOTAL = re.compile(rf"\b(grand |sub[- ]?|sous-|zwischen|gesamt)?({_WORDS})\b( (for|of)\b)?")
_TRIED = 3  # rows of one column whose sums are checked
_MOST_SUMMED = 20_000


def totalled(word: str) -> str | None:
    """What a label is the total of: `north` for `North Total`, and the empty text for `Subtotal`."""
    rest, matches = _TOTAL.subn("", fold(word), count=1)
    return rest.strip(" :-()[]*") if matches else None


def subtotals(grid: CellGrid, among: Bools, request: ReadRequest) -> Bools:
    totals, data = np.zeros(len(among), dtype=bool), np.flatnonzero(among)
    for name, cells in zip(grid.names, grid.columns, strict=True):
        is_client = fold(name) in map(fold, request.options.client)
        if len(data) < 3 or not (is_client or cells.any_match(f"(?i){_WORDS}")) or cells.text is None:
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
        numbers = sum(abs(_number(cells, first[0][0])) > 0 for cells in grid.columns)
        if len(summed) * len(first) >= least and len(summed) >= numbers / 4:
            return [row for row, part in (pairs if each else first) if _is_sum(summed[0], row, part)]
    return []


def _is_sum(cells: Cells, row: int, part: Ints) -> bool:
    if not abs(total := _number(cells, row)) > 0:
        return False
    values = np.array([_number(cells, position) for position in part.tolist()])
    return int(np.sum(np.abs(values) > 0)) > 1 and math.isclose(total, np.nansum(values), rel_tol=2e-3)


def _number(cells: Cells, position: int) -> float:
    if numeral := numerals.parse(cells.word(position)):
        return numeral.comma if numeral.mark == "comma" else numeral.point
    return math.nan if cells.numbers is None else float(cells.numbers[position])
