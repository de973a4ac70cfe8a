"""A private run in plain words: what is promised, how well it scored, and whether the noise left anything to learn."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy

from fl_opzo.data import Schema
from fl_opzo.errors import listing
from fl_opzo.problem.population import Fit
from fl_opzo.settings.lams import Lams
from fl_opzo.tasks.private.training import Trained
from fl_opzo.tasks.private.units import MeasuredUnits
from fl_opzo.tasks.tables.setup import TableSetup
from fl_opzo.tasks.verdict import worded

_CHANCE = 0.05  # from which the slopes could be noise
_MOSTLY = 0.5  # the noise's part of the slopes' variance, from which a larger ε is the remedy
_BIASED = 0.1  # the share of a skewed target's mean that clipping may take
_LOST = 0.5  # the doubt of the target's mean, in its deviations, from which its values were never found
_COSTLY = 0.05  # a share of the usual loss
_LOGIT_COST = 0.2  # the share that an error of 1 in a logit, or in the logarithm of a low rate, adds to it
_SEEDED = "This run is not private: its noise follows from --noise-seed, so anyone can subtract it."


def verdict(privacy: dict[str, Any], lams: Lams, learned: bool, score: dict[str, Any] | None) -> dict[str, Any]:
    epsilon, delta = privacy["epsilon"], privacy["delta"]
    factor = math.exp(min(epsilon, 700))
    unit, what, less = "row", "any one row of a client", "a person with several rows is protected less. See --person"
    if "person" in privacy:
        unit, what = "person", f"all of a site's rows with one {privacy['person']!r}"
        less = "a person with rows at several sites is protected less. Each person counts as one row"
    guarantee = (
        f"Adding or removing {what} makes no result more than {factor:.3g} times as "
        f"likely, apart from a chance of {delta:g}. That covers all that left its site, and so all in this folder. The "
        f"clients' names and the declared columns are public, and {less}."
    )
    scored = "have no score, since too few rows were held out for one to show through the noise."
    if score:
        scored = (
            f"score {score['by_row']:.3g} ({score['name']}, lower is better) on about {score['held_out_rows']:,} "
            f"held-out rows. That has noise too, and misses rare errors above {score['most']:.3g}. With 95% "
            f"confidence the true score is at least {score['low']:.3g}, and at most {score['high']:.3g}, which allows "
            "for a few rows that the noise hides and that are as far off as the declared bounds permit."
        )
    models = f"The released models at {lams}, as {'learned' if learned else 'given'}, {scored}"
    kept = "The models that sites keep for themselves are usually better, and aren't private."
    if privacy["seeded"]:
        return worded(_SEEDED, f"It has as much noise as a run at ε = {epsilon:g} and δ = {delta:g}.", models, kept)
    return worded(
        f"The run is differentially private for each {unit}, at ε = {epsilon:g} and δ = {delta:g}.",
        guarantee,
        models,
        kept,
    )


def warnings(
    privacy: dict[str, Any], share: float, units: MeasuredUnits, trained: Trained, table: TableSetup
) -> Iterator[str]:
    """`share` is that of the run's cost that these releases had."""
    if privacy["seeded"]:
        yield _SEEDED
    if share < 1:
        yield (
            f"An earlier version began this run, so it started over with the {share:.0%} of its privacy cost that was "
            "left. It is noisier than a new run would be."
        )
    if units.lost:
        yield (
            f"No spread of {listing(units.lost)} could be seen through the noise, so the models may do poorly. "
            "Either nearly all rows have one value, or the declared bounds are far too wide. Check them."
        )
    if trained.clips.bias * trained.clips.skew > _BIASED:
        yield (
            "The target is skewed, and at this ε its farthest values had to be clipped. So the released models may "
            "predict too little, which their errors allow for. Use the kept models, or raise ε."
        )
    remedy = "Raise ε, declare fewer columns, or join small clients, since each adds its own noise."
    if _is_mean_unknown(trained, table) or (table.formula.quadratic and units.doubt > _LOST):
        yield (
            f"At ε = {privacy['epsilon']:g}, the clients are too small to learn anything, even the target's mean. "
            f"Don't use the released models. {remedy}"
        )
    elif trained.noise_part > _MOSTLY and _chance_of_noise(trained.fit) > _CHANCE:
        yield (
            f"At ε = {privacy['epsilon']:g}, the clients are too small to learn more than the target's mean: the "
            f"slopes can't be told from noise. {remedy}"
        )


def _is_mean_unknown(trained: Trained, table: TableSetup) -> bool:
    """Whether the noise in the mean intercept alone costs a clear share of a row's loss."""
    fit, cost = trained.fit, 1 / trained.dispersion
    if table.formula.classes:
        cost = _LOGIT_COST
    elif table.schema.counts:
        cost = max(cost * float(trained.rows.bends.mean()), _LOGIT_COST)
    precision = fit.evidence.curvatures[:, 0, 0].sum() + fit.prior.deviation[0] ** -2
    return bool(trained.noise_part > _MOSTLY and cost / precision > _COSTLY)


def notices(units: MeasuredUnits, schema: Schema) -> list[str]:
    found = ["All counts of rows here are estimates from noisy releases."]
    if unused := [name for name, least in zip(schema.features, units.least_variances, strict=True) if not least]:
        found.append(f"Too few rows vary in {listing(unused)} to show through the noise. Such a slope is left at 0.")
    return found


def _chance_of_noise(fit: Fit) -> float:
    """The χ² test that every client's slopes are 0."""
    slopes = np.ones(len(fit.mean), bool) if fit.prior.kinds is None else fit.prior.kinds > 0
    shared = Fit(fit.evidence, fit.prior, np.where(slopes, 1e-12, fit.variances), 1.0)
    precision = np.linalg.inv(shared.mean_covariance[np.ix_(slopes, slopes)])
    votes, own = precision @ shared.mean[slopes], precision - np.diag(fit.prior.deviation[slopes] ** -2)
    return float(scipy.special.chdtrc(slopes.sum(), votes @ np.linalg.pinv(own) @ votes))
