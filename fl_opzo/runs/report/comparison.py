"""A comparison of runs as Markdown, LaTeX, or a page with the learning curves. Users' text stays text in each."""

import math
import re
from itertools import cycle
from typing import TYPE_CHECKING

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
    drawn = [_chart(column, curves, legend) for column in CURVES if (curves := comparison.curves(column))]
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


def _chart(column: str, curves: dict[str, pd.DataFrame], legend: dict[str, tuple[str, str]]) -> Chart:
    """For each group, a line for the mean of its runs and a band for their range."""

    def plot(axes: "Axes") -> None:
        for place, (name, runs) in enumerate(curves.items()):
            colour, dashes = legend[name]
            axes.fill_between(runs.index, runs.min(axis=1), runs.max(axis=1), fc=colour, alpha=0.13, gid=f"band{place}")
            axes.plot(runs.index, runs.mean(axis=1), color=colour, linestyle=dashes)
        axes.set_xlim(left=0)
        charts.count_axis(axes, "Evaluations for each client")

    return Chart(CURVES[column], charts.draw(column, plot))
