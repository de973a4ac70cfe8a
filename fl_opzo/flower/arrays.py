"""Flower's one global ArrayRecord, which here holds the start and then the mean model."""

from collections.abc import Callable
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord

from fl_opzo.arrays import Arrays, Bools, Floats
from fl_opzo.errors import InputError
from fl_opzo.problem.domains import Box, Domain


def numbers_of(record: ArrayRecord) -> Arrays:
    return {key: _numbers(array) for key, array in record.items()}


def _numbers(array: Array) -> Any:
    """NumPy reads bfloat16 back as raw bytes. They are the upper half of a float32."""
    numbers = array.numpy()
    return (numbers.view(np.uint16).astype(np.uint32) << 16).view(np.float32) if array.dtype == "bfloat16" else numbers


def flat(arrays: Arrays) -> Floats:
    return np.concatenate([array.ravel() for array in arrays.values()] or [np.zeros(0)])


def same(one: Arrays, other: Arrays) -> bool:
    return one.keys() == other.keys() and all(np.array_equal(one[key], other[key]) for key in one)


def parameters_of(arrays: Arrays) -> list[str]:
    """Beside floating-point arrays, the others are counts and flags. Without any, they are a start like [0, 0]."""
    return [key for key, array in arrays.items() if array.dtype.kind == "f"] or list(arrays)


def pinning(arrays: Arrays, domain: Domain | None) -> Domain | None:
    """The domain in which all but the parameters keep their values."""
    start, parameters = flat(arrays), parameters_of(arrays)
    if len(parameters) == len(arrays):
        return domain
    domain = Box(-np.inf, np.inf) if domain is None else domain
    if not isinstance(domain, Box):
        key = next(key for key in arrays if key not in parameters)
        raise InputError(f"The array {key!r} holds integers, which only a Box can keep fixed. Make it floating-point.")
    free: Bools = np.concatenate([np.full(array.size, key in parameters) for key, array in arrays.items()])
    if domain.low.ndim and domain.low.size != start.size:
        domain.check(start)
    low, high = np.where(free, domain.low, start), np.where(free, domain.high, start)
    return Box(low, high, domain.log & free, domain.integer & free)


def splitter(arrays: Arrays) -> Callable[[Floats], Arrays]:
    """From the flat vector of all arrays to the parameters among them."""
    ends, parameters = np.cumsum([array.size for array in arrays.values()])[:-1], parameters_of(arrays)
    return lambda x: {key: part for key, part in zip(arrays, np.split(x, ends), strict=True) if key in parameters}


def updated(initial: Arrays, trained: Arrays) -> Arrays:
    """The initial arrays with the trained ones in their places. Floating-point arrays keep their precision."""
    shaped = {
        key: trained[key].reshape(array.shape).astype(array.dtype if array.dtype.kind == "f" else np.float64)
        for key, array in initial.items()
        if key in trained
    }
    return initial | shaped if initial else trained


def record_of(arrays: Arrays) -> ArrayRecord:
    return ArrayRecord({key: Array(array) for key, array in arrays.items()})
