"""The record of a search for a root, which the methods for one and for several unknowns share.

A *block* is a group of unknowns with as many conditions. A *point* holds a value for each unknown,
and is *out of reach* if the model is invalid or has no answer there. Gaps, residuals, scales and
floors are defined in `residuals.py`, and positions in `coordinates.py`.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.equilibria.coordinates import Coordinates, Point
from mdpcli.equilibria.residuals import FLOOR_STEP, Sides
from mdpcli.solving.trials import OutOfReach

# The search aims at `tol` divided by this, as unknowns can be far less exact than conditions.
_MARGIN = 100
# Noise may put that aim out of reach. Once within `tol`, the search tries only this many more
# points for each unknown.
_MAX_TRIES_FOR_MARGIN = 3

# The constants below are rules of thumb.
# Other starts lie at these distances from the first, in spans of the coordinates.
_START_DISTANCES = (0.01, 0.03, 0.1, 0.3, 1, 3)
# A logarithmic coordinate has no natural end, so it also gets starts at these distances.
FAR_DISTANCES = (6, 12, 24)
# A position is next to a bound, or to zero, if it is within this share of a span.
NEARBY = 1e-5
# A floor is measured over this share of its unit for an unknown that is exactly zero.
_FLOOR_STEP_AT_ZERO = 1e-4
# The shares of that step to try in turn, if a longer one is out of bounds or out of reach.
_FLOOR_STEP_SHARES = (1, 0.1, 0.01)
# A side is compressed once it passes about this share of its condition's scale.
_LINEAR_SHARE = 0.1


class Block(NamedTuple):
    """Some conditions to be met by as many unknowns. The arrays have the shape (unknown,)."""

    unknowns: list[str]
    conditions: list[str]
    sides: Callable[[Point], Sides]  # raises `OutOfReach` for a point that is out of reach
    start: Array
    low: Array
    high: Array
    tol: float
    # What to tell the user if the conditions jump with a discrete choice; None if they cannot.
    smoothing_advice: str | None

    @property
    def is_smooth(self) -> bool:
        return self.smoothing_advice is None


class SearchFinished(Exception):
    """Raised from inside one of SciPy's root finders, to stop it once a point is good enough."""


class Search:
    """Evaluates a block's conditions, and remembers the outcome at every point."""

    def __init__(self, block: Block) -> None:
        self.block = block
        self.coordinates = Coordinates.from_bounds(block.low, block.high, block.start)
        self.sides_at: dict[Point, Sides] = {}
        self.failure_at: dict[Point, str] = {}  # why each point that is out of reach is so
        self._tries_within_tol = 0

    @property
    def best(self) -> Point:
        """The point so far whose largest residual is least."""
        return min(self.sides_at, key=lambda point: self.sides_at[point].largest_residual)

    @property
    def best_residual(self) -> float:
        return self.sides_at[self.best].largest_residual

    @property
    def has_root(self) -> bool:
        return self.best_residual <= self.block.tol

    def evaluate(self, point: Point) -> Sides | None:
        """Return the sides at a point, or None if it is out of reach.

        Raises `SearchFinished` once there is no need to go on.
        """
        if point not in self.sides_at and point not in self.failure_at:
            try:
                self.sides_at[point] = self.block.sides(point)
            except OutOfReach as error:
                self.failure_at[point] = str(error)
            else:
                self._finish_if_good_enough()
        return self.sides_at.get(point)

    def _finish_if_good_enough(self) -> None:
        if not self.has_root:
            return
        self._tries_within_tol += 1
        has_margin = self.best_residual <= self.block.tol / _MARGIN
        max_tries = _MAX_TRIES_FOR_MARGIN * len(self.block.unknowns)
        if has_margin or self._tries_within_tol > max_tries:
            raise SearchFinished

    def starts(self) -> Iterator[Point]:
        """Yield the block's own start, and then points ever further from it."""
        coordinates = self.coordinates
        start = tuple(self.block.start.tolist())
        yield start
        origin = coordinates.position_of(start)
        steps = [distance * coordinates.spans for distance in _START_DISTANCES]
        if coordinates.is_logarithmic.any():
            steps += [distance * coordinates.is_logarithmic for distance in FAR_DISTANCES]
        random = np.random.default_rng(0)
        for step in steps:
            for _ in self.block.unknowns:
                directions = random.choice([-1, 1], len(origin))
                yield coordinates.point_at(origin + directions * step)
                yield coordinates.point_at(origin - directions * step)

    def test_for_vanishing_sides(self, point: Point) -> None:
        """Record a root at the point where a method came to rest, if the sides vanish there.

        In `mean(profit) == 0`, every firm's profit may be zero at the root. The residual then
        stays at 1 however close the method comes, unless it lands on the root exactly. So this
        tries the exact values that the point is next to, and then gives the conditions floors.
        """
        for candidate in dict.fromkeys([self._rounded_to_zero_or_bounds(point), point]):
            sides = self.evaluate(candidate)
            if self.has_root:
                return
            if sides is None:
                continue
            floors = self._measure_floors(candidate)
            if sides.with_floors(floors).largest_residual <= self.block.tol:
                # The model was last solved at a neighbour. Solve it here again, so that the
                # recorded sides are those of the solution that the caller will keep.
                self.sides_at[candidate] = self.block.sides(candidate).with_floors(floors)

    def _rounded_to_zero_or_bounds(self, point: Point) -> Point:
        """Return the point with each unknown that is next to zero or to a bound put on it."""
        coordinates = self.coordinates
        position = coordinates.position_of(point)
        reach = NEARBY * coordinates.spans
        values = np.where(np.abs(position) < reach, 0.0, point)
        values = np.where(position - coordinates.low < reach, self.block.low, values)
        values = np.where(coordinates.high - position < reach, self.block.high, values)
        return tuple(values.tolist())

    def _measure_floors(self, point: Point) -> Array:
        """Return the most that a small move of any one unknown changes each condition's gap."""
        ranges = self.block.high - self.block.low
        floors = np.zeros(len(point))
        for index, value in enumerate(point):
            step = FLOOR_STEP * min(abs(value), ranges[index])
            if value == 0:
                step = _FLOOR_STEP_AT_ZERO * min(1.0, self.coordinates.units[index])
            for share in _FLOOR_STEP_SHARES:
                changes = self._changes_in_gaps(point, index, share * step)
                if changes is not None:
                    floors = np.maximum(floors, changes)
                    break
        return floors

    def _changes_in_gaps(self, point: Point, index: int, step: float) -> Array | None:
        """Return how much each gap changes when one unknown moves by a step; None if it cannot.

        Of a step down and a step up, the smaller change counts. A jump or a pole on one side
        then cannot pass for a steep slope.
        """
        changes = []
        for value in (point[index] - step, point[index] + step):
            if not self.block.low[index] <= value <= self.block.high[index]:
                return None
            sides = self.evaluate((*point[:index], float(value), *point[index + 1 :]))
            if sides is None:
                return None
            changes.append(np.abs(sides.gaps - self.sides_at[point].gaps))
        return np.asarray(np.min(changes, axis=0))

    def describe_point(self, point: Point, digits: int = 7) -> str:
        """Return text such as "r = 0.02, tax = 0.1"."""
        values = zip(self.block.unknowns, point, strict=True)
        return ", ".join(f"{name} = {value:.{digits}g}" for name, value in values)

    def describe_sides(self, point: Point, digits: int = 7) -> str:
        """Return a clause that gives a point and the sides of each condition that fails there."""
        sides = self.sides_at[point]
        clauses = []
        for row, name in enumerate(self.block.conditions):
            if sides.residuals[row] > self.block.tol:
                relation = "above" if sides.gaps[row] > 0 else "below"
                clauses.append(
                    f"`{name}` has its left side, {sides.left[row]:.7g}, "
                    f"{relation} its right, {sides.right[row]:.7g}"
                )
        return f"at {self.describe_point(point, digits)}, {' and '.join(clauses) or 'all hold'}"

    def describe_crossing(self, point: Point, other: Point) -> str:
        """Return a clause on two points that are so close that they need many digits."""
        return f"{self.describe_sides(point, 15)}; but {self.describe_sides(other, 15)}"


class CompressedGaps:
    """The function whose zero a root finder seeks: each condition's gap, given a position.

    Each side goes through `arcsinh`, which is linear near zero and logarithmic far out. That
    straightens a side that explodes, as savings do when the interest rate nears its limit. Sides
    are first divided by their scale at the point `anchor`, so that their units do not matter.
    """

    def __init__(self, search: Search, coordinates: Coordinates, anchor: Point) -> None:
        self.coordinates = coordinates
        self._search = search
        self._units = _LINEAR_SHARE * search.sides_at[anchor].scales

    def __call__(self, position: Array) -> Array:
        """Return the gaps, with the shape (condition,). They are NaN where out of reach."""
        sides = self._search.evaluate(self.coordinates.point_at(position))
        if sides is None:
            return np.full(len(position), np.nan)
        compressed = np.arcsinh(sides.left / self._units) - np.arcsinh(sides.right / self._units)
        # A condition whose sides were both zero at the anchor has no unit to be compressed in.
        return np.where(self._units > 0, compressed, sides.gaps)
