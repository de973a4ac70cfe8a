"""The server's side of training a module: λ by parameter, a search of four fits, and the scores."""

import math
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from fl_opzo.arrays import Floats, Ints
from fl_opzo.errors import InputError, RunError, listing
from fl_opzo.methods import starting
from fl_opzo.methods.crowd import drawn
from fl_opzo.methods.route import Plan
from fl_opzo.methods.training import CALLBACK, Training
from fl_opzo.problem.graphs import graph_of
from fl_opzo.problem.names import places
from fl_opzo.problem.penalty import Penalty
from fl_opzo.problem.problem import ALL_ROWS, cohort_of, turns_of
from fl_opzo.records import Columns
from fl_opzo.settings.lams import Lams
from fl_opzo.settings.options import AUTO, FOR_MODULES, MODULES_LAM, Settings, layer_lams_of
from fl_opzo.solvers.base import Overrides
from fl_opzo.solvers.descent.blocks import Kind
from fl_opzo.solvers.descent.constants import STEEP
from fl_opzo.solvers.descent.solver import Descent
from fl_opzo.solvers.messages import Glance, Score, Survey
from fl_opzo.tasks import verdict
from fl_opzo.tasks.base import Outcome, Roster, Steps, first_clients, scored_in_round
from fl_opzo.tasks.modules import audit, export, files, require_torch, scores
from fl_opzo.tasks.modules.cautions import cautions, relative_sizes, require_one_numbering
from fl_opzo.tasks.modules.panel import ModelsOf, Panel
from fl_opzo.tasks.modules.records import (
    COHORTS,
    FEW,
    FIRST_HALF,
    SCORES,
    SECOND_HALF,
    TASK,
    TEST_SET,
    ModuleDescription,
    ModuleSetup,
    pooled,
)
from fl_opzo.tasks.scores import EXAMPLES, Candidate, Scores, Scoring
from fl_opzo.tasks.search import Pass, SearchTask
from fl_opzo.tasks.verdict import Choice

if TYPE_CHECKING:
    from fl_opzo.tasks.modules.site import ModuleSite

_LAM_STEP = 10  # from the usual λ to the second one that a search tries
_LEAST_SCORED = 8  # held-out examples in all, to choose λ on one half and judge it on the other
_LONGEST_FILE_NAME = 240
# The smoothing of outputs is a share of their magnitude, and that of weights a share of theirs.
_OUTPUT_SMOOTHING, _WEIGHT_SMOOTHING, _WIDEST = 0.01, 0.01, 1.0
_WIDEST_FOR_WEIGHTS = 4.0  # they grow in training, and their magnitude is taken at the start
_FIRST_GRADIENT_STEP = 0.002  # likewise
_FIRST_STATISTICS = 4  # passes
_FAR_WORSE = 2  # times the cross-entropy of guessing
_LEAST_WEIGHTS = 0.05  # stands for the magnitude of weights that start near zero


class ModuleTask(SearchTask):
    kind = TASK
    Description = ModuleDescription

    def __init__(
        self, settings: Settings, roster: Roster, candidates: Sequence[Lams] = (), *, newcomer: bool = False
    ) -> None:
        """`candidates` take the place of the settings' lams. A `newcomer` is pulled toward its start."""
        sites: Sequence[ModuleDescription] = roster.descriptions
        self.settings, self._clients, self._module = settings, roster.clients, sites[0]
        if any(site.digest != sites[0].digest for site in sites):
            raise InputError("The nodes' models differ. Give all the same task, and the same pretrained weights.")
        if any(site.metrics != sites[0].metrics for site in sites):
            raise InputError("The nodes' metrics differ. Give all the same ones.")
        require_one_numbering(sites)
        counts = {
            name: own for s in sites for name, *own in zip(s.clients, s.examples, s.held_out, s.tested, strict=True)
        }
        self._described = np.sort(places(counts, roster.clients))
        self._examples, self._held_out, self._tested = np.array([counts[roster.clients[m]] for m in self._described]).T
        self._has_tests = any(site.has_tests for site in sites)
        self.notices, self.glance, self._newcomer = sites[0].notices, self._glanced, newcomer
        self.setup, self._cautions = self._setup(sites), tuple(cautions(sites))
        sizes = relative_sizes(sites)
        self._steep = {name for name, size in sizes.items() if size > STEEP}
        self._inspection = max(site.passes for site in sites)
        self._statistics = np.zeros((1, 0))  # the first, of each client that was surveyed
        shapes = self.setup.shapes
        parts = np.split(sites[0].start, np.cumsum([math.prod(shape) for shape in shapes.values()])[:-1])
        dtype = np.promote_types(sites[0].start.dtype, np.float32)  # a mod may have rounded it
        self._start = self.setup.vector(dict(zip(shapes, parts, strict=True)), dtype)
        self._graph = graph_of(settings.graph, roster.clients) if settings.graph else None
        self._given = list(candidates) or [self._with_layers(lam) for lam in settings.lams]
        self._take_turns(settings.in_cohorts)
        source = "test" if self._has_tests else "held-out"
        self.scoring = Scoring("loss", EXAMPLES, source, classes=bool(self._module.classes), own=self._module.metrics)
        self._check()

    @staticmethod
    def open(settings: Settings) -> "ModuleSite":
        require_torch()
        from fl_opzo.tasks.modules.site import ModuleSite

        return ModuleSite.named(settings.task or "", settings.holdout, settings.seed)

    @classmethod
    def merge(cls, settings: Settings, roster: Roster, basis: Columns | None) -> Self:
        return cls(settings, roster)

    def survey(self, notice: object) -> Steps[int]:
        if not (norms := self._module.unset_norms):
            return self._inspection
        self.setup, passes = replace(self.setup, norms=norms), int(np.clip(self._spare, 1, _FIRST_STATISTICS))
        start = np.pad(self._start, (0, size := 2 * sum(norms.values())))
        request = Survey.at(np.tile(start, (len(self._sample), 1)), {"statistics": (size,)}, passes)
        [reply] = yield [replace(request, clients=self._sample)]
        self.basis = replace(self.basis, arrays=reply.standing_in_for(self._sample).found)
        return self._inspection + passes

    def surveyed(self, basis: Columns) -> None:
        self._take_turns(COHORTS in basis.values)
        if "statistics" in basis.arrays:
            self.setup, self._statistics = (
                replace(self.setup, norms=self._module.unset_norms),
                basis.arrays["statistics"],
            )
            self.notices = [
                *self.notices,
                f"The norm {listing(self.setup.norms)} had no statistics, so each client estimated its own. They are "
                "in its module and its file, but not in a flat vector of parameters.",
            ]

    def lams(self, lam: float | None = None) -> Lams:
        return self._with_layers(self.settings.fixed_lam) if lam is None else Lams(lam)

    def training(self, lams: Lams, fold: int = ALL_ROWS) -> Training:
        """Statistics are personal, unless everything else is shared."""
        budget = self.settings.budget - (self.survey_calls or self._inspection) - self._audit_passes
        lam = self.setup.vector(self._by_parameter(lams), np.dtype(np.float64))
        lam = np.where(lam > np.finfo(np.float32).max, math.inf, lam).astype(self._start.dtype)
        lam[self.setup.size :] = math.inf if np.isinf(lam[: self.setup.size]).all() else 0
        if self.settings.schedule != AUTO:  # its steps divide by λ. The statistics take none of them.
            lam[self.setup.size :] = lam[: self.setup.size].min()
        start = np.concatenate([self._start, pooled(self._statistics)], dtype=self._start.dtype)
        starts = np.tile(start, (len(self._clients), 1)) if self.setup.norms and not self.setup.sampled else None
        if starts is not None:
            starts[:, self.setup.size :] = np.where(
                (self._examples < FEW)[:, None], starts[:, self.setup.size :], self._statistics
            )
        graph, anchor = self._graph if np.isfinite(lam).all() else None, start if self._newcomer else None
        settings, sampled = replace(self.settings, budget=budget), self.setup.sampled
        plan = Plan(settings, self.kind, self._clients, self._solver(), spare=self._renewing, sampled=sampled)
        return starting.begin(
            plan, start, Penalty(lam, graph, anchor, None, self.centres(self._clients)), starts=starts
        )

    def candidates(self, tried: Mapping[Lams, Candidate]) -> Iterator[Pass]:
        """Both ends, and the given λs. Without any, the usual one, and then one more toward the better end."""
        usual, (alone, shared) = MODULES_LAM, map(Lams, verdict.BASELINES.values())
        first = list(dict.fromkeys([*(self._given or [self._with_layers(usual)]), alone, shared]))
        yield Pass("search", f"Trying {len(first)} λs", first)
        stopped = any(one.training and one.training.stop_reason == CALLBACK for one in tried.values())
        if not self._given and not stopped:
            lam = usual / _LAM_STEP if tried[alone].loss < tried[shared].loss else usual * _LAM_STEP
            yield Pass("search-further", f"Trying λ = {lam:g}", [self._with_layers(float(f"{lam:g}"))])

    def validate(self, trainings: Sequence[Training]) -> Steps[list[Candidate]]:
        scored = yield from self._scored(
            [one.models_of for one in trainings], ALL_ROWS if self._has_tests else FIRST_HALF
        )
        if not any(math.isfinite(one.loss) for one in scored):
            raise RunError("No held-out example has a finite loss, so λ can't be chosen. Check the loss and the data.")
        return scored

    def choose(self, tried: Mapping[Lams, Candidate]) -> Lams:
        return min(self._eligible(tried), key=lambda lams: np.nan_to_num(tried[lams].loss, nan=math.inf))

    def path(self, tried: Mapping[Lams, Candidate]) -> dict[Lams, dict[str, float]]:
        def columns(validated: Candidate) -> dict[str, float]:
            error, _ = scores.standard_error(validated.scores.losses, validated.scores.counts)
            metrics = self.scoring.metrics(validated.scores)
            accuracy = {"accuracy": metrics.get("accuracy", math.nan)} if self.scoring.classes else {}
            return {"validation_score": validated.loss, "standard_error": error} | accuracy

        return {lams: columns(tried[lams]) for lams in self._eligible(tried)}

    def test(self, trainings: Sequence[Training]) -> Steps[list[Candidate]]:
        """The audit comes first. The start is scored beside the chosen models."""
        trainings, budget = list(trainings), self.settings.budget
        room = budget - self.survey_calls - max(one.evaluations for one in trainings)
        passes = audit.passes(budget, min(room, self._audit_passes))
        if due := [place for place, one in enumerate(trainings) if passes and one.stop_reason != CALLBACK]:
            sample = self._sample
            replies = iter((yield [one for place in due for one in audit.requests(trainings[place], passes, sample)]))
            for place in due:
                own = [next(replies), next(replies)]
                trainings[place] = audit.audited(trainings[place], passes, sample, own, gradients=self.setup.gradients)
        every = [*(one.models_of for one in trainings), trainings[0].origins_of]
        first, *others, start = yield from self._scored(every, self._last_fold)
        scored = [replace(first, start=start.scores), *others]
        return [
            replace(one, training=audit.judged(training, one, start))
            for one, training in zip(scored, trainings, strict=True)
        ]

    def evaluate(self, training: Training) -> Steps[dict[str, float]]:
        if self.final_metrics and training is self.final_metrics[0]:
            return self.final_metrics[1]
        return self.scoring.metrics((yield from self._glanced([training]))[0])

    def for_all(self, columns: dict[str, Any]) -> dict[str, Any]:
        return {name: self._panel.for_all(column) for name, column in columns.items()}

    def compare(self, chosen: Candidate, other: Candidate, tried: Mapping[Lams, Candidate]) -> dict[str, Any]:
        return scores.compare(chosen, other)

    def mean(self, training: Training) -> Floats:
        setup: ModuleSetup = self.setup
        return setup.with_pooled(training.mean, training.models)

    def shown(self, models: Floats) -> Floats:
        """The trainable parameters one after another, in the module's order."""
        each = map(self.setup.parts, np.atleast_2d(models))
        rows = [np.concatenate([parts[name].ravel() for name in self.setup.shapes]) for parts in each]
        return np.reshape(rows, (*models.shape[:-1], -1))

    def how_chosen(self, choice: Choice) -> str:
        return f"chosen on the {'' if self._has_tests else 'other half of the '}held-out examples"

    def export(self, choice: Choice) -> Outcome:
        setup, module, final, clients = self.setup, self._module, choice.final, self._clients
        trainings, baselines = {}, {}
        for name, scored in choice.baselines.items():
            lams = Lams(verdict.BASELINES[name])
            training = scored.training or choice.tried[lams].training
            assert training is not None
            trainings[name], baselines[name] = training, self._baseline(lams, training, scored.scores)
        names = files.names_for(clients)
        models, own = export.model_files(setup, names, final, trainings), export.with_files(final)

        facts = {
            "perturb": None if setup.gradients else "outputs" if setup.layers else "weights",
            "parameters": setup.size,
            "layer_lams": dict(choice.lams.groups),
            "candidate": str(choice.lams),
            "own_loss": module.own_loss,
            "structure": module.structure,
            "rest_digest": module.rest_digest,
            "model_files": [names[m] for m in own],
            "checksums": True,
            "other_files": list(models)[len(own) :],
            "cohort": final.problem.cohort if final.crowd else None,
            "baselines": baselines,
        }
        by_client: dict[str, Any] = {"training_rows": self._examples} if len(self._described) == len(clients) else {}
        by_client |= {"training_loss": final.values} | ({"turns": final.crowd.turns} if final.crowd else {})
        if choice.scored.scores.total:
            by_client |= self.for_all({"held_out_rows": choice.scored.scores.counts.sum(axis=1).astype(np.int64)})
        return Outcome(
            final,
            choice.lams.lam,
            tuple(setup.parts(final.mean)),
            export.distances(setup, final),
            facts,
            by_client,
            warnings=(*self._cautions, *self._doubts(choice.scored)),
            files=models,
            file_of=lambda m: (files.paths([names[m]])[0], export.file_of(setup, final, m)),
        )

    def _baseline(self, lams: Lams, training: Training, scored: Scores) -> dict[str, Any]:
        """As the summary of its own run would have it."""
        sentence = self.scoring.sentence(scored) if scored.total else "have no score."
        return {
            "lam": lams.lam,
            "layer_lams": {},
            "candidate": str(lams),
            "evaluations_per_client": training.evaluations + self.survey_calls,
            "method": training.route.method,
            "rounds": training.round,
            "stop_reason": training.stop_reason,
            "warnings": list(training.all_warnings),
            "score": self.scoring.summary(scored),
            "verdict": verdict.worded(f"The baseline's models, at {lams}, {sentence}"),
        }

    def _doubts(self, scored: Candidate) -> Iterator[str]:
        source, classes, start = (
            self.scoring.source,
            self._module.classes,
            Candidate(scored.start.over_clients, scored.start),
        )
        lacking, scorable = self._lacking(scored.scores)
        if lacking > 0:
            yield (
                f"The scores leave out {lacking:,} of {scorable:,} {source} examples: they have no label or "
                "no finite loss, or their client was absent. Look for NaN in the data."
            )
        opening = f"The models' {source} loss, {scored.loss:.4g}, is"
        if start.scores.total and scores.compare(scored, start)["finding"] == verdict.LOSS:
            yield (
                f"{opening} worse than the start's {start.loss:.4g}. They may have learned their training examples by "
                "heart: train fewer parameters, or raise λ."
            )
        elif classes and not self._module.own_loss and scored.loss > _FAR_WORSE * math.log(classes):
            yield (
                f"{opening} far worse than the {math.log(classes):.3g} of guessing. Check that the inputs are of about "
                "unit size, and the labels right."
            )

    @property
    def shares_everything(self) -> bool:
        return all(map(math.isinf, self._by_parameter(self.lams()).values()))

    @property
    def _spare(self) -> int:
        """The passes that neither the inspection nor the shortest training needs."""
        turns = turns_of(len(self._clients), self.settings.fraction, self.settings.rounds)
        return self.settings.budget - self._inspection - Descent.least_budget(turns)

    @property
    def _renewing(self) -> int:
        """The pass of each round that renews the norms' statistics."""
        return int(bool(self._module.unset_norms))

    @property
    def _audit_passes(self) -> int:
        return audit.passes(self.settings.budget, self._spare - _FIRST_STATISTICS * bool(self._module.unset_norms))

    @property
    def _last_fold(self) -> int:
        """Of the examples that nothing is chosen on."""
        return TEST_SET if self._has_tests else SECOND_HALF if self.settings.tuning else ALL_ROWS

    def _lacking(self, scored: Scores) -> tuple[int, int]:
        """The examples that have no score, and all that should, at the clients whose examples were counted."""
        fold = self._last_fold
        _, rows, own = np.intersect1d(self._panel.clients, self._described, return_indices=True)
        due = (self._tested if fold == TEST_SET else self._held_out // (2 if fold == SECOND_HALF else 1))[own].sum()
        return int(due - (scored.counts[rows].sum() if scored.total else 0)), int(due)

    def _take_turns(self, sampled: bool) -> None:
        """Whether the server holds only a round's clients. A run that began otherwise goes on otherwise."""
        settings, clients = self.settings, len(self._clients)
        self.setup, self._sample = replace(self.setup, sampled=sampled), np.arange(clients)
        self._panel = Panel(np.arange(clients), clients)
        if sampled:
            self.basis, self._sample = replace(self.basis, values={COHORTS: [True]}), first_clients(clients, settings)
            self._panel = Panel.of_crowd(clients, self._start.size, settings.scored_share, settings.seed)

    def _glanced(self, trainings: Sequence[Training]) -> Steps[list[Scores]]:
        count, in_mid_run = self.settings.scored_share * len(self._clients), replace(trainings[0], stop_reason="")
        among = scored_in_round(self._panel.clients, count, in_mid_run)
        scored = yield from self._scored([one.models_of for one in trainings], self._last_fold, Glance, among)
        return [one.scores for one in scored]

    def _setup(self, sites: Sequence[ModuleDescription]) -> ModuleSetup:
        settings, module = self.settings, self._module
        perturb = "weights" if settings.gradients or settings.probes_weights else settings.perturb
        everywhere = set.intersection(*({(layer.name, layer.axis) for layer in site.layers} for site in sites))
        layers = tuple(layer for layer in module.layers if (layer.name, layer.axis) in everywhere)
        if not layers and perturb != "weights":
            obstacle = next((site.obstacle for site in sites if site.obstacle), "the nodes use different layers")
            remedy = "" if module.each_example else " Give a loss for each example, as reduction='none' does."
            if perturb == "outputs":
                raise InputError(f"Outputs can't be perturbed, since {obstacle}.{remedy} Or leave perturb out.")
            self.notices = [
                *self.notices,
                f"The weights are perturbed, which learns more slowly, since {obstacle}.{remedy}",
            ]
        setup = ModuleSetup(
            module.shapes,
            () if perturb == "weights" else layers,
            settings.batch or FOR_MODULES["batch"],
            module.each_example,
            settings.gradients,
            paired=settings.paired or settings.gradients,
            noise=settings.noise,
        )
        alike = len({repr((site.bodies, site.by_example)) for site in sites}) == 1
        return replace(setup, bodies=module.bodies, by_example=module.by_example) if alike else setup

    def _check(self) -> None:
        settings = self.settings
        if (lack := bool(self._module.unset_norms) - self._spare) > 0:
            raise InputError(
                f"A budget of {settings.budget} passes is too small for calibration and the rounds, which take at "
                f"least {settings.budget + lack}. Raise the budget, or ask for fewer rounds."
            )
        if settings.tuning and (self._held_out.mean() * len(self._clients) < _LEAST_SCORED or self._held_out.max() < 2):
            raise InputError(
                f"λ can't be chosen from {self._held_out.sum()} held-out examples. Raise holdout, or choose λ yourself."
            )
        self._require_disk()
        for name, file in zip(self._clients, files.names_for(self._clients), strict=True) if settings.out else ():
            if len(file) > _LONGEST_FILE_NAME:
                raise InputError(f"Client {name!r}: its name is too long for its model's file. Give it a shorter one.")
        for lams in self._given:
            self._by_parameter(lams)
        self.training(self._with_layers(MODULES_LAM) if settings.tuning else self.lams())

    def _require_disk(self) -> None:
        """Each client that takes a turn has an offset for each λ, and in a run folder also a file."""
        settings, clients = self.settings, len(self._clients)
        home = Path(settings.out or tempfile.gettempdir()).absolute()
        if not self.setup.sampled or (home / "history.csv").exists():  # a stored run has taken its room
            return
        taking_part = min(clients, (settings.rounds or clients) * cohort_of(clients, settings.fraction))
        copies = (3 if settings.tuning else not self.shares_everything) + bool(settings.out)
        free = shutil.disk_usage(next(path for path in (home, *home.parents) if path.exists())).free
        if (needed := taking_part * copies * self._start.nbytes) > free:
            raise InputError(
                f"The models of {taking_part:,} clients need {needed / 1e9:,.1f} GB, and {home} has only "
                f"{free / 1e9:,.1f}. Name an out on a larger disk, ask for fewer rounds, or train fewer parameters."
            )

    def _with_layers(self, lam: float) -> Lams:
        return Lams(lam, layer_lams_of(self.settings.layer_lams))

    def _by_parameter(self, lams: Lams) -> dict[str, float]:
        names = list(self.setup.shapes)
        for glob, _ in lams.groups:
            if not any(fnmatchcase(name, glob) for name in names):
                raise InputError(
                    f"The glob {glob!r} matches no trainable parameter. They are {listing(names, most=12)}."
                )
        return {name: next((lam for glob, lam in lams.groups if fnmatchcase(name, glob)), lams.lam) for name in names}

    def _solver(self) -> Descent:
        """Coarse numbers, such as bfloat16, need wider probes than their rounding."""
        blocks, rounding = [block for block, _ in self.setup.blocks()], math.sqrt(self._module.precision)
        if self.setup.gradients:
            finest = np.array([max(float(np.median(np.abs(self._start))), _LEAST_WEIGHTS) * _FIRST_GRADIENT_STEP])
            widest = finest
        else:
            weights = np.array([block.kind == Kind.WEIGHTS for block in blocks])
            sizes = [max(float(np.median(np.abs(block.of(self._start)))), _LEAST_WEIGHTS) for block in blocks]
            unit = np.where(weights, sizes, 1.0)
            finest = unit * np.maximum(np.where(weights, _WEIGHT_SMOOTHING, _OUTPUT_SMOOTHING), rounding)
            widest = unit * np.where(weights, _WIDEST_FOR_WEIGHTS, _WIDEST)
        seats = range(len(self._clients))
        if self.setup.sampled:
            cohort = cohort_of(len(seats), self.settings.fraction)
            seats = drawn(np.zeros(len(seats), np.int64), cohort, self.settings.seed, 0).tolist()
        return Descent.over(
            np.array(blocks),
            len(seats),
            finest,
            widest,
            overrides=Overrides.of(self.settings),
            paired=self.setup.paired,
            twice=self.settings.method == "ditto",
            spare=self._renewing,
            deep=sum(len(shape) > 1 for shape in self.setup.shapes.values()) > 1,
            steep=np.array([self._clients[m] in self._steep for m in seats]),
        )

    def _scored(
        self, each: Sequence[ModelsOf], fold: int, kind: type[Score] = Score, among: Ints | None = None
    ) -> Steps[list[Candidate]]:
        if (fold != TEST_SET and not self._held_out.any()) or (among is not None and not len(among)):
            return [Candidate() for _ in each]
        wanted = SCORES | ({"metrics": (2, len(self.scoring.own))} if self.scoring.own else {})
        return (yield from self._panel.scored(each, wanted, fold, kind, among))

    def _eligible(self, tried: Mapping[Lams, Candidate]) -> list[Lams]:
        """Both ends are always trained, as baselines, but may not be among the candidates."""
        usual = [lams for lams in tried if lams != Lams(math.inf) or not self.settings.centres]
        return sorted(lams for lams in tried if lams in (self._given or usual))
