"""Baselines that use gradients. Each yields its state after every round, without end.

`local` gives every client's ∇f_m at its own row of the models, perhaps with noise. `pull` is the penalty's gradient.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from experiments.common.curves import State
from fl_opzo.arrays import Floats
from fl_opzo.methods.baselines import newest_share

Gradients = Callable[[Floats], Floats]


def least_bytes(models: Floats, rounds: int) -> int:
    """One model to each client and one back, in each round."""
    return 2 * models.nbytes * rounds


def mirror_descent(local: Gradients, pull: Gradients, start: Floats, step: float, cost: int = 1) -> Iterator[State]:
    """x ← x - η·(∇f(x) + ∇g(x)), once a round. A call of `local` costs `cost` evaluations."""
    x = average = start
    for k in itertools.count(1):
        x = x - step * (local(x) + pull(x))
        average = average + newest_share(k) * (x - average)
        yield State(k, cost * k, least_bytes(x, k), (x, average))


def accelerated(local: Gradients, pull: Gradients, start: Floats, step: float) -> Iterator[State]:
    """Nesterov's method: the same step, from a point ahead of x."""
    x = ahead = average = start
    for k in itertools.count(1):
        x, before = ahead - step * (local(ahead) + pull(ahead)), x
        ahead = x + (k - 1) / (k + 2) * (x - before)
        average = average + newest_share(k) * (x - average)
        yield State(k, k, least_bytes(x, k), (x, average))


def mr_mtl(local: Gradients, lam: Floats, start: Floats, step: float, local_steps: int) -> Iterator[State]:
    """Local steps on f_m + λ/2·‖x - x̄‖², with x̄ frozen for the round."""
    x = average = start
    for k in itertools.count(1):
        mean = x.mean(axis=0)
        for _ in range(local_steps):
            x = x - step * (local(x) + lam * (x - mean))
        average = average + newest_share(k) * (x - average)
        yield State(k, k * local_steps, least_bytes(x, k), (x, average))


def l2gd(
    local: Gradients, lam: Floats, start: Floats, step: float, local_steps: float, generator: np.random.Generator
) -> Iterator[State]:
    """With probability 1 - p a local step of α∇f_m/(M(1 - p)), otherwise a move toward x̄ by the share αλ/(Mp).

    `step` is α/(M(1 - p)), and `local_steps` is (1 - p)/p. Moves in a row leave x̄ as it is, so they share a round.
    """
    p, x, average, gradients, iterations = 1 / (1 + local_steps), start, start, 0, 0
    for k in itertools.count(1):
        steps, moves = int(generator.geometric(p)), int(generator.geometric(1 - p))
        for turn in range(steps + moves):
            x = x - step * (local(x) if turn < steps else local_steps * lam * (x - x.mean(axis=0)))
            iterations += 1
            average = average + newest_share(iterations) * (x - average)
        gradients += steps
        yield State(k, gradients, least_bytes(x, k), (x, average))
