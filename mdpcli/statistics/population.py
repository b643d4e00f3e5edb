"""The model's exact distribution, as a weighted sample whose moments can be taken.

The sample has a row for each state-action pair that is taken, and a column for each *series*: a
state variable, a shock, an action, the reward, the value, or something that the model defines.

*Noise* is drawn after the decision, so a series that uses it is random even at a given pair. Its
column holds its mean. Where a moment needs more, each row is split into one for each outcome.

*Mass* is probability. A *flat* state is one integer that numbers a combination of the shocks and
the state variables. A *post-decision state* is where a decision leads, before the shocks change.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from copy import copy
from functools import partial

import numpy as np

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.operators.policy import PolicyKind, pairs_taken
from mdpcli.engine.runtime import Array
from mdpcli.modelling.primitives import Pairs
from mdpcli.problems.problem import Problem
from mdpcli.problems.series import rewards_at, smooth_series
from mdpcli.problems.stored_values import view_of
from mdpcli.results.solution import Solution
from mdpcli.statistics.distribution import Distribution
from mdpcli.statistics.moment_formulas import name_before, series_inside_before
from mdpcli.statistics.moments import Sample

# The most rows that splitting by noise may make, over all dates: about a gigabyte of columns.
MAX_OUTCOMES = 2e7


def value_at(solution: Solution, date: int) -> Array:
    """Return the value function at one date, at every flat state."""
    view = view_of(solution.problem, solution.arrays, date)
    return solution.problem.space.flatten(view.value)


def smooth_series_and_before(problem: Problem) -> dict[str, Array | None]:
    """Return the series that approximate a continuum, and `before` of each, with any grids."""
    grids = smooth_series(problem)
    return grids | {name_before(name): grid for name, grid in grids.items()}


class Baseline:
    """The series under the solution that `before` refers to, at every state."""

    def __init__(self, solution: Solution) -> None:
        self._solution = solution
        self._known: dict[tuple[str, int], Array] = {}

    def at_every_state(self, name: str, date: int) -> Array:
        """Return a series that has one value at each state, shaped (states,)."""
        if (name, date) not in self._known:
            solution = self._solution
            states = np.arange(solution.problem.space.size)
            choice = solution.choice_at(date, states)
            find_value = partial(value_at, solution, date)
            section = CrossSection(solution.problem, date, states, choice, find_value)
            # Under taste shocks a state has several rows, which agree on such a series.
            _, first_rows = np.unique(section.pairs.states, return_index=True)
            self._known[name, date] = section.column(name)[first_rows]
        return self._known[name, date]


class CrossSection:
    """The rows of one date.

    It does not store a distribution. Given any mass on states, `weights` gives each row's weight.
    """

    def __init__(
        self,
        problem: Problem,
        date: int,
        states: Array | None,
        choice: Array,
        value: Callable[[], Array],
        baseline: Baseline | None = None,
    ) -> None:
        """`choice` is the policy at `states`, or at every state if that is None.

        Under taste shocks `choice` is a mixed policy, shaped (states, options), and a state has
        a row for each action that it may take. `value` finds the value at every flat state, and is
        called only if a moment uses the series `value`. Without a `baseline`, `before(x)` is x.
        """
        # `keep_only` sets the next two attributes to None.
        self._problem: Problem | None = problem
        self._find_value: Callable[[], Array] | None = value
        self._date = date
        self._noise = problem.primitives.noise
        self._baseline = baseline
        conditional = problem.primitives.conditional_series
        self.conditional_series = {*conditional, *map(name_before, conditional)}
        self._columns: dict[str, Array] = {}
        listed_states = np.arange(problem.space.size) if states is None else states
        # An index that picks each row's state out of an array over all the states.
        self._states: Array | slice
        # The probability of each row given its state. It is None if each state has a single row.
        self._probabilities: Array | None
        kind = problem.operator.policy_kind
        if kind is PolicyKind.PROBABILITIES:
            # With a mass of 1 on each state, a pair's mass is its probability given the state.
            unit_mass = np.ones(len(choice))
            row_states, actions, self._probabilities = pairs_taken(
                listed_states, choice, kind, unit_mass
            )
            self._states = row_states
            self.pairs = Pairs(row_states, actions)
        else:
            self._probabilities = None
            self._states = slice(None) if states is None else states  # a slice spares copying
            self.pairs = Pairs(listed_states, choice)
        self.size = len(self.pairs.states)

        # Set by `over_noise`: the section that was split, and for each row here, its row there.
        self._parent: tuple[CrossSection, Array] | None = None
        # Set by `over_noise` if `with_moves`: the probability of each post-decision state given
        # each row, as a sparse matrix.
        self.moves: Lottery | None = None

    @property
    def noisy_series(self) -> Collection[str]:
        """The series whose `column` is only their mean over the noise."""
        return () if self._noise is None else self._noise.series.keys()

    @property
    def rows_are_the_states(self) -> bool:
        """Whether there is one row for each flat state, in order."""
        return isinstance(self._states, slice)

    def column(self, name: str) -> Array:
        """Return a series, shaped (rows,)."""
        if name not in self._columns:
            self._compute_column(name)
        return self._columns[name]

    def _compute_column(self, name: str) -> None:
        """Store the column `name` in `_columns`, perhaps with other columns."""
        if self._parent is not None:
            parent, rows = self._parent
            self._columns[name] = parent.column(name)[rows]
            return
        problem = self._problem
        assert problem is not None and self._find_value is not None, "see `keep_only`"
        inner_name = series_inside_before(name)
        if inner_name and self._baseline:
            by_state = self._baseline.at_every_state(inner_name, self._date)
            self._columns[name] = by_state[self._states]
        elif inner_name:
            self._columns[name] = self.column(inner_name)
        elif name in problem.space.names:
            self._columns[name] = problem.space.values_along(name)[self._states]
        elif name == "value":
            self._columns[name] = self._find_value()[self._states]
        elif name == "t" and problem.config.model.horizon:
            self._columns[name] = np.full(self.size, self._date)
        elif name == "reward":
            self._columns[name] = rewards_at(problem, self.pairs, self._date)
        else:
            # The other series are computed all at once. Columns that exist already are kept.
            indices = problem.space.indices(self.pairs.states)
            series = problem.primitives.series_at(indices, self.pairs.actions, self._date)
            for other_name, values in series.items():
                self._columns.setdefault(other_name, np.broadcast_to(values, self.size))

    def keep_only(self, names: Iterable[str]) -> None:
        """Compute these columns, and release the other columns and the model, to save memory."""
        if self._noise is not None:
            # A noisy series of words has no mean, so it has no column until `over_noise`.
            noisy_labels = {name for name, labels in self._noise.series.items() if labels}
            names = [name for name in names if name not in noisy_labels]
        self._columns = {name: self.column(name) for name in names}
        self._problem = None
        self._find_value = None
        if self._noise is None:
            del self.pairs  # with noise, `over_noise` still needs them

    def share_columns(self, other: "CrossSection") -> None:
        """Save memory by using another section's array for each column that is the same there."""
        for name, column in self._columns.items():
            if name in other._columns and np.array_equal(column, other._columns[name]):
                self._columns[name] = other._columns[name]

    def over_noise(
        self, names: Collection[str], with_moves: bool, max_outcomes: float = MAX_OUTCOMES
    ) -> "CrossSection":
        """Return the section with each row split by the joint outcomes of some `noisy_series`.

        If `with_moves`, outcomes that lead to different next states get different rows, and the
        result has `moves`. Raise `TooLarge` rather than list more than `max_outcomes` outcomes.
        """
        assert self._noise is not None
        outcomes = self._noise.outcomes(names, self.pairs, self._date, with_moves, max_outcomes)
        rows = outcomes.pairs  # for each new row, the row of this section that it comes from
        split = copy(self)
        split._parent = self, rows
        split._noise = None
        split._columns = dict(outcomes.columns)
        split._states = self.pairs.states[rows]
        split._probabilities = outcomes.probabilities
        if self._probabilities is not None:
            split._probabilities = outcomes.probabilities * self._probabilities[rows]
        split.pairs = Pairs(split._states, self.pairs.actions[rows])
        split.size = len(rows)
        split.moves = outcomes.moves
        return split

    def weights(self, mass: Array) -> Array:
        """Return the weight of each row, given the mass on every flat state."""
        if self._probabilities is None:
            return mass[self._states]
        return np.asarray(mass[self._states] * self._probabilities)

    def by_state(self, by_row: Array) -> Array:
        """Return the mean over each state's rows. The section must have rows for every state."""
        if self._probabilities is None:
            return by_row
        assert not isinstance(self._states, slice)
        return np.bincount(self._states, weights=by_row * self._probabilities)


class Population(Sample):
    """The stationary population, or the population over all the dates of a horizon."""

    def __init__(
        self, solution: Solution, distribution: Distribution, baseline: Baseline | None = None
    ) -> None:
        self._solution = solution
        self._distribution = distribution
        self._problem = solution.problem
        sections = []
        for date, (states, _) in enumerate(distribution.occupied()):
            choice = solution.choice_at(date, states)
            find_value = partial(value_at, solution, date)
            sections.append(CrossSection(self._problem, date, states, choice, find_value, baseline))
        self._use_sections(sections)

    def _use_sections(self, sections: list[CrossSection]) -> None:
        """Make the rows those of these sections, one for each date, laid end to end."""
        self._sections = sections
        self.noisy_series = sections[0].noisy_series
        self.conditional_series = sections[0].conditional_series
        weights = []
        for date, (states, mass) in enumerate(self._distribution.occupied()):
            mass_by_state = np.zeros(self._problem.space.size)
            mass_by_state[states] = mass * self._distribution.date_weights[date]
            weights.append(sections[date].weights(mass_by_state))
        self.weights = np.concatenate(weights)

    @property
    def smooth_series(self) -> Mapping[str, Array | None]:
        """The series that approximate a continuous quantity, each with its grid if it has one."""
        return smooth_series_and_before(self._problem)

    def column(self, name: str) -> Array:
        return np.concatenate([section.column(name) for section in self._sections])

    def over_noise(self, names: Collection[str], with_moves: bool) -> "Population":
        max_outcomes = MAX_OUTCOMES / len(self._sections)
        split = copy(self)
        split._use_sections(
            [section.over_noise(names, with_moves, max_outcomes) for section in self._sections]
        )
        return split

    def push_forward(self, weights: Array) -> tuple["Population", Array]:
        """Move weights on the rows forward by one period.

        Return the sample that they arrive in, and the weight on each of its rows. That is this
        same sample, since it is stationary or else holds every date.
        """
        sections = self._sections
        if not self._problem.config.model.horizon:
            (section,) = sections
            next_mass = self._push(date=0, weights=weights)
            return self, section.weights(next_mass)
        ends = np.cumsum([section.size for section in sections])
        weights_by_date = np.split(weights, ends[:-1])
        # Nobody arrives at date 0, and those at the last date arrive nowhere.
        arriving = [np.zeros(sections[0].size)]
        for date in range(len(sections) - 1):
            next_mass = self._push(date, weights_by_date[date])
            arriving.append(sections[date + 1].weights(next_mass))
        return self, np.concatenate(arriving)

    def _push(self, date: int, weights: Array) -> Array:
        """Return the mass on next period's flat states, given weights on one date's rows."""
        shocks = self._problem.space.shocks
        section = self._sections[date]
        # `after_decision` is the mass on each post-decision state.
        if section.moves is None:
            after_decision = self._problem.operator.at_date(date).push(*section.pairs, weights)
        else:
            after_decision = section.moves.push(weights, shocks.post_states)
        after_markov_shocks = shocks.push(after_decision)
        return shocks.spread_over_draws(after_markov_shocks)  # the draws are of the IID shocks

    def entrant_statistic(self, name: str) -> float:
        """Return a new agent's expected `lifetime`, or its expected value, `entrant_value`."""
        if name == "lifetime":
            return self._distribution.lifetime
        assert name == "entrant_value"
        start = self._distribution.start
        start_values = value_at(self._solution, date=0)[start.states]
        return float((start_values * start.mass).sum())
