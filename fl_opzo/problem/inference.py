"""How sure a mixed model's estimates are, whatever the noise is like.

The model takes a slope's error to have the covariance φ·H. Here the covariance V that the rows show takes its place,
and the scatter of the clients' own votes that of Σ.
"""

import numpy as np
import scipy

from fl_opzo.arrays import Bools, Floats, each_times
from fl_opzo.problem.mixed import Mixed, Structure
from fl_opzo.problem.population import CHANCE, NORMAL_REACH, Evidence, Population

_AMPLE = 2  # times their variances, which the other parameters get while one is tested


def of_clients(fit: Mixed, structure: Structure) -> Floats:
    """Each model's covariance, in Prasad and Rao's terms: a client's own error, that of μ, and that of the spreads."""
    kept = np.einsum("mjj->mj", fit.weights) * (structure.straight & ~structure.shared)
    known = (kept**2).sum(axis=0)
    known[structure.slopes] = known[structure.slopes].sum() if len(structure.pooled) else 0
    of_spreads = (2 * kept / (known + 1e-300))[:, :, None] * np.eye(len(known))
    return np.asarray(
        fit.doubts + fit.dispersion * fit.shrinking.swapaxes(1, 2) @ (fit.of_mean + of_spreads) @ fit.shrinking
    )


def population(
    fit: Mixed, structure: Structure, scatters: Floats, errors: Floats, units: Floats, of_the_spread: Floats
) -> Population:
    """Of the parameters `units`·x. `scatters` are the clients' V, and `errors` come from `of_clients`.

    `of_the_spread` adds to the means' variances.
    """
    n, shared, straight = len(fit.mean), structure.shared, structure.straight
    intercepts, between = structure.intercepts == np.arange(n), np.sum(shared & straight & (structure.intercepts == 0))

    def variances(covariances: Floats, rows: Floats = units) -> Floats:
        return np.asarray(np.maximum(((rows @ covariances) * rows).sum(axis=-1), 0))

    # Where Σ is free and REML's optimum lies inside, `seen` is `expected`, and so this is the usual error.
    to_mean = units @ fit.of_mean
    # Clients count alike whatever their shared features, since a group of a few would say little of its own scatter.
    to_own = np.zeros((n, n))
    to_own[:, ~shared] = units[:, ~shared] @ np.linalg.inv(np.linalg.inv(fit.of_mean)[np.ix_(~shared, ~shared)])
    ratios = variances(fit.seen, to_own) / np.maximum(variances(fit.expected, to_own), 1e-300)
    levels = structure.intercepts  # what is constant within clients varies with their intercepts
    ratios = np.where(shared, (fit.seen.diagonal() / np.maximum(fit.expected.diagonal(), 1e-300))[levels], ratios)
    of_rows = (fit.shrinking @ scatters @ fit.shrinking.swapaxes(1, 2)).sum(axis=0)
    modelled = fit.dispersion * variances(fit.of_mean)
    unseen = modelled - fit.dispersion * variances(fit.weights.sum(axis=0), to_mean)  # which only the prior bounds
    by_clients = np.sqrt(modelled * ratios + of_the_spread)
    by_rows = np.sqrt(variances(of_rows, to_mean) + unseen + of_the_spread)
    error = np.maximum(by_clients, by_rows) + 1e-300
    # The first has as many degrees of freedom as clients count, and the second as rows.
    counts = variances(fit.weights, to_mean) + 1e-150
    freedom = counts.sum(axis=0) ** 2 / (counts**2).sum(axis=0) - 1 - between * (shared | intercepts)
    margin = np.maximum(scipy.special.stdtrit(np.maximum(freedom, 1), 0.975) * by_clients, NORMAL_REACH * by_rows)

    spreads, differs = fit.covariance.diagonal(), _differ(fit, scatters)
    return Population(
        mean=units @ fit.mean,
        error=error,
        spread=np.sqrt(
            np.maximum(fit.dispersion * variances(fit.covariance), ((fit.models - fit.mean) @ units.T).var(axis=0))
        ),
        lam=np.divide(1, spreads, out=np.full(n, np.inf), where=~shared),
        models=fit.models @ units.T,
        errors=np.sqrt(variances(errors)),
        differs=np.where(intercepts, _intercepts_differ(fit, structure, scatters, units), differs) & ~shared & straight,
        residual=fit.dispersion**0.5 if structure.residuals else np.nan,
        reach=margin / error,
        levels_differ=bool(differs[intercepts].any()),
    )


def _intercepts_differ(fit: Mixed, structure: Structure, scatters: Floats, units: Floats) -> Bools:
    """Where the user reads them: at features of 0, and not at their means."""
    n, evidence = len(units), fit.evidence
    shift = units / units.diagonal()[:, None] * (structure.intercepts == structure.intercepts[:, None])
    shift = np.where((structure.intercepts == np.arange(n))[:, None], shift, np.eye(n))
    back = np.linalg.inv(shift)
    shifted = Evidence(
        evidence.points @ shift.T, evidence.values, evidence.slopes @ back, back.T @ evidence.curvatures @ back
    )
    return _tested(
        shifted, fit.mean @ shift.T, shift @ fit.covariance @ shift.T, back.T @ scatters @ back, fit.dispersion
    )


def _differ(fit: Mixed, scatters: Floats) -> Bools:
    return _tested(fit.evidence, fit.mean, fit.covariance, scatters, fit.dispersion)


def _tested(evidence: Evidence, mean: Floats, covariance: Floats, scatters: Floats, dispersion: float) -> Bools:
    """A score test of each parameter's spread, with Satterthwaite's degrees of freedom.

    Under a diagonal Σ, a vote over R_jj is the one that the client would have, were parameter j alone shared.
    """
    spreads, curvatures = covariance.diagonal(), evidence.curvatures
    shrinking = np.linalg.inv(curvatures * (_AMPLE * spreads) + np.eye(len(spreads))).astype(float)
    shrinking /= np.maximum(np.einsum("mjj->mj", shrinking), 1e-100)[:, :, None]
    votes, weights = (
        each_times(shrinking, each_times(curvatures, evidence.points - mean) - evidence.slopes),
        shrinking @ curvatures,
    )
    own = np.maximum(np.einsum("mjj->mj", weights), 0)
    noises = ((shrinking @ scatters) * shrinking).sum(axis=2) + dispersion * (
        weights**2 * (1 - np.eye(len(spreads)))
    ) @ spreads
    shares, noises = own / (own.sum(axis=0) + 1e-300), np.maximum(noises, 0)
    squares = ((votes - shares * votes.sum(axis=0)) ** 2).sum(axis=0)
    each = noises * (1 - 2 * shares) + shares**2 * noises.sum(axis=0) + 1e-150  # the variance of each vote's part
    freedom = np.maximum(each.sum(axis=0) ** 2 / (each**2).sum(axis=0) - 1, 1)
    return np.asarray(scipy.special.chdtrc(freedom, squares * freedom / each.sum(axis=0)) < CHANCE)
