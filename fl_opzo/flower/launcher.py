"""`--engine ray`: Flower's Simulation Engine, started and ended from within this process.

This is the only module that calls `run_simulation`, which Flower has deprecated; hence the narrow range of flwr.
The simulation runs on a thread and lends its Grid to the caller, whose thread Ctrl-C can reach.
"""

import contextlib
import logging
import os
import queue
import signal
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import psutil

from fl_opzo.core.messages import Reply, Request
from fl_opzo.errors import InputError, RunError
from fl_opzo.flower.quiet import environment, quiet
from fl_opzo.methods.cohort import Engine
from fl_opzo.settings.options import Settings
from fl_opzo.sites.functions import FunctionSite
from fl_opzo.sites.site import Site, cores

if TYPE_CHECKING:
    from flwr.app import Context
    from flwr.clientapp import ClientApp
    from flwr.serverapp import Grid


@contextlib.contextmanager
def ray_engine(site: Site, settings: Settings) -> Iterator[Engine]:
    """An engine whose SuperNodes share the site's clients. It leaves no process behind."""
    functions = isinstance(site, FunctionSite)
    with quiet(cluster=bool(settings.ray_address)) as for_ray, _hushed():
        import ray

        from fl_opzo.flower.fleet import Fleet
        from fl_opzo.flower.strategy import FlowerEngine

        if functions:
            _require_picklable(site)
        nodes = min(settings.workers or (1 if functions else cores()), len(site.clients))
        with _ray(settings.ray_address, nodes if functions else min(nodes, cores()), for_ray) as processes:
            actors = int(ray.cluster_resources()["CPU"])
            if settings.ray_address and not settings.workers:
                nodes = min(actors, len(site.clients))
            shares = [site.select(site.clients[node::nodes]) for node in range(nodes)]
            home = None if settings.ray_address else os.environ.get("HOME")
            with _simulation(_client_app(shares, home, pinned=functions and actors > 1), nodes, processes) as grid:
                fleet = Fleet(grid, settings)
                fleet.describe()
                yield FlowerEngine(fleet)


@contextlib.contextmanager
def _hushed() -> Iterator[None]:
    """Flower's log repeats, with tracebacks, what the run reports in a sentence."""
    import flwr  # noqa: F401 - it sets its logger's level on import

    logger = logging.getLogger("flwr")
    before, logger.disabled = logger.disabled, True
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"ray\.")
        try:
            yield
        finally:
            logger.disabled = before


def _require_picklable(site: Site) -> None:
    from ray import cloudpickle

    for name in site.clients:
        try:
            cloudpickle.dumps(site.select([name]))  # type: ignore[no-untyped-call]
        except Exception as error:
            raise InputError(
                f"Client {name!r}: its loss can't be sent to Ray's workers: {error}. Use the local engine, or open "
                "files and connections inside the loss."
            ) from None


class _Processes:
    """The processes that Ray starts for this run, so that each can be ended by its id."""

    def __init__(self) -> None:
        self._earlier = set(psutil.Process().children())
        self._started: set[psutil.Process] = set()
        self._descendants: set[psutil.Process] = set()

    def started(self) -> None:
        self._started = set(psutil.Process().children()) - self._earlier

    def note_descendants(self) -> None:
        """Call it before their parents end, after which they can't be traced."""
        for process in self._started:
            with contextlib.suppress(psutil.Error):
                self._descendants.update(process.children(recursive=True))

    def end_descendants(self) -> None:
        self.note_descendants()
        self._kill(self._descendants)

    def end(self) -> None:
        self.end_descendants()
        self._kill(self._started)
        psutil.wait_procs(list(self._started), timeout=2)

    @staticmethod
    def _kill(processes: set[psutil.Process]) -> None:
        for process in processes:
            with contextlib.suppress(psutil.Error):
                process.kill()


@contextlib.contextmanager
def _ray(address: str | None, cpus: int, variables: dict[str, str]) -> Iterator[_Processes]:
    import ray

    if ray.is_initialized():
        raise InputError(
            "Ray is already running in this process. Call ray.shutdown() first; name a cluster by address."
        )
    processes, on_sigterm = _Processes(), signal.getsignal(signal.SIGTERM)
    where: dict[str, Any] = {} if address else {"num_cpus": cpus, "num_gpus": 0, "include_dashboard": False}
    try:
        try:
            with environment(variables):
                ray.init(address=address or "local", logging_level=logging.CRITICAL, log_to_driver=False, **where)
        except (ConnectionError, ValueError, RuntimeError) as error:
            raise RunError(f"Ray didn't start{f' at {address}' if address else ''}: {error}") from None
        finally:
            processes.started()
            if threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGTERM, on_sigterm)  # Ray's own handler would exit without a checkpoint
        yield processes
    finally:
        processes.note_descendants()
        try:
            ray.shutdown()
        finally:
            processes.end()


class _Keeper:
    """An actor that keeps one node's functions. Flower's own actors serve any node, and a function may have state."""

    def __init__(self, site: Site, home: str | None) -> None:
        _restore(home)
        self._site = site

    def call(self, method: str, *arguments: Any) -> Any:
        try:
            return getattr(self._site, method)(*arguments)
        except (InputError, RunError) as error:
            return error


class _Kept:
    """A site that lives in a `_Keeper`."""

    def __init__(self, site: Site, keeper: Any) -> None:
        self.clients, self.fingerprint, self._keeper = site.clients, site.fingerprint, keeper

    def describe(self) -> Any:
        return self._call("describe")

    def answer(self, setup: Any, requests: Sequence[Request], workers: int = 1) -> list[Reply]:
        return list(self._call("answer", setup, requests, workers))

    def _call(self, *arguments: Any) -> Any:
        import ray

        result = ray.get(self._keeper.call.remote(*arguments))
        if isinstance(result, Exception):
            raise result
        return result


def _restore(home: str | None) -> None:
    """Give users' losses their real HOME back."""
    if home:
        os.environ["HOME"] = home


def _client_app(shares: Sequence[Site], home: str | None, *, pinned: bool) -> "ClientApp":
    """Flower pickles the app for every message, so it holds only references into Ray's object store."""
    import ray

    from fl_opzo.flower.client import Opened, app_for

    keeper: Any = ray.remote(_Keeper).options(num_cpus=0, scheduling_strategy="SPREAD")
    sites = [_Kept(share, keeper.remote(share, home)) for share in shares] if pinned else shares
    references = [ray.put(site) for site in sites]

    def fetch(context: "Context", brief: object) -> Opened:
        _restore(home)
        return ray.get(references[int(context.node_config["partition-id"])]), 0

    return app_for(fetch)


@contextlib.contextmanager
def _simulation(client: "ClientApp", nodes: int, processes: _Processes) -> Iterator["Grid"]:
    from flwr.serverapp import ServerApp
    from flwr.simulation import run_simulation

    server, finished = ServerApp(), threading.Event()
    lent: queue.Queue[Grid | Exception] = queue.Queue()

    @server.main()
    def lend(grid: "Grid", context: "Context") -> None:
        lent.put(grid)
        finished.wait()

    def simulate() -> None:
        try:
            run_simulation(server, client, nodes, backend_config={"client_resources": {"num_cpus": 1, "num_gpus": 0}})
        except Exception as error:
            lent.put(error)

    thread = threading.Thread(target=simulate, name="flower-simulation", daemon=True)
    thread.start()
    try:
        grid = lent.get()
        if isinstance(grid, Exception):
            raise RunError(f"Flower's Simulation Engine didn't start: {grid}")
        grid.pull_interval = 0.005  # type: ignore[attr-defined]
        yield grid
    finally:
        processes.note_descendants()
        finished.set()
        thread.join(2.5)
        if thread.is_alive():  # it waits for a client in mid-round
            processes.end_descendants()
            thread.join(10)
