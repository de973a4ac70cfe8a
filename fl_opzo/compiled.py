"""Compilation with numba, cached on disk."""

import hashlib
import inspect
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

# Without reference counting (`_nrt`), passing arrays between small functions costs nothing, but none can allocate.
_IN_PLACE = {"_nrt": False, "error_model": "numpy"}
_SOURCES = "_compiled_from"


def compiled(function: F) -> F:
    """Compile a function that works in place on the arrays it is given."""
    # numba watches only the function's own file, but its cache also holds the code of callees from other files.
    sources = _sources(function)
    digest = hashlib.blake2b("".join(sorted(sources)).encode(), digest_size=4).hexdigest()
    function.__qualname__ += f"_{digest}"
    try:
        dispatcher = numba.njit(cache=True, nogil=True, **_IN_PLACE)(function)
    except RuntimeError:  # no folder to cache in
        dispatcher = numba.njit(nogil=True, **_IN_PLACE)(function)
    setattr(dispatcher, _SOURCES, sources)
    return cast(F, dispatcher)


def inlined(function: F) -> F:
    """Leave a function as Python, and let compiled code call it too, or pass it on as an argument."""
    setattr(function, _SOURCES, _sources(function))
    return cast(F, register_jitable(forceinline=True, **_IN_PLACE)(function))


def not_inlined(function: F) -> F:
    """Like `inlined`, for large code that is seldom called. Each inlined copy would add seconds of compilation."""
    return cast(F, register_jitable(forceinline=False, **_IN_PLACE)(function))


def _sources(function: Callable[..., Any]) -> frozenset[str]:
    """Digests of the function's file, and of the files behind the compiled functions that it can see."""
    visible = (getattr(value, "__dict__", {}).get(_SOURCES, ()) for value in function.__globals__.values())
    return frozenset({_digest(inspect.getfile(function))}.union(*visible))


@cache
def _digest(path: str) -> str:
    return hashlib.blake2b(Path(path).read_bytes(), digest_size=8).hexdigest()
