"""What each row of a sheet means for a study: a trial's value, a measurement to add, a correction, or nothing new."""

import math
from typing import TYPE_CHECKING

import numpy as np

from fl_opzo.api.study import Study, Telling
from fl_opzo.arrays import Floats
from fl_opzo.errors import InputError, listing
from fl_opzo.tasks.functions.replay import same
from fl_opzo.tasks.functions.told import ADDED, CORRECTION, DOWN, Told

if TYPE_CHECKING:
    from fl_opzo.data.measurements import Measurement


class Sheet:
    def __init__(self, study: Study, *, correcting: bool) -> None:
        self._definition, self._correcting = study._definition, correcting
        values = study._keeper.log.values()
        self._told = {one.trial: one for one in values if one.trial}
        self._added = [one for one in values if not one.trial]
        self._open = {one.id: (one.client, np.array(one.x)) for one in study._keeper.asked.values()}
        self._study = study

    def read(self, row: "Measurement") -> tuple[Telling, str] | None:
        """With a line that shows what is taken. None if the study has it already."""
        client, x = self._client(row), np.array(row.x)
        if row.trial is None:
            return self._to_add(row, client, x)
        if row.trial not in self._told and row.trial not in self._open:
            self._open |= {trial.id: (trial.client, trial.x) for trial in self._study.ask()}
        earlier = self._told.get(row.trial)
        owner, asked = (earlier.client, np.array(earlier.x)) if earlier else self._open.get(row.trial, (client, x))
        if client and client != owner:
            raise InputError(f"{row.place}: trial {row.trial} is {owner!r}'s, not {client!r}'s. Sort whole rows only.")
        x = np.where(np.isnan(x), asked, x)
        x = asked if earlier and earlier.asked and same(x, np.array(earlier.asked)) else x
        changes = [
            f"{name} {new:.10g} in place of {old:.10g}"
            for name, new, old in zip(self._definition.columns, x, asked, strict=True)
            if not same(new, old)
        ]
        if earlier and not changes and _is_told(row.loss, earlier):
            return None
        if earlier and not self._correcting:
            raise InputError(
                f"{row.place}: trial {row.trial} was told already, as {earlier.loss:.10g}"
                f"{' at other settings' * bool(changes)}. To replace that, add --correct. Nothing was taken."
            )
        line = f"trial {row.trial}, {owner}: {_shown(row.loss)}" + (
            f", no longer {_shown(earlier.loss)}" if earlier else ""
        )
        line += f", at changed settings: {', '.join(changes)}" * bool(changes)
        return Telling(CORRECTION if earlier else "", row.trial, row.loss, x if changes else None), line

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

    def _to_add(self, row: "Measurement", client: str, x: Floats) -> tuple[Telling, str] | None:
        if not client or np.isnan(x).any() or row.loss == DOWN:
            needed = listing(["client", *self._definition.columns, "loss"], 12)
            raise InputError(f"{row.place} has no trial, so it would be added, which needs {needed}. Fill them in.")
        for one in self._added:  # each earlier one stands for one row, since a sheet may hold equal repeats
            if one.client == client and same(x, np.array(one.x)) and _is_told(row.loss, one):
                self._added.remove(one)
                return None
        settings = ", ".join(f"{name} {value:.10g}" for name, value in zip(self._definition.columns, x, strict=True))
        return Telling(ADDED, client, row.loss, x), f"added for {client}: {_shown(row.loss)} at {settings}"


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
