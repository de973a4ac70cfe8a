"""A table's loss as a Python function, for the user's own local step."""

import math

import numpy as np

from fl_opzo.arrays import Floats, Words
from fl_opzo.draws import BATCHES, DIRECTIONS, streams
from fl_opzo.records import MalformedError
from fl_opzo.solvers.messages import Reply, Solve
from fl_opzo.solvers.own import Own
from fl_opzo.tasks.tables import kernel


class _Loss:
    """One client's, as a `Batched` oracle."""

    def __init__(self, rows: kernel.KernelRows, client: int, key: Words, round_: int, allowance: int) -> None:
        self._rows, self._client, self._key = rows, client, key
        self._fresh = self._stream = streams(key, round_, BATCHES).ravel()
        self._noise = kernel.noise_streams(key, round_).ravel()
        self.paired, self.allowance, self.calls, self.failures = rows.paired, allowance, 0, 0

    def __call__(self, x: Floats) -> float:
        self.calls += 1
        value = kernel.value(self._rows, self._client, np.ascontiguousarray(x), self._stream, self._noise)
        self.failures += not math.isfinite(value)
        return value if math.isfinite(value) else math.nan

    def batch(self, seed: int | None) -> None:
        self._stream = self._fresh if seed is None else streams(~self._key, seed, BATCHES).ravel()

    def draw(self, rng: np.random.Generator) -> None:
        """Does nothing: see `batch`."""

    def expect(self, size: float, *, strictly: bool = False) -> None:
        """Does nothing, since no value stands for a failure."""


def own_steps(rows: kernel.KernelRows, keys: Words, request: Solve, n: int) -> Reply:
    """`keys` has one for each of the site's clients."""
    if request.start.shape != (len(request.clients), n):
        raise MalformedError(f"the request doesn't fit {n} parameters")
    reply = request.blank_reply()
    for row, client in enumerate(request.clients.tolist()):
        key = keys[client : client + 1]
        loss = _Loss(rows, client, key, request.round, int(request.allowance[row]))
        for name, value in Own.solve(loss, streams(key, request.round, DIRECTIONS).ravel(), request, row).items():
            reply.found[name][row] = value
        reply.evaluations[row] = loss.calls
    return reply
