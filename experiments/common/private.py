"""Public tables under declared columns, and DP-SGD with a pull to the mean as the peer of private runs.

Each column's true range stands in for the declared one. Scores are on rows that no contestant saw.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

from experiments.common.datasets import Dataset, load
from fl_opzo.api.engines import complete, open_on
from fl_opzo.arrays import Floats
from fl_opzo.runs.journal import Observer
from fl_opzo.runs.run import Run
from fl_opzo.tasks.private.gate import cost_of
from fl_opzo.tasks.private.kept import kept_model
from fl_opzo.tasks.private.site import PrivateSite
from fl_opzo.tasks.tables.model import TableModel
from fl_opzo.tasks.tables.predict import predict, shown

FEATURES = {
    "Heart": "age sex cp trestbps chol fbs restecg thalach exang oldpeak",
    "Exam": "standLRT sex intake",
    "Contraception": "livch age urban",
    "School": " ".join(f"x{j}" for j in range(27)),
    "Parkinsons": "test_time Jitter(%) Shimmer NHR HNR RPDE DFA PPE",
    "Chem97": "gcsescore gender age",
    "Student": "G1 G2 age sex failures studytime absences higher",
}
LAMS, STEPS, CLIPS, ROUNDS = (0, 0.3, 3, 30, math.inf), (0.03, 0.1, 0.3, 1), (0.25, 0.7), 30  # the peer's


@cache
def rows_of(name: str, folder: Path) -> pd.DataFrame:
    """The complete rows, with the client as `site` and the target as `y`."""
    if name not in FEATURES:
        return load(name).source  # type: ignore[return-value]
    dataset = load(name, folder)
    source, client, target = dataset.source, dataset.options.get("client", "site"), dataset.options["target"]
    if isinstance(source, Path) and source.is_dir():
        names, files = dataset.options["names"].split(","), sorted(source.glob("*.data"))
        source = pd.concat(pd.read_csv(file, names=names, na_values="?").assign(site=file.stem) for file in files)
    elif isinstance(source, Path):
        source = pd.read_csv(source, sep=";" if name == "Student" else ",")
    y = {"Heart": lambda: source["num"] > 0, "Contraception": lambda: source["use"] == "Y"}.get(
        name, lambda: source[target]
    )()
    return source[FEATURES[name].split()].assign(site=source[client].astype(str), y=y).dropna().reset_index(drop=True)


def declared(rows: pd.DataFrame) -> dict[str, Any]:
    return {
        name: {"low": float(column.min()), "high": float(column.max())}
        if column.dtype.kind in "if" and column.nunique() > 2 and name != "site"
        else {"levels": sorted(column.unique().tolist())}
        for name, column in rows.items()
        if isinstance(name, str)
    }


@dataclass(frozen=True)
class Split:
    rows: pd.DataFrame
    is_test: Any
    seed: int

    @classmethod
    def of(cls, rows: pd.DataFrame, seed: int) -> "Split":
        """A fifth of each client's rows is for the test."""
        ranks = pd.Series(np.random.default_rng(seed).random(len(rows))).groupby(rows["site"].to_numpy())
        return cls(rows, (ranks.rank() <= 0.2 * ranks.transform("size") + 0.5).to_numpy(), seed)

    @classmethod
    def as_published(cls, rows: pd.DataFrame, number: int) -> "Split":
        """School as Liu, Hu, Wu and Smith split it, with the target over its range."""
        from sklearn.model_selection import train_test_split

        each = rows.groupby("site").indices.values()
        tests = np.concatenate(
            [train_test_split(own, test_size=0.2, random_state=100 + 1000 * number)[1] for own in each]
        )
        return cls(rows.assign(y=rows["y"] / 69), np.isin(np.arange(len(rows)), tests), number)

    @property
    def classes(self) -> bool:
        return self.rows["y"].dtype == bool

    def score(self, predicted: Floats) -> float:
        """The log-loss of probabilities, or the RMSE."""
        y = self.rows["y"].to_numpy(float)[self.is_test]
        if self.classes:
            return float(-np.log(np.maximum(np.where(y > 0, predicted, 1 - predicted), 1e-15)).mean())
        return math.sqrt(np.mean((predicted - y) ** 2))

    def scored(self, model: TableModel) -> float:
        return self.score(shown(model, predict(model, [self.rows[self.is_test]]).scores))

    @property
    def training(self) -> Dataset:
        options = {"client": "site", "target": "y", "holdout": 0, "columns": declared(self.rows), "workers": 1}
        return Dataset("", self.rows[~self.is_test], options)

    def private(self, epsilon: float, **options: Any) -> tuple[Run, TableModel]:
        """The run, and the models that its sites keep."""
        site, settings = self.training.open(epsilon=epsilon, noise_seed=self.seed, **options)
        assert isinstance(site, PrivateSite)
        run = complete(open_on(site, settings, Observer()), site)
        return run, kept_model(site, run.outcome.model)

    @cached_property
    def _arrays(self) -> tuple[Floats, Floats, Any, tuple[float, float]]:
        """Standardized exactly, which costs the peer no privacy."""
        x = pd.get_dummies(self.rows.drop(columns=["site", "y"]), drop_first=True).to_numpy(float)
        y, used = self.rows["y"].to_numpy(float), ~self.is_test
        centre, unit = (0.0, 1.0) if self.classes else (y[used].mean(), y[used].std())
        x = np.column_stack([np.ones(len(x)), (x - x[used].mean(axis=0)) / x[used].std(axis=0)])
        return x, (y - centre) / unit, pd.factorize(self.rows["site"])[0], (centre, unit)

    def dp_sgd(self, epsilon: float, lam: float, step: float, clip: float, delta: float) -> float:
        """The test score of MR-MTL (Liu, Hu, Wu and Smith, 2022), with gradients on all rows and known row counts."""
        (every, targets, places, (centre, unit)), rng = self._arrays, np.random.default_rng(self.seed)
        x, y, owners = every[~self.is_test], targets[~self.is_test], places[~self.is_test]
        members = sparse.csr_array((np.ones(len(y)), (owners, np.arange(len(y)))), (places.max() + 1, len(y)))
        sizes, models, lengths = (
            np.maximum(members.sum(axis=1), 1),
            np.zeros((members.shape[0], x.shape[1])),
            np.linalg.norm(x, axis=1),
        )
        link, clip = expit if self.classes else np.asarray, clip * math.sqrt(x.shape[1])
        deviation = clip * math.sqrt(ROUNDS / cost_of(epsilon, delta))
        for _ in range(ROUNDS):
            residuals = np.clip(link(np.einsum("ij,ij->i", x, models[owners])) - y, -clip / lengths, clip / lengths)
            models -= step * rng.normal(members @ (residuals[:, None] * x), deviation) / sizes[:, None]
            mean = sizes @ models / sizes.sum()
            models = mean + (models - mean) / (1 + step * lam)
        return self.score(centre + unit * link(np.einsum("ij,ij->i", every, models[places])[self.is_test]))


def tuned_dp_sgd(splits: list[Split], epsilon: float, delta: float = 1e-5) -> tuple[list[float], str]:
    """At the setting with the best mean score on the test rows themselves, which costs it no privacy either."""
    scores = {
        one: [split.dp_sgd(epsilon, *one, delta) for split in splits] for one in itertools.product(LAMS, STEPS, CLIPS)
    }
    best = min(scores, key=lambda one: sum(scores[one]))
    return scores[best], "λ {:g}, step {:g}, clip {:g}".format(*best)
