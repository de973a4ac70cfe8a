"""The λs for a client that a tuned run never saw. They were chosen on the others, and it may be unlike them all."""

import math
from dataclasses import replace

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.data import Design
from fl_opzo.tasks.tables.candidates import candidate_budget
from fl_opzo.tasks.tables.folds import FOLDS
from fl_opzo.tasks.tables.losses import row_scores
from fl_opzo.tasks.tables.model import TableModel

# Weaker pulls toward the mean, on the slopes and on the intercept, as the number of rows that each is worth.
_LOOSER = ((math.inf, 0.3), (10.0, 0.3), (1.0, 0.3))


def loosened(model: TableModel, design: Design) -> TableModel:
    """The run with smaller λs, if they beat its own by a standard error when the labelled rows are cross-validated."""
    y = design.y
    if not model.tuned or len(y) < FOLDS:
        return model
    rows = model.setup.rows_for_weight_one or len(y)
    looser = {one.lams: one for one in (_capped(model, slopes / rows, own / rows) for slopes, own in _LOOSER)}
    looser.pop(model.lams, None)
    usual = _validation_losses(model, design)
    chosen, most = model, 0.0
    for _, candidate in sorted(looser.items()):
        gains = usual - _validation_losses(candidate, design)
        if gains.mean() > max(most, gains.std(ddof=1) / math.sqrt(len(y))):
            chosen, most = candidate, gains.mean()
    return chosen


def _capped(model: TableModel, slopes: float, intercept: float) -> TableModel:
    caps = [intercept, *[slopes] * (model.setup.width - 1)] * model.setup.outputs
    each = tuple(map(min, model.each_lam, caps))
    return replace(model, lam=min(model.lam, slopes), lam_intercept=min(model.lam_intercept, intercept), each_lam=each)


def _validation_losses(model: TableModel, design: Design) -> Floats:
    x, y = design.x, design.y
    quick, folds = replace(model, budget=candidate_budget(model.budget, model.mean.size)), np.arange(len(y)) % FOLDS
    models = np.vstack([quick.adapted(design.as_one(folds != fold)).models for fold in range(FOLDS)])
    return np.asarray(model.setup.formula.by_row(row_scores(x, models, folds, design.shifts), y, model.setup.quantile))
