"""A site whose losses are functions or programs."""

import math
import threading
import time
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import field
from functools import partial
from typing import Any, ClassVar

import numpy as np

from fl_opzo.arrays import Bools, Floats, Words
from fl_opzo.draws import DIRECTIONS, streams
from fl_opzo.errors import InputError, RunError
from fl_opzo.problem.domains import Box
from fl_opzo.problem.names import in_order, random_keys
from fl_opzo.problem.problem import Meaning
from fl_opzo.records import record
from fl_opzo.solvers import SOLVERS
from fl_opzo.solvers.base import Found
from fl_opzo.solvers.messages import (
    Calibrate,
    Check,
    Differences,
    Reply,
    Request,
    Score,
    Shapes,
    Solve,
    SolverRequest,
    Survey,
)
from fl_opzo.tasks.base import side_by_side
from fl_opzo.tasks.functions.command import end_running
from fl_opzo.tasks.functions.guard import Guard, LossFunction, NotANumberError, Seeded
from fl_opzo.tasks.functions.replay import Replay
from fl_opzo.tasks.functions.space import Coordinates

Turn = tuple[Request, int, Reply]  # a client's row in a request and in its reply


@record
class Parameters:
    """A problem file's parameters."""

    names: tuple[str, ...]
    start: Floats
    low: Floats
    high: Floats
    scale: Floats | None
    log: Bools
    integer: Bools

    def same_as(self, other: "Parameters") -> bool:
        return all(map(np.array_equal, vars(self).values(), vars(other).values()))

    @property
    def domain(self) -> Box | None:
        free = np.isinf([self.low, self.high]).all() and not self.integer.any()
        return None if free else Box(self.low, self.high, self.log, self.integer)


@record
class FunctionsDescription:
    clients: tuple[str, ...]
    validated: tuple[str, ...]  # the clients that have a validation loss
    parameters: Parameters | None
    paired: bool = False  # its problem file says so
    meaning: Meaning = field(default_factory=Meaning)  # likewise


@record
class FunctionSetup:
    coordinates: Coordinates = field(default_factory=Coordinates)
    paired: bool = False  # the losses take a seed
    seed: int = 0  # the run's
    noise: float = 0.0  # the deviation of what is added to each value of a training loss


class FunctionSite:
    task: ClassVar[str] = "functions"
    Setup: ClassVar[type] = FunctionSetup
    stateful: ClassVar[bool] = True

    def __init__(
        self,
        losses: Mapping[str, LossFunction],
        validation: Mapping[str, LossFunction] | None = None,
        parameters: Parameters | None = None,
        fingerprint: Mapping[str, str] | None = None,
        paired: bool = False,
        meanings: Mapping[str, Meaning] | None = None,
    ) -> None:
        self._paired, self._meanings = paired, dict(meanings or {})
        self.clients = tuple(in_order(losses))
        self._losses, self._validation = dict(losses), dict(validation or {})
        self._parameters, self.fingerprint = parameters, dict(fingerprint or {})
        for name, loss in (*self._losses.items(), *self._validation.items()):
            if not callable(loss):
                raise InputError(f"Client {name!r}: its loss is a {type(loss).__name__}. Give a function x -> float.")

    def select(self, clients: Sequence[str]) -> "FunctionSite":
        validation = {name: self._validation[name] for name in clients if name in self._validation}
        losses = {name: self._losses[name] for name in clients}
        return FunctionSite(losses, validation, self._parameters, self.fingerprint, self._paired, self._meanings)

    def describe(self) -> FunctionsDescription:
        meaning = Meaning.joined(self._meanings.get(name, Meaning()) for name in self.clients)
        return FunctionsDescription(
            self.clients, tuple(in_order(self._validation)), self._parameters, self._paired, meaning
        )

    def answer(self, setup: FunctionSetup, requests: Sequence[Request], workers: int = 1) -> list[Reply]:
        """Clients work side by side. Each takes its requests in order, so no loss is called twice at once."""
        replies = [request.blank_reply() for request in requests]
        turns: dict[int, list[Turn]] = {}
        for request, reply in zip(requests, replies, strict=True):
            for row, place in enumerate(request.clients.tolist()):
                turns.setdefault(place, []).append((request, row, reply))
        cancelled = threading.Event()

        def cancel() -> None:
            cancelled.set()
            end_running()

        places = sorted(turns)
        with side_by_side(min(workers, len(places)), cancel) as each:
            list(
                each(partial(self._serve, setup, cancelled), [self.clients[m] for m in places], map(turns.get, places))
            )
        return replies

    def _serve(self, setup: FunctionSetup, cancelled: threading.Event, name: str, turns: Sequence[Turn]) -> None:
        for request, row, reply in turns:
            losses, which = (
                (self._validation, "validation loss") if isinstance(request, Score) else (self._losses, "loss")
            )
            seeded = Seeded(losses[name], _seeds(setup, request, name)) if setup.paired else None
            guard = Guard(setup.coordinates.loss(seeded or losses[name]), int(request.allowance[row]), cancelled.is_set)
            guard.seeded, guard.planned = seeded, loss if isinstance(loss := losses[name], Replay) else None
            if setup.noise and not isinstance(request, Score):
                guard.noise = partial(_noise(setup, request, row, name).normal, 0.0, setup.noise)
            try:
                if isinstance(request, Solve):
                    found = SOLVERS[request.solver].solve(guard, _stream(request, name), request, row)
                elif isinstance(request, Calibrate):
                    found = SOLVERS[request.solver].calibrate(guard, _stream(request, name), request, row)
                elif isinstance(request, Differences):
                    values = [guard(points[0]) for points in request.take(slice(row, row + 1)).points]
                    found = {"values": np.nan_to_num(values), "failed": np.isnan(values)}
                elif isinstance(request, Survey):
                    found = _time(guard, request.start[row])
                else:
                    usual = request.usual[row] if isinstance(request, Check) and request.usual.size else math.inf
                    found = _score(guard, request.start[row], request.wanted, float(usual))
            except NotANumberError as error:
                raise InputError(f"Client {name!r}: its {which} must return one number, but {error}.") from None
            if guard.failures and guard.failures == guard.calls and isinstance(request, Survey | Calibrate):
                cause = f"Client {name!r}: its loss fails at the start: {guard.first_cause}"
                raise InputError(cause) from guard.first_error
            if guard.timed_out and guard.allowance < request.allowance[row]:
                raise RunError(f"Client {name!r}: its {which} keeps timing out: {guard.first_cause}")
            for key, value in found.items():
                reply.found[key][row] = value
            reply.evaluations[row], reply.failures[row] = guard.calls, guard.failures
            if guard.failures:
                reply.causes[name] = guard.first_cause


def named_losses(losses: Any, what: str = "losses") -> dict[str, LossFunction]:
    """A list's clients are named by their places: 0, 1, …"""
    if callable(losses) or isinstance(losses, str) or not isinstance(losses, Iterable):
        raise InputError(f"{what} must be a list of functions, or a dict of them by name. For one client, pass [f].")
    pairs = list(losses.items() if isinstance(losses, Mapping) else enumerate(losses))
    named = {str(name): loss for name, loss in pairs}
    if not named or len(named) < len(pairs):
        raise InputError(f"{what} needs at least one client, and names that differ as text.")
    return named


def _stream(request: SolverRequest, name: str) -> Words:
    return streams(random_keys(request.seed, [name]), request.round, DIRECTIONS).ravel()


def _seeds(setup: FunctionSetup, request: Request, name: str) -> np.random.Generator:
    """Models that are scored on one fold get the same seeds."""
    place = request.round if isinstance(request, SolverRequest) else request.fold
    return np.random.default_rng(random_keys(setup.seed, [name], f"{request.kind} {place}"))


def _noise(setup: FunctionSetup, request: Request, row: int, name: str) -> np.random.Generator:
    """Not every request has a round of its own, so all that it tells this client goes into the seed."""
    told, place = [request.start[row], request.allowance[row]], request.kind
    if isinstance(request, SolverRequest):
        told += [*request.shared.values(), *(rows[row] for rows in request.own.values())]
        place = f"{request.kind} {request.solver} {request.round}"
    digest = zlib.crc32(b"".join(np.asarray(part).tobytes() for part in told))
    return np.random.default_rng(random_keys(setup.seed, [name], f"noise {place} {digest}"))


def _time(guard: Guard, start: Floats) -> Found:
    """The seconds of a call, once the loss has worked twice. One that hangs is given up at once."""
    seconds = 0.0
    while guard.calls < guard.allowance and guard.calls - guard.failures < 2:
        began = time.perf_counter()
        failed = math.isnan(guard(start))
        seconds = time.perf_counter() - began
        if failed and guard.timed_out:
            break
    return {"seconds": seconds}


def _score(guard: Guard, model: Floats, wanted: Shapes, usual: float) -> Found:
    good = np.array(guard.repeated(model, guard.allowance, usual))
    if not len(good):
        return {}
    each = {"values": np.pad(good, (0, wanted["values"][0] - len(good)))} if "values" in wanted else {}
    return each | {"calls": len(good), "mean": good.mean(), "variance": good.var(ddof=1) if len(good) > 1 else 0.0}
