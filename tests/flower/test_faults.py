"""Deployed nodes that are absent, come back, or answer wrongly; and what their own config decides."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from flwr.app import Array, RecordDict

from experiments.common.datasets import synthetic
from fl_opzo.cli.main import main
from fl_opzo.errors import InputError, RunError
from fl_opzo.flower.records import to_records
from tests.flower.cases import flags, models, problem, summary
from tests.flower.grid import CRASH, GONE, SILENCE, FakeGrid, serve

pytestmark = pytest.mark.usefixtures("prompt")

OPTIONS = {"target": "y", "lam": 1, "budget": 6000, "rounds": 20}


def write_sites(folder):
    folder.mkdir()
    for name, rows in synthetic(clients=4).groupby("site"):
        rows.drop(columns="site").to_csv(folder / f"{name}.csv", index=False)
    return folder


@pytest.fixture
def sites(tmp_path):
    """The node configs of four sites, s0 to s3, with a file each."""
    return [{"data": str(path), "trust-server": True} for path in sorted(write_sites(tmp_path / "sites").iterdir())]


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    """The folder of the same run on the local engine."""
    folder = tmp_path_factory.mktemp("local")
    assert main(list(map(str, ["fit", write_sites(folder / "sites"), *flags(OPTIONS), "--out", folder / "run"]))) == 0
    return folder / "run"


@pytest.fixture
def deploy(tmp_path):
    def run(grid, **options):
        serve(grid, OPTIONS | {"out": str(tmp_path / "run")} | options)
        return tmp_path / "run"

    return run


def distance(run, other):
    one, two = (pd.read_csv(folder / "models.csv", index_col="client") for folder in (run, other))
    return np.abs(one.to_numpy() - two.to_numpy()).max()


def warnings(run):
    return " ".join(summary(run)["warnings"])


def at_s1(rounds, change):
    return lambda config, round_, answer: change(answer) if answer.clients == ("s1",) and round_ in rounds else answer


def in_reply(**changes):
    def change(answer):
        reply, *others = answer.replies
        found = {name: changes.get(name, np.array)(array) for name, array in reply.found.items()}
        fields = {name: new(getattr(reply, name)) for name, new in changes.items() if name not in found}
        return replace(answer, replies=(replace(reply, found=found, **fields), *others))

    return change


@pytest.mark.parametrize("absence", [SILENCE, GONE])
def test_an_absent_client_is_counted_and_catches_up(sites, local, deploy, absence):
    run = deploy(FakeGrid(sites, meddle=at_s1((3, 4), lambda answer: absence)), **{"round-timeout": 0.5})
    assert "'s1' missed up to 2 round(s)" in warnings(run)
    assert distance(run, local) < 0.02


def test_a_late_simulated_node_gets_no_more_messages(simulated, sites, deploy, tmp_path):
    grid = simulated(4, meddle=at_s1((3,), lambda answer: SILENCE))
    run = deploy(grid, data=str(tmp_path / "sites"), rounds=4, **{"round-timeout": 0.5})
    assert "'s1' missed up to 2 round(s)" in warnings(run)
    assert "held-out rows at absent clients" in warnings(run)
    assert grid.kinds["evaluate"] == 3


@pytest.mark.parametrize(("lingers", "quorum"), [(False, 1), (False, 0.5), (True, 0.5)])
def test_a_node_may_come_back_under_another_id(sites, local, deploy, lingers, quorum):
    def meddle(config, round_, answer):
        if config is sites[1] and round_ >= 5:
            if not lingers:
                grid.leave(config)
            grid.join(dict(config))
            return SILENCE if lingers else answer
        return answer

    grid = FakeGrid(sites, meddle=meddle)
    run = deploy(grid, quorum=quorum, **{"round-timeout": 0.5})
    if lingers:
        assert "'s1' missed up to 1 round(s)" in warnings(run)
    else:
        assert models(run) == models(local)


def test_a_newcomer_with_other_files_takes_nobodys_place(sites, deploy, tmp_path):
    synthetic(clients=1, seed=9).drop(columns="site").to_csv(tmp_path / "s1.csv", index=False)

    def meddle(config, round_, answer):
        if config is sites[1] and round_ == 3:
            grid.leave(config)
            grid.join({"data": str(tmp_path / "s1.csv"), "trust-server": True})
            grid.join({"data": str(tmp_path / "missing.csv"), "trust-server": True})
        return answer

    grid = FakeGrid(sites, meddle=meddle)
    assert "'s1' missed up to 3 round(s)" in warnings(deploy(grid, rounds=6))


def test_too_few_replies_end_the_run_with_a_checkpoint(sites, local, deploy, tmp_path):
    grid = FakeGrid(sites, meddle=lambda config, round_, answer: GONE if round_ == 7 and config != sites[0] else answer)
    with pytest.raises(RunError, match="Too few replies: 1 of 4 clients answered, and 's1', 's2', 's3' did not"):
        deploy(grid)
    with pytest.raises(RunError, match="no node has 's3'"):
        serve(FakeGrid(sites[:3]), {"resume": str(tmp_path / "run")})
    serve(FakeGrid(sites, order=1), {"resume": str(tmp_path / "run")})
    assert summary(tmp_path / "run")["resumed_from_round"] == 6
    assert models(tmp_path / "run") == models(local)


def test_resume_notices_a_change_in_one_of_several_files_of_one_name(deploy, tmp_path):
    paths = [tmp_path / name / "rows.csv" for name in ("s0", "s1")]
    for path, (_, rows) in zip(paths, synthetic(clients=2).groupby("site"), strict=True):
        path.parent.mkdir()
        rows.to_csv(path, index=False)
    configs = [{"data": str(path), "client": "site", "trust-server": True} for path in paths]
    with pytest.raises(RunError, match="the node of 's1' failed: signal 11"):
        deploy(FakeGrid(configs, meddle=at_s1((3,), lambda answer: CRASH)), client="site", quorum=1)
    paths[0].write_text(paths[0].read_text().replace("7", "8"))
    with pytest.raises(InputError, match=r"'rows\.csv' changed"):
        serve(FakeGrid(configs), {"resume": str(tmp_path / "run")})


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a message was unpickled",)


def pickled_trap():
    file = io.BytesIO()
    np.save(file, np.array([Trap()], object))
    return Array("object", (1,), "numpy.ndarray", file.getvalue())


def in_records(record, key, value):
    def change(answer):
        content = to_records(answer)
        content[record][key] = value()
        return content

    return change


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (in_reply(last=lambda last: last[:, :-1]), "wrong shape"),
        (in_reply(average=lambda average: average * np.nan), "aren't finite"),
        (in_reply(last=lambda last: last + np.inf), "aren't finite"),
        (in_reply(clients=lambda clients: clients + 1), "speaks for other clients"),
        (in_reply(evaluations=lambda evaluations: evaluations * 9), "impossible"),
        (lambda answer: replace(answer, clients=("s2",)), "speaks for 's2'"),
        (lambda answer: replace(answer, replies=()), "other requests"),
        (in_records("fl-opzo", "clients", lambda: [7]), "wrong shape"),
        (lambda answer: replace(answer, fingerprint={"s1.csv": "0"}), "files have changed"),
        (lambda answer: RecordDict(), "isn't a message of fl-opzo"),
        (in_records("fl-opzo", "replies.failures", lambda: b"|O8" + bytes(8)), "unknown kind of value"),
        (in_records("arrays", "replies.found.last", pickled_trap), "unknown kind of value"),
    ],
)
def test_a_wrong_reply_is_rejected_and_counted(sites, local, deploy, change, cause):
    run = deploy(FakeGrid(sites, meddle=at_s1((2, 6), change)))
    [warning] = [text for text in summary(run)["warnings"] if "rejected" in text]
    assert warning.startswith("2 reply(s) were rejected. The first: from the node of 's1'")
    assert cause in warning
    assert distance(run, local) < 0.02


def test_the_run_config_names_no_file_and_no_code_of_a_node(sites, local, deploy, tmp_path):
    path = problem(tmp_path)
    (tmp_path / "plant_of_the_test.py").write_text("raise SystemExit('imported')")
    with pytest.raises(InputError, match="Name the column to predict"):  # the nodes described their tables
        deploy(FakeGrid(sites), problem=str(path), target="")
    assert models(deploy(FakeGrid(sites), data=sites[0]["data"])) == models(local)
    with pytest.raises(InputError, match=r"Node \d+: the node config must name one of data, problem and task"):
        deploy(FakeGrid([{"partition-id": 0, "num-partitions": 1}]), data=sites[0]["data"], force=True)


def test_a_node_may_say_how_its_file_is_read(sites, local, deploy):
    rows = pd.read_csv(sites[2]["data"], dtype=str)
    rows.to_csv(sites[2]["data"], header=False, index=False)
    sites[2] |= {"names": "x0,x1,x2,y"}
    assert models(deploy(FakeGrid(sites))) == models(local)


@pytest.mark.parametrize("key", ["min-rows", "min_rows"])
def test_a_node_withholds_clients_with_too_few_rows(sites, deploy, key):
    sites[0][key], sites[1][key] = 32, 33  # each has 32 training rows
    run = deploy(FakeGrid(sites))
    assert list(pd.read_csv(run / "models.csv").client) == ["s0", "s2", "s3"]
    assert "1 client(s) took no part" in warnings(run)


def test_missing_nodes_and_bad_node_configs_get_a_message(sites, deploy):
    with pytest.raises(RunError, match=r"4 of 5 node\(s\) answered"):
        deploy(FakeGrid(sites), nodes=5)
    with pytest.raises(InputError, match="min-rows must be a whole number"):
        deploy(FakeGrid([sites[0] | {"min-rows": "many"}]))


def test_a_deployed_run_defaults_to_few_rounds_and_its_config_repeats_it(cli, sites, tmp_path):
    options = {"target": "y", "lam": 3, "budget": 6000}
    serve(FakeGrid(sites), options | {"out": str(tmp_path / "run")})
    assert cli("fit", tmp_path / "sites", *flags(options), "--out", tmp_path / "local").status == 0
    assert summary(tmp_path / "run")["rounds"] == 8 < summary(tmp_path / "local")["rounds"] / 2
    assert distance(tmp_path / "run", tmp_path / "local") < 1e-3
    again = ("--config", tmp_path / "run" / "config.toml", "--out", tmp_path / "again")
    assert cli("fit", tmp_path / "sites", *again).status == 0
    assert models(tmp_path / "again") == models(tmp_path / "run")


@pytest.mark.parametrize("options", [{"method": "opzosa"}, {"graph": "chain"}, {"budget": 120}])
def test_options_that_set_the_rounds_hold_in_deployment(cli, sites, tmp_path, options):
    options = {"target": "y", "lam": 0.1, "budget": 600} | options
    serve(FakeGrid(sites), options | {"out": str(tmp_path / "run")})
    assert cli("fit", tmp_path / "sites", *flags(options), "--out", tmp_path / "local").status == 0
    assert models(tmp_path / "run") == models(tmp_path / "local")
