"""λ by named group of parameters, or for each one."""

import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from fl_opzo.errors import InputError, listing


@dataclass(frozen=True, order=True)
class Lams:
    """`lam` holds for every parameter that is in none of the groups. Each task says what a group's name means."""

    lam: float
    groups: tuple[tuple[str, float], ...] = ()
    each: tuple[float, ...] = ()  # by parameter. `lam` and the groups then only sum them up.
    learned: bool = False  # while it trains, so `lam` means nothing

    @classmethod
    def by_parameter(cls, lams: Iterable[float], names: Sequence[str], **groups: int) -> "Lams":
        """`groups` are places of parameters."""
        if len(each := tuple(map(float, lams))) != len(names):
            raise InputError(f"lam has {len(each)} numbers. Give one, or {len(names)}: for {listing(names, 12)}.")
        median = statistics.median([lam for lam in each if lam < math.inf] or each)  # of those that aren't shared
        return cls(median, tuple((name, each[place]) for name, place in groups.items()), each)

    def times(self, factor: float) -> "Lams":
        groups = tuple((name, factor * lam) for name, lam in self.groups)
        return Lams(factor * self.lam, groups, tuple(factor * lam for lam in self.each))

    def of(self, group: str) -> float:
        return dict(self.groups).get(group, self.lam)

    def __str__(self) -> str:
        if self.each:
            return f"a λ for each parameter (median {self.lam:.3g})"
        if self.learned:
            return "a λ for each parameter"
        others = ", ".join(f"{lam:g} for the {group}" for group, lam in self.groups if lam != self.lam)
        return f"λ = {self.lam:g}" + (others and f" ({others})")


def with_intercept(lam: float, intercept: float | None = None) -> Lams:
    return Lams(lam, (("intercept", lam if intercept is None else intercept),))
