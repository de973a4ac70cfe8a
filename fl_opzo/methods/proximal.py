"""Local steps under a pull toward the mean, whose own movement has momentum. It suits losses that aren't convex.

    u_m  = PS(h_m, centre = x̄ + push, β = min(λ, ρ)), started from x_m + push, on each client
    x_m  = ū + β/λ·(u_m - ū)
    push = momentum · the change of x̄

ρ is the strongest pull that a round's steps can follow, so the server does the rest of a larger λ, up to ∞. It grows as
the steps shorten. The mean of M clients has an M-th of their noise, which is what lets it go faster than they do.

Where λ is far above ρ, h_m learns the penalty's gradient as ADMM's does, and elsewhere it is 0. Without it, a shared
model would end where the clients' steps cancel, which is not where their gradients do. Cohorts do without it, since it
would be stale by a client's next turn.
"""

import math
from typing import Self

import numpy as np

from fl_opzo.arrays import Floats, with_rows
from fl_opzo.methods.outer import Method, carried
from fl_opzo.problem.problem import Problem
from fl_opzo.records import record
from fl_opzo.solvers.base import Solver, Stage, Subproblem
from fl_opzo.solvers.messages import Reply, Solve, of_rows

_MOST_MOMENTUM = 0.7  # beyond it, the clients' disagreement makes the mean overshoot
_MOSTLY_SHARED = 0.1  # β/λ. A larger one reaches 1 before the steps have fallen to nothing.
_LOOSENING = (0.5, 0.8)  # the shares of the rounds between which a tighter pull falls to λ
_DUAL_STEP = 0.5  # of ADMM's, so that h_m averages several rounds' noise


@record
class Proximal(Method):
    kind = "proximal"

    x: Floats
    push: Floats
    h: Floats  # one vector of zeros while no parameter is mostly shared

    @classmethod
    def at(cls, models: Floats) -> Self:
        return cls(models, np.zeros_like(models[0]), np.zeros_like(models[0]))

    @property
    def models(self) -> Floats:
        return self.x

    def seated(self, models: Floats) -> Self:
        return type(self)(models, self.push, self.h)

    def pose(self, problem: Problem, k: int, solver: Solver, stage: Stage) -> Subproblem:
        spent = (stage.index + k / stage.rounds) / stage.count
        tightening = solver.pace(problem).tightening ** float(np.interp(spent, _LOOSENING, (1, 0)))
        beta = np.minimum(tightening * problem.penalty.lam, solver.coupling(problem, stage)).astype(self.x.dtype)
        if problem.penalty.anchor is not None:  # a centre that stands still leaves the server nothing to do
            beta = np.where(np.isfinite(problem.penalty.lam), problem.penalty.lam, beta)
        start = problem.inside(self.x + self.push)
        # The first form is exactly the start of a client without an offset, so that only one of the two is sent.
        centre = problem.penalty.centres(self.x) + self.push if problem.sampled else problem.penalty.centres(start)
        return Subproblem(centre=centre, start=start, h=self.h, beta=beta)

    def advance(self, problem: Problem, k: int, request: Solve, reply: Reply) -> Self:
        penalty, present, reached = problem.penalty, len(reply.clients), reply.last.mean(axis=0)
        lam = penalty.lam
        own = np.divide(request.beta, lam, out=np.ones_like(request.beta), where=lam > request.beta)
        x = carried(problem, self.x, reply.clients, reply.last)
        # The part of a model that is shared moves as far as those present went, however many were absent.
        mean = penalty.centres(x)
        behind = (reached - mean) - (self.x[reply.clients].mean(axis=0) - penalty.centres(self.x))
        moved = (1 - own) * (present < len(x)) * behind
        x = x - mean
        x *= own
        x += mean + moved
        momentum = min(_MOST_MOMENTUM, 1 - 1 / math.sqrt(present))
        push = (momentum * (lam > 0) * (mean + moved - penalty.centres(self.x))).astype(x.dtype)

        h, shared = np.zeros_like(push), own < _MOSTLY_SHARED
        if shared.any() and not problem.sampled:
            apart = reply.last - (of_rows(mean, reply.clients) if penalty.own_centres else reached)
            learned = of_rows(self.h, reply.clients) + _DUAL_STEP * request.beta * apart
            h = with_rows(np.broadcast_to(self.h, x.shape), reply.clients, learned) * (shared * (1 - own))
        return type(self)(x, push, h)
