"""The parts that models share: grids, Markov shocks, IID shocks and counts."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import model_validator

from mdpcli.engine.markov.discretise import rouwenhorst, tauchen
from mdpcli.engine.markov.rows import rescaled
from mdpcli.engine.markov.space import Axis, Process
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.modelling.data import Matrix, Vector, array_of
from mdpcli.modelling.fields import (
    ANY_SPELLING,
    Correlation,
    Count,
    NonNegative,
    Number,
    Positive,
    Share,
    fold,
)
from mdpcli.modelling.section import Section

_NEGLIGIBLE_TAIL = 1e-15


class Part(Section):
    def _require_one_form(self, *needs: tuple[str, ...]) -> None:
        """`needs` lists the keys that each of the FORMS cannot do without."""
        given = {key for key, value in vars(self).items() if value is not None}
        fitting = [need for form, need in zip(self.FORMS, needs, strict=True) if given <= form]
        if any(given.issuperset(need) for need in fitting):
            return
        ways = " or ".join("{" + ", ".join(need) + "}" for need in needs)
        if len(fitting) == 1:
            missing = ", ".join(f"`{key}`" for key in fitting[0] if key not in given)
            raise ValueError(f"{missing} must be given too; the forms are {ways}")
        raise ValueError(f"give one of the forms {ways}, without mixing them")


def _named(name: str, warning: str | None) -> tuple[str, ...]:
    return (f"{name}: {warning}",) if warning else ()


class Grid(Part):
    FORMS = frozenset({"min", "max", "size", "power"}), frozenset({"values"})

    min: Number | None = None
    max: Number | None = None
    size: Count | None = None
    power: Positive | None = None
    values: Vector | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._require_one_form(("min", "max", "size"), ("values",))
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
        if self.min is None or self.max is None:
            assert self.values is not None
            return array_of(self.values)[0], array_of(self.values)[-1]
        return self.min, self.max

    @property
    def count(self) -> int:
        return len(array_of(self.values)) if self.values else self.size or 0

    def not_negative(self) -> Self:
        if self.ends[0] < 0:
            raise ValueError(f"this quantity cannot be negative; raise {self.ends[0]:g} to 0")
        return self

    def axis(self, name: str, **traits: Any) -> Axis:
        low, high = self.ends
        if self.values is not None:
            points = array_of(self.values).copy()
        elif self.power is None:
            points = np.linspace(low, high, self.count)
        else:
            points = low + (high - low) * np.linspace(0, 1, self.count) ** self.power
            points[-1] = high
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
    values: Vector | None = None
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
            return Axis(name, values, matrix, start=middle, warnings=_named(name, warning))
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
        return Axis(name, values, matrix, None, process, middle, warnings=_named(name, warning))


class IidShock(Part):
    FORMS = frozenset({"min", "max", "size"}), frozenset({"values", "probs"})

    min: Number | None = None
    max: Number | None = None
    size: Count | None = None
    values: Vector | None = None
    probs: Vector | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._require_one_form(("min", "max", "size"), ("values",))
        if (
            self.min is not None
            and self.max is not None
            and not 0 <= self.max - self.min < math.inf
        ):
            raise ValueError(f"`min` ({self.min:g}) must not be above `max` ({self.max:g})")
        if self.probs is not None:
            if (given := len(array_of(self.probs))) != self.count:
                raise ValueError(f"there are {given} `probs` for {self.count} `values`; match them")
            rescaled(array_of(self.probs))
        return self

    @property
    def count(self) -> int:
        return len(array_of(self.values)) if self.values else self.size or 0

    @property
    def lowest(self) -> float:
        return float(array_of(self.values).min()) if self.values else self.min or 0.0

    def axis(self, name: str) -> Axis:
        if self.min is None or self.max is None:
            assert self.values is not None
            values = array_of(self.values).copy()
        elif self.count == 1:
            values = np.array([(self.min + self.max) / 2])
        else:
            values = np.linspace(self.min, self.max, self.count)
        equal = np.full(self.count, 1 / self.count), None
        probs, warning = rescaled(array_of(self.probs)) if self.probs else equal
        return Axis(
            name, values, None, probs, start=self.count // 2, warnings=_named(name, warning)
        )


class CountShock(Part):
    """A distribution on 0, 1, 2, and so on."""

    FORMS = frozenset({"dist", "p"}), frozenset({"dist", "mean"}), frozenset({"probs"})

    dist: Annotated[Literal["geometric", "poisson"], ANY_SPELLING] | None = None
    p: Share | None = None
    mean: NonNegative | None = None
    probs: Vector | None = None

    @classmethod
    def outdated_by(cls, old: Mapping[str, Any], new: Mapping[str, Any]) -> set[str]:
        if "dist" in new and fold(str(new["dist"])) != fold(str(old.get("dist"))):
            return set(old)
        return super().outdated_by(old, new)

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._require_one_form(("dist", "p"), ("dist", "mean"), ("probs",))
        if self.probs is not None:
            rescaled(array_of(self.probs))
        elif (self.dist == "geometric") != (self.p is not None):
            raise ValueError("`geometric` takes `p`, and `poisson` takes `mean`")
        elif self.p == 0:
            raise ValueError("`p` must be above 0")
        return self

    @property
    def count(self) -> int:
        """At least as many outcomes as it takes to leave a negligible tail."""
        if self.probs is not None:
            return len(array_of(self.probs))
        if self.p is not None:
            steps = math.log(_NEGLIGIBLE_TAIL) / math.log1p(-self.p) if self.p < 1 else 0
            return int(min(steps, 1e18)) + 2
        return int((self.mean or 0) + 9 * math.sqrt(self.mean or 0)) + 25

    def warnings(self, name: str) -> tuple[str, ...]:
        return _named(name, rescaled(array_of(self.probs))[1] if self.probs else None)

    def law(self, count: int) -> tuple[Array, Array]:
        """P(D = d) and P(D >= d) for d below `count`. The second is never found as 1 - sum."""
        d = np.arange(count)
        if self.probs is not None:
            pmf = np.append(rescaled(array_of(self.probs))[0], np.zeros(count))
            return pmf[:count], np.cumsum(pmf[::-1])[::-1][:count].copy()
        if self.p is not None:
            tail = np.exp(d * math.log1p(-self.p)) if self.p < 1 else 1.0 * (d == 0)
            return self.p * tail, tail
        from scipy.special import pdtr, pdtrc

        tail = np.append(1.0, pdtrc(d, self.mean))
        # Differences on the nearer side keep their digits, and sum to one with any tail.
        below = np.diff(pdtr(d, self.mean), prepend=0.0)
        return np.where(tail[1:] > 0.5, below, -np.diff(tail)), tail[:-1].copy()

    def axis(self, name: str) -> Axis:
        """Cut where the tail is negligible; the last outcome takes what is left."""
        pmf, tail = self.law(self.count)
        last = np.count_nonzero(tail >= (0 if self.probs else _NEGLIGIBLE_TAIL)) - 1
        probs = np.append(pmf[:last], tail[last])
        return Axis(name, np.arange(last + 1.0), None, probs, warnings=self.warnings(name))
