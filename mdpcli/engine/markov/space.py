"""Describe a model's state space, and convert between users' arrays and the kernels' flat ones.

A user's array has one dimension for each axis, in the order in which the model declares them.
Kernels number the states in one dimension, in the *flat order* (z, e, x): first the Markov shocks,
then the IID shocks, and last the grid states, which decisions move. Axes of the same kind keep
their declared order. A *flat* array has one entry for each state, in flat order, and a *flat state*
is an index into such an array.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.runtime import Array


class Process(NamedTuple):
    """The AR(1) process that a discretised Markov chain stands for."""

    sd: float  # its unconditional standard deviation
    autocorrelation: float
    points: Array  # (values,): the chain's points. They are logarithms if the process is in logs.


@dataclass(frozen=True, eq=False)
class Axis:
    """One variable, with the n values that it can take.

    It is a Markov shock if it has a `matrix`, an IID shock if it has `probs`, and otherwise a grid.
    """

    name: str
    values: Array  # (n,): numbers or labels
    matrix: Array | None = None  # (n, n): the probability of each next value, given this one
    probs: Array | None = None  # (n,): the probability of each value
    process: Process | None = None  # what the matrix was discretised from, if anything
    start: int = 0  # the index at which simulations begin by default
    open_below: bool = False  # whether the grid's minimum only truncates it, and is no constraint
    open_above: bool = False  # whether the grid's maximum only truncates it, and is no constraint
    warnings: tuple[str, ...] = ()

    @property
    def is_shock(self) -> bool:
        return self.matrix is not None or self.probs is not None

    @property
    def is_numeric(self) -> bool:
        """Whether the values are floats or integers, and not labels."""
        return bool(self.values.dtype.kind in "fiu")

    def nearest(self, value: float | Array) -> int:
        """Return the index of the point that is nearest to a number."""
        return int(np.abs(self.values - value).argmin())

    def starting_near(self, value: float | Array) -> "Axis":
        """Return a copy on which simulations begin at the point that is nearest to a number."""
        return replace(self, start=self.nearest(value))

    def label(self, index: int) -> str:
        """Return the value at an index as text, to six significant digits if it is a float."""
        value = self.values[index]
        return f"{value:.6g}" if self.values.dtype.kind == "f" else str(value)


def _rank_in_flat_order(axis: Axis) -> int:
    """Return 0 for a Markov shock, 1 for an IID shock and 2 for a grid."""
    if axis.matrix is not None:
        return 0
    if axis.probs is not None:
        return 1
    return 2


def _along_dimension(values: Array, dimension: int, dimensions: int) -> Array:
    """Reshape a vector to lie along one of several dimensions, so that it broadcasts."""
    shape = [1] * dimensions
    shape[dimension] = len(values)
    return values.reshape(shape)


class Space:
    """Every combination of the values of some axes.

    Attributes:
        axes: The axes, in their declared order.
        shape: The shape of a user's array, which has an entry for each state.
        size: The number of states.
    """

    def __init__(self, *axes: Axis) -> None:
        self.axes = axes
        self.shape = tuple(len(axis.values) for axis in axes)
        self.size = math.prod(self.shape)
        # `axes[_flat_order[k]]` comes k-th in flat order. Sorting is stable, so axes of the same
        # kind keep their declared order.
        self._flat_order = sorted(range(len(axes)), key=lambda i: _rank_in_flat_order(axes[i]))
        # This is the inverse: `axes[i]` has position `_flat_positions[i]` in flat order.
        self._flat_positions = [self._flat_order.index(i) for i in range(len(axes))]
        self._flat_shape = tuple(self.shape[i] for i in self._flat_order)
        self._cached_values_along: dict[str, Array] = {}

    def __getitem__(self, name: str) -> Axis:
        return next(axis for axis in self.axes if axis.name == name)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    @cached_property
    def shocks(self) -> Shocks:
        """The shocks as kernels see them, with all the grid axes merged into one."""
        return Shocks(
            points=math.prod(len(axis.values) for axis in self.axes if not axis.is_shock),
            matrices=[axis.matrix for axis in self.axes if axis.matrix is not None],
            iid_probabilities=[axis.probs for axis in self.axes if axis.probs is not None],
        )

    @cached_property
    def without_iid_shocks(self) -> "Space":
        """The space without its IID shocks. Its flat states are the post-decision states (z, x)."""
        return Space(*(axis for axis in self.axes if axis.probs is None))

    def along(self, name: str, flat: Array) -> Array:
        """Reshape a flat array to three dimensions: earlier axes, the named axis and later axes."""
        declared = self.names.index(name)
        position = self._flat_positions[declared]
        earlier_size = math.prod(self._flat_shape[:position])
        return flat.reshape(earlier_size, self._flat_shape[position], -1)

    def values_along(self, name: str) -> Array:
        """Return the named axis's value at each flat state, in an array of shape (size,)."""
        if name not in self._cached_values_along:
            placeholder = np.empty(self.size, bool)  # only its shape is used
            shape = self.along(name, placeholder).shape
            values = np.broadcast_to(self[name].values[:, None], shape)
            self._cached_values_along[name] = values.ravel()
        return self._cached_values_along[name]

    def mesh(self) -> dict[str, Array]:
        """Return each axis's values by name, shaped to broadcast against a user's array."""
        return {
            axis.name: _along_dimension(axis.values, dimension, len(self.axes))
            for dimension, axis in enumerate(self.axes)
        }

    def flatten(self, array: Array, lead: int = 0) -> Array:
        """Merge the state dimensions of a user's array into one, copying only if necessary.

        An array of shape (*leading, *self.shape, *trailing) becomes one of shape
        (*leading, self.size, *trailing). `lead` is the number of leading dimensions.
        """
        first_trailing = lead + len(self.axes)
        state_dimensions = [lead + declared for declared in self._flat_order]
        order = (*range(lead), *state_dimensions, *range(first_trailing, array.ndim))
        merged_shape = (*array.shape[:lead], self.size, *array.shape[first_trailing:])
        return np.ascontiguousarray(array.transpose(order)).reshape(merged_shape)

    def unflatten(self, flat: Array, lead: int = 0) -> Array:
        """Undo `flatten`: split dimension `lead` into the declared axes, and return a view."""
        split = flat.reshape((*flat.shape[:lead], *self._flat_shape, *flat.shape[lead + 1 :]))
        first_trailing = lead + len(self.axes)
        state_dimensions = [lead + position for position in self._flat_positions]
        order = (*range(lead), *state_dimensions, *range(first_trailing, split.ndim))
        return split.transpose(order)

    def tabulate(self, function: Callable[[Mapping[str, Array]], Array]) -> Array:
        """Evaluate a function at every state, giving floats of shape (shock values, grid points).

        The function is called once, with each axis's values by name, shaped to broadcast together.
        """
        values: dict[str, Array] = {}
        for position, declared in enumerate(self._flat_order):
            axis = self.axes[declared]
            # Broadcasting supplies the leading dimensions, so only the later ones are added.
            dimensions = len(self.axes) - position
            values[axis.name] = _along_dimension(axis.values, dimension=0, dimensions=dimensions)
        table = function(values)
        if table.shape != self._flat_shape:
            table = np.broadcast_to(table, self._flat_shape).copy()
        table = np.require(table, np.float64, ["C_CONTIGUOUS", "WRITEABLE"])
        shock_value_count = self.shocks.rows  # the number of joint values (z, e)
        return table.reshape(shock_value_count, -1)

    def indices(self, states: Array) -> list[Array]:
        """Return the index of some flat states along each axis, in the declared order of axes."""
        in_flat_order = np.unravel_index(states, self._flat_shape)
        return [in_flat_order[position] for position in self._flat_positions]

    def state_at(self, indices: Sequence[Array | int]) -> Array:
        """Return the flat states that have these indices along the axes. This undoes `indices`."""
        in_flat_order = tuple(np.asarray(indices[declared]) for declared in self._flat_order)
        return np.asarray(np.ravel_multi_index(in_flat_order, self._flat_shape))

    def describe(self, state: int) -> str:
        """Return a flat state in words, such as "wealth 2.5, income 1"."""
        if not self.axes:
            return ""
        indices = self.indices(np.array(state))
        return ", ".join(
            f"{axis.name} {axis.label(int(index))}"
            for axis, index in zip(self.axes, indices, strict=True)
        )
