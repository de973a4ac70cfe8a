"""A local step of the user's own."""

import math
from functools import partial

import numpy as np
import pytest

import fl_opzo
from clients.sliding import prox_sliding
from tests.api.test_papers_setting import TARGETS, bowls, error


def descent(f, problem, rng):
    u = problem.start.copy()
    for _ in range(problem.evaluations // 2):
        e = rng.standard_normal(u.size)
        u -= 0.05 * ((f(u + 0.1 * e) - f(u - 0.1 * e)) / 0.2 * e + problem.pull(u))
    return u


def test_the_example_is_the_papers_schedule():
    """With one parameter, the two directions give the same estimate, so nothing is left to chance."""
    losses = [lambda x, c=c: float(np.cosh(x[0] - c)) for c in (0.3, 1.0, -0.2)]
    options = {"lam": 3, "local_steps": 7, "rounds": 12}
    own = fl_opzo.minimize(losses, [0.0], local=partial(prox_sliding, radius=0.2), **options)
    paper = fl_opzo.minimize(losses, [0.0], schedule="paper", smoothing=0.2, **options)
    np.testing.assert_allclose(own.models, paper.models, rtol=1e-10)
    assert own.evaluations == paper.evaluations == 2 * 7 * 12 and (own.solver, own.method) == ("own", "opzosa")


@pytest.mark.parametrize(
    ("lam", "method"), [(0, None), (1, None), (math.inf, None), (1, "admm"), (math.inf, "fedzo")], ids=str
)
def test_it_solves_the_problem_within_the_budget(lam, method):
    points = []
    result = fl_opzo.minimize(bowls(points=points), np.zeros(4), lam, budget=2001, local=descent, method=method)
    assert error(result, lam) < (0.3 if math.isinf(lam) else 0.02)
    assert 3 * 1900 < len(points) <= 3 * result.evaluations <= 3 * 2001


def test_it_is_called_once_for_each_client_and_round_and_nothing_else_moves_the_models():
    calls = []

    def uphill(f, problem, rng):
        calls.append((problem.round, problem.client, rng.random()))
        f(problem.start)
        return np.full(4, 10.0 * problem.round), np.full(4, 50.0)

    result = fl_opzo.minimize(dict(zip("abc", bowls(), strict=True)), np.zeros(4), rounds=5, local=uphill)
    assert [call[:2] for call in calls] == [(k, name) for k in range(1, 6) for name in "abc"]
    assert len({call[2] for call in calls}) == 15 and (result.models == 50).all() and "diverged" in result.warnings[0]


def test_a_seed_reaches_a_paired_loss_and_the_domain_holds():
    points = []

    def local(f, problem, rng):
        f(np.full(4, 9.0), 17), f(problem.start), f(problem.start)
        return np.full(4, 9.0)

    result = fl_opzo.minimize(
        bowls(TARGETS[:1], points), np.zeros(4), rounds=1, local=local, paired=True, domain=fl_opzo.Box(-1, 1)
    )
    assert points[0][1] == 17 and points[1][1] != points[2][1]
    assert (points[0][0] == 1).all() and (result.models == 1).all()


def swallowing(f, problem, rng):
    try:
        while True:
            f(problem.start)
    except ValueError:
        return problem.start


@pytest.mark.parametrize(
    ("local", "message"),
    [
        (lambda f, problem, rng: None, "Client '0', round 1: the local step returned None"),
        (lambda f, problem, rng: np.zeros(3), r"returned an array of shape \(3,\).*4 numbers"),
        (lambda f, problem, rng: (problem.start, "x"), "returned 'x'"),
        (lambda f, problem, rng: problem.start * np.nan, "aren't finite"),
        (lambda f, problem, rng: f(np.zeros(2)), "gave f an array of shape"),
        (lambda f, problem, rng: f(problem.start, 3), "paired=True"),
        (lambda f, problem, rng: [f(problem.start) for _ in range(problem.evaluations + 1)], "more than the 20 times"),
        (swallowing, "more than the 20 times"),
        (lambda f, problem, rng: 1 / 0, "raised ZeroDivisionError"),
        (3, "local is a int"),
    ],
)
def test_a_bad_step_gets_a_clear_error(local, message):
    points = []
    with pytest.raises(ValueError, match=message):
        fl_opzo.minimize(bowls(points=points), np.zeros(4), budget=100, local=local)
    assert len(points) <= 20


def test_the_command_line_names_it(cli, tmp_path):
    (tmp_path / "bowl.py").write_text("def loss(x): return (x[0] - 3) ** 2")
    (tmp_path / "p.toml").write_text('[parameters]\na = 0\n[sites]\nn.loss = "bowl:loss"\ns.loss = "bowl:loss"')
    options = ("fit", "--problem", tmp_path / "p.toml", "--budget", 600, "--out", tmp_path / "run", "--local")
    missing = cli(*options, "nowhere:step")
    assert missing.status and "nowhere:step can't be imported" in missing.err
    assert not cli(*options, "tests.api.test_local_step:descent").status
    assert np.abs(np.loadtxt(tmp_path / "run/models.csv", delimiter=",", skiprows=1, usecols=1) - 3).max() < 0.1
