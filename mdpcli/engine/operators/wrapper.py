"""The base of the operators that change how another one weighs its actions or its future."""

from abc import abstractmethod

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.runtime import Array


class Wrapper(Operator):
    """An operator with the rewards and the moves of another, which is called `plain`.

    A subclass replaces the stages of T that it changes.
    """

    def __init__(self, plain: Operator, outcomes: int) -> None:
        super().__init__(plain.beta, plain.shocks, plain.actions, outcomes)
        self.plain = plain
        self.policy_kind = plain.policy_kind
        self.per_pair = plain.per_pair
        self.may_end = plain.may_end
        self.dead = plain.dead

    @abstractmethod
    def around(self, plain: Operator) -> Operator:
        """Return the same wrapper around another operator."""

    @abstractmethod
    def mixed_policy_operator(self, choice: Array) -> PolicyOperator:
        """Return the operator of a mixed policy, whose `choice` is shaped (states, options)."""

    def at_date(self, date: int) -> Operator:
        dated = self.plain.at_date(date)
        if dated is self.plain:
            return self
        return self.around(dated)

    def rewards(self, states: Array, actions: Array) -> Array:
        return self.plain.rewards(states, actions)

    def lottery(self, states: Array, actions: Array) -> Lottery:
        return self.plain.lottery(states, actions)

    def expected_value(self, h: Array) -> Array:
        return self.plain.expected_value(h)

    def q_factors(self, expected: Array) -> Array:
        return self.plain.q_factors(expected)

    @property
    def reward_table(self) -> Array:
        return self.plain.reward_table

    def policy_operator(self, choice: Array) -> PolicyOperator:
        return self.plain.policy_operator(choice)

    def push(self, states: Array, actions: Array, mass: Array) -> Array:
        return self.plain.push(states, actions, mass)

    def path_lottery(self, states: Array, actions: Array) -> Lottery:
        return self.plain.path_lottery(states, actions)
