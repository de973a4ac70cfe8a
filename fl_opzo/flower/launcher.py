"""`--engine ray`: a site's clients, shared out among the SuperNodes of a simulation that this process starts."""

import contextlib
import logging
import os
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

from fl_opzo.flower.quiet import quiet
from fl_opzo.methods.cohort import Engine
from fl_opzo.settings.options import Settings
from fl_opzo.sites.functions import FunctionSite
from fl_opzo.sites.site import Site, cores

if TYPE_CHECKING:
    from flwr.clientapp import ClientApp


@contextlib.contextmanager
def ray_engine(site: Site, settings: Settings) -> Iterator[Engine]:
    """An engine whose SuperNodes share the site's clients. It leaves no process behind."""
    functions, address = isinstance(site, FunctionSite), settings.ray_address
    with quiet(cluster=bool(address)) as for_ray, _hushed():
        from fl_opzo.flower import shares
        from fl_opzo.flower.fleet import Fleet
        from fl_opzo.flower.simulation import Simulation
        from fl_opzo.flower.strategy import FlowerEngine

        if functions:
            shares.require_picklable(site)
        users_own = {} if address else {name: os.environ.get(name) for name in for_ray}
        nodes = min(settings.workers or (1 if functions else cores()), len(site.clients))

        def populate(cpus: int) -> tuple["ClientApp", int]:
            count = min(cpus, len(site.clients)) if address and not settings.workers else nodes
            return shares.client_app(site, count, users_own), count

        with Simulation(address, nodes if functions else min(nodes, cores()), for_ray, populate).running() as grid:
            fleet = Fleet(grid, settings)
            fleet.describe()
            yield FlowerEngine(fleet)


@contextlib.contextmanager
def _hushed() -> Iterator[None]:
    """Flower's and Ray's logs repeat, with tracebacks, what the run reports in a sentence."""
    import flwr  # noqa: F401 - it sets its logger up on import

    logger = logging.getLogger("flwr")
    before, logger.disabled = logger.disabled, True
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"ray\.")
        try:
            yield
        finally:
            logger.disabled = before
