"""The report's charts, drawn by matplotlib as inline SVG.

To add one, write a function that prepares its values and gives `draw` a `plot(axes)`, and show it in a template.
Users' names go into a `Chart`'s own fields or a dot's tip, never into matplotlib's text: the browser has fonts for
every script, and matplotlib warns of each glyph that its own font lacks.
"""

import contextlib
import html
import io
import math
import os
import re
import sys
import threading
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fl_opzo.problem.population import NORMAL_REACH, Population
from fl_opzo.settings.lams import with_intercept
from fl_opzo.tasks.verdict import NAMES

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The columns of history.csv that are drawn, and their titles.
CURVES = {"held_out_loss": "Held-out loss", "held_out_accuracy": "Held-out accuracy", "objective": "Training objective"}

# Middle tones, which show on a light page and on a dark one. style.css colours the text.
BLUE, ORANGE, GREY, FAINT_GREY = "#3580d0", "#dd6b1a", "#87909c", "#87909c90"

_MOST_DOTS, _MOST_TIPS, _MOST_ROUNDS, _MOST_LAM_LABELS = 1000, 300, 400, 8  # of one chart
_MOST_FORESTS, _MOST_IN_A_FOREST, _MOST_IN_A_STRIP = 12, 20, 30
_BINS, _SIZE_GROUPS, _LEAST_IN_A_GROUP = 40, 8, 10

_WIDTH = 400  # in pixels, before the page scales a chart to its column
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "fl-opzo",  # the default is random
    "text.parse_math": False,
    "font.family": "DejaVu Sans",
    "font.size": 11.5,
    "figure.frameon": False,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "axes.formatter.limits": (-4, 6),
    "axes.titley": 1,  # saves measuring the labels to place a title
    "grid.color": GREY,
    "grid.alpha": 0.25,
    "lines.color": BLUE,
    "lines.markersize": 7,
    "scatter.edgecolors": "none",
    "xtick.bottom": False,
    "ytick.left": False,
}
_LINK = re.compile(r"""<a xlink:href=(?P<quote>["'])(?P<tip>.*?)(?P=quote)[^>]*>""")
_DRAWING = threading.Lock()  # matplotlib's settings are global, and runs may finish on several threads


@dataclass(frozen=True)
class Chart:
    title: str
    svg: str
    notes: Sequence[str] = ()
    row_names: Sequence[str] = ()  # written beside the chart, evenly spaced from the top


def lam_path(path: pd.DataFrame, score: str) -> Chart | None:
    """Each candidate's validation score. The λs are evenly spaced, since they include 0 and ∞."""
    path = path[np.isfinite(path["validation_score"])]
    if path.empty:
        return None
    lams, x = np.unique(path["lam"], return_inverse=True)
    scores = path["validation_score"].to_numpy()
    errors = 2 * np.asarray(path.get("standard_error", np.zeros(len(path))), float)
    intercept_lams = path.get("lam_intercept", path["lam"])
    tips = [
        f"{with_intercept(lam, intercept_lam)}: {number(value, 5)}"
        for lam, intercept_lam, value in zip(path["lam"], intercept_lams, scores, strict=True)
    ]
    # One end of the path is often so much worse that it would flatten the rest, so the chart has a ceiling.
    milder_end = min(scores[x == 0].max(), scores[x == x.max()].max())
    ceiling = scores.min() + 4 * (max(np.median(scores), milder_end) - scores.min())
    above = (scores > ceiling) & (ceiling > scores.min()) & (len(path) > 4)
    best = pd.Series(scores[~above]).groupby(x[~above]).min()

    def plot(axes: "Axes") -> None:
        colours = np.where(np.isin(scores, best), BLUE, FAINT_GREY).tolist()
        axes.vlines(x[~above], (scores - errors)[~above], (scores + errors)[~above], BLUE, linewidth=1)
        axes.plot(best.index, best, BLUE)
        y = np.where(above, axes.get_ylim()[1], scores)
        axes.scatter(x, y, c=np.where(above, "none", colours), edgecolors=colours, urls=tips, gid="dots")
        axes.scatter(x[path["chosen"]], y[path["chosen"]], 150, "none", edgecolors=ORANGE, lw=2.5, gid="chosen")
        labelled = range(0, len(lams), math.ceil(len(lams) / _MOST_LAM_LABELS))
        axes.set_xticks(labelled, [number(lams[place], 3) for place in labelled])
        whose = "λ" if intercept_lams.equals(path["lam"]) else "λ of the slopes"
        axes.set_xlabel(f"{whose} (0 is alone, ∞ is shared)")

    notes = ["Each dot is a candidate, lower is better, and the ring marks the chosen one."]
    if len(lams) < len(path):
        notes.append("The line follows the best λ tried for the intercept.")
    if errors.any():
        notes.append("Bars span two standard errors each way.")
    if above.any():
        notes.append("Hollow dots lie above the chart.")
    return Chart(f"Validation {score.removeprefix('validation ')}", draw("path", plot), notes)


def by_client(clients: pd.DataFrame, score: str) -> list[Chart]:
    """Each client's gain over each baseline, or without baselines its score."""
    gains = "score_alone" in clients
    if gains:
        columns = {f"Gain over {text}": clients[f"score_{name}"] - clients["score"] for name, text in NAMES.items()}
    elif "score" in clients:
        columns = {f"Held-out {score}": clients["score"]}
    else:
        columns = {"Training loss": clients.get("training_loss", pd.Series(dtype=float))}
    return [
        _client_dots(f"clients{place}", title, clients.assign(value=values)[np.isfinite(values)], gains=gains)
        for place, (title, values) in enumerate(columns.items())
        if np.isfinite(values).any()
    ]


def _client_dots(name: str, title: str, clients: pd.DataFrame, *, gains: bool) -> Chart:
    """Each client's `value` by its training rows, or by its rank if all have equally many."""
    by_size = "training_rows" in clients and clients["training_rows"].nunique() > 1
    crowded = len(clients) > _MOST_TIPS
    clients = clients.assign(x=clients["training_rows"] if by_size else clients["value"].rank(method="first"))
    dots, limits, notes = clients, clients["value"].quantile([0.005, 0.995] if crowded else [0, 1]), []
    if len(clients) > _MOST_DOTS:
        dots = clients.sample(_MOST_DOTS, random_state=0)
        notes.append(f"The dots are a random {_MOST_DOTS:,} of the {len(clients):,} clients that have a score.")
    if crowded:
        notes.append("The most extreme 1% lie on the edges.")
    if crowded and by_size:
        notes.append("The line is the mean over clients of similar size.")

    def plot(axes: "Axes") -> None:
        colours = np.where(gains & (dots["value"] < 0), ORANGE, BLUE)
        look: dict[str, Any] = {"s": 16, "alpha": 0.35} if crowded else {"urls": _tips(dots["client"], dots["value"])}
        axes.scatter(dots["x"], dots["value"].clip(*limits), c=colours, clip_on=False, gid="dots", **look)
        if gains:
            axes.axhline(0, color=GREY, linewidth=1)
        if crowded and by_size:
            groups = clients[["x", "value"]].groupby(pd.cut(np.log1p(clients["x"]), _SIZE_GROUPS, labels=False))
            means = groups.mean()[groups.size() >= _LEAST_IN_A_GROUP]
            axes.plot(means["x"], means["value"].clip(*limits), GREY, linewidth=3)
        label = "Training rows of the client" if by_size else "Clients, from least to most"
        count_axis(axes, label, clients["x"] if by_size else None)

    return Chart(title, draw(name, plot), notes)


def differing(coefficients: pd.DataFrame) -> list[bool]:
    """For each coefficient, whether the clients' values differ by more than rounding."""
    width = coefficients.max(skipna=False) - coefficients.min(skipna=False)
    return list(np.isfinite(width) & (width > 1e-9 * coefficients.abs().max()))


def strips(coefficients: pd.DataFrame, clients: Sequence[str]) -> str:
    """One drawing with a row for each coefficient: a mark for each of a few clients, or a histogram of many."""

    def plot(axes: "Axes") -> None:
        for row in np.flatnonzero(differing(coefficients)).tolist():
            values = coefficients.iloc[:, row].to_numpy(float)
            shares = (values - values.min()) / np.ptp(values)
            if len(values) <= _MOST_IN_A_STRIP:
                y, tips = np.full(len(values), row + 0.5), _tips(clients, values)
                axes.scatter(shares, y, 200, BLUE, marker="|", lw=3, urls=tips, clip_on=False)
            else:
                counts, edges = np.histogram(shares, _BINS)
                heights = np.where(counts, np.maximum(counts / counts.max(), 0.05), 0)  # a single client still shows
                axes.fill(edges.repeat(2), row + 0.9 - 0.8 * np.pad(heights.repeat(2), 1), BLUE, linewidth=0)
        axes.set(xlim=(-0.02, 1.02), ylim=(coefficients.shape[1], 0))
        axes.set_axis_off()

    return draw("strips", plot, height=30 * coefficients.shape[1], margins=(0, 0, 0, 0))


def forests(population: Population, parameters: Sequence[Any], clients: Sequence[str]) -> list[Chart]:
    """A forest plot for each parameter. Of many parameters, those that differ between clients are preferred."""
    shown = np.sort(np.argsort(~population.differs, kind="stable")[:_MOST_FORESTS])
    return [_forest(population, j, str(parameters[j]), clients) for j in shown.tolist()]


def _forest(population: Population, j: int, title: str, clients: Sequence[str]) -> Chart:
    """Clients at evenly spaced ranks of parameter j, and last their mean, each with its 95% interval."""
    ranks = np.unique(np.linspace(0, len(clients) - 1, _MOST_IN_A_FOREST).round().astype(int))
    shown = np.argsort(population.models[:, j], kind="stable")[ranks]
    names = [*(clients[m] for m in shown), "mean"]
    mean, spread = population.mean[j], population.spread[j]

    def plot(axes: "Axes") -> None:
        values = np.append(population.models[shown, j], mean)
        errors = np.append(population.errors[shown, j], population.error[j])
        y, colours = np.arange(len(names)) + 0.5, [BLUE] * len(shown) + [ORANGE]
        tips = [f"{tip} ± {number(error, 2)}" for tip, error in zip(_tips(names, values), errors, strict=True)]
        axes.fill_betweenx(
            [0, len(names)], mean - NORMAL_REACH * spread, mean + NORMAL_REACH * spread, fc=BLUE, alpha=0.12
        )
        axes.hlines(y, values - NORMAL_REACH * errors, values + NORMAL_REACH * errors, colours)
        axes.scatter(values, y, 36, colours, urls=tips, gid="dots")
        axes.set_ylim(len(names), 0)
        axes.yaxis.set_visible(False)
        axes.grid(axis="x")

    verdict = "differs" if population.differs[j] else "no clear difference"
    svg = draw(f"forest{j}", plot, height=20 * len(names) + 40, margins=(12, 12, 0, 40))
    return Chart(title, svg, [f"{verdict}; spread {number(spread, 3)}"], names)


def calibration(summary: dict[str, Any]) -> Chart | None:
    """The held-out rows in groups by their predicted probability, with Wilson's interval of each observed share."""
    if not (groups := (summary["score"] or {}).get("calibration")):
        return None
    rows, predicted, observed = pd.DataFrame(groups, dtype=float)[["rows", "predicted", "observed"]].to_numpy().T
    added, two = NORMAL_REACH**2 / rows, len(summary["classes"]) == 2
    centre = (observed + added / 2) / (1 + added)
    margin = np.sqrt(added * observed * (1 - observed) + added**2 / 4) / (1 + added)
    tips = [
        f"{n:,.0f} rows: {p:.1%} predicted, {o:.1%} observed" for n, p, o in zip(rows, predicted, observed, strict=True)
    ]

    def plot(axes: "Axes") -> None:
        ends = [min(predicted.min(), (centre - margin).min()), max(predicted.max(), (centre + margin).max())]
        axes.plot(ends, ends, GREY, linewidth=1, linestyle="dashed")
        axes.vlines(predicted, centre - margin, centre + margin, BLUE, gid="bars")
        axes.scatter(predicted, observed, 36, BLUE, urls=tips, gid="dots")
        axes.set_xlabel("Predicted probability" if two else "Probability of the predicted class")
        axes.set_ylabel("Observed share" if two else "Share that was right")
        axes.grid(axis="x")

    note = "Held-out rows, grouped by their prediction. Probabilities that hold lie on the dashed line."
    return Chart("Calibration", draw("calibration", plot, height=300), [note, "Bars are 95% binomial intervals."])


def convergence(rounds: pd.DataFrame) -> list[Chart]:
    known = {column: rounds[np.isfinite(rounds[column].astype(float))] for column in CURVES if column in rounds}
    return [_curve(measured, column) for column, measured in known.items() if not measured.empty]


def _curve(rounds: pd.DataFrame, column: str) -> Chart:
    rounds = rounds.iloc[np.unique(np.geomspace(1, len(rounds), _MOST_ROUNDS).round().astype(int)) - 1]
    spent, values = rounds["evaluations"].clip(lower=1), rounds[column]

    def plot(axes: "Axes") -> None:
        axes.plot(spent, values, BLUE, gid="line")
        axes.scatter(spent.iloc[-1], values.iloc[-1], c=BLUE, urls=[number(values.iloc[-1], 6)])
        count_axis(axes, "Evaluations for each client", spent)

    note = "The objective is estimated from values that training paid for anyway, so it has their noise."
    if 0 < np.ptp(values) < 1e-3 * abs(values.iloc[-1]):
        note += " It moved by less than 0.1% in all, which the scale magnifies."
    return Chart(CURVES[column], draw(column, plot), [note] if column == "objective" else [])


def count_axis(axes: "Axes", label: str, counts: "pd.Series[Any] | None" = None) -> None:
    """An x axis of whole numbers. It is logarithmic if `counts` are given and span a factor of 8."""
    from matplotlib import ticker

    ratio = 1 if counts is None else counts.max() / max(counts.min(), 1)
    if ratio >= 8:
        axes.set_xscale("log", subs=[])
        axes.xaxis.set_major_locator(
            ticker.LogLocator(subs=[1] if ratio > 300 else [1, 3] if ratio > 30 else [1, 2, 5])
        )
    else:
        axes.locator_params("x", integer=True, min_n_ticks=1)
    axes.xaxis.set_major_formatter(lambda value, _: number(value))
    axes.set_xlabel(label)


def draw(
    name: str, plot: Callable[["Axes"], None], height: int = 220, margins: tuple[int, int, int, int] = (58, 14, 18, 42)
) -> str:
    """What `plot` draws, as an <svg> element whose ids begin with `name`. A scatter's `urls` become its dots' tips.

    The margins are left, right, top and bottom, in pixels. They are fixed, since fitting them would draw twice.
    """
    left, right, top, bottom = margins
    box = (left / _WIDTH, bottom / height, 1 - (left + right) / _WIDTH, 1 - (top + bottom) / height)
    file = io.StringIO()
    with _DRAWING:
        _import_matplotlib()
        from matplotlib import figure, style

        with style.context(["default", _STYLE]):
            axes = figure.Figure((_WIDTH / 72, height / 72)).add_axes(box, frameon=False)
            axes.locator_params(nbins=6, steps=[1, 2, 5, 10])
            plot(axes)
            axes.figure.canvas.print_figure(file, format="svg")
    return f'<svg viewBox="0 0 {_WIDTH} {height}" preserveAspectRatio="none">{_inline(file.getvalue(), name)}</svg>'


def _inline(svg_file: str, name: str) -> str:
    """An SVG file's elements, for a page with several charts. Its head, which has a date and URLs, is left out."""
    svg = svg_file.partition("</metadata>")[2].rpartition("</svg>")[0]
    # Links become tips. Their quotes are escaped, so that no name in a tip can match the patterns below.
    svg = _LINK.sub(lambda link: f"<g><title>{html.escape(html.unescape(link['tip']))}</title>", svg)
    svg = svg.replace("</a>", "</g>")
    svg = re.sub(r'( id="|href="#|="url\(#)', rf"\g<1>{name}-", svg)
    # Coordinates keep one decimal of their six, and the indentation goes.
    svg = re.sub(r' [dxy]="[^"]*"', lambda coordinates: re.sub(r"(\.\d)\d+", r"\1", coordinates[0]), svg)
    return re.sub(r"\s*\n\s*", " ", svg)


def _import_matplotlib() -> None:
    """The import fails if MPLBACKEND names a backend that isn't installed, as when a notebook starts the command."""
    if "matplotlib" not in sys.modules and (backend := os.environ.pop("MPLBACKEND", "")):
        try:
            import matplotlib
        finally:
            os.environ["MPLBACKEND"] = backend
        with contextlib.suppress(ValueError):
            matplotlib.rcParams["backend"] = backend


def _tips(names: Iterable[str], values: Iterable[float]) -> list[str]:
    return [f"{readable(name)}: {number(value)}" for name, value in zip(names, values, strict=True)]


def number(value: float, digits: int = 4) -> str:
    if math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    text = f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value + 0.0:.{digits}g}"
    return text.replace("-", "−")


def readable(text: object, most: int = 80) -> str:
    """Cut short in the middle, with control and direction codes written as their escapes."""
    whole = str(text)
    short = whole if len(whole) <= most else f"{whole[: most * 3 // 4]}…{whole[-(most // 4) :]}"
    return "".join(c if c.isprintable() or c in "\xa0\u200c\u200d" else ascii(c)[1:-1] for c in short)
