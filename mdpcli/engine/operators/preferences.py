"""Recursive preferences on any operator: E becomes a certainty equivalent.

Certainty equivalents nest, so one is taken over the shocks and another over where an action leads.
If that is certain, the plain operator's own search runs unchanged.
"""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np

from mdpcli.engine.markov.certainty import CertaintyEquivalent, Mean
from mdpcli.engine.markov.lottery import (
    MIN_ENDING_PROBABILITY,
    Lottery,
    ending_probability,
    starts_of,
)
from mdpcli.engine.operators.bellman import Coarser, Greedy, Operator
from mdpcli.engine.operators.policy import GridPolicyOperator, PolicyOperator
from mdpcli.engine.runtime import EPSILON, Array
from mdpcli.errors import InputError

_LARGEST_EXPONENT = 650.0
_COST_OF_A_STEP = 1e4  # nanoseconds of Python


def require_powers(p: float, logs: float) -> None:
    """Of consumptions or values whose logarithms reach this size."""
    if abs(p) * logs > _LARGEST_EXPONENT:
        raise InputError(
            f"consumption to the power {p:g} is beyond floating point; measure it in units that "
            "bring it nearer to 1, or raise `ies`",
            "model.epstein_zin",
        )


class RiskSensitive(Operator):
    """`v = max r + beta log E exp(theta v') / theta`.

    Under a continuous choice, what is linear between grid points is the certainty equivalent.
    """

    is_linear = False

    def __init__(
        self,
        plain: Operator,
        theta: float,
        interpolates: bool = False,
        min_ending_probability: float = 1.0,
    ) -> None:
        """`min_ending_probability` is the least chance of ending that is not zero."""
        self.theta, self._interpolates, self._least_ending = (
            theta,
            interpolates,
            min_ending_probability,
        )
        self._wrap(plain)

    def _wrap(self, plain: Operator) -> None:
        # Each certainty equivalent rounds as much as a few more sums would.
        outcomes = 3 * plain.outcomes + 2 * plain.shocks.terms + 8
        super().__init__(plain.beta, plain.shocks, plain.actions, outcomes)
        self.plain, self.may_end, self.dead = plain, plain.may_end, plain.dead
        self.discrete, self.per_pair = plain.discrete, plain.per_pair
        self.method = f"{plain.method}, on certainty equivalents"
        self.is_certain = self._interpolates or (plain.outcomes == 1 and not plain.may_end)

    def _on(self, plain: Operator) -> Self:
        other = copy(self)
        other._wrap(plain)
        return other

    # Certainty equivalents are taken of `transform(v)`, which is v itself or its logarithm. The
    # plain operator works in utility.

    def transform(self, value: Array) -> Array:
        return value

    def utility(self, transformed: Array) -> Array:
        return transformed

    def value_of(self, utility: Array) -> Array:
        return utility

    def marginal_utility(self, transformed: Array) -> Array | None:
        """None if it is constant."""
        return None

    def equivalent(self, mean: Mean, h: Array) -> CertaintyEquivalent:
        ending = ending_probability(mean(np.ones(len(h)))) if self.plain.may_end else None
        return CertaintyEquivalent(mean, h, self.theta, ending)

    def extra_rounding(self, scale: float) -> float:
        """The chance of ending is what a row lacks, so it has few digits where it is small. And
        the exponential can give that one outcome nearly all the weight."""
        if not self.plain.may_end:
            return 0.0
        doubt, weight = (
            EPSILON * (self.plain.outcomes + 2),
            np.expm1(min(abs(self.theta) * scale, 700)),
        )
        if self._least_ending < 2 * MIN_ENDING_PROBABILITY:
            return float(np.log1p(2 * MIN_ENDING_PROBABILITY * weight) / abs(self.theta))
        return float(doubt * min(weight, 1 / self._least_ending) / abs(self.theta))

    def continuation(self, value: Array) -> Array:
        if self.shocks.rows == 1:
            return self.transform(value)
        return CertaintyEquivalent(self.shocks.expect, self.transform(value), self.theta).value

    def greedy(self, h: Array, previous: PolicyOperator | None = None) -> Greedy:
        if self.is_certain:
            held = previous.plain if isinstance(previous, _RecursivePolicy) else None
            return self._in_values(self.plain.greedy(self.utility(h), held))
        equivalent = self.equivalent(self.plain.compact_expected_value, h).value
        return self._in_values(self.plain.maximise_compact(self.utility(equivalent)))

    def _in_values(self, step: Greedy) -> Greedy:
        return Greedy(self.value_of(step.value), _RecursivePolicy(self, step.T_sigma))

    def expected_value(self, h: Array) -> Array:
        mean = self.plain.expected_value
        found = mean(h) if self.is_certain else self.equivalent(mean, h).value
        return np.where(mean(np.ones(len(h))) > 0, self._inverse_transform(found), 0.0)

    def _inverse_transform(self, transformed: Array) -> Array:
        return transformed

    def q_factors(self, expected: Array) -> Array:
        return self.plain.q_factors(expected)

    def best_of(self, q_factors: Array) -> Greedy:
        value, T_sigma = self.plain.best_of(q_factors)
        return Greedy(value, _RecursivePolicy(self, T_sigma))

    @property
    def cost(self) -> float:
        return self.plain.cost + 10.0 * self.shocks.states

    def rewards(self, states: Array, actions: Array) -> Array:
        return self.plain.rewards(states, actions)

    def lottery(self, states: Array, actions: Array) -> Lottery:
        return self.plain.lottery(states, actions)

    def policy_operator(self, choice: Array) -> PolicyOperator:
        return _RecursivePolicy(self, self.plain.policy_operator(choice))

    def action_indices(self, T_sigma: PolicyOperator) -> Array:
        return self.plain.action_indices(T_sigma)

    def at_date(self, date: int) -> Operator:
        dated = self.plain.at_date(date)
        return self if dated is self.plain else self._on(dated)

    def coarser(self) -> Coarser | None:
        found = self.plain.coarser()
        return found and found._replace(operator=self._on(found.operator))


class EpsteinZin(RiskSensitive):
    """`v^p = max (1 - beta) c^p + beta (E v'^theta)^(p / theta)`, where the plain reward is
    `c^p / p`, or `log c` if p is 0. A power mean of v is a certainty equivalent of log v."""

    def __init__(self, plain: Operator, p: float, theta: float, interpolates: bool = False) -> None:
        self.p = p
        super().__init__(plain, theta, interpolates)

    def _wrap(self, plain: Operator) -> None:
        super()._wrap(plain)
        self.may_end = True  # as where it can end, a step passes on only part of a constant

    def transform(self, value: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(np.log(value))

    def _inverse_transform(self, transformed: Array) -> Array:
        return np.asarray(np.exp(transformed))

    def utility(self, transformed: Array) -> Array:
        if not self.p:
            return transformed / (1 - self.beta)
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(self.p * transformed) / (self.p * (1 - self.beta)))

    def value_of(self, utility: Array) -> Array:
        with np.errstate(all="ignore"):
            if not self.p:
                return np.asarray(np.exp((1 - self.beta) * utility))
            return np.asarray(np.exp(np.log(self.p * (1 - self.beta) * utility) / self.p))

    def marginal_utility(self, transformed: Array) -> Array | None:
        return np.exp(self.p * transformed) if self.p else None

    def q_factors(self, expected: Array) -> Array:
        transformed = self.transform(np.where(expected, expected, 1))
        utilities = self.plain.q_factors(self.utility(transformed))
        return np.where(utilities > -np.inf, self.value_of(utilities), -np.inf)


class _RecursivePolicy(PolicyOperator):
    dynamics: RiskSensitive

    def __init__(self, operator: RiskSensitive, plain: PolicyOperator) -> None:
        super().__init__(operator, plain.choice)
        self.plain = plain

    @cached_property
    def reward(self) -> Array:
        return self.plain.reward

    @property
    def step_cost(self) -> float:
        return 3 * self.plain.step_cost + _COST_OF_A_STEP

    @cached_property
    def _means(self) -> tuple[Mean, Mean]:
        """Over where the pairs that it takes lead; and over those pairs, at each state."""
        if self.choice.ndim == 1:
            return self.plain.expect, np.asarray
        states, actions = self.choice.nonzero()
        starts = starts_of(np.count_nonzero(self.choice, axis=1))
        mixing = Lottery.of(starts, np.arange(len(states)), self.choice[states, actions])
        return self.dynamics.lottery(states, actions).expect, mixing.expect

    def value(self, h: Array) -> Array:
        T = self.dynamics
        if T.is_certain:
            return T.value_of(self.plain.value(T.utility(h)))
        over_outcomes, over_pairs = self._means
        equivalent = over_pairs(T.utility(T.equivalent(over_outcomes, h).value))
        return T.value_of(self.reward + self.beta * equivalent)

    def follow(self, h: Array, steps: int) -> Array:
        for _ in range(steps):
            h = self.dynamics.continuation(self.value(h))
        return h

    def clip_to_range(self, h: Array) -> Array:
        T = self.dynamics
        if not isinstance(T, EpsteinZin):
            return h
        ends = np.array([self.reward.min(), self.reward.max()]) / (1 - self.beta)
        return np.clip(h, *T.transform(T.value_of(ends)))  # v is a mean of its consumptions

    def tangent(self, h: Array) -> PolicyOperator:
        """By the chain rule, through `value` and then the shocks."""
        T, (over_outcomes, over_pairs) = self.dynamics, self._means
        transformed, equivalent = T.transform(self.value(h)), None
        if not T.is_certain:
            equivalent = T.equivalent(over_outcomes, h)
        later = T.marginal_utility(h if equivalent is None else equivalent.value)
        now = T.marginal_utility(transformed)
        factor = self.beta if now is None else self.beta / now
        over_shocks = CertaintyEquivalent(self.shocks.expect, transformed, T.theta)

        if T.is_certain and isinstance(self.plain, GridPolicyOperator) and over_shocks.tilts:
            inner, outer = over_shocks.tilts
            if later is not None and now is not None:
                inner = inner * (over_outcomes(later) / now)
            return self.plain.tilted(T, inner, outer)

        def step(change: Array) -> Array:
            if equivalent is None:
                change = over_outcomes(change if later is None else later * change)
            else:
                change = equivalent.tilted(change)
                change = over_pairs(change if later is None else later * change)
            change *= factor
            return change if self.shocks.rows == 1 else over_shocks.tilted(change)

        return _Tangent(self, step)


class _Tangent(PolicyOperator):
    """A linear step on changes in the continuation value."""

    is_listable = False
    cheapest_dtype = np.float64

    def __init__(self, policy: PolicyOperator, step: Callable[[Array], Array]) -> None:
        super().__init__(policy.dynamics, policy.choice)
        self._step, self._cost = step, policy.step_cost

    @property
    def step_cost(self) -> float:
        return self._cost

    def last_two(self, h: Array, base: Array | None, steps: int) -> tuple[Array, Array]:
        for _ in range(steps):
            before, h = h, self._step(h)
            if base is not None:
                h += base
        return before, h
