"""How a training gets to its first round: afresh through calibration, or from where an earlier one stopped."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.errors import InputError
from fl_opzo.methods import METHODS, checks, cohorts, diagnosis
from fl_opzo.methods.best import Best, Evaluated
from fl_opzo.methods.crowd import Crowd
from fl_opzo.methods.diagnosis import Cause
from fl_opzo.methods.route import Plan
from fl_opzo.methods.training import BUDGET_SPENT, MODELS, NO_SIGNAL, Training, Working
from fl_opzo.problem.penalty import Penalty
from fl_opzo.solvers.base import Values
from fl_opzo.solvers.messages import Calibrate, Reply

_WORTH_A_DIAGNOSIS = 1.25  # a raised budget, over the earlier one


def begin(plan: Plan, start: Floats, penalty: Penalty, **more: Any) -> Training:
    """`more` are other fields of the problem."""
    problem = plan.problem(start, penalty, **more)
    route, values, spent = plan.route(problem), np.zeros(problem.clients), np.zeros(problem.clients, np.int64)
    working = Working(plan.solver(route.solver, problem))
    crowd = Crowd.at(start, problem.clients, alone=not problem.penalty.lam.any()) if problem.sampled else None
    models, values = (start[None], values + math.nan) if crowd else (problem.origins.copy(), values)
    return _opened(Training(problem, route, models, values, spent, crowd=crowd, working=working, unstored_plan=plan))


def after_calibration(training: Training, request: Calibrate, reply: Reply) -> Training:
    problem, plan, solver = training.problem, training.plan, training.state.solver
    if (grows := solver.noise_grows(reply)) is not None:
        route = plan.route(problem, noise_grows=grows)
        if route.solver != training.route.solver:  # which calibrates in its turn
            return replace(training, route=route).with_state(solver=plan.solver(route.solver, problem))

    if (calibrated := solver.begin(problem, request, reply)) is None:
        return training.stopped(NO_SIGNAL, Cause.NO_SIGNAL, diagnosis.NO_SIGNAL_WARNING)
    solver, start = calibrated
    if start is None:  # it calibrates further
        return training.with_state(solver=solver)

    first = float(start.means.mean()) + problem.penalty_at_start
    training = replace(training, first_objective=first).with_state(solver=solver, best=Best(start), errors=start.errors)
    if np.array_equal(training.models, problem.origins):
        return _under_way(replace(training, objective=first, values=start.means))
    # It goes on from stored models, whose values it must measure first.
    training = _under_way(training)
    return training if training.stop_reason else checks.check_next(training, MODELS)


def resumed(new: Training, stored: Training) -> Training:
    """Where a checkpoint left it. `new` has what is never stored: the plan, and a Strategy's own centres.

    Without its working state, it calibrates again and goes on from the stored models.
    """
    penalty = replace(stored.problem.penalty, own_centres=new.problem.penalty.own_centres)
    stored = replace(stored, problem=replace(stored.problem, penalty=penalty), unstored_plan=new.plan)
    return stored if stored.working or stored.stop_reason else _reopened(stored, values_hold=False)


def extended(new: Training, earlier: Training, rounds: int | None) -> Training:
    """The earlier training, going on to the new one's budget in so many more rounds."""
    problem = replace(new.problem, rounds=rounds and earlier.round + rounds)
    if problem.learning:
        problem = replace(problem, penalty=earlier.problem.penalty)
    training = _reopened(replace(earlier, problem=problem, unstored_plan=new.plan), values_hold=True)
    if training.stop_reason or problem.budget < _WORTH_A_DIAGNOSIS * earlier.problem.budget:
        return replace(training, cause=earlier.cause, shortfall=earlier.shortfall, warnings=earlier.warnings)
    return training


def warm_started(new: Training, earlier: Training, models: Floats, budget: int, rounds: int | None) -> Training:
    """The new training from these models, with all that the earlier one has learned of the same losses."""
    problem = replace(new.problem, budget=budget, rounds=rounds)
    first = earlier.first_objective - earlier.problem.penalty_at_start + problem.penalty_at_start
    training = replace(earlier, problem=problem, unstored_plan=new.plan, models=models, first_objective=first)
    return _reopened(replace(training, spent=new.spent, round=0, bytes=0), values_hold=False)


def _reopened(training: Training, *, values_hold: bool) -> Training:
    """Under way again. `values_hold` says that its values were measured at its models."""
    problem, state = training.problem, training.working
    if training.stop_reason == NO_SIGNAL and state and not state.best:  # its losses are constant
        return training
    training = replace(training, stop_reason="", cause="", shortfall="", warnings=())
    if not training.crowd:
        objective = float(training.values.mean()) + problem.penalty.value(training.models) / problem.clients
        training = replace(training, objective=objective)

    if state and state.trend:  # it is calibrated
        return cohorts.under_way(training)
    if state and state.best:  # likewise
        errors = np.where(np.isnan(state.errors), state.best.start.errors, state.errors)
        best = Best(state.best.start)
        if values_hold or state.solver.pace(problem).judged_by_round:
            best = replace(best, kept=Evaluated(training.models, Values(training.values, errors)))
        return _under_way(replace(training, working=Working(state.solver, best=best, errors=errors)))

    route = training.plan.route(problem)
    try:
        solver = training.plan.solver(route.solver, problem, training.archives)
        return _opened(replace(training, route=route, working=Working(solver)))
    except InputError:  # too little is left to calibrate
        return training.stopped(training.usual_end, Cause.UNJUDGED, diagnosis.UNJUDGED_WARNING)


def _opened(training: Training) -> Training:
    """Ready for calibration, or for its first round if the solver needs none."""
    solver, problem = training.state.solver, training.remaining
    calibration = solver.calibration(problem)
    least = problem.turns * solver.pace(problem).least_allowance
    least += int(calibration.allowance.max()) if calibration else 0
    if problem.budget < least or problem.rounds == 0:
        raise InputError(
            f"A budget of {problem.budget} evaluations is too small for calibration and {problem.rounds or 1} "
            f"round(s), which take {least}. Raise the budget, or ask for fewer rounds."
        )
    if calibration:
        return training
    if training.crowd:
        return cohorts.under_way(training)
    unknown = Values.roughly(np.full(problem.clients, math.nan))
    return _under_way(training.with_state(best=Best(unknown), errors=unknown.errors))


def _under_way(training: Training) -> Training:
    """With the method that suits the calibrated solver, at the start of its first stage."""
    problem, models = training.problem, training.models

    def routed(slow: bool) -> Training:
        route = training.plan.route(problem, solver=training.route.solver, slow=slow)
        method = METHODS[route.method].at(models)
        solver = training.state.solver.carried_over(problem, models, method.smoothness(problem.penalty))
        return replace(training, route=route).with_state(method=method, solver=solver)

    usual = routed(slow=False)
    begun = routed(slow=True) if usual.schedule.slow else usual
    return begun.stopped(BUDGET_SPENT) if begun.schedule.exhausted else begun.in_next_stage()
