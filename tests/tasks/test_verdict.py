import numpy as np
import pytest
from scipy import stats

from experiments.common.datasets import Dataset, synthetic
from experiments.common.exact import Objective
from fl_opzo.settings.lams import Lams
from fl_opzo.tasks import verdict
from fl_opzo.tasks.scores import Candidate, Scores, Scoring


@pytest.mark.parametrize("series", [False, True])
def test_the_interval_is_the_paired_t_interval_of_the_held_out_rows_or_of_the_clients_of_a_series(series):
    frame = synthetic(6, 50, 2, spread=1).assign(day=np.tile(np.arange(50), 6))
    options = {"client": "site", "target": "y", "drop": "day", "weight": "rows", "ridge": 0}
    data = Dataset("", frame, options | {"time": "day" if series else None})
    outcome = data.run(lam="auto", lams="0.3", loss="absolute", budget=4000, workers=1).outcome
    held_out, unit = Objective.of(data, "held out", loss="absolute"), outcome.model.schema.target_std

    def losses(lam):
        return unit * held_out.row_losses(Objective.of(data, "training", lam=lam, loss="absolute").solution)

    ours = losses(0.3)
    assert outcome.facts["score"]["by_row"] == pytest.approx(ours.mean(), rel=0.01)
    for name, lam in (("alone", 0), ("shared", "inf")):
        found, gains = outcome.verdict["against"][name], losses(lam) - ours
        by_client = gains.reshape(6, 10).mean(axis=1)
        expected = stats.ttest_1samp(by_client if series else gains, 0).confidence_interval()
        assert (found["low"], found["high"]) == pytest.approx(expected, abs=0.03 * (expected[1] - expected[0]))
        unsure = np.sum(abs(by_client) < 0.01)  # within the solver's error
        assert abs(found["clients_gain"] - np.sum(by_client > 0)) <= unsure < 3
        assert found["clients_gain"] + found["clients_lose"] == 6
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
    found = verdict.of_choice(choice, Scoring("RMSE", "rows"), "as chosen", "", ())
    assert ("worth it" in found["headline"]) == (min(alone, shared) > 1)
    assert ("no clear gain" in found["headline"]) == (min(alone, shared) <= 1)
    assert ("scored better" in found["headline"]) == (min(alone, shared) < 1)


def test_a_gain_over_a_baseline_that_fell_short_is_flagged():
    data = Dataset("", synthetic(8, 200, 30, spread=2), {"client": "site", "target": "y", "workers": 1})
    warnings = data.run(lams="0.01", budget=300).outcome.warnings
    assert any(warning.startswith("The baseline, one shared model, may have fallen short") for warning in warnings)
