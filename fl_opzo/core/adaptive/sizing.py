"""How far to probe. Wide probes see through noise, so they shrink only for a reason that a stage's evidence gives."""

import math
from dataclasses import dataclass

from fl_opzo.core.adaptive.rows import Evidence

_LEAST_FACTOR = 0.1


@dataclass(frozen=True)
class Findings:
    """What a stage showed, as means over clients, in the loss's unit."""

    evidence: Evidence
    clients: int
    n: int
    depth: float  # δ
    inevitable: float  # the gap that noise leaves at a kink, whatever the probes
    gain: float  # the stage's decrease of F

    @property
    def bearable(self) -> float:
        """A bias that doesn't matter yet, beside the noise and the progress still being made."""
        return self.inevitable + 0.07 * max(self.gain, 0.0)

    @property
    def roughness(self) -> tuple[float, float]:
        """By how much the second differences miss a parabola's, as at a kink, and the standard error of that."""
        steps = max(self.evidence.steps, 2)
        mean = self.evidence.roughness / steps
        return abs(mean), math.sqrt(max(self.evidence.roughness_squares / steps - mean * mean, 0.0) / (steps - 1))

    @property
    def skew(self) -> tuple[float, float]:
        """The gap that is surely due to the gradient's bias, as on a lopsided loss, and the gap due to its variance.

        The bias grows as ℓ, so the estimate has 1.13 times that of D, and 1/6.25 of its variance.
        """
        scale = self.clients / max(self.evidence.steps, 1) ** 2
        variance = scale * self.evidence.skew_squares
        sure = scale * self.evidence.skew_products - 2 * variance * math.sqrt(2 / (self.clients * self.n))
        return 1.3 * max(sure, 0.0), variance / 6.25

    @property
    def bias(self) -> float:
        """The gap that the probes' length surely costs."""
        roughness, error = self.roughness
        return max(roughness - 2.5 * error, self.skew[0])


def widening(findings: Findings, breadth: float) -> float:
    """The factor for δ at a restart."""
    roughness, error = findings.roughness
    parabola = roughness + 2 * error < 0.07 * findings.depth
    growth = 2.0 if parabola else 1.2 if breadth < 1 else 1.0
    limits = (for_roughness, for_skew, for_shift, for_far_noise)
    return max(min(growth, *(limit(findings) for limit in limits)), _LEAST_FACTOR)


def for_roughness(findings: Findings) -> float:
    roughness, error = findings.roughness
    return findings.bearable / roughness + min(1.5 * error / roughness, 2) ** 2 if roughness else math.inf


def for_skew(findings: Findings) -> float:
    bias, variance = findings.skew
    return math.sqrt(variance / bias) if bias else math.inf


def for_shift(findings: Findings) -> float:
    """At a boundary the probes' centre moves inward. The parabola corrects most of the bias from that, but not all."""
    evidence = findings.evidence
    return findings.bearable * evidence.steps / (0.2 * evidence.shift) if evidence.shift else math.inf


def for_far_noise(findings: Findings) -> float:
    """Where noise grows away from the model, as a batch's does, probes gain nothing from outrunning it."""
    evidence = findings.evidence
    if not evidence.probe_noise or not evidence.centre_repeats:
        return math.inf
    calm = (evidence.centre_noise / evidence.centre_repeats) / (evidence.probe_noise / evidence.probe_repeats)
    calm *= math.exp(1.5 * 0.75 * math.sqrt(1 / evidence.centre_repeats + 1 / evidence.probe_repeats))  # 1.5 errors
    return 0.8 * calm**2 / (1 - calm**2) if calm < 1 else math.inf
