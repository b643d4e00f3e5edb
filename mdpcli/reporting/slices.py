"""Cuts arrays over a model's axes down to the one or two axes that can be shown.

A *slice* runs along some axes, and *holds* each of the others at one point. Throughout, `at` maps
the name of an axis to the index at which to hold it, and an axis that it leaves out is held at its
middle. An `array` has the shape of its `space`, perhaps followed by further dimensions.

A `Phrase` is a string in which the user's own labels can later replace each `Name`.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.runtime import Array
from mdpcli.reporting.formatting import format_point
from mdpcli.reporting.labels import Name, Phrase, join_phrases, name_in_words

HeldAt = Mapping[str, int]


class Run(NamedTuple):
    """A stretch of an array over which the entries are equal. It includes both of its ends."""

    first: int
    last: int


def middle_index(axis: Axis) -> int:
    """Return the index at which an axis is held by default."""
    if not axis.is_numeric:  # names have no middle, and the first is mostly the usual case
        return 0
    middle = len(axis.values) // 2
    if axis.is_shock:  # a user may list a shock's values in any order
        return int(np.argsort(axis.values, kind="stable")[middle])
    return middle


def held_index(axis: Axis, at: HeldAt | None) -> int:
    """Return the index at which to hold an axis."""
    if at and axis.name in at:
        return at[axis.name]
    return middle_index(axis)


def spaced_indices(count: int, max_count: int) -> list[int]:
    """Return up to `max_count` evenly spaced indices, from 0 to `count - 1`."""
    positions = np.linspace(0, count - 1, min(count, max_count))
    return [round(position) for position in positions.tolist()]


def _slice(space: Space, array: Array, free: Collection[str], at: HeldAt | None) -> Array:
    """Return an array's entries along the axes named in `free`, with the others held."""
    index = [slice(None) if axis.name in free else held_index(axis, at) for axis in space.axes]
    return array[tuple(index)]


def slice_along(space: Space, array: Array, along: str, at: HeldAt | None = None) -> Array:
    """Return an array's entries along one axis, with the others held."""
    return _slice(space, array, [along], at)


def slice_plane(space: Space, array: Array, x: str, y: str, at: HeldAt | None = None) -> Array:
    """Return an array's entries over two axes, with shape (points of x, points of y)."""
    plane = _slice(space, array, [x, y], at)
    return plane if space.names.index(x) < space.names.index(y) else plane.T


def point_text(axis: Axis, index: int) -> str:
    """Return a point of an axis as text. A point that is not a number is returned as a `Name`."""
    text = format_point(axis, index)
    return text if axis.is_numeric else Name(text)


def describe_point(axis: Axis, index: int) -> Phrase:
    """Return an axis and one of its points, as in "income 1.2"."""
    return Phrase(name_in_words(axis.name), " ", point_text(axis, index))


def describe_held_points(
    space: Space, free: Collection[str | None], at: HeldAt | None = None
) -> list[Phrase]:
    """Describe where each axis is held, unless it is named in `free` or has only one point."""
    return [
        describe_point(axis, held_index(axis, at))
        for axis in space.axes
        if axis.name not in free and len(axis.values) > 1
    ]


def describe_place(points: Sequence[str]) -> str:
    """Return descriptions of points as in "at income 1.2, date 3", or "" if there are none."""
    return Phrase("at ", join_phrases(", ", points)) if points else ""


def describe_slice(space: Space, *free: str | None, at: HeldAt | None = None) -> str:
    """Return a title that says where the axes other than `free` are held."""
    return describe_place(describe_held_points(space, free, at))


def are_equal(first: Array, second: Array) -> bool:
    """Return whether two arrays of any types are equal, counting NaN as equal to NaN."""
    # An array of strings, whose dtype kind is "U", never equals an array of numbers.
    if (first.dtype.kind == "U") != (second.dtype.kind == "U"):
        return False
    are_floats = first.dtype.kind == second.dtype.kind == "f"
    return np.array_equal(first, second, equal_nan=are_floats)


def varies_along(array: Array, dimension: int) -> bool:
    """Return whether an array's entries depend on their index in this dimension."""
    first_slice = array.take([0], axis=dimension)
    return not are_equal(array, np.broadcast_to(first_slice, array.shape))


def is_whole(values: Array) -> bool:
    """Return whether all finite entries are whole numbers, even if they are stored as floats."""
    if values.dtype.kind != "f":
        return bool(values.dtype.kind in "iu")
    fractional_parts = values[np.isfinite(values)] % 1
    return not fractional_parts.any()


def runs_of(values: Array) -> list[Run]:
    """Split a vector into runs of equal entries: [7, 7, 4] gives [Run(0, 1), Run(2, 2)]."""
    changes = (np.flatnonzero(values[1:] != values[:-1]) + 1).tolist()
    starts = [0, *changes]
    stops = [*changes, len(values)]
    return [Run(start, stop - 1) for start, stop in zip(starts, stops, strict=True)]
