"""A training whose rounds each take a cohort of a `Crowd`. It takes the place of rounds.py, and has one stage.

The method and the solver see a problem with a seat for each member of the cohort, whose centre is the crowd's mean. The
seats change hands every round, so what these two remember is pooled, and a client keeps only its offset.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fl_opzo.arrays import Floats, Ints, with_rows
from fl_opzo.errors import RunError
from fl_opzo.methods import METHODS, diagnosis
from fl_opzo.methods.crowd import Crowd, drawn
from fl_opzo.methods.diagnosis import Cause
from fl_opzo.methods.outer import Method
from fl_opzo.methods.training import BUDGET_SPENT, DIVERGED, Training, Trend, Working
from fl_opzo.problem.problem import Problem
from fl_opzo.solvers.base import Orders, Solver, Stage
from fl_opzo.solvers.constants import CLEAR, USUAL_ROUND
from fl_opzo.solvers.messages import Calibrate, Reply, Request, Solve

_MEMORY = 0.8  # the weight of earlier rounds in the trend


class _Seats(NamedTuple):
    clients: Ints
    models: Floats
    problem: Problem
    method: Method
    solver: Solver


def under_way(training: Training) -> Training:
    """Before its first round, or the first since its budget was raised. The solver is calibrated."""
    problem, solver, crowd = training.problem, training.state.solver, _crowd(training)
    left, least = problem.budget - training.evaluations, solver.pace(problem).least_allowance
    if problem.rounds:
        rounds = problem.rounds - training.round
    else:  # The step sizes need rounds to settle, and not turns. So turns are as long as usual, and may be few.
        wanted = solver.rounds(problem, Stage(0, 1, left), None)
        turns = min(wanted, left // least, max(left // USUAL_ROUND, math.ceil(wanted * problem.share)))
        rounds = turns * problem.clients // problem.cohort
    if rounds < 1 or left < least:
        return training.stopped(BUDGET_SPENT)
    last_turn = -(-(int(crowd.turns.sum()) + rounds * problem.cohort) // problem.clients)
    turn = left // max(last_turn - int(crowd.turns.min()), 1)
    if given := solver.pace(problem).given_allowance:
        turn = min(turn, given)
    working = Working(
        solver.carried_over(problem, training.models, None),
        method=METHODS[training.route.method].at(training.models),
        stage=Stage(0, 1, turn * rounds, rounds),
        trend=training.state.trend or Trend(training.objective, 0.0, crowd.mean),
        last_turn=last_turn,
    )
    return replace(training, working=working)


def next_request(training: Training) -> Request:
    problem, state = training.problem, training.state
    if training.due is Calibrate:
        clients, orders = _cohort(training), state.solver.calibration(_first_seats(training))
        assert orders is not None
        fields = _fields(training, clients, orders)
        return Calibrate(start=_crowd(training).models_of(clients, to_train=True), round=0, pooled=True, **fields)

    seats, stage = _seats(training), training.stage
    subproblem = seats.method.pose(seats.problem, state.k + 1, seats.solver, stage)
    turns_left = np.maximum(state.last_turn - _crowd(training).turns[seats.clients], 1)
    allowance = (problem.budget - training.spent[seats.clients]) // turns_left
    orders = seats.solver.orders(seats.problem, stage, subproblem, allowance)
    fields = _fields(training, seats.clients, orders)
    if subproblem.also_centre:
        fields["wanted"] = orders.wanted | {"centre": problem.start.shape}
    return Solve(**vars(subproblem), round=training.round + 1, **fields)


def calibrated(training: Training, request: Calibrate, reply: Reply) -> Training:
    """The first cohort stands for all."""
    seats = np.arange(len(request.clients))
    begun = training.state.solver.begin(_first_seats(training), request, replace(reply, clients=seats))
    assert begun is not None
    solver, start = begun
    assert start is not None
    level = float(start.means.mean())
    first = level if math.isnan(training.first_objective) else training.first_objective
    trend = Trend(level, float(start.means.var()), training.mean)
    return under_way(replace(training, first_objective=first, objective=level).with_state(solver=solver, trend=trend))


def after_round(training: Training, before: Training, request: Solve, reply: Reply) -> Training:
    """`before` is the training that made the request, which has been cut to those who replied."""
    seats, crowd = _seats(before), _crowd(training)
    turns = with_rows(crowd.turns, seats.clients, crowd.turns[seats.clients] + 1)
    training = replace(training, crowd=replace(crowd, turns=turns))
    if len(reply.clients):
        with np.errstate(over="ignore", invalid="ignore"):
            training = _solved(training, seats, request, reply)
    k, rounds, trend = training.state.k + 1, training.stage.rounds, _trend(training)
    training = training.with_state(k=k, midway=trend.level if 2 * k <= rounds else training.state.midway)
    return training if k < rounds else _finished(training)


def _solved(training: Training, seats: _Seats, request: Solve, reply: Reply) -> Training:
    clients, present, crowd = reply.clients, np.searchsorted(seats.clients, reply.clients), _crowd(training)
    request, reply, problem = replace(request, clients=present), replace(reply, clients=present), seats.problem
    method = seats.method.advance(problem, training.state.k + 1, request, reply)
    solver, measured = seats.solver.learn(problem, request, reply)
    objective = float(measured.means.mean()) + problem.penalty.value(method.models) / problem.clients
    first = measured.first if math.isnan(training.first_objective) else training.first_objective
    trend, training = _trend(training), replace(training, first_objective=first)

    # Cohorts differ, so only values far above the start's show that the steps were too long.
    ceiling = first + abs(first) + CLEAR * math.sqrt(trend.variance)
    risen = not (np.median(measured.means) <= ceiling and math.isfinite(objective))
    if risen and (slower := solver.retreat(problem, seats.models, measured.means, np.ones(problem.clients, bool))):
        crowd, method = crowd.moved_to(trend.sound), method.at(trend.sound[None])
        trend = replace(trend, variance=_MEMORY * trend.variance + (1 - _MEMORY) * (ceiling - trend.level) ** 2)
        working = replace(training.state, solver=slower, method=method, trend=trend)
        return replace(training, crowd=crowd, models=crowd.mean[None], working=working)
    if not math.isfinite(objective):
        raise RunError(DIVERGED.format(round=training.round))

    level = first if math.isnan(trend.level) else trend.level
    variance = float(np.mean((np.minimum(measured.means, ceiling) - level) ** 2))
    level, variance = _MEMORY * np.array([level, trend.variance]) + (1 - _MEMORY) * np.array([objective, variance])
    trend = Trend(float(level), float(variance), crowd.mean)
    crowd = crowd.after(clients, seats.models[present], method.models[present], np.isinf(problem.penalty.lam))
    working = replace(training.state, solver=solver, method=method.seated(crowd.mean[None]), trend=trend)
    values = with_rows(training.values, clients, measured.means)
    return replace(training, crowd=crowd, models=crowd.mean[None], values=values, objective=objective, working=working)


def _finished(training: Training) -> Training:
    """The cohorts' values only hint at a cause. The task checks it on examples that are the same before and after."""
    level, advice = _trend(training).level, diagnosis.more_work(training.problem)
    training = replace(training, excess=max(0.0, training.state.midway - level))
    if not level < training.first_objective:
        return training.stopped(
            training.usual_end, Cause.NO_GAIN, diagnosis.fell_short("no gain over the start could be shown", advice)
        )
    return training.stopped(training.usual_end)


def _seats(training: Training) -> _Seats:
    problem, crowd, clients = training.problem, _crowd(training), _cohort(training)
    models = crowd.models_of(clients, to_train=True)
    mean, seated = crowd.mean, models.mean(axis=0)
    penalty = replace(problem.penalty, own_centres=lambda moved: mean + (moved.mean(axis=0) - seated))
    problem = replace(problem, clients=len(clients), fraction=1.0, budget=training.stage.evaluations, penalty=penalty)
    solver = training.state.solver.seated(training.spent[clients])
    return _Seats(clients, models, problem, training.method.seated(models), solver)


def _first_seats(training: Training) -> Problem:
    """For calibration, which must leave a client enough for its turns."""
    problem = training.remaining
    return replace(problem, clients=problem.cohort, fraction=1.0, rounds=problem.turns)


def _cohort(training: Training) -> Ints:
    return drawn(_crowd(training).turns, training.problem.cohort, training.problem.seed, training.round)


def _fields(training: Training, clients: Ints, orders: Orders) -> dict[str, Any]:
    """Those of a `SolverRequest`."""
    problem = training.problem
    return vars(orders) | {
        "clients": clients,
        "solver": training.state.solver.kind,
        "seed": problem.seed,
        "fold": problem.fold,
        "domain": problem.domain,
    }


def _crowd(training: Training) -> Crowd:
    assert training.crowd is not None
    return training.crowd


def _trend(training: Training) -> Trend:
    assert training.state.trend is not None
    return training.state.trend
