"""The search of a choice that is much finer than the grid, by climbing from a guess.

The reward is concave in the choice, and the future lies below its concave hull. So the reward plus
the hull has one peak. Once that sum has fallen below the best score so far, nothing further out can
do better. Where the future is itself concave, that happens one choice past the best.

The reward also has increasing differences, so the best choice rises with the point. Points are
solved by bisection, and a point's solved neighbours bound its choice and suggest a guess.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.formulas.codegen import Columns, load, name_of
from mdpcli.engine.operators.bisection import compile_bisection
from mdpcli.engine.runtime import EPSILON, Array
from mdpcli.engine.runtime.jit import expanded, inlined, kernel, unsigned, variant

# A point's choice is guessed to have moved as its neighbours' have since the last search. If their
# moves differ by more than this many choices they are a poor guide, and bisection is quicker.
_MAX_DISAGREEMENT = 32
_NO_GUESS = -1
_DOWN = -1
_UP = 1


class Choices(NamedTuple):
    """The choices, in rising order of where they lead. Each array is shaped (choices,)."""

    actions: Array  # the number of each one's action in the model
    lower: Array  # it leads between this grid point and the next
    share: Array  # how far along that gap it lies


class Climbed(NamedTuple):
    """The result of a search. Each array is shaped (rows, points)."""

    value: Array
    reward: Array
    choice: Array


@kernel
def concave_hulls(grid: Array, rows: Array, corners: Array, hulls: Array) -> None:
    """Fill each row of `hulls` with the least concave function above that of `rows`.

    `corners` is scratch space for the indices of a hull's corners.
    """
    for number in range(len(rows)):
        row = rows[number]
        hull = hulls[number]
        last = -1
        for i in range(len(grid)):
            # Drop the last corner while it lies below the line from the one before it to point i.
            while last > 0:
                a = corners[last - 1]
                b = corners[last]
                earlier_rise = (row[b] - row[a]) * (grid[i] - grid[b])
                if earlier_rise >= (row[i] - row[b]) * (grid[b] - grid[a]):
                    break
                last -= 1
            last += 1
            corners[last] = i
            hull[i] = row[i]
        for corner in range(last):
            a = corners[corner]
            b = corners[corner + 1]
            for i in range(a + 1, b):
                along = (grid[i] - grid[a]) / (grid[b] - grid[a])
                hull[i] = max(row[i], (1 - along) * row[a] + along * row[b])


@inlined
def _interpolate(values: Array, choices: Choices, j: int) -> float:
    """Return an array over the grid at the place where choice j leads."""
    lower = choices.lower[unsigned(j)]
    share = choices.share[unsigned(j)]
    return float((1 - share) * values[lower] + share * values[lower + 1])


@expanded
def _guess_from_neighbours(earlier: Array, i: int, stride: int, low: int, high: int) -> int:
    """Guess the choice at point i, given that its neighbours have now chosen low and high.

    `earlier` holds the choices of an earlier search, shaped (points,).
    """
    guess = _NO_GUESS
    if stride <= i < len(earlier) - stride:
        left_move = low - earlier[unsigned(i - stride)]
        right_move = high - earlier[unsigned(i + stride)]
        if abs(left_move - right_move) <= _MAX_DISAGREEMENT:
            moved = earlier[unsigned(i)] + ((left_move + right_move) >> 1)
            guess = max(low, min(moved, high))
    return guess


@cache
def compile_climb(source: str) -> Callable[..., None]:
    """Return the kernel `climb_rows` for a reward in the whole model's layout."""
    name = name_of(source)
    offsets = load(source, "offsets")
    reward_at = load(source, "reward")

    @variant(name, inlined)
    def reward_of(columns: Columns, row: int, point: int, choices: Choices, j: int) -> float:
        at = offsets(columns, unsigned(row), choices.actions[unsigned(j)])
        return float(reward_at(columns, at, unsigned(point)))

    @variant(name, inlined)
    def peak(
        columns: Columns, row: int, point: int, choices: Choices, hull: Array, low: int, high: int
    ) -> int:
        """Return the choice from low to high at which the reward plus the hull is greatest."""
        while low < high:
            middle = (low + high) >> 1
            rise = 0.0
            for j in range(middle, middle + 2):  # a loop, so that the reward is compiled only once
                reward = reward_of(columns, row, point, choices, j)
                rise = reward + _interpolate(hull, choices, j) - rise
            if rise > 0:
                low = middle + 1
            else:
                high = middle
        return low

    @expanded
    def climb(line: Any, i: int, stride: int, low: int, high: int) -> int:
        """Return the best choice from low to high at point i. Its value and reward go to `out`."""
        columns, row, points, choices, future, hull, earlier, out = line
        point = points[unsigned(i)]
        guess = _guess_from_neighbours(earlier, i, stride, low, high)
        if guess == _NO_GUESS:
            guess = peak(columns, row, point, choices, hull, low, high)

        # Walk down from the guess, and then up from it, until the hull rules out more.
        best_score = -np.inf
        best_reward = -np.inf
        best = low
        j = guess
        direction = _DOWN
        while j <= high:
            reward = reward_of(columns, row, point, choices, j)
            score = reward + _interpolate(future, choices, j)
            if score > best_score or (score == best_score and j < best):
                best_score = score
                best_reward = reward
                best = j
            bound = _interpolate(hull, choices, j)
            bound += reward + 4 * EPSILON * (abs(bound) + abs(best_reward))
            is_past_the_peak = best_score > -np.inf and not bound >= best_score
            if direction == _DOWN and (is_past_the_peak or j == low):
                j = guess
                direction = _UP
            elif is_past_the_peak:
                break
            j += direction
        out.value[row, unsigned(i)] = best_score
        out.reward[row, unsigned(i)] = best_reward
        return best

    bisect = compile_bisection(climb)

    @variant(name)
    def climb_rows(
        start: int,
        stop: int,
        columns: Columns,
        points: Array,
        choices: Choices,
        futures: Array,
        hulls: Array,
        earlier_choices: Array,
        out: Climbed,
    ) -> None:
        """Search some rows, at the model's grid points with the indices `points`.

        `futures` and `hulls` are shaped (Markov states, points), and are already discounted.
        `earlier_choices` is `out.choice` of an earlier search, or zeros.
        """
        draw_count = len(earlier_choices) // len(futures)
        for row in range(start, stop):
            future = futures[row // draw_count]
            hull = hulls[row // draw_count]
            line = (columns, row, points, choices, future, hull, earlier_choices[row], out)
            bisect(line, len(choices.actions), out.choice[row])

    return climb_rows
