"""Every evaluation of one client: recorded at the client, kept on the server, and sent back as a table of means."""

import math
import sys
from dataclasses import dataclass
from typing import Self, cast

import numpy as np

from fl_opzo.arrays import Arrays, Bools, Floats, Ints
from fl_opzo.records import record
from fl_opzo.solvers.base import Found, Oracle, Screening, looks_chosen
from fl_opzo.solvers.messages import Shapes
from fl_opzo.solvers.surrogate import constants as tuned
from fl_opzo.solvers.surrogate.grid import Grid


class Recorder:
    """An oracle that notes each call, a failed one that the oracle retried too."""

    def __init__(self, oracle: Oracle, grid: Grid) -> None:
        self._oracle, self.grid = cast(Screening, oracle), grid
        self.usual = math.inf  # the values' magnitude. The oracle retries a far larger one.
        self._points: list[Floats] = []
        self._values: list[float] = []

    @property
    def left(self) -> int:
        return self._oracle.allowance - self._oracle.calls

    @property
    def calls(self) -> int:
        return self._oracle.calls

    def __call__(self, x: Floats) -> float:
        before, failures, x = self._oracle.calls, self._oracle.failures, self.grid.snapped(x)
        self._oracle.expect(self.usual)
        value = self._oracle(x)
        if calls := self._oracle.calls - before:
            self._points += [x] * calls
            self._values += [*[math.nan if self._oracle.failures > failures else value] * (calls - 1), value]
        return value

    @staticmethod
    def shapes(allowance: int, n: int) -> Shapes:
        return {"points": (allowance, n), "values": (allowance,), "failed": (allowance,)}

    def found(self, wanted: Shapes) -> Found:
        points, values = np.zeros(wanted["points"]), np.zeros(wanted["values"])
        if self._values:
            points[: len(self._points)], values[: len(self._values)] = self._points, self._values
        return {"points": points, "values": np.nan_to_num(values), "failed": np.isnan(values)}


@dataclass(frozen=True)
class Table:
    """Distinct points, with the count, the mean and the sum of squared deviations of their good values."""

    points: Floats
    counts: Floats  # 0 where every evaluation failed
    means: Floats
    scatters: Floats

    def __getitem__(self, rows: slice | Ints) -> "Table":
        return Table(self.points[rows], self.counts[rows], self.means[rows], self.scatters[rows])

    def plus(self, x: Floats, values: list[float]) -> "Table":
        mean = values[0] + math.fsum(value - values[0] for value in values) / len(values) if values else 0.0
        scatter = math.fsum((value - mean) ** 2 for value in values)
        row = (np.array([part]) for part in (x, len(values), mean, scatter))
        return Table(*(np.concatenate(pair) for pair in zip(vars(self).values(), row, strict=True)))

    @staticmethod
    def stacked(tables: "list[Table]") -> Arrays:
        """With a row for each client, padded with zeros."""
        lengths = np.array([len(table.counts) for table in tables])
        arrays: Arrays = {"table_length": lengths}
        for name, first in vars(tables[0]).items():
            arrays[f"table_{name}"] = rows = np.zeros((len(tables), lengths.max(), *first.shape[1:]))
            for row, table, length in zip(rows, tables, lengths, strict=True):
                row[:length] = getattr(table, name)
        return arrays

    @classmethod
    def of(cls, own: Arrays, row: int) -> Self:
        length = int(own["table_length"][row])
        return cls(*(own[f"table_{name}"][row, :length] for name in cls.__dataclass_fields__))


@record
class Archive:
    points: Floats  # the distinct ones
    visits: Ints  # for each evaluation in order, its point's row
    values: Floats  # and its value, or NaN

    @classmethod
    def empty(cls, n: int) -> Self:
        return cls(np.zeros((0, n)), np.zeros(0, np.int64), np.zeros(0))

    @property
    def evaluations(self) -> tuple[Floats, Floats]:
        """Each evaluation's point and value, in order."""
        return self.points[self.visits], self.values

    def plus(self, found: Arrays, row: int, calls: int) -> "Archive":
        """With the evaluations in a row of a reply."""
        new, points = found["points"][row, :calls], self.points
        visits = np.zeros(calls, np.int64)
        for first in np.flatnonzero(np.diff(new, axis=0, prepend=math.nan).any(axis=1)):
            known = np.flatnonzero((points == new[first]).all(axis=1))
            visits[first:] = known[0] if len(known) else len(points)
            points = points if len(known) else np.vstack([points, new[first]])
        values = np.where(found["failed"][row, :calls] > 0, math.nan, found["values"][row, :calls])
        return Archive(points, np.append(self.visits, visits), np.append(self.values, values))

    def ceiling(self, first: float, size: float) -> float:
        """The least value that stands for a failure."""
        repeated = self._repeated(self.values > self._above(first, size, tuned.STAND_IN))
        return float(repeated.min(initial=min(self._above(first, size, tuned.HUGE), sys.float_info.max)))

    def has_stand_ins(self, first: float, size: float) -> bool:
        """A far probe may really be huge. A stand-in for a failure comes at two points, or at a good one by chance, or
        looks chosen.
        """
        above = self.values > self._above(first, size, tuned.STAND_IN)
        chosen = any(map(looks_chosen, self.values[above]))
        ceiling = self.ceiling(first, size)
        shared = np.isin(self.visits[self.values >= ceiling], self.visits[self.values < ceiling])
        return bool(chosen or self._repeated(above).size or shared.any())

    def _above(self, first: float, size: float, times: float) -> float:
        return float(first) + times * (float(size) + (float(first) - float(np.nanmin(self.values))))

    def scatter(self, ceiling: float, size: float) -> float:
        """The largest deviation of the good values at one point, in units of `size`."""
        table = self.table(ceiling, size)
        return math.sqrt(np.max(table.scatters / np.maximum(table.counts - 1, 1)))

    def _repeated(self, among: Bools) -> Floats:
        values = np.unique(np.column_stack([self.values[among], self.visits[among]]), axis=0)[:, 0]
        return np.asarray(values[1:][values[1:] == values[:-1]])

    def table(self, ceiling: float, size: float) -> Table:
        """In units of `size`. A value above the ceiling counts as a failure."""
        good = self.values < ceiling
        visits, values, length = self.visits[good], self.values[good] / size, len(self.points)
        counts, means = np.bincount(visits, minlength=length).astype(float), np.zeros(length)
        means[visits] = values  # so that equal values have themselves as their mean, to the bit
        means += np.bincount(visits, values - means[visits], length) / np.maximum(counts, 1)
        scatters = np.bincount(visits, (values - means[visits]) ** 2, length)
        return Table(self.points, counts, means, scatters.astype(float))
