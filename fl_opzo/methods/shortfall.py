"""Whether a training has converged or fell short, whatever its solver, and the words for that.

A solver's review holds a stage against the decrease from the start. A poor start makes that huge, so the stage is also
held against what is left: the noise, and the objective itself.
"""

import math
from dataclasses import replace

import numpy as np

from fl_opzo.problem.problem import Problem
from fl_opzo.solvers.base import CLEAR, Progress, Review

NO_SIGNAL = (
    "No signal: the losses changed no more than their noise, so the start is returned and no gain is claimed. Check "
    "that they depend on the parameters, and that the start isn't already the best; else raise the budget or give a "
    "scale."
)
ASTRAY = (
    "The run has fallen short: its models became clearly worse than the start, which is returned. Give a scale or a "
    "Box, or raise the budget."
)
_STARVED_SHORTFALL = 1e-3  # the drift that is worth a warning, in a stage that was starved of rounds
_DRIFT_TO_GAP = 30
_GAINING = 0.1  # the share of |F| that a last stage may gain without a warning,
_MOVING = 0.1  # unless it moved the models by less than this share of their size
_LATE = 0.1  # the share of the decrease that the budget's second half may make without a warning
_HIDDEN = 0.014  # and that the noise may hide
_LOST = 0.03  # the share of the decrease that the last stages may lose again without a warning


def with_drift(review: Review, problem: Problem, progress: Progress) -> Review:
    """For a starved stage: also the share of the mean model's way that it went, squared, and scaled like a gap.

    Under a large λ the mean creeps by 1/λ. Such a move is worth little, however far it has still to go.
    """
    mean, stiffness = progress.after.mean(axis=0), problem.penalty.smoothness
    last, whole = (float(stiffness @ (mean - other) ** 2) for other in (progress.before.mean(axis=0), problem.start))
    shortfall = float(np.fmax(review.shortfall, last / whole / _DRIFT_TO_GAP if whole > 0 else 1.0))
    return replace(review, shortfall=shortfall, short=review.short or shortfall > _STARVED_SHORTFALL)


def has_converged(review: Review, problem: Problem, progress: Progress) -> bool:
    """Without a check, the solver's word stands."""
    if not review.shortfall < problem.tolerance or problem.rounds is not None:
        return False
    left = abs(progress.objective) + problem.tolerance**3 * progress.decrease  # the latter, for a least value of 0
    negligible = max(problem.tolerance * left, CLEAR * progress.error)
    return math.isnan(progress.error) or max(abs(progress.gain), review.excess) <= negligible


def _is_under_way(review: Review, problem: Problem, progress: Progress) -> bool:
    """Whether the last stage clearly gained much of what is left, and took the models a long way."""
    gain = min(progress.gain - CLEAR * progress.error, review.excess)
    units = 1.0 if problem.scale is None else problem.scale
    moved, way, size = (
        float(np.linalg.norm((progress.after - other) / units)) for other in (progress.before, problem.origins, 0)
    )
    far = moved > _MOVING * min(way, max(size, math.sqrt(progress.after.size)))
    return far and gain > _GAINING * abs(progress.objective)


def _is_hidden(review: Review, problem: Problem, progress: Progress) -> bool:
    """Whatever the method, N noisy values of a loss in n parameters can hide about σ·√(n/N), as at a kink."""
    hidden = review.noise * math.sqrt(progress.after.shape[1] / problem.budget)
    return hidden > _HIDDEN * progress.decrease > 0


def warnings(
    review: Review, problem: Problem, progress: Progress, late: float, *, starved: bool, lost: float
) -> tuple[str, ...]:
    """With the remedy that fits.

    `late` is what the budget's second half gained, and `lost` the share of the decrease that was lost again.
    """
    remedy = "Raise the budget" + ", or ask for more rounds" * bool(problem.rounds)
    if starved:
        remedy = "Ask for more rounds" if problem.rounds else remedy
        if problem.penalty.graph is None:
            remedy += ", or use the method admm, whose rounds don't grow with λ"
    if lost > _LOST:
        cause = "its last models were clearly worse than earlier ones, or than the start, so those are returned"
    elif review.short or late > _LATE * progress.decrease > 0 or _is_under_way(review, problem, progress):
        cause = "the models were still moving when it ended"
    elif not review.signal or _is_hidden(review, problem, progress):
        cause = "its gain is small beside the noise, which may hide more"
    else:
        return review.warnings
    return (f"The run may have fallen short: {cause}. {remedy}.", *review.warnings)
