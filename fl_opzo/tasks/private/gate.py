"""The one way out of a site for anything that depends on its rows: clip, sum, and add noise.

Sums and noise are whole numbers, so the last bits of a floating-point result have nothing to tell. Whole-number
Gaussian noise is, up to far less than any δ, a random rounding of slightly narrower continuous noise (Peikert, 2010).
So it gets one unit more than the accounts ask for, and they hold.
"""

import math
from collections.abc import Iterable

import numpy as np

from fl_opzo.arrays import Floats, Ints
from fl_opzo.tasks.private.noise import Noise

_UNITS = 2**24  # in the longest vector that a row may have
_WITHIN = 1 - 1e-9  # so that no rounding takes a vector past that length


def release(rows: Iterable[tuple[Floats, Ints]], clips: Floats, length: int, cost: float, noise: Noise) -> Floats:
    """For each client, the sum of its rows' vectors. Every sum gets its own noise, of the deviation clip/√cost.

    `rows` gives blocks of vectors, and each one's client.
    """
    sums = np.zeros((len(clips), length), np.int64)
    with np.errstate(all="ignore"):
        for vectors, owners in rows:
            np.add.at(sums, owners, _clipped(vectors.reshape(len(owners), length) / clips[owners, None]))
    deviation = math.ceil(_UNITS / math.sqrt(cost)) + 1
    return np.asarray((sums + noise(deviation, (len(clips), length))) * (clips[:, None] / _UNITS))


def _clipped(vectors: Floats) -> Ints:
    """In units, and no longer than _UNITS. A vector with a NaN or an infinity counts as zero."""
    lengths = np.sqrt((vectors * vectors).sum(axis=1, keepdims=True))
    return np.where(np.isfinite(lengths), vectors * (_WITHIN * _UNITS / np.maximum(lengths, 1)), 0).astype(np.int64)
