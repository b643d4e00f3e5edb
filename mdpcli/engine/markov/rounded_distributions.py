"""Continuous distributions, rounded to the nearest whole number.

The whole number k gets the probability from k - 1/2 to k + 1/2. The outcomes run from the first
such k to the last, leaving out a negligible tail on either side. Those two take the tails.

Arguments are shaped (..., 1), as in `named_distributions`, and `tail` is the negligible
probability. Where the arguments differ from state to state, so does the first outcome.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array


class _Continuous(NamedTuple):
    """The distribution of a continuous random variable X."""

    below: Callable[[Array], Array]  # P(X < x), for x from `low` to `high`
    above: Callable[[Array], Array]  # P(X > x), which `1 - below` would give with too few digits
    low: Array  # X is negligibly often below this
    high: Array  # and negligibly often above this


def _normal(tail: float, mean: Array, sd: Array) -> _Continuous:
    from scipy.special import ndtr, ndtri

    reach = -ndtri(tail) * sd
    return _Continuous(
        below=lambda x: ndtr((x - mean) / sd),
        above=lambda x: ndtr((mean - x) / sd),
        low=mean - reach,
        high=mean + reach,
    )


def _lognormal(tail: float, mean_log: Array, sd_log: Array) -> _Continuous:
    logs = _normal(tail, mean_log, sd_log)
    return _Continuous(
        below=lambda x: logs.below(np.log(x)),
        above=lambda x: logs.above(np.log(x)),
        low=np.exp(logs.low),
        high=np.exp(logs.high),
    )


def _uniform(tail: float, min: Array, max: Array) -> _Continuous:
    return _Continuous(
        below=lambda x: (x - min) / (max - min),
        above=lambda x: (max - x) / (max - min),
        low=min,
        high=max,
    )


def _beta(tail: float, a: Array, b: Array) -> _Continuous:
    from scipy.special import betainc

    return _Continuous(
        below=lambda x: betainc(a, b, x),
        above=lambda x: betainc(b, a, 1 - x),
        low=np.zeros(1),
        high=np.ones(1),
    )


def _gamma(tail: float, shape: Array, scale: Array) -> _Continuous:
    from scipy.special import gammainc, gammaincc, gammainccinv, gammaincinv

    return _Continuous(
        below=lambda x: gammainc(shape, x / scale),
        above=lambda x: gammaincc(shape, x / scale),
        low=scale * gammaincinv(shape, tail),
        high=scale * gammainccinv(shape, tail),
    )


def _exponential(tail: float, mean: Array) -> _Continuous:
    return _gamma(tail, shape=np.ones(1), scale=mean)


_FAMILIES: dict[str, Callable[..., _Continuous]] = {
    "normal": _normal,
    "lognormal": _lognormal,
    "uniform": _uniform,
    "beta": _beta,
    "gamma": _gamma,
    "exponential": _exponential,
}


def rounded_outcome_count(family: str, arguments: Mapping[str, Array], tail: float) -> float:
    """Return the most outcomes that any of these distributions has. It is infinite on overflow."""
    with np.errstate(all="ignore"):
        continuous = _FAMILIES[family](tail, **arguments)
        counts = np.rint(continuous.high) - np.rint(continuous.low) + 1
    return float(np.where(np.isnan(counts), np.inf, counts).max())


def rounded_outcomes(
    family: str, count: int, arguments: Mapping[str, Array], tail: float
) -> tuple[Array, Array]:
    """Return `count` whole numbers and their probabilities, which broadcast to (..., count).

    A distribution that has fewer outcomes gives the rest a probability of zero.
    """
    continuous = _FAMILIES[family](tail, **arguments)
    values = np.rint(continuous.low) + np.arange(count)
    # With no spread, the first outcome is also the last, and so is certain.
    is_before_last = values < np.rint(continuous.high)
    at_most = np.where(is_before_last, continuous.below(values + 0.5), 1.0)
    more = np.where(is_before_last, continuous.above(values + 0.5), 0.0)
    # A difference of numbers near 1 loses digits, so each side of the median uses its own tail.
    from_below = np.diff(at_most, prepend=0.0)
    from_above = 0.0 - np.diff(more, prepend=1.0)
    return values, np.where(at_most < 0.5, from_below, from_above)
