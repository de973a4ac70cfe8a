"""Whether smoothing has biased the models, which their movement can't show.

Independent batches need long probes, and so a loss that isn't quadratic is minimized in a smoothed form. That mostly
shifts the intercepts and scales the slopes. So the finished models are scored on their training rows with a few such
changes. What the best of them gains is a lower bound on F - F*. No model is changed. Each change counts as an
evaluation, so a small budget tries only the first few.
"""

from itertools import product

import numpy as np

from fl_opzo.arrays import Floats, Ints
from fl_opzo.problem.penalty import Penalty
from fl_opzo.solvers.messages import Reply, Request, Score
from fl_opzo.solvers.sphere.constants import LEAST_ALLOWANCE, LEAST_BUDGET
from fl_opzo.tasks.tables.losses import Loss, row_scores

VARIED = "varied"  # what the server asks of each client: its mean loss under each change

_SHIFTS = (0.0, *(sign * 0.3 / 3**power for power in range(5) for sign in (1, -1)))
_SCALES = (1.0, 0.75, 0.9, 0.55, 1.15, 0.3)
# The first changes nothing, and the next ones either the slopes or the intercepts.
_CHANGES = sorted(product(_SHIFTS, _SCALES), key=lambda change: (change[0] != 0) * (1 + (change[1] != 1)))
_BUDGET_FOR_A_CHANGE = 20


def calls_for(budget: int, turns: int) -> int:
    """Calibration and the rounds that were asked for come first."""
    spare = budget - LEAST_BUDGET - LEAST_ALLOWANCE * turns
    return max(0, min(len(_CHANGES), budget // _BUDGET_FOR_A_CHANGE, spare))


def request(models: Floats, calls: int) -> Score:
    return Score.at(models, {VARIED: (calls,)})


def varied_losses(
    loss: type[Loss],
    quantile: float,
    ridges: Floats,
    x: Floats,
    y: Floats,
    shifts: Floats | None,
    request: Request,
    owners: Ints,
) -> Floats:
    """At a site: each client's f_m under each change. `ridges` are by client, output and column."""
    models, rows = request.start, np.maximum(np.bincount(owners, minlength=len(request.start)), 1)
    levels = row_scores(x[:, :1], models[:, :: x.shape[1]], owners, shifts)
    rest = row_scores(x, models, owners, shifts) - levels

    def varied(shift: float, scale: float) -> Floats:
        means = np.bincount(owners, loss.by_row(levels + shift + scale * rest, y, quantile), len(models)) / rows
        return np.asarray(means + np.sum(ridges * _changed(models, x.shape[1], shift, scale) ** 2, axis=(1, 2)) / 2)

    return np.column_stack([varied(*change) for change in _CHANGES[: request.wanted[VARIED][0]]])


def shown(reply: Reply, models: Floats, columns: int, weights: Floats, penalty: Penalty) -> float:
    """How much the best change lowers F."""
    if len(reply.clients) < len(models):
        return 0.0
    objectives = [
        float(weights @ losses + penalty.value(_changed(models, columns, *change).reshape(models.shape))) / len(models)
        for losses, change in zip(reply.found[VARIED].T, _CHANGES, strict=False)
    ]
    return objectives[0] - min(objectives)


def _changed(models: Floats, columns: int, shift: float, scale: float) -> Floats:
    """By client, output and column."""
    by_output = models.reshape(len(models), -1, columns)
    return np.concatenate([by_output[..., :1] + shift, by_output[..., 1:] * scale], axis=-1)
