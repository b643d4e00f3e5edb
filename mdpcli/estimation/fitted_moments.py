"""The formulas under `estimate.moments`, and their values.

Each listed *moment* is a formula of *statistics*: `sd(wealth)/mean(wealth)` has two. A statistic
is taken of *series*, which are the model's variables. A moment's *text* is its formula as written.
A parsed formula's `uses` are the names in it, where each statistic counts as one name.
"""

from collections.abc import Callable, Mapping

import numpy as np

from mdpcli.engine.formulas.interpreter import evaluate
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError, Mistake
from mdpcli.problems.problem import Problem
from mdpcli.problems.series import smooth_series
from mdpcli.solving.trials import OutOfReach
from mdpcli.statistics.moment_formulas import OF_ENTRANTS, MomentFormulas, moment_series
from mdpcli.statistics.moments import Sample, Undefined, moment_value


class FittedMoments:
    """The moments that a config asks to fit. Making this raises if any is written wrongly."""

    def __init__(self, problem: Problem) -> None:
        settings = problem.config.estimate
        assert settings and settings.moments
        self.texts = list(settings.moments)
        # Each series' name, with the words that it can be. A numeric series has no words.
        self.series = moment_series(problem)
        # A quantile of these series is taken in the same way in the data as in the model.
        self.smooth_series = smooth_series(problem)
        self._reader = MomentFormulas(self.series)
        self._formulas: dict[str, Node] = {}

        mistakes = []
        for text in self.texts:
            try:
                self._read(text, settings.needs_data)
            except ValueError as error:
                mistakes.append(Mistake(str(error), f"estimate.moments.{text}"))
        if mistakes:
            raise InputError(mistakes)
        # By name. A statistic that is inside another comes before it.
        self.statistics = self._reader.moments

    def _read(self, text: str, is_from_data: bool) -> None:
        formula = self._reader.read(text)
        self._formulas[text] = formula
        is_constant = not formula.uses
        has_lag_or_lead = bool(formula.uses & self._reader.shifts.keys())
        if is_constant or has_lag_or_lead:
            raise ValueError("write a formula of moments, such as mean(wealth), with no lag")
        if not is_from_data:
            return
        names = self.statistics_in(text)
        # `OF_ENTRANTS` names the statistics of a newly entered agent, such as `lifetime`.
        if names.intersection(OF_ENTRANTS):
            raise ValueError("this cannot be taken from data; give the moments' values")
        if not any(self._reader.moments[name].series for name in names):
            raise ValueError("this names no column of the data; write it like mean(wealth)")

    def statistics_in(self, text: str) -> set[str]:
        """Return the names of the statistics that a moment uses, with those inside others."""
        statistics = self._reader.moments
        names = set(self._formulas[text].uses)
        # In reverse order, each statistic comes before any statistic that is inside it.
        for name in reversed(statistics):
            if name in names:
                inner_names = statistics[name].numbers  # all that it uses, apart from series
                names |= inner_names
        return names & statistics.keys()

    def statistic_values(self, sample_for: Callable[[str], Sample]) -> dict[str, float]:
        """Return each statistic's value, in the sample that `sample_for` gives for its name."""
        values: dict[str, float] = {}
        for name, statistic in self.statistics.items():
            try:
                values[name] = moment_value(statistic, sample_for(name), values)
            except Undefined as error:
                raise OutOfReach(f"{name} is undefined: {error}") from None
        return values

    def moment_values(self, statistic_values: Mapping[str, float]) -> Array:
        """Return the moments, of shape (moment,), given the values of their statistics."""
        values = np.array(evaluate(list(self._formulas.values()), statistic_values), float)
        for text, value in zip(self.texts, values, strict=True):
            if not np.isfinite(value):
                raise OutOfReach(f"{text} is NaN or infinite")
        return values
