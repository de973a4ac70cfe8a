"""Declared columns: each one's bounds or labels, as public knowledge that no row has a part in."""

import datetime
import math
import numbers
import os
import reprlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fl_opzo.errors import InputError, brief
from fl_opzo.settings.text import read_toml

Declared = dict[str, dict[str, Any]]  # by name: `low` and `high`, as numbers or as dates in ISO form; or `levels`

MOST_CLIENTS = 100_000  # the levels of a client column
_MOST_LEVELS = 1000  # and of any other
_LARGEST = 1e100


class _FromFile(Declared):
    """Declared columns that keep the name of their file, for messages."""

    file: str


def declared_columns(value: object) -> Declared:
    """From a file's `[columns]`, or from that table itself."""
    columns = _FromFile()
    columns.file = _file_of(value)
    if isinstance(value, str | os.PathLike):
        columns.file, value = os.fsdecode(value), read_toml(Path(value).expanduser()).get("columns")
    if not isinstance(value, Mapping) or not value:
        raise InputError(
            f"{columns.file}: declares no columns. Under [columns], write lines such as age = {{ low = 18, high = 99 }}"
        )
    columns.update({str(name): _column(entry, f"{columns.file}: column {name!r}") for name, entry in value.items()})
    return columns


def check_levels(columns: Declared, name: str) -> None:
    """For a column that doesn't name the clients. Which one does isn't known until the other options are."""
    levels = columns[name].get("levels")
    if levels and not 2 <= len(levels) <= _MOST_LEVELS:
        raise InputError(
            f"{_file_of(columns)}: column {name!r}: levels must list 2 to {_MOST_LEVELS:,} labels, "
            f"not {len(levels):,}. Only the column that --client names may have fewer or more."
        )


def _file_of(columns: object) -> str:
    return columns.file if isinstance(columns, _FromFile) else "columns"


def bounds_of(column: Mapping[str, Any]) -> tuple[float, float]:
    """Dates count in days since 1970."""
    low, high = (
        (datetime.date.fromisoformat(end) - datetime.date(1970, 1, 1)).days if isinstance(end, str) else end
        for end in (column["low"], column["high"])
    )
    return float(low), float(high)


def _column(entry: object, where: str) -> dict[str, Any]:
    if not isinstance(entry, Mapping) or set(entry) not in ({"low", "high"}, {"levels"}):
        raise InputError(f'{where} must be {{ low = 0, high = 9 }} or {{ levels = ["A", "B"] }}, not {brief(entry)}.')
    if "levels" in entry:
        given = entry["levels"]
        levels = [] if isinstance(given, str) or not hasattr(given, "__iter__") else [*map(_label, given)]
        if not 1 <= len(set(levels)) == len(levels) <= MOST_CLIENTS or not all(levels):
            raise InputError(
                f"{where}: levels must list 2 to {_MOST_LEVELS:,} different labels, or 1 to {MOST_CLIENTS:,} clients, "
                f"not {reprlib.repr(given)}."
            )
        return {"levels": levels}
    column = {name: end.isoformat()[:10] if isinstance(end, datetime.date) else end for name, end in entry.items()}
    try:
        low, high = bounds_of(column)
    except (TypeError, ValueError, OverflowError):
        low = high = math.nan
    dated = isinstance(column["low"], str)
    if not -_LARGEST < low < high < _LARGEST or dated != isinstance(column["high"], str):
        raise InputError(f"{where}: low and high must be two finite numbers or two dates, and low the smaller.")
    return column if dated else {"low": low, "high": high}


def _label(level: object) -> str:
    if isinstance(level, bool):
        return str(level).lower()
    if isinstance(level, numbers.Real) and not isinstance(level, numbers.Integral) and float(level).is_integer():
        return str(int(float(level)))
    return str(level).strip()
