"""A PyTorch run from Python, and its result: fresh, or read from its folder."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import nn

from fl_opzo.api.engines import complete
from fl_opzo.api.results import Callback
from fl_opzo.arrays import Arrays
from fl_opzo.errors import InputError, RunWarning, suggestion
from fl_opzo.problem.names import places
from fl_opzo.problem.problem import MOST_NUMBERS
from fl_opzo.runs import migrate
from fl_opzo.runs.checkpoint import Checkpoint
from fl_opzo.runs.folder import CONFIG, RunFolder, is_run, read_summary, tensor_files
from fl_opzo.runs.journal import Observer
from fl_opzo.runs.opening import config_of, open_run
from fl_opzo.runs.results import FinishedRun
from fl_opzo.settings.lams import Lams
from fl_opzo.settings.options import FOR_MODULES, MODULES_LAM, Settings, settings_of
from fl_opzo.settings.text import read_toml
from fl_opzo.tasks.base import Roster, Task
from fl_opzo.tasks.local import name_of, with_local
from fl_opzo.tasks.modules import files
from fl_opzo.tasks.modules.copies import assign, digest_without, tensors_of, trained_copy, unmerged_copy
from fl_opzo.tasks.modules.site import Given, ModuleSite
from fl_opzo.tasks.modules.task import ModuleTask
from fl_opzo.tasks.verdict import ALONE, SHARED

Lam = float | Mapping[str, float]

_NEWCOMER = "newcomer"
_FOR_A_NEWCOMER = ("budget", "batch", "perturb", "gradients", "paired", "noise", "seed")  # of the run's options


@dataclass(frozen=True)
class _Source:
    """What a run's result and its baselines share."""

    given: Given  # with an unmerged copy of the model, and no data
    tensors: Mapping[str, Callable[[], Arrays]]  # by the path of their file
    clients: Sequence[str]  # all, if some have no file
    numbers: Mapping[str, str]  # further names of the clients
    config: Mapping[str, Any]
    lacks_loss: bool


@dataclass(frozen=True)
class Result:
    lam: Lam
    evaluations: int  # the most passes that any client used for one model
    rounds: int
    # lam, round, evaluations, bytes and objective; held_out_loss, _accuracy and each metric, or None in most rounds
    history: list[dict[str, Any]] = field(repr=False)
    stop_reason: str
    warnings: list[str]
    # After tune: lam, validation_score, standard_error, accuracy and chosen.
    path: list[dict[str, Any]] = field(repr=False)
    verdict: str
    solver: str
    method: str
    _source: _Source = field(repr=False)
    _paths: Mapping[str, str] = field(repr=False)  # by client
    _mean_path: str = field(default="", repr=False)  # if clients took turns
    alone: "Result | None" = field(default=None, repr=False)  # after tune, the two baselines
    shared: "Result | None" = field(default=None, repr=False)

    def model(self, client: object = None) -> nn.Module:
        """A client's module, or without a name the mean's, in eval mode. It is a copy that shares no memory."""
        source = self._source
        if client is None:
            return trained_copy(source.given.model, self._mean())
        if (name := source.numbers.get(str(client), str(client))) not in self._paths:
            raise InputError(f"There is no client {client!r}. {suggestion(name, self._paths)}")
        return trained_copy(source.given.model, source.tensors[self._paths[name]]())

    def adapt(self, dataset: Any, budget: int | None = None, lam: Lam | None = None) -> nn.Module:
        """A module for a client that wasn't in the run: trained from the mean, and pulled toward it by the run's λ.

        It takes the run's budget and λ, unless it is given others. What is shared stays as it is, and λ = 0 is plain
        fine-tuning.
        """
        source, mean = self._source, self._mean()
        if source.lacks_loss:
            raise InputError("The run had a loss of your own, which isn't stored. Give it to load as loss=.")
        start = unmerged_copy(source.given.model)
        parameters = dict(start.named_parameters())
        assign(start, {name: value for name, value in mean.items() if name in parameters})
        values = {name: source.config.get(name) for name in _FOR_A_NEWCOMER} | {"holdout": 0}
        values |= lam_options(self.lam if lam is None else lam)
        settings = _settings(values | ({} if budget is None else {"budget": budget}))
        site = ModuleSite(source.given._replace(model=start, datasets={_NEWCOMER: dataset}), 0, settings.seed)
        task = ModuleTask(settings, roster := Roster.of(site), newcomer=True)
        if task.shares_everything:
            return self.model()
        run = complete(open_run(settings, lambda *_: (task, roster), Observer()), site).result()
        _warn(run.summary["warnings"], 3)
        return trained_copy(start, run.tensors[files.paths(files.names_for([_NEWCOMER]))[0]]())

    def _mean(self) -> Arrays:
        """Its norms have the statistics of all the clients' inputs together."""
        if self._mean_path:
            return self._source.tensors[self._mean_path]()
        paths, sums = dict.fromkeys(self._paths.values()), dict[str, Any]()
        for path in paths:
            tensors = {name: x.astype(np.float64) for name, x in self._source.tensors[path]().items()}
            for name, x in tensors.items():
                sums[name] = sums.get(name, 0) + x + tensors.get(_means_for(name), 0) ** 2
        mean = {name: x / len(paths) for name, x in sums.items()}
        return {name: np.asarray(x - mean.get(_means_for(name), 0) ** 2) for name, x in mean.items()}


def lam_options(lam: Lam | None) -> dict[str, Any]:
    """Parameters that no glob matches have the usual λ."""
    return {"lam": lam.get("*", MODULES_LAM), "layer_lams": lam or None} if isinstance(lam, Mapping) else {"lam": lam}


def trained(given: Given, values: dict[str, Any], candidates: Sequence[Lams] = ()) -> Result:
    observer, local = Callback(values.pop("callback", None), None), values.get("local")
    settings = _settings(values | {"local": name_of(local)})
    site = ModuleSite(given, settings.holdout, settings.seed)

    def prepare(settings: Settings, stored: Checkpoint | None) -> tuple[Task, Roster]:
        nonlocal site
        if stored:
            site = migrate.site_of(site, stored)
        task = ModuleTask(settings, roster := Roster.of(site, settings), candidates)
        observer.order, observer.shown = places(site.given_order, site.clients), task.shown
        return task, roster

    run = open_run(settings, prepare, observer, {"lams": repr(list(candidates))})
    complete(run, with_local(site, local))
    finished, model = run.result(), site.network.original
    for row, lams in zip(finished.path, sorted(set(candidates)), strict=False):
        row["lam"] = dict(lams.groups) or lams.lam
    _warn(finished.summary["warnings"], 4)
    tensors = _read(run.stored, finished.summary, model) if run.stored else finished.tensors
    bare = given._replace(model=model, datasets=None, test=None, metrics=None)
    return _result(finished, _Source(bare, tensors, site.clients, site.numbers, config_of(settings), lacks_loss=False))


def stored(home: Path, given: Given) -> Result:
    if (summary := read_summary(home)) is None and is_run(home):
        raise InputError(f"{home} is unfinished. Go on with fl-opzo resume, or repeat the call that began it.")
    if summary is None or "model_files" not in summary:
        raise InputError(f"{home} holds no run of a PyTorch model. Name the folder that out= or --out named.")
    if not isinstance(given.model, nn.Module):
        raise InputError(f"The model is a {type(given.model).__name__}. Give a torch.nn.Module.")
    model = unmerged_copy(given.model)
    tensors = _read(home, summary, model)
    names = next(iter(tensors.values()))().keys()
    for name, parameter in model.named_parameters():
        if parameter.requires_grad != (name in names):  # so that it no longer shares the caller's memory
            parameter.data, parameter.requires_grad = parameter.data.clone(), name in names
    doubts = []
    if summary.get("rest_digest", rest := digest_without(model, names)) != rest:
        doubts.append(
            f"The model's frozen parameters or buffers aren't those of the run in {home}, so its outputs will differ. "
            "Load the same weights, or make it under the same seed."
        )
    _warn(doubts, 4)
    lacks_loss = bool(summary.get("own_loss")) and given.loss is None
    clients = RunFolder(home).load()[0].identity.clients if summary.get("cohort") else ()
    source = _Source(
        given._replace(model=model), tensors, clients, {}, migrate.steps(read_toml(home / CONFIG)), lacks_loss
    )
    return _result(FinishedRun.read(home, doubts), source)


def _settings(values: Mapping[str, Any]) -> Settings:
    return settings_of({**values, "task": "python:call"}, FOR_MODULES, prefix="")


def _read(home: Path, summary: Mapping[str, Any], model: nn.Module) -> dict[str, Callable[[], Arrays]]:
    """All files at once, since the folder may change. Beyond the limit of memory, each when it is asked for."""
    own, found, room = tensors_of(model), dict[str, Callable[[], Arrays]](), MOST_NUMBERS
    names = {files.plain(name): name for name in own}  # compiling a module changes them

    def read(file: Path, written: int | None = None) -> Arrays:
        tensors = {files.plain(name): x for name, x in files.read(file, checked="checksums" in summary).items()}
        if written not in (None, file.stat().st_mtime_ns):
            raise InputError(f"{file} has changed since the run was loaded. Load it again.")
        if sum(x.size for x in tensors.values()) < summary["parameters"]:
            raise InputError(f"{file} lacks some of the run's parameters. Restore it, or train again with force=True.")
        for name, x in tensors.items():
            if name not in names or own[names[name]].shape != x.shape:
                raise InputError(f"{file} has {name!r} of shape {x.shape}, and the model doesn't. Give the run's.")
        return {names[name]: x for name, x in tensors.items()}

    for path in tensor_files(summary):
        if room > 0 or not (home / path).exists():
            found[path] = partial(dict, tensors := read(home / path))
            room -= sum(x.size for x in tensors.values())
        else:
            found[path] = partial(read, (home / path).absolute(), (home / path).stat().st_mtime_ns)
    return found


def _result(run: FinishedRun, source: _Source) -> Result:
    summary = run.summary
    clients = [files.client_of(name) for name in summary["model_files"]]

    def of(own: Mapping[str, Any], baseline: str) -> Result:
        mean = files.path_of_mean(baseline) if summary.get("cohort") else ""
        return Result(
            lam={glob: float(lam) for glob, lam in own["layer_lams"].items()} or float(own["lam"]),
            evaluations=own["evaluations_per_client"],
            rounds=own["rounds"],
            history=[
                {name: x for name, x in row.items() if name != "candidate"}
                for row in run.history
                if not baseline or row["candidate"] == own["candidate"]
            ],
            stop_reason=own["stop_reason"],
            warnings=own["warnings"],
            path=[] if baseline else run.path,
            verdict=own["verdict"]["text"],
            solver=summary["solver"],
            method=own.get("method", summary["method"]),
            _source=source,
            _paths=dict.fromkeys(source.clients, mean)
            | dict(zip(clients, files.paths(summary["model_files"], baseline), strict=True)),
            _mean_path=mean,
        )

    baselines = {name: of(own, name) for name, own in summary.get("baselines", {}).items()}
    return replace(of(summary, ""), alone=baselines.get(ALONE), shared=baselines.get(SHARED))


def _means_for(name: str) -> str:
    """The name of a norm's means, from that of its variances."""
    return name.removesuffix("var") + "mean" if name.rpartition(".")[2] == "running_var" else ""


def _warn(texts: Sequence[str], level: int) -> None:
    for text in texts:
        warnings.warn(text, RunWarning, stacklevel=level)
