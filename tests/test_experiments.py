"""Each experiment shows its headline at a small size. The scoreboard has test_scoreboard.py."""

import importlib
import sys
from pathlib import Path

import pytest

from experiments.common.curves import Curve
from experiments.common.median import Median
from experiments.results import median_runs, paper, rates, scale
from experiments.results.median_runs import ADMM, FIRST_ORDER, ZERO_ORDER

ROOT = Path(__file__).parents[1]
SCRIPTS = sorted(
    f"{path.parent.name}.{path.stem}"
    for path in ROOT.glob("experiments/*/*.py")
    if "__main__" in path.read_text() and path.parent.name != "scoreboard"
)


@pytest.fixture
def printed(tmp_path, monkeypatch, capsys):
    """Runs a script, and returns the tables that it prints: each row's other cells by its first one, or two."""
    monkeypatch.chdir(tmp_path)

    def run(name, option="--tiny", keys=1):
        monkeypatch.setattr(sys, "argv", [name, option])
        importlib.import_module(f"experiments.{name}").main()
        tables = []
        for block in capsys.readouterr().out.split("\n\n"):
            rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in block.splitlines() if "|" in line]
            tables.append({", ".join(row[:keys]): row[keys:] for row in rows[2:]})
        return tables

    return run


def number(cell):
    return float(cell.split()[0].replace(",", ""))


def test_opzosa_beats_mirror_descent_on_the_paper_s_problem(printed):
    gaps = {name: number(cells[0]) for name, cells in printed("results.paper")[0].items()}
    assert 2 * max(gaps[paper.AUTO], gaps[paper.printed(10)]) < min(gaps[FIRST_ORDER], gaps[ZERO_ORDER])
    assert gaps[ADMM] < gaps[paper.AUTO] / 10


def test_the_audit_stays_below_the_stated_epsilon_and_catches_half_the_noise(printed):
    found = {name: list(map(number, cells)) for name, cells in printed("private.audit", keys=2)[0].items()}
    assert 1.5 < found["3, whole"][1] < 3 < found["3, half"][1]


def test_private_answers_are_near_the_plain_fit_and_no_worse_than_the_simple_ones(printed):
    [(distances,), (kept, released, *_), (means, _, score)] = (one["normal"] for one in printed("private.answers")[:3])
    assert number(distances.split(", ")[1]) < 0.2 and number(kept) < 1 and number(released) < 1.05
    assert float(means.strip("%")) >= 80 and score == "100.0%"


def test_a_run_under_the_wrong_label_is_refused():
    problem = Median.drawn("star", lam=0.01, clients=3, n=4)  # at so small a λ, ADMM doesn't take over
    with pytest.raises(AssertionError, match="labelled admm ran opzosa"):
        median_runs.ours("admm", problem, 0, Curve(problem.gap), budget=300)


def test_opzosa_s_rounds_grow_as_the_root_of_lam_and_mirror_descent_s_as_lam(printed):
    falling, growing = ({name: number(row[-1]) for name, row in one.items()} for one in printed("results.rates")[:2])
    assert falling[rates.AUTO] < -2 < falling[FIRST_ORDER]
    assert growing[rates.AUTO] < 0.7 < growing[FIRST_ORDER]


def test_opzosa_takes_far_fewer_rounds_than_zero_order_mirror_descent(printed):
    rows = printed("results.rounds")[0]
    ours, theirs = rows["opzosa, fewest rounds"], rows["mirror-descent, tuned"]
    assert number(ours[-1]) < 0.04
    assert 5 * number(ours[1]) < number(theirs[1])


def test_in_a_sweep_personal_models_get_close_and_a_shared_one_does_not(printed):
    gaps = {name.removeprefix("1, "): number(row[-1]) for name, row in printed("results.sweep", keys=2)[0].items()}
    shared = gaps.pop("fedzo"), gaps.pop("fedavg")
    assert len(gaps) == 7 and max(gaps.values()) < 0.1 < min(shared)


def test_tune_tells_that_unrelated_clients_should_not_share(printed):
    rows = printed("tuning.verdicts", keys=2)[0]
    assert len(rows) == 4
    for seeds, small, between, _, gains_over_shared, _ in (map(number, row) for row in rows.values()):
        assert small + between == gains_over_shared == seeds


def test_a_deployed_run_s_few_rounds_are_enough(printed):
    [row] = printed("deployment.few_rounds")[0].values()
    assert number(row[-1]) < 1e-6


def test_steps_on_batches_do_not_diverge(printed):
    pytest.importorskip("torch")
    loss, accuracy = printed("pytorch.safety")[0].values()
    assert number(loss[-1]) < 2.25  # from 2.30
    assert number(accuracy[0]) > 25  # percent, of ten classes


def test_memory_does_not_grow_with_the_rounds(tmp_path):
    early, late = scale.memory_over_rounds(tmp_path, 20, 100)
    assert late - early < 20


@pytest.mark.parametrize("name", SCRIPTS)
def test_every_script_starts(name, printed, capsys):
    """That is all for those that time fresh processes, daemons or downloads, which shows nothing on a busy machine."""
    with pytest.raises(SystemExit) as end:
        printed(name, "--help")
    assert end.value.code == 0 and "usage" in capsys.readouterr().out
