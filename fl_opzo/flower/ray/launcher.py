"""`--engine ray`: a site's clients, shared out among the SuperNodes of a simulation that this process starts."""

import contextlib
import importlib.util
import logging
import os
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

from fl_opzo.errors import RunError
from fl_opzo.flower.ray.quiet import quiet
from fl_opzo.runs.run import Run
from fl_opzo.tasks.base import Site, cores, usual_workers

if TYPE_CHECKING:
    from flwr.clientapp import ClientApp


def run_on_ray(run: Run, site: Site) -> None:
    """Through the Strategy, on SuperNodes that share the site's clients. It leaves no process behind."""
    if importlib.util.find_spec("ray") is None:
        raise RunError("Ray isn't installed. Install it with pip install 'flwr[simulation]', or use the local engine.")
    settings, address = run.settings, run.settings.ray_address
    with quiet(cluster=bool(address)) as for_ray, _hushed():
        from fl_opzo.flower.plans import FromRun
        from fl_opzo.flower.ray import shares
        from fl_opzo.flower.ray.simulation import Simulation
        from fl_opzo.flower.strategy import OPZOSA

        if site.stateful:
            shares.require_picklable(site)
        users_own = {} if address else {name: os.environ.get(name) for name in for_ray}
        nodes = min(settings.workers or usual_workers(site), len(site.clients))

        def populate(cpus: int) -> tuple["ClientApp", int]:
            count = min(cpus, len(site.clients)) if address and not settings.workers else nodes
            return shares.client_app(site, count, users_own), count

        with Simulation(address, nodes if site.stateful else min(nodes, cores()), for_ray, populate).running() as grid:
            OPZOSA._following(FromRun(run)).run(grid)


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
