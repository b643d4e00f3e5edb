"""Whether a greedy policy beats the one held by more than rounding, so that ties do not flip."""

import math

import numpy as np

from mdpcli.engine.algorithms.iteration import Iterate, Iteration
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.runtime import EPSILON, Array

_SAMPLE = 64


def _thinned(array: Array) -> Array:
    return array[:: 1 + len(array) // _SAMPLE]


def _beaten(run: Iteration, held: PolicyOperator, h: Array, Tv: Iterate, at: Array | None) -> Array:
    """Whether Tv is above the held policy's step from h: `at` some states, or everywhere."""
    assert Tv.value is not None
    T = run.T
    if not T.is_linear:  # its rounding is that of the largest value
        slack = 2 * EPSILON * math.sqrt(T.shocks.terms + T.outcomes) * np.abs(Tv.value).max()
        return np.asarray((Tv.value - held.value(h) > slack)[slice(None) if at is None else at])
    if at is None:
        best, reward, future = Tv.value, held.reward, held.expect(h)
    else:
        pairs = at, held.choice[at]
        best, reward, future = Tv.value[at], T.rewards(*pairs), T.lottery(*pairs).expect(h)
    # The slack is each state's own, so that one huge value does not blur all the others.
    typical = np.sort(np.abs(_thinned(Tv.value)))
    size = np.abs(reward) + np.abs(future) + typical[len(typical) // 2]
    slack = 2 * EPSILON * math.sqrt(T.shocks.terms + T.outcomes + 8)
    return np.asarray(
        best - (reward + T.beta * future) > slack * size + run.criterion.least_improvement
    )


def improve(
    run: Iteration, held: PolicyOperator | None, greedy: PolicyOperator, v: Iterate, Tv: Iterate
) -> tuple[PolicyOperator, bool]:
    """The held policy, with the greedy action where that is better; and whether it is anywhere."""
    if held is None or v.value is None:
        return greedy, True
    T, h = run.T, run.T.continuation(v.value)
    if not T.discrete:
        return greedy, bool(_beaten(run, held, h, Tv, None).any())
    changed, choice = np.flatnonzero(greedy.choice != held.choice), held.choice.copy()
    better = changed[_beaten(run, held, h, Tv, changed)]
    choice[better] = greedy.choice[better]
    return greedy if len(better) == len(changed) else T.policy_operator(choice), len(better) > 0


def can_improve(
    run: Iteration, held: PolicyOperator, greedy: PolicyOperator, h: Array, Tv: Iterate
) -> bool:
    """The same as a yes or no, which a sample of the changed states usually settles."""
    if not run.T.discrete:
        return bool(_beaten(run, held, h, Tv, None).any())
    changed = np.flatnonzero(greedy.choice != held.choice)
    samples = (_thinned(changed), changed)[not run.T.is_linear :] if len(changed) else ()
    return any(_beaten(run, held, h, Tv, states).any() for states in samples)
