"""Find the recurrent classes of a Markov chain from its graph.

The graph has an edge for each move that has a positive probability. A *recurrent class* is a
strongly connected component that no edge leaves, and a state that is in none is *transient*.
Every public function here returns each state's class as a number from 0, or -1 if it is transient.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mdpcli.engine.markov.lottery import SparseMatrix
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.runtime import Array

TRANSIENT = -1  # the class number of a state that is in no recurrent class


class EntrantLinks(NamedTuple):
    """The moves to and from an extra state for entrants, who replace the agents that end."""

    ending: Array  # (z * x,): the probability of moving from each state to the entrants' state
    arriving: Array  # (z * x,): the probability of moving from the entrants' state to each state


def recurrent_classes(graph: SparseMatrix, nodes: int | None = None) -> Array:
    """Return the class of each node of a square CSR graph, or of its first `nodes` only."""
    count, components = connected_components(graph, connection="strong")
    source_components = components.repeat(np.diff(graph.indptr))  # one for each edge
    edge_leaves = source_components != components[graph.indices]
    is_closed = np.ones(count, bool)
    is_closed[source_components[edge_leaves]] = False
    number_among_closed = np.cumsum(is_closed) - 1
    class_of_component = np.where(is_closed, number_among_closed, TRANSIENT)
    return np.asarray(class_of_component[components[:nodes]])


def keep_entrants_class(classes: Array) -> Array:
    """If the entrants' state, which is the last, is recurrent, mark all other classes transient.

    The process starts where entrants do, so it never reaches any other class.
    """
    entrants_class = classes[-1]
    if entrants_class == TRANSIENT:
        return classes
    return np.where(classes == entrants_class, 0, TRANSIENT)


def classes_under_shocks(
    shocks: Shocks, moves: SparseMatrix, entrants: EntrantLinks | None = None
) -> Array:
    """Return the classes of the chain that takes `moves` and then the Markov shocks.

    Its states are the pairs (z, x) of a Markov state and a grid point, and `moves` is a square CSR
    matrix on them. The result has an entry for each state, and one more at the end if `entrants` is
    given. The product of the moves and the shocks is never formed, since it can be very large.
    """
    state_count = shocks.post_states
    # The graph's first nodes are the states. Its other nodes are stages within a period.
    graph = _layered_graph(shocks, moves)
    if entrants is None:
        return recurrent_classes(graph, nodes=state_count)

    # Add the entrants' state as a last node.
    nodes = graph.shape[0]
    to_entrants = _row_of_edges(entrants.ending, nodes).T
    from_entrants = _row_of_edges(entrants.arriving, nodes)
    graph = sparse.block_array([[graph, to_entrants], [from_entrants, None]], format="csr")
    classes = recurrent_classes(graph)
    return np.append(classes[:state_count], classes[-1])


def _layered_graph(shocks: Shocks, moves: SparseMatrix) -> SparseMatrix:
    """Return a graph in which one period is a trip round several layers of nodes.

    The first layer holds the chain's states. The moves lead from it to the second layer, each shock
    in turn leads one layer further, and the last shock leads back to the first.

    The *pattern* of a shock's value is the set of values that can follow it: the nonzero columns
    in its row of the transition matrix. Until a shock has moved, only its pattern matters, so
    values with the same pattern share a node. A matrix without zeros has only one pattern. It thus
    adds one edge for each state, and not one for each state and next value.
    """
    patterns = []  # for each shock, a boolean array of shape (patterns, values)
    pattern_of_value = []  # for each shock, an array of shape (values,)
    for matrix in shocks.matrices:
        distinct_rows, row_numbers = np.unique(matrix > 0, axis=0, return_inverse=True)
        patterns.append(distinct_rows)
        pattern_of_value.append(row_numbers.ravel())

    # A node has one coordinate for each shock, and then the grid point. A shock's coordinate is
    # its pattern before it has moved, and its new value afterwards. `sizes` holds the number of
    # values of each shock's coordinate in the current layer.
    sizes = [len(shock_patterns) for shock_patterns in patterns]
    # `joint_pattern[z]` combines the patterns of all the shocks at Markov state z into one number.
    joint_pattern = np.ravel_multi_index(np.ix_(*pattern_of_value), sizes).ravel()
    target_z, target_x = np.divmod(moves.indices, shocks.points)
    targets = joint_pattern[target_z] * shocks.points + target_x
    shape = (shocks.post_states, math.prod(sizes) * shocks.points)
    move_edges = sparse.csr_array((np.ones(moves.nnz, bool), targets, moves.indptr), shape=shape)
    edges = [move_edges]

    for shock, shock_patterns in enumerate(patterns):
        # This shock goes from a pattern to each value in it. The other coordinates do not change,
        # so their factors in the Kronecker product are identity matrices.
        earlier_axes = sparse.eye_array(math.prod(sizes[:shock]), dtype=bool)
        later_axes = sparse.eye_array(math.prod(sizes[shock + 1 :]) * shocks.points, dtype=bool)
        up_to_shock = sparse.kron(earlier_axes, sparse.csr_array(shock_patterns), format="csr")
        edges.append(sparse.kron(up_to_shock, later_axes, format="csr"))
        sizes[shock] = len(shocks.matrices[shock])
    return _join_in_cycle(edges)


def _join_in_cycle(edges: list[SparseMatrix]) -> SparseMatrix:
    """Return the graph in which `edges[i]` leads from layer i to i + 1, wrapping round to 0."""
    layers = len(edges)
    blocks = []
    for layer, layer_edges in enumerate(edges):
        row: list[SparseMatrix | None] = [None] * layers
        row[(layer + 1) % layers] = layer_edges
        blocks.append(row)
    return sparse.block_array(blocks, format="csr")


def _row_of_edges(probabilities: Array, nodes: int) -> SparseMatrix:
    """Return a row of shape (1, nodes) with an edge to each state of positive probability."""
    is_edge = np.zeros((1, nodes), bool)
    is_edge[0, : len(probabilities)] = probabilities > 0
    return sparse.csr_array(is_edge)
