"""Losses that no bowl describes, and faults that one client or the clock brings."""

import math
from itertools import count

import numpy as np
import pytest

import fl_opzo
from experiments.common import problems
from tests.seeds import most_seeds

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.filterwarnings("error::RuntimeWarning")]


def said(result, text):
    return any(text in warning for warning in result.warnings)


def ledge(rng, edge=1.0, luck=0.0):
    """A reward of 100 beyond an edge that each episode blurs, and nothing before it, unless by luck."""
    return lambda x: -100.0 * (x[0] + x[1] > edge + 0.3 * rng.normal() or rng.random() < luck) + rng.normal()


@pytest.mark.parametrize("lam", [1, "learn", math.inf])
@most_seeds()
def test_all_clients_leave_a_plateau(lam, seed):
    rng = np.random.default_rng(seed)
    result = fl_opzo.minimize([ledge(rng)] * 4, np.zeros(3), lam, budget=60, seed=seed)
    assert result.models[:, :2].sum(axis=1).min() > 1.5 and not said(result, "fallen short")


@most_seeds()
def test_a_gain_is_found_though_luck_drowns_it_in_any_one_episode(seed):
    rng = np.random.default_rng(seed)
    result = fl_opzo.minimize([ledge(rng, luck=0.3)] * 4, np.zeros(4), budget=160, seed=seed)
    assert result.models[:, :2].sum(axis=1).min() > 1.5


@most_seeds()
def test_a_run_that_stays_on_the_plateau_says_so(seed):
    rng = np.random.default_rng(seed)
    result = fl_opzo.minimize([ledge(rng, edge=math.inf)] * 4, np.zeros(3), budget=60, seed=seed)
    assert said(result, "No signal") and not result.models.any()


@most_seeds()
def test_a_reward_that_is_near_zero_at_the_start_is_neither_huge_nor_flat(seed):
    def loss(x):
        return -100 * math.exp(-2 * np.sum((x - 2) ** 2)) * rng.normal(1, 0.1)

    rng = np.random.default_rng(seed)
    result = fl_opzo.minimize([loss] * 2, np.zeros(2), budget=100, seed=seed, domain=fl_opzo.Box(-3, 3))
    np.testing.assert_allclose(result.mean, 2, atol=0.15)
    assert not said(result, "huge") and not said(result, "the same")


@pytest.mark.parametrize("lam", [0, 1])
@pytest.mark.parametrize(("solver", "budget"), [("surrogate", 40), ("ps", 400)])
@most_seeds()
def test_garbage_from_one_client_is_named_and_costs_the_others_nothing(solver, budget, lam, seed):
    rng, centres = np.random.default_rng(seed), np.array([[1.0, 2], [2, 1], [1, 1]])
    losses = {f"site{m}": lambda x, c=c: np.sum((x - c) ** 2) + 0.1 * rng.normal() for m, c in enumerate(centres)}
    losses["broken"] = lambda x: 1e6 * rng.normal()
    result = fl_opzo.minimize(losses, np.zeros(2), lam, budget, solver=solver, seed=seed)
    mean = centres.mean(axis=0)
    np.testing.assert_allclose(result.models[:3], mean + 2 / (2 + lam) * (centres - mean), atol=0.15)
    assert said(result, "'broken'") and not said(result, "'site")


@pytest.mark.parametrize("change", [-0.01, 0.01])
@most_seeds()
def test_a_drifting_level_does_not_move_the_optimum(change, seed):
    problem, rng = problems.round_bowls(seed, 3, 3), np.random.default_rng(seed)

    def drifting(exact, calls):
        return lambda x: exact(x) + change * next(calls) + 0.1 * rng.normal()

    result = fl_opzo.minimize([drifting(one, count()) for one in problem.exact], np.zeros(3), budget=300, seed=seed)
    assert result.solver == "surrogate" and problem.gap(result.models) < 1e-3


@most_seeds()
def test_paired_calls_even_out_unlike_scales(seed):
    problem = problems.least_squares(seed, 20, widest=30)
    assert problem.gap(problem.minimized(1500, seed, paired=True).models) < 0.02


@pytest.mark.parametrize("budget", [20, 30])
@most_seeds()
def test_readings_of_one_decimal_are_no_plateau(budget, seed):
    result = fl_opzo.minimize([lambda x: round(np.sum((x - [1, 2]) ** 2), 1)] * 2, [0, 0], budget=budget, seed=seed)
    np.testing.assert_allclose(result.mean, [1, 2], atol=0.25)


def test_a_faint_gain_that_all_clients_share_is_not_thrown_away():
    def shop(rng):
        return lambda x: -x[0] * rng.poisson(40 * math.exp(-x[0] / 12))

    for seed in range(12):
        losses = [shop(np.random.default_rng([seed, m])) for m in range(8)]
        result = fl_opzo.minimize(losses, [4.0], "learn", 30, domain=fl_opzo.Box(2, 50, log=True), seed=seed)
        assert 8 < result.mean[0] < 18  # revenue peaks at 12


@most_seeds()
def test_a_lone_client_with_a_narrow_valley_keeps_up_with_ps(seed):
    problem = problems.quadratic(seed, clients=1, n=10, condition=30)
    default, by_ps = (problem.gap(problem.minimized(1000, seed, solver=solver).models) for solver in ("auto", "ps"))
    assert default < 3 * by_ps


@pytest.mark.parametrize("rounds", [1, 2, 3])
def test_lam_is_learned_though_scouting_takes_every_round(rounds):
    result = fl_opzo.minimize([ledge(np.random.default_rng(0))] * 4, np.zeros(3), "learn", budget=60, rounds=rounds)
    assert result.population is not None and np.isfinite(result.models).all()
