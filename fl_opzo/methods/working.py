"""A training's working state. It belongs to one version of the solvers and methods, unlike the lasting record."""

import math
from typing import Annotated

from fl_opzo.arrays import Floats
from fl_opzo.methods import METHODS
from fl_opzo.methods.base import Method
from fl_opzo.methods.best import Best
from fl_opzo.records import empty, record
from fl_opzo.solvers import SOLVERS
from fl_opzo.solvers.base import Solver, Stage, Values

# Raise it when a field of this record, of a solver or of a method changes its name or meaning. A state of another
# version is dropped, and its training goes on from the record.
VERSION = 2

START, MODELS = "start", "models"  # what a check evaluates


@record
class Working:
    solver: Annotated[Solver, SOLVERS]
    best: Best | None = None  # None before calibration
    errors: Floats = empty()  # of the training's values; NaN where those don't speak for its models
    method: Annotated[Method, METHODS] | None = None  # None before calibration, and once it has stopped
    stage: Stage | None = None  # likewise
    stage_end: int = 0  # the evaluations that a client has spent by the end of the stage's rounds
    k: int = 0  # rounds done in this stage
    checking: str = ""  # the check that is due
    before: Floats = empty()  # the models at the stage's start,
    objective_before: float = math.nan  # their objective,
    spent_before: int = 0  # and the evaluations until then
    midway: float = math.nan  # the objective at the last restart within about half of the budget
    retreats: int = 0  # to earlier models
    start_again: Values | None = None  # the losses at x₀, as the last stage found them

    def finished(self) -> "Working":
        """All that a later training can use."""
        return Working(self.solver, self.best and Best(self.best.start), self.errors)
