import json
import sys
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

PARAMETERS = "[parameters]\nwidth = { start = 1, low = 0, high = 10 }\nheight = { start = 100, low = 0, high = 1000 }\n"


@pytest.fixture
def problem(tmp_path):
    def write(sites, parameters=PARAMETERS, top=""):
        (tmp_path / "problem.toml").write_text(f"{top}\n{parameters}\n[sites]\n{sites}")
        return "--problem", tmp_path / "problem.toml", "--out", tmp_path / "run"

    return write


@pytest.fixture
def module(tmp_path):
    name = f"losses_{uuid.uuid4().hex}"
    (tmp_path / f"{name}.py").write_text(
        "calls = []\n"
        "def bowl(x, best):\n"
        "    calls.append((best, *x))\n"
        "    return 0.5 * (x[0] / 10 - best) ** 2 + 0.5 * (x[1] / 1000 - best) ** 2\n"
    )
    return name


def survivors(pids):
    living = [process for process in psutil.process_iter(["status"]) if process.pid in pids]
    living = [process for process in living if process.info["status"] != psutil.STATUS_ZOMBIE]
    return psutil.wait_procs(living, timeout=5)[1]


def command(code):
    return json.dumps([sys.executable, "-S", "-c", code])


def test_ranges_make_the_penalty_fair_to_mixed_units(cli, problem, module, tmp_path):
    sites = "\n".join(
        f'{name} = {{ loss = "{module}:bowl", arguments = {{ best = {best} }} }}'
        for name, best in [("a", 0.2), ("b", 0.8)]
    )
    printed = cli("fit", *problem(sites), "--lam", 2, "--budget", 1500)
    models = pd.read_csv(tmp_path / "run" / "models.csv", index_col="client")
    assert list(models) == ["width", "height"]
    np.testing.assert_allclose(models, [[4, 400], [6, 600]], rtol=2e-3)
    assert "the run will take about" in printed.err
    calls = np.array(sys.modules[module].calls)
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert max(np.sum(calls[:, 0] == best) for best in (0.2, 0.8)) == summary["evaluations_per_client"] <= 1500
    assert np.all((calls[:, 1:] >= 0) & (calls[:, 1:] <= [10, 1000]))


def test_the_worked_example_with_a_program(cli, tmp_path):
    example = Path(__file__).parents[2] / "clients" / "program" / "problem.toml"
    printed = cli("fit", "--problem", example, "--lam", 0.01, "--budget", 50, "--workers", 3, "--out", tmp_path / "run")
    assert printed.status == 0
    models = pd.read_csv(tmp_path / "run" / "models.csv", index_col="client")
    np.testing.assert_allclose(models.degrees[["north", "centre", "south"]], [215, 200, 180], atol=9)
    np.testing.assert_allclose(models.minutes, 30, atol=6)


@pytest.mark.parametrize(
    ("site", "cause"),
    [
        ('loss = ["no-such-program"]', "'no-such-program' is missing"),
        ('loss = "python run.py"', "No shell"),
        ('loss = "no_such_module:f"', "ModuleNotFoundError"),
        ('loss = "math:pi"', "not a function"),
        ('los = "math:sin"', "Did you mean 'loss'"),
        (f"loss = {command('print(chr(65))')}", "printed 'A'"),
        (f"loss = {command('raise SystemExit(chr(66))')}", "exited with 1: B"),
    ],
)
def test_a_site_that_cannot_work_is_named(cli, problem, tmp_path, site, cause):
    printed = cli("fit", *problem(f"north = {{ {site} }}"))
    assert printed.status == 2
    assert "'north'" in printed.err
    assert cause in printed.err
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("parameter", "cause"),
    [
        ("{ start = 1, low = 2, high = 0 }", "isn't below"),
        ("{ start = 5, low = 0, high = 1 }", "outside"),
        ("nan", "must be a number"),
        ("inf", "finite start"),
        ('"one"', "must be a number"),
    ],
)
def test_a_bad_parameter_is_named(cli, problem, parameter, cause):
    printed = cli("fit", *problem('a = { loss = "math:fsum" }', f"[parameters]\ngain = {parameter}"))
    assert (printed.status, "'gain'" in printed.err, cause in printed.err) == (2, True, True)


def test_a_program_that_hangs_is_ended_with_its_children(cli, problem, tmp_path):
    script = "sleep 600 & echo $! >> pids; setsid sleep 600 & echo $! >> pids; echo $$ >> pids; wait"
    printed = cli("fit", *problem(f"north = {{ loss = {json.dumps(['sh', '-c', script])} }}", top="timeout = 1"))
    assert (printed.status, "'north'" in printed.err, "within 1 s" in printed.err) == (2, True, True)
    pids = [int(pid) for pid in (tmp_path / "pids").read_text().split()]
    assert len(pids) == 6  # tried once more, and no further
    assert not survivors(pids)


def test_background_children_end_with_their_call(cli, problem, tmp_path):
    script = 'sleep 60 & echo $! >> pids; awk -F"[:,}]" "{ print (\\$2 - 3)^2 }"'
    site = f"north = {{ loss = {json.dumps(['sh', '-c', script])} }}"
    assert cli("fit", *problem(site, "[parameters]\nwidth = 1"), "--budget", 50).status == 0
    pids = [int(pid) for pid in (tmp_path / "pids").read_text().split()]
    assert pids and not survivors(pids)


def test_a_time_out_in_mid_run_is_retried_and_reported(cli, problem, tmp_path):
    script = 'echo >> calls; [ "$(wc -l < calls)" -eq 15 ] && sleep 600; awk -F"[:,}]" "{ print (\\$2 - 3)^2 }"'
    site = f"north = {{ loss = {json.dumps(['sh', '-c', script])}, timeout = 2 }}"
    printed = cli("fit", *problem(site, "[parameters]\nwidth = 1"), "--budget", 150)
    assert (printed.status, "'north': 1 of" in printed.err, "within 2 s" in printed.err) == (0, True, True)
    assert pd.read_csv(tmp_path / "run" / "models.csv").width[0] == pytest.approx(3, abs=0.02)


@pytest.mark.parametrize("option", [("--ridge", 5), ("--target", "y"), ("--weight", "rows"), ("--batch", 8)], ids=str)
def test_a_tables_option_is_refused(cli, problem, option):
    printed = cli("fit", *problem('a = { loss = "math:fsum" }'), *option)
    assert (printed.status, f"{option[0]} is for tables only" in printed.err) == (2, True)
