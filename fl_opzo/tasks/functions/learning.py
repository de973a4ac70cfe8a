"""The end of learning λ on functions: the clients take their likeliest models, and the user gets the population.

Without noise the surrogate's curvatures are too rough for standard errors, so they are measured first.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import cast

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.errors import listing
from fl_opzo.methods.diagnosis import Cause
from fl_opzo.methods.training import CALLBACK, Training
from fl_opzo.problem import differences
from fl_opzo.problem.population import Evidence, Fit, Population
from fl_opzo.solvers.messages import Differences
from fl_opzo.solvers.surrogate.frame import bounds
from fl_opzo.solvers.surrogate.learning import prior_for
from fl_opzo.solvers.surrogate.solver import Surrogate
from fl_opzo.tasks.base import Steps
from fl_opzo.tasks.functions.space import Space
from fl_opzo.tasks.population import settle

_MOST_PASSES = 8
_STEP = 0.1  # of a client's standard error, so that a simulator's own rounding doesn't matter
_ROUGH = 0.1  # `differences.roughness`, from which the losses count as kinked


class _UnmeasuredError(Exception):
    """With what was seen, and the remedy."""


def reserve(budget: int, n: int) -> int:
    """The calls that training leaves for this: one pass or two, in no more than half of the budget."""
    return differences.calls(n) * min(2, budget // 2 // differences.calls(n))


def concluded(training: Training, budget: int) -> Steps[Training]:
    working, rough = training.working, training.population
    if not (working and rough) or training.stop_reason == CALLBACK:
        return training
    solver = cast(Surrogate, working.solver)  # no other learns λ between rounds
    if solver.noisy:
        return _under_noise(training, solver, rough)
    ended, solver = yield from _measured(training, solver, rough, budget)
    return replace(ended, archives=solver.archives, working=replace(working, solver=solver))


def _under_noise(training: Training, solver: Surrogate, found: Population) -> Training:
    """Each client takes its likeliest model, if that lies within the region that it has probed without a failure.

    Its own steps stopped short of there, once one call could no longer show their gain.
    """
    if training.cause not in (Cause.NONE, Cause.STILL_GAINING, Cause.NOISE):
        return training
    problem, frame = training.problem, solver.frame(training.problem)
    near = np.linalg.norm((found.models - training.models) @ frame.inverse, axis=1) < solver.memory["width"]
    near &= (problem.inside(found.models) == found.models).all(axis=1)
    near &= [not np.isnan(archive.values).any() for archive in solver.archives]
    return replace(training, models=np.where(near[:, None], found.models, training.models))


def _measured(
    training: Training, solver: Surrogate, rough: Population, budget: int
) -> Steps[tuple[Training, Surrogate]]:
    """After Newton's steps on measured curvatures, whose evaluations the solver keeps."""
    problem = training.problem
    n, spent, archives = problem.start.size, training.spent.copy(), list(solver.archives)
    calls, (low, high) = differences.calls(n), bounds(problem.domain, n)
    if solver.grid and solver.grid.integer.any():
        seen = "a parameter that is a whole number has no curvature to measure"
        return _doubted(training, seen, "Give a λ, or tune"), solver
    if not (passes := min(_MOST_PASSES, (budget - training.evaluations) // calls)):
        return _doubted(training, f"measuring the curvature takes {calls} evaluations", "Raise the budget"), solver
    steps = _STEP * np.minimum(rough.errors, np.minimum(solver.units, high - low))

    def measure(points: Floats) -> Steps[Evidence]:
        request = Differences.about(np.clip(points, low + steps, high - steps), steps, calls)
        [reply] = yield [request]
        values = np.where(reply.found["failed"] > 0, np.nan, reply.found["values"])
        asked = problem.inside(np.stack([*request.points], axis=1))
        for m, own, count in zip(reply.clients, values, reply.evaluations, strict=True):
            spent[m], archives[m] = spent[m] + count, archives[m].plus(asked[m, :count], own[:count])
        if np.isnan(values).any():
            raise _UnmeasuredError(
                "evaluations failed beside the models", "Give a Box within which the losses have values"
            )
        if differences.roughness(values, n) > _ROUGH:
            raise _UnmeasuredError("the losses have kinks or steps, and so no curvature", "Give a λ, or tune")
        return Evidence(request.start, values[:, 0], *differences.derivatives(values, steps))

    def within(points: Floats, fit: Fit) -> Floats | None:
        return fit.models if np.array_equal(problem.inside(fit.models), fit.models) else None

    try:
        found = yield from settle(measure, prior_for(problem, solver, training.models), training.models, within, passes)
        if not found.settled and found.fit.squared_steps.max() > n:
            raise _UnmeasuredError("they were still changing", "Raise the budget, or start nearer to the fit")
        training = _at(training, found.fit, moving=within(training.models, found.fit) is not None)
    except _UnmeasuredError as error:
        training = _doubted(training, *error.args)
    return replace(training, spent=spent), replace(solver, archives=tuple(archives))


def _at(training: Training, fit: Fit, *, moving: bool) -> Training:
    """Models that a bound holds stay where training left them."""
    population = fit.population()
    problem = replace(training.problem, penalty=replace(training.problem.penalty, lam=population.lam))
    training = replace(training, problem=problem, population=population)
    if not moving:
        return training
    values = fit.evidence.values_at(fit.models)
    objective = float(values.mean()) + problem.penalty.value(fit.models) / problem.clients
    if training.cause == Cause.STILL_GAINING:
        training = replace(training, cause="", shortfall="")
    return replace(training, models=fit.models, values=values, objective=objective)


def _doubted(training: Training, seen: str, remedy: str) -> Training:
    return replace(training, warnings=(*training.warnings, f"The learned λs and errors are rough: {seen}. {remedy}."))


def shown(training: Training, space: Space, names: Sequence[str]) -> tuple[Population | None, list[str]]:
    """The population in the user's units, and its warnings. A logarithm's errors become shares of the value."""
    if training.population is None:
        return None, []
    found, coordinates = training.population.around(training.models), space.coordinates
    low, high = bounds(space.domain, len(names))
    log = coordinates.box.log if coordinates.box else False
    means, models = (np.where(log, np.exp(np.where(log, x, 0.0)), x) for x in (found.mean, found.models))
    factor = np.where(log, means, 1.0)
    population = replace(
        found,
        mean=means,
        error=found.error * factor,
        spread=found.spread * factor,
        lam=found.lam * (1.0 if space.scale is None else space.scale**2),
        models=coordinates.shown(found.models),
        errors=found.errors * np.where(log, models, 1.0),
        residual=found.residual / math.sqrt(2),  # the losses are whole sums of squares
    )
    held = ((found.models <= low) | (found.models >= high)).any(axis=0) & (low < high)
    warning = (
        f"Some models lie on a bound of {listing(compress(names, held))}, so the population there "
        "describes optima beyond it, and the errors don't hold. Widen the bounds if you can."
    )
    return population, [warning] if held.any() else []
