"""Private: the tasks, which say where loss values come from. Each is loaded when it is first used."""

import pkgutil
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

from fl_opzo.errors import InputError
from fl_opzo.settings.data import DataOptions
from fl_opzo.settings.options import FOR_MODULES, Settings, values_of
from fl_opzo.tasks.base import Site, Task
from fl_opzo.tasks.local import with_local

FOR_SITES = ("seed", "loss", "columns", "epsilon", "delta", "noise-seed")  # besides the data options


class TaskKind(NamedTuple):
    option: str  # that names its input, in a run's settings and in a deployed node's config
    location: str  # of its class, as module:name
    defaults: Mapping[str, Any] = {}  # the options whose default is another for this task

    def load(self) -> type[Task]:
        return cast(type[Task], pkgutil.resolve_name(self.location))


TASKS = {
    "functions": TaskKind("problem", "fl_opzo.tasks.functions.task:FunctionTask"),
    "modules": TaskKind("task", "fl_opzo.tasks.modules.task:ModuleTask", FOR_MODULES),
    "tables": TaskKind("data", "fl_opzo.tasks.tables.task:TableTask"),
    "private": TaskKind("data", "fl_opzo.tasks.private.task:PrivateTask"),
}
INPUTS = tuple(dict.fromkeys(entry.option for entry in TASKS.values()))


def open_site(settings: Settings) -> Site:
    for entry in TASKS.values():
        if getattr(settings, entry.option):
            site = open_table(settings) if entry.option == "data" else entry.load().open(settings)
            return with_local(site, settings.local)
    raise InputError("Nothing to train on. Name data files or a folder, a problem file with --problem, or a --task.")


def open_table(settings: Settings, sources: Sequence[Any] = ()) -> Site:
    """`sources` take the place of the settings' data, and may be DataFrames."""
    task: Any = TASKS["private" if settings.epsilon else "tables"].load()
    site: Site = task.open(settings, sources)
    return site


def site_options(settings: Settings) -> dict[str, Any]:
    """What a node needs to open its site. A deployed node takes the inputs from its own config instead."""
    own = {name: value for name, value in values_of(settings).items() if name in (*INPUTS, *FOR_SITES, "local")}
    return values_of(settings, DataOptions) | own
