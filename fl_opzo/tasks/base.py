"""The server's side of a task: what is trained, how candidates for λ are scored, and what the user gets."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, Protocol, Self, TypeVar

from fl_opzo.arrays import Arrays, Floats
from fl_opzo.methods.training import Training
from fl_opzo.problem.population import Population
from fl_opzo.problem.problem import ALL_ROWS
from fl_opzo.records import Columns, record
from fl_opzo.settings.lams import Lams
from fl_opzo.settings.options import Settings
from fl_opzo.solvers.messages import Reply, Request
from fl_opzo.tasks.site import Site

T = TypeVar("T")

# Work that needs the sites: it yields requests, is sent a reply for each, and returns its result.
Steps = Generator[Sequence[Request], Sequence[Reply], T]
# The metrics of several trainings in mid-run, from one exchange at most, whoever is absent.
Glancing = Callable[[Sequence[Training]], Steps[list[dict[str, float]]]]


@dataclass(frozen=True)
class Roster:
    """The sites of a run, as they describe themselves."""

    task: str
    clients: tuple[str, ...]  # of all sites, in order
    fingerprint: dict[str, str]
    descriptions: Sequence[Any]

    @classmethod
    def of(cls, site: Site) -> Self:
        return cls(site.task, site.clients, site.fingerprint, [site.describe()])


@dataclass(frozen=True)
class Pass:
    """Candidates that share their rounds. A checkpoint knows them by the name, so other candidates need another."""

    name: str
    title: str
    lams: Sequence[Lams]
    trainings: Sequence[Training] = ()  # one for each, if they don't begin afresh


@record
class Candidate:
    """How the models at one λ scored."""

    loss: float = math.nan  # the mean, if anything was scored
    scores: Arrays = field(default_factory=dict)  # the task's own, with a row for each client
    short: bool = False  # its training may have fallen short
    training: Training | None = None  # if it may become the result
    excess: float = 0.0  # how much lower more training might bring the loss
    warnings: tuple[str, ...] = ()  # that it may have fallen short, for reasons that its training can't see


@dataclass(frozen=True)
class Choice:
    """What a search ends with. Without tuning, nothing was tried and there are no baselines."""

    lams: Lams
    final: Training
    scored: Candidate  # on what nothing was chosen on, as the baselines are
    baselines: dict[str, Candidate]
    against: dict[str, dict[str, Any]]  # the comparison with each baseline
    tried: Mapping[Lams, Candidate]


class ModelFile(Protocol):
    def tensors(self) -> Arrays: ...

    def content(self) -> bytes: ...


@dataclass(frozen=True)
class Outcome:
    final: Training
    lam: float
    columns: tuple[str, ...]  # of models.csv, after the client
    models: Floats  # in the user's units
    verdict: dict[str, Any]
    facts: dict[str, Any] = field(default_factory=dict)  # for summary.json
    by_client: dict[str, Any] = field(default_factory=dict)  # the columns of clients.csv
    path: list[dict[str, Any]] = field(default_factory=list)
    warnings: tuple[str, ...] = ()
    model: Any = None  # the record that `predict` reads; its `select` gives one site's share
    evaluations: Sequence[tuple[Floats, Floats]] = ()  # each client's points and their values, if they were kept
    population: Population | None = None  # in the units of `models`, if λ was learned
    # In place of models.csv, by their paths in the folder, the clients' first. `models` has distances from the mean.
    files: Mapping[str, "ModelFile"] = field(default_factory=dict)


class Task(ABC):
    """Making one checks the input, and starts no work."""

    kind: ClassVar[str]
    Description: ClassVar[type]  # the record in which a site describes itself; it has the site's `clients`

    settings: Settings
    setup: Any  # the record that turns a site's data into its losses; it stays the same after the trial
    basis: Columns = Columns()  # what a resumed run is merged from again
    settled: Mapping[str, Any] = {}  # the options that were guessed
    trial_calls = 0  # that `trial` took or set aside, which count against each model's budget

    @staticmethod
    @abstractmethod
    def open(settings: Settings) -> Site:
        """The site that the settings name, in this process."""

    @classmethod
    @abstractmethod
    def merge(cls, settings: Settings, roster: Roster, basis: Columns | None) -> Self: ...

    def evaluate(self, training: Training) -> Steps[dict[str, float]]:
        """Metrics of models in mid-run, from one exchange at most, whoever is absent. Nothing is chosen on them."""
        yield from ()
        return {}

    def mean(self, training: Training) -> Floats:
        return training.mean

    def shown(self, models: Floats) -> Floats:
        """Models as their user knows them, each as a flat vector."""
        return models


class SearchTask(Task):
    """Its models come from `Training`s, and its λ can be searched for."""

    folds: ClassVar[Sequence[int]] = (ALL_ROWS,)  # a candidate is trained once on each

    notices: Sequence[str] = ()
    glance: Glancing | None = None  # if the history has held-out scores
    steps_begun: Collection[str] = ()  # the names in a resumed run's checkpoint

    def trial(self, notice: Callable[[str], None]) -> Steps[int]:
        """Try the losses before any training. Returns the calls that it cost. It may add to `setup` and `basis`."""
        yield from ()
        return 0

    def tried(self, basis: Columns) -> None:
        """The trial is over, in this process or an earlier one, and left this basis."""

    @abstractmethod
    def lams(self, lam: float | None = None) -> Lams:
        """The given λs, or `lam` for every group."""

    @abstractmethod
    def training(self, lams: Lams, fold: int = ALL_ROWS) -> Training: ...

    @abstractmethod
    def candidates(self, tried: Mapping[Lams, Candidate]) -> Iterator[Pass]:
        """The passes of the search. `tried` gains each one's candidates before the next is asked for."""

    @abstractmethod
    def validate(self, trainings: Sequence[Training]) -> Steps[list[Candidate]]:
        """Score a pass, whose trainings come candidate by candidate, and then by fold."""

    @abstractmethod
    def choose(self, tried: Mapping[Lams, Candidate]) -> Lams: ...

    @property
    def can_compare(self) -> bool:
        """Whether `test` has anything to score on."""
        return True

    @abstractmethod
    def test(self, trainings: Sequence[Training]) -> Steps[list[Candidate]]:
        """Score the chosen models, which come first, and the baselines. A `training` in the result replaces its own."""

    @abstractmethod
    def compare(self, chosen: Candidate, other: Candidate, tried: Mapping[Lams, Candidate]) -> dict[str, Any]:
        """See `verdict.compare`."""

    def evaluate(self, training: Training) -> Steps[dict[str, float]]:
        if not self.can_compare:
            return {}
        [scored] = yield from self.test([training])
        return self.metrics(scored) if math.isfinite(scored.loss) else {}

    def metrics(self, scored: Candidate) -> dict[str, float]:
        """As means over clients, in the user's units."""
        return {"loss": scored.loss}

    def centres(self, clients: Sequence[str]) -> Callable[[Floats], Floats] | None:
        """A Strategy's override of the mean, over these clients' models."""
        return self.settings.centres and partial(self.settings.centres, clients)

    @abstractmethod
    def export(self, choice: Choice) -> Outcome: ...
