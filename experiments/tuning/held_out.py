"""`predict --adapt` for Heart's Swiss hospital after tuning on the other three, and the two peers of `tune`.

One peer is the exact solution of the same objective, with both λs chosen by cross-validation on folds of its own. The
other is a random-intercept model from statsmodels. The scoreboard's family `tuning` runs them.
"""

import argparse
import itertools
import math
import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from experiments.common.datasets import Dataset, add_data_option, held_out_loss, load
from experiments.common.exact import Objective
from fl_opzo.arrays import Floats
from fl_opzo.tasks.tables.predict import predict, shown

LAMS = (0, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, math.inf)
FOLDS = 5


def exactly_tuned(training: Objective, seed: int) -> Floats:
    """Every pair of λs in which the intercept is at least as personal as the slopes."""
    generator, rows = np.random.default_rng(seed), np.bincount(training.owners)
    folds = np.concatenate([(generator.permutation(count) + generator.integers(FOLDS)) % FOLDS for count in rows])
    folds[rows[training.owners] == 1] = -1

    def validation_loss(candidate: Objective) -> float:
        total = 0.0
        for fold in range(FOLDS):
            kept = candidate.on(folds != fold)
            models = replace(kept, weights=np.bincount(kept.owners) / rows.mean()).solution
            total += candidate.on(folds == fold).row_losses(models).sum()
        return total

    candidates = [replace(training, lam=lam, lam_intercept=own) for lam in LAMS for own in LAMS if own <= lam]
    return min(candidates, key=validation_loss).solution


def random_intercepts(training: Objective) -> Floats:
    """By REML for a regression, and by variational Bayes for two classes."""
    from statsmodels.genmod.bayes_mixed_glm import BinomialBayesMixedGLM
    from statsmodels.regression.mixed_linear_model import MixedLM

    pivots = linalg.qr(training.x, mode="r", pivoting=True)[1]
    independent = np.sort(pivots[: np.linalg.matrix_rank(training.x)])
    x, y, owners, models = training.x[:, independent], training.y, training.owners, training.zeros
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if training.loss == "squared":
            fit = MixedLM(y, x, owners).fit(method="powell")
            shared, own = fit.fe_params, [np.asarray(fit.random_effects[m])[0] for m in range(len(models))]
        else:
            members = sparse.csr_matrix((np.ones(len(y)), (np.arange(len(y)), owners)))
            model = BinomialBayesMixedGLM(y, x, members, np.zeros(len(models), int))
            size = x.shape[1] + 1 + len(models)
            fit = model.fit_vb(mean=np.zeros(size), sd=np.full(size, 0.5))
            shared, own = fit.fe_mean, fit.vc_mean
    models[:, independent] = shared
    models[:, 0] += own
    return models


def one_split(dataset: Dataset, seed: int, **options: Any) -> list[float]:
    """The three held-out scores, and the CPU seconds of `tune`."""
    options |= {"lam": "auto", "seed": seed}
    began = time.process_time()
    run = dataset.run(workers=1, **options)
    seconds = time.process_time() - began
    training, held_out = Objective.of(dataset, "training", **options), Objective.of(dataset, "held out", **options)
    fitted = (exactly_tuned(training, seed), random_intercepts(training))
    losses = np.array([held_out_loss(run), *(held_out.row_losses(models).mean() for models in fitted)])
    scores = np.sqrt(2 * losses) * run.outcome.model.schema.target_std if training.loss == "squared" else losses
    return [*scores, seconds]


def newcomer(rows: pd.DataFrame, options: dict[str, Any], draws: int = 10) -> Floats:
    """The log-loss on Switzerland's other rows: of the mean model, and of one adapted to 20 rows."""
    is_swiss = rows["site"] == "processed.switzerland"
    model = Dataset("", rows[~is_swiss], {"client": "site", "target": "num>0"}).run(workers=1, **options).outcome.model
    losses = []
    for seed in range(draws):
        swiss = rows[is_swiss].sample(frac=1, random_state=seed)
        ill = [shown(model, predict(model, [swiss[20:]], labelled=labelled).scores) for labelled in ([], [swiss[:20]])]
        losses.append(-np.log(np.where(swiss["num"][20:] > 0, ill, 1 - np.array(ill))).mean(axis=1))
    return np.asarray(np.mean(losses, axis=0))


def print_newcomers(heart: Dataset) -> None:
    names, files = heart.options["names"].split(","), sorted(Path(str(heart.source)).glob("processed.*.data"))
    rows = pd.concat(pd.read_csv(file, names=names, na_values="?").assign(site=file.stem) for file in files)
    cases = {
        "all": (rows, {"na": heart.options["na"]}),
        "complete without slope, ca, thal": (rows.drop(columns=["slope", "ca", "thal"]).dropna(), {}),
    }
    print("| rows | λ | mean model | adapted |\n|---|---|---|---|")
    for (name, (some, options)), lam in itertools.product(cases.items(), (0.3, "auto")):
        mean, adapted = newcomer(some, options | {"lam": lam})
        print(f"| {name} | {lam} | {mean:.3f} | {adapted:.3f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_option(parser)
    print_newcomers(load("Heart", parser.parse_args().data))


if __name__ == "__main__":
    main()
