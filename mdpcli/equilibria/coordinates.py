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

# Bounds are wide if their range is more than this many times their distance from zero, counting
# that distance as at least 1. This is a rule of thumb.
_MAX_NARROW_RANGE = 100


class Coordinates:
    """A map between points and positions. Each array has one entry for each unknown.

    `low` and `high` are the bounds as positions. `spans` holds the distance along each coordinate
    that counts as a long way, and steps are chosen as shares of it. `units` holds an ordinary
    magnitude for each unknown's value.
    """

    def __init__(self, low: Array, high: Array, is_logarithmic: Array, units: Array) -> None:
        self.is_logarithmic = is_logarithmic
        self.units = units
        self._low_values = low
        self._high_values = high
        self.low = self._transform(low)
        self.high = self._transform(high)
        self.spans = np.where(is_logarithmic, 1.0, high - low)
        # Rounding on the way to a position and back would make a known point look new.
        self._known_points: dict[tuple[float, ...], Point] = {}

    @classmethod
    def from_bounds(cls, low: Array, high: Array, start: Array) -> "Coordinates":
        """Return coordinates that are logarithmic for the unknowns whose bounds are wide."""
        distance_from_zero = np.abs(np.clip(0.0, low, high))
        is_wide = high - low > _MAX_NARROW_RANGE * np.maximum(1.0, distance_from_zero)
        start_sizes = np.where(start == 0, 1.0, np.minimum(1.0, np.abs(start)))
        return cls(low, high, is_wide, np.where(is_wide, start_sizes, high - low))

    def magnified_at(self, point: Point) -> "Coordinates":
        """Return coordinates in which every unknown moves by shares of its value at a point."""
        sizes = np.abs(point)
        units = np.where(sizes == 0, self.units, sizes)
        return Coordinates(self._low_values, self._high_values, np.full(len(point), True), units)

    def _transform(self, values: Array) -> Array:
        return np.where(self.is_logarithmic, np.arcsinh(values / self.units), values)

    def position_of(self, point: Point) -> Array:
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
