"""A run, as `open_run` gives it. It says which requests it wants answered, and any engine can carry them:

with run:
    while run.requests:
        run.advance(site.answer(run.task.setup, run.requests))
    run.finish("local")
"""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from fl_opzo.errors import InputError
from fl_opzo.methods.training import Training
from fl_opzo.records import pack
from fl_opzo.runs import keeping, results, wire
from fl_opzo.runs.checkpoint import Checkpoint
from fl_opzo.runs.folder import HISTORY, RunFolder
from fl_opzo.runs.journal import Journal, Observer
from fl_opzo.runs.results import FinishedRun, by_parameter
from fl_opzo.settings.options import Settings, parse, values_of
from fl_opzo.solvers.messages import Reply, Request
from fl_opzo.tasks import site_options
from fl_opzo.tasks.base import Outcome, Task


class Run:
    """It owns its folder, if it has one. Leaving its `with` block early saves it, and says how to go on."""

    outcome: Outcome  # once there are no more requests
    summary: dict[str, Any]  # once it is finished

    def __init__(
        self,
        task: Task,
        state: Checkpoint,
        folder: RunFolder | None,
        observer: Observer,
        *,
        new: bool = False,
        stored: Path | None = None,
    ) -> None:
        self.task, self.settings, self.clients = task, task.settings, state.identity.clients
        self.journal, self.folder, self._new = Journal(state, folder, observer, stored), folder, new
        self.stored = stored  # the folder, if it lay there finished. That is only read.
        self.warnings: list[str] = []  # beyond those of its outcome, such as an engine's
        if stored:
            self.warnings.append(
                f"{stored} holds this run, finished, so no loss was called. Pass force=True if they have changed."
            )
        self._program, self._open = task.program(self.journal), True
        self._requests: Sequence[Request] | None = (
            None  # None until it begins, and empty while it pauses before a round
        )

    @property
    def over(self) -> bool:
        return hasattr(self, "outcome")

    @property
    def requests(self) -> Sequence[Request]:
        """What it wants answered now, or nothing once it is over. A round is posed when it is first asked for."""
        while not self._requests and not self.over:
            self._step(None)
        return self._requests or ()

    @property
    def before_round(self) -> Sequence[Request]:
        """What must be answered before the next round is posed, such as a calibration, a check or scores."""
        if self._requests is None:
            self._step(None)
        return self._requests if self._requests and not self._requests[0].is_round else ()

    @property
    def leading(self) -> Training | None:
        """The result, or else the first of the trainings that had the latest round."""
        return self.outcome.final if self.over else self.journal.latest

    def advance(self, replies: Sequence[Reply], sent: int | None = None) -> None:
        """`sent` is the size of the messages that carried them. Without any, it is that of one node's."""
        self.journal.uncounted += self._as_messages(replies) if sent is None else sent
        self._step(replies)

    def finish(self, engine: str) -> None:
        """Sum the outcome up, and write the results."""
        self.journal.count()
        self.journal.save()
        self.summary = results.summarize(self.outcome, self.journal.state, self.task, engine, self.warnings)
        if self.outcome.kept and self.settings.keep:
            keeping.keep(keeping.table_files(self.outcome.kept()), Path(self.settings.keep), "--keep")
        if self.folder:
            results.write(self.folder, self.outcome, self.summary, self.clients)
        self.journal.observer.finished(self.summary, self.folder.home if self.folder else None)

    def result(self) -> FinishedRun:
        """Once it is finished."""
        if self.stored:
            return FinishedRun.read(self.stored, self.warnings)
        outcome, learned = self.outcome, self.outcome.population
        return FinishedRun(
            self.summary,
            results.named_history(self.journal.columns, self.history),
            outcome.path,
            outcome.models,
            by_parameter(learned, outcome.columns) if learned else None,
            learned.errors if learned else None,
            {path: file.tensors for path, file in outcome.files.items()},
        )

    @property
    def history(self) -> Sequence[Sequence[Any]]:
        """The rows of history.csv so far."""
        return (
            self.folder.rows(HISTORY)[1:] if self.folder and self.journal.state.history_bytes else self.journal.history
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        folder, was_open, self._open = self.folder, self._open, False
        if folder is None or not was_open:
            return
        with folder:
            if self._new and isinstance(error, InputError) and not self.journal.state.costs.rounds:
                folder.discard()
            elif error:
                self.journal.save_if_possible()
                self.journal.observer.saved(folder)
        if isinstance(error, OSError) and error.errno is not None and not isinstance(error, ConnectionError):
            raise folder.unwritable(error) from None

    def _as_messages(self, replies: Sequence[Reply]) -> int:
        order = wire.ToNode(self._options, setup=pack(self.task.setup), requests=tuple(self.requests))
        answer = wire.FromNode(
            self.task.kind, wire.asked(self.clients, self.requests), wire.short({}), replies=tuple(replies)
        )
        return wire.size_of(order) + wire.size_of(answer)

    @cached_property
    def _options(self) -> dict[str, Any]:
        """With those that were guessed, which a resumed run is given."""
        return site_options(parse(Settings, {**values_of(self.settings), **self.task.settled}))

    def _step(self, replies: Any) -> None:
        try:
            self._requests = self._program.send(replies)
        except StopIteration as end:
            self._requests, self.outcome = (), end.value
