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
from fl_opzo.problem.names import known_by_numbers
from fl_opzo.runs.calls import named_history, run_for, stored_clients, stored_path
from fl_opzo.runs.folder import CONFIG, RunFolder, is_run, read_summary, tensor_files
from fl_opzo.runs.run import Run, config_of
from fl_opzo.settings.lams import Lams
from fl_opzo.settings.options import FOR_MODULES, MODULES_LAM, Settings, parse
from fl_opzo.settings.text import read_toml
from fl_opzo.tasks.base import Roster
from fl_opzo.tasks.modules import files
from fl_opzo.tasks.modules.copies import assign, digest_without, tensors_of, trained_copy, unmerged_copy
from fl_opzo.tasks.modules.site import Given, ModuleSite
from fl_opzo.tasks.modules.task import ModuleTask
from fl_opzo.tasks.verdict import ALONE, SHARED

Lam = float | Mapping[str, float]

_NEWCOMER = "newcomer"
_FOR_A_NEWCOMER = ("budget", "batch", "perturb", "gradients", "seed")  # of the run's options


@dataclass(frozen=True)
class _Source:
    """What a run's result and its baselines share."""

    given: Given  # with an unmerged copy of the model, and no data
    tensors: Mapping[str, Callable[[], Arrays]]  # by the path of their file
    numbers: Mapping[str, str]  # further names of the clients
    config: Mapping[str, Any]
    lacks_loss: bool


@dataclass(frozen=True)
class Result:
    lam: Lam
    evaluations: int  # the most passes that any client used for one model
    rounds: int
    # lam, round, evaluations, bytes and objective; held_out_loss and held_out_accuracy, or None in most rounds
    history: list[dict[str, Any]] = field(repr=False)
    stop_reason: str
    warnings: list[str]
    path: list[dict[str, Any]] = field(
        repr=False
    )  # after tune: lam, validation_score, standard_error, accuracy, chosen
    verdict: str
    solver: str
    method: str
    _source: _Source = field(repr=False)
    _paths: Mapping[str, str] = field(repr=False)  # by client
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

    def adapt(self, dataset: Any, budget: int | None = None) -> nn.Module:
        """A module for a client that wasn't in the run: trained from the mean, and pulled toward it by the run's λ.

        It takes the run's budget, unless it is given another. What was shared stays as it is.
        """
        source, mean = self._source, self._mean()
        if source.lacks_loss:
            raise InputError("The run had a loss of your own, which isn't stored. Give it to load as loss=.")
        start = unmerged_copy(source.given.model)
        parameters = dict(start.named_parameters())
        assign(start, {name: value for name, value in mean.items() if name in parameters})
        values = {name: source.config.get(name) for name in _FOR_A_NEWCOMER} | lam_options(self.lam) | {"holdout": 0}
        settings = _settings(values | ({} if budget is None else {"budget": budget}))
        site = ModuleSite(source.given._replace(model=start, datasets={_NEWCOMER: dataset}), 0, settings.seed)
        task = ModuleTask(settings, roster := Roster.of(site), newcomer=True)
        if task.shares_everything:
            return self.model()
        run = complete(Run.begin(task, roster, Callback(None, None)), site)
        _warn(run.summary["warnings"], 3)
        return trained_copy(start, run.outcome.files[files.paths([_NEWCOMER])[0]].tensors())

    def _mean(self) -> Arrays:
        """Its norms have the statistics of all the clients' inputs together."""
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
    callback, settings = values.pop("callback", None), _settings(values)
    site, home = ModuleSite(given, settings.holdout, settings.seed), Path(settings.out or "").resolve()
    if site.numbers and known_by_numbers(site.clients, stored_clients(settings)):
        site = site.numbered
    roster, place = Roster.of(site), {name: index for index, name in enumerate(site.clients)}
    task, order = ModuleTask(settings, roster, candidates), np.array([place[name] for name in site.given_order])
    run = run_for(task, roster, {"lams": repr(list(candidates))}, Callback(callback, order, task.shown))
    if isinstance(run, Run):
        summary, path = complete(run, site).summary, run.outcome.path
        tensors = {name: file.tensors for name, file in run.outcome.files.items()}
    else:
        summary, path, tensors = run, stored_path(home), _read(home, run, site.network.original)
    rows = run.journal.history if isinstance(run, Run) and not run.folder else RunFolder(home).history()
    for row, lams in zip(path, sorted(set(candidates)), strict=False):
        row["lam"] = dict(lams.groups) or lams.lam
    _warn(summary["warnings"], 4)
    bare = given._replace(model=site.network.original, datasets=None, test=None)
    return _result(summary, rows, path, _Source(bare, tensors, site.numbers, config_of(settings), lacks_loss=False))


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
    if summary.get("rest_digest", rest := digest_without(model, names)) != rest:
        text = (
            f"The model's frozen parameters or buffers aren't those of the run in {home}, so its outputs will differ."
        )
        summary["warnings"].append(f"{text} Load the same weights, or make it under the same seed.")
        _warn(summary["warnings"][-1:], 4)
    lacks_loss = bool(summary.get("own_loss")) and given.loss is None
    source = _Source(given._replace(model=model), tensors, {}, read_toml(home / CONFIG), lacks_loss)
    return _result(summary, RunFolder(home).history(), stored_path(home), source)


def _settings(values: Mapping[str, Any]) -> Settings:
    given = {name: value for name, value in values.items() if value is not None}
    return parse(Settings, FOR_MODULES | given | {"task": "python:call"}, prefix="").checked()


def _read(home: Path, summary: Mapping[str, Any], model: nn.Module) -> dict[str, Callable[[], Arrays]]:
    """All files at once, since the folder may change. Compiling a module changes its tensors' names."""
    own, found = tensors_of(model), {}
    names = {files.plain(name): name for name in own}
    for path in tensor_files(summary):
        tensors = {files.plain(name): x for name, x in files.read(home / path).items()}
        for name, x in tensors.items():
            if name not in names or own[names[name]].shape != x.shape:
                raise InputError(
                    f"{home / path} has {name!r} of shape {x.shape}, and the model doesn't. Give the run's."
                )
        found[path] = {names[name]: x for name, x in tensors.items()}
    return {path: partial(dict, tensors) for path, tensors in found.items()}


def _result(
    summary: dict[str, Any], rows: Sequence[Sequence[Any]], path: list[dict[str, Any]], source: _Source
) -> Result:
    clients = [files.client_of(name) for name in summary["model_files"]]

    def of(own: Mapping[str, Any], baseline: str) -> Result:
        return Result(
            lam={glob: float(lam) for glob, lam in own["layer_lams"].items()} or float(own["lam"]),
            evaluations=own["evaluations_per_client"],
            rounds=own["rounds"],
            history=named_history([row for row in rows if not baseline or row[-1] == own["candidate"]]),
            stop_reason=own["stop_reason"],
            warnings=own["warnings"],
            path=[] if baseline else path,
            verdict=own["verdict"]["text"],
            solver=summary["solver"],
            method=own.get("method", summary["method"]),
            _source=source,
            _paths=dict(zip(clients, files.paths(clients, baseline), strict=True)),
        )

    baselines = {name: of(own, name) for name, own in summary.get("baselines", {}).items()}
    return replace(of(summary, ""), alone=baselines.get(ALONE), shared=baselines.get(SHARED))


def _means_for(name: str) -> str:
    """The name of a norm's means, from that of its variances."""
    return name.removesuffix("var") + "mean" if name.rpartition(".")[2] == "running_var" else ""


def _warn(texts: Sequence[str], level: int) -> None:
    for text in texts:
        warnings.warn(text, RunWarning, stacklevel=level)
