"""A moment's value in a sample: the model's exact distribution, or rows of data."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from mdpcli.engine.formulas.interpreter import Value, compute
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.markov import inequality
from mdpcli.engine.runtime import Array
from mdpcli.errors import MDPError
from mdpcli.statistics.moment_formulas import OF_ENTRANTS, Moment


class Undefined(MDPError):
    """A moment that this sample does not have. The message says why."""


class Sample(Protocol):
    @property
    def weights(self) -> Array: ...

    def column(self, name: str) -> Array:
        """A series, with a value for each weight."""

    def carried(self, weights: Array) -> tuple["Sample", Array]:
        """The next period's sample, and where in it some weights on these rows end up."""

    def of_entrants(self, name: str) -> float: ...


def _coded(column: Array, codes: Mapping[str, float]) -> Array:
    if column.dtype.kind != "U":
        return column
    labels, which = np.unique(column, return_inverse=True)
    return np.asarray(np.array([codes.get(label, -1.0) for label in labels.tolist()])[which])


def _values(
    nodes: Sequence[Node], moment: Moment, sample: Sample, numbers: Mapping[str, Any]
) -> list[Array]:
    def given(node: Node) -> Array:
        if node.value in moment.series:
            return _coded(sample.column(node.value), moment.codes)
        return np.asarray(numbers[node.value])

    def evaluated(root: Node) -> Array:
        if root.op == "name":
            return given(root)
        return compute([root], {}, lambda node, _: Value.given(given(node)))[0].number

    shape = sample.weights.shape
    return [x if x.shape == shape else np.broadcast_to(x, shape) for x in map(evaluated, nodes)]


def _counted(moment: Moment, sample: Sample, numbers: Mapping[str, Any]) -> Array | bool:
    if moment.condition is None:
        return True
    return np.asarray(np.abs(_values([moment.condition], moment, sample, numbers)[0]) > 0)


def _mean(x: Array, weights: Array) -> float:
    return float(np.einsum("i,i", x, weights) / weights.sum())  # not BLAS, which has threads


def _standardised(x: Array, weights: Array) -> Array:
    apart = x - _mean(x, weights)
    if not (sd := math.sqrt(_mean(apart**2, weights))) > 1e-13 * np.abs(x[weights > 0]).max():
        raise Undefined("what it takes does not vary")
    return np.asarray(apart / sd)


def _finite(x: Array, weights: Array) -> Array:
    """It may be anything where there is no weight."""
    if np.isfinite(x).all():
        return x
    if not np.isfinite(x[weights > 0]).all():
        raise Undefined("what it takes is NaN or infinite for part of the population")
    return np.where(weights > 0, x, 0.0)


def _autocorrelation(
    moment: Moment, x: Array, weights: Array, sample: Sample, numbers: Mapping[str, Any]
) -> float:
    """Among those who are there in both periods."""
    x = x - _mean(x, weights)
    later, staying = sample.carried(weights)
    if not (total := staying.sum()) > 0:
        raise Undefined("nobody is there for two periods in a row")
    first, second = (sample.carried(weights * x**power)[1] for power in (1, 2))
    z = _standardised(
        _finite(_values(moment.arguments, moment, later, numbers)[0], staying), staying
    )
    if not (variance := second.sum() / total - (first.sum() / total) ** 2) > 0:
        raise Undefined("what it takes does not vary")
    return float((first * z).sum() / total / math.sqrt(variance))


def value_of(moment: Moment, sample: Sample, numbers: Mapping[str, Any]) -> float:
    if moment.kind in OF_ENTRANTS:
        return sample.of_entrants(moment.kind)
    weights = sample.weights
    if moment.condition:
        weights = weights * _counted(moment, sample, numbers)
    if not weights.sum() > 0:
        raise Undefined("nobody meets its condition")
    x, *rest = (_finite(x, weights) for x in _values(moment.arguments, moment, sample, numbers))
    match moment.kind:
        case "mean":
            return _mean(x, weights)
        case "sd":
            return math.sqrt(_mean((x - _mean(x, weights)) ** 2, weights))
        case "corr":
            return _mean(_standardised(x, weights) * _standardised(rest[0], weights), weights)
        case "autocorr":
            return _autocorrelation(moment, x, weights, sample, numbers)
    x, weights = x[weights > 0], weights[weights > 0]
    if moment.kind == "quantile":
        if not 0 <= rest[0][0] <= 1:
            raise Undefined(f"its level is {rest[0][0]:g}, and must be from 0 to 1")
        return inequality.quantile(x, weights, rest[0][0])
    if x.min() < 0:
        raise Undefined(f"it needs values of 0 or more, and the least is {x.min():.4g}")
    return float(inequality.moments(x, weights)["gini"])


def influence_on(moment: Moment, sample: Sample, numbers: Mapping[str, Any]) -> Array:
    """The derivative with respect to each weight. It is taken as zero for a quantile, which moves
    in steps, and for an autocorrelation."""
    if moment.kind not in ("mean", "sd", "corr", "gini"):
        return np.zeros(len(sample.weights))
    counted, found = _counted(moment, sample, numbers), value_of(moment, sample, numbers)
    weights = sample.weights * counted
    x, *rest = (_finite(x, weights) for x in _values(moment.arguments, moment, sample, numbers))
    mean = _mean(x, weights)
    if moment.kind == "mean":
        slope = x - mean
    elif moment.kind == "sd":
        slope = ((x - mean) ** 2 - found**2) / (2 * found or np.inf)
    elif moment.kind == "corr":
        x, y = _standardised(x, weights), _standardised(rest[0], weights)
        slope = x * y - found * (x**2 + y**2) / 2
    else:
        order, gaps = np.argsort(x), np.empty(len(x))
        shares = weights[order] / weights.sum()
        people, holdings = np.cumsum(shares), np.cumsum(shares * x[order])
        gaps[order] = x[order] * (2 * people - 1) + mean - 2 * holdings  # E |x - y|
        slope = (gaps - found * (mean + x)) / (mean or np.inf)
    return np.asarray(slope * counted / weights.sum())
