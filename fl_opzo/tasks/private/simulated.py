"""Made-up rows, from which the server works out the clients' curvatures and what clipping does to their slopes.

They are normal with each client's means, and their targets follow its model.

A loss of classes needs a correction. A row's curvature between two classes is the product of their chances, so it comes
from the rows where the two meet. But a run measures one mean and one covariance for all pairs, at an earlier model.
With those alone it would creep toward rare classes' slopes, and toward steep ones.
"""

import math

import numpy as np
import scipy

from fl_opzo.arrays import Floats, map_eigenvalues
from fl_opzo.tasks.private.curvatures import Geometry
from fl_opzo.tasks.private.vectors import reach_of
from fl_opzo.tasks.tables.losses import Loss

_PAIRS = 24  # of mirrored rows, for each client

_FARTHEST = 2.0  # deviations of the features, from their mean to where two classes meet
_WIDEST = math.pi**2 / 3  # the variance of a difference of scores under that product, were the rows spread evenly


class SimulatedRows:
    def __init__(self, loss: type[Loss], geometry: Geometry, models: Floats) -> None:
        self._loss = loss
        clients, count = geometry.means.shape
        draws = np.random.default_rng(0).normal(size=(_PAIRS, count))
        draws = np.vstack([draws, -draws]) / np.sqrt(np.mean(draws**2, axis=0))
        pooled = np.einsum("m,mij->ij", geometry.sizes / geometry.sizes.sum(), geometry.within)
        root = map_eigenvalues(lambda variances: np.sqrt(np.maximum(variances, 0)), pooled)
        offsets = draws @ root
        turned = models.reshape(clients, -1, len(geometry.forth)) @ geometry.back.T  # clients × outputs × coordinates
        levels = turned[:, :, 0] + np.einsum("mkj,mj->mk", turned[:, :, 1:], geometry.means)
        self.scores = levels[:, None] + (turned[:, :, 1:] @ offsets.T).swapaxes(1, 2)  # clients × rows × outputs
        squares = (geometry.means**2).sum(axis=1)[:, None] + 2 * geometry.means @ offsets.T + (offsets**2).sum(axis=1)
        self._lengths = np.sqrt(geometry.scales[0] ** 2 + geometry.scales[-1] ** 2 * np.maximum(squares, 0))

        centre = np.average(levels, axis=0, weights=geometry.sizes)
        squared = ((self.scores - centre) ** 2).sum(axis=2).mean(axis=1)
        self.scores_variance = float(np.average(squared, weights=geometry.sizes))  # over all clients' rows

        outputs = self.scores.shape[2]
        self.pooled_scores = self.scores.reshape(-1, outputs)  # all clients' rows × outputs
        if loss.classes:
            # Chances and slopes for every class. Two classes have one score, so the first gets slopes of 0.
            self._chances = loss.probabilities(self.pooled_scores).reshape(clients, 2 * _PAIRS, -1)
            self._slopes = np.pad(turned[:, :, 1:], ((0, 0), (int(outputs == 1), 0), (0, 0)))
            self._shifts = _pair_shifts(self._chances, self._slopes @ root) @ root
            chances = self._chances[:, :, -outputs:]
            self._row_bends = np.maximum((chances * (1 - chances)).sum(axis=2), 1e-12)
            products = chances.swapaxes(1, 2) @ chances / (2 * _PAIRS)
            self._by_output = (chances.mean(axis=1)[:, :, None] + 1e-12) * np.eye(outputs) - products
        else:
            self._row_bends = np.exp(np.clip(self.scores[:, :, 0], -25, 25) if loss.steep else 0 * squares)
            self._by_output = self._row_bends.mean(axis=1)[:, None, None]
        self.bends: Floats = self._row_bends.mean(axis=1)  # each client's usual second difference, over all outputs

    def curvatures(self, geometry: Geometry) -> Floats:
        """The Hessian of the sum of each client's losses, if its features have this geometry."""
        blocks = np.einsum("mab,mij->maibj", self._by_output, geometry.products)
        outputs, parameters = blocks.shape[1], blocks.shape[1] * blocks.shape[2]
        if self._loss.classes:
            more = _pair_corrections(self._chances, self._slopes, self._shifts, geometry)
            blocks += more[:, -outputs:, :, -outputs:]
        return np.asarray(geometry.sizes[:, None, None] * blocks.reshape(-1, parameters, parameters))

    def clipping(self, clips: Floats, reach: float, event: float, dispersion: float) -> tuple[Floats, Floats]:
        """What weights and clips do to each client's slopes, as two ratios to the slopes of whole rows.

        The first is the gain: the ratio of their derivatives. The second is that of their variances, once the gain is
        divided out.
        """
        reaches = reach_of(self._loss, np.clip(self.pooled_scores, -25, 25), reach, event).reshape(self._lengths.shape)
        weights = np.minimum(1, clips[:, None] / (self._lengths * reaches))
        kept, scatter = 1.0, 1.0
        if not self._loss.classes:
            limits = clips[:, None] / (weights * self._lengths * np.sqrt(dispersion * self._row_bends))
            kept = scipy.special.erf(limits / math.sqrt(2))
            scatter = kept - limits * np.exp(-(limits**2) / 2) * math.sqrt(2 / math.pi) + limits**2 * (1 - kept)
        shares = self._row_bends * self._lengths**2
        gains = np.average(weights * kept, axis=1, weights=shares)
        return gains, np.average(weights**2 * scatter, axis=1, weights=shares) / gains**2


def _pair_shifts(chances: Floats, slopes: Floats) -> Floats:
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


def _pair_corrections(chances: Floats, slopes: Floats, shifts: Floats, geometry: Geometry) -> Floats:
    """What the pairs of classes add to a usual row's curvature: clients × classes × columns × classes × columns."""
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

    # They also lie in a band along the boundary. The steeper the slope across it, the narrower the band.
    normals = slopes[:, :, None] - slopes[:, None]
    across = normals @ within[:, None]
    variances = np.maximum((across * normals).sum(axis=3), 1e-12)
    lost = 1 - (1 + (variances / _WIDEST) ** 4) ** -0.25
    across = across @ to_columns
    products -= np.einsum("mab,mabi,mabj->maibj", weights * lost / variances, across, across)

    # A pair's products count for each of its classes, and against the two together.
    return np.asarray(np.einsum("ab,maij->maibj", np.eye(slopes.shape[1]), products.sum(axis=3)) - products)
