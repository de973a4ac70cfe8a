"""`predict --interval`, against the share of fresh rows and of true probabilities that it holds."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

from fl_opzo.tasks.tables.predict import predict
from tests.runs.test_curves import NAMED, drawn, fit, saved


def bounds(run, frame, share=0.9, **options):
    return predict(run.outcome.model, [frame], interval=share, **options).bounds


def covered(bounds, values):
    return np.mean((bounds[:, 0] <= values) & (values <= bounds[:, 1]))


@pytest.mark.parametrize("curves", [False, True])
@pytest.mark.parametrize("share", [0.5, 0.9])
def test_an_interval_holds_its_share_of_new_rows(curves, share):
    run, fresh = fit(drawn(40, 30, bend=curves), curves=curves), drawn(40, 200, bend=curves, seed=1)
    assert covered(bounds(run, fresh, share), fresh["y"]) == pytest.approx(share, abs=0.03)


def test_a_noisy_client_gets_a_wider_one():
    def uneven(seed):
        frame = drawn(10, 200, bend=0, seed=seed)
        return frame.assign(y=frame["truth"] + (frame["y"] - frame["truth"]) * np.where(frame["site"] < "s3", 4, 1))

    run, fresh = fit(uneven(0), curves=False), uneven(1)
    for _, rows in fresh.groupby(fresh["site"] < "s3"):
        assert covered(bounds(run, rows), rows["y"]) == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize("curves", [False, True])
@pytest.mark.parametrize("in_training", [0, 0.15])
def test_a_row_with_a_gap_gets_a_wider_one(curves, in_training):
    def with_gaps(seed, share):
        frame = drawn(bend=curves, seed=seed)
        frame["y"] += frame["x1"]
        return frame.assign(x1=frame["x1"].mask(np.random.default_rng(seed + 7).random(len(frame)) < share))

    run, fresh = fit(with_gaps(0, in_training), curves=curves), with_gaps(1, 0.5)
    for _, rows in fresh.groupby(fresh["x1"].isna()):
        assert covered(bounds(run, rows), rows["y"]) == pytest.approx(0.9, abs=0.05)


def test_far_beyond_the_rows_a_counts_interval_holds_its_prediction():
    run = fit(drawn(loss="poisson", bend=0), loss="poisson", curves=False)
    found = predict(run.outcome.model, [drawn(1, 3).assign(x1=[50, 500, 5000])], interval=0.9)
    assert covered(found.bounds, np.floor(run.outcome.model.schema.predicted(found.scores[:, 0]))) == 1


def test_a_new_site_has_the_spread_between_sites_until_it_adapts():
    frame, fresh = drawn(200, 10, bend=0), drawn(200, 40, bend=0, seed=1)
    known = frame["site"].unique()[:100]
    run, new = fit(frame[frame["site"].isin(known)], curves=False), fresh[~fresh["site"].isin(known)]
    assert covered(wide := bounds(run, new), new["y"]) == pytest.approx(0.9, abs=0.04)
    assert np.diff(wide).mean() == pytest.approx(2 * 1.645 * np.hypot(0.5, 0.5), rel=0.1)
    labelled = drawn(200, 40, bend=0, seed=2).query("site == 's150'")
    adapted = bounds(run, new.query("site == 's150'"), labelled=[labelled])
    assert np.diff(adapted).mean() == pytest.approx(2 * 1.645 * 0.5, rel=0.1)


@pytest.mark.parametrize("scatter", [0, 0.4])
def test_counts_get_whole_numbers_that_allow_for_their_scatter(scatter):
    def counts(seed):
        rng, frame = np.random.default_rng(seed), drawn(20, 100, bend=0, seed=seed)
        return frame.assign(y=rng.poisson(np.exp(3 + frame["truth"] / 2 + scatter * rng.normal(size=len(frame)))))

    found = bounds(fit(counts(0), loss="poisson", curves=False), fresh := counts(1))
    assert (found % 1 == 0).all() and found.min() >= 0 and 0.88 < covered(found, fresh["y"]) < 0.95


@pytest.mark.parametrize("loss", ["logistic", "softmax"])
def test_a_class_gets_one_for_its_probability(loss):
    shares = []
    for seed in range(3):
        run = fit(drawn(30, 40, bend=0, loss=loss, seed=seed), curves=False, budget=1000)
        found = predict(run.outcome.model, [fresh := drawn(30, 20, bend=0, seed=9)], interval=0.9)
        chances = softmax(np.outer(fresh["truth"], [1, 0, -1]), axis=1)[
            np.arange(len(fresh)), found.scores.argmax(axis=1)
        ]
        shares.append(covered(found.bounds, expit(fresh["truth"]) if loss == "logistic" else chances))
    assert 0.84 < np.mean(shares) < 0.98


def test_rows_of_persons_have_their_persons_spread_too():
    def persons(seed):
        frame, who = drawn(10, 200, bend=0, seed=seed), np.arange(2000) // 4
        return frame.assign(person=who, y=frame["y"] + np.random.default_rng(seed + 5).normal(size=500)[who])

    run, fresh = fit(persons(0), curves=False, person="person"), persons(1)
    assert covered(bounds(run, fresh), fresh["y"]) == pytest.approx(0.9, abs=0.03)


def test_with_time_they_are_as_wide_as_the_latest_rows_err():
    frame = drawn(20, 100, bend=0).assign(x1=np.tile(np.arange(100.0), 20))
    frame["y"] += np.random.default_rng(0).normal(size=len(frame)) * 2 * (frame["x1"] >= 80)
    run, latest = fit(frame, curves=False, time="x1", holdout=0.2), frame[frame["x1"] >= 80]
    assert covered(bounds(run, latest), latest["y"]) == pytest.approx(0.9, abs=0.04)


def test_the_command_adds_low_and_high(cli, tmp_path):
    rows = saved(drawn(bend=0).rename(columns={"x3": "low"}), tmp_path / "rows.csv")
    assert cli("fit", rows, *NAMED, "--out", tmp_path / "run").status == 0
    ended = cli("predict", tmp_path / "run", rows, "--interval", 0.8, "--out", tmp_path / "out.csv")
    out = pd.read_csv(tmp_path / "out.csv")
    assert "80% interval for a new row" in ended.out and list(out)[-4:] == ["prediction", "low", "high", "model"]
    assert out["y"].between(out["low"], out["high"]).mean() == pytest.approx(0.8, abs=0.04) and "input_low" in out


@pytest.mark.parametrize(
    ("lam", "share", "reason"),
    [("learn", "90", "a share between 0 and 1"), ("learn", "wide", "not 'wide'"), (1, 0.9, "without --lam")],
)
def test_an_interval_that_cannot_be_given_is_refused(cli, table, tmp_path, lam, share, reason):
    assert cli("fit", *table, "--lam", lam, "--budget", 500, "--out", tmp_path / "run").status == 0
    ended = cli("predict", tmp_path / "run", table[0], "--interval", share, "--out", tmp_path / "out.csv")
    assert ended.status == 2 and reason in ended.err and not (tmp_path / "out.csv").exists()
