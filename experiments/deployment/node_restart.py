"""Kill one of two deployed SuperNodes in mid-run, start it again, and compare with an undisturbed run.

At the end, each site must hold its own model.

    python -m experiments.deployment.node_restart

Flower takes up to a minute to notice a dead node, and a round takes seconds: too heavy for CI, even with --tiny.
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.common.daemons import Federation
from experiments.common.datasets import synthetic
from fl_opzo.api import engines
from fl_opzo.runs.folder import read_model
from fl_opzo.runs.journal import Observer
from fl_opzo.runs.opening import settings_from
from fl_opzo.tasks.tables.model import TableModel
from fl_opzo.tasks.tables.predict import predict


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tiny", action="store_true", help="fewer rounds")
    options = {"target": "y", "lam": 1, "rounds": 7 if parser.parse_args().tiny else 20}
    with tempfile.TemporaryDirectory() as scratch, Federation.running(Path(scratch), deployed=True) as federation:
        folder, nodes = Path(scratch), {}
        files = {name: folder / f"{name}.csv" for name in ("s0", "s1")}
        for name, rows in synthetic(clients=2).groupby("site"):
            rows.drop(columns="site").to_csv(files[str(name)], index=False)
        for name, path in files.items():
            federation.make_key(name)
            nodes[name] = federation.start_node(name, {"data": path, "trust-server": True, "out": folder / name})
        undisturbed = options | {"data": list(files.values()), "out": folder / "undisturbed"}
        engines.fit(settings_from(undisturbed), Observer())

        began, history = time.monotonic(), folder / "run" / "history.csv"
        run = federation.submit(options | {"nodes": 2, "out": folder / "run"})

        def after_round(count: int, event: str) -> None:
            run.wait_for(lambda: history.exists() and history.read_text().count("\n") > count, f"round {count}")
            print(f"{time.monotonic() - began:4.0f} s: round {count} is done{event}", flush=True)

        after_round(1, "")
        after_round(2, "; killing s1")
        nodes["s1"].kill()
        after_round(3, " without it; starting it again")
        federation.start_node("s1", {"data": files["s1"], "trust-server": True, "out": folder / "s1"})
        ended = federation.outcome(run)
        print(f"{time.monotonic() - began:4.0f} s: {ended.status}")
        if ended.status != "finished:completed":
            raise SystemExit(ended.log)
        _compare(folder / "run", folder / "undisturbed")
        for name, path in files.items():
            _require_own_model(folder / name, path, folder / "run")


def _require_own_model(site: Path, rows: Path, run: Path) -> None:
    kept, whole = (read_model(folder, TableModel) for folder in (site, run))
    here, there = (predict(model, [rows]).scores for model in (kept, whole))
    if kept.schema.clients != (site.name,) or not np.array_equal(here, there):
        raise SystemExit(f"{site.name} should hold its own model, and no other.")
    print(f"{site.name} holds its own model alone, and predicts its {len(here)} rows as the server does.")


def _compare(run: Path, undisturbed: Path) -> None:
    warnings = json.loads((run / "summary.json").read_text())["warnings"]
    print(*warnings, sep="\n")
    one, other = (pd.read_csv(folder / "models.csv", index_col="client") for folder in (run, undisturbed))
    print(f"The coefficients differ from the undisturbed run's by {(one - other).abs().to_numpy().max():.2g} at most.")
    if not any("'s1' missed" in text for text in warnings) or any("have no score" in text for text in warnings):
        raise SystemExit("s1 should have missed some rounds, and been back for the score.")


if __name__ == "__main__":
    main()
