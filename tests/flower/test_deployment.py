"""A real SuperLink and SuperNodes, with TLS and node authentication.

A deployed run mostly waits for Flower's polls. So the first test starts it, and other tests run before the last one
looks at its end.
"""

from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from experiments.common.daemons import Federation
from experiments.common.datasets import synthetic
from tests.flower.cases import flags, models, summary

pytestmark = pytest.mark.xdist_group("daemons")

OPTIONS = {"client": "site", "target": "y", "lam": 1, "rounds": 1, "budget": 2000}
CLIENTS = {"west": ["s0", "s2"], "east": ["s1"], "stranger": ["s3"]}


@pytest.fixture(scope="session")
def deployment(tmp_path_factory):
    folder, rows, nodes = tmp_path_factory.mktemp("deployment"), synthetic(clients=4), {}
    with ExitStack() as daemons:
        federation = daemons.enter_context(Federation.running(folder, deployed=True))
        for name, clients in CLIENTS.items():
            rows[rows.site.isin(clients)].to_csv(folder / f"{name}.csv", index=False)
            federation.make_key(name, register=name != "stranger")
            own = {"data": folder / f"{name}.csv", "client": "site", "trust-server": True, "out": folder / name}
            nodes[name] = federation.start_node(name, own)
        run = federation.submit(OPTIONS | {"nodes": 2, "data": folder / "stranger.csv", "out": folder / "deployed"})
        yield SimpleNamespace(folder=folder, nodes=nodes, outcome=lambda: federation.outcome(run), stop=daemons.close)


def test_a_node_with_an_unknown_key_is_refused(deployment):
    assert deployment.nodes["stranger"].wait() != 0
    assert "Failed to activate SuperNode" in deployment.nodes["stranger"].output


@pytest.mark.last
def test_two_sites_keep_the_local_models(deployment, cli, tmp_path):
    folder, ended = deployment.folder, deployment.outcome()
    deployment.stop()  # idle daemons poll, which would slow the remaining tests
    assert ended.status == "finished:completed", ended.log
    assert cli("fit", folder / "west.csv", folder / "east.csv", *flags(OPTIONS), "--out", tmp_path / "run").status == 0
    assert models(folder / "deployed") == models(tmp_path / "run")
    assert summary(folder / "deployed")["engine"] == "deployment"
    header, s0, s1, s2 = models(tmp_path / "run").splitlines()
    assert len({line.partition(",")[2] for line in (s0, s1, s2)}) == 3  # they have left their common start
    assert [models(folder / name).splitlines() for name in ("west", "east")] == [[header, s0, s2], [header, s1]]
