"""A lottery over one state's grid whose expectations are taken without listing it.

Listing a lottery takes about fifty times as long as one expectation here, so it does not pay for a
lottery that serves a single date. This class needs the next state to have a `LinearForm`.

A *line* is a place along all the axes but the variable's, and a *point* is a value of the variable.
The lottery has a row for each line and point, with the point varying fastest. Along a line, each
outcome's next state moves steadily up or down the grid, so finding its cell takes no search.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas.interpolation import GRID_ERROR, value_at
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.runtime import EPSILON, Array
from mdpcli.engine.runtime.jit import inlined, kernel, unsigned
from mdpcli.engine.runtime.threads import run_on_threads

# Rough times in nanoseconds, for one outcome at one point and for passing one cell of the grid.
_COST_OF_AN_OUTCOME = 1.5
_COST_OF_A_CELL = 0.5

# A *cell* is the gap between two grid points. Its entries are those points, and a function's values
# there over the cell's width. Each value then gets a positive weight, so that no digits are lost.
_BOTTOM = 0
_TOP = 1
_AT_BOTTOM = 2
_AT_TOP = 3
_ENTRIES_OF_A_CELL = 4


class Lines(NamedTuple):
    """The parts of a `LinearForm`, each with a bound on its rounding error.

    The first two arrays are shaped (points,), and the others (outcomes, lines).
    """

    variable: Array  # it only rises, or only falls
    variable_error: Array
    slope: Array
    slope_error: Array
    offset: Array
    offset_error: Array
    low: Array
    low_error: Array
    high: Array
    high_error: Array
    weight: Array  # the outcome's probability, times that of surviving


def time_for_a_line(point_count: int, grid_size: int) -> float:
    """Return the rough time for one outcome along one line, in nanoseconds."""
    return _COST_OF_AN_OUTCOME * point_count + _COST_OF_A_CELL * grid_size


class UnlistedLottery:
    """The lottery that some `Lines` give on a grid.

    Attributes:
        rows: The number of rows.
        longest_row: The most entries that a row can have.
        largest_row_sum: The most that the weights of a row add up to.
        take: Lists some of the rows, as `Lottery.take` does.
    """

    def __init__(self, lines: Lines, grid: Array, take: Callable[[Array], Lottery]) -> None:
        self._lines = lines
        self._grid = grid
        outcome_count, line_count = lines.weight.shape
        self.rows = line_count * len(lines.variable)
        self.longest_row = min(len(grid), 2 * outcome_count)
        self.largest_row_sum = float(lines.weight.sum(axis=0).max())
        self.take = take

    def time_to_multiply(self, earlier_size: int, later_size: int) -> float:
        """Return the rough time that `multiply_along` takes, in nanoseconds."""
        for_a_line = time_for_a_line(len(self._lines.variable), len(self._grid))
        return earlier_size * later_size * self._lines.weight.size * for_a_line

    def multiply_along(self, values: Array) -> Array:
        """Apply the lottery to (earlier, grid points, later), giving (earlier, rows, later)."""
        earlier_size, grid_size, later_size = values.shape
        functions = np.ascontiguousarray(values.transpose(0, 2, 1)).reshape(-1, grid_size)
        _, line_count = self._lines.weight.shape
        means = np.zeros((len(functions), line_count, len(self._lines.variable)))

        gaps = np.diff(self._grid)
        cells = np.empty((len(functions), grid_size - 1, _ENTRIES_OF_A_CELL))
        cells[..., _BOTTOM] = self._grid[:-1]
        cells[..., _TOP] = self._grid[1:]
        cells[..., _AT_BOTTOM] = functions[:, :-1] / gaps
        cells[..., _AT_TOP] = functions[:, 1:] / gaps
        cells = cells.reshape(len(functions), -1)

        def fill_some(start: int, stop: int) -> None:
            _expect(start, stop, self._lines, self._grid, functions, cells, means)

        cost = self.time_to_multiply(earlier_size, later_size)
        run_on_threads(fill_some, len(functions) * line_count, cost)
        return means.reshape(earlier_size, later_size, self.rows).transpose(0, 2, 1)


@kernel
def _expect(
    start: int, stop: int, lines: Lines, grid: Array, functions: Array, cells: Array, means: Array
) -> None:
    """Add up `means` (functions, lines, points), for the functions and lines from start to stop."""
    outcome_count, line_count = lines.weight.shape
    variable = lines.variable
    point_count = len(variable)
    largest = max(abs(variable[0]), abs(variable[-1]))
    largest_error = 0.0
    for error in lines.variable_error:
        largest_error = max(largest_error, error)
    grid_error = GRID_ERROR * max(abs(grid[0]), abs(grid[-1]))

    for task in range(start, stop):
        function, line = divmod(task, line_count)
        values = functions[function]
        mean = means[function, line]
        for outcome in range(outcome_count):
            at = (outcome, line)
            weight = lines.weight[at]
            if weight == 0:  # it would make NaN of a dead end's value
                continue
            slope = lines.slope[at]
            offset = lines.offset[at]
            low = min(max(lines.low[at], grid[0]), grid[-1])
            high = min(max(lines.high[at], grid[0]), grid[-1])
            # A next state that is farther than this from every grid point is not on one on paper.
            margin = _error_of(lines, at, largest, largest_error) + grid_error

            # Take the points in the order in which the next state rises.
            is_rising = (slope >= 0) == (variable[-1] >= variable[0])
            i, end, step = (0, point_count, 1) if is_rising else (point_count - 1, -1, -1)
            at_low = weight * value_at(grid, values, low, lines.low_error[at])
            while i != end and slope * variable[unsigned(i)] + offset <= low:
                mean[unsigned(i)] += at_low
                i += step

            points = (i, end, step)
            i = add_inside(lines, at, points, high, margin, grid, values, cells[function], mean)
            at_high = weight * value_at(grid, values, high, lines.high_error[at])
            while i != end:
                mean[unsigned(i)] += at_high
                i += step


def _add_inside(
    lines: Lines,
    at: tuple[int, int],
    points: tuple[int, int, int],
    high: float,
    margin: float,
    grid: Array,
    values: Array,
    cells: Array,
    mean: Array,
) -> int:
    """Add one outcome's terms to a line's `mean`, until the next state reaches `high`.

    `points` is the range to go through, along which the next state rises from inside the grid.
    Return the point at which it stopped. Kernels call this as `add_inside`.
    """
    slope = lines.slope[at]
    offset = lines.offset[at]
    weight = lines.weight[at]
    variable = lines.variable
    i, end, step = points
    cell = unsigned(0)  # where its entries start
    while i != end:
        x = slope * variable[unsigned(i)] + offset
        if x >= high:
            break
        while x >= cells[cell + unsigned(_TOP)]:
            cell += unsigned(_ENTRIES_OF_A_CELL)
        gap_below = x - cells[cell + unsigned(_BOTTOM)]
        gap_above = cells[cell + unsigned(_TOP)] - x
        if gap_below > margin and gap_above > margin:
            value = cells[cell + unsigned(_AT_BOTTOM)] * gap_above
            value += cells[cell + unsigned(_AT_TOP)] * gap_below
        else:
            error = _error_of(lines, at, variable[i], lines.variable_error[i])
            value = value_at(grid, values, x, error)
        mean[unsigned(i)] += weight * value
        i += step
    return i


# `fused` lets the compiler turn each multiplication and addition into one instruction.
add_inside = inlined(_add_inside, fused=True)


@inlined
def _error_of(lines: Lines, at: tuple[int, int], variable: float, variable_error: float) -> float:
    """Return a bound on the rounding error of `slope*variable + offset` at (outcome, line)."""
    slope = abs(lines.slope[at])
    inherited = slope * variable_error + abs(variable) * lines.slope_error[at]
    inherited += lines.offset_error[at]
    return float(inherited + EPSILON * (slope * abs(variable) + abs(lines.offset[at])))
