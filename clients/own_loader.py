"""A Flower App of your own: each node loads its losses, and the ServerApp runs OPZOSA like any other Strategy.

Every node has three ovens, each with its own best temperature and time, and a bake's score is noisy. To run it, name
these two apps in pyproject.toml, then `flwr run . --stream`:

    [tool.flwr.app.components]
    serverapp = "clients.own_loader:server"
    clientapp = "clients.own_loader:client"
"""

from collections.abc import Callable

import numpy as np
from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp
from numpy.typing import NDArray

from fl_opzo.flower import OPZOSA, client_app

Loss = Callable[[NDArray[np.float64]], float]

SCALE = (20.0, 5.0)  # degrees and minutes that matter equally


def oven(number: int) -> Loss:
    best = np.array([180.0 + 4 * number, 30.0 - number])
    noise = np.random.default_rng()  # no fixed seed: a deployed node loads again for every message

    def bake(setting: NDArray[np.float64]) -> float:
        return float(0.5 * np.sum(((setting - best) / SCALE) ** 2) + 0.01 * noise.normal())

    return bake


def load(context: Context) -> dict[str, Loss]:
    """A simulation sets partition-id. A deployed node gets it from `--node-config 'partition-id=0'`."""
    first = 3 * int(context.node_config["partition-id"])
    return {f"oven{number}": oven(number) for number in range(first, first + 3)}


client = client_app(load)
server = ServerApp()


@server.main()
def main(grid: Grid, context: Context) -> None:
    strategy = OPZOSA(lam=1.0, budget=2000, scale=SCALE)
    strategy.start(grid, ArrayRecord([np.array([160.0, 20.0])]), num_rounds=30)
    for name, (degrees, minutes) in strategy.models.items():
        print(f"{name}: {degrees:.1f} degrees for {minutes:.1f} minutes")
