"""Estimates of a block's gradient from losses on one batch. With z a draw of signs and r the smoothing:

weights   d = (f(u + r·z) - f(u))/r · z
outputs   d = mean over examples i of (f_i(outputs + r·z_i) - f_i)/r · z_i · (the layer's input)ᵀ

The second has a direction for each example, and its variance grows with the layer's units, not with its weights.

Under noise the probes are wide, so each has a mirror image, as in the paper: (f(u + r·z) - f(u - r·z))/2r is free of
the curvature. The mean of the two, less f(u), is the probe's *rise*.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from fl_opzo.arrays import Array, Floats, Ints
from fl_opzo.solvers.base import Oracle
from fl_opzo.solvers.constants import LEAST, SMALL
from fl_opzo.solvers.descent.blocks import Block, Kind, LayerOracle, Seen, signs
from fl_opzo.solvers.descent.region import Region

ONE_SIDED, MIRRORED = (1,), (1, -1)  # the sides on which a probe is evaluated
WHITENING_ROWS = 32  # inputs from which a layer's strongest directions are found, in each round
_DAMPING = 0.05  # μ, as a share of the inputs' energy apart from the strongest direction, which is often their mean
_LEAST_DAMPING = 1e-4  # as a share of that direction's, so that rounding leaves P positive
# Without noise, only a step function gets probes this wide. Its losses don't show which examples matter, and it needs
# the tails of normal draws to feel distant steps.
_WIDE = 0.1
_EVEN_SHARE = 0.1  # of the probes is spread evenly over the examples, which keeps the estimate unbiased


@dataclass
class Batch:
    """The unperturbed pass, with which a step's probes are compared."""

    oracle: Oracle
    rng: np.random.Generator
    x: Floats
    losses: Floats  # one for each example, or one for all
    seen: dict[int, Seen]
    shrunk: float = 1.0  # the factor by which the domain narrows the probes

    @cached_property
    def value(self) -> float:
        return float(self.losses.sum()) / len(self.losses)

    @cached_property
    def _chances(self) -> Floats:
        """Examples with a high loss have steep slopes, which take more probes to measure."""
        excess = np.sqrt(self.losses - self.losses.min() + LEAST)
        chances: Floats = _EVEN_SHARE / len(excess) + (1 - _EVEN_SHARE) * excess / excess.sum()
        return chances

    def sample(self, probes: int) -> tuple[Ints, Floats]:
        """A batch's worth of examples for each probe, by systematic sampling, and their weights in the batch's mean."""
        count = len(self.losses)
        marks = (np.arange(count * probes) + self.rng.random()) / (count * probes)
        examples = self._chances[:-1].cumsum().searchsorted(marks).reshape(count, probes).T.copy()
        return examples, 1 / (self._chances[examples] * count**2)


class Estimator(ABC):
    """One block's, for one round. Steps go along P·d, for a matrix P that is fixed before their batches are drawn."""

    def __init__(self, index: int, block: Block, smoothing: float) -> None:
        self.index, self.block = index, block
        self.sides: tuple[int, ...] = ONE_SIDED
        self.begin(smoothing)

    def begin(self, smoothing: float) -> None:
        """Probe at this width from now on, and forget what was measured."""
        self.smoothing, self.probes = smoothing, 0
        # Sums over the probes: of the share of losses that changed, of the mean square change, and of the rise.
        self.changes = self.squares = self.rise = 0.0

    @abstractmethod
    def direction(self, batch: Batch, probes: int) -> tuple[Floats, float] | None:
        """P·d from so many probes, and how far it reaches in the units of the smoothing. None if all failed."""

    def preconditioned(self, force: Floats) -> Floats:
        """P·force."""
        return force


class Weights(Estimator):
    def __init__(self, index: int, block: Block, smoothing: float, region: Region) -> None:
        super().__init__(index, block, smoothing)
        self._region = region

    def direction(self, batch: Batch, probes: int) -> tuple[Floats, float] | None:
        span, smoothing = self.block.span, self.smoothing * batch.shrunk
        total, slopes, point = np.zeros_like(batch.x[span]), [], batch.x.copy()
        for _ in range(probes):
            z = self._region.direction(batch.rng, total)
            ends = []
            for side in self.sides:
                point[span] = batch.x[span] + side * smoothing * z
                ends.append(batch.oracle(self._region.inside(point)))
            change, rise = _odd_and_even(ends, batch.value)
            if math.isfinite(slope := change / smoothing):
                total += slope * z
                slopes.append(slope)
                self.squares += slope * slope * self.smoothing**2
                self.rise += rise / batch.shrunk**2
        self.probes += len(slopes)
        self.changes += sum(map(bool, slopes))
        return (
            (self.block._replace(begin=0).of(total / len(slopes)), math.hypot(*slopes) / len(slopes))
            if slopes
            else None
        )

    def preconditioned(self, force: Floats) -> Floats:
        return force * self._region.unit**2


class Outputs(Estimator):
    def direction(self, batch: Batch, probes: int) -> tuple[Floats, float] | None:
        if self.index not in batch.seen:
            return None
        oracle = cast(LayerOracle, batch.oracle)
        return self._on_this_batch(oracle, batch, probes) if oracle.paired else self._on_fresh(oracle, batch, probes)

    def _on_this_batch(self, oracle: LayerOracle, batch: Batch, probes: int) -> tuple[Floats, float] | None:
        inputs, magnitude = batch.seen[self.index]
        span, smoothing, count = self._span(inputs), self.smoothing * magnitude, len(inputs)
        shape = (probes, *self._drawn_shape(inputs, span))
        if self.smoothing < _WIDE or self.sides == MIRRORED:
            (examples, weights), z = batch.sample(probes), signs(batch.rng, shape, batch.x)
        else:
            examples, weights = np.tile(np.arange(count), (probes, 1)), np.full((probes, count), 1 / count)
            z = batch.rng.standard_normal(shape).astype(batch.x.dtype)
        noises = smoothing * z if span is None else self._along(span[examples], smoothing * z)
        ends = [
            np.array(
                [oracle.shake(some, self.index, side * noise) for some, noise in zip(examples, noises, strict=True)]
            )
            for side in self.sides
        ]
        changes, rises = _odd_and_even(ends, batch.losses[examples])
        failed = np.isnan(changes[:, 0])
        done, changes[failed] = probes - int(np.count_nonzero(failed)), 0
        if not done:
            return None
        self.probes += done
        self.changes += int(np.count_nonzero(changes)) / count
        self.squares += float(np.vdot(changes, changes)) / count**2
        self.rise += float(np.vdot(rises[~failed], weights[~failed]))
        shares = np.zeros((count, examples.size), z.dtype)
        shares[examples.ravel(), np.arange(examples.size)] = (changes * weights).ravel() / (smoothing * done)
        slopes = (shares @ z.reshape(examples.size, -1)).reshape(shape[1:])
        return self._from_slopes(slopes, batch.seen[self.index], span)

    def _on_fresh(self, oracle: LayerOracle, batch: Batch, probes: int) -> tuple[Floats, float] | None:
        """Every pass has other examples, so all of their losses are compared with the unperturbed pass's mean."""
        smoothing, found = self.smoothing * batch.seen[self.index].magnitude, []
        z, span = batch.x, None

        def noise_for(seen: Seen) -> Floats:
            nonlocal z, span
            span = self._span(seen.inputs)
            z = signs(batch.rng, self._drawn_shape(seen.inputs, span), batch.x)
            return smoothing * z if span is None else self._along(span, smoothing * z)

        passes = probes * len(self.sides)
        for _ in range(passes):
            losses, seen = oracle.look(batch.x, [self.index], noise_for)
            if self.index in seen and math.isfinite(losses.sum()):
                changes = (losses - batch.value).astype(z.dtype)
                slopes = changes[:, None, None] * z / (smoothing * len(losses))
                found.append(self._from_slopes(slopes, seen[self.index], span))
                self.squares += float(np.var(losses)) / len(losses) / len(self.sides) ** 2
                self.rise += float(changes.mean()) / len(self.sides)
        if not found:
            return None
        self.probes += probes
        self.changes += probes
        directions, reaches = zip(*found, strict=True)
        return np.mean(directions, axis=0), math.hypot(*reaches) / len(found)

    def _from_slopes(self, slopes: Floats, seen: Seen, span: Floats | None) -> tuple[Floats, float]:
        """`slopes` are those of the batch's loss, by each number that was drawn."""
        if span is not None:
            slopes = self._along(span, slopes * (span.shape[-1] / span.shape[-2]))
        direction, moved = self._by_weights(slopes, seen.inputs)
        return direction, math.sqrt(float(np.vdot(moved, moved)) / moved.size) / seen.magnitude

    def _drawn_shape(self, inputs: Array, span: Floats | None) -> tuple[int, ...]:
        return self._noise_shape(inputs) if span is None else (len(inputs), span.shape[-1], self.block.rows)

    def _noise_shape(self, inputs: Array) -> tuple[int, ...]:
        return (*inputs.shape[:2], self.block.rows)

    def _span(self, inputs: Array) -> Floats | None:
        """Where an example has many more positions than a unit has weights, noise is drawn only where those can move
        the outputs. These are orthogonal columns for that, whose rows have a mean square length of 1."""
        if inputs.ndim < 3 or inputs.shape[1] < 2 * inputs.shape[-1]:
            return None
        x = np.moveaxis(inputs, 1, -2)
        positions, columns = x.shape[-2:]
        gram = (x.mT @ x).astype(np.float64)
        gram += (_LEAST_DAMPING * np.diagonal(gram, 0, -2, -1) + SMALL)[..., None] * np.eye(columns)
        inverse = np.linalg.inv(np.linalg.cholesky(gram)) * math.sqrt(positions / columns)
        return np.asarray(x @ inverse.mT.astype(x.dtype))

    def _along(self, span: Floats, z: Floats) -> Floats:
        return span @ z

    @abstractmethod
    def _by_weights(self, slopes: Floats, inputs: Array) -> tuple[Floats, Floats]:
        """P·d, and the change of the layer's outputs along it."""


class Dense(Outputs):
    """P ∝ (μ + A)⁻¹ whitens the inputs, whose second moment is A. It has low rank, since few rows make A.

    P's largest eigenvalue is 1, so that η tells the server how strong a pull the steps can follow.
    """

    _axes: Floats | None = None  # P = scale·(I - axesᵀ·axes)
    _scale = 1.0

    def whiten(self, rows: Floats) -> None:
        exact = rows.astype(np.float64)
        energies, vectors = np.linalg.eigh(exact @ exact.T)
        if energies[-1] > 0:
            damping = (
                max(_DAMPING * energies[:-1].sum(), _LEAST_DAMPING * energies[-1]) if len(rows) > 1 else energies[-1]
            )
            self._axes = ((vectors / np.sqrt(energies + damping)).T @ exact).astype(rows.dtype)
            if rows.shape[1] <= len(rows):
                self._scale = float(1 + max(energies[-rows.shape[1]], 0) / damping)

    def preconditioned(self, force: Floats) -> Floats:
        if self._axes is None:
            return force
        whitened = force - (force @ self._axes.T) @ self._axes
        whitened *= self._scale
        return whitened

    def _by_weights(self, slopes: Floats, inputs: Array) -> tuple[Floats, Floats]:
        rows = inputs.reshape(-1, self.block.columns)
        slopes = slopes.reshape(len(rows), -1)
        if len(rows) < self.block.rows:
            direction = slopes.T @ self.preconditioned(rows)
        else:
            direction = self.preconditioned(slopes.T @ rows)
        return direction, rows @ direction.T


class Scale(Outputs):
    def _along(self, span: Floats, z: Floats) -> Floats:
        return np.asarray((span @ z.mT[..., None])[..., 0].mT)

    def _by_weights(self, slopes: Floats, inputs: Array) -> tuple[Floats, Floats]:
        rows = inputs.reshape(-1, *inputs.shape[2:]).swapaxes(0, 1)
        direction = slopes.reshape(-1, len(rows)).T[:, None] @ rows
        return direction[:, 0], rows @ direction.mT


class Embedding(Outputs):
    def _noise_shape(self, inputs: Array) -> tuple[int, ...]:
        return (*inputs.shape, self.block.columns)

    def _by_weights(self, slopes: Floats, inputs: Array) -> tuple[Floats, Floats]:
        direction = np.zeros((self.block.rows, self.block.columns), slopes.dtype)
        used = inputs >= 0  # the others are padding, whose row stays as it is
        np.add.at(direction, inputs[used], slopes[used])
        return direction, direction[inputs] * used[..., None]


class Exact(Estimator):
    """The reference: the true gradient. Much as in RMSprop, P = μ/(μ + its recent size), where μ is the mean size."""

    _squares: Floats | None = None
    _scales: Floats | float = 1.0
    plain = False  # P = 1, for a step size that the user gave

    def direction(self, batch: Batch, probes: int) -> tuple[Floats, float] | None:
        gradient = batch.seen[self.index].inputs
        self.probes += 1
        self.changes += bool(gradient.any())
        if self._squares is None:
            self._squares = np.zeros_like(gradient)
        self._squares += (gradient * gradient - self._squares) / self.probes
        sizes = np.sqrt(self._squares)
        if (floor := float(sizes.mean())) > 0 and not self.plain:
            self._scales = floor / (floor + sizes)
        direction = self.preconditioned(gradient)
        return direction, math.sqrt(float(np.vdot(direction, direction)) / direction.size)

    def preconditioned(self, force: Floats) -> Floats:
        return force * self._scales


def _odd_and_even(ends: Sequence[Any], middle: Any) -> tuple[Any, Any]:
    """A probe's change and its rise, from the values on its sides. One side shows no rise."""
    if len(ends) == 1:
        return ends[0] - middle, 0 * middle
    return (ends[0] - ends[1]) / 2, (ends[0] + ends[1]) / 2 - middle


def estimator(index: int, block: Block, smoothing: float, region: Region) -> Estimator:
    if block.kind == Kind.WEIGHTS:
        return Weights(index, block, smoothing, region)
    return (Dense, Scale, Embedding, Exact)[block.kind - Kind.DENSE](index, block, smoothing)
