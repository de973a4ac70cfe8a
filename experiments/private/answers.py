"""Whether private answers are right, on drawn tables of eight kinds whose laws are known.

It prints three tables: ε = 1,000 against the fit without privacy; small clients' models against training alone and
against predicting the mean; and how often the 95% intervals cover the truth.
"""

import argparse
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from experiments.common.showing import print_table
from experiments.private.tables import KINDS, Drawn
from fl_opzo.api.engines import complete, open_on
from fl_opzo.runs.journal import Observer
from fl_opzo.runs.run import Run
from fl_opzo.tasks.private.kept import kept_model
from fl_opzo.tasks.private.site import PrivateSite
from fl_opzo.tasks.tables.model import TableModel
from fl_opzo.tasks.tables.predict import predict

# Clients, rows of each, and ε.
LARGE = ((8, 2000, 1000), (30, 200, 1000))
SMALL = ((40, 16, 1), (40, 16, 8), (200, 8, 1), (5, 100, 0.3), (10, 300, 0.1), (10, 300, 1))
USUAL = ((8, 1000, 1), (30, 200, 4), (10, 2000, 8), (40, 30, 1))
Size = tuple[int, int, float]


def private(drawn: Drawn, epsilon: float, seed: int, **options: Any) -> tuple[Run, PrivateSite]:
    site, settings = drawn.dataset(**options).open(epsilon=epsilon, noise_seed=seed)
    assert isinstance(site, PrivateSite)
    return complete(open_on(site, settings, Observer()), site), site


def score_of(model: TableModel, rows: pd.DataFrame) -> float:
    schema = model.schema
    y = (rows["y"].to_numpy(float) - schema.target_mean) / schema.target_std
    return float(model.setup.scoring.shown(model.setup.formula.by_row(predict(model, [rows]).scores, y, 0.5).mean()))


def score_of_the_mean(drawn: Drawn) -> float:
    """The exact mean of all training rows, which a private run doesn't have."""
    y, fresh, loss = drawn.rows["y"].to_numpy(), drawn.fresh["y"].to_numpy(), KINDS[drawn.kind][0]
    if loss == "squared":
        return float(np.sqrt(np.mean((fresh - y.mean()) ** 2)))
    if loss == "poisson":
        mean = max(y.mean(), 0.5 / len(y))
        return float(2 * np.mean(mean - fresh + fresh * np.log(np.maximum(fresh, 1) / mean)))
    shares = np.bincount(y, minlength=fresh.max() + 1) + 0.5
    return float(-np.log(shares / shares.sum())[fresh].mean())


def distances(kind: str, size: Size, seed: int) -> Any:
    """From each mean without privacy to the private one, in its errors."""
    drawn = Drawn.of(kind, *size[:2], seed)
    plain = drawn.dataset().run(lam="learn", budget=4000).outcome.population
    found = private(drawn, size[2], seed)[0].outcome.population
    assert plain is not None and found is not None
    return np.abs(found.mean - plain.mean) / plain.error


def ratios(kind: str, size: Size, seed: int) -> tuple[float, float, bool]:
    """The kept models' score over training alone's, the released ones' over the mean's, and whether the run warned."""
    drawn = Drawn.of(kind, *size[:2], seed)
    run, site = private(drawn, size[2], seed)
    alone = drawn.dataset().run(lam=0, budget=1500).outcome.model
    kept, released = (score_of(one, drawn.fresh) for one in (kept_model(site, run.outcome.model), run.outcome.model))
    warned = "too small" in "".join(run.summary["warnings"])
    return kept / score_of(alone, drawn.fresh), released / score_of_the_mean(drawn), warned


def covered(kind: str, size: Size, seed: int) -> tuple[Any, bool | None]:
    """Whether each mean's interval covers the truth, and whether the score's does, if there is one."""
    drawn = Drawn.of(kind, *size[:2], seed)
    run = private(drawn, size[2], seed, holdout=0.2)[0]
    found, score = run.outcome.population, run.summary["score"]
    assert found is not None
    inside = score and score["low"] <= score_of(run.outcome.model, drawn.fresh) <= score["high"]
    return np.abs(found.mean - drawn.truth) <= 1.96 * found.error, inside


def large_row(kind: str, sizes: Sequence[Size], seeds: range) -> list[str]:
    each = [np.concatenate([distances(kind, size, seed) for seed in seeds]) for size in sizes]
    return [kind, *(f"{np.median(own):.2f}, {own.max():.2f}" for own in each)]


def small_row(kind: str, sizes: Sequence[Size], seeds: range) -> list[str]:
    kept, released, warned = np.array([[ratios(kind, size, seed) for seed in seeds] for size in sizes]).transpose(
        2, 0, 1
    )
    worse = released > 1.1
    medians = (f"{np.median(own, axis=1).max():.2f}" for own in (kept, released))
    return [kind, *medians, f"{worse.sum()} of {worse.size}", f"{np.sum(worse & (warned == 0))}"]


def usual_row(kind: str, sizes: Sequence[Size], seeds: range) -> list[str]:
    means, scores = zip(*(covered(kind, size, seed) for size in sizes for seed in seeds), strict=True)
    by_column = np.reshape(means, (-1, 5)).mean(axis=0)
    shares = by_column.mean(), by_column[2], np.mean([inside for inside in scores if inside is not None])
    return [kind, *(f"{share:.1%}" for share in shares)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true")
    parser.add_argument("--first-seed", type=int, default=100)
    arguments = parser.parse_args()
    kinds, first = list(KINDS)[:1] if arguments.tiny else list(KINDS), arguments.first_seed
    large, small, usual = (sizes[:1] if arguments.tiny else sizes for sizes in (LARGE, SMALL, USUAL))
    few, many = (range(first, first + (2 if arguments.tiny else count)) for count in (6, 25))
    header = ["ε = 1,000: median and largest distance", *(f"{clients} clients of {rows}" for clients, rows, _ in large)]
    print_table(header, (large_row(kind, large, few) for kind in kinds))
    header = ["small clients", "kept over alone", "released over the mean", "runs 10% worse", "of those, unwarned"]
    print_table(header, (small_row(kind, small, few) for kind in kinds))
    header = ["coverage", "means", "the site-level covariate", "the score"]
    print_table(header, (usual_row(kind, usual, many) for kind in kinds))


if __name__ == "__main__":
    main()
