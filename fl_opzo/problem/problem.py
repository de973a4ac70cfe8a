"""What one training is asked to solve, and with what means."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from fl_opzo.arrays import Floats
from fl_opzo.errors import InputError
from fl_opzo.problem.domains import AnyDomain
from fl_opzo.problem.penalty import Penalty
from fl_opzo.records import record

ALL_ROWS = -1  # the fold that sets nothing aside
WITH_HELD_OUT = -2  # and the one that has the held-out rows too
MOST_NUMBERS = 50_000_000  # clients × parameters, over the folds that train at once; a run holds about 15 times as many
_HOW_TO_SHRINK = {
    "tables": " A table's model has a parameter for each feature and each level of a category, times the classes of "
    "softmax: --drop the widest columns.",
    "modules": " Only a round's clients count, so lower fraction. And only trainable parameters do: freeze layers with "
    "requires_grad_(False), and train a head or an adapter.",
}


@record
class Meaning:
    """What the losses are, which says how sure a client is of its optimum. By default, only their noise does."""

    likelihood: bool = False  # negative log-likelihoods, up to a constant
    observations: int = 0  # sums of so many squared residuals, over all clients

    @classmethod
    def joined(cls, each: Iterable["Meaning"]) -> "Meaning":
        """The meaning of the losses of several clients or sites together. They must be of one kind."""
        kinds = [(one.likelihood, one.observations) for one in each]
        if len({(likelihood, count > 0) for likelihood, count in kinds}) > 1:
            raise InputError("Only some sites have observations, or likelihood = true. Give it to all or to none.")
        if all(kinds[0]):
            raise InputError("A loss is a sum of squares or a likelihood. Give observations or likelihood, not both.")
        return cls(kinds[0][0], sum(count for _, count in kinds))

    @property
    def declared(self) -> bool:
        return self.likelihood or self.observations > 0


@record
class Problem:
    clients: int
    start: Floats  # x₀, or the mean of the starts
    penalty: Penalty  # its λ_j already holds 1/scale_j²
    budget: int  # evaluations for each client
    rounds: int | None = None  # None leaves them to the solver
    domain: AnyDomain | None = None
    scale: Floats | None = None  # for each parameter, if the user gave one
    fraction: float = 1.0
    seed: int = 0
    fold: int = ALL_ROWS
    tolerance: float = 1e-6  # stop once the estimated relative gap is below this, unless `rounds` is given
    starts: Floats | None = None  # a row for each client, if they have their own
    learning: Meaning | None = None  # if the penalty's λs are learned between rounds
    sampled: bool = False  # the server holds only a round's cohort: see methods/cohorts.py
    warm: bool = False  # the first models are near the optimum

    @property
    def cohort(self) -> int:
        return cohort_of(self.clients, self.fraction)

    @property
    def share(self) -> float:
        """Of the clients in a round. It is the fraction, as far as whole clients allow."""
        return self.cohort / self.clients

    @property
    def turns(self) -> int:
        """The rounds that a client takes part in, or 1 if their number is open."""
        return turns_of(self.clients, self.fraction, self.rounds)

    @property
    def origins(self) -> Floats:
        """Each client's x₀, as a view that can't be written to."""
        return np.broadcast_to(self.start if self.starts is None else self.starts, (self.clients, self.start.size))

    @cached_property
    def penalty_at_start(self) -> float:
        """The penalty's part of the objective F at the clients' starts."""
        equal = self.starts is None and not self.penalty.own_centres
        return 0.0 if equal else self.penalty.value(self.origins) / self.clients

    def inside(self, models: Floats) -> Floats:
        return self.domain.project(models) if self.domain else models


def cohort_of(clients: int, fraction: float) -> int:
    """The clients in a round."""
    return max(1, round(fraction * clients))


def turns_of(clients: int, fraction: float, rounds: int | None) -> int:
    return -(-(rounds or 1) * cohort_of(clients, fraction) // clients)


def require_room(task: str, clients: int, parameters: int, folds: int = 1) -> None:
    """Refuse models that would fill the memory, before any is made."""
    if clients * parameters * folds > MOST_NUMBERS:
        times_folds = f" × {folds} folds" if folds > 1 else ""
        raise InputError(
            f"{clients:,} client(s) × {parameters:,} parameters{times_folds} pass the limit of "
            f"{MOST_NUMBERS:,} numbers. Use fewer clients or fewer parameters.{_HOW_TO_SHRINK.get(task, '')}"
        )
