"""A file's cells under their column names, before any has been given a meaning."""

import contextlib
import datetime
import decimal
import functools
import json
import math
import numbers
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fl_opzo.arrays import Bools, Floats, Ints
from fl_opzo.data.spelling import clean, count, fold, number_label
from fl_opzo.errors import InputError, listing, suggestion
from fl_opzo.settings.data import DataOptions, file_and_value

# The edition of the rules by which cells get their values. A stored run reads files by its own edition.
# The second reads a workbook's 10% as 10, and chooses the century of two-digit years from their column. It also knows
# subtotals, stacked headers, durations and lists, which would change the rows or values of a resumed run of the first.
# The third reads all date formats of Stata and SPSS as dates. The fourth reads OpenDocument's 10% as 10, leaves out
# unlabelled sums, joins quoted lines under declared columns, and stops at cells that it used to warn of.
EDITION = 4
ALL_SHEETS = "all"

_PLAIN = {
    "whole": r"^ *-?\d{1,15} *$",
    "point": r"^ *-?(\d{1,30}\.?\d*|\.\d+)([eE][-+]?0?\d\d?)? *$",
    "comma": r"^ *-?\d{1,30}(,\d+)?([eE][-+]?0?\d\d?)? *$",
}


@dataclass(frozen=True)
class ReadRequest:
    """What a reader needs to know about the use that the file is put to."""

    options: DataOptions
    expected: tuple[str, ...] = ()  # column names, by which the separator, header and sheet are recognized
    verbatim: bool = False  # keep every cell's own spelling, since it will be written back
    optional: str | None = None  # one of --names that a file without a header may lack
    edition: int = EDITION
    usual: Mapping[str, str] = field(default_factory=dict)  # the run's form options, for a new file that is ambiguous
    clients: Collection[str] = ()  # the run's, which are data whatever they are called
    private: bool = False  # no row may have a say in how the others are read, or in whether they can be

    def given(self, option: str, file: str) -> str | None:
        """The value that the user gave a form option for this file."""
        values = _by_file(getattr(self.options, option.replace("-", "_")))
        return values.get(file) or values.get(workbook_of(file)) or values.get("*")


def split_code(entry: str) -> tuple[str | None, str]:
    """The two halves of `[COL=]TEXT`."""
    column, _, text = entry.rpartition("=")
    return (column, text) if column else (None, entry)


def workbook_of(name: str) -> str:
    """The file of `visits.xlsx[north]`, which is how one of several sheets is named."""
    return name.rpartition("[")[0] if name.endswith("]") else name


@functools.lru_cache(maxsize=16)
def _by_file(entries: tuple[str, ...]) -> dict[str, str]:
    return {file.rpartition("/")[2]: value for file, value in map(file_and_value, entries)}


@dataclass(frozen=True)
class Cells:
    """One column. A cell is in `numbers` if it is known to be one, with NaN and empty text on the other side."""

    text: Any = None  # a pyarrow ChunkedArray of strings without nulls
    numbers: Floats | None = None
    mark: str | None = None  # the decimal mark with which `numbers` were written
    labels: Mapping[float, str] = field(default_factory=dict)  # of numbers, in Stata and SPSS files

    def __len__(self) -> int:
        return len(self.text if self.numbers is None else self.numbers)

    def take(self, kept: Bools) -> "Cells":
        text = None if self.text is None else self.text.filter(pa.array(kept))
        return Cells(text, None if self.numbers is None else self.numbers[kept], self.mark)

    @functools.cached_property
    def distinct(self) -> tuple[list[str], Ints]:
        """The different texts, cleaned, and which of them each cell holds."""
        if self.text is None:
            return [""], np.broadcast_to(np.int64(0), len(self))
        encoded = self.text.cast(pa.large_string()).combine_chunks().dictionary_encode()
        return [clean(word) for word in encoded.dictionary.to_pylist()], encoded.indices.to_numpy()

    def all_labelled(self) -> bool:
        known = () if self.numbers is None or not self.labels else np.unique(self.numbers[~np.isnan(self.numbers)])
        return len(known) > 0 and all(value in self.labels for value in known)

    def spelled(self, labelled: bool | None = None) -> "Cells":
        """All cells as text. Numbers are their labels if that is asked for, or else if they all have one."""
        if self.numbers is None:
            return self
        values, codes = np.unique(self.numbers, return_inverse=True)
        names = self.labels if labelled or (labelled is None and self.all_labelled()) else {}
        labels = pa.array([names.get(value) or spell(value) for value in values.tolist()], pa.string())
        text = pa.chunked_array([labels.take(codes)])
        return Cells(text if self.text is None else pc.if_else(np.isnan(self.numbers), self.text, text))

    def with_plain_numbers(self, mark: str, missing: Sequence[str] = ("",)) -> "Cells":
        """Let Arrow convert the plain numbers, which leaves few different texts for Python, and often none."""
        plain = pc.match_substring_regex(self.text, _PLAIN[mark])
        text = pc.utf8_trim_whitespace(pc.if_else(plain, self.text, pa.scalar(None, pa.string())))
        values = (pc.replace_substring(text, ",", ".") if mark == "comma" else text).cast(pa.float64()).to_numpy()
        if self.numbers is not None:
            values = np.where(np.isnan(values), self.numbers, values)
        rest = pc.if_else(plain, "", self.text)
        done = pc.all(pc.is_in(rest, pa.array(missing)), min_count=0).as_py()
        return Cells(None if done else rest, values, None if mark == "whole" else mark)

    def iso_days(self) -> Floats | None:
        """Days since 1970 by Arrow, if every cell is empty or like 2024-01-31 12:00:00."""
        if self.numbers is not None:
            return None
        text = pc.if_else(pc.equal(self.text, ""), pa.scalar(None, pa.string()), self.text)
        if not pc.all(pc.match_substring_regex(text.slice(0, 100), r"^\d{4}-\d\d-\d\d")).as_py():
            return None
        for kind in (pa.timestamp("s"), pa.timestamp("s", "UTC")):
            with contextlib.suppress(pa.ArrowInvalid):
                text.slice(0, 100).cast(kind)
                return np.asarray(text.cast(kind).cast(pa.int64()).to_numpy() / 86400)
        return None

    def any_match(self, pattern: str) -> bool:
        if self.text is None or len(self) < 500:  # Arrow compiles the pattern at every call
            return any(map(re.compile(pattern).search, self.distinct[0]))
        return bool(pc.any(pc.match_substring_regex(self.text, pattern)).as_py())

    def filled(self) -> Bools:
        if self.text is None and self.numbers is not None:
            return ~np.isnan(self.numbers)
        words, codes = self.distinct
        filled: Bools = np.array([word != "" for word in words], dtype=bool)[codes]
        return filled if self.numbers is None else filled | ~np.isnan(self.numbers)

    def word(self, position: int) -> str:
        return "" if self.text is None else clean(self.text[position].as_py())


def text_cells(texts: Sequence[str]) -> Cells:
    try:
        array = pa.array(texts, pa.string())
    except UnicodeEncodeError:  # half of a surrogate pair
        array = pa.array([text.encode(errors="replace").decode() for text in texts], pa.string())
    return Cells(pa.chunked_array([array]))


def number_cells(values: Floats, mark: str | None = None) -> Cells:
    """Infinity is kept as text, and is then reported like any other cell that is no usable number."""
    infinite = np.isinf(values)
    if not infinite.any():
        return Cells(None, values, mark)
    text = text_cells(np.where(infinite, np.where(values > 0, "inf", "-inf"), "").tolist()).text
    return Cells(text, np.where(infinite, np.nan, values), mark)


def object_cells(values: Sequence[object]) -> Cells:
    """A column of Python values, from a workbook, JSON or a DataFrame."""
    stored = np.array([stored_number(value) for value in values], dtype=np.float64)
    known = np.isfinite(stored)
    if known.all():
        return Cells(None, stored)
    texts = ["" if number else spell(value) for value, number in zip(values, known.tolist(), strict=True)]
    return Cells(text_cells(texts).text, np.where(known, stored, np.nan) if known.any() else None)


def stored_number(value: Any) -> float:
    if type(value) is float:
        return value
    if isinstance(value, bool | str) or not isinstance(value, numbers.Real | decimal.Decimal):
        return math.nan
    # A long identifier would lose its last digits.
    return math.nan if isinstance(value, numbers.Integral) and abs(int(value)) > 2**53 else float(value)


def spell(value: object) -> str:
    """A stored value as the text that a CSV file would hold."""
    match value:
        case str():
            return value
        case None:
            return ""
        case bool() | np.bool_():
            return "true" if value else "false"
        case float():
            return "" if math.isnan(value) else number_label(float(value))
        case datetime.datetime():
            return value.isoformat(" ").removesuffix(" 00:00:00")
        case bytes():
            return value.decode(errors="replace")
        case list() | dict():
            return json.dumps(value, default=str, ensure_ascii=False)
    return str(value)


def join_cells(parts: Sequence[Cells]) -> Cells:
    if len(parts) == 1:
        return parts[0]
    text = values = None
    if any(part.text is not None for part in parts):
        chunks = [[pa.repeat("", len(part))] if part.text is None else part.text.chunks for part in parts]
        text = pa.chunked_array([chunk for of_part in chunks for chunk in of_part], pa.string())
    if any(part.numbers is not None for part in parts):
        values = np.concatenate(
            [np.full(len(part), np.nan) if part.numbers is None else part.numbers for part in parts]
        )
    return Cells(text, values, next((part.mark for part in parts if part.mark), None))


@dataclass
class CellGrid:
    file: str
    format: str
    names: list[str]  # empty for a column that has none
    columns: list[Cells]
    rows: Ints  # each row's number, as a spreadsheet shows it
    form: dict[str, str] = field(default_factory=dict)  # the value that each form option had, given or guessed
    dropped: dict[str, int] = field(default_factory=dict)  # rows by reason
    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    named: bool = True  # false when the names are stand-ins
    fingerprint: str = ""
    client: str = ""  # the sheet's name, where each sheet is read
    short: list[int] = field(default_factory=list)  # the numbers of rows with fewer cells than the header
    faults: dict[str, str] = field(default_factory=dict)  # by column name, why it can't be used

    def cells(self, position: int) -> Cells:
        """A column that is about to be used."""
        if fault := self.faults.get(self.names[position]):
            raise InputError(fault)
        return self.columns[position]

    def keep(self, kept: Bools) -> None:
        if not kept.all():
            for position, cells in enumerate(self.columns):
                self.columns[position] = cells.take(kept)
            self.rows = self.rows[kept]

    def count_dropped(self, rows: int, reason: str) -> None:
        if rows:
            self.dropped[reason] = self.dropped.get(reason, 0) + rows

    def keys(self) -> list[str]:
        """What matches a column with those of other files: its folded name, unless that is ambiguous here."""
        folded = [fold(name) for name in self.names]
        uses = Counter(folded)
        return [key if uses[key] == 1 else name for key, name in zip(folded, self.names, strict=True)]

    @functools.cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            positions.setdefault(fold(name), []).append(position)
        return positions

    def matches(self, name: str) -> list[int]:
        """The columns that a name may mean, whatever their letter case and padding."""
        near = self._positions.get(fold(name), [])
        return [position for position in near if self.names[position] == clean(name)] or near

    def codes(self, entries: Sequence[str], position: int) -> list[str]:
        """The texts of those `[COL=]TEXT` that hold for a column."""
        halves = map(split_code, entries)
        return [clean(text) for name, text in halves if name is None or position in self.matches(name)]

    def find(self, name: str) -> int | None:
        positions = self.matches(name)
        if len(positions) > 1:
            raise InputError(
                f"{self.file}: {name!r} is ambiguous, since {count(len(positions), 'column')} have that name: "
                f"{listing(self.names[position] for position in positions)}. "
                "Spell it exactly, or rename or --drop them."
            )
        return positions[0] if positions else None

    def require(self, name: str, role: str) -> int:
        position = self.find(name)
        if position is not None:
            return position
        hint = suggestion(name, self.names)
        if not self.named:
            hint = "It seems to have no header: name its columns with --names, or give --header-row."
        raise InputError(f"{self.file} has no column {name!r} ({role}). {hint}")

    def where(self, position: int) -> str:
        return f"{self.file}, row {self.rows[position]}"
