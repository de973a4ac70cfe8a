"""Graphs of clients, kept as edge lists."""

import math
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fl_opzo.arrays import Floats, Ints
from fl_opzo.errors import InputError, listing, suggestion
from fl_opzo.problem.names import in_order
from fl_opzo.records import record
from fl_opzo.settings.edges import edges_of, read_edges
from fl_opzo.settings.options import GRAPH_SHAPES

Edge = tuple[str, str, float]


@record
class Graph:
    edges: Ints  # (E, 2) places in the order of clients; none for the complete graph, whose W is M·I - 11ᵀ
    weights: Floats
    largest_eigenvalue: float

    def laplacian_times(self, models: Floats) -> Floats:
        """W·X. Row m is Σ w·(x_m - x_neighbour), over m's neighbours alone."""
        if not len(self.edges):
            return np.asarray(len(models) * (models - models.mean(axis=0)))
        one, other = self.edges.T
        pulls = self.weights[:, None] * (models[one] - models[other])
        product = np.zeros_like(models)
        np.add.at(product, one, pulls)
        np.subtract.at(product, other, pulls)
        return product

    def damped(self, deviations: Floats, weights: Floats) -> Floats:
        """(I + weights_j·W)⁻¹ times each column j, of columns that sum to zero."""
        if not len(self.edges):
            return np.asarray(deviations / (1 + len(deviations) * weights))
        eigenvalues, modes = self._modes
        return np.asarray(modes @ (modes.T @ deviations / (1 + np.outer(eigenvalues, weights))))

    @cached_property
    def _modes(self) -> tuple[Floats, Floats]:
        """W's eigenvalues and eigenvectors, less the constant one."""
        eigenvalues, modes = np.linalg.eigh(self.laplacian_times(np.eye(int(self.edges.max()) + 1)))
        return eigenvalues[1:], modes[:, 1:]


def graph_of(graph: Any, clients: Sequence[str]) -> Graph:
    """From a shape's name, an edge-list file or a list of edges. A shape follows the order of `clients`."""
    ordered = in_order(clients)
    if isinstance(graph, str) and graph in GRAPH_SHAPES:
        place = {name: index for index, name in enumerate(ordered)}
        return shaped(graph, np.array([place[name] for name in clients]))
    if isinstance(graph, str | Path):
        return from_edges(read_edges(Path(graph), clients), ordered, str(graph))
    return from_edges(edges_of(graph), ordered, "graph")


def shaped(shape: str, order: Ints) -> Graph:
    """A named graph on the clients at the places in `order`. The first is a star's hub."""
    count = len(order)
    if shape == "complete" or count <= 2:
        return Graph(np.zeros((0, 2), np.int64), np.zeros(0), float(count))
    if shape == "star":
        edges, largest = np.column_stack([np.full(count - 1, order[0]), order[1:]]), float(count)
    elif shape == "chain":
        edges, largest = np.column_stack([order[:-1], order[1:]]), 2 + 2 * math.cos(math.pi / count)
    else:
        edges = np.column_stack([order, np.roll(order, -1)])
        largest = 2 - 2 * math.cos(2 * math.pi * (count // 2) / count)
    return Graph(edges, np.ones(len(edges)), largest)


def from_edges(edges: Sequence[Edge], clients: Sequence[str], source: str) -> Graph:
    """A connected graph from named, undirected edges. One that is listed in both directions counts once."""
    from scipy import sparse
    from scipy.sparse import csgraph, linalg

    place = {name: index for index, name in enumerate(clients)}
    weights: dict[tuple[int, int], float] = {}
    for one, other, weight in edges:
        where = f"{source}: the edge from {one!r} to {other!r}"
        for name in (one, other):
            if name not in place:
                raise InputError(f"{where} names an unknown client, {name!r}. {suggestion(name, clients)}")
        if one == other:
            raise InputError(f"{where} joins a client to itself. Remove it.")
        if not 0 < weight < math.inf:
            raise InputError(f"{where} has the weight {weight}. Give a positive, finite one.")
        if weights.setdefault((min(place[one], place[other]), max(place[one], place[other])), weight) != weight:
            raise InputError(f"{where} is listed twice with different weights. Keep one.")
    pairs = np.array(sorted(weights), np.int64).reshape(-1, 2)
    values = np.array([weights[one, other] for one, other in pairs], float)
    upper = sparse.csr_array((values, (pairs[:, 0], pairs[:, 1])), shape=(len(clients), len(clients)))
    parts, labels = csgraph.connected_components(upper, directed=False)
    if parts > 1:
        main = np.bincount(labels).argmax()
        apart = [name for name, label in zip(clients, labels, strict=True) if label != main]
        joined = clients[int(np.argmax(labels == main))]
        raise InputError(f"{source}: the graph is disconnected: no path joins {listing(apart)} to {joined!r}. Add one.")
    both = upper + upper.T
    laplacian = sparse.diags_array(np.asarray(both.sum(axis=0))) - both
    if len(clients) <= 100:
        largest = np.linalg.eigvalsh(laplacian.toarray())[-1]
    else:
        guess = np.random.default_rng(0).standard_normal(len(clients))
        largest = 1.002 * linalg.eigsh(laplacian, k=1, v0=guess, tol=1e-3, return_eigenvectors=False)[0]
    # Rounded, so that the last bits of a linear algebra library don't reach the models.
    return Graph(pairs, values, float(f"{largest:.6g}"))
