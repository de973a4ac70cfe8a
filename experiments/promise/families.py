"""What a family of losses is made from. Its units are such that the optimum is about 1 away.

Each is convex, or rises along every ray from a centre that is known, so the objective has one basin.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from experiments.promise.draws import between, one_of
from fl_opzo.arrays import Floats
from fl_opzo.problem.domains import Box, Simplex


@dataclass(frozen=True)
class Loss:
    """One client's."""

    exact: Callable[[Floats], float]
    convex: Callable[[Any, Any], Any] | None = None  # the same as an expression, given cvxpy and a variable
    sample: Callable[[Floats, np.random.Generator], float] | None = None  # its own noise, whose mean is `exact`


@dataclass(frozen=True)
class Family:
    losses: Sequence[Loss]
    centres: Floats  # near each client's own optimum; exactly there for a loss that isn't convex
    domain: Box | Simplex | None = None  # one that the loss needs
    usual: Floats | None = None  # the start in that domain
    reach: float = 100.0  # the farthest start that makes sense


@dataclass(frozen=True)
class Shape:
    rng: np.random.Generator
    clients: int
    n: int
    condition: float
    spread: float  # between the clients' optima
    batch: int

    def centres(self) -> Floats:
        common = self.rng.laplace(size=self.n)
        own = self.rng.laplace(size=(self.clients, self.n)) / math.sqrt(2 * self.n)
        return common / math.sqrt(common @ common) + self.spread * own

    def positive(self, deviation: float) -> Floats:
        """Log-normal numbers about 1 for each client and parameter."""
        own = self.spread * self.rng.normal(size=(self.clients, self.n))
        return np.exp(deviation * (self.rng.normal(size=self.n) + own) / math.hypot(1, self.spread))

    @cached_property
    def mixing(self) -> Floats:
        """R, where RᵀR has the condition and a mean diagonal of 1: unlike axes, a chain, or a few stiff factors."""
        lags = np.abs(np.subtract.outer(np.arange(self.n), np.arange(self.n)))
        correlation = 1 - 2 / (1 + math.sqrt(self.condition))
        factors = np.linalg.qr(self.rng.normal(size=(self.n, min(self.n - 1, int(self.rng.integers(1, 4))))))[0]
        gram = one_of(
            self.rng,
            np.diag(self.condition ** self.rng.random(self.n)),
            correlation**lags,
            np.eye(self.n) + (self.condition - 1) * factors @ factors.T,
        )
        return np.asarray(np.linalg.cholesky(gram / gram.diagonal().mean()).T, dtype=float)

    def rows(self) -> Floats:
        count = round(self.n * between(self.rng, 2, 5)) + int(self.rng.integers(10, 60))
        return self.rng.normal(size=(count, self.n)) @ self.mixing

    def mean_of(
        self, terms: Callable[[Any, Floats], Any], count: int, convex: Callable[[Any, Any], Any], ridge: float = 0.0
    ) -> Loss:
        """The mean of `terms(rows, x)` over all `count` rows, or over a batch. `convex` gives their sum."""

        def on(rows: Any, x: Floats) -> float:
            values = terms(rows, x)
            return float(values.sum() / len(values) + ridge / 2 * (x @ x))

        return Loss(
            lambda x: on(slice(None), x),
            lambda cp, x: convex(cp, x) / count + ridge / 2 * cp.sum_squares(x),
            lambda x, rng: on(rng.integers(count, size=self.batch), x),
        )


def each(loss: Callable[[Floats], Loss], centres: Floats, **more: Any) -> Family:
    return Family([loss(centre) for centre in centres], centres, **more)
