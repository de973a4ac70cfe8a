"""The server's side: a step size and a smoothing for each block, from what the clients measure.

Without noise, probes are one-sided and as narrow as they can be. With noise they are mirrored and wide: see noise.py.
"""

import math
from dataclasses import field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from fl_opzo.arrays import Arrays, Bools, Floats, Ints, Words, with_rows
from fl_opzo.problem.problem import Problem
from fl_opzo.records import empty, record
from fl_opzo.solvers.base import Found, Oracle, Orders, Overrides, Pace, Solver, Stage, Subproblem, Values
from fl_opzo.solvers.constants import CLEAR, NEGLIGIBLE, STRIDE
from fl_opzo.solvers.descent import calibration
from fl_opzo.solvers.descent import constants as tuned
from fl_opzo.solvers.descent.annealed import LEAST_ROUND, Annealed, finite
from fl_opzo.solvers.descent.blocks import Block, Kind
from fl_opzo.solvers.descent.constants import STEEP
from fl_opzo.solvers.descent.noise import Probes, allowed_rise
from fl_opzo.solvers.descent.region import Region, units
from fl_opzo.solvers.descent.steps import MEASURES, PARABOLA_EVERY, SURVEYS, Round
from fl_opzo.solvers.messages import Calibrate, Reply, Shapes, Solve

_ROUND_PASSES = 2  # besides the surveys and the steps: one for the noise, and one toward the centre


@record
class Descent(Annealed):
    kind = "descent"

    paired: bool = False  # calls that are compared share their batch
    twice: bool = False  # a round trains two models, as Ditto's does
    spare: int = 0  # evaluations that a site needs in a round, beside ours
    function: bool = False  # its one block has no known scale
    layout: Ints = empty()  # a row for each block: see `Block`. The arrays below have a number for each.
    finest: Floats = empty()  # the range of the smoothing
    widest: Floats = empty()
    smoothing: Floats = empty()
    step: Floats = empty()  # η; 0 until the block has shown a slope
    slope: Floats = empty()  # with the curvature, of recent parabolas: their ratio is the η of the least point
    curvature: Floats = empty()
    gain: Floats = empty()  # of a recent step, to first order
    probed: Probes = field(default_factory=partial(Probes.none, 0))
    reach: Floats = empty()  # of each client's recent steps of η = 1, as a root mean square
    caution: float = 1.0  # the share of `SHARE` and `MOST_REACH` that is taken. Each retreat cuts it more.
    inward: Floats = empty()  # see `Round._inward`
    deep: bool = False  # the model has hidden layers, though they may all lie in one block
    stretch: Floats = empty()  # of each unit, if that evens the curvatures out
    drawn: Floats = empty()  # the batches that each client has had
    steep: Bools = empty(bool)  # the clients whose inputs or first slopes dwarf the others': no say in the step sizes

    @classmethod
    def over(cls, layout: Ints, clients: int, finest: Floats, widest: Floats, **more: Any) -> Self:
        """A module's. `more` are other fields."""
        blocks = len(layout)
        zeros: dict[str, Any] = dict.fromkeys(("step", "slope", "curvature", "gain"), np.zeros(blocks))
        zeros |= {"reach": np.zeros((clients, blocks)), "inward": np.zeros(3)}
        widths: dict[str, Any] = {"smoothing": finest, "finest": finest, "widest": widest}
        return cls(layout=layout, probed=Probes.none(blocks), **zeros | widths | more)._as_given()

    @classmethod
    def for_functions(cls, problem: Problem, overrides: Overrides, *, paired: bool) -> Self:
        n, unit = problem.start.size, units(problem)
        room = Region(problem.domain, unit).room(n)
        first = np.array([min(room, tuned.FIRST_WIDTH * max(1.0, float(np.abs(problem.start / unit).mean())))])
        layout = np.array([Block(Kind.WEIGHTS, 0, 1, n)])
        return cls.over(layout, problem.clients, first, first, overrides=overrides, paired=paired, function=True)

    @staticmethod
    def least_budget(turns: int) -> int:
        """Of a module."""
        return tuned.LEAST_PASSES + turns * LEAST_ROUND

    @property
    def pools_calibration(self) -> bool:
        return not self.function

    @staticmethod
    def calibrate(oracle: Oracle, stream: Words, request: Calibrate, row: int) -> Found:
        measure = calibration.of_a_function if "axes" in request.wanted else calibration.of_a_module
        with np.errstate(over="ignore", invalid="ignore"):
            return finite(measure(oracle, np.random.default_rng(stream), request, row), request)

    @staticmethod
    def solve(oracle: Oracle, stream: Words, request: Solve, row: int) -> Found:
        oracle.expect(float(request.own["size"][row]), strictly=True)
        with np.errstate(over="ignore", invalid="ignore"):
            return finite(Round(oracle, np.random.default_rng(stream), request, row).solve(request, row), request)

    def calibration(self, problem: Problem) -> Orders:
        spare = problem.budget - problem.turns * self.pace(problem).least_allowance
        calls = min(max(problem.budget // tuned.CALIBRATION_PART, tuned.USUAL_PASSES), tuned.MOST_CALLS, spare)
        calls = max(calls, tuned.LEAST_CALLS if self.function else tuned.LEAST_PASSES)
        wanted: Shapes = dict.fromkeys(("width", "bend"), self.step.shape)
        wanted |= {"far_noise": (), "felt": (), "axes": problem.start.shape} if self.function else {}
        orders = self._orders(problem, np.full(problem.clients, calls), wanted, 0.0)
        own = {"first_axis": np.arange(problem.clients) * problem.start.size // problem.clients}
        shared = {"clients": np.array(problem.clients), "widest": self._noisy_widest}
        return replace(orders, own=orders.own | own, shared=orders.shared | shared)

    def noise_grows(self, calibration: Reply) -> bool | None:
        if not self.function:
            return None
        return bool(calibration.found["far_noise"].sum() > tuned.GROWING**2 * calibration.found["noise"][:, 1].sum())

    def begin(self, problem: Problem, request: Calibrate, reply: Reply) -> tuple[Solver, Values] | None:
        found = {name: rows.astype(np.float64) for name, rows in reply.found.items()}
        solver, start = replace(self, noise=float(found["noise"][:, 1].mean())).begun(problem, reply)
        if self.function:
            scaled = solver._scaled(problem, found, noise_grows=bool(self.noise_grows(reply)))
            return (scaled._as_given(), start) if scaled else None

        slopes = found["reach"] / np.sqrt(np.maximum(found["steps"], 1))
        solver = replace(solver, steep=~self._voting | _steep(slopes))._adapted(problem, reply)
        if (searched := found["width"].any(axis=1)).any():
            width, bend = (np.median(found[name][searched], axis=0) for name in ("width", "bend"))
            wanted = np.sqrt(2 * allowed_rise(solver.noise, 0) / np.maximum(bend, NEGLIGIBLE))
            solver = replace(solver, smoothing=np.clip(wanted, self.finest, width))
        return replace(solver, probed=self.probed.never_quadratic()), start

    def _scaled(self, problem: Problem, found: Arrays, *, noise_grows: bool) -> Self | None:
        """With a function's first step size and probes. None if it showed no signal."""
        felt = (found["bend"][:, 0] > 0) & (found["felt"] > 0)
        if not felt.any() and problem.domain:  # its probes may have been too short to feel what many steps will
            felt = found["bend"][:, 0] > 0
        if not felt.any():
            return None
        # Among many clients and widths, some noise passes for a rise. So only a clear one makes a client the steeper.
        bends, chance = found["bend"][felt], 2 * tuned.CHANCE_RISE * math.sqrt(self.noise) / found["width"][felt] ** 2
        bend = np.maximum(
            np.quantile(bends - chance, tuned.STEEPEST, axis=0), np.quantile(bends, 0.5, axis=0, method="lower")
        )
        width, reach = np.median(found["width"][felt], axis=0), found["slope"] / math.sqrt(self._probes)
        solver = replace(self, finest=NEGLIGIBLE * width, widest=width, step=self._share / bend, reach=reach)

        # At x = 0 every row of a classifier has the same loss, so its noise shows only farther out.
        noise = self.noise or float(found["far_noise"].mean()) / tuned.FAR**2
        if math.sqrt(noise) > NEGLIGIBLE * bend * width**2:
            smoothing = np.minimum(width, np.sqrt(2 * tuned.FIRST_RISE * math.sqrt(noise) / bend))
            probed = replace(self.probed.never_quadratic(), grows=True) if noise_grows else self.probed
            return replace(solver, noise=noise, smoothing=smoothing, probed=probed)

        axes = found["axes"].sum(axis=0) / np.maximum(np.count_nonzero(found["axes"], axis=0), 1)
        if calibration.are_unlike(axes):  # a probe along all axes then curves as much as before
            solver = replace(solver, stretch=np.sqrt(axes.mean() / np.maximum(axes, axes.mean() * tuned.FLATTEST)))
        return replace(solver, noise=0.0, smoothing=tuned.NARROW * width)

    def pace(self, problem: Problem) -> Pace:
        """Noisy steps take clients' hidden layers to features of their own, which a weak pull can't undo."""
        deep = (self.deep or len(self.layout) > 1) and problem.penalty.anchor is None
        pace = replace(super().pace(problem), tightening=tuned.TIGHTENING if deep else 1.0)
        return replace(pace, least_allowance=pace.given_allowance or tuned.LEAST_FOR_TWO) if self.twice else pace

    def orders(self, problem: Problem, stage: Stage, posed: Subproblem, allowance: Ints) -> Orders:
        allowance = np.minimum(allowance, self._round_as_given or allowance)
        return self._orders(problem, allowance, {"last": posed.start.shape[1:], "inward": (3,)}, self._rate(stage))

    def learn(self, problem: Problem, request: Solve, reply: Reply) -> tuple[Solver, Values]:
        voting = self._voting[reply.clients]
        inward, (repeats, variances) = reply.found["inward"][voting], reply.found["noise"][voting].astype(float).T
        solver = replace(
            self, inward=tuned.MEMORY ** np.array([1, 1, 2]) * self.inward + inward.sum(axis=0, dtype=float)
        )
        if repeats.any():
            solver = replace(
                solver, noise=tuned.MEMORY * self.noise + (1 - tuned.MEMORY) * variances.sum() / repeats.sum()
            )
        solver = solver._valued(reply)
        if self.probed.quadratic.any() and self.decrease - solver.decrease > CLEAR * math.hypot(
            self.error, solver.error
        ):
            # A lopsided loss can keep its curvature at any width, while wide probes lead away from its optimum.
            probed = self.probed.never_quadratic()
            solver = replace(solver, probed=probed)._adapted(problem, reply)
            narrow = np.minimum(solver.smoothing, solver.probed.smoothing(problem, solver.noise, solver.decrease))
            solver = replace(solver, smoothing=narrow)._as_given()
        else:
            solver = solver._adapted(problem, reply)
        return solver, solver._latest(reply)

    def retreat(self, problem: Problem, models: Floats, values: Floats, moved: Bools) -> Self | None:
        if self.overrides.step:
            return None
        forgotten = np.zeros_like(self.slope)
        slower = replace(self, step=self.step / STRIDE, caution=self.caution**2 / 2)
        smoothing = self.smoothing / tuned.CHANGE if self.noise else self.smoothing
        return replace(slower, slope=forgotten, curvature=forgotten, smoothing=smoothing)._as_given()

    def seated(self, spent: Ints) -> Self:
        """A newcomer's steps are capped by the usual reach. Over many rounds, a retreat is slowly forgotten."""
        reach, caution = np.tile(self._usual, (len(spent), 1)), min(1.0, tuned.RECOVERY * self.caution)
        return replace(self, reach=reach, steep=np.zeros(0, bool), drawn=spent.astype(float), caution=caution)

    def _as_given(self) -> Self:
        """With the user's step size and smoothing. That of weights is the radius of their probes."""
        step, smoothing = self.step, self.smoothing
        if self.overrides.step:
            step = np.full(len(step), self.overrides.step)
        if self.overrides.smoothing:
            sizes = np.where(self._weights, self.layout[:, 2] * self.layout[:, 3], 1)
            smoothing = self.overrides.smoothing / np.sqrt(sizes)
        return replace(self, step=step, smoothing=smoothing)

    @property
    def _mirrored(self) -> bool:
        return bool(self.noise or self.overrides.smoothing) and not self._exact

    @property
    def _probes(self) -> int:
        """In a step. One that the user describes has a single direction, as the paper's has."""
        if self.overrides.step or self.overrides.local_steps:
            return 1
        return tuned.PROBES // 2 if self._mirrored and not self._weights.all() else tuned.PROBES

    @property
    def _passes(self) -> int:
        """Of a step."""
        return 2 if self._exact else 1 + self._probes * (1 + self._mirrored)

    @property
    def _round_as_given(self) -> int:
        steps = self.overrides.local_steps
        parabolas = 0 if self.overrides.step else -(-steps // (2 * PARABOLA_EVERY))
        return (
            steps and (SURVEYS + _ROUND_PASSES + steps * self._passes + 2 * parabolas) * (1 + self.twice) + self.spare
        )

    @property
    def _share(self) -> float:
        """Of the step that the parabolas find best."""
        return tuned.SHARE if self.paired and not self._exact else 1.0

    @property
    def _span(self) -> Floats:
        """Of each block's parabolas, in steps. Under noise they reach as far as the probes. 0 asks for none."""
        if self.overrides.step:
            return np.zeros(len(self.step))
        reach = self.step * self._usual
        return np.maximum(1, np.divide(self._mirrored * self.smoothing, reach, out=0 * reach, where=reach > 0))

    @property
    def _noisy_widest(self) -> Floats:
        if self.function:
            return tuned.WIDEST * self.widest
        return np.asarray(self.widest * np.take(tuned.NOISY_WIDEST, self._last))

    @property
    def _flat(self) -> Bools:
        return np.asarray(~self.reach.any(axis=1))

    @property
    def _weights(self) -> Ints:
        """1 for a block of any weights, and 0 for a layer."""
        return np.isin(self.layout[:, 0], (Kind.WEIGHTS, Kind.GRADIENT)).astype(np.int64)

    @property
    def _drawn(self) -> Floats:
        return self.drawn if self.drawn.size else np.zeros(len(self.reach))

    @property
    def _exact(self) -> bool:
        """The reference's directions have no noise but their batch's."""
        return bool(self.layout[0, 0] == Kind.GRADIENT)

    @property
    def _voting(self) -> Bools:
        return ~self.steep if self.steep.size else np.ones(len(self.reach), bool)

    @property
    def _last(self) -> Ints:
        """1 for the layer that runs last. They are listed in their order, before any block of weights."""
        return np.asarray(np.arange(len(self.layout)) == len(self.layout) - 1 - self._weights.sum(), np.int64)

    @property
    def _usual(self) -> Floats:
        """The reach of a step of η = 1, over the clients that have felt a slope."""
        reach = self.reach[self._voting]
        return np.asarray(np.linalg.norm(reach, axis=0) / np.sqrt(np.maximum((reach > 0).sum(axis=0), 1)))

    @property
    def _steps(self) -> Floats:
        """Each client's η. A steep one's steps reach no farther than the others'."""
        if self.overrides.step:
            return np.tile(self.step, (len(self.reach), 1))
        shares = np.divide(self._usual, self.reach, out=np.ones_like(self.reach), where=self.reach > self._usual)
        return np.asarray(self.step * np.where(self._voting[:, None], 1.0, shares))

    @property
    def _attention(self) -> Floats:
        """The share of the probes for each block: half evenly, and half by the root of what its steps gain."""
        gains = np.sqrt(self.gain)
        even = np.maximum(1 / len(gains), self._last / tuned.PROBES)
        attention: Floats = even + (gains / gains.sum() if gains.any() else 0 * gains)
        return attention / float(attention.sum())

    def _units(self, problem: Problem) -> Floats:
        if self.overrides.smoothing or self.overrides.step:  # they are in the user's own units
            return np.ones(1, problem.start.dtype)
        return units(problem) * self.stretch if self.stretch.size else units(problem)

    def _travel(self, problem: Problem) -> Floats:
        by_block = self.step * np.minimum(1, self._probes * self._attention) / (self._passes + 2 / PARABOLA_EVERY)
        travel = np.repeat(by_block, self.layout[:, 2] * self.layout[:, 3])
        return np.asarray(np.pad(travel, (0, problem.start.size - travel.size)) * self._units(problem) ** 2)

    def _shrinkage(self, rate: float) -> float:
        """Under noise it needs clear evidence, and fades with the steps that could undo it."""
        rise, fall, variance = self.inward
        if not fall > 0 or self.overrides.step or self.twice:
            return 0.0
        rise += 2 * math.sqrt(variance * self.noise)
        return float(tuned.SHRINKAGE * (rate**2 if self.noise else 1) * np.clip(1 - rise / fall, 0, 1))

    def _orders(self, problem: Problem, allowance: Ints, wanted: Shapes, rate: float) -> Orders:
        shared = {
            "layout": self.layout,
            "unit": self._units(problem),
            "smoothing": self.smoothing,
            "rate": np.array([rate]),
            "attention": self._attention,
            "counts": np.array([self._probes, self.overrides.local_steps]),
            "mirrored": np.array(self._mirrored),
            "span": self._span,
            "untested": (self.step > 0) & (self.slope <= 0) & ((self.smoothing == self.finest) | self._mirrored),
            "shrinkage": np.array([self._shrinkage(rate)]),
        }
        wanted = wanted | dict.fromkeys(MEASURES, self.step.shape) | {"values": (3,), "noise": (2,)}
        own = {"cap": tuned.CAP * self.reach * (not self.overrides.step), "step": self._steps, "drawn": self._drawn}
        if rate:
            own["size"] = self._sizes + self._mirrored * self.smoothing.max() * self.reach.max(axis=1)
        return Orders(allowance, own, wanted, shared)

    def _adapted(self, problem: Problem, reply: Reply) -> Self:
        found = {name: reply.found[name].astype(np.float64) for name in MEASURES}
        fresh, known = found["reach"] / np.sqrt(np.maximum(found["steps"], 1)), self.reach[reply.clients]
        weight = np.where(known > 0, found["steps"] / (found["steps"] + tuned.PROBES), 1.0)
        reach = with_rows(self.reach, reply.clients, np.hypot(np.sqrt(weight) * fresh, np.sqrt(1 - weight) * known))
        batches = reply.found["values"][:, 0] * (1 + self.twice) if self.paired else reply.evaluations
        drawn = with_rows(self._drawn, reply.clients, self._drawn[reply.clients] + batches)
        total = {name: rows[self._voting[reply.clients]].sum(axis=0) for name, rows in found.items()}
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            probed = self.probed.after(total, self.smoothing, problem.clients, self.noise)
            solver = replace(self._pooled(total), reach=reach, drawn=drawn, probed=probed)._stepped(problem, total)
            solver = solver._widened(problem) if self._mirrored else solver._narrowed(total)
        return solver._as_given()

    def _pooled(self, total: Arrays) -> Self:
        """Each round's parabolas count by their number, not their size, so that one wild round is soon forgotten."""
        size, span = np.abs(total["slope"]) + np.abs(total["curvature"]), self._span
        measured = (size > 0) & (self.step > 0)
        weight = total["parabolas"] / size
        memory = np.where(measured, tuned.NOISY_MEMORY if self._mirrored else tuned.MEMORY, 1.0)
        gain = np.maximum(total["slope"], 0) / (span * total["parabolas"])
        return replace(
            self,
            slope=memory * self.slope + np.where(measured, weight * total["slope"], 0),
            curvature=memory * self.curvature + np.where(measured, weight * total["curvature"] / (span * self.step), 0),
            gain=np.where(measured, (self.gain + gain) / 2, self.gain),
        )

    def _stepped(self, problem: Problem, total: Arrays) -> Self:
        usual, weights = self._usual, self._weights
        best = self._noisy_step(total) if self._mirrored else self._quiet_step(total)
        step = np.clip(best, self.step / STRIDE, self.step * np.take(tuned.GROWTH, weights))
        first = tuned.FIRST_REACH * (self.finest if self._mirrored else self.smoothing) / usual
        step = np.where((step == 0) & (usual > 0), first, step)

        room = Region(problem.domain, self._units(problem)).room(problem.start.size)
        hurry = np.where(self._last, 1.0, np.clip(math.sqrt(tuned.UNHURRIED / problem.budget), 1, tuned.MOST_HURRY))
        farthest = np.where(weights, tuned.ROOM * room, self.caution * hurry * np.take(tuned.MOST_REACH, self._last))
        return replace(self, step=np.minimum(step, farthest / usual))

    def _by_parabolas(self, total: Arrays, share: Floats | float) -> Floats:
        best = np.where(self.curvature > 0, self.caution * share * self.slope / self.curvature, np.inf)
        best = np.where(self.slope < 0, self.step / 2, best)
        # Without a new parabola, a step size only goes on growing toward what the earlier ones asked for.
        meanwhile = np.where(self.curvature > 0, np.maximum(best, self.step), self.step)
        return np.where(total["parabolas"] > 0, best, meanwhile)

    def _quiet_step(self, total: Arrays) -> Floats:
        usual, weights = self._usual, self._weights
        rough = (total["changes"] < np.take(tuned.ROUGH, weights) * total["probes"]) & (usual > 0)
        rough &= self.smoothing > self.finest
        by_probes = self.caution * np.take(tuned.ROUGH_REACH, weights) * self.smoothing / usual
        return np.where(rough, by_probes, self._by_parabolas(total, self._share))

    def _noisy_step(self, total: Arrays) -> Floats:
        """The parabolas' step falls with the signal's share of the slopes. That is short-sighted, since noise averages
        out over later steps and other clients. So it falls with only the root of that share.
        """
        share = np.minimum(self._share / np.sqrt(self.probed.signal(self.noise)), tuned.MOST_SHARE)
        best = self._by_parabolas(total, share)
        decrease = max(self.decrease, 0) + CLEAR * math.hypot(self.first_error, self.error)
        least, most = self.probed.step_range(self._share * self._probes, self._usual, decrease)
        bounded = np.clip(best, self.caution * least, self.caution * most)
        return np.where(self._weights, np.where(self.probed.curvature > 0, bounded, np.minimum(best, self.step)), best)

    def _widened(self, problem: Problem) -> Self:
        wanted = self.probed.smoothing(problem, self.noise, self.decrease)
        smoothing = np.clip(wanted, self.smoothing / tuned.CHANGE, self.smoothing * tuned.CHANGE)
        room = Region(problem.domain, self._units(problem)).room(problem.start.size)
        return replace(self, smoothing=np.clip(smoothing, self.finest, np.minimum(self._noisy_widest, room)))

    def _narrowed(self, total: Arrays) -> Self:
        wanted = self._weights * tuned.PROBE_TO_STEP * self.step * self._usual
        smoothing = np.clip(wanted, self.smoothing / tuned.NARROWING, self.smoothing * tuned.NARROWING)
        unfelt = total["changes"] < np.take(tuned.CHANGING, self._weights) * total["probes"]
        smoothing = np.clip(np.where(unfelt, tuned.WIDENING * self.smoothing, smoothing), self.finest, self.widest)
        return replace(self, smoothing=np.where(total["probes"] > 0, smoothing, self.smoothing))


def _steep(slopes: Floats) -> Bools:
    """From each client's slope in each block, or 0 where it has felt none."""
    felt = slopes > 0
    logs = np.log(np.where(felt, slopes, 1.0))
    usual = [np.quantile(logs[own, block], 0.5, method="lower") if own.any() else 0 for block, own in enumerate(felt.T)]
    return np.asarray(((logs - usual) * felt).sum(axis=1) > np.log(STEEP) * felt.sum(axis=1))
