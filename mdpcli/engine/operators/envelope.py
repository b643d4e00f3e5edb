"""The monotone search that built-in models and formulas share.

It finds the best choice at every point of a line, as the upper envelope of the choices' scores.
`score(line, i, j, beta, future)` is the reward of choice j at point i, plus the discounted future.
`line` holds whatever that function needs. The future need not be concave.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import inlined, unsigned, variant


class Stack(NamedTuple):
    """Scratch space for the envelope search: the choices that are best somewhere, in order."""

    choices: Array
    first_points: Array  # the point from which each of them is the best
    scores: Array  # the score of each at that point

    @classmethod
    def for_choices(cls, count: int) -> "Stack":
        return cls(np.empty(count, np.int32), np.empty(count + 1, np.int32), np.empty(count))


@inlined
def _never(line: Any, j: int, earlier: int) -> bool:
    return False


def compile_envelope(
    name: str, score: Callable[..., float], wins_ties: Callable[..., bool] = _never
) -> Callable[..., None]:
    """Return the envelope search of one line, for other kernels to call.

    It is exact if the scores have increasing differences, and a choice is infeasible only where all
    higher ones are. A higher choice that beats a lower one at some point then beats it at all later
    points. So the choices are taken in order, with a stack of those that are best somewhere so far.
    That takes about three scores for each point, and O(n log n) at worst.

    `wins_ties(line, j, earlier)` says whether choice j is preferred to an earlier one of equal
    score.
    """

    @variant(name, inlined)
    def beats(line: Any, j: int, new_score: float, earlier: int, earlier_score: float) -> bool:
        if new_score < earlier_score:
            return False
        if new_score > earlier_score:
            return True
        is_tie = new_score == earlier_score and new_score > -np.inf
        return is_tie and wins_ties(line, j, earlier)

    @variant(name, inlined)
    def envelope(
        line: Any, beta: float, future: Array, value: Array, policy: Array, stack: Stack
    ) -> None:
        """Fill `value` and `policy`, which are shaped (points,). `future` is shaped (choices,)."""
        point_count = len(value)
        choices, first_points, scores = stack
        choices[0] = 0
        first_points[0] = 0
        scores[0] = score(line, unsigned(0), unsigned(0), beta, future)
        height = 1
        last_won_nowhere = False
        for j in range(unsigned(1), unsigned(len(future))):
            # Choice j is known to win from this point on. At first that is beyond the last point.
            wins_from = point_count
            winning_score = -np.inf

            # Drop each choice that j beats even at that choice's first point.
            while height > 0:
                top = unsigned(height - 1)
                challenge = score(line, unsigned(first_points[top]), j, beta, future)
                if not beats(line, j, challenge, unsigned(choices[top]), scores[top]):
                    break
                wins_from = first_points[top]
                winning_score = challenge
                height -= 1

            # Find where j overtakes the choice that is now on top. Take strides that double until
            # j wins, and then bisect. A choice that wins nowhere is seldom alone, so after one of
            # those the last point is tried first.
            if height > 0:
                incumbent = unsigned(choices[unsigned(height - 1)])
                loses_at = first_points[unsigned(height - 1)]
                stride = point_count if last_won_nowhere and wins_from == point_count else 1
                while loses_at + 1 < wins_from:
                    if stride > 0:
                        i = min(loses_at + stride, wins_from - 1)
                    else:
                        i = (loses_at + wins_from) >> 1
                    challenge = score(line, unsigned(i), j, beta, future)
                    defence = score(line, unsigned(i), incumbent, beta, future)
                    if beats(line, j, challenge, incumbent, defence):
                        wins_from = i
                        winning_score = challenge
                        stride = 0
                    else:
                        loses_at = i
                        stride *= 2

            last_won_nowhere = wins_from == point_count
            if not last_won_nowhere:
                choices[unsigned(height)] = j
                first_points[unsigned(height)] = wins_from
                scores[unsigned(height)] = winning_score
                height += 1

        # Each choice on the stack is the best from its first point up to the next one's.
        first_points[height] = point_count
        for level in range(height):
            best = choices[level]
            first = first_points[level]
            value[unsigned(first)] = scores[level]
            policy[unsigned(first)] = best
            for point in range(unsigned(first + 1), unsigned(first_points[level + 1])):
                value[point] = score(line, point, unsigned(best), beta, future)
                policy[point] = best

    return envelope
