"""A client's work with the paper's estimator: one direction on the unit sphere for each step.

`calibrate` and `slide` run as they stand over a Python function, and are compiled into the table kernel. They reach the
loss through `evaluate(loss, x)` alone, which draws fresh noise at each call and gives NaN for a failure.
"""

import math
from collections.abc import Callable
from typing import TypeVar

from fl_opzo.core.arrays import Floats, Words
from fl_opzo.core.compiled import compiled, inlined
from fl_opzo.core.draws import draw_direction
from fl_opzo.core.ps import mix, prox_step

L = TypeVar("L")

# A client's row of Request.tuning.
SMOOTHING = 0  # r
FLOOR = 1  # the least β
INERTIA = 2  # β·t₀/2, which keeps the first steps short
REACH = 3  # the radius of the ball that steps stay in
CONTROL = 4  # 1 to estimate h + d as a whole, with h as a control variate
CENTRE_EVERY = 5  # evaluate u itself at every so many steps; 0 for never
TUNING_WIDTH = 6

# A client's row of Reply.learned.
VALUE = 0  # the mean value of f at the probes
SPREAD = 1  # the mean of ‖d‖², less what the control variate explains
CURVATURE = 2  # τ = n·mean(f⁺ + f⁻ - 2f)/r²
SAMPLES = 3  # how many terms that mean has
NOISE = 4  # σ², in calibration
LEARNED_WIDTH = 5

SCRATCH_ROWS = 5


@compiled
def place(point: Floats, u: Floats, e: Floats, distance: float) -> None:
    for j in range(u.size):
        point[j] = u[j] + distance * e[j]


@compiled
def estimate(linear: Floats, h: Floats, e: Floats, slope: float, control: bool) -> float:
    """linear ← h + d, with d = n·slope·e and slope = (f⁺ - f⁻)/2r. Returns the squared norm of the random part.

    With `control`, linear ← n·(slope + ⟨h, e⟩)·e. That has the same mean, and vanishes at the optimum, where ∇f = -h.
    """
    n = e.size
    if control:
        for j in range(n):
            slope += h[j] * e[j]
    kept = 0.0 if control else 1.0
    for j in range(n):
        linear[j] = kept * h[j] + n * slope * e[j]
    return (n * slope) ** 2


@compiled
def _weigh(weights: Floats, inertia: Floats, beta: Floats, tuning: Floats, t: int) -> None:
    """β, and β·p_t with p_t = (t + t₀)/2."""
    floor, shift = tuning[FLOOR], tuning[INERTIA]
    for j in range(beta.size):
        weights[j] = max(beta[j], floor)
        inertia[j] = weights[j] * (0.5 * t) + shift


@compiled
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


@inlined
def calibrate(
    evaluate: Callable[[L, Floats], float],
    loss: L,
    stream: Words,
    start: Floats,
    tuning: Floats,
    allowance: int,
    learned: Floats,
    scratch: Floats,
) -> int:
    """Measure the noise at the start, and the curvature and slope around it. Returns the evaluations used."""
    n, r, e, point = start.size, tuning[SMOOTHING], scratch[0], scratch[1]
    pairs = 3 * allowance // 8
    repeats, mean, squares = 0, 0.0, 0.0
    for _ in range(allowance - 2 * pairs):
        value = evaluate(loss, start)
        if not math.isnan(value):
            repeats += 1
            deviation = value - mean
            mean += deviation / repeats
            squares += deviation * (value - mean)
    good, bend, spread = 0, 0.0, 0.0
    for _ in range(pairs):
        draw_direction(stream, e)
        place(point, start, e, r)
        plus = evaluate(loss, point)
        place(point, start, e, -r)
        minus = evaluate(loss, point)
        if not math.isnan(plus + minus):
            good += 1
            bend += plus + minus - 2 * mean
            spread += (n * (plus - minus) / (2 * r)) ** 2
    learned[VALUE], learned[NOISE] = mean, squares / max(repeats - 1, 1)
    learned[SPREAD], learned[SAMPLES] = spread / max(good, 1), good
    learned[CURVATURE] = n * bend / (max(good, 1) * r * r)
    return allowance


@inlined
def slide(
    evaluate: Callable[[L, Floats], float],
    project: Callable[[Floats, float], None],
    loss: L,
    stream: Words,
    centre: Floats,
    h: Floats,
    beta: Floats,
    tuning: Floats,
    allowance: int,
    u: Floats,
    average: Floats,
    learned: Floats,
    scratch: Floats,
) -> int:
    """PS from `u`, for as many steps as the allowance pays for. Leaves u_T and ũ_T, and returns the evaluations used.

    The average weighs u_t by 1 + t + t₀. For t₀ = 0 that is the paper's θ_t = 2(t + 1)/(t(t + 3)).
    """
    n, r, every = u.size, tuning[SMOOTHING], int(tuning[CENTRE_EVERY])
    e, point, linear, weights, inertia = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    used, t, samples = 0, 0, 0
    total, values, spread, bend = 0.0, 0.0, 0.0, 0.0
    mix(average, u, 1.0)
    while used + 2 <= allowance:
        draw_direction(stream, e)
        place(point, u, e, r)
        plus = evaluate(loss, point)
        place(point, u, e, -r)
        minus = evaluate(loss, point)
        used += 2
        if math.isnan(plus + minus):
            continue
        t += 1
        values += 0.5 * (plus + minus)
        if every > 0 and (t % every == 0 or used + 1 == allowance) and used < allowance:
            second_difference = plus + minus - 2 * evaluate(loss, u)
            used += 1
            if not math.isnan(second_difference):
                bend += second_difference
                samples += 1
        spread += estimate(linear, h, e, (plus - minus) / (2 * r), tuning[CONTROL] > 0)
        _weigh(weights, inertia, beta, tuning, t)
        prox_step(u, centre, linear, weights, inertia)
        project(u, tuning[REACH])
        weight = inertia[n - 1] + 0.5 * weights[n - 1]
        total += weight
        mix(average, u, weight / total)
    learned[VALUE], learned[SPREAD], learned[NOISE] = values / max(t, 1), spread / max(t, 1), 0.0
    learned[CURVATURE], learned[SAMPLES] = n * bend / (max(samples, 1) * r * r), samples
    return used
