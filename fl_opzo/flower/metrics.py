"""The metrics that a ClientApp's mods add to its replies."""

from collections import defaultdict
from typing import Any

import numpy as np
from flwr.app import Message

from fl_opzo.runs.wire import FromNode

_WEIGHT = "num-examples"


class OwnMetrics:
    """Means over replies. As in Flower's FedAvg, a reply that has `num-examples` counts so many times."""

    def __init__(self) -> None:
        self._seen: dict[str, list[tuple[Any, float]]] = defaultdict(list)

    def add(self, reply: Message) -> None:
        metrics = {name: x for record in reply.content.metric_records.values() for name, x in record.items()}
        weight = metrics.pop(_WEIGHT, 1)
        for name in sorted(metrics.keys() - FromNode().metrics.keys()):
            if isinstance(weight, int | float) and weight > 0:
                self._seen[name].append((metrics[name], weight))

    def taken(self) -> dict[str, Any]:
        """Those since the last call. Lists of unequal lengths have no mean."""
        seen, self._seen, means = self._seen, defaultdict(list), {}
        for name, pairs in seen.items():
            values, weights = zip(*pairs, strict=True)
            if len(set(map(np.shape, values))) == 1:
                means[name] = np.average(values, axis=0, weights=weights).tolist()
        return means
