"""A run's progress and result, in Flower's log."""

import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from fl_opzo.errors import InputError, RunError
from fl_opzo.runs.folder import RunFolder
from fl_opzo.runs.journal import Observer
from fl_opzo.runs.wording import result_lines

logger = logging.getLogger("flwr")


class FlowerLog(Observer):
    def __init__(self, how_to_resume: Callable[[Path], str]) -> None:
        self._how_to_resume, self._last = how_to_resume, time.monotonic()

    def notice(self, text: str) -> None:
        logger.info("%s", text)

    def begin(self, title: str) -> None:
        logger.info("%s", title)

    def progress(self, done: float, round_: int) -> None:
        if time.monotonic() > self._last + 5:
            self._last = time.monotonic()
            logger.info("Round %d, %.0f%% of this step", round_, 100 * done)

    def saved(self, folder: RunFolder) -> None:
        logger.warning("%s", self._how_to_resume(folder.home))

    def finished(self, summary: dict[str, Any], folder: Path | None) -> None:
        for warning in summary["warnings"]:
            logger.warning("%s", warning)
        logger.info("%s", summary["verdict"]["text"])
        for label, text in result_lines(summary, folder):
            logger.info("%s: %s", label, text)


def without_traceback(record: logging.LogRecord) -> bool:
    """The error must reach Flower for the run to count as failed, but its message says all that there is to say."""
    if record.exc_info and isinstance(error := record.exc_info[1], InputError | RunError):
        record.msg, record.args, record.exc_info = "%s", (error,), None
    return True
