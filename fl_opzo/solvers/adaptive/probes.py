"""Where a step evaluates the loss: a centre, and pairs of points about it along orthonormal directions."""

import math

import numpy as np

from fl_opzo.arrays import Floats, Words
from fl_opzo.compiled import compiled
from fl_opzo.draws import draw_below, draw_normals
from fl_opzo.solvers.adaptive import constants as tuned
from fl_opzo.solvers.constants import TINY


def step_cost(pairs: int) -> int:
    """The most evaluations that a step takes, retries apart: its pairs, the centre and a repeat."""
    return 2 * pairs + 2


class Pattern:
    """The directions e_i of a step, in the frame's coordinates, with their sizes ℓ_i and weights.

    The path, from x₀ to the model, gets a pair of its own, and the random directions are orthogonal to it. Smoothing
    a loss in all directions mostly moves its optimum along that line, as when it inflates a classifier's weights.
    """

    def __init__(self, normal: Floats | None, path: Floats, random: int, even: bool) -> None:
        """`normal` is orthogonal to the simplex, if there is one. A path of zeros gets no pair."""
        fixed = [] if normal is None else [normal / np.linalg.norm(normal)]
        self._skipped = len(fixed)
        self.freedom = freedom = path.size - len(fixed)
        self.random = random
        path = path - sum(unit * (unit @ path) for unit in fixed)
        length = float(np.linalg.norm(path))
        self.paths = paths = int(freedom > 2 and length > TINY)
        self.cost = step_cost(paths + random)
        self._rows = np.array([*fixed, *([path / length] if paths else []), *np.zeros((random, path.size))])

        sizes = [tuned.EVEN, tuned.EVEN] if even else [tuned.WIDE, tuned.NARROW]
        self.sizes = np.array([tuned.ALONG_PATH] * paths + sizes * (random // 2))
        self.shares = self.sizes / self.sizes[paths:].sum()  # of a mean over the random directions
        self.contrast = np.sign(self.sizes - tuned.EVEN) * 2 / random  # the wide ones' mean less the narrow ones'
        self.gains = (freedom - paths) * self.shares  # such that E Σ gain·eeᵀ = I
        # How much each direction teaches the metric.
        self.metric_weights = self.shares * random * math.sqrt(random / (random - 1))
        if paths:  # it comes up in every step, so it teaches little each time
            self.shares[0], self.contrast[0], self.gains[0] = 0, 0, 1
            self.metric_weights[0] = 2 * random / (freedom * (freedom + 2))

    def draw(self, stream: Words) -> Floats:
        if self.freedom == 1:  # one line, probed at both sizes
            _complete(stream, self._rows[:-1], self._skipped + self.paths)
            self._rows[-1] = self._rows[-2]
        else:
            _complete(stream, self._rows, self._skipped + self.paths)
        return self._rows[self._skipped :]


class Transfers(Pattern):
    """Directions that each move weight between two parameters of a simplex, for a metric that is a multiple of I.

    In a simplex, a probe that touches all n weights can be only about 1/√n as long as one that touches two.
    """

    def draw(self, stream: Words) -> Floats:
        directions = np.zeros((self.random, self.freedom + 1))
        _transfer(stream, directions)
        return directions


@compiled
def _transfer(stream: Words, rows: Floats) -> None:
    """Give each row of zeros the entries ±1/√2, in two random columns that no other row has."""
    count, n = rows.shape
    filled = 0
    while filled < 2 * count:
        j, taken = draw_below(stream, n), False
        for i in range(count):
            taken |= rows[i, j] != 0
        if not taken:
            rows[filled // 2, j] = math.sqrt(0.5) * (1 - 2 * (filled % 2))
            filled += 1


@compiled
def _complete(stream: Words, rows: Floats, fixed: int) -> None:
    """Fill the rows after the first `fixed` with random unit vectors, each orthogonal to all before it."""
    count, n = rows.shape
    for i in range(fixed, count):
        draw_normals(stream, rows[i])
        for k in range(i):
            overlap = 0.0
            for j in range(n):
                overlap += rows[i, j] * rows[k, j]
            for j in range(n):
                rows[i, j] -= overlap * rows[k, j]
        square = 0.0
        for j in range(n):
            square += rows[i, j] * rows[i, j]
        for j in range(n):
            rows[i, j] /= math.sqrt(square)
