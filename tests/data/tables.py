"""A small clean table, ways to write it, and the whole path from files to arrays."""

import csv
import io

import numpy as np

from fl_opzo.data import describe, encode, merge, read_table
from fl_opzo.settings.data import DataOptions

HEADER = ["site", "visit", "dose", "cost", "région", "smoker", "age", "y"]
OPTIONS = {"client": ("site",), "target": "y"}


def clean_rows(count=36, seed=0):
    random = np.random.default_rng(seed)
    return [
        [
            ["Nord", "Süd", "West"][row % 3],
            f"2024-{random.integers(1, 13):02}-{random.integers(1, 29):02}",
            "" if row in (0, 7) else f"{random.uniform(1, 90):.1f}",
            f"{random.normal(2000, 4000):.2f}",
            str(random.choice(["Île", "coast", "hills"])),
            str(random.choice(["yes", "no"])),
            str(random.integers(20, 80)),
            f"{random.normal():.4f}",
        ]
        for row in range(count)
    ]


def clean_table():
    return [list(HEADER), *clean_rows()]


def text(table, separator=",", end="\n", **dialect):
    stream = io.StringIO()
    csv.writer(stream, delimiter=separator, lineterminator=end, **dialect).writerows(table)
    return stream.getvalue()


def edited(table, **changes):
    """The table with a function applied to the filled cells of each named column."""
    header, *rows = table
    functions = [changes.get(name, str) for name in header]
    return [header, *([f(cell) if cell else cell for f, cell in zip(functions, row, strict=True)] for row in rows)]


def write(path, content):
    if isinstance(content, list):
        content = text(content)
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def load(*sources, loss=None, seed=0, **options):
    options = DataOptions(**OPTIONS | options)
    table = read_table(sources, options)
    schema = merge([describe(table, options, seed)], options, loss)
    return schema, encode(table, schema.for_sites(), options, seed)


def assert_same(first, second):
    """Equal arrays, bit for bit, give equal models."""
    (schema, design), (other_schema, other) = first, second
    assert [name.lower() for name in schema.features] == [name.lower() for name in other_schema.features]
    assert schema.clients == other_schema.clients
    assert (schema.target_mean, schema.target_std) == (other_schema.target_mean, other_schema.target_std)
    for part in ("means", "stds"):
        np.testing.assert_array_equal(getattr(schema, part), getattr(other_schema, part))
    for part in ("x", "y", "offsets", "training"):
        np.testing.assert_array_equal(getattr(design, part), getattr(other, part))


def values(loaded, feature):
    """A feature's values in the user's units, sorted."""
    schema, design = loaded
    place = schema.features.index(feature)
    return np.sort(design.x[:, 1 + place] * schema.stds[place] + schema.means[place])


def said(loaded):
    return "\n".join((*loaded[0].notices, *loaded[0].warnings))
