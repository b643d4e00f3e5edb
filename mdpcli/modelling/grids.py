"""The grid of a state or an action, as it is written in a config.

A grid has one of three forms:

    {min: 0, max: 10, size: 50, power: 2}    a `power` above 1 crowds the points towards `min`
    {values: [1, 2, 5]}                      the values may also be *labels*, which are words
    {range: 0..40}                           every whole number from the first to the last

In place of `power`, `log_shift: s` spaces the points evenly in `log(x + s)`.

`bounded: true` says that the grid's ends are real limits of the model. Otherwise an end may be
*open*, which means that the grid is merely cut off there.
"""

import math
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from mdpcli.engine.markov.space import Axis
from mdpcli.engine.markov.spacing import make_grid, make_log_grid
from mdpcli.errors import InputError
from mdpcli.modelling.data import array_of
from mdpcli.modelling.fields import Count, Number, Positive, Truth
from mdpcli.modelling.parts import Part, Points, Range, ends_of


class Ends(NamedTuple):
    low: float
    high: float


class Grid(Part):
    # The keys that each of the three forms may have.
    FORMS: ClassVar[tuple[frozenset[str], ...]] = (
        frozenset({"min", "max", "size", "power", "log_shift", "bounded"}),
        frozenset({"values", "bounded"}),
        frozenset({"range"}),
    )
    # Overriding either of these two keys drops the other.
    ALTERNATIVES = (("power", "log_shift"),)
    # Unless it is true, this key is left out of the hash by which stored results are recognised.
    OMITTED_AT_DEFAULT = frozenset({"bounded"})

    min: Number | None = None
    max: Number | None = None
    size: Count | None = None
    power: Positive | None = None
    log_shift: Number | None = None
    values: Points | None = None
    range: Range | None = None
    bounded: Truth | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        # Each tuple lists the keys that one form requires.
        self._require_one_form(self._keys_of_a_span, ("values",), ("range",))
        if self.range or self.labels:
            return self
        if self.values is not None:
            if (np.diff(array_of(self.values)) <= 0).any():
                raise ValueError("`values` must increase; sort them and remove repeats")
            return self
        low, high = self.ends
        if low < high and self.size == 1:
            raise ValueError("a `size` of 1 cannot span `min` to `max`; use 2 or more")
        if low > high or (low == high and self.size != 1):
            raise ValueError(f"`min` ({low:g}) must be below `max` ({high:g}); change one of them")
        if not math.isfinite(high - low):
            raise ValueError("the range from `min` to `max` is too wide for floating point")
        if self.log_shift is not None:
            self._check_log_shift(self.log_shift)
        return self

    def _check_log_shift(self, shift: float) -> None:
        if self.power is not None:
            raise ValueError("`power` and `log_shift` both set the spacing; keep one")
        low, high = self.ends
        if low + shift <= 0:
            message = (
                f"the points are even in log(x + {shift:g}), which has no value at `min`; "
                f"give more than {0 - low:g}"
            )
            raise InputError(message, "log_shift")
        if not math.isfinite((high - low) / (low + shift)) or not math.isfinite(high + shift):
            message = "the spacing is beyond floating point; bring it nearer to 1"
            raise InputError(message, "log_shift")

    @property
    def is_evenly_spaced(self) -> bool:
        """Whether it has neither `log_shift` nor a `power` other than 1."""
        return self.log_shift is None and (self.power or 1) == 1

    def share_of_range(self, share_of_intervals: float) -> float:
        """Return the share of the range that lies below a point, given the share of the intervals.

        A share above 1 continues the spacing beyond the top.
        """
        if self.log_shift is None:
            return float(share_of_intervals ** (self.power or 1))
        growth = self._growth(self.log_shift)
        return math.expm1(share_of_intervals * math.log1p(growth)) / growth

    def share_of_intervals(self, share_of_range: float) -> float:
        """Return the inverse of `share_of_range`."""
        if self.log_shift is None:
            return float(share_of_range ** (1 / (self.power or 1)))
        growth = self._growth(self.log_shift)
        return math.log1p(share_of_range * growth) / math.log1p(growth)

    def _growth(self, shift: float) -> float:
        """Return the proportion by which `x + shift` grows from the first point to the last."""
        low, high = self.ends
        return (high - low) / (low + shift)

    @property
    def _keys_of_a_span(self) -> tuple[str, ...]:
        """The keys that a grid needs if it is given by its ends."""
        return ("min", "max", "size")

    @property
    def ends(self) -> Ends:
        """The first point and the last."""
        if self.values is not None:
            values = array_of(self.values)
            return Ends(values[0], values[-1])
        if self.range:
            return Ends(*ends_of(self.range))
        # Validation has ensured that both are given. `or 0.0` is for the type checker.
        return Ends(self.min or 0.0, self.max or 0.0)

    @property
    def count(self) -> int:
        """The number of points."""
        if self.values is not None:
            return len(array_of(self.values))
        if self.range:
            return int(self.ends.high - self.ends.low) + 1
        return self.size or 0

    def not_negative(self) -> Self:
        """Return the grid, or raise `ValueError` if it goes below zero."""
        if self.ends.low < 0:
            raise ValueError(f"this quantity cannot be negative; raise {self.ends.low:g} to 0")
        return self

    def axis(self, name: str, whole: bool = False, **traits: Any) -> Axis:
        """Return the grid as an `Axis`, which is the engine's form of a variable and its values.

        `traits` are further fields of `Axis`, such as `open_above`. A range is held as integers if
        `whole`, and otherwise as floats.
        """
        if self.bounded or self.range or self.labels:
            # These grids have no open end, whatever the caller asks for.
            traits |= {"open_below": False, "open_above": False}
        if self.values is not None:
            return Axis(name, array_of(self.values).copy(), **traits)
        low, high = self.ends
        if self.range:
            dtype = np.int64 if whole else float
            return Axis(name, np.arange(low, high + 1, dtype=dtype), **traits)
        if self.log_shift is None:
            points = make_grid(low, high, self.count, self.power or 1.0)
            remedy = "lower `power` or `size`"
        else:
            points = make_log_grid(low, high, self.count, self.log_shift)
            remedy = "raise `log_shift`, or lower `size`"
        if (points[1:] <= points[:-1]).any():
            message = f"grid points are too close to tell apart; {remedy}"
            raise InputError(message, f"model.{name}")
        return Axis(name, points, **traits)
