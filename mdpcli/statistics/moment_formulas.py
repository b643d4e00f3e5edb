"""Reading formulas that hold moments, such as `mean(hours, t < 45) / mean(hours)`.

A *series*, such as `hours`, has a value for each agent. Its values are numbers, or *labels*, which
are words such as `employed`. A *moment* is a statistic of series over the population. A *shift*,
such as `lag(K)`, is a number's value at the previous or the next date of a transition path.

`before(x)` is x in the stationary equilibrium from which a transition starts. Reading it moves the
call on to each name in x. That makes a shift of a number, and a new series of a series: so
`before(r*a)` becomes the shift "before(r)" times the series "before(a)".

Reading a formula replaces each moment in it by a name, which is the moment's own text, and records
the moment under that name. The formula is then ordinary arithmetic, to be evaluated once
`moments.moment_value` has given each name its number.

A parsed formula is a tree of `Node`. A node has an operation `op`, its arguments `args`, the names
`uses` that appear in it, and its position `at` in the text. Its `value` is the name if `op` is
"name", the number if `op` is "number", and the statistic's or the shift's name if `op` is "call".
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas.linking import Linker
from mdpcli.engine.formulas.parser import FUNCTIONS, NAME, FormulaError, Node, parse
from mdpcli.engine.runtime import Array
from mdpcli.errors import suggest
from mdpcli.problems.problem import Problem

# The number of arguments of each statistic. Each may take one more, a condition on who counts.
STATISTICS = {"mean": 1, "sd": 1, "gini": 1, "quantile": 2, "corr": 2, "autocorr": 1}
# Moments of an agent who has just entered. They are plain names, with no arguments.
OF_ENTRANTS = ("lifetime", "entrant_value")
# For each shift, the number of dates that it looks ahead.
_SHIFTS = {"lag": -1, "lead": 1}
_BEFORE = "before"
# For the parser: each function's name, and its fewest and most arguments.
_CALLS = (
    *((name, count, count + 1) for name, count in STATISTICS.items()),
    *((name, 1, 1) for name in _SHIFTS),
)

# The name of each series, with its labels. A numeric series has an empty sequence.
Series = Mapping[str, Sequence[str]]


class Shift(NamedTuple):
    """A number at another time, such as `lag(K)`."""

    name: str  # of the number
    offset: int | None  # how many dates ahead; None for the initial stationary equilibrium


class Moment(NamedTuple):
    """One statistic, such as `mean(hours, t < 45)`."""

    kind: str  # a name in STATISTICS or OF_ENTRANTS
    arguments: tuple[Node, ...] = ()
    condition: Node | None = None  # who counts; None means everyone
    series: frozenset[str] = frozenset()  # the series that it uses
    numbers: frozenset[str] = frozenset()  # the other names that it uses
    codes: Mapping[str, float] = {}  # the number that stands for each label in its formulas


def name_before(name: str) -> str:
    """Return the name that stands for a series or a number in the initial equilibrium."""
    return f"{_BEFORE}({name})"


def series_inside_before(name: str) -> str | None:
    """Return "c" for the series "before(c)", and None for a series of the model itself."""
    opening = f"{_BEFORE}("
    if name.startswith(opening):
        return name.removeprefix(opening).removesuffix(")")
    return None


def series_known_at_a_state(problem: Problem) -> set[str]:
    """Return the series that have one value at each state, given the policy.

    The others depend on noise, or on an action that taste shocks make random.
    """
    primitives = problem.primitives
    names = set(moment_series(problem))
    if problem.config.model.taste_scale:
        names &= {*problem.space.names, *primitives.exogenous_series, "value", "t"}
    if primitives.noise is not None:
        names -= primitives.noise.series.keys()
    return names


def _has_labels(values: Array) -> bool:
    return bool(values.dtype.kind == "U")


def _noise_labels(problem: Problem) -> list[str]:
    """Return the labels among the values of the model's noise."""
    noises = getattr(problem.config.model, "noise", {})  # only a `custom` model has this key
    return [label for noise in noises.values() for label in noise.labels]


def moment_series(problem: Problem) -> Series:
    """Return every series that a moment of this model can use."""
    primitives = problem.primitives
    # The values of the state variables, the shocks and the actions.
    declared = {axis.name: axis.values for axis in problem.space.axes}
    declared["action"] = primitives.actions.values
    declared.update(primitives.action_components)
    series: dict[str, Sequence[str]] = {}
    for name, values in declared.items():
        if _has_labels(values):
            distinct_labels = dict.fromkeys(values.tolist())
            series[name] = list(distinct_labels)
        else:
            series[name] = ()
    declared_labels = [label for labels in series.values() for label in labels]
    # A definition may give a label of some noise without using the noise, as a forecast does.
    declared_labels += _noise_labels(problem)
    series["reward"] = ()

    # The series that the model defines are known only by evaluating them. Any state-action pair
    # will do, so take the first.
    index_zero = np.zeros(1, int)
    first_state = [index_zero] * len(problem.space.axes)
    first_action = primitives.actions_at(index_zero)
    for name, values in primitives.series_at(first_state, first_action, date=0).items():
        if name not in declared:
            # One pair does not show which labels the series can take, so allow every declared one.
            series[name] = declared_labels if _has_labels(values) else ()
    if primitives.noise is not None:
        series.update(primitives.noise.series)  # the series that are random even at a given pair

    series["value"] = ()
    if problem.config.model.horizon:
        series["t"] = ()
    return series


def _as_text(node: Node, is_operand: bool = False) -> str:
    """Return a formula in one standard spelling. An operand of an operator gets parentheses."""
    if node.op == "name":
        return str(node.value)
    if node.op == "number":
        return repr(node.value).removesuffix(".0")
    if node.op == "call" or node.op in FUNCTIONS:
        function = node.value if node.op == "call" else node.op
        return f"{function}({', '.join(_as_text(argument) for argument in node.args)})"

    operands = [_as_text(argument, is_operand=True) for argument in node.args]
    if node.op == "if":
        test, if_true, if_false = operands
        text = f"{if_true} if {test} else {if_false}"
    elif node.op == "not":
        text = f"not {operands[0]}"
    elif node.op == "negate":
        text = f"-{operands[0]}"
    else:
        text = f" {node.op} ".join(operands)
    return f"({text})" if is_operand else text


class MomentFormulas:
    """Reads formulas, and collects the `moments` and the `shifts` in time that they hold."""

    def __init__(
        self,
        series: Series,
        numbers: Collection[str] = (),
        allowed_before: Collection[str] | None = None,
    ) -> None:
        """`numbers` are the names that are one number for the whole population, such as a price.

        Inside a moment, a name that is both a series and a number means the series.
        `allowed_before` are the series that `before` may take. If it is None, so may nothing.
        """
        self._series = dict(series)  # `before` adds to it
        self._allowed_before = allowed_before or ()
        self._calls = _CALLS if allowed_before is None else (*_CALLS, (_BEFORE, 1, 1))
        self._numbers = numbers
        self.moments: dict[str, Moment] = {}  # a nested moment comes before the one that holds it
        self.shifts: dict[str, Shift] = {}

    def read(self, text: str) -> Node:
        """Return the formula's tree, with a name in place of each moment and each shift."""
        return self._read_outside_moments(parse(text, self._calls), text)

    def _read_outside_moments(self, node: Node, text: str) -> Node:
        """Read a part of the formula `text` that must be one number, and so cannot be a series."""
        if node.op == "call" and node.value == _BEFORE:
            argument = self._read_outside_moments(node.args[0], text)
            return self._move_back(argument, text, series=())
        if node.op == "call":
            return self._replace_call(node, text)
        if node.op != "name":
            arguments = tuple(self._read_outside_moments(part, text) for part in node.args)
            return Node(node.op, arguments, node.value, node.at)

        name = node.value
        if name in self._numbers:
            return node
        if name in OF_ENTRANTS:
            self.moments[name] = Moment(name)
            return node
        if name in self._series:
            message = f"`{name}` differs across the population; take a moment, as in mean({name})"
        else:
            message = f"unknown name `{name}`; {suggest(name, [*self._numbers, *OF_ENTRANTS])}"
        raise FormulaError(message, text, node.at)

    def _read_inside_moment(self, node: Node, text: str) -> Node:
        """Read a part of a moment's argument, where series are allowed and moments may nest."""
        if node.op == "call" and node.value == _BEFORE:
            argument = self._read_inside_moment(node.args[0], text)
            return self._move_back(argument, text, series=self._series)
        is_of_entrants = node.value in OF_ENTRANTS and node.value not in self._series
        if node.op == "call" or is_of_entrants:
            return self._read_outside_moments(node, text)
        arguments = tuple(self._read_inside_moment(part, text) for part in node.args)
        return Node(node.op, arguments, node.value, node.at)

    def _move_back(self, node: Node, text: str, series: Collection[str]) -> Node:
        """Return a formula that has been read, with each name x replaced by "before(x)".

        `series` are the names that mean a series where the formula stands.
        """
        if node.op != "name":
            arguments = tuple(self._move_back(part, text, series) for part in node.args)
            return Node(node.op, arguments, node.value, node.at)

        name = node.value
        if name in series:
            if series_inside_before(name):
                return node
            if name not in self._allowed_before:
                message = (
                    "`before` needs one value at each state, but noise or a taste shock can make "
                    f"`{name}` random there; put a whole moment inside, as in before(mean({name}))"
                )
                raise FormulaError(message, text, node.at)
            self._series[name_before(name)] = self._series[name]
            return Node("name", value=name_before(name), at=node.at)
        if name not in (*self._numbers, *self.moments, *self.shifts):
            return node  # a label, or a mistake that linking will report
        # A series may have the same name as this number, so the two must be spelt differently.
        shift_name = f"{name} {_BEFORE}" if name in self._series else name_before(name)
        self.shifts[shift_name] = Shift(name, offset=None)
        return Node("name", value=shift_name, at=node.at)

    def _replace_call(self, call: Node, text: str) -> Node:
        """Record a moment or a shift, and return the name that stands for it."""
        name = _as_text(call)
        if call.value in _SHIFTS:
            shifted = self._read_outside_moments(call.args[0], text)
            if shifted.op != "name":
                message = f"`{call.value}` takes a name; put this formula under `define`"
                raise FormulaError(message, text, call.at)
            self.shifts[name] = Shift(shifted.value, _SHIFTS[call.value])
        else:
            self.moments[name] = self._read_moment(call, text)
        return Node("name", value=name, at=call.at)

    def _read_moment(self, call: Node, text: str) -> Moment:
        trees = [self._read_inside_moment(argument, text) for argument in call.args]
        linker = self._linker()
        # Linking checks that every name is known, and that no arithmetic is done on labels.
        formulas = [linker.link(text, tree=tree) for tree in trees]
        argument_count = STATISTICS[call.value]
        arguments = tuple(formulas[:argument_count])
        condition = formulas[argument_count] if len(formulas) > argument_count else None
        # A quantile's second argument is its level, which cannot differ between agents.
        if call.value == "quantile" and not arguments[1].uses.isdisjoint(self._series):
            message = "the level must be one number from 0 to 1, as in quantile(wealth, 0.9)"
            raise FormulaError(message, text, call.args[1].at)

        names = frozenset(name for formula in formulas for name in formula.uses)
        series = names.intersection(self._series)
        return Moment(
            kind=call.value,
            arguments=arguments,
            condition=condition,
            series=series,
            numbers=names - series,
            codes=linker.codes,
        )

    def _linker(self) -> Linker:
        """Return a linker that knows every name and label that a moment may use."""
        names = dict.fromkeys([*self._series, *self._numbers, *self.moments, *self.shifts])
        labels_by_series = {}
        for series, labels in self._series.items():
            if labels:
                # A formula can mention a label only if it is a valid name that is not yet taken.
                writable = [x for x in labels if x not in names and NAME.fullmatch(x)]
                # If there is no such label, an empty one still tells the linker to refuse
                # arithmetic on this series.
                labels_by_series[series] = writable or [""]
        return Linker(names, definitions={}, labels=labels_by_series)
