"""A stage's end. A check evaluates the losses at the models. Then the method restarts, or the training stops."""

import math
from dataclasses import replace

import numpy as np

from fl_opzo.arrays import with_rows
from fl_opzo.methods import METHODS, diagnosis
from fl_opzo.methods.best import Evaluated
from fl_opzo.methods.diagnosis import Cause, History
from fl_opzo.methods.training import CONVERGED, MODELS, NO_SIGNAL, START, Training
from fl_opzo.solvers.base import Progress, Values
from fl_opzo.solvers.messages import REPEATS, Check, Reply

_HALF = 0.55  # of the budget, with room for calibration
_STAGES_FOR_ADMM = 2  # the fewest that are worth handing over


def check_next(training: Training, what: str) -> Training:
    """With a check due, at the START and then the models, or at the MODELS alone, as far as there are calls for it."""
    if _calls(training, what):
        return training.with_state(checking=what)
    return check_next(training, MODELS) if what == START else end_stage(training, None)


def request(training: Training) -> Check:
    problem, what, first = training.problem, training.state.checking, training.best.start.means
    models, expected = (problem.origins.copy(), first) if what == START else (training.models, training.values)
    usual = np.abs(expected) + np.abs(first)
    return Check.of(models, _calls(training, what), problem.fold, usual, each_value=bool(training.archives))


def _calls(training: Training, what: str) -> int:
    room = training.schedule.room(training.stage)
    return min(training.schedule.check_calls(training.stage), room // 2 if what == START else room)


def after_check(training: Training, reply: Reply) -> Training:
    problem, best, pace = training.problem, training.best, training.schedule.pace
    at_start, everyone = training.state.checking == START, len(reply.clients) == problem.clients
    asked, expected = (problem.origins, best.start.means) if at_start else (training.models, training.values)

    zeros = np.zeros(problem.clients)
    calls, means, variances = (with_rows(zeros, reply.clients, reply.found[name]) for name in REPEATS)
    measured = Values(np.where(calls > 0, means, math.inf), np.sqrt(variances / np.maximum(calls, 1)))
    solver, models, values = training.state.solver.checked(problem, reply, asked, measured, expected)
    training, checked = training.with_state(solver=solver, checking=""), Evaluated(models, values)
    objective = checked.objective(problem)

    if at_start:
        usable = everyone and math.isfinite(objective)
        if usable and (pace.exact_checks or not pace.automatic):  # these values are better than the first ones
            training = replace(training, first_objective=objective).with_state(best=replace(best, start=values))
        elif usable:  # they show whether the losses have drifted
            training = training.with_state(start_again=values)
        return check_next(training, MODELS)

    if not everyone:  # the solver's estimates stand
        return end_stage(training, None)
    if math.isfinite(objective):
        method = training.method.valued(values.means, objective) if models is asked else training.method.at(models)
        training = replace(training, values=values.means, objective=objective)
        training = training.with_state(method=method, errors=values.errors)
    return end_stage(training, checked)


def end_stage(training: Training, checked: Evaluated | None) -> Training:
    """`checked` is what a check found at the models, if there was one."""
    problem, state, stage, schedule = training.problem, training.state, training.stage, training.schedule
    best = training.best.offered(problem, checked) if checked else training.best
    if not state.k:  # it has had no round, and only evaluated the models that it goes on from
        return training.with_state(best=best, objective_before=training.objective)

    last = checked or Evaluated(training.models, Values(training.values, state.errors))
    chosen = last if math.isnan(last.values.error) else training.best.chosen(problem, last, by_round=not checked)
    history = _history(training, last, chosen, measured=bool(checked) or schedule.pace.automatic)
    converged = not training.cause and math.isfinite(last.values.means.sum()) and diagnosis.has_converged(history)
    if training.population and state.solver.has_learned(problem, training.population, history.progress):
        converged = True
    training = replace(training, excess=min(history.estimate.left, max(history.progress.decrease, 0)))
    if converged or stage.is_last or schedule.exhausted:
        return _finished(training if chosen is last else _moved_to(training, chosen), history, converged=converged)

    solver = state.solver.restart(problem, history.progress)
    training = training.with_state(solver=solver, method=training.method.restart(), best=best)
    if chosen is not last:
        training = retreat(training, chosen, last) or training
    if training.evaluations <= _HALF * problem.budget:
        training = training.with_state(midway=training.objective)
    if stage.count - stage.index > _STAGES_FOR_ADMM and training.schedule.slow:
        route = training.plan.route(problem, solver=training.route.solver, slow=True)
        if route.method != training.route.method:
            route = replace(route, why=f"{route.why} That method took over from OPZOSA after round {training.round}.")
            training = replace(training, route=route).with_state(method=METHODS[route.method].at(training.models))
    return training.in_next_stage()


def retreat(training: Training, better: Evaluated, worse: Evaluated) -> Training | None:
    """Back at the better models. None if the solver would rather go on."""
    state, moved = training.state, (better.models != worse.models).any(axis=1)
    solver = state.solver.retreat(training.problem, better.models, better.values.means, moved)
    return _moved_to(training, better).with_state(solver=solver, retreats=state.retreats + 1) if solver else None


def _moved_to(training: Training, place: Evaluated) -> Training:
    training = replace(training, values=place.values.means, objective=place.objective(training.problem))
    return training.with_state(method=training.method.at(place.models.copy()), errors=place.values.errors)


def _history(training: Training, last: Evaluated, chosen: Evaluated, *, measured: bool) -> History:
    """Unless the values were `measured`, their errors only bound how far they may be from those of the models."""
    problem, state, stage, objective = training.problem, training.state, training.stage, training.objective
    decrease, gain = training.first_objective - objective, state.objective_before - objective
    progress = Progress(stage, state.before, training.method.models, decrease, gain, objective, last.values.error)

    estimate = state.solver.estimate(problem, progress)
    if estimate.noise.any() and not estimate.measured:
        estimate = replace(estimate, left=max(estimate.left, training.method.pending))
    kept = objective if chosen is last else chosen.objective(problem)
    growth = max(training.evaluations, state.spent_before + stage.evaluations, 1) / max(state.spent_before, 1)
    return History(
        problem,
        progress,
        estimate,
        training.best.start,
        state.start_again,
        chosen.values,
        decrease=training.first_objective - kept,
        error=math.hypot(training.best.start.error, np.nan_to_num(progress.error)) if measured else 0.0,
        doublings=math.log2(growth) if measured and stage.index else math.inf,
        late=state.midway - objective,
        lost=0.0 if chosen is last else last.objective(problem) - kept,
        retreats=state.retreats,
        few_rounds=training.schedule.had_few_rounds(stage),
    )


def _finished(training: Training, history: History, *, converged: bool) -> Training:
    problem, cause = training.problem, diagnosis.diagnose(history, converged=converged)
    if not history.has_signal:
        training = _moved_to(training, Evaluated(problem.origins, training.best.start))
    reason = NO_SIGNAL if cause == Cause.NO_SIGNAL else CONVERGED if converged else training.usual_end
    if training.cause and not cause:  # its budget was raised by too little to refute the earlier cause
        return training.stopped(reason, training.cause, training.shortfall, training.warnings)

    at_start = np.array_equal(training.models, problem.origins)
    shortfall = diagnosis.shortfall(cause, history, training.plan, at_start=at_start)
    return training.stopped(reason, cause, shortfall, tuple(diagnosis.other_warnings(cause, history, training.plan)))
