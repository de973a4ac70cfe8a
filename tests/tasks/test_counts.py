"""The Poisson loss with exposures, against Newton's method and statsmodels."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.metrics import d2_tweedie_score, mean_poisson_deviance

from experiments.common.datasets import Dataset, counts
from experiments.common.exact import Objective
from fl_opzo import PersonalizedRegressor
from fl_opzo.cli.main import main
from fl_opzo.errors import InputError
from tests.data.tables import load, said

OPTIONS = {"client": "site", "target": "y", "loss": "poisson", "exposure": "years"}
FLAGS = [part for name, value in OPTIONS.items() for part in (f"--{name}", value)]
FEATURES = ["x0", "x1", "x2"]


def command(*arguments):
    return main([str(argument) for argument in arguments])


@pytest.mark.parametrize(
    "kind", [{"rate": 0.03}, {"rate": 30, "spread": 2.0}, {"rows": 400, "skewed": True, "seed": 2}]
)
def test_the_gap_to_the_exact_solution(kind):
    dataset = Dataset("counts", counts(**kind), OPTIONS)
    assert Objective.of(dataset, lam=0.01).gap(dataset.run(lam=0.01).outcome.model.models) < 1e-3


def test_one_shared_model_is_statsmodels_glm():
    table = counts()
    x = table[[*FEATURES, "years"]]
    glm = sm.GLM(table.y, sm.add_constant(table[FEATURES]), sm.families.Poisson(), exposure=table.years).fit()
    for columns, exposure in ((x, "years"), (x.to_numpy(), 3)):
        model = PersonalizedRegressor(np.inf, loss="poisson", exposure=exposure, ridge=0)
        model.fit(columns, table.y, clients=table.site)
        np.testing.assert_allclose(model.models_.iloc[0], glm.params, atol=1e-3)
        np.testing.assert_allclose(model.predict(columns, table.site), glm.fittedvalues, rtol=3e-3)
    explained = d2_tweedie_score(table.y, glm.fittedvalues, power=1)
    assert model.score(columns, table.y, table.site) == pytest.approx(explained, abs=1e-4)
    with pytest.raises(InputError, match="name or the position"):
        model.set_params(exposure="days").fit(x, table.y)


def test_tuning_scoring_and_predicting(tmp_path):
    table, data, run = counts(clients=4), tmp_path / "t.csv", tmp_path / "run"
    table = table.assign(day=np.arange(len(table)) % 60)
    table.to_csv(data, index=False)
    tuning = ["--time", "day", "--drop", "day", "--lams", "0.01,inf", "--budget", 3000]
    assert command("tune", data, *FLAGS, *tuning, "--out", run) == 0
    assert command("predict", run, data, "--out", tmp_path / "p.xlsx") == 0
    predicted = pd.read_excel(tmp_path / "p.xlsx", engine="calamine").prediction
    models = pd.read_csv(run / "models.csv", index_col="client").loc[table.site].reset_index()
    by_hand = table.years * np.exp(models.intercept + (models[FEATURES] * table[FEATURES]).sum(axis=1))
    np.testing.assert_allclose(predicted, by_hand, rtol=1e-9)
    score, late = json.loads((run / "summary.json").read_text())["score"], table.day >= 48
    # The score is that of models which never saw these rows, and the final ones have.
    assert 1 < score["by_row"] / mean_poisson_deviance(table.y[late], predicted[late]) < 1.1
    early = Dataset("", table[~late], {"client": "site", "target": "y", "loss": "poisson", "exposure": "years"})
    chosen = json.loads((run / "summary.json").read_text())
    lams = {name: chosen[name] for name in ("lam", "lam_intercept", "weight")}
    unseen = early.run(holdout=0, drop="day", ridge=0.001, **lams).outcome.models[np.arange(4).repeat(60)]
    expected = table.years * np.exp(unseen[:, 0] + (unseen[:, 1:] * table[FEATURES]).sum(axis=1))
    assert score["by_row"] == pytest.approx(mean_poisson_deviance(table.y[late], expected[late]), rel=1e-3)
    assert score["name"] == "deviance"
    page = (run / "report.html").read_text(encoding="utf-8")
    assert "deviance" in page
    assert "factor on the expected <bdi>y</bdi> for each unit of <bdi>years</bdi>" in page

    newcomer = table[table.site == table.site[0]].assign(site="new", y=lambda rows: 5 * rows.y)
    newcomer.rename(columns={"years": "span"}).to_csv(data, index=False)
    assert command("predict", run, data, "--adapt", data, "--exposure", "span", "--out", tmp_path / "p.csv") == 0
    assert pd.read_csv(tmp_path / "p.csv").prediction.sum() == pytest.approx(newcomer.y.sum(), rel=0.05)
    newcomer.assign(years=0).to_csv(data, index=False)
    assert command("predict", run, data, "--out", tmp_path / "p.csv") == 2


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("y", -1, "row 5, column 'y': a count can't be negative"),
        ("years", 0, "row 5, column 'years': an exposure must be a positive number, and this one is '0'"),
        ("years", None, "row 5, column 'years'.*missing"),
        ("years", "long", "row 5, column 'years'.*'long'"),
    ],
)
def test_impossible_rows_are_refused(column, cell, message):
    table = counts().astype(object)
    table.loc[4, column] = cell
    with pytest.raises(InputError, match=message):
        Dataset("counts", table, OPTIONS).run()


def test_the_default_loss_stays_with_a_notice(tmp_path, capsys):
    counts().to_csv(tmp_path / "t.csv", index=False)
    assert command("check", tmp_path / "t.csv", *FLAGS[:4]) == 0
    assert "looks like counts" in capsys.readouterr().out
    assert command("check", tmp_path / "t.csv", *FLAGS[:2], "--target", "x0") == 0
    assert "looks like counts" not in capsys.readouterr().out
    assert command("fit", tmp_path / "t.csv", *FLAGS[:4], *FLAGS[6:], "--out", tmp_path / "run") == 2
    assert "--exposure needs --loss poisson" in capsys.readouterr().err


def survival():
    """Each site has its own hazard, which treatment halves. The study ends after 300 days."""
    site, treated = np.arange(800) % 2, np.arange(800) // 2 % 2
    days = np.ceil(np.random.default_rng(0).exponential(150 * (1 + site) * (1 + treated)))
    return pd.DataFrame({"site": site, "treated": treated, "days": days.clip(max=300), "died": 1 * (days <= 300)})


@pytest.mark.parametrize(("name", "least"), [("days", 1), ("futime", 0), ("OS_MONTHS", 0), ("y", 1)])
def test_a_survival_time_is_not_taken_for_counts(name, least):
    table = survival().assign(days=lambda rows: rows.days - rows.days.min() + least).rename(columns={"days": name})
    told = said(load(table, target=name, holdout=0))
    assert "counts" not in told and "poisson" not in told
    assert ("this time the --exposure" in told) == (name != "y")


def test_events_with_exposures_give_the_exponential_survival_model(tmp_path):
    table, data, run = survival(), tmp_path / "t.csv", tmp_path / "run"
    table.to_csv(data, index=False)
    flags = ["--client", "site", "--target", "died", "--loss", "poisson", "--exposure", "days"]
    assert command("fit", data, *flags, "--lam", 0, "--holdout", 0, "--budget", 2000, "--out", run) == 0
    assert command("predict", run, data, "--out", tmp_path / "p.csv") == 0
    sums = table.groupby(["site", "treated"]).transform("sum")  # the likeliest hazard is events over time at risk
    hazards = pd.read_csv(tmp_path / "p.csv").prediction / table.days
    np.testing.assert_allclose(hazards, sums.died / sums.days, rtol=0.05)
