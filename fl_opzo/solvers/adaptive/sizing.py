"""How far to probe. Wide probes see through noise, so they shrink only for a reason that a stage's evidence gives."""

import math
from dataclasses import dataclass

from fl_opzo.solvers.adaptive import constants as tuned
from fl_opzo.solvers.adaptive.state import StepSums
from fl_opzo.solvers.constants import CLEAR, OUTLYING, SHARE_OF_NOTE


@dataclass(frozen=True)
class StageStatistics:
    """What a stage showed, as means over clients, in the loss's unit."""

    sums: StepSums
    clients: int
    n: int
    depth: float  # δ
    inevitable: float  # the gap that noise leaves at a kink, whatever the probes
    gain: float  # the stage's decrease of F
    noise: float  # σ

    @property
    def capped(self) -> bool:
        """Whether the domain, and not δ, set the probes' length in most steps."""
        return 2 * self.sums.capped > self.sums.steps

    @property
    def bearable(self) -> float:
        """A bias that doesn't matter yet, beside the noise and the progress still being made."""
        return self.inevitable + SHARE_OF_NOTE * max(self.gain, 0.0)

    @property
    def roughness(self) -> tuple[float, float]:
        """By how much the second differences miss a parabola's, as at a kink, and the standard error of that."""
        steps = max(self.sums.steps, 2)
        mean = self.sums.roughness / steps
        return abs(mean), math.sqrt(max(self.sums.roughness_squares / steps - mean * mean, 0.0) / (steps - 1))

    @property
    def skew(self) -> tuple[float, float]:
        """The gap that is surely due to the gradient's bias, as on a lopsided loss, and the gap due to its variance.

        The bias grows as ℓ, so the estimate has about that of D, and 1/6.25 of its variance.
        """
        scale = self.clients / max(self.sums.steps, 1) ** 2
        variance = scale * self.sums.skew_squares
        sure = scale * self.sums.skew_products - 2 * variance * math.sqrt(2 / (self.clients * self.n))
        return max(sure, 0.0), variance / tuned.SKEW_TO_VARIANCE

    @property
    def bias(self) -> float:
        """The gap that the probes' length surely costs."""
        roughness, error = self.roughness
        return max(roughness - CLEAR * error, self.skew[0])


def widening(statistics: StageStatistics) -> float:
    """The factor for δ at a restart."""
    roughness, error = statistics.roughness
    growth = 2 if roughness + 2 * error < SHARE_OF_NOTE * statistics.depth else 1  # on a parabola, it doubles
    limits = (for_roughness, for_skew, for_shift, for_far_noise)
    return max(min(growth, *(limit(statistics) for limit in limits)), 1 / OUTLYING)


def focusing(statistics: StageStatistics, effective: float) -> float:
    """A further factor for δ, given the share of the parameters that have an effect.

    On an ill-conditioned loss the decrease soon dwarfs what is left. Probes that deep are held by their reach along
    the gentle directions, so they curve less than δ, and the metric stops learning. δ then falls to the last gain.
    """
    sums = statistics.sums
    expected = effective * statistics.depth * sums.steps
    held = SHARE_OF_NOTE * expected < sums.second_difference_sum < tuned.HELD * expected
    if not held or statistics.gain <= 0 or statistics.capped:
        return 1.0
    useful = max(tuned.DEPTH_IN_GAIN * statistics.gain, tuned.AMPLE_DEPTH * statistics.noise)
    return min(max(useful / statistics.depth, tuned.SHARPEST_FOCUSING), 1.0)


def for_roughness(statistics: StageStatistics) -> float:
    """The largest factor for δ at which the loss's misfit to a parabola is bearable."""
    roughness, error = statistics.roughness
    if not roughness:
        return math.inf
    return statistics.bearable / roughness + (2 * min(error / roughness, 1)) ** 2


def for_skew(statistics: StageStatistics) -> float:
    """The factor for δ at which the gradient's bias costs as much as its variance."""
    bias, variance = statistics.skew
    return math.sqrt(variance / bias) if bias else math.inf


def for_shift(statistics: StageStatistics) -> float:
    """The largest factor for δ at a boundary. The probes' centre moves inward there, which leaves some bias."""
    sums = statistics.sums
    return statistics.bearable * sums.steps / (tuned.SHIFT_BIAS * sums.shift) if sums.shift else math.inf


def for_far_noise(statistics: StageStatistics) -> float:
    """The largest factor for δ where noise grows away from the model, as a batch's does. Wider probes gain nothing."""
    sums = statistics.sums
    if not sums.probe_noise or not sums.centre_repeats:
        return math.inf
    calm = (sums.centre_noise / sums.centre_repeats) / (sums.probe_noise / sums.probe_repeats)
    error = math.sqrt(1 / sums.centre_repeats + 1 / sums.probe_repeats)
    calm *= math.exp(error)
    return calm**2 / (1 - calm**2) if calm < 1 else math.inf
