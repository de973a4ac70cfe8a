"""What a run found, and its way into the run folder."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.files import write_whole
from fl_opzo.runs import folder as files
from fl_opzo.runs.checkpoint import Checkpoint
from fl_opzo.runs.frames import by_client, by_parameter
from fl_opzo.runs.storage import FORMAT, write_record
from fl_opzo.tasks import population
from fl_opzo.tasks.base import Outcome, Task


def summarize(outcome: Outcome, state: Checkpoint, task: Task, engine: str, warnings: Sequence[str]) -> dict[str, Any]:
    final = outcome.final
    faults = state.faults.warnings(state.identity.clients)
    summary = {
        "format": FORMAT,
        "method": final.route.method,
        "solver": final.route.option,
        "route": final.route.why,
        "engine": engine,
        "lam": outcome.lam,
        "lam_varies": outcome.population is not None or bool(task.settings.each_lam),
        "rounds": final.round,
        "clients": len(state.identity.clients),
        "rows": None,
        "evaluations_per_client": max(final.evaluations, state.costs.most) + task.trial_calls,
        "bytes_sent": state.costs.bytes,
        "stop_reason": final.stop_reason,
        "warnings": [*final.warnings, *outcome.warnings, *faults, *warnings],
        "resumed_from_round": state.resumed_from_round,
        "objective": final.objective,
        "notices": [],
        "score": None,
        "privacy": None,
        **outcome.facts,
        "verdict": outcome.verdict,
        "search": None,
        "population": outcome.population
        and population.described(outcome.population, outcome.columns, private="privacy" in outcome.facts),
    }
    if outcome.path:
        summary["search"] = {
            "candidates": len(outcome.path),
            "models": state.costs.models,
            "rounds": state.costs.rounds,
            "evaluations_per_client": int(state.costs.evaluations.max()) + task.trial_calls,
        }
    strict: dict[str, Any] = _strict(summary)
    return strict


def _strict(value: Any) -> Any:
    """JSON has no infinity and no NaN."""
    if isinstance(value, dict):
        return {key: _strict(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(part) for part in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def write(folder: files.RunFolder, outcome: Outcome, summary: dict[str, Any], clients: tuple[str, ...]) -> None:
    import pandas as pd

    from fl_opzo.runs.report import render

    models = by_client(outcome.models, outcome.columns, clients)
    tables = {files.MODELS: models, files.CLIENTS: pd.DataFrame({"client": clients, **outcome.by_client})}
    if outcome.files:
        del tables[files.MODELS]
        for name, file in outcome.files.items():
            (folder.path / name).parent.mkdir(exist_ok=True)
            write_whole(folder.path / name, file.content())
    if outcome.path:
        tables[files.PATH] = pd.DataFrame(outcome.path)
    if outcome.population:
        tables[files.POPULATION] = by_parameter(outcome.population, outcome.columns).reset_index()
        tables[files.ERRORS] = by_client(outcome.population.errors, outcome.columns, clients)
    for name, table in tables.items():
        _write_table(table, folder.path / name)
    if outcome.evaluations:
        write_evaluations(folder, clients, outcome.columns, outcome.evaluations)
    if outcome.model is not None:
        write_record(folder.path / files.MODEL, outcome.model)
    folder.append_history([])
    history = pd.read_csv(folder.path / files.HISTORY)
    report = render(summary, models, tables[files.CLIENTS], history, tables.get(files.PATH), outcome.population)
    write_whole(folder.path / files.REPORT, report.encode(errors="replace"))
    folder.finish(summary)


def write_evaluations(
    folder: files.RunFolder, clients: Sequence[str], columns: Sequence[str], each: Sequence[tuple[Floats, Floats]]
) -> None:
    """From each client's points and their values."""
    owners = [name for name, (_, values) in zip(clients, each, strict=True) for _ in values]
    table = by_client(np.vstack([np.column_stack(own) for own in each]), [*columns, "loss"], owners)
    _write_table(table, folder.path / files.EVALUATIONS)


def _write_table(table: Any, path: Path) -> None:
    from fl_opzo.data import write_csv

    try:
        write_csv(table, path)
    except ValueError as error:  # here a full disk is no fault of the input
        raise error.__cause__ or error from None
