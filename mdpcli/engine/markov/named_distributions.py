"""Named distributions, such as the normal and the Poisson, as finitely many outcomes.

A continuous distribution becomes the points and weights of its Gauss quadrature rule. A count with
no upper limit is cut where its tail is negligible.

A distribution's arguments may be arrays, so that it can differ from state to state. Each is then
shaped (..., 1), and the results are shaped (..., outcomes) or broadcast to that.
"""

import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.markov.spacing import snap_to_decimals
from mdpcli.engine.runtime import EPSILON, Array

# A tail of this probability is lost in the rounding of a sum of probabilities.
NEGLIGIBLE_TAIL = 1e-15
# With many more trials a binomial coefficient overflows, and a power of p underflows.
_MAX_TRIALS_WITHOUT_LOGARITHMS = 500
# A formula for a probability may pass 0 or 1 by this much through rounding.
_PROBABILITY_SLACK = 1e-12
# Listed probabilities are rescaled if their sum is this close to one, and refused otherwise.
_SUM_SLACK = 1e-6
# More outcomes than could ever be stored. It keeps a count finite, so that it can be refused.
_MAX_COUNT = 1e18
_LARGEST = float(np.finfo(np.float64).max)
_SMALLEST = 1e-300


class Outcomes(NamedTuple):
    values: Array
    probs: Array


@cache
def _gauss_hermite(count: int) -> Outcomes:
    """Return the quadrature rule for the standard normal distribution."""
    from scipy import special

    points, weights = special.roots_hermitenorm(count)
    return Outcomes(points, weights / weights.sum())


def _gauss_jacobi(count: int, a: float, b: float) -> Outcomes:
    """Return the quadrature rule for the beta distribution with the shapes a and b."""
    from scipy import special

    with np.errstate(all="ignore"):
        points, weights = special.roots_jacobi(count, b - 1, a - 1)
    if not 0 < weights.sum() < np.inf:
        # For large shapes a factor that the weights share overflows, so they are found without it.
        weights = 1 / (1 - points**2) / special.eval_jacobi(count - 1, b, a, points) ** 2
    return Outcomes((points + 1) / 2, weights / weights.sum())


@cache
def _gauss_legendre(count: int) -> Outcomes:
    """Return the quadrature rule for the uniform distribution from 0 to 1."""
    return _gauss_jacobi(count, 1.0, 1.0)


def _tidy_sum(first: Array, second: Array) -> Array:
    """Return the sum, as a short decimal if it is one on paper. So 0.3 - 3 * 0.1 gives 0."""
    return snap_to_decimals(first + second, 4 * EPSILON * (np.abs(first) + np.abs(second)))


def _normal(count: int, mean: Array, sd: Array) -> Outcomes:
    standard = _gauss_hermite(count)
    return Outcomes(_tidy_sum(mean, sd * standard.values), standard.probs)


def _lognormal(count: int, mean_log: Array, sd_log: Array) -> Outcomes:
    logs = _normal(count, mean_log, sd_log)
    return Outcomes(np.exp(logs.values), logs.probs)


def _uniform(count: int, min: Array, max: Array) -> Outcomes:
    standard = _gauss_legendre(count)
    return Outcomes(_tidy_sum(min, (max - min) * standard.values), standard.probs)


def _evenly_spaced(count: int, min: Array, max: Array) -> Outcomes:
    share = np.arange(count) / (count - 1) if count > 1 else np.array([0.5])
    return Outcomes(_tidy_sum(min * (1 - share), max * share), np.full(count, 1 / count))


def _beta(count: int, a: Array, b: Array) -> Outcomes:
    shapes = np.concatenate(np.broadcast_arrays(a, b), axis=-1)  # (..., 2)
    # A shape that is not allowed may belong to an infeasible pair, so it must not raise here.
    shapes = np.where((shapes > 0) & (shapes < np.inf), shapes, 1.0)
    # Each rule takes an eigenvalue problem, so it is found once for each distinct pair of shapes.
    # NumPy finds distinct complex numbers much faster than distinct rows.
    distinct, rule_of = np.unique(shapes[..., 0] + 1j * shapes[..., 1], return_inverse=True)
    rules = [_gauss_jacobi(count, pair.real, pair.imag) for pair in distinct.tolist()]
    rule_of = rule_of.reshape(shapes.shape[:-1])
    values = np.array([rule.values for rule in rules])
    probs = np.array([rule.probs for rule in rules])
    return Outcomes(values[rule_of], probs[rule_of])


def _binomial(count: int, p: Array) -> Outcomes:
    trials = count - 1
    successes = np.arange(float(count))
    failures = trials - successes
    p = np.clip(p, 0, 1)
    if trials <= _MAX_TRIALS_WITHOUT_LOGARITHMS:
        ways = np.array([float(math.comb(trials, k)) for k in range(count)])
        return Outcomes(successes, ways * p**successes * (1 - p) ** failures)

    from scipy.special import gammaln, xlog1py, xlogy

    log_ways = gammaln(trials + 1) - gammaln(successes + 1) - gammaln(failures + 1)
    probs = np.exp(log_ways + xlogy(successes, p) + xlog1py(failures, -p))
    return Outcomes(successes, probs / probs.sum(axis=-1, keepdims=True))


def unbounded_count(count: int, p: Any = None, mean: Any = None) -> tuple[Array, Array]:
    """Return the distribution of D, which is geometric if `p` is given, and Poisson with `mean`.

    The results are P(D = d) for d below `count`, and P(D >= d) for d up to `count`. The second is
    never found by subtracting from one, which would lose a small tail.
    """
    d = np.arange(count + 1)
    if p is not None:
        with np.errstate(all="ignore"):
            tail = np.where(d > 0, np.exp(d * np.log1p(-np.minimum(p, 1))), 1.0)
        return p * tail[..., :-1], tail

    from scipy.special import pdtr, pdtrc

    tail = np.where(d > 0, pdtrc(np.maximum(d - 1, 0), mean), 1.0)
    # A difference of small numbers keeps its digits, so each half uses its own side's sums.
    from_below = np.diff(pdtr(d[:-1], mean), prepend=0.0)
    from_above = -np.diff(tail)
    return np.where(tail[..., 1:] > 0.5, from_below, from_above), tail


def count_needed(p: float | None = None, mean: float | None = None) -> int:
    """Return enough outcomes to leave a negligible tail, for the arguments of `unbounded_count`."""
    if p is None:
        # Nine standard deviations are enough for a large mean, and 25 more for a small one.
        mean = mean or 0
        return int(mean + 9 * math.sqrt(mean)) + 25
    # The geometric tail at d is (1 - p)^d.
    last = math.log(NEGLIGIBLE_TAIL) / math.log1p(-p) if p < 1 else 0
    return int(min(last, _MAX_COUNT)) + 2


def _truncated_count(count: int, **argument: Array) -> Outcomes:
    """Cut a count where its tail is negligible. The last outcome takes the whole tail."""
    pmf, tail = unbounded_count(count, **argument)
    tail_from_here = tail[..., :-1]
    is_kept = tail_from_here >= NEGLIGIBLE_TAIL
    is_next_kept = tail[..., 1:] >= NEGLIGIBLE_TAIL
    probs = np.where(is_next_kept, pmf, np.where(is_kept, tail_from_here, 0.0))
    return Outcomes(np.arange(float(count)), probs)


def _listed(count: int, values: Array | None = None, probs: Array | None = None) -> Outcomes:
    """Return outcomes that the user lists. They default to 0, 1, 2, ..., all equally likely."""
    if values is None:
        values = np.arange(float(count))
    probs = np.full(count, 1 / count) if probs is None else np.clip(probs, 0, 1)
    return Outcomes(values, probs / probs.sum(axis=-1, keepdims=True))


_FAMILIES: dict[str, Callable[..., Outcomes]] = {
    "normal": _normal,
    "lognormal": _lognormal,
    "uniform": _uniform,
    "beta": _beta,
    "bernoulli": _binomial,
    "binomial": _binomial,
    "geometric": _truncated_count,
    "poisson": _truncated_count,
    "even": _evenly_spaced,
    "listed": _listed,
}


class _Range(NamedTuple):
    low: float
    high: float
    words: str


def _range_of(family: str, key: str) -> _Range:
    """Return the range that an argument of a distribution must lie in."""
    if key in ("sd", "sd_log") or (family == "poisson" and key == "mean"):
        return _Range(0, _LARGEST, "at least 0")
    if key in ("a", "b"):
        return _Range(_SMALLEST, _LARGEST, "above 0")
    if family == "geometric" and key == "p":
        return _Range(_SMALLEST, 1 + _PROBABILITY_SLACK, "above 0, and at most 1")
    if key in ("p", "probs"):
        return _Range(-_PROBABILITY_SLACK, 1 + _PROBABILITY_SLACK, "from 0 to 1")
    return _Range(-_LARGEST, _LARGEST, "finite")


class Condition(NamedTuple):
    """Something that a distribution's arguments must meet, in parts that make up a message."""

    subject: str  # such as "the sum of `probs`"
    values: Array  # of the subject
    holds: Array  # shaped like `values`
    demand: str  # what the subject must be, such as "at least 0"


class NamedDistribution(NamedTuple):
    """A family of distributions and its number of outcomes. The methods take its arguments."""

    family: str
    size: int

    def outcomes(self, arguments: Mapping[str, Array]) -> Outcomes:
        """Return the values and their probabilities. They mean nothing where not `allowed`."""
        with np.errstate(all="ignore"):
            return _FAMILIES[self.family](self.size, **arguments)

    def conditions(self, arguments: Mapping[str, Array]) -> list[Condition]:
        """Return everything that the arguments must meet, and where they meet it."""
        conditions = []
        for key, values in arguments.items():
            if key == "values":
                continue
            low, high, words = _range_of(self.family, key)
            holds = (values >= low) & (values <= high)
            conditions.append(Condition(f"`{key}`", values, holds, words))
        if "probs" in arguments:
            sums = arguments["probs"].sum(axis=-1, keepdims=True)
            holds = np.abs(sums - 1) <= _SUM_SLACK
            conditions.append(Condition("the sum of `probs`", sums, holds, "1"))
        if "max" in arguments:
            width = arguments["max"] - arguments["min"]
            conditions.append(Condition("`max` less `min`", width, width >= 0, "at least 0"))
        return conditions

    def allowed(self, arguments: Mapping[str, Array]) -> Array:
        """Return where the arguments meet every condition. The result broadcasts to (...)."""
        is_allowed = np.ones((), bool)
        for condition in self.conditions(arguments):
            is_allowed = is_allowed & condition.holds.all(axis=-1)
        return is_allowed
