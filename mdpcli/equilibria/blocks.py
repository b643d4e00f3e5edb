"""Splitting a system of equations into the smallest blocks that can be solved one after another.

A system is described by a boolean array `depends`, of the shape (condition, unknown), which says
whether each condition depends on each unknown. The blocks are those of its block triangular form.
"""

from graphlib import TopologicalSorter

import numpy as np

from mdpcli.engine.runtime import Array


def match_conditions(depends: Array) -> Array:
    """Give each unknown a different condition that depends on it.

    Returns the index of each unknown's condition, or -1 where none is left for it.
    """
    from scipy.sparse import csgraph, csr_array

    return np.asarray(csgraph.maximum_bipartite_matching(csr_array(depends), "row"))


def order_blocks(depends: Array, matched_conditions: Array) -> list[Array]:
    """Return the indices of the unknowns in each block, with every block after those it needs."""
    from scipy.sparse import csgraph, csr_array

    # One unknown needs another if its condition depends on that other.
    needs = depends[matched_conditions]
    # Unknowns that need each other, directly or not, must be found together.
    count, block_of = csgraph.connected_components(csr_array(needs), connection="strong")
    earlier_blocks: dict[int, set[int]] = {}
    for block in range(count):
        is_needed = needs[block_of == block].any(axis=0)
        earlier_blocks[block] = set(block_of[is_needed].tolist()) - {block}
    order = TopologicalSorter(earlier_blocks).static_order()
    return [np.flatnonzero(block_of == block) for block in order]
