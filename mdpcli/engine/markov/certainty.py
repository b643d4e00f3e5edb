"""Compute certainty equivalents, `log E[exp(theta x)] / theta`, from any linear way to take means.

The caller supplies the mean, so each structure's own quick expectation serves. The values are
shifted so that the *exponents* `theta (x - origin)` run from 0 up. Their exponentials then run from
1 up, so that no probability underflows when it is multiplied by one.

One exponential spans only so many orders of magnitude. Exponents that lie further apart are split
into *layers*, and the mean of each layer is taken on its own scale.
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
_MAX_EXPONENT = 700
# If the exponents span less than this, the certainty equivalent is the mean, to within rounding.
_MIN_SPAN = 1e-100
# If they span no more than this, an exponential's leading 1 would swamp the digits that matter.
_MAX_SPAN_FOR_EXPM1 = 1


class _Layer(NamedTuple):
    """The outcomes whose exponents lie between `floor` and `floor + _LAYER_DEPTH`."""

    floor: float
    weights: Array  # (outcomes,): exp(exponent - floor) for those outcomes, and zero for the rest


class CertaintyEquivalent:
    """The certainty equivalent of the values `x`, of shape (outcomes,), in each row of a mean.

    `ending`, of shape (rows,), is each row's probability of a further outcome that has the value
    zero, and that `mean` leaves out.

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
            # An overflow passes through the plain mean too, to be reported by the caller.
            if not _MIN_SPAN < span < np.inf:
                self.value = mean(x)
                self._log_means = np.zeros(self.value.shape)
                return
            if span <= _MAX_SPAN_FOR_EXPM1:
                log_means = self._log_means_near_zero(ending, ending_exponent)
            else:
                log_means = self._log_means_by_layer(ending, ending_exponent)
        # A mean lies within the range of its outcomes, whatever rounding has done to it.
        self._log_means = np.clip(log_means, 0, span)
        self.value = self._log_means / theta + origin

    def tilted(self, change: Array) -> Array:
        """Return the derivative of `value`, (rows,), in the direction `change` of x, (outcomes,).

        It is the mean of `change` under probabilities that are tilted by `exp(theta x)`.
        """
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
            return [_Layer(0.0, np.exp(exponents))]
        floors = exponents - exponents % _LAYER_DEPTH
        weights = np.exp(np.clip(exponents - floors, 0, _LAYER_DEPTH))
        return [
            _Layer(floor, np.where(floors == floor, weights, 0.0)) for floor in np.unique(floors)
        ]

    @cached_property
    def _scales(self) -> list[Array]:
        """For each layer, `exp(floor) / E[exp(exponent)]` in each row."""
        # A row with no weight in a layer may lie far below it, and then any finite scale will do.
        return [
            np.exp(np.minimum(layer.floor - self._log_means, _MAX_EXPONENT))
            for layer in self._layers
        ]
