"""After training: the models against their start, on the same training examples.

A round's values come from other batches than the start's, so a slow rise can hide in their noise. Here it can't.
"""

from dataclasses import replace

import numpy as np

from fl_opzo.methods.diagnosis import Cause
from fl_opzo.methods.training import NO_SIGNAL, Training
from fl_opzo.solvers.messages import Reply, Score
from fl_opzo.tasks import verdict
from fl_opzo.tasks.modules import scores
from fl_opzo.tasks.modules.records import CHECKING_PASSES, SAMPLE, SCORES

_LEAST, _BUDGET_FOR_A_PASS, _MOST = 2, 100, 16  # passes, for each of the two
_NEXT_TO_NOTHING = 0.01  # of the loss
_CHANCE = (
    0.05  # likewise. A smaller gain on examples that were trained on must be clear, or it may be a loss on others.
)


def passes(budget: int, spare: int) -> int:
    """Those that it takes, of a budget of which so many aren't needed for anything else."""
    each = min(max(_LEAST, budget // _BUDGET_FOR_A_PASS), _MOST, (spare - CHECKING_PASSES) // 2)
    return 2 * each + CHECKING_PASSES if each > 0 else 0


def requests(training: Training, count: int) -> list[Score]:
    each = (count - CHECKING_PASSES) // 2
    return [
        Score.at(training.models, SCORES | {"unfaithful": ()}, each + CHECKING_PASSES, SAMPLE),
        Score.at(training.problem.origins.copy(), SCORES, each, SAMPLE),
    ]


def audited(training: Training, count: int, replies: list[Reply], *, gradients: bool) -> Training:
    """Models that show no gain over the start are put back there."""
    problem, warnings = training.problem, training.warnings
    after, before = (scores.candidate(reply, problem.clients) for reply in replies)
    if after.scores["unfaithful"].any():
        warnings = (_UNFAITHFUL, *warnings)
    training = replace(training, spent=training.spent + count, warnings=warnings)
    gains = scores.by_client(before.scores, "loss") - scores.by_client(after.scores, "loss")
    if training.stop_reason == NO_SIGNAL or np.isnan(gains).all():
        return training
    gain, size = float(np.nanmean(gains)), abs(before.loss)
    clear = scores.compare(after, before)["finding"] == verdict.GAIN
    if problem.penalty.separable and ((gains > _CHANCE * size).any()):  # each client stands for itself
        harmed, worth = gains < 0, True
    else:
        harmed = np.full(problem.clients, not clear and gain < _CHANCE * size)
        worth = clear and gain > _NEXT_TO_NOTHING * size
    models = np.where(harmed[:, None], problem.origins, training.models)
    if worth:
        return replace(training, models=models)
    at_start = np.array_equal(models, problem.origins)
    seen = f"on {before.scores['examples'].sum():,.0f} training examples the loss went from {before.loss:.4g}"
    seen = (
        "the steps diverged" if training.cause == Cause.DIVERGED and not gains.any() else f"{seen} to {after.loss:.4g}"
    )
    remedy = "Unless the start is already the best, " + (
        "raise the budget or the batch size"
        if gradients
        else "use gradients=True: forward passes teach a large model, such as a language model, very little"
    )
    text = (
        f"Training gained next to nothing, and may have fallen short: {seen}{', so the start is returned' * at_start}."
    )
    others = [one for one in warnings if "fallen short" not in one]
    objective = training.first_objective if at_start else training.objective
    return replace(
        training, models=models, objective=objective, cause=Cause.NO_GAIN, warnings=(f"{text} {remedy}.", *others)
    )


_UNFAITHFUL = (
    "The scores may not be those of the returned models: a fresh copy with the trained weights gives other outputs "
    "than training saw. The model keeps something between calls. Compute that anew in every call."
)
