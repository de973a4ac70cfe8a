"""Finished runs of any task, side by side: a row for each group that differs only by seed."""

import json
import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fl_opzo.errors import InputError, listing
from fl_opzo.runs.checkpoint import CALL
from fl_opzo.runs.folder import CLIENTS, CONFIG, HISTORY, HISTORY_COLUMNS, RunFolder, is_run, read_summary
from fl_opzo.settings.data import FORM_OPTIONS
from fl_opzo.settings.options import PLACEMENT, Settings, values_of
from fl_opzo.settings.text import read_toml

CURVES = {"held_out_loss": "Held-out loss", "held_out_accuracy": "Held-out accuracy", "objective": "Training objective"}
AVERAGED = ("score", "worst_tenth", "accuracy", "worst_tenth_accuracy")  # each has a deviation beside it

_IMMATERIAL = ("seed", "noise-seed", "keep", *PLACEMENT, *FORM_OPTIONS)
_POINTS = 200  # of a curve


@dataclass(frozen=True)
class Finished:
    folder: Path
    summary: dict[str, Any]
    settings: dict[str, Any]  # with the defaults
    inputs: dict[str, str]  # digests of what no option names
    clients: pd.DataFrame
    history: pd.DataFrame  # of the final models

    @classmethod
    def read(cls, folder: Path) -> "Finished":
        if (summary := read_summary(folder)) is None:
            if is_run(folder):
                raise InputError(f"{folder} is unfinished. Let it finish, go on with fl-opzo resume, or leave it out.")
            raise InputError(f"{folder} holds no run. Name the folders that fit, tune or out= wrote, such as runs/*.")
        identity = RunFolder(folder).load()[0].identity
        call = {name: digest for name, digest in identity.settings.items() if name.startswith(CALL)}
        clients, history = _table(folder / CLIENTS, "client"), _table(folder / HISTORY, *HISTORY_COLUMNS[:6])
        settings = values_of(Settings()) | read_toml(folder / CONFIG)
        return cls(folder, summary, settings, identity.fingerprint | call, clients, final_rounds(history, summary))

    @property
    def options(self) -> dict[str, Any]:
        """All that makes runs differ, as far as it has a name. A table is known by its content, wherever it lies."""
        unnamed = (*_IMMATERIAL, *["data"] * (self.summary["rows"] is not None))
        sizes = {name: self.summary.get(name) for name in ("clients", "parameters")}
        return {name: value for name, value in self.settings.items() if name not in unnamed} | sizes

    @property
    def metric(self) -> str:
        score, own = self.summary["score"], "own " * bool(self.summary.get("own_loss"))
        return f"{own}{score['name']}" if score else "objective"

    @property
    def figures(self) -> dict[str, float]:
        """Scores are means over clients, but for a private run, whose clients have none."""
        summary, score, search = self.summary, self.summary["score"], self.summary.get("search") or self.summary
        value = (
            (score["by_row"] if score["by_client"] is None else score["by_client"]) if score else summary["objective"]
        )
        losses, accuracies = (self._column(name) for name in ("score" if score else "training_loss", "accuracy"))
        return {
            "score": math.nan if value is None else float(value),
            "worst_tenth": losses.nlargest(math.ceil(len(losses) / 10)).mean(),
            "accuracy": accuracies.mean(),
            "worst_tenth_accuracy": accuracies.nsmallest(math.ceil(len(accuracies) / 10)).mean(),
            "evaluations": search["evaluations_per_client"],
            "bytes": summary["bytes_sent"],
        }

    def _column(self, name: str) -> "pd.Series[float]":
        return pd.to_numeric(self.clients.get(name, pd.Series(dtype=float)), errors="coerce").dropna().astype(float)


@dataclass(frozen=True)
class Comparison:
    groups: list[list[Finished]]

    @classmethod
    def of(cls, folders: Sequence[Path]) -> "Comparison":
        """A seed may settle a Python call's start and data, so those part only runs that would share a seed."""
        alike: dict[str, list[Finished]] = defaultdict(list)
        for run in map(Finished.read, {folder.resolve(): folder for folder in folders}.values()):
            files = sorted(run.inputs.values()) if run.summary["rows"] is not None else []
            call = {name: x for name, x in run.inputs.items() if name.startswith(CALL) and name != f"{CALL}x0"}
            alike[json.dumps([run.options, files, call, run.summary.get("structure")], sort_keys=True)].append(run)
        return cls([group for runs in alike.values() for group in _with_unique_seeds(runs)])

    @property
    def names(self) -> list[str]:
        """What each group's folders begin with, or else the first of them."""
        paths = [[str(run.folder) for run in group] for group in self.groups]
        stems = [_stem(own) for own in paths]
        return [stem if stem and stems.count(stem) == 1 else own[0] for stem, own in zip(stems, paths, strict=True)]

    @property
    def notices(self) -> list[str]:
        found = []
        if len(metrics := {group[0].metric for group in self.groups}) > 1:
            found.append(f"The scores are of different kinds, {listing(sorted(metrics))}, and can't be compared.")
        if len(self.groups) > 1 and "objective" in metrics:
            found.append("A run without held-out scores shows its training objective, whose penalty depends on λ.")
        for name, group in zip(self.names, self.groups, strict=True):
            if len({json.dumps(_data(run)) for run in group}) > 1:
                found.append(f"The runs of {name!r} had different data, which is put down to their seeds.")
        return found

    def table(self) -> pd.DataFrame:
        """The options in which the groups differ come first. A deviation is that of a sample, so it takes two runs."""
        options = [group[0].options for group in self.groups]
        every = dict.fromkeys(name for own in options for name in own)
        differing = [name for name in every if len({json.dumps(own.get(name)) for own in options}) > 1]
        rows = []
        for name, own, group in zip(self.names, options, self.groups, strict=True):
            figures = pd.DataFrame([run.figures for run in group])
            row = {"name": name} | {option: _cell(own.get(option)) for option in differing}
            row |= {"runs": len(group), "metric": group[0].metric}
            for column in figures:
                row[str(column)] = figures[column].mean(skipna=False)
                if column in AVERAGED:
                    row[f"{column}_sd"] = figures[column].std(skipna=False)
            rows.append(row | {"warned": sum(bool(run.summary["warnings"]) for run in group)})
        table = pd.DataFrame(rows)
        unknown = [name for name in table if "accuracy" in str(name) and table["accuracy"].isna().all()]
        return (
            table.drop(columns=unknown).round({"evaluations": 0, "bytes": 0}).astype({"evaluations": int, "bytes": int})
        )

    def curves(self, column: str) -> dict[str, pd.DataFrame]:
        """By group: a row for each number of evaluations that all its runs span, and a column for each run."""
        found = {}
        for name, group in zip(self.names, self.groups, strict=True):
            each = [run.history[np.isfinite(run.history[column])] for run in group if column in run.history]
            if each := [rounds for rounds in each if len(rounds)]:
                first, last = max(x["evaluations"].min() for x in each), max(x["evaluations"].max() for x in each)
                spent = np.unique(np.concatenate([x["evaluations"] for x in each]).clip(first, last))
                spent = spent[np.unique(np.linspace(0, len(spent) - 1, _POINTS).round().astype(int))]
                found[name] = pd.DataFrame(
                    [np.interp(spent, x["evaluations"], x[column]) for x in each], columns=spent
                ).T
        return found


def final_rounds(history: pd.DataFrame, summary: dict[str, Any]) -> pd.DataFrame:
    """Those of the chosen models. A black box's and a module's are those of its search."""
    column, value = ("stage", "final") if "final" in history["stage"].to_numpy() else ("lam", float(summary["lam"]))
    column, value = ("candidate", summary["candidate"]) if "candidate" in history else (column, value)
    return history.iloc[np.flatnonzero(history[column] == value)]


def _table(path: Path, *columns: str) -> pd.DataFrame:
    try:
        table = pd.read_csv(path, dtype=dict.fromkeys(CURVES, float), float_precision="round_trip")
    except (OSError, ValueError):
        table = pd.DataFrame()
    if not set(columns) <= set(table):
        raise InputError(f"{path} is missing or was changed. Restore it, or leave that run out.")
    return table


def _data(run: Finished) -> list[str]:
    return [digest for name, digest in sorted(run.inputs.items()) if name != "the model" and not name.startswith(CALL)]


def _with_unique_seeds(runs: list[Finished]) -> list[list[Finished]]:
    """Runs with one seed differ in something else: their data, their other inputs, or a loss, which leaves no trace."""
    seeds = [(run.settings["seed"], run.settings.get("noise-seed")) for run in runs]
    if len(set(seeds)) == len(runs) or runs[0].summary.get("privacy"):
        return [runs]
    seen, turns = Counter[object](), []
    for seed in seeds:
        turns.append(seen[seed])
        seen[seed] += 1
    stems = [str(run.folder).rstrip("0123456789") for run in runs]
    keys: list[list[Any]] = [[json.dumps(_data(run)) for run in runs], [repr(run.inputs) for run in runs], stems, turns]
    fitting = [key for key in keys if len(set(zip(key, seeds, strict=True))) == len(runs)]
    key = min(fitting, key=lambda key: len(set(key)))
    return [[run for run, own in zip(runs, key, strict=True) if own == value] for value in dict.fromkeys(key)]


def _stem(paths: list[str]) -> str:
    common = "".join(own[0] for own in takewhile(lambda own: len(set(own)) == 1, zip(*paths, strict=False)))
    return common if len(paths) == 1 else re.sub(r"[-_./ ]*(seed|s(?<![a-z]s))?[-_=]*\d*$", "", common)


def _cell(value: object) -> object:
    return ",".join(map(str, value)) if isinstance(value, list) else value
