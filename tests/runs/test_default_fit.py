"""A table's fit with no option set: what it equals, and what it doesn't depend on."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from experiments.common.datasets import Dataset, synthetic
from experiments.common.noises import KINDS
from fl_opzo.tasks.tables.predict import predict
from tests.flower.grid import FakeGrid, serve

COLUMNS = {"client": "site", "target": "y"}


def fit(frame, **options):
    return Dataset("", frame, COLUMNS).run(workers=1, **options)


def predicted(run, frame):
    """In the target's units, or as log-odds."""
    model = run.outcome.model
    return model.schema.predicted(predict(model, [frame]).scores[:, 0])


def growth(seed=0, clients=24):
    """Clients start alike and grow apart, so intercepts and slopes are correlated wherever time doesn't start at 0."""
    rng, site, time = np.random.default_rng(seed), np.arange(clients).repeat(8), np.tile(np.arange(8.0), clients)
    slopes, diet = 2 + rng.normal(size=clients), site % 2
    y = 0.5 * rng.normal(size=clients)[site] + slopes[site] * time + diet + rng.normal(size=len(site))
    return pd.DataFrame({"site": site, "time": time, "diet": diet, "y": y})


def test_it_is_the_mixed_model_of_all_rows_and_shares_what_is_constant_within_clients():
    from statsmodels.formula.api import mixedlm

    frame = growth()
    with warnings.catch_warnings(action="ignore"):
        theirs = mixedlm("y ~ diet + time", frame, groups="site", re_formula="~time").fit(method="powell")
    run = fit(frame)
    ours = run.outcome.population
    assert (abs(ours.mean - theirs.fe_params) < 0.1 * theirs.bse_fe).all()
    np.testing.assert_allclose(ours.error, theirs.bse_fe, 0.15)
    np.testing.assert_allclose(predicted(run, frame), theirs.fittedvalues, atol=0.15)
    assert ours.spread[1] == 0 and np.ptp(run.outcome.models[:, 1]) < 1e-9
    assert "diet" not in run.summary["population"]["differing"]
    np.testing.assert_allclose(run.outcome.models.mean(axis=0), ours.mean, atol=1e-3)


@pytest.mark.parametrize("classes", [False, True])
def test_no_prediction_depends_on_an_origin_a_unit_or_a_baseline_level(classes):
    rng, frame = np.random.default_rng(1), growth(clients=30)
    frame["colour"] = rng.choice(list("abc"), len(frame))
    frame["y"] += (frame.colour == "a") * rng.normal(size=30)[frame.site]
    if classes:
        frame["y"] = rng.random(len(frame)) < expit((frame.y - frame.y.mean()) / 3)
    moved = frame.assign(time=1990 - 12 * frame.time, diet=5 + frame.diet, colour=frame.colour.replace({"a": "z"}))
    np.testing.assert_allclose(
        predicted(fit(moved), moved), predicted(fit(frame), frame), atol=0.01
    )  # the residual deviation is 1


def test_a_ridge_leaves_a_slope_that_the_rows_settle():
    rng = np.random.default_rng(0)
    frame = synthetic(4, 2000, 1).assign(x1=lambda t: t.x0 + 0.05 * rng.normal(size=len(t)))
    frame["y"] = 5 * (frame.x1 - frame.x0) + 0.05 * rng.normal(size=len(frame))
    for lam in (None, 1):
        np.testing.assert_allclose(fit(frame, lam=lam).outcome.models[:, 2], 5, 0.03)


def test_a_gap_gets_its_own_clients_mean_in_training_and_in_predictions():
    rng, site = np.random.default_rng(0), np.arange(10).repeat(60)
    age = 10 * site + rng.normal(size=len(site))
    frame = pd.DataFrame({"site": site, "age": age, "y": age - 10 * site + 0.3 * rng.normal(size=len(site))})
    frame.loc[rng.random(len(site)) < 0.1, "age"] = np.nan
    outcome = fit(frame, holdout=0).outcome
    assert outcome.population.mean[1] == pytest.approx(1, abs=0.05)
    filled = frame.assign(age=frame.age.fillna(frame.groupby("site").age.transform("mean")))
    np.testing.assert_allclose(*(predict(outcome.model, [rows]).scores for rows in (frame, filled)), atol=1e-6)


@pytest.mark.parametrize("kind", ["costs, whose scatter grows", "scattered counts", "six rows a person"])
def test_identical_clients_seldom_differ(kind):
    runs = [KINDS[kind].dataset(seed, (0, 0))[0].run(holdout=0, workers=1, budget=400) for seed in range(15)]
    assert sum(run.outcome.population.differs.sum() for run in runs) <= 5  # of 30; at 5%, more has a chance of 0.003


def test_the_level_of_an_outlying_client_stands_out(cli, tmp_path):
    frame = synthetic(20, 50, 1, spread=0.1)
    frame.assign(y=frame.y + 3 * (frame.site == "s7")).to_csv(tmp_path / "t.csv", index=False)
    assert cli("fit", tmp_path / "t.csv", "--client", "site", "--target", "y", "--out", tmp_path / "run").status == 0
    clients = pd.read_csv(tmp_path / "run/clients.csv", index_col="client")
    assert clients.level_low["s7"] > clients.level_high.drop("s7").max()
    assert clients.level["s7"] == pytest.approx(3 * 19 / 20, abs=0.5)


@pytest.mark.parametrize(
    ("frame", "options", "searched"),
    [(synthetic(1), {}, False), (synthetic(4), {"loss": "absolute", "budget": 500, "rounds": 10}, True)],
)
def test_where_no_lam_can_be_learned_one_is_searched_for_or_none_is_needed(frame, options, searched):
    summary = fit(frame, **options).summary
    assert summary["population"] is None and bool(summary["search"]) == searched


@pytest.mark.parametrize("classes", [0, 2])
def test_a_deployed_run_ends_at_the_same_models_in_few_rounds(tmp_path, classes):
    frame = synthetic(5, 60, 2, classes=classes)
    for name, rows in frame.groupby("site", observed=True):
        rows.drop(columns="site").to_csv(tmp_path / f"{name}.csv", index=False)
    nodes = [{"data": str(path), "trust-server": True} for path in sorted(tmp_path.glob("*.csv"))]
    serve(FakeGrid(nodes), {"target": "y", "out": str(tmp_path / "run")})
    assert json.loads((tmp_path / "run/summary.json").read_text())["rounds"] <= 10
    deployed = pd.read_csv(tmp_path / "run/models.csv", index_col="client")
    np.testing.assert_allclose(deployed, fit(frame).outcome.models, atol=5e-3)


def test_a_feature_that_others_determine_is_named_and_changes_no_estimate():
    frame = synthetic(10, 30, 2)
    plain, run = fit(frame).outcome.population, fit(frame.assign(z=1.8 * frame.x0 + 32))
    found = run.outcome.population
    np.testing.assert_allclose(
        [found.mean, found.error], np.pad([plain.mean, plain.error], ((0, 0), (0, 1))), 0.02, 1e-3
    )
    assert "determine 'z'" in "".join(run.summary["warnings"])


def test_separable_classes_and_levels_that_differ_far_from_the_origin_are_told():
    frame = synthetic(12, 20, 1, spread=0)
    assert "separate the classes" in "".join(fit(frame.assign(y=frame.x0 > 0)).summary["warnings"])
    far = frame.assign(x0=frame.x0 + 200, y=frame.y + frame.site.cat.codes)
    assert "differ in their level" in fit(far).summary["population"]["text"]
