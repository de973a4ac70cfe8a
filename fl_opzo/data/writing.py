"""Tables as files that appear whole or not at all, and in which text stays text."""

import bz2
import contextlib
import csv
import functools
import gzip
import io
import itertools
import json
import lzma
import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from fl_opzo.errors import InputError
from fl_opzo.files import replacing

if TYPE_CHECKING:
    import pandas as pd

_FORMULA = re.compile(r"[\t\r]| *[=+\-@]")
_NUMBER = re.compile(r" *[-+]([.,]?\d[\d.,]*([eE][-+]?\d+)?%?|inf) *")
_PLAIN = r" *(-?[0-9]{1,15}(\.[0-9]+)?([eE][-+]?[0-9]{1,2})?)? *"
_SEPARATORS = {".tsv": "\t", ".tab": "\t", ".psv": "|"}
_PACKERS: dict[str, Callable[[IO[bytes]], Any]] = {
    ".gz": lambda file: gzip.GzipFile("", "wb", fileobj=file, mtime=0),
    ".bz2": functools.partial(bz2.open, mode="wb"),
    ".xz": functools.partial(lzma.open, mode="wb"),
}
_UNWRITTEN = re.compile(
    r"\.(xls[mb]?|ods|numbers|dta|z?sav|sas7bdat|xpt|rds|rdata|mat|np[yz]|pkl|pickle|h5|hdf5?|feather|arrow|orc|avro|pq|"
    r"ndjson|db|sqlite3?|html?|xml|ya?ml|toml|md|pdf|docx?|png|zip|7z|tar|tgz|zst)"
)


def protect(cell: object) -> object:
    """Text that a spreadsheet would take for a formula gets an apostrophe, which the reader takes off again."""
    if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell):
        return "'" + (cell if cell[0] != " " else cell.lstrip(" "))
    return cell


def write_csv(frame: "pd.DataFrame", path: str | Path) -> None:
    """Write UTF-8 with floats that read back exactly."""
    _write(Path(path), lambda file: _delimited(frame, file, ","))


def csv_text(frame: "pd.DataFrame") -> str:
    _delimited(frame, file := io.BytesIO(), ",")
    return file.getvalue().decode()


def write_table(frame: "pd.DataFrame", path: Path, numeric: Collection[str] = ()) -> None:
    """Write the format that the path's name says. Where cells have types, text in `numeric` columns becomes numbers."""
    suffix = table_suffix(path)

    def write(file: IO[bytes]) -> None:
        with _PACKERS.get(path.suffix.lower(), contextlib.nullcontext)(file) as stream:
            if suffix in _TYPED:
                _TYPED[suffix](_typed(frame, numeric), stream)
            else:
                _delimited(frame, stream, _SEPARATORS.get(suffix, ","))

    _write(path, write)


def table_suffix(path: Path) -> str:
    """The suffix that names the format, refused if it is one that isn't written."""
    suffix = (Path(path.stem) if path.suffix.lower() in _PACKERS else path).suffix.lower()
    if _UNWRITTEN.fullmatch(suffix):
        raise InputError(f"{path}: {suffix} files aren't written. End the name in .csv, .tsv, {', '.join(_TYPED)}.")
    return suffix


def _write(path: Path, write: Callable[[IO[bytes]], None]) -> None:
    try:
        with replacing(path) as file:
            write(file)
    except OSError as error:
        raise InputError(f"{path} can't be written: {error.strerror}. Name another place.") from error


def _delimited(frame: "pd.DataFrame", file: IO[bytes], separator: str) -> None:
    # With this line end, the csv module also quotes a cell that holds a bare carriage return.
    writer = csv.writer(_LineFeeds(file), delimiter=separator, lineterminator="\r\n")
    writer.writerow(protect(name) for name in frame.columns)
    step = max(1, 500_000 // max(1, frame.shape[1]))
    for start in range(0, len(frame), step):
        block = frame.iloc[start : start + step]
        writer.writerows(zip(*(_cells(column) for _, column in block.items()), strict=True))


def _typed(frame: "pd.DataFrame", numeric: Collection[str]) -> "pd.DataFrame":
    """A column becomes numbers only if all its cells are plain ones. Names become unique, as keys must be."""
    import pandas as pd

    columns: dict[str, pd.Series] = {}
    for label, column in frame.items():
        if label in numeric and column.dtype == "str" and column.str.fullmatch(_PLAIN).all():
            column = column.str.strip().replace("", None).astype(float)
        name = str(label)
        while name in columns:
            name += "_"
        columns[name] = column
    return pd.DataFrame(columns)


def _workbook(frame: "pd.DataFrame", file: IO[bytes]) -> None:
    import xlsxwriter

    options = {"constant_memory": True, "strings_to_formulas": False, "strings_to_urls": False}
    with xlsxwriter.Workbook(file, options | {"nan_inf_to_errors": True}) as book:
        sheet = book.add_worksheet()
        sheet.add_write_handler(str, lambda sheet, *cell: sheet.write_string(*cell) if cell[2] else 0)
        rows = frame.astype(object).where(frame.notna(), None).itertuples(index=False)
        for number, row in enumerate(itertools.chain([tuple(frame.columns)], rows)):
            if sheet.write_row(number, 0, row):
                raise InputError(
                    f"Row {number + 1:,} doesn't fit in a workbook, which holds 1,048,576 rows, 16,384 columns and "
                    "32,767 characters in a cell. End the name in .csv or .parquet."
                )


def _json(frame: "pd.DataFrame", file: IO[bytes], lines: bool) -> None:
    records = frame.astype(object).where(frame.notna(), None).to_dict("records")
    for item in records if lines else [records]:
        file.write(json.dumps(item, ensure_ascii=False).encode(errors="replace") + b"\n")


_TYPED: dict[str, Callable[["pd.DataFrame", IO[bytes]], None]] = {
    ".xlsx": _workbook,
    ".parquet": lambda frame, file: frame.to_parquet(file, index=False),
    ".json": functools.partial(_json, lines=False),
    ".jsonl": functools.partial(_json, lines=True),
}


def _cells(column: "pd.Series") -> list[object]:
    if column.dtype == "str":  # text that was read from a file seldom needs protection
        column = column.fillna("")
        if not (column.str.match(_FORMULA.pattern) & ~column.str.fullmatch(_NUMBER.pattern)).any():
            return list(column.to_numpy())
    cells: list[object] = column.astype(object).where(column.notna(), "").tolist()
    return cells if column.dtype.kind in "fiub" else [protect(cell) for cell in cells]


class _LineFeeds:
    def __init__(self, stream: IO[bytes]) -> None:
        self.stream = stream

    def write(self, row: str) -> int:
        return self.stream.write(row[:-2].encode(errors="replace") + b"\n")
