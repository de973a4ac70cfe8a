"""Noise, feedback and the local steps' settings, as a researcher gives them, on functions and tables."""

import json
import math

import numpy as np
import pandas as pd
import pytest

import fl_opzo
from tests.seeds import most_seeds

TARGETS = np.random.default_rng(0).normal(size=(3, 4)) / 2


def bowls(targets=TARGETS, points=None):
    def loss(target):
        return lambda x, *seed: (points is not None and points.append((x, *seed))) or np.sum((x - target) ** 2) / 2

    return [loss(target) for target in targets]


def exact(lam, targets=TARGETS):
    return targets.mean(axis=0) + (targets - targets.mean(axis=0)) / (1 + lam)


def error(result, lam, targets=TARGETS):
    return np.sum((result.models - exact(lam, targets)) ** 2) / np.sum(exact(lam, targets) ** 2)


def test_added_noise_has_its_deviation_is_fresh_and_follows_the_seed():
    def seen(seed):
        values = []

        def local(f, problem, rng):
            values.extend(f(problem.start) for _ in range(problem.evaluations))
            return problem.start

        fl_opzo.minimize([lambda x: 5.0] * 2, [0.0], noise=0.3, local=local, budget=1000, seed=seed)
        return values

    values = seen(1)
    assert len(set(values)) == len(values) == 2000 and values == seen(1) and not set(values) & set(seen(2))
    assert abs(np.mean(values) - 5) < 0.03 and abs(np.std(values) - 0.3) < 0.02


@pytest.mark.parametrize("solver", ["auto", "ps"])
def test_noise_costs_accuracy_and_the_default_solvers_bear_it(solver):
    quiet, loud = (fl_opzo.minimize(bowls(), np.zeros(4), budget=600, noise=s, solver=solver) for s in (0, 0.1))
    assert 100 * error(quiet, 1) < error(loud, 1) < 0.05


def test_validation_losses_stay_clean():
    result = fl_opzo.tune(bowls(), np.zeros(4), [lambda x: 7.0] * 3, lams=[0, 1], budget=200, noise=1.0, solver="ps")
    assert all(row["validation_score"] == 7 for row in result.path)


@pytest.mark.parametrize("n", [4, 120])
def test_a_given_smoothing_is_the_probes_radius(n):
    points = []
    fl_opzo.minimize(bowls(np.ones((1, n)), points), np.zeros(n), budget=1000, smoothing=0.37)
    apart = np.linalg.norm(np.diff([x for (x,) in points], axis=0), axis=1)
    assert np.isclose(apart, 2 * 0.37).sum() > 0.25 * len(points)


@pytest.mark.parametrize("n", [4, 120])
def test_a_given_step_is_the_steps_size(n):
    """On a slope of 1 along every axis, a step goes η downhill on average."""
    result = fl_opzo.minimize([np.sum] * 20, np.zeros(n), lam=0, step=1e-3, local_steps=20, rounds=5, method="admm")
    assert 0.1 < -result.models.mean() / (1e-3 * 20 * 5) < 1.2
    assert np.abs(fl_opzo.minimize(bowls(np.ones((2, n))), np.zeros(n), step=1e-9, budget=500).models).max() < 1e-5


def test_the_budget_follows_from_the_rounds_and_the_local_steps():
    result = fl_opzo.minimize(bowls(), np.zeros(4), 5, schedule="paper", smoothing=0.1, local_steps=300, rounds=20)
    assert (result.rounds, result.history[-2]["evaluations"], result.method) == (20, 19 * 600, "opzosa")
    assert error(result, 5) < 0.01


@pytest.mark.parametrize("lam", [0, 1, math.inf])
@pytest.mark.parametrize("given", [{"smoothing": 0.2}, {"local_steps": 10}, {"step": 0.02}], ids=str)
def test_each_setting_may_be_given_alone(given, lam):
    result = fl_opzo.minimize(bowls(), np.zeros(4), lam, budget=4000, noise=0.01, **given)
    assert error(result, lam) < 0.05 and result.evaluations <= 4000


@pytest.mark.parametrize("given", [{"schedule": "paper"}, {"smoothing": 0.1, "local_steps": 20, "rounds": 30}], ids=str)
def test_a_search_takes_them_too(given):
    result = fl_opzo.tune(bowls(), np.zeros(4), bowls(exact(3)), lams=[0, 3, math.inf], **given)
    assert result.lam == 3 and error(result, 3) < 0.05


def test_paired_feedback_cancels_what_a_seed_settles_under_the_papers_schedule():
    losses = [lambda x, seed, loss=loss: loss(x) + 10 * math.sin(seed) for loss in bowls()]
    options = {"schedule": "paper", "smoothing": 0.1, "local_steps": 150, "rounds": 20}
    assert error(fl_opzo.minimize(losses, np.zeros(4), 5, paired=True, **options), 5) < 0.02


@most_seeds(of=5)
def test_a_wide_quadratic_is_solved_through_noise_that_narrow_probes_could_not_bear(seed):
    """With wide probes, 2,000 calls are 1,000 directions, each of which gains a 200th at best."""
    targets = np.tile(np.random.default_rng(seed).normal(size=200) / 200**0.5, (2, 1))
    result = fl_opzo.minimize(bowls(targets), np.zeros(200), budget=2000, noise=0.03, seed=seed)
    assert error(result, 1, targets) < 0.06


@pytest.fixture
def fit(cli, tmp_path):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"site": np.arange(600) % 3, "a": rng.normal(size=600), "b": rng.normal(size=600)})
    rows.assign(y=rows.a - 2 * rows.b + rows.site + 0.3 * rng.normal(size=600)).to_csv(tmp_path / "t.csv", index=False)

    def run(*options, command="fit"):
        table = (tmp_path / "t.csv", "--client", "site", "--target", "y", "--out", tmp_path / "run", "--force")
        ended = cli(command, *table, *options)
        assert ended.status == 0, ended
        return pd.read_csv(tmp_path / "run/models.csv", index_col=0), json.loads(
            (tmp_path / "run/summary.json").read_text()
        )

    return run


def test_a_tables_values_get_the_noise_and_its_scores_do_not(fit):
    (clean, before), (noisy, after) = fit("--lam", 1), fit("--lam", 1, "--noise", 0.2)
    assert 1e-3 < np.abs(noisy - clean).max(axis=None) < 0.2
    assert after["score"]["by_row"] == pytest.approx(before["score"]["by_row"], rel=0.1)


def test_a_tables_batches_can_be_paired(fit):
    clean, _ = fit("--lam", 1)
    one_point, paired = (fit("--lam", 1, "--batch", 2, "--budget", 2000, *more)[0] for more in ([], ["--paired"]))
    assert np.abs(paired - clean).mean(axis=None) < np.abs(one_point - clean).mean(axis=None)


def test_a_table_takes_each_setting_as_given(fit, tmp_path):
    clean, _ = fit("--lam", 1)
    models, summary = fit("--lam", 1, "--local-steps", 24, "--rounds", 60, "--smoothing", 0.5)
    spent = np.diff(pd.read_csv(tmp_path / "run/history.csv")["evaluations"])
    assert summary["rounds"] == 60 and np.median(spent) == 2 * 24 + 2  # one step also measures the curvature
    assert np.abs(models - clean).max(axis=None) < 0.1
    assert np.abs(fit("--lam", 1, "--step", 1e-9, "--budget", 500)[0][["a", "b"]]).max(axis=None) < 1e-4


@pytest.mark.parametrize(
    "options",
    [
        ("--noise", 0.05),
        ("--schedule", "paper", "--lams", "0,100,inf"),
        ("--local", "tests.api.test_local_step:descent"),
    ],
    ids=str,
)
def test_a_tables_search_takes_them_too(fit, options):
    models, summary = fit(*options, "--budget", 600, command="tune")
    assert summary["search"] and np.abs(models["b"] + 2).max() < 0.5
