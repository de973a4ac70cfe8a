"""Numbers as people write them: 1,234.5 and 1.234,5, 12 %, ($40), 70 kg."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from fl_opzo.data.spelling.words import plain_form

_CURRENCY = r"(?:[A-Z]{0,2}\$|[€£¥₹₩₽₺₪฿]|USD|EUR|GBP|CHF|JPY|CAD|AUD|INR|CNY|SEK|NOK|DKK|PLN|kr\.?|zł)"
_NUMERAL = re.compile(
    rf"(?P<sign>[-+]?) ?(?:(?P<currency>{_CURRENCY}) ?(?P<late_sign>[-+]?))?"
    r"(?P<digits>[.,]?[0-9](?:[0-9.,']| (?=[0-9]))*)(?P<exponent>[eE][-+]?[0-9]+)?(?P<last_sign>-?)"
    rf"(?: ?(?P<symbol>%|{_CURRENCY})|(?P<gap> ?)(?P<word>(?:°|[^\W\d_])[\w/°^]{{0,11}}))?"
)
_PLAIN = re.compile(r"[-+]?[0-9]+(\.[0-9]+)?")
_DIGITS = {
    "point": re.compile(
        r"([0-9]*|[1-9][0-9]{0,2}(?:[, '][0-9]{3})+|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3})(?:\.([0-9]*))?"
    ),
    "comma": re.compile(r"([0-9]*|[1-9][0-9]{0,2}(?:[. '][0-9]{3})+)(?:,([0-9]+))?"),
}
_GROUPING = str.maketrans("", "", ".,' ")
# The units that need no space before them. 1A, 2b and 3rd are labels.
_CLOSE_UNIT = re.compile(r"[gm]|°[CF]?|(?!(st|nd|rd|th)$)(?=.*[a-z])([^\W\d]{2,}|[gm](?=/))(/[^\W\d]+)?[23]?")
_MULTIPLIERS = frozenset({"k", "thousand", "million", "billion", "mio", "bn"})


class Numeral(NamedTuple):
    """A cell's value under each decimal mark, NaN where that mark can't be meant."""

    point: float
    comma: float
    unit: str = ""

    @property
    def mark(self) -> str | None:
        """The decimal mark that this cell proves."""
        return "point" if math.isnan(self.comma) else "comma" if math.isnan(self.point) else None

    @property
    def ambiguous(self) -> bool:
        return self.mark is None and self.point != self.comma


def is_currency(unit: str) -> bool:
    return re.fullmatch(_CURRENCY, unit) is not None


def is_word(unit: str) -> bool:
    return unit not in ("", "%") and not is_currency(unit)


def parse(text: str) -> Numeral | None:
    """The number in a cell that has been cleaned, if it holds one."""
    if len(text) > 100:
        return None
    if plain := _PLAIN.fullmatch(text):
        if plain[1] is None:
            return Numeral(float(text), float(text))
        if len(plain[1]) != 4:
            return Numeral(float(text), math.nan)
    text = plain_form(text).removeprefix("'")
    bracketed = text.startswith("(") and text.endswith(")")
    match = _NUMERAL.fullmatch(text[1:-1].strip() if bracketed else text)
    if match is None:
        return None
    signs = ("-" if bracketed else "") + match["sign"] + (match["late_sign"] or "") + match["last_sign"]
    units = [unit for unit in match.group("currency", "symbol", "word") if unit]
    word = match["word"]
    if len(signs) > 1 or len(units) > 1:
        return None
    if word and (word.lower() in _MULTIPLIERS or not (match["gap"] or _CLOSE_UNIT.fullmatch(word))):
        return None
    point, comma = (_value(signs, match["digits"], match["exponent"] or "", mark) for mark in _DIGITS)
    if match["exponent"] and not math.isnan(point + comma):  # nobody groups thousands before an exponent
        point, comma = (math.nan, comma) if "," in text else (point, math.nan if "." in text else comma)
    return None if math.isnan(point) and math.isnan(comma) else Numeral(point, comma, "".join(units))


def _value(sign: str, digits: str, exponent: str, mark: str) -> float:
    match = _DIGITS[mark].fullmatch(digits)
    if match is None:
        return math.nan
    value = float(f"{sign}0{match[1].translate(_GROUPING)}.{match[2] or 0}{exponent}")
    return value if math.isfinite(value) else math.nan


def is_number(text: str) -> bool:
    numeral = parse(text)
    return numeral is not None and not is_word(numeral.unit)


def proven_mark(numerals: Iterable[Numeral | None]) -> str | None:
    """The decimal mark that most of these cells prove, if any proves one."""
    marks = [mark for numeral in numerals if numeral and (mark := numeral.mark)]
    return max(("point", "comma"), key=marks.count) if marks else None


def plain_mark(cells: Iterable[str]) -> str | None:
    """How a fast parser may read a column that begins with these cells: by `point`, by `comma`, as `whole`, or not."""
    numerals = [parse(cell) for cell in cells]
    bare = [numeral for numeral in numerals if numeral and not numeral.unit]
    if len(bare) <= len(numerals) / 2:
        return None
    return proven_mark(bare) or (None if any(numeral.ambiguous for numeral in bare) else "whole")
