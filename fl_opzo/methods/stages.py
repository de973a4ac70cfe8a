"""How a budget is spread: over stages, over a stage's rounds, and over the clients that take part."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fl_opzo.arrays import Floats, Ints
from fl_opzo.problem.problem import Problem
from fl_opzo.solvers.base import Pace, Solver, Stage

_LEAST_ROUNDS_A_STAGE = 8
# An early stage's part of the rounds when they are scarce, and at least
_SCARCE_STAGE_PART, _SCARCE_STAGE_LEAST = 60, 4


def after(
    last: Stage | None,
    problem: Problem,
    solver: Solver,
    smoothness: Floats | None,
    spent: int,
    done: int,
    set_aside: Callable[[Stage], int],
) -> Stage:
    """The next stage, after `spent` evaluations and `done` rounds. Some calls are `set_aside` for its check."""
    pace = solver.pace(problem)
    left = problem.budget - spent
    if last is None:
        affordable = sum(share * left >= _LEAST_ROUNDS_A_STAGE * pace.least_allowance for share in pace.stages)
        rounds_left = problem.rounds - done if problem.rounds else left
        index, count = 0, max(1, min(affordable, rounds_left // _LEAST_ROUNDS_A_STAGE))
    else:
        index, count = last.index + 1, last.count
    bounds = (0.0, *pace.stages[-count:])
    share = int(left * (bounds[index + 1] - bounds[index]) / (1 - bounds[index]))
    work = share - set_aside(Stage(index, count, share))
    stage = Stage(index, count, max(work, min(share, pace.least_allowance)))
    most = max(1, int(stage.evaluations / pace.least_allowance / problem.fraction))
    wanted = math.ceil(solver.rounds(problem, stage, smoothness) / problem.fraction)
    if problem.rounds is None:
        rounds = min(most, wanted)
    elif index == count - 1:
        rounds = problem.rounds - done
    elif smoothness is not None and wanted > max(2 * _LEAST_ROUNDS_A_STAGE, problem.rounds / 2):
        # N rounds advance by N², so scarce ones stay together.
        rounds = min(most, max(_SCARCE_STAGE_LEAST, problem.rounds // _SCARCE_STAGE_PART))
    else:  # later stages get more, since they have more to spend
        weights = np.diff(bounds)[index:] ** 0.25
        rounds = max(1, min(most, round((problem.rounds - done) * weights[0] / weights.sum())))
    return replace(stage, rounds=rounds)


def allowance(problem: Problem, pace: Pace, stage: Stage, k: int, left: Ints) -> Ints:
    """After k rounds: the next one's share of what each client has `left` for the stage, over those it can expect."""
    turns = 1 + (stage.rounds - k - 1) * problem.fraction
    spare = np.maximum(left - pace.least_allowance * turns, 0)
    growth = (k + 1 + stage.rounds) / (2 * (k + 1)) if pace.growing else 1
    allowed: Ints = pace.least_allowance + (spare / (turns * growth)).astype(np.int64)
    return allowed


def participants(problem: Problem, done: int) -> Ints:
    if problem.fraction == 1:
        return np.arange(problem.clients)
    count = max(1, round(problem.fraction * problem.clients))
    return np.sort(np.random.default_rng([problem.seed, done]).choice(problem.clients, count, replace=False))
