"""Types, the split, and a schema that doesn't depend on who holds which client."""

import pickle

import numpy as np
import pandas as pd
import pytest

from fl_opzo.data import Description, describe, encode, merge, read_table
from fl_opzo.errors import InputError
from fl_opzo.records import pack, unpack
from fl_opzo.settings.data import DataOptions
from fl_opzo.settings.declare import declared
from tests.data.tables import HEADER, OPTIONS, clean_rows, clean_table, load, said, values, write


def frame(rows=60, **columns):
    random = np.random.default_rng(1)
    base = {"site": np.resize(["A", "B", "C"], rows), "x": random.normal(size=rows), "y": random.normal(size=rows)}
    return pd.DataFrame(base | {name: np.resize(np.array(cells, object), rows) for name, cells in columns.items()})


def stored(value):
    columns = pack(value)
    return repr(columns.values), {name: array.tobytes() for name, array in columns.arrays.items()}


def test_the_schema_is_the_same_however_clients_are_spread(tmp_path):
    for number in range(1, 12):
        rows = [
            [*row[1:], ["0", "1", "2", "3+"][i % (2 + number % 3)]]
            for i, row in enumerate(clean_rows(5 * number, number))
        ]
        table = [[*HEADER[1:], "children"], *rows]
        write(tmp_path / f"site{number}.csv", [row[2:] for row in table] if number == 4 else table)
    options = DataOptions(target="y")
    table = read_table([tmp_path], options)
    whole = merge([describe(table, options, 3)], options, None)
    assert whole.clients == tuple(f"site{number}" for number in range(1, 12))
    assert "children=3+" in whole.features
    assert "no column 'dose' in 'site4.csv'" in " ".join(whole.warnings)
    design = encode(table, whole, options, 3)
    own_files = [read_table([path], options) for path in sorted(tmp_path.iterdir(), reverse=True)]
    shares = [pickle.loads(pickle.dumps(table.select(table.clients[k::4]))) for k in (2, 0, 3, 1)] + [table.select([])]
    for tables in (own_files, shares):
        descriptions = [unpack(Description, pack(describe(part, options, 3))) for part in tables]
        assert stored(merge(descriptions, options, None)) == stored(whole)
        for part in tables:
            own = encode(part, whole.for_sites(), options, 3)
            for m, name in enumerate(part.clients):
                place = whole.clients.index(name)
                mine, theirs = slice(*own.offsets[m : m + 2]), slice(*design.offsets[place : place + 2])
                np.testing.assert_array_equal(own.x[mine], design.x[theirs])
                np.testing.assert_array_equal(own.y[mine], design.y[theirs])
    assert "site" not in repr(pack(whole.for_sites()).values)


def test_two_sites_cannot_hold_one_client():
    options = DataOptions(**OPTIONS)
    description = describe(read_table([frame()], options), options, 0)
    with pytest.raises(InputError, match="More than one site has a client named 'A'"):
        merge([description, description], options, None)


def test_a_description_holds_no_names_notes_or_measurements():
    table = frame(who=[f"Person {n}" for n in range(60)], x=np.arange(60) ** 2 + 0.123456)
    options = DataOptions(**OPTIONS)
    structure, data = stored(describe(read_table([table], options), options, 0))
    assert "Person" not in structure
    assert "123456" not in structure
    assert not any(np.float64(value).tobytes() in data for value in table.x)


def test_training_rows_alone_set_the_scale():
    schema, design = load(frame(k=["a", "b", "c"]), holdout=0.3)
    training = np.concatenate([np.arange(n) + start for start, n in zip(design.offsets, design.training, strict=False)])
    assert schema.training_rows.tolist() == [14, 14, 14]
    both = np.column_stack((design.x[:, 1:], design.y))[training]
    np.testing.assert_allclose(both.mean(axis=0), 0, atol=1e-14)
    np.testing.assert_allclose(both.std(axis=0), 1)
    assert design.x.flags.c_contiguous
    assert (design.x[:, 0] == 1).all()


def test_small_clients_hold_out_the_right_share_overall():
    schema, _ = load(frame(6000, site=[f"c{m}" for m in range(3000)]), holdout=0.2)
    assert schema.training_rows.min() == 1
    assert schema.held_out_rows.sum() / 6000 == pytest.approx(0.2, abs=0.015)
    assert load(frame(50, site=list(range(50))), holdout=0.9)[0].held_out_rows.sum() == 0


def test_the_split_is_shuffled_by_the_seed():
    table = frame(3000, site=["A"], y=np.arange(3000.0))
    first, second = (load(table, seed=seed)[1].y for seed in (0, 1))
    assert abs(np.corrcoef(first, np.arange(3000))[0, 1]) < 0.06
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.06


def test_the_latest_rows_are_held_out():
    days = pd.Timestamp(2024, 1, 1) + pd.to_timedelta(np.random.default_rng(0).permutation(60), "D")
    _, design = load(frame(day=days.strftime("%d/%m/%Y"), y=days.day_of_year), time="day")
    assert (np.diff(design.y.reshape(3, 20)) > 0).all()
    assert design.training.tolist() == [16, 16, 16]


def test_client_names_are_text(tmp_path):
    names = ["NA", "007", "7", "7.0", "null", "site10", "site2"]
    loaded = load(write(tmp_path / "t.csv", [["site", "y"], *([name, y] for y, name in enumerate([*names, ""]))]))
    assert loaded[0].clients == ("007", "7", "7.0", "NA", "null", "site2", "site10")
    assert "Dropped 1 row without a client" in said(loaded)
    assert load(frame(ward=[1, 2]), client=("site", "ward"))[0].clients[:3] == ("A/1", "A/2", "B/1")
    assert load(frame(site=["ab", "ab", "AB"]))[0].clients == ("ab",)
    assert load(frame(site=["ab", "ab", "AB"]), case="keep")[0].clients == ("AB", "ab")


@pytest.mark.parametrize(
    ("cells", "options", "features"),
    [
        ([1, 2], {}, ["k"]),
        ([5, 6, 8], {}, ["k"]),  # one value a client
        (["1", "2.0", "10", "2"], {"categorical": ("K",)}, ["k=2", "k=10"]),
        (["0", "1", "2", "3+"], {}, ["k=1", "k=2", "k=3+"]),
        (["none", "mild", "severe", "NA"], {}, ["k=none", "k=severe"]),
        (["EU", "NA", "SA", "?"], {"not_na": ("k=NA",)}, ["k=NA", "k=SA"]),
        (["a", "b", "-"], {}, ["k=b"]),
        (["+", "-"], {}, ["k=-"]),
        (["N", "T"], {}, ["k=T"]),
        (["F", "M"], {}, ["k=M"]),
        (["1 year", "2 years", "never"], {}, ["k=2 years", "k=never"]),
        (["1A", "2A", "3A", "4A", "5A"], {}, ["k=2A", "k=3A", "k=4A", "k=5A"]),
        (["2010-11", "2011-12", "2012-13"], {}, ["k=2011-12", "k=2012-13"]),
        (["1st", "2nd", "3rd", "4th"], {}, ["k=2nd", "k=3rd", "k=4th"]),
        ([f"{n}kWh" for n in range(7)], {}, ["k"]),
        (["Y", "N", "None", "-"], {}, ["k"]),
        (["a", "A"], {"case": "keep"}, ["k=a"]),
        ([0.1], {}, []),
        ([0.3, 0.1 + 0.2], {}, []),
        (["same", "SAME"], {}, []),
        ([None], {}, []),
        (range(100, 160), {}, []),
        (range(100, 160), {"features": ("k", "x")}, ["k"]),
        ([f"P{n}" for n in range(60)], {}, []),
        (np.repeat(range(20), 3), {}, ["k"]),  # a day within each client
    ],
)
def test_what_a_column_becomes(cells, options, features):
    loaded = load(frame(k=list(cells)), **options)
    assert list(loaded[0].features) == [*features, "x"]
    assert bool(features) != ("Left out 'k'" in said(loaded))


def test_feature_names_are_unique():
    schema, _ = load(frame(client=[1, 5], intercept=[1, 2, 4, 8], k=["a", "b"], X=[1, 3], **{"k=b": [3, 4, 9, 1]}))
    assert set(schema.features) == {"client_", "intercept_", "k=b", "k=b_", "x", "X"}


@pytest.mark.parametrize(
    ("cells", "options", "loss", "classes", "last"),
    [
        ([1, 2, 3], {}, "squared", (), None),
        ([9, 10, 10], {}, "logistic", ("9", "10"), 40),
        ([0, 1], {"loss": "squared"}, "squared", (), None),
        (["sick", "Well", "well"], {"loss": "hinge"}, "hinge", ("sick", "Well"), 40),
        (["ja", "nein", "nein"], {}, "logistic", ("no", "yes"), 20),
        (["c", "a", "b"], {}, "softmax", ("a", "b", "c"), 20),
        ([1, 2, 3], {"loss": "softmax"}, "softmax", ("1", "2", "3"), 20),
        ([1, 2, 3], {"categorical": ("y",)}, "softmax", ("1", "2", "3"), 20),
        ([0, 1, 4], {"target": "y > 0"}, "logistic", ("false", "true"), 40),
        ([0, 1, 4], {"target": "Y<=0.5"}, "logistic", ("false", "true"), 20),
        (["yes", "no", "no"], {"target": "y==Y"}, "logistic", ("false", "true"), 20),
        (["a", "b", "c"], {"target": "y != 'A'"}, "logistic", ("false", "true"), 40),
        (["<=50K", ">50K", ">50K"], {"target": "y==>50K"}, "logistic", ("false", "true"), 40),
    ],
)
def test_the_target_sets_the_loss(cells, options, loss, classes, last):
    schema, design = load(frame(y=cells), **options)
    assert (schema.loss, schema.classes, schema.features) == (loss, classes, ("x",))
    if classes:
        assert np.count_nonzero(design.y == len(classes) - 1) == last


def test_no_row_or_client_is_lost_without_a_count():
    loaded = load(frame(y=[1, 2, 3, 4, None], k=[None, 1, 2, None, 5, 7]), missing="drop", holdout=0)
    assert loaded[0].training_rows.tolist() == [16, 16]
    for remark in ("Dropped 12 rows without a target", "Dropped 16 rows without 'k'", "Lost 1 client", "'A'"):
        assert remark in said(loaded)


def test_warnings():
    table = frame()
    assert "'k' nearly equals the target" in said(load(table.assign(k=3 - 2 * table.y + table.x / 10)))
    assert "constant within every client" in said(load(frame(y=[1, 5, 7])))
    assert "--na 'k=-450'" in said(load(frame(k=[*range(20, 49), -450])))
    assert "'red' and 'red.'" in said(load(frame(k=["red", "red.", "blue"])))
    assert "'7' and '007'" in said(load(frame(k=["7", "007", "8"]), categorical=("k",)))
    assert "row 60 was left out: it holds totals" in said(load(frame(y=[*range(59), 1711])))
    assert said(load(table)) == ""


def test_a_large_mean_does_not_swamp_the_spread():
    loaded = load(frame(k=1e15 + np.array([0.0, 2.0])), holdout=0)
    assert loaded[0].stds[0] == 1
    assert values(loaded, "k")[-1] == 1e15 + 2


def test_a_changed_file_has_another_fingerprint(tmp_path):
    path = write(tmp_path / "t.csv", clean_table())
    before = read_table([path], DataOptions()).fingerprints
    assert load(path)[0].fingerprint == before
    after = read_table([write(path, clean_table()[:-1])], DataOptions()).fingerprints
    assert after.keys() == {"t.csv"}
    assert after != before


@pytest.mark.parametrize(
    ("option", "given", "parsed"),
    [
        ("separator", ",", ("comma",)),
        ("separator", "\t", ("tab",)),
        ("separator", "=", ("=",)),
        ("separator", "a.csv=;,b.csv=tab", ("a.csv=semicolon", "b.csv=tab")),
        ("separator", ["a.csv=,"], ("a.csv=comma",)),
        ("separator", "", ()),
        ("decimal", ",", ("comma",)),
        ("sheet", "Visits, 2024", ("Visits, 2024",)),
        ("header-row", 3, ("3",)),
    ],
)
def test_form_options_are_parsed(option, given, parsed):
    parse = declared(DataOptions)[option].parse
    assert parse(given) == parse(parsed) == parsed


@pytest.mark.parametrize("option", ["separator", "encoding", "header-row", "decimal", "date-order"])
def test_form_options_are_checked(option):
    with pytest.raises(ValueError, match=r"one of|name of|whole number"):
        declared(DataOptions)[option].parse("hex")
