"""A model's scores at a site: sums over groups of examples. Those whose loss isn't finite are left out."""

import zlib
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from fl_opzo.arrays import Ints
from fl_opzo.errors import InputError
from fl_opzo.solvers.base import Found
from fl_opzo.solvers.messages import Score
from fl_opzo.tasks.modules.examples import Examples
from fl_opzo.tasks.modules.fidelity import is_faithful
from fl_opzo.tasks.modules.losses import accuracies, classes_of, labelled
from fl_opzo.tasks.modules.oracle import Wired
from fl_opzo.tasks.modules.records import CHECKING_PASSES, FIRST_HALF, GROUPS, SAMPLE, SECOND_HALF

Metric = Callable[[Any, Any], float]  # of the outputs and the targets


def checked(metrics: Any) -> dict[str, Metric]:
    named = {} if metrics is None else metrics
    if not isinstance(named, Mapping) or not all(
        isinstance(name, str) and name.isidentifier() and callable(metric) for name, metric in named.items()
    ):
        raise InputError('metrics must be functions (outputs, targets) -> float by one-word names, as in {"f1": f1}.')
    if taken := named.keys() & {"loss", "accuracy"}:
        raise InputError(f"The history has held_out_{min(taken)} already. Give that metric another name.")
    return dict(named)


def scores(
    wired: Wired, client: Examples, request: Score, row: int, metrics: Mapping[str, Metric], *, checking: bool
) -> Found:
    """`checking` says that this client is the one whose model is compared with a fresh copy, if that is wanted."""
    network, setup, x = wired.network, wired.setup, request.start[row]
    rows = _rows(client, request, row, setup.batch)
    examples, sums, correct, found = np.zeros(GROUPS), np.zeros(GROUPS), 0.0, dict[str, Any]()
    batches: list[tuple[Any, Any]] = []
    wired.load(x)
    network.reseed(zlib.crc32(x.tobytes() + ascii([client.name, request.kind, request.fold]).encode()))  # no replay
    for first in range(0, len(rows), setup.batch):
        part = rows[first : first + setup.batch]
        if len(part) == 1 and setup.batch > 1 and not setup.layers:  # examples may mix, as in batch statistics
            part = np.append(part, rows[0] if first or not len(client.training) else client.training[0])
        _, targets = batch = network.placed(*client.batch(part))
        outputs = wired.outputs(client, batch, wired.entries(client, batch, len(part)))
        if checking and not first and "unfaithful" in request.wanted:
            found["unfaithful"] = not is_faithful(network, client, setup.tensors(x), part, outputs)
        if "metrics" in request.wanted:
            batches.append(tree_map(partial(_first, min(setup.batch, len(rows) - first)), (outputs, targets)))
        losses = np.broadcast_to(network.losses(client, outputs, targets, len(part)), len(part))
        good = np.isfinite(losses) & (np.arange(len(part)) < len(rows) - first)
        paired = network.paired(outputs, targets)
        if classifies := classes_of(*paired):
            good &= labelled(paired[1]).cpu().numpy() > 0
        places = np.arange(first, first + len(part))
        groups = (places if setup.each_example else places // setup.batch)[good] % GROUPS
        examples += np.bincount(groups, minlength=GROUPS)
        sums += np.bincount(groups, losses[good], minlength=GROUPS)
        if classifies:
            correct += float(accuracies(*paired).cpu().numpy()[good].sum())
    if batches:
        values = np.array([_measured(client, name, metric, batches) for name, metric in metrics.items()])
        found["metrics"] = np.stack([np.isfinite(values), np.where(np.isfinite(values), values, 0)])
    return found | {"examples": examples, "loss": sums, "correct": correct}


def _first(count: int, part: Any) -> Any:
    return part[:count].clone() if isinstance(part, Tensor) and part.ndim else part


def _measured(client: Examples, name: str, metric: Metric, batches: list[Any]) -> float:
    """On all of a client's examples at once, as F1 or AUC need. Batches of unlike shapes are measured one by one."""

    def joined(*parts: Any) -> Any:
        return torch.cat(parts) if isinstance(parts[0], Tensor) and parts[0].ndim else parts[0]

    if len({repr([x.shape[1:] for x in tree_leaves(batch) if isinstance(x, Tensor)]) for batch in batches}) == 1:
        batches = [tree_map(joined, *batches)]
    try:
        return float(np.mean([float(metric(*batch)) for batch in batches]))
    except Exception as error:
        cause = f"the metric {name!r} fails: {type(error).__name__}: {error}."
        raise client.refusal(f"{cause} It gets the outputs and the targets, and must return one number.") from error


def _rows(client: Examples, request: Score, row: int, batch: int) -> Ints:
    if request.fold == SAMPLE:
        return client.training[: batch * (request.allowance[row] - CHECKING_PASSES * ("unfaithful" in request.wanted))]
    return client.held_out[request.fold :: 2] if request.fold in (FIRST_HALF, SECOND_HALF) else client.held_out
