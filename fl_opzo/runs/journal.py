"""A run as a list of named steps. A finished step is never done again, so resuming is running the same program."""

import contextlib
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from fl_opzo.methods import rounds, starting
from fl_opzo.methods.diagnosis import Cause, fell_short
from fl_opzo.methods.shelf import Shelf
from fl_opzo.methods.training import CALLBACK, Training
from fl_opzo.problem.archive import Archive
from fl_opzo.runs.checkpoint import Checkpoint, Costs
from fl_opzo.runs.folder import HELD_OUT_COLUMNS, HISTORY_COLUMNS, OFFSETS, RunFolder
from fl_opzo.settings.lams import Lams
from fl_opzo.solvers.messages import Calibrate, Check, Reply, Request, Solve
from fl_opzo.tasks.base import Outcome, Steps
from fl_opzo.tasks.scores import Candidate
from fl_opzo.tasks.search import Job, SearchTask

_SECONDS_BETWEEN_SAVES = 2.0
_GLANCES = 20  # at the held-out scores, in a training
_HALF = 0.57  # of the budget, with room for a round
_WORK_FOR_EACH_SAVE = 25  # times the seconds that the last save took, so that saving costs 4% at most


class Observer:
    """Sees a run go by. This one does nothing."""

    reads_scores = False  # `stop_after` needs held-out ones from the first round on

    def notice(self, text: str) -> None:
        pass

    def begin(self, title: str) -> None:
        pass

    def progress(self, done: float, round_: int) -> None:
        pass

    def stop_after(self, job: Job, training: Training, held_out: dict[str, float]) -> bool:
        return False

    def saved(self, folder: RunFolder) -> None:
        """The run was cut short, and can be resumed."""

    def finished(self, summary: dict[str, Any], folder: Path | None) -> None:
        pass


class Journal:
    """Holds the run's state, and saves it now and then."""

    def __init__(
        self, state: Checkpoint, folder: RunFolder | None, observer: Observer, stored: Path | None = None
    ) -> None:
        """`stored` is the folder of a finished run, which is only read."""
        home = folder.path if folder else stored
        self._shelf = Shelf(home and home / OFFSETS)
        self.state, self.observer, self._folder = state.with_trainings(self._shelved), observer, folder
        self.uncounted = 0  # the bytes of messages, which enter the state with the work that they carried
        self.history: list[Sequence[Any]] = []  # only without a folder
        self.latest: Training | None = None  # the first of the trainings that had the latest round
        self.latest_held_out: dict[str, float] = {}  # its metrics, if that round was scored
        self.columns: tuple[str, ...] = HISTORY_COLUMNS
        self._watched: SearchTask | None = None  # a task whose history has held-out scores
        self._held_out: dict[Lams, dict[str, float]] = {}  # the latest
        self._save_at = time.monotonic() + _SECONDS_BETWEEN_SAVES
        self._saved = (self.state, self.state)  # the folder's two checkpoints, whose offsets must stay on the shelf

    def survey(self, task: SearchTask) -> Steps[int]:
        """The task's survey, unless it is done. Returns the calls that it cost."""
        if task.glance:
            self._watched = task
            self.columns = (*HISTORY_COLUMNS, *HELD_OUT_COLUMNS, *(f"held_out_{name}" for name in task.scoring.own))
        if (calls := self.state.survey_calls) is None:
            calls = yield from task.survey(self.observer.notice)
            self.count(survey_calls=calls, basis=task.basis)
        task.surveyed(self.state.basis)
        return calls

    def step(
        self,
        name: str,
        title: str,
        jobs: Sequence[Job],
        score: Callable[[Sequence[Training]], Steps[Sequence[Candidate]]],
    ) -> Steps[Sequence[Candidate]]:
        """Train the jobs in shared rounds. Only what `score` makes of them stays in the checkpoint."""
        if name not in self.state.results:
            trainings = [self._shelved(job.training) for job in jobs]
            if self.state.step == name:
                trainings = [starting.resumed(*pair) for pair in zip(trainings, self.state.trainings, strict=True)]
            self.state = replace(self.state, step=name, trainings=tuple(trainings))
            if jobs:
                self.observer.begin(title)
            while active := self._active():
                if next(iter(active.values())).due is Solve:
                    yield ()  # so that Flower's `configure_train` poses the round, and not the hook before it
                requests = {place: rounds.next_request(one) for place, one in active.items()}
                replies = yield list(requests.values())  # the engine carries these to the sites and back
                yield from self._advance(jobs, requests, replies)
            scored = tuple((yield from score(self.state.trainings)))
            self.count(results=self.state.results | {name: scored}, step="", trainings=())
            self._save_if_due()
        return self.state.results[name]

    def asking_once(self, steps: Steps[Outcome], done: Callable[[], float]) -> Steps[Outcome]:
        """The steps of a private run, whose every reply costs privacy. So it is stored at once, and never asked again.

        `done` says how far the steps have come.
        """
        requests, number = next(steps), 0
        while True:
            if number == len(self.state.releases):
                if requests[0].is_round:
                    yield ()  # a pause, as in `step`
                replies = yield requests
                self._store_release(requests, replies)
            try:
                requests = steps.send(self.state.releases[number])
            except StopIteration as end:
                self.observer.progress(1.0, self.state.costs.rounds)
                return cast(Outcome, end.value)
            self.observer.progress(done(), self.state.costs.rounds)
            number += 1

    def _store_release(self, requests: Sequence[Request], replies: Sequence[Reply]) -> None:
        state, spent = self.state, self.state.costs.evaluations.copy()
        for reply in replies:
            spent[reply.clients] += reply.evaluations
        costs = Costs(spent, int(spent.max()), 1, state.costs.rounds + requests[0].is_round)
        faults = state.faults.after(requests, replies, state.identity.clients)
        self.count(releases=(*state.releases, tuple(replies)), faults=faults, costs=costs)
        self.save()

    def credit(self, archives: Sequence[Archive]) -> None:
        """Count a study's told values as spent and known, where the round that asked for them can't be finished."""
        state, calls = self.state, np.array([len(archive.values) for archive in archives])
        [training] = state.trainings
        costs = replace(state.costs, evaluations=calls, most=int(calls.max()))
        trainings = (replace(training, spent=calls, archives=tuple(archives)),)
        self.state = replace(state, trainings=trainings, faults=replace(state.faults, calls=calls), costs=costs)

    def count(self, **changes: Any) -> None:
        """Change the state, and add the bytes that were sent since. An interrupt finds all of that, or none."""
        if changes or self.uncounted:
            costs = replace(changes.pop("costs", self.state.costs), bytes=self.state.costs.bytes + self.uncounted)
            self.state, self.uncounted = replace(self.state, costs=costs, **changes), 0

    def save(self) -> None:
        if self._folder and self.state is not self._saved[-1]:
            began = time.monotonic()
            self._shelf.sync()
            self._folder.save(self.state)
            self._saved, now = (self._saved[-1], self.state), time.monotonic()
            self._save_at = now + max(_SECONDS_BETWEEN_SAVES, _WORK_FOR_EACH_SAVE * (now - began))

    def save_if_possible(self) -> None:
        """On the way out. If this fails too, the last checkpoint is still whole."""
        with contextlib.suppress(OSError):
            self.save()

    def _save_if_due(self) -> None:
        if time.monotonic() >= self._save_at:
            self.save()

    def _shelved(self, training: Training) -> Training:
        return replace(training, crowd=replace(training.crowd, shelf=self._shelf)) if training.crowd else training

    def _active(self) -> dict[int, Training]:
        """The next message's trainings, by their place. Calibrations go on their own, and checks after rounds."""
        active = {place: one for place, one in enumerate(self.state.trainings) if not one.stop_reason}
        uncalibrated = {place: one for place, one in active.items() if one.due is Calibrate}
        return uncalibrated or dict(sorted(active.items(), key=lambda item: item[1].due is Check))

    def _advance(self, jobs: Sequence[Job], requests: dict[int, Request], replies: Sequence[Reply]) -> Steps[None]:
        state, trainings = self.state, list(self.state.trainings)
        faults = state.faults.after(list(requests.values()), replies, state.identity.clients)
        for (place, request), reply in zip(requests.items(), replies, strict=True):
            trainings[place] = rounds.advance(trainings[place], request, reply)
        pairs = [(jobs[place], state.trainings[place], trainings[place]) for place in requests]
        closed = [
            (job, after) for job, before, after in pairs if job.stage and after.rounds_closed > before.rounds_closed
        ]
        rows = [_history_row(job, training) for job, training in closed]
        self.latest, self.latest_held_out = trainings[0], {}
        if self._watched:
            seen = yield from self._glanced(self._watched, jobs, trainings)
            self.latest_held_out = seen.get(jobs[0].lams, {})
            for place, (job, _) in enumerate(closed):
                loss, accuracy, *own = map(seen.get(job.lams, {}).get, ("loss", "accuracy", *self._watched.scoring.own))
                rows[place] = (*rows[place], loss, accuracy, str(job.lams), *own)
        if self._folder:
            length = self._folder.append_history(rows, self.columns)
        else:
            length = 0
            self.history += rows
        costs = Costs(
            evaluations=state.costs.evaluations + np.sum([after.spent - before.spent for _, before, after in pairs], 0),
            most=max(state.costs.most, *(after.evaluations for _, _, after in pairs)),
            models=state.costs.models + sum(not before.bytes for _, before, _ in pairs),
            rounds=state.costs.rounds + any(after.round > before.round for _, before, after in pairs),
        )
        self.count(trainings=tuple(trainings), faults=faults, costs=costs, history_bytes=length)
        self.latest = trainings[0]
        self._save_if_due()
        self.observer.progress(sum(one.done for one in trainings) / len(jobs), costs.rounds)
        if any(self.observer.stop_after(job, one, self._held_out.get(job.lams, {})) for job, one in closed):
            warning = fell_short("the callback stopped it early", "Let it go on, if its models must be close")
            stopped = (one if one.stop_reason else one.stopped(CALLBACK, Cause.UNJUDGED, warning) for one in trainings)
            self.state = replace(self.state, trainings=tuple(stopped))

    def _glanced(self, task: SearchTask, jobs: Sequence[Job], trainings: list[Training]) -> Steps[dict[Lams, Any]]:
        """The held-out metrics that this round's history gets. `trainings` remember their scores up to halfway."""
        due = [_is_worth_a_glance(*pair) for pair in zip(self.state.trainings, trainings, strict=True)]
        unknown = [self.observer.reads_scores and job.lams not in self._held_out for job in jobs]
        places = [place for place, one in enumerate(trainings) if due[place] or (unknown[place] and one.round)]
        if not (places and task.glance):
            return {}
        for place, scores in zip(places, (yield from task.glance([trainings[place] for place in places])), strict=True):
            self._held_out[jobs[place].lams] = task.scoring.metrics(scores)
            if due[place] and scores.total and trainings[place].done < _HALF:
                trainings[place] = replace(trainings[place], halfway=np.stack([scores.counts, scores.losses]))
        return {jobs[place].lams: self._held_out[jobs[place].lams] for place in places if due[place]}


def _history_row(job: Job, training: Training) -> Sequence[Any]:
    fold = max(training.problem.fold + 1, 0) or None
    cost = (training.round, training.evaluations, training.bytes)
    return job.lam_of(training), *cost, training.objective, job.stage, dict(job.lams.groups).get("intercept"), fold


def _is_worth_a_glance(before: Training, after: Training) -> bool:
    return after.round > before.round and int(_GLANCES * after.done) > int(_GLANCES * before.done)
