"""Declared clients: their names, and the one that each row belongs to."""

import itertools
import json
import math
from collections.abc import Collection, Sequence
from dataclasses import replace

from fl_opzo.arrays import Ints
from fl_opzo.data.read.grid import CellGrid, spell
from fl_opzo.data.spelling import fold
from fl_opzo.data.values.table import client_key, combinations
from fl_opzo.errors import InputError
from fl_opzo.problem.names import in_order
from fl_opzo.settings.columns import MOST_CLIENTS
from fl_opzo.settings.options import Settings


def client_entry(columns: Sequence[str]) -> str:
    """The entry under `[columns]` whose levels are the clients' names."""
    return "/".join(columns)


def declared_clients(settings: Settings, given: Sequence[str]) -> list[str]:
    """In order. There are none without a client column, or where a run that isn't private declares none."""
    if not settings.client:
        return []
    names = in_order(set(given or _from_levels(settings)))
    if not names and settings.epsilon:
        entry = json.dumps(client_entry(settings.client), ensure_ascii=False)
        examples = ["/".join([name, *("1" for _ in settings.client[1:])]) for name in ("north", "south")]
        raise InputError(
            "A private run must declare its clients, since a name that is read off the rows gives one away. "
            f"Under [columns], add a line that lists them all: {entry} = {{ levels = {json.dumps(examples)} }}"
        )
    first: dict[str, str] = {}
    for name in names:
        if not (key := client_key(name, settings.case)):
            raise InputError("One of the declared clients has a blank name. Remove it.")
        if first.setdefault(key, name) != name:
            raise InputError(
                f"The declared clients {first[key]!r} and {name!r} are spellings of one name. Keep one, or give "
                "--case keep."
            )
    return names


def _from_levels(settings: Settings) -> list[str]:
    levels = {fold(name): column.get("levels", []) for name, column in (settings.columns or {}).items()}
    if whole := levels.get(fold(client_entry(settings.client))):
        return list(whole)
    each = [levels.get(fold(name), []) for name in settings.client]
    if (clients := math.prod(map(len, each))) > MOST_CLIENTS:
        raise InputError(
            f"The levels of the client columns make {clients:,} clients, and the limit is {MOST_CLIENTS:,}. "
            f"List those that exist, as the levels of {client_entry(settings.client)!r}."
        )
    return ["/".join(parts) for parts in itertools.product(*each)]


def written_clients(grid: CellGrid, settings: Settings, keys: Collection[str]) -> tuple[list[str], Ints]:
    """The names in a grid's client columns, and each row's place among them. A name that lacks a part is empty.

    A labelled number stands for its label, unless only the number is among the `keys` of the declared clients.
    """
    known = {part for key in keys for part in (key, *key.split("/"))}
    columns = []
    for name in settings.client:
        cells = grid.columns[grid.require(name, "--client")]
        labels = {
            code: label
            for code, label in cells.labels.items()
            if client_key(label, settings.case) in known or spell(code) not in known
        }
        columns.append(replace(cells, labels=labels).spelled(labelled=True).distinct)
    parts, places = combinations(columns)
    return ["/".join(part) if all(part) else "" for part in parts], places
