"""Direct solvers for `(I - A) e = b`, where A is one discounted step of a policy.

A acts on vectors over the post-decision states. Chains that mix too slowly for iteration to be
quick are near-deterministic or banded, which is just where a sparse LU factorisation has little
fill-in. Any other chain is left to iteration.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mdpcli.engine.markov.banded import banded_order
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.runtime import Array

DirectSolver = Callable[[Array], Array]  # from b to e

# These rules of thumb say what is worth factorising.

# The most post-decision states, if A is not available as a sparse matrix and must be made dense.
_MAX_DENSE_SIZE = 1000
# The most nonzero entries in a sparse A.
_MAX_ENTRIES = 5e6
# The most arithmetic operations, which for a banded matrix are about `size * width**2`.
_MAX_OPERATIONS = 2e9
# One of those two widths is taken to be at least this. That also caps `size * width`, and so the
# memory of the factors.
_MIN_CHARGED_WIDTH = 40


def factorise(T_sigma: PolicyOperator) -> DirectSolver | None:
    """Return a direct solver for this policy, or None if that would be too large or impossible."""
    try:
        if T_sigma.is_listable:  # its transition probabilities fit in a sparse matrix
            return _factorise_sparse(T_sigma)
        return _factorise_dense(T_sigma)
    except RuntimeError:  # with no discount the system may be singular
        return None


def _factorise_dense(T_sigma: PolicyOperator) -> DirectSolver | None:
    """Find the columns of `I - A` by taking a step from each unit vector, and factorise them."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    size = T_sigma.shocks.post_states
    if size > _MAX_DENSE_SIZE:
        return None
    columns = np.array([unit - T_sigma.iterate(unit, base=None, steps=1) for unit in np.eye(size)])
    solver: DirectSolver = splu(sparse.csc_array(columns.T)).solve
    return solver


def _factorise_sparse(T_sigma: PolicyOperator) -> DirectSolver | None:
    from scipy import sparse
    from scipy.sparse.linalg import splu

    shocks = T_sigma.shocks
    size = shocks.post_states
    # A step's cost is roughly its number of entries, and the shocks multiply the number of entries.
    rough_entries = T_sigma.step_cost * shocks.markov_states
    if rough_entries > _MAX_ENTRIES:
        return None
    # The shocks lead from post-decision states to states, and the policy's `lottery` leads back.
    transitions = shocks.matrix() @ T_sigma.lottery.sparse(size)
    system = sparse.eye_array(size) - T_sigma.beta * transitions
    if transitions.nnz <= size:  # a deterministic chain, which has little fill-in
        solver: DirectSolver = splu(system.tocsc()).solve
        return solver
    order, width = banded_order(transitions)  # an order that keeps entries near the diagonal
    if size * width * max(width, _MIN_CHARGED_WIDTH) > _MAX_OPERATIONS:
        return None
    return _factorise_in_order(system, order)


def _factorise_in_order(system: Any, order: Array) -> DirectSolver:
    """Factorise a sparse matrix with its rows and columns in the order that makes it banded."""
    from scipy.sparse.linalg import splu

    banded = system[order][:, order].tocsc()
    # The system is diagonally dominant, so it needs no pivoting, which would widen the band.
    factors = splu(banded, permc_spec="NATURAL", diag_pivot_thresh=0)
    original_order = np.argsort(order)

    def solve(b: Array) -> Array:
        reordered_solution = factors.solve(b[order])
        return np.asarray(reordered_solution[original_order])

    return solve
