"""A private run's held-out score, from a noisy histogram of the rows' losses.

At far knots where no row shows through the noise, the estimate takes what the models expect. The interval's bottom
takes nothing there. Its top takes all that the noise allows, since a few hidden rows can hold most of the loss.
"""

import math
from typing import Any

import numpy as np
import scipy

from fl_opzo.arrays import Floats
from fl_opzo.tasks.base import Steps
from fl_opzo.tasks.private.asking import Asker
from fl_opzo.tasks.private.requests import SUMS, Losses
from fl_opzo.tasks.private.training import Trained
from fl_opzo.tasks.private.vectors import shares_at

_RATIO = 3.0  # from one knot to the next
_CLEAR = 3.0  # deviations of noise from which a knot has rows
_Z = 1.96


def score(asker: Asker, trained: Trained, rows: Floats) -> Steps[dict[str, Any] | None]:
    """The score and its interval, or None if the noise drowns it. `rows` estimates each client's held-out rows."""
    usual, worst = _usual_and_worst(asker, trained)
    inner = usual * _RATIO ** np.arange(math.ceil(math.log(worst / usual, _RATIO) - 0.3))
    knots = np.concatenate([[0.0], inner, [worst]])
    [reply] = yield [request := asker.release(Losses, 1.0, 1.0, trained.fit.models, knots=knots)]
    counts, noise = reply.found[SUMS].sum(axis=0), float(request.deviations[0]) * math.sqrt(len(reply.clients))

    # The number of rows: the histogram's total and the expected number, weighted by their inverse variances.
    expected = float(rows[reply.clients].sum())
    of_total, of_expected = len(knots) * noise**2, expected + (2 * noise) ** 2
    among = max((counts.sum() * of_expected + expected * of_total) / (of_total + of_expected), 1.0)
    doubt = math.sqrt(of_total * of_expected / (of_total + of_expected)) / among

    affordable = usual * max(math.sqrt(among / noise) * 2, _RATIO)
    most = knots[(knots <= affordable) | (counts > _CLEAR * noise)].max()
    excess, counted = knots - usual, knots <= most
    seen, whole = (usual + float(counts[some] @ excess[some]) / among for some in (counted, slice(None)))
    seen_noise, whole_noise = (noise * float(np.linalg.norm(some)) / among for some in (excess[counted], excess))
    if seen_noise > usual:
        return None
    variance = float(np.maximum(counts[counted], 0) @ (knots[counted] - seen) ** 2) / among
    sampling = math.sqrt(variance / among + (doubt * (seen - usual)) ** 2)
    low = seen - _Z * math.hypot(sampling, seen_noise)
    mean = seen + float(_expected_shares(asker, trained, knots)[~counted] @ excess[~counted])
    # The last term is Wilson's: a sample may lack the worst rows by chance.
    high = max(mean, whole) + _Z * math.hypot(sampling, whole_noise)
    high += _Z**2 * knots[counts > _CLEAR * noise].max(initial=usual) / among

    shown = {"by_row": mean, "low": low, "high": high, "most": most}
    return {"name": asker.table.formula.score, "held_out_rows": round(among), "by_client": None} | {
        name: float(asker.table.scoring.shown(np.clip(loss, 0, worst))) for name, loss in shown.items()
    }


def _expected_shares(asker: Asker, trained: Trained, knots: Floats) -> Floats:
    """The share of the rows at each knot, if the models are right."""
    loss, scores = asker.table.formula, trained.rows.pooled_scores
    if loss.classes:
        chances = np.maximum(loss.probabilities(scores), 1e-300).ravel()
        return np.asarray(chances @ shares_at(-np.log(chances), knots) / len(scores))
    residuals = scipy.special.ndtri((np.arange(1000) + 0.5) / 1000)
    return np.asarray(shares_at(trained.dispersion * residuals**2 / 2, knots).mean(axis=0))


def _usual_and_worst(asker: Asker, trained: Trained) -> tuple[float, float]:
    """The loss of a usual row, and of one whose target lies at its farther bound or is the least likely class."""
    schema, loss, scores = asker.schema, asker.table.formula, trained.rows.pooled_scores
    if schema.classes:
        chances = np.maximum(loss.probabilities(scores), 1e-300)
        usual, targets = float(-np.mean((chances * np.log(chances)).sum(axis=1))), np.arange(len(schema.classes))
    else:
        usual = trained.dispersion / 2
        targets = (np.array(asker.layout.outcome.span) - schema.target_mean) / schema.target_std
    worst = max(float(loss.by_row(scores, np.full(len(scores), target), 0.5).max()) for target in targets)
    return max(usual, 1e-12 * worst), 1.5 * max(worst, 2 * usual)
