"""A training, request by request. This is the server's loop:

    while not training.stop_reason:
        request = next_request(training)
        training = advance(training, request, the clients' reply)

The first request calibrates. Then come the rounds of a stage, a check, the rounds of the next stage, and so on. Every
evaluation is counted here, so that no client is ever allowed more than the budget.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fl_opzo.arrays import with_rows
from fl_opzo.errors import RunError
from fl_opzo.methods import checks, cohorts, starting
from fl_opzo.methods.best import Evaluated
from fl_opzo.methods.training import DIVERGED, MODELS, START, Training
from fl_opzo.solvers.base import Orders, Values
from fl_opzo.solvers.constants import LEAST_REPEATS
from fl_opzo.solvers.messages import Calibrate, Check, Reply, Request, Solve


def next_request(training: Training) -> Request:
    if training.crowd:
        return cohorts.next_request(training)
    if training.due is Solve:
        return _round(training)
    if training.due is Check:
        return checks.request(training)
    orders = training.state.solver.calibration(training.remaining)
    assert orders is not None
    start, pooled = training.problem.origins.copy(), training.state.solver.pools_calibration
    return Calibrate(start=start, round=0, pooled=pooled, **_request_fields(training, orders))


def advance(training: Training, request: Request, reply: Reply) -> Training:
    """Take in the reply. A client that was asked and didn't answer is charged its whole allowance."""
    before, answered = training, np.searchsorted(request.clients, reply.clients)
    spent, sent = training.spent.copy(), request.size + reply.size
    spent[request.clients] += request.allowance
    spent[reply.clients] -= request.allowance[answered] - reply.evaluations
    training = replace(training, spent=spent, bytes=training.bytes + sent, round=training.round + request.is_round)

    if isinstance(request, Calibrate):
        if training.crowd:
            return cohorts.calibrated(training, request, reply)
        return starting.after_calibration(training, request, reply.standing_in_for(request.clients))
    if len(reply.clients) < len(request.clients):
        request = request.take(answered)
    if training.crowd and isinstance(request, Solve):
        return cohorts.after_round(training, before, request, reply)
    if not isinstance(request, Solve):
        return checks.after_check(training, reply)
    if len(reply.clients):
        training = _with_learned_lams(_solved(training, request, reply))
    return _after_round(training)


def _round(training: Training) -> Solve:
    """The method poses each client's subproblem, and the solver adds how to solve it, such as step sizes."""
    problem, state, stage, schedule = training.problem, training.state, training.stage, training.schedule
    subproblem = training.method.pose(problem, state.k + 1, state.solver, stage)
    orders = state.solver.orders(problem, stage, subproblem, schedule.allowance(stage, state.k, state.stage_end))
    fields = _request_fields(training, orders, schedule.reserved(stage))
    if subproblem.also_centre:
        fields["wanted"] = orders.wanted | {"centre": problem.start.shape}
    request = Solve(**vars(subproblem), round=training.round + 1, **fields)

    chosen = schedule.participants()
    chosen = chosen[request.allowance[chosen] >= schedule.pace.least_allowance]
    return request if len(chosen) == problem.clients else request.take(chosen)


def _request_fields(training: Training, orders: Orders, reserved: int = 0) -> dict[str, Any]:
    """Those of a `SolverRequest` to every client, within the budget less the `reserved` evaluations."""
    problem = training.problem
    return vars(orders) | {
        "clients": np.arange(problem.clients),
        "allowance": np.minimum(orders.allowance, problem.budget - reserved - training.spent),
        "solver": training.state.solver.kind,
        "seed": problem.seed,
        "fold": problem.fold,
        "domain": problem.domain,
    }


def _solved(training: Training, request: Solve, reply: Reply) -> Training:
    """The method takes in the clients' new points, and the solver what they measured on the way."""
    problem, state, best = training.problem, training.state, training.best
    with np.errstate(over="ignore", invalid="ignore"):
        method = training.method.advance(problem, state.k + 1, request, reply)
        solver, measured = state.solver.learn(problem, request, reply)
        values = method.values(with_rows(training.values, reply.clients, measured.means))
        errors, pace = with_rows(state.errors, reply.clients, measured.errors), solver.pace(problem)
        # The losses were measured along the clients' paths, so the penalty is taken there too. Fixed steps scatter
        # widely, so with those it is taken at the models instead.
        visited = Evaluated(method.visited(reply) if pace.automatic else method.models, Values(values, errors))
        objective, first = visited.objective(problem), training.first_objective

        if pace.judged_by_round:
            chosen = best.chosen(problem, visited, by_round=True)
            if chosen is not visited and (back := checks.retreat(training.with_state(solver=solver), chosen, visited)):
                return back.with_state(best=best.doubted())
            best = best.offered(problem, Evaluated(training.method.models, visited.values), by_round=True)

    if not math.isfinite(objective):
        raise RunError(DIVERGED.format(round=training.round))
    if not math.isnan(measured.first):  # fixed steps don't calibrate, so their first probes stand for the start
        first = float(np.fmax(first, measured.first + problem.penalty_at_start))
        level = np.full(problem.clients, first - problem.penalty_at_start)
        best = replace(best, start=Values(level, np.full(problem.clients, measured.errors.max())))
    training = replace(training, values=values, objective=objective, first_objective=first)
    return training.with_state(method=method, solver=solver, best=best, errors=errors)


def _with_learned_lams(training: Training) -> Training:
    """If λ is learned, the latest round may change it. Earlier objectives then shift too, so no gain is made up."""
    problem, state = training.problem, training.state
    if not problem.learning or not (learned := state.solver.population(problem)):
        return training
    population, lam = learned
    if lam is None:
        return replace(training, population=population)

    changed = replace(problem, penalty=replace(problem.penalty, lam=lam))
    shift = (changed.penalty.value(training.models) - problem.penalty.value(training.models)) / problem.clients
    first = training.first_objective + changed.penalty_at_start - problem.penalty_at_start
    training = replace(
        training, problem=changed, population=population, objective=training.objective + shift, first_objective=first
    )
    return training.with_state(
        method=training.method.reweighted(),
        objective_before=state.objective_before + shift,
        midway=state.midway + shift,
    )


def _after_round(training: Training) -> Training:
    """On to the stage's next round, or to the check that ends the stage."""
    stage, schedule, k = training.stage, training.schedule, training.state.k + 1
    over, pace, counted = k >= stage.rounds or schedule.exhausted, schedule.pace, training.with_state(k=k)
    if pace.automatic and not over:
        return counted

    if pace.automatic:
        if pace.exact_checks:  # calibration's noisy value of the start can then be replaced
            start_too = bool(training.best.start.errors.any())
        else:
            start_too = schedule.tests_drift(stage) and schedule.room(stage) >= 2 * LEAST_REPEATS
        return checks.check_next(counted, START if start_too else MODELS)

    # Fixed steps are checked only if their values have risen, and while there are calls left for it.
    spare = schedule.room(stage) - 2 * LEAST_REPEATS
    last_chance = not training.problem.rounds and spare < pace.least_allowance
    risen = training.objective > training.first_objective and pace.check_calls != 0
    if risen and spare >= 0 and (over or last_chance):
        return checks.check_next(counted, START)
    return checks.end_stage(counted, None) if over else counted
