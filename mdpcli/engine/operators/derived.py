"""What can be computed from any Bellman operator T, and so is no part of its interface."""

import numpy as np

from mdpcli.engine.operators.bellman import Operator, reward_blocks
from mdpcli.engine.operators.pairs import Pairs
from mdpcli.engine.operators.policy import PolicyKind, PolicyOperator
from mdpcli.engine.operators.shortcuts import PartialGreedy
from mdpcli.engine.operators.taste import TasteShocks
from mdpcli.engine.operators.wrapper import Wrapper
from mdpcli.engine.runtime import Array

# Multiplied by this, the future is so large that no reward counts beside it. Being a power of two,
# it adds no rounding error.
_DOMINANT_SCALE = 2.0**800
# A continuous choice needs a smaller one, or the best consumption would round to zero.
_DOMINANT_SCALE_FOR_AMOUNTS = 1e9


def policy_operator_of(T: Operator, choice: Array, kind: PolicyKind) -> PolicyOperator:
    """Return the operator in T of a policy of any kind. Probabilities need taste shocks in T."""
    if kind is PolicyKind.PROBABILITIES:
        assert isinstance(T, Wrapper)
        return T.mixed_policy_operator(choice)
    return T.policy_operator(choice)


def policy_maximising(T: Operator, h: Array) -> PolicyOperator:
    """Return the feasible policy under which the mean of h is highest, whatever the rewards."""
    if isinstance(T, TasteShocks):  # they are a part of the reward
        T = T.plain
    if T.policy_kind is PolicyKind.AMOUNTS:
        return T.greedy(_DOMINANT_SCALE_FOR_AMOUNTS * h).T_sigma
    return T.greedy(_DOMINANT_SCALE * h).T_sigma


def greedy_mean(T: Operator, h: Array) -> Array:
    """Compute the mean of T v over the IID shocks, shaped (post_states,)."""
    if isinstance(T, PartialGreedy):
        return T.greedy_mean(h)
    return T.shocks.mean_over_draws(T.greedy(h).value)


def greedy_at(T: Operator, h: Array, states: Array) -> Array:
    """Compute the greedy policy's choice at some states."""
    if isinstance(T, PartialGreedy):
        return T.greedy_at(h, states)
    return np.asarray(T.greedy(h).T_sigma.choice[states])


def feasible_pairs(T: Operator, limit: float = np.inf) -> tuple[Array, Array]:
    """Return (states, actions) of the feasible pairs, sorted by state and then by action.

    If there are more than `limit`, the list may be cut short, but is still longer than that.
    """
    if isinstance(T, Pairs):  # it has the list already
        return T.table.state, T.table.action
    states = []
    actions = []
    count = 0
    for first_state, rewards in reward_blocks(T):
        rows, columns = np.nonzero(rewards > -np.inf)
        states.append(first_state + rows)
        actions.append(columns)
        count += len(rows)
        if count > limit:
            break
    return np.concatenate(states), np.concatenate(actions)
