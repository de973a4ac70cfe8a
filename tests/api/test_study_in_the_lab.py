"""What happens in a lab every week. Nothing that was measured may be lost or misfiled."""

import io
import json
import math
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import fl_opzo

pytestmark = pytest.mark.filterwarnings("ignore:The run may have fallen short", "ignore:.*missed up to")
CENTRES = {"a": np.array([1.0, 2.0]), "b": np.array([2.0, 1.0]), "c": np.array([0.6, 0.9])}
BEST = (2 * np.array([*CENTRES.values()]) + np.mean([*CENTRES.values()], axis=0)) / 3  # at λ = 1
OVENS = """[parameters]
degrees = { start = 180, low = 140, high = 260 }
minutes = { start = 25.5, low = 10, high = 60 }
[sites]
north = {}
south = {}
"""
HEADER = "trial,client,degrees,minutes,loss\n"


def study(budget=40, **options):
    return fl_opzo.Study(list(CENTRES), [0, 0], budget=budget, **options)


def measure(client, x, number=0, noise=0.05):
    return float(np.sum((x - CENTRES[client]) ** 2) + noise * np.random.default_rng(number).normal())


def run(opened, value=lambda trial: measure(trial.client, trial.x, trial.id), batches=2000):
    """Returns the batches of trials. A study that never ends fails."""
    asked = []
    while len(asked) < batches and (trials := opened.ask()):
        asked.append(trials)
        for trial in trials:
            opened.tell(trial, value(trial))
    assert len(asked) < 2000
    return asked


def error(opened):
    return np.abs(opened.result().models - BEST).max()


def test_maximizing_finds_what_minimizing_the_negatives_does(tmp_path):
    run(high := study(maximize=True, out=tmp_path), lambda trial: -measure(trial.client, trial.x, trial.id))
    run(low := study())
    np.testing.assert_array_equal(high.result().models, low.result().models)
    assert pd.read_csv(tmp_path / "evaluations.csv").loss.min() < -4
    with pytest.raises(ValueError, match="maximize"):
        study(out=tmp_path)


@pytest.mark.parametrize("noise", [0, 0.05])
def test_four_trials_at_once_end_near_the_optimum_in_a_third_of_the_batches(noise):
    asked = run(opened := study(parallel=4), lambda trial: measure(trial.client, trial.x, trial.id, noise))
    counts = pd.DataFrame([pd.Series([trial.client for trial in batch]).value_counts() for batch in asked])
    assert counts.max().max() == 4 == counts.iloc[0].min() and counts.sum().max() <= 40 and len(asked) <= 14
    assert error(opened) < (0.05 if noise else 1e-3)


def test_ps_asks_ahead_only_for_what_it_would_ask_anyway():
    def value(trial):
        return measure(trial.client, trial.x, noise=0) + 0.01 * math.sin(1e6 * trial.x.sum())

    together, single = study(120, solver="ps", parallel=4), study(120, solver="ps")
    assert len(run(together, value)) < 0.6 * len(run(single, value))
    np.testing.assert_array_equal(together.result().models, single.result().models)


def test_earlier_measurements_cost_no_budget_and_are_used(tmp_path):
    helped, plain, rng = study(14, out=tmp_path), study(14), np.random.default_rng(0)
    for number, (client, x) in enumerate((name, rng.normal(1, 1, 2)) for name in CENTRES for _ in range(40)):
        helped.add(client, x, measure(client, x, 1000 + number))
    assert sum(map(len, run(helped))) <= 3 * 14 and run(plain)
    assert error(helped) < min(0.03, error(plain) / 2) and len(pd.read_csv(tmp_path / "evaluations.csv")) > 120


def test_a_measurement_that_is_added_once_it_is_done_changes_the_result():
    run(opened := study(10, lam=0), lambda trial: measure(trial.client, trial.x, noise=0) ** 0.75)
    opened.add("a", CENTRES["a"], 0.0)
    np.testing.assert_array_equal(opened.result().models[0], CENTRES["a"])


@pytest.mark.parametrize("noise", [0, 0.05])
def test_values_are_filed_at_the_settings_that_were_used(noise, tmp_path):
    opened = study(50, out=tmp_path)
    while trials := opened.ask():
        for trial in trials:
            used = np.round(trial.x * 2) / 2 + [0.3, 0]
            opened.tell(trial, measure(trial.client, used, trial.id, noise), x=used)
    filed = pd.read_csv(tmp_path / "evaluations.csv")
    assert np.allclose(filed.x1 % 0.5, 0) and error(opened) < 0.3


@pytest.mark.parametrize("batches", [1, 25, 2000])
def test_a_corrected_slip_leaves_no_trace_and_loses_no_value(batches, tmp_path):
    opened, slip = study(out=tmp_path), 1 if batches == 1 else 37
    asked = run(opened, lambda trial: measure(trial.client, trial.x, trial.id) - 50 * (trial.id == slip), batches)
    [trial] = [trial for batch in asked for trial in batch if trial.id == slip]
    opened.correct(slip, measure(trial.client, trial.x, slip))
    asked += run(opened := study(out=tmp_path))
    filed = pd.read_csv(tmp_path / "evaluations.csv")
    assert len(filed) == sum(map(len, asked)) <= 120 and filed.loss.min() > -1 and error(opened) < 0.15


def test_ps_says_what_it_cannot_use():
    run(opened := study(60, solver="ps"), batches=45)
    with pytest.raises(ValueError, match="can't be corrected: this study runs PS"):
        opened.correct(1, 5.0)
    with pytest.warns(UserWarning, match="runs PS"):
        opened.add("a", [1, 1], 1.0)


@pytest.mark.parametrize("solver", ["surrogate", "ps"])
@pytest.mark.parametrize(("first", "last"), [(20, 55), (0, 30), (0, math.inf), (20, math.inf)])
def test_a_site_that_is_down_stops_nothing(first, last, solver):
    calls, opened = [], study(100 if solver == "surrogate" else 300, solver=solver)

    def value(trial):
        calls.extend([trial] * (trial.client == "a"))
        down = trial.client == "a" and first < len(calls) <= last
        return math.nan if down else measure(trial.client, trial.x, trial.id) + 100 * (trial.client == "a")

    run(opened, value)
    own = np.array([*CENTRES.values()])[last == math.inf :]
    best = (2 * own + own.mean(axis=0)) / 3
    assert np.abs(opened.result().models[last == math.inf :] - best).max() < (0.1 if last < math.inf else 0.35)
    assert any("'a' missed" in text for text in opened.result().warnings)


def test_the_others_go_on_without_a_site_that_is_called_down():
    run(opened := study(), batches=15)
    opened.tell(next(trial for trial in iter(lambda: opened.ask()[0], None)), "down")
    while trials := [trial for trial in opened.ask() if trial.client != "a"]:
        assert "Down: 'a'" in opened.result().warnings[-1]
        for trial in trials:
            opened.tell(trial, measure(trial.client, trial.x, trial.id))
    assert opened.done and np.abs(opened.result().models - BEST)[1:].max() < 0.15


def test_a_callback_may_read_the_result(tmp_path):
    seen = []
    run(opened := study(20, out=tmp_path, callback=lambda report: seen.append((report.round, opened.result().rounds))))
    assert len(seen) > 2 and all(ours == theirs for ours, theirs in seen)


@pytest.mark.parametrize("options", [{}, {"parallel": 3}, {"solver": "ps", "budget": 80}], ids=str)
@pytest.mark.parametrize("kept", [("told.jsonl",), ("told.jsonl", "asked.json", "study.npz", "config.toml")])
def test_the_told_values_rebuild_it(kept, options, tmp_path):
    opened = study(out=tmp_path, **options)
    run(opened, batches=8 if "parallel" in options else 30)
    before, waiting = opened.result(), opened.ask()
    for path in tmp_path.iterdir():
        if path.name not in kept:
            path.unlink()
    again = study(out=tmp_path, **options)
    assert again.ask() == waiting and again.result().history == before.history
    np.testing.assert_array_equal(again.result().models, before.models)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda text: None, "is missing"),
        (lambda text: text[: text.rindex("\n")], "was cut: it has 29 of the 30"),
        (lambda text: text.replace('"loss": 5', '"loss": 6', 1), "was edited"),
        (lambda text: text.replace('"client": "b"', '"client": "d"'), "was edited"),
        (lambda text: "\n".join(text.split("\n")[::2]), "was edited"),
    ],
)
def test_a_log_that_is_not_whole_is_named(change, words, tmp_path):
    run(study(out=tmp_path), batches=10)
    text = change((log := tmp_path / "told.jsonl").read_text())
    log.unlink() if text is None else log.write_text(text)
    with pytest.raises(ValueError, match=f"told.jsonl {words}"):
        study(out=tmp_path)


def test_the_budget_can_be_raised_while_it_runs(tmp_path):
    first = study(20, out=tmp_path)
    asked, waiting = run(first, batches=12), first.ask()
    raised = study(50, out=tmp_path)
    assert raised.ask() == waiting
    asked += run(first)
    assert 120 < sum(map(len, asked)) <= 150 and raised.done and error(raised) < 0.05
    models = raised.result().models
    for path in tmp_path.glob("checkpoint*"):
        path.unlink()
    np.testing.assert_array_equal(study(50, out=tmp_path).result().models, models)


def test_several_processes_may_create_it_at_once(tmp_path):
    code = (
        "import sys, fl_opzo; made = fl_opzo.Study; print(flush=True); input(); name = sys.argv[2];"
        "study = made(list('abc'), [0, 0], budget=40, out=sys.argv[1]);"
        "study.tell(next(trial for trial in study.ask() if trial.client == name), 1.0)"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    started = [subprocess.Popen([sys.executable, "-c", code, tmp_path / "new", name], **pipes) for name in CENTRES]
    assert all(one.stdout.readline() for one in started)
    for one in started:
        one.stdin.write(b"\n"), one.stdin.flush()
    assert [(one.communicate(), one.returncode)[1] for one in started] == [0, 0, 0]
    assert [trial.id for trial in study(out=tmp_path / "new").ask()] == [4, 5, 6]


@pytest.fixture
def tell(cli, tmp_path):
    (tmp_path / "ovens.toml").write_text(OVENS)
    assert cli("ask", tmp_path / "run", "--problem", tmp_path / "ovens.toml", "--budget", 40).status == 0

    def told(text, *flags):
        """Also gives the rows of evaluations.csv."""
        (tmp_path / "sheet.csv").write_text(text)
        ended, file = cli("tell", tmp_path / "run", tmp_path / "sheet.csv", *flags), tmp_path / "run/evaluations.csv"
        ended.rows = pd.read_csv(file).to_numpy().tolist() if file.exists() else []
        return ended

    return told


def test_a_sheet_is_taken_again_as_it_is_filled_in(tell):
    monday = HEADER + ",north,200,40,0.9\n1,north,180.0,25.5,1.5\n2,south,180.0,25.5,"
    assert "trial 1, north: 1.5" in tell(monday).out
    tuesday = tell(monday + "2.5\n,north,200,40,0.9\n")
    assert "Told 2 value(s). 2 row(s) were told already" in tuesday.out and len(tuesday.rows) == 4
    assert "--correct" in tell(monday + "2.6").err
    assert tell(monday + "2.6", "--correct").rows[-1] == ["south", 180, 25.5, 2.6]


def test_changed_settings_are_taken_with_a_notice(tell):
    told = tell(HEADER + "1,North,200,25.5,1.5\n")
    assert "degrees 200 in place of 180" in told.out and told.rows == [["north", 200, 25.5, 1.5]]
    assert "Told 0" in tell(HEADER + "1,north,200,25.5,1.5\n").out


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("trial,client,pH,salt,loss\n2,south,7.0,0.3,790\n", "another study's"),
        ("trial,client,degrees (C),minutes,loss\n2,south,150,25.5,1\n", "put the header back"),
        (HEADER + "2,south,180,25.5,1\n2,south,180,25.5,2\n", "trial 2 is there twice"),
        (HEADER + "2,lab2,180,25.5,790\n", "no client 'lab2'"),
        (HEADER + "2,south,7.0,0.3,790\n", "far outside"),
        (HEADER + "2,south,hot,25.5,1\n", "'degrees' is 'hot'"),
        (HEADER + "1,north,180,25.5,1\n,south,,25.5,1\n", "row 3 has no trial"),
        (HEADER.replace(",", ";") + "1;north;180.0;25.5;1,250\n2;south;180.0;25.5;2,375\n", "--decimal"),
        (HEADER.replace(",", ";") + "1;north;180.0;25.5;1.250\n", "--decimal"),
    ],
)
def test_a_doubtful_sheet_is_refused_whole(tell, text, words):
    told = tell(text)
    assert told.status == 2 and words in told.err and not told.rows


@pytest.mark.parametrize(
    ("rows", "flags"),
    [
        ("1;north;180.0;25.5;1,250\n2;south;180.0;25.5;0,5\n", ()),
        ("1;north;180;25,5;1,250\n", ()),
        ("1;north;180.0;25.5;1,250\n", ("--decimal", "comma")),
    ],
)
def test_the_decimal_mark_comes_from_what_the_user_wrote(tell, rows, flags):
    assert tell(HEADER.replace(",", ";") + rows, *flags).rows[0] == ["north", 180, 25.5, 1.25]


def test_ask_takes_a_goal_and_several_trials_and_names_the_budget_it_assumes(cli, tmp_path):
    (tmp_path / "ovens.toml").write_text("maximize = true\n" + OVENS)
    first = cli("ask", tmp_path / "run", "--problem", tmp_path / "ovens.toml", "--parallel", 3)
    assert "20,000 measurements" in first.err and len(pd.read_csv(io.StringIO(first.out))) == 6
    for path in (tmp_path / "run").glob("checkpoint*"):
        path.unlink()
    again = cli("ask", tmp_path / "run")
    assert (again.out, again.err) == (first.out, "")


def test_fit_maximizes_a_problem_file_too(cli, tmp_path):
    (tmp_path / "lab_yields.py").write_text("crop = lambda x: 5 - (x[0] - 2) ** 2")
    problem = 'maximize = true\n[parameters]\nx = 0\n[sites]\nonly = { loss = "lab_yields:crop" }'
    (tmp_path / "problem.toml").write_text(problem)
    assert cli("fit", "--problem", tmp_path / "problem.toml", "--budget", 30, "--out", tmp_path / "run").status == 0
    assert pd.read_csv(tmp_path / "run/models.csv").x[0] == pytest.approx(2)
    assert json.loads((tmp_path / "run/summary.json").read_text())["objective"] == pytest.approx(-5)


@pytest.mark.parametrize("clients", [["a"], list(CENTRES)], ids=len)
@pytest.mark.parametrize("turn", [0, 4, 5])
def test_a_slip_in_calibration_can_be_corrected_when_no_budget_is_left(clients, turn):
    slipped, opened = 1 + turn * len(clients), fl_opzo.Study(clients, [0, 0], 0, 30)
    asked = run(opened, lambda trial: measure(trial.client, trial.x, trial.id) * (10 if trial.id == slipped else 1))
    opened.correct(slipped, measure("a", next(one.x for batch in asked for one in batch if one.id == slipped)))
    assert len(run(opened)) <= 3 and opened.result().stop_reason == "budget_spent" and opened.result().evaluations <= 30
    np.testing.assert_allclose(opened.result().models[0], CENTRES["a"], atol=0.1)


def test_an_added_value_can_be_corrected(tmp_path):
    opened = study(out=tmp_path)
    first, second = opened.add("a", [1, 2], 0.5), opened.add("b", [2, 1], -100)
    study(out=tmp_path).correct(second, 0.1)
    assert first != second and pd.read_csv(tmp_path / "evaluations.csv").loss.tolist() == [0.5, 0.1]
    run(opened)
    assert error(opened) < 0.1


def test_the_log_alone_refuses_another_call_and_says_that_open_trials_are_lost(tmp_path):
    run(study(out=tmp_path, parallel=4), batches=2)
    for file in tmp_path.iterdir():
        if file.name != "told.jsonl":
            file.unlink()
    with pytest.raises(ValueError, match="another start, scale, domain, seed or goal"):
        study(out=tmp_path, maximize=True)
    with pytest.warns(UserWarning, match="may now stand for other points"):
        assert study(out=tmp_path, parallel=4).ask()


def test_force_replaces_a_study_at_once_only_if_nothing_was_told(tmp_path):
    study(out=tmp_path / "run").ask()
    run(study(30, out=tmp_path / "run", force=True), batches=1)
    with pytest.warns(UserWarning, match="run.replacement until it is done"):
        study(20, out=tmp_path / "run", force=True)
    assert len(pd.read_csv(tmp_path / "run/evaluations.csv")) == 3


def test_a_sheet_corrects_settings_and_added_rows(tell):
    tell(HEADER + "1,north,150,25.5,1.5\n,south,200,30,125\n")
    corrected = tell(HEADER + "1,north,180,25.5,1.5\n,south,200,30,1.25\n", "--correct")
    assert corrected.rows == [["north", 180, 25.5, 1.5], ["south", 200, 30, 1.25]]


def test_rounded_settings_and_the_studys_own_table_add_nothing_twice(tell, tmp_path):
    rows = tell(HEADER + "1,north,179.99994,25.51234,1.5\n,south,200.123456,30,2\n").rows
    assert tell(HEADER + "1,north,180,25.51,1.5\n,south,200.12,30,2\n").rows == rows
    assert tell((tmp_path / "run/evaluations.csv").read_text()).rows == rows


def test_a_sheet_whose_settings_are_all_far_off_needs_a_confirmation(cli, tell, tmp_path):
    sheet = pd.read_csv(io.StringIO(cli("ask", tmp_path / "run", "--parallel", 4).out))
    far = sheet.assign(degrees=230, loss=1.0).to_csv(index=False)
    assert "as in another study's sheet" in tell(far).err and len(tell(far, "--correct").rows) == 8


def test_settings_that_were_sorted_apart_from_their_trials_are_refused(cli, tmp_path):
    run(opened := study(out=tmp_path / "run"), batches=12)
    one, other = opened.ask()[:2]
    rows = [[one.id, one.client, *other.x, 1], [other.id, other.client, *one.x, 2]]
    pd.DataFrame(rows, columns=["trial", "client", "x0", "x1", "loss"]).to_csv(tmp_path / "sheet.csv", index=False)
    assert f"has the settings of trial {other.id}" in cli("tell", tmp_path / "run", tmp_path / "sheet.csv").err
