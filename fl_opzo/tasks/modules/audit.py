"""After training: the models against their start, on the same training examples.

A round's values come from other batches than the start's, so a slow rise can hide in their noise. Here it can't.
"""

import math
from dataclasses import replace

import numpy as np

from fl_opzo.arrays import Ints, with_rows
from fl_opzo.methods.diagnosis import Cause, fell_short, more_work
from fl_opzo.methods.route import OWN
from fl_opzo.methods.training import Training
from fl_opzo.solvers.messages import Reply, Score
from fl_opzo.tasks import verdict
from fl_opzo.tasks.modules import scores
from fl_opzo.tasks.modules.records import CHECKING_PASSES, SAMPLE, SCORES
from fl_opzo.tasks.scores import Candidate, Scores

_LEAST, _BUDGET_FOR_A_PASS, _MOST = 2, 100, 16  # passes, for the trained models and again for the start
_ENOUGH_CLIENTS = 30
_NEXT_TO_NOTHING = 0.01  # of the loss
_LATE = 0.15  # the share of the whole gain that the budget's second half may make, in which the steps fall to nothing
_CHANCE = 0.05  # of the loss. A smaller gain must be significant, since it is measured on the training examples.


def passes(budget: int, spare: int) -> int:
    """The passes that the audit takes. `spare` is the part of the budget that nothing else needs."""
    each = min(max(_LEAST, budget // _BUDGET_FOR_A_PASS), _MOST, (spare - CHECKING_PASSES) // 2)
    return 2 * each + CHECKING_PASSES if each > 0 else 0


def requests(training: Training, count: int, clients: Ints) -> list[Score]:
    each = (count - CHECKING_PASSES) // 2
    after = Score.at(training.models_of(clients), SCORES | {"unfaithful": ()}, each + CHECKING_PASSES, SAMPLE)
    before = Score.at(training.origins_of(clients), SCORES, each, SAMPLE)
    return [replace(request, clients=clients) for request in (after, before)]


def audited(training: Training, count: int, clients: Ints, replies: list[Reply], *, gradients: bool) -> Training:
    """Models that show no gain over the start are put back there."""
    problem, warnings = training.problem, training.warnings
    after, before = (scores.candidate(reply, clients) for reply in replies)
    if replies[0].found["unfaithful"].any():
        warnings = (_UNFAITHFUL, *warnings)
    training = replace(
        training, spent=with_rows(training.spent, clients, training.spent[clients] + count), warnings=warnings
    )
    gain, finding = (before.loss - after.loss) / abs(before.loss or 1.0), scores.compare(after, before)["finding"]
    # A few examples can't refute a gain that all the rounds have shown, unless they are clear.
    refuted = finding == verdict.LOSS and not problem.penalty.separable
    if (
        math.isnan(gain)
        or training.route.solver == OWN
        or not (refuted or training.cause in (Cause.NO_GAIN, Cause.DIVERGED))
    ):
        return training
    if gain > (_NEXT_TO_NOTHING if finding == verdict.GAIN else _CHANCE):
        noisy = fell_short("its gain is small beside the batches' noise", "Raise the budget or the batch size")
        return training if training.cause == Cause.DIVERGED else replace(training, shortfall=noisy)
    seen = f"on {before.scores.total:,} training examples the loss went from {before.loss:.4g}"
    seen = "the steps diverged" if np.array_equal(training.models, problem.origins) else f"{seen} to {after.loss:.4g}"
    text = (
        f"Training gained next to nothing, and may have fallen short: {seen}, so the start is returned. Unless that is "
        "already the best, raise the budget or the batch size."
    )
    if not gradients:
        text += " For a large model, such as a language model, use gradients=True: forward passes teach it very little."
    return replace(training.back_at_start(), cause=Cause.NO_GAIN, shortfall=text)


def judged(training: Training, scored: Candidate, start: Candidate) -> Training:
    """A network's training loss falls for ever. So it has fallen short only if its held-out loss was clearly falling.

    Without held-out examples, the training loss must have fallen by as large a share.
    """
    if training.cause not in (Cause.NONE, Cause.STILL_GAINING):
        return training
    glanced = int(training.halfway[0].any(axis=1).sum()) if training.halfway.size else 0
    if training.crowd and glanced < min(_ENOUGH_CLIENTS, len(scored.scores.counts) or 1):
        return training  # a few clients' losses also fall by their own turns, and cohorts' differ by chance
    if scored.scores.total and glanced >= min(_ENOUGH_CLIENTS, int(scored.scores.counts.any(axis=1).sum())):
        earlier = Scores.of(len(scored.scores.counts), np.arange(len(scored.scores.counts)), *training.halfway)
        halfway, both = Candidate(earlier.over_clients, earlier), earlier.counts > 0
        later = replace(scored.scores, counts=both * scored.scores.counts, losses=both * scored.scores.losses)
        gain, scored = abs(start.loss - scored.loss), Candidate(later.over_clients, later)
        clear = scores.compare(scored, halfway)["finding"] == verdict.GAIN
        rising = clear and halfway.loss - scored.loss > _LATE * gain
        seen = f"its held-out loss was still falling, from {halfway.loss:.3g} halfway to {scored.loss:.3g}"
    else:
        rising = bool(training.cause) and training.excess > _LATE * (training.first_objective - training.objective)
        seen = "its training loss was still falling fast"
    if not rising:
        return replace(training, cause=Cause.NONE, shortfall="")
    return replace(
        training,
        cause=Cause.STILL_GAINING,
        shortfall=fell_short(seen, more_work(training.problem) if training.crowd else "Raise the budget"),
    )


_UNFAITHFUL = (
    "The scores may not be those of the returned models: a fresh copy with the trained weights gives other outputs "
    "than training saw. The model keeps something between calls. Compute that anew in every call."
)
