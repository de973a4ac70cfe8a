"""The Flower App's run config, on simulated nodes within this process."""

import pkgutil
import re
import subprocess
import sys
import tomllib

import numpy as np
import pytest
import tomli_w
from flwr.app import Context, RecordDict

from clients import own_loader
from experiments.common.daemons import ROOT
from fl_opzo.errors import InputError
from fl_opzo.settings.declare import declared
from fl_opzo.settings.options import Settings
from tests.flower.cases import flags, models, problem, summary
from tests.flower.grid import serve

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
DEFAULTS = PROJECT["tool"]["flwr"]["app"]["config"]


@pytest.fixture
def named(table, tmp_path):
    return DEFAULTS | {"data": str(table[0]), "client": "site", "target": "y", "out": str(tmp_path / "app")}


def test_every_option_is_a_run_config_key():
    assert dict.fromkeys([*declared(Settings), "config", "resume"], "") == DEFAULTS


@pytest.mark.parametrize(
    ("nodes", "options"),
    [
        (1, {"lam": 1, "workers": 2}),
        (3, {"lam": "inf", "batch": 4, "seed": 7}),
        (3, {"lam": float("inf"), "lam-intercept": 0, "holdout": 0}),
        (12, {"lam": 0.5, "graph": "cycle", "features": "x0,x2", "weight": "rows"}),
        (8, {"fraction": 0.3, "loss": "quantile", "quantile": 0.8, "na": -999}),
        (2, {"schedule": "paper", "smoothing": 0.01, "local-steps": 5, "target": "y>0"}),
        (5, {"lam": "auto", "lams": "0,1,inf", "time": "x1"}),
        (2, {"lams": 1, "loss": "absolute", "lam": "auto"}),
    ],
)
def test_tables_get_the_models_of_the_command_line(simulated, cli, table, named, tmp_path, nodes, options):
    options = options | {"budget": 2000, "rounds": 8}
    command = "tune" if options.get("lam") == "auto" else "fit"
    given = {name: value for name, value in options.items() if value != "auto"}
    assert cli(command, *table, *flags(given), "--out", tmp_path / "local").status == 0
    serve(simulated(nodes, order=nodes), named | options)
    assert models(tmp_path / "app") == models(tmp_path / "local")
    for key in ("score", "warnings", "evaluations_per_client"):
        assert summary(tmp_path / "app")[key] == summary(tmp_path / "local")[key]


def test_config_repeats_a_run_and_force_replaces_one(simulated, cli, tmp_path):
    local, app = tmp_path / "local", tmp_path / "app"
    assert cli("fit", "--problem", problem(tmp_path), "--budget", 1000, "--rounds", 8, "--out", local).status == 0
    config = DEFAULTS | {"config": str(local / "config.toml"), "out": str(app)}
    serve(simulated(2), config | {"lam": 0})
    assert models(app) != models(local)
    with pytest.raises(InputError, match="already holds a run"):
        serve(simulated(2), config | {"force": False})
    serve(simulated(5), config | {"force": True})
    assert models(app) == models(local)


def test_without_data_it_runs_the_demo(simulated, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    serve(simulated(2), DEFAULTS | {"budget": 600, "rounds": 2, "lam": 1})
    assert summary(tmp_path / "runs" / "demo")["clients"] == 100


def test_the_example_of_an_own_loader_finds_the_known_optimum(simulated, capsys):
    """With the two apps that its docstring tells the user to name."""
    server, client = map(pkgutil.resolve_name, re.findall(r'app = "(\S+)"', own_loader.__doc__))
    server(simulated(2, app=client), Context(1, 1, {}, RecordDict(), {}))
    found = np.array(re.findall(r"oven\d: (\S+) degrees for (\S+) minutes", capsys.readouterr().out), float)
    best = np.array([[180 + 4 * oven, 30 - oven] for oven in range(6)])
    assert np.all(np.abs(found - (best + best.mean(axis=0)) / 2) < [2, 0.5])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": "table.csv"}, "'table.csv' is relative"),
        ({"out": "star"}, "'star' is relative"),
        ({"out": ""}, "Name the run folder"),
        ({"data": "/no/such.csv"}, "does not exist"),
        ({"target": "yy"}, "Did you mean 'y'"),
        ({"lam": -1}, "lam must be a number"),
        ({"budget": 3}, "too small"),
        ({"resume": "/some/run"}, "keeps its settings"),
        ({"ray-address": "head:6379"}, "RAY_ADDRESS"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(simulated, named, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        serve(simulated(2), named | options)
    assert not (tmp_path / "app").exists()


def test_flowers_uv_sync_installs_no_development_tools(tmp_path):
    """With this project's settings for uv, and a local package as the only tool."""
    tool = {"project": {"name": "a-tool", "version": "1"}}
    settings = PROJECT["tool"]["uv"] | {"sources": {"a-tool": {"path": "tool"}}}
    app = {
        "project": {"name": "app", "version": "1"},
        "dependency-groups": {"dev": ["a-tool"]},
        "tool": {"uv": settings},
    }
    for folder, project in ((tmp_path, app), (tmp_path / "tool", tool)):
        folder.mkdir(exist_ok=True)
        (folder / "pyproject.toml").write_text(tomli_w.dumps(project))
    sync = [sys.executable, "-m", "uv", "sync", "--python", sys.executable, "--offline", "--no-cache", "--dry-run"]
    plain, asked = (
        subprocess.run(sync + more, cwd=tmp_path, capture_output=True, text=True, check=True).stderr
        for more in ([], ["--group", "dev"])
    )
    assert "a-tool" in asked and "a-tool" not in plain
