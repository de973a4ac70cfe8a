"""A study's state, in memory and in its folder.

The log of told values is the truth: the run follows from it, and from the study's definition. The checkpoint is a
cache, which saves going through the log again. It is made anew when it is lost, or when the log has revised a value
that it used. Beside those, asked.json remembers which point each open trial's id stands for.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from fl_opzo.api.studies.log import ADDED, DOWN, RETIRED, Asked, Log, Told, read_asked, write_asked
from fl_opzo.api.studies.queues import Queue
from fl_opzo.api.studies.rounds import Rounds, Used
from fl_opzo.arrays import Floats
from fl_opzo.errors import InputError, NewerFormatError, RunError
from fl_opzo.records import record, unpack
from fl_opzo.runs import migrate, results
from fl_opzo.runs.checkpoint import CALL, Checkpoint, Identity, digest
from fl_opzo.runs.folder import (
    ASKED,
    CHECKPOINT,
    CONFIG,
    EVALUATIONS,
    FILES,
    STUDY,
    STUDY_LOCK,
    TOLD,
    RunFolder,
    working_path,
)
from fl_opzo.runs.journal import Observer
from fl_opzo.runs.opening import config_of, first_checkpoint, open_run
from fl_opzo.runs.results import FinishedRun
from fl_opzo.runs.storage import DamagedError, read_record, write_record
from fl_opzo.settings.options import Settings
from fl_opzo.settings.text import read_toml
from fl_opzo.tasks.base import Roster, Task
from fl_opzo.tasks.functions.space import Space
from fl_opzo.tasks.functions.task import FunctionTask

_ALWAYS_LISTED = 1000  # values. Beyond that, evaluations.csv is written once a round.


@record
class Definition:
    """With the settings, all that opens a study again."""

    clients: tuple[str, ...]  # as they were given
    space: Space
    names: tuple[str, ...] = ()  # of a problem file's parameters
    maximize: bool = False
    parallel: int = 1
    budget: int = 0  # the latest that was asked for. The run gets to it once it has spent the one before.
    told: int = 0  # the log's length, by which a log that was cut is noticed

    @property
    def columns(self) -> tuple[str, ...]:
        return self.names or tuple(f"x{j}" for j in range(self.space.start.size))

    @property
    def arguments(self) -> dict[str, object]:
        return self.space.arguments | ({"maximize": True} if self.maximize else {})


class _ByHand(FunctionTask):
    by_hand = True


class Keeper:
    rounds: Rounds

    def __init__(self, definition: Definition, settings: Settings, observer: Observer) -> None:
        self.definition, self.settings, self._observer = replace(definition, budget=settings.budget), settings, observer
        self._home = self._path = Path(settings.out).resolve() if settings.out else None
        self.log, self.asked = Log(None, definition.clients, 0), dict[int, Asked]()
        self.finished: FinishedRun | None = None
        self.busy = False  # it holds the folder
        self._seen: Any = None  # its files' sizes and times, as it left them
        self._lost_trials = False
        self._queues: dict[str, Queue] | None = None
        self._prepared(settings)  # refuses bad settings before a folder is made
        with self.current():
            pass

    @contextlib.contextmanager
    def current(self) -> Iterator[None]:
        """Hold the folder, and take in what others have told. A callback finds it held already."""
        if self.busy:
            yield
            return
        try:
            with self._lock():
                self.busy = True
                if self._seen is None or self._files() != self._seen:
                    self._open()
                self._seen = None  # so that it reads the files again if this is cut short
                self._catch_up()
                yield
                self._seen = self._files()
        except OSError as error:
            raise RunError(f"{self._home} can't be written: {error.strerror}. What was told before is kept.") from None
        finally:
            self.busy = False

    @property
    def queues(self) -> dict[str, Queue]:
        if self._queues is None:
            space, sign = self.definition.space, -1 if self.definition.maximize else 1
            values = [one for one in self.log.values(late=False) if one.trial]
            self._queues = {
                name: Queue([one for one in values if one.client == name], space, sign, relearns=self.rounds.relearns)
                for name in space.clients
            }
        for name, queue in self._queues.items():
            queue.open = [one for one in self.asked.values() if one.client == name]
        return self._queues

    @property
    def notices(self) -> Iterator[str]:
        if self._lost_trials and any(one.trial for one in self.log.lines) and not self.finished:
            yield (
                f"{ASKED} is missing, so the ids of trials that were open may now stand for other points. Tell what "
                "was measured for them with its settings, or add it."
            )
        if self._path != self._home:
            yield f"This study lies in {self._path} until it is done, and then replaces the one in {self._home}."

    def next_id(self, queue: Queue, name: str) -> int:
        """The clients' ids take turns, so that none depends on the order in which trials are asked for."""
        clients = self.definition.clients
        last = max([queue.last, *(one.id for one in queue.open)])
        number = last + len(clients) if last else clients.index(name) + 1
        return number + len(clients) if number in self.log.retired else number

    def stamped(self, one: Told) -> Told:
        """With where the run stands. What is added to a finished one goes into its last round."""
        training, one = self.rounds.training, replace(one, budget=self._budget)
        if self.finished:
            return replace(one, step=max(0, self.finished.summary["rounds"] - 1), after_the_end=one.kind == ADDED)
        return replace(one, step=training.round if training and one.kind == ADDED else self.rounds.used.steps)

    def note(self, new: Sequence[Told]) -> None:
        """Write these to the log, and go on as far as they allow."""
        self.log.append(new if self.log.lines else [replace(new[0], call=self._digest), *new[1:]])
        for one in (one for one in new if one.trial):
            if self._queues and one.kind in ("", DOWN) and one.trial > self._queues[one.client].last:
                self._queues[one.client].append(one)
            else:
                self._queues = None
        before = self.rounds.used
        self.keep_open({number: one for number, one in self.asked.items() if number not in {x.trial for x in new}})
        self._write_definition()
        self._catch_up()
        if len(self.log.lines) < _ALWAYS_LISTED or self.finished or self.rounds.used is not before:
            self._list_evaluations()

    def _list_evaluations(self) -> None:
        if self._path:
            clients, columns = self.definition.space.clients, self.definition.columns
            results.write_evaluations(RunFolder(self._path), clients, columns, self._evaluations)

    def keep_open(self, asked: dict[int, Asked]) -> None:
        if self._path and asked != self.asked:
            write_asked(self._path / ASKED, asked.values())
        self.asked = asked

    def _catch_up(self) -> None:
        """Take the run as far as the log allows, through each budget in turn."""
        if self.rounds.relearns and self.rounds.used.revision != self._revision:
            self._begin_again()
        while True:
            if not self.finished:
                self.rounds.go_on(self.queues, self.log.added)
                if not (run := self.rounds.run).over:
                    return
                run.outcome = replace(run.outcome, evaluations=self._evaluations)
                run.finish("local")
                self.finished, self._path = run.result(), self._home
                self.log.path = self._path and self._path / TOLD
            if self._budget >= self.definition.budget:
                return
            self._open_run(min(budget for budget in self._budgets if budget > self._budget))

    def _open(self) -> None:
        """Read the log, and open the run where its checkpoint stands."""
        if not self._home:
            self._begin_again()
            return
        path, definition = working_path(self._home), self.definition
        if self.settings.force or not is_study(path):
            if is_study(path) and not any((path / name).exists() for name in (TOLD, EVALUATIONS)):
                for name in FILES:  # it has no values to protect, so it is replaced at once
                    (path / name).unlink(missing_ok=True)
            self.log, self.asked = Log(None, definition.clients, 0), {}
            self._open_run(definition.budget)
            self.log.path = self._path and self._path / TOLD
            return

        self._path, cache, stored = path, _checkpoint(path), stored_definition(path)
        least = max(stored.told if stored else 0, len(self._used(cache).trials) if cache else 0)
        self.log = Log(path / TOLD, definition.clients, len(definition.columns), least)
        self.asked = {one.id: one for one in read_asked(path / ASKED) if one.id not in self.log.by_trial}
        self._lost_trials = (stored or definition).parallel > 1 and not (path / ASKED).exists()
        self._take_budget(max(stored.budget if stored else 0, stored_settings(path).get("budget", 0)))
        if cache:
            self._open_run(cache.identity.settings["budget"])
        else:
            self._require_same_call(path)
            self._begin_again()

        told, listed = path / TOLD, path / EVALUATIONS
        if told.exists() and not (listed.exists() and listed.stat().st_mtime_ns > told.stat().st_mtime_ns):
            self._list_evaluations()  # a kill may have come between the two

        other_version = self.rounds.is_lost or (self.log.lines and not self.log.has_checksums)
        if other_version and not (self.finished or self.log.retired or (path / ASKED).exists()):
            # The points of its open trials are lost. If their ids were used again, a late value would be misfiled.
            nowhere = [0.0] * len(definition.columns)
            ids = {name: self.next_id(queue, name) for name, queue in self.queues.items()}
            self.log.append([Told(name, nowhere, math.nan, number, RETIRED) for name, number in ids.items()])

    def _take_budget(self, stored: int) -> None:
        """Another process may have raised the budget since this one opened the study. A new call may not lower it."""
        if stored > self.definition.budget and not hasattr(self, "rounds"):
            raise InputError(f"{self._home} has a budget of {stored}. It can only grow.")
        self.definition = replace(self.definition, budget=max(stored, self.definition.budget))

    def _require_same_call(self, path: Path) -> None:
        """Where the checkpoint is lost, which would have refused another call."""
        if config := stored_settings(path):
            now = config_of(replace(self.settings, budget=config["budget"]))
            Identity(config, {}, ()).require_settings(now, str(self._home))
        if self.log.lines and self.log.lines[0].call not in ("", self._digest):
            raise InputError(
                f"{self._home}: these values were told to a study with another start, scale, domain, seed or goal. "
                "Repeat its first call, with the same arguments."
            )

    def _begin_again(self) -> None:
        """From the log's first value, and so with its first budget."""
        budget = self._budgets[0]
        if self._path:
            task, roster = self._prepared(replace(self.settings, budget=budget))
            RunFolder(self._path).reopen(first_checkpoint(task, roster, self.definition.arguments))
        self._open_run(budget)

    def _open_run(self, budget: int) -> None:
        settings = replace(self.settings, budget=budget)
        run = open_run(settings, self._prepared, self._observer, self.definition.arguments)
        if run.folder:
            run.folder.close()  # so that others can ask and tell too
        self.settings, self._path = replace(self.settings, force=False), run.folder.path if run.folder else run.stored
        self.finished = FinishedRun.read(run.stored) if run.stored else None
        self.rounds, self._queues = Rounds(run, self.definition.space, self._used(run.journal.state)), None
        if not self.rounds.used.steps:  # so no revision can have outdated it
            self.rounds.used, self._queues = replace(self.rounds.used, revision=self._revision), None
        self._write_definition()

    def _prepared(self, settings: Settings, stored: Checkpoint | None = None) -> tuple[Task, Roster]:
        space = self.definition.space
        return _ByHand(settings, space, (), self.definition.names), Roster("", space.clients, {}, ())

    def _used(self, cache: Checkpoint) -> Used:
        if cache.basis.values:
            return unpack(Used, cache.basis)
        return Used(migrate.used_trials(cache, self.definition.clients))

    @property
    def _budget(self) -> int:
        """The run's. It gets to the definition's once it has spent this one."""
        return self.rounds.run.settings.budget

    @property
    def _budgets(self) -> list[int]:
        """Those that the study has had, in their order."""
        latest = self.definition.budget
        return sorted({one.budget for one in self.log.lines if 0 < one.budget < latest} | {latest})

    @property
    def _digest(self) -> str:
        return digest([self.settings.seed, *map(digest, self.definition.arguments.values())])

    @property
    def _revision(self) -> int:
        return self.log.revisions + sum(queue.outages for queue in self.queues.values())

    @property
    def _evaluations(self) -> list[tuple[Floats, Floats]]:
        values, size = [one for one in self.log.values() if one.kind != DOWN], len(self.definition.columns)
        each = ([one for one in values if one.client == name] for name in self.definition.space.clients)
        return [(np.reshape([one.x for one in own], (-1, size)), np.array([one.loss for one in own])) for own in each]

    def _write_definition(self) -> None:
        self.definition = replace(self.definition, told=len(self.log.lines))
        if self._path:
            write_record(self._path / STUDY, self.definition)

    @contextlib.contextmanager
    def _lock(self) -> Iterator[None]:
        """The folder is made for it, so that several processes may create one study at once."""
        if home := self._home:
            if home.is_file():
                raise InputError(f"{home} is a file. Name a folder for the study.")
            home.mkdir(parents=True, exist_ok=True)
        with FileLock(home / STUDY_LOCK) if home else contextlib.nullcontext():
            yield

    def _files(self) -> Any:
        paths = [self._path / name for name in (TOLD, CHECKPOINT, ASKED, STUDY)] if self._path else []
        return [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in paths if path.exists()]


def is_study(path: Path) -> bool:
    return (path / STUDY).exists() or (path / TOLD).exists()


def stored_definition(path: Path) -> Definition | None:
    try:
        return read_record(path / STUDY, Definition)
    except DamagedError:
        return None


def stored_settings(path: Path) -> dict[str, Any]:
    if state := _checkpoint(path):
        return {name: value for name, value in state.identity.settings.items() if not name.startswith(CALL)}
    return read_toml(path / CONFIG) if (path / CONFIG).exists() else {}


def _checkpoint(path: Path) -> Checkpoint | None:
    """None if it is lost."""
    try:
        return RunFolder(path).load()[0]
    except NewerFormatError:
        raise
    except InputError:
        return None
