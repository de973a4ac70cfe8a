"""How far a run may be from the optimum, and whether it gained anything. It costs no evaluations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fl_opzo.arrays import Bools, Floats
from fl_opzo.errors import listing
from fl_opzo.problem.problem import Problem
from fl_opzo.solvers.adaptive import constants as tuned
from fl_opzo.solvers.adaptive import metric
from fl_opzo.solvers.adaptive.sizing import StageStatistics
from fl_opzo.solvers.adaptive.state import Memory
from fl_opzo.solvers.base import Progress, Review

_NO_GAIN = (
    "No gain could be told from the noise: the start may already be the best, or the run may have fallen short. Raise "
    "the budget to find out."
)


@dataclass(frozen=True)
class StageEnd:
    """Where a run stands at the end of a stage."""

    problem: Problem
    progress: Progress
    statistics: StageStatistics
    memory: Memory  # of all clients
    root: Floats
    first_values: Floats
    first_error: float
    flat: bool  # calibration saw no change along any axis
    narrowed: bool  # the loss was no parabola, so the probes have shrunk

    def review(self, foreseen_bias: float, warnings: tuple[str, ...]) -> Review:
        """The shortfall is (what the stage's move was worth + the probes' bias) / the decrease of F."""
        problem, progress, evidence = self.problem, self.progress, self.statistics.evidence
        noise, steps = float(np.mean(self.memory.noise)), max(evidence.steps, 1)
        error = noise / math.sqrt(steps)
        margin = tuned.GAIN_ERRORS * math.hypot(self.first_error, error)
        if self.flat and problem.domain:  # values carried to the boundary along a gradient of noise come out too low
            margin *= 2
        over_stage = -evidence.value_sum / steps - problem.penalty.value(progress.after) / problem.clients
        over_stage += problem.penalty_at_start
        last_error = noise / math.sqrt(problem.clients) if math.isnan(progress.error) else progress.error
        seen = max(over_stage, progress.decrease - tuned.NOISE_MARGIN * last_error)
        moved, decrease = self._worth(progress.after - progress.before), max(seen, progress.decrease)
        if seen <= margin:
            # The decrease is lost in the noise. A clear curvature and a long, steady path can still vouch for one.
            if (
                abs(evidence.second_difference_sum) / steps <= tuned.CLEAR_CURVATURE * error
                or seen < -margin
                or not noise
            ):
                return Review(signal=False)
            decrease = self._worth(progress.after - problem.origins)
            if decrease <= tuned.STEADY_PATH * moved:
                lower = max(over_stage, progress.decrease) > 0
                return Review(warnings=(_NO_GAIN, *warnings)) if lower else Review(signal=False)
        # On a slope or in a curved valley the parabolas make too little of a move, and a check shows it.
        gain = 0.0 if math.isnan(progress.error) else progress.gain - tuned.GAIN_ERRORS * progress.error
        bias = max(self.statistics.bias, tuned.FORESEEN_SHARE * foreseen_bias)
        remaining = max(moved, tuned.GAIN_TO_GAP * gain) + bias
        if self.statistics.depth < noise:  # steps are then too damped to show what is left
            remaining += 2 * self.statistics.inevitable
        elif self.narrowed or self.statistics.capped:  # the noise hides the bias of a kink or a boundary
            remaining += self.statistics.inevitable
        if evidence.failed_pairs > tuned.FAILED_PAIRS * evidence.pairs or self._has_strayed():
            remaining = math.inf
        # On a straight slope the parabolas make too little of a move.
        falling = (
            not problem.domain
            and progress.gain - tuned.NOISE_MARGIN * noise > tuned.STILL_FALLING * tuned.SHORT * decrease
        )
        short = falling or remaining > tuned.SHORT * decrease
        of_all = noise / math.sqrt(problem.clients)
        return Review(remaining / decrease, short, warnings=warnings, excess=min(remaining, decrease), noise=of_all)

    def _worth(self, moved: Floats) -> float:
        """What a change of the models is worth in F, by the parabolas."""
        memory, problem = self.memory, self.problem
        squares = (metric.times(moved, metric.inverse(self.root).T) ** 2).sum(axis=1)
        curvatures = memory.curvature * np.clip(memory.second_difference / memory.predicted, tuned.LEAST_CONFIRMED, 1.0)
        return 0.5 * float(np.mean(curvatures * squares)) + problem.penalty.value(moved) / problem.clients

    def _has_strayed(self) -> bool:
        """At the optimum each client minimizes f_m + ⟨h_m, x⟩. One that is worse there than at x₀ has lost its way."""
        penalty, models = self.problem.penalty, self.progress.after
        if not np.isfinite(penalty.lam).all():
            return False
        pulls = (penalty.gradient(models) * (models - self.problem.origins)).sum(axis=1)
        rises = self.memory.value + pulls - self.first_values
        return bool((rises > tuned.STRAY_NOISE * self.memory.noise + tuned.STRAY_SHARE * self.progress.decrease).any())


def on_a_plateau(memory: Memory, first_values: Floats, root: Floats) -> Bools:
    """The clients whose loss hasn't fallen, and whose latest probes show neither a slope nor a curvature."""
    faint = tuned.FAINT * memory.predicted
    slopes = np.linalg.norm(metric.times(memory.gradient, root), axis=1) * np.sqrt(memory.predicted / memory.curvature)
    error = tuned.SECOND_DIFFERENCE_NOISE * memory.noise / np.sqrt(memory.age + 1)
    fell = first_values - memory.value > tuned.STRAY_NOISE * memory.noise + faint
    bends = np.abs(memory.second_difference) > tuned.GAIN_ERRORS * error + faint
    return np.asarray(~(fell | bends | (slopes > tuned.STRAY_NOISE * memory.noise + faint)) & (memory.age > 0))


def plateau_warning(names: Sequence[str]) -> list[str]:
    return [
        f"The loss of {listing(names)} changed by no more than its noise wherever it was probed, so it had no say in "
        "the model. Check that it depends on the parameters; if the start lies on a plateau, move it."
    ] * bool(names)


def mixed_scales(problem: Problem, lengths: Floats) -> tuple[str, ...]:
    """The warning for a penalty that meets parameters of very different scales, as calibration measured them."""
    lam = problem.penalty.lam
    if problem.scale is not None or problem.clients == 1 or not np.any((lam > 0) & np.isfinite(lam)):
        return ()
    if not lengths.size or lengths.max() < tuned.MIXED_SCALES * lengths.min():
        return ()
    return (
        f"The parameters have very different scales, from about {lengths.min():.0e} to {lengths.max():.0e}, but the "
        "penalty measures them all in one unit, so it ties the large ones and leaves the small ones free. Give a "
        "scale for each parameter.",
    )
