"""Under declared columns, one row more changes nothing but that row: no client, no other row, and no failure."""

import datetime
import decimal
import gzip
import tomllib
import zipfile
from collections import Counter

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import tomli_w
import xlsxwriter
import xlwt

import fl_opzo
from fl_opzo.data import limits
from fl_opzo.data.declared.layout import Layout, merge_declared
from fl_opzo.data.declared.rows import read_declared, read_declared_table
from fl_opzo.data.schema.description import describe
from fl_opzo.data.schema.schema import encode
from fl_opzo.errors import InputError
from fl_opzo.settings.options import Settings, parse
from tests.data.neighbours import (
    BAD_BYTES,
    CLIENTS,
    COLUMNS,
    FORMATS,
    KINDS,
    WILD_DATE,
    frame,
    neighbours,
    usual_rows,
    write,
)

ROWS = usual_rows()
DECLARED = COLUMNS | {"site": {"levels": CLIENTS}}
NAMES = [name or "unnamed" for name in KINDS]


def read(source, *clients, **options):
    usual = {"client": "site", "target": "y", "columns": DECLARED, "epsilon": 1}
    return read_declared([source], Layout(parse(Settings, usual | options)), *clients)


def outcome(source, **options):
    """The clients and the rows, or the message of a refusal and no rows."""
    try:
        rows = read(source, **options)
    except InputError as error:
        return str(error), Counter()
    return rows.clients, Counter(map(repr, np.column_stack([rows.owners, *rows.values.values()]).tolist()))


def assert_neighbours(before, after):
    assert after[0] == before[0] and not before[1] - after[1] and (after[1] - before[1]).total() <= 1


def book(path, **sheets):
    with xlsxwriter.Workbook(path) as workbook:
        for name, lines in sheets.items():
            sheet = workbook.add_worksheet(name)
            for row, line in enumerate(lines):
                sheet.write_row(row, 0, line)
    return path


@pytest.mark.parametrize("suffix", FORMATS)
def test_every_format_gives_the_same_rows(tmp_path, suffix):
    clients, rows = outcome(write(tmp_path / f"t.{suffix}", ROWS))
    assert clients == CLIENTS and rows.total() == len(ROWS) and rows == outcome(frame(ROWS))[1]


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet", "xls", "ods"])
def test_one_odd_row_changes_nothing_else(tmp_path, suffix):
    path = tmp_path / f"t.{suffix}"
    before = outcome(write(path, ROWS))
    for rows in neighbours(ROWS):
        assert_neighbours(before, outcome(write(path, rows)))


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize("rows", [0, 3])
@pytest.mark.parametrize(
    "options",
    [
        {"client": None},
        {"client": "site,code", "missing": "drop", "na": "7", "case": "keep"},
        {"columns": DECLARED | {"note": {"levels": ["well", "words"]}, "seen": COLUMNS["day"]}, "decimal": "comma"},
        {"columns": DECLARED | {"y words": COLUMNS["y"], "": COLUMNS["y"]}},
        {"names": NAMES},
        {"names": ["site", "y"], "separator": "space", "sheet": "all", "features": "y"},
    ],
)
def test_nor_does_it_under_a_servers_options_or_in_a_table_of_few_rows(tmp_path, suffix, rows, options):
    path = tmp_path / f"t.{suffix}"
    before = outcome(write(path, ROWS[:rows]), **options)
    for more in neighbours(ROWS[:rows], seed=rows + len(str(options)), count=3):
        assert_neighbours(before, outcome(write(path, more), **options))


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_bad_text_and_wild_dates_in_stata_and_spss_are_missing(tmp_path, suffix):
    odd = ROWS[0] | {"site": "west", "ward": BAD_BYTES, "note": BAD_BYTES, "day": WILD_DATE, "code": 9}
    missing = odd | {"ward": None, "day": None, "code": None}
    path = write(tmp_path / f"t.{suffix}", [*ROWS[:5], odd, *ROWS[5:]])
    assert outcome(path) == outcome(frame([*ROWS, missing]))


def test_a_labelled_client_is_found_by_its_label_or_its_number_whatever_the_other_rows_hold(tmp_path):
    labels = {"site": {1: "north", 2: "south"}}
    table = pd.DataFrame({"site": [1.0, 2.0, 9.0], "y": [1.0, 2.0, 3.0]})
    pyreadstat.write_sav(table, tmp_path / "t.sav", variable_value_labels=labels)
    rows = read(tmp_path / "t.sav", ["north", "2"], columns={"y": COLUMNS["y"]})
    assert rows.clients == ("2", "north") and rows.values["y"].tolist() == [2, 1]


def test_no_cell_of_a_dataframe_decides_its_columns_type():
    before = outcome(frame(ROWS))
    cells = [10**5000, decimal.Decimal("sNaN"), "\ud800", [1], pd.NaT, pd.Timestamp("2024-01-01 12:00+09:00"), object()]
    for rows in [*neighbours(ROWS), *([dict.fromkeys(KINDS, cell), *ROWS] for cell in cells)]:
        assert_neighbours(before, outcome(frame(rows)))
    timed = [row | {"day": datetime.datetime(2024, 5, 1, 12)} for row in ROWS]
    assert_neighbours(outcome(frame(timed)), outcome(frame([ROWS[0], *timed])))


@pytest.mark.parametrize(
    "start", [b"\xff\xfe", b"PK\x03\x04", b"\x1f\x8b", b"PAR1\x15", b"$FL2@", b"\xd0\xcf\x11\xe0", b"a\rb", b"sep=;"]
)
@pytest.mark.parametrize("packed", [False, True])
def test_the_first_row_of_a_file_without_a_header_does_not_decide_its_format(tmp_path, start, packed):
    def saved(rows):
        path = write(tmp_path / "t.csv", rows, header=False)
        if packed:
            content, path = path.read_bytes(), tmp_path / "t.csv.gz"
            path.write_bytes(gzip.compress(content))
        return outcome(path, names=NAMES)

    assert saved(ROWS)[1].total() == len(ROWS)
    assert_neighbours(saved(ROWS), saved([ROWS[0] | {"site": start}, *ROWS]))


@pytest.mark.parametrize(
    ("encoding", "line"),
    [
        ("utf-8", b"north,1\rnorth,2\rnorth,3\n"),
        ("utf-8", b"north," + b"1" * 2 * limits.LINE_LENGTH + b"\n"),
        ("iso2022_jp", b"north,\x1b$B\n"),
        ("utf-16-le", "north,1\ud80a,\n".encode("utf-16-le", "surrogatepass")),
    ],
    ids=["returns", "long", "escape", "half a character"],
)
def test_a_lines_bytes_stay_within_it(tmp_path, encoding, line):
    def saved(more):
        content = "site,y\n".encode(encoding) + more + "south,1\nsouth,2\n".encode(encoding)
        (tmp_path / "t.csv.gz").write_bytes(gzip.compress(content, 1))
        return outcome(tmp_path / "t.csv.gz", encoding=encoding, features="y")

    assert saved(b"")[1].total() == 2
    assert_neighbours(saved(b""), saved(line))


@pytest.mark.parametrize(
    ("suffix", "probe", "options"),
    [("csv", "north", {}), ("xlsx", "north", {}), ("csv", None, {"separator": "bar"})],
)
def test_a_first_line_that_looks_like_a_row_cannot_be_probed(tmp_path, suffix, probe, options):
    path = write(tmp_path / f"t.{suffix}", ROWS, header=False)
    probe = probe or path.read_text().splitlines()[0]
    options = options | {"client": None, "target": probe, "columns": {probe: COLUMNS["y"]}}
    refusal = outcome(path, **options)
    assert "--header-row, --names" in refusal[0] and read(path, header_row=1, **options).clients == ("t",)
    assert outcome(write(path, ROWS[1:], header=False), **options) == refusal
    assert outcome(write(path, [], header=False), **options) == refusal


def test_the_sheet_is_the_first_or_each_one_whatever_rows_they_have(tmp_path):
    path, header = tmp_path / "t.xlsx", ["site", "y"]
    for own, other in [(0, 0), (0, 3), (3, 0), (3, 3)]:
        book(path, a=[header, *[["north", 1]] * own], b=[header, *[["south", 2]] * other], notes=[["Exported", 2024]])
        assert read(path, features="y").values["y"].tolist() == [1] * own
        assert read(path, features="y", client=None, sheet="all").clients == ("a", "b")
    book(path, cover=[["Visits"]], visits=[header, ["north", 1]])
    assert "--sheet" in outcome(path, features="y")[0]
    assert len(read(path, features="y", epsilon=None).owners) == len(read(path, features="y", sheet="2").owners) == 1


def test_merged_cells_formulas_and_a_far_corner_reach_no_other_row(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "t.xlsx") as workbook:
        sheet = workbook.add_worksheet()
        for row, line in enumerate([["site", "y", "age"], ["north", 1], ["north", 2], ["north", 3, "=1+1"]]):
            sheet.write_row(row, 0, line)
        sheet.merge_range("C2:C3", 50)
        sheet.write_row("A5", ["north", 4])
        sheet.write_formula("C5", "=30*2", None, 60)
        sheet.write("XFD1048576", "stray")
    rows = read(tmp_path / "t.xlsx", features="age")
    np.testing.assert_array_equal(rows.values["age"], [50, np.nan, np.nan, 60])
    assert "row 4, column 'age'" in rows.notices[0]


def test_xls_text_may_be_divided_within_a_character(tmp_path):
    for padding in ("", "x"):
        workbook = xlwt.Workbook()
        sheet = workbook.add_sheet("visits")
        for row, line in enumerate([["site", "y", "note"], ["north", 1, padding + "😀" * 5000]]):
            for position, cell in enumerate(line):
                sheet.write(row, position, cell)
        workbook.save(tmp_path / "t.xls")
        assert read(tmp_path / "t.xls", features="y").values["y"].tolist() == [1]


def test_xlsb_is_refused_by_its_format(tmp_path):
    with zipfile.ZipFile(tmp_path / "t.xlsb", "w") as archive:
        for name in ("[Content_Types].xml", "xl/workbook.bin"):
            archive.writestr(name, "")
    assert "Save it as xlsx or CSV" in outcome(tmp_path / "t.xlsb")[0]


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_no_limit_counts_the_declared_columns(tmp_path, monkeypatch, suffix):
    path = write(tmp_path / f"t.{suffix}", usual_rows(5000) if suffix == "csv" else ROWS)
    monkeypatch.setattr(limits, "OBJECT_CELLS", 20_000)
    assert len(read(path).owners) == len(read(path, features="age").owners) > 0


def test_the_clients_are_the_declared_names_in_their_order_and_spelling():
    table = frame([ROWS[0] | {"site": name} for name in ("NORTH", " north", "10.0", "Mrs Smith", None)])
    rows = read(table, ["site2", "North", "10", "9"])
    assert rows.clients == ("9", "10", "North", "site2") and rows.owners.tolist() == [1, 2, 2]
    assert "left out 1 row of a client that isn't declared (the first is row 4)" in rows.notices[-1]
    assert read(table, ["north"], case="keep").owners.tolist() == [0]
    assert read(table, epsilon=None).clients == CLIENTS
    assert read(table, epsilon=None, columns=COLUMNS).clients == ("10.0", "Mrs Smith", "NORTH")


def test_several_client_columns_are_declared_together_or_each_alone():
    table = frame([ROWS[0] | {"site": site, "note": note} for site, note in [("a/b", "c"), ("a", "b/c"), ("a", "1")]])
    together = read(table, client="site,note", columns=COLUMNS | {"site/note": {"levels": ["a/b/c", "z/9"]}})
    assert together.clients == ("a/b/c", "z/9") and together.owners.tolist() == [0, 0]
    assert [one.name for one in together.layout.columns] == ["age", "code", "day", "ward"]
    each = COLUMNS | {"site": {"levels": ["a"]}, "note": {"levels": [1, 2]}}
    assert read(table, client="site,note", columns=each).clients == ("a/1", "a/2")


@pytest.mark.parametrize(
    ("columns", "options", "words"),
    [
        ({}, {}, '"site" = { levels = ["north", "south"] }'),
        ({}, {"client": "site,code"}, '"site/code" = { levels = ["north/1", "south/1"] }'),
        ({"site": {"levels": ["1", "1.0"]}}, {}, "spellings of one name"),
        ({"site": {"levels": range(100_001)}}, {}, "1 to 100,000 clients"),
        ({"site": {"levels": range(50_000)}}, {"client": "site,code"}, "make 150,000 clients"),
        ({"site": {"levels": range(1001)}}, {"client": None}, "2 to 1,000 labels"),
    ],
)
def test_clients_that_are_not_properly_declared_are_refused(columns, options, words):
    assert words in outcome(frame(ROWS), columns=COLUMNS | columns, **options)[0]


def test_a_private_estimators_clients_count_as_declared():
    table, clients = pd.DataFrame(usual_rows(40)), [2**60 + 1, 2.0, "b", "B"] * 10
    model = fl_opzo.PersonalizedRegressor(columns={name: COLUMNS[name] for name in ("age", "y")}, epsilon=1, rounds=2)
    with pytest.warns(UserWarning):
        model.set_params(noise_seed=0).fit(table[["age"]], table["y"], clients)
    assert model.models_.index.tolist() == ["2", str(2**60 + 1), "B", "b"]


def test_an_estimator_refuses_a_declaration_whose_names_differ_from_its_columns():
    table = pd.DataFrame(usual_rows(40))
    model = fl_opzo.PersonalizedRegressor(columns={name: COLUMNS[name] for name in ("age", "y")})
    with pytest.raises(ValueError, match="declares 'age', which X lacks, and not 'x0'"):
        model.fit(table[["age"]].to_numpy(), table["y"])


def test_check_drafts_the_clients_and_shows_the_rows_that_are_left_out(cli, tmp_path):
    table, draft = [write(tmp_path / "t.csv", ROWS), "--client", "site,ward", "--target", "y"], tmp_path / "c.toml"
    assert cli("check", *table, "--draft", draft).status == 0
    columns = tomllib.loads(draft.read_text())["columns"]
    assert columns["site/ward"] == {"levels": ["north/A", "north/Süd", "south/A", "south/Süd"]}
    draft.write_text(tomli_w.dumps({"columns": COLUMNS | {"site/ward": {"levels": ["north/A", "north/Süd"]}}}))
    shown = " ".join(cli("check", *table, "--columns", draft).out.split())
    assert "2 clients, 6 rows" in shown and "left out 6 rows of a client that isn't declared" in shown


def test_a_block_of_rows_is_encoded_as_in_the_whole_design():
    counts = {"age": {"low": 1, "high": 100}, "code": {"low": 0, "high": 5}}
    rows = read(frame(ROWS), exposure="age", loss="poisson", target="code", columns=DECLARED | counts)
    order, training = rows.split_by_content()
    schema = rows.layout.schema(rows.clients, training, training)
    whole, block = rows.design(schema, order, training), rows.design_of(schema, order[3:8])
    for name in ("x", "y", "shifts"):
        np.testing.assert_array_equal(getattr(block, name), getattr(whole, name)[3:8])
    assert block.offsets.tolist() == [0, 5] and whole.offsets.tolist() == [0, 6, 12, 12]


def test_without_privacy_the_declared_columns_all_stay_and_are_standardized_by_their_clipped_rows():
    table = pd.DataFrame(
        {"x": [1, 3, 50, None], "ward": ["A", "b", "b", "?"], "flat": 2, "unread": "z", "y": [1, 2, 3, 6]}
    )
    columns = {name: {"low": 0, "high": 8} for name in ("x", "flat", "y")} | {"ward": {"levels": ["a", "b", "never"]}}
    settings = parse(Settings, {"target": "y", "columns": columns, "holdout": 0})
    rows = read_declared_table([table], settings)
    schema = merge_declared([describe(rows, settings, 0)], settings)
    assert schema.features == ("flat", "ward=b", "ward=never", "x")
    np.testing.assert_allclose(schema.means, [2, 2 / 3, 0, 4])
    np.testing.assert_allclose(schema.stds**2, [16, 1 / 6, 1, 26 / 4])
    assert (schema.target_mean, schema.target_std**2) == pytest.approx((3, 3.5))
    np.testing.assert_allclose(np.sort(encode(rows, schema, settings, 0).x[:, -1]) * schema.stds[-1], [-3, -1, 0, 4])
