"""The parts that models share: grids and Markov shocks."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    BeforeValidator,
    PrivateAttr,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

from mdpcli.engine.formulas.parser import NAME
from mdpcli.engine.markov.discretise import rouwenhorst, tauchen
from mdpcli.engine.markov.rows import rescaled
from mdpcli.engine.markov.space import Axis, Process
from mdpcli.engine.markov.spacing import spaced
from mdpcli.errors import InputError, quoted
from mdpcli.modelling.data import Data, Matrix, Vector, array_of
from mdpcli.modelling.fields import (
    ANY_SPELLING,
    Correlation,
    Count,
    NonNegative,
    Number,
    Positive,
    Truth,
    fold,
    to_name,
)
from mdpcli.modelling.section import Section
from mdpcli.reading.arrays import ARRAY_FILES
from mdpcli.reading.numbers import to_whole

MOST_LABELS = 1000


def is_range(given: Any) -> bool:
    return isinstance(given, str) and ".." in given


@lru_cache(maxsize=256)
def ends_of(text: str) -> tuple[int, int]:
    first, _, last = text.partition("..")
    return to_whole(first), to_whole(last)


def _to_range(given: Any) -> str:
    try:
        first, last = ends_of(str(given))
    except ValueError:
        remedy = "write it like 0..40, or give {min, max, size} for other steps"
        raise ValueError(f"{quoted(given)} is not a range of whole numbers; {remedy}") from None
    if not -(2**52) < first <= last < 2**52:
        raise ValueError(
            f"{first}..{last} is {'empty' if first > last else 'too wide'}; mend its ends"
        )
    return f"{first}..{last}"


def is_word(given: Any) -> bool:
    return (
        isinstance(given, str)
        and bool(NAME.match(given.strip()))
        and given.strip().replace("_", "a").isalnum()
    )


def _to_points(given: Any, as_numbers: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
    """Labels, where formulas are there to use them."""
    items = given.array if isinstance(given, Data) else given
    items = items.tolist() if isinstance(items, np.ndarray) and items.dtype.kind == "U" else items
    if not (
        (info.context or {}).get("labels")
        and isinstance(items, list | tuple)
        and any(map(is_word, items))
    ):
        return as_numbers(given)
    labels = [to_name(item) for item in items]
    if len(set(labels)) < len(labels) or len(labels) > MOST_LABELS:
        raise ValueError(f"give at most {MOST_LABELS:,} labels, and each only once")
    return Data(array=np.array(labels))


Range = Annotated[str, BeforeValidator(_to_range)]
Points = Annotated[Vector, WrapValidator(_to_points)]


class Part(Section):
    _formulas: dict[str, Any] | None = PrivateAttr(None)
    _varying: tuple[str, ...] = PrivateAttr(())

    @classmethod
    def spelt_out(cls, given: Any) -> Any:
        if isinstance(given, range) and given.step == 1 and len(given):
            given = f"{given[0]}..{given[-1]}"
        if "range" in cls.model_fields and is_range(given):
            return {"range": given}
        if isinstance(given, Mapping) and "range" in cls.model_fields:
            listed = given.get("values")
            if is_range(listed) and not str(listed).lower().endswith(ARRAY_FILES):
                return {"range" if key == "values" else key: item for key, item in given.items()}
        is_list = isinstance(given, list | tuple | range | np.ndarray)
        return {"values": given} if is_list and "range" in cls.model_fields else given

    @property
    def formulas(self) -> dict[str, Any]:
        return self._formulas or {}

    @property
    def varying(self) -> tuple[str, ...]:
        """The keys whose formulas use more than the parameters. They hold mere stand-ins."""
        return self._varying

    @property
    def labels(self) -> list[str]:
        values = getattr(self, "values", None)
        return list(values.array.tolist()) if values and values.array.dtype.kind == "U" else []

    def _require_one_form(self, *needs: tuple[str, ...]) -> None:
        """`needs` lists the keys that each of the first FORMS cannot do without."""
        given = {key for key, value in vars(self).items() if value is not None}
        fitting = [need for form, need in zip(self.FORMS, needs, strict=False) if given <= form]
        if any(given.issuperset(need) for need in fitting):
            return
        ways = " or ".join("{" + ", ".join(need) + "}" for need in needs)
        if len(fitting) == 1:
            missing = ", ".join(f"`{key}`" for key in fitting[0] if key not in given)
            raise ValueError(f"{missing} must be given too; the forms are {ways}")
        raise ValueError(f"give one of the forms {ways}, without mixing them")


def named(name: str, warning: str | None) -> tuple[str, ...]:
    return (f"{name}: {warning}",) if warning else ()


class Grid(Part):
    FORMS = (
        frozenset({"min", "max", "size", "power", "bounded"}),
        frozenset({"values", "bounded"}),
        frozenset({"range"}),
    )
    QUIET = frozenset({"bounded"})

    min: Number | None = None
    max: Number | None = None
    size: Count | None = None
    power: Positive | None = None
    values: Points | None = None
    range: Range | None = None
    bounded: Truth | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._require_one_form(("min", "max", "size"), ("values",), ("range",))
        if self.range or self.labels:
            return self
        low, high = self.ends
        if self.values is not None:
            if (np.diff(array_of(self.values)) <= 0).any():
                raise ValueError("`values` must increase; sort them and remove repeats")
        elif low > high or (low == high) != (self.size == 1):
            if low < high:
                raise ValueError("a `size` of 1 cannot span `min` to `max`; use 2 or more")
            raise ValueError(f"`min` ({low:g}) must be below `max` ({high:g}); change one of them")
        elif not math.isfinite(high - low):
            raise ValueError("the range from `min` to `max` is too wide for floating point")
        return self

    @property
    def ends(self) -> tuple[float, float]:
        if self.values is not None:
            return array_of(self.values)[0], array_of(self.values)[-1]
        return ends_of(self.range) if self.range else (self.min or 0.0, self.max or 0.0)

    @property
    def count(self) -> int:
        if self.range:
            return int(self.ends[1] - self.ends[0]) + 1
        return len(array_of(self.values)) if self.values else self.size or 0

    def not_negative(self) -> Self:
        if self.ends[0] < 0:
            raise ValueError(f"this quantity cannot be negative; raise {self.ends[0]:g} to 0")
        return self

    def axis(self, name: str, whole: bool = False, **traits: Any) -> Axis:
        """`whole` keeps a range as integers."""
        if self.bounded or self.range or self.labels:
            traits |= {"open_below": False, "open_above": False}
        if self.values is not None:
            return Axis(name, array_of(self.values).copy(), **traits)
        if self.range:
            points = np.arange(self.ends[0], self.ends[1] + 1, dtype=np.int64 if whole else float)
            return Axis(name, points, **traits)
        points = spaced(*self.ends, self.count, self.power or 1.0)
        if (points[1:] <= points[:-1]).any():
            message = "grid points are too close to tell apart; lower `power` or `size`"
            raise InputError(message, f"model.{name}")
        return Axis(name, points, **traits)


class MarkovShock(Part):
    FORMS = (
        frozenset({"rho", "nu", "size", "method", "n_std", "intercept", "mean"}),
        frozenset({"values", "matrix"}),
    )
    ALTERNATIVES = (("intercept", "mean"),)

    rho: Correlation | None = None
    nu: NonNegative | None = None
    size: Count | None = None
    method: Annotated[Literal["tauchen", "rouwenhorst"], ANY_SPELLING] | None = None
    n_std: Positive | None = None
    intercept: Number | None = None
    mean: Number | None = None
    values: Points | None = None
    matrix: Matrix | None = None

    @classmethod
    def outdated_by(cls, old: Mapping[str, Any], new: Mapping[str, Any]) -> set[str]:
        unused = {"n_std"} if fold(str(new.get("method"))) == "rouwenhorst" else set()
        return super().outdated_by(old, new) | unused

    @classmethod
    def completed(cls, given: dict[Any, Any]) -> dict[Any, Any]:
        if given.keys() & cls.FORMS[1]:
            return given
        defaults: dict[str, Any] = {"method": "tauchen", "n_std": 3.0, "intercept": 0.0}
        stated = {key: value for key, value in given.items() if value is not None}
        unused = cls.outdated_by(defaults, stated)
        return {key: value for key, value in defaults.items() if key not in unused} | stated

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._require_one_form(("rho", "nu", "size"), ("values", "matrix"))
        if self.mean is not None and self.intercept is not None:
            raise ValueError(
                "`mean` and `intercept` both set the level (mean = intercept / (1 - rho)); keep one"
            )
        if self.matrix is not None:
            rows, columns = array_of(self.matrix).shape
            if not rows == columns == self.count:
                raise ValueError(
                    f"`matrix` is {rows} by {columns}, but needs a row and a column for each of "
                    f"the {self.count} `values`"
                )
            rescaled(array_of(self.matrix))
        return self

    @property
    def count(self) -> int:
        return len(array_of(self.values)) if self.values else (self.size or 0) if self.nu else 1

    def axis(self, name: str, exponential: bool = False) -> Axis:
        """`exponential` applies to a discretised process, never to given values."""
        middle = self.count // 2
        if self.values is not None and self.matrix is not None:
            matrix, warning = rescaled(array_of(self.matrix))
            values = array_of(self.values).copy()
            return Axis(name, values, matrix, start=middle, warnings=named(name, warning))
        rho, nu, warning = self.rho or 0.0, self.nu or 0.0, None
        mean = (self.intercept or 0.0) / (1 - rho) if self.mean is None else self.mean
        with np.errstate(all="ignore"):
            if self.count == 1:
                points, matrix = np.array([mean]), np.ones((1, 1))
            elif self.method == "tauchen":
                points, matrix = tauchen(self.count, rho, nu, mean, self.n_std or 0.0)
            else:
                points, matrix = rouwenhorst(self.count, rho, nu, mean)
                warning = (self.n_std and "`n_std` has no effect on Rouwenhorst's method") or None
            values = np.exp(points) if exponential else points
        if not (np.abs(values).max() < 1e150 and np.abs(points).max() < 1e150):
            raise InputError("its values overflow; lower `nu`, `rho` or the level", f"model.{name}")
        process = Process(nu / math.sqrt(1 - rho**2), rho, points) if self.count > 1 else None
        return Axis(name, values, matrix, None, process, middle, warnings=named(name, warning))
