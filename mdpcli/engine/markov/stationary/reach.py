"""Prove quickly that a policy's chain has only one recurrent class, without building its graph.

A period leads from a *pre-draw state* (z, x), through the IID draw and the policy's lottery, to a
*post-decision state* (z, x'), and from there through the Markov shocks to (z', x'). If every state
leads to one particular post-decision state, there is only one class, and it consists of whatever
that state leads to. A backward search checks the first, and a forward search finds the second.

A set of states is stored as one 64-bit word for each grid point x, whose bit z says whether (z, x)
is in the set. A search grows its set by sweeping up and down the grid.
"""

from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import kernel, unsigned

_WORD_BITS = 64
_BITS = np.uint64(1) << np.arange(_WORD_BITS, dtype=np.uint64)
# Both are rules of thumb. The proof is only a short cut, so it gives up before it grows costly.
_MAX_SWEEPS = 60
_MAX_CANDIDATES = 3


class _Search(NamedTuple):
    """What a search from one post-decision state found."""

    pre_draw: Array  # (points,): the set of pre-draw states, as words
    is_complete: bool  # False if the set was still growing when the sweeps ran out
    furthest: int  # a post-decision state that was among the last to be reached


def prove_single_class(
    matrix: Array, draws: Array, lottery: Lottery, candidate: int
) -> Array | None:
    """Return the mask of the only recurrent class, of shape (z, x), or None if the proof fails.

    A failure proves nothing: the chain may still have only one class.

    Args:
        matrix: The Markov shocks' joint transition matrix, of shape (z, z').
        draws: The probabilities of the IID draws, of shape (e,).
        lottery: The policy's moves, from states (z, e, x) to post-decision states. A row with no
            moves leads nowhere, so the proof then fails.
        candidate: The post-decision state to try first, which should be one that may well recur.
    """
    if len(matrix) > _WORD_BITS:
        return None
    bits = _BITS[: len(matrix)]
    for _ in range(_MAX_CANDIDATES):
        ancestors = _search(matrix, draws, lottery, candidate, backward=True)
        descendants = _search(matrix, draws, lottery, candidate, backward=False)
        every_state_leads_to_it = ancestors.is_complete and _is_full(ancestors.pre_draw, bits)
        if every_state_leads_to_it and descendants.is_complete:
            return np.array([(descendants.pre_draw & bit) != 0 for bit in bits])
        # The candidate may be transient. A state far downstream of it is more likely to recur.
        candidate = descendants.furthest
    return None


def _is_full(words: Array, bits: Array) -> bool:
    """Return whether a set holds every state, which is when each word has all of these bits."""
    return bool(words.min() == bits.sum())


def _search(matrix: Array, draws: Array, lottery: Lottery, origin: int, backward: bool) -> _Search:
    """Find the pre-draw states that `origin` leads to, or if `backward` those that lead to it."""
    bits = _BITS[: len(matrix)]
    points = lottery.rows // len(draws) // len(matrix)
    is_linked = matrix.T > 0 if backward else matrix > 0
    links = is_linked @ bits

    pre_draw, post_decision, passed_on = np.zeros((3, points), np.uint64)
    origin_z, origin_x = divmod(origin, points)
    post_decision[origin_x] = bits[origin_z]

    furthest = origin
    for sweep in range(_MAX_SWEEPS):
        downward = sweep % 2 == 1
        last_target = _grow_sets(
            downward, backward, lottery, draws, links, pre_draw, post_decision, passed_on
        )
        if last_target < 0 or _is_full(pre_draw, bits):
            return _Search(pre_draw, True, furthest)
        furthest = last_target
    return _Search(pre_draw, False, furthest)


@kernel
def _grow_sets(
    downward: bool,
    backward: bool,
    lottery: Lottery,
    draws: Array,
    links: Array,
    pre_draw: Array,
    post_decision: Array,
    passed_on: Array,
) -> int:
    """Sweep the grid once, and add to the sets `pre_draw` and `post_decision`.

    Return the post-decision state to which the last new state leads, or -1 if none was new.

    `links[z]` is the word of Markov states that can follow z, or if `backward` that can precede it.
    `passed_on` is the set of states whose links have been followed already.
    """
    markov_states = len(links)
    points = len(pre_draw)
    one = unsigned(1)
    all_markov_states = ~unsigned(0) >> unsigned(_WORD_BITS - markov_states)
    # The shocks lead from post-decision to pre-draw states. This is the side that we cross from.
    before_shocks = pre_draw if backward else post_decision
    last_target = -1

    for step in range(points):
        x = unsigned(points - 1 - step if downward else step)
        is_growing = True
        while is_growing:  # a move that stays at x can bring more states at x into reach
            is_growing = False

            # Cross the Markov shocks, from the states at x that are new.
            new_states = before_shocks[x] & ~passed_on[x]
            passed_on[x] = before_shocks[x]
            linked = unsigned(0)
            if new_states:
                for z in range(markov_states):
                    is_new = (new_states >> unsigned(z)) & one
                    linked |= links[z] * is_new  # a product, to spare the loop a branch

            if backward:
                post_decision[x] |= linked
                to_examine = all_markov_states & ~pre_draw[x]
            else:
                to_examine = linked & ~pre_draw[x]
            if not to_examine:
                break

            # Cross the lottery. Going forward, every possible move adds its target to the set.
            # Going backward, a state joins the set if one of its moves has a target in the set.
            for z in range(markov_states):
                bit = one << unsigned(z)
                if not (to_examine & bit):
                    continue
                for draw in range(len(draws)):
                    state = unsigned((z * len(draws) + draw) * points) + x
                    for entry in range(lottery.starts[state], lottery.starts[state + one]):
                        target: Any = np.int64(lottery.targets[entry])
                        target_x = unsigned(target - z * points)
                        target_bit = bit
                        # A dead end borrows the moves of another state, whose z may differ. If
                        # that z is lower, the unsigned difference has wrapped round to be large.
                        if target_x >= unsigned(points):
                            target_x = unsigned(target % points)
                            target_bit = one << unsigned(target // points)
                        is_possible = lottery.weights[entry] > 0 and draws[unsigned(draw)] > 0
                        if is_possible and (not backward or (post_decision[target_x] & target_bit)):
                            post_decision[target_x] |= target_bit
                            pre_draw[x] |= bit
                            last_target = target
                            is_growing = True
    return last_target
