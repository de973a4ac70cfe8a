"""Probes and steps under noise.

A mirrored probe of the width r errs by σ/r, and raises the loss by r²τ/2, where τ is the trace of the Hessian. That
*rise* also measures how far the probes blur the loss. So it is kept near √(σ·decrease), which balances the two.

σ is the noise *at the model*. A batch's noise grows with the distance from there, so probes that chased their own
noise would never stop widening.
"""

import math
from dataclasses import replace
from typing import Self

import numpy as np

from fl_opzo.arrays import Arrays, Bools, Floats
from fl_opzo.problem.problem import Problem
from fl_opzo.records import record
from fl_opzo.solvers.constants import CLEAR, TINY
from fl_opzo.solvers.descent import constants as tuned


def allowed_rise(variance: float, decrease: float) -> float:
    sigma = math.sqrt(variance)
    return max(tuned.LEAST_RISE * sigma, tuned.RISE * math.sqrt(sigma * max(decrease, 0)))


@record
class Probes:
    """What recent mirrored probes have shown. Each array has a number for each block."""

    rise: Floats
    width: Floats  # the mean of r²
    change: Floats  # the mean square of (f⁺ - f⁻)/2
    steps: Floats  # that a client has taken in all
    low: Floats  # the range of one τ that would fit all rounds so far
    high: Floats
    grows: bool = False  # the noise does, away from the model

    @classmethod
    def none(cls, blocks: int) -> Self:
        rise, width, change, steps, low = np.zeros((5, blocks))
        return cls(rise, width, change, steps, low, high=np.full(blocks, np.inf))

    @property
    def curvature(self) -> Floats:
        """τ, or 0 where no rise has shown."""
        return np.where(self.rise > 0, 2 * self.rise / self.width, 0.0)

    @property
    def quadratic(self) -> Bools:
        """Whether τ has stayed the same, at every place and width so far."""
        return np.asarray((self.steps >= tuned.SETTLED) & (self.low < self.high))

    def after(self, total: Arrays, smoothing: Floats, clients: int, variance: float) -> Self:
        """With a round's sums over its clients."""
        newest = np.where(self.width > 0, 0.5, 1.0) * (total["probes"] > 0)
        rise, change = (np.nan_to_num(total[name] / total["probes"]) for name in ("rise", "squares"))
        pooled = replace(
            self,
            rise=self.rise + newest * (rise - self.rise),
            width=self.width + newest * (smoothing**2 - self.width),
            change=self.change + newest * (change - self.change),
            steps=self.steps + total["steps"] / clients,
        )
        # The few unperturbed passes that the probes share make most of a rise's error.
        margin = tuned.SAME_CURVATURE * np.abs(rise) + CLEAR * np.sqrt(
            (tuned.PROBES + 0.5) * variance / total["probes"]
        )
        low, high = (2 * (rise + sign * margin) / smoothing**2 for sign in (-1, 1))
        return replace(pooled, low=np.fmax(self.low, low), high=np.fmin(self.high, high))

    def never_quadratic(self) -> Self:
        return replace(self, high=np.zeros(len(self.rise)))

    def smoothing(self, problem: Problem, variance: float, decrease: float) -> Floats:
        """The wanted r, or inf. No width blurs a parabola, so there it is as wide as the budget needs."""
        needed = tuned.WIDE_RISE * problem.start.size**2 * variance / (problem.budget * max(decrease, TINY))
        wide = min(needed, tuned.WIDEST_RISE * decrease)
        rise = np.maximum(allowed_rise(variance, decrease), np.where(self.quadratic, wide, 0.0))
        return np.where(self.curvature > 0, np.sqrt(2 * rise / self.curvature), np.inf)

    def signal(self, variance: float) -> Floats:
        """The share of the slopes' mean square that isn't noise."""
        return np.clip(np.nan_to_num(1 - variance / (2 * self.change), nan=1.0), tuned.LEAST_SIGNAL, 1)

    def step_range(self, probes: float, reach: Floats, decrease: float) -> tuple[Floats, Floats]:
        """The least and the most η for weights, whose probes show τ far better than the few parabolas do.

        A step with so many `probes` is stable. And the loss that all steps' noise has added stays below the decrease,
        unless the loss is a parabola, whose later steps undo that. `reach` is that of a step of η = 1.
        """
        stable = tuned.STABLE_STEP * probes / self.curvature
        calm = np.sqrt(2 * tuned.WANDER[self.grows] * decrease / (self.curvature * self.steps)) / reach
        calm = np.where(self.quadratic, np.inf, calm)
        return np.fmin(stable / 4, calm / 2), np.fmin(stable, calm)
