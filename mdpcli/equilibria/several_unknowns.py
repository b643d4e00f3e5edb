"""The search for several unknowns: least squares on the conditions' gaps, within a trust region.

The search has a few *rounds*. Each starts from the best point so far, and takes its finite
differences over a step of a different length.

- A condition's *gap* is its left side minus its right side. Its *residual* is the gap's absolute
  value, relative to the size of the sides.
- A *point* holds the values of the unknowns, and a *position* holds their coordinates. An unknown
  with narrow bounds is its own coordinate, and any other has a logarithmic one.
- A coordinate's *span* is the length in which steps along it are measured: the distance between
  its bounds, or 1 if it is logarithmic.
- A *block* is a set of unknowns and conditions that must be solved together.
- An unknown's *unit* is an ordinary magnitude for its value.
"""

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.equilibria.coordinates import Coordinates, Point
from mdpcli.equilibria.search import FAR_DISTANCES, NEARBY, CompressedGaps, Search

# All these constants are rules of thumb.
# The step for finite differences in each round, in spans, if the conditions are smooth.
_SMOOTH_STEPS = (1e-5, 1e-5, 1e-2, 1e-7)
# The steps if a discrete choice makes the conditions jump. They are longer, so that a difference
# covers many small jumps and measures their trend.
_COARSE_STEPS = (1e-2, 1e-3, 1e-1, 1e-5)
# A round that leaves a larger residual than this is probably stuck on a plateau, as where everyone
# saves the most that they can. Other starts are then tried.
_MAX_PROMISING_RESIDUAL = 0.05
# An unknown whose value is below this share of its unit is too small for the steps above. The
# round is then repeated in coordinates that are magnified around that value.
_MIN_RESOLVED_SHARE = 1e-3
# A gap that changes sign within this many spans of the best point is taken to jump there.
_MAX_JUMP_WIDTH = 1e-3
# SciPy's own tests are set so tight that a round ends only when it makes no progress. The search
# itself ends the round once the conditions hold.
_ROUND_LIMITS = {"ftol": 1e-8, "xtol": 1e-12, "gtol": 1e-14, "max_nfev": 40}


def solve_for_several_unknowns(search: Search, start: Point) -> str | None:
    """Look for a root, and record every point that is tried in `search`.

    The model must have been solved at `start`. Return None if a root is found, and otherwise an
    explanation of the failure. `search` raises `SearchFinished` as soon as it meets a close root.
    """
    coordinates = search.coordinates
    steps = _SMOOTH_STEPS if search.block.is_smooth else _COARSE_STEPS
    for step in steps:
        end = _run_round(search, coordinates, start, step)
        if _has_tiny_unknown(coordinates, end):
            end = _run_round(search, coordinates.magnified_at(end), end, step)
        # Where both sides are near zero, the residual cannot show a root, so test for that apart.
        search.record_root_if_sides_vanish(end)
        if search.has_root:
            return None
        if search.best_residual > _MAX_PROMISING_RESIDUAL:
            _try_other_starts(search, end)
        start = search.best
    return _explain_failure(search)


def _try_other_starts(search: Search, stuck: Point) -> None:
    """Evaluate the search's other starts, and points far along each logarithmic coordinate.

    The far points help an unknown that is orders of magnitude too small, since the gaps then have
    no measurable slope in it. The search records every point, so `search.best` may change.
    """
    for point in search.starts():
        search.evaluate(point)
    coordinates = search.coordinates
    for index in np.flatnonzero(coordinates.is_logarithmic):
        for distance in FAR_DISTANCES:
            for direction in (1, -1):
                position = coordinates.position_of(stuck)
                position[index] += direction * distance
                search.evaluate(coordinates.point_at(position))


def _has_tiny_unknown(coordinates: Coordinates, point: Point) -> bool:
    sizes = np.abs(point)
    is_tiny = (sizes > 0) & (sizes < _MIN_RESOLVED_SHARE * coordinates.units)
    return bool(is_tiny.any())


def _run_round(search: Search, coordinates: Coordinates, start: Point, step: float) -> Point:
    """Minimise the sum of the squared gaps from a start, and return the point where that ends."""
    from scipy.optimize import least_squares

    # This maps a position to its gaps. Each side is first divided by its size at the start, and put
    # through arcsinh, which straightens a side that explodes.
    gaps = CompressedGaps(search, coordinates, anchor=start)
    origin = coordinates.position_of(start)
    # Weigh the conditions so that each is equally steep at the start.
    slopes_per_span = _jacobian(gaps, origin, step) * coordinates.spans
    steepness = np.hypot.reduce(slopes_per_span, axis=1)  # the Euclidean norm of each row
    weights = 1 / np.where(steepness > 0, steepness, 1)
    try:
        result = least_squares(
            lambda position: weights * gaps(position),
            origin,
            jac=lambda position: weights[:, None] * _jacobian(gaps, position, step),
            bounds=(coordinates.low, coordinates.high),
            x_scale=coordinates.spans,
            **_ROUND_LIMITS,
        )
    except ValueError:  # SciPy met gaps or slopes that are not finite
        return start
    return coordinates.point_at(result.x)


def _jacobian(gaps: CompressedGaps, position: Array, step: float) -> Array:
    """Return the slopes of the gaps at a position, with the shape (condition, unknown)."""
    columns = [_slopes_along(gaps, position, index, step) for index in range(len(position))]
    return np.column_stack(columns)


def _slopes_along(gaps: CompressedGaps, position: Array, index: int, step: float) -> Array:
    """Return the slope of each gap along one coordinate, by a forward difference.

    If the forward neighbour is out of bounds or has NaN gaps, use a backward difference. If that
    fails too, return zeros.
    """
    coordinates = gaps.coordinates
    gaps_here = gaps(position)
    for direction in (1, -1):
        neighbour = position.copy()
        neighbour[index] += direction * step * coordinates.spans[index]
        if coordinates.low[index] <= neighbour[index] <= coordinates.high[index]:
            slopes = (gaps(neighbour) - gaps_here) / (neighbour[index] - position[index])
            if not np.isnan(slopes).any():
                return np.asarray(slopes)
    return np.zeros(len(gaps_here))


def _explain_failure(search: Search) -> str:
    """Say whether a bound or a jump stopped the search, and describe its best point."""
    block = search.block
    best = search.best
    stuck_unknowns = _unknowns_at_bounds(search, best)
    if stuck_unknowns:
        return (
            f"no root was found within the bounds: {search.describe_sides(best)}; "
            f"widen those of {', '.join(stuck_unknowns)}"
        )
    no_root = f"no root was found: the nearest is {search.describe_sides(best)}; try other starts"
    if block.is_smooth:
        return no_root
    worst_row = int(search.sides_at[best].residuals.argmax())
    across = _point_across_jump(search, best, worst_row)
    if across is None:
        return f"{no_root}; {block.smoothing_advice}"
    return (
        f"`{block.conditions[worst_row]}` jumps over zero: "
        f"{search.describe_crossing(best, across)}; {block.smoothing_advice}"
    )


def _unknowns_at_bounds(search: Search, point: Point) -> list[str]:
    coordinates = search.coordinates
    position = coordinates.position_of(point)
    distance_to_bound = np.minimum(position - coordinates.low, coordinates.high - position)
    indices = np.flatnonzero(distance_to_bound < NEARBY * coordinates.spans)
    return [search.block.unknowns[index] for index in indices]


def _point_across_jump(search: Search, point: Point, row: int) -> Point | None:
    """Return the nearest recorded point at which the gap of condition `row` has the opposite sign.

    Returns None if there is no such point within `_MAX_JUMP_WIDTH` spans.
    """
    coordinates = search.coordinates
    position = coordinates.position_of(point)
    sign = np.sign(search.sides_at[point].gaps[row])
    distances: dict[Point, float] = {}
    for other, sides in search.sides_at.items():
        offsets = (coordinates.position_of(other) - position) / coordinates.spans
        distance = float(np.abs(offsets).max())
        if sides.gaps[row] * sign < 0 and distance <= _MAX_JUMP_WIDTH:
            distances[other] = distance
    return min(distances, key=lambda other: distances[other], default=None)
