"""Records in .npz archives, whose checksums reveal damage.

An archive has the record's arrays under their own names, its other columns as JSON in `:values`, its `format`, and the
version of the working state within it. migrate.py reads those of earlier formats.
"""

import io
import json
import math
import zipfile
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from fl_opzo.arrays import Array
from fl_opzo.errors import InputError, NewerFormatError
from fl_opzo.files import replacing
from fl_opzo.methods import training
from fl_opzo.records import Columns, pack, unpack
from fl_opzo.runs import migrate

T = TypeVar("T")

FORMAT = 4
_WORTH_COMPRESSING = 100_000  # bytes
_VALUES, _WORKING = ":values", ":working"


class DamagedError(Exception):
    """A stored record that is missing, cut short or changed."""


def write_record(path: Path, value: object, *, previous: Path | None = None) -> None:
    columns = pack(value)
    text = json.dumps({name: _strict(column) for name, column in columns.values.items()}, allow_nan=False)
    arrays: dict[str, Any] = columns.arrays | {_VALUES: np.frombuffer(text.encode(), np.uint8)}
    arrays[_WORKING] = training.WORKING_VERSION
    with replacing(path, previous=previous) as file, zipfile.ZipFile(file, "w", compresslevel=1) as archive:
        for name, array in (arrays | {"format": FORMAT}).items():
            archive.compression = zipfile.ZIP_DEFLATED if _is_repetitive(np.asarray(array)) else zipfile.ZIP_STORED
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def _is_repetitive(array: Array) -> bool:
    """Numbers by client shrink to nothing if most clients were absent. Models don't, and would only take time."""
    flat = array.ravel()
    return array.nbytes > _WORTH_COMPRESSING and (array.dtype.kind != "f" or np.isnan(flat[:1000]).mean() > 0.5)


def read_record(path: Path, expected: type[T]) -> T:
    try:
        arrays = _checked_arrays(path)
        require_format(found := int(arrays.pop("format")), path)
        values = json.loads(arrays.pop(_VALUES).tobytes()) if _VALUES in arrays else {}
        outdated = arrays.pop(_WORKING, None) != training.WORKING_VERSION or migrate.has_former_solver(found, values)
        if outdated:  # trainings are read without their working state
            values |= {name: [False] * len(flags) for name, flags in values.items() if name.endswith(".working:given")}
        columns = Columns(values, arrays)
        return unpack(expected, columns) if found == FORMAT else migrate.stored_record(found, columns, expected)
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
        raise NewerFormatError(f"{path} has format {found}, and this version reads up to {FORMAT}. Upgrade fl-opzo.")


def _strict(column: list[Any]) -> list[Any]:
    """JSON has no infinity and no NaN."""
    return [repr(value) if isinstance(value, float) and not math.isfinite(value) else value for value in column]
