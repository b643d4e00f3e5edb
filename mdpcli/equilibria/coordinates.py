"""The coordinates in which a root finder moves the unknowns.

A *point* holds the values of the unknowns, and a *position* holds their coordinates. An unknown
with narrow bounds is its own coordinate, and moves in steps that are shares of its range. Bounds
such as 1 and 1e8 say nothing about the size of the answer. So an unknown with wide bounds, or with
none, has the coordinate `arcsinh(value / unit)`, which is logarithmic far from zero. It then moves
in steps that are shares of its current value.
"""

import numpy as np

from mdpcli.engine.runtime import Array

Point = tuple[float, ...]

# Bounds are wide if `high - low > _MAX_NARROW_RANGE * max(1, d)`, where d is the distance from zero
# to the nearest value within them. This is a rule of thumb.
_MAX_NARROW_RANGE = 100


class Coordinates:
    """A map between points and positions. Each array has one entry for each unknown.

    `low` and `high` are the bounds as positions. `spans` holds the distance along each coordinate
    that counts as a long way, and steps are chosen as shares of it. `units` holds an ordinary
    magnitude for each unknown's value.
    """

    def __init__(
        self, low_values: Array, high_values: Array, is_logarithmic: Array, units: Array
    ) -> None:
        self.is_logarithmic = is_logarithmic
        self.units = units
        self._low_values = low_values
        self._high_values = high_values
        self.low = self._transform(low_values)
        self.high = self._transform(high_values)
        self.spans = np.where(is_logarithmic, 1.0, high_values - low_values)
        # The point behind each position that `position_of` has returned. Converting a position back
        # by arithmetic would add rounding error, and a point already solved would then look new.
        self._known_points: dict[tuple[float, ...], Point] = {}

    @classmethod
    def from_bounds(cls, low: Array, high: Array, start: Array) -> "Coordinates":
        """Return coordinates that are logarithmic for the unknowns whose bounds are wide."""
        nearest_to_zero = np.clip(0.0, low, high)
        distance_from_zero = np.abs(nearest_to_zero)
        is_wide = high - low > _MAX_NARROW_RANGE * np.maximum(1.0, distance_from_zero)
        # The coordinate is linear below its unit, so a large unit would hide a small answer. The
        # unit is therefore the size of the start, but at most 1. For a start of 0 it is 1.
        start_sizes = np.where(start == 0, 1.0, np.minimum(1.0, np.abs(start)))
        units = np.where(is_wide, start_sizes, high - low)
        return cls(low, high, is_logarithmic=is_wide, units=units)

    def magnified_at(self, point: Point) -> "Coordinates":
        """Return logarithmic coordinates whose units are the sizes of the unknowns at a point."""
        sizes = np.abs(point)
        units = np.where(sizes == 0, self.units, sizes)
        is_logarithmic = np.full(len(point), True)
        return Coordinates(self._low_values, self._high_values, is_logarithmic, units)

    def _transform(self, values: Array) -> Array:
        return np.where(self.is_logarithmic, np.arcsinh(values / self.units), values)

    def position_of(self, point: Point) -> Array:
        """Return a point's position, and remember the point so that `point_at` gives it exactly."""
        position = self._transform(np.array(point))
        self._known_points[tuple(position.tolist())] = point
        return position

    def point_at(self, position: Array) -> Point:
        """Return the point at a position. A position at or beyond a bound gives that bound."""
        key = tuple(position.tolist())
        if key in self._known_points:
            return self._known_points[key]
        values = np.where(self.is_logarithmic, self.units * np.sinh(position), position)
        values = np.where(position <= self.low, self._low_values, values)
        values = np.where(position >= self.high, self._high_values, values)
        return tuple(np.clip(values, self._low_values, self._high_values).tolist())
