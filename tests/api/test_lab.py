"""A start for each client, more budget, log and integer parameters, and the cost of tune."""

import json
import math
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import fl_opzo

SOLVERS = pytest.mark.parametrize(("solver", "budget"), [("ps", 600), ("surrogate", 40)])
CENTRES = np.array([[1.0, 0.0], [0.0, -2.0], [2.0, 1.0]])


def bowls(calls, centres=CENTRES, noise=0.0):
    generator = np.random.default_rng(0)

    def loss(m, x):
        calls.append((m, *x))
        return 0.5 * float(np.sum((x - centres[m]) ** 2)) + noise * generator.normal()

    return [lambda x, m=m: loss(m, x) for m in range(len(centres))]


def exact(lam):
    return CENTRES.mean(axis=0) + (CENTRES - CENTRES.mean(axis=0)) / (1 + lam)


def most(calls):
    return max(Counter(call[0] for call in calls).values())


@SOLVERS
def test_each_client_stays_in_the_valley_of_its_own_start(solver, budget):
    losses = dict.fromkeys("ba", lambda x: float((x[0] ** 2 - 4) ** 2))
    result = fl_opzo.minimize(losses, [[-1.5], [1.5]], lam=1, budget=budget, solver=solver)
    np.testing.assert_allclose(result.models, np.sqrt(4 - 1 / 4) * np.array([[-1], [1]]), atol=0.02)


@SOLVERS
@pytest.mark.parametrize("lam", [1, math.inf])
def test_starts_at_the_clients_own_optima_are_still_pulled_together(solver, budget, lam):
    result = fl_opzo.minimize(bowls([]), CENTRES, lam=lam, budget=budget, solver=solver)
    np.testing.assert_allclose(result.models, exact(lam), atol=0.02)


@SOLVERS
def test_a_larger_budget_goes_on_from_the_finished_run(tmp_path, solver, budget):
    calls = []
    losses, options = bowls(calls, noise=0.05), {"solver": solver, "out": tmp_path}
    first = fl_opzo.minimize(losses, [5, 5], budget=budget // 2, **options)
    second = fl_opzo.minimize(losses, [5, 5], budget=2 * budget, **options)
    assert first.evaluations < second.evaluations == most(calls) <= 2 * budget
    assert second.history[: first.rounds] == first.history and len(second.history) == second.rounds
    np.testing.assert_allclose(second.models, exact(1), atol=0.08)
    with pytest.raises(ValueError, match="It can only grow"):
        fl_opzo.minimize(losses, [5, 5], budget=budget, **options)
    if solver == "surrogate":
        kept = pd.read_csv(tmp_path / "evaluations.csv").drop(columns="loss")
        kept, calls = Counter(map(tuple, kept.to_numpy())), Counter(calls)
        assert kept < calls and calls.total() - kept.total() == 3  # one of each client checked its loss


@pytest.mark.parametrize("command", [["fit", "--lam", 1], ["tune", "--lams", "0.3"]])
def test_resume_takes_a_larger_budget(cli, table, tmp_path, command):
    run = tmp_path / "run"
    assert cli(*command, *table, "--batch", 4, "--budget", 300, "--out", run).status == 0
    assert "can only grow" in cli("resume", run, "--budget", 200).err
    for budget in (600, 1200):
        assert cli("resume", run, "--budget", budget).status == 0
        assert 0.9 * budget < json.loads((run / "summary.json").read_text())["evaluations_per_client"] <= budget
    assert "budget = 1200" in (run / "config.toml").read_text()


def rate(x):
    return (math.log10(x[0]) + 4) ** 2 + 10 * (x[1] - 0.9) ** 2


@SOLVERS
def test_a_rate_is_found_on_its_logarithm_and_is_warned_of_without(solver, budget):
    def found(log):
        box = fl_opzo.Box([1e-6, 0], [1, 1], log=[log, False])
        return fl_opzo.minimize([rate, rate], [0.5, 0.5], domain=box, budget=budget, solver=solver)

    np.testing.assert_allclose(found(True).models, [[1e-4, 0.9]] * 2, rtol=0.05)
    plain = found(False)
    assert rate(plain.models[0]) < 0.01 or any("fallen short" in warning for warning in plain.warnings)


@SOLVERS
def test_a_log_parameter_is_penalized_on_its_logarithm(solver, budget):
    losses = [lambda x, best=best: 0.5 * math.log(x[0] / best) ** 2 for best in (1, 1e4)]
    result = fl_opzo.minimize(losses, [3], lam=1, domain=fl_opzo.Box(0.1, 1e6, log=True), budget=budget, solver=solver)
    np.testing.assert_allclose([*result.models[:, 0], *result.mean], [10, 1000, 100], rtol=0.03)


@SOLVERS
def test_an_integer_parameter_is_whole_in_every_call_and_in_the_result(solver, budget):
    calls, centres = [], np.array([[7.2, 0.3], [11.9, 0.6]])
    box = fl_opzo.Box([0.5, 0], [20.5, 1], integer=[True, False])
    result = fl_opzo.minimize(bowls(calls, centres), [2, 0.5], lam=0, domain=box, budget=budget, solver=solver)
    assert {call[1] for call in calls} <= set(range(1, 21)) and result.mean[0] % 1 == 0
    assert list(result.models[:, 0]) == [7, 12]
    left, whole = np.sum((result.models[:, 1] - centres[:, 1]) ** 2), np.sum((centres - [2, 0.5]) ** 2)
    assert left / whole < {"ps": 1e-2, "surrogate": 1e-4}[solver]  # PS sees steps, and the surrogate knows the grid


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"log": True}, "above 0"),
        ({"low": 0.2, "high": 0.8, "integer": True}, "no whole number"),
        ({"log": "yes"}, "True or False"),
        ({"high": [1, 2], "integer": [True] * 3}, "one for each"),
    ],
)
def test_bad_flags_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        fl_opzo.Box(**{"low": 0, "high": 1} | arguments)


def test_a_problem_file_takes_log_and_integer(cli, tmp_path):
    (tmp_path / "lab_rates.py").write_text("import math\nloss = lambda x: math.log(x[0] * 1e4) ** 2 + (x[1] - 3) ** 2")
    (tmp_path / "problem.toml").write_text(
        "[parameters]\nrate = { low = 1e-6, high = 1, log = true }\nlayers = { low = 1, high = 9, integer = true }\n"
        '[sites]\nonly = { loss = "lab_rates:loss" }'
    )
    assert cli("fit", "--problem", tmp_path / "problem.toml", "--budget", 50, "--out", tmp_path / "run").status == 0
    [(_, rate, layers)] = pd.read_csv(tmp_path / "run" / "models.csv").to_numpy()
    assert (rate, layers) == (pytest.approx(1e-4, rel=0.1), 3)


@SOLVERS
@pytest.mark.parametrize("lams", [None, [0.1, 0.2, 0.3, 0.5, 1, 2, 3, 5, 10, 20, 30, 50]], ids=["usual", "twelve"])
def test_tune_takes_four_budgets_and_its_path_follows_the_closed_form(solver, budget, lams):
    calls, validation_calls = [], []
    validation = bowls(validation_calls, exact(1))
    result = fl_opzo.tune(bowls(calls), [4, 4], validation, lams=lams, budget=budget, solver=solver)
    assert most(calls) <= 4 * budget and max(most(validation_calls), result.evaluations) <= budget
    assert result.lam == 1 and "worth it" in result.verdict
    np.testing.assert_allclose(result.models, exact(1), atol=0.01)
    for row in result.path:
        expected = 0.5 * np.mean(np.sum((exact(row["lam"]) - exact(1)) ** 2, axis=1))
        assert row["validation_score"] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(("solver", "budget"), [("ps", 100), ("surrogate", 20)])
def test_work_carried_along_the_path_is_no_gain_from_personalization(solver, budget):
    same = [lambda x: 0.5 * float(np.arange(1, 6) @ (x - 2) ** 2)] * 3
    assert "no clear gain" in fl_opzo.tune(same, np.zeros(5), same, budget=budget, solver=solver).verdict[:30]
