"""A run, fitted to Flower's rounds. A round carries one step of training; the rest takes place between rounds."""

import contextlib
import os
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, Message, MessageType

from fl_opzo.arrays import Floats
from fl_opzo.errors import RunError
from fl_opzo.flower import arrays, delivery, privacy
from fl_opzo.flower.log import logger
from fl_opzo.flower.plans import Connection, Start
from fl_opzo.methods.training import Training
from fl_opzo.solvers.messages import Calibrate, Glance, Reply, Request
from fl_opzo.tasks.base import Steps

# No hook hears of an error in a wrapper's own loop, so its adapter may still hold the folder when the call is repeated.
_adapters: "weakref.WeakKeyDictionary[RunAdapter, int]" = weakref.WeakKeyDictionary()  # with their threads


def free(out: str | os.PathLike[str]) -> None:
    """Save and close this thread's earlier run in the folder."""
    for adapter, thread in list(_adapters.items()):
        if thread == threading.get_ident() and adapter.run.folder and adapter.run.folder.home == Path(out).resolve():
            del _adapters[adapter]
            with adapter.run as run:
                run.journal.save_if_possible()


class _Models(Mapping[str, Floats]):
    """By name. Each is read when it is asked for."""

    def __init__(self, training: Training, clients: Sequence[str], shown: Callable[[Floats], Floats]) -> None:
        self._training, self._places, self._shown = training, {name: m for m, name in enumerate(clients)}, shown

    def __getitem__(self, name: str) -> Floats:
        model: Floats = self._shown(self._training.models_of(np.array([self._places[name]])))[0]
        return model

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


class RunAdapter:
    def __init__(self, opened: Connection, start: Start) -> None:
        self.nodes, self.run, self._split = opened
        self._start, self._initial = start, arrays.numbers_of(start.arrays)
        self.summary: dict[str, Any] | None = None  # once it is over
        self.under_way = False  # it is past its first round, or has failed
        self._returned = self._initial
        self._awaiting = False  # the replies to a round, or to its glance
        self._glancing = False  # the run's own scoring of that round is left to Flower's evaluation
        self._evaluation: Steps[dict[str, float]] | None = None
        self._evaluated: Training | None = None
        self._metrics: dict[str, float] = {}
        self._unevaluated = ""  # the first cause of a failed evaluation
        # Flower counts from 1 again, so a resumed run lets the rounds pass that it has done.
        self._first_round = self.run.journal.state.costs.rounds % start.rounds + 1 if start.rounds else 0
        _adapters[self] = threading.get_ident()

    @property
    def models(self) -> Mapping[str, Floats]:
        training, run = self.run.leading, self.run
        if training and training.crowd:
            return _Models(training, run.clients, run.task.shown)
        return dict(zip(run.clients, run.task.shown(training.models), strict=True)) if training else {}

    @property
    def warnings(self) -> list[str]:
        if self.summary:
            found = self.summary["warnings"]
        else:
            found = [*self.run.journal.state.faults.warnings(self.run.clients), *self.nodes.warnings]
            found.append("The run isn't over. Call the hooks until configure_train returns no messages.")
        return [*found, self._unevaluated] if self._unevaluated else list(found)

    @contextlib.contextmanager
    def saved_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.under_way = True
            _adapters.pop(self, None)
            with self.run:
                raise

    def require_unchanged(self, server_round: int, record: ArrayRecord) -> None:
        """A caller may also keep to the initial arrays, and ignore the mean."""
        given = arrays.numbers_of(record)
        ignoring = record is self._start.arrays or self._start.rounds is None
        if given and not (arrays.same(given, self._returned) or (ignoring and arrays.same(given, self._initial))):
            raise privacy.changed_arrays(server_round)

    def mean(self, training: Training) -> ArrayRecord:
        mean = self.run.task.mean(training)
        trained = self._split(mean) if self._split else {"mean": self.run.task.shown(mean[None])[0]}
        self._returned = arrays.updated(self._initial, trained)
        return arrays.record_of(self._returned)

    def pose(self, server_round: int) -> list[Message]:
        """The round's subproblems, from x̄ and the penalty's gradient. Calibration comes first, if it is due."""
        if server_round < self._first_round:
            return []
        self._carry()
        self._awaiting = bool(self.run.requests)
        return self.nodes.messages(self.run.task.setup, self.run.requests) if self._awaiting else []

    def take_in(self, server_round: int, replies: Iterable[Message], *, evaluating: bool) -> None:
        """Flower's last round also takes what is left of the run, such as the later passes of a search."""
        self.under_way = True
        if self._awaiting:
            self._awaiting, scores = False, self.nodes.metrics[MessageType.EVALUATE]
            scores.taken()  # what nobody asked for belongs to earlier rounds
            self._advance(self.nodes.replies(replies))
            waiting = self.run.before_round
            self._glancing = (
                evaluating
                and server_round < (self._start.rounds or 0)
                and any(isinstance(one, Glance) for one in waiting)
            )
            if not self._glancing:
                self._carry(calibrating=False)
            while server_round == self._start.rounds and self.run.requests:
                self._advance(self.nodes.ask(self.run.task.setup, self.run.requests))
                self._carry()

    def evaluate(self) -> list[Message]:
        """Models that haven't changed since their last evaluation keep its metrics."""
        training, self._evaluation = self.run.leading, None
        if self._glancing:
            self._awaiting = True
            return self.nodes.messages(self.run.task.setup, self.run.before_round)
        if training is None or training is self._evaluated:
            return []
        self._evaluation, self._metrics = self.run.task.evaluate(training), {}
        requests = self._evaluate_further(None)
        return self.nodes.messages(self.run.task.setup, requests, optional=True) if requests else []

    def evaluated(self, replies: Iterable[Message]) -> dict[str, float]:
        if self._glancing and self._awaiting:
            self._awaiting = False
            self._advance(self._scores(replies))
            self._carry(calibrating=False)
            self._metrics, self._evaluated = self.run.journal.latest_held_out, self.run.leading
        elif self._evaluation:
            requests = self._evaluate_further(self._scores(replies))
            while requests:
                messages = self.nodes.messages(self.run.task.setup, requests, optional=True)
                requests = self._evaluate_further(self._scores(self.nodes.exchange(messages)))
        return self._metrics if self._evaluated is self.run.leading else {}

    def _evaluate_further(self, replies: Any) -> Sequence[Request]:
        assert self._evaluation is not None
        try:
            return self._evaluation.send(replies)
        except StopIteration as end:
            self._evaluation, self._metrics, self._evaluated = None, end.value, self.run.leading if end.value else None
            return ()

    def _scores(self, replies: Iterable[Message]) -> list[Reply]:
        answers = self.nodes.replies(replies)
        for name, cause in (cause for reply in answers for cause in reply.causes.items()):
            if not self._unevaluated:
                self._unevaluated = f"Federated evaluation left out {name!r} at least once: {cause}"
                logger.warning("%s", self._unevaluated)
        return answers

    def _advance(self, replies: Sequence[Reply]) -> None:
        self._glancing = False
        self.run.advance(replies, self.nodes.bytes_sent())

    def _carry(self, *, calibrating: bool = True) -> None:
        """Send all that precedes the next round: survey, calibration, checks and scores. Without one, conclude."""
        run = self.run
        while (requests := run.before_round) and (calibrating or not isinstance(requests[0], Calibrate)):
            self._advance(self.nodes.ask(run.task.setup, requests))
        if run.over and self.summary is None:
            self._conclude()

    def _conclude(self) -> None:
        """The results are written even if a node doesn't take its models."""
        _adapters.pop(self, None)
        with self.run as run:
            run.journal.save()
            undelivered, failure = self.nodes.deliver(delivery.packer(run))
            run.journal.uncounted += self.nodes.bytes_sent()
            run.warnings += self.nodes.warnings
            if undelivered:
                run.outcome = replace(run.outcome, facts=run.outcome.facts | {"undelivered": undelivered})
                run.warnings.append(delivery.undelivered_warning(undelivered, resumable=bool(run.folder)))
            run.finish("ray" if self.nodes.simulated else "deployment")
            self.summary = run.summary
        if failure:
            raise RunError(f"The run is finished, but a model wasn't delivered. {failure}")
