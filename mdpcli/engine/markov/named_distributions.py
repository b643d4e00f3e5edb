"""Named distributions, such as the normal and the Poisson, as finitely many outcomes.

A continuous distribution becomes the points and weights of its Gauss quadrature rule, unless it is
rounded to whole numbers. The geometric, Poisson and negative binomial distributions, on 0, 1, 2,
..., are cut where their tails are negligible. Throughout, the argument `count` is the number of
outcomes.

A distribution's arguments may be arrays, so that it can differ from state to state. Each is then
shaped (..., 1), and the results are shaped (..., outcomes) or broadcast to that.
"""

import math
from collections.abc import Callable, Mapping
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.markov.rounded_distributions import rounded_outcome_count, rounded_outcomes
from mdpcli.engine.markov.spacing import snap_to_decimals
from mdpcli.engine.runtime import EPSILON, Array

# The families on 0, 1, 2, ... that have no largest value, and so must be cut off.
UNBOUNDED_COUNTS = ("geometric", "poisson", "negative_binomial")
# All the families whose outcomes are the whole numbers from 0 up.
COUNTS = ("bernoulli", "binomial", *UNBOUNDED_COUNTS)

# A tail of this probability is lost in the rounding of a sum of probabilities.
NEGLIGIBLE_TAIL = 1e-15
# With many more trials a binomial coefficient overflows, and a power of p underflows.
_MAX_TRIALS_WITHOUT_LOGARITHMS = 500
# A formula for a probability may pass 0 or 1 by this much through rounding.
_PROBABILITY_SLACK = 1e-12
# Listed probabilities are rescaled if their sum is this close to one, and refused otherwise.
_SUM_SLACK = 1e-6
# The number of outcomes needed is capped here, so that it is never infinite. This is more than
# could ever be stored, so the caller still refuses it.
_MAX_COUNT = 1e18
# The upper limit of an argument that only has to be finite.
_LARGEST = float(np.finfo(np.float64).max)
# The lower limit of an argument that has to be above 0.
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
        # This rule is on [-1, 1], for the density (1 - x)^(b - 1) (1 + x)^(a - 1).
        points, weights = special.roots_jacobi(count, b - 1, a - 1)
    if not 0 < weights.sum() < np.inf:
        # If a or b is large, a factor common to all of SciPy's weights overflows. The weights are
        # rescaled below, so use their formula without that factor.
        weights = 1 / (1 - points**2) / special.eval_jacobi(count - 1, b, a, points) ** 2
    return Outcomes((points + 1) / 2, weights / weights.sum())


@cache
def _gauss_legendre(count: int) -> Outcomes:
    """Return the quadrature rule for the uniform distribution from 0 to 1."""
    return _gauss_jacobi(count, a=1.0, b=1.0)


@lru_cache(maxsize=1024)
def _gauss_laguerre(count: int, shape: float) -> Outcomes:
    """Return the quadrature rule for the gamma distribution with this shape and a scale of 1.

    SciPy's own rule overflows for a large shape, or for many points. This is the method of Golub
    and Welsch: the points are the eigenvalues of the matrix of the orthonormal polynomials'
    recurrence, and a point's weight is 1 over the sum of the polynomials' squares there.
    """
    from scipy.linalg import eigvalsh_tridiagonal

    degrees = np.arange(count)
    diagonal = 2.0 * degrees  # less the mean, so that a large shape costs no digits
    beside = np.sqrt(degrees * (degrees - 1 + shape))  # entry k joins the degrees k - 1 and k
    from_mean = eigvalsh_tridiagonal(diagonal, beside[1:]) if count > 1 else np.zeros(1)

    previous = np.zeros(count)
    polynomial = np.ones(count)
    squares = np.ones(count)
    for degree in range(count - 1):
        following = (from_mean - diagonal[degree]) * polynomial - beside[degree] * previous
        previous, polynomial = polynomial, following / beside[degree + 1]
        squares += polynomial**2
    weights = np.where(squares < np.inf, 1 / squares, 0.0)  # the farthest weights underflow
    return Outcomes(np.maximum(shape + from_mean, 0.0), weights / weights.sum())


def _tidy_sum(first: Array, second: Array) -> Array:
    """Return the sum, or a short decimal within its rounding error. So 0.3 - 3 * 0.1 gives 0."""
    rounding_error = 4 * EPSILON * (np.abs(first) + np.abs(second))
    return snap_to_decimals(first + second, rounding_error)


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
    # An invalid a or b is replaced by 1. It may belong to an infeasible state-action pair, whose
    # outcomes are never used, so it must not raise an error here.
    shapes = np.where((shapes > 0) & (shapes < np.inf), shapes, 1.0)
    # Each rule takes an eigenvalue problem, so it is found once for each distinct (a, b). These are
    # written as a + bi, as NumPy finds distinct complex numbers much faster than distinct rows.
    as_complex = shapes[..., 0] + 1j * shapes[..., 1]
    distinct, rule_of = np.unique(as_complex, return_inverse=True)
    rules = [_gauss_jacobi(count, a=number.real, b=number.imag) for number in distinct.tolist()]
    rule_of = rule_of.reshape(shapes.shape[:-1])
    values = np.array([rule.values for rule in rules])
    probs = np.array([rule.probs for rule in rules])
    return Outcomes(values[rule_of], probs[rule_of])


def _gamma(count: int, shape: Array, scale: Array) -> Outcomes:
    shape = np.where((shape > 0) & (shape < np.inf), shape, 1.0)  # as for a beta's invalid shapes
    distinct, rule_of = np.unique(shape, return_inverse=True)
    rules = [_gauss_laguerre(count, number) for number in distinct.tolist()]
    rule_of = rule_of.reshape(shape.shape[:-1])
    values = np.array([rule.values for rule in rules])
    probs = np.array([rule.probs for rule in rules])
    return Outcomes(scale * values[rule_of], probs[rule_of])


def _exponential(count: int, mean: Array) -> Outcomes:
    return _gamma(count, shape=np.ones(1), scale=mean)


@lru_cache(maxsize=8)
def _pascals_triangle(count: int) -> Array:
    """Return the number of ways to choose k of n, at [n, k] of an array shaped (count, count)."""
    triangle = np.zeros((count, count))
    row = [1]
    for n in range(count):
        triangle[n, : n + 1] = [float(ways) for ways in row]
        row = [left + right for left, right in zip([0, *row], [*row, 0], strict=True)]
    return triangle


def _binomial(count: int, p: Array, n: Array | None = None) -> Outcomes:
    """Return the outcomes of `n` trials, which are `count - 1` unless given, and at most that."""
    most_trials = count - 1
    if n is None and most_trials == 1:  # one trial needs no powers, which are slow
        p = np.clip(p, 0, 1)
        return Outcomes(np.arange(2.0), np.where([False, True], p, 1 - p))
    if n is None:
        n = np.array([most_trials])
    trials = np.where((n >= 0) & (n <= most_trials), n, 0).astype(np.int64)  # any invalid n gives 0
    successes = np.arange(float(count))
    failures = np.maximum(trials - successes, 0)
    p = np.clip(p, 0, 1)
    if most_trials <= _MAX_TRIALS_WITHOUT_LOGARITHMS:
        ways = _pascals_triangle(count)[trials[..., 0]]
        return Outcomes(successes, ways * p**successes * (1 - p) ** failures)

    from scipy.special import gammaln, xlog1py, xlogy

    log_ways = gammaln(trials + 1) - gammaln(successes + 1) - gammaln(failures + 1)
    probs = np.exp(log_ways + xlogy(successes, p) + xlog1py(failures, -p))
    probs = np.where(successes <= trials, probs, 0.0)
    return Outcomes(successes, probs / probs.sum(axis=-1, keepdims=True))


def unbounded_count(
    count: int, p: Any = None, mean: Any = None, n: Any = None
) -> tuple[Array, Array]:
    """Return the distribution of a random whole number D, as (probabilities, tail).

    D is Poisson if `mean` is given, geometric if only `p` is, and negative binomial if `n` is too.
    `probabilities[d]` is P(D = d), for d < count. `tail[d]` is P(D >= d), for d <= count. The tail
    is never computed as `1 - P(D < d)`, which would lose the digits of a small tail.
    """
    d = np.arange(count + 1)
    if mean is None and n is None:
        with np.errstate(all="ignore"):
            # The tail is (1 - p)^d. At d = 0 it is set apart, as p = 1 would give `0 * -inf`.
            log_failure = np.log1p(-np.minimum(p, 1))
            tail = np.where(d > 0, np.exp(d * log_failure), 1.0)
        return p * tail[..., :-1], tail

    from scipy.special import betainc, pdtr, pdtrc

    # These are P(D <= d) and P(D > d), for d < count.
    if n is None:
        at_most = pdtr(d[:-1], mean)
        more = pdtrc(d[:-1], mean)
    else:
        at_most = np.where(n == 0, 1.0, betainc(n, d[1:], np.minimum(p, 1)))
        more = _negative_binomial_tail(d[1:], n, p)
    tail = np.concatenate([np.ones_like(more[..., :1]), more], axis=-1)
    # A difference of numbers near 1 loses digits. So P(D = d) is a difference of P(D <= d) below
    # the median, and a difference of the tail above it.
    from_below = np.diff(at_most, prepend=0.0)
    from_above = -np.diff(tail)
    is_below_median = more > 0.5
    return np.where(is_below_median, from_below, from_above), tail


def _negative_binomial_tail(d: Array | float, n: Array, p: Array) -> Array:
    """Return the probability of d failures or more before the n-th success, for d from 1 up."""
    from scipy.special import betaincc

    return np.where(n == 0, 0.0, betaincc(n, d, np.minimum(p, 1)))


def _negative_binomial_count(n: Array, p: Array) -> float:
    """Return the smallest d at which the tail is negligible for each of these arguments."""

    def is_negligible(d: int) -> bool:
        return bool(_negative_binomial_tail(float(d), n, p).max() < NEGLIGIBLE_TAIL)

    too_few = 0
    enough = 1
    while not is_negligible(enough):
        if enough > _MAX_COUNT:
            return math.inf
        too_few, enough = enough, 2 * enough
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        if is_negligible(middle):
            enough = middle
        else:
            too_few = middle
    return enough


def count_needed(family: str, arguments: Mapping[str, Array], is_rounded: bool = False) -> int:
    """Return enough outcomes for a count or a rounded distribution, at all of these arguments.

    The arguments must be valid, and broadcast against each other.
    """
    if is_rounded:
        count = rounded_outcome_count(family, arguments, NEGLIGIBLE_TAIL)
    elif family == "binomial":
        count = arguments["n"].max() + 1
    elif family == "negative_binomial":
        count = _negative_binomial_count(**arguments)
    elif family == "poisson":
        # Go nine standard deviations above the mean, which is enough if the mean is large. Add 25
        # outcomes, which a small mean needs.
        mean = arguments["mean"].max()
        count = int(mean + 9 * math.sqrt(mean)) + 25
    else:
        # The geometric tail at d is (1 - p)^d, which becomes negligible at d = last. The outcomes
        # run from 0 to `int(last) + 1`.
        p = float(arguments["p"].min())
        last = math.log(NEGLIGIBLE_TAIL) / math.log1p(-p) if p < 1 else 0
        count = int(min(last, _MAX_COUNT)) + 2
    return int(min(count, _MAX_COUNT))


def _truncated_count(count: int, **argument: Array) -> Outcomes:
    """Cut an unbounded count where its tail is negligible.

    The last outcome that is kept takes the whole tail. Any later outcomes have probability zero.
    """
    pmf, tail = unbounded_count(count, **argument)
    tail_from_here = tail[..., :-1]
    is_kept = tail_from_here >= NEGLIGIBLE_TAIL
    is_next_kept = tail[..., 1:] >= NEGLIGIBLE_TAIL
    probs_at_the_cut = np.where(is_kept, tail_from_here, 0.0)
    probs = np.where(is_next_kept, pmf, probs_at_the_cut)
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
    "gamma": _gamma,
    "exponential": _exponential,
    "bernoulli": _binomial,
    "binomial": _binomial,
    "geometric": _truncated_count,
    "poisson": _truncated_count,
    "negative_binomial": _truncated_count,
    "even": _evenly_spaced,
    "listed": _listed,
}


class _Range(NamedTuple):
    low: float
    high: float
    words: str  # the range as a message puts it, such as "at least 0"


def _range_of(family: str, key: str) -> _Range:
    """Return the range that an argument of a distribution must lie in."""
    if key in ("sd", "sd_log", "scale", "n") or (key == "mean" and family != "normal"):
        return _Range(0, _LARGEST, "at least 0")
    if key in ("a", "b", "shape"):
        return _Range(_SMALLEST, _LARGEST, "above 0")
    if family in UNBOUNDED_COUNTS and key == "p":
        return _Range(_SMALLEST, 1 + _PROBABILITY_SLACK, "above 0, and at most 1")
    if key in ("p", "probs"):
        return _Range(-_PROBABILITY_SLACK, 1 + _PROBABILITY_SLACK, "from 0 to 1")
    return _Range(-_LARGEST, _LARGEST, "finite")


class Condition(NamedTuple):
    """Something that a distribution's arguments must meet, in parts that make up a message."""

    subject: str  # such as "the sum of `probs`"
    values: Array  # the values that the subject takes
    holds: Array  # whether each of those values meets the condition
    demand: str  # what the subject must be, such as "at least 0"


class NamedDistribution(NamedTuple):
    """A family of distributions and its number of outcomes. The methods take its arguments."""

    family: str
    size: int
    is_rounded: bool = False  # whether a continuous family is rounded to whole numbers

    def outcomes(self, arguments: Mapping[str, Array]) -> Outcomes:
        """Return the values and their probabilities. Ignore them wherever `allowed` is False."""
        with np.errstate(all="ignore"):
            if self.is_rounded:
                return Outcomes(
                    *rounded_outcomes(self.family, self.size, arguments, NEGLIGIBLE_TAIL)
                )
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
            conditions.append(Condition("the sum of `probs`", sums, holds, demand="1"))
        if self.family == "binomial" and "n" in arguments:
            trials = arguments["n"]
            conditions.append(Condition("`n`", trials, trials == np.rint(trials), "a whole number"))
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
