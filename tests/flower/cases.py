"""Inputs that several engines are given, and what is compared afterwards."""

import json

PLANT = """
import os, time, pathlib
import numpy as np

calls = 0

def loss(x, best, trouble=""):
    global calls
    calls += bool(trouble)
    folder = pathlib.Path(__file__).parent
    if trouble and calls > 250 and (folder / "armed").exists():
        if trouble == "exit":
            os._exit(3)
        if trouble == "hang":
            os.system("sleep 3000")
        return "on fire"
    return float(np.sum((x - best) ** 2))
"""


def problem(folder, trouble=""):
    """Three sites. Once the file `armed` exists, north meets its trouble in mid-run."""
    (folder / "plant_of_the_test.py").write_text(PLANT)
    sites = {"east": "best = 1.0", "north": f'best = 2.0, trouble = "{trouble}"', "south": "best = -0.5"}
    lines = [f'{name} = {{ loss = "plant_of_the_test:loss", arguments = {{ {own} }} }}' for name, own in sites.items()]
    path = folder / "problem.toml"
    path.write_text("[parameters]\na = { start = 0, low = -5, high = 5 }\nb = 0.5\n[sites]\n" + "\n".join(lines))
    return path


def flags(options):
    return [part for name, value in options.items() for part in (f"--{name}", value)]


def models(run):
    """Written with every digit, so equal text means equal bits."""
    return (run / "models.csv").read_text()


def summary(run):
    return json.loads((run / "summary.json").read_text())
