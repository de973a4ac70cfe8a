"""From a column's cells to its values. Each choice rests on one file alone, so it is the same wherever that is read."""

import functools
import itertools
import math
import operator
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.data.read.grid import CellGrid, Cells, ReadRequest
from fl_opzo.data.spelling import (
    DATE_ORDERS,
    LAST_YEAR,
    NEAR_FUTURE,
    TRUTH,
    Numeral,
    are_yes_no,
    century_end,
    clean,
    durations,
    fold,
    half_converted,
    has_short_year,
    is_blank,
    is_currency,
    is_missing,
    is_number,
    is_season,
    is_word_unit,
    number_label,
    parse_date,
    parse_number,
    plain_mark,
    proven_mark,
    quoted,
    without_dashes,
    year_of,
)
from fl_opzo.data.values.columns import DATE, DAYS, Column, stray_message
from fl_opzo.errors import InputError, listing

Expect = Literal["anything", "numbers", "labels"]

_LIST = re.compile(r"[1-9][0-9]?(,[1-9][0-9]?)+")
_MOST_CHOICES = 20
# With this many different days, under 1% of columns look by chance as if a spreadsheet had swapped some of them.
_BEYOND_CHANCE = 10
_LONG = 2000  # cells, from which Arrow is quicker than Python


class Interpreter:
    """Reads the columns of one grid, and keeps the decimal marks and date orders that it settled on."""

    def __init__(self, grid: CellGrid, request: ReadRequest) -> None:
        self.grid = grid
        self.options = request.options
        self.edition, self.usual = request.edition, request.usual
        self.short_years = False  # whether a date had one
        self.given = {option: request.given(option, grid.file) for option in ("decimal", "date-order")}
        self.used: dict[str, set[str]] = {option: set() for option in self.given}

    def form(self) -> dict[str, str]:
        return self.grid.form | {option: min(values) for option, values in self.used.items() if len(values) == 1}

    def read(
        self, position: int, expect: Expect = "anything", labels: Collection[str] = (), middle: float | None = None
    ) -> tuple[Column, str]:
        """A column's values and their unit.

        For new rows, `labels` are the run's levels that would otherwise be read as missing or as numbers, and `middle`
        is the middle of its dates.
        """
        na = self.grid.codes(self.options.na, position)
        cells = self._labelled(position, na, expect, labels)
        if len(cells) >= _LONG and expect != "labels" and not na and (days := cells.iso_days()) is not None:
            return Column(days), DATE
        if lists := self._lists(position, cells, expect, labels):
            cells = cells.spelled()
        else:
            cells = self._with_plain_numbers(cells)
        kept = {fold(word) for word in (*labels, *self.grid.codes(self.options.not_na, position))}
        coded = set(map(fold, na))
        words, codes = cells.distinct
        uses = np.bincount(codes, minlength=len(words)).tolist() if cells.text is not None else [0]
        present = {
            index: word
            for index, word in enumerate(words)
            if word and (not is_missing(word) or fold(word) in kept) and not (coded and fold(word) in coded)
        }
        stored = 0 if cells.numbers is None else int(np.count_nonzero(~np.isnan(cells.numbers)))
        values, unit, mark = ({}, "", None) if lists else self._numbers(position, cells, present, uses, stored, expect)
        if mark == "comma" and expect == "anything" and not unit and "point" in self._marks(but=position):
            self.grid.warnings.append(
                f"{self.grid.file}: {self.grid.names[position]!r} is read with a decimal comma, although other "
                "columns have a point. If its cells list answers, give --categorical."
            )
        if not values and not stored and expect != "labels":
            if values := self._dates(position, cells, present, uses, middle):
                unit = DATE
            else:
                values = durations(present, uses) if self.edition > 1 else {}
                unit = DAYS if values else ""
        rest = {index: word for index, word in present.items() if index not in values}
        if (values or stored or expect == "numbers") and all(
            is_blank(word) and fold(word) not in kept for word in rest.values()
        ):
            rest = {}
        rest = without_dashes(rest, kept)

        numbers = cells.numbers
        if values or numbers is None:
            table = np.full(len(words), np.nan)
            table[list(values)] = list(values.values())
            numbers = table[codes] if numbers is None else np.where(np.isnan(numbers), table[codes], numbers)
        numbers = _without_codes(numbers, na, unit, mark)
        if not rest:
            return Column(numbers), unit
        places = np.full(len(words), -1, np.int32)
        places[list(rest)] = np.arange(len(rest))
        return Column(numbers, places[codes], tuple(rest.values())), unit

    def _labelled(self, position: int, na: Sequence[str], expect: Expect, known: Collection[str]) -> Cells:
        """The cells, with numbers as their labels if all have one or the run has those labels."""
        cells = self.grid.cells(position)
        if not cells.labels or cells.numbers is None:
            return cells
        named = [number_label(code) for code, label in cells.labels.items() if fold(label) in map(fold, na)]
        cells = replace(cells, numbers=_without_codes(cells.numbers, [*na, *named], "", None))
        if known:
            return cells.spelled(not set(map(fold, known)).isdisjoint(map(fold, cells.labels.values())))
        if expect == "numbers":
            return cells
        if cells.all_labelled():
            return cells.spelled()
        labels = listing(f"{number_label(code)}={label[:30]}" for code, label in cells.labels.items())
        self.grid.notices.append(
            f"{self.grid.file}: only some numbers of {self.grid.names[position]!r} have labels ({labels}), so the "
            "numbers are used. Give --na for any that means a missing value."
        )
        return cells

    def _lists(self, position: int, cells: Cells, expect: Expect, known: Collection[str]) -> bool:
        """Whether 1,2 is two answers to one question, and not 1.2."""
        if known or expect == "numbers" or self.edition < 2:
            return any(map(_LIST.fullmatch, known))
        if cells.text is None or self.given["decimal"] == "comma" or not cells.any_match(f"^ *{_LIST.pattern} *$"):
            return False
        if cells.any_match(r"\.[0-9]|[0-9]{3}"):
            return False
        with_commas = {index: word for index, word in enumerate(cells.distinct[0]) if "," in word}
        answers = [word.split(",") for word in with_commas.values()]
        choices = {choice for answer in answers for choice in answer}
        if expect == "labels" and "point" in self._marks(but=position):
            return True
        if not all(map(_LIST.fullmatch, with_commas.values())) or any(
            len(set(answer)) < len(answer) for answer in answers
        ):
            return False
        marks, cell = self._marks(but=position), self._cell(position, cells, min(with_commas))
        if len(choices) > _MOST_CHOICES or "comma" in marks:
            return False
        if "point" in marks or max(map(len, answers)) > 2 or expect == "labels":
            if expect != "labels":
                self.grid.warnings.append(
                    f"{cell} is read as a list of answers, and the column as categories, since the file has no "
                    "other decimal commas. If it is a number, write it with a point."
                )
            return True
        if len(answers) > 1 and all(int(first) < int(second) for first, second in answers):
            name = self.grid.names[position]
            self.grid.warnings.append(f"{cell} is read as a number. If it lists answers, give --categorical {name!r}.")
        return False

    def _with_plain_numbers(self, cells: Cells) -> Cells:
        """Let Arrow convert the plain numbers of a long column, which leaves few different texts for Python."""
        if cells.text is None or len(cells) < _LONG:
            return cells
        start = (clean(cell) for cell in cells.text.slice(0, 200).to_pylist())
        mark = cells.mark or plain_mark(cell for cell in start if not is_missing(cell))
        if mark is None or (mark != "whole" and self.given["decimal"] not in (None, mark)):
            return cells
        return cells.with_plain_numbers(mark)

    def _numbers(
        self, position: int, cells: Cells, present: dict[int, str], uses: list[int], stored: int, expect: Expect
    ) -> tuple[dict[int, float], str, str | None]:
        """The values of the words that are numbers, by their index, with their unit and decimal mark.

        `uses` counts each word's cells, and `stored` the cells that are numbers already.
        """
        parsed = {index: numeral for index, word in present.items() if (numeral := parse_number(word))}
        if expect == "labels":
            parsed = {index: numeral for index, numeral in parsed.items() if not abs(numeral.point) > 2**53}
            self._warn_of_twins(position, [present[index] for index in parsed])
        units = Counter({"": stored})
        for index, numeral in parsed.items():
            units[numeral.unit] += uses[index]
        if not parsed and not stored:
            return {}, "", None
        others = sum(uses[index] for index, word in present.items() if index not in parsed and not is_blank(word))
        unit = _unit(units, others, len(parsed), expect)
        allowed = {unit, ""} if is_currency(unit) else {unit}
        parsed = {index: numeral for index, numeral in parsed.items() if numeral.unit in allowed}
        mark = self.given["decimal"] or cells.mark or proven_mark(parsed.values())
        doubtful = next((index for index, numeral in parsed.items() if numeral.ambiguous), None)
        if doubtful is not None and not (self.given["decimal"] or cells.mark):
            if mark is None and others > units.total():  # a column of text, in which 1,234 is a label
                return {}, "", None
            mark = self._doubtful_mark(position, cells, doubtful, parsed, mark)
        if mark is not None and (parsed or stored):
            self.used["decimal"].add(mark)
        values = {index: numeral.comma if mark == "comma" else numeral.point for index, numeral in parsed.items()}
        if self.given["decimal"] and expect != "labels" and not others and not stored:
            self._check_mark(position, cells, values)
        return {index: value for index, value in values.items() if not math.isnan(value)}, unit, mark

    def _warn_of_twins(self, position: int, words: Sequence[str]) -> None:
        """Numbers that are labels still match by value, which is right for 1 and 1.0 but may not be for 7 and 007."""
        spellings: dict[float, str] = {}
        for word in words:
            label = re.sub(r"\.0+$", "", word)
            if re.fullmatch(r"[0-9]+(\.[0-9]+)?", label) and spellings.setdefault(float(label), label) != label:
                self.grid.warnings.append(
                    f"{self.grid.file}: {spellings[float(label)]!r} and {label!r} in {self.grid.names[position]!r} "
                    "are the same number, and so one category. Put a letter before them if they differ."
                )
                return

    def _check_mark(self, position: int, cells: Cells, values: dict[int, float]) -> None:
        wrong = next((index for index, value in values.items() if math.isnan(value)), None)
        if wrong is not None:
            raise InputError(
                f"{self._cell(position, cells, wrong)} is no number with --decimal {self.given['decimal']}. "
                "Correct the cell or the option."
            )

    def _cell(self, position: int, cells: Cells, index: int) -> str:
        words, codes = cells.distinct
        place = self.grid.where(int(np.argmax(codes == index)))
        return f"{place}, column {self.grid.names[position]!r}: {quoted(words[index])}"

    def _doubtful_mark(
        self, position: int, cells: Cells, index: int, parsed: dict[int, Numeral], proven: str | None
    ) -> str:
        """The mark of a column in which some cells, such as 1.234 at `index`, allow both."""
        numeral = parsed[index]
        proofs = sum(other.mark is not None for other in parsed.values())
        # One slip such as 12,34 must not overrule the rest of the file.
        if proven and (proofs > 2 or proofs > len(parsed) / 4 or self._proven_marks <= {proven}):
            return proven
        if not proven and len(self._proven_marks) == 1:
            return min(self._proven_marks)
        separator = self.grid.form.get("separator")
        has_hundreds = any(100 <= abs(other.point) < 1000 and other.point == other.comma for other in parsed.values())
        may_group = separator == "semicolon" or (has_hundreds and separator != "comma")
        if abs(numeral.point) < abs(numeral.comma) and "comma" not in self._proven_marks and not may_group:
            return "point"
        if usual := self._as_in_training("decimal", ("point", "comma"), self._cell(position, cells, index)):
            return usual
        raise InputError(
            f"{self._cell(position, cells, index)} could be {number_label(numeral.point)} or "
            f"{number_label(numeral.comma)}, and the rest of the file doesn't settle it. "
            "Give --decimal point or --decimal comma."
        )

    @functools.cached_property
    def _column_marks(self) -> list[str | None]:
        marks = []
        for cells in self.grid.columns:
            start = [word for word in cells.distinct[0][:_LONG] if not is_blank(word)]
            parsed = [numeral for numeral in map(parse_number, start) if numeral]
            marks.append(cells.mark or (proven_mark(parsed) if len(parsed) > len(start) / 2 else None))
        return marks

    @functools.cached_property
    def _proven_marks(self) -> set[str]:
        return set(filter(None, self._column_marks))

    def _marks(self, but: int) -> set[str]:
        """The decimal marks that the other columns prove. A column of lists proves none."""
        marks = zip(self._column_marks, self.grid.columns, strict=True)
        return {
            mark
            for position, (mark, cells) in enumerate(marks)
            if mark and position != but and (mark == "point" or cells.mark or cells.any_match(r",0|[0-9]{3}|0,"))
        }

    def _as_in_training(self, option: str, choices: Collection[str], cell: str) -> str | None:
        """The run's own reading of a cell that the new file leaves in doubt."""
        usual = self.usual.get(option)
        if usual in choices:
            self.grid.warnings.append(
                f"{cell} can be read in two ways, and is read as in training (--{option} {usual})."
            )
        return usual if usual in choices else None

    def _dates(
        self, position: int, cells: Cells, present: dict[int, str], uses: list[int], middle: float | None
    ) -> dict[int, float]:
        if not any(parse_date(word) for word in itertools.islice(present.values(), 30)):
            return {}
        words = {index: word for index, word in present.items() if not is_blank(word)}
        if len(words) > 1 and all(map(is_season, words.values())):
            return {}
        parsed = {index: readings for index, word in words.items() if (readings := parse_date(word))}
        if sum(uses[index] for index in parsed) < sum(uses[index] for index in words) / 2:
            return {}
        order = self.given["date-order"] or self._date_order(position, cells, parsed)
        wrong = next((index for index, readings in parsed.items() if order not in readings), None)
        if wrong is not None:
            source = "--date-order gives" if self.given["date-order"] else "other rows have"
            raise InputError(
                f"{self._cell(position, cells, wrong)} is no date in the order {order}, which {source}. "
                "Write all dates one way, and check --date-order."
            )
        self._check_conversion(position, cells, parsed, order)
        if any(len(readings) < 3 or len(set(readings.values())) > 1 for readings in parsed.values()):
            self.used["date-order"].add(order)
        days = {index: readings[order] for index, readings in parsed.items()}
        short = [index for index in days if has_short_year(words[index])]
        if short and self.edition > 1:
            self.short_years = True
            last = century_end(days, short, middle)
            days |= {index: parse_date(words[index], last).get(order, days[index]) for index in short}
            first, final = (int(year_of(pick(days[index] for index in short) + 0.5)) for pick in (min, max))
            if first <= LAST_YEAR - 100 or final > NEAR_FUTURE:
                self.grid.warnings.append(
                    f"{self._cell(position, cells, short[0])} has no century. The column's years of two digits are "
                    f"read as {first} to {final}: if that is wrong, write them with four."
                )
        return days

    def _check_conversion(self, position: int, cells: Cells, parsed: dict[int, dict[str, float]], order: str) -> None:
        if examples := half_converted(parsed, order):
            message = (
                f"{self._cell(position, cells, examples[0])} may have its day and month swapped. All dates like it "
                f"have a day up to 12, and all like {quoted(cells.distinct[0][examples[1]])} a later one, as when a "
                "spreadsheet opens a file that has the other date order. Use the original file, or write all dates "
                "one way."
            )
            days = {math.floor(readings[order]) for readings in parsed.values()}
            if len(days) >= _BEYOND_CHANCE:
                raise InputError(message)
            self.grid.warnings.append(message)

    def _date_order(self, position: int, cells: Cells, parsed: dict[int, dict[str, float]]) -> str:
        fits = Counter(order for readings in parsed.values() for order in readings)
        best = [order for order in DATE_ORDERS if fits[order] == max(fits.values())]
        if len(best) > 1 and best[-1] == "ymd" and fits["ymd"] == len(parsed):
            # 31/01/24 could be in 2031, but then the days of one month would spread over many years.
            spans = {order: np.ptp([readings[order] for readings in parsed.values()]) for order in best}
            best = best[:-1] if spans["ymd"] > spans[best[0]] else best
        for index, readings in parsed.items():
            if fits[best[0]] == len(parsed) and len({readings[order] for order in best}) > 1:
                if usual := self._as_in_training("date-order", best, self._cell(position, cells, index)):
                    return usual
                raise InputError(
                    f"{self._cell(position, cells, index)} is an ambiguous date: no row shows which part is the day "
                    f"and which the month. Give {' or '.join(f'--date-order {order}' for order in best)}."
                )
        return best[0]


def _without_codes(numbers: Floats, na: Sequence[str], unit: str, mark: str | None) -> Floats:
    """NaN for the `na` codes. They match by value, as dates, and after rounding to single precision."""
    for text in na:
        codes = list(parse_date(text).values()) if unit == DATE else []
        if numeral := parse_number(text):
            comma = numeral.mark == "comma" or (numeral.ambiguous and mark == "comma")
            codes.append(numeral.comma if comma else numeral.point)
        for code in codes:
            with np.errstate(over="ignore"):
                rounded = unit != DATE and (code % 1 or 2**53 < abs(code) < 3.5e38)
                same = numbers.astype(np.float32) == np.float32(code) if rounded else numbers == code
            numbers = np.where(same, np.nan, numbers)
    return numbers


def _unit(units: Counter[str], others: int, distinct: int, expect: Expect) -> str:
    """The unit of a column's numbers. Cells with any other are words."""
    currencies = [unit for unit in units if is_currency(unit)]
    if len(currencies) == 1 and units[currencies[0]] + units[""] > units.total() / 2:
        return currencies[0]
    unit, uses = units.most_common(1)[0]
    if not is_word_unit(unit) or expect == "numbers":
        return unit
    # "1 year", "2 years" and "never" are labels.
    return unit if expect == "anything" and distinct >= 5 and uses >= 0.9 * (units.total() + others) else ""


# The target: a column, or a comparison such as `num>0`, which is parsed and never evaluated as code

OPERATORS = {
    **{">=": operator.ge, "<=": operator.le, "==": operator.eq, "!=": operator.ne},
    **{">": operator.gt, "<": operator.lt, "=": operator.eq},
}
_OPERATOR = re.compile("|".join(OPERATORS))


@dataclass(frozen=True)
class Target:
    column: str
    comparison: str = ""
    value: str = ""


def readings(text: str) -> list[Target]:
    """What `--target` may mean. A column's own name may hold a sign such as `>`, so there can be several."""
    targets = [Target(text)]
    for sign in _OPERATOR.finditer(text):
        column, value = _unquoted(text[: sign.start()]), _unquoted(text[sign.end() :])
        if column and value:
            targets.append(Target(column, sign[0], value))
    return targets


def find_target(grid: CellGrid, text: str, role: str = "--target") -> tuple[int, Target]:
    targets = readings(text)
    target = next((target for target in targets if grid.matches(target.column)), targets[min(1, len(targets) - 1)])
    return grid.require(target.column, role), target


def read_comparison(interpreter: Interpreter, position: int, target: Target, categorical: bool = False) -> Column:
    """1 where the comparison holds and 0 where it doesn't."""
    grid, case = interpreter.grid, interpreter.options.case
    coded = grid.columns[position].labels and is_number(target.value)
    column, unit = interpreter.read(position, "numbers" if coded else "labels" if categorical else "anything")
    holds = OPERATORS[target.comparison]
    value = compared_value(target.value, unit)
    present = ~np.isnan(column.numbers)
    ordered = holds not in (operator.eq, operator.ne)
    if ordered and math.isnan(value):
        raise InputError(
            f"--target compares {target.column!r} with {target.value!r}, which is not a number. "
            f"Write a comparison such as '{target.column}>0', or use == for text."
        )
    wanted = fold(target.value, case)
    same = [fold(word, case) == wanted for word in column.words]
    truth = TRUTH.get(fold(target.value))
    labels = {fold(word) for word in column.words}
    yes_no = (len(labels) < 2 and labels <= TRUTH.keys()) or are_yes_no(labels)
    if truth is not None and yes_no and not ordered and np.isin(column.numbers[present], (0, 1)).all():
        same, value = [TRUTH[fold(word)] == truth for word in column.words], truth
    elif not math.isnan(value) and (stray := column.first_word()) and (ordered or _is_rare(column)):
        raise InputError(stray_message(grid.where(stray[0]), target.column, stray[1], categorical=False))
    numbers = np.where(present, holds(column.numbers, value), np.nan)
    return Column(column.by_word([float(holds(match, True)) for match in same], numbers).copy())


def _is_rare(column: Column) -> bool:
    """Whether a column's words are slips among its numbers."""
    assert column.codes is not None
    words = np.count_nonzero(column.codes >= 0)
    return bool(words <= max(1, len(column.codes) // 20) and words < np.count_nonzero(~np.isnan(column.numbers)))


def compared_value(text: str, unit: str) -> float:
    if unit == DATE and len(days := set(parse_date(text).values())) == 1:
        return days.pop()
    numeral = parse_number(text)
    if numeral is None or (is_word_unit(numeral.unit) and numeral.unit != unit):
        return math.nan
    return numeral.comma if numeral.mark == "comma" else numeral.point


def _unquoted(text: str) -> str:
    text = text.strip()
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"`" else text
