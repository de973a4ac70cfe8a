"""The pacing for problems whose optimum lies about one unit away in every direction, as a standardized table's does.

It is ours, not the paper's, and the theorem doesn't cover it. Each client has its own curvature τ, noise and step.
"""

import math
from dataclasses import field, replace
from typing import Self

import numpy as np

from fl_opzo.arrays import Floats, Ints
from fl_opzo.problem.problem import Problem
from fl_opzo.records import empty, record
from fl_opzo.solvers.base import Estimate, Orders, Overrides, Pace, Progress, Solver, Stage, Subproblem, Values
from fl_opzo.solvers.constants import NEGLIGIBLE, SMALL, STAGES, TINY
from fl_opzo.solvers.messages import Calibrate, Reply, Solve
from fl_opzo.solvers.sphere import constants as tuned
from fl_opzo.solvers.sphere.estimator import calibration_at, centred, on_sphere, orders_for

_PACE = Pace(STAGES, tuned.LEAST_ALLOWANCE, exact_checks=True)


@record
class Standardized(Solver):
    kind = "standardized"
    calibrate = solve = staticmethod(on_sphere)  # a table's site runs the same `slide`, compiled with its loss

    kinked: bool = False  # smoothing moves a kinked loss's optimum further, so its probes are shorter
    steep: bool = False  # the loss grows exponentially, so calibration stays near the start
    paired: bool = False  # the values that a step compares share their noise, if they have any
    overrides: Overrides = field(default_factory=Overrides)
    curvature: Floats = empty()  # τ, the trace of each client's Hessian
    noise: Floats = empty()  # σ²
    samples: Floats = empty()  # the measurements behind those two
    spread: Floats = empty()  # C, the mean of ‖d - guess‖²
    change: Floats = empty()  # Δf, the typical change of f at distance 1
    guess: Floats = empty()  # of ∇f_m: a running mean of d
    moved: float = 1.0  # D: how far the last stage took the models
    reach: float = tuned.REACH  # the radius of the ball that steps stay in
    enough_rounds: float = math.inf  # the last stage's, if they brought the models much closer
    gain: float = 0.0  # the last stage's

    def calibration(self, problem: Problem) -> Orders:
        return calibration_at(problem, tuned.STEEP_CALIBRATION if self.steep else 1.0)

    def begin(self, problem: Problem, request: Calibrate, reply: Reply) -> tuple[Self, Values]:
        n = problem.start.size
        spread, measured, samples, noise = (reply.found[name] for name in ("spread", "curvature", "samples", "noise"))
        curvature = np.maximum(measured, 0 if self.paired else n * np.sqrt(2 * noise / np.maximum(samples, 1)))
        change = np.maximum(np.sqrt(spread) / n + curvature / (2 * n), NEGLIGIBLE)
        guess = np.zeros((problem.clients, n))
        calibrated = replace(
            self, curvature=curvature, noise=noise, samples=samples, spread=spread, change=change, guess=guess
        )
        return calibrated, Values.roughly(centred(request, reply, measured), np.sqrt(noise))

    def pace(self, problem: Problem) -> Pace:
        return replace(_PACE, least_allowance=self._round_as_given, growing=False) if self._round_as_given else _PACE

    def rounds(self, problem: Problem, stage: Stage, smoothness: Floats | None) -> int:
        """So many that the outer loop, which advances by N²/L, keeps up with the local steps, which advance by ηS."""
        if self._round_as_given:
            return stage.evaluations
        local = self._typical_step(stage) * stage.evaluations / 2
        if smoothness is None:
            least = 1.0
            wanted = max(tuned.LEAST_COUPLED_ROUNDS, tuned.ROUNDS_FACTOR * math.sqrt(local * self._typical_curvature))
        else:
            largest = float(smoothness.max())
            least = math.sqrt(min(largest / self._typical_curvature, 1 / SMALL))  # however short the steps have become
            wanted = max(tuned.LEAST_ROUNDS, tuned.ROUNDS_FACTOR * math.sqrt(min(largest * local, 1 / SMALL)))
        return math.ceil(max(least, min(wanted, self.enough_rounds)))

    def coupling(self, problem: Problem, stage: Stage) -> Floats:
        """ρ follows λ up to the curvature, and is never so small that a round's steps can't feel it."""
        steps = stage.evaluations / (2 * stage.rounds * problem.fraction) + problem.start.size
        least = tuned.LEAST_COUPLING / (self._typical_step(stage) * steps)
        return np.maximum(least, np.minimum(problem.penalty.stiffness, tuned.COUPLING * self._typical_curvature))

    def orders(self, problem: Problem, stage: Stage, posed: Subproblem, allowance: Ints) -> Orders:
        steps, smoothing = self._steps(stage), self._smoothing(problem, stage)
        return orders_for(
            problem,
            np.minimum(allowance, self._round_as_given or allowance),
            dict.fromkeys(("last", "average", "miss"), problem.start.shape),
            smoothing=smoothing,
            damping=1 / steps,
            reach=self.reach,
            check_every=tuned.CHECK_EVERY,
            # A batch's noise grows with the loss, so one long step can feed the next.
            limit=np.inf
            if self.overrides.step
            else tuned.STEP_LIMIT * np.maximum(smoothing, tuned.LEAST_LIMIT_RADIUS) / steps,
            guess=self.guess,
        )

    def learn(self, problem: Problem, request: Solve, reply: Reply) -> tuple[Self, Values]:
        who, steps, found = reply.clients, reply.evaluations / 2, reply.found

        def blend(old: Floats, new: Floats, share: Floats) -> Floats:
            blended = old.copy()
            blended[who] += share * (new - old[who])
            return blended

        samples = self.samples.copy()
        samples[who] = np.minimum(samples[who], tuned.REMEMBERED) + found["samples"]
        share = found["samples"] / np.maximum(samples[who], 1)
        # Without noise C falls with the gap, and an old one would hold the steps back.
        remembered = tuned.SPREAD_LEAST_STEPS if self.paired else np.maximum(steps, tuned.SPREAD_LEAST_STEPS)
        spread_share = steps / (steps + tuned.SPREAD_MEMORY * remembered)
        guess_share = steps / (steps + tuned.GUESS_MEMORY * problem.start.size)
        curvature = blend(self.curvature, found["curvature"], share)
        learned = replace(
            self,
            curvature=np.maximum(curvature, tuned.CURVATURE_KEPT * self.curvature),
            noise=blend(self.noise, found["noise"], share),
            samples=samples,
            spread=blend(self.spread, found["spread"], spread_share),
            guess=blend(self.guess, self.guess[who] + found["miss"], guess_share[:, None]),
        )
        return learned, Values.roughly(centred(request, reply, self.curvature[who]))

    def restart(self, problem: Problem, progress: Progress) -> Self:
        """D follows the movement. Near the optimum that is noise alone, and η then settles near 1/(curvature·S)."""
        before, after, stage = progress.before, progress.after, progress.stage
        moved, distance = _distance(after, before), max(1.0, _distance(after, problem.start))
        if stage.index:  # the mean model averages the noise of all clients, so its movement counts for more
            stiffness = float(np.median(problem.penalty.stiffness)) / self._typical_curvature
            shared = _distance(after.mean(axis=0, keepdims=True), before.mean(axis=0))
            moved = math.sqrt(moved**2 + (min(problem.clients, tuned.MEAN_WEIGHT * max(1, stiffness)) - 1) * shared**2)
        enough = (
            stage.rounds * problem.fraction if stage.index and moved < tuned.FAST_CONTRACTION * self.moved else math.inf
        )
        moved = min(max(moved, NEGLIGIBLE), distance / 2)
        samples = self.samples * (
            self.kinked or not self.paired
        )  # a smooth τ is soon measured, and may have changed much
        return replace(
            self, samples=samples, moved=moved, reach=tuned.REACH * distance, enough_rounds=enough, gain=progress.gain
        )

    def estimate(self, problem: Problem, progress: Progress) -> Estimate:
        """From what the last stage's move was worth or, where no noise enters the gains, from those."""
        moved = progress.after - progress.before
        left = 0.5 * float(np.mean(self.curvature * np.mean(moved**2, axis=1)))
        left += problem.penalty.of_moves(moved) / problem.clients
        if progress.stage.index and (self.paired or not self.noise.any()):
            left = max(_still_to_gain(progress.gain, self.gain, kinked=self.kinked), tuned.MOVEMENT_KEPT * left)
        return Estimate(left, may_stop=True, floor=0.0)

    @property
    def _round_as_given(self) -> int:
        """The evaluations of a round of the user's local steps and their measurements, or 0."""
        return 2 * (self.overrides.local_steps + -(-self.overrides.local_steps // tuned.CHECK_EVERY))

    @property
    def _typical_curvature(self) -> float:
        return max(float(self.curvature.mean()) / self.guess.shape[1], TINY)

    def _typical_step(self, stage: Stage) -> float:
        """The median. ADMM asks in every round, and for a few clients np.median takes longer than their steps."""
        steps = np.sort(self._steps(stage))
        return float(steps[(steps.size - 1) // 2] + steps[steps.size // 2]) / 2

    def _steps(self, stage: Stage) -> Floats:
        """η = min(0.9/τ, 2D/√(C·S)), for the S steps of the stage."""
        if self.overrides.step:
            return np.full(len(self.spread), self.overrides.step)
        calm = np.sqrt(self.spread * stage.evaluations / 2) / (tuned.NOISY_STEP * self.moved)
        steps: Floats = 1 / np.maximum(
            np.maximum(self.curvature / tuned.STABLE_STEP, calm), tuned.FLAT_STEP * self.change
        )
        return steps

    def _smoothing(self, problem: Problem, stage: Stage) -> Floats:
        """r ∝ (nσ/(Δf·√S))^¼. Where no noise enters a step, it shrinks at each restart, so that kinks sharpen.

        It then stays below D/√S, about a step's length at a kink, which follows the residuals however small they are.
        """
        if self.overrides.smoothing:
            return np.full(problem.clients, self.overrides.smoothing)
        factor = tuned.KINKED_SMOOTHING if self.kinked else tuned.SMOOTHING
        noisy = factor * (problem.start.size * np.sqrt(self.noise * 2 / problem.budget) / self.change) ** 0.25
        planned = tuned.LAST_SMOOTHING * tuned.SMOOTHING_RATIO ** (stage.count - 1 - stage.index)
        least = max(min(planned, self.moved / math.sqrt(stage.evaluations / 2)), tuned.LEAST_SMOOTHING)
        smoothing: Floats = np.clip(noisy * (not self.paired), least, 1.0)
        return smoothing


def _still_to_gain(gain: float, before: float, *, kinked: bool) -> float:
    """From the gains of two stages, of which the later is twice as long.

    If the earlier left a share q of the gap, the later leaves q², and their gains have the ratio q·(1 + q). That
    supposes one rate, so falling gains get a margin for slower ones. At a kink they also fall as the steps shorten.
    """
    ratio = gain / before if min(gain, before) > 0 else 1.0
    kept = min((math.sqrt(0.25 + ratio) - 0.5) ** 2, tuned.MOST_KEPT)
    margin = tuned.GAIN_TO_GAP * (1.0 if kinked else min(max(ratio, tuned.LEAST_RATIO), 1.0))
    return abs(gain) * max(margin, kept / (1 - kept))


def _distance(models: Floats, others: Floats) -> float:
    return math.sqrt(float(np.mean(np.sum((models - others) ** 2, axis=1))))
