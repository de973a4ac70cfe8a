"""A loss's slope and curvature from its values, by central differences: n² + n + 3 values for n parameters."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from fl_opzo.arrays import Floats, map_eigenvalues

_SHORTER = 0.25  # the last two points' distance, which shows whether the loss is as curved there


def calls(n: int) -> int:
    return n * n + n + 3


def offsets(n: int) -> Iterator[Floats]:
    """In steps: the centre, and both ways along each axis, each pair of axes, and a short way along all."""
    axes = np.eye(n)
    yield np.zeros(n)
    for offset in (*axes, *(axes[i] + axes[j] for i, j in combinations(range(n), 2)), np.full(n, _SHORTER)):
        yield from (offset, -offset)


def derivatives(values: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """From each client's values at the offsets. Along a step of 0 they are 0, and no curvature is negative."""
    n, (slopes, curvatures) = steps.shape[1], _in_steps(values, steps.shape[1])
    curvatures = map_eigenvalues(lambda bends: np.maximum(bends, 0), curvatures)
    per_step = np.divide(1, steps, out=np.zeros((len(steps), n)), where=steps > 0)
    return slopes * per_step, curvatures * per_step[:, :, None] * per_step[:, None]


def roughness(values: Floats, n: int) -> float:
    """The share by which the curvatures miss the rise at the last two points: near 0, unless the losses have kinks."""
    curvatures = _in_steps(values, n)[1]
    seen = (values[:, -2] + values[:, -1] - 2 * values[:, 0]) / _SHORTER**2
    return float(np.abs(seen - curvatures.sum(axis=(1, 2))).sum() / (np.abs(curvatures).sum() + 1e-300))


def _in_steps(values: Floats, n: int) -> tuple[Floats, Floats]:
    ahead, behind = (values[:, first:-2:2] - values[:, :1] for first in (1, 2))
    seconds, (i, j) = ahead + behind, np.triu_indices(n, 1)
    curvatures = seconds[:, :n, None] * np.eye(n)
    curvatures[:, i, j] = curvatures[:, j, i] = (seconds[:, n:] - seconds[:, i] - seconds[:, j]) / 2
    return (ahead - behind)[:, :n] / 2, curvatures
