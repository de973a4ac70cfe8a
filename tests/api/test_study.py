import io
import math
import random

import numpy as np
import pandas as pd
import pytest

import fl_opzo
from fl_opzo.runs.folder import RunFolder

BEST = {"south": np.array([3.0, 2.0]), "north": np.array([1.0, 2.0])}
PROBLEM = "[parameters]\na = { start = 0, low = -5, high = 5 }\nb = 0\n[sites]\nsouth = {}\nnorth = {}\n"


def measure(client, x, noise=0.0):
    wobble = np.sin(1e6 * (x @ [1, 2]))
    return math.nan if noise and wobble > 0.995 else float(np.sum((x - BEST[client]) ** 2) + noise * wobble)


def minimized(noise=0.0, **options):
    return fl_opzo.minimize({name: lambda x, name=name: measure(name, x, noise) for name in BEST}, [0, 0], **options)


def finish(open_study, noise=0.0):
    while trials := open_study().ask():
        for trial in random.Random(trials[0].id).sample(trials, len(trials))[: 1 + trials[0].id % 3]:
            open_study().tell(trial, measure(trial.client, trial.x, noise))
    return open_study().result()


@pytest.mark.parametrize(
    "options",
    [
        {"budget": 25},
        {"budget": 120, "solver": "ps", "fraction": 0.5, "domain": fl_opzo.Box(-4, 4, integer=[True, False])},
        {"budget": 110, "method": "fedzo", "lam": math.inf, "rounds": 4},
    ],
    ids=str,
)
def test_a_study_gives_the_models_of_minimize(options):
    study = fl_opzo.Study(list(BEST), [0, 0], **options)
    assert study.ask() == study.ask() and study.result().stop_reason == "running"
    ours, theirs = finish(lambda: study, 0.01), minimized(0.01, **options)
    np.testing.assert_equal(vars(ours), vars(theirs))
    assert study.done and study.ask() == []


def test_it_survives_a_kill_between_any_two_calls_and_takes_more_budget(tmp_path):
    options = {"budget": 30, "solver": "ps", "out": tmp_path}
    result = finish(lambda: fl_opzo.Study(list(BEST), [0, 0], **options))
    np.testing.assert_equal(vars(result), vars(minimized(budget=30, solver="ps")))

    study = fl_opzo.Study(list(BEST), [0, 0], **options | {"budget": 50})
    assert 30 < finish(lambda: study).evaluations <= 50
    told = pd.read_csv(tmp_path / "evaluations.csv")
    assert told.client.value_counts().max() == study.result().evaluations
    assert list(told.loss) == [measure(row.client, np.array([row.x0, row.x1])) for row in told.itertuples()]


@pytest.mark.parametrize("victim", ["save", "finish"])
def test_a_kill_within_tell_loses_no_value(tmp_path, monkeypatch, victim):
    def open_study():
        return fl_opzo.Study(list(BEST), [0, 0], budget=30, solver="ps", out=tmp_path)

    def die(*arguments):
        raise KeyboardInterrupt

    study = open_study()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(RunFolder, victim, die)
        finish(lambda: study)
    with (tmp_path / "told.jsonl").open("a") as file:
        file.write('\n[{"client": "north", "rou')
    study, expected = open_study(), minimized(budget=30, solver="ps")
    np.testing.assert_equal(vars(finish(lambda: study)), vars(expected))
    assert pd.read_csv(tmp_path / "evaluations.csv").client.value_counts().max() == expected.evaluations


def test_a_wrong_tell_is_refused_and_loses_nothing(tmp_path):
    study, other = (fl_opzo.Study(list(BEST), [0, 0], budget=30, out=tmp_path) for _ in range(2))
    first, second = study.ask()
    [stranger, _] = fl_opzo.Study(["west", "east"], [0, 0], budget=30).ask()
    with pytest.raises(ValueError, match="none that this study has asked for"):
        study.tell(stranger, 1.0)
    other.tell(first.id, 13.0)
    for trial, loss, message in ((first, 1.0, "told already"), (99, 1.0, "none that"), (second, "low", "a number")):
        with pytest.raises(ValueError, match=message):
            study.tell(trial, loss)
    assert study.ask() == other.ask() and second in study.ask() and first not in study.ask()
    with pytest.raises(ValueError, match="'lam' was"):
        fl_opzo.Study(list(BEST), [0, 0], lam=2, budget=30, out=tmp_path)


def test_the_command_line_finds_what_fit_would(cli, tmp_path):
    (tmp_path / "problem.toml").write_text(PROBLEM)
    run, file = tmp_path / "run", tmp_path / "told.csv"
    asked = cli("ask", run, "--problem", tmp_path / "problem.toml", "--lam", 2, "--budget", 16)
    (tmp_path / "problem.toml").unlink()
    while len(trials := pd.read_csv(io.StringIO(asked.out))):
        trials["loss"] = [measure(row.client, np.array([row.a, row.b])) for row in trials.itertuples()]
        trials.to_csv(file, sep=";", decimal=",", index=False, encoding="utf-16")
        assert cli("tell", run, file).status == 0
        asked = cli("ask", run)
    assert "is done" in asked.err and "told already" in cli("tell", run, file).out
    expected = minimized(lam=2, budget=16, domain=fl_opzo.Box([-5, -np.inf], [5, np.inf]), scale=[10, 1])
    np.testing.assert_array_equal(pd.read_csv(run / "models.csv", index_col=0).loc[list(BEST)], expected.models)


@pytest.mark.parametrize(
    ("rows", "message", "left"),
    [
        ("trial,loss\n1,NaN\n2,\n", "", [3, 2]),
        ("Trial,Loss\n1,failed\n2,0.5\n", "", [3, 4]),
        ("trial,loss\n1,2\n1,3\n", "is there twice", [1, 2]),
        ("trial,loss\n1,2\n7,3\n", "none that", [1, 2]),
        ("trial,loss\n1,2\n2,high\n", "row 3: the loss is 'high'", [1, 2]),
        ("trial,client,loss\n1,north,2\n", "is 'south''s", [1, 2]),
        ("trial,loss\n1,\n2,\n", "no row has a loss", [1, 2]),
        ("trial,cost\n1,2\n", "'loss'", [1, 2]),
    ],
)
def test_a_table_is_taken_whole_or_not_at_all(cli, tmp_path, rows, message, left):
    (tmp_path / "problem.toml").write_text(PROBLEM)
    (tmp_path / "told.csv").write_text(rows)
    assert cli("ask", tmp_path / "run", "--problem", tmp_path / "problem.toml", "--budget", 30).status == 0
    told = cli("tell", tmp_path / "run", tmp_path / "told.csv")
    assert (told.status, message in told.err) == (2 * bool(message), True), told.err
    assert list(pd.read_csv(io.StringIO(cli("ask", tmp_path / "run").out)).trial) == left
