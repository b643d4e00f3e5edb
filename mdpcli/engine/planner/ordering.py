"""The order in which a monotone search visits its points, or its choices."""

from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import Program, Scope
from mdpcli.engine.formulas.tabulation import axes_in, flatten
from mdpcli.engine.runtime import Array


class Order(NamedTuple):
    """An order of the n combinations of some axes. It may differ with the values of other axes."""

    axes: tuple[str, ...]
    other_axes: tuple[str, ...]  # those with which the order differs
    # Shaped (combinations of the other axes, n). A row lists the n combinations in order.
    sequence: Array
    key: Node | None = None  # the formula that they are sorted by; None for the grid's own order
    key_slope: int = 0  # 1 if the key rises along the order, and -1 if it falls

    @classmethod
    def of_grid(cls, program: Program, axis: str) -> "Order":
        """Return the order of one axis's own grid."""
        return cls((axis,), (), np.arange(program.sizes[axis], dtype=np.uint32)[None, :])

    @classmethod
    def by_key(cls, scope: Scope, axes: tuple[str, ...], key: Node, slope: int) -> "Order":
        """Return the order along which a formula rises, or falls if `slope` is -1."""
        program = scope.program
        other_axes = program.in_mesh_order(program.axes_of(key).difference(axes))
        values = flatten(program, scope.number(key), other_axes + axes)
        sequence = np.argsort(slope * values.reshape(-1, program.size(axes)), axis=1, kind="stable")
        return cls(axes, other_axes, sequence.astype(np.uint32), key, slope)

    def differences(self, program: Program, values: Array) -> Array:
        """Return the changes in an array on the mesh, from each place in the order to the next.

        The result has no particular shape, since only its signs are of use.
        """
        varying = axes_in(program, values)
        if varying.isdisjoint(self.axes):
            return np.zeros(())
        if self.key is None:  # the grid's own order, along one axis
            (axis,) = self.axes
            by_place = values.swapaxes(0, -program.mesh[axis].ndim)
            return np.asarray(by_place[1:] - by_place[:-1])
        further_axes = program.in_mesh_order(varying.difference(self.other_axes, self.axes))
        lines = flatten(program, values, further_axes + self.other_axes + self.axes)
        lines = lines.reshape(-1, *self.sequence.shape)
        lines = np.take_along_axis(lines, self.sequence[None].astype(np.intp), axis=2)
        return np.diff(lines, axis=2)

    def place(self, program: Program, position: int) -> dict[str, Array]:
        """Return the index along each axis of one position in the order, as arrays on the mesh."""
        shape = [size if name in self.other_axes else 1 for name, size in program.sizes.items()]
        combinations = self.sequence[:, position].reshape(shape)
        indices = np.unravel_index(combinations, [program.sizes[name] for name in self.axes])
        return dict(zip(self.axes, indices, strict=True))
