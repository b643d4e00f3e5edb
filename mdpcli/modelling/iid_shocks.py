"""An IID shock or a noise, as it is written in a config.

An IID shock is seen before the decision, and a *noise* is drawn after it. Either has one of these
forms:

    {dist: normal, mean: 0, sd: 1, size: 7}    a named distribution, with its own keys
    {dist: normal, sd: 2, round: true}         a continuous one, rounded to whole numbers
    {min: 0, max: 1, size: 5}                  equally spaced and equally likely points
    {values: [1, 5], probs: [0.9, 0.1]}        `probs` is optional
    {range: 0..3, probs: [...]}                `probs` is optional
    {probs: [0.2, 0.5, 0.3]}                   the values are 0, 1, 2, and so on

A *count* is a distribution on 0, 1, 2, and so on. (The property `count` is something else: the
number of outcomes.)
"""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import ValidationInfo, ValidatorFunctionWrapHandler, field_validator, model_validator

from mdpcli.engine.markov import weighted
from mdpcli.engine.markov.named_distributions import (
    COUNTS,
    UNBOUNDED_COUNTS,
    NamedDistribution,
    count_needed,
    unbounded_count,
)
from mdpcli.engine.markov.rows import rescale_rows
from mdpcli.engine.markov.space import Axis
from mdpcli.engine.markov.spacing import make_grid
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
    Truth,
    standard_spelling,
)
from mdpcli.modelling.parts import Part, Points, Range, ends_of, warnings_about
from mdpcli.reading.numbers import to_whole

# The largest `size` of a named continuous distribution, whose points come from Gaussian quadrature.
# It is far more than is ever needed, and still quick to compute.
MAX_GAUSS_POINTS = 1000
# The keys of each named distribution. `round` may take the place of `size`.
DISTRIBUTIONS = {
    "normal": ("mean", "sd", "size"),
    "lognormal": ("mean_log", "sd_log", "size"),
    "uniform": ("min", "max", "size"),
    "beta": ("a", "b", "size"),
    "gamma": ("shape", "scale", "size"),
    "exponential": ("mean", "size"),
    "bernoulli": ("p",),
    "binomial": ("n", "p"),
    "geometric": ("p",),
    "poisson": ("mean",),
    "negative_binomial": ("n", "p"),
}
# A rule of thumb: warn if a lognormal's points miss its mean by more than this relative error.
_MAX_ERROR_IN_MEAN = 0.01
# A rule of thumb: warn if they miss its standard deviation by more than this relative error.
_MAX_ERROR_IN_SD = 0.1


def coarse_lognormal_warning(size: int, mean_log: float, sd_log: float) -> str | None:
    """Return a warning if a lognormal's points miss its mean or its standard deviation.

    The other continuous distributions need no such check, as two points give both exactly. A
    `size` of 1 gets no warning, since it is taken to mean that the shock is switched off.
    """
    if size == 1 or sd_log == 0:
        return None
    arguments = {"mean_log": np.array([mean_log]), "sd_log": np.array([sd_log])}
    values, probs = NamedDistribution("lognormal", size).outcomes(arguments)
    with np.errstate(all="ignore"):
        mean = weighted.mean(values, probs)
        sd = weighted.standard_deviation(values, probs)
        true_mean = float(np.exp(mean_log + sd_log**2 / 2))
        true_sd = true_mean * float(np.sqrt(np.expm1(sd_log**2)))
    is_mean_close = math.isclose(mean, true_mean, rel_tol=_MAX_ERROR_IN_MEAN)
    # `abs_tol` excuses a standard deviation so small that rounding in the points hides it.
    is_sd_close = math.isclose(sd, true_sd, rel_tol=_MAX_ERROR_IN_SD, abs_tol=1e-12 * true_mean)
    if is_mean_close and is_sd_close:
        return None
    return (
        f"its {size} points have mean {mean:#.3g} and sd {sd:#.3g}, against the lognormal "
        f"distribution's {true_mean:#.3g} and {true_sd:#.3g}; use a larger `size`"
    )


class IidShock(Part):
    # The keys that each form may have.
    FORMS = (
        frozenset({"min", "max", "size"}),
        frozenset({"values", "probs"}),
        frozenset({"range", "probs"}),
        *(frozenset({"dist", "round", *keys}) for keys in DISTRIBUTIONS.values()),
    )
    ALTERNATIVES = (("size", "round"),)

    dist: Annotated[Literal[*DISTRIBUTIONS], ANY_SPELLING] | None = None  # type: ignore[valid-type]
    min: Number | None = None
    max: Number | None = None
    n: NonNegative | None = None
    p: Share | None = None
    mean: Number | None = None
    sd: NonNegative | None = None
    mean_log: Number | None = None
    sd_log: NonNegative | None = None
    a: Positive | None = None
    b: Positive | None = None
    shape: Positive | None = None
    scale: NonNegative | None = None
    size: Count | None = None
    round: Truth | None = None
    range: Range | None = None
    values: Points | None = None
    probs: Vector | None = None

    @classmethod
    def outdated_by(cls, old: Mapping[str, Any], new: Mapping[str, Any]) -> set[str]:
        """Return the keys of `old` to drop when `new` overrides it. A new `dist` drops them all."""
        if "dist" in new and standard_spelling(str(new["dist"])) != standard_spelling(
            str(old.get("dist"))
        ):
            return set(old)
        return super().outdated_by(old, new)

    @classmethod
    def with_defaults(cls, keys: dict[Any, Any]) -> dict[Any, Any]:
        dist = standard_spelling(str(keys.get("dist")))
        if dist == "normal":
            return {"mean": 0.0} | keys
        if dist == "lognormal":
            return {"mean_log": 0.0} | keys
        return keys

    @field_validator("n", mode="wrap")
    @classmethod
    def _read_n(
        cls, written: Any, as_number: ValidatorFunctionWrapHandler, info: ValidationInfo
    ) -> Any:
        """Read a binomial's `n` as a whole number. A negative binomial's need not be one."""
        number = as_number(written)
        if number is None or info.data.get("dist") != "binomial":
            return number
        return to_whole(written)

    @field_validator("round")
    @classmethod
    def _drop_if_false(cls, is_rounded: bool | None) -> bool | None:
        """Read `round: false` as if the key had been left out."""
        return is_rounded or None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_keys()
        if self.min is not None and self.max is not None:
            width = self.max - self.min
            if not 0 <= width < math.inf:
                raise ValueError(f"`min` ({self.min:g}) must not be above `max` ({self.max:g})")
        if self.dist in UNBOUNDED_COUNTS and self.p == 0:
            raise ValueError("`p` must be above 0")
        if self.dist in ("poisson", "exponential") and (self.mean or 0) < 0:
            raise ValueError(f"`mean` must be at least 0, not {self.mean:g}")
        if self.dist and self.size and self.size > MAX_GAUSS_POINTS:
            raise ValueError(f"a `{self.dist}` may have at most {MAX_GAUSS_POINTS:,} points")
        if self.probs is not None:
            probs = array_of(self.probs)
            if len(probs) != self.count:
                message = f"there are {len(probs)} `probs` for {self.count} `values`; match them"
                raise ValueError(message)
            rescale_rows(probs)  # this raises if they are far from summing to one
        return self

    def _check_keys(self) -> None:
        """Raise `ValueError` unless the keys that were given make up exactly one form."""
        if self.dist:
            self._check_keys_of_distribution(self.dist)
        elif self.keys_given not in ({"probs"}, {"range"}, {"range", "probs"}):
            # Each tuple lists the keys that one of the remaining forms requires.
            self._require_one_form(("min", "max", "size"), ("values",), ("dist",))

    def _check_keys_of_distribution(self, dist: str) -> None:
        keys = DISTRIBUTIONS[dist]
        is_continuous = "size" in keys
        if self.round and not is_continuous:
            raise ValueError(f"a `{dist}` is a whole number already; delete `round`")
        if self.round and self.size:
            raise ValueError("with `round: true` the points are the whole numbers; delete `size`")
        given = {"size" if key == "round" else key for key in self.keys_given}
        if given != {"dist", *keys}:
            message = f"`{dist}` takes " + ", ".join(f"`{key}`" for key in keys)
            if is_continuous:
                message += "; or `round: true` in place of `size`"
            raise ValueError(message)

    @property
    def is_sized_by_arguments(self) -> bool:
        """Whether the number of outcomes follows from the `arguments`, and is not given."""
        has_varying_trials = self.dist == "binomial" and "n" in self.varying
        return self.dist in UNBOUNDED_COUNTS or bool(self.round) or has_varying_trials

    @property
    def count(self) -> int:
        """The number of outcomes. For an unbounded count, it may include some negligible ones."""
        if self.dist and (self.dist in UNBOUNDED_COUNTS or self.round):
            return count_needed(self.dist, self.arguments, bool(self.round))
        if self.dist == "bernoulli":
            return 2
        if self.n is not None:  # a binomial, with outcomes from 0 to n
            return int(self.n) + 1
        if self.range:
            first, last = ends_of(self.range)
            return last - first + 1
        listed = self.values or self.probs
        if listed:
            return len(array_of(listed))
        return self.size or 0

    @property
    def distribution(self) -> NamedDistribution:
        """The family of the distribution and its number of outcomes, without its `arguments`."""
        if self.dist:
            return NamedDistribution(self.dist, self.count, bool(self.round))
        family = "listed" if self.min is None else "even"  # "even" is the form {min, max, size}
        return NamedDistribution(family, self.count)

    @property
    def arguments(self) -> dict[str, Array]:
        """The arguments of `distribution`, by key."""
        if self.dist:
            # `size` and a binomial's `n` are not arguments: they only set the number of outcomes.
            sizing_key = "n" if self.dist == "binomial" else "size"
            keys = [key for key in DISTRIBUTIONS[self.dist] if key != sizing_key]
            return {key: np.array([getattr(self, key)]) for key in keys}
        if self.min is not None:
            return {"min": np.array([self.min]), "max": np.array([self.max])}
        arguments = {}
        if self.probs:
            arguments["probs"], _ = rescale_rows(array_of(self.probs))
        if self.values:
            arguments["values"] = array_of(self.values)
        elif self.range:
            arguments["values"] = self.lowest + np.arange(float(self.count))
        return arguments

    @property
    def lowest(self) -> float:
        """A lower limit on its values, found without listing them where that is possible."""
        if self.range:
            first, _ = ends_of(self.range)
            return first
        if self.min is not None:
            return self.min
        if self.dist in COUNTS:
            return 0.0
        return float(self.axis(name="").values.min())

    def warnings(self, name: str) -> tuple[str, ...]:
        """Return a warning if `probs` had to be rescaled, or if a lognormal has too few points."""
        warning = None
        if self.probs:
            _, warning = rescale_rows(array_of(self.probs))
        elif self.dist == "lognormal" and not self.varying and not self.round:
            # If a key varies with the state or the action, `compiling` makes this check instead.
            warning = coarse_lognormal_warning(self.count, self.mean_log or 0.0, self.sd_log or 0.0)
        return warnings_about(name, warning)

    def axis(self, name: str) -> Axis:
        """Return the shock as an axis, with its values and their probabilities."""
        distribution = self.distribution
        arguments = self.arguments
        values, probs = distribution.outcomes(arguments)
        if "probs" in arguments:
            # These sum to one already. `outcomes` rescales them again, which adds rounding error.
            probs = arguments["probs"]
        if distribution.family == "even" and distribution.size > 1:
            # Use exactly the points of a grid with the same keys, so that they compare as equal.
            values = make_grid(self.min or 0.0, self.max or 0.0, distribution.size)
        elif self.dist in UNBOUNDED_COUNTS:
            probs = np.trim_zeros(probs, trim="b")  # drop the zeros at the back
        elif self.round:  # a uniform from 0.5 to 2.5 is never 0, although 0.5 rounds to that
            first_possible = int(np.argmax(probs > 0))
            values = values[first_possible:]
            probs = np.trim_zeros(probs)
        values = values[: len(probs)].copy()
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            raise InputError("its values overflow; lower its spread or its level", f"model.{name}")
        middle = len(probs) // 2
        return Axis(name, values, probs=probs, start=middle, warnings=self.warnings(name))


class CountShock(IidShock):
    """A distribution on 0, 1, 2, and so on."""

    @model_validator(mode="after")
    def _require_count(self) -> Self:
        if self.round:
            if self.lowest < 0:
                raise ValueError(
                    f"a count is needed here, but this `{self.dist}` can be {self.lowest:g}; use "
                    "one that is never negative, such as `gamma`"
                )
        elif self.dist not in COUNTS and self.keys_given != {"probs"}:
            raise ValueError(
                f"a count is needed here: {{probs}}, a `dist` of {', '.join(COUNTS)}, or a "
                "continuous one with `round: true`"
            )
        return self

    def pmf_and_tail(self, count: int) -> tuple[Array, Array]:
        """Return P(D = d) and P(D >= d) for this shock D and d < `count`, each shaped (count,)."""
        if self.dist in UNBOUNDED_COUNTS:
            pmf, tail = unbounded_count(count, self.p, self.mean, self.n)
            return pmf, tail[:-1].copy()  # `tail` has one more entry, for d = count
        axis = self.axis(name="")
        # A rounded distribution may start above 0.
        zeros_before = np.zeros(min(int(axis.values[0]), count))
        zeros_after = np.zeros(count)  # so that there are at least `count` entries
        pmf = np.concatenate([zeros_before, np.asarray(axis.probs), zeros_after])
        # Summed from the far end, since subtracting from one would lose a small tail.
        tail = np.cumsum(pmf[::-1])[::-1]
        return pmf[:count], tail[:count].copy()
