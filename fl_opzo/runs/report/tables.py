"""The report's tables: whole while they are small, and else a part, with the file that has the rest."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fl_opzo.problem.population import Population
from fl_opzo.runs.report.text import number
from fl_opzo.runs.results import by_parameter

_MOST_ROWS, _MOST_COLUMNS, _AT_EACH_END = 150, 30, 20


@dataclass(frozen=True)
class Table:
    caption: str
    header: list[str]
    rows: list[list[str]]


def candidates(path: pd.DataFrame) -> Table:
    names = {
        "lam": "λ",
        "lam_intercept": "λ of the intercept",
        "validation_score": "validation score",
        "standard_error": "standard error",
    }
    best = path.sort_values("validation_score", kind="stable").head(_MOST_ROWS)
    return _table("The candidates, best first (path.csv)", best.filter(list(names)).rename(columns=names), digits=5)


def clients(frame: pd.DataFrame, score: str) -> Table:
    names = {"score": score, "score_alone": "alone", "score_shared": "shared"}
    caption = "Each client's scores"
    if len(frame) > _MOST_ROWS:
        by, what = frame.get("score", frame.get("training_loss")), "lowest and the highest scores"
        if "score_shared" in frame:
            by, what = frame["score"] - frame["score_shared"], "largest gains and losses against one shared model"
        order = pd.Series(by, dtype=float).dropna().sort_values(kind="stable").index
        if len(order) > 2 * _AT_EACH_END:
            frame, caption = frame.loc[order[np.r_[:_AT_EACH_END, -_AT_EACH_END:0]]], f"The clients with the {what}"
        else:
            frame, caption = frame.head(2 * _AT_EACH_END), f"The first {2 * _AT_EACH_END} clients"
    shown = frame.drop(columns="rows", errors="ignore").dropna(axis=1, how="all")
    return _table(f"{caption} (clients.csv)", shown.rename(columns=lambda n: names.get(n, n.replace("_", " "))))


def models(frame: pd.DataFrame) -> Table:
    rows = len(frame) if len(frame) <= _MOST_ROWS else 2 * _AT_EACH_END
    part = frame.iloc[:rows, : 1 + _MOST_COLUMNS]
    caption = "Each client's model" if rows == len(frame) else f"The first {rows} clients' models"
    caption += f", as far as {_MOST_COLUMNS} coefficients" * (part.shape[1] < frame.shape[1])
    return _table(f"{caption} (models.csv)", part)


def population(found: Population, names: list[str]) -> Table:
    table = by_parameter(found, names).reset_index().head(_MOST_ROWS).rename(columns={"lam": "λ"})
    return _table("Each parameter's mean, its standard error, and the spread between clients (population.csv)", table)


def _table(caption: str, frame: pd.DataFrame, digits: int = 4) -> Table:
    rows = [[c if isinstance(c, str) else number(c, digits) for c in row] for row in frame.to_numpy(object).tolist()]
    return Table(caption, list(frame.columns), rows)
