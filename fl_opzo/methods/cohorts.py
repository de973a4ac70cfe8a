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
_MARGIN = 0.25  # of the decrease, by which it may rise again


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
        trend=training.state.trend or Trend(training.objective, 0.0, training.objective, crowd.mean),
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
    """The first cohort that answers stands for all."""
    if not len(reply.clients):
        return _with_turns(training, request.clients)
    seats, reply = np.arange(len(request.clients)), reply.standing_in_for(request.clients)
    begun = training.state.solver.begin(_first_seats(training), request, replace(reply, clients=seats))
    assert begun is not None
    solver, start = begun
    assert start is not None
    level = float(start.means.mean())
    first = level if math.isnan(training.first_objective) else training.first_objective
    trend = Trend(level, float(start.means.var()), level, training.mean)
    return under_way(replace(training, first_objective=first, objective=level).with_state(solver=solver, trend=trend))


def after_round(training: Training, before: Training, request: Solve, reply: Reply) -> Training:
    """`before` is the training that made the request, which has been cut to those who replied."""
    seats = _seats(before)
    training = _with_turns(training, seats.clients)
    if len(reply.clients):
        with np.errstate(over="ignore", invalid="ignore"):
            training = _solved(training, seats, request, reply)
    training = training.with_state(k=training.state.k + 1)
    return training if training.state.k < training.stage.rounds else _finished(training)


def _solved(training: Training, seats: _Seats, request: Solve, reply: Reply) -> Training:
    clients, present, crowd = reply.clients, np.searchsorted(seats.clients, reply.clients), _crowd(training)
    request, reply, problem = replace(request, clients=present), replace(reply, clients=present), seats.problem
    method = seats.method.advance(problem, training.state.k + 1, request, reply)
    solver, measured = seats.solver.learn(problem, request, reply)
    objective = float(measured.means.mean()) + problem.penalty.value(method.models) / problem.clients
    first = measured.first if math.isnan(training.first_objective) else training.first_objective
    trend, training = _trend(training), replace(training, first_objective=first)

    # Cohorts differ, so it takes values far above the start's, or a trend that has clearly turned.
    ceiling = first + abs(first) + CLEAR * math.sqrt(trend.variance)
    level = first if math.isnan(trend.level) else trend.level
    deviations = np.minimum(measured.means, ceiling) - level
    level += (1 - _MEMORY) * (float(deviations.mean()) + objective - float(measured.means.mean()))
    variance = _MEMORY * trend.variance + (1 - _MEMORY) * float(
        np.var(deviations) if len(clients) > 1 else deviations[0] ** 2
    )
    error = math.sqrt(2 * (1 - _MEMORY) / (1 + _MEMORY) * trend.variance / len(clients))
    turned = level > trend.lowest + CLEAR * error + _MARGIN * abs(first - trend.lowest)
    risen = turned or not (np.median(measured.means) <= ceiling and math.isfinite(objective))
    if risen and (slower := solver.retreat(problem, seats.models, measured.means, np.ones(problem.clients, bool))):
        crowd, method = crowd.moved_to(trend.sound), method.at(trend.sound[None])
        lowest = trend.lowest + error  # luck had a part in it
        trend = Trend(lowest, variance if math.isfinite(variance) else trend.variance, lowest, trend.sound)
        working = replace(training.state, solver=slower, method=method, trend=trend)
        return replace(training, crowd=crowd, models=crowd.mean[None], working=working)
    if not math.isfinite(objective):
        raise RunError(DIVERGED.format(round=training.round))

    trend = (
        replace(trend, level=level, variance=variance)
        if level > trend.lowest
        else Trend(level, variance, level, crowd.mean)
    )
    crowd = crowd.after(clients, seats.models[present], method.models[present], np.isinf(problem.penalty.lam))
    working = replace(training.state, solver=solver, method=method.seated(crowd.mean[None]), trend=trend)
    values = with_rows(training.values, clients, measured.means)
    return replace(training, crowd=crowd, models=crowd.mean[None], values=values, objective=objective, working=working)


def _finished(training: Training) -> Training:
    """The cohorts' values only hint at a cause. The task checks it on examples that are the same before and after."""
    level, advice = _trend(training).level, diagnosis.more_work(training.problem)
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


def _with_turns(training: Training, clients: Ints) -> Training:
    crowd = _crowd(training)
    return replace(training, crowd=replace(crowd, turns=with_rows(crowd.turns, clients, crowd.turns[clients] + 1)))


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
