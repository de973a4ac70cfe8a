"""The target: a column, or a comparison such as `num>0`, which is parsed and never evaluated as code."""

import math
import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.data.read.grid import CellGrid
from fl_opzo.data.spelling import dates, numerals
from fl_opzo.data.spelling.words import TRUTH, are_yes_no, fold
from fl_opzo.data.values.columns import DATE, Column, stray_message
from fl_opzo.data.values.interpreter import Interpreter
from fl_opzo.errors import InputError

_OPERATORS = {
    **{">=": operator.ge, "<=": operator.le, "==": operator.eq, "!=": operator.ne},
    **{">": operator.gt, "<": operator.lt, "=": operator.eq},
}
_OPERATOR = re.compile("|".join(_OPERATORS))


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
    coded = grid.columns[position].labels and numerals.is_number(target.value)
    column, unit = interpreter.read(position, "numbers" if coded else "labels" if categorical else "anything")
    holds = _OPERATORS[target.comparison]
    value = _value(target.value, unit)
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


def comparison_of(target: Target, levels: Sequence[str], dated: bool, case: str) -> Callable[[Floats], Floats] | None:
    """For a declared column: 1 where it holds, from numbers or from places among the levels. None if there is none."""
    if not target.comparison:
        return None
    holds, value = _OPERATORS[target.comparison], _value(target.value, DATE if dated else "")
    numbers = np.array([_value(level, "") for level in levels])
    if not np.isnan([value, *numbers]).any():
        return lambda cells: holds(numbers[cells.astype(np.int64)] if levels else cells, value).astype(float)
    labels = [fold(level, case) for level in levels]
    if holds not in (operator.eq, operator.ne) or fold(target.value, case) not in labels:
        raise InputError(
            f"--target compares {target.column!r} with {target.value!r}, which doesn't suit its declaration."
        )
    return lambda cells: holds(cells, labels.index(fold(target.value, case))).astype(float)


def _is_rare(column: Column) -> bool:
    """Whether a column's words are slips among its numbers."""
    assert column.codes is not None
    words = np.count_nonzero(column.codes >= 0)
    return bool(words <= max(1, len(column.codes) // 20) and words < np.count_nonzero(~np.isnan(column.numbers)))


def _value(text: str, unit: str) -> float:
    if unit == DATE and len(days := set(dates.parse(text).values())) == 1:
        return days.pop()
    numeral = numerals.parse(text)
    if numeral is None or (numerals.is_word(numeral.unit) and numeral.unit != unit):
        return math.nan
    return numeral.comma if numeral.mark == "comma" else numeral.point


def _unquoted(text: str) -> str:
    text = text.strip()
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"`" else text
