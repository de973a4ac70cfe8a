"""`fit` and `tune` on tables."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.data import Description, Schema, merge, read_table
from fl_opzo.data.declared.layout import merge_declared
from fl_opzo.data.declared.rows import read_declared_table
from fl_opzo.errors import InputError, listing
from fl_opzo.methods.diagnosis import fell_short
from fl_opzo.methods.planning import Plan
from fl_opzo.methods.route import TABLES
from fl_opzo.methods.training import Training
from fl_opzo.problem.graphs import graph_of
from fl_opzo.problem.problem import ALL_ROWS, require_room
from fl_opzo.records import Columns, pack, record, unpack
from fl_opzo.settings.data import DataOptions
from fl_opzo.settings.files import DEMO_DATA
from fl_opzo.settings.lams import Lams, with_intercept
from fl_opzo.settings.options import AUTO, Settings, values_of
from fl_opzo.solvers.messages import Reply
from fl_opzo.tasks import population, verdict
from fl_opzo.tasks.base import Candidate, Choice, Outcome, Pass, Roster, SearchTask, Steps
from fl_opzo.tasks.site import Site
from fl_opzo.tasks.tables import bias, candidates, flats, learning, metric, synthetic
from fl_opzo.tasks.tables.folds import FOLDS
from fl_opzo.tasks.tables.kernel import BIG_BATCH, MOST_ROWS
from fl_opzo.tasks.tables.losses import FORMULAS
from fl_opzo.tasks.tables.metric import Metric
from fl_opzo.tasks.tables.model import TableModel, columns_of, penalty_for
from fl_opzo.tasks.tables.scores import Units, mean_by_client, mean_loss, scoring, sums_of
from fl_opzo.tasks.tables.site import SUMS, TableSetup, TableSite

# The shares of `_unit` that are worth a warning: for a bias that was shown, and for the loss of clients that are flat
_BIAS, _FLAT = 0.015, 0.1


@record
class _Terms:
    """What a run settles besides its schema, and keeps when it resumes. The defaults are those of format 1."""

    free_intercept: bool = False
    metric: Metric | None = None
    shared_ridge: bool = True
    learned: learning.Learned | None = None


class TableTask(SearchTask):
    kind = TableSite.task
    Description: ClassVar[type] = Description
    folds = range(FOLDS)

    setup: TableSetup

    def __init__(self, settings: Settings, schema: Schema, terms: _Terms) -> None:
        self.settings, self._schema, self._units = settings, schema, Units(schema)
        self.settled = schema.settled | {"loss": schema.loss}
        mean_rows = float(schema.training_rows.mean()) if settings.weight == "rows" else None
        self.setup = TableSetup(schema.for_sites(), settings.ridge, settings.quantile, settings.batch, mean_rows)
        self._settle(terms)
        self.notices = self._notices()
        self._graph = graph_of(settings.graph, schema.clients) if settings.graph else None
        if settings.learning:
            population.require_several(len(schema.clients))
            if not terms.learned and (obstacle := learning.obstacle(settings, schema, self.setup)):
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
            return cls(settings, unpack(Schema, basis), unpack(_Terms, basis))
        schema = cls.schema_of(settings, roster)
        return cls(settings, schema, _Terms(FORMULAS[schema.loss].free_intercept, shared_ridge=False))

    def trial(self, notice: Callable[[str], None]) -> Steps[int]:
        """Measure the metric, which evaluates no loss, and learn λ. More calls are set aside for batches' bias."""
        if self._automatic and not (self._graph and self.settings.each_lam):
            shares = self._weights / self._schema.training_rows / len(self._schema.clients)
            found = yield from metric.measured(shares, len(self._schema.features), self.setup.ridge)
            self._settle(replace(self._terms, metric=found))
        if self._learns:
            notice("Learning a λ for each parameter.")
            learned = yield from learning.learned(self.settings, self._schema, self.setup)
            self._settle(replace(self._terms, learned=learned))
        return self._bias_calls + self._learning_calls

    def lams(self, lam: float | None = None) -> Lams:
        if lam is not None:
            return with_intercept(lam)
        if each := self._terms.learned.population.lam.tolist() if self._terms.learned else self.settings.each_lam:
            return Lams.by_parameter(each, columns_of(self._schema, self.setup.outputs), intercept=0)
        return with_intercept(self.settings.fixed_lam, self.settings.lam_intercept)

    def training(self, lams: Lams, fold: int = ALL_ROWS) -> Training:
        setup, names = self.setup, self._schema.clients
        penalty, n = penalty_for(setup, lams), setup.parameters
        graph = self._graph if np.isfinite(penalty.lam).all() else None
        penalty = replace(penalty, graph=graph, own_centres=setup.in_training(self.centres(names)))
        settings = replace(self.settings, budget=self.settings.budget - self.trial_calls)
        settings = settings if fold == ALL_ROWS else candidates.for_candidates(settings, n)
        plan = Plan(settings, TABLES, names, setup.solver, stretched=bool(setup.metric and lams.lam))
        looser = {} if fold == ALL_ROWS else {"tolerance": candidates.TOLERANCE}
        return Training.begin(plan, np.zeros(n), penalty, fold=fold, **looser)

    def candidates(self, tried: Mapping[Lams, Candidate]) -> Iterator[Pass]:
        clients, parameters = len(self._schema.clients), self.setup.parameters
        if self._terms.learned:
            return candidates.passes_about(self.lams(), tried, clients * parameters)
        return candidates.passes(tried, self.settings, clients * parameters, candidates.unit_on(self._graph, clients))

    def validate(self, trainings: Sequence[Training]) -> Steps[list[Candidate]]:
        replies = yield [scoring([*map(self._models, trainings[fold::FOLDS])], fold) for fold in range(FOLDS)]
        by_fold = [sums_of(reply, len(self._schema.clients)) for reply in replies]
        totals = [
            {name: np.sum([fold[name] for fold in folds], axis=0) for name in SUMS}
            for folds in zip(*by_fold, strict=True)
        ]
        if self.settings.weight == "clients":
            return [Candidate(float(np.nanmean(mean_by_client(sums, "loss")))) for sums in totals]
        if not self._terms.learned:
            return [Candidate(mean_loss(sums)) for sums in totals]
        parts = (
            np.concatenate([fold["loss"][fold["rows"] > 0] for fold in folds]) for folds in zip(*by_fold, strict=True)
        )
        return [Candidate(mean_loss(sums), {"loss": own}) for sums, own in zip(totals, parts, strict=True)]

    def choose(self, tried: Mapping[Lams, Candidate]) -> Lams:
        return candidates.best_about(self.lams(), tried) if self._terms.learned else candidates.best(tried)

    @property
    def can_compare(self) -> bool:
        return bool(self._schema.held_out_rows.any())

    def test(self, trainings: Sequence[Training]) -> Steps[list[Candidate]]:
        """On the held-out rows."""
        models, finished = [*map(self._models, trainings)], all(training.stop_reason for training in trainings)
        calls = self.trial_calls - self._learning_calls or self._bias_calls  # a stored run may have set none aside
        to_vary = models if finished and calls else []
        scored, *varied = yield [scoring(models), *(bias.request(one, calls) for one in to_vary)]
        biases = [*map(self._bias, trainings, varied)] or [0.0] * len(trainings)
        tested = []
        for sums, training, shown in zip(sums_of(scored, len(self._schema.clients)), trainings, biases, strict=True):
            warnings = (yield from self._flat_warning(training)) if finished and self._automatic else ()
            tested.append(Candidate(mean_loss(sums), sums, excess=training.excess + shown, warnings=warnings))
        return tested

    def compare(self, chosen: Candidate, other: Candidate, tried: Mapping[Lams, Candidate]) -> dict[str, Any]:
        return self._units.compare(chosen, other)

    def metrics(self, scored: Candidate) -> dict[str, float]:
        return {"loss": float(np.nanmean(self._units.by_client(scored.scores)))}

    def shown(self, models: Floats) -> Floats:
        return self.setup.shown(models)

    def export(self, choice: Choice) -> Outcome:
        schema, settings, units, final, sums = (
            self._schema,
            self.settings,
            self._units,
            choice.final,
            choice.scored.scores,
        )
        lam, intercept, options = choice.lams.lam, choice.lams.of("intercept"), values_of(settings, DataOptions)
        model = TableModel(
            schema,
            self.setup,
            options,
            self._models(final),
            lam,
            intercept,
            settings.budget,
            settings.seed,
            settings.tuning,
            centre=None if final.centre is None else self.setup.standardized(final.centre),
            each_lam=choice.lams.each,
        )
        (columns, models), learned = model.in_user_units(), self._terms.learned
        found = replace(learned.population.around(models), lam=np.array(choice.lams.each)) if learned else None
        unscored = int(schema.held_out_rows.sum() - sums["rows"].sum())
        unseen = (
            *self._bias_warning(final, choice.scored.excess - final.excess),
            *choice.scored.warnings,
            *(learned.warnings if learned else ()),
        )
        lacking = (
            f"{unscored} held-out rows at absent clients have no score. A deployed site counts as absent where its "
            "score would be that of a single row."
        )
        return Outcome(
            replace(final, warnings=(*final.warnings, *unseen)),
            lam,
            columns,
            models,
            verdict=self._verdict(choice),
            facts={
                "lam_intercept": intercept,
                "rows": int(schema.training_rows.sum() + schema.held_out_rows.sum()),
                "loss": schema.loss,
                "target": schema.target,
                "classes": schema.classes,
                **({"link": "log", "exposure": schema.exposure} if schema.counts else {}),
                "weight": settings.weight,
                "notices": self.notices,
                "score": units.summary(sums),
            },
            by_client={
                "rows": schema.training_rows + schema.held_out_rows,
                "training_rows": schema.training_rows,
                "held_out_rows": schema.held_out_rows,
                "score": units.by_client(sums),
                **({"accuracy": mean_by_client(sums, "correct")} if schema.classes else {}),
                **{f"score_{name}": units.by_client(other.scores) for name, other in choice.baselines.items()},
                "evaluations": final.spent + self.trial_calls,
            },
            path=[
                {
                    "lam": lams.lam,
                    "lam_intercept": lams.of("intercept"),
                    "validation_score": units.of(choice.tried[lams].loss),
                    "chosen": lams == choice.lams,
                }
                for lams in sorted(choice.tried)
            ],
            warnings=(*schema.warnings, lacking) if unscored > 0 else schema.warnings,
            model=model,
            population=found,
        )

    def _models(self, training: Training) -> Floats:
        return self.setup.standardized(training.models)

    def _settle(self, terms: _Terms) -> None:
        self._terms, schema, own = terms, pack(self._schema), pack(terms)
        self.setup = replace(
            self.setup, free_intercept=terms.free_intercept, metric=terms.metric, shared_ridge=terms.shared_ridge
        )
        self.basis = Columns(schema.values | own.values, schema.arrays | own.arrays)

    @property
    def _automatic(self) -> bool:
        return self.settings.schedule == AUTO and not self.settings.traits.baseline

    @property
    def _learns(self) -> bool:
        """A search starts from learned λs where they can be had, unless the user has shaped it."""
        s = self.settings
        plain = s.tuning and s.weight == "rows" and s.lam_intercept is None and not (s.lams or s.graph or s.centres)
        return s.learning or (plain and not learning.obstacle(s, self._schema, self.setup))

    @property
    def _learning_calls(self) -> int:
        return self._terms.learned.calls if self._terms.learned else 0

    @property
    def _weights(self) -> Floats:
        weights: Floats = self._schema.training_rows / (self.setup.rows_for_weight_one or self._schema.training_rows)
        return weights

    @property
    def _bias_calls(self) -> int:
        smoothed = self._automatic and self.settings.batch and not self.setup.formula.quadratic
        return bias.calls_for(self.settings.budget, self.settings.rounds) if smoothed else 0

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
        resolved = flats.least_resolved(problem.budget, problem.start.size)
        request = flats.request(len(names), setup.ridge * setup.ridged * setup.stretch**2 + lams, resolved)
        if request is None:
            return ()
        [reply] = yield [request]
        flat = flats.unresolved(reply, len(names), resolved)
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

    def _verdict(self, choice: Choice) -> dict[str, Any]:
        score, tuning = self._units.summary(choice.scored.scores), self.settings.tuning
        learned, how = self._terms.learned, "chosen by cross-validation" if tuning else "as given"
        headline = "λ was given. To learn whether personalization pays, run tune."
        if learned:
            headline = population.headline(learned.population, columns_of(self._schema, self.setup.outputs))
            factor = choice.lams.lam / self.lams().lam
            how = "as learned" if factor == 1 else f"{factor:.3g} times as learned, which cross-validation preferred"
        model = f"The models at {choice.lams}, {how},"
        if score is None and self.settings.learning:
            return verdict.plain(headline, f"{model} use every row, so there is no score.")
        if score is None:
            remedy = " For a verdict, hold some out with --holdout." * tuning
            return verdict.plain("No rows were held out, so there is no score.", f"{model} use every row.{remedy}")
        scored = (
            f"score {score['by_row']:.4g} ({score['name']}, lower is better) on {score['held_out_rows']:,} held-out "
            f"rows, as a mean over rows; the mean over clients is {score['by_client']:.4g}."
        )
        if not choice.against:
            return verdict.plain(headline, f"{model} {scored}")
        return verdict.tuned(model, scored, choice.against, relative=True)


def with_sites_client_column(settings: Settings, roster: Roster) -> Settings:
    """Deployed nodes choose the client column. If they agree, it is the run's, and `predict` looks for it."""
    client, *others = {site.client for site in roster.descriptions}
    return replace(settings, client=client) if client and not others else settings


def sources_of(settings: Settings) -> list[Any]:
    return [synthetic.demo_rows() if source == DEMO_DATA else source for source in settings.data]


def _unit(training: Training) -> float:
    """What a shortfall is held against: the decrease or, if less, the loss that is left."""
    return max(min(training.first_objective - training.objective, training.objective), 0)
