"""Directions in which one client's features hardly vary. They are too flat for its steps, and no gain shows them.

The metric mends those that all clients share, and the ridge and λ bend the rest unless they are nearly 0. No loss is
evaluated here.
"""

import numpy as np

from fl_opzo.arrays import Bools, Floats, Ints
from fl_opzo.solvers.messages import Reply, Request, Score
from fl_opzo.tasks.tables.metric import MOST_FEATURES, ROUNDING

FLATTEST = "flattest"  # what the server asks of each client: the least curvature that its rows have a say in

_RESOLVED = 0.1  # a curvature times the evaluations for each parameter, from which the stages' gains show what is left
_SAY = 0.01  # the rows' share of a curvature. The loss can fall by no larger a share along that direction.


def least_resolved(evaluations: int, parameters: int) -> float:
    return _RESOLVED * parameters / evaluations


def request(clients: int, bends: Floats, resolved: float) -> Score | None:
    """`bends` is what the ridge and λ add to each column's curvature. None if that is enough for every slope."""
    if not 1 < bends.size <= 1 + MOST_FEATURES or bends[1:].min() >= resolved:
        return None
    return Score.at(np.tile(np.minimum(bends, 1), (clients, 1)), {FLATTEST: ()})


def flattest(x: Floats, offsets: Ints, request: Request) -> Floats:
    """At a site, from its rows in the coordinates of training."""
    found = np.ones(len(request.clients))
    for m, (rows, bends) in enumerate(zip(np.split(x, offsets[1:-1]), request.start, strict=True)):
        own = np.linalg.qr(rows, mode="r") / np.sqrt(max(len(rows), 1))
        _, roots, directions = np.linalg.svd(np.vstack([own, np.diag(np.sqrt(bends))]), full_matrices=False)
        variances = np.sum((own @ directions.T) ** 2, axis=0)
        found[m] = np.min(roots**2, where=variances > np.maximum(_SAY * roots**2, ROUNDING), initial=1)
    return found


def unresolved(reply: Reply, clients: int, resolved: float) -> Bools:
    return np.isin(np.arange(clients), reply.clients[reply.found[FLATTEST] < resolved])
