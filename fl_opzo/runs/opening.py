"""The one way to open a run, which begins it, goes on with it, or finds it finished. And settings to open it with."""

import contextlib
import hashlib
import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fl_opzo.errors import InputError
from fl_opzo.methods.faults import Faults
from fl_opzo.runs import keeping, migrate
from fl_opzo.runs.checkpoint import CALL, Checkpoint, Costs, Identity, digest
from fl_opzo.runs.folder import CONFIG, STUDY, RunFolder, is_run, read_summary, require_free, working_path
from fl_opzo.runs.journal import Observer
from fl_opzo.runs.run import Run
from fl_opzo.settings.files import DEMO_DATA, read_config, with_absolute_inputs
from fl_opzo.settings.options import GRAPH_SHAPES, PLACEMENT, Settings, parse, settings_of, values_of
from fl_opzo.settings.text import read_toml
from fl_opzo.tasks import INPUTS, TASKS
from fl_opzo.tasks.base import Roster, Task
from fl_opzo.tasks.local import with_sites_local

# Meets the sites, and makes the task. A run that goes on gives its checkpoint, which has its clients and its basis.
Prepare = Callable[[Settings, Checkpoint | None], tuple[Task, Roster]]

_DEMO = {
    "data": DEMO_DATA,
    "client": "site",
    "target": "y",
    "lams": "0,0.1,0.3,1,3,inf",
    "batch": 32,
    "budget": 6000,
    "rounds": 40,
    "engine": "ray",
}


def open_run(settings: Settings, prepare: Prepare, observer: Observer, arguments: Mapping[str, object] = {}) -> Run:
    """A new run, or the one that lies in `settings.out`. `arguments` are those of a Python call that no option names.

    If that one is finished, the run has `stored` set to its folder, and has nothing left to ask.
    """
    home = Path(settings.out or "").resolve()
    if not settings.out or settings.force or not (home.exists() and is_run(working_path(home))):
        task, roster = prepare(settings, None)
        if settings.keep:
            keeping.require_usable(Path(settings.keep), "--keep")
        state, config = first_checkpoint(task, roster, arguments), config_of(task.settings, task.settled)
        folder = RunFolder.create(home, config, state, force=settings.force) if settings.out else None
        return Run(task, state, folder, observer, new=True)

    with contextlib.ExitStack() as closing:
        folder = closing.enter_context(RunFolder.open(home))
        stored, damage = folder.load()
        settings = migrate.settings_for(stored, settings)
        same_budget = {"budget": stored.identity.settings["budget"]}
        stored.identity.require_settings(config_of(settings) | _digests(arguments) | same_budget, str(home))
        state = stored.with_budget(settings.budget, str(home))
        task, roster = prepare(replace(settings, edition=state.edition), state)
        if state is not stored:  # otherwise they stand in for those of the round that was lost
            state = replace(state, survey_calls=(state.survey_calls or 0) + task.repeated_calls)
        fingerprint = migrate.fingerprint_for(stored, _fingerprint(settings, roster))
        state.identity.require_inputs(fingerprint, roster.clients, str(home))
        # Naming the usual method counts as the same call, but it selects PS. So the stored choice stands.
        task.settings = migrate.settings_for(
            stored, replace(task.settings, method=state.identity.settings.get("method"))
        )

        if summary := read_summary(folder.path):
            folder.take_home()
        if summary and state is stored and "undelivered" not in summary:
            return Run(task, state, None, observer, stored=home)
        try:
            if state is not stored:
                folder.reopen(state)
            folder.rewind(state, fell_back=bool(damage))
            if not (folder.path / CONFIG).exists():
                folder.write_config(config_of(task.settings))
        except OSError as error:
            raise folder.unwritable(error) from None
        observer.notice(f"{damage} Resuming from round {state.costs.rounds}.".lstrip())
        closing.pop_all()
        return Run(task, replace(state, resumed_from_round=state.costs.rounds), folder, observer)


def first_checkpoint(task: Task, roster: Roster, arguments: Mapping[str, object]) -> Checkpoint:
    settings, clients = config_of(task.settings, task.settled) | _digests(arguments), len(roster.clients)
    identity = Identity(settings, _fingerprint(task.settings, roster), roster.clients)
    return Checkpoint(identity, task.basis, Faults.none(clients), Costs(np.zeros(clients, np.int64)))


def merged(settings: Settings, roster: Roster, stored: Checkpoint | None) -> tuple[Task, Roster]:
    """What `Prepare` returns, for sites that describe their whole task."""
    return TASKS[roster.task].load().merge(
        with_sites_local(settings, roster), roster, stored.basis if stored else None
    ), roster


def settings_from(values: dict[str, Any], config: str | None = None) -> Settings:
    """Options given directly override the config file's."""
    stored = migrate.steps(read_config(Path(config))) if config else {}
    if "lams" in values and "lam" not in values:
        stored.pop("lam", None)
    if not values.keys().isdisjoint(INPUTS):
        stored = {name: value for name, value in stored.items() if name not in INPUTS}
    parse(Settings, values)
    given = stored | with_absolute_inputs(values)
    usual = next((dict(entry.defaults) for entry in TASKS.values() if given.get(entry.option)), {})
    return settings_of(given, usual)


def demo_options(values: dict[str, Any]) -> dict[str, Any]:
    """The demo's options under the given ones. Without `out` it takes the first free folder."""
    folders = (Path("runs", f"demo-{number}" if number > 1 else "demo").absolute() for number in itertools.count(1))
    return _DEMO | {"out": str(next(folder for folder in folders if not folder.exists()))} | values


def require_new(settings: Settings, observer: Observer) -> None:
    """A command begins a new run, in a free folder. That is checked before the data is read, which can take a while."""
    if not settings.out:
        raise InputError("Name the run folder with --out.")
    require_free(Path(settings.out).resolve(), force=settings.force)
    if DEMO_DATA in settings.data:
        from fl_opzo.tasks.tables.synthetic import NOTICE

        observer.notice(NOTICE)


def settings_to_resume(
    path: Path, options: dict[str, Any], observer: Observer, *, again: bool = False
) -> Settings | None:
    """Those of the run in this folder. `options` may name another engine, or a larger budget.

    None if the run is finished, unless it is wanted `again`. The observer then gets its summary.
    """
    with RunFolder.open(path.resolve()) as folder:
        if summary := read_summary(folder.path):
            folder.take_home()
        if not summary or again or "budget" in options:
            settings = _stored_settings(folder, options)
            if not summary or again or settings.budget != folder.load()[0].identity.settings["budget"]:
                return settings
    observer.notice("The run is already finished, so there is nothing to resume.")
    observer.finished(summary, folder.home)
    return None


def _stored_settings(folder: RunFolder, options: dict[str, Any]) -> Settings:
    identity, path = folder.load()[0].identity, folder.path / CONFIG
    if (folder.path / STUDY).exists():
        raise InputError(f"{folder.home} is told its values. Go on with fl-opzo ask and fl-opzo tell.")
    if any(name.startswith(CALL) for name in identity.settings):
        raise InputError(f"{folder.home} was started from Python. Repeat that call with the same out= to resume it.")
    config = identity.settings
    if path.exists():  # its input paths may have been edited
        config = config_of(parse(Settings, migrate.steps(read_toml(path)), source=str(path)).checked())
        identity.require_settings(config := migrate.config(config, identity.clients), str(path))

    changes = {name: value for name, value in options.items() if name in (*PLACEMENT, "budget")}
    if changes.get("engine") == "local":
        changes["ray-address"] = None
    settings = parse(Settings, config | changes | {"out": folder.home}).checked()
    if settings.epsilon and settings.budget != config["budget"]:
        raise InputError(f"{folder.home} is private, so more steps would spend more than its ε. Leave --budget out.")
    return settings


def config_of(settings: Settings, settled: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """The content of config.toml."""
    config = values_of(parse(Settings, {**values_of(settings), **(settled or {})}))
    unused = ("out", "force", *settings.foreign)
    return {name: value for name, value in config.items() if name not in unused}


def _digests(arguments: Mapping[str, object]) -> dict[str, str]:
    return {CALL + name: digest(value) for name, value in arguments.items()}


def _fingerprint(settings: Settings, roster: Roster) -> dict[str, str]:
    """The sites' inputs, a graph's file, and a Strategy's override of the mean."""
    fingerprint, graph = dict(roster.fingerprint), Path(settings.graph or "")
    if settings.centres:
        fingerprint["OPZOSA.centres"] = repr(settings.centres)
    if settings.graph not in GRAPH_SHAPES and graph.is_file():
        fingerprint[graph.name] = hashlib.sha256(graph.read_bytes()).hexdigest()
    return fingerprint
