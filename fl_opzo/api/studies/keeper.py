"""A study's state, in memory and in its folder. The checkpoint only saves going through the log again."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from fl_opzo.api.studies.queues import Queue
from fl_opzo.api.studies.rounds import Rounds, Used
from fl_opzo.arrays import Floats
from fl_opzo.errors import InputError, RunError
from fl_opzo.records import record
from fl_opzo.runs import format1, summary
from fl_opzo.runs.calls import run_for
from fl_opzo.runs.checkpoint import CALL, Checkpoint, Identity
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
    read_summary,
    working_path,
)
from fl_opzo.runs.journal import Observer
from fl_opzo.runs.run import Run, config_of
from fl_opzo.runs.storage import DamagedError, read_record, write_record
from fl_opzo.settings.options import SURROGATE, Settings
from fl_opzo.settings.text import read_toml
from fl_opzo.tasks.base import Roster, SearchTask
from fl_opzo.tasks.functions import told
from fl_opzo.tasks.functions.space import Space
from fl_opzo.tasks.functions.task import FunctionTask
from fl_opzo.tasks.functions.told import ADDED, DOWN, Asked, Log, Told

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
    told: int = 0  # the log's length

    @property
    def columns(self) -> tuple[str, ...]:
        return self.names or tuple(f"x{j}" for j in range(self.space.start.size))

    @property
    def arguments(self) -> dict[str, object]:
        return self.space.arguments | ({"maximize": True} if self.maximize else {})


class _ByHand(FunctionTask):
    by_hand = True
    trial = SearchTask.trial  # nobody wants to measure the start twice to learn how long that takes


class Keeper:
    def __init__(self, definition: Definition, settings: Settings, observer: Observer) -> None:
        self.definition, self.settings, self._observer = replace(definition, budget=settings.budget), settings, observer
        self._home = self._path = Path(settings.out).resolve() if settings.out else None
        self.log, self.asked = Log(None, definition.clients, 0), dict[int, Asked]()
        self.rounds: Rounds | None = None  # None if the run was finished when it was opened
        self.summary: dict[str, Any] | None = None
        self.busy, self._stamp, self._relearns, self._lost_trials = False, None, True, False
        self._queues: dict[str, Queue] | None = None
        self._used, self._budget = Used(), 0  # of the run, as it was opened
        self._task(settings.budget)  # refuses bad settings before a folder is made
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
                if self._stamp is None or self._files() != self._stamp:
                    self._open()
                self._stamp = None  # if this is cut short, the files count
                self.settle()
                yield
                self._stamp = self._files()
        except OSError as error:
            raise RunError(f"{self._home} can't be written: {error.strerror}. What was told before is kept.") from None
        finally:
            self.busy = False

    @property
    def relearns(self) -> bool:
        """Its solver can use any measurement, and so go through changed values again."""
        training = self.rounds and self.rounds.training
        return training.route.solver == SURROGATE if training else self._relearns

    @property
    def queues(self) -> dict[str, Queue]:
        if self._queues is None:
            values, space, sign = self.log.values(late=False), self.definition.space, 1 - 2 * self.definition.maximize
            each = {name: [one for one in values if one.client == name and one.trial] for name in space.clients}
            self._queues = {name: Queue(own, space, sign, relearns=self.relearns) for name, own in each.items()}
        for name, queue in self._queues.items():
            queue.open = [one for one in self.asked.values() if one.client == name]
        return self._queues

    @property
    def notices(self) -> list[str]:
        lost = (
            f"{ASKED} is missing, so the ids of trials that were open may now stand for other points. Tell what was "
            "measured for them with its settings, or add it."
        )
        moved = f"This study lies in {self._path} until it is done, and then replaces the one in {self._home}."
        lost_some = self._lost_trials and any(one.trial for one in self.log.lines) and not self.summary
        return [lost] * lost_some + [moved] * (self._path != self._home)

    @property
    def _digest(self) -> str:
        return format1.digest([self.settings.seed, *map(format1.digest, self.definition.arguments.values())])

    @property
    def _revision(self) -> int:
        return self.log.corrections + sum(queue.outages for queue in self.queues.values())

    @property
    def evaluations(self) -> list[tuple[Floats, Floats]]:
        values, size = [one for one in self.log.values() if one.kind != DOWN], len(self.definition.columns)
        each = ([one for one in values if one.client == name] for name in self.definition.space.clients)
        return [(np.reshape([one.x for one in own], (-1, size)), np.array([one.loss for one in own])) for own in each]

    def stamped(self, one: Told) -> Told:
        """With where the run stands. What is added to a finished one goes into its last round."""
        if self.summary or not (self.rounds and self.rounds.training):
            return replace(one, step=max(0, self.summary["rounds"] - 1) if self.summary else 0, budget=self._budget)
        run, step = self.rounds.run, self.rounds.training.round if one.kind == ADDED else self.rounds.used.steps
        began = int(run.journal.state.faults.calls[run.clients.index(one.client)])
        return replace(one, round_began=began, step=step, budget=self._budget)

    def note(self, new: Sequence[Told]) -> None:
        self.log.append(new if self.log.lines else [replace(new[0], call=self._digest), *new[1:]])
        for one in (one for one in new if one.trial):
            if self._queues and one.kind in ("", DOWN) and one.trial > self._queues[one.client].last:
                self._queues[one.client].append(one)
            else:
                self._queues = None
        before = self.rounds and self.rounds.used
        self.keep_open({number: one for number, one in self.asked.items() if number not in {x.trial for x in new}})
        self._write_definition()
        if self.summary and self.relearns and any(one.kind == ADDED for one in new):
            self._run(afresh=True)
        self.settle()
        if self._path and (len(self.log.lines) < _ALWAYS_LISTED or not self.rounds or self.rounds.used is not before):
            folder = RunFolder(self._path)
            summary.write_evaluations(folder, self.definition.space.clients, self.definition.columns, self.evaluations)

    def keep_open(self, asked: dict[int, Asked]) -> None:
        if self._path and asked != self.asked:
            told.write_asked(self._path / ASKED, asked.values())
        self.asked = asked

    def settle(self) -> None:
        """Go on for as long as the told values allow, through each budget in turn."""
        if self.relearns and (self.rounds.used if self.rounds else self._used).revision != self._revision:
            self._run(afresh=True)
        while True:
            if self.rounds and not self.summary:
                self.rounds.go_on(self.queues, self.log.added)
                if not (run := self.rounds.run).over:
                    return
                run.outcome = replace(run.outcome, evaluations=self.evaluations)
                run.finish("local")
                self.summary, self._path = run.summary, self._home
                self.log.path = self._path and self._path / TOLD
            if self._budget >= self.definition.budget:
                return
            self._run(budget=min(budget for budget in self._budgets if budget > self._budget))

    @property
    def _budgets(self) -> list[int]:
        """In their order."""
        return sorted(
            {one.budget for one in self.log.lines if 0 < one.budget < self.definition.budget} | {self.definition.budget}
        )

    def _open(self) -> None:
        if not self._home:
            self._run(afresh=True)
            return
        path = working_path(self._home)
        known = not self.settings.force and any((path / name).exists() for name in (STUDY, TOLD))
        state, stored = (_checkpoint(path), stored_definition(path)) if known else (None, None)
        if not known:
            measured = any((path / name).exists() for name in (TOLD, EVALUATIONS))
            for name in FILES if (path / STUDY).exists() and not measured else ():  # it has nothing to protect
                (path / name).unlink(missing_ok=True)
            self._run(budget=self.definition.budget)
            self.log, self.asked = Log(self._path and self._path / TOLD, self.definition.clients, 0), {}
            return
        self._require_same(path, state, stored)
        self._path, definition = path, self.definition
        least = stored.told if stored else 0
        least = max(least, int(state.faults.calls.sum())) if state and not state.basis.values else least
        self.log = Log(path / TOLD, definition.clients, len(definition.columns), least)
        if not (state or stored) and self.log.lines and self.log.lines[0].call not in ("", self._digest):
            raise InputError(
                f"{self._home}: these values were told to a study with another start, scale, domain, seed or goal. "
                "Repeat its first call, with the same arguments."
            )
        self._lost_trials = (stored or definition).parallel > 1 and not (path / ASKED).exists()
        done = {one.trial for one in self.log.lines}
        self.asked = {one.id: one for one in told.read_asked(path / ASKED) if one.id not in done}
        self._run(budget=state.identity.settings["budget"] if state else 0, afresh=state is None)

    def _require_same(self, path: Path, state: Checkpoint | None, stored: Definition | None) -> None:
        """Beyond what the checkpoint's own check covers. Another process may have raised the budget since."""
        config = state.identity.settings if state else read_toml(path / CONFIG) if (path / CONFIG).exists() else {}
        if (before := max(stored.budget if stored else 0, config.get("budget", 0))) > self.definition.budget:
            if not self._budget:
                Identity({"budget": before}, {}, ()).require_settings(
                    {"budget": self.definition.budget}, str(self._home)
                )
            self.definition = replace(self.definition, budget=before)
        if config and not state:
            now = config_of(replace(self.settings, budget=config["budget"]))
            Identity(config, {}, ()).require_settings(now, str(self._home))
        if stored and not state:
            ours, theirs = (
                {CALL + name: format1.digest(x) for name, x in one.arguments.items()}
                for one in (self.definition, stored)
            )
            Identity(theirs, {}, ()).require_settings(ours, str(self._home))

    def _run(self, *, budget: int = 0, afresh: bool = False) -> None:
        """Open the run at a budget, or begin it again with the first one."""
        self._budget, definition = budget or self._budgets[0], self.definition
        task, roster = self._task(self._budget), Roster("", definition.space.clients, {}, ())
        if afresh and self._path:
            unstored = _ByHand(replace(task.settings, out=None), definition.space, (), definition.names)
            fresh: Any = run_for(unstored, roster, definition.arguments, self._observer)
            RunFolder(self._path).reopen(fresh.journal.state)
        run = run_for(task, roster, definition.arguments, self._observer)
        self.settings, self.rounds, self.summary = replace(self.settings, force=False), None, None
        if isinstance(run, Run):
            self._path = run.folder.path if run.folder else None
            if run.folder:
                run.folder.close()  # so that others can ask and tell too
            state = run.journal.state
        else:
            assert self._home is not None
            self._path, self.summary, state = self._home, read_summary(self._home), RunFolder(self._home).load()[0]
            self._relearns = run.get("solver") == SURROGATE
        self._queues, self._used = None, Used.of(state, self.log.lines)
        self._used = self._used if self._used.steps else replace(self._used, revision=self._revision)
        self.rounds = Rounds(run, definition.space, self._used) if isinstance(run, Run) else None
        self._queues = None  # they depend on its solver
        self._write_definition()

    def _task(self, budget: int) -> FunctionTask:
        return _ByHand(replace(self.settings, budget=budget), self.definition.space, (), self.definition.names)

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
    try:
        return RunFolder(path).load()[0]
    except InputError as error:
        if "Upgrade" in str(error):
            raise
        return None
