"""`fl_opzo.minimize` and `fl_opzo.tune`."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from inspect import signature
from typing import Any, TypedDict, Unpack

from numpy.typing import ArrayLike

from fl_opzo.api.engines import complete, recheck
from fl_opzo.api.results import Callback, Result, RoundReport, result_of
from fl_opzo.errors import InputError, listing
from fl_opzo.problem.domains import Domain
from fl_opzo.problem.names import places
from fl_opzo.problem.problem import Meaning
from fl_opzo.runs.checkpoint import Checkpoint
from fl_opzo.runs.opening import open_run
from fl_opzo.runs.run import Run
from fl_opzo.settings.options import AUTO, Settings, settings_of
from fl_opzo.solvers.own import LocalStep
from fl_opzo.tasks.base import Roster
from fl_opzo.tasks.functions.site import FunctionSite, named_losses
from fl_opzo.tasks.functions.space import Space, meaning_of
from fl_opzo.tasks.functions.task import FunctionTask
from fl_opzo.tasks.local import name_of, with_local

_BUDGET = 10_000

GivenLosses = Iterable[Callable[..., float]] | Mapping[Any, Callable[..., float]]


class MoreOptions(TypedDict, total=False):
    """The command line's options of the same names."""

    fraction: float
    fraction_evaluate: float
    schedule: str
    smoothing: float
    local_steps: int
    step: float
    noise: float
    local: LocalStep
    ray_address: str
    round_timeout: float
    force: bool


def minimize(
    losses: GivenLosses,
    x0: ArrayLike,
    lam: float | str | ArrayLike = 1.0,
    budget: int | None = None,
    rounds: int | None = None,
    method: str | None = None,
    domain: Domain | None = None,
    graph: str | os.PathLike[str] | Iterable[Sequence[Any]] | None = None,
    scale: ArrayLike | None = None,
    seed: int = 0,
    engine: str = "local",
    workers: int = 1,
    callback: Callable[[RoundReport], object] | None = None,
    out: str | os.PathLike[str] | None = None,
    solver: str = AUTO,
    paired: bool = False,
    observations: ArrayLike | Mapping[Any, int] | None = None,
    likelihood: bool = False,
    **more: Unpack[MoreOptions],
) -> Result:
    """Minimize Σ f_m(x_m) + λ/2·Σ ‖(x_m - x̄)/scale‖² from noisy values of the f_m.

    losses: one function x -> float for each client, as a list or a dict by name.
    x0: the start, of shape (n,), or (M, n) for one for each client.
    lam: from 0, training alone, to inf, one shared model; a list with one for each parameter; or "learn".
    budget: calls of each function, at most: by default 10,000, or what `rounds` of `local_steps` take.
    rounds: of communication; by default they follow from λ, the curvature and the budget.
    method: opzosa, admm, or a baseline: mirror-descent or fedzo. Naming one selects PS.
    domain: a Ball, Box or Simplex. No loss is called outside it.
    graph: star, complete, chain or cycle in the order of the losses; or edges (one, other[, weight]), or their file.
    scale: a number or one for each parameter: the penalty's unit, and calibration's first guess.
    engine: local, or ray for Flower's Simulation Engine.
    workers: clients evaluated side by side: on threads, or with ray in processes.
    callback: sees each round, and stops the run by returning True.
    out: a run folder. The same call resumes it after an interruption, or goes on to a larger budget.
    solver: ps, the zero-order iterations; surrogate, a model of all of a client's evaluations; or auto.
    paired: call each loss as loss(x, seed), with the same integer seed for calls that are compared.
    observations: for "learn": each loss is the sum of so many squared residuals. One number, or one for each client.
    likelihood: for "learn": each loss is a negative log-likelihood. With neither, the losses must be noisy.
    noise: add Gaussian noise of this deviation to every value that the optimizer sees.
    schedule, smoothing, local_steps, step: the paper's settings. Those that are left out are measured.
    local: (f, problem, rng) -> model, a client's work in a round, in place of the usual solver.

    Raises ValueError for bad input, and RuntimeError for a run that failed.
    """
    if isinstance(lam, str) and lam.lower() == AUTO:
        raise InputError('lam must be a number from 0 to inf, or "learn". To validate one, use fl_opzo.tune.')
    options = {"lam": lam, "budget": budget, "rounds": rounds, "method": method, "seed": seed, "engine": engine}
    others = {"workers": workers, "out": out, "solver": solver, "paired": paired}
    settings = settings_of_call({**options, **others, **more}, graph)
    named = named_losses(losses)
    space = Space.of(list(named), x0, domain, scale, graph, meaning_of(list(named), observations, likelihood))
    run, site = _opened(settings, named, {}, space, callback)
    return result_of(complete(run, with_local(site, more.get("local"))).result(), space, list(named))


def tune(
    losses: GivenLosses,
    x0: ArrayLike,
    validation: GivenLosses | None = None,
    lams: Iterable[float] | None = None,
    budget: int | None = None,
    rounds: int | None = None,
    method: str | None = None,
    domain: Domain | None = None,
    graph: str | os.PathLike[str] | Iterable[Sequence[Any]] | None = None,
    scale: ArrayLike | None = None,
    seed: int = 0,
    engine: str = "local",
    workers: int = 1,
    callback: Callable[[RoundReport], object] | None = None,
    out: str | os.PathLike[str] | None = None,
    solver: str = AUTO,
    paired: bool = False,
    **more: Unpack[MoreOptions],
) -> Result:
    """Choose λ on fresh calls of the validation losses, and return the models trained with it.

    validation: a second loss for each client, on cases that training doesn't see.
    lams: the candidates; by default 0, inf, and seven around the losses' curvature.
    budget: calls of each validation loss, and of each training loss for one model. All models take four times that.

    The other arguments are `minimize`'s.
    """
    options = {"lam": AUTO, "lams": lams, "budget": budget, "rounds": rounds, "method": method, "seed": seed}
    placement = {"engine": engine, "workers": workers, "out": out, "solver": solver, "paired": paired}
    settings = settings_of_call({**options, **placement, **more}, graph, ["lams"])
    named, held_out = named_losses(losses), {} if validation is None else named_losses(validation, "validation")
    if strangers := held_out.keys() - named.keys():
        raise InputError(f"validation has clients that losses lacks: {listing(sorted(strangers))}.")
    space = Space.of(list(named), x0, domain, scale, graph, Meaning())
    run, site = _opened(settings, named, held_out, space, callback)
    return result_of(complete(run, with_local(site, more.get("local"))).result(), space, list(named))


def _opened(
    settings: Settings,
    losses: Mapping[str, Callable[..., float]],
    validation: Mapping[str, Callable[..., float]],
    space: Space,
    callback: Callable[[RoundReport], object] | None,
) -> tuple[Run, FunctionSite]:
    site, task = FunctionSite(losses, validation), FunctionTask(settings, space, list(validation))
    observer = Callback(callback, places(losses, site.clients), task.shown)

    def prepare(settings: Settings, stored: Checkpoint | None) -> tuple[FunctionTask, Roster]:
        roster = Roster.of(site)
        recheck(site, task, roster, stored)
        return task, roster

    return open_run(settings, prepare, observer, space.arguments), site


def settings_of_call(options: Mapping[str, Any], graph: Any, others: Iterable[str] = ()) -> Settings:
    """From a call's arguments, which must be `minimize`'s or among the `others`."""
    if unknown := options.keys() - {*MoreOptions.__annotations__, *signature(minimize).parameters, *others}:
        raise TypeError(f"unexpected keyword argument {listing(sorted(unknown))}")
    shape = graph if isinstance(graph, str | os.PathLike | None) else "edges"
    given = {**options, "graph": shape, "local": name_of(options.get("local"))}
    return settings_of(given, {"budget": _BUDGET}, prefix="")
