"""Time for a pass against a plain MeZO loop, a frozen body and a round on Ray; and memory for many clients."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, cast
from unittest.mock import patch

import numpy as np
import psutil
import torch
from torch import nn
from torch.utils.data import TensorDataset

import fl_opzo.torch
from experiments.common.showing import print_table
from experiments.pytorch.contestants import OURS, PEERS, Training
from experiments.pytorch.images import PROBLEMS, hidden_layer
from fl_opzo.runs.folder import read_summary
from fl_opzo.tasks.modules.oracle import Wired

_CLIENTS = "BENCHMARK_CLIENTS"  # in the environment of a measured run


def images() -> tuple[nn.Module, list[TensorDataset]]:
    """The task with 79,510 parameters. Memory doesn't depend on what the images show."""
    labels = torch.arange(50) % 10
    return hidden_layer(784), [
        TensorDataset(torch.rand(50, 784) + nn.functional.one_hot(labels, 784), labels) for _ in range(_clients())
    ]


def notes() -> object:
    from clients.adapter import task

    return task(_clients())


def _clients() -> int:
    return int(os.environ[_CLIENTS])


def print_times(tiny: bool) -> None:
    """The contestants take turns, so that they share the machine's ups and downs."""
    federation, budget = (PROBLEMS[0].federation(0, 2), 60) if tiny else (PROBLEMS[3].federation(0, 2), 2000)
    mezo, step = PEERS["MeZO"]
    contestants: dict[str, Training] = {
        "MeZO": partial(mezo, step),
        "outputs": OURS["outputs"],
        "weights": OURS["weights"],
    }
    seconds: dict[str, list[float]] = {name: [] for name in contestants}
    for seed in range(1 if tiny else 5):
        for name, train in contestants.items():
            began = time.process_time()
            train(federation, budget, seed)
            seconds[name].append((time.process_time() - began) / (2 * budget))
    ratios = {name: np.median(np.divide(own, seconds["MeZO"])) for name, own in seconds.items()}
    rows = [[name, f"{np.median(own) * 1e6:.0f}", f"{ratios[name]:.2f}"] for name, own in seconds.items()]
    print_table(["", "µs of CPU a pass", "against MeZO"], rows)


def print_body_times() -> None:
    """A frozen ResNet-50, which it downloads with transformers, under a head: 2 clients, 100 passes and 270 images."""
    body = import_module("transformers").AutoModel.from_pretrained("microsoft/resnet-50").requires_grad_(False)

    class Net(nn.Module):
        def __init__(self) -> None:
            super().__init__()
            self.body, self.head = body, nn.Linear(2048, 10)

        def forward(self, x: torch.Tensor) -> Any:
            return self.head(self.body(nn.functional.interpolate(x, 32).expand(-1, 3, -1, -1)).pooler_output.flatten(1))

    datasets = [(x[:135], y[:135]) for x, y in PROBLEMS[2].federation(0, 2).training]
    seconds = []
    for patches in (nullcontext(), patch.object(Wired, "entries", return_value=[])):
        with patches:
            began = time.process_time()
            fl_opzo.torch.fit(Net(), datasets, budget=100, holdout=0)
            seconds.append(time.process_time() - began)
    print_table(
        ["s of CPU", "without remembering", "ratio"], [[f"{x:.1f}" for x in (*seconds, seconds[1] / seconds[0])]]
    )


def print_round_times() -> None:
    """100 clients with 79,510 parameters."""
    os.environ[_CLIENTS] = "100"

    def seconds(passes: int, **options: Any) -> float:
        ends: list[float] = []
        options |= {"holdout": 0, "rounds": 8, "callback": lambda report: ends.append(time.perf_counter())}
        fl_opzo.torch.fit(*images(), budget=25 + 8 * passes, **options)
        return float(np.median(np.diff(ends)))

    rows = [(passes, seconds(passes), seconds(passes, engine="ray", workers=2)) for passes in (25, 100)]
    cells = [[passes, *(f"{x:.2f}" for x in (local, ray, ray / local))] for passes, local, ray in rows]
    print_table(["passes a round", "s in one process", "s on two Ray workers", "ratio"], cells)


def run_with_peak(task: str, options: Sequence[str], clients: int = 0) -> tuple[dict[str, Any], int]:
    """A run's summary, and the peak of the proportional set sizes, summed over all of its processes."""
    with tempfile.TemporaryDirectory() as folder:
        command = ["fit", "--task", task, *options, "--out", f"{folder}/run"]
        environment = os.environ | {_CLIENTS: str(clients)}
        run = psutil.Popen([sys.executable, "-m", "fl_opzo", *command], env=environment, stdout=subprocess.DEVNULL)
        peak = 0
        while run.poll() is None:
            try:
                peak = max(peak, sum(one.memory_full_info().pss for one in (run, *run.children(recursive=True))))
            except psutil.Error:  # one has just ended
                continue
            time.sleep(0.5)
        summary = read_summary(Path(folder, "run"))
    if summary is None:
        raise SystemExit(f"The run failed: {' '.join(command)}")
    return summary, peak


def measured(task: str, clients: int, *options: str) -> list[object]:
    summary, peak = run_with_peak(f"experiments.pytorch.costs:{task}", options, clients)
    sent = summary["bytes_sent"] / (clients * summary["rounds"] * summary["parameters"])
    return [task, " ".join(options), clients, f"{peak / 1e6:,.0f}", f"{sent:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="the times alone, on a small problem")
    parser.add_argument("part", nargs="?", choices=["time", "body", "rounds", "ray", "transformer"], default="time")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "The run may have fallen short")
    timings = {"time": partial(print_times, arguments.tiny), "body": print_body_times, "rounds": print_round_times}
    if timing := cast(Any, timings.get(arguments.part)):
        timing()
        return
    if arguments.part == "ray":
        rows = [measured("images", clients, "--budget", "64", "--engine", "ray") for clients in (2, 100)]
    else:
        rows = [measured("notes", clients, "--budget", "32", "--batch", "4", "--holdout", "0") for clients in (1, 20)]
    print_table(["task", "options", "clients", "peak MB", "bytes a parameter, client and round"], rows)


if __name__ == "__main__":
    main()
