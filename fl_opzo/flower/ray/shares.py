"""How the clients of a site in this process reach Ray's workers. Data go as objects, and code lives in actors."""

import contextlib
import functools
import pickle
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import ray
from ray import cloudpickle
from ray.exceptions import RayActorError, RayError

from fl_opzo.errors import InputError, RunError, listing
from fl_opzo.flower.ray import cluster
from fl_opzo.flower.ray.quiet import set_variables
from fl_opzo.methods.route import MODULES
from fl_opzo.runs.wire import asked
from fl_opzo.solvers.messages import Reply, Request, joined
from fl_opzo.tasks.base import Site

if TYPE_CHECKING:
    from flwr.app import Context
    from flwr.clientapp import ClientApp


def require_picklable(site: Site) -> None:
    with contextlib.suppress(Exception):  # only a failure needs a name, and clients may share a large model
        _pickled(site)
        return
    for name in site.clients:
        try:
            _pickled(site.select([name]))
        except Exception as error:
            raise InputError(
                f"Client {name!r}: its loss can't be sent to Ray's workers: {error}. Use the local engine, or open "
                "files and connections inside the loss."
            ) from None


def client_app(site: Site, nodes: int, variables: Mapping[str, str | None]) -> "ClientApp":
    """Losses see `variables` in their environment. Flower pickles the app for every message, so it holds no site."""
    from fl_opzo.flower.client import OpenedSite, app_for

    shares = [site.select(site.clients[node::nodes]) for node in range(nodes)]
    places = cluster.places()
    kept = [_Kept(share, variables, next(places)) if site.stateful else share for share in shares]
    index = ray.put([ray.put(share) for share in kept])

    def fetch(context: "Context", options: object) -> OpenedSite:
        share: Any = ray.get(_references(index)[int(context.node_config["partition-id"])])
        return share, 0

    return app_for(fetch)


@functools.lru_cache(maxsize=1)
def _references(index: Any) -> list[Any]:
    """One for each node's share. They travel as one, or every message would grow with the number of nodes."""
    return list(ray.get(index))


def _pickled(value: object) -> bytes:
    """Ray's own serializer would make every array read-only, those in a loss's closure too."""
    return bytes(cloudpickle.dumps(value))  # type: ignore[no-untyped-call]


class _Keeper:
    """An actor that keeps one node's functions. Flower's own actors serve any node, and a function may have state."""

    def __init__(self, site: bytes, variables: Mapping[str, str | None]) -> None:
        set_variables(variables)
        self._pickled = site
        self._site: Site | None = None

    def answer(self, arguments: bytes | tuple[Any, ...]) -> Any:
        try:
            self._site = self._site or self._load()
            setup, requests = pickle.loads(arguments) if isinstance(arguments, bytes) else arguments
            return self._site.answer(setup, [request.restored() for request in requests])
        except (InputError, RunError) as error:
            return error

    def _load(self) -> Any:
        try:
            return pickle.loads(self._pickled)
        except Exception as error:
            raise RunError(
                f"Ray's worker can't load the losses: {type(error).__name__}: {error}. Every module that they use "
                "must be importable there."
            ) from None


class _Kept:
    """A site that lives in a `_Keeper`. It asks for one client at a time, so that a crash has a name.

    A module's clients share their code, and their arrays are large: they go all at once, read-only and without a copy.
    """

    def __init__(self, site: Site, variables: Mapping[str, str | None], place: object) -> None:
        self.task, self.Setup, self.clients = site.task, site.Setup, site.clients
        self.fingerprint: dict[str, str] = {}  # the run has its own, and nothing can change this copy
        keeper: Any = ray.remote(_Keeper)
        self._keeper = keeper.options(num_cpus=0, scheduling_strategy=place).remote(_pickled(site), variables)

    def answer(self, setup: Any, requests: Sequence[Request], workers: int = 1) -> list[Reply]:
        if self.task == MODULES:
            return list(self._call(asked(self.clients, requests), (setup, [request.lean() for request in requests])))
        parts = [[request.take(slice(0, 0)).blank_reply()] for request in requests]
        for place in np.unique(np.concatenate([request.clients for request in requests])):
            own = [request.take(np.flatnonzero(request.clients == place)) for request in requests]
            replies = self._call([self.clients[place]], pickle.dumps((setup, own)))
            for found, reply in zip(parts, replies, strict=True):
                found.append(reply)
        return [joined(found) for found in parts]

    def _call(self, clients: Sequence[str], arguments: bytes | tuple[Any, ...]) -> Any:
        try:
            result = ray.get(self._keeper.answer.remote(arguments))
        except RayActorError:
            raise RunError(
                f"Client {listing(clients)}: the process that runs its loss died. The loss may have crashed, exited "
                "or run out of memory, or its machine was lost."
            ) from None
        except RayError as error:
            cause = getattr(error, "cause", error)
            raise RunError(f"Client {listing(clients)} failed: {type(cause).__name__}: {cause}") from None
        if isinstance(result, Exception):
            raise result
        return result
