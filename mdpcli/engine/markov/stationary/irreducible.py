"""Find the stationary distribution of an irreducible matrix, by the first method that suits.

A chain is *irreducible* if every state leads to every other. Its transition matrix P then has
exactly one distribution with `mass @ P = mass`. There are three ways to find it:

- State reduction eliminates the states one by one, and is exact. It needs the entries to lie in a
  narrow *band* about the diagonal. The band's *width* is the greatest distance of an entry from the
  diagonal, and the method's *work* is `states * width**2`.
- Iteration by GMRES is fast, but gives up if the chain mixes slowly or has barely connected parts.
- Aggregation handles a chain that has barely connected parts, and is too large to reduce.

`METHODS` gives the order in which they are tried, and the condition for each.
"""

from functools import cached_property

import numpy as np

from mdpcli.engine.markov.banded import MAX_QUICK_REDUCTION_WORK, banded_order, reduce_states
from mdpcli.engine.markov.lottery import SparseMatrix
from mdpcli.engine.markov.stationary import aggregation, iteration
from mdpcli.engine.markov.stationary.method import Method, try_in_order
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import available_memory
from mdpcli.errors import MDPError

# A rule of thumb: this much work for each nonzero entry of the matrix still counts as quick.
_MAX_QUICK_WORK_PER_ENTRY = 1000
# A rule of thumb: for a quick reduction, `states * width` may be this much for each nonzero entry.
_MAX_QUICK_BAND_PER_ENTRY = 20
# A rule of thumb: `states * width` may exceed that allowance by this much.
_SMALL_BAND = 1e7
# The most work that is worth waiting for when iteration has failed. It too is a rule of thumb.
_MAX_SLOW_REDUCTION_WORK = 1e11
# The band holds an 8-byte float on each side of the diagonal, for each state and unit of width.
_BYTES_PER_STATE_AND_WIDTH = 2 * 8.0
# The band may take this share of the available memory.
_MAX_SHARE_OF_MEMORY = 0.5
# Iteration takes a *block* of periods at a time, and doubles the block when progress is slow. If
# state reduction can take over, iteration gives up when a block would have more periods than this.
_MAX_BLOCK_BEFORE_REDUCTION = 32
# Iterative methods bound the absolute error of each mass, but not its relative error. So they are
# not trusted for a distribution conditional on states that hold less of the mass than this.
_MIN_SHARE_TO_CONDITION_ON = 1e-5

_EVERY_STATE = slice(None)


class IrreducibleChain:
    """A matrix to solve, with the arguments of `stationary_distribution` and the band's size."""

    def __init__(self, matrix: SparseMatrix, may_iterate: bool, among: slice) -> None:
        self.matrix = matrix
        self.may_iterate = may_iterate
        self.among = among
        self.order, self.width = banded_order(matrix)
        self.size = len(self.order)
        self.reduction_work = self.size * float(self.width) ** 2

    @cached_property
    def can_be_reduced(self) -> bool:
        """Whether state reduction fits in memory, and would finish in a bearable time."""
        if self.reduction_work > _MAX_SLOW_REDUCTION_WORK:
            return False
        band_bytes = _BYTES_PER_STATE_AND_WIDTH * self.size * self.width
        return band_bytes < _MAX_SHARE_OF_MEMORY * available_memory()

    @cached_property
    def mass_by_iteration(self) -> Array | None:
        """The distribution over all states, or None if iteration is not allowed or fails."""
        if not self.may_iterate:
            return None
        max_block = _MAX_BLOCK_BEFORE_REDUCTION if self.can_be_reduced else iteration.MAX_BLOCK
        step = self.matrix.T.tocsr().dot  # step(mass) is `mass @ matrix`
        return iteration.find_fixed_point(step, support=np.ones(self.size), max_block=max_block)


def _is_quick_to_reduce(chain: IrreducibleChain) -> bool:
    """Return whether state reduction takes so little time and memory that it should go first."""
    entries = chain.matrix.nnz
    max_work = max(MAX_QUICK_REDUCTION_WORK, _MAX_QUICK_WORK_PER_ENTRY * entries)
    max_band = _MAX_QUICK_BAND_PER_ENTRY * entries + _SMALL_BAND
    return bool(chain.reduction_work <= max_work and chain.size * chain.width <= max_band)


def _may_iterate(chain: IrreducibleChain) -> bool:
    return chain.may_iterate


def _can_be_reduced(chain: IrreducibleChain) -> bool:
    return chain.can_be_reduced


def _has_no_other_way(chain: IrreducibleChain) -> bool:
    """Return whether the chain is too large to reduce, and iteration found no distribution."""
    return not chain.can_be_reduced and chain.mass_by_iteration is None


def _reduce(chain: IrreducibleChain) -> Array:
    return reduce_states(chain.matrix, chain.order, chain.width, chain.among)


def _iterate(chain: IrreducibleChain) -> Array | None:
    return _condition_on(chain.among, chain.mass_by_iteration)


def _aggregate(chain: IrreducibleChain) -> Array | None:
    return _condition_on(chain.among, aggregation.solve(chain.matrix))


def _condition_on(states: slice, mass: Array | None) -> Array | None:
    """Rescale the mass on some states to sum to one, or return None if there is too little."""
    if mass is None:
        return None
    share = mass[states].sum()
    if share > _MIN_SHARE_TO_CONDITION_ON:
        return np.asarray(mass[states] / share)
    return None


METHODS: tuple[Method[IrreducibleChain, Array], ...] = (
    Method("quick state reduction", applies=_is_quick_to_reduce, solve=_reduce),
    Method("iteration", applies=_may_iterate, solve=_iterate),
    Method("slow state reduction", applies=_can_be_reduced, solve=_reduce),
    Method("aggregation", applies=_has_no_other_way, solve=_aggregate),
)


def stationary_distribution(
    matrix: SparseMatrix, may_iterate: bool = True, among: slice = _EVERY_STATE
) -> Array:
    """Compute the stationary distribution of an irreducible CSR matrix of shape (n, n).

    The result has an entry for each of the states `among`, and is conditional on being in one of
    them. Pass `may_iterate=False` if iteration is known to fail or to be slow. An `MDPError` is
    raised if no method succeeds.
    """
    chain = IrreducibleChain(matrix, may_iterate, among)
    mass = try_in_order(METHODS, chain)
    if mass is None:
        # Iteration may have converged, but left too little mass `among` the chosen states. That
        # too is slow mixing: `listing` chooses the recurrent classes of a chain that restarts, and
        # they hold little mass only if the process takes very long to reach one.
        raise MDPError(
            f"the chain on these {chain.size:,} states mixes too slowly to iterate on, and is too "
            "large to reduce exactly, so its stationary distribution is out of reach; use smaller "
            "grids"
        )
    return mass
