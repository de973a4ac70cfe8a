"""How people write words, numbers and dates in a cell."""

import datetime
import math
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

# Words

# Missing in any column.
_MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "n/a.", "nan", "-nan", "nat", "<na>", "null", "(null)", "\\n"}
    | {"?", "??", ".", ".."}
    | {"missing", "(blank)", "#n/a", "#na", "#nv", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"}
)
# Missing among numbers, but honest labels among text: none, mild, severe.
_BLANKS = frozenset({"none", "nil", "unknown", "not available", "n.d.", "nd", "k.a.", "-", "--", "---", "..."})
_CODED = re.compile(r"\.[a-zA-Z_]")  # the kinds of missing value in Stata and SAS

_PAIRS = (
    *(("yes", "no"), ("true", "false"), ("y", "n"), ("t", "f"), ("1", "0"), ("ja", "nein"), ("ja", "nee")),
    *(("j", "n"), ("oui", "non"), ("sí", "no"), ("si", "no"), ("sì", "no"), ("sim", "não"), ("wahr", "falsch")),
    *(("vrai", "faux"), ("verdadero", "falso")),
)
TRUTH = {word: value for pair in _PAIRS for word, value in zip(pair, (1.0, 0.0), strict=True)}

_INVISIBLE = dict.fromkeys(map(ord, "\0\x1a\u00ad\u200b\u200e\u200f\u2060\ufeff"))
_TYPOGRAPHY = str.maketrans("\u2018\u2019\u201c\u201d\u2010\u2013\u2014\u2212", "''\"\"----")
_PROTECTED = re.compile(r"^'+(?=[=+\-@\t\r])")
_EXCEL_TEXT = re.compile(r'="([^"]*)"')


def clean(text: str) -> str:
    """A cell without its padding, or the wrapping that keeps a spreadsheet from reading it as a formula or number."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    text = text.strip()
    if text.startswith("'"):
        return _PROTECTED.sub("", text).strip()
    if text.startswith('="') and (wrapped := _EXCEL_TEXT.fullmatch(text)):
        return wrapped[1].strip()
    return text


def plain_form(text: str) -> str:
    """Full-width letters, no-break spaces and typographic marks as their plain twins."""
    return text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY)


def fold(text: str, case: str = "ignore") -> str:
    """What all spellings of one label have in common."""
    folded = " ".join(plain_form(clean(text)).split())
    return folded if case == "keep" else folded.casefold()


def usual_spellings(counts: Mapping[str, int], key: Callable[[str], str]) -> dict[str, str]:
    """For each key, the most frequent of the spellings that have it."""
    usual: dict[str, str] = {}
    for spelling in sorted(counts, key=lambda spelling: (-counts[spelling], spelling)):
        usual.setdefault(key(spelling), spelling)
    return usual


def is_missing(word: str) -> bool:
    return word.lower() in _MISSING and word not in ("Na", "Nan", "Nat")  # sodium, and two first names


def is_blank(word: str) -> bool:
    """Whether a word stands for a missing value when it lies among numbers."""
    return plain_form(word).lower() in _BLANKS or word.lower() in _MISSING or _CODED.fullmatch(word) is not None


def are_yes_no(words: Iterable[str]) -> bool:
    folded = {fold(word) for word in words}
    if not folded or not folded <= TRUTH.keys():
        return False
    # N and T, or F and J, are initials of something else.
    letters = {word for word in folded if len(word) == 1 and word.isalpha()}
    paired = {letter for pair in _PAIRS if letters.issuperset(pair) for letter in pair}
    return letters == paired or (len(letters) == 1 and len({TRUTH[word] for word in folded}) == 2)


def without_dashes(words: dict[int, str], kept: set[str]) -> dict[int, str]:
    """The words, without a dash among several labels or a "None" beside yes and no, which mean missing.

    A dash stays a label beside + and as the opposite of a single other word.
    """
    if len(words) < 20 and are_yes_no(word for word in words.values() if word != "None" and word.strip("-")):
        words = {index: word for index, word in words.items() if word != "None" or "none" in kept or len(words) < 3}
    dashes = {index for index, word in words.items() if len(word) <= 3 and not fold(word).strip("-")}
    if not dashes:
        return words
    others = {fold(word) for index, word in words.items() if index not in dashes}
    if len(others) < 2 or any(not word.strip("+-/") for word in others):
        return words
    return {index: word for index, word in words.items() if index not in dashes or fold(word) in kept}


def number_label(value: float) -> str:
    """A number as a label, so that 1 and 1.0 are one category."""
    return str(int(value)) if value.is_integer() and abs(value) < 1e16 else repr(value)


def label_order(labels: Collection[str]) -> list[str]:
    """Numbers by their value, then text by the alphabet."""

    def place(label: str) -> tuple[bool, float, str, str]:
        number = re.fullmatch(r"-?[0-9]+(\.[0-9]+)?(e[-+][0-9]+)?", label)
        return not number, float(label) if number else 0.0, fold(label), label

    return sorted(labels, key=place)


def quoted(cell: str) -> str:
    """A cell for a message, cut short."""
    return repr(cell if len(cell) <= 40 else cell[:40] + "…")


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


# Numbers: 1,234.5 and 1.234,5, 12 %, ($40), 70 kg

_CURRENCY = r"(?:[A-Z]{0,2}\$|[€£¥₹₩₽₺₪฿]|USD|EUR|GBP|CHF|JPY|CAD|AUD|INR|CNY|SEK|NOK|DKK|PLN|kr\.?|zł)"
_NUMERAL = re.compile(
    rf"(?P<sign>[-+]?) ?(?:(?P<currency>{_CURRENCY}) ?(?P<late_sign>[-+]?))?"
    r"(?P<digits>[.,]?[0-9](?:[0-9.,']| (?=[0-9]))*)(?P<exponent>[eE][-+]?[0-9]+)?(?P<last_sign>-?)"
    rf"(?: ?(?P<symbol>%|{_CURRENCY})|(?P<gap> ?)(?P<word>(?:°|[^\W\d_])[\w/°^]{{0,11}}))?"
)
_PLAIN_NUMBER = re.compile(r"[-+]?[0-9]+(\.[0-9]+)?")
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


def is_word_unit(unit: str) -> bool:
    return unit not in ("", "%") and not is_currency(unit)


def parse_number(text: str) -> Numeral | None:
    """The number in a cell that has been cleaned, if it holds one."""
    if len(text) > 100:
        return None
    if plain := _PLAIN_NUMBER.fullmatch(text):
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
    point, comma = (_with_mark(signs, match["digits"], match["exponent"] or "", mark) for mark in _DIGITS)
    if match["exponent"] and not math.isnan(point + comma):  # nobody groups thousands before an exponent
        point, comma = (math.nan, comma) if "," in text else (point, math.nan if "." in text else comma)
    return None if math.isnan(point) and math.isnan(comma) else Numeral(point, comma, "".join(units))


def _with_mark(sign: str, digits: str, exponent: str, mark: str) -> float:
    match = _DIGITS[mark].fullmatch(digits)
    if match is None:
        return math.nan
    value = float(f"{sign}0{match[1].translate(_GROUPING)}.{match[2] or 0}{exponent}")
    return value if math.isfinite(value) else math.nan


def is_number(text: str) -> bool:
    numeral = parse_number(text)
    return numeral is not None and not is_word_unit(numeral.unit)


def proven_mark(numerals: Iterable[Numeral | None]) -> str | None:
    """The decimal mark that most of these cells prove, if any proves one."""
    marks = [mark for numeral in numerals if numeral and (mark := numeral.mark)]
    return max(("point", "comma"), key=marks.count) if marks else None


def plain_mark(cells: Iterable[str]) -> str | None:
    """How a fast parser may read a column that begins with these cells: by `point`, by `comma`, as `whole`, or not."""
    numerals = [parse_number(cell) for cell in cells]
    bare = [numeral for numeral in numerals if numeral and not numeral.unit]
    if len(bare) <= len(numerals) / 2:
        return None
    return proven_mark(bare) or (None if any(numeral.ambiguous for numeral in bare) else "whole")


# Dates, as days since 1970 in UTC. Nothing is guessed from a single cell.

DATE_ORDERS = ("dmy", "mdy", "ymd")
LAST_YEAR = 2068  # that two digits stand for, where nothing says otherwise
NEAR_FUTURE = 2030  # years of two digits are put in the century that has their middle before this

_MONTH_NAMES = (
    "january february march april may june july august september october november december",
    "januar februar märz|mrz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
)
_MONTHS = {
    name[:length]: month
    for language in _MONTH_NAMES
    for month, names in enumerate(language.split(), 1)
    for name in names.split("|")
    for length in (3, 4, len(name))
    if name[:length] != "jui"  # juin or juillet
}
_CLOCK = re.compile(
    r"(?:t|,? |,? at )(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))? ?(?P<half>[ap])?(?:\.?m\.?)?"
    r" ?(?:z|utc|gmt)?(?:(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?$"
)
_ISO_DATE = re.compile(r"[0-9]{4}-[0-9-]{5}([T ]([01][0-9]|2[0-3]):[0-9:]{5}(Z|[-+][0-9:]{5})?)?")
_ANY_DIGIT = re.compile(r"\d")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?")
_YEAR_MONTH = re.compile(r"((?:19|20)\d\d)[-/](\d\d)|(\d\d?)/((?:19|20)\d\d)")
_QUARTER = re.compile(r"(\d{4})[- ]?q([1-4])|q([1-4])[- /]?(\d{4})")
_DATE_PIECES = re.compile(r"(\d+)(?:st|nd|rd|th)?|([^\W\d_]+)")
_LONG_YEAR = re.compile(r"(?<![+\d])\d{4}")
_DURATION = re.compile(r"(?:(-?[0-9]{1,9}) days?,? )?([-+]?)([0-9]{1,9}):([0-5][0-9])(?::([0-5][0-9](?:\.[0-9]+)?))?")
_EPOCH = datetime.date(1970, 1, 1).toordinal()


def parse_date(text: str, last_year: int = LAST_YEAR) -> dict[str, float]:
    """A cell's value under each order of day, month and year that makes it a date."""
    if not 6 <= len(text) <= 60 or not _ANY_DIGIT.search(text):
        return {}
    if _ISO_DATE.fullmatch(text):
        return _parse_iso_date(text)
    text = _WEEKDAY.sub("", " ".join(plain_form(text).lower().split()))
    seconds = 0.0
    if clock := _CLOCK.search(text):
        if int(clock["hour"]) > 24 or int(clock["minute"]) > 59:
            return {}
        text, seconds = text[: clock.start()], _seconds(clock)
    days = {order: _day(*parts, last_year) for order, parts in _date_parts(text).items()}
    return {order: (day * 86400 + seconds) / 86400 for order, day in days.items() if day is not None}


def _parse_iso_date(text: str) -> dict[str, float]:
    """The same result as the general way, several times faster."""
    try:
        moment = datetime.datetime.fromisoformat(text)
    except ValueError:
        return {}
    return dict.fromkeys(DATE_ORDERS, moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp() / 86400)


def has_short_year(text: str) -> bool:
    return not _LONG_YEAR.search(text)


def year_of(days: float) -> float:
    return 1970 + days / 365.2425


def iso_date(days: float) -> str:
    moment = np.datetime64(round(days * 86_400_000), "ms")
    return str(moment).replace("T", " ").removesuffix(".000").removesuffix(" 00:00:00")


def _duration(text: str) -> float | None:
    """A length of time or a time of day, in days: `146:32:00`, `8:30`, `6 days 02:32:00`."""
    match = _DURATION.fullmatch(text)
    if match is None:
        return None
    days, sign, hours, minutes, seconds = match.groups("0")
    return (int(days) * 86400 + float(f"{sign}1") * ((int(hours) * 60 + int(minutes)) * 60 + float(seconds))) / 86400


def century_end(days: dict[int, float], short: Sequence[int], middle: float | None) -> int:
    """The end of the hundred years that keep a column's dates together, and near the run's or its own full years."""
    if middle is None and (full := [days[index] for index in days.keys() - set(short)]):
        middle = (min(full) + max(full)) / 2
    if middle is not None:
        return math.floor(year_of(middle) + 49.5)
    years = np.unique([math.floor(year_of(days[index] + 0.5)) % 100 for index in short])
    gaps = np.diff(years, append=years[0] + 100)
    last, length = int(years[gaps.argmax()]), 100 - int(gaps.max())
    return last + 100 * math.floor((NEAR_FUTURE + length / 2 - last) / 100)


def durations(words: dict[int, str], uses: list[int]) -> dict[int, float]:
    """A column's lengths of time. Beside 1:80, the cell 1:40 is a ratio."""
    timed = {index: word for index, word in words.items() if ":" in word}
    if sum(uses[index] for index in timed) <= sum(uses[index] for index in words) / 2:
        return {}
    values = {index: days for index, word in timed.items() if (days := _duration(word)) is not None}
    return values if len(values) == len(timed) else {}


def half_converted(parsed: Mapping[int, Mapping[str, float]], order: str) -> tuple[int, int] | None:
    """A cell that a spreadsheet seems to have swapped, and one that it left as text, from a column's readings.

    One that expects the other order turns days up to 12 into months, and can't convert later days. So the cells that
    need no order all have a day up to 12, and the others a later one.
    """
    left = [index for index, readings in parsed.items() if ("dmy" in readings) != ("mdy" in readings)]
    swapped = None
    for index in sorted(parsed.keys() - set(left)) if left and order != "ymd" else ():
        readings = parsed[index]
        month, day = map(int, iso_date(readings[order]).split()[0].split("-")[-2:])
        if day > 12 or readings["dmy"] != readings["mdy"]:
            return None
        if swapped is None and day != month:
            swapped = index
    return None if swapped is None else (swapped, left[0])


def is_season(text: str) -> bool:
    """Whether this is two years, as 2010-11 is beside 2012-13."""
    match = re.fullmatch(r"([0-9]{4})[-/]([0-9]{2})", text)
    return match is not None and (int(match[1]) + 1) % 100 == int(match[2])


def _date_parts(text: str) -> dict[str, tuple[str, str, str]]:
    """Year, month and day under each order."""
    if match := _NUMERIC_DATE.fullmatch(text):
        first, mark, second, third = match.groups()
        if len(first) == 4:
            return dict.fromkeys(DATE_ORDERS, (first, second, third))
        if mark == "." and len(third) == 2 and len(first + second) < 4:  # 1.2.10 is a version
            return {}
        readings = {"dmy": (third, second, first), "mdy": (third, first, second)}
        return readings if len(third) == 4 else readings | {"ymd": (first, second, third)}
    if match := _YEAR_MONTH.fullmatch(text):
        return dict.fromkeys(DATE_ORDERS, (match[1] or match[4], match[2] or match[3], "1"))
    if match := _QUARTER.fullmatch(text):
        return dict.fromkeys(DATE_ORDERS, (match[1] or match[4], str(3 * int(match[2] or match[3]) - 2), "1"))
    pieces = _DATE_PIECES.findall(text)
    numbers = [number for number, _ in pieces if number]
    names = [name for _, name in pieces if name and name not in ("of", "de")]
    if len(names) != 1 or names[0] not in _MONTHS or len(numbers) not in (1, 2):
        return {}
    month = str(_MONTHS[names[0]])
    if len(numbers) == 1:
        return dict.fromkeys(DATE_ORDERS, (numbers[0], month, "1")) if len(numbers[0]) == 4 else {}
    day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
    return dict.fromkeys(DATE_ORDERS, (year, month, day))


def _day(year: str, month: str, day: str, last_year: int) -> int | None:
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    whole = int(year) if len(year) == 4 else last_year - (last_year - int(year)) % 100
    try:
        return datetime.date(whole, int(month), int(day)).toordinal() - _EPOCH
    except ValueError:
        return None


def _seconds(clock: re.Match[str]) -> float:
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"] == "p" else 0)
    offset = (int(clock["hours"] or 0) * 60 + int(clock["minutes"] or 0)) * (-1 if clock["sign"] == "-" else 1)
    return (hour * 60 + int(clock["minute"]) - offset) * 60 + float((clock["second"] or "0").replace(",", "."))


def is_value(cell: str) -> bool:
    """Whether a cell holds a number or a date."""
    return is_number(cell) or bool(parse_date(cell))
