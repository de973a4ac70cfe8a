"""What every solver provides: a client's work from loss values, and the server's side of it.

The server's side is a record that never changes: each hook returns the next one. It holds all that the clients
remember, since sites keep nothing between rounds.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from fl_opzo.arrays import Arrays, Bools, Floats, Ints, Words
from fl_opzo.problem.problem import Problem
from fl_opzo.records import record
from fl_opzo.solvers.messages import REPEATS, Calibrate, Check, Reply, Shapes, Solve

Found = Mapping[str, Any]  # one client's row of each array that the request wanted

CLEAR = 3  # standard errors, by which a difference of values is no chance


class Oracle(Protocol):
    """One client's loss. It answers NaN when an evaluation fails, or once its allowance of calls is spent."""

    allowance: int
    calls: int

    def __call__(self, x: Floats) -> float: ...

    def draw(self, rng: np.random.Generator) -> None:
        """The calls that follow are compared, so a loss that can will give them one batch."""


class Screening(Oracle, Protocol):
    """An oracle that can tell the huge number with which a loss reports a failure from a value."""

    failures: int

    def expect(self, size: float, *, strictly: bool = False) -> None: ...

    def disowns(self, value: float, size: float) -> bool: ...

    def repeated(self, x: Floats, count: int) -> list[float]: ...


def looks_chosen(value: float) -> bool:
    """Whether it is a number that people give a failure, such as 1e6 or 9999."""
    return abs(value) > 100 and float(f"{abs(value):.1g}") in (abs(value), abs(value) + 1)


@record
class Stage:
    """The rounds between two restarts."""

    index: int  # from 0
    count: int  # of stages in the run
    evaluations: int  # for each client
    rounds: int = 0  # once they are settled


@dataclass(frozen=True)
class Pace:
    """How a solver wants its budget spread."""

    stages: tuple[float, ...]  # the share that is spent by the end of each; with few rounds, the first are skipped
    least_allowance: int  # the fewest evaluations that make a useful round
    growing: bool = True  # round k of a stage gets evaluations in proportion to k; otherwise all get the same
    automatic: bool = True  # the steps follow from measurements, and so stay near the result


@dataclass(frozen=True)
class Subproblem:
    """What a method poses in a round: see `Solve`."""

    centre: Floats
    start: Floats
    h: Floats
    beta: Floats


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
    gain: float = math.inf  # the part of it that this stage made
    objective: float = math.inf  # the estimated F at its end
    error: float = math.nan  # its standard error, if the models were checked
    pending: float = 0.0  # what the method expects of another round


@dataclass(frozen=True)
class Review:
    shortfall: float = math.nan  # the estimated relative gap, for stopping early; NaN if unknown
    short: bool = False  # warn that the run may have fallen short
    signal: bool = True  # False if nothing but noise was seen, or what `warnings` says: the run then returns x₀
    warnings: tuple[str, ...] = ()
    excess: float = 0.0  # the estimated F - F*, if the solver can tell
    noise: float = 0.0  # the deviation of F from one call for each client, if the solver can tell


class Solver(ABC):
    """`smoothness` is the penalty's L for each parameter if the method's rounds grow with it, and otherwise None."""

    kind: ClassVar[str]
    method: ClassVar[str] = ""  # the one that suits it, in place of the default
    option: ClassVar[str] = "ps"  # the value of `solver` that stands for it
    exact_checks: ClassVar[bool] = False  # its sites can tell a loss without noise, if only now and then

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
    def begin(
        self, problem: Problem, request: Calibrate, reply: Reply, smoothness: Floats | None
    ) -> "tuple[Solver, Floats] | None":
        """The calibrated solver and an estimate of each f_m(x₀), or None if the losses gave no signal."""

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
    def learn(self, problem: Problem, request: Solve, reply: Reply) -> "tuple[Solver, Floats]":
        """Take in a round, and estimate f_m for the clients in the reply. The request has been cut to those."""

    @abstractmethod
    def review(self, problem: Problem, progress: Progress) -> Review: ...

    def gives_way(self, problem: Problem, reply: Reply) -> "Solver | None":
        """Another solver that suits what calibration found better. It then calibrates for itself."""
        return None

    @property
    def error(self) -> float:
        """The standard error of the latest values' mean. With NaN, the training keeps no models to go back to."""
        return math.nan

    @property
    def first_estimate(self) -> float:
        """The mean of f_m at the start, from a solver that doesn't calibrate."""
        return math.nan

    @property
    def call_noise(self) -> Floats | None:
        """The deviation of one evaluation, for each client. With it, the training checks its stages' models."""
        return None

    def in_doubt(self, problem: Problem, models: Floats, objective: float) -> bool:
        """For a solver whose stages aren't checked: whether its models may be worse than the start."""
        return False

    def check_calls(self, problem: Problem, stage: Stage, usual: int) -> int:
        return usual

    def check_shapes(self, calls: int) -> Shapes:
        return REPEATS

    def checked(self, request: Check, reply: Reply) -> Self:
        return self

    def believed(self, own: Floats, values: Floats, errors: Floats) -> Floats:
        """Each f_m at the models, from its own estimates and a check's values."""
        return values

    def rescued(self, problem: Problem, models: Floats, values: Floats) -> tuple[Floats, Floats]:
        """The same, but for other models and their values where a check has failed, if it knows any."""
        return models, values

    def retreat(self) -> Self:
        """The objective has clearly risen, and the training goes back to its last good models."""
        return self

    def back_at(self, problem: Problem, models: Floats, values: Floats, moved: Bools) -> Self | None:
        """A check found the `moved` clients clearly worse off than at these models. With None, they still go on."""
        return None

    def restart(self, problem: Problem, progress: Progress) -> Self:
        return self

    def remarks(self, names: Sequence[str]) -> list[str]:
        """Warnings about single clients, by name."""
        return []

    def carried_over(self, problem: Problem, models: Floats, smoothness: Floats | None) -> "Solver":
        """A stopped training goes on from these models, at another λ or with another budget, and doesn't calibrate."""
        return self

    def archive(self) -> Sequence[tuple[Floats, Floats]]:
        """For each client, the points that it has evaluated and their values, if they are kept."""
        return ()
