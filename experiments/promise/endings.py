"""How a run ended, against the exact optimum, and the report on many runs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from experiments.common.datasets import Dataset
from experiments.common.exact import Objective
from experiments.common.showing import print_table
from fl_opzo.arrays import Floats

BAD, GOOD = 0.05, 0.005
SOLVER_ERROR = 1e-6  # of the exact optima; a start that is as good as that has no gap
_SAYS_SO = ("fallen short", "No signal")


@dataclass(frozen=True)
class Ending:
    seed: int
    kind: str
    setting: str
    gap: float
    left: float  # F - F* over what a poor start doesn't inflate: a table's least loss, or the decrease from near by
    misreport: float  # of the objective, over the possible decrease
    warnings: Sequence[str]

    @property
    def warned(self) -> bool:
        return any(words in warning for warning in self.warnings for words in _SAYS_SO)


def of_table(seed: int, dataset: Dataset, options: dict[str, Any], *remarks: str) -> Ending:
    run, exact = dataset.run(**options), Objective.of(dataset, **options)
    models: Floats = run.outcome.model.models
    setting = (
        f"{exact.loss}, {len(models)} clients, n = {models.shape[1]}, batch {options['batch']}, "
        f"λ = {options['lam']:.1g}, budget {options['budget']}"
    )
    decrease = exact(exact.zeros) - exact.least
    gap = exact.gap(models) if decrease > SOLVER_ERROR else math.nan
    left = (exact(models) - exact.least) / max(exact.least, SOLVER_ERROR)
    misreport = abs(run.summary["objective"] - exact(models)) / max(decrease, SOLVER_ERROR)
    return Ending(seed, "tables", ", ".join([setting, *remarks]), gap, left, misreport, run.summary["warnings"])


def report(endings: Sequence[Ending]) -> None:
    def share(some: Sequence[Ending], among: Sequence[Ending]) -> str:
        return f"{len(some)} of {len(among)} ({len(some) / max(len(among), 1):.1%})"

    rows = []
    for kind in ("functions", "tables", "all"):
        runs = [one for one in endings if kind in (one.kind, "all")]
        bad, good = [one for one in runs if one.gap > BAD], [one for one in runs if one.gap < GOOD]
        silent, alarms = [one for one in bad if not one.warned], [one for one in good if one.warned]
        worse = sum(one.gap > 1 + GOOD for one in runs)
        misreport = np.nanquantile([one.misreport for one in runs] or [0.0], 0.9)
        needless = share([one for one in alarms if one.left < GOOD], [one for one in good if one.left < GOOD])
        rows.append([kind, len(bad), share(silent, runs), share(alarms, good), needless, worse, f"{misreport:.1e}"])
    header = [
        f"gap above {BAD}",
        "and no warning",
        f"below {GOOD} and warned",
        "of what is left",
        "worse than the start",
    ]
    print_table(["problems", *header, "objective's error, 9th decile"], rows)
    wrong = [one for one in endings if (one.gap < GOOD if one.warned else one.gap > BAD) or one.gap > 1 + GOOD]
    print_table(
        ["seed", "problem", "gap", "warned"], ([one.seed, one.setting, f"{one.gap:.1e}", one.warned] for one in wrong)
    )
