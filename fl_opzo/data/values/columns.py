"""A column's values: numbers, words, or both."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fl_opzo.arrays import Bools, Floats, Ints
from fl_opzo.data.spelling import number_label, quoted

DATE = "date"  # the unit of a column of dates
DAYS = "days"  # and of durations


@dataclass(frozen=True)
class Column:
    """Each cell is a number, a word, or missing. Whether the column is numeric is for the server to say."""

    numbers: Floats  # NaN where the cell is no number
    codes: NDArray[np.int32] | None = None  # the place in `words`, or -1
    words: tuple[str, ...] = ()

    def take(self, index: Ints | Bools) -> "Column":
        return Column(self.numbers[index], None if self.codes is None else self.codes[index], self.words)

    def missing(self) -> Bools:
        return np.isnan(self.numbers) if self.codes is None else np.isnan(self.numbers) & (self.codes < 0)

    def by_word(self, values: Sequence[float], otherwise: Floats | float) -> Floats:
        """The value that each cell's word has in `values`, and `otherwise` for cells without a word."""
        if self.codes is None:
            return np.broadcast_to(otherwise, self.numbers.shape)
        return np.where(self.codes < 0, otherwise, np.array([*values, np.nan])[self.codes])

    def first_word(self, among: Sequence[bool] | None = None) -> tuple[int, str] | None:
        """The first cell that holds a word, as its row and that word. `among` says for each word if it counts."""
        if self.codes is None:
            return None
        counted = np.array([*([True] * len(self.words) if among is None else among), False])[self.codes]
        return (int(counted.argmax()), self.words[self.codes[counted.argmax()]]) if counted.any() else None

    def word_counts(self) -> Counter[str]:
        """How many cells hold each word, including the words that none holds."""
        counts: Counter[str] = Counter()
        if self.codes is not None:
            uses = np.bincount(self.codes + 1, minlength=len(self.words) + 1)[1:]
            for word, cells in zip(self.words, uses.tolist(), strict=True):
                counts[word] += cells
        return counts

    def as_words(self) -> "Column":
        """The same column with its numbers as labels."""
        known = ~np.isnan(self.numbers)
        values, inverse = np.unique(self.numbers[known], return_inverse=True)
        codes = np.full(len(known), -1, np.int32) if self.codes is None else self.codes.copy()
        codes[known] = len(self.words) + inverse
        return Column(np.full(len(known), np.nan), codes, (*self.words, *map(number_label, values.tolist())))


def empty_column(rows: int) -> Column:
    return Column(np.full(rows, np.nan))


def join_columns(parts: Sequence[Column]) -> Column:
    if len(parts) == 1:
        return parts[0]
    numbers = np.concatenate([part.numbers for part in parts])
    if all(part.codes is None for part in parts):
        return Column(numbers)
    places: dict[str, int] = {}
    codes = []
    for part in parts:
        moved = np.array([*(places.setdefault(word, len(places)) for word in part.words), -1], np.int32)
        codes.append(np.full(len(part.numbers), -1, np.int32) if part.codes is None else moved[part.codes])
    return Column(numbers, np.concatenate(codes), tuple(places))


def mostly_words(column: Column) -> Column:
    """A column of text in which some labels happen to be numbers, with those as words too."""
    if column.codes is None:
        return column
    numbers = column.numbers[~np.isnan(column.numbers)]
    used = column.codes[column.codes >= 0]
    if not 0 < len(numbers) < len(used) or len(np.unique(numbers)) > len(np.unique(used)):
        return column
    return column.as_words()


def without_unused_words(column: Column) -> Column:
    if column.codes is None:
        return column
    used = np.bincount(column.codes + 1, minlength=len(column.words) + 1)[1:] > 0
    if not used.any():
        return Column(column.numbers)
    if used.all():
        return column
    moved = np.append(np.cumsum(used) - 1, -1).astype(np.int32)
    words = tuple(word for word, kept in zip(column.words, used.tolist(), strict=True) if kept)
    return replace(column, codes=moved[column.codes], words=words)


def stray_message(place: str, name: str, word: str, kind: str = "number", categorical: bool = True) -> str:
    """For a word among numbers or dates. `categorical` says that the column could be read as labels instead."""
    cause = f"{place}, column {name!r}: {quoted(word)} is not a {kind}"
    remedy = f"Correct it, or give --na {quoted(word)} if it means a missing value"
    if categorical:
        return f"{cause}, as other cells there are. {remedy}, or --categorical {name!r} if the column holds labels."
    return f"{cause}. {remedy}."
