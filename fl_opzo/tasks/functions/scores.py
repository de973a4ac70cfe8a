"""Choosing and comparing by fresh calls of the validation losses."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.settings.lams import Lams
from fl_opzo.solvers.messages import REPEATS, Reply
from fl_opzo.tasks import verdict
from fl_opzo.tasks.scores import Candidate, Scores

_CHANCE = 2.5  # standard errors by which the best of eight equal candidates seldom beats a ninth


def candidate(reply: Reply, clients: int) -> Candidate:
    calls, means, variances = (reply.found[name] for name in REPEATS)
    scores = Scores.of(clients, reply.clients, calls, calls * means, squares=variances)
    return Candidate(scores.over_clients, scores)


def standard_error(scores: Scores) -> float:
    """Of the mean over clients, from the noise of the calls."""
    return math.sqrt(float(_variances(scores).sum())) / len(scores.counts)


def _variances(scores: Scores) -> Floats:
    """Of each client's mean."""
    return np.asarray(scores.squares / scores.counts[:, 0])


def choose(tried: Mapping[Lams, Candidate], negligible: float) -> Lams:
    """The least score; but the largest λ, or else the smallest, where noise alone could explain the difference."""
    least = min(tried, key=lambda lams: tried[lams].loss)
    for simplest in (max(tried), min(tried)):
        noise = math.hypot(standard_error(tried[simplest].scores), standard_error(tried[least].scores))
        if tried[simplest].loss - tried[least].loss <= negligible + _CHANCE * noise:
            return simplest
    return least


def compare(chosen: Candidate, other: Candidate, negligible: float) -> dict[str, Any]:
    """The calls' noise is not all of chance: validation cases are a sample too, and λ was chosen on them.

    Only the spread between clients shows that part, so it counts as well, unless every client clearly goes one way.
    """
    ours, theirs = chosen.scores, other.scores
    differences, clients = theirs.by_client - ours.by_client, len(ours.counts)
    error, freedom = math.hypot(standard_error(ours), standard_error(theirs)), ours.total - clients
    if other is chosen or error <= 1e-12 * np.abs(ours.by_client).max():
        error = 0.0
    margins = 2 * np.sqrt(_variances(ours) + _variances(theirs))
    unanimous = np.all(differences > margins) or np.all(differences < -margins)
    between = float(differences.std()) / math.sqrt(max(clients - 1, 1))
    if between > error and not unanimous:
        error, freedom = between, clients - 1
    return verdict.compare(chosen, other, error, freedom, negligible=negligible)
