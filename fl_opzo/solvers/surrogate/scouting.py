"""Wide random probes, for where no local model holds: a noisy loss isn't convex, or its noise drowns every bend.

    x ← x - step · mean over pairs of (f(x + z) - f(x - z))/2 · z / (the deviation of the round's values)

That is the paper's estimator, with steps that don't depend on the loss's size. Each client draws its own z, and the
server draws their moves together, so that all leave a plateau once one has. The steps fall to nothing, the probes
narrow in the second half, and then the model takes over.
"""

import math
from collections.abc import Callable

import numpy as np

from fl_opzo.arrays import Floats

PAIRS = 2  # in a round, at least


def widths(scale: Floats, low: Floats, high: Floats) -> Floats:
    """The deviation of z. A box spans about two of them each way."""
    return np.asarray(np.minimum(scale, (high / 2 - low / 2) / 2))


def move(loss: Callable[[Floats], tuple[Floats, float]], x: Floats, probes: Floats) -> Floats:
    """For a step of 1. `loss` answers with the point that it was really called at. A failure counts as the worst."""
    points, values = map(np.array, zip(*(loss(x + side * z) for z in probes for side in (1, -1)), strict=True))
    values = np.nan_to_num(values, nan=np.nanmax(values, initial=-math.inf)) if np.isfinite(values).any() else 0 * x[:1]
    spread = values.std()
    return (values.mean() - values) @ (points - x) / (len(values) * spread) if spread > 0 else np.zeros_like(x)
