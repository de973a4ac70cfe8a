"""New and resumed runs, from options by their long names: for the command line and for the Flower App."""

import contextlib
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from fl_opzo.errors import InputError
from fl_opzo.runs.checkpoint import CALL, Checkpoint
from fl_opzo.runs.folder import CONFIG, STUDY, RunFolder, read_summary, require_free
from fl_opzo.runs.journal import Observer
from fl_opzo.runs.run import Run, config_of, fingerprint_of
from fl_opzo.settings.files import DEMO_DATA, read_config, with_absolute_inputs
from fl_opzo.settings.options import PLACEMENT, Centres, Settings, parse
from fl_opzo.settings.text import read_toml
from fl_opzo.tasks import INPUTS, TASKS
from fl_opzo.tasks.base import Roster

# Finds and describes the sites. A resumed run says which clients it expects.
Meet = Callable[[Settings, Sequence[str]], Roster]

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


def settings_from(values: dict[str, Any], config: str | None = None) -> Settings:
    """Options given directly override the config file's."""
    stored = read_config(Path(config)) if config else {}
    if "lams" in values and "lam" not in values:
        stored.pop("lam", None)
    if not values.keys().isdisjoint(INPUTS):
        stored = {name: value for name, value in stored.items() if name not in INPUTS}
    parse(Settings, values)
    given = stored | with_absolute_inputs(values)
    usual = next((dict(entry.defaults) for entry in TASKS.values() if given.get(entry.option)), {})
    return parse(Settings, usual | given).checked()


def demo_options(values: dict[str, Any]) -> dict[str, Any]:
    """The demo's options under the given ones. Without `out` it takes the first free folder."""
    folders = (Path("runs", f"demo-{number}" if number > 1 else "demo").absolute() for number in itertools.count(1))
    return _DEMO | {"out": str(next(folder for folder in folders if not folder.exists()))} | values


def begin(settings: Settings, meet: Meet, observer: Observer) -> Run:
    if not settings.out:
        raise InputError("Name the run folder with --out.")
    require_free(Path(settings.out).resolve(), force=settings.force)  # before the data is read, which can take a while
    if DEMO_DATA in settings.data:
        from fl_opzo.tasks.tables.synthetic import NOTICE

        observer.notice(NOTICE)
    roster = meet(settings, ())
    return Run.begin(TASKS[roster.task].load().merge(settings, roster, None), roster, observer)


def resume(
    path: Path,
    options: dict[str, Any],
    meet: Meet,
    observer: Observer,
    again: bool = False,
    centres: Centres | None = None,
) -> Run | None:
    """None for a run that is finished, whose summary the observer gets. `options` may name an engine and a budget.

    With `again`, a finished run takes its last step once more: it has no requests, and writes the same results.
    """
    with contextlib.ExitStack() as closing:
        folder = closing.enter_context(RunFolder.open(path.resolve()))
        if summary := not again and read_summary(folder.path):
            folder.take_home()
        stored, fell_back = (None, "") if summary and "budget" not in options else folder.load()
        state = stored and _with_budget(stored, options, folder)
        if summary and state is stored:
            observer.notice("The run is already finished, so there is nothing to resume.")
            observer.finished(summary, folder.home)
            return None
        assert stored and state
        settings = replace(_stored_settings(folder, stored, options), budget=state.identity.settings["budget"])
        settings = _with_clients(replace(settings, edition=state.edition, centres=centres), state.identity.clients)
        roster = meet(settings, state.identity.clients)
        state.identity.require_inputs(fingerprint_of(settings, roster), roster.clients, str(folder.home))
        task = TASKS[roster.task].load().merge(settings, roster, state.basis)
        if state is not stored:
            folder.reopen(state)
        run = Run.resume(task, folder, state, fell_back, observer)
        closing.pop_all()
        return run


def _with_clients(settings: Settings, clients: Sequence[str]) -> Settings:
    """A private run's clients are public once it has begun, so they count as declared."""
    if not (settings.epsilon and settings.data and settings.client and settings.columns):
        return settings
    entry = "/".join(settings.client)
    others = {name: column for name, column in settings.columns.items() if name.casefold() != entry.casefold()}
    return replace(settings, columns=others | {entry: {"levels": list(clients)}})


def _with_budget(state: Checkpoint, options: dict[str, Any], folder: RunFolder) -> Checkpoint:
    before = state.identity.settings["budget"]
    budget = parse(Settings, {"budget": options.get("budget", before)}).budget
    if budget != before and "epsilon" in state.identity.settings:
        raise InputError(f"{folder.home} is private, so more steps would spend more than its ε. Leave --budget out.")
    if (extended := state.extended(budget)) is state and budget != before:
        remedy = "It can only grow" if budget < before else "Let the run finish first, and then raise it"
        raise InputError(f"{folder.home} has a budget of {before}. {remedy}.")
    return extended


def _stored_settings(folder: RunFolder, state: Checkpoint, placement: dict[str, Any]) -> Settings:
    """A run's settings, unless its config.toml was changed."""
    stored = state.identity.settings
    if (folder.path / STUDY).exists():
        raise InputError(f"{folder.home} is told its values. Go on with fl-opzo ask and fl-opzo tell.")
    if any(name.startswith(CALL) for name in stored):
        raise InputError(f"{folder.home} was started from Python. Repeat that call with the same out= to resume it.")
    path = folder.path / CONFIG
    config = config_of(parse(Settings, read_toml(path), source=str(path)).checked()) if path.exists() else stored
    state.identity.require_settings(config, str(path))
    moved = {name: value for name, value in placement.items() if name in PLACEMENT}
    if moved.get("engine") == "local":
        moved["ray-address"] = None
    return parse(Settings, config | moved).checked()
