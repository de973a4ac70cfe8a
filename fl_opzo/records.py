"""Frozen dataclasses as named columns, for messages and run folders. Nothing is pickled, and no class is named.

Each leaf of a record goes to the column that its path of field names spells, such as `requests.solve.start`. The items
of a tuple share their columns, so dozens of requests take no more arrays than one. What follows a colon describes a
column: `:count`, `:keys`, `:shape`, `:given` or `:kind`. The annotations say how to read it all back.

Field names are part of the stored format: give a new field a default, and rename none but a working state's.
"""

import dataclasses
import json
import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, TypeVar, Union, dataclass_transform, get_args, get_origin, get_type_hints

import numpy as np

from fl_opzo.arrays import Array, Arrays, Bools, Floats, Ints, Words

T = TypeVar("T")

_SCALARS = (bool, int, float, str)
_DTYPE_KINDS: dict[Any, str] = {Floats: "f", Ints: "i", Words: "u", Bools: "b", Array: "fiub"}


class MalformedError(ValueError):
    """What was received or read isn't the record that was expected."""


@dataclass_transform(frozen_default=True, eq_default=False)
def record(cls: type[T]) -> type[T]:
    return dataclasses.dataclass(frozen=True, eq=False)(cls)


def empty(dtype: type = float) -> Any:
    """The default of an array field that is filled later."""
    return dataclasses.field(default_factory=lambda: np.zeros(0, dtype))


def unstored() -> Any:
    """The default of a field that is never packed, and is None when it is read back."""
    return dataclasses.field(default=None, metadata={"stored": False})


class Kinds(dict[str, type[T]]):
    """Classes by their `kind`. A field that holds any of them is declared as `Annotated[Base, kinds]`."""

    def __init__(self, *classes: type[T]) -> None:
        super().__init__({cls.kind: cls for cls in classes})  # type: ignore[attr-defined]
        assert len(self) == len(classes), "two classes have one kind"

    def __hash__(self) -> int:  # type: ignore[override]
        return id(self)


@record
class Columns:
    """A packed record. As a field, outside any tuple, it holds a record whose type its reader learns later."""

    values: dict[str, list[Any]] = dataclasses.field(default_factory=dict)  # each a flat list of one scalar type
    arrays: Arrays = dataclasses.field(default_factory=dict)


def pack(value: Any) -> Columns:
    writer = _Writer()
    _codec(type(value), "")[0](value, writer)
    return Columns(dict(writer.values), {name: _stacked(parts) for name, parts in writer.arrays.items()})


def unpack(kind: type[T], columns: Columns) -> T:
    try:
        value: T = _codec(kind, "")[1](_Reader(columns))
    except (ValueError, TypeError, KeyError, StopIteration, RecursionError, OverflowError) as error:
        raise MalformedError(f"it has the wrong shape ({type(error).__name__}: {error})") from error
    return value


class _Writer:
    def __init__(self) -> None:
        self.values: dict[str, list[Any]] = defaultdict(list)
        self.arrays: dict[str, list[Array]] = defaultdict(list)


class _Reader:
    def __init__(self, columns: Columns) -> None:
        self.columns, self._used = columns, dict.fromkeys(columns.arrays, 0)
        self._values = {name: iter(column) for name, column in columns.values.items()}

    def has(self, name: str) -> bool:
        return any(f"{column}.".startswith((f"{name}.", f"{name}:")) for column in self._values)

    def scalar(self, name: str, kind: type) -> Any:
        value = next(self._values[name])
        if kind is not float and type(value) is not kind:
            raise TypeError(f"{name} holds no {kind.__name__}")
        return kind(value)  # a stored float may be the text "inf"

    def array(self, name: str, kinds: str) -> Array:
        shape = [int(length) for length in self.scalar(f"{name}:shape", str).split()]
        column, first = self.columns.arrays[name], self._used[name]
        if column.dtype.kind not in kinds or min(shape, default=0) < 0:
            raise TypeError(f"{name} holds {column.dtype} of shape {shape}")
        self._used[name] = end = first + math.prod(shape)
        return column.ravel()[first:end].reshape(shape)


def _stacked(parts: list[Array]) -> Array:
    if len(parts) == 1:
        return np.asarray(parts[0], order="C")
    if len({part.shape[1:] for part in parts}) > 1 or not all(part.ndim for part in parts):
        parts = [part.ravel() for part in parts]
    return np.ascontiguousarray(np.concatenate(parts, casting="no"))


_Codec = tuple[Callable[[Any, _Writer], object], Callable[[_Reader], Any]]


def _codec_for(kind: Any, name: str) -> _Codec:
    origin, arguments = get_origin(kind), get_args(kind)
    if kind in _SCALARS:
        return lambda value, out: out.values[name].append(kind(value)), lambda source: source.scalar(name, kind)
    if kind in _DTYPE_KINDS:
        return _array(_DTYPE_KINDS[kind], name)
    if kind is Columns:
        return _nested(f"{name}.")
    if origin is Annotated:
        return _one_of(arguments[1], name)
    if origin in (Union, UnionType):
        [given] = set(arguments) - {NoneType}
        return _optional(_codec(given, name), f"{name}:given")
    if origin is tuple and arguments[-1] is Ellipsis:
        return _tuple(_codec(arguments[0], name), f"{name}:count")
    if origin is tuple:
        parts = [_codec(part, f"{name}.{place}") for place, part in enumerate(arguments)]
        return (
            lambda value, out: [write(item, out) for (write, _), item in zip(parts, value, strict=True)],
            lambda source: tuple(read(source) for _, read in parts),
        )
    if origin is dict and arguments[1] is Any:  # options, as JSON
        write, read = _codec(str, name)
        return lambda value, out: write(json.dumps(value), out), lambda source: dict(json.loads(read(source)))
    return _dict(arguments[1], name) if origin is dict else _record(kind, name)


_codec: Callable[[Any, str], _Codec] = cache(_codec_for)


def _array(kinds: str, name: str) -> _Codec:
    def write(value: Array, out: _Writer) -> None:
        out.values[f"{name}:shape"].append(" ".join(map(str, value.shape)))
        out.arrays[name].append(value)

    return write, lambda source: source.array(name, kinds)


def _nested(prefix: str) -> _Codec:
    def write(value: Columns, out: _Writer) -> None:
        out.values |= {prefix + name: column for name, column in value.values.items()}
        out.arrays |= {prefix + name: [array] for name, array in value.arrays.items()}

    def within(columns: Mapping[str, T]) -> dict[str, T]:
        return {name.removeprefix(prefix): column for name, column in columns.items() if name.startswith(prefix)}

    return write, lambda source: Columns(within(source.columns.values), within(source.columns.arrays))


def _one_of(kinds: Kinds[Any], name: str) -> _Codec:
    def write(value: Any, out: _Writer) -> None:
        out.values[f"{name}:kind"].append(value.kind)
        _codec(kinds[value.kind], f"{name}.{value.kind}")[0](value, out)

    def read(source: _Reader) -> Any:
        if (kind := source.scalar(f"{name}:kind", str)) not in kinds:
            raise ValueError(f"{name} is of an unknown kind")
        return _codec(kinds[kind], f"{name}.{kind}")[1](source)

    return write, read


def _optional(given: _Codec, flag: str) -> _Codec:
    def write(value: Any, out: _Writer) -> None:
        out.values[flag].append(value is not None)
        if value is not None:
            given[0](value, out)

    return write, lambda source: given[1](source) if source.scalar(flag, bool) else None


def _tuple(item: _Codec, count: str) -> _Codec:
    write_item, read_item = item

    def write(value: Any, out: _Writer) -> None:
        out.values[count].append(len(value))
        for part in value:
            write_item(part, out)

    return write, lambda source: tuple([read_item(source) for _ in range(source.scalar(count, int))])


def _dict(kind: Any, name: str) -> _Codec:
    write_keys, read_keys = _codec(tuple[str, ...], f"{name}:keys")

    def codec(key: str) -> _Codec:  # each array has a column of its own
        return _array(_DTYPE_KINDS[kind], f"{name}.{key}") if own_columns else _codec(kind, name)

    def write(value: dict[str, Any], out: _Writer) -> None:
        write_keys(value, out)
        for key, part in value.items():
            codec(key)[0](part, out)

    own_columns = kind in _DTYPE_KINDS
    return write, lambda source: {key: codec(key)[1](source) for key in read_keys(source)}


def _record(cls: Any, name: str) -> _Codec:
    hints = get_type_hints(cls, include_extras=True)
    fields = [field for field in dataclasses.fields(cls) if field.metadata.get("stored", True)]
    codecs = {field.name: _codec(hints[field.name], f"{name}.{field.name}".lstrip(".")) for field in fields}
    required = {field.name for field in fields if field.default is field.default_factory is dataclasses.MISSING}

    def write(value: Any, out: _Writer) -> None:
        for field, (write_field, _) in codecs.items():
            write_field(getattr(value, field), out)

    def read(source: _Reader) -> Any:
        found = {}
        for field, (_, read_field) in codecs.items():
            try:
                found[field] = read_field(source)
            except KeyError:
                if field in required or source.has(f"{name}.{field}".lstrip(".")):  # else it was added since
                    raise
        return cls(**found)

    return write, read
