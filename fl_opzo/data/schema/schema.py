"""What all sites agree on: which columns are features, how each is encoded, and on what scale."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fl_opzo.arrays import Floats, Ints
from fl_opzo.records import record

_MOST_LOG = 300.0  # so that a wild row's count stays finite


@record
class Encoding:
    """How one of the user's columns becomes features."""

    name: str
    key: str  # what matches it across files
    kind: str  # number, date, yes/no or category
    levels: tuple[str, ...] = ()  # a category's first level is the baseline, and each other one is a feature
    unit: str = ""  # the sign or word that stood beside its numbers
    span: tuple[float, float] | None = None  # the least and greatest number in the training rows, rounded outward
    clipped: bool = False  # the span was declared, and numbers beyond it count as its ends
    never_negative: bool = False  # in the training rows. It is known without a span too.

    @property
    def width(self) -> int:
        return len(self.levels) - 1 if self.kind == "category" else 1


@record
class Schema:
    loss: str
    target: str
    classes: tuple[str, ...]  # empty for a regression; of two, the positive one is last
    target_kind: str  # as an Encoding's, or comparison
    target_mean: float
    target_std: float
    columns: tuple[Encoding, ...]
    features: tuple[str, ...]
    means: Floats  # of each feature, over all clients' training rows
    stds: Floats
    clients: tuple[str, ...]
    training_rows: Ints
    held_out_rows: Ints
    notices: tuple[str, ...]
    warnings: tuple[str, ...]
    settled: dict[str, Any]  # the guesses, as options by their long names
    fingerprint: dict[str, str]  # by file name
    edition: int = 1  # of the rules by which the files were read
    # For counts, the score s means target_std·exp(s)·exposure/exposure_mean, and target_std is the mean count.
    counts: bool = False
    exposure: str = ""  # its column, if any
    exposure_mean: float = 1.0

    def for_sites(self) -> "Schema":
        """All that `encode` needs, and nothing about any one site."""
        none = np.empty(0, np.int64)
        return replace(
            self,
            clients=(),
            training_rows=none,
            held_out_rows=none,
            notices=(),
            warnings=(),
            settled={},
            fingerprint={},
        )

    def in_user_units(self, models: Floats) -> Floats:
        """Models of shape (..., 1 + features), from the standardized scale to that of the user's columns."""
        origin, scale = self.target_mean, self.target_std
        if self.counts:
            origin, scale = math.log(self.target_std) - math.log(self.exposure_mean), 1.0
        slopes = models[..., 1:] * scale / self.stds
        intercept = origin + models[..., :1] * scale - (slopes * self.means).sum(-1, keepdims=True)
        return np.concatenate((intercept, slopes), axis=-1)

    def predicted(self, scores: Floats) -> Floats:
        """A regression's scores in the target's units."""
        if self.counts:
            return self.target_std * np.exp(np.minimum(scores, _MOST_LOG))
        return self.target_mean + self.target_std * scores

    def shifts(self, exposures: Floats) -> Floats:
        """What each row's exposure adds to its score."""
        return np.log(exposures) - math.log(self.exposure_mean)
