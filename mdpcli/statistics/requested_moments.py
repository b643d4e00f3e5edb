"""The moments that a config asks `simulate` for, such as `mean(rate, choice == repay)`.

They are written as those of `equilibrium` and `estimate` are, and are exact.
"""

import math
from collections.abc import Mapping

from mdpcli.engine.formulas.interpreter import evaluate
from mdpcli.engine.formulas.parser import Node
from mdpcli.errors import InputError, Mistake
from mdpcli.problems.problem import Problem
from mdpcli.statistics.moment_formulas import MomentFormulas, moment_series
from mdpcli.statistics.moments import Sample, Undefined, moment_value

# Each moment is a column of a sweep, beside these.
_RESERVED_NAMES = frozenset(
    {"status", "converged", "error_bound", "iterations", "states", "warnings", "error", "folder"}
)


class RequestedMoments:
    """The formulas under `simulate.moments`. Making this raises if any is written wrongly."""

    def __init__(self, problem: Problem, texts: Mapping[str, str]) -> None:
        # Each has a reader of its own, so that one which is undefined does not affect the others.
        self._formulas: dict[str, tuple[Node, MomentFormulas]] = {}
        mistakes = []
        for name, text in texts.items():
            reader = MomentFormulas(moment_series(problem))
            try:
                if name in _RESERVED_NAMES:
                    raise ValueError("results use this name already; choose another")
                self._formulas[name] = reader.read(text), reader
                if reader.shifts or not reader.moments:
                    raise ValueError(
                        "write a formula of moments, such as mean(wealth), with no lag"
                    )
            except ValueError as error:
                mistakes.append(Mistake(str(error), f"simulate.moments.{name}"))
        if mistakes:
            raise InputError(problem.config.source.locate(mistakes))

    def values_in(self, population: Sample) -> tuple[dict[str, float | None], list[str]]:
        """Return each moment's value, or None if it is undefined, and a warning for each None."""
        values: dict[str, float | None] = {}
        warnings = []
        for name, (formula, reader) in self._formulas.items():
            try:
                values[name] = _value_of(formula, reader, population)
            except Undefined as error:
                values[name] = None
                warnings.append(f"the moment `{name}` is undefined: {error}")
        return values, warnings


def _value_of(formula: Node, reader: MomentFormulas, population: Sample) -> float:
    statistics: dict[str, float] = {}
    for name, statistic in reader.moments.items():  # one that is inside another comes first
        statistics[name] = moment_value(statistic, population, statistics)
    (value,) = evaluate([formula], statistics)
    if not math.isfinite(value):
        raise Undefined("it is NaN or infinite")
    return float(value)
