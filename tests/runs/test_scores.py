"""A table's baseline, AUC and calibration, against scikit-learn on the same held-out rows."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn import metrics
from sklearn.dummy import DummyClassifier, DummyRegressor

from experiments.common.datasets import Dataset, synthetic
from fl_opzo.data.schema.schema import is_training
from fl_opzo.runs.wording import result_lines
from fl_opzo.tasks.tables import scoring
from fl_opzo.tasks.tables.task import TableTask
from tests.flower.cases import flags, summary
from tests.flower.conftest import prompt, simulated  # noqa: F401
from tests.flower.grid import serve
from tests.flower.test_trusting_node import Listener

OPTIONS = {"client": "site", "target": "y", "lam": 1, "budget": 1000}


def outcomes(clients=4, rows=1000, slope=1.0, level=0.0, seed=0):
    """Two classes. The rows of a client lie together, and the clients are in their order."""
    rng, count = np.random.default_rng(seed), clients * rows
    x = rng.normal(size=count)
    y = np.where(rng.random(count) < expit(level + slope * x), "yes", "no")
    return pd.DataFrame({"site": np.arange(clients).repeat(rows), "x": x, "y": y})


def split(frame, **options):
    """The training rows and the held-out ones."""
    site, settings = Dataset("", frame, OPTIONS).open(**options)
    training = is_training(site._table, settings, settings.seed)
    return frame[training], frame[~training]


def fit(frame, **options):
    return Dataset("", frame, OPTIONS).run(workers=1, **options)


@pytest.fixture
def logits(monkeypatch):
    """Gives rows' scores under the last run's scored models, which haven't seen the held-out rows."""
    scored, test = [], TableTask.test

    def noting(task, trainings):
        scored.append(task.shown(trainings[0].models))
        return test(task, trainings)

    def of(rows):
        x = np.column_stack([np.ones(len(rows)), rows.filter(like="x")])
        models = scored[-1][pd.factorize(rows.site)[0]].reshape(len(rows), -1, x.shape[1])
        return np.einsum("roj,rj->ro", models, x).squeeze()

    monkeypatch.setattr(TableTask, "test", noting)
    return of


@pytest.fixture
def deploy(tmp_path, prompt):  # noqa: F811
    """Runs on so many deployed nodes. Gives the score, and all arrays of that name that they sent."""

    def run(frame, nodes, name=scoring.HISTOGRAM, **options):
        for node, rows in frame.groupby(frame.site % nodes):
            rows.to_csv(tmp_path / f"{node}.csv", index=False)
        own = {"trust-server": True, "client": "site"}
        grid = Listener([own | {"data": str(tmp_path / f"{node}.csv")} for node in range(nodes)])
        serve(grid, OPTIONS | {"out": str(tmp_path / "run")} | options)
        sent = [reply.found[name] for answer in grid.answers for reply in answer.replies if name in reply.found]
        return summary(tmp_path / "run")["score"], sent

    return run


def dummy_log_loss(training, held_out):
    return metrics.log_loss(held_out.y, DummyClassifier().fit(training, training.y).predict_proba(held_out))


# The baseline


@pytest.mark.parametrize(
    ("loss", "metric"),
    [
        ("squared", metrics.root_mean_squared_error),
        ("absolute", metrics.mean_absolute_error),
        ("quantile", lambda y, predicted: metrics.mean_pinball_loss(y, predicted, alpha=0.8)),
        ("poisson", metrics.mean_poisson_deviance),
    ],
)
def test_the_baseline_of_numbers_is_the_training_mean(loss, metric):
    frame = synthetic().assign(y=lambda rows: (3 * rows.y).abs().round())
    training, held_out = split(frame)
    score = fit(frame, loss=loss, **({"quantile": 0.8} if loss == "quantile" else {})).summary["score"]
    mean = DummyRegressor().fit(training, training.y).predict(held_out)
    assert score["baseline"] == pytest.approx(metric(held_out.y, mean), rel=1e-9)
    assert score.keys().isdisjoint({"auc", "calibration"})


def test_the_baseline_of_counts_is_the_training_rate_times_the_exposure():
    rng, frame = np.random.default_rng(0), synthetic()
    frame["years"] = rng.uniform(0.5, 9, len(frame))
    frame["y"] = rng.poisson(frame.years * np.exp(frame.x0 / 2))
    training, held_out = split(frame)
    expected = metrics.mean_poisson_deviance(held_out.y, held_out.years * training.y.sum() / training.years.sum())
    assert fit(frame, loss="poisson", exposure="years").summary["score"]["baseline"] == pytest.approx(expected, 1e-9)


@pytest.mark.parametrize(("classes", "options"), [(2, {}), (2, {"loss": "softmax"}), (3, {}), (2, {"lam": "auto"})])
def test_the_baseline_of_classes_is_their_training_shares(classes, options):
    frame = synthetic(classes=classes)
    score = fit(frame, **options).summary["score"]
    assert score["baseline"] == pytest.approx(dummy_log_loss(*split(frame)), rel=1e-9)
    assert ("auc" in score) == (classes == 2)


@pytest.mark.parametrize("level", [-1, 1])
def test_the_hinge_loss_has_the_commoner_class_as_its_baseline_and_an_auc_but_no_calibration(level, logits):
    training, held_out = split(frame := outcomes(rows=200, slope=2, level=level))
    score, positive = fit(frame, loss="hinge").summary["score"], held_out.y == "yes"
    commoner = DummyClassifier(strategy="most_frequent").fit(training, training.y).predict(held_out)
    assert score["baseline"] == pytest.approx(metrics.hinge_loss(positive, np.where(commoner == "yes", 1, -1)))
    assert score["auc"] == pytest.approx(metrics.roc_auc_score(positive, logits(held_out)), abs=0.002)
    assert "calibration" not in score


def noise(features):
    frame = synthetic(8, 30, features)
    return frame.assign(y=np.random.default_rng(1).normal(size=len(frame)))


@pytest.mark.parametrize(("frame", "lam", "words"), [(noise(20), 0, "worse"), (noise(2), "inf", "no better")])
def test_models_that_lose_to_the_baseline_are_warned_of(frame, lam, words):
    found = fit(frame, lam=lam).summary
    [warning] = [text for text in found["warnings"] if text.startswith(f"The models score {words} than predicting")]
    assert f"{found['score']['by_row']:.4g} against {found['score']['baseline']:.4g}" in warning


def test_good_models_get_no_warning_and_their_figures_are_shown():
    found = fit(outcomes(rows=100, slope=2)).summary
    assert not found["warnings"]
    for text in (str(result_lines(found)), found["verdict"]["text"]):
        assert f"{found['score']['baseline']:.4g}" in text and f"{found['score']['auc']:.3f}" in text


# The AUC and the calibration

HARD = {
    "ordinary": ({}, {}),
    "rare": ({"level": -5, "rows": 3000}, {}),
    "weak": ({"slope": 0.02, "level": -2}, {"lam": "inf"}),
    "shrunk": ({"slope": 0.1, "level": -2}, {"lam": "inf", "ridge": 10}),
    "nearly perfect": ({"slope": 30}, {}),
}


@pytest.mark.parametrize("deployed", [False, True])
@pytest.mark.parametrize("case", HARD)
def test_the_auc_is_that_of_the_single_scores(case, deployed, logits, deploy):
    frame, options = outcomes(**HARD[case][0]), HARD[case][1]
    score = deploy(frame, 2, **options)[0] if deployed else fit(frame, **options).summary["score"]
    held_out = split(frame)[1]
    assert score["auc"] == pytest.approx(metrics.roc_auc_score(held_out.y, logits(held_out)), abs=0.002)


@pytest.mark.parametrize(("classes", "rows", "groups"), [(2, 1000, 10), (3, 1000, 10), (2, 40, 3)])
def test_the_calibration_is_that_of_equal_groups(classes, rows, groups, logits):
    frame = synthetic(4, rows, classes=classes)
    found, held_out = pd.DataFrame(fit(frame).summary["score"]["calibration"]), split(frame)[1]
    scores, labels = logits(held_out), held_out.y.str[-1].astype(int).to_numpy()
    chances = expit(scores) if classes == 2 else np.exp(scores).max(axis=1) / np.exp(scores).sum(axis=1)
    hits = labels == (1 if classes == 2 else scores.argmax(axis=1))
    assert len(found) == groups and found.rows.sum() == len(held_out) and found.rows.max() < 1.2 * found.rows.min()
    each = np.split(np.argsort(chances), found.rows.cumsum()[:-1])
    np.testing.assert_allclose(found.predicted, [chances[group].mean() for group in each], atol=0.001)
    np.testing.assert_allclose(found.observed, [hits[group].mean() for group in each])


def test_no_bit_depends_on_the_nodes_or_on_asking_in_parts(tmp_path, simulated, monkeypatch):  # noqa: F811
    frame = outcomes(12, 100)
    frame[frame.index % 100 < 5 + 8 * frame.site].to_csv(data := tmp_path / "rows.csv", index=False)
    scores, parts = [], []
    for nodes, at_once in ((1, 10**6), (5, 10**6), (3, 150)):
        monkeypatch.setattr(scoring, "_NUMBERS_AT_ONCE", at_once)
        grid, out = simulated(nodes), tmp_path / f"on{nodes}"
        serve(grid, OPTIONS | {"data": str(data), "lam": "auto", "out": str(out)})
        scores.append(summary(out)["score"])
        parts.append(sum(scoring.HISTOGRAM in one.wanted for call in grid.calls for one in call.requests))
    assert scores[0] == scores[1] == scores[2] and "auc" in scores[0]
    assert parts[:2] == [1, 5] and parts[2] > 3


def test_one_large_client_among_many_makes_no_reply_large():
    schema = fit(outcomes(rows=20)).outcome.model.schema
    rows = np.r_[10**6, np.full(99_999, 4)]
    requests = list(scoring.histogram_requests(replace(schema, held_out_rows=rows), np.zeros((len(rows), 2)), 1))
    assert sorted(np.concatenate([request.clients for request in requests])) == list(range(len(rows)))
    assert len(requests) == 2 and max(request.blank_reply().size for request in requests) < 17e6


# Deployed sites


def test_a_deployed_site_sends_no_bin_of_few_rows(deploy):
    score, sent = deploy(frame := outcomes(12, 50), 3)
    rows = np.concatenate([histogram[..., 1:].sum(axis=-1).ravel() for histogram in sent])
    assert rows[rows > 0].min() >= 5 and rows.sum() == score["held_out_rows"]
    assert sum(group["rows"] for group in score["calibration"]) == score["held_out_rows"]
    assert score["baseline"] == pytest.approx(dummy_log_loss(*split(frame)), rel=1e-9)


def test_small_deployed_sites_send_no_bins_and_one_baseline_for_all_their_clients(deploy):
    score, sent = deploy(frame := outcomes(8, 10, level=0.5), 2, scoring.BASELINE)
    assert score.keys().isdisjoint({"auc", "calibration"})
    assert len(sent) == 2 and not any(np.ptp(sums, axis=0).any() for sums in sent)
    assert score["baseline"] == pytest.approx(dummy_log_loss(*split(frame)), rel=1e-9)


def test_the_baseline_lacks_the_row_that_a_deployed_site_does_not_score(deploy):
    frame = outcomes(2, 50)[40:].assign(y=lambda rows: rows.x**2)
    training, held_out = split(frame, holdout=0.1)
    score, held_out = deploy(frame, 1, holdout=0.1)[0], held_out[held_out.site == 1]
    assert score["baseline"] == pytest.approx(np.sqrt(np.mean((held_out.y - training.y.mean()) ** 2)), rel=1e-9)


# Resuming


@pytest.mark.parametrize("where", ["test", "export"])
def test_a_run_that_stopped_before_or_after_scoring_resumes_to_the_same_score(where, tmp_path, cli, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    outcomes(rows=100).to_csv(data := tmp_path / "rows.csv", index=False)
    cli("fit", data, *flags(OPTIONS), "--out", tmp_path / "whole")
    with monkeypatch.context() as patch:
        patch.setattr(TableTask, where, interrupt)
        assert cli("fit", data, *flags(OPTIONS), "--out", tmp_path / "cut").status
    assert not cli("resume", tmp_path / "cut").status
    assert summary(tmp_path / "cut")["score"] == summary(tmp_path / "whole")["score"]
    assert summary(tmp_path / "cut")["score"].keys() >= {"baseline", "auc", "calibration"}
