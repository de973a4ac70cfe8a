"""One column over all sites, and what kind of column that makes it.

Sums run over clients in their one order, so no bit depends on which site holds which client.
"""

import functools
import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fl_opzo.data import limits
from fl_opzo.data.schema.description import Description, may_be_levels
from fl_opzo.data.spelling.words import TRUTH, are_yes_no, fold, is_blank, label_order, number_label, usual_spellings
from fl_opzo.data.values.columns import DATE, stray_message
from fl_opzo.data.values.identifiers import nearly_all_differ, sounds_like_identifier
from fl_opzo.data.values.parts import TARGET, FileReading
from fl_opzo.errors import InputError
from fl_opzo.problem.names import in_order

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

    def _numbers_the_rows(self, rows: int, dropped: int) -> bool:
        """Whether it has as many different values as rows, with gaps only where rows were dropped."""
        if not all(self.key in file.unrepeated for file in self.files if file.rows):
            return False
        # Deployed sites tell no range, so it is estimated: n consecutive numbers span √12 standard deviations.
        trained = self.counts.sum()
        width = math.sqrt(12 * self.moments()[1] / trained)
        return bool(trained / _ROUGHLY <= width <= (rows + dropped) * _ROUGHLY)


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
