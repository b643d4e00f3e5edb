"""How a distribution over states moves under a policy, and where it ends up.

IID shocks carry no memory, so the chain is studied on (z, x), before the IID draw. From there
`moves` leads to a post-decision state, and the Markov shocks to the next (z, x).

Where the process can end, an entrant's first period is one more state, to which every ending leads.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mdpcli.engine.markov.classes import classes_under_shocks, recurrent_classes
from mdpcli.engine.markov.irreducible import QUICK_REDUCTION, by_iteration, stationary_of
from mdpcli.engine.markov.lottery import Lottery, shortfall, starts_of
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.errors import MDPError

_ENTRIES_WORTH_SPARING = 1e6
_FEWEST_ENTRANTS_BY_STEPS = 1e-8

Step = Callable[[Array], Array]


class LongRun(NamedTuple):
    """The first three are flat over states."""

    mass: Array
    classes: Array  # a number from 0, or -1 where transient
    within_class: Array  # each class's own stationary distribution
    weights: Array  # the chance of settling in each class
    lifetime: float = np.inf  # an entrant's expected number of periods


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
    width = shocks.chain_states * (1.0 + np.abs(moves.indices - origins).max(initial=0))
    return bool(shocks.post_states * width**2 > QUICK_REDUCTION)


def _with_entry(step: Step, ends: Callable[[Array], float], first: Array) -> Step:
    """A step that takes the entrants as a last state. `first` is where they are a period later."""
    at_once = float(shortfall(first.sum()))
    return lambda mass: np.append(
        step(mass[:-1]) + mass[-1] * first, ends(mass[:-1]) + mass[-1] * at_once
    )


def _by_iteration(
    shocks: Shocks, moves: Any, first: Array, ending: Array | None
) -> tuple[Array, Array | None]:
    """The classes; and the distribution, if there is one class and iterating finds it."""
    classes = classes_under_shocks(shocks, moves, None if ending is None else (ending, first))
    if ending is not None and classes[-1] >= 0:  # no entrant reaches any other class
        classes = np.where(classes == classes[-1], 0, -1)
    if classes.max() > 0:
        return classes, None
    forward = Lottery.from_sparse(moves.T)

    def step(mass: Array) -> Array:
        return shocks.push(forward.expect(mass))

    if ending is None:
        return classes, by_iteration(step, classes == 0)
    return classes, by_iteration(
        _with_entry(step, lambda mass: (mass * ending).sum(), first), classes == 0
    )


def _before_draws(
    shocks: Shocks, moves: Any, first: Array, may_end: bool
) -> tuple[Array, Array, Array]:
    """Classes, their own distributions, and their weights."""
    ending, may_iterate = shortfall(moves.sum(axis=1)) if may_end else None, True
    if shocks.matrices and (
        moves.nnz * shocks.chain_states > _ENTRIES_WORTH_SPARING or _band_is_wide(shocks, moves)
    ):
        classes, mass = _by_iteration(shocks, moves, first, ending)
        if mass is not None:
            return classes, mass, np.ones(1)
        may_iterate = classes.max() > 0
    chain, order = _explicit_chain(shocks, moves)
    start = first[order]
    if ending is not None:
        start = np.append(start, shortfall(first.sum()))
        rows = (
            sparse.hstack([chain, sparse.csr_array(ending[order, None])]),
            sparse.csr_array(start[None]),
        )
        chain, order = sparse.vstack(rows, format="csr"), np.append(order, len(order))
    classes = _numbered_in_order(recurrent_classes(chain))
    if may_end and classes[-1] >= 0:
        classes = np.where(classes == classes[-1], 0, -1)
    within = (classes >= 0).astype(np.float64)
    by_class = np.argsort(classes, kind="stable")
    edges = starts_of(np.bincount(classes + 1))[1:]
    for number in np.flatnonzero(np.diff(edges) > 1):
        members = by_class[edges[number] : edges[number + 1]]
        part = chain if len(members) == len(classes) else chain[members][:, members]
        within[members] = stationary_of(part, may_iterate)
    weights = _absorption(chain, classes, start) if classes.max() else np.ones(1)
    back = np.argsort(order)
    return classes[back], within[back], weights


def _over_states(
    shocks: Shocks, start: Array, classes: Array, within: Array, weights: Array
) -> LongRun:
    count = shocks.post_states
    entrants = within[count:].sum()
    classes, within = classes[:count], within[:count]
    drawn = np.where(shocks.draws[:, None] > 0, classes.reshape(-1, 1, shocks.points), -1)
    mass = shocks.over_draws(within if len(weights) == 1 else within * weights[classes])
    if entrants:
        mass = mass + entrants * start
        return LongRun(mass, drawn.ravel(), mass, weights, 1 / entrants)
    return LongRun(mass, drawn.ravel(), shocks.over_draws(within), weights)


def long_run(shocks: Shocks, lottery: Lottery, start: Array, may_end: bool = False) -> LongRun:
    """The long-run share of time in each state, from the distribution `start`."""
    first = shocks.push(lottery.push(start, shocks.post_states))
    return _over_states(
        shocks, start, *_before_draws(shocks, _moves(shocks, lottery), first, may_end)
    )


def long_run_by_steps(shocks: Shocks, push: Step, start: Array, may_end: bool) -> LongRun:
    """The same where the lottery is too large to list, and can only `push` mass."""

    def step(mass: Array) -> Array:
        return shocks.push(push(shocks.over_draws(mass)))

    def entering(mass: Array) -> Array:
        moved = step(mass[:-1]) + mass[-1] * first
        return np.append(moved, mass.sum() - moved.sum())

    first, everywhere = shocks.push(push(start)), np.ones(shocks.post_states + may_end)
    mass = by_iteration(entering if may_end else step, everywhere)
    if mass is None or (may_end and mass[-1] < _FEWEST_ENTRANTS_BY_STEPS):
        raise MDPError(
            "this chain has too many transitions to list, and iterating finds no single long-run "
            "distribution; use smaller grids, or less noise"
        )
    return _over_states(shocks, start, np.zeros(len(mass), int), mass, np.ones(1))
