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

# Rules of thumb for what is worth factorising. A step that has no matrix gives a dense one.
_MAX_DENSE_SIZE = 1000
_MAX_ENTRIES = 5e6
_MAX_OPERATIONS = 2e9
# The work is taken to be that of a band at least this wide, which also caps the factors' memory.
_MIN_CHARGED_WIDTH = 40


def factorise(T_sigma: PolicyOperator) -> DirectSolver | None:
    """Return a direct solver for this policy, or None if that would be too large or impossible."""
    try:
        if T_sigma.is_listable:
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
    columns = np.array([unit - T_sigma.iterate(unit, None, 1) for unit in np.eye(size)])
    solver: DirectSolver = splu(sparse.csc_array(columns.T)).solve
    return solver


def _factorise_sparse(T_sigma: PolicyOperator) -> DirectSolver | None:
    from scipy import sparse
    from scipy.sparse.linalg import splu

    shocks = T_sigma.shocks
    size = shocks.post_states
    rough_entries = T_sigma.step_cost * shocks.markov_states
    if rough_entries > _MAX_ENTRIES:
        return None
    transitions = shocks.matrix() @ T_sigma.lottery.sparse(size)
    system = sparse.eye_array(size) - T_sigma.beta * transitions
    if transitions.nnz <= size:  # a deterministic chain, which has little fill-in
        solver: DirectSolver = splu(system.tocsc()).solve
        return solver
    order, width = banded_order(transitions)
    if size * width * max(width, _MIN_CHARGED_WIDTH) > _MAX_OPERATIONS:
        return None
    return _factorise_in_order(system, order)


def _factorise_in_order(system: Any, order: Array) -> DirectSolver:
    """Factorise a sparse matrix with its rows and columns in the order that makes it banded."""
    from scipy.sparse.linalg import splu

    banded = system[order][:, order].tocsc()
    # The system is diagonally dominant, so it needs no pivoting, which would widen the band.
    factors = splu(banded, "NATURAL", diag_pivot_thresh=0)
    original_order = np.argsort(order)

    def solve(b: Array) -> Array:
        return np.asarray(factors.solve(b[order])[original_order])

    return solve
