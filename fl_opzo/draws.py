"""Random draws inside compiled code: SplitMix64, and normals by the ziggurat method.

A stream is an array that holds one 64-bit word. It follows from the seed, the client's name and the round alone.
"""

import math

import numpy as np

from fl_opzo.arrays import Floats, Words
from fl_opzo.compiled import compiled, inlined
from fl_opzo.problem.names import GOLDEN, mixed

DIRECTIONS, BATCHES = 0, 1

_mixed = inlined(mixed)
_LAYERS, _TAIL, _AREA = 256, 3.6541528853610088, 0.00492867323399


def _layer_edges() -> Floats:
    """The widths of the ziggurat's layers, which all have the same area, from the base up."""
    edges = [_AREA / math.exp(-0.5 * _TAIL**2), _TAIL]
    while len(edges) < _LAYERS:
        edges.append(math.sqrt(-2 * math.log(_AREA / edges[-1] + math.exp(-0.5 * edges[-1] ** 2))))
    return np.array([*edges, 0.0])


_EDGES = _layer_edges()


def streams(keys: Words, round_: int, purpose: int) -> Words:
    """One stream for each key, as the rows of the result."""
    return mixed(keys + np.uint64((2 * round_ + purpose + 1) * 0xD1342543DE82EF95 % 2**64)).reshape(-1, 1)


@compiled
def draw_word(stream: Words) -> np.uint64:
    stream[0] += GOLDEN
    word: np.uint64 = stream[0]
    return _mixed(word)


@compiled
def draw_below(stream: Words, count: int) -> int:
    """Uniform on 0 … count - 1, for a count below 2³²."""
    return int(np.int64(((draw_word(stream) >> np.uint64(32)) * np.uint64(count)) >> np.uint64(32)))


@compiled
def _draw_uniform(stream: Words) -> float:
    return (float(np.int64(draw_word(stream) >> np.uint64(11))) + 0.5) * 2.0**-53


@compiled
def _settle_normal(stream: Words, layer: int, x: float) -> float:
    """The rare draw at a layer's ragged edge: the normal that it becomes, or NaN to draw again."""
    if layer == 0:
        while True:
            beyond = -math.log(_draw_uniform(stream)) / _TAIL
            if -2 * math.log(_draw_uniform(stream)) > beyond * beyond:
                return math.copysign(_TAIL + beyond, x)
    low, high = math.exp(-0.5 * _EDGES[layer] ** 2), math.exp(-0.5 * _EDGES[layer + 1] ** 2)
    return x if low + _draw_uniform(stream) * (high - low) < math.exp(-0.5 * x * x) else math.nan


@compiled
def draw_normals(stream: Words, out: Floats) -> float:
    """Fill `out` with standard normals, and return their sum of squares."""
    filled, squares = 0, 0.0
    while filled < out.size:
        word = draw_word(stream)
        layer = int(np.int64(word & np.uint64(_LAYERS - 1)))
        x = float(np.int64(word) >> 11) * 2.0**-52 * _EDGES[layer]
        if abs(x) >= _EDGES[layer + 1]:
            x = _settle_normal(stream, layer, x)
            if math.isnan(x):
                continue
        out[filled] = x
        squares += x * x
        filled += 1
    return squares


@compiled
def draw_direction(stream: Words, e: Floats) -> None:
    """Fill `e` with a point that is uniform on the unit sphere."""
    shrink = 1 / math.sqrt(draw_normals(stream, e))
    for j in range(e.size):
        e[j] *= shrink
