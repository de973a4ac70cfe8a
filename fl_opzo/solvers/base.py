"""What every solver provides: a client's work from loss values, and the server's side of it.

The server's side is a record that never changes: each hook returns the next one. It holds all that the clients
remember, since sites keep nothing between rounds. A solver reports what it measured. Which models are kept, and what
the user is told, is decided in `methods`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from fl_opzo.arrays import Arrays, Bools, Floats, Ints, Words, with_rows
from fl_opzo.errors import InputError
from fl_opzo.problem.archive import Archive
from fl_opzo.problem.population import Population
from fl_opzo.problem.problem import Problem
from fl_opzo.records import empty, record
from fl_opzo.settings.options import Settings
from fl_opzo.solvers.constants import LEAST_REPEATS, OUTLYING
from fl_opzo.solvers.messages import Calibrate, Reply, Shapes, Solve

Found = Mapping[str, Any]  # one client's row of each array that the request wanted


class Oracle(Protocol):
    """One client's loss. It answers NaN when an evaluation fails, or once its allowance of calls is spent."""

    allowance: int
    calls: int

    def __call__(self, x: Floats) -> float: ...

    def draw(self, rng: np.random.Generator) -> None:
        """The calls that follow are compared, so a loss that can will give them one batch."""

    def expect(self, size: float, *, strictly: bool = False) -> None:
        """The values that follow are of about this size: see `Guard`."""


class Planned(Protocol):
    """A loss that is measured by hand, perhaps at points that were chosen ahead or changed."""

    @property
    def is_open(self) -> bool:
        """The next value isn't known yet. The call gives what the solver says to `expect`."""

    def expect(self, value: float) -> None: ...

    def instead(self, x: Floats) -> Floats | None:
        """The point that the next call should be at, unless that is x."""

    def measured_at(self, x: Floats) -> Floats:
        """Where the last call's value is from."""


class Screening(Oracle, Protocol):
    """An oracle that knows the huge numbers with which losses report failures. `Guard` explains each method."""

    failures: int
    planned: Planned | None

    def repeated(self, x: Floats, count: int) -> list[float]: ...

    def agreeing(self, values: list[float]) -> list[float]: ...

    def rejects(self, value: float, size: float) -> bool: ...

    def is_huge(self, value: float, size: float) -> bool: ...


@record
class Values:
    """Estimates of f_m, and their standard errors. NaN errors mean that the values don't speak for the models."""

    means: Floats
    errors: Floats
    first: float = math.nan  # the mean of f_m at the start, from a solver that doesn't calibrate

    @classmethod
    def roughly(cls, means: Floats, noise: Floats | float = math.nan) -> Self:
        """From a few calls, each of that deviation."""
        return cls(means, np.full(len(means), noise / math.sqrt(LEAST_REPEATS)))

    def at_least(self, noise: Floats, check: Reply) -> "Values":
        """A check's few calls may agree by chance, so each has at least the deviation that is known."""
        calls = with_rows(np.ones(len(noise)), check.clients, np.maximum(check.found["calls"], 1))
        return Values(self.means, np.maximum(self.errors, noise / np.sqrt(calls)))

    @property
    def error(self) -> float:
        """Of the mean over clients."""
        return math.hypot(*self.errors) / len(self.errors)


@record
class Overrides:
    """What the user has set of the local steps. Each 0 is left to the solver."""

    smoothing: float = 0.0  # r
    local_steps: int = 0  # T
    step: float = 0.0  # η

    @classmethod
    def of(cls, settings: Settings) -> Self:
        return cls(settings.smoothing or 0.0, settings.local_steps or 0, settings.step or 0.0)


@record
class Stage:
    """The rounds between two restarts."""

    index: int  # from 0
    count: int  # of stages in the run
    evaluations: int  # for each client
    rounds: int = 0  # once they are settled

    @property
    def is_last(self) -> bool:
        return self.index == self.count - 1


@dataclass(frozen=True)
class Pace:
    """How a solver wants its budget spread, and its models checked."""

    stages: tuple[float, ...]  # the share that is spent by the end of each; with few rounds, the first are skipped
    least_allowance: int  # the fewest evaluations that make a useful round
    growing: bool = True  # round k of a stage gets evaluations in proportion to k; otherwise all get the same
    automatic: bool = True  # the steps follow from measurements, and so stay near the result
    judged_by_round: bool = False  # a round's values speak for the models that it began at, so it needs no checks
    check_calls: int | None = None  # None for the usual number
    work_for_a_check: int = 0  # times its calls. A shorter stage isn't checked.
    exact_checks: bool = False  # the sites can tell a loss without noise, if only now and then
    tightening: float = 1.0  # the pull over λ, while the steps are long
    given_allowance: int = 0  # that of every round, if the user's steps set it


@dataclass(frozen=True)
class Subproblem:
    """What a method poses in a round: see `Solve`."""

    centre: Floats
    start: Floats
    h: Floats
    beta: Floats
    also_centre: bool = False


@dataclass(frozen=True)
class Orders:
    """A solver's part of a request. `allowance` and the arrays in `own` have a row for every client, absent or not."""

    allowance: Ints
    own: Arrays
    wanted: Shapes
    shared: Arrays = field(default_factory=dict)


@dataclass(frozen=True)
class Progress:
    """What a finished stage did."""

    stage: Stage
    before: Floats  # the models at its start
    after: Floats
    decrease: float  # of the estimated F, since x₀
    gain: float  # the part of it that this stage made
    objective: float  # the estimated F at its end
    error: float  # its standard error, or NaN if no value speaks for the models


@record
class Estimate:
    """What a solver's own measurements show at the end of a stage. It costs no evaluations."""

    left: float = 0.0  # F - F*, as far as it can tell
    measured: bool = False  # against good values that were seen, so that the pace of the gains says no more
    may_stop: bool = False  # it has nothing else to try, should that be negligible
    floor: float = -math.inf  # a lower bound on F
    signal: bool = True  # the losses varied by more than their noise
    failing: bool = False  # so many probes failed that what is left is unknown
    noise: Floats = empty()  # the deviation of one call, for each client
    flat: Bools = empty()  # the clients whose loss varied by no more than that
    lengths: Floats = empty()  # along each axis that showed one, the length over which the losses bend


class Solver(ABC):
    """`smoothness` is the penalty's L for each parameter if the method's rounds grow with it, and otherwise None."""

    kind: ClassVar[str]
    uses_any_point: ClassVar[bool] = False  # it can use a value wherever that was measured, also one it didn't ask for

    @property
    def pools_calibration(self) -> bool:
        """Whether some clients' calibration serves for the others too."""
        return False

    # At a client, for the one in `row`. The stream follows from the seed, the client's name and the round.

    @staticmethod
    @abstractmethod
    def calibrate(oracle: Oracle, stream: Words, request: Calibrate, row: int, /) -> Found: ...

    @staticmethod
    @abstractmethod
    def solve(oracle: Oracle, stream: Words, request: Solve, row: int, /) -> Found: ...

    # On the server.

    @abstractmethod
    def calibration(self, problem: Problem) -> Orders | None:
        """The work before the first round, if any. Raises InputError for a budget that is too small."""

    @abstractmethod
    def begin(self, problem: Problem, request: Calibrate, reply: Reply) -> "tuple[Solver, Values | None] | None":
        """The calibrated solver and each f_m(x₀); without those, it calibrates further. None if there is no signal."""

    @abstractmethod
    def pace(self, problem: Problem) -> Pace: ...

    @abstractmethod
    def rounds(self, problem: Problem, stage: Stage, smoothness: Floats | None) -> int:
        """How many rounds the stage should have, if its evaluations allow."""

    @abstractmethod
    def coupling(self, problem: Problem, stage: Stage) -> Floats:
        """The β, for each parameter, at which a round's work solves its subproblem best: ADMM's ρ."""

    @abstractmethod
    def orders(self, problem: Problem, stage: Stage, posed: Subproblem, allowance: Ints) -> Orders: ...

    @abstractmethod
    def learn(self, problem: Problem, request: Solve, reply: Reply) -> "tuple[Solver, Values]":
        """Take in a round, and estimate f_m for the clients in the reply. The request has been cut to those."""

    @abstractmethod
    def estimate(self, problem: Problem, progress: Progress) -> Estimate: ...

    def checked(
        self, problem: Problem, reply: Reply, models: Floats, found: Values, own: Floats
    ) -> tuple[Self, Floats, Values]:
        """Take in a check, which `found` other values than its `own`. Returns the models and values to go by."""
        return self, models, found

    def restart(self, problem: Problem, progress: Progress) -> Self:
        """The next stage begins."""
        return self

    def retreat(self, problem: Problem, models: Floats, values: Floats, moved: Bools) -> Self | None:
        """The `moved` clients are clearly worse off than at these models. It goes back, or with None goes on."""
        return None

    def carried_over(self, problem: Problem, models: Floats, smoothness: Floats | None) -> Self:
        """The calibrated solver, for a training that goes on from these models at any λ and budget."""
        return self

    def seated(self, spent: Ints) -> Self:
        """For a cohort of other clients, who have spent so many evaluations. What it knew of the last is pooled."""
        return self

    def archive(self) -> tuple[Archive, ...]:
        """Each client's evaluations, if the sites send them."""
        return ()

    def noise_grows(self, calibration: Reply) -> bool | None:
        """Whether the noise grows away from the start, as a batch's does. None if calibration didn't measure that."""
        return None

    # For a λ that is learned between rounds.

    def population(self, problem: Problem) -> tuple[Population, Floats | None] | None:
        """The population that the rounds imply so far, if any, and its λs if they are worth changing to."""
        return None

    def has_learned(self, problem: Problem, population: Population, progress: Progress) -> bool:
        """Whether further rounds would add nothing to the population."""
        return False

    # For a study, whose solver must provide these if it `uses_any_point`.

    def knowing(self, archives: tuple[Archive, ...]) -> Self:
        """With these evaluations in place of its own."""
        raise NotImplementedError

    @staticmethod
    def recalled(request: Calibrate, points: Floats, values: Floats) -> Found:
        """One client's calibration, from values that it has already."""
        raise NotImplementedError

    @staticmethod
    def lengthened(request: Solve, calls: int) -> Solve:
        """One client's round, with this many calls."""
        raise NotImplementedError


def dwarfing(noise: Floats, changes: Floats) -> Bools:
    """The clients whose noise dwarfs all that the usual client's loss varies by."""
    usual = np.quantile(changes + noise, 0.5, method="lower")
    return np.asarray((noise > OUTLYING * usual) & (usual > 0))


def require_budget(problem: Problem, least: int) -> None:
    if problem.budget < least:
        raise InputError(
            f"The budget is too small to calibrate: it leaves a training {problem.budget} evaluations, which needs at "
            f"least {least}. Raise the budget by {least - problem.budget} or more."
        )
