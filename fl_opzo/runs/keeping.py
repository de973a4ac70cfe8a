"""A folder that keeps a site's own models: a deployed node's `out`, or `--keep`. `option` names it in messages."""

import itertools
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fl_opzo.arrays import Arrays, Floats
from fl_opzo.errors import InputError, RunError
from fl_opzo.files import write_whole
from fl_opzo.records import MalformedError
from fl_opzo.runs.folder import MODEL, MODEL_FILES, MODELS, is_run
from fl_opzo.runs.results import by_client
from fl_opzo.runs.storage import write_record

if TYPE_CHECKING:
    from fl_opzo.tasks.tables.model import TableModel

_KEPT = (MODEL, MODELS, MODEL_FILES)


def require_usable(folder: Path, option: str) -> None:
    """Before the run, so that none is spent on a site that can't keep its models."""
    if is_run(folder):
        raise InputError(f"{option} names {folder}, which holds a run. Give it a folder of its own.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"{option}: {folder} can't be written: {error.strerror}. Name another.") from None


def files_of(models: Floats, columns: Sequence[str], clients: Sequence[str], model: object) -> Arrays:
    """The bytes of models.csv, and of the record that `predict` reads if there is one."""
    from fl_opzo.data import write_csv

    with tempfile.TemporaryDirectory() as scratch:
        write_csv(by_client(models, columns, clients), Path(scratch, MODELS))
        if model is not None:
            write_record(Path(scratch, MODEL), model)
        return {path.name: np.frombuffer(path.read_bytes(), np.uint8) for path in sorted(Path(scratch).iterdir())}


def table_files(model: "TableModel") -> Arrays:
    columns, models = model.in_user_units()
    return files_of(models, columns, model.schema.clients, model)


def keep(files: Arrays, folder: Path, option: str) -> None:
    """A node serves many runs, so what an earlier one left moves into a numbered folder."""
    contents = {folder / _known(name): array.tobytes() for name, array in files.items()}
    require_usable(folder, option)
    try:
        if all(path.is_file() and path.read_bytes() == content for path, content in contents.items()):
            return
        earlier = next(path for number in itertools.count(1) if not (path := folder / f"earlier-{number}").exists())
        for name in _KEPT:
            if (folder / name).exists():
                earlier.mkdir(exist_ok=True)
                (folder / name).rename(earlier / name)
        for path, content in contents.items():
            path.parent.mkdir(exist_ok=True)
            write_whole(path, content)
    except OSError as error:
        raise RunError(f"{folder} can't be written: {error.strerror}.") from None


def _known(name: str) -> str:
    """The server may not choose where a node writes."""
    if name not in (MODEL, MODELS, f"{MODEL_FILES}/{Path(name).stem}.safetensors"):
        raise MalformedError(f"a node keeps no file named {name!r}")
    return name
