"""`fit` and `tune` on tables."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.data import Description, Schema, merge, read_table
from fl_opzo.data.declared.layout import merge_declared
from fl_opzo.data.declared.rows import read_declared_table
from fl_opzo.errors import InputError, listing
from fl_opzo.methods import starting
from fl_opzo.methods.diagnosis import fell_short
from fl_opzo.methods.route import TABLES, Plan
from fl_opzo.methods.training import Training
from fl_opzo.problem.graphs import graph_of
from fl_opzo.problem.penalty import Penalty
from fl_opzo.problem.population import NORMAL_REACH
from fl_opzo.problem.problem import ALL_ROWS, WITH_HELD_OUT, require_room
from fl_opzo.records import Columns, pack, unpack
from fl_opzo.settings.files import DEMO_DATA
from fl_opzo.settings.lams import Lams, with_intercept
from fl_opzo.settings.options import AUTO, Settings
from fl_opzo.solvers.base import Overrides
from fl_opzo.solvers.messages import Reply, Score
from fl_opzo.tasks import population, verdict
from fl_opzo.tasks.base import Outcome, Roster, Site, Steps, scored_in_round
from fl_opzo.tasks.scores import Candidate, Scores
from fl_opzo.tasks.search import Pass, SearchTask
from fl_opzo.tasks.tables import bending, bias, candidates, learning, metric, scoring, synthetic
from fl_opzo.tasks.tables.curves import with_fallback
from fl_opzo.tasks.tables.folds import FOLDS
from fl_opzo.tasks.tables.kernel import BIG_BATCH, MOST_ROWS
from fl_opzo.tasks.tables.losses import FORMULAS, usual_ridge
from fl_opzo.tasks.tables.model import TableModel, penalty_for
from fl_opzo.tasks.tables.scoring import BASELINE, SUMS
from fl_opzo.tasks.tables.setup import TableSetup
from fl_opzo.tasks.tables.site import TableSite
from fl_opzo.tasks.tables.survey import Findings, Surveyor
from fl_opzo.tasks.verdict import Choice

# The shares of `_unit` that are worth a warning: for a bias that was shown, and for the loss of clients that are flat
_BIAS, _FLAT = 0.015, 0.1
_AT_THE_OPTIMUM = 1e-4  # how far PS expects to move from there


class TableTask(SearchTask):
    kind = TableSite.task
    Description: ClassVar[type] = Description
    folds = range(FOLDS)

    setup: TableSetup

    def __init__(self, settings: Settings, schema: Schema, found: Findings) -> None:
        self._schema, self.can_compare = schema, bool(schema.held_out_rows.any())
        rows = schema.training_rows + schema.held_out_rows * found.refits
        ridge = usual_ridge(FORMULAS[schema.loss], rows) if settings.ridge is None else settings.ridge
        self.setup = TableSetup(schema.for_sites(), ridge, settings.quantile, settings.batch, None)
        if settings.curves and (obstacle := bending.obstacle(settings, schema, self.setup)):
            raise InputError(f"Curves can't be learned: {obstacle}, or leave --curves out.")
        self.settings = settings = _with_a_way_to_lam(settings, schema, self.setup)
        self.settled = schema.settled | {"loss": schema.loss}
        if settings.weight == "rows":
            training, final = float(schema.training_rows.mean()), float(rows.mean())
            self.setup = replace(self.setup, rows_for_weight_one=training, final_rows_for_weight_one=final)
        # The wide probes that independent batches need would move a quantile, so its compared calls share theirs.
        of_a_quantile = schema.loss in ("absolute", "quantile") and bool(settings.batch) and self._automatic
        self.setup = replace(self.setup, paired=settings.paired or of_a_quantile, noise=settings.noise)
        self._settle(found)
        self.notices, self.scoring = self._notices(), self.setup.scoring
        self._graph = graph_of(settings.graph, schema.clients) if settings.graph else None
        if settings.learning:
            population.require_several(len(schema.clients))
            if not found.learned and (obstacle := learning.obstacle(settings, schema, self.setup)):
                raise InputError(f"λ can't be learned: {obstacle}, or use tune.")
        if settings.tuning:
            candidates.require_rows_to_validate(schema, settings)
            require_room(TABLES, len(schema.clients), self.setup.parameters, FOLDS)
        self.training(self.lams(1.0 if isinstance(settings.lam, str) else None))  # refuses a budget that is too small

    @staticmethod
    def open(settings: Settings, sources: Sequence[Any] = ()) -> Site:
        read = read_declared_table if settings.columns else read_table
        return TableSite(read(sources or sources_of(settings), settings), settings, settings.seed)

    @staticmethod
    def schema_of(settings: Settings, roster: Roster) -> Schema:
        if settings.columns:
            return replace(merge_declared(roster.descriptions, settings), fingerprint=roster.fingerprint)
        return merge(roster.descriptions, settings, settings.loss)

    @classmethod
    def merge(cls, settings: Settings, roster: Roster, basis: Columns | None) -> Self:
        if settings.target is None:
            raise InputError("Name the column to predict with --target. fl-opzo check lists the columns.")
        settings = with_sites_client_column(settings, roster)
        if basis:
            return cls(settings, unpack(Schema, basis), unpack(Findings, basis))
        schema = cls.schema_of(settings, roster)
        if settings.fitted:
            settings = replace(
                settings, budget=bending.usual_budget(settings, TableSetup(schema, 0.0, 0.5, None, None))
            )
        return cls(settings, schema, Findings(refits=True))

    def survey(self, notice: Callable[[str], None]) -> Steps[int]:
        """More calls are set aside for batches' bias."""
        surveyor = Surveyor(self.settings, self._schema, self.setup, self._found, partial(setattr, self, "setup"))
        if self._learns:
            notice("Learning a λ for each parameter.")
        if self.settings.curves:
            notice("Learning which curves and products matter.")
            yield from surveyor.curves(with_lams=self._learns)
        elif self._learns:
            yield from surveyor.population()
        if self.starts_near and not self._learns:
            yield from surveyor.starts(self.lams())
        if self._automatic and not (self._graph and self.settings.each_lam):
            yield from surveyor.metric(self._weights / self._schema.training_rows / len(self._schema.clients))
        yield from surveyor.fills_and_classes()
        self._settle(surveyor.found)
        return self._bias_calls + self._found.calls

    def lams(self, lam: float | None = None) -> Lams:
        if lam is not None:
            return with_intercept(lam)
        if each := self._found.learned.population.lam.tolist() if self._found.learned else self.settings.each_lam:
            return self._by_parameter(each)
        return with_intercept(self.settings.fixed_lam, self.settings.lam_intercept)

    def training(self, lams: Lams, fold: int = ALL_ROWS) -> Training:
        setup, names = self.setup.on(fold), self._schema.clients
        (learned, lams), n = self._learned_for(lams, fold), setup.parameters
        penalty = penalty_for(setup, lams, learned.correlations if learned else None)
        if setup.curves.terms and self.settings.tuning and not penalty.lam.any():
            penalty = self._alone(setup)
        graph = self._graph if np.isfinite(penalty.lam).all() else None
        penalty = replace(penalty, graph=graph, own_centres=setup.in_training(self.centres(names)))
        settings = replace(self.settings, budget=self.settings.budget - self.survey_calls)
        only_scored = fold == ALL_ROWS and self._refits and not (settings.tuning or setup.formula.kinked)
        if rough := fold >= 0 or only_scored:
            settings = candidates.for_candidates(settings, n)

        start, solver = None, replace(setup.solver, overrides=Overrides.of(settings))
        if learned and learned.models.size and fold < 0:
            start = learned.models
            if self.settings.weight == "rows" and lams.each == tuple(learned.population.lam):
                penalty = replace(penalty, anchor=setup.stretched(learned.mean))
        elif self._found.starts:
            start = self._found.starts[fold == WITH_HELD_OUT]
        warm = start is not None and bool(self._found.starts or penalty.anchor is not None)
        exact = setup.formula.quadratic and not (settings.person or setup.curves.ridge)
        if start is not None:  # the ball that steps stay in must hold it
            solver = replace(solver, reach=solver.reach * max(np.linalg.norm(setup.stretched(start), axis=1).max(), 1))
        if warm and (not learned or exact):  # otherwise they are only near it
            solver = replace(solver, moved=_AT_THE_OPTIMUM)
        plan = Plan(settings, TABLES, names, solver, stretched=bool(setup.metric and lams.lam))
        looser = {"tolerance": candidates.TOLERANCE} if rough else {}
        training = starting.begin(plan, np.zeros(n), penalty, fold=fold, **looser)
        if start is None:
            return training
        return replace(training, problem=replace(training.problem, warm=warm), models=setup.stretched(start))

    def refit(self, lams: Lams) -> Training | None:
        return self.training(lams, WITH_HELD_OUT) if self._refits else None

    @property
    def starts_near(self) -> bool:
        """From the optimum of the clients' quadratic models."""
        s = self.settings
        plain = s.warm_start and self._automatic and not (s.tuning or s.graph or s.centres or s.noise or s.batch)
        return s.learning or (plain and not learning.obstacle(s, self._schema, self.setup))

    def candidates(self, tried: Mapping[Lams, Candidate]) -> Iterator[Pass]:
        clients, parameters = len(self._schema.clients), self.setup.parameters
        if self._found.learned:
            return candidates.passes_about(self.lams(), tried, clients * parameters)
        return candidates.passes(tried, self.settings, clients * parameters, candidates.unit_on(self._graph, clients))

    def validate(self, trainings: Sequence[Training]) -> Steps[list[Candidate]]:
        replies = yield [self._score_request(trainings[fold::FOLDS], fold) for fold in range(FOLDS)]
        validated = []
        for folds in zip(*map(self._scores, replies), strict=True):
            counts, losses = np.hstack([one.counts for one in folds]), np.hstack([one.losses for one in folds])
            scores = Scores.of(len(counts), np.arange(len(counts)), counts, losses)
            validated.append(
                Candidate(scores.over_rows if self.settings.weight == "rows" else scores.over_clients, scores)
            )
        return validated

    def choose(self, tried: Mapping[Lams, Candidate]) -> Lams:
        return candidates.best_about(self.lams(), tried) if self._found.learned else candidates.best(tried)

    def path(self, tried: Mapping[Lams, Candidate]) -> dict[Lams, dict[str, float]]:
        return {
            lams: {"lam_intercept": lams.of("intercept"), "validation_score": self.scoring.shown(tried[lams].loss)}
            for lams in sorted(tried)
        }

    def test(self, trainings: Sequence[Training]) -> Steps[list[Candidate]]:
        """On the held-out rows. The training rows are searched for bias and for flat directions."""
        calls = self.survey_calls - self._found.calls  # those that were set aside
        variations = [bias.request(self._models(training), calls) for training in trainings] if calls else []
        schema, chosen = self._schema, self._to_score(trainings[0])
        mean = (
            scoring.predicting_the_mean(schema, self._found.class_rows, chosen.shape[1]) if self.can_compare else None
        )
        baselines = [] if mean is None else [scoring.baseline_request(chosen, mean)]
        parts = (
            [*scoring.histogram_requests(schema, chosen, self.setup.outputs)]
            if schema.classes and self.can_compare
            else []
        )
        replies = iter((yield [self._score_request(trainings), *variations, *baselines, *parts[:1]]))
        each = self._scores(next(replies))
        biases = [self._bias(training, next(replies)) if calls else 0.0 for training in trainings]
        if baselines:
            each[0] = self._with_baseline(each[0], next(replies))
        if parts:
            histogram = scoring.histogram_of(next(replies))
            for part in parts[1:]:
                [reply] = yield [part]
                histogram += scoring.histogram_of(reply)
            each[0] = scoring.with_histogram(each[0], schema, scoring.Bins.of(parts[0]), histogram)

        tested = []
        for scores, training, shown in zip(each, trainings, biases, strict=True):
            slow = self._automatic and training.problem.penalty.anchor is None and not self._found.starts
            warnings = (yield from self._flat_warning(training)) if slow else ()
            tested.append(Candidate(scores.over_rows, scores, excess=training.excess + shown, warnings=warnings))
        return tested

    def evaluate(self, training: Training) -> Steps[dict[str, float]]:
        if self.final_metrics and training is self.final_metrics[0]:
            return self.final_metrics[1]
        count = training.problem.clients
        clients = scored_in_round(np.arange(count), self.settings.scored_share * count, training)
        if not (self.can_compare and len(clients)):
            return {}
        [reply] = yield [self._score_request([training]).take(clients)]
        return self.scoring.metrics(self._scores(reply)[0])

    def compare(self, chosen: Candidate, other: Candidate, tried: Mapping[Lams, Candidate]) -> dict[str, Any]:
        """Paired by held-out row or person. The rows of a series depend on each other, so there by client.

        A difference that more training of the worse one might close is no clear one.
        """
        rows, shown, worse = chosen.scores.total, self.scoring.shown, max(chosen, other, key=lambda one: one.loss)
        variance = max(other.scores.squares.sum() - rows * (other.loss - chosen.loss) ** 2, 0) / max(rows - 1, 1)
        small = max(verdict.NEGLIGIBLE * shown(other.loss), shown(worse.loss) - shown(worse.loss - worse.excess))
        error, freedom = math.sqrt(variance / rows), rows - 1
        if self.settings.time and not self.settings.person:
            counts = chosen.scores.counts[scored := chosen.scores.counts > 0]
            gains = (other.scores.losses - chosen.scores.losses)[scored] - counts * (other.loss - chosen.loss)
            error = math.sqrt(np.sum(gains**2 / np.maximum(1 - counts / rows, 1e-9))) / rows
            freedom = len(counts) - 1
        return verdict.compare(chosen, other, error, freedom, shown, small)

    def shown(self, models: Floats) -> Floats:
        return self.setup.on(WITH_HELD_OUT if self.final_metrics else ALL_ROWS).shown(models)

    def how_chosen(self, choice: Choice) -> str:
        if not self._found.learned:
            return "chosen by cross-validation"
        factor = self._factor(choice.lams)
        return "as learned" if factor == 1 else f"{factor:.3g} times as learned, which cross-validation preferred"

    def export(self, choice: Choice) -> Outcome:
        schema, final, scored, found = self._schema, choice.final, choice.scored, self._found
        setup = replace(self.setup.on(final.problem.fold), noise=0.0)
        learned, lams = self._learned_for(choice.lams, final.problem.fold)
        centre = final.problem.penalty.anchor if final.centre is None else final.centre
        if self._refits:  # a newcomer's rows weigh as those of the final models did
            setup = replace(setup, rows_for_weight_one=setup.final_rows_for_weight_one)
        uncertainty = learned.uncertainty if learned else None
        if uncertainty and self.settings.time and scored.scores.total:  # later rows may err more than the model knows
            uncertainty = uncertainty.erring_later(2 * scored.scores.over_rows, schema.held_out_rows)
        more = {
            "centre": None if centre is None else setup.standardized(centre),
            "fills": found.fills,
            "correlations": learned and learned.correlations,
            "fallback": self._fallback(final),
            "uncertainty": uncertainty,
        }
        model = TableModel.of(schema, setup, self.settings, self._models(final), lams, **more)
        doubts = (*self._bias_warning(final, scored.excess - (scored.training or final).excess), *scored.warnings)
        final = replace(final, warnings=(*final.warnings, *doubts, *(learned.warnings if learned else ())))
        outcome, warnings = model.outcome(final, self.settings), schema.warnings

        if (unscored := int(schema.held_out_rows.sum()) - scored.scores.total) > 0:
            warnings += (
                f"{unscored} held-out rows at absent clients have no score. A deployed site counts as absent where "
                "its score would be that of a single row.",
            )
        if learned:
            around = replace(learned.population.around(outcome.models), lam=np.array(lams.each))
            outcome = replace(outcome, population=around)
        if self._refits and scored.training and not self.settings.tuning:
            facts = {"evaluations_for_the_score": scored.training.evaluations}
            outcome = replace(outcome, facts=outcome.facts | facts)
        if self.settings.curves:
            kept = bending.described(setup.curves, schema)
            outcome = replace(outcome, facts=outcome.facts | {"curves": kept}, remarks=(kept["text"],))
        elif found.bending:
            outcome = replace(outcome, remarks=(bending.advice(found.bending),))
        rows = {"training_rows": schema.training_rows, "held_out_rows": schema.held_out_rows}
        by_client: dict[str, Any] = {"rows": schema.training_rows + schema.held_out_rows} | rows
        if learned and learned.levels.size:
            level, margin = learned.levels[:, 0], NORMAL_REACH * learned.levels[:, 1]
            by_client |= {"level": level, "level_low": level - margin, "level_high": level + margin}
        return replace(outcome, by_client=by_client, warnings=warnings)

    def _alone(self, setup: TableSetup) -> Penalty:
        """In a search, which has one ridge for all λs: each client bears the rest of the curves' priors itself."""
        lams = np.tile(setup.curve_ridges * (len(self._schema.clients) - 1), setup.outputs)
        return replace(penalty_for(setup, Lams(0.0, each=tuple(lams))), anchor=np.zeros(setup.parameters))

    def _by_parameter(self, each: Iterable[float], fold: int = ALL_ROWS) -> Lams:
        return Lams.by_parameter(each, self.setup.on(fold).columns, intercept=0)

    def _factor(self, lams: Lams) -> float:
        """Over the learned λs."""
        return lams.of("intercept") / self.lams().of("intercept")

    def _learned_for(self, lams: Lams, fold: int) -> tuple[learning.Learned | None, Lams]:
        """What was learned on these rows, if the λs come from that. With all rows, they are those rows' own."""
        learned, final = self._found.learned, self._found.learned_from_all
        if not (learned and lams.each):
            return None, lams
        if final and fold == WITH_HELD_OUT:
            return final, self._by_parameter(final.population.lam, fold).times(self._factor(lams))
        return learned, lams

    def _score_request(self, trainings: Sequence[Training], fold: int = ALL_ROWS) -> Score:
        """On a fold's validation rows, or on the held-out rows."""
        models = np.stack([*map(self._to_score, trainings)], axis=1)
        return Score.at(models, dict.fromkeys(SUMS, (len(trainings),)), fold=fold)

    def _scores(self, reply: Reply) -> list[Scores]:
        """Of each of the request's trainings."""
        sums = (reply.found[name].T for name in SUMS)
        return [Scores.of(len(self._schema.clients), reply.clients, *each) for each in zip(*sums, strict=True)]

    def _with_baseline(self, scores: Scores, reply: Reply) -> Scores:
        if not scores.total:
            return scores
        baseline = Scores.of(len(self._schema.clients), reply.clients, *reply.found[BASELINE].T)
        finding = self.compare(Candidate(scores.over_rows, scores), Candidate(baseline.over_rows, baseline), {})
        return replace(scores, baseline=baseline.over_rows, clearly_worse=finding["finding"] == verdict.LOSS)

    def _models(self, training: Training) -> Floats:
        return self.setup.on(training.problem.fold).standardized(training.models)

    def _to_score(self, training: Training) -> Floats:
        return with_fallback(self._models(training), self._fallback(training)[:-1], self.setup.outputs)

    def _fallback(self, training: Training) -> Floats:
        """Models at other λs than the learned ones all get the mean's, so that one shared model stays one."""
        fallback = self._found.final_fallback if training.problem.fold == WITH_HELD_OUT else self._found.fallback
        learned = self._found.learned and np.isfinite(training.problem.penalty.lam).any()
        return fallback if learned else fallback[-1:].repeat(len(fallback), axis=0)

    def _settle(self, found: Findings) -> None:
        self._found, self.setup, schema, own = found, found.applied_to(self.setup), pack(self._schema), pack(found)
        self.basis = Columns(schema.values | own.values, schema.arrays | own.arrays)

    @property
    def _automatic(self) -> bool:
        """We set the steps, so we may choose their coordinates."""
        s = self.settings
        return s.schedule == AUTO and not (s.traits.baseline or s.smoothing or s.step or s.local)

    @property
    def _learns(self) -> bool:
        """A search starts from learned λs where they can be had, unless the user has shaped it."""
        s = self.settings
        plain = s.tuning and s.weight == "rows" and s.lam_intercept is None and not (s.lams or s.graph or s.centres)
        plain = plain and self._automatic and not s.noise
        return s.learning or (plain and not learning.obstacle(s, self._schema, self.setup))

    @property
    def _refits(self) -> bool:
        return self._found.refits and self.can_compare

    @property
    def _weights(self) -> Floats:
        weights: Floats = self._schema.training_rows / (self.setup.rows_for_weight_one or self._schema.training_rows)
        return weights

    @property
    def _bias_calls(self) -> int:
        smoothed = self._automatic and self.settings.batch and not (self.setup.formula.quadratic or self.setup.paired)
        turns = math.ceil((self.settings.rounds or 0) * self.settings.fraction)
        return bias.calls_for(self.settings.budget, turns) if smoothed else 0

    def _bias(self, training: Training, reply: Reply) -> float:
        setup, penalty = self.setup, training.problem.penalty
        stretch = np.tile(setup.stretch, setup.outputs) if penalty.basis is None else 1.0
        penalty = replace(
            penalty, lam=penalty.lam / stretch**2, basis=None, own_centres=self.centres(self._schema.clients)
        )
        return bias.shown(reply, self._models(training), setup.stretch.size, self._weights, penalty)

    def _bias_warning(self, final: Training, shown: float) -> list[str]:
        if shown <= _BIAS * _unit(final):
            return []
        seen = f"batches of {self.settings.batch:,} rows need wide probes, which bias the {self._schema.loss} loss"
        remedy = "Leave out --batch, or raise it or the budget"
        return [fell_short(f"{seen}, and merely shifting or scaling the models would lower it", remedy)]

    def _flat_warning(self, training: Training) -> Steps[tuple[str, ...]]:
        """Such a client can gain no more than the loss that it has left."""
        setup, problem, names = self.setup, training.problem, self._schema.clients
        lams = problem.penalty.stiffness[: setup.ridged.size]
        resolved = metric.least_resolved(self.settings.budget, problem.start.size)
        request = metric.flats_request(len(names), setup.ridge * setup.ridged * setup.stretch**2 + lams, resolved)
        if request is None:
            return ()
        [reply] = yield [request]
        flat = metric.unresolved(reply, len(names), resolved)
        if training.values[flat].sum() <= _FLAT * len(names) * _unit(training):
            return ()
        seen = f"within {listing(names[m] for m in np.flatnonzero(flat))} some mixture of the features hardly varies"
        remedy = "Raise --lam, --ridge or the budget, or --drop a feature that mostly tells the clients apart"
        return (fell_short(f"{seen}, so its slope is slow to find", remedy),)

    def _notices(self) -> list[str]:
        schema = self._schema
        big = int(np.sum(schema.training_rows > MOST_ROWS))
        if not big or self.settings.batch or self.setup.formula.quadratic:
            return list(schema.notices)
        batched = f"{big} client(s) have more than {MOST_ROWS:,} training rows, and use batches of {BIG_BATCH:,}."
        return [*schema.notices, batched]


def _with_a_way_to_lam(settings: Settings, schema: Schema, setup: TableSetup) -> Settings:
    """If none was given, λ is learned, or else searched for. One client needs none, and a few rows allow neither."""
    if not settings.open_lam:
        return settings
    settings = replace(settings, open_lam=False)
    if len(schema.clients) == 1:
        return replace(settings, lam=0.0)
    if settings.learning and not learning.obstacle(settings, schema, setup):
        return settings
    return replace(settings, lam=AUTO if candidates.spare_rows(schema, settings) >= candidates.LEAST_ROWS else 1.0)


def with_sites_client_column(settings: Settings, roster: Roster) -> Settings:
    """Deployed nodes choose the client column. If they agree, it is the run's, and `predict` looks for it."""
    client, *others = {site.client for site in roster.descriptions}
    return replace(settings, client=client) if client and not others else settings


def sources_of(settings: Settings) -> list[Any]:
    return [synthetic.demo_rows() if source == DEMO_DATA else source for source in settings.data]


def _unit(training: Training) -> float:
    """What a shortfall is held against: the decrease or, if less, the loss that is left."""
    return max(min(training.first_objective - training.objective, training.objective), 0)
