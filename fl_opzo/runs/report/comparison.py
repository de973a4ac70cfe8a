"""A comparison of runs as Markdown, LaTeX, or a page with the learning curves. Users' text stays text in each."""

import math
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fl_opzo.runs.comparison import AVERAGED, CURVES, Comparison
from fl_opzo.runs.report.axes import Axis
from fl_opzo.runs.report.pages import page
from fl_opzo.runs.report.text import number, readable

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "*": "{*}", "±": r"$\pm$", "∞": r"$\infty$"}
_LATEX |= {"−": "$-$", "–": "--", "λ": r"$\lambda$"} | {sign: f"\\{sign}" for sign in "&%$#_{}"}


@dataclass(frozen=True)
class Curves:
    x: Axis
    y: Axis
    lines: list[tuple[int, str, str]]  # a group's place, the points of its mean, and those around its range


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
    charts = [
        _chart(title, each, comparison.names) for name, title in CURVES.items() if (each := comparison.curves(name))
    ]
    header, *rows = _cells(comparison.table())
    return page("comparison.html.jinja", header=header, rows=rows, charts=charts, notices=comparison.notices)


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


def _chart(title: str, curves: dict[str, pd.DataFrame], names: list[str]) -> Curves:
    x = Axis.whole("Evaluations for each client", np.concatenate([[0], *(curve.index for curve in curves.values())]))
    y = Axis.linear(title, np.concatenate([curve.to_numpy().ravel() for curve in curves.values()]))

    def points(values: "pd.Series[float]") -> str:
        return " ".join(f"{a},{100 - b:.1f}" for a, b in zip(x.places(values.index), y.places(values), strict=True))

    lines = [
        (
            names.index(name),
            points(curve.mean(axis=1)),
            f"{points(curve.min(axis=1))} {points(curve.max(axis=1)[::-1])}",
        )
        for name, curve in curves.items()
    ]
    return Curves(x, y, lines)
