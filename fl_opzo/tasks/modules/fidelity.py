"""Our passes must give what the user will get: the outputs of a fresh copy with the same weights, called plainly."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from fl_opzo.arrays import Arrays, Ints
from fl_opzo.errors import InputError
from fl_opzo.tasks.modules.bodies import Memory, traced
from fl_opzo.tasks.modules.copies import tensors_of
from fl_opzo.tasks.modules.examples import Examples, taken
from fl_opzo.tasks.modules.losses import part_of
from fl_opzo.tasks.modules.network import Network
from fl_opzo.tasks.modules.statistics import buffers_of

# Places of examples. Few axes have the length 7 by chance, and the second batch has both known and new examples.
_TRACED, _COMPARED = np.arange(7), np.arange(4, 10)
_JIGGLE = 0.05  # of the weights' magnitude


def trusted_memory(network: Network, client: Examples, *, independent: bool) -> Memory:
    """The memory of frozen bodies that keeps the most and still gives the right outputs. It may be an empty one.

    Refuses a model whose passes are wrong even without a memory. The network must have had a pass at its starting
    weights, and is left at those. `independent` is False if examples are known to mix.
    """
    batch, start = network.placed(*client.batch(np.resize(client.training, _COMPARED[-1] + 1))), _values(network)
    tensors = tensors_of(network.module)
    changing = [tensors[name] for name in (*network.parameters, *buffers_of(network.original))]
    network.reseed(0)
    bodies, random = traced(
        network.module, changing, len(_TRACED), lambda: network.outputs(client, *taken(batch, _TRACED))
    )
    memories = [Memory(bodies)] if bodies and not random else []  # a memory would hold the module's draws fixed
    if memories and independent:
        memories.insert(0, Memory(bodies, by_example=True))
    rng = np.random.default_rng(0)
    moved = {name: x + _JIGGLE * (np.abs(x).mean() or 1.0) * rng.normal(size=x.shape) for name, x in start.items()}
    wanted = _outputs(network.delivered(moved), client, batch)
    try:
        for memory in memories:
            if _agree(network, _from_memory(network, client, memory, batch, (start, moved)), wanted):
                return memory
        network.set(moved)
        outputs = _outputs(network, client, batch)
        if not _agree(network, outputs, wanted) and _agree(network, outputs, _outputs(network, client, batch)):
            raise InputError(
                "The model can't be trained: a pass gives other outputs than a fresh copy of the model with the same "
                "weights, so the model keeps something between calls, such as a weight that it computed once. Compute "
                "that anew in every call."
            )
    finally:
        network.set(start)
    return Memory()


def is_faithful(network: Network, client: Examples, values: Arrays, rows: Ints, outputs: Any) -> bool:
    """Whether a pass with these weights gave the right outputs. A noisy model gets the benefit of the doubt."""
    delivered = network.delivered(values)

    def wanted() -> Any:
        return delivered.outputs(client, *network.placed(*client.batch(rows)))

    return _agree(network, outputs, first := wanted()) or not _agree(network, first, wanted())


def _from_memory(network: Network, client: Examples, memory: Memory, batch: Any, weights: tuple[Arrays, ...]) -> Any:
    """The outputs at the second weights, of examples that it met at the first. None if it can't serve them."""
    entries: list[Any] = []
    try:
        with memory.installed(network.module):
            for rows, values in zip((_TRACED if memory.by_example else _COMPARED, _COMPARED), weights, strict=True):
                network.set(values)
                if memory.by_example or not entries:
                    entries = memory.entries(network.given(*taken(batch, rows)), len(rows), lasting=True)
                with memory.serving(entries):
                    outputs = _outputs(network, client, batch, rows)
    except (ValueError, TypeError, RuntimeError):
        return None
    return outputs


def _values(network: Network) -> Arrays:
    return {name: p.detach().to("cpu", network.dtype).numpy().copy() for name, p in network.parameters.items()}


def _outputs(network: Network, client: Examples, batch: Any, rows: Ints = _COMPARED) -> Any:
    network.reseed(0)
    return network.outputs(client, *taken(batch, rows))


def _agree(network: Network, one: Any, other: Any) -> bool:
    """Whether two outputs are equal up to rounding, which a merged adapter or another batch size changes."""
    ours, theirs = (
        [x for x in tree_leaves([outputs, part_of(outputs, "logits"), part_of(outputs, "loss")]) if _is_real(x)]
        for outputs in (one, other)
    )
    if one is None or [x.shape for x in ours] != [x.shape for x in theirs]:
        return False
    precision = max(network.precision, *(torch.finfo(x.dtype).eps for x in ours), 0)
    pairs = (
        (x.cpu().double().nan_to_num(0, 0, 0), y.cpu().double().nan_to_num(0, 0, 0))
        for x, y in zip(ours, theirs, strict=True)
    )
    return all((x - y).norm() <= precision**0.5 * y.norm() for x, y in pairs)


def _is_real(x: Any) -> bool:
    return isinstance(x, Tensor) and x.is_floating_point()
