"""The Flower App's run config, and the run that it asks for."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from flwr.serverapp import Grid

from fl_opzo.errors import InputError, listing
from fl_opzo.flower.delivery import deliver_again
from fl_opzo.flower.log import FlowerLog, logger, without_traceback
from fl_opzo.flower.nodes import Nodes
from fl_opzo.flower.plans import Connection, Start
from fl_opzo.runs import opening
from fl_opzo.runs.checkpoint import Checkpoint
from fl_opzo.runs.folder import read_summary
from fl_opzo.settings.declare import texts
from fl_opzo.settings.files import DEMO_DATA
from fl_opzo.settings.options import AUTO, GRAPH_SHAPES, PLACEMENT, Settings
from fl_opzo.tasks import INPUTS, TASKS
from fl_opzo.tasks.base import Roster, Task

# A deployed round costs seconds whatever it computes, so a deployed run spends its budget in few of them.
ROUNDS = 40  # python -m experiments.deployment.few_rounds compares other counts
_FROM_NEAR = 8  # where training starts from the optimum of the clients' quadratic models
_AMPLE_BUDGET = 40 * ROUNDS  # below it, the other methods take few rounds anyway


class FromRunConfig:
    _nodes: Nodes

    def __init__(self, run_config: Mapping[str, Any]) -> None:
        logger.addFilter(without_traceback)
        self.options = {key: value for key, value in run_config.items() if value != ""}
        _require_absolute(self.options)
        if "ray-address" in self.options:
            raise InputError(
                "ray-address belongs to --engine ray. For flwr run, start the SuperLink with RAY_ADDRESS set."
            )

    def open(self, grid: Grid, start: Start) -> Connection | None:
        if start.arrays:
            raise InputError("With a run config, the nodes' input sets the start. Pass an empty ArrayRecord().")
        values, log = (
            dict(self.options),
            FlowerLog(lambda home: f"""To go on: flwr run . --run-config 'resume="{home}"'"""),
        )

        def meet(settings: Settings, expected: Sequence[str] = ()) -> Roster:
            self._nodes = Nodes(grid, settings, start.configs, threads=settings.workers or 1)
            return self._nodes.meet(expected)

        def prepare(settings: Settings, stored: Checkpoint | None) -> tuple[Task, Roster]:
            roster = meet(settings, stored.identity.clients if stored else ())
            if not (stored or self._nodes.simulated):
                settings = _deployed(settings, values, roster, log)
            return opening.merged(settings, roster, stored)

        if folder := values.pop("resume", None):
            if (settings := _resumed(Path(folder), grid, values, start, log)) is None:
                return None
        else:
            timing = {"rounds": start.rounds, "round-timeout": start.timeout}
            values = {name: value for name, value in timing.items() if value} | values
            opening.require_new(settings := _settings(grid, values, start), log)
        run = opening.open_run(replace(settings, centres=start.centres).checked(), prepare, log)
        return Connection(self._nodes, run)


def _resumed(folder: Path, grid: Grid, values: dict[str, Any], start: Start, log: FlowerLog) -> Settings | None:
    """None if the run is finished, and every site has its models."""
    if fixed := sorted(values.keys() - {*PLACEMENT, "budget"}):
        raise InputError(f"A resumed run keeps its settings, so leave out {listing(fixed)}.")
    summary = read_summary(folder) or {}
    again = "undelivered" in summary
    if again and summary["privacy"]:
        deliver_again(folder, lambda settings: Nodes(grid, settings, start.configs), values)
        again = False
    return opening.settings_to_resume(folder, values, log, again=again)


def _deployed(settings: Settings, values: dict[str, Any], roster: Roster, log: FlowerLog) -> Settings:
    """Only the nodes say what the task is, and some defaults depend on it."""
    if settings.keep:
        raise InputError("keep is for one machine. A deployed site keeps its models in the out of its node config.")
    if (entry := TASKS[roster.task]).defaults and not getattr(settings, entry.option):
        given = {name: value for name, value in values.items() if name != "config"}
        own = opening.settings_from(given | {entry.option: "node:config"}, values.get("config"))
        settings = replace(own, centres=settings.centres).checked()
    if options := few_rounds(settings, roster):
        chosen = " and ".join(f"{name}={value}" for name, value in options.items())
        log.notice(f"A deployed round takes seconds, so this run has {chosen}. Set rounds for another number.")
    return replace(settings, deployed=bool(options), **options)


def _settings(grid: Grid, values: dict[str, Any], start: Start) -> Settings:
    """A simulation that is given nothing to train on runs the demo."""
    values = dict(values)
    config = values.pop("config", None)
    settings = opening.settings_from(values, config)
    named = config or any(getattr(settings, name) for name in (*INPUTS, "target", "nodes"))
    if not named and Nodes(grid, settings, start.configs).is_simulation():
        settings = opening.settings_from(opening.demo_options(values))
    if not settings.out:
        raise InputError("""Name the run folder: --run-config 'out="/full/path"'.""")
    _require_absolute({"out": settings.out})
    return settings


def _require_absolute(values: Mapping[str, Any]) -> None:
    """The app runs in its SuperLink's folder, and nothing tells it where `flwr run` was typed."""
    for key in ("data", "problem", "graph", "config", "resume", "out", "columns", "keep"):
        no_paths = {"data": (DEMO_DATA,), "graph": GRAPH_SHAPES}.get(key, ())
        for path in () if key not in values else texts(values[key]) if key == "data" else [str(values[key])]:
            if path not in no_paths and not Path(path).is_absolute():
                raise InputError(f"{key}: {path!r} is relative, and the app runs in another folder. Give a full path.")


def few_rounds(settings: Settings, roster: Roster) -> dict[str, Any]:
    """The options to add. There are none if the user chose any that set the rounds."""
    if settings.rounds or settings.graph or settings.schedule != AUTO or settings.local_steps:
        return {}
    merge = TASKS[roster.task].load().merge
    usual = merge(replace(settings, deployed=True, warm_start=bool(settings.target)), roster, None)
    options: dict[str, Any] = {"rounds": math.ceil((_FROM_NEAR if usual.starts_near else ROUNDS) / settings.fraction)}
    if usual.starts_near and not usual.settings.learning:
        options["warm_start"] = True
    method = usual.usual_method()
    if method == "admm":
        options["method"] = method  # so that config.toml repeats the run
    elif method is None or settings.method or settings.budget < _AMPLE_BUDGET:
        return {}
    try:
        merge(replace(usual.settings, **options).checked(), roster, usual.basis)
    except InputError:  # so small a budget has fewer rounds already
        return {}
    return options
