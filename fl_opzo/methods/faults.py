"""Failed evaluations and missed rounds: counted, told, and borne up to a limit."""

from collections.abc import Sequence

import numpy as np

from fl_opzo.arrays import Ints
from fl_opzo.errors import RunError, listing
from fl_opzo.records import record
from fl_opzo.solvers.messages import Check, Reply, Request

_HOPELESS = 30  # failures in a row


@record
class Faults:
    """What went wrong at each client, and was borne."""

    calls: Ints
    failures: Ints
    streak: Ints  # failures since the last reply with a good evaluation
    absences: Ints  # rounds
    causes: dict[str, str]

    @classmethod
    def none(cls, clients: int) -> "Faults":
        zeros = np.zeros(clients, np.int64)
        return cls(zeros, zeros, zeros, zeros, {})

    def after(self, requests: Sequence[Request], replies: Sequence[Reply], names: Sequence[str]) -> "Faults":
        calls, failures, absent = (np.zeros(len(names), np.int64) for _ in range(3))
        causes = self.causes
        for request, reply in zip(requests, replies, strict=True):
            calls[reply.clients] += reply.evaluations
            failures[reply.clients] += reply.failures
            causes = reply.causes | causes
            if len(reply.clients) < len(request.clients) and not isinstance(request, Check):
                absent[np.setdiff1d(request.clients, reply.clients)] = 1
        streak = np.where(calls > failures, 0, self.streak + failures)
        if streak.max() >= _HOPELESS:
            name = names[int(streak.argmax())]
            latest = next((reply.causes[name] for reply in replies if name in reply.causes), "no cause was given")
            raise RunError(f"Client {name!r} failed {streak.max()} evaluations in a row: {latest}")
        return Faults(self.calls + calls, self.failures + failures, streak, self.absences + absent, causes)

    def warnings(self, names: Sequence[str]) -> list[str]:
        failing = np.flatnonzero(self.failures).tolist()
        found = [
            f"Client {names[m]!r}: {self.failures[m]} of {self.calls[m]} evaluations failed; each was retried once, "
            f"then skipped. The first cause: {self.causes.get(names[m], 'none was given')}"
            for m in failing[:20]
        ]
        if len(failing) > 20:
            found.append(f"{self.failures[failing[20:]].sum()} evaluations failed at {len(failing) - 20} more clients.")
        if self.absences.any():
            absent = listing(names[m] for m in np.flatnonzero(self.absences).tolist())
            found.append(f"{absent} missed up to {self.absences.max()} round(s).")
        return found
