"""The paper's problem: a geometric median whose points are spread over a graph of clients.

    M·F(X) = Σ_m f_m(x_m) + λ/2·trace(XᵀWX),    f_m(x) = Σ_i ‖x - b_mi‖,    W = the graph's Laplacian

Every evaluation, of a value or of a gradient, sees the points under fresh Gaussian noise. Gaps are free of it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.compiled import compiled

GRAPHS = ("star", "complete", "chain", "cycle")
NOISE = 0.01  # the standard deviation of each coordinate of a point
SMOOTHING = 0.01  # the paper's r

_DRAWN_AHEAD = 1024


def laplacian(graph: str, clients: int) -> Floats:
    one, other = np.indices((clients, clients))
    apart = np.abs(one - other)
    joined = {
        "star": (one == 0) != (other == 0),
        "complete": apart > 0,
        "chain": apart == 1,
        "cycle": (apart == 1) | (apart == clients - 1),
    }[graph].astype(float)
    return np.asarray(np.diag(joined.sum(axis=1)) - joined)


@dataclass(frozen=True)
class Median:
    points: Floats  # (clients, points on each, n)
    graph: str
    lam: float

    @classmethod
    def drawn(cls, graph: str, lam: float = 100.0, *, seed: int = 0, clients: int = 10, n: int = 100) -> Self:
        """Five points from N(1, 2I) on each client."""
        return cls(np.random.default_rng(seed).normal(1, math.sqrt(2), (clients, 5, n)), graph, lam)

    @property
    def zeros(self) -> Floats:
        return np.zeros_like(self.points[:, 0])

    @cached_property
    def coupling(self) -> Floats:
        """λW."""
        return self.lam * laplacian(self.graph, len(self.points))

    @cached_property
    def smoothness(self) -> float:
        """L = λ·λmax(W)."""
        return float(np.linalg.eigvalsh(self.coupling)[-1])

    @cached_property
    def curvature(self) -> float:
        """Of a typical f_m, near the median."""
        return float((1 / self._distances(self.median)).sum(axis=1).mean())

    def __call__(self, models: Floats) -> float:
        """M·F(X)."""
        return float(self._distances(models).sum() + 0.5 * np.sum(models * (self.coupling @ models)))

    def gap(self, models: Floats) -> float:
        """The paper's measure: (f(x̄) - f*)/(f(0) - f*), for the mean model x̄ and f = Σ f_m."""
        start, least = self._pooled_range
        return (float(self._distances(models.mean(axis=0)).sum()) - least) / (start - least)

    def penalized_gap(self, models: Floats) -> float:
        """The theorem's measure: (F(X) - F*)/(F(0) - F*). It also counts the clients' disagreement."""
        start, least = self._penalized_range
        return (self(models) - least) / (start - least)

    def losses(self, seed: int) -> list[Callable[[Floats], float]]:
        return [_noisy_loss(points, np.random.default_rng([seed, m])) for m, points in enumerate(self.points)]

    def noisy_gradients(self, models: Floats, generator: np.random.Generator) -> Floats:
        """∇f_m for each client."""
        offsets = models[:, None] - self.points - generator.normal(0, NOISE, self.points.shape)
        return np.asarray((offsets / np.linalg.norm(offsets, axis=2, keepdims=True)).sum(axis=1))

    def estimates(self, models: Floats, generator: np.random.Generator, smoothing: float) -> Floats:
        """d = n/2r·(f⁺ - f⁻)·e for each client, with independent noise in the two values."""
        n, e = models.shape[1], generator.standard_normal(models.shape)
        e /= np.linalg.norm(e, axis=1, keepdims=True)
        distances = self._distances(np.array([models + smoothing * e, models - smoothing * e]))
        along, across = _noise(generator, distances.shape, n)
        plus, minus = np.sqrt((distances + along) ** 2 + across).sum(axis=2)
        return np.asarray(n / (2 * smoothing) * (plus - minus)[:, None] * e)

    @cached_property
    def median(self) -> Floats:
        """The minimizer of f, by Weiszfeld's iteration."""
        x: Floats = self.points.mean(axis=(0, 1))
        for _ in range(200):
            weights = 1 / self._distances(x)
            x = np.tensordot(weights, self.points, 2) / weights.sum()
        return x

    @cached_property
    def solution(self) -> Floats:
        """The minimizer of F, by the same iteration with the penalty."""
        models = self.zeros
        for _ in range(200):
            weights = 1 / self._distances(models)
            pulls = np.einsum("mi,mij->mj", weights, self.points)
            models = np.asarray(np.linalg.solve(np.diag(weights.sum(axis=1)) + self.coupling, pulls), float)
        return models

    def theorem_steps(self, rounds: int) -> float:
        """Σ T_k for each client, with T_k = N·k²·(32nG² + 4n²σ²/r²)/(D²L²).

        The theorem sees all models as one vector: n is M times a model's size, G and σ are those of Σ f_m, and D is the
        diameter of the least ball around the start that holds the solution.
        """
        clients, each, size = self.points.shape
        n, squared_slope, variance = clients * size, clients * each**2, clients * each * NOISE**2
        diameter = 2 * float(np.linalg.norm(self.solution))
        factor = (32 * n * squared_slope + 4 * n**2 * variance / SMOOTHING**2) / (diameter * self.smoothness) ** 2
        return float(np.maximum(1, np.ceil(rounds * np.arange(1, rounds + 1) ** 2 * factor)).sum())

    @cached_property
    def _pooled_range(self) -> tuple[float, float]:
        return self(self.zeros), float(self._distances(self.median).sum())

    @cached_property
    def _penalized_range(self) -> tuple[float, float]:
        return self(self.zeros), self(self.solution)

    def _distances(self, models: Floats) -> Floats:
        return np.asarray(np.linalg.norm(models[..., None, :] - self.points, axis=-1))


def _noise(generator: np.random.Generator, shape: tuple[int, ...], n: int) -> tuple[Floats, Floats]:
    """All that a distance feels of a point's noise: its part along x - b, and the squared length of the rest."""
    return generator.normal(0, NOISE, shape), NOISE**2 * generator.chisquare(n - 1, shape)


def _noisy_loss(points: Floats, generator: np.random.Generator) -> Callable[[Floats], float]:
    def draws() -> Iterator[Floats]:
        while True:
            yield from np.stack(_noise(generator, (_DRAWN_AHEAD, len(points)), points.shape[1]), axis=2)

    noise = draws()
    return lambda x: _summed_distance(points, x, next(noise))


@compiled
def _summed_distance(points: Floats, x: Floats, noise: Floats) -> float:
    total = 0.0
    for i in range(len(points)):
        squares = 0.0
        for j in range(x.size):
            squares += (x[j] - points[i, j]) ** 2
        total += math.sqrt((math.sqrt(squares) + noise[i, 0]) ** 2 + noise[i, 1])
    return total
