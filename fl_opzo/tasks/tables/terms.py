"""Curves and products in the mixed model: how large each is, and which are worth keeping."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fl_opzo.arrays import Array, Bools, Floats
from fl_opzo.problem.mixed import UNLEARNED, Mixed, Spreads, Structure
from fl_opzo.problem.population import Evidence
from fl_opzo.tasks.tables.curves import Curves, Term

_LEAST_GAIN = 1.0  # in deviance. Less changes no prediction that matters.
_STEPS = 4  # of MacKay's update, for each measurement
_LEAST, _REVIVED = 1e-7, 0.01  # of a variance, over that of the rows' own estimate: at any time, and before the steps


def structure_with(straight: Structure, curves: Curves, outputs: int) -> Structure:
    """A term's two deviations hold for all outputs."""

    def joined(first: Array, second: Array) -> Array:
        return np.hstack([first.reshape(outputs, -1), np.tile(second[curves.places], (outputs, 1))]).ravel()

    precisions = joined(straight.precisions, np.array([term.size**-2 for term in curves.terms]))
    variances = joined(straight.variances, np.array([term.spread**2 for term in curves.terms]))
    groups, n = joined(straight.groups, np.full(len(curves.terms), UNLEARNED)), len(precisions)
    block, shape, prior = np.ix_(precisions == 0, precisions == 0), np.eye(n), np.zeros((n, n))
    shape[block], prior[block] = straight.shape, straight.prior
    intercepts = np.arange(0, n, n // outputs).repeat(n // outputs)
    return Structure(groups, intercepts, shape, prior, precisions, variances, straight.residuals)


def fitted(curves: Curves, straight: Spreads, evidence: Evidence, dispersion: float) -> tuple[Curves, Spreads, Mixed]:
    """All deviations near their likeliest, by MacKay's update. Unlike a search, it takes few steps for many."""
    outputs = len(np.unique(straight.structure.intercepts))
    members = _members(curves, len(evidence.points[0]), outputs)
    alone = members.sum(axis=1) / np.maximum(members @ np.einsum("mjj->j", evidence.curvatures), 1e-30)
    clients, spreads = len(evidence.points), straight
    sizes, owns, noises = np.array([(term.size**2, term.spread**2, term.noise) for term in curves.terms]).T
    for step in range(_STEPS + 1):
        least = alone * (_LEAST if step else _REVIVED)
        sizes, owns = np.maximum(sizes, least), np.maximum(owns, least * clients) * (owns > 0)
        each = zip(curves.terms, np.sqrt(sizes).tolist(), np.sqrt(owns).tolist(), strict=True)
        curves = curves.having(replace(term, size=size, spread=spread) for term, size, spread in each)
        spreads = replace(spreads, structure=structure_with(straight.structure, curves, outputs))
        spreads = spreads if step else spreads.revived(evidence)
        fit = spreads.fitted(evidence, dispersion)
        if step < _STEPS:
            settled = members.sum(axis=1) - members @ fit.of_mean.diagonal() / sizes  # by the rows, not the prior
            sizes = members @ fit.mean**2 / fit.dispersion / np.maximum(noises * settled, 1e-30)
            owns *= members @ fit.seen.diagonal() / np.maximum(noises * (members @ fit.expected.diagonal()), 1e-150)
            spreads = spreads.stepped(fit)
    return curves, spreads, fit


def _members(curves: Curves, parameters: int, outputs: int) -> Bools:
    """A row for each term, which marks its parameters."""
    places = np.r_[np.full(parameters // outputs - len(curves.places), -1), curves.places]
    return np.asarray(np.arange(len(curves.terms))[:, None] == np.tile(places, outputs))


def worth_keeping(curves: Curves, fit: Mixed, outputs: int, all_terms: Sequence[Term], strictness: float) -> Curves:
    """`all_terms` are those that could have been tried. A curve stays if its mean or its clients' parts do."""
    members, is_curve = (
        _members(curves, len(fit.mean), outputs),
        np.array([term.is_curve for term in curves.terms], bool),
    )
    means, owns = (
        np.array([gain(fit, term, own) / strictness for term, own in zip(curves.terms, members, strict=True)])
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
    return float(
        mean @ np.linalg.solve(errors, mean) / (term.noise * fit.dispersion)
        + np.linalg.slogdet(errors / term.size**2)[1]
    )


def _gain_of_own(fit: Mixed, term: Term, members: Bools) -> float:
    """Likewise, were it shared. The clients are taken one at a time."""
    if not term.spread:
        return 0.0
    weights, votes = fit.weights_of(members), term.spread * fit.votes[:, members, None]
    known = weights[:, :, members] - weights @ fit.of_mean @ weights.swapaxes(1, 2)
    left = np.eye(members.sum()) - term.spread**2 * known
    return float(
        np.sum(votes * np.linalg.solve(left, votes)) / (term.noise * fit.dispersion) + np.linalg.slogdet(left)[1].sum()
    )
