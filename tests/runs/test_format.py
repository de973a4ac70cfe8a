"""Run folders of format 1, as its release wrote them. Every later version must open them: never write them anew."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fl_opzo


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


@pytest.mark.parametrize(
    "arguments", [["resume", "interrupted"], ["fit", "--config", "finished/config.toml", "--out", "again"]]
)
def test_a_checkpoint_and_a_config_lead_to_the_finished_run(cli, arguments):
    assert cli("resume", "finished").status == 0
    assert cli(*arguments).status == 0
    np.testing.assert_allclose(models(arguments[-1]), models("finished"), atol=0.02)


def test_an_interrupted_python_call_resumes():
    losses = [lambda x, centre=centre: 0.5 * float(np.sum((x - centre) ** 2)) for centre in (1, 3)]
    result = fl_opzo.minimize(losses, [0, 0], lam=1, budget=1000, domain=fl_opzo.Box(-5, 5), scale=1, out="function")
    np.testing.assert_allclose(result.models, [[1.5, 1.5], [2.5, 2.5]], atol=0.02)
    assert json.loads(Path("function/summary.json").read_text())["resumed_from_round"] > 0
