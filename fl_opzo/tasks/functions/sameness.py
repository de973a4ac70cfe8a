"""Whether the losses that a stored run is to go on with are still those that it was trained on.

No digest can tell: a loss depends on code, files and machines that we don't see. So a measurement is repeated.
"""

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.errors import InputError
from fl_opzo.methods.training import Training
from fl_opzo.solvers.constants import LEAST_REPEATS, SMALL
from fl_opzo.solvers.messages import Check
from fl_opzo.tasks.base import Site, Task

_IN_DOUBT = 8  # calls, where the first one differs
_DEVIATIONS, _OF_THE_DECREASE = 6, 0.1  # by which values may differ


def require_same_losses(site: Site, task: Task, training: Training, run: str) -> None:
    """At the best models that were evaluated, or else at the start. The task is told of the calls."""
    if not (training.working and (best := training.working.best)):
        return
    models, stored = (best.kept.models, best.kept.values) if best.kept else (training.problem.origins, best.start)
    slack = _OF_THE_DECREASE * np.abs(best.start.means - stored.means) + SMALL * np.abs(stored.means)
    noise: Floats = stored.errors * np.sqrt(LEAST_REPEATS)
    doubted = np.flatnonzero(np.isfinite(stored.means + noise))
    for calls in (1, _IN_DOUBT):
        request = Check.of(np.array(models), calls, training.problem.fold, np.zeros(0), each_value=False)
        [reply] = site.answer(task.setup, [request.take(doubted)], task.settings.workers or 1)
        task.repeated_calls += calls
        now, deviations = reply.found["mean"], np.maximum(noise[doubted], np.sqrt(reply.found["variance"]))
        differs = (np.abs(now - stored.means[doubted]) > _DEVIATIONS * deviations + slack[doubted]) & (
            reply.found["calls"] > 0
        )
        doubted, now = doubted[differs], now[differs]
        if not len(doubted):
            return
    raise InputError(
        f"{run}: the loss of {site.clients[doubted[0]]!r} has changed since the run began. Where it was "
        f"{stored.means[doubted[0]]:.6g}, it is now {now[0]:.6g}. Put it back, or start a new run."
    )
