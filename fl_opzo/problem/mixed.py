"""A table's mixed model, fitted to each client's quadratic model of its loss by restricted maximum likelihood (REML).

Client m has the slope g and the curvature H at a point x. Its optimum is μ plus a normal offset of the covariance φ·Σ:

    R = (I + H·Σ)⁻¹        W = R·H        u = R·(H·x - g) - W·μ
    A = (Σ_m W + P)⁻¹      μ makes Σ_m u = P·μ, for a vague prior P

Its likeliest model is then μ + Σ·u, which minimizes its loss plus the paper's penalty with Σ⁻¹ for λ. φ is the
dispersion. The deviance has the gradient Σ_m (W - W·A·W - u·uᵀ/φ) in Σ.

Σ has a spread for each column of the table, and a correlation of each slope with the intercept. So a feature's origin
hardly matters, and the order of a category's levels not at all.

Curves and products add parameters whose means have a normal prior about 0, and whose offsets are independent. Here
both variances are given.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy

from fl_opzo.arrays import Bools, Floats, Ints, each_times
from fl_opzo.problem.population import LEAST_POOLING, MOST_POOLING, Evidence

UNLEARNED = -1  # in place of a group, for a parameter that is shared or has a given spread

_RANGE = (1e-7, 1e11)  # of a variance, over that of a typical client's own estimate
_FADED, _SMALL, _LARGE = 1e-3, 0.3, 1e4  # likewise: one that is as good as 0, and the two starts
_MOST_LIKELIHOODS = 4.0  # the larger start's variance at most, where the loss is no sum of squares
_LEAST_RESIDUAL = 1e-14  # of the losses, so that a perfect fit keeps a finite precision
_FAR_WORSE = 1e12  # than any deviance
_MOST_STEPS, _SETTLED = 200, 1e-3  # of the search for Σ, and the slope of the deviance that ends it
_ROUGHLY = 0.1  # that slope with curves, where steps are dear


@dataclass(frozen=True)
class Structure:
    """Σ = L·Lᵀ. Parameter j's offset is its group's spread times shape·(z_j + loading_j·z of its intercept)."""

    groups: Ints  # of each parameter, or UNLEARNED. An intercept has one of its own.
    intercepts: Ints  # for each parameter, the place of its output's
    shape: Floats  # the identity, but for a block for each category
    prior: Floats  # the vague part of P
    precisions: Floats  # what curves and products add to P's diagonal; 0 for an intercept or a slope
    variances: Floats  # and to Σ's
    residuals: float = 0.0  # the degrees of freedom of a sum of squares, whose φ is then learned

    @cached_property
    def slopes(self) -> Ints:
        """The parameters that have a loading."""
        return np.flatnonzero((self.groups != UNLEARNED) & (self.intercepts != np.arange(len(self.groups))))

    @property
    def shared(self) -> Bools:
        return np.asarray((self.groups == UNLEARNED) & (self.variances == 0))

    @property
    def straight(self) -> Bools:
        return np.asarray(self.precisions == 0)

    @cached_property
    def members(self) -> Floats:
        """A row for each group, with 1 at its parameters."""
        return np.asarray(np.arange(self.groups.max() + 1)[:, None] == self.groups, float)

    @cached_property
    def pooled(self) -> Ints:
        """The groups of slopes, whose spreads are drawn toward a common one."""
        return np.unique(self.groups[self.slopes])

    def by_group(self, matrix: Floats) -> Floats:
        """Each group's trace of shapeᵀ·matrix·shape."""
        return np.asarray(self.members @ (self.shape * (matrix @ self.shape)).sum(axis=0))

    def unshaped_root(self, numbers: Floats) -> Floats:
        """shape⁻¹·L, from the logarithm of each group's spread, and then the loadings."""
        logs, loadings = np.split(numbers, [len(self.members)])
        root = np.eye(len(self.groups))
        root[self.slopes, self.intercepts[self.slopes]] = loadings
        return np.asarray((np.exp(logs) @ self.members)[:, None] * root)


class Mixed:
    """The evidence under one Σ. Without a given `dispersion`, φ is the likeliest."""

    def __init__(
        self, evidence: Evidence, covariance: Floats, prior: Floats, dispersion: float = 0.0, residuals: float = 0.0
    ) -> None:
        self.evidence, self.covariance, curvatures = evidence, covariance, evidence.curvatures
        # A search needs only the rows of R and W for the parameters that aren't shared, and products make those few.
        self._own = own = np.flatnonzero(covariance.diagonal())
        self._spread, self._rows = covariance[np.ix_(own, own)], curvatures[:, own]
        self._widened = self._rows[:, :, own] @ self._spread + np.eye(len(own))
        self._shrinking = np.linalg.inv(self._widened).astype(float)
        self._weights = self._shrinking @ self._rows
        n, moves = len(covariance), self._spread @ self._weights
        total = curvatures.sum(axis=0) - self._rows.reshape(-1, n).T @ moves.reshape(-1, n)
        total[own] = total.T[own] = self._weights.sum(axis=0)  # which rounding would otherwise lose under a large Σ
        self.of_mean = np.linalg.inv(total + prior)  # A
        self.mean: Floats = self.of_mean @ self._shrunk(each_times(curvatures, evidence.points) - evidence.slopes).sum(
            axis=0
        )
        self.votes = self._shrunk(each_times(curvatures, evidence.points - self.mean) - evidence.slopes)  # u
        offsets = self.votes @ covariance
        self.models: Floats = self.mean + offsets
        self._squares = (
            2 * evidence.values_at(self.models).sum() + np.vdot(offsets, self.votes) + self.mean @ prior @ self.mean
        )
        self._residuals = 0.0 if dispersion else residuals
        if not dispersion:
            self._squares = max(self._squares, _LEAST_RESIDUAL * evidence.values.sum(), 1e-200)
        self.dispersion = dispersion or float(self._squares / residuals)

    def _shrunk(self, vectors: Floats) -> Floats:
        """R times each client's."""
        own = each_times(self._shrinking, vectors[:, self._own])
        shrunk = vectors - each_times(self._rows.swapaxes(1, 2), own @ self._spread)
        shrunk[:, self._own] = own
        return shrunk

    @cached_property
    def shrinking(self) -> Floats:
        """R."""
        columns = -self._rows.swapaxes(1, 2) @ self._spread @ self._shrinking
        columns[:, self._own] = self._shrinking
        shrinking = np.tile(np.eye(len(self.mean)), (len(columns), 1, 1))
        shrinking[:, :, self._own] = columns
        return shrinking

    @cached_property
    def weights(self) -> Floats:
        """W."""
        return np.asarray(self.shrinking @ self.evidence.curvatures)

    def weights_of(self, parameters: Bools) -> Floats:
        """W's rows for some that aren't shared."""
        return np.asarray(self._weights[:, parameters[self._own]])

    @property
    def deviance(self) -> float:
        fit = self._residuals * np.log(self._squares) if self._residuals else self._squares / self.dispersion
        return float(np.linalg.slogdet(self._widened)[1].sum() - np.linalg.slogdet(self.of_mean)[1] + fit)

    @cached_property
    def expected(self) -> Floats:
        """What `seen` should be, among the parameters that aren't shared."""
        weights, own, expected = self._weights, self._own, np.zeros(self.covariance.shape)
        pulled = (weights.reshape(-1, len(self.mean)) @ self.of_mean).reshape(weights.shape)
        expected[np.ix_(own, own)] = (weights[:, :, own] - pulled @ weights.swapaxes(1, 2)).sum(axis=0)
        return expected

    @property
    def seen(self) -> Floats:
        """The scatter of the clients' votes."""
        return np.asarray(self.votes.T @ self.votes / self.dispersion)

    @property
    def doubts(self) -> Floats:
        """The covariance of each client's optimum about its likeliest model, were μ known."""
        return np.asarray(self.dispersion * self.covariance @ self.shrinking)


@dataclass(frozen=True)
class Spreads:
    """The numbers behind a Σ: see `Structure.unshaped_root`."""

    structure: Structure
    numbers: Floats
    pooling: float = MOST_POOLING  # the degrees of freedom of the slopes' pull toward a common spread

    @classmethod
    def likeliest(
        cls, evidence: Evidence, structure: Structure, dispersion: float, earlier: Self | None = None
    ) -> Self:
        """REML can have an optimum at each end, so without `earlier` ones the search starts from both."""
        if earlier:
            revived = replace(earlier, structure=structure).revived(evidence)
            return revived._searched(evidence, dispersion)[1]
        alone, loadings = _alone(evidence, structure), np.zeros(len(structure.slopes))
        large = np.minimum(_LARGE * alone, _MOST_LIKELIHOODS / dispersion if dispersion else np.inf)
        starts = (cls(structure, np.append(np.log(one) / 2, loadings)) for one in (_SMALL * alone, large))
        (from_below, found), (deviance, from_large) = (one._searched(evidence, dispersion) for one in starts)
        found = from_large if deviance < from_below - 0.01 else found
        if (pooling := found._pooling(found.fitted(evidence, dispersion))) == found.pooling:
            return found
        return cls.likeliest(evidence, structure, dispersion, cls(structure, found.numbers, pooling))

    def fitted(self, evidence: Evidence, dispersion: float) -> Mixed:
        structure = self.structure
        root = structure.shape @ structure.unshaped_root(self.numbers)
        covariance = root @ root.T + np.diag(structure.variances)
        prior = structure.prior * (dispersion or 1) + np.diag(structure.precisions)
        return Mixed(evidence, covariance, prior, dispersion, structure.residuals)

    def revived(self, evidence: Evidence) -> Self:
        """A spread of nearly 0 has no slope that could raise it again, and correlations with it can hold it down."""
        structure, least = self.structure, np.log(_FADED * _alone(evidence, self.structure)) / 2
        logs, loadings = np.split(self.numbers, [len(least)])
        loadings = loadings * (logs > least)[structure.groups[structure.intercepts[structure.slopes]]]
        return replace(self, numbers=np.append(np.maximum(logs, least), loadings))

    def stepped(self, fit: Mixed) -> Self:
        """MacKay's update, which has no correlations. A few come near the likeliest spreads."""
        structure, ends = self.structure, np.log(np.outer(_RANGE, _alone(fit.evidence, self.structure))) / 2
        seen, expected = structure.by_group(fit.seen), structure.by_group(fit.expected)
        logs = self.numbers[: len(seen)] + np.log(np.maximum(seen, 1e-150) / np.maximum(expected, 1e-150)) / 2
        return replace(self, numbers=np.append(np.clip(logs, ends[0], ends[1]), np.zeros(len(structure.slopes))))

    def _searched(self, evidence: Evidence, dispersion: float) -> tuple[float, Self]:
        structure, alone = self.structure, _alone(evidence, self.structure)
        scale = np.sqrt(len(evidence.values))  # so that the deviance curves by about 1

        def penalized(scaled: Floats) -> tuple[float, Floats]:
            tried = type(self)(structure, scaled / scale, self.pooling)
            try:
                fit, root = tried.fitted(evidence, dispersion), structure.unshaped_root(tried.numbers)
            except np.linalg.LinAlgError:  # a trial step so long that rounding makes Σ singular. The search steps back.
                return _FAR_WORSE, np.zeros_like(scaled)
            by_root = 2 * structure.shape.T @ (fit.expected - fit.seen) @ structure.shape @ root
            by_logs = structure.members @ (by_root * root).sum(axis=1)
            by_loadings = (by_root[np.arange(len(root)), structure.intercepts] * root.diagonal())[structure.slopes]
            penalty, slopes = tried._penalty()
            return fit.deviance + penalty, (np.append(by_logs, by_loadings) + slopes) / scale

        bounds: Any = [*(scale * np.log(np.outer(alone, _RANGE)) / 2), *[(None, None)] * len(structure.slopes)]
        settled = _SETTLED if structure.straight.all() else _ROUGHLY
        options: Any = {"maxiter": _MOST_STEPS, "gtol": settled, "ftol": 1e-15, "maxcor": 30}
        found = scipy.optimize.minimize(
            penalized, scale * self.numbers, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return float(found.fun), type(self)(structure, found.x / scale, self.pooling)

    def _penalty(self) -> tuple[float, Floats]:
        """And its slopes. It draws the slopes' spreads toward their harmonic mean, which one large one doesn't raise.

        Each correlation costs about 3, a little more than by Akaike's criterion, times the share of the
        intercept that they explain.
        That is bounded, so it holds back only those with little evidence. A weak barrier keeps the share below 1.
        """
        structure, slopes, penalty = self.structure, np.zeros(len(self.numbers)), 0.0
        if len(structure.pooled):
            logs = -2 * self.numbers[structure.pooled]
            logs -= scipy.special.logsumexp(logs, b=1 / len(logs))
            penalty, slopes[structure.pooled] = -self.pooling * logs.sum(), 2 * self.pooling * (1 - np.exp(logs))
        first, outputs = len(structure.members), structure.intercepts[structure.slopes]
        for own in (first + np.flatnonzero(outputs == output) for output in np.unique(outputs)):
            cost, odds = 3 * len(own) - 2, float(self.numbers[own] @ self.numbers[own])
            penalty += cost * odds / (1 + odds) + np.log1p(odds)
            slopes[own] = 2 * self.numbers[own] * (cost / (1 + odds) + 1) / (1 + odds)
        return penalty, slopes

    def _pooling(self, fit: Mixed) -> float:
        """The one that fits the slopes' variances, which scatter about their common value τ² by 2τ⁴/pooling."""
        structure = self.structure
        members, shape = structure.members[structure.pooled], structure.shape
        variances = np.exp(2 * self.numbers[structure.pooled])
        squares, freedom = (variances * structure.by_group(x)[structure.pooled] for x in (fit.seen, fit.expected))
        kept = variances * ((shape * (fit.weights @ shape)).sum(axis=1) @ members.T)
        known = (kept**2).sum(axis=0) / members.sum(axis=1) * (1 - 1 / len(kept))
        squares = variances * squares
        misfits = squares * freedom.sum() / (squares.sum() + 1e-300) - freedom
        if not (excess := float((misfits**2).sum() - 2 * known.sum())) > 0:
            return MOST_POOLING
        return float(np.clip(2 * (known**2).sum() / excess, LEAST_POOLING, MOST_POOLING))


def _alone(evidence: Evidence, structure: Structure) -> Floats:
    """For each group, the variance of a typical client's own estimate over φ, if all else were known."""
    bends = structure.by_group(evidence.curvatures.mean(axis=0))
    return np.asarray(structure.members.sum(axis=1) / np.maximum(bends, 1e-30))
