"""All that a private site can be asked. It checks a request whole before it reads a row.

A release is, for each client, the sum of a vector for each row. The kind of release and the declared columns settle
that vector's length. `vectors.py` has the vectors, and `gate.py` clips them and adds the noise.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fl_opzo.arrays import Arrays, Floats, Ints
from fl_opzo.errors import InputError
from fl_opzo.records import record
from fl_opzo.solvers.messages import Request, has

SUMS = "sums"  # the one array of a release's reply

LEAST_COST, _MOST_COST = 1e-12, 1e4  # so that the noise is many whole units wide, and fits 64 bits
_MOST_NUMBERS = 20_000_000  # in one reply
_MOST_KNOTS = 1000
_LARGEST = 1e100


@dataclass(frozen=True)
class Sizes:
    """What a site knows from the declared columns alone."""

    declared: int  # the columns that have a histogram
    columns: int  # of the design, with the intercept's
    outputs: int


@record
class Admission(Request):
    """Whether the site's limit has room for the whole run. It costs nothing, and reads no row."""

    kind = "admission"


@record
class Release(Request):
    """`start` holds the models at which the rows' losses are evaluated."""

    held_out: ClassVar[bool] = False  # it reads the held-out rows, and not the training rows

    step: int
    cost: float  # (clip/deviation)²
    clips: Floats  # for each client: the length of a row's vector, at most

    @property
    def deviations(self) -> Floats:
        """The standard deviation of each client's noise."""
        return np.asarray(self.clips / self.cost**0.5)

    def length(self, sizes: Sizes) -> int:
        """The number of entries in a row's vector."""
        return 1

    def evaluations(self, sizes: Sizes) -> int:
        """How often each client's loss is evaluated."""
        return 0

    def require_valid(self, sizes: Sizes) -> None:
        clients = len(self.clients)
        self._require(_finite(self.start, (clients, sizes.outputs * sizes.columns)), "a model for each client")
        self._require(_finite(self.clips, (clients,)) and np.all(self.clips > 0), "a positive clip for each client")
        self._require(LEAST_COST <= self.cost <= _MOST_COST, f"a cost from {LEAST_COST:g} to {_MOST_COST:g}")
        self._require_own(sizes)
        length = self.length(sizes)
        self._require(self.wanted == {SUMS: (length,)}, f"to ask for {length} sums for each client")
        self._require(0 < clients * length <= _MOST_NUMBERS, f"1 to {_MOST_NUMBERS:,} sums in all")

    def _require_own(self, sizes: Sizes) -> None:
        """Check the fields that a kind of release adds."""

    def _require_knots(self, knots: Floats) -> None:
        fits = 2 <= knots.size <= _MOST_KNOTS and _finite(knots, (knots.size,))
        self._require(fits and np.all(np.diff(knots) > 0), f"2 to {_MOST_KNOTS:,} rising knots")

    def _require(self, holds: object, what: str) -> None:
        if not holds:
            raise InputError(f"A site refuses a malformed request: a release of {self.kind} needs {what}.")

    def _rows(self, rows: Ints | slice) -> dict[str, Any]:
        return super()._rows(rows) | {"clips": self.clips[rows]}


@record
class Counts(Release):
    """1 for each row."""

    kind = "counts"
    needs_everyone = True


@record
class Histograms(Release):
    """Histograms of some declared columns.

    A cell is shared between the two knots around it, so that its value is their weighted mean. After each column's
    knots comes a place for its missing cells.
    """

    kind = "histograms"
    needs_everyone = True

    knots: Arrays  # by the column's place: the features' columns come first, then the target and the exposure

    def length(self, sizes: Sizes) -> int:
        return sum(len(knots) + 1 for knots in self.knots.values())

    def _require_own(self, sizes: Sizes) -> None:
        self._require(self.knots.keys() <= set(map(str, range(sizes.declared))), "the places of declared columns")
        for knots in self.knots.values():
            self._require_knots(knots)


@record
class Slopes(Release):
    """First differences of a row's loss, weighted so that a residual within its reach needs no clipping."""

    kind = "slopes"
    is_round = True

    directions: Floats  # as columns
    reach: float  # in units of the square root of the loss's second difference
    event: float  # for counts: one event in the target's units, which the reach has besides

    def length(self, sizes: Sizes) -> int:
        return sizes.outputs * sizes.columns

    def evaluations(self, sizes: Sizes) -> int:
        return 2 * sizes.outputs * sizes.columns

    def _require_own(self, sizes: Sizes) -> None:
        self._require(_finite(self.directions, (sizes.columns,) * 2), "a direction for each column")
        self._require(0 <= self.reach < _LARGEST and 0 <= self.event < _LARGEST, "a finite reach")


@record
class Curvatures(Release):
    """The products of a row's features along the directions, times its loss's second difference in the score."""

    kind = "curvatures"
    needs_everyone = True

    directions: Floats
    whole: bool  # the upper triangle of the products; or else only its first row, which is the intercept's
    longest: float  # a row's squared length, from which its weight falls

    def length(self, sizes: Sizes) -> int:
        return sizes.columns * (sizes.columns + 1) // 2 if self.whole else sizes.columns

    def evaluations(self, sizes: Sizes) -> int:
        return 2 * sizes.outputs + 1

    def _require_own(self, sizes: Sizes) -> None:
        self._require(_finite(self.directions, (sizes.columns,) * 2), "a direction for each column")
        self._require(0 < self.longest < _LARGEST, "a positive length")


@record
class _OneHistogram(Release):
    """A histogram of one number for each row, which is shared between the two knots around it."""

    knots: Floats

    def length(self, sizes: Sizes) -> int:
        return len(self.knots)

    def _require_own(self, sizes: Sizes) -> None:
        self._require_knots(self.knots)


@record
class Residuals(_OneHistogram):
    """A histogram of the rows' residuals, each in units of the square root of its loss's second difference."""

    kind = "residuals"

    def evaluations(self, sizes: Sizes) -> int:
        return 2 * sizes.outputs + 1


@record
class Losses(_OneHistogram):
    """A histogram of the held-out rows' losses."""

    kind = "losses"
    held_out = True

    def evaluations(self, sizes: Sizes) -> int:
        return 1


PRIVATE_REQUESTS = (Admission, Counts, Histograms, Slopes, Curvatures, Residuals, Losses)


def _finite(array: Floats, shape: tuple[int, ...]) -> bool:
    return has(array, np.float64, shape) and bool(np.all(np.abs(array) < _LARGEST))
