"""Unfinished runs as commit 6d5e994 wrote them. Every later version must open them: never write them anew."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fl_opzo
from experiments.common.datasets import Dataset
from experiments.common.exact import Objective
from tests.runs.stored import CALLS, CENTRES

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
    exact = Objective.of(Dataset("stored", Path("table.csv"), TABLE))
    summary = json.loads(Path("batches/summary.json").read_text())
    assert 0 < summary["objective"] - exact.least < 0.05 * (exact(exact.zeros) - exact.least)
    assert summary["resumed_from_round"] > 0 and summary["evaluations_per_client"] <= 2000


@pytest.mark.parametrize("name", ["paper", "graph"])
def test_a_python_call_ends_as_an_undisturbed_one(name):
    np.testing.assert_allclose(CALLS[name](out=name).models, CALLS[name]().models, atol=0.005)
    assert json.loads(Path(name, "summary.json").read_text())["resumed_from_round"] > 0
