"""`--curves`, on drawn tables whose true law is known."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

import fl_opzo
from experiments.common.datasets import Dataset
from fl_opzo.problem.mixed import Mixed
from fl_opzo.problem.population import Evidence
from fl_opzo.tasks.tables import kernel
from fl_opzo.tasks.tables.predict import predict, shown
from tests.runs.test_resume import results

NAMED = ["--client", "site", "--target", "y"]


def drawn(clients=12, rows=100, columns=4, loss="squared", bend=1.0, own=0.0, seed=0):
    """`truth` is each row's score: a wave in x0, a bowl in x1, and the product of x2 and x3."""
    sites, rng = np.random.default_rng(9), np.random.default_rng(seed)
    owners = np.repeat(np.arange(clients), rows)
    x = rng.uniform(-2, 2, (len(owners), columns))
    levels, heights = 0.5 * sites.normal(size=clients), 1 + own * sites.normal(size=clients)
    bends = heights[owners] * np.sin(2 * x[:, 0]) + 0.5 * (x[:, 1] ** 2 - 4 / 3) + 0.5 * x[:, 2] * x[:, 3]
    truth = levels[owners] + 0.4 * x[:, 0] + bend * bends
    y = {
        "squared": lambda: truth + 0.5 * rng.normal(size=len(x)),
        "logistic": lambda: (rng.random(len(x)) < expit(truth)).astype(int),
        "poisson": lambda: rng.poisson(np.exp(truth / 2 + 1)),
        "softmax": lambda: np.array(list("abc"))[
            np.argmax(np.outer(truth, [1, 0, -1]) + rng.gumbel(size=(len(x), 3)), 1)
        ],
    }[loss]()
    return pd.DataFrame(x).add_prefix("x").assign(site=[f"s{m}" for m in owners], y=y, truth=truth)


def fit(frame, **options):
    named = {"client": "site", "target": "y", "curves": True, "holdout": 0, "workers": 1}
    return Dataset("drawn", frame.drop(columns="truth"), named | options).run()


def predicted(run, frame, **options):
    return shown(run.outcome.model, predict(run.outcome.model, [frame], **options).scores)


def error(run, frame, **options):
    return np.sqrt(np.mean((predicted(run, frame, **options) - frame["truth"]) ** 2))


def saved(frame, path):
    frame.drop(columns="truth").to_csv(path, index=False)
    return path


# What is learned


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson", "softmax"])
def test_every_smooth_loss_comes_near_the_true_law(loss):
    frame, fresh = drawn(6, 300, loss=loss), drawn(6, 300, loss=loss, seed=1)
    truth = fresh["truth"].to_numpy()
    expected = {"poisson": truth / 2 + 1, "softmax": np.log(softmax(np.outer(truth, [1, 0, -1]), axis=1))}.get(
        loss, truth
    )

    def missed(run):
        model = run.outcome.model
        scores = predict(model, [fresh]).scores
        if loss == "softmax":
            return np.std(np.log(softmax(scores, axis=1)) - expected)
        return np.std(
            (np.log(shown(model, scores)) if loss == "poisson" else model.schema.predicted(scores[:, 0])) - expected
        )

    bent = fit(frame, loss=loss, budget=2000)
    assert missed(bent) < 0.35 * missed(fit(frame, loss=loss, curves=False, budget=2000))
    assert {"x0", "x1"} <= set(bent.summary["curves"]["curves"]) and ["x2", "x3"] in bent.summary["curves"]["products"]


def test_clients_get_their_own_curve_only_where_they_have_one():
    alike, unlike = fit(drawn()), fit(drawn(own=0.6))
    assert alike.summary["curves"]["personal"] == [] and unlike.summary["curves"]["personal"] == ["x0"]
    assert error(unlike, drawn(own=0.6, seed=1)) < 0.25  # one curve for all would miss by about 0.4


def test_a_column_that_is_constant_within_clients_has_no_own_curves():
    frame = drawn(60, 20, bend=0)
    frame["x1"] = frame.groupby("site")["x1"].transform("first")
    frame["y"] += frame["x1"] ** 2
    run = fit(frame)
    assert "x1" in run.summary["curves"]["curves"] and "x1" not in run.summary["curves"]["personal"]
    assert np.std(run.outcome.by_client["level"]) == pytest.approx(0.5, rel=0.25)


@pytest.mark.parametrize("lam", ["learn", "auto"])
@pytest.mark.parametrize(("curves", "rule"), [(False, "x0 > 0"), (True, "x0 > 0"), (True, "abs(x0) > 1")])
def test_classes_that_can_be_separated_are(lam, curves, rule):
    frame, fresh = (one.assign(y=one.eval(rule).astype(int)) for one in (drawn(), drawn(seed=1)))
    run = fit(frame, curves=curves, lam=lam, holdout=0.2, budget=4000)
    assert np.mean((predicted(run, fresh) > 0.5) == fresh["y"]) > 0.98 and run.summary["score"]["by_row"] < 0.1
    assert "separate the classes" in (said := " ".join(run.summary["warnings"])) and "diverged" not in said


def test_straight_rows_give_the_straight_models():
    frame = drawn(bend=0)
    bent, straight = fit(frame), fit(frame, curves=False)
    assert (
        bent.outcome.columns == straight.outcome.columns
        and "the models are straight" in bent.summary["verdict"]["text"]
    )
    np.testing.assert_allclose(bent.outcome.models, straight.outcome.models, atol=1e-3)


def test_among_many_columns_the_terms_that_matter_are_kept_and_named():
    run = fit(drawn(8, 200, columns=30))
    assert (run.summary["curves"]["curves"], run.summary["curves"]["products"]) == (["x0", "x1"], [["x2", "x3"]])
    assert "'x2 × x3'" in run.summary["verdict"]["text"]


def test_a_skewed_column_gets_its_knots_where_its_rows_are():
    frames = [drawn(seed=seed).assign(x0=lambda rows: np.exp(1.5 * rows["x0"])) for seed in (0, 1)]
    assert error(fit(frames[0]), frames[1]) < 0.25


def test_noise_that_grows_with_skewed_columns_is_not_taken_for_curves():
    def farms(seed):
        rng, frame = np.random.default_rng(seed), drawn(6, 150, bend=0, seed=seed)
        sizes = rng.lognormal(size=len(frame))
        inputs = {f"x{j}": sizes * rng.lognormal(0, 0.4, len(frame)) for j in range(4)}
        truth = sum(inputs.values())
        return frame.assign(**inputs, truth=truth, y=truth * rng.lognormal(-0.06, 0.35, len(frame)))

    bent, straight = (
        np.mean([error(fit(farms(seed), curves=curves), farms(99)) for seed in range(4)]) for curves in (True, False)
    )
    assert bent < 1.1 * straight


def test_gaps_do_not_dent_a_curve():
    frame = drawn()
    frame.loc[np.random.default_rng(0).random(len(frame)) < 0.4, "x1"] = np.nan
    run, rows = fit(frame), drawn(seed=1).assign(x0=0.0, x2=0.0, x3=0.0)
    at = {x1: predicted(run, rows.assign(x1=x1)).mean() for x1 in (0.0, 1.5, np.nan)}
    assert at[1.5] - at[0.0] == pytest.approx(0.5 * 1.5**2, abs=0.2)
    assert at[np.nan] - at[0.0] == pytest.approx(
        0.5 * 4 / 3, abs=0.2
    )  # the curve's mean, and not its value at the mean


def test_a_columns_unit_and_origin_change_nothing():
    def moved(frame):
        return frame.assign(x0=1e4 * frame["x0"] + 3e5, x2=frame["x2"] / 50 - 7)

    frame, fresh = drawn(), drawn(seed=1)
    np.testing.assert_allclose(predicted(fit(moved(frame)), moved(fresh)), predicted(fit(frame), fresh), atol=0.01)


def test_far_beyond_the_rows_a_prediction_stays_beside_the_straight_one():
    frame = drawn()
    bent, straight = fit(frame), fit(frame, curves=False)
    for distance in (3, 30, 300):
        far = drawn(seed=1).assign(x2=distance, x3=distance, x1=-distance)
        apart = np.abs(predicted(bent, far) - predicted(straight, far))
        assert apart.max() < 6 + 0.1 * distance  # the product itself would reach distance² / 2


def test_a_wave_that_turns_after_the_rows_end_costs_little():
    rng, frame = np.random.default_rng(0), drawn(rows=200, bend=0)
    frame["truth"] += 0.6 * np.sin(3.4 * frame["x0"]) * frame["x1"]
    frame["y"] = frame["truth"] + rng.normal(size=len(frame))
    earlier, later = frame[frame["x0"] < 1.2], frame[frame["x0"] >= 1.2].assign(truth=lambda rows: rows["y"])
    assert error(fit(earlier), later) < 1.05 * error(fit(earlier, curves=False), later)


def test_the_score_is_that_of_a_model_whose_curves_saw_no_held_out_row():
    frame = drawn().assign(x0=lambda rows: np.tile(np.linspace(-2, 2, 100), 12))
    frame["y"] += 3 * np.maximum(frame["x0"] - 1.25, 0)
    run, earlier = fit(frame, time="x0", holdout=0.2), frame["x0"] < 1.2
    later = frame[~earlier].assign(truth=lambda rows: rows["y"])
    assert run.summary["score"]["by_row"] == pytest.approx(error(fit(frame[earlier]), later), rel=1e-3)
    assert error(run, later) < 0.7 * run.summary["score"]["by_row"]  # the final models have seen them


# With other options


@pytest.mark.parametrize("lam", [0, 0.1, "inf"])
def test_a_given_lam_minimizes_the_papers_objective_with_a_ridge_for_each_term(lam):
    frame = drawn(4, 150)
    run = fit(frame, lam=lam, weight="rows")
    model = run.outcome.model
    x = model.setup.curves.added_to(predict(model, [frame]).rows.x)
    y, n = (frame["y"].to_numpy() - model.schema.target_mean) / model.schema.target_std, x.shape[1]
    ridges = np.diag(model.setup.ridge * model.setup.ridged + model.setup.curve_ridges)
    system, right = np.kron(np.eye(4) - 1 / 4, min(float(lam), 1e7) * np.eye(n)), np.zeros((4, n))
    for m, rows in enumerate(np.split(np.arange(len(x)), 4)):
        system[m * n : (m + 1) * n, m * n : (m + 1) * n] += x[rows].T @ x[rows] / 150 + ridges
        right[m] = x[rows].T @ y[rows] / 150
    exact = np.linalg.solve(system, right.ravel()).reshape(4, n)
    assert model.setup.curve_ridges.max() > 10 * model.setup.ridge
    assert np.abs(x @ (model.models - exact).T).mean() < 0.005


def test_the_kernel_adds_half_the_square_of_each_priors_score():
    rng = np.random.default_rng(0)
    x, y, priors, model = rng.normal(size=(9, 3)), rng.normal(size=9), rng.normal(size=(2, 3)), rng.normal(size=3)
    rows = kernel.arrange("squared", x, y, np.array([0, 9]), np.array([2.0]), priors=priors)
    expected = np.mean((x @ model - y) ** 2) + np.sum((priors @ model) ** 2)
    assert kernel.value(rows, 0, model, np.zeros(1, np.uint64)) == pytest.approx(expected)


def test_shared_parameters_take_a_short_cut_to_the_same_mixed_model():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(3, 8, 4)), rng.normal(size=(3, 8))
    spreads, prior = np.diag([0.5, 0, 2.0, 0]), np.diag([1e-9, 1e-9, 1, 3])
    slopes = -np.einsum("mij,mi->mj", x, y)
    fitted = Mixed(Evidence(np.zeros((3, 4)), (y**2).sum(1) / 2, slopes, x.swapaxes(1, 2) @ x), spreads, prior, 1.0)
    inverses = np.linalg.inv(x @ spreads @ x.swapaxes(1, 2) + np.eye(8))  # generalized least squares, by rows
    weights = x.swapaxes(1, 2) @ inverses @ x
    mean = np.linalg.solve(weights.sum(0) + prior, np.einsum("mij,mik,mk->j", x, inverses, y))
    np.testing.assert_allclose(fitted.weights, weights, atol=1e-9)
    np.testing.assert_allclose(fitted.models, mean + np.einsum("mij,mik,mk->mj", x, inverses, y - x @ mean) @ spreads)


def test_tune_compares_with_baselines_that_have_the_curves_too():
    verdict = fit(drawn(6, 100, own=0.6), lam="auto", holdout=0.2, budget=6000).outcome.verdict
    assert verdict["against"]["shared"]["finding"] == "gain"
    assert max(one["score"] for one in verdict["against"].values()) < 0.9  # straight models score 1.3


@pytest.mark.parametrize(("bend", "text"), [(1, "The effects of 'x0', 'x1' clearly bend"), (0, None)])
def test_tune_without_curves_says_which_columns_clearly_bend(bend, text):
    said = fit(drawn(bend=bend), curves=False, lam="auto", holdout=0.2, budget=1000).outcome.verdict["text"]
    assert (text in said and "Add --curves" in said) if text else "--curves" not in said


def test_the_default_budget_follows_the_parameters_and_a_given_one_holds():
    few, many, given = fit(drawn()), fit(drawn(columns=12)), fit(drawn(columns=12), budget=500)
    assert few.settings.budget == 20_000 < many.settings.budget
    assert given.summary["evaluations_per_client"] <= 500


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        (["--loss", "absolute"], "the absolute loss has a kink"),
        (["--noise", 0.1], "--noise can't reach"),
        (["--lam", "1,1,1,1,1"], "parameters aren't known beforehand"),
        (["--budget", 100], "a budget of 100 is too small"),
        (["--epsilon", 1, "--columns", "columns.toml"], "--curves can't be private"),
    ],
)
def test_what_curves_cannot_do_is_refused_with_the_reason(cli, tmp_path, monkeypatch, options, reason):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "columns.toml").write_text("[columns]\ny = { low = -9, high = 9 }\nx0 = { low = -2, high = 2 }")
    ended = cli("fit", saved(drawn(), tmp_path / "rows.csv"), *NAMED, "--curves", *options, "--out", "run")
    assert ended.status == 2 and reason in ended.err and not (tmp_path / "run").exists()


@pytest.mark.parametrize("client", ["site", None])
def test_the_estimators_take_curves(client):
    frame, fresh = drawn(1, 600) if client is None else drawn(), drawn(1, 600, seed=1)
    columns = ["x0", "x1", "x2", "x3", *[client] * bool(client)]
    model = fl_opzo.PersonalizedRegressor(client=client, curves=True).fit(frame[columns], frame["y"])
    assert np.std(model.predict(fresh[columns]) - fresh["truth"]) < 0.2
    assert model.coef_.shape == (model.models_.shape[1] - 1,) and "x2*x3" in model.models_


# The run folder


def test_a_newcomer_adapts_its_own_curve():
    frame, fresh = drawn(13, own=0.6), drawn(13, own=0.6, seed=1).query("site == 's12'")
    run, labelled = fit(frame.query("site != 's12'")), frame.query("site == 's12'")
    assert error(run, fresh, labelled=[labelled]) < min(0.25, 0.6 * error(run, fresh))


@pytest.mark.parametrize("command", ["fit", "tune"])
def test_a_resumed_run_equals_the_undisturbed_one(cli, tmp_path, monkeypatch, command):
    def progress(_, done, round_):
        if round_ == 3:
            raise KeyboardInterrupt

    arguments = [command, saved(drawn(4, own=0.6), tmp_path / "rows.csv"), *NAMED, "--curves", "--rounds", 6]
    arguments += ["--budget", 1000] * (command == "tune")
    assert cli(*arguments, "--out", tmp_path / "whole").status == 0
    with monkeypatch.context() as patch:
        patch.setattr("fl_opzo.cli.display.Display.progress", progress)
        assert cli(*arguments, "--out", tmp_path / "cut").status == 130
    assert cli("resume", tmp_path / "cut").status == 0
    assert results(tmp_path / "cut") == results(tmp_path / "whole")
    assert cli("resume", tmp_path / "cut", "--budget", 30_000).status == 0


def test_the_folder_has_the_curves_and_the_report_draws_them(cli, tmp_path, drawing):
    frame, run = drawn(own=0.3).rename(columns={"x1": "<b>bowl"}), tmp_path / "run"
    rows = saved(frame, tmp_path / "rows.csv")
    assert cli("fit", rows, *NAMED, "--curves", "--out", run).status == 0
    bowl = pd.read_csv(run / "curves.csv").query("column == '<b>bowl'")
    truth = 0.5 * (bowl["value"] ** 2 - 4 / 3)
    assert np.abs(bowl["effect"] - truth).max() < 0.25 and truth.between(bowl["low"], bowl["high"]).mean() > 0.7
    page = (run / "report.html").read_text()
    assert "&lt;b&gt;bowl: difference" in page and "<b>bowl" not in page and 'id="curve0-clients"' in page
    assert page.index('id="effects"') < page.index('id="curves"') < page.index('id="levels"') and "x2 × x3" in page

    assert cli("predict", run, rows, "--out", tmp_path / "out.csv").status == 0
    assert np.std(pd.read_csv(tmp_path / "out.csv")["prediction"] - frame["truth"]) < 0.2
    assert cli("fit", rows, *NAMED, "--out", run, "--force").status == 0
    assert not (run / "curves.csv").exists() and "curves" not in json.loads((run / "summary.json").read_text())
