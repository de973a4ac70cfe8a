"""What travels between the server and a node, and its size as Flower counts it. flower/records.py makes the messages.

In deployment every Array costs eight HTTP requests. So only the models, the penalty's gradient and what is large travel
as Arrays. The other arrays travel as bytes, which begin with their NumPy type's code, such as `<f8`.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import field, replace
from typing import Annotated, Any

import numpy as np

from fl_opzo.arrays import Arrays, Floats
from fl_opzo.records import Columns, Kinds, pack, record
from fl_opzo.solvers.messages import REQUESTS, Reply, Request
from fl_opzo.tasks.private.requests import PRIVATE_REQUESTS

AnyRequest = Annotated[Request, Kinds(*REQUESTS, *PRIVATE_REQUESTS)]

_MODELS = (".start", ".h", ".last", ".average", ".models")
_MOST_AS_BYTES = 2**20  # in all, since Flower cuts only Arrays into chunks
_ARRAY_HEADER, _NUMBER = 128, 8  # bytes


@record
class Delivery:
    """The final models of one node's clients, and no others."""

    clients: tuple[str, ...]
    models: Floats  # a row for each
    files: Arrays  # their bytes, by their paths in the node's folder
    released: Columns = field(default_factory=Columns)  # after a private run, in place of files
    statistics: bool = False  # the models have a norm's, which only their files hold


@record
class ToNode:
    options: dict[str, Any] | None  # to open its site with; None only asks what kind of node this is
    describe: bool = False
    sample: tuple[str, ...] | None = None  # the only clients of a module whose data sets it opens to describe itself
    setup: Columns = field(default_factory=Columns)
    requests: tuple[AnyRequest, ...] = ()
    threads: int = 1  # for a simulated node; a deployed one has its own setting
    delivery: Delivery | None = None


@record
class FromNode:
    task: str = ""
    clients: tuple[str, ...] = ()  # with replies, only those that were asked
    fingerprint: dict[str, str] = field(default_factory=dict)  # with replies, in `short`
    simulated_nodes: int = 0  # how many the simulation has; 0 for a deployed node
    withheld: int = 0  # clients with fewer rows than the node's least
    wants_models: bool = False
    wants_files: bool = False
    description: Columns = field(default_factory=Columns)
    replies: tuple[Reply, ...] = ()
    error: str = ""
    bad_input: bool = False

    @property
    def metrics(self) -> dict[str, int]:
        """For the user's mods."""
        return {
            name: sum(int(getattr(one, name).sum()) for one in self.replies) for name in ("evaluations", "failures")
        }


def asked(clients: Sequence[str], requests: Sequence[Request]) -> tuple[str, ...]:
    places = np.unique(np.concatenate([request.clients for request in requests]))
    return tuple(clients[place] for place in places.tolist())


def short(fingerprint: Mapping[str, str]) -> dict[str, str]:
    return {"all": hashlib.sha256(ascii(sorted(fingerprint.items())).encode()).hexdigest()[:16]}


def contents(value: ToNode | FromNode) -> tuple[Arrays, dict[str, Any]]:
    """Of a message's ArrayRecord, and of its ConfigRecord."""
    if isinstance(value, ToNode):
        value = replace(value, requests=tuple(request.lean() for request in value.requests))
    columns, room = pack(value), _MOST_AS_BYTES
    arrays, values = dict[str, Any](), dict[str, Any](columns.values)
    for name, array in columns.arrays.items():
        if (name.endswith(_MODELS) and array.size) or array.nbytes > room:
            arrays[name] = array
        else:
            values[name], room = array.dtype.str.encode() + array.tobytes(), room - array.nbytes
    return arrays, values


def size_of(value: ToNode | FromNode) -> int:
    """The sum of `count_bytes` over the records of its message, for an engine that makes none."""
    arrays, values = contents(value)
    values |= {name: [x] for name, x in (value.metrics if isinstance(value, FromNode) else {"server-round": 0}).items()}
    size = sum(len(name) + _ARRAY_HEADER + array.nbytes for name, array in arrays.items())
    for name, column in values.items():
        if isinstance(column, bytes) or not column:
            size += len(name) + len(column)
        elif isinstance(column[0], str):
            size += len(name) + sum(map(len, column))
        else:
            size += len(name) + len(column) * (1 if isinstance(column[0], bool) else _NUMBER)
    return size
