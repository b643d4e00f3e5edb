"""Solve any policy's chain by listing its transition matrix, and taking its classes one by one.

This is the method of last resort, and the only one for a chain with several recurrent classes.
The chain's states are the pre-draw states (z, x), which pair a Markov state with a grid point,
followed by one state for entrants if the process can end. Entrants replace the agents who exit.
Below, n is the number of states. An array `classes` (n,) gives each state's recurrent class,
numbered from 0, or `TRANSIENT`, which is -1.

`chain.moves` holds the policy's moves from (z, x) to (z, x'). The Markov shocks then change z.
"""

import numpy as np
from scipy import sparse

from mdpcli.engine.markov.lottery import Lottery, SparseMatrix, starts_of
from mdpcli.engine.markov.stationary.chain import Decomposition, PolicyChain
from mdpcli.engine.markov.stationary.classes import (
    TRANSIENT,
    keep_entrants_class,
    recurrent_classes,
)
from mdpcli.engine.markov.stationary.irreducible import stationary_distribution
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory

_BYTES_PER_ENTRY = 50.0  # a rough allowance for the matrix and the arrays that build it


def solve(chain: PolicyChain) -> Decomposition:
    """Find every recurrent class, its stationary distribution, and its weight from the start."""
    # Order the states as (x, z), and not as (z, x), to keep the matrix's entries near its diagonal.
    state_numbers = np.arange(chain.shocks.post_states).reshape(-1, chain.shocks.points)  # (z, x)
    order = state_numbers.T.ravel()
    matrix = _transition_matrix(chain, order)
    # Where an entrant is after one period. A last entry is the chance that it has exited by then.
    start = chain.start_after_period[order]
    if chain.may_end:
        start = np.append(start, chain.ending_at_start)
        matrix = _add_entrants_state(matrix, chain.ending[order], start)
        order = np.append(order, len(order))  # the entrants' state is last in both orders

    classes = _number_by_first_state(recurrent_classes(matrix))
    if chain.may_end:
        classes = keep_entrants_class(classes)
    class_distributions = _solve_each_class(matrix, classes, chain.is_worth_iterating_on_matrix)
    has_several_classes = classes.max() > 0
    weights = _absorption_weights(matrix, classes, start) if has_several_classes else np.ones(1)

    original_order = np.argsort(order)
    return Decomposition(classes[original_order], class_distributions[original_order], weights)


def _transition_matrix(chain: PolicyChain, order: Array) -> SparseMatrix:
    """Return the matrix of a whole period on pre-draw states, which `order` sorts by grid point."""
    shocks = chain.shocks
    if not shocks.matrices:
        return chain.moves
    size = _BYTES_PER_ENTRY * chain.moves.nnz * shocks.markov_states
    require_memory(size, "the stationary distribution of this chain", "use smaller grids")

    # Replace each move to (z, x') by row z of the shocks' matrix, placed at grid point x'.
    moves = chain.moves[order]
    target_z, target_x = np.divmod(moves.indices, shocks.points)
    shock_rows = shocks.joint_matrix()[target_z]  # one row for each move
    lengths = np.diff(shock_rows.indptr)
    weights = shock_rows.data * moves.data.repeat(lengths)
    # In the new order, (z', x') has the number `x' * markov_states + z'`.
    targets = shock_rows.indices + (target_x * shocks.markov_states).repeat(lengths)
    first_entry_of_move = starts_of(lengths)
    # A row of the result starts at the first entry of that row's first move.
    starts = first_entry_of_move[moves.indptr]
    # These are the arrays of a CSR matrix. `Lottery.sparse` builds it, and adds up repeats.
    return Lottery.of(starts, targets, weights).sparse(columns=shocks.post_states)


def _add_entrants_state(matrix: SparseMatrix, ending: Array, start: Array) -> SparseMatrix:
    """Add a last state, with `ending` (n - 1,) as its column and `start` (n,) as its row."""
    incumbent_rows = sparse.hstack([matrix, sparse.csr_array(ending[:, None])])
    entrant_row = sparse.csr_array(start[None, :])
    return sparse.vstack([incumbent_rows, entrant_row], format="csr")


def _number_by_first_state(classes: Array) -> Array:
    """Renumber the classes in the order of their first states. Transient states stay at -1."""
    labels, first_states = np.unique(classes[classes >= 0], return_index=True)
    # The table has one spare entry at its end, which is the one that the label -1 looks up.
    new_numbers = np.full(labels.max() + 2, TRANSIENT)
    labels_in_order = labels[np.argsort(first_states)]
    new_numbers[labels_in_order] = np.arange(len(labels))
    return np.asarray(new_numbers[classes])


def _solve_each_class(matrix: SparseMatrix, classes: Array, may_iterate: bool) -> Array:
    """Return an array of shape (n,) that holds each class's distribution on its own states."""
    # A class of one state has the mass 1 there. Larger classes are overwritten below.
    class_distributions = np.where(classes == TRANSIENT, 0.0, 1.0)
    states_by_class = np.argsort(classes, kind="stable")
    # Group 0 holds the transient states, which sort first. Group k + 1 holds class k.
    group_sizes = np.bincount(classes + 1)
    class_starts = starts_of(group_sizes)[1:]  # where each class starts in `states_by_class`
    class_sizes = group_sizes[1:]
    for number in np.flatnonzero(class_sizes > 1):
        members = states_by_class[class_starts[number] : class_starts[number + 1]]
        is_whole_chain = len(members) == len(classes)
        class_matrix = matrix if is_whole_chain else matrix[members][:, members]
        class_distributions[members] = stationary_distribution(class_matrix, may_iterate)
    return class_distributions


def _absorption_weights(matrix: SparseMatrix, classes: Array, start: Array) -> Array:
    """Return the probability of settling in each class, from the distribution `start` (n,).

    This builds a *looped* chain, which restarts whenever it enters a class. Its states are:

    - state 0, which leads to the distribution `start`;
    - one state for each class, which leads back to state 0;
    - the transient states, with their original moves.

    Each trip round the loop visits exactly one class. So the looped chain's stationary masses on
    the classes are proportional to the probabilities of settling in them.
    """
    class_count = classes.max() + 1
    transient = np.flatnonzero(classes < 0)
    first_transient = 1 + class_count
    size = first_transient + len(transient)

    looped_state = 1 + classes  # the state of the looped chain that stands for each original state
    looped_state[transient] = np.arange(first_transient, size)
    # `Lottery.certain(targets).sparse(size)` is the matrix with a 1 at each (i, targets[i]).
    shrink = Lottery.certain(looped_state).sparse(size)
    start_row = sparse.csr_array(start[None, :]) @ shrink
    back_to_start = np.zeros(class_count, int)
    class_rows = Lottery.certain(back_to_start).sparse(size)
    transient_rows = matrix[transient] @ shrink
    looped = sparse.vstack([start_row, class_rows, transient_rows], format="csr")
    looped.eliminate_zeros()

    # Every state leads to state 0, so the only recurrent class is the set that state 0 reaches.
    reached = np.flatnonzero(recurrent_classes(looped) != TRANSIENT)
    # `reached` is sorted, so it holds state 0, then some classes, and then some transient states.
    class_positions = slice(1, int(np.searchsorted(reached, first_transient)))
    reached_classes = reached[class_positions] - 1
    weights = np.zeros(class_count)
    irreducible_part = looped[reached][:, reached]
    # With `among`, the result holds only those states' masses, rescaled to sum to one.
    weights[reached_classes] = stationary_distribution(irreducible_part, among=class_positions)
    return weights
