"""`fl_opzo.Study`: `minimize` for losses that are measured by hand, or by anything that can't be called."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from fl_opzo.api.functions import settings_of_call
from fl_opzo.api.results import Callback, Result, RoundReport, result_of
from fl_opzo.api.studies.keeper import Definition, Keeper, is_study
from fl_opzo.api.studies.log import ADDED, CORRECTION, DOWN, Asked, Told
from fl_opzo.api.studies.queues import distance, inside
from fl_opzo.arrays import Floats
from fl_opzo.errors import InputError, RunWarning, listing, suggestion
from fl_opzo.problem.domains import Domain
from fl_opzo.problem.names import places
from fl_opzo.runs.folder import HISTORY_COLUMNS
from fl_opzo.runs.results import by_parameter, named_history
from fl_opzo.settings.options import Settings
from fl_opzo.tasks.functions import learning
from fl_opzo.tasks.functions.guard import NotANumberError, as_number
from fl_opzo.tasks.functions.replay import same
from fl_opzo.tasks.functions.space import Space, meaning_of
from fl_opzo.tasks.search import Job, SearchTask

_MOST_PARALLEL = 32
_OUTSIDE = 0.1  # of a parameter's scale. Settings that lie farther outside the domain are a slip, or another study's.


@dataclass(frozen=True, eq=False)
class Trial:
    """A measurement that is wanted: this client's loss at x."""

    id: int
    client: str
    x: Floats
    seed: int | None = None  # with paired=True, trials that are compared have the same

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Trial) and hash(self) == hash(other)

    def __hash__(self) -> int:
        return hash((self.id, self.client, *self.x.tolist()))


class RefusedError(InputError):
    """A value that wasn't taken. The study is as it was."""


class Telling(NamedTuple):
    kind: str  # as in the log
    whose: object  # a trial, its id, or the client that it is added for
    loss: object
    x: object = None


class Study:
    """`ask` for trials, measure them in any order, and `tell` the values, until it is `done`.

    It takes the clients' names in place of their losses, and otherwise `minimize`'s arguments. For the same values it
    finds the same models. With `out`, every value is on disk when `tell` returns, and the same call opens it again.

    maximize: the values are to be high. Objectives in the results are then of their negatives.
    parallel: the open trials for each client, at most.
    """

    def __init__(
        self,
        clients: Iterable[object],
        x0: ArrayLike,
        lam: float | str | ArrayLike = 1.0,
        budget: int = 10_000,
        *,
        domain: Domain | None = None,
        graph: Any = None,
        scale: ArrayLike | None = None,
        callback: Callable[[RoundReport], object] | None = None,
        observations: ArrayLike | Mapping[Any, int] | None = None,
        likelihood: bool = False,
        maximize: bool = False,
        parallel: int = 1,
        **options: Any,
    ) -> None:
        names = () if isinstance(clients, str) or not isinstance(clients, Iterable) else tuple(map(str, clients))
        if not names or len(set(names)) < len(names):
            raise InputError("clients must be a list of at least one name, and names that differ as text.")
        settings = settings_of_call({"lam": lam, "budget": budget, **options}, graph)
        space = Space.of(names, x0, domain, scale, graph, meaning_of(names, observations, likelihood))
        self._begin(Definition(names, space, (), maximize, parallel), settings, callback)

    @classmethod
    def _defined(cls, definition: Definition, settings: Settings) -> Self:
        study = cls.__new__(cls)
        study._begin(definition, settings, None)
        return study

    @property
    def done(self) -> bool:
        return not self.ask()

    def ask(self) -> list[Trial]:
        """What is wanted now and not yet told: up to `parallel` trials for each client."""
        keeper, clients = self._keeper, self._definition.clients
        in_callback = keeper.busy
        with keeper.current():
            if not in_callback:
                self._fill()
            wanted = (
                [] if keeper.finished else sorted(keeper.asked.values(), key=lambda x: (clients.index(x.client), x.id))
            )
            return [Trial(one.id, one.client, np.array(one.x), one.seed) for one in wanted]

    def tell(self, trial: Trial | int, loss: float | str, x: ArrayLike | None = None) -> None:
        """Give the value of a trial, or of its id, and as `x` the settings that were really used if they differ.

        NaN is a failure, and the trial is then asked for once more. "down" lets the others go on without this client.
        """
        self._warn(self._tell([Telling("", trial, loss, x)]))

    def add(self, client: object, x: ArrayLike, loss: float) -> int:
        """Give a measurement that wasn't asked for, such as a repeat, at no cost. Returns an id to `correct` it by."""
        self._warn(self._tell([Telling(ADDED, client, loss, x)]))
        return -len(self._keeper.log.added)

    def correct(self, trial: Trial | int, loss: float, x: ArrayLike | None = None) -> None:
        """Replace a told value, and with `x` its settings."""
        self._warn(self._tell([Telling(CORRECTION, trial, loss, x)]))

    def result(self) -> Result:
        """The models so far. Until it is done, the stop reason is "running"."""
        keeper, space, columns = self._keeper, self._definition.space, self._definition.columns
        with keeper.current():
            if keeper.finished:
                return result_of(keeper.finished, space, self._definition.clients)
            run, training = keeper.rounds.run, keeper.rounds.training
            assert training is not None
            most, learned = (
                max(queue.measured for queue in keeper.queues.values()),
                learning.shown(training, space, columns)[0],
            )
            models = space.coordinates.shown(training.models)
            return Result(
                models=models[self._order],
                mean=space.mean(models),
                lam=Job(training, cast(SearchTask, run.task).lams(), "").lam_of(training),
                evaluations=most,
                rounds=training.round,
                history=named_history(HISTORY_COLUMNS, run.history),
                stop_reason="running",
                warnings=[*run.journal.state.faults.warnings(run.clients), *self._outages()],
                path=[],
                verdict=f"It is still running: {most:,} of {self._definition.budget:,} evaluations are told.",
                solver=training.route.option,
                method=training.route.method,
                population=by_parameter(learned, columns) if learned else None,
                errors=learned.errors[self._order] if learned else None,
            )

    @property
    def _definition(self) -> Definition:
        return self._keeper.definition

    def _begin(self, definition: Definition, settings: Settings, callback: Any) -> None:
        if settings.tuning:
            raise InputError(
                'lam must be a number from 0 to inf, or "learn". A study has no validation losses to tune on.'
            )
        if not isinstance(definition.parallel, int | np.integer) or definition.parallel < 1:
            raise InputError(f"parallel must be a whole number from 1 up, not {definition.parallel!r}.")
        if not isinstance(definition.maximize, bool | np.bool_):
            raise InputError(f"maximize must be True or False, not {definition.maximize!r}.")
        space = definition.space
        if definition.maximize and space.meaning.observations:
            raise InputError("A sum of squared residuals can't be maximized. Leave maximize or observations out.")
        if definition.parallel > _MOST_PARALLEL and not (settings.out and is_study(Path(settings.out))):
            raise InputError(
                f"parallel is at most {_MOST_PARALLEL}: trials that far ahead rest on guesses, and take long to find."
            )
        self._order = places(definition.clients, space.clients)
        self._keeper = Keeper(definition, settings, Callback(callback, self._order, space.coordinates.shown))
        for text in self._keeper.notices:
            warnings.warn(text, RunWarning, stacklevel=3)

    def _outages(self) -> list[str]:
        down = [name for name, queue in self._keeper.queues.items() if queue.down]
        text = f"Down: {listing(down)}. Any others go on, and a site is back once one of its trials is told a value."
        return [text] if down and not self._keeper.finished else []

    def _fill(self) -> None:
        """Hand out trials until each client has as many as it may, or wants no more."""
        keeper, rounds, parallel = self._keeper, self._keeper.rounds, self._definition.parallel
        if keeper.finished or rounds.is_lost:
            return
        asked = dict(keeper.asked)
        for name, queue in keeper.queues.items():
            while len(queue.open) < parallel:
                ahead = parallel > 1 and rounds.lead(name, queue) < parallel
                if not (wanted := rounds.wanted(name, queue, ahead=ahead)):
                    break
                number = keeper.next_id(queue, name)
                asked[number] = Asked(number, name, wanted.x.tolist(), wanted.seed)
                queue.open.append(asked[number])
        keeper.keep_open(asked)

    def _tell(self, tellings: Sequence[Telling]) -> list[str]:
        """All of them or none. Returns what the user should know."""
        keeper = self._keeper
        if keeper.busy:
            raise RefusedError("A callback can't tell the study a value. Tell it once the callback has returned.")
        with keeper.current():
            numbers = [one.whose.id if isinstance(one.whose, Trial) else one.whose for one in tellings if not one.kind]
            if any(not isinstance(number, int | np.integer) or number not in keeper.asked for number in numbers):
                self._fill()
            new: list[Told] = []
            try:
                for one in tellings:
                    new.append(keeper.stamped(self._added(one) if one.kind == ADDED else self._told(one, new)))
            except RefusedError as error:
                refusal = error
            else:
                keeper.note(new)
                unused = not keeper.rounds.relearns and any(one.kind == ADDED for one in new)
                return [_UNUSED] if unused else []
        raise refusal

    def _told(self, telling: Telling, new: Sequence[Told]) -> Told:
        keeper, given = self._keeper, telling.whose
        number: Any = given.id if isinstance(given, Trial) else given
        known = isinstance(number, int | np.integer)
        if known and number in keeper.log.retired and not telling.kind:
            return self._retired(telling, int(number))
        earlier = ({one.trial: one for one in new}.get(number) or keeper.log.by_trial.get(number)) if known else None
        if earlier and not telling.kind:
            raise RefusedError(f"Trial {number} was told already. To change its value, correct it.")
        if telling.kind and not earlier and known and number in keeper.asked:
            raise RefusedError(f"Trial {number} has no value to correct yet. Tell it instead.")
        own = keeper.asked.get(number) if known else None
        if earlier:
            own = Asked(number, earlier.client, earlier.asked or earlier.x, None)
        if not own or (isinstance(given, Trial) and (given.client != own.client or not same(given.x, np.array(own.x)))):
            still = [] if keeper.finished else list(map(str, keeper.asked))
            rest = f"The open trials are {listing(still)}." if still else "The study is done."
            changed = " For other settings, pass x." if own else " Any other measurement can be added."
            raise RefusedError(f"Trial {number!r} is none that this study has asked for. {rest}{changed}")
        where, down = f"Trial {number}", isinstance(telling.loss, str) and telling.loss == DOWN and not earlier
        x = (earlier.x if earlier else own.x) if telling.x is None else self._point(telling.x, where)
        moved = not same(np.array(x), np.array(own.x))
        stepped = earlier and not keeper.rounds.relearns and (keeper.finished or number in keeper.rounds.used.known)
        if stepped:
            raise RefusedError(
                f"Trial {number} can't be corrected: this study runs PS, which has stepped on its value, and every "
                "later trial follows from that. Begin a new study, with x0=result().models to keep the progress."
            )
        kind = DOWN if down else telling.kind
        loss = math.nan if down else _loss(telling.loss, where)
        return Told(own.client, x if moved else own.x, loss, int(number), kind, own.x if moved else None)

    def _retired(self, telling: Telling, number: int) -> Told:
        """The study no longer knows this trial's point, so its value is added at the one that comes with it."""
        x = telling.whose.x if isinstance(telling.whose, Trial) and telling.x is None else telling.x
        if x is None:
            raise RefusedError(
                f"Trial {number} was handed out by an earlier version, which didn't store its settings. Pass them as "
                "x, or tell the Trial itself, and the value is added."
            )
        clients = self._definition.clients
        return self._added(Telling(ADDED, clients[(number - 1) % len(clients)], telling.loss, x))

    def _added(self, telling: Telling) -> Told:
        name, clients = str(telling.whose), self._definition.clients
        if name not in clients:
            raise RefusedError(f"This study has no client {name!r}. {suggestion(name, clients)}")
        where = f"The measurement for {name!r}"
        return Told(name, self._point(telling.x, where), _loss(telling.loss, where), kind=ADDED)

    def _point(self, given: Any, where: str) -> list[float]:
        space, columns = self._definition.space, self._definition.columns
        try:
            x = np.array(given, float).reshape(len(columns))
        except (TypeError, ValueError):
            x = np.full(1, math.nan)
        if not np.isfinite(x).all():
            raise RefusedError(
                f"{where}: its settings must be {len(columns)} finite number(s), for {listing(columns)}."
            )
        if distance(space, x, space.coordinates.shown(inside(space, x))) > _OUTSIDE and not _is_rounded(space, x):
            raise RefusedError(f"{where}: the settings {x.tolist()} lie far outside the study's bounds. Check them.")
        return list(x.tolist())

    @staticmethod
    def _warn(texts: Sequence[str]) -> None:
        for text in texts:
            warnings.warn(text, RunWarning, stacklevel=3)


_UNUSED = (
    "The value is kept in evaluations.csv, but this study runs PS, which uses only what it asked for. "
    "The surrogate solver would use it."
)


def _is_rounded(space: Space, x: Floats) -> bool:
    """It lies within the bounds, and only a parameter that should be whole isn't."""
    return bool(space.coordinates.box and np.array_equal(space.coordinates.box.project(x), x))


def _loss(value: object, where: str) -> float:
    try:
        return as_number(value)
    except NotANumberError:
        raise RefusedError(f"{where}: its loss must be a number or NaN, not {value!r}.") from None
