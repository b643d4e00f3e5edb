"""The agents along a path: one pass back for their policies, and one forward for where they are."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.problems.initial_state import start_of
from mdpcli.problems.problem import Problem
from mdpcli.statistics.moments import Sample
from mdpcli.statistics.population import CrossSection


class Ahead(NamedTuple):
    """By state, from some date on."""

    value: Array
    lifetime: Array | None  # where it is wanted


class Wanted(NamedTuple):
    series: Collection[str]
    kinds: Collection[str]  # of moments


class Date:
    """All that the forward pass needs of one date. Its shocks lead on to the next."""

    def __init__(self, problem: Problem, later: Ahead, wanted: Wanted) -> None:
        T, operator, self.space = problem.equation.T, problem.operator, problem.space
        value, T_sigma = T.greedy(T.continuation(later.value))
        moves = T_sigma if T is operator else operator.policy_operator(T_sigma.choice)
        self._shocks, self._lottery, self._may_end = T.shocks, moves.lottery, operator.may_end
        lifetime = None if later.lifetime is None else 1 + self._staying(later.lifetime)
        self.ahead = [Ahead(value, lifetime)]  # for the date before to take away
        shown = value if problem.primitives.sign > 0 else -value
        self.section = CrossSection(problem, 0, None, T_sigma.choice, lambda: shown)
        self._by_row = self._lottery
        if "autocorr" in wanted.kinds and T_sigma.choice.ndim > 1:
            self._by_row = operator.lottery(*self.section.pairs)
        self.section.keep_only(wanted.series)
        self.of_entrants = {"lifetime": np.inf}
        if self._may_end or "entrant_value" in wanted.kinds:
            self._start = start = start_of(problem, problem.config.simulate)
            self.of_entrants["entrant_value"] = float(shown[start.states] @ start.mass)
            if lifetime is not None:
                self.of_entrants["lifetime"] = float(lifetime[start.states] @ start.mass)

    def _staying(self, later: Array) -> Array:
        return self._lottery.expect(self._shocks.expect(later))

    def _pushed(self, lottery: Lottery, mass: Array) -> Array:
        shocks = self._shocks
        return shocks.over_draws(shocks.push(lottery.push(mass, shocks.post_states)))

    def carried(self, weights: Array) -> Array:
        """From weights on the section's rows, those on the next date's states."""
        return self._pushed(self._by_row, weights)

    def forward(self, mass: Array) -> Array:
        """Each who ends is replaced by an entrant."""
        later = self._pushed(self._lottery, mass)
        if self._may_end:
            later[self._start.states] += max(0.0, mass.sum() - later.sum()) * self._start.mass
        return later

    def expect(self, later: Array) -> Array:
        """The transpose of `forward`."""
        if not self._may_end:
            return self._staying(later)
        entrant = later[self._start.states] @ self._start.mass
        return np.asarray(entrant + self._staying(later - entrant))


class DatedSample(Sample):
    """The population at one date, for moments."""

    def __init__(self, date: Date, mass: Array) -> None:
        self.date, self.mass, self.weights = date, mass, date.section.weights(mass)
        self.later: DatedSample | None = None  # the last date stands for those after it

    def column(self, name: str) -> Array:
        return self.date.section.column(name)

    def carried(self, weights: Array) -> tuple["DatedSample", Array]:
        later = self.later or self
        return later, later.date.section.weights(self.date.carried(weights))

    def of_entrants(self, name: str) -> float:
        return self.date.of_entrants[name]


def require_same_states(problem: Problem, other: Problem) -> None:
    if problem.space is other.space:
        return
    pairs = zip(problem.space.axes, other.space.axes, strict=True)
    for axis, old in pairs:
        if len(axis.values) != len(old.values) or not (
            axis.is_shock or np.array_equal(axis.values, old.values)
        ):
            message = f"the grid of {axis.name} cannot move along a transition; hold it fixed"
            raise InputError(message, "equilibrium.transition")
