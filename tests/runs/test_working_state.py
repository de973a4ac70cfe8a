"""The lasting record alone is enough to go on from, when a later version drops the working state."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest

import fl_opzo
from fl_opzo.methods import training
from tests.runs.optima import gap
from tests.runs.stored import bowls


@pytest.fixture
def upgrade(monkeypatch):
    return lambda: monkeypatch.setattr(training, "WORKING_VERSION", training.WORKING_VERSION + 1)


def counted(losses, calls):
    def one(m, loss):
        def call(x):
            calls[m] += 1
            return loss(x)

        return call

    return [one(m, loss) for m, loss in enumerate(losses)]


@pytest.mark.parametrize("options", [{"budget": 80}, {"budget": 1500, "solver": "ps"}])
def test_an_interrupted_run_goes_on_from_its_record_within_its_budget(tmp_path, monkeypatch, upgrade, options):
    monkeypatch.setattr("fl_opzo.runs.journal._SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr("fl_opzo.runs.journal._WORK_FOR_EACH_SAVE", 0)
    calls = np.zeros(3, int)

    def interrupt(report):
        if report.round == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fl_opzo.minimize(counted(bowls(), calls), np.zeros(3), out=tmp_path / "run", callback=interrupt, **options)
    earlier = pd.read_csv(tmp_path / "run" / "history.csv")
    upgrade()
    result = fl_opzo.minimize(counted(bowls(), calls), np.zeros(3), out=tmp_path / "run", **options)
    assert gap("function", 1, result.models) < 0.005
    assert calls.max() <= options["budget"] + 2  # two calls time the losses before anything is stored
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "run" / "history.csv").head(len(earlier)), earlier)


def test_a_finished_run_keeps_its_models_and_takes_more_budget(tmp_path, upgrade):
    def run(budget):
        return fl_opzo.minimize(bowls(), np.zeros(3), budget=budget, solver="ps", out=tmp_path / "run")

    first = run(300)
    upgrade()
    np.testing.assert_array_equal(run(300).models, first.models)
    assert first.evaluations < (more := run(2000)).evaluations <= 2000 and gap("function", 1, more.models) < 0.001


@pytest.mark.parametrize(("options", "told"), [({"budget": 50}, 80), ({"budget": 200, "solver": "ps"}, 200)])
def test_a_studys_open_trials_keep_their_numbers_and_points(tmp_path, upgrade, options, told):
    def opened():
        return fl_opzo.Study(range(3), np.zeros(3), out=tmp_path / "study", **options)

    def tell_all(study, most=None):
        for trial in itertools.islice(iter(lambda: next(iter(study.ask()), None), None), most):
            values.append(losses[int(trial.client)](trial.x))
            study.tell(trial.id, values[-1])

    losses, values = bowls(), []
    tell_all(study := opened(), told)
    waiting = study.ask()
    upgrade()
    study = opened()
    assert waiting and study.ask() == waiting
    tell_all(study)
    kept = pd.read_csv(tmp_path / "study" / "evaluations.csv", converters={"loss": float})
    assert sorted(kept.loss) == sorted(values) and kept.client.value_counts().max() <= options["budget"]
    assert gap("study", 1, study.result().models) < 0.01


def test_a_table_resumes_without_its_working_state(cli, table, tmp_path, monkeypatch, upgrade):
    def interrupt(_, done, round_):
        if round_ == 9:
            raise KeyboardInterrupt

    def objective(name):
        return json.loads((tmp_path / name / "summary.json").read_text())["objective"]

    assert cli("fit", *table, "--lam", 1, "--out", tmp_path / "whole").status == 0
    with monkeypatch.context() as patch:
        patch.setattr("fl_opzo.cli.display.Display.progress", interrupt)
        assert cli("fit", *table, "--lam", 1, "--out", tmp_path / "cut").status == 130
    upgrade()
    assert cli("resume", tmp_path / "cut").status == 0
    assert objective("cut") == pytest.approx(objective("whole"), rel=0.002)
