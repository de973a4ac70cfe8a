"""Private: the tasks, which say where loss values come from. Each is loaded when it is first used."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from fl_opzo.errors import InputError
from fl_opzo.settings.data import DataOptions
from fl_opzo.settings.options import FOR_MODULES, Settings, values_of
from fl_opzo.tasks.base import Site, Task

FOR_SITES = ("seed", "loss", "columns", "epsilon", "delta", "noise-seed")  # besides the data options


class Entry(NamedTuple):
    option: str  # that names its input, in a run's settings and in a deployed node's config
    load: Callable[[], type[Task]]
    defaults: Mapping[str, Any] = {}  # the options whose default is another for this task


def _functions() -> type[Task]:
    from fl_opzo.tasks.functions.task import FunctionTask

    return FunctionTask


def _tables() -> type[Task]:
    from fl_opzo.tasks.tables.task import TableTask

    return TableTask


def _private() -> type[Task]:
    from fl_opzo.tasks.private.task import PrivateTask

    return PrivateTask


def _modules() -> type[Task]:
    from fl_opzo.tasks.modules.task import ModuleTask

    return ModuleTask


TASKS = {
    "functions": Entry("problem", _functions),
    "modules": Entry("task", _modules, FOR_MODULES),
    "tables": Entry("data", _tables),
    "private": Entry("data", _private),
}
INPUTS = tuple(dict.fromkeys(entry.option for entry in TASKS.values()))


def open_site(settings: Settings) -> Site:
    for entry in TASKS.values():
        if getattr(settings, entry.option):
            return open_table(settings) if entry.option == "data" else entry.load().open(settings)
    raise InputError("Nothing to train on. Name data files or a folder, a problem file with --problem, or a --task.")


def open_table(settings: Settings, sources: Sequence[Any] = ()) -> Site:
    """`sources` take the place of the settings' data, and may be DataFrames."""
    task: Any = TASKS["private" if settings.epsilon else "tables"].load()
    site: Site = task.open(settings, sources)
    return site


def site_options(settings: Settings) -> dict[str, Any]:
    """What a node needs to open its site. A deployed node takes the inputs from its own config instead."""
    own = {name: value for name, value in values_of(settings).items() if name in (*INPUTS, *FOR_SITES)}
    return values_of(settings, DataOptions) | own
