"""The server's side of the adaptive schedule: it pools what clients measure, and plans stages and probes."""

import math
from dataclasses import replace
from typing import Self

import numpy as np

from fl_opzo.core.adaptive import metric, sizing
from fl_opzo.core.adaptive.calibration import CLEAR, pooled
from fl_opzo.core.adaptive.probes import random_pairs, step_cost
from fl_opzo.core.adaptive.rows import Evidence, Memory, Survey
from fl_opzo.core.arrays import Floats, Ints
from fl_opzo.core.domains import freedom
from fl_opzo.core.messages import CALIBRATE, Reply, Request
from fl_opzo.core.problem import Problem
from fl_opzo.core.records import empty, record
from fl_opzo.core.schedule import Progress, Review, Stage, Subproblem, Work
from fl_opzo.errors import InputError

LEAST_BUDGET = 30

_RESTARTS = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2)
_QUIET_RESTARTS = (1 / 32, 1 / 16, 1 / 6, 2 / 6, 3 / 6, 4 / 6, 5 / 6)  # with no noise to average, they cost nothing
_LEAST_ROUNDS = 15
_REACH = 4.0  # R, over the first probes' length or the distance travelled
_WIDEST = 4.0  # the largest breadth
_STAGES_WITH_PATH = 2
_COUPLING = 0.5
_SHORT = 0.03
_HEMMED_IN = 0.15  # the share of pairs that fail
_MIXED_SCALES = 100
_NO_GAIN = (
    "No gain could be told from the noise: the start may already be the best, or the run may have fallen short. Raise "
    "the budget to find out."
)


@record
class Adaptive:
    root: Floats = empty()  # B, of the shared metric
    lengths: Floats = empty()  # the first probes' length along each axis
    measured: Floats = empty()  # 1 for the axes along which calibration saw a change
    reach: Floats = empty()  # R: along each axis, the length that probes are restrained to
    first_values: Floats = empty()  # f_m(x₀)
    first_error: float = 0.0  # the standard error of their mean
    first_depths: Floats = empty()  # Δ₀, for each client
    quiet: bool = False  # calibration saw no noise to speak of
    breadth: float = 1.0  # δ, over the larger of Δ₀ and the decrease so far
    bias: float = 0.0  # the gap that the probes' length costs, as foreseen at the last restart
    paths: Floats = empty()  # from x₀ to each model at the last restart, or zeros where that line gets no probes
    memory: Floats = empty()  # a Memory for each client
    evidence: Floats = empty()  # the stage's Evidence, summed over clients

    growing = True

    def calibration(self, problem: Problem) -> Work:
        if problem.budget < LEAST_BUDGET:
            raise InputError(
                f"A budget of {problem.budget} evaluations is too small to calibrate. "
                f"Raise the budget to at least {LEAST_BUDGET}."
            )
        n = problem.start.size
        allowance = np.full(problem.clients, max(int(0.15 * problem.budget), min(40, problem.budget // 3)))
        first_axes = np.arange(problem.clients)[:, None] * n // problem.clients
        return Work("adaptive", allowance, first_axes.astype(float), Survey.width(n), {"units": _units(problem)})

    def calibrated(self, problem: Problem, reply: Reply) -> Self | None:
        """Noise with no change in it may hide a loss that averaging will show, so only constant losses stop here."""
        n = problem.start.size
        survey = Survey.read(reply.learned, n)
        values, noise = np.array(survey.value), np.array(survey.noise)
        if not survey.measured.any() and not (noise > 1e-15 * np.abs(values)).any():
            return None
        lengths, curvatures = pooled(survey, _units(problem))
        squares = np.maximum(survey.decrease, CLEAR * noise) / curvatures  # r²
        usual = float(np.median(squares[squares > 0])) if squares.any() else 1.0
        # A client that starts at its own optimum must still be able to follow the others.
        depths = curvatures * np.maximum(squares, usual / 4)
        lengths = np.minimum(lengths * math.sqrt(usual), _domain_reach(problem))
        zeros = np.zeros(n)
        memory = [
            Memory(curvature * usual, sigma, 0, depth, depth, value, value, zeros, zeros, zeros, problem.start).packed()
            for curvature, sigma, depth, value in zip(curvatures, noise, depths, values, strict=True)
        ]
        return replace(
            self,
            root=metric.root_of(lengths),
            lengths=lengths,
            measured=survey.measured.max(axis=0),
            reach=np.minimum(_REACH * lengths, _domain_reach(problem)),
            first_values=values,
            first_error=math.hypot(*noise / np.sqrt(np.maximum(survey.repeats, 1))) / problem.clients,
            first_depths=depths,
            quiet=bool((np.maximum(noise, survey.probe_noise) < 1e-3 * depths).all()),
            paths=np.zeros((problem.clients, n)),
            memory=np.array(memory),
            evidence=Evidence().packed(),
        )

    def stages(self, problem: Problem) -> tuple[float, ...]:
        """A restart loses OPZOSA's momentum, so all come early when λ asks for more rounds than there are steps."""
        starved = self._rounds(problem) * self.least_allowance(problem) > problem.budget / 2
        restarts = _QUIET_RESTARTS if self.quiet else _RESTARTS
        return (*(share / 4 if starved else share for share in restarts), 1.0)

    def least_allowance(self, problem: Problem) -> int:
        return step_cost(freedom(problem.domain, problem.start.size))

    def rounds(self, problem: Problem, stage: Stage) -> int:
        return self._rounds(problem)

    def coupling(self, problem: Problem, stage: Stage, allowance: Ints) -> Floats:
        """Near λ or the curvature, whichever is less, but enough for a round's steps to solve their subproblem."""
        dimension = freedom(problem.domain, problem.start.size)
        ratios = metric.gram(metric.inverse(self.root).T) / metric.gram(self.root)
        curvatures = float(np.mean(self._memory.curvature)) * np.sqrt(ratios)
        steps = stage.evaluations / max(stage.rounds, 1) / step_cost(dimension)
        least = curvatures * min(1.0, dimension / random_pairs(dimension) / max(steps, 1.0))
        return np.asarray(np.maximum(least, np.minimum(problem.penalty.lam, _COUPLING * curvatures)), dtype=float)

    def work(self, problem: Problem, stage: Stage, posed: Subproblem, allowance: Ints) -> Work:
        tuning = np.column_stack([self._depths, self.paths, self.memory])
        finishing = np.array(float(stage.index == stage.count - 1 > 0))
        width = self.memory.shape[1] + self.evidence.size + self.root.size
        return Work(
            "adaptive", allowance, tuning, width, {"root": self.root, "reach": self.reach, "finishing": finishing}
        )

    def values(self, request: Request, reply: Reply) -> Floats:
        row = Survey if request.action == CALIBRATE else Memory
        return np.array(row.read(reply.learned, request.start.shape[1]).value)

    def learned(self, problem: Problem, request: Request, reply: Reply) -> Self:
        memory, width = self.memory.copy(), self.memory.shape[1]
        memory[reply.clients] = reply.learned[:, :width]
        rows = reply.learned[:, width:].copy()
        each = Evidence.read(rows, 0)
        np.asarray(each.value)[:] -= each.steps * self.first_values[reply.clients]
        sums, misfit = np.split(rows.sum(axis=0), [self.evidence.size])
        found, root = Evidence.read(sums, 0), self.root
        if found.pairs and len(root) > 1:
            root = metric.refined(root, misfit.reshape(root.shape), found.scatter, found.pairs)
        return replace(self, root=root, memory=memory, evidence=self.evidence + sums)

    def restarted(self, problem: Problem, progress: Progress) -> Self:
        findings, paths = self._findings(problem, progress), progress.after - problem.start
        breadth = min(self.breadth * sizing.widening(findings, self.breadth), _WIDEST)
        # A parameter that showed no effect may only have drifted, so its reach follows the others'.
        travelled, measured = np.abs(paths).max(axis=0) / self.lengths, self.measured > 0
        travelled[~measured] = np.median(travelled[measured]) if measured.any() else 0.0
        # The path pays where noise keeps the probes too wide for the loss, unless the boundary holds the model.
        late = progress.stage.count - progress.stage.index - 1 <= _STAGES_WITH_PATH
        with_path = (late and breadth < 1 and not self.quiet) & ~self._memory.force.any(axis=1, keepdims=True)
        memory = self.memory.copy()
        Memory.read(memory, problem.start.size).skew[:] = 0
        return replace(
            self,
            reach=np.minimum(_REACH * self.lengths * np.maximum(travelled, 1), _domain_reach(problem)),
            breadth=breadth,
            bias=findings.bias * min(breadth / self.breadth, 1.0),
            paths=paths * with_path,
            memory=memory,
            evidence=Evidence().packed(),
        )

    def review(self, problem: Problem, progress: Progress) -> Review:
        findings = self._findings(problem, progress)
        evidence, noise, warnings = findings.evidence, float(np.mean(self._memory.noise)), self._mixed_scales(problem)
        steps = max(evidence.steps, 1)
        error = noise / math.sqrt(steps)
        margin = 3.5 * math.hypot(self.first_error, error)
        seen = -evidence.value / steps - problem.penalty.value(progress.after) / problem.clients
        moved = self._worth(problem, progress.after - progress.before)
        decrease = max(seen, progress.decrease)
        if seen <= margin:
            # The decrease of F is lost in the noise. A clear curvature and a long, steady path can still vouch for one.
            if abs(evidence.bend) / steps <= 10 * error or seen < -margin or not noise:
                return Review(signal=False)
            decrease = self._worth(problem, progress.after - problem.start)
            if decrease <= 8 * moved:
                return Review(warnings=(_NO_GAIN, *warnings))
        remaining = moved + max(findings.bias, self.bias)
        if findings.depth < noise:  # steps are then too damped to show what is left
            remaining += 2 * findings.inevitable
        if evidence.failed_pairs > _HEMMED_IN * evidence.pairs or self._has_strayed(problem, progress):
            remaining = math.inf
        return Review(remaining / decrease, short=remaining > _SHORT * decrease, warnings=warnings)

    @property
    def _memory(self) -> Memory:
        return Memory.read(self.memory, self.lengths.size)

    @property
    def _depths(self) -> Floats:
        """δ for each client. Far below the noise or the rounding, a probe would show nothing."""
        memory = self._memory
        wanted = self.breadth * np.maximum(self.first_depths, self.first_values - memory.value)
        return np.asarray(np.maximum(wanted, np.maximum(0.3 * memory.noise, 1e-13 * np.abs(memory.value))), dtype=float)

    def _rounds(self, problem: Problem) -> int:
        """OPZOSA needs 4√(L/μ) rounds to gain an order of magnitude between restarts."""
        if problem.method != "opzosa":
            return _LEAST_ROUNDS
        stiffness = metric.stiffest(self.root, problem.penalty.smoothness) / float(np.mean(self._memory.curvature))
        return math.ceil(max(_LEAST_ROUNDS, 4 * math.sqrt(min(stiffness, 1e12))))

    def _findings(self, problem: Problem, progress: Progress) -> sizing.Findings:
        n = problem.start.size
        inevitable = 0.5 * n * float(np.mean(self._memory.noise)) / math.sqrt(problem.budget / 2)
        evidence, depth = Evidence.read(self.evidence, 0), float(self._depths.mean())
        return sizing.Findings(evidence, problem.clients, n, depth, inevitable, progress.gain)

    def _worth(self, problem: Problem, moved: Floats) -> float:
        """What a change of the models is worth in F, by the parabolas."""
        squares = (metric.times(moved, metric.inverse(self.root).T) ** 2).sum(axis=1)
        memory = self._memory
        curvatures = memory.curvature * np.clip(memory.bend / memory.foretold, 0.25, 1.0)
        return 0.5 * float(np.mean(curvatures * squares)) + problem.penalty.value(moved) / problem.clients

    def _has_strayed(self, problem: Problem, progress: Progress) -> bool:
        """At the optimum each client minimizes f_m + ⟨h_m, x⟩. One that is worse there than at x₀ has lost its way."""
        if not np.isfinite(problem.penalty.lam).all():
            return False
        memory, pulls = self._memory, problem.penalty.gradient(progress.after)
        rises = memory.value + (pulls * (progress.after - problem.start)).sum(axis=1) - self.first_values
        return bool((rises > 3 * memory.noise + 0.05 * progress.decrease).any())

    def _mixed_scales(self, problem: Problem) -> tuple[str, ...]:
        lam, lengths = problem.penalty.lam, self.lengths[self.measured > 0]
        if problem.scale is not None or problem.clients == 1 or not np.any((lam > 0) & np.isfinite(lam)):
            return ()
        if not lengths.size or lengths.max() < _MIXED_SCALES * lengths.min():
            return ()
        return (
            f"The parameters have very different scales, from about {lengths.min():.0e} to {lengths.max():.0e}, but "
            "the penalty measures them all in one unit, so it ties the large ones and leaves the small ones free. "
            "Give a scale for each parameter.",
        )


def _units(problem: Problem) -> Floats:
    return np.full(problem.start.size, 1.0 if problem.scale is None else problem.scale)


def _domain_reach(problem: Problem) -> Floats:
    reach = problem.domain.reach(problem.start.size) if problem.domain else np.zeros(problem.start.size)
    return np.where(reach > 0, reach, math.inf)
