"""Recurrent classes: the strongly connected parts of a chain that nothing leaves."""

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.runtime import Array


def recurrent_classes(graph: Any, nodes: int | None = None) -> Array:
    """For the first `nodes` of a CSR graph, a class number from 0, or -1 if transient."""
    count, parts = connected_components(graph, connection="strong")
    sources = parts.repeat(np.diff(graph.indptr))
    closed = np.ones(count, bool)
    closed[sources[sources != parts[graph.indices]]] = False
    return np.asarray(np.where(closed, np.cumsum(closed) - 1, -1)[parts[:nodes]])


def classes_under_shocks(
    shocks: Shocks, moves: Any, entry: tuple[Array, Array] | None = None
) -> Array:
    """The same for `moves` followed by the Markov shocks, without forming their product.

    Each shock gets a layer of the graph. Its states that can reach the same states share a node,
    so a matrix without zeros adds one edge for each post-decision state, not one for each entry.
    `entry` adds a last state, given the chances of moving to it and from it.
    """
    found = [np.unique(matrix > 0, axis=0, return_inverse=True) for matrix in shocks.matrices]
    sizes = [len(patterns) for patterns, _ in found]
    shared = np.ravel_multi_index(np.ix_(*(which.ravel() for _, which in found)), sizes).ravel()
    row, point = np.divmod(moves.indices, shocks.points)
    edges = np.ones(moves.nnz, bool), shared[row] * shocks.points + point, moves.indptr
    layers = [sparse.csr_array(edges, shape=(shocks.post_states, math.prod(sizes) * shocks.points))]
    for axis, (patterns, _) in enumerate(found):
        before = sparse.eye_array(math.prod(sizes[:axis]), dtype=bool)
        after = sparse.eye_array(math.prod(sizes[axis + 1 :]) * shocks.points, dtype=bool)
        opened = sparse.kron(before, sparse.csr_array(patterns), format="csr")
        layers.append(sparse.kron(opened, after, format="csr"))
        sizes[axis] = patterns.shape[1]
    count = len(layers)
    cycle = [
        [layer if j == (i + 1) % count else None for j in range(count)]
        for i, layer in enumerate(layers)
    ]
    graph = sparse.block_array(cycle, format="csr")
    if entry is None:
        return recurrent_classes(graph, shocks.post_states)
    into, out = (sparse.csr_array(np.pad(p > 0, (0, graph.shape[0] - len(p)))[None]) for p in entry)
    classes = recurrent_classes(sparse.block_array([[graph, into.T], [out, None]], format="csr"))
    return np.append(classes[: shocks.post_states], classes[-1])
