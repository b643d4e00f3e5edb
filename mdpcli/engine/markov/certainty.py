"""Compute certainty equivalents, `log E[exp(theta x)] / theta`, from any linear way to take means.

The caller supplies the function that takes means, and so can use the quickest one for its model.
That function gives several means at once, one for each *row* of probabilities over the outcomes.

An *origin* is subtracted from the values x, so that the least *exponent* `theta (x - origin)` is 0.
Every exponential is then at least 1, so `probability * exponential` cannot underflow. The *span*
is the largest exponent.

A large exponent would overflow. So the exponents are split into *layers*: from 0 to 600, from 600
to 1200, and so on. A layer's lower limit, its *floor*, is subtracted before `exp` is applied, and
is added back to the logarithm of the layer's mean.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array

# A linear map from values, of shape (outcomes,), to their mean in each row, of shape (rows,).
Mean = Callable[[Array], Array]

# `exp` overflows just above 709. A layer stays well short of that, to leave room for sums.
_LAYER_DEPTH = 600.0
# The exponential of this is still finite.
_MAX_EXPONENT = 700
# If the span is less than this, the certainty equivalent is the plain mean, to within rounding.
_MIN_SPAN = 1e-100
# Up to this span, `expm1` and `log1p` are used, since `exp(small) = 1 + small` would lose digits.
_MAX_SPAN_FOR_EXPM1 = 1


class _Layer(NamedTuple):
    """The outcomes whose exponents lie between `floor` and `floor + _LAYER_DEPTH`."""

    floor: float
    weights: Array  # (outcomes,): exp(exponent - floor) for those outcomes, and zero for the rest


class CertaintyEquivalent:
    """The certainty equivalent of the values `x`, of shape (outcomes,), in each row of a mean.

    `ending`, of shape (rows,), is the probability in each row that the process ends. An ending is
    one more outcome, whose value is zero. `mean` leaves that outcome out.

    Attributes:
        value: The certainty equivalents, of shape (rows,).
    """

    def __init__(self, mean: Mean, x: Array, theta: float, ending: Array | None = None) -> None:
        self._mean = mean
        lowest = float(x.min())
        highest = float(x.max())
        if ending is not None:
            lowest = min(lowest, 0.0)
            highest = max(highest, 0.0)
        origin = lowest if theta > 0 else highest
        span = abs(theta) * (highest - lowest)
        self._exponents = theta * (x - origin)
        ending_exponent = -theta * origin

        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            # The plain mean also serves if x has overflowed. The infinity or NaN then reaches the
            # caller, which reports it.
            if not _MIN_SPAN < span < np.inf:
                self.value = mean(x)
                self._log_means = np.zeros(self.value.shape)
                return
            if span <= _MAX_SPAN_FOR_EXPM1:
                log_means = self._log_means_near_zero(ending, ending_exponent)
            else:
                log_means = self._log_means_by_layer(ending, ending_exponent)
        # Every exponent lies between 0 and the span, so only rounding can put `log_means` outside.
        self._log_means = np.clip(log_means, 0, span)
        self.value = self._log_means / theta + origin

    def tilted(self, change: Array) -> Array:
        """Return the derivative of `value`, (rows,), in the direction `change` of x, (outcomes,).

        It is the mean of `change` under probabilities that are tilted by `exp(theta x)`.
        """
        # This is a generator, so that only one layer's term is in memory beside the total.
        layer_means = (
            scale * self._mean(layer.weights * change)
            for layer, scale in zip(self._layers, self._scales, strict=True)
        )
        total = next(layer_means)
        for layer_mean in layer_means:
            total += layer_mean
        return np.asarray(total)

    @property
    def tilts(self) -> tuple[Array, Array] | None:
        """The two factors in `tilted(change) = outer * mean(inner * change)`, as (inner, outer).

        It is None if there are several layers, since `tilted` then has no such form.
        """
        if len(self._layers) > 1:
            return None
        return self._layers[0].weights, self._scales[0]

    def _log_means_near_zero(self, ending: Array | None, ending_exponent: float) -> Array:
        """Return `log E[exp(exponent)]` for each row, keeping the digits of small exponents."""
        excess = self._mean(np.expm1(self._exponents))
        if ending is not None:
            excess = excess + ending * np.expm1(ending_exponent)
        return np.asarray(np.log1p(excess))

    def _log_means_by_layer(self, ending: Array | None, ending_exponent: float) -> Array:
        """Return `log E[exp(exponent)]` for each row, however large the exponents are."""
        log_parts = [np.log(self._mean(layer.weights)) + layer.floor for layer in self._layers]
        if ending is not None:
            log_parts.append(np.log(ending) + ending_exponent)
        if len(log_parts) == 1:
            return np.asarray(log_parts[0])
        return np.asarray(np.logaddexp.reduce(log_parts))

    @cached_property
    def _layers(self) -> list[_Layer]:
        """The layers that hold any outcome, from the lowest up."""
        exponents = self._exponents
        needs_layers = _LAYER_DEPTH < exponents.max() < np.inf
        if not needs_layers:
            return [_Layer(floor=0.0, weights=np.exp(exponents))]
        floors = exponents - exponents % _LAYER_DEPTH  # the floor of each outcome's layer
        weights = np.exp(np.clip(exponents - floors, 0, _LAYER_DEPTH))
        return [
            _Layer(floor, np.where(floors == floor, weights, 0.0)) for floor in np.unique(floors)
        ]

    @cached_property
    def _scales(self) -> list[Array]:
        """For each layer, `exp(floor) / E[exp(exponent)]` in each row."""
        # If a row gives no probability to a layer, this scale could overflow. It then multiplies
        # a mean of zero, so capping it changes nothing, and avoids `inf * 0`.
        return [
            np.exp(np.minimum(layer.floor - self._log_means, _MAX_EXPONENT))
            for layer in self._layers
        ]
