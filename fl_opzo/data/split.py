"""Which of a client's rows are held out. It depends on the seed and the client's name, and on no other client."""

import numpy as np

from fl_opzo.core.arrays import Ints, Words
from fl_opzo.core.names import random_keys
from fl_opzo.data.parts import TIME
from fl_opzo.data.table import Table
from fl_opzo.settings.data import DataOptions


def split(table: Table, options: DataOptions, seed: int) -> tuple[Ints, Ints]:
    """An order of the table's rows with each client's training rows first, and how many those are."""
    keys = random_keys(seed, table.clients, "split")
    owner = np.repeat(np.arange(len(table.clients)), table.rows)
    if TIME in table.columns:
        order = np.lexsort((table.columns[TIME].numbers, owner))
    else:
        place = (np.arange(len(owner)) - table.offsets[owner] + 1).astype(np.uint64)
        draws = _mix(keys[owner] + place * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(32)
        order = np.argsort((owner.astype(np.uint64) << np.uint64(32)) | draws, kind="stable")
    # Rounding at random keeps the overall share right when clients are small.
    chance = (_mix(keys) >> np.uint64(40)) / 2.0**24
    held_out = np.floor(np.round(table.rows * options.holdout, 9) + chance).astype(np.int64)
    return order, np.maximum(table.rows - held_out, 1)


def _mix(words: Words) -> Words:
    """The output function of SplitMix64."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))
