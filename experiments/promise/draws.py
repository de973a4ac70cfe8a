"""Random choices that the functions and tables share."""

import math
from typing import TypeVar

import numpy as np

from fl_opzo.arrays import Floats

T = TypeVar("T")


def between(rng: np.random.Generator, low: float, high: float) -> float:
    """Log-uniform."""
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def one_of(rng: np.random.Generator, *choices: T) -> T:
    return choices[rng.integers(len(choices))]


def any_lam(rng: np.random.Generator) -> float:
    return one_of(rng, 0.0, math.inf, between(rng, 1e-3, 1e5), *[between(rng, 0.03, 30)] * 3)


def autoregressive(rng: np.random.Generator, rows: int, columns: int, correlation: float) -> Floats:
    """Standard normal numbers, each correlated with the one to its left."""
    x = rng.normal(size=(rows, columns))
    for j in range(1, columns):
        x[:, j] = correlation * x[:, j - 1] + math.sqrt(1 - correlation**2) * x[:, j]
    return x
