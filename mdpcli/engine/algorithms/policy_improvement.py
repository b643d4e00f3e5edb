"""Policy improvement: whether a greedy policy beats the current one by more than rounding.

Without that margin, two tied actions could replace each other for ever. Throughout, T is the
Bellman operator, `h` is the continuation value (the expectation of v over the shocks) from which T
was applied, and `Tv` is the result. The *greedy* policy is one that attains `Tv`.
"""

import math

import numpy as np

from mdpcli.engine.algorithms.bound import OTHER_ROUNDINGS
from mdpcli.engine.algorithms.iteration import Iterate, Iteration
from mdpcli.engine.operators.policy import PolicyKind, PolicyOperator
from mdpcli.engine.runtime import EPSILON, Array

# The most entries in a sample, which is meant to cost next to nothing. It is a rule of thumb.
_MAX_SAMPLE_SIZE = 64


def improve(
    run: Iteration, current: PolicyOperator | None, greedy: PolicyOperator, v: Iterate, Tv: Iterate
) -> tuple[PolicyOperator, bool]:
    """Return the improved policy, and whether it beats the current one at any state.

    It takes the greedy action where that is clearly better, and keeps the current one elsewhere.
    """
    if current is None or v.value is None:
        return greedy, True
    h = run.T.continuation(v.value)
    # If the choice is of probabilities or a continuous amount, always take the greedy policy.
    if greedy.kind is not PolicyKind.INDICES:
        return greedy, bool(_is_beaten(run, current, h, Tv).any())

    changed = np.flatnonzero(greedy.choice != current.choice)
    improved = changed[_is_beaten(run, current, h, Tv, changed)]
    has_improved = len(improved) > 0
    if len(improved) == len(changed):
        return greedy, has_improved
    choice = current.choice.copy()
    choice[improved] = greedy.choice[improved]
    return run.T.policy_operator(choice), has_improved


def can_improve(
    run: Iteration, current: PolicyOperator, greedy: PolicyOperator, h: Array, Tv: Iterate
) -> bool:
    """Return whether the greedy policy is better than the current one at any state."""
    if greedy.kind is not PolicyKind.INDICES:
        return bool(_is_beaten(run, current, h, Tv).any())
    changed = np.flatnonzero(greedy.choice != current.choice)
    if len(changed) == 0:
        return False
    # A few of the changed states usually show an improvement. They are cheap to test on their own
    # if the operator is linear, which means that it takes an ordinary expectation.
    if run.T.is_linear and _is_beaten(run, current, h, Tv, _sample_of(changed)).any():
        return True
    return bool(_is_beaten(run, current, h, Tv, changed).any())


def _is_beaten(
    run: Iteration, current: PolicyOperator, h: Array, Tv: Iterate, states: Array | None = None
) -> Array:
    """Return whether Tv is clearly above the current policy's step from h, at each of the states.

    If `states` is None, all states are tested. Rounding errors mostly cancel, so the margin grows
    only with the square root of the number of terms that are summed.
    """
    assert Tv.value is not None
    T = run.T
    terms = T.shocks.terms + T.outcomes
    if not T.is_linear:
        # The rounding of a certainty equivalent depends on the largest value at any state.
        margin = 2 * EPSILON * math.sqrt(terms) * np.abs(Tv.value).max()
        is_beaten = np.asarray(Tv.value - current.value(h) > margin)
        return is_beaten if states is None else is_beaten[states]

    if states is None:
        best = Tv.value
        reward = current.reward
        future = current.expect(h)
    else:
        actions = current.choice[states]
        best = Tv.value[states]
        reward = T.rewards(states, actions)
        transitions = T.lottery(states, actions)  # to post-decision states
        future = transitions.expect(h)
    advantage = best - (reward + T.beta * future)

    # Each state has a margin of its own, so that one huge value does not blur all the others.
    sampled_sizes = np.sort(np.abs(_sample_of(Tv.value)))
    median_size = sampled_sizes[len(sampled_sizes) // 2]
    size = np.abs(reward) + np.abs(future) + median_size
    relative_margin = 2 * EPSILON * math.sqrt(terms + OTHER_ROUNDINGS)
    return np.asarray(advantage > relative_margin * size + run.criterion.min_improvement)


def _sample_of(array: Array) -> Array:
    """Return a few evenly spaced entries."""
    stride = 1 + len(array) // _MAX_SAMPLE_SIZE
    return array[::stride]
