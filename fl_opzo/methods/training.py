"""The state of one training. It never changes: each step returns the next one.

starting.py   begins a training, calibrates it, and goes on from an earlier one
rounds.py     makes each request and takes in its reply: read this one first
checks.py     ends a stage, and then restarts the method or stops
cohorts.py    takes the place of the last two where the server holds only a round's clients
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, TypeVar

import numpy as np

from fl_opzo.arrays import Floats, Ints
from fl_opzo.methods import METHODS
from fl_opzo.methods.best import Best
from fl_opzo.methods.crowd import Crowd
from fl_opzo.methods.outer import Method
from fl_opzo.methods.route import Plan, Route
from fl_opzo.methods.stages import Schedule
from fl_opzo.problem.archive import Archive
from fl_opzo.problem.population import Population
from fl_opzo.problem.problem import Problem
from fl_opzo.records import empty, record, unstored
from fl_opzo.solvers import SOLVERS
from fl_opzo.solvers.base import Solver, Stage, Values
from fl_opzo.solvers.constants import NEGLIGIBLE
from fl_opzo.solvers.messages import Calibrate, Check, Request, Solve

CONVERGED, BUDGET_SPENT, ROUNDS_DONE = "converged", "budget_spent", "rounds_done"
NO_SIGNAL, CALLBACK = "no_signal", "callback"
START, MODELS = "start", "models"  # what a check evaluates
DIVERGED = (
    "The run diverged in round {round}: the objective is no longer finite. Check that the loss is bounded below or "
    "give a domain; with a schedule of your own, take more or shorter steps."
)

# Raise it when a field of `Working`, of a solver or of a method changes its name or meaning. A working state of another
# version is dropped, and its training goes on from the lasting record.
WORKING_VERSION = 2


@record
class Trend:
    """What recent cohorts have shown."""

    level: float  # of the objective
    variance: float  # of a client's value about that
    lowest: float  # level so far
    sound: Floats  # the mean model then


@record
class Working:
    """The variables of one version of the solvers and methods."""

    solver: Annotated[Solver, SOLVERS]
    best: Best | None = None  # None before calibration
    errors: Floats = empty()  # of the training's values; NaN where those weren't measured at its models
    method: Annotated[Method, METHODS] | None = None  # None before calibration, and once it has stopped
    stage: Stage | None = None  # likewise
    stage_end: int = 0  # the evaluations that a client has spent by the end of the stage's rounds
    k: int = 0  # rounds done in this stage
    checking: str = ""  # the check that is due: START or MODELS
    before: Floats = empty()  # the models at the stage's start,
    objective_before: float = math.nan  # their objective,
    spent_before: int = 0  # and the evaluations until then
    midway: float = math.nan  # the objective at the last restart within about half of the budget
    retreats: int = 0  # to earlier models
    start_again: Values | None = None  # the losses at x₀, as the last stage found them
    trend: Trend | None = None  # of a crowd, once it is calibrated
    last_turn: int = 0  # the turns that its clients will have had in the end, at most


@record
class Training:
    """All fields but the last two are a run's lasting record."""

    problem: Problem
    route: Route
    models: Floats  # with a crowd, only their mean
    values: Floats  # the latest estimate of each f_m
    spent: Ints  # evaluations by client
    round: int = 0
    bytes: int = 0
    first_objective: float = math.nan
    objective: float = math.nan
    excess: float = 0.0  # the estimated F - F* at the end of the latest stage
    stop_reason: str = ""
    cause: str = ""  # why it may have fallen short: a `Cause`
    shortfall: str = ""  # the warning that says so
    warnings: tuple[str, ...] = ()  # all others
    archives: tuple[Archive, ...] = ()  # each client's evaluations, if the sites send them
    centre: Floats | None = None  # the mean of a Strategy's own centres, once it has stopped
    population: Population | None = None  # behind λs that it learns
    halfway: Floats = empty()  # the counts and the sums of its held-out losses then, if they were glanced at
    crowd: Crowd | None = None  # if the problem is sampled
    working: Working | None = None  # None if another version stored it
    unstored_plan: Plan | None = unstored()

    @property
    def mean(self) -> Floats:
        if self.stop_reason and self.centre is not None:
            return self.centre
        return self.problem.inside(np.atleast_2d(self.problem.penalty.centres(self.models)).mean(axis=0))

    def models_of(self, clients: Ints) -> Floats:
        return self.crowd.models_of(clients) if self.crowd else self.models[clients]

    def origins_of(self, clients: Ints) -> Floats:
        origins = self.problem.origins
        return origins[: len(clients)] if self.crowd else origins[clients]

    @property
    def done(self) -> float:
        """The share of its work."""
        if self.stop_reason:
            return 1.0
        if self.crowd:
            return self.round / (self.round + self.stage.rounds - self.state.k) if self.state.stage else 0.0
        return self.evaluations / self.problem.budget

    @property
    def evaluations(self) -> int:
        return int(self.spent.max())

    @property
    def all_warnings(self) -> tuple[str, ...]:
        return (self.shortfall, *self.warnings) if self.shortfall else self.warnings

    @property
    def due(self) -> type[Request]:
        """The kind of its next request."""
        if self.state.stage is None:
            return Calibrate
        return Check if self.state.checking else Solve

    @property
    def rounds_closed(self) -> int:
        """The rounds that are ready for history.csv. A stage's last round counts only after its check."""
        return self.round - bool(self.working and self.working.checking and self.working.k)

    # The parts that a training has while it is under way.

    @property
    def plan(self) -> Plan:
        return _given(self.unstored_plan)

    @property
    def state(self) -> Working:
        return _given(self.working)

    @property
    def method(self) -> Method:
        return _given(self.state.method)

    @property
    def best(self) -> Best:
        return _given(self.state.best)

    @property
    def stage(self) -> Stage:
        return _given(self.state.stage)

    @cached_property
    def schedule(self) -> Schedule:
        start, smoothness = self.best.start, self.method.smoothness(self.problem.penalty)
        noisy = bool((start.errors > NEGLIGIBLE * np.abs(start.means)).any())
        return Schedule(self.problem, self.state.solver, smoothness, self.spent, self.round, noisy)

    @property
    def remaining(self) -> Problem:
        """The problem with the budget and the rounds that are left."""
        rounds = self.problem.rounds and self.problem.rounds - self.round
        return replace(self.problem, budget=self.problem.budget - self.evaluations, rounds=rounds)

    @property
    def usual_end(self) -> str:
        return BUDGET_SPENT if self.problem.rounds is None else ROUNDS_DONE

    def with_state(self, **changes: Any) -> "Training":
        """With these fields of the working state changed. The record follows a new method's models."""
        state = replace(self.state, **changes)
        models = self.problem.inside(changes["method"].models) if "method" in changes else self.models
        return replace(self, working=state, models=models, archives=state.solver.archive())

    def back_at_start(self) -> "Training":
        crowd = self.crowd and self.crowd.back_at(self.problem.start)
        models = self.problem.origins[: len(self.models)].copy()
        return replace(self, models=models, crowd=crowd, objective=self.first_objective)

    def in_next_stage(self) -> "Training":
        stage, end = self.schedule.after(self.state.stage)
        began = {"before": self.method.models, "objective_before": self.objective, "spent_before": self.evaluations}
        return self.with_state(stage=stage, stage_end=end, k=0, checking="", **began)

    def stopped(self, reason: str, cause: str = "", shortfall: str = "", warnings: tuple[str, ...] = ()) -> "Training":
        """The finished training. It keeps the solver and the values at the start, to go on with later."""
        state = self.working
        kept = state and Working(state.solver, state.best and Best(state.best.start), state.errors, trend=state.trend)
        centre = self.mean if self.problem.penalty.own_centres else None
        return replace(
            self, working=kept, centre=centre, stop_reason=reason, cause=cause, shortfall=shortfall, warnings=warnings
        )


T = TypeVar("T")


def _given(part: T | None) -> T:
    assert part is not None
    return part
