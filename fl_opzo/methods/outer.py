"""The server's half of a round: what every method provides, and the two that suit convex losses."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar, Self

import numpy as np

from fl_opzo import algorithm
from fl_opzo.arrays import Floats, Ints, with_rows
from fl_opzo.problem.penalty import Penalty
from fl_opzo.problem.problem import Problem
from fl_opzo.records import record
from fl_opzo.solvers.base import Solver, Stage, Subproblem
from fl_opzo.solvers.constants import latest_weight
from fl_opzo.solvers.messages import Reply, Solve


class Method(ABC):
    """A record of arrays with a row for each client. It never changes: each hook returns the next one."""

    kind: ClassVar[str]

    @classmethod
    @abstractmethod
    def at(cls, models: Floats) -> Self: ...

    @property
    @abstractmethod
    def models(self) -> Floats:
        """The result so far."""

    @abstractmethod
    def pose(self, problem: Problem, k: int, solver: Solver, stage: Stage) -> Subproblem:
        """The clients' subproblems in round k of a stage, counted from 1."""

    @abstractmethod
    def advance(self, problem: Problem, k: int, request: Solve, reply: Reply) -> Self:
        """Take in the round. The request has been cut to the clients in the reply; the others were absent."""

    def smoothness(self, penalty: Penalty) -> Floats | None:
        """The penalty's L for each parameter, if the method needs rounds in proportion to √L."""
        return None

    def visited(self, reply: Reply) -> Floats:
        """The models at which the round's values of the losses were taken."""
        return self.models

    def values(self, estimates: Floats) -> Floats:
        """f_m at the models, given the solver's latest estimates."""
        return estimates

    @property
    def pending(self) -> float:
        """By how much it expects its next round to lower the objective F, if it can tell."""
        return 0.0

    def valued(self, values: Floats, objective: float) -> Self:
        """A check has found these values of f_m, and of F, at the models."""
        return self

    def reweighted(self) -> Self:
        """λ has changed, and so has the objective of any models."""
        return self

    def restart(self) -> Self:
        return self

    def seated(self, models: Floats) -> Self:
        """For a cohort of other clients, who have these models. It keeps only what belongs to all."""
        return self.at(models)


def carried(problem: Problem, models: Floats, present: Ints, reached: Floats) -> Floats:
    """Where clients take turns, the absent ones follow the mean change of those present, as a crowd's do."""
    penalty = problem.penalty
    if problem.fraction < 1 and not (penalty.graph or penalty.own_centres):
        change = (reached - models[present]).sum(axis=0) / (len(present) + 1)
        models = problem.inside(models + (penalty.stiffness > 0) * change)
    return with_rows(models, present, reached)


def _turn(problem: Problem, k: int) -> int:
    """A client's own count of rounds, in round k."""
    return 1 if problem.sampled else math.ceil(k * problem.share)


@record
class Opzosa(Method):
    """The outer loop of the paper's Algorithm 1, whose formulas are in algorithm.py. Each new cohort restarts it."""

    kind = "opzosa"

    x: Floats
    average: Floats

    @classmethod
    def at(cls, models: Floats) -> Self:
        return cls(models, models)

    @property
    def models(self) -> Floats:
        return self.average

    def pose(self, problem: Problem, k: int, solver: Solver, stage: Stage) -> Subproblem:
        k = _turn(problem, k)
        h, beta = algorithm.subproblem(k, self.x, self.average, problem.penalty.gradient, problem.penalty.smoothness)
        return Subproblem(centre=self.x, start=self.x, h=h, beta=beta)

    def advance(self, problem: Problem, k: int, request: Solve, reply: Reply) -> Self:
        present = reply.clients
        average = algorithm.next_average(_turn(problem, k), self.average[present], reply.average)
        return type(self)(
            carried(problem, self.x, present, reply.last), carried(problem, self.average, present, average)
        )

    def smoothness(self, penalty: Penalty) -> Floats:
        return penalty.smoothness

    def visited(self, reply: Reply) -> Floats:
        return with_rows(self.average, reply.clients, reply.average)

    def restart(self) -> Self:
        return self.at(self.average)


@record
class Admm(Method):
    """ADMM on the same clients. Its rounds don't grow with λ, and it reaches λ = ∞.

        h_m += ρ·(x_m - z_m)
        x_m  = the average that PS(h_m, centre = z_m, β = ρ) returns, started from the client's last point
        z    = prox of g at x + h/ρ

    An absent client keeps its x_m and h_m, and z still covers everyone. The result is a weighted average of z.
    """

    kind = "admm"

    x: Floats
    last: Floats
    z: Floats
    h: Floats
    average: Floats

    @classmethod
    def at(cls, models: Floats) -> Self:
        return cls(models, models, models, np.zeros_like(models), models)

    @property
    def models(self) -> Floats:
        return self.average

    def pose(self, problem: Problem, k: int, solver: Solver, stage: Stage) -> Subproblem:
        rho = solver.coupling(problem, stage)
        if problem.warm and not self.h.any():  # at the optimum, h is the penalty's gradient
            return Subproblem(centre=self.z, start=self.last, h=problem.penalty.gradient(self.z), beta=rho)
        return Subproblem(centre=self.z, start=self.last, h=self.h + rho * (self.x - self.z), beta=rho)

    def advance(self, problem: Problem, k: int, request: Solve, reply: Reply) -> Self:
        x = carried(problem, self.x, reply.clients, reply.average)
        h = with_rows(self.h, reply.clients, request.h)
        z = problem.penalty.prox(x + h / request.beta, request.beta)
        average = self.average + latest_weight(k) * (z - self.average)
        return type(self)(x, carried(problem, self.last, reply.clients, reply.last), z, h, average)
