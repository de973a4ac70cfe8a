"""All that knows of earlier formats. It builds today's records in memory, where a folder is opened.

Format 1 stored an object graph by its class names. Format 2 stored columns, as we still do, but a training's lasting
record and its working state were one. Of both, only the lasting record is read, so an interrupted run calibrates again
and goes on from its models. Format 3 had each task's own kind of scores, and other steps for private runs.

Every name in this module is that of the files, so none may change.
"""

import hashlib
import json
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import fields, make_dataclass, replace
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any, TypeVar, cast

import numpy as np

from fl_opzo.arrays import Arrays, Floats, Ints
from fl_opzo.methods.diagnosis import Cause
from fl_opzo.methods.faults import Faults
from fl_opzo.methods.route import Route
from fl_opzo.methods.training import Training
from fl_opzo.problem.archive import Archive
from fl_opzo.problem.domains import Ball, Box, Simplex
from fl_opzo.problem.graphs import Graph
from fl_opzo.problem.penalty import Penalty
from fl_opzo.problem.problem import Problem
from fl_opzo.records import Columns, Kinds, MalformedError, pack, record, unpack
from fl_opzo.runs.checkpoint import Checkpoint, Costs, Identity
from fl_opzo.settings.options import PS, Settings
from fl_opzo.tasks.modules.records import COHORTS
from fl_opzo.tasks.private.gate import cost_of
from fl_opzo.tasks.scores import Candidate, Scores

T = TypeVar("T")


def stored_record(found: int, columns: Columns, expected: type[T]) -> T:
    """From the content of an .npz file of the format that was `found`."""
    if found == 1:
        old = _object_graph(columns.arrays)
        value = _checkpoint(old) if isinstance(old, SimpleNamespace) and old.kind == "checkpoint" else old
        if not isinstance(value, expected):
            raise MalformedError("it holds another record")
        return value
    if expected is not Checkpoint:
        return unpack(expected, columns)
    return cast(T, _checkpoint(unpack(_checkpoint_class(_Training2 if found == 2 else Training), columns)))


def has_former_solver(found: int, values: dict[str, list[Any]]) -> bool:
    """Whether a checkpoint of format 3 has the working state of a solver whose variables have changed since."""
    kinds = {kind for name, column in values.items() if name.endswith(".working.solver:kind") for kind in column}
    return found == 3 and not kinds.isdisjoint(("paired", "one-point", "fixed"))


def summary(stored: dict[str, Any]) -> dict[str, Any]:
    """With the keys of every summary.json."""
    return {"solver": PS, "route": None, "lam_varies": False, "population": None, "privacy": None} | stored


def config(stored: dict[str, Any], clients: Sequence[str]) -> dict[str, Any]:
    """A run's options. A private run of format 3 declared no clients, but their names are public by now."""
    entry, columns = "/".join(stored.get("client", ())), stored.get("columns", {})
    if "epsilon" in stored and "data" in stored and entry and entry.casefold() not in map(str.casefold, columns):
        return stored | {"columns": columns | {entry: {"levels": list(clients)}}}
    return stored


def steps(stored: dict[str, Any]) -> dict[str, Any]:
    """A config that a run wrote. Before `noise` was among its keys, a module's passes were paired whatever it said."""
    written = {"task", "perturb", "solver", "schedule", "fraction", "quorum"} <= stored.keys()
    return stored | {"paired": True} if written and "noise" not in stored else stored


def site_of(site: Any, stored: Checkpoint) -> Any:
    """The site as the stored run knows it. Format 2 named a partitioner's clients by number, and not by natural id."""
    if "0" in stored.identity.clients and not set(site.clients) <= set(stored.identity.clients):
        return getattr(site, "numbered", site)
    return site


def settings_for(stored: Checkpoint, settings: Settings) -> Settings:
    """Before clients took turns in cohorts, a module's default budget was the same for any fraction."""
    if not settings.fitted or COHORTS in stored.basis.values:
        return settings
    return replace(settings, budget=stored.identity.settings["budget"], rounds=stored.identity.settings.get("rounds"))


def fingerprint_for(stored: Checkpoint, now: dict[str, str]) -> dict[str, str]:
    """Such a run had a digest of every client's data set, where there is now one of a sample."""
    if stored.identity.settings["fraction"] == 1 or COHORTS in stored.basis.values:
        return now
    of_data = ("the data set of ", "the test set of ")
    return {name: digest for name, digest in stored.identity.fingerprint.items() if name.startswith(of_data)} | now


def unnamed_ledger(flower_home: Path, data: Sequence[str]) -> Path:
    """Where a site of format 3 kept its ledger, if its node config named none."""
    files = repr([str(Path(path).expanduser().resolve()) for path in data])
    return flower_home / "fl-opzo" / f"ledger-{hashlib.sha256(files.encode()).hexdigest()[:16]}.jsonl"


# Studies. Format 2 stored no trial's id: a client's k-th trial had `_trial_id`.


def told_entry(entry: dict[str, Any], clients: Sequence[str], counts: Counter[str], *, checked: bool) -> dict[str, Any]:
    """Of told.jsonl. `counts` has each client's earlier entries. Lines were `checked` by a sum from format 3 on."""
    entry = {name: value for name, value in entry.items() if name != "round_began"}
    return entry if checked else entry | {"trial": _trial_id(clients, entry["client"], counts[entry["client"]])}


def used_trials(state: Checkpoint, clients: Sequence[str]) -> tuple[int, ...]:
    """Those that a study's checkpoint has taken in, if it doesn't list them: one for each call."""
    calls = dict(zip(state.identity.clients, state.faults.calls.tolist(), strict=True))
    return tuple(_trial_id(clients, name, k) for name in clients for k in range(calls.get(name, 0)))


def _trial_id(clients: Sequence[str], name: str, earlier: int) -> int:
    return earlier * len(clients) + clients.index(name) + 1


# Checkpoints


def _checkpoint(old: Any) -> Checkpoint:
    results = {name: tuple(map(_candidate, candidates)) for name, candidates in old.results.items()}
    today = {"survey_calls": old.trial_calls, "results": results, "trainings": tuple(map(_training, old.trainings))}
    state = Checkpoint(**_shared_fields(old, Checkpoint, **today))
    state = replace(state, identity=replace(state.identity, settings=steps(state.identity.settings)))
    if "epsilon" in state.identity.settings:
        return _started_over(state, old.results)
    return state if "task" in state.identity.settings else _with_path_steps(state)


def _candidate(old: Any) -> Candidate:
    start = {name.removeprefix("start_"): sums for name, sums in old.scores.items() if name.startswith("start_")}
    today = {
        "scores": _scores(old.scores),
        "start": _scores(start),
        "training": old.training and _training(old.training),
    }
    return Candidate(**_shared_fields(old, Candidate, **today))


def _scores(old: Arrays) -> Scores:
    sums: tuple[Any, ...]
    if "calls" in old:  # a function's
        sums = old["calls"], old["calls"] * old["mean"], 0, old["variance"]
    elif "examples" in old:  # a module's
        sums = old["examples"], old["loss"], old["correct"]
    elif "rows" in old:  # a table's
        sums = old["rows"], old["loss"], old["correct"], old["squared_difference"]
    elif "loss" in old:  # a table's, for each fold of each client
        sums = np.ones(len(old["loss"])), old["loss"]
    else:
        return Scores.none()
    return Scores.of(len(sums[0]), np.arange(len(sums[0])), *sums)


def _training(old: Any) -> Training:
    """The first of its warnings told its cause."""
    training = old if isinstance(old, Training) else _lasting_record(old)
    if not (training.cause and training.warnings):
        return training
    return replace(training, shortfall=training.warnings[0], warnings=training.warnings[1:])


def _lasting_record(old: Any) -> Training:
    """Of a training of format 1 or 2."""
    problem, method, solver = Problem(**_shared_fields(old.problem, Problem)), old.problem.method, old.solver.kind
    warnings = old.warnings or getattr(old, "standing", ())
    return Training(
        **_shared_fields(old, Training, problem=problem, warnings=warnings),
        route=Route(_ROUTES.get(solver, solver), method, "An earlier version chose the solver and the method."),
        models=problem.inside(old.kept if old.method is None else getattr(old.method, _MODELS[method])),
        cause=Cause.UNJUDGED if warnings else Cause.NONE,
        archives=getattr(old.solver, "archives", ()),
    )


def _with_path_steps(state: Checkpoint) -> Checkpoint:
    """Format 1 searched functions in two steps: both ends with any given λs, and then the usual λs.

    Today there is a step for the ends, and one for each λ between. Unfinished trainings between the ends are dropped.
    """
    results = dict(state.results)
    if first := results.pop("search", ()):
        between = enumerate((*first[1:-1], *results.pop("search-between", ())), 1)
        results |= {"ends": (first[0], first[-1])} | {f"path-{number}": (one,) for number, one in between}
    if state.step == "search":
        return replace(state, step="ends", trainings=(state.trainings[0], state.trainings[-1]))
    return replace(state, results=results)


# The most that a private release took of the run's cost: the count, a look at the columns, the covariance, and all
# residuals.
_COUNT, _LOOK, _COVARIANCE, _RESIDUALS = 0.03, 0.04, 0.12, 0.04


def _started_over(state: Checkpoint, replies: dict[str, Any]) -> Checkpoint:
    """A private run's stored replies answer steps that are no longer taken. It keeps the cost that it has left."""
    from fl_opzo.tasks.private.task import Basis

    basis = replace(unpack(Basis, state.basis), share=max(1 - _spent_share(state, replies), 0.0))
    identity = replace(state.identity, settings=config(state.identity.settings, state.identity.clients))
    return replace(state, identity=identity, basis=pack(basis), results={})


def _spent_share(state: Checkpoint, replies: dict[str, Any]) -> float:
    """At most, with a release whose reply was lost. The k-th of K steps took a part k/(1 + … + K) of what was left."""
    settings, rounds = state.identity.settings, state.costs.rounds
    looks = len(replies) - 2 - rounds  # the admission and the count come first
    if looks < 0:
        return _COUNT
    before = _COUNT + _LOOK * (looks - 1) + _COVARIANCE
    if not rounds:
        return before + max(_COVARIANCE, 2 / (1 + (settings.get("rounds") or 12)) / (settings.get("rounds") or 12))
    rows = float(replies["releases-1"][0].scores["sums"].mean())
    parameters = replies[f"releases-{2 + looks}"][0].scores["sums"].shape[1]
    signal = max(rows * cost_of(settings["epsilon"], settings["delta"]) / parameters, 1.0)
    steps = settings.get("rounds") or min(int(np.rint(12 * signal**0.25)), 30)
    return before + _RESIDUALS + (1 - before) * (rounds + 1) * (rounds + 2) / (steps * (steps + 1))


# The classes that formats 2 and 3 are read as


def _class(kind: str, *own: Any) -> Any:
    return make_dataclass("Stored", own, namespace={"kind": kind}, frozen=True, eq=False)


def _shared_fields(source: Any, target: type, **changed: Any) -> dict[str, Any]:
    return {one.name: getattr(source, one.name) for one in fields(target) if hasattr(source, one.name)} | changed


# By the kind of a solver, today's name for it where that differs. By that of a method, the field of its result.
_ROUTES = {"uncalibrated": "fixed", "noise-test": "descent", "one-point": "descent", "paired": "descent"}
_MODELS = dict.fromkeys(("opzosa", "admm", "mirror-descent"), "average") | {
    "newton": "result",
    "fedzo": "x",
    "proximal": "x",
}
_SOLVERS = Kinds(
    *map(_class, ("adaptive", "standardized", "fixed", *_ROUTES)),
    _class("surrogate", ("archives", tuple[Archive, ...])),
)
_METHODS = Kinds(*(_class(kind, (result, Floats)) for kind, result in _MODELS.items()))


@record
class _Problem2(Problem):
    method: str = ""


@record
class _Training2:
    problem: _Problem2
    solver: Annotated[Any, _SOLVERS]
    method: Annotated[Any, _METHODS] | None  # None once it has stopped
    kept: Floats  # then the result
    spent: Ints
    values: Floats
    round: int
    bytes: int
    first_objective: float
    objective: float
    stop_reason: str
    warnings: tuple[str, ...]
    excess: float = 0.0
    standing: tuple[str, ...] = ()  # the warnings from before the budget was raised


def _checkpoint_class(training: Any) -> Any:
    candidate = _class(
        "",
        *(("loss", float), ("scores", Arrays), ("short", bool), ("training", training | None)),
        *(("excess", float, 0.0), ("warnings", tuple[str, ...], ())),
    )
    return _class(
        "",
        *(
            ("identity", Identity),
            ("basis", Columns),
            ("faults", Faults),
            ("costs", Costs),
            ("trial_calls", int | None),
        ),
        *(("step", str), ("history_bytes", int), ("resumed_from_round", int)),
        ("results", dict[str, tuple[candidate, ...]]),  # type: ignore[valid-type]
        ("trainings", tuple[training, ...]),
    )


# Format 1


def _object_graph(arrays: Arrays) -> Any:
    """Only the classes that `_built` knows are made."""

    def walk(item: Any) -> Any:
        if isinstance(item, list):
            return [walk(part) for part in item]
        if not isinstance(item, dict):
            return item
        match next(iter(item.items())):
            case "float", text:
                return float(text)
            case "array", [dtype, shape, offset] if np.dtype(dtype).kind in "fiub":
                return np.frombuffer(arrays["arrays"], dtype, math.prod(shape), offset).reshape(shape).copy()
            case "tuple", parts:
                return tuple(map(walk, parts))
            case "dict", parts:
                return {key: walk(part) for key, part in parts.items()}
            case "record", [name, parts]:
                return _built(name, {key: walk(part) for key, part in parts.items()})
        raise MalformedError("unknown kind of value")

    try:
        return walk(json.loads(arrays["structure"].tobytes()))
    except (ValueError, TypeError, KeyError, AttributeError, StopIteration, OverflowError, IndexError) as error:
        raise MalformedError(f"{type(error).__name__}: {error}") from error


def _built(name: str, parts: dict[str, Any]) -> Any:
    """Today's record if it has the same fields. Anything else gets the form that format 2 is read as."""
    from fl_opzo.data.schema.schema import Encoding, Schema
    from fl_opzo.tasks.tables.model import TableModel
    from fl_opzo.tasks.tables.setup import TableSetup

    old = SimpleNamespace(**parts)
    for same in (Box, Ball, Simplex, Graph, Penalty, Identity, Faults, Costs, Encoding, Schema, TableSetup, TableModel):
        if name == same.__name__:
            return same(**_shared_fields(old, same))
    old.kind = name.lower()
    if name == "FedZo":
        old.x = old.models
    elif name == "Training":
        old.solver, old.kept, old.method = old.schedule, old.loop.x, None if old.stop_reason else old.loop
    elif name == "Checkpoint":
        results, step = old.results, _table_step if old.basis else _function_step
        old.trial_calls = results.pop("trial", 0 if results or old.step else None)
        old.results = {"final" if name == "verdict" else name: step(name, results) for name in results}
        old.basis = pack(old.basis) if old.basis else Columns()
    return old


def _old_candidate(loss: float = math.nan, scores: Arrays | None = None, **more: Any) -> SimpleNamespace:
    return SimpleNamespace(**{"loss": loss, "scores": scores or {}, "training": None} | more)


def _function_step(name: str, results: dict[str, Any]) -> list[SimpleNamespace]:
    def scored(rows: Floats, **more: Any) -> SimpleNamespace:
        return _old_candidate(
            float(rows[:, 1].mean()), dict(zip(("calls", "mean", "variance"), rows.T, strict=True)), **more
        )

    if name == "final":
        return [_old_candidate(training=results[name])]
    if name != "verdict":
        return [scored(rows, training=training) for training, rows in zip(*results[name], strict=True)]
    # The file doesn't say which of these is which end of the search, so a doubt about either counts for both.
    ends = results["search"][0]
    return [scored(rows, short=bool(ends[0].warnings or ends[-1].warnings)) for rows in results[name]]


def _table_step(name: str, results: dict[str, Any]) -> list[SimpleNamespace]:
    if name != "final":
        return [*map(_old_candidate, results[name])]
    final, sums, short = results[name]
    lam = final.problem.penalty.lam
    chosen = "alone" if not lam.any() else "shared" if np.isinf(lam).all() else ""
    return [
        _old_candidate(
            float(own[:, 1].sum() / own[:, 0].sum()) if own[:, 0].any() else math.nan,
            dict(zip(("rows", "loss", "squared_difference", "correct"), own.T, strict=True)),
            short=model in short,
            training=final if model == chosen else None,
        )
        for model, own in zip(dict.fromkeys([chosen, "alone", "shared"]), sums.swapaxes(0, 1), strict=False)
    ]
