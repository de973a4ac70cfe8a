"""The curvature of a loss of classes comes from the rows where two classes meet, and those aren't the usual rows.

A row bends the loss between two classes by the product of their chances. A run measures one mean and one covariance
for all pairs, at an earlier model. With those alone it would creep toward rare classes' slopes, and toward steep ones.
"""

import math

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.tasks.private.curvatures import Geometry

_FARTHEST = 2.0  # deviations of the features, from their mean to where two classes meet
_WIDEST = math.pi**2 / 3  # the variance of a difference of scores under that product, were the rows spread evenly


def shifts_of(chances: Floats, slopes: Floats) -> Floats:
    """From the mean row of all pairs to each pair's own: clients × classes × classes × coordinates.

    `chances` are of normal rows with independent coordinates, and `slopes` are along those. By Stein's lemma, the mean
    of such rows under a weight is the mean derivative of the weight's logarithm.
    """
    unlike = 1 - np.eye(chances.shape[2])
    weights = chances.swapaxes(1, 2) @ chances * unlike + 1e-100
    shared = np.einsum("mra,mrb,mrj->mabj", chances, chances, chances @ slopes, optimize=True) / weights[..., None]
    means = (slopes[:, :, None] + slopes[:, None] - 2 * shared) * unlike[:, :, None]
    of_all = np.einsum("mab,mabj->mj", weights, means) / weights.sum(axis=(1, 2))[:, None]
    shifts = means - of_all[:, None, None]
    return np.asarray(shifts / np.maximum(np.linalg.norm(shifts, axis=3, keepdims=True) / _FARTHEST, 1))


def corrections(chances: Floats, slopes: Floats, shifts: Floats, geometry: Geometry) -> Floats:
    """To a usual row's curvature: clients × classes × columns × classes × columns."""
    weights = chances.swapaxes(1, 2) @ chances / chances.shape[1]
    to_columns = geometry.back[1:]

    # Each pair's rows lie about a mean of their own. What those means differ by is no part of a pair's covariance.
    unlike = weights * (1 - np.eye(slopes.shape[1])) + 1e-100
    between = np.einsum("mab,mabi,mabj->mij", unlike / unlike.sum(axis=(1, 2), keepdims=True), shifts, shifts)
    both = geometry.within + between + 1e-9 * np.eye(len(to_columns))
    within = geometry.within @ np.linalg.solve(both, geometry.within)  # about their difference, but never negative
    shifts = shifts @ to_columns
    halfway = (geometry.back[0] + geometry.means @ to_columns)[:, None, None] + shifts / 2
    half = np.einsum("mab,mabi,mabj->maibj", weights, shifts, halfway)
    products = half + half.swapaxes(2, 4)
    products += np.einsum("mab,mij->maibj", weights, to_columns.T @ (within - geometry.within) @ to_columns)

    # And in a band, which is the narrower the steeper the slope across it is.
    normals = slopes[:, :, None] - slopes[:, None]
    across = normals @ within[:, None]
    variances = np.maximum((across * normals).sum(axis=3), 1e-12)
    lost = 1 - (1 + (variances / _WIDEST) ** 4) ** -0.25
    across = across @ to_columns
    products -= np.einsum("mab,mabi,mabj->maibj", weights * lost / variances, across, across)

    # A pair's products count for each of its classes, and against the two together.
    return np.asarray(np.einsum("ab,maij->maibj", np.eye(slopes.shape[1]), products.sum(axis=3)) - products)
