import json
import math

import numpy as np
import pandas as pd
import pytest

from experiments.common.datasets import Dataset, load, synthetic
from experiments.common.exact import Objective
from fl_opzo.runs import opening

COLUMNS = {"client": "site", "target": "y"}


def uneven(**shape):
    rows = synthetic(**shape)
    sizes = rows.site.cat.codes.map(lambda m: [1, 2, 10, 40][m % 4])
    return Dataset("uneven", rows[rows.groupby("site", observed=True).cumcount() < sizes], COLUMNS)


def gap(dataset, **options):
    finished = dataset.run(**options)
    return Objective.of(dataset, **options).gap(finished.outcome.model.models)


@pytest.mark.parametrize("lam", [0.1, 10, math.inf])
@pytest.mark.parametrize(
    ("loss", "classes"),
    [("squared", 0), ("absolute", 0), ("quantile", 0), ("logistic", 2), ("hinge", 2), ("softmax", 3)],
)
def test_every_loss_reaches_the_exact_solver(loss, classes, lam):
    dataset = Dataset("even", synthetic(classes=classes), COLUMNS)
    assert -1e-6 < gap(dataset, loss=loss, lam=lam, quantile=0.8 if loss == "quantile" else None) < 1e-3


@pytest.mark.parametrize(
    "options",
    [
        {"lam": 1, "weight": "rows"},
        {"lam": 3, "lam_intercept": 0.1},
        {"lam": math.inf, "lam_intercept": 0.3, "weight": "rows"},
        {"lam": 0.3, "lam_intercept": math.inf},
        {"lam": 1, "method": "admm"},
        {"lam": 1e4, "method": "admm"},
        {"lam": 1, "ridge": 0.5},
        {"lam": 1, "fraction": 0.5},
    ],
    ids=str,
)
def test_each_option_changes_the_objective_as_stated(options):
    assert -1e-6 < gap(uneven(), **options) < 1e-4


def test_a_graph_on_a_table_matches_the_closed_form():
    dataset = Dataset("even", synthetic(clients=5), COLUMNS)
    plain = Objective.of(dataset, lam=0)
    chain = np.diag([1.0, 2, 2, 2, 1]) - np.eye(5, k=1) - np.eye(5, k=-1)
    system = 2 * np.kron(chain, np.eye(4))
    for m, hessian in enumerate(plain.hessians(plain.zeros)):
        system[4 * m : 4 * m + 4, 4 * m : 4 * m + 4] += hessian
    exact = np.linalg.solve(system, -plain.gradients(plain.zeros).ravel())
    np.testing.assert_allclose(dataset.run(lam=2, graph="chain").outcome.model.models.ravel(), exact, atol=1e-3)


def test_lam_0_is_training_alone(cli, table, tmp_path):
    assert cli("fit", *table, "--lam", 0, "--ridge", 0, "--holdout", 0, "--out", tmp_path / "run").status == 0
    models = pd.read_csv(tmp_path / "run" / "models.csv", index_col="client")
    assert list(models) == ["intercept", "x0", "x1", "x2"]
    for name, rows in synthetic().groupby("site", observed=True):
        alone = np.linalg.lstsq(np.column_stack([np.ones(len(rows)), rows[["x0", "x1", "x2"]]]), rows.y)[0]
        np.testing.assert_allclose(models.loc[name], alone, atol=1e-3)


@pytest.mark.parametrize("budget", [100, 137, 1001])
@pytest.mark.parametrize("options", [{}, {"lam": math.inf}, {"fraction": 0.3}, {"rounds": 13}, {"lam": 1e6}], ids=str)
def test_the_budget_is_a_hard_limit(budget, options):
    summary = uneven().run(budget=budget, batch=4, **{"lam": 1} | options).summary
    assert 0.7 * budget < summary["evaluations_per_client"] <= budget
    assert summary["rounds"] == options.get("rounds", summary["rounds"])


def test_workers_and_the_order_of_clients_change_no_bit():
    rows = synthetic(clients=12)
    backwards = pd.concat([part for _, part in rows.groupby("site", observed=True)][::-1])
    one = Dataset("rows", rows, COLUMNS).run(batch=8, rounds=8, workers=1).outcome.models
    np.testing.assert_array_equal(
        Dataset("rows", backwards, COLUMNS).run(batch=8, rounds=8, workers=5).outcome.models, one
    )
    assert not np.array_equal(Dataset("rows", rows, COLUMNS).run(batch=8, rounds=8, seed=1).outcome.models, one)


@pytest.mark.parametrize(
    "options",
    [
        {"budget": 100, "batch": 2},
        {"lam": 1e7},
        {"lam": 1e9},
        {"lam": 1e30},
        {"lam": 1e6, "budget": 1000},
        {"lam": 1e8, "batch": 8},
        {"lam": 100, "rounds": 5},
    ],
    ids=str,
)
def test_a_run_that_falls_short_says_so(options):
    dataset, options = Dataset("wide", synthetic(features=10), COLUMNS), {"lam": 1, "method": "opzosa"} | options
    run = dataset.run(**{"budget": 3000} | options)
    assert Objective.of(dataset, **options).gap(run.outcome.model.models) > 0.05
    assert any("fallen short" in warning for warning in run.summary["warnings"])


def test_the_run_folder(cli, table, tmp_path):
    run = tmp_path / "run"
    printed = cli("fit", *table, "--lam", "inf", "--lam-intercept", 1, "--out", run)
    summary = json.loads((run / "summary.json").read_text(), parse_constant=pytest.fail)
    expected = {"format": 4, "method": "admm", "engine": "local", "lam": "inf", "clients": 8, "rows": 320}
    assert summary | expected | {"resumed_from_round": 0, "warnings": []} == summary
    history, clients = pd.read_csv(run / "history.csv"), pd.read_csv(run / "clients.csv")
    assert list(history["round"]) == list(range(1, summary["rounds"] + 1))
    assert history.evaluations.iloc[-1] == summary["evaluations_per_client"]
    assert 0 < history.bytes.iloc[-1] < summary["bytes_sent"]

    options = {"lam": math.inf, "lam_intercept": 1}
    training, held_out = (Objective.of(load("Synthetic"), rows, **options) for rows in ("training", "held out"))
    assert history.objective.iloc[-1] == pytest.approx(Objective.of(load("Synthetic"), **options).least, rel=1e-3)
    assert list(clients.held_out_rows) == list(np.bincount(held_out.owners))
    deviation = summary["score"]["by_row"] / math.sqrt(2 * held_out.row_losses(training.solution).mean())
    assert deviation == pytest.approx(synthetic().y.std(), rel=0.1)
    assert f"{summary['score']['by_row']:.4g}" in printed.out
    assert str(run) in printed.out


def test_the_config_repeats_the_run_and_a_flag_overrides_it(cli, table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli("fit", "table.csv", *table[1:], "--batch", 8, "--budget", 500, "--seed", 4, "--lam", 0.3, "--out", "first")
    monkeypatch.chdir(tmp_path / "first")
    assert cli("fit", "--config", "config.toml", "--out", "../again").status == 0
    assert cli("fit", "--config", "config.toml", "--lam", 2, "--out", "../other").status == 0
    first, again, other = ((tmp_path / name / "models.csv").read_bytes() for name in ("first", "again", "other"))
    assert first == again != other


def test_the_demo_shows_a_middle_lam_beating_both_ends(cli, tmp_path, monkeypatch):
    """With a quarter of its budget. The scoreboard runs it whole."""
    monkeypatch.setattr(opening, "_DEMO", opening._DEMO | {"budget": 1500, "rounds": 10})
    printed = cli("demo", "--engine", "local", "--out", tmp_path / "demo")
    summary = json.loads((tmp_path / "demo" / "summary.json").read_text())
    assert "synthetic" in printed.err
    assert (summary["clients"], 0 < summary["lam"] < math.inf) == (100, True)
    assert all(other["low"] > 0 for other in summary["verdict"]["against"].values())
