"""Find how soon a decision process can end from each state, and where it can go on for ever.

The process is a list of state-action *pairs* over `count` states. `owners`, of shape (pairs,),
gives the state of each pair. `lottery` is a sparse matrix of probabilities, with a row for each
pair. The columns of its entries, called *targets*, are the next states. Every entry is taken to be
a possible move, so the lottery must have no entries of zero probability.

An *end component* is a set of states, with some of their pairs, such that those pairs never lead
out of the set, and can lead from each of its states to every other. A policy can circle in it for
ever.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from mdpcli.engine.markov.lottery import Lottery, SparseMatrix
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import kernel


class EndComponents(NamedTuple):
    """The largest end components of a process."""

    # (states,): each state's component. A state that is in none has a number that no other has.
    components: Array
    is_inside: Array  # (pairs,): whether a pair belongs to the component of its state


def steps_to_end(count: int, owners: Array, lottery: Lottery, ends: Array) -> Array:
    """Return the fewest steps in which each state can end, or `inf` if it cannot, as (count,).

    `ends`, of shape (pairs,), is True for the pairs that may end the process at once.
    """
    # The graph has a node for each state, and one more for the end. Searching backwards from that
    # node gives every state's distance at once.
    end_node = count
    sources = np.append(owners.repeat(lottery.lengths), owners[ends])
    targets = np.append(lottery.targets, np.full(np.count_nonzero(ends), end_node))
    reversed_graph = _graph(count + 1, sources=targets, targets=sources)
    distances = dijkstra(reversed_graph, indices=end_node, unweighted=True)
    return np.asarray(distances[:count])


def end_components(count: int, owners: Array, lottery: Lottery, allowed: Array) -> EndComponents:
    """Find the largest end components that use only the pairs in the mask `allowed` (pairs,).

    A pair that can leave its strongly connected component is in no end component. Dropping it may
    split that component, so this is repeated until no such pair is left.
    """
    allowed_pairs = np.flatnonzero(allowed)
    owners = owners[allowed_pairs]
    lottery = lottery.take(allowed_pairs)
    # This is the transpose: the targets in row s are the pairs that can lead to state s.
    pairs_into_state = Lottery.from_sparse(lottery.sparse(columns=count).T)

    # Each entry of the lottery is an edge between two states.
    edge_pairs = np.arange(len(allowed_pairs)).repeat(lottery.lengths)
    sources = owners[edge_pairs]
    targets = lottery.targets

    # A pair that never leaves its state is inside a component whatever else is dropped. It links
    # no two states, so it is left out of the search, and added to the result afterwards.
    edges_away = np.bincount(edge_pairs, weights=sources != targets, minlength=len(allowed_pairs))
    stands_still = edges_away == 0
    is_kept = ~stands_still

    while True:
        pair_counts = np.bincount(owners[is_kept], minlength=count)
        stack = np.empty(count, np.int64)
        _drop_pairs_into_stranded_states(pairs_into_state, owners, is_kept, pair_counts, stack)

        is_edge_kept = is_kept[edge_pairs]
        graph = _graph(count, sources[is_edge_kept], targets[is_edge_kept])
        _, components = connected_components(graph, connection="strong")
        edge_leaves = is_edge_kept & (components[sources] != components[targets])
        if not edge_leaves.any():
            break
        leaving_pairs = edge_pairs[edge_leaves]
        is_kept[leaving_pairs] = False

    inside_pairs = allowed_pairs[is_kept | stands_still]
    is_inside = np.zeros(len(allowed), bool)
    is_inside[inside_pairs] = True
    return EndComponents(components, is_inside)


def _graph(count: int, sources: Array, targets: Array) -> SparseMatrix:
    """Return the graph on `count` nodes that has an edge from each source to its target."""
    coordinates = (sources.astype(np.int32), targets.astype(np.int32))
    return sparse.csr_array((np.ones(len(sources), bool), coordinates), shape=(count, count))


@kernel
def _drop_pairs_into_stranded_states(
    pairs_into_state: Lottery, owners: Array, is_kept: Array, pair_counts: Array, stack: Array
) -> None:
    """Drop each pair that can lead to a *stranded* state, which is one with no pairs left.

    That may strand more states, which are handled in turn. `is_kept` (pairs,) and each state's
    number of kept pairs, `pair_counts`, are updated in place. `stack` (states,) is scratch space.
    """
    stack_size = 0
    for state in range(len(pair_counts)):
        if pair_counts[state] == 0:
            stack[stack_size] = state
            stack_size += 1

    while stack_size > 0:
        stack_size -= 1
        stranded = stack[stack_size]
        starts = pairs_into_state.starts
        for entry in range(starts[stranded], starts[stranded + 1]):
            pair = pairs_into_state.targets[entry]
            if not is_kept[pair]:
                continue
            is_kept[pair] = False
            owner = owners[pair]
            pair_counts[owner] -= 1
            if pair_counts[owner] == 0:
                stack[stack_size] = owner
                stack_size += 1
