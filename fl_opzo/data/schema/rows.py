"""New rows for a finished run, in any form, whatever form the training files had."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.data.read.grid import ALL_SHEETS, CellGrid, ReadRequest
from fl_opzo.data.read.reader import Source, fingerprint_of, list_sources, name_of, read_grids, readable
from fl_opzo.data.schema.description import check_units
from fl_opzo.data.schema.remarks import dropped_rows
from fl_opzo.data.schema.schema import Encoding, Schema, encode_features, encode_target, target_encoding, values_of
from fl_opzo.data.spelling import TRUTH, count, fold, is_blank, is_word_unit, iso_date, number_label, quoted
from fl_opzo.data.values.columns import DATE, Column, stray_message
from fl_opzo.data.values.interpreter import Interpreter, find_target, read_comparison, readings
from fl_opzo.data.values.suspects import MOST_CODES, is_code, shortest
from fl_opzo.data.values.table import check_exposure, client_key, read_clients
from fl_opzo.errors import InputError, listing
from fl_opzo.settings.data import FORM_OPTIONS, DataOptions, file_and_value

if TYPE_CHECKING:
    import pandas as pd

_FAR = 20.0  # standard deviations from the training mean
_SHRUNK = 20.0  # times smaller than the training mean


@dataclass(frozen=True)
class NewRows:
    frame: "pd.DataFrame"  # the input's rows, as they were written
    x: Floats  # NaN in its gaps
    clients: list[str]  # spelled as the run spells them; empty where a row names none
    y: Floats | None
    warnings: tuple[str, ...]
    numeric: tuple[str, ...] = ()  # the columns of `frame` that the run reads as numbers
    shifts: Floats | None = None  # as in a Design


def read_rows(
    sources: Sequence[Source], schema: Schema, options: DataOptions, *, labelled: bool, need_client: bool = True
) -> NewRows:
    """`options` are the run's, through `DataOptions.for_new_files`, with any that describe these files on top."""
    inputs, skipped = list_sources(sources)
    targets = [target.column for target in readings(schema.target)]
    expected = (
        *options.client,
        *targets,
        *filter(None, [options.exposure]),
        *(encoding.name for encoding in schema.columns),
    )
    optional = next((name for name in targets if fold(name) in map(fold, options.names)), None)
    options, usual = _as_trained(inputs, schema, options)
    request = ReadRequest(options, expected, True, optional, schema.edition, usual, frozenset(schema.clients))
    warnings = [f"Passed over {listing(skipped)} in the folder. To read such a file, name it."] if skipped else []
    if options.exposure and not schema.exposure:
        raise InputError("The run was trained without --exposure, so its predictions have none. Leave it out.")
    grids, xs, ys, clients, exposures = [], [], [], [], []
    spans = {encoding.key: _span(encoding, mean, std) for encoding, mean, std in _measurements(schema)}
    for grid in read_grids(inputs, request):
        interpreter = Interpreter(grid, request)
        positions = _positions(grid, schema, options)
        columns = {
            encoding.key: _read(interpreter, position, encoding, spans.get(encoding.key))
            for encoding, position in zip(schema.columns, positions, strict=True)
        }
        xs.append(encode_features(columns, schema, options.case, np.arange(len(grid.rows)), gap=np.nan))
        _check_distance(grid, schema, columns, options)
        if options.exposure:
            exposures.append(_read_exposure(interpreter, options.exposure))
        if labelled:
            ys.append(_read_target(interpreter, schema))
        clients += _clients(grid, schema, options, need_client)
        grids.append(grid)
        warnings += grid.warnings
    warnings += dropped_rows((grid.file, grid.dropped) for grid in grids)
    x = xs[0] if len(xs) == 1 else np.concatenate(xs)
    frame, numbers = _frame(inputs, grids), [encoding.name for encoding in schema.columns if encoding.kind == "number"]
    measured = set(map(fold, numbers if schema.classes else [*numbers, schema.target, schema.exposure]))
    numeric = tuple(name for name in frame.columns if fold(str(name)) in measured)
    shifts = schema.shifts(np.concatenate(exposures)) if exposures else None
    return NewRows(frame, x, clients, np.concatenate(ys) if labelled else None, tuple(warnings), numeric, shifts)


def _as_trained(inputs: Sequence[Source], schema: Schema, options: DataOptions) -> tuple[DataOptions, dict[str, str]]:
    """The options, set to read an unchanged training file as the run did, and the form that all those files shared."""
    same = set()
    for path in (Path(source) for source in inputs if isinstance(source, str | Path)):
        with readable(path):
            if name_of(path) in schema.fingerprint and schema.fingerprint[name_of(path)] == fingerprint_of(path):
                same.add(name_of(path))
    usual: dict[str, str] = {}
    changes: dict[str, Any] = {}
    for option in FORM_OPTIONS:
        values, field = dict(map(file_and_value, schema.settled.get(option, ()))), option.replace("-", "_")
        if len(set(values.values())) == 1:
            usual[option] = min(values.values())
        if not getattr(options, field):
            changes[field] = tuple(f"{file}={value}" for file in same if (value := values.get(file, values.get("*"))))
    if usual.get("sheet") == ALL_SHEETS and not options.sheet:
        changes["sheet"] = (ALL_SHEETS,)
    return replace(options, **changes), usual


def _positions(grid: CellGrid, schema: Schema, options: DataOptions) -> list[int]:
    """Where the grid has each of the schema's columns."""
    positions = [grid.require(encoding.name, "a feature that the models need") for encoding in schema.columns]
    for encoding, position in zip(schema.columns, positions, strict=True):
        if grid.names[position] != encoding.name and positions.count(position) > 1:  # the run has both x and X
            raise InputError(f"{grid.file} has no column {encoding.name!r} (a feature that the models need). Add it.")
    if grid.form.get("header-row") == "0" and len(grid.names) == len(options.names) - 1:
        grid.warnings.append(f"{grid.file} has one column fewer than --names gives, which is taken to be the target.")
    return positions


def _measurements(schema: Schema) -> Iterator[tuple[Encoding, float, float]]:
    """The columns of numbers and dates, each with its training mean and standard deviation."""
    for encoding, start in zip(schema.columns, schema.starts, strict=True):
        if encoding.kind in ("number", "date"):
            yield encoding, schema.means[start], schema.stds[start]


def _span(encoding: Encoding, mean: float, std: float) -> tuple[float, float]:
    """The range of the training rows. It is estimated for a run on deployed sites, which tell none."""
    low = max(mean - 3 * std, 0.0) if encoding.never_negative else mean - 3 * std
    return encoding.span or (low, mean + 3 * std)


def _read(interpreter: Interpreter, position: int, encoding: Encoding, span: tuple[float, float] | None) -> Column:
    grid, case = interpreter.grid, interpreter.options.case
    name = grid.names[position]
    if encoding.kind == "category":
        column = interpreter.read(position, "labels", _spelled_levels(grid, position, encoding))[0].as_words()
        unseen = np.isnan(values_of(column, encoding, case)) & ~column.missing()
        if unseen.any() and column.codes is not None:
            labels = listing(column.words[code][:40] for code in np.unique(column.codes[unseen]).tolist())
            grid.warnings.append(
                f"{grid.file}: {name!r} has categories that were unseen in training ({labels}), in "
                f"{count(int(unseen.sum()), 'row')}, first row {grid.rows[unseen.argmax()]}. They count as missing."
            )
        return column
    middle = sum(span) / 2 if encoding.kind == "date" and span else None
    truths = list(TRUTH) if encoding.kind == "yes/no" and grid.columns[position].labels else []
    column, unit = interpreter.read(position, "numbers", truths, middle)
    numbers = column.numbers[~np.isnan(column.numbers)]
    may_say_yes = encoding.kind == "yes/no" or (encoding.kind == "number" and np.isin(numbers, (0, 1)).all())
    odd = [not is_blank(word) and not (may_say_yes and fold(word) in TRUTH) for word in column.words]
    if encoding.kind == "yes/no":
        unseen = (column.by_word(odd, 0.0) > 0) | ~(np.isnan(column.numbers) | np.isin(column.numbers, (0, 1)))
        if unseen.any():
            first = int(unseen.argmax())
            cell = grid.columns[position].word(first) or number_label(float(column.numbers[first]))
            grid.warnings.append(
                f"{grid.file}: {name!r} has values that were unseen in training ({quoted(cell)}), in "
                f"{count(int(unseen.sum()), 'row')}, first row {grid.rows[first]}. They count as missing."
            )
        return Column(np.where(unseen, np.nan, values_of(column, encoding, case)))
    if stray := column.first_word(odd):
        raise InputError(stray_message(grid.where(stray[0]), name, stray[1], encoding.kind, categorical=False))
    if len(numbers):
        trained = DATE if encoding.kind == "date" else encoding.unit
        check_units(name, {trained: "the training data", unit: grid.file})
        if unit != trained and ("%" in (unit, trained) or is_word_unit(unit)):
            grid.warnings.append(
                f"{grid.file}: {name!r} is written {'with' if unit else 'without'} {unit or trained}, unlike the "
                "training data. The numbers are taken as they stand: check that the scale is the same."
            )
    return Column(column.by_word([TRUTH.get(fold(word), np.nan) for word in column.words], column.numbers))


def _spelled_levels(grid: CellGrid, position: int, encoding: Encoding) -> list[str]:
    """The levels that would otherwise be read as missing or as numbers."""
    labelled = bool(grid.columns[position].labels)
    return [level for level in encoding.levels if labelled or is_blank(level) or "," in level]


def _read_exposure(interpreter: Interpreter, name: str) -> Floats:
    position = interpreter.grid.require(name, "the exposure, which --exposure may name otherwise")
    column = interpreter.read(position, "numbers")[0]
    check_exposure(interpreter.grid, name, column, "Correct it, or write 1 to predict a rate.")
    return column.numbers


def _read_target(interpreter: Interpreter, schema: Schema) -> Floats:
    grid, case = interpreter.grid, interpreter.options.case
    position, target = find_target(grid, schema.target)
    if target.comparison:
        column = read_comparison(interpreter, position, target)
    else:
        encoding = target_encoding(schema)
        if schema.classes == ("0", "1"):
            encoding = replace(encoding, kind="yes/no")
        column = _read(interpreter, position, encoding, None)
    if schema.counts and (negative := column.numbers < 0).any():
        raise InputError(
            f"{grid.where(int(negative.argmax()))}, column {schema.target!r}: a count can't be negative. "
            "Correct it, or give --na if it means a missing value."
        )
    return encode_target(column, schema, case)


def _check_distance(grid: CellGrid, schema: Schema, columns: dict[str, Column], options: DataOptions) -> None:
    """Warn of values far from the training rows. A few may be codes, and a whole column may have another unit."""
    for encoding, mean, std in _measurements(schema):
        values = columns[encoding.key].numbers
        known = values[~np.isnan(values)]
        if not len(known):
            continue
        name, (low, high) = encoding.name, _span(encoding, mean, std)
        # Each side has its own reach, so that a long tail on one doesn't hide a code on the other.
        far = (values < low - 2 * max(mean - low, std)) | (values > high + 2 * max(high - mean, std))
        show, brief = (iso_date, iso_date) if encoding.kind == "date" else (shortest, "{:.6g}".format)
        seen = f"what the run saw ({'' if encoding.span else 'about '}{brief(low)} to {brief(high)})"
        positive = encoding.kind == "number" and low >= 0
        far |= positive & (values < 0)
        position = grid.find(name)
        meant = [] if position is None else grid.codes(options.not_na, position)
        codes = np.flatnonzero(far)[is_code(values[far]) & (encoding.kind == "number" and schema.edition > 3)]
        if len(codes) and len(np.unique(values[far])) <= MOST_CODES and (code := show(values[codes[0]])) not in meant:
            entry = repr(f"{name}={code}")
            raise InputError(
                f"{grid.where(codes[0])}, column {name!r}: {code} lies far outside {seen}. Give --na {entry} if it "
                f"means a missing value, and otherwise --not-na {entry}."
            )
        # Small values that the run saw too say little, unless there are several.
        shrunk = 0 < known.max() < mean / _SHRUNK and (known.max() < low or len(np.unique(known)) >= 5)
        if encoding.kind == "number" and np.mean(np.abs(known - mean) > _FAR * std) > 0.5:
            grid.warnings.append(
                f"{grid.file}: most values of {name!r} are more than {_FAR:g} standard deviations from "
                "the training mean. Check its unit and --decimal."
            )
        elif far.any():
            first = show(float(values[far.argmax()]))
            grid.warnings.append(
                f"{grid.where(int(far.argmax()))}, column {name!r}: {first} lies far outside {seen}, in "
                f"{count(int(far.sum()), 'row')} in all. Check its unit, or give --na {f'{name}={first}'!r} if it "
                "means a missing value."
            )
        elif positive and shrunk:
            grid.warnings.append(
                f"{grid.file}: all values of {name!r} are at most {brief(known.max())}, far below most of {seen}. "
                "Check its unit and --decimal."
            )


def _clients(grid: CellGrid, schema: Schema, options: DataOptions, need_client: bool) -> list[str]:
    if lacking := [name for name in options.client if not grid.matches(name)]:
        if need_client:
            raise InputError(
                f"{grid.file} has no column {lacking[0]!r} to say whose model each row gets. Add it, name another "
                "with --client, or use one client's model for all rows with --as CLIENT."
            )
        return [""] * len(grid.rows)
    names, places = read_clients(grid, options)
    if strangers := set(names).difference(schema.clients):
        known = {client_key(name, options.case): name for name in schema.clients}
        names = [known.get(client_key(name, options.case), name) if name in strangers else name for name in names]
    return [names[place] for place in places.tolist()]


def _frame(inputs: Sequence[Source], grids: Sequence[CellGrid]) -> "pd.DataFrame":
    import pandas as pd

    if len(inputs) == 1 and isinstance(inputs[0], pd.DataFrame):
        return inputs[0].reset_index(drop=True)
    return as_frame(grids)


def as_frame(grids: Sequence[CellGrid]) -> "pd.DataFrame":
    """The cells of several grids as text, under the names that the first to have each column gives it."""
    import pandas as pd

    names: dict[tuple[str, int], str] = {}
    frames = []
    for grid in grids:
        columns: dict[tuple[str, int], Any] = {}
        for key, name, cells in zip(grid.keys(), grid.names, grid.columns, strict=True):
            place = next((key, repeat) for repeat in range(len(grid.names)) if (key, repeat) not in columns)
            names.setdefault(place, name)
            columns[place] = cells.spelled().text.to_pandas()
        numbers = {place: number for number, place in enumerate(names)}
        frames.append(pd.DataFrame({numbers[place]: column for place, column in columns.items()}))
    return pd.concat(frames, ignore_index=True).fillna("").set_axis(list(names.values()), axis=1)
