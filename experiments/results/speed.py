"""Evaluations a second against a per-client NumPy loop; and a round on Ray against one node a client.

Run it on an idle machine. Each contender is a fresh process, timed with start-up included.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

CLIENTS, ROWS, PARAMETERS, BATCH = 139, 110, 28, 64


def numpy_loop(budget: int) -> None:
    """PS with the same estimator and fresh batches, as one would first write it."""
    generator = np.random.default_rng(0)
    for _ in range(CLIENTS):
        x, y = generator.normal(size=(ROWS, PARAMETERS)), generator.normal(size=ROWS)
        u, average, centre, h = np.zeros((4, PARAMETERS))
        for t in range(1, budget // 2 + 1):
            e = generator.standard_normal(PARAMETERS)
            e /= np.sqrt(e @ e)
            values = []
            for point in (u + 0.5 * e, u - 0.5 * e):
                rows = generator.integers(ROWS, size=BATCH)
                residuals = x[rows] @ point - y[rows]
                values.append(0.5 * (residuals @ residuals) / BATCH + 0.0005 * (point @ point))
            inertia = t / 2 + 500
            u = (centre + inertia * u - h - PARAMETERS * (values[0] - values[1]) * e) / (1 + inertia)
            average += 2 * (t + 1) / (t * (t + 3)) * (u - average)


def _seconds(*arguments: object) -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", *map(str, arguments)], check=True, capture_output=True)
    return time.perf_counter() - began


def evaluations(budgets: list[int], loop_budget: int) -> None:
    """The loop's time is linear in its budget, so it is measured at one budget and at none."""
    from experiments.common.datasets import synthetic

    start_up, loop = (_seconds("experiments.results.speed", "--numpy-loop", budget) for budget in (0, loop_budget))
    print("| evaluations a client | NumPy loop | `fl-opzo fit`, whole | times faster |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        synthetic(CLIENTS, ROWS, PARAMETERS - 1).round(4).to_csv(table := Path(folder, "table.csv"), index=False)
        fit = (
            "fl_opzo",
            "fit",
            table,
            "--client",
            "site",
            "--target",
            "y",
            "--holdout",
            0,
            "--batch",
            BATCH,
            "--out",
            Path(folder, "run"),
            "--force",
        )
        _seconds(*fit, "--budget", 100)  # compiles, if need be
        for budget in budgets:
            theirs, ours = start_up + (loop - start_up) * budget / loop_budget, _seconds(*fit, "--budget", budget)
            print(f"| {budget:,} | {theirs:.0f} s | {ours:.1f} s | {theirs / ours:.0f} |", flush=True)


def round_on_ray(clients: int, nodes: int, rounds: int) -> float:
    """The median seconds of a round of 100 steps for each client."""
    from experiments.common.datasets import Dataset, synthetic
    from fl_opzo.runs.journal import Observer

    ends: list[float] = []

    class Clock(Observer):
        def progress(self, done: float, round_: int) -> None:
            ends.append(time.perf_counter())

    dataset = Dataset("many", synthetic(clients, 50, PARAMETERS - 1), {"client": "site", "target": "y"})
    paper = {"schedule": "paper", "smoothing": 0.5, "local_steps": 100, "lam": 100, "holdout": 0}
    dataset.run(Clock(), engine="ray", workers=nodes, rounds=rounds + 1, batch=32, **paper)
    return float(np.median(np.diff(ends)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="a small budget, and no Ray")
    parser.add_argument("--ray", action="store_true", help="the rounds on Ray, in place of the evaluations")
    parser.add_argument("--numpy-loop", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.numpy_loop is not None:
        numpy_loop(arguments.numpy_loop)
    elif arguments.ray:
        packed, apart = round_on_ray(1000, 2, 20), round_on_ray(1000, 1000, 2)
        print(f"A round of 1,000 clients: {packed:.2f} s on 2 SuperNodes, {apart:.1f} s on 1,000.")
        print(f"That is {apart / packed:.0f} times faster.")
    else:
        evaluations(*(([200], 100) if arguments.tiny else ([20_000, 100_000, 200_000], 10_000)))


if __name__ == "__main__":
    main()
