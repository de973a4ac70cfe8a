"""Private runs on the public tables, beside tuned DP-SGD and a run without privacy.

The seed settles the split and the noise. The score is the test RMSE or log-loss, and the gap is its excess over that of
`--lam learn` without privacy, as a share.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

from experiments.common.outcomes import Outcome
from experiments.common.private import Split, rows_of, tuned_dp_sgd
from experiments.scoreboard.cases import DEFAULTS, Case, Contestant, Family
from experiments.scoreboard.families.tables import available

KEPT, PEER, OPEN = f"{DEFAULTS}, kept", "DP-SGD", f"{DEFAULTS}, no privacy"
# The number of splits, and the bound on the released models at ε = 1 and 6.
TABLES = {
    "Chem97": (2, 0.09, 0.03),
    "School": (3, 0.06, 0.02),
    "Heart": (20, 0.12, 0.03),
    "Exam": (8, 0.06, 0.015),
    "Contraception": (12, 0.08, 0.02),
    "Parkinsons": (5, 1.2, 0.5),
    "Student": (20, 0.6, 0.06),
}


def _case(
    name: str,
    split: Callable[[int], Split],
    count: int,
    epsilon: float,
    bound: float,
    delta: float = 1e-5,
    power: int = 1,
) -> Case:
    """With a `power` of 2, the score is the mean squared error."""
    split = cache(split)

    @cache
    def plain(seed: int) -> tuple[Outcome, float]:
        run = split(seed).training.run(lam="learn")
        return Outcome.of_run(run, 0), split(seed).scored(run.outcome.model)

    def outcome(how: Outcome, score: float, seed: int) -> Outcome:
        return replace(how, gap=score / plain(seed)[1] - 1, score=score**power)

    @cache
    def private(seed: int) -> list[Outcome]:
        run, kept = split(seed).private(epsilon, delta=delta)
        return [outcome(Outcome.of_run(run, 0), split(seed).scored(one), seed) for one in (run.outcome.model, kept)]

    peer = cache(lambda: tuned_dp_sgd([*map(split, range(count))], epsilon, delta))
    contestants = [
        Contestant(DEFAULTS, lambda seed: private(seed)[0], bound),
        Contestant(KEPT, lambda seed: private(seed)[1], 0.05),
        Contestant(PEER, lambda seed: outcome(Outcome(0, note=peer()[1]), peer()[0][seed], seed)),
        Contestant(OPEN, lambda seed: outcome(*plain(seed), seed)),
    ]
    return Case(name, contestants, range(count), int(name.startswith("Heart")))


def _split(name: str, folder: Path, make: Callable[..., Split], seed: int) -> Split:
    available(name, folder)
    return make(rows_of(name, folder), seed)


def _cases(folder: Path) -> Iterator[Case]:
    for name, (count, *bounds) in TABLES.items():
        for epsilon, bound in zip((1, 6), bounds, strict=True):
            yield _case(f"{name}, ε = {epsilon}", partial(_split, name, folder, Split.of), count, epsilon, bound)
    yield _case("School as published", partial(_split, "School", folder, Split.as_published), 5, 6, 0.02, 1e-3, 2)


FAMILY = Family("private", _cases, _case("tiny", partial(_split, "Synthetic", Path(), Split.of), 1, 6, 0.3), False)
