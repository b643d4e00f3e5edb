"""The kernel that finds the best amounts at every point of some lines.

A *line* is one row of states under one choice of the discrete actions. All its points share one
future, which is linear between the *knots* of the moving action, but need not be concave. The
future's *hull* is the least concave function above it.

If the reward is concave, then so is the reward plus the hull, and `newton` finds its peak. That is
the answer if the future meets its hull there. Otherwise the segments on each side are searched in
turn, until even the hull cannot beat the best so far.

If the reward is not concave, every segment is searched, and each static action in several pieces.
"""

from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas.program import Layout, Program
from mdpcli.engine.formulas.tabulation import Table
from mdpcli.engine.planner.continuous.newton import (
    FEASIBLE,
    KIND,
    VALUE,
    Future,
    Workspace,
    maximise_within,
    segment_of,
)
from mdpcli.engine.runtime import EPSILON, Array
from mdpcli.engine.runtime.jit import expanded, inlined, kernel, unsigned


class Tables(NamedTuple):
    """Some arrays on the mesh, stored end to end for one layout."""

    data: Array
    by_row: Array  # (rows, tables): offsets, which include where each table starts
    by_choice: Array  # (choices, tables)
    steps: Array  # (tables,): 1 if it varies by point, and else 0

    @classmethod
    def of(cls, program: Program, layout: Layout, arrays: list[Array]) -> "Tables":
        tables = [Table.of(program, layout, np.asarray(array, np.float64)) for array in arrays]
        starts = np.cumsum([0, *(len(table.data) for table in tables[:-1])])
        return cls(
            data=np.concatenate([table.data for table in tables]),
            by_row=np.hstack([table.by_row for table in tables]) + starts,
            by_choice=np.column_stack([table.by_choice for table in tables]),
            steps=np.array([table.step for table in tables]),
        )


@inlined
def load_point(tables: Tables, row: int, choice: int, point: int, work: Workspace) -> None:
    """Set the box and the columns, from tables of the lower limits, upper limits and columns."""
    count = len(work.lower)
    for table in range(len(tables.steps)):
        start = tables.by_row[unsigned(row), table] + tables.by_choice[unsigned(choice), table]
        value = tables.data[unsigned(start + tables.steps[table] * point)]
        if table < count:
            work.lower[table] = value
        elif table < 2 * count:
            work.upper[unsigned(table - count)] = value
        else:
            work.inputs[unsigned(table - count)] = value


class Futures(NamedTuple):
    """The future of each line. Without a moving action it is zero between two far knots."""

    knots: Array  # (knots,)
    values: Array  # (lines, knots); -inf where a dead end may follow
    hulls: Array  # (lines, knots), finite
    slopes: Array  # (lines, knots - 1): those of the hulls


class Thoroughness(NamedTuple):
    tries_every_segment: bool
    pieces: int  # the number into which each static action's range is cut
    starts: int  # 1 to search each piece from a guess, or 2 to search it from both its ends
    first_static: int  # the position of the first static action: 1 if one moves, and else 0


class Found(NamedTuple):
    """The best at each point of each line. `value` is -inf if nothing is feasible."""

    value: Array  # (lines, points); +inf if the reward is NaN
    reward: Array  # (lines, points)
    amounts: Array  # (lines, points, variables)


@kernel
def search_lines(
    start: int,
    stop: int,
    tables: Tables,
    futures: Futures,
    thoroughness: Thoroughness,
    work: Workspace,
    box: Array,
    found: Found,
) -> None:
    """Fill `found` for the lines from start to stop. `box` is scratch, shaped (2, variables)."""
    count = len(work.lower)
    box_count = thoroughness.pieces ** (count - thoroughness.first_static)
    for line in range(start, stop):
        row, choice = divmod(line, len(tables.by_choice))
        segment = 0
        for point in range(found.value.shape[1]):
            load_point(tables, row, choice, point, work)
            found.value[line, point] = -np.inf
            found.reward[line, point] = -np.inf
            is_empty = False
            for variable in range(count):
                box[0, variable] = work.lower[variable]
                box[1, variable] = work.upper[variable]
                is_empty |= not work.lower[variable] <= work.upper[variable]
                work.inputs[variable] = _guess(found, line, point, variable, work)
                found.amounts[line, point, variable] = np.nan
            if is_empty:
                continue
            for attempt in range(box_count * thoroughness.starts):
                piece, from_the_top = divmod(attempt, thoroughness.starts)
                if box_count > 1:
                    _take_piece(box, thoroughness, piece, work)
                corner = np.nan
                if thoroughness.starts > 1:
                    corner = np.inf if from_the_top else -np.inf
                place = (line, point)
                segment = _search_box(
                    futures, thoroughness, place, segment, corner, work, box, found
                )


@expanded
def _guess(found: Found, line: int, point: int, variable: int, work: Workspace) -> float:
    """Return an amount to start from, which continues those at the two points before."""
    guess = np.nan
    if point > 0:
        guess = found.amounts[line, point - 1, variable]
    if point > 1:
        guess += guess - found.amounts[line, point - 2, variable]
    if work.lower[variable] <= guess <= work.upper[variable]:
        return float(guess)
    return float((work.lower[variable] + work.upper[variable]) / 2)


@expanded
def _take_piece(box: Array, thoroughness: Thoroughness, piece: int, work: Workspace) -> None:
    """Narrow the static actions to one piece of the box. Each has a digit of the piece's number."""
    pieces = thoroughness.pieces
    for variable in range(thoroughness.first_static, len(work.lower)):
        piece, digit = divmod(piece, pieces)
        width = (box[1, variable] - box[0, variable]) / pieces
        work.lower[variable] = box[0, variable] + digit * width
        work.upper[variable] = box[1, variable] - (pieces - 1 - digit) * width
        work.lower[variable] = min(work.lower[variable], work.upper[variable])


@expanded
def _search_box(
    futures: Futures,
    thoroughness: Thoroughness,
    place: tuple[int, int],
    guess: int,
    corner: float,
    work: Workspace,
    box: Array,
    found: Found,
) -> int:
    """Improve on what is found at a point, and return a segment from which to start the next.

    `place` is the line and the point. `guess` is a segment to start from. Unless `corner` is NaN,
    each search starts with every variable as near to it as it can be.
    """
    line, point = place
    knots = futures.knots
    values = futures.values[line]
    hull = futures.hulls[line]
    if thoroughness.tries_every_segment and thoroughness.first_static == 1:
        peak = segment_of(knots, box[0, 0], 0)
    else:
        if thoroughness.first_static == 1:
            work.lower[0] = box[0, 0]
            work.upper[0] = box[1, 0]
        _move_to(corner, work)
        maximise_within(work, 0, Future(knots, futures.slopes[line]), guess)
        if work.probe[KIND] != FEASIBLE:
            return guess
        peak = segment_of(knots, work.inputs[0], guess)
        future = _interpolate(knots, values, peak, work.inputs[0])
        _keep_if_best(work, future, found, line, point)
        if future >= _interpolate(knots, hull, peak, work.inputs[0]):
            return peak

    for direction in (1, -1):
        segment = peak if direction == 1 else peak - 1
        while 0 <= segment < len(knots) - 1:
            if knots[segment] > box[1, 0] or knots[segment + 1] < box[0, 0]:
                break
            _move_to(corner, work)
            was_searched = _search_segment(knots, values, segment, work, box)
            may_stop = was_searched and segment != peak and not thoroughness.tries_every_segment
            if was_searched and work.probe[KIND] == FEASIBLE:
                amount = work.inputs[0]
                future = _interpolate(knots, values, segment, amount)
                _keep_if_best(work, future, found, line, point)
                # The reward plus the hull only falls from here on.
                best = found.value[line, point]
                ceiling = work.probe[VALUE] + _interpolate(knots, hull, segment, amount)
                if may_stop and ceiling <= best + EPSILON * abs(best):
                    break
            elif may_stop:
                break
            segment += direction
    return peak


@inlined
def _move_to(corner: float, work: Workspace) -> None:
    if not np.isnan(corner):
        for variable in range(len(work.lower)):
            work.inputs[variable] = corner


@expanded
def _search_segment(knots: Array, values: Array, segment: int, work: Workspace, box: Array) -> bool:
    """Maximise with the moving action in one segment. Return False if none of it is allowed."""
    # An amount between two knots risks both, so next to a dead end only the other knot is safe.
    is_start_safe = values[segment] > -np.inf
    is_end_safe = values[segment + 1] > -np.inf
    work.lower[0] = max(box[0, 0], knots[segment] if is_start_safe else knots[segment + 1])
    work.upper[0] = min(box[1, 0], knots[segment + 1] if is_end_safe else knots[segment])
    if work.lower[0] > work.upper[0]:
        return False
    slope = 0.0
    if is_start_safe and is_end_safe:
        slope = (values[segment + 1] - values[segment]) / (knots[segment + 1] - knots[segment])
    work.one_segment.slopes[0] = slope
    maximise_within(work, 0, work.one_segment, 0)
    return True


@inlined
def _interpolate(knots: Array, values: Array, segment: int, amount: float) -> float:
    start = unsigned(segment)
    end = unsigned(segment + 1)
    share = (amount - knots[start]) / (knots[end] - knots[start])
    if share == 0:
        return float(values[start])
    if share == 1:
        return float(values[end])
    return float((1 - share) * values[start] + share * values[end])


@inlined
def _keep_if_best(work: Workspace, future: float, found: Found, line: int, point: int) -> None:
    reward = work.probe[VALUE]
    value = reward + future if reward < np.inf else np.inf  # a fault must win
    if value > found.value[line, point]:
        found.value[line, point] = value
        found.reward[line, point] = reward
        for variable in range(len(work.lower)):
            found.amounts[line, point, variable] = work.inputs[variable]
