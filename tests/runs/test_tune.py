import json
import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import fl_opzo
from experiments.common.datasets import Dataset, held_out_loss, synthetic
from experiments.common.exact import Objective
from experiments.tuning import verdicts
from fl_opzo.tasks.tables import candidates, folds
from tests.seeds import most_seeds

# A search over small tables spends its time on rounds, not on evaluations.
ROUNDS = 10
QUICK = {"lams": "0,1,inf", "budget": 1000, "rounds": ROUNDS}


def dataset(frame):
    return Dataset("", frame, {"client": "site", "target": "y", "lam": "auto", "workers": 1})


def tune(frame, **options):
    return dataset(frame).run(**options).outcome


def test_the_run_folder_tells_the_choice_and_its_cost(cli, table, tmp_path):
    run = tmp_path / "run"
    done = cli("tune", *table, "--lams", "inf,0,0.1,1", "--budget", 1000, "--rounds", ROUNDS, "--out", run)
    summary, path = json.loads((run / "summary.json").read_text()), pd.read_csv(run / "path.csv")
    assert set(path["lam"]) == set(path["lam_intercept"]) == {0, 0.1, 1, math.inf}
    least = path.loc[path["validation_score"].idxmin()]
    assert least["chosen"] and path["chosen"].sum() == 1
    assert (float(summary["lam"]), float(summary["lam_intercept"])) == (least["lam"], least["lam_intercept"])
    assert summary["weight"] == "rows" and summary["evaluations_per_client"] <= 1000
    history = pd.read_csv(run / "history.csv")
    spent = history.groupby(["stage", "lam", "lam_intercept", "fold"], dropna=False)["evaluations"].max()
    assert summary["search"]["models"] == len(spent) + 1 == 5 * len(path) + 4  # with the one that was scored
    assert summary["search"]["evaluations_per_client"] == pytest.approx(spent.sum() + spent.max(), rel=0.01)
    assert summary["search"]["rounds"] < len(history) / 5
    assert summary["verdict"]["headline"] in done.out and "Whole search" in done.out


def test_the_final_models_are_fits():
    outcome = tune(synthetic(), **QUICK)
    chosen = {"lam": outcome.lam, "lam_intercept": outcome.facts["lam_intercept"]}
    assert np.array_equal(outcome.models, tune(synthetic(), **chosen, weight="rows", budget=1000, rounds=ROUNDS).models)


def test_validation_scores_are_those_of_exact_solutions():
    """With two training rows a client, the folds leave out each in turn, and at λ = 0 one row is its own intercept."""
    frame = synthetic(30, 2, 1)
    path = tune(frame, lams="0", holdout=0, ridge=0.5).path
    y = frame["y"].to_numpy()
    predicted = y[np.arange(60) ^ 1]
    assert path[0]["validation_score"] == pytest.approx(np.sqrt(np.mean((y - predicted) ** 2)), rel=2e-3)


@pytest.mark.parametrize("kind", ["table", "black box"])
@pytest.mark.parametrize("case", ["identical", "unrelated"])
@most_seeds()
def test_lam_follows_the_truth(case, kind, seed):
    spread, rows = verdicts.CASES[case]
    if kind == "table":
        outcome = tune(synthetic(10, rows, 4, spread=spread, seed=seed), budget=2000, rounds=2 * ROUNDS, seed=seed)
        lam, text = outcome.lam, outcome.verdict["text"]
    else:
        lam, text = verdicts.black_box(spread, rows, seed, 4, 0.1, 600, "ps")
    assert lam >= 3 if case == "identical" else lam <= 0.1
    assert verdicts.claims(text, "one shared model") == (case == "unrelated")


@pytest.mark.parametrize("personal", ["intercept", "slopes"])
def test_the_intercept_gets_its_own_lam(personal):
    frame = synthetic(20, 20, 2, spread=0)
    shift = np.random.default_rng(1).normal(size=20).repeat(20) * 2
    frame["y"] += shift * (1 if personal == "intercept" else frame["x0"] - frame["x1"])
    model = tune(frame, budget=2000, rounds=2 * ROUNDS).model
    small, large = (model.lam_intercept, model.lam) if personal == "intercept" else (model.lam, model.lam_intercept)
    assert small <= 0.1 and large >= 1


def test_a_given_intercept_lam_is_kept():
    assert {row["lam_intercept"] for row in tune(synthetic(), lam_intercept=0.5, budget=500, rounds=ROUNDS).path} == {
        0.5
    }


def test_held_out_rows_change_nothing_in_the_choice():
    frame = synthetic().assign(day=np.tile(np.arange(40), 8))
    changed = frame.copy()
    changed.loc[frame["day"] >= 32, ["x0", "y"]] *= -3
    one, other = (tune(rows, time="day", **QUICK) for rows in (frame, changed))
    assert one.path == other.path and one.lam == other.lam
    assert one.facts["score"]["by_row"] < other.facts["score"]["by_row"]


@pytest.mark.parametrize("forward", [False, True])
@pytest.mark.parametrize("rows", [1, 2, 3, 7, 100])
def test_folds_validate_a_row_once_and_never_on_itself_or_from_the_future(rows, forward):
    place = np.arange(rows + 3)  # the last three are held out
    same = np.ones(len(place), np.uint64)
    cuts = [folds.cut(place, np.full(len(place), rows), same, fold, forward=forward) for fold in range(folds.FOLDS)]
    for trained, validated in cuts:
        assert trained.any() and not (trained & validated).any() and not (trained | validated)[rows:].any()
        assert not forward or place[trained].max() < place[validated].min(initial=rows)
    times = np.sum([validated for _, validated in cuts], axis=0)
    assert times.max() <= 1 and times.sum() == (rows // 2 if forward else rows * (rows > 1))


@pytest.mark.parametrize("options", [{}, {"time": "day"}, {"weight": "clients"}, {"fraction": 0.5}, {"batch": 4}])
def test_clients_with_one_or_two_rows_take_part(options):
    frame = synthetic(12, 20).assign(day=np.tile(np.arange(20), 12))
    frame = frame[frame["day"] < np.repeat([1, 2, 20], 80)]
    outcome = tune(frame, drop="day", **QUICK, **options)
    assert len(outcome.models) == 12 and np.isfinite([row["validation_score"] for row in outcome.path]).all()


@pytest.mark.parametrize("loss", ["absolute", "quantile", "logistic", "hinge", "softmax"])
def test_every_loss_ends_near_the_best_exact_candidate(loss):
    data = dataset(synthetic(5, 100, 2, spread=2, classes={"logistic": 2, "hinge": 2, "softmax": 3}.get(loss, 0)))
    options = {"loss": loss, "lams": "0.01,inf", "budget": 3000, "rounds": 2 * ROUNDS}
    options |= {"quantile": 0.8} if loss == "quantile" else {}
    training, held_out = Objective.of(data, "training", **options), Objective.of(data, "held out", **options)
    exact = [replace(training, lam=lam, lam_intercept=lam).solution for lam in (0.01, math.inf)]
    ours = held_out_loss(data.run(**options))
    assert ours < 1.02 * min(held_out.row_losses(models).mean() for models in exact)


def test_on_a_graph_the_grid_is_finite_and_follows_the_degree():
    chain, complete = (tune(synthetic(), graph=shape, budget=600, rounds=ROUNDS) for shape in ("chain", "complete"))
    assert [max(row["lam"] for row in one.path) for one in (chain, complete)] == [10, 1]
    assert chain.verdict["against"]["shared"]["score"] == complete.verdict["against"]["shared"]["score"]


def test_without_held_out_rows_lam_is_chosen_and_nothing_is_claimed():
    outcome = tune(synthetic(), holdout=0, **QUICK)
    assert outcome.path and outcome.verdict["against"] is None and "--holdout" in outcome.verdict["text"]


def test_a_choice_at_the_edge_of_the_list_is_flagged():
    assert "smallest that was tried" in tune(synthetic(spread=3), lams="1,10", budget=500).warnings[-1]


def test_a_search_too_large_for_one_pass_finds_the_same(monkeypatch):
    whole = tune(synthetic(), **QUICK).path
    monkeypatch.setattr(candidates, "_PARAMETERS_AT_ONCE", 400)
    assert tune(synthetic(), **QUICK).path == whole


@pytest.mark.parametrize("lams", ["", ",", "1,,2", "a", "-1", "nan", "1;2"])
def test_malformed_lams(cli, table, tmp_path, lams):
    done = cli("tune", *table, f"--lams={lams}", "--out", tmp_path / "run")
    assert done.status == 2 and "--lams must be a comma-separated list" in done.err
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("clients", "rows", "message"), [(50, 1, "Too few rows"), (2, 4, "Too few"), (1, 50, "one cl")]
)
def test_too_little_to_validate(clients, rows, message):
    with pytest.raises(ValueError, match=message):
        tune(synthetic(clients, rows))


def bowls(centres, noise=0.0, calls=None, seed=0):
    generator = np.random.default_rng(seed)

    def bowl(centre):
        def loss(x):
            if calls is not None:
                calls.append(centre)
            return 0.5 * float(np.sum((x - centre) ** 2)) + noise * generator.normal()

        return loss

    return [bowl(centre) for centre in centres]


def test_black_boxes_are_scored_without_the_penalty_and_with_standard_errors():
    """At λ the bowl at c has its model at mean + (c - mean)/(1 + λ), so validation at half the spread wants λ = 1."""
    calls = []
    result = fl_opzo.tune(bowls([1, 5]), [0], bowls([2, 4], 0.1, calls), lams=[0, 1, 3, math.inf], budget=800)
    assert result.lam == 1
    for row in result.path:
        assert row["standard_error"] == pytest.approx(0.1 / math.sqrt(2 * 100), rel=0.2)
        assert row["validation_score"] == pytest.approx(0.5 * (2 / (1 + row["lam"]) - 1) ** 2, abs=0.03)
    assert calls.count(2) <= 800 and "worth it" in result.verdict


@pytest.mark.parametrize(("solver", "budget"), [("ps", 300), ("surrogate", 60)])
@pytest.mark.parametrize("noise", [0, 0.1])
@most_seeds()
def test_black_boxes_that_are_the_same_function_share_one_model(noise, solver, budget, seed):
    training, validation = (bowls([2] * 3, noise, seed=[seed, half]) for half in range(2))
    result = fl_opzo.tune(training, [0, 0], validation, budget=budget, solver=solver, seed=seed)
    assert result.lam >= 3 and not verdicts.claims(result.verdict, "one shared model")


def test_black_boxes_need_validation_losses():
    with pytest.raises(ValueError, match="always prefers λ = 0"):
        fl_opzo.tune(bowls([1, 2]), [0])


def test_a_problem_file_is_tuned(cli, tmp_path):
    (tmp_path / "tuned_bowls.py").write_text(
        "def loss(x, centre):\n    return 0.5 * (x[0] - centre) ** 2\n\n"
        "def held_out(x, centre):\n    return loss(x, (centre + 3) / 2)\n"
    )
    site = '[sites.s{0}]\nloss = "tuned_bowls:loss"\nvalidation = "tuned_bowls:held_out"\narguments.centre = {0}\n'
    (tmp_path / "problem.toml").write_text("[parameters]\nx = 0\n" + site.format(1) + site.format(5))
    done = cli("tune", "--problem", tmp_path / "problem.toml", "--budget", 500, "--out", tmp_path / "run")
    assert done.status == 0 and "at λ = 1, chosen" in done.out and "worth it" in done.out
    assert list(pd.read_csv(tmp_path / "run/models.csv")["x"]) == pytest.approx([2, 4], abs=0.02)
