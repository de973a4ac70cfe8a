"""Columns that name a row and say nothing about it."""

import re

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.data.values.columns import Column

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


def are_unrepeated(numbers: Floats) -> bool:
    """Whether these are whole numbers that all differ. The first thousand usually settle it without a long sort."""
    parts = (numbers[:1000], numbers)
    return len(numbers) > 0 and all(np.all(part == np.floor(part)) and np.diff(np.sort(part)).all() for part in parts)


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
