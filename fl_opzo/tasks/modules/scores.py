"""Held-out scores: for each client, the count and the summed loss of a few groups of examples."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fl_opzo.arrays import Arrays, Floats
from fl_opzo.solvers.messages import Reply
from fl_opzo.tasks import verdict
from fl_opzo.tasks.base import Candidate

_START = "start_"


def candidate(reply: Reply, clients: int) -> Candidate:
    """A client that was absent has no examples."""
    scores = {name: np.zeros((clients, *rows.shape[1:])) for name, rows in reply.found.items()}
    for name, rows in reply.found.items():
        scores[name][reply.clients] = rows
    return Candidate(over_clients(by_client(scores, "loss")), scores)


def with_start(scored: Candidate, start: Candidate) -> Candidate:
    return replace(scored, scores=scored.scores | {_START + name: x for name, x in start.scores.items()})


def at_start(scored: Candidate) -> Candidate | None:
    """The start's scores on the same examples, if they were taken and are finite."""
    scores = {name.removeprefix(_START): x for name, x in scored.scores.items() if name.startswith(_START)}
    return (
        Candidate(loss, scores) if scores and math.isfinite(loss := over_clients(by_client(scores, "loss"))) else None
    )


def by_client(scores: Arrays, what: str) -> Floats:
    """The mean of "loss" or "correct". NaN for a client without examples."""
    counts, sums = scores["examples"].sum(axis=1), scores[what].reshape(len(scores[what]), -1).sum(axis=1)
    means: Floats = np.divide(sums, counts, out=np.full(len(counts), math.nan), where=counts > 0)
    return means


def over_clients(values: Floats) -> float:
    return float(np.nanmean(values)) if np.isfinite(values).any() else math.nan


def over_examples(scores: Arrays, what: str) -> float:
    return float(scores[what].sum() / scores["examples"].sum())


def standard_error(sums: Floats, counts: Floats) -> tuple[float, int]:
    """Of the mean over clients, and its degrees of freedom. The groups count as independent draws."""
    filled, totals = counts > 0, counts.sum(axis=1, keepdims=True)
    weights = (counts / np.maximum(totals, 1) / max(1, np.count_nonzero(totals)))[filled]
    means, groups = sums[filled] / counts[filled], int(filled.sum())
    return float(np.linalg.norm(weights * (means - weights @ means))) * math.sqrt(
        groups / max(groups - 1, 1)
    ), groups - 1


def compare(chosen: Candidate, other: Candidate) -> dict[str, Any]:
    ours, theirs = chosen.scores, other.scores
    both = np.where(ours["examples"] == theirs["examples"], ours["examples"], 0)
    error, freedom = standard_error(theirs["loss"] - ours["loss"], both)
    differences = np.nan_to_num(by_client(theirs, "loss") - by_client(ours, "loss"))
    return verdict.compare(chosen.loss, other.loss, error, freedom, differences)
