"""Linear algebra on one thread.

Our matrices are small. BLAS's further threads then spend their time waiting for each other, which makes the surrogate 3
times slower on two idle cores, and 10 times on busy ones.
"""

import contextlib
import threading
from collections.abc import Iterator
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


class _Limit:
    """It holds for the whole process, so it is lifted only once no thread wants it."""

    def __init__(self) -> None:
        self._lock, self._holders, self._limit = threading.Lock(), 0, contextlib.ExitStack()

    @contextlib.contextmanager
    def with_holders(self, more: int) -> Iterator[None]:
        self._add(more)
        try:
            yield
        finally:
            self._add(-more)

    def _add(self, holders: int) -> None:
        with self._lock:
            before, self._holders = self._holders, self._holders + holders
            if before <= 0 < self._holders:
                self._limit.enter_context(_libraries().limit(limits=1))
            elif self._holders <= 0:
                self._limit.close()


_LIMIT = _Limit()


def one_thread() -> contextlib.AbstractContextManager[None]:
    return _LIMIT.with_holders(1)


def usual_threads() -> contextlib.AbstractContextManager[None]:
    """Within `one_thread`, for a call of the user's loss."""
    return _LIMIT.with_holders(-1)


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401 - it has a BLAS of its own, which must be loaded to be found

    return ThreadpoolController().select(user_api="blas")
