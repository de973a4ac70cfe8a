"""The one place that chooses the solver and the method, and says why. It is asked again as the training goes on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.errors import InputError
from fl_opzo.problem.archive import Archive
from fl_opzo.problem.penalty import Penalty
from fl_opzo.problem.problem import Problem, cohort_of, require_room
from fl_opzo.records import record
from fl_opzo.settings.options import AUTO, PS, SURROGATE, Settings
from fl_opzo.solvers import SOLVERS
from fl_opzo.solvers.adaptive.solver import Adaptive
from fl_opzo.solvers.base import Overrides, Solver
from fl_opzo.solvers.descent.solver import Descent
from fl_opzo.solvers.own import Own
from fl_opzo.solvers.sphere.fixed import Fixed
from fl_opzo.solvers.surrogate.grid import Grid
from fl_opzo.solvers.surrogate.solver import Surrogate

TABLES, FUNCTIONS, MODULES = "tables", "functions", "modules"
PRIVATE = "private"  # both the solver and the method of a private run
OWN = "own"  # the user's local step
GRADIENTS = "gradients"  # the reference for modules
STANDARDIZED, FIXED, ADAPTIVE, DESCENT = "standardized", "fixed", "adaptive", "descent"  # the solvers that `ps` names

_FEW, _MOST_FOR_A_SURROGATE = 20, 50  # parameters. A fit's time grows as their cube.
_ENOUGH = 10_000  # evaluations, from which PS catches up with more than a few parameters
_MANY, _PLENTY = 30, 1500  # parameters and evaluations, from which the kind of noise is tested first
_VERY_MANY, _FOR_A_METRIC = 100, 10  # parameters, and the fewest evaluations for each to learn a metric: this, or √n
_FOR_A_DESCENT_ROUND = 48  # evaluations
_LARGEST_DENSE_GRAPH = 500  # clients, up to which ADMM can take over on a graph: its step needs W's eigenvectors

_NAMES = {
    SURROGATE: "The surrogate solver",
    STANDARDIZED: "PS for tables",
    FIXED: "PS with fixed steps",
    ADAPTIVE: "PS with a learned metric",
    DESCENT: "PS with measured step sizes",
    GRADIENTS: "Backpropagation",
    OWN: "Your local step",
    "opzosa": "OPZOSA",
    "admm": "ADMM",
    "newton": "Newton's method on the mean",
    "proximal": "the proximal method",
    "mirror-descent": "mirror descent",
    "fedzo": "FedZO",
    "fedavg": "FedAvg",
    "ditto": "Ditto",
}


@dataclass(frozen=True)
class Facts:
    """About one training."""

    task: str
    clients: int
    parameters: int
    domain: str = ""  # its kind
    infinite: bool = False  # some λ is
    shared: bool = False  # every λ is
    graph: bool = False  # its penalty has one
    own_centres: bool = False  # or a Strategy's centres
    candidate: bool = False  # it is one fold of a table's search
    anchored: bool = False  # the mean stands still: it was learned, or a newcomer adapts to it
    stretched: bool = False  # a table's metric has raised some λs
    sampled: bool = False  # the server holds only a round's cohort
    by_hand: bool = False  # a study's measurements are too dear to spend on a test of the noise
    solver: str = ""  # the one that has calibrated
    noise_grows: bool | None = None  # with the probes' width, once that was tested
    slow: bool = False  # OPZOSA would need many more rounds than ADMM


@record
class Route:
    solver: str
    method: str
    why: str

    @property
    def option(self) -> str:
        """The value of the option `solver` that stands for it."""
        return self.solver if self.solver in (SURROGATE, PRIVATE, GRADIENTS, OWN) else PS

    @property
    def uses_any_point(self) -> bool:
        """See `Solver`. A stored route tells this even where the solver's state is lost."""
        return self.solver in SOLVERS and SOLVERS[self.solver].uses_any_point


PRIVATE_ROUTE = Route(
    PRIVATE,
    PRIVATE,
    "The run is private: sites gave clipped loss differences with noise, and the server took the likeliest models.",
)


def route(settings: Settings, facts: Facts) -> Route:
    solver, reason = _solver(settings, facts)
    if facts.solver not in ("", solver):
        solver, reason = facts.solver, "the run began with it"
    method, other = _method(settings, facts, solver)
    return Route(solver, method, f"{_NAMES[solver]} ran because {reason}, under {_NAMES[method]} because {other}.")


def _solver(settings: Settings, facts: Facts) -> tuple[str, str]:
    n, budget = facts.parameters, settings.budget
    if settings.gradients:
        return GRADIENTS, "it was asked for, as the reference"
    if settings.local:
        return OWN, "it was given"
    if facts.task == MODULES and settings.schedule == AUTO and not settings.traits.one_step:
        return DESCENT, "the model is a PyTorch module"
    if settings.traits.baseline or settings.schedule != AUTO:
        return FIXED, "a baseline takes them" if settings.traits.baseline else "the paper's schedule was named"
    if facts.task == TABLES:
        return STANDARDIZED, "the losses are a table's"
    obstacles = {
        "paired calls": settings.paired,
        "a graph": settings.graph,
        "a Strategy's own centres": settings.centres,
        f"a {facts.domain} as its domain": facts.domain not in ("", "box"),
        f"more than {_MOST_FOR_A_SURROGATE} parameters, and this problem has {n:,}": n > _MOST_FOR_A_SURROGATE,
    }
    obstacle = next((what for what, present in obstacles.items() if present), None)
    if settings.learning:
        if obstacle := obstacle or ("the solver ps, or a method of it" if settings.asks_for_ps else None):
            raise InputError(f"λ can't be learned with {obstacle}: that needs the surrogate solver. Give a λ, or tune.")
        return SURROGATE, "a learned λ needs the clients' quadratic models"
    if settings.solver == SURROGATE:
        if obstacle:
            raise InputError(f"The surrogate solver can't take {obstacle}. Use the solver ps, or auto.")
        return SURROGATE, "it was named"
    if settings.sets_steps:
        measured = n >= _VERY_MANY and not (settings.smoothing and settings.step) and facts.domain != "simplex"
        return DESCENT if measured else FIXED, "some of its steps' settings were given"
    if settings.paired:
        return DESCENT, "the calls are paired"
    suits = not (settings.asks_for_ps or obstacle) and (n <= _FEW or budget < _ENOUGH)
    has_rounds = facts.domain != "simplex" and budget >= _FOR_A_DESCENT_ROUND * (settings.rounds or 2)
    if has_rounds and not (suits and facts.by_hand):
        if n >= _VERY_MANY and budget < n * max(_FOR_A_METRIC, math.sqrt(n)):
            return DESCENT, f"the budget is too small to learn a metric for {n:,} parameters"
        grows = facts.solver in ("", DESCENT) if facts.noise_grows is None else facts.noise_grows
        if n > _MANY and budget >= _PLENTY and grows:  # the others rely on wide probes to beat the noise
            return DESCENT, "the noise grows with the probes"
    if suits:
        return SURROGATE, f"there are at most {_FEW} parameters" if n <= _FEW else f"the budget is under {_ENOUGH:,}"
    if settings.asks_for_ps:
        return ADAPTIVE, "PS or a method was named"
    return ADAPTIVE, f"the surrogate can't take {obstacle}" if obstacle else f"there are over {_FEW} parameters"


def _method(settings: Settings, facts: Facts, solver: str) -> tuple[str, str]:
    named = settings.method
    if facts.sampled and facts.infinite and not settings.traits.baseline and (named or solver == OWN):
        return "fedavg" if solver == OWN and facts.shared else "proximal", "a λ is infinite"
    if solver in (FIXED, OWN):
        if named and not (named == "opzosa" and facts.infinite):
            return named, "it was named"
        if facts.infinite:
            return "fedavg" if solver == OWN and facts.shared else "admm", "a λ is infinite"
        return "opzosa", "that schedule is its own" if settings.schedule != AUTO else "it is the default"
    if solver == SURROGATE:
        return "newton", "it uses the clients' quadratic models"
    if settings.traits.baseline and named:
        return named, "it was named"
    if solver in (DESCENT, GRADIENTS) and not (named or facts.graph):
        return "proximal", "it needs no convex loss"
    if facts.own_centres:
        if facts.infinite:
            raise InputError("A Strategy's own centres need a finite λ here. Give one, or leave `method` out.")
        return "opzosa", "it follows the Strategy's own centres"
    if facts.anchored and not named:
        return "admm", "the mean that the clients are drawn to is known"
    if facts.candidate and not (settings.batch or settings.rounds or settings.graph):
        return "admm", "candidates need only be told apart, and it takes a third of the rounds"
    if facts.infinite:
        return "admm", "a λ is infinite"
    if settings.deployed and named in (None, "admm"):
        return "admm", "a deployed round takes seconds, and its rounds don't grow with λ"
    if named:
        return named, "it was named"
    if facts.stretched and settings.batch and not settings.graph:
        return "admm", "collinear features would cut OPZOSA's budget into rounds too short for a batch's noise"
    if facts.slow and not (facts.graph and facts.clients > _LARGEST_DENSE_GRAPH):
        return "admm", "λ is so large beside the losses' curvature that OPZOSA would need many more rounds"
    return "opzosa", "it is the default"


@dataclass(frozen=True)
class Plan:
    """What a training knows of its run, and no checkpoint stores."""

    settings: Settings
    task: str
    names: Sequence[str]
    own_solver: Solver | None = None  # a table's or a module's, which the task has prepared
    grid: Grid | None = None  # if some parameters are integers
    stretched: bool = False  # a table's metric has raised some λs
    by_hand: bool = False  # it is a study's
    spare: int = 0  # evaluations that a site needs in a round, beside the solver's
    sampled: bool = False  # the server holds only a round's cohort

    def problem(self, start: Floats, penalty: Penalty, starts: Floats | None = None, **more: Any) -> Problem:
        """`more` are other fields of the problem."""
        settings, clients = self.settings, len(self.names)
        require_room(self.task, cohort_of(clients, settings.fraction) if self.sampled else clients, start.size)
        if not settings.traits.personal and np.isfinite(penalty.lam).any():
            raise InputError(f"{settings.method} trains one shared model. Set λ to inf, or use opzosa.")
        if np.isinf(penalty.lam).all():  # one shared model has no use for a graph or for centres
            penalty = Penalty(penalty.lam, anchor=penalty.anchor)
        if clients == 1 and penalty.anchor is None and not penalty.own_centres:
            if settings.schedule == "paper":
                raise InputError(
                    "--schedule paper sets its steps by the penalty, which one client lacks. Leave it out."
                )
            penalty = Penalty(np.zeros_like(penalty.lam))  # it is zero anyway, and λ must not slow the steps
        if penalty.own_centres:  # never stop early: beside one far client's loss, the others' would seem converged
            more["tolerance"] = 0.0
        if starts is not None and (np.isinf(penalty.lam).all() or np.ptp(starts[:, np.isinf(penalty.lam)], 0).any()):
            starts = None  # what is shared starts at their mean
        more |= {
            "rounds": settings.rounds,
            "fraction": settings.fraction,
            "seed": settings.seed,
            "sampled": self.sampled,
        }
        return Problem(clients, start, penalty, settings.budget, starts=starts, **more)

    def route(self, problem: Problem, **measured: Any) -> Route:
        """`measured` are the last three fields of `Facts`."""
        penalty = problem.penalty
        facts = Facts(
            self.task,
            problem.clients,
            problem.start.size,
            domain=problem.domain.kind if problem.domain else "",
            infinite=bool(np.isinf(penalty.lam).any()),
            shared=bool(np.isinf(penalty.lam).all()),
            graph=penalty.graph is not None,
            own_centres=penalty.own_centres is not None,
            candidate=problem.fold >= 0,
            anchored=penalty.anchor is not None,
            stretched=self.stretched,
            sampled=self.sampled,
            by_hand=self.by_hand,
            **measured,
        )
        return route(self.settings, facts)

    def solver(self, name: str, problem: Problem, archives: tuple[Archive, ...] = ()) -> Solver:
        """The one that a route names, before calibration. `archives` are evaluations that are known already."""
        if name == FIXED:
            return Fixed.of(self.settings, self.spare)
        if name == OWN:
            return Own(self.settings.local_steps or 0, self.spare)
        if name == SURROGATE:
            return Surrogate(self.grid, archives)
        if self.own_solver:
            return self.own_solver
        if name == DESCENT:
            return Descent.for_functions(problem, Overrides.of(self.settings), paired=self.settings.paired)
        return Adaptive()
