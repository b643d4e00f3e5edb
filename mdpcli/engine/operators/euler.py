"""The Euler equation, on which the endogenous grid method iterates.

One continuous action, called *saving* here, moves one state, the *asset*. The *marginal value* is
the derivative of v in the asset. A step takes next period's marginal value to this period's:

1. Take expectations, which gives the marginal value of saving at each of the action's grid points.
2. Find the asset at which it is best to save just that much. These are the *endogenous* points.
3. Interpolate saving from those points to the asset's own grid, and keep it within its limits.
4. Take the marginal value from the envelope condition.

A *row* is one value of everything in a state but the asset. The action's grid points are *knots*.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError

# Marginal values are capped at this, since infinity times a probability of zero would be NaN.
MAX_MARGINAL_VALUE = 1e250
# Endogenous points may fall by this share of their size, through rounding.
MAX_FALL = 1e-9


class EulerStep(NamedTuple):
    saving: Array  # (rows, points)
    marginal_value: Array  # (states,)


class EulerEquation(ABC):
    @abstractmethod
    def step(self, marginal_value: Array) -> EulerStep:
        """Take one step back from next period's marginal value, which is shaped (states,)."""

    def last_two(self, marginal_value: Array, steps: int) -> tuple[EulerStep, EulerStep]:
        """Take two or more steps, and return the last two."""
        last = self.step(marginal_value)
        for _ in range(steps - 1):
            before = last
            last = self.step(last.marginal_value)
        return before, last

    @abstractmethod
    def policy(self, saving: Array) -> PolicyOperator:
        """Return the operator of the policy that saves this, and chooses all else optimally."""

    @abstractmethod
    def slope_of(self, value: Array) -> Array:
        """Return the marginal value of a value function, by finite differences."""

    @abstractmethod
    def integral_of(self, marginal_value: Array) -> Array:
        """Return a value function that has this marginal value, and is 0 at the least asset."""


def refusal(reason: str) -> InputError:
    """Return the error for a model that `egm` cannot solve. `reason` is a clause."""
    return InputError(f"`egm` cannot solve this model, as {reason}; use `auto`", "algorithm.name")


def not_concave() -> InputError:
    return refusal("its value turns out not to be concave, so the Euler equation is not enough")


def slope_along(values: Array, grid: Array) -> Array:
    """Return the derivative of values shaped (rows, points) along a grid, by finite differences."""
    return np.asarray(np.gradient(values, grid, axis=1))


def integral_along(slopes: Array, grid: Array) -> Array:
    """Return the integral of slopes shaped (rows, points) along a grid, by the trapezoidal rule."""
    integral = np.zeros_like(slopes)
    np.cumsum((slopes[:, 1:] + slopes[:, :-1]) * (np.diff(grid) / 2), axis=1, out=integral[:, 1:])
    return integral
