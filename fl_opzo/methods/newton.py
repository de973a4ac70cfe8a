"""Newton's method on the mean, for a solver whose clients return a quadratic model. Its rounds don't grow with λ.

    x_m    = argmin of f_m + λ/2·‖u - centre‖², as far as a round gets
    centre = mean of the x_m + s, where s minimizes Σ_m min_u (model_m(u) + λ/2·‖u - mean - s‖²) within a trust radius

A round that raises the objective is undone. An absent client follows the centre as its last model predicts.
"""

import math
from dataclasses import field, replace
from typing import Self

import numpy as np

from fl_opzo import blas
from fl_opzo.arrays import Arrays, Floats, Ints, with_rows
from fl_opzo.methods.outer import Method
from fl_opzo.problem.problem import Problem
from fl_opzo.records import record
from fl_opzo.solvers.base import Solver, Stage, Subproblem
from fl_opzo.solvers.constants import LEAST, SINGULAR
from fl_opzo.solvers.messages import Reply, Solve
from fl_opzo.solvers.surrogate.frame import Frame, bounds
from fl_opzo.solvers.surrogate.grid import Grid
from fl_opzo.solvers.surrogate.steps import StepLimits, next_radius, positive, rise

_FLATTEST = 1e-6  # of a client's largest curvature
_PRESSED = 0.01  # a client that would pass a limit by this share of its trust radius stays against it
_DISTRUST = 0.5  # of a predicted change, added to a value that wasn't evaluated
_RIGID = 1e5  # the curvature that holds it there, over all its others


@record
class Newton(Method):
    kind = "newton"

    x: Floats
    centre: Floats
    result: Floats
    result_values: Floats  # f_m there, or NaN before a client's first round
    least: float = math.inf  # the result's objective, if that was evaluated without noise
    local: Arrays = field(default_factory=dict)  # each client's quadratic model about x, its radius and its wall
    radius: float = 1.0  # of s
    shift: float = 0.0  # the length of the last s
    predicted: float = 0.0  # and its gain

    @classmethod
    def at(cls, models: Floats) -> Self:
        clients, n = models.shape
        shapes = {"slope": (n,), "curvature": (n, n), "wall": (n,), "wall_room": ()}
        local = {name: np.zeros((clients, *shape)) for name, shape in shapes.items()} | {"radius": np.ones(clients)}
        local |= {"average": models} | dict.fromkeys(("value", "average_value"), np.full(clients, math.nan))
        return cls(models, models.mean(axis=0), models, np.full(clients, math.nan), local=local)

    @property
    def models(self) -> Floats:
        return self.result

    @property
    def pending(self) -> float:
        return self.predicted / len(self.x) if self.shift else 0.0

    def values(self, estimates: Floats) -> Floats:
        return np.where(np.isnan(self.result_values), estimates, self.result_values)

    def valued(self, values: Floats, objective: float) -> Self:
        """What absent clients' models promised may be refuted, and must then not keep a better result out."""
        refuted = math.isfinite(self.least) and values.sum() > self.result_values.sum()
        return replace(self, result_values=values, least=objective * len(values)) if refuted else self

    def reweighted(self) -> Self:
        return replace(self, least=math.inf)

    def pose(self, problem: Problem, k: int, solver: Solver, stage: Stage) -> Subproblem:
        return Subproblem(self.centre, self.x, np.zeros_like(self.centre), solver.coupling(problem, stage))

    def advance(self, problem: Problem, k: int, request: Solve, reply: Reply) -> Self:
        found, present, beta = reply.found, reply.clients, request.beta
        if step := float(request.shared["scouting"]):
            return self._gathered(problem, with_rows(self.x, present, found["last"]), step)
        frame = Frame(request.shared["root"], request.shared["inverse"])
        moves = self._following(problem, frame, beta) if len(present) < problem.clients else np.zeros_like(self.x)
        followed, foreseen = _moved(self.local, moves)
        x = with_rows(self.x + moves, present, found["last"])
        local = {name: with_rows(rows, present, found[name]) for name, rows in followed.items()}
        gain = _penalty(self.x, beta) - _penalty(x, beta) - with_rows(foreseen, present, found["change"]).sum()
        error, radius = math.hypot(*found["change_error"]), self.radius
        advanced = replace(self, x=x, local=local)
        if self.shift:
            radius = next_radius(radius, self.shift, (gain + error * (gain < self.predicted / 2)) / self.predicted)
        if not (undone := self.shift and gain < -error) or not request.shared["noisy"]:
            advanced = advanced._concluded(problem, beta, present, bool(request.shared["noisy"]))
        if undone:
            local = _moved(local, self.x - x)[0] | {"value": self.local["value"]}
            return replace(advanced, x=self.x, centre=self.x.mean(axis=0), local=local, radius=radius, shift=0.0)
        with blas.one_thread():
            return replace(advanced, radius=radius)._centred(problem, frame, Grid.of(request.shared), beta)

    def _gathered(self, problem: Problem, x: Floats, step: float) -> Self:
        """While clients scout, any λ above 0 draws their ways from the start together, less as the steps fall."""
        ways, lam = x - problem.origins, problem.penalty.lam
        pull = np.where(np.isinf(lam), 1.0, np.minimum(step, 0.5) * ((lam > 0) | bool(problem.learning)))
        return self.at(problem.inside(x + pull * (ways.mean(axis=0) - ways)))

    def _following(self, problem: Problem, frame: Frame, beta: Floats) -> Floats:
        """Each client's move with the centre, as its model predicts."""
        stiffness, shift = (frame.root * beta) @ frame.root.T, (self.centre - self.x.mean(axis=0)) @ frame.inverse
        curvatures = _steady(frame.root @ self.local["curvature"] @ frame.root.T, stiffness)
        steps = np.linalg.solve(curvatures + stiffness, stiffness @ shift)
        return problem.inside(self.x + steps @ frame.root) - self.x

    def _concluded(self, problem: Problem, beta: Floats, present: Ints, noisy: bool) -> Self:
        """Without noise, the result is the best that any round gave. Absent clients follow only if that pays."""
        local, least = self.local, math.inf
        stayed = local["average"], local["average_value"]
        followed = (
            with_rows(self.x, present, stayed[0][present]),
            with_rows(local["value"], present, stayed[1][present]),
        )
        points, values = followed
        if not noisy and not np.isnan(values).any():
            points, values = min(stayed, followed, key=lambda one: one[1].sum() + _penalty(one[0], beta))
            if (least := values.sum() + _penalty(points, beta)) > self.least:
                return self
        mean, lam = points.mean(axis=0), problem.penalty.lam  # β stands for a larger λ, which draws them in further
        points = np.where(lam > beta, mean + (points - mean) * beta / np.maximum(lam, LEAST), points)
        return replace(self, result=points, result_values=values, least=least)

    def _centred(self, problem: Problem, frame: Frame, grid: Grid, beta: Floats) -> Self:
        mean, root, local = self.x.mean(axis=0), frame.root, self.local
        stiffness, (low, high) = (root * beta) @ root.T, bounds(problem.domain, len(mean))
        if not stiffness.any():
            return replace(self, centre=mean, shift=0.0)
        limits, slope, curvature = frame.limits(mean, low, high), np.zeros(len(root)), np.zeros_like(stiffness)
        unit = float(np.trace(stiffness))  # keeps squares of tiny or huge losses within range
        stiffness = stiffness / unit
        curvatures = _steady(root @ (local["curvature"] / unit) @ root.T, stiffness)
        # An integer parameter follows the centre in whole numbers where the pull is strong, and elsewhere not at all.
        tied = grid.integer & (beta > np.abs(local["curvature"].mean(axis=0).diagonal()))
        fixed = root.T[grid.integer & ~tied & root.any(axis=0)]
        for m, x in enumerate(self.x):
            offset, own, normal = (x - mean) @ frame.inverse, frame.limits(x, low, high), root @ local["wall"][m]
            own = own.plus(normal, local["wall_room"][m]) if normal.any() else own
            client = _Follower(root @ local["slope"][m] / unit, curvatures[m], stiffness, offset)
            client = client.within(local["radius"][m])
            pressed = own.normals @ client.step - own.room > _PRESSED * local["radius"][m] * _lengths(own.normals)
            client = client.against(StepLimits(own.normals[pressed], own.room[pressed]))
            client = client.against(StepLimits(fixed, np.zeros(len(fixed)))) if len(fixed) else client
            follows = np.linalg.solve(client.curvature + stiffness, stiffness)  # how its step changes with s
            slope += follows.T @ (client.slope - client.curvature @ offset)
            curvature += follows.T @ client.curvature
            if normal.any() and not pressed[-1]:
                limits = limits.plus(normal @ follows, max(own.room[-1] - normal @ client.step, 0))
        curvature = (curvature + curvature.T) / 2
        shifts = Grid(tied, grid.log).steps(mean, frame, slope, curvature, self.radius, limits)
        changes = unit * rise(slope, curvature, shifts)
        if not changes.min() < 0:
            return replace(self, centre=mean, shift=0.0)
        shift = shifts[changes.argmin()]
        centre = np.clip(mean + shift @ root, low, high)
        return replace(self, centre=centre, shift=float(np.linalg.norm(shift)), predicted=-float(changes.min()))


@record
class _Follower:
    """A client's model in the frame, and the pull on it from the mean, which lies `offset` behind it."""

    slope: Floats
    curvature: Floats
    stiffness: Floats
    offset: Floats

    @property
    def step(self) -> Floats:
        return np.asarray(-np.linalg.solve(self.curvature + self.stiffness, self._force), dtype=float)

    def within(self, radius: float) -> "_Follower":
        """Damped, so that it isn't expected to go much beyond its trust radius."""
        step = self.step
        force = np.linalg.norm(self.curvature @ np.linalg.solve(self.curvature + self.stiffness, self._force))
        damping = force / radius * min(1.0, float(np.linalg.norm(step)) / radius)
        return replace(self, curvature=self.curvature + damping * np.eye(len(step)))

    def against(self, limits: StepLimits) -> "_Follower":
        """Held on the limits, so that it follows the mean only along them."""
        lengths, rigid = _lengths(limits.normals), _RIGID * np.trace(self.curvature + self.stiffness)
        normals, room = limits.normals / lengths[:, None], limits.room / lengths
        curvature = self.curvature + rigid * normals.T @ normals
        return replace(self, slope=self.slope - rigid * room @ normals, curvature=curvature)

    @property
    def _force(self) -> Floats:
        return self.slope + self.stiffness @ self.offset


def _steady(curvatures: Floats, stiffness: Floats) -> Floats:
    """Positive, by enough that their sum with the stiffness can be inverted."""
    return np.asarray(positive(curvatures, _FLATTEST) + SINGULAR * np.trace(stiffness) * np.eye(len(stiffness)))


def _lengths(rows: Floats) -> Floats:
    return np.asarray(np.linalg.norm(rows, axis=1))


def _moved(local: Arrays, moves: Floats) -> tuple[Arrays, Floats]:
    """The same models and walls about other points, and the losses' changes. No evaluation backs the new values."""
    turns = np.einsum("mij,mj->mi", local["curvature"], moves)
    changes, bends = ((local["slope"] + turns / 2) * moves).sum(axis=1), np.abs((turns * moves).sum(axis=1))
    moved = {"value": local["value"] + changes + _DISTRUST * (np.abs(changes) + bends), "slope": local["slope"] + turns}
    return local | moved | {"wall_room": local["wall_room"] - (local["wall"] * moves).sum(axis=1)}, changes


def _penalty(points: Floats, beta: Floats) -> float:
    return float(((points - points.mean(axis=0)) ** 2 @ beta).sum()) / 2
