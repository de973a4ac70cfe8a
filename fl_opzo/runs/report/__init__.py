"""report.html: one page that needs no network. Here are its tables; its text is in the templates."""

from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from fl_opzo.problem.population import Population
from fl_opzo.runs.report import charts, curves, estimates
from fl_opzo.runs.results import by_parameter
from fl_opzo.runs.wording import result_lines
from fl_opzo.tasks.tables.model import TableModel

_MOST_ROWS, _MOST_COLUMNS = 150, 30  # of a table
_FEW_ROWS = 40  # shown of a table of clients that has more than the most
_MOST_COEFFICIENTS = 60
_HEADINGS = {"lam": "λ", "lam_intercept": "λ of the intercept", "score_alone": "alone", "score_shared": "shared"}


@np.errstate(all="ignore")  # a run may end with values that aren't finite
def render(
    summary: dict[str, Any],
    models: pd.DataFrame,
    clients: pd.DataFrame,
    history: pd.DataFrame,
    path: pd.DataFrame | None,
    population: Population | None = None,
    model: TableModel | None = None,
) -> str:
    """From the run folder's summary and tables. The page stays small however many clients and features there are."""
    score = summary["score"]["name"] if summary["score"] else "training loss"
    names = models.iloc[:, 0].tolist()
    coefficients = models.iloc[:, 1:]
    first_coefficients = coefficients.iloc[:, :_MOST_COEFFICIENTS]
    levels = estimates.levels(model.schema, clients) if model and "level" in clients else None
    return page(
        "page.html.jinja",
        summary=summary,
        score=score,
        facts=result_lines(summary),
        schema=model and model.schema,
        effects=model and estimates.effects(model, coefficients, population),
        curves=curves.plots(model) if model else [],
        levels=levels,
        calibration=model and charts.calibration(summary),
        forests=charts.forests(population, list(coefficients), names) if population and not model else [],
        population=_population_table(population, list(coefficients)) if population else None,
        path=None if path is None else charts.lam_path(path, score),
        candidates=None if path is None else _candidate_table(path),
        gains=charts.by_client(clients, score),
        clients=_client_table(clients, score),
        coefficient_count=coefficients.shape[1],
        coefficients=first_coefficients,
        differing=charts.differing(first_coefficients),
        strips=None if levels else charts.strips(first_coefficients, names),
        models=models.iloc[: _MOST_ROWS if len(models) <= _MOST_ROWS else _FEW_ROWS, : 1 + _MOST_COLUMNS],
        convergence=charts.convergence(final_rounds(history, summary)),
    )


def page(template: str, **values: Any) -> str:
    """A template filled in, with every value escaped."""
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: (files(__name__) / name).read_text(encoding="utf-8")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=charts.number, readable=charts.readable)
    return environment.get_template(template).render(**values)


def final_rounds(history: pd.DataFrame, summary: dict[str, Any]) -> pd.DataFrame:
    """The rounds that trained the chosen models: a final training, or else the search's candidate that won."""
    if "candidate" in history:
        return history[history["candidate"].eq(summary["candidate"])]
    if (history["stage"] == "final").any():
        return history[history["stage"] == "final"]
    return history[history["lam"] == float(summary["lam"])]


def _population_table(population: Population, parameters: list[Any]) -> pd.DataFrame:
    return _with_headings(by_parameter(population, parameters).reset_index().head(_MOST_ROWS))


def _candidate_table(path: pd.DataFrame) -> pd.DataFrame:
    best = path.sort_values("validation_score", kind="stable").head(_MOST_ROWS)
    return _with_headings(best.filter(["lam", "lam_intercept", "validation_score", "standard_error"]))


def _client_table(clients: pd.DataFrame, score: str) -> tuple[str, pd.DataFrame]:
    """A caption and its table: all clients, or of many those at both extremes."""
    if "score_shared" in clients:
        ranking = clients["score"] - clients["score_shared"]
        caption = "The clients with the largest gains and losses against one shared model"
    else:
        ranking = pd.Series(clients.get("score", clients.get("training_loss")), dtype=float)
        caption = "The clients with the lowest and the highest scores"
    order = ranking.dropna().sort_values(kind="stable").index
    if len(clients) <= _MOST_ROWS:
        caption = "Each client's scores"
    elif len(order) > _FEW_ROWS:
        clients = clients.loc[order[np.r_[: _FEW_ROWS // 2, -_FEW_ROWS // 2 : 0]]]
    else:
        caption, clients = f"The first {_FEW_ROWS} clients", clients.head(_FEW_ROWS)
    shown = clients.drop(columns="rows", errors="ignore").dropna(axis=1, how="all")
    return caption, _with_headings(shown).rename(columns={"score": score})


def _with_headings(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename(columns=lambda name: _HEADINGS.get(name, name.replace("_", " ")))
