"""A client's round.

A step draws a batch, takes its loss, and probes a few blocks. Each of those then takes PS's step, with 1/η for β·p_t:

    u ← u - η·P·d
    u ← u - η·P·(h + β·(u - centre)) / (1 + η·β)

Now and then two more passes give the loss's slope and curvature along a block's step. The server makes η of them.
Under noise, every other round repeats a pass to measure that.
"""

import math
from collections import Counter
from typing import cast

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.solvers.base import Found, Oracle
from fl_opzo.solvers.descent.blocks import Kind, LayerOracle, blocks_of
from fl_opzo.solvers.descent.estimators import (
    MIRRORED,
    ONE_SIDED,
    WHITENING_ROWS,
    Batch,
    Dense,
    Estimator,
    Exact,
    estimator,
)
from fl_opzo.solvers.descent.region import Region
from fl_opzo.solvers.messages import Solve, SolverRequest, of_rows

PARABOLA_EVERY = 4  # steps
SURVEYS = 2  # the most passes that a round spends on seeing the layers' inputs
_PATIENCE = 4  # batches in a row that fail, after which the round is given up
_GATHERED = 0.3  # of η·β over a block's steps, before the pull is applied
_INWARD = 0.3  # the share of the way to the centre over which the loss's slope toward it is measured

# What a client measures for each block: sums over the round.
MEASURES = ("steps", "reach", "probes", "changes", "squares", "rise", "parabolas", "slope", "curvature")


class _Pull:
    """A block's steps. The subproblem's own slope changes slowly, so a weak one is gathered over several of them."""

    def __init__(self, part: Estimator, request: Solve, row: int, region: Region, step: float) -> None:
        arrays = (of_rows(request.centre, row), of_rows(request.h, row), request.beta)
        self._part, (self._centre, self._h, self._beta) = part, map(part.block.of, arrays)
        self._stiffness = float((self._beta * region.unit**2).max())
        self._rate = step * float(request.shared["rate"][0])
        self._any, self._owed = bool(self._stiffness or self._h.any()), 0.0
        self._most = 0.0 if request.domain else _GATHERED  # a projection must see the whole step

    def step(self, u: Floats, direction: Floats) -> None:
        direction *= self._rate
        u -= direction
        self._owed += self._rate
        if self._owed * self._stiffness >= self._most:
            self.settle(u)

    def settle(self, u: Floats) -> None:
        if self._any and self._owed:
            force = self._part.preconditioned(self._h + self._beta * (u - self._centre))
            u -= self._owed / (1 + self._owed * self._stiffness) * force
        self._owed = 0.0


class Round:
    """The passes of one request. Calibration makes them too, and stays at the start."""

    def __init__(self, oracle: Oracle, rng: np.random.Generator, request: SolverRequest, row: int) -> None:
        self._oracle, self._rng, self._shared, self._caps = oracle, rng, request.shared, request.own["cap"][row]
        self.region = Region(request.domain, request.shared["unit"])
        blocks = zip(blocks_of(request.shared["layout"]), request.shared["smoothing"].tolist(), strict=True)
        self.estimators = [estimator(index, *pair, self.region) for index, pair in enumerate(blocks)]
        self._layered = any(part.block.kind != Kind.WEIGHTS for part in self.estimators)
        self._sums = {name: np.zeros(len(self.estimators)) for name in MEASURES}
        self._attention = request.shared["attention"][:-1].cumsum()
        self._untested, self._steps = request.shared["untested"], request.own["step"][row].tolist()
        self._probes, self._steps_left = request.shared["counts"].tolist()  # in a step; and 0 for as many as fit
        self.mirror(bool(request.shared["mirrored"]))
        for part in self.estimators:
            if isinstance(part, Exact):
                part.plain = not request.shared["span"].any()
        self.values: list[float] = []
        self._u = request.start[row].copy()

    def mirror(self, mirrored: bool) -> None:
        self._sides = 1 + mirrored
        if self._layered:
            cast(LayerOracle, self._oracle).noisy = mirrored
        for part in self.estimators:
            part.sides = MIRRORED if mirrored else ONE_SIDED

    def solve(self, request: Solve, row: int) -> Found:
        u, centre, h, beta = self._u, of_rows(request.centre, row), of_rows(request.h, row), request.beta
        apart, shrinkage = (u - centre) * (beta > 0), float(self._shared["shrinkage"][0])
        apart[self.estimators[-1].block.span.stop :] = 0  # no step moves what lies beyond the blocks
        if shrinkage:
            u[:] = self.region.inside(u - shrinkage * apart)
            apart *= 1 - shrinkage
        batch = self.survey()
        noise = self.repeated(batch) if self._sides > 1 and request.round % 2 else math.nan
        inward = self._inward(apart, h + beta * apart, batch)
        pulls = [_Pull(part, request, row, self.region, self._steps[part.index]) for part in self.estimators]
        sound, failed = u.copy(), 0
        while self.left > self._sides and failed < _PATIENCE:
            chosen = self.chosen()
            tested = self._tested(list(chosen))
            batch, directions = self.directions(chosen if tested is None else self._fewer(chosen, tested))
            failed = 0 if math.isfinite(batch.value) else failed + 1
            if failed:
                u[:] = sound
                continue
            sound[:] = u
            for part, direction in directions:
                if part.index == tested:
                    self._parabola(batch, part, direction)
            for part, direction in directions:
                pulls[part.index].step(part.block.of(u), direction)
            if request.domain:
                u[:] = self.region.inside(u)
            self._steps_left -= 1
            if not self._steps_left:
                break
        for part, pull in zip(self.estimators, pulls, strict=True):
            pull.settle(part.block.of(u))
        u = self.region.inside(u)
        last = u if np.isfinite(u).all() else sound
        return {**self.found(), "last": last, "inward": inward, "noise": summary([noise])[:2]}

    def repeated(self, batch: Batch) -> float:
        """The variance of a value's noise, from one more pass like the batch's. NaN if either failed."""
        if self._layered:
            again = cast(LayerOracle, self._oracle).look(batch.x, ())[0]
        else:
            again = np.array([self._oracle(self.region.inside(batch.x))])
        return float(np.mean((again - batch.losses) ** 2)) / (2 * len(again))

    def begin(self, part: Estimator, smoothing: float) -> None:
        """Probe a block at another width, and forget what was measured of it."""
        part.begin(smoothing)
        for sums in self._sums.values():
            sums[part.index] = 0

    @property
    def left(self) -> int:
        return self._oracle.allowance - self._oracle.calls

    def chosen(self) -> Counter[int]:
        """How many of a step's probes each block gets, by systematic sampling."""
        count = min(self._probes, (self.left - 1) // self._sides)
        marks = (np.arange(count) + self._rng.random()) / count
        return Counter(self._attention.searchsorted(marks).tolist())

    def _tested(self, chosen: list[int]) -> int | None:
        """The block along whose step this one takes a parabola, if any. Those that have had none come first."""
        untested = [index for index in chosen if self._untested[index] and not self._sums["parabolas"][index]]
        needed = max(self._steps_left, 1) * (1 + self._sides) + 2  # steps that the user asked for come first
        if self.left < needed or not self._shared["span"].any():
            return None
        if not (untested or self._rng.random() * PARABOLA_EVERY < 1):
            return None
        return (untested or chosen)[self._rng.integers(len(untested or chosen))]

    def _fewer(self, chosen: Counter[int], tested: int) -> Counter[int]:
        """At a round's end, the probes that leave room for a parabola."""
        room = (self.left - 3) // self._sides
        return chosen if chosen.total() <= room else Counter({tested: room})

    def look(self, blocks: list[int], at: Floats | None = None) -> Batch:
        """Draw a batch, and take its loss at the model. A function's may be taken `at` another point."""
        self._oracle.draw(self._rng)
        if self._layered:
            batch = Batch(self._oracle, self._rng, self._u, *cast(LayerOracle, self._oracle).look(self._u, blocks))
        else:
            x, shrunk = self.region.fit_any(self._u, self.estimators[0].smoothing) if at is None else (at, 1.0)
            batch = Batch(self._oracle, self._rng, x, np.array([self._oracle(self.region.inside(x))]), {}, shrunk)
        if math.isfinite(batch.value) and at is None:
            self.values.append(batch.value)
        return batch

    def survey(self) -> Batch:
        """Whiten the dense layers' inputs, from batches that no step uses. Returns the last."""
        dense = [part for part in self.estimators if isinstance(part, Dense)]
        rows: dict[int, list[Floats]] = {part.index: [] for part in dense}
        for done in range(1, SURVEYS + 1):
            batch = self.look(list(rows))
            for index, (inputs, _) in batch.seen.items() if math.isfinite(batch.value) else ():
                flat = inputs.reshape(-1, inputs.shape[-1])
                rows[index].append(flat[self._rng.permutation(len(flat))[:WHITENING_ROWS]])
            if not dense or done * len(batch.losses) >= WHITENING_ROWS:
                break
        for part in dense:
            if rows[part.index]:
                part.whiten(np.concatenate(rows[part.index]))
        return batch

    def _inward(self, apart: Floats, force: Floats, batch: Batch) -> tuple[float, float, float]:
        """How fast the loss rises and the penalty falls, on the way to the centre. At the optimum they are equal.

        The third number is the variance of the first, over that of a value's noise.
        """
        fall = float(apart @ force)
        if not fall > 0:
            return 0.0, 0.0, 0.0
        rise = (self._oracle(self.region.inside(batch.x - _INWARD * apart)) - batch.value) / _INWARD
        return (rise, fall, 2 / _INWARD**2) if math.isfinite(rise) else (0.0, 0.0, 0.0)

    def directions(self, chosen: Counter[int]) -> tuple[Batch, list[tuple[Estimator, Floats]]]:
        """Each is cut to the block's cap, so that a rise of the loss can't feed on itself."""
        batch, directions = self.look(list(chosen)), []
        for index, probes in chosen.items() if math.isfinite(batch.value) else ():
            part = self.estimators[index]
            direction, reach = part.direction(batch, probes) or (batch.x, math.nan)
            if not math.isfinite(reach):
                continue
            if 0 < self._caps[index] < reach:
                direction *= float(self._caps[index]) / reach
                reach = float(self._caps[index])
            self._sums["steps"][index] += 1
            self._sums["reach"][index] += reach * reach
            directions.append((part, direction))
        return batch, directions

    def _parabola(self, batch: Batch, part: Estimator, direction: Floats) -> None:
        """Under noise it spans several steps, since one step's gain would be lost."""
        step, span = np.zeros_like(self._u), float(self._shared["span"][part.index])
        part.block.of(step)[:] = span * self._steps[part.index] * direction
        if not step.any():
            return
        centre, factor = self.region.fit(batch.x, step)
        middle = (
            batch.value
            if centre is batch.x or np.array_equal(centre, batch.x)
            else self._oracle(self.region.inside(centre))
        )
        up, down = (self._oracle(self.region.inside(centre + sign * factor * step)) for sign in (1, -1))
        if math.isfinite(up + down + middle):
            self._sums["parabolas"][part.index] += 1
            self._sums["slope"][part.index] += (up - down) / (2 * factor)
            self._sums["curvature"][part.index] += (up + down - 2 * middle) / factor**2

    def found(self) -> Found:
        for name in ("probes", "changes", "squares", "rise"):
            self._sums[name][:] = [getattr(part, name) for part in self.estimators]
        self._sums["reach"] **= 0.5
        return {**self._sums, "values": summary(self.values)}


def summary(values: list[float]) -> tuple[int, float, float]:
    """The count of those that aren't NaN, their mean, and its standard error."""
    values = [value for value in values if not math.isnan(value)]
    count = len(values)
    return count, float(np.mean(values or 0)), float(np.std(values, ddof=1)) / math.sqrt(count) if count > 1 else 0.0
