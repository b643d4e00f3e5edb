"""Certainty equivalents, `log E exp(theta x) / theta`, from any linear way to take means.

So each structure's own quick expectation serves. One exponential spans only so many orders of
magnitude, so values that lie further apart are taken a layer at a time.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from mdpcli.engine.runtime import Array

Mean = Callable[[Array], Array]
_DEPTH = 600.0  # of a layer, in theta x. Weights run from 1 up, so no probability underflows.


class CertaintyEquivalent:
    """`ending` is each row's chance of an outcome worth zero, which `mean` leaves out."""

    def __init__(self, mean: Mean, x: Array, theta: float, ending: Array | None = None) -> None:
        self._mean, self._theta = mean, theta
        least, most = float(x.min()), float(x.max())
        if ending is not None:
            least, most = min(least, 0.0), max(most, 0.0)
        origin, span = least if theta > 0 else most, abs(theta) * (most - least)
        self._exponents = exponents = theta * (x - origin)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            if not 1e-100 < span < np.inf:  # an overflow passes through, to be reported
                self.value = mean(x)
                self._logs = np.zeros(self.value.shape)
                return
            if span <= 1:  # here the exponential's leading 1 would swamp the digits that matter
                total = mean(np.expm1(exponents))
                if ending is not None:
                    total = total + ending * np.expm1(-theta * origin)
                logs = np.log1p(total)
            else:
                parts = [np.log(mean(weights)) + floor for floor, weights in self._layers]
                if ending is not None:
                    parts.append(np.log(ending) - theta * origin)
                logs = parts[0] if len(parts) == 1 else np.logaddexp.reduce(parts)
        self._logs = np.clip(logs, 0, span)
        self.value = self._logs / theta + origin

    @cached_property
    def _layers(self) -> list[tuple[float, Array]]:
        """Each one's lowest exponent, and its weights."""
        exponents = self._exponents
        if not _DEPTH < exponents.max() < np.inf:
            return [(0.0, np.exp(exponents))]
        floors = exponents - exponents % _DEPTH
        weights = np.exp(np.clip(exponents - floors, 0, _DEPTH))
        return [(floor, weights * (floors == floor)) for floor in np.unique(floors)]

    @cached_property
    def _scales(self) -> list[Array]:
        # A row with no weight in a layer may lie far below it, and then any finite scale will do.
        return [np.exp(np.minimum(floor - self._logs, 700)) for floor, _ in self._layers]

    @property
    def tilts(self) -> tuple[Array, Array] | None:
        """By what `tilted` multiplies before the mean and after it, if there is one layer."""
        return (self._layers[0][1], self._scales[0]) if len(self._layers) == 1 else None

    def tilted(self, change: Array) -> Array:
        """The derivative: a mean under probabilities tilted by `exp(theta x)`."""
        (_, first), *others = self._layers
        total = self._scales[0] * self._mean(first * change)
        for (_, weights), scale in zip(others, self._scales[1:], strict=True):
            total += scale * self._mean(weights * change)
        return np.asarray(total)
