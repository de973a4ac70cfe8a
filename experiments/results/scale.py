"""Time and memory of `fl-opzo fit` as the clients grow tenfold twice, and memory over many rounds.

Clients have 50 rows and 10 parameters. The cost of starting, measured with two clients, is taken off for the ratios.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import pyarrow
from pyarrow import csv

from experiments.common.datasets import Dataset, synthetic
from fl_opzo.runs.journal import Observer

# A child's peak memory starts from its parent's, so a small process stands between.
_MEASURE = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, capture_output=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def fit(folder: Path, clients: int, *options: str) -> tuple[float, float]:
    """Seconds, and the peak megabytes of the largest process."""
    table = folder / f"{clients}.csv"
    if not table.exists():
        rows = synthetic(clients, 50, 9).round(4).astype({"site": str})
        csv.write_csv(pyarrow.Table.from_pandas(rows, preserve_index=False), table)
    command = [sys.executable, "-m", "fl_opzo", "fit", str(table), "--client", "site", "--target", "y", *options]
    began = time.perf_counter()
    measure = [sys.executable, "-c", _MEASURE, *command, "--out", str(folder / "run"), "--force"]
    peak = int(subprocess.run(measure, check=True, capture_output=True).stdout)
    return time.perf_counter() - began, peak / (1e6 if sys.platform == "darwin" else 1e3)


def memory_over_rounds(folder: Path, clients: int, rounds: int) -> tuple[float, float]:
    """Megabytes after a tenth of the rounds, and after all."""
    sizes: list[float] = []

    class Meter(Observer):
        def progress(self, done: float, round_: int) -> None:
            sizes.append(psutil.Process(os.getpid()).memory_info().rss / 1e6)

    dataset = Dataset("rounds", synthetic(clients, 50, 9), {"client": "site", "target": "y"})
    dataset.run(Meter(), lam=1, holdout=0, rounds=rounds, batch=32, out=folder / "rounds")
    return sizes[rounds // 10], sizes[-1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="tens of clients")
    parser.add_argument("--ray", action="store_true", help="also 10,000 clients on Ray")
    parser.add_argument("--budget", type=int, default=20_000)
    arguments = parser.parse_args()
    sizes, work = ((30,), "200") if arguments.tiny else ((1000, 10_000, 100_000), str(arguments.budget))
    same_work = ("--budget", work, "--rounds", "16" if arguments.tiny else "48")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        early, late = memory_over_rounds(folder, *((10, 50) if arguments.tiny else (1000, 1000)))
        base_seconds, base_memory = fit(folder, 2, *same_work)
        print(f"Starting costs {base_seconds:.1f} s and {base_memory:.0f} MB.\n")
        print("| clients | seconds | MB | ms a client | kB a client |\n|---|---|---|---|---|")
        for clients in sizes:
            seconds, memory = fit(folder, clients, *same_work)
            each = f"{(seconds - base_seconds) / clients * 1e3:.2f} | {(memory - base_memory) / clients * 1e3:.0f}"
            print(f"| {clients:,} | {seconds:.1f} | {memory:,.0f} | {each} |", flush=True)
        print(f"\nMemory after a tenth of the rounds: {early:.0f} MB; after all: {late:.0f} MB.")
        if arguments.ray:
            print(f"10,000 clients on Ray: {fit(folder, 10_000, *same_work, '--engine', 'ray')[0]:.0f} s.")


if __name__ == "__main__":
    main()
