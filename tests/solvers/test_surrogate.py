import json
import math
import sys
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import rosen
from threadpoolctl import ThreadpoolController

import fl_opzo
from experiments.common import problems
from fl_opzo import Ball, Box, Simplex
from fl_opzo.methods import rounds, starting
from fl_opzo.methods.route import Plan
from fl_opzo.methods.training import Training
from fl_opzo.problem.penalty import Penalty
from fl_opzo.records import pack, unpack
from fl_opzo.settings.options import Settings
from fl_opzo.solvers.messages import joined
from fl_opzo.solvers.surrogate import model
from fl_opzo.tasks.functions.site import FunctionSetup, FunctionSite
from tests.seeds import most_seeds

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.filterwarnings("error::RuntimeWarning")]


def bowl(x):
    return (x[0] - 3) ** 2 + (x[1] - 2) ** 2


def warns(result, text):
    return any(text in warning for warning in result.warnings)


def small(**options):
    return problems.quadratic(0, **{"clients": 3, "n": 3, "sigma": 0, "own_shapes": True} | options)


@pytest.mark.parametrize("lam", [0, 1, 1e4, math.inf])
@pytest.mark.parametrize("domain", [None, Box(-0.3, 0.3)])
@most_seeds()
def test_a_quadratic_is_solved_in_tens_of_evaluations_at_any_lam(lam, domain, seed):
    problem = small(lam=lam, domain=domain)
    result = problem.minimized(1000, seed=seed)
    assert problem.gap(result.models) < 1e-6
    assert (result.solver, result.stop_reason, result.warnings) == ("surrogate", "converged", [])
    assert result.evaluations < 100


@pytest.mark.parametrize("distance", [1e-3, 1e3])
@most_seeds(of=5)
def test_the_scale_may_be_a_thousand_times_off(distance, seed):
    problem = problems.rescaled(problems.well(0, clients=2, n=3, sigma=0), distance)
    assert problem.gap(problem.minimized(80, seed=seed).models) < 1e-6


@pytest.mark.parametrize("lam", [1, math.inf])
@most_seeds()
def test_absent_clients_end_at_the_optimum_too(lam, seed):
    problem = small(clients=4, lam=lam)
    assert problem.gap(problem.minimized(60, seed=seed, fraction=0.5).models) < 1e-6


@pytest.mark.parametrize("seed", range(8))
def test_the_models_of_absent_clients_are_evaluated_before_they_are_returned(seed):
    problem = problems.exponential(seed, clients=4, n=4, lam=math.inf, sigma=0)
    result = problem.minimized(30, seed=seed, fraction=0.5)
    assert result.history[-1]["objective"] == pytest.approx(problem.objective(result.models), rel=1e-6)
    assert problem.gap(result.models) <= 1 and result.evaluations <= 30


@most_seeds()
def test_noise_is_averaged_out_though_a_large_offset_hides_it(seed):
    problem = small(clients=2, sigma=0.05, offset=1e4)
    result = problem.minimized(400, seed=seed)
    assert problem.gap(result.models) < 2e-3 and not result.warnings


def test_a_poor_start_is_no_reason_to_stop_early():
    np.testing.assert_allclose(fl_opzo.minimize([rosen], [10, 10]).models, 1, atol=1e-4)


@pytest.mark.parametrize(
    ("loss", "most"),
    [(lambda x: bowl(np.rint(2 * x) / 2), 0), (lambda x: max(abs(x[0] - 3), 3 * abs(x[0] + x[1] - 5)), 0.03)],
    ids=["stairs", "a ridge"],
)
@most_seeds(of=5)
def test_a_rough_loss_without_noise(loss, most, seed):
    assert loss(fl_opzo.minimize([loss], [0, 0], budget=150, seed=seed).mean) <= most


def test_a_loss_of_only_0_and_1_is_solved_or_warned_of():
    def is_solved(seed):
        rng = np.random.default_rng(seed)
        loss = [lambda x: float(rng.random() > math.exp(-bowl(x) / 20))]
        result = fl_opzo.minimize(loss, [0, 0], budget=500, domain=Box(-5, 8), seed=seed)
        assert bowl(result.mean) < 1 or warns(result, "fallen short") or warns(result, "No signal")
        return bowl(result.mean) < 1

    solved = filter(is_solved, range(8))  # three seeds in four are
    assert len(list(islice(solved, 2))) == 2


@pytest.mark.parametrize("forbidden", [math.nan, sys.float_info.max, 1000])
@most_seeds(of=5)
def test_steps_slide_along_a_wall(forbidden, seed):
    result = fl_opzo.minimize([lambda x: forbidden if x[0] > 2 else bowl(x)], [0, 0], budget=120, seed=seed)
    assert result.mean[0] <= 2 and bowl(result.mean) < 1.01
    assert warns(result, "failed")


@pytest.mark.parametrize("forbidden", [math.nan, 1e10])
@most_seeds(of=5)
def test_a_noisy_minimum_beside_a_wall_is_kept(forbidden, seed):
    rng = np.random.default_rng(seed)
    losses = [lambda x: forbidden if x[0] > 1.01 else np.sum((x - 1) ** 2) + 0.05 * rng.normal()] * 2
    models = fl_opzo.minimize(losses, [0, 0], budget=80, seed=seed).models
    assert (models[:, 0] <= 1.01).all() and np.abs(models - 1).max() < 0.3


def test_clients_that_never_had_a_round_are_not_called_level():
    problem = small(clients=10, sigma=0.05)
    result = problem.minimized(80, seed=0, fraction=0.1, rounds=5)
    assert warns(result, "more rounds") and not warns(result, "the same at every point")


def fails_by_chance_and_is_solved(code, seed):
    rng = np.random.default_rng(seed)
    result = fl_opzo.minimize([lambda x: code if rng.random() < 0.15 else bowl(x)], [0, 0], budget=80, seed=seed)
    np.testing.assert_allclose(result.mean, [3, 2], atol=1e-3)
    assert warns(result, "failed")


@pytest.mark.parametrize("code", [math.nan, 1e10])
@most_seeds()
def test_failures_by_chance_are_no_wall(code, seed):
    fails_by_chance_and_is_solved(code, seed)


def test_a_huge_negative_value_is_a_failure_too():
    for seed in range(8):
        fails_by_chance_and_is_solved(-1e10, seed)


@pytest.mark.parametrize("code", [9999, 1e6, 1e10])
@pytest.mark.parametrize("failing", [(0,), (0, 2), (1,), (3,), (6,), (9,)], ids=str)
def test_a_huge_value_is_named_and_harmless_whichever_call_returns_it(failing, code):
    calls = iter(range(10**6))
    result = fl_opzo.minimize([lambda x: code if next(calls) in failing else bowl(x)], [0, 0], budget=200)
    np.testing.assert_allclose(result.mean, [3, 2], atol=1e-3)
    assert warns(result, "huge value")


@pytest.mark.parametrize("sigma", [0, 0.1])
@most_seeds()
def test_a_client_whose_loss_is_level_is_named(sigma, seed):
    rng = np.random.default_rng(seed)
    losses = {"level": lambda x: 40 + sigma * rng.normal(), "fine": lambda x: bowl(x) + sigma * rng.normal()}
    level = [
        text for text in fl_opzo.minimize(losses, [0, 0], lam=0, budget=80, seed=seed).warnings if "the same" in text
    ]
    assert len(level) == 1 and "'level'" in level[0] and "'fine'" not in level[0]


@most_seeds()
def test_pure_noise_returns_the_start_and_says_so(seed):
    rng = np.random.default_rng(seed)
    result = fl_opzo.minimize([lambda x: rng.normal()] * 2, [0.5, 0.5], budget=80, seed=seed)
    assert (result.models == 0.5).all()
    assert warns(result, "No signal" if result.stop_reason == "no_signal" else "fallen short")


@most_seeds()
def test_a_last_stage_that_goes_wrong_loses_nothing(seed):
    calls, rng = iter(range(10**6)), np.random.default_rng(seed)
    loss = [lambda x: (bowl(x) if next(calls) < 250 else bowl(x + 2) + 5) + 0.01 * rng.normal()]
    result = fl_opzo.minimize(loss, [0, 0], budget=400, seed=seed)
    np.testing.assert_allclose(result.models, [[3, 2]], atol=0.05)
    assert warns(result, "worse than earlier ones")


@most_seeds()
def test_noise_that_calibration_cannot_see_is_not_taken_for_roughness(seed):
    calls, rng = iter(range(10**6)), np.random.default_rng(seed)
    result = fl_opzo.minimize([lambda x: bowl(x) + (next(calls) > 8) * rng.normal()], [0, 0], budget=600, seed=seed)
    assert result.history[-1]["objective"] == pytest.approx(bowl(result.mean), abs=0.7)  # the luckiest value is -3
    assert bowl(result.mean) < 0.1


@most_seeds()
def test_a_gain_that_the_noise_dwarfs_is_not_called_close(seed):
    rng = np.random.default_rng(seed)
    result = fl_opzo.minimize([lambda x: abs(x - 1).sum() + 0.5 * rng.normal()], np.zeros(3), budget=150, seed=seed)
    assert warns(result, "fallen short")


def test_the_checks_are_counted_and_kept(tmp_path):
    rng, told = np.random.default_rng(0), []
    loss = [lambda x: told.append(bowl(x) + 0.1 * rng.normal()) or told[-1]]
    result = fl_opzo.minimize(loss, [0, 0], budget=60, out=tmp_path)
    kept = pd.read_csv(tmp_path / "evaluations.csv")
    assert result.evaluations == len(told) == 60
    np.testing.assert_allclose(kept.loss, told[-len(kept) :])
    np.testing.assert_allclose(kept[["x0", "x1"]][-3:], [result.mean] * 3)


def test_too_few_evaluations_are_warned_of_and_lose_nothing():
    problem = problems.rosenbrock(0, clients=2, n=6, sigma=0)
    result = problem.minimized(30, seed=0)
    assert 0.05 < problem.gap(result.models) <= 1 and warns(result, "fallen short")


def test_no_call_leaves_the_box_or_the_budget():
    seen, box = [], Box([0, 0.1, -math.inf], [0.3, 0.1, 0])
    result = fl_opzo.minimize([lambda x: seen.append(x) or bowl(x) + (x[2] + 1) ** 4], [0, 0.1, 0], 0, 25, domain=box)
    assert np.array_equal(box.project(np.array(seen)), seen) and len(seen) == result.evaluations <= 25
    np.testing.assert_allclose(result.mean[:2], [0.3, 0.1])


@pytest.mark.parametrize("sigma", [0, 0.03])
def test_neither_grouping_nor_storing_the_state_changes_a_bit(sigma):
    def models(groups):
        site = FunctionSite(dict(zip("abc", replace(problems.norm(0, 3, 2), sigma=sigma).losses(0), strict=True)))
        training = first = starting.begin(
            Plan(Settings(budget=24), "functions", "abc"), np.zeros(2), Penalty(np.ones(2))
        )
        while not training.stop_reason:
            request = rounds.next_request(training)
            parts = [np.flatnonzero(np.isin(request.clients, group)) for group in groups]
            requests = [unpack(type(request), pack(request.take(rows))) for rows in parts]
            training = rounds.advance(training, request, joined(site.answer(FunctionSetup(), requests)))
            training = starting.resumed(first, unpack(Training, pack(training))) if len(groups) > 1 else training
        return training.models

    assert np.array_equal(models([[0, 1, 2]]), models([[2], [1, 0]]))


@pytest.mark.parametrize(
    ("n", "options", "refusal"),
    [
        (2, {"graph": "chain"}, "a graph"),
        (2, {"domain": Simplex()}, "a simplex"),
        (2, {"domain": Ball(1)}, "a ball"),
        (2, {"method": "opzosa"}, "belong to"),
        (2, {"schedule": "paper", "smoothing": 0.1, "local_steps": 2, "rounds": 2}, "belong to"),
        (51, {}, "more than 50 parameters"),
    ],
)
def test_where_it_cannot_serve_auto_takes_ps_and_a_request_is_refused(n, options, refusal):
    call = {"losses": [bowl] * 2, "x0": np.full(n, 1 / n), "budget": 60} | options
    assert fl_opzo.minimize(**call).solver == "ps"
    with pytest.raises(ValueError, match=refusal):
        fl_opzo.minimize(**call, solver="surrogate")


@pytest.mark.parametrize(("flags", "solver"), [([], "surrogate"), (["--solver", "ps"], "ps")])
def test_the_summary_says_what_ran(cli, tmp_path, flags, solver):
    (tmp_path / "surrogate_bowl.py").write_text("loss = lambda x: (x[0] - 1) ** 2")
    (tmp_path / "p.toml").write_text('[parameters]\na = 0\n[sites.only]\nloss = "surrogate_bowl:loss"')
    assert cli("fit", "--problem", tmp_path / "p.toml", "--budget", 60, *flags, "--out", tmp_path / "run").status == 0
    assert json.loads((tmp_path / "run" / "summary.json").read_text())["solver"] == solver


def test_its_algebra_has_one_thread_and_the_loss_has_the_users(monkeypatch):
    libraries, seen = ThreadpoolController().select(user_api="blas"), {"loss": set(), "fit": set()}

    def note(where):
        seen[where].update(library["num_threads"] for library in libraries.info())

    fit = model.Model._fit
    monkeypatch.setattr(model.Model, "_fit", lambda *given: note("fit") or fit(*given))
    with libraries.limit(limits=2):
        users = {library["num_threads"] for library in libraries.info()}  # a library may have no second thread
        fl_opzo.minimize([lambda x: note("loss") or float((x - 1) @ (x - 1))] * 2, np.zeros(2), budget=30)
        note("loss")
    assert 2 in users and seen == {"loss": users, "fit": {1}}
