"""How models scored on what training didn't see, for every task, and how that is told."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fl_opzo.arrays import Floats, Ints
from fl_opzo.methods.training import Training
from fl_opzo.records import empty, record

ROWS, EXAMPLES, CALLS = "rows", "examples", "calls"  # what a table, a module and a function are scored on


@record
class Scores:
    """Sums with a row for each client. An absent client has a count of 0."""

    counts: Floats  # of rows, examples or calls. There is a column for each group of those, such as a fold.
    losses: Floats  # likewise
    correct: Floats  # how many of a classifier's answers were
    # For a standard error. A table's: the squared differences from the chosen models' losses. A function's: the
    # variance of one call.
    squares: Floats
    metrics: Floats = empty()  # the user's own, each as a mean over clients
    # These four are of a table's chosen models, over the held-out rows of all clients.
    baseline: float = math.nan  # the mean loss of predicting the training rows' mean
    clearly_worse: bool = False  # than the baseline: by more than chance, and not negligibly
    auc: float = math.nan
    calibration: Floats = empty()  # for each group of rows: their number, their mean probability, and what was observed

    @classmethod
    def of(cls, clients: int, present: Ints, counts: Any, losses: Any, correct: Any = 0, squares: Any = 0) -> "Scores":
        """From the rows of the clients that were present."""
        groups = counts.shape[1] if counts.ndim > 1 else 1
        scores = cls(np.zeros((clients, groups)), np.zeros((clients, groups)), np.zeros(clients), np.zeros(clients))
        scores.counts[present], scores.losses[present] = counts.reshape(-1, groups), losses.reshape(-1, groups)
        scores.correct[present], scores.squares[present] = correct, squares
        return scores

    @classmethod
    def none(cls) -> "Scores":
        return cls(np.zeros((0, 1)), np.zeros((0, 1)), np.zeros(0), np.zeros(0))

    @property
    def total(self) -> int:
        return int(self.counts.sum())

    @property
    def by_client(self) -> Floats:
        """Each one's mean loss, or NaN if it has none."""
        return self._each(self.losses.sum(axis=1))

    @property
    def accuracies(self) -> Floats:
        return self._each(self.correct)

    @property
    def over_rows(self) -> float:
        return float(self.losses.sum() / self.total) if self.total else math.nan

    @property
    def over_clients(self) -> float:
        return float(np.nanmean(self.by_client)) if self.total else math.nan

    def _each(self, sums: Floats) -> Floats:
        counts = self.counts.sum(axis=1)
        return np.asarray(sums / np.where(counts > 0, counts, np.nan))


@record
class Candidate:
    """The models at one λ, as they scored."""

    loss: float = math.nan  # the mean by which the task compares candidates, if anything was scored
    scores: Scores = field(default_factory=Scores.none)
    start: Scores = field(default_factory=Scores.none)  # of the untrained model, if the task scores that too
    short: bool = False  # its training may have fallen short
    training: Training | None = None  # if it may become the result
    excess: float = 0.0  # how much lower more training might bring the loss
    warnings: tuple[str, ...] = ()  # that it may have fallen short, for reasons that its training can't see


@dataclass(frozen=True)
class Scoring:
    """What a task's scores mean. A table is judged by the mean over its rows, and the others over their clients."""

    name: str  # such as RMSE
    unit: str  # ROWS, EXAMPLES or CALLS
    source: str = "held-out"  # which of those
    classes: bool = False  # there is an accuracy
    shown: Callable[[Any], Any] = lambda loss: loss  # from a mean loss to the score, in the user's units
    own: tuple[str, ...] = ()  # the names of the user's metrics

    def metrics(self, scores: Scores) -> dict[str, float]:
        """As means over clients. Empty if nothing was scored."""
        if not scores.total:
            return {}
        loss = {"loss": float(np.nanmean(self.shown(scores.by_client)))}
        accuracy = {"accuracy": float(np.nanmean(scores.accuracies))} if self.classes else {}
        return loss | accuracy | self._own(scores)

    def _own(self, scores: Scores) -> dict[str, float]:
        return {name: x for name, x in zip(self.own, scores.metrics.tolist(), strict=False) if math.isfinite(x)}

    def summary(self, scores: Scores) -> dict[str, Any] | None:
        """The `score` of summary.json."""
        if not scores.total:
            return None
        score: dict[str, Any] = {"name": self.name, "by_row": None, "by_client": self.metrics(scores)["loss"]}
        if self.unit == CALLS:
            return score | {"calls": int(scores.counts.max())}
        score |= {"by_row": float(self.shown(scores.over_rows)), "held_out_rows": scores.total}
        score |= {"metrics": self._own(scores)} if self.own else {}
        score |= {"accuracy": float(scores.correct.sum() / scores.total)} if self.classes else {}
        figures = {"baseline": float(self.shown(scores.baseline)), "auc": scores.auc}
        score |= {name: figure for name, figure in figures.items() if math.isfinite(figure)}
        groups = [{"rows": int(n), "predicted": p, "observed": seen} for n, p, seen in scores.calibration.tolist()]
        return score | ({"calibration": groups} if groups else {})

    def columns(self, scores: Scores, suffix: str = "") -> dict[str, Floats]:
        """Of clients.csv."""
        if not len(scores.counts):
            return {}
        columns = {f"score{suffix}": self.shown(scores.by_client)}
        return columns | ({f"accuracy{suffix}": scores.accuracies} if self.classes else {})

    def sentence(self, scores: Scores) -> str:
        """The rest of a sentence that begins "The models"."""
        over_clients = self.metrics(scores)["loss"]
        on = f"({self.name}, lower is better) on {scores.total:,} {self.source} {self.unit}, as a mean over"
        if self.unit == ROWS:
            return f"score {self.shown(scores.over_rows):.4g} {on} rows; the mean over clients is {over_clients:.4g}."
        return f"score {over_clients:.4g} {on} clients."
