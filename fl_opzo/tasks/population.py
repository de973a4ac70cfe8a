"""A learned population: the Newton steps that settle it, on measured curvatures, and what the user is told of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from fl_opzo.arrays import Floats
from fl_opzo.errors import InputError, listing
from fl_opzo.problem.population import Evidence, Fit, Population, Prior
from fl_opzo.tasks.base import Steps

_SETTLED = 0.01  # the square of a client's next step, in its standard errors
_FEW_CLIENTS = 3
_SO_FAR = "as far as their data shows"


@dataclass(frozen=True)
class Settling:
    fit: Fit
    passes: int
    settled: bool


def settle(
    measure: Callable[[Floats], Steps[Evidence]],
    prior: Prior,
    points: Floats,
    towards: Callable[[Floats, Fit], Floats | None],
    most_passes: int,
) -> Steps[Settling]:
    """Measure at the points, and move them `towards` the likeliest models, until they stay or that returns None."""
    for passes in range(1, most_passes + 1):
        fit = Fit.likeliest((yield from measure(points)), prior)
        if fit.squared_steps.max() < _SETTLED or (moved := towards(points, fit)) is None:
            return Settling(fit, passes, True)
        points = moved
    return Settling(fit, most_passes, False)


def require_several(clients: int) -> None:
    if clients == 1:
        raise InputError("λ can't be learned from one client, since there is no spread between clients. Add some.")


def warnings(population: Population) -> list[str]:
    if (clients := len(population.models)) > _FEW_CLIENTS:
        return []
    return [
        f"With only {clients} clients, the spread between them is a guess, and so are λ and the mean's error. "
        "More clients would settle it; more data at each would not."
    ]


def described(population: Population, names: Sequence[str], caveat: str = "") -> dict[str, Any]:
    """For summary.json."""
    told = [j for j in range(len(names)) if population.differs[j] or not population.untold[j : j + 1].any()]
    differing, alike = ([names[j] for j in told if population.differs[j] == kind] for kind in (True, False))
    if population.levels_differ and not any(name.startswith("intercept") for name in differing):
        # An intercept is the score where all features are 0, which may be far from any row.
        alike = [name for name in alike if not name.startswith("intercept")]
        text = "The clients differ in their level for the average row"
        text += f", and in {listing(differing, 8)}." if differing else "."
        text += f" In {listing(alike, 8)} they are alike, {_SO_FAR}." if alike else ""
    elif differing and alike:
        text = f"The clients differ in {listing(differing, 8)}. In {listing(alike, 8)} they are alike, {_SO_FAR}."
    elif differing:
        text = (
            f"The clients differ in {'every parameter' if len(differing) == len(names) > 1 else listing(differing, 8)}."
        )
    elif len(told) < len(names):
        text = f"In {listing(alike, 8)} the clients are alike, {_SO_FAR}."
    else:
        text = f"The clients are alike in every parameter, {_SO_FAR}."
    return {"text": text + caveat, "differing": differing, "residual_deviation": population.residual}
