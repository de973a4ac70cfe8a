import math
import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, parametrize_with_checks

from experiments.common.datasets import synthetic
from fl_opzo import PersonalizedClassifier, PersonalizedRegressor


def parts(**options):
    frame = synthetic(**options)
    return frame.drop(columns=["site", "y"]), frame["y"], frame["site"]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@parametrize_with_checks([PersonalizedRegressor(), PersonalizedClassifier()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("kind", [PersonalizedRegressor, PersonalizedClassifier])
def test_column_names_are_checked(kind):
    check_dataframe_column_names_consistency(kind.__name__, kind(budget=2000))


def test_lam_zero_is_least_squares_for_each_client():
    X, y, clients = parts()
    model = PersonalizedRegressor(0, ridge=0).fit(X, y, clients=clients)
    for name in clients.unique():
        own = Ridge(alpha=0).fit(X[clients == name], y[clients == name])
        assert model.models_.loc[name].to_numpy() == pytest.approx([own.intercept_, *own.coef_], abs=5e-3)


@pytest.mark.parametrize("classes", [2, 12])
def test_infinite_lam_is_logistic_regression_on_all_rows(classes):
    generator = np.random.default_rng(0)
    X = generator.normal(size=(360, 1))
    y = np.array([f"k{-k}" for k in range(classes)])[(X[:, 0] + generator.gumbel(size=360) * 3).astype(int) % classes]
    clients = np.arange(360) % 2
    model = PersonalizedClassifier(math.inf, ridge=0).fit(X, y, clients)
    pooled = LogisticRegression(C=1e9, tol=1e-9).fit(X, y)
    assert list(model.classes_) == list(pooled.classes_)
    assert model.predict_proba(X, clients) == pytest.approx(pooled.predict_proba(X), abs=0.01)


def test_it_has_the_command_lines_models(cli, table, tmp_path):
    assert cli("fit", *table, "--holdout", 0, "--out", tmp_path / "run").status == 0
    X, y, clients = parts()
    model = PersonalizedRegressor().fit(X, y, clients=clients)
    pd.testing.assert_frame_equal(model.models_, pd.read_csv(tmp_path / "run/models.csv", index_col="client"))


def test_a_frame_may_hold_text_gaps_and_any_names_or_index():
    X, y, clients = parts()
    X = X.assign(colour=np.resize(["red", "blue", "green"], len(X)), id=range(len(X)))
    y = y + 5 * (X["colour"] == "red")
    X.loc[3, "x0"] = np.nan
    X.index = pd.Index(np.arange(len(X))[::-1], name="row")
    model = PersonalizedRegressor().fit(X, y, clients=clients)
    assert model.models_["colour=red"].mean() == pytest.approx(5, abs=0.5)
    assert "id" in model.models_
    alike = X.set_axis(["a", "A", " ", "(y)", "a "], axis=1)
    other = PersonalizedRegressor().fit(alike, y, clients=clients)
    assert other.predict(alike, clients) == pytest.approx(model.predict(X, clients), abs=0.05)
    with pytest.warns(UserWarning, match="unseen"):
        assert np.isfinite(model.predict(X.assign(colour="pink"), clients)).all()


def test_an_unknown_client_gets_the_mean_model():
    X, y, clients = parts()
    model = PersonalizedRegressor().fit(X, y, clients=clients)
    mean = model.population_["mean"]
    with pytest.warns(UserWarning, match="got the mean model"):
        assert model.predict(X, ["new"] * len(X)) == pytest.approx(mean["intercept"] + X @ mean[X.columns])
    with pytest.raises(ValueError, match="clients="):
        model.predict(X)


def test_clients_are_told_apart_as_python_would():
    X, y, _ = parts()
    names = ["a", "A", "NA", "007", "7"]
    assert sorted(PersonalizedRegressor().fit(X, y, np.resize(names, len(X))).models_.index) == sorted(names)


def test_auto_tunes_and_survives_clone_and_pickle():
    X, y, clients = parts(spread=3)
    model = clone(PersonalizedRegressor("auto", lams=[0.01, 100])).fit(X, y, clients=clients)
    assert model.lam_ == 0.01
    assert np.array_equal(pickle.loads(pickle.dumps(model)).predict(X, clients), model.predict(X, clients))
    assert PersonalizedRegressor("auto").fit(X, y).path_ == []


@pytest.mark.filterwarnings("error:.*belong to no client")  # as when a search scores without them
def test_pipelines_pass_the_clients_on():
    X, y, clients = parts(spread=3, classes=2)
    pipeline = make_pipeline(StandardScaler(), PersonalizedClassifier(0.01, budget=2000))
    by_name = clone(pipeline).fit(X, y, personalizedclassifier__clients=clients).predict_proba(X, clients=clients)
    with sklearn.config_context(enable_metadata_routing=True):
        assert np.array_equal(pipeline.fit(X, y, clients=clients).predict_proba(X, clients=clients), by_name)
        grid = {"personalizedclassifier__lam": [math.inf, 0.01]}
        search = GridSearchCV(pipeline, grid, cv=KFold(2, shuffle=True, random_state=0), error_score="raise")
        assert search.fit(X, y, clients=clients).best_params_ == {"personalizedclassifier__lam": 0.01}


@pytest.mark.parametrize(
    ("parameters", "clients", "message"),
    [
        ({}, "site", "each of X's 320 rows"),
        ({}, ["a"] * 319 + [None], r"clients\[319\] is missing"),
        ({"lam": -1}, None, "lam must be a number"),
        ({"loss": "hinge"}, None, "loss must be one of 'squared'"),
    ],
)
def test_bad_input(parameters, clients, message):
    X, y, _ = parts()
    with pytest.raises(ValueError, match=message):
        PersonalizedRegressor(**parameters).fit(X, y, clients=clients)


def test_softmax_columns_are_named_by_label():
    x = np.repeat([-1.0, 0.0, 1.0], 5)[:, None]
    slopes = PersonalizedClassifier(ridge=0.1).fit(x, np.repeat([10, 2, 1], 5)).models_.iloc[0]
    assert slopes["x0[10]"] < slopes["x0[2]"] < slopes["x0[1]"]


def test_lams_without_a_search_are_refused():
    with pytest.raises(ValueError, match="auto"):
        PersonalizedRegressor(lams=[0, 1]).fit(np.eye(3), np.arange(3.0))


def test_a_large_lam_gives_the_pooled_fit():
    x, y, clients = parts()
    fitted = PersonalizedRegressor(1e7, ridge=0, budget=3000).fit(x, y, clients)
    np.testing.assert_allclose(fitted.predict(x, clients), Ridge(0).fit(x, y).predict(x), atol=1e-2)


def test_scikit_learns_tools_score_each_client_with_its_own_model():
    frame = synthetic(6, 60, 2, spread=3)
    X, y, folds = frame.drop(columns="y"), frame["y"], KFold(3, shuffle=True, random_state=0)
    model = PersonalizedRegressor(client="site", budget=1000)
    errors = -cross_val_score(model, X, y, cv=folds, scoring="neg_root_mean_squared_error")
    assert errors.max() < 1.25  # the noise is 1, and the mean model's error is about 5
    assert np.std(cross_val_predict(model, X, y, cv=folds) - y) < 1.2
    search = GridSearchCV(model, {"lam": [None, math.inf]}, cv=folds).fit(X, y)
    best = search.best_estimator_
    assert best.lam is None and list(best.models_) == ["intercept", "x0", "x1"]
    np.testing.assert_allclose([best.intercept_, *best.coef_], best.models_.mean(), atol=1e-3)
