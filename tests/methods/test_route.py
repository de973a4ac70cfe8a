"""The choice of solver and method, and that a run reports the one that ran."""

import json
import math

import numpy as np
import pytest

import fl_opzo
from fl_opzo.errors import InputError
from fl_opzo.methods.route import Facts, route
from fl_opzo.settings.options import Settings


@pytest.mark.parametrize(
    ("options", "facts", "solver", "method"),
    [
        ({}, {"task": "tables"}, "standardized", "opzosa"),
        ({}, {"task": "tables", "infinite": True}, "standardized", "admm"),
        ({}, {"task": "tables", "slow": True}, "standardized", "admm"),
        ({"method": "opzosa"}, {"task": "tables", "slow": True}, "standardized", "opzosa"),
        ({}, {"task": "tables", "slow": True, "own_centres": True}, "standardized", "opzosa"),
        ({}, {"task": "tables", "candidate": True}, "standardized", "admm"),
        ({"schedule": "paper"}, {"task": "tables", "slow": True}, "fixed", "opzosa"),
        ({"method": "fedzo"}, {"infinite": True}, "fixed", "fedzo"),
        ({}, {"parameters": 20}, "surrogate", "newton"),
        ({}, {"parameters": 21}, "adaptive", "opzosa"),
        ({"budget": 9999}, {"parameters": 50, "noise_grows": False}, "surrogate", "newton"),
        ({"budget": 9999}, {"parameters": 50, "noise_grows": True}, "descent", "proximal"),
        ({"budget": 9999}, {"parameters": 50, "by_hand": True}, "surrogate", "newton"),
        ({"budget": 1000}, {"parameters": 50}, "surrogate", "newton"),
        ({"budget": 1000}, {"parameters": 51}, "adaptive", "opzosa"),
        ({"solver": "surrogate"}, {"parameters": 50}, "surrogate", "newton"),
        ({"method": "opzosa"}, {}, "adaptive", "opzosa"),
        ({}, {"domain": "ball"}, "adaptive", "opzosa"),
        ({"paired": True}, {}, "descent", "proximal"),
        ({}, {"parameters": 40, "noise_grows": True}, "descent", "proximal"),
        ({}, {"parameters": 40, "noise_grows": False}, "adaptive", "opzosa"),
        ({}, {"task": "modules"}, "descent", "proximal"),
    ],
)
def test_the_choice(options, facts, solver, method):
    known = Facts(**{"task": "functions", "clients": 4, "parameters": 3} | facts)
    chosen = route(Settings(**{"budget": 10_000} | options), known)
    assert (chosen.solver, chosen.method) == (solver, method) and chosen.why.count("because") == 2


def test_a_named_solver_that_cannot_run_is_refused_with_the_obstacle():
    with pytest.raises(InputError, match="more than 50 parameters, and this problem has 51"):
        route(Settings(solver="surrogate", budget=1000), Facts("functions", 2, 51))


@pytest.mark.parametrize(
    ("lam", "method", "reason"),
    [(1, "opzosa", "the default"), (1e6, "admm", "so large"), (math.inf, "admm", "infinite")],
)
def test_the_summary_names_what_ran_and_why(tmp_path, lam, method, reason):
    losses = [lambda x, centre=centre: float(np.sum((x - centre) ** 2)) for centre in (1, 2)]
    fl_opzo.minimize(losses, np.zeros(2), lam, 1000, solver="ps", out=tmp_path / "run")
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert summary["method"] == method and reason in summary["route"]
