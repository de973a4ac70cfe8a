"""Two Flower apps on one problem, with a client for each SuperNode: ours, and Flower's own FedAvg. See cohorts.py."""

import json
import time
from pathlib import Path

import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg, Strategy
from torch import Tensor, nn

from fl_opzo.flower import OPZOSA, client_app

STEPS = 12


def network() -> nn.Module:
    return nn.Sequential(nn.Linear(64, 200), nn.ReLU(), nn.Linear(200, 10))


def examples(client: int, count: int = 20) -> tuple[Tensor, Tensor]:
    """Ten classes around the same centres for everyone."""
    centres = torch.randn(10, 64, generator=torch.Generator().manual_seed(0))
    own = torch.Generator().manual_seed(client + 1)
    labels = torch.randint(10, (count,), generator=own)
    return centres[labels] + 2 * torch.randn(count, 64, generator=own), labels


def sgd(message: Message, model: nn.Module, own: tuple[Tensor, Tensor], step: float) -> Message:
    """A FedAvg client's round."""
    model.load_state_dict(message.content.array_records["arrays"].to_torch_state_dict())
    (inputs, labels), optimizer = own, torch.optim.SGD(model.parameters(), step)
    for _ in range(STEPS):
        optimizer.zero_grad()
        torch.autograd.backward(nn.functional.cross_entropy(model(inputs[:16]), labels[:16]))
        optimizer.step()
    arrays, metrics = ArrayRecord(model.state_dict()), MetricRecord({"num-examples": 16})
    return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)


def _partition(context: Context) -> int:
    return int(context.node_config["partition-id"])


ours = client_app(lambda context: (network(), {str(_partition(context)): examples(_partition(context))}))
fedavg = ClientApp()
server = ServerApp()


@fedavg.train()
def _train(message: Message, context: Context) -> Message:
    return sgd(message, network(), examples(_partition(context)), 0.03)


@server.main()
def _main(grid: Grid, context: Context) -> None:
    config, ends = context.run_config, list[float]()
    nodes, fraction = int(config["nodes"]), int(config["cohort"]) / int(config["nodes"])
    strategy: Strategy = OPZOSA(fraction=fraction, fraction_evaluate=0, local_steps=STEPS, holdout=0)
    if config["method"] == "fedavg":
        strategy = FedAvg(fraction_train=fraction, fraction_evaluate=0, min_available_nodes=nodes)
    began = time.perf_counter()
    start = ArrayRecord(network().state_dict())
    strategy.start(grid, start, 10, evaluate_fn=lambda *_: ends.append(time.perf_counter() - began))
    Path(str(config["out"])).write_text(json.dumps(ends))
