"""Which client each row belongs to. Names are text: NA, 007 and 7 are three clients."""

import re
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from fl_opzo.arrays import Ints
from fl_opzo.data.read.grid import CellGrid, split_code
from fl_opzo.data.read.sources import client_of
from fl_opzo.data.spelling.words import fold, usual_spellings
from fl_opzo.errors import InputError
from fl_opzo.settings.data import DataOptions

_POINT_ZERO = re.compile(r"((?:^|/)-?[0-9]+)[.,]00?(?=$|/)")


def read_clients(grid: CellGrid, options: DataOptions) -> tuple[list[str], Ints]:
    """The names in a grid, and each row's place among them. A row that names no client has the empty name."""
    if not options.client:
        return [grid.client or client_of(grid.file) or grid.file], np.zeros(len(grid.rows), np.int64)
    columns = []
    for name in options.client:
        position = grid.require(name, "--client")
        words, codes = grid.cells(position).spelled().distinct
        halves = map(split_code, options.na)
        na = {fold(text) for column, text in halves if column and position in grid.matches(column)}
        columns.append((["" if fold(word) in na else word for word in words] if na else words, codes))
    parts, places = combinations(columns)
    names = ["/".join(part) if all(part) else "" for part in parts]
    meanings: dict[str, tuple[str, ...]] = {}
    for name, part in zip(names, parts, strict=True):
        if name and meanings.setdefault(name, part) != part:
            raise InputError(f"{grid.file}: two clients would both be named {name!r}. Take the / out of their names.")
    return names, places


def combinations(columns: Sequence[tuple[list[str], Ints]]) -> tuple[list[tuple[str, ...]], Ints]:
    """From each column's words and its rows' places among them, the same for the columns taken together."""
    (words, codes), *others = columns
    parts: list[tuple[str, ...]] = [(word,) for word in words]
    places = codes.astype(np.int64)
    for words, codes in others:
        pairs, places = np.unique(places * len(words) + codes, return_inverse=True)
        parts = [(*parts[pair // len(words)], words[pair % len(words)]) for pair in pairs.tolist()]
    return parts, places


def client_key(name: str, case: str) -> str:
    """What all spellings of one client have in common. A column with a gap turns 1 into 1.0 in many programs."""
    return fold(name, case) if case == "keep" else _POINT_ZERO.sub(r"\1", fold(name))


def usual_names(names: Sequence[str], rows: Sequence[int], key: Callable[[str], str]) -> list[str]:
    """Each name in the spelling that most of its rows have."""
    counts: Counter[str] = Counter()
    for name, number in zip(names, rows, strict=True):
        counts[name] += number
    usual = usual_spellings(counts, key)
    return list(names) if len(usual) == len(counts) else [usual[key(name)] for name in names]
