"""A model's scores at a site: sums over groups of examples. Those whose loss isn't finite are left out."""

import zlib

import numpy as np

from fl_opzo.arrays import Ints
from fl_opzo.solvers.base import Found
from fl_opzo.solvers.messages import Score
from fl_opzo.tasks.modules.examples import Examples
from fl_opzo.tasks.modules.fidelity import is_faithful
from fl_opzo.tasks.modules.losses import accuracies, classes_of, labelled
from fl_opzo.tasks.modules.oracle import Wired
from fl_opzo.tasks.modules.records import CHECKING_PASSES, FIRST_HALF, GROUPS, SAMPLE, SECOND_HALF


def scores(wired: Wired, client: Examples, request: Score, row: int, *, checking: bool) -> Found:
    """`checking` says that this client is the one whose model is compared with a fresh copy, if that is wanted."""
    network, setup, x = wired.network, wired.setup, request.start[row]
    rows = _rows(client, request, row, setup.batch)
    examples, sums, correct, found = np.zeros(GROUPS), np.zeros(GROUPS), 0.0, {}
    wired.load(x)
    network.reseed(
        zlib.crc32(np.ascontiguousarray(x), zlib.crc32(client.name.encode(errors="replace")))
    )  # so that no two models share their draws
    for first in range(0, len(rows), setup.batch):
        part = rows[first : first + setup.batch]
        if len(part) == 1 and setup.batch > 1 and not setup.layers:  # examples may mix, as in batch statistics
            part = np.append(part, rows[0] if first or not len(client.training) else client.training[0])
        _, targets = batch = network.placed(*client.batch(part))
        outputs = wired.outputs(client, batch, wired.entries(client, batch, len(part)))
        if checking and not first and "unfaithful" in request.wanted:
            found["unfaithful"] = not is_faithful(network, client, setup.tensors(x), part, outputs)
        losses = np.broadcast_to(network.losses(client, outputs, targets, len(part)), len(part))
        good = np.isfinite(losses) & (np.arange(len(part)) < len(rows) - first)
        paired = network.pairing(outputs, targets)
        if classifies := classes_of(*paired):
            good &= labelled(paired[1]).cpu().numpy() > 0
        places = np.arange(first, first + len(part))
        groups = (places if setup.each_example else places // setup.batch)[good] % GROUPS
        examples += np.bincount(groups, minlength=GROUPS)
        sums += np.bincount(groups, losses[good], minlength=GROUPS)
        if classifies:
            correct += float(accuracies(*paired).cpu().numpy()[good].sum())
    return found | {"examples": examples, "loss": sums, "correct": correct}


def _rows(client: Examples, request: Score, row: int, batch: int) -> Ints:
    if request.fold == SAMPLE:
        return client.training[: batch * (request.allowance[row] - CHECKING_PASSES * ("unfaithful" in request.wanted))]
    return client.held_out[request.fold :: 2] if request.fold in (FIRST_HALF, SECOND_HALF) else client.held_out
