"""The Flower App's server side: a run config, and the nodes behind a Grid."""

import contextlib
import logging
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fl_opzo.errors import InputError, RunError, listing
from fl_opzo.flower.fleet import Fleet
from fl_opzo.flower.strategy import FlowerEngine
from fl_opzo.runs import commands
from fl_opzo.runs.execution import Venue
from fl_opzo.runs.folder import RunFolder
from fl_opzo.runs.session import Observer
from fl_opzo.runs.wording import result_lines
from fl_opzo.settings.declare import texts
from fl_opzo.settings.files import DEMO_DATA
from fl_opzo.settings.options import GRAPH_SHAPES, PLACEMENT, Settings

_log = logging.getLogger("flwr")


def serve(grid: Any, run_config: Mapping[str, Any]) -> None:
    """Do what `fl-opzo fit`, `tune`, `demo` or `resume` would. A key that is left empty has its default."""
    _log.addFilter(_without_traceback)
    values = {key: value for key, value in run_config.items() if value != ""}
    _require_absolute(values)
    if "ray-address" in values:
        raise InputError("ray-address belongs to --engine ray. For flwr run, start the SuperLink with RAY_ADDRESS set.")

    def meet(settings: Settings, expected: Sequence[str]) -> Venue:
        fleet = Fleet(grid, settings, threads=settings.workers or 1)
        descriptions = fleet.describe(expected)
        engine = contextlib.nullcontext(FlowerEngine(fleet))
        name = "ray" if fleet.simulated else "deployment"
        return Venue(name, fleet.clients, fleet.fingerprint, descriptions, lambda: engine)

    if folder := values.pop("resume", None):
        if fixed := sorted(values.keys() - set(PLACEMENT)):
            raise InputError(f"A resumed run keeps its settings, so leave out {listing(fixed)}.")
        summary = commands.resume(Path(folder), values, _Log(), meet)
    else:
        settings = _settings(grid, values)
        summary, folder = commands.run(settings, _Log(), meet), settings.out
    for warning in summary["warnings"]:
        _log.warning("%s", warning)
    for line in (summary["verdict"]["text"], *(f"{label}: {text}" for label, text in result_lines(summary, folder))):
        _log.info("%s", line)


def _settings(grid: Any, values: dict[str, Any]) -> Settings:
    """A simulation that is given nothing to train on runs the demo."""
    config = values.pop("config", None)
    settings = commands.settings_from(values, config)
    named = config or settings.data or settings.problem or settings.target or settings.nodes
    if not named and Fleet(grid, settings).is_simulation():
        settings = commands.settings_from(commands.demo_options(values))
    if not settings.out:
        raise InputError("""Name the run folder: --run-config 'out="/full/path"'.""")
    _require_absolute({"out": settings.out})
    return settings


def _require_absolute(values: Mapping[str, Any]) -> None:
    """The app runs in its SuperLink's folder, and nothing tells it where `flwr run` was typed."""
    for key in ("data", "problem", "graph", "config", "resume", "out"):
        no_paths = {"data": (DEMO_DATA,), "graph": GRAPH_SHAPES}.get(key, ())
        for path in () if key not in values else texts(values[key]) if key == "data" else [str(values[key])]:
            if path not in no_paths and not Path(path).is_absolute():
                raise InputError(f"{key}: {path!r} is relative, and the app runs in another folder. Give a full path.")


def _without_traceback(record: logging.LogRecord) -> bool:
    """The error must reach Flower for the run to count as failed, but its message says all that there is to say."""
    if record.exc_info and isinstance(error := record.exc_info[1], InputError | RunError):
        record.msg, record.args, record.exc_info = "%s", (error,), None
    return True


class _Log(Observer):
    def __init__(self) -> None:
        self._last = time.monotonic()

    def notice(self, text: str) -> None:
        _log.info("%s", text)

    def begin(self, title: str) -> None:
        _log.info("%s", title)

    def progress(self, done: float, round_: int) -> None:
        if time.monotonic() > self._last + 5:
            self._last = time.monotonic()
            _log.info("Round %d, %.0f%% of this step", round_, 100 * done)

    def saved(self, folder: RunFolder) -> None:
        _log.warning("""To go on: flwr run . --run-config 'resume="%s"'""", folder.home)
