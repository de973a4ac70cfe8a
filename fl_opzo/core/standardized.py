"""The schedule for problems whose optimum lies about one unit away in every direction, as a standardized table's does.

It is ours, not the paper's, and the theorem doesn't cover it. Each client has its own curvature τ, noise and step.
"""

import math
from dataclasses import replace
from typing import Self

import numpy as np

from fl_opzo.core import sphere
from fl_opzo.core.arrays import Floats, Ints
from fl_opzo.core.messages import CALIBRATE, Reply, Request
from fl_opzo.core.problem import Problem
from fl_opzo.core.records import empty, record
from fl_opzo.core.schedule import Progress, Review, Stage, Subproblem, Work
from fl_opzo.errors import InputError

LEAST_BUDGET = 100
P = dict(
    stages=(1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0),
    c=2.5,
    top=0.5,
    floor=1.0,
    rounds=12.0,
    least=8,
    grow=0.25,
    every=8,
    r0=0.3,
    rk=0.5,
    rn=1.0,
    rho=0.3,
    rmax=1.0,
    rf=1.0,
)


@record
class Standardized:
    curvature: Floats = empty()  # τ, the trace of each client's Hessian
    samples: Floats = empty()  # the second differences behind it
    spread: Floats = empty()  # C, the mean of ‖d‖²
    noisy_smoothing: Floats = empty()  # the r that each client's noise asks for
    travelled: float = 1.0  # D

    def calibration(self, problem: Problem) -> Work:
        if problem.budget < LEAST_BUDGET:
            raise InputError(
                f"A budget of {problem.budget} evaluations is too small to calibrate. "
                f"Raise --budget to at least {LEAST_BUDGET}."
            )
        tuning = np.zeros((problem.clients, sphere.TUNING_WIDTH))
        tuning[:, sphere.SMOOTHING] = 1.0
        allowance = np.full(problem.clients, min(48, problem.budget // 6))
        return Work("sphere", allowance, tuning, sphere.LEARNED_WIDTH)

    def calibrated(self, problem: Problem, reply: Reply) -> Self:
        n = problem.start.size
        _, spread, curvature, samples, variance = reply.learned.T
        noise = np.sqrt(variance)
        curvature = np.maximum(curvature, n * noise * np.sqrt(6 / np.maximum(samples, 1)))
        change = np.sqrt(spread) / n + curvature / (2 * n)
        smoothing = P["rn"] * (n * noise / np.maximum(change * math.sqrt(problem.budget / 2), 1e-300)) ** 0.25
        return replace(self, curvature=curvature, samples=samples, spread=spread, noisy_smoothing=smoothing)

    def stages(self, problem: Problem) -> tuple[float, ...]:
        return P["stages"]

    def least_allowance(self, problem: Problem) -> int:
        return 5

    def rounds(self, problem: Problem, stage: Stage) -> int:
        typical = float(self.curvature.mean()) / problem.start.size
        stiffness = (
            float(problem.penalty.smoothness.max()) / max(typical, 1e-300) if problem.method == "opzosa" else 2.0
        )
        return math.ceil(
            max(P["least"], P["rounds"] * math.sqrt(min(stiffness, 1e12)))
            * (2 * stage.evaluations / problem.budget) ** P["grow"]
            * 2
        )

    def steps(self, stage: Stage) -> Floats:
        """η = min(0.5/τ, c·D/√(C·S)), for the S steps of the stage."""
        calm = np.sqrt(self.spread * stage.evaluations / 2) / (P["c"] * self.travelled)
        return 1 / np.maximum(np.maximum(self.curvature / P["top"], calm), 1e-6)

    def smoothing(self, stage: Stage) -> Floats:
        return np.clip(self.noisy_smoothing, P["r0"] * P["rk"] ** (stage.index + 6 - stage.count), P["rmax"])

    def coupling(self, problem: Problem, stage: Stage, allowance: Ints) -> Floats:
        least = P["rf"] * float(np.mean(2 / (self.steps(stage) * max(allowance.max(), 2))))
        typical = float(self.curvature.mean()) / problem.start.size
        return np.maximum(least, np.minimum(problem.penalty.lam, P["rho"] * typical))

    def work(self, problem: Problem, stage: Stage, posed: Subproblem, allowance: Ints) -> Work:
        steps = self.steps(stage)
        tuning = np.zeros((problem.clients, sphere.TUNING_WIDTH))
        tuning[:, sphere.SMOOTHING] = self.smoothing(stage)
        if problem.method == "opzosa":
            tuning[:, sphere.FLOOR] = P["floor"] * 2 / (steps * np.maximum(allowance, 2))
        tuning[:, sphere.INERTIA] = 1 / steps + problem.start.size * posed.beta.max() * P.get("nb", 0)
        tuning[:, sphere.REACH] = 10 * self.travelled
        tuning[:, sphere.CONTROL] = 1
        tuning[:, sphere.CENTRE_EVERY] = P["every"]
        return Work("sphere", allowance, tuning, sphere.LEARNED_WIDTH)

    def values(self, request: Request, reply: Reply) -> Floats:
        """Probes at distance r lie higher than their centre, by r²τ/2n."""
        values: Floats = reply.learned[:, sphere.VALUE]
        if request.action == CALIBRATE:
            return values
        lift = request.tuning[:, sphere.SMOOTHING] ** 2 * self.curvature[reply.clients] / (2 * request.start.shape[1])
        return values - lift

    def learned(self, problem: Problem, request: Request, reply: Reply) -> Self:
        who = reply.clients
        _, new_spread, new_curvature, new_samples, _ = reply.learned.T
        curvature, samples, spread = self.curvature.copy(), self.samples.copy(), self.spread.copy()
        samples[who] = np.minimum(samples[who], P.get("mem", 40)) + new_samples
        curvature[who] += new_samples / np.maximum(samples[who], 1) * (new_curvature - curvature[who])
        curvature[who] = np.maximum(curvature[who], 0.5 * self.curvature[who])
        spread[who] += reply.evaluations / (reply.evaluations + 40) * (new_spread - spread[who])
        return replace(self, curvature=curvature, samples=samples, spread=spread)

    def restarted(self, problem: Problem, progress: Progress) -> Self:
        distance = math.sqrt(float(np.mean(np.sum((progress.after - problem.start) ** 2, axis=1))))
        return replace(self, travelled=max(1.0, distance))

    def review(self, problem: Problem, progress: Progress) -> Review:
        moved = progress.after - progress.before
        local = 0.5 * float(np.mean(self.curvature * np.mean(moved**2, axis=1)))
        change = local + problem.penalty.value(moved) / problem.clients
        shortfall = change / progress.decrease if progress.decrease > 0 else math.inf
        return Review(shortfall, short=shortfall > 0.03)
