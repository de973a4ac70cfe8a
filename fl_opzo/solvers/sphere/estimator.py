"""A client's work with the paper's PS and estimator, and what we measure along the way.

`slide` runs as it stands over a Python function, and is compiled into the table kernel. It reaches the loss through
`evaluate(loss, x, compared)` alone, which gives NaN for a failure. `compared` says that the value will be compared
with the one before, so a loss may keep its batch. Calibration is a slide that measures at every step and doesn't move.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fl_opzo.algorithm import estimate_gradient, prox_sliding, shift
from fl_opzo.arrays import Arrays, Floats, Ints, Words
from fl_opzo.compiled import compiled, inlined, not_inlined
from fl_opzo.problem.problem import Problem
from fl_opzo.records import MalformedError
from fl_opzo.solvers.base import Found, Oracle, Orders, require_budget
from fl_opzo.solvers.messages import Reply, Shapes, Solve, SolverRequest
from fl_opzo.solvers.sphere import constants as tuned

L = TypeVar("L")

_CALLS_TO_MEASURE = 4  # f⁺ and f⁻, and then f at u and f⁻ again
# The places of a slide's running sums
_CALLS, _STEPS, _SAMPLES, _VALUES, _SPREAD, _SECOND_DIFFERENCES, _NOISE = _SUMS = range(7)
_MEASURED: Shapes = dict.fromkeys(("value", "spread", "curvature", "samples", "noise"), ())


class SlideArrays(NamedTuple):
    """A request and its reply, as compiled code reads them. All but β have a row for each client."""

    centre: Floats
    h: Floats
    beta: Floats
    allowance: Ints
    # The orders
    smoothing: Floats  # r
    damping: Floats  # PS's: the step size stays below its inverse
    reach: Floats  # the radius of the ball that steps stay in
    check_every: Floats  # steps between two measurements of τ and σ, which cost two more evaluations; 0 for never
    limit: Floats  # the longest d - guess that a step follows
    guess: Floats  # of ∇f, which serves as a control variate; the paper's is 0
    # What is found
    last: Floats  # u
    average: Floats
    value: Floats  # the mean value of f at the probes
    spread: Floats  # the mean of ‖d‖², less what the guess explains
    curvature: Floats  # τ = n·mean(f⁺ + f⁻ - 2f)/r²
    samples: Floats  # how many terms that mean has
    noise: Floats  # σ², from as many repeated evaluations
    miss: Floats  # the mean of d - guess; it has no columns unless it was asked for
    first: Floats  # the first step's f⁺ and f⁻, likewise

    @classmethod
    def of(cls, request: SolverRequest, reply: Reply, n: int) -> "SlideArrays":
        """Compiled code checks no bounds, so the request must fit n parameters. Calibration has no subproblem."""
        start, count = request.start, len(request.clients)
        arrays: Arrays = {name: np.zeros((count, 0)) for name in ("miss", "first")} | request.own | reply.found
        if isinstance(request, Solve):
            arrays |= {"centre": request.centre, "h": request.h, "beta": request.beta}
        else:
            arrays |= {"centre": start, "beta": np.zeros(n)} | {
                name: np.zeros((count, n)) for name in ("h", "last", "average")
            }
        shapes: Shapes = dict.fromkeys(("centre", "h", "guess", "last", "average"), (count, n))
        shapes |= {"beta": (n,), "miss": (count, n if "miss" in reply.found else 0)}
        shapes["first"] = (count, 2 if "first" in reply.found else 0)
        fitting = all(a.shape == shapes.get(name, (count,)) and a.dtype == np.float64 for name, a in arrays.items())
        if not fitting or start.shape != (count, n) or len(arrays) != len(cls._fields) - 1:
            raise MalformedError(f"the request doesn't fit {n} parameters")
        arrays["last"][:] = start
        return cls(allowance=request.allowance, **arrays)


def orders_for(problem: Problem, allowance: Ints, wanted: Shapes, **given: Floats | float) -> Orders:
    """The paper's steps, but for the fields of a SlideArrays that are given."""
    usual = {"damping": 0.0, "reach": np.inf, "check_every": 0.0, "limit": np.inf}
    own = {name: np.full(problem.clients, value, float) for name, value in (usual | given).items() if name != "guess"}
    own["guess"] = np.asarray(given.get("guess", np.zeros((problem.clients, problem.start.size))))
    return Orders(allowance, own, wanted | _MEASURED)


def calibration_at(problem: Problem, distance: float) -> Orders:
    """A few dozen evaluations at that distance from the start. With a limit of 0, no step moves."""
    require_budget(problem, tuned.LEAST_BUDGET)
    steps = min(tuned.MOST_CALIBRATION_STEPS, problem.budget // tuned.BUDGET_FOR_A_CALIBRATION_STEP)
    allowance = np.full(problem.clients, _CALLS_TO_MEASURE * steps)
    return orders_for(problem, allowance, {}, smoothing=distance, damping=1, check_every=1, limit=0)


def centred(request: SolverRequest, reply: Reply, curvature: Floats) -> Floats:
    """Each client's f at the centre of its probes, which lie higher by r²τ/2n."""
    values: Floats = reply.found["value"] - request.own["smoothing"] ** 2 * curvature / (2 * request.start.shape[1])
    return values


def scratch_for(n: int) -> Floats:
    return np.zeros((5, max(n, len(_SUMS))))


def on_sphere(oracle: Oracle, stream: Words, request: SolverRequest, row: int) -> Found:
    """Calibrate or solve over a Python function. A probe outside the domain is moved onto it."""
    domain, own, n = request.domain, _in_double(request.take(slice(row, row + 1))), request.start.shape[1]
    seeds = np.random.default_rng(stream)
    oracle.expect(float(request.shared.get("usual", math.nan)))

    def evaluate(loss: Oracle, x: Floats, compared: bool) -> float:
        if not compared:
            loss.draw(seeds)
        return loss(domain.project(x) if domain else x)

    def project(u: Floats, reach: float) -> None:
        if domain:
            u[:] = domain.project(u)
        else:
            stay_within(u, reach)

    reply = own.blank_reply()
    slide(evaluate, project, oracle, stream, SlideArrays.of(own, reply, n), 0, scratch_for(n))
    return {name: array[0] for name, array in reply.found.items()}


def _in_double(request: SolverRequest) -> SolverRequest:
    """A module's vectors may have single precision, and a method may give one centre for all."""
    start = np.asarray(request.start, np.float64)
    if not isinstance(request, Solve):
        return replace(request, start=start)
    centre, h = (np.array(np.broadcast_to(part, start.shape), np.float64) for part in (request.centre, request.h))
    return replace(request, start=start, centre=centre, h=h, beta=np.asarray(request.beta, np.float64))


@inlined
def stay_within(u: Floats, radius: float) -> None:
    """Project onto the ball around the origin."""
    if radius < math.inf:
        squares = 0.0
        for j in range(u.size):
            squares += u[j] * u[j]
        if squares > radius * radius:
            shrink = radius / math.sqrt(squares)
            for j in range(u.size):
                u[j] *= shrink


class _Slide(NamedTuple):
    """One client's slide under way."""

    evaluate: Callable[[Any, Floats, bool], float]
    project: Callable[[Floats, float], None]
    loss: Any
    stream: Words
    arrays: SlideArrays
    i: int  # the client's row in those
    e: Floats
    point: Floats
    sums: Floats
    values: Floats  # room for those of a measurement


@inlined
def slide(
    evaluate: Callable[[L, Floats, bool], float],
    project: Callable[[Floats, float], None],
    loss: L,
    stream: Words,
    arrays: SlideArrays,
    i: int,
    scratch: Floats,
) -> int:
    """PS for client i, as far as its allowance goes. Leaves u_T, ũ_T and the measurements, and returns its calls."""
    u, r, miss = arrays.last[i], arrays.smoothing[i], arrays.miss[i]
    n = u.size
    d, e, point, sums = scratch[0, :n], scratch[1, :n], scratch[2, :n], scratch[3]
    for place in range(sums.size):
        sums[place] = 0.0

    client = _Slide(evaluate, project, loss, stream, arrays, i, e, point, sums, scratch[4])
    h, centre, damping = arrays.h[i], arrays.centre[i], arrays.damping[i]
    prox_sliding(_estimate, _project, client, h, centre, arrays.beta, damping, u, arrays.average[i], d)

    steps, samples = max(sums[_STEPS], 1.0), max(sums[_SAMPLES], 1.0)
    arrays.value[i], arrays.spread[i] = sums[_VALUES] / steps, sums[_SPREAD] / steps
    arrays.samples[i], arrays.noise[i] = sums[_SAMPLES], sums[_NOISE] / samples
    arrays.curvature[i] = n * sums[_SECOND_DIFFERENCES] / (samples * r * r)
    for j in range(miss.size):
        miss[j] /= steps
    return int(sums[_CALLS])


@inlined
def _project(client: _Slide, u: Floats) -> None:
    client.project(u, client.arrays.reach[client.i])


@inlined
def _estimate(client: _Slide, u: Floats, d: Floats) -> bool:
    """The paper's d, with a control variate and our measurements. A step whose evaluation fails is drawn anew."""
    arrays, i, e, point, sums = client.arrays, client.i, client.e, client.point, client.sums
    r, every = arrays.smoothing[i], int(arrays.check_every[i])
    while sums[_CALLS] + 2 <= arrays.allowance[i]:
        plus, minus = estimate_gradient(client.evaluate, client.loss, client.stream, u, r, d, e, point)
        sums[_CALLS] += 2

        if every > 0 and int(sums[_STEPS]) % every == 0 and sums[_CALLS] + 2 <= arrays.allowance[i]:
            _measure(client, u, plus, minus)
        if math.isnan(plus + minus):
            continue

        if sums[_STEPS] == 0 and arrays.first.shape[1]:
            arrays.first[i, 0], arrays.first[i, 1] = plus, minus
        miss = steadied(d, e, arrays.guess[i], arrays.limit[i])
        shift(arrays.miss[i], arrays.miss[i], e, miss)
        sums[_STEPS] += 1
        sums[_VALUES] += 0.5 * (plus + minus)
        sums[_SPREAD] += miss * miss
        return True
    return False


@not_inlined
def _measure(client: _Slide, u: Floats, plus: float, minus: float) -> None:
    """Two more calls show the curvature along e and the noise."""
    e, r, sums, values = client.e, client.arrays.smoothing[client.i], client.sums, client.values
    # One call in a loop is compiled once. The noise is measured away from u, since at x = 0 every row of a classifier
    # has the same loss.
    for call, distance in enumerate((0.0, -r)):
        shift(client.point, u, e, distance)
        values[call] = client.evaluate(client.loss, client.point, call == 0)
    middle, minus_again = values[0], values[1]
    sums[_CALLS] += 2
    if not math.isnan(plus + minus + middle + minus_again):
        sums[_SAMPLES] += 1
        sums[_SECOND_DIFFERENCES] += plus + minus - 2 * middle
        sums[_NOISE] += 0.5 * (minus - minus_again) ** 2


@compiled
def steadied(d: Floats, e: Floats, guess: Floats, limit: float) -> float:
    """d ← guess + miss·e, with miss = ⟨d - n·guess, e⟩ cut to the limit. Returns the miss, uncut.

    Every guess of the gradient leaves the mean of d as it is, and a good one takes away its variance.
    """
    miss = 0.0
    for j in range(e.size):
        miss += (d[j] - e.size * guess[j]) * e[j]
    shift(d, guess, e, min(max(miss, -limit), limit))
    return miss
