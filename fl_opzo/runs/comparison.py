"""Finished runs of any task, side by side: a row for each group that differs only by seed."""

import json
import math
import os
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
from fl_opzo.runs import migrate
from fl_opzo.runs.checkpoint import CALL
from fl_opzo.runs.folder import CLIENTS, CONFIG, HISTORY, HISTORY_COLUMNS, SUMMARY, RunFolder, is_run, read_summary
from fl_opzo.runs.report import final_rounds
from fl_opzo.runs.report.charts import CURVES
from fl_opzo.settings.data import FORM_OPTIONS
from fl_opzo.settings.options import PLACEMENT, Settings, values_of
from fl_opzo.settings.text import read_toml

AVERAGED = ("score", "worst_tenth", "accuracy", "worst_tenth_accuracy")  # each has a deviation beside it

_IMMATERIAL = ("seed", "noise-seed", "keep", *PLACEMENT, *FORM_OPTIONS)
_POINTS = 200  # of a curve


@dataclass(frozen=True)
class ComparedRun:
    folder: Path
    summary: dict[str, Any]
    settings: dict[str, Any]  # with the defaults
    inputs: dict[str, str]  # digests of the data, the model and a Python call's arguments
    clients: pd.DataFrame
    history: pd.DataFrame  # of the final models

    @classmethod
    def read(cls, folder: Path) -> "ComparedRun":
        if (summary := read_summary(folder)) is None:
            if is_run(folder):
                raise InputError(f"{folder} is unfinished. Let it finish, go on with fl-opzo resume, or leave it out.")
            raise InputError(f"{folder} holds no run. Name the folders that fit, tune or out= wrote, such as runs/*.")
        if lacking := {"score", "rows", "objective", "evaluations_per_client", "bytes_sent"} - summary.keys():
            raise InputError(f"{folder / SUMMARY} lacks {listing(sorted(lacking))}. Restore it, or leave the run out.")
        identity = RunFolder(folder).load()[0].identity
        call = {name: digest for name, digest in identity.settings.items() if name.startswith(CALL)}
        clients, history = _table(folder / CLIENTS, "client"), _table(folder / HISTORY, *HISTORY_COLUMNS[:6])
        settings = values_of(Settings()) | migrate.steps(read_toml(folder / CONFIG))
        return cls(folder, summary, settings, identity.fingerprint | call, clients, final_rounds(history, summary))

    @property
    def name(self) -> str:
        """Of its folder, with escapes for bytes that aren't UTF-8."""
        return os.fsencode(self.folder).decode(errors="backslashreplace")

    @property
    def options(self) -> dict[str, Any]:
        """The settings and sizes that tell groups apart. A table's path is left out: its digest is in `inputs`."""
        ignored = _IMMATERIAL if self.summary["rows"] is None else (*_IMMATERIAL, "data")
        sizes = {name: self.summary.get(name) for name in ("clients", "parameters")}
        return {name: value for name, value in self.settings.items() if name not in ignored} | sizes

    @property
    def metric(self) -> str:
        if not (score := self.summary["score"]):
            return "objective"
        return f"own {score['name']}" if self.summary.get("own_loss") else str(score["name"])

    @property
    def figures(self) -> dict[str, float]:
        """The score is the mean over clients. A private run has only the mean over rows."""
        summary, score, search = self.summary, self.summary["score"], self.summary.get("search") or self.summary
        if not score:
            value = summary["objective"]
        else:
            value = score["by_row"] if score["by_client"] is None else score["by_client"]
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
    groups: list[list[ComparedRun]]

    @classmethod
    def of(cls, folders: Sequence[Path]) -> "Comparison":
        """A Python call may make its start and data from the seed, so these separate only runs that share a seed."""
        alike: dict[str, list[ComparedRun]] = defaultdict(list)
        for run in map(ComparedRun.read, {folder.resolve(): folder for folder in folders}.values()):
            files = sorted(run.inputs.values()) if run.summary["rows"] is not None else []
            call = {key: digest for key, digest in run.inputs.items() if key.startswith(CALL) and key != f"{CALL}x0"}
            alike[json.dumps([run.options, files, call, run.summary.get("structure")], sort_keys=True)].append(run)
        return cls([group for runs in alike.values() for group in _with_unique_seeds(runs)])

    @property
    def names(self) -> list[str]:
        """What each group's folders begin with, or else the first of them."""
        paths = [[run.name for run in group] for group in self.groups]
        stems = [_stem(folders) for folders in paths]
        return [
            stem if stem and stems.count(stem) == 1 else folders[0] for stem, folders in zip(stems, paths, strict=True)
        ]

    @property
    def notices(self) -> list[str]:
        notices = []
        if len(metrics := {group[0].metric for group in self.groups}) > 1:
            notices.append(f"The scores are of different kinds, {listing(sorted(metrics))}, and can't be compared.")
        if len(self.groups) > 1 and "objective" in metrics:
            notices.append("A run without held-out scores shows its training objective, whose penalty depends on λ.")
        for name, group in zip(self.names, self.groups, strict=True):
            if len({json.dumps(_data(run)) for run in group}) > 1:
                notices.append(f"The runs of {name!r} had different data, which is put down to their seeds.")
        return notices

    def table(self) -> pd.DataFrame:
        """The options in which the groups differ come first. A deviation is that of a sample, so it takes two runs."""
        options = [group[0].options for group in self.groups]
        every = dict.fromkeys(name for values in options for name in values)
        differing = [name for name in every if len({json.dumps(values.get(name)) for values in options}) > 1]
        rows = []
        for name, values, group in zip(self.names, options, self.groups, strict=True):
            figures = pd.DataFrame([run.figures for run in group])
            row = {"name": name} | {option: _cell(values.get(option)) for option in differing}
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

    @property
    def scores(self) -> list[str]:
        """The histories' columns that have curves: the usual ones, and then users' own metrics."""
        own = (str(name) for group in self.groups for name in group[0].history if str(name).startswith("held_out_"))
        return [column for column in dict.fromkeys([*CURVES, *own]) if self.curves(column)]

    def lam_paths(self) -> list[pd.DataFrame]:
        """For groups that differ only by their λ: a row for each, with its `name`, `lam`, `score` and `accuracy`."""
        alike: dict[str, list[dict[str, Any]]] = defaultdict(list)
        for name, group in zip(self.names, self.groups, strict=True):
            options, figures = dict(group[0].options), pd.DataFrame([run.figures for run in group]).mean()
            if isinstance(lam := options.pop("lam", None), int | float) and group[0].summary["score"]:
                key = json.dumps([options, group[0].metric], sort_keys=True)
                alike[key].append(
                    {"name": name, "lam": lam, "score": figures["score"], "accuracy": figures["accuracy"]}
                )
        return [pd.DataFrame(rows).sort_values("lam") for rows in alike.values()]

    def curves(self, column: str, cost: str = "evaluations") -> dict[str, pd.DataFrame]:
        """By group: a row for each amount of a cost that all its runs span, and a column for each run."""
        curves = {}
        for name, group in zip(self.names, self.groups, strict=True):
            measured = [run.history[np.isfinite(run.history[column])] for run in group if column in run.history]
            if histories := [history for history in measured if len(history)]:
                counts = [history[cost] for history in histories]
                first, last = max(map(min, counts)), max(map(max, counts))
                spent = np.unique(np.concatenate(counts).clip(first, last))
                spent = spent[np.unique(np.linspace(0, len(spent) - 1, _POINTS).round().astype(int))]
                values = [np.interp(spent, history[cost], history[column]) for history in histories]
                curves[name] = pd.DataFrame(values, columns=spent).T
        return curves


def _table(path: Path, *columns: str) -> pd.DataFrame:
    try:
        table = pd.read_csv(path, dtype=dict.fromkeys(CURVES, str))
        table = table.astype({name: object for name in CURVES if name in table})  # Python reads them to the last bit
        table = table.astype({name: float for name in CURVES if name in table})
    except (OSError, ValueError):
        table = pd.DataFrame()
    if not set(columns) <= set(table):
        raise InputError(f"{path} is missing or was changed. Restore it, or leave that run out.")
    return table


def _data(run: ComparedRun) -> list[str]:
    return [digest for name, digest in sorted(run.inputs.items()) if name != "the model" and not name.startswith(CALL)]


def _with_unique_seeds(runs: list[ComparedRun]) -> list[list[ComparedRun]]:
    """The runs in as few groups as leave no seed twice in a group.

    Runs that share a seed differ in their data, in other inputs, or in their loss. A loss leaves no digest, so the
    folders' names are tried too, and last the order in which each seed's runs were given.
    """
    seeds = [(run.settings["seed"], run.settings.get("noise-seed")) for run in runs]
    if len(set(seeds)) == len(runs) or runs[0].summary.get("privacy"):
        return [runs]
    seen, turns = Counter[object](), []
    for seed in seeds:
        turns.append(seen[seed])
        seen[seed] += 1
    stems = [str(run.folder).rstrip("0123456789") for run in runs]
    labellings: list[list[Any]] = [
        [json.dumps(_data(run)) for run in runs],
        [repr(run.inputs) for run in runs],
        stems,
        turns,
    ]
    separating = [labels for labels in labellings if len(set(zip(labels, seeds, strict=True))) == len(runs)]
    labels = min(separating, key=lambda labels: len(set(labels)))
    return [[run for run, label in zip(runs, labels, strict=True) if label == group] for group in dict.fromkeys(labels)]


def _stem(paths: list[str]) -> str:
    """What the paths begin with, without a trailing seed such as "-seed1" or "_s"."""
    common = "".join(same[0] for same in takewhile(lambda letters: len(set(letters)) == 1, zip(*paths, strict=False)))
    return common if len(paths) == 1 else re.sub(r"[-_./ ]*(seed|s(?<![a-z]s))?[-_=]*\d*$", "", common)


def _cell(value: object) -> object:
    return ",".join(map(str, value)) if isinstance(value, list) else value
