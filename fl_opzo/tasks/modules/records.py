"""What a site tells the server of its module, and how the trainable parameters lie in one vector."""

import math
from collections.abc import Mapping
from dataclasses import field

import numpy as np

from fl_opzo.arrays import Array, Floats, Ints
from fl_opzo.records import record
from fl_opzo.solvers.descent.blocks import Block, Kind
from fl_opzo.solvers.messages import Shapes

TASK = "modules"
COHORTS = "cohorts"  # in the basis of a run whose server holds only a round's clients
NO_AXIS = -1

# The folds of a request for scores, besides all held-out examples: their halves, the test set, and as many batches of
# the training examples as the allowance pays for, which are always the same.
FIRST_HALF, SECOND_HALF, TEST_SET, SAMPLE = range(4)
GROUPS = 8  # of a client's scored examples. Their sums give a comparison its standard error.
SCORES: Shapes = {"examples": (GROUPS,), "loss": (GROUPS,), "correct": ()}
FEW = 10  # examples. With fewer, a client takes its norms' statistics from the mean, unless it trains alone.
CHECKING_PASSES = 2  # of a sample's allowance, if it is wanted to be "unfaithful" or not


@record
class Layer:
    """A submodule whose outputs can be perturbed for each example."""

    name: str
    kind: int
    axis: int  # of the examples, in its inputs and outputs
    units: int  # the rows of its block
    parameters: tuple[str, ...]  # the trainable ones, in the order of its block's columns


@record
class Body:
    """A frozen submodule whose inputs don't change in training."""

    name: str
    given: tuple[int, ...]  # the axis of the examples in each part of its arguments, or NO_AXIS
    made: tuple[int, ...]  # and of its outputs
    needed: bool  # something else reads those than other bodies


@record
class ModuleDescription:
    clients: tuple[str, ...]
    examples: Ints  # for training, by client
    held_out: Ints
    tested: Ints  # in the test sets
    passes: int  # that it took to find all this
    digest: str  # of the module, its frozen parameters too
    structure: str  # a digest of its layers, whatever their values
    rest_digest: str  # of what training leaves as it is
    shapes: dict[str, tuple[int, ...]]  # of the trainable parameters
    start: Floats  # their values, one after another
    precision: float  # the machine epsilon of the coarsest
    layers: tuple[Layer, ...]
    obstacle: str  # why no outputs can be perturbed, if none can
    each_example: bool  # the loss gives a value for each
    classes: int  # 0 unless the outputs are scores for labels
    own_loss: bool  # the user gave it
    aliases: dict[str, str]  # the further names of tied parameters, each with its first
    unset_norms: dict[str, int]  # with their numbers of features
    bodies: tuple[Body, ...]
    by_example: bool  # their outputs can be remembered for each
    magnitudes: dict[str, float]  # of the clients' inputs
    class_names: dict[str, tuple[str, ...]]  # by client, where its data set has them
    notices: tuple[str, ...]
    reads_original: bool  # the loss or the module reads trainable parameters of the caller's module
    metrics: tuple[str, ...] = ()  # the names of the user's own
    has_tests: bool = False  # at any client of the site, described or not


@record
class ModuleSetup:
    """The vector has a block for each layer, and then one of all other parameters.

    It ends with the means of the `norms`, and the logarithms of their variances, which no mixing can make negative.
    """

    shapes: dict[str, tuple[int, ...]]
    layers: tuple[Layer, ...]
    batch: int
    each_example: bool
    gradients: bool = False
    norms: dict[str, int] = field(default_factory=dict)
    bodies: tuple[Body, ...] = ()
    by_example: bool = False
    paired: bool = True  # passes that are compared share their batch
    noise: float = 0.0  # the deviation of what is added to each example's loss
    sampled: bool = False  # clients take turns, so a site needn't keep all their data sets open

    @property
    def size(self) -> int:
        """Of the trainable parameters."""
        return sum(map(math.prod, self.shapes.values()))

    def blocks(self) -> list[tuple[Block, tuple[str, ...]]]:
        """Each with the names of its parameters."""
        inside = {name for layer in self.layers for name in layer.parameters}
        groups = [(layer.kind, layer.units, layer.parameters) for layer in self.layers]
        others = tuple(name for name in self.shapes if name not in inside)
        groups.append((Kind.GRADIENT if self.gradients else Kind.WEIGHTS, 1, others))
        blocks, begin = [], 0
        for kind, rows, names in groups:
            if size := sum(math.prod(self.shapes[name]) for name in names):
                blocks.append((Block(kind, begin, rows, size // rows), names))
                begin += size
        return blocks

    def parts(self, x: Array) -> dict[str, Array]:
        """Each parameter as a view of the vector, with its block's number of rows."""
        parts: dict[str, Array] = {}
        for block, names in self.blocks():
            ends = np.cumsum([math.prod(self.shapes[name]) // block.rows for name in names])
            parts.update(zip(names, np.split(block.of(x), ends[:-1], axis=1), strict=True))
        return parts

    def tensors(self, x: Array) -> dict[str, Array]:
        parts = self.parts(x)
        return {name: parts[name].reshape(shape).copy() for name, shape in self.shapes.items()} | self.statistics(x)

    def statistics(self, x: Array) -> dict[str, Array]:
        """By the names of the norms' buffers."""
        (means, logs), ends = x[self.size :].reshape(2, -1), np.cumsum([*self.norms.values()], dtype=int)[:-1]
        return {
            f"{norm}.running_{kind}".lstrip("."): part.copy()
            for kind, values in (("mean", means), ("var", np.exp(logs)))
            for norm, part in zip(self.norms, np.split(values, ends), strict=False)
        }

    def with_pooled(self, mean: Floats, models: Floats) -> Floats:
        """The mean model, with the statistics of all the models' inputs together."""
        return np.concatenate([mean[: self.size], pooled(models[:, self.size :])], dtype=models.dtype)

    def vector(self, values: Mapping[str, Array | float], dtype: np.dtype[np.floating]) -> Floats:
        """From a tensor, or one number, for each parameter. The statistics are the initial ones."""
        x: Array = np.zeros(self.size + 2 * sum(self.norms.values()), dtype)
        for name, part in self.parts(x).items():
            part[:] = np.reshape(values[name], part.shape) if np.ndim(values[name]) else values[name]
        return x


def pooled(statistics: Floats) -> Floats:
    """From a row for each client."""
    means, logs = np.split(statistics.astype(np.float64), 2, axis=1)
    return np.concatenate([means.mean(axis=0), np.log(np.exp(logs).mean(axis=0) + means.var(axis=0))])
