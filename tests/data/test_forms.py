"""Every form of a file gives the clean file's arrays, in training and in prediction."""

import bz2
import csv
import datetime
import gzip
import io
import json
import lzma
import unicodedata
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

from fl_opzo.data import read_rows
from fl_opzo.data.read import delimited
from fl_opzo.settings.data import DataOptions
from tests.data.tables import HEADER, OPTIONS, assert_same, clean_rows, clean_table, edited, load, said, text, write

T = clean_table()
ROWS = T[1:]
CLEAN = text(T)


def commas(cell):
    return cell.replace(".", ",")


def grouped(thousands, mark):
    return lambda cell: f"{float(cell):,.2f}".translate({ord(","): thousands, ord("."): mark})


def dated(pattern):
    return edited(T, visit=lambda cell: datetime.date.fromisoformat(cell).strftime(pattern))


def coded(code):
    return [[cell or code for cell in row] for row in T]


def said_as(yes, no):
    return edited(T, smoker={"yes": yes, "no": no}.get)


def once(column, change):
    """The table with the first cell of a column changed."""
    return [*edited(T[:2], **{column: change}), *T[2:]]


def frame():
    return pd.read_csv(io.StringIO(CLEAN), parse_dates=["visit"])


def typed():
    cells = frame().astype(object).where(frame().notna(), None).to_numpy().tolist()
    return [HEADER, *([row[0], row[1].date(), *row[2:5], row[5] == "yes", *row[6:]] for row in cells)]


def saved(save):
    stream = io.BytesIO()
    save(stream)
    return stream.getvalue()


def xlsx(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def xls():
    book = xlwt.Workbook()
    sheet, day = book.add_sheet("data"), xlwt.easyxf(num_format_str="YYYY-MM-DD")
    for row, cells in enumerate(typed()):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell, *[day] * isinstance(cell, datetime.date))
    return saved(book.save)


def zipped(stream):
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("t.csv", CLEAN)
        archive.writestr("__MACOSX/._t.csv", "junk")


EUROPEAN = edited(T, dose=commas, cost=commas, y=commas)
OBJECTS = [dict(zip(HEADER, row, strict=True)) for row in typed()[1:]]
FORMS = {
    "tabs.tsv": text(T, "\t"),
    "semicolons.csv": text(T, ";"),
    "bars.txt": text(T, "|"),
    "spaces.dat": "".join(" ".join(f"{cell or 'NA':>12}" for cell in row) + "\n" for row in T),
    "numpy.txt": "# " + text(coded("nan"), " "),
    "markdown.txt": text([["", *row, ""] for row in (HEADER, ["---"] * 8, *ROWS)], "|"),
    "gzip.csv.gz": gzip.compress(CLEAN.encode()),
    "bzip2.csv.bz2": bz2.compress(CLEAN.encode()),
    "xz.csv.xz": lzma.compress(CLEAN.encode()),
    "archive.zip": saved(zipped),
    "text-called.xls": text(T, "\t"),
    "workbook.xlsx": xlsx(data=typed()),
    "workbook-of-text.xlsx": xlsx(data=EUROPEAN),
    "workbook-with-notes.xlsx": xlsx(notes=[["Read me"], ["Exported today"]], data=typed()),
    "workbook-offset.xlsx": xlsx(data=[["Report"], [], *([None, *row] for row in typed())]),
    "workbook.xls": xls(),
    "table.parquet": saved(frame().to_parquet),
    "indexed.parquet": saved(frame().set_axis(range(70, -2, -2)).astype({"site": "category"}).to_parquet),
    "lines.jsonl": "".join(json.dumps(item, default=str) + "\n" for item in OBJECTS),
    "absent-keys.jsonl": "\n\n".join(
        json.dumps({k: v for k, v in o.items() if v is not None}, default=str) for o in OBJECTS
    ),
    "array.json": json.dumps(OBJECTS, default=str, indent=2),
    **{f"{name}.csv": CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")},
    "crlf.csv": text(T, end="\r\n"),
    "cr.csv": text(T, end="\r"),
    "mixed-ends.csv": text(T[:9], end="\r\n") + text(T[9:]).rstrip(),
    "sep-line.csv": "sep=;\n" + text(T, ";"),
    "quoted.csv": text(T, quoting=csv.QUOTE_ALL),
    "padded.csv": text([[f"  {cell} " for cell in row] for row in T]),
    "padded-quotes.csv": "".join(", ".join(f'"{cell}" ' for cell in row) + "\n" for row in T),
    "title.csv": "Visits, by site; 2024\n\n" + CLEAN,
    "title-padded.csv": text([["Report"] + [""] * 7, ["Exported", "2024-05-01"] + [""] * 6, [""] * 8, *T]),
    "comments.csv": "# a, b\n# site: all\n" + text(T[:9]) + "# paused, then resumed\n" + text(T[9:]),
    "group-names.csv": text([["Who", "", "What", "", "", "", "", "Result"], *T]),
    "units-row.csv": text([HEADER, ["", "", "mg", "EUR", "", "", "years", ""], *ROWS]),
    "blank-rows.csv": "\n" + text(T[:5]) + "\n   \n,,,,,,,\n" + text(T[5:]) + "\n\n",
    "blank-columns.csv": text([["", *row[:3], "", *row[3:]] for row in T]),
    "trailing-separators.csv": text([[*row, "", ""] for row in T]),
    "trailing-separators-in-rows.csv": text([HEADER, *([*row, ""] for row in ROWS)]),
    "repeated-header.csv": text([*T[:20], [name.upper() for name in HEADER], *T[20:]]),
    "joined-files.csv": text(T[:20]).encode("utf-8-sig") + text([HEADER, *T[20:]]).encode("utf-8-sig"),
    "index.csv": text([["", *HEADER], *([n, *row] for n, row in enumerate(ROWS))]),
    "index-twice.csv": text([["", "Unnamed: 0", *HEADER], *([n, n, *row] for n, row in enumerate(ROWS))]),
    "r-row-names.csv": text([HEADER, *([n, *row] for n, row in enumerate(ROWS))], quoting=csv.QUOTE_ALL),
    "totals.csv": text([*T, ["Total", "", "1500.1", "70000", "", "", "", "3.5"], [], ["Source: the registry"]]),
    "header-case.csv": text([[f" {name.upper()} " for name in HEADER], *ROWS]),
    "column-order.csv": text([row[::-1] for row in T]),
    "decimal-commas.csv": text(EUROPEAN, ";"),
    "decimal-commas-quoted.csv": text(EUROPEAN),
    "thousands-commas.csv": text(edited(T, cost=grouped(",", "."))),
    "thousands-points.csv": text(edited(T, dose=commas, y=commas, cost=grouped(".", ",")), ";"),
    "thousands-spaces.csv": text(edited(T, dose=commas, y=commas, cost=grouped("\u202f", ",")), ";"),
    "thousands-apostrophes.csv": text(edited(T, cost=grouped("’", ".")), ";"),
    "percent.csv": text(edited(T, dose="{} %".format)),
    "dollars.csv": text(edited(T, cost=lambda cell: "$" + grouped(",", ".")(cell))),
    "euros.csv": text(edited(T, cost=lambda cell: grouped(".", ",")(cell) + " €"), ";").encode("cp1252"),
    "accounting.csv": text(edited(T, cost=lambda cell: f"(£{cell[1:]})" if cell[0] == "-" else f"£{cell}")),
    "minus-sign.csv": text(edited(T, y=lambda cell: cell.replace("-", "\u2212"))),
    "units.csv": text(edited(T, dose="{} mg".format)),
    "exponents.csv": text(edited(T, cost=lambda cell: f"{float(cell):.8E}")),
    "excel-text.csv": text(edited(T, site='="{}"'.format)),
    **{
        f"missing-{number}.csv": text(coded(code))
        for number, code in enumerate(["NA", "n/a", "NaN", "NULL", "None", "?", "-", ".", "#N/A", "#DIV/0!", "—"])
    },
    **{
        f"{yes}-{no}.csv": text(said_as(yes, no))
        for yes, no in [("Y", "N"), ("TRUE", "FALSE"), ("t", "f"), ("1", "0"), ("Ja", "Nein"), ("oui", "non")]
    },
    "yes-mixed.csv": text([*said_as("Y", "n")[:12], *said_as("1", "0")[12:24], *said_as("True", "No")[24:]]),
    "label-case.csv": text(once("région", str.upper)),
    "client-case.csv": text(once("site", str.upper)),
    "decomposed.csv": text(T[:15]) + unicodedata.normalize("NFD", text(T[15:])),
    "no-break-padding.csv": text(once("région", "\xa0{}\u200b".format)),
    **{
        f"dates-{number}.csv": text(dated(pattern))
        for number, pattern in enumerate(
            [
                *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d %b %Y", "%B %d, %Y", "%d-%b-%y", "%d/%m/%y"),
                *("%Y-%m-%dT00:00:00Z", "%Y-%m-%d 05:30:00+05:30", "%m/%d/%Y 12:00 AM", "%a, %d %b %Y", "%d%b%Y"),
            ]
        )
    },
}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    path = write(tmp_path_factory.mktemp("clean") / "clean.csv", CLEAN)
    schema, design = load(path)
    return schema, design, read_rows([path], schema, DataOptions(**OPTIONS), labelled=True)


def test_the_clean_file_is_what_pandas_reads(tmp_path):
    path = write(tmp_path / "t.csv", CLEAN)
    schema, _ = load(path, holdout=0)
    rows = read_rows([path], schema, DataOptions(**OPTIONS), labelled=True)
    table = frame()
    expected = pd.DataFrame(
        {
            "age": table.age,
            "cost": table.cost,
            "dose": table.dose,
            "région=hills": table["région"] == "hills",
            "région=Île": table["région"] == "Île",
            "smoker": table.smoker == "yes",
            "visit": (table.visit - pd.Timestamp(1970, 1, 1)).dt.days,
        }
    ).astype(float)
    assert schema.features == tuple(expected)
    assert schema.warnings == ()
    np.testing.assert_allclose(
        rows.x[:, 1:], (expected - expected.mean()) / expected.fillna(expected.mean()).std(ddof=0), atol=1e-12
    )
    np.testing.assert_allclose(rows.y, (table.y - table.y.mean()) / table.y.std(ddof=0), atol=1e-12)
    models = np.random.default_rng(0).normal(size=(2, 8))
    own = schema.in_user_units(models)
    np.testing.assert_allclose(
        own[:, 0] + expected.to_numpy() @ own[:, 1:].T, rows.x @ models.T * table.y.std(ddof=0) + table.y.mean()
    )


@pytest.mark.parametrize("name", FORMS)
def test_a_form_gives_the_clean_arrays(name, clean, tmp_path):
    path = write(tmp_path / name, FORMS[name])
    loaded = load(path)
    assert_same(loaded, clean[:2])
    settled = {key.replace("-", "_"): value for key, value in loaded[0].settled.items()}
    assert_same(load(path, **settled), clean[:2])

    stored = {key.replace("-", "_"): value for key, value in clean[0].settled.items() if key != "loss"}
    new = path.rename(tmp_path / "clean.csv")  # the training file's name, in another form
    rows = read_rows([new], clean[0], DataOptions(**OPTIONS, **stored).for_new_files(), labelled=True)
    np.testing.assert_array_equal(rows.x, clean[2].x)
    np.testing.assert_array_equal(rows.y, clean[2].y)
    assert rows.clients == [row[0] for row in ROWS]
    assert len(rows.frame) == len(ROWS)


@pytest.mark.parametrize("name", [name for name in FORMS if name.endswith((".csv", ".tsv", ".txt", ".dat"))])
def test_small_blocks_give_the_same_arrays(name, clean, tmp_path, monkeypatch):
    """All but a large file's first rows take another path, through Arrow."""
    monkeypatch.setattr(delimited, "FIRST_BLOCK", 900)
    monkeypatch.setattr(delimited, "BLOCK", 300)
    assert_same(load(write(tmp_path / name, FORMS[name])), clean[:2])


def test_dataframes_give_the_clean_arrays(clean):
    for table in (frame(), frame().set_index("site"), frame().convert_dtypes(), frame().astype(object)):
        assert_same(load(table), clean[:2])


def test_no_header(clean, tmp_path):
    names = tuple(HEADER)
    assert_same(load(write(tmp_path / "bare.csv", ROWS), names=names), clean[:2])
    assert_same(load(write(tmp_path / "titled.csv", [["Report"], *ROWS]), names=names), clean[:2])
    assert_same(load(write(tmp_path / "headed.csv", T), names=names), clean[:2])
    renamed = load(write(tmp_path / "other.csv", [list("abcdefgh"), *ROWS]), names=names)
    assert_same(renamed, clean[:2])
    assert "--names replaces the header" in said(renamed)


def test_every_site_in_its_own_form(clean, tmp_path):
    def part(table, site):
        return [row[1:] for row in table if row[0] in ("site", site)]

    write(tmp_path / "Nord.csv", text(part(EUROPEAN, "Nord"), ";").encode("cp1252"))
    west = [row[::-1] for row in part(said_as("1", "0"), "West")]
    write(
        tmp_path / "West.TSV.gz", gzip.compress(text([[n.upper() for n in west[0]], *west[1:]], "\t").encode("utf-16"))
    )
    write(tmp_path / unicodedata.normalize("NFD", "Süd.xlsx"), xlsx(data=part(typed(), "Süd")))
    for junk in (".DS_Store", "~$Süd.xlsx", ".~lock.Nord.csv#", "._Nord.csv", "Thumbs.db", "Nord.csv~", "README.md"):
        write(tmp_path / junk, b"\0\1junk")
    loaded = load(tmp_path, client=())
    assert_same(loaded, clean[:2])
    assert loaded[0].warnings == ("Passed over 'README.md' in the folder. To read such a file, name it.",)


def test_a_long_file_with_surprises_far_down(tmp_path):
    table = [HEADER, *clean_rows(3000)]
    odd = [
        *table[:2500],
        HEADER,
        [],
        *edited(
            [HEADER, *table[2500:]],
            cost=grouped(",", "."),
            age=" {}.0".format,
            visit=lambda cell: cell.replace("-", "/"),
        )[1:],
    ]
    assert_same(load(write(tmp_path / "odd.csv", odd)), load(write(tmp_path / "clean.csv", table)))


def test_zeros_and_ones_equal_no_and_yes_to_the_last_bit(tmp_path):
    table = [HEADER, *clean_rows(500, seed=1)]
    digits = edited(table, smoker={"yes": "1", "no": "0"}.get)
    assert_same(load(write(tmp_path / "digits.csv", digits)), load(write(tmp_path / "words.csv", table)))


def test_a_merged_cell_names_all_its_rows(tmp_path):
    book = openpyxl.Workbook()
    for row in [["site", "y"], ["A", 1], [None, 2], [None, 4], ["B", 5]]:
        book.active.append(row)
    book.active.merge_cells("A2:A4")
    assert load(write(tmp_path / "t.xlsx", saved(book.save)), holdout=0)[0].training_rows.tolist() == [3, 1]


@pytest.mark.parametrize("sheet", ["Second", "second ", "2", "t.xlsx=second"])
def test_a_sheet_is_named_where_two_could_be_meant(sheet, clean, tmp_path):
    path = write(tmp_path / "t.xlsx", xlsx(first=typed()[:9], second=typed()))
    with pytest.raises(ValueError, match=r"'first', 'second'.*--sheet"):
        load(path)
    assert_same(load(path, sheet=(sheet,)), clean[:2])


def test_other_scripts_are_recognized_with_a_warning(tmp_path):
    names = ["Северная больница", "Центральный госпиталь", "Южная поликлиника"]
    table = [["site", "y"], *([names[row % 3], row] for row in range(30))]
    loaded = load(write(tmp_path / "t.csv", text(table).encode("cp1251")))
    assert set(loaded[0].clients) == set(names)
    assert "--encoding" in said(loaded)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("label", ["€7", "µg", "it’s", "Île", "Ærø"])
@pytest.mark.parametrize("before", [0, 3000])
def test_one_odd_letter_is_read_wherever_it_stands(encoding, label, before, tmp_path):
    table = [["site", "y"], *(["A", row] for row in range(before + 1)), [label, 0.5]]
    loaded = load(write(tmp_path / "t.csv", text(table).encode(encoding)), holdout=0)
    assert set(loaded[0].clients) == {"A", label}
    assert "--encoding" not in said(loaded)
