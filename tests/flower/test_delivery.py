"""Each client's final model reaches its own node, which can keep it and predict from it."""

import numpy as np
import pandas as pd
import pytest
from flwr.app import ArrayRecord

from experiments.common.datasets import synthetic
from fl_opzo.errors import InputError, RunError
from fl_opzo.flower import OPZOSA
from fl_opzo.records import MalformedError
from fl_opzo.runs import keeping
from tests.flower.cases import BEST, grid, models, summary, zeros
from tests.flower.grid import FakeGrid, serve

pytestmark = pytest.mark.usefixtures("prompt")


@pytest.fixture
def sites(tmp_path):
    """The node configs of two sites. West's file is written in another form."""
    rows = synthetic(clients=3).astype({"site": str}).replace({"site": {"s0": "oslo", "s1": "bergen", "s2": "molde"}})
    rows[rows.site != "bergen"].to_csv(tmp_path / "east.csv", index=False)
    rows[rows.site == "bergen"].to_csv(tmp_path / "west.csv", index=False, sep=";", decimal=",")
    terms = {"client": "site", "trust-server": True}
    return [terms | {"data": str(tmp_path / f"{name}.csv"), "out": str(tmp_path / name)} for name in ("east", "west")]


def deploy(nodes, out, **options):
    serve(nodes, {"client": "site", "target": "y", "budget": 2000, "rounds": 4, "out": str(out)} | options)
    return out


def test_on_model_gets_each_of_its_own_clients_final_models_once():
    got = []
    nodes = grid(on_model=lambda context, name, x: got.append((name, context.node_config["clients"], x)))
    strategy = OPZOSA(budget=600, solver="ps")
    strategy.start(nodes, zeros(), 4)
    assert sorted(name for name, _, _ in got) == list(BEST)
    assert all(name in own and np.array_equal(x, strategy.models[name]) for name, own, x in got)
    assert sorted(len(call.delivery.models) for call in nodes.calls if call.delivery) == [2, 3]


def test_a_failing_on_model_fails_the_run_once_its_results_are_written(tmp_path):
    strategy = OPZOSA(budget=600, solver="ps", out=tmp_path / "run")
    with pytest.raises(RunError, match=r"finished, but a model wasn't delivered.*'b', 'c', 'e'.*KeyError"):
        strategy.start(grid(on_model=lambda context, name, x: {"a": 1, "d": 1}[name]), zeros())
    assert summary(tmp_path / "run")["undelivered"] == ["b", "c", "e"]


def test_a_site_predicts_from_its_folder_as_the_server_would_and_learns_of_no_other(cli, sites, tmp_path):
    run = deploy(FakeGrid(sites), tmp_path / "run")
    for site, strangers in zip(sites, (["bergen", "west"], ["oslo", "molde", "east"]), strict=True):
        for folder, name in ((run, "there.csv"), (site["out"], "here.csv")):
            ended = cli("predict", folder, site["data"], "--out", tmp_path / name)
            assert (ended.status, ended.err) == (0, "")
        assert (tmp_path / "here.csv").read_text() == (tmp_path / "there.csv").read_text()
        kept = b"".join(path.read_bytes() for path in (tmp_path / site["out"]).iterdir())
        assert not [name for name in strangers if name.encode() in kept]
    assert models(tmp_path / "west").splitlines() == models(run).splitlines()[:2]


def test_a_site_that_is_one_client_predicts_for_a_file_of_any_name(cli, sites, tmp_path):
    for site in sites:
        del site["client"]
    deploy(FakeGrid(sites), tmp_path / "run", client="", drop="site")
    new = (tmp_path / "west.csv").rename(tmp_path / "new.csv")
    assert cli("predict", tmp_path / "west", new, "--out", tmp_path / "predicted.csv").err == ""
    assert set(pd.read_csv(tmp_path / "predicted.csv").model) == {"west"}


def test_a_later_run_loses_no_earlier_model(sites, tmp_path):
    deploy(FakeGrid(sites), tmp_path / "first")
    first = models(tmp_path / "west")
    deploy(FakeGrid(sites), tmp_path / "same")
    deploy(FakeGrid(sites), tmp_path / "other", lam=0)
    assert models(tmp_path / "west" / "earlier-1") == first != models(tmp_path / "west")
    assert not (tmp_path / "west" / "earlier-2").exists()


def test_a_site_that_is_away_at_the_end_gets_its_model_on_resume(sites, tmp_path):
    def leave(config, round_, answer):
        if config is sites[1] and round_ == 4:
            nodes.leave(config)
        return answer

    nodes = FakeGrid(sites, meddle=leave)
    run = deploy(nodes, tmp_path / "run", **{"round-timeout": 0.1})
    assert "didn't reach 'bergen'" in summary(run)["warnings"][-1]
    assert not any((tmp_path / "west").iterdir())
    before = models(run)
    serve(FakeGrid(sites), {"resume": str(run)})
    assert models(tmp_path / "west").splitlines() == before.splitlines()[:2]
    assert models(run) == before and "undelivered" not in summary(run)


@pytest.mark.parametrize(("folder", "message"), [("east.csv/models", "can't be written"), ("run", "holds a run")])
def test_a_folder_that_cannot_keep_models_is_refused_before_the_run(sites, tmp_path, folder, message):
    deploy(FakeGrid(sites), tmp_path / "run", rounds=1)
    with pytest.raises(InputError, match=message):
        deploy(FakeGrid([sites[0] | {"out": str(tmp_path / folder)}]), tmp_path / "next")
    assert not (tmp_path / "next").exists()


@pytest.mark.parametrize("name", ["../model.npz", "models/../../a.safetensors", "start.py"])
def test_a_node_writes_only_the_files_of_a_model(name, tmp_path):
    with pytest.raises(MalformedError):
        keeping.keep({name: np.zeros(1, np.uint8)}, tmp_path / "site", "out")
    assert not any(tmp_path.iterdir())


def test_start_evaluates_and_delivers_a_tables_models_in_the_users_units(sites, tmp_path):
    got, config = {}, {"client": "site", "target": "y", "budget": 2000, "out": str(tmp_path / "run")}
    nodes = FakeGrid(sites, on_model=lambda context, name, x: got.update({name: x}))
    result = OPZOSA.from_run_config(config).start(nodes, ArrayRecord(), 4)
    for name, row in pd.read_csv(tmp_path / "run" / "models.csv", index_col="client").iterrows():
        assert got[name] == pytest.approx(row.to_numpy())
    losses = [metrics["loss"] for metrics in result.evaluate_metrics_clientapp.values()]
    assert len(losses) == 4 and losses[-1] == pytest.approx(summary(tmp_path / "run")["score"]["by_client"])
