"""All that a run needs to go on, and the refusal to go on with anything changed."""

import hashlib
import json
import math
from collections.abc import Callable
from dataclasses import field, replace
from typing import Any

import numpy as np

from fl_opzo.arrays import Ints
from fl_opzo.errors import InputError, listing
from fl_opzo.methods.faults import Faults
from fl_opzo.methods.training import Training
from fl_opzo.problem.domains import Ball, Box, Simplex
from fl_opzo.problem.graphs import Graph
from fl_opzo.records import Columns, record
from fl_opzo.settings.options import PLACEMENT, USUAL_METHOD, Settings, values_of
from fl_opzo.solvers.messages import Reply
from fl_opzo.tasks import INPUTS
from fl_opzo.tasks.scores import Candidate
from fl_opzo.tasks.search import EARLIER, FINAL

# In a checkpoint's settings, the arguments of a Python call that no option can name.
CALL = "call."
# The records among those, with the fields that their digests cover.
_DIGESTED: dict[type, tuple[str, ...]] = {
    Box: ("low", "high"),
    Ball: ("radius",),
    Simplex: ("geometry",),
    Graph: ("edges", "weights", "largest_eigenvalue"),
}


@record
class Identity:
    """What makes two runs the same run."""

    settings: dict[str, Any]  # as in config.toml, and the digests of `minimize`'s other arguments
    fingerprint: dict[str, str]
    clients: tuple[str, ...]

    def require_settings(self, now: dict[str, Any], run: str) -> None:
        """Input files may move: their fingerprints stand for them. An option that is left out has its default."""
        usual = values_of(Settings(method=USUAL_METHOD))
        for name in sorted((self.settings.keys() | now.keys()).difference(PLACEMENT, INPUTS)):
            before, after = (usual | self.settings).get(name), (usual | now).get(name)
            if before != after:
                change = f"the setting {name!r} was {before!r}, and is now {after!r}"
                if name.startswith(CALL):  # only its digest is known
                    change = f"{name.removeprefix(CALL)!r} has changed"
                raise InputError(f"{run}: {change}. Put it back to resume, or start a new run.")

    def require_inputs(self, fingerprint: dict[str, str], clients: tuple[str, ...], run: str) -> None:
        names = sorted(self.fingerprint.keys() | fingerprint.keys())
        changed = [name for name in names if self.fingerprint.get(name) != fingerprint.get(name)]
        if changed:
            raise InputError(f"{run}: {listing(changed)} changed since the run began. Put it back, or start a new run.")
        if clients != self.clients:
            others = listing(sorted(set(clients) ^ set(self.clients)))
            raise InputError(f"{run}: the clients differ from the run's in {others}. Start a new run.")


@record
class Costs:
    """Of all models together."""

    evaluations: Ints  # by client
    most: int = 0  # evaluations that any client used for one model
    models: int = 0
    rounds: int = 0
    bytes: int = 0


@record
class Checkpoint:
    identity: Identity
    basis: Columns  # the task's
    faults: Faults
    costs: Costs
    survey_calls: int | None = None  # once the survey is over
    results: dict[str, tuple[Candidate, ...]] = field(default_factory=dict)  # of the finished steps, by name
    step: str = ""  # the one in hand
    trainings: tuple[Training, ...] = ()
    releases: tuple[tuple[Reply, ...], ...] = ()  # a private run's replies, by exchange
    history_bytes: int = 0
    resumed_from_round: int = 0

    @property
    def edition(self) -> int | None:
        """Of the reader's rules, if the run read any table."""
        return next(iter(self.basis.values.get("edition", ())), None)

    @property
    def unfinished(self) -> Training | None:
        """A training of a run that has more to do."""
        done = (one.training for found in self.results.values() for one in found if one.training)
        return None if FINAL in self.results else next(iter(self.trainings), None) or next(done, None)

    def with_trainings(self, change: Callable[[Training], Training]) -> "Checkpoint":
        """With each changed, those of its finished steps too."""
        results = {
            name: tuple(replace(one, training=one.training and change(one.training)) for one in found)
            for name, found in self.results.items()
        }
        return replace(self, results=results, trainings=tuple(map(change, self.trainings)))

    def with_budget(self, budget: int, run: str) -> "Checkpoint":
        """A run that has ended can be given a larger one. Its last step is then taken again."""
        if budget == (before := self.identity.settings["budget"]):
            return self
        if budget < before or FINAL not in self.results:
            remedy = "It can only grow" if budget < before else "Let the run finish first, and then raise it"
            raise InputError(f"{run} has a budget of {before}. {remedy}.")
        results = {name: found for name, found in self.results.items() if name != FINAL}
        identity = replace(self.identity, settings=self.identity.settings | {"budget": budget})
        return replace(self, identity=identity, results=results | {EARLIER: self.results[FINAL]})


def digest(argument: object) -> str:
    """Of x0, the domain, the scale or the graph of a Python call. Run folders hold these, so it must never change."""
    chunks: list[bytes] = []

    def walk(item: Any) -> object:
        if isinstance(item, np.ndarray):
            chunks.append(item.tobytes())
            return {"array": [item.dtype.str, item.shape, sum(map(len, chunks[:-1]))]}
        if type(item) in _DIGESTED:
            return {
                "record": [type(item).__name__, {name: walk(getattr(item, name)) for name in _DIGESTED[type(item)]}]
            }
        return {"float": repr(item)} if isinstance(item, float) and not math.isfinite(item) else item

    structure = json.dumps(walk(argument))
    return hashlib.sha256(structure.encode() + b"".join(chunks)).hexdigest()[:12]
