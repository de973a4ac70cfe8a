"""report.html: one file that needs no network. Its charts are plain SVG, which costs no plotting library's start-up."""

from typing import Any

import pandas as pd

from fl_opzo.problem.population import Population
from fl_opzo.runs.comparison import final_rounds
from fl_opzo.runs.report import charts, forest, tables
from fl_opzo.runs.report.pages import page
from fl_opzo.runs.wording import result_lines


def render(
    summary: dict[str, Any],
    models: pd.DataFrame,
    clients: pd.DataFrame,
    history: pd.DataFrame,
    path: pd.DataFrame | None,
    population: Population | None = None,
) -> str:
    """From the run folder's summary and tables. The page stays small however many clients and features there are."""
    score = summary["score"]["name"] if summary["score"] else "training loss"
    return page(
        "page.html.jinja",
        summary=summary,
        score=score,
        facts=result_lines(summary),
        path=None if path is None else charts.lam_path(path, score),
        candidates=None if path is None else tables.candidates(path),
        gains=charts.by_client(clients, score),
        clients=tables.clients(clients, score),
        spreads=charts.spreads(models),
        coefficients=models.shape[1] - 1,
        models=tables.models(models),
        forests=forest.panels(population, models) if population else [],
        population=population and tables.population(population, models.columns[1:].tolist()),
        convergence=charts.convergence(final_rounds(history, summary)),
    )
