"""Weigh six classifiers for each of five sites, by their error rate: `python -m clients.ensemble`.

The error rate is a step function of the weights, so its gradient is zero wherever it has one. The weights lie on the
simplex. Some classifiers are good everywhere, and some only at some sites.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

import fl_opzo

Floats = NDArray[np.float64]

CLASSIFIERS = 6
EQUAL = np.full(CLASSIFIERS, 1 / CLASSIFIERS)


@dataclass(frozen=True)
class Site:
    """Each classifier's score is the label, ±1, plus normal noise of its own deviation at this site."""

    deviations: Floats

    def cases(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        labels = rng.choice([-1.0, 1.0], count)
        return labels[:, None] + self.deviations * rng.standard_normal((count, CLASSIFIERS)), labels


def sites(count: int, seed: int) -> list[Site]:
    rng = np.random.default_rng(seed)
    usual = rng.permutation(np.geomspace(1.2, 8, CLASSIFIERS))
    return [Site(usual * rng.lognormal(0, 0.35, CLASSIFIERS)) for _ in range(count)]


def error_rate(scores: Floats, labels: Floats) -> Callable[[Floats], float]:
    """A site's loss: the share of its cases that the weighted vote gets wrong."""
    return lambda weights: float(np.mean(np.sign(scores @ weights) != labels))


def tuned(where: Sequence[Site], budget: int = 2000, seed: int = 0) -> fl_opzo.Result:
    losses = [error_rate(*site.cases(2000, np.random.default_rng([seed, place]))) for place, site in enumerate(where)]
    return fl_opzo.minimize(losses, EQUAL, lam=0.05, budget=budget, domain=fl_opzo.Simplex(), seed=seed)


def main() -> None:
    where = sites(5, seed=0)
    result = tuned(where)
    print("site", "weights".ljust(5 * CLASSIFIERS - 1), "error with equal weights", "with its own", sep="\t")
    for place, (site, weights) in enumerate(zip(where, result.models, strict=True)):
        held_out = error_rate(*site.cases(20_000, np.random.default_rng([1, place])))
        shown = " ".join(f"{weight:.2f}" for weight in weights)
        print(place, shown, f"{held_out(EQUAL):.3f}", f"{held_out(weights):.3f}", sep="\t")


if __name__ == "__main__":
    main()
