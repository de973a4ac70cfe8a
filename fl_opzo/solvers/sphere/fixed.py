"""Steps that stay the same: the theorem's sequences, the baselines' steps, and those that the user sets."""

import math
from dataclasses import replace
from typing import Self

import numpy as np

from fl_opzo.arrays import Floats, Ints
from fl_opzo.errors import InputError
from fl_opzo.problem.problem import Problem
from fl_opzo.records import record
from fl_opzo.settings.options import Settings
from fl_opzo.solvers.base import Estimate, Orders, Pace, Progress, Solver, Stage, Subproblem, Values
from fl_opzo.solvers.constants import CLEAR, TINY
from fl_opzo.solvers.messages import Calibrate, Reply, Solve
from fl_opzo.solvers.sphere import constants as tuned
from fl_opzo.solvers.sphere.estimator import calibration_at, centred, on_sphere, orders_for


@record
class Fixed(Solver):
    """T steps a round at the radius r, with no restart. A radius or step of 0 is left to calibration.

    In Algorithm 1 as `printed`, β and p_t = t/2 alone set the steps. That takes a λ above 0 and below ∞, so the two
    ends of a search have a `step` too.
    """

    kind = "fixed"
    calibrate = solve = staticmethod(on_sphere)

    smoothing: float
    local_steps: int
    step: float = 0.0
    printed: bool = False
    spare: int = 0  # evaluations that a site needs in a round, beside the steps
    first_value: float = math.nan  # the clients' mean of their first two calls
    value: float = 0.0  # and of all rounds, weighted as OPZOSA weighs them
    recent: float = math.nan  # like `value`, but of the last eighth of the rounds or so
    scatter: float = 0.0  # the most that noise moves a round's mean value by

    @classmethod
    def of(cls, settings: Settings, spare: int = 0) -> Self:
        printed = settings.schedule == "paper"
        rounds = settings.rounds or (tuned.PAPER_ROUNDS if printed else tuned.BASELINE_ROUNDS)
        calibration = 4 * tuned.MOST_CALIBRATION_STEPS
        turns = math.ceil(rounds * settings.fraction) if settings.rounds else rounds
        usual = max(1, ((settings.budget - calibration) // turns - spare) // 2)
        steps = 1 if settings.traits.one_step else settings.local_steps or usual
        return cls(settings.smoothing or 0.0, steps, settings.step or 0.0, printed, spare)

    def calibration(self, problem: Problem) -> Orders | None:
        needed = 2 * self.local_steps * problem.turns
        if needed > problem.budget:
            raise InputError(
                f"{problem.rounds or 1} round(s) of {self.local_steps} local steps take {needed} evaluations, and the "
                f"budget is {problem.budget}. Raise --budget, or lower --local-steps or --rounds."
            )
        known = self.smoothing and (self.step or self._as_printed(problem))
        return None if known else calibration_at(problem, _unit(problem))

    def begin(self, problem: Problem, request: Calibrate, reply: Reply) -> tuple[Self, Values]:
        """The step and the radius suppose that the optimum is about as far away as the problem's scale."""
        n, steps = problem.start.size, problem.turns * self.local_steps if problem.rounds else problem.budget / 2
        spread, curvature, noise = (reply.found[name] for name in ("spread", "curvature", "noise"))
        unit = _unit(problem)
        change = max(unit * math.sqrt(spread.mean()) / n + unit**2 * abs(curvature.mean()) / (2 * n), TINY)
        share = min(max((n * math.sqrt(noise.mean() / steps) / change) ** 0.25, tuned.LEAST_BASELINE_SMOOTHING), 1.0)
        smoothing = self.smoothing or float(unit * share)
        variance = spread.mean() + n**2 * noise.mean() / (2 * smoothing**2)
        stiffness = float(np.nan_to_num(problem.penalty.smoothness, posinf=0).max())
        step = 1 / max(2 * (curvature.max() + stiffness), math.sqrt(variance * steps) / (2 * unit), TINY)
        calibrated = replace(self, smoothing=smoothing, step=self.step or float(step))
        return calibrated, Values.roughly(centred(request, reply, curvature), np.sqrt(noise))

    def pace(self, problem: Problem) -> Pace:
        return Pace((1.0,), 2 * self.local_steps + self.spare, growing=False, automatic=False)

    def rounds(self, problem: Problem, stage: Stage, smoothness: Floats | None) -> int:
        return problem.budget

    def coupling(self, problem: Problem, stage: Stage) -> Floats:
        """The strongest pull that a round's steps can follow."""
        return np.full(problem.start.size, 2 / (self.step * self.local_steps), problem.start.dtype)

    def orders(self, problem: Problem, stage: Stage, posed: Subproblem, allowance: Ints) -> Orders:
        allowance = np.minimum(allowance, 2 * self.local_steps + self.spare)
        damping = 0.0 if self._as_printed(problem) else 1 / self.step
        wanted = dict.fromkeys(("last", "average"), problem.start.shape)
        wanted |= {"first": (2,)} if math.isnan(self.first_value) else {}
        orders = orders_for(problem, allowance, wanted, smoothing=self.smoothing, damping=damping)
        usual = abs(self.first_value) + abs(self.value)
        return orders if math.isnan(usual) else replace(orders, shared={"usual": np.array(usual)})

    def learn(self, problem: Problem, request: Solve, reply: Reply) -> tuple[Self, Values]:
        """These values are the probes'. Constant steps keep those near the result; the paper's scatter far more."""
        values = reply.found["value"]
        failed = (values == 0) & (reply.failures > 0)  # no step had both of its values
        values = np.where(failed, values[~failed].mean() if not failed.all() else self.value, values)
        differences = 2 * self.smoothing * np.sqrt(reply.found["spread"]) / problem.start.size  # of f⁺ and f⁻
        latest, error = float(values.mean()), math.hypot(*differences) / (2 * len(values) * math.sqrt(self.local_steps))
        first, share = math.nan, 2 / (request.round + 1)
        if math.isnan(self.first_value):  # round 1 may diverge itself, so only its first two calls stand for the start
            first = float(reply.found["first"][~failed].mean()) if not failed.all() else latest
            self = replace(self, first_value=first, value=latest, recent=latest, scatter=error)
        learned = replace(
            self,
            value=self.value + share * (latest - self.value),
            recent=self.recent + 8 / (request.round + 7) * (latest - self.recent),
            scatter=math.hypot(math.sqrt(1 - share) * self.scatter, math.sqrt(share) * error),
        )
        bias = abs(self.first_value) * (tuned.PAPER_PROBE_BIAS if self._as_printed(problem) else tuned.PROBE_BIAS)
        return learned, Values(values, np.full(len(values), bias * math.sqrt(problem.clients)), first)

    def estimate(self, problem: Problem, progress: Progress) -> Estimate:
        """With constant steps, what is left shows in how far the recent values lie below the earlier ones."""
        chance = CLEAR * self.scatter * math.sqrt(min(2 / progress.stage.rounds, 1 / 9))
        return Estimate(0.0 if self._as_printed(problem) else max(self.value - self.recent - chance, 0) / 2)

    def _as_printed(self, problem: Problem) -> bool:
        lam = problem.penalty.lam
        return self.printed and bool(((lam > 0) & np.isfinite(lam)).all())


def _unit(problem: Problem) -> float:
    """The baselines have one step for all parameters, so they take the geometric mean of the scales."""
    return 1.0 if problem.scale is None else math.exp(np.log(problem.scale).mean())
