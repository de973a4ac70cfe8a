"""A study's log of told values, from which all else follows, and its open trials."""

import json
import os
import zlib
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from itertools import count
from pathlib import Path
from typing import Any

from fl_opzo.errors import InputError
from fl_opzo.files import sync, write_whole
from fl_opzo.runs import migrate

ADDED, DOWN, CORRECTION = "added", "down", "correction"
LATE = "late correction"  # of a value that PS had already stepped on; only stored logs have any
RETIRED = "retired"  # no value: the id of a trial whose point was lost, and which is never handed out again


@dataclass(frozen=True)
class Told:
    """An entry of the log."""

    client: str
    x: list[float]
    loss: float
    trial: int = 0  # 0 if it was added. The k-th added one is corrected as -k.
    kind: str = ""
    asked: list[float] | None = None  # the trial's point, if x is another
    step: int = 0  # the requests that were answered before it; if it was added, the rounds
    budget: int = 0  # at that time
    after_the_end: bool = False  # it was added to a finished study
    call: str = ""  # in the first one, a digest of the study's definition


@dataclass(frozen=True)
class Asked:
    """A trial that was handed out."""

    id: int
    client: str
    x: list[float]
    seed: int | None


class Log:
    """A file with one line for each call, so that a kill keeps all of its values or none. It is never rewritten.

    Each line ends with a checksum of all lines so far.
    """

    def __init__(self, path: Path | None, clients: Sequence[str], parameters: int, least: int = 0) -> None:
        """`least` is the number of values that it is known to have had."""
        self.path, self.lines, self._sum = path, list[Told](), 0
        self.by_trial: dict[int, Told] = {}  # as corrected
        self.added: list[Told] = []  # likewise
        self.retired: set[int] = set()
        self.revisions = 0  # entries after which the run must go through all values again
        self._counts = Counter[str]()
        remedy = (
            "Restore it, and change values only by correcting them. Or begin a new study, and tell it this one's "
            "evaluations.csv."
        )
        for number, line in enumerate(path.read_bytes().splitlines() if path and path.exists() else (), 1):
            try:
                if line.endswith(b"}]"):  # or else a kill cut it, and nobody was told that it was taken
                    self._extend(self._parsed(line, clients, parameters))
            except (ValueError, TypeError, KeyError, AttributeError):
                raise InputError(f"{path} was edited, or is another study's, by line {number}. {remedy}") from None
        if len(self.lines) < least:
            state = f"was cut: it has {len(self.lines)} of" if path and path.exists() else "is missing, with"
            raise InputError(f"{path} {state} the {least} values that were told. {remedy}")

    @property
    def has_checksums(self) -> bool:
        return bool(self._sum)

    def append(self, told: Sequence[Told]) -> None:
        usual = {one.name: one.default for one in fields(Told)}
        line: list[Any] = [{name: x for name, x in vars(one).items() if x != usual[name]} for one in told]
        checksum = zlib.crc32(json.dumps(line).encode(), self._sum)
        line[-1]["check"] = checksum
        if self.path:
            with self.path.open("a+b") as file:
                file.write(b"\n" + json.dumps(line).encode())
                file.flush()
                os.fsync(file.fileno())
            sync(self.path.parent)
        self._sum = checksum
        self._extend(told)

    def values(self, *, late: bool = True) -> list[Told]:
        """In the order in which they were told, as they were corrected."""
        kinds = (CORRECTION, LATE) if late else (CORRECTION,)
        newest = {one.trial: one for one in self.lines if one.kind in kinds}
        added = count(-1, -1)
        return [
            _corrected(one, newest.get(one.trial or next(added)))
            for one in self.lines
            if one.kind not in (CORRECTION, LATE, RETIRED)
        ]

    def _extend(self, told: Sequence[Told]) -> None:
        self.lines += told
        for one in told:
            if one.kind == RETIRED:
                self.retired.add(one.trial)
                continue
            if one.trial < 0:
                self.added[-one.trial - 1] = _corrected(self.added[-one.trial - 1], one)
            elif not one.trial:
                self.added.append(one)
            self.by_trial[one.trial or -len(self.added)] = one
        self.revisions += sum(one.kind == CORRECTION or one.after_the_end for one in told)
        self._counts.update(one.client for one in told)

    def _parsed(self, line: bytes, clients: Sequence[str], parameters: int) -> list[Told]:
        entries = json.loads(line)
        if (checksum := entries[-1].pop("check", None)) is not None or self._sum:
            if checksum != zlib.crc32(json.dumps(entries).encode(), self._sum):
                raise ValueError("the checksum differs")
            self._sum = checksum
        told = [Told(**migrate.told_entry(one, clients, self._counts, checked=self.has_checksums)) for one in entries]
        if any(one.client not in clients or len(one.x) != parameters or type(one.loss) is not float for one in told):
            raise ValueError("it doesn't fit")
        return told


def _corrected(one: Told, new: Told | None) -> Told:
    return replace(one, x=new.x, loss=new.loss, asked=new.asked, kind="" if one.trial else ADDED) if new else one


def write_asked(path: Path, asked: Iterable[Asked]) -> None:
    write_whole(path, json.dumps([vars(one) for one in asked]).encode())


def read_asked(path: Path) -> list[Asked]:
    try:
        return [Asked(**one) for one in json.loads(path.read_bytes())] if path.exists() else []
    except (ValueError, TypeError):
        raise InputError(f"{path} is damaged. Delete it, and ask again for the open trials.") from None
