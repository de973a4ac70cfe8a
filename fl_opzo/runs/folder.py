"""The run folder: who may write to it, its checkpoints and history, and how it takes an older run's place."""

import contextlib
import csv
import io
import json
import os
import re
import shutil
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar

import tomli_w
from filelock import BaseFileLock, FileLock, Timeout

from fl_opzo.errors import InputError, RunError
from fl_opzo.files import replacing, scratch_of, sync, write_whole
from fl_opzo.runs import migrate
from fl_opzo.runs.checkpoint import Checkpoint
from fl_opzo.runs.storage import DamagedError, read_record, require_format, write_record
from fl_opzo.tasks.verdict import ALONE

T = TypeVar("T")


SUMMARY, CONFIG, HISTORY, MODEL, REPORT = "summary.json", "config.toml", "history.csv", "model.npz", "report.html"
MODELS, CLIENTS, PATH = "models.csv", "clients.csv", "path.csv"
POPULATION, ERRORS = "population.csv", "errors.csv"  # if the summary has a population
CURVES = "curves.csv"  # if it has curves
SOMETIMES = (POPULATION, ERRORS, CURVES)
MODEL_FILES = "models"  # a folder, in place of MODELS. The summary lists its files, and the `other_files` of tensors.
CHECKPOINT, PREVIOUS = "checkpoint.npz", "checkpoint-previous.npz"
OFFSETS = "offsets.bin"  # the part of the checkpoints that has the models of clients who take turns
EVALUATIONS, STUDY, TOLD, ASKED = "evaluations.csv", "study.npz", "told.jsonl", "asked.json"
LOCK, STUDY_LOCK = ".lock", ".study.lock"
HISTORY_COLUMNS = ("lam", "round", "evaluations", "bytes", "objective", "stage", "lam_intercept", "fold")
HELD_OUT_COLUMNS = ("held_out_loss", "held_out_accuracy", "candidate")  # follow those, for a task that is watched

# The summary comes last: a run is finished once it is there.
_RESULTS = (MODEL, MODELS, CLIENTS, PATH, EVALUATIONS)
FILES = (CONFIG, HISTORY, *_RESULTS, STUDY, TOLD, ASKED, REPORT, OFFSETS, PREVIOUS, CHECKPOINT, SUMMARY)


def read_summary(path: Path) -> dict[str, Any] | None:
    """None unless the folder holds a finished run."""
    try:
        summary = json.loads((path / SUMMARY).read_bytes())
    except (OSError, ValueError, RecursionError):
        return None
    if not isinstance(summary, dict) or not {"format", "stop_reason"} <= summary.keys():
        return None
    require_format(summary["format"], path / SUMMARY)
    return migrate.summary(summary)


def is_run(path: Path) -> bool:
    if read_summary(path) is not None:
        return True
    for name in (CHECKPOINT, PREVIOUS):
        with contextlib.suppress(DamagedError):
            return read_record(path / name, Checkpoint) is not None
    return _has_checkpoint(path) and (path / CONFIG).exists() and (path / HISTORY).exists()


def read_model(run: Path, expected: type[T]) -> T:
    """What `predict` needs of a finished run."""
    summary = read_summary(run)
    if summary is None and is_run(run):
        raise InputError(f"{run} is unfinished. Go on with fl-opzo resume.")
    if summary is None and (run / MODEL).exists():  # a deployed site's share of a run
        try:
            return read_record(run / MODEL, expected)
        except DamagedError as error:
            raise InputError(f"{error}. Ask the run's server for this site's model.") from None
    if summary is None:
        raise InputError(f"{run} holds no run. Name a folder that fit or tune wrote.")
    if "model_files" in summary:
        raise InputError(f"{run} trained a PyTorch model, which predicts in Python. Open it with fl_opzo.torch.load.")
    if summary.get("rows") is None:
        raise InputError(f"{run} optimized functions, not a table, so it predicts nothing. See its models.csv.")
    try:
        return read_record(run / MODEL, expected)
    except DamagedError as error:
        raise InputError(f"{error}. Repeat the run with --config {run / CONFIG}.") from None


def replacement_of(path: Path) -> Path:
    """Where a run that will replace this one lies until it has succeeded."""
    return path.with_name(f"{path.name}.replacement")


def working_path(home: Path) -> Path:
    """Where the run lies now: at home, or beside the older run that it is to replace."""
    pending = replacement_of(home)
    return pending if _has_checkpoint(pending) or read_summary(pending) else home


def require_free(path: Path, *, force: bool) -> None:
    """Refuse an `--out` that is taken. It writes nothing."""
    if path.exists() and not (path.is_dir() and _is_empty(path)):
        if not is_run(path):
            raise InputError(f"{path} exists and is no run, so not even --force replaces it. Name another --out.")
        if not force:
            unfinished = "" if read_summary(path) else f"go on with `fl-opzo resume {path}`, "
            raise InputError(f"{path} already holds a run: {unfinished}name another --out, or add --force.")


def _is_empty(path: Path) -> bool:
    """A kill can leave the lock's file, and a first checkpoint's scratch file."""
    return all(child in (path / LOCK, path / STUDY_LOCK, scratch_of(path / CHECKPOINT)) for child in path.iterdir())


class RunFolder:
    """Holds the folder's lock until it is closed. `path` is where files go, and `home` where they end up."""

    def __init__(self, home: Path) -> None:
        self.home = self.path = home
        self._made: list[Path] = []
        self._locks: list[BaseFileLock] = []

    @classmethod
    def create(cls, home: Path, config: Mapping[str, Any], checkpoint: Checkpoint, *, force: bool) -> Self:
        folder = cls(home)
        try:
            folder._made = [path for path in (home, *home.parents) if not path.exists()]
            home.mkdir(parents=True, exist_ok=True)
            folder._lock(home)
            require_free(home, force=force)
            if is_run(home):
                folder.path = replacement_of(home)
                require_free(folder.path, force=True)
                folder.path.mkdir(exist_ok=True)
                folder._made = [folder.path]
                folder._lock(folder.path)
                folder._clear(folder.path)
            folder.save(checkpoint)
            folder.write_config(config)
        except BaseException as error:
            folder.close()
            if isinstance(error, OSError):
                raise InputError(f"{home} can't be written: {error.strerror}. Name another --out.") from None
            raise
        return folder

    @classmethod
    def open(cls, home: Path) -> Self:
        """An existing run, or the unfinished run that is to replace it."""
        folder = cls(home)
        folder.path = working_path(home)
        if not _has_checkpoint(folder.path) and not read_summary(folder.path):
            raise InputError(f"{home} holds no run. Name the folder that --out named, or start the run again.")
        if folder.path == home and read_summary(home) and not os.access(home, os.W_OK):
            return folder  # it can still be read
        try:
            home.mkdir(exist_ok=True)  # the older run may have been deleted since
            for path in {home, folder.path}:
                folder._lock(path)
        except BaseException as error:
            folder.close()
            if isinstance(error, OSError):
                raise folder.unwritable(error) from None
            raise
        return folder

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        while self._locks:
            lock = self._locks.pop()
            Path(lock.lock_file).unlink(missing_ok=True)  # while it is held, so that nobody else holds this file
            lock.release()

    def unwritable(self, error: OSError) -> RunError:
        return RunError(f"{self.path} can't be written: {error.strerror}. The last checkpoint is whole.")

    def write_config(self, config: Mapping[str, Any]) -> None:
        write_whole(self.path / CONFIG, tomli_w.dumps(config).encode())

    def save(self, checkpoint: Checkpoint) -> None:
        if checkpoint.history_bytes:
            sync(self.path / HISTORY)
        write_record(self.path / CHECKPOINT, checkpoint, previous=self.path / PREVIOUS)

    def load(self) -> tuple[Checkpoint, str]:
        """The newest checkpoint that is whole, and a notice if that isn't the last one."""
        try:
            return read_record(self.path / CHECKPOINT, Checkpoint), ""
        except DamagedError as last:
            try:
                checkpoint = read_record(self.path / PREVIOUS, Checkpoint)
            except DamagedError as before:
                raise InputError(f"{last}, and {before}. Start the run again with --force.") from None
            return checkpoint, f"{last}, so the run goes on from the checkpoint before it."

    def reopen(self, checkpoint: Checkpoint) -> None:
        """Make a finished run an unfinished one. A kill on the way leaves a run that resumes."""
        for name in (SUMMARY, CONFIG):
            (self.path / name).unlink(missing_ok=True)
        self.save(checkpoint)

    def rewind(self, checkpoint: Checkpoint, *, fell_back: bool) -> None:
        """Drop what was written after the checkpoint."""
        if fell_back:  # to the checkpoint before a damaged one, which the next save must not keep in its place
            (self.path / CHECKPOINT).unlink(missing_ok=True)
        history = self.path / HISTORY
        kept = history.read_bytes()[: checkpoint.history_bytes] if history.exists() else b""
        write_whole(history, kept[: kept.rfind(b"\n") + 1])

    def append_history(self, rows: Iterable[Sequence[object]], columns: Sequence[str] = HISTORY_COLUMNS) -> int:
        """Returns the file's new length. A file that was begun with fewer columns keeps to those."""
        with (self.path / HISTORY).open("a+b") as file:
            file.seek(0)
            header, text = file.readline(), io.StringIO()
            rows = [row[: header.count(b",") + 1] for row in rows] if header else [columns, *rows]
            csv.writer(text, lineterminator="\n").writerows(rows)
            file.seek(0, os.SEEK_END)
            file.write(text.getvalue().encode())
            return file.tell()

    def rows(self, name: str) -> list[list[str]]:
        """Of one of its tables, the header first."""
        with (self.path / name).open(newline="", encoding="utf-8") as file:
            return list(csv.reader(file))

    def finish(self, summary: Mapping[str, Any]) -> None:
        write_whole(self.path / SUMMARY, (json.dumps(summary, indent=2, allow_nan=False) + "\n").encode())
        (self.path / PREVIOUS).unlink(missing_ok=True)
        self.take_home()

    def take_home(self) -> None:
        """Put a finished replacement in the older run's place. Files that no run wrote stay. It can be repeated."""
        if self.path == self.home:
            return
        self._clear(self.home)
        for name in _files_of(self.path):
            if (self.path / name).exists():
                (self.home / name).parent.mkdir(exist_ok=True)
                with (self.path / name).open("rb") as source, replacing(self.home / name) as file:
                    shutil.copyfileobj(source, file)
        spent = self.path.rename(self.path.with_name(f".{self.path.name}.{os.getpid()}.old"))
        shutil.rmtree(spent)
        self.path = self.home

    def discard(self) -> None:
        """Take back what `create` made, for a run that turned out to have bad input."""
        self._clear(self.path)
        self.close()
        for path in self._made:
            if not any(path.iterdir()):
                path.rmdir()

    @staticmethod
    def _clear(path: Path) -> None:
        for name in reversed(_files_of(path)):
            (path / name).unlink(missing_ok=True)
        for name in (MODEL_FILES, ALONE):
            with contextlib.suppress(OSError):  # it stays if it holds the user's files
                (path / name).rmdir()

    def _lock(self, path: Path) -> None:
        lock = FileLock(path / LOCK, blocking=False, thread_local=False)
        try:
            lock.acquire()
            self._locks.append(lock)
        except Timeout:
            raise InputError(f"{path} is in use by another process. Wait for it, or name another folder.") from None


def tensor_files(summary: Mapping[str, Any]) -> list[str]:
    """Of a PyTorch run, by their paths in its folder, which they can't leave."""
    named = [*(f"{MODEL_FILES}/{name}" for name in summary.get("model_files", ())), *summary.get("other_files", ())]
    return [name for name in named if re.fullmatch(rf"(({MODEL_FILES}|{ALONE})/)?[^/\\]*\.safetensors", name)]


def _files_of(path: Path) -> list[str]:
    summary = read_summary(path) or {}
    learned = [POPULATION, ERRORS] if summary.get("population") else []
    curves = [CURVES] if summary.get("curves", {}).get("curves") else []
    return [*tensor_files(summary), *learned, *curves, *FILES]


def _has_checkpoint(path: Path) -> bool:
    return (path / CHECKPOINT).exists() or (path / PREVIOUS).exists()
