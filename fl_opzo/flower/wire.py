"""What travels between the ServerApp and a node, and its conversion to Flower's records."""

from typing import Any, TypeVar

import numpy as np
from flwr.app import ConfigRecord, RecordDict

from fl_opzo.core.messages import Reply, Request
from fl_opzo.core.records import MalformedError, flatten, record, restore
from fl_opzo.sites.opening import Brief

T = TypeVar("T")

_KEY = "fl-opzo"


@record
class Call:
    brief: Brief | None  # None only asks what kind of node this is
    describe: bool = False
    setup: Any = None
    requests: tuple[Request, ...] = ()


@record
class Answer:
    clients: tuple[str, ...] = ()
    fingerprint: dict[str, str] | None = None
    simulated_nodes: int = 0  # how many the simulation has; 0 for a deployed node
    withheld: int = 0  # clients with fewer rows than the node's least
    description: Any = None
    replies: tuple[Reply, ...] = ()
    error: str = ""
    bad_input: bool = False


def pack(value: Call | Answer) -> RecordDict:
    structure, data = flatten(value)
    return RecordDict({_KEY: ConfigRecord({"structure": structure, "arrays": data.tobytes()})})


def unpack(content: RecordDict, expected: type[T]) -> T:
    parts = content.config_records.get(_KEY, ConfigRecord())
    structure, data = parts.get("structure"), parts.get("arrays")
    if not isinstance(structure, str) or not isinstance(data, bytes):
        raise MalformedError("it isn't a message of fl-opzo")
    value = restore(structure, np.frombuffer(data, np.uint8))
    if not isinstance(value, expected):
        raise MalformedError(f"it holds no {expected.__name__}")
    return value
