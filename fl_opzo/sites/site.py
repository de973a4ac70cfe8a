"""What every site answers, wherever it runs."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol, TypeVar

from fl_opzo.core.messages import Reply, Request

T = TypeVar("T")


class Site(Protocol):
    """Holds the rows or the functions of some clients, which never leave it."""

    @property
    def clients(self) -> tuple[str, ...]:
        """Their names, in order."""

    @property
    def fingerprint(self) -> dict[str, str]:
        """A digest of each file that it read."""

    def describe(self) -> Any:
        """A record of what the server may know of it."""

    def answer(self, setup: Any, requests: Sequence[Request], workers: int = 1) -> list[Reply]:
        """Calibrate, slide or score. `setup` is the record that the server made from all descriptions."""

    def select(self, clients: Sequence[str]) -> "Site":
        """A site with some of these clients."""


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def side_by_side(tasks: Sequence[Callable[[], T]], workers: int, cancel: Callable[[], None] = lambda: None) -> list[T]:
    """Run the tasks on threads. After an error or Ctrl-C, `cancel` tells the ones that have started to end."""
    if workers == 1 or len(tasks) == 1:
        return [task() for task in tasks]
    with ThreadPoolExecutor(workers) as pool:
        futures = [pool.submit(task) for task in tasks]
        try:
            return [future.result() for future in futures]
        except BaseException:
            cancel()
            pool.shutdown(cancel_futures=True)
            raise
