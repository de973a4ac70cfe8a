"""One training, round by round: `Training.begin`, then `request` and `advance` until it has a stop reason.

It joins a method to a solver, and keeps the accounts: no client is ever allowed more than the budget.
"""

import math
from dataclasses import replace
from typing import Annotated, Any

import numpy as np

from fl_opzo.arrays import Floats, Ints, with_rows
from fl_opzo.errors import InputError, RunError
from fl_opzo.methods import METHODS, shortfall, stages
from fl_opzo.methods.base import Method
from fl_opzo.methods.checking import Checking
from fl_opzo.methods.checks import Checked
from fl_opzo.methods.fallback import Fallback
from fl_opzo.problem.problem import Problem
from fl_opzo.records import empty, record
from fl_opzo.solvers import SOLVERS
from fl_opzo.solvers.base import Orders, Progress, Review, Solver, Stage
from fl_opzo.solvers.messages import Calibrate, Check, Reply, Request, Solve

CONVERGED, BUDGET_SPENT, ROUNDS_DONE = "converged", "budget_spent", "rounds_done"
NO_SIGNAL, CALLBACK = "no_signal", "callback"

_STARVED = 3  # a stage that wanted this many times its rounds is judged by the mean model's drift too
_OVERTAXED, _OVERTAXED_IF_SCARCE = 8, 4  # a method's rounds, over its successor's, from which it hands over
_HALF = 0.55  # of the budget, with room for calibration
_WORTH_A_REVIEW = 1.25  # a raised budget, over the earlier one
_SUCCESSORS_STAGES = 2  # the fewest that are worth handing over


@record
class Training:
    problem: Problem
    solver: Annotated[Solver, SOLVERS]
    method: Annotated[Method, METHODS] | None  # None once it has stopped
    spent: Ints  # evaluations by client
    values: Floats  # the latest estimate of each f_m
    kept: Floats  # the models at the last restart, or the result once it has stopped
    stage: Stage | None = None  # None before calibration
    stage_end: int = 0  # the evaluations that a client has spent by the end of the stage
    k: int = 0  # rounds done in this stage
    round: int = 0  # and in all
    bytes: int = 0
    first_objective: float = math.nan
    stage_objective: float = math.nan  # at the last restart
    objective: float = math.nan
    stop_reason: str = ""
    warnings: tuple[str, ...] = ()
    excess: float = 0.0  # the estimated F - F* at the end of the latest stage
    fallback: Fallback | None = None
    first_values: Floats = empty()  # f_m(x₀), if the stages' models are checked
    first_noise: Floats = empty()
    checking: bool = False  # the stage's rounds are done, and its check isn't
    best: Checked | None = None  # of the earlier stages
    midway: float = math.nan  # the objective at the last restart within about half of the budget
    standing: tuple[str, ...] = ()  # the warnings from before the budget was raised by too little to refute them

    @classmethod
    def begin(cls, problem: Problem, solver: Solver) -> "Training":
        models = problem.origins.copy()
        spent, values = np.zeros(problem.clients, np.int64), np.zeros(problem.clients)
        training = cls(problem, solver, METHODS[problem.method].at(models), spent, values, models)
        calibration = solver.calibration(problem)
        if calibration is None:
            return training._next_stage()
        least = int(calibration.allowance.max()) + (problem.rounds or 1) * solver.pace(problem).least_allowance
        if problem.budget < least:
            raise InputError(
                f"A budget of {problem.budget} evaluations is too small for calibration and {problem.rounds or 1} "
                f"round(s), which take {least}. Raise the budget, or ask for fewer rounds."
            )
        return training

    @property
    def models(self) -> Floats:
        return self.problem.inside(self.method.models if self.method else self.kept)

    @property
    def mean(self) -> Floats:
        return self.problem.inside(self.models.mean(axis=0))

    @property
    def evaluations(self) -> int:
        return int(self.spent.max())

    @property
    def rounds_closed(self) -> int:
        """Those whose objective is settled."""
        return self.round - self.checking

    def request(self) -> Request:
        """The calibration, a check, or a round: the method poses the subproblems, and the solver adds its orders."""
        problem, stage = self.problem, self.stage
        if stage is None:
            orders = self.solver.calibration(problem)
            assert orders is not None
            return Calibrate(start=self.kept, round=0, **self._fields(orders))
        if self.checking:
            at_start = self._checks.calls_at_start(stage)
            models, calls = (problem.origins.copy(), at_start) if at_start else (self.models, self._checks.calls(stage))
            return Check.at(models, self.solver.check_shapes(calls), calls, problem.fold)
        posed = self._method.pose(problem, self.k + 1, self.solver, stage)
        pace = self.solver.pace(problem)
        allowance = stages.allowance(problem, pace, stage, self.k, self.stage_end - self.spent)
        orders = self.solver.orders(problem, stage, posed, allowance)
        request = Solve(**vars(posed), round=self.round + 1, **self._fields(orders, self._checks.reserved(stage)))
        chosen = stages.participants(problem, self.round)
        chosen = chosen[request.allowance[chosen] >= pace.least_allowance]
        return request if len(chosen) == problem.clients else request.take(chosen)

    def advance(self, request: Request, reply: Reply) -> "Training":
        """Take in the reply. A client that was asked and didn't answer is charged its whole allowance."""
        spent, sent = self.spent.copy(), request.size + reply.size
        spent[request.clients] += request.allowance
        if len(reply.clients) < len(request.clients):
            request = request.take(np.searchsorted(request.clients, reply.clients))
        spent[reply.clients] -= request.allowance - reply.evaluations
        if isinstance(request, Calibrate):
            return replace(self, spent=spent, bytes=self.bytes + sent)._calibrated(request, reply)
        assert self.stage is not None
        if isinstance(request, Check):
            paid = replace(self, spent=spent, bytes=self.bytes + sent, checking=False)
            return paid._checked(request, reply, at_start=bool(self._checks.calls_at_start(self.stage)))
        assert isinstance(request, Solve)
        advanced = replace(self, spent=spent, bytes=self.bytes + sent, k=self.k + 1, round=self.round + 1)
        if len(reply.clients):
            advanced = advanced._solved(request, reply)
        over = advanced.k >= self.stage.rounds or advanced._exhausted or advanced._checks.is_last_chance(self.stage)
        return advanced._to_check() if over else advanced

    def stopped(self, reason: str, *warnings: str) -> "Training":
        """The finished training, without the method's working arrays."""
        bare = replace(self, method=None, fallback=None, best=None, checking=False)
        return replace(bare, kept=self.models, stop_reason=reason, warnings=warnings)

    def following(self, earlier: "Training", models: Floats, budget: int, rounds: int | None) -> "Training":
        """This new training, begun at the models with all that an earlier one of the same losses has learned."""
        problem = replace(self.problem, budget=budget, rounds=rounds)
        first = earlier.first_objective - earlier.problem.penalty_at_start + problem.penalty_at_start
        begun = replace(
            earlier, spent=self.spent, round=0, bytes=0, first_objective=first, midway=math.nan, standing=()
        )
        return begun._reopened(problem, models)

    def extended(self, budget: int, rounds: int | None) -> "Training":
        """This stopped training, going on to a larger budget, in so many more rounds."""
        problem = replace(self.problem, budget=budget, rounds=rounds and self.round + rounds)
        noise = self._checks.noise
        best = None if noise is None else Checked.roughly(self.models, self.values, noise)
        standing = self.warnings if budget < _WORTH_A_REVIEW * self.problem.budget else ()
        return replace(self, best=best, standing=standing)._reopened(problem, self.models)

    def _reopened(self, problem: Problem, models: Floats) -> "Training":
        if self.stage is None:  # its losses are constant
            return replace(self, problem=problem)
        problem = _suiting(self.solver, problem)
        method = METHODS[problem.method].at(models)
        solver = self.solver.carried_over(problem, models, method.smoothness(problem.penalty))
        objective = float(self.values.mean()) + problem.penalty.value(models) / problem.clients
        fallback = None if math.isnan(solver.error) else Fallback(models, self.values, objective, solver.error)
        reopened = replace(self, problem=problem, solver=solver, method=method, objective=objective, fallback=fallback)
        if reopened._overtaxed:
            return self._reopened(reopened._handed_over().problem, models)
        if reopened._exhausted:
            return reopened.stopped(BUDGET_SPENT, *self.warnings)
        return replace(reopened, stage=None, stop_reason="", warnings=())._next_stage()

    @property
    def _method(self) -> Method:
        assert self.method is not None
        return self.method

    @property
    def _smoothness(self) -> Floats | None:
        return self._method.smoothness(self.problem.penalty)

    @property
    def _checks(self) -> Checking:
        def in_doubt() -> bool:
            return self.solver.in_doubt(self.problem, self._method.models, self.objective)

        return Checking(self.problem, self.solver, self.spent, self.round, self.first_noise, in_doubt)

    @property
    def _exhausted(self) -> bool:
        return bool(self.problem.budget - self.spent.min() < self.solver.pace(self.problem).least_allowance)

    @property
    def _start(self) -> Checked:
        return Checked.roughly(self.problem.origins.copy(), self.first_values, self.first_noise)

    def _fields(self, orders: Orders, reserved: int = 0) -> dict[str, Any]:
        problem = self.problem
        return vars(orders) | {
            "clients": np.arange(problem.clients),
            "allowance": np.minimum(orders.allowance, problem.budget - reserved - self.spent),
            "solver": self.solver.kind,
            "seed": problem.seed,
            "fold": problem.fold,
            "domain": problem.domain,
        }

    def _calibrated(self, request: Calibrate, reply: Reply) -> "Training":
        if other := self.solver.gives_way(self.problem, reply):
            return replace(self, solver=other)
        begun = self.solver.begin(self.problem, request, reply, self._smoothness)
        if begun is None:
            return self._without_signal()
        solver, values = begun
        first = float(values.mean()) + self.problem.penalty_at_start
        calibrated = replace(self, solver=solver, values=values, first_objective=first, objective=first)
        if (noise := solver.call_noise) is not None:
            calibrated = replace(calibrated, first_values=values, first_noise=noise)
        if calibrated._overtaxed:  # the solver plans for the method, so it begins anew
            return self._handed_over()._calibrated(request, reply)
        if (problem := _suiting(solver, self.problem)).method != self.problem.method:
            calibrated = replace(calibrated, problem=problem, method=METHODS[problem.method].at(self.kept))
        if not math.isnan(solver.error):
            calibrated = replace(calibrated, fallback=Fallback(self.kept, values, first, solver.error))
        return calibrated._next_stage()

    def _solved(self, request: Solve, reply: Reply) -> "Training":
        problem = self.problem
        with np.errstate(over="ignore", invalid="ignore"):
            method = self._method.advance(problem, self.k, request, reply)
            solver, values = self.solver.learn(problem, request, reply)
            values = method.values(with_rows(self.values, reply.clients, values))
            # The values were taken along the clients' paths, so the penalty is too, unless those scatter far more
            # than the result does, as they do with steps that nothing calibrated.
            visited = method.visited(reply) if solver.pace(problem).automatic else method.models
            objective = float(values.mean()) + problem.penalty.value(visited) / problem.clients
        fallback = self.fallback
        if fallback and fallback.clearly_beats(values, objective, solver.error, self.first_objective):
            back = replace(self, method=method.at(fallback.models), solver=solver.retreat())
            return replace(back, values=fallback.values, objective=fallback.objective)
        if fallback and objective <= fallback.objective:  # the round's values vouch for the models that it began at
            fallback = Fallback(self._method.models, values, objective, solver.error)
        if not math.isfinite(objective):
            raise RunError(
                f"The run diverged in round {self.round}: the objective is no longer finite. Check that the loss is "
                "bounded below or give a domain; with a schedule of your own, take more or shorter steps."
            )
        first = self.first_objective
        if math.isnan(first):
            first = solver.first_estimate + problem.penalty_at_start
        solved = replace(self, method=method, solver=solver, values=values, fallback=fallback)
        return replace(solved, objective=objective, first_objective=first)

    def _to_check(self) -> "Training":
        assert self.stage is not None
        return replace(self, checking=True) if self._checks.calls(self.stage) else self._end_stage()

    def _checked(self, request: Check, reply: Reply, *, at_start: bool) -> "Training":
        """Unless every client answered, the solver's estimates stand."""
        told = replace(self, solver=self.solver.checked(request, reply))
        if len(reply.clients) < self.problem.clients:
            return told._end_stage()
        noise = told._checks.noise
        found = Checked.of(request.start, reply, np.zeros(self.problem.clients) if noise is None else noise)
        values = told.solver.believed(self.values, found.values, found.errors)
        models, values = told.solver.rescued(self.problem, found.models, values)
        checked = replace(found, models=models, values=values)
        objective = checked.objective(self.problem.penalty)
        if not math.isfinite(objective):
            return told._end_stage(None if at_start else checked)
        if at_start:
            return replace(told, first_values=values, first_noise=checked.noise, first_objective=objective)._to_check()
        same = np.array_equal(models, found.models)
        method = self._method.valued(values, objective) if same else self._method.at(models)
        return replace(told, method=method, values=values, objective=objective)._end_stage(checked)

    @property
    def _overtaxed(self) -> bool:
        """Whether λ asks for many more rounds than the successor would need, or for more than there can be."""
        problem, solver = self.problem, self.solver
        if not problem.successor:
            return False
        stage = Stage(0, 1, problem.budget // 2)
        wanted, usual = (solver.rounds(problem, stage, smoothness) for smoothness in (self._smoothness, None))
        most = min(stage.evaluations / solver.pace(problem).least_allowance, problem.rounds or math.inf) / _STARVED
        return wanted > usual * _OVERTAXED or wanted > max(most, usual * _OVERTAXED_IF_SCARCE)

    def _handed_over(self) -> "Training":
        problem = replace(self.problem, method=self.problem.successor, successor="")
        return replace(self, problem=problem, method=METHODS[problem.method].at(self._method.models))

    def _next_stage(self) -> "Training":
        spent = int(np.median(self.spent))
        stage = stages.after(
            self.stage, self.problem, self.solver, self._smoothness, spent, self.round, self._checks.set_aside
        )
        return replace(
            self,
            stage=stage,
            stage_end=spent + stage.evaluations,
            k=0,
            kept=self._method.models,
            stage_objective=self.objective,
        )

    def _end_stage(self, checked: Checked | None = None) -> "Training":
        assert self.stage is not None
        decrease, gain = self.first_objective - self.objective, self.stage_objective - self.objective
        error = checked.error if checked else math.nan
        method = self._method
        progress = Progress(self.stage, self.kept, method.models, decrease, gain, self.objective, error, method.pending)
        review = self.solver.review(self.problem, progress)
        return replace(self, excess=review.excess)._after(progress, review, checked)

    def _after(self, progress: Progress, review: Review, checked: Checked | None) -> "Training":
        assert self.stage is not None
        problem, solver, smoothness = self.problem, self.solver, self._smoothness
        starved = (
            smoothness is not None
            and bool(smoothness.any())
            and solver.pace(problem).automatic
            and solver.rounds(problem, self.stage, smoothness) > _STARVED * self.stage.rounds
        )
        review = shortfall.with_drift(review, problem, progress) if starved else review
        failed = checked is not None and not math.isfinite(checked.values.sum())
        converged = not (failed or self.standing) and shortfall.has_converged(review, problem, progress)
        if not converged and self.stage.index < self.stage.count - 1 and not self._exhausted:
            return self._restarted(progress, checked)

        ended, progressed, lost = self, False, 0.0
        if checked:
            chosen = self._chosen(checked)
            progressed = chosen.any_clearly_below(self._start)
            if chosen is not checked:
                ended = self._back_at(chosen)
                decrease = max(self.first_objective - ended.objective, np.finfo(float).tiny)
                lost = min(checked.objective(problem.penalty) - ended.objective, decrease) / decrease
        if converged:
            return ended.stopped(CONVERGED, *review.warnings)
        reason = BUDGET_SPENT if problem.rounds is None else ROUNDS_DONE
        if not (review.signal or starved or progressed):
            if review.warnings:
                return self._at_the_start(reason, *review.warnings)
            astray = checked and checked.is_clearly_above(self._start, problem.penalty)
            return self._at_the_start(reason, shortfall.ASTRAY) if astray else self._without_signal()
        said = shortfall.warnings(review, problem, progress, self.midway - self.objective, starved=starved, lost=lost)
        return ended.stopped(reason, *(said or self.standing))

    def _restarted(self, progress: Progress, checked: Checked | None) -> "Training":
        problem, solver = self.problem, self.solver.restart(self.problem, progress)
        restarted = replace(self, solver=solver, method=self._method.restart())
        if checked:
            restarted = replace(restarted, best=checked.or_surer(self.best or self._start, problem.penalty))
            chosen = self._chosen(checked)
            moved = (chosen.models != checked.models).any(axis=1)
            if moved.any() and (back := solver.back_at(problem, chosen.models, chosen.values, moved)):
                restarted = replace(restarted._back_at(chosen), solver=back)
        if self.evaluations <= _HALF * problem.budget:
            restarted = replace(restarted, midway=restarted.objective)
        in_time = progress.stage.count - progress.stage.index > _SUCCESSORS_STAGES
        return (restarted._handed_over() if in_time and restarted._overtaxed else restarted)._next_stage()

    def _chosen(self, checked: Checked) -> Checked:
        return checked.or_clearly_better(self.best or self._start, self._start, self.problem.penalty)

    def _back_at(self, checked: Checked) -> "Training":
        objective = checked.objective(self.problem.penalty)
        return replace(self, method=self._method.at(checked.models), values=checked.values, objective=objective)

    def _without_signal(self) -> "Training":
        return self._at_the_start(NO_SIGNAL, shortfall.NO_SIGNAL)

    def _at_the_start(self, reason: str, *warnings: str) -> "Training":
        start = self.problem.origins.copy()
        stopped = replace(self.stopped(reason, *warnings), kept=start, objective=self.first_objective)
        return replace(stopped, values=self.first_values) if self.first_values.size else stopped


def _suiting(solver: Solver, problem: Problem) -> Problem:
    """The problem with the solver's own method, if it has one and may choose."""
    if not (solver.method and problem.open_method):
        return problem
    return replace(problem, method=solver.method, successor="")
