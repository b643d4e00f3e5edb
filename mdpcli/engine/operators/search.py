"""Ways to find the best choice j at every grid point i of a row (one value of the shocks).

Each is compiled for one payoff, given as two inlined functions: `line(payoff, row)` picks out
what a row needs, and `score(line, i, j, beta, future)` is the reward plus discounted future.
All take the lowest of equal choices, and none assumes that the future is concave.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.operators.compiled_opi import OpiRounds, compile_opi
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import unsigned, variant


class SearchArrays(NamedTuple):
    beta: float
    future: Array  # (Markov state, choice)
    draws: int
    value: Array  # (row, grid point), to fill
    policy: Array

    @classmethod
    def over(cls, beta: float, shocks: Shocks, future: Array) -> "SearchArrays":
        shape = shocks.rows, shocks.points
        outputs = np.empty(shape), np.empty(shape, np.int32)
        return cls(beta, np.ascontiguousarray(future), len(shocks.draw_probabilities), *outputs)


class Searches(NamedTuple):
    full: Callable[..., None]
    bisection: Callable[..., None]
    envelope: Callable[..., None]
    rewards: Callable[..., None]
    compiled_opi: Callable[..., OpiRounds | None]


def compile_searches(name: str, line_of: Callable[..., Any], score: Callable[..., Any]) -> Searches:
    @variant(name)
    def full(payoff: Any, arrays: SearchArrays, start: int, stop: int) -> None:
        """Try everything, for the states from start to stop."""
        points = arrays.value.shape[1]
        for row in range(start // points, (stop - 1) // points + 1):
            line, future = line_of(payoff, row), arrays.future[row // arrays.draws]
            for i in range(max(0, start - row * points), min(points, stop - row * points)):
                best, chosen = -np.inf, 0
                for j in range(len(future)):
                    candidate = score(line, unsigned(i), unsigned(j), arrays.beta, future)
                    if candidate > best:
                        best, chosen = candidate, j
                arrays.value[row, i], arrays.policy[row, i] = best, chosen

    @variant(name)
    def bisection(payoff: Any, arrays: SearchArrays, start: int, stop: int) -> None:
        """Exact if the best choice rises with i: solve ever finer points between solved ones.

        About n log2 n scores (Gordon and Qiu, 2018).
        """
        points = arrays.value.shape[1]
        for row in range(start, stop):
            line, future = line_of(payoff, row), arrays.future[row // arrays.draws]
            value, policy = arrays.value[row], arrays.policy[row]
            gap = 1
            while 2 * gap <= points:
                gap *= 2
            while gap:
                for i in range(gap - 1, points, 2 * gap):
                    low = policy[i - gap] if i >= gap else 0
                    high = policy[i + gap] if i + gap < points else len(future) - 1
                    best, chosen = -np.inf, low
                    for j in range(low, high + 1):
                        candidate = score(line, unsigned(i), unsigned(j), arrays.beta, future)
                        chosen = j if candidate > best else chosen
                        best = candidate if candidate > best else best
                    value[i], policy[i] = best, chosen
                gap //= 2

    @variant(name)
    def stacked(
        payoff: Any, arrays: SearchArrays, start: int, stop: int, stack: Array, scores: Array
    ) -> None:
        """Exact under increasing differences, with choices infeasible only from above.

        A higher choice that beats a lower one at some point then beats it at all later points.
        So take the choices in order, with a stack of those that are best somewhere and the point
        from which each is. That is about three scores a point, and O(n log n) at worst.
        """
        points, beta, u = arrays.value.shape[1], arrays.beta, unsigned
        choices, firsts = stack[0], stack[1]
        for row in range(start, stop):
            line, future = line_of(payoff, row), arrays.future[row // arrays.draws]
            height, last_was_useless = 0, False
            for j in range(len(future)):
                wins, winning_score = points, -np.inf
                while height:
                    challenge = score(line, u(firsts[u(height - 1)]), u(j), beta, future)
                    if not challenge > scores[u(height - 1)]:
                        break
                    height -= 1
                    wins, winning_score = firsts[u(height)], challenge
                if height:
                    incumbent, loses = u(choices[u(height - 1)]), firsts[u(height - 1)]
                    stride = points if last_was_useless and wins == points else 1
                    while loses + 1 < wins:  # gallop to a win, then bisect
                        i = min(loses + stride, wins - 1) if stride else (loses + wins) >> 1
                        challenge = score(line, u(i), u(j), beta, future)
                        if challenge > score(line, u(i), incumbent, beta, future):
                            wins, winning_score, stride = i, challenge, 0
                        else:
                            loses, stride = i, 2 * stride
                elif j == 0:
                    wins, winning_score = 0, score(line, u(0), u(0), beta, future)
                last_was_useless = wins == points
                if not last_was_useless:
                    choices[u(height)], firsts[u(height)] = j, wins
                    scores[u(height)] = winning_score
                    height += 1
            value, policy = arrays.value[row], arrays.policy[row]
            firsts[height] = points
            for level in range(height):
                j, i = choices[level], firsts[level]
                value[u(i)], policy[u(i)] = scores[level], j
                while (i := i + 1) < firsts[level + 1]:
                    value[u(i)], policy[u(i)] = score(line, u(i), u(j), beta, future), j

    def envelope(payoff: Any, arrays: SearchArrays, start: int, stop: int) -> None:
        choices = arrays.future.shape[1]
        stacked(
            payoff, arrays, start, stop, np.empty((2, choices + 1), np.int32), np.empty(choices)
        )

    @variant(name)
    def rewards(
        start: int,
        stop: int,
        payoff: Any,
        points: int,
        pairs: tuple[Array, Array],
        no_future: Array,
        out: Array,
    ) -> None:
        """The rewards of some pairs of a state and a choice."""
        row, line = 0, line_of(payoff, 0)
        for k in range(start, stop):
            state, j = pairs[0][k], unsigned(pairs[1][k])
            if not 0 <= state - row * points < points:
                row = state // points
                line = line_of(payoff, row)
            out[k] = score(line, unsigned(state - row * points), j, 0.0, no_future)

    return Searches(full, bisection, envelope, rewards, compile_opi(stacked))
