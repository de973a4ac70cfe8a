"""What travels between the server and a node, as Flower's own records.

A message has one ArrayRecord, `arrays`, and one ConfigRecord, `fl-opzo`. Their keys are the paths of the fields in
runs/wire.py,
such as `requests.solve.h` and `replies.found.last`. A reply also has a MetricRecord, `metrics`, and a message to a node
the user's own ConfigRecord, `config`.
"""

from dataclasses import replace
from typing import TypeVar, cast

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, MetricRecord, RecordDict

from fl_opzo.records import Columns, MalformedError, unpack
from fl_opzo.runs.wire import FromNode, ToNode, contents

T = TypeVar("T")

_ARRAYS, _VALUES = "arrays", "fl-opzo"
_TYPES = {np.dtype(code).str.encode(): np.dtype(code) for code in "?bBhHiIqQefd"}


def to_records(value: ToNode | FromNode) -> RecordDict:
    arrays, values = contents(value)
    content = RecordDict(
        {_ARRAYS: ArrayRecord({name: Array(x) for name, x in arrays.items()}), _VALUES: ConfigRecord(values)}
    )
    if isinstance(value, FromNode):
        content["metrics"] = MetricRecord(dict(value.metrics))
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
    value = unpack(expected, Columns({name: x for name, x in values.items() if isinstance(x, list)}, numbers))
    if isinstance(value, ToNode):
        return cast(T, replace(value, requests=tuple(request.restored() for request in value.requests)))
    return value
