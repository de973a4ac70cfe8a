"""Which curves and products the straight models' residuals point to: a score test of each, in one message.

A site sums each row's slope along the term, and that slope's square, which is its variance whatever the noise is like.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy

from fl_opzo.arrays import Floats
from fl_opzo.solvers.messages import Reply, Request, Shapes, Survey
from fl_opzo.tasks.base import Steps
from fl_opzo.tasks.tables import quadratics
from fl_opzo.tasks.tables.curves import Term
from fl_opzo.tasks.tables.losses import row_scores
from fl_opzo.tasks.tables.setup import TableSetup

BENDS, PRODUCTS = (
    "bends",
    "products",
)  # what the server asks of each client: for each output, the slopes and the squares

_CHANCE, _WORTH_TELLING = (
    1e-3,
    0.01,
)  # for all columns together; and the share of the residuals that a curve must explain


_NUMBERS_AT_ONCE = 2**23


class Sign(NamedTuple):
    """A term's test."""

    term: Term
    strength: float  # in standard deviations
    excess: float  # of its χ² over the degrees of freedom: about the deviance that it would remove


def tested(setup: TableSetup, models: Floats, calls: int, fold: int, *, products: bool) -> Steps[list[Sign]]:
    """The strongest first. The setup has the columns' shapes, and no terms."""
    curves, clients = setup.curves, len(models)
    ends = np.cumsum([0, *(len(shape.tilts) for shape in curves.shapes)])
    starts = np.cumsum([0, *(len(shape.powers) for shape in curves.shapes)])  # of each column's factors
    wanted: Shapes = {BENDS: (2, setup.outputs, int(ends[-1]))}
    wanted |= {PRODUCTS: (2, setup.outputs, *[int(starts[-1])] * 2)} if products else {}
    everyone, bends, pooled = Survey.at(models, wanted, calls, fold), [], np.zeros(wanted.get(PRODUCTS, 0))
    at_once = max(_NUMBERS_AT_ONCE // max(pooled.size, 1), 1)
    for first in range(0, clients, at_once):
        [reply] = yield [everyone.take(slice(first, first + at_once))]
        bends.append(reply.found[BENDS])
        pooled += reply.found[PRODUCTS].sum(axis=0) if products else 0

    signs = []
    for column, each in enumerate(np.split(np.concatenate(bends), ends[1:-1], axis=-1)):
        if each.size:  # The clients may bend alike, or each its own way.
            signs.append(Sign(Term((column,)), *max(_test(*each.sum(axis=0)), _test(*each.swapaxes(0, 1)))))
    for columns in combinations(range(len(curves.shapes)), 2) if products else ():
        one, other = (starts[j] + places for j, places in zip(columns, curves.pairs(Term(columns)), strict=True))
        signs.append(Sign(Term(columns), *_test(*pooled[:, :, one, other])))
    return sorted(signs, key=lambda sign: -sign.strength)


def _test(slopes: Floats, squares: Floats) -> tuple[float, float]:
    """A χ² as a normal deviate, by Wilson and Hilferty's cube root, and its excess."""
    known = squares > 0
    chi, freedom = float(np.sum(slopes[known] ** 2 / squares[known])), max(int(known.sum()), 1)
    variance = 2 / (9 * freedom)
    return ((chi / freedom) ** (1 / 3) - 1 + variance) / variance**0.5, chi - freedom


def clearly_bending(signs: list[Sign], rows: int) -> list[int]:
    """The columns whose curves are both beyond chance and large enough to matter."""
    least = -scipy.special.ndtri(_CHANCE / max(2 * len(signs), 1))
    return [sign.term.columns[0] for sign in signs if sign.strength > least and sign.excess > _WORTH_TELLING * rows]


def answer(setup: TableSetup, rows: quadratics.Rows, filled: Floats, request: Request) -> Reply:
    """At a site. The rows have NaN in their gaps, which count for no term."""
    reply, shapes, clients = request.blank_reply(), setup.curves.shapes, len(request.clients)
    scores = row_scores(filled, request.start, rows.owners, rows.shifts)
    slopes = quadratics.of_rows(setup.formula, scores, rows.y, np.zeros(scores.shape))[1]
    firsts = np.ones(len(scores), bool) if rows.persons is None else quadratics.first_of_persons(rows)
    persons, owners, end = np.cumsum(firsts, dtype=np.int64) - 1, rows.owners[firsts], 0
    for shape in (shape for shape in shapes if shape.tilts.size):
        bends, end = np.nan_to_num(shape.bends(rows.x[:, shape.first])), end + (width := len(shape.tilts))
        parts = quadratics.sums_by((slopes[:, :, None] * bends[:, None]).reshape(len(bends), -1), persons, len(owners))
        for power in (1, 2):
            sums = quadratics.sums_by(parts**power, owners, clients)
            reply.found[BENDS][:, power - 1, :, end - width : end] = sums.reshape(clients, -1, width)
    if PRODUCTS in request.wanted:
        factors = np.nan_to_num(np.hstack([shape.factors(rows.x) for shape in shapes]))
        for power, output in np.ndindex(2, setup.outputs):
            weights = slopes[:, output] ** (power + 1)
            sums = quadratics.products_by(factors ** (power + 1), weights, rows.owners, clients)
            reply.found[PRODUCTS][:, power, output] = sums
    reply.evaluations[:] = request.allowance
    return reply
