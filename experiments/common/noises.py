"""Tables whose truth is known, under the kinds of noise that real ones have. The mean slope of x is 1."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

from experiments.common.datasets import Dataset
from fl_opzo.arrays import Floats

Draw = Callable[[np.random.Generator, Floats], Floats]  # the targets, from the true scores


class Kind(NamedTuple):
    clients: int
    rows: int
    draw: Draw
    options: dict[str, Any] = {}  # noqa: RUF012 - it is never changed
    skewed: bool = False  # x is log-normal
    repeats: int = 1  # rows of a person, who has one x

    def dataset(self, seed: int, spreads: tuple[float, float]) -> tuple[Dataset, Floats]:
        """The spreads are those of the intercept and the slope. Also returns each row's true score."""
        rng, count = np.random.default_rng(seed), self.clients * self.rows
        client, person = np.arange(count) // self.rows, np.arange(count) // self.repeats
        x = (rng.lognormal(0, 0.7, count) if self.skewed else rng.normal(size=count))[person]
        intercept, slope = (1 + spread * rng.normal(size=self.clients)[client] for spread in spreads)
        frame = pd.DataFrame({"client": client, "x": x, "y": self.draw(rng, intercept + slope * x)})
        frame = frame.assign(**{self.options[role]: person for role in ("person", "time") if role in self.options})
        return Dataset(
            "", frame, {"client": "client", "target": "y", "features": "x"} | self.options
        ), intercept + slope * x


def _normal(rng: np.random.Generator, scores: Floats) -> Floats:
    return scores + rng.normal(size=len(scores))


def _costs(rng: np.random.Generator, scores: Floats) -> Floats:
    return scores * rng.gamma(4, 0.25, len(scores))


def _counts(rng: np.random.Generator, scores: Floats) -> Floats:
    return rng.poisson(np.exp(scores) * rng.gamma(4, 0.25, len(scores))).astype(float)


def _classes(rng: np.random.Generator, scores: Floats) -> Floats:
    return (rng.random(len(scores)) < expit(scores)).astype(float)


def _persons(rng: np.random.Generator, scores: Floats) -> Floats:
    return scores + np.repeat(rng.normal(size=len(scores) // 6), 6) + 0.3 * rng.normal(size=len(scores))


def _series(rng: np.random.Generator, scores: Floats) -> Floats:
    innovations = 0.3 * rng.normal(size=(len(scores) // 200, 300))
    return np.asarray(scores + lfilter([1], [1, -0.95], innovations)[:, 100:].ravel())


def _unequal(rng: np.random.Generator, scores: Floats) -> Floats:
    return scores + np.repeat(rng.lognormal(0, 0.6, len(scores) // 30), 30) * rng.standard_t(4, len(scores))


KINDS = {
    "normal": Kind(20, 30, _normal),
    "four clients": Kind(4, 40, _normal),
    "costs, whose scatter grows": Kind(20, 30, _costs, skewed=True),
    "heavy tails, unequal between clients": Kind(20, 30, _unequal),
    "scattered counts": Kind(20, 30, _counts, {"loss": "poisson"}),
    "two classes, four rows a client": Kind(150, 4, _classes),
    "six rows a person": Kind(20, 90, _persons, {"person": "pupil"}, repeats=6),
    "series in time": Kind(6, 200, _series, {"time": "day"}),
}
