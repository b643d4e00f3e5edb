"""Find the stationary distribution of a chain that nearly falls apart, by aggregation.

The states are divided into *blocks*, which only small probabilities lead out of. Plain periods
soon settle the distribution within each block, but hardly move mass between blocks. So they
alternate with an exact solution of the small chain whose states are the blocks.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from mdpcli.engine.markov.banded import stationary_of_dense_matrix
from mdpcli.engine.markov.lottery import SparseMatrix
from mdpcli.engine.markov.stationary.classes import recurrent_classes
from mdpcli.engine.markov.stationary.iteration import converge_from_two_starts
from mdpcli.engine.runtime import Array

# Moves below each of these relative sizes are ignored in turn, until a usable division appears.
_WEAK_MOVE_THRESHOLDS = (1e-3, 1e-5, 1e-7)
# The chain between blocks is solved as a dense matrix in every round, so it must be small.
_MAX_CORES = 3000
# Each block keeps some mass, because the distribution within it is found by dividing by that mass.
_MIN_BLOCK_MASS = 1e-250
# The iteration stops when a round moves less than this much mass in all.
_TOLERANCE = 1e-13
# In each period a share of the mass stays put, so that a periodic block settles too.
_SHARE_THAT_STAYS = 0.2
_SHARE_THAT_MOVES = 0.8
# These two are rules of thumb.
_PERIODS_PER_ROUND = 20
_MAX_ROUNDS = 2000


def solve(matrix: SparseMatrix) -> Array | None:
    """Return the stationary distribution, of shape (n,), of an irreducible CSR matrix (n, n).

    Return None if the chain has no weakly coupled blocks, or if the answer cannot be trusted.
    """
    blocks = _find_blocks(matrix)
    if blocks is None:
        return None
    size = len(blocks)
    transposed = matrix.T.tocsr()
    # Both have shape (states, blocks): a 1 for each state's block, and its probability of each.
    membership = sparse.csr_array((np.ones(size), blocks, np.arange(size + 1)))
    into_blocks = matrix @ membership

    def rebalance_blocks(mass: Array) -> Array:
        """Keep the distribution within each block, and give each block its stationary mass."""
        within_block = mass / np.bincount(blocks, weights=mass)[blocks]
        between_blocks = membership.T @ sparse.diags_array(within_block) @ into_blocks
        block_mass = np.maximum(
            stationary_of_dense_matrix(between_blocks.toarray()), _MIN_BLOCK_MASS
        )
        return np.asarray(within_block * block_mass[blocks])

    def converge(mass: Array) -> Array | None:
        for _ in range(_MAX_ROUNDS):
            previous = mass
            mass = rebalance_blocks(mass)
            for _ in range(_PERIODS_PER_ROUND):
                mass = _SHARE_THAT_STAYS * mass + _SHARE_THAT_MOVES * (transposed @ mass)
            if np.abs(mass - previous).sum() < _TOLERANCE:
                return np.asarray(mass / mass.sum())
        return None

    return converge_from_two_starts(converge, np.ones(size))


def _find_blocks(matrix: SparseMatrix) -> Array | None:
    """Return the number of each state's block, or None if the chain does not come apart.

    A *core* is a recurrent class of the chain without its weak moves. Each core is a block.
    """
    # Thresholds are relative to this, so that every state keeps at least its likeliest move.
    smallest_row_maximum = matrix.max(axis=1).toarray().min()
    for threshold in _WEAK_MOVE_THRESHOLDS:
        strong_moves = sparse.csr_array(matrix > threshold * smallest_row_maximum)
        cores = recurrent_classes(strong_moves)
        core_count = cores.max() + 1
        if 2 <= core_count <= _MAX_CORES:
            return _blocks_around_cores(strong_moves, cores)
    return None


def _blocks_around_cores(strong_moves: SparseMatrix, cores: Array) -> Array:
    """Number the blocks: one for each core, and one for the other states that are nearest to it.

    `cores` is each state's core, or -1 if it is in none. The way into a core is a block apart,
    because scaling it along with that core would stall the iteration.
    """
    is_in_core = cores >= 0
    _, _, nearest_core_state = dijkstra(
        strong_moves.T, indices=np.flatnonzero(is_in_core), min_only=True, return_predecessors=True
    )
    nearest_core = cores[nearest_core_state]
    labels = np.where(is_in_core, 2 * nearest_core, 2 * nearest_core + 1)
    _, blocks = np.unique(labels, return_inverse=True)
    return blocks
