"""What a family of problems is made of."""

import statistics
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from experiments.common.curves import Options, described
from experiments.common.outcomes import REFERENCE_ERROR, Outcome
from experiments.common.problems import Problem

DEFAULTS = "fl-opzo"  # the name of our contestant with default options; the names of our others begin with it
TUNING_SEED = 1999  # of the peers' settings; no case has it

Make = Callable[[int], Problem]  # from a seed


class Unavailable(Exception):
    """A case needs a file or a package that isn't there."""


@dataclass(frozen=True)
class Contestant:
    name: str
    run: Callable[[int], Outcome]  # on a seed
    bound: float | None = None  # on its median gap; peers and known failures have none
    slow: bool = False  # a peer that runs only with --slow-peers, and on one seed


@dataclass(frozen=True)
class Case:
    name: str
    contestants: Sequence[Contestant]
    seeds: range
    quick: int = 0  # how many of the seeds the quick form runs, at least
    held_out: bool = False  # it is run only to publish: tune no default on it


@dataclass(frozen=True)
class Family:
    name: str
    cases: Callable[[Path], Iterable[Case]]  # given the folder with the public tables; it runs nothing yet
    tiny: Case  # of a second or so
    exact: bool = True  # gaps are to a known optimum, so a warning can be called right or wrong
    floor: float = REFERENCE_ERROR  # smaller gaps count as equal
    bounds_warnings: bool = False  # it has enough runs for a bound on silent shortfalls and false alarms


def is_ours(contestant: str) -> bool:
    return contestant.startswith(DEFAULTS)


def ours(make: Make, budget: int, bound: float | None, label: str = "", **options: Any) -> Contestant:
    """`fl_opzo.minimize` with default options, or with the options that the label stands for."""

    def run(seed: int) -> Outcome:
        problem = make(seed)
        result = problem.minimized(budget, seed, **options)
        return Outcome.of_result(result, problem.gap(result.models), options)

    return Contestant(f"{DEFAULTS}, {label}" if label else DEFAULTS, run, bound)


def tuned_peer(
    name: str,
    run: Callable[[int, Options], Outcome],
    grid: Mapping[str, Sequence[float]],
    tuning_seeds: Sequence[int] = (TUNING_SEED,),
    random: bool = True,
) -> Contestant:
    """A peer at the point of the grid with the least mean gap. Unless it is `random`, one run serves all seeds."""
    settings: list[Options] = [{}]
    for option, values in grid.items():
        settings = [setting | {option: value} for setting in settings for value in values]

    @cache
    def once(seed: int, place: int) -> Outcome:
        return replace(run(seed, settings[place]), note=described(settings[place]))

    def at_its_best(seed: int) -> Outcome:
        best = min(range(len(settings)), key=lambda place: statistics.mean(once(s, place).gap for s in tuning_seeds))
        return once(seed if random else tuning_seeds[0], best)

    return Contestant(name, at_its_best)
