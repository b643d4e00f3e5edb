"""IID shocks and noise: listed outcomes, or a named distribution."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import model_validator

from mdpcli.engine.markov.laws import Law, count_law, count_needed
from mdpcli.engine.markov.rows import rescaled
from mdpcli.engine.markov.space import Axis
from mdpcli.engine.markov.spacing import spaced
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.modelling.data import Vector, array_of
from mdpcli.modelling.fields import (
    ANY_SPELLING,
    Count,
    NonNegative,
    Number,
    Positive,
    Share,
    Whole,
    fold,
)
from mdpcli.modelling.parts import Part, Points, Range, ends_of, named

MOST_GAUSS_POINTS = 1000
_KEYS = {
    "normal": ("mean", "sd", "size"),
    "lognormal": ("mean_log", "sd_log", "size"),
    "uniform": ("min", "max", "size"),
    "beta": ("a", "b", "size"),
    "bernoulli": ("p",),
    "binomial": ("n", "p"),
    "geometric": ("p",),
    "poisson": ("mean",),
}
_COUNTS = ("bernoulli", "binomial", "geometric", "poisson")


class IidShock(Part):
    FORMS = (
        *(
            frozenset(keys)
            for keys in (("min", "max", "size"), ("values", "probs"), ("range", "probs"))
        ),
        *(frozenset({"dist", *keys}) for keys in _KEYS.values()),
    )

    dist: Annotated[Literal[*_KEYS], ANY_SPELLING] | None = None  # type: ignore[valid-type]
    min: Number | None = None
    max: Number | None = None
    n: Whole | None = None
    p: Share | None = None
    mean: Number | None = None
    sd: NonNegative | None = None
    mean_log: Number | None = None
    sd_log: NonNegative | None = None
    a: Positive | None = None
    b: Positive | None = None
    size: Count | None = None
    range: Range | None = None
    values: Points | None = None
    probs: Vector | None = None

    @classmethod
    def outdated_by(cls, old: Mapping[str, Any], new: Mapping[str, Any]) -> set[str]:
        if "dist" in new and fold(str(new["dist"])) != fold(str(old.get("dist"))):
            return set(old)
        return super().outdated_by(old, new)

    @classmethod
    def completed(cls, given: dict[Any, Any]) -> dict[Any, Any]:
        level = {"normal": "mean", "lognormal": "mean_log"}.get(fold(str(given.get("dist"))))
        return {level: 0.0} | given if level else given

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = {key for key, value in vars(self).items() if value is not None}
        if self.dist and given != {"dist", *_KEYS[self.dist]}:
            raise ValueError(
                f"`{self.dist}` takes " + ", ".join(f"`{k}`" for k in _KEYS[self.dist])
            )
        if not self.dist and given not in ({"probs"}, {"range"}, {"range", "probs"}):
            self._require_one_form(("min", "max", "size"), ("values",), ("dist",))
        if (
            self.min is not None
            and self.max is not None
            and not 0 <= self.max - self.min < math.inf
        ):
            raise ValueError(f"`min` ({self.min:g}) must not be above `max` ({self.max:g})")
        if self.dist == "geometric" and self.p == 0:
            raise ValueError("`p` must be above 0")
        if self.dist == "poisson" and (self.mean or 0) < 0:
            raise ValueError(f"`mean` must be at least 0, not {self.mean:g}")
        if self.dist and self.count > MOST_GAUSS_POINTS and self.size:
            raise ValueError(f"a `{self.dist}` may have at most {MOST_GAUSS_POINTS:,} points")
        if self.probs is not None:
            if (count := len(array_of(self.probs))) != self.count:
                raise ValueError(f"there are {count} `probs` for {self.count} `values`; match them")
            rescaled(array_of(self.probs))
        return self

    @property
    def count(self) -> int:
        """The outcomes; for an unbounded count, at least as many as are kept."""
        if self.dist in ("geometric", "poisson"):
            return count_needed(self.p, self.mean)
        if self.dist in _COUNTS:
            return (1 if self.n is None else self.n) + 1
        if self.range:
            return ends_of(self.range)[1] - ends_of(self.range)[0] + 1
        listed = self.values or self.probs
        return len(array_of(listed)) if listed else self.size or 0

    @property
    def law(self) -> tuple[Law, dict[str, Array]]:
        """With its arguments."""
        if self.dist or self.min is not None:
            keys = [key for key in _KEYS[self.dist or "uniform"] if key not in ("n", "size")]
            return Law(self.dist or "even", self.count), {
                k: np.array([getattr(self, k)]) for k in keys
            }
        arguments = {"probs": rescaled(array_of(self.probs))[0]} if self.probs else {}
        if self.values or self.range:
            first = ends_of(self.range)[0] if self.range else 0
            arguments["values"] = (
                array_of(self.values) if self.values else first + np.arange(1.0 * self.count)
            )
        return Law("listed", self.count), arguments

    @property
    def lowest(self) -> float:
        if self.dist in _COUNTS or self.range or self.min is not None:
            return ends_of(self.range)[0] if self.range else self.min or 0.0
        return float(self.axis("").values.min())

    def warnings(self, name: str) -> tuple[str, ...]:
        return named(name, rescaled(array_of(self.probs))[1] if self.probs else None)

    def axis(self, name: str) -> Axis:
        law, arguments = self.law
        values, probs = law.outcomes(arguments)
        probs = arguments.get("probs", probs)
        if law.dist == "even" and law.size > 1:
            values = spaced(self.min or 0.0, self.max or 0.0, law.size)
        elif law.dist in ("geometric", "poisson"):
            probs = np.trim_zeros(probs, "b")
        values = values[: len(probs)].copy()
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            raise InputError("its values overflow; lower its spread or its level", f"model.{name}")
        return Axis(name, values, None, probs, start=len(probs) // 2, warnings=self.warnings(name))


class CountShock(IidShock):
    """A distribution on 0, 1, 2, and so on."""

    @model_validator(mode="after")
    def _require_count(self) -> Self:
        if self.dist not in _COUNTS and (self.values or self.range or not self.probs):
            raise ValueError(
                f"a count is needed here: {{probs}}, or a `dist` of {', '.join(_COUNTS)}"
            )
        return self

    def pmf_and_tail(self, count: int) -> tuple[Array, Array]:
        """P(D = d) and P(D >= d) for d below `count`. The second is never found as 1 - sum."""
        if self.dist in ("geometric", "poisson"):
            pmf, tail = count_law(count, self.p, self.mean)
            return pmf, tail[:-1].copy()
        pmf = np.append(np.asarray(self.axis("").probs), np.zeros(count))
        return pmf[:count], np.cumsum(pmf[::-1])[::-1][:count].copy()
