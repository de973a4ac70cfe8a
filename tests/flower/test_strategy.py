"""OPZOSA used as Flower's stock strategies are."""

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord, MetricRecord
from flwr.serverapp.strategy import Strategy

import fl_opzo
from fl_opzo.flower import OPZOSA
from tests.flower.cases import BEST, CENTRE, HELD_OUT, LOSSES, grid, share_of, zeros
from tests.flower.grid import FakeGrid

pytestmark = pytest.mark.usefixtures("prompt")


@pytest.mark.parametrize(
    ("options", "rounds"),
    [
        ({"lam": 1}, 1),
        ({"lam": 1}, 25),
        ({"lam": np.inf}, 3),
        ({"lam": 2, "graph": "chain"}, 3),
        ({"fraction": 0.4}, 25),
    ],
)
def test_start_gives_the_models_of_minimize(options, rounds):
    strategy = OPZOSA(budget=1200, **options)
    result = strategy.start(grid(order=rounds), zeros(), **({} if rounds == 3 else {"num_rounds": rounds}))
    expected = fl_opzo.minimize(LOSSES, np.zeros(5), budget=1200, rounds=rounds, **options)
    assert isinstance(strategy, Strategy)
    assert list(strategy.models) == list(LOSSES)
    assert np.array_equal(list(strategy.models.values()), expected.models)
    assert np.array_equal(result.arrays["0"].numpy(), expected.mean)
    assert list(result.train_metrics_clientapp) == list(range(1, rounds + 1))
    assert strategy.stop_reason == "rounds_done"


def test_several_arrays_keep_their_shapes_and_reach_evaluate_fn():
    initial = ArrayRecord({"weights": Array(np.zeros((2, 2), np.float32)), "bias": Array(np.array(0.0))})

    def evaluate(server_round, arrays):
        flat = np.append(arrays["weights"].numpy(), arrays["bias"].numpy())
        return MetricRecord({"distance": float(np.linalg.norm(flat - CENTRE))})

    strategy = OPZOSA(1.0, budget=3000)
    result = strategy.start(grid(), initial, 40, evaluate_fn=evaluate)
    assert [(array.shape, array.dtype) for array in result.arrays.values()] == [((2, 2), "float32"), ((), "float64")]
    assert list(result.evaluate_metrics_serverapp) == list(range(41))
    assert result.evaluate_metrics_serverapp[40]["distance"] < 0.05
    for name, model in strategy.models.items():
        assert model == pytest.approx((BEST[name] + CENTRE) / 2, abs=0.05)


def test_the_hooks_can_be_driven_by_hand():
    strategy, nodes, arrays, server_round = OPZOSA(budget=1200), grid(), zeros(), 1
    assert strategy.models == {}
    while messages := list(strategy.configure_train(server_round, arrays, ConfigRecord(), nodes)):
        assert len(messages) == 2
        arrays, metrics = strategy.aggregate_train(server_round, nodes.send_and_receive(messages))
        server_round += 1
    assert metrics["evaluations"] <= 1200
    assert np.array_equal(list(strategy.models.values()), fl_opzo.minimize(LOSSES, np.zeros(5), budget=1200).models)


def test_flat_losses_return_the_start():
    strategy = OPZOSA(budget=1200)
    result = strategy.start(FakeGrid([{}], lambda context: {"flat": lambda x: 1.0}), zeros())
    assert strategy.stop_reason == "no_signal"
    assert not result.arrays["0"].numpy().any()


@pytest.mark.parametrize(
    ("load", "error", "message"),
    [
        (lambda context: [abs], ValueError, "Return a dict"),
        (lambda context: {}, ValueError, "No node has a client"),
        (lambda context: {"a": LOSSES["a"]}, ValueError, "Several nodes have a client named 'a'"),
        (lambda context: context.node_config["absent"], RuntimeError, r"Node \d+ failed: KeyError: 'absent'"),
        (lambda context: {str(context.node_id): str}, ValueError, "must return one number"),
    ],
)
def test_a_bad_loader_gets_a_message(load, error, message):
    with pytest.raises(error, match=message):
        OPZOSA().start(FakeGrid([{}, {}], load), zeros())


@pytest.mark.parametrize("options", [{"lam": -1}, {"lams": [-1]}, {"budget": 0}, {"method": "sgd"}])
def test_bad_arguments_are_refused_at_once(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        OPZOSA(**options)


def test_a_subclass_from_a_run_config_sees_every_round_and_the_mean(simulated, table, tmp_path):
    seen = []

    class Watching(OPZOSA):
        def aggregate_train(self, server_round, replies):
            replies = list(replies)
            mean, metrics = super().aggregate_train(server_round, replies)
            seen.append(replies[0].content)
            np.testing.assert_allclose(mean["mean"].numpy(), np.mean(list(self.models.values()), axis=0))
            return mean, metrics

    config = {"data": str(table[0]), "client": "site", "target": "y", "rounds": 5, "out": str(tmp_path / "run")}
    config |= {"lam": 1, "holdout": 0}
    result = Watching.from_run_config(config).run(simulated(2))
    assert list(result.train_metrics_clientapp) == [1, 2, 3, 4, 5] and len(seen) == 5
    assert seen[0]["arrays"]["replies.found.last"].shape == (4, 4)
    assert seen[0]["metrics"]["evaluations"] > 0


@pytest.mark.parametrize(("solver", "budget"), [("ps", 1000), ("surrogate", 60)])
def test_counts_and_flags_beside_the_weights_are_left_alone(solver, budget):
    seen = set()

    def loss(x):
        seen.add((x[0], x[3]))
        return float(np.sum((x - 2) ** 2))

    initial = {"count": np.array(7), "weights": np.zeros(2, np.float32), "flag": np.array([True])}
    record = ArrayRecord({key: Array(array) for key, array in initial.items()})
    result = OPZOSA(budget=budget, solver=solver).start(FakeGrid([{}], lambda context: {"a": loss}), record, 8)
    assert seen == {(7, 1)}
    assert [result.arrays[key] == record[key] for key in initial] == [True, False, True]
    assert result.arrays["weights"].numpy() == pytest.approx([2, 2], abs=0.05)


def test_a_start_of_integers_alone_is_trained():
    result = OPZOSA(budget=600, solver="ps").start(grid(), ArrayRecord([np.zeros(5, int)]), 20)
    assert result.arrays["0"].numpy() == pytest.approx(CENTRE, abs=0.05)


def test_federated_evaluation_scores_each_personal_model_where_there_is_a_validation_loss():
    some, expected = {name: HELD_OUT[name] for name in "bcd"}, {}

    def note(server_round, arrays):
        if server_round:
            expected[server_round] = np.mean([loss(strategy.models[name]) for name, loss in some.items()])

    strategy = OPZOSA(budget=600, solver="ps")
    result = strategy.start(grid(validation=share_of(some)), zeros(), 6, evaluate_fn=note)
    assert {k: metrics["loss"] for k, metrics in result.evaluate_metrics_clientapp.items()} == pytest.approx(expected)
    assert len(set(expected.values())) == 6
    unevaluated = fl_opzo.minimize(LOSSES, np.zeros(5), budget=600, rounds=6, solver="ps")
    assert np.array_equal(list(strategy.models.values()), unevaluated.models)


def test_a_failing_validation_loss_is_left_out_and_named():
    strategy = OPZOSA(budget=600, solver="ps")
    result = strategy.start(grid(validation=share_of({"a": lambda x: 1 / 0, "b": lambda x: 4.0})), zeros())
    assert result.evaluate_metrics_clientapp[3]["loss"] == 4
    assert any("left out 'a'" in text and "ZeroDivisionError" in text for text in strategy.warnings)


def test_mods_see_the_config_of_each_kind_of_message():
    seen = set()

    def mod(message, context, call_next):
        config = message.content["config"]
        seen.add((message.metadata.message_type, config["for"], config["server-round"]))
        return call_next(message, context)

    train, evaluate = ConfigRecord({"for": "training"}), ConfigRecord({"for": "scores"})
    nodes = grid(validation=share_of(HELD_OUT), mods=[mod])
    OPZOSA(budget=600, solver="ps").start(nodes, zeros(), 2, train_config=train, evaluate_config=evaluate)
    rounds = {(kind, purpose, k) for kind, purpose in (("train", "training"), ("evaluate", "scores")) for k in (1, 2)}
    assert seen == {("query", "training", 0), *rounds}
    assert dict(train) == {"for": "training"}


@pytest.mark.parametrize("options", [{"lam": "auto"}, {"lams": [0.1, 1, 10]}])
def test_tuning_gives_the_outcome_of_tune(options):
    strategy = OPZOSA(budget=500, solver="ps", **options)
    result = strategy.start(grid(validation=share_of(HELD_OUT)), zeros(), 8)
    tuned = fl_opzo.tune(LOSSES, np.zeros(5), HELD_OUT, options.get("lams"), budget=500, rounds=8, solver="ps")
    assert (strategy.lam, strategy.path, strategy.verdict) == (tuned.lam, tuned.path, tuned.verdict)
    assert 0.3 <= strategy.lam <= 3
    assert np.array_equal(list(strategy.models.values()), tuned.models)
    assert np.array_equal(result.arrays["0"].numpy(), tuned.mean)
    final = np.mean([HELD_OUT[name](x) for name, x in strategy.models.items()])
    assert result.evaluate_metrics_clientapp[8]["loss"] == pytest.approx(final)


def test_tuning_without_validation_losses_is_refused():
    with pytest.raises(ValueError, match="without validation losses"):
        OPZOSA("auto").start(grid(), zeros())


@pytest.mark.parametrize("lam", [1, "auto"])
def test_the_same_call_resumes_a_run_and_then_finds_it_finished(lam, tmp_path):
    def call(out, losses=LOSSES, **options):
        strategy = OPZOSA(lam, budget=500, solver="ps", out=out)
        return strategy, strategy.start(grid(losses, validation=share_of(HELD_OUT)), zeros(), 8, **options)

    def interrupt(server_round, arrays):
        if server_round == 5:
            raise KeyboardInterrupt

    whole, expected = call(None)
    with pytest.raises(KeyboardInterrupt):
        call(tmp_path / "run", evaluate_fn=interrupt)
    resumed, result = call(tmp_path / "run")
    assert list(result.train_metrics_clientapp) == [6, 7, 8]
    assert (tmp_path / "run" / "report.html").exists()
    finished, last = call(tmp_path / "run", dict.fromkeys(LOSSES, pytest.fail))
    assert "finished" in finished.warnings[-1]
    for strategy, found in ((resumed, result), (finished, last)):
        assert np.array_equal(list(strategy.models.values()), list(whole.models.values()))
        assert (strategy.lam, strategy.path, strategy.stop_reason) == (whole.lam, whole.path, "rounds_done")
        assert found.arrays == expected.arrays
    with pytest.raises(ValueError, match="'seed' was 0"):
        OPZOSA(lam, budget=500, solver="ps", out=tmp_path / "run", seed=1).start(
            grid(validation=share_of(HELD_OUT)), zeros(), 8
        )
