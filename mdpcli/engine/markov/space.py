"""A model's axes, and the passage between users' arrays and the flat order of kernels."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.runtime import Array


class Process(NamedTuple):
    """The AR(1) that a chain stands for, and the chain's points before any exponential."""

    sd: float
    autocorrelation: float
    points: Array


@dataclass(frozen=True, eq=False)
class Axis:
    """A Markov shock if it has a `matrix`, an IID one if it has `probs`, else a grid state."""

    name: str
    values: Array
    matrix: Array | None = None
    probs: Array | None = None
    process: Process | None = None
    start: int = 0  # where simulations begin by default
    open_below: bool = False  # whether an end of the grid is a mere cut-off, not a constraint
    open_above: bool = False
    warnings: tuple[str, ...] = ()

    @property
    def is_shock(self) -> bool:
        return self.matrix is not None or self.probs is not None

    @property
    def is_numeric(self) -> bool:
        return bool(self.values.dtype.kind in "fiu")

    def nearest(self, value: float | Array) -> int:
        return int(np.abs(self.values - value).argmin())

    def starting_near(self, value: float | Array) -> "Axis":
        return replace(self, start=self.nearest(value))

    def label(self, index: int) -> str:
        value = self.values[index]
        return f"{value:.6g}" if self.values.dtype.kind == "f" else str(value)


class Space:
    def __init__(self, *axes: Axis) -> None:
        self.axes = axes
        self.shape = tuple(len(axis.values) for axis in axes)
        self.size = math.prod(self.shape)
        kinds = [0 if a.matrix is not None else 1 if a.probs is not None else 2 for a in axes]
        self._order = sorted(range(len(axes)), key=kinds.__getitem__)
        self._flat_shape = tuple(self.shape[axis] for axis in self._order)
        self._flat_values: dict[str, Array] = {}

    def __getitem__(self, name: str) -> Axis:
        return next(axis for axis in self.axes if axis.name == name)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    @cached_property
    def shocks(self) -> Shocks:
        return Shocks(
            math.prod(len(axis.values) for axis in self.axes if not axis.is_shock),
            [axis.matrix for axis in self.axes if axis.matrix is not None],
            [axis.probs for axis in self.axes if axis.probs is not None],
        )

    @cached_property
    def without_draws(self) -> "Space":
        """Without the IID shocks. Its flat order is that of post-decision states."""
        return Space(*(axis for axis in self.axes if axis.probs is None))

    def along(self, name: str, flat: Array) -> Array:
        """A flat array in three dimensions, of which this axis is the middle one."""
        place = self._order.index(self.names.index(name))
        return flat.reshape(math.prod(self._flat_shape[:place]), self._flat_shape[place], -1)

    def values_along(self, name: str) -> Array:
        """An axis's value at each flat state."""
        if name not in self._flat_values:
            values, shape = self[name].values, self.along(name, np.empty(self.size, bool)).shape
            self._flat_values[name] = np.broadcast_to(values[:, None], shape).ravel()
        return self._flat_values[name]

    def mesh(self) -> dict[str, Array]:
        """Each axis's values, shaped to broadcast against users' arrays."""
        count = len(self.axes)
        return {
            axis.name: axis.values.reshape([-1 if other == place else 1 for other in range(count)])
            for place, axis in enumerate(self.axes)
        }

    def flatten(self, array: Array, lead: int = 0) -> Array:
        """Merge the state axes, which come after `lead` others. Copies only if it must."""
        after = lead + len(self.axes)
        order = *range(lead), *(lead + axis for axis in self._order), *range(after, array.ndim)
        merged = *array.shape[:lead], self.size, *array.shape[after:]
        return np.ascontiguousarray(array.transpose(order)).reshape(merged)

    def unflatten(self, flat: Array, lead: int = 0) -> Array:
        """The inverse of `flatten`, as a view."""
        split = flat.reshape((*flat.shape[:lead], *self._flat_shape, *flat.shape[lead + 1 :]))
        places = [lead + self._order.index(axis) for axis in range(len(self.axes))]
        return split.transpose((*range(lead), *places, *range(lead + len(places), split.ndim)))

    def tabulate(self, function: Callable[[Mapping[str, Array]], Array]) -> Array:
        """A function of the axes' values, as (value of the shocks, grid point)."""
        last = len(self.axes) - 1
        at = {
            self.axes[axis].name: self.axes[axis].values.reshape(-1, *[1] * (last - place))
            for place, axis in enumerate(self._order)
        }
        table = function(at)
        if table.shape != self._flat_shape:
            table = np.broadcast_to(table, self._flat_shape).copy()
        return np.require(table, np.float64, ["C", "W"]).reshape(self.shocks.rows, -1)

    def indices(self, states: Array) -> list[Array]:
        """The index along each axis of some flat states."""
        found = np.unravel_index(states, self._flat_shape)
        return [found[self._order.index(axis)] for axis in range(len(self.axes))]

    def state_at(self, indices: Sequence[Array | int]) -> Array:
        ordered = tuple(np.asarray(indices[axis]) for axis in self._order)
        return np.asarray(np.ravel_multi_index(ordered, self._flat_shape))

    def describe(self, state: int) -> str:
        places = zip(self.axes, self.indices(np.array(state)) if self.axes else (), strict=True)
        return ", ".join(f"{axis.name} {axis.label(int(index))}" for axis, index in places)
