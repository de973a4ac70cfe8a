"""Columns and numbers that are probably no observations."""

import itertools
import re

import numpy as np

from fl_opzo.arrays import Bools, Floats, Ints
from fl_opzo.data.read.grid import CellGrid, ReadRequest
from fl_opzo.data.spelling import iso_date, number_label
from fl_opzo.data.values.columns import DATE, Column
from fl_opzo.errors import InputError

# Identifiers, which name a row and say nothing about it

_LAST_WORDS = r"id|uuid|guid|key|identifier|mrn|rownames?|rowid|rownum|idx"
_WHOLE_NAMES = (
    r"index|#|(row|record|case|serial|obs|patient|subject|student|pupil|person|participant|respondent|customer|"
    r"woman|sample)( ?(no|nr|num|number|name|names|#|id))?|no|nr|(full |first |last |sur)?name|e ?mail"
)
_NAME = re.compile(rf"(.* )?({_LAST_WORDS})|id .*|{_WHOLE_NAMES}")


def sounds_like_identifier(name: str) -> bool:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\s_.\-]+", " ", name).strip().lower()
    return _NAME.fullmatch(words) is not None


def looks_measured(word: str) -> bool:
    """Whether a word is a number with something added: <5, 12*, about 7, 3.5 kg."""
    return re.fullmatch(r"(\W*|[a-z.]+ )[0-9][0-9.,]*(\W*| [^\W\d]+)", word) is not None


def nearly_all_differ(name: str, distinct: int, cells: int, least: int) -> bool:
    """Whether text is too varied to be categories, judged on at least `least` cells."""
    if sounds_like_identifier(name) and cells > 2 and distinct == cells:
        return True
    return (cells >= least and distinct >= 0.95 * cells) or (distinct > 100 and distinct > cells / 2)


def counter_span(numbers: Floats) -> tuple[float, float] | None:
    """The least and greatest of whole numbers that all differ."""
    for part in (numbers[:1000], numbers):
        if not len(part) or np.any(part != np.floor(part)) or not np.diff(np.sort(part)).all():
            return None
    return float(numbers.min()), float(numbers.max())


def is_text_identifier(name: str, column: Column) -> bool:
    """Whether one file shows by itself that a column holds names, codes or free text."""
    if column.codes is None:
        return False
    words, numbers = int(np.count_nonzero(column.codes >= 0)), column.numbers[~np.isnan(column.numbers)]
    if len(numbers) and (len(column.words) < 20 or words < len(numbers) / 5 or np.any(numbers % 1)):
        return False  # stray words among numbers
    if len(numbers) and sum(map(looks_measured, column.words[:20])) > 10:
        return False
    return nearly_all_differ(name, len(set(column.words)) + len(np.unique(numbers)), words + len(numbers), 30)


# Codes for a missing value, and sums

_CODE = re.compile(r"-1|-?(9[9.]*[6-9]|9|77+|88+)")
MOST_CODES = 5  # different values at each end
_SMALL_COUNT = 12  # which may well be the sum of a few others
_GAP = 1.5  # between a code and the other values, in units of their range
_TAIL_GAP = 10.0  # for a lone value on the long side of a skewed column, where incomes and costs have honest gaps


def is_code(values: Floats) -> Bools:
    """Whether numbers are written as codes for a missing value are: -1, or like -9, 99.9, 998 and 7777."""
    distinct, places = np.unique(values, return_inverse=True)
    return np.array([_CODE.fullmatch(shortest(value)) is not None for value in distinct.tolist()], bool)[places]


def check_codes(grid: CellGrid, position: int, numbers: Floats, unit: str, request: ReadRequest) -> None:
    """A few values far from all the others may be codes for a missing value. If they also look like codes, ask."""
    name, meant = grid.names[position], grid.codes(request.options.not_na, position)
    shown = {code: iso_date(code) if unit == DATE else shortest(code) for code in far_values(numbers)}
    shown = {code: text for code, text in shown.items() if text not in meant}
    if not shown:
        return
    remedy = " ".join(f"--na {f'{name}={text}'!r}" for text in shown.values())
    lie, mean = ("lies", "it means") if len(shown) == 1 else ("lie", "they mean")
    message = (
        f"{grid.where(int(np.isin(numbers, list(shown)).argmax()))}: {', '.join(shown.values())} {lie} far from the "
        f"other values of {name!r}. If {mean} a missing value, give {remedy}."
    )
    if request.edition > 3 and unit != DATE and is_code(np.array(list(shown))).any():
        raise InputError(f"{message} Otherwise give {remedy.replace('--na ', '--not-na ')}.")
    grid.warnings.append(message)


def shortest(code: float) -> str:
    """-99.9 for the -99.90000152587891 that single precision makes of it."""
    single = np.float32(code) if abs(code) < 3e38 else None
    return str(single) if single is not None and float(single) == code and code % 1 else number_label(code)


def far_values(numbers: Floats) -> list[float]:
    """The most values at the two ends that a wide gap parts from the others."""
    values, rows = np.unique(numbers[~np.isnan(numbers)], return_counts=True)
    if len(numbers) < 10 or len(values) < 3:
        return []
    with np.errstate(over="ignore"):
        gaps = np.diff(values)
    if len(gaps) > 2 * MOST_CODES and gaps.max() <= _GAP * (values[-1 - MOST_CODES] - values[MOST_CODES]):
        return []
    below = np.concatenate(([0], np.cumsum(rows)))
    cuts = itertools.product(range(MOST_CODES + 1), repeat=2)
    for low, high in sorted(cuts, key=sum, reverse=True)[:-1]:
        end = len(values) - high
        kept = below[max(end, 0)] - below[min(low, len(values))]
        if end - low < 2 or kept < 5 or (kept <= below[-1] / 2 and end - low < 2 * (low + high) + 2):
            continue
        if np.count_nonzero(rows[:low] == 1) + np.count_nonzero(rows[end:] == 1) > 1 + below[-1] / 10:
            continue  # a small sample has wide gaps by chance
        least, most = float(values[low]), float(values[end - 1])
        median = float(values[np.searchsorted(below, below[low] + kept / 2) - 1])
        spread = (most - least) * (end - low) / (end - low - 1)
        sides = [(least, values[:low][::-1], rows[:low]), (most, values[end:], rows[end:])]
        for edge, far, uses in (side for side in sides if len(side[1])):
            # Codes repeat, and are often all nines.
            lone = uses.max() == 1 and number_label(float(far[0])).strip("-9.")
            skewed = abs(edge - median) > 0.7 * (most - least)
            if abs(float(far[0]) - edge) <= (_TAIL_GAP if lone and skewed else _GAP) * spread:
                break
        else:
            return [*values[:low].tolist(), *values[end:].tolist()]
    return []


def unlabelled_sums(numbers: Floats, clients: Ints) -> Bools:
    """The rows of totals that have no label: the last of the table, and one in each of most clients."""
    sums = np.zeros(len(numbers), bool)
    if len(numbers) < 10:
        return sums
    numbers = np.nan_to_num(numbers)
    sums[-1] = abs(numbers[-1]) > 2 * np.abs(numbers[:-1]).max() and np.isclose(
        numbers[-1], numbers[:-1].sum(), 1e-4, 0
    )
    numbers = np.where(sums, 0, numbers)
    filled, no_chance = np.bincount(clients, numbers != 0), (numbers % 1 != 0) | (np.abs(numbers) > _SMALL_COUNT)
    own = np.isclose(2 * numbers, np.bincount(clients, numbers)[clients], 1e-4, 0) & (filled[clients] > 3) & no_chance
    return sums | own if len(np.unique(clients[own])) > max(1, 0.75 * np.count_nonzero(filled)) else sums
