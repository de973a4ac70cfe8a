"""What turns a site's rows into its losses, and the coordinates that a table's models come in."""

from collections.abc import Callable
from dataclasses import field, replace
from typing import Any, Self

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.data import Schema
from fl_opzo.problem.problem import WITH_HELD_OUT
from fl_opzo.records import record
from fl_opzo.solvers.sphere.standardized import Standardized
from fl_opzo.tasks.scores import ROWS, Scoring
from fl_opzo.tasks.tables.curves import Curves
from fl_opzo.tasks.tables.losses import FORMULAS, Loss
from fl_opzo.tasks.tables.metric import Metric


@record
class TableSetup:
    """It is fixed once the survey has added the curves and the metric."""

    schema: Schema
    ridge: float
    quantile: float
    batch: int | None
    rows_for_weight_one: float | None  # the mean number of training rows, or None to weigh clients equally
    metric: Metric | None = None  # the coordinates of training; scoring takes standardized models
    paired: bool = False  # compared calls share the user's batch
    noise: float = 0.0  # the deviation of what is added to each value
    final_rows_for_weight_one: float | None = None  # `rows_for_weight_one`, with the held-out rows
    curves: Curves = field(default_factory=Curves)
    # The final models have curves of their own, since nothing that is scored may be chosen on the held-out rows.
    final_curves: Curves | None = None
    final_metric: Metric | None = None

    def on(self, fold: int) -> Self:
        """As the models of this fold have it."""
        if self.final_curves is None:
            return self
        own = replace(self, final_curves=None, final_metric=None)
        return replace(own, curves=self.final_curves, metric=self.final_metric) if fold == WITH_HELD_OUT else own

    @property
    def formula(self) -> type[Loss]:
        return FORMULAS[self.schema.loss]

    @property
    def solver(self) -> Standardized:
        cancels = (self.batch is None or self.paired) and not self.noise
        return Standardized(kinked=self.formula.kinked, steep=self.formula.steep, paired=cancels)

    @property
    def outputs(self) -> int:
        return len(self.schema.classes) if self.formula.by_class else 1

    @property
    def centring(self) -> Floats:
        """Softmax's scores are only fixed up to a shift of all classes. This matrix gives them about their mean."""
        return np.eye(self.outputs) - (self.outputs > 1) / self.outputs

    @property
    def straight(self) -> int:
        """The intercept and the features. In each row, and in each output's parameters, the curves' follow them."""
        return 1 + len(self.schema.features)

    @property
    def width(self) -> int:
        return self.straight + len(self.curves.places)

    @property
    def parameters(self) -> int:
        return self.outputs * self.width

    @property
    def names(self) -> tuple[str, ...]:
        """Of one output's parameters."""
        return ("intercept", *self.schema.features, *self.curves.names(self.schema))

    @property
    def columns(self) -> tuple[str, ...]:
        """Of models.csv. Softmax has one set for each class, named as `age[class]`."""
        names, classes = self.names, self.schema.classes
        return names if self.outputs == 1 else tuple(f"{name}[{label}]" for label in classes for name in names)

    @property
    def ridged(self) -> Floats:
        """1 for each column whose coefficient the ridge shrinks, and otherwise 0."""
        return np.array([not self.formula.free_intercept, *[True] * (self.width - 1)], np.float64)

    @property
    def curve_ridges(self) -> Floats:
        """What the terms' priors add to each column's ridge."""
        return np.append(np.zeros(self.straight), self.curves.ridges)

    @property
    def stretch(self) -> Floats:
        return self.metric.stretch if self.metric else np.ones(self.width)

    @property
    def scoring(self) -> Scoring:
        def shown(mean_loss: Any) -> Any:
            return self.formula.as_score(mean_loss) * self.schema.target_std

        return Scoring(self.formula.score, ROWS, classes=bool(self.schema.classes), shown=shown)

    def standardized(self, models: Floats) -> Floats:
        """From the coordinates of training."""
        return self.metric.standardized(models) if self.metric else models

    def stretched(self, models: Floats) -> Floats:
        """Into the coordinates of training."""
        return self.metric.stretched(models) if self.metric else models

    def shown(self, models: Floats) -> Floats:
        """From the coordinates of training to the user's units."""
        return self.in_user_units(self.standardized(models))

    def in_user_units(self, models: Floats) -> Floats:
        """From standardized ones. What the curves add has no unit, so only the target's counts for it."""
        straight, added = np.split(models.reshape(-1, self.width), [self.straight], axis=1)
        return np.hstack([self.schema.in_user_units(straight), added * self.schema.score_unit]).reshape(models.shape)

    def in_training(self, centres: Callable[[Floats], Floats] | None) -> Callable[[Floats], Floats] | None:
        """A function from standardized models to standardized centres, in the coordinates of training."""
        return (lambda models: self.stretched(centres(self.standardized(models)))) if centres else None
