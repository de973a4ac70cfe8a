"""What every site answers, wherever it runs."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, ClassVar, Protocol, TypeVar

from fl_opzo.errors import InputError
from fl_opzo.solvers.messages import Reply, Request

T = TypeVar("T")


class Site(Protocol):
    """Holds the rows or the functions of some clients, which never leave it."""

    task: ClassVar[str]
    Setup: ClassVar[type]  # of the record that the server makes from all descriptions
    stateful: ClassVar[bool]  # it runs users' code, which stays in one process, and on one thread unless they say so

    clients: tuple[str, ...]  # in order

    @property
    def fingerprint(self) -> dict[str, str]:
        """A digest of each input that it read."""

    def describe(self) -> Any:
        """A record of what the server may know of it."""

    def answer(self, setup: Any, requests: Sequence[Request], workers: int = 1) -> list[Reply]: ...

    def select(self, clients: Sequence[str]) -> "Site":
        """A site with some of these clients."""


def tell_site(notices: Iterable[str]) -> None:
    """On this machine's standard error, and in no message."""
    for notice in notices:
        logging.getLogger("fl_opzo.site").warning("At the site only: %s", notice)


def discreetly(read: Callable[[], T]) -> T:
    """An error in reading may quote a cell, so only the site sees it."""
    try:
        return read()
    except InputError as error:
        tell_site([str(error)])
        raise InputError("it can't read its files with these columns and options. Its own log has the cause.") from None


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def usual_workers(site: Site) -> int:
    return 1 if site.stateful else cores()


@contextmanager
def side_by_side(workers: int, cancel: Callable[[], None] = lambda: None) -> Iterator[Callable[..., Iterator[Any]]]:
    """A `map` that runs on threads. After an error or Ctrl-C, `cancel` tells the calls that have started to end."""
    if workers <= 1:
        yield map
        return
    with ThreadPoolExecutor(workers) as pool:
        try:
            yield pool.map
        except BaseException:
            cancel()
            pool.shutdown(cancel_futures=True)
            raise
