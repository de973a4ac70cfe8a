"""A client's evaluations: recorded at the client, kept on the server, and sent back as means by point."""

import math
from dataclasses import dataclass
from typing import Self, cast

import numpy as np

from fl_opzo import blas
from fl_opzo.arrays import Arrays, Floats, Ints
from fl_opzo.problem.archive import Archive
from fl_opzo.solvers.base import Found, Oracle, Screening
from fl_opzo.solvers.constants import TINY
from fl_opzo.solvers.messages import Shapes
from fl_opzo.solvers.surrogate.grid import Grid


class Recorder:
    """An oracle that notes each call, a failed one that the oracle retried too."""

    def __init__(self, oracle: Oracle, grid: Grid) -> None:
        self.oracle, self.grid = cast(Screening, oracle), grid
        self.usual = math.inf  # the size of the values
        self._points: list[Floats] = []
        self._values: list[float] = []
        self._earlier: list[float] = []

    def recall(self, values: list[float]) -> None:
        """The next calls repeat these of an earlier request, so they are answered from there, and aren't noted."""
        self._earlier = values[::-1]

    @property
    def left(self) -> int:
        return self.oracle.allowance - self.oracle.calls + len(self._earlier)

    def __call__(self, x: Floats) -> float:
        if self._earlier:
            value = self._earlier.pop()
            return self._earlier.pop() if math.isnan(value) and self._earlier else value
        before, failures, x = self.oracle.calls, self.oracle.failures, self.grid.snapped(x)
        self.oracle.expect(self.usual)
        with blas.usual_threads():
            value = self.oracle(x)
        if calls := self.oracle.calls - before:
            x = self.oracle.planned.measured_at(x) if self.oracle.planned else x
            self._points += [x] * calls
            self._values += [*[math.nan if self.oracle.failures > failures else value] * (calls - 1), value]
        return value

    def instead(self, x: Floats) -> Floats | None:
        return self.oracle.planned.instead(x) if self.oracle.planned else None

    def agreeing(self, values: list[float]) -> list[float]:
        """The oracle's, with those that it drops noted as failures."""
        kept = self.oracle.agreeing(values)
        self._values = [math.nan if value in values and value not in kept else value for value in self._values]
        return kept

    def screen(self, size: float) -> None:
        """Have the oracle judge the calls that were made before the size of the values was known."""
        self._values = [math.nan if self.oracle.rejects(value, size) else value for value in self._values]

    @staticmethod
    def shapes(allowance: int, n: int) -> Shapes:
        return {"points": (allowance, n), "values": (allowance,), "failed": (allowance,)}

    def found(self, wanted: Shapes) -> Found:
        points, values = np.zeros(wanted["points"]), np.zeros(wanted["values"])
        if self._values:
            points[: len(self._points)], values[: len(self._values)] = self._points, self._values
        return {"points": points, "values": np.nan_to_num(values), "failed": np.isnan(values)}


@dataclass(frozen=True)
class Samples:
    """Distinct points, with the count, the mean and the sum of squared deviations of their good values."""

    points: Floats
    counts: Floats  # 0 where every evaluation failed
    means: Floats
    scatters: Floats
    times: Floats  # the mean number of calls before theirs

    @classmethod
    def from_archive(cls, archive: Archive, size: float) -> Self:
        """In units of `size`."""
        good = ~np.isnan(archive.values)
        visits, values, length = archive.visits[good], archive.values[good] / size, len(archive.points)
        counts, means = np.bincount(visits, minlength=length).astype(float), np.zeros(length)
        means[visits] = values  # so that equal values have themselves as their mean, to the bit
        means += np.bincount(visits, values - means[visits], length) / np.maximum(counts, 1)
        deviations = np.clip(values - means[visits], -1 / TINY, 1 / TINY)
        times = np.bincount(visits, np.flatnonzero(good), length) / np.maximum(counts, 1)
        return cls(archive.points, counts, means, np.bincount(visits, deviations**2, length).astype(float), times)

    def __getitem__(self, rows: slice | Ints) -> "Samples":
        return Samples(self.points[rows], self.counts[rows], self.means[rows], self.scatters[rows], self.times[rows])

    def plus(self, x: Floats, values: list[float], time: float) -> "Samples":
        mean = values[0] + math.fsum(value - values[0] for value in values) / len(values) if values else 0.0
        scatter = math.fsum((value - mean) ** 2 for value in values)
        row = (np.array([part]) for part in (x, len(values), mean, scatter, time))
        return Samples(*(np.concatenate(pair) for pair in zip(vars(self).values(), row, strict=True)))

    @staticmethod
    def stacked(each: "list[Samples]") -> Arrays:
        """With a row for each client, padded with zeros."""
        lengths = np.array([len(samples.counts) for samples in each])
        arrays: Arrays = {"samples_length": lengths}
        for name, first in vars(each[0]).items():
            arrays[f"samples_{name}"] = rows = np.zeros((len(each), lengths.max(), *first.shape[1:]))
            for row, samples, length in zip(rows, each, lengths, strict=True):
                row[:length] = getattr(samples, name)
        return arrays

    @classmethod
    def of(cls, own: Arrays, row: int) -> Self:
        length = int(own["samples_length"][row])
        return cls(*(own[f"samples_{name}"][row, :length] for name in cls.__dataclass_fields__))
