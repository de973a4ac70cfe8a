import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fl_opzo.cli.partition import partition
from fl_opzo.errors import InputError
from fl_opzo.settings.data import DataOptions
from tests.data.tables import load, values, write

POOLED = [["code", "label", "y"], *([f"{row:04}", "abc"[row // 400], f"{row / 8:.4f}"] for row in range(1200))]


@pytest.fixture
def split(tmp_path):
    def split(content=POOLED, out="sites", **given):
        settings = {"clients": 10, "dirichlet": None, "by": None, "seed": 0, "force": False} | given
        partition(str(write(tmp_path / "pooled.csv", content)), DataOptions(), out=tmp_path / out, **settings)
        return [pd.read_csv(path, dtype=str) for path in sorted((tmp_path / out).glob("*.csv"))]

    return split


def rows_of(parts):
    return sorted(pd.concat(parts).to_numpy().tolist())


def test_an_even_split_is_shuffled_and_keeps_every_cell(split):
    parts = split(clients=7)
    assert rows_of(parts) == POOLED[1:]
    assert {len(part) for part in parts} == {171, 172}
    assert all(abs(part.y.astype(float).mean() - 75) < 12 for part in parts)
    assert parts[0].equals(split(clients=7, out="again")[0])
    assert not parts[0].equals(split(clients=7, out="other", seed=1)[0])


@pytest.mark.parametrize("alpha", [0.5, 20])
def test_shares_have_the_variance_of_a_dirichlet_draw(split, alpha):
    draws = [split(dirichlet=alpha, by="label", seed=seed, force=True) for seed in range(8)]
    shares = [(part.label == label).sum() / 400 for parts in draws for part in parts for label in "abc"]
    assert np.var(shares) == pytest.approx(0.1 * 0.9 / (10 * alpha + 1), rel=0.3)
    assert rows_of(draws[0]) == POOLED[1:]


@pytest.mark.parametrize("by", ["label", "y", "y>70"])
def test_no_client_is_left_empty(split, by):
    parts = split(clients=30, dirichlet=0.001, by=by)
    assert len(parts) == 30
    assert min(map(len, parts)) == 1
    assert rows_of(parts) == POOLED[1:]


def test_small_files_keep_the_meaning_that_the_whole_table_settled(split, tmp_path):
    split("x;day;y\n1.234;01/02/1970;1\n2,5;13/01/1970;2\n7.000;02/01/1970;4\n", clients=3)
    loaded = load(tmp_path / "sites", client=())
    np.testing.assert_allclose(values(loaded, "x"), [2.5, 1234, 7000])
    np.testing.assert_allclose(values(loaded, "day"), [1, 12, 31])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"clients": 0}, "--clients"),
        ({"clients": 1201}, "only 1,200 rows"),
        ({"dirichlet": 1.0}, "needs --by"),
        ({"by": "label"}, "needs --dirichlet"),
        ({"dirichlet": float("nan"), "by": "label"}, "positive"),
        ({"dirichlet": 1.0, "by": "lable"}, "Did you mean 'label'"),
    ],
)
def test_bad_settings_write_nothing(split, tmp_path, given, message):
    with pytest.raises(InputError, match=message):
        split(**given)
    assert [path.name for path in tmp_path.iterdir()] == ["pooled.csv"]


def test_force_replaces_only_a_partition(split, tmp_path):
    split()
    with pytest.raises(InputError, match="--force"):
        split()
    assert len(split(clients=3, force=True)) == 3
    own = write(tmp_path / "own" / "client1.csv", "mine")
    with pytest.raises(InputError, match="never replaced"):
        split(out="own", force=True)
    assert own.read_text() == "mine"


def test_the_flwr_datasets_example_in_the_docs(tmp_path, monkeypatch):
    for variable, value in {"HF_HUB_OFFLINE": "1", "FLWR_TELEMETRY_ENABLED": "0", "HF_HOME": str(tmp_path)}.items():
        monkeypatch.setenv(variable, value)
    pytest.importorskip("flwr_datasets", reason="flwr-datasets is not installed")
    page = (Path(__file__).parents[2] / "docs" / "data.md").read_text(encoding="utf-8")
    (example,) = (code for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if "flwr_datasets" in code)
    write(tmp_path / "pooled.csv", POOLED)
    monkeypatch.chdir(tmp_path)
    exec(example, {})
    schema, design = load("sites", client=(), target="label")
    assert (len(schema.clients), len(design.y), schema.classes) == (10, 1200, ("a", "b", "c"))
