"""Where functions or programs are searched: the start, domain, scale and graph, checked once."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import field
from typing import Any

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.errors import InputError
from fl_opzo.methods.diagnosis import fell_short
from fl_opzo.problem.domains import AnyDomain, Box, Domain
from fl_opzo.problem.graphs import Graph, graph_of
from fl_opzo.problem.names import in_order, places
from fl_opzo.problem.problem import Meaning
from fl_opzo.records import record

_WIDE_RANGE = 1000  # high/low, from which a range suggests a logarithm
_LOW_END = 0.02  # the share of such a range that probes of a useful length can't resolve


@record
class Coordinates:
    """Between the parameters that a loss gets, and the coordinates that are searched and penalized.

    A `log` parameter is searched as its logarithm. An `integer` one is searched as any other, and then rounded.
    """

    box: Box | None = None  # the user's, if it has such a parameter

    @classmethod
    def of(cls, domain: Domain | None) -> "Coordinates":
        return cls(domain if isinstance(domain, Box) and (domain.log.any() or domain.integer.any()) else None)

    @property
    def domain(self) -> Box | None:
        return self.box and Box(self.searched(self.box.low), self.searched(self.box.high))

    def searched(self, x: Floats) -> Floats:
        return x if self.box is None else np.where(self.box.log, np.log(np.where(self.box.log, x, 1.0)), x)

    def shown(self, u: Floats) -> Floats:
        if self.box is None:
            return u
        x = np.where(self.box.log, np.exp(np.where(self.box.log, u, 0.0)), u)
        return self.box.project(np.where(self.box.integer, np.rint(x) + 0.0, x))

    def loss(self, loss: Callable[..., Any]) -> Callable[..., Any]:
        """The user's loss, over the searched coordinates."""
        return loss if self.box is None else lambda u, *seed: loss(self.shown(u), *seed)


def log_advice(domain: Domain | None, models: Floats, names: Sequence[str]) -> list[str]:
    """The warning for a parameter that ends at the low end of a range of several orders of magnitude."""
    if not isinstance(domain, Box):
        return []
    low, high = (np.broadcast_to(side, len(names)) for side in (domain.low, domain.high))
    wide = ~domain.log & (low > 0) & (high >= _WIDE_RANGE * low) & np.isfinite(high)
    return [
        fell_short(
            f"{names[j]} ended near {models[:, j].min():.2g}, at the low end of its range from {low[j]:g} to "
            f"{high[j]:g}, where even steps are too coarse",
            "If it acts by its order of magnitude, as a rate does, set log to true for it",
        )
        for j in np.flatnonzero(wide & (models.min(axis=0) - low < _LOW_END * (high - low))).tolist()
    ]


@record
class Space:
    """Its arrays are in the searched coordinates, and in the order of its clients."""

    clients: tuple[str, ...]
    start: Floats  # or the mean of the starts
    domain: AnyDomain | None
    scale: Floats | None
    graph: Graph | None
    starts: Floats | None = None  # if the clients have their own
    coordinates: Coordinates = field(default_factory=Coordinates)
    meaning: Meaning = field(default_factory=Meaning)

    @classmethod
    def of(cls, clients: Sequence[str], x0: Any, domain: Any, scale: Any, graph: Any, meaning: Meaning) -> "Space":
        """A named graph, and the rows of x0, follow the order in which the clients are given."""
        given = np.atleast_1d(_numbers(x0, "x0"))
        if not given.size or given.shape[:-1] not in ((), (len(clients),)):
            raise InputError(
                f"x0 must have the shape (n,), with n at least 1, not {given.shape}. For a start for each client, "
                f"give ({len(clients)}, n)."
            )
        for bad in np.argwhere(~np.isfinite(given))[:1]:
            raise InputError(f"x0[{', '.join(map(str, bad))}] is {given[tuple(bad)]}. Give a finite start.")
        coordinates, rows = Coordinates.of(domain), np.atleast_2d(given)
        if domain is not None:
            if not isinstance(domain, Domain):
                raise InputError(f"domain must be fl_opzo.Ball, Box or Simplex, not {domain!r}.")
            for row in rows:
                domain.check(row)
            domain = coordinates.domain or domain
            rows = domain.project(coordinates.searched(rows))
        if scale is not None:
            scale = _numbers(scale, "scale")
            if scale.shape not in ((), rows[0].shape) or not np.all((scale > 1e-100) & (scale < 1e100)):
                raise InputError(f"scale must be one positive, finite number, or {rows[0].size} of them, not {scale}.")
            scale = scale * np.ones(rows[0].size)
        ordered, start, starts = tuple(in_order(clients)), rows[0], None
        if (rows != start).any():
            starts = rows[places(ordered, clients)]
            start = domain.project(starts.mean(axis=0)) if domain else starts.mean(axis=0)
        graph = None if graph is None else graph_of(graph, clients)
        return cls(ordered, start, domain, scale, graph, starts, coordinates, meaning)

    @property
    def arguments(self) -> dict[str, object]:
        """What a repeated call must have in common with the first."""
        box = self.coordinates.box
        x0 = self.start if self.starts is None else self.starts
        flags: dict[str, object] = {"log": box.log, "integer": box.integer} if box else {}
        flags |= vars(self.meaning) if self.meaning.declared else {}
        return {"x0": x0, "domain": self.domain, "scale": self.scale, "graph": self.graph, **flags}

    def mean(self, models: Floats) -> Floats:
        """Of models in the user's units: the mean that the penalty pulls toward."""
        mean = self.coordinates.searched(models).mean(axis=0)
        return self.coordinates.shown(self.domain.project(mean) if self.domain else mean)


def meaning_of(clients: Sequence[str], observations: Any, likelihood: Any) -> Meaning:
    """From a call's arguments. `observations` is one number for all clients, a list, or a dict by name."""
    if not isinstance(likelihood, bool | np.bool_):
        raise InputError(f"likelihood must be True or False, not {likelihood!r}.")
    if observations is None:
        return Meaning(bool(likelihood))
    counts = _numbers(
        list(observations.values()) if isinstance(observations, Mapping) else observations, "observations"
    )
    if counts.shape not in ((), (len(clients),)) or not np.all(
        (counts >= 1) & (counts < 2**53) & (counts == np.round(counts))
    ):
        raise InputError(
            f"observations must be one whole number from 1 up, or {len(clients)} of them, not {observations!r}."
        )
    return Meaning.joined(Meaning(bool(likelihood), int(count)) for count in np.broadcast_to(counts, len(clients)))


def _numbers(value: Any, name: str) -> Floats:
    try:
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers, not {value!r}.") from None
