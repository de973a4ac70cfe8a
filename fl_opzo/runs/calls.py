"""A Python call's run: it begins, or goes on in its `out`, or lies there finished."""

import contextlib
import csv
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from fl_opzo.runs import format1
from fl_opzo.runs.checkpoint import CALL
from fl_opzo.runs.folder import HELD_OUT_COLUMNS, HISTORY_COLUMNS, PATH, RunFolder, is_run, read_summary, working_path
from fl_opzo.runs.journal import Observer
from fl_opzo.runs.run import CENTRES, Run, config_of, fingerprint_of, own_centres
from fl_opzo.settings.options import Settings
from fl_opzo.tasks.base import Roster, Task

_HISTORY_KINDS = (float, int, int, int, float)


def run_for(task: Task, roster: Roster, arguments: Mapping[str, object], observer: Observer) -> Run | dict[str, Any]:
    """The run to complete, or the summary of the finished one. `arguments` are those that no option can name."""
    settings, call = task.settings, {CALL + name: format1.digest(value) for name, value in arguments.items()}
    if (home := _stored_home(settings)) is None:
        return Run.begin(task, roster, observer, call)
    with contextlib.ExitStack() as closing:
        folder = closing.enter_context(RunFolder.open(home))
        stored, fell_back = folder.load()
        state = stored.extended(settings.budget)
        state.identity.require_settings(config_of(settings) | call, str(home))
        if summary := read_summary(folder.path):
            inputs = {name: digest for name, digest in state.identity.fingerprint.items() if name != CENTRES}
            state.identity.require_inputs(
                inputs | roster.fingerprint | own_centres(settings), roster.clients, str(home)
            )
            folder.take_home()
        if summary and state is stored:
            message = f"{home} holds this run, finished, so no loss was called. Pass force=True if they have changed."
            return summary | {"warnings": [*summary["warnings"], message]}
        state.identity.require_inputs(fingerprint_of(settings, roster), roster.clients, str(home))
        # Format 1 named every run's method, and so its runs go on with PS.
        task.settings = replace(settings, method=state.identity.settings.get("method"))
        if state is not stored:
            folder.reopen(state)
        run = Run.resume(task, folder, state, fell_back, observer)
        closing.pop_all()
        return run


def stored_clients(settings: Settings) -> tuple[str, ...]:
    """Those of the run that a call would go on with."""
    if (home := _stored_home(settings)) is None:
        return ()
    return RunFolder(working_path(home)).load()[0].identity.clients


def _stored_home(settings: Settings) -> Path | None:
    """None if the call begins a new run."""
    if not settings.out or settings.force:
        return None
    return home if is_run(home := Path(settings.out).resolve()) else None


def named_history(rows: Sequence[Sequence[Any]]) -> list[dict[str, Any]]:
    def named(row: Sequence[Any]) -> dict[str, Any]:
        held_out = zip(HELD_OUT_COLUMNS[:-1], row[len(HISTORY_COLUMNS) :], strict=False)
        return {name: kind(x) for name, kind, x in zip(HISTORY_COLUMNS, _HISTORY_KINDS, row, strict=False)} | {
            name: None if x in (None, "") else float(x) for name, x in held_out
        }

    return [named(row) for row in rows]


def stored_path(home: Path) -> list[dict[str, Any]]:
    if not (home / PATH).exists():
        return []
    with (home / PATH).open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    return [{name: cell == "True" if name == "chosen" else float(cell) for name, cell in row.items()} for row in rows]
