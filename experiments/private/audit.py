"""How well an attacker who sees every reply, and knows all other rows, can tell whether one worst-case row is there.

Each client is a trial, and every other one has the row. The attacker takes the likelihood ratio of a client's replies.
Its error rates, at their 95% bounds, give the least ε of Gaussian noise that allows them (Nasr and others, 2023).
"""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from scipy.stats import beta, norm

from experiments.common.datasets import Dataset
from experiments.common.showing import print_table
from fl_opzo.api.engines import open_on
from fl_opzo.arrays import Ints
from fl_opzo.runs.journal import Observer
from fl_opzo.tasks.private import gate
from fl_opzo.tasks.private.gate import epsilon_of
from fl_opzo.tasks.private.requests import SUMS, Release

DELTA = 1e-5
_BYTES = np.random.default_rng(0)
_COLUMNS = {name: {"low": -10, "high": 10} for name in ("x0", "x1", "y")}


@contextmanager
def noise_times(factor: float) -> Iterator[None]:
    """Sites draw their usual, exact noise, but from seeded bytes and with another deviation."""

    def spoiled(deviation: int, shape: tuple[int, int]) -> Ints:
        return exact(round(factor * deviation), shape) if factor else np.zeros(shape, np.int64)

    exact = gate.exact_noise
    with mock.patch.object(gate, "exact_noise", spoiled), mock.patch.object(gate, "urandom", _BYTES.bytes):
        yield


def audited(epsilon: float, clients: int, factor: float = 1.0) -> tuple[float, float]:
    """The ε that the attack reaches, and the ε that it proves. `factor` spoils the gate's noise."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(6 * clients, 3)), columns=list(_COLUMNS)).assign(
        site=np.arange(clients).repeat(6)
    )
    worst = pd.DataFrame(rng.choice([-1e9, 1e9], (clients, 3)), columns=list(_COLUMNS)).assign(site=range(clients))
    columns = {**_COLUMNS, "site": {"levels": range(clients)}}
    options: dict[str, Any] = {"client": "site", "target": "y", "columns": columns, "epsilon": epsilon, "holdout": 0}
    (real, settings), (lacking, _), (having, _) = (
        Dataset("", pd.concat([rows, more]), options).open() for more in (worst[::2], worst[:0], worst)
    )
    run, evidence = open_on(real, settings, Observer()), np.zeros(clients)
    while requests := run.requests:
        with noise_times(factor):
            replies = real.answer(run.task.setup, requests)
        with noise_times(0):
            exact = [site.answer(run.task.setup, requests) for site in (lacking, having)]
        for request, *each in zip(requests, replies, *exact, strict=True):
            if isinstance(request, Release):
                seen, without, with_it = (reply.found[SUMS] for reply in each)
                evidence += ((seen - without) ** 2 - (seen - with_it) ** 2).sum(axis=1) / request.deviations**2
        run.advance(replies)
    errors, trials = np.array([np.sum(evidence[::2] <= 0), np.sum(evidence[1::2] > 0)]), clients // 2
    mus = (-np.sum(norm.ppf(rates)) for rates in (errors / trials, beta.ppf(0.975, errors + 1, trials - errors)))
    reached, proved = (epsilon_of(max(mu, 0) ** 2, DELTA) for mu in mus)
    return reached, proved


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true")
    epsilons, clients = ([3], 2000) if parser.parse_args().tiny else ([1, 6], 40_000)
    rows = (
        [f"{epsilon}", name, *(f"{found:.2f}" for found in audited(epsilon, clients, factor))]
        for epsilon in epsilons
        for name, factor in (("whole", 1.0), ("half", 0.5))
    )
    print_table(["stated ε", "noise", "the attack's ε", "at least"], rows)


if __name__ == "__main__":
    main()
