"""One training, round by round: `Training.begin`, then `request` and `advance` until it has a stop reason.

It counts the evaluations, so that no client is ever allowed more than the budget, and calls the other parts in order:
the route, the method and the solver, the checks, the keeper of the best models, and the diagnosis.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from fl_opzo.arrays import Floats, Ints, with_rows
from fl_opzo.errors import InputError, RunError
from fl_opzo.methods import METHODS, diagnosis, learning
from fl_opzo.methods.base import Method
from fl_opzo.methods.best import Best, Evaluated
from fl_opzo.methods.diagnosis import Cause, History
from fl_opzo.methods.planning import Plan
from fl_opzo.methods.route import Route
from fl_opzo.methods.stages import Schedule
from fl_opzo.methods.working import MODELS, START, Working
from fl_opzo.problem.archive import Archive
from fl_opzo.problem.penalty import Penalty
from fl_opzo.problem.population import Population
from fl_opzo.problem.problem import Problem
from fl_opzo.records import record, unstored
from fl_opzo.solvers.base import Orders, Progress, Stage, Values
from fl_opzo.solvers.constants import LEAST_REPEATS, NEGLIGIBLE
from fl_opzo.solvers.descent.one_point import noise_grows
from fl_opzo.solvers.messages import REPEATS, Calibrate, Check, Reply, Request, Solve

CONVERGED, BUDGET_SPENT, ROUNDS_DONE = "converged", "budget_spent", "rounds_done"
NO_SIGNAL, CALLBACK = "no_signal", "callback"

_HALF = 0.55  # of the budget, with room for calibration
_WORTH_A_DIAGNOSIS = 1.25  # a raised budget, over the earlier one
_STAGES_FOR_ADMM = 2  # the fewest that are worth handing over


@record
class Training:
    """All fields but the last two are a run's lasting record."""

    problem: Problem
    route: Route
    models: Floats
    values: Floats  # the latest estimate of each f_m
    spent: Ints  # evaluations by client
    round: int = 0
    bytes: int = 0
    first_objective: float = math.nan
    objective: float = math.nan
    excess: float = 0.0  # the estimated F - F* at the end of the latest stage
    stop_reason: str = ""
    cause: str = ""  # why it may have fallen short
    warnings: tuple[str, ...] = ()
    archives: tuple[Archive, ...] = ()  # each client's evaluations, if the sites send them
    centre: Floats | None = None  # the mean of a Strategy's own centres, once it has stopped
    population: Population | None = None  # behind λs that it learns
    working: Working | None = None  # None if another version stored it
    plan: Plan | None = unstored()

    @classmethod
    def begin(cls, plan: Plan, start: Floats, penalty: Penalty, **more: Any) -> "Training":
        """`more` are other fields of the problem."""
        problem = plan.problem(start, penalty, **more)
        route, zeros = plan.route(problem), np.zeros(problem.clients)
        working = Working(plan.solver(route.solver))
        training = cls(
            problem, route, problem.origins.copy(), zeros, zeros.astype(np.int64), working=working, plan=plan
        )
        return training._opened()

    @property
    def mean(self) -> Floats:
        if self.stop_reason and self.centre is not None:
            return self.centre
        return self.problem.inside(np.atleast_2d(self.problem.penalty.centres(self.models)).mean(axis=0))

    @property
    def evaluations(self) -> int:
        return int(self.spent.max())

    @property
    def due(self) -> type[Request]:
        """The kind of its next request."""
        return Calibrate if self._working.stage is None else Check if self._working.checking else Solve

    @property
    def rounds_closed(self) -> int:
        """Those whose objective is settled."""
        return self.round - bool(self.working and self.working.checking and self.working.k)

    def request(self) -> Request:
        """The calibration, a check, or a round: the method poses the subproblems, and the solver adds its orders."""
        problem, working, stage = self.problem, self._working, self._working.stage
        if stage is None:
            orders = working.solver.calibration(self._remaining)
            assert orders is not None
            return Calibrate(start=problem.origins.copy(), round=0, **self._fields(orders))
        schedule = self._schedule
        if working.checking:
            at_start = working.checking == START
            calls = min(schedule.check_calls(stage), schedule.room(stage) // (1 + at_start))
            usual = np.abs(self._best.start.means if at_start else self.values) + np.abs(self._best.start.means)
            models = problem.origins.copy() if at_start else self.models
            return Check.of(models, calls, problem.fold, usual, each_value=bool(self.archives))
        posed = self._method.pose(problem, working.k + 1, working.solver, stage)
        orders = working.solver.orders(problem, stage, posed, schedule.allowance(stage, working.k, working.stage_end))
        request = Solve(**vars(posed), round=self.round + 1, **self._fields(orders, schedule.reserved(stage)))
        chosen = schedule.participants()
        chosen = chosen[request.allowance[chosen] >= schedule.pace.least_allowance]
        return request if len(chosen) == problem.clients else request.take(chosen)

    def advance(self, request: Request, reply: Reply) -> "Training":
        """Take in the reply. A client that was asked and didn't answer is charged its whole allowance."""
        spent, sent = self.spent.copy(), request.size + reply.size
        spent[request.clients] += request.allowance
        if len(reply.clients) < len(request.clients):
            request = request.take(np.searchsorted(request.clients, reply.clients))
        spent[reply.clients] -= request.allowance - reply.evaluations
        paid = replace(self, spent=spent, bytes=self.bytes + sent, round=self.round + isinstance(request, Solve))
        if isinstance(request, Calibrate):
            return paid._calibrated(request, reply)
        if isinstance(request, Solve):
            return (paid._solved(request, reply)._relearned() if len(reply.clients) else paid)._after_round()
        return paid._checked(request, reply)

    def stopped(self, reason: str, cause: str = "", *warnings: str) -> "Training":
        """The finished training. It keeps the solver, to go on with later."""
        working = self.working and self.working.finished()
        centre = self.mean if self.problem.penalty.own_centres else None
        return replace(self, working=working, centre=centre, stop_reason=reason, cause=cause, warnings=warnings)

    # Each of the next three is called on a new training, and goes on with the work of an earlier one.

    def resuming(self, stored: "Training") -> "Training":
        """Where a checkpoint left it. Without its working state, it calibrates again and goes on from the models."""
        penalty = replace(stored.problem.penalty, own_centres=self.problem.penalty.own_centres)
        stored = replace(stored, problem=replace(stored.problem, penalty=penalty), plan=self.plan)
        return stored if stored.working or stored.stop_reason else stored._reopened(settled=False)

    def extending(self, earlier: "Training", rounds: int | None) -> "Training":
        """To this budget, in so many more rounds."""
        problem = replace(self.problem, rounds=rounds and earlier.round + rounds)
        problem = replace(problem, penalty=earlier.problem.penalty) if problem.learning else problem
        extended = replace(earlier, problem=problem, plan=self.plan)._reopened(settled=True)
        if extended.stop_reason or problem.budget < _WORTH_A_DIAGNOSIS * earlier.problem.budget:
            return replace(extended, cause=earlier.cause, warnings=earlier.warnings)
        return extended

    def following(self, earlier: "Training", models: Floats, budget: int, rounds: int | None) -> "Training":
        """At this λ and from these models, with all that the earlier one has learned of the same losses."""
        problem = replace(self.problem, budget=budget, rounds=rounds)
        first = earlier.first_objective - earlier.problem.penalty_at_start + problem.penalty_at_start
        begun = replace(earlier, problem=problem, plan=self.plan, models=models, spent=self.spent, round=0, bytes=0)
        return replace(begun, first_objective=first)._reopened(settled=False)

    def _reopened(self, *, settled: bool) -> "Training":
        """`settled` says that its values are those of its models."""
        if self.stop_reason == NO_SIGNAL and self.working and not self.working.best:  # its losses are constant
            return self
        objective = float(self.values.mean()) + self.problem.penalty.value(self.models) / self.problem.clients
        reopened = replace(self, objective=objective, stop_reason="", cause="", warnings=())
        if self.working and (best := self.working.best):
            errors = np.where(np.isnan(self.working.errors), best.start.errors, self.working.errors)
            kept = Evaluated(self.models, Values(self.values, errors))
            by_round = self.working.solver.pace(self.problem).judged_by_round
            best = Best(best.start, kept if settled or by_round else None)
            return replace(reopened, working=Working(self.working.solver, best=best, errors=errors))._under_way()
        route = self._plan.route(self.problem)
        try:
            solver = self._plan.solver(route.solver, self.archives)
            return replace(reopened, route=route, working=Working(solver))._opened()
        except InputError:
            return reopened.stopped(self._usual_end, Cause.UNJUDGED, diagnosis.UNJUDGED)

    @property
    def _plan(self) -> Plan:
        assert self.plan is not None
        return self.plan

    @property
    def _working(self) -> Working:
        assert self.working is not None
        return self.working

    @property
    def _method(self) -> Method:
        assert self._working.method is not None
        return self._working.method

    @property
    def _best(self) -> Best:
        assert self._working.best is not None
        return self._working.best

    @property
    def _stage(self) -> Stage:
        assert self._working.stage is not None
        return self._working.stage

    @cached_property
    def _schedule(self) -> Schedule:
        start, smoothness = self._best.start, self._method.smoothness(self.problem.penalty)
        noisy = bool((start.errors > NEGLIGIBLE * np.abs(start.means)).any())
        return Schedule(self.problem, self._working.solver, smoothness, self.spent, self.round, noisy)

    @property
    def _remaining(self) -> Problem:
        """The problem with the budget and the rounds that are left."""
        rounds = self.problem.rounds and self.problem.rounds - self.round
        return replace(self.problem, budget=self.problem.budget - self.evaluations, rounds=rounds)

    @property
    def _usual_end(self) -> str:
        return BUDGET_SPENT if self.problem.rounds is None else ROUNDS_DONE

    def _with(self, **changes: Any) -> "Training":
        """With these fields of the working state changed, and the record up to date."""
        working = replace(self._working, **changes)
        models = self.problem.inside(working.method.models) if changes.get("method") and working.method else self.models
        return replace(self, working=working, models=models, archives=working.solver.archive())

    def _fields(self, orders: Orders, reserved: int = 0) -> dict[str, Any]:
        problem = self.problem
        return vars(orders) | {
            "clients": np.arange(problem.clients),
            "allowance": np.minimum(orders.allowance, problem.budget - reserved - self.spent),
            "solver": self._working.solver.kind,
            "seed": problem.seed,
            "fold": problem.fold,
            "domain": problem.domain,
        }

    def _opened(self) -> "Training":
        """Ready for calibration, or for its first round if the solver needs none."""
        solver, problem = self._working.solver, self._remaining
        calibration = solver.calibration(problem)
        least = (problem.rounds or 1) * solver.pace(problem).least_allowance
        least += int(calibration.allowance.max()) if calibration else 0
        if problem.budget < least or problem.rounds == 0:
            raise InputError(
                f"A budget of {problem.budget} evaluations is too small for calibration and {problem.rounds or 1} "
                f"round(s), which take {least}. Raise the budget, or ask for fewer rounds."
            )
        unknown = Values.roughly(np.full(problem.clients, math.nan))
        return self if calibration else self._with(best=Best(unknown), errors=unknown.errors)._under_way()

    def _calibrated(self, request: Calibrate, reply: Reply) -> "Training":
        problem, grows = self.problem, noise_grows(reply)
        route = self.route if grows is None else self._plan.route(problem, noise_grows=grows)
        if route.solver != self.route.solver:
            return replace(self, route=route)._with(solver=self._plan.solver(route.solver))
        if (begun := self._working.solver.begin(problem, request, reply)) is None:
            return self.stopped(NO_SIGNAL, Cause.NO_SIGNAL, diagnosis.NO_SIGNAL)
        solver, start = begun
        if start is None:
            return self._with(solver=solver)
        learning.require_uncertainty(problem, solver)
        first, moved = float(start.means.mean()) + problem.penalty_at_start, (self.models != problem.origins).any()
        known = (
            replace(self, first_objective=first)
            if moved
            else replace(self, first_objective=first, objective=first, values=start.means)
        )
        known = known._with(solver=solver, best=Best(start), errors=start.errors)._under_way()
        return known._to_check(MODELS) if moved and not known.stop_reason else known

    def _under_way(self) -> "Training":
        """With the method that suits the calibrated solver, at the start of its first stage."""

        def routed(slow: bool) -> Training:
            route = self._plan.route(self.problem, solver=self.route.solver, slow=slow)
            method = METHODS[route.method].at(self.models)
            solver = self._working.solver.carried_over(
                self.problem, self.models, method.smoothness(self.problem.penalty)
            )
            return replace(self, route=route)._with(method=method, solver=solver)

        usual = routed(slow=False)
        begun = routed(slow=True) if usual._schedule.slow else usual
        return begun.stopped(BUDGET_SPENT) if begun._schedule.exhausted else begun._next_stage()

    def _next_stage(self) -> "Training":
        stage, end = self._schedule.after(self._working.stage)
        began = {"before": self._method.models, "objective_before": self.objective, "spent_before": self.evaluations}
        return self._with(stage=stage, stage_end=end, k=0, checking="", **began)

    def _solved(self, request: Solve, reply: Reply) -> "Training":
        problem, working, best = self.problem, self._working, self._best
        with np.errstate(over="ignore", invalid="ignore"):
            method = self._method.advance(problem, working.k + 1, request, reply)
            solver, learned = working.solver.learn(problem, request, reply)
            values = method.values(with_rows(self.values, reply.clients, learned.means))
            errors, pace = with_rows(working.errors, reply.clients, learned.errors), solver.pace(problem)
            # The values were taken along the clients' paths, so the penalty is too, unless those scatter far more
            # than the result does, as they do with steps that nothing calibrated.
            visited = Evaluated(method.visited(reply) if pace.automatic else method.models, Values(values, errors))
            objective, first = visited.objective(problem), self.first_objective
            if pace.judged_by_round:
                chosen = best.chosen(problem, visited, by_round=True)
                if chosen is not visited and (back := self._with(solver=solver)._retreated(chosen, visited)):
                    return back._with(best=best.doubted())
                best = best.offered(problem, Evaluated(self._method.models, visited.values), by_round=True)
        if not math.isfinite(objective):
            raise RunError(
                f"The run diverged in round {self.round}: the objective is no longer finite. Check that the loss is "
                "bounded below or give a domain; with a schedule of your own, take more or shorter steps."
            )
        if not math.isnan(learned.first):  # fixed steps are held against the start as their own probes see it
            first = float(np.fmax(first, learned.first + problem.penalty_at_start))
            level = np.full(problem.clients, first - problem.penalty_at_start)
            best = replace(best, start=Values(level, np.full(problem.clients, learned.errors.max())))
        solved = replace(self, values=values, objective=objective, first_objective=first)
        return solved._with(method=method, solver=solver, best=best, errors=errors)

    def _relearned(self) -> "Training":
        """Under the λs that the latest round implies. Earlier objectives shift too, so that no gain is made up."""
        problem, working = self.problem, self._working
        if not problem.learning or not learning.has_models(working.solver):
            return self
        population, lam = learning.from_models(problem, working.solver)
        if lam is None:
            return replace(self, population=population)
        changed = replace(problem, penalty=replace(problem.penalty, lam=lam))
        shift = (changed.penalty.value(self.models) - problem.penalty.value(self.models)) / problem.clients
        first = self.first_objective + changed.penalty_at_start - problem.penalty_at_start
        shifted = {"objective_before": working.objective_before + shift, "midway": working.midway + shift}
        learned = replace(
            self, problem=changed, population=population, objective=self.objective + shift, first_objective=first
        )
        return learned._with(method=self._method.reweighted(), **shifted)

    def _after_round(self) -> "Training":
        """A stage ends with a check. Fixed steps get one only if their values have risen, while calls are left."""
        counted, stage, schedule = self._with(k=self._working.k + 1), self._stage, self._schedule
        over, pace = counted._working.k >= stage.rounds or schedule.exhausted, schedule.pace
        if pace.automatic and not over:
            return counted
        if pace.automatic:
            inexact = pace.exact_checks and self._best.start.errors.any()
            drift = schedule.tests_drift(stage) and not pace.exact_checks and schedule.room(stage) >= 2 * LEAST_REPEATS
            return counted._to_check(START if inexact or drift else MODELS)
        spare = schedule.room(stage) - 2 * LEAST_REPEATS
        last_chance = not self.problem.rounds and spare < pace.least_allowance
        if self.objective > self.first_objective and spare >= 0 and (over or last_chance):
            return counted._to_check(START)
        return counted._ended_stage(None) if over else counted

    def _to_check(self, what: str) -> "Training":
        calls = min(self._schedule.check_calls(self._stage), self._schedule.room(self._stage) // (1 + (what == START)))
        if calls:
            return self._with(checking=what)
        return self._to_check(MODELS) if what == START else self._ended_stage(None)

    def _checked(self, request: Request, reply: Reply) -> "Training":
        problem, working, best = self.problem, self._working, self._best
        at_start, zeros = working.checking == START, np.zeros(problem.clients)
        calls, means, variances = (with_rows(zeros, reply.clients, reply.found[name]) for name in REPEATS)
        found = Values(np.where(calls > 0, means, math.inf), np.sqrt(variances / np.maximum(calls, 1)))
        own, everyone = best.start.means if at_start else self.values, len(reply.clients) == problem.clients
        asked = problem.origins if at_start else self.models
        solver, models, values = working.solver.checked(problem, reply, asked, found, own)
        told, checked = self._with(solver=solver, checking=""), Evaluated(models, values)
        objective, pace = checked.objective(problem), self._schedule.pace
        if at_start:
            if everyone and math.isfinite(objective):
                anew = pace.exact_checks or not pace.automatic
                told = replace(told, first_objective=objective) if anew else told
                told = told._with(best=replace(best, start=values)) if anew else told._with(start_again=values)
            return told._to_check(MODELS)
        if not everyone:  # the solver's estimates stand
            return told._ended_stage(None)
        if math.isfinite(objective):
            method = self._method.valued(values.means, objective) if models is asked else self._method.at(models)
            told = replace(told, values=values.means, objective=objective)._with(method=method, errors=values.errors)
        return told._ended_stage(checked)

    def _ended_stage(self, checked: Evaluated | None) -> "Training":
        problem, working, stage, schedule = self.problem, self._working, self._stage, self._schedule
        if not working.k:  # it has only evaluated the models that it goes on from
            best = self._best.offered(problem, checked) if checked else self._best
            return self._with(best=best, objective_before=self.objective)
        last = checked or Evaluated(self.models, Values(self.values, working.errors))
        chosen = last if math.isnan(last.values.error) else self._best.chosen(problem, last, by_round=not checked)
        history = self._history(last, chosen, measured=bool(checked) or schedule.pace.automatic)
        converged = not self.cause and math.isfinite(last.values.means.sum()) and diagnosis.has_converged(history)
        converged |= learning.is_close(problem, working.solver, self.population, history.progress)
        ended = replace(self, excess=min(history.estimate.left, max(history.progress.decrease, 0)))
        if converged or stage.is_last or schedule.exhausted:
            return (ended if chosen is last else ended._at(chosen))._finished(history, converged=converged)

        best = self._best.offered(problem, checked) if checked else self._best
        solver = working.solver.restart(problem, history.progress)
        restarted = ended._with(solver=solver, method=self._method.restart(), best=best)
        restarted = (chosen is not last and restarted._retreated(chosen, last)) or restarted
        if self.evaluations <= _HALF * problem.budget:
            restarted = restarted._with(midway=restarted.objective)
        if stage.count - stage.index > _STAGES_FOR_ADMM and restarted._schedule.slow:
            route = self._plan.route(problem, solver=self.route.solver, slow=True)
            if route.method != self.route.method:
                restarted = replace(restarted, route=route)._with(method=METHODS[route.method].at(restarted.models))
        return restarted._next_stage()

    def _history(self, last: Evaluated, chosen: Evaluated, *, measured: bool) -> History:
        """Unless its values were `measured`, their errors only bound how far they may be from those of the models."""
        problem, working, start = self.problem, self._working, self._best.start
        gains = self.first_objective - self.objective, working.objective_before - self.objective
        progress = Progress(self._stage, working.before, self._method.models, *gains, self.objective, last.values.error)
        kept = self.objective if chosen is last else chosen.objective(problem)
        estimate = working.solver.estimate(problem, progress)
        growth = max(self.evaluations, working.spent_before + self._stage.evaluations, 1) / max(working.spent_before, 1)
        return History(
            problem,
            progress,
            replace(estimate, left=max(estimate.left, self._method.pending))
            if estimate.noise.any() and not estimate.measured
            else estimate,
            start,
            working.start_again,
            chosen.values,
            decrease=self.first_objective - kept,
            error=math.hypot(start.error, np.nan_to_num(progress.error)) if measured else 0.0,
            doublings=math.log2(growth) if measured and self._stage.index else math.inf,
            late=working.midway - self.objective,
            lost=0.0 if chosen is last else last.objective(problem) - kept,
            retreats=working.retreats,
            few_rounds=self._schedule.had_few_rounds(self._stage),
        )

    def _retreated(self, chosen: Evaluated, worse: Evaluated) -> "Training | None":
        """At the chosen models, if the solver goes back."""
        working, moved = self._working, (chosen.models != worse.models).any(axis=1)
        solver = working.solver.retreat(self.problem, chosen.models, chosen.values.means, moved)
        return self._at(chosen)._with(solver=solver, retreats=working.retreats + 1) if solver else None

    def _at(self, chosen: Evaluated) -> "Training":
        valued = replace(self, values=chosen.values.means, objective=chosen.objective(self.problem))
        return valued._with(method=self._method.at(chosen.models.copy()), errors=chosen.values.errors)

    def _finished(self, history: History, *, converged: bool) -> "Training":
        cause = diagnosis.diagnose(history, converged=converged)
        ended = self if history.has_signal else self._at(Evaluated(self.problem.origins, self._best.start))
        reason = NO_SIGNAL if cause == Cause.NO_SIGNAL else CONVERGED if converged else self._usual_end
        if self.cause and not cause:  # its budget was raised by too little to refute that
            return ended.stopped(reason, self.cause, *self.warnings)
        at_start = np.array_equal(ended.models, self.problem.origins)
        return ended.stopped(reason, cause, *diagnosis.warnings(cause, history, self._plan, at_start=at_start))
