"""What travels between the server and a node, as Flower's own records.

A message has one ArrayRecord, `arrays`, and one ConfigRecord, `fl-opzo`. Their keys are the paths of the fields below,
such as `requests.solve.h` and `replies.found.last`. A reply also has a MetricRecord, `metrics`, and a message to a node
the user's own ConfigRecord, `config`.

In deployment every Array costs eight HTTP requests. So `arrays` has only the models, the penalty's gradient and what is
large. The other arrays lie in `fl-opzo` as bytes, which begin with their NumPy type's code, such as `<f8`.
"""

from dataclasses import field
from typing import Annotated, Any, TypeVar

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, MetricRecord, RecordDict

from fl_opzo.arrays import Arrays, Floats
from fl_opzo.records import Columns, Kinds, MalformedError, pack, record, unpack
from fl_opzo.solvers.messages import REQUESTS, Reply, Request
from fl_opzo.tasks.private.requests import PRIVATE_REQUESTS

T = TypeVar("T")
AnyRequest = Annotated[Request, Kinds(*REQUESTS, *PRIVATE_REQUESTS)]

_ARRAYS, _VALUES = "arrays", "fl-opzo"
_MODELS = (".start", ".h", ".last", ".average", ".models")
_MOST_AS_BYTES = 2**20  # in all, since Flower cuts only Arrays into chunks
_TYPES = {np.dtype(code).str.encode(): np.dtype(code) for code in "?bBhHiIqQefd"}


@record
class Delivery:
    """The final models of one node's clients, and no others."""

    clients: tuple[str, ...]
    models: Floats  # a row for each
    files: Arrays  # their bytes, by their paths in the node's folder
    released: Columns = field(default_factory=Columns)  # after a private run, in place of files


@record
class ToNode:
    options: dict[str, Any] | None  # to open its site with; None only asks what kind of node this is
    describe: bool = False
    setup: Columns = field(default_factory=Columns)
    requests: tuple[AnyRequest, ...] = ()
    threads: int = 1  # for a simulated node; a deployed one has its own setting
    delivery: Delivery | None = None


@record
class FromNode:
    task: str = ""
    clients: tuple[str, ...] = ()
    fingerprint: dict[str, str] = field(default_factory=dict)
    simulated_nodes: int = 0  # how many the simulation has; 0 for a deployed node
    withheld: int = 0  # clients with fewer rows than the node's least
    wants_models: bool = False
    wants_files: bool = False
    description: Columns = field(default_factory=Columns)
    replies: tuple[Reply, ...] = ()
    error: str = ""
    bad_input: bool = False


def to_records(value: ToNode | FromNode) -> RecordDict:
    columns = pack(value)
    arrays, values, room = ArrayRecord(), ConfigRecord(dict(columns.values)), _MOST_AS_BYTES
    for name, array in columns.arrays.items():
        if name.endswith(_MODELS) or array.nbytes > room:
            arrays[name] = Array(array)
        else:
            values[name], room = array.dtype.str.encode() + array.tobytes(), room - array.nbytes
    content = RecordDict({_ARRAYS: arrays, _VALUES: values})
    if isinstance(value, FromNode):
        evaluations = sum(int(reply.evaluations.sum()) for reply in value.replies)
        failures = sum(int(reply.failures.sum()) for reply in value.replies)
        content["metrics"] = MetricRecord({"evaluations": evaluations, "failures": failures})
    return content


def from_records(content: RecordDict, expected: type[T]) -> T:
    arrays, values = content.get(_ARRAYS), content.get(_VALUES)
    if not isinstance(arrays, ArrayRecord) or not isinstance(values, ConfigRecord):
        raise MalformedError("it isn't a message of fl-opzo")
    try:
        numbers = {name: array.numpy() for name, array in arrays.items()}  # Flower loads no pickles
        inline = {name: x for name, x in values.items() if isinstance(x, bytes)}
        numbers |= {name: np.frombuffer(bytearray(x[3:]), _TYPES[x[:3]]) for name, x in inline.items()}
    except (KeyError, TypeError, ValueError, EOFError, MemoryError):
        raise MalformedError("it holds an unknown kind of value") from None
    return unpack(expected, Columns({name: x for name, x in values.items() if isinstance(x, list)}, numbers))
