"""One pooled table, dealt out into a file for each client."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fl_opzo.arrays import Ints
from fl_opzo.data.read.grid import CellGrid, Cells, ReadRequest, text_cells
from fl_opzo.data.read.reader import list_sources, read_grids
from fl_opzo.data.schema.remarks import dropped_rows
from fl_opzo.data.schema.rows import as_frame
from fl_opzo.data.spelling import count, fold, iso_date, label_order, number_label
from fl_opzo.data.values.columns import DATE, Column
from fl_opzo.data.values.interpreter import Interpreter, find_target, read_comparison, readings
from fl_opzo.data.values.table import expected_names
from fl_opzo.data.writing import write_csv
from fl_opzo.errors import InputError
from fl_opzo.files import write_whole
from fl_opzo.settings.data import DataOptions

_BINS = 10  # a column with more numbers than twice this is drawn over by its deciles
_MOST_CLIENTS = 100_000
_MARKER = ".partition"
_OURS = re.compile(r"client[0-9]+\.csv|\..*")


@dataclass(frozen=True)
class Partition:
    rows: dict[str, int]  # by client
    notices: list[str]
    warnings: list[str]


def write_partition(
    source: str | Path,
    options: DataOptions,
    *,
    clients: int,
    dirichlet: float | None,
    by: str | None,
    out: Path,
    seed: int,
    force: bool,
) -> Partition:
    if not 1 <= clients <= _MOST_CLIENTS:
        raise InputError(f"--clients must be a whole number from 1 to {_MOST_CLIENTS:,}.")
    if dirichlet is None and by is not None:
        raise InputError("--by needs --dirichlet ALPHA, such as 0.5. Without both, rows are dealt out evenly.")
    by = by or options.target
    if dirichlet is not None and not 0 < dirichlet < math.inf:
        raise InputError("--dirichlet must be a positive, finite number.")
    if dirichlet is not None and by is None:
        raise InputError("--dirichlet needs --by COL, the column whose values are spread unevenly.")
    tables, _ = list_sources([source])
    if len(tables) > 1:
        raise InputError(f"{source} holds {len(tables)} tables, and partition splits one. Name that file.")
    _check_out(out, Path(str(tables[0])), force)
    expected = (*expected_names(options), *(target.column for target in (readings(by) if by else ())))
    request = ReadRequest(options, expected, verbatim=True)
    grid, *others = read_grids(tables, request)
    if others:
        raise InputError(f"{source} holds {1 + len(others)} tables, and partition splits one. Name it with --sheet.")
    if clients > len(grid.rows):
        raise InputError(f"{grid.file} has only {count(len(grid.rows), 'row')}, too few for --clients {clients}.")

    random = np.random.default_rng(seed)
    order = random.permutation(len(grid.rows))  # slices of a sorted file would differ for no real reason
    if dirichlet is None or by is None:
        owners = np.arange(len(order)) % clients
    else:
        owners = _dirichlet_owners(_groups(grid, request, by)[order], clients, dirichlet, random)
    sizes = np.bincount(owners, minlength=clients)
    grid.columns = [_unambiguous(grid, request, position) for position in range(len(grid.columns))]
    frame = as_frame([grid]).iloc[order[np.argsort(owners, kind="stable")]]
    names = [f"client{number:0{len(str(clients))}}" for number in range(1, clients + 1)]
    try:
        out.mkdir(parents=True, exist_ok=True)
        write_whole(out / _MARKER, b"Written by fl-opzo partition, whose --force may replace this folder.\n")
        for old in out.glob("client*.csv"):
            old.unlink()
        for name, end, size in zip(names, np.cumsum(sizes).tolist(), sizes.tolist(), strict=True):
            write_csv(frame.iloc[end - size : end], out / f"{name}.csv")
    except OSError as error:
        raise InputError(f"{out} can't be written: {error.strerror}. Name another folder with --out.") from error
    notices = dropped_rows([(grid.file, grid.dropped)]) + grid.notices
    return Partition(dict(zip(names, sizes.tolist(), strict=True)), notices, grid.warnings)


def _check_out(out: Path, source: Path, force: bool) -> None:
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Name a folder with --out.")
    names = [entry.name for entry in out.iterdir()] if out.exists() else []
    if not names:
        return
    if _MARKER not in names or not all(map(_OURS.fullmatch, names)) or source.resolve().parent == out.resolve():
        raise InputError(f"{out} holds other files than a partition's, and is never replaced. Name a new folder.")
    if not force:
        raise InputError(f"{out} exists. Name another folder with --out, or replace it with --force.")


def _groups(grid: CellGrid, request: ReadRequest, by: str) -> Ints:
    """Each row's label, or its decile. Missing values form a group of their own."""
    position, target = find_target(grid, by, "--by")
    interpreter = Interpreter(grid, request)
    column = read_comparison(interpreter, position, target) if target.comparison else interpreter.read(position)[0]
    known = column.numbers[~np.isnan(column.numbers)]
    if len(np.unique(known)) > 2 * _BINS:
        bins = np.searchsorted(np.quantile(known, np.arange(1, _BINS) / _BINS), column.numbers)
        column = Column(np.where(np.isnan(column.numbers), np.nan, bins), column.codes, column.words)
    column = column.as_words()
    labels = [fold(word, request.options.case) for word in column.words]
    places = {label: place for place, label in enumerate(label_order(set(labels)))}
    return column.by_word([places[label] for label in labels], len(places)).astype(np.int64)


def _dirichlet_owners(groups: Ints, clients: int, alpha: float, random: np.random.Generator) -> Ints:
    """Each group's rows go to the clients in shares drawn from Dirichlet(alpha)."""
    owners = np.empty(len(groups), np.int64)
    for rows in np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1]):
        ends = np.cumsum(random.dirichlet(np.full(clients, min(alpha, 1e12))))[:-1]
        owners[rows] = np.searchsorted(ends, (np.arange(len(rows)) + random.random()) / max(len(rows), 1), "right")
    # A client left empty gets one row from a client that can spare it.
    spare = np.ones(len(owners), dtype=bool)
    present, firsts = np.unique(owners, return_index=True)
    spare[firsts] = False
    empty = np.setdiff1d(np.arange(clients), present)
    owners[random.choice(np.flatnonzero(spare), len(empty), replace=False)] = empty
    return owners


def _unambiguous(grid: CellGrid, request: ReadRequest, position: int) -> Cells:
    """Rewrite cells such as 1.234 or 01/02/2024, since a small file may lack the rows that settled their meaning."""
    cells = grid.cells(position)
    if cells.text is None or any(position in grid.matches(name) for name in request.options.client):
        return cells
    interpreter = Interpreter(grid, request)
    column, unit = interpreter.read(position)
    values = column.numbers.tolist()
    known = ~np.isnan(column.numbers)
    words, codes = cells.distinct
    if interpreter.used["date-order"] or interpreter.short_years:
        written = [iso_date(value) if value == value else "" for value in values]
    elif "comma" in interpreter.used["decimal"] or any("," in words[code] for code in np.unique(codes[known])):
        if unit == DATE:
            return cells
        written = [f"{number_label(value)} {unit}".strip() for value in values]
    else:
        return cells
    old = cells.spelled().text.to_pylist()
    return text_cells([new if is_known else cell for new, cell, is_known in zip(written, old, known, strict=True)])
