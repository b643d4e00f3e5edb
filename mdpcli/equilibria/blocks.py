"""Splitting a system of equations into the smallest blocks that can be solved one after another.

A system is described by a boolean array `depends`, of the shape (condition, unknown), which says
whether each condition depends on each unknown. The blocks are those of its block triangular form.
"""

from graphlib import TopologicalSorter

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError


def match_conditions(depends: Array) -> Array:
    """Give each unknown a different condition that depends on it.

    Returns the index of each unknown's condition, or -1 where none is left for it.
    """
    from scipy.sparse import csgraph, csr_array

    # With "row", SciPy returns the row (condition) that is matched to each column (unknown).
    return np.asarray(csgraph.maximum_bipartite_matching(csr_array(depends), perm_type="row"))


def order_blocks(depends: Array, matched_conditions: Array) -> list[Array]:
    """Return the indices of the unknowns in each block, with every block after those it needs.

    `matched_conditions` holds the index of each unknown's condition, from `match_conditions`.
    Raises `InputError` if some unknown has none.
    """
    from scipy.sparse import csgraph, csr_array

    # The whole system is checked when it is read, but a transition may select only a part of it.
    if (matched_conditions < 0).any():
        raise InputError(
            "no condition is left to settle one of the unknowns; under `conditions`, list for each "
            "of the `unknowns` a condition that depends on it"
        )

    # `needs[i, j]` is true if the condition that is matched to unknown i depends on unknown j.
    needs = depends[matched_conditions]
    # Unknowns that need each other, directly or not, must be found together.
    block_count, block_of = csgraph.connected_components(csr_array(needs), connection="strong")
    earlier_blocks: dict[int, set[int]] = {}
    for block in range(block_count):
        is_member = block_of == block
        is_needed = needs[is_member].any(axis=0)
        needed_blocks = set(block_of[is_needed].tolist())
        earlier_blocks[block] = needed_blocks - {block}
    order = TopologicalSorter(earlier_blocks).static_order()
    return [np.flatnonzero(block_of == block) for block in order]
