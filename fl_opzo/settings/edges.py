"""Edge lists: two clients and an optional weight for each edge."""

import csv
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from fl_opzo.errors import InputError
from fl_opzo.settings.options import GRAPH_SHAPES
from fl_opzo.settings.text import read_text

_SHAPES = ", ".join(GRAPH_SHAPES)


def read_edges(path: Path, clients: Collection[str]) -> list[tuple[str, str, float]]:
    """One edge a line, split by commas, semicolons, tabs, bars or spaces. A header and # comments are passed over."""
    if not path.is_file():
        raise InputError(f"The graph {str(path)!r} is no file. Name an edge list, or one of {_SHAPES}.")
    known, edges, first = set(clients), [], True
    lines = [(number, line.strip(" ")) for number, line in enumerate(read_text(path).split("\n"), 1)]
    lines = [(number, line) for number, line in lines if line.strip(",;|\t") and not line.startswith(("#", "sep="))]
    separator = next((mark for mark in "\t;|," if lines and all(mark in line for _, line in lines)), " ")
    for number, line in lines:
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
        while cells and not cells[-1]:
            cells.pop()
        header = first and len(lines) > 1 and known.isdisjoint(cells[:2])
        first = False
        if not header:
            edges.append(_edge([*cells[:2], *(cell.replace(",", ".") for cell in cells[2:])], f"{path}, line {number}"))
    return edges


def edges_of(graph: Any) -> list[tuple[str, str, float]]:
    if not isinstance(graph, Iterable):
        raise InputError(f"graph must be one of {_SHAPES}, an edge-list file or a list of edges, not {graph!r}.")
    return [_edge(edge, f"graph[{index}]") for index, edge in enumerate(graph)]


def _edge(cells: Any, where: str) -> tuple[str, str, float]:
    try:
        first, second, *weight = cells
        if len(weight) <= 1 and not isinstance(cells, str):
            return str(first), str(second), float(weight[0]) if weight else 1.0
    except (TypeError, ValueError):
        pass
    raise InputError(f"{where}: {cells!r} is no edge. Give two clients and, if you like, a number as its weight.")
