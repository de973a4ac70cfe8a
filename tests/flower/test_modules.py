"""Nodes that serve a PyTorch model."""

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord

from fl_opzo.flower import OPZOSA
from tests.flower.cases import summary
from tests.flower.grid import FakeGrid, serve

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.usefixtures("prompt")


def network():
    """Its trainable values are new at every call. The batch norm has a count, and one weight has two names."""
    nn = torch.nn
    model = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2), nn.Linear(2, 2))
    model.tied = nn.Identity()
    model.tied.weight = model[2].weight
    return model


def examples(name):
    inputs = torch.randn(60, 2, generator=torch.Generator().manual_seed(ord(name)))
    return torch.utils.data.TensorDataset(inputs, (inputs[:, "abc".index(name) % 2] > 0).long())


def task(names="abc"):
    return network(), {name: examples(name) for name in names}


def nodes(**options):
    return FakeGrid(
        [{"clients": "ac"}, {"clients": "b"}], lambda context: task(context.node_config["clients"]), **options
    )


def test_the_strategy_tunes_from_the_servers_arrays_as_torch_tune_does(tmp_path):
    import fl_opzo.torch

    model, got = network(), {}
    strategy = OPZOSA(lams=[0.03], budget=120, batch=8, out=tmp_path / "run")
    grid = nodes(on_model=lambda context, name, x: got.update({name: x}))
    result = strategy.start(grid, ArrayRecord(model.state_dict()), 4)
    tuned = fl_opzo.torch.tune(model, task()[1], [0.03], budget=120, batch=8, rounds=4)
    assert (strategy.lam, strategy.verdict) == (tuned.lam, tuned.verdict)
    for name in "abc":
        delivered = task()[0]
        delivered.load_state_dict(got[name], strict=False)
        torch.testing.assert_close(delivered.state_dict(), tuned.model(name).state_dict(), rtol=0, atol=0)
    torch.testing.assert_close(dict(result.arrays.to_torch_state_dict()), dict(tuned.model().state_dict()))
    assert result.evaluate_metrics_clientapp[4].keys() == {"loss", "accuracy"}
    assert (tmp_path / "run" / "models" / "b.safetensors").exists()


def test_arrays_of_another_model_are_refused():
    with pytest.raises(ValueError, match=r"no '0.weight' of shape \(2, 2\)"):
        OPZOSA().start(nodes(), ArrayRecord(torch.nn.Linear(2, 3).state_dict()))


def test_simulated_nodes_take_the_task_from_the_run_config(simulated):
    strategy = OPZOSA({"0.*": float("inf"), "*": 0}, budget=60)
    strategy.start(simulated(2, run_config={"task": f"{__name__}:task"}), ArrayRecord(), 2)
    a, b, _ = strategy.models.values()
    assert np.array_equal(a[:6], b[:6]) and not np.any(a[-6:] == b[-6:])


def east():
    return task("ac")


def west():
    return task("b")


def test_a_deployed_site_keeps_its_own_files(tmp_path):
    sites = [
        {"task": f"{__name__}:{name}", "trust-server": True, "out": str(tmp_path / name)} for name in ("east", "west")
    ]
    serve(FakeGrid(sites), {"budget": 60, "rounds": 2, "out": str(tmp_path / "run")})
    assert summary(tmp_path / "run")["lam"] == 0.03  # the default for a task, which only the nodes name
    for site, names in (("east", "ac"), ("west", "b")):
        kept = {path.name: path.read_bytes() for path in (tmp_path / site / "models").iterdir()}
        files = [tmp_path / "run" / "models" / f"{name}.safetensors" for name in names]
        assert kept == {path.name: path.read_bytes() for path in files}


def test_a_start_in_half_precision_is_read_and_one_of_whole_numbers_refused():
    state = network().bfloat16().state_dict()
    bits = {name: x.view(torch.int16).numpy() for name, x in state.items() if x.is_floating_point()}
    with pytest.raises(ValueError, match=r"no real numbers.*model.float\(\)"):
        OPZOSA().start(nodes(), ArrayRecord({name: Array(x) for name, x in bits.items()}))
    raw = {name: Array("bfloat16", x.shape, "numpy.ndarray", Array(x.view("V2")).data) for name, x in bits.items()}
    wide = ArrayRecord({name: state[name].float() for name in bits})
    ends = [
        OPZOSA(budget=60).start(nodes(), start, 2).arrays.to_torch_state_dict() for start in (ArrayRecord(raw), wide)
    ]
    torch.testing.assert_close(dict(ends[0]), dict(ends[1]))


def test_a_loader_may_give_test_sets_and_the_reference_runs_on_nodes():
    def load(context):
        model, datasets = task(context.node_config["clients"])
        return {"model": model, "datasets": datasets, "test": datasets}

    strategy = OPZOSA(budget=200, gradients=True, holdout=0)
    result = strategy.start(
        FakeGrid([{"clients": "ac"}, {"clients": "b"}], load), ArrayRecord(network().state_dict()), 12
    )
    assert "180 test examples" in strategy.verdict and result.evaluate_metrics_clientapp[12]["accuracy"] > 0.85


class Partitioner:
    """What fl-opzo uses of one from flwr-datasets."""

    num_partitions, partition_id_to_natural_id = 3, {}

    def load_partition(self, number):
        return examples("abc"[number])


def partitioned():
    return network(), Partitioner()


@pytest.mark.parametrize("kind", ["simulated", "deployed", "strategy"])
def test_partitions_have_their_natural_ids_and_a_run_on_their_numbers_is_not_mixed_up_with_those(
    kind, request, monkeypatch, tmp_path
):
    name, state = f"{__name__}:partitioned", network().state_dict()

    def run(out, budget, ids):
        monkeypatch.setattr(Partitioner, "partition_id_to_natural_id", dict(enumerate(ids)))
        grid = (
            request.getfixturevalue(kind)(2)
            if kind == "simulated"
            else FakeGrid([{"task": name, "trust-server": True}])
        )
        if kind == "strategy":
            OPZOSA(budget=budget, out=out).start(grid, ArrayRecord(state), 2)
        else:
            begun = {"resume": str(out)} if out.exists() else {"out": str(out), "task": name, "rounds": 2}
            serve(grid, begun | {"budget": budget})
        return {path.stem: path.read_bytes() for path in (out / "models").iterdir()}

    ids = ["south", "north", "east"]
    assert run(tmp_path / "named", 60, ids).keys() == set(ids) == run(tmp_path / "named", 120, ids).keys()
    first = run(tmp_path / "numbered", 60, [])
    with pytest.raises((ValueError, RuntimeError), match=r"no node has '0'|the data set of 0.* changed"):
        run(tmp_path / "numbered", 120, ids)
    assert first.keys() == run(tmp_path / "numbered", 120, []).keys() == {"0", "1", "2"}
