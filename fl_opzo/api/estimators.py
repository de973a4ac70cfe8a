"""`fit`, `tune` and `predict` on tables, as scikit-learn estimators."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import accuracy_score, d2_tweedie_score, r2_score
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from fl_opzo.api.engines import complete, open_on
from fl_opzo.arrays import Floats, Ints
from fl_opzo.data import fold
from fl_opzo.data.declared.typed import text_of
from fl_opzo.data.spelling import TRUTH, clean
from fl_opzo.data.values.suspects import sounds_like_identifier
from fl_opzo.data.values.table import client_key
from fl_opzo.errors import InputError, listing
from fl_opzo.runs.journal import Observer
from fl_opzo.runs.results import by_parameter
from fl_opzo.settings.columns import Declared, declared_columns
from fl_opzo.settings.options import CLASSES, COUNT, LOSSES, NUMBER, TWO_CLASSES, settings_of
from fl_opzo.tasks import open_table, population
from fl_opzo.tasks.tables import predict as prediction

_CLIENT, _TARGET = "(clients)", "(y)"
_ONLY_CLIENT = "all"
_ROLES = ("client", "person", "exposure")  # the parameters that name a column of X


class _Personalized(BaseEstimator):  # type: ignore[misc]
    # With metadata routing on, `clients` arrives without being requested.
    __metadata_request__fit: ClassVar = {"clients": True}
    __metadata_request__predict: ClassVar = {"clients": True}
    __metadata_request__score: ClassVar = {"clients": True}

    def __init__(
        self,
        lam: float | str | None = None,
        *,
        client: str | int | None = None,
        person: str | int | None = None,
        missing: str = "impute",
        na: Sequence[str] = (),
        not_na: Sequence[str] = (),
        lam_intercept: float | None = None,
        lams: Iterable[float] | None = None,
        loss: str | None = None,
        curves: bool = False,
        ridge: float | None = None,
        weight: str | None = None,
        budget: int | None = None,
        rounds: int | None = None,
        batch: int | None = None,
        method: str | None = None,
        seed: int = 0,
        workers: int | None = 1,
        columns: Mapping[Any, Mapping[str, Any]] | str | os.PathLike[str] | None = None,
        epsilon: float | None = None,
        delta: float | None = None,
        noise_seed: int | None = None,
    ) -> None:
        self.lam, self.lam_intercept, self.lams = lam, lam_intercept, lams
        self.client, self.person, self.missing = client, person, missing
        self.na, self.not_na, self.curves = na, not_na, curves
        self.loss, self.ridge, self.weight = loss, ridge, weight
        self.budget, self.rounds, self.batch, self.method = budget, rounds, batch, method
        self.seed, self.workers = seed, workers
        self.columns, self.epsilon, self.delta, self.noise_seed = columns, epsilon, delta, noise_seed

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _fit(self, X: Any, y: Any, clients: ArrayLike | None, losses: list[str], columns: Declared | None) -> Self:
        """The first of `losses` is the default. `columns` are the declared ones, from `_declared`."""
        if self.loss not in (None, *losses):
            raise InputError(f"loss must be one of {listing(losses)} here, not {self.loss!r}.")
        if self.lams is not None and str(self.lam) != "auto":
            raise InputError('lams are the candidates of a search. Pass lam="auto" with them.')
        frame = self._frame(X, clients, reset=True)
        if len(y) != len(frame):
            raise InputError(f"X has {len(frame)} rows, and y has {len(y)}. Give one target for each row.")
        reading: dict[str, Any] = {
            "client": _CLIENT,
            "target": _TARGET,
            "features": list(frame)[:-1],
            "holdout": 0,
            "case": "keep",
        }
        named = [role for role in _ROLES if self.get_params().get(role) is not None]
        roles = {role: self._column(role, reading["features"]) for role in named}
        features = [name for name in reading["features"] if name not in roles.values()]
        reading |= roles | {"client": _CLIENT, "features": features}
        _refuse_identifiers(frame[features])
        frame = frame.drop(columns=[roles["client"]] if "client" in roles else [])
        if columns:
            reading |= {"features": None, "columns": columns}
        if columns and self.epsilon:
            reading["columns"] = columns | {_CLIENT: {"levels": _names(frame[_CLIENT])}}
        options = self.get_params() | reading | {"loss": self.loss or losses[0]}
        settings = settings_of(options, prefix="")
        site = open_table(settings, [frame.assign(**{_TARGET: y})])
        if len(site.clients) == 1 and self.lam != "learn":  # λ has nothing to join
            settings = settings_of(options | {"lam": 0, "lam_intercept": 0})
        finished = complete(open_on(site, settings, Observer()), site)
        outcome = finished.outcome
        self._model = outcome.model
        self.lam_, self.lam_intercept_ = self._model.lam, self._model.lam_intercept
        self.models_ = pd.DataFrame(outcome.models, pd.Index(site.clients, name="client"), list(outcome.columns))
        mean = self._model.setup.in_user_units(self._model.mean.reshape(self._model.setup.outputs, -1))
        mean = mean if self._model.schema.classes else mean[0]
        self.coef_, self.intercept_ = mean[..., 1:], mean[..., 0][()]
        self.population_: Any = None
        self.errors_: Any = None
        if found := outcome.population:
            self.population_ = by_parameter(found, outcome.columns)
            self.errors_ = pd.DataFrame(found.errors, self.models_.index, self.models_.columns)
        self.path_, self.warnings_ = outcome.path, finished.summary["warnings"]
        of_training = (*outcome.final.all_warnings, *(population.warnings(found) if found else ()))
        for warning in self.warnings_:
            warnings.warn(warning, ConvergenceWarning if warning in of_training else UserWarning, stacklevel=3)
        return self

    def _declared(self, X: Any, y: Any, clients: Any) -> Declared | None:
        """The target is the declared column that has y's name, or else the one that X lacks."""
        if self.columns is None:
            return None
        columns = declared_columns(self.columns)
        columns.pop(getattr(clients, "name", ""), None)  # `clients` counts as the declaration of their names
        features = (
            [str(name) for name in X.columns]
            if isinstance(X, pd.DataFrame)
            else [f"x{j}" for j in range(np.shape(X)[-1])]
        )
        others = [name for name in columns if fold(name) not in map(fold, features)]
        if len(targets := [name for name in others if name == getattr(y, "name", None)] or others) != 1:
            raise InputError(f"columns must declare the target, as its one entry that isn't among {listing(features)}.")
        features = [name for name in features if name not in (self.client, self.person)]
        undeclared = [name for name in features if fold(name) not in map(fold, columns)]
        if undeclared and len(others) > 1:
            raise InputError(
                f"columns declares {listing(name for name in others if name not in targets)}, which X lacks, and not "
                f"{listing(undeclared)}, which it has. Give them the same names; an array's are x0, x1 and so on."
            )
        return {_TARGET: columns[targets[0]]} | {name: column for name, column in columns.items() if name not in others}

    def _column(self, role: str, names: list[str]) -> str:
        """The frame's name for the column of X that this parameter gives, by its name or its position."""
        column = getattr(self, role)
        given = list(getattr(self, "feature_names_in_", names))
        by_name_or_position = {**dict(zip(given, names, strict=True)), **dict(enumerate(names))}
        if isinstance(column, str | Integral) and column in by_name_or_position:
            return by_name_or_position[column]
        raise InputError(f"{role} must be the name or the position of one of X's columns: {listing(given)}.")

    def _scores(self, X: Any, clients: ArrayLike | None) -> Floats:
        check_is_fitted(self)
        frame, known = self._frame(X, clients, reset=False), self._model.schema.clients
        unnamed = clients is None and self.client is None
        if unnamed and len(known) > 1:
            raise InputError(
                "Each client has its own model, and nothing says whose these rows are. Pass clients=, or make the "
                "clients a column of X and name it as client=, which scorers and cross_val_predict need."
            )
        only, remedy = known[0] if unnamed else None, "Use the names that fit saw."
        found = prediction.predict(self._model, [frame], as_client=only, remedy=remedy)
        for warning in found.warnings:
            warnings.warn(warning, stacklevel=3)
        return found.scores

    def _frame(self, X: Any, clients: ArrayLike | None, *, reset: bool) -> pd.DataFrame:
        """The features and then the clients. A DataFrame keeps its text, dates and missing values."""
        if isinstance(X, pd.DataFrame):
            validate_data(self, X, reset=reset, skip_check_array=True)
            frame = X.reset_index(drop=True)
        else:
            least = 2 if reset else 1
            checks = {"dtype": np.float64, "ensure_all_finite": "allow-nan", "ensure_min_samples": least}
            frame = pd.DataFrame(validate_data(self, X, reset=reset, **checks))
        names = list(getattr(self, "feature_names_in_", ()))
        if len({fold(name) for name in names} - {"", _CLIENT, _TARGET}) < self.n_features_in_:
            names = [f"x{j}" for j in range(self.n_features_in_)]
        frame = frame.set_axis(names, axis=1)
        if self.client is not None:
            if clients is not None:
                raise InputError(f"The clients are X's column {self.client!r}. Leave clients= out.")
            clients = frame[self._column("client", names)]
        return frame.assign(**{_CLIENT: _clients(clients, len(frame))})


class PersonalizedRegressor(RegressorMixin, _Personalized):  # type: ignore[misc]
    """A linear model for each client, drawn toward their mean by λ, and trained from loss values alone.

    The parameters are the command line's options of the same names. By default a λ is learned for each parameter,
    and `lam="auto"` tunes. `curves=True` adds curves and products, whose parameters follow the slopes.
    `loss` is squared, absolute, quantile or poisson. `client`, `person` and `exposure` are the
    names or positions of columns of X; with `client`, scikit-learn's tools need no routing. Every row is used
    for training. With `epsilon` and `columns`, the fitted models are differentially private, and the names in
    `clients` count as public; `lam="learn"` then costs nothing.

    After `fit`: `models_`, a DataFrame with each client's intercept and slopes in X's units; `coef_` and
    `intercept_`, those of the mean model; `lam_` and
    `lam_intercept_`; `path_`, the candidates of a search; `warnings_`; and `population_` and `errors_`, which
    are None unless λ was learned.
    """

    def __init__(
        self,
        lam: float | str | None = None,
        *,
        client: str | int | None = None,
        person: str | int | None = None,
        missing: str = "impute",
        na: Sequence[str] = (),
        not_na: Sequence[str] = (),
        lam_intercept: float | None = None,
        lams: Iterable[float] | None = None,
        loss: str | None = None,
        quantile: float = 0.5,
        exposure: str | int | None = None,
        curves: bool = False,
        ridge: float | None = None,
        weight: str | None = None,
        budget: int | None = None,
        rounds: int | None = None,
        batch: int | None = None,
        method: str | None = None,
        seed: int = 0,
        workers: int | None = 1,
        columns: Mapping[Any, Mapping[str, Any]] | str | os.PathLike[str] | None = None,
        epsilon: float | None = None,
        delta: float | None = None,
        noise_seed: int | None = None,
    ) -> None:
        self.lam, self.lam_intercept, self.lams = lam, lam_intercept, lams
        self.client, self.person, self.missing = client, person, missing
        self.na, self.not_na, self.curves = na, not_na, curves
        self.loss, self.quantile, self.ridge, self.weight = loss, quantile, ridge, weight
        self.exposure = exposure
        self.budget, self.rounds, self.batch, self.method = budget, rounds, batch, method
        self.seed, self.workers = seed, workers
        self.columns, self.epsilon, self.delta, self.noise_seed = columns, epsilon, delta, noise_seed

    def fit(self, X: Any, y: ArrayLike, clients: ArrayLike | None = None) -> Self:
        """`clients` names each row's client. Without it, all rows belong to one."""
        return self._fit(X, _target(y, np.float64), clients, _losses_for(NUMBER, COUNT), self._declared(X, y, clients))

    def predict(self, X: Any, clients: ArrayLike | None = None) -> Floats:
        """A client that `fit` didn't see gets the mean model, with a warning."""
        scores = self._scores(X, clients)
        return np.asarray(prediction.shown(self._model, scores))

    def score(self, X: Any, y: ArrayLike, clients: ArrayLike | None = None, sample_weight: Any = None) -> float:
        """R² over rows, and for counts D², the share of the deviance that is explained."""
        predicted = self.predict(X, clients)
        if self._model.schema.counts:
            return float(d2_tweedie_score(y, predicted, sample_weight=sample_weight, power=1))
        return float(r2_score(y, predicted, sample_weight=sample_weight))


class PersonalizedClassifier(ClassifierMixin, _Personalized):  # type: ignore[misc]
    """A linear classifier for each client, drawn toward their mean by λ, and trained from loss values alone.

    It has `PersonalizedRegressor`'s parameters and attributes, and `classes_`. `loss` is logistic or hinge for two
    classes, or softmax for any number, whose columns in `models_` end in the class.
    """

    __metadata_request__predict_proba: ClassVar = {"clients": True}
    __metadata_request__decision_function: ClassVar = {"clients": True}

    def fit(self, X: Any, y: ArrayLike, clients: ArrayLike | None = None) -> Self:
        """`clients` names each row's client. Without it, all rows belong to one."""
        labels = _target(y, None)
        check_classification_targets(labels)
        classes, places = np.unique(labels, return_inverse=True)
        if columns := self._declared(X, y, clients):  # which classes occur is not public
            classes, places = _declared_classes(columns[_TARGET].get("levels", ()), labels)
            columns[_TARGET] = {"levels": list(range(len(classes)))}
        if len(classes) < 2:
            raise InputError("y has only one class, so there is nothing to learn.")
        losses = _losses_for(TWO_CLASSES, CLASSES) if len(classes) == 2 else _losses_for(CLASSES)
        self._fit(X, places, clients, losses, columns)
        self.classes_ = classes
        if self._model.setup.outputs > 1:
            self.coef_, self.intercept_ = self.coef_[self._order], self.intercept_[self._order]
            names = self._model.setup.names
            self.models_.columns = pd.Index(
                [f"{name}[{classes[int(place)]}]" for place in self._model.schema.classes for name in names]
            )
            if self.population_ is not None:
                self.errors_.columns = self.models_.columns
                self.population_.index = self.models_.columns.rename("parameter")
        return self

    @available_if(lambda self: self.loss != "hinge")  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Any, clients: ArrayLike | None = None) -> Floats:
        """A column for each of `classes_`. A client that `fit` didn't see gets the mean model, with a warning."""
        scores = self._scores(X, clients)
        chances: Floats = self._model.setup.formula.probabilities(scores)
        return chances[:, self._order]

    @available_if(lambda self: self.loss == "hinge")  # type: ignore[untyped-decorator]
    def decision_function(self, X: Any, clients: ArrayLike | None = None) -> Floats:
        """The hinge loss has no probabilities. Its score is positive for the second of `classes_`."""
        return np.diff(self._logits(self._scores(X, clients)))[:, 0]

    def predict(self, X: Any, clients: ArrayLike | None = None) -> Any:
        likeliest = self._logits(self._scores(X, clients)).argmax(axis=1)
        return self.classes_[likeliest]

    def _logits(self, scores: Floats) -> Floats:
        """A column for each of `classes_`."""
        logits: Floats = self._model.setup.formula.logits(scores)
        return logits[:, self._order]

    @property
    def _order(self) -> Ints:
        """For each of `classes_`, its place among the model's."""
        return np.argsort([int(place) for place in self._model.schema.classes])

    def score(self, X: Any, y: ArrayLike, clients: ArrayLike | None = None, sample_weight: Any = None) -> float:
        """Accuracy, over rows."""
        return float(accuracy_score(y, self.predict(X, clients), sample_weight=sample_weight))


def _declared_classes(levels: Sequence[str], labels: Any) -> tuple[Any, Any]:
    """In the labels' own type, and each label's place among them: NaN if it wasn't declared."""
    if not levels:
        raise InputError("columns must declare the target's levels.")
    typed = [TRUTH.get(fold(level), level) for level in levels] if labels.dtype == bool else levels
    try:
        classes = np.unique(
            np.array(typed, object if labels.dtype.kind in "OU" else float).astype(
                labels.dtype if labels.dtype.kind != "U" else str
            )
        )
    except ValueError:
        raise InputError(f"y holds numbers, but the target's declared levels are {listing(levels)}.") from None
    places = pd.Index(classes).get_indexer(pd.Index(labels))
    return classes, np.where(places < 0, np.nan, places)


def _refuse_identifiers(features: pd.DataFrame) -> None:
    for name, column in features.select_dtypes("number").items():
        if sounds_like_identifier(str(name)) and 2 < column.nunique() < column.count() and not (column % 1).any():
            raise InputError(
                f"{name!r} looks like an identifier that several rows share. Name it as client= or person=, drop it, "
                "or rename it if it is a measurement."
            )


def _names(clients: Iterable[object]) -> list[str]:
    """Each client once, as the table's reader spells it."""
    spellings = sorted({clean(text_of(client)) for client in clients}, reverse=True)
    return list({client_key(name, "keep"): name for name in spellings if name}.values())


def _losses_for(*targets: str) -> list[str]:
    return [loss for loss, target in LOSSES.items() if target in targets]


def _target(y: Any, dtype: Any) -> Any:
    if y is None:
        raise InputError("fit requires y to be passed, but the target y is None.")
    return column_or_1d(check_array(y, ensure_2d=False, dtype=dtype, input_name="y"), warn=True)


def _clients(clients: ArrayLike | None, rows: int) -> Any:
    if clients is None:
        return _ONLY_CLIENT
    names = np.asarray(clients, dtype=object)
    names = names[:, 0] if names.shape == (rows, 1) else names
    if names.shape != (rows,):
        raise InputError(f"clients must name the client of each of X's {rows} rows, but its shape is {names.shape}.")
    if (missing := pd.isna(names) | (names.astype(str) == "")).any():
        raise InputError(f"clients[{missing.argmax()}] is missing. Name every row's client.")
    return names
