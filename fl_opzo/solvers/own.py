"""A user's own function as the local solver. The method poses its subproblems, and nothing else moves the models."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self, cast

import numpy as np

from fl_opzo.arrays import Floats, Ints, Words
from fl_opzo.errors import InputError, RunError
from fl_opzo.problem.problem import Problem
from fl_opzo.records import record
from fl_opzo.solvers.base import Estimate, Found, Oracle, Orders, Pace, Progress, Solver, Stage, Subproblem, Values
from fl_opzo.solvers.messages import Calibrate, Reply, Solve, of_rows

_MOST_ROUNDS, _LEAST_USUAL_ROUND = 100, 20  # unless the user sets them; and evaluations


@dataclass(frozen=True)
class LocalProblem:
    """A client's task in a round: from `start`, minimize f(u) + ⟨h, u⟩ + ½·Σ beta·(u - centre)²."""

    start: Floats
    centre: Floats
    h: Floats
    beta: Floats
    evaluations: int  # the calls of f that it may make
    round: int  # from 1
    client: str

    def pull(self, u: Floats) -> Floats:
        """The gradient of all but f."""
        return self.h + self.beta * (u - self.centre)


LocalStep = Callable[[Callable[..., float], LocalProblem, np.random.Generator], Any]


class Batched(Oracle, Protocol):
    failures: int

    @property
    def paired(self) -> bool:
        """A seed can name a batch."""

    def batch(self, seed: int | None) -> None:
        """The next call takes this seed's batch, or a fresh one."""


@record
class Own(Solver):
    kind = "own"

    local_steps: int = 0  # of two evaluations each; 0 if the budget sets them
    spare: int = 0  # evaluations that a site needs in a round, beside the steps
    begun: bool = False

    @staticmethod
    def calibrate(oracle: Oracle, stream: Words, request: Calibrate, row: int) -> Found:
        return {}

    @staticmethod
    def solve(oracle: Oracle, stream: Words, request: Solve, row: int) -> Found:
        if request.local is None:
            raise InputError(
                "The run has a local step, and this node has none. Give it to client_app, or in its config."
            )
        step, names = request.local
        parts = (request.start[row], of_rows(request.centre, row), of_rows(request.h, row), request.beta)
        start, centre, h, beta = (np.array(part, np.float64) for part in parts)
        problem = LocalProblem(
            start.copy(), centre, h, beta, oracle.allowance, request.round, names[request.clients[row]]
        )
        f = _Counted(cast(Batched, oracle), request, problem)
        try:
            returned = step(f, problem, np.random.default_rng(stream))
        except (InputError, RunError):
            raise
        except Exception as error:
            raise f.refusal(f"raised {type(error).__name__}: {error}.") from error
        f.require_within_budget()

        last, average = (f.point(x, "returned") for x in (returned if _is_pair(returned) else (returned, returned)))
        if not np.isfinite(np.array([last, average], request.start.dtype)).all():
            if not f.oracle.failures:
                raise f.refusal("returned numbers that aren't finite. Shorten its steps.")
            last = average = start  # a failed call gave it NaN, so this round is lost
        values = [value for value in f.values if not math.isnan(value)]
        mean, first = (np.mean(some or 0.0) for some in (values, values[:2]))
        return {"last": f.inside(last), "average": f.inside(average), "values": (mean, first)}

    def calibration(self, problem: Problem) -> None:
        return None

    def begin(self, problem: Problem, request: Calibrate, reply: Reply) -> None:
        return None

    def pace(self, problem: Problem) -> Pace:
        return Pace((1.0,), 2 * (self.local_steps or 1) + self.spare, growing=False, automatic=False, check_calls=0)

    def rounds(self, problem: Problem, stage: Stage, smoothness: Floats | None) -> int:
        usual = min(max(problem.budget // _LEAST_USUAL_ROUND, 1), _MOST_ROUNDS)
        return problem.budget if self.local_steps else usual

    def coupling(self, problem: Problem, stage: Stage) -> Floats:
        """Nothing is known of the losses' curvature, so ρ is λ, up to 1."""
        return np.where(problem.penalty.lam > 0, np.minimum(problem.penalty.lam, 1.0), 1.0).astype(problem.start.dtype)

    def orders(self, problem: Problem, stage: Stage, posed: Subproblem, allowance: Ints) -> Orders:
        wanted = dict.fromkeys(("last", "average"), problem.start.shape) | {"values": (2,)}
        if self.local_steps:
            allowance = np.minimum(allowance, 2 * self.local_steps + self.spare)
        return Orders(allowance, {}, wanted)

    def learn(self, problem: Problem, request: Solve, reply: Reply) -> tuple[Self, Values]:
        """The values are those of wherever the function called, so they don't speak for the models."""
        means, firsts = reply.found["values"].astype(np.float64).T
        first = math.nan if self.begun else float(firsts.mean())
        return replace(self, begun=True), Values(means, np.full(len(means), math.nan), first)

    def estimate(self, problem: Problem, progress: Progress) -> Estimate:
        return Estimate()


class _Counted:
    """The `f` that a local step is given."""

    def __init__(self, oracle: Batched, request: Solve, problem: LocalProblem) -> None:
        self.oracle, self._domain, self._problem = oracle, request.domain, problem
        self.values: list[float] = []

    def __call__(self, x: Any, seed: int | None = None) -> float:
        self.values.append(math.nan)
        self.require_within_budget()
        if seed is not None and not (self.oracle.paired and isinstance(seed, int | np.integer) and seed >= 0):
            raise self.refusal(f"gave f the seed {seed!r}. That takes paired=True, and a whole number from 0 up.")
        point = self.point(x, "gave f")
        if np.isfinite(point).all():
            self.oracle.batch(None if seed is None else int(seed))
            self.values[-1] = self.oracle(self.inside(point))
        return self.values[-1]

    def point(self, x: Any, verb: str) -> Floats:
        point, n = np.asarray(x, object if _is_pair(x) else None), len(self._problem.centre)
        if point.shape != (n,) or point.dtype.kind not in "fiu":
            what = f"an array of shape {point.shape}" if point.ndim and point.dtype.kind in "fiu" else repr(x)[:60]
            raise self.refusal(f"{verb} {what}, and a model is a flat vector of {n:,} numbers.")
        return point.astype(np.float64)

    def inside(self, x: Floats) -> Floats:
        return self._domain.project(x) if self._domain else x

    def require_within_budget(self) -> None:
        if len(self.values) > self._problem.evaluations:
            raise self.refusal(
                f"called f more than the {self._problem.evaluations:,} times that the budget allows in this round. "
                "Keep to problem.evaluations."
            )

    def refusal(self, cause: str) -> InputError:
        return InputError(f"Client {self._problem.client!r}, round {self._problem.round}: the local step {cause}")


def _is_pair(returned: Any) -> bool:
    return isinstance(returned, tuple | list) and len(returned) == 2 and not np.isscalar(returned[0])
