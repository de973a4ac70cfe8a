"""One-point feedback on many parameters. With z a draw of signs, and r the smoothing:

    d = (f(u + r·z) - f(u - r·z))/(2r) · z
    u ← u - η·(d + h + β·(u - centre)) / (1 + η·β)

Probes are as wide as raises the loss by a few times its noise *at the model*. A batch's noise grows with the distance
from there, so probes that chased their own noise would never stop widening. η follows the slope at a round's end along
the round's whole move, since a single step's gain is lost in the noise.

If compared calls turn out to agree, because they share a seed or have no noise, `Paired` takes over after calibration.
"""

import math
from dataclasses import replace
from typing import Self, cast

import numpy as np

from fl_opzo.arrays import Bools, Floats, Ints, Words, with_rows
from fl_opzo.problem.domains import Simplex
from fl_opzo.problem.problem import Problem
from fl_opzo.records import empty, record
from fl_opzo.solvers.base import Found, Oracle, Orders, Screening, Solver, Stage, Subproblem, Values
from fl_opzo.solvers.constants import CLEAR, NEGLIGIBLE, STRIDE
from fl_opzo.solvers.descent.annealed import CAP, MEMORY, ROOM, SHARE, Annealed, finite
from fl_opzo.solvers.descent.blocks import Block, Kind
from fl_opzo.solvers.descent.calibration import WANTED, along_axes, are_unlike, calibrate
from fl_opzo.solvers.descent.paired import Paired
from fl_opzo.solvers.descent.region import Region, units
from fl_opzo.solvers.descent.steps import summary
from fl_opzo.solvers.messages import Calibrate, Reply, Shapes, Solve, of_rows

_CALIBRATION, _CALIBRATION_PART = (20, 200), 5  # evaluations, and the part of the budget within that range
_RISE = (1, 6)  # of the loss at a probe, in standard deviations of the noise
_RISE_TO_DECREASE = 1.0  # within that range. Wider probes would move the smoothed loss's optimum too far.
_WANDER = 3  # times the decrease: the most that the steps' noise may add to the loss
_STEEP = 0.8  # the quantile of the clients' curvatures that sets the first step; the largest may be a fluke
_CHANGE = 1.3  # the most that the step size or the smoothing changes in a round
_REACH = 3  # the parabola along a round's move spans this many times its length, each way
_CHECKS, _CALLS_A_CHECK = (1, 4), 50  # at a round's end. Each takes 10 calls, or up to 14 near a domain's boundary.
_MORE_VALUES = 2  # calls at a round's end with seeds of their own, without which one check would show no spread
_WIDEST = 100  # the smoothing, against the calibrated one
_PAIRED_PROBE = 0.03  # likewise, at the start of `Paired`
_FLATTEST = 1e-4  # of the mean curvature, up to which units are stretched
_GROWING = 2.5  # times the noise at the start. Chance alone exceeds it once in a hundred times, with one client.

# A client's means over the round's checks. Slope and curvature are the subproblem's, along the move.
_CHECKED = ("checks", "variance", "rise", "slope", "curvature")


@record
class OnePoint(Annealed):
    kind = "one-point"
    least_round, usual_round = 24, 100

    step: float = 0.0  # η
    smoothing: float = 0.0  # r
    calibrated: float = 0.0  # the first r
    variance: float = 0.0  # of the noise at the models, over recent rounds
    rise: float = 0.0  # of the loss at the probes, likewise
    square: float = 0.0  # r², likewise
    first: float = 0.0  # the mean loss at the start
    spread: Floats = empty()  # the standard error of one round's value, which its few calls may understate
    slopes: Floats = empty()  # the root mean square of each client's recent differences, over 2r

    @staticmethod
    def calibrate(oracle: Oracle, stream: Words, request: Calibrate, row: int) -> Found:
        region, x = Region(request.domain, request.shared["unit"]), request.start[row]
        rng = np.random.default_rng(stream)
        with np.errstate(over="ignore", invalid="ignore"):
            found = dict(calibrate(cast(Screening, oracle), rng, region, x))
            if _calls_agree(found) and not isinstance(request.domain, Simplex):
                axes = np.roll(np.random.default_rng(request.seed).permutation(len(x)), -request.own["first_axis"][row])
                found["axes"] = along_axes(oracle, rng, region, x, found["smoothing"] * math.sqrt(len(x)), axes)
            return finite(found, request)

    @staticmethod
    def solve(oracle: Oracle, stream: Words, request: Solve, row: int) -> Found:
        oracle.expect(float(request.own["size"][row]), strictly=True)
        with np.errstate(over="ignore", invalid="ignore"):
            return finite(_round(oracle, np.random.default_rng(stream), request, row), request)

    def calibration(self, problem: Problem) -> Orders:
        allowance = np.full(problem.clients, np.clip(problem.budget // _CALIBRATION_PART, *_CALIBRATION))
        own = {"first_axis": np.arange(problem.clients) * problem.start.size // problem.clients}
        return Orders(allowance, own, WANTED | {"axes": problem.start.shape}, {"unit": units(problem)})

    def noise_grows(self, calibration: Reply) -> bool | None:
        found = calibration.found
        if "far_noise" not in found:
            return None
        return bool(np.linalg.norm(found["far_noise"]) > _GROWING * np.linalg.norm(found["noise"]))

    def begin(self, problem: Problem, request: Calibrate, reply: Reply) -> tuple[Solver, Values] | None:
        found = reply.found
        felt = (found["curvature"] > 0) & (found["felt"] > 0)
        if not felt.any() and problem.domain:  # its probes may have been too short to feel what many steps will
            felt = found["curvature"] > 0
        if not felt.any():
            return None
        curvature = float(np.quantile(found["curvature"][felt], _STEEP))
        smoothing = float(np.median(found["smoothing"][felt]))
        solver: Annealed
        if _calls_agree(found):
            layout = np.array([Block(Kind.WEIGHTS, 0, 1, problem.start.shape[-1])])
            widths = (np.array([share * smoothing]) for share in (_PAIRED_PROBE, NEGLIGIBLE, 1))
            solver = replace(Paired.over(layout, problem.clients, *widths), step=np.array([SHARE / curvature]))
            axes = found["axes"].sum(axis=0) / np.maximum(np.count_nonzero(found["axes"], axis=0), 1)
            if are_unlike(axes):  # a probe along all axes then curves as much as before
                solver = replace(solver, stretch=np.sqrt(axes.mean() / np.maximum(axes, axes.mean() * _FLATTEST)))
        else:
            zeros = np.zeros(problem.clients)
            first = float(found["values"][:, 1].mean())
            solver = OnePoint(
                step=SHARE / curvature, smoothing=smoothing, calibrated=smoothing, first=first, slopes=zeros
            )
        return solver.begun(problem, reply)

    def orders(self, problem: Problem, stage: Stage, posed: Subproblem, allowance: Ints) -> Orders:
        numbers = np.array([self.step * self._rate(stage), self.smoothing])
        wanted: Shapes = {"last": posed.start.shape[1:], "values": (3,), "slopes": (), **dict.fromkeys(_CHECKED, ())}
        own = {"cap": 2 * CAP * self.slopes, "size": self._sizes + self.smoothing * self.slopes}
        return Orders(allowance, own, wanted, {"unit": units(problem), "numbers": numbers})

    def learn(self, problem: Problem, request: Solve, reply: Reply) -> tuple[Solver, Values]:
        slopes = with_rows(self.slopes, reply.clients, reply.found["slopes"])
        solver, checks = replace(self._valued(reply), slopes=slopes), reply.found["checks"]
        if checks.any():
            means = (float(np.average(reply.found[name], weights=checks)) for name in _CHECKED[1:])
            annealing = bool(request.shared["numbers"][0] < self.step)
            solver = solver._adapted(problem, annealing, float(checks.sum()), *means)
        return solver, solver._latest(reply)

    def retreat(self, problem: Problem, models: Floats, values: Floats, moved: Bools) -> Self:
        return replace(self, step=self.step / STRIDE, smoothing=self.smoothing / _CHANGE**2)

    @property
    def _flat(self) -> Bools:
        return np.asarray(self.slopes == 0)

    def _valued(self, reply: Reply) -> Self:
        """A round has few calls at the models, so earlier rounds' count too, unless the loss has clearly moved."""
        new = super()._valued(reply)
        spread = np.maximum(new.errors, MEMORY * self.spread) if self.spread.size else new.errors
        new = replace(new, errors=spread, spread=spread)
        steady = abs(new.values.mean() - self.values.mean()) < CLEAR * math.hypot(new.error, self.error)
        if not (self.square and steady):
            return new
        values = MEMORY * self.values + (1 - MEMORY) * new.values
        errors = np.where(values == self.values, self.errors, np.hypot(MEMORY * self.errors, (1 - MEMORY) * new.errors))
        return replace(new, values=values, errors=errors)

    def _travel(self, problem: Problem) -> Floats:
        return np.broadcast_to(self.step / 2 * units(problem) ** 2, problem.start.shape[-1])

    def _adapted(
        self, problem: Problem, annealing: bool, checks: float, variance: float, rise: float, slope: float, bend: float
    ) -> Self:
        weight = 1 - MEMORY if self.square else 1.0
        variance, rise, square = (
            old + weight * (new - old)
            for old, new in ((self.variance, variance), (self.rise, rise), (self.square, self.smoothing**2))
        )
        room = Region(problem.domain, units(problem)).room(problem.start.shape[-1])
        noise, decrease = math.sqrt(variance), self.first - float(self.values.mean())
        allowed = float(np.clip(_RISE_TO_DECREASE * decrease, _RISE[0] * noise, _RISE[1] * noise))
        wanted = math.sqrt(allowed * square / rise) if rise > 0 else math.inf
        smoothing = float(np.clip(wanted, self.smoothing / _CHANGE, self.smoothing * _CHANGE))
        smoothing = min(max(smoothing, NEGLIGIBLE * self.calibrated), _WIDEST * self.calibrated, room)

        error = math.sqrt(variance / checks) / _REACH  # twice the slope's standard error
        change = float(np.clip(-slope / (abs(bend) + error or 1.0), -1, 1))
        step = self.step * _CHANGE ** (0.0 if annealing else change)
        usual = math.sqrt(float(np.mean(self.slopes**2)))
        if usual and noise:  # in the long run, steps along pure noise add η·n·usual²/4 to a convex loss
            most = 4 * _WANDER * max(decrease, noise, CLEAR * self.error) / (problem.start.shape[-1] * usual**2)
            step = min(step, max(most, self.step / _CHANGE), ROOM * room / usual)
        return replace(self, step=step, smoothing=smoothing, variance=variance, rise=rise, square=square)


def _calls_agree(found: Found) -> bool:
    noise = np.maximum(found["noise"], found["far_noise"])
    return bool(np.all(noise <= NEGLIGIBLE * found["curvature"] * found["smoothing"] ** 2))


def _round(oracle: Oracle, rng: np.random.Generator, request: Solve, row: int) -> Found:
    region, (step, smoothing) = Region(request.domain, request.shared["unit"]), request.shared["numbers"].tolist()
    u, centre, h, beta = request.start[row], of_rows(request.centre, row), of_rows(request.h, row), request.beta
    checks, cap = int(np.clip(oracle.allowance // _CALLS_A_CHECK, *_CHECKS)), float(request.own["cap"][row]) or math.inf
    rate, slopes = step / (1 + step * beta * region.unit**2), []

    def along(probe: Floats, signs: tuple[int, ...]) -> tuple[list[float], float]:
        middle, factor = region.fit(u, probe)
        return [oracle(region.inside(middle + sign * factor * probe)) for sign in signs], factor

    def parabola(probe: Floats, value: float) -> tuple[float, float]:
        """The loss's slope and curvature along a probe. `value` is the loss at u, which may lie too near the edge."""
        near_edge = not np.array_equal(region.fit(u, probe)[0], u)
        (up, down, *middle), factor = along(probe, (1, -1, 0) if near_edge else (1, -1))
        return (up - down) / (2 * factor), (up + down - 2 * (*middle, value)[0]) / factor**2

    while oracle.allowance - oracle.calls >= 2 + _MORE_VALUES + checks * (14 if request.domain else 10):
        z = region.direction(rng, u)
        oracle.draw(rng)
        (up, down), factor = along(smoothing * z, (1, -1))
        if math.isfinite(slope := (up - down) / (2 * factor * smoothing)):
            slopes.append(min(max(slope, -cap), cap))
            u = region.inside(u - rate * (slopes[-1] * z + region.unit**2 * (h + beta * (u - centre))))

    move, values, found = u - request.start[row], [], []
    for _ in range(checks):
        oracle.draw(rng)
        pair = [oracle(u), oracle(u)]
        rise = np.mean([parabola(smoothing * region.direction(rng, u), value)[1] / 2 for value in pair])
        slope, curvature = np.mean([parabola(_REACH * move, value) for value in pair], axis=0)
        slope, curvature = slope / _REACH + move @ (h + beta * (u - centre)), curvature / _REACH**2 + beta @ move**2
        values.append(sum(pair) / 2)
        if np.isfinite(checked := [np.var(pair, ddof=1), rise, slope, curvature]).all():
            found.append(checked)
    for _ in range(_MORE_VALUES):
        oracle.draw(rng)
        values.append(oracle(u))
    values = [value for value in values if not math.isnan(value)]
    return {
        "last": u if values else request.start[row],
        "values": summary(values),
        "slopes": math.hypot(*slopes) / math.sqrt(len(slopes) or 1),
        **dict(zip(_CHECKED, (len(found), *np.mean(found or np.zeros((1, 4)), axis=0)), strict=True)),
    }
