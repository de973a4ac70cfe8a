"""PS's step in the learned metric and in the entropy geometry. Slopes come in the frame's coordinates."""

import math

import numpy as np

from fl_opzo.algorithm import prox_step
from fl_opzo.arrays import Floats
from fl_opzo.problem.domains import Domain, Simplex
from fl_opzo.solvers.adaptive import constants as tuned
from fl_opzo.solvers.adaptive.metric import Frame


class Euclidean:
    """u ← argmin over the domain of ⟨linear, y⟩ + ½ Σ β_j (y_j - centre_j)² + inertia/2·‖y - u‖²_H.

    The projection is lazy: most of the force with which the boundary pushed back is added to the next step's slope.
    Noise then no longer lifts a model off a bound that holds at the optimum.
    """

    def __init__(self, frame: Frame, centre: Floats, beta: Floats, domain: Domain | None, force: Floats) -> None:
        self._frame, self._centre, self._domain = frame, centre, domain
        self._beta = np.diag(beta) if frame.metric.ndim == 2 else beta
        self._force = frame.slope_in(force)

    @property
    def force(self) -> Floats:
        return self._frame.slope_out(self._force)

    def step(self, u: Floats, linear: Floats, inertia: float, longest: float, laziness: float) -> Floats:
        frame, domain = self._frame, self._domain
        linear = linear - laziness * self._force if domain else linear
        move = prox_step(np.zeros(u.size), frame.move_in(self._centre - u), linear, frame.beta, inertia)
        if domain:
            wanted = u + frame.move_out(move)
            excess = frame.move_in(wanted - domain.nearest(wanted, self._beta + inertia * frame.metric))
            self._force, move = (frame.beta + inertia) * excess, move - excess
        u = u + frame.move_out(move) * (longest / max(longest, math.sqrt(move @ move)))
        return domain.mend(u) if domain else u


class Entropy:
    """The same step on logarithms, then normalized: V is the Kullback–Leibler divergence."""

    def __init__(self, frame: Frame, centre: Floats, beta: Floats, domain: Simplex, force: Floats) -> None:
        self._frame, self._domain, self.force = frame, domain, force
        self._least = tuned.LEAST_WEIGHT / centre.size  # a weight of 0 could never grow again
        self._centre, self._beta = np.log(np.maximum(centre, self._least)), np.full(centre.size, beta.max())
        self._curvatures = frame.metric.diagonal() if frame.metric.ndim == 2 else frame.metric

    def step(self, u: Floats, linear: Floats, inertia: float, longest: float, laziness: float) -> Floats:
        # Near u, V is Σ (y_j - u_j)²/2u_j. This inertia matches the metric's on the weights that hold the mass.
        inertia *= tuned.ENTROPY_INERTIA * float(self._curvatures @ u**2)
        logs = np.log(np.maximum(u, self._least))
        logs = prox_step(logs, self._centre, self._frame.slope_out(linear), self._beta, inertia)
        weights = np.exp(logs - logs.max())
        move = weights / weights.sum() - u
        return self._domain.mend(u + move * (longest / max(longest, float(np.linalg.norm(self._frame.move_in(move))))))
