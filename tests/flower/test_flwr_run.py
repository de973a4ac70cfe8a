"""`flwr run` on a real SuperLink that simulates its nodes.

Each run takes seconds to start its processes. What doesn't depend on them belongs in test_app.py.
"""

import ast
import re

import numpy as np
import pytest
import tomli_w

from experiments.common.daemons import ROOT, Federation
from tests.flower.cases import flags, models, problem, summary
from tests.flower.grid import serve

pytestmark = pytest.mark.xdist_group("daemons")


@pytest.fixture(scope="module")
def flwr_run(tmp_path_factory):
    with Federation.running(tmp_path_factory.mktemp("link"), deployed=False) as federation:
        yield lambda config, **options: federation.outcome(federation.submit(config, **options))


def test_tuning_on_more_nodes_than_clients_gives_the_local_models(flwr_run, cli, table, tmp_path):
    options = {"lams": "0,0.5,inf", "budget": 2000, "rounds": 3, "batch": 8, "ridge": 0.01, "seed": 3}
    assert cli("tune", *table, *flags(options), "--out", tmp_path / "local").status == 0
    config = {"data": table[0], "client": "site", "target": "y", "force": True, "out": tmp_path / "app"}
    ended = flwr_run(config | options, supernodes=9, actors=2)
    assert ended.status == "finished:completed", ended.log
    assert models(tmp_path / "app") == models(tmp_path / "local")
    assert summary(tmp_path / "app")["engine"] == "ray"


def test_a_failing_client_fails_the_run_in_one_message_and_resume_finishes_it(flwr_run, simulated, cli, tmp_path):
    options = {"problem": problem(tmp_path, "text"), "solver": "ps", "lam": 1, "budget": 1500, "rounds": 10}
    assert cli("fit", *flags(options), "--out", tmp_path / "local").status == 0
    (tmp_path / "armed").touch()
    ended = flwr_run(options | {"out": tmp_path / "app", "quorum": 1}, supernodes=2)
    assert ended.status == "finished:failed"
    assert re.search("ERROR.*'north'.*on fire", ended.log)
    assert "Traceback" not in ended.log
    assert f"""resume="{tmp_path / "app"}\"""" in ended.log

    (tmp_path / "armed").unlink()
    serve(simulated(1), {"resume": str(tmp_path / "app")})
    assert models(tmp_path / "app") == models(tmp_path / "local")
    assert summary(tmp_path / "app")["resumed_from_round"] > 0


def test_a_users_own_app_of_40_lines_tunes_resumes_evaluates_and_delivers(flwr_run, tmp_path):
    source, app, out = (ROOT / "tests" / "flower" / "users_app.py").read_text(), tmp_path / "app", tmp_path / "out"
    assert len(source.splitlines()) <= 40
    components = {"serverapp": "users_app:server", "clientapp": "users_app:client"}
    flwr = {"app": {"publisher": "user", "components": components, "config": {"out": str(out)}}}
    app.mkdir(), out.mkdir()
    (app / "users_app.py").write_text(source)
    (app / "pyproject.toml").write_text(
        tomli_w.dumps({"project": {"name": "own", "version": "1.0"}, "tool": {"flwr": flwr}})
    )
    log = flwr_run({}, app=app, supernodes=2).log

    losses, lam = re.search(r"LOSSES (\{.*\}) (\S+)", log).groups()
    assert list(losses := ast.literal_eval(losses)) == [3, 4, 5] and losses[5] < 1e-3 and float(lam) == 1, log
    assert (summary(out / "run")["resumed_from_round"], summary(out / "run")["stop_reason"]) == (2, "rounds_done")
    delivered = [f"site{m} at {m % 2}.npy" for m in range(4)]
    assert {path.name for path in out.iterdir()} == {"run", "query work", "train work", "evaluate scores", *delivered}
    for m, name in enumerate(delivered):
        assert np.load(out / name) == pytest.approx(3 + (m - 1.5) / 2, abs=0.02)
    assert "can't wrap OPZOSA" in log
