"""Was personalization worth it? The chosen models against training alone and against one shared model."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fl_opzo.methods.training import Training
from fl_opzo.settings.lams import Lams
from fl_opzo.tasks.scores import CALLS, EXAMPLES, ROWS, Candidate, Scores, Scoring

ALONE, SHARED = "alone", "shared"
GAIN, LOSS, UNCLEAR = "gain", "loss", "no clear gain"

BASELINES = {ALONE: 0.0, SHARED: math.inf}  # their λs
NAMES = {ALONE: "training alone", SHARED: "one shared model"}
NEGLIGIBLE = 1e-3  # a relative difference that the optimizer's own error could explain


def compare(
    chosen: Candidate,
    other: Candidate,
    error: float,
    freedom: int,
    shown: Callable[[float], float] = float,
    negligible: float | None = None,
) -> dict[str, Any]:
    """The gain of the chosen models over the other ones, with a 95% interval from Student's t.

    `error` is the standard error of the difference of their losses. `shown` turns a loss into the user's units.
    """
    from scipy.special import stdtrit

    margin = float(stdtrit(freedom, 0.975)) * error if freedom > 0 else math.inf
    gain, low, high = (shown(other.loss) - shown(chosen.loss + shift) for shift in (0, margin, -margin))
    small = NEGLIGIBLE * abs(shown(other.loss)) if negligible is None else negligible
    finding = GAIN if low > 0 and gain > small else LOSS if high < 0 and gain < -small else UNCLEAR
    gains = other.scores.by_client - chosen.scores.by_client
    counts = {"clients_gain": int(np.sum(gains > 0)), "clients_lose": int(np.sum(gains < 0))}
    return {"finding": finding, "score": shown(other.loss), "gain": gain, "low": low, "high": high, **counts}


@dataclass(frozen=True)
class Choice:
    """What a search ends with. Without tuning, nothing was tried and there are no baselines."""

    lams: Lams
    final: Training
    scored: Candidate  # on what nothing was chosen on, as the baselines are
    baselines: dict[str, Candidate]
    against: dict[str, dict[str, Any]]  # the comparison with each baseline
    tried: Mapping[Lams, Candidate]

    @property
    def doubted(self) -> list[str]:
        """The baselines whose training may have fallen short."""
        return [name for name in self.against if self.baselines[name].short and self.baselines[name] is not self.scored]


def of_choice(choice: Choice, scoring: Scoring, how: str, learned: str, remarks: Sequence[str]) -> dict[str, Any]:
    """`how` says how λ came about, as in "as given". If it was learned, `learned` describes the clients."""
    final, scores, models = choice.final, choice.scored.scores, f"The models at {choice.lams}, {how},"
    if scores.total:
        details = [" ".join([models, scoring.sentence(scores), *_beside(choice, scoring)])]
    else:
        details = [f"{models} have no score, since nothing was held out."]
        if math.isfinite(final.objective):
            change = f"The objective went from {final.first_objective:.6g} to {final.objective:.6g}"
            details.append(f"{change}, as a mean over clients, estimated from the training values.")
    details += [_against(name, comparison, scoring.unit == ROWS) for name, comparison in choice.against.items()]
    details += [
        f"The baseline, {NAMES[name]}, may have fallen short, so it may score otherwise." for name in choice.doubted
    ]

    if choice.against:
        headline = _headline(choice.against)
    elif choice.tried:
        headline = "No rows were held out, so there is no score. For a verdict, hold some out with --holdout."
    elif learned:
        headline = f"λ was learned. {learned}"
    else:
        needs = " with validation losses" if scoring.unit == CALLS else ""
        headline = f"λ was given. To learn whether personalization pays, run tune{needs}."
    return worded(headline, *details, *remarks) | {"against": choice.against or None}


def worded(headline: str, *details: str) -> dict[str, Any]:
    """The `verdict` of summary.json."""
    return {"headline": headline, "details": list(details), "text": " ".join((headline, *details)), "against": None}


def _beside(choice: Choice, scoring: Scoring) -> Iterator[str]:
    """A table's baseline and AUC, the start's score if it was taken, and a module's accuracies."""
    if math.isfinite(mean := choice.scored.scores.baseline):
        yield f"Predicting the mean scores {scoring.shown(mean):.4g} over rows."
    if math.isfinite(auc := choice.scored.scores.auc):
        yield f"The models' AUC is {auc:.3f}."
    others = {NAMES[name]: baseline.scores for name, baseline in choice.baselines.items()}
    if (start := choice.scored.start).total:
        others["the start"] = start
        yield f"The start has {start.over_clients:.4g}."
    if scoring.classes and scoring.unit == EXAMPLES:
        theirs = "".join(f"; {name} has {np.nanmean(one.accuracies):.1%}" for name, one in others.items() if one.total)
        yield f"Their accuracy is {np.nanmean(choice.scored.scores.accuracies):.1%}{theirs}."


def _headline(against: dict[str, dict[str, Any]]) -> str:
    alone, shared = against[ALONE]["finding"], against[SHARED]["finding"]
    if alone == shared == GAIN:
        headline = "Personalization was worth it: it beats both training alone and one shared model."
    elif shared == GAIN:
        headline = "Personal models beat one shared model, but show no clear gain over training alone."
    elif alone == GAIN:
        headline = "Learning together beats training alone, but personal models show no clear gain over a shared one."
    else:
        headline = "There is no clear gain from personalization, over training alone or over one shared model."
    if better := [NAMES[name] for name, comparison in against.items() if comparison["finding"] == LOSS]:
        headline += f" {' and '.join(better).capitalize()} even scored better."
    return headline


def edge_warning(lam: float, tried: Collection[float]) -> list[str]:
    """For a chosen λ beyond which nothing was tried, though something could have been."""
    if len(set(tried)) < 2 or lam in (0, math.inf) or min(tried) < lam < max(tried):
        return []
    edge, beyond = ("smallest", "smaller") if lam == min(tried) else ("largest", "larger")
    return [f"{Lams(lam)} is the {edge} that was tried. A {beyond} one in --lams may do better."]


def baseline_warnings(choice: Choice) -> list[str]:
    """A gain over a baseline whose training fell short may be the optimizer's doing."""
    return [
        f"The baseline, {NAMES[name]}, may have fallen short, and so the gain over it may be less. Raise the budget."
        for name in choice.doubted
        if choice.against[name]["finding"] == GAIN
    ]


def mean_warning(scores: Scores, scoring: Scoring) -> list[str]:
    """For models that lose to predicting the training rows' mean."""
    if not scores.over_rows > scores.baseline:
        return []
    own, mean = scoring.shown(scores.over_rows), scoring.shown(scores.baseline)
    return [
        f"The models score {'worse' if scores.clearly_worse else 'no better'} than predicting the training rows' mean: "
        f"a held-out {scoring.name} of {own:.4g} against {mean:.4g}. If they overfit, raise --lam or --ridge, or "
        "--drop features. Otherwise add features that say more about the target."
    ]


def _against(name: str, comparison: dict[str, Any], relative: bool) -> str:
    """`relative` words gains as shares of the baseline's score."""
    score, gain, lose = comparison["score"], comparison["clients_gain"], comparison["clients_lose"]
    opening = f"Against {NAMES[name]} ({score:.4g}):"
    if comparison["gain"] == 0 and not gain + lose:
        return f"{opening} no clear gain, since the chosen models score exactly the same."

    def amount(key: str) -> str:
        return f"{comparison[key] / score:+.1%}" if relative and score > 0 else f"{comparison[key]:+.3g}"

    finding = {GAIN: "a clear gain", LOSS: "a clear loss", UNCLEAR: UNCLEAR}[comparison["finding"]]
    interval = f"95% interval {amount('low')} to {amount('high')}"
    if not 0 < (width := comparison["high"] - comparison["low"]) < math.inf:
        interval = "the scores have no noise" if width == 0 else "too few scores for an interval"
    counts = (
        f"{gain:,} {'client gains' if gain == 1 else 'clients gain'} and {lose:,} {'loses' if lose == 1 else 'lose'}"
    )
    return f"{opening} {finding}, {amount('gain')} ({interval}); {counts}."
