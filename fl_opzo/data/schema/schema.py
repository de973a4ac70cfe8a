"""What all sites agree on: which columns are features, how each is encoded, and which rows are held out."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np

from fl_opzo.arrays import Bools, Floats, Ints
from fl_opzo.data import limits
from fl_opzo.data.spelling import TRUTH, fold
from fl_opzo.data.values.columns import Column
from fl_opzo.data.values.table import EXPOSURE, PERSON, TARGET, TIME, Table, read_table
from fl_opzo.errors import InputError
from fl_opzo.problem.names import GOLDEN, mixed, random_keys
from fl_opzo.records import record
from fl_opzo.settings.data import DataOptions

_MOST_LOG = 300.0  # so that a wild row's count stays finite


@record
class Encoding:
    """How one of the user's columns becomes features."""

    name: str
    key: str  # what matches it across files
    kind: str  # number, date, yes/no or category
    levels: tuple[str, ...] = ()  # a category's first level is the baseline, and each other one is a feature
    unit: str = ""  # the sign or word that stood beside its numbers
    span: tuple[float, float] | None = None  # the least and greatest number in the training rows, rounded outward
    clipped: bool = False  # the span was declared, and numbers beyond it count as its ends
    never_negative: bool = False  # in the training rows. It is known without a span too.

    @property
    def width(self) -> int:
        return len(self.levels) - 1 if self.kind == "category" else 1


@record
class Schema:
    loss: str
    target: str
    classes: tuple[str, ...]  # empty for a regression; of two, the positive one is last
    target_kind: str  # as an Encoding's, or comparison
    target_mean: float
    target_std: float
    columns: tuple[Encoding, ...]
    features: tuple[str, ...]
    means: Floats  # of each feature, over all clients' training rows
    stds: Floats
    clients: tuple[str, ...]
    training_rows: Ints
    held_out_rows: Ints
    notices: tuple[str, ...]
    warnings: tuple[str, ...]
    settled: dict[str, Any]  # the guesses, as options by their long names
    fingerprint: dict[str, str]  # by file name
    edition: int = 1  # of the rules by which the files were read
    # For counts, the score s means target_std·exp(s)·exposure/exposure_mean, and target_std is the mean count.
    counts: bool = False
    exposure: str = ""  # its column, if any
    exposure_mean: float = 1.0
    own_means: bool = False  # a gap gets its client's mean, and not that of all

    def for_sites(self) -> "Schema":
        """All that `encode` needs, and nothing about any one site."""
        none = np.empty(0, np.int64)
        return replace(
            self,
            clients=(),
            training_rows=none,
            held_out_rows=none,
            notices=(),
            warnings=(),
            settled={},
            fingerprint={},
        )

    @property
    def starts(self) -> list[int]:
        """For each column, the place of its first feature."""
        return list(accumulate((encoding.width for encoding in self.columns), initial=0))[:-1]

    @property
    def score_unit(self) -> float:
        """A standardized score of 1: in the target's units, or as the logarithm of a rate or of odds."""
        return 1.0 if self.counts else self.target_std

    def in_user_units(self, models: Floats) -> Floats:
        """Models of shape (..., 1 + features), from the standardized scale to that of the user's columns."""
        origin = math.log(self.target_std) - math.log(self.exposure_mean) if self.counts else self.target_mean
        scale = self.score_unit
        slopes = models[..., 1:] * scale / self.stds
        intercept = origin + models[..., :1] * scale - (slopes * self.means).sum(-1, keepdims=True)
        return np.concatenate((intercept, slopes), axis=-1)

    def predicted(self, scores: Floats) -> Floats:
        """A regression's scores in the target's units."""
        if self.counts:
            return self.target_std * np.exp(np.minimum(scores, _MOST_LOG))
        return self.target_mean + self.target_std * scores

    def shifts(self, exposures: Floats) -> Floats:
        """What each row's exposure adds to its score."""
        return np.log(exposures) - math.log(self.exposure_mean)


# From a table and the schema to the arrays that losses are computed on

_BLOCK = 2**17  # cells, so that a block is transposed within the cache


@dataclass(frozen=True)
class Design:
    x: Floats  # rows × (1 + features), standardized, with ones first
    y: Floats  # the standardized target, or the class's index
    offsets: Ints  # client m has the rows from offsets[m] to offsets[m + 1]
    training: Ints  # and the first training[m] of them are for training
    shifts: Floats | None = None  # what each row adds to its score: the logarithm of its exposure
    persons: Ints | None = None  # counted within each client, whose rows of one person lie together
    fills: Floats | None = None  # each client's mean of each feature
    gaps: Ints | None = None  # where those stand, in the flattened x

    @classmethod
    def of_one(cls, x: Floats, y: Floats, shifts: Floats | None) -> "Design":
        """One client, all of whose rows are for training."""
        return cls(np.ascontiguousarray(x), y, np.array([0, len(y)]), np.array([len(y)]), shifts)

    @property
    def owners(self) -> Ints:
        return np.repeat(np.arange(len(self.training)), np.diff(self.offsets))

    @property
    def with_gaps(self) -> Floats:
        """x, with NaN for what was filled in."""
        x = self.x.copy()
        x.flat[[] if self.gaps is None else self.gaps] = np.nan
        return x

    @property
    def complete(self) -> Bools:
        """The rows without a gap."""
        return np.isin(np.arange(len(self.x)), [] if self.gaps is None else self.gaps // self.x.shape[1], invert=True)

    def filled(self) -> "Design":
        """With each NaN replaced by its client's mean over the training rows."""
        x, owners, gaps = self.x, self.owners, np.flatnonzero(np.isnan(self.x))
        fills = own_means(x, owners, np.arange(len(x)) - self.offsets[owners] < self.training[owners])
        fill(x, fills, owners)
        return replace(self, fills=fills, gaps=gaps)

    def shifts_of(self, rows: Bools | Ints) -> Floats | None:
        return None if self.shifts is None else self.shifts[rows]

    def as_one(self, rows: Bools | Ints) -> "Design":
        return self.of_one(self.x[rows], self.y[rows], self.shifts_of(rows))


def encode(table: Table, schema: Schema, options: DataOptions, seed: int) -> Design:
    if table.sources and table.edition != schema.edition:  # a node doesn't know that the run is an earlier one
        table = read_table(table.sources, replace(options, edition=schema.edition)).select(table.clients)
    order, training = split(table, options, seed)
    y = np.zeros(len(order))
    if TARGET in table.columns:
        y = encode_target(table.columns[TARGET], schema, options.case)[order]
    shifts = schema.shifts(table.columns[EXPOSURE].numbers[order]) if schema.exposure else None
    x = encode_features(table.columns, schema, options.case, order, gap=np.nan if schema.own_means else 0)
    persons = _counted(_persons(table)[order], table) if PERSON in table.columns else None
    design = Design(x, y, table.offsets, training, shifts, persons)
    return design.filled() if schema.own_means else design


def own_means(x: Floats, owners: Ints, used: Bools) -> Floats:
    """Of each owner's features in the `used` rows. One that has none gets the mean of all clients, which is 0."""
    means = np.zeros((owners.max(initial=-1) + 1, x.shape[1] - 1))
    for mean, column in zip(means.T, x.T[1:], strict=True):
        known = used & ~np.isnan(column)
        counts = np.bincount(owners[known], minlength=len(means))
        mean[:] = np.bincount(owners[known], column[known], len(means)) / np.maximum(counts, 1)
    return means


def fill(x: Floats, means: Floats, owners: Ints) -> None:
    rows, columns = np.nonzero(np.isnan(x))
    x[rows, columns] = means[owners[rows], columns - 1]


def encode_features(columns: Mapping[str, Column], schema: Schema, case: str, order: Ints, gap: float = 0.0) -> Floats:
    """A missing value or an unseen category gets the `gap`. 0 is the training mean, once standardized."""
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
        block[np.isnan(block)] = gap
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


# Which of a client's rows are held out. It depends on the seed and the client's name, and on no other client.


def split(table: Table, options: DataOptions, seed: int) -> tuple[Ints, Ints]:
    """An order of the table's rows with each client's training rows first, and how many those are."""
    keys = random_keys(seed, table.clients, "split")
    owner = table.owners
    if PERSON in table.columns:  # whole persons: at random, or by their first rows' times
        persons = _persons(table)
        ranks: Any = mixed(keys[owner] ^ persons.astype(np.uint64))
        if TIME in table.columns:
            _, each = np.unique(ranks, return_inverse=True)
            np.minimum.at(firsts := np.full(len(each), np.inf), each, table.columns[TIME].numbers)
            ranks = firsts[each]
        order = np.lexsort((persons, ranks, owner))
    elif TIME in table.columns:
        order = np.lexsort((table.columns[TIME].numbers, owner))
    else:
        place = (np.arange(len(owner)) - table.offsets[owner] + 1).astype(np.uint64)
        draws = mixed(keys[owner] + place * GOLDEN) >> np.uint64(32)
        order = np.argsort((owner.astype(np.uint64) << np.uint64(32)) | draws, kind="stable")
    # Rounding at random keeps the overall share right when clients are small.
    chance = (mixed(keys) >> np.uint64(40)) / 2.0**24
    counted = _counted(persons[order], table) if PERSON in table.columns else None
    units = table.rows if counted is None else counted[table.offsets[1:] - 1] + 1
    training = np.maximum(units - np.floor(np.round(units * options.holdout, 9) + chance).astype(np.int64), 1)
    return order, training if counted is None else np.bincount(owner[counted < training[owner]], minlength=len(units))


def _persons(table: Table) -> Ints:
    """A row without one is a person of its own."""
    numbers, place = table.columns[PERSON].numbers, np.arange(len(table.owners)) - table.offsets[table.owners]
    return np.where(np.isnan(numbers), -1 - place, np.nan_to_num(numbers)).astype(np.int64)


def _counted(persons: Ints, table: Table) -> Ints:
    """From rows in which each client's, and each person's, lie together."""
    changes = np.cumsum(np.diff(persons, prepend=persons[:1]) != 0)
    return np.asarray(changes - changes[table.offsets[table.owners]])


def is_training(table: Table, options: DataOptions, seed: int) -> Bools:
    """For each row, in the table's own order."""
    order, training = split(table, options, seed)
    trained = np.zeros(len(order), dtype=bool)
    trained[order] = np.arange(len(order)) - table.offsets[table.owners] < training[table.owners]
    return trained
