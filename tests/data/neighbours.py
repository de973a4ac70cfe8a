"""Tables that differ by one odd row, in every format that a private run reads.

    for rows in neighbours(usual_rows(), seed=0, count=20):
        path = write(folder / "t.xlsx", rows)

A row is a dict by column name. A whole number as a key is the position of a stray cell beside the table. Each format
stores what it can of an odd cell, and otherwise leaves it empty.
"""

import contextlib
import datetime
import functools
import math
import random
import zipfile
from typing import NamedTuple
from xml.sax.saxutils import escape

import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import xlsxwriter
import xlwt

CLIENTS = ("north", "south", "west")  # no usual row is west's
COLUMNS = {
    "age": {"low": 0, "high": 100},
    "code": {"levels": ["1", "2", "3"]},
    "ward": {"levels": ["A", "Süd"]},
    "day": {"low": "2020-01-01", "high": "2030-01-01"},
    "y": {"low": -10, "high": 10},
}
# The header. `note`, `seen` and the column without a name aren't declared.
KINDS = {"site": str, "age": float, "code": int, "ward": str, "day": datetime.date, "y": float}
KINDS |= {"note": str, "": str, "seen": datetime.date}
FORMATS = ("csv", "xlsx", "parquet", "xls", "ods", "dta", "sav")
_EPOCH = datetime.date(1970, 1, 1)


class Styled(NamedTuple):
    number: float
    style: str


class Formula(NamedTuple):
    """One that was never calculated."""

    text: str


WILD_DATE = Styled(2_000_000_000, "yyyy-mm-dd")
BAD_BYTES = b"\xff\xfe\x81\xc3"
ODD_CELLS = (
    *(
        None,
        "",
        "Total",
        "NORTH",
        "Mrs Smith",
        "age",
        "y",
        "sep=;",
        '"',
        'a "b',
        "1,234",
        "5 kg",
        "1e999",
        "31/02/2024",
    ),
    *("\0\x1a", "\uffff", "\ufeff", "😀", "a,b;c\td", "#N/A", "{", "x" * 30_000, BAD_BYTES, True),
    *(0, 7, 2**62 + 1, -1e308, math.inf, math.nan, datetime.date(9999, 12, 31), WILD_DATE, Styled(-1e300, "[h]:mm")),
    *(Styled(0.5, "0%"), Styled(7, "000"), Formula("=1+1")),
)


def usual_rows(count=12, seed=0):
    rng = random.Random(seed)
    return [
        {
            "site": CLIENTS[place % 2],
            "age": rng.randrange(200, 900) / 10,
            "code": rng.randrange(1, 4),
            "ward": rng.choice(["A", "Süd"]),
            "day": datetime.date(2024, 1, 1) + datetime.timedelta(rng.randrange(300)),
            "y": round(rng.uniform(-5, 5), 2),
            "note": "well",
            "seen": datetime.date(2024, 1, 1),
        }
        for place in range(count)
    ]


def odd_rows():
    """Each odd cell in every column, and in every column but those that a row needs. Then some odd shapes."""
    [usual] = usual_rows(1, seed=1)
    rows = [dict.fromkeys(KINDS, cell) | kept for cell in ODD_CELLS for kept in ({}, {"site": "north", "y": 1.5})]
    rows += [usual | {"site": name} for name in ("west", "NORTH", "Mrs Smith", "north/1")]
    rows += [usual | {position: "a note"} for position in (len(KINDS) + 1, 255, 16_383)]
    return [*rows, usual, {}, {name: name for name in KINDS}, dict.fromkeys(KINDS, "words")]


def neighbours(rows, seed=0, count=None):
    """Tables with one odd row more, which stands first, last or anywhere. Without `count`, one for each odd row."""
    rng, every = random.Random(seed), odd_rows()
    for row in rng.sample(every, count or len(every)):
        place = rng.choice([0, len(rows), rng.randint(0, len(rows))])
        yield [*rows[:place], row, *rows[place:]]


def write(path, rows, header=True):
    """In the format that the path's suffix names. Only text and workbooks can do without a header."""
    suffix = path.suffix[1:]
    if suffix in ("parquet", "dta", "sav"):
        (_parquet if suffix == "parquet" else _labelled)(path, rows)
    else:
        lines = [_by_position(row) for row in ([{name: name for name in KINDS}, *rows] if header else rows)]
        {"csv": _csv, "xlsx": _xlsx, "xls": _xls, "ods": _ods}[suffix](path, lines)
    return path


def frame(rows):
    return pd.DataFrame({name: pd.Series([row.get(name) for row in rows], dtype=object) for name in KINDS})


def _by_position(row):
    cells = {key if isinstance(key, int) else list(KINDS).index(key): cell for key, cell in row.items()}
    return {position: cells[position] for position in sorted(cells) if cells[position] is not None}


def _csv(path, lines):
    def spelled(cell):
        if isinstance(cell, bytes):
            return cell
        text = str(cell[0] if isinstance(cell, tuple) else cell)
        return (f'"{text}"' if "," in text else text).encode()

    cells = ([spelled(line.get(at, "")) for at in range(max([len(KINDS) - 1, *line]) + 1)] for line in lines)
    path.write_bytes(b"".join(b",".join(line) + b"\n" for line in cells))


def _in_a_sheet(cell):
    """The value and its number format."""
    if isinstance(cell, datetime.date):
        return (cell - datetime.date(1899, 12, 30)).days, "yyyy-mm-dd"
    if isinstance(cell, Styled):
        return cell
    return cell.decode("latin-1") if isinstance(cell, bytes) else cell, "General"


def _xlsx(path, lines):
    with xlsxwriter.Workbook(path, {"nan_inf_to_errors": True, "in_memory": True}) as book:
        sheet = book.add_worksheet()
        format_of = functools.cache(lambda style: book.add_format({"num_format": style}))
        for row, line in enumerate(lines):
            for position, cell in line.items():
                value, style = _in_a_sheet(cell)
                value = value.text if isinstance(value, Formula) else value
                sheet.write(row, position, value, format_of(style))


def _xls(path, lines):
    book = xlwt.Workbook()
    format_of = functools.cache(lambda style: xlwt.easyxf(num_format_str=style))
    sheet = book.add_sheet("Sheet1")
    for row, line in enumerate(lines):
        for position, cell in line.items():
            value, style = _in_a_sheet(cell)
            value = xlwt.Formula(value.text[1:]) if isinstance(value, Formula) else value
            with contextlib.suppress(ValueError, OverflowError):
                sheet.write(row, position, value, format_of(style))
    book.save(path)


def _ods(path, lines):
    def element(cell):
        if isinstance(cell, datetime.date) or cell == WILD_DATE:
            day = "5477814-01-01" if cell == WILD_DATE else cell
            return f'<table:table-cell office:value-type="date" office:date-value="{day}"/>'
        value = _in_a_sheet(cell)[0]
        if type(value) in (int, float):
            return f'<table:table-cell office:value-type="float" office:value="{value}"/>'
        return f'<table:table-cell office:value-type="string"><text:p>{escape(str(value))}</text:p></table:table-cell>'

    rows = ""
    for line in lines:
        rows += "<table:table-row>"
        for before, position in zip([-1, *line], line, strict=False):
            if gap := position - before - 1:
                rows += f'<table:table-cell table:number-columns-repeated="{gap}"/>'
            rows += element(line[position])
        rows += "</table:table-row>"
    names = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for name in ("office", "table", "text")
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {names}><office:body><office:spreadsheet>"
            f'<table:table table:name="Sheet1">{rows}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )


def _typed(cell, kind):
    """What a column of one type stores: bytes for text, and days since 1970 for a date."""
    if kind is str:
        return cell.encode() if isinstance(cell, str) else cell if isinstance(cell, bytes) else None
    if kind is datetime.date:
        return WILD_DATE.number if cell == WILD_DATE else (cell - _EPOCH).days if isinstance(cell, kind) else None
    return kind(cell) if type(cell) in (int, kind) else None


def _parquet(path, rows):
    types = {str: (pa.binary(), pa.string()), datetime.date: (pa.int32(), pa.date32())}
    types |= {float: (pa.float64(), pa.float64()), int: (pa.int64(), pa.int64())}
    columns = {
        name: pa.array([_typed(row.get(name), kind) for row in rows], types[kind][0]).view(types[kind][1])
        for name, kind in KINDS.items()
    }
    pyarrow.parquet.write_table(pa.table(columns), path)


def _labelled(path, rows):
    """Stata or SPSS, where `code` has value labels."""
    stata, marker = path.suffix == ".dta", b"~QZ~"  # it holds the place of BAD_BYTES
    columns, formats = {}, {}
    for name, kind in KINDS.items():
        cells = [_typed(row.get(name), kind) for row in rows]
        if kind is str:
            texts = [(cell or b"").replace(BAD_BYTES, marker).decode()[:200] for cell in cells]
            columns[name or "unnamed"] = pd.Series(texts, dtype=object)
        else:
            columns[name] = pd.Series(cells, dtype=float).where(lambda numbers: numbers.abs() < 1e300)
        if kind is datetime.date:
            columns[name] = columns[name] + 3653 if stata else (columns[name] + 141_428) * 86_400
            formats[name] = "%td" if stata else "DATE11"
    labels = {"code": {1: "low", 2: "middle", 3: "high"}}
    save = pyreadstat.write_dta if stata else pyreadstat.write_sav
    save(pd.DataFrame(columns), path, variable_value_labels=labels, variable_format=formats)
    path.write_bytes(path.read_bytes().replace(marker, BAD_BYTES))
