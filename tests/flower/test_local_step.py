"""The paper's settings and a local step of one's own, through the Strategy and at deployed nodes."""

import numpy as np
import pytest

import fl_opzo
from fl_opzo.errors import InputError
from fl_opzo.flower import OPZOSA, client_app
from tests.api.test_local_step import descent
from tests.flower.cases import LOSSES, flags, models, summary, zeros
from tests.flower.grid import FakeGrid, serve

pytestmark = pytest.mark.usefixtures("prompt")

DESCENT = "tests.api.test_local_step:descent"


@pytest.mark.parametrize(
    ("options", "local"),
    [
        ({"schedule": "paper", "smoothing": 0.1, "local_steps": 30, "noise": 0.01}, None),
        ({"step": 0.02, "budget": 500}, None),
        ({"budget": 500, "noise": 0.01}, descent),
    ],
    ids=["paper", "step", "local"],
)
def test_the_strategy_gives_the_models_of_minimize(options, local):
    app = client_app(lambda context: {context.node_config["name"]: LOSSES[context.node_config["name"]]}, local=local)
    strategy = OPZOSA(5.0, **options)
    strategy.start(FakeGrid([{"name": name} for name in LOSSES], app=app), zeros(), 10)
    expected = fl_opzo.minimize(LOSSES, np.zeros(5), 5.0, rounds=10, local=local, **options)
    assert np.array_equal(list(strategy.models.values()), expected.models) and expected.models.any()


def test_a_deployed_node_runs_its_own_local_step_and_never_the_servers(cli, table, tmp_path):
    node = {"data": str(table[0]), "client": "site", "trust-server": True}
    run = {"target": "y", "lam": 1, "budget": 200, "rounds": 5, "noise": 0.01}
    with pytest.raises(InputError, match="this node has none"):
        serve(FakeGrid([node]), run | {"local": DESCENT, "out": str(tmp_path / "refused")})

    serve(FakeGrid([node | {"local": DESCENT}]), run | {"out": str(tmp_path / "deployed")})
    here = cli("fit", table[0], "--client", "site", *flags(run), "--local", DESCENT, "--out", tmp_path / "here")
    assert here.status == 0
    assert summary(tmp_path / "deployed")["solver"] == "own"
    assert models(tmp_path / "deployed") == models(tmp_path / "here")
