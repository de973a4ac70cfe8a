"""A table's effects and its clients' levels, as the rows of forest plots. estimates.html.jinja words and draws them."""

import math
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from fl_opzo.data import Schema
from fl_opzo.problem.population import NORMAL_REACH, Population
from fl_opzo.runs.report import charts
from fl_opzo.runs.report.charts import number, readable
from fl_opzo.tasks.tables.curves import Curves, Term
from fl_opzo.tasks.tables.model import TableModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RATIOS = {"logistic": "odds ratio", "poisson": "rate ratio"}  # by the losses whose scores are logarithms
_MOST_ROWS, _MOST_OUTLYING = 100, 20  # of a forest plot, and of one that picks from more clients
_MOST_IN_A_BAND, _MOST_TICKS = 300, 5
_NOTHING = 1e-5  # a standardized effect or spread that is only rounding
_YEAR = 365.25  # days
_DEVIATION = "per deviation"

Step = tuple[str, str, float, float]  # see `_steps`


@dataclass(frozen=True)
class Axis:
    """Of differences in score. As `ratios` they are shown by their exponentials, so the axis is logarithmic."""

    low: float
    high: float
    ratios: bool

    @classmethod
    def around(cls, values: Any, loss: str) -> Self:
        low, high = np.min(finite := np.append(values[np.isfinite(values)], 0)), np.max(finite)
        room = (high - low) / 20 or 1.0
        return cls(low - room, high + room, loss in _RATIOS)

    def place(self, value: float) -> str:
        return f"{np.clip(np.nan_to_num((value - self.low) / (self.high - self.low)), 0, 1):.1%}"

    def text(self, value: float, margin: float) -> str:
        """With the decimals that show one or two digits of the `margin`. A ratio has two decimals at least."""
        shown = np.exp(value) if self.ratios else value
        decimals = int(np.fmin(np.maximum(np.ceil(0.5 - np.log10(margin)), 2 * self.ratios), 9))
        if decimals < 9 and (0.1 <= shown < 100 if self.ratios else abs(shown) < 1e9):
            return f"{round(shown, decimals) + 0.0:,.{decimals}f}".replace("-", "−")
        return number(shown, 3)

    @property
    def ticks(self) -> dict[float, str]:
        if self.ratios and (span := self.high - self.low) > math.log(4):
            unit = math.log(2 if span < math.log(100) else 10)
            places = _multiples(unit * math.ceil(span / unit / _MOST_TICKS), self.low, self.high)
            return {place: number(np.exp(place), 3) for place in places}
        low, high = np.exp([self.low, self.high]) if self.ratios else (self.low, self.high)
        steps = 10 ** np.floor(np.log10(least := (high - low) / _MOST_TICKS)) * np.array([1, 2, 5, 10])
        values = _multiples(steps[np.argmax(steps >= least)], low, high)
        return {np.log(value) if self.ratios else value: number(value, 9) for value in values}


def _multiples(step: float, low: float, high: float) -> list[float]:
    return list(step * np.arange(np.ceil(low / step), high / step)) if 0 < step < math.inf else []


@dataclass(frozen=True)
class Forest:
    measure: str  # such as odds ratio
    axis: Axis
    rows: list[Any]  # each has a name, a value and the margin of its 95% interval
    count: int  # of the rows that there are, shown or not
    above: int = 0  # the clients whose intervals lie wholly on that side of the population
    below: int = 0
    band: charts.Chart | None = None  # of all clients, if only some have rows


def effects(model: TableModel, models: pd.DataFrame, population: Population | None) -> Forest:
    """Of the population's mean or, without one, of the mean model. Of many effects, the largest are shown."""
    schema, outputs, curves = model.schema, model.setup.outputs, model.setup.curves
    in_products = np.array([shown for term in curves.terms for shown in _leading(curves, term)], bool)

    def slopes(parameters: Any) -> Any:
        """A row for each feature and each product, and a column for each output."""
        return np.reshape(parameters, (outputs, -1))[:, np.r_[False, [True] * len(schema.features), in_products] > 0].T

    mean = slopes(population.mean if population else models.mean().to_numpy())
    steps = _steps(schema)
    steps += _steps_of_products(schema, curves, steps)
    for term in (term for term in curves.terms if term.is_curve):
        name, words, *sizes = steps[place := curves.shapes[term.columns[0]].first - 1]
        steps[place] = (name, f"{words}, on average", sizes[0], sizes[1])
    rows = pd.DataFrame(steps, columns=["name", "words", "step", "drawn"]).astype({"step": float})
    rows["product"] = rows.index >= len(schema.features)
    rows = rows.loc[rows.index.repeat(outputs)].reset_index(drop=True)
    rows["output"] = np.resize(schema.classes if outputs > 1 else "", len(rows))
    # Softmax's scores are only fixed up to a shift of all classes.
    rows["value"] = rows["step"] * (mean - (outputs > 1) * mean.mean(axis=1, keepdims=True)).ravel()
    rows["margin"] = rows["reach"] = 0.0
    if population:
        nothing = _NOTHING * schema.score_unit / np.append(schema.stds, np.ones(in_products.sum())).repeat(outputs)
        margin, spread = slopes(population.margin).ravel(), slopes(population.spread).ravel()
        rows["value"] = rows["value"].where(np.abs(mean.ravel()) + margin > nothing)  # other features determine it
        rows["margin"] = rows["step"] * margin
        rows["reach"] = rows["step"] * NORMAL_REACH * spread * (spread > nothing)
        rows["differs"] = slopes(population.differs).ravel()
    drawn = rows[["value", "margin", "reach"]].mul(rows["drawn"], axis=0).astype(float)
    drawn = drawn.loc[drawn["value"].abs().fillna(0).nlargest(_MOST_ROWS).index.sort_values()]
    # One vague interval would flatten the rest, so it may run off the axis.
    widths, limit = (
        drawn[["margin", "reach"]].max(axis=1),
        2 * drawn["value"].abs().max() + 3 * drawn["margin"].median(),
    )
    ends = np.clip(np.append(drawn["value"] - widths, drawn["value"] + widths), -limit, limit)
    return Forest(
        measure_of(schema), Axis.around(ends, schema.loss), list(rows.loc[drawn.index].itertuples()), len(rows)
    )


def _steps(schema: Schema) -> list[Step]:
    """For each feature: its column, its step in words and in units, and how many such steps the plot draws.

    The plot draws the power of ten that is nearest to a number's standard deviation, so that effects can be compared.
    """
    steps: list[Step] = []
    for column in schema.columns:
        if column.kind in ("category", "yes/no"):
            baseline, *levels = (readable(level, 40) for level in column.levels or ("no", "yes"))
            steps += [(column.name, f"{level} against {baseline}", 1, 1) for level in levels]
            continue
        mean, deviation = schema.means[len(steps)], schema.stds[len(steps)]
        binary = column.span == (0, 1) or math.isclose(deviation**2, mean * (1 - mean))  # a span may be withheld
        usual = 1 if binary else 10.0 ** round(math.log10(deviation))
        step, unit = 1 if usual == 10 else usual, "days" if column.kind == "date" else readable(column.unit, 20)
        if column.kind == "date" and usual > 10:
            steps.append((column.name, "per year", _YEAR, 1))
        else:
            words = f"per {number(step)} {unit}" if unit or step != 1 else "per unit"
            steps.append((column.name, words.replace("per 1 days", "per day").strip(), step, usual / step))
    return steps


def _leading(curves: Curves, term: Term) -> Any:
    """Which of a term's features get a row: a product's, but for those with a square."""
    if term.is_curve:
        return [False] * curves.width_of(term)
    one, other = (curves.shapes[j].powers[places] for j, places in zip(term.columns, curves.pairs(term), strict=True))
    return one * other == 1


def _steps_of_products(schema: Schema, curves: Curves, steps: list[Step]) -> list[Step]:
    """How much one column's effect changes with the other. A number's step is one standard deviation of its place."""

    def factors(column: int) -> list[tuple[str, float]]:
        shape = curves.shapes[column]
        own = range(shape.first - 1, shape.first - 1 + shape.width)
        return [(_DEVIATION, 1.0)] if shape.knots.size else [(steps[j][1], 1 / schema.stds[j]) for j in own]

    return [
        (
            " × ".join(schema.columns[j].name for j in term.columns),
            words if words == other_words == _DEVIATION else f"{words}, {other_words}",
            step * other_step,
            1,
        )
        for term in curves.terms
        if not term.is_curve
        for (words, step), (other_words, other_step) in product(*map(factors, term.columns))
    ]


def measure_of(schema: Schema) -> str:
    return _RATIOS.get(schema.loss, "difference in score" if schema.classes else "difference")


def levels(schema: Schema, clients: pd.DataFrame) -> Forest:
    """From the highest to the lowest. Of many clients, those that lie the most standard errors out are shown."""
    rows = clients.rename(columns={"client": "name", "level": "value"}).sort_values("value", ascending=False)
    rows["margin"] = (rows["level_high"] - rows["level_low"]) / 2
    rows["side"] = np.select([rows["level_low"] > 0, rows["level_high"] < 0], ["above", "below"], "among")
    axis, shown, band = Axis.around(rows[["level_low", "level_high"]].to_numpy(), schema.loss), rows, None
    if len(rows) > _MOST_ROWS:
        shown = rows[(rows["value"].abs() / rows["margin"]).rank(ascending=False, method="first") <= _MOST_OUTLYING]
        band = _band(rows[::-1].reset_index(drop=True), axis, measure_of(schema))
    above, below = (int(rows["side"].eq(side).sum()) for side in ("above", "below"))
    return Forest(measure_of(schema), axis, list(shown.itertuples()), len(rows), above, below, band)


def _band(rows: pd.DataFrame, axis: Axis, measure: str) -> charts.Chart:
    """Neighbours in rank share a bar, which spans their intervals."""
    rows = rows.assign(rank=rows.index + 1, bar=rows.index * _MOST_IN_A_BAND // len(rows))
    spans = {"rank": "mean", "level_low": "min", "level_high": "max"}

    def plot(axes: "Axes") -> None:
        for side, colour in {"among": charts.FAINT_GREY, "below": charts.BLUE, "above": charts.ORANGE}.items():
            bars = rows[rows["side"] == side].groupby("bar").agg(spans)
            ends = bars[["level_low", "level_high"]].assign(gap=np.nan).to_numpy().ravel()
            axes.plot(bars["rank"].repeat(3), ends, colour, linewidth=1, solid_capstyle="butt", gid=side)
        line = rows.iloc[np.linspace(0, len(rows) - 1, _MOST_IN_A_BAND).astype(int)]
        axes.plot(line["rank"], line["value"], "#5a6573", gid="line")
        axes.axhline(0, color=charts.GREY, linewidth=1)
        axes.set_yticks(list(axis.ticks), list(axis.ticks.values()))
        axes.set_ylabel(measure.capitalize())
        charts.count_axis(axes, "Clients, from the lowest to the highest")

    note = "The line joins their levels. Neighbours share a bar, which spans their intervals."
    return charts.Chart(f"All {len(rows):,} clients", charts.draw("band", plot, height=260), [note])
