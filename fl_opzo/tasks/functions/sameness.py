"""Whether the losses that a stored run is to go on with are still those that it was trained on.

No digest can tell: a loss depends on code, files and machines that we don't see. So a measurement is repeated.
"""

import numpy as np

from fl_opzo.errors import InputError
from fl_opzo.methods.training import Training
from fl_opzo.solvers.constants import LEAST_REPEATS, SMALL
from fl_opzo.solvers.messages import Check
from fl_opzo.tasks.base import Site, Task

_IN_DOUBT = 8  # calls, where the first one differs
# Values may differ by so many deviations, of the stored calls and of the new ones, and by this share of the decrease.
_OF_THE_NOISE, _OF_THE_SCATTER, _OF_THE_DECREASE = 6, 1.2, 0.1


def require_same_losses(site: Site, task: Task, training: Training, run: str) -> None:
    """At the best models that were evaluated, or else at the start. The task is told of the calls."""
    if not (training.working and (best := training.working.best)):
        return
    models, stored = (best.kept.models, best.kept.values) if best.kept else (training.problem.origins, best.start)
    slack = _OF_THE_DECREASE * np.abs(best.start.means - stored.means) + SMALL * np.abs(stored.means)
    doubted = np.flatnonzero(np.isfinite(stored.means + stored.errors))
    if not len(doubted):
        return
    # A client's few values may have agreed by chance.
    noise = np.maximum(stored.errors, np.median(stored.errors[doubted])) * np.sqrt(LEAST_REPEATS)
    for calls in (1, _IN_DOUBT):
        request = Check.of(np.array(models), calls, training.problem.fold, np.zeros(0), each_value=False)
        [reply] = site.answer(task.setup, [request.take(doubted)], task.settings.workers or 1)
        task.repeated_calls += calls
        now = reply.found["mean"]
        chance = np.maximum(_OF_THE_NOISE * noise[doubted], _OF_THE_SCATTER * np.sqrt(reply.found["variance"]))
        differs = (np.abs(now - stored.means[doubted]) > chance + slack[doubted]) & (reply.found["calls"] > 0)
        doubted, now = doubted[differs], now[differs]
        if not len(doubted):
            return
    raise InputError(
        f"{run}: the loss of {site.clients[doubted[0]]!r} has changed since the run began. Where it was "
        f"{stored.means[doubted[0]]:.6g}, it is now {now[0]:.6g}. Put it back, or start a new run."
    )
