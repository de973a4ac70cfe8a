"""Names for the array types, and operations on arrays with a row for each client."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Words = NDArray[np.uint64]
Array = NDArray[Any]
Arrays = dict[str, Array]


def with_rows(array: Array, rows: Ints, values: Array) -> Array:
    """A copy of the array with some rows replaced."""
    if len(rows) == len(array):
        return values
    changed = np.array(array)
    changed[rows] = values
    return changed


def by_size(offsets: Ints) -> Iterator[tuple[Ints, Ints]]:
    """Clients with equally many rows, and a row of those rows' places for each. They can share one call of NumPy's."""
    sizes = np.diff(offsets)
    for size in np.unique(sizes[sizes > 0]):
        alike = np.flatnonzero(sizes == size)
        yield alike, offsets[alike, None] + np.arange(size)


def each_times(matrices: Floats, vectors: Floats) -> Floats:
    """Each client's matrix times its vector."""
    return np.asarray(np.einsum("mij,mj->mi", matrices, vectors))


def map_eigenvalues(change: Callable[[Floats], Floats], matrices: Floats) -> Floats:
    """A symmetric matrix, or a stack of them, with the same eigenvectors and changed eigenvalues."""
    values, axes = np.linalg.eigh(matrices)
    return np.asarray((axes * change(values)[..., None, :]) @ axes.swapaxes(-1, -2))
