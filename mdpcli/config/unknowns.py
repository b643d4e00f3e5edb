"""A number that `equilibrium` or `estimate` must find: where to start, and between which bounds."""

import math
from collections.abc import Mapping
from typing import Any, Self

from pydantic import model_validator

from mdpcli.modelling.fields import Number
from mdpcli.modelling.section import Section

# A bound such as 1e8 usually stands for no bound, and is no guide to where to start. A bound is
# treated so if abs(bound) > this * max(1, m), where m is the smallest absolute value between the
# bounds. The factor is a rule of thumb.
_MAX_INFORMATIVE_BOUND = 1e4


class Unknown(Section):
    """A number to be found, with an optional start and optional bounds."""

    start: Number | None = None
    min: Number | None = None
    max: Number | None = None

    @classmethod
    def expand_short_form(cls, given: Any) -> Any:
        """Expand the short forms: a lone number is the start, and a blank sets nothing."""
        if isinstance(given, Mapping | Unknown):
            return given
        if given is None or str(given) == "":
            return {}
        return {"start": given}

    @model_validator(mode="after")
    def _check(self) -> Self:
        low, high = self.bounds
        if low >= high:
            raise ValueError(f"`min` ({low:g}) must be below `max` ({high:g}); change one of them")
        if self.start is not None and not low <= self.start <= high:
            raise ValueError(f"the start, {self.start:g}, is not from `min` to `max`; move it")
        return self

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest value allowed, which are infinite where none is given."""
        low = -math.inf if self.min is None else self.min
        high = math.inf if self.max is None else self.max
        return low, high

    def starting_value(self, written: float | None = None) -> float:
        """Return the value to start from.

        That is `start` if there is one. Otherwise it is the value `written` for this key in the
        model, if that is strictly within the bounds. Otherwise the bounds alone decide.
        """
        low, high = self.bounds
        if self.start is not None:
            return self.start
        if written is not None and low < written < high:
            return written
        return _start_between(low, high)


def _start_between(low: float, high: float) -> float:
    """Return the midpoint of the bounds, if it is of moderate size.

    Otherwise return a value a little inside the bound that is of moderate size, or 1 if neither is.
    For example, (0, 1) gives 0.5, (4, inf) gives 6, and (-inf, inf) gives 1.
    """
    least_magnitude = 0.0 if low <= 0 <= high else min(abs(low), abs(high))
    limit = _MAX_INFORMATIVE_BOUND * max(1, least_magnitude)
    midpoint = (low + high) / 2
    if abs(midpoint) <= limit:  # this is false if either bound is infinite
        return midpoint
    if abs(low) <= limit:
        return low + max(1, abs(low)) / 2
    if abs(high) <= limit:
        return high - max(1, abs(high)) / 2
    return 1.0
