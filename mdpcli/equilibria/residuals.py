"""How far a condition `left == right` is from holding, whatever units it is written in.

    gap = left - right
    scale = max(abs(left), abs(right), floor)
    residual = abs(gap) / scale

`equilibrium.tol` limits the residual. Multiplying a condition by a constant leaves it unchanged.

The *floor* is zero for most conditions. It is there for one such as `mean(assets) == 0`, whose
sides vanish at the root, and whose residual would otherwise be 1 however small the gap. A floor is
measured from the condition itself, so multiplying the condition by a constant multiplies it too.
"""

from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array

# Where nothing in a condition's formula gives it a floor, the floor is the change in its gap when
# an unknown moves by this share of its value. The share is a rule of thumb. It is small, so that
# the floor lies below the sides of an ordinary condition and does not loosen it.
FLOOR_STEP = 0.01


def relative_to(difference: Array | float, scale: Array | float) -> Array:
    """Return `difference / scale`. Where the scale is zero, return the difference itself."""
    with np.errstate(invalid="ignore"):
        return np.asarray(difference / np.where(scale == 0, 1.0, scale))


class Sides(NamedTuple):
    """The two sides of some conditions, and the floors under their scales.

    In a steady state each array has the shape (condition,). Along a transition the sides have the
    shape (condition, date), and the floors (condition, 1).
    """

    left: Array
    right: Array
    floors: Array

    @property
    def gaps(self) -> Array:
        return np.asarray(self.left - self.right)

    @property
    def scales(self) -> Array:
        larger_side = np.maximum(np.abs(self.left), np.abs(self.right))
        return np.asarray(np.maximum(larger_side, self.floors))

    @property
    def residuals(self) -> Array:
        """The absolute value of each gap, relative to its scale."""
        with np.errstate(invalid="ignore"):
            return relative_to(np.abs(self.gaps), self.scales)

    @property
    def largest_residual(self) -> float:
        return float(self.residuals.max(initial=0))

    def with_floors(self, floors: Array | float) -> "Sides":
        """Return the same sides, with floors that are at least those given."""
        return self._replace(floors=np.maximum(self.floors, floors))
