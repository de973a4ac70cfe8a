"""ADMM on the same clients. Its rounds don't grow with λ, and it reaches λ = ∞.

    h_m += ρ·(x_m - z_m)
    x_m  = the average that PS(h_m, centre = z_m, β = ρ) returns, started from the client's last point
    z    = prox of g at x + h/ρ

An absent client keeps its x_m and h_m, and z still covers everyone. The result is a weighted average of z.
"""

from typing import Self

import numpy as np

from fl_opzo.arrays import Floats, with_rows
from fl_opzo.methods.base import Method
from fl_opzo.problem.problem import Problem
from fl_opzo.records import record
from fl_opzo.solvers.base import Solver, Stage, Subproblem
from fl_opzo.solvers.constants import latest_weight
from fl_opzo.solvers.messages import Reply, Solve


@record
class Admm(Method):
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
        return Subproblem(centre=self.z, start=self.last, h=self.h + rho * (self.x - self.z), beta=rho)

    def advance(self, problem: Problem, k: int, request: Solve, reply: Reply) -> Self:
        x = with_rows(self.x, reply.clients, reply.average)
        h = with_rows(self.h, reply.clients, request.h)
        z = problem.penalty.prox(x + h / request.beta, request.beta)
        average = self.average + latest_weight(k) * (z - self.average)
        return type(self)(x, with_rows(self.last, reply.clients, reply.last), z, h, average)
