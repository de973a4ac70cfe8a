"""What is broken or ambiguous gets a message with the place, the cause and the option that settles it."""

import gzip
import io

import numpy as np
import openpyxl
import pytest

from fl_opzo.data import limits
from fl_opzo.errors import InputError
from fl_opzo.settings.text import read_toml
from tests.data.tables import HEADER, clean_rows, clean_table, edited, load, said, text, values, write

T = clean_table()


def with_cell(row, column, cell, table=T):
    """The table with one cell replaced, in a row counted as a spreadsheet counts them."""
    table = [list(cells) for cells in table]
    table[row - 1][HEADER.index(column)] = cell
    return table


def small(*cells, separator=","):
    return text([["site", "x", "y"], *(["A", cell, row**2] for row, cell in enumerate(cells))], separator)


CASES = {
    "two encodings": (text(T[:20]).encode() + text(T[20:]).encode("cp1252"), {}, r"row \d.*is UTF-8.*--encoding"),
    "empty": ("", {}, "t.csv is empty"),
    "blank": ("\n \n,,\n", {}, "t.csv is empty"),
    "header only": (T[:1], {}, "no rows"),
    "binary": (bytes(range(256)) * 4, {}, "not a table"),
    "web page": ("<!DOCTYPE html><html>", {}, "HTML"),
    "cut gzip": (gzip.compress(text(T).encode())[:-30], {}, "cut short"),
    "broken workbook": (b"\xd0\xcf\x11\xe0" + bytes(600), {}, "workbook"),
    "broken parquet": (b"PAR1\x15" + bytes(60), {}, "Parquet"),
    "broken json": ('{"site": "A", "y": 1}\n{"site": \n', {}, "line 2: not valid JSON"),
    "wrong encoding": (text(T).encode("cp1252"), {"encoding": ("utf-8",)}, "--encoding"),
    "no header": (T[1:], {}, "--names"),
    "too few names": (T[1:], {"names": ("site", "y")}, "8 columns, but --names gives 2"),
    "header row past the end": (T, {"header_row": ("99",)}, "nothing in row 99"),
    "unknown target": (T, {"target": "doze>3"}, "no column 'doze'.*Did you mean 'dose'"),
    "unknown client": (T, {"client": ("sight",)}, "Did you mean 'site'"),
    "unknown feature": (T, {"features": ("agee",)}, "--features.*Did you mean 'age'"),
    "unknown drop": (T, {"drop": ("agee",)}, "--drop.*Did you mean 'age'"),
    "unknown na column": (T, {"na": ("agee=0",)}, "--na.*Did you mean 'age'"),
    "target as feature": (T, {"features": ("y", "age")}, "is the target"),
    "target as client": (T, {"target": "site"}, "both"),
    "no target": (T, {"target": None}, "--target"),
    "code as target": (T, {"target": "y>__import__('os')"}, "not a number"),
    "one value": (edited(T, y=lambda _: "3.5"), {}, "only one value"),
    "never true": (T, {"target": "age>200"}, "only one value, 'false'"),
    "labels for squared": (T, {"target": "région", "loss": "squared"}, "needs numbers.*--loss softmax"),
    "numbers for logistic": (T, {"loss": "logistic"}, "needs two classes"),
    "numbers for softmax": (T, {"loss": "softmax"}, "many different values"),
    "name twice": (with_cell(1, "age", "dose"), {}, "'dose' is ambiguous"),
    "stray word": (with_cell(9, "age", "old"), {}, "t.csv, row 9, column 'age': 'old' .*--na.*--categorical"),
    "stray in the first row": (with_cell(2, "cost", "tbd"), {}, "row 2, column 'cost'"),
    "stray below a title": ([["Title"], [], *with_cell(9, "age", "<5")], {}, "row 11, column 'age'"),
    "stray far down": (with_cell(2900, "cost", "x", [HEADER, *clean_rows(3000)]), {}, "row 2900, column 'cost'"),
    "stray among few numbers": (small(*"0120120", "two"), {}, "row 9, column 'x'"),
    "rare bound": (small(*"12345" * 10, "<1", "<1"), {}, "row 52, column 'x'"),
    "many starred numbers": (small(*(f"{n}{'*' * (n % 3 == 2)}" for n in range(90))), {}, "row 4.*30 such cells"),
    "stray in the target": (with_cell(9, "y", "high"), {}, "row 9, column 'y'"),
    "stray in a comparison": (with_cell(9, "y", "high"), {"target": "y>0"}, "row 9, column 'y'"),
    "stray date": (with_cell(9, "visit", "2024-02-30"), {}, "row 9, column 'visit'.*not a date"),
    "stray time": (with_cell(9, "visit", "soon"), {"time": "visit"}, "row 9.*--time"),
    "infinity": (with_cell(9, "cost", "inf"), {}, "row 9, column 'cost'"),
    "huge number": (with_cell(9, "cost", "1e300"), {"holdout": 0}, "too large"),
    "one decimal comma": (with_cell(9, "dose", "2,5"), {}, "row 9, column 'dose'"),
    "shares and percents": (small("0.5", "0.25", "75%"), {}, "row 4"),
    "two currencies": (small("$5", "$6", "€7"), {}, "row 4"),
    "comma either way": (small("1,234", "2,500"), {}, "1234 or 1.234.*--decimal"),
    "point either way": (small("1.234", "2.500", separator=";"), {}, "--decimal"),
    "point beside hundreds": (small("1.234", "987", separator="\t"), {}, "--decimal"),
    "wrong decimal": (T, {"decimal": ("comma",)}, "no number with --decimal comma"),
    "day or month": (small("01/02/2024", "03/02/2024"), {}, "row 2.*--date-order dmy or --date-order mdy"),
    "year or day": (small("24-01-30", "24-01-15", "24-02-20"), {}, "--date-order ymd"),
    "both orders": (small("13/02/2024", "14/02/2024", "02/15/2024"), {}, "row 4.*no date in the order dmy"),
    "extra cell": (text(T[:8]) + "Nord,2024-01-01,1,5,2.5,coast,no,30,1.5\n", {}, "row 9: 9 cells for 8 columns"),
    "unquoted decimal commas": ("site,x,y\nA,1,2,5\nB,2,3,5\n", {}, "row 2: 4 cells"),
    "open quote": (text(T).replace("\nWest", '\n"West', 1), {}, "row 4: a quote opens"),
    "two stray quotes": ('site,x,y\nA,"a,1\nA,b",2\nA,c,3\n', {}, "row 2: a quote opens"),
    "nothing left": (edited(T, y=lambda _: "NA"), {}, "No rows are left. Dropped 36 rows without a target"),
}


@pytest.mark.parametrize("case", CASES)
def test_bad_input_gets_one_clear_message(case, tmp_path):
    content, options, message = CASES[case]
    with pytest.raises(InputError, match=message):
        load(write(tmp_path / "t.csv", content), **options)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        (small("1,234", "2,500"), {"decimal": ("point",)}, [1234, 2500]),
        (small("1,234", "2,500"), {"decimal": ("t.csv=comma", "other.csv=point")}, [1.234, 2.5]),
        (small("1,234", "0,500"), {}, [0.5, 1.234]),
        (small("1.234", "2.500"), {}, [1.234, 2.5]),
        ("site;x;y\nA;1.234;0,5\nA;2.500;1\nA;7;3\n", {}, [7, 1234, 2500]),
        (small("01/02/1970", "03/02/1970"), {"date_order": ("dmy",)}, [31, 33]),
        (small("01/02/1970", "03/02/1970"), {"date_order": ("mdy",)}, [1, 60]),
        (small("1", "3", "old"), {"na": ("x=OLD",)}, [1, 2, 3]),
        (small("1", "3", "-9.0"), {"na": ("-9",)}, [1, 2, 3]),
        ("site:x:y\nA:1:1\nA:5:2\n", {"separator": (":",)}, [1, 5]),
        ("site,x,y\nsite,x,y,old\nsite,x,y\nA,1,1\nA,5,2\n", {"header_row": ("3",)}, [1, 5]),
    ],
)
def test_the_file_or_an_option_settles_an_ambiguity(content, options, expected, tmp_path):
    loaded = load(write(tmp_path / "t.csv", content), holdout=0, **options)
    np.testing.assert_allclose(values(loaded, "x"), expected)


def test_missing_places(tmp_path):
    with pytest.raises(InputError, match="holds no tables"):
        load(tmp_path)
    write(tmp_path / "visits.csv", T)
    with pytest.raises(InputError, match=r"does not exist. Did you mean 'visits.csv'"):
        load(tmp_path / "visit.csv")


@pytest.mark.parametrize(
    ("files", "options", "message"),
    [
        ({"a.csv": T, "a.tsv": T}, {}, "would be one client"),
        ({"a.csv": T, "b.csv": [row[:-1] for row in T]}, {}, "b.csv has no column 'y'"),
        ({"a.csv": T, "b.csv": edited(T, visit=lambda cell: cell[-2:])}, {}, "plain numbers in b.csv.*dates in a.csv"),
        ({"a.csv": edited(T, cost="${}".format), "b.csv": edited(T, cost="€{}".format)}, {}, r"in \$ in a.csv"),
        ({"a.csv": T, "b.csv": edited(T, cost="about {}".format)}, {}, "b.csv, row 2"),
        ({"a.csv": T, "b.csv": with_cell(1, "smoker", "smo_ker")}, {}, "one name everywhere"),
        ({"a.csv": T, "b.csv": [row[2:] for row in T]}, {"missing": "drop"}, "would lose every row"),
    ],
)
def test_sites_that_disagree(files, options, message, tmp_path):
    for name, content in files.items():
        write(tmp_path / name, content)
    with pytest.raises(InputError, match=message):
        load(tmp_path, client=(), **options)


def test_rows_that_are_all_short_lack_the_last_column(tmp_path):
    loaded = load(write(tmp_path / "t.csv", "site,y,x,note\nA,1,2\nA,2,5\nA,4,3\n"), holdout=0)
    assert values(loaded, "x").tolist() == [2, 3, 5]
    assert "row 2: it has fewer cells than the header (3 rows)" in said(loaded)


def test_quoted_line_breaks_and_inch_marks_are_text(tmp_path):
    content = 'site,x,y\nA,"1 High St,\nTown",1\nA,5" pipe,2\nA,"say ""hi""",4\n'
    schema, _ = load(write(tmp_path / "t.csv", content), holdout=0)
    assert schema.columns[0].levels == ("1 High St,\nTown", '5" pipe', 'say "hi"')


def test_limits(tmp_path, monkeypatch):
    wide = [["site", "y", *(f"x{j}" for j in range(limits.COLUMNS))], ["A", *range(limits.COLUMNS + 1)]]
    levels = [["site", "x", "y"], *(["A", f"k{row % (limits.LEVELS + 1)}", row] for row in range(4000))]
    for content, message in [
        (wide, "20,002 columns"),
        (levels, "1,000 categories.*--drop 'x'"),
        (small("a", "b" * (limits.CELL_LENGTH + 1)), "row 3: a cell is longer"),
        (gzip.compress(b"a" * 2**24, 1), "line longer"),
    ]:
        with pytest.raises(InputError, match=message):
            load(write(tmp_path / "t.csv", content), holdout=0)
    packed = write(tmp_path / "t.csv.gz", gzip.compress(text(T).encode()))
    for limit, message in [
        ("UNPACKED_BYTES", "once unpacked"),
        ("CELLS", "cells"),
        ("ROWS", "rows"),
        ("FEATURES", "features"),
    ]:
        with monkeypatch.context() as patch, pytest.raises(InputError, match=message):
            patch.setattr(limits, limit, 5)
            load(packed)


def test_a_cell_in_a_far_corner_is_refused_before_the_sheet_is_held(tmp_path):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"], book.active["XFD1048576"] = "site", 1
    book.save(stream)
    with pytest.raises(InputError, match="1,048,576 rows of 16,384 columns"):
        load(write(tmp_path / "t.xlsx", stream.getvalue()))


def test_settings_files_are_utf8(tmp_path):
    path, content = tmp_path / "config.toml", 'target = "größe"\r\n'
    assert read_toml(write(path, content.encode("utf-8-sig"))) == {"target": "größe"}
    for encoding in ("cp1252", "utf-16"):
        with pytest.raises(InputError, match=r"config\.toml: isn't UTF-8 text\. Save it again"):
            read_toml(write(path, content.encode(encoding)))
