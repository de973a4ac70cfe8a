"""The usual Flower app, with a client for each node: what is sent to whom, and nodes that fail."""

import json
from collections import Counter

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, Error, Message, MetricRecord

from fl_opzo.errors import RunError
from fl_opzo.flower import OPZOSA, client_app
from fl_opzo.flower.records import from_records, to_records
from fl_opzo.runs import wire
from tests.flower.grid import FakeGrid

torch = pytest.importorskip("torch")
pytestmark = [pytest.mark.usefixtures("prompt"), pytest.mark.filterwarnings("ignore:The run may have fallen short")]

NODES, OPTIONS = 20, {"budget": 120, "fraction": 0.2}


def network():
    torch.manual_seed(0)
    return torch.nn.Sequential(torch.nn.Linear(64, 100), torch.nn.ReLU(), torch.nn.Linear(100, 2))


def examples(client):
    inputs = torch.randn(40, 64, generator=torch.Generator().manual_seed(client))
    inputs[:, :8] += torch.arange(40)[:, None] % 2 * 2 - 1
    return inputs, torch.arange(40) % 2


def run(*mods, rounds=5, **options):
    """Also returns each message with its reply."""
    seen = []

    def watch(message, context, call_next):
        seen.append((message, call_next(message, context)))
        return seen[-1][1]

    def load(context):
        return network(), {str(context.node_config["id"]): examples(context.node_config["id"])}

    grid = FakeGrid([{"id": k} for k in range(NODES)], app=client_app(load, mods=[watch, *mods]))
    strategy = OPZOSA(**OPTIONS | options)
    return strategy, strategy.start(grid, ArrayRecord(network().state_dict()), rounds), seen


def size(*messages):
    return sum(record.count_bytes() for message in messages for record in message.content.values())


def test_messages_are_lean_and_counted_as_flower_counts_them(tmp_path):
    strategy, _, seen = run(out=tmp_path)
    training = [pair for pair in seen if pair[0].metadata.message_type == "train"]
    assert max(size(*pair) for pair in training) < 2.2 * 4 * 6702
    assert len(training) == 24 and len(seen) - len(training) <= 100
    assert json.loads((tmp_path / "summary.json").read_text())["bytes_sent"] == sum(size(*pair) for pair in seen)
    assert not any("hook" in warning for warning in strategy.warnings)
    for message, reply in seen:
        order, answer = from_records(message.content, wire.ToNode), from_records(reply.content, wire.FromNode)
        assert (wire.size_of(order), wire.size_of(answer)) == (size(message), size(reply))
        assert to_records(order).keys() <= message.content.keys()


@pytest.mark.parametrize("engine", ["local", "ray"])
def test_every_engine_gives_the_same_models_and_about_the_same_count(tmp_path, engine):
    import fl_opzo.torch

    strategy, _, _ = run(rounds=12, out=tmp_path / "app")
    datasets, options = [examples(k) for k in range(NODES)], OPTIONS | {"engine": engine, "workers": 2}
    result = fl_opzo.torch.fit(network(), datasets, rounds=12, out=tmp_path / engine, **options)
    for name, x in strategy.models.items():
        assert np.array_equal(x, torch.nn.utils.parameters_to_vector(result.model(name).parameters()).detach())
    assert (tmp_path / engine / "history.csv").read_text() == (tmp_path / "app" / "history.csv").read_text()
    app, own = (json.loads((tmp_path / name / "summary.json").read_text())["bytes_sent"] for name in ("app", engine))
    assert 0.5 * app < own < app  # clients on one node share the mean, and a message's frame


@pytest.mark.parametrize(("share", "scored"), [(None, 4), (0.5, 10), (0, 0)])
@pytest.mark.parametrize("rounds", [4, 25])
def test_a_share_is_scored_in_each_round_and_all_in_the_last(share, scored, rounds):
    _, result, seen = run(rounds=rounds, fraction_evaluate=share)
    asked = [message for message, _ in seen if message.metadata.message_type == "evaluate"]
    counts = Counter(message.content["config"]["server-round"] for message in asked)
    assert [counts[k] for k in range(1, rounds)] == [scored] * (rounds - 1)
    assert len({one.metadata.dst_node_id for one in asked if one.content["config"]["server-round"] == rounds}) == NODES
    assert len(result.evaluate_metrics_clientapp) == (rounds if scored else 1)


def test_a_mod_may_round_the_upload_and_add_metrics():
    def mod(message, context, call_next):
        reply = call_next(message, context)
        arrays = reply.content["arrays"]
        for name, array in list(arrays.items()):
            arrays[name] = Array(array.numpy().astype(np.float16))
        own = context.node_config["id"]
        reply.content["own"] = MetricRecord({"id": own, "pair": [1.0, 2.0 * own], "num-examples": own + 1})
        return reply

    strategy, result, seen = run(mod)
    assert result.evaluate_metrics_clientapp[5]["accuracy"] > 0.9 and "rejected" not in str(strategy.warnings)
    for kind, history in (("train", result.train_metrics_clientapp), ("evaluate", result.evaluate_metrics_clientapp)):
        third = [pair for pair in seen if (pair[0].metadata.message_type, pair[0].metadata.group_id) == (kind, "3")]
        ids = np.array([reply.content["own"]["id"] for _, reply in third])
        mean = np.average(ids, weights=ids + 1)
        assert history[3]["id"] == pytest.approx(mean) and history[3]["pair"] == pytest.approx([1, 2 * mean])


def failing(kinds, nodes):
    def mod(message, context, call_next):
        if message.metadata.message_type in kinds and context.node_config["id"] in nodes:
            return Message(Error(0, "out of battery"), reply_to=message)
        return call_next(message, context)

    return mod


@pytest.mark.parametrize("fraction", [0.2, 1])
@pytest.mark.parametrize("kinds", [["train"], ["evaluate"], ["train", "evaluate", "query"]], ids=str)
def test_a_failing_node_is_absent_and_named(kinds, fraction):
    strategy, result, _ = run(failing(kinds, [2]), fraction=fraction)
    [told] = [warning for warning in strategy.warnings if "out of battery" in warning]
    assert ("before the first round" if "query" in kinds else "the node of '2'") in told
    assert result.evaluate_metrics_clientapp[5]["accuracy"] > 0.9


@pytest.mark.parametrize("kind", ["train", "query"])
def test_without_a_quorum_the_failure_ends_the_run(kind):
    with pytest.raises(RunError, match="out of battery"):
        run(failing([kind], range(17)))


@pytest.mark.parametrize("dead", [[2, 7], range(0, NODES, 3)], ids=len)
def test_a_cohort_of_one_outlives_dead_nodes(dead):
    strategy, result, _ = run(failing(["train"], dead), fraction=1 / NODES, rounds=25, budget=200)
    assert result.evaluate_metrics_clientapp[25]["accuracy"] > 0.9 and "out of battery" in str(strategy.warnings)
