"""What every training promises: the best models that it has evidence for, and plain words when it fell short."""

import math
import sys

import numpy as np
import pytest
from scipy.stats import ortho_group

import fl_opzo
from experiments.common import problems
from experiments.common.datasets import load
from experiments.common.exact import Objective
from fl_opzo.methods.best import Best, Evaluated
from fl_opzo.problem.penalty import Penalty
from fl_opzo.problem.problem import Problem
from fl_opzo.solvers.base import Values
from fl_opzo.tasks.functions.guard import Guard

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def bowl(x):
    return (x[0] - 3) ** 2 + (x[1] - 2) ** 2


def minimize(losses, x0=(0, 0), **options):
    return fl_opzo.minimize(losses, x0, **{"budget": 600, "solver": "ps"} | options)


def said(result, text):
    return any(text in warning for warning in result.warnings)


@pytest.mark.parametrize(("lam", "chain"), [(1e4, False), (1e50, False), (1e6, True)])
def test_a_large_lam_goes_to_admm(lam, chain):
    problem = problems.quadratic(0, clients=3, n=3, own_shapes=True, lam=math.inf, sigma=0)
    result = minimize(problem.losses(0), problem.x0, lam=lam, graph="chain" if chain else None)
    np.testing.assert_allclose(result.models, problem.optimum, atol=5e-3)
    assert result.history[-1]["objective"] == pytest.approx(problem.objective(problem.optimum), rel=1e-3)


@pytest.mark.parametrize(
    ("options", "method"),
    [({"lam": 1e6}, "admm"), ({"lam": 1e6, "method": "opzosa"}, "opzosa"), ({"lam": 1}, "opzosa")],
)
def test_a_table_keeps_opzosa_if_it_suffices_or_was_named(options, method):
    dataset = load("Synthetic")
    run = dataset.run(budget=3000, **options)
    assert run.summary["method"] == method
    gap = Objective.of(dataset, **options).gap(run.outcome.model.models)
    assert gap < 1e-3 if "method" not in options else "fallen short" in run.summary["warnings"][0]


@pytest.mark.parametrize("rounds", [2, 20])
def test_the_objective_is_that_of_the_models(rounds):
    problem = problems.logistic(0, clients=2, n=12)
    result = minimize(problem.losses(0), problem.x0, lam=problem.lam, rounds=rounds, domain=fl_opzo.Box(-0.4, 0.4))
    assert result.history[-1]["objective"] == pytest.approx(problem.objective(result.models), rel=1e-9)
    assert [row["round"] for row in result.history] == list(range(1, rounds + 1))
    assert problem.objective(result.models) < 0.95 * math.log(2)


def test_a_last_stage_that_goes_wrong_loses_nothing():
    calls = iter(range(10**6))
    result = minimize([lambda x: bowl(x) if next(calls) < 550 else bowl(x + 2) + 5], budget=1000)
    np.testing.assert_allclose(result.models, [[3, 2]], atol=0.01)
    assert said(result, "worse than earlier ones")


@pytest.mark.parametrize(("lam", "expected"), [(0, [2, 1]), (1, [1, 1])])
def test_clients_that_nothing_joins_each_keep_their_own_best(lam, expected):
    start, earlier, later = (
        Evaluated(np.full((2, 1), float(place)), Values(np.array(values), np.full(2, 0.01)))
        for place, values in enumerate([(9.0, 9.0), (2.0, 2.0), (1.0, 50.0)])
    )
    problem = Problem(2, np.zeros(1), Penalty(np.full(1, lam)), 100)
    assert Best(start.values).offered(problem, earlier).chosen(problem, later).models.ravel().tolist() == expected


def test_a_loss_that_explodes_is_clearly_worse_despite_its_own_scatter():
    start, later = (Evaluated(np.full((1, 1), x), Values(np.array([1 + x]), np.array([0.1 + x]))) for x in (0.0, 1e9))
    assert not Best(start.values).chosen(Problem(1, np.zeros(1), Penalty(np.ones(1)), 100), later).models.any()


def test_a_baseline_that_diverges_returns_the_start():
    result = fl_opzo.minimize([bowl] * 2, [0, 0], method="mirror-descent", step=0.7, smoothing=0.1, budget=100)
    assert not result.models.any() and said(result, "the start is returned")


@pytest.mark.parametrize(("code", "noise"), [(1e10, 0), (9999, 0.1), (-1e30, 0.1)])
def test_failures_that_are_huge_numbers(code, noise):
    rng = np.random.default_rng(0)
    result = minimize([lambda x: code if rng.random() < 0.05 else bowl(x) + noise * rng.normal()] * 2)
    np.testing.assert_allclose(result.models, [[3, 2]] * 2, atol=0.05)
    assert said(result, f"{code:g}, a huge value")


def test_the_tail_of_a_skewed_noise_is_no_failure():
    rng = np.random.default_rng(0)
    guard = Guard(lambda x: rng.lognormal(3, 2), 2000)
    assert len(guard.repeated(np.zeros(1), 2000)) == 2000 and not guard.failures


def test_a_huge_value_stands_out_among_two():
    values = iter([1e10, 0.3])
    assert Guard(lambda x: next(values), 2).repeated(np.zeros(1), 2) == [0.3]


def test_the_largest_float_forbids_as_infinity_does():
    def models(forbidden):
        return minimize([lambda x: forbidden if x[0] > 2 else bowl(x)] * 2).models

    assert np.array_equal(models(sys.float_info.max), models(math.inf))
    np.testing.assert_allclose(models(math.inf), 2, atol=0.1)
    np.testing.assert_allclose(models(1e10), 2, atol=0.1)


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("lam", [0, 1])
def test_a_client_on_a_plateau_is_named(lam, noise):
    rng = np.random.default_rng(0)
    losses = {
        "flat": lambda x: min(bowl(x + 40), 40) + noise * rng.normal(),
        "fine": lambda x: bowl(x) + noise * rng.normal(),
        "there already": lambda x: x @ x + noise * rng.normal(),
    }
    assert said(minimize(losses, lam=lam), "The loss of 'flat' changed")


@pytest.mark.parametrize(("condition", "start"), [(1e6, 0), (10, 1e6)])
def test_it_goes_on_while_it_gains(condition, start):
    root = np.geomspace(1, condition, 5)[:, None] ** 0.5 * ortho_group.rvs(5, random_state=0)
    result = minimize([lambda x: np.sum((root @ (x - 1)) ** 2)], np.full(5, start), budget=6000)
    np.testing.assert_allclose(result.models, 1, atol=1e-2)
    assert not result.warnings


def test_a_poor_start_hides_no_shortfall():
    result = minimize([lambda x: np.arange(1, 11) @ (x - 1) ** 2], np.full(10, 1e6), budget=1000)
    assert 1 < np.abs(result.models - 1).max() < 1e4
    assert said(result, "fallen short")


def test_a_budget_that_is_hardly_raised_keeps_the_warning(tmp_path):
    for budget in (100, 101, 105):
        result = minimize([lambda x: np.sum((x - 1) ** 2)] * 4, np.zeros(10), budget=budget, fraction=0.5, out=tmp_path)
        assert result.stop_reason == "budget_spent" and said(result, "fallen short")


def two_sites(n):
    """Training misses each site's optimum by as much as it should be pulled toward the other's."""
    return [[lambda x, c=c: np.sum((x - c) ** 2) / n for c in (-width, width)] for width in (2, 1)]


def test_a_poor_start_hides_no_gain_of_personalization():
    losses, validation = two_sites(2)
    result = fl_opzo.tune(losses, np.full(2, 1e3), validation, lams=[0, 1, math.inf], budget=2000, solver="ps")
    assert result.lam == 1 and "was worth it" in result.verdict and "fallen short" not in result.verdict


def test_a_verdict_says_when_a_baseline_fell_short():
    losses, validation = two_sites(30)
    result = fl_opzo.tune(losses, np.full(30, 5), validation, lams=[0.1], budget=150, solver="ps")
    assert "training alone, may have fallen short" in result.verdict


@pytest.mark.parametrize("options", [{"method": "opzosa"}, {"method": "admm"}, {"paired": True}], ids=str)
def test_absent_clients_dont_hold_the_mean_back(options):
    """Each has two turns or so, and the budget couldn't pay for every round."""
    centres = [3, -2] + 0.1 * np.random.default_rng(0).standard_normal((100, 2))
    losses = [lambda x, seed=None, centre=centre: np.sum((x - centre) ** 2) for centre in centres]
    result = minimize(losses, np.zeros(2), budget=300, fraction=0.02, rounds=120, **options)
    assert np.abs(result.models - (2 * centres + centres.mean(axis=0)) / 3).mean() < 0.1
