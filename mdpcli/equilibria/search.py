"""The record of a search for a root, which the methods for one and for several unknowns share.

- A *block* is a group of unknowns, with as many conditions of the form `left == right`.
- A *point* holds a value for each unknown. It is *out of reach* if the model is invalid there, or
  has no answer there.
- A condition's *gap* is `left - right`, and its *scale* is `max(abs(left), abs(right), floor)`.
  The *floor* keeps the scale above zero for a condition whose sides both vanish at the root.
- A condition's *residual* is `abs(gap) / scale`. At a *root*, every residual is at most `tol`.
- A *position* is a point in the coordinates along which the search moves. An unknown with narrow
  bounds is its own coordinate, and any other has the *logarithmic* one `arcsinh(value / unit)`.
- An unknown's *unit* is an ordinary magnitude for its value.
- A coordinate's *span* is the length in which steps along it are measured: the distance between
  its bounds, or 1 if it is logarithmic.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.equilibria.coordinates import Coordinates, Point
from mdpcli.equilibria.residuals import FLOOR_STEP, Sides
from mdpcli.solving.trials import OutOfReach

# The search aims at residuals of `tol / _MARGIN`, because the error in the unknowns can be far
# larger than the residuals of the conditions.
_MARGIN = 100
# Numerical error may make that aim unattainable. So once the residuals are within `tol`, the search
# tries only this many more points for each unknown.
_MAX_TRIES_FOR_MARGIN = 3

# The constants below are rules of thumb.
# The alternative starts lie at these distances from the block's own start, in spans.
_START_DISTANCES = (0.01, 0.03, 0.1, 0.3, 1, 3)
# A logarithmic coordinate has no natural end, so it also gets starts at these distances, in spans.
FAR_DISTANCES = (6, 12, 24)
# A position counts as next to a bound, or next to zero, if it is within this many spans of it.
NEARBY = 1e-5
# A floor is measured by moving an unknown by a step of `FLOOR_STEP * min(abs(value), high - low)`.
# If the value is exactly zero, the step is `_FLOOR_STEP_AT_ZERO * min(1, unit)` instead.
_FLOOR_STEP_AT_ZERO = 1e-4
# That step is multiplied by each of these in turn, until it stays within bounds and within reach.
_FLOOR_STEP_SHARES = (1, 0.1, 0.01)
# The gap is also measured over this share of the step. A floor may grow from there to the whole
# step no faster than a cubic does.
_NEARER_STEP = 0.01
# `CompressedGaps` is nearly linear in a side that is below this share of its condition's scale.
_LINEAR_SHARE = 0.1


class Block(NamedTuple):
    """Some conditions to be met by as many unknowns. The arrays have the shape (unknown,)."""

    unknowns: list[str]
    conditions: list[str]
    sides: Callable[[Point], Sides]  # raises `OutOfReach` for a point that is out of reach
    start: Array
    low: Array  # the lower bounds
    high: Array  # the upper bounds
    tol: float
    is_smooth: bool  # false if the conditions can jump where an agent's discrete choice changes
    smoothing_advice: str | None  # how the user can remove such jumps; None for a smooth block


class SearchFinished(Exception):
    """Raised from inside one of SciPy's root finders, to stop it once a point is good enough."""


class Search:
    """Evaluates a block's conditions, and remembers the outcome at every point."""

    def __init__(self, block: Block) -> None:
        self.block = block
        self.coordinates = Coordinates.from_bounds(block.low, block.high, block.start)
        self.sides_at: dict[Point, Sides] = {}
        self.failure_at: dict[Point, str] = {}  # the error message at each point out of reach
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
        """Return the sides at a point, or None if it is out of reach, and record the outcome.

        Raises `SearchFinished` once a root is known and is not worth refining further.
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
            # These steps move only the logarithmic coordinates.
            steps += [np.where(coordinates.is_logarithmic, far, 0) for far in FAR_DISTANCES]
        random = np.random.default_rng(0)
        for step in steps:
            for _ in self.block.unknowns:  # with more unknowns, more directions are tried
                directions = random.choice([-1, 1], len(origin))
                yield coordinates.point_at(origin + directions * step)
                yield coordinates.point_at(origin - directions * step)

    def record_root_if_sides_vanish(self, point: Point) -> None:
        """Record a root at or next to the point where a method stopped, if the sides vanish there.

        In `mean(profit) == 0`, every firm's profit may be zero at the root. The residual then
        stays at 1 however close the method comes, unless it lands on the root exactly. So there
        are two candidates: the point rounded to any nearby zero or bound, and the point itself.
        Each is judged first as it is, and then with floors that are measured around it.
        """
        rounded = self._rounded_to_zero_or_bounds(point)
        candidates = [rounded] if rounded == point else [rounded, point]
        for candidate in candidates:
            sides = self.evaluate(candidate)
            if self.has_root:
                return
            if sides is None:
                continue
            floors = self._measure_floors(candidate)
            if sides.with_floors(floors).largest_residual <= self.block.tol:
                # Measuring the floors solved the model at neighbouring points. Solve it at the
                # candidate again, so that the recorded sides match the solution that is kept.
                self.sides_at[candidate] = self.block.sides(candidate).with_floors(floors)
                return

    def _rounded_to_zero_or_bounds(self, point: Point) -> Point:
        """Return the point, with any unknown that is next to zero or to a bound set equal to it."""
        coordinates = self.coordinates
        position = coordinates.position_of(point)
        max_distance = NEARBY * coordinates.spans
        values = np.where(np.abs(position) < max_distance, 0.0, point)
        values = np.where(position - coordinates.low < max_distance, self.block.low, values)
        values = np.where(coordinates.high - position < max_distance, self.block.high, values)
        return tuple(values.tolist())

    def _measure_floors(self, point: Point) -> Array:
        """Return the most that a small move of any one unknown changes each condition's gap."""
        ranges = self.block.high - self.block.low
        floors = np.zeros(len(point))
        for index, value in enumerate(point):
            if value == 0:
                step = _FLOOR_STEP_AT_ZERO * min(1.0, self.coordinates.units[index])
            else:
                step = FLOOR_STEP * min(abs(value), ranges[index])
            for share in _FLOOR_STEP_SHARES:
                changes = self._changes_in_gaps(point, index, share * step)
                nearer = self._changes_in_gaps(point, index, _NEARER_STEP * share * step)
                if changes is not None and nearer is not None:
                    # A gap that explodes further out must not excuse a large gap at the point.
                    floors = np.maximum(floors, np.minimum(changes, nearer / _NEARER_STEP**3))
                    break
        return floors

    def _changes_in_gaps(self, point: Point, index: int, step: float) -> Array | None:
        """Return how much each gap changes when the unknown at `index` moves by a step.

        Both a step down and a step up are tried, and the smaller change counts, so that a jump or
        a pole in one direction is not mistaken for a steep slope. Returns None if either step
        leaves the bounds or is out of reach.
        """
        changes = []
        for value in (point[index] - step, point[index] + step):
            if not self.block.low[index] <= value <= self.block.high[index]:
                return None
            neighbour = list(point)
            neighbour[index] = float(value)
            sides = self.evaluate(tuple(neighbour))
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
        failures = " and ".join(clauses) if clauses else "all hold"
        return f"at {self.describe_point(point, digits)}, {failures}"

    def describe_crossing(self, point: Point, other: Point) -> str:
        """Describe two very close points between which a gap changes sign, with many digits."""
        at_point = self.describe_sides(point, digits=15)
        at_other = self.describe_sides(other, digits=15)
        return f"{at_point}; but {at_other}"


class CompressedGaps:
    """The function whose zero a root finder seeks: each condition's gap, given a position.

    Each side goes through `arcsinh`, which is linear near zero and logarithmic far out. That
    straightens a side that explodes, as savings do when the interest rate nears its limit. Sides
    are first divided by a share of their scale at the point `anchor`, so that it does not matter
    whether a condition is written in dollars or in millions.
    """

    def __init__(self, search: Search, coordinates: Coordinates, anchor: Point) -> None:
        self.coordinates = coordinates
        self._search = search
        self._divisors = _LINEAR_SHARE * search.sides_at[anchor].scales

    def __call__(self, position: Array) -> Array:
        """Return the gaps, with the shape (condition,). They are NaN where out of reach."""
        sides = self._search.evaluate(self.coordinates.point_at(position))
        if sides is None:
            return np.full(len(position), np.nan)
        # A divisor is zero if both sides were zero at the anchor. That condition keeps its plain
        # gap. Dividing by the zero gives no warning, as `find_root` turns NumPy's warnings off.
        left = np.arcsinh(sides.left / self._divisors)
        right = np.arcsinh(sides.right / self._divisors)
        return np.where(self._divisors > 0, left - right, sides.gaps)
