"""How a distribution over states moves under a policy, and where it ends up.

IID shocks carry no memory, so the chain is studied on (z, x), before the IID draw. From there
`moves` leads to a post-decision state, and the Markov shocks to the next (z, x).

Where the process can end, an entrant's first period is one more state, to which every ending leads.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mdpcli.engine.markov.lottery import Lottery, shortfall, starts_of
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.markov.stationary.classes import classes_under_shocks, recurrent_classes
from mdpcli.engine.markov.stationary.flows import Flows, Turnover
from mdpcli.engine.markov.stationary.irreducible import QUICK_REDUCTION, by_iteration, stationary_of
from mdpcli.engine.markov.stationary.reach import only_class
from mdpcli.engine.markov.stationary.sweeps import by_sweeps
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.errors import MDPError

_ENTRIES_WORTH_SPARING = 1e6
_FEWEST_ENTRANTS_BY_STEPS = 1e-8
_ENTRIES_WORTH_SWEEPING = 1e4  # with fewer, state reduction is about as quick
_MOST_MARKOV_STATES_TO_SWEEP = 256  # a sweep multiplies by their joint matrix
_REDUCTION_AFTER_SWEEPS = 5e9  # where sweeps give up, plain steps take longer than this much
_RARE = 1e-9
_RESIDUAL = 1e-13  # the mass that a period may move, of what sweeps found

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


def _reduction_work(shocks: Shocks, moves: Any) -> float:
    origins = np.arange(shocks.post_states).repeat(np.diff(moves.indptr))
    width = shocks.chain_states * (1.0 + np.abs(moves.indices - origins).max(initial=0))
    return float(shocks.post_states * width**2)


def _with_entry(step: Step, ending: Array, first: Array) -> Step:
    """A step that takes the entrants as a last state. `first` is where they are a period later."""
    at_once = float(shortfall(first.sum()))
    return lambda mass: np.append(
        step(mass[:-1]) + mass[-1] * first, (mass[:-1] * ending).sum() + mass[-1] * at_once
    )


def _joint_matrix(shocks: Shocks) -> Array | None:
    """Of the Markov shocks, if the chain has the shape that sweeps are for."""
    if shocks.rows == 1 or shocks.chain_states > _MOST_MARKOV_STATES_TO_SWEEP:
        return None
    return np.asarray(reduce(np.kron, shocks.matrices or [np.ones((1, 1))]))


def _of_shocks_alone(matrix: Array, support: Array) -> Array | None:
    mass, held = np.zeros(support.shape), support.any(axis=1)
    within = sparse.csr_array(matrix[held][:, held])
    if recurrent_classes(within).any():  # the moves must be changing the Markov state
        return None
    mass[support] = stationary_of(within)
    return mass.ravel()


def _hangs_on_rare_moves(shocks: Shocks, matrix: Array, lottery: Lottery, members: Array) -> bool:
    """Parts that only such moves join may interleave, and a second start then hardly shifts mass
    between them."""
    is_rare = (lottery.weights < _RARE) & (lottery.weights > 0)
    if not is_rare.any():
        return False
    common = lottery._replace(weights=np.where(is_rare, 0.0, lottery.weights))
    return only_class(matrix, shocks.draws, common, int(members.argmax())) is None


def _by_sweeps(
    shocks: Shocks,
    lottery: Lottery,
    members: Array,
    guess: Array | None,
    turnover: Turnover | None = None,
) -> Array | None:
    """The distribution on the only class, if sweeps find one that a period leaves unchanged."""
    if (matrix := _joint_matrix(shocks)) is None:
        return None
    support = members[: shocks.post_states].reshape(len(matrix), -1)
    if not turnover and np.count_nonzero(support.any(axis=0)) == 1:  # only the shocks move
        mass = _of_shocks_alone(matrix, support)
    elif _hangs_on_rare_moves(shocks, matrix, lottery, members):
        return None
    else:
        mass = by_sweeps(Flows(matrix, shocks.draws, lottery, support, turnover), guess)
    if mass is None:
        return None

    def step(mass: Array) -> Array:
        return shocks.push(lottery.push(shocks.over_draws(mass), shocks.post_states))

    period = _with_entry(step, turnover.ending, shocks.push(turnover.entry)) if turnover else step
    return mass if np.abs(period(mass) - mass).sum() <= _RESIDUAL else None


def _by_iteration(
    shocks: Shocks, moves: Any, members: Array, first: Array, ending: Array | None
) -> Array | None:
    forward = Lottery.from_sparse(moves.T)

    def step(mass: Array) -> Array:
        return shocks.push(forward.expect(mass))

    return by_iteration(step if ending is None else _with_entry(step, ending, first), members)


def _before_draws(
    shocks: Shocks, lottery: Lottery, start: Array, may_end: bool, guess: Array | None
) -> tuple[Array, Array, Array]:
    """Classes, their own distributions, and their weights."""
    matrix, support = _joint_matrix(shocks), None
    is_small = guess is None and shocks.states * shocks.chain_states <= _ENTRIES_WORTH_SWEEPING
    if matrix is not None and not may_end and not is_small:
        likely = 0 if guess is None else int(guess.argmax())
        support = only_class(matrix, shocks.draws, lottery, likely)
    if support is not None:
        members = support.ravel()
        if (mass := _by_sweeps(shocks, lottery, members, guess)) is not None:
            return members - 1, mass, np.ones(1)

    moves, entry = _moves(shocks, lottery), lottery.push(start, shocks.post_states)
    first, may_iterate = shocks.push(entry), True
    ending = shortfall(moves.sum(axis=1)) if may_end else None
    work = _reduction_work(shocks, moves) if shocks.matrices else 0.0
    if support is not None and 0 < work <= _REDUCTION_AFTER_SWEEPS:
        may_iterate = False
    elif work and (
        moves.nnz * shocks.chain_states > _ENTRIES_WORTH_SPARING or work > QUICK_REDUCTION
    ):
        classes = classes_under_shocks(shocks, moves, None if ending is None else (ending, first))
        if may_end and classes[-1] >= 0:  # no entrant reaches any other class
            classes = np.where(classes == classes[-1], 0, -1)
        if not (may_iterate := classes.max() > 0):
            mass, members = None, classes == 0
            if support is None and (not may_end or (members[-1] and entry.any())):
                turnover = None if ending is None else Turnover(ending, entry)
                mass = _by_sweeps(shocks, lottery, members, guess, turnover)
            if mass is None:
                mass = _by_iteration(shocks, moves, members, first, ending)
            if mass is not None:
                return classes, mass, np.ones(1)
    return _by_listing(shocks, moves, first, ending, may_iterate)


def _by_listing(
    shocks: Shocks, moves: Any, first: Array, ending: Array | None, may_iterate: bool
) -> tuple[Array, Array, Array]:
    """The same from the chain's matrix, whatever its classes."""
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
    if ending is not None and classes[-1] >= 0:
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


def long_run(
    shocks: Shocks,
    lottery: Lottery,
    start: Array,
    may_end: bool = False,
    *,
    guess: Array | None = None,
) -> LongRun:
    """The long-run share of time in each state, from the distribution `start`. A `guess`, such as
    the `mass` under a nearby policy, may only speed it up."""
    if guess is not None and len(shocks.draws) > 1:
        guess = guess.reshape(shocks.chain_states, -1, shocks.points).sum(axis=1).ravel()
    return _over_states(shocks, start, *_before_draws(shocks, lottery, start, may_end, guess))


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
