"""Whether a training has converged, and if it fell short, why. Each cause has one wording and one remedy."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from fl_opzo.arrays import Bools, Floats
from fl_opzo.errors import listing
from fl_opzo.methods.best import clearly_below, mean_clearly_below
from fl_opzo.methods.route import FUNCTIONS, MODULES, TABLES, Plan
from fl_opzo.problem.problem import Problem
from fl_opzo.solvers.base import Estimate, Progress, Values, dwarfing
from fl_opzo.solvers.constants import CLEAR

SHORT = 0.025  # the estimated relative gap that is worth a warning
_GAINING = 0.1  # a share of |F|, and of the models' size, that a last stage may gain and move without one
_LATE = 0.1  # the share of the decrease that the budget's second half may make
_FAINT = 2  # standard errors, below which a decrease shows no gain
_CREEP = 30  # with too few rounds, the solver's estimate of what is left is too low by this factor
_MIXED_SCALES = 30  # the ratio of lengths that is worth a warning


class Cause(StrEnum):
    NONE = ""
    FAULTY_CLIENT = "faulty client"
    DRIFT = "drift"
    DIVERGED = "diverged"
    NO_SIGNAL = "no signal"
    NO_GAIN = "no gain"
    FAILURES = "failures"
    FEW_ROUNDS = "few rounds"
    STILL_GAINING = "still gaining"
    NOISE = "noise"
    UNJUDGED = "unjudged"


@dataclass(frozen=True)
class History:
    """What a training has seen by the end of a stage."""

    problem: Problem
    progress: Progress  # of that stage
    estimate: Estimate
    start: Values
    start_again: Values | None  # if the start was evaluated at the end too
    latest: Values  # at the best models
    decrease: float  # from the start to those
    error: float  # of that
    doublings: float  # of the evaluations, within the stage; inf for the first, whose gain says nothing of the rest
    late: float  # the gain in the budget's second half
    lost: float  # by how much the last models were clearly worse than the best
    retreats: int  # to earlier models
    few_rounds: bool  # λ asked for many more than the stage had

    @property
    def left(self) -> float:
        """The estimated F - F*. With too few rounds the mean model moves slowly, and that move counts too."""
        if not self.few_rounds:
            return self.estimate.left
        problem, progress = self.problem, self.progress
        before, after = (np.mean(problem.penalty.centres(x) + 0 * x, axis=0) for x in (progress.before, progress.after))
        last, whole = (float(problem.penalty.smoothness @ (after - other) ** 2) for other in (before, problem.start))
        return max(_CREEP * self.estimate.left, abs(progress.decrease) * (last / whole if whole > 0 else 1.0))

    @property
    def faulty(self) -> Bools:
        """The clients whose noise dwarfs the others' losses, and whose own loss shows no gain."""
        noise = self.estimate.noise if self.estimate.noise.size else self.latest.errors
        gained = self.start.means - self.latest.means > CLEAR * noise
        return np.asarray(dwarfing(noise, np.abs(self.start.means - self.latest.means)) & ~gained)

    @property
    def drifting(self) -> Bools:
        """The clients whose loss at the start has changed, by more than chance and by enough to matter."""
        first, again = self.start, self.start_again or self.start
        changed = clearly_below(first, again) | clearly_below(again, first)
        changed |= mean_clearly_below(first, again) or mean_clearly_below(again, first)
        return np.asarray(changed & (np.abs(again.means - first.means) > SHORT * abs(self.decrease)))

    @property
    def has_signal(self) -> bool:
        below = clearly_below(self.latest, self.start).any() or mean_clearly_below(self.latest, self.start)
        return bool(self.estimate.signal or self.few_rounds or below)


def has_converged(history: History) -> bool:
    """What is left is negligible beside the decrease and, since a poor start inflates that, beside the objective."""
    progress, tolerance, left = history.progress, history.problem.tolerance, history.left
    if not history.estimate.may_stop or history.problem.rounds or not left <= tolerance * max(progress.decrease, 0):
        return False
    size = abs(progress.objective) + tolerance**3 * progress.decrease  # the latter, for a least value of 0
    return math.isnan(progress.error) or max(abs(progress.gain), left) <= max(tolerance * size, CLEAR * progress.error)


def diagnose(history: History, *, converged: bool) -> Cause:
    """The first cause that was seen. Those that spoil the evidence come before those that it would suggest."""
    progress, estimate, decrease, error = history.progress, history.estimate, history.decrease, history.error
    rounding, gained = history.problem.tolerance * abs(progress.objective), decrease > _FAINT * error
    if history.faulty.any():
        return Cause.FAULTY_CLIENT
    if history.drifting.any():
        return Cause.DRIFT
    if history.lost > SHORT * abs(decrease) + rounding or decrease < -CLEAR * error - rounding:
        return Cause.DIVERGED
    if not history.has_signal:
        return Cause.NO_SIGNAL
    if not gained:
        return Cause.DIVERGED if history.retreats else Cause.FEW_ROUNDS if history.few_rounds else Cause.NO_GAIN
    if converged:
        return Cause.NONE
    if estimate.failing:
        return Cause.FAILURES
    if _is_still_gaining(history, decrease):
        return Cause.FEW_ROUNDS if history.few_rounds else Cause.STILL_GAINING
    # Whatever the method, N noisy values of a loss in n parameters can hide about 2σ·√(n/N), as at a kink.
    noise = math.hypot(*estimate.noise) / history.problem.clients
    hidden = 2 * noise * math.sqrt(progress.after.shape[1] / history.problem.budget)
    return Cause.NOISE if hidden > SHORT * decrease else Cause.NONE


def _is_still_gaining(history: History, decrease: float) -> bool:
    problem, progress = history.problem, history.progress
    gain = progress.gain - CLEAR * np.nan_to_num(progress.error)
    unit = min(decrease, 2 * (progress.objective - history.estimate.floor) + problem.tolerance**2 * decrease)
    if history.estimate.measured:
        return history.left > SHORT * unit
    if history.left > SHORT * unit or history.late > _LATE * decrease or gain > SHORT * history.doublings * decrease:
        return True
    # After a poor start any gain is small beside the decrease, so it is also held against the objective.
    units = 1.0 if problem.scale is None else problem.scale
    moved, way, size = (
        float(np.linalg.norm((progress.after - x) / units)) for x in (progress.before, problem.origins, 0)
    )
    far = moved > _GAINING * min(way, max(size, math.sqrt(progress.after.size)))
    return bool(far and min(gain, history.left) > _GAINING * abs(progress.objective))


def fell_short(seen: str, remedy: str) -> str:
    return f"The run may have fallen short: {seen}. {remedy}."


def more_work(problem: Problem) -> str:
    return "Raise the budget, or ask for more rounds" if problem.rounds else "Raise the budget"


def shortfall(cause: Cause, history: History, plan: Plan, *, at_start: bool) -> str:
    """The cause in words, if there is one. `at_start` says that the start is returned."""
    problem, settings = history.problem, plan.settings
    returned = ""
    if at_start:
        returned = "; the start is returned"
    elif history.lost:
        returned = "; the last models were worse than earlier ones, so those are returned"
    more = more_work(problem)

    match cause:
        case Cause.FAULTY_CLIENT:
            seen = f"the values of {_some(plan.names, history.faulty)} scatter far more than the other losses vary"
            remedy = "Mend that client, give its loss the others' units, or leave it out"
            return fell_short(f"{seen}, and show no gain, as a faulty client's would{returned}", remedy)
        case Cause.DRIFT:
            seen = f"the loss of {_some(plan.names, history.drifting)} drifts: at the start's point it changed"
            remedy = "Hold the conditions steady, or subtract a reference measurement from each value"
            return fell_short(f"{seen} during the run, so early and late values can't be compared{returned}", remedy)
        case Cause.DIVERGED:
            return fell_short(f"the objective rose, so the steps diverged{returned}", _against_divergence(plan))
        case Cause.NO_SIGNAL:
            return NO_SIGNAL_WARNING
        case Cause.NO_GAIN:
            remedy = ", or raise the budget to see through the noise" if history.estimate.noise.any() else ""
            return (
                "No gain over the start could be shown: it may be best, or the run may have fallen short. "
                f"Try another start{remedy}."
            )
        case Cause.FAILURES:
            return fell_short("many evaluations near the models fail", "Give a Box within which the losses have values")
        case Cause.FEW_ROUNDS:
            remedy = "Ask for more rounds" if problem.rounds else "Raise the budget, which allows more rounds"
            if not (settings.graph or settings.centres):
                remedy += ", or use the method admm, whose rounds don't grow with λ"
            return fell_short("λ asks for more rounds than it had, and the models were still moving", remedy)
        case Cause.STILL_GAINING:
            remedy = "Raise --step or the budget" if settings.step else more
            return fell_short("the models were still moving when it ended", remedy)
        case Cause.NOISE:
            return fell_short("its gain is small beside the noise, which may hide more", more)
    return ""


def other_warnings(cause: Cause, history: History, plan: Plan) -> Iterator[str]:
    problem, estimate = history.problem, history.estimate
    if cause != Cause.NO_SIGNAL and estimate.flat.size and (flat := estimate.flat & ~history.faulty).any():
        yield (
            f"The loss of {_some(plan.names, flat)} changed by no more than its noise: it was the same wherever it was "
            "probed, and had no say in the model. Check that it depends on the parameters, or start off its plateau."
        )
    lengths, lam = estimate.lengths, problem.penalty.lam
    in_one_unit = (
        problem.scale is None
        and not problem.learning
        and (lam == lam[0]).all()
        and np.any((lam > 0) & np.isfinite(lam))
    )
    if in_one_unit and lengths.size and lengths.max() >= _MIXED_SCALES * lengths.min():
        yield (
            f"The parameters have very different scales, from about {lengths.min():.0e} to {lengths.max():.0e}, but "
            "the penalty measures them all in one unit, so it ties the large ones and leaves the small ones free. Give "
            "a scale for each parameter."
        )


NO_SIGNAL_WARNING = (
    "No signal: the losses changed no more than their noise, so the start is returned and no gain is claimed. Check "
    "that they depend on the parameters, and that the start isn't already the best; else raise the budget or give a "
    "scale."
)
UNJUDGED_WARNING = fell_short(
    "another version stored it, and too little of its budget or rounds was left to go on, so it ends as it was",
    "Resume it with a larger budget",
)


def _against_divergence(plan: Plan) -> str:
    if plan.settings.local:
        return "Shorten the local step's steps"
    if plan.settings.step or (plan.settings.traits.baseline and plan.task != MODULES):
        return "Lower --step"
    if plan.settings.schedule == "paper":
        return "Raise --local-steps or --smoothing, or use --schedule auto"
    if plan.task == FUNCTIONS:
        return "Give a smaller scale, or a Box"
    if plan.task == TABLES:
        return "Raise the batch size, or lower λ" if plan.settings.batch else "Lower λ"
    if plan.settings.gradients:
        return "Raise the batch size"
    return "Raise the batch size, or use gradients=True if the loss has them"


def _some(names: Sequence[str], chosen: Bools | Floats) -> str:
    return listing(names[m] for m in np.flatnonzero(chosen).tolist())
