"""The Bellman operator, which is the interface between models and algorithms.

It factors into three stages, as `T = M D E`:

- E takes expectations. It does so first over the shocks, which gives the *continuation value* h,
  and then over where an action leads, which gives the *expected value* g.
- D discounts g and adds the reward, which gives the *Q-factors* q.
- M maximises q over the actions.

A new operator provides the four abstract methods of `Operator`, and every algorithm then works on
it. `shortcuts.py` has ways in which it may also save time, and `derived.py` has what is computed
from the interface.

A *pair* is a state and an action. Arrays over states are flat, in the order that `markov/shocks.py`
describes: v is shaped (states,), and h is shaped (post_states,). No method changes its arguments.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.operators.options import BestByValue, NamedAction
from mdpcli.engine.operators.policy import PolicyKind, PolicyOperator
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory

# Rewards are tabulated this many pairs at a time, which keeps the temporary arrays small.
_PAIRS_IN_A_BLOCK = 2**20
# The rough time for one outcome of one pair, in nanoseconds.
_COST_OF_AN_OUTCOME = 5.0
# A table of rewards is used beside at least one other of its size, and an entry takes 8 bytes.
_BYTES_FOR_A_PAIR = 16.0


class Greedy(NamedTuple):
    """The result of a greedy step."""

    value: Array  # (states,): T v
    T_sigma: PolicyOperator  # the operator of a policy that attains it


class Operator(ABC):
    """The Bellman operator of a problem on one date.

    Attributes:
        beta: The discount factor.
        shocks: The shocks, which also give the numbers of states and post-decision states.
        actions: The number of actions.
        outcomes: The most post-decision states that one pair can lead to. Error bounds take it as
            the number of terms in an expectation.
        duration: A bound on the expected sum of discount factors, under any policy. It is
            `1/(1 - beta)`, unless the discount varies by state, in which case it must be set.
        method: How a greedy step is taken, in words for the summary.
        policy_kind: What a greedy policy holds at each state.
        is_linear: Whether E is a plain mean, and not a certainty equivalent.
        per_pair: Whether g has a row for each state. If the action alone settles where the grid
            state goes, one row for each Markov state is enough.
        may_end: Whether a row of a lottery can sum to less than one.
        dead: If dead ends are avoided, whether each state is one.
        dated: If the problem changes with time, a function from a date to its operator.
    """

    method: str
    policy_kind = PolicyKind.INDICES
    is_linear = True
    per_pair = True
    may_end = False
    dead: Array | None = None
    dated: Callable[[int], "Operator"] | None = None

    def __init__(self, beta: float, shocks: Shocks, actions: int, outcomes: int) -> None:
        self.beta = beta
        self.shocks = shocks
        self.actions = actions
        self.outcomes = outcomes
        self.duration = 1 / (1 - beta) if beta < 1 else np.inf

    # What every operator must provide.

    @abstractmethod
    def rewards(self, states: Array, actions: Array) -> Array:
        """Return the reward of each pair `(states[i], actions[i])`, or -inf if it is infeasible."""

    @abstractmethod
    def lottery(self, states: Array, actions: Array) -> Lottery:
        """Return the lottery over post-decision states, with a row for each feasible pair given."""

    @abstractmethod
    def expected_value(self, h: Array) -> Array:
        """Compute g, shaped (states, actions) if `per_pair`, and else (markov_states, actions).

        With `per_pair`, the entry of an infeasible pair is zero.
        """

    @abstractmethod
    def greedy(self, h: Array, previous: PolicyOperator | None = None) -> Greedy:
        """Compute T v and a best policy from h. A tie goes to the lowest action.

        `self.maximise(self.expected_value(h))` is correct. An operator gains its speed by doing the
        same without a table. `previous` is the policy of an earlier step, which may only save time.
        """

    # The other stages of T. Recursive preferences replace E and D, and taste shocks replace M.

    def continuation(self, value: Array) -> Array:
        """Compute h from v, by taking expectations over the shocks."""
        return self.shocks.expect(value)

    def q_factors(self, expected: Array) -> Array:
        """Compute `q = r + beta g`, shaped (states, actions), from g in either of its shapes."""
        rewards_by_row_of_g = self.reward_table.reshape(len(expected), -1, self.actions)
        q_factors: Array = rewards_by_row_of_g + self.beta * expected[:, None, :]
        return q_factors.reshape(-1, self.actions)

    def best_of(self, q_factors: Array) -> Greedy:
        """Compute T v and a best policy from q. A tie goes to the lowest action."""
        policy = q_factors.argmax(axis=1)
        value = q_factors[np.arange(len(policy)), policy]
        return Greedy(value, self.policy_operator(policy.astype(np.int32)))

    def maximise(self, expected: Array) -> Greedy:
        """Compute T v and a best policy from g."""
        return self.best_of(self.q_factors(expected))

    def greedy_by_value(self, h: Array, action: NamedAction) -> BestByValue:
        """Compute the best total and the best whole action, given each value of a named action.

        Only a taste shock on that action asks for this. An operator may do it without a table.
        """
        return BestByValue.among(self.q_factors(self.expected_value(h)), action)

    @cached_property
    def reward_table(self) -> Array:
        """The reward of every pair, shaped (states, actions)."""
        states = self.shocks.states
        purpose = f"a table of {states:,} states by {self.actions:,} actions"
        require_memory(_BYTES_FOR_A_PAIR * states * self.actions, purpose, "use smaller grids")
        table = np.empty((states, self.actions))
        for first_state, rewards in reward_blocks(self):
            table[first_state : first_state + len(rewards)] = rewards
        return table

    # Following given actions. These defaults list the lottery, which an operator may avoid.

    def policy_operator(self, choice: Array) -> PolicyOperator:
        """Return the operator of the policy that takes the action `choice[i]` at state i."""
        return PolicyOperator(self, choice)

    def push(self, states: Array, actions: Array, mass: Array) -> Array:
        """Move mass from some feasible pairs to the post-decision states, shaped (post_states,)."""
        return self.lottery(states, actions).push(mass, self.shocks.post_states)

    def path_lottery(self, states: Array, actions: Array) -> Lottery:
        """Return `lottery`, with its entries in the order that simulated paths draw from."""
        return self.lottery(states, actions)

    # Facts about the operator.

    @property
    def cost(self) -> float:
        """The rough time that a greedy step takes, in nanoseconds."""
        return _COST_OF_AN_OUTCOME * self.shocks.states * self.actions * self.outcomes

    def extra_rounding(self, scale: float) -> float:
        """Return what a step can lose on values up to `scale`, beyond the rounding of its sums."""
        return 0.0

    def common_discount(self) -> float | None:
        """Return the mean of the discount times survival, if all pairs are known to share it."""
        return None

    def at_date(self, date: int) -> "Operator":
        """Return the operator of a date, which is this one if the problem does not change."""
        if self.dated is None:
            return self
        return self.dated(date)


def reward_blocks(T: Operator) -> Iterator[tuple[int, Array]]:
    """Yield the table of rewards in blocks, each as (its first state, its rows)."""
    states_in_a_block = max(1, _PAIRS_IN_A_BLOCK // T.actions)
    for first_state in range(0, T.shocks.states, states_in_a_block):
        states = np.arange(first_state, min(T.shocks.states, first_state + states_in_a_block))
        actions = np.tile(np.arange(T.actions), len(states))
        rewards = T.rewards(states.repeat(T.actions), actions)
        yield first_state, rewards.reshape(len(states), -1)
