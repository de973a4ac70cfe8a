"""Any source as cells, with no guess that rests on its rows, and no failure that one of them can cause."""

import re
from dataclasses import replace
from pathlib import Path
from typing import IO

from fl_opzo.data import limits
from fl_opzo.data.declared.header import header_row
from fl_opzo.data.declared.lines import read_lines
from fl_opzo.data.declared.sheets import read_sheets
from fl_opzo.data.declared.typed import frame_grid, labelled_grid, parquet_grid
from fl_opzo.data.read import frames, labelled, sources, workbooks
from fl_opzo.data.read.grid import CellGrid, ReadRequest
from fl_opzo.data.read.reader import Source
from fl_opzo.errors import InputError

_TYPED_NAME = re.compile(r".*\.(xls[xmb]?|ods|dta|z?sav|parquet|pq)(\.\w+)?", re.IGNORECASE)


def plain_grids(source: Source, request: ReadRequest, place: int) -> list[CellGrid]:
    """Each has only the expected columns. `place` is the source's among all sources."""
    if not isinstance(source, str | Path):
        return [frame_grid(f"DataFrame{place or ''}", source, request)]
    path, file = Path(source), sources.name_of(Path(source))
    # A text file without a header begins with a row, which may happen to begin like an archive or another format.
    begins_with_row = header_row(file, request) == 0 and not _TYPED_NAME.fullmatch(file)
    with sources.readable(path):
        packed = _is_packed(path, may_be_text=begins_with_row and not sources.PACKED.search(file))
        with sources.unpacked(path) if packed else path.open("rb") as stream:
            try:
                with sources.readable(path):
                    grids = _typed_grids(file, stream, request)
            except InputError:
                if not begins_with_row:
                    raise
                grids = []
            stream.seek(0)
            grids = grids or [read_lines(file, stream, request)]
        fingerprint = sources.fingerprint(path)
    return [replace(grid, fingerprint=fingerprint + grid.client) for grid in grids]


def _is_packed(path: Path, may_be_text: bool) -> bool:
    """A packed file is unpacked once without being kept, so that one past the limit is refused in time."""
    try:
        with sources.readable(path):
            if not sources.packing(path):
                return False
            with sources.unpacked(path) as stream:
                size = stream.seek(limits.UNPACKED_BYTES + 1)
            limits.check_unpacked(sources.name_of(path), size, limits.UNPACKED_BYTES)
    except InputError:
        if may_be_text:
            return False
        raise
    return True


def _typed_grids(file: str, stream: IO[bytes], request: ReadRequest) -> list[CellGrid]:
    """The formats that their first bytes name. Text has none."""
    start = stream.read(16)
    stream.seek(0)
    if start.startswith(workbooks.MAGIC):
        return read_sheets(file, stream, request)
    if start.startswith(frames.PARQUET_MAGIC):
        return [parquet_grid(file, stream, request)]
    if labelled.MAGIC.match(start):
        return [labelled_grid(file, stream, request)]
    return []
