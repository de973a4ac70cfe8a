"""Pacings that the user sets: the theorem's sequences, and the constant steps of the baselines."""

import math
from dataclasses import replace
from typing import Self

import numpy as np

from fl_opzo.arrays import Floats, Ints
from fl_opzo.errors import InputError
from fl_opzo.problem.problem import Problem
from fl_opzo.records import record
from fl_opzo.solvers.base import CLEAR, Orders, Pace, Progress, Review, Solver, Stage, Subproblem
from fl_opzo.solvers.messages import Calibrate, Reply, Solve
from fl_opzo.solvers.sphere import constants as tuned
from fl_opzo.solvers.sphere.estimator import calibration_at, centred, on_sphere, orders_for

_RISEN, _EXPLODED = 0.5, 100  # unchecked rises that return the start, over its level: with constant steps or not
_FALLING = 0.05  # the share of the decrease by which the latest values may lie below their running mean


@record
class Fixed(Solver):
    """T steps a round at the radius r, with no calibration and no restart.

    With no `step`, β and p_t = t/2 alone set the steps: that is Algorithm 1 as printed.
    """

    kind = "fixed"
    calibrate = solve = staticmethod(on_sphere)

    smoothing: float
    local_steps: int
    step: float | None = None
    first_value: float = math.nan  # the clients' mean value in round 1
    value: float = 0.0  # and over all rounds, weighted as OPZOSA weighs them
    at_start: float = math.nan  # f's level at the start, as the probes see it
    first_pair: float = math.nan  # the clients' mean of their first two calls
    recent: float = math.nan  # like `value`, but of the last eighth of the rounds or so
    scatter: float = 0.0  # the most that noise moves a round's mean value by

    def calibration(self, problem: Problem) -> Orders | None:
        needed = 2 * self.local_steps * (problem.rounds or 1)
        if needed > problem.budget:
            raise InputError(
                f"{problem.rounds or 1} round(s) of {self.local_steps} local steps take {needed} evaluations, and the "
                f"budget is {problem.budget}. Raise --budget, or lower --local-steps or --rounds."
            )
        return None

    def begin(
        self, problem: Problem, request: Calibrate, reply: Reply, smoothness: Floats | None
    ) -> tuple["Fixed", Floats]:
        return self, centred(request, reply, reply.found["curvature"])

    def pace(self, problem: Problem) -> Pace:
        return Pace((1.0,), 2 * self.local_steps, growing=False, automatic=False)

    def rounds(self, problem: Problem, stage: Stage, smoothness: Floats | None) -> int:
        return problem.budget

    def coupling(self, problem: Problem, stage: Stage) -> Floats:
        raise InputError("--schedule paper has no ρ for ADMM. Use --schedule auto.")

    def orders(self, problem: Problem, stage: Stage, posed: Subproblem, allowance: Ints) -> Orders:
        allowance, inertia = np.minimum(allowance, 2 * self.local_steps), 1 / self.step if self.step else 0.0
        wanted = dict.fromkeys(("last", "average"), problem.start.shape)
        wanted |= {"first": (2,)} if math.isnan(self.first_value) else {}
        orders = orders_for(problem, allowance, wanted, smoothing=self.smoothing, inertia=inertia)
        usual = abs(self._level) + abs(self.value)  # beside which a site knows a huge value
        return orders if math.isnan(usual) else replace(orders, shared={"usual": np.array(usual)})

    def learn(self, problem: Problem, request: Solve, reply: Reply) -> tuple[Self, Floats]:
        """Only calibration measures τ, so these values are the probes' own."""
        values = reply.found["value"]
        failed = (values == 0) & (reply.failures > 0)  # no step had both of its values
        values = np.where(failed, values[~failed].mean() if not failed.all() else self.value, values)
        latest = float(values.mean())
        differences = 2 * self.smoothing * np.sqrt(reply.found["spread"]) / problem.start.size  # of f⁺ and f⁻
        error = math.hypot(*differences) / (2 * len(values))  # of one pair's mean, at most
        if math.isnan(self.first_value):
            # Round 1 may diverge itself, so its mean counts only as far as its first two calls bear it out.
            first, chance = float(reply.found["first"][~failed].mean()) if not failed.all() else 0.0, CLEAR * error
            at_start = float(np.fmax(self.at_start, np.clip(latest, first - chance, first + chance)))
            begun = replace(self, first_value=latest, value=latest, recent=latest, at_start=at_start)
            return replace(begun, first_pair=first, scatter=error / math.sqrt(self.local_steps)), values
        share = 2 / (request.round + 1)
        return replace(
            self,
            value=self.value + share * (latest - self.value),
            recent=self.recent + 8 / (request.round + 7) * (latest - self.recent),
            scatter=math.hypot(math.sqrt(1 - share) * self.scatter, math.sqrt(share / self.local_steps) * error),
        ), values

    def in_doubt(self, problem: Problem, models: Floats, objective: float) -> bool:
        return self._rise(problem, models, objective) > 0

    def review(self, problem: Problem, progress: Progress) -> Review:
        if progress.decrease > CLEAR * math.sqrt(2) * progress.error:
            return Review()
        rise = self._rise(problem, progress.after, progress.objective)
        # Constant steps stay near the result, so their values speak for it. The paper's scatter far more.
        worse = rise > abs(self._level) * (_RISEN if self.step else _EXPLODED)
        worse = worse or progress.decrease < -CLEAR * math.sqrt(2) * progress.error
        if not (worse or rise > 0):
            return Review(short=bool(self.step) and self._is_falling(progress.stage.rounds))
        remedy = "Lower --step" if self.step else "Raise --local-steps or --smoothing, or use --schedule auto"
        outcome = "diverged, and the start is returned" if worse else "diverged"
        warning = f"The objective rose, so the run may have fallen short or {outcome}. {remedy}."
        return Review(signal=not worse, warnings=(warning,))

    @property
    def first_estimate(self) -> float:
        return self.first_pair

    @property
    def _level(self) -> float:
        return self.first_value if math.isnan(self.at_start) else self.at_start

    def _is_falling(self, rounds: int) -> bool:
        chance = CLEAR * self.scatter * math.sqrt(min(2 / rounds, 1 / 9))
        return self.value - self.recent > chance + _FALLING * abs(self._level - self.recent)

    def _rise(self, problem: Problem, models: Floats, latest: float) -> float:
        """Of the objective since the start, in the latest round and over all of them."""
        overall = self.value + problem.penalty.value(models) / problem.clients
        return min(overall, latest) - self._level - problem.penalty_at_start


@record
class Uncalibrated(Fixed):
    """A baseline whose step or radius the user left open, which 0 stands for.

    Both follow from probes at the problem's scale, and suppose that the optimum is about that far away.
    """

    kind = "uncalibrated"

    def calibration(self, problem: Problem) -> Orders:
        super().calibration(problem)
        return calibration_at(problem, _unit(problem))

    def begin(
        self, problem: Problem, request: Calibrate, reply: Reply, smoothness: Floats | None
    ) -> tuple[Fixed, Floats]:
        n, steps = problem.start.size, (problem.rounds or problem.budget / 2 / self.local_steps) * self.local_steps
        spread, curvature, noise = (reply.found[name] for name in ("spread", "curvature", "noise"))
        unit = _unit(problem)
        change = max(unit * math.sqrt(spread.mean()) / n + unit**2 * abs(curvature.mean()) / (2 * n), 1e-100)
        share = min(max((n * math.sqrt(noise.mean() / steps) / change) ** 0.25, tuned.LEAST_BASELINE_SMOOTHING), 1.0)
        smoothing = self.smoothing or float(unit * share)
        variance = spread.mean() + n**2 * noise.mean() / (2 * smoothing**2)
        stiffness = float(np.nan_to_num(problem.penalty.smoothness, posinf=0).max())
        step = 1 / max(2 * (curvature.max() + stiffness), math.sqrt(variance * steps) / (2 * unit), 1e-100)
        values = centred(request, reply, curvature)
        return Fixed(smoothing, self.local_steps, self.step or float(step), at_start=float(values.mean())), values


def _unit(problem: Problem) -> float:
    """The baselines have one step for all parameters, so they take the geometric mean of the scales."""
    return 1.0 if problem.scale is None else math.exp(np.log(problem.scale).mean())
