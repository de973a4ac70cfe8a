"""Predictions for new rows: by their own client's model, another's, a newcomer's adapted one, or the mean."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fl_opzo.arrays import Bools, Floats, Ints
from fl_opzo.data import Design, NewRows, read_rows
from fl_opzo.data.schema.schema import fill, own_means
from fl_opzo.errors import InputError, listing, suggestion
from fl_opzo.settings.data import DataOptions
from fl_opzo.settings.lams import with_intercept
from fl_opzo.settings.options import parse, values_of
from fl_opzo.solvers.messages import Quadratics
from fl_opzo.tasks.tables import intervals, quadratics
from fl_opzo.tasks.tables.curves import with_fallback
from fl_opzo.tasks.tables.losses import row_scores
from fl_opzo.tasks.tables.model import TableModel
from fl_opzo.tasks.tables.newcomer import loosened


@dataclass(frozen=True)
class Predictions:
    rows: NewRows
    scores: Floats  # (rows, outputs), standardized
    used: list[str]  # whose model each row got
    warnings: list[str]
    bounds: Floats | None = None  # (rows, 2), if an interval was asked for


class _Own(NamedTuple):
    """What a client's rows are predicted with."""

    model: Floats
    fills: Floats  # what stands in its gaps
    place: int = -1  # among the run's clients, or -1 for any other
    curvature: Floats | None = None  # of a newcomer's labelled rows


def predict(
    model: TableModel,
    sources: Sequence[Any],
    reading: dict[str, Any] | None = None,
    *,
    as_client: str | None = None,
    labelled: Sequence[Any] = (),
    interval: float | None = None,
    remedy: str = "Use --as CLIENT for a known client's model, or --adapt with a few labelled rows.",
) -> Predictions:
    """`reading` holds data options on top of the run's. `remedy` ends the warning about unknown clients."""
    schema = model.schema
    if as_client is not None and labelled:
        raise InputError("Give --as or --adapt, not both.")
    if interval and not model.uncertainty:
        raise InputError(
            "--interval needs the mixed model that fit learns without --lam or --epsilon, from several clients and a "
            "smooth loss. This run has none, or an earlier version stored it. Fit again, or leave --interval out."
        )
    if as_client is not None and as_client not in schema.clients:
        raise InputError(f"The run has no client {as_client!r}. {suggestion(as_client, schema.clients)}")
    options = parse(DataOptions, values_of(parse(DataOptions, model.options).for_new_files()) | (reading or {}))
    if model.at_site and len(schema.clients) == 1 and not (options.client or labelled):  # whatever the file's name
        [as_client] = schema.clients
    rows = read_rows(sources, schema, options, labelled=False, need_client=as_client is None and not labelled)
    warnings, unknown_own = list(rows.warnings), _Own(model.mean, np.zeros(model.setup.width - 1))
    fills = [unknown_own.fills] * len(model.models) if model.fills is None else model.fills
    models = dict(zip(schema.clients, map(_Own, model.models, fills, range(len(fills))), strict=True))
    used = rows.clients if as_client is None else [as_client] * len(rows.x)
    if labelled:
        adapted = _adapt(model, read_rows(labelled, schema, options, labelled=True, need_client=False), warnings)
        if len(adapted) == 1 and (not options.client or "" in adapted or not any(used)):  # nothing says who is who
            [(name, only)] = adapted.items()
            used = used if any(used) else [name or "adapted"] * len(used)
            adapted |= {client: only for client in used if client and client not in models}
        if adapted.keys().isdisjoint(used):
            warnings.append(f"No row belongs to {listing(adapted)}, so the adapted model wasn't used.")
        if replaced := [name for name in adapted if name in models]:
            warnings.append(f"--adapt: the run knows {listing(replaced)}, but here only the labelled rows count.")
        models |= {name: own for name, own in adapted.items() if name}
    mean = "mean" if "mean" not in models else "(mean)"
    if unknown := [name for name in used if name not in models]:
        warnings.append(
            f"{len(unknown):,} row(s) belong to no client of the run ({listing(dict.fromkeys(unknown))}), and got the "
            f"mean model. {remedy}"
        )
        used = [name if name in models else mean for name in used]
    place, each = {name: index for index, name in enumerate([*models, mean])}, [*models.values(), unknown_own]
    owners, curves = np.array([place[name] for name in used], np.int64), model.setup.curves
    beyond, x = curves.beyond(rows.x), curves.added_to(rows.x)
    gaps = np.isnan(x)
    fill(x, np.array([own.fills for own in each]), owners)
    fallback = model.fallback[[own.place for own in each]] if model.fallback.size else model.fallback
    whole = with_fallback(np.array([own.model for own in each]), fallback, model.setup.outputs)
    scores = row_scores(curves.for_new_rows(x, beyond), whole, owners, rows.shifts)
    if not interval:
        return Predictions(rows, scores, used, warnings)
    # Beyond the training rows, the truth may be as far from a prediction as the curved and the straight one are apart.
    apart = row_scores(replace(curves, gain=0.0).for_new_rows(x, beyond), whole, owners) - row_scores(
        curves.for_new_rows(x, 0 * beyond), whole, owners
    )
    doubts = _doubts(model, x, gaps, scores, each, owners) + np.sum(apart**2, axis=1)
    places = np.array([own.place for own in each])[owners]
    return Predictions(rows, scores, used, warnings, _bounds(model, scores, doubts, places, beyond, interval))


def _doubts(model: TableModel, x: Floats, gaps: Bools, scores: Floats, each: Sequence[_Own], owners: Ints) -> Floats:
    """The variance of each row's true score about the predicted one: from its model's errors, and its gaps."""
    sure, doubts, order = model.uncertainty, np.zeros(len(x)), np.argsort(owners, kind="stable")
    assert sure
    slopes = intervals.one_score(scores)[1]
    for own, rows in zip(each, np.split(order, np.searchsorted(owners[order], range(1, len(each)))), strict=True):
        covariance = sure.covariances[own.place] if own.curvature is None else sure.after(own.curvature)
        along = (slopes[rows, :, None] * x[rows, None]).reshape(len(rows), len(covariance))
        unknown = slopes[rows] @ own.model.reshape(-1, x.shape[1]) * gaps[rows]
        doubts[rows] = ((along @ covariance) * along).sum(axis=1) + ((unknown @ sure.of_features) * unknown).sum(axis=1)
    return np.maximum(doubts, 0)


def _bounds(model: TableModel, scores: Floats, doubts: Floats, places: Ints, beyond: Floats, share: float) -> Floats:
    """For a number or a count, of a new row. For a class, of the probability of the positive or the predicted one."""
    sure, schema, tails = model.uncertainty, model.schema, np.array([1 - share, 1 + share]) / 2
    assert sure
    score, gain = intervals.one_score(scores)[0], model.setup.curves.gain
    # The spread between clients is known only as well as their number allows.
    of_doubts = np.where(places < 0, max(sure.clients - 1, 1), np.inf)
    if schema.classes:
        return intervals.for_probabilities(score, doubts, of_doubts, tails)
    # Beyond the training rows, the noise is that of the straight models.
    noises = sure.noises[places] * np.maximum(1 + beyond * gain / max(1 - gain, 1e-9), sure.later)
    if schema.counts:
        return intervals.for_counts(schema.predicted(score), doubts, noises * schema.target_std, tails)
    freedom = (doubts + noises) ** 2 / (doubts**2 / of_doubts + noises**2 / sure.freedom[places] + 1e-300)
    return schema.predicted(intervals.for_numbers(score, doubts + noises, np.maximum(freedom, 1), tails))


def _adapt(model: TableModel, rows: NewRows, warnings: list[str]) -> dict[str, _Own]:
    assert rows.y is not None
    known, clients = ~np.isnan(rows.y), np.array(rows.clients, object)
    if not known.any():
        raise InputError(f"--adapt: no row has a value for {model.schema.target!r}. Label at least one.")
    warnings += rows.warnings
    if not known.all():
        warnings.append(f"--adapt: {np.sum(~known):,} row(s) have no target, and were left out.")
    adapted, design = {}, Design.of_one(model.setup.curves.added_to(rows.x), rows.y, rows.shifts)
    for name in dict.fromkeys(clients[known]):
        own = design.as_one(known & (clients == name))
        owners = np.zeros(len(own.y), np.int64)
        fill(own.x, means := own_means(own.x, owners, owners == 0) * model.schema.own_means, owners)
        fitting, who = loosened(model, own), repr(name) if name else "the newcomer"
        if fitting is not model:
            lams = with_intercept(float(f"{fitting.lam:.2g}"), float(f"{fitting.lam_intercept:.2g}"))
            chosen = "weaker pulls" if model.each_lam else lams
            warnings.append(f"--adapt: {who} differs more than the run's clients do, so its rows chose {chosen}.")
        elif np.isinf(model.each_lam or [model.lam, model.lam_intercept]).all():
            warnings.append(f"--adapt changes nothing for {who}: at λ = inf every client has the shared model.")
        training = fitting.adapted(own)
        adapted[name] = _Own(training.models[0], means[0], curvature=_curvature(model, own, training.models))
        if training.cause:
            warnings.append(
                f"--adapt may have fallen short for {who}. It has the run's budget: train with a larger one."
            )
    return adapted


def _curvature(model: TableModel, design: Design, at: Floats) -> Floats | None:
    if not model.uncertainty:
        return None
    rows = quadratics.Rows(design.x, design.y, design.shifts, design.owners, None)
    return np.asarray(quadratics.measured(model.setup.formula, rows, Quadratics.at(at, {}))["curvature"][0])


def shown(model: TableModel, scores: Floats) -> Any:
    """A value in the target's units, the positive class's probability, or else the class."""
    schema = model.schema
    if not schema.classes:
        return schema.predicted(scores[:, 0])
    chances = model.setup.formula.probabilities(scores)
    return chances[:, 1] if model.gives_probability else np.array(schema.classes, object)[chances.argmax(axis=1)]
