"""PS on one client, with a block of directions in each step and a constant inertia.

A probe of size ℓ is v = r·√ℓ·B·e with r = √(δ/τ), so that a parabola of curvature τH has the second difference
q = f⁺ + f⁻ - 2f = ℓδ there. The depth δ comes from the server. The client follows τ and the noise σ as it goes.
"""

import math

import numpy as np

from fl_opzo.algorithm import prox_step
from fl_opzo.arrays import Floats, Words
from fl_opzo.problem.domains import Domain, Simplex
from fl_opzo.solvers.adaptive import constants as tuned
from fl_opzo.solvers.adaptive.metric import WhitenedFrame
from fl_opzo.solvers.adaptive.probes import Pattern, Transfers
from fl_opzo.solvers.adaptive.state import ClientMemory, StepSums
from fl_opzo.solvers.base import Found, Oracle
from fl_opzo.solvers.constants import CLEAR, SMALL, latest_weight
from fl_opzo.solvers.messages import Solve

_DEVIATION = math.sqrt(math.pi) / 2  # σ, over the mean |difference| of two evaluations


def solve(loss: Oracle, stream: Words, request: Solve, row: int) -> Found:
    """One client's round.

    A muted client, whose loss looks flat and whose noise dwarfs the others' losses, goes where the penalty pulls it. It
    still probes, in case a signal shows.
    """
    found = Slide(loss, stream, request, row).run(request.start[row].copy())
    if not request.own["muted"][row]:
        return found
    pulled = request.centre[row] - request.h[row] / np.where(request.beta > 0, request.beta, math.inf)
    return {**found, **dict.fromkeys(("last", "average"), request.domain.project(pulled) if request.domain else pulled)}


class Slide:
    """One round's work. The client's own orders are δ, the path and its memory."""

    def __init__(self, loss: Oracle, stream: Words, request: Solve, row: int) -> None:
        n, plan, domain = request.start.shape[1], request.shared, request.domain
        self._loss, self._stream, self._domain = loss, stream, domain
        self._depth, self._room, self._reach = float(request.own["depth"][row]), float(plan["room"]), plan["reach"]
        self._damping = tuned.LAST_DAMPING if plan["finishing"] else tuned.DAMPING
        self._memory = memory = ClientMemory.of(request.own, row)
        self._frame = frame = WhitenedFrame(request.shared["root"], request.beta)
        normal = frame.slope_in(np.ones(n)) if isinstance(domain, Simplex) else None
        pattern = Transfers if plan["transfers"] else Pattern
        self._pattern = pattern(
            normal, frame.move_in(request.own["path"][row]), int(plan["pairs"]), bool(plan["finishing"])
        )
        self._geometry = (
            Entropy(frame, request.centre[row], request.beta, domain, memory.force)
            if isinstance(domain, Simplex) and domain.geometry == "entropy"
            else Euclidean(frame, request.centre[row], request.beta, domain, memory.force)
        )
        self._h, self._gradient = frame.slope_in(request.h[row]), frame.slope_in(memory.gradient)
        self._skew = frame.slope_in(memory.skew)
        self._sums, self._misfit = StepSums(), np.zeros_like(frame.metric)

    def run(self, u: Floats) -> Found:
        """Returns u and its plain mean, the memory, the sums and the metric's misfit."""
        memory, sums, cost = self._memory, self._sums, self._pattern.cost
        average, steps = u.copy(), 0
        while self._loss.calls + cost <= self._loss.allowance:
            u[:] = self._step(u.copy())
            steps += 1
            average += (u - average) / steps
        memory.gradient, memory.force = self._frame.slope_out(self._gradient), self._geometry.force
        memory.skew = self._frame.slope_out(self._skew)
        memory.value = sums.value_sum / sums.steps if sums.steps else memory.value
        misfit = self._frame.unturned(self._misfit)
        return {"last": u, "average": average, "misfit": misfit, **vars(memory), **vars(sums)}

    def _step(self, u: Floats) -> Floats:
        memory, pattern, frame, domain, loss = self._memory, self._pattern, self._frame, self._domain, self._loss
        radius = math.sqrt(self._depth / memory.curvature)
        directions = pattern.draw(self._stream)
        lengths = radius * np.sqrt(pattern.sizes)
        probes = frame.move_out(directions) * lengths[:, None]
        centre, factor = domain.fit(u, probes, self._room) if domain else (u, 1.0)
        probes *= factor
        lengths *= factor
        points = np.concatenate([centre[None], centre + probes, centre - probes])
        points = domain.mend(points) if domain else points

        slope = radius * math.sqrt(self._gradient @ self._gradient)
        loss.expect(abs(memory.latest) + self._depth + memory.noise + slope, strictly=True)
        value = loss(points[0])
        if math.isnan(value) or self._is_wall(u, value, slope):
            return memory.good
        memory.good, memory.latest = u, value
        memory.age += 1
        values = np.array([value, *map(loss, points[1:])])
        self._follow_noise(points, values)
        if loss.calls == loss.allowance and math.isnan(values[-1]):
            return u  # retries used up the allowance

        slopes, second_differences = self._differences(values, lengths)
        confirmed = self._confirmed_share() if domain else 1.0
        if domain:  # carry the slopes and the value from the centre back to u, along the parabola
            shift = frame.move_in(u - centre)
            rise = confirmed * memory.curvature * float(shift @ shift)
            slopes += confirmed * memory.curvature * (directions @ shift)
            value += float(self._gradient @ shift) - rise / 2
            self._sums.shift += rise
        self._sums.value_sum += value
        self._sums.steps += 1
        self._sums.capped += factor < 1

        estimate = self._estimate(directions, lengths, slopes)
        self._follow_curvature(directions, probes, second_differences, self._depth * factor**2)
        # Noise alone must move a step by only a part of r.
        stiffness = memory.curvature * max(confirmed, tuned.LEAST_CURVATURE_SHARE)
        damping = (
            self._damping * memory.noise * math.sqrt(min(pattern.freedom, tuned.DAMPED_FREEDOM)) / (factor * radius**2)
        )
        inertia = max(pattern.freedom / pattern.random, 1.0) * (stiffness + damping)
        laziness = 1 - 1 / (1 + tuned.LAZINESS * memory.age)
        return self._geometry.step(u, self._h + estimate, inertia, radius, laziness)

    def _differences(self, values: Floats, lengths: Floats) -> tuple[Floats, Floats]:
        """Each pair's slope and second difference q, NaN where it failed."""
        plus, minus = (values[1:] - values[0]).reshape(2, -1)
        second_differences = plus + minus
        if np.isnan(second_differences).all():
            # At the edge of where the loss exists, the parabola stands in for the failed side.
            predicted = self._confirmed_share() * self._memory.curvature * lengths**2
            plus = np.where(np.isnan(plus), predicted - minus, plus)
            minus = np.where(np.isnan(minus), predicted - plus, minus)
        return (plus - minus) / (2 * lengths), second_differences

    def _is_wall(self, u: Floats, value: float, slope: float) -> bool:
        """Whether the loss rose far more than a step could make it. The step is then taken back."""
        memory = self._memory
        rise = (value - memory.latest) / tuned.WALL - self._depth - memory.noise
        return rise > slope and not np.array_equal(u, memory.good)

    def _confirmed_share(self) -> float:
        """The share of τ that the loss clearly shows, which is 0 for a linear one. The rest only keeps probes short."""
        memory = self._memory
        error = tuned.CURVATURE_ERRORS * tuned.SECOND_DIFFERENCE_NOISE * memory.noise / math.sqrt(memory.age + 1)
        if memory.second_difference > error:
            return min((memory.second_difference - error**2 / memory.second_difference) / memory.predicted, 1.0)
        return 0.0

    def _estimate(self, directions: Floats, lengths: Floats, slopes: Floats) -> Floats:
        """d = g + Σ gain_i·(slope_i - ⟨g, e_i⟩)·e_i, around a running gradient g.

        A failed pair adds nothing, and a pair that met a wall or an outlier adds no more than a steep slope would.
        """
        memory, pattern = self._memory, self._pattern
        limit = tuned.STEEPEST * (memory.curvature * lengths + memory.noise / lengths)
        limit += 2 * math.sqrt(self._gradient @ self._gradient / pattern.freedom)  # a wrong g must be able to go
        surprises = np.minimum(np.maximum(slopes - directions @ self._gradient, -limit), limit)
        surprises[np.isnan(surprises)] = 0
        skew = (pattern.contrast * surprises) @ directions * pattern.freedom
        self._sums.skew_products += float(self._skew @ skew) / memory.curvature
        self._sums.skew_squares += float(skew @ skew) / (2 * memory.curvature)
        self._skew += skew
        correction = (pattern.gains * surprises) @ directions
        estimate: Floats = self._gradient + correction
        self._gradient += tuned.GRADIENT_RATE * min(pattern.random / pattern.freedom, 1.0) * correction
        return estimate

    def _follow_curvature(self, directions: Floats, probes: Floats, second_differences: Floats, depth: float) -> None:
        """Each pair's ε = q/(ℓδ) - 1 corrects τ by its mean, and the metric by the rest.

        A probe as long as the reach counts as if it had curved by δ, which restrains parameters that have no effect.
        A failed pair counts as a steep one, so that probes draw back from where the loss fails.
        """
        memory, pattern, sums = self._memory, self._pattern, self._sums
        variance = tuned.ERROR_VARIANCE * min(memory.noise / depth, 1 / SMALL) ** 2
        limit = tuned.RATIO_LIMIT + CLEAR * math.sqrt(variance) / pattern.sizes
        ratios = np.minimum(np.maximum(second_differences / (depth * pattern.sizes), 2 - limit), limit)
        failed = np.isnan(ratios)
        if failed.any():
            ratios[failed] = tuned.FAILED_RATIO
            sums.failed_pairs += int(failed.sum())
        else:
            second_difference, roughness = (
                depth * float(pattern.shares @ ratios),
                depth * float(pattern.contrast @ ratios),
            )
            memory.second_difference += latest_weight(memory.age) * (second_difference - memory.second_difference)
            memory.predicted += latest_weight(memory.age) * (depth - memory.predicted)
            sums.second_difference_sum += second_difference
            sums.roughness += roughness
            sums.roughness_squares += roughness * roughness
        restraint = ((probes / self._reach) ** 2).sum(axis=1) * self._depth / (depth * pattern.sizes)
        errors = ratios + np.minimum(restraint, tuned.MOST_RESTRAINT) - 1
        mean = float(pattern.shares @ errors)
        memory.curvature *= math.exp(tuned.CURVATURE_RATE * mean / max(1.0, tuned.CURVATURE_PATIENCE * variance))
        metric_weights = pattern.metric_weights * (errors - mean)
        self._misfit += self._frame.outer_sum(directions, metric_weights)
        sums.scatter += float(metric_weights @ metric_weights) + 2 * variance * pattern.random
        sums.pairs += pattern.random

    def _follow_noise(self, points: Floats, values: Floats) -> None:
        """Every other step evaluates one point twice: the centre and a wide probe in turn."""
        memory, sums = self._memory, self._sums
        if memory.age % 2:
            return
        at = 1 + self._pattern.paths if memory.age % 4 else 0
        difference = math.nan if math.isnan(values[at]) else abs(self._loss(points[at]) - float(values[at]))
        if math.isnan(difference):
            return
        rate = max(tuned.NOISE_RATE, 1 / (2 + memory.age / 2))
        memory.noise += rate * (max(_DEVIATION * difference, memory.quantum) - memory.noise)
        if at:
            sums.probe_noise += difference
            sums.probe_repeats += 1
        else:
            sums.centre_noise += difference
            sums.centre_repeats += 1


class Euclidean:
    """PS's step in the learned metric. Slopes come in the frame's coordinates.

    u ← argmin over the domain of ⟨linear, y⟩ + ½ Σ β_j (y_j - centre_j)² + inertia/2·‖y - u‖²_H.

    The projection is lazy: most of the force with which the boundary pushed back is added to the next step's slope.
    Noise then no longer lifts a model off a bound that holds at the optimum.
    """

    def __init__(
        self, frame: WhitenedFrame, centre: Floats, beta: Floats, domain: Domain | None, force: Floats
    ) -> None:
        self._frame, self._centre, self._domain = frame, centre, domain
        self._beta = np.diag(beta) if frame.metric.ndim == 2 else beta
        self._force = frame.slope_in(force)

    @property
    def force(self) -> Floats:
        return self._frame.slope_out(self._force)

    def step(self, u: Floats, linear: Floats, inertia: float, longest: float, laziness: float) -> Floats:
        frame, domain = self._frame, self._domain
        linear = linear - laziness * self._force if domain else linear
        move = prox_step(np.zeros(u.size), frame.move_in(self._centre - u), linear, frame.beta, inertia)
        if domain:
            wanted = u + frame.move_out(move)
            excess = frame.move_in(wanted - domain.nearest(wanted, self._beta + inertia * frame.metric))
            self._force, move = (frame.beta + inertia) * excess, move - excess
        u = u + frame.move_out(move) * (longest / max(longest, math.sqrt(move @ move)))
        return domain.mend(u) if domain else u


class Entropy:
    """`Euclidean`'s step on logarithms, then normalized: V is the Kullback–Leibler divergence."""

    def __init__(self, frame: WhitenedFrame, centre: Floats, beta: Floats, domain: Simplex, force: Floats) -> None:
        self._frame, self._domain, self.force = frame, domain, force
        self._least = tuned.LEAST_WEIGHT / centre.size  # a weight of 0 could never grow again
        self._centre, self._beta = np.log(np.maximum(centre, self._least)), np.full(centre.size, beta.max())
        self._curvatures = frame.metric.diagonal() if frame.metric.ndim == 2 else frame.metric

    def step(self, u: Floats, linear: Floats, inertia: float, longest: float, laziness: float) -> Floats:
        # Near u, V is Σ (y_j - u_j)²/2u_j. This inertia matches the metric's on the weights that hold the mass.
        inertia *= tuned.ENTROPY_INERTIA * float(self._curvatures @ u**2)
        logs = np.log(np.maximum(u, self._least))
        logs = prox_step(logs, self._centre, self._frame.slope_out(linear), self._beta, inertia)
        weights = np.exp(logs - logs.max())
        move = weights / weights.sum() - u
        return self._domain.mend(u + move * (longest / max(longest, float(np.linalg.norm(self._frame.move_in(move))))))
