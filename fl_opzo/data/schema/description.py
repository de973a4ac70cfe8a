"""All that a site tells the server about its rows."""

import decimal
from collections.abc import Collection

import numpy as np

from fl_opzo.arrays import Bools, Floats, Ints
from fl_opzo.data import limits
from fl_opzo.data.schema.split import is_training
from fl_opzo.data.spelling.words import TRUTH, fold
from fl_opzo.data.values.columns import Column
from fl_opzo.data.values.parts import TARGET, TIME, FileReading
from fl_opzo.data.values.table import Table
from fl_opzo.records import record
from fl_opzo.settings.data import DataOptions

FEW_NUMBERS = 20
MOST_CLASSES = 100
_SPAN_DIGITS = 3  # of a column's range: enough to notice a strange value, and seldom any row's exact value


@record
class ColumnSummary:
    """One column at one site. The arrays have an entry for each client, over the numbers in its training rows."""

    counts: Ints
    means: Floats
    squares: Floats  # Σ (x − mean)²
    products: Floats  # Σ (x − mean)·target, which shows a leak
    # Training rows by level, and all rows for the target. None when there are too many levels to be categories.
    word_levels: dict[str, int] | None
    number_levels: dict[str, int] | None
    numbers: int  # cells in all rows
    words: int
    distinct: int | None  # whole numbers that differ, counted within each client; None if any number isn't whole
    span: tuple[float, float] | None = None  # of the site's training rows, rounded outward; a deployed site sends none
    least_sign: int = 1  # of the least number in the training rows: -1, 0 or 1
    rare_numbers: bool = False  # a deployed site has left some out of `number_levels`


@record
class Description:
    clients: tuple[str, ...]
    training_rows: Ints
    held_out_rows: Ints
    columns: dict[str, ColumnSummary]  # by key
    varied: int  # clients whose target takes more than one value
    files: tuple[FileReading, ...]
    skipped: tuple[str, ...]
    respelled: tuple[str, ...]
    deployed: bool = False
    client: tuple[str, ...] = ()  # the columns that name a deployed site's clients


def may_be_levels(values: Collection[float], is_target: bool, categorical: bool) -> bool:
    """Whether a column's different numbers are few enough to be labels, and so to be told to the server.

    What holds for all sites together holds for each, so the server's answer doesn't depend on who holds which client.
    """
    if categorical:
        return len(values) <= limits.LEVELS
    if is_target and len(values) <= 2:
        return True
    return len(values) <= (MOST_CLASSES if is_target else FEW_NUMBERS) and all(value % 1 == 0 for value in values)


def keys_of(files: Collection[FileReading], names: Collection[str]) -> set[str]:
    """The keys of the columns that an option names."""
    folded, keys = set(map(fold, names)), set()
    for file in files if names else ():
        exact = {fold(name) for name in names if name in file.header}
        keys |= {key for key, name in file.columns.items() if name in names or fold(name) in folded - exact}
    return keys


def describe(table: Table, options: DataOptions, seed: int) -> Description:
    columns: dict[str, ColumnSummary] = {}
    training, varied = table.rows, 0
    if table.clients:
        summarizer = _Summarizer(table, is_training(table, options, seed))
        training = summarizer.training
        categorical = keys_of(table.files, options.categorical)
        for key, column in table.columns.items():
            if key != TIME:
                columns[key] = summarizer.summarize(column, key == TARGET, key in categorical)
        varied = summarizer.varied(table.columns[TARGET], options.case) if TARGET in table.columns else 0
    return Description(
        table.clients, training, table.rows - training, columns, varied, table.files, table.skipped, table.respelled
    )


class _Summarizer:
    def __init__(self, table: Table, trained: Bools) -> None:
        self.offsets = table.offsets[:-1]
        self.owner = table.owners
        self.training = np.bincount(self.owner[trained], minlength=len(table.clients))
        self.starts = np.cumsum(self.training) - self.training
        self.training_rows = np.flatnonzero(trained)
        self.target: Floats | float = 0.0
        if TARGET in table.columns:
            self.target = np.nan_to_num(table.columns[TARGET].numbers[self.training_rows])

    def summarize(self, column: Column, is_target: bool, categorical: bool) -> ColumnSummary:
        trained = column.take(self.training_rows)
        counted = column if is_target else trained
        present, span = ~np.isnan(column.numbers), _span(trained.numbers)
        return ColumnSummary(
            *self._moments(trained.numbers),
            _word_levels(counted),
            _number_levels(counted.numbers, is_target, categorical),
            int(np.count_nonzero(present)),
            0 if column.codes is None else int(np.count_nonzero(column.codes >= 0)),
            self._distinct(column.numbers, present),
            span,
            int(np.sign(span[0])) if span else 1,
        )

    def _moments(self, values: Floats) -> tuple[Ints, Floats, Floats, Floats]:
        missing = np.isnan(values)
        counts = self.training - np.add.reduceat(missing, self.starts, dtype=np.int64)
        with np.errstate(over="ignore", invalid="ignore"):
            # Measured from one of the client's own values, a constant has a mean that is exact.
            origin = np.nan_to_num(np.fmin.reduceat(values, self.starts))
            shifted = values - np.repeat(origin, self.training)
            shifted[missing] = 0.0
            means = np.add.reduceat(shifted, self.starts) / np.maximum(counts, 1)
            shifted -= np.repeat(means, self.training)
            shifted[missing] = 0.0
            squares = np.add.reduceat(shifted * shifted, self.starts)
            return counts, origin + means, squares, np.add.reduceat(shifted * self.target, self.starts)

    def _distinct(self, values: Floats, present: Bools) -> int | None:
        if np.any(values[:100] % 1 > 0):
            return None
        values, owner = values[present], self.owner[present]
        if not len(values):
            return 0
        if np.any(values != np.floor(values)):
            return None
        low, high = float(values.min()), float(values.max())
        if (high - low + 1) * len(self.offsets) < 2**53:
            ranks, width = (values - low).astype(np.int64), int(high - low) + 1
        else:
            ranks, width = np.unique(values, return_inverse=True)[1], len(values)
        return 1 + int(np.count_nonzero(np.diff(np.sort(owner * width + ranks))))

    def varied(self, target: Column, case: str) -> int:
        places: dict[str, float] = {}
        labels = [fold(word, case) for word in target.words]
        values = [TRUTH.get(label, places.setdefault(label, -0.5 - len(places))) for label in labels]
        numbers = target.by_word(values, target.numbers)
        low, high = np.minimum.reduceat(numbers, self.offsets), np.maximum.reduceat(numbers, self.offsets)
        return int(np.count_nonzero(low != high))


def _span(values: Floats) -> tuple[float, float] | None:
    low, high = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
    if not low <= high:
        return None
    down, up = (decimal.Context(_SPAN_DIGITS, way) for way in (decimal.ROUND_FLOOR, decimal.ROUND_CEILING))
    return float(down.create_decimal(repr(low))) + 0.0, float(up.create_decimal(repr(high))) + 0.0


def _word_levels(column: Column) -> dict[str, int] | None:
    levels = {word: cells for word, cells in column.word_counts().items() if cells}
    # Sorted, since the order in which they occur would tell something of the rows.
    return dict(sorted(levels.items())) if len(set(map(fold, levels))) <= limits.LEVELS else None


def _number_levels(values: Floats, is_target: bool, categorical: bool) -> dict[str, int] | None:
    start = values[:500]
    if not may_be_levels(np.unique(start[~np.isnan(start)]).tolist(), is_target, categorical):
        return None
    levels, uses = np.unique(values[~np.isnan(values)] + 0.0, return_counts=True)
    if not may_be_levels(levels.tolist(), is_target, categorical):
        return None
    return dict(zip(map(repr, levels.tolist()), uses.tolist(), strict=True))
