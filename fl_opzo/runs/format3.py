"""Checkpoints of format 3, which differ from today's for private runs alone.

Their stored replies answer steps that are no longer taken, and can't be read without those. So an unfinished private
run starts over, with the share of its cost that it certainly has left.
"""

from dataclasses import replace

import numpy as np

from fl_opzo.records import pack, unpack
from fl_opzo.runs.checkpoint import Checkpoint
from fl_opzo.tasks.private.gate import cost_of
from fl_opzo.tasks.private.requests import SUMS
from fl_opzo.tasks.private.task import Basis

# The most that a release took of the run's cost: the count, a look at the columns, the covariance, and all residuals.
_COUNT, _LOOK, _COVARIANCE, _RESIDUALS = 0.03, 0.04, 0.12, 0.04


def migrated(state: Checkpoint) -> Checkpoint:
    basis = replace(unpack(Basis, state.basis), share=max(1 - _spent(state), 0.0))
    return replace(state, basis=pack(basis), results={})


def _spent(state: Checkpoint) -> float:
    """At most, with a release whose reply was lost. The k-th of K steps took a part k/(1 + … + K) of what was left."""
    settings, rounds = state.identity.settings, state.costs.rounds
    looks = len(state.results) - 2 - rounds  # the admission and the count come first
    if looks < 0:
        return _COUNT
    before = _COUNT + _LOOK * (looks - 1) + _COVARIANCE
    if not rounds:
        return before + max(_COVARIANCE, 2 / (1 + (settings.get("rounds") or 12)) / (settings.get("rounds") or 12))
    rows = float(state.results["releases-1"][0].scores[SUMS].mean())
    parameters = state.results[f"releases-{2 + looks}"][0].scores[SUMS].shape[1]
    signal = max(rows * cost_of(settings["epsilon"], settings["delta"]) / parameters, 1.0)
    steps = settings.get("rounds") or min(int(np.rint(12 * signal**0.25)), 30)
    return before + _RESIDUALS + (1 - before) * (rounds + 1) * (rounds + 2) / (steps * (steps + 1))
