"""The schema that declared columns give before any row is read."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fl_opzo.arrays import Floats, Ints
from fl_opzo.data import limits
from fl_opzo.data.declared.clients import client_entry
from fl_opzo.data.read.grid import EDITION
from fl_opzo.data.schema.description import Description, PooledColumn, PooledSites, level_moments
from fl_opzo.data.schema.merging import feature_names
from fl_opzo.data.schema.schema import Encoding, Schema
from fl_opzo.data.spelling import TRUTH, are_yes_no, fold, label_order
from fl_opzo.data.values.columns import DATE
from fl_opzo.data.values.interpreter import OPERATORS, Target, compared_value, readings
from fl_opzo.data.values.table import EXPOSURE, TARGET
from fl_opzo.errors import InputError, listing, suggestion
from fl_opzo.problem.names import in_order
from fl_opzo.settings.columns import bounds_of, check_levels
from fl_opzo.settings.options import CLASSES, COUNT, LOSSES, NUMBER, Settings


class Layout:
    """The role of each declared column: target, exposure, time or feature. Options that don't fit them are refused."""

    def __init__(self, settings: Settings) -> None:
        self.settings, declared = settings, settings.columns or {}
        self._by_key = {fold(name): _encoding(name, declared[name], settings.case) for name in in_order(declared)}
        if len(self._by_key) < len(declared):
            raise InputError("--columns declares one column twice, in different letter case. Keep one.")
        if settings.target is None:
            raise InputError("Name the column to predict with --target. It must be one of the declared columns.")
        targets = readings(settings.target)
        self.target: Target = next((target for target in targets if fold(target.column) in self._by_key), targets[-1])
        self.outcome = self._named(self.target.column, "--target")
        self.exposure = self._named(settings.exposure, "--exposure") if settings.exposure else None
        self.time = self._named(settings.time, "--time") if settings.time else None
        if self.exposure and not (self.exposure.span and self.exposure.span[0] > 0):
            raise InputError(f"The exposure {settings.exposure!r} must be declared with a low above 0.")
        if settings.person and fold(settings.person) in (self.outcome.key, *map(fold, settings.client)):
            raise InputError(
                f"{settings.person!r} is --person, so it can't be --client or --target too. Leave one out."
            )
        of_clients = set(map(fold, (*settings.client, client_entry(settings.client)))) - {""}
        for key, encoding in self._by_key.items():
            if key not in of_clients or encoding in (self.outcome, self.time):
                check_levels(declared, encoding.name)
        named = {self._named(name, "--features").key for name in settings.features} or self._by_key.keys()
        taken = {
            self.outcome.key,
            *of_clients,
            *map(fold, (*settings.drop, settings.exposure or "", settings.person or "")),
        }
        self.columns = tuple(encoding for key, encoding in self._by_key.items() if key in named and key not in taken)
        if (features := sum(encoding.width for encoding in self.columns)) > limits.FEATURES:
            raise InputError(f"The declared columns make {features:,} features, and the limit is {limits.FEATURES:,}.")
        # For a target such as cost>100: the function from its column's values to 1 or 0. Otherwise None.
        self.holds = _comparison_of(self.target, self.outcome.levels, self.outcome.kind == "date", settings.case)

    def schema(self, clients: Sequence[str], training: Ints, held_out: Ints) -> Schema:
        """Numbers are measured from the middle of their range, over half of it. So no feature exceeds 1 in size."""
        (loss, classes), outcome = self._loss(), self.outcome
        spans = [encoding.span or (-1, 1) for encoding in self.columns for _ in range(encoding.width)]
        (low, high), counts = outcome.span or (0, 1), LOSSES[loss] == COUNT
        return Schema(
            loss=loss,
            target=self.settings.target or "",
            classes=classes,
            target_kind="comparison" if self.holds else "category" if classes else outcome.kind,
            target_mean=0.0 if classes or counts else (low + high) / 2,
            target_std=1.0 if classes else high if counts else (high - low) / 2,
            columns=self.columns,
            features=feature_names(self.columns),
            means=np.array([(high + low) / 2 for low, high in spans], float),
            stds=np.array([(high - low) / 2 for low, high in spans], float),
            clients=tuple(clients),
            training_rows=training,
            held_out_rows=held_out,
            notices=(),
            warnings=(),
            settled={},
            fingerprint={},
            edition=EDITION,
            counts=counts,
            exposure=self.exposure.name if self.exposure else "",
            exposure_mean=self.exposure.span[1] if self.exposure and self.exposure.span else 1.0,
        )

    def _named(self, name: str, role: str) -> Encoding:
        if fold(name) not in self._by_key:
            known = (encoding.name for encoding in self._by_key.values())
            raise InputError(f"{name!r} ({role}) isn't among the declared columns. {suggestion(name, known)}")
        return self._by_key[fold(name)]

    def _loss(self) -> tuple[str, tuple[str, ...]]:
        name, classes = self.outcome.name, ("false", "true") if self.holds else self.outcome.levels
        loss = self.settings.loss or ("squared" if not classes else "logistic" if len(classes) == 2 else "softmax")
        if LOSSES[loss] in (NUMBER, COUNT):
            if self.outcome.span is None or self.holds or (LOSSES[loss] == COUNT and self.outcome.span[0] < 0):
                least = " of 0 or more" if LOSSES[loss] == COUNT else ""
                raise InputError(f"--loss {loss} needs numbers. Declare {name!r} with a low{least} and a high.")
        elif not classes or (len(classes) > 2 and LOSSES[loss] != CLASSES):
            raise InputError(
                f"--loss {loss} doesn't suit {listing(classes) or 'numbers'}. Declare the levels of {name!r}."
            )
        return loss, classes


def merge_declared(descriptions: Sequence[Description], settings: Settings) -> Schema:
    """The declared schema, standardized by the training rows. A constant feature stays, at its declared scale."""
    sites = PooledSites(descriptions)
    schema = Layout(settings).schema(sites.clients, sites.training_rows, sites.held_out_rows)
    moments = [_moments(PooledColumn(encoding.key, sites), encoding, settings.case) for encoding in schema.columns]
    means = np.array([mean for of_column, _ in moments for mean in of_column], float)
    variances = np.array([squares for _, of_column in moments for squares in of_column]) / sites.training_rows.sum()
    schema = replace(schema, means=means, stds=np.where(variances > 0, np.sqrt(variances), schema.stds), own_means=True)
    schema = replace(schema, warnings=tuple(dict.fromkeys(text for site in descriptions for text in site.remarks)))

    target = PooledColumn(TARGET, sites)
    mean, squares = target.moments()
    if not squares and len(target.word_levels or ()) < 2:
        raise InputError(
            f"The target {schema.target!r} has only one value in the training rows. Check its declaration."
        )
    if schema.counts:
        exposure_mean = PooledColumn(EXPOSURE, sites).moments()[0] if schema.exposure else 1.0
        return replace(schema, target_std=mean, exposure_mean=exposure_mean)
    if schema.classes:
        return schema
    return replace(schema, target_mean=mean, target_std=math.sqrt(squares / sites.training_rows.sum()))


def _moments(column: PooledColumn, encoding: Encoding, case: str) -> tuple[list[float], list[float]]:
    """The mean and the sum of squared deviations of each of a column's features."""
    if encoding.span is None:
        rows = {fold(level, case): uses for level, uses in column.levels(case).items()}
        return level_moments([rows.get(fold(level, case), 0) for level in encoding.levels])
    mean, squares = column.moments() if column.counts.any() else (sum(encoding.span) / 2, 0.0)
    return [mean], [squares]


def _encoding(name: str, column: dict[str, object], case: str) -> Encoding:
    if not isinstance(levels := column.get("levels"), list):
        kind = "date" if isinstance(column["low"], str) else "number"
        return Encoding(name, fold(name), kind, span=bounds_of(column), clipped=True)
    if len({fold(level, case) for level in levels}) < len(levels):
        raise InputError(f"Some levels of {name!r} differ only in letter case. Keep one, or give --case keep.")
    ordered = sorted(levels, key=lambda level: TRUTH[fold(level)]) if are_yes_no(levels) else label_order(levels)
    return Encoding(name, fold(name), "category", tuple(ordered))


def _comparison_of(target: Target, levels: Sequence[str], dated: bool, case: str) -> Callable[[Floats], Floats] | None:
    """The function that gives 1 where the comparison holds, from numbers or from places among the levels."""
    if not target.comparison:
        return None
    holds, value = OPERATORS[target.comparison], compared_value(target.value, DATE if dated else "")
    numbers = np.array([compared_value(level, "") for level in levels])
    if not np.isnan([value, *numbers]).any():
        return lambda cells: holds(numbers[cells.astype(np.int64)] if levels else cells, value).astype(float)
    labels = [fold(level, case) for level in levels]
    if holds not in (operator.eq, operator.ne) or fold(target.value, case) not in labels:
        raise InputError(
            f"--target compares {target.column!r} with {target.value!r}, which doesn't suit its declaration."
        )
    return lambda cells: holds(cells, labels.index(fold(target.value, case))).astype(float)
