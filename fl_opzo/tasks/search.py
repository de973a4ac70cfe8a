"""The program of every task that is trained: try the candidates for λ, choose one, and compare it with the baselines.

With a given λ there are no candidates and no baselines, and so only one training.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.methods import starting
from fl_opzo.methods.training import Training
from fl_opzo.problem.problem import ALL_ROWS
from fl_opzo.records import Columns
from fl_opzo.settings.lams import Lams
from fl_opzo.tasks import population, verdict
from fl_opzo.tasks.base import Outcome, Steps, Task
from fl_opzo.tasks.scores import Candidate, Scores, Scoring
from fl_opzo.tasks.verdict import Choice

if TYPE_CHECKING:
    from fl_opzo.runs.journal import Journal

# The last step's name, and its name once the run was given more budget.
FINAL, EARLIER = "final", "earlier"
# The scores of several trainings in mid-run, whoever is absent.
Glancing = Callable[[Sequence[Training]], Steps[list[Scores]]]


@dataclass(frozen=True)
class Pass:
    """Candidates that share their rounds. A checkpoint knows them by the name, so other candidates need another."""

    name: str
    title: str
    lams: Sequence[Lams]
    trainings: Sequence[Training] = ()  # one for each, if they don't begin afresh


@dataclass(frozen=True)
class Job:
    """A training, and how the history names it."""

    training: Training
    lams: Lams
    stage: str  # search, final or baseline; or empty, for one that the history leaves out

    def lam_of(self, training: Training) -> float:
        """λ, or the median of those that the training has learned so far."""
        problem = training.problem
        if not self.lams.learned:
            return self.lams.lam
        return float(np.median(problem.penalty.lam * (1.0 if problem.scale is None else problem.scale**2)))


class SearchTask(Task):
    """Its models come from `Training`s, and its λ can be searched for."""

    folds: ClassVar[Sequence[int]] = (ALL_ROWS,)  # a candidate is trained once on each
    scoring: Scoring
    notices: Sequence[str] = ()
    glance: Glancing | None = None  # if the history has held-out scores
    final_metrics: tuple[Training, dict[str, float]] | None = None  # the result's training, and how it scored
    can_compare = True  # `test` has something to score on

    def program(self, journal: "Journal") -> Steps[Outcome]:
        for notice in self.notices:
            journal.observer.notice(notice)
        self.survey_calls = yield from journal.survey(self)

        tried = (yield from self._search(journal)) if self.settings.tuning else {}
        lams = self.choose(tried) if tried else self.lams()
        ends = {name: self.lams(lam) for name, lam in verdict.BASELINES.items() if tried and self.can_compare}
        finalists, refitted = yield from self._finalists(journal, list(dict.fromkeys([lams, *ends.values()])), tried)

        scored, baselines = finalists[lams], {name: finalists[end] for name, end in ends.items()}
        against = {name: self.compare(scored, one, tried) for name, one in baselines.items() if math.isfinite(one.loss)}
        final = refitted or scored.training or tried[lams].training
        assert final is not None
        outcome = self._outcome(Choice(lams, final, scored, baselines, against, tried))
        self.final_metrics = outcome.final, self.scoring.metrics(scored.scores)
        return outcome

    # What a task says of its trainings.

    def survey(self, notice: Callable[[str], None]) -> Steps[int]:
        """Look at the losses before any training. Returns the calls that it cost. It may add to `setup` and `basis`."""
        yield from ()
        return 0

    def surveyed(self, basis: Columns) -> None:
        """The survey is over, in this process or an earlier one, and left this basis."""

    @abstractmethod
    def lams(self, lam: float | None = None) -> Lams:
        """The given λs, or `lam` for every group."""

    @abstractmethod
    def training(self, lams: Lams, fold: int = ALL_ROWS) -> Training: ...

    def refit(self, lams: Lams) -> Training | None:
        """The final training, if it also has the examples that the chosen λs are scored on."""
        return None

    def usual_method(self) -> str | None:
        if not self.settings.traits.personal:
            return self.settings.method
        return self.training(self.lams(1.0)).route.method

    def centres(self, clients: Sequence[str]) -> Callable[[Floats], Floats] | None:
        """A Strategy's override of the mean, over these clients' models."""
        return self.settings.centres and partial(self.settings.centres, clients)

    # Of its search.

    @abstractmethod
    def candidates(self, tried: Mapping[Lams, Candidate]) -> Iterator[Pass]:
        """The passes of the search. `tried` gains each one's candidates before the next is asked for."""

    @abstractmethod
    def validate(self, trainings: Sequence[Training]) -> Steps[list[Candidate]]:
        """Score a pass, whose trainings come candidate by candidate, and then by fold."""

    @abstractmethod
    def choose(self, tried: Mapping[Lams, Candidate]) -> Lams: ...

    @abstractmethod
    def path(self, tried: Mapping[Lams, Candidate]) -> dict[Lams, dict[str, float]]:
        """The columns of path.csv between `lam` and `chosen`, for each candidate that could have been chosen."""

    # And of its result.

    @abstractmethod
    def test(self, trainings: Sequence[Training]) -> Steps[list[Candidate]]:
        """Score the chosen models, which come first, and the baselines. A `training` in the result replaces its own."""

    @abstractmethod
    def compare(self, chosen: Candidate, other: Candidate, tried: Mapping[Lams, Candidate]) -> dict[str, Any]:
        """See `verdict.compare`."""

    @abstractmethod
    def how_chosen(self, choice: Choice) -> str:
        """After a search: the verdict's words for how λ came about."""

    @abstractmethod
    def export(self, choice: Choice) -> Outcome:
        """The models in the user's units, and the task's own facts. The scores and the verdict are added to it."""

    def for_all(self, columns: dict[str, Any]) -> dict[str, Any]:
        """Columns of scores, with a row for every client."""
        return columns

    def _search(self, journal: "Journal") -> Steps[dict[Lams, Candidate]]:
        def validate(trainings: Sequence[Training]) -> Steps[Sequence[Candidate]]:
            """A candidate that was trained on all rows keeps its training, so that it needn't be trained again."""
            scored = yield from self.validate(trainings)
            if ALL_ROWS not in self.folds:
                return scored
            return [replace(one, training=training) for one, training in zip(scored, trainings, strict=True)]

        tried: dict[Lams, Candidate] = {}
        for pass_ in self.candidates(tried):
            each = list(product(pass_.lams, self.folds))
            trainings = pass_.trainings or [self.training(lams, fold) for lams, fold in each]
            jobs = [Job(training, lams, "search") for training, (lams, _) in zip(trainings, each, strict=True)]
            scored = yield from journal.step(pass_.name, pass_.title, jobs, validate)
            tried.update(zip(pass_.lams, scored, strict=True))
        return tried

    def _finalists(
        self, journal: "Journal", wanted: Sequence[Lams], tried: dict[Lams, Candidate]
    ) -> Steps[tuple[dict[Lams, Candidate], Training | None]]:
        """Train those that the search left no models of, and test all. The first of `wanted` is the chosen one.

        In a run that was given more budget, they all go on from where they stopped. A `refit` comes last, unscored.
        """
        trained = {lams: one.training for lams, one in tried.items() if one.training}
        earlier = journal.state.results.get(EARLIER, ())
        trained |= {lams: one.training for lams, one in zip(wanted, earlier, strict=False) if one.training}
        new = [lams for lams in wanted if earlier or lams not in trained]

        def begin(whole: Training, before: Training | None) -> Training:
            return starting.extended(whole, before, whole.problem.rounds) if before else whole

        def test(trainings: Sequence[Training]) -> Steps[Sequence[Candidate]]:
            fresh = dict(zip(new, trainings, strict=False))
            every = [(trained | fresh)[lams] for lams in wanted]
            scored = yield from self.test(every)
            # To keep the checkpoint small, a baseline that was trained only here is dropped once it is scored.
            kept = {lams: training for lams, training in fresh.items() if lams == wanted[0] or lams in trained}
            return [
                replace(one, short=bool(training.cause or one.warnings), training=one.training or kept.get(lams))
                for lams, one, training in zip(wanted, scored, every, strict=True)
            ] + [Candidate(training=training) for training in trainings[len(new) :]]

        refit = self.refit(wanted[0])
        stages = dict.fromkeys(wanted, "baseline") | {wanted[0]: "" if refit else "final"}
        jobs = [Job(begin(self.training(lams), trained.get(lams)), lams, stages[lams]) for lams in new]
        if refit:
            jobs.append(Job(begin(refit, earlier[-1].training if earlier else None), wanted[0], "final"))
        scored = yield from journal.step(FINAL, f"Training at {wanted[0]}", jobs, test)
        return dict(zip(wanted, scored, strict=False)), scored[-1].training if refit else None

    def _outcome(self, choice: Choice) -> Outcome:
        outcome, scoring = self.export(choice), self.scoring
        by_client = outcome.by_client | self.for_all(scoring.columns(choice.scored.scores))
        for name, baseline in choice.baselines.items():
            by_client |= self.for_all(scoring.columns(baseline.scores, f"_{name}"))
        path = self.path(choice.tried)

        if outcome.population:
            how, learned = "as learned", population.described(outcome.population, outcome.columns)["text"]
            doubts = population.warnings(outcome.population)
        else:
            how, learned = "as given", ""
            doubts = verdict.edge_warning(choice.lams.lam, [lams.lam for lams in path])
        doubts = [*doubts, *verdict.mean_warning(choice.scored.scores, scoring)]
        return replace(
            outcome,
            facts=outcome.facts | {"notices": list(self.notices), "score": scoring.summary(choice.scored.scores)},
            by_client=by_client | {"evaluations": choice.final.spent + self.survey_calls},
            verdict=verdict.of_choice(
                choice, scoring, self.how_chosen(choice) if choice.tried else how, learned, outcome.remarks
            ),
            path=[{"lam": lams.lam, **columns, "chosen": lams == choice.lams} for lams, columns in path.items()],
            warnings=(*outcome.warnings, *verdict.baseline_warnings(choice), *doubts),
        )
