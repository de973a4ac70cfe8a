"""Predictions for new rows: by their own client's model, another's, a newcomer's adapted one, or the mean."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.data import Design, NewRows, read_rows
from fl_opzo.data.schema.schema import fill, own_means
from fl_opzo.errors import InputError, listing, suggestion
from fl_opzo.settings.data import DataOptions
from fl_opzo.settings.lams import with_intercept
from fl_opzo.settings.options import parse, values_of
from fl_opzo.tasks.tables.losses import row_scores
from fl_opzo.tasks.tables.model import TableModel
from fl_opzo.tasks.tables.newcomer import loosened


@dataclass(frozen=True)
class Predictions:
    rows: NewRows
    scores: Floats  # (rows, outputs), standardized
    used: list[str]  # whose model each row got
    warnings: list[str]


def predict(
    model: TableModel,
    sources: Sequence[Any],
    reading: dict[str, Any] | None = None,
    *,
    as_client: str | None = None,
    labelled: Sequence[Any] = (),
    remedy: str = "Use --as CLIENT for a known client's model, or --adapt with a few labelled rows.",
) -> Predictions:
    """`reading` holds data options on top of the run's. `remedy` ends the warning about unknown clients."""
    schema = model.schema
    if as_client is not None and labelled:
        raise InputError("Give --as or --adapt, not both.")
    if as_client is not None and as_client not in schema.clients:
        raise InputError(f"The run has no client {as_client!r}. {suggestion(as_client, schema.clients)}")
    options = parse(DataOptions, values_of(parse(DataOptions, model.options).for_new_files()) | (reading or {}))
    if model.at_site and len(schema.clients) == 1 and not (options.client or labelled):  # whatever the file's name
        [as_client] = schema.clients
    rows = read_rows(sources, schema, options, labelled=False, need_client=as_client is None and not labelled)
    models, warnings = dict(zip(schema.clients, model.models, strict=True)), list(rows.warnings)
    fills = {} if model.fills is None else dict(zip(schema.clients, model.fills, strict=True))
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
        models |= {name: one for name, (one, _) in adapted.items() if name}
        fills |= {name: own for name, (_, own) in adapted.items()}
    mean = "mean" if "mean" not in models else "(mean)"
    if unknown := [name for name in used if name not in models]:
        warnings.append(
            f"{len(unknown):,} row(s) belong to no client of the run ({listing(dict.fromkeys(unknown))}), and got the "
            f"mean model. {remedy}"
        )
        used = [name if name in models else mean for name in used]
    place = {name: index for index, name in enumerate([*models, mean])}
    owners = np.array([place[name] for name in used], np.int64)
    fill(rows.x, np.array([fills.get(name, np.zeros(len(schema.features))) for name in place]), owners)
    return Predictions(
        rows, row_scores(rows.x, np.array([*models.values(), model.mean]), owners, rows.shifts), used, warnings
    )


def _adapt(model: TableModel, rows: NewRows, warnings: list[str]) -> dict[str, tuple[Floats, Floats]]:
    """Each newcomer's model, and what stands in its gaps."""
    assert rows.y is not None
    known, clients = ~np.isnan(rows.y), np.array(rows.clients, object)
    if not known.any():
        raise InputError(f"--adapt: no row has a value for {model.schema.target!r}. Label at least one.")
    warnings += rows.warnings
    if not known.all():
        warnings.append(f"--adapt: {np.sum(~known):,} row(s) have no target, and were left out.")
    adapted, design = {}, Design.of_one(rows.x, rows.y, rows.shifts)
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
        adapted[name] = training.models[0], means[0]
        if training.cause:
            warnings.append(
                f"--adapt may have fallen short for {who}. It has the run's budget: train with a larger one."
            )
    return adapted


def shown(model: TableModel, scores: Floats) -> Any:
    """A value in the target's units, the positive class's probability, or else the class."""
    schema = model.schema
    if not schema.classes:
        return schema.predicted(scores[:, 0])
    chances = model.setup.formula.probabilities(scores)
    return chances[:, 1] if model.gives_probability else np.array(schema.classes, object)[chances.argmax(axis=1)]
