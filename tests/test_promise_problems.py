"""The random problems' optima are optima, and their noise is unbiased. Nothing here runs the optimizer."""

import math
from functools import cache

import cvxpy
import numpy as np
import pytest
from scipy import optimize, sparse

from experiments.common.exact import Objective
from experiments.promise import familiar_functions, familiar_tables, unseen_functions, unseen_tables
from experiments.promise.tables import LOSSES
from fl_opzo.problem.domains import Ball, Box, Simplex

FUNCTIONS = {"familiar": familiar_functions.FUNCTIONS, "unseen": unseen_functions.FUNCTIONS}
TABLES = {"familiar": familiar_tables.TABLES, "unseen": unseen_tables.TABLES}
FAMILIES = [(generator, seed) for generator, one in FUNCTIONS.items() for seed in range(len(one.families))]
NOISES = [(generator, noise) for generator, one in FUNCTIONS.items() for noise in one.noises]


@cache
def drawn(generator, seed):
    return FUNCTIONS[generator].draw(seed).problem


def by_perturbing(objective, best, shared, domain=None):
    """The least value near `best`, over steps of all lengths that the clients take together or apart."""
    rng, values = np.random.default_rng(0), []
    for k, length in enumerate(np.geomspace(1e-6, 1, 100)):
        step = length * rng.normal(size=best.shape) * (rng.random(best.shape[1]) < rng.random())
        models = best + (step[0] if shared or k % 2 else step)
        values.append(objective(domain.project(models) if domain else models))
    return min(values)


def by_slsqp(problem, start):
    """The least value that a second solver finds, from values of the exact losses alone."""
    domain, n = problem.domain, problem.start.size
    start = np.broadcast_to(start, problem.centres.shape)[: 1 if np.isinf(problem.lams).any() else None]
    bounds, constraints = None, []
    if isinstance(domain, Box):
        bounds = optimize.Bounds(*(np.broadcast_to(side, start.shape).ravel() for side in (domain.low, domain.high)))
    elif isinstance(domain, Ball):
        constraints = {"type": "ineq", "fun": lambda x: domain.radius**2 - (x.reshape(-1, n) ** 2).sum(axis=1)}
    elif isinstance(domain, Simplex):
        bounds, constraints = optimize.Bounds(0, 1), {"type": "eq", "fun": lambda x: x.reshape(-1, n).sum(axis=1) - 1}
    found = optimize.minimize(
        lambda x: problem.objective(x.reshape(-1, n)),
        start.ravel(),
        method="SLSQP",
        bounds=bounds,
        constraints=constraints,
        options={"ftol": 1e-13, "maxiter": 15},
    ).x.reshape(-1, n)
    return problem.objective(domain.project(found) if domain else found)


def by_newton(exact):
    """What one more Newton step would gain, from the whole system with the mean as a further unknown."""
    models, clients = exact.solution, len(exact.weights)
    gradients, hessians = exact.gradients(models), exact.hessians(models)
    if math.isinf(exact.lam):
        return gradients.sum(axis=0) @ np.linalg.solve(hessians.sum(axis=0), gradients.sum(axis=0)) / (2 * clients)
    n, star = models.shape[1], np.column_stack([np.eye(clients), -np.ones(clients)])
    system = sparse.block_diag([*hessians, np.eye(n) * (not exact.lam)]) + sparse.kron(
        star.T @ star, exact.lam * np.eye(n)
    )
    slopes = np.append(gradients + exact.lam * (models - models.mean(axis=0)), np.zeros(n))
    return slopes @ sparse.linalg.spsolve(sparse.csc_array(system), slopes, permc_spec="NATURAL") / (2 * clients)


@pytest.mark.parametrize(("generator", "seed"), FAMILIES)
def test_nothing_improves_on_a_function_s_optimum(generator, seed):
    problem = drawn(generator, seed)
    slack = 1e-6 * (problem.objective(problem.start) - problem.least)
    shared = np.isinf(problem.lams).any()
    assert slack > 0
    assert by_perturbing(problem.objective, problem.optimum, shared, problem.domain) > problem.least - slack
    assert by_slsqp(problem, problem.optimum) > problem.least - slack


@pytest.mark.parametrize(("generator", "seed"), FAMILIES)
def test_a_loss_s_own_noise_is_unbiased(generator, seed):
    problem, rng = drawn(generator, seed), np.random.default_rng(0)
    if (loss := problem.losses[0]).sample:
        for x in ((problem.start + problem.optimum[0]) / 2, problem.optimum[0]):  # at some points there is no noise
            values = [loss.sample(x, rng) for _ in range(500)]
            assert abs(np.mean(values) - loss.exact(x)) < 4 * np.std(values) / math.sqrt(500) + 1e-12


@pytest.mark.parametrize(("generator", "seed"), FAMILIES)
def test_the_solver_is_given_the_same_loss(generator, seed):
    problem = drawn(generator, seed)
    if (loss := problem.losses[0]).convex:
        for x in (problem.start, problem.optimum[0]):
            assert loss.convex(cvxpy, cvxpy.Constant(x)).value == pytest.approx(loss.exact(x))


@pytest.mark.parametrize(("generator", "noise"), NOISES)
def test_added_noise_is_unbiased(generator, noise):
    law, rng = FUNCTIONS[generator].noises[noise], np.random.default_rng(0)
    errors = [law(rng, 0.5, 1.3, 2.0) for _ in range(10_000)]
    assert abs(np.mean(errors)) < 0.04
    assert np.std(errors) > 0.5


@pytest.mark.parametrize("generator", TABLES)
@pytest.mark.parametrize("seed", range(len(LOSSES)))
def test_nothing_improves_on_a_table_s_optimum(generator, seed):
    dataset, options = TABLES[generator].draw(seed)
    exact = Objective.of(dataset, **options)
    slack = 1e-6 * (exact(exact.zeros) - exact.least)
    assert by_perturbing(exact, exact.solution, math.isinf(exact.lam)) > exact.least - slack
    if exact.loss not in ("absolute", "quantile", "hinge"):
        assert by_newton(exact) < slack
