"""Prove quickly that a policy's chain has only one recurrent class, without building its graph.

A period starts at a *pre-draw state* (z, x): the Markov state and the grid point. The IID shocks e
are drawn, and the policy's *lottery*, a sparse matrix of probabilities, leads to a *post-decision
state* (z, x'). From there the Markov shocks lead to (z', x'). Both kinds of state have the number
`z * points + x`.

The proof picks one post-decision state, the *candidate*. A backward search checks that every state
leads to the candidate. If so, there is only one recurrent class, which consists of the states that
the candidate leads to. A forward search finds those states.

A set of states is stored as one 64-bit word for each grid point x, whose bit z says whether (z, x)
is in the set. A search grows its set by sweeping up and down the grid.
"""

from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import kernel, unsigned

_WORD_BITS = 64
# `_BITS[z]` is the word in which only bit z is set.
_BITS = np.uint64(1) << np.arange(_WORD_BITS, dtype=np.uint64)
# A rule of thumb. The proof is only a short cut, so a search gives up after this many sweeps.
_MAX_SWEEPS = 60
# A rule of thumb: the proof gives up after this many candidates have failed.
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
            # Unpack the words into one row of booleans for each Markov state.
            return np.array([(descendants.pre_draw & bit) != 0 for bit in bits])
        # The candidate may be transient. A state far downstream of it is more likely to recur.
        candidate = descendants.furthest
    return None


def _is_full(words: Array, bits: Array) -> bool:
    """Return whether a set holds every state, which is when each word has all of these bits."""
    full_word = bits.sum()  # no word can be larger than this
    return bool(words.min() == full_word)


def _search(matrix: Array, draws: Array, lottery: Lottery, origin: int, backward: bool) -> _Search:
    """Find the pre-draw states that `origin` leads to, or if `backward` those that lead to it."""
    bits = _BITS[: len(matrix)]
    points = lottery.rows // len(draws) // len(matrix)
    is_linked = matrix.T > 0 if backward else matrix > 0
    links = is_linked @ bits  # this packs each row of booleans into one word

    pre_draw, post_decision, passed_on = np.zeros((3, points), np.uint64)
    origin_z, origin_x = divmod(origin, points)
    post_decision[origin_x] = bits[origin_z]

    furthest = origin
    for sweep in range(_MAX_SWEEPS):
        downward = sweep % 2 == 1
        last_target = _grow_sets(
            downward, backward, lottery, draws, links, pre_draw, post_decision, passed_on
        )
        has_stopped_growing = last_target < 0
        if has_stopped_growing or _is_full(pre_draw, bits):
            return _Search(pre_draw, is_complete=True, furthest=furthest)
        furthest = last_target
    return _Search(pre_draw, is_complete=False, furthest=furthest)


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

    At each grid point x, two stages alternate until they add nothing:

    1. Follow the Markov shocks, which change z but not x. Going forward, they lead from states in
       `post_decision` to pre-draw states. Going backward, they lead from states in `pre_draw` to
       the post-decision states that can precede them.
    2. Follow the lottery's moves from pre-draw states at x that are not yet in `pre_draw`. Going
       forward, these are the states that stage 1 reached, and the target of each possible move
       joins `post_decision`. Going backward, a state joins `pre_draw` if one of its possible moves
       has a target in `post_decision`.

    `links[z]` is the word of Markov states that can follow z, or if `backward` that can precede z.
    `passed_on` is the set of states from which stage 1 has been done already.

    Return the target of the last move that added a state to `pre_draw`, or -1 if none was added.
    """
    markov_states = len(links)
    points = len(pre_draw)
    one = unsigned(1)
    all_bits = ~unsigned(0)
    all_markov_states = all_bits >> unsigned(_WORD_BITS - markov_states)  # one bit for each z
    # This is the set from which stage 1 starts.
    shock_sources = pre_draw if backward else post_decision
    last_target = -1

    for step in range(points):
        x = unsigned(points - 1 - step if downward else step)
        is_growing = True
        while is_growing:  # a move that stays at x can bring more states at x into reach
            is_growing = False

            # Stage 1. `linked` collects the Markov states that are linked to the new states at x.
            new_states = shock_sources[x] & ~passed_on[x]
            passed_on[x] = shock_sources[x]
            linked = unsigned(0)
            if new_states:
                for z in range(markov_states):
                    # `is_new` is 1 or 0. Multiplying by it does the work of `if is_new:`, and
                    # spares the loop a branch.
                    is_new = (new_states >> unsigned(z)) & one
                    linked |= links[z] * is_new

            if backward:
                post_decision[x] |= linked
                to_examine = all_markov_states & ~pre_draw[x]
            else:
                to_examine = linked & ~pre_draw[x]
            if not to_examine:
                break

            # Stage 2. Visit each state (z, x) in `to_examine`, each IID draw, and each move.
            for z in range(markov_states):
                bit = one << unsigned(z)
                if not (to_examine & bit):
                    continue
                for draw in range(len(draws)):
                    state = unsigned((z * len(draws) + draw) * points) + x  # the lottery's row
                    for entry in range(lottery.starts[state], lottery.starts[state + one]):
                        # Split the target into its grid point and the bit of its Markov state.
                        # That is nearly always z itself, and then no division is needed.
                        target: Any = np.int64(lottery.targets[entry])
                        target_x = unsigned(target - z * points)
                        target_bit = bit
                        # A dead end (a state with no feasible action) borrows the moves of another
                        # state, whose z may differ. This test catches a lower z too, because a
                        # negative difference becomes a huge unsigned number.
                        has_other_z = target_x >= unsigned(points)
                        if has_other_z:
                            target_x = unsigned(target % points)
                            target_bit = one << unsigned(target // points)

                        # Going forward, any possible move counts. Going backward, its target must
                        # already be in the set.
                        is_possible = lottery.weights[entry] > 0 and draws[unsigned(draw)] > 0
                        if is_possible and (not backward or (post_decision[target_x] & target_bit)):
                            post_decision[target_x] |= target_bit
                            pre_draw[x] |= bit
                            last_target = target
                            is_growing = True
    return last_target
