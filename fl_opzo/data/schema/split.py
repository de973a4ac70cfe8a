"""Which of a client's rows are held out. It depends on the seed and the client's name, and on no other client."""

import numpy as np

from fl_opzo.arrays import Bools, Ints
from fl_opzo.data.values.parts import TIME
from fl_opzo.data.values.table import Table
from fl_opzo.problem.names import GOLDEN, mixed, random_keys
from fl_opzo.settings.data import DataOptions


def split(table: Table, options: DataOptions, seed: int) -> tuple[Ints, Ints]:
    """An order of the table's rows with each client's training rows first, and how many those are."""
    keys = random_keys(seed, table.clients, "split")
    owner = table.owners
    if TIME in table.columns:
        order = np.lexsort((table.columns[TIME].numbers, owner))
    else:
        place = (np.arange(len(owner)) - table.offsets[owner] + 1).astype(np.uint64)
        draws = mixed(keys[owner] + place * GOLDEN) >> np.uint64(32)
        order = np.argsort((owner.astype(np.uint64) << np.uint64(32)) | draws, kind="stable")
    # Rounding at random keeps the overall share right when clients are small.
    chance = (mixed(keys) >> np.uint64(40)) / 2.0**24
    held_out = np.floor(np.round(table.rows * options.holdout, 9) + chance).astype(np.int64)
    return order, np.maximum(table.rows - held_out, 1)


def is_training(table: Table, options: DataOptions, seed: int) -> Bools:
    """For each row, in the table's own order."""
    order, training = split(table, options, seed)
    trained = np.zeros(len(order), dtype=bool)
    trained[order] = np.arange(len(order)) - table.offsets[table.owners] < training[table.owners]
    return trained
