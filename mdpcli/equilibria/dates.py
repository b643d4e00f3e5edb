"""One date of a transition: the agents' policy, found backward, and their mass, carried forward.

- A *mass* is an array with the share of the population in each state.
- A *cross-section*, or *section*, has a row for each state-action pair that the policy takes.
  *Weights* are the shares of the population in those rows.
- A *series* is a quantity with a value in each row, and a *moment* is a statistic of some series.
- A *noise* is a random draw that is made after the action, and is no part of the state.
- A *lottery* holds the probabilities of moving to each post-decision state, which is the state
  after the action and before the next shocks.
- An agent who exits is replaced by an *entrant*, drawn from `simulate.initial`.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.operators.derived import policy_operator_of
from mdpcli.engine.operators.policy import PolicyKind
from mdpcli.engine.operators.shortcuts import euler_equation_of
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
    marginal_value: Array | None = None  # the derivative of the value, if the algorithm is `egm`


class Needs(NamedTuple):
    """What each date must keep, so that some moments can be computed later."""

    series: frozenset[str]
    moment_kinds: frozenset[str]  # such as "mean" and "quantile"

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
        # The series that stand for a continuum, whose quantiles move continuously.
        self.smooth_series = smooth_series(problem) if "quantile" in needs.moment_kinds else {}
        self._may_end = problem.operator.may_end  # whether any agent can exit

        bellman = problem.equation.T
        continuation_value = bellman.continuation(next_outlook.value)
        marginal_value = None
        if next_outlook.marginal_value is None:
            value, policy = bellman.greedy(continuation_value)
        else:
            equation = euler_equation_of(bellman)
            saving, marginal_value = equation.step(next_outlook.marginal_value)
            policy = equation.policy(saving)
            value = policy.value(continuation_value)
        self._shocks = bellman.shocks
        if bellman is problem.operator:
            self._lottery = policy.lottery
        else:
            # The probabilities in `bellman` may have been multiplied by discount factors. Agents
            # move by the true probabilities, which `problem.operator` holds.
            self._lottery = policy_operator_of(problem.operator, policy.choice, policy.kind).lottery

        lifetime = None
        if next_outlook.lifetime is not None:
            lifetime = 1 + self._expect_among_survivors(next_outlook.lifetime)
        self._outlook: Outlook | None = Outlook(value, lifetime, marginal_value)

        # The solver maximises, so in a model of costs (sign -1) it holds their negatives.
        reported_value = value if problem.primitives.sign > 0 else -value
        # `states=None` gives the section rows for every state.
        self.section = CrossSection(
            problem, date=0, states=None, choice=policy.choice, value=lambda: reported_value
        )
        # An autocorrelation follows each row to the next date. A randomised policy has several
        # rows for each state, and so needs a lottery for each row.
        self._lottery_by_row = self._lottery
        is_randomised = policy.kind is PolicyKind.PROBABILITIES
        if is_randomised and "autocorr" in needs.moment_kinds:
            self._lottery_by_row = problem.operator.lottery(*self.section.pairs)
        self.section.keep_only(needs.series)

        self.entrant_moments = {"lifetime": np.inf}  # replaced below if lifetimes are tracked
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
        """Move weights on a section's rows to the next date, and return the survivors' mass."""
        # A section that is split by the outcomes of a noise has its own lottery, `moves`.
        if section.moves is not None:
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
        after_markov_shocks = shocks.push(after_decisions)
        return shocks.spread_over_draws(after_markov_shocks)


class DatedSample(Sample):
    """The population at one date, as a sample for moments."""

    def __init__(
        self,
        date: Date,
        mass: Array,
        section: CrossSection | None = None,
        split_by: Collection[str] = (),
    ) -> None:
        """The rows are those of the date's own cross-section, unless another `section` is given.

        `split_by` names the series by whose random outcomes the rows of that section were split.
        """
        self.date = date
        self.mass = mass
        self.section = section or date.section
        self.weights = self.section.weights(mass)
        self.noisy_series = self.section.noisy_series  # the series that depend on a noise
        self.conditional_series = self.section.conditional_series
        self.next_sample: DatedSample | None = None  # None at the last date
        self._split_by = split_by

    @property
    def smooth_series(self) -> Mapping[str, Array | None]:
        return self.date.smooth_series

    def column(self, name: str) -> Array:
        """Return the value of a series in each row."""
        return self.section.column(name)

    def over_noise(self, names: Collection[str], with_moves: bool) -> "DatedSample":
        """Return the sample with each row split by the outcomes of some series that use noise.

        `push_forward` works on the result only if `with_moves` is true.
        """
        section = self.section.over_noise(names, with_moves)
        split = DatedSample(self.date, self.mass, section, split_by=names)
        split.next_sample = self.next_sample
        return split

    def push_forward(self, weights: Array) -> tuple["DatedSample", Array]:
        """Move weights forward a date. Returns the next sample, and the weights on its rows."""
        if self.next_sample is None:
            next_sample = self  # the last date stands for those after it
        elif self._split_by:
            next_sample = self.next_sample.over_noise(self._split_by, with_moves=False)
        else:
            next_sample = self.next_sample
        next_mass = self.date.forward_rows(weights, self.section)
        return next_sample, next_sample.section.weights(next_mass)

    def entrant_statistic(self, name: str) -> float:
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
