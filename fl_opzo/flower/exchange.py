"""Messages out and answers back through a Flower Grid: the waiting, and what counts as absent, rejected or failed."""

import re
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from flwr.app import ConfigRecord, Message, MessageType, RecordDict
from flwr.common.constant import ErrorCode
from flwr.serverapp import Grid

from fl_opzo.errors import InputError, RunError
from fl_opzo.flower.records import from_records, to_records
from fl_opzo.records import MalformedError
from fl_opzo.runs.wire import FromNode, ToNode

_GONE = (ErrorCode.NODE_UNAVAILABLE, ErrorCode.MESSAGE_UNAVAILABLE, ErrorCode.REPLY_MESSAGE_UNAVAILABLE)
_SIMULATED_PAUSE, _DEPLOYED_PAUSE = 0.002, 0.2  # seconds between looks for replies, at least
_SILENT = (
    "Its process crashed, or a loss held Python's GIL for 40 s or more, which stops Flower's heartbeat. Run such a "
    "loss in a process of its own, as a problem file's command does."
)
_WRAPPING = re.compile(r"^<class '[\w.]+'>:<'|'>$")


@dataclass
class Configs:
    """What every message carries for the user's mods, as with Flower's own strategies."""

    train: Mapping[str, Any] = field(default_factory=dict)  # queries carry it too
    evaluate: Mapping[str, Any] = field(default_factory=dict)
    server_round: int = 0


class Failure(NamedTuple):
    who: str
    round: int
    error: InputError | RunError


class Exchange:
    def __init__(self, grid: Grid, configs: Configs) -> None:
        self._grid, self._configs = grid, configs
        self.simulated = False
        self.rejected = 0
        self.first_rejection = self.last_rejection = ""
        self.failures: list[Failure] = []  # that were borne
        self.sent = 0  # bytes, both ways, since they were last taken

    def message(self, order: ToNode, node: int, kind: str, timeout: float) -> Message:
        configs, content = self._configs, to_records(order)
        own = configs.evaluate if kind == MessageType.EVALUATE else configs.train
        content["config"] = ConfigRecord({**own, "server-round": configs.server_round})
        self.sent += _size(content)
        return Message(content, node, kind, ttl=max(timeout, 60.0), group_id=str(configs.server_round))

    def send(self, messages: Sequence[Message], timeout: float) -> Iterator[Message]:
        """Unlike the Grid's own, it yields replies as they come, so that a failure needn't wait for the slowest."""
        return self.collect(self._grid.push_messages(messages) if messages else (), timeout)

    def collect(self, ids: Iterable[str], timeout: float) -> Iterator[Message]:
        awaited, began = set(filter(None, ids)), time.monotonic()
        least = _SIMULATED_PAUSE if self.simulated else _DEPLOYED_PAUSE
        while awaited and (waited := time.monotonic() - began) < timeout:
            time.sleep(min(max(least, waited / 20), 1.0, timeout - waited))
            for reply in self._grid.pull_messages(list(awaited)):
                awaited.discard(reply.metadata.reply_to_message_id)
                yield reply

    def read(
        self, message: Message, who: str, check: Callable[[FromNode], None] | None = None, *, essential: bool = True
    ) -> FromNode | None:
        """None if the node is away or has failed, or its answer is rejected. An `essential` one's failure is raised."""
        if message.has_error():
            if message.error.code not in _GONE:
                lines = _WRAPPING.sub("", message.error.reason or "").strip().splitlines() or ["no cause was given"]
                hint = (
                    f" {_SILENT}" if message.error.code == ErrorCode.CLIENT_APP_CRASHED and not self.simulated else ""
                )
                self._fail(who, RunError(f"Flower reports that {who} failed: {lines[0][:300]}{hint}"), essential)
            return None
        self.sent += _size(message.content)
        try:
            answer = from_records(message.content, FromNode)
            if answer.error:
                self._fail(who, (InputError if answer.bad_input else RunError)(answer.error), essential)
                return None
            if check:
                check(answer)
        except MalformedError as error:
            self.rejected += 1
            self.last_rejection = f"from {who}, {error}"
            self.first_rejection = self.first_rejection or self.last_rejection
            return None
        return answer

    def _fail(self, who: str, error: InputError | RunError, essential: bool) -> None:
        if essential:
            raise error
        self.failures.append(Failure(who, self._configs.server_round, error))


def _size(content: RecordDict) -> int:
    return sum(record.count_bytes() for record in content.values())
