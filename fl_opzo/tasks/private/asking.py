"""The server's side of the releases: it shares the run's cost out among them."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.data import Schema
from fl_opzo.data.declared.layout import Layout
from fl_opzo.problem.problem import ALL_ROWS
from fl_opzo.tasks.private.requests import LEAST_COST, SUMS, Release
from fl_opzo.tasks.private.site import PrivateSetup, sizes_of
from fl_opzo.tasks.tables.setup import TableSetup

R = TypeVar("R", bound=Release)


@dataclass
class Asker:
    layout: Layout
    setup: PrivateSetup  # as the sites get it now
    clients: int
    cost: float  # of the whole run
    left: float = 1.0  # the share of that cost which isn't spent yet
    step: int = 0

    @property
    def table(self) -> TableSetup:
        return self.setup.table

    @property
    def schema(self) -> Schema:
        return self.table.schema

    def use_schema(self, schema: Schema) -> None:
        self.setup = replace(self.setup, table=replace(self.table, schema=schema))

    def noise(self, clip: float, share: float) -> float:
        """The deviation of the noise in a sum over all clients, for a release with this share of the cost."""
        return float(clip * np.sqrt(self.clients / (self.cost * share)))

    def share_for(self, clip: float, noise: float) -> float:
        """The share that gives a sum over all clients this noise."""
        return (self.noise(clip, 1.0) / noise) ** 2

    def release(
        self, kind: type[R], share: float, clips: float | Floats, models: Floats | None = None, **fields: Any
    ) -> R:
        """A request that spends this share of the cost. `fields` are those that its kind adds.

        Held-out rows are in no other release, so one that reads them takes nothing from what is left.
        """
        self.step += 1
        cost, sizes = max(self.cost * share, LEAST_COST), sizes_of(self.layout, self.table)
        if not kind.held_out:
            self.left -= cost / self.cost
        start = np.zeros((self.clients, self.table.parameters)) if models is None else models
        everyone, each_clip = np.arange(self.clients), np.broadcast_to(clips, self.clients).astype(float)
        request = kind(everyone, everyone, start, {}, ALL_ROWS, self.step, cost, each_clip, **fields)
        allowance = np.full(self.clients, request.evaluations(sizes))
        return replace(request, allowance=allowance, wanted={SUMS: (request.length(sizes),)})
