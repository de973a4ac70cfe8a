"""Summaries of columns: all that a site tells the server about its rows, and how the server adds them up."""

import decimal
import functools
import math
import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fl_opzo.arrays import Bools, Floats, Ints
from fl_opzo.data import limits
from fl_opzo.data.schema.schema import is_training
from fl_opzo.data.spelling import TRUTH, are_yes_no, fold, is_blank, label_order, number_label, usual_spellings
from fl_opzo.data.values.columns import DATE, Column, stray_message
from fl_opzo.data.values.suspects import nearly_all_differ, sounds_like_identifier
from fl_opzo.data.values.table import PERSON, TARGET, TIME, FileReading, Table
from fl_opzo.errors import InputError
from fl_opzo.problem.names import in_order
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
    remarks: tuple[str, ...] = ()  # on what declared columns left out or changed. A deployed site logs its own.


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
            if key not in (TIME, PERSON):
                columns[key] = summarizer.summarize(column, key == TARGET, key in categorical)
        varied = summarizer.varied(table.columns[TARGET], options.case) if TARGET in table.columns else 0
    return Description(
        table.clients,
        training,
        table.rows - training,
        columns,
        varied,
        table.files,
        table.skipped,
        table.respelled,
        remarks=table.notices,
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


# On the server. Sums run over clients in their one order, so no bit depends on which site holds which client.

# Labels that belong with a few whole numbers: 3+, >5, 2-4, 5 or more.
_RANGE = re.compile(r"\d+ ?\+|[<>≤≥]=? ?\d+|\d+ ?(-|to) ?\d+|\d+ ?(or )?(more|less|fewer|plus)|(over|under) \d+")
_ROUGHLY = 1.2  # the factor by which an estimated range may be off, since it lacks held-out and withheld rows


class PooledSites:
    """The descriptions of all sites that have clients, with those clients in one order."""

    def __init__(self, descriptions: Sequence[Description]) -> None:
        self.descriptions = [site for site in descriptions if site.clients]
        places = {name: place for place, name in enumerate(name for site in descriptions for name in site.clients)}
        self.clients = tuple(in_order(places))
        self._order = np.array([places[name] for name in self.clients], np.int64)
        self.training_rows = self.by_client([site.training_rows for site in self.descriptions])
        self.held_out_rows = self.by_client([site.held_out_rows for site in self.descriptions])

    def by_client(self, by_site: Sequence[NDArray[Any]]) -> NDArray[Any]:
        return np.concatenate(by_site)[self._order]


class PooledColumn:
    def __init__(
        self, key: str, sites: PooledSites, files: Sequence[FileReading] = (), categorical: bool = False
    ) -> None:
        self.key = key
        self.categorical = categorical  # whether --categorical names it
        self.files = [file for file in files if key in file.columns]
        self.name = self.files[0].columns[key] if self.files else key
        summaries = [site.columns[key] for site in sites.descriptions if key in site.columns]
        self.counts, self.means, self.squares, self.products = (
            sites.by_client(
                [
                    getattr(site.columns[key], part) if key in site.columns else np.zeros(len(site.clients))
                    for site in sites.descriptions
                ]
            )
            for part in ("counts", "means", "squares", "products")
        )
        self.numbers = sum(summary.numbers for summary in summaries)
        self.words = sum(summary.words for summary in summaries)
        self.word_levels = _added([summary.word_levels for summary in summaries])
        if self.word_levels is not None and len(set(map(fold, self.word_levels))) > limits.LEVELS:
            self.word_levels = None
        self.number_levels = _added([summary.number_levels for summary in summaries])
        if not may_be_levels([float(level) for level in self.number_levels or ()], key == TARGET, categorical):
            self.number_levels = None
        ends = [end for summary in summaries for end in summary.span or ()]
        self.span = (min(ends), max(ends)) if ends else None
        self.least_sign = min((summary.least_sign for summary in summaries), default=1)
        self.rare_numbers = any(summary.rare_numbers for summary in summaries)
        self.whole = all(summary.distinct is not None for summary in summaries)
        self.distinct = sum(summary.distinct or 0 for summary in summaries)

    @functools.cached_property
    def unit(self) -> str:
        """The unit of the column's numbers. Files may leave it out, but may not contradict each other."""
        units = units_of(self.files, self.key)
        check_units(self.name, units)
        return min(filter(None, units), default="")

    @functools.cached_property
    def kind(self) -> str:
        if self.categorical:
            return "category"
        words, numbers = self.word_levels, self.number_levels
        if not self.words or (self.numbers and self.key != TARGET and self._only_blanks()):
            return "date" if self.unit == DATE else "number"
        labels = self._all_labels()
        if labels is not None and are_yes_no(labels):
            return "yes/no"
        if not self.numbers:
            return "category"
        ranges = bool(words) and all(_RANGE.fullmatch(fold(word)) for word in words or ())
        # A rare "<1" is a measurement below the limit of detection.
        ranges &= self.words >= self.numbers / 20 or not any(word.startswith(("<", ">")) for word in words or ())
        if numbers is not None and self.words > 1 and (self.words > self.numbers or ranges) and self.unit != DATE:
            return "category"
        raise self.stray()

    def _all_labels(self) -> list[str] | None:
        if self.word_levels is None or self.number_levels is None:
            return None
        firsts = [file.strays[self.key][1] for file in self.files if self.key in file.strays]
        return [*self.word_levels, *firsts, *(number_label(float(level)) for level in self.number_levels)]

    def _only_blanks(self) -> bool:
        return all(is_blank(file.strays[self.key][1]) for file in self.files if self.key in file.strays)

    def stray(self) -> InputError:
        strays = [(file, *file.strays[self.key]) for file in self.files if self.key in file.strays]
        file, row, word = next((stray for stray in strays if not is_blank(stray[2])), strays[0])
        message = stray_message(file.where(row), self.name, word, "date" if self.unit == DATE else "number")
        return InputError(message + (f" The column has {self.words:,} such cells." if self.words > 1 else ""))

    def levels(self, case: str) -> dict[str, int]:
        """Rows by label, in the labels' order and under their usual spelling."""
        if self.word_levels is None or self.number_levels is None:
            raise self._too_many_levels()
        spellings = Counter(self.word_levels)
        spellings.update({number_label(float(level)): rows for level, rows in self.number_levels.items()})
        usual = usual_spellings(spellings, functools.partial(fold, case=case))
        if len(usual) > limits.LEVELS:
            raise self._too_many_levels()
        levels = dict.fromkeys(label_order(usual.values()), 0)
        for spelling, rows in spellings.items():
            levels[usual[fold(spelling, case)]] += rows
        return levels

    def _too_many_levels(self) -> InputError:
        remedy = "Name another target" if self.key == TARGET else f"Leave it out with --drop {self.name!r}"
        return InputError(
            f"The column {self.name!r} has more than the limit of {limits.LEVELS:,} categories. "
            f"{remedy}, or group its values."
        )

    def is_binary(self) -> bool:
        if self.words or self.rare_numbers or self.number_levels is None:
            return False
        return self.number_levels.keys() == {"0.0", "1.0"}

    def yes_no(self) -> tuple[int, int]:
        """How many rows say no, and how many yes."""
        levels = self.levels("ignore")
        yes = sum(rows for level, rows in levels.items() if TRUTH[fold(level)])
        return sum(levels.values()) - yes, yes

    def moments(self) -> tuple[float, float]:
        """The mean of the training rows' numbers, and the sum of their squared deviations."""
        used = self.counts > 0
        counts, means = self.counts[used], self.means[used]
        if not used.any():
            return 0.0, 0.0
        with np.errstate(over="ignore", invalid="ignore"):
            mean = float(means[0] + np.sum(counts * (means - means[0])) / counts.sum())
            squares = float(np.sum(self.squares[used] + counts * (means - mean) ** 2))
        if not math.isfinite(squares):
            raise InputError(
                f"The column {self.name!r} has numbers too large to square. Rescale it, or give --na if one is a code."
            )
        # Rounding alone, as between 0.3 and 0.1 + 0.2, doesn't make a column vary.
        return mean, 0.0 if math.sqrt(squares / counts.sum()) <= 4e-16 * abs(mean) else squares

    def is_identifier(self, rows: int, dropped: int) -> bool:
        if self.words and not self.numbers and self.word_levels is not None:
            levels = self.word_levels
            return nearly_all_differ(self.name, len(set(map(fold, levels))), sum(levels.values()), 10)
        if self.words or not self.whole or self.unit:
            return False
        if sounds_like_identifier(self.name):
            varied = self.number_levels is None or self.rare_numbers or len(self.number_levels) > 2
            return varied and self.distinct >= 0.95 * self.numbers
        return self.numbers == rows >= 20 and self._numbers_the_rows(rows, dropped)

    def is_repeated_identifier(self) -> bool:
        """Of a column that is none of single rows. A few words may well be a category's levels."""
        if not sounds_like_identifier(self.name):
            return False
        if self.words:
            return not self.numbers and (self.word_levels is None or len(self.word_levels) > FEW_NUMBERS)
        return (
            self.whole
            and not self.unit
            and (self.number_levels is None or self.rare_numbers or len(self.number_levels) > 2)
        )

    def _numbers_the_rows(self, rows: int, dropped: int) -> bool:
        """Whether it has as many different values as rows, with gaps only where rows were dropped."""
        files = [file for file in self.files if file.rows]
        if all(self.key in file.unrepeated for file in files):
            # Deployed sites tell no range, so it is estimated: n consecutive numbers span √12 standard deviations.
            trained = self.counts.sum()
            width = math.sqrt(12 * self.moments()[1] / trained)
            return bool(trained / _ROUGHLY <= width <= (rows + dropped) * _ROUGHLY)
        spans = [file.counters.get(self.key) for file in files]
        if None in spans:
            return False
        span = max(span[1] for span in spans if span) - min(span[0] for span in spans if span) + 1
        return rows <= span <= rows + dropped


def level_moments(rows: Sequence[int]) -> tuple[list[float], list[float]]:
    """From each level's rows, the mean and the sum of squared deviations of each 0/1 feature. The first has none."""
    total = max(sum(rows), 1)
    return [part / total for part in rows[1:]], [part * (total - part) / total for part in rows[1:]]


def units_of(files: Sequence[FileReading], key: str) -> dict[str, str]:
    """Each unit that a column has, and the first file in which it has it."""
    return {file.units[key]: file.name for file in reversed(files) if key in file.units}


def check_units(name: str, units: dict[str, str]) -> None:
    """Refuse a column whose units differ. `units` gives a place where each was found."""
    named = sorted(unit for unit in units if unit or DATE in units)
    if len(set(map(fold, named))) > 1:
        first, second = named[0], named[-1]
        raise InputError(
            f"The column {name!r} holds {_unit_kind(first)} in {units[first]}, but {_unit_kind(second)} in "
            f"{units[second]}. Write it one way everywhere."
        )


def _unit_kind(unit: str) -> str:
    return "dates" if unit == DATE else f"numbers in {unit}" if unit else "plain numbers"


def _added(levels: Sequence[dict[str, int] | None]) -> dict[str, int] | None:
    total: Counter[str] = Counter()
    for at_site in levels:
        if at_site is None:
            return None
        total.update(at_site)
    return dict(sorted(total.items()))
