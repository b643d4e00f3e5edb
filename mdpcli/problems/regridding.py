"""An earlier result's value function, on this model's grids."""

import numpy as np

from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.modelling.data import Data
from mdpcli.reading.arrays import read_npz
from mdpcli.reading.tables.labels import places_among


def _regridded(value: Array, dimension: int, old: Array, axis: Axis, key: str) -> Array:
    """Linear between the old points, and flat beyond them. Labels must match."""
    if np.array_equal(old, axis.values):
        return value
    if not axis.is_numeric or old.dtype.kind not in "fiu":
        if ((places := places_among(axis.values, old)) < 0).any():
            label = axis.label(int(places.argmin()))
            raise InputError(f"that result has no value for {axis.name} {label}, or has two", key)
        return np.take(value, places, dimension)
    order = np.argsort(old, kind="stable")
    place = np.interp(axis.values, old[order], np.arange(len(old)))
    below = place.astype(int)
    low, high = (
        np.take(value, order[at], dimension) for at in (below, np.minimum(below + 1, len(old) - 1))
    )
    share = (place - below).reshape(-1, *[1] * (value.ndim - dimension - 1))
    with np.errstate(invalid="ignore"):  # beside a dead end, take the other neighbour
        mixed = low + share * (high - low)
    return np.asarray(np.where(np.isfinite(mixed), mixed, np.where(np.isfinite(low), low, high)))


def from_result(space: Space, data: Data, key: str) -> Array | None:
    """None if the data is not a result."""
    if data.path is None or data.path.suffix.lower() != ".npz":
        return None
    names = space.names
    stored = read_npz(data.path, {"value", "axes", *(f"grid_{name}" for name in names)})
    if not {"value", "axes"} <= stored.keys():
        return None
    if (theirs := tuple(stored["axes"].tolist())) not in (names, space.without_draws.names):
        raise InputError(f"that result's axes are {', '.join(theirs)}, not {', '.join(names)}", key)
    value = stored["value"][0] if stored["value"].ndim > len(theirs) else stored["value"]
    for dimension, axis in enumerate(space.axes):
        if axis.name in theirs:
            value = _regridded(value, dimension, stored[f"grid_{axis.name}"], axis, key)
        else:  # it was averaged over this IID shock
            value = np.expand_dims(value, dimension)
    return np.broadcast_to(value, space.shape)
