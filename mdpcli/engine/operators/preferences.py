"""Recursive preferences on any operator: the expectation E becomes a certainty equivalent.

Certainty equivalents nest, so one is taken over the shocks and another over where an action leads.
If an action leads somewhere for certain, the plain operator's own search runs unchanged.

A value appears on three scales, which differ only under Epstein-Zin preferences:

- the *value* v is what algorithms and users see;
- its *transform* is what certainty equivalents are taken of, and h is on this scale;
- its *utility* is what the plain operator discounts and adds to its rewards.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from mdpcli.engine.markov.certainty import CertaintyEquivalent, Mean
from mdpcli.engine.markov.lottery import MIN_ENDING_PROBABILITY, ending_probability
from mdpcli.engine.operators.bellman import Greedy, Operator
from mdpcli.engine.operators.options import lottery_over_pairs
from mdpcli.engine.operators.policy import GridPolicyOperator, PolicyKind, PolicyOperator
from mdpcli.engine.operators.shortcuts import Coarsenable, Coarser, CompactExpectations
from mdpcli.engine.operators.wrapper import Wrapper
from mdpcli.engine.runtime import EPSILON, Array
from mdpcli.errors import InputError

# `exp` overflows just above 709. Powers stay well short of that, to leave room for sums.
_MAX_LOG_OF_A_POWER = 650.0
# The exponential of this is still finite.
_MAX_EXPONENT = 700

# Rough times in nanoseconds.
_COST_OF_A_STATE = 10.0  # what certainty equivalents add to a greedy step
_FIXED_COST_OF_A_POLICY_STEP = 1e4  # Python's part
# A policy step takes about as long as this many of the plain operator's.
_PLAIN_STEPS_FOR_A_STEP = 3


def require_powers(power: float, largest_log: float) -> None:
    """Raise `InputError` unless `c^power` is within floating point for `|log c| <= largest_log`."""
    if abs(power) * largest_log > _MAX_LOG_OF_A_POWER:
        raise InputError(
            f"consumption to the power {power:g} is beyond floating point; measure it in units "
            "that bring it nearer to 1, or raise `ies`",
            "model.epstein_zin",
        )


class RiskSensitive(Wrapper, Coarsenable):
    """The operator of `v = max r + beta log E[exp(theta v')] / theta`.

    `interpolates` says that the choice is continuous. The certainty equivalent is then taken to be
    linear between grid points, so that a choice between two of them carries no risk.
    `min_ending_probability` is the smallest positive probability that the process ends.

    Attributes:
        is_certain: Whether no certainty equivalent is needed over where an action leads.
    """

    is_linear = False

    def __init__(
        self,
        plain: Operator,
        theta: float,
        interpolates: bool = False,
        min_ending_probability: float = 1.0,
    ) -> None:
        # Each certainty equivalent rounds as much as a few more sums would.
        super().__init__(plain, outcomes=3 * plain.outcomes + 2 * plain.shocks.terms + 8)
        self.method = f"{plain.method}, on certainty equivalents"
        self.theta = theta
        self.is_certain = interpolates or (plain.outcomes == 1 and not plain.may_end)
        self._interpolates = interpolates
        self._min_ending_probability = min_ending_probability

    def around(self, plain: Operator) -> Operator:
        return RiskSensitive(plain, self.theta, self._interpolates, self._min_ending_probability)

    # From one scale to another.

    def transform(self, value: Array) -> Array:
        """Return the transform of a value."""
        return value

    def _inverse_transform(self, transformed: Array) -> Array:
        """Return the value that has this transform."""
        return transformed

    def utility(self, transformed: Array) -> Array:
        """Return the utility of the value that has this transform."""
        return transformed

    def value_of(self, utility: Array) -> Array:
        """Return the value that has this utility."""
        return utility

    def marginal_utility(self, transformed: Array) -> Array | None:
        """Return the derivative of `utility` up to a constant factor, or None if it is constant."""
        return None

    # The stages of T.

    def equivalent(self, mean: Mean, h: Array) -> CertaintyEquivalent:
        """Return the certainty equivalent of h in each row of `mean`. An ending is worth zero."""
        ending = None
        if self.plain.may_end:
            ending = ending_probability(mean(np.ones(len(h))))
        return CertaintyEquivalent(mean, h, self.theta, ending)

    def continuation(self, value: Array) -> Array:
        if self.shocks.rows == 1:  # there are no shocks
            return self.transform(value)
        return CertaintyEquivalent(self.shocks.expect, self.transform(value), self.theta).value

    def greedy(self, h: Array, previous: PolicyOperator | None = None) -> Greedy:
        plain = self.plain
        if self.is_certain:
            plain_previous = previous.plain if isinstance(previous, _RecursivePolicy) else None
            step = plain.greedy(self.utility(h), plain_previous)
        elif isinstance(plain, CompactExpectations):
            equivalent = self.equivalent(plain.compact_expected_value, h)
            step = plain.maximise_compact(self.utility(equivalent.value))
        else:
            equivalent = self.equivalent(plain.expected_value, h)
            step = plain.maximise(self.utility(equivalent.value))
        return Greedy(self.value_of(step.value), _RecursivePolicy(self, step.T_sigma))

    def expected_value(self, h: Array) -> Array:
        mean = self.plain.expected_value
        transformed = mean(h) if self.is_certain else self.equivalent(mean, h).value
        may_go_on = mean(np.ones(len(h))) > 0  # false if a pair is infeasible, or is sure to end
        return np.where(may_go_on, self._inverse_transform(transformed), 0.0)

    def best_of(self, q_factors: Array) -> Greedy:
        step = self.plain.best_of(q_factors)
        return Greedy(step.value, _RecursivePolicy(self, step.T_sigma))

    def policy_operator(self, choice: Array) -> PolicyOperator:
        return _RecursivePolicy(self, self.plain.policy_operator(choice))

    def mixed_policy_operator(self, choice: Array) -> PolicyOperator:
        assert isinstance(self.plain, Wrapper)  # it has taste shocks
        return _RecursivePolicy(self, self.plain.mixed_policy_operator(choice))

    @property
    def cost(self) -> float:
        return self.plain.cost + _COST_OF_A_STATE * self.shocks.states

    def extra_rounding(self, scale: float) -> float:
        return self.plain.extra_rounding(scale) + self._rounding_from_ending(scale)

    def _rounding_from_ending(self, scale: float) -> float:
        """Return the error that comes from the probability of ending.

        That probability is what a row lacks of 1, so it has few digits where it is small. Yet the
        exponential can give that one outcome nearly all the weight.
        """
        if not self.plain.may_end:
            return 0.0
        max_weight = np.expm1(min(abs(self.theta) * scale, _MAX_EXPONENT))
        if self._min_ending_probability < 2 * MIN_ENDING_PROBABILITY:
            # So small a probability may be taken for rounding error, and dropped altogether.
            return float(np.log1p(2 * MIN_ENDING_PROBABILITY * max_weight) / abs(self.theta))
        probability_error = EPSILON * (self.plain.outcomes + 2)
        amplification = min(max_weight, 1 / self._min_ending_probability)
        return float(probability_error * amplification / abs(self.theta))

    def coarser(self) -> Coarser | None:
        if not isinstance(self.plain, Coarsenable):
            return None
        coarser = self.plain.coarser()
        if coarser is None:
            return None
        return coarser._replace(operator=self.around(coarser.operator))


class EpsteinZin(RiskSensitive):
    """The operator of `v^p = max (1 - beta) c^p + beta E[v'^theta]^(p / theta)`.

    The plain reward must be `c^p / p`, or `log c` if p is 0. A power mean of v is a certainty
    equivalent of `log v`, so that is the transform.
    """

    def __init__(self, plain: Operator, p: float, theta: float, interpolates: bool = False) -> None:
        super().__init__(plain, theta, interpolates)
        self.p = p
        # Adding c to v need not add `beta c` to T v, just as when the process can end.
        self.may_end = True

    def around(self, plain: Operator) -> Operator:
        return EpsteinZin(plain, self.p, self.theta, self._interpolates)

    def transform(self, value: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(np.log(value))

    def _inverse_transform(self, transformed: Array) -> Array:
        return np.asarray(np.exp(transformed))

    def utility(self, transformed: Array) -> Array:
        if self.p == 0:
            return transformed / (1 - self.beta)
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(self.p * transformed) / (self.p * (1 - self.beta)))

    def value_of(self, utility: Array) -> Array:
        with np.errstate(all="ignore"):
            if self.p == 0:
                return np.asarray(np.exp((1 - self.beta) * utility))
            return np.asarray(np.exp(np.log(self.p * (1 - self.beta) * utility) / self.p))

    def marginal_utility(self, transformed: Array) -> Array | None:
        if self.p == 0:
            return None
        return np.asarray(np.exp(self.p * transformed))

    def q_factors(self, expected: Array) -> Array:
        # An infeasible pair's entry is zero, which has no logarithm. Any other number will do.
        transformed = self.transform(np.where(expected != 0, expected, 1))
        utilities = self.plain.q_factors(self.utility(transformed))
        return np.where(utilities > -np.inf, self.value_of(utilities), -np.inf)


class _RecursivePolicy(PolicyOperator):
    """The operator of a policy under recursive preferences, made from its plain operator."""

    dynamics: RiskSensitive

    def __init__(self, operator: RiskSensitive, plain: PolicyOperator) -> None:
        super().__init__(operator, plain.choice)
        self.plain = plain
        self.kind = plain.kind
        self.option_values = plain.option_values

    @property
    def action_indices(self) -> Array:
        return self.plain.action_indices

    @cached_property
    def reward(self) -> Array:
        return self.plain.reward

    @property
    def step_cost(self) -> float:
        return _PLAIN_STEPS_FOR_A_STEP * self.plain.step_cost + _FIXED_COST_OF_A_POLICY_STEP

    @cached_property
    def _means(self) -> tuple[Mean, Mean]:
        """The mean over the outcomes of each pair taken, and that over the pairs of each state."""
        if self.kind is not PolicyKind.PROBABILITIES:
            if self.dynamics.is_certain:
                return self.plain.expect, np.asarray
            return self.plain.stages_of_expectation()
        states, actions, to_pairs = lottery_over_pairs(self.choice)
        return self.dynamics.lottery(states, actions).expect, to_pairs.expect

    def value(self, h: Array) -> Array:
        T = self.dynamics
        if T.is_certain:
            return T.value_of(self.plain.value(T.utility(h)))
        over_outcomes, over_pairs = self._means
        future_utility = over_pairs(T.utility(T.equivalent(over_outcomes, h).value))
        return T.value_of(self.reward + self.beta * future_utility)

    def follow(self, h: Array, steps: int) -> Array:
        for _ in range(steps):
            h = self.dynamics.continuation(self.value(h))
        return h

    def clip_to_range(self, h: Array) -> Array:
        T = self.dynamics
        if not isinstance(T, EpsteinZin):
            return h
        # v is a mean of the consumptions, so it lies between the least and the greatest of them.
        extreme_utilities = np.array([self.reward.min(), self.reward.max()]) / (1 - self.beta)
        lowest, highest = T.transform(T.value_of(extreme_utilities))
        return np.asarray(np.clip(h, lowest, highest))

    def tangent(self, h: Array) -> PolicyOperator:
        """Return the derivative of a step, by the chain rule through `value` and the shocks.

        The derivative of a certainty equivalent is a mean under *tilted* probabilities.
        """
        T = self.dynamics
        over_outcomes, over_pairs = self._means
        transformed = T.transform(self.value(h))
        if T.is_certain:
            outcomes_equivalent = None
            marginal_later = T.marginal_utility(h)
        else:
            outcomes_equivalent = T.equivalent(over_outcomes, h)
            marginal_later = T.marginal_utility(outcomes_equivalent.value)
        marginal_now = T.marginal_utility(transformed)
        discount = self.beta if marginal_now is None else self.beta / marginal_now
        shocks_equivalent = CertaintyEquivalent(self.shocks.expect, transformed, T.theta)

        # If each state leads to one grid point, the compiled steps can apply the tilts.
        if T.is_certain and isinstance(self.plain, GridPolicyOperator) and shocks_equivalent.tilts:
            term_tilts, expectation_tilts = shocks_equivalent.tilts
            if marginal_later is not None and marginal_now is not None:
                term_tilts = term_tilts * (over_outcomes(marginal_later) / marginal_now)
            return self.plain.tilted(T, term_tilts, expectation_tilts)

        def in_utility(change: Array) -> Array:
            return change if marginal_later is None else marginal_later * change

        def step(change: Array) -> Array:
            if outcomes_equivalent is None:
                change = over_outcomes(in_utility(change))
            else:
                change = over_pairs(in_utility(outcomes_equivalent.tilted(change)))
            change *= discount
            if self.shocks.rows == 1:  # there are no shocks
                return change
            return shocks_equivalent.tilted(change)

        return _Tangent(self, step)


class _Tangent(PolicyOperator):
    """An operator whose `iterate` applies a given linear step to changes in h."""

    is_listable = False
    cheapest_dtype = np.float64

    def __init__(self, T_sigma: PolicyOperator, step: Callable[[Array], Array]) -> None:
        super().__init__(T_sigma.dynamics, T_sigma.choice)
        self.kind = T_sigma.kind
        self._step = step
        self._step_cost = T_sigma.step_cost

    @property
    def step_cost(self) -> float:
        return self._step_cost

    def last_two(self, h: Array, base: Array | None, steps: int) -> tuple[Array, Array]:
        for _ in range(steps):
            before = h
            h = self._step(h)
            if base is not None:
                h += base
        return before, h
