"""The Flower App's server side: a run config, and the nodes behind a Grid."""

import contextlib
import logging
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fl_opzo.errors import InputError
from fl_opzo.flower.fleet import Fleet
from fl_opzo.flower.strategy import FlowerEngine
from fl_opzo.runs import commands
from fl_opzo.runs.execution import Venue
from fl_opzo.runs.folder import RunFolder
from fl_opzo.runs.session import Observer
from fl_opzo.runs.wording import result_lines
from fl_opzo.settings.declare import texts
from fl_opzo.settings.options import GRAPH_SHAPES, Settings

_log = logging.getLogger("flwr")


def serve(grid: Any, run_config: Mapping[str, Any]) -> None:
    """Do what `fl-opzo fit`, `tune`, `demo` or `resume` would. A key that is left empty has its default."""
    values = {key: value for key, value in run_config.items() if value != ""}
    _require_absolute(values)

    def meet(settings: Settings, expected: Sequence[str]) -> Venue:
        fleet = Fleet(grid, settings)
        descriptions = fleet.describe(expected)
        engine = contextlib.nullcontext(FlowerEngine(fleet))
        name = "ray" if fleet.simulated else "deployment"
        return Venue(name, fleet.clients, fleet.fingerprint, descriptions, lambda: engine)

    config, folder = values.pop("config", None), values.pop("resume", None)
    if folder:
        summary = commands.resume(Path(folder), values, _Log(), meet)
    else:
        named = config or values.keys() & {"data", "problem", "target", "nodes"}
        if not named and Fleet(grid, Settings()).is_simulation():
            values = commands.demo_options(values)
        settings = commands.settings_from(values, config)
        summary, folder = commands.run(settings, _Log(), meet), settings.out
    for warning in summary["warnings"]:
        _log.warning("%s", warning)
    for line in (summary["verdict"]["text"], *(f"{label}: {text}" for label, text in result_lines(summary, folder))):
        _log.info("%s", line)


def _require_absolute(values: Mapping[str, Any]) -> None:
    for key in ("data", "problem", "graph", "config", "resume", "out"):
        given = values.get(key)
        for path in () if given is None or given in GRAPH_SHAPES else texts(given) if key == "data" else [str(given)]:
            if not Path(path).is_absolute():
                raise InputError(f"{key}: {path!r} is relative, and the app runs in another folder. Give a full path.")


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
