"""A Markov shock, as it is written in a config.

It is either the AR(1) process `z' = intercept + rho z + nu N(0, 1)`, to be approximated by a chain
with `size` points, or a chain that is given by its `values` and its transition `matrix`.
Below, the first form is called a *process* and the second a *chain*.
"""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import model_validator

from mdpcli.engine.markov.discretise import rouwenhorst, tauchen
from mdpcli.engine.markov.rows import rescale_rows
from mdpcli.engine.markov.space import Axis, Process
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.modelling.data import Matrix, array_of
from mdpcli.modelling.fields import (
    ANY_SPELLING,
    Correlation,
    Count,
    NonNegative,
    Number,
    Positive,
    standard_spelling,
)
from mdpcli.modelling.parts import Part, Points, warnings_about

_KEYS_OF_A_PROCESS = frozenset({"rho", "nu", "size", "method", "n_std", "intercept", "mean"})
_KEYS_OF_A_CHAIN = frozenset({"values", "matrix"})
_DEFAULTS_OF_A_PROCESS: dict[str, Any] = {"method": "tauchen", "n_std": 3.0, "intercept": 0.0}
# The square of a larger value would overflow, for example in a variance.
_MAX_VALUE = 1e150


class MarkovShock(Part):
    # The keys that each form may have.
    FORMS = (_KEYS_OF_A_PROCESS, _KEYS_OF_A_CHAIN)
    # Overriding either of these two keys drops the other.
    ALTERNATIVES = (("intercept", "mean"),)

    rho: Correlation | None = None
    nu: NonNegative | None = None
    size: Count | None = None
    method: Annotated[Literal["tauchen", "rouwenhorst"], ANY_SPELLING] | None = None
    n_std: Positive | None = None  # Tauchen's points span this many standard deviations each way
    intercept: Number | None = None
    mean: Number | None = None
    values: Points | None = None
    matrix: Matrix | None = None

    @classmethod
    def outdated_by(cls, old: Mapping[str, Any], new: Mapping[str, Any]) -> set[str]:
        """Return the keys of `old` to drop when `new` overrides it."""
        outdated = super().outdated_by(old, new)
        method = standard_spelling(str(new.get("method")))  # in its standard spelling
        if method == "rouwenhorst":
            outdated.add("n_std")  # only Tauchen's method uses it
        return outdated

    @classmethod
    def with_defaults(cls, keys: dict[Any, Any]) -> dict[Any, Any]:
        """Return the keys with the defaults of a process filled in. A chain has no defaults."""
        if keys.keys() & _KEYS_OF_A_CHAIN:
            return keys
        stated = {key: value for key, value in keys.items() if value is not None}
        # A default is not used if a stated key rules it out, as `mean` rules out `intercept`.
        unused = cls.outdated_by(_DEFAULTS_OF_A_PROCESS, stated)
        defaults = {key: x for key, x in _DEFAULTS_OF_A_PROCESS.items() if key not in unused}
        return defaults | stated

    @model_validator(mode="after")
    def _check(self) -> Self:
        # Each tuple lists the keys that one form requires.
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
            rescale_rows(array_of(self.matrix))  # this raises if a row is far from summing to one
        return self

    @property
    def count(self) -> int:
        """The number of points. A process with `nu: 0` has one, whatever its `size`."""
        if self.values is not None:
            return len(array_of(self.values))
        if not self.nu:
            return 1
        return self.size or 0

    def axis(self, name: str, exponential: bool = False) -> Axis:
        """Return the shock as an axis, on which simulations start in the middle.

        If `exponential`, a process describes the shock's logarithm, so the axis holds exp(z). The
        `values` of a chain are used as they are, even then.
        """
        middle = self.count // 2
        if self.values is not None and self.matrix is not None:
            matrix, warning = rescale_rows(array_of(self.matrix))
            values = array_of(self.values).copy()
            return Axis(name, values, matrix, start=middle, warnings=warnings_about(name, warning))

        # Validation has ensured that both are given. `or 0.0` is for the type checker.
        rho = self.rho or 0.0
        nu = self.nu or 0.0
        with np.errstate(all="ignore"):
            points, matrix = self._discretise(rho, nu)
            values = np.exp(points) if exponential else points
        if not (np.abs(values).max() < _MAX_VALUE and np.abs(points).max() < _MAX_VALUE):
            raise InputError("its values overflow; lower `nu`, `rho` or the level", f"model.{name}")
        if self.count == 1:
            return Axis(name, values, matrix)
        warnings: tuple[str, ...] = ()
        if self.method == "rouwenhorst" and self.n_std:
            warnings = warnings_about(name, "`n_std` has no effect on Rouwenhorst's method")
        unconditional_sd = nu / math.sqrt(1 - rho**2)
        process = Process(sd=unconditional_sd, autocorrelation=rho, points=points)
        return Axis(name, values, matrix, process=process, start=middle, warnings=warnings)

    def _discretise(self, rho: float, nu: float) -> tuple[Array, Array]:
        """Return the chain's points, shaped (count,), and its matrix, shaped (count, count)."""
        mean = self.mean
        if mean is None:
            mean = (self.intercept or 0.0) / (1 - rho)
        if self.count == 1:
            return np.array([mean]), np.ones((1, 1))
        if self.method == "tauchen":
            return tauchen(self.count, rho, nu, mean, self.n_std or 0.0)
        return rouwenhorst(self.count, rho, nu, mean)
