"""Comparing a module's held-out scores. Each client sums them over a few groups of its examples."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fl_opzo.arrays import Floats, Ints
from fl_opzo.solvers.messages import Reply
from fl_opzo.tasks import verdict
from fl_opzo.tasks.scores import Candidate, Scores


def candidate(reply: Reply, clients: Ints) -> Candidate:
    """With a row for each of these clients."""
    scores = Scores.of(
        len(clients),
        clients.searchsorted(reply.clients),
        reply.found["examples"],
        reply.found["loss"],
        reply.found["correct"],
    )
    if "metrics" in reply.found:
        known, values = reply.found["metrics"].swapaxes(0, 1).astype(np.float64)
        scores = replace(scores, metrics=values.sum(axis=0) / np.where(known.any(axis=0), known.sum(axis=0), np.nan))
    return Candidate(scores.over_clients, scores)


def standard_error(sums: Floats, counts: Floats) -> tuple[float, int]:
    """Of the mean over clients, and its degrees of freedom. The groups count as independent draws."""
    filled, totals = counts > 0, counts.sum(axis=1, keepdims=True)
    weights = (counts / np.maximum(totals, 1) / max(1, np.count_nonzero(totals)))[filled]
    means, groups = sums[filled] / counts[filled], int(filled.sum())
    scatter = float(np.linalg.norm(weights * (means - weights @ means)))
    return scatter * math.sqrt(groups / max(groups - 1, 1)), groups - 1


def compare(chosen: Candidate, other: Candidate) -> dict[str, Any]:
    """Paired by group, where both scored the same number of examples."""
    ours, theirs = chosen.scores, other.scores
    both = np.where(ours.counts == theirs.counts, ours.counts, 0)
    return verdict.compare(chosen, other, *standard_error(theirs.losses - ours.losses, both))
