"""What the server asks of a block of clients, and what they answer. Sites keep nothing between rounds."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from fl_opzo.arrays import Array, Arrays, Floats, Ints
from fl_opzo.problem import differences
from fl_opzo.problem.domains import AnyDomain
from fl_opzo.problem.problem import ALL_ROWS
from fl_opzo.records import MalformedError, empty, record, unstored

Shapes = dict[str, tuple[int, ...]]

_WORTH_SHORTENING = 256  # parameters

REPEATS: Shapes = dict.fromkeys(("calls", "mean", "variance"), ())  # of the calls at one point that gave a value


@record
class Reply:
    """A row for each client that answered. Every number is finite."""

    clients: Ints
    evaluations: Ints
    failures: Ints
    causes: dict[str, str]  # the first failure's cause, by the client's name
    found: Arrays  # what the request wanted

    @property
    def last(self) -> Floats:
        """u_T, after `Solve`."""
        return self.found["last"]

    @property
    def average(self) -> Floats:
        """ũ_T. A solver that doesn't average returns its last point alone."""
        return self.found.get("average", self.last)

    @property
    def size(self) -> int:
        return sum(array.nbytes for array in (self.evaluations, self.failures, *self.found.values()))

    def take(self, rows: Ints) -> "Reply":
        found = {name: array[rows] for name, array in self.found.items()}
        return Reply(self.clients[rows], self.evaluations[rows], self.failures[rows], self.causes, found)

    def standing_in_for(self, clients: Ints) -> "Reply":
        """With a row for each of these clients. An absent one gets a neighbour's."""
        if len(clients) == len(self.clients):
            return self
        return replace(self.take(np.searchsorted(self.clients, clients) % len(self.clients)), clients=clients)


@record
class Request:
    kind: ClassVar[str]

    clients: Ints  # places in the receiver's order of clients
    allowance: Ints  # each client's evaluations, at most
    start: Floats  # a row for each client
    wanted: Shapes  # of a client's row in each array of the reply
    fold: int  # which of a client's training rows are set aside; or ALL_ROWS, or WITH_HELD_OUT

    @classmethod
    def at(cls, models: Floats, wanted: Shapes, allowance: int = 0, fold: int = ALL_ROWS) -> Self:
        """For every client, at its row of `models`."""
        return cls(np.arange(len(models)), np.full(len(models), allowance), models, wanted, fold)

    @property
    def needs_everyone(self) -> bool:
        return isinstance(self, Differences) or (isinstance(self, Calibrate) and not self.pooled)

    @property
    def is_round(self) -> bool:
        """It is a round of training, which Flower's hooks carry."""
        return isinstance(self, Solve)

    @property
    def size(self) -> int:
        """The bytes of the numbers that travel."""
        return sum(array.nbytes for array in self.lean()._numbers())

    def lean(self) -> Self:
        """As it travels: what is repeated stands once. `restored` undoes that."""
        return replace(self, start=self.start[:1]) if len(self.start) > 1 and not self.start.strides[0] else self

    def restored(self) -> Self:
        if self.start.ndim != 2 or not len(self.start) == 1 < self.clients.size:
            return self
        return replace(self, start=np.broadcast_to(self.start, (self.clients.size, self.start.size)))

    def take(self, rows: Ints | slice, places: Ints | None = None) -> Self:
        """The request for some of its clients, renumbered to `places`."""
        return replace(self, clients=self.clients[rows] if places is None else places, **self._rows(rows))

    def blank_reply(self) -> Reply:
        """A reply of the right shapes, for a site to fill."""
        count = len(self.clients)
        found = {name: np.zeros((count, *shape), self.start.dtype) for name, shape in self.wanted.items()}
        return Reply(self.clients, np.zeros(count, np.int64), np.zeros(count, np.int64), {}, found)

    def check(self, clients: int) -> None:
        """Refuse a request that came over the wire, and doesn't have a row for each of some of so many clients."""
        rows = (len(self.start),) if self.start.ndim > 1 else None
        known = ((self.clients >= 0) & (self.clients < clients)).all()
        if not (self.clients.shape == self.allowance.shape == rows and known):
            raise MalformedError("the request's arrays have the wrong shapes")
        if len(np.unique(self.clients)) < len(self.clients):
            raise MalformedError("the request names a client twice")

    def check_reply(self, reply: Reply, names: Sequence[str]) -> None:
        """Refuse a reply that came over the wire and doesn't answer this request."""
        count = len(self.clients)
        counts = all(has(array, np.int64, (count,)) for array in (reply.clients, reply.evaluations, reply.failures))
        if not counts or reply.found.keys() != self.wanted.keys():
            raise MalformedError("it has the wrong shape")
        if np.any(reply.clients != self.clients) or (reply.causes and not reply.causes.keys() <= set(names)):
            raise MalformedError("it speaks for other clients")
        for name, array in reply.found.items():
            if array.dtype.kind != "f" or array.shape != (count, *self.wanted[name]):
                raise MalformedError("it has the wrong shape")
            if not (np.abs(array) <= np.finfo(self.start.dtype).max).all():
                raise MalformedError("it holds numbers that aren't finite")
        if np.any((reply.failures < 0) | (reply.failures > reply.evaluations) | (reply.evaluations > self.allowance)):
            raise MalformedError("its count of evaluations is impossible")

    def received(self, reply: Reply, clients: Ints) -> Reply:
        """A checked reply, for these `clients` and in the request's precision. A mod may have rounded it."""
        found = {name: array.astype(self.start.dtype, copy=False) for name, array in reply.found.items()}
        return replace(reply, clients=clients, found=found)

    def _numbers(self) -> list[Array]:
        return [self.allowance, self.start]

    def _rows(self, rows: Ints | slice) -> dict[str, Any]:
        allowance = self.allowance[rows]
        return {
            "allowance": allowance,
            "start": self.start[rows] if self.start.strides[0] else self.start[: len(allowance)],
        }


@record
class Survey(Request):
    """Before any training: time a call of each loss, or measure a table's features."""

    kind = "survey"


@record
class Score(Request):
    """Evaluate models, usually on what training doesn't see, and change nothing. `wanted` says what to measure."""

    kind = "score"


@record
class Glance(Score):
    """In mid-run, so whoever is absent isn't waited for."""

    kind = "glance"


@record
class Check(Request):
    """Evaluate the training losses at the models, and change nothing."""

    kind = "check"

    usual: Floats = empty()  # the size of each client's values, if it is known

    @classmethod
    def of(cls, models: Floats, calls: int, fold: int, usual: Floats, *, each_value: bool) -> Self:
        wanted = REPEATS | ({"values": (calls,)} if each_value else {})
        return replace(cls.at(models, wanted, calls, fold), usual=usual)

    def _rows(self, rows: Ints | slice) -> dict[str, Any]:
        return super()._rows(rows) | {"usual": self.usual[rows] if self.usual.size else self.usual}


@record
class Differences(Request):
    """Evaluate the training losses at the `differences.offsets` about the models, and change nothing."""

    kind = "differences"

    steps: Floats  # a row for each client

    @classmethod
    def about(cls, models: Floats, steps: Floats, allowance: int) -> Self:
        wanted: Shapes = dict.fromkeys(("values", "failed"), (differences.calls(models.shape[1]),))
        return cls(np.arange(len(models)), np.full(len(models), allowance), models, wanted, ALL_ROWS, steps)

    @property
    def points(self) -> Iterator[Floats]:
        """Each has a row for each client."""
        return (self.start + offset * self.steps for offset in differences.offsets(self.start.shape[1]))

    def _rows(self, rows: Ints | slice) -> dict[str, Any]:
        return super()._rows(rows) | {"steps": self.steps[rows]}


@record
class Quadratics(Request):
    """A table's losses about the models, from differences of each row's: their slopes, curvatures and scatters."""

    kind = "quadratics"

    doubts: Floats = empty()  # each model's covariance, by output. Differences are as wide as that.
    dispersion: float = 1.0
    lag: float = 0.0  # the correlation of successive residuals
    persons: float = 0.0  # θ: the variance of a person's own level, over the dispersion
    ridged: bool = False  # of the clients' terms of the objective, and not of the sums of their rows' losses

    @property
    def needs_everyone(self) -> bool:
        return True

    def _rows(self, rows: Ints | slice) -> dict[str, Any]:
        return super()._rows(rows) | {"doubts": self.doubts[rows] if self.doubts.size else self.doubts}


@record
class SolverRequest(Request):
    solver: str  # its kind
    seed: int
    round: int
    domain: AnyDomain | None
    shared: Arrays  # the solver's numbers for all clients
    own: Arrays  # and those with a row for each

    def _numbers(self) -> list[Array]:
        return [*super()._numbers(), *self.shared.values(), *self.own.values()]

    def _rows(self, rows: Ints | slice) -> dict[str, Any]:
        return super()._rows(rows) | {"own": {name: array[rows] for name, array in self.own.items()}}


@record
class Calibrate(SolverRequest):
    """Measure the loss about the start, before the first round."""

    kind = "calibrate"

    pooled: bool = False  # those who answer can stand in for those who don't


@record
class Solve(SolverRequest):
    """From `start`, minimize f + ⟨h, u⟩ + ½ Σ β_j (u_j - centre_j)²."""

    kind = "solve"

    centre: Floats  # a row for each client, or one vector for all
    h: Floats  # likewise
    beta: Floats
    also_centre: bool = False  # with half of the allowance, first train the centre itself, under no pull
    local: Any = unstored()  # a site adds its own local step, and its clients' names. Code never travels.
    repeats: Ints = empty(np.int64)  # while it is lean: how often each number of `beta` stands in a row

    def lean(self) -> Self:
        """A centre that is the start and an h of zeros are left out, and β is the same all along a layer."""
        if self.beta.size < _WORTH_SHORTENING:
            return self
        nothing, firsts = self.beta[:0], np.flatnonzero(np.r_[True, self.beta[1:] != self.beta[:-1]])
        centre, h = nothing if (self.centre == self.start).all() else self.centre, self.h if self.h.any() else nothing
        lean = replace(super().lean(), centre=centre, h=h)
        if 4 * len(firsts) > self.beta.size:
            return lean
        return replace(lean, beta=self.beta[firsts], repeats=np.diff(firsts, append=self.beta.size))

    def restored(self) -> Self:
        whole, repeats = super().restored(), self.repeats
        if repeats.size and (
            repeats.shape != self.beta.shape
            or not 0 < repeats.min() <= repeats.max() <= repeats.sum() == self.start.shape[-1]
        ):
            raise MalformedError("the request's arrays have the wrong shapes")
        return replace(
            whole,
            centre=self.centre if self.centre.size else whole.start,
            h=self.h if self.h.size else np.zeros(whole.start.shape, whole.start.dtype),
            beta=np.repeat(self.beta, repeats) if repeats.size else self.beta,
            repeats=repeats[:0],
        )

    def _numbers(self) -> list[Array]:
        return [*super()._numbers(), self.centre, self.h, self.beta, self.repeats]

    def _rows(self, rows: Ints | slice) -> dict[str, Any]:
        return super()._rows(rows) | {"centre": of_rows(self.centre, rows), "h": of_rows(self.h, rows)}


REQUESTS = (Survey, Score, Glance, Check, Differences, Quadratics, Calibrate, Solve)


def of_rows(array: Floats, rows: Ints | slice | int) -> Floats:
    """Some clients' part of an array that has a row for each client, or is one vector for all."""
    return array[rows] if array.ndim > 1 else array


def has(array: Array, dtype: object, shape: tuple[int, ...]) -> bool:
    return bool(array.dtype == dtype and array.shape == shape)


def joined(replies: Sequence[Reply]) -> Reply:
    """One reply in the order of clients, so that no sum depends on who answered first."""
    if len(replies) == 1:
        return replies[0]
    clients = np.sort(np.concatenate([reply.clients for reply in replies]))

    def merged(parts: list[Array]) -> Array:
        whole = np.empty((len(clients), *parts[0].shape[1:]), parts[0].dtype)
        for reply, part in zip(replies, parts, strict=True):
            whole[clients.searchsorted(reply.clients)] = part
        return whole

    evaluations, failures = (merged([getattr(one, name) for one in replies]) for name in ("evaluations", "failures"))
    causes = {name: cause for reply in replies for name, cause in reply.causes.items()}
    found = {name: merged([reply.found[name] for reply in replies]) for name in replies[0].found}
    return Reply(clients, evaluations, failures, causes, found)
