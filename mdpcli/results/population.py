"""The exact distribution as a sample for moments: a row for each pair that is taken."""

from collections.abc import Callable, Iterable
from functools import cached_property, partial

import numpy as np

from mdpcli.engine.operators.policy import pairs_taken
from mdpcli.engine.runtime import Array
from mdpcli.problems.problem import Problem
from mdpcli.results.contents import view_of
from mdpcli.results.distribution import Distribution
from mdpcli.results.solution import Solution


class CrossSection:
    """One date's rows, for the choice at some states. `value` gives that at every state."""

    def __init__(
        self, problem: Problem, date: int, states: Array, choice: Array, value: Callable[[], Array]
    ) -> None:
        self.states, self.actions, self.shares = pairs_taken(states, choice, np.ones(len(states)))
        self._source: tuple[Problem, int, Callable[[], Array]] | None = problem, date, value
        self._columns: dict[str, Array] = {}

    def column(self, name: str) -> Array:
        if name not in self._columns:
            assert self._source
            problem, date, value = self._source
            if name in problem.space.names:
                self._columns[name] = problem.space.values_along(name)[self.states]
            elif name == "value":
                self._columns[name] = value()[self.states]
            elif name == "t" and problem.config.model.horizon:
                self._columns[name] = np.full(len(self.states), date)
            else:
                self._columns |= problem.series_at(self.states, self.actions, date)
        return self._columns[name]

    def keep_only(self, names: Iterable[str]) -> None:
        """Lets go of the model, which may be large."""
        self._columns, self._source = {name: self.column(name) for name in names}, None

    def weights(self, mass: Array) -> Array:
        return np.asarray(mass[self.states] * self.shares)


class Population:
    """Stationary, or over all the dates of a horizon."""

    def __init__(self, solution: Solution, distribution: Distribution) -> None:
        self._solution, self._distribution, self._problem = solution, distribution, solution.problem
        self._sections, weights = list[CrossSection](), []
        for date, (states, mass) in enumerate(distribution.occupied()):
            choice, value = solution.choice_at(date, states), partial(self._value, date)
            self._sections.append(CrossSection(self._problem, date, states, choice, value))
            weights.append(pairs_taken(states, choice, mass)[2])
        self.weights = np.concatenate(weights)

    def _value(self, date: int) -> Array:
        return self._problem.space.flatten(
            view_of(self._problem, self._solution.arrays, date).value
        )

    def column(self, name: str) -> Array:
        return np.concatenate([section.column(name) for section in self._sections])

    @cached_property
    def _cuts(self) -> Array:
        return np.cumsum([len(section.states) for section in self._sections[:-1]], dtype=int)

    def carried(self, weights: Array) -> tuple["Population", Array]:
        problem, shocks, sections = self._problem, self._problem.space.shocks, self._sections
        is_dated = bool(problem.config.model.horizon)
        parts = [np.zeros(len(sections[0].states))] * is_dated
        for date, (now, later, own) in enumerate(
            zip(sections, sections[is_dated:], np.split(weights, self._cuts), strict=False)
        ):
            moved = problem.operator.at_date(date).push(now.states, now.actions, own)
            parts.append(later.weights(shocks.over_draws(shocks.push(moved))))
        return self, np.concatenate(parts)

    def of_entrants(self, name: str) -> float:
        if name == "lifetime":
            return self._distribution.lifetime
        start = self._distribution.start
        return float((self._value(0)[start.states] * start.mass).sum())
