"""A cell that is seen to be wrong is mended or asked about, and never trained on."""

import zipfile

import numpy as np
import pandas as pd
import pytest

import fl_opzo
from experiments.common.datasets import Dataset
from fl_opzo.tasks.tables.predict import predict

RNG = np.random.default_rng(0)
CLEAN = pd.DataFrame({"site": np.repeat(list("abcd"), 60), "age": RNG.integers(20, 80, 240), "dose": RNG.random(240)})
CLEAN["y"] = 100 + 2 * CLEAN.age + 10 * CLEAN.dose + RNG.normal(size=240)
DECLARED = {"age": {"low": 18, "high": 90}, "dose": {"low": 0, "high": 1}, "y": {"low": 0, "high": 500}}


def fit(source, **options):
    return Dataset("", source, {"client": "site", "target": "y", "budget": 400, "workers": 1} | options).run()


def assert_right(run, rows=240):
    assert run.outcome.population.mean[1] == pytest.approx(2, abs=0.05) and run.summary["rows"] == rows


def coded(code):
    return CLEAN.assign(age=np.where(np.arange(240) % 40, CLEAN.age, code))


@pytest.mark.parametrize("code", [-999, 999, 9998, 777, -99.9])
def test_a_code_stops_the_run_until_it_is_named(code):
    with pytest.raises(ValueError, match=f"--na 'age={code}'.*--not-na 'age={code}'"):
        fit(coded(code))
    assert_right(fit(coded(code), na=f"age={code}"))
    assert abs(fit(coded(code), not_na=f"age={code}").outcome.population.mean[1]) < 1.5


@pytest.mark.parametrize("code", [-999, -1, 999])
def test_under_declared_bounds_a_code_is_missing_and_the_folder_says_so(code):
    assert_right(run := fit(coded(code), columns=DECLARED))
    assert "6 cells with a code" in "".join(run.summary["warnings"])


def test_a_code_among_new_rows_stops_the_prediction():
    model = fit(CLEAN).outcome.model
    with pytest.raises(ValueError, match="--na 'age=-999'"):
        predict(model, [coded(-999)])
    assert np.abs(predict(model, [coded(-999)], {"na": "age=-999"}).scores).max() < 3


def test_the_estimators_ask_too_and_issue_every_warning():
    def fitted(code, **options):
        return fl_opzo.PersonalizedRegressor(client="site", **options).fit(coded(code).drop(columns="y"), CLEAN.y)

    with pytest.raises(ValueError, match="-999"):
        fitted(-999)
    with pytest.warns(UserWarning, match="nearly equals the target"):
        assert fitted(-999, na=["age=-999"]).coef_[0] == pytest.approx(2, abs=0.05)
    with pytest.warns(UserWarning, match="4321 lies far"):
        fitted(4321)


def test_a_row_that_lost_a_cell_is_refused_or_left_out(tmp_path):
    lines = [line.split(",") for line in CLEAN[["site", "y", "age", "dose"]].to_csv(index=False).splitlines()]
    for cells in lines[5::20]:
        del cells[1]
    (path := tmp_path / "t.csv").write_text("".join(",".join(cells) + "\n" for cells in lines))
    with pytest.raises(ValueError, match=r"row 6: it has fewer cells.*--missing drop"):
        fit(path)
    assert_right(fit(path, missing="drop"), 228)


@pytest.mark.parametrize("whole", [False, True])
def test_sums_without_a_label_are_left_out(whole):
    sums = CLEAN.assign(site="d") if whole else CLEAN
    assert_right(fit(pd.concat([CLEAN, sums.groupby("site", as_index=False).sum()])))


def test_quoted_line_breaks_are_part_of_their_cell_under_declared_columns(tmp_path):
    CLEAN.assign(note=['seen "twice",\nreferred\n', '5" cut', "ok"] * 80).to_csv(
        path := tmp_path / "t.csv", index=False
    )
    assert_right(fit(path, columns=DECLARED))
    path.write_text(CLEAN.assign(note="ok").to_csv(index=False).replace("ok", '"open', 1))
    with pytest.raises(ValueError, match="row 2: a quote opens"):
        fit(path, columns=DECLARED)


@pytest.mark.parametrize(
    ("encoding", "names"), [("cp1250", "Plzeň Brno Třebíč Děčín"), ("cp1250", "Łódź Kraków Gdańsk Opole")]
)
def test_another_latin_code_page_is_asked_about(tmp_path, encoding, names):
    CLEAN.assign(site=np.repeat(names.split(), 60)).to_csv(path := tmp_path / "t.csv", index=False, encoding=encoding)
    with pytest.raises(ValueError, match=f"--encoding {encoding} for '{names.split()[0]}'"):
        fit(path)
    assert set(fit(path, encoding=encoding).clients) == set(names.split())


def write_ods(path, rows):
    def cell(value, percent):
        if isinstance(value, str):
            return f'<table:table-cell office:value-type="string"><text:p>{value}</text:p></table:table-cell>'
        kind, value = ("percentage", value / 100) if percent else ("float", value)
        return f'<table:table-cell office:value-type="{kind}" office:value="{value}"/>'

    gap = '<table:table-cell table:number-columns-repeated="2"/>'
    body = '<table:table-row table:number-rows-repeated="3"><table:table-cell/></table:table-row>'
    body += "".join(f"<table:table-row>{cell(y, False)}{gap}{cell(age, True)}</table:table-row>" for age, y in rows)
    spaces = " ".join(f'xmlns:{k}="urn:oasis:names:tc:opendocument:xmlns:{k}:1.0"' for k in ("office", "table", "text"))
    sheet = f'<office:spreadsheet><table:table table:name="S">{body}</table:table></office:spreadsheet>'
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body>{sheet}</office:body></office:document-content>",
        )


def test_a_percentage_means_the_same_in_every_format(tmp_path):
    rows = CLEAN[["age", "y"]]
    write_ods(tmp_path / "a.ods", [("age", "y"), *rows[:120].itertuples(index=False)])
    rows[120:].assign(age=rows.age.astype(str) + "%").to_csv(tmp_path / "b.csv", index=False)
    np.testing.assert_allclose(fit(tmp_path, client=None).outcome.models[:, 1], 2, atol=0.05)
    rows.assign(age=rows.age / 100).to_csv(tmp_path / "c.csv", index=False)
    with pytest.raises(ValueError, match=r"numbers from 0 to 1 in 'c\.csv'"):
        fit(tmp_path, client=None)


def test_a_quantile_from_batches_has_its_share_of_rows_below_it():
    y = 100 * np.exp(1.2 * RNG.normal(size=2000))
    X = np.random.default_rng(1).normal(size=(2000, 1))
    model = fl_opzo.PersonalizedRegressor(loss="quantile", quantile=0.1, batch=32).fit(X, y)
    assert np.mean(y < model.predict(X)) == pytest.approx(0.1, abs=0.015)


def test_the_hinge_loss_gives_classes_and_scores_but_no_probabilities():
    X, y = CLEAN[["age"]], np.where(CLEAN.age > 40, "old", "young")
    model = fl_opzo.PersonalizedClassifier(loss="hinge", budget=1000).fit(X, y)
    assert not hasattr(model, "predict_proba") and model.score(X, y) > 0.95
    assert ((model.decision_function(X) > 0) == (model.predict(X) == model.classes_[1])).all()
