"""A private run's steps. Each gives noisy slopes at the clients' models, and the server takes the likeliest new ones.

The slopes and the models at which they were taken are averaged over the steps, and are then a client's `Evidence`. Its
covariance is that of the rows plus that of the noise. So λ is learned at no cost, as in a run without privacy.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from fl_opzo.arrays import Floats, each_times
from fl_opzo.problem.population import Evidence, Fit
from fl_opzo.solvers.messages import Reply
from fl_opzo.tasks.base import Steps
from fl_opzo.tasks.private import curvatures
from fl_opzo.tasks.private.asking import Asker
from fl_opzo.tasks.private.averaging import SlopesSoFar
from fl_opzo.tasks.private.clips import Clips, Scatter
from fl_opzo.tasks.private.curvatures import Geometry
from fl_opzo.tasks.private.priors import Priors
from fl_opzo.tasks.private.requests import SUMS, Slopes
from fl_opzo.tasks.private.simulated import SimulatedRows
from fl_opzo.tasks.private.units import MeasuredUnits
from fl_opzo.tasks.tables.learning import shortened

_LEAST_STEPS, MOST_STEPS = 12, 30  # clients whose features differ need more, which only low noise allows
_RESIDUALS_SHARE, _LOOKS = 0.012, 3  # of the run's cost, for each of so many looks at the residuals
_FIRST_SHARE, _AGAIN_SHARE = 0.12, 0.04  # at most, to measure the curvatures: at first, and up to twice again
_SHARP = 0.1  # they are measured again only if that leaves less noise than this


@dataclass(frozen=True)
class Trained:
    fit: Fit
    doubted: Evidence  # with as little curvature and as much scatter as the releases allow
    hidden_shift: float  # see `Scatter`
    confusion: float  # see `Geometry`
    dispersion: float  # φ
    steps: int
    noise_part: float  # of the variance of the clients' slopes, in all
    clips: Clips
    rows: SimulatedRows


@dataclass(frozen=True)
class _Averaged:
    """What the steps so far say, and the two parts of its slopes' covariance."""

    evidence: Evidence
    of_rows: Floats
    of_noise: Floats
    noise_part: float

    def weighed(self, more_curvature: Floats | float = 0.0, scatter_factor: float = 1.0) -> Evidence:
        covariances = scatter_factor * self.of_rows + self.of_noise
        sizes = np.einsum("mjj->m", covariances + self.evidence.curvatures) + 1e-100
        covariances += 1e-9 * sizes[:, None, None] * np.eye(covariances.shape[1])  # some directions have neither
        heard = np.reshape(self.evidence.curvatures.any(axis=(1, 2)), (-1, 1, 1))
        return replace(self.evidence, curvatures=self.evidence.curvatures + more_curvature * heard).weighed(covariances)


class Trainer:
    """It learns the clients' spreads, unless it is given `lams`, in the objective's units."""

    def __init__(self, asker: Asker, units: MeasuredUnits, lams: Floats | None) -> None:
        self._asker, self._units, self._lams, self._loss = asker, units, lams, asker.table.formula
        self._models = np.tile(units.start, (asker.clients, 1))
        self._geometry = Geometry.assumed(units, _noise_of_a_slope(asker, units))
        self._slopes = SlopesSoFar(*self._models.shape, quadratic=self._loss.quadratic)
        self._scatter = Scatter(asker, units)
        self._sharp = False  # whether the curvatures could be measured again
        self._priors = Priors(units, 1 + len(asker.schema.features), self._scatter.room(self._rows()))

    def train(self, steps: int | None) -> Steps[Trained]:
        asker, scatter = self._asker, self._scatter
        yield from self._measure_curvatures(_FIRST_SHARE, last=False)
        steps = steps or min(round(_LEAST_STEPS * scatter.clips(self._rows()).width ** 2), MOST_STEPS)
        looks = set() if self._loss.classes else {steps * part // (_LOOKS + 1) for part in range(1, _LOOKS + 1)}
        for step in range(1, steps + 1):
            # Later steps are nearer to the answer, and get more.
            left = asker.left - _RESIDUALS_SHARE * sum(later >= step for later in looks)
            rows = self._rows()
            clips = scatter.clips(rows)
            request = self._request(left * step / sum(range(step, steps + 1)), clips, rows)
            looking = [scatter.request(_RESIDUALS_SHARE, self._models)] if step in looks else []
            reply, *residuals = yield [request, *looking]

            averaged = self._take_in(request, reply, rows)
            for look, seen in zip(looking, residuals, strict=True):
                scatter.see(look, seen, rows, self._priors.spreads)
            fit = self._likeliest(averaged, rows, settle=step in (steps * 2 // 3, steps))
            self._move_toward(fit.models, rows)
            if step in (steps // 6, steps // 2) and curvatures.noise_of(asker, self._geometry, _AGAIN_SHARE) < _SHARP:
                self._sharp = True
                yield from self._measure_curvatures(_AGAIN_SHARE, last=step == steps // 2)

        less = rows.curvatures(self._geometry.doubted()) - rows.curvatures(self._geometry)
        doubted = averaged.weighed(less, scatter.understatement(clips))
        hidden, confusion = scatter.hidden_shift(clips, rows), self._geometry.confusion
        return Trained(fit, doubted, hidden, confusion, scatter.dispersion, steps, averaged.noise_part, clips, rows)

    def _rows(self) -> SimulatedRows:
        return SimulatedRows(self._loss, self._geometry, self._models)

    def _measure_curvatures(self, share: float, *, last: bool) -> Steps[None]:
        rows = self._rows()
        width = self._scatter.clips(rows).width
        self._geometry = yield from curvatures.measured(
            self._asker, self._geometry, self._models, rows.bends, width, share, last=last
        )

    def _request(self, share: float, clips: Clips, rows: SimulatedRows) -> Slopes:
        asker, dispersion = self._asker, self._scatter.dispersion
        lengths = clips.length * np.sqrt(dispersion * rows.bends)
        if self._loss.classes:  # a label's residual doesn't grow with the bend, as a count's does
            lengths = np.full(asker.clients, np.average(lengths, weights=self._units.rows))
        return asker.release(
            Slopes,
            share,
            lengths,
            self._models,
            directions=self._geometry.directions,
            reach=clips.length / clips.width * math.sqrt(dispersion),
            event=1 / asker.schema.target_std if asker.schema.counts else 0.0,
        )

    def _take_in(self, request: Slopes, reply: Reply, rows: SimulatedRows) -> _Averaged:
        """Add a step's slopes to the average. Weights and clips made them smaller, by a gain that is divided out."""
        dispersion = self._scatter.dispersion
        gains, scatters = rows.clipping(request.clips, request.reach, request.event, dispersion)
        directions = np.kron(np.eye(self._asker.table.outputs), request.directions).astype(float)
        back, gains = np.linalg.pinv(directions), gains[reply.clients]
        slopes, noise = reply.found[SUMS] @ back / gains[:, None], request.deviations[reply.clients] / gains
        expected = rows.curvatures(self._geometry)
        self._slopes.add(reply.clients, self._models, slopes, noise, back, expected)

        hessians = expected + self._slopes.more_curvature
        evidence, of_noise = self._slopes.averaged(hessians, directions, sharp=self._sharp)
        of_rows = (dispersion * scatters)[:, None, None] * hessians
        noisy, sampled = (np.sum(directions * (part.sum(axis=0) @ directions)) for part in (of_noise, of_rows))
        return _Averaged(evidence, of_rows, of_noise, float(noisy / (noisy + sampled)))

    def _likeliest(self, averaged: _Averaged, rows: SimulatedRows, *, settle: bool) -> Fit:
        room, evidence = self._scatter.room(rows), averaged.weighed()
        prior = self._priors.prior(averaged.noise_part, room, 0.0 if self._loss.quadratic else rows.scores_variance)
        if self._lams is None:
            fit = self._priors.learned(evidence, prior, settle=settle)
        else:
            spreads = self._scatter.dispersion / self._units.rows.mean() / np.maximum(self._lams, 1e-100)
            fit = Fit(evidence, prior, np.clip(spreads, 1e-12, 100), 1.0)
        self._priors.follow(fit, room)
        return fit

    def _move_toward(self, models: Floats, rows: SimulatedRows) -> None:
        """No further than Newton's steps can be trusted, in units of the score."""
        moves = models - self._models
        squares = np.sum(moves * each_times(rows.curvatures(self._geometry), moves), axis=1)
        lengths = np.sqrt(np.maximum(squares, 0) / (self._geometry.sizes * rows.bends))
        self._models = self._models + shortened(moves, lengths[:, None])


def _noise_of_a_slope(asker: Asker, units: MeasuredUnits) -> float:
    """Roughly the noise that a mean slope will have, in standardized units.

    A rare event is a residual of many deviations, which no clip may cut, so it raises the noise.
    """
    schema, residual = asker.schema, 1.0
    if schema.classes:
        intercepts = units.start[None, :: 1 + len(schema.features)]
        residual = 0.5 / float(asker.table.formula.probabilities(intercepts).min())
    elif schema.counts:
        residual = 1 / schema.target_std + 2 / math.sqrt(schema.target_std)
    return residual * asker.noise(math.sqrt(asker.table.parameters), asker.left) / float(units.rows.sum())
