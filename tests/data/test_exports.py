"""What people's exports mean: codes, rows that aren't data, workbook cells, labels, and spellings with two meanings."""

import datetime
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import xlsxwriter
import xlwt

from fl_opzo.cli.check import check
from fl_opzo.data import encode, read_rows, read_table
from fl_opzo.data.values.suspects import far_values
from fl_opzo.errors import InputError
from fl_opzo.settings.data import DataOptions
from tests.data.tables import OPTIONS, assert_same, load, said, text, values, write
from tests.data.test_forms import saved, xlsx

RANDOM = np.random.default_rng(0)
SITES = ("north", "south", "west")
HEADER = ["site", "kind", "x", "y"]
ROWS = [
    [site, "ab"[row % 2], round(RANDOM.uniform(5, 15), 1), round(RANDOM.uniform(20, 40), 2)]
    for site in SITES
    for row in range(8)
]
FRAME = pd.DataFrame(ROWS, columns=HEADER)


def new_rows(source, schema, **options):
    return read_rows([source], schema, DataOptions(**OPTIONS | options), labelled=False)


def in_units(rows, schema, feature):
    place = schema.features.index(feature)
    return rows.x[:, 1 + place] * schema.stds[place] + schema.means[place]


def cycled(*cells):
    return [cells[row % len(cells)] for row in range(len(ROWS))]


@pytest.mark.parametrize("codes", [[77], [-1234.5], [97, 98, 99], [-9, 888], [-(2**31), 2**31], [9999, 99999]])
def test_codes_are_named_whatever_their_digits(codes):
    scale = np.tile([1.0, 2, 3, 4, 5], 8)
    assert far_values(np.r_[scale, codes, codes[0]]) == codes


@pytest.mark.parametrize("draw", ["normal", "exponential", "lognormal", "poisson"])
def test_honest_tails_are_seldom_taken_for_codes(draw):
    samples = getattr(np.random.default_rng(0), draw)(size=(200, 50)).astype(float)
    assert sum(bool(far_values(sample)) for sample in samples) <= 2


@pytest.mark.parametrize(
    ("cells", "code"),
    [
        (np.float32(cycled(1, 2, 3, 4, 2, 3, 1, -99.9)), "-99.9"),
        (np.float32(cycled(1, 2, 3, 4, 2, 3, 1, -3.4028235e38)), "-3.4028234663852886e+38"),
        (pd.to_datetime(cycled(*(f"2024-0{month}-01" for month in range(1, 8)), "1900-01-01")), "1900-01-01"),
    ],
)
def test_the_advised_option_removes_the_code(cells, code):
    table = FRAME.assign(z=cells)
    try:
        advice = said(load(table))
    except ValueError as refusal:  # it is written as codes are
        advice = str(refusal)
    assert f"--na 'z={code}'" in advice
    after = said(load(table, na=(f"z={code}",)))
    assert "Imputed 3 missing values of 'z'" in after
    assert "far from" not in after


@pytest.mark.parametrize(
    ("trained", "new", "message"),
    [
        (np.linspace(5, 15, 24), [10, -450, 11], "row 2, column 'z': -450 lies far outside"),
        (np.linspace(5, 15, 24), [10, 11, 95], "row 3, column 'z': 95 lies far outside"),
        (np.geomspace(1e3, 1e6, 24), [5e4, -5, 2e3], "-5 lies far outside"),
        (np.linspace(0, 40, 24), [0.1, 0.2, 0.25, 0.3, 0.4], "all values of 'z' are at most 0.4"),
        (np.linspace(5, 15, 24), [3, 10, 18], None),
        (np.geomspace(1e3, 1e6, 24), [500, 5e4, 2e6], None),
    ],
)
def test_new_values_far_from_the_training_rows(trained, new, message):
    schema, _ = load(FRAME.assign(z=trained), holdout=0)
    warnings = new_rows(FRAME.head(len(new)).assign(z=new), schema).warnings
    assert [message in warning for warning in warnings] == ([True] if message else [])


def with_subtotals(label, before=False, kind=""):
    table = [HEADER]
    for site in SITES:
        rows = [row for row in ROWS if row[0] == site]
        total = [label.format(site), kind, *(round(sum(row[at] for row in rows), 2) for at in (2, 3))]
        table += [total, *rows] if before else [*rows, total]
    return table


NOT_DATA = {
    "named subtotals": with_subtotals("{} Total"),
    "subtotals first": with_subtotals("Total for {}", before=True),
    "bare subtotals": with_subtotals("Subtotal"),
    "subtotals in another column": with_subtotals("{}", kind="Total"),
    "a grand total too": [*with_subtotals("Summe {}"), ["Grand Total", "", 240, 720]],
    "subtotals in any language": with_subtotals("{} 集計"),
    "bare averages": [HEADER, ["Average", "", 10, 30], *ROWS[:8], ["Average", "", 10, 30], *ROWS[8:]],
    "titles of two cells": [["Part", "one"], HEADER, *ROWS[:8], ["Part", "", "two", ""], HEADER, *ROWS[8:]],
    "averages": [HEADER, *ROWS[:8], ["north Average", "", 10, 30], *ROWS[8:]],
    "titles and headers": [["North"], HEADER, *ROWS[:8], [], ["The rest"], HEADER, *ROWS[8:]],
    "titles alone": [HEADER, ["First part", "", "", ""], *ROWS[:8], ["Second part", "", "", ""], *ROWS[8:]],
    "survey": [HEADER, ["Where?", "Which?", "How long?", "Rating"], [f'{{"Id":"Q{n}"}}' for n in range(4)], *ROWS],
}


@pytest.mark.parametrize("case", NOT_DATA)
@pytest.mark.parametrize("save", [text, lambda table: xlsx(data=table)])
def test_rows_that_are_not_data_are_counted_and_passed_over(case, save, tmp_path):
    path = write(tmp_path / "t", save(NOT_DATA[case]))
    loaded = load(path)
    assert_same(loaded, load(FRAME))
    assert "Dropped" in said(loaded)
    assert "left out" in said(loaded)
    assert new_rows(path, loaded[0]).clients == [row[0] for row in ROWS]


def test_total_may_be_an_honest_label(tmp_path):
    table = FRAME.assign(kind=cycled("knee", "hip", "Total", "Total knee", "hip"))
    table["site"] = table.site.replace("west", "Total Care")
    assert_same(load(write(tmp_path / "t.csv", table.to_csv(index=False))), load(table))


def test_subtotals_without_a_label_are_left_out(tmp_path):
    assert_same(load(write(tmp_path / "t.csv", with_subtotals("{}"))), load(FRAME))


@pytest.mark.parametrize(
    "header",
    [
        [["site", "y", "before", "", "after", ""], ["", "", "sys", "dia", "sys", "dia"]],
        [["", "", "before", "", "after", ""], ["site", "y", "sys", "dia", "sys", "dia"]],
        [["site", "y", "before", "before", "after", "after"], ["site", "y", "sys", "dia", "sys", "dia"]],
    ],
)
def test_a_header_of_two_rows_is_joined(header, tmp_path):
    rows = [[site, y, x, x * x, y * x, y * y] for site, _, x, y in ROWS]
    names = ["site", "y", "before sys", "before dia", "after sys", "after dia"]
    loaded = load(write(tmp_path / "t.csv", [["Report"], *header, *rows]))
    assert_same(loaded, load(pd.DataFrame(rows, columns=names)))
    bare = write(tmp_path / "new.csv", [row[2:] for row in (*header, *rows[:3])])
    read = read_rows([bare], loaded[0], DataOptions(**OPTIONS), labelled=False, need_client=False)
    np.testing.assert_allclose(in_units(read, loaded[0], "after dia"), [row[5] for row in rows[:3]])


def styled(path, cells, style):
    """The table with a column z of these cells in this number format."""
    rows = [[*HEADER, "z"], *([*row, cell] for row, cell in zip(ROWS, cells, strict=True))]
    if path.suffix == ".xls":
        book = xlwt.Workbook()
        sheet, look, close = book.add_sheet("data"), xlwt.easyxf(num_format_str=style), lambda: book.save(path)
    else:
        book = xlsxwriter.Workbook(path)
        sheet, look, close = book.add_worksheet(), book.add_format({"num_format": style}), book.close
    for number, row in enumerate(rows):
        for column, cell in enumerate(row):
            sheet.write(number, column, cell, *[look] * (column == 4))
    close()
    return path


@pytest.mark.parametrize("name", ["t.xlsx", "t.xls"])
@pytest.mark.parametrize(
    ("style", "stored", "shown"),
    [
        ("0%", (0.07, 0.29, 1.5), ("7%", "29%", "150%")),
        ("0.000%", (0.12345, 0.5, 1.5), ("12.345%", "50.000%", "150.000%")),
        ('0" %"', (7, 29, 50), ("7 %", "29 %", "50 %")),
        ("[h]:mm:ss", (0.25, 1.5, 6.125), ("6:00:00", "36:00:00", "147:00:00")),
        ("h:mm", (0.25, 0.5, 0.75), ("6:00", "12:00", "18:00")),
    ],
)
def test_a_cell_means_what_its_export_says(name, style, stored, shown, tmp_path):
    export = write(tmp_path / "t.csv", FRAME.assign(z=cycled(*shown)).to_csv(index=False))
    loaded = load(styled(tmp_path / name, cycled(*stored), style))
    assert_same(loaded, load(export))
    assert loaded[0].columns[-1].kind == "number"


def test_leading_zeros_are_part_of_a_name(tmp_path):
    assert load(styled(tmp_path / "t.xlsx", cycled(7, 42), "000"), client=("z",))[0].clients == ("007", "042")


def test_durations_count_in_days(tmp_path):
    table = FRAME.assign(z=pd.to_timedelta(cycled(-6, 12, 36), "h"))
    for source in (table, write(tmp_path / "t.csv", table.to_csv(index=False))):
        np.testing.assert_allclose(values(load(source, holdout=0), "z"), np.repeat([-0.25, 0.5, 1.5], 8))
    assert load(FRAME.assign(z=cycled("1:20", "1:40", "1:80")))[0].columns[-1].kind == "category"


def test_a_formula_without_a_result_is_no_zero(tmp_path):
    rows = [[*HEADER, "z"], *([*row, cell] for row, cell in zip(ROWS, cycled(1, 2, "=1+2"), strict=True))]
    for path in (styled(tmp_path / "a.xlsx", cycled(1, 2, "=1+2"), "0"), write(tmp_path / "b.xlsx", xlsx(data=rows))):
        with pytest.raises(InputError, match=r"row 4, column 'z'.*never calculated"):
            load(path)
        assert_same(load(path, drop=("z",)), load(FRAME))


def test_each_sheet_can_be_a_client(tmp_path):
    sheets = {site: [HEADER[1:], *(row[1:] for row in ROWS if row[0] == site)] for site in SITES}
    path = write(tmp_path / "t.xlsx", xlsx(**sheets, notes=[["By", "us"], ["On", "Monday"]]))
    with pytest.raises(InputError, match="--sheet all"):
        load(path, client=())
    loaded = load(path, client=(), sheet=("all",))
    assert_same(loaded, load(FRAME))
    assert loaded[0].warnings == ()
    settled = {key.replace("-", "_"): value for key, value in loaded[0].settled.items()}
    assert_same(load(path, client=(), **settled), loaded)
    assert new_rows(path, loaded[0], client=()).clients == [row[0] for row in ROWS]


def labelled(path, table):
    labels = {"kind": {1: "a", 2: "b", 9: "refused"}, "x": {5: "least"}, "ok": {1: "yes", 2: "no"}}
    if path.suffix == ".sav":
        pyreadstat.write_sav(table, path, variable_value_labels=labels, missing_ranges={"x": [-9]})
    else:
        coded = table.assign(x=table.x.astype(object).replace(-9, "a"))
        pyreadstat.write_dta(coded, path, variable_value_labels=labels, missing_user_values={"x": ["a"]})
    return path


@pytest.mark.parametrize("name", ["t.dta", "t.sav"])
def test_labels_and_declared_missing_values(name, tmp_path):
    days = [datetime.date(2024, 1, 1 + row) for row in range(len(ROWS))]
    x = [5.0, -9.0, *FRAME.x[2:]]
    coded = FRAME.assign(kind=cycled(1, 2, 2, 9), x=x, day=days, ok=cycled(1, 1, 2))
    meant = coded.assign(kind=cycled("a", "b", "b", None), x=[5, None, *x[2:]], ok=cycled("yes", "yes", "no"))
    path = labelled(tmp_path / name, coded)
    for code in ("9", "refused"):
        loaded = load(path, na=(f"kind={code}",))
        assert_same(loaded, load(meant))
    assert load(path, target="kind>1")[1].y.sum() == 18
    first = new_rows(labelled(tmp_path / f"new-{name}", coded.head(1)), loaded[0])  # where every x has a label
    np.testing.assert_array_equal(first.x, new_rows(meant.head(1), loaded[0]).x)
    with pytest.raises(InputError, match=r"can't be read as (SPSS|Stata)"):
        load(write(path, path.read_bytes()[:900]))


def test_coded_missing_values_in_an_export():
    assert_same(load(FRAME.assign(z=cycled("1.5", ".a", "4", ".z"))), load(FRAME.assign(z=cycled(1.5, None, 4, None))))


@pytest.mark.parametrize(("first", "last", "warned"), [(1945, 1995, True), (1925, 2012, True), (1999, 2028, False)])
def test_two_digit_years_stay_together(first, last, warned):
    days = pd.to_datetime([f"{year:.0f}-06-20" for year in np.linspace(first, last, len(ROWS))])
    short = FRAME.assign(z=days.strftime("%d-%b-%y"))
    loaded = load(short)
    assert_same(loaded, load(FRAME.assign(z=days)))
    assert (f"read as {first} to {last}" in said(loaded)) == warned
    for row in ([0], [-1]):
        np.testing.assert_array_equal(
            new_rows(short.iloc[row], loaded[0]).x, new_rows(FRAME.assign(z=days).iloc[row], loaded[0]).x
        )


def test_lists_of_answers_are_not_decimals():
    table = FRAME.astype(str).assign(z=cycled("1", "1,2", "3", "1,10", "2,3"))
    loaded = load(table)
    assert set(loaded[0].columns[-1].levels) == {"1", "3", "1,2", "1,10", "2,3"}
    assert new_rows(table.iloc[[1]].drop(columns="y").assign(x=10), loaded[0]).warnings == ()
    assert "decimal comma" in said(load(table.assign(z=cycled("0,1", "2", "4,4"))))
    european = table.assign(x=table.x.str.replace(".", ","), y=table.y.str.replace(".", ","))
    assert load(european)[0].columns[-1].kind == "number"


def test_a_final_zero_makes_no_second_client(tmp_path):
    for name, sites in (("a.csv", (1, 2)), ("b.csv", (1.0, 2.0))):
        write(tmp_path / name, FRAME.assign(site=cycled(*sites)).to_csv(index=False))
    schema, _ = load(tmp_path)
    assert schema.clients == ("1", "2")
    assert set(new_rows(tmp_path / "b.csv", schema).clients) == {"1", "2"}
    assert "'1' and '1.0' look alike" in said(load(FRAME.assign(site=cycled("1", "1.0"))))


def test_new_rows_are_read_as_the_training_file_was(tmp_path):
    table = FRAME.assign(z=cycled("13/01/2024", "02/03/2024", "20/05/2024"))
    path = write(tmp_path / "t.csv", table.to_csv(index=False, sep=":"))
    schema, _ = load(path, separator=(":",))
    whole, one = new_rows(path, schema), new_rows(table.iloc[[1]], schema)
    np.testing.assert_array_equal(one.x[0], whole.x[1])
    assert "--date-order dmy" in one.warnings[0]


def test_an_earlier_run_reads_cells_as_it_did(tmp_path):
    old = replace(load(FRAME.assign(z=cycled(0.1, 0.5)))[0], edition=1)
    rows = new_rows(styled(tmp_path / "t.xlsx", cycled(0.1, 0.5), "0%"), old)
    np.testing.assert_allclose(in_units(rows, old, "z"), cycled(0.1, 0.5))


def test_an_earlier_run_goes_on_with_the_values_that_it_began_with(tmp_path):
    schema, design = load(FRAME.assign(z=cycled(0.1, 0.5)))
    options = DataOptions(**OPTIONS)
    table = read_table([styled(tmp_path / "t.xlsx", cycled(0.1, 0.5), "0%")], options)
    np.testing.assert_array_equal(encode(table, replace(schema, edition=1), options, 0).x, design.x)


def test_check_shows_its_summary_and_every_problem(tmp_path, capsys):
    table = FRAME.assign(a=[*range(23), "old"], b=cycled("01/02/2024", "03/02/2024"), y=[*FRAME.y[1:], "high"])
    with pytest.raises(InputError, match=r"3 problems.*'high'.*'old'.*--date-order"):
        check(
            [str(write(tmp_path / "t.parquet", saved(table.astype(str).to_parquet)))], DataOptions(**OPTIONS), None, 0
        )
    output = re.sub(" +", " ", capsys.readouterr().out)
    assert all(part in output for part in ("3 clients, 24 rows", "x numeric", "a can't be used", "y can't be used"))


def test_every_broken_file_is_named(tmp_path):
    for name, content in (("a.csv", ""), ("b.csv", [HEADER, *ROWS]), ("c.csv", [HEADER[:3], ROWS[0][:3]])):
        write(tmp_path / name, content)
    with pytest.raises(InputError, match=r"a.csv is empty.*c.csv has no column 'y'"):
        load(tmp_path)
