import dataclasses
import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fl_opzo.arrays import Arrays
from fl_opzo.problem.domains import AnyDomain, Ball
from fl_opzo.problem.penalty import Penalty
from fl_opzo.records import Columns, MalformedError, pack, record, unpack
from fl_opzo.runs import migrate
from fl_opzo.runs.storage import read_record, write_record


@dataclasses.dataclass
class Leaf:
    flag: bool
    count: int | None
    pair: tuple[float, str]


@dataclasses.dataclass
class Tree:
    leaves: tuple[Leaf, ...]
    by_name: dict[str, tuple[Leaf | None, ...]]
    options: dict[str, Any]


@record
class Holder:
    penalties: tuple[Penalty, ...] = ()
    arrays: Arrays = dataclasses.field(default_factory=dict)
    domain: AnyDomain | None = None


numbers = st.floats(allow_nan=False)
leaves = st.builds(Leaf, st.booleans(), st.none() | st.integers(), st.tuples(numbers, st.text()))
trees = st.builds(
    Tree,
    st.lists(leaves, max_size=3).map(tuple),
    st.dictionaries(st.text(max_size=3), st.lists(st.none() | leaves, max_size=3).map(tuple), max_size=3),
    st.dictionaries(st.text(max_size=3), numbers | st.lists(st.text(), max_size=2), max_size=3),
)


@settings(max_examples=60, derandomize=True, database=None, deadline=None)
@given(trees)
def test_plain_values_come_back_equal(value):
    assert unpack(Tree, pack(value)) == value


def test_records_come_back_from_a_file_with_their_arrays(tmp_path):
    lams = [np.array([[0.1, np.inf], [np.nan, -0.0]]).T, np.ones(3), np.array(2.0)]
    arrays = {"empty": np.zeros((3, 0), np.int64), "single": np.ones(2, np.float32)}
    write_record(tmp_path / "held.npz", Holder(tuple(map(Penalty, lams)), arrays, Ball(np.inf)))
    back = read_record(tmp_path / "held.npz", Holder)
    for ours, theirs in zip(
        [*lams, *arrays.values()], [*(p.lam for p in back.penalties), *back.arrays.values()], strict=True
    ):
        assert (ours.tobytes(), ours.shape, ours.dtype) == (theirs.tobytes(), theirs.shape, theirs.dtype)
    assert back.domain.radius == np.inf


def test_the_items_of_a_tuple_are_stacked_under_the_fields_name():
    columns = pack(Holder(tuple(Penalty(np.full((2, 3), k, float)) for k in range(40))))
    assert {name: array.shape for name, array in columns.arrays.items()} == {"penalties.lam": (80, 3)}


def test_a_field_that_was_added_later_has_its_default():
    columns = pack(Holder((Penalty(np.ones(1)),), domain=Ball(1)))
    earlier = {name: column for name, column in columns.values.items() if not name.startswith("domain")}
    assert unpack(Holder, Columns(earlier, columns.arrays)).domain is None


@pytest.mark.parametrize(
    ("values", "arrays"),
    [
        ({"domain:kind": ["Popen"]}, {}),
        ({"penalties:count": [2]}, {}),
        ({"penalties:count": ["1"]}, {}),
        ({"penalties.lam:shape": ["9"]}, {}),
        ({"penalties.lam:shape": ["-1"]}, {}),
        ({}, {"penalties.lam": np.array([print], object)}),
    ],
)
def test_nothing_else_is_built(values, arrays):
    good = pack(Holder((Penalty(np.ones(1)),), domain=Ball(1)))
    with pytest.raises(MalformedError):
        unpack(Holder, Columns(good.values | values, good.arrays | arrays))


@pytest.mark.parametrize(
    "structure",
    [
        {"record": ["Popen", {"args": "true"}]},
        {"array": ["|O", [1], 0]},
        {"array": ["<f8", [9], 0]},
        {"pickle": ""},
        {},
    ],
)
def test_nothing_else_is_built_from_format_1(structure):
    archive = {"structure": np.frombuffer(json.dumps(structure).encode(), np.uint8), "arrays": np.zeros(8, np.uint8)}
    with pytest.raises(MalformedError):
        migrate.stored_record(1, Columns(arrays=archive), Holder)


def test_a_fresh_process_reads_every_stored_checkpoint():
    root = Path(__file__).parents[1]
    code = (
        "import pathlib\nfrom fl_opzo.runs.folder import Checkpoint, read_record\n"
        "print(len([read_record(path, Checkpoint) for path in pathlib.Path('tests').glob('**/checkpoint.npz')]))"
    )
    assert int(subprocess.check_output([sys.executable, "-c", code], cwd=root)) >= 21
