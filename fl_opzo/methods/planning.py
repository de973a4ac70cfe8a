"""From settings to a training: which method, and which solver."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.errors import InputError
from fl_opzo.methods.training import Training
from fl_opzo.problem.domains import Domain
from fl_opzo.problem.graphs import Graph, from_edges, shaped
from fl_opzo.problem.names import in_order
from fl_opzo.problem.penalty import Penalty
from fl_opzo.problem.problem import ALL_ROWS, Problem
from fl_opzo.settings.edges import edges_of, read_edges
from fl_opzo.settings.options import FOR_INFINITE_LAM, GRAPH_SHAPES, USUAL_METHOD, Settings
from fl_opzo.solvers.base import Solver
from fl_opzo.solvers.sphere.fixed import Fixed, Uncalibrated

_USUAL_ROUNDS, _CALIBRATION = 500, 64  # a baseline's rounds, and the most evaluations that come before them
_LARGEST_DENSE_GRAPH = 500  # clients, up to which ADMM can take over on a graph: its step needs W's eigenvectors
MOST_NUMBERS = 50_000_000  # clients × parameters, over the folds that train at once; a run holds about 15 times as many


def plan(
    settings: Settings,
    automatic: Solver,
    clients: int,
    start: Floats,
    penalty: Penalty,
    *,
    domain: Domain | None = None,
    scale: Floats | None = None,
    fold: int = ALL_ROWS,
    tolerance: float = Problem.tolerance,
    starts: Floats | None = None,
) -> Training:
    """`automatic` is the solver for this kind of loss, unless the settings ask for another."""
    require_room(clients, start.size)
    method, solver, traits = settings.method or USUAL_METHOD, automatic, settings.traits
    successor = ""
    if not traits.personal and np.isfinite(penalty.lam).any():
        raise InputError(f"{method} trains one shared model. Set λ to inf, or use opzosa for personal models.")
    if clients == 1 and penalty.anchor is None:  # the penalty is zero, so λ must not slow the steps
        penalty = Penalty(np.zeros_like(penalty.lam))
    if traits.baseline:
        usual = (settings.budget - _CALIBRATION) // 2 // (settings.rounds or _USUAL_ROUNDS)
        steps = 1 if traits.one_step else settings.local_steps or max(1, usual)
        kind = Fixed if settings.smoothing and settings.step else Uncalibrated
        solver = kind(settings.smoothing or 0.0, steps, settings.step)
    elif settings.schedule == "paper":
        assert settings.smoothing and settings.local_steps
        if clients == 1 and penalty.anchor is None:
            raise InputError("--schedule paper sets its steps by the penalty, which one client lacks. Leave it out.")
        solver = Fixed(settings.smoothing, settings.local_steps)
    elif solver.method and settings.method is None and penalty.graph is None:
        method = solver.method
    elif np.isinf(penalty.lam).any():
        method = FOR_INFINITE_LAM
    elif settings.method is None and (penalty.graph is None or clients <= _LARGEST_DENSE_GRAPH):
        successor = FOR_INFINITE_LAM
    problem = Problem(
        clients=clients,
        start=start,
        penalty=penalty,
        budget=settings.budget,
        method=method,
        rounds=settings.rounds,
        domain=domain,
        scale=scale,
        fraction=settings.fraction,
        seed=settings.seed,
        fold=fold,
        tolerance=tolerance,
        open_method=settings.method is None and penalty.graph is None,
        starts=starts if np.isfinite(penalty.lam).all() else None,  # one shared model starts at their mean
        successor=successor,
    )
    return Training.begin(problem, solver)


def require_room(clients: int, parameters: int, folds: int = 1) -> None:
    """Refuse models that would fill the memory, before any is made."""
    if clients * parameters * folds > MOST_NUMBERS:
        raise InputError(
            f"{clients:,} client(s) × {parameters:,} parameters{f' × {folds} folds' * (folds > 1)} pass the limit of "
            f"{MOST_NUMBERS:,} numbers. Use fewer clients or a smaller model. A table's model has a parameter for "
            "each feature and each level of a category, times the classes of softmax: --drop the widest columns."
        )


def graph_of(graph: Any, clients: Sequence[str]) -> Graph:
    """From a shape's name, an edge-list file or a list of edges. A shape follows the order of `clients`."""
    ordered = in_order(clients)
    if isinstance(graph, str) and graph in GRAPH_SHAPES:
        place = {name: index for index, name in enumerate(ordered)}
        return shaped(graph, np.array([place[name] for name in clients]))
    if isinstance(graph, str | Path):
        return from_edges(read_edges(Path(graph), clients), ordered, str(graph))
    return from_edges(edges_of(graph), ordered, "graph")
