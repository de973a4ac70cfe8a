"""Run folders of format 1, as its release wrote them. Every later version must open them: never write them anew."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fl_opzo
from experiments.common.datasets import Dataset
from experiments.common.exact import Objective, encoded
from tests.runs.optima import assert_as_good
from tests.runs.stored import CALLS, FINISHED


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parent / "format-1", tmp_path / "format-1"))


def models(run):
    return pd.read_csv(Path(run, "models.csv"), index_col="client")


def test_a_finished_run_predicts_what_its_models_say(cli):
    assert cli("predict", "finished", "table.csv", "--out", "predicted.csv").status == 0
    rows = pd.read_csv("predicted.csv")
    own = models("finished").loc[rows.site].reset_index()
    expected = own.intercept + own.x0 * rows.x0 + own["colour=red"] * (rows.colour == "red")
    np.testing.assert_allclose(rows.prediction, expected, atol=1e-9)
    assert cli("predict", "finished", "table.csv", "--adapt", "table.csv", "--out", "adapted.csv").status == 0


def test_a_checkpoint_leads_to_the_finished_run_and_its_config_to_the_same_score(cli):
    assert cli("resume", "finished").status == cli("resume", "interrupted").status == 0
    np.testing.assert_allclose(models("interrupted"), models("finished"), atol=0.02)
    assert cli("fit", "--config", "finished/config.toml", "--out", "again").status == 0
    again, finished = (json.loads(Path(run, "summary.json").read_text())["score"] for run in ("again", "finished"))
    assert again["by_row"] == pytest.approx(finished["by_row"], rel=0.02)


def test_an_interrupted_python_call_resumes():
    losses = [lambda x, centre=centre: 0.5 * float(np.sum((x - centre) ** 2)) for centre in (1, 3)]
    result = fl_opzo.minimize(losses, [0, 0], lam=1, budget=1000, domain=fl_opzo.Box(-5, 5), scale=1, out="function")
    np.testing.assert_allclose(result.models, [[1.5, 1.5], [2.5, 2.5]], atol=0.02)
    assert json.loads(Path("function/summary.json").read_text())["resumed_from_round"] > 0


def summary(name):
    """Of a run that was resumed, and so is now stored in today's format."""
    with np.load(f"{name}/checkpoint.npz") as checkpoint:
        assert checkpoint["format"] == 4 and "costs.evaluations" in checkpoint
    found = json.loads(Path(name, "summary.json").read_text())
    assert found["format"] == 4
    return found


def final(name):
    return pd.read_csv(f"final/{name}.csv", index_col="client")


@pytest.mark.parametrize("name", [name for name in CALLS if name not in FINISHED])
def test_every_kind_of_python_call_resumes_to_models_as_good_as_its_releases(name):
    assert_as_good(name, CALLS[name](out=name), final(name))
    assert summary(name)["resumed_from_round"] > 0 or "uncalibrated" in name or "search" in name


def test_a_table_that_was_cut_off_before_calibration_ends_as_near_its_own_optimum(cli):
    dataset = Dataset("stored", Path("table.csv"), {"client": "site", "target": "y"})
    exact = encoded(dataset)[1].in_user_units(Objective.of(dataset, "training", lam=1, ridge=0.001).solution)
    assert cli("resume", "table-uncalibrated").status == 0
    stored = pd.read_csv("final/table-uncalibrated.csv", index_col="client")
    assert np.linalg.norm(models("table-uncalibrated") - exact) < 2 * np.linalg.norm(stored - exact)


@pytest.mark.parametrize(
    ("name", "released"), [("table-graph", 0.73072), ("table-final-step", 0.44077), ("subtotals", 0.42437)]
)
def test_a_table_resumes_to_an_objective_as_low_as_its_releases(cli, name, released):
    assert cli("resume", name).status == 0
    assert 0.98 * released < summary(name)["objective"] < 1.005 * released
    assert list(models(name)) == list(final(name)) and list(models(name).index) == list(final(name).index)


def test_a_problem_file_resumes_to_its_releases_models(cli):
    assert cli("resume", "problem").status == 0 and summary("problem")["resumed_from_round"] > 0
    np.testing.assert_allclose(models("problem"), final("problem"), atol=0.01)


@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_python_call_returns_its_stored_result(name):
    with pytest.warns(UserWarning, match="no loss was called"):
        result = CALLS[name](out=name)
    np.testing.assert_array_equal(result.models, pd.read_csv(f"final/{name}.csv").iloc[:, 1:])
    assert len(result.history) == len(pd.read_csv(f"{name}/history.csv"))
    assert [row["lam"] for row in result.path if row["chosen"]] == [result.lam] * ("search" in name)


@pytest.mark.parametrize("name", ["finished", *FINISHED])
def test_a_run_that_was_killed_before_its_summary_gets_the_same_results(cli, name):
    def results():
        summary = json.loads(Path(name, "summary.json").read_text())
        return summary["lam"], summary["verdict"]["against"], [pd.read_csv(f"{name}/{file}.csv") for file in files]

    files = ("models", "clients")
    lam, against, tables = results()
    Path(name, "summary.json").unlink()
    CALLS[name](out=name) if name in CALLS else cli("resume", name)
    assert results()[0] == lam and (results()[1] or {}).keys() == (against or {}).keys()
    for baseline, comparison in (against or {}).items():
        assert results()[1][baseline] == pytest.approx(comparison)
    for new, old in zip(results()[2], tables, strict=True):
        pd.testing.assert_frame_equal(new[old.columns], old, rtol=1e-12)
