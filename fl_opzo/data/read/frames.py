"""Tables whose cells already have types: DataFrames, Parquet and JSON."""

import contextlib
import hashlib
import json
from collections.abc import Iterator
from typing import IO, TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from fl_opzo.data import limits
from fl_opzo.data.read.grid import CellGrid, Cells, number_cells, object_cells, spell
from fl_opzo.data.spelling import clean
from fl_opzo.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

PARQUET_MAGIC = b"PAR1\x15"


def read_frame(name: str, frame: "pd.DataFrame") -> CellGrid:
    limits.check_shape(name, *frame.shape)
    names, series = series_of(frame)
    columns = []
    for column in series:
        try:
            columns.append(_arrow_cells(pa.chunked_array(pa.array(column, from_pandas=True))))
        except (pa.ArrowException, TypeError, OverflowError, UnicodeError):
            columns.append(object_cells(column.astype(object).where(column.notna(), None).tolist()))
    grid = CellGrid(name, "DataFrame", names, columns, np.arange(1, len(frame) + 1))
    grid.fingerprint = digest_of(grid)
    return grid


def series_of(frame: "pd.DataFrame") -> tuple[list[str], list[Any]]:
    """The names and the columns, among which are the named levels of the index."""
    labels: list[object] = list(frame.columns)
    series: list[Any] = [frame.iloc[:, position] for position in range(len(labels))]
    for level, label in enumerate(frame.index.names):
        if label is not None and label not in frame.columns:
            labels.append(label)
            series.append(frame.index.get_level_values(level).to_series())
    return [clean(spell(label)) for label in labels], series


def digest_of(grid: CellGrid) -> str:
    digest = hashlib.sha256(json.dumps(grid.names).encode())
    for cells in grid.columns:
        words, codes = cells.distinct
        digest.update(json.dumps(words).encode() + codes.tobytes())
        digest.update(b"" if cells.numbers is None else cells.numbers.tobytes())
    return digest.hexdigest()


def read_parquet(file: str, stream: IO[bytes]) -> CellGrid:
    with parquet_errors(file):
        names, table = parquet_table(file, stream)
        table.validate(full=True)
        columns = list(map(_arrow_cells, table.columns))
    return CellGrid(file, "Parquet", names, columns, np.arange(1, table.num_rows + 1))


@contextlib.contextmanager
def parquet_errors(file: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, UnicodeError, OverflowError) as error:
        raise InputError(f"{file} can't be read as Parquet ({error}). Export it again.") from error


def parquet_table(file: str, stream: IO[bytes]) -> tuple[list[str], Any]:
    """The columns' names, and an Arrow table whose cells haven't been looked at."""
    import pyarrow.parquet

    parquet = pyarrow.parquet.ParquetFile(pa.BufferReader(stream.read()))
    about = parquet.metadata
    limits.check_shape(file, about.num_rows, about.num_columns)
    size = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
    limits.check_unpacked(file, size, 2 * limits.UNPACKED_BYTES)
    batches, size = [], 0
    for batch in parquet.iter_batches(batch_size=2**14, use_threads=False):
        batches.append(batch)
        size += batch.nbytes
        limits.check_unpacked(file, size, 2 * limits.UNPACKED_BYTES)
    table = pa.Table.from_batches(batches, parquet.schema_arrow).flatten()
    return ["" if name.startswith("__index_level_") else clean(name) for name in table.column_names], table


def _arrow_cells(column: Any) -> Cells:
    kind = column.type
    if pa.types.is_dictionary(kind):
        return _arrow_cells(column.cast(kind.value_type))
    if pa.types.is_floating(kind) or pa.types.is_integer(kind):
        try:
            return number_cells(column.cast(pa.float64()).to_numpy())
        except pa.ArrowInvalid:  # whole numbers too long for a float
            return Cells(column.cast(pa.string()).fill_null(""))
    if pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_boolean(kind):
        return Cells(column.cast(pa.string()).fill_null(""))
    return object_cells(column.to_pylist())


def read_json(file: str, stream: IO[str]) -> CellGrid:
    """JSON Lines, or one array of objects."""
    text = limits.read_whole(file, stream).removeprefix("\ufeff")
    rows: list[int] = []
    columns: dict[str, list[object]] = {}
    for row, item in _json_items(file, text):
        if not isinstance(item, dict):
            raise InputError(f'{file}, row {row}: not an object. Write each row like {{"site": "A", "age": 50}}.')
        for name, value in _flattened(item):
            column = columns.setdefault(name, [])
            if len(column) > len(rows):
                raise InputError(f"{file}, row {row}: the key {name!r} occurs twice. Rename one.")
            column.extend([None] * (len(rows) - len(column)))
            column.append(value)
        rows.append(row)
        limits.check_shape(file, len(rows), len(columns), limits.OBJECT_CELLS)
    cells = [object_cells(column + [None] * (len(rows) - len(column))) for column in columns.values()]
    return CellGrid(file, "JSON", list(columns), cells, np.array(rows, dtype=np.int64))


def _json_items(file: str, text: str) -> Iterator[tuple[int, object]]:
    whole = text.lstrip().startswith("[")
    for row, line in enumerate([text] if whole else text.split("\n"), 1):
        if not line.startswith("{") and (not clean(line) or line.startswith(("//", "```"))):
            continue
        try:
            item = json.loads(line.lstrip("\ufeff"))
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"{file}, line {row + getattr(error, 'lineno', 1) - 1}: not valid JSON "
                f"({getattr(error, 'msg', 'too long or too deep')}). Write one whole object on each line."
            ) from error
        yield from enumerate(item, 1) if whole else [(row, item)]


def _flattened(item: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, object]]:
    for key, value in item.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + clean(key.encode(errors="replace").decode()), value
