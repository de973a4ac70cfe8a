"""The table objective written plainly, with its derivatives and exact solvers. It shares no code with the optimizer."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from scipy.special import expit, kl_div, logit, logsumexp, softmax

from experiments.common.datasets import Dataset
from fl_opzo.arrays import Bools, Floats, Ints
from fl_opzo.data import Design, Schema, describe, encode, merge, read_table
from fl_opzo.settings.options import Settings, parse

_AS_GOOD_AS_INFINITE = 1e9
_REGRESSIONS = ("squared", "absolute", "quantile")


def encoded(dataset: Dataset, **options: Any) -> tuple[Design, Schema, Settings]:
    """The standardized rows, split as a run with the same options splits them."""
    settings = parse(Settings, dataset.options | options).checked()
    table = read_table([dataset.source], settings)
    schema = merge([describe(table, settings, settings.seed)], settings, settings.loss)
    return encode(table, schema, settings, settings.seed), schema, settings


@dataclass(frozen=True)
class Objective:
    """F(X), for standardized models of shape (clients, outputs·columns)."""

    loss: str
    x: Floats
    y: Floats
    owners: Ints
    weights: Floats  # w_m
    lam: float
    lam_intercept: float
    ridge: float = 0.001
    quantile: float = 0.5
    outputs: int = 1
    shifts: Floats | None = None  # the logarithm of each row's exposure
    count: float | None = None  # what one event adds to y; with None, every client has the whole ridge
    each_lam: tuple[float, ...] = ()  # in place of the two

    @classmethod
    def of(cls, dataset: Dataset, rows: Literal["all", "training", "held out"] = "all", **options: Any) -> Self:
        """What the models of `dataset.run(**options)` minimize. Those that it scores do so on the training rows."""
        design, schema, settings = encoded(dataset, **options)
        owners = np.repeat(np.arange(len(design.training)), sizes := np.diff(design.offsets))
        training = np.arange(len(owners)) - design.offsets[owners] < design.training[owners]
        fitted = sizes if rows == "all" else design.training
        weights = fitted / (fitted.mean() if settings.weight == "rows" else fitted)
        lam = settings.lam if isinstance(settings.lam, float) else math.nan
        intercept = lam if settings.lam_intercept is None else settings.lam_intercept
        outputs = len(schema.classes) if schema.loss == "softmax" else 1
        ridge = settings.ridge
        if ridge is None:
            ridge = min(0.001, 0.1 / float(sizes.sum() if schema.loss in _REGRESSIONS else sizes.mean()))
        whole = cls(schema.loss, design.x, design.y, owners, weights, lam, intercept, ridge, settings.quantile, outputs)
        whole = replace(whole, each_lam=settings.each_lam, shifts=design.shifts, count=1 / schema.target_std)
        return whole if rows == "all" else whole.on(training if rows == "training" else ~training)

    def on(self, rows: Bools) -> Self:
        shifts = None if self.shifts is None else self.shifts[rows]
        return replace(self, x=self.x[rows], y=self.y[rows], owners=self.owners[rows], shifts=shifts)

    @property
    def lams(self) -> Floats:
        if self.each_lam:
            return np.array(self.each_lam)
        return np.tile([self.lam_intercept, *[self.lam] * (self.x.shape[1] - 1)], self.outputs).astype(float)

    @cached_property
    def ridges(self) -> Floats:
        """For each client and parameter. A regression's intercept has none."""
        spared = self.loss in _REGRESSIONS
        whole = [0 if spared else self.ridge, *[self.ridge] * (self.x.shape[1] - 1)]
        return np.array([np.kron(self._ridge_shares(self.owners == m), whole) for m in range(len(self.weights))])

    def _ridge_shares(self, rows: Bools) -> Floats:
        """One client's, for each output, as docs/method.md gives them."""
        y = self.y[rows]
        if self.count is None or not y.size or self.loss not in ("poisson", "logistic", "softmax"):
            return np.ones(self.outputs)
        if self.loss == "poisson":
            events = np.array([y.sum() + 2 * self.count])
            exposure = y.size if self.shifts is None else np.exp(self.shifts[rows]).sum()
            curvature, intercept = events / y.size, np.log(events / exposure)
        else:
            p = np.array([(y == k).sum() + 2 for k in ([1] if self.outputs == 1 else range(self.outputs))]) / (
                y.size + 4
            )
            curvature, intercept = 4 * p * (1 - p), logit(p) if self.outputs == 1 else np.log(p / p.max())
        return np.asarray(np.minimum(1, 4 * curvature / np.maximum(1, np.abs(intercept))))

    @property
    def zeros(self) -> Floats:
        return np.zeros((len(self.weights), self.outputs * self.x.shape[1]))

    @cached_property
    def row_weights(self) -> Floats:
        return self.weights[self.owners] / np.bincount(self.owners)[self.owners]

    def scores(self, models: Floats) -> Floats:
        scores: Floats = np.einsum("ij,ikj->ik", self.x, models.reshape(len(models), self.outputs, -1)[self.owners])
        return scores if self.shifts is None else scores + self.shifts[:, None]

    def row_losses(self, models: Floats) -> Floats:
        scores = self.scores(models)
        residuals, margins = self.y - scores[:, 0], (2 * self.y - 1) * scores[:, 0]
        losses: Any = {
            "squared": lambda: 0.5 * residuals**2,
            "absolute": lambda: np.abs(residuals),
            "quantile": lambda: residuals * (self.quantile - (residuals < 0)),
            "logistic": lambda: np.logaddexp(0, -margins),
            "hinge": lambda: np.maximum(0, 1 - margins),
            "poisson": lambda: kl_div(self.y, np.exp(scores[:, 0])),
            "softmax": lambda: logsumexp(scores, axis=1) - scores[np.arange(len(scores)), self.y.astype(int)],
        }
        return np.asarray(losses[self.loss]())

    def __call__(self, models: Floats) -> float:
        local = self.row_weights @ self.row_losses(models) + self.weights @ (models**2 * self.ridges).sum(axis=1) / 2
        spread = ((models - models.mean(axis=0)) ** 2).sum(axis=0)
        finite = np.isfinite(self.lams)
        if np.any(spread[~finite] > 1e-12):
            return math.inf
        return float(local + 0.5 * self.lams[finite] @ spread[finite]) / len(models)

    def gap(self, models: Floats) -> float:
        """(F(X) - F*)/(F(0) - F*)."""
        return (self(models) - self.least) / (self(self.zeros) - self.least)

    def gradients(self, models: Floats) -> Floats:
        """∇(w_m·f_m) for each client, for the smooth losses."""
        terms = (self.row_weights[:, None] * self._derivatives(models)[0])[:, :, None] * self.x[:, None, :]
        gradients = self.ridges * self.weights[:, None] * models
        np.add.at(gradients, self.owners, terms.reshape(len(terms), -1))
        return gradients

    def hessians(self, models: Floats) -> Floats:
        bends, n = self.row_weights[:, None, None] * self._derivatives(models)[1], models.shape[1]
        hessians = (self.weights[:, None] * self.ridges)[:, :, None] * np.eye(n)
        bounds = np.searchsorted(self.owners, np.arange(len(models) + 1))
        for m, rows in enumerate(map(slice, bounds[:-1], bounds[1:])):
            x = self.x[rows]
            hessians[m] += np.tensordot(bends[rows, :, None, :] * x[:, None, :, None], x, (0, 0)).reshape(n, n)
        return hessians

    @cached_property
    def least(self) -> float:
        return self(self.solution)

    @cached_property
    def solution(self) -> Floats:
        models = self._newton() if self.loss in ("squared", "logistic", "softmax", "poisson") else self._conic()
        return np.where(np.isfinite(self.lams), models, models.mean(axis=0))

    def _derivatives(self, models: Floats) -> tuple[Floats, Floats]:
        """Of each row's loss in its scores."""
        scores = self.scores(models)
        if self.loss == "squared":
            return scores - self.y[:, None], np.ones((len(scores), 1, 1))
        if self.loss == "logistic":
            return expit(scores) - self.y[:, None], (expit(scores) * expit(-scores))[:, :, None]
        if self.loss == "poisson":
            return np.exp(scores) - self.y[:, None], np.exp(scores)[:, :, None]
        p, one = softmax(scores, axis=1), np.eye(self.outputs)
        return p - one[self.y.astype(int)], p[:, :, None] * (one - p[:, None, :])

    def _newton(self) -> Floats:
        """Each step solves for the mean's change first, then for each client's."""
        lams = np.minimum(self.lams, _AS_GOOD_AS_INFINITE)
        finite = replace(self, each_lam=tuple(lams))
        models = self.zeros
        for _ in range(1 if self.loss == "squared" else 100):
            hessians = self.hessians(models)
            inverses = np.linalg.inv(hessians + np.diag(lams))
            own = np.einsum("mij,mj->mi", inverses, self.gradients(models) + lams * (models - models.mean(axis=0)))
            step = own + inverses @ (lams * np.linalg.solve((inverses @ hessians).mean(axis=0), own.mean(axis=0)))
            before, length = finite(models), 1.0
            while finite(models - length * step) > before and length > 1e-9:
                length /= 2
            models = models - length * step
            if before - finite(models) < 1e-14:
                break
        return models

    def _conic(self) -> Floats:
        import cvxpy
        from scipy import sparse

        cp: Any = cvxpy
        (clients, n), rows = self.zeros.shape, len(self.y)
        columns = (self.owners[:, None] * n + np.arange(n)).ravel()
        by_client = sparse.csr_array((self.x.ravel(), (np.repeat(np.arange(rows), n), columns)), (rows, clients * n))
        models, mean = cp.Variable((clients, n)), cp.Variable((1, n))
        scores, offsets = by_client @ cp.vec(models, order="C"), models - np.ones((clients, 1)) @ mean
        if self.loss == "hinge":
            losses = cp.pos(1 - cp.multiply(2 * self.y - 1, scores))
        else:
            under, over = (1, 1) if self.loss == "absolute" else (self.quantile, 1 - self.quantile)
            losses = cp.maximum(under * (self.y - scores), over * (scores - self.y))
        finite = np.isfinite(self.lams)
        total = self.row_weights @ losses + 0.5 * cp.sum_squares(
            cp.multiply((self.weights[:, None] * self.ridges) ** 0.5, models)
        )
        total += 0.5 * cp.sum_squares(cp.multiply(np.where(finite, self.lams, 0)[None, :] ** 0.5, offsets))
        cp.Problem(cp.Minimize(total), [offsets[:, j] == 0 for j in np.flatnonzero(~finite)]).solve(cp.CLARABEL)
        return np.asarray(models.value)
