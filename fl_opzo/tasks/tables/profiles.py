"""A model's curves as people read them: each column's whole effect, along its own values."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.data.schema.schema import Encoding
from fl_opzo.problem.population import NORMAL_REACH
from fl_opzo.tasks.tables.model import TableModel

_POINTS = 8  # from one knot to the next


class Profile(NamedTuple):
    """Effects are in the units of models.csv, against the column's mean effect, with the others at their means."""

    column: Encoding
    output: str  # the class, if each has a score
    knots: Floats  # in the column's units, as `values` are
    values: Floats
    effects: Floats  # of the mean model
    margins: Floats  # of their 95% intervals; NaN if λ wasn't learned
    clients: Floats  # a row of effects for each


def profiles(model: TableModel) -> Iterator[Profile]:
    setup, schema, curves = model.setup, model.schema, model.setup.curves
    for place, term in enumerate(curves.terms):
        if not term.is_curve:
            continue
        shape = curves.shapes[term.columns[0]]
        steps = np.arange(len(shape.knots))
        numbers = np.interp(np.linspace(0, steps[-1], _POINTS * steps[-1] + 1), steps, shape.knots)
        rows = np.zeros((len(numbers), setup.width))
        rows[:, shape.first] = numbers
        rows[:, setup.straight + np.flatnonzero(curves.places == place)] = shape.bends(numbers)
        mean, deviation = schema.means[shape.first - 1], schema.stds[shape.first - 1]
        for output, weights in enumerate(setup.centring):
            along = schema.score_unit * np.kron(weights, rows)
            sure, variances = model.uncertainty, np.full(len(rows), np.nan)
            if sure:
                variances = np.maximum(((along @ sure.of_mean) * along).sum(axis=1), 0)
            yield Profile(
                schema.columns[term.columns[0]],
                schema.classes[output] if setup.outputs > 1 else "",
                mean + deviation * shape.knots,
                mean + deviation * numbers,
                along @ model.mean,
                NORMAL_REACH * np.sqrt(variances),
                model.models @ along.T,
            )
