"""Records in .npz archives, whose checksums reveal damage.

An archive has the record's arrays under their own names, its other columns as JSON in `:values`, its `format`, and the
version of the working state within it. Formats 2 and 3 differ from today's in their checkpoints alone.
"""

import io
import json
import math
import zipfile
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from fl_opzo.errors import InputError
from fl_opzo.files import replacing
from fl_opzo.methods import working
from fl_opzo.records import Columns, pack, unpack
from fl_opzo.runs.checkpoint import Checkpoint

T = TypeVar("T")

FORMAT = 4
_VALUES, _WORKING = ":values", ":working"


class DamagedError(Exception):
    """A stored record that is missing, cut short or changed."""


def write_record(path: Path, value: object, *, previous: Path | None = None) -> None:
    columns = pack(value)
    text = json.dumps({name: _strict(column) for name, column in columns.values.items()}, allow_nan=False)
    arrays: dict[str, Any] = columns.arrays | {_VALUES: np.frombuffer(text.encode(), np.uint8)}
    arrays[_WORKING] = working.VERSION
    with replacing(path, previous=previous) as file:
        np.savez(file, format=FORMAT, **arrays)


def read_record(path: Path, expected: type[T]) -> T:
    try:
        arrays = _checked_arrays(path)
        require_format(found := int(arrays.pop("format")), path)
        if found == 1:
            from fl_opzo.runs import format1

            return format1.read(arrays, expected)
        values = json.loads(arrays.pop(_VALUES).tobytes())
        if found == 2 and expected is Checkpoint:
            from fl_opzo.runs import format2

            return cast(T, format2.read(Columns(values, arrays)))
        if found > 2 and arrays.pop(_WORKING) != working.VERSION:
            values |= {
                name: [False] * len(column) for name, column in values.items() if name.endswith(".working:given")
            }
        record = unpack(expected, Columns(values, arrays))
        if found == 3 and isinstance(record, Checkpoint) and "epsilon" in record.identity.settings:
            from fl_opzo.runs import format3

            return cast(T, format3.migrated(record))
        return record
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, RuntimeError) as error:
        raise DamagedError(f"{path} is damaged") from error


def _checked_arrays(path: Path) -> dict[str, Any]:
    """Each member is read whole before NumPy parses it, since zip checks its sum only at its end."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
            if any(member.comment for member in members):
                raise zipfile.BadZipFile("a damaged length has made a comment of the directory's next entry")
            return {
                member.filename.removesuffix(".npy"): np.load(io.BytesIO(archive.read(member)), allow_pickle=False)
                for member in members
            }
    except MemoryError:
        raise
    except Exception as error:  # a damaged directory can name any compression, and each has errors of its own
        raise DamagedError(f"{path} is {'missing' if isinstance(error, FileNotFoundError) else 'damaged'}") from error


def require_format(found: object, path: Path) -> None:
    if isinstance(found, int) and found > FORMAT:
        raise InputError(f"{path} has format {found}, and this version reads up to {FORMAT}. Upgrade fl-opzo.")


def _strict(column: list[Any]) -> list[Any]:
    """JSON has no infinity and no NaN."""
    return [repr(value) if isinstance(value, float) and not math.isfinite(value) else value for value in column]
