"""The stationary distribution of a chain with one recurrent class.

State reduction is exact but needs a narrow band. GMRES is fast, but a small residual proves
nothing if the chain nearly falls apart, so it runs from two starts and the answers must agree.
What is left goes to aggregation over the chain's weakly coupled blocks.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from mdpcli.engine.markov.banded import banded_order, reduce_dense, reduce_states
from mdpcli.engine.markov.krylov import Gmres
from mdpcli.engine.markov.stationary.classes import recurrent_classes
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import available_memory
from mdpcli.errors import MDPError

QUICK_REDUCTION = 3e8  # states times the band's width squared
_PATIENT_REDUCTION = 1e11
_RESIDUAL = 1e-14
_AGREEMENT = 1e-8
_LONGEST_BLOCK = 1024
_MOST_BLOCKS = 3000
_ALL = slice(None)


def _settle(step: Callable[[Array], Array], longest_block: int, mass: Array) -> Array | None:
    """None if the chain mixes too slowly."""
    gmres, block, best = Gmres(len(mass), 10, np.float64), 8, np.inf

    def advance(vector: Array) -> Array:
        for _ in range(block - 1):
            vector = step(vector)
        # Blurring the block's length leaves a periodic chain no other fixed point.
        return np.asarray((vector + step(vector)) / 2)

    while block <= longest_block:
        residual = advance(mass) - mass
        size = float(np.abs(residual).sum())
        if size <= _RESIDUAL or best / 2 < size <= 100 * _RESIDUAL:
            mass = np.maximum(mass + residual, 0)
            return np.asarray(mass / mass.sum())
        if size > best / 30:
            block *= 2
            residual = advance(mass) - mass
        best = min(best, size)
        mass = mass + gmres.cycle(advance, residual, max(1e-8, _RESIDUAL / size / 3))[0]
    return None


def _from_two_starts(settle: Callable[[Array], Array | None], support: Array) -> Array | None:
    first = settle(support / support.sum())
    if first is None:
        return None
    # Shaking the answer moves mass between any parts that barely communicate, and there it stays.
    shaken = (first + 0.01 * support / support.sum()) * np.random.default_rng(0).random(len(first))
    second = settle(shaken / shaken.sum())
    if second is None or np.abs(first - second).sum() > _AGREEMENT:
        return None
    return np.asarray(first * support / (first * support).sum())


def by_iteration(
    step: Callable[[Array], Array], support: Array, longest_block: int = _LONGEST_BLOCK
) -> Array | None:
    """From a forward step, and a mask of the class. None if the result cannot be trusted."""
    return _from_two_starts(partial(_settle, step, longest_block), support)


def _weak_blocks(matrix: Any) -> Array | None:
    """A block for each state, from the parts that only small probabilities lead out of."""
    for threshold in (1e-3, 1e-5, 1e-7):
        strong = sparse.csr_array(matrix > threshold * matrix.max(axis=1).toarray().min())
        cores = recurrent_classes(strong)
        if 1 <= cores.max() < _MOST_BLOCKS:
            starts = np.flatnonzero(cores >= 0)
            nearest = dijkstra(strong.T, indices=starts, min_only=True, return_predecessors=True)[2]
            # The way into a core is a block apart: scaling it with that core would stall.
            return np.unique(2 * cores[nearest] + (cores < 0), return_inverse=True)[1]
    return None


def _by_aggregation(matrix: Any) -> Array | None:
    """Alternate plain steps, which settle each block, with the exact chain between blocks."""
    blocks = _weak_blocks(matrix)
    if blocks is None:
        return None
    count, forward = len(blocks), matrix.T.tocsr()
    membership = sparse.csr_array((np.ones(count), blocks, np.arange(count + 1)))
    into_blocks = matrix @ membership

    def settle(mass: Array) -> Array | None:
        for _ in range(2000):
            within = mass / np.bincount(blocks, mass)[blocks]
            between = (membership.T @ sparse.diags_array(within) @ into_blocks).toarray()
            new = within * np.maximum(reduce_dense(between), 1e-250)[blocks]
            for _ in range(20):
                new = 0.2 * new + 0.8 * (forward @ new)
            if np.abs(new - mass).sum() < 1e-13:
                return np.asarray(new / new.sum())
            mass = new
        return None

    return _from_two_starts(settle, np.ones(count))


def stationary_of(matrix: Any, may_iterate: bool = True, among: slice = _ALL) -> Array:
    """For an irreducible CSR matrix, conditional on the states `among`."""
    order, width = banded_order(matrix)
    count = len(order)
    work = count * float(width) ** 2
    if work <= max(QUICK_REDUCTION, 1000 * matrix.nnz) and count * width <= 20 * matrix.nnz + 1e7:
        return reduce_states(matrix, order, width, among)
    can_reduce = work <= _PATIENT_REDUCTION and 32.0 * count * width < available_memory()
    step, longest_block = matrix.T.tocsr().dot, 32 if can_reduce else _LONGEST_BLOCK
    mass = by_iteration(step, np.ones(count), longest_block) if may_iterate else None
    if mass is None and not can_reduce:
        mass = _by_aggregation(matrix)
    # Iteration gets masses right absolutely, which says little of a tiny share of them.
    if mass is not None and mass[among].sum() > 1e-5:
        return np.asarray(mass[among] / mass[among].sum())
    if can_reduce:
        return reduce_states(matrix, order, width, among)
    raise MDPError(
        f"the chain on these {count:,} states mixes too slowly to iterate on, and is too large "
        "to reduce exactly, so its stationary distribution is out of reach; use smaller grids"
    )
