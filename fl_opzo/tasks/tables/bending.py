"""`--curves`: from the straight fit to the terms that matter, and to the mixed model that has them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fl_opzo.arrays import Bools, Floats
from fl_opzo.data import Schema, limits
from fl_opzo.errors import listing
from fl_opzo.problem.problem import ALL_ROWS
from fl_opzo.settings.options import Settings
from fl_opzo.tasks.base import Steps
from fl_opzo.tasks.tables import knots, learning, screening, terms
from fl_opzo.tasks.tables.curves import Curves, Term
from fl_opzo.tasks.tables.learning import Learned, Learner
from fl_opzo.tasks.tables.setup import TableSetup

Use = Callable[[Curves], TableSetup]  # the sites' rows get these curves from now on

_MOST_ADDED = 110  # features. The server's work grows as their cube.
# Terms that share a pattern each look needless beside the others, so the bar rises in steps, with a fit after each.
_SIFTINGS = (0.1, 0.4, 1.0)
_APPROACHES = 2  # passes before the first sifting
_BUDGET_FOR_A_PARAMETER = 250
_FIRST_SPREAD = 0.3  # over the noise. The search comes down from it.


class Bent(NamedTuple):
    curves: Curves
    learned: Learned
    fallback: Floats  # the straight models less these, in intercepts and slopes: each client's, and last the mean's


def room(schema: Schema, setup: TableSetup) -> int:
    """How many features may be added."""
    rows = int(schema.training_rows.sum() + schema.held_out_rows.sum())
    widest = min(learning.most_parameters(len(schema.clients)) // setup.outputs, limits.CELLS // rows)
    return min(_MOST_ADDED, widest - setup.straight)


def obstacle(settings: Settings, schema: Schema, setup: TableSetup) -> str:
    """Why curves can't be learned here, if they can't."""
    if room(schema, setup) < knots.KNOTS - 1 and not setup.formula.kinked:
        return f"{len(schema.clients):,} clients of {setup.parameters:,} parameters leave no room. Use fewer columns"
    return learning.obstacle(settings, schema, setup)


def usual_budget(settings: Settings, setup: TableSetup) -> int:
    """It follows the most parameters that the models can come to have."""
    schema = setup.schema
    widths = np.array([encoding.width for encoding in schema.columns])
    added = (knots.KNOTS - 1) * len(knots.numeric(schema)[0]) + 3 * int(widths.sum() ** 2 - widths @ widths) // 2
    parameters = setup.outputs * (setup.straight + min(added, room(schema, setup)))
    return max(settings.budget, _BUDGET_FOR_A_PARAMETER * parameters)


def learned(learner: Learner, schema: Schema, fold: int, use: Use) -> Steps[Bent]:
    use(Curves())
    straight = yield from learner.population(fold)
    setup = use((yield from knots.measured(schema, fold)))
    signs = yield from screening.tested(setup, learner.at(straight, fold), products=bool(schema.columns))
    own = np.isfinite(straight.population.lam) & (len(schema.clients) > 1)
    curves = setup.curves.having(_fitting(signs, setup.curves, room(schema, setup), own))

    # The straight fit may be too far from the curves, and its noise too large, to judge them there.
    bent, calls = learner, straight.calls + learner.calls
    for strictness in (*[0] * _APPROACHES * (not learner.exact), *_SIFTINGS, 0):
        if curves.terms:
            bent, calls = bent.with_curves(use(curves)), calls + learner.calls
            curves, fit = yield from bent.rough_fit(fold)
            if strictness:
                curves = terms.worth_keeping(curves, fit, setup.outputs, [sign.term for sign in signs], strictness)
    if not curves.terms:
        return Bent(Curves(), replace(straight, calls=calls), np.zeros(0))

    bent = bent.with_curves(use(curves))
    found = yield from bent.population(fold)
    curves = replace(curves, gain=float(np.clip(1 - found.loss / max(straight.loss, 1e-300), 0, 1)))
    curved = np.vstack([found.models, found.mean]).reshape(len(found.models) + 1, setup.outputs, -1)
    changes = np.vstack([straight.models, straight.mean]) - curved[..., : setup.straight].reshape(len(curved), -1)
    return Bent(curves, replace(found, calls=calls + found.calls), changes)


def _fitting(signs: Sequence[screening.Sign], curves: Curves, left: int, own: Bools) -> Iterator[Term]:
    """The strongest terms that there is room for. A curve may be a client's own if its slope is."""
    for term, *_ in signs:
        if curves.width_of(term) <= left:
            left -= curves.width_of(term)
            yield replace(
                term, spread=_FIRST_SPREAD * bool(term.is_curve and own[curves.shapes[term.columns[0]].first])
            )


def hint(learner: Learner, straight: Learned, schema: Schema, use: Use) -> Steps[tuple[tuple[str, ...], int]]:
    """For a run without curves: the columns that clearly bend, and the calls that it took to see that."""
    shapes = yield from knots.measured(schema, ALL_ROWS)
    if not any(shape.tilts.size for shape in shapes.shapes):
        return (), 0
    signs = yield from screening.tested(use(shapes), learner.at(straight, ALL_ROWS), products=False)
    columns = screening.clearly_bending(signs, int(schema.training_rows.sum()))
    return tuple(schema.columns[column].name for column in columns), learner.calls


def advice(bending: Sequence[str]) -> str:
    verb = "The effects of {} clearly bend" if len(bending) > 1 else "The effect of {} clearly bends"
    return f"{verb.format(listing(bending, 8))}, which these straight models miss. Add --curves."


def described(curves: Curves, schema: Schema) -> dict[str, Any]:
    """For summary.json: the terms that were kept."""
    names = [[schema.columns[column].name for column in term.columns] for term in curves.terms]
    bending, products = [one[0] for one in names if len(one) == 1], [one for one in names if len(one) > 1]
    personal = [one[0] for one, term in zip(names, curves.terms, strict=True) if term.spread]
    sentences = [
        f"There are curves for {listing(bending, 12)}." * bool(bending),
        f"Clients have their own for {listing(personal, 12)}." * bool(personal),
        f"There are products for {listing(map(' × '.join, products), 12)}." * bool(products),
        "Nothing else was worth a term."
        if names
        else "No curve or product was worth keeping: the models are straight.",
    ]
    return {"text": " ".join(filter(None, sentences)), "curves": bending, "personal": personal, "products": products}
