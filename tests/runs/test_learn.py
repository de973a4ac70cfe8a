"""A learned λ, against statsmodels, closed forms and known populations."""

import json
import math
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag

import fl_opzo
from clients import theophylline
from experiments.common import populations
from experiments.common.datasets import Dataset, counts, synthetic
from experiments.common.exact import Objective
from tests.seeds import most_seeds

RNG = np.random.default_rng(0)
X = np.dstack([np.ones((10, 12)), RNG.normal(size=(10, 12))])
Y = np.einsum("mij,mj->mi", X, [3, -1] + [1, 0.5] * RNG.normal(size=(10, 2))) + 0.7 * RNG.normal(size=(10, 12))
SQUARES = [lambda b, x=x, y=y: float(np.sum((x @ b - y) ** 2)) for x, y in zip(X, Y, strict=True)]


@pytest.fixture(scope="module")
def mixed():
    """The same lines by statsmodels' REML, with independent effects."""
    from statsmodels.regression.mixed_linear_model import MixedLM, MixedLMParams

    x, free = X.reshape(-1, 2), MixedLMParams.from_components(np.ones(2), np.eye(2))
    with warnings.catch_warnings(action="ignore"):
        return MixedLM(Y.ravel(), x, np.arange(10).repeat(12), x).fit(free=free)


def summary(run):
    return json.loads((run / "summary.json").read_text())


def learned(losses=SQUARES, **options):
    return fl_opzo.minimize(losses, [0, 0], **{"lam": "learn", "observations": 12, "budget": 100} | options)


def dataset(frame, **options):
    return Dataset("", frame, {"client": "site", "target": "y", "workers": 1, "holdout": 0} | options)


@pytest.mark.parametrize("options", [{}, {"fraction": 0.5}, {"rounds": 2}, {"scale": [10, 0.1]}])
def test_sums_of_squares_give_the_mixed_model_within_the_budget(mixed, options):
    calls = []
    result = learned([lambda b, m=m: calls.append(m) or SQUARES[m](b) for m in range(10)], **options)
    found, spreads = result.population, np.sqrt(np.diag(mixed.cov_re))
    assert list(found) == ["mean", "error", "spread", "lam", "low", "high"] and list(found.index) == ["x0", "x1"]
    np.testing.assert_allclose(found[["mean", "error", "spread"]].T, [mixed.fe_params, mixed.bse_fe, spreads], 0.01)
    np.testing.assert_allclose(found["lam"], 2 * mixed.scale / (spreads / options.get("scale", 1)) ** 2, 0.02)
    np.testing.assert_allclose(result.models, mixed.fe_params + np.array([*mixed.random_effects.values()]), atol=2e-3)
    assert result.lam == found["lam"].median() and not result.warnings
    assert np.bincount(calls).max() == result.evaluations <= 100


def test_a_clients_errors_are_hendersons_and_a_little_more_for_the_unknown_spread(mixed):
    design = np.hstack([X.reshape(-1, 2), block_diag(*X)])
    prior = np.diag([0, 0, *np.tile(1 / np.diag(mixed.cov_re), 10)])
    own = np.hstack([np.tile(np.eye(2), (10, 1)), np.eye(20)])
    known = np.sqrt(np.diag(own @ np.linalg.inv(design.T @ design / mixed.scale + prior) @ own.T))
    ratios = learned().errors.ravel() / known
    assert ratios.min() > 0.995 and ratios.max() < 1.1


def test_a_likelihood_of_equal_curvatures_gives_the_closed_form():
    optima = np.random.default_rng(1).normal(size=(15, 2)) * [2, 0.01]
    losses = [lambda x, best=best: 100 + float(np.sum((x - best) ** 2)) / (2 * 0.25) for best in optima]
    result = learned(losses, observations=None, likelihood=True)
    variance = optima[:, 0].var(ddof=1)
    expected = [optima[:, 0].mean(), math.sqrt(variance / 15), math.sqrt(variance - 0.25), 1 / (variance - 0.25)]
    np.testing.assert_allclose(result.population.iloc[0, :4], expected, 1e-3)
    assert result.population.loc["x1", "spread"] < 0.01 and "differ in 'x0'. In 'x1' they are alike" in result.verdict


def test_a_logarithms_population_is_in_the_users_units():
    plain = learned().population.iloc[0]
    losses = [lambda b, f=f: f([np.log(b[0]), b[1]]) for f in SQUARES]
    box = fl_opzo.Box([1e-3, -10], [1e6, 10], log=[True, False])
    found = fl_opzo.minimize(losses, [1, 0], "learn", 100, domain=box, observations=12).population.iloc[0]
    np.testing.assert_allclose(found[:3], np.exp(plain["mean"]) * np.array([1, plain["error"], plain["spread"]]), 0.01)


def test_the_learned_lams_can_be_given_again():
    first = learned(scale=[2, 3])
    again = learned(lam=first.population["lam"], scale=[2, 3])
    np.testing.assert_allclose(again.models, first.models, atol=1e-3)
    assert again.population is again.errors is None


@pytest.mark.parametrize("solver", ["surrogate", "ps"])
def test_each_parameter_can_have_its_own_lam(solver):
    losses = [lambda x, c=c: float(np.sum((x - c) ** 2)) / 2 for c in (1, 3)]
    result = fl_opzo.minimize(losses, np.zeros(3), [0, 1, math.inf], 1500, solver=solver)
    np.testing.assert_allclose(result.models, [[1, 1.5, 2], [3, 2.5, 2]], atol=0.01)


@most_seeds()
def test_noisy_clients_share_only_the_parameter_in_which_they_are_alike(seed):
    drawn = populations.bowls([2, 0], seed, clients=6, budget=40)
    result = drawn.minimized("learn", seed)
    assert drawn.excess(result.models) < drawn.excess(drawn.minimized(0, seed).models)
    assert result.population.loc["x1", "lam"] > 20 * result.population.loc["x0", "lam"]


def test_a_noisy_likelihood_has_both_kinds_of_error(mixed):
    noise = np.random.default_rng(2)
    result = learned([lambda b, f=f: f(b) + 0.05 * noise.normal() for f in SQUARES], budget=50)
    np.testing.assert_allclose(result.population["error"], mixed.bse_fe, 0.1)


def test_the_example_meets_the_published_fit_of_theoph():
    found = theophylline.fitted().population
    np.testing.assert_allclose(found["mean"], [-2.455, 0.466, -3.227], atol=0.005)
    np.testing.assert_allclose(found["spread"], [0, 0.644, 0.167], 0.1, 0.01)


def test_an_interrupted_run_a_stored_one_and_a_study_all_find_the_same(tmp_path):
    def interrupt(report):
        if report.round == 3:
            raise KeyboardInterrupt

    def study():
        return fl_opzo.Study(range(4), [0, 0], "learn", 50, observations=12, out=tmp_path / "study")

    whole = learned(SQUARES[:4], budget=50)
    with pytest.raises(KeyboardInterrupt):
        learned(SQUARES[:4], budget=50, out=tmp_path / "run", callback=interrupt)
    while trials := (opened := study()).ask():
        for trial in trials:
            opened.tell(trial, SQUARES[int(trial.client)](trial.x))
        so_far = opened.result()
    for other in (*(learned(SQUARES[:4], budget=50, out=tmp_path / "run") for _ in range(2)), so_far, study().result()):
        pd.testing.assert_frame_equal(other.population, whole.population)
        np.testing.assert_array_equal(other.errors, whole.errors)
    longer = learned(SQUARES[:4], budget=150, out=tmp_path / "run")
    np.testing.assert_allclose(longer.population, whole.population, 0.01)
    with pytest.raises(ValueError, match="observations"):
        learned(SQUARES[:4], budget=150, out=tmp_path / "run", observations=13)


@pytest.mark.parametrize(("top", "own"), [("likelihood = true", ""), ("", ", observations = 4")])
def test_a_problem_file_says_what_its_losses_are(cli, tmp_path, top, own):
    (tmp_path / "learned_bowls.py").write_text("def loss(x, c):\n    return 3 + 4 * (x[0] - c) ** 2\n")
    sites = "".join(f's{c} = {{ loss = "learned_bowls:loss", arguments = {{ c = {c} }}{own} }}\n' for c in range(5))
    (tmp_path / "p.toml").write_text(f"{top}\n[parameters]\nrate = 0\n[sites]\n{sites}")
    assert cli("fit", "--problem", tmp_path / "p.toml", "--lam", "learn", "--out", tmp_path / "run").status == 0
    found = pd.read_csv(tmp_path / "run/population.csv", index_col="parameter").loc["rate"]
    assert found["spread"] ** 2 == pytest.approx(2.5 - (1 / 8 if top else 1 / 4), rel=1e-3)
    assert cli("ask", tmp_path / "study", "--problem", tmp_path / "p.toml", "--lam", "learn").status == 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"losses": SQUARES[:1]}, "one client"),
        ({"graph": "chain"}, "on a graph"),
        ({"observations": None}, "observations.*likelihood"),
        ({"likelihood": True}, "not both"),
        ({"losses": [lambda x, f=f: f(x) - 1000 for f in SQUARES]}, "below zero"),
        ({"observations": [12, 12]}, "or 10 of them"),
        ({"observations": 0.5}, "whole number"),
        ({"solver": "ps"}, "needs the surrogate"),
        ({"lam": [1, 2, 3]}, "3 numbers"),
        ({"lam": [1, -2]}, "from 0 to inf"),
    ],
)
def test_functions_that_it_cannot_serve_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        learned(**options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"losses": SQUARES[:3]}, "only 3 clients, the spread between them is a guess"),
        ({"losses": [lambda b, c=c: 1 + float(np.abs(b - c).sum()) for c in range(4)], "budget": 200}, "kinks"),
        ({"domain": fl_opzo.Box(-5, 3)}, "a bound of 'x0'"),
        ({"budget": 14}, "takes 9 evaluations"),
    ],
)
def test_doubts_are_told(options, words):
    assert any(words in warning for warning in learned(**options).warnings)


def test_a_table_gives_the_mixed_model_in_the_users_units():
    from statsmodels.formula.api import mixedlm

    frame = synthetic(25, 10, 1, spread=0.8).assign(x0=lambda t: 5 * t["x0"] + 10, y=lambda t: 100 + 7 * t["y"])
    with warnings.catch_warnings(action="ignore"):
        theirs = mixedlm("y ~ x0", frame, groups="site", re_formula="~x0").fit(method="powell")
    ours = fl_opzo.PersonalizedRegressor("learn", budget=2000).fit(frame[["x0"]], frame["y"], frame["site"]).population_
    assert (abs(ours["mean"].to_numpy() - theirs.fe_params) < 0.1 * theirs.bse_fe).all()
    np.testing.assert_allclose(ours[["error", "spread"]].T, [theirs.bse_fe, np.sqrt(np.diag(theirs.cov_re))], 0.05)


def test_counts_whose_rates_are_far_apart_give_the_spread_of_their_logarithms():
    frame = counts(12, 80, 1, rate=300, spread=2.5, effect=0)
    rates = np.log(frame.groupby("site")["y"].sum() / frame.groupby("site")["years"].sum())
    outcome = dataset(frame, loss="poisson", exposure="years").run(lam="learn", budget=4000).outcome
    found = outcome.population
    assert [found.mean[0], found.spread[0]] == pytest.approx([rates.mean(), rates.std()], rel=0.02)
    assert not any("learned" in warning for warning in outcome.final.warnings)


def test_the_unit_in_which_events_are_counted_changes_no_slope_and_no_error():
    frame = counts(12)
    ten, hundred = (
        dataset(frame.assign(y=factor * frame["y"]), loss="poisson", exposure="years").run().outcome.population
        for factor in (10, 100)
    )
    np.testing.assert_allclose([ten.mean[1:], ten.error[1:]], [hundred.mean[1:], hundred.error[1:]], 0.02, 1e-3)


@pytest.mark.parametrize(("classes", "lam"), [(0, "0.1,0,inf,2"), (0, "0,1,.1,3"), (2, "1,.1,inf,1")])
def test_a_tables_models_are_the_exact_ones_under_their_lams_also_with_collinear_features(classes, lam):
    frame = synthetic(6, 60, classes=classes).assign(x1=lambda t: t["x0"] + 0.1 * t["x1"])
    model = dataset(frame).run(lam=lam, budget=6000, weight="rows").outcome.model
    exact = Objective.of(dataset(frame), lam=model.each_lam, weight="rows")
    assert model.setup.metric and exact.gap(model.models) < 1e-3


def test_softmaxs_errors_leave_out_the_shift_of_all_classes():
    frame = synthetic(6, 60, 1, classes=3)
    fitted = fl_opzo.PersonalizedClassifier("learn", budget=2000).fit(frame[["x0"]], frame["y"], frame["site"])
    assert list(fitted.population_.index) == list(fitted.models_) == list(fitted.errors_)
    assert (abs(fitted.models_.mean() - fitted.population_["mean"]) < fitted.population_["error"]).all()
    assert fitted.population_["error"].max() < 1


def test_a_learned_run_has_its_files_and_is_repeated_by_its_config(cli, table, tmp_path):
    run = tmp_path / "run"
    done = cli("fit", *table, "--lam", "learn", "--budget", 1000, "--out", run)
    found, errors, own = (pd.read_csv(run / f"{name}.csv") for name in ("population", "errors", "models"))
    assert (
        list(found) == ["parameter", "mean", "error", "spread", "lam", "low", "high"]
        and list(found["parameter"]) == list(own)[1:]
    )
    assert errors.shape == own.shape and summary(run)["lam"] == pytest.approx(found["lam"].median())
    assert summary(run)["evaluations_per_client"] <= 1000 and "The clients differ in" in done.out
    assert (run / "report.html").read_text().count('<line class="interval"') == 3 + 8  # effects and clients
    assert cli("fit", "--config", run / "config.toml", "--out", tmp_path / "again").status == 0
    assert (run / "models.csv").read_text() == (tmp_path / "again/models.csv").read_text()
    assert cli("resume", run, "--budget", 2000).status == 0
    pd.testing.assert_frame_equal(pd.read_csv(run / "population.csv"), found)
    assert cli("fit", *table, "--lam", 1, "--budget", 200, "--force", "--out", run).status == 0
    assert not (run / "population.csv").exists() and summary(run)["population"] is None


def test_a_newcomer_adapts_only_where_the_clients_differ(cli, tmp_path):
    frame = synthetic(20, 30, 2, spread=0)
    frame["y"] += 2 * np.random.default_rng(1).normal(size=20).repeat(30) * frame["x0"]
    frame.to_csv(tmp_path / "t.csv", index=False)
    cli("fit", tmp_path / "t.csv", "--client", "site", "--target", "y", "--lam", "learn", "--out", tmp_path / "run")
    mean = pd.read_csv(tmp_path / "run/models.csv").iloc[:, 1:].mean().to_numpy()
    rows = pd.DataFrame({"site": "new", "x0": [1, -1, 0, 0], "x1": [0, 0, 1, -1]})
    usual = mean[0] + rows[["x0", "x1"]] @ mean[1:]
    rows.assign(y=usual + rows["x0"] + rows["x1"]).to_csv(new := tmp_path / "new.csv", index=False)
    assert cli("predict", tmp_path / "run", new, "--adapt", new, "--out", tmp_path / "out.csv").status == 0
    moved = pd.read_csv(tmp_path / "out.csv")["prediction"] - usual
    assert moved[0] > 0.7 and abs(moved[2]) < 0.2


@pytest.mark.parametrize(
    ("frame", "options", "words"),
    [
        (synthetic(1), {}, "one client"),
        (synthetic(), {"loss": "absolute"}, "has a kink"),
        (synthetic(), {"budget": 150}, "too small for it. Raise it to 200"),
        (synthetic(4, 40, 300), {}, "301 parameters are too many"),
        (synthetic(), {"lam_intercept": 1}, "its own λ already"),
        (synthetic(), {"task": "a:b", "client": None, "target": None}, "PyTorch"),
    ],
)
def test_tables_that_it_cannot_serve_are_refused(frame, options, words):
    with pytest.raises(ValueError, match=words):
        dataset(frame).run(lam="learn", **options)


def test_tune_starts_from_the_learned_lams_and_leaves_them_when_they_are_wrong():
    frame = synthetic(10, 30, 2, spread=0.3).assign(day=np.tile(np.arange(30), 10))
    outcome = dataset(frame, drop="day", holdout=0.2).run(lam="auto", budget=1500).outcome
    assert len(outcome.path) == 3 and outcome.population and outcome.verdict["against"]
    # Each row twenty times over looks like strong evidence, but says no more of the days to come.
    copies = synthetic(20, 10, 2, spread=0).assign(day=np.tile(np.arange(10), 20)).loc[np.arange(200).repeat(20)]
    copied = dataset(copies, drop="day", time="day", budget=1500)
    assert copied.run(lam="auto").outcome.lam > 20 * copied.run(lam="learn").outcome.lam
