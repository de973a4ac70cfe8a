"""Tables that a plain schedule gets wrong in silence: collinear features, skewed targets and far-apart clients."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from experiments.common.datasets import Dataset, counts, synthetic
from experiments.common.exact import Objective
from fl_opzo.api.engines import open_on
from fl_opzo.data import Design
from fl_opzo.errors import InputError
from fl_opzo.records import MalformedError
from fl_opzo.runs.journal import Observer
from fl_opzo.tasks.scores import Candidate, Scores
from fl_opzo.tasks.tables import bias, kernel, metric

COLUMNS = {"client": "site", "target": "y"}


def years(degree=2, classes=0):
    rows, generator = synthetic(clients=4, rows=80, features=1), np.random.default_rng(1)
    year = generator.uniform(1990, 2020, len(rows))
    rows = rows.assign(**{f"year{power}": year**power for power in range(1, degree + 1)})
    rows["y"] += 6 * ((year - 2005) / 15) ** degree
    return Dataset(
        "years", rows.assign(y=pd.qcut(rows.y, classes, list("abc")[:classes])) if classes else rows, COLUMNS
    )


def skewed(deviation, rows):
    table = synthetic(clients=2, rows=rows, features=2, spread=0.1)
    return Dataset("skewed", table.assign(y=np.exp(deviation * (table.y - table.y.mean()) / table.y.std())), COLUMNS)


def rare():
    table = synthetic(clients=2, rows=300, features=2, spread=0.1)
    return Dataset("rare", table.assign(y=table.y > table.y.quantile(0.9)), COLUMNS)


def far_apart(step):
    rows = synthetic(clients=4, rows=100, features=2)
    return Dataset("far apart", rows.assign(y=rows.y + step * rows.site.cat.codes.astype(float)), COLUMNS)


def short(run):
    return [warning for warning in run.summary["warnings"] if "fallen short" in warning]


@pytest.mark.parametrize(
    ("dataset", "options"),
    [
        (years(), {"lam": 0}),
        (years(), {"lam": 1}),
        (years(3), {"lam": math.inf, "lam_intercept": 0.1, "weight": "rows"}),
        (years(), {"lam": math.inf, "loss": "absolute"}),
        (years(classes=2), {"lam": 0.1}),
        (years(classes=3), {"lam": 1, "ridge": 1e-7}),
    ],
    ids=lambda value: str(value) if isinstance(value, dict) else "",
)
def test_nearly_collinear_features_reach_the_exact_solver(dataset, options):
    options = {"ridge": 0} | options
    run = dataset.run(**options)
    assert abs(Objective.of(dataset, **options).gap(run.outcome.model.models)) < 1e-3
    assert not short(run)


def test_collinear_features_are_learned_from_the_users_batches_too():
    run = years().run(lam=1, ridge=0, batch=32)
    assert Objective.of(years(), lam=1, ridge=0).gap(run.outcome.model.models) < 1e-2


def test_models_and_scores_come_back_in_the_users_units():
    dataset = years()
    run, rows = dataset.run(lam=math.inf, ridge=0, holdout=0.25), dataset.source
    held_out = Objective.of(dataset, "held out", lam=math.inf, ridge=0, holdout=0.25)
    exact = held_out.row_losses(Objective.of(dataset, "training", lam=math.inf, ridge=0, holdout=0.25).solution).mean()
    assert run.summary["score"]["by_row"] == pytest.approx(run.task.setup.schema.target_std * (2 * exact) ** 0.5, 1e-3)
    fitted = dataset.run(lam=math.inf, ridge=0, holdout=0).outcome.models[0]
    design = np.column_stack([np.ones(len(rows)), rows[["x0", "year1", "year2"]]])
    np.testing.assert_allclose(fitted, np.linalg.lstsq(design, rows.y, rcond=1e-15)[0], rtol=1e-2)


def test_a_column_that_others_determine_gets_no_wild_coefficient():
    rows = years().source
    dataset = Dataset("repeated", rows.assign(again=2 * rows.x0 + 1), COLUMNS)
    models = dataset.run(lam=math.inf, ridge=0).outcome.model.models
    assert np.abs(models[:, 1:3]).max() < 2


def test_the_metric_has_the_same_bits_however_the_clients_are_grouped():
    site, settings = years().open()
    run = open_on(site, settings, Observer())
    while metric.FACTOR not in run.requests[0].wanted:
        run.advance(site.answer(run.task.setup, run.requests))
    [request] = run.requests
    [whole] = site.answer(run.task.setup, [request])
    [part] = site.select(site.clients[2:]).answer(run.task.setup, [request.take(slice(2, 4), np.arange(2))])
    np.testing.assert_array_equal(part.found[metric.FACTOR], whole.found[metric.FACTOR][2:])
    training = Objective.of(years(), "training")
    x = training.x[:, 1:][training.owners == 0]
    np.testing.assert_allclose(whole.found[metric.FACTOR][0].T @ whole.found[metric.FACTOR][0], x.T @ x, atol=1e-9)


def test_clients_that_are_asked_in_turns_give_the_same_metric(monkeypatch):
    at_once = years().run(budget=100, ridge=0).task.setup.metric
    monkeypatch.setattr(metric, "_NUMBERS_AT_ONCE", 9)
    np.testing.assert_allclose(years().run(budget=100, ridge=0).task.setup.metric.stretch, at_once.stretch)
    assert at_once.stretch.max() > 100


def test_a_metric_of_another_size_is_refused():
    with pytest.raises(MalformedError):
        metric.Metric(np.eye(4), np.ones(4)).rows(np.ones((5, 3)))


def test_a_resumed_run_keeps_its_metric(cli, tmp_path):
    class Interrupting(Observer):
        def progress(self, done, round_):
            if round_ == 5:
                raise KeyboardInterrupt

    years().source.to_csv(tmp_path / "years.csv", index=False)
    dataset = Dataset("years", tmp_path / "years.csv", COLUMNS | {"data": str(tmp_path / "years.csv"), "ridge": 0})
    dataset.run(lam=math.inf, out=str(tmp_path / "whole"))
    with pytest.raises(KeyboardInterrupt):
        dataset.run(Interrupting(), lam=math.inf, out=str(tmp_path / "cut"))
    assert cli("resume", tmp_path / "cut").status == 0
    assert (tmp_path / "cut" / "models.csv").read_bytes() == (tmp_path / "whole" / "models.csv").read_bytes()


def test_a_newcomer_adapts_in_the_metric():
    model, own = years().run(lam=0, ridge=0, holdout=0).outcome.model, Objective.of(years(), lam=0, ridge=0, holdout=0)
    first = own.owners == 0
    adapted = model.adapted(Design.of_one(own.x[first], own.y[first], None)).models
    np.testing.assert_allclose(own.x[first] @ adapted[0], own.x[first] @ own.solution[0], atol=0.01)


@pytest.mark.parametrize(("deviation", "quantile"), [(2, 0.1), (1, 0.9)])
def test_batches_that_we_choose_leave_a_skewed_quantile_in_place(monkeypatch, deviation, quantile):
    monkeypatch.setattr(kernel, "MOST_ROWS", 500)
    monkeypatch.setattr(kernel, "BIG_BATCH", 256)
    dataset, options = skewed(deviation, 2000), {"loss": "quantile", "quantile": quantile, "holdout": 0, "lam": 1}
    plain, run = Objective.of(dataset, **options), dataset.run(**options)
    assert np.mean(plain.y < plain.scores(run.outcome.model.models)[:, 0]) == pytest.approx(quantile, abs=0.02)


@pytest.mark.parametrize(
    ("dataset", "options", "biased"),
    [
        (skewed(2, 200), {"loss": "quantile", "quantile": 0.1}, False),
        (skewed(2, 200), {"loss": "absolute"}, False),
        (rare(), {"loss": "hinge", "batch": 8}, True),
        (Dataset("even", synthetic(), COLUMNS), {"loss": "absolute"}, False),
        (Dataset("even", synthetic(classes=3), COLUMNS), {}, False),
        (Dataset("counts", counts(), {"client": "site", "target": "y"}), {"loss": "poisson"}, False),
    ],
    ids=lambda value: str(value) if isinstance(value, dict) else "",
)
def test_the_users_batches_warn_when_they_bias_the_models(dataset, options, biased):
    options = {"lam": 1, "batch": 32} | options
    run = dataset.run(**options)
    assert (Objective.of(dataset, **options).gap(run.outcome.model.models) > 0.015) == biased
    assert any("Leave out --batch" in warning for warning in short(run)) == biased


@pytest.mark.parametrize("loss", ["squared", "absolute"])
@pytest.mark.parametrize(
    ("within", "lam", "slow"), [(1e-5, 0, True), (1e-5, 0.01, False), (0, 0, False), (1, 0, False)]
)
def test_a_feature_that_hardly_varies_within_clients_is_solved_or_named(within, lam, slow, loss):
    rng, sites = np.random.default_rng(0), np.arange(4).repeat(80)
    own, other, noise = rng.normal(size=(3, len(sites)))
    rows = pd.DataFrame({"site": sites, "a": sites + within * own, "b": other, "y": own + (other + noise) / 2})
    dataset, options = Dataset("narrow", rows, COLUMNS), {"lam": lam, "ridge": 0, "loss": loss}
    run = dataset.run(**options)
    assert (Objective.of(dataset, **options).gap(run.outcome.model.models) > 0.01) == slow
    assert any("hardly varies" in warning for warning in short(run)) == slow


def bursts(seed):
    """Counts that a few rows dominate, so that batches of them are wildly noisy."""
    rng, sites = np.random.default_rng(seed), np.arange(6).repeat(60)
    x = np.exp(rng.normal(size=(len(sites), 4)))
    y = rng.poisson(np.exp(np.minimum(x @ [0.5, -0.3, 0.2, 0] + rng.normal(size=6)[sites], 7)))
    return Dataset("bursts", pd.DataFrame(x).add_prefix("x").assign(site=sites, y=y), COLUMNS)


@pytest.mark.parametrize("seed", range(6))
def test_noisy_batches_neither_hide_the_objective_nor_end_above_the_start(seed):
    dataset, options = bursts(seed), {"loss": "poisson", "batch": 4, "budget": 1500, "lam": 1}
    run, exact = dataset.run(**options), Objective.of(dataset, **options)
    assert exact.gap(run.outcome.model.models) <= 1
    assert run.summary["objective"] == pytest.approx(exact(run.outcome.model.models))


@pytest.mark.parametrize("budget", [100, 300, 2000])
def test_the_search_for_bias_counts_against_the_budget(budget, monkeypatch):
    tried, varied = [0], bias.varied_losses
    monkeypatch.setattr(bias, "varied_losses", lambda *given: tried.append((out := varied(*given)).shape[1]) or out)
    run = rare().run(lam=1, loss="hinge", batch=32, budget=budget)
    assert run.outcome.final.evaluations + sum(tried) == run.summary["evaluations_per_client"] <= budget
    assert (sum(tried) > 0) == (budget > 100)


@pytest.mark.parametrize("loss", ["squared", "absolute"])
@pytest.mark.parametrize("lam", [0, math.inf])
def test_clients_far_apart_are_fitted_down_to_their_noise(loss, lam):
    options = {"loss": loss, "lam": lam, "lam_intercept": 0}
    near, far = (far_apart(step).run(**options).summary["score"]["by_row"] for step in (0, 3000))
    assert far == pytest.approx(near, rel=0.02)


def test_tuning_clients_far_apart_claims_no_gain_over_training_alone():
    near, far = (far_apart(step).run(lam="auto", lams="0,0.1,inf", ridge=0).summary for step in (0, 3000))
    alone = far["verdict"]["against"]["alone"]
    assert alone["score"] == pytest.approx(near["verdict"]["against"]["alone"]["score"], rel=1e-3)
    assert alone["finding"] == "no clear gain"


def test_a_slow_descent_is_warned_of_though_it_is_small_beside_the_decrease():
    """A feature that varies 300 times less within the clients than between them is flat for each of them."""
    rows = far_apart(30).source
    dataset = Dataset("nested", rows.assign(x0=rows.x0 + 300 * (rows.site.cat.codes.astype(float) % 2)), COLUMNS)
    plain, run = Objective.of(dataset, lam=0, ridge=0), dataset.run(lam=0, ridge=0)
    assert plain.gap(run.outcome.model.models) < 0.01 and plain(run.outcome.final.models) > 1.05 * plain.least
    assert short(run)


def test_a_gain_that_more_training_might_close_is_no_clear_gain():
    task, one = far_apart(0).run(budget=100).task, np.zeros(1, int)
    ours = Candidate(0.5, Scores.of(1, one, np.array([100]), np.array([50])))
    theirs = Candidate(0.6, Scores.of(1, one, np.array([100]), np.array([60]), squares=1.1))
    findings = [task.compare(ours, replace(theirs, excess=excess), {})["finding"] for excess in (0.0, 0.05, 0.15)]
    assert findings == ["gain", "gain", "no clear gain"]


@pytest.mark.parametrize(("classes", "lam"), [(100, 1), (20, "auto")])
def test_too_many_parameters_are_refused_before_any_is_made(classes, lam):
    place = np.arange(5000)
    rows = pd.DataFrame({"site": place % 1000, "level": [f"l{i}" for i in place // 5], "y": place % 101 % classes})
    with pytest.raises(InputError, match=r"1,000 client.* pass the limit of 50,000,000.*--drop"):
        Dataset("huge", rows, COLUMNS).run(loss="softmax", lam=lam, holdout=0)
