"""Which curves and products the straight models' residuals point to: a score test of each.

For each feature of a term, a site gives four sums over its rows: of the slope along it; of that slope's square, which
is its variance whatever the noise is like; of that square, had the row been left out of the fit; and of the curvature
along it, which is the variance as the loss has it. The last two tell how noisy the rows are that the term leans on.
"""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy

from fl_opzo.arrays import Floats
from fl_opzo.solvers.messages import Quadratics, Reply, Shapes
from fl_opzo.tasks.base import Steps
from fl_opzo.tasks.tables import quadratics
from fl_opzo.tasks.tables.curves import Term
from fl_opzo.tasks.tables.losses import row_scores
from fl_opzo.tasks.tables.setup import TableSetup

# What the server asks of each client: the four sums, by output. LEVEL has them for the intercept.
LEVEL, BENDS, PRODUCTS = "level", "bends", "products"

_CHANCE = 1e-3  # of a false hint, for all columns together
_WORTH_TELLING = 0.01  # the share of the residuals that a curve must explain
_NUMBERS_AT_ONCE = 2**23


class Sign(NamedTuple):
    """A term's test."""

    term: Term
    strength: float  # in standard deviations
    excess: float  # of its χ² over the degrees of freedom: about the deviance that it would remove


def tested(setup: TableSetup, at: Quadratics, *, products: bool) -> Steps[list[Sign]]:
    """The strongest first. The setup has the columns' shapes, and no terms."""
    curves, clients = setup.curves, len(at.clients)
    ends = np.cumsum([0, *(len(shape.tilts) for shape in curves.shapes)])
    starts = np.cumsum([0, *(len(shape.powers) for shape in curves.shapes)])  # of each column's factors
    wanted: Shapes = {LEVEL: (4, setup.outputs, 1), BENDS: (4, setup.outputs, int(ends[-1]))}
    wanted |= {PRODUCTS: (4, setup.outputs, *[int(starts[-1])] * 2)} if products else {}
    everyone, bends = replace(at, wanted=wanted), []
    pooled = {name: np.zeros(shape) for name, shape in wanted.items()}
    at_once = max(_NUMBERS_AT_ONCE // sum(sums.size for sums in pooled.values()), 1)
    for first in range(0, clients, at_once):
        [reply] = yield [everyone.take(slice(first, first + at_once))]
        bends.append(reply.found[BENDS])
        pooled = {name: sums + reply.found[name].sum(axis=0) for name, sums in pooled.items()}

    def term(columns: tuple[int, ...], sums: Floats) -> Term:
        return Term(columns, noise=max(_noise(sums) / _noise(pooled[LEVEL]), 1.0))

    signs = []
    for column, each in enumerate(np.split(np.concatenate(bends), ends[1:-1], axis=-1)):
        if each.size:  # The clients may bend alike, or each its own way.
            sums = each.sum(axis=0)
            signs.append(Sign(term((column,), sums), *max(_test(sums), _test(each.swapaxes(0, 1)))))
    for columns in combinations(range(len(curves.shapes)), 2) if products else ():
        one, other = (starts[j] + places for j, places in zip(columns, curves.pairs(Term(columns)), strict=True))
        sums = pooled[PRODUCTS][:, :, one, other]
        signs.append(Sign(term(columns, sums), *_test(sums)))
    return sorted(signs, key=lambda sign: -sign.strength)


def _noise(sums: Floats) -> float:
    return float((sums[2].sum() + 1e-300) / (sums[3].sum() + 1e-300))


def _test(sums: Floats) -> tuple[float, float]:
    """A χ² as a normal deviate, by Wilson and Hilferty's cube root, and its excess."""
    slopes, squares, known = sums[0], sums[1], sums[1] > 0
    chi, freedom = float(np.sum(slopes[known] ** 2 / squares[known])), max(int(known.sum()), 1)
    variance = 2 / (9 * freedom)
    return ((chi / freedom) ** (1 / 3) - 1 + variance) / variance**0.5, chi - freedom


def clearly_bending(signs: list[Sign], rows: int) -> list[int]:
    """The columns whose curves are both beyond chance and large enough to matter."""
    least = -scipy.special.ndtri(_CHANCE / max(2 * len(signs), 1))
    return [sign.term.columns[0] for sign in signs if sign.strength > least and sign.excess > _WORTH_TELLING * rows]


def answer(setup: TableSetup, rows: quadratics.Rows, filled: Floats, request: Quadratics) -> Reply:
    """At a site. The rows have NaN in their gaps, which count for no term."""
    reply, shapes, clients = request.blank_reply(), setup.curves.shapes, len(request.clients)
    scores = row_scores(filled, request.start, rows.owners, rows.shifts)
    _, slopes, bends = quadratics.of_rows(setup.formula, scores, rows.y, np.zeros(scores.shape))
    leverages = quadratics.leverages_of(bends, quadratics.variances_of(filled, rows.owners, request), request)
    left_out, curvatures = slopes / quadratics.unlearned(leverages)[:, None], np.einsum("ijj->ij", bends)
    firsts = np.ones(len(scores), bool) if rows.persons is None else quadratics.first_of_persons(rows)
    persons, owners = np.cumsum(firsts, dtype=np.int64) - 1, rows.owners[firsts]

    def by_person(by_output: Floats, features: Floats) -> Floats:
        each = (by_output[:, :, None] * features[:, None]).reshape(len(features), -1)
        return quadratics.sums_by(each, persons, len(owners))

    def sums(features: Floats) -> Floats:
        along = by_person(slopes, features)
        four = along, along**2, by_person(left_out, features) ** 2, by_person(curvatures, features**2)
        return np.hstack([quadratics.sums_by(one, owners, clients) for one in four]).reshape(
            clients, 4, setup.outputs, -1
        )

    reply.found[LEVEL][:] = sums(np.ones((len(scores), 1)))
    if curved := [shape for shape in shapes if shape.tilts.size]:
        each = [sums(np.nan_to_num(shape.bends(rows.x[:, shape.first]))) for shape in curved]
        reply.found[BENDS][:] = np.concatenate(each, axis=-1)
    if PRODUCTS in request.wanted:
        factors = np.nan_to_num(np.hstack([shape.factors(rows.x) for shape in shapes]))
        for place, weights in enumerate((slopes, slopes**2, left_out**2, curvatures)):
            for output, own in enumerate(weights.T):
                products = quadratics.products_by(factors**2 if place else factors, own, rows.owners, clients)
                reply.found[PRODUCTS][:, place, output] = products
    reply.evaluations[:] = request.allowance
    return reply
