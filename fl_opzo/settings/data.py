"""The options that say how tables are read."""

import io
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

from fl_opzo.settings.declare import choice, number, option, text, texts, whole

SEPARATORS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " ", "spaces": "  "}


def file_and_value(entry: str) -> tuple[str, str]:
    """The two halves of `[FILE=]VALUE`. The file is `*` when the value holds for all of them."""
    file, _, value = entry.rpartition("=")
    return (file, value) if file and value else ("*", entry)


def _by_file(parse: Callable[[str], str]) -> Callable[[object], tuple[str, ...]]:
    def parse_all(value: object) -> tuple[str, ...]:
        entries = texts(value)
        # A comma may be the value itself, or part of a sheet's name.
        if isinstance(value, str) and value and not (entries and all("=" in entry for entry in entries)):
            entries = (value,)
        halves = [(entry, file_and_value(entry)[1]) for entry in entries]
        return tuple(entry.removesuffix(half) + parse(half) for entry, half in halves)

    return parse_all


def _separator(value: str) -> str:
    names = {mark: name for name, mark in SEPARATORS.items()} | {"\\t": "tab", "pipe": "bar"}
    name = names.get(value, value.lower())
    if name not in SEPARATORS and (len(name) != 1 or not name.isascii() or name.isalnum() or name in '"\r\n\0'):
        raise ValueError(f"one of {', '.join(SEPARATORS)}, or one punctuation mark")
    return name


def _encoding(value: str) -> str:
    try:
        io.TextIOWrapper(io.BytesIO(), encoding=value)
    except (LookupError, ValueError):
        raise ValueError("the name of a text encoding, such as utf-8, utf-16 or cp1252") from None
    return value


def _decimal(value: str) -> str:
    return choice("point", "comma")({".": "point", ",": "comma"}.get(value, value))


@dataclass(frozen=True, kw_only=True)
class DataOptions:
    client: tuple[str, ...] = option(
        (), texts, "COL[,COL]", "the column that names the client (default: each file is a client)"
    )
    target: str | None = option(None, text, "COL", "the column to predict, or a comparison such as 'num>0'")
    features: tuple[str, ...] = option((), texts, "A,B", "the columns to predict from (default: all others)")
    drop: tuple[str, ...] = option((), texts, "A,B", "columns to leave out")
    categorical: tuple[str, ...] = option((), texts, "A,B", "columns whose numbers are labels")
    names: tuple[str, ...] = option((), texts, "A,B", "column names for files that have no header")
    na: tuple[str, ...] = option((), texts, "[COL=]TEXT", "one more code for a missing value", repeats=True)
    missing: str = option("impute", choice("impute", "drop"), "impute|drop", "what to do with a missing feature")
    holdout: float = option(
        0.2,
        number("a share from 0 to below 1", lambda x: 0 <= x < 1),
        "SHARE",
        "the share of each client's rows kept for the final score",
    )
    time: str | None = option(None, text, "COL", "hold out the latest rows by this column, and validate forward")
    person: str | None = option(None, text, "COL", "the column that says which rows belong to one person")
    exposure: str | None = option(None, text, "COL", "for --loss poisson: the time or size that each count is over")
    not_na: tuple[str, ...] = option(
        (), texts, "[COL=]TEXT", "a label that only looks like a missing value, such as NA", repeats=True
    )
    case: str = option(
        "ignore", choice("ignore", "keep"), "ignore|keep", "whether letter case tells labels and clients apart"
    )
    sheet: tuple[str, ...] = option(
        (), _by_file(str), "[FILE=]NAME", "a workbook's sheet, by name or number, or all", repeats=True
    )
    encoding: tuple[str, ...] = option(
        (), _by_file(_encoding), "[FILE=]NAME", "a text file's encoding (default: guessed)", repeats=True
    )
    separator: tuple[str, ...] = option(
        (), _by_file(_separator), "[FILE=]MARK", f"{', '.join(SEPARATORS)} or a mark (default: guessed)", repeats=True
    )
    header_row: tuple[str, ...] = option(
        (),
        _by_file(lambda value: str(whole(0)(value))),
        "[FILE=]N",
        "the row that names the columns, 0 for none (default: guessed)",
        repeats=True,
    )
    decimal: tuple[str, ...] = option(
        (), _by_file(_decimal), "[FILE=]MARK", "the decimal mark, point or comma (default: guessed)", repeats=True
    )
    date_order: tuple[str, ...] = option(
        (),
        _by_file(choice("dmy", "mdy", "ymd")),
        "[FILE=]ORDER",
        "dmy, mdy or ymd, for dates such as 01/02/2024 (default: from the column)",
        repeats=True,
    )
    edition: int | None = None  # no option: the reader's rules that a resumed run began with

    def for_new_files(self) -> Self:
        """These options without the ones that describe the form of the training files."""
        return replace(self, sheet=(), encoding=(), separator=(), header_row=(), decimal=(), date_order=())


# The options that describe a file's form. Each takes `VALUE` for all files or `FILE=VALUE` for one.
FORM_OPTIONS = ("sheet", "encoding", "separator", "header-row", "decimal", "date-order")
# Those that a deployed node takes from its owner alone. They could make a row the header, or a cell a client's name.
OWNERS_FORM_OPTIONS = ("sheet", "encoding", "separator", "header-row")
