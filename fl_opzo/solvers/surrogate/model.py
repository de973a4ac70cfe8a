"""A Taylor expansion about a client's point, fitted as a Gaussian process.

    f(z) = value + slope·z + c·½ zᵀH̄z + a·‖z‖² + quadratic + cubic + quartic terms + ‖z‖·b·z + d·t + remainder + noise

The value and the slope have flat priors. H̄ is the clients' pooled curvature, and c is about 1. The terms of order p
have the kernel θ_p·(z·z′)^p. The remainder has the variance θ·‖z‖⁸ at each point, so far points count for little. The
term in b lets the slope change with the distance, as it does near a kink, and that in d lets the level drift with
the time t before now. The noise has a constant part, and one in
proportion to the rise that was seen. The variances θ follow the restricted likelihood.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from fl_opzo.arrays import Floats
from fl_opzo.solvers.constants import OUTLYING, ROUNDING, SHARE_OF_NOTE, SMALL
from fl_opzo.solvers.surrogate import constants as tuned
from fl_opzo.solvers.surrogate.archive import Samples
from fl_opzo.solvers.surrogate.steps import rise

POOLED, RADIAL, QUADRATIC, CUBIC, QUARTIC, DRIFT, ROUND, REMAINDER, RELATIVE, NOISE = range(10)
_JITTERS = (1e-12, 1e-8, 1e-4, 1.0)  # shares of the diagonal, tried in turn


@dataclass(frozen=True)
class Quadratic:
    value: float
    slope: Floats
    curvature: Floats

    def moved(self, step: Floats) -> "Quadratic":
        """The same function, about another point."""
        change = float(rise(self.slope, self.curvature, step[None])[0])
        return Quadratic(self.value + change, self.slope + self.curvature @ step, self.curvature)


@dataclass(frozen=True)
class Prediction:
    """For each of some steps."""

    change: Floats  # of the loss
    deviation: Floats  # of that change
    variance: Floats  # of a new value there
    with_change: Floats  # that value's covariance with the change
    with_slope: Floats  # and with the slope


class Model:
    def __init__(self, samples: Samples, last: Quadratic, pooled: Floats, logs: Floats, noisy: bool) -> None:
        """The samples' points are steps from the client's point, and all have values. `last` is the last fit."""
        self._pooled, self._logs = pooled, logs
        self._theta = theta = np.exp(logs)
        theta[[RADIAL, DRIFT, RELATIVE, NOISE]] *= noisy
        self.rounding = ROUNDING * abs(last.value) + SMALL  # of a value
        self._rounding = self.rounding**2
        errors = self._errors(samples, last)
        most = (
            2 * points_for(len(pooled)) + tuned.REPEATS_PART
            if noisy
            else max(tuned.POINTS, tuned.POINTS_A_PARAMETER * len(pooled))
        )
        kept = np.argsort(errors.sum(axis=0) + theta[CUBIC] * _squares(samples.points) ** 3, kind="stable")[:most]
        self._samples, self._errors_by_kind = samples[kept], errors[:, kept]
        self._fit(last.value)

    @property
    def noise(self) -> float:
        """The deviation of one value at the client's point."""
        return math.sqrt(self._theta[NOISE])

    @property
    def signal(self) -> float:
        """By how many deviations the values vary more than their noise would make them."""
        samples = replace(self._samples, means=self._samples.means - self._kernels[DRIFT] @ self._weights)
        misfits = samples.means - self.fit.value - rise(self.fit.slope, self.fit.curvature, samples.points)
        near = np.argsort(_squares(samples.points), kind="stable")[: tuned.NEAR_POINTS]
        noise = max(self._theta[NOISE], np.mean((samples.counts * misfits**2)[near])) + self._rounding
        spread = np.mean(samples.counts * (samples.means - np.average(samples.means, weights=samples.counts)) ** 2)
        return math.log((spread + self._rounding) / noise) / math.sqrt(2 / len(near) + 2 / len(misfits))

    @property
    def kinked(self) -> bool:
        """Far points rise much less than the curvature here would have them."""
        foreseen = rise(self.fit.slope, self.fit.curvature, self._samples.points)
        weights = foreseen * self._samples.counts
        return bool(weights @ (self._samples.means - self.fit.value) < tuned.KINKED * weights @ foreseen)

    @property
    def is_parabola(self) -> bool:
        """With a constant noise, as far as the points reach."""
        growing, constant = self._errors_by_kind[1:3].sum(axis=1)
        return bool(growing < SHARE_OF_NOTE * constant and not self.kinked)

    def likelier(self, usual: Floats) -> Floats:
        """The logarithms of the variances, after one of MacKay's updates under a normal prior about `usual`.

        At the most likely θ, each part of the covariance explains as much misfit as it has degrees of freedom.
        """
        projected = self._whiten - self._basis @ (self._basis.T @ self._whiten)
        precision, weights, own = projected.T @ projected, self._weights, self._errors_by_kind[:-1]
        misfit = np.append([weights @ kernel @ weights for kernel in self._kernels], own @ weights**2)
        freedom = np.append([np.vdot(precision, kernel) for kernel in self._kernels], own @ precision.diagonal())
        counts, noises = self._samples.counts, own[1:] * self._samples.counts
        if noises.any():  # repeated values show the noise directly
            shares = noises / noises.sum(axis=0)
            misfit[RELATIVE:] += shares @ (self._samples.scatters / noises.sum(axis=0))
            freedom[RELATIVE:] += shares @ (counts - 1)
        prior = 2 * (usual - self._logs) / np.square(tuned.PRIOR_SPREADS)
        up = np.maximum(misfit, 0) + np.maximum(prior, 0) + tuned.DAMPING
        up[QUADRATIC] += 1  # the pooled curvature has seen the same points, and hides that much misfit
        down = np.maximum(freedom, 0) + np.maximum(-prior, 0) + tuned.DAMPING
        change = np.clip(np.log(up / down), -tuned.FASTEST_FALL, tuned.FASTEST_RISE)
        return np.asarray(np.clip(self._logs + change, *tuned.LOG_LIMITS))

    def predict(self, steps: Floats, repeats: int = 1) -> Prediction:
        theta, squares, bowl = self._theta, _squares(steps), self._bowl(steps)
        cross = self._cross(steps)
        change = steps @ self.fit.slope + cross @ self._weights + bowl
        whitened = cross @ self._whiten.T
        unexplained = np.maximum(self._prior(steps, steps) - _squares(whitened), 0)
        unexplained += theta[REMAINDER] * squares**4
        linear = -whitened @ self._linear
        linear[:, 1:] += steps
        of_change = linear @ self._root
        of_value = of_change + self._root[0]
        noise = (theta[NOISE] + theta[RELATIVE] * change**2) / repeats + self._rounding
        return Prediction(
            change,
            deviation=np.sqrt(unexplained + _squares(of_change)),
            variance=unexplained + _squares(of_value) + noise,
            with_change=unexplained + (of_change * of_value).sum(axis=1),
            with_slope=of_value @ self._root[1:].T,
        )

    def contrast(self, steps: Floats, others: Floats, repeats: int) -> tuple[Floats, Floats]:
        """Of the difference between new values at two steps: its covariance with the slope, and its variance."""
        whitened = (self._cross(steps) - self._cross(others)) @ self._whiten.T
        prior = self._prior(steps, steps) + self._prior(others, others) - 2 * self._prior(steps, others)
        linear = -whitened @ self._linear
        linear[:, 1:] += steps - others
        of_change = linear @ self._root
        variance = np.maximum(prior - _squares(whitened), 0) + _squares(of_change) + 2 * self._rounding
        for side in (steps, others):
            noise = self._theta[NOISE] + self._theta[RELATIVE] * rise(self.fit.slope, self.fit.curvature, side) ** 2
            variance += noise / repeats + self._theta[REMAINDER] * _squares(side) ** 4
        return of_change @ self._root[1:].T, variance

    def _cross(self, steps: Floats) -> Floats:
        """The kernel between each step and each sample."""
        theta, squares, products = self._theta, _squares(steps), steps @ self._samples.points.T
        cross = self._terms(products) + np.outer(theta[POOLED] * self._bowl(steps), self._bowls)
        cross += self._radial(products, squares) + np.outer(theta[ROUND] * squares, _squares(self._samples.points))
        return np.asarray(cross)

    def _prior(self, steps: Floats, others: Floats) -> Floats:
        """The kernel between each step and the other of its row."""
        theta, products = self._theta, np.einsum("ij,ij->i", steps, others)
        lengths, bowls = np.sqrt(_squares(steps)) * np.sqrt(_squares(others)), self._bowl(steps) * self._bowl(others)
        rounds = (theta[RADIAL] * products + theta[ROUND] * lengths) * lengths
        return np.asarray(self._terms(products) + rounds + theta[POOLED] * bowls)

    def _errors(self, samples: Samples, last: Quadratic) -> Floats:
        """Each mean's own variance, by its cause: the remainder, both noises, and rounding or an outlier."""
        theta, squares, seen = self._theta, _squares(samples.points), np.abs(samples.means - last.value)
        outlier = np.zeros(len(seen))
        if last.curvature.any():
            curving = (np.linalg.norm(last.curvature) + np.linalg.norm(self._pooled)) / 2
            plausible = np.linalg.norm(last.slope) * np.sqrt(squares) + curving * squares + self.noise
            outlier = np.maximum(seen - OUTLYING * plausible, 0)
        # Only a rise beyond the scatter nearby counts, or this term would take the constant noise's place.
        nearby = np.mean(seen[np.argsort(squares, kind="stable")[: tuned.NEAR_POINTS]] ** 2)
        heights = np.maximum(seen**2 - tuned.NEAR_SCATTER * nearby, 0)
        noises = theta[RELATIVE] * heights / samples.counts, theta[NOISE] / samples.counts
        return np.array([theta[REMAINDER] * squares**4, *noises, self._rounding + outlier**2])

    def _fit(self, level: float) -> None:
        theta, points = self._theta, self._samples.points
        count, n = points.shape
        self._bowls = bowls = self._bowl(points)
        products = points @ points.T
        squared = products * products
        self._kernels = (
            np.outer(theta[POOLED] * bowls, bowls),
            self._radial(products, _squares(points)),
            theta[QUADRATIC] / 4 * squared,
            theta[CUBIC] * products * squared,
            theta[QUARTIC] * squared * squared,
            np.outer(theta[DRIFT] * self._samples.times, self._samples.times),
            np.outer(theta[ROUND] * _squares(points), _squares(points)),
        )
        self._whiten = _inverse_root(sum(self._kernels[1:], self._kernels[0]), self._errors_by_kind.sum(axis=0))
        self._linear = self._whiten @ np.column_stack([np.ones(count), points])
        basis, triangle = np.linalg.qr(np.vstack([self._linear, tuned.FLAT_PRIOR * np.eye(n + 1)]))
        self._basis, self._root = basis[:count], lapack.dtrtri(triangle)[0]  # root·rootᵀ is the covariance
        residuals = self._whiten @ (self._samples.means - level - bowls)
        explained = residuals @ self._basis
        coefficients = self._root @ explained
        self._weights = weights = (residuals - self._basis @ explained) @ self._whiten
        curvature = self._pooled * (1 + theta[POOLED] * (weights @ bowls))
        curvature += theta[QUADRATIC] / 2 * (points.T * weights) @ points
        curvature += 2 * theta[ROUND] * (weights @ _squares(points)) * np.eye(n)
        self.fit = Quadratic(level + float(coefficients[0]), coefficients[1:], curvature)
        self.slope_covariance: Floats = self._root[1:] @ self._root[1:].T

    def _bowl(self, steps: Floats) -> Floats:
        return np.asarray(np.einsum("ij,ij->i", steps @ self._pooled, steps) / 2)

    def _radial(self, products: Floats, squares: Floats) -> Floats:
        return np.asarray(self._theta[RADIAL] * products * np.sqrt(np.outer(squares, _squares(self._samples.points))))

    def _terms(self, products: Floats) -> Floats:
        theta = self._theta
        return np.asarray(products**2 * (theta[QUADRATIC] / 4 + products * (theta[CUBIC] + theta[QUARTIC] * products)))


def points_for(n: int) -> int:
    """The distinct noisy points from which a fit knows a curvature well enough to take repeats instead."""
    return int(np.clip(n * n // 3, tuned.REPEATS_PART, tuned.MOST_DISTINCT))


def _squares(rows: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", rows, rows))


def _inverse_root(kernel: Floats, errors: Floats) -> Floats:
    """L⁻¹, where LLᵀ is the kernel with the errors on its diagonal."""
    diagonal = kernel.diagonal().copy()
    for jitter in _JITTERS:
        np.fill_diagonal(kernel, diagonal * (1 + jitter) + errors)
        root, failed = lapack.dpotrf(kernel, lower=1)
        if not failed:
            break
    return np.asarray(lapack.dtrtri(root, lower=1)[0])
