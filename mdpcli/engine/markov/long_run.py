"""How a distribution over states moves under a policy, and where it ends up.

IID shocks carry no memory, so the chain is studied on (z, x), before the IID draw. From there
`moves` leads to a post-decision state, and the Markov shocks to the next (z, x).
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mdpcli.engine.markov.classes import classes_under_shocks, recurrent_classes
from mdpcli.engine.markov.irreducible import QUICK_REDUCTION, by_iteration, stationary_of
from mdpcli.engine.markov.lottery import Lottery, starts_of
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory

_ENTRIES_WORTH_SPARING = 1e6


class LongRun(NamedTuple):
    """All but `weights` are flat over states."""

    mass: Array
    classes: Array  # a number from 0, or -1 where transient
    within_class: Array  # each class's own stationary distribution
    weights: Array  # the chance of ending in each class


def _before_next_draw(shocks: Shocks, lottery: Lottery, mass: Array) -> Array:
    flows = lottery.weights * mass.repeat(lottery.lengths)
    return shocks.push(np.bincount(lottery.targets, flows, shocks.post_states))


def step_forward(shocks: Shocks, lottery: Lottery, mass: Array) -> Array:
    return shocks.over_draws(_before_next_draw(shocks, lottery, mass))


def _moves(shocks: Shocks, lottery: Lottery) -> Any:
    moves = lottery.sparse(shocks.post_states)
    if len(shocks.draws) == 1:
        return moves
    states = np.arange(shocks.states)
    probs = shocks.over_draws(np.ones(shocks.post_states))
    return sparse.csr_array((probs, (shocks.post_state_of(states), states))) @ moves


def _explicit_chain(shocks: Shocks, moves: Any) -> tuple[Any, Array]:
    """The chain as a matrix, ordered by grid point to keep it banded, and that order."""
    order = np.arange(shocks.post_states).reshape(-1, shocks.points).T.ravel()
    if not shocks.matrices:
        return moves, order
    size = 50.0 * moves.nnz * shocks.chain_states
    require_memory(size, "the stationary distribution of this chain", "use smaller grids")
    reordered = moves[order]
    rows, points = np.divmod(reordered.indices, shocks.points)
    onward = shocks.joint_matrix()[rows]
    lengths = np.diff(onward.indptr)
    weights = onward.data * reordered.data.repeat(lengths)
    targets = onward.indices + (points * shocks.chain_states).repeat(lengths)
    chain = Lottery.of(starts_of(lengths)[reordered.indptr], targets, weights)
    return chain.sparse(shocks.post_states), order


def _absorption(chain: Any, classes: Array, start: Array) -> Array:
    """The chance of ending in each class.

    Shrink each class to one state that leads back to the start. That chain is irreducible on what
    it reaches, and visits those states in proportion to the chances sought.
    """
    count, transient = classes.max() + 1, np.flatnonzero(classes < 0)
    merged = classes + 1
    merged[transient] = count + 1 + np.arange(len(transient))
    merge = Lottery.certain(merged).sparse(count + 1 + len(transient))
    back_to_start = Lottery.certain(np.zeros(count)).sparse(merge.shape[1])
    rows = sparse.csr_array(start[None, :]) @ merge, back_to_start, chain[transient] @ merge
    looped = sparse.vstack(rows, format="csr")
    looped.eliminate_zeros()
    reached = np.flatnonzero(recurrent_classes(looped) >= 0)
    ends = reached[1 : np.searchsorted(reached, count + 1)] - 1
    weights = np.zeros(count)
    weights[ends] = stationary_of(looped[reached][:, reached], among=slice(1, 1 + len(ends)))
    return weights


def _numbered_in_order(classes: Array) -> Array:
    labels, firsts = np.unique(classes[classes >= 0], return_index=True)
    numbers = np.full(labels.max() + 2, -1)
    numbers[labels[np.argsort(firsts)]] = np.arange(len(labels))
    return np.asarray(numbers[classes])


def _band_is_wide(shocks: Shocks, moves: Any) -> bool:
    origins = np.arange(shocks.post_states).repeat(np.diff(moves.indptr))
    width = shocks.chain_states * (1.0 + np.abs(moves.indices - origins).max())
    return bool(shocks.post_states * width**2 > QUICK_REDUCTION)


def _before_draws(shocks: Shocks, moves: Any, start: Array) -> tuple[Array, Array, Array]:
    """Classes, their own distributions, and their weights."""
    may_iterate = True
    if shocks.matrices and (
        moves.nnz * shocks.chain_states > _ENTRIES_WORTH_SPARING or _band_is_wide(shocks, moves)
    ):
        classes = classes_under_shocks(shocks, moves)
        if classes.max() == 0:
            forward = Lottery.from_sparse(moves.T)
            mass = by_iteration(lambda mass: shocks.push(forward.expect(mass)), classes == 0)
            if mass is not None:
                return classes, mass, np.ones(1)
            may_iterate = False
    chain, order = _explicit_chain(shocks, moves)
    classes = _numbered_in_order(recurrent_classes(chain))
    within = (classes >= 0).astype(np.float64)
    by_class = np.argsort(classes, kind="stable")
    edges = starts_of(np.bincount(classes + 1))[1:]
    for number in np.flatnonzero(np.diff(edges) > 1):
        members = by_class[edges[number] : edges[number + 1]]
        part = chain if len(members) == len(classes) else chain[members][:, members]
        within[members] = stationary_of(part, may_iterate)
    weights = _absorption(chain, classes, start[order]) if classes.max() else np.ones(1)
    back = np.argsort(order)
    return classes[back], within[back], weights


def long_run(shocks: Shocks, lottery: Lottery, start: Array) -> LongRun:
    """The long-run share of time in each state, from the distribution `start`."""
    undrawn = _before_next_draw(shocks, lottery, start)
    classes, within, weights = _before_draws(shocks, _moves(shocks, lottery), undrawn)
    drawn = np.where(shocks.draws[:, None] > 0, classes.reshape(-1, 1, shocks.points), -1)
    mass = within if len(weights) == 1 else within * weights[classes]
    return LongRun(shocks.over_draws(mass), drawn.ravel(), shocks.over_draws(within), weights)
