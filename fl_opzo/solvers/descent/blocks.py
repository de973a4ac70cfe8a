"""The parts of a model that have a step size of their own, and what an oracle offers to see inside them."""

import math
from collections.abc import Callable, Collection
from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np

from fl_opzo.arrays import Array, Floats, Ints
from fl_opzo.solvers.base import Oracle


class Kind(IntEnum):
    WEIGHTS = 0  # any parameters: they are perturbed themselves
    DENSE = 1  # outputs = matrix · inputs, at each position; a bias is a column, whose input is 1
    SCALE = 2  # each unit has its own inputs, as in a normalization layer
    EMBEDDING = 3  # an index chooses a row
    GRADIENT = 4  # any parameters, in the reference that backpropagates


class Block(NamedTuple):
    """A matrix that lies in x from `begin`, row by row."""

    kind: int
    begin: int
    rows: int
    columns: int

    @property
    def span(self) -> slice:
        return slice(self.begin, self.begin + self.rows * self.columns)

    def of(self, x: Floats) -> Floats:
        return x[self.span].reshape(self.rows, self.columns)


def blocks_of(layout: Ints) -> list[Block]:
    return [Block(*row) for row in layout.tolist()]


class Seen(NamedTuple):
    """What a layer was given in a pass."""

    # (examples, positions) of indices, then the columns if DENSE, or the rows and columns if SCALE. Or the GRADIENT.
    inputs: Array
    magnitude: float  # the root mean square of its outputs, or 1 for a layer that starts at zero


class LayerOracle(Oracle, Protocol):
    """An oracle with a loss for each example of its batch. Each call is one pass, and answers NaN when it fails."""

    paired: bool  # the passes between two draws share a batch. Otherwise each has its own.
    noisy: bool  # set by the solver. No pass then reuses another's outputs, which may hold random draws.

    def look(
        self, x: Floats, blocks: Collection[int], noise_for: Callable[[Seen], Floats] | None = None
    ) -> tuple[Floats, dict[int, Seen]]:
        """The examples' losses, and the inputs of those of the blocks that were used. A gradient takes two passes.

        `noise_for` gives noise to add to those blocks' outputs.
        """

    def shake(self, examples: Ints, block: int, noise: Floats) -> Floats:
        """The losses of some of the examples at the last x, with noise added to a block's outputs.

        The noise has the shape (examples, positions or 1, units).
        """


def signs(rng: np.random.Generator, shape: tuple[int, ...], like: Floats) -> Floats:
    """Independent ±1. They give less variance than normal draws, at a tenth of the cost."""
    count = math.prod(shape)
    bits = np.unpackbits(rng.bit_generator.random_raw(count // 64 + 1).view(np.uint8), count=count)
    drawn: Floats = (2 * bits.view(np.int8) - 1).astype(like.dtype).reshape(shape)
    return drawn
