"""Held-out laws for the clients, columns and targets of tables. Tune no default on them."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import zscore

from experiments.promise.draws import between, one_of
from experiments.promise.tables import Tables
from fl_opzo.arrays import Floats, Ints


def _owners(rng: np.random.Generator) -> Ints:
    """Equal quotas, sizes that fall with their rank, hubs among branches, or any sizes up to a cap."""
    clients, largest = round(between(rng, 2, 36)), between(rng, 50, 500)
    ranks = np.arange(1, clients + 1)
    sizes = one_of(
        rng,
        np.full(clients, 20 + largest / 5),
        largest / ranks ** rng.uniform(0.5, 1.3),
        np.where(ranks <= 1 + clients // 8, largest, rng.integers(8, 30, clients)),
        20 + rng.random(clients) * largest / 3,
    )
    return np.repeat(np.arange(clients), rng.permutation(np.maximum(sizes, 6).astype(int)))


def _columns(rng: np.random.Generator, owners: Ints) -> list[Any]:
    rows, clients = len(owners), owners[-1] + 1
    x = rng.normal(size=rows) + one_of(rng, 0, 0.5, 1) * rng.uniform(-2, 2, clients)[owners]
    z, few = rng.normal(size=rows), int(rng.integers(2, 6))
    visits = np.arange(rows) - np.searchsorted(owners, owners)
    parts = rng.dirichlet(rng.uniform(0.5, 5, few + 1), rows)
    popularity = 1 / np.arange(1, 2 * few + 1)
    kinds: list[list[Any]] = [
        [170 + 10 * x],  # a plain measurement
        list(np.rint(3 + x + rng.uniform(0.3, 1.5) * rng.normal(size=(few, rows))).clip(1, 5)),  # a questionnaire
        list(np.round(100 * parts.T)),  # percentages that sum to about 100
        [x + 3, z + 3, (x + 3) * (z + 3)],  # two factors and their product
        [1.0 * rng.poisson(between(rng, 0.3, 10) * expit(x))],  # a count
        [2000.0 + rng.integers(0, 15, clients)[owners] + visits / 12],  # a date
        [zscore(rng.normal(size=rows).cumsum())],  # a drifting gauge
        [z * rng.lognormal(0, 0.8, clients)[owners]],  # a sensor with each client's own gain
        [x * ((rng.random(clients) < 0.5) | (np.arange(clients) == 0))[owners]],  # recorded by some clients only
        [np.minimum(rng.pareto(rng.uniform(1.5, 4), rows), between(rng, 3, 100))],  # a size with a cap
        [rng.choice(list("klmnopqrst")[: 2 * few], rows, p=popularity / popularity.sum())],  # a long tail of codes
        [np.where(x > 0, "high", "low"), x],  # a measurement and its grade
    ]
    return one_of(rng, *kinds)


def _scores(rng: np.random.Generator, features: pd.DataFrame, owners: Ints, outputs: int) -> Floats:
    """Standardized, from a dense law with an interaction. Clients differ in level, in gain, or along one direction."""
    x = pd.get_dummies(features).to_numpy(float)
    x = np.column_stack([3 * np.tanh(zscore(x[:, np.ptp(x, axis=0) > 0]) / 3), rng.normal(size=len(x))])
    clients, width = owners[-1] + 1, x.shape[1]
    falling = rng.permutation(np.arange(1.0, width + 1) ** -rng.uniform(0, 1.5))[:, None]
    common, other = (zscore(x @ (falling * rng.normal(size=(width, outputs)))) for _ in range(2))
    level, gain, tilt = (between(rng, 0.05, 1.5) * rng.standard_t(4, (clients, outputs))[owners] for _ in range(3))
    crossed = one_of(rng, 0, 0.4) * x[:, :1] * x[:, [width // 2]] * rng.normal(size=outputs)
    return np.asarray(zscore(level + (1 + gain / 2) * common + tilt * other + crossed), dtype=float)


def _target(rng: np.random.Generator, loss: str, scores: Floats, owners: Ints) -> Any:
    rows, score, scatter = len(scores), scores[:, 0], between(rng, 0.1, 2.5)
    if loss == "poisson":  # successes in a fixed number of trials, or events that come in clusters
        trials = round(between(rng, 3, 300))
        events = rng.poisson(between(rng, 0.3, 30) * np.logaddexp(0, score / scatter**0.5))
        return one_of(rng, rng.binomial(trials, expit(score - 1)), events + rng.poisson(events * rng.random()))
    if loss in ("logistic", "hinge", "softmax"):  # ordered grades, or a probit choice with each client's own habits
        classes, noisy = scores.shape[1], scores + scatter * rng.normal(size=scores.shape)
        shares = 0.04 + (1 - 0.04 * classes) * rng.dirichlet(np.full(classes, 2))
        grades = np.digitize(noisy[:, 0], np.quantile(noisy[:, 0], shares.cumsum()[:-1]))
        habits = np.log(rng.dirichlet(np.full(classes, between(rng, 0.5, 20)), owners[-1] + 1) + 1e-3)
        labels = one_of(rng, grades, (noisy + habits[owners]).argmax(axis=1))
        labels[rng.choice(rows, 4 * classes, replace=False)] = np.tile(np.arange(classes), 4)
        return np.array(list("vwxyz"))[labels]
    noisy = zscore(score + scatter * rng.normal(size=rows))
    y = one_of(
        rng,
        score + scatter * rng.laplace(size=rows),
        score + scatter * rng.choice([-0.5, 1.5], rows, p=[0.75, 0.25]) + rng.normal(0, 0.1, rows),  # a hidden group
        np.rint(5 + 2 * noisy).clip(0, 10),  # marks
        expit(2 * noisy + rng.uniform(-2, 2)),  # a share
        np.exp(score.clip(-3, 3) / 2) * rng.weibull(between(rng, 0.8, 5), rows),  # a time to failure
    )
    return between(rng, 1e-3, 1e4) * y


TABLES = Tables(stream=8, owners=_owners, columns=_columns, scores=_scores, target=_target)
