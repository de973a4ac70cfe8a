"""How far to probe. Wide probes see through noise, so they shrink only for a reason that a stage's evidence gives."""

import math
from dataclasses import dataclass

from fl_opzo.solvers.adaptive import constants as tuned
from fl_opzo.solvers.adaptive.state import Evidence
from fl_opzo.solvers.constants import CLEAR, OUTLYING, SHARE_OF_NOTE


@dataclass(frozen=True)
class StageStatistics:
    """What a stage showed, as means over clients, in the loss's unit."""

    evidence: Evidence
    clients: int
    n: int
    depth: float  # δ
    inevitable: float  # the gap that noise leaves at a kink, whatever the probes
    gain: float  # the stage's decrease of F
    noise: float  # σ

    @property
    def capped(self) -> bool:
        """The domain set the probes' length, and δ didn't."""
        return 2 * self.evidence.capped > self.evidence.steps

    @property
    def bearable(self) -> float:
        """A bias that doesn't matter yet, beside the noise and the progress still being made."""
        return self.inevitable + SHARE_OF_NOTE * max(self.gain, 0.0)

    @property
    def roughness(self) -> tuple[float, float]:
        """By how much the second differences miss a parabola's, as at a kink, and the standard error of that."""
        steps = max(self.evidence.steps, 2)
        mean = self.evidence.roughness / steps
        return abs(mean), math.sqrt(max(self.evidence.roughness_squares / steps - mean * mean, 0.0) / (steps - 1))

    @property
    def skew(self) -> tuple[float, float]:
        """The gap that is surely due to the gradient's bias, as on a lopsided loss, and the gap due to its variance.

        The bias grows as ℓ, so the estimate has about that of D, and 1/6.25 of its variance.
        """
        scale = self.clients / max(self.evidence.steps, 1) ** 2
        variance = scale * self.evidence.skew_squares
        sure = scale * self.evidence.skew_products - 2 * variance * math.sqrt(2 / (self.clients * self.n))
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
    evidence = statistics.evidence
    expected = effective * statistics.depth * evidence.steps
    held = SHARE_OF_NOTE * expected < evidence.second_difference_sum < tuned.HELD * expected
    if not held or statistics.gain <= 0 or statistics.capped:
        return 1.0
    useful = max(tuned.DEPTH_IN_GAIN * statistics.gain, tuned.AMPLE_DEPTH * statistics.noise)
    return min(max(useful / statistics.depth, tuned.SHARPEST_FOCUSING), 1.0)


def for_roughness(statistics: StageStatistics) -> float:
    roughness, error = statistics.roughness
    if not roughness:
        return math.inf
    return statistics.bearable / roughness + (2 * min(error / roughness, 1)) ** 2


def for_skew(statistics: StageStatistics) -> float:
    bias, variance = statistics.skew
    return math.sqrt(variance / bias) if bias else math.inf


def for_shift(statistics: StageStatistics) -> float:
    """At a boundary the probes' centre moves inward. The parabola corrects most of the bias from that, but not all."""
    evidence = statistics.evidence
    return statistics.bearable * evidence.steps / (tuned.SHIFT_BIAS * evidence.shift) if evidence.shift else math.inf


def for_far_noise(statistics: StageStatistics) -> float:
    """Where noise grows away from the model, as a batch's does, probes gain nothing from outrunning it."""
    evidence = statistics.evidence
    if not evidence.probe_noise or not evidence.centre_repeats:
        return math.inf
    calm = (evidence.centre_noise / evidence.centre_repeats) / (evidence.probe_noise / evidence.probe_repeats)
    error = math.sqrt(1 / evidence.centre_repeats + 1 / evidence.probe_repeats)
    calm *= math.exp(error)
    return calm**2 / (1 - calm**2) if calm < 1 else math.inf
