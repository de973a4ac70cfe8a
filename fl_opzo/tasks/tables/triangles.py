"""Linear algebra on a site's rows, in a fixed order, so that no bit depends on which other clients the site holds."""

import math

import numpy as np

from fl_opzo.arrays import Floats, Ints
from fl_opzo.compiled import compiled
from fl_opzo.records import MalformedError


def compress(x: Floats, y: Floats, offsets: Ints) -> tuple[Floats, Floats, Ints]:
    """At most n + 1 rows for each client, with the same sum of squared residuals for every model."""
    kept = np.concatenate([[0], np.cumsum(np.minimum(np.diff(offsets), x.shape[1] + 1))])
    rows = _reduced(x, y, offsets, kept)
    return rows[:, :-1], rows[:, -1], kept


def factors(x: Floats, last: Floats, offsets: Ints) -> Floats:
    """Each client's triangle R with RᵀR = XᵀX, for X = [x last]. In a flat direction it has twice XᵀX's digits."""
    n = x.shape[1] + 1
    return _reduced(x, last, offsets, n * np.arange(len(offsets)), always=True).reshape(-1, n, n)


def times(rows: Floats, matrix: Floats) -> Floats:
    """rows @ matrix, which is square. Compiled code checks no bounds."""
    if matrix.shape != (rows.shape[1],) * 2:
        raise MalformedError(f"the metric doesn't fit {rows.shape[1]} columns")
    product = np.zeros((len(rows), matrix.shape[1]))
    _multiply(np.ascontiguousarray(rows), np.ascontiguousarray(matrix), product)
    return product


def _reduced(x: Floats, y: Floats, offsets: Ints, kept: Ints, *, always: bool = False) -> Floats:
    out, row = np.zeros((kept[-1], x.shape[1] + 1)), np.zeros(x.shape[1] + 1)
    _triangularize(np.ascontiguousarray(x), np.ascontiguousarray(y), offsets, kept, always, out, row)
    return out


@compiled
def _triangularize(x: Floats, y: Floats, offsets: Ints, kept: Ints, always: bool, out: Floats, row: Floats) -> None:
    """R of each client's QR decomposition of [x y], by Givens rotations. A client with few rows may keep them."""
    width = row.size
    for m in range(offsets.size - 1):
        few = not always and offsets[m + 1] - offsets[m] <= width
        for i in range(offsets[m], offsets[m + 1]):
            into = out[kept[m] + i - offsets[m]] if few else row
            for j in range(width - 1):
                into[j] = x[i, j]
            into[width - 1] = y[i]
            for j in range(0 if few else width):
                above = out[kept[m] + j]
                length = math.sqrt(above[j] * above[j] + row[j] * row[j])
                if length > 1e-140:
                    cos, sin = above[j] / length, row[j] / length
                    for k in range(np.uint64(j), np.uint64(width)):
                        above[k], row[k] = cos * above[k] + sin * row[k], cos * row[k] - sin * above[k]


@compiled
def _multiply(rows: Floats, matrix: Floats, product: Floats) -> None:
    for i in range(len(rows)):
        for j in range(len(matrix)):
            factor = rows[i, j]
            for k in range(matrix.shape[1]):
                product[i, k] += factor * matrix[j, k]
