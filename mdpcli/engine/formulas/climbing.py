"""The search of a choice much finer than the grid, by climbing from a guess.

The reward is concave in the choice, and the future lies below its concave hull. So the reward plus
the hull has one peak, and once that sum has fallen below the best score so far, nothing further out
can do better. Where the future is itself concave, that is one choice past the best. Increasing
differences bound each point's range, and give its guess, from neighbours that are already settled.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas.codegen import Tables
from mdpcli.engine.runtime import EPSILON, Array
from mdpcli.engine.runtime.jit import inlined, kernel, unsigned, variant

# Neighbours whose choices moved by more unlike amounts are a poor guide, and bisection is quicker.
_MOST_APART = 32


class Choices(NamedTuple):
    """In rising order of where they lead: between the point `lower` and the next."""

    actions: Array
    lower: Array
    share: Array


@kernel
def concave_hulls(grid: Array, rows: Array, corners: Array, hulls: Array) -> None:
    for number in range(len(rows)):
        row, hull, last = rows[number], hulls[number], -1
        for i in range(len(grid)):
            while last > 0:
                a, b = corners[last - 1], corners[last]
                if (row[b] - row[a]) * (grid[i] - grid[b]) >= (row[i] - row[b]) * (
                    grid[b] - grid[a]
                ):
                    break
                last -= 1
            last += 1
            corners[last], hull[i] = i, row[i]
        for corner in range(last):
            a, b = corners[corner], corners[corner + 1]
            for i in range(a + 1, b):
                along = (grid[i] - grid[a]) / (grid[b] - grid[a])
                hull[i] = max(row[i], (1 - along) * row[a] + along * row[b])


@inlined
def _at(values: Array, choices: Choices, j: int) -> float:
    lower, share = choices.lower[j], choices.share[j]
    return float((1 - share) * values[lower] + share * values[lower + 1])


def compile_climb(name: str, reward_of: Callable[..., float]) -> Callable[..., None]:
    @variant(name)
    def climb(
        start: int,
        stop: int,
        tables: Tables,
        points: Array,
        choices: Choices,
        futures: Array,
        hulls: Array,
        hints: Array,
        out: tuple[Array, Array, Array],
    ) -> None:
        """Fill in values, rewards and choices, for some rows. `hints` are earlier choices."""
        count, draws, u = len(points), len(hints) // len(futures), unsigned
        for row in range(start, stop):
            future, hull, hint = futures[row // draws], hulls[row // draws], hints[row]
            value, rewards, chosen, gap = out[0][row], out[1][row], out[2][row], 1
            while 2 * gap <= count:
                gap *= 2
            while gap:
                for i in range(gap - 1, count, 2 * gap):
                    point, left, right = u(points[u(i)]), u(i - gap), u(i + gap)
                    low = chosen[left] if i >= gap else 0
                    high = chosen[right] if i + gap < count else len(choices.actions) - 1
                    is_between = gap <= i < count - gap
                    moved = (low - hint[left], high - hint[right]) if is_between else (0, 0)
                    if is_between and abs(moved[0] - moved[1]) <= _MOST_APART:
                        guess = max(low, min(hint[u(i)] + ((moved[0] + moved[1]) >> 1), high))
                    else:
                        guess, above = low, high
                        while guess < above:
                            middle, rise = (guess + above) >> 1, 0.0
                            for j in range(u(middle), u(middle + 2)):
                                reward = reward_of(tables, u(row), point, choices.actions[j])
                                rise = reward + _at(hull, choices, j) - rise
                            guess, above = (middle + 1, above) if rise > 0 else (guess, middle)
                    best, earned, taken, k, step = -np.inf, -np.inf, low, guess, -1
                    while k <= high:  # down from the guess, and then up
                        reward = reward_of(tables, u(row), point, choices.actions[u(k)])
                        score, most = reward + _at(future, choices, u(k)), _at(hull, choices, u(k))
                        if score > best or (score == best and k < taken):
                            best, earned, taken = score, reward, k
                        most += reward + 4 * EPSILON * (abs(most) + abs(earned))
                        is_past = best > -np.inf and not most >= best
                        if step < 0 and (is_past or k == low):
                            k, step = guess, 1
                        elif is_past:
                            break
                        k += step
                    value[u(i)], rewards[u(i)], chosen[u(i)] = best, earned, taken
                gap //= 2

    return climb
