"""Find the stationary distribution of a chain whose parts are barely connected, by aggregation.

A move is *weak* if its probability is small, and *strong* otherwise. A *core* is a recurrent class
of the chain without its weak moves. The states are divided into *blocks*: each core is one block,
and the states outside all cores are grouped by their nearest core.

Running the chain for some periods soon settles the distribution within each block, but hardly moves
mass between cores. So each *round* first solves exactly the small chain whose states are the
blocks, and then runs the full chain for some periods.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from mdpcli.engine.markov.banded import stationary_of_dense_matrix
from mdpcli.engine.markov.lottery import SparseMatrix
from mdpcli.engine.markov.stationary.classes import recurrent_classes
from mdpcli.engine.markov.stationary.iteration import converge_from_two_starts
from mdpcli.engine.runtime import Array

# Each of these is tried in turn as the relative size below which a move is weak, until the number
# of cores is from 2 to `_MAX_CORES`.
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
_PERIODS_PER_ROUND = 20  # a rule of thumb
_MAX_ROUNDS = 2000  # a rule of thumb for when to give up


def solve(matrix: SparseMatrix) -> Array | None:
    """Return the stationary distribution, of shape (n,), of an irreducible CSR matrix (n, n).

    Return None if the chain has no weakly coupled blocks, or if the answer cannot be trusted.
    """
    blocks = _find_blocks(matrix)
    if blocks is None:
        return None
    size = len(blocks)
    transposed = matrix.T.tocsr()
    # `membership[state, block]` is 1 if the state is in the block, and otherwise 0.
    membership = sparse.csr_array((np.ones(size), blocks, np.arange(size + 1)))
    # `into_blocks[state, block]` is the probability of moving from the state into the block.
    into_blocks = matrix @ membership

    def rebalance_blocks(mass: Array) -> Array:
        """Keep the distribution within each block, and give each block its stationary mass."""
        current_block_mass = np.bincount(blocks, weights=mass)
        within_block = mass / current_block_mass[blocks]
        # This is the transition matrix of the chain whose states are the blocks.
        between_blocks = membership.T @ sparse.diags_array(within_block) @ into_blocks
        block_mass = stationary_of_dense_matrix(between_blocks.toarray())
        block_mass = np.maximum(block_mass, _MIN_BLOCK_MASS)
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

    return converge_from_two_starts(converge, support=np.ones(size))


def _find_blocks(matrix: SparseMatrix) -> Array | None:
    """Return the number of each state's block, or None if there are too few or too many cores."""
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
    """Return the number of each state's block.

    `cores` is each state's core, or -1 if it is in none. Each core gives up to two blocks: the core
    itself, and the outside states that are nearest to it. Those outside states are kept separate,
    because rescaling their mass along with the core's would stall the iteration.
    """
    is_in_core = cores >= 0
    # Search backwards from all the cores at once. The third result is the source of each path.
    _, _, nearest_core_state = dijkstra(
        strong_moves.T, indices=np.flatnonzero(is_in_core), min_only=True, return_predecessors=True
    )
    nearest_core = cores[nearest_core_state]
    # Core k gets the label 2k, and the outside states that are nearest to it get 2k + 1.
    labels = np.where(is_in_core, 2 * nearest_core, 2 * nearest_core + 1)
    _, blocks = np.unique(labels, return_inverse=True)  # renumber the labels without gaps
    return blocks
