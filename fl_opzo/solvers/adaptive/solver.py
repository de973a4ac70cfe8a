"""The server's side of the adaptive solver: it pools what clients measure, and plans stages and probes."""

import math
from dataclasses import field, replace
from typing import Self

import numpy as np

from fl_opzo.arrays import Arrays, Bools, Floats, Ints, with_rows
from fl_opzo.problem.domains import Simplex, freedom
from fl_opzo.problem.problem import Problem
from fl_opzo.records import empty, record
from fl_opzo.solvers.adaptive import constants as tuned
from fl_opzo.solvers.adaptive import metric, sizing
from fl_opzo.solvers.adaptive.calibration import calibrate, pooled
from fl_opzo.solvers.adaptive.probes import step_cost
from fl_opzo.solvers.adaptive.slide import solve
from fl_opzo.solvers.adaptive.state import Calibration, ClientMemory, StepSums
from fl_opzo.solvers.base import (
    Estimate,
    Orders,
    Pace,
    Progress,
    Solver,
    Stage,
    Subproblem,
    Values,
    dwarfing,
    require_budget,
)
from fl_opzo.solvers.constants import CLEAR, OUTLYING, ROUNDING, SHARE_OF_NOTE, SINGULAR, STAGES, STRIDE
from fl_opzo.solvers.messages import Calibrate, Reply, Solve

_SUMS = StepSums.shapes(0)


@record
class Adaptive(Solver):
    kind = "adaptive"
    calibrate, solve = staticmethod(calibrate), staticmethod(solve)

    root: Floats = empty()  # B, of the shared metric
    lengths: Floats = empty()  # the first probes' length along each axis
    measured: Floats = empty()  # 1 for the axes along which calibration saw a change
    reach: Floats = empty()  # R: along each axis, the length that probes are restrained to
    first_values: Floats = empty()  # f_m(x₀)
    first_error: float = 0.0  # the standard error of their mean
    first_depths: Floats = empty()  # Δ₀, for each client
    noiseless: bool = False  # calibration saw no noise to speak of
    scarce_rounds: bool = False  # λ asks for more rounds than there are steps
    transfers: bool = False  # probe a large, noisy simplex two weights at a time, in a metric that stays as it is
    depth_factor: float = 1.0  # δ, over the larger of Δ₀ and the decrease so far
    focus: float = 1.0  # a further factor, which falls where the reach holds the probes back
    room: float = 1.0  # the share that probes may take of what the domain allows them
    bias: float = 0.0  # the gap that the probes' length costs, as foreseen at the last restart
    paths: Floats = empty()  # from x₀ to each model at the last restart, or zeros where that line gets no probes
    memory: Arrays = field(default_factory=dict)  # ClientMemory's fields, with a row for each client
    evidence: StepSums = field(default_factory=StepSums)  # the stage's, summed over clients

    def calibration(self, problem: Problem) -> Orders:
        require_budget(problem, tuned.LEAST_BUDGET)
        n = problem.start.size
        small = min(tuned.SMALL_CALIBRATION, problem.budget // tuned.SMALL_CALIBRATION_PART)
        allowance = np.full(problem.clients, max(int(tuned.CALIBRATION_SHARE * problem.budget), small))
        first_axes = np.arange(problem.clients) * n // problem.clients
        return Orders(allowance, {"first_axis": first_axes}, Calibration.shapes(n), {"units": _units(problem)})

    def begin(self, problem: Problem, request: Calibrate, reply: Reply) -> tuple[Self, Values] | None:
        """None if the losses are constant. Ones that showed only noise go on, since averaging may show a change."""
        n = problem.start.size
        seen = Calibration.of(reply.found)
        values, noise = np.array(seen.value), np.maximum(seen.noise, seen.quantum)
        if not seen.measured.any() and not (noise > 2 * ROUNDING * np.abs(values)).any():
            return None
        lengths, curvatures = pooled(seen, _units(problem))
        squares = np.maximum(seen.decrease, tuned.NO_NOISE * noise) / curvatures  # r²
        usual = float(np.median(squares[squares > 0])) if squares.any() else 1.0
        # A client that starts at its own optimum must still be able to follow the others.
        depths = curvatures * np.maximum(squares, usual / STRIDE)
        lengths = np.minimum(lengths * math.sqrt(usual), _domain_reach(problem))
        negligible = tuned.NOISELESS * depths / max(n, tuned.NOISELESS_LEAST_N)
        noiseless = bool((np.maximum(noise, seen.probe_noise) < negligible).all())
        transfers = isinstance(problem.domain, Simplex) and n >= tuned.LARGE_SIMPLEX and not noiseless
        lengths = np.full(n, np.median(lengths)) if transfers else lengths
        each = zip(problem.origins, curvatures * usual, noise, np.array(seen.quantum), depths, values, strict=True)
        memory = [vars(ClientMemory.at(*numbers)) for numbers in each]
        calibrated = replace(
            self,
            root=lengths if transfers else metric.root_of(lengths),
            lengths=lengths,
            measured=seen.measured.max(axis=0),
            reach=np.minimum(STRIDE * lengths, _domain_reach(problem)),
            first_values=values,
            first_error=math.hypot(*noise / np.sqrt(np.maximum(seen.repeats, 1))) / problem.clients,
            first_depths=depths,
            noiseless=noiseless,
            transfers=transfers,
            paths=np.zeros((problem.clients, n)),
            memory={name: np.array([client[name] for client in memory], float) for name in memory[0]},
        )
        return calibrated, Values.roughly(values, noise)

    def carried_over(self, problem: Problem, models: Floats, smoothness: Floats | None) -> Self:
        memory = self.memory | {"skew": np.zeros_like(models)}
        carried = replace(self, memory=memory, evidence=StepSums(), scarce_rounds=False, focus=1.0)
        affordable = max(tuned.LEAST_ROUNDS, tuned.SCARCE_ROUNDS * (problem.budget / carried._step_cost(problem)))
        return replace(carried, scarce_rounds=self._rounds(smoothness) > affordable)

    def pace(self, problem: Problem) -> Pace:
        """A restart loses the outer loop's momentum, so when rounds are scarce they all come early."""
        even = np.arange(1, tuned.NOISELESS_STAGES) / tuned.NOISELESS_STAGES
        restarts = (*STAGES[:2], *even.tolist()) if self.noiseless else STAGES[:-1]
        earlier = STRIDE if self.scarce_rounds else 1
        return Pace((*(share / earlier for share in restarts), 1.0), self._step_cost(problem))

    def rounds(self, problem: Problem, stage: Stage, smoothness: Floats | None) -> int:
        return self._rounds(smoothness)

    def coupling(self, problem: Problem, stage: Stage) -> Floats:
        """ADMM's ρ: near λ or the curvature, whichever is less, but enough for a round to solve its subproblem."""
        dimension = freedom(problem.domain, problem.start.size)
        ratios = metric.gram(metric.inverse(self.root).T) / metric.gram(self.root)
        curvatures = float(np.mean(self._memory.curvature)) * np.sqrt(ratios)
        steps = stage.evaluations / max(stage.rounds, 1) / self._step_cost(problem)
        least = curvatures * min(1.0, dimension / self._pairs(problem) / max(steps, 1.0))
        return np.asarray(np.maximum(least, np.minimum(problem.penalty.lam, tuned.COUPLING * curvatures)), dtype=float)

    def orders(self, problem: Problem, stage: Stage, posed: Subproblem, allowance: Ints) -> Orders:
        n, finishing = problem.start.size, stage.is_last and stage.index > 0
        # The last stage has one size of probe and calmer steps.
        plan = {"pairs": self._pairs(problem), "transfers": self.transfers, "finishing": finishing, "room": self.room}
        shared = {"root": self.root, "reach": self.reach} | {name: np.array(x, float) for name, x in plan.items()}
        wanted = {"last": (n,), "average": (n,), "misfit": self.root.shape} | ClientMemory.shapes(n) | _SUMS
        memory = self._memory
        muted = dwarfing(self.memory["noise"], self.first_depths) & _on_a_plateau(memory, self.first_values, self.root)
        return Orders(
            allowance, {"depth": self._depths, "path": self.paths, "muted": muted, **self.memory}, wanted, shared
        )

    def learn(self, problem: Problem, request: Solve, reply: Reply) -> tuple[Self, Values]:
        found, root = reply.found, self.root
        memory = {name: with_rows(rows, reply.clients, found[name]) for name, rows in self.memory.items()}
        found = found | {"value_sum": found["value_sum"] - found["steps"] * self.first_values[reply.clients]}
        sums = np.column_stack([found[name] for name in _SUMS]).sum(axis=0).tolist()
        latest = StepSums(*sums)
        if latest.pairs and len(root) > 1 and not self.transfers:
            root = metric.refined(root, found["misfit"].sum(axis=0), latest.scatter, latest.pairs)
        evidence = StepSums(*(old + new for old, new in zip(vars(self.evidence).values(), sums, strict=True)))
        return replace(self, root=root, memory=memory, evidence=evidence), Values.roughly(found["value"])

    def checked(
        self, problem: Problem, reply: Reply, models: Floats, found: Values, own: Floats
    ) -> tuple[Self, Floats, Values]:
        return self, models, found.at_least(self.memory["noise"], reply)

    def restart(self, problem: Problem, progress: Progress) -> Self:
        statistics, paths = self._statistics(problem, progress), progress.after - problem.origins
        widening = sizing.widening(statistics)
        # δ stays within a stride of the decrease.
        depth_factor, room = min(self.depth_factor * widening, STRIDE), self.room
        focus = self.focus
        if not math.isnan(progress.error):  # only a check tells the gain well enough
            focus *= sizing.focusing(statistics, float(self.measured.mean()))
        if statistics.capped:
            room = min(room * math.sqrt(widening), 1.0)
        # Probes reach a stride beyond the way travelled. A parameter that showed no effect may only have drifted,
        # so its reach follows the others'.
        travelled, measured = np.abs(paths).max(axis=0) / self.lengths, self.measured > 0
        travelled[~measured] = np.median(travelled[measured]) if measured.any() else 0.0
        # Probing along the path helps where noise keeps the probes too wide, unless the boundary holds the model.
        late = progress.stage.count - progress.stage.index - 1 <= tuned.STAGES_WITH_PATH
        wanted = late and depth_factor < 1 and not (self.noiseless or self.transfers or self.scarce_rounds)
        with_path = wanted & ~self._memory.force.any(axis=1, keepdims=True)
        return replace(
            self,
            reach=np.minimum(STRIDE * self.lengths * np.maximum(travelled, 1), _domain_reach(problem)),
            depth_factor=depth_factor,
            focus=focus,
            room=room,
            bias=statistics.bias * min(depth_factor * focus / (self.depth_factor * self.focus), 1.0),
            paths=paths * with_path,
            memory=self.memory | {"skew": np.zeros_like(paths)},
            evidence=StepSums(),
        )

    def estimate(self, problem: Problem, progress: Progress) -> Estimate:
        """The gap to the optimum: the worth of the stage's move, plus the probes' bias and what noise may hide."""
        statistics, memory, evidence = self._statistics(problem, progress), self._memory, self.evidence
        left = _worth(progress.after - progress.before, problem, memory, self.root) + max(
            statistics.bias, self.bias / 2
        )
        if statistics.depth < statistics.noise:  # steps are then too damped to show what is left
            left += 2 * statistics.inevitable
        elif self.depth_factor < 1 or statistics.capped:  # at a kink or a boundary
            left += statistics.inevitable
        failing = evidence.failed_pairs > SHARE_OF_NOTE * evidence.pairs
        return Estimate(
            left,
            may_stop=not failing,
            signal=_has_signal(problem, progress, statistics, self.first_error),
            failing=failing,
            noise=memory.noise + np.zeros(problem.clients),
            flat=_on_a_plateau(memory, self.first_values, self.root),
            lengths=self.lengths[self.measured > 0],
        )

    @property
    def _memory(self) -> ClientMemory:
        return ClientMemory.of(self.memory)

    @property
    def _depths(self) -> Floats:
        """δ for each client. Far below the noise or the rounding, a probe would show nothing."""
        memory = self._memory
        wanted = self.depth_factor * self.focus * np.maximum(self.first_depths, self.first_values - memory.value)
        least = tuned.DEPTH_IN_NOISE * memory.noise + tuned.DEPTH_IN_QUANTA * memory.quantum
        least += tuned.DEPTH_IN_VALUE * np.abs(memory.value)
        return np.asarray(np.maximum(wanted, least), dtype=float)

    def _pairs(self, problem: Problem) -> int:
        """A step's random directions. Fewer make for more steps, and so allow more rounds."""
        many = freedom(problem.domain, problem.start.size) >= tuned.FREEDOM_FOR_PAIRS and not self.scarce_rounds
        return tuned.PAIRS if many else tuned.FEW_PAIRS

    def _step_cost(self, problem: Problem) -> int:
        with_path = freedom(problem.domain, problem.start.size) > 2 and not self.scarce_rounds
        return step_cost(self._pairs(problem) + with_path)

    def _rounds(self, smoothness: Floats | None) -> int:
        if smoothness is None:
            return tuned.LEAST_ROUNDS
        stiffness = metric.stiffest(self.root, smoothness) / float(np.mean(self._memory.curvature))
        return math.ceil(max(tuned.LEAST_ROUNDS, tuned.ROUNDS_FACTOR * math.sqrt(min(stiffness, 1 / SINGULAR))))

    def _statistics(self, problem: Problem, progress: Progress) -> sizing.StageStatistics:
        n = problem.start.size
        noise = float(np.mean(self._memory.noise))
        inevitable = 0.5 * n * noise / math.sqrt(problem.budget / 2)
        evidence, depth = self.evidence, float(self._depths.mean())
        return sizing.StageStatistics(evidence, problem.clients, n, depth, inevitable, progress.gain, noise)


def _units(problem: Problem) -> Floats:
    return np.full(problem.start.size, 1.0 if problem.scale is None else problem.scale)


def _domain_reach(problem: Problem) -> Floats:
    reach = problem.domain.reach(problem.start.size) if problem.domain else np.zeros(problem.start.size)
    return np.where(reach > 0, reach, math.inf)


def _worth(moves: Floats, problem: Problem, memory: ClientMemory, root: Floats) -> float:
    """The change of the objective F that such moves of the models make near the optimum, by the curvatures."""
    squares = (metric.times(moves, metric.inverse(root).T) ** 2).sum(axis=1)
    curvatures = memory.curvature * np.clip(memory.second_difference / memory.predicted, 1 / STRIDE, 1.0)
    return 0.5 * float(np.mean(curvatures * squares)) + problem.penalty.of_moves(moves) / problem.clients


def _has_signal(problem: Problem, progress: Progress, statistics: sizing.StageStatistics, first_error: float) -> bool:
    """Whether the stage's values, taken together, lie below the start's, or curve and lie no higher."""
    sums, steps = statistics.sums, max(statistics.sums.steps, 1)
    error, penalty = statistics.noise / math.sqrt(steps), problem.penalty.value(progress.after) / problem.clients
    decrease = problem.penalty_at_start - sums.value_sum / steps - penalty
    if decrease > CLEAR * math.hypot(first_error, error):
        return True
    curved = abs(sums.second_difference_sum) / steps > OUTLYING * error
    return curved and max(decrease, progress.decrease) > -first_error


def _on_a_plateau(memory: ClientMemory, first_values: Floats, root: Floats) -> Bools:
    """The clients whose loss hasn't fallen, and whose latest probes show neither a slope nor a curvature."""
    faint = tuned.FAINT * memory.predicted
    slopes = np.linalg.norm(metric.times(memory.gradient, root), axis=1) * np.sqrt(memory.predicted / memory.curvature)
    error = tuned.SECOND_DIFFERENCE_NOISE * memory.noise / np.sqrt(memory.age + 1)
    changes = np.maximum(first_values - memory.value, slopes) > CLEAR * memory.noise + faint
    return np.asarray(~changes & (np.abs(memory.second_difference) <= CLEAR * error + faint) & (memory.age > 0))
