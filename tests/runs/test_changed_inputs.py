"""A stored result doesn't outlive what it was made from."""

import contextlib
import os
import shutil
import sys

import numpy as np
import pandas as pd
import pytest

import fl_opzo

pytestmark = pytest.mark.filterwarnings("ignore::fl_opzo.errors.RunWarning")


def losses(best, noise=0.0):
    rng = np.random.default_rng()
    return [lambda x, k=k: float(np.sum((x - best - k) ** 2)) + noise * rng.normal() for k in (0, 1)]


@pytest.mark.parametrize("solver", ["surrogate", "ps"])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_run_goes_on_only_with_its_own_losses(tmp_path, solver, noise):
    def run(best, budget):
        return fl_opzo.minimize(losses(best, noise), [3, 3], budget=budget, solver=solver, out=tmp_path)

    run(0, 150)
    before = (tmp_path / "models.csv").read_bytes()
    with pytest.raises(ValueError, match="the loss of '0' has changed"):
        run(10, 300)
    assert (tmp_path / "models.csv").read_bytes() == before
    np.testing.assert_allclose(run(0, 300).mean, 0.5, atol=0.2)


def test_an_edited_module_is_noticed_on_resuming(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (module := tmp_path / "edited_plant.py").write_text("def cost(x): return (x[0] - 1) ** 2")
    (tmp_path / "p.toml").write_text('[parameters]\na = 0\n[sites.s]\nloss = "edited_plant:cost"')
    assert cli("fit", "--problem", tmp_path / "p.toml", "--budget", 100, "--out", tmp_path / "run").status == 0
    module.write_text("def cost(x): return (x[0] - 10) ** 2")
    del sys.modules["edited_plant"]
    done = cli("resume", tmp_path / "run", "--budget", 300)
    assert done.status == 2 and "has changed" in done.err


@pytest.mark.parametrize("solver", ["surrogate", "ps"])
def test_a_kill_during_add_on_a_finished_study_takes_the_value_whole_or_not_at_all(tmp_path, monkeypatch, solver):
    def study(name):
        return fl_opzo.Study(["a"], [0], budget=40, solver=solver, out=tmp_path / name)

    opened = study("whole")
    while trials := opened.ask():
        opened.tell(trials[0], (trials[0].x[0] - 1) ** 2)
    for writes in range(4):
        shutil.copytree(tmp_path / "whole", tmp_path / str(writes))
        opened, left, replace = study(str(writes)), iter(range(writes)), os.replace

        def killed(*paths, left=left, replace=replace):
            if next(left, None) is None:
                raise KeyboardInterrupt
            replace(*paths)

        with monkeypatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
            patch.setattr(os, "replace", killed)
            opened.add("a", [1.5], 0.2525)
        study(str(writes))
        told = "0.2525" in (tmp_path / str(writes) / "told.jsonl").read_text()
        assert told == (0.2525 in set(pd.read_csv(tmp_path / str(writes) / "evaluations.csv").loss))


def test_a_study_has_a_limit_on_its_open_trials():
    with pytest.raises(ValueError, match="parallel is at most 32"):
        fl_opzo.Study(["a"], [0], parallel=33)


@pytest.mark.parametrize("lams", [[0, 1], [1, 10]])
def test_a_search_among_few_lams_goes_on_to_a_larger_budget(tmp_path, lams):
    first, second = (
        fl_opzo.tune(losses(0), [3, 3], losses(0), lams, budget, solver="ps", out=tmp_path) for budget in (200, 400)
    )
    assert second.lam == first.lam and second.evaluations <= 400


def test_a_change_shows_through_the_noise_of_batches(tmp_path):
    rng = np.random.default_rng(0)

    def run(best, budget):
        loss = lambda x: float(np.mean((rng.normal(size=(8, 3)) @ (x - best) + rng.normal(size=8)) ** 2))  # noqa: E731
        return fl_opzo.minimize([loss, loss], np.zeros(3), lam=0, budget=budget, out=tmp_path)

    run(1, 300)
    with pytest.raises(ValueError, match="has changed"):
        run(11, 600)
