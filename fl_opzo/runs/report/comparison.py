"""A comparison of runs as Markdown, LaTeX, or a page with the learning curves. Users' text stays text in each."""

import math
import re
import zlib
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fl_opzo.runs.comparison import AVERAGED, Comparison
from fl_opzo.runs.report import charts, page
from fl_opzo.runs.report.charts import CURVES, Chart, number, readable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A group's colour and dashes, in words that both matplotlib and CSS know.
_STROKES = [
    (colour, dashes)
    for dashes in ("solid", "dashed", "dotted")
    for colour in (charts.BLUE, charts.ORANGE, "#1b9e77", "#b05cc6", charts.GREY, "#b89b00")
]
_COSTS = {"evaluations": "Evaluations for each client", "round": "Rounds", "bytes": "Bytes sent"}
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "*": "{*}", "±": r"$\pm$", "∞": r"$\infty$"}
_LATEX |= {"−": "$-$", "–": "--", "λ": r"$\lambda$"} | {sign: f"\\{sign}" for sign in "&%$#_{}"}


def markdown(comparison: Comparison) -> str:
    rows = [[re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", cell) for cell in row] for row in _cells(comparison.table())]
    return "".join(f"| {' | '.join(row)} |\n" for row in (rows[0], ["---"] * len(rows[0]), *rows[1:]))


def latex(comparison: Comparison) -> str:
    """It needs no package."""
    cells = _cells(comparison.table())
    header, *rows = (" & ".join("".join(_LATEX.get(c, c) for c in cell) for cell in row) + r" \\" for row in cells)
    opening = rf"\begin{{tabular}}{{l{'r' * (len(cells[0]) - 1)}}}"
    return "\n".join([opening, r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}", ""])


def html(comparison: Comparison) -> str:
    legend = dict(zip(comparison.names, cycle(_STROKES)))
    scores = comparison.scores
    main = "held_out_accuracy" if "held_out_accuracy" in scores else scores[0] if scores else None
    axes = [(column, cost) for column in scores for cost in _COSTS if column == main or cost == "evaluations"]
    drawn = [_chart(column, cost, comparison.curves(column, cost), legend) for column, cost in axes]
    drawn += _by_lam(comparison.lam_paths(), legend)
    header, *rows = _cells(comparison.table())
    return page(
        "comparison.html.jinja", header=header, rows=rows, legend=legend, charts=drawn, notices=comparison.notices
    )


def _cells(table: pd.DataFrame) -> list[list[str]]:
    """The header first. A mean shares its cell with its deviation, and has as many decimals as that shows."""

    def cell(row: dict[str, object], name: str) -> str:
        value, deviation = row[name], row.get(f"{name}_sd", math.nan)
        if isinstance(value, str | bool | None) or not isinstance(value, int | float):
            return "–" if value is None else readable(value, 200)
        if name not in AVERAGED or not isinstance(deviation, float) or not deviation > 0:
            return f"{value:,}" if isinstance(value, int) else number(value)
        decimals = max(0, 1 - math.floor(math.log10(deviation)))
        pair = f"{value:.{decimals}f} ± {deviation:.{decimals}f}" if decimals < 7 else f"{value:.4g} ± {deviation:.2g}"
        return pair.replace("-", "−")

    names = [str(name) for name in table if not str(name).endswith("_sd")]
    rows = ({str(name): value for name, value in row.items()} for row in table.to_dict("records"))
    return [[name.replace("_", " ") for name in names], *([cell(row, name) for name in names] for row in rows)]


def _chart(column: str, cost: str, curves: dict[str, pd.DataFrame], legend: dict[str, tuple[str, str]]) -> Chart:
    """For each group, a line for the mean of its runs and a band for their range."""

    def plot(axes: "Axes") -> None:
        for place, (name, runs) in enumerate(curves.items()):
            colour, dashes = legend[name]
            axes.fill_between(runs.index, runs.min(axis=1), runs.max(axis=1), fc=colour, alpha=0.13, gid=f"band{place}")
            axes.plot(runs.index, runs.mean(axis=1), color=colour, linestyle=dashes)
        axes.set_xlim(left=0)
        charts.count_axis(axes, _COSTS[cost])

    title = CURVES.get(column) or f"Held-out {column.removeprefix('held_out_')}"
    name = column if column in CURVES else f"metric{zlib.crc32(column.encode(errors='replace'))}"
    return Chart(title, charts.draw(name if cost == "evaluations" else f"{cost}_{name}", plot))


def _by_lam(paths: list[pd.DataFrame], legend: dict[str, tuple[str, str]]) -> list[Chart]:
    """The final score of each group. The λs are evenly spaced, since they may include 0 and ∞."""
    lams = np.unique([lam for path in paths for lam in path["lam"]])
    if len(lams) < 2:
        return []
    column = "accuracy" if all(path["accuracy"].notna().all() for path in paths) else "score"

    def plot(axes: "Axes") -> None:
        for path in paths:
            x, colours = lams.searchsorted(path["lam"]), [legend[name][0] for name in path["name"]]
            axes.plot(x, path[column], charts.FAINT_GREY, zorder=1)
            axes.scatter(x, path[column], c=colours, urls=[readable(name, 200) for name in path["name"]])
        axes.set_xticks(range(len(lams)), [number(lam, 3) for lam in lams])
        axes.set_xlabel("λ (0 is alone, ∞ is shared)")

    return [Chart(f"Final {column}", charts.draw("lams", plot), ["A line joins groups that differ only by λ."])]
