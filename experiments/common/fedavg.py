"""Flower's own FedAvg strategy as a baseline, on a Grid whose nodes all live in this process."""

import itertools
import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, cast

import numpy as np

from experiments.common.curves import State
from experiments.common.gradient_methods import Gradients, least_bytes
from fl_opzo.arrays import Floats
from fl_opzo.flower.ray.quiet import quiet
from fl_opzo.methods.baselines import newest_share

with quiet(cluster=False):
    from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
    from flwr.serverapp.strategy import FedAvg
    from flwr.supercore.task_identity import TaskIdentity

if TYPE_CHECKING:
    from flwr.serverapp import Grid


def fedavg(local: Gradients, start: Floats, step: float, local_steps: int) -> Iterator[State]:
    """Local gradient steps on one shared model. Clients count equally: `local` holds their weights."""

    def train(models: Floats) -> Floats:
        for _ in range(local_steps):
            models = models - step * local(models)
        return models

    grid, arrays, average = cast("Grid", _Nodes(len(start), train)), ArrayRecord([start[0]]), start
    with as_a_silent_run():
        strategy = FedAvg(fraction_evaluate=0.0, min_train_nodes=1, min_available_nodes=1)
    for k in itertools.count(1):
        with as_a_silent_run():  # FedAvg keeps nothing between rounds, so each can be a run of its own
            arrays = strategy.start(grid, arrays, num_rounds=1).arrays
        x = np.tile(arrays.to_numpy_ndarrays()[0], (len(start), 1))
        average = average + newest_share(k) * (x - average)
        yield State(k, k * local_steps, least_bytes(x, k), (x, average))


class _Nodes:
    """The part of a Grid that a strategy uses. The nodes train together, as the rows of one array."""

    def __init__(self, count: int, train: Callable[[Floats], Floats]) -> None:
        self._count, self._train = count, train

    def get_node_ids(self) -> range:
        return range(1, self._count + 1)

    def send_and_receive(self, messages: Iterable[Message], *, timeout: float | None = None) -> list[Message]:
        asked = sorted(messages, key=lambda message: message.metadata.dst_node_id)
        if not asked:
            return []
        models = np.array([message.content.array_records["arrays"].to_numpy_ndarrays()[0] for message in asked])
        return [
            Message(
                RecordDict({"arrays": ArrayRecord([model]), "metrics": MetricRecord({"num-examples": 1})}),
                reply_to=message,
            )
            for message, model in zip(asked, self._train(models), strict=True)
        ]


@contextmanager
def as_a_silent_run() -> Iterator[None]:
    """Flower makes messages only inside a run, and logs thirty lines for each."""
    logger = logging.getLogger("flwr")
    before = TaskIdentity._task_id, TaskIdentity._run_id, TaskIdentity._node_id, logger.disabled
    TaskIdentity._task_id, TaskIdentity._run_id, TaskIdentity._node_id, logger.disabled = 1, 1, 0, True
    try:
        yield
    finally:
        TaskIdentity._task_id, TaskIdentity._run_id, TaskIdentity._node_id, logger.disabled = before
