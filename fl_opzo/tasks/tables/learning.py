"""A table's λs, learned before training from differences of the clients' likelihoods. The ridge has no part in them."""

from dataclasses import replace

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.data import Schema
from fl_opzo.problem import differences
from fl_opzo.problem.population import Evidence, Fit, Population, Prior
from fl_opzo.records import record
from fl_opzo.settings.options import Settings
from fl_opzo.solvers.messages import Differences
from fl_opzo.tasks.base import Steps
from fl_opzo.tasks.population import settle
from fl_opzo.tasks.tables.site import TableSetup

MOST_PARAMETERS, _MOST_NUMBERS = 300, 10_000_000  # the second, of all clients' curvatures
_LEAST_PASSES, _MOST_PASSES = 5, 40  # for a loss that isn't quadratic
STEP = 1e-4  # of its differences: the fourth root of the rounding error
_LONGEST_MOVE = 1.5  # of a model in a pass. From 2.2 on, Newton's steps on a logistic loss can overshoot ever more.
VAGUE = 10  # the prior deviation of a standardized mean, which keeps it finite where classes can be separated
_OVERDISPERSED = 2  # deviance for each row, where Poisson counts have about 1


@record
class Learned:
    population: Population  # in the user's units, but for `lam`
    calls: int
    warnings: tuple[str, ...] = ()


def obstacle(settings: Settings, schema: Schema, setup: TableSetup) -> str:
    """Why λ can't be learned here, if it can't."""
    n, clients = setup.parameters, len(schema.clients)
    if setup.formula.kinked:
        return f"the {schema.loss} loss has a kink, and so no curvature. Take a smooth loss"
    if n > MOST_PARAMETERS or clients * n * n > _MOST_NUMBERS:
        most = min(MOST_PARAMETERS, int((_MOST_NUMBERS / clients) ** 0.5))
        return f"{n:,} parameters are too many; {clients:,} clients may have {most}. Use fewer columns"
    if settings.budget < (least := 2 * _calls(schema, setup) * (1 if setup.formula.quadratic else _LEAST_PASSES)):
        return f"{n} parameters are too many for a budget of {settings.budget:,}. Raise it to {least:,}"
    return ""


def learned(settings: Settings, schema: Schema, setup: TableSetup) -> Steps[Learned]:
    """It takes half of the budget at most."""
    n, clients, rows, quadratic = setup.parameters, len(schema.clients), schema.training_rows, setup.formula.quadratic
    events = schema.target_std if schema.counts else 1.0  # for each unit of the standardized target
    calls, steps = _calls(schema, setup), np.full((clients, n), 1.0 if quadratic else STEP)
    turn = setup.stretched(np.eye(n))  # flat axes are measured on their own, or rounding would swamp them

    def measure(points: Floats) -> Steps[Evidence]:
        [reply] = yield [Differences.about(setup.stretched(points), steps, calls)]
        values = reply.found["values"] * (rows * events)[:, None]
        slopes, curvatures = differences.derivatives(values, steps)
        return Evidence(points, values[:, 0], slopes @ turn.T, turn @ curvatures @ turn.T)

    def towards(points: Floats, fit: Fit) -> Floats | None:
        moves = fit.models - points
        return None if quadratic else points + shortened(moves, setup.stretched(moves))

    slopes = np.arange(n) % (n // setup.outputs) > 0
    vague = VAGUE * np.linalg.norm(setup.standardized(np.eye(n)), axis=0)
    prior = Prior(np.zeros(n), vague, int(rows.sum()) * quadratic, slopes.astype(float) if slopes.any() else None)
    found = yield from settle(
        measure, prior, np.zeros((clients, n)), towards, min(_MOST_PASSES, settings.budget // 2 // calls)
    )

    warnings = []
    if not found.settled:
        warnings.append(
            "The learned λs and errors may have fallen short: they were still changing. Raise the budget, or --drop a "
            "column that nearly separates the classes or has wild values."
        )
    if schema.counts and (scatter := 2 * found.fit.evidence.values.sum() / rows.sum()) > _OVERDISPERSED:
        warnings.append(
            f"The counts scatter {scatter:.2g} times as much as Poisson counts would, so the errors are too small, and "
            "the learned pull is too weak. Use tune, which checks λ by cross-validation."
        )
    population = in_user_units(found.fit, schema, setup)
    return Learned(
        replace(population, lam=population.lam / (rows.mean() * events)), found.passes * calls, tuple(warnings)
    )


def shortened(moves: Floats, whitened: Floats) -> Floats:
    """Newton's moves, within a safe length. That is measured on `whitened`: the same moves, in units of a score."""
    return np.asarray(moves / np.maximum(np.linalg.norm(whitened, axis=1, keepdims=True) / _LONGEST_MOVE, 1))


def _calls(schema: Schema, setup: TableSetup) -> int:
    """Of one pass. An evaluation reads all rows, which counts as the user's batches that it spans."""
    return differences.calls(setup.parameters) * (
        -(-int(schema.training_rows.max()) // setup.batch) if setup.batch else 1
    )


def user_units(schema: Schema, setup: TableSetup) -> Floats:
    """The matrix that takes a change of a standardized model to the user's units.

    Softmax's scores are only fixed up to a shift of all classes, so they are given about their mean.
    """
    outputs, columns = setup.outputs, setup.parameters // setup.outputs
    changes = schema.in_user_units(np.eye(columns)) - schema.in_user_units(np.zeros(columns))
    return np.kron(np.eye(outputs) - (outputs > 1) / outputs, changes.T).astype(float)


def in_user_units(fit: Fit, schema: Schema, setup: TableSetup) -> Population:
    columns = setup.parameters // setup.outputs
    found = fit.population(user_units(schema, setup), np.arange(setup.parameters) % columns == 0)
    origin = np.tile(schema.in_user_units(np.zeros(columns)), setup.outputs)
    return replace(
        found, mean=found.mean + origin, models=found.models + origin, residual=found.residual * schema.target_std
    )
