"""The best policy of the agents of one age at one date, and where it takes them.

A model without a horizon has only one age, which is 0.

- A *mass* is an array with the share of the population in each state.
- A *cross-section*, or *section*, has a row for each state-action pair that the policy takes.
  *Weights* are the shares of the population in those rows.
- A *series* is a quantity with a value in each row, and a *moment* is a statistic of some series.
- A *noise* is a random draw that is made after the action, and is no part of the state.
- A *lottery* holds the probabilities of moving to each post-decision state, which is the state
  after the action and before the next shocks.
"""

from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.operators.derived import policy_operator_of
from mdpcli.engine.operators.policy import PolicyKind
from mdpcli.engine.operators.shortcuts import euler_equation_of
from mdpcli.engine.runtime import Array
from mdpcli.errors import StateError
from mdpcli.problems.problem import Problem
from mdpcli.statistics.moment_formulas import Moment
from mdpcli.statistics.population import Baseline, CrossSection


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


def _require_feasible(value: Array) -> None:
    """Raise if a state has no finite value. A greedy step checks that, but `egm`'s does not."""
    is_finite = np.isfinite(value)
    if not is_finite.all():
        message = "no action has a finite reward at @; relax `feasible`, or widen a grid"
        raise StateError(message, "model.feasible", states=[int(is_finite.argmin())])


class Decisions:
    """The best policy at one age and date, given the outlook from the next period on.

    It keeps only what the forward pass needs, because all the dates are in memory at once. Its
    shocks are those that lead on to the next date.
    """

    def __init__(
        self,
        problem: Problem,
        age: int,
        next_outlook: Outlook,
        needs: Needs,
        baseline: Baseline | None,
    ) -> None:
        bellman = problem.equation.T.at_date(age)
        continuation_value = bellman.continuation(next_outlook.value)
        marginal_value = None
        if next_outlook.marginal_value is None:
            value, policy = bellman.greedy(continuation_value)
        else:
            equation = euler_equation_of(bellman)
            saving, marginal_value = equation.step(next_outlook.marginal_value)
            policy = equation.policy(saving)
            value = policy.value(continuation_value)
            _require_feasible(value)
        self._shocks = bellman.shocks
        if problem.equation.T is problem.operator:
            self._lottery = policy.lottery
        else:
            # The probabilities in `bellman` may have been multiplied by discount factors. Agents
            # move by the true probabilities, which `problem.operator` holds.
            operator = problem.operator.at_date(age)
            self._lottery = policy_operator_of(operator, policy.choice, policy.kind).lottery

        lifetime = None
        if next_outlook.lifetime is not None:
            lifetime = 1 + self.expect(next_outlook.lifetime)
        self.outlook = Outlook(value, lifetime, marginal_value)

        # The solver maximises, so in a model of costs (sign -1) it holds their negatives.
        reported_value = value if problem.primitives.sign > 0 else -value
        # `states=None` gives the section rows for every state.
        self.section = CrossSection(
            problem, age, None, policy.choice, value=lambda: reported_value, baseline=baseline
        )
        # An autocorrelation follows each row to the next date. A randomised policy has several
        # rows for each state, and so needs a lottery for each row.
        self._lottery_by_row = self._lottery
        is_randomised = policy.kind is PolicyKind.PROBABILITIES
        if is_randomised and "autocorr" in needs.moment_kinds:
            self._lottery_by_row = problem.operator.at_date(age).lottery(*self.section.pairs)
        self.section.keep_only(needs.series)

    def forward(self, mass: Array) -> Array:
        """Return the mass of the survivors at the next date. Both are shaped (state,)."""
        return self._push(self._lottery, mass)

    def forward_rows(self, weights: Array, section: CrossSection) -> Array:
        """Move weights on a section's rows to the next date, and return the survivors' mass."""
        # A section that is split by the outcomes of a noise has its own lottery, `moves`.
        if section.moves is not None:
            return self._push(section.moves, weights)
        return self._push(self._lottery_by_row, weights)

    def expect(self, next_values: Array) -> Array:
        """Return each state's expectation of next date's values, where an exit counts as zero."""
        return self._lottery.expect(self._shocks.expect(next_values))

    def _push(self, lottery: Lottery, mass: Array) -> Array:
        """Move a mass through a lottery, then the Markov shocks, and then the IID shocks."""
        shocks = self._shocks
        after_decisions = lottery.push(mass, shocks.post_states)
        after_markov_shocks = shocks.push(after_decisions)
        return shocks.spread_over_draws(after_markov_shocks)
