"""`minimize` and `tune` on functions and programs."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.errors import InputError, RunError, listing
from fl_opzo.methods import starting
from fl_opzo.methods.route import Plan
from fl_opzo.methods.training import Training
from fl_opzo.problem.penalty import Penalty
from fl_opzo.problem.problem import ALL_ROWS, Meaning
from fl_opzo.records import Columns
from fl_opzo.settings.lams import Lams
from fl_opzo.settings.options import Settings
from fl_opzo.solvers.messages import REPEATS, Score, Survey
from fl_opzo.solvers.surrogate.grid import Grid
from fl_opzo.tasks import population
from fl_opzo.tasks.base import Outcome, Roster, Steps, scored_in_round
from fl_opzo.tasks.functions import learning, path, scores
from fl_opzo.tasks.functions.problem_file import open_problem
from fl_opzo.tasks.functions.site import FunctionsDescription, FunctionSetup, FunctionSite
from fl_opzo.tasks.functions.space import Space, log_advice
from fl_opzo.tasks.scores import CALLS, Candidate, Scoring
from fl_opzo.tasks.search import Pass, SearchTask
from fl_opzo.tasks.verdict import Choice

_TIMING_CALLS = 6
_FRESH = 0  # the fold whose seeds nothing was chosen on
_LEAST_SCORING_CALLS, _MOST_SCORING_CALLS = 2, 1000


class FunctionTask(SearchTask):
    kind = FunctionSite.task
    Description = FunctionsDescription
    scoring = Scoring("validation loss", CALLS, "fresh")
    by_hand = False  # it is a study's

    def __init__(self, settings: Settings, space: Space, validated: Sequence[str], names: Sequence[str] = ()) -> None:
        """Parameters have `names` in a problem file, whose losses are timed before the run."""
        self.settings, self._space, self._names = settings, space, tuple(names)
        self.setup = FunctionSetup(space.coordinates, settings.paired, settings.seed, settings.noise)
        if self.by_hand and (settings.noise or settings.local):
            raise InputError("A study is told its values, so it takes no noise and no local step. Leave them out.")
        self._validated = np.flatnonzero(np.isin(space.clients, list(validated)))
        if settings.paired and "seed" in names:
            raise InputError("The parameter 'seed' has the name under which paired calls get theirs. Rename it.")
        lacking = [name for name in space.clients if name not in set(validated)] if settings.tuning else []
        if lacking:
            raise InputError(
                f"λ can't be chosen without validation losses, and {listing(lacking)} have none. The training loss "
                "always prefers λ = 0 once the optimizer has converged. Give each client a second loss on cases that "
                "training doesn't see, or choose λ yourself."
            )
        if settings.learning:
            population.require_several(len(space.clients))
        self.training(self.lams(1.0 if settings.tuning else None))  # refuses a budget that is too small

    @staticmethod
    def open(settings: Settings) -> FunctionSite:
        return open_problem(Path(settings.problem or ""))

    @classmethod
    def merge(cls, settings: Settings, roster: Roster, basis: Columns | None) -> Self:
        sites = roster.descriptions
        first = sites[0].parameters
        if first is None or not all(site.parameters and site.parameters.same_as(first) for site in sites):
            raise InputError("The nodes' problem files differ in [parameters]. Give all of them the same table.")
        if len({site.paired for site in sites}) > 1:
            raise InputError("Only some of the nodes' problem files have paired = true. Give it to all or to none.")
        settings = replace(settings, paired=settings.paired or sites[0].paired)
        meaning = Meaning.joined(site.meaning for site in sites)
        space = Space.of(roster.clients, first.start, first.domain, first.scale, settings.graph, meaning)
        return cls(settings, space, [name for site in sites for name in site.validated], first.names)

    def survey(self, notice: Callable[[str], None]) -> Steps[int]:
        """Call each loss at the start, and say how long the run will take."""
        if not self._names or self.by_hand:
            return 0
        settings, start = self.settings, np.tile(self._space.start, (len(self._space.clients), 1))
        [reply] = yield [Survey.at(start, {"seconds": ()}, _TIMING_CALLS)]
        seconds, models = reply.found["seconds"], path.BUDGETS + 1 if settings.tuning else 1
        total = max(seconds.max(), seconds.sum() / (settings.workers or settings.nodes or 1)) * settings.budget * models
        notice(
            f"A call takes about {seconds.mean():.2g} s, so the run will take about {_duration(total)}. "
            "A smaller --budget or more --workers shorten it."
        )
        return int(reply.evaluations.max())

    def lams(self, lam: float | None = None) -> Lams:
        if lam is not None:
            return Lams(lam)
        if self.settings.each_lam:
            return Lams.by_parameter(self.settings.each_lam, self._columns)
        return Lams(0.0, learned=True) if self.settings.learning else Lams(self.settings.fixed_lam)

    def training(self, lams: Lams, fold: int = ALL_ROWS) -> Training:
        space = self._space
        reserve = learning.reserve(self._budget, space.start.size) if lams.learned and space.meaning.declared else 0
        settings = replace(self.settings, budget=self._budget - reserve)
        lam = np.full(space.start.size, lams.each or lams.lam) / (1.0 if space.scale is None else space.scale**2)
        penalty, box = Penalty(lam, space.graph, own_centres=self.centres(space.clients)), space.coordinates.box
        grid = Grid(np.full(lam.size, box.integer), np.full(lam.size, box.log)) if box else None
        where: dict[str, Any] = {"domain": space.domain, "scale": space.scale, "starts": space.starts}
        where["learning"] = space.meaning if lams.learned else None
        plan = Plan(settings, self.kind, space.clients, grid=grid, by_hand=self.by_hand)
        try:
            return starting.begin(plan, space.start, penalty, **where)
        except InputError as error:
            if not self.survey_calls:  # the same plan was accepted before the survey
                raise
            raise InputError(f"{error} Add {self.survey_calls} for the calls that timed the losses.") from None

    def candidates(self, tried: Mapping[Lams, Candidate]) -> Iterator[Pass]:
        return path.passes(tried, self.settings.lams, self.training)

    def validate(self, trainings: Sequence[Training], fold: int = ALL_ROWS) -> Steps[list[Candidate]]:
        replies = yield [Score.at(training.models, REPEATS, self._scoring_calls, fold) for training in trainings]
        for reply in replies:
            scored = set(reply.clients[reply.found["calls"] > 0].tolist())
            if unscored := [name for m, name in enumerate(self._space.clients) if m not in scored]:
                cause = reply.causes.get(unscored[0], "it is absent")
                raise RunError(f"Client {unscored[0]!r}: its validation loss gave no value: {cause}")
        return [scores.candidate(reply, len(self._space.clients)) for reply in replies]

    def choose(self, tried: Mapping[Lams, Candidate]) -> Lams:
        return scores.choose(path.in_full(self._eligible(tried)), path.negligible(tried))

    def path(self, tried: Mapping[Lams, Candidate]) -> dict[Lams, dict[str, float]]:
        return {
            lams: {"validation_score": one.loss, "standard_error": scores.standard_error(one.scores)}
            for lams, one in self._eligible(tried).items()
        }

    def test(self, trainings: Sequence[Training]) -> Steps[list[Candidate]]:
        """Fresh calls of the same validation losses."""
        if self.settings.learning and trainings[0].stop_reason:
            return [Candidate(training=(yield from learning.concluded(trainings[0], self._budget)))]
        return (yield from self.validate(trainings, _FRESH)) if self.settings.tuning else [Candidate()]

    def compare(self, chosen: Candidate, other: Candidate, tried: Mapping[Lams, Candidate]) -> dict[str, Any]:
        return scores.compare(chosen, other, max(path.negligible(tried), path.undertraining(tried)))

    def evaluate(self, training: Training) -> Steps[dict[str, float]]:
        """One call of each validation loss that there is."""
        clients = scored_in_round(self._validated, self.settings.scored_share * len(self._validated), training)
        if not len(clients):
            return {}
        [reply] = yield [Score.at(training.models, REPEATS, 1).take(clients)]
        return self.scoring.metrics(scores.candidate(reply, len(self._space.clients)).scores)

    def shown(self, models: Floats) -> Floats:
        return self._space.coordinates.shown(models)

    def how_chosen(self, choice: Choice) -> str:
        least = min(one.loss for one in path.in_full(self._eligible(choice.tried)).values())
        if choice.tried[choice.lams].loss > least:
            return "chosen on earlier calls of the same losses, where another λ scored lower by no more than chance"
        return "chosen on earlier calls of the same losses"

    def export(self, choice: Choice) -> Outcome:
        final, names, space = choice.final, self._columns, self._space
        (learned, doubts), models = learning.shown(final, space, names), self.shown(final.models)
        return Outcome(
            final,
            float(np.median(learned.lam)) if learned else choice.lams.lam,
            names,
            models,
            by_client={"training_loss": final.values},
            warnings=(*log_advice(space.coordinates.box or space.domain, models, names), *doubts),
            population=learned,
            evaluations=self._evaluations([*(path.trained(choice.tried, lams) for lams in choice.tried), final]),
        )

    @property
    def _columns(self) -> tuple[str, ...]:
        return self._names or tuple(f"x{j}" for j in range(self._space.start.size))

    @property
    def _budget(self) -> int:
        return self.settings.budget - self.survey_calls

    @property
    def _scoring_calls(self) -> int:
        return max(_LEAST_SCORING_CALLS, min(_MOST_SCORING_CALLS, self._budget // path.scorings(self.settings.lams)))

    def _eligible(self, tried: Mapping[Lams, Candidate]) -> dict[Lams, Candidate]:
        """Both ends are always trained, as baselines, but may not be among the candidates."""
        given, finite = self.settings.lams, self._space.graph or self.settings.centres
        wanted = (lams for lams in tried if (lams.lam in given if given else math.isfinite(lams.lam) or not finite))
        return {lams: tried[lams] for lams in sorted(wanted) or tried}  # a callback may have left only the ends

    def _evaluations(self, trainings: Sequence[Training]) -> list[tuple[Floats, Floats]]:
        """Each client's points and values, if they are kept. Trainings that go on from others repeat those others'."""
        found = []
        for archives in zip(*filter(None, (training.archives for training in trainings)), strict=True):
            rows: Counter[bytes] = Counter()
            for archive in archives:
                rows |= Counter(row.tobytes() for row in np.column_stack(archive.evaluations))
            table = np.frombuffer(b"".join(rows.elements())).reshape(-1, self._space.start.size + 1)
            found.append((self._space.coordinates.shown(table[:, :-1]), table[:, -1]))
        return found


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"
