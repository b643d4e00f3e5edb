"""A quick proof that a chain has one recurrent class: every state leads to one post-decision state.

The class is then whatever that one leads to. Sets of Markov states are the bits of a word, one for
each grid point, and they spread by sweeps up and down the grid.
"""

from typing import Any

import numpy as np

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import kernel, unsigned

_BITS = np.uint64(1) << np.arange(64, dtype=np.uint64)
_MOST_SWEEPS = 60
_ATTEMPTS = 3


@kernel
def _spread(
    falls: int, backward: bool, lottery: Lottery, draws: Array, links: Array, sets: Array
) -> int:
    """One sweep. Returns where the last state that it found leads, or -1 if it found none.

    `sets` has rows for the states on (z, x), the post-decision states, and what has been passed on
    through the shock. `links` are the shock's successors, or `backward` its predecessors.
    """
    found, post, seen, u = sets[0], sets[1], sets[2], unsigned
    source, points, one, last = (found if backward else post), len(found), unsigned(1), -1
    for step in range(points):
        x, is_growing = u(points - 1 - step if falls else step), True
        while is_growing:
            fresh, linked, is_growing = source[x] & ~seen[x], u(0), False
            seen[x] = source[x]
            for z in range(len(links) if fresh else 0):
                linked |= links[z] * (fresh >> u(z) & one)
            if backward:
                post[x] |= linked
            wanted = ~found[x] & (~u(0) >> u(64 - len(links)) if backward else linked)
            for z in range(len(links) if wanted else 0):
                bit = one << u(z)
                for draw in range(len(draws) if wanted & bit else 0):
                    state = u((z * len(draws) + draw) * points) + x
                    for entry in range(lottery.starts[state], lottery.starts[state + one]):
                        target: Any = np.int64(lottery.targets[entry])
                        to, own = u(target - z * points), bit
                        if to >= u(points):  # a dead end moves as its stand-in does, from any row
                            to, own = u(target % points), one << u(target // points)
                        happens = lottery.weights[entry] > 0 and draws[u(draw)] > 0
                        if happens and (not backward or post[to] & own):
                            post[to] |= own
                            found[x] |= bit
                            last, is_growing = target, True
    return last


def only_class(matrix: Array, draws: Array, lottery: Lottery, likely: int) -> Array | None:
    """Its mask, as (Markov state, point); None proves nothing. No row of the lottery may end, and
    `likely` is a post-decision state that may well recur."""
    if len(matrix) > len(_BITS):
        return None
    bits, points = _BITS[: len(matrix)], lottery.rows // len(draws) // len(matrix)
    everything = bits.sum()

    def search(backward: bool, origin: int) -> tuple[Array | None, int]:
        sets, links = (
            np.zeros((3, points), np.uint64),
            ((matrix.T if backward else matrix) > 0) @ bits,
        )
        sets[1, origin % points] = bits[origin // points]
        for sweep in range(_MOST_SWEEPS):
            last = _spread(sweep % 2, backward, lottery, draws, links, sets)
            if last < 0 or sets[0].min() == everything:
                return sets[0], origin
            origin = last
        return None, origin

    for _ in range(_ATTEMPTS):
        (leading, _), (reached, furthest) = search(True, likely), search(False, likely)
        if leading is not None and reached is not None and leading.min() == everything:
            return np.array([reached & bit != 0 for bit in bits])
        likely = furthest
    return None
