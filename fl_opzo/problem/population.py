"""The population that the clients' optima come from, and the λs that it implies: empirical Bayes.

Each client has a quadratic model of its loss about a point x, with the slope g and the curvature H. If the slope's
error has the covariance V, the client's evidence on its own optimum has the precision P = H·V⁻¹·H. The optima are taken
as normal, with the mean μ and independent variances τ², which are fitted by restricted maximum likelihood:

    W_m  = (P_m⁻¹ + τ²)⁻¹                   a client's precision on μ, whose estimate has the covariance A = (Σ W_m)⁻¹
    u_m  = W_m·(its own optimum - μ)        its most likely model is μ + τ²·u_m
    τ_j² ← τ_j²·Σ u_mj² / Σ (W_m - W_m·A·W_m)_jj        MacKay's update
    λ_j  = the median of H_jj/P_jj, over τ_j²

For a likelihood V is φ·H, where φ is 1 or the residual variance, and so λ_j = φ/τ_j².
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from fl_opzo.arrays import Bools, Floats, each_times
from fl_opzo.records import empty, record

_MOST_UPDATES, _SETTLED = 300, 1e-4  # a change of τ², over τ² and a client's own variance, that ends them
_ALIKE = 1e-4  # the least τ², over the variance of the mean of clients that are all the same
_LEAST_DISPERSION = 1e-14  # of the losses, so that a perfect fit keeps a finite precision
LEAST_POOLING, MOST_POOLING = 2.0, 30.0  # degrees of freedom
NORMAL_REACH = 1.96
CHANCE = 0.05  # below which a spread is called clear


@record
class Evidence:
    """A row for each client. A client that has given none has zeros."""

    points: Floats
    values: Floats
    slopes: Floats
    curvatures: Floats  # positive semidefinite

    def values_at(self, models: Floats) -> Floats:
        moves = models - self.points
        return np.asarray(self.values + ((self.slopes + each_times(self.curvatures, moves) / 2) * moves).sum(axis=1))

    def weighed(self, covariances: Floats) -> Self:
        """As a log-likelihood, if the slopes have errors of these covariances: its curvature is P."""
        weights = np.asarray(np.linalg.solve(covariances, self.curvatures), float).swapaxes(1, 2)
        return replace(self, slopes=each_times(weights, self.slopes), curvatures=weights @ self.curvatures)


@dataclass(frozen=True)
class Prior:
    """What is assumed before any evidence."""

    centre: Floats  # of μ
    deviation: Floats  # of μ: so wide that it only matters where the evidence says nothing
    observations: float = 0.0  # the values are half the sums of so many squared residuals in all; with 0, φ is 1
    kinds: Floats | None = None  # 1 for each parameter whose τ² is drawn toward those of the others that have 1
    pooling: float = MOST_POOLING  # the degrees of freedom of that pull
    usual: Floats | None = None  # a guess of each τ², for evidence that may be all noise
    usual_worth: float = 1.0  # in clients: the weight of that guess
    hunch: float = 0.0  # in clients: the weight of a guess that τ² is as large as one client's error variance


@record
class Population:
    mean: Floats
    error: Floats  # of the mean
    spread: Floats  # τ
    lam: Floats
    models: Floats  # each client's most likely one
    errors: Floats  # of those
    differs: Bools  # the clients clearly differ in the parameter
    residual: float = math.nan  # the deviation of one observation, if that was learned
    reach: Floats = empty()  # of each mean's 95% interval, in errors; empty for that of a normal distribution
    levels_differ: bool = False  # a table's clients clearly do, in their scores for the average row
    untold: Bools = empty(np.bool_)  # it belongs to a curve or a product, so clients aren't called alike in it alone

    @property
    def margin(self) -> Floats:
        """Half of each mean's 95% interval."""
        return np.asarray(self.error * (self.reach if self.reach.size else NORMAL_REACH))

    def around(self, models: Floats) -> Self:
        """With the errors of other models, such as the trained ones, whose distance from the likeliest counts too."""
        return replace(self, models=models, errors=np.hypot(self.errors, models - self.models))


class Fit:
    """The evidence under some τ² and φ. Its private arrays are in units of τ, where all are well conditioned."""

    def __init__(self, evidence: Evidence, prior: Prior, variances: Floats, dispersion: float) -> None:
        self.evidence, self.prior, self.variances, self.dispersion = evidence, prior, variances, dispersion
        self._spread = spread = np.sqrt(variances)
        precisions = evidence.curvatures * (np.outer(spread, spread) / dispersion)
        self._of_client = np.linalg.inv(precisions + np.eye(len(spread)))  # a client's covariance, were μ known
        self._weights = self._of_client @ precisions
        votes = each_times(self._weights, (evidence.points - prior.centre) / spread)
        votes -= each_times(self._of_client, evidence.slopes * (spread / dispersion))
        self._of_mean = np.linalg.inv(self._weights.sum(axis=0) + np.diag(variances / prior.deviation**2))
        self._mean = self._of_mean @ votes.sum(axis=0)
        self._offsets = votes - self._weights @ self._mean

    @classmethod
    def likeliest(cls, evidence: Evidence, prior: Prior) -> "Fit":
        """The fit with the τ² and φ of restricted maximum likelihood."""
        dispersion = _dispersion(evidence.values, prior.observations, evidence) if prior.observations else 1.0
        fit = cls(
            evidence, prior, evidence.points.var(axis=0) + _alone(evidence, prior, dispersion), dispersion
        )._settled()
        if prior.kinds is None or (pooling := fit._pooling(prior.kinds > 0)) == prior.pooling:
            return fit
        return cls(evidence, replace(prior, pooling=pooling), fit.variances, fit.dispersion)._settled()

    def _pooling(self, kind: Bools) -> float:
        """The pooling that fits the τ² of the kind, whose variance about their common value τ̄² is 2τ̄⁴/pooling."""
        squares, freedom = (self.variances * (self._offsets**2).sum(axis=0))[kind], self._freedom[kind]
        known = (np.einsum("mjj->mj", self._weights) ** 2).sum(axis=0)[kind] * (1 - 1 / len(self._offsets))
        misfits = squares * freedom.sum() / (squares.sum() + 1e-300) - freedom
        excess = float((misfits**2).sum() - 2 * known.sum())
        return (
            float(np.clip(2 * (known**2).sum() / excess, LEAST_POOLING, MOST_POOLING)) if excess > 0 else MOST_POOLING
        )

    def _settled(self) -> "Fit":
        fit = self
        for _ in range(_MOST_UPDATES):
            before, fit = fit, fit.updated()
            changes = np.abs(fit.variances - before.variances) / (fit.variances + fit._alone)
            if max(changes.max(), abs(fit.dispersion / before.dispersion - 1)) < _SETTLED:
                break
        return fit

    @property
    def mean(self) -> Floats:
        return np.asarray(self.prior.centre + self._spread * self._mean)

    @property
    def mean_covariance(self) -> Floats:
        return np.asarray(self._of_mean * np.outer(self._spread, self._spread))

    @property
    def models(self) -> Floats:
        return np.asarray(self.prior.centre + self._spread * (self._mean + self._offsets))

    @property
    def squared_steps(self) -> Floats:
        """The squared distance from each client's point to its likeliest model, in its standard errors."""
        steps = self.models - self.evidence.points
        own = (each_times(self.evidence.curvatures, steps) * steps).sum(axis=1) / self.dispersion
        return np.asarray(own + (steps - steps.mean(axis=0)) ** 2 @ (1 / self.variances))

    def population(self, units: Floats | None = None, sums: Bools | None = None) -> Population:
        """The population of the parameters `units`·x. `sums` marks those that add up correlated entries of x."""
        n, own, weights = len(self._spread), self._of_client, self._weights
        units = np.eye(n) if units is None else units
        rows, sums = units * self._spread, np.zeros(n, bool) if sums is None else sums

        def deviations(covariances: Floats) -> Floats:
            return np.asarray(np.sqrt(np.maximum(((rows @ covariances) * rows).sum(axis=-1), 0)))

        together = self._correlations if sums.any() else np.eye(n)
        of_mean = (
            self._of_mean + self._of_mean @ (weights @ (together - np.eye(n)) @ weights).sum(axis=0) @ self._of_mean
        )
        # Prasad and Rao's terms: a client's own error, that of μ, and that of τ².
        kept = np.einsum("mjj->mj", weights)
        known = (kept**2).sum(axis=0) + (
            1e-300 if self.prior.kinds is None else 1e-300 + self.prior.pooling * self.prior.kinds
        )
        errors = own + own @ (self._of_mean + (2 * kept / known)[:, :, None] * np.eye(n)) @ own
        return Population(
            mean=units @ self.mean,
            error=np.where(sums, deviations(of_mean), deviations(self._of_mean)),
            spread=np.where(sums, deviations(together), deviations(np.eye(n))),
            lam=self.dispersion / self.variances,
            models=self.models @ units.T,
            errors=deviations(errors),
            differs=self._differs,
            residual=math.sqrt(self.dispersion) if self.prior.observations else math.nan,
            reach=np.full(n, scipy.special.stdtrit(max(len(own) - 1, 1), 0.975)),
        )

    @property
    def _correlations(self) -> Floats:
        """The correlations between the parameters of the clients' optima, by moments. The penalty assumes none."""
        weights, kept = self._weights, np.einsum("mjj->mj", self._weights)
        excess = self._offsets.T @ self._offsets - (weights - weights @ self._of_mean @ weights).sum(axis=0)
        correlations = np.clip(
            excess / ((kept.T @ kept + (weights**2).sum(axis=0)) * (1 - 1 / len(kept)) + 1e-300), -1, 1
        )
        np.fill_diagonal(correlations, 1)
        variances, axes = np.linalg.eigh(correlations)
        roots = axes * np.sqrt(np.maximum(variances, 0))
        roots /= np.linalg.norm(roots, axis=1, keepdims=True)
        return np.asarray(roots @ roots.T)

    @property
    def _differs(self) -> Bools:
        """A score test of τ_j = 0 for each parameter, with Satterthwaite's degrees of freedom."""
        own = np.maximum(np.einsum("mjj->mj", self._of_client), 1e-300)
        weights, offsets = np.maximum(np.einsum("mjj->mj", self._weights) / own, 1e-100), self._offsets / own
        shares = weights / (total := weights.sum(axis=0))
        squares = ((offsets - shares * offsets.sum(axis=0)) ** 2).sum(axis=0) / total
        second, third = (shares**2).sum(axis=0), (shares**3).sum(axis=0)
        expected, variance = 1 - second, np.maximum(second - 2 * third + second**2, 1e-30)
        return np.asarray(scipy.special.chdtrc(expected**2 / variance, squares * expected / variance) < CHANCE)

    def updated(self) -> "Fit":
        """The fit after one of MacKay's updates of τ², and of φ if that is learned."""
        prior, variances, dispersion = self.prior, self.variances, self.dispersion
        squares, freedom = variances * (self._offsets**2).sum(axis=0), self._freedom
        if prior.usual is not None:
            worth = prior.usual_worth * (1 if prior.kinds is None else np.where(prior.kinds, 1 / prior.kinds.sum(), 1))
            squares, freedom = squares + worth * prior.usual, freedom + worth
        if prior.kinds is not None:
            # The harmonic mean is the likeliest, and one large τ² doesn't raise it. The ratio only speeds it up.
            common = prior.kinds.sum() / (prior.kinds @ (1 / variances))
            common *= (squares / variances) @ prior.kinds / (freedom @ prior.kinds)
            squares, freedom = squares + prior.pooling * prior.kinds * common, freedom + prior.pooling * prior.kinds
        squares += prior.hunch * np.minimum(variances, self._alone)
        variances = np.maximum(squares / freedom, _ALIKE * self._alone / len(self._offsets))
        if prior.observations:
            used = self._freedom.sum() + np.vdot(self._of_mean, self._weights.sum(axis=0))
            dispersion = _dispersion(self.evidence.values_at(self.models), prior.observations - used, self.evidence)
        return Fit(self.evidence, prior, variances, dispersion)

    @cached_property
    def _freedom(self) -> Floats:
        """The degrees of freedom that the clients' offsets take, for each parameter."""
        weights = self._weights
        of_mean = np.einsum("mjk,mjk->j", weights @ self._of_mean, weights)
        return np.asarray(np.maximum(np.einsum("mjj->j", weights) - of_mean, 1e-12))

    @cached_property
    def _alone(self) -> Floats:
        return _alone(self.evidence, self.prior, self.dispersion)


def _alone(evidence: Evidence, prior: Prior, dispersion: float) -> Floats:
    """The variance of a typical client's own optimum in one parameter, if the others were known."""
    return np.asarray(1 / (np.einsum("mjj->mj", evidence.curvatures).mean(axis=0) / dispersion + prior.deviation**-2))


def _dispersion(halves: Floats, freedom: float, evidence: Evidence) -> float:
    return max(2 * float(halves.sum()) / max(freedom, 1.0), _LEAST_DISPERSION * float(evidence.values.mean()), 1e-300)
