"""The models of many clients, of which a few take part in a round. Each is a base plus an offset of its own.

The base follows those who take part, and so carries the absent clients along. A client that has never trained has no
offset: its model is the mean of the others. Offsets lie on a shelf, and a round reads only its cohort's.
"""

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from fl_opzo.arrays import Bools, Floats, Ints, with_rows
from fl_opzo.methods.shelf import Shelf
from fl_opzo.records import record, unstored

_UNTRAINED, _NO_OFFSET = -1, -2  # in place of a slot


def drawn(turns: Ints, count: int, seed: int, round_: int) -> Ints:
    """So many of the clients that have had the fewest turns, at random. So all have a turn before any has another."""
    order = turns + np.random.default_rng([seed, round_]).random(len(turns))
    return np.sort(np.argpartition(order, count - 1)[:count])


@record
class Crowd:
    base: Floats
    total: Floats  # of all offsets
    alone: bool  # every λ is 0, so the base stays at the start, and each client begins there
    turns: Ints  # how often each client has been drawn
    slots: Ints  # of their offsets
    checksums: Ints
    shelf: Shelf | None = unstored()

    def __post_init__(self) -> None:
        if self.shelf:
            self.shelf.owners.add(self)

    @classmethod
    def at(cls, start: Floats, clients: int, *, alone: bool) -> Self:
        zeros = np.zeros(clients, np.int64)
        return cls(start, np.zeros(start.size), alone, zeros, zeros + _UNTRAINED, zeros)

    @cached_property
    def mean(self) -> Floats:
        trained = max(int((self.slots != _UNTRAINED).sum()), 1)
        mean: Floats = (self.base + self.total / trained).astype(self.base.dtype)
        return mean

    def models_of(self, clients: Ints, *, to_train: bool = False) -> Floats:
        """A row for each. If none has a model of its own, the rows are one vector, which can't be written to."""
        untrained, slots = self.base if to_train and self.alone else self.mean, self.slots[clients]
        models = np.broadcast_to(untrained, (len(clients), self.base.size))
        if (slots == _UNTRAINED).all():
            return models
        models = np.where((slots == _UNTRAINED)[:, None], models, self.base)
        for row in np.flatnonzero(slots >= 0).tolist():
            assert self.shelf is not None
            models[row] += self.shelf.get(int(slots[row]), int(self.checksums[clients[row]]), self.base)
        return models

    def after(self, clients: Ints, before: Floats, after: Floats, shared: Bools) -> Self:
        """These clients' models have changed. The base takes their mean change, as if one more had stood still.

        Otherwise a cohort of one could never part from it. Parameters that are `shared` have no offsets.
        """
        assert self.shelf is not None
        reached = after.mean(axis=0)
        share = 0 if self.alone else len(clients) / (len(clients) + 1)
        base = np.where(shared, reached, self.base + share * (reached - before.mean(axis=0)))
        offsets, trained = (after - base) * ~shared, self.slots[clients] != _UNTRAINED
        total = self.total + offsets.sum(axis=0, dtype=float) - (before[trained] - self.base).sum(axis=0, dtype=float)
        slots, checksums = np.full(len(clients), _NO_OFFSET), np.zeros(len(clients), np.int64)
        if not shared.all():
            slots, checksums = self.shelf.put(offsets)
        slots, checksums = with_rows(self.slots, clients, slots), with_rows(self.checksums, clients, checksums)
        return replace(self, base=base, total=total, slots=slots, checksums=checksums)

    def moved_to(self, mean: Floats) -> Self:
        """All together."""
        return self if self.alone else replace(self, base=self.base + (mean - self.mean))

    def back_at(self, start: Floats) -> Self:
        return replace(self.at(start, len(self.turns), alone=self.alone), turns=self.turns, shelf=self.shelf)
