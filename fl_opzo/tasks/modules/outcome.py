"""What the user gets of a module's run: its files, its scores and its verdict."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fl_opzo.arrays import Ints
from fl_opzo.methods.training import Training
from fl_opzo.settings.lams import Lams
from fl_opzo.tasks import verdict
from fl_opzo.tasks.base import Candidate, Choice, ModelFile, Outcome
from fl_opzo.tasks.modules import files, scores
from fl_opzo.tasks.modules.records import ModuleDescription, ModuleSetup

_FAR_WORSE = 2  # times the cross-entropy of guessing


@dataclass(frozen=True)
class Export:
    choice: Choice
    setup: ModuleSetup
    module: ModuleDescription
    clients: Sequence[str]
    examples: Ints  # for training
    tested: bool  # the scores are those of test sets
    scorable: int  # examples
    trial_calls: int

    def outcome(self, eligible: Sequence[Lams], notices: Sequence[str], cautions: Sequence[str]) -> Outcome:
        choice, setup, final = self.choice, self.setup, self.choice.final
        mean, tensors = final.models.mean(axis=0), self._files()
        distances = [[np.linalg.norm(part) for part in setup.parts(x - mean).values()] for x in final.models]
        facts = {
            "notices": list(notices),
            "perturb": None if setup.gradients else "outputs" if setup.layers else "weights",
            "parameters": setup.size,
            "layer_lams": dict(choice.lams.groups),
            "candidate": str(choice.lams),
            "own_loss": self.module.own_loss,
            "structure": self.module.structure,
            "rest_digest": self.module.rest_digest,
            "model_files": [files.file_of(name) for name in self.clients],
            "other_files": list(tensors)[len(self.clients) :],
            "score": self._score(choice.scored),
            "baselines": {name: self._baseline(name, one) for name, one in choice.baselines.items()},
        }
        return Outcome(
            final,
            choice.lams.lam,
            tuple(setup.parts(mean)),
            np.array(distances, np.float64),
            self._verdict(),
            facts,
            self._by_client(),
            [self._path_row(lams) for lams in eligible],
            warnings=(*cautions, *self._doubts()),
            files=tensors,
        )

    @property
    def _kind(self) -> str:
        return "test" if self.tested else "held-out"

    def _training(self, baseline: str) -> Training:
        training = self.choice.baselines[baseline].training
        training = training or self.choice.tried[Lams(verdict.BASELINES[baseline])].training
        assert training is not None
        return training

    def _files(self) -> dict[str, ModelFile]:
        final = self.choice.final
        models = dict(zip(files.paths(self.clients), final.models, strict=True))
        models[files.path_of(files.MEAN)] = self.setup.with_pooled(
            final.models.mean(axis=0, dtype=np.float64), final.models
        )
        for name in self.choice.baselines:
            models.update(zip(files.paths(self.clients, name), self._training(name).models, strict=True))
        return {path: files.TensorFile(self.setup, x) for path, x in models.items()}

    def _score(self, scored: Candidate) -> dict[str, Any] | None:
        if not math.isfinite(scored.loss):
            return None
        score = {"name": "loss", "by_row": scores.over_examples(scored.scores, "loss"), "by_client": scored.loss}
        return score | ({"accuracy": scores.over_examples(scored.scores, "correct")} if self.module.classes else {})

    def _baseline(self, name: str, scored: Candidate) -> dict[str, Any]:
        """As the summary of its own run would have it."""
        training, lams = self._training(name), Lams(verdict.BASELINES[name])
        return {
            "lam": lams.lam,
            "layer_lams": {},
            "candidate": str(lams),
            "evaluations_per_client": training.evaluations + self.trial_calls,
            "method": training.route.method,
            "rounds": training.round,
            "stop_reason": training.stop_reason,
            "warnings": list(training.warnings),
            "score": self._score(scored),
            "verdict": verdict.plain(f"The baseline's models, at {lams}, {self._scored(scored)}"),
        }

    def _by_client(self) -> dict[str, Any]:
        choice = self.choice
        columns = {
            "training_rows": self.examples,
            "evaluations": choice.final.spent + self.trial_calls,
            "training_loss": choice.final.values,
        }
        if math.isfinite(choice.scored.loss):
            columns["held_out_rows"] = choice.scored.scores["examples"].sum(axis=1).astype(np.int64)
            for suffix, one in ({"": choice.scored} | {f"_{name}": x for name, x in choice.baselines.items()}).items():
                columns[f"score{suffix}"] = scores.by_client(one.scores, "loss")
                if self.module.classes:
                    columns[f"accuracy{suffix}"] = scores.by_client(one.scores, "correct")
        return columns

    def _path_row(self, lams: Lams) -> dict[str, Any]:
        tried = self.choice.tried[lams]
        row = {"lam": lams.lam, "validation_score": tried.loss}
        row["standard_error"] = scores.standard_error(tried.scores["loss"], tried.scores["examples"])[0]
        if self.module.classes:
            row["accuracy"] = scores.over_clients(scores.by_client(tried.scores, "correct"))
        return row | {"chosen": lams == self.choice.lams}

    def _doubts(self) -> Iterator[str]:
        scored, classes = self.choice.scored, self.module.classes
        if (lacking := self.scorable - (int(scored.scores["examples"].sum()) if scored.scores else 0)) > 0:
            yield (
                f"The scores leave out {lacking:,} of {self.scorable:,} {self._kind} examples: they have no label or "
                "no finite loss, or their client was absent. Look for NaN in the data."
            )
        opening = f"The models' {self._kind} loss, {scored.loss:.4g}, is"
        remedy = "They may have learned their training examples by heart: train fewer parameters, or raise λ."
        if (start := scores.at_start(scored)) and scores.compare(scored, start)["finding"] == verdict.LOSS:
            yield f"{opening} worse than the start's {start.loss:.4g}. {remedy}"
        elif classes and not self.module.own_loss and scored.loss > _FAR_WORSE * math.log(classes):
            yield (
                f"{opening} far worse than the {math.log(classes):.3g} of "
                "guessing. Check that the inputs are of about unit size, and the labels right."
            )

    def _verdict(self) -> dict[str, Any]:
        choice, final, scored = self.choice, self.choice.final, self.choice.scored
        advice = "λ was given. To learn whether personalization pays, run tune."
        if not math.isfinite(scored.loss):
            change = f"The objective went from {final.first_objective:.4g} to {final.objective:.4g}"
            return verdict.plain(advice, f"{change}, estimated from the training passes. Nothing was held out.")
        text = self._scored(scored)
        if start := scores.at_start(scored):
            text += (
                f" The start has {start.loss:.4g}" + (self._accuracy(start) and f" and {self._accuracy(start)}") + "."
            )
        if not choice.against:
            return verdict.plain(advice, f"The models {text}")
        text += f" λ was chosen on the {'' if self.tested else 'other half of the '}held-out examples."
        if self.module.classes:
            others = (f"{verdict.NAMES[name]} has {self._accuracy(one)}" for name, one in choice.baselines.items())
            text += f" In accuracy, {' and '.join(others)}."
        return verdict.tuned(f"The models at {choice.lams}", text, choice.against, relative=False)

    def _scored(self, one: Candidate) -> str:
        count, accuracy = int(one.scores["examples"].sum()), self._accuracy(one)
        text = f"have a loss of {one.loss:.4g}" + (accuracy and f" and an accuracy of {accuracy}")
        return f"{text} on {count:,} {self._kind} examples, as a mean over clients."

    def _accuracy(self, one: Candidate) -> str:
        return f"{scores.over_clients(scores.by_client(one.scores, 'correct')):.1%}" if self.module.classes else ""
