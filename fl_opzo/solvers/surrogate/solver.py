"""The server's side of the surrogate solver: it keeps the evaluations, pools the curvature, and judges each stage."""

import math
from collections.abc import Sequence
from dataclasses import field, replace
from typing import Self

import numpy as np

from fl_opzo.arrays import Arrays, Bools, Floats, Ints, with_rows
from fl_opzo.errors import InputError, listing
from fl_opzo.problem.problem import Problem
from fl_opzo.records import empty, record
from fl_opzo.solvers.adaptive.review import mixed_scales
from fl_opzo.solvers.base import Orders, Pace, Progress, Review, Solver, Stage, Subproblem
from fl_opzo.solvers.messages import REPEATS, Calibrate, Check, Reply, Shapes, Solve
from fl_opzo.solvers.surrogate import calibration, search
from fl_opzo.solvers.surrogate import constants as tuned
from fl_opzo.solvers.surrogate.archive import Archive, Table
from fl_opzo.solvers.surrogate.frame import Frame
from fl_opzo.solvers.surrogate.grid import Grid
from fl_opzo.solvers.surrogate.model import NOISE
from fl_opzo.solvers.surrogate.phases import Phase

_LEAST_ALLOWANCE = 2
_NO_GAIN = (
    "No gain over the start could be shown: it may already be the best, or the run may have fallen short. Raise the "
    "budget or try another start to find out."
)


@record
class Surrogate(Solver):
    kind = option = "surrogate"
    method = "newton"
    calibrate, solve = staticmethod(calibration.calibrate), staticmethod(search.solve)

    grid: Grid | None = None  # if some parameters are integers
    archives: tuple[Archive, ...] = ()  # one for each client
    units: Floats = empty()  # along each axis, a length over which the losses bend; 0 for a fixed parameter
    sizes: Floats = empty()  # for each client, its loss's usual change over those lengths
    first_values: Floats = empty()  # f_m at its start
    random: bool = False  # repeated evaluations differ
    first_noise: Floats = empty()  # by that deviation, where it was first seen
    absences: bool = False  # some clients have missed a round, so their models may be where no call was made
    signals: Floats = empty()  # the most that earlier stages saw; a fit near the minimum may see none
    leashes: Floats = empty()  # the widest probes of clients that have gone astray before
    phase: Phase = field(default_factory=Phase)
    memory: Arrays = field(default_factory=dict)  # what clients returned last, and the server's notes: a row for each

    def calibration(self, problem: Problem) -> Orders:
        n, least = _size(problem), _size(problem) + tuned.SPARE_CALLS
        if problem.budget < least:
            raise InputError(
                f"A budget of {problem.budget} evaluations is too small to calibrate. "
                f"Raise the budget to at least {least}."
            )
        spare = problem.budget - (problem.rounds or 1) * _LEAST_ALLOWANCE
        allowance = max(least - _LEAST_ALLOWANCE, min(problem.budget // 2, spare, tuned.CALIBRATION_CALLS * (n + 1)))
        shared = {"scale": np.ones(n) if problem.scale is None else problem.scale} | self._flags(n)
        return Orders(np.full(problem.clients, allowance), {}, calibration.shapes(allowance, n), shared)

    def begin(
        self, problem: Problem, request: Calibrate, reply: Reply, smoothness: Floats | None
    ) -> tuple[Self, Floats] | None:
        found, clients, n = reply.found, problem.clients, _size(problem)
        changing = found["size"] > 0
        floors = _floors(found["value"], found["size"])
        found = found | {"failed": np.maximum(found["failed"], found["values"] < floors)}
        lengths = np.sort(found["lengths"][changing], axis=0)
        if not lengths.any():
            return None
        usual = float(np.quantile(found["size"][changing], 0.5, method="lower"))
        apart = changing & ((found["size"] > tuned.SAME_SIZE * usual) | (found["size"] < usual / tuned.SAME_SIZE))
        sizes = np.where(apart, found["size"], usual)
        random, noises = bool(found["random"].any()), (found["noise"] / sizes)[changing]
        rough, noise = not random and bool(np.median(noises) > 0), math.sqrt(np.mean(noises**2))
        memory = {name: np.zeros((clients, *shape)) for name, shape in search.memory_shapes(n).items()}
        memory |= {name: np.zeros(clients) for name in ("left", "signal", "kinked", "idle", "stationary", "first_kept")}
        calibrated = replace(
            self,
            archives=tuple(Archive.empty(n).plus(found, m, calls) for m, calls in enumerate(reply.evaluations)),
            units=np.sqrt(lengths[len(lengths) // 2]) * np.sqrt(lengths[(len(lengths) - 1) // 2]),
            sizes=sizes,
            first_values=found["value"],
            random=random,
            first_noise=found["noise"] * random,
            phase=Phase(True, min(1.0, noise / tuned.STEP_ROUGHNESS), stepped=True) if rough else Phase(),
            memory=memory | {"last": request.start, "value": found["value"]},
        )
        return calibrated._afresh(1.0, noise), found["value"]

    def pace(self, problem: Problem) -> Pace:
        count = math.ceil(math.log(problem.budget, tuned.STAGE_GROWTH))
        shares = (1 - tuned.LAST_STAGE) / tuned.STAGE_GROWTH ** np.arange(count)[::-1]
        return Pace((*shares.tolist(), 1.0), _LEAST_ALLOWANCE, growing=False)

    def rounds(self, problem: Problem, stage: Stage, smoothness: Floats | None) -> int:
        return tuned.ROUNDS_A_STAGE + tuned.ROUNDS_A_STAGE * (stage.index == 0)

    def coupling(self, problem: Problem, stage: Stage) -> Floats:
        """λ itself, as far as rounding allows."""
        stiffest = tuned.STIFFEST * self.sizes.max() / np.where(self.units > 0, self.units, math.inf) ** 2
        return np.asarray(np.minimum(problem.penalty.lam, stiffest))

    def orders(self, problem: Problem, stage: Stage, posed: Subproblem, allowance: Ints) -> Orders:
        n, memory, calls, ceilings = _size(problem), self.memory, self._calls, self._ceilings
        frame, tables = self._frame(problem), []
        for archive, ceiling, size, first in zip(
            self.archives, ceilings, self.sizes, memory["first_kept"], strict=True
        ):
            table = archive.table(ceiling, size)
            rows = np.arange(len(table.counts))[int(first) :][-tuned.SENT_POINTS :]
            pulls = (table.points - posed.centre) ** 2 @ posed.beta / (2 * size)
            tables.append(table[np.union1d(rows, np.argmin(np.where(table.counts, table.means + pulls, math.inf)))])
        own = {name: memory[name] for name in (*search.memory_shapes(n), "restarted")} | Table.stacked(tables)
        usual = np.abs(self.first_values) + np.abs(memory["value"]) + tuned.STAND_IN * self.sizes
        own |= {"size": self.sizes, "ceiling": ceilings, "calls": calls, "usual": usual, "origin": self._origins}
        own["leash"] = self._leashes
        shared = {
            **vars(frame),
            **self._flags(n),
            "curvature": memory["curvature"].mean(axis=0),
            "log_variances": memory["log_variances"].mean(axis=0),
            "lead": 1.01 * frame.length(posed.centre - posed.start.mean(axis=0)),
            "random": self.random,
            "span": self.phase.span * self.phase.rough,
            "final": stage.index == stage.count - 1,
            "clients": problem.clients,
        }
        shared = {name: np.array(numbers, float) for name, numbers in shared.items()}
        own = {name: np.asarray(rows, float) for name, rows in own.items()}
        return Orders(allowance, own, search.shapes(int(allowance.max()), n), shared)

    def learn(self, problem: Problem, request: Solve, reply: Reply) -> tuple[Self, Floats]:
        found, clients = reply.found, reply.clients
        stationary = found["left"] < tuned.STATIONARY * self.sizes[clients] * found["radius"]
        news = found | {
            "stationary": np.maximum(self.memory["stationary"][clients], stationary),
            "restarted": np.zeros(len(clients)),
            "idle": (reply.evaluations == 0) * (found["radius"] < tuned.RADIUS_LIMITS[1]).astype(float),
        }
        memory = {
            name: with_rows(rows, clients, news[name]) if name in news else rows for name, rows in self.memory.items()
        }
        absences = self.absences or len(clients) < problem.clients
        return replace(self._archiving(reply, found), memory=memory, absences=absences), found["average_value"]

    @property
    def call_noise(self) -> Floats | None:
        return self.first_noise if self.first_noise.size else None

    def check_calls(self, problem: Problem, stage: Stage, usual: int) -> int:
        """Without noise one call tells whether a rough loss is noisy after all, or what absent clients' moves cost."""
        work = problem.budget if stage.index == stage.count - 1 else stage.evaluations
        if self.random:
            return usual * (work >= tuned.WORK_FOR_A_CHECK * usual)
        if self.absences or problem.fraction < 1:
            return int(work >= tuned.WORK_FOR_A_CHECK)
        return int(self.phase.stepped and work >= tuned.WORK_FOR_A_REPEAT)

    def check_shapes(self, calls: int) -> Shapes:
        return REPEATS | {"values": (calls,)}

    def checked(self, request: Check, reply: Reply) -> Self:
        each = reply.found["values"]
        points = np.repeat(request.start[:, None], each.shape[1], axis=1)
        failed = np.arange(each.shape[1]) >= reply.found["calls"][:, None]
        failed |= each < _floors(self.memory["value"], self.sizes)[reply.clients]
        told = self._archiving(reply, {"points": points, "values": each, "failed": failed})
        return told if self.random else told._noisy_if_seen()

    def believed(self, own: Floats, values: Floats, errors: Floats) -> Floats:
        """A fit pools far more calls than a check, so its value stands unless the check refutes it."""
        if self.random:
            return np.where(np.abs(own - values) < tuned.REFUTED * errors, own, values)
        return np.where(self.absences & (values > _floors(own, self.sizes)[:, 0]), values, own)

    def rescued(self, problem: Problem, models: Floats, values: Floats) -> tuple[Floats, Floats]:
        """A noisy loss's fitted minimum may lie beyond a wall. The nearest point that gave a value takes its place."""
        ceilings = self._ceilings
        failed = np.flatnonzero(~(values < ceilings) & np.isfinite(problem.penalty.lam).all())
        models, values, frame = models.copy(), values.copy(), self._frame(problem)
        for m in failed:
            table = self.archives[m].table(ceilings[m], self.sizes[m])
            distances = np.linalg.norm((table.points - models[m]) @ frame.inverse, axis=1)
            nearest = np.argmin(np.where(table.counts, distances, math.inf))
            models[m], values[m] = table.points[nearest], table.means[nearest] * self.sizes[m]
        return models, values

    def back_at(self, problem: Problem, models: Floats, values: Floats, moved: Bools) -> Self:
        """Under noise, wide probes have misled the fit, so it begins anew with narrower ones."""
        if not self.random:
            return self
        memory, ways = self.memory, np.linalg.norm((models - self._origins) @ self._frame(problem).inverse, axis=1)
        leashes = tuned.NARROW * np.minimum(self._leashes, np.maximum(np.minimum(memory["width"], ways), 1))
        noise = math.sqrt(np.mean((self.first_noise / self.sizes) ** 2))
        fresh = self._afresh(1.0, noise).memory | {name: 0 * memory[name] for name in ("slope", "curvature")}
        fresh |= {"last": models, "value": values, "radius": leashes, "width": leashes}
        rows = np.flatnonzero(moved)
        memory = {name: with_rows(old, rows, fresh[name][rows]) for name, old in memory.items()}
        return replace(self, memory=memory, leashes=np.where(moved, leashes, self._leashes))

    def review(self, problem: Problem, progress: Progress) -> Review:
        memory, left = self.memory, float(self.memory["left"].mean())
        error = math.hypot(*self._noises) / problem.clients  # of the decrease
        gained = progress.decrease > error
        warnings = (*[_NO_GAIN] * (not gained), *mixed_scales(problem, self.units[self.units > 0]))
        if self.random:
            varied = max(self._signals.max(), memory["signal"].sum() / math.sqrt(problem.clients)) > tuned.SIGNAL
            # A gain that the start's few values can't confirm stands only if the models are sure of their minimum.
            least = -tuned.WORSE if left < tuned.SURE * error else 1
            signal = bool(progress.decrease > (least if varied else tuned.SIGNAL) * error)
            # On a cone, the loss grows with the distance to the tip, and not with its square.
            on_cone = tuned.KINK_GAP * math.sqrt(max(left * progress.decrease, 0)) * memory["kinked"].mean()
            left = max(left, float(on_cone), progress.pending)
            short = gained and (left > tuned.SHORT * progress.decrease or not self._served.all())
            return Review(short=short, signal=signal, warnings=warnings, excess=left, noise=error)
        if self._converged(problem, progress):
            return Review(shortfall=0.0, warnings=warnings)
        left = max(left * (not self.phase.stepped), progress.gain)
        # The last stage is short, so its pace counts for a doubling of the budget.
        ahead = max(left, progress.gain / -math.log2(1 - tuned.LAST_STAGE))
        short = ahead > tuned.SHORT * progress.decrease or self._still_moving(problem, progress)
        return Review(short=gained and short, warnings=warnings, excess=left)

    def restart(self, problem: Problem, progress: Progress) -> Self:
        if self.random:
            return replace(self, signals=self._signals)
        if self._converged(problem, progress):
            return self
        phase, calls, frame = self._credited(problem, progress), int(np.median(self._calls)), self._frame(problem)
        stalled, last = self._stalled(problem, progress), progress.stage.index == progress.stage.count - 2
        radius = float(np.median(self.memory["radius"]))
        if phase.rough:
            over = calls - phase.began >= max(tuned.ROUGH_CALLS * (len(frame.root) + 2), phase.began // 2)
            if last or (over and stalled):
                return replace(self, phase=phase.polishing(calls))._afresh(tuned.NARROW * radius, 0.0)
        else:
            collapsed = radius < tuned.COLLAPSED * phase.span and not self._stationary
            over = stalled or collapsed
        if not over or last:
            return replace(self, phase=phase)
        before = progress.before if phase.stepped else self._origins
        phase = phase.roughened(calls, frame.length(progress.after - before) / math.sqrt(problem.clients))
        return self._roughened(phase, forget=True)

    def carried_over(self, problem: Problem, models: Floats, smoothness: Floats | None) -> Self:
        frame, memory = self._frame(problem), self.memory
        ways = np.linalg.norm((models - memory["last"]) @ frame.inverse, axis=1)
        radii = np.maximum(np.maximum(memory["radius"], ways), tuned.FIRST_SPAN * self.phase.span)
        carried = replace(self, memory=memory | {"radius": radii, "stationary": np.zeros(len(models))})
        if self.phase.stepped and not self.phase.rough:
            carried = carried._roughened(replace(self.phase, rough=True), forget=False)
        return replace(carried, phase=replace(carried.phase, gained=True))

    def archive(self) -> list[tuple[Floats, Floats]]:
        return [archive.evaluations for archive in self.archives]

    def remarks(self, names: Sequence[str]) -> list[str]:
        constant, huge, largest = [], [], -math.inf
        faint = self._faint if self.archives else ()
        for m, (name, archive, only_noise) in enumerate(zip(names, self.archives, faint, strict=False)):
            values = archive.values[~np.isnan(archive.values)]
            if only_noise or (values == values[0]).all():
                constant.append(name)
            if archive.has_stand_ins(self.first_values[m], self.sizes[m]):
                huge.append(name)
                largest = max(largest, float(values.max()))
        remarks = [
            f"The loss of {listing(constant)} was the same at every point tried, up to its noise, so its model says "
            "nothing of it. Check that it depends on the parameters; if the start lies on a plateau, move it."
        ] * bool(constant)
        return remarks + [
            f"The loss of {listing(huge)} returned huge values, up to {largest:.3g}. They were taken for failed "
            "evaluations. Return NaN where a loss has no value."
        ] * bool(huge)

    @property
    def _calls(self) -> Ints:
        return np.array([len(archive.values) for archive in self.archives])

    @property
    def _signals(self) -> Floats:
        return np.maximum(self.memory["signal"], self.signals if self.signals.size else -math.inf)

    @property
    def _leashes(self) -> Floats:
        return self.leashes if self.leashes.size else np.full(len(self.sizes), math.inf)

    @property
    def _origins(self) -> Floats:
        return np.array([archive.points[0] for archive in self.archives])

    @property
    def _ceilings(self) -> Floats:
        return np.array(
            [archive.ceiling(*own) for archive, *own in zip(self.archives, self.first_values, self.sizes, strict=True)]
        )

    @property
    def _noises(self) -> Floats:
        return np.asarray(self.sizes * np.exp(self.memory["log_variances"][:, NOISE] / 2) * self.random)

    @property
    def _served(self) -> Bools:
        """The clients that have had a round."""
        return np.asarray(self.memory["signal"] != 0)

    @property
    def _faint(self) -> Bools:
        """The clients whose values show nothing but noise."""
        level = np.abs(self.first_values - self.memory["value"]) < tuned.SIGNAL * self._noises
        return np.asarray(
            level & self._served & (self.memory["signal"] < tuned.SIGNAL / 2) & (self._signals < tuned.SIGNAL)
        )

    @property
    def _stationary(self) -> bool:
        return bool(self.memory["stationary"].all())

    def _archiving(self, reply: Reply, found: Arrays) -> Self:
        """With the reply's calls, of which `found` has the points, the values and the failures."""
        archives = list(self.archives)
        for row, (client, calls) in enumerate(zip(reply.clients, reply.evaluations, strict=True)):
            archives[client] = archives[client].plus(found, row, calls)
        return replace(self, archives=tuple(archives))

    def _flags(self, n: int) -> Arrays:
        return {name: np.zeros(n) + (getattr(self.grid, name) if self.grid else 0) for name in ("integer", "log")}

    def _frame(self, problem: Problem) -> Frame:
        known = np.median(self._calls) > 2 * len(self.units) + 4
        return Frame.even(self.units, self.memory["curvature"].mean(axis=0) if known else None, problem.penalty.lam)

    def _afresh(self, radius: float, noise: float) -> Self:
        """With the first guesses of the model's variances, for a trust radius and a noise in units of the size."""
        clients, logs = len(self.sizes), np.append(tuned.FIRST_LOG_VARIANCES, 2 * math.log(noise or 1.0))
        logs[2:6] -= 2 * math.log(min(radius, 1.0)) * np.arange(1, 5).clip(max=3)  # a kink bends more over less
        fresh = dict.fromkeys(("radius", "width"), np.full(clients, radius)) | {
            "log_variances": np.tile(logs, (clients, 1))
        }
        fresh |= {"restarted": np.full(clients, float(not self.random)), "stationary": np.zeros(clients)}
        return replace(self, memory=self.memory | fresh)

    def _noisy_if_seen(self) -> Self:
        """Noise may vanish at the start, as a classifier's on batches does at zero, and then pass for roughness."""
        noises = np.array([*map(Archive.scatter, self.archives, self._ceilings, self.sizes)])
        noises[noises > tuned.STAND_IN] = 0  # a failure's code
        if not np.any(noises > tuned.LEAST_NOISE * (1 + np.abs(self.memory["value"]) / self.sizes)):
            return self
        noise = math.sqrt(np.mean(noises**2))
        noisy = replace(self, random=True, first_noise=noise * self.sizes, phase=Phase())
        return replace(noisy, memory=self.memory | {"first_kept": 0 * noises})._afresh(1.0, noise)

    def _roughened(self, phase: Phase, forget: bool) -> Self:
        """The points that crowd about a kink would show no roughness, and their curvature is the kink's."""
        memory = self.memory | {name: np.zeros_like(self.memory[name]) for name in ("slope", "curvature")}
        if forget:
            memory["first_kept"] = np.array([len(archive.points) for archive in self.archives], float)
        return replace(self, phase=phase, memory=memory)._afresh(phase.span, tuned.LEAST_ROUGHNESS * phase.span)

    def _credited(self, problem: Problem, progress: Progress) -> Phase:
        return replace(self.phase, gained=self.phase.gained or not self._stalled(problem, progress))

    def _converged(self, problem: Problem, progress: Progress) -> bool:
        phase, last = self._credited(problem, progress), progress.stage.index == progress.stage.count - 1
        if last and self.memory["idle"].all():
            return True
        smooth = self._stationary and not phase.stepped
        return self._stalled(problem, progress) and not phase.rough and (smooth or not phase.gained)

    def _stalled(self, problem: Problem, progress: Progress) -> bool:
        """The gain is nothing beside the decrease, and beside the losses as they are or the models hardly moved."""
        level, decrease = float(np.abs(self.memory["value"]).mean()), abs(progress.decrease)
        if _moved(problem, progress) < tuned.STILL and progress.gain < tuned.STILL * decrease:
            return True
        return progress.gain <= tuned.STALLED * min(decrease, level) + 10 * tuned.ROUNDING * level

    def _still_moving(self, problem: Problem, progress: Progress) -> bool:
        """After a poor start, any gain is small beside the decrease. This holds it against the losses as they are."""
        gaining = progress.gain > tuned.STILL_GAINING * np.abs(self.memory["value"]).mean()
        return bool(gaining and _moved(problem, progress) > tuned.STILL_MOVING)


def _floors(values: Floats, sizes: Floats) -> Floats:
    """A column of the values below which a call stands for a failure."""
    return np.asarray(values - tuned.HUGE * (np.abs(values) + sizes))[:, None]


def _moved(problem: Problem, progress: Progress) -> float:
    """The largest move of a parameter in the stage, over its magnitude plus its scale, or its whole way if less."""
    way = np.minimum(np.abs(progress.after - problem.origins), 1.0 if problem.scale is None else problem.scale)
    return float(np.max(np.abs(progress.after - progress.before) / (np.abs(progress.after) + way + 1e-300)))


def _size(problem: Problem) -> int:
    return int(problem.start.shape[-1])
