"""The penalty that joins the clients, in the scale of M·F.

centralized   g(X) = ½ Σ_m Σ_j λ_j (x_mj - x̄_j)²
on a graph    g(X) = ½ Σ_j λ_j X_jᵀ W X_j, with W the graph's Laplacian

The x_m may be trained in turned coordinates, along whose axes unequal λs no longer act one by one.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.problem.graphs import Graph
from fl_opzo.records import record, unstored


@record
class Penalty:
    lam: Floats  # one for each parameter
    graph: Graph | None = None
    anchor: Floats | None = None  # stands in for x̄: a learned population's mean, or a finished run's
    basis: Floats | None = None  # if the models are turned: `lam` is for the parameters models·basis; not on a graph
    own_centres: Callable[[Floats], Floats] | None = unstored()  # a Strategy's override of the mean

    def centres(self, models: Floats) -> Floats:
        """x̄, toward which the clients are pulled: one vector for all, or a row for each."""
        if self.own_centres:
            return self.own_centres(models)
        return models.mean(axis=0) if self.anchor is None else self.anchor

    @property
    def stiffness(self) -> Floats:
        """λ along each axis of the models."""
        if self.basis is None:
            return self.lam
        return np.where(self.basis[:, np.isinf(self.lam)].any(axis=1), np.inf, self.basis**2 @ self._finite)

    @property
    def smoothness(self) -> Floats:
        """L for each axis. Between turned ones, Gershgorin's bound."""
        if self.basis is not None:
            return np.asarray(
                np.maximum(self.stiffness, np.abs((self.basis * self._finite) @ self.basis.T).sum(axis=1))
            )
        return self.lam * (self.graph.largest_eigenvalue if self.graph else 1.0)

    @property
    def separable(self) -> bool:
        """Whether each client has an objective of its own: nothing joins them, or the centres minimize no sum."""
        return self.own_centres is not None or not self.lam.any()

    def gradient(self, models: Floats) -> Floats:
        """h_m for each client. A parameter whose λ is infinite is shared by all, and has none."""
        return self._pulls(self.graph.laplacian_times(models) if self.graph else models - self.centres(models))

    def value(self, models: Floats) -> float:
        if self.anchor is None and not self.own_centres:
            offsets = models - models[0]  # so that equal models cost nothing at any λ, however their mean is rounded
            offsets -= offsets.mean(axis=0)
        else:
            offsets = models - self.centres(models)
        if self.graph or self.basis is not None:
            return 0.5 * float(np.sum((self.gradient(offsets) if self.graph else self._pulls(offsets)) * offsets))
        return 0.5 * float(np.einsum("mj,mj->j", offsets, offsets) @ self._finite)

    def by_client(self, models: Floats, centres: Floats) -> Floats:
        """Each client's term, with the centres held still."""
        return np.asarray((self._pulls(models - centres) * (models - centres)).sum(axis=1) / 2)

    def of_moves(self, moves: Floats) -> float:
        """The second-order part of the penalty's change when the models move."""
        return Penalty(self.lam, self.graph, None if self.anchor is None else 0 * self.anchor, self.basis).value(moves)

    def prox(self, points: Floats, rho: Floats) -> Floats:
        """argmin over Z of g(Z) + ρ/2·‖Z - points‖²."""
        mean = self.centres(points)
        if self.graph:
            return mean + self.graph.damped(points - mean, self.lam / rho)
        if self.basis is not None:  # Woodbury's identity, in a form that takes λs of 0 and inf
            free = 1 / (1 + self.lam)
            held = self.basis * np.sqrt(np.where(free > 0, self._finite * free, 1.0))
            return points - (points - mean) @ held @ np.linalg.solve(
                np.diag(free) + (held.T / rho) @ held, held.T / rho
            )
        return np.asarray(mean + rho / (rho + self.lam) * (points - mean))

    def _pulls(self, offsets: Floats) -> Floats:
        return self._finite * offsets if self.basis is None else (offsets @ self.basis * self._finite) @ self.basis.T

    @cached_property
    def _finite(self) -> Floats:
        return np.where(np.isfinite(self.lam), self.lam, 0.0)
