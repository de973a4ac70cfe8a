"""A client's round: fit, then step where a gain is clear, and otherwise probe where the slope is least known.

It takes subproblems whose h is zero. Values are in units of the client's size, and steps in the frame's.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from fl_opzo import blas
from fl_opzo.arrays import Floats, Words
from fl_opzo.problem.problem import Problem
from fl_opzo.solvers.base import Found, Oracle
from fl_opzo.solvers.constants import CLEAR, ROUNDING, SHARE_OF_NOTE, SINGULAR
from fl_opzo.solvers.messages import Shapes, Solve, of_rows
from fl_opzo.solvers.surrogate import constants as tuned
from fl_opzo.solvers.surrogate import scouting
from fl_opzo.solvers.surrogate.archive import Recorder, Samples
from fl_opzo.solvers.surrogate.frame import Frame, bounds
from fl_opzo.solvers.surrogate.grid import Grid
from fl_opzo.solvers.surrogate.model import NOISE, QUADRATIC, Model, Quadratic, points_for
from fl_opzo.solvers.surrogate.steps import next_radius, positive, rise, wall


def memory_shapes(n: int) -> Shapes:
    """What a client gets back in its next round. All is in the user's units but the lengths and the variances."""
    model = {"last": (n,), "value": (), "slope": (n,), "curvature": (n, n), "log_variances": (NOISE + 1,)}
    return model | {"radius": (), "width": ()}  # of steps, and of a noisy loss's probes


def shapes(allowance: int, n: int) -> Shapes:
    report: Shapes = {
        "average": (n,),  # the point to take as the result: without noise, the best that was evaluated
        "average_value": (),
        "change": (),  # of the loss, from the start to the last point
        "change_error": (),
        "left": (),  # the gain that the model still expects, with what its slope's error hides
        "signal": (),
        "kinked": (),
        "wall": (n,),  # a move m from the last point should keep to wall·m ≤ wall_room
        "wall_room": (),
    }
    return memory_shapes(n) | report | Recorder.shapes(allowance, n)


def covariance_shapes(problem: Problem) -> Shapes:
    """Of the slope's error, which only a learned λ needs."""
    return {"slope_covariance": (problem.start.size,) * 2} if problem.learning else {}


def solve(oracle: Oracle, stream: Words, request: Solve, row: int, /) -> Found:
    loss = Recorder(oracle, Grid.of(request.shared))
    with blas.one_thread():
        return {**_Search(loss, np.random.default_rng(stream), request, row).run(), **loss.found(request.wanted)}


@dataclass(frozen=True)
class _Step:
    x: Floats
    length: float
    change: float  # of the loss, as predicted
    pull: float  # the change of the pull
    deviation: float
    weight: float  # of a new value's surprise, in the change that is then assumed

    @property
    def gain(self) -> float:
        return -self.change - self.pull


class _Search:
    def __init__(self, loss: Recorder, rng: np.random.Generator, request: Solve, row: int) -> None:
        self._wanted = request.wanted
        shared, own = request.shared, {name: rows[row] for name, rows in request.own.items()}
        self._loss, self._rng, self._shared, self._own = loss, rng, shared, own
        self._frame = frame = Frame(shared["root"], shared["inverse"])
        self._size = size = float(own["size"])
        self._noisy = bool(shared["noisy"])
        self._regressing = self._noisy or bool(shared["span"])  # the fit has a term for noise or roughness
        self._start, self._centre, self._beta = request.start[row], of_rows(request.centre, row), request.beta / size
        self._bounds = bounds(request.domain, len(self._start))
        self._stiffness = (frame.root * self._beta) @ frame.root.T
        self._pooled = frame.root @ shared["curvature"] @ frame.root.T
        self._grid, loss.usual = loss.grid, float(own["usual"])
        self._probed = np.eye(len(frame.root)) if self._regressing else loss.grid.continuous(frame)
        samples = Samples.of(request.own, row)
        self._samples = replace(samples, counts=samples.counts * [*map(self._is_of_use, size * samples.means)])
        self._radius, self._logs, self._repeats = float(own["radius"]), own["log_variances"], 1
        self._width = float(own["width"])
        self._x: Floats = own["last"]
        slope, curvature = frame.root @ (own["slope"] / size), frame.root @ (own["curvature"] / size) @ frame.root.T
        self._fitted = Quadratic(float(own["value"]) / size, slope, curvature)
        if self._regressing and not own["restarted"]:
            self._move(self._start)
        else:
            self._move(*self._best_evaluated())

    def run(self) -> Found:
        if self._own["muted"]:
            return self._followed()
        if self._shared["scouting"]:
            return self._scouted()
        lead = float(self._shared["lead"]) + self._frame.length(self._x - self._start)  # so it can follow the mean
        while True:
            self._fit()
            step, lead = self._best_step(max(self._radius, lead)), 0.0
            left = max(step.gain, 0) + self._slope_cost
            unsure_of_wall = (
                self._wall is not None and self._wall.support < tuned.WALL_SUPPORT and self._wall.failed < self._radius
            )
            settled = not self._regressing and left < self._model.rounding and not unsure_of_wall
            if not self._loss.left:
                break
            if not self._samples.counts[-tuned.FAILURES :].any():
                self._retreat()
            elif not settled and self._worth_trying(step):
                self._try(step)
            elif hopeful := self._other_integers(settled):
                self._evaluate(hopeful.x)
                self._move(*self._best_evaluated())
            elif settled or not self._probed.size:
                break
            else:
                self._drift(step)
                self._probe()
        if not (self._wall and step.length > self._wall.good):
            self._drift(step)
        return self._report(left)

    def _followed(self) -> Found:
        """It goes where it is pulled, with a level model. Its probes may yet show a signal."""
        self._move(np.where(self._beta > 0, self._centre, self._start))
        self._fit()
        while self._loss.left:
            self._probe()
            self._fit()
        first, found = self._own["first"], {name: self._report(0.0)[name] for name in ("log_variances", "signal")}
        return found | {
            "last": self._x,
            "average": self._x,
            "value": first,
            "average_value": first,
            "radius": 1,
            "width": 1,
        }

    def _scouted(self) -> Found:
        def loss(x: Floats) -> tuple[Floats, float]:
            value = self._evaluate(self._grid.snapped(np.clip(x, *self._bounds)))
            return self._samples.points[-1], value

        known, draws = len(self._samples.counts), self._rng.standard_normal((self._loss.left // 2, len(self._x)))
        move = self._shared["scouting"] * scouting.move(loss, self._x, draws * self._shared["widths"])
        x, new = np.clip(self._x + 2 * move, *self._bounds), self._samples[known:]
        if self._shared["final"] and "slope_covariance" in self._wanted:  # no later round may give λ a model to go by
            self._move(x)
            self._fit()
            return self._report(0.0)
        value = self._size * np.average(new.means, weights=new.counts) if new.counts.any() else self._own["value"]
        found = {name: self._own[name] for name in memory_shapes(len(x))}
        return found | {"last": x, "average": x, "value": value, "average_value": value}

    @property
    def _resolution(self) -> float:
        """The least change that the next evaluations could show."""
        return self._model.noise / math.sqrt(self._repeats) * (1 if self._noisy else tuned.ROUGH_GAIN)

    @property
    def _calls(self) -> int:
        return int(self._own["calls"]) + self._loss.oracle.calls

    @property
    def _has_spare_calls(self) -> bool:
        """There are so many noisy ones that points are repeated."""
        return self._noisy and self._calls >= 2 * points_for(len(self._x))

    def _is_of_use(self, value: float) -> bool:
        """A value far above the others would swamp the fit, so its point is avoided like a failed one."""
        huge = value > self._own["first"] + self._size and self._loss.oracle.is_huge(value, self._loss.usual)
        return not (huge or math.isnan(value))

    def _move(self, x: Floats, value: float | None = None) -> None:
        moved = self._fitted.moved((x - self._x) @ self._frame.inverse)
        self._x, self._fitted = x, moved if value is None else replace(moved, value=value)

    def _pull(self, points: Floats) -> Floats:
        return np.asarray((points - self._centre) ** 2 @ self._beta / 2)

    def _best_evaluated(self) -> tuple[Floats, float]:
        samples = self._samples
        best = np.argmin(np.where(samples.counts > 0, samples.means + self._pull(samples.points), math.inf))
        return samples.points[best], float(samples.means[best])

    def _fit(self) -> None:
        frame, good, left = self._frame, self._samples.counts > 0, self._loss.left
        times = (self._samples.times - self._calls) / self._shared["budget"]
        steps = replace(self._samples, points=(self._samples.points - self._x) @ frame.inverse, times=times)
        known = steps[np.flatnonzero(good)]
        if span := float(self._shared["span"]):  # or the search would shrink onto one stair, where all is smooth
            self._radius, self._width = (max(old, tuned.ROUGH_RADIUS * span) for old in (self._radius, self._width))
            self._logs = np.append(
                self._logs[:NOISE], max(self._logs[NOISE], 2 * math.log(tuned.LEAST_ROUGHNESS * span))
            )
        if known.scatters.any() and len(np.unique(known.means)) < len(known.means):  # ties would show no noise
            least = tuned.TIED_NOISE * known.scatters.sum() / (known.counts - 1).sum()
            self._logs = np.append(self._logs[:NOISE], max(self._logs[NOISE], math.log(least)))
        if self._has_spare_calls and self._pooled.any():  # its own fits are in the pool, and would confirm themselves
            doubt = 2 * math.log(SHARE_OF_NOTE * np.linalg.norm(self._pooled) / len(self._pooled))
            self._logs = np.where(np.arange(NOISE + 1) == QUADRATIC, np.maximum(self._logs, doubt), self._logs)
        for _ in range(tuned.MOST_FITS):
            self._model = model = Model(known, self._fitted, self._pooled, self._logs, self._regressing)
            before, self._logs, self._fitted = self._logs, model.likelier(self._shared["log_variances"]), model.fit
            if (self._logs - before).max() < tuned.REFIT:
                break
        self._limits, self._wall = frame.limits(self._x, *self._bounds), wall(known.points, steps.points[~good])
        if (
            self._wall
            and left
            and self._rng.random() < tuned.WALL_SUPPORT / (tuned.WALL_SUPPORT + self._wall.support**2)
        ):
            self._wall = None  # a few failures may be chance
        if self._wall:
            self._limits = self._limits.plus(self._wall.normal, self._wall.room(self._radius))
        if self._noisy and left:
            wanted = max(1, self._calls // points_for(len(self._x)))
            self._repeats = left // max(1, round(left / wanted))
        # An error e of the slope costs ½ eᵀ·prices·e. The pull holds a client only as far as the others hold the mean.
        steepness = float(np.linalg.norm(model.fit.slope)) / self._radius
        own = positive(model.fit.curvature, tuned.FLATTEST) + tuned.FLATTEST * steepness * np.eye(len(frame.root))
        others = (self._shared["clients"] - 1) * own
        scale = np.trace(self._stiffness + own)
        held = self._stiffness @ np.linalg.solve(self._stiffness + others + SINGULAR * scale * np.eye(len(own)), others)
        self._prices = self._probed @ np.linalg.solve(self._probed.T @ (own + held) @ self._probed, self._probed.T)
        self._slope_cost = abs(float(np.vdot(self._prices, model.slope_covariance))) / 2

    def _inside(self, steps: Floats) -> tuple[Floats, Floats]:
        """The points that steps lead to within the bounds, and the steps to those."""
        points = self._grid.snapped(np.clip(self._x + steps @ self._frame.root, *self._bounds))
        return points, (points - self._x) @ self._frame.inverse

    def _best_step(self, radius: float, caution: float = tuned.CAUTION) -> _Step:
        fit, pulling = self._fitted, self._frame.root @ (self._beta * (self._x - self._centre))
        quadratic = fit.slope + pulling, fit.curvature + self._stiffness
        points, steps = self._inside(self._grid.steps(self._x, self._frame, *quadratic, radius, self._limits))
        predicted, pulls = self._model.predict(steps, self._repeats), rise(pulling, self._stiffness, steps)
        bounds = predicted.change + pulls + caution * predicted.deviation
        if self._grid.integer.any() and not self._regressing:  # a known point has nothing to tell
            bounds[(points[:, None] == self._samples.points).all(axis=2).any(axis=1) & steps.any(axis=1)] = math.inf
        best = np.argmin(bounds)
        numbers = (predicted.change, pulls, predicted.deviation, predicted.with_change / predicted.variance)
        return _Step(points[best], float(np.linalg.norm(steps[best])), *(float(number[best]) for number in numbers))

    def _step_to(self, x: Floats) -> _Step:
        step = (x - self._x)[None] @ self._frame.inverse
        predicted, pull = self._model.predict(step, self._repeats), self._pull(x) - self._pull(self._x)
        numbers = (predicted.change[0], pull, predicted.deviation[0], predicted.with_change[0] / predicted.variance[0])
        return _Step(x, float(np.linalg.norm(step)), *map(float, numbers))

    def _worth_trying(self, step: _Step) -> bool:
        if step.gain <= 0 or not step.length:
            return False
        if self._shared["final"] and self._loss.left == 1 and not self._noisy:  # a probe may come too late
            return True
        clear = step.gain > max(tuned.CLEAR_GAIN * step.deviation, tuned.WORTH_A_STEP * self._slope_cost)
        visible = min(step.gain, max(abs(step.change), step.deviation)) > self._resolution
        return clear and (visible or self._wall is not None)

    def _other_integers(self, settled: bool) -> _Step | None:
        """Without noise, probes leave integer parameters alone. Instead, a step that might gain is tried at times."""
        if self._regressing or not self._grid.integer.any():
            return None
        step = self._best_step(self._radius, caution=-2)
        due = settled or not self._probed.size or self._rng.random() < tuned.NEIGHBOUR_CHANCE
        return step if due and (step.x != self._x)[self._grid.integer].any() else None

    def _try(self, step: _Step) -> None:
        step = step if (x := self._loss.instead(step.x)) is None else self._step_to(x)
        value = self._evaluate(step.x)
        if math.isnan(value) or step.gain <= 0:
            return
        change = value - self._fitted.value
        if self._regressing and change - step.change < CLEAR * math.hypot(step.deviation, self._model.noise):
            change = step.change + step.weight * (change - step.change)
        ratio = -(change + step.pull) / step.gain
        if ratio > 0:
            self._move(step.x, self._fitted.value + change)
            self._width = max(self._width, step.length)
        self._radius = next_radius(self._radius, step.length, ratio)

    def _retreat(self) -> None:
        """After several failures in a row, try a point among the good ones."""
        good = self._samples.points[self._samples.counts > 0][-len(self._x) - 1 :]
        self._evaluate(np.clip(self._rng.dirichlet(np.ones(len(good))) @ good, *self._bounds))

    def _drift(self, step: _Step) -> None:
        """Follow the model by a step too small for an evaluation to check."""
        if step.gain > tuned.CAUTION * step.deviation and step.deviation < 2 * self._resolution:
            self._move(step.x, self._fitted.value + step.change)
            self._fit()

    def _probe(self) -> None:
        """Evaluate the candidate that most lowers the expected cost of the slope's error.

        On a parabola, its repeats may be shared with its mirror image. The pair's difference is free of the curvature,
        so it can be far wider than a point alone, and noise counts for less.
        """
        rng, frame = self._rng, self._frame
        mirroring = self._has_spare_calls and self._repeats > 1 and self._model.is_parabola
        narrowed = int(rng.integers(tuned.WIDTHS)) if self._regressing and not mirroring else 0
        reach = min(self._width, self._own["widest"]) * tuned.NARROW**narrowed if self._regressing else self._radius
        lengths = reach * np.exp(rng.uniform(math.log(tuned.SHORTEST), math.log(tuned.LONGEST), tuned.CANDIDATES))
        steps = rng.standard_normal((tuned.CANDIDATES, self._probed.shape[1])) @ self._probed.T
        steps *= (lengths / np.linalg.norm(steps, axis=1))[:, None]
        if self._regressing:  # with its mirror image, a point gives a slope whatever the curvature
            mirrored = (self._x - self._samples.points[-tuned.CANDIDATES // 3 :]) @ frame.inverse
            steps = np.vstack([steps, mirrored[np.linalg.norm(mirrored, axis=1) < tuned.LONGEST * reach]])
            cells = (
                rng.choice([-1.0, 0.0, 1.0], (len(steps), 1))
                * np.eye(len(self._x))[np.arange(len(steps)) % len(self._x)]
            )
            steps += (self._grid.snapped(self._x, cells) - self._x) @ frame.inverse  # else rounding could undo them all
        drawn = steps
        points, steps = self._allowed(drawn)
        predicted = self._model.predict(steps, self._repeats)
        alone = paired = self._worth(predicted.with_slope, predicted.variance)
        if mirroring:
            mirrors, others = self._allowed(-drawn)
            paired = self._worth(*self._model.contrast(steps, others, self._repeats // 2))
        best = np.argmax(np.maximum(alone, paired))
        if paired[best] > alone[best]:
            self._repeats, rest = self._repeats // 2, self._repeats - self._repeats // 2
            self._evaluate(mirrors[best])
            self._repeats = rest
        if (x := self._loss.instead(points[best])) is not None and self._worth_trying(step := self._step_to(x)):
            self._try(step)
            return
        if math.isnan(self._evaluate(points[best])):
            return
        if self._regressing:
            widest = tuned.WIDEST * max(1, frame.length(self._x - self._own["origin"]))
            length = min(float(np.linalg.norm(steps[best])), widest)
            too_wide = not narrowed and length < tuned.NARROW * self._width
            self._width = max(self._width * (tuned.NARROWING if too_wide else 1), length, tuned.RADIUS_LIMITS[0])
            self._radius = max(self._radius, length)
        else:
            self._move(*self._best_evaluated())

    def _allowed(self, steps: Floats) -> tuple[Floats, Floats]:
        """As `_inside`, and short of the wall."""
        if self._wall:
            steps = steps - np.outer(np.maximum(steps @ self._wall.normal - self._wall.good, 0), self._wall.normal)
        return self._inside(steps)

    def _worth(self, with_slope: Floats, variance: Floats) -> Floats:
        return np.asarray(((with_slope @ self._prices) * with_slope).sum(axis=1) / variance)

    def _evaluate(self, x: Floats) -> float:
        """The mean of the repeats, or NaN."""
        values, until = list[float](), max(self._loss.left - self._repeats, 0)
        x = x if (other := self._loss.instead(x)) is None else other
        if (planned := self._loss.oracle.planned) and planned.is_open:
            change = 0.0 if self._shared["scouting"] else self._step_to(x).change
            planned.expect(self._size * (self._fitted.value + change))
        while self._loss.left > until and self._is_of_use(value := self._loss(x)):
            values.append(value / self._size)
            if self._loss.instead(x) is not None:
                break
        self._samples = self._samples.plus(x, values, self._calls - (len(values) + 1) / 2)
        if not values:
            self._width *= tuned.AFTER_FAILURE
            length = self._frame.length(x - self._x)
            self._radius = max(tuned.AFTER_FAILURE * min(self._radius, tuned.GROWTH * length), tuned.RADIUS_LIMITS[0])
        return float(self._samples.means[-1]) if values else math.nan

    def _report(self, left: float) -> Found:
        frame, size, fit, samples = self._frame, self._size, self._fitted, self._samples
        back = self._model.predict((self._start - self._x)[None] @ frame.inverse)
        change, error = -float(back.change[0]), float(back.deviation[0])
        at_start = np.flatnonzero((samples.points == self._start).all(axis=1) & (samples.counts > 0))
        if len(at_start) and not self._regressing:
            change, error = fit.value - samples.means[at_start[0]], 100 * ROUNDING * abs(fit.value)
        result, value = (self._x, fit.value) if self._noisy else self._best_evaluated()
        in_sizes: dict[str, float | Floats] = {
            "value": fit.value,
            "slope": frame.inverse @ fit.slope,
            "curvature": frame.inverse @ fit.curvature @ frame.inverse.T,
            "average_value": value,
            "change": change,
            "change_error": error,
            "left": left,
        }
        found = {
            "last": self._x,
            "average": result,
            "radius": self._radius,
            "width": self._width,
            "log_variances": self._logs,
        }
        if self._wall:
            found |= {"wall": frame.inverse @ self._wall.normal, "wall_room": self._wall.room(self._radius)}
        found |= {"signal": self._model.signal, "kinked": self._model.kinked}
        if "slope_covariance" in self._wanted:
            found |= {"slope_covariance": size**2 * frame.inverse @ self._model.slope_covariance @ frame.inverse.T}
        return found | {name: size * number for name, number in in_sizes.items()}
