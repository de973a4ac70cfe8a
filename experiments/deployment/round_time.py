"""The seconds of a deployed round: a SuperLink and two SuperNodes with a small table each, all on this machine.

    python -m experiments.deployment.round_time [--poll SECONDS]

Its daemons take a minute or two: too heavy for CI, even with --tiny.
"""

import argparse
import os
import tempfile
import time
from pathlib import Path

import numpy as np

from experiments.common.daemons import Federation
from experiments.common.datasets import synthetic


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tiny", action="store_true", help="fewer rounds")
    parser.add_argument("--poll", help="FLWR_SUPEREXEC_TASK_POLL_INTERVAL (default: Flower's, 1)")
    arguments = parser.parse_args()
    if arguments.poll:
        os.environ["FLWR_SUPEREXEC_TASK_POLL_INTERVAL"] = arguments.poll
    rounds = 4 if arguments.tiny else 11
    with tempfile.TemporaryDirectory() as scratch, Federation.running(Path(scratch), deployed=True) as federation:
        folder = Path(scratch)
        for name, rows in synthetic(clients=2).groupby("site"):
            rows.drop(columns="site").to_csv(folder / f"{name}.csv", index=False)
            federation.make_key(str(name))
            federation.start_node(str(name), {"data": folder / f"{name}.csv", "trust-server": True})
        history, began = folder / "run" / "history.csv", time.monotonic()
        run = federation.submit({"target": "y", "lam": 1, "rounds": rounds, "nodes": 2, "out": folder / "run"})

        def end_of(round_: int) -> tuple[float, float]:
            run.wait_for(lambda: history.exists() and history.read_text().count("\n") > round_, f"round {round_}")
            return time.monotonic() - began, federation.cpu_seconds()

        ends = np.array([end_of(round_) for round_ in range(1, rounds)])  # the last round may wait for a check
        seconds, cpu = np.diff(ends, axis=0).T
    print(f"The first round ended after {ends[0, 0]:.0f} s.")
    print("Then, in seconds:", *seconds.round(1))
    print(f"The median round: {np.median(seconds):.1f} s, and {np.median(cpu):.1f} s of CPU in all daemons.")
    print(f"The load was {os.getloadavg()[0]:.1f}.")


if __name__ == "__main__":
    main()
