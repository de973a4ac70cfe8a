"""Rows that belong to one person: in the split, the folds, the errors and a private run's clipping."""

import numpy as np
import pandas as pd
import pytest

from experiments.common.datasets import Dataset
from experiments.common.exact import Objective
from fl_opzo.tasks.private import gate

COLUMNS = {"client": "site", "target": "y"}


def visits(times, persons=240):
    """Each person's one row, so many times over."""
    rng, person = np.random.default_rng(0), np.arange(persons)
    x, site = rng.normal(size=persons), person % 8
    y = x + rng.normal(size=8)[site] + rng.normal(size=persons)
    frame = pd.DataFrame({"site": site, "patient_id": 1000 + 7 * rng.permutation(persons), "x": x, "y": y})
    return frame.loc[rng.permutation(person.repeat(times))]


def test_a_repeated_identifier_is_never_taken_for_a_number():
    with pytest.raises(ValueError, match="--person 'patient_id'"):
        Dataset("", visits(4), COLUMNS).run()


def test_a_person_is_held_out_whole_and_is_no_feature():
    dataset = Dataset("", visits(4), COLUMNS | {"person": "patient_id"})
    training, held_out = (Objective.of(dataset, rows) for rows in ("training", "held out"))
    assert training.x.shape[1] == 2 and not set(training.y) & set(held_out.y)
    assert len(held_out.y) == pytest.approx(0.2 * 960, rel=0.1)


def test_copies_of_a_persons_row_make_no_error_smaller():
    once, often = (Dataset("", visits(k), COLUMNS).run(person="patient_id", holdout=0).outcome for k in (1, 6))
    np.testing.assert_allclose(often.population.error, once.population.error, 0.1)
    np.testing.assert_allclose(often.models, once.models, atol=0.05)


def test_folds_keep_a_person_together_so_that_copies_dont_favour_training_alone():
    frame = visits(6, 48).assign(y=lambda t: np.sin(t.patient_id))
    options = {"lam": "auto", "lams": "0,inf", "budget": 1000, "rounds": 20}
    assert Dataset("", frame, COLUMNS).run(drop="patient_id", **options).outcome.lam == 0
    assert Dataset("", frame, COLUMNS).run(person="patient_id", **options).outcome.lam == np.inf


def test_no_person_moves_a_private_sum_by_more_than_the_clip(monkeypatch):
    """Of the first release, without its noise. Later ones depend on that."""
    moves, release = [], gate.release

    def first_sums(rows, clips, size, cost, noise):
        rows = list(rows)
        moves.append(release(rows, clips, size, cost, lambda *_: 0) / clips[:, None])
        raise KeyboardInterrupt

    monkeypatch.setattr(gate, "release", first_sums)
    columns = {"site": {"levels": [*map(str, range(8))]}} | {name: {"low": -5, "high": 5} for name in "xy"}
    frame, heavy = visits(2), pd.DataFrame({"site": 0, "patient_id": 1, "x": [5.0] * 300, "y": 5.0})
    for rows in (frame, pd.concat([frame, heavy])):
        with pytest.raises(KeyboardInterrupt):
            Dataset("", rows, COLUMNS).run(columns=columns, epsilon=1, person="patient_id", holdout=0)
    assert 0 < np.linalg.norm(moves[1] - moves[0]) <= 1 + 1e-6


def test_a_slope_that_varies_within_persons_keeps_its_spread_as_in_the_model_with_persons():
    from statsmodels.formula.api import mixedlm

    rng, site, person = np.random.default_rng(0), np.arange(400) // 20, np.arange(400) // 4
    x = rng.normal(size=400)
    y = rng.normal(size=20)[site] + (2 + 0.5 * rng.normal(size=20))[site] * x + 2 * rng.normal(size=100)[person]
    frame = pd.DataFrame({"site": site, "p": person, "x": x, "y": y + rng.normal(size=400)})
    theirs = mixedlm("y ~ x", frame, groups="site", re_formula="~1", vc_formula={"p": "0 + C(p)", "x": "0 + x"}).fit()
    ours = Dataset("", frame, COLUMNS).run(person="p", holdout=0).outcome.population
    assert ours.spread[1] == pytest.approx(theirs.vcomp[1] ** 0.5, rel=0.1) and ours.differs[1]
    np.testing.assert_allclose(ours.error, theirs.bse_fe, 0.15)


def test_the_only_person_of_each_client_changes_nothing():
    frame = visits(1).drop(columns="patient_id")
    plain = Dataset("", frame, COLUMNS).run(holdout=0).outcome.population
    named = Dataset("", frame.assign(p=frame.site), COLUMNS).run(person="p", holdout=0).outcome.population
    np.testing.assert_allclose([named.spread, named.error], [plain.spread, plain.error], 0.05, 0.01)
