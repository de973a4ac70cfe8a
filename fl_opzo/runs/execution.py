"""A whole run: check the input, claim the folder, start the engine, run the study, write the results."""

import contextlib
import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from fl_opzo.errors import InputError, RunError
from fl_opzo.methods.cohort import Engine, Faults
from fl_opzo.runs import outcome as outcomes
from fl_opzo.runs.checkpoint import Checkpoint, Costs, Identity
from fl_opzo.runs.folder import CONFIG, RunFolder, require_free
from fl_opzo.runs.function_study import FunctionStudy
from fl_opzo.runs.local import LocalEngine
from fl_opzo.runs.outcome import Outcome, Study
from fl_opzo.runs.session import Observer, Session
from fl_opzo.settings.files import read_toml
from fl_opzo.settings.options import FOR_TABLES, GRAPH_SHAPES, PLACEMENT, Settings, parse, values_of
from fl_opzo.sites.functions import FunctionsDescription, FunctionSite
from fl_opzo.sites.site import Site, cores

# In a checkpoint's settings, the arguments of a Python call that no option can name.
CALL = "call."


@dataclass(frozen=True)
class Venue:
    """The sites of a run, described, and the way to reach them."""

    name: str
    clients: tuple[str, ...]
    fingerprint: dict[str, str]
    descriptions: Sequence[Any]
    start: Callable[[], contextlib.AbstractContextManager[Engine]]


@dataclass(frozen=True)
class Finished:
    outcome: Outcome
    summary: dict[str, Any]
    history: list[Sequence[Any]] = field(default_factory=list)  # of a run without a folder


def venue_of(site: Site, settings: Settings) -> Venue:
    """For a site in this process. Ray starts only once the input has passed its checks."""

    def start() -> contextlib.AbstractContextManager[Engine]:
        if settings.engine == "ray":
            from fl_opzo.flower.launcher import ray_engine

            return ray_engine(site, settings)
        workers = settings.workers or (1 if isinstance(site, FunctionSite) else cores())
        return contextlib.nullcontext(LocalEngine(site, workers))

    return Venue(settings.engine, site.clients, site.fingerprint, [site.describe()], start)


def study_of(settings: Settings, venue: Venue, basis: Any = None) -> Study:
    functions = [isinstance(description, FunctionsDescription) for description in venue.descriptions]
    if all(functions):
        return FunctionStudy.described(settings, venue.clients, venue.descriptions)
    if any(functions):
        raise InputError("Some nodes name data, and others a problem. Give all of them the same kind.")
    if settings.target is None:
        raise InputError("Name the column to predict with --target. fl-opzo check lists the columns.")
    from fl_opzo.data import merge
    from fl_opzo.runs.table_study import TableStudy

    return TableStudy(settings, basis or merge(venue.descriptions, settings, settings.loss))


def require_out(settings: Settings) -> None:
    """Before the data is read, which can take a while."""
    if settings.out:
        require_free(Path(settings.out).resolve(), force=settings.force)


def config_of(settings: Settings, settled: dict[str, Any] | None = None) -> dict[str, Any]:
    config = values_of(parse(Settings, values_of(settings) | (settled or {})))
    unused = ("out", "force", *(FOR_TABLES if settings.target is None else ()))
    return {name: value for name, value in config.items() if name not in unused}


def begin(
    settings: Settings, venue: Venue, study: Study, observer: Observer, call: dict[str, str] | None = None
) -> Finished:
    config = config_of(settings, study.settled)
    identity = Identity(config | (call or {}), _fingerprint(settings, venue), venue.clients)
    clients = len(venue.clients)
    state = Checkpoint(identity, study.basis, Faults.none(clients), Costs(np.zeros(clients, np.int64)), {})
    if not settings.out:
        return _carry_out(settings, venue, study, state, None, observer)
    with RunFolder.create(Path(settings.out).resolve(), config, state, force=settings.force) as folder:
        return _carry_out(settings, venue, study, state, folder, observer, new=True)


def stored_settings(folder: RunFolder, state: Checkpoint, placement: dict[str, Any]) -> Settings:
    """A run's settings, unless its config.toml was changed. `placement` may move it to another engine."""
    stored = state.identity.settings
    if any(name.startswith(CALL) for name in stored):
        raise InputError(f"{folder.home} was started from Python. Repeat that call with the same out= to resume it.")
    path = folder.path / CONFIG
    config = config_of(parse(Settings, read_toml(path), source=str(path)).checked()) if path.exists() else stored
    state.identity.require_settings(config, str(path))
    moved = {name: value for name, value in placement.items() if name in PLACEMENT}
    if moved.get("engine") == "local":
        moved["ray-address"] = None
    return parse(Settings, config | moved).checked()


def go_on(
    settings: Settings,
    venue: Venue,
    study: Callable[[], Study],
    folder: RunFolder,
    loaded: tuple[Checkpoint, str],
    observer: Observer,
) -> Finished:
    state, fell_back = loaded
    state.identity.require_inputs(_fingerprint(settings, venue), venue.clients, str(folder.home))
    program = study()
    with _disk_errors(folder):
        folder.rewind(state, fell_back=bool(fell_back))
        if not (folder.path / CONFIG).exists():
            folder.write_config(config_of(settings))
    if fell_back:
        observer.notice(fell_back)
    observer.notice(f"Resuming from round {state.costs.rounds}.")
    return _carry_out(settings, venue, program, replace(state, resumed_from_round=state.costs.rounds), folder, observer)


def _carry_out(
    settings: Settings,
    venue: Venue,
    study: Study,
    state: Checkpoint,
    folder: RunFolder | None,
    observer: Observer,
    *,
    new: bool = False,
) -> Finished:
    session = None
    try:
        with _disk_errors(folder):
            with venue.start() as engine:
                session = Session(engine, state, folder, observer)
                try:
                    outcome = study.run(session)
                    session.save()
                except BaseException:
                    session.save_if_possible()  # before the engine's slow shutdown, which a second Ctrl-C may cut short
                    raise
            summary = outcomes.summarize(outcome, session, settings, venue.name)
            if folder:
                outcomes.write(folder, outcome, summary, venue.clients)
    except BaseException as error:
        if folder and new and isinstance(error, InputError) and not (session and session.state.costs.rounds):
            folder.discard()
        elif folder:
            observer.saved(folder)
        raise
    return Finished(outcome, summary, session.history)


@contextlib.contextmanager
def _disk_errors(folder: RunFolder | None) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if folder is None or error.errno is None or isinstance(error, ConnectionError):
            raise
        raise RunError(f"{folder.path} can't be written: {error.strerror}. The last checkpoint is whole.") from None


def _fingerprint(settings: Settings, venue: Venue) -> dict[str, str]:
    graph = Path(settings.graph or "")
    if settings.graph in GRAPH_SHAPES or not graph.is_file():
        return venue.fingerprint
    return venue.fingerprint | {graph.name: hashlib.sha256(graph.read_bytes()).hexdigest()}
