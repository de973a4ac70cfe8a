"""The paper's local solver PS, written as a local step of one's own. Copy it, and change it.

fl-opzo fit demo: --client site --target y --local clients.sliding:prox_sliding --lam 10 --rounds 10 --budget 2000 \\
    --out runs/own

Its first steps in round k are about k/λ long. So it needs a λ above the losses' curvature, and few, long rounds.
"""

from collections.abc import Callable

import numpy as np

from fl_opzo import LocalProblem
from fl_opzo.arrays import Floats


def prox_sliding(
    f: Callable[[Floats], float], problem: LocalProblem, rng: np.random.Generator, radius: float = 0.1
) -> tuple[Floats, Floats]:
    """Lines 7 to 13 of fl_opzo/algorithm.py. Returns the last point and the average."""
    u = average = problem.centre
    for t in range(1, problem.evaluations // 2 + 1):
        p, theta = t / 2, 2 * (t + 1) / (t * (t + 3))

        e = rng.standard_normal(u.size)
        e /= np.linalg.norm(e)
        d = u.size / (2 * radius) * (f(u + radius * e) - f(u - radius * e)) * e

        u = u - (d + problem.pull(u)) / (problem.beta * (1 + p))
        average = (1 - theta) * average + theta * u
    return u, average
