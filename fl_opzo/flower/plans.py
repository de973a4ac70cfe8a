"""How a Strategy comes by its nodes and its run, once it has a Grid."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

from flwr.app import ArrayRecord, ConfigRecord
from flwr.serverapp import Grid

from fl_opzo.arrays import Arrays, Floats
from fl_opzo.errors import InputError
from fl_opzo.flower import arrays
from fl_opzo.flower.exchange import Configs
from fl_opzo.flower.log import FlowerLog
from fl_opzo.flower.nodes import Nodes
from fl_opzo.problem.domains import Domain
from fl_opzo.problem.problem import Meaning
from fl_opzo.runs.opening import open_run
from fl_opzo.runs.run import Run
from fl_opzo.settings.options import FOR_MODULES, METHODS, Centres, Settings, settings_of, values_of
from fl_opzo.tasks.base import Roster, Task
from fl_opzo.tasks.functions.space import Space, meaning_of
from fl_opzo.tasks.functions.task import FunctionTask
from fl_opzo.tasks.local import with_sites_local
from fl_opzo.tasks.modules.task import ModuleTask

_STATE = "ArrayRecord(model.state_dict()), after model.float() for bfloat16, or ArrayRecord() for the nodes' own start"
_BUDGET = 10_000  # as minimize's
_FOR_MODULES_ALONE = ("batch", "holdout", "perturb", "layer_lams", "gradients")

Split = Callable[[Floats], Arrays]  # a model as it is trained, under the names of the initial arrays
_Made = tuple[Task, dict[str, Any], Split]  # with the arguments that no option can name


class Start(NamedTuple):
    """What Flower's `start` was given, and the Strategy's own centres."""

    arrays: ArrayRecord
    rounds: int | None = None
    timeout: float | None = None
    train_config: ConfigRecord | None = None
    evaluate_config: ConfigRecord | None = None
    centres: Centres | None = None

    @property
    def configs(self) -> Configs:
        return Configs(self.train_config or {}, self.evaluate_config or {})


class Connection(NamedTuple):
    """A run, and the nodes that answer it."""

    nodes: Nodes
    run: Run
    split: Split | None = None  # without one, a model is one array


class Launch(Protocol):
    """What a Strategy was made from: its arguments, a run config, or a run that is open already."""

    @property
    def options(self) -> Mapping[str, Any]:
        """For the log."""

    def open(self, grid: Grid, start: Start) -> Connection | None:
        """Meet the nodes, and begin or resume the run. None if there is nothing left to do."""


@dataclass(frozen=True)
class FromArrays:
    """The constructor's arguments. The start is Flower's initial arrays."""

    options: Mapping[str, Any]
    domain: Domain | None
    scale: float | Sequence[float] | None
    graph: str | Sequence[Sequence[Any]] | None
    observations: Any = None
    likelihood: bool = False

    def settings(self, task: str | None = None, **more: Any) -> Settings:
        """The defaults depend on the nodes' task. Until it is known, the options that were given tell."""
        method = METHODS.get(str(self.options.get("method")).lower())
        hinted = not self.options.keys().isdisjoint(_FOR_MODULES_ALONE) or bool(method and method.modules_only)
        modules = task == ModuleTask.kind if task else hinted
        usual = FOR_MODULES | {"task": "python:call"} if modules else {"budget": _BUDGET}
        return settings_of({**self.options, **more}, usual, prefix="")

    def open(self, grid: Grid, start: Start) -> Connection:
        timing: dict[str, Any] = {"rounds": start.rounds, "round_timeout": start.timeout}
        nodes = Nodes(grid, replace(self.settings(**timing), task=None, centres=start.centres), start.configs)
        roster = nodes.meet()
        makers = {FunctionTask.kind: self._functions, ModuleTask.kind: self._modules}
        if roster.task not in makers:
            raise InputError("Some nodes serve a table, which a run config describes. Use OPZOSA.from_run_config.")
        settings = replace(self.settings(roster.task, **timing), centres=start.centres).checked()
        settings = with_sites_local(settings, roster)
        task, arguments, split = makers[roster.task](settings, roster, arrays.numbers_of(start.arrays))
        log = FlowerLog(lambda home: f"Saved in {home}. Repeat the call with the same out= to resume.")
        return Connection(nodes, open_run(settings, lambda *_: (task, roster), log, arguments), split)

    def _functions(self, settings: Settings, roster: Roster, initial: Arrays) -> _Made:
        if given := [name for name in _FOR_MODULES_ALONE if name in self.options]:
            raise InputError(f"{given[0]} is for nodes that serve a PyTorch model. Leave it out.")
        domain = arrays.pinning(initial, self.domain)
        meaning = meaning_of(roster.clients, self.observations, self.likelihood)
        meaning = meaning if meaning.declared else Meaning.joined(site.meaning for site in roster.descriptions)
        space = Space.of(roster.clients, arrays.flat(initial), domain, self.scale, self.graph, meaning)
        task = FunctionTask(settings, space, [name for site in roster.descriptions for name in site.validated])
        split = arrays.splitter(initial)
        return task, space.arguments, lambda x: split(task.shown(x[None])[0])

    def _modules(self, settings: Settings, roster: Roster, initial: Arrays) -> _Made:
        """Without initial arrays, the first node's module is the start."""
        if self.domain is not None or self.scale is not None or not isinstance(self.graph, str | None):
            raise InputError("A PyTorch model takes no domain, no scale and no list of edges. Leave them out.")
        module, *others = roster.descriptions
        for name, shape in module.shapes.items() if initial else ():
            if name not in initial or initial[name].shape != shape:
                raise InputError(
                    f"The initial arrays have no {name!r} of shape {shape}, which the nodes' model trains. Pass "
                    f"{_STATE}."
                )
            if initial[name].dtype.kind != "f":
                raise InputError(f"The initial array {name!r} holds no real numbers. Pass {_STATE}.")
        x0 = arrays.flat({name: initial[name] for name in module.shapes} if initial else {})
        if initial:
            roster = replace(roster, descriptions=[replace(module, start=x0.astype(module.start.dtype)), *others])
        task = ModuleTask(settings, roster)

        def split(x: Floats) -> Arrays:
            named: Arrays = task.setup.tensors(x)
            return named | {alias: named[name] for alias, name in module.aliases.items()}

        return task, {"x0": x0}, split


@dataclass(frozen=True)
class FromRun:
    """A run whose input was checked before its nodes were started."""

    run: Run

    @property
    def options(self) -> Mapping[str, Any]:
        return values_of(self.run.settings)

    def open(self, grid: Grid, start: Start) -> Connection:
        nodes = Nodes(grid, self.run.settings, start.configs, own=True)
        nodes.meet()
        return Connection(nodes, self.run)
