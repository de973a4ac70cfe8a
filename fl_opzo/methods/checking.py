"""When a training checks its models, and with how many of its calls."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from fl_opzo.arrays import Floats, Ints
from fl_opzo.methods.checks import LEAST_CALLS
from fl_opzo.problem.problem import Problem
from fl_opzo.solvers.base import Solver, Stage

_BUDGET_FOR_A_CALL = 400  # so that all checks take about 2% of the budget


@dataclass(frozen=True)
class Checking:
    """What a training knows of itself, as far as checks depend on it."""

    problem: Problem
    solver: Solver
    spent: Ints
    done: int  # rounds
    first_noise: Floats  # empty while the start's values are unknown
    in_doubt: Callable[[], bool]

    @property
    def noise(self) -> Floats | None:
        """Of a check's calls. With None, only models that are in doubt are checked."""
        noise = self.solver.call_noise if self.first_noise.size else None
        return 0 * noise if noise is not None and self.solver.exact_checks else noise

    def set_aside(self, stage: Stage) -> int:
        return 0 if self.noise is None else self._wanted(stage)

    def reserved(self, stage: Stage) -> int:
        """For the last check. Where clients take turns, some would otherwise spend their budget before it."""
        if self.problem.fraction == 1 or self.problem.rounds:
            return 0
        return self.set_aside(replace(stage, index=stage.count - 1))

    def calls(self, stage: Stage) -> int:
        """For the check that ends the stage."""
        due = self.first_noise.size or (self._room(stage) >= 2 * LEAST_CALLS and self.in_doubt())
        return min(self._wanted(stage), self._room(stage)) if due else 0

    def calls_at_start(self, stage: Stage) -> int:
        """A check of the start comes first if its values are unknown, or known less well than a check tells them."""
        due = not self.first_noise.size or (self.solver.exact_checks and self.first_noise.any())
        return min(self.calls(stage), self._room(stage) // 2) if due else 0

    def is_last_chance(self, stage: Stage) -> bool:
        """Whether the models are in doubt, and another round would leave too little to compare them with the start."""
        return not self.problem.rounds and self.in_doubt() and 0 <= self._room(stage) - 2 * LEAST_CALLS < self._round

    @property
    def _round(self) -> int:
        return self.solver.pace(self.problem).least_allowance

    def _wanted(self, stage: Stage) -> int:
        return self.solver.check_calls(self.problem, stage, max(LEAST_CALLS, self.problem.budget // _BUDGET_FOR_A_CALL))

    def _room(self, stage: Stage) -> int:
        """Rounds that were asked for come first."""
        owed = max((self.problem.rounds or 0) - self.done, 0) * self._round
        owed += self.reserved(stage) * (stage.index < stage.count - 1)
        return max(0, self.problem.budget - int(self.spent.max()) - owed)
