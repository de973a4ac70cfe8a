"""Curves and products in the mixed model: their parameters' structure, and which of them are worth keeping."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fl_opzo.arrays import Bools, Floats
from fl_opzo.problem.mixed import SHARED, STRAIGHT, Mixed, Spreads, Structure
from fl_opzo.tasks.tables.curves import Curves, Term

_LEAST_GAIN = 0.5  # in deviance. Below it a term changes no prediction that matters.


def added(straight: Spreads, curves: Curves, outputs: int) -> Spreads:
    """The straight model's spreads, with the terms' after them. A term's two deviations hold for all outputs."""
    old, places = straight.structure, curves.places
    own = np.array([term.spread > 0 for term in curves.terms], bool)
    groups = np.where(own, len(old.members) + np.cumsum(own) - 1, SHARED)[places]

    def joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.hstack([first.reshape(outputs, -1), np.tile(second, (outputs, 1))]).ravel()

    terms = joined(old.terms, places)
    block, shape, prior = np.ix_(*[terms == STRAIGHT] * 2), np.eye(len(terms)), np.zeros((len(terms),) * 2)
    shape[block], prior[block] = old.shape, old.prior
    width = len(terms) // outputs
    intercepts = np.arange(len(terms)) // width * width
    structure = Structure(joined(old.groups, groups), intercepts, shape, prior, terms, old.residuals)
    logs, loadings, _ = old.parts(straight.numbers)
    spreads, sizes = [term.spread for term in curves.terms if term.spread], [term.size for term in curves.terms]
    return Spreads(structure, np.concatenate([logs, np.log(spreads), loadings, np.log(sizes)]), straight.pooling)


def without(spreads: Spreads, straight: Structure) -> Spreads:
    """The inverse of `added`."""
    logs, loadings, _ = spreads.structure.parts(spreads.numbers)
    return Spreads(straight, np.append(logs[: len(straight.members)], loadings), spreads.pooling)


def as_learned(curves: Curves, spreads: Spreads) -> Curves:
    """With the deviations that these spreads have for them."""
    logs, _, sizes = spreads.structure.parts(spreads.numbers)
    own = iter(np.exp(logs[len(logs) - sum(term.spread > 0 for term in curves.terms) :]).tolist())
    return curves.having(
        replace(term, size=size, spread=next(own) if term.spread else 0.0)
        for term, size in zip(curves.terms, np.exp(sizes).tolist(), strict=True)
    )


def worth_keeping(curves: Curves, spreads: Spreads, fit: Mixed, all_terms: Sequence[Term]) -> Curves:
    """`all_terms` are those that could have been tried. A curve stays if its mean or its clients' parts do."""
    members, is_curve = spreads.structure.in_terms > 0, np.array([term.is_curve for term in curves.terms], bool)
    means, owns = (
        np.array([gain(fit, term, own) for term, own in zip(curves.terms, members, strict=True)])
        for gain in (_gain_of_mean, _gain_of_own)
    )
    columns, kept = sum(term.is_curve for term in all_terms), np.zeros(len(means), bool)
    kept[is_curve] = _beyond_chance(means[is_curve], columns)
    kept[~is_curve] = _beyond_chance(means[~is_curve], len(all_terms) - columns)
    personal = _beyond_chance(owns, columns)
    return curves.having(
        term if own else replace(term, spread=0.0)
        for term, mean, own in zip(curves.terms, kept, personal, strict=True)
        if mean or own
    )


def _beyond_chance(gains: Floats, among: int) -> Bools:
    """The likeliest set, if every number of real terms is as likely as any other.

    So the first of many needs much evidence, and each one that is kept lowers the bar for the next.
    """
    order, kept = np.argsort(-gains, kind="stable")[:among], np.arange(min(len(gains), among))
    costs = np.maximum(2 * np.log((among - kept) / (kept + 1)), _LEAST_GAIN)
    return np.isin(np.arange(len(gains)), order[: np.argmax(np.r_[0, np.cumsum(gains[order] - costs)])])


def _gain_of_mean(fit: Mixed, term: Term, members: Bools) -> float:
    """How much the deviance would rise, were the term's means held at 0."""
    errors, mean = fit.of_mean[np.ix_(members, members)], fit.mean[members]
    return float(mean @ np.linalg.solve(errors, mean) / fit.dispersion + np.linalg.slogdet(errors / term.size**2)[1])


def _gain_of_own(fit: Mixed, term: Term, members: Bools) -> float:
    """Likewise, were it shared. The clients are taken one at a time."""
    if not term.spread:
        return 0.0
    weights, votes = fit.weights[:, members], term.spread * fit.votes[:, members, None]
    known = weights[:, :, members] - weights @ fit.of_mean @ weights.swapaxes(1, 2)
    left = np.eye(members.sum()) - term.spread**2 * known
    return float(np.sum(votes * np.linalg.solve(left, votes)) / fit.dispersion + np.linalg.slogdet(left)[1].sum())
