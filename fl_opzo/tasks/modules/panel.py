"""The clients on which a module's models are scored, and the requests that score them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fl_opzo.arrays import Floats, Ints
from fl_opzo.solvers.messages import Glance, Reply, Score, Shapes, joined
from fl_opzo.tasks.base import Steps
from fl_opzo.tasks.modules import scores
from fl_opzo.tasks.scores import Candidate

ModelsOf = Callable[[Ints], Floats]  # a row for each of some clients

_MOST_SCORED = 5000  # clients that take turns. A sample of so many has an error of 1.4% of their spread.
_AT_ONCE, _LEAST_AT_ONCE = 2**23, 8  # numbers, and clients


@dataclass(frozen=True)
class Panel:
    clients: Ints  # scores have a row for each
    everyone: int
    parameters: int = 0  # of a model, if the server can't hold all at once

    @classmethod
    def of_crowd(cls, everyone: int, parameters: int, share: float, seed: int) -> Self:
        """All of them; or of very many a random sample, which has at least the `share` that a round scores."""
        count = min(everyone, max(_MOST_SCORED, round(share * everyone)))
        clients = np.random.default_rng([seed, 0, 2]).choice(everyone, count, replace=False)
        return cls(np.sort(clients), everyone, parameters)

    def scored(
        self, each: Sequence[ModelsOf], wanted: Shapes, fold: int, kind: type[Score] = Score, among: Ints | None = None
    ) -> Steps[list[Candidate]]:
        """Where that takes several exchanges, none needs a quorum: one node's clients may fill a whole one."""
        clients, parts = self.clients if among is None else among, list[Sequence[Reply]]()
        size = max(_LEAST_AT_ONCE, _AT_ONCE // (self.parameters * len(each))) if self.parameters else len(clients)
        kind = Glance if len(clients) > size else kind
        for some in np.split(clients, range(size, len(clients), size)):
            parts.append((yield [replace(kind.at(of(some), wanted, fold=fold), clients=some) for of in each]))
        return [scores.candidate(joined(replies), self.clients) for replies in zip(*parts, strict=True)]

    def for_all(self, column: Any) -> Any:
        if len(self.clients) == self.everyone:
            return column
        whole = np.full(self.everyone, np.nan)
        whole[self.clients] = column
        return whole
