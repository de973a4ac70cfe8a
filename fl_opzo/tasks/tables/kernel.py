"""The sphere solver with a table's loss compiled in: f_m(x) = w_m·(the mean loss over rows + ridge/2·‖x‖²).

The kernel hands the optimizer one value for each call. A batch of the user's size is drawn afresh for every call, so
each value has its own noise. The automatic batch of a large client only saves time, and a step's two probes share it.
"""

import math
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fl_opzo.arrays import Floats, Ints, Words
from fl_opzo.compiled import compiled, inlined
from fl_opzo.draws import BATCHES, DIRECTIONS, draw_below, draw_normals, streams
from fl_opzo.records import MalformedError
from fl_opzo.solvers.messages import REPEATS, Check, Differences, Reply, SolverRequest
from fl_opzo.solvers.sphere.estimator import SlideArrays, scratch_for, slide, stay_within
from fl_opzo.tasks.tables.dot import LANES, dot
from fl_opzo.tasks.tables.losses import BLOCK, FORMULAS, summed_loss
from fl_opzo.tasks.tables.metric import compress

# With no batch size given, a client with more rows than this gets batches of BIG_BATCH.
MOST_ROWS, BIG_BATCH = 8192, 2048


class KernelRows(NamedTuple):
    """The rows of a site's clients, as the kernel reads them."""

    loss: int  # its place in FORMULAS
    quantile: float
    ridge: float
    ridged: Floats  # for each client, the factor of each of its model's padded numbers in the ridge's norm
    priors: Floats  # padded rows. Half the square of each one's score is added to the ridge's term.
    x: Floats  # padded with zeros to a multiple of LANES columns
    y: Floats  # a value, ±1, or a class's index
    offsets: Ints
    counts: Ints  # the rows that each client's mean is over; `x` may hold fewer that sum to the same
    batches: Ints  # 0 for all rows
    automatic: bool  # those batches only save time
    paired: bool  # calls that are compared share their batch
    weights: Floats
    outputs: int  # scores for each row
    shifts: Floats  # what each row adds to its one score; empty for nothing
    noise: float  # the deviation of what is added to each value


class _Client(NamedTuple):
    rows: KernelRows
    place: int
    stream: Words
    noise: Words  # a stream of its own, which pairing never rewinds
    padded: Floats
    scores: Floats
    targets: Floats
    rewound: Words  # the stream before the latest batch


def aligned_zeros(size: int) -> Floats:
    """Zeros that start on a cache line, so that no load of LANES numbers straddles two."""
    spare = np.zeros(size + 8)
    return spare[-spare.ctypes.data % 64 // 8 :][:size]


def arrange(
    loss: str,
    x: Floats,
    y: Floats,
    offsets: Ints,
    weights: Floats,
    *,
    outputs: int = 1,
    ridge: float = 0.0,
    ridged: Floats | float = 1.0,
    priors: Floats | None = None,
    quantile: float = 0.5,
    batch: int | None = None,
    shifts: Floats | None = None,
    paired: bool = False,
    noise: float = 0.0,
) -> KernelRows:
    """Lay out rows for the kernel. For two classes y is 0 or 1. `ridged` has a factor for each column, or
    for each client, output and column.
    """
    formula, counts = FORMULAS[loss], np.diff(offsets)
    batches = np.full(len(counts), batch or 0)
    if batch is None and formula.quadratic:
        x, y, offsets = compress(x, y, offsets)
    elif batch is None:
        batches[counts > MOST_ROWS] = BIG_BATCH
    width = -(-x.shape[1] // LANES) * LANES

    def padded(rows: Floats) -> Floats:
        wide = aligned_zeros(len(rows) * width).reshape(len(rows), width)
        wide[:, : x.shape[1]] = rows
        return wide

    place, y = list(FORMULAS).index(loss), np.ascontiguousarray(formula.targets(y), np.float64)
    shifts = np.zeros(0) if shifts is None else np.ascontiguousarray(shifts)
    factors = np.zeros((len(counts), outputs, width))
    factors[..., : x.shape[1]] = ridged
    return KernelRows(
        place,
        float(quantile),
        float(ridge),
        factors.reshape(len(counts), -1),
        padded(x[:0] if priors is None else priors),
        padded(x),
        y,
        offsets,
        counts,
        batches,
        batch is None,
        batch is None or paired,
        weights,
        outputs,
        shifts,
        float(noise),
    )


@inlined
def _value(client: _Client, model: Floats, compared: bool) -> float:
    rows, m, padded, scores, targets = client.rows, client.place, client.padded, client.scores, client.targets
    width, outputs = rows.x.shape[1], rows.outputs
    columns = model.size // outputs
    for c in range(outputs):
        for j in range(columns):
            padded[np.uint64(c * width + j)] = model[np.uint64(c * columns + j)]
    first, stored, batch = rows.offsets[m], rows.offsets[m + 1] - rows.offsets[m], rows.batches[m]
    total, count = 0.0, batch or stored
    if compared and rows.paired:
        client.stream[0] = client.rewound[0]
    client.rewound[0] = client.stream[0]
    for done in range(0, count, BLOCK):
        size = min(BLOCK, count - done)
        for i in range(size):
            row = first + (draw_below(client.stream, stored) if batch else done + i)
            targets[i] = rows.y[np.uint64(row)]
            if outputs == 1:
                scores[i] = dot(rows.x, row * width, padded, 0, width)
                if rows.shifts.size:
                    scores[i] += rows.shifts[np.uint64(row)]
            else:
                for c in range(outputs):
                    scores[i * outputs + c] = dot(rows.x, row * width, padded, c * width, width)
        total += summed_loss(rows.loss, scores, targets, size, outputs, rows.quantile)
    mean = total / max(batch or rows.counts[m], 1)
    for row in range(len(rows.priors)):
        for c in range(outputs):
            mean += 0.5 * dot(rows.priors, row * width, padded, c * width, width) ** 2
    for j in range(padded.size):
        padded[j] *= rows.ridged[m, j]
    exact = float(rows.weights[m] * (mean + 0.5 * rows.ridge * dot(padded, 0, padded, 0, padded.size)))
    if not rows.noise:
        return exact
    draw_normals(client.noise, scores[:1])
    return float(exact + rows.noise * scores[0])


@compiled
def _answer(
    rows: KernelRows,
    clients: Ints,
    directions: Words,
    batches: Words,
    noises: Words,
    block: SlideArrays,
    first: int,
    end: int,
    used: Ints,
    scratch: Floats,
    padded: Floats,
    scores: Floats,
    targets: Floats,
    rewound: Words,
) -> None:
    for i in range(first, end):
        client = _Client(rows, clients[i], batches[i], noises[i], padded, scores, targets, rewound)
        used[i] = slide(_value, stay_within, client, directions[i], block, i, scratch)


def _buffers(rows: KernelRows) -> tuple[Floats, Floats, Floats, Words]:
    return aligned_zeros(rows.ridged.shape[1]), np.zeros(rows.outputs * BLOCK), np.zeros(BLOCK), np.zeros(1, np.uint64)


def value(rows: KernelRows, client: int, model: Floats, stream: Words, noise: Words | None = None) -> float:
    """One evaluation, as the kernel makes it."""
    values = np.zeros(1)
    _evaluate(
        rows, np.array([client]), stream, stream if noise is None else noise, model[None], values, *_buffers(rows)
    )
    return float(values[0])


def noise_streams(keys: Words, round_: int) -> Words:
    return streams(~keys, round_, DIRECTIONS)


def check(rows: KernelRows, keys: Words, request: Check, n: int) -> Reply:
    """The losses at the models, on all rows.

    That counts as one call, or as the user's batches that it spans, up to the check's allowance. Added noise
    is averaged over all of the allowance.
    """
    if request.start.shape != (len(request.clients), n) or request.wanted != REPEATS:
        raise MalformedError(f"the request doesn't fit {n} parameters")
    reply, models = request.blank_reply(), np.array(request.start, np.float64)
    batches = rows.batches[request.clients] * (not rows.automatic)
    spanned = (
        request.allowance if rows.noise else -(-rows.counts[request.clients] * (batches > 0) // np.maximum(batches, 1))
    )
    reply.found["calls"][:] = reply.evaluations[:] = np.minimum(request.allowance, np.maximum(spanned, 1))
    whole, unused = rows._replace(batches=np.zeros_like(rows.batches), noise=0.0), np.zeros(1, np.uint64)
    _evaluate(whole, reply.clients, unused, unused, models, reply.found["mean"], *_buffers(rows))
    for row in range(len(models)) if rows.noise else ():
        rng = np.random.default_rng([int(keys[request.clients[row]]), zlib.crc32(models[row])])
        reply.found["mean"][row] += rows.noise * rng.standard_normal() / math.sqrt(max(request.allowance[row], 1))
        reply.found["variance"][row] = rows.noise**2
    return reply


def differences(rows: KernelRows, request: Differences, n: int) -> Reply:
    """Of the mean loss over all rows, without the ridge. The server has counted the batches that a call spans."""
    if not request.start.shape == request.steps.shape == (len(request.clients), n):
        raise MalformedError(f"the request doesn't fit {n} parameters")
    reply, values, buffers = request.blank_reply(), np.zeros(len(request.clients)), _buffers(rows)
    plain = rows._replace(batches=np.zeros_like(rows.batches), weights=np.ones_like(rows.weights), ridge=0.0, noise=0.0)
    unused = np.zeros(1, np.uint64)
    for column, points in zip(reply.found["values"].T, request.points, strict=True):
        _evaluate(plain, reply.clients, unused, unused, points, values, *buffers)
        column[:] = values
    reply.evaluations[:] = request.allowance
    return reply


@compiled
def _evaluate(
    rows: KernelRows,
    clients: Ints,
    stream: Words,
    noise: Words,
    models: Floats,
    values: Floats,
    padded: Floats,
    scores: Floats,
    targets: Floats,
    rewound: Words,
) -> None:
    for i in range(clients.size):
        values[i] = _value(_Client(rows, clients[i], stream, noise, padded, scores, targets, rewound), models[i], False)


def prepare(rows: KernelRows, keys: Words, request: SolverRequest, n: int) -> tuple[Reply, Callable[[int, int], None]]:
    """A blank reply, and the function that fills a range of its rows. `keys` has one for each of the site's clients."""
    reply, keys = request.blank_reply(), keys[request.clients]
    block, draws = (
        SlideArrays.of(request, reply, n),
        [streams(keys, request.round, kind) for kind in (DIRECTIONS, BATCHES)] + [noise_streams(keys, request.round)],
    )

    def fill(first: int, end: int) -> None:
        scratch = scratch_for(n)
        _answer(
            rows,
            reply.clients,
            draws[0],
            draws[1],
            draws[2],
            block,
            first,
            end,
            reply.evaluations,
            scratch,
            *_buffers(rows),
        )

    return reply, fill
