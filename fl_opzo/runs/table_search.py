"""The search for a table's two λs, by cross-validation within each client's training rows."""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from fl_opzo.methods.training import Training
from fl_opzo.runs.session import Job, Session
from fl_opzo.runs.table_scores import mean_by_client, scoring, sums_of
from fl_opzo.settings.options import Settings
from fl_opzo.sites.folds import FOLDS
from fl_opzo.sites.tables import LOSS, ROWS, TableSetup

Pair = tuple[float, float]  # λ of the slopes, and of the intercept

LAMS = (0.0, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, math.inf)


def search(
    session: Session, settings: Settings, setup: TableSetup, training: Callable[[Pair, int], Training]
) -> dict[Pair, float]:
    """The mean validation loss of each pair tried.

    First come equal λs, and the most shared slopes with each intercept λ: a statistician's random intercept. Then the
    slopes' λ varies around the best intercept λ. The candidates of each pass share their rounds.
    """
    lams = settings.lams or tuple(lam for lam in LAMS if math.isfinite(lam) or not settings.graph)
    losses: dict[Pair, float] = {}

    def validate(trainings: Sequence[Training]) -> list[float]:
        clients = len(session.state.identity.clients)
        requests = [scoring([one.models for one in trainings[fold::FOLDS]], fold) for fold in range(FOLDS)]
        sums = np.sum([sums_of(reply, clients) for reply in session.ask(setup, requests)], axis=0)
        if settings.weight == "clients":
            return [float(np.nanmean(mean_by_client(one, LOSS))) for one in sums.swapaxes(0, 1)]
        return [float(one[:, LOSS].sum() / one[:, ROWS].sum()) for one in sums.swapaxes(0, 1)]

    def attempt(name: str, pairs: Iterable[Pair]) -> None:
        new = sorted(set(pairs) - losses.keys())
        jobs = [Job(training(pair, fold), pair[0], "search", pair[1]) for pair in new for fold in range(FOLDS)]
        if jobs:
            title = f"Trying {len(new)} λs on {FOLDS} folds"
            losses.update(zip(new, session.train(name, title, setup, jobs, validate), strict=True))

    if settings.lam_intercept is not None:
        attempt("search", ((lam, settings.lam_intercept) for lam in lams))
    else:
        attempt("search", (pair for lam in lams for pair in ((lam, lam), (lams[-1], lam))))
        slopes, intercept = best(losses)
        around = [(slopes, lam) for lam in lams if lam < slopes]
        attempt("search-around", [*((lam, intercept) for lam in lams if lam > intercept), *around])
    return losses


def best(losses: dict[Pair, float]) -> Pair:
    """The least validation loss. Of equals, the larger λs."""
    return min(losses, key=lambda pair: (losses[pair], -pair[0], -pair[1]))
