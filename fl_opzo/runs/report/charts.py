"""What each chart shows, in places that the template draws."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from fl_opzo.arrays import Floats
from fl_opzo.runs.comparison import CURVES
from fl_opzo.runs.report.axes import Axis, span
from fl_opzo.runs.report.text import number, readable
from fl_opzo.settings.lams import with_intercept
from fl_opzo.tasks.verdict import NAMES

_MOST_DOTS, _MOST_NAMED, _MOST_IN_A_STRIP = 2500, 300, 30
_MOST_POINTS, _MOST_COEFFICIENTS, _MOST_LABELS = 400, 60, 12
_BINS, _SIZE_GROUPS = 40, 8


@dataclass(frozen=True)
class Dot:
    x: float
    y: float
    kind: str = ""
    tip: str = ""


@dataclass(frozen=True)
class Chart:
    x: Axis
    y: Axis
    dots: Sequence[Dot] = ()
    line: Sequence[tuple[float, float]] = ()
    bars: Sequence[tuple[float, float, float]] = ()  # x, and the two ends
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Spread:
    """One coefficient over the clients: a dot for each of a few, a histogram of many, or neither if it is shared."""

    name: str
    low: float
    mean: float
    high: float
    dots: Sequence[Dot] = ()
    heights: Sequence[int] = ()


def lam_path(path: pd.DataFrame, score: str) -> Chart | None:
    path = path[np.isfinite(path["validation_score"])]
    if path.empty:
        return None
    lams, steps = np.unique(path["lam"], return_inverse=True)
    scores, two = path["validation_score"].to_numpy(), len(lams) < len(path)
    errors = 2 * path["standard_error"].to_numpy() if "standard_error" in path else np.zeros(len(path))
    least = np.array([scores[steps == step].min() for step in range(len(lams))])
    # One end is often so much worse that it would flatten the rest.
    milder_end = min(scores[steps == 0].max(), scores[steps == steps.max()].max())
    top = scores.min() + 4 * (max(np.median(scores), milder_end) - scores.min())
    shown = scores <= top if top > scores.min() and len(path) > 4 else np.ones(len(path), bool)
    labels = {float(step): number(lams[step]) for step in range(0, len(lams), -(-len(lams) // _MOST_LABELS))}
    own = path["lam_intercept"] if "lam_intercept" in path else path["lam"]
    whose = "" if own.equals(path["lam"]) else " of the slopes"
    x = Axis(f"λ{whose} (0 is alone, ∞ is shared)", *span(steps), labels)
    y = Axis.linear(
        f"Validation {score.removeprefix('validation ')}", [(scores - errors)[shown], (scores + errors)[shown]]
    )
    tips = [
        f"{with_intercept(*pair)}: {number(value, 5)}" for *pair, value in zip(path["lam"], own, scores, strict=True)
    ]
    kinds = np.select([path["chosen"], ~shown, scores > least[steps]], ["chosen", "beyond", "faint"], "")
    notes = ["Each dot is a candidate, lower is better, and the ring marks the chosen one."]
    notes += ["The line follows the best λ tried for the intercept."] * two
    notes += ["Bars span two standard errors each way."] * bool(errors.any())
    notes += ["Hollow dots lie above the chart."] * (not shown.all())
    across = x.places(steps)
    bars = zip(across[shown], y.places(scores - errors)[shown], y.places(scores + errors)[shown], strict=True)
    within = np.unique(steps[shown])
    line = list(zip(x.places(within), y.places(least[within]), strict=True))
    return Chart(
        x, y, list(map(Dot, across, y.places(scores), kinds, tips)), line, list(bars) * bool(errors.any()), notes
    )


def by_client(clients: pd.DataFrame, score: str) -> list[Chart]:
    """Each client's gain over each baseline, or without baselines its score."""
    if "score_alone" in clients:
        columns = {f"Gain over {text}": clients[f"score_{name}"] - clients["score"] for name, text in NAMES.items()}
    elif "score" in clients:
        columns = {f"Held-out {score}": clients["score"]}
    else:
        columns = {"Training loss": clients["training_loss"]} if "training_loss" in clients else {}
    known = {title: values[np.isfinite(values)] for title, values in columns.items()}
    gains = len(columns) > 1
    return [_scatter(title, clients.loc[v.index], v.to_numpy(), gains=gains) for title, v in known.items() if len(v)]


def _scatter(title: str, clients: pd.DataFrame, values: Floats, *, gains: bool) -> Chart:
    sized, count, notes = "training_rows" in clients and clients["training_rows"].nunique() > 1, len(values), []
    sizes = clients["training_rows"].to_numpy() if sized else np.argsort(np.argsort(values)) + 1
    x = Axis.counts("Training rows of the client", sizes) if sized else Axis.whole("Clients, from least to most", sizes)
    many = count > _MOST_NAMED
    y = Axis.linear(title, [*np.quantile(values, [0.005, 0.995] if many else [0, 1]), *[0] * gains])
    drawn = np.arange(count)
    if count > _MOST_DOTS:
        drawn = np.random.default_rng(0).choice(count, _MOST_DOTS, replace=False)
        notes.append(f"The dots are a random {_MOST_DOTS:,} of the {count:,} clients that have a score.")
    notes += ["The most extreme 1% lie on the edges."] * many
    names = clients["client"].to_numpy()
    tips = ["" if many else f"{readable(names[m])}: {number(values[m])}" for m in drawn]
    kinds = np.where(gains & (values[drawn] < 0), "loss", "")
    line = []
    if sized and many:
        groups = np.digitize(sizes, np.geomspace(sizes.min(), sizes.max(), _SIZE_GROUPS + 1)[1:-1])
        members = [groups == group for group in np.flatnonzero(np.bincount(groups) >= 10)]
        line = [(float(x.places(sizes[m].mean())), float(y.places(values[m].mean()))) for m in members]
        notes.append("The line is the mean over clients of similar size.")
    return Chart(x, y, list(map(Dot, x.places(sizes[drawn]), y.places(values[drawn]), kinds, tips)), line, (), notes)


def spreads(models: pd.DataFrame) -> list[Spread]:
    found = []
    for place in range(1, min(models.shape[1], 1 + _MOST_COEFFICIENTS)):
        name, values = str(models.columns[place]), models.iloc[:, place].to_numpy()
        low, mean, high = float(values.min()), float(values.mean()), float(values.max())
        if not np.isfinite(high - low) or span(values) != (low, high):
            found.append(Spread(name, low, mean, high))
        elif len(values) <= _MOST_IN_A_STRIP:
            tips = [f"{readable(client)}: {number(v)}" for client, v in zip(models.iloc[:, 0], values, strict=True)]
            dots = [Dot(x, 50, "", tip) for x, tip in zip(Axis("", low, high, {}).places(values), tips, strict=True)]
            found.append(Spread(name, low, mean, high, dots))
        else:
            counts = np.histogram(values, _BINS)[0]
            heights = np.where(counts, np.maximum(100 * counts // counts.max(), 5), 0)
            found.append(Spread(name, low, mean, high, heights=heights.tolist()))
    return found


def convergence(rounds: pd.DataFrame) -> list[Chart]:
    known = {name: rounds[np.isfinite(rounds[name].astype(float))] for name in CURVES if name in rounds}
    return [_curve(own, name) for name, own in known.items() if not own.empty]


def _curve(rounds: pd.DataFrame, name: str) -> Chart:
    rounds = rounds.iloc[np.unique(np.geomspace(1, len(rounds), _MOST_POINTS).round().astype(int)) - 1]
    spent, values = np.maximum(rounds["evaluations"], 1), rounds[name]
    x, y = Axis.counts("Evaluations for each client", spent), Axis.linear(CURVES[name], values)
    line = list(zip(x.places(spent), y.places(values), strict=True))
    notes = ["The objective is estimated from values that training paid for anyway, so it has their noise."]
    return Chart(x, y, [Dot(*line[-1], "", number(values.iloc[-1], 6))], line, (), notes * (name == "objective"))
