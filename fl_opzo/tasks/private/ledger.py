"""A deployed site's record of every release, over all runs and restarts. For `ledger.jsonl`, it is three things:

    ledger.jsonl            a line of JSON for each release
    ledger.jsonl.seal       the number of lines and their digest, which show a ledger that was shortened or changed
    ledger.jsonl.replies/   each reply. A request that comes again gets it again, which tells nothing and costs nothing.

All three are on disk before a reply leaves.
"""

import datetime
import hashlib
import json
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from fl_opzo.arrays import Floats
from fl_opzo.errors import InputError
from fl_opzo.files import replacing, write_whole
from fl_opzo.tasks.private.gate import cost_of, epsilon_of

TRAINING, HELD_OUT = "training", "held-out"  # the rows that a release reads
Line = dict[str, Any]

_ROUNDING = 1 + 1e-9  # of a sum of costs
_RESTORE = "so it releases nothing. Restore the ledger and its .seal file from their latest copy."


@dataclass(frozen=True)
class Purpose:
    """What a release belongs to."""

    run: str
    split: str  # a digest of the options, which settle the rows that are held out
    epsilon: float  # the run's
    delta: float

    @property
    def cost(self) -> float:
        return cost_of(self.epsilon, self.delta)


@dataclass(frozen=True)
class Ledger:
    path: Path
    delta: float
    epsilon: float | None = None  # the site's limit

    def admit(self, purpose: Purpose) -> None:
        """Refuse a run that would pass the limit, before it has cost any site anything."""
        with self._held() as lines:
            self._require_room(lines, purpose)

    def release(self, purpose: Purpose, request: str, details: Line, answer: Callable[[], Floats]) -> Floats:
        """The stored reply to the request with this digest, or else a new answer, if there is room for its cost."""
        with self._held() as lines:
            stored = self._beside(".replies") / f"{request}.npy"
            if stored.exists() and any(line["request"] == request for line in lines):
                return _read_reply(stored)
            self._require_room(lines, purpose)
            now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
            line = {"time": now, "run": purpose.run, **details, "split": purpose.split, "request": request}
            if spent(entry for entry in (*lines, line) if entry["run"] == purpose.run) > _ROUNDING * purpose.cost:
                raise InputError(f"A site refuses a release that would take the run past ε = {purpose.epsilon:g}.")
            line |= {"site_epsilon": epsilon_of(spent([*lines, line]), self.delta), "site_delta": self.delta}
            reply = answer()
            stored.parent.mkdir(exist_ok=True)
            with replacing(stored) as file:
                np.save(file, reply)
            self._write([*lines, line | {"sealed": True}])
            return reply

    def begin_with(self, earlier: Path) -> None:
        """A ledger that doesn't exist yet takes over what another has spent."""
        with self._held() as lines:
            if not lines:
                self._write(Ledger(earlier, self.delta)._lines())

    def _require_room(self, lines: list[Line], purpose: Purpose) -> None:
        limit = cost_of(self.epsilon, self.delta) if self.epsilon else math.inf
        others = spent(line for line in lines if line["run"] != purpose.run)
        if others + purpose.cost > _ROUNDING * limit:
            left = math.floor(1000 * epsilon_of(max(limit - others, 0), purpose.delta)) / 1000
            raise InputError(
                f"A site refuses the run: ε = {purpose.epsilon:g} would pass its limit of {self.epsilon:g} over all "
                f"runs. It has room for ε = {left:g}, at δ = {purpose.delta:g}."
            )

    @contextmanager
    def _held(self) -> Iterator[list[Line]]:
        """The lines, checked and sealed, under a lock against other processes."""
        if not self.path.parent.is_dir():  # a disk that isn't mounted would look like a new ledger
            raise InputError("The folder of a site's ledger is missing. Put it back, or make it for a first ledger.")
        try:
            with FileLock(self._beside(".lock")):
                lines = self._lines()
                if self._seal() != _seal_of(lines):
                    write_whole(self._beside(".seal"), _seal_of(lines).encode())
                yield lines
        except OSError as error:
            raise InputError(f"A site's ledger can't be written, so it releases nothing: {error.strerror}.") from None

    def _lines(self) -> list[Line]:
        """Refuses a ledger that may lack a release."""
        try:
            lines = [json.loads(line) for line in self.path.read_bytes().splitlines()] if self.path.exists() else []
            whole = self._is_whole(lines)
        except (ValueError, LookupError, TypeError, AttributeError):
            raise InputError(f"A site's ledger is damaged, {_RESTORE}") from None
        if not whole:
            fault = "has lost lines or its seal, or was changed" if self.path.exists() else "is gone"
            raise InputError(f"A site's ledger {fault}, {_RESTORE}")
        return lines

    def _is_whole(self, lines: list[Line]) -> bool:
        if seal := self._seal():
            return seal in (_seal_of(lines), _seal_of(lines[:-1]))  # a kill can leave the seal one line behind
        if self._beside(".replies").exists() or any("sealed" in line for line in lines):
            return False
        # A ledger of format 3 has no seal. It got a key with its first line, and each line has the total so far.
        if not lines:
            return not self._beside(".key").exists()
        return all(
            math.isclose(epsilon_of(spent(lines[:count]), line["site_delta"]), line["site_epsilon"], rel_tol=1e-6)
            for count, line in enumerate(lines, 1)
        )

    def _seal(self) -> str:
        path = self._beside(".seal")
        return path.read_text() if path.exists() else ""

    def _write(self, lines: Sequence[Line]) -> None:
        """Each file is replaced whole, so a kill leaves no half line."""
        write_whole(self.path, _text_of(lines))
        write_whole(self._beside(".seal"), _seal_of(lines).encode())

    def _beside(self, suffix: str) -> Path:
        return self.path.with_name(self.path.name + suffix)


def spent(lines: Iterable[Line]) -> float:
    """The total cost. Within one run and split, a row is for training or held out, so only the dearer part counts."""
    costs = defaultdict[tuple[str, str], Counter[str]](Counter)
    for line in lines:
        costs[line["run"], line["split"]][line["rows"]] += line["cost"]
    return float(sum(max(parts.values()) for parts in costs.values()))


def _text_of(lines: Sequence[Line]) -> bytes:
    return "".join(json.dumps(line) + "\n" for line in lines).encode()


def _seal_of(lines: Sequence[Line]) -> str:
    return f"{len(lines)} lines, SHA-256 {hashlib.sha256(_text_of(lines)).hexdigest()}"


def _read_reply(path: Path) -> Floats:
    try:
        return np.asarray(np.load(path))
    except (ValueError, EOFError):
        raise InputError("A reply that a site stored is damaged. Delete it from beside the ledger.") from None
