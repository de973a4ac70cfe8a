import numpy as np
import pytest
from scipy import stats

from experiments.common.datasets import Dataset, synthetic
from fl_opzo.settings.lams import Lams
from fl_opzo.tasks import verdict
from fl_opzo.tasks.scores import Candidate, Scores, Scoring


def test_the_interval_is_the_paired_t_interval_of_the_held_out_rows():
    frame = synthetic(6, 50, 2, spread=1).assign(day=np.tile(np.arange(50), 6))
    data = Dataset("", frame, {"client": "site", "target": "y", "time": "day", "drop": "day", "loss": "absolute"})
    held_out = frame[frame["day"] >= 40]

    def run(lam, **options):
        outcome = data.run(lam=lam, weight="rows", budget=1000, workers=1, **options).outcome
        models = outcome.models[held_out["site"].cat.codes]
        return outcome, np.abs(held_out["y"] - models[:, 0] - np.sum(models[:, 1:] * held_out[["x0", "x1"]], axis=1))

    outcome, ours = run("auto", lams="0.3")
    assert outcome.facts["score"]["by_row"] == pytest.approx(ours.mean())
    for name, lam in (("alone", 0), ("shared", "inf")):
        found, theirs = outcome.verdict["against"][name], run(lam)[1]
        assert (found["low"], found["high"]) == pytest.approx(stats.ttest_rel(theirs, ours).confidence_interval())
        gains = (theirs - ours).groupby(held_out["site"]).sum()
        assert (found["clients_gain"], found["clients_lose"]) == ((gains > 0).sum(), (gains < 0).sum())
    assert all(words in outcome.verdict["text"] for words in ("λ = 0.3", "60 held-out rows", "mean over rows"))


def candidate(loss):
    return Candidate(loss, Scores.of(1, np.zeros(1, int), np.ones(1), np.array([loss])))


def against(other, error=0.01, freedom=100):
    return verdict.compare(candidate(1.0), candidate(other), error, freedom)


@pytest.mark.parametrize(
    ("comparison", "finding"),
    [
        (against(1.1), "gain"),
        (against(0.9), "loss"),
        (against(1.01), "no clear gain"),
        (against(1.0001, error=1e-9), "no clear gain"),
        (against(2.0, freedom=0), "no clear gain"),
    ],
)
def test_a_gain_must_exceed_both_chance_and_the_optimizers_error(comparison, finding):
    assert comparison["finding"] == finding


@pytest.mark.parametrize("alone", [0.9, 1.0, 1.1])
@pytest.mark.parametrize("shared", [0.9, 1.0, 1.1])
def test_the_headline_claims_no_more_than_was_found(alone, shared):
    baselines, compared = (
        {"alone": candidate(alone), "shared": candidate(shared)},
        {"alone": against(alone), "shared": against(shared)},
    )
    choice = verdict.Choice(Lams(1.0), None, candidate(1.0), baselines, compared, {})
    found = verdict.of_choice(choice, Scoring("RMSE", "rows"), "as chosen", "")
    assert ("worth it" in found["headline"]) == (min(alone, shared) > 1)
    assert ("no clear gain" in found["headline"]) == (min(alone, shared) <= 1)
    assert ("scored better" in found["headline"]) == (min(alone, shared) < 1)


def test_a_gain_over_a_baseline_that_fell_short_is_flagged():
    data = Dataset("", synthetic(8, 200, 30, spread=2), {"client": "site", "target": "y", "workers": 1})
    warnings = data.run(lams="0.01", budget=300).outcome.warnings
    assert any(warning.startswith("The baseline, one shared model, may have fallen short") for warning in warnings)
