"""All that a run needs to go on, and the refusal to go on with anything changed."""

from dataclasses import field, replace
from typing import Any

from fl_opzo.arrays import Ints
from fl_opzo.errors import InputError, listing
from fl_opzo.methods.faults import Faults
from fl_opzo.methods.training import Training
from fl_opzo.records import Columns, record
from fl_opzo.settings.options import PLACEMENT, USUAL_METHOD, Settings, values_of
from fl_opzo.tasks import INPUTS
from fl_opzo.tasks.base import Candidate

# In a checkpoint's settings, the arguments of a Python call that no option can name.
CALL = "call."
# The last step's name, and its name once the run was given more budget.
FINAL, EARLIER = "final", "earlier"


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
                change = f"{name.removeprefix(CALL)!r} has changed" if name.startswith(CALL) else change  # a digest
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
    trial_calls: int | None = None  # once the losses have been tried
    results: dict[str, tuple[Candidate, ...]] = field(default_factory=dict)  # of the finished steps, by name
    step: str = ""  # the one in hand
    trainings: tuple[Training, ...] = ()
    history_bytes: int = 0
    resumed_from_round: int = 0

    @property
    def edition(self) -> int | None:
        """Of the reader's rules, if the run read any table."""
        return next(iter(self.basis.values.get("edition", ())), None)

    def extended(self, budget: int) -> "Checkpoint":
        """A run that has ended, with a larger budget. Any other stays as it is."""
        if FINAL not in self.results or budget <= self.identity.settings["budget"]:
            return self
        results = {name: found for name, found in self.results.items() if name != FINAL}
        identity = replace(self.identity, settings=self.identity.settings | {"budget": budget})
        return replace(self, identity=identity, results=results | {EARLIER: self.results[FINAL]})
