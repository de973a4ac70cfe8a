"""The scoreboard's bookkeeping, each family at a small size, and the published results against the docs."""

import math
from dataclasses import replace

import numpy as np
import pytest

from experiments.common import problems
from experiments.common.outcomes import Outcome
from experiments.scoreboard import command, compare, pages, results
from experiments.scoreboard.cases import DEFAULTS, TUNING_SEED, Case, Contestant, Family, ours, tuned_peer
from experiments.scoreboard.families import FAMILIES


def made_up(gaps, warned=False, family="noisy", contestant=DEFAULTS):
    names = {
        "family": family,
        "problem": "p",
        "contestant": contestant,
        "use": "tune",
        "solver": "ps",
        "method": "admm",
    }
    return results.frame(names | {"seed": seed, "gap": gap, "warned": warned} for seed, gap in enumerate(gaps))


@pytest.fixture
def board(tmp_path, monkeypatch):
    """Runs the command on a family of these cases, and returns its file."""

    def run(cases, *options):
        monkeypatch.setitem(FAMILIES, "mine", Family("mine", lambda _: cases, cases[0]))
        command.main(["--family", "mine", "--out", str(tmp_path / "out.csv"), *options])
        return results.read(tmp_path / "out.csv")

    return run


def constant(name, gap, bound=None):
    return Contestant(name, lambda seed: Outcome(gap), bound)


# The peers that fl-opzo beats even at the small size.
BEATEN = {
    "tuning": ["random intercept"],
    "networks": ["MeZO"],
    "curve-fits": ["COBYQA", "CMA-ES"],
    "coco": ["CMA-ES"],
    "noisy": ["SPSA, joint", "SPSA, alone", "CMA-ES, joint", "CMA-ES, alone"],
    "paper": ["first-order mirror descent", "zero-order mirror descent"],
}


@pytest.mark.parametrize("family", FAMILIES)
def test_a_family_keeps_its_bounds_at_a_small_size(family, tmp_path):
    if family == "networks":
        pytest.importorskip("torch")
    command.main(["--tiny", "--family", family, "--out", str(tmp_path / "out.csv")])
    runs = results.read(tmp_path / "out.csv")
    gaps = runs.groupby("contestant")["gap"].median()
    assert (gaps < 0.95).all()  # the peers work too
    assert all(gaps[DEFAULTS] < gaps[peer] for peer in BEATEN.get(family, []))
    assert (results.own(runs)[["solver", "method"]] != "").all(axis=None)


def test_a_row_has_what_the_result_reports(board):
    make = lambda seed: problems.quadratic(seed, clients=2, n=2, lam=1e4)  # noqa: E731
    [row] = board([Case("p", [ours(make, 200, None, "PS", solver="ps")], range(1))]).itertuples()
    result = make(0).minimized(200, 0, solver="ps")
    assert (row.solver, row.method, row.evaluations, row.rounds) == ("ps", "admm", result.evaluations, result.rounds)
    assert row.gap == pytest.approx(make(0).gap(result.models), rel=1e-3)


def test_a_named_method_that_did_not_run_is_an_error(board):
    make = lambda seed: problems.quadratic(seed, clients=2, n=2, lam=math.inf)  # noqa: E731
    with pytest.raises(SystemExit, match="failed on seed 0"):
        board([Case("p", [ours(make, 200, None, "OPZOSA", method="opzosa")], range(1))])


def test_a_broken_bound_fails_the_command_and_the_results_are_kept(board, tmp_path):
    board([Case("p", [constant(DEFAULTS, 0.1, 0.2), constant("peer", 0.9)], range(2))])
    with pytest.raises(SystemExit, match=r"gap of 0.3, above 0.2"):
        board([Case("p", [constant(DEFAULTS, 0.3, 0.2)], range(2))])
    assert list(results.read(tmp_path / "out.csv")["gap"]) == [0.3, 0.3]


@pytest.mark.parametrize(
    ("gap", "warned", "words"),
    [(0.2, False, "no warning"), (0.2, True, ""), (1e-4, True, "were warned"), (1e-4, False, "")],
)
def test_warnings_have_bounds(gap, warned, words):
    faults = "".join(results.broken(FAMILIES["random-tables"], [], made_up([gap] * 5, warned, "random-tables")))
    assert words in faults and bool(words) == bool(faults)


def test_the_quick_form_takes_more_seeds_before_it_calls_a_bound_broken(board):
    def gaps(*each):
        contestant = Contestant(DEFAULTS, lambda seed: Outcome(each[seed]), 0.2)
        return list(board([Case("p", [contestant], range(5), quick=1)], "--quick")["gap"])

    assert gaps(0.1, 0.9, 0.9, 0.9, 0.9) == [0.1]
    assert gaps(0.9, 0.1, 0.1, 0.1, 0.1) == [0.9, 0.1, 0.1]
    with pytest.raises(SystemExit, match=r"gap of 0.3, above 0.2"):
        gaps(0.9, 0.3, 0.3, 0.1, 0.1)


def test_the_options_choose_the_runs(board):
    contestants = [constant(DEFAULTS, 0.1), constant("peer", 0.2), replace(constant("slow", 0.3), slow=True)]
    cases = [Case("a", contestants, range(3), quick=2), Case("b", contestants, range(3), quick=2, held_out=True)]
    counts = lambda *options: board(cases, *options)["contestant"].value_counts().to_dict()  # noqa: E731
    assert counts() == {DEFAULTS: 6, "peer": 6}
    assert counts("--no-peers") == {DEFAULTS: 6}
    assert counts("--slow-peers") == {DEFAULTS: 6, "peer": 6, "slow": 2}
    assert board(cases, "--quick")[["problem", "seed", "use"]].values.tolist() == [["a", 0, "tune"], ["a", 1, "tune"]]


def test_an_update_replaces_only_the_repeated_runs(board):
    board([Case("p", [constant(DEFAULTS, 0.1), constant("peer", 0.2)], range(1))])
    runs = board([Case("p", [constant(DEFAULTS, 0.3), constant("peer", 0.4)], range(1))], "--no-peers", "--update")
    assert list(runs["gap"]) == [0.3, 0.2]


def test_missing_tables_are_skipped_with_the_reason(tmp_path, capsys):
    command.main(["--family", "tables", "tuning", "--data", str(tmp_path), "--out", str(tmp_path / "out.csv")])
    assert "skipped, as Exam isn't in" in capsys.readouterr().err
    assert results.read(tmp_path / "out.csv").empty


def test_a_peer_is_tuned_on_a_seed_of_its_own():
    def run(seed, setting):
        return Outcome(abs(setting["step"] - (2 if seed == TUNING_SEED else 3)))

    assert tuned_peer("peer", run, {"step": (1, 2, 3)}).run(0) == Outcome(1, note="step 2")


def test_a_comparison_pairs_our_runs_and_ignores_rounding():
    old = made_up([1e-2, 1e-4, 1e-15, 0.2], warned=True)
    new = made_up([8e-2, 2e-4, 1e-9, 0.2, 5.0]).assign(method="opzosa")[::-1]
    old, new = (results.updated(one, made_up([gap], contestant="peer")) for one, gap in ((old, 1e-3), (new, 1.0)))
    [(family, runs, ratio, _, silent, alarms, rerouted)] = compare.by_family(compare.paired(old, new))
    assert (family, runs, ratio, silent, alarms, rerouted) == ("noisy", 4, "2.00", "0 → 2", "2 → 0", 4)


def test_the_least_squares_problem_s_batches_have_its_exact_loss_as_their_mean():
    problem = problems.least_squares(0, 5, widest=30)
    loss, points = problem.losses(0, paired=True)[1], (problem.x0, problem.optimum[1] / 2)
    differences = [loss(points[0], seed) - loss(points[1], seed) for seed in range(1000)]
    assert np.mean(differences) == pytest.approx(problem.exact[1](points[0]) - problem.exact[1](points[1]), rel=0.05)


@pytest.mark.parametrize("page", pages.pages(), ids=lambda page: page.name)
def test_the_docs_show_the_published_results(page):
    text = page.read_text(encoding="utf-8")
    assert pages.rewritten(text, results.read(results.PUBLISHED)) == text, "run python -m experiments.scoreboard.pages"


@pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
def test_the_published_results_have_every_run_and_keep_their_bounds(family, tmp_path):
    runs, cases = results.read(results.PUBLISHED), list(family.cases(tmp_path))
    wanted = {(c.name, one.name, seed) for c in cases for one in c.contestants if not one.slow for seed in c.seeds}
    assert wanted <= set(runs[runs["family"] == family.name][results.KEY[1:]].itertuples(index=False))
    assert not list(results.broken(family, cases, runs))
