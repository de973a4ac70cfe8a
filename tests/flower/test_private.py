"""Private runs at deployed nodes, which keep their own accounts."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tomli_w
from flwr.app import Message

from experiments.common.datasets import synthetic
from fl_opzo.flower import records
from fl_opzo.tasks.private import gate
from fl_opzo.tasks.private.requests import SUMS, Release
from tests.flower.cases import models, summary
from tests.flower.grid import GONE, FakeGrid, serve

pytestmark = pytest.mark.usefixtures("prompt")
COLUMNS = {name: {"low": -10, "high": 10} for name in ("x0", "x1", "x2", "y")} | {"ward": {"levels": ["A", "B"]}}


class Watched(FakeGrid):
    """Keeps all that the nodes send. `change` alters a message on its way there, and `hear` sees each order."""

    def __init__(self, configs, change=None, hear=None):
        super().__init__(configs)
        self.sent, self.messages, self._change, self._hear = [], [], change, hear

    def _reply(self, message):
        order = records.from_records(message.content, records.ToNode)
        if self._change:
            message.content = records.to_records(self._change(order))
        self.messages.append(message)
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
                {"data": str(tmp_path / f"{name}.csv"), "ledger": str(tmp_path / f"{name}.jsonl"), "epsilon": 10}
                for name in ("s0", "s1")
            ]
            return Watched(
                [{key: value for key, value in (own[0] | (first or {})).items() if value is not None}, own[1]], **hooks
            )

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
    def constant(rows, clips, length, cost, draw):
        with np.errstate(all="ignore"):
            list(rows)
        return np.full((len(clips), length), 100.0)

    monkeypatch.setattr(gate, "release", constant)
    world.run(before := world.grid({"out": str(world.folder / "own"), "min-rows": 301}), "before")
    header, rest = (world.folder / "s0.csv").read_bytes().split(b"\n", 1)
    (world.folder / "s0.csv").write_bytes(b"\n".join([header, row, rest]))
    world.run(after := world.grid({"out": str(world.folder / "own"), "min-rows": 301}), "after")
    assert len(before.sent) > 20 and sorted(before.sent) == sorted(after.sent)


def test_a_site_spends_up_to_its_limit_over_all_runs_and_keeps_its_own_model(world, cli, monkeypatch):
    monkeypatch.setattr(gate, "urandom", np.random.default_rng(0).bytes)
    limited = {"epsilon": 1.5, "out": str(world.folder / "own")}
    for name in ("first", "second"):
        world.run(world.grid(limited), name)
    ledger = world.ledger()
    assert ledger["site_epsilon"].iloc[-1] == pytest.approx(gate.epsilon_of(2 * gate.cost_of(1, 1e-5), 1e-5), 1e-4)
    np.testing.assert_allclose(ledger["cost"], (ledger["clip"] / ledger["deviation"]) ** 2)
    room = gate.epsilon_of(gate.cost_of(1.5, 1e-5) - 2 * gate.cost_of(1, 1e-5), 1e-5)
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
        lambda one: replace(one, wanted={SUMS: (1, 1)}),
        lambda one: replace(one, cost=-1.0),
        lambda one: replace(one, cost=1e-14),
        lambda one: one.take(np.array([0, 0])),
    ],
)
def test_a_message_with_a_malformed_release_is_refused_before_any_row_is_read(world, monkeypatch, change):
    def followed_by_a_bad_one(order):
        releases = [one for one in order.requests if isinstance(one, Release)]
        return replace(order, requests=(*order.requests, *map(change, releases)))

    monkeypatch.setattr(gate, "release", lambda *_: pytest.fail("a row was read"))
    with pytest.raises((ValueError, RuntimeError), match=r"malformed request|its own log"):
        world.run(world.grid(change=followed_by_a_bad_one))
    assert world.ledger().empty


def test_a_request_that_comes_again_gets_the_same_reply_whatever_became_of_the_file(world):
    world.run(first := world.grid())
    lines, answers = len(world.ledger()), {*first.sent}
    (world.folder / "s0.csv").write_text("x0,x1,x2,y,ward\n1,1,1,1,A\n")
    again = world.grid()
    again.nodes = first.nodes
    again.push_messages(first.messages)
    assert {*again.sent} == answers and len(world.ledger()) == lines


def test_a_request_whose_reply_was_deleted_is_charged_again(world):
    world.run(first := world.grid())
    shutil.rmtree(world.folder / "s0.jsonl.replies")
    (again := world.grid()).push_messages(first.messages)
    assert "past ε = 1" in "".join(again.sent) and world.ledger()["site_epsilon"].max() <= 1


def keep_lines(which):
    return lambda path: path.write_text("".join(path.read_text().splitlines(keepends=True)[which]))


def beside(path, suffix):
    return path.with_name(path.name + suffix)


@pytest.mark.parametrize(
    ("harm", "words"),
    [
        (lambda path: path.unlink(), "is gone"),
        (lambda path: path.write_text("{"), "is damaged"),
        (keep_lines(slice(0)), "lost lines"),
        (keep_lines(slice(-1)), "lost lines"),
        (keep_lines(slice(1, None)), "lost lines"),
        (lambda path: path.write_text(path.read_text().replace('"run": "', '"run": "a')), "was changed"),
        (lambda path: (keep_lines(slice(3))(path), beside(path, ".seal").unlink()), "its seal"),
        (lambda path: (path.unlink(), beside(path, ".seal").unlink()), "is gone"),
    ],
)
def test_a_ledger_that_may_lack_a_release_stops_the_site(world, harm, words):
    world.run(world.grid(), rounds=1)
    harm(world.folder / "s0.jsonl")
    for _ in range(2):
        with pytest.raises(ValueError, match=f"{words}.*Restore"):
            world.run(world.grid(), "again")


def test_a_kill_between_the_ledger_and_its_seal_loses_nothing(world):
    seals = []
    world.run(world.grid(hear=lambda order: seals.extend(path.read_text() for path in world.folder.glob("s0*.seal"))))
    lines = len(world.ledger())
    (world.folder / "s0.jsonl.seal").write_text(next(seal for seal in seals if seal.startswith(f"{lines - 1} ")))
    world.run(world.grid(), "again")
    assert world.ledger()["site_epsilon"].iloc[-1] > 1.4


@pytest.mark.parametrize(
    ("node", "run", "words"),
    [
        ({"ledger": None}, {}, "Add ledger="),
        ({"ledger": ""}, {}, "Add ledger="),
        ({"ledger": "here.jsonl"}, {}, "a full path"),
        ({"ledger": "/no/such/disk/ledger.jsonl"}, {}, "folder of a site's ledger is missing"),
        ({"epsilon": None, "epsilom": 1}, {}, "Did you mean 'epsilon'"),
        ({"epsilon": 0}, {}, "epsilon must be"),
        ({"trust-server": True}, {"epsilon": ""}, "only in private runs"),
        ({"client": "ward"}, {}, "clients='north,south'"),
        ({"clients": "A"}, {}, "Add client="),
        ({}, {"client": "ward"}, "only a node says"),
    ],
)
def test_a_site_whose_terms_are_in_doubt_serves_nothing(world, node, run, words):
    with pytest.raises(ValueError, match=words):
        world.run(world.grid(node), **run)
    assert world.ledger("s1").empty


def test_only_the_clients_that_a_node_declares_leave_it(world, cli):
    rows = pd.concat(pd.read_csv(world.folder / f"{name}.csv") for name in ("s0", "s1"))
    rows.iloc[[0, 1], 0] = "Mrs Smith", "S0"
    rows.to_csv(world.folder / "both.csv", index=False)
    node = {"data": str(world.folder / "both.csv"), "ledger": str(world.folder / "both.jsonl"), "epsilon": 1}
    world.run(grid := Watched([node | {"client": "site", "clients": "s0,s1,empty"}]), nodes=1)
    assert "Smith" not in "".join(grid.sent)
    assert pd.read_csv(world.folder / "run/models.csv")["client"].tolist() == ["empty", "s0", "s1"]
    assert cli("predict", world.folder / "run", world.folder / "s1.csv", "--out", world.folder / "p.csv").status == 0
    assert set(pd.read_csv(world.folder / "p.csv")["model"]) == {"s1"}


def test_a_site_that_trusts_the_server_takes_part_in_a_private_run_too(world):
    world.run(world.grid({"epsilon": None, "ledger": None, "trust-server": True}))
    assert summary(world.folder / "run")["clients"] == 2 and world.ledger().empty


def test_a_site_that_was_away_at_the_end_gets_its_model_at_no_cost(world):
    class Leaving(Watched):
        def _reply(self, message):
            if records.from_records(message.content, records.ToNode).delivery:
                return Message(GONE, reply_to=message)
            return super()._reply(message)

    nodes = list(world.grid({"out": str(world.folder / "own")}).nodes.values())
    world.run(Leaving(nodes))
    before, lines = models(world.folder / "run"), len(world.ledger())
    assert summary(world.folder / "run")["undelivered"] == ["s0"]
    serve(Watched(nodes), {"resume": str(world.folder / "run")})
    assert "undelivered" not in summary(world.folder / "run") and "s0" in models(world.folder / "own")
    assert models(world.folder / "run") == before and len(world.ledger()) == lines


@pytest.mark.parametrize("more", [{"epsilon": 2, "noise-seed": 3}, {"budget": 500}])
def test_simulated_nodes_give_the_local_models(world, cli, simulated, more):
    options = {"data": f"{world.folder / 's0.csv'},{world.folder / 's1.csv'}", "target": "y", "rounds": 5} | more
    options |= {"columns": str(world.folder / "columns.toml")}
    serve(simulated(2), options | {"out": str(world.folder / "app")})
    assert cli("fit", "--config", world.folder / "app/config.toml", "--out", world.folder / "local").status == 0
    assert models(world.folder / "app") == models(world.folder / "local")
