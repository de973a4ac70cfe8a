"""`--curves` on Flower: simulated, and on deployed nodes that keep to their limits."""

import numpy as np
import pandas as pd
import pytest

from fl_opzo.solvers.messages import Survey
from fl_opzo.tasks.tables import knots, screening
from tests.flower.cases import models, summary
from tests.flower.grid import serve
from tests.flower.test_trusting_node import TRUST, Listener
from tests.runs.test_curves import NAMED, drawn, saved

pytestmark = pytest.mark.usefixtures("prompt")


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_simulated_nodes_give_the_local_models(cli, tmp_path, simulated, loss):
    rows = saved(drawn(7, 120, loss=loss, own=0.6), tmp_path / "rows.csv")
    assert (
        cli("fit", rows, *NAMED, "--curves", "--budget", 2000, "--rounds", 4, "--out", tmp_path / "local").status == 0
    )
    serve(simulated(3), {"config": str(tmp_path / "local/config.toml"), "out": str(tmp_path / "app")})
    assert models(tmp_path / "app") == models(tmp_path / "local") and "x0~1" in models(tmp_path / "app")


def test_deployed_nodes_learn_the_curves_and_each_can_predict(cli, tmp_path):
    frame, fresh = drawn(6, 100, own=0.6), drawn(6, 100, own=0.6, seed=1)
    parts = [saved(part, tmp_path / f"{node}.csv") for node, part in frame.groupby(frame.index // 200)]
    grid = Listener([TRUST | {"data": str(path), "client": "site", "out": str(path.with_suffix(""))} for path in parts])
    serve(grid, {"target": "y", "curves": True, "out": str(tmp_path / "run")})
    assert summary(tmp_path / "run")["curves"]["personal"] == ["x0"] and not summary(tmp_path / "run")["warnings"]
    for node, (run, rows) in enumerate([("run", fresh), ("0", fresh.head(200))]):
        new = saved(rows, tmp_path / f"new{node}.csv")
        assert cli("predict", tmp_path / run, new, "--interval", 0.9, "--out", tmp_path / "out.csv").status == 0
        out = pd.read_csv(tmp_path / "out.csv")
        assert (
            np.std(out["prediction"] - rows["truth"]) < 0.25 and out["y"].between(out["low"], out["high"]).mean() > 0.8
        )


def test_a_small_deployed_client_sends_nothing_for_tunes_hint(tmp_path):
    frame = drawn(3, 200)
    parts = {"large": frame.query("site != 's2'"), "small": frame.query("site == 's2'").head(12)}
    grid = Listener(
        [TRUST | {"data": str(saved(rows, tmp_path / f"{name}.csv")), "client": "site"} for name, rows in parts.items()]
    )
    serve(grid, {"target": "y", "lam": "auto", "budget": 1000, "out": str(tmp_path / "run")})
    replies = [reply for answer in grid.answers for reply in answer.replies if screening.BENDS in reply.found]
    told = {len(reply.clients): any(sums.any() for sums in reply.found.values()) for reply in replies}
    assert told == {2: True, 1: False} and "Add --curves" in summary(tmp_path / "run")["verdict"]["text"]


def counts(numbers, edges, least=5):
    return knots.counted(np.array(numbers, float)[:, None], Survey.at(np.array([edges], float), {}), least)[0]


def test_counts_tell_only_the_mean_and_variance_of_five_neighbours():
    one = np.array([0.0, 1, 2, 3, 9, 20, 21, 25, 26, 40])
    other = np.r_[2 * one[:5].mean() - one[:5], one[5:]]  # the first five, mirrored about their mean
    edges = np.linspace(-10.01, 50, 100_000)
    np.testing.assert_array_equal(counts(one, edges), counts(other, edges))
    assert np.any(counts(one, edges, least=0) != counts(other, edges, least=0))
    assert not counts(one[:4], edges).any()


def test_a_deployed_sites_farthest_number_is_no_knot(tmp_path):
    from fl_opzo.runs.folder import read_model
    from fl_opzo.tasks.tables.model import TableModel

    frame = drawn(2, 150)
    frame.loc[0, "x1"] = 3.21
    parts = [saved(part.drop(columns="site"), tmp_path / f"{site}.csv") for site, part in frame.groupby("site")]
    serve(
        Listener([TRUST | {"data": str(path)} for path in parts]),
        {"target": "y", "curves": True, "out": str(tmp_path / "run")},
    )
    model = read_model(tmp_path / "run", TableModel)
    last = model.schema.means[1] + model.schema.stds[1] * model.setup.curves.shapes[1].knots[-1]
    assert 2 < last < 3.1
