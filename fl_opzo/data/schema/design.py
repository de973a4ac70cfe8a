"""From a table and the schema to the arrays that losses are computed on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fl_opzo.arrays import Bools, Floats, Ints
from fl_opzo.data import limits
from fl_opzo.data.schema.schema import Encoding, Schema
from fl_opzo.data.schema.split import split
from fl_opzo.data.spelling.words import TRUTH, fold
from fl_opzo.data.values.columns import Column
from fl_opzo.data.values.parts import EXPOSURE, TARGET
from fl_opzo.data.values.table import Table, read_table
from fl_opzo.errors import InputError
from fl_opzo.settings.data import DataOptions

_BLOCK = 2**17  # cells, so that a block is transposed within the cache


@dataclass(frozen=True)
class Design:
    x: Floats  # rows × (1 + features), standardized, with ones first
    y: Floats  # the standardized target, or the class's index
    offsets: Ints  # client m has the rows from offsets[m] to offsets[m + 1]
    training: Ints  # and the first training[m] of them are for training
    shifts: Floats | None = None  # what each row adds to its score: the logarithm of its exposure

    @classmethod
    def of_one(cls, x: Floats, y: Floats, shifts: Floats | None) -> "Design":
        """One client, all of whose rows are for training."""
        return cls(np.ascontiguousarray(x), y, np.array([0, len(y)]), np.array([len(y)]), shifts)

    def shifts_of(self, rows: Bools | Ints) -> Floats | None:
        return None if self.shifts is None else self.shifts[rows]

    def as_one(self, rows: Bools | Ints) -> "Design":
        return self.of_one(self.x[rows], self.y[rows], self.shifts_of(rows))


def encode(table: Table, schema: Schema, options: DataOptions, seed: int) -> Design:
    if table.edition != schema.edition:  # a node doesn't know that the run is an earlier one
        table = read_table(table.sources, replace(options, edition=schema.edition)).select(table.clients)
    order, training = split(table, options, seed)
    y = np.zeros(len(order))
    if TARGET in table.columns:
        y = encode_target(table.columns[TARGET], schema, options.case)[order]
    shifts = schema.shifts(table.columns[EXPOSURE].numbers[order]) if schema.exposure else None
    return Design(encode_features(table.columns, schema, options.case, order), y, table.offsets, training, shifts)


def encode_features(columns: Mapping[str, Column], schema: Schema, case: str, order: Ints) -> Floats:
    """A missing value or an unseen category gets the training mean, which is 0 once standardized."""
    width = 1 + len(schema.features)
    if len(order) * width > limits.CELLS:
        widest = max(schema.columns, key=lambda encoding: encoding.width)
        raise InputError(
            f"{len(order):,} rows of {width - 1:,} features pass the limit of {limits.CELLS:,} cells. "
            f"Use fewer rows, or --drop columns: {widest.name!r} alone makes {widest.width:,} features."
        )
    values = [
        values_of(columns[encoding.key], encoding, case) if encoding.key in columns else None
        for encoding in schema.columns
    ]
    x = np.empty((len(order), width))
    x[:, 0] = 1.0
    size = max(_BLOCK // width, 256)
    for first in range(0, len(order), size):
        index = order[first : first + size]
        block = np.empty((width - 1, len(index)))
        start = 0
        for encoding, column in zip(schema.columns, values, strict=True):
            part = block[start : start + encoding.width]
            start += encoding.width
            if column is None:
                part[:] = np.nan
            elif encoding.kind == "category":
                levels = column[index]
                part[:] = np.where(np.isnan(levels), np.nan, levels == np.arange(1, len(encoding.levels))[:, None])
            else:
                part[0] = column[index]
        block -= schema.means[:, None]
        block /= schema.stds[:, None]
        block[np.isnan(block)] = 0.0
        x[first : first + size, 1:] = block.T
    return x


def values_of(column: Column, encoding: Encoding, case: str) -> Floats:
    """A column's numbers, or the index of each cell's level. NaN where there is none."""
    if encoding.kind == "category":
        return _level_indices(column, encoding.levels, case)
    values = column.numbers
    if encoding.kind == "yes/no" or all(fold(word) in TRUTH for word in column.words):
        values = column.by_word([TRUTH.get(fold(word), np.nan) for word in column.words], values)
    return np.clip(values, *encoding.span) if encoding.clipped and encoding.span else values


def _level_indices(column: Column, levels: Sequence[str], case: str) -> Floats:
    places = {fold(level, case): float(place) for place, level in enumerate(levels)}
    column = column.as_words()
    return column.by_word([places.get(fold(word, case), np.nan) for word in column.words], np.nan)


def target_encoding(schema: Schema) -> Encoding:
    if schema.target_kind in ("comparison", "yes/no"):
        return Encoding(schema.target, TARGET, "yes/no")
    return Encoding(schema.target, TARGET, "category" if schema.classes else schema.target_kind, schema.classes)


def encode_target(column: Column, schema: Schema, case: str) -> Floats:
    return (values_of(column, target_encoding(schema), case) - schema.target_mean) / schema.target_std
