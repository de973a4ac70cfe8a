"""Odd input gets one short message, and advice that works."""

import json
import os
import re
import tomllib

import pytest

from experiments.common.datasets import synthetic

NUMBERS = "".join(f"{name} = {{ low = -9, high = 9 }}\n" for name in ("x0", "x1", "x2", "y"))


def refused(done):
    assert done.status == 2 and "Traceback" not in done.err and len(done.err) < 1000
    return done.err


@pytest.fixture
def run(cli, table, tmp_path):
    assert cli("fit", *table, "--budget", 300, "--out", tmp_path / "run").status == 0
    return tmp_path / "run"


@pytest.mark.parametrize("option", ["--config", "--columns"])
@pytest.mark.parametrize("value", ["[" * 5000 + "]" * 5000, "9" * 5000])
def test_toml_that_python_cannot_hold(cli, table, tmp_path, option, value):
    (tmp_path / "odd.toml").write_text(f"seed = {value}")
    assert "odd.toml" in refused(cli("fit", *table, option, tmp_path / "odd.toml", "--out", tmp_path / "run"))


def test_a_summary_that_is_nested_too_deeply_or_lacks_its_score(cli, run):
    summary = json.loads((run / "summary.json").read_text())
    del summary["score"]
    for text in ("[" * 5000 + "]" * 5000, json.dumps(summary)):
        (run / "summary.json").write_text(text)
        assert str(run) in refused(cli("compare", run))


@pytest.mark.parametrize("out", [None, "table.csv", "table.md", "table.tex", "table.html"])
def test_a_folder_whose_name_is_not_utf8_is_compared(cli, run, tmp_path, out):
    odd = run.rename(tmp_path / os.fsdecode(b"r\xfcn"))
    done = cli("compare", odd, *(["--out", tmp_path / out] if out else []))
    assert done.status == 0 and (out or done.out.encode())


@pytest.mark.parametrize(
    "entry",
    [
        f"site = {{ levels = [{'9' * 400}, 1] }}",
        f"k = {{ levels = [{'9' * 400}, 1] }}",
        f"k = {{ low = 0, high = {'9' * 400} }}",
        f"k = {{ levels = {[*range(100_000), 0]} }}",
        f"site = {{ levels = {[*range(100_000), 0]} }}",
        f"k = {{ levels = {[*range(100_000)]}, low = 1 }}",
    ],
    ids=range(6),
)
def test_a_huge_declaration(cli, table, tmp_path, entry):
    (tmp_path / "c.toml").write_text(f"[columns]\n{NUMBERS}{entry}")
    refused(cli("fit", *table, "--columns", tmp_path / "c.toml", "--out", tmp_path / "run"))


def test_a_draft_with_control_characters_is_valid_toml(cli, tmp_path):
    labels = ["a\x7fb", "c\x1bd", 'e"f', "g\\h"]
    synthetic().assign(**{"k\x7f": labels * 80}).to_csv(tmp_path / "t.csv", index=False)
    done = cli("check", tmp_path / "t.csv", "--client", "site", "--target", "y", "--draft", tmp_path / "c.toml")
    assert done.status == 0 and "\x1b" not in done.out
    assert tomllib.loads((tmp_path / "c.toml").read_text())["columns"]["k\x7f"]["levels"] == labels


@pytest.mark.parametrize("options", [[], ["--batch", 8, "--loss", "hinge", "--target", "y>0"], ["--warm-start"]])
@pytest.mark.parametrize("budget", [60, 99])
def test_the_advised_budget_is_enough(cli, table, tmp_path, options, budget):
    fit = ("fit", *table, *options, "--lam", 1, "--out", tmp_path / "run", "--budget")
    more = int(re.search(r"by (\d+) or more", refused(cli(*fit, budget)))[1])
    assert cli(*fit, budget + more).status == 0
