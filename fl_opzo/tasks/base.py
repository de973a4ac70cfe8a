"""What every task provides: a `Site` where the clients' losses are, and a `Task` on the server.

A Task has a program that yields requests, and its Sites answer them.
"""

import logging
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self, TypeVar

import numpy as np

from fl_opzo.arrays import Arrays, Floats, Ints
from fl_opzo.errors import InputError
from fl_opzo.methods.crowd import drawn
from fl_opzo.methods.route import MODULES
from fl_opzo.methods.training import Training
from fl_opzo.problem.population import Population
from fl_opzo.problem.problem import cohort_of
from fl_opzo.records import Columns
from fl_opzo.settings.options import Settings
from fl_opzo.solvers.messages import Reply, Request

if TYPE_CHECKING:
    from fl_opzo.runs.journal import Journal

_LEAST_SAMPLE = 12  # clients

T = TypeVar("T")
# Work that needs the sites: it yields requests, is sent a reply for each, and returns its result.
Steps = Generator[Sequence[Request], Sequence[Reply], T]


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


@dataclass(frozen=True)
class Roster:
    """The sites of a run, as they describe themselves."""

    task: str
    clients: tuple[str, ...]  # of all sites, in order
    fingerprint: dict[str, str]
    descriptions: Sequence[Any]  # these and the fingerprint may cover only the `first_clients`

    @classmethod
    def of(cls, site: Site, settings: Settings | None = None) -> Self:
        part = site
        if site.task == MODULES and settings and settings.in_cohorts:
            part = site.select([site.clients[m] for m in first_clients(len(site.clients), settings)])
        description = part.describe()
        return cls(site.task, site.clients, part.fingerprint, [description])


def first_clients(clients: int, settings: Settings) -> Ints:
    """Where clients take turns, these stand for all in the checks. The first cohort is among them."""
    count = min(max(cohort_of(clients, settings.fraction), _LEAST_SAMPLE), clients)
    return drawn(np.zeros(clients, np.int64), count, settings.seed, 0)


def scored_in_round(clients: Ints, count: float, training: Training) -> Ints:
    """About so many of these clients, at random. Once the training is over, all."""
    if training.stop_reason or count >= len(clients):
        return clients
    rng = np.random.default_rng([training.problem.seed, training.round, 1])
    return np.sort(rng.choice(clients, max(1, round(count)), replace=False)) if count else clients[:0]


class ModelFile(Protocol):
    def tensors(self) -> Arrays: ...

    def content(self) -> bytes: ...


@dataclass(frozen=True)
class Outcome:
    """All that a run found, in the user's units."""

    final: Training
    lam: float
    columns: tuple[str, ...]  # of models.csv, after the client
    models: Floats
    facts: dict[str, Any] = field(default_factory=dict)  # for summary.json
    by_client: dict[str, Any] = field(default_factory=dict)  # the columns of clients.csv
    verdict: dict[str, Any] = field(default_factory=dict)
    path: list[dict[str, Any]] = field(default_factory=list)  # the rows of path.csv
    warnings: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()  # that end the verdict
    model: Any = None  # the record that `predict` reads; its `select` gives one site's share
    refitted: bool = False  # sites get that share, and fit better models of their own from it
    kept: Callable[[], Any] | None = None  # makes the record of those, for `--keep`
    evaluations: Sequence[tuple[Floats, Floats]] = ()  # each client's points and their values, if they were kept
    population: Population | None = None  # if λ was learned
    # In place of models.csv, by their paths in the folder. `models` then has distances from the mean.
    files: Mapping[str, ModelFile] = field(default_factory=dict)
    file_of: Callable[[int], tuple[str, ModelFile]] | None = None  # any client's, by its place


class Task(ABC):
    """Making one checks the input, and starts no work."""

    kind: ClassVar[str]
    Description: ClassVar[type]  # the record in which a site describes itself; it has the site's `clients`

    settings: Settings
    setup: Any  # the record that turns a site's data into its losses
    basis: Columns = Columns()  # what it has settled, so that a resumed run settles the same
    settled: Mapping[str, Any] = {}  # the options that were guessed
    repeated_calls = 0  # that checked a stored run's losses, before it went on
    survey_calls = 0  # evaluations outside training, which count against each model's budget

    @staticmethod
    @abstractmethod
    def open(settings: Settings) -> Site:
        """The site that the settings name, in this process."""

    @classmethod
    @abstractmethod
    def merge(cls, settings: Settings, roster: Roster, basis: Columns | None) -> Self:
        """From the sites' descriptions, or for a resumed run from its stored `basis`."""

    @abstractmethod
    def program(self, journal: "Journal") -> Steps[Outcome]:
        """The whole run. The journal remembers what is done, so a resumed run goes through the same program."""

    @property
    def starts_near(self) -> bool:
        """Whether its training starts so near the optimum that a few rounds do."""
        return False

    def usual_method(self) -> str | None:
        """The method that would train it. None if the task has steps of its own."""
        return None

    def evaluate(self, training: Training) -> Steps[dict[str, float]]:
        """Metrics of models in mid-run, on those `scored_in_round` that are there. Nothing is chosen on them."""
        yield from ()
        return {}

    def mean(self, training: Training) -> Floats:
        return training.mean

    def shown(self, models: Floats) -> Floats:
        """Models as their user knows them, each as a flat vector."""
        return models
