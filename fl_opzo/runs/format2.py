"""Reads the checkpoints of format 2, whose trainings held the lasting record and the working state in one.

The first half finds the record, and knows no solver. The second brings the working state to version 2. It is all that
tells the points of such a study's open trials, so a later version must file their values without a point.
"""

import math
from dataclasses import field, fields, make_dataclass, replace
from typing import Annotated, Any

import numpy as np

from fl_opzo.arrays import Floats, Ints
from fl_opzo.methods import METHODS, working
from fl_opzo.methods.base import Method
from fl_opzo.methods.best import Best, Evaluated
from fl_opzo.methods.diagnosis import Cause
from fl_opzo.methods.route import DESCENT, FIXED, Route
from fl_opzo.methods.training import Training
from fl_opzo.problem.archive import Archive
from fl_opzo.problem.problem import Problem
from fl_opzo.records import Columns, Kinds, empty, record, unpack
from fl_opzo.runs.checkpoint import Checkpoint
from fl_opzo.solvers import SOLVERS
from fl_opzo.solvers.base import Stage, Values
from fl_opzo.solvers.sphere.constants import PAPER_PROBE_BIAS, PROBE_BIAS
from fl_opzo.solvers.surrogate.constants import LOG_LIMITS
from fl_opzo.solvers.surrogate.model import DRIFT
from fl_opzo.tasks.base import Candidate

STATE_VERSION = 2

_FAMILIES = {"uncalibrated": FIXED, "noise-test": DESCENT, "one-point": DESCENT, "paired": DESCENT}
_MODELS = {"opzosa": "average", "admm": "average", "mirror-descent": "average", "newton": "result"}  # or else x


def _kind(kind: str, *own: Any, bases: tuple[type, ...] = ()) -> Any:
    return make_dataclass("Stored", own, bases=bases, namespace={"kind": kind}, frozen=True, eq=False)


def _common(source: Any, target: type) -> dict[str, Any]:
    return {one.name: getattr(source, one.name) for one in fields(target) if hasattr(source, one.name)}


_ANY_SOLVER = Kinds(
    *(_kind(kind) for kind in ("adaptive", "standardized", "fixed", *_FAMILIES)),
    _kind("surrogate", ("archives", tuple[Archive, ...])),
)
_ANY_METHOD = Kinds(*(_kind(kind, (_MODELS.get(kind, "x"), Floats)) for kind in (*_MODELS, "fedzo", "proximal")))


@record
class StoredProblem(Problem):
    method: str = ""


@record
class _Record:
    problem: StoredProblem
    solver: Annotated[Any, _ANY_SOLVER]
    method: Annotated[Any, _ANY_METHOD] | None  # None once it has stopped
    spent: Ints
    values: Floats
    kept: Floats  # the models at the last restart, or the result
    round: int
    bytes: int
    first_objective: float
    objective: float
    stop_reason: str
    warnings: tuple[str, ...]
    excess: float = 0.0
    standing: tuple[str, ...] = ()  # the warnings from before the budget was raised


def read(columns: Columns) -> Checkpoint:
    stored = StoredTraining if working.VERSION == STATE_VERSION else _Record
    candidate = _kind("", ("training", stored | None, None), bases=(Candidate,))
    results: Any = ("results", dict[str, tuple[candidate, ...]], field(default_factory=dict))  # type: ignore[valid-type]
    checkpoint = _kind("", results, ("trainings", tuple[stored, ...], ()), bases=(Checkpoint,))  # type: ignore[valid-type]
    found = unpack(checkpoint, Columns(_renamed(columns.values), _renamed(columns.arrays)))
    steps = {
        name: tuple(Candidate(**vars(one) | {"training": one.training and migrated(one.training)}) for one in each)
        for name, each in found.results.items()
    }
    return Checkpoint(**vars(found) | {"results": steps, "trainings": tuple(map(migrated, found.trainings))})


def migrated(old: _Record) -> Training:
    problem, kind, warnings = Problem(**_common(old.problem, Problem)), old.solver.kind, old.warnings or old.standing
    models = getattr(old.method, _MODELS.get(old.problem.method, "x")) if old.method else old.kept
    route = Route(_FAMILIES.get(kind, kind), old.problem.method, "An earlier version chose the solver and the method.")
    same: dict[str, Any] = _common(old, Training) | {"problem": problem, "warnings": warnings}
    return Training(
        **same,
        route=route,
        models=problem.inside(models),
        cause=Cause.UNJUDGED if warnings else Cause.NONE,
        archives=getattr(old.solver, "archives", ()),
        working=_working(old) if isinstance(old, StoredTraining) and working.VERSION == STATE_VERSION else None,
    )


# The working state

_RENAMED = {".surrogate.random": ".surrogate.noisy", ".surrogate.leashes": ".surrogate.widest"}
_MERGED = {"noise-test": "one-point", "uncalibrated": "fixed"}
_SOLVERS = Kinds(*SOLVERS.values(), *(_kind(old, bases=(SOLVERS[new],)) for old, new in _MERGED.items()))


@record
class _Kept:
    models: Floats
    values: Floats
    errors: Floats = empty()
    error: float = 0.0  # of their mean, in their place


@record
class StoredTraining(_Record):
    solver: Annotated[Any, _SOLVERS]
    method: Annotated[Method, METHODS] | None
    stage: Stage | None = None
    stage_end: int = 0
    k: int = 0
    stage_objective: float = math.nan
    fallback: _Kept | None = None
    first_values: Floats = empty()
    first_noise: Floats = empty()
    checking: bool = False
    best: _Kept | None = None
    midway: float = math.nan


def _renamed(columns: dict[str, Any]) -> dict[str, Any]:
    for old, new in _RENAMED.items():
        columns = {name.replace(old, new): column for name, column in columns.items()}
    return columns


def _working(old: StoredTraining) -> working.Working:
    solver: Any = old.solver
    clients = old.problem.clients
    if solver.kind in _MERGED:
        solver = SOLVERS[_MERGED[solver.kind]](**vars(replace(solver, step=solver.step or 0.0)))
    if solver.kind == "surrogate":  # it goes on without the drift and the round bowl, and so keeps its open trials
        solver = replace(solver, of_format_2=True)
        if "log_variances" in solver.memory:
            logs = np.insert(solver.memory["log_variances"], [DRIFT] * 2, LOG_LIMITS[0], 1)
            solver = replace(solver, memory=solver.memory | {"log_variances": logs})
    if old.stage is None:
        return working.Working(solver)
    if solver.kind == "surrogate" and not solver.first_noise.size:
        solver = replace(solver, first_noise=solver._noises)
    kept, evaluated = old.best or old.fallback, None
    if kept:
        errors = kept.errors if kept.errors.size else np.full(clients, kept.error * math.sqrt(clients))
        evaluated = Evaluated(kept.models, Values(kept.values, errors))
    at_start = not old.first_noise.size or (solver.kind == "standardized" and old.first_noise.any())
    state = working.Working(
        solver,
        Best(_start(old, solver), evaluated),
        getattr(solver, "errors", np.full(clients, math.nan)),
        old.method,
        old.stage,
        old.stage_end,
        old.k,
        checking=(working.START if at_start else working.MODELS) * old.checking,
        before=old.kept,
        objective_before=old.stage_objective,
        spent_before=old.stage_end - old.stage.evaluations,
        midway=old.midway,
    )
    return state.finished() if old.stop_reason else state


def _start(old: StoredTraining, solver: Any) -> Values:
    """Where only the clients' mean was stored, all get that. A table's error then has its start checked."""
    if old.first_values.size:
        return Values.roughly(old.first_values, old.first_noise)
    if solver.kind in ("adaptive", "surrogate"):
        return Values.roughly(solver.first_values, solver.memory.get("noise", getattr(solver, "first_noise", 0.0)))
    level, clients = old.first_objective - old.problem.penalty_at_start, old.problem.clients
    bias = PAPER_PROBE_BIAS if solver.kind == "fixed" and not solver.step else PROBE_BIAS
    error = getattr(solver, "first_error", bias * abs(level))
    return Values(np.full(clients, level), np.full(clients, error * math.sqrt(clients)))
