"""How a budget is spread: over stages, over a stage's rounds and its check, and over the clients that take part."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fl_opzo.arrays import Floats, Ints
from fl_opzo.problem.problem import Problem
from fl_opzo.solvers.base import Pace, Solver, Stage
from fl_opzo.solvers.constants import LEAST_REPEATS

_LEAST_ROUNDS_A_STAGE = 8
_SCARCE_STAGE_PART, _SCARCE_STAGE_LEAST = 60, 4  # an early stage's part of the rounds when they are scarce; at least
_BUDGET_FOR_A_CALL = 400  # of a check, so that all checks take about 2% of the budget
_WORTH_A_DRIFT_TEST = 100  # evaluations
_TOO_FEW = 3  # a stage that wanted this many times its rounds had too few
_SLOW, _SLOW_IF_SCARCE = 8, 4  # OPZOSA's rounds over ADMM's: in general, and if it can't have them


@dataclass(frozen=True)
class Schedule:
    problem: Problem
    solver: Solver
    smoothness: Floats | None  # the penalty's L, if the method's rounds grow with it
    spent: Ints  # evaluations by client
    done: int  # rounds
    noisy: bool  # calls at the start differed

    @cached_property
    def pace(self) -> Pace:
        return self.solver.pace(self.problem)

    @property
    def exhausted(self) -> bool:
        return bool(self.problem.budget - self.spent.min() < self.pace.least_allowance)

    @property
    def slow(self) -> bool:
        """Whether λ asks for many more rounds than ADMM would need, or for more than there can be."""
        problem, stage = self.problem, Stage(0, 1, self.problem.budget // 2)
        wanted, usual = (self.solver.rounds(problem, stage, smoothness) for smoothness in (self.smoothness, None))
        most = min(stage.evaluations / self.pace.least_allowance, problem.rounds or math.inf) / _TOO_FEW
        return wanted > usual * _SLOW or wanted > max(most, usual * _SLOW_IF_SCARCE)

    def had_few_rounds(self, stage: Stage) -> bool:
        if self.smoothness is None or not self.smoothness.any() or not self.pace.automatic:
            return False
        return self.solver.rounds(self.problem, stage, self.smoothness) > _TOO_FEW * stage.rounds

    def after(self, last: Stage | None) -> tuple[Stage, int]:
        """The next stage, and the evaluations that a client will have spent when its rounds are done."""
        problem, pace, done, spent = self.problem, self.pace, self.done, int(np.median(self.spent))
        left = problem.budget - spent
        if last is None:
            affordable = sum(share * left >= _LEAST_ROUNDS_A_STAGE * pace.least_allowance for share in pace.stages)
            rounds_left = problem.rounds - done if problem.rounds else left
            index, count = 0, max(1, min(affordable, rounds_left // _LEAST_ROUNDS_A_STAGE))
        else:
            index, count = last.index + 1, last.count
        bounds = (0.0, *pace.stages[-count:])
        share = int(left * (bounds[index + 1] - bounds[index]) / (1 - bounds[index]))
        work = share - self._set_aside(Stage(index, count, share))
        stage = Stage(index, count, max(work, min(share, pace.least_allowance)))
        most = max(1, int(stage.evaluations / pace.least_allowance / problem.fraction))
        wanted = math.ceil(self.solver.rounds(problem, stage, self.smoothness) / problem.fraction)
        if problem.rounds is None:
            rounds = min(most, wanted)
        elif stage.is_last:
            rounds = problem.rounds - done
        elif self.smoothness is not None and wanted > max(2 * _LEAST_ROUNDS_A_STAGE, problem.rounds / 2):
            # OPZOSA's gap falls as 1/N² in N rounds without a restart, so scarce rounds are saved for the last stage.
            rounds = min(most, max(_SCARCE_STAGE_LEAST, problem.rounds // _SCARCE_STAGE_PART))
        else:  # later stages get more, since they have more to spend
            weights = np.diff(bounds)[index:] ** 0.25
            rounds = max(1, min(most, round((problem.rounds - done) * weights[0] / weights.sum())))
        return replace(stage, rounds=rounds), spent + stage.evaluations

    def allowance(self, stage: Stage, k: int, end: int) -> Ints:
        """Each client's evaluations in round k + 1: what it has left for the stage, spread over its expected turns."""
        turns, least = 1 + (stage.rounds - k - 1) * self.problem.fraction, self.pace.least_allowance
        spare = np.maximum(end - self.spent - least * turns, 0)
        growth = (k + 1 + stage.rounds) / (2 * (k + 1)) if self.pace.growing else 1
        allowed: Ints = least + (spare / (turns * growth)).astype(np.int64)
        return allowed

    def participants(self) -> Ints:
        problem = self.problem
        if problem.fraction == 1:
            return np.arange(problem.clients)
        rng = np.random.default_rng([problem.seed, self.done])
        return np.sort(rng.choice(problem.clients, problem.cohort, replace=False))

    def reserved(self, stage: Stage) -> int:
        """For the last check. Where clients take turns, some would otherwise spend their budget before it."""
        if self.problem.fraction == 1:
            return 0
        return self._set_aside(replace(stage, index=stage.count - 1))

    def room(self, stage: Stage) -> int:
        """The calls that are free for checks. Rounds that were asked for come first."""
        owed = int(max((self.problem.rounds or 0) - self.done, 0) * self.problem.share) * self.pace.least_allowance
        return max(0, self.problem.budget - int(self.spent.max()) - owed - self.reserved(stage) * (not stage.is_last))

    def check_calls(self, stage: Stage) -> int:
        """Those that each client should make at its model when the stage ends."""
        pace, budget = self.pace, self.problem.budget
        calls = max(LEAST_REPEATS, budget // _BUDGET_FOR_A_CALL) if pace.check_calls is None else pace.check_calls
        return calls * ((budget if stage.is_last else stage.evaluations) >= pace.work_for_a_check * calls)

    def tests_drift(self, stage: Stage) -> bool:
        """Whether the start is evaluated again at the end, which shows whether the losses changed meanwhile."""
        return stage.is_last and self.noisy and self.problem.budget >= _WORTH_A_DRIFT_TEST

    def _set_aside(self, stage: Stage) -> int:
        """The calls for the stage's checks. Fixed steps get none, and are checked only from what they leave."""
        checks = 1 + (self.tests_drift(stage) and not self.pace.exact_checks)
        return self.check_calls(stage) * checks * self.pace.automatic
