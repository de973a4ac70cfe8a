"""Runs as commits 6d5e994 and 74f22e2 wrote them. Every later version must open them: never write them anew."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fl_opzo
from experiments.common.datasets import Dataset
from experiments.common.exact import Objective
from fl_opzo.api.study import Trial
from tests.runs.optima import assert_as_good
from tests.runs.stored import CALLS, CENTRES, LATER_CALLS, STUDIES

OPTIMUM = (CENTRES + CENTRES.mean(axis=0)) / 2
TABLE = {"client": "site", "target": "y", "loss": "absolute"}


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parent / "format-2", tmp_path / "format-2"))
    shutil.copy(Path(__file__).parent / "format-1" / "table.csv", ".")


def measured(client, x, rng):
    return float(np.sum((x - CENTRES[int(client)]) ** 2) / 2 + 0.002 * rng.normal())


def study():
    return fl_opzo.Study(range(3), np.zeros(3), budget=60, out="noisy-study")


def test_a_noisy_study_keeps_what_was_told_and_goes_on():
    told, rng = pd.read_csv("noisy-study/evaluations.csv"), np.random.default_rng(1)
    opened = study()
    while trials := opened.ask():
        opened.tell(trials[0], measured(trials[0].client, trials[0].x, rng))
    np.testing.assert_allclose(opened.result().models, OPTIMUM, atol=0.02)
    assert set(told.loss) < set(pd.read_csv("noisy-study/evaluations.csv").loss)
    assert opened.result().evaluations == 60


def test_a_table_on_batches_resumes_within_its_budget(cli):
    assert cli("resume", "batches").status == 0
    exact = Objective.of(Dataset("stored", Path("table.csv"), TABLE), "training", **{"lam": 1, "ridge": 0.001} | TABLE)
    summary = json.loads(Path("batches/summary.json").read_text())
    assert 0 < summary["objective"] - exact.least < 0.05 * (exact(exact.zeros) - exact.least)
    assert summary["resumed_from_round"] > 0 and summary["evaluations_per_client"] <= 2000


@pytest.mark.parametrize("name", ["paper", "graph"])
def test_a_python_call_ends_as_well_as_an_undisturbed_one(name):
    assert_as_good(name, CALLS[name](out=name), CALLS[name]().models)
    assert json.loads(Path(name, "summary.json").read_text())["resumed_from_round"] > 0


def summary(name):
    return json.loads(Path(name, "summary.json").read_text())


def final(name):
    return pd.read_csv(f"final/{name}.csv", index_col="client")


@pytest.mark.parametrize("name", STUDIES)
def test_an_open_trials_id_is_retired_and_its_value_is_added_at_its_own_point(name):
    """This format stored no open trial's point."""
    lost, rng = pd.read_csv(f"final/{name}-trials.csv").to_numpy(), np.random.default_rng(1)
    told = [one["loss"] for line in Path(name, "told.jsonl").read_text().split("\n")[1:] for one in json.loads(line)]
    fl_opzo.Study(range(3), np.zeros(3), out=name, **STUDIES[name]).ask()

    opened = fl_opzo.Study(range(3), np.zeros(3), out=name, **STUDIES[name])
    late = [Trial(int(number), str(int(client)), np.array(x)) for number, client, *x in lost]
    with pytest.raises(ValueError, match=r"earlier version.*Pass them as x"):
        opened.tell(late[0].id, 1.0)
    values = [measured(trial.client, trial.x, rng) for trial in late]
    for trial, value in zip(late, values, strict=True):
        opened.tell(trial, value)
    while trials := opened.ask():
        for trial in trials:
            assert trial.id not in lost[:, 0]
            opened.tell(trial.id, measured(trial.client, trial.x, rng))

    np.testing.assert_allclose(opened.result().models, OPTIMUM, atol=0.02)
    kept = pd.read_csv(f"{name}/evaluations.csv", converters={"loss": float})
    np.testing.assert_allclose(kept.set_index("loss").loc[values], lost[:, 1:])
    assert set(told) < set(kept.loss)
    assert kept[~kept.loss.isin(values)].client.value_counts().max() <= STUDIES[name]["budget"]


def test_a_sheet_of_retired_trials_is_added_once(cli):
    sheet = pd.read_csv("final/open-study-trials.csv").set_axis(["trial", "client", "x0", "x1", "x2"], axis=1)
    sheet.assign(loss=np.arange(len(sheet)) + 0.5).to_csv("sheet.csv", index=False)
    first, again = (cli("tell", "open-study", "sheet.csv") for _ in range(2))
    assert first.out.count("added for") == len(sheet) and "Told 0 value(s)" in again.out


@pytest.mark.parametrize("name", ["surrogate", "surrogate-search"])
def test_an_interrupted_surrogate_ends_with_that_releases_models(name):
    np.testing.assert_allclose(LATER_CALLS[name](out=name).models, final(name), atol=1e-4)
    assert summary(name)["resumed_from_round"] > 0


def test_interrupted_paired_calls_end_as_well_as_in_that_release():
    assert_as_good("paired", LATER_CALLS["paired"](out="paired"), final("paired"))
    assert summary("paired")["resumed_from_round"] > 0


def test_an_interrupted_search_on_a_table_ends_with_that_releases_models(cli):
    assert cli("resume", "table-search").status == 0
    np.testing.assert_allclose(pd.read_csv("table-search/models.csv").iloc[:, 1:], final("table-search"), atol=0.01)


def test_an_interrupted_pytorch_run_ends_as_well_as_the_finished_one():
    pytest.importorskip("torch")
    assert LATER_CALLS["torch"](out="torch").evaluations <= 600 and summary("torch")["resumed_from_round"] > 0
    assert summary("torch")["score"]["by_client"] < 1.3 * summary("torch-finished")["score"]["by_client"]


def test_finished_runs_give_their_stored_models(cli):
    stored = pd.read_csv("surrogate-finished/models.csv", index_col="client")
    np.testing.assert_array_equal(LATER_CALLS["surrogate-finished"](out="surrogate-finished").models, stored)
    assert cli("predict", "table-finished", "table.csv", "--out", "predicted.csv").status == 0
    rows = pd.read_csv("predicted.csv")
    own = pd.read_csv("table-finished/models.csv", index_col="client").loc[rows.site].reset_index()
    expected = own.intercept + own.x0 * rows.x0 + own["colour=red"] * (rows.colour == "red")
    np.testing.assert_allclose(rows.prediction, expected, atol=1e-9)


def test_a_finished_pytorch_run_gives_its_stored_models():
    stored = pytest.importorskip("safetensors.numpy").load_file("torch-finished/models/1.safetensors")
    model = LATER_CALLS["torch-finished"](out="torch-finished").model(1)
    np.testing.assert_array_equal(model.weight.detach(), stored["weight"])


def test_a_finished_run_goes_on_to_a_larger_budget(cli):
    before = summary("table-finished")
    assert cli("resume", "table-finished", "--budget", 6000).status == 0
    after = summary("table-finished")
    assert after["objective"] <= before["objective"] + 1e-12
    assert before["evaluations_per_client"] < after["evaluations_per_client"] <= 6000
