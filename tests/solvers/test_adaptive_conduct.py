"""What the adaptive schedule promises whatever the loss: its budget, its domain, its honesty and its determinism."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import fl_opzo
from experiments.common import problems
from experiments.common.problems import quadratic
from fl_opzo import Ball, Box, Simplex
from fl_opzo.methods import rounds, starting
from fl_opzo.methods.route import Plan
from fl_opzo.methods.training import Training
from fl_opzo.problem.penalty import Penalty
from fl_opzo.records import pack, unpack
from fl_opzo.settings.options import Settings
from fl_opzo.solvers.adaptive import metric
from fl_opzo.solvers.adaptive.probes import Pattern, Transfers
from fl_opzo.solvers.messages import joined
from fl_opzo.tasks.functions.site import FunctionSetup, FunctionSite
from tests.seeds import most_seeds

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.filterwarnings("error::RuntimeWarning")]

minimize = partial(fl_opzo.minimize, solver="ps")


def warns(result, text):
    return any(text in warning for warning in result.warnings)


@pytest.mark.parametrize("budget", [30, 47, 100, 333])
def test_every_call_counts_against_the_budget(budget):
    calls, rng = [0, 0], np.random.default_rng(0)

    def loss(client, x):
        calls[client] += 1
        return math.nan if calls[client] > 1 and rng.random() < 0.2 else float((x - 1) @ (x - 1))

    result = minimize([lambda x: loss(0, x), lambda x: loss(1, x)], np.zeros(7), budget=budget)
    assert result.evaluations == max(calls) <= budget


@pytest.mark.parametrize("method", ["opzosa", "admm"])
@pytest.mark.parametrize(
    ("domain", "start", "is_inside"),
    [
        (
            Box([0, 0.1, -math.inf], [0.3, 0.1, 0]),
            [0.3, 0.1, 0],
            lambda x: 0 <= x[0] <= 0.3 and x[1] == 0.1 >= 0 >= x[2],
        ),
        (Ball(0.3), np.full(3, math.sqrt(0.03)), lambda x: np.linalg.norm(x) <= 0.3),
        (Simplex(), [1, 0, 0], lambda x: x.min() >= 0 and x.sum() == 1),
        (Simplex("entropy"), [1, 0, 0], lambda x: x.min() >= 0 and x.sum() == 1),
        (Simplex(), np.full(30, 1 / 30), lambda x: x.min() >= 0 and x.sum() == 1),
    ],
)
def test_no_call_and_no_model_leaves_the_domain(domain, start, is_inside, method):
    seen, rng, target = [], np.random.default_rng(0), np.linspace(-1, 2, len(start))

    def loss(x):
        seen.append(x)
        return float((x - target) @ (x - target)) + 0.03 * rng.standard_normal()

    result = minimize([loss, loss], start, budget=400, domain=domain, method=method)
    assert result.stop_reason != "no_signal"
    assert all(is_inside(x) for x in (*seen, *result.models))


@pytest.mark.parametrize("domain", [None, Box(-1, 1)])
@most_seeds(of=7)
def test_pure_noise_claims_no_gain(domain, seed):
    rng = np.random.default_rng(seed)
    result = minimize([lambda x: rng.standard_t(5)] * 3, np.full(4, 0.5), budget=500, domain=domain, seed=seed)
    assert result.stop_reason == "no_signal"
    assert (result.models == 0.5).all()


def test_a_constant_loss_stops_after_calibration():
    result = minimize([lambda x: 3.0], np.zeros(3), budget=10_000)
    assert (result.stop_reason, result.rounds) == ("no_signal", 0)


@most_seeds()
def test_a_signal_below_the_noise_is_found_by_averaging(seed):
    rng = np.random.default_rng(seed)
    losses = [lambda x: float(np.mean((x - 0.8) ** 2)) + 0.3 * rng.standard_normal()] * 3
    result = minimize(losses, np.full(3, 0.1), budget=2000, domain=Box(0, 1), seed=seed)
    assert np.abs(result.models - 0.8).max() < 0.2


@pytest.mark.parametrize("sigma", [0, 0.03])
@most_seeds()
def test_a_start_that_is_already_best_stays_and_claims_no_gain(sigma, seed):
    rng = np.random.default_rng(seed)
    result = minimize([lambda x: x @ x + sigma * rng.standard_normal()] * 2, np.zeros(4), budget=1000, seed=seed)
    assert np.abs(result.models).max() <= sigma
    assert warns(result, "No gain") or warns(result, "no gain")


def test_a_client_that_starts_at_its_own_optimum_follows_the_others():
    result = minimize([lambda x, c=c: (x - c) @ (x - c) / 2 for c in (0, 1, 2)], np.zeros(3), budget=1000)
    np.testing.assert_allclose(result.models, np.tile([[0.5], [1], [1.5]], 3), atol=1e-2)


@most_seeds()
def test_a_start_on_the_edge_of_where_the_loss_exists(seed):
    result = minimize([lambda x: (x - 1) @ (x - 1) if x.min() >= 0 else math.nan], np.zeros(3), budget=1500, seed=seed)
    np.testing.assert_allclose(result.models, 1, atol=0.05)


@pytest.mark.parametrize(
    ("problem", "budget", "short"),
    [(quadratic(0, n=50), 300, True), (quadratic(0, lam=1e5), 1000, True), (quadratic(0), 2000, False)],
)
@most_seeds()
def test_the_warning_follows_the_true_gap(problem, budget, short, seed):
    result = problem.minimized(budget, seed=seed, method="opzosa")
    assert problem.gap(result.models) > 0.05 if short else problem.gap(result.models) < 0.01
    assert warns(result, "fallen short") == short


def test_a_loss_that_falls_for_ever_is_said_to_fall_short():
    assert warns(minimize([lambda x: x.sum()] * 3, np.zeros(4), budget=2000), "fallen short")


def test_mixed_scales_are_named_only_when_the_penalty_meets_them():
    mixed = problems.mixed_units(0, clients=2, n=4)
    assert warns(mixed.minimized(600, seed=0, solver="ps"), "scales")
    assert not warns(replace(mixed, lam=0).minimized(600, seed=0, solver="ps"), "scales")
    assert not warns(quadratic(0, clients=2, n=4).minimized(600, seed=0, solver="ps"), "scales")


@pytest.mark.parametrize("domain", [None, Box(-0.3, 0.3)])
def test_neither_grouping_nor_storing_the_state_changes_a_bit(domain):
    def models(groups):
        site = FunctionSite(dict(zip("abcd", problems.norm(0, n=5).losses(0), strict=True)))
        plan = Plan(Settings(budget=500, solver="ps"), "functions", "abcd")
        training = first = starting.begin(plan, np.zeros(5), Penalty(np.ones(5)), domain=domain)
        while not training.stop_reason:
            request = rounds.next_request(training)
            parts = [np.flatnonzero(np.isin(request.clients, group)) for group in groups]
            requests = [unpack(type(request), pack(request.take(rows))) for rows in parts]
            training = rounds.advance(training, request, joined(site.answer(FunctionSetup(), requests)))
            training = starting.resumed(first, unpack(Training, pack(training))) if len(groups) > 1 else training
        return training.models

    assert np.array_equal(models([[0, 1, 2, 3]]), models([[3, 1], [2], [0]]))


@pytest.mark.parametrize(
    ("kind", "n", "simplex", "with_path"),
    [
        (Pattern, 1, False, False),
        (Pattern, 2, True, True),
        (Pattern, 3, False, True),
        (Pattern, 7, False, False),
        (Pattern, 7, True, True),
        (Transfers, 9, True, False),
    ],
)
def test_the_estimator_is_unbiased_on_the_tangent_space(kind, n, simplex, with_path):
    pattern = kind(np.ones(n) if simplex else None, np.arange(1.0, n + 1) * with_path, 4 if n > 5 else 2, even=False)
    stream, draws = np.array([1], np.uint64), 5000
    total = sum(e.T * pattern.gains @ e for e in (pattern.draw(stream) for _ in range(draws)))
    np.testing.assert_allclose(total / draws, np.eye(n) - simplex / n, atol=0.06)


@pytest.mark.parametrize("full", [True, False])
def test_a_frame_whitens_the_metric_and_leaves_beta_diagonal(full):
    rng = np.random.default_rng(0)
    root, beta = rng.standard_normal((4, 4)) if full else rng.uniform(1, 3, 4), rng.uniform(0, 2, 4)
    matrix = root if full else np.diag(root)
    frame = metric.WhitenedFrame(root, beta)
    basis = frame.move_out(np.eye(4)).T
    np.testing.assert_allclose(basis @ basis.T, matrix @ matrix.T, atol=1e-12)
    np.testing.assert_allclose(basis.T * beta @ basis, np.diag(frame.beta), atol=1e-12)
    np.testing.assert_allclose(frame.move_in(basis.T), np.eye(4), atol=1e-12)
