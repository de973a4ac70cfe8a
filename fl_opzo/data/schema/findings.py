"""What only the rows themselves can show, for `check`: collinear columns, leaks through categories, lone classes."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.data.read.reader import Source
from fl_opzo.data.schema import remarks
from fl_opzo.data.schema.description import Description, describe
from fl_opzo.data.schema.merging import LEAK, ColumnVerdict, survey
from fl_opzo.data.schema.schema import Design, Schema, encode
from fl_opzo.data.spelling import count, fold
from fl_opzo.data.values.table import FileReading, read_table
from fl_opzo.errors import InputError, listing
from fl_opzo.settings.data import DataOptions

_UNEXPLAINED = 1e-4  # the share of its variance that a collinear feature has to itself, at most
_MOST_FEATURES = 2000


@dataclass(frozen=True)
class TableFindings:
    files: tuple[FileReading, ...]
    schema: Schema
    columns: list[ColumnVerdict]
    warnings: list[str]
    problems: list[str]  # what forbids training


def examine(sources: Sequence[Source], options: DataOptions, loss: str | None, seed: int) -> TableFindings:
    table = read_table(sources, options)
    description = describe(table, options, seed)
    schema, verdicts, problems = survey([description], options, loss)
    warnings = [*schema.warnings, *_counters(description, schema, options)]
    try:
        design = None if problems else encode(table, schema, options, seed)
    except InputError as error:
        design, problems = None, [str(error)]
    if design is not None:
        warnings += _collinear(design, schema)
    if design is not None and options.target is not None:
        warnings += _leaks(design, schema, {verdict.name for verdict in verdicts if verdict.leaks})
        warnings += _lone_classes(design, schema)
    return TableFindings(table.files, schema, verdicts, warnings, problems)


def _counters(description: Description, schema: Schema, options: DataOptions) -> list[str]:
    """Whole numbers that never repeat within a client, although measurements so close together would."""
    warnings = []
    for encoding in schema.columns:
        column = description.columns[encoding.key]
        if encoding.kind == "number" and column.distinct == column.numbers and encoding.key != fold(options.time or ""):
            spans = np.sqrt(12 * column.squares / np.maximum(column.counts, 1)) + 1
            if np.sum(column.counts * (column.counts - 1) / (2 * spans)) > 10:
                warnings.append(
                    f"{encoding.name!r} never repeats within a client, like a counter or an identifier, but is used as "
                    "a number. If it only names the row, --drop it."
                )
    return warnings


def _collinear(design: Design, schema: Schema) -> list[str]:
    """Take the features in turn, and report each that the earlier ones determine."""
    if len(schema.features) > _MOST_FEATURES:
        return [f"With more than {_MOST_FEATURES:,} features, collinear columns were not looked for."]
    if len(design.y) <= 1 + len(schema.features):
        return [f"There are {count(len(schema.features), 'feature')} for only {count(len(design.y), 'row')}."]
    owners = [encoding.name for encoding in schema.columns for _ in range(encoding.width)]
    moments = design.x.T @ design.x / len(design.x)
    covariance = (moments - np.outer(moments[0], moments[0]))[1:, 1:]
    inverse = np.zeros_like(covariance)  # of the Cholesky factor of the independent features so far
    partners: dict[str, dict[str, None]] = {}
    for feature, owner in enumerate(owners):
        known = inverse[:feature, :feature]
        explained = known @ covariance[:feature, feature]
        weights = explained @ known
        rest = covariance[feature, feature] - explained @ explained
        if rest > _UNEXPLAINED * covariance[feature, feature]:
            inverse[feature, : feature + 1] = np.append(-weights, 1.0) / np.sqrt(rest)
        else:
            others = (owners[other] for other in np.flatnonzero(np.abs(weights) > 0.02).tolist())
            partners.setdefault(owner, {}).update((other, None) for other in others if other != owner)
    return [
        f"{name!r} is collinear with {listing(others)}, so their coefficients can't be told apart. --drop one of them."
        for name, others in partners.items()
        if others
    ]


def _leaks(design: Design, schema: Schema, known: Collection[str]) -> list[str]:
    """The columns that explain nearly all of the target, but for the `known` ones, which the schema warns of."""
    warnings, start = [], 1
    y = np.eye(len(schema.classes))[design.y.astype(int)] if schema.classes else design.y
    for encoding in schema.columns:
        x = design.x[:, start : start + encoding.width]
        start += encoding.width
        if len(x) < 3 * (encoding.width + 1) or encoding.name in known:
            continue
        # A single feature gives the class away if the classes explain it, however many they are.
        share = _explained(y, x) if schema.classes and encoding.width == 1 else _explained(x, y)
        if share >= LEAK**2:
            warnings.append(remarks.leak(encoding.name, f"they share {share:.0%} of their variance"))
    return warnings


def _explained(x: Floats, y: Floats) -> float:
    """The share of y's variance that a linear fit on x explains."""
    x, y = x - x.mean(axis=0), y - y.mean(axis=0)
    products = x.T @ y
    return float(np.sum(products * np.linalg.lstsq(x.T @ x, products)[0]) / np.sum(y * y))


def _lone_classes(design: Design, schema: Schema) -> list[str]:
    starts = design.offsets[:-1]
    lone = np.flatnonzero(np.minimum.reduceat(design.y, starts) == np.maximum.reduceat(design.y, starts))
    if not schema.classes or not len(lone):
        return []
    return [
        f"Only one class occurs in {count(len(lone), 'client')}: {listing(schema.clients[m] for m in lone.tolist())}. "
        "Trained alone, such a client would always predict that class."
    ]
