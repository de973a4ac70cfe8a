"""Private runs on one machine: the accounts, the gate, the reading, and the models."""

import json

import numpy as np
import pandas as pd
import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chisquare, kstest

import fl_opzo
from experiments.common.datasets import Dataset, counts, synthetic
from experiments.common.private import Split, declared
from fl_opzo.problem.names import random_keys
from fl_opzo.tasks.private import gate

COLUMNS = {name: {"low": -10, "high": 10} for name in ("x0", "x1", "x2", "y")}
SITES = {"site": {"levels": [f"s{m}" for m in range(8)]}}


@pytest.fixture
def private(table, tmp_path):
    (tmp_path / "columns.toml").write_text(tomli_w.dumps({"columns": COLUMNS | SITES}))
    return [*table, "--columns", tmp_path / "columns.toml", "--epsilon", 3]


@pytest.fixture
def releases(monkeypatch):
    """The cost of each."""
    seen, release = [], gate.release
    monkeypatch.setattr(gate, "release", lambda *a: seen.append(a[3]) or release(*a))
    return seen


def summary(run):
    return json.loads((run / "summary.json").read_text())


def dataset(source, **options):
    """A file's clients are `a`, unless its columns declare others."""
    options = {"client": "site", "target": "y", "columns": COLUMNS, "workers": 1} | options
    if options["columns"]:
        sites = list(source["site"].unique()) if isinstance(source, pd.DataFrame) else ["a"]
        options["columns"] = {"site": {"levels": sites}} | options["columns"]
    return Dataset("", source, options)


@pytest.mark.parametrize(("epsilon", "delta"), [(0.1, 1e-5), (1, 1e-5), (6, 1e-3)])
def test_a_runs_releases_add_up_to_its_epsilon_by_an_independent_accountant(releases, epsilon, delta):
    from dp_accounting import GaussianDpEvent
    from dp_accounting.pld import PLDAccountant

    dataset(synthetic(4, 200)).run(epsilon=epsilon, delta=delta, rounds=5)
    *training, score = releases
    for costs in (training, [score]):
        accountant = PLDAccountant(value_discretization_interval=epsilon / 1000)
        for cost in costs:
            accountant.compose(GaussianDpEvent(cost**-0.5))
        assert accountant.get_epsilon(delta) == pytest.approx(epsilon, rel=1e-3)
        assert gate.epsilon_of(sum(costs), delta) <= epsilon


@pytest.mark.parametrize("deviation", [1, 3, 300])
def test_the_noise_has_exactly_the_chances_of_a_whole_number_gaussian(monkeypatch, deviation):
    monkeypatch.setattr(gate, "urandom", np.random.default_rng(0).bytes)
    values = np.arange(-12 * deviation, 12 * deviation + 1)
    chances, edge = np.exp(-((values / deviation) ** 2) / 2), 3 * deviation + 1  # the outer bins hold the tails
    expected = np.bincount(values.clip(-edge, edge) + edge, chances / chances.sum())
    draws = gate.exact_noise(deviation, (400, 1000)).ravel()
    assert chisquare(np.bincount(draws.clip(-edge, edge) + edge), expected * len(draws)).pvalue > 0.001


@pytest.mark.parametrize("cost", [1e-12, 0.25, 1e4])
@pytest.mark.parametrize("seeded", [False, True])
def test_the_gates_noise_is_normal_and_differs_between_clients(monkeypatch, cost, seeded):
    monkeypatch.setattr(gate, "urandom", np.random.default_rng(0).bytes)
    clips, draw = (
        np.arange(1.0, 101),
        gate.seeded_noise(random_keys(0, map(str, range(100)))) if seeded else gate.exact_noise,
    )
    sums = gate.release([], clips, 500, cost, draw) / clips[:, None]
    assert kstest(sums.ravel(), "norm", (0, cost**-0.5)).pvalue > 0.001 and len(np.unique(sums[:, 0])) == 100


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.floats(), min_size=3, max_size=3))
def test_no_vector_moves_a_sum_by_more_than_the_clip(vector):
    with_it, without = (
        gate.release(
            [(np.array(rows), np.zeros(len(rows), int), np.ones(len(rows)))], np.array([0.5]), 3, 1.0, lambda *_: 0
        )
        for rows in ([[0.1, 0.2, 9], vector], [[0.1, 0.2, 9]])
    )
    assert np.linalg.norm(with_it - without) <= 0.5


LINES = [f"a;{1 + m % 3},5;{m % 2}.250;0;{m % 4}".encode() for m in range(30)]
CELLS = st.sampled_from(
    [b"1,234", b"1.234", b"7", b"", b'"', b"Total", b"\xff\xc3", b"1e999", b"5 kg", b"x0", b"\0", b"1,5"]
)


@settings(derandomize=True, max_examples=80, deadline=None)
@given(st.lists(CELLS, min_size=3, max_size=5) | st.just(LINES[0].split(b";")[1:]), st.integers(0, 30))
def test_one_more_line_changes_no_other_row_or_its_side_of_the_split(tmp_path_factory, cells, place):
    def rows(lines):
        (path := tmp_path_factory.getbasetemp() / "lines.csv").write_bytes(b"\n".join([b"site;x0;x1;x2;y", *lines]))
        site = dataset(path, epsilon=1, holdout=0.4).open()[0]
        order, [training] = site.rows.split_by_content()
        values = np.column_stack([*site.rows.values.values()])[order]
        return pd.Series([f"{row} {place < training}" for place, row in enumerate(values)]).value_counts()

    before, after = rows(LINES), rows([*LINES[:place], b";".join([b"a", *cells]), *LINES[place:]])
    changes = after.sub(before, fill_value=0)
    assert before.sum() == 30 and changes.min() >= 0 and changes.sum() <= 1


@pytest.mark.parametrize("line", ["Total,9,9,9,9", "a Total,9,9,9,9", '"fever\nleprosy",1,1,1,1'])
def test_a_sum_or_a_broken_cell_makes_no_client(tmp_path, line):
    (tmp_path / "t.csv").write_text(f"site,x0,x1,x2,y\na,1,1,1,1\n{line}\n")
    rows = dataset(tmp_path / "t.csv", epsilon=1).open()[0].rows
    assert rows.clients == ("a",) and len(rows.owners) == 1 and "left out" in rows.notices[0]


def test_equal_rows_are_split_like_any_others():
    site = dataset(synthetic(1, 2).loc[[0] * 2000], epsilon=1).open()[0]
    assert abs(site.rows.split_by_content()[1][0] - 1600) < 60


@pytest.mark.parametrize("loss", ["squared", "logistic", "softmax", "poisson"])
def test_with_little_noise_the_models_are_those_without_privacy(loss):
    if loss == "poisson":
        frame, options = counts(6, 500, 2, rate=0.3), {"exposure": "years"}
    else:
        frame, options = synthetic(6, 500, 2, classes={"logistic": 2, "softmax": 3}.get(loss, 0)), {}
    data = dataset(frame, columns=declared(frame), loss=loss, holdout=0, **options)
    plain, private = (data.run(**more).outcome.models for more in ({"lam": "learn"}, {"epsilon": 50, "noise_seed": 0}))
    assert np.abs(private - plain).mean() < 0.06 * np.abs(plain).mean() + 0.03


@pytest.mark.parametrize("wider", [1, 100, 1000])
def test_kept_models_beat_released_ones_and_near_those_without_privacy_even_within_wide_bounds(wider):
    split = Split.of(synthetic(30, 100, 4, spread=0.2).assign(site=lambda t: t["site"].astype(str)), 0)
    columns = declared(split.rows)
    columns |= {name: {end: wider * x for end, x in own.items()} for name, own in columns.items() if "low" in own}
    run, kept = split.private(3, columns=columns)
    plain = split.scored(split.training.run(lam="learn", budget=1000).outcome.model)
    assert split.scored(kept) < min(split.scored(run.outcome.model), 1.03 * plain)


def test_bounds_that_are_too_wide_to_find_the_values_in_are_named():
    columns = COLUMNS | {"x1": {"low": -1e12, "high": 1e12}}
    _, warning = dataset(synthetic(8, 400), columns=columns).run(epsilon=3, noise_seed=0).summary["warnings"]
    assert "No spread of 'x1'" in warning


@pytest.mark.parametrize(("rows", "share"), [(1200, 1), (300, 0.1)])
def test_a_skewed_targets_mean_is_kept_or_the_run_warns(rows, share):
    rng, frame = np.random.default_rng(0), synthetic(8, rows)
    frame["y"] = np.exp(8 + 0.3 * frame["x0"] + rng.normal(size=8 * rows)) * (rng.random(8 * rows) < share)
    data = dataset(frame, columns=COLUMNS | {"y": {"low": 0, "high": 200_000}}, holdout=0)
    runs = [data.run(epsilon=2, noise_seed=seed) for seed in range(4)]
    ratio = np.mean([run.outcome.models[:, 0] for run in runs]) / frame["y"].mean()
    warned = np.mean(["skewed" in "".join(run.summary["warnings"]) for run in runs])
    assert (abs(ratio - 1) < 0.05 and not warned) if share == 1 else warned > 0.5


def test_a_client_whose_feature_spreads_far_more_than_the_others_does_not_diverge():
    frame = synthetic(40, 100, 2, spread=1)
    frame.loc[frame["site"] == "s0", "x0"] *= 30
    data = dataset(frame, columns=declared(frame), holdout=0)
    plain, private = (
        data.run(**more).outcome.models[0] for more in ({"lam": "learn"}, {"epsilon": 200, "noise_seed": 0})
    )
    assert abs(private[1] - plain[1]) < 0.05


def test_a_given_lam_of_inf_gives_one_model():
    assert np.ptp(dataset(synthetic()).run(epsilon=3, lam="inf").outcome.models, axis=0).max() < 1e-6


def test_the_folder_states_the_guarantee_and_only_the_site_hears_of_its_rows(cli, private, tmp_path, caplog):
    frame = synthetic(8, 400).assign(ward="A")
    frame.loc[5, ["ward", "x0"]] = "leprosy", 123456.0
    frame.to_csv(private[0], index=False)
    private[-3].write_text(tomli_w.dumps({"columns": COLUMNS | SITES | {"ward": {"levels": ["A", "B"]}}}))
    done = cli("fit", *private, "--out", run := tmp_path / "run", "--keep", own := tmp_path / "own")
    assert done.status == 0 and summary(run)["privacy"] == {"epsilon": 3, "delta": 1e-5, "seeded": False}
    assert "row 7, column 'ward'" in caplog.text and "clipped" in caplog.text and not summary(run)["warnings"]
    everything = b"".join(path.read_bytes() for path in run.iterdir())
    assert not any(word in everything for word in (b"leprosy", b"123456", b"row 7"))
    assert "more than 20.1 times as likely" in (run / "report.html").read_text()
    errors = {}
    for folder in (run, own):
        assert cli("predict", folder, private[0], "--out", tmp_path / "p.csv").status == 0
        errors[folder] = (pd.read_csv(tmp_path / "p.csv")["prediction"] - frame["y"]).drop(5).std()
    score = summary(run)["score"]
    assert errors[own] < errors[run] < 1.2 and score["low"] < score["by_row"] < score["high"]
    assert cli("resume", run, "--budget", 50000).status == 2
    assert cli("fit", "--config", run / "config.toml", "--out", tmp_path / "again").status == 0
    assert (run / "models.csv").read_text() != (tmp_path / "again/models.csv").read_text()


def test_a_run_that_can_learn_nothing_says_so():
    warned = [
        "too small" in "".join(dataset(synthetic(40, 5)).run(epsilon=0.05, noise_seed=s).summary["warnings"])
        for s in range(5)
    ]
    assert sum(warned) >= 4


def test_a_resumed_run_asks_for_no_release_again(cli, private, tmp_path, monkeypatch, releases):
    def interrupt(_, done, round_):
        if round_ == 4:
            raise KeyboardInterrupt

    assert cli("fit", *private, "--noise-seed", 1, "--out", tmp_path / "whole").status == 0
    whole, releases[:] = list(releases), []
    with monkeypatch.context() as patch:
        patch.setattr("fl_opzo.cli.display.Display.progress", interrupt)
        assert cli("fit", *private, "--noise-seed", 1, "--out", tmp_path / "cut").status == 130
    done = cli("resume", tmp_path / "cut")
    assert releases == whole and "not private" in done.out and summary(tmp_path / "cut")["privacy"]["seeded"]
    assert (tmp_path / "cut/models.csv").read_text() == (tmp_path / "whole/models.csv").read_text()


@pytest.mark.parametrize(
    ("more", "words"),
    [
        (["--lam", "auto"], "Tuning can't be private"),
        (["--loss", "absolute"], "has a kink"),
        (["--time", "x0"], "--time can't be private"),
        (["--batch", 8], "--batch doesn't work"),
        (["--target", "cost"], "isn't among the declared"),
        (["--epsilon", 0], "from 0.001"),
        (["--keep", "run/own"], "outside --out"),
        (["--loss", "logistic"], "Declare the levels"),
    ],
)
def test_what_cannot_be_private_is_refused(cli, private, tmp_path, monkeypatch, more, words):
    monkeypatch.chdir(tmp_path)
    done = cli("fit", *private, *more, "--out", "run")
    assert done.status == 2 and words in " ".join(done.err.split()) and not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("given", "words"),
    [(["--problem", "p.toml"], "black box"), (["--task", "a:b"], "PyTorch"), (["t.csv"], "needs --columns")],
)
def test_other_inputs_are_refused(cli, given, words):
    assert words in " ".join(cli("fit", *given, "--epsilon", 1, "--out", "unused").err.split())


@pytest.mark.parametrize(
    "entry", ["3", "{ low = 2, high = 1 }", "{ low = 0 }", '{ levels = ["a"] }', "{ low = 0, high = inf }"]
)
def test_a_malformed_declaration_names_its_file_and_column(cli, private, entry):
    private[-3].write_text(f"[columns]\ny = {entry}\n")
    done = cli("fit", *private, "--out", "unused")
    assert done.status == 2 and "columns.toml: column 'y'" in done.err


@pytest.mark.parametrize(
    "form",
    [{"sep": ";", "decimal": ","}, {"encoding": "cp1252"}, {"encoding": "utf-16", "sep": "\t"}, "xlsx", "parquet"],
)
def test_files_as_people_save_them_give_the_clean_rows(tmp_path, form):
    frame = synthetic(2, 20).round(3).assign(ward=["Süd", "Nord, 2"] * 20, day=pd.date_range("2024-01-01", periods=40))
    columns = COLUMNS | {"ward": {"levels": ["süd", "Nord, 2"]}, "day": {"low": "2024-01-05", "high": "2025-01-01"}}
    path = tmp_path / f"t.{form if isinstance(form, str) else 'csv'}"
    {"xlsx": frame.to_excel, "parquet": frame.to_parquet}.get(str(form), lambda *a, **k: frame.to_csv(*a, **k, **form))(
        path, index=False
    )
    values = dataset(path, columns=columns | SITES, epsilon=1).open()[0].rows.values
    np.testing.assert_array_equal(values["x0"], frame["x0"])
    assert values["ward"].tolist() == [1, 0] * 20 and values["day"][[0, 39]].tolist() == [19727, 19762]


def test_a_draft_says_that_it_is_not_public_and_serves_a_run_without_privacy(cli, tmp_path):
    frame = synthetic().assign(
        ward=["a", "b", "c", "NA"] * 80, smoker=["yes", "no"] * 160, day=pd.date_range("2024-01-01", periods=320)
    )
    frame.to_csv(tmp_path / "t.csv", index=False)
    table, draft = [tmp_path / "t.csv", "--client", "site", "--target", "y>0"], tmp_path / "columns.toml"
    done = cli("check", *table, "--draft", draft)
    assert "isn't public" in " ".join(done.out.split()) and "isn't public" in draft.read_text()
    assert cli("check", *table, "--draft", draft).status == 2  # it may have been edited since
    assert "8 clients, 320 rows" in cli("check", *table, "--columns", draft).out
    for name, more in (("plain", []), ("declared", ["--columns", draft])):
        assert cli("fit", *table, *more, "--budget", 4000, "--out", tmp_path / name).status == 0
    plain, own = (pd.read_csv(tmp_path / name / "models.csv") for name in ("plain", "declared"))
    pd.testing.assert_frame_equal(own.rename(columns={"smoker=yes": "smoker"}), plain, atol=0.01, rtol=0.01)


def test_new_rows_are_clipped_as_the_training_rows_were():
    frame = synthetic()
    model = fl_opzo.PersonalizedRegressor(columns=COLUMNS, budget=500).fit(frame[["x0", "x1", "x2"]], frame["y"])
    with pytest.warns(UserWarning, match="x0"):
        assert np.ptp(model.predict(pd.DataFrame({"x0": [10, 500, 900], "x1": 0, "x2": 0}))) == 0


@pytest.mark.parametrize("levels", [["no", "yes"], [0, 1], [False, True], ["a", "b", "never seen"]])
def test_a_private_classifier_has_the_declared_classes(levels):
    frame = synthetic(3, 400, 1, spread=0)
    labels = np.array(levels)[(frame["x0"] > 0).astype(int)]
    columns = {"x0": COLUMNS["x0"], "y": {"levels": levels}}
    model = fl_opzo.PersonalizedClassifier(columns=columns, epsilon=5, noise_seed=0)
    with pytest.warns(UserWarning, match="not private"):
        model.fit(frame[["x0"]].to_numpy(), labels, frame["site"])
    assert model.classes_.tolist() == levels and model.score(frame[["x0"]].to_numpy(), labels, frame["site"]) > 0.9


def test_a_label_of_very_few_rows_gets_a_notice():
    frame = synthetic().assign(ward=["A", "B"] * 159 + ["leprosy"] * 2)
    [notice] = dataset(frame, columns=None, holdout=0).run(budget=100).summary["notices"]
    assert "1 label of fewer than 5 rows" in notice and "leprosy" not in notice
