"""Schedules that the user sets: the theorem's sequences, and the constant steps of the baselines."""

import math
from typing import Self

import numpy as np

from fl_opzo.core import sphere
from fl_opzo.core.arrays import Floats, Ints
from fl_opzo.core.messages import Reply, Request
from fl_opzo.core.problem import Problem
from fl_opzo.core.records import record
from fl_opzo.core.schedule import Progress, Review, Stage, Subproblem, Work
from fl_opzo.core.standardized import sphere_calibration
from fl_opzo.errors import InputError


@record
class Fixed:
    """T steps a round at the radius r, with no calibration and no restart.

    With no `step`, β and p_t = t/2 alone set the steps: that is Algorithm 1 as printed.
    """

    smoothing: float
    local_steps: int
    step: float | None = None

    growing = False

    def calibration(self, problem: Problem) -> Work | None:
        needed = 2 * self.local_steps * (problem.rounds or 1)
        if needed > problem.budget:
            raise InputError(
                f"{problem.rounds or 1} round(s) of {self.local_steps} local steps take {needed} evaluations, and the "
                f"budget is {problem.budget}. Raise --budget, or lower --local-steps or --rounds."
            )
        return None

    def calibrated(self, problem: Problem, reply: Reply) -> "Fixed":
        return self

    def stages(self, problem: Problem) -> tuple[float, ...]:
        return (1.0,)

    def least_allowance(self, problem: Problem) -> int:
        return 2 * self.local_steps

    def rounds(self, problem: Problem, stage: Stage) -> int:
        return problem.budget

    def coupling(self, problem: Problem, stage: Stage, allowance: Ints) -> Floats:
        raise InputError("--schedule paper has no ρ for ADMM. Use --schedule auto.")

    def work(self, problem: Problem, stage: Stage, posed: Subproblem, allowance: Ints) -> Work:
        tuning = np.zeros((problem.clients, sphere.GUESS + problem.start.size))
        tuning[:, sphere.SMOOTHING] = self.smoothing
        tuning[:, sphere.INERTIA] = 1 / self.step if self.step else 0.0
        tuning[:, [sphere.REACH, sphere.LIMIT]] = np.inf
        return Work("sphere", np.minimum(allowance, 2 * self.local_steps), tuning, sphere.MISS)

    def values(self, request: Request, reply: Reply) -> Floats:
        return reply.learned[:, sphere.VALUE]

    def learned(self, problem: Problem, request: Request, reply: Reply) -> Self:
        return self

    def restarted(self, problem: Problem, progress: Progress) -> Self:
        return self

    def review(self, problem: Problem, progress: Progress) -> Review:
        if progress.decrease >= 0:
            return Review()
        remedy = "Lower --step" if self.step else "Raise --local-steps or --smoothing, or use --schedule auto"
        return Review(warnings=(f"The objective rose, so the run may have fallen short or diverged. {remedy}.",))


@record
class Uncalibrated(Fixed):
    """A baseline whose step or radius the user left open, which 0 stands for. Both assume a scale of about 1."""

    def calibration(self, problem: Problem) -> Work:
        super().calibration(problem)
        return sphere_calibration(problem)

    def calibrated(self, problem: Problem, reply: Reply) -> Fixed:
        n, steps = problem.start.size, (problem.rounds or problem.budget / 2 / self.local_steps) * self.local_steps
        _, spread, curvature, _, noise = reply.learned.T
        change = max(math.sqrt(spread.mean()) / n + abs(curvature.mean()) / (2 * n), 1e-100)
        smoothing = self.smoothing or min(max((n * math.sqrt(noise.mean() / steps) / change) ** 0.25, 0.01), 1.0)
        variance = spread.mean() + n**2 * noise.mean() / (2 * smoothing**2)
        stiffness = float(np.nan_to_num(problem.penalty.smoothness, posinf=0).max())
        step = 1 / max(2 * (curvature.max() + stiffness), math.sqrt(variance * steps) / 2, 1e-100)
        return Fixed(smoothing, self.local_steps, self.step or float(step))
