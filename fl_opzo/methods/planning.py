"""What a training knows of its run and no checkpoint stores, such as the settings and the clients' names."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.errors import InputError
from fl_opzo.methods.route import ADAPTIVE, DESCENT, FIXED, Facts, Route, route
from fl_opzo.problem.archive import Archive
from fl_opzo.problem.penalty import Penalty
from fl_opzo.problem.problem import ALL_ROWS, Problem, require_room
from fl_opzo.settings.options import SURROGATE, Settings
from fl_opzo.solvers.adaptive.solver import Adaptive
from fl_opzo.solvers.base import Solver
from fl_opzo.solvers.descent.one_point import OnePoint
from fl_opzo.solvers.sphere.fixed import Fixed
from fl_opzo.solvers.surrogate.grid import Grid
from fl_opzo.solvers.surrogate.solver import Surrogate


@dataclass(frozen=True)
class Plan:
    settings: Settings
    task: str
    names: Sequence[str]
    own_solver: Solver | None = None  # a table's or a module's, which the task has prepared
    grid: Grid | None = None  # if some parameters are integers
    stretched: bool = False  # a table's metric has raised some λs
    by_hand: bool = False  # it is a study's

    def problem(self, start: Floats, penalty: Penalty, starts: Floats | None = None, **more: Any) -> Problem:
        """`more` are other fields of the problem."""
        settings, clients = self.settings, len(self.names)
        require_room(self.task, clients, start.size)
        if not settings.traits.personal and np.isfinite(penalty.lam).any():
            raise InputError(f"{settings.method} trains one shared model. Set λ to inf, or use opzosa.")
        if np.isinf(penalty.lam).all():  # one shared model, as a search's baseline is
            penalty = Penalty(penalty.lam, anchor=penalty.anchor)
        if clients == 1 and penalty.anchor is None and not penalty.own_centres:
            if settings.schedule == "paper":
                raise InputError(
                    "--schedule paper sets its steps by the penalty, which one client lacks. Leave it out."
                )
            penalty = Penalty(np.zeros_like(penalty.lam))  # it is zero anyway, and λ must not slow the steps
        if penalty.own_centres:  # one far client could make all that the others have left look negligible
            more["tolerance"] = 0.0
        if starts is not None and (np.isinf(penalty.lam).all() or np.ptp(starts[:, np.isinf(penalty.lam)], 0).any()):
            starts = None  # what is shared starts at their mean
        more |= {"rounds": settings.rounds, "fraction": settings.fraction, "seed": settings.seed}
        return Problem(clients, start, penalty, settings.budget, starts=starts, **more)

    def route(self, problem: Problem, **measured: Any) -> Route:
        penalty = problem.penalty
        facts = Facts(
            self.task,
            problem.clients,
            problem.start.size,
            domain=problem.domain.kind if problem.domain else "",
            infinite=bool(np.isinf(penalty.lam).any()),
            graph=penalty.graph is not None,
            own_centres=penalty.own_centres is not None,
            candidate=problem.fold != ALL_ROWS,
            newcomer=penalty.anchor is not None,
            stretched=self.stretched,
            by_hand=self.by_hand,
            **measured,
        )
        return route(self.settings, facts)

    def solver(self, name: str, archives: tuple[Archive, ...] = ()) -> Solver:
        """The one that a route names, before calibration. `archives` are evaluations that are known already."""
        if name == FIXED:
            return Fixed.of(self.settings)
        if name == SURROGATE:
            return Surrogate(self.grid, archives)
        return self.own_solver or {ADAPTIVE: Adaptive, DESCENT: OnePoint}[name]()
