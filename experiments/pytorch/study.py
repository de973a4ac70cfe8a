"""Test accuracy on MNIST against the noise σ and against λ, for OPZOSA, the default and the baselines.

Ten clients with their own label skew and rotation train a hidden layer on 14×14 images, from forward passes.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np

import fl_opzo.torch
from experiments.common.showing import print_table
from experiments.pytorch import images

FINE_TUNED = "FedAvg, fine-tuned"
METHODS = {
    "the default: proximal": None,
    "OPZOSA": "opzosa",
    "Ditto": "ditto",
    "FedAvg": "fedavg",
    FINE_TUNED: "fedavg",
    "FedZO": "fedzo",
}
_WITH_A_LAM = tuple(METHODS)[:3]
_SIGMAS, _LAMS, _USUAL_SIGMA = (0, 0.1, 1, 3), (0, 0.003, 0.03, 0.3, 3), 0.1
_FINE_TUNING = 4  # the part of the budget that it takes


class Trial(NamedTuple):
    name: str
    sigma: float
    lam: float
    seed: int
    budget: int


def accuracy(trial: Trial) -> float:
    warnings.simplefilter("ignore")
    sites = images.Problem("", images.small_mnist, images.hidden_layer).federation(trial.seed)
    later = trial.budget // _FINE_TUNING if trial.name == FINE_TUNED else 0
    options: Any = {"method": METHODS[trial.name], "noise": trial.sigma, "seed": trial.seed, "holdout": 0}
    lam = trial.lam if trial.name in _WITH_A_LAM else None
    result = fl_opzo.torch.fit(sites.model, sites.training, lam=lam, budget=trial.budget - later, **options)
    if later:
        return sites.accuracy([result.adapt(own, later, lam=0) for own in sites.training])
    return sites.accuracy([result.model(m) for m in range(len(sites.test))])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budget", type=int, default=600, help="passes of 16 images, for each client")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()

    by_sigma = {name: [(name, sigma, images.LAM) for sigma in _SIGMAS] for name in METHODS}
    by_lam = {name: [(name, _USUAL_SIGMA, lam) for lam in _LAMS] for name in _WITH_A_LAM}
    cells = dict.fromkeys(cell for table in (by_sigma, by_lam) for row in table.values() for cell in row)
    trials = [
        Trial(name, sigma, lam, seed, arguments.budget) for name, sigma, lam in cells for seed in range(arguments.seeds)
    ]
    with ProcessPoolExecutor(arguments.workers, get_context("spawn")) as pool:
        scores = np.reshape(list(pool.map(accuracy, trials)), (len(cells), -1))
    means = dict(zip(cells, scores.mean(axis=1), strict=True))

    headers = (
        [f"λ = {images.LAM}", *(f"σ = {x}" for x in _SIGMAS)],
        [f"σ = {_USUAL_SIGMA}", *(f"λ = {x}" for x in _LAMS)],
    )
    for header, table in zip(headers, (by_sigma, by_lam), strict=True):
        print_table(header, ([name, *(f"{means[cell]:.1f}" for cell in row)] for name, row in table.items()))


if __name__ == "__main__":
    main()
