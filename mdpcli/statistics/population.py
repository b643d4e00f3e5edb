"""The exact distribution as a sample for moments: a row for each pair that is taken."""

from collections.abc import Callable, Iterable
from functools import cached_property, partial

import numpy as np

from mdpcli.engine.operators.policy import pairs_taken
from mdpcli.engine.runtime import Array
from mdpcli.problems.problem import Problem
from mdpcli.problems.series import series_at
from mdpcli.problems.stored_values import view_of
from mdpcli.results.solution import Solution
from mdpcli.statistics.distribution import Distribution


class CrossSection:
    """One date's rows, for the choice at some states or at all. `value` gives that at all."""

    def __init__(
        self,
        problem: Problem,
        date: int,
        states: Array | None,
        choice: Array,
        value: Callable[[], Array],
    ) -> None:
        self._rows: Array | slice = slice(None) if states is None else states
        self._shares: Array | None = None
        self.pairs = np.arange(problem.space.size) if states is None else states, choice
        if choice.ndim > 1:
            self._rows, actions, self._shares = pairs_taken(*self.pairs, np.ones(len(choice)))
            self.pairs = self._rows, actions
        self._source: tuple[Problem, int, Callable[[], Array]] | None = problem, date, value
        self._columns: dict[str, Array] = {}

    def column(self, name: str) -> Array:
        if name not in self._columns:
            assert self._source
            problem, date, value = self._source
            if name in problem.space.names:
                self._columns[name] = problem.space.values_along(name)[self._rows]
            elif name == "value":
                self._columns[name] = value()[self._rows]
            elif name == "t" and problem.config.model.horizon:
                self._columns[name] = np.full(len(self.pairs[0]), date)
            else:
                self._columns |= series_at(problem, *self.pairs, date) | self._columns
        return self._columns[name]

    def keep_only(self, names: Iterable[str]) -> None:
        """Lets go of the model, which may be large."""
        self._columns, self._source = {name: self.column(name) for name in names}, None
        del self.pairs

    def weights(self, mass: Array) -> Array:
        return mass[self._rows] if self._shares is None else mass[self._rows] * self._shares

    def by_state(self, by_row: Array) -> Array:
        """The transpose of `weights`, where there are rows for all states."""
        return by_row if self._shares is None else np.bincount(self._rows, by_row * self._shares)  # type: ignore[arg-type]


class Population:
    """Stationary, or over all the dates of a horizon."""

    def __init__(self, solution: Solution, distribution: Distribution) -> None:
        self._solution, self._distribution, self._problem = solution, distribution, solution.problem
        self._sections, weights = list[CrossSection](), []
        for date, (states, mass) in enumerate(distribution.occupied()):
            choice, value = solution.choice_at(date, states), partial(self._value, date)
            self._sections.append(CrossSection(self._problem, date, states, choice, value))
            everywhere = np.bincount(states, mass, self._problem.space.size)
            weights.append(self._sections[-1].weights(everywhere))
        self.weights = np.concatenate(weights)

    def _value(self, date: int) -> Array:
        return self._problem.space.flatten(
            view_of(self._problem, self._solution.arrays, date).value
        )

    def column(self, name: str) -> Array:
        return np.concatenate([section.column(name) for section in self._sections])

    @cached_property
    def _cuts(self) -> Array:
        return np.cumsum([len(section.pairs[0]) for section in self._sections[:-1]], dtype=int)

    def carried(self, weights: Array) -> tuple["Population", Array]:
        problem, shocks, sections = self._problem, self._problem.space.shocks, self._sections
        is_dated = bool(problem.config.model.horizon)
        parts = [np.zeros(len(sections[0].pairs[0]))] * is_dated
        for date, (now, later, own) in enumerate(
            zip(sections, sections[is_dated:], np.split(weights, self._cuts), strict=False)
        ):
            moved = problem.operator.at_date(date).push(*now.pairs, own)
            parts.append(later.weights(shocks.over_draws(shocks.push(moved))))
        return self, np.concatenate(parts)

    def of_entrants(self, name: str) -> float:
        if name == "lifetime":
            return self._distribution.lifetime
        start = self._distribution.start
        return float((self._value(0)[start.states] * start.mass).sum())
