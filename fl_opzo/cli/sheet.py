"""What each row of a sheet means for a study: a trial's value, a measurement to add, a correction, or nothing new."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from fl_opzo.api.studies.log import ADDED, CORRECTION, DOWN, Told
from fl_opzo.api.studies.queues import FAR, distance
from fl_opzo.api.study import Study, Telling
from fl_opzo.arrays import Floats
from fl_opzo.errors import InputError, listing
from fl_opzo.tasks.functions.replay import same

if TYPE_CHECKING:
    from fl_opzo.data.measurements import Measurement


class ToldSheet:
    def __init__(self, study: Study, *, correcting: bool) -> None:
        self._definition, self._correcting = study._definition, correcting
        values = study._keeper.log.values()
        self._told = {one.trial: one for one in values if one.trial}
        self._unlisted = dict(self._told)  # evaluations.csv has them without their trials
        self._added = dict(enumerate(study._keeper.log.added, 1))  # those that no row has stood for yet
        self._open = {one.id: (one.client, np.array(one.x)) for one in study._keeper.asked.values()}
        self._study = study

    def read(self, rows: Sequence["Measurement"]) -> list[tuple[Telling, str]]:
        """What is new, each with a line that shows it. The value of a retired trial is added, as if it had none."""
        rows = [row._replace(trial=None) if row.trial in self._study._keeper.log.retired else row for row in rows]
        if any(row.trial and row.trial not in self._told and row.trial not in self._open for row in rows):
            self._open |= {trial.id: (trial.client, trial.x) for trial in self._study.ask()}
        new = [row for row in rows if row.trial is not None or not self._is_known(row)]
        found = [self._to_add(row) if row.trial is None else self._of_trial(row, row.trial) for row in new]
        first: dict[int, Measurement] = {}
        for row in (row for row in rows if row.trial):
            if first.setdefault(row.trial or 0, row) is not row:
                raise InputError(f"{row.place}: trial {row.trial} is there twice. For a repeat, leave the trial empty.")
        if not self._correcting:
            self._require_own([row for number, row in first.items() if number in self._open])
        return [one for one in found if one]

    def _require_own(self, rows: Sequence["Measurement"]) -> None:
        """People change some settings. They don't swap those of two trials, or change all of them much."""
        space, remedy = self._definition.space, "If these settings were really used, add --correct. Nothing was taken."
        points = [(row, np.array(row.x), self._open[row.trial or 0][1]) for row in rows if not np.isnan(row.x).any()]
        far = [(row, x, asked) for row, x, asked in points if distance(space, x, asked) > FAR]
        for row, x, _ in far:
            if other := next((other for other, _, asked in far if same(x, asked)), None):
                raise InputError(f"{row.place} has the settings of trial {other.trial}. Sort whole rows only. {remedy}")
        if len(far) == len(points) > 2:
            raise InputError(
                f"{far[0][0].place}: this row's settings, like all others, are far from its trial's, as in another "
                f"study's sheet. {remedy}"
            )

    def _of_trial(self, row: "Measurement", trial: int) -> tuple[Telling, str] | None:
        client, x, earlier = self._client(row), np.array(row.x), self._told.get(trial)
        owner, asked = (earlier.client, np.array(earlier.x)) if earlier else self._open.get(trial, (client, x))
        if client and client != owner:
            raise InputError(f"{row.place}: trial {trial} is {owner!r}'s, not {client!r}'s. Sort whole rows only.")
        x = np.where(np.isnan(x), asked, x)
        if earlier and not self._correcting and any(_is_rounded(x, own) for own in (earlier.x, earlier.asked) if own):
            x = asked
        changes = [
            f"{name} {new:.10g} in place of {old:.10g}"
            for name, new, old in zip(self._definition.columns, x, asked, strict=True)
            if not same(new, old)
        ]
        if earlier and not changes and _is_told(row.loss, earlier):
            return None
        before = earlier and (DOWN if earlier.kind == DOWN else _shown(earlier.loss))
        if earlier and not self._correcting:
            raise InputError(
                f"{row.place}: trial {trial} was told already, as {before}{' at other settings' if changes else ''}. "
                "To replace that, add --correct. Nothing was taken."
            )
        line = f"trial {trial}, {owner}: {_shown(row.loss)}"
        line += f", no longer {before}" if earlier else ""
        line += f", at changed settings: {', '.join(changes)}" if changes else ""
        return Telling(CORRECTION if earlier else "", trial, row.loss, x if changes else None), line

    def _client(self, row: "Measurement") -> str:
        """A spreadsheet may have made 7 of 007, or changed the case."""
        clients = self._definition.clients
        near = [name for name in clients if _plain(name) == _plain(row.client)]
        if row.client in clients or not row.client or len(near) == 1:
            return near[0] if len(near) == 1 else row.client
        raise InputError(
            f"{row.place}: this study has no client {row.client!r}, only {listing(clients)}. If the sheet is another "
            "study's, tell it to that one. Nothing was taken from it."
        )

    def _is_known(self, row: "Measurement") -> bool:
        """Each added one stands for one row, since a sheet may hold equal repeats."""
        for known in (self._added, self._unlisted):
            for number in self._beside(row, known):
                if _is_told(row.loss, known[number]):
                    del known[number]
                    return True
        return False

    def _beside(self, row: "Measurement", known: Mapping[int, Told]) -> list[int]:
        client, x = self._client(row), np.array(row.x)
        return [number for number, one in known.items() if one.client == client and _is_rounded(x, one.x)]

    def _to_add(self, row: "Measurement") -> tuple[Telling, str]:
        client, x = self._client(row), np.array(row.x)
        if not client or np.isnan(x).any() or row.loss == DOWN:
            needed = listing(["client", *self._definition.columns, "loss"], 12)
            raise InputError(f"{row.place} has no trial, so it would be added, which needs {needed}. Fill them in.")
        settings = ", ".join(f"{name} {value:.10g}" for name, value in zip(self._definition.columns, x, strict=True))
        line = f"added for {client}: {_shown(row.loss)} at {settings}"
        if not (self._correcting and (earlier := self._beside(row, self._added))):
            return Telling(ADDED, client, row.loss, x), line
        if len(earlier) > 1:
            raise InputError(f"{row.place} could correct several added rows. List the right ones too.")
        line += f", no longer {_shown(self._added.pop(earlier[0]).loss)}"
        return Telling(CORRECTION, -earlier[0], row.loss), line


def _is_rounded(shown: Floats, exact: Sequence[float]) -> bool:
    """As a spreadsheet may have saved it, with fewer decimals."""
    decimals = (len(np.format_float_positional(number).partition(".")[2]) for number in shown)
    return same(shown, np.array(exact)) or same(shown, np.array([*map(round, exact, decimals)]))


def _is_told(loss: float | str | None, told: Told) -> bool:
    if not isinstance(loss, float) or not math.isfinite(loss):
        return not math.isfinite(told.loss)
    return math.isclose(loss, told.loss, rel_tol=1e-12)


def _shown(loss: float | str | None) -> str:
    return str(loss) if not isinstance(loss, float) else "failed" if math.isnan(loss) else f"{loss:.10g}"


def _plain(name: str) -> object:
    try:
        return float(name)
    except ValueError:
        return " ".join(name.casefold().split())
