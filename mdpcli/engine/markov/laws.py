"""Named distributions as points and probabilities.

A law's arguments may be arrays, with a last axis of length 1 along which the outcomes then lie.
"""

import math
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.markov.spacing import tidied
from mdpcli.engine.runtime import EPSILON, Array

NEGLIGIBLE_TAIL = 1e-15
_MOST_TRIALS_WITHOUT_LOGARITHMS = 500
_ROUNDING = 1e-12
_MOST_OFF = 1e-6

Outcomes = tuple[Array, Array]  # values and probabilities


@cache
def _gauss(family: str, count: int, a: float = 0.0, b: float = 0.0) -> Outcomes:
    from scipy import special

    if family == "normal":
        points, weights = special.roots_hermitenorm(count)
        return points, weights / weights.sum()
    with np.errstate(all="ignore"):
        points, weights = special.roots_jacobi(count, b - 1, a - 1)
    if not 0 < weights.sum() < np.inf:  # their common factor overflows; find them without it
        weights = 1 / (1 - points**2) / special.eval_jacobi(count - 1, b, a, points) ** 2
    return (points + 1) / 2, weights / weights.sum()


def _sum(first: Array, second: Array) -> Array:
    """Points carry no record of what cancelled in them, so they are put right here."""
    return tidied(first + second, 4 * EPSILON * (np.abs(first) + np.abs(second)))


def _normal(count: int, mean: Array, sd: Array) -> Outcomes:
    points, probs = _gauss("normal", count)
    return _sum(mean, sd * points), probs


def _lognormal(count: int, mean_log: Array, sd_log: Array) -> Outcomes:
    logs, probs = _normal(count, mean_log, sd_log)
    return np.exp(logs), probs


def _uniform(count: int, min: Array, max: Array) -> Outcomes:
    points, probs = _gauss("beta", count, 1.0, 1.0)
    return _sum(min, (max - min) * points), probs


def _even(count: int, min: Array, max: Array) -> Outcomes:
    share = np.arange(count) / (count - 1) if count > 1 else np.array([0.5])
    return _sum(min * (1 - share), max * share), np.full(count, 1 / count)


def _beta(count: int, a: Array, b: Array) -> Outcomes:
    a, b = (np.where((x > 0) & (x < np.inf), x, 1.0) for x in np.broadcast_arrays(a, b))
    shapes, which = np.unique(a + 1j * b, return_inverse=True)
    rules = np.array([_gauss.__wrapped__("beta", count, s.real, s.imag) for s in shapes.tolist()])
    chosen = rules[which.reshape(a.shape[:-1])]
    return chosen[..., 0, :], chosen[..., 1, :]


def _binomial(count: int, p: Array) -> Outcomes:
    n, k, p = count - 1, np.arange(float(count)), np.clip(p, 0, 1)
    if n <= _MOST_TRIALS_WITHOUT_LOGARITHMS:
        return k, np.array([float(math.comb(n, j)) for j in range(count)]) * p**k * (1 - p) ** (
            n - k
        )
    from scipy.special import gammaln, xlog1py, xlogy

    ways = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
    probs = np.exp(ways + xlogy(k, p) + xlog1py(n - k, -p))
    return k, probs / probs.sum(axis=-1, keepdims=True)


def count_law(count: int, p: Any = None, mean: Any = None) -> tuple[Array, Array]:
    """P(D = d) for d below `count`, and P(D >= d) up to it: geometric with `p`, or Poisson with
    `mean`. The second is never found as 1 - sum."""
    d = np.arange(count + 1)
    if p is not None:
        with np.errstate(all="ignore"):
            tail = np.where(d > 0, np.exp(d * np.log1p(-np.minimum(p, 1))), 1.0)
        return p * tail[..., :-1], tail
    from scipy.special import pdtr, pdtrc

    tail = np.where(d > 0, pdtrc(np.maximum(d - 1, 0), mean), 1.0)
    # Differences on the nearer side keep their digits, and sum to one with any tail.
    below = np.diff(pdtr(d[:-1], mean), prepend=0.0)
    return np.where(tail[..., 1:] > 0.5, below, -np.diff(tail)), tail


def count_needed(p: float | None = None, mean: float | None = None) -> int:
    """At least as many outcomes as it takes to leave a negligible tail."""
    if p is not None:
        return int(min(math.log(NEGLIGIBLE_TAIL) / math.log1p(-p) if p < 1 else 0, 1e18)) + 2
    return int((mean or 0) + 9 * math.sqrt(mean or 0)) + 25


def _cut_count(count: int, **argument: Array) -> Outcomes:
    """Cut where the tail is negligible; the last outcome takes what is left."""
    pmf, tail = count_law(count, **argument)
    last = np.where(tail[..., :-1] >= NEGLIGIBLE_TAIL, tail[..., :-1], 0.0)
    return np.arange(float(count)), np.where(tail[..., 1:] >= NEGLIGIBLE_TAIL, pmf, last)


def _listed(count: int, values: Array | None = None, probs: Array | None = None) -> Outcomes:
    probs = np.full(count, 1 / count) if probs is None else np.clip(probs, 0, 1)
    return np.arange(float(count)) if values is None else values, probs / probs.sum(-1)[..., None]


_LAWS: dict[str, Callable[..., Outcomes]] = {
    "normal": _normal,
    "lognormal": _lognormal,
    "uniform": _uniform,
    "beta": _beta,
    "bernoulli": _binomial,
    "binomial": _binomial,
    "geometric": _cut_count,
    "poisson": _cut_count,
    "even": _even,
    "listed": _listed,
}


def _within(low: float, high: float, x: Array) -> Array:
    return (x >= low) & (x <= high)


_HUGE = float(np.finfo(np.float64).max)
_FINITE = partial(_within, -_HUGE, _HUGE), "finite"
_PROBABILITY = partial(_within, -_ROUNDING, 1 + _ROUNDING), "from 0 to 1"
_RANGES: dict[str, tuple[Callable[[Array], Array], str]] = {
    **dict.fromkeys(("sd", "sd_log", "poisson mean"), (partial(_within, 0, _HUGE), "at least 0")),
    **dict.fromkeys(("a", "b"), (partial(_within, 1e-300, _HUGE), "above 0")),
    **{"p": _PROBABILITY, "probs": _PROBABILITY, "values": (lambda x: np.ones_like(x, bool), "")},
    "geometric p": (partial(_within, 1e-300, 1 + _ROUNDING), "above 0, and at most 1"),
}


class Law(NamedTuple):
    dist: str
    size: int  # the number of outcomes

    def outcomes(self, arguments: Mapping[str, Array]) -> Outcomes:
        """They mean nothing where the arguments are not `allowed`."""
        with np.errstate(all="ignore"):
            return _LAWS[self.dist](self.size, **arguments)

    def conditions(self, arguments: Mapping[str, Array]) -> list[tuple[str, Array, Array, str]]:
        """What the arguments must meet: its name, its value, where it is met, and the demand."""
        found = []
        for key, given in arguments.items():
            test, demand = _RANGES.get(f"{self.dist} {key}") or _RANGES.get(key, _FINITE)
            found.append((f"`{key}`", given, test(given), demand))
        if "probs" in arguments:
            sums = arguments["probs"].sum(axis=-1, keepdims=True)
            found.append(("the sum of `probs`", sums, np.abs(sums - 1) <= _MOST_OFF, "1"))
        if "max" in arguments:
            width = arguments["max"] - arguments["min"]
            found.append(("`max` less `min`", width, width >= 0, "at least 0"))
        return found

    def allowed(self, arguments: Mapping[str, Array]) -> Array:
        met = np.ones((), bool)
        for _, _, holds, _ in self.conditions(arguments):
            met = met & holds.all(axis=-1)
        return met
