"""The λ path for functions, for four times the budget: both ends in full, and the λs between for twice the budget.

Each λ between starts from its smaller neighbour, and gets a part of the budget. Only the best of them gets the rest.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from fl_opzo.methods import starting
from fl_opzo.methods.training import CALLBACK, Training
from fl_opzo.problem.problem import Problem
from fl_opzo.settings.lams import Lams
from fl_opzo.tasks.functions import scores
from fl_opzo.tasks.scores import Candidate
from fl_opzo.tasks.search import Pass

NO_PULL, FULL_PULL = Lams(0.0), Lams(math.inf)
USUAL_LAMS = (0.01, 0.03, 0.1, 0.3, 1, 3, 10)  # in units of the losses' curvature
BUDGETS = 4
_UNDERTRAINING = 2  # over the shortfall that was seen
_OWN_ERROR = 1e-3  # of the optimizer, as a share of the decrease, or of the scores where a poor start inflates that


def passes(tried: Mapping[Lams, Candidate], given: Sequence[float], plan: Callable[[Lams], Training]) -> Iterator[Pass]:
    yield Pass("ends", "Training alone, and one shared model", (NO_PULL, FULL_PULL))
    between, earlier = _between(tried, given), NO_PULL
    parts, curvature = max(len(between) - 1, 1), _curvature(trained(tried, NO_PULL))
    for number, lams in enumerate(between, 1):
        if _stopped(tried):
            return
        # On parabolas, a model's distance from the shared one is in proportion to 1/(curvature + λ).
        neighbour, shared, whole = trained(tried, earlier), trained(tried, FULL_PULL).models, plan(lams)
        models = shared + (neighbour.models - shared) * (curvature + earlier.lam) / (curvature + lams.lam)
        rounds = _half(whole.problem.rounds) if parts > 1 else whole.problem.rounds
        training = starting.warm_started(whole, neighbour, models, whole.problem.budget // parts, rounds)
        yield Pass(f"path-{number}", f"Trying {lams}, {number} of {len(between)}", (lams,), (training,))
        earlier = lams
    if not between or _stopped(tried):
        return
    best = scores.choose({lams: tried[lams] for lams in between}, negligible(tried))
    if trained(tried, best).problem.budget < trained(tried, NO_PULL).problem.budget:
        whole = plan(best)
        training = starting.extended(whole, trained(tried, best), _half(whole.problem.rounds))
        yield Pass("path-best", f"Training at {best}", (best,), (training,))


def scorings(given: Sequence[float]) -> int:
    """How often a validation loss is scored: for each λ, for the best again, and for the verdict's three."""
    between = sum(0 < lam < math.inf for lam in given) if given else len(USUAL_LAMS)
    return 2 + between + (between > 2) + 3


def in_full(tried: Mapping[Lams, Candidate]) -> dict[Lams, Candidate]:
    """The candidates that had the largest budget, and so can be compared fairly."""
    most = max(trained(tried, lams).problem.budget for lams in tried)
    return {lams: one for lams, one in tried.items() if trained(tried, lams).problem.budget == most}


def trained(tried: Mapping[Lams, Candidate], lams: Lams) -> Training:
    training = tried[lams].training
    assert training is not None
    return training


def negligible(tried: Mapping[Lams, Candidate]) -> float:
    """A difference of scores that the optimizer's own error could explain."""
    alone = trained(tried, NO_PULL)
    decrease = max(float(np.nan_to_num(alone.first_objective - alone.objective)), 0.0)
    # Where the least loss is 0, the scores are that error and nothing else.
    left = max(alone.excess, trained(tried, FULL_PULL).excess, Problem.tolerance**2 * decrease)
    return min(_OWN_ERROR * decrease, max(left, *(_OWN_ERROR * abs(one.loss) for one in tried.values())))


def undertraining(tried: Mapping[Lams, Candidate]) -> float:
    """What the baselines may lack for having had less work than the λs that went on from them.

    Training alone has the least training loss, so another λ that beats it there shows how far it fell short, at least.
    """
    losses = {lams: float(trained(tried, lams).values.mean()) for lams in in_full(tried)}
    return _UNDERTRAINING * (losses[NO_PULL] - min(losses.values()))


def _between(tried: Mapping[Lams, Candidate], given: Sequence[float]) -> list[Lams]:
    unit = 10.0 ** round(math.log10(_curvature(trained(tried, NO_PULL))))
    return [Lams(lam) for lam in given or [float(f"{lam * unit:.1g}") for lam in USUAL_LAMS] if 0 < lam < math.inf]


def _curvature(alone: Training) -> float:
    """2·decrease/distance², which is a parabola's."""
    scale = 1.0 if alone.problem.scale is None else alone.problem.scale
    squared = float(np.mean(np.sum(((alone.models - alone.problem.origins) / scale) ** 2, axis=1)))
    decrease = alone.first_objective - alone.objective
    return 2 * decrease / squared if decrease > 0 and squared > 0 else 1.0


def _half(rounds: int | None) -> int | None:
    return rounds and max(rounds // 2, 1)


def _stopped(tried: Mapping[Lams, Candidate]) -> bool:
    return any(trained(tried, lams).stop_reason == CALLBACK for lams in tried)
