"""DataFrames, Parquet, Stata and SPSS as cells. Each cell is converted by itself, and one that can't be is missing."""

import contextlib
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fl_opzo.data import limits
from fl_opzo.data.declared.header import wanted_columns
from fl_opzo.data.read import frames, labelled
from fl_opzo.data.read.grid import (
    CellGrid,
    Cells,
    ReadRequest,
    join_cells,
    object_cells,
    spell,
    stored_number,
    text_cells,
)
from fl_opzo.data.read.labelled import calendar_of

UNREADABLE = "\ufffd"  # the text of a cell that can't be converted: no value of any column, so the site is told


def text_of(cell: Any, convert: Callable[[Any], object] = lambda value: value) -> str:
    """What a CSV file would hold for `convert(cell)`."""
    try:
        value = convert(cell)
        if isinstance(value, str):
            return value
        if math.isfinite(number := stored_number(value)):
            return spell(number)
        return "" if pd.isna(value) is True else spell(value)
    except Exception:  # a cell may hold any object, and each library has errors of its own
        return UNREADABLE


def frame_grid(name: str, frame: pd.DataFrame, request: ReadRequest) -> CellGrid:
    limits.check_shape(name, *frame.shape)
    labels, series = frames.series_of(frame)
    wanted = wanted_columns(labels, request)
    columns = [_series_cells(series[position]) for position in wanted]
    grid = CellGrid(name, "DataFrame", list(wanted.values()), columns, np.arange(1, len(frame) + 1))
    grid.fingerprint = frames.digest_of(grid)
    return grid


def parquet_grid(file: str, stream: IO[bytes], request: ReadRequest) -> CellGrid:
    with frames.parquet_errors(file):
        names, table = frames.parquet_table(file, stream)
    wanted = wanted_columns(names, request)
    columns = [_arrow_cells(table.column(position).chunks) for position in wanted]
    return CellGrid(file, "Parquet", list(wanted.values()), columns, np.arange(1, table.num_rows + 1))


def labelled_grid(file: str, stream: IO[bytes], request: ReadRequest) -> CellGrid:
    stored = labelled.stored_table(file, stream, ["raw", "lenient"])
    names = list(stored.values)
    wanted = wanted_columns([name or "" for name in names], request)
    grid = CellGrid(file, stored.program, list(wanted.values()), [], np.arange(1, stored.rows + 1))
    for place, name in enumerate(names[position] for position in wanted):
        cells = replace(object_cells(stored.values[name]), labels=stored.labels_of(name))
        if calendar := calendar_of(stored.styles.get(name) or ""):
            codes = labelled.missing_codes(cells, grid.codes(request.options.na, place))
            numbers = map(stored_number, stored.values[name])
            cells = text_cells(["" if math.isnan(x) or x in codes else text_of(x, calendar) for x in numbers])
        grid.columns.append(cells)
    return grid


def _series_cells(series: "pd.Series[Any]") -> Cells:
    """Arrow would choose one type for a column of objects or categories, from all of its cells."""
    if series.dtype != object and not isinstance(series.dtype, pd.CategoricalDtype):
        with contextlib.suppress(pa.ArrowException, TypeError, UnicodeError):
            return _arrow_cells(pa.chunked_array(pa.array(series, from_pandas=True)).chunks)
    return text_cells([text_of(position, series.array.__getitem__) for position in range(len(series))])


def _arrow_cells(chunks: Iterable[Any]) -> Cells:
    parts = [text_cells([])]
    for chunk in chunks:
        try:
            encoded = chunk.dictionary_encode()
            distinct, places = encoded.dictionary, encoded.indices
        except pa.ArrowNotImplementedError:  # for this type, such as lists
            distinct, places = chunk, np.arange(len(chunk))
        texts = text_cells([text_of(scalar, lambda scalar: scalar.as_py()) for scalar in distinct])
        parts.append(Cells(texts.text.take(places).fill_null("")))
    return join_cells(parts)
