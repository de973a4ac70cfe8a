"""The baselines. On tables and functions they take zero-order steps of one fixed length."""

from typing import Self

import numpy as np

from fl_opzo.arrays import Floats, with_rows
from fl_opzo.methods.outer import Method
from fl_opzo.problem.problem import Problem
from fl_opzo.records import record
from fl_opzo.solvers.base import Solver, Stage, Subproblem
from fl_opzo.solvers.messages import Reply, Solve


def newest_share(k: int) -> float:
    """Iterate k's share of the average so far. The weights grow as k⁴, so that the start is soon forgotten."""
    return 5 / (k + 4)


@record
class MirrorDescent(Method):
    """The paper's baseline, zero-order mirror descent on F: x ← x - η·(∇g(x) + d), once a round."""

    kind = "mirror-descent"

    x: Floats
    average: Floats

    @classmethod
    def at(cls, models: Floats) -> Self:
        return cls(models, models)

    @property
    def models(self) -> Floats:
        return self.average

    def pose(self, problem: Problem, k: int, solver: Solver, stage: Stage) -> Subproblem:
        return Subproblem(self.x, self.x, problem.penalty.gradient(self.x), np.zeros_like(problem.start))

    def advance(self, problem: Problem, k: int, request: Solve, reply: Reply) -> Self:
        x = with_rows(self.x, reply.clients, reply.last)
        return type(self)(x, self.average + newest_share(k) * (x - self.average))


@record
class FedZo(Method):
    """Local zero-order steps on one shared model, whose changes the server averages."""

    kind = "fedzo"

    x: Floats

    @classmethod
    def at(cls, models: Floats) -> Self:
        return cls(models)

    @property
    def models(self) -> Floats:
        return self.x

    def pose(self, problem: Problem, k: int, solver: Solver, stage: Stage) -> Subproblem:
        return Subproblem(self.x, self.x, np.zeros_like(self.x), np.zeros_like(problem.start))

    def advance(self, problem: Problem, k: int, request: Solve, reply: Reply) -> Self:
        return type(self)(np.tile(problem.penalty.centres(reply.last), (problem.clients, 1)))


@record
class FedAvg(FedZo):
    """The same averaging, over a module's usual steps or its gradients. Every client counts equally."""

    kind = "fedavg"


@record
class Ditto(Method):
    """Li et al. (2021): FedAvg trains one shared model, and λ pulls each personal model toward it."""

    kind = "ditto"

    x: Floats
    shared: Floats

    @classmethod
    def at(cls, models: Floats) -> Self:
        return cls(models, models.mean(axis=0))

    @property
    def models(self) -> Floats:
        return self.x

    def seated(self, models: Floats) -> Self:
        return type(self)(models, self.shared)

    def pose(self, problem: Problem, k: int, solver: Solver, stage: Stage) -> Subproblem:
        return Subproblem(self.shared, self.x, np.zeros_like(self.shared), problem.penalty.lam, also_centre=True)

    def advance(self, problem: Problem, k: int, request: Solve, reply: Reply) -> Self:
        return type(self)(with_rows(self.x, reply.clients, reply.last), reply.found["centre"].mean(axis=0))
