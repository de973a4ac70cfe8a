"""New rows for a finished run, and the CSV files that are written."""

import csv

import numpy as np
import pandas as pd
import pytest

from fl_opzo.data import read_rows, write_csv, write_table
from fl_opzo.errors import InputError
from fl_opzo.settings.data import DataOptions
from tests.data.tables import HEADER, OPTIONS, clean_table, load, write

ROW = dict(zip(HEADER, ["Nord", "2024-03-01", "12.50", "100", "coast", "yes", "040", "1.5"], strict=True))


@pytest.fixture
def read(tmp_path):
    schema, _ = load(write(tmp_path / "train.csv", clean_table()))

    def read(*rows, header=True, labelled=False, need_client=True, **options):
        path = write(tmp_path / "Süd.csv", [list(rows[0])] * header + [list(row.values()) for row in rows])
        return read_rows([path], schema, DataOptions(**OPTIONS | options), labelled=labelled, need_client=need_client)

    return read


def without(name):
    return {key: cell for key, cell in ROW.items() if key != name}


def test_rows_come_back_as_written(read):
    given = [ROW | {"note": " a, b "}, ROW | {"note": "NA", "site": "", "y": "", "dose": "?"}]
    rows = read(*given, labelled=True)
    assert rows.frame.to_dict("records") == given
    assert rows.clients == ["Nord", ""]
    assert np.isnan(rows.y).tolist() == [False, True]
    assert np.isnan(rows.x[:, 3]).tolist() == [False, True]


def test_the_target_and_client_may_be_absent(read):
    expected = read(ROW).x
    np.testing.assert_array_equal(read(without("y")).x, expected)
    bare = read(without("y"), header=False, names=tuple(HEADER))
    np.testing.assert_array_equal(bare.x, expected)
    assert "taken to be the target" in bare.warnings[0]
    np.testing.assert_array_equal(read(dict(reversed(ROW.items())), names=tuple(HEADER)).x, expected)
    assert read(without("site"), need_client=False).clients == [""]
    assert read(without("site"), client=()).clients == ["Süd"]
    assert read(ROW | {"site": " NORD"}, ROW | {"site": "Ost"}).clients == ["Nord", "Ost"]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (without("age"), "no column 'age'"),
        (without("site"), "no column 'site'"),
        (ROW | {"age": "old"}, "row 2, column 'age'"),
        (ROW | {"visit": "45352"}, "dates in the training data"),
        (ROW | {"visit": "01/03/2024"}, "--date-order"),
    ],
)
def test_rows_that_cannot_be_predicted(read, row, message):
    with pytest.raises(InputError, match=message):
        read(row)


@pytest.mark.parametrize(
    ("column", "cell"), [("région", "moon"), ("région", "7"), ("smoker", "maybe"), ("smoker", "2")]
)
def test_an_unseen_category_counts_as_missing_with_a_warning(read, column, cell):
    rows = read(ROW | {column: cell})
    np.testing.assert_array_equal(rows.x, read(ROW | {column: ""}).x)
    (warning,) = rows.warnings
    assert f"unseen in training ({cell!r})" in warning


def test_one_column_cannot_stand_for_two_that_differ_in_case():
    table = pd.DataFrame({"site": "A", "x": [1, 2, 4], "X": [5, 3, 4], "y": [0.5, 2, 1]})
    schema, _ = load(table, holdout=0)
    with pytest.raises(InputError, match="no column 'x'"):
        read_rows([table.drop(columns="x")], schema, DataOptions(**OPTIONS), labelled=False)


def test_another_scale_gets_a_warning(read):
    assert "standard deviations" in read(ROW | {"dose": "12500"}).warnings[0]
    assert "with %" in read(ROW | {"dose": "12%"}).warnings[0]


def test_dataframes_keep_every_row_and_need_no_features():
    schema, design = load(pd.DataFrame({"site": [1, 2], "x": [3, 3], "y": [0.5, 2.0]}), loss="squared")
    assert design.x.tolist() == [[1], [1]]
    rows = read_rows([pd.DataFrame({"site": [2.0, np.nan]})], schema, DataOptions(**OPTIONS), labelled=False)
    assert (rows.x.tolist(), rows.clients) == ([[1], [1]], ["2", ""])


def test_written_text_is_no_formula_and_still_matches(tmp_path):
    names = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "-7", "a\rb", 'say "x", y', "'quoted", "Süd"]
    numbers = np.random.default_rng(0).normal(size=len(names))
    table = pd.DataFrame({"site": names, "=x": numbers, "y": np.arange(len(names))})
    write_csv(table, tmp_path / "t.csv")
    with (tmp_path / "t.csv").open(encoding="utf-8", newline="") as stream:
        header, *rows = csv.reader(stream)
    assert header == ["site", "'=x", "y"]
    assert [row[0] for row in rows] == ["'" + name for name in names[:4]] + names[4:]
    assert [float(row[1]) for row in rows] == numbers.tolist()
    schema, _ = load(table)
    assert read_rows([tmp_path / "t.csv"], schema, DataOptions(**OPTIONS), labelled=False).clients == names
    assert [path.name for path in tmp_path.iterdir()] == ["t.csv"]


def test_a_failed_write_leaves_nothing(tmp_path):
    (tmp_path / "taken").mkdir()
    for place in ("taken", "absent/t.csv"):
        with pytest.raises(InputError, match="can't be written"):
            write_csv(pd.DataFrame({"a": [1]}), tmp_path / place)
    assert [path.name for path in tmp_path.iterdir()] == ["taken"]


@pytest.mark.parametrize(
    ("name", "read_back"),
    [
        ("p.xlsx", lambda path: pd.read_excel(path, dtype=object, engine="openpyxl")),
        ("p.parquet", pd.read_parquet),
        ("p.JSON", lambda path: pd.read_json(path, dtype=False, precise_float=True)),
        ("p.jsonl.gz", lambda path: pd.read_json(path, dtype=False, lines=True, precise_float=True)),
    ],
)
def test_output_has_the_format_of_its_name_and_text_stays_text(name, read_back, tmp_path):
    names = ["=1+1", "{=A1}", "007", "http://a.example", "#REF"]
    table = pd.DataFrame({"site": names, "x": ["1.50", "2", "3", "4", "-5"], "prediction": np.arange(5) / 8})
    write_table(table, tmp_path / name, ["x"])
    assert read_back(tmp_path / name).to_dict("list") == table.assign(x=[1.5, 2, 3, 4, -5]).to_dict("list")


def test_output_that_cannot_be_written_is_refused(tmp_path):
    write_table(pd.DataFrame({"a": ["=x"], "b": [1]}), tmp_path / "p.tsv")
    assert (tmp_path / "p.tsv").read_text() == "a\tb\n'=x\t1\n"
    for name, message in (("p.xls", "End the name in .csv"), ("p.xlsx", "Row 2 doesn't fit")):
        with pytest.raises(InputError, match=message):
            write_table(pd.DataFrame({"a": ["x" * 40_000]}), tmp_path / name)
    assert [path.name for path in tmp_path.iterdir()] == ["p.tsv"]
