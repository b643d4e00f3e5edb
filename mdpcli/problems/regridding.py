"""Moving an earlier result's value function onto this model's grids.

This lets a result folder serve as `algorithm.initial` or `model.terminal`.
"""

import numpy as np

from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.modelling.data import Data
from mdpcli.reading.arrays import read_npz
from mdpcli.reading.tables.labels import places_among


def from_result(space: Space, data: Data, key: str) -> Array | None:
    """Return a stored result's value, shaped like `space`, or None if `data` is not a result.

    A result with a horizon gives its value at date 0. Errors name the config's `key`.
    """
    if data.path is None or data.path.suffix.lower() != ".npz":
        return None
    grid_names = [f"grid_{name}" for name in space.names]
    stored = read_npz(data.path, {"value", "axes", *grid_names})
    if "value" not in stored or "axes" not in stored:
        return None

    # A result that was averaged over the IID shocks lacks their axes.
    stored_axes = tuple(stored["axes"].tolist())
    if stored_axes not in (space.names, space.without_iid_shocks.names):
        message = f"that result's axes are {', '.join(stored_axes)}, not {', '.join(space.names)}"
        raise InputError(message, key)

    value = stored["value"]
    has_dates = value.ndim > len(stored_axes)
    if has_dates:
        value = value[0]
    for dimension, axis in enumerate(space.axes):
        if axis.name in stored_axes:
            value = _regrid(value, dimension, stored[f"grid_{axis.name}"], axis, key)
        else:
            value = np.expand_dims(value, dimension)
    return np.broadcast_to(value, space.shape)


def _regrid(value: Array, dimension: int, old_points: Array, axis: Axis, key: str) -> Array:
    """Return `value` with one dimension moved from its old points to those of `axis`."""
    if np.array_equal(old_points, axis.values):
        return value
    were_numbers = old_points.dtype.kind in "fiu"  # floats, integers or unsigned integers
    if axis.is_numeric and were_numbers:
        return _interpolate(value, dimension, old_points, axis.values)

    # Labels cannot be interpolated, so each must be among the old ones.
    old_indices = places_among(axis.values, old_points)  # -1 if a label has no single match
    if (old_indices < 0).any():
        label = axis.label(int(old_indices.argmin()))
        raise InputError(f"that result has no value for {axis.name} {label}, or has two", key)
    return np.take(value, old_indices, dimension)


def _interpolate(value: Array, dimension: int, old_points: Array, new_points: Array) -> Array:
    """Interpolate along one dimension: linearly between the old points, constant beyond them."""
    order = np.argsort(old_points, kind="stable")
    # Each new point's position among the sorted old ones: 2.25 is a quarter of the way from 2 to 3.
    position = np.interp(new_points, old_points[order], np.arange(len(old_points)))
    below = position.astype(int)
    above = np.minimum(below + 1, len(old_points) - 1)
    value_below = np.take(value, order[below], dimension)
    value_above = np.take(value, order[above], dimension)

    # Shape the weights so that they broadcast along `dimension`.
    later_dimensions = (1,) * (value.ndim - dimension - 1)
    weight_above = (position - below).reshape(-1, *later_dimensions)
    with np.errstate(invalid="ignore"):
        interpolated = value_below + weight_above * (value_above - value_below)

    # A dead end, a state with no feasible plan, has an infinite value. If one of a new point's two
    # neighbours is a dead end, take the value of the other neighbour.
    finite_neighbour = np.where(np.isfinite(value_below), value_below, value_above)
    return np.asarray(np.where(np.isfinite(interpolated), interpolated, finite_neighbour))
