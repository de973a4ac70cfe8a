"""Private runs at deployed nodes, which keep their own accounts."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tomli_w

from experiments.common.datasets import synthetic
from fl_opzo.flower import records
from fl_opzo.solvers.messages import SUMS, Release
from fl_opzo.tasks.private import accounts, gate
from tests.flower.cases import models, summary
from tests.flower.grid import FakeGrid, serve

pytestmark = pytest.mark.usefixtures("prompt")
COLUMNS = {name: {"low": -10, "high": 10} for name in ("x0", "x1", "x2", "y")} | {"ward": {"levels": ["A", "B"]}}


class Watched(FakeGrid):
    """Keeps all that the nodes send. `change` alters a message on its way there, and `hear` sees each order."""

    def __init__(self, configs, change=None, hear=None):
        super().__init__(configs)
        self.sent, self._change, self._hear = [], change, hear

    def _reply(self, message):
        order = records.from_records(message.content, records.ToNode)
        if self._change:
            message.content = records.to_records(self._change(order))
        reply = super()._reply(message)
        arrays = {name: array.data for name, array in reply.content["arrays"].items()}
        self.sent.append(repr([dict(reply.content[name]) for name in ("fl-opzo", "metrics")] + [arrays]))
        if self._hear:
            self._hear(order)
        return reply


@pytest.fixture
def world(tmp_path, monkeypatch):
    monkeypatch.setenv("FLWR_HOME", str(tmp_path / "flwr"))
    (tmp_path / "columns.toml").write_text(tomli_w.dumps({"columns": COLUMNS}))
    for name, rows in synthetic(2, 300).assign(ward=["A", "B"] * 300).groupby("site"):
        rows.to_csv(tmp_path / f"{name}.csv", index=False)

    class World:
        folder = tmp_path

        def grid(self, first=None, **hooks):
            own = [
                {"data": str(tmp_path / f"{name}.csv"), "ledger": str(tmp_path / f"{name}.jsonl")}
                for name in ("s0", "s1")
            ]
            return Watched([own[0] | (first or {}), own[1]], **hooks)

        def run(self, grid, name="run", **options):
            usual = {"target": "y", "columns": str(tmp_path / "columns.toml"), "epsilon": 1, "rounds": 4, "nodes": 2}
            serve(grid, usual | {"out": str(tmp_path / name)} | options)

        def ledger(self, name="s0"):
            path = tmp_path / f"{name}.jsonl"
            return pd.DataFrame(map(json.loads, path.read_text().splitlines() if path.exists() else ()))

    return World()


@pytest.mark.parametrize(
    "row", [b"s0,1e300,nan,x,2,leprosy", b'Total,"9,,\xff,1', b"s0,1,2,3,,A", b"s0;1,5;2;3;4;B", b"s0,1,1,1,1,a"]
)
def test_no_byte_that_leaves_a_site_changes_with_a_row_but_through_the_gate(world, monkeypatch, row):
    def constant(rows, shape, clip, cost, charge):
        list(rows)
        return np.full(shape, 100.0)

    monkeypatch.setattr(gate, "release", constant)
    world.run(before := world.grid({"out": str(world.folder / "own"), "min-rows": 301}), "before")
    header, rest = (world.folder / "s0.csv").read_bytes().split(b"\n", 1)
    (world.folder / "s0.csv").write_bytes(b"\n".join([header, row, rest]))
    world.run(after := world.grid({"out": str(world.folder / "own"), "min-rows": 301}), "after")
    assert len(before.sent) > 20 and sorted(before.sent) == sorted(after.sent)


def test_a_site_spends_up_to_its_limit_over_all_runs_and_keeps_its_own_model(world, cli, monkeypatch):
    # A node takes no seed, and its secrets also depend on the folder's name.
    noise, seeded = gate._noise, np.random.default_rng(0)
    monkeypatch.setattr(gate, "_noise", lambda secrets, *sizes: noise([seeded.bytes(32) for _ in secrets], *sizes))
    limited = {"epsilon": 1.5, "out": str(world.folder / "own")}
    for name in ("first", "second"):
        world.run(world.grid(limited), name)
    ledger = world.ledger()
    assert ledger["site_epsilon"].iloc[-1] == pytest.approx(
        accounts.epsilon_of(2 * accounts.cost_of(1, 1e-5), 1e-5), 1e-4
    )
    np.testing.assert_allclose(ledger["cost"], (ledger["clip"] / ledger["deviation"]) ** 2)
    room = accounts.epsilon_of(accounts.cost_of(1.5, 1e-5) - 2 * accounts.cost_of(1, 1e-5), 1e-5)
    with pytest.raises(ValueError, match=rf"would pass its limit of 1.5 .* room for ε = {room:.2f}"):
        world.run(world.grid(limited), "third")
    assert len(world.ledger("s1")) == len(world.ledger()) == len(ledger) and not (world.folder / "third").exists()
    assert cli("predict", world.folder / "own", world.folder / "s0.csv", "--out", world.folder / "p.csv").status == 0
    rows = pd.read_csv(world.folder / "p.csv")
    assert (rows["prediction"] - rows["y"]).std() < 1.05 and summary(world.folder / "second")["engine"] == "deployment"


def test_a_reply_that_the_server_lost_is_sent_again_at_no_cost(world):
    def killed(order):
        if any(getattr(request, "step", 0) == 9 for request in order.requests):
            assert world.ledger()["step"].max() >= 9  # on disk before the reply has left
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        world.run(first := world.grid({"epsilon": 1}, hear=killed))
    serve(again := world.grid({"epsilon": 1}), {"resume": str(world.folder / "run")})
    assert first.sent[-1] in again.sent and summary(world.folder / "run")["resumed_from_round"]
    assert world.ledger()["step"].is_unique and 0.999 < world.ledger()["site_epsilon"].iloc[-1] <= 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"epsilon": ""}, "only in private runs"),
        ({"epsilon": 2}, "pass its limit"),
        ({"delta": 1e-2}, "pass its limit"),
        ({"noise-seed": 1}, "refuses noise-seed"),
    ],
)
def test_a_site_refuses_before_it_releases_anything(world, options, words):
    with pytest.raises(ValueError, match=words):
        world.run(world.grid({"epsilon": 1}), **options)
    assert world.ledger().empty and world.ledger("s1").empty


def each_release(change):
    return lambda order: replace(
        order, requests=tuple(change(one) if isinstance(one, Release) else one for one in order.requests)
    )


def test_a_server_that_asks_for_more_than_it_announced_is_stopped(world):
    with pytest.raises(ValueError, match="past ε = 1"):
        world.run(world.grid(change=each_release(lambda one: replace(one, cost=2 * one.cost))))
    assert 0.5 < world.ledger()["site_epsilon"].max() <= 1


@pytest.mark.parametrize(
    "change",
    [
        lambda one: replace(one, wanted={SUMS: (7,)}),
        lambda one: replace(one, cost=-1.0),
        lambda one: one.take(np.array([0, 0])),
    ],
)
def test_a_malformed_release_fails_whether_or_not_the_site_has_rows(world, change):
    for _ in range(2):
        with pytest.raises(RuntimeError, match="its own log has the cause"):
            world.run(world.grid(change=each_release(change)), force=True)
        for name in ("s0", "s1"):
            (world.folder / f"{name}.csv").write_text("x0,x1,x2,y,ward\n")


@pytest.mark.parametrize(
    ("harm", "words"), [(lambda path: path.unlink(), "gone"), (lambda path: path.write_text("{"), "damaged")]
)
def test_a_lost_ledger_is_not_taken_for_an_empty_one(world, harm, words):
    world.run(world.grid())
    harm(world.folder / "s0.jsonl")
    with pytest.raises(ValueError, match=words):
        world.run(world.grid(), "again")


def test_a_node_that_names_no_ledger_keeps_one_in_flowers_folder(world):
    world.run(world.grid({"ledger": ""}))
    [ledger] = (world.folder / "flwr").rglob("*.jsonl")
    assert len(ledger.read_text().splitlines()) == len(world.ledger("s1"))


def test_the_server_cannot_make_a_limited_sites_cells_the_names_of_clients(world):
    world.run(world.grid({"epsilon": 1}), client="ward")
    assert pd.read_csv(world.folder / "run/models.csv")["client"].tolist() == ["A", "B", "s0"]  # s1 has no limit


@pytest.mark.parametrize("more", [{"epsilon": 2, "noise-seed": 3}, {"budget": 500}])
def test_simulated_nodes_give_the_local_models(world, cli, simulated, more):
    options = {"data": f"{world.folder / 's0.csv'},{world.folder / 's1.csv'}", "target": "y", "rounds": 5} | more
    options |= {"columns": str(world.folder / "columns.toml")}
    serve(simulated(2), options | {"out": str(world.folder / "app")})
    assert cli("fit", "--config", world.folder / "app/config.toml", "--out", world.folder / "local").status == 0
    assert models(world.folder / "app") == models(world.folder / "local")


def test_labels_below_min_count_never_leave_the_site(world):
    rows = pd.read_csv(world.folder / "s0.csv").astype({"x1": object}).assign(code=[7, 8] * 150)
    rows.loc[0, ["ward", "x1", "code"]] = "leprosy", "pending", 4711
    rows.loc[1:2, "ward"] = ["Plague", "plague"]
    rows.to_csv(world.folder / "s0.csv", index=False)
    plain = {"columns": "", "epsilon": "", "budget": 300, "categorical": "code"}
    world.run(grid := world.grid({"min-count": 3}), **plain)
    assert not any(word in "".join(grid.sent) for word in ("leprosy", "pending", "lague", "'4711"))
    assert "ward=B" in models(world.folder / "run") and "code=8" in models(world.folder / "run")
    world.run(grid := world.grid(), "open", na="pending", **plain)
    assert "leprosy" in "".join(grid.sent)
