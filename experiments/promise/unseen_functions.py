"""Held-out families of losses, from simulators, test benches and metrics, and their noises. Tune no default on them."""

import math
from typing import Any

import numpy as np
from scipy.linalg import toeplitz
from scipy.special import ndtr

from experiments.promise.draws import autoregressive, between, one_of
from experiments.promise.families import Family, Loss, Shape, each
from experiments.promise.functions import Functions, added
from fl_opzo.arrays import Floats
from fl_opzo.problem.domains import Box, Simplex


def _importances(s: Shape) -> Floats:
    """They fall as a power of their rank, from 1 to 1/condition, in a random order."""
    return s.rng.permutation(np.arange(1.0, s.n + 1) ** -min(math.log(s.condition, s.n), 3))


def knobs(s: Shape) -> Family:
    """A metric of settings on a log scale: a few matter, and too much of one costs more than too little."""
    weights, sides = _importances(s), s.rng.choice([-1, 1], s.n) * s.rng.uniform(0.5, 2, s.n)

    def loss(centre: Floats) -> Loss:
        return Loss(
            lambda x: float(
                weights @ (np.logaddexp(0, sides * (x - centre) - 1) - sides * (x - centre) / (1 + math.e))
            ),
            lambda cp, x: (
                weights @ cp.logistic(cp.multiply(sides, x - centre) - 1)
                - weights * sides / (1 + math.e) @ (x - centre)
            ),
        )

    return each(loss, s.centres(), reach=10)


def steering(s: Shape) -> Family:
    """Inputs that make a damped oscillator follow a path, with a cost of effort, in gusts that push it as they do."""
    steps, gusts, effort = np.arange(s.n), between(s.rng, 0.1, 1) / math.sqrt(s.n * s.batch), 1 / s.condition
    memory, turn = between(s.rng, 0.5, 10), s.rng.uniform(0, 1)

    def loss(inputs: Floats) -> Loss:
        pulse = np.exp(-steps / memory) * np.cos(turn * s.rng.lognormal(0, 0.1) * steps)
        plant = toeplitz(pulse / np.linalg.norm(pulse), np.zeros(s.n))
        path, floor = plant @ inputs, gusts**2 * float((plant**2).sum())

        def cost(x: Floats, pushes: Any = 0) -> float:
            miss = plant @ (x + pushes) - path
            return float(miss @ miss + effort * (x @ x))

        return Loss(
            lambda x: cost(x) + floor,
            lambda cp, x: cp.sum_squares(plant @ x - path) + effort * cp.sum_squares(x) + floor,
            lambda x, rng: cost(x, rng.normal(0, gusts, s.n)),
        )

    return each(loss, s.centres())


def depot(s: Shape) -> Family:
    """The mean distance to customers of unlike sizes. A large one draws the optimum onto itself."""
    scatter = between(s.rng, 0.1, 2) / math.sqrt(s.n)

    def loss(centre: Floats) -> Loss:
        count = int(s.rng.integers(5, 30))
        sites, sizes = centre + scatter * s.rng.normal(size=(count, s.n)) @ s.mixing, s.rng.lognormal(0, 1, count)
        return s.mean_of(
            lambda i, x: sizes[i] * np.linalg.norm(sites[i] - x, axis=1),
            count,
            lambda cp, x: sizes @ cp.norm(sites - cp.outer(np.ones(count), x), axis=1),
        )

    return each(loss, s.centres())


def equalizer(s: Shape) -> Family:
    """A filter's taps: the largest error of its complex response over frequencies, behind a channel with an echo."""
    turns = np.linspace(0, math.pi, 2 * s.n + 6)
    waves, misfit = np.exp(-1j * np.outer(turns, np.arange(s.n))), between(s.rng, 0.02, 0.5)

    def loss(taps: Floats) -> Loss:
        response = (1 + s.rng.uniform(-0.8, 0.8) * np.exp(-1j * s.rng.integers(1, 4) * turns))[:, None] * waves
        wanted = response @ taps + misfit * autoregressive(s.rng, 2, len(turns), 0.5).T @ np.array([1, 1j])

        def convex(cp: Any, x: Any) -> Any:
            parts = cp.vstack([response.real @ x - wanted.real, response.imag @ x - wanted.imag])
            return cp.max(cp.norm(parts, axis=0))

        return Loss(lambda x: float(np.abs(response @ x - wanted).max()), convex)

    return each(loss, s.centres())


def setpoints(s: Shape) -> Family:
    """A day's setpoints follow wishes that vary from day to day, and every change between hours wears the plant."""
    wear, swing = between(s.rng, 0.03, 1) / math.sqrt(s.n), between(s.rng, 0.1, 1) / math.sqrt(s.n)
    comfort = s.rng.uniform(0.3, 2, s.n)

    def loss(usual: Floats) -> Loss:
        wishes = usual + swing * autoregressive(s.rng, 30, s.n, 0.8)
        mean, floor = wishes.mean(axis=0), wishes.var(axis=0) @ comfort
        return s.mean_of(
            lambda i, x: (wishes[i] - x) ** 2 @ comfort + wear * np.abs(np.diff(x)).sum(),
            30,
            lambda cp, x: 30 * (comfort @ cp.square(x - mean) + floor + wear * cp.norm1(cp.diff(x))),
        )

    return each(loss, s.centres())


def dispatch(s: Shape) -> Family:
    """Generators with limits and rising fuel costs. What they leave of the hour's load is bought dearly."""
    limits, price = s.rng.uniform(0.5, 2, s.n), between(s.rng, 1.5, 10)
    bends, swing = s.rng.uniform(0.05, 0.5, s.n) / limits, between(s.rng, 0.01, 0.2)

    def loss(fuel: Floats) -> Loss:
        loads = limits.sum() * s.rng.uniform(0.4, 0.8) * (1 + swing * s.rng.normal(size=24))
        return s.mean_of(
            lambda i, x: fuel @ x + bends @ x**2 + price * np.maximum(loads[i] - x.sum(), 0),
            24,
            lambda cp, x: 24 * (fuel @ x + bends @ cp.square(x)) + price * cp.sum(cp.pos(loads - cp.sum(x))),
        )

    return each(loss, s.positive(0.4), domain=Box(0, limits), usual=limits * one_of(s.rng, 0.2, 0.9))


def routing(s: Shape) -> Family:
    """Shares of traffic over routes with links in common. A link's time grows as the fourth power of its load."""
    links = s.n + 4
    uses = np.vstack([np.eye(s.n), s.rng.random((4, s.n)) < 0.3])
    capacities = (uses.sum(axis=1) + 0.5) / s.n * s.rng.lognormal(0, 0.3, links) * s.rng.uniform(0.7, 1.5)
    loads = uses / capacities[:, None]

    def loss(lengths: Floats) -> Loss:
        times, days = np.append(lengths, np.full(4, 0.3)), s.rng.uniform(0.7, 1.3, 40) ** 4
        jams = 0.15 * times * capacities
        return s.mean_of(
            lambda i, x: times @ uses @ x + days[i] * (jams @ (loads @ x) ** 5),
            40,
            lambda cp, x: 40 * times @ uses @ x + days.sum() * jams @ cp.power(loads @ x, 5),
        )

    return each(loss, s.positive(0.5), domain=Simplex(), usual=np.full(s.n, 1 / s.n))


def blend(s: Shape) -> Family:
    """An ensemble's weights, by the log loss of its mixed forecasts, whose errors are correlated."""
    alike, scatter = s.rng.uniform(0, 0.95), s.rng.uniform(0.7, 2.5)

    def loss(skills: Floats) -> Loss:
        count = int(s.rng.integers(40, 120))
        chances = 0.005 + 0.99 * ndtr(skills - 0.5 + scatter * autoregressive(s.rng, count, s.n, alike))
        return s.mean_of(lambda i, x: -np.log(chances[i] @ x), count, lambda cp, x: -cp.sum(cp.log(chances @ x)))

    return each(loss, s.positive(0.5), domain=Simplex(), usual=np.full(s.n, 1 / s.n))


def truss(s: Shape) -> Family:
    """Cross-sections of bars: their weight, and the compliance fᵀK(x)⁻¹f under a few load cases."""
    joints = int(s.rng.integers(1, min(s.n, 5) + 1))
    bars = np.linalg.qr(s.rng.normal(size=(s.n, joints)))[0]

    def loss(lengths: Floats) -> Loss:
        forces = s.rng.normal(size=(joints, 3)) * math.sqrt(s.n / joints)

        def terms(i: Any, x: Floats) -> Any:
            return (lengths @ x + (forces * np.linalg.solve(bars.T * x @ bars, forces)).sum(axis=0))[i]

        return s.mean_of(terms, 3, lambda cp, x: 3 * lengths @ x + cp.matrix_frac(forces, bars.T @ cp.diag(x) @ bars))

    return each(loss, s.positive(0.3), domain=Box(0.1, 10), usual=np.full(s.n, one_of(s.rng, 0.5, 3.0)))


def gates(s: Shape) -> Family:
    """Logarithms of the sizes in a chain of gates: each one's delay is its load over its size, and area costs."""
    area, variation = between(s.rng, 0.01, 1), between(s.rng, 0.05, 0.5) / math.sqrt(s.batch)
    powers = np.vstack([np.eye(s.n + 1, s.n) - np.eye(s.n + 1, s.n, -1), np.eye(s.n)])

    def loss(centre: Floats) -> Loss:
        weights = np.append(np.ones(s.n + 1), np.full(s.n, area)) * np.exp(-powers @ centre)
        return Loss(
            lambda x: float(weights @ np.exp(powers @ x)),
            lambda cp, x: weights @ cp.exp(powers @ x),
            lambda x, rng: float(
                weights @ np.exp(powers @ x + rng.normal(-(variation**2) / 2, variation, len(powers)))
            ),
        )

    return each(loss, s.centres(), reach=4)


def pricing(s: Shape) -> Family:
    """Minus the revenue, where a visitor buys with the chance exp(−x/c): the best price is c."""
    shares = _importances(s)
    visitors = 1 + np.rint(50 * s.batch * shares / shares.sum()).astype(int)

    def loss(best: Floats) -> Loss:
        return Loss(
            lambda x: -float(x @ (visitors * np.exp(-x / best)) / visitors.sum()),
            sample=lambda x, rng: -float(x @ rng.binomial(visitors, np.exp(-x / best)) / visitors.sum()),
        )

    best = s.positive(0.5)
    return each(loss, best, domain=Box(0, 3 * best.max(axis=0) + 1), usual=np.full(s.n, one_of(s.rng, 0.4, 1.0)))


def scrap(s: Shape) -> Family:
    """The share of parts that miss any of n tolerances, each on a normal measure that several settings shift."""
    tolerances, gain = s.rng.uniform(2, 4, s.n), between(s.rng, 1, 4)

    def loss(centre: Floats) -> Loss:
        def exact(x: Floats) -> float:
            shifts = np.abs(gain * s.mixing @ (x - centre))
            return 1 - float(np.prod(ndtr(tolerances - shifts) - ndtr(-tolerances - shifts)))

        return Loss(exact, sample=lambda x, rng: rng.binomial(10 * s.batch, exact(x)) / (10 * s.batch))

    return each(loss, s.centres(), reach=1.5)


def _dithered(rng: np.random.Generator, level: float, value: float, decrease: float) -> float:
    """A reading in whole steps, rounded up or down at random so that its mean is the value."""
    step = 2 * level * decrease
    return step * float(np.floor(value / step + rng.random())) - value if step > 0 else 0.0


FUNCTIONS = Functions(
    stream=6,
    convex=(knobs, steering, depot, equalizer, setpoints, dispatch, routing, blend, truss, gates),
    one_valley=(pricing, scrap),
    noises={
        "normal": added(lambda rng: rng.standard_normal()),
        "Laplace": added(lambda rng: rng.laplace() / math.sqrt(2)),
        "stalling": added(lambda rng: rng.normal(0, 0.4) + 4 * ((rng.random() < 0.05) - 0.05)),
        "dithered": _dithered,
    },
)
