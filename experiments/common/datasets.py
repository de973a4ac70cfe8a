"""The tables that the experiments use. The public ones are read from a folder that you fill; see docs/results.md."""

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fl_opzo.api.engines import complete, open_on
from fl_opzo.runs.journal import Observer
from fl_opzo.runs.run import Run
from fl_opzo.settings.options import Settings, settings_of
from fl_opzo.tasks import open_table
from fl_opzo.tasks.base import Site

PUBLIC = ("Heart", "Exam", "Contraception", "School", "Chem97", "Parkinsons", "Student")
SYNTHETIC = ("Synthetic", "Synthetic-classes")

_HEART = "age,sex,cp,trestbps,chol,fbs,restecg,thalach,exang,oldpeak,slope,ca,thal,num"
_FILES: dict[str, tuple[str, dict[str, Any]]] = {
    "Heart": ("heart", {"names": _HEART, "target": "num>0", "na": "chol=0"}),
    "Exam": ("Exam.csv", {"client": "school", "target": "normexam", "drop": "rownames,student"}),
    "Contraception": ("Contraception.csv", {"client": "district", "target": "use", "drop": "rownames,woman"}),
    "Chem97": ("Chem97.csv", {"client": "school", "target": "score", "features": "gcsescore,gender,age"}),
    "Parkinsons": ("parkinsons_updrs.data", {"client": "subject#", "target": "total_UPDRS", "drop": "motor_UPDRS"}),
    "Student": ("student-por.csv", {"client": "school", "target": "G3"}),
}


@dataclass(frozen=True)
class Dataset:
    name: str
    source: Path | pd.DataFrame
    options: dict[str, Any]

    def open(self, **options: Any) -> tuple[Site, Settings]:
        settings = settings_of(self.options | options)
        return open_table(settings, [self.source]), settings

    def run(self, observer: Observer | None = None, **options: Any) -> Run:
        """`fl-opzo fit` with these options, or `tune` with lam="auto". Only with `out` does it write a folder."""
        site, settings = self.open(**options)
        return complete(open_on(site, settings, observer or Observer()), site)


def held_out_loss(run: Run) -> float:
    """The run's score as a standardized loss. Its final models have seen those rows, so they can't be scored there."""
    model = run.outcome.model
    score: float = run.summary["score"]["by_row"] / model.schema.target_std
    return score**2 / 2 if model.schema.loss == "squared" else score


def add_data_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder with the public data sets")


def load(name: str, folder: Path = Path("data")) -> Dataset:
    if name in SYNTHETIC:
        return Dataset(name, synthetic(classes=2 if name.endswith("classes") else 0), {"client": "site", "target": "y"})
    file, options = ("school.mat", {"client": "school", "target": "score"}) if name == "School" else _FILES[name]
    if not (folder / file).exists():
        raise SystemExit(f"{folder / file} is missing. Name the folder with the public data sets with --data.")
    return Dataset(name, _school(folder / file) if name == "School" else folder / file, options)


def synthetic(
    clients: int = 8, rows: int = 40, features: int = 3, *, spread: float = 0.5, classes: int = 0, seed: int = 0
) -> pd.DataFrame:
    """Linear laws that differ between clients by `spread`, with unit noise."""
    generator = np.random.default_rng(seed)
    shape = (features + 1, max(classes, 1))
    laws = generator.normal(size=shape) + spread * generator.normal(size=(clients, *shape))
    owners = np.repeat(np.arange(clients), rows)
    x = generator.normal(size=(len(owners), features))
    scores = laws[owners, 0] + generator.normal(size=(len(owners), shape[1]))
    for j in range(features):
        scores += x[:, j, None] * laws[owners, j + 1]
    y = np.array([f"class {k}" for k in range(classes)])[scores.argmax(axis=1)] if classes else scores[:, 0]
    sites = pd.Categorical.from_codes(owners, pd.Index([f"s{m}" for m in range(clients)]))
    return pd.DataFrame({"site": sites, **{f"x{j}": x[:, j] for j in range(features)}, "y": y})


def _school(path: Path) -> pd.DataFrame:
    from scipy.io import loadmat

    content: Any = loadmat(path)
    return pd.concat(
        pd.DataFrame(x.astype(float)).add_prefix("x").assign(school=f"school{m}", score=y.ravel().astype(float))
        for m, (x, y) in enumerate(zip(content["X"][0], content["Y"][0], strict=True))
    ).reset_index(drop=True)


def counts(
    clients: int = 8,
    rows: int = 60,
    features: int = 3,
    *,
    rate: float = 2.0,
    spread: float = 0.5,
    effect: float = 0.5,
    skewed: bool = False,
    seed: int = 0,
) -> pd.DataFrame:
    """Poisson counts over unlike `years`. Log rates differ by `spread` between clients and `effect` within one."""
    generator = np.random.default_rng(seed)
    owners = np.repeat(np.arange(clients), rows)
    x = generator.normal(size=(len(owners), features))
    slopes = effect * (generator.normal(size=features) + 0.3 * generator.normal(size=(clients, features)))
    scores = spread * generator.normal(size=clients)[owners] + np.sum(x * slopes[owners], axis=1) / features**0.5
    years = generator.lognormal(0, 0.7, len(owners))
    frame = pd.DataFrame(np.exp(x) if skewed else x).add_prefix("x")
    return frame.assign(site=[f"s{m}" for m in owners], years=years, y=generator.poisson(rate * years * np.exp(scores)))
