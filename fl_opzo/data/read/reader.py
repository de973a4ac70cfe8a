"""The one reader: any source, as a grid of named cells."""

import io
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING, TypeAlias

import pyarrow.compute as pc

from fl_opzo.data import limits
from fl_opzo.data.read import labelled, sources, workbooks
from fl_opzo.data.read.delimited import read_delimited
from fl_opzo.data.read.frames import PARQUET_MAGIC, read_frame, read_json, read_parquet
from fl_opzo.data.read.grid import CellGrid, ReadRequest
from fl_opzo.data.read.header import Header
from fl_opzo.data.read.tidying import tidy_columns, tidy_rows
from fl_opzo.errors import InputError
from fl_opzo.problem.names import in_order

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | Path | pd.DataFrame"

_JSON = re.compile(r'[\s\ufeff]*((//|```).*\s*)?(\[\s*)?\{\s*"[^"\n]*"\s*:')
_MARKUP = re.compile(r"[\s\ufeff]*<(\?xml|!doctype|html|table)", re.IGNORECASE)
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")
_START = 4096  # bytes that show a file's format
_MOST_EXAMINED = 2**26  # bytes that show its encoding
_ENCODINGS = (
    *("ascii", "utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("cp1252", "cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "cp949", "gb18030", "cp950"),
)
# Up to this confidence chardet had too few words to go by: it takes a µg among numbers for Thai, and Größe for Chinese.
_MERE_CHANCE = 0.04
_FORMATS = "Save it as CSV, Excel, Parquet or JSON Lines."


def list_sources(given: Sequence[Source]) -> tuple[list[Source], list[str]]:
    """Every file and DataFrame once, and the names of what was passed over in folders."""
    if not len(given):
        raise InputError("No data was given. Name a file or a folder.")
    unique: dict[object, Source] = {}
    skipped: list[str] = []
    for index, source in enumerate(given):
        if isinstance(source, str | os.PathLike):
            files, others = sources.find_files(Path(source))
            unique.update((file.absolute().parent.resolve() / file.name, file) for file in files)
            skipped += others
        elif hasattr(source, "iloc") and hasattr(source, "columns"):
            unique[index] = source
        else:
            raise InputError(f"Data must be a path or a pandas DataFrame, not a {type(source).__name__}.")
    return list(unique.values()), in_order(set(skipped))


def read_grids(inputs: Sequence[Source], request: ReadRequest) -> Iterator[CellGrid]:
    for index in range(len(inputs)):
        yield from grids_of(inputs, index, request)


def grids_of(inputs: Sequence[Source], index: int, request: ReadRequest) -> list[CellGrid]:
    """One source's grid, or one for each of its sheets."""
    source = inputs[index]
    if isinstance(source, str | Path):
        with sources.readable(Path(source)):
            grids = _read_file(Path(source), request)
    else:
        grids = [read_frame("DataFrame" if len(inputs) == 1 else f"DataFrame{index + 1}", source)]
    for grid in grids:
        tidy_columns(grid)
        if not len(grid.rows):
            raise InputError(f"{grid.file} has no rows of data. Export it again, or leave it out.")
        _check_cells(grid)
    return grids


def _read_file(path: Path, request: ReadRequest) -> list[CellGrid]:
    file = sources.name_of(path)
    packing = sources.packing(path)
    lines = sources.count_unpacked_lines(path) if packing else 0
    with sources.unpacked(path) as stream:
        tables = _read_typed(file, stream, request) or [_read_text(path, stream.read(_START), request, lines)]
    fingerprint = sources.fingerprint(path)
    for grid, header in tables:
        if header is not None:
            tidy_rows(grid, header, request)
        if packing:
            grid.format += f" in {packing}"
        grid.fingerprint = fingerprint + grid.client
    return [grid for grid, _ in tables]


def _read_typed(file: str, stream: IO[bytes], request: ReadRequest) -> Sequence[tuple[CellGrid, Header | None]] | None:
    """The formats that their first bytes name. None for text."""
    start = stream.read(_START)
    stream.seek(0)
    if start.startswith(workbooks.MAGIC):
        return workbooks.read_workbook(file, stream, request)
    if start.startswith(PARQUET_MAGIC):
        return [(read_parquet(file, stream), None)]
    return [(labelled.read_labelled(file, stream, request), None)] if labelled.MAGIC.match(start) else None


def _read_text(path: Path, start: bytes, request: ReadRequest, lines: int) -> tuple[CellGrid, Header | None]:
    file = sources.name_of(path)
    given = request.given("encoding", file)
    encoding = given or _guess_encoding(path)
    opening = start.decode(encoding, errors="ignore")
    if len(_CONTROL.findall(opening)) > 2 or opening.count("\0") > len(opening) / 2 or start.startswith(b"%PDF"):
        raise InputError(f"{file} is not a table in a format that can be read. {_FORMATS}")
    if _MARKUP.match(opening):
        raise InputError(f"{file} holds HTML or XML, not a table that can be read. {_FORMATS}")
    try:
        with sources.unpacked(path) as stream, io.TextIOWrapper(stream, encoding) as text:
            is_json = _JSON.match(opening)
            grid, header = (read_json(file, text), None) if is_json else read_delimited(file, text, request, lines)
    except UnicodeError as error:
        raise InputError(f"{file} is not valid {encoding} text. Name its encoding with --encoding.") from error
    grid.form["encoding"] = encoding
    if not given and not encoding.startswith(("utf", "cp1252")):
        grid.warnings.append(f"{file} is not UTF-8, and was read as {encoding}. If labels look wrong, give --encoding.")
    return grid, header


def _guess_encoding(path: Path) -> str:
    import chardet

    with sources.unpacked(path) as stream:
        content = stream.read(_MOST_EXAMINED + 1)  # one byte more tells chardet that the last character may be cut
    guess = chardet.detect(content, max_bytes=_MOST_EXAMINED, include_encodings=_ENCODINGS, compat_names=False)
    if guess["encoding"] is None or guess["encoding"] == "ascii":
        return "utf-8"
    return guess["encoding"] if guess["confidence"] > _MERE_CHANCE else "cp1252"


def _check_cells(grid: CellGrid) -> None:
    if max(map(len, grid.names), default=0) > limits.CELL_LENGTH:
        raise limits.long_cell(grid.file, int(grid.rows[0]) - 1)
    for cells in grid.columns:
        if cells.text is not None and cells.text.nbytes > limits.CELL_LENGTH:
            position = pc.index(pc.greater(pc.utf8_length(cells.text), limits.CELL_LENGTH), True).as_py()
            if position >= 0:
                raise limits.long_cell(grid.file, int(grid.rows[position]))
