"""Dates in their usual spellings, as days since 1970 in UTC. Nothing is guessed from a single cell."""

import datetime
import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from fl_opzo.data.spelling.words import plain_form

ORDERS = ("dmy", "mdy", "ymd")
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
_ISO = re.compile(r"[0-9]{4}-[0-9-]{5}([T ]([01][0-9]|2[0-3]):[0-9:]{5}(Z|[-+][0-9:]{5})?)?")
_DIGIT = re.compile(r"\d")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?")
_YEAR_MONTH = re.compile(r"((?:19|20)\d\d)[-/](\d\d)|(\d\d?)/((?:19|20)\d\d)")
_QUARTER = re.compile(r"(\d{4})[- ]?q([1-4])|q([1-4])[- /]?(\d{4})")
_PIECES = re.compile(r"(\d+)(?:st|nd|rd|th)?|([^\W\d_]+)")
_LONG_YEAR = re.compile(r"(?<![+\d])\d{4}")
_DURATION = re.compile(r"(?:(-?[0-9]{1,9}) days?,? )?([-+]?)([0-9]{1,9}):([0-5][0-9])(?::([0-5][0-9](?:\.[0-9]+)?))?")
_EPOCH = datetime.date(1970, 1, 1).toordinal()


def parse(text: str, last_year: int = LAST_YEAR) -> dict[str, float]:
    """A cell's value under each order of day, month and year that makes it a date."""
    if not 6 <= len(text) <= 60 or not _DIGIT.search(text):
        return {}
    if _ISO.fullmatch(text):
        return _parse_iso(text)
    text = _WEEKDAY.sub("", " ".join(plain_form(text).lower().split()))
    seconds = 0.0
    if clock := _CLOCK.search(text):
        if int(clock["hour"]) > 24 or int(clock["minute"]) > 59:
            return {}
        text, seconds = text[: clock.start()], _seconds(clock)
    days = {order: _day(*parts, last_year) for order, parts in _readings(text).items()}
    return {order: (day * 86400 + seconds) / 86400 for order, day in days.items() if day is not None}


def _parse_iso(text: str) -> dict[str, float]:
    """The same result as the general way, several times faster."""
    try:
        moment = datetime.datetime.fromisoformat(text)
    except ValueError:
        return {}
    return dict.fromkeys(ORDERS, moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp() / 86400)


def has_short_year(text: str) -> bool:
    return not _LONG_YEAR.search(text)


def year_of(days: float) -> float:
    return 1970 + days / 365.2425


def iso(days: float) -> str:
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
        month, day = map(int, iso(readings[order]).split()[0].split("-")[-2:])
        if day > 12 or readings["dmy"] != readings["mdy"]:
            return None
        if swapped is None and day != month:
            swapped = index
    return None if swapped is None else (swapped, left[0])


def is_season(text: str) -> bool:
    """Whether this is two years, as 2010-11 is beside 2012-13."""
    match = re.fullmatch(r"([0-9]{4})[-/]([0-9]{2})", text)
    return match is not None and (int(match[1]) + 1) % 100 == int(match[2])


def _readings(text: str) -> dict[str, tuple[str, str, str]]:
    """Year, month and day under each order."""
    if match := _NUMERIC.fullmatch(text):
        first, mark, second, third = match.groups()
        if len(first) == 4:
            return dict.fromkeys(ORDERS, (first, second, third))
        if mark == "." and len(third) == 2 and len(first + second) < 4:  # 1.2.10 is a version
            return {}
        readings = {"dmy": (third, second, first), "mdy": (third, first, second)}
        return readings if len(third) == 4 else readings | {"ymd": (first, second, third)}
    if match := _YEAR_MONTH.fullmatch(text):
        return dict.fromkeys(ORDERS, (match[1] or match[4], match[2] or match[3], "1"))
    if match := _QUARTER.fullmatch(text):
        return dict.fromkeys(ORDERS, (match[1] or match[4], str(3 * int(match[2] or match[3]) - 2), "1"))
    pieces = _PIECES.findall(text)
    numbers = [number for number, _ in pieces if number]
    names = [name for _, name in pieces if name and name not in ("of", "de")]
    if len(names) != 1 or names[0] not in _MONTHS or len(numbers) not in (1, 2):
        return {}
    month = str(_MONTHS[names[0]])
    if len(numbers) == 1:
        return dict.fromkeys(ORDERS, (numbers[0], month, "1")) if len(numbers[0]) == 4 else {}
    day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
    return dict.fromkeys(ORDERS, (year, month, day))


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
