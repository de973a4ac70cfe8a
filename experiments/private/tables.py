"""Drawn tables whose true laws are known, for judging private runs. Their declared bounds are generous."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from experiments.common.datasets import Dataset
from fl_opzo.arrays import Floats

# Each kind's loss, and its target's bounds or labels.
KINDS: dict[str, tuple[str, dict[str, Any]]] = {
    "normal": ("squared", {"low": -30, "high": 70}),
    "skewed costs": ("squared", {"low": 0, "high": 300}),
    "mostly zero": ("squared", {"low": 0, "high": 1000}),
    "two classes": ("logistic", {"levels": [0, 1]}),
    "rare outcome": ("logistic", {"levels": [0, 1]}),
    "three classes": ("softmax", {"levels": [0, 1, 2]}),
    "counts": ("poisson", {"low": 0, "high": 200}),
    "rare counts": ("poisson", {"low": 0, "high": 20}),
}
FEATURES = ("age", "beds", "dose", "ward=B")  # `beds` is the same for all rows of a site
_COLUMNS = {
    "age": {"low": 0, "high": 120},
    "beds": {"low": 0, "high": 1000},
    "dose": {"low": 0, "high": 20},
    "ward": {"levels": ["A", "B"]},
}
_CENTRES, _SLOPES = np.array([55, 300, 2, 0.2]), np.array([0.04, 0.003, -0.2, 0.5])
_LEVELS = {
    "normal": 8.0,
    "skewed costs": 5.0,
    "mostly zero": 5.0,
    "rare outcome": -4.9,
    "counts": 0.7,
    "rare counts": -3.5,
}


@dataclass(frozen=True)
class Drawn:
    kind: str
    rows: pd.DataFrame
    fresh: pd.DataFrame  # other rows of the same clients
    truth: Floats  # the population's mean model, as in population.csv

    @classmethod
    def of(cls, kind: str, clients: int, rows: int, seed: int, spread: float = 0.3) -> "Drawn":
        """The clients' intercepts differ by `spread`."""
        rng = np.random.default_rng(seed)
        beds, offsets = rng.uniform(100, 500, clients), spread * rng.normal(size=(clients, 2))
        level = _LEVELS.get(kind, 0.0)

        def table(each: int) -> pd.DataFrame:
            site = np.repeat(np.arange(clients), each)
            age = rng.normal(55, 12, len(site)).clip(0, 120)
            dose = (rng.gamma(4, 0.5, len(site)) + 0.03 * (age - 55)).clip(0)
            x = np.column_stack([age, beds[site], dose, rng.random(len(site)) < 0.2])
            y = _targets(kind, level + (x - _CENTRES) @ _SLOPES + offsets[site, 0], offsets[site, 1], rng)
            ward = np.where(x[:, 3] > 0, "B", "A")
            return pd.DataFrame(
                {"site": site.astype(str), "age": age, "beds": x[:, 1], "dose": dose, "ward": ward, "y": y}
            )

        truth = np.array([level - _CENTRES @ _SLOPES, *_SLOPES])
        if kind == "three classes":
            truth = np.kron([-1 / 3, 2 / 3, -1 / 3], truth) + np.kron([1 / 3, 1 / 3, -2 / 3], np.eye(len(truth))[0])
        return cls(kind, table(rows), table(max(20_000 // clients, 20)), truth)

    def dataset(self, **options: Any) -> Dataset:
        loss, target = KINDS[self.kind]
        columns = _COLUMNS | {"y": target, "site": {"levels": self.rows["site"].unique().tolist()}}
        usual = {"client": "site", "target": "y", "columns": columns, "loss": loss, "holdout": 0, "workers": 1}
        return Dataset(self.kind, self.rows, usual | options)


def _targets(kind: str, scores: Floats, other: Floats, rng: np.random.Generator) -> Any:
    """`other` is a second offset of each row's client, for the third class."""
    count, mean = len(scores), np.maximum(scores, 0.01)
    if kind == "normal":
        return scores + rng.normal(size=count)
    if kind == "skewed costs":
        return np.minimum(mean * rng.lognormal(-0.5, 1, count), 300)
    if kind == "mostly zero":
        return np.minimum(mean * (rng.random(count) < 0.1) * 10 * rng.lognormal(-0.25, 0.5**0.5, count), 1000)
    if kind == "three classes":
        chances = softmax(np.column_stack([np.zeros(count), scores, other - 1]), axis=1)
        return (rng.random((count, 1)) > chances.cumsum(axis=1)[:, :2]).sum(axis=1)
    if KINDS[kind][0] == "logistic":
        return (rng.random(count) < expit(scores)).astype(int)
    return rng.poisson(np.exp(scores))
