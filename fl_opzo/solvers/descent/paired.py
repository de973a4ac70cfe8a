"""The server's side when compared calls share their batch: a step size and a smoothing for each block."""

from dataclasses import replace
from typing import Self

import numpy as np

from fl_opzo.arrays import Arrays, Bools, Floats, Ints, Words, with_rows
from fl_opzo.problem.problem import Problem
from fl_opzo.records import empty, record
from fl_opzo.solvers.base import Found, Oracle, Orders, Pace, Solver, Stage, Subproblem, Values
from fl_opzo.solvers.constants import STRIDE
from fl_opzo.solvers.descent.annealed import CAP, MEMORY, ROOM, SHARE, Annealed, finite
from fl_opzo.solvers.descent.blocks import Kind
from fl_opzo.solvers.descent.region import Region, units
from fl_opzo.solvers.descent.steps import MEASURES, PASSES_A_STEP, PROBES, Round
from fl_opzo.solvers.messages import Calibrate, Reply, Shapes, Solve

_CALIBRATION = (4, 12)  # passes: the fewest, and the usual number
_TIGHTENING = 10  # the pull on hidden layers over λ, while the steps are long
STEEP = 8  # times the median client's first slopes
_FIRST_REACH = 3  # a block's first steps go this many times as far as its probes
# Of a step, against its layer's outputs, and for the last layer. The others have plateaus, where parabolas allow any.
_MOST_REACH = (0.12, 1.0)
_GROWTH = (4, 2)  # the most that a step size grows in a round: of a layer, and of weights, whose reach has no limit
# A step function's probes widen until this share of the losses changes: of examples for outputs, of passes for weights.
_CHANGING = (0.2, 0.8)
_ROUGH = (0.6, 0.95)  # while widened probes stay below this share, parabolas tell nothing,
_ROUGH_REACH = (0.2, 0.5)  # and steps go this far against the probes
_WIDENING, _NARROWING = 2, 1.2
_PROBE_TO_STEP = 0.3  # probes of the weights narrow with the steps, or else curvature would drown the slope
_SHRINKAGE = 0.2  # the most by which a round draws a model toward its centre, when what parts them is noise


@record
class Paired(Annealed):
    kind = "paired"
    least_round, usual_round = 8, 40

    layout: Ints = empty()  # a row for each block: see `Block`. The arrays below have a number for each.
    finest: Floats = empty()  # the range of the smoothing
    widest: Floats = empty()
    smoothing: Floats = empty()
    step: Floats = empty()  # η; 0 until the block has shown a slope
    slope: Floats = empty()  # with the curvature, of recent parabolas: their ratio is the η of the least point
    curvature: Floats = empty()
    gain: Floats = empty()  # of a recent step, to first order
    reach: Floats = empty()  # of each client's recent steps of η = 1, as a root mean square
    caution: float = 1.0  # the share of `SHARE` and `_MOST_REACH` that is taken. Each retreat cuts it more.
    inward: Floats = empty()  # see `Round._inward`
    deep: bool = False  # the model has hidden layers, though they may all lie in one block
    stretch: Floats = empty()  # of each unit, if that evens the curvatures out
    drawn: Floats = empty()  # the batches that each client has had
    steep: Bools = empty(bool)  # the clients whose inputs or first slopes dwarf the others': no say in the step sizes

    @classmethod
    def over(cls, layout: Ints, clients: int, smoothing: Floats, finest: Floats, widest: Floats) -> Self:
        zeros = np.zeros(len(layout))
        return cls(
            layout=layout,
            finest=finest,
            widest=widest,
            smoothing=smoothing,
            step=zeros,
            slope=zeros,
            curvature=zeros,
            gain=zeros,
            reach=np.zeros((clients, len(layout))),
            inward=np.zeros(2),
        )

    @classmethod
    def least_budget(cls, rounds: int) -> int:
        return _CALIBRATION[0] + rounds * cls.least_round

    @staticmethod
    def calibrate(oracle: Oracle, stream: Words, request: Calibrate, row: int) -> Found:
        with np.errstate(over="ignore", invalid="ignore"):
            return finite(Round(oracle, np.random.default_rng(stream), request, row).calibrate(), request)

    @staticmethod
    def solve(oracle: Oracle, stream: Words, request: Solve, row: int) -> Found:
        oracle.expect(float(request.own["size"][row]), strictly=True)
        with np.errstate(over="ignore", invalid="ignore"):
            return finite(Round(oracle, np.random.default_rng(stream), request, row).solve(request, row), request)

    def calibration(self, problem: Problem) -> Orders:
        passes = np.clip(problem.budget - (problem.rounds or 1) * self.least_round, *_CALIBRATION)
        return self._orders(problem, np.full(problem.clients, passes), {}, 0.0)

    def begin(self, problem: Problem, request: Calibrate, reply: Reply) -> tuple[Solver, Values]:
        solver, start = self.begun(problem, reply)
        slopes = reply.found["reach"] / np.sqrt(np.maximum(reply.found["steps"], 1))
        return replace(solver, steep=~self._voting | _steep(slopes))._adapted(problem, reply), start

    def pace(self, problem: Problem) -> Pace:
        """Noisy steps take clients' hidden layers to features of their own, which a weak pull can't undo."""
        deep = (self.deep or len(self.layout) > 1) and problem.penalty.anchor is None
        return replace(super().pace(problem), tightening=_TIGHTENING if deep else 1.0)

    def orders(self, problem: Problem, stage: Stage, posed: Subproblem, allowance: Ints) -> Orders:
        return self._orders(problem, allowance, {"last": posed.start.shape[1:], "inward": (2,)}, self._rate(stage))

    def learn(self, problem: Problem, request: Solve, reply: Reply) -> tuple[Solver, Values]:
        inward = MEMORY * self.inward + reply.found["inward"][self._voting[reply.clients]].sum(axis=0, dtype=float)
        solver = replace(self._valued(reply)._adapted(problem, reply), inward=inward)
        return solver, solver._latest(reply)

    def retreat(self, problem: Problem, models: Floats, values: Floats, moved: Bools) -> Self:
        forgotten = np.zeros_like(self.slope)
        slower = replace(self, step=self.step / STRIDE, caution=self.caution**2 / 2)
        return replace(slower, slope=forgotten, curvature=forgotten)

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
        shares = np.divide(self._usual, self.reach, out=np.ones_like(self.reach), where=self.reach > self._usual)
        return np.asarray(self.step * np.where(self._voting[:, None], 1.0, shares))

    @property
    def _attention(self) -> Floats:
        """The share of the probes for each block: half evenly, and half by the root of what its steps gain."""
        gains = np.sqrt(self.gain)
        even = np.maximum(1 / len(gains), self._last / PROBES)
        attention: Floats = even + (gains / gains.sum() if gains.any() else 0 * gains)
        return attention / float(attention.sum())

    def _units(self, problem: Problem) -> Floats:
        return units(problem) * self.stretch if self.stretch.size else units(problem)

    def _travel(self, problem: Problem) -> Floats:
        passes = PASSES_A_STEP - (PROBES - 1) * self._exact
        by_block = self.step * np.minimum(1, PROBES * self._attention) / passes
        travel = np.repeat(by_block, self.layout[:, 2] * self.layout[:, 3])
        return np.asarray(np.pad(travel, (0, problem.start.size - travel.size)) * self._units(problem) ** 2)

    def _orders(self, problem: Problem, allowance: Ints, wanted: Shapes, rate: float) -> Orders:
        rise, fall = self.inward
        shared = {
            "layout": self.layout,
            "unit": self._units(problem),
            "smoothing": self.smoothing,
            "rate": np.array([rate]),
            "attention": self._attention,
            "untested": (self.step > 0) & (self.slope <= 0) & (self.smoothing == self.finest),
            "shrinkage": np.array([_SHRINKAGE * np.clip(1 - rise / fall, 0, 1) if fall > 0 else 0.0]),
        }
        wanted = wanted | dict.fromkeys(MEASURES, self.step.shape) | {"values": (3,)}
        own = {"cap": CAP * self.reach, "step": self._steps, "drawn": self._drawn}
        return Orders(allowance, own | ({"size": self._sizes} if rate else {}), wanted, shared)

    def _adapted(self, problem: Problem, reply: Reply) -> Self:
        found = {name: reply.found[name].astype(np.float64) for name in MEASURES}
        fresh, known = found["reach"] / np.sqrt(np.maximum(found["steps"], 1)), self.reach[reply.clients]
        weight = np.where(known > 0, found["steps"] / (found["steps"] + PROBES), 1.0)
        reach = with_rows(self.reach, reply.clients, np.hypot(np.sqrt(weight) * fresh, np.sqrt(1 - weight) * known))
        drawn = with_rows(self._drawn, reply.clients, self._drawn[reply.clients] + reply.found["values"][:, 0])
        total = {name: rows[self._voting[reply.clients]].sum(axis=0) for name, rows in found.items()}
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return replace(self, reach=reach, drawn=drawn)._pooled(total)._stepped(problem, total)._smoothed(total)

    def _pooled(self, total: Arrays) -> Self:
        """Each round's parabolas count by their number, not their size, so that one wild round is soon forgotten."""
        size = np.abs(total["slope"]) + np.abs(total["curvature"])
        measured = (size > 0) & (self.step > 0)
        weight, memory = total["parabolas"] / size, np.where(measured, MEMORY, 1.0)
        gain = np.maximum(total["slope"], 0) / total["parabolas"]
        return replace(
            self,
            slope=memory * self.slope + np.where(measured, weight * total["slope"], 0),
            curvature=memory * self.curvature + np.where(measured, weight * total["curvature"] / self.step, 0),
            gain=np.where(measured, (self.gain + gain) / 2, self.gain),
        )

    def _stepped(self, problem: Problem, total: Arrays) -> Self:
        usual, weights = self._usual, self._weights
        share = 1.0 if self._exact else SHARE
        best = np.where(self.curvature > 0, self.caution * share * self.slope / self.curvature, np.inf)
        best = np.where(self.slope < 0, self.step / 2, best)
        # Without a new parabola, a step size only goes on growing toward what the earlier ones asked for.
        best = np.where(
            total["parabolas"] > 0, best, np.where(self.curvature > 0, np.maximum(best, self.step), self.step)
        )
        rough = (total["changes"] < np.take(_ROUGH, weights) * total["probes"]) & (usual > 0)
        rough &= self.smoothing > self.finest
        best = np.where(rough, self.caution * np.take(_ROUGH_REACH, weights) * self.smoothing / usual, best)
        step = np.clip(best, self.step / STRIDE, self.step * np.take(_GROWTH, weights))
        step = np.where((step == 0) & (usual > 0), _FIRST_REACH * self.smoothing / usual, step)
        room = Region(problem.domain, self._units(problem)).room(problem.start.size)
        farthest = np.where(weights, ROOM * room, self.caution * np.take(_MOST_REACH, self._last))
        return replace(self, step=np.minimum(step, farthest / usual))

    def _smoothed(self, total: Arrays) -> Self:
        wanted = self._weights * _PROBE_TO_STEP * self.step * self._usual
        smoothing = np.clip(wanted, self.smoothing / _NARROWING, self.smoothing * _NARROWING)
        unfelt = total["changes"] < np.take(_CHANGING, self._weights) * total["probes"]
        smoothing = np.clip(np.where(unfelt, _WIDENING * self.smoothing, smoothing), self.finest, self.widest)
        return replace(self, smoothing=np.where(total["probes"] > 0, smoothing, self.smoothing))


def _steep(slopes: Floats) -> Bools:
    """From each client's slope in each block, or 0 where it has felt none."""
    felt = slopes > 0
    logs = np.log(np.where(felt, slopes, 1.0))
    usual = [np.quantile(logs[own, block], 0.5, method="lower") if own.any() else 0 for block, own in enumerate(felt.T)]
    return np.asarray(((logs - usual) * felt).sum(axis=1) > np.log(STEEP) * felt.sum(axis=1))
