"""From the sites' descriptions to one schema. This runs on the server, which never sees a row."""

import contextlib
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fl_opzo.data import limits
from fl_opzo.data.read.grid import EDITION, split_code, workbook_of
from fl_opzo.data.read.reader import by_name
from fl_opzo.data.schema import remarks
from fl_opzo.data.schema.description import (
    MOST_CLASSES,
    Description,
    PooledColumn,
    PooledSites,
    check_units,
    keys_of,
    level_moments,
    units_of,
)
from fl_opzo.data.schema.schema import Encoding, Schema
from fl_opzo.data.spelling import count, fold
from fl_opzo.data.values.columns import DAYS
from fl_opzo.data.values.suspects import sounds_like_identifier
from fl_opzo.data.values.table import EXPOSURE, TARGET, TIME, FileReading, refuse
from fl_opzo.errors import InputError, listing, suggestion
from fl_opzo.problem.names import in_order
from fl_opzo.settings.data import FORM_OPTIONS, DataOptions
from fl_opzo.settings.options import CLASSES, COUNT, LOSSES, NUMBER

# Some reasons for leaving a column out
UNUSABLE = "see the problems below"
_FREE_TEXT = "an identifier or free text, since nearly every row differs"
_ROW_NAMES = "a row identifier"
_CLIENT_NAMES = "an identifier of the client"

LEAK = 0.94  # the correlation from which a feature nearly equals the target


@dataclass(frozen=True)
class ColumnVerdict:
    """What became of one column."""

    name: str
    kind: str
    missing: int | None  # cells in all rows, if the sites told
    left_out: str = ""  # the reason
    leaks: bool = False  # it nearly equals the target


@dataclass(frozen=True)
class _TargetUse:
    loss: str = ""
    kind: str = ""
    classes: tuple[str, ...] = ()
    mean: float = 0.0
    std: float = 1.0
    counts: bool = False


def merge(descriptions: Sequence[Description], options: DataOptions, loss: str | None) -> Schema:
    """The schema, bit for bit the same however the clients are spread over the descriptions."""
    if options.target is None:
        raise InputError("Name the column to predict with --target.")
    schema, _, problems = survey(descriptions, options, loss)
    refuse(problems)
    return schema


def survey(
    descriptions: Sequence[Description], options: DataOptions, loss: str | None
) -> tuple[Schema, list[ColumnVerdict], list[str]]:
    """The schema of the usable columns, a verdict on each, and the problems that forbid training. Needs no target."""
    merger = _Merger(descriptions, options)
    return merger.schema(loss), merger.verdicts, merger.problems


class _Merger:
    def __init__(self, descriptions: Sequence[Description], options: DataOptions) -> None:
        self.options = options
        files = {(file.name, file.fingerprint): file for site in descriptions for file in site.files}
        rank = {name: place for place, name in enumerate(in_order({name for name, _ in files}))}
        self.files = [files[key] for key in sorted(files, key=lambda key: (rank[key[0]], key[1]))]
        _check_names(self.files, options)
        names = [name for site in descriptions for name in site.clients]
        if not names:
            reasons = remarks.dropped_rows((file.name, file.dropped) for file in self.files)
            raise InputError(" ".join(["No rows are left.", *reasons[:8]]))
        _check_clients(names, options)
        self.sites = PooledSites(descriptions)
        self.trained = int(self.sites.training_rows.sum())
        self.rows = self.trained + int(self.sites.held_out_rows.sum())
        self.dropped = sum(sum(file.dropped.values()) for file in self.files)
        self.categorical = keys_of(self.files, options.categorical)
        self.notices, self.warnings = remarks.on_files(descriptions, self.files, self.sites.clients, options)
        self.verdicts: list[ColumnVerdict] = []
        self.problems: list[str] = []
        self.mixed: list[str] = []
        self.target = self._pool(TARGET) if options.target is not None else None

    def _pool(self, key: str) -> PooledColumn:
        return PooledColumn(key, self.sites, self.files, key in self.categorical)

    @contextlib.contextmanager
    def _noting_problems(self, column: PooledColumn | None = None) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.problems.append(str(error))
            if column is not None:
                self.verdicts = [verdict for verdict in self.verdicts if verdict.name != column.name]
                self.verdicts.append(ColumnVerdict(column.name, "", None, UNUSABLE))

    def schema(self, loss: str | None) -> Schema:
        target_use = _TargetUse()
        if self.target is not None:
            with self._noting_problems(self.target):
                target_use = self._use_of_target(self.target, loss)
        if self.options.time is not None:
            with self._noting_problems():
                check_units(self.options.time, units_of(self.files, TIME))
        exposure = None if self.options.exposure is None else self._pool(EXPOSURE)
        if exposure is not None:
            with self._noting_problems():
                self.warnings += remarks.on_units(exposure)  # and refuses two units
        # In the order of their names, so that the models don't depend on the order of a file's columns.
        keys = in_order({key for file in self.files for key in file.columns} - {TARGET, EXPOSURE})
        encodings, means, stds = [], [], []
        for column in map(self._pool, keys):
            with self._noting_problems(column):
                if feature := self._feature(column, alone=len(keys) == 1):
                    encodings.append(feature[0])
                    means += feature[1]
                    stds += feature[2]
        with self._noting_problems():
            self._check_size(encodings, len(means))
        with self._noting_problems():
            self.warnings += remarks.lacking_columns(self.files, encodings, self.options)
        return Schema(
            loss=target_use.loss,
            target=self.options.target or "",
            classes=target_use.classes,
            target_kind=target_use.kind,
            target_mean=target_use.mean,
            target_std=target_use.std,
            columns=tuple(encodings),
            features=feature_names(encodings),
            means=np.array(means, dtype=np.float64),
            stds=np.array(stds, dtype=np.float64),
            clients=self.sites.clients,
            training_rows=self.sites.training_rows,
            held_out_rows=self.sites.held_out_rows,
            notices=tuple(self.notices),
            warnings=tuple(self.warnings),
            settled=self._settled(target_use.loss),
            fingerprint=by_name((file.name, file.fingerprint) for file in self.files),
            edition=EDITION,
            counts=target_use.counts,
            exposure=exposure.name if exposure else "",
            exposure_mean=exposure.moments()[0] if exposure else 1.0,
            own_means=True,
        )

    def _use_of_target(self, target: PooledColumn, loss: str | None) -> _TargetUse:
        name = self.options.target
        compared = target.files[0].compared
        kind = "comparison" if compared else target.kind
        classes = self._classes(target, kind)
        if classes is not None and len(classes) < 2:
            raise InputError(
                f"The target {name!r} has only one value, {classes[0]!r}, so there is nothing to learn. "
                f"Check {'the comparison' if compared else 'the column that --target names'}."
            )
        given = loss is not None
        if loss is None:
            loss = "logistic" if len(classes or ()) == 2 else "softmax" if kind == "category" else "squared"
        self.verdicts.append(ColumnVerdict(target.name, kind, 0))
        self.warnings += remarks.on_units(target)
        if self.rows > len(self.sites.clients) > 1 and not any(site.varied for site in self.sites.descriptions):
            self.warnings.append(
                f"The target {name!r} is constant within every client, so a personal model only has to remember its "
                "client's value, and the held-out score says nothing about the features."
            )
        if LOSSES[loss] in (NUMBER, COUNT):
            if kind in ("category", "yes/no"):
                raise InputError(
                    f"--loss {loss} needs numbers, but the target {name!r} holds labels: {listing(classes or ())}. "
                    f"Use --loss {'logistic' if len(classes or ()) == 2 else 'softmax'}."
                )
            if LOSSES[loss] == COUNT and (negative := [file for file in self.files if file.negative]):
                raise InputError(
                    f"{negative[0].where(negative[0].negative)}, column {target.name!r}: a count can't be "
                    f"negative (--loss {loss}). Correct it, or give --na if it means a missing value."
                )
            mean, squares = target.moments()
            if not squares:
                raise InputError(f"The target {name!r} has only one value in the training rows. Lower --holdout.")
            if LOSSES[loss] == COUNT:
                return _TargetUse(loss, kind, (), 0.0, mean, counts=True)
            std = math.sqrt(squares / self.trained)
            if not given:
                self.notices += remarks.on_squared_loss(target, mean, std)
            return _TargetUse(loss, kind, (), mean, std)
        many = LOSSES[loss] == CLASSES
        if classes is None or len(classes) > (MOST_CLASSES if many else 2):
            values = "many different values" if classes is None else count(len(classes), "value")
            wanted = f"at most {MOST_CLASSES} classes" if many else "two classes"
            other = "softmax" if kind == "category" and not many else "squared"
            raise InputError(
                f"--loss {loss} needs {wanted}, but the target {name!r} has {values}. Check --target, use --loss "
                f"{other}, or give a comparison such as '{target.name}{'==A' if kind == 'category' else '>0'}'."
            )
        if kind == "category":
            self.notices += remarks.on_rare_labels(target.name, target.levels(self.options.case))
            self.warnings += remarks.on_labels(target.name, target.levels(self.options.case), is_target=True)
        return _TargetUse(loss, kind, classes)

    def _classes(self, target: PooledColumn, kind: str) -> tuple[str, ...] | None:
        if kind == "yes/no":
            return tuple(label for label, rows in zip(("no", "yes"), target.yes_no(), strict=True) if rows)
        if kind != "category" and target.number_levels is None:
            return None
        labels = tuple(target.levels(self.options.case))
        return tuple("true" if label == "1" else "false" for label in labels) if kind == "comparison" else labels

    def _unusable(self, column: PooledColumn, alone: bool) -> ColumnVerdict | None:
        """The verdict on a column that is left out whatever its type."""
        name, missing = column.name, self.rows - column.numbers - column.words
        if flagged := [file for file in column.files if column.key in file.identifiers]:
            remarks.check_identifier(column, flagged[0])
            return ColumnVerdict(name, "text", None, _FREE_TEXT)
        if missing == self.rows:
            return ColumnVerdict(name, "empty", missing, "empty")
        asked = self.options.features or column.categorical
        spared = alone and not column.words and not sounds_like_identifier(name)
        if not asked and not spared and column.is_identifier(self.rows, self.dropped):
            return ColumnVerdict(name, "text" if column.words else "number", missing, _ROW_NAMES)
        if not asked and column.is_repeated_identifier():
            if column.numbers and not column.squares.any():
                return ColumnVerdict(name, "number", missing, _CLIENT_NAMES)
            raise InputError(
                f"{name!r} looks like an identifier that several rows share. If those belong to one person, give "
                f"--person {name!r}. Otherwise --drop it, or keep it with --categorical or --features."
            )
        return None

    def _feature(self, column: PooledColumn, alone: bool) -> tuple[Encoding, list[float], list[float]] | None:
        """A column's encoding with its features' means and standard deviations, unless it is left out."""
        if unread := [file.problems[column.key] for file in column.files if column.key in file.problems]:
            self.problems += unread[:-1]
            raise InputError(unread[-1])
        if verdict := self._unusable(column, alone):
            self._leave_out(verdict)
            return None
        kind, missing = column.kind, self.rows - column.numbers
        levels: dict[str, int] = {}
        # Zeros and ones are counted as yes and no are, so that the two spellings agree to the last bit.
        if kind in ("number", "date") and not column.is_binary():
            mean, squares = column.moments()
            means, sums = [mean], [squares]
        else:
            missing -= column.words
            levels = column.levels(self.options.case) if kind == "category" else {}
            means, sums = level_moments(list(levels.values() if kind == "category" else column.yes_no()))
        if not any(sums):
            reason = "constant in the training rows" if self.rows > self.trained else "constant"
            self._leave_out(ColumnVerdict(column.name, kind, missing, reason))
            return None
        self.verdicts.append(ColumnVerdict(column.name, kind, missing))
        self._remark(column, missing, levels)
        unit = column.unit if kind == "number" else ""
        span = column.span if kind in ("number", "date") else None
        stds = [math.sqrt(squares / self.trained) for squares in sums]
        positive = kind == "number" and column.least_sign >= 0
        return Encoding(column.name, column.key, kind, tuple(levels), unit, span, never_negative=positive), means, stds

    def _leave_out(self, verdict: ColumnVerdict) -> None:
        self.verdicts.append(verdict)
        remedy = (
            " Name it in --features to keep it." if verdict.left_out in (_FREE_TEXT, _ROW_NAMES, _CLIENT_NAMES) else ""
        )
        self.notices.append(f"Left out {verdict.name!r}: {verdict.left_out}.{remedy}")

    def _remark(self, column: PooledColumn, missing: int, levels: dict[str, int]) -> None:
        name = column.name
        if missing:
            share = missing / self.rows
            self.notices.append(
                f"Imputed {count(missing, 'missing value')} of {name!r} ({share:.1%}) with its client's mean."
            )
        if column.kind == "date":
            self.notices.append(f"Read {name!r} as dates, which count in days since 1970.")
        if column.kind == "number" and column.unit == DAYS:
            self.notices.append(f"Read {name!r} as lengths of time, which count in days.")
        if levels:
            self.notices += remarks.on_rare_labels(name, levels)
            self.warnings += remarks.on_labels(name, levels, is_target=False)
            if column.numbers and not column.categorical:
                self.mixed.append(name)
                self.notices.append(f"Read {name!r} as categories, since it mixes numbers and text: {listing(levels)}.")
            return
        self.warnings += remarks.on_units(column)
        if self.target is not None and not self.problems and not (self.target.words or column.words):
            correlation = _correlation(column, self.target)
            if abs(correlation) >= LEAK:
                self.warnings.append(remarks.leak(name, f"correlation {correlation:.3f}"))
                self.verdicts[-1] = replace(self.verdicts[-1], leaks=True)

    def _check_size(self, encodings: Sequence[Encoding], features: int) -> None:
        if features > limits.FEATURES:
            widest = max(encodings, key=lambda encoding: encoding.width)
            raise InputError(
                f"The columns make {features:,} features, and the limit is {limits.FEATURES:,}. "
                f"Leave some out with --drop: {widest.name!r} alone makes {widest.width:,}."
            )

    def _settled(self, loss: str) -> dict[str, Any]:
        settled: dict[str, Any] = {"loss": loss} if loss else {}
        for option in FORM_OPTIONS:
            if entries := _form_entries(option, self.files):
                settled[option] = entries
        if self.mixed:
            settled["categorical"] = (*self.options.categorical, *self.mixed)
        # With --missing drop, naming a column here would bring back the rows that it cost.
        left_out = [verdict.name for verdict in self.verdicts if verdict.left_out]
        if left_out and self.options.missing == "impute":
            settled["drop"] = (*self.options.drop, *left_out)
        return settled


def _form_entries(option: str, files: Sequence[FileReading]) -> tuple[str, ...]:
    values: dict[str, set[str | None]] = {}
    for file in files:
        values.setdefault(workbook_of(file.name) if option == "sheet" else file.name, set()).add(file.form.get(option))
    entries = {name: value for name, (value, *others) in values.items() if value and not others and "=" not in value}
    if len(entries) == len(values) > 20 and len(set(entries.values())) == 1:
        entries = {"*": min(entries.values())}
    return tuple(f"{name}={value}" for name, value in entries.items())


def _correlation(column: PooledColumn, target: PooledColumn) -> float:
    """Exact when the column has no missing values, and close to it otherwise."""
    (mean, squares), (target_mean, target_squares) = column.moments(), target.moments()
    between = column.counts * (column.means - mean) * (target.means - target_mean)
    scale = math.sqrt(squares) * math.sqrt(target_squares / target.counts.sum()) * math.sqrt(column.counts.sum())
    return min(1.0, max(-1.0, float(np.sum(column.products + between)) / scale)) if scale else 0.0


def feature_names(encodings: Sequence[Encoding]) -> tuple[str, ...]:
    taken = {"client", "intercept"}
    plain_names = {encoding.name for encoding in encodings if encoding.kind != "category"}
    names = []
    for encoding in encodings:
        for name in [f"{encoding.name}={level}" for level in encoding.levels[1:]] or [encoding.name]:
            while name in taken or (name in plain_names and name != encoding.name):
                name += "_"
            taken.add(name)
            names.append(name)
    return tuple(names)


def _check_names(files: Sequence[FileReading], options: DataOptions) -> None:
    """One site may lack a column that an option names, but some site must have it."""
    header = list(dict.fromkeys(name for file in files for name in file.header if name))
    known = set(map(fold, header))
    named = {"features": options.features, "drop": options.drop, "categorical": options.categorical}
    for option, entries in (("na", options.na), ("not-na", options.not_na)):
        named[option] = tuple(column for column, _ in map(split_code, entries) if column)
    for option, names in named.items():
        for name in names:
            if fold(name) not in known:
                where = files[0].name if len(files) == 1 else "any file"
                raise InputError(f"There is no column {name!r} (--{option}) in {where}. {suggestion(name, header)}")


def _check_clients(names: Sequence[str], options: DataOptions) -> None:
    uses = Counter(fold(name, options.case) for name in names) if options.client else Counter(names)
    if len(uses) < len(names):
        twice = min(name for name in names if uses[fold(name, options.case) if options.client else name] > 1)
        raise InputError(
            f"More than one site has a client named {twice!r}. Give each its own name, in the --client column or as "
            "its file's name."
        )
