"""The tables that the defaults are tuned on, with the kinds of columns and targets that real ones have."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import zscore

from experiments.promise.draws import autoregressive, between, one_of
from experiments.promise.tables import Tables
from fl_opzo.arrays import Floats, Ints


def _owners(rng: np.random.Generator) -> Ints:
    """From alike clients to a few of 600 rows among many of 5."""
    clients = round(between(rng, 2, 30))
    sizes = between(rng, 15, 120) * rng.lognormal(0, rng.uniform(0, 1.5), clients)
    sizes[rng.integers(clients)] += 40
    return np.repeat(np.arange(clients), sizes.clip(5, 600).astype(int))


def _columns(rng: np.random.Generator, owners: Ints) -> list[Any]:
    """One kind of column, or a few that belong together."""
    rows, clients = len(owners), owners[-1] + 1
    drift = one_of(rng, 0, 0.3, 1.5) * rng.normal(size=clients)[owners]
    x, levels = rng.normal(size=rows) + drift, int(rng.integers(3, 8))
    shares = rng.dirichlet(np.full(levels, between(rng, 0.3, 10)), clients).cumsum(axis=1)
    amount = np.exp(rng.uniform(0.5, 1.5) * zscore(x))
    kinds: list[list[Any]] = [
        list(autoregressive(rng, rows, int(rng.integers(2, 7)), 1 - between(rng, 0.02, 0.7)).T + drift),  # lags
        list((zscore(x) + one_of(rng, 0, 4)) ** np.arange(1, rng.integers(3, 5))[:, None]),  # powers
        [x, x + between(rng, 3e-3, 0.2) * rng.normal(size=rows)],  # near duplicates
        [np.array(list("pqrstuv"))[(rng.random((rows, 1)) > shares[owners, :-1]).sum(axis=1)]],  # a category
        [1.0 * (x > np.quantile(x, 1 - between(rng, 0.04, 0.5)))],  # a flag
        [rng.normal(size=clients)[owners]],  # constant within a client
        [amount * (rng.random(rows) < rng.uniform(0.3, 1))],  # an amount that is often 0
        [np.digitize(zscore(x), [-1.2, -0.4, 0.4, 1.2]) + 1.0],  # a rating
        [x * np.where(rng.random(rows) < 0.02, between(rng, 5, 30), 1)],  # gross errors
        [np.sin(np.arange(rows) / 1.9 + phase) for phase in (0, math.pi / 2)],  # seasons
    ]
    return one_of(rng, *kinds)


def _scores(rng: np.random.Generator, features: pd.DataFrame, owners: Ints, outputs: int) -> Floats:
    """Standardized, from sparse laws that differ between groups of clients, and a term that no line fits."""
    x = pd.get_dummies(features).to_numpy(float)
    x = np.column_stack([np.ones(len(x)), zscore(x[:, np.ptp(x, axis=0) > 0]).clip(-4, 4)])
    clients, shape = owners[-1] + 1, (x.shape[1], outputs)
    groups = rng.integers(one_of(rng, 2, 3, 1000), size=clients)
    laws = rng.laplace(size=shape) * (rng.random(shape) < rng.uniform(0.3, 1))
    laws = laws + between(rng, 0.05, 2) * rng.normal(size=(1000, *shape))[groups]
    scores = zscore(np.einsum("ij,ijk->ik", x, laws[owners]))
    return np.asarray(zscore(scores + one_of(rng, 0, 0.5) * np.abs(x[:, -1:]) * rng.normal(size=outputs)), dtype=float)


def _target(rng: np.random.Generator, loss: str, scores: Floats, owners: Ints) -> Any:
    rows, score, scatter = len(scores), scores[:, 0], between(rng, 0.1, 2.5)
    if loss == "poisson":  # overdispersed, and perhaps with extra zeros
        shape = between(rng, 0.7, 50)
        rates = between(rng, 0.3, 100) * np.exp(rng.uniform(0.2, 1.2) * score.clip(-3, 3))
        return rng.poisson(rates * rng.gamma(shape, 1 / shape, rows)) * (rng.random(rows) >= one_of(rng, 0, 0.3))
    if loss in ("logistic", "hinge", "softmax"):  # unbalanced, and perhaps mislabelled
        utilities, classes = scores + scatter / 2 * rng.gumbel(size=scores.shape), scores.shape[1]
        labels = (utilities - rng.uniform(0, 2) * np.linspace(0, 1, classes)).argmax(axis=1)
        labels = np.where(rng.random(rows) < one_of(rng, 0, 0.1), rng.integers(classes, size=rows), labels)
        labels[rng.choice(rows, 4 * classes, replace=False)] = np.tile(np.arange(classes), 4)
        return np.array(list("abcde"))[labels]
    errors = scatter * rng.normal(size=rows)
    y = one_of(
        rng,
        score + errors * np.exp(score.clip(-3, 3) / 2),  # a scatter that grows with the level
        score + errors * rng.lognormal(0, 0.8, owners[-1] + 1)[owners],  # or differs between clients
        score + errors * np.where(rng.random(rows) < 0.03, 15, 1),  # outliers
        np.exp(rng.uniform(0.5, 1.3) * zscore(score + errors)),  # costs
        np.maximum(score + errors, np.quantile(score + errors, 0.3)),  # censored
    )
    return between(rng, 1e-2, 1e5) * (y + one_of(rng, 0, 50))


TABLES = Tables(stream=5, owners=_owners, columns=_columns, scores=_scores, target=_target)
