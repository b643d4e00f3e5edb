"""The value of a moment in a sample, which is the model's exact distribution or rows of data.

A *moment* is a statistic such as `mean(hours, t < 45)`. It has a `kind` ("mean"), `arguments`
(`hours`) and perhaps a `condition` on who counts (`t < 45`). The arguments and the condition are
formulas: trees of `Node`, each with an operation `op`, arguments `args`, and the names it `uses`.

A name in a formula is either a *series*, which has a value at each row of the sample, or one of the
`numbers`, which are the same for everyone. Formulas compute with floats, so each *label* (a word,
such as `employed`) is replaced by a number, its *code*. *Noise* is drawn after the decision, so a
series that uses it has several possible outcomes at one row.

A *conditional* series is an action that is blank at the rows where it does not apply. A moment that
names one, in an argument or in its condition, leaves those rows out.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from typing import Any, Self, TypeVar

import numpy as np

from mdpcli.engine.formulas.budget import TooLarge
from mdpcli.engine.formulas.interpreter import Value, compute
from mdpcli.engine.formulas.parser import Node, in_order
from mdpcli.engine.markov import weighted
from mdpcli.engine.markov.weighted import SmoothQuantile, mean, standard_deviation
from mdpcli.engine.runtime import Array
from mdpcli.errors import MDPError
from mdpcli.modelling.primitives import blanks_in
from mdpcli.statistics.moment_formulas import OF_ENTRANTS, Moment, series_inside_before

# A standard deviation of at most this times max(abs(x)) is only rounding error.
_NEGLIGIBLE_SPREAD = 1e-13
# The code of a label that no formula can name. It equals no other code.
_UNNAMED_LABEL = -1.0
# A value within this share of a grid point lies on it. That allows for data in single precision.
_ON_GRID_TOLERANCE = 1e-6
# In a comparison, `before(x)` equals any number within this share of it. Prices are only as exact
# as `equilibrium.tol`, whose default this is. Their error must not make winners of the unaffected.
_BEFORE_TOLERANCE = 1e-6
_COMPARISONS = ("<", "<=", "==")  # the parser writes the others in terms of these
# The position of a moment's first argument: the x in `corr(x, y)` or `quantile(x, level)`.
_FIRST = 0
# The position of its second argument: the y, or the level.
_SECOND = 1


class Undefined(MDPError):
    """A moment that this sample does not have. The message says why."""


class Sample(ABC):
    """Weighted rows, each with a value of every series."""

    weights: Array  # shaped (rows,)
    # The series that use noise. Until `over_noise` is applied, `column` gives their mean at a row.
    noisy_series: Collection[str] = ()
    # The series that are blank at the rows where they do not apply.
    conditional_series: Collection[str] = ()

    @property
    def smooth_series(self) -> Mapping[str, Array | None]:
        """The series that approximate a continuous quantity, each with its grid if it has one."""
        return {}

    @abstractmethod
    def column(self, name: str) -> Array:
        """Return a series, shaped (rows,)."""

    @abstractmethod
    def push_forward(self, weights: Array) -> tuple["Sample", Array]:
        """Move weights on these rows forward by one period.

        Return the next period's sample, and the weight that arrives at each of its rows.
        """

    @abstractmethod
    def entrant_statistic(self, name: str) -> float:
        """Return a new agent's expected `lifetime`, or its expected value, `entrant_value`."""

    def over_noise(self, names: Collection[str], with_moves: bool) -> Self:
        """Return the sample with each row split by the outcomes of some `noisy_series`.

        Set `with_moves` to call `push_forward` on the result. The rows then also record the
        next state that each outcome leads to.
        """
        return self


AnySample = TypeVar("AnySample", bound=Sample)


def moment_value(moment: Moment, sample: Sample, numbers: Mapping[str, Any]) -> float:
    """Return a moment's value. `numbers` gives the value of each name that is not a series."""
    if moment.kind in OF_ENTRANTS:
        return sample.entrant_statistic(moment.kind)
    sample = split_by_noise(moment, sample)
    is_counted = _is_counted(moment, sample, numbers)
    weights = sample.weights * is_counted  # zero at the rows that fail the condition
    if not weights.sum() > 0:
        raise Undefined(_why_nobody_counts(moment, sample))
    x = _argument(moment, _FIRST, sample, numbers, weights)

    if moment.kind == "mean":
        return mean(x, weights)
    if moment.kind == "sd":
        return standard_deviation(x, weights)
    if moment.kind == "corr":
        y = _argument(moment, _SECOND, sample, numbers, weights)
        return mean(_standardise(x, weights) * _standardise(y, weights), weights)
    if moment.kind == "autocorr":
        return _autocorrelation(moment, x, weights, sample, numbers)

    has_weight = weights > 0
    if moment.kind == "quantile":
        if _is_smooth(moment, sample):
            return _smooth_quantile(moment, sample, numbers, weights).value
        level = _level(moment, sample, numbers, weights)
        return weighted.quantile(x[has_weight], weights[has_weight], level)
    # The only kind that remains is "gini".
    least = x[has_weight].min()
    if least < 0:
        raise Undefined(f"it needs values of 0 or more, and the least is {least:.4g}")
    return weighted.gini(x[has_weight], weights[has_weight])


def weight_gradient(moment: Moment, sample: Sample, numbers: Mapping[str, Any]) -> Array:
    """Return the derivative of a moment with respect to each weight, shaped (rows,).

    `sample` must come from `split_by_noise`. The derivative is taken as zero for an
    autocorrelation, and for a quantile that is not smooth, which moves in steps.
    """
    is_stepwise = moment.kind == "quantile" and not _is_smooth(moment, sample)
    if is_stepwise or moment.kind == "autocorr" or moment.kind in OF_ENTRANTS:
        return np.zeros(len(sample.weights))
    is_counted = _is_counted(moment, sample, numbers)
    weights = sample.weights * is_counted  # zero at the rows that fail the condition
    value = moment_value(moment, sample, numbers)
    x = _argument(moment, _FIRST, sample, numbers, weights)

    if moment.kind == "mean":
        gradient = (x - value) / weights.sum()
    elif moment.kind == "sd" and value == 0:
        gradient = np.zeros(len(x))
    elif moment.kind == "sd":
        gradient = ((x - mean(x, weights)) ** 2 - value**2) / (2 * value) / weights.sum()
    elif moment.kind == "corr":
        x = _standardise(x, weights)
        y = _standardise(_argument(moment, _SECOND, sample, numbers, weights), weights)
        gradient = (x * y - value * (x**2 + y**2) / 2) / weights.sum()
    elif moment.kind == "quantile":
        gradient = _smooth_quantile(moment, sample, numbers, weights).gradient
    else:  # "gini"
        gradient = weighted.gini_gradient(x, weights)
    # The weight of a row that fails the condition has no effect on the moment.
    return np.asarray(gradient * is_counted)


def split_by_noise(moment: Moment, sample: AnySample) -> AnySample:
    """Return the sample with a row for each outcome of the noise, if the moment needs that."""
    names = sorted(moment.series.intersection(sample.noisy_series))
    if not names:
        return sample
    condition = moment.condition
    condition_uses_noise = condition is not None and not condition.uses.isdisjoint(names)
    is_linear_mean = moment.kind == "mean" and _is_linear(moment.arguments[_FIRST], names)
    if is_linear_mean and not condition_uses_noise:
        # E[a x + b] = a E[x] + b, and the sample already holds E[x] at each row.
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
    # Every argument is linear. It remains to see whether the operation keeps them so.
    is_constant = [argument.uses.isdisjoint(names) for argument in formula.args]
    if formula.op == "*":
        return any(is_constant)
    if formula.op == "/":
        _, is_divisor_constant = is_constant
        return is_divisor_constant
    if formula.op == "if":
        is_test_constant, _, _ = is_constant
        return is_test_constant
    return formula.op in ("+", "-", "negate")


def _is_smooth(moment: Moment, sample: Sample) -> bool:
    """Return whether a moment's first argument stands for a continuum."""
    return not moment.arguments[_FIRST].uses.isdisjoint(sample.smooth_series)


def _smooth_quantile(
    moment: Moment, sample: Sample, numbers: Mapping[str, Any], weights: Array
) -> SmoothQuantile:
    """Return a quantile that moves continuously: interpolated on a grid, and otherwise averaged."""
    x = _argument(moment, _FIRST, sample, numbers, weights)
    level = _level(moment, sample, numbers, weights)
    grid = _grid_of_argument(moment, sample, numbers)
    # The model's states lie on their grid. Data seldom do, unless they were simulated.
    if grid is not None and _lies_on_grid(x[weights > 0], grid):
        return weighted.interpolated_quantile(x, weights, level, grid)
    return weighted.averaged_quantile(x, weights, level)


def _grid_of_argument(moment: Moment, sample: Sample, numbers: Mapping[str, Any]) -> Array | None:
    """Return the sorted values that the first argument can have, if it uses one axis alone."""
    formula = moment.arguments[_FIRST]
    names = formula.uses & moment.series
    if len(names) != 1:
        return None
    (axis_name,) = names
    axis_values = sample.smooth_series[axis_name]
    if axis_values is None:
        return None

    def look_up(name: str) -> Array:
        if name == axis_name:
            return _as_numbers(axis_values, moment.codes)
        return np.asarray(numbers[name])

    values = _compute(formula, look_up)
    return np.unique(values[np.isfinite(values)])


def _lies_on_grid(values: Array, grid: Array) -> bool:
    if len(grid) == 0:
        return False
    nearest = grid[weighted.nearest_points(values, grid)]
    return np.allclose(values, nearest, rtol=_ON_GRID_TOLERANCE, atol=0)


def _compute(formula: Node, look_up: Callable[[str], Array]) -> Array:
    """Return a formula's value, given a function that returns the value of each name."""
    if formula.op == "name":
        return look_up(formula.value)

    def value_of_name(node: Node, _arguments: list[Value]) -> Value:
        # A `Value` is an array `number`, together with its rounding error.
        return Value.given(look_up(node.value))

    def value_in_comparison(node: Node, arguments: list[Value]) -> Value:
        value = value_of_name(node, arguments)
        if not series_inside_before(node.value):
            return value
        is_exact = value.error == 0  # as whole numbers and the codes of labels are
        return value._replace(error=np.where(is_exact, 0.0, _BEFORE_TOLERANCE * abs(value.number)))

    already_computed: dict[Node, Value] = {}
    for node in in_order(formula):
        if node.op in _COMPARISONS and any(map(series_inside_before, node.uses)):
            (already_computed[node],) = compute([node], {}, value_in_comparison)
    (result,) = compute([formula], already_computed, value_of_name)
    return result.number


def _evaluate(formula: Node, moment: Moment, sample: Sample, numbers: Mapping[str, Any]) -> Array:
    """Return one of a moment's formulas at each row of the sample, shaped (rows,)."""

    def look_up(name: str) -> Array:
        if name in moment.series:
            return _as_numbers(sample.column(name), moment.codes)
        return np.asarray(numbers[name])

    values = _compute(formula, look_up)
    if values.shape == sample.weights.shape:
        return values
    return np.broadcast_to(values, sample.weights.shape)


def _as_numbers(column: Array, codes: Mapping[str, float]) -> Array:
    """Return a column with each label replaced by its code."""
    has_labels = column.dtype.kind == "U"
    if not has_labels:
        return column
    labels, label_of_row = np.unique(column, return_inverse=True)
    label_codes = np.array([codes.get(label, _UNNAMED_LABEL) for label in labels.tolist()])
    return np.asarray(label_codes[label_of_row])


def _is_counted(moment: Moment, sample: Sample, numbers: Mapping[str, Any]) -> Array | bool:
    """Return whether each row has the moment's series, and meets its condition.

    A condition that is NaN counts as false.
    """
    applies = _all_apply(moment.series, sample)
    if moment.condition is None:
        return applies
    values = _evaluate(moment.condition, moment, sample, numbers)
    return np.asarray(applies & (np.abs(values) > 0))  # `!= 0` would be true for NaN


def _all_apply(names: frozenset[str], sample: Sample) -> Array | bool:
    """Return whether every conditional series among some names applies, at each row."""
    applies: Array | bool = True
    for name in names.intersection(sample.conditional_series):
        applies = applies & ~blanks_in(sample.column(name))
    return applies


def _why_nobody_counts(moment: Moment, sample: Sample) -> str:
    """Return the reason that a moment has no row with any weight."""
    names = sorted(moment.series.intersection(sample.conditional_series))
    if not names:
        return "nobody meets its condition"
    reason = f"nobody has a choice of {' and '.join(names)}"
    if moment.condition is not None:
        reason += " and meets its condition"
    return reason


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
    # The other rows have no weight, but must still be cleared, since 0 * NaN is NaN.
    return np.where(is_finite, values, 0.0)


def _level(moment: Moment, sample: Sample, numbers: Mapping[str, Any], weights: Array) -> float:
    """Return the level of a quantile, such as the 0.9 in `quantile(wealth, 0.9)`."""
    level_by_row = _argument(moment, _SECOND, sample, numbers, weights)
    level = float(level_by_row[0])  # it is the same at every row
    if not 0 <= level <= 1:
        raise Undefined(f"its level is {level:g}, and must be from 0 to 1")
    return level


def _standardise(x: Array, weights: Array) -> Array:
    """Return (x - mean) / standard deviation."""
    sd = standard_deviation(x, weights)
    largest = np.abs(x[weights > 0]).max()
    if not sd > _NEGLIGIBLE_SPREAD * largest:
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
    later, arriving = sample.push_forward(weights)
    still_applies = _all_apply(moment.arguments[_FIRST].uses, later)
    arriving = arriving * still_applies
    total = arriving.sum()
    if not total > 0:
        raise Undefined("nobody is there for two periods in a row")
    _, arriving_x = sample.push_forward(weights * x)
    _, arriving_squares = sample.push_forward(weights * x**2)
    arriving_x = arriving_x * still_applies
    arriving_squares = arriving_squares * still_applies
    later_x = _argument(moment, _FIRST, later, numbers, arriving)
    later_x = _standardise(later_x, arriving)
    # The variance of this period's x, among those who are still there in the next period.
    variance = arriving_squares.sum() / total - (arriving_x.sum() / total) ** 2
    if not variance > 0:
        raise Undefined("what it takes does not vary")
    # `later_x` has mean 0 and standard deviation 1, so the covariance is the mean product.
    covariance = (arriving_x * later_x).sum() / total
    return float(covariance / math.sqrt(variance))
