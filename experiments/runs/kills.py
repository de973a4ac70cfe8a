"""SIGKILL `fit` and `tune` at seeded random moments, resume them, and compare with the undisturbed run, bit for bit."""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from experiments.common.datasets import Dataset, synthetic

_CLI = (sys.executable, "-m", "fl_opzo")
_COMPARED = ("models.csv", "clients.csv", "history.csv")


def run_until(arguments: list[str], run: Path, seconds: float | None) -> float:
    """Returns the seconds from the first checkpoint to the end, which is a kill if `seconds` pass first."""
    with subprocess.Popen(
        [*_CLI, *arguments, "--out", run], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as process:
        while not (run / "checkpoint.npz").exists() and process.poll() is None:
            time.sleep(0.002)
        began = time.monotonic()
        try:
            if process.wait(seconds):
                raise SystemExit(f"fl-opzo {' '.join(arguments)} failed.")
        except subprocess.TimeoutExpired:
            process.kill()
    return time.monotonic() - began


def trials(folder: Path, kills: int, budget: int) -> list[tuple[str, int, bool]]:
    """For each kill: the command, the round it resumed from, and whether all matched."""
    rows = synthetic(clients=40, features=6)
    rows.to_csv(folder / "table.csv", index=False)
    Dataset("", rows, {"client": "site", "target": "y"}).run(lam=1, budget=100, batch=32)  # compiles, if need be
    common = [str(folder / "table.csv"), "--client", "site", "--target", "y", "--batch", "32", "--workers", "1"]
    commands = {
        "fit": ["--lam", "10", "--budget", str(30 * budget)],
        "tune": ["--lams", "0,1,inf", "--budget", str(budget)],
    }
    generator, found = np.random.default_rng(0), []
    for name, own in commands.items():
        arguments, whole = [name, *common, *own], folder / name
        seconds = run_until(arguments, whole, None)
        for trial in range(kills // len(commands)):
            run = folder / f"{name}-{trial}"
            moment = seconds * generator.uniform(0, 0.9)
            run_until(arguments, run, moment)
            while (run / "summary.json").exists():  # it was quicker this time, and a kill after the end shows nothing
                shutil.rmtree(run)
                moment *= 0.7
                run_until(arguments, run, moment)
            subprocess.run([*_CLI, "resume", run], check=True, capture_output=True)
            same = all((run / file).read_bytes() == (whole / file).read_bytes() for file in _COMPARED)
            found.append((name, json.loads((run / "summary.json").read_text())["resumed_from_round"], same))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="one kill of each command, and small budgets")
    tiny = parser.parse_args().tiny
    with tempfile.TemporaryDirectory() as folder:
        found = trials(Path(folder), *((2, 1000) if tiny else (20, 12_000)))
    for name, round_, same in found:
        print(f"{name}: resumed from round {round_}; {'the same' if same else 'DIFFERENT'}")
    print(f"{sum(same for *_, same in found)} of {len(found)} match the undisturbed run.")
    raise SystemExit(not all(same for *_, same in found))


if __name__ == "__main__":
    main()
