"""One date of a transition: the agents' policy, found backward, and their mass, carried forward.

A *mass* is an array with the share of the population in each state. A *cross-section* has a row for
each state-action pair that the policy takes, and *weights* are the shares of the population in
those rows. A *lottery* holds the probabilities of moving to each post-decision state, which is the
state after the action and before the next shocks. An agent who exits is replaced by an *entrant*,
drawn from `simulate.initial`.
"""

from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.problems.initial_state import start_of
from mdpcli.problems.problem import Problem
from mdpcli.problems.series import smooth_series
from mdpcli.statistics.moment_formulas import Moment
from mdpcli.statistics.moments import Sample
from mdpcli.statistics.population import CrossSection


class Outlook(NamedTuple):
    """What an agent in each state can expect from some date on. Arrays have the shape (state,)."""

    value: Array
    lifetime: Array | None  # the expected number of periods; None if no moment needs it


class Needs(NamedTuple):
    """What each date must keep, so that some moments can be computed later."""

    series: frozenset[str]
    moment_kinds: frozenset[str]

    @classmethod
    def of(cls, moments: Collection[Moment]) -> "Needs":
        series = frozenset(name for moment in moments for name in moment.series)
        return cls(series, frozenset(moment.kind for moment in moments))

    def with_series(self, series: Iterable[str]) -> "Needs":
        return self._replace(series=self.series.union(series))


class Date:
    """The agents' best policy at one date, given the outlook from the next date on.

    It keeps only what the forward pass needs, because all the dates are in memory at once. Its
    shocks are those that lead on to the next date.
    """

    def __init__(self, problem: Problem, next_outlook: Outlook, needs: Needs) -> None:
        self.space = problem.space
        self.smooth_series = smooth_series(problem) if "quantile" in needs.moment_kinds else ()
        self._may_end = problem.operator.may_end

        bellman = problem.equation.T
        value, policy = bellman.greedy(bellman.continuation(next_outlook.value))
        self._shocks = bellman.shocks
        if bellman is problem.operator:
            self._lottery = policy.lottery
        else:
            # The equation's lottery may have discounts folded in. Agents move by the plain one.
            self._lottery = problem.operator.policy_operator(policy.choice).lottery

        lifetime = None
        if next_outlook.lifetime is not None:
            lifetime = 1 + self._expect_among_survivors(next_outlook.lifetime)
        self._outlook: Outlook | None = Outlook(value, lifetime)

        # The solver maximises, so it holds the negative of a cost.
        reported_value = value if problem.primitives.sign > 0 else -value
        self.section = CrossSection(problem, 0, None, policy.choice, lambda: reported_value)
        self._lottery_by_row = self._lottery
        is_randomised = policy.choice.ndim > 1
        if is_randomised and "autocorr" in needs.moment_kinds:
            self._lottery_by_row = problem.operator.lottery(*self.section.pairs)
        self.section.keep_only(needs.series)

        self.entrant_moments = {"lifetime": np.inf}
        if self._may_end or "entrant_value" in needs.moment_kinds:
            self._entrants = start_of(problem, problem.config.simulate)
            self.entrant_moments["entrant_value"] = self._expect_for_entrant(reported_value)
            if lifetime is not None:
                self.entrant_moments["lifetime"] = self._expect_for_entrant(lifetime)

    def take_outlook(self) -> Outlook:
        """Return the outlook from this date on, and forget it to save memory. Call this once."""
        outlook = self._outlook
        assert outlook is not None
        self._outlook = None
        return outlook

    def forward(self, mass: Array) -> Array:
        """Return the next date's mass, in which entrants have replaced those who exit."""
        next_mass = self._push(self._lottery, mass)
        if self._may_end:
            exits = max(0.0, mass.sum() - next_mass.sum())
            next_mass[self._entrants.states] += exits * self._entrants.mass
        return next_mass

    def forward_rows(self, weights: Array, section: CrossSection) -> Array:
        """Return the next date's mass of the survivors among some weights on a section's rows."""
        if section.moves is not None:  # its rows are split by noise, which has moves of its own
            return self._push(section.moves, weights)
        return self._push(self._lottery_by_row, weights)

    def expect(self, next_values: Array) -> Array:
        """Return, for each state, the expectation of an array over the next date's states.

        An agent who exits gets the value of an entrant, so this is the transpose of `forward`.
        """
        if not self._may_end:
            return self._expect_among_survivors(next_values)
        for_entrant = self._expect_for_entrant(next_values)
        return for_entrant + self._expect_among_survivors(next_values - for_entrant)

    def _expect_among_survivors(self, next_values: Array) -> Array:
        """Return each state's expectation of next date's values, where an exit counts as zero."""
        return self._lottery.expect(self._shocks.expect(next_values))

    def _expect_for_entrant(self, values: Array) -> float:
        return float(values[self._entrants.states] @ self._entrants.mass)

    def _push(self, lottery: Lottery, mass: Array) -> Array:
        """Move a mass through a lottery, then the Markov shocks, and then the IID shocks."""
        shocks = self._shocks
        after_decisions = lottery.push(mass, shocks.post_states)
        return shocks.spread_over_draws(shocks.push(after_decisions))


class DatedSample(Sample):
    """The population at one date, as a sample for moments."""

    def __init__(self, date: Date, mass: Array, section: CrossSection | None = None) -> None:
        """The rows are those of the date's own cross-section, unless another is given."""
        self.date = date
        self.mass = mass
        self.section = section or date.section
        self.weights = self.section.weights(mass)
        self.noisy_series = self.section.noisy_series
        self.next_sample: DatedSample | None = None
        self._split_by: Collection[str] = ()  # the series whose outcomes the rows tell apart

    @property
    def smooth_series(self) -> Collection[str]:
        return self.date.smooth_series

    def column(self, name: str) -> Array:
        """Return the value of a series in each row."""
        return self.section.column(name)

    def over_noise(self, names: Collection[str], with_moves: bool) -> "DatedSample":
        """Return the sample with each row split by the outcomes of some series that use noise."""
        split = DatedSample(self.date, self.mass, self.section.over_noise(names, with_moves))
        split.next_sample = self.next_sample
        split._split_by = names
        return split

    def carried(self, weights: Array) -> tuple["DatedSample", Array]:
        """Return the next date's sample, and where in it some weights on these rows end up."""
        if self.next_sample is None:
            next_sample = self  # the last date stands for those after it
        elif self._split_by:
            next_sample = self.next_sample.over_noise(self._split_by, with_moves=False)
        else:
            next_sample = self.next_sample
        next_mass = self.date.forward_rows(weights, self.section)
        return next_sample, next_sample.section.weights(next_mass)

    def of_entrants(self, name: str) -> float:
        """Return the `lifetime` or the `entrant_value` of those who enter at this date."""
        return self.date.entrant_moments[name]


def require_same_states(problem: Problem, other: Problem) -> None:
    """Raise unless two models have the same grids, and shocks with the same numbers of points."""
    if problem.space is other.space:
        return
    for axis, other_axis in zip(problem.space.axes, other.space.axes, strict=True):
        if axis.is_shock:
            is_same = len(axis.values) == len(other_axis.values)
        else:
            is_same = np.array_equal(axis.values, other_axis.values)
        if not is_same:
            message = f"the grid of {axis.name} cannot move along a transition; hold it fixed"
            raise InputError(message, "equilibrium.transition")
