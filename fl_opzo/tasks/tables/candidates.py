"""The candidates for a table's λs, which are cross-validated within each client's training rows."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, product

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.data import Schema
from fl_opzo.errors import InputError
from fl_opzo.problem.graphs import Graph
from fl_opzo.settings.lams import Lams, with_intercept
from fl_opzo.settings.options import Settings
from fl_opzo.tasks.scores import Candidate, Scores
from fl_opzo.tasks.search import Pass
from fl_opzo.tasks.tables.folds import FOLDS

COARSE = (0.0, 0.01, 0.1, 1.0, 10.0, math.inf)
FINE = (0.0, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, math.inf)
TOLERANCE = 1e-4  # a candidate's relative gap

_NEAR, _FAR = 5, (25, 1000)  # factors on learned λs
_CHANCE = 1  # standard errors of a gain over them
LEAST_ROWS = 10
_CANDIDATE_PART = 8  # a candidate gets an eighth of the budget, or so many evaluations for each parameter:
_EVALUATIONS_A_PARAMETER = 300
_PARAMETERS_AT_ONCE = 4_000_000  # of all clients, candidates and folds; the server holds about 15 numbers for each


def passes(tried: Mapping[Lams, Candidate], settings: Settings, parameters: int, unit: float) -> Iterator[Pass]:
    """Pairs of λs, for the slopes and the intercept. `parameters` counts those of all clients.

    1. On the coarse grid: equal λs, and the most shared slopes with each intercept λ, which is a random intercept.
    2. On the coarse grid: each λ varied, with the other held at the best so far.
    3. On the fine grid: the neighbours of the best so far.
    """
    coarse, fine = (settings.lams or _grid(lams, settings, unit) for lams in (COARSE, FINE))
    own_coarse, own_fine = (coarse, fine) if settings.lam_intercept is None else ((settings.lam_intercept,),) * 2

    def attempt(number: int, *pairs: Iterable[tuple[float, float | None]]) -> Iterator[Pass]:
        return _in_parts(
            number, 3, sorted({with_intercept(*pair) for pair in chain(*pairs)} - tried.keys()), parameters
        )

    yield from attempt(1, product(coarse, [settings.lam_intercept]), product(coarse[-1:], own_coarse))
    lams = best(tried)
    yield from attempt(2, product(coarse, [lams.of("intercept")]), product([lams.lam], own_coarse))
    lams = best(tried)
    yield from attempt(3, product(_around(lams.lam, fine), _around(lams.of("intercept"), own_fine)))


def passes_about(learned: Lams, tried: Mapping[Lams, Candidate], parameters: int) -> Iterator[Pass]:
    """The learned λs, with a weaker and a stronger pull. If one of those is better, the search goes on that way."""
    yield from _in_parts(1, 2, [learned.times(factor) for factor in (1 / _NEAR, 1, _NEAR)], parameters)
    if (found := best_about(learned, tried)) != learned:
        yield from _in_parts(2, 2, [learned.times(far if found > learned else 1 / far) for far in _FAR], parameters)


def best_about(learned: Lams, tried: Mapping[Lams, Candidate]) -> Lams:
    """The learned λs, unless the best are better by more than chance, over the clients and folds."""
    found = best(tried)
    gains = _by_fold_and_client(tried[learned].scores) - _by_fold_and_client(tried[found].scores)
    return found if gains.sum() > _CHANCE * math.sqrt(gains.size) * gains.std(ddof=1) else learned


def _by_fold_and_client(scores: Scores) -> Floats:
    return np.asarray(scores.losses.T[scores.counts.T > 0])


def _in_parts(number: int, count: int, new: Sequence[Lams], parameters: int) -> Iterator[Pass]:
    at_once = max(1, _PARAMETERS_AT_ONCE // (parameters * FOLDS))
    for first in range(0, len(new), at_once):
        some = new[first : first + at_once]
        title = f"Pass {number} of {count}: {len(some)} {'candidates' if len(some) > 1 else 'candidate'}, {FOLDS} folds"
        yield Pass(f"search-{number}-{first}", title, some)


def best(tried: Mapping[Lams, Candidate]) -> Lams:
    """The least validation loss. Of equals, the larger λs."""
    return min(sorted(tried, reverse=True), key=lambda lams: tried[lams].loss)


def for_candidates(settings: Settings, parameters: int) -> Settings:
    """Candidates need only be told apart.

    Where noise or a limit on rounds decides how good the final models get, the candidates must meet the same.
    """
    if settings.batch or settings.rounds or settings.graph or settings.centres:
        return settings
    return replace(settings, budget=candidate_budget(settings.budget, parameters))


def candidate_budget(budget: int, parameters: int) -> int:
    return min(budget, max(budget // _CANDIDATE_PART, _EVALUATIONS_A_PARAMETER * parameters))


def unit_on(graph: Graph | None, clients: int) -> float:
    """The power of ten by which λ must shrink, since a client is pulled by each of its edges."""
    if graph is None:
        return 1.0
    degree = 2 * float(graph.weights.sum()) / clients if len(graph.edges) else clients
    return 10.0 ** -round(math.log10(degree))


def spare_rows(schema: Schema, settings: Settings) -> int:
    """Those that can be validated on."""
    rows = schema.training_rows
    return int((rows // 2).sum() if settings.time else rows[rows > 1].sum())


def require_rows_to_validate(schema: Schema, settings: Settings) -> None:
    if len(schema.clients) == 1:
        raise InputError(
            "There is one client, so λ has nothing to join. Name the client column with --client, or use fit."
        )
    if (spare := spare_rows(schema, settings)) < LEAST_ROWS:
        raise InputError(
            f"Too few rows to validate: {spare} can be set aside, and tuning needs {LEAST_ROWS}. A client "
            "needs two training rows to spare one. Add rows, lower --holdout, or use fit with a λ of your own."
        )


def _grid(lams: Sequence[float], settings: Settings, unit: float) -> tuple[float, ...]:
    return tuple(
        float(f"{lam * unit:.1g}") for lam in lams if math.isfinite(lam) or not (settings.graph or settings.centres)
    )


def _around(lam: float, grid: Sequence[float]) -> Sequence[float]:
    place = grid.index(lam)
    return grid[max(place - 1, 0) : place + 2]
