"""A study's run: it goes on for as long as the told values allow, and says which points it wants next."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile

import numpy as np

from fl_opzo.api.studies.log import Told
from fl_opzo.api.studies.queues import Queue
from fl_opzo.arrays import Floats
from fl_opzo.methods.training import Training
from fl_opzo.problem.archive import Archive
from fl_opzo.records import pack
from fl_opzo.runs.run import Run
from fl_opzo.solvers import SOLVERS
from fl_opzo.solvers.messages import Calibrate, Differences, Reply, Request, Solve, SolverRequest, joined
from fl_opzo.tasks.functions.replay import Replay, Untold, Value, same
from fl_opzo.tasks.functions.site import FunctionSite
from fl_opzo.tasks.functions.space import Space
from fl_opzo.tasks.search import FINAL

_FOR_THE_CHECKS = 6  # evaluations at the end, which aren't asked for ahead


@dataclass(frozen=True)
class Used:
    """How far a checkpoint has come in the log."""

    trials: tuple[int, ...] = ()
    revision: int = 0  # the corrections and outages that it knows of
    steps: int = 0  # requests that were answered
    added: int = 0  # measurements that the solver has
    stand_ins: tuple[str, ...] = ()  # the clients that were down, and got another's calibration

    @cached_property
    def known(self) -> frozenset[int]:
        return frozenset(self.trials)

    def plus(self, trials: Iterable[int]) -> "Used":
        return replace(self, trials=tuple(sorted({*self.trials, *trials})))


class Rounds:
    def __init__(self, run: Run, space: Space, used: Used) -> None:
        self.run, self.used, self._space = run, used, space
        self._answers: dict[str, tuple[object, Reply | Untold | None, Replay]] = {}  # by client, with what they rest on

    @property
    def training(self) -> Training | None:
        """None until the run has made its first request."""
        state = self.run.journal.state
        return state.results[FINAL][0].training if FINAL in state.results else next(iter(state.trainings), None)

    @property
    def relearns(self) -> bool:
        """Its solver can use any measurement, and so can go through changed values again."""
        training = self.training
        return training is None or training.route.uses_any_point

    @property
    def is_lost(self) -> bool:
        """Its solver's state is gone, as after an upgrade. The open trials are measured, and then it begins anew."""
        return any(not one.working and not one.stop_reason for one in self.run.journal.state.trainings)

    def go_on(self, queues: Mapping[str, Queue], added: Sequence[Told]) -> None:
        while not (self.is_lost and any(queue.open and not queue.down for queue in queues.values())):
            if self.is_lost:
                self._begin_anew(queues, [one.trial for queue in queues.values() for one in queue.values])
            if not self.run.requests:
                return
            back = [name for name in self.used.stand_ins if not self._waiting(queues[name])[1]]
            if back and isinstance(self.run.requests[0], Solve):
                self._begin_anew(queues, [])
            elif not self._take_in(queues, added) and not self._answer(queues):
                return

    def wanted(self, name: str, queue: Queue, *, ahead: bool) -> Untold | None:
        """The client's next point. It may rest on guesses for its open trials, or go `ahead` of its round."""
        [request], training = self.run.requests, self.training
        assert training is not None
        (values, away), own = self._waiting(queue), self._share(request, name)
        if queue.spent >= self.run.settings.budget or (away and not queue.down):
            return None
        if queue.down:
            model = self._space.coordinates.shown(training.models[self.run.clients.index(name)])
            return None if queue.open else Untold(model, 0 if self.run.settings.paired else None)
        answer, replay = self._answered(name, own, values, queue)
        if own is None or (isinstance(answer, Untold) and not replay.guessed):
            return answer if isinstance(answer, Untold) else None
        if not _adopts(request):
            # PS can't use a point that turns out to be unwanted. So it must ask for the same one under other guesses.
            other = self._replayed(name, own, values, lambda x: 2 * self._guess(values)(x) + math.sin(1e6 * x.sum()))[0]
            sure = isinstance(answer, Untold) and isinstance(other, Untold) and same(answer.x, other.x)
            return answer if sure and isinstance(answer, Untold) else None
        if queue.spent >= training.problem.budget - _FOR_THE_CHECKS:
            return None
        if ahead and isinstance(own, Solve) and not isinstance(answer, Untold):
            longer = SOLVERS[own.solver].lengthened(own, int(own.allowance[0]) + 2 * len(values) + 2)
            answer = self._replayed(name, longer, values, self._guess(values))[0]
        return answer if isinstance(answer, Untold) else None

    def lead(self, name: str, queue: Queue) -> int:
        """The client's trials beyond its round."""
        own = self._share(self.run.requests[0], name)
        return len(self._waiting(queue)[0]) - (int(own.allowance[0]) if own else 0) if isinstance(own, Solve) else 0

    def _waiting(self, queue: Queue) -> tuple[list[Value], bool]:
        return queue.waiting(self.used.known, self.used.steps)

    def _share(self, request: Request, name: str) -> Request | None:
        row = np.flatnonzero(request.clients == self.run.clients.index(name))
        return request.take(row, np.zeros_like(row)) if len(row) else None

    def _answer(self, queues: Mapping[str, Queue]) -> bool:
        """Advance, if every client has done its part or is away."""
        [request], budget = self.run.requests, self.run.settings.budget
        replies, absent, taken = list[Reply](), list[int](), list[int]()
        for place in request.clients.tolist():
            name = self.run.clients[place]
            values, away = self._waiting(queue := queues[name])
            answer, replay = self._answered(name, self._share(request, name), values, queue)
            if isinstance(answer, Reply) and not replay.guessed:
                replies.append(replace(answer, clients=np.array([place])))
                taken += [one.trial for one in replay.taken]
                if isinstance(request, SolverRequest) and not _adopts(request) and replay.taken:
                    # PS has no later use for the values that it passed over.
                    taken += [one.trial for one in replay.left if one.trial < taken[-1] and one.loss is not None]
            elif away or queue.measured >= budget:
                absent.append(place)
            else:
                return False
        hopeful = [queue.down for queue in queues.values() if queue.measured < budget]
        if not replies and (isinstance(request, Calibrate) or (hopeful and all(hopeful))):
            return False
        used = self.used
        if isinstance(request, Calibrate):
            replies += [replace(replies[0], clients=np.array([place]), causes={}) for place in absent]
            used = replace(used, stand_ins=tuple({*used.stand_ins, *(self.run.clients[place] for place in absent)}))
        for place in absent if isinstance(request, Differences) else ():
            replies.append(request.take(np.flatnonzero(request.clients == place)).blank_reply())
            replies[-1].found["failed"][:] = 1
        self._note(replace(used, steps=used.steps + 1).plus(taken))
        self.run.advance([joined(replies or [request.take(slice(0, 0)).blank_reply()])])
        self.run.journal.save()
        return True

    def _answered(
        self, name: str, own: Request | None, values: list[Value], queue: Queue
    ) -> tuple[Reply | Untold | None, Replay]:
        basis = [(one.trial, one.x.tobytes(), repr(one.loss)) for one in values]
        if self._answers.get(name, (None,))[0] != basis:
            answer, replay = self._replayed(name, own, values, self._guess(values))
            if isinstance(answer, Untold) and isinstance(own, Calibrate) and _adopts(own):
                answer = self._recalled(own, values, queue, replay) or answer
            self._answers[name] = (basis, answer, replay)
        return self._answers[name][1:]

    def _recalled(self, own: Calibrate, waiting: list[Value], queue: Queue, replay: Replay) -> Reply | None:
        """After a correction, calibration may want other points. A client that has paid for it once doesn't again."""
        good = [one for one in queue.values if one.loss is not None and math.isfinite(one.loss)]
        paid = len(queue.values) > own.allowance[0] + own.own.get("count", [0])[0]
        if not (good and (paid or queue.measured >= self.run.settings.budget)):
            return None
        points, reply = np.array([self._space.coordinates.searched(one.x) for one in good]), own.blank_reply()
        for name, found in SOLVERS[own.solver].recalled(own, points, np.array([one.loss for one in good])).items():
            reply.found[name][0] = found
        # It takes one value, so that its archive has a beginning. The rounds take the others.
        replay.taken = [one for one in waiting if one in good][:1]
        for one in replay.taken:
            reply.found["points"][0, 0], reply.found["values"][0, 0] = points[good.index(one)], one.loss
            reply.evaluations[0] = 1
        return reply

    def _replayed(
        self, name: str, own: Request | None, values: list[Value], guess: Callable[[Floats], float]
    ) -> tuple[Reply | Untold | None, Replay]:
        adopting = isinstance(own, Solve) and _adopts(own)
        replay = Replay(values, self._space.coordinates, guess, adopting=adopting)
        try:
            return FunctionSite({name: replay}).answer(self.run.task.setup, [own])[0] if own else None, replay
        except Untold as wanted:
            return wanted, replay

    def _guess(self, values: list[Value]) -> Callable[[Floats], float]:
        """For a solver without a model yet: a bowl with a little noise, of the size of the values so far."""
        space, known = self._space, [one.loss for one in values if one.loss is not None and math.isfinite(one.loss)]
        level, noise = known[0] if known else 1.0, np.random.default_rng(0)
        size = max(float(np.ptp(known[:5] or [0])) * 10, abs(level) / 2, 1e-3)

        def guess(x: Floats) -> float:
            move = (space.coordinates.searched(x) - space.start) / (1.0 if space.scale is None else space.scale)
            return level + size * float(move @ move + noise.normal() / 100)

        return guess

    def _take_in(self, queues: Mapping[str, Queue], added: Sequence[Told]) -> bool:
        """Give the solver the next measurements that weren't asked for, in the round in which they were added."""
        training, new = self.training, added[self.used.added :]
        working = training and training.working
        if not (training and working and working.stage and working.solver.uses_any_point):
            return False
        if not (due := list(takewhile(lambda one: one.step <= training.round, new))):
            return False
        archives = list(working.solver.archive())
        for place, name in enumerate(self.run.clients):
            if values := [queues[name].value(one) for one in due if one.client == name]:
                points = np.array([self._space.coordinates.searched(one.x) for one in values])
                archives[place] = archives[place].plus(points, np.array([one.loss for one in values]))
        self._note(replace(self.used, added=self.used.added + len(due)))
        self._restart(training.with_state(solver=working.solver.knowing(tuple(archives))))
        return True

    def _begin_anew(self, queues: Mapping[str, Queue], trials: Sequence[int]) -> None:
        """It calibrates again and goes on from its models, with the values that were used so far."""
        self._note(replace(self.used, added=0, stand_ins=()).plus(trials))
        archives, searched = [], self._space.coordinates.searched
        for name in self.run.clients:
            own = [one for one in queues[name].values if one.trial in self.used.known]
            points = np.reshape([searched(one.x) for one in own], (-1, self._space.start.size))
            archives.append(Archive.empty(points.shape[1]).plus(points, np.array([one.loss for one in own], float)))
        self.run.journal.credit(archives)
        assert self.training is not None
        self._restart(replace(self.training, working=None))

    def _restart(self, training: Training) -> None:
        old = self.run
        self.run = Run(old.task, replace(old.journal.state, trainings=(training,)), old.folder, old.journal.observer)
        self.run.journal.history = old.journal.history
        if self.run.requests and self.run.folder:
            self.run.folder.save(self.run.journal.state)

    def _note(self, used: Used) -> None:
        self.used, self._answers, journal = used, {}, self.run.journal
        journal.state = replace(journal.state, basis=pack(used))


def _adopts(request: Request) -> bool:
    """Whether the request's solver can use a value wherever that was measured."""
    return isinstance(request, SolverRequest) and SOLVERS[request.solver].uses_any_point
