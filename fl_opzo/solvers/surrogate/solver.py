"""The server's side of the surrogate solver: it keeps the evaluations, pools the curvature, and plans the restarts."""

import math
from dataclasses import field, replace
from itertools import compress
from typing import Self

import numpy as np

from fl_opzo import blas
from fl_opzo.arrays import Arrays, Bools, Floats, Ints, with_rows
from fl_opzo.errors import InputError
from fl_opzo.problem.archive import Archive
from fl_opzo.problem.population import Population
from fl_opzo.problem.problem import Problem
from fl_opzo.records import empty, record
from fl_opzo.solvers.base import (
    Estimate,
    Found,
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
from fl_opzo.solvers.constants import CLEAR, LEAST, NEGLIGIBLE, OUTLYING, ROUNDING, SHARE_OF_NOTE
from fl_opzo.solvers.messages import Calibrate, Reply, Solve
from fl_opzo.solvers.surrogate import calibration, learning, scouting, search
from fl_opzo.solvers.surrogate import constants as tuned
from fl_opzo.solvers.surrogate.archive import Recorder, Samples
from fl_opzo.solvers.surrogate.frame import Frame, bounds
from fl_opzo.solvers.surrogate.grid import Grid
from fl_opzo.solvers.surrogate.model import CUBIC, NOISE, QUADRATIC, QUARTIC, REMAINDER
from fl_opzo.solvers.surrogate.phases import Phase

_LEAST_ALLOWANCE = 2
_NO_LIKELIHOOD = 0.01  # a client's gain of log-likelihood in a stage that counts as none


@record
class Surrogate(Solver):
    kind = "surrogate"
    uses_any_point = True
    calibrate, solve = staticmethod(calibration.calibrate), staticmethod(search.solve)

    grid: Grid | None = None  # if some parameters are integers
    archives: tuple[Archive, ...] = ()  # one for each client; before calibration, those that are known already
    units: Floats = empty()  # along each axis, a length over which the losses bend; 0 for a fixed parameter
    sizes: Floats = empty()  # for each client, its loss's usual change over those lengths
    first_values: Floats = empty()  # f_m at its start
    noisy: bool = False  # repeated evaluations differ
    first_noise: Floats = empty()  # by that deviation, where it was first seen
    absences: bool = False  # some clients have missed a round, so their models may be where no call was made
    signals: Floats = empty()  # the most that earlier stages saw; a fit near the minimum may see none
    widest: Floats = empty()  # the limit on the probes of clients that have had to go back
    looked: Ints = empty(int)  # each client's calls in a first calibration that must go on
    uneven: bool = False  # a loss gained where no convex one could
    scouting: tuple[int, ...] = ()  # the calls between which it scouts
    phase: Phase = field(default_factory=Phase)
    memory: Arrays = field(default_factory=dict)  # what clients returned last, and the server's notes: a row for each

    def calibration(self, problem: Problem) -> Orders:
        n, least = _size(problem), _size(problem) + tuned.SPARE_CALLS
        budget = problem.budget + int(self.looked.max(initial=0))
        require_budget(replace(problem, budget=budget), least)
        spare = budget - problem.turns * _LEAST_ALLOWANCE
        allowance = max(least - _LEAST_ALLOWANCE, min(budget // 2, spare, tuned.CALIBRATION_CALLS * (n + 1)))
        shared = {"scale": np.ones(n) if problem.scale is None else problem.scale} | self._flags(n)
        if not self.looked.size:
            return Orders(np.full(problem.clients, allowance), {}, calibration.shapes(allowance, n), shared)
        earlier = [
            np.pad(one.values[-count:], (0, allowance - count))
            for one, count in zip(self.archives, self.looked, strict=True)
        ]
        own = {"earlier": np.array(earlier), "count": self.looked}
        return Orders(allowance - self.looked, own, calibration.shapes(allowance, n), shared)

    def begin(self, problem: Problem, request: Calibrate, reply: Reply) -> tuple[Self, Values | None] | None:
        found, clients, n = reply.found, problem.clients, _size(problem)
        self = replace(self, archives=self.archives or (Archive.empty(n),) * clients)._archiving(reply, found)
        uneven = bool((gaining := calibration.uneven(found)).any())
        if found["waiting"].any() and not uneven:
            return replace(self, looked=reply.evaluations), None
        changing = found["size"] > 0
        lengths = np.sort(found["lengths"][changing], axis=0)
        if not lengths.any():
            return None
        usual = float(np.quantile(found["size"][changing], 0.5, method="lower"))
        # Sizes that aren't outlying differ by chance, so those clients share one.
        apart = changing & ((found["size"] > OUTLYING * usual) | (found["size"] < usual / OUTLYING))
        sizes = np.where(apart, found["size"], usual)
        drowned = bool(self.looked.size and found["noisy"].any() and 2 * found["seen"].mean() < 1 - 1 / n)
        if uneven or drowned:
            lengths = scouting.widths(request.shared["scale"], *bounds(problem.domain, n))[None]
        if uneven:
            sizes = np.full(clients, found["size"][gaining].max())
        noisy, noises = uneven or bool(found["noisy"].any()), (found["noise"] / sizes)[changing]
        if problem.learning and not problem.learning.declared and not noisy:
            raise InputError(
                "λ can't be learned: repeated calls gave the same values, so nothing says how sure a client is of its "
                "optimum. If each loss is a sum of squared residuals, give their number as observations; if it is a "
                "negative log-likelihood, set likelihood to true. Otherwise give a λ, or tune."
            )
        rough, noise = not noisy and bool(np.median(noises) > 0), math.sqrt(np.mean(noises**2))
        shapes = search.memory_shapes(n) | search.covariance_shapes(problem)
        memory = {name: np.zeros((clients, *shape)) for name, shape in shapes.items()}
        memory |= {name: np.zeros(clients) for name in ("left", "signal", "kinked", "idle", "stationary", "first_kept")}
        began = int(self._calls.max())
        scouted = min(tuned.SCOUTED_SHARE * (problem.budget - began), tuned.SCOUTED_CALLS * (n + 1))
        calibrated = replace(
            self,
            units=np.sqrt(lengths[len(lengths) // 2]) * np.sqrt(lengths[(len(lengths) - 1) // 2]),
            sizes=sizes,
            first_values=found["value"],
            noisy=noisy,
            scouting=(began, began + int(scouted)) if uneven or drowned else (),
            uneven=uneven,
            first_noise=found["noise"] * noisy,
            phase=Phase(True, min(1.0, noise / tuned.STEP_ROUGHNESS), stepped=True) if rough else Phase(),
            memory=memory | {"last": request.start, "value": found["value"]},
        )
        return calibrated._afresh(1.0, noise), Values.roughly(found["value"], calibrated.first_noise)

    def pace(self, problem: Problem) -> Pace:
        """Without noise one call tells whether a rough loss is noisy after all, or what absent clients' moves cost."""
        count = math.ceil(math.log(problem.budget, tuned.STAGE_GROWTH))
        shares = (1 - tuned.LAST_STAGE) / tuned.STAGE_GROWTH ** np.arange(count)[::-1]
        absences = self.absences or problem.fraction < 1
        calls = None if self.noisy else int(absences or self.phase.stepped)
        least = 2 * scouting.PAIRS if self._step and not problem.rounds else _LEAST_ALLOWANCE
        return Pace(
            (*shares.tolist(), 1.0), least, growing=False, check_calls=calls, work_for_a_check=tuned.WORK_FOR_A_CHECK
        )

    def rounds(self, problem: Problem, stage: Stage, smoothness: Floats | None) -> int:
        return tuned.ROUNDS_A_STAGE + tuned.ROUNDS_A_STAGE * (stage.index == 0)

    def coupling(self, problem: Problem, stage: Stage) -> Floats:
        """λ itself, as far as rounding allows."""
        stiffest = tuned.STIFFEST * self.sizes.max() / np.where(self.units > 0, self.units, math.inf) ** 2
        return np.asarray(np.minimum(problem.penalty.lam, stiffest))

    def orders(self, problem: Problem, stage: Stage, posed: Subproblem, allowance: Ints) -> Orders:
        n, memory, frame, sent = _size(problem), self.memory, self.frame(problem), []
        for samples, size, first in zip(self._samples, self.sizes, memory["first_kept"], strict=True):
            rows = np.arange(len(samples.counts))[int(first) :][-tuned.SENT_POINTS :]
            objectives = samples.means + (samples.points - posed.centre) ** 2 @ posed.beta / (2 * size)
            sent.append(samples[np.union1d(rows, np.argmin(np.where(samples.counts, objectives, math.inf)))])
        own = {name: memory[name] for name in (*search.memory_shapes(n), "restarted")} | Samples.stacked(sent)
        own |= {"size": self.sizes, "usual": np.abs(memory["value"]) + self.sizes, "first": self.first_values}
        own |= {"calls": self._calls, "origin": self._origins, "widest": self._widest, "muted": self.muted}
        shared = {
            **vars(frame),
            **self._flags(n),
            "curvature": self._curvature,
            "log_variances": memory["log_variances"][~self.muted].mean(axis=0),
            "lead": 1.01 * frame.length(posed.centre - posed.start.mean(axis=0)),
            "noisy": self.noisy,
            "span": self.phase.span * self.phase.rough,
            "final": stage.is_last,
            "clients": problem.clients,
            "budget": problem.budget,
            "scouting": self._step,
            "widths": self.units * min(1, 2 * self._step + SHARE_OF_NOTE),
        }
        shared = {name: np.array(numbers, float) for name, numbers in shared.items()}
        own = {name: np.asarray(rows, float) for name, rows in own.items()}
        return Orders(
            allowance, own, search.shapes(int(allowance.max()), n) | search.covariance_shapes(problem), shared
        )

    def learn(self, problem: Problem, request: Solve, reply: Reply) -> tuple[Self, Values]:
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
        solver = replace(self._archiving(reply, found), memory=memory, absences=absences)
        if self._step and not solver._step:
            solver = solver._afresh(tuned.NARROW, 0.5)
        return solver, Values.roughly(found["average_value"])

    def checked(
        self, problem: Problem, reply: Reply, models: Floats, found: Values, own: Floats
    ) -> tuple[Self, Floats, Values]:
        """A fit pools far more calls than a check, so its value stands unless the check refutes it."""
        each = reply.found["values"]
        points = np.repeat(models[reply.clients, None], each.shape[1], axis=1)
        failed = np.arange(each.shape[1]) >= reply.found["calls"][:, None]
        told = self._archiving(reply, {"points": points, "values": each, "failed": failed})
        told = told if self.noisy else told._noisy_if_seen()
        found = found.at_least(told.first_noise, reply)
        stands = np.abs(own - found.means) < CLEAR * found.errors if told.noisy else not self.absences
        values = np.where(stands | told.muted, own, found.means)
        # A fitted minimum may lie beyond a wall. The nearest point that gave a value then takes its place.
        for m in np.flatnonzero(np.isinf(values) & np.isfinite(problem.penalty.lam).all()):
            samples, models = Samples.from_archive(told.archives[m], self.sizes[m]), models.copy()
            distances = np.linalg.norm((samples.points - models[m]) @ told.frame(problem).inverse, axis=1)
            nearest = np.argmin(np.where(samples.counts, distances, math.inf))
            models[m], values[m] = samples.points[nearest], samples.means[nearest] * self.sizes[m]
        return told, models, Values(values, found.errors)

    def retreat(self, problem: Problem, models: Floats, values: Floats, moved: Bools) -> Self:
        """Under noise, wide probes have misled the fit, so it begins anew with narrower ones."""
        if not self.noisy or self._step:
            return self
        memory, ways = self.memory, np.linalg.norm((models - self._origins) @ self.frame(problem).inverse, axis=1)
        widest = tuned.NARROW * np.minimum(self._widest, np.maximum(np.minimum(memory["width"], ways), 1))
        noise = math.sqrt(np.mean((self.first_noise / self.sizes) ** 2))
        fresh = self._afresh(1.0, noise).memory | {name: 0 * memory[name] for name in ("slope", "curvature")}
        fresh |= {"last": models, "value": values, "radius": widest, "width": widest}
        rows = np.flatnonzero(moved)
        memory = {name: with_rows(old, rows, fresh[name][rows]) for name, old in memory.items()}
        return replace(self, memory=memory, widest=np.where(moved, widest, self._widest))

    def estimate(self, problem: Problem, progress: Progress) -> Estimate:
        memory, left, lengths = self.memory, float(self.memory["left"].mean()), self.units[self.units > 0]
        if not self.noisy:
            converged, flat = self._converged(problem, progress), [np.nanstd(one.values) == 0 for one in self.archives]
            pace = progress.gain / -math.log2(1 - tuned.LAST_STAGE)  # for a doubling of the budget
            left = 0.0 if converged else tuned.UNSEEN * max(left * (not self.phase.stepped), pace)
            return Estimate(left, may_stop=converged, flat=np.array(flat), lengths=lengths)
        noise, served = self._noises, memory["signal"] != 0
        error = math.hypot(*noise[~self.muted]) / problem.clients  # of the decrease
        varied = max(self._signals.max(), memory["signal"].sum() / math.sqrt(problem.clients)) > tuned.SIGNAL
        # A gain that the start's few values can't confirm stands only if the models are sure of their minimum.
        least = (-1 if left < tuned.SURE * error else 1) if varied else tuned.SIGNAL
        signal = self.uneven or progress.decrease > (min(least, 0) if self._late_values_fell else least) * error
        if self.scouting and signal:  # no fit can tell what is left
            good = np.array([np.nanquantile(one.values, tuned.GOOD_VALUES) for one in self.archives])
            good = np.where(self.muted, self.first_values, good)
            left = progress.objective - problem.penalty.value(progress.after) / problem.clients - float(good.mean())
            noise = noise * (self.muted | (not self.uneven))  # an uneven loss's says nothing of what it may hide
            return Estimate(max(left, 0.0), measured=True, noise=noise, lengths=lengths)
        # On a cone, the loss grows with the distance to the tip, and not with its square.
        on_cone = tuned.KINK_GAP * math.sqrt(max(left * progress.decrease, 0)) * float(memory["kinked"].mean())
        left = tuned.UNSEEN * max(left, on_cone, 0.0 if served.all() else progress.decrease)
        level = np.abs(self.first_values - memory["value"]) < tuned.SIGNAL * noise
        flat = level & served & (memory["signal"] < tuned.SIGNAL / 2) & (self._signals < tuned.SIGNAL)
        return Estimate(left, signal=signal, noise=noise, flat=flat, lengths=lengths)

    def restart(self, problem: Problem, progress: Progress) -> Self:
        if self.noisy:
            return replace(self, signals=self._signals)
        if self._converged(problem, progress):
            return self
        phase, calls, frame = self._credited(problem, progress), int(np.median(self._calls)), self.frame(problem)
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
        frame, memory = self.frame(problem), self.memory
        ways = np.linalg.norm((models - memory["last"]) @ frame.inverse, axis=1)
        radii = np.maximum(np.maximum(memory["radius"], ways), tuned.FIRST_SPAN * self.phase.span)
        carried = replace(self, memory=memory | {"radius": radii, "stationary": np.zeros(len(models))})
        if self.phase.stepped and not self.phase.rough:
            carried = carried._roughened(replace(self.phase, rough=True), forget=False)
        return replace(carried, phase=replace(carried.phase, gained=True))

    def archive(self) -> tuple[Archive, ...]:
        return self.archives

    def knowing(self, archives: tuple[Archive, ...]) -> Self:
        return replace(self, archives=archives)

    @staticmethod
    def recalled(request: Calibrate, points: Floats, values: Floats) -> Found:
        return calibration.recalled(request, points, values)

    @staticmethod
    def lengthened(request: Solve, calls: int) -> Solve:
        wanted = request.wanted | Recorder.shapes(calls, request.start.size)
        return replace(request, allowance=np.array([calls]), wanted=wanted)

    def population(self, problem: Problem) -> tuple[Population, Floats | None] | None:
        with blas.one_thread():
            return learning.from_models(problem, self) if self.memory["slope_covariance"].any() else None

    def has_learned(self, problem: Problem, population: Population, progress: Progress) -> bool:
        """Without noise, once a stage gains almost no likelihood. Measured curvatures then do the rest."""
        if self.noisy or problem.rounds or progress.stage.index == 0:
            return False
        return bool(abs(progress.gain) < _NO_LIKELIHOOD * np.nan_to_num(population.residual, nan=1.0) ** 2)

    @property
    def _calls(self) -> Ints:
        return np.array([len(archive.values) for archive in self.archives])

    @property
    def muted(self) -> Bools:
        """The clients whose noise dwarfs what the others' losses vary by, and whose own values have shown no more."""
        return np.asarray(dwarfing(self._noises, self.sizes) & (self._signals < tuned.SIGNAL))

    @property
    def _curvature(self) -> Floats:
        """The clients' mean, for a size of 1."""
        return np.asarray((self.memory["curvature"] / self.sizes[:, None, None])[~self.muted].mean(axis=0))

    @property
    def _step(self) -> float:
        """While it scouts, the share of the full step."""
        return float(np.interp(self._calls.max(), self.scouting, (1, 0))) if self.scouting else 0.0

    @property
    def _signals(self) -> Floats:
        return np.maximum(self.memory["signal"], self.signals if self.signals.size else -math.inf)

    @property
    def _widest(self) -> Floats:
        return self.widest if self.widest.size else np.full(len(self.sizes), math.inf)

    @property
    def _origins(self) -> Floats:
        return np.array([archive.points[0] for archive in self.archives])

    @property
    def _samples(self) -> list[Samples]:
        return [*map(Samples.from_archive, self.archives, self.sizes)]

    @property
    def _noises(self) -> Floats:
        return np.asarray(self.sizes * np.exp(self.memory["log_variances"][:, NOISE] / 2) * self.noisy)

    @property
    def _late_values_fell(self) -> bool:
        """They lie clearly below those at the start. Unlike a fit's minimum, they weren't chosen for being low."""
        falls, variances = [], []
        for one, size in compress(zip(self.archives, self.sizes, strict=True), ~self.muted):
            good, at_start = ~np.isnan(one.values), (one.points == one.points[0]).all(axis=1)[one.visits]
            first, late = one.values[good & at_start] / size, one.values[good & ~at_start] / size
            if min(len(first), len(late := late[len(late) // 2 :])) > 1:
                falls.append(first.mean() - late.mean())
                variances.append(first.var(ddof=1) / len(first) + late.var(ddof=1) / len(late))
        return sum(falls) > CLEAR * math.sqrt(sum(variances))

    @property
    def _stationary(self) -> bool:
        return bool(self.memory["stationary"].all())

    def _archiving(self, reply: Reply, found: Arrays) -> Self:
        """With the reply's calls, of which `found` has the points, the values and the failures."""
        archives = list(self.archives)
        for row, (client, calls) in enumerate(zip(reply.clients, reply.evaluations, strict=True)):
            values = np.where(found["failed"][row, :calls] > 0, math.nan, found["values"][row, :calls])
            archives[client] = archives[client].plus(found["points"][row, :calls], values)
        return replace(self, archives=tuple(archives))

    def _flags(self, n: int) -> Arrays:
        return {name: np.zeros(n) + (getattr(self.grid, name) if self.grid else 0) for name in ("integer", "log")}

    def frame(self, problem: Problem) -> Frame:
        known = np.median(self._calls) > 2 * len(self.units) + 4
        return Frame.even(self.units, self._curvature * np.median(self.sizes) if known else None, problem.penalty.lam)

    def _afresh(self, radius: float, noise: float) -> Self:
        """With the first guesses of the model's variances, for a trust radius and a noise in units of the size."""
        clients, logs = len(self.sizes), np.append(tuned.FIRST_LOG_VARIANCES, 2 * math.log(noise or 1.0))
        # At a kink, the smaller the radius, the larger the higher derivatives that fit it.
        logs[[QUADRATIC, CUBIC, QUARTIC, REMAINDER]] -= 2 * math.log(min(radius, 1.0)) * np.arange(1, 5).clip(max=3)
        fresh = dict.fromkeys(("radius", "width"), np.full(clients, radius)) | {
            "log_variances": np.tile(logs, (clients, 1))
        }
        fresh |= {"restarted": np.full(clients, float(not self.noisy)), "stationary": np.zeros(clients)}
        return replace(self, memory=self.memory | fresh)

    def _noisy_if_seen(self) -> Self:
        """Noise may vanish at the start, as a classifier's on batches does at zero, and then pass for roughness."""
        noises = np.sqrt([np.max(one.scatters / np.maximum(one.counts - 1, 1)) for one in self._samples])
        noises[noises > OUTLYING] = 0
        if not np.any(noises > tuned.LEAST_NOISE * (1 + np.abs(self.memory["value"]) / self.sizes)):
            return self
        noise = math.sqrt(np.mean(noises**2))
        noisy = replace(self, noisy=True, first_noise=noise * self.sizes, phase=Phase())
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
        phase = self._credited(problem, progress)
        if progress.stage.is_last and self.memory["idle"].all():
            return True
        smooth = self._stationary and not phase.stepped
        return self._stalled(problem, progress) and not phase.rough and (smooth or not phase.gained)

    def _stalled(self, problem: Problem, progress: Progress) -> bool:
        """The gain is nothing beside the decrease, and beside the losses as they are or the models hardly moved."""
        level, decrease = float(np.abs(self.memory["value"]).mean()), abs(progress.decrease)
        if _moved(problem, progress) < tuned.STILL and progress.gain < tuned.STILL * decrease:
            return True
        return progress.gain <= NEGLIGIBLE * min(decrease, level) + 10 * ROUNDING * level


def _moved(problem: Problem, progress: Progress) -> float:
    """The largest move of a parameter in the stage, over its magnitude plus its scale, or its whole way if less."""
    way = np.minimum(np.abs(progress.after - problem.origins), 1.0 if problem.scale is None else problem.scale)
    return float(np.max(np.abs(progress.after - progress.before) / (np.abs(progress.after) + way + LEAST)))


def _size(problem: Problem) -> int:
    return int(problem.start.shape[-1])
