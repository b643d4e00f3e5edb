"""A number to be found: where to start, and between which bounds."""

import math
from collections.abc import Mapping
from typing import Any, Self

from pydantic import model_validator

from mdpcli.modelling.fields import Number
from mdpcli.modelling.section import Section


class Unknown(Section):
    start: Number | None = None
    min: Number | None = None
    max: Number | None = None

    @classmethod
    def spelt_out(cls, given: Any) -> Any:
        if isinstance(given, Mapping | Unknown):
            return given
        return {} if given is None or str(given) == "" else {"start": given}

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
        return (
            -math.inf if self.min is None else self.min,
            math.inf if self.max is None else self.max,
        )

    def starting(self, written: float | None = None) -> float:
        """Failing a start, the value `written` in the config, or else somewhere within bounds."""
        low, high = self.bounds
        if self.start is not None:
            return self.start
        if written is not None and low < written < high:
            return written
        if math.isfinite(high - low):
            return (low + high) / 2
        if self.min is not None:
            return low + max(1, abs(low)) / 2
        return 1.0 if self.max is None else high - max(1, abs(high)) / 2
