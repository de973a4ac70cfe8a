"""What a run found: its summary and tables, their way into the run folder, and back."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fl_opzo.arrays import Arrays, Floats
from fl_opzo.errors import InputError
from fl_opzo.files import write_whole
from fl_opzo.problem.population import Population
from fl_opzo.runs import folder as files
from fl_opzo.runs.checkpoint import Checkpoint
from fl_opzo.runs.storage import FORMAT, write_record
from fl_opzo.tasks import population
from fl_opzo.tasks.base import Outcome, Task

_HISTORY_KINDS = (float, int, int, int, float)


@dataclass(frozen=True)
class FinishedRun:
    """What every result is made from, whether the run has just ended or lies in its folder."""

    summary: dict[str, Any]
    history: list[dict[str, Any]]
    path: list[dict[str, Any]]
    models: Floats  # those of models.csv
    population: Any = None  # a DataFrame, if λ was learned
    errors: Floats | None = None  # then of the models
    tensors: Mapping[str, Callable[[], Arrays]] = field(default_factory=dict)  # by their file, while they are in memory

    @classmethod
    def read(cls, home: Path, warnings: Sequence[str] = ()) -> "FinishedRun":
        """With further `warnings`."""
        import pandas as pd

        def table(name: str) -> pd.DataFrame:
            read = pd.read_csv(home / name, dtype=str, keep_default_na=False)
            return read.set_index(read.columns[0]).map(lambda cell: float(cell or "nan"))  # to the last bit

        summary = files.read_summary(home) or {}
        try:
            columns, *rows = files.RunFolder(home).rows(files.HISTORY)
            return cls(
                summary | {"warnings": [*summary["warnings"], *warnings]},
                named_history(columns, rows),
                _stored_path(home) if summary["search"] else [],
                np.zeros(0) if "model_files" in summary else table(files.MODELS).to_numpy(float),
                table(files.POPULATION) if summary["population"] else None,
                table(files.ERRORS).to_numpy(float) if summary["population"] else None,
            )
        except (OSError, ValueError, KeyError) as error:
            raise InputError(f"{home} has lost a file, or one was changed: {error}. Restore it.") from None


def _stored_path(home: Path) -> list[dict[str, Any]]:
    names, *rows = files.RunFolder(home).rows(files.PATH)
    return [
        {
            name: cell == "True" if name == "chosen" else float(cell or "nan")
            for name, cell in zip(names, row, strict=True)
        }
        for row in rows
    ]


def named_history(columns: Sequence[str], rows: Sequence[Sequence[Any]]) -> list[dict[str, Any]]:
    """The rows of history.csv, as a result has them. A PyTorch run's have held-out scores and their candidate."""

    def named(row: Sequence[Any]) -> dict[str, Any]:
        cells = {name: kind(x) for name, kind, x in zip(columns, _HISTORY_KINDS, row, strict=False)}
        for name, x in list(zip(columns, row, strict=False))[len(files.HISTORY_COLUMNS) :]:
            cells[name] = x if name == "candidate" else None if x in (None, "") else float(x)
        return cells

    return [named(row) for row in rows]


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
        "evaluations_per_client": max(final.evaluations, state.costs.most) + task.survey_calls,
        "bytes_sent": state.costs.bytes,
        "stop_reason": final.stop_reason,
        "warnings": [*final.all_warnings, *outcome.warnings, *faults, *warnings],
        "resumed_from_round": state.resumed_from_round,
        "objective": final.objective,
        "notices": [],
        "score": None,
        "privacy": None,
        "verdict": outcome.verdict,
        "search": None,
        "population": outcome.population and population.described(outcome.population, outcome.columns),
        **outcome.facts,
    }
    if outcome.path:
        summary["search"] = {
            "candidates": len(outcome.path),
            "models": state.costs.models,
            "rounds": state.costs.rounds,
            "evaluations_per_client": int(state.costs.evaluations.max()) + task.survey_calls,
        }
    return dict(_strict(summary))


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
    if summary.get("curves", {}).get("curves"):
        tables[files.CURVES] = _curves(outcome.model)
    for name, table in tables.items():
        _write_table(table, folder.path / name)
    if outcome.evaluations:
        write_evaluations(folder, clients, outcome.columns, outcome.evaluations)
    if outcome.model is not None:
        write_record(folder.path / files.MODEL, outcome.model)
    folder.append_history([])
    history = pd.read_csv(folder.path / files.HISTORY)
    path = tables.get(files.PATH)
    report = render(summary, models, tables[files.CLIENTS], history, path, outcome.population, outcome.model)
    write_whole(folder.path / files.REPORT, report.encode(errors="replace"))
    folder.finish(summary)


def _curves(model: Any) -> Any:
    import pandas as pd

    from fl_opzo.data.spelling import iso_date
    from fl_opzo.tasks.tables.profiles import profiles

    parts = []
    for one in profiles(model):
        values = [iso_date(round(day)) for day in one.values] if one.column.kind == "date" else one.values
        names = {"column": one.column.name} | ({"class": one.output} if one.output else {})
        ends = {"low": one.effects - one.margins, "high": one.effects + one.margins}
        parts.append(pd.DataFrame({**names, "value": values, "effect": one.effects, **ends}))
    return pd.concat(parts)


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


def by_client(rows: Floats, columns: Sequence[str], clients: Sequence[str]) -> Any:
    """A DataFrame. pandas is imported late, since a run on functions may never need it."""
    import pandas as pd

    table = pd.DataFrame(rows, columns=list(columns))
    table.insert(0, "client", list(clients))
    return table


def by_parameter(population: Population, names: Sequence[str]) -> Any:
    import pandas as pd

    columns = {name: getattr(population, name) for name in ("mean", "error", "spread", "lam")}
    columns |= {"low": population.mean - population.margin, "high": population.mean + population.margin}
    return pd.DataFrame(columns, pd.Index(names, name="parameter"))
