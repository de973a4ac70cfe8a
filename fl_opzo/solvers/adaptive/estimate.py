"""How far the models may be from the optimum, and whether the losses showed more than noise."""

import math

import numpy as np

from fl_opzo.arrays import Bools, Floats
from fl_opzo.problem.problem import Problem
from fl_opzo.solvers.adaptive import constants as tuned
from fl_opzo.solvers.adaptive import metric
from fl_opzo.solvers.adaptive.sizing import StageStatistics
from fl_opzo.solvers.adaptive.state import Memory
from fl_opzo.solvers.base import Progress
from fl_opzo.solvers.constants import CLEAR, OUTLYING, STRIDE


def worth(moves: Floats, problem: Problem, memory: Memory, root: Floats) -> float:
    """What a change of the models is worth in F, by the parabolas."""
    squares = (metric.times(moves, metric.inverse(root).T) ** 2).sum(axis=1)
    curvatures = memory.curvature * np.clip(memory.second_difference / memory.predicted, 1 / STRIDE, 1.0)
    return 0.5 * float(np.mean(curvatures * squares)) + problem.penalty.of_moves(moves) / problem.clients


def has_signal(problem: Problem, progress: Progress, statistics: StageStatistics, first_error: float) -> bool:
    """Whether the stage's values, taken together, lie below the start's, or curve and lie no higher."""
    evidence, steps = statistics.evidence, max(statistics.evidence.steps, 1)
    error, penalty = statistics.noise / math.sqrt(steps), problem.penalty.value(progress.after) / problem.clients
    decrease = problem.penalty_at_start - evidence.value_sum / steps - penalty
    if decrease > CLEAR * math.hypot(first_error, error):
        return True
    curved = abs(evidence.second_difference_sum) / steps > OUTLYING * error
    return curved and max(decrease, progress.decrease) > -first_error


def on_a_plateau(memory: Memory, first_values: Floats, root: Floats) -> Bools:
    """The clients whose loss hasn't fallen, and whose latest probes show neither a slope nor a curvature."""
    faint = tuned.FAINT * memory.predicted
    slopes = np.linalg.norm(metric.times(memory.gradient, root), axis=1) * np.sqrt(memory.predicted / memory.curvature)
    error = tuned.SECOND_DIFFERENCE_NOISE * memory.noise / np.sqrt(memory.age + 1)
    changes = np.maximum(first_values - memory.value, slopes) > CLEAR * memory.noise + faint
    return np.asarray(~changes & (np.abs(memory.second_difference) <= CLEAR * error + faint) & (memory.age > 0))
