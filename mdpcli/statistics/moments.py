"""The value of a moment in a sample, which is the model's exact distribution or rows of data."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from typing import Any, Self, TypeVar

import numpy as np

from mdpcli.engine.formulas.budget import TooLarge
from mdpcli.engine.formulas.interpreter import Value, compute
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.markov import weighted
from mdpcli.engine.markov.weighted import InterpolatedQuantile, mean, standard_deviation
from mdpcli.engine.runtime import Array
from mdpcli.errors import MDPError
from mdpcli.statistics.moment_formulas import OF_ENTRANTS, Moment

# A standard deviation this small, beside the largest value, is only rounding error.
_NEGLIGIBLE_SPREAD = 1e-13
# The code of a label that no formula can name. It equals no other code.
_UNNAMED_LABEL = -1.0


class Undefined(MDPError):
    """A moment that this sample does not have. The message says why."""


class Sample(ABC):
    """Weighted rows, each with a value of every series."""

    weights: Array  # shaped (rows,)
    # The series whose `column` is only their mean over noise; see `over_noise`.
    noisy_series: Collection[str] = ()

    @property
    def smooth_series(self) -> Collection[str]:
        """The series that stand for a continuum, whose quantiles are interpolated."""
        return ()

    @abstractmethod
    def column(self, name: str) -> Array:
        """Return a series, shaped (rows,)."""

    @abstractmethod
    def carried(self, weights: Array) -> tuple["Sample", Array]:
        """Return the next period's sample, and where in it some weights on these rows end up."""

    @abstractmethod
    def of_entrants(self, name: str) -> float:
        """Return `lifetime` or `entrant_value`."""

    def over_noise(self, names: Collection[str], with_moves: bool) -> Self:
        """Return the sample with each row split by the outcomes of some `noisy_series`.

        `carried` works on the result only `with_moves`.
        """
        return self


AnySample = TypeVar("AnySample", bound=Sample)


def moment_value(moment: Moment, sample: Sample, numbers: Mapping[str, Any]) -> float:
    """Return a moment's value. `numbers` gives the value of each name that is not a series."""
    if moment.kind in OF_ENTRANTS:
        return sample.of_entrants(moment.kind)
    sample = split_by_noise(moment, sample)
    weights = sample.weights * _is_counted(moment, sample, numbers)
    if not weights.sum() > 0:
        raise Undefined("nobody meets its condition")
    x = _argument(moment, 0, sample, numbers, weights)

    if moment.kind == "mean":
        return mean(x, weights)
    if moment.kind == "sd":
        return standard_deviation(x, weights)
    if moment.kind == "corr":
        y = _argument(moment, 1, sample, numbers, weights)
        return mean(_standardise(x, weights) * _standardise(y, weights), weights)
    if moment.kind == "autocorr":
        return _autocorrelation(moment, x, weights, sample, numbers)

    has_weight = weights > 0
    if moment.kind == "quantile":
        level = _level(moment, sample, numbers, weights)
        if _is_interpolated(moment, sample):
            return InterpolatedQuantile(x, weights, level).value
        return weighted.quantile(x[has_weight], weights[has_weight], level)
    least = x[has_weight].min()
    if least < 0:
        raise Undefined(f"it needs values of 0 or more, and the least is {least:.4g}")
    return weighted.gini(x[has_weight], weights[has_weight])


def weight_gradient(moment: Moment, sample: Sample, numbers: Mapping[str, Any]) -> Array:
    """Return the derivative of a moment with respect to each weight, shaped (rows,).

    `sample` must come from `split_by_noise`. The derivative is taken as zero for an
    autocorrelation, and for a quantile that is not interpolated, which moves in steps.
    """
    is_stepwise = moment.kind == "quantile" and not _is_interpolated(moment, sample)
    if is_stepwise or moment.kind == "autocorr" or moment.kind in OF_ENTRANTS:
        return np.zeros(len(sample.weights))
    is_counted = _is_counted(moment, sample, numbers)
    weights = sample.weights * is_counted
    value = moment_value(moment, sample, numbers)
    x = _argument(moment, 0, sample, numbers, weights)

    if moment.kind == "mean":
        gradient = (x - value) / weights.sum()
    elif moment.kind == "sd" and value == 0:
        gradient = np.zeros(len(x))
    elif moment.kind == "sd":
        gradient = ((x - mean(x, weights)) ** 2 - value**2) / (2 * value) / weights.sum()
    elif moment.kind == "corr":
        x = _standardise(x, weights)
        y = _standardise(_argument(moment, 1, sample, numbers, weights), weights)
        gradient = (x * y - value * (x**2 + y**2) / 2) / weights.sum()
    elif moment.kind == "quantile":
        level = _level(moment, sample, numbers, weights)
        gradient = InterpolatedQuantile(x, weights, level).gradient()
    else:
        gradient = weighted.gini_gradient(x, weights)
    return np.asarray(gradient * is_counted)


def split_by_noise(moment: Moment, sample: AnySample) -> AnySample:
    """Return the sample with a row for each outcome of the noise, if the moment needs that."""
    names = sorted(moment.series.intersection(sample.noisy_series))
    if not names:
        return sample
    counts_by_noise = moment.condition is not None and not moment.condition.uses.isdisjoint(names)
    if moment.kind == "mean" and not counts_by_noise and _is_linear(moment.arguments[0], names):
        # The mean over the noise, which the sample holds already, gives the same answer.
        return sample
    try:
        return sample.over_noise(names, with_moves=moment.kind == "autocorr")
    except TooLarge:
        raise Undefined(
            f"the noise gives {', '.join(names)} too many outcomes to list; use fewer points in "
            "`model.noise`, or put the formula under `define` and take only its mean"
        ) from None


def _is_linear(formula: Node, names: Collection[str]) -> bool:
    """Return whether a formula's form shows it to be linear in these names."""
    if formula.op == "name" or formula.uses.isdisjoint(names):
        return True
    if not all(_is_linear(argument, names) for argument in formula.args):
        return False
    is_constant = [argument.uses.isdisjoint(names) for argument in formula.args]
    if formula.op == "*":
        return any(is_constant)
    if formula.op == "/":
        return is_constant[1]
    if formula.op == "if":
        return is_constant[0]
    return formula.op in ("+", "-", "negate")


def _is_interpolated(moment: Moment, sample: Sample) -> bool:
    return not moment.arguments[0].uses.isdisjoint(sample.smooth_series)


def _evaluate(formula: Node, moment: Moment, sample: Sample, numbers: Mapping[str, Any]) -> Array:
    """Return one of a moment's formulas at each row of the sample, shaped (rows,)."""

    def look_up(name: str) -> Array:
        if name in moment.series:
            return _as_numbers(sample.column(name), moment.codes)
        return np.asarray(numbers[name])

    if formula.op == "name":
        values = look_up(formula.value)
    else:
        (result,) = compute([formula], {}, lambda node, _: Value.given(look_up(node.value)))
        values = result.number
    if values.shape == sample.weights.shape:
        return values
    return np.broadcast_to(values, sample.weights.shape)


def _as_numbers(column: Array, codes: Mapping[str, float]) -> Array:
    """Return a column with each label replaced by its code."""
    if column.dtype.kind != "U":
        return column
    labels, label_of_row = np.unique(column, return_inverse=True)
    label_codes = np.array([codes.get(label, _UNNAMED_LABEL) for label in labels.tolist()])
    return np.asarray(label_codes[label_of_row])


def _is_counted(moment: Moment, sample: Sample, numbers: Mapping[str, Any]) -> Array | bool:
    """Return whether each row meets the moment's condition. NaN counts as false."""
    if moment.condition is None:
        return True
    return np.asarray(np.abs(_evaluate(moment.condition, moment, sample, numbers)) > 0)


def _argument(
    moment: Moment, position: int, sample: Sample, numbers: Mapping[str, Any], weights: Array
) -> Array:
    """Return one of a moment's arguments at each row. It must be finite where there is weight."""
    values = _evaluate(moment.arguments[position], moment, sample, numbers)
    is_finite = np.isfinite(values)
    if is_finite.all():
        return values
    if not is_finite[weights > 0].all():
        raise Undefined("what it takes is NaN or infinite for part of the population")
    return np.where(is_finite, values, 0.0)


def _level(moment: Moment, sample: Sample, numbers: Mapping[str, Any], weights: Array) -> float:
    """Return the level of a quantile, which is the same at every row."""
    level = float(_argument(moment, 1, sample, numbers, weights)[0])
    if not 0 <= level <= 1:
        raise Undefined(f"its level is {level:g}, and must be from 0 to 1")
    return level


def _standardise(x: Array, weights: Array) -> Array:
    """Return x less its mean, over its standard deviation."""
    sd = standard_deviation(x, weights)
    if not sd > _NEGLIGIBLE_SPREAD * np.abs(x[weights > 0]).max():
        raise Undefined("what it takes does not vary")
    return np.asarray((x - mean(x, weights)) / sd)


def _autocorrelation(
    moment: Moment, x: Array, weights: Array, sample: Sample, numbers: Mapping[str, Any]
) -> float:
    """Return the correlation of x with its next value, among those who are there in both periods.

    Carrying `weights * x` forward gives, for each row of the next period, the total of x among
    those who arrive there. So no table of pairs of rows is needed.
    """
    x = x - mean(x, weights)
    later, arriving = sample.carried(weights)
    total = arriving.sum()
    if not total > 0:
        raise Undefined("nobody is there for two periods in a row")
    _, arriving_x = sample.carried(weights * x)
    _, arriving_squares = sample.carried(weights * x**2)
    later_x = _standardise(_argument(moment, 0, later, numbers, arriving), arriving)
    variance = arriving_squares.sum() / total - (arriving_x.sum() / total) ** 2
    if not variance > 0:
        raise Undefined("what it takes does not vary")
    return float((arriving_x * later_x).sum() / total / math.sqrt(variance))
