"""The noisy slopes of all steps so far, as one piece of evidence for each client."""

import numpy as np

from fl_opzo.arrays import Floats, Ints, each_times, with_rows
from fl_opzo.problem.population import Evidence

_CURVATURE_ERROR = 0.3  # as a share: it limits what a slope says of a model far from where it was taken
# A slope has changed too much if it passes the expected change by a share of that, plus _CLEAR deviations of noise.
# From a share of 1, Newton's steps diverge. A loss that isn't quadratic is allowed more, since its curvature changes
# along a step.
_SURPLUS, _SURPLUS_IF_BENT, _CLEAR = 0.7, 2.0, 4.5


class SlopesSoFar:
    """Each list has an array for each step, with a row for each client. An absent client has infinite noise."""

    def __init__(self, clients: int, parameters: int, *, quadratic: bool) -> None:
        self._surplus = _SURPLUS if quadratic else _SURPLUS_IF_BENT
        self._points: list[Floats] = []
        self._slopes: list[Floats] = []
        self._noises: list[Floats] = []  # the variance along each of the step's directions
        self._shapes: list[Floats] = []  # the covariance of noise that has the variance 1 along those
        self._changes: list[Floats] = []  # of the slopes since the first step, by the curvatures along the way
        self.more_curvature: Floats = np.zeros((clients, parameters, parameters))  # than was expected

    def add(self, clients: Ints, models: Floats, slopes: Floats, noise: Floats, back: Floats, expected: Floats) -> None:
        """`back` leads from the directions to the parameters, and `expected` has the curvatures at the models."""
        so_far = self._changes[-1] + each_times(expected, models - self._points[-1]) if self._points else 0 * models
        self._changes.append(so_far)
        self._points.append(models)
        self._slopes.append(with_rows(np.zeros(models.shape), clients, slopes))
        self._noises.append(with_rows(np.full(len(models), np.inf), clients, noise**2))
        self._shapes.append(back.T @ back)
        if len(self._points) > 1:
            self._correct(expected, back)

    def averaged(self, curvatures: Floats, directions: Floats, *, sharp: bool) -> tuple[Evidence, Floats]:
        """A weighted mean of the steps' points and slopes, and the covariance of its noise.

        A step counts less the noisier it was, and the further from the last. Unless the curvatures are `sharp`, steps
        may overshoot, and the earlier ones must stay to hold them back.
        """
        points, noises = np.array(self._points), np.array(self._noises)
        moves = (points - points[-1]).transpose(1, 2, 0)
        changes, added = ((part @ moves).transpose(2, 0, 1) @ directions for part in (curvatures, self.more_curvature))
        # An error that all clients share doesn't average out: of their curvatures now, or of those on the way here.
        on_the_way = (np.array(self._changes) - self._changes[-1]) @ directions + added
        shared = (on_the_way - changes).sum(axis=1) ** 2 + sharp * changes.sum(axis=1) ** 2
        errors = _CURVATURE_ERROR**2 * (changes**2).mean(axis=2) + shared.mean(axis=1, keepdims=True) / points.shape[1]
        weights = 1 / (noises + errors)
        heard = weights.any(axis=0)
        weights /= np.where(heard, weights.sum(axis=0), 1)
        point, slope = (np.einsum("tm,tmi->mi", weights, part) for part in (points, np.array(self._slopes)))
        noise = np.tensordot(weights**2 * np.where(weights > 0, noises, 0), np.array(self._shapes), (0, 0))
        return Evidence(point, np.zeros(len(point)), slope, curvatures * heard[:, None, None]), noise

    def _correct(self, expected: Floats, back: Floats) -> None:
        """Where a client's slopes change clearly more than its curvature predicts, its steps would overshoot.

        These updates of rank one only ever add curvature, and only what noise can't explain.
        """
        moves = self._points[-1] - self._points[-2]
        predicted = each_times(expected + self.more_curvature, moves)
        surplus = self._slopes[-1] - self._slopes[-2] - predicted
        along = np.sum(surplus * moves, axis=1)
        chance = np.sqrt(self._noises[-1] + self._noises[-2]) * (np.linalg.norm(moves @ back.T, axis=1) + 1e-300)
        clear = along > self._surplus * np.sum(predicted * moves, axis=1) + _CLEAR * chance
        self.more_curvature[clear] += surplus[clear, :, None] * surplus[clear, None] / along[clear, None, None]
