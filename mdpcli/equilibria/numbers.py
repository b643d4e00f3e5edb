"""The values of the names in an `equilibrium` section, computed when they are first asked for.

A name is a parameter, an unknown, a definition, a *moment* such as `mean(wealth)`, or a *shift*,
such as `lag(x)` or `before(x)`. The name of a moment or a shift is its own text: "mean(wealth)". A
*series* is a quantity that varies across agents, and a *sample* is the population of agents.

The *size* of a formula is the absolute value of its largest term, before any terms cancel. A value
that is tiny beside its size is zero but for numerical error. For example, the size of
`mean(assets)` is `mean(abs(assets))`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mdpcli.engine.formulas.interpreter import Value, compute
from mdpcli.engine.formulas.parser import Node
from mdpcli.equilibria.residuals import Sides
from mdpcli.equilibria.system import System
from mdpcli.solving.trials import OutOfReach
from mdpcli.statistics.moment_formulas import Moment
from mdpcli.statistics.moments import Sample, Undefined, moment_value

# These moments are in the same units as their argument.
_KINDS_IN_UNITS = ("mean", "sd", "quantile")
# These moments have no units, and are at most 1 in absolute value.
_KINDS_UP_TO_ONE = ("corr", "autocorr", "gini")


class Numbers(dict[str, Any]):
    """A mapping from each name to its value, which is a number or an array by date.

    `known` holds the values to start from. Definitions are computed from their formulas, and
    `look_up(name, numbers)` is called for the value of a moment or a shift.
    """

    def __init__(
        self, system: System, known: Mapping[str, Any], look_up: Callable[[str, "Numbers"], Any]
    ) -> None:
        super().__init__(known)
        self._system = system
        self._look_up = look_up

    def __missing__(self, name: str) -> Any:
        if name in self._system.definitions:
            self[name] = self.evaluate(self._system.definitions[name])
        else:
            self[name] = self._look_up(name, self)
        return self[name]

    def evaluate(self, formula: Node) -> Any:
        """Return the value of a formula, as a float or an array."""
        if formula.op == "name":
            return self[formula.value]

        def value_of_name(leaf: Node, _arguments: list[Value]) -> Value:
            return Value.given(self[leaf.value])

        # `careful` lists the nodes whose rounding errors are tracked, and none need that here.
        (result,) = compute([formula], found={}, other=value_of_name, careful=())
        is_array = result.number.ndim > 0
        return result.number if is_array else float(result.number)


class SteadyNumbers(Numbers):
    """The value of each name in a steady state.

    `population` may be None if no moment will be asked for, other than those that are `known`.
    `initial` has the numbers that `before` refers to, and is None if they are these very numbers.
    """

    def __init__(
        self,
        system: System,
        known: Mapping[str, float],
        population: Sample | None,
        initial: Numbers | None = None,
    ) -> None:
        super().__init__(system, known, _steady_look_up(system, population, initial))
        self._population = population
        self._sizes: dict[str, float] = {}

    def sides(self, conditions: Sequence[str]) -> Sides:
        """Return the sides of some conditions.

        A condition is judged by `abs(left - right) / max(abs(left), abs(right), floor)`. Where one
        side is exactly zero, the floor is the size of the condition's largest term, and otherwise
        it is zero. So `supply - demand == 0` is held to the same standard as `supply == demand`.
        """
        count = len(conditions)
        sides = Sides(left=np.zeros(count), right=np.zeros(count), floors=np.zeros(count))
        for row, name in enumerate(conditions):
            left, right = self._system.conditions[name]
            sides.left[row] = self.evaluate(left)
            sides.right[row] = self.evaluate(right)
            if sides.left[row] == 0 or sides.right[row] == 0:
                sides.floors[row] = max(self._largest_term(left), self._largest_term(right))
        return sides

    def size_of(self, name: str) -> float:
        """Return the size of a name's value, before any terms in it cancel."""
        if name not in self._sizes:
            self._sizes[name] = self._measure(name)
        return self._sizes[name]

    def _measure(self, name: str) -> float:
        system = self._system
        if name in system.definitions:
            return self._largest_term(system.definitions[name])
        if name in system.shifts:
            shifted_name, _ = system.shifts[name]
            return self.size_of(shifted_name)
        size = abs(float(self[name]))
        if name in system.moments and self._population is not None:
            return max(size, _moment_size(system.moments[name], self._population, self))
        return size

    def _largest_term(self, formula: Node) -> float:
        """Return the size of the largest finite term of a formula, once it is multiplied out."""
        sizes = [0.0]
        pending = [(formula, 1.0)]  # parts of the formula, each with the factor that multiplies it
        while pending:
            node, factor = pending.pop()
            if node.op in ("+", "-", "negate", "abs"):
                pending += [(argument, factor) for argument in node.args]
            elif node.op == "*":
                first, second = node.args
                pending.append((first, factor * abs(self.evaluate(second))))
                pending.append((second, factor * abs(self.evaluate(first))))
            elif node.op == "/":
                numerator, denominator = node.args
                divisor = abs(self.evaluate(denominator))
                if divisor > 0:
                    pending.append((numerator, factor / divisor))
            elif node.op == "name":
                sizes.append(factor * self.size_of(node.value))
            elif node.op == "log":
                # Near zero, log(a / b) is about (a - b) / b, which is a relative difference
                # already. So a logarithm is given a size of at least 1.
                sizes.append(factor * max(1.0, abs(self.evaluate(node))))
            else:
                sizes.append(factor * abs(self.evaluate(node)))
        return max(size for size in sizes if math.isfinite(size))


def _steady_look_up(
    system: System, population: Sample | None, initial: Numbers | None
) -> Callable[[str, Numbers], float]:
    """Return a function that gives the value of a moment or a shift in a steady state."""

    def look_up(name: str, numbers: Numbers) -> float:
        if name in system.shifts:
            shifted_name, offset = system.shifts[name]
            if offset is None and initial is not None:
                return float(initial[shifted_name])
            return float(numbers[shifted_name])  # in a steady state, lag(x) = lead(x) = x
        assert population is not None
        try:
            return moment_value(system.moments[name], population, numbers)
        except Undefined as error:
            raise OutOfReach(f"{name} is undefined: {error}") from None

    return look_up


def _moment_size(moment: Moment, sample: Sample, numbers: Mapping[str, Any]) -> float:
    """Return `mean(abs(x))` for a mean, sd or quantile of x, and 1 for a correlation or a Gini.

    Any other moment, such as `lifetime`, gets zero.
    """
    if moment.kind in _KINDS_UP_TO_ONE:
        return 1.0
    if moment.kind not in _KINDS_IN_UNITS:
        return 0.0
    magnitude = Node("abs", (moment.arguments[0],))
    mean_magnitude = moment._replace(kind="mean", arguments=(magnitude,))
    return moment_value(mean_magnitude, sample, numbers)


def moment_spread(moment: Moment, sample: Sample, numbers: Mapping[str, Any]) -> float:
    """Return `sd(x)` for a mean, sd or quantile of x, and 1 for any other moment.

    This is the scale of the error in the moment that a small error in the distribution causes.
    """
    if moment.kind not in _KINDS_IN_UNITS:
        return 1.0
    standard_deviation = moment._replace(kind="sd", arguments=moment.arguments[:1])
    return moment_value(standard_deviation, sample, numbers)


def series_mean(series: str, sample: Sample) -> float:
    """Return the mean of one of the model's series, or NaN if it has none."""
    try:
        return moment_value(_mean_moment(series), sample, numbers={})
    except Undefined:
        return math.nan


def series_size(series: str, sample: Sample) -> float:
    """Return the mean absolute value of one of the model's series, or NaN if it has none."""
    try:
        return _moment_size(_mean_moment(series), sample, numbers={})
    except Undefined:
        return math.nan


def _mean_moment(series: str) -> Moment:
    argument = Node("name", value=series)
    return Moment(kind="mean", arguments=(argument,), series=frozenset([series]))
