"""Runs and ledgers as commit 1535af3 wrote them. Every later version must open them: never write them anew."""

import hashlib
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fl_opzo
from fl_opzo.flower.ray.quiet import QUIET
from fl_opzo.tasks.private import gate
from tests.runs.stored import CENTRES, LATER_CALLS, LEARNED_CALL, PRIVATE, STUDIES, TURNS_CALL

os.environ.update(QUIET)  # before Flower is imported
OPTIMUM = (CENTRES + CENTRES.mean(axis=0)) / 2


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parent / "format-3", tmp_path / "format-3"))
    monkeypatch.setenv("FLWR_HOME", str(tmp_path / "flwr"))
    monkeypatch.setattr("fl_opzo.flower.exchange._DEPLOYED_PAUSE", 0.0)


def summary(name):
    return json.loads(Path(name, "summary.json").read_text())


def models(name):
    return pd.read_csv(f"{name}/models.csv", index_col="client")


def ledger(name):
    return pd.read_json(f"{name}.jsonl", lines=True)


def deploy(ledgers, **run_config):
    """The two nodes that the stored runs had, with the `clients` that they now need."""
    from tests.flower.grid import FakeGrid, serve

    nodes = [
        {"data": f"{site}.csv", "client": "site", "clients": clients, "epsilon": 5, "out": f"{site}-model"}
        | {"ledger": str(Path(f"{ledgers}-{site}.jsonl").absolute())}
        for site, clients in (("east", "s0,s1"), ("west", "s2"))
    ]
    serve(FakeGrid(nodes), run_config)


def new_run(epsilon):
    import tomli_w

    Path("run.toml").write_text(tomli_w.dumps(PRIVATE | {"epsilon": epsilon, "rounds": 2, "nodes": 2}))
    return {"config": str(Path("run.toml").absolute()), "out": str(Path(f"new-{epsilon}").absolute())}


@pytest.mark.parametrize("name", ["learned-finished", "private-finished", "kept"])
def test_a_finished_table_predicts_as_it_did(cli, name):
    assert cli("predict", name, "table.csv", "--out", "predicted.csv").status == 0
    expected = pd.read_csv(f"final/{name}.csv", index_col=0)["prediction"]
    np.testing.assert_allclose(pd.read_csv("predicted.csv")["prediction"][expected.index], expected, rtol=1e-9)


@pytest.mark.parametrize("name", ["learned-finished", "private-finished"])
def test_a_finished_table_stays_as_it_is(cli, name):
    before = summary(name)
    assert cli("resume", name).status == cli("compare", name).status == 0 and summary(name) == before


def test_an_interrupted_table_ends_with_that_releases_learned_models(cli, working_state):
    assert cli("resume", "learned").status == 0 and summary("learned")["resumed_from_round"] > 0
    np.testing.assert_allclose(models("learned"), models("learned-finished"), atol=0.01)


def test_learned_functions_open_and_go_on():
    stored = models("function-learned-finished")
    np.testing.assert_array_equal(LEARNED_CALL(out="function-learned-finished").models, stored)
    np.testing.assert_allclose(LEARNED_CALL(out="function-learned").models, stored, atol=0.02)
    assert summary("function-learned")["resumed_from_round"] > 0


def test_pytorch_runs_open_and_go_on(working_state):
    weights = pytest.importorskip("safetensors.numpy").load_file("torch-finished/models/1.safetensors")["weight"]
    np.testing.assert_array_equal(LATER_CALLS["torch"](out="torch-finished").model(1).weight.detach(), weights)
    assert LATER_CALLS["torch"](out="torch").evaluations <= 600 and summary("torch")["resumed_from_round"] > 0
    assert summary("torch")["score"]["by_client"] < 1.3 * summary("torch-finished")["score"]["by_client"]


@pytest.mark.parametrize("name", STUDIES)
def test_open_trials_keep_their_numbers_and_points_and_can_be_told(name, working_state):
    expected, told = pd.read_csv(f"final/{name}-trials.csv"), pd.read_csv(f"{name}/evaluations.csv")
    opened, rng = fl_opzo.Study(range(3), np.zeros(3), out=name, **STUDIES[name]), np.random.default_rng(1)
    np.testing.assert_allclose([[one.id, int(one.client), *one.x] for one in opened.ask()], expected, rtol=1e-6)
    for _ in range(40):
        for trial in opened.ask():
            opened.tell(trial.id, np.sum((trial.x - CENTRES[int(trial.client)]) ** 2) / 2 + 0.002 * rng.normal())
    assert set(told.loss) < set(pd.read_csv(f"{name}/evaluations.csv").loss)
    if name == "open-study":  # the other would take hundreds of trials more
        np.testing.assert_allclose(opened.result().models, OPTIMUM, atol=0.03)


def test_a_finished_study_gives_its_stored_models():
    stored = models("study-finished")
    opened = fl_opzo.Study(range(3), np.zeros(3), budget=30, out="study-finished")
    assert opened.done
    np.testing.assert_allclose(opened.result().models, stored, rtol=1e-12)


def test_an_interrupted_private_run_goes_on_with_the_cost_that_it_has_left(cli, monkeypatch):
    costs, release = [], gate.release
    monkeypatch.setattr(gate, "release", lambda *given: costs.append(given[3]) or release(*given))
    assert cli("resume", "private").status == 0 and "it started over" in summary("private")["warnings"][0]
    # The finished run's ledger shows what its first five rounds had spent, on the same rows.
    lines = ledger("undelivered-east")
    spent = lines["cost"][: np.flatnonzero(lines["what"] == "slopes")[5]].sum()
    assert 0.8 < (spent + sum(costs[:-1])) / gate.cost_of(4, 1e-5) <= 1
    np.testing.assert_allclose(models("private"), models("learned-finished"), atol=0.5)


def test_a_private_run_with_nothing_left_says_so_and_stays_as_it_is(cli):
    before = Path("private-spent/checkpoint.npz").read_bytes()
    done = cli("resume", "private-spent")
    assert done.status == 2 and "spent its ε" in done.err
    assert Path("private-spent/checkpoint.npz").read_bytes() == before


def test_an_interrupted_deployed_run_ends_within_its_epsilon():
    before = ledger("deployed-east")
    deploy("deployed", resume=str(Path("deployed").absolute()))
    after = ledger("deployed-east")
    pd.testing.assert_frame_equal(after[before.columns].head(len(before)), before)
    assert 3.5 < after["site_epsilon"].iloc[-1] <= 4 and list(models("east-model").index) == ["s0", "s1"]


def test_a_finished_private_run_is_delivered_at_no_cost():
    before, released = ledger("undelivered-west"), models("undelivered")
    deploy("undelivered", resume=str(Path("undelivered").absolute()))
    assert "undelivered" not in summary("undelivered") and "didn't reach" not in str(summary("undelivered"))
    assert models("undelivered").equals(released) and ledger("undelivered-west").equals(before)
    np.testing.assert_allclose(models("west-model"), models("learned-finished").loc[["s2"]], atol=0.2)


@pytest.mark.parametrize("named", [True, False])
def test_a_ledger_keeps_its_spent_budget(named):
    """A node that named no ledger had one in Flower's folder, under a digest of its files' paths."""
    for site in () if named else ("east", "west"):
        digest = hashlib.sha256(repr([str(Path(f"{site}.csv").resolve())]).encode()).hexdigest()[:16]
        (folder := Path(os.environ["FLWR_HOME"], "fl-opzo")).mkdir(parents=True, exist_ok=True)
        for suffix in ("jsonl", "jsonl.key"):
            Path(f"undelivered-{site}.{suffix}").rename(folder / f"ledger-{digest}.{suffix}")
    room = gate.epsilon_of(gate.cost_of(5, 1e-5) - gate.cost_of(4, 1e-5), 1e-5)
    with pytest.raises(ValueError, match=f"room for ε = {room:.1f}"):
        deploy("undelivered", **new_run(3))
    deploy("undelivered", **new_run(2))
    assert 4.6 < ledger("undelivered-east")["site_epsilon"].iloc[-1] < 5


@pytest.mark.parametrize("kept", [slice(0), slice(1, None)])
def test_a_ledger_that_lost_lines_before_the_upgrade_stops_its_site(kept):
    path = Path("undelivered-east.jsonl")
    path.write_text("".join(path.read_text().splitlines(keepends=True)[kept]))
    with pytest.raises(ValueError, match="lost lines"):
        deploy("undelivered", **new_run(1))


def test_a_pytorch_run_whose_server_held_every_client_goes_on_so():
    pytest.importorskip("torch")
    result, ended = TURNS_CALL(out="torch-turns"), summary("torch-turns")
    assert (ended["resumed_from_round"], ended["rounds"], ended["cohort"], len(ended["model_files"])) == (
        5,
        40,
        None,
        20,
    )
    assert 1000 < result.evaluations <= 2000 and ended["score"]["accuracy"] > 0.85
