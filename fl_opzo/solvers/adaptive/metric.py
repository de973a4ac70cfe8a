"""The metric H = (BBᵀ)⁻¹ that all clients share, as its root B: a matrix, or for a large n a diagonal's entries."""

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.solvers.adaptive import constants as tuned
from fl_opzo.solvers.constants import LEAST


def root_of(lengths: Floats) -> Floats:
    """The root of the metric in which these lengths along the axes are 1."""
    return np.diag(lengths) if lengths.size <= tuned.LARGEST_FULL else lengths


def times(rows: Floats, matrix: Floats) -> Floats:
    """rows·matrix, where a vector stands for a diagonal matrix."""
    return rows @ matrix if matrix.ndim == 2 else rows * matrix


def inverse(root: Floats) -> Floats:
    if root.ndim == 1:
        return 1 / root
    units = np.abs(root).max(axis=1)
    return np.asarray(np.linalg.inv(root / units[:, None]) / units, dtype=float)


def gram(rows: Floats) -> Floats:
    """The diagonal of rows·rowsᵀ. Of B it is the diagonal of H⁻¹, and of B⁻ᵀ that of H."""
    return np.asarray((rows * rows).sum(axis=1) if rows.ndim == 2 else rows * rows, dtype=float)


def stiffest(root: Floats, weights: Floats) -> float:
    """The largest ratio of Σ weights_j·x_j² to ‖x‖²_H."""
    weighted = (root.T * np.sqrt(weights)).T
    return float(np.linalg.norm(weighted, 2) if root.ndim == 2 else weighted.max()) ** 2


class WhitenedFrame:
    """Coordinates y = T⁻¹x in which H is the identity and β is diagonal, so that PS's step goes axis by axis."""

    def __init__(self, root: Floats, beta: Floats) -> None:
        self._turn: Floats | None = None
        self._basis, self._dual = root, inverse(root)
        if root.ndim == 1:
            self.beta = beta * root**2
        else:
            curvatures, self._turn = np.linalg.eigh(root.T * beta @ root)
            self.beta = np.maximum(curvatures, 0.0)
            self._basis, self._dual = root @ self._turn, self._turn.T @ self._dual
        self.metric: Floats = self._dual.T @ self._dual if root.ndim == 2 else self._dual**2

    def move_in(self, x: Floats) -> Floats:
        return times(x, self._dual.T)

    def move_out(self, y: Floats) -> Floats:
        return times(y, self._basis.T)

    def slope_in(self, gradient: Floats) -> Floats:
        return times(gradient, self._basis)

    def slope_out(self, gradient: Floats) -> Floats:
        return times(gradient, self._dual)

    def outer_sum(self, directions: Floats, weights: Floats) -> Floats:
        """Σ weight·eeᵀ, in the shape of the root."""
        return weights @ directions**2 if self._turn is None else directions.T * weights @ directions

    def unturned(self, outer_sum: Floats) -> Floats:
        """The same sum in the root's own coordinates, where the server can pool it."""
        return outer_sum if self._turn is None else self._turn @ outer_sum @ self._turn.T


def refined(root: Floats, misfit: Floats, scatter: float, pairs: float) -> Floats:
    """B·exp(-aG/2), where G = Σ ε·eeᵀ says along which directions the loss curved more than the metric predicted.

    G's mean is 2·pairs/(n(n + 2)) times the metric's relative error. The rate a corrects at most 70% of that in a
    round, and less when the ε scatter widely: `scatter` is Σ ε² plus their noise.
    """
    n = len(root)
    spread = n if root.ndim == 2 else tuned.DIAGONAL_SPREAD
    rate = min(
        tuned.METRIC_RATE * n / spread,
        pairs / max(spread * scatter, LEAST),
        tuned.METRIC_CORRECTION * n * (n + 2) / pairs,
    )
    if root.ndim == 1:
        return root * np.exp(-np.clip(rate * misfit, -1, 1) / 2)
    errors, axes = np.linalg.eigh(rate * misfit)
    return np.asarray(root @ (axes * np.exp(-np.clip(errors, -1, 1) / 2)) @ axes.T, dtype=float)
