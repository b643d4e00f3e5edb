"""The search for one unknown: walk until the condition's gap changes sign, then use Brent's method.

- The *gap* is the condition's left side minus its right side.
- A *point* is a tuple that holds the unknown's value. It is *out of reach* if the model is invalid
  there, or has no answer there.
- A *bracket* is two points at which the gap has opposite signs.
- A *position* is a point's coordinate: the value itself if the unknown's bounds are narrow, and
  otherwise a logarithmic function of the value.
- A *span* is the length in which steps are measured: the distance between the bounds, or 1 on a
  logarithmic coordinate.
"""

import math
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mdpcli.equilibria.coordinates import Point
from mdpcli.equilibria.search import CompressedGaps, Search

# The constants of the walk are rules of thumb.
# The length of a walk's first step, in spans.
_FIRST_STEP = 0.05
# The most steps that one walk takes.
_MAX_STEP_COUNT = 40
# A step is this many times the distance to the root that the secant predicts, so as to pass it.
_OVERSHOOT = 1.1
# The secant converges slowly where the gap has almost no slope, so it guides only this many steps.
_MAX_SECANT_STEP_COUNT = 12
# A step is at least this many times as long as the step before.
_MIN_GROWTH = 0.05
# A step is at most this many times as long as the step before.
_MAX_GROWTH = 4.0
# The longest step, in spans. On a logarithmic coordinate, longer steps would soon overflow.
_MAX_STEP_LENGTH = 2.0
# The walk gives up once it is within this many spans of a point that is out of reach.
_MIN_DISTANCE_TO_FAILURE = 1e-6
# How many points to try between the ends of the walks, in case one step passed two roots.
_SCAN_POINT_COUNT = 8
# The most points to try when minimising a gap that has not changed sign.
_MAX_MINIMISING_STEP_COUNT = 30

# Brent's method goes on almost until rounding stops it, so that a jump can be told from a root.
_RELATIVE_TOLERANCE = 1e-13
# This tolerance is in spans, and matters only for a bracket around zero.
_ABSOLUTE_TOLERANCE = 1e-20
_MAX_BRENT_STEP_COUNT = 200


class _Bracket(NamedTuple):
    lower: Point
    upper: Point


class _Line:
    """The gap as a function of one number, the position along the unknown's coordinate."""

    def __init__(self, search: Search, start: Point) -> None:
        self._coordinates = search.coordinates
        self._gaps = CompressedGaps(search, search.coordinates, anchor=start)
        self.low = float(search.coordinates.low[0])
        self.high = float(search.coordinates.high[0])
        self.span = float(search.coordinates.spans[0])

    def gap(self, position: float) -> float:
        """Return the gap at a position, or NaN if it is out of reach, and record it in the search.

        The gap is rescaled by `CompressedGaps`, which keeps its sign.
        """
        (gap,) = self._gaps(np.array([position]))
        return float(gap)

    def position_of(self, point: Point) -> float:
        return float(self._coordinates.position_of(point)[0])


def solve_for_one_unknown(search: Search, start: Point) -> str:
    """Look for a root, and record every point that is tried in `search`.

    `start` must have been evaluated, and be within reach. A good enough root usually ends this
    function by raising `SearchFinished`. Otherwise it returns an explanation of the failure, which
    the caller must ignore if `search.has_root`.
    """
    line = _Line(search, start)
    bracket = _find_bracket(search, line, line.position_of(start))
    if bracket is None:
        explanation = _explain_missing_root(search)
        # The gap may touch zero without changing sign, as in `(x - 2)^2 == 0`.
        search.record_root_if_sides_vanish(_point_of_least_gap(search))
        return explanation
    _narrow(line, bracket)
    bracket = _narrowest_bracket(search) or bracket
    explanation = _explain_jump(search, bracket)
    nearer_end = min(bracket, key=lambda point: abs(search.sides_at[point].gaps[0]))
    search.record_root_if_sides_vanish(nearer_end)
    return explanation


def _find_bracket(search: Search, line: _Line, start: float) -> _Bracket | None:
    """Try ever more points, until the search has recorded a bracket. Returns None if it never does.

    First walk in each direction for as long as the gap shrinks. Then walk in each direction
    whatever the gap does. Next try evenly spaced points between the ends of those walks. Finally
    minimise the gap around the best point, in case two roots lie close together.
    """
    for only_while_narrowing in (True, False):
        for direction in (1, -1):
            if _narrowest_bracket(search) is None:
                first_step = direction * _FIRST_STEP * line.span
                _walk(line, start, first_step, only_while_narrowing)
    lowest = line.position_of(min(search.sides_at))
    highest = line.position_of(max(search.sides_at))
    interior_positions = np.linspace(lowest, highest, _SCAN_POINT_COUNT + 2)[1:-1]
    for position in interior_positions:
        if _narrowest_bracket(search) is None:
            line.gap(position)  # called only to record the point in the search
    if _narrowest_bracket(search) is None:
        _minimise_gap(search, line)
    return _narrowest_bracket(search)


def _point_of_least_gap(search: Search) -> Point:
    return min(search.sides_at, key=lambda point: abs(search.sides_at[point].gaps[0]))


def _minimise_gap(search: Search, line: _Line) -> None:
    """Minimise `abs(gap)` between the two neighbours of the best point, if it has two."""
    from scipy.optimize import minimize_scalar

    best = _point_of_least_gap(search)
    below = [point for point in search.sides_at if point < best]
    above = [point for point in search.sides_at if point > best]
    if not below or not above:
        return
    # With this sign the gap is positive at every point so far, so a negative value is a bracket.
    sign = np.sign(search.sides_at[best].gaps[0])
    minimize_scalar(
        lambda position: sign * line.gap(position),
        bounds=(line.position_of(max(below)), line.position_of(min(above))),
        options={"xatol": _ABSOLUTE_TOLERANCE * line.span, "maxiter": _MAX_MINIMISING_STEP_COUNT},
    )


def _walk(line: _Line, position: float, step: float, only_while_narrowing: bool) -> None:
    """Go in the direction of `step` until the gap changes sign, or there is no further to go."""
    # The walk cannot pass `limit`: the bound, or the nearest position found to be out of reach.
    limit = line.high if step > 0 else line.low
    limit_is_out_of_reach = False
    max_step = _MAX_STEP_LENGTH * line.span
    if math.isfinite(limit):
        # However far the bound is, half of the steps allowed must be enough to get there.
        max_step = max(max_step, 2 * abs(limit - position) / _MAX_STEP_COUNT)
    gap = line.gap(position)

    for steps_taken in range(_MAX_STEP_COUNT):
        if limit_is_out_of_reach:
            if abs(limit - position) <= _MIN_DISTANCE_TO_FAILURE * line.span:
                return
            furthest = (position + limit) / 2
        else:
            if position == limit:
                return
            furthest = limit
        trial = position + step if abs(step) < abs(furthest - position) else furthest

        trial_gap = line.gap(trial)
        if math.isnan(trial_gap):
            limit = trial
            limit_is_out_of_reach = True
            continue
        if trial_gap * gap < 0:
            return
        if only_while_narrowing and abs(trial_gap) > abs(gap):
            return

        follows_secant = steps_taken < _MAX_SECANT_STEP_COUNT
        growth = _step_growth(gap, trial_gap) if follows_secant else _MAX_GROWTH
        step = (trial - position) * growth
        if abs(step) > max_step:
            step = math.copysign(max_step, step)
        position = trial
        gap = trial_gap


def _step_growth(gap_before: float, gap_after: float) -> float:
    """Return `next step / last step`, given the gaps before and after the last step."""
    if abs(gap_after) >= abs(gap_before):
        return _MAX_GROWTH
    steps_to_root = gap_after / (gap_before - gap_after)  # along the secant
    return min(_MAX_GROWTH, max(_OVERSHOOT * steps_to_root, _MIN_GROWTH))


def _narrowest_bracket(search: Search) -> _Bracket | None:
    """Return the closest two neighbouring points so far at which the gap has opposite signs."""
    signs = {point: np.sign(sides.gaps[0]) for point, sides in search.sides_at.items()}
    brackets = []
    for lower, upper in pairwise(sorted(signs)):
        if signs[lower] * signs[upper] < 0:
            brackets.append(_Bracket(lower, upper))
    return min(brackets, key=lambda bracket: math.dist(*bracket), default=None)


def _narrow(line: _Line, bracket: _Bracket) -> None:
    """Close in on the change of sign by Brent's method. The search records the points tried."""
    from scipy.optimize import brentq

    try:
        brentq(
            line.gap,
            line.position_of(bracket.lower),
            line.position_of(bracket.upper),
            xtol=_ABSOLUTE_TOLERANCE * line.span,
            rtol=_RELATIVE_TOLERANCE,
            maxiter=_MAX_BRENT_STEP_COUNT,
            disp=False,
        )
    except ValueError:  # SciPy met a NaN, as a point in between is out of reach
        return


def _explain_missing_root(search: Search) -> str:
    """Describe both ends of a walk on which the gap never changed sign."""
    lowest = min(search.sides_at)
    highest = max(search.sides_at)
    clauses = [
        f"no root was found: {search.describe_sides(lowest)}",
        f"and {search.describe_sides(highest)}",
    ]
    if search.failure_at:
        # What stopped the walk on the side where the gap was least is most likely to hide a root.
        failure = min(search.failure_at, key=partial(math.dist, _point_of_least_gap(search)))
        clauses.append(f"at {search.describe_point(failure)}: {search.failure_at[failure]}")
    reached_a_bound = lowest == tuple(search.block.low) or highest == tuple(search.block.high)
    if reached_a_bound:
        clauses.append("widen the bounds, or check the condition")
    else:
        clauses.append("check the condition, or try another start")
    return "; ".join(clauses)


def _explain_jump(search: Search, bracket: _Bracket) -> str:
    """Describe a bracket that could be narrowed no further, though neither end is a root."""
    crossing = search.describe_crossing(bracket.lower, bracket.upper)
    for point, reason in search.failure_at.items():
        if bracket.lower < point < bracket.upper:
            return f"{crossing}; and in between, {reason}"
    (condition,) = search.block.conditions
    remedy = search.block.smoothing_advice
    if search.block.is_smooth:  # no discrete choice can be to blame
        remedy = "check it for a pole or a step, or raise `tol`"
    return f"`{condition}` jumps over zero: {crossing}; {remedy}"
