"""A private run's answers are right, or it says that it knows nothing. The truth is a drawn table's own law."""

import numpy as np
import pandas as pd
import pytest

from experiments.common.datasets import Dataset, counts
from experiments.private import answers
from experiments.private.tables import KINDS, Drawn
from fl_opzo.tasks.private.kept import kept_model
from fl_opzo.tasks.tables.predict import predict, shown


def fitted(frame, columns, epsilon, seed, **options):
    """The run, and its released and kept models."""
    columns = columns | {"site": {"levels": frame["site"].unique().tolist()}}
    data = Dataset("", frame, {"client": "site", "target": "y", "columns": columns, "epsilon": epsilon, "workers": 1})
    run = data.run(noise_seed=seed, **options)
    return run, run.outcome.model, kept_model(data.open(**options)[0], run.outcome.model)


def predicted(model, frame):
    return shown(model, predict(model, [frame]).scores)


@pytest.mark.parametrize("kind", KINDS)
def test_at_a_large_epsilon_the_means_are_those_without_privacy(kind):
    assert answers.distances(kind, (8, 2000, 1000), 100).max() < 0.2


def test_counts_over_unlike_times_are_those_without_privacy():
    frame = counts(6, 1500, 2, rate=0.1)
    columns = {"x0": {"low": -8, "high": 8}, "x1": {"low": -8, "high": 8}, "y": {"low": 0, "high": 100}}
    columns["years"], options = {"low": 0.01, "high": 50}, {"loss": "poisson", "exposure": "years", "holdout": 0}
    private = fitted(frame, columns, 1000, 0, **options)[0].outcome.population
    plain = Dataset("", frame, {"client": "site", "target": "y"} | options).run(lam="learn").outcome.population
    assert np.all(np.abs(private.mean - plain.mean) < 0.2 * plain.error)


@pytest.mark.parametrize("epsilon", [1, 8, 1000])
def test_nothing_is_made_of_a_declared_value_that_no_row_has(epsilon):
    """Neither a year, nor the last ward, nor the first shift, which is the baseline."""
    rng, rows = np.random.default_rng(0), 6000
    frame = pd.DataFrame({"site": rng.integers(0, 6, rows), "age": rng.integers(18, 90, rows), "year": 2024})
    frame = frame.assign(ward=rng.choice(["A", "B"], rows), shift=rng.choice(["late", "night"], rows))
    frame["y"] = 800 + 30 * frame["age"] + rng.normal(0, 200, rows)
    columns = {"age": {"low": 18, "high": 100}, "year": {"low": 2020, "high": 2030}, "y": {"low": 0, "high": 10_000}}
    columns |= {"ward": {"levels": ["A", "B", "C"]}, "shift": {"levels": ["early", "late", "night"]}}
    new = pd.DataFrame({"site": 0, "age": 50, "year": [2030, 2024, 2024], "ward": [*"ACA"]})
    run, *models = fitted(frame, columns, epsilon, 1)
    for model in models:
        np.testing.assert_allclose(predicted(model, new.assign(shift=["late", "late", "early"])), 2300, atol=200)
    errors = dict(zip(run.outcome.columns, run.outcome.population.error, strict=True))
    assert min(errors["ward=C"], 5 * errors["year"], errors["shift=late"]) > 500 > 10 * errors["ward=B"]
    assert "'ward=C', 'year'" in run.summary["notices"][-1]


def test_a_rare_outcome_keeps_its_events():
    drawn = Drawn.of("rare outcome", 8, 5000, 100)
    events = predicted(answers.private(drawn, 8, 0)[0].outcome.model, drawn.rows).sum()
    assert events == pytest.approx(drawn.rows["y"].sum(), rel=0.1)


def test_claims_that_are_mostly_zero_are_kept_at_home_and_bounded_in_the_release():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"site": np.arange(3000) % 6, "age": rng.integers(20, 80, 3000)})
    frame["y"] = (rng.lognormal(8, 1, 3000) * (rng.random(3000) < 0.03)).clip(0, 50_000)
    columns = {"age": {"low": 18, "high": 90}, "y": {"low": 0, "high": 50_000}}
    for seed in range(3):
        run, released, kept = fitted(frame, columns, 1, seed)
        assert predicted(kept, frame).mean() == pytest.approx(frame["y"].mean(), rel=0.3)
        error, score = np.sqrt(np.mean((predicted(released, frame) - frame["y"]) ** 2)), run.summary["score"]
        assert error < 1.02 * frame["y"].std() and (score is None or score["low"] < error < score["high"])


@pytest.mark.parametrize(("epsilon", "share"), [(1, 0.2), (1, 0.6), (4, 0.15)])
def test_a_feature_that_is_often_zero_does_not_blow_predictions_up(epsilon, share):
    """Noise hides its other values, whose size only the bounds tell."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"site": np.arange(600) % 3, "x": rng.exponential(2, 600) * (rng.random(600) < share)})
    frame["y"] = 0.3 * frame["x"] + rng.normal(size=600)
    columns = {"x": {"low": 0, "high": 15}, "y": {"low": -10, "high": 10}}
    errors = [(predicted(fitted(frame, columns, epsilon, seed)[1], frame) - frame["y"]).std() for seed in range(12)]
    assert max(errors) < 1.15 * frame["y"].std()


def test_a_few_far_values_that_noise_hides_do_not_blow_predictions_up():
    rng = np.random.default_rng(0)
    x = np.where(rng.random(900) < 0.05, rng.uniform(0, 1000, 900), rng.normal(100, 3, 900))
    frame = pd.DataFrame({"site": np.arange(900) % 3, "x": x, "y": rng.normal(size=900)})
    columns = {"x": {"low": 0, "high": 1000}, "y": {"low": -10, "high": 10}}
    errors = [(predicted(fitted(frame, columns, 3, seed)[1], frame) - frame["y"]).std() for seed in range(8)]
    assert max(errors) < 1.05 * frame["y"].std()


@pytest.mark.parametrize("kind", ["normal", "skewed costs", "two classes"])
@pytest.mark.parametrize("size", [(40, 16, 1), (10, 300, 0.1)])
def test_small_clients_do_no_worse_than_alone_or_than_the_mean(kind, size):
    kept, released, warned = np.transpose([answers.ratios(kind, size, seed) for seed in range(100, 103)])
    assert np.median(kept) < 1.02 and np.median(released) < 1.05 and np.all(warned[released > 1.1])


@pytest.mark.parametrize(("kind", "size"), [("normal", (12, 500, 2)), ("skewed costs", (12, 500, 2))])
def test_intervals_cover_also_for_a_covariate_of_the_site(kind, size):
    """Were 95% covered, under 17 of 20 would be in 2% of such tests."""
    means, scores = zip(*(answers.covered(kind, size, seed) for seed in range(100, 120)), strict=True)
    assert np.sum(means, axis=0).min() >= 17 and np.mean(means) >= 0.9 and sum(map(bool, scores)) >= 17


def test_errors_stay_narrow_enough_to_show_clear_effects():
    drawn = Drawn.of("normal", 12, 500, 100)
    found = answers.private(drawn, 2, 0)[0].outcome.population
    assert np.all(np.abs(drawn.truth / found.error)[[1, 3, 4]] > 4)


def test_a_run_that_cannot_find_the_target_says_so():
    frame = pd.DataFrame({"site": np.arange(160) % 8, "y": np.random.default_rng(0).normal(3000, 1, 160)})
    for seed in range(3):
        run = fitted(frame, {"y": {"low": -10_000, "high": 10_000}}, 0.01, seed)[0]
        assert "even the target's mean" in "".join(run.summary["warnings"]) and run.summary["score"] is None


def ten_sites(**columns):
    return pd.DataFrame({"site": np.arange(len(columns["y"])) % 10} | columns)


def bounds(**sizes):
    return {name: {"low": -size, "high": size} for name, size in sizes.items()}


def distances_at_a_large_epsilon(frame, columns, **options):
    """Of the mean of four runs, which shows a bias apart from the noise."""
    runs = [fitted(frame, columns, 1000, seed, holdout=0, **options)[0] for seed in range(4)]
    private = np.mean([run.outcome.population.mean for run in runs], axis=0)
    plain = Dataset("", frame, {"client": "site", "target": "y", "holdout": 0} | options).run(lam="learn", budget=4000)
    return np.abs(private - plain.outcome.population.mean) / plain.outcome.population.error


@pytest.mark.parametrize(
    ("levels", "slopes"),
    [
        ([0, -2], [[0, 5], [0, -8]]),
        ([0, 0, -2], [[0, 3, 2], [0, 2, -4]]),
        ([0, -4.5, -0.5], [[0, 0.4, 0.2], [0, 1, -0.5]]),
    ],
    ids=["steep", "three steep", "one rare of three"],
)
def test_steep_and_rare_classes_reach_the_means_without_privacy(levels, slopes):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20_000, 2))
    y = (levels + x @ slopes + rng.gumbel(size=(len(x), len(levels)))).argmax(axis=1)
    columns, loss = bounds(a=6, b=6) | {"y": {"levels": [*range(len(levels))]}}, "softmax" if levels[2:] else "logistic"
    assert distances_at_a_large_epsilon(ten_sites(a=x[:, 0], b=x[:, 1], y=y), columns, loss=loss).max() < 0.2


def test_features_that_nearly_agree_are_told_apart_at_a_large_epsilon():
    a, other, noise = np.random.default_rng(0).normal(size=(3, 20_000))
    b = a + 0.1 * other
    frame = ten_sites(a=a, b=b, y=a + 2 * b + 2 * noise)
    assert distances_at_a_large_epsilon(frame, bounds(a=6, b=6, y=30)).max() < 0.2


@pytest.mark.parametrize(("epsilon", "most_error"), [(0.3, np.inf), (1, 7.5 / 3)])
def test_a_target_with_two_modes_keeps_the_smaller_or_has_a_wide_error(epsilon, most_error):
    """The larger alone has a mean that is 7.5 lower."""
    for seed in range(6):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=5000)
        frame = ten_sites(x=x, y=10 + 30 * (rng.random(5000) < 0.25) + x + rng.normal(size=5000))
        found = fitted(frame, bounds(x=5, y=100), epsilon, seed)[0].outcome.population
        assert abs(found.mean[0] - 17.5) / 3 < found.error[0] < most_error


@pytest.mark.parametrize("epsilon", [0.5, 2, 8, 30])
def test_many_features_that_agree_do_not_make_the_steps_diverge(epsilon):
    rng = np.random.default_rng(0)
    x = 0.95 * rng.normal(size=(4000, 1)) + 0.3 * rng.normal(size=(4000, 12))
    features = {f"x{place}": column for place, column in enumerate(x.T)}
    frame = ten_sites(**features, y=x[:, 0] + rng.normal(size=4000))
    released = fitted(frame, bounds(**dict.fromkeys([*features, "y"], 8)), epsilon, 0)[1]
    assert (predicted(released, frame) - frame["y"]).std() < frame["y"].std()


def test_a_feature_whose_spread_noise_hides_has_an_error_that_says_so():
    for seed in range(6):
        rng = np.random.default_rng(seed)
        x = rng.lognormal(2, 1.3, 1500)
        frame = ten_sites(x=x, y=0.05 * x + rng.normal(size=1500))
        found = fitted(frame, {"x": {"low": 0, "high": 5000}} | bounds(y=100), 0.5, seed)[0].outcome.population
        assert abs(found.mean[1] - 0.05) < 3 * found.error[1]


def test_overdispersed_counts_keep_their_mean():
    shares = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=4000)
        frame = ten_sites(x=x, y=rng.poisson(np.exp(0.7 + 0.4 * x) * rng.gamma(0.5, 2, 4000)))
        released = fitted(frame, bounds(x=5) | {"y": {"low": 0, "high": 500}}, 1, seed, loss="poisson")[1]
        shares.append(predicted(released, frame).mean() / frame["y"].mean())
    assert np.median(shares) == pytest.approx(1, abs=0.1)
