"""Reads the checkpoints and models of format 1, which stored an object graph by its class names.

Every name and order in this module is that of the files, so none of them may change.
"""

import hashlib
import json
import math
from collections.abc import Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np

from fl_opzo.arrays import Array, Arrays
from fl_opzo.methods import METHODS, working
from fl_opzo.methods.faults import Faults
from fl_opzo.methods.training import Training
from fl_opzo.problem.domains import Ball, Box, Simplex
from fl_opzo.problem.graphs import Graph
from fl_opzo.problem.penalty import Penalty
from fl_opzo.records import Columns, MalformedError, pack
from fl_opzo.runs.checkpoint import Checkpoint, Costs, Identity
from fl_opzo.runs.format2 import STATE_VERSION, StoredProblem, StoredTraining, migrated
from fl_opzo.solvers.adaptive.solver import Adaptive
from fl_opzo.solvers.adaptive.state import StepSums
from fl_opzo.solvers.base import Stage
from fl_opzo.solvers.sphere.fixed import Fixed
from fl_opzo.solvers.sphere.standardized import Standardized
from fl_opzo.tasks.base import Candidate

T = TypeVar("T")

# The columns of packed rows, by the names that they have now.
_MEMORY_NUMBERS = ("curvature", "noise", "quantum", "age", "second_difference", "predicted", "value", "latest")
_MEMORY_VECTORS = ("gradient", "force", "skew", "good")
_EVIDENCE = (
    *("steps", "value_sum", "second_difference_sum", "roughness", "roughness_squares", "skew_products", "skew_squares"),
    *("shift", "capped", "centre_noise", "centre_repeats", "probe_noise", "probe_repeats", "scatter", "pairs"),
    "failed_pairs",
)
_FUNCTION_SCORES = ("calls", "mean", "variance")
_TABLE_SCORES = ("rows", "loss", "squared_difference", "correct")

# The records among a Python call's arguments, with their fields.
_ARGUMENTS: dict[type, tuple[str, tuple[str, ...]]] = {
    Box: ("Box", ("low", "high")),
    Ball: ("Ball", ("radius",)),
    Simplex: ("Simplex", ("geometry",)),
    Graph: ("Graph", ("edges", "weights", "largest_eigenvalue")),
}


def read(archive: Arrays, expected: type[T]) -> T:
    def walk(item: Any) -> Any:
        if isinstance(item, list):
            return [walk(part) for part in item]
        if not isinstance(item, dict):
            return item
        match next(iter(item.items())):
            case "float", text:
                return float(text)
            case "array", [dtype, shape, offset] if np.dtype(dtype).kind in "fiub":
                return np.frombuffer(archive["arrays"], dtype, math.prod(shape), offset).reshape(shape).copy()
            case "tuple", parts:
                return tuple(map(walk, parts))
            case "dict", parts:
                return {key: walk(part) for key, part in parts.items()}
            case "record", [name, fields]:
                return (_BUILDERS.get(name) or _table_class(name))(**{key: walk(one) for key, one in fields.items()})
        raise MalformedError("unknown kind of value")

    try:
        value = walk(json.loads(archive["structure"].tobytes()))
    except (ValueError, TypeError, KeyError, AttributeError, StopIteration, OverflowError, IndexError) as error:
        raise MalformedError(f"{type(error).__name__}: {error}") from error
    if not isinstance(value, expected):
        raise MalformedError("it holds another record")
    return value


def digest(argument: object) -> str:
    """Of x0, the domain, the scale or the graph of a Python call. Later formats keep these digests."""
    chunks: list[bytes] = []

    def walk(item: Any) -> object:
        if isinstance(item, np.ndarray):
            chunks.append(item.tobytes())
            return {"array": [item.dtype.str, item.shape, sum(map(len, chunks[:-1]))]}
        if type(item) in _ARGUMENTS:
            name, fields = _ARGUMENTS[type(item)]
            return {"record": [name, {field: walk(getattr(item, field)) for field in fields}]}
        return {"float": repr(item)} if isinstance(item, float) and not math.isfinite(item) else item

    structure = json.dumps(walk(argument))
    return hashlib.sha256(structure.encode() + b"".join(chunks)).hexdigest()[:12]


def _adaptive(memory: Array, evidence: Array, quiet: bool, hurried: bool, breadth: float, **same: Any) -> Adaptive:
    named: Arrays = {}
    if memory.size:
        numbers, vectors = np.hsplit(memory, [len(_MEMORY_NUMBERS)])
        named = dict(zip(_MEMORY_NUMBERS + _MEMORY_VECTORS, (*numbers.T, *np.hsplit(vectors, 4)), strict=True))
    sums = StepSums(**dict(zip(_EVIDENCE, evidence.tolist(), strict=False)))
    return Adaptive(memory=named, evidence=sums, noiseless=quiet, scarce_rounds=hurried, depth_factor=breadth, **same)


def _solver(kind: str, **own: Any) -> Any:
    """Its fields are working state, which only its own version can use."""
    if working.VERSION != STATE_VERSION:
        return SimpleNamespace(kind=kind)
    if kind == "uncalibrated":
        return Fixed(own["smoothing"], own["local_steps"], own["step"] or 0.0)
    builders: dict[str, Any] = {"adaptive": _adaptive, "standardized": Standardized, "fixed": Fixed}
    return builders[kind](**own)


def _training(schedule: Any, loop: dict[str, Array], stage_start: Array, **same: Any) -> Training:
    if same["stop_reason"]:
        return migrated(StoredTraining(solver=schedule, method=None, kept=loop["x"], **same))
    method: Any = METHODS[same["problem"].method] if working.VERSION == STATE_VERSION else SimpleNamespace
    return migrated(StoredTraining(solver=schedule, method=method(**loop), kept=stage_start, **same))


def _checkpoint(basis: Any, results: dict[str, Any], **same: Any) -> Checkpoint:
    trial_calls, step = (
        results.pop("trial", 0 if results or same["step"] else None),
        _table_step if basis else _function_step,
    )
    steps = {"final" if name == "verdict" else name: step(name, result, results) for name, result in results.items()}
    return Checkpoint(basis=pack(basis) if basis else Columns(), trial_calls=trial_calls, results=steps, **same)


def _function_step(name: str, result: Any, results: dict[str, Any]) -> tuple[Candidate, ...]:
    def scored(rows: Array, **more: Any) -> Candidate:
        return Candidate(float(rows[:, 1].mean()), dict(zip(_FUNCTION_SCORES, rows.T, strict=True)), **more)

    if name == "final":
        return (Candidate(training=result),)
    if name != "verdict":
        return tuple(scored(rows, training=training) for training, rows in zip(*result, strict=True))
    # The file doesn't say which of these is which end of the search, so a doubt about either counts for both.
    ends = results["search"][0]
    return tuple(scored(rows, short=bool(ends[0].warnings or ends[-1].warnings)) for rows in result)


def _table_step(name: str, result: Any, results: dict[str, Any]) -> tuple[Candidate, ...]:
    if name != "final":
        return tuple(Candidate(loss) for loss in result)
    final, sums, short = result
    lam = final.problem.penalty.lam
    chosen = "alone" if not lam.any() else "shared" if np.isinf(lam).all() else ""
    names: Sequence[str] = list(dict.fromkeys([chosen, "alone", "shared"]))
    return tuple(
        Candidate(
            float(own[:, 1].sum() / own[:, 0].sum()) if own[:, 0].any() else math.nan,
            dict(zip(_TABLE_SCORES, own.T, strict=True)),
            short=model in short,
            training=final if model == chosen else None,
        )
        for model, own in zip(names, sums.swapaxes(0, 1), strict=False)
    )


def _table_class(name: str) -> Any:
    """Late, since these import pandas."""
    from fl_opzo.data.schema.schema import Encoding, Schema
    from fl_opzo.tasks.tables.model import TableModel
    from fl_opzo.tasks.tables.site import TableSetup

    return {"Encoding": Encoding, "Schema": Schema, "TableSetup": TableSetup, "TableModel": TableModel}[name]


_BUILDERS: dict[str, Any] = {
    **{name: cls for cls, (name, _) in _ARGUMENTS.items()},
    **dict.fromkeys(("Opzosa", "Admm", "MirrorDescent"), dict),
    "FedZo": lambda models: {"x": models},
    "Penalty": Penalty,
    "Problem": StoredProblem,
    "Stage": Stage,
    **{name: partial(_solver, name.lower()) for name in ("Standardized", "Fixed", "Uncalibrated", "Adaptive")},
    "Training": _training,
    "Identity": Identity,
    "Faults": Faults,
    "Costs": Costs,
    "Checkpoint": _checkpoint,
}
