"""Kernels for Gauss-Seidel sweeps along the grid, in the direction in which mass flows.

In each period a policy moves mass from a grid point x to other points, and then the Markov state z
changes. A *flow* is the mass that arrives at each (z, x) before z changes: from lower points in the
rising flow, and from higher points in the falling flow. It is stored flat, at `z * stride + x`.

A *sweep* visits the grid points in one direction, and passes on the mass that moves that way. So it
carries mass for as many periods as the mass keeps its direction, however fine the grid is and
whatever the shocks do meanwhile. A *stayer* is a state from which mass may stay at the same point.
Such mass is accounted for exactly, by its *return visits*: the expected number of later periods
that it spends at the point, in each Markov state, before it leaves.

`load`, `store` and `add_multiple` work on a SIMD vector of several floats, called lanes, at a time.
`add_multiple(a, factor, b)` is `a + factor * b`, and `zeros_like(array)` is one vector of zeros.
`prefetch` only warms the processor's cache, and is harmless beyond an array's end. An index is made
`unsigned` to spare numba's check for a negative one.
"""

from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import inlined, kernel, unsigned
from mdpcli.engine.runtime.lanes import LANE_BYTES, add_multiple, load, prefetch, store, zeros_like

# The directions of a move, which are also the rows of `Moves.offsets`.
RISING = 0
FALLING = 1
STAYING = 2

# The number of 8-byte floats in a vector.
_DOUBLE_LANES = LANE_BYTES // 8
# A rule of thumb: memory is fetched this many grid points before it is needed.
_PREFETCH_DISTANCE = 32
# The probability of leaving is `1 - probability of returning`. Below this it has too few digits.
_MIN_LEAVING_PROBABILITY = 1e-6


class Moves(NamedTuple):
    """A policy's moves, sorted by their direction and by the grid point that they leave.

    Rising moves fill `sources`, `targets` and `weights` from the front, and falling moves from the
    back, so the falling offsets decrease. The entries for point x are:

    - rising moves, from `offsets[RISING, x]` up to `offsets[RISING, x + 1]`;
    - falling moves, from `offsets[FALLING, x + 1]` up to `offsets[FALLING, x]`;
    - `stayers`, from `offsets[STAYING, x]` up to `offsets[STAYING, x + 1]`.

    Within a point, rising moves and stayers are in increasing order of Markov state, and falling
    moves are in decreasing order.
    """

    offsets: Array  # (3, points + 1)
    sources: Array  # (moves,): the Markov state from which each move starts
    targets: Array  # (moves,): the position in a flow at which it arrives
    weights: Array  # (moves,): its probability
    stayers: Array  # the Markov state of each stayer


@kernel
def sort_moves(
    lottery: Lottery,
    draws: Array,
    support: Array,
    ending: Array,
    first_point: int,
    stride: int,
    moves: Moves,
    stay_probabilities: Array,
) -> bool:
    """Fill `moves` from a lottery. Return False if one of them changes the Markov state.

    Args:
        lottery: The policy's moves, from states (z, e, x) to post-decision states (z, x').
        draws: The probabilities of the IID draws e.
        support: The mask of the recurrent class, of shape (z, x). Other states are skipped.
        ending: The probability of ending at each (z, x), flat, or an empty array if nothing ends.
            An ending is recorded as a falling move to the last entry of the flow.
        first_point: The grid point that a flow counts as its point 0.
        stride: The length of one Markov state's row in a flow.
        moves: The output.
        stay_probabilities: An output too: each stayer's probability of staying at its point.
    """
    markov_states, grid_size = support.shape
    offsets, sources, targets, weights, stayers = moves
    points = offsets.shape[1] - 1
    rising_end = 0
    falling_start = len(targets)
    stayer_count = 0
    for x in range(points + 1):
        offsets[RISING, x] = rising_end
        offsets[FALLING, x] = falling_start
        offsets[STAYING, x] = stayer_count
        if x == points:  # the last offsets only close the last point's ranges
            break
        grid_point = first_point + x
        for z in range(markov_states):
            if not support[unsigned(z), unsigned(grid_point)]:
                continue
            stay_probability = 0.0
            for draw in range(len(draws)):
                state = (z * len(draws) + draw) * grid_size + grid_point
                first_entry = lottery.starts[unsigned(state)]
                for entry in range(first_entry, lottery.starts[unsigned(state + 1)]):
                    weight = draws[unsigned(draw)] * lottery.weights[entry]
                    # A target is numbered `z * grid_size + x'`. Find its point within the flow.
                    target_x = np.int64(lottery.targets[entry]) - z * grid_size - first_point
                    if target_x == x:
                        stay_probability += weight
                    elif weight > 0:
                        if target_x < 0 or target_x >= points:
                            return False  # the target belongs to another Markov state
                        if target_x > x:
                            slot = unsigned(rising_end)
                            rising_end += 1
                        else:
                            falling_start -= 1
                            slot = unsigned(falling_start)
                        sources[slot] = z
                        targets[slot] = z * stride + target_x
                        weights[slot] = weight

            # An ending is a falling move to the flow's last entry.
            pre_draw_state = z * grid_size + grid_point
            if len(ending) > 0 and ending[pre_draw_state] > 0:
                falling_start -= 1
                sources[falling_start] = z
                targets[falling_start] = markov_states * stride - 1
                weights[falling_start] = ending[pre_draw_state]
            if stay_probability > 0:
                stayers[unsigned(stayer_count)] = z
                stay_probabilities[unsigned(stayer_count)] = stay_probability
                stayer_count += 1
    return True


@kernel
def count_return_visits(
    start: int, stop: int, offsets: Array, stayers: Array, returns: Array
) -> bool:
    """Turn probabilities of returning into expected visits, for the points from start to stop.

    `returns` has a row for each stayer, and a column for each Markov state. On entry a row holds
    the probability of being at the same point, in each Markov state, one period later. If those
    rows form the matrix R, they are replaced by R + R^2 + ..., using Gauss-Jordan elimination.
    `offsets[x]` is the first row of point x. Return False if mass hardly ever leaves some point.
    """
    for x in range(start, stop):
        for pivot in range(offsets[x], offsets[x + 1]):
            pivot_z = stayers[pivot]
            pivot_row = returns[pivot]
            leaving = 1 - pivot_row[pivot_z]
            if not leaving > _MIN_LEAVING_PROBABILITY:
                return False
            # Add to every other row the visits that it makes by way of the pivot:
            # `row += pivot_visits * pivot_row`, one vector at a time.
            for other in range(offsets[x], offsets[x + 1]):
                if other == pivot:
                    continue
                row = returns[other]
                pivot_visits = row[pivot_z] / leaving
                for z in range(0, len(row), _DOUBLE_LANES):
                    store(row, z, add_multiple(load(row, z), pivot_visits, load(pivot_row, z)))
            # Divide the pivot's own row by the probability of leaving.
            for z in range(0, len(pivot_row), _DOUBLE_LANES):
                scaled = add_multiple(zeros_like(pivot_row), 1 / leaving, load(pivot_row, z))
                store(pivot_row, z, scaled)
    return True


@inlined
def _round_down(number: int, power_of_two: int) -> int:
    """Return the largest multiple of `power_of_two` that is at most `number`, without dividing."""
    return number & -power_of_two


@inlined
def _mix_rows(weights: Array, count: int, rows: Array, low: int, high: int, out: Array) -> None:
    """Set `out = weights[:count] @ rows[:count]`, at least in the columns from `low` to `high`.

    `high` is included. `rows` is read as one flat array, in which row k starts at `k * len(out)`.
    """
    width = len(out)
    lanes = LANE_BYTES // out.itemsize
    for column in range(_round_down(low, 4), high + 1, lanes):
        at = min(column, width - lanes)  # the last vector must not pass the row's end
        # Four rows are added at a time, to four separate sums. With a single sum, the processor
        # would have to finish each addition before it could start the next.
        sum0 = sum1 = sum2 = sum3 = zeros_like(out)
        for k in range(0, count - 3, 4):
            sum0 = add_multiple(sum0, weights[unsigned(k)], load(rows, k * width + at))
            sum1 = add_multiple(sum1, weights[unsigned(k + 1)], load(rows, (k + 1) * width + at))
            sum2 = add_multiple(sum2, weights[unsigned(k + 2)], load(rows, (k + 2) * width + at))
            sum3 = add_multiple(sum3, weights[unsigned(k + 3)], load(rows, (k + 3) * width + at))
        for k in range(_round_down(count, 4), count):  # up to three rows are left over
            sum0 = add_multiple(sum0, weights[unsigned(k)], load(rows, k * width + at))
        first_half = add_multiple(sum0, 1, sum1)
        second_half = add_multiple(sum2, 1, sum3)
        store(out, at, add_multiple(first_half, 1, second_half))


@kernel
def sweep(
    start: int,
    stop: int,
    direction: int,
    offsets: Array,
    sources: Array,
    targets: Array,
    weights: Array,
    stayers: Array,
    tables: Array,
    markov_states: int,
    scratch: Array,
    opposite_flow: Array,
    flow: Array,
    mass: Array,
) -> None:
    """Visit the points from start to stop, and add to `flow` the mass that leaves in `direction`.

    The mass at a point is found by adding the two flows that arrive there, applying the Markov
    shocks, and adding the stayers' return visits. `mass` is stored like a flow. There are three
    ways to call this:

    - With `mass` empty, the mass is computed only where it is needed, and is not recorded.
    - With `mass` and `opposite_flow` both given, all the mass is computed and written to `mass`.
    - With `opposite_flow` empty, the mass is not computed, but is read from `mass`.

    `offsets` to `stayers` are the fields of `Moves`. `tables` holds the shocks' matrix, and below
    it the stayers' return visits. `scratch` has at least three rows, as wide as those of `tables`.
    """
    # Each of these three rows has an entry for each Markov state, at the current point.
    arrivals = scratch[0]
    point_mass = scratch[1]
    return_visits = scratch[2]
    returns = tables[markov_states:]
    lanes = LANE_BYTES // tables.itemsize
    stride = len(flow) // markov_states
    is_falling = direction == FALLING
    ahead = -_PREFETCH_DISTANCE if is_falling else _PREFETCH_DISTANCE
    reads_mass = len(opposite_flow) == 0
    has_mass_array = len(mass) > 0

    for step in range(stop - start):
        # Find the next point x, the moves that leave it in this direction, and its stayers.
        if is_falling:
            x = stop - 1 - step
            first_move = offsets[FALLING, unsigned(x + 1)]
            stop_move = offsets[FALLING, unsigned(x)]
        else:
            x = start + step
            first_move = offsets[RISING, unsigned(x)]
            stop_move = offsets[RISING, unsigned(x + 1)]
        first_stayer = offsets[STAYING, unsigned(x)]
        stayer_count = offsets[STAYING, unsigned(x + 1)] - first_stayer

        # Find the range of Markov states, from low to high inclusive, whose mass is needed. If
        # `mass` is empty, the range need only cover the sources of those moves, and the stayers.
        # Both are sorted by Markov state, so it is enough to look at the first and the last.
        low = 0
        high = markov_states - 1
        if not has_mass_array:
            if first_move == stop_move:
                continue
            first_source = sources[unsigned(first_move)]
            last_source = sources[unsigned(stop_move - 1)]
            low = min(first_source, last_source)
            high = max(first_source, last_source)
            if stayer_count > 0:
                lowest_stayer = stayers[unsigned(first_stayer)]
                highest_stayer = stayers[unsigned(first_stayer + stayer_count - 1)]
                low = min(low, lowest_stayer)
                high = max(high, highest_stayer)

        # Fill `point_mass`.
        if reads_mass:
            for z in range(markov_states):
                point_mass[z] = mass[unsigned(z * stride + x)]
        else:
            for z in range(markov_states):
                position = unsigned(z * stride + x)
                arrivals[z] = opposite_flow[position] + flow[position]
            # A flow has more rows than the processor can prefetch by itself. One fetch brings in
            # `lanes` points of a row, so each row is fetched only at every `lanes`-th point.
            first_row_to_fetch = x - _round_down(x, lanes)  # this is `x % lanes`
            for z in range(first_row_to_fetch, markov_states, lanes):
                prefetch(opposite_flow, z * stride + x + ahead)
                prefetch(flow, z * stride + x + ahead)
            # Apply the Markov shocks: `point_mass = arrivals @ the shocks' matrix`.
            _mix_rows(arrivals, markov_states, tables, low, high, point_mass)

            # Add the return visits: `point_mass += stayer_mass @ point_returns`.
            if stayer_count > 0:
                stayer_mass = arrivals  # the arrivals are no longer needed, so reuse their memory
                for k in range(stayer_count):
                    stayer_z = stayers[unsigned(first_stayer + k)]
                    stayer_mass[k] = point_mass[stayer_z]
                point_returns = returns[first_stayer:]
                _mix_rows(stayer_mass, stayer_count, point_returns, low, high, return_visits)
                for z in range(_round_down(low, lanes), high + 1, lanes):
                    total = add_multiple(load(point_mass, z), 1, load(return_visits, z))
                    store(point_mass, z, total)

            if has_mass_array:
                for z in range(markov_states):
                    mass[unsigned(z * stride + x)] = point_mass[z]

        # Pass the mass on, to points that come later in this direction.
        for move in range(unsigned(first_move), unsigned(stop_move)):
            flow[targets[move]] += weights[move] * point_mass[sources[move]]
            prefetch(flow, targets[move] + ahead)
