"""λs that are learned between rounds, from the quadratic models that the surrogate's clients return anyway."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.errors import InputError
from fl_opzo.problem.population import Evidence, Fit, Population, Prior
from fl_opzo.problem.problem import Meaning, Problem
from fl_opzo.solvers.constants import LEAST, NEGLIGIBLE
from fl_opzo.solvers.surrogate.steps import positive

if TYPE_CHECKING:
    from fl_opzo.solvers.surrogate.solver import Surrogate

_VAGUE = 100  # the prior deviation of the mean, over the length in which the losses bend
_FLATTEST = 1e-2  # of a noisy loss's largest curvature
# See `Prior`. Under noise, too strong a pull would hold the clients together, and so hide that they differ.
_HUNCH = 0.5
_WORTH_A_CHANGE = 0.25  # without noise: the mean square of the moves that new λs would make, in standard errors


def prior_for(problem: Problem, solver: "Surrogate", models: Floats) -> Prior:
    meaning = problem.learning or Meaning()
    lengths = np.where(solver.units > 0, solver.units, 1.0) + models.std(axis=0)
    return Prior(models.mean(axis=0), _VAGUE * lengths, meaning.observations, hunch=_HUNCH * (not meaning.declared))


def _is_negative(values: Floats, *, noisy: bool) -> bool:
    return bool(np.sum(values < 0) > (0.75 * len(values) if noisy else 0))


def from_models(problem: Problem, solver: "Surrogate") -> tuple[Population, Floats | None]:
    """The population, and its λs if they are worth changing to."""
    assert problem.learning
    meaning, memory, free = problem.learning, solver.memory, solver.units > 0
    if meaning.observations and any(_is_negative(one.values, noisy=solver.noisy) for one in solver.archives):
        raise InputError(
            "A loss is below zero, so it is no sum of squared residuals. Return that sum itself, or leave observations "
            "out; for a negative log-likelihood, set likelihood to true."
        )
    units = np.outer(*[np.where(free, solver.units, 1.0)] * 2)
    served = np.asarray(memory["slope_covariance"].any(axis=(1, 2)))
    curvatures = memory["curvature"] * units
    if solver.noisy:  # a client's own is far less sure than its slope
        pooled = (curvatures[served] / solver.sizes[served, None, None]).mean(axis=0)
        curvatures = (curvatures + pooled * solver.sizes[:, None, None]) / 2
    curvatures = positive(curvatures, _FLATTEST if solver.noisy else NEGLIGIBLE) / units
    known = served[:, None] & free
    curvatures *= known[:, :, None] & known[:, None]
    evidence = own = Evidence(memory["last"], memory["value"], memory["slope"] * known, curvatures)
    prior, unknown = prior_for(problem, solver, own.points), ~known[:, :, None] * np.eye(len(free))
    if solver.noisy and meaning.declared:  # V is φ·H plus the noise's part
        evidence = own.weighed(curvatures + memory["slope_covariance"] / Fit.likeliest(own, prior).dispersion + unknown)
    elif solver.noisy:
        evidence = own.weighed(memory["slope_covariance"] + unknown)
    population = Fit.likeliest(evidence, prior).population()
    bends, precisions = (np.einsum("mjj->mj", one.curvatures[served]) + LEAST for one in (own, evidence))
    lam = population.lam * np.median(bends / precisions, axis=0)
    changed = solver.noisy or np.mean(((population.models - own.points) / population.errors) ** 2) > _WORTH_A_CHANGE
    return replace(population, lam=lam), lam if changed else None
