"""`tune` and `fit --lam learn` on the public tables, against two models fitted with all rows in one place.

The seed settles the split. The score is the held-out RMSE or log-loss, and the gap is the held-out loss as a share of
the zero model's.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from experiments.common.datasets import held_out_loss
from experiments.common.exact import Objective, encoded
from experiments.common.outcomes import Outcome
from experiments.scoreboard.cases import DEFAULTS, Case, Contestant, Family
from experiments.scoreboard.families.tables import HELD_OUT, available
from experiments.tuning.held_out import exactly_tuned, random_intercepts
from fl_opzo.arrays import Floats

# The number of splits, and the bound.
TABLES = {
    "Chem97": (1, 0.485),
    "School": (1, 0.615),
    "Heart": (3, 0.61),
    "Exam": (2, 0.54),
    "Contraception": (2, 0.92),
    "Parkinsons": (1, 0.018),
    "Student": (2, 0.177),
}


def _contestants(name: str, folder: Path, bound: float, **options: Any) -> list[Contestant]:
    def scored(loss: float, seed: int) -> Outcome:
        dataset = available(name, folder)
        held_out, unit = Objective.of(dataset, "held out", seed=seed), encoded(dataset, seed=seed)[1].target_std
        at_zero = float(held_out.row_losses(held_out.zeros).mean())
        return Outcome(loss / at_zero, math.sqrt(2 * loss) * unit if held_out.loss == "squared" else loss)

    def ours(lam: str, seed: int) -> Outcome:
        run = available(name, folder).run(lam=lam, seed=seed, workers=1, **options)
        found = scored(held_out_loss(run), seed)
        return replace(Outcome.of_run(run, found.gap), score=found.score, note=f"λ {float(run.summary['lam']):.3g}")

    def pooled(fit: Callable[[Objective, int], Floats], seed: int) -> Outcome:
        dataset = available(name, folder)
        models = fit(Objective.of(dataset, "training", lam="auto", seed=seed), seed)
        return scored(float(Objective.of(dataset, "held out", seed=seed).row_losses(models).mean()), seed)

    return [
        Contestant(DEFAULTS, partial(ours, "auto"), bound),
        Contestant(f"{DEFAULTS}, learned", partial(ours, "learn"), bound),
        Contestant("exact solver", partial(pooled, exactly_tuned)),
        Contestant("random intercept", partial(pooled, lambda training, _: random_intercepts(training))),
    ]


def _cases(folder: Path) -> Iterator[Case]:
    for name, (splits, bound) in TABLES.items():
        yield Case(name, _contestants(name, folder, bound), range(splits), int(name == "Heart"), name in HELD_OUT)


FAMILY = Family("tuning", _cases, Case("tiny", _contestants("Synthetic", Path(), 0.75, budget=300), range(1)), False)
