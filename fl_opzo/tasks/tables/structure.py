"""Which of a table's parameters vary between clients, which are shared, and which the rows leave open."""

from collections.abc import Iterator

import numpy as np

from fl_opzo.arrays import Bools, Floats
from fl_opzo.data import Schema
from fl_opzo.errors import listing
from fl_opzo.problem.mixed import UNLEARNED, Mixed, Structure
from fl_opzo.tasks.tables.setup import TableSetup

VAGUE = 10  # the prior deviation of a mean's part in the scores, which keeps it finite where classes can be separated
ROUNDING = 1e-11  # a share of the curvature that tells nothing
_ALIASED = 1e-10  # the share of a feature's squares that the earlier ones leave
_SEPARATING = 0.5  # the slopes' part in the scores, squared, over the prior's variance


def doubts(fit: Mixed, structure: Structure, schema: Schema, moments: Floats) -> Iterator[str]:
    """Warnings of effects that the rows can't settle."""
    if (aliased := _aliased(moments.sum(axis=0))).any():
        names = listing(schema.features[j - 1] for j in np.flatnonzero(aliased))
        yield f"The other features determine {names}, so they get its effect, and it has none. --drop one of them."
    slopes = fit.mean * (structure.intercepts != np.arange(len(fit.mean)))
    huge_term = np.any(~structure.straight & (structure.precisions < VAGUE**-2))
    if schema.classes and (huge_term or slopes @ structure.prior @ slopes > _SEPARATING):
        yield (
            "The features separate the classes, so the slopes' sizes and errors come from a vague prior, and not from "
            "the rows. Check that no feature gives the answer away."
        )


def _aliased(moments: Floats) -> Bools:
    """The features that earlier ones determine."""
    left, aliased = moments.copy(), np.zeros(len(moments), bool)
    for j in range(len(moments)):
        aliased[j] = left[j, j] < _ALIASED * moments[j, j]
        if not aliased[j] and left[j, j] > 0:
            left -= np.outer(left[j], left[j]) / left[j, j]
    return aliased


def structure_of(schema: Schema, setup: TableSetup, moments: Floats, rows: Floats) -> Structure:
    """A column that is constant within every client is shared. A category's levels have effects that are alike."""
    pooled, width = moments.sum(axis=0), len(moments[0])
    within = pooled.diagonal() - (moments[:, 0] ** 2 / np.maximum(moments[:, :1, 0], 1e-300)).sum(axis=0)
    groups, shape, first = np.zeros(width, np.int64), np.eye(width), 1
    for encoding in schema.columns:
        own = slice(first, first := first + encoding.width)
        groups[own] = groups.max() + 1 if np.any(within[own] > 1e3 * ROUNDING * pooled.diagonal()[own]) else UNLEARNED
        if encoding.width > 1:
            root = schema.stds[own.start - 1 : own.stop - 1, None] * np.linalg.cholesky(np.eye(encoding.width) + 1)
            shape[own, own] = root * np.sqrt(
                encoding.width * pooled[0, 0] / max(np.trace(root.T @ pooled[own, own] @ root), 1e-300)
            )

    aliased = _aliased(pooled)  # they are held at 0
    groups[aliased], shape[aliased] = UNLEARNED, 0
    groups[groups != UNLEARNED] = np.unique(groups[groups != UNLEARNED], return_inverse=True)[1]

    outputs, each = np.arange(setup.outputs), np.eye(setup.outputs)
    groups = np.where(groups == UNLEARNED, UNLEARNED, groups + (groups.max() + 1) * outputs[:, None]).ravel()
    prior, residuals = pooled[0, 0] * np.diag(np.where(aliased, 1 / ROUNDING, ROUNDING)), 0.0
    if setup.formula.quadratic:
        residuals = max(rows.sum() - np.linalg.matrix_rank(pooled, 1e3 * ROUNDING * pooled[0, 0], hermitian=True), 1.0)
    else:
        prior = prior + pooled / pooled[0, 0] / VAGUE**2
    return Structure(
        groups,
        np.repeat(outputs * width, width),
        np.kron(each, shape).astype(float),
        np.kron(each, prior),
        np.zeros(len(groups)),
        np.zeros(len(groups)),
        float(residuals),
    )
