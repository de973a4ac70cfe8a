"""Many clients, of which a few take part in a round, beside Flower's FedAvg with as many steps and a tuned step size.

scale      accuracy, time and memory against the number of clients, each in a process of its own
networks   accuracy on MNIST, with 200 clients of 20 images
large      3,400 clients of a million parameters, on Ray
nodes      1,000 SuperNodes under `flwr run`
"""

import argparse
import copy
import json
import random
import shutil
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import psutil
import tomli_w
import torch
from torch import Tensor, nn

import fl_opzo.torch
from experiments.common.daemons import Federation
from experiments.common.fedavg import as_a_silent_run
from experiments.common.showing import print_table
from experiments.pytorch import cohort_apps, costs, images
from experiments.pytorch.cohort_apps import STEPS, examples, network

_COHORT, _STEP_SIZES = 20, (0.01, 0.03, 0.1, 0.3)
_OURS = {"fl-opzo": False, "fl-opzo, gradients": True}
_FEDAVG = "FedAvg"

Pair = tuple[Tensor, Tensor]


class Clients(Sequence[Pair]):
    """Each one's examples are made when they are asked for."""

    def __init__(self, count: int) -> None:
        self._count = count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, client: Any) -> Any:
        return examples(client)


class Measured(NamedTuple):
    accuracy: float
    ends: list[float]  # seconds until the end of each round
    seconds: float
    megabytes: float  # the most that the process grew by


class _Nodes:
    """The part of a Grid that FedAvg uses."""

    def __init__(self, model: nn.Module, datasets: Sequence[Pair], step: float) -> None:
        self._model, self._datasets, self._step = copy.deepcopy(model), datasets, step

    def get_node_ids(self) -> range:
        return range(1, len(self._datasets) + 1)

    def send_and_receive(self, messages: Iterable[Any], *, timeout: float | None = None) -> list[Any]:
        pairs = ((message, self._datasets[message.metadata.dst_node_id - 1]) for message in messages)
        return [cohort_apps.sgd(message, self._model, own, self._step) for message, own in pairs]


def _trained(
    name: str, model: nn.Module, datasets: Sequence[Pair], rounds: int, step: float, tick: Callable[..., None]
) -> list[nn.Module]:
    """The first fifty clients' models."""
    fraction = _COHORT / len(datasets)
    if name in _OURS:
        options: Any = {"fraction": fraction, "rounds": rounds, "local_steps": STEPS, "gradients": _OURS[name]}
        result = fl_opzo.torch.fit(model, datasets, callback=tick, **options)
        return [result.model(m) for m in range(50)]
    from flwr.app import ArrayRecord
    from flwr.serverapp.strategy import FedAvg

    random.seed(0)
    with as_a_silent_run():
        strategy, grid = FedAvg(fraction, 0), cast(Any, _Nodes(model, datasets, step))
        start = ArrayRecord(model.state_dict())
        arrays = strategy.start(grid, start, rounds, evaluate_fn=lambda k, _: tick() if k else None).arrays
    (shared := copy.deepcopy(model)).load_state_dict(arrays.to_torch_state_dict())
    return [shared.eval()]


def _measured(name: str, problem: str, clients: int, step: float) -> Measured:
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.manual_seed(0)
    datasets: Sequence[Pair] = Clients(clients)
    model, (inputs, labels), rounds = network(), examples(10**6, 2000), 30
    if problem:
        named = next(one for one in images.PROBLEMS if one.name == problem)
        order = torch.randperm(5000)
        x, y = (torch.tensor(part)[order] for part in named.source())
        x, model, rounds = x[:, None].float(), named.network(x[0].numel()), 100
        datasets, inputs, labels = (
            list(zip(torch.split(x[:4000], 20), torch.split(y[:4000], 20), strict=True)),
            x[4000:],
            y[4000:],
        )
    process, ends, sizes = psutil.Process(), list[float](), list[int]()
    began, size = time.process_time(), process.memory_info().rss

    def tick(*_: object) -> None:
        ends.append(time.process_time() - began)
        sizes.append(process.memory_info().rss)

    models = _trained(name, model, datasets, rounds, step, tick)
    tick()
    with torch.no_grad():
        accuracy = np.mean([float((one(inputs).argmax(1) == labels).float().mean()) for one in models])
    return Measured(100 * float(accuracy), ends[:-1], ends[-1], (max(sizes) - size) / 1e6)


def _contest(problem: str, clients: int) -> dict[str, Measured]:
    jobs = [(name, 0.0) for name in _OURS] + [(_FEDAVG, step) for step in _STEP_SIZES]
    with ProcessPoolExecutor(2, get_context("spawn"), max_tasks_per_child=1) as pool:
        found = [pool.submit(_measured, name, problem, clients, step) for name, step in jobs]
        results = [one.result() for one in found]
    return dict(zip(_OURS, results, strict=False)) | {_FEDAVG: max(results[len(_OURS) :])}


def print_scale() -> None:
    rows = [
        [
            f"{clients:,}",
            name,
            f"{one.accuracy:.1f}",
            f"{np.median(np.diff(one.ends)):.2f}",
            f"{one.seconds:.0f}",
            f"{one.megabytes:.0f}",
        ]
        for clients in (100, 3000, 100_000)
        for name, one in _contest("", clients).items()
    ]
    print_table(["clients", "method", "accuracy", "s a round", "s in all", "MB"], rows)


def print_networks() -> None:
    problems = ("MNIST, one hidden layer", "MNIST, two convolutions", "MNIST, batch norms")
    rows = [[name, *(f"{one.accuracy:.1f}" for one in _contest(name, 200).values())] for name in problems]
    print_table(["problem", *_OURS, _FEDAVG], rows)


def large() -> tuple[nn.Module, Clients]:
    """1,070,010 parameters."""
    return nn.Sequential(
        nn.Linear(64, 1000), nn.ReLU(), nn.Linear(1000, 1000), nn.ReLU(), nn.Linear(1000, 10)
    ), Clients(3400)


def print_large() -> None:
    began, options = time.perf_counter(), ["--fraction", "0.003", "--rounds", "30", "--engine", "ray", "--workers", "2"]
    summary, peak = costs.run_with_peak("experiments.pytorch.cohorts:large", options)
    row = [f"{100 * summary['score']['accuracy']:.1f}", f"{time.perf_counter() - began:.0f}", f"{peak / 1e6:,.0f}"]
    print_table(["held-out accuracy", "s in all", "peak MB of all processes"], [row])


def print_nodes() -> None:
    nodes, rows = 1000, []
    with tempfile.TemporaryDirectory() as scratch, Federation.running(Path(scratch), deployed=False) as federation:
        (app := Path(scratch, "app")).mkdir()
        shutil.copy(cohort_apps.__file__, app)
        for method in ("ours", "fedavg"):
            config = {"method": method, "nodes": nodes, "cohort": 10, "out": f"{scratch}/{method}.json"}
            components = {"serverapp": "cohort_apps:server", "clientapp": f"cohort_apps:{method}"}
            flwr = {"app": {"publisher": "fl-opzo", "components": components, "config": config}}
            project = {"project": {"name": "cohorts", "version": "1.0"}, "tool": {"flwr": flwr}}
            (app / "pyproject.toml").write_text(tomli_w.dumps(project))
            ended = federation.outcome(federation.submit({}, app=app, supernodes=nodes, actors=2))
            if ended.status != "finished:completed":
                raise SystemExit(ended.log)
            ends = json.loads(Path(str(config["out"])).read_text())
            rows.append([method, f"{ends[1]:.0f}", f"{np.median(np.diff(ends[1:])):.2f}"])
    print_table(["method", "s until round 1 is over", "s a round"], rows)


def main() -> None:
    parts = {"scale": print_scale, "networks": print_networks, "large": print_large, "nodes": print_nodes}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", nargs="?", choices=parts, default="scale")
    parts[parser.parse_args().part]()


if __name__ == "__main__":
    main()
