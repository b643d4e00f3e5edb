"""Whether a new policy beats the old one by more than rounding."""

import math

import numpy as np

from mdpcli.engine.algorithms.iteration import Step
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.operators.policy import Rule
from mdpcli.engine.runtime import EPSILON, Array

_SAMPLE = 64


def _thinned(array: Array) -> Array:
    return array[:: 1 + len(array) // _SAMPLE]


def _beaten(
    operator: Operator, step: Step, states: Array | slice, reward: Array, future: Array
) -> Array:
    # The slack is each state's own, so that one huge value does not blur all the others.
    typical = np.sort(np.abs(_thinned(step.value)))
    size = np.abs(reward) + np.abs(future) + typical[len(typical) // 2]
    slack = 2 * EPSILON * math.sqrt(operator.shocks.terms + operator.outcomes + 8)
    beaten: Array = step.value[states] - (reward + operator.beta * future) > slack * size
    return beaten


def _improved(operator: Operator, step: Step, old: Rule, outlook: Array, states: Array) -> Array:
    held = old.choice[states]
    reward, future = operator.rewards(states, held), operator.lottery(states, held).expect(outlook)
    improved: Array = states[_beaten(operator, step, states, reward, future)]
    return improved


def improved_states(operator: Operator, step: Step, old: Rule, outlook: Array) -> Array:
    """The states where the step's rule does better than `old`, at the outlook it came from."""
    if not operator.discrete:
        return np.flatnonzero(_beaten(operator, step, slice(None), old.reward, old.pull(outlook)))
    return _improved(operator, step, old, outlook, np.flatnonzero(step.rule.choice != old.choice))


def has_improved(operator: Operator, step: Step, old: Rule, outlook: Array) -> bool:
    """The same as a yes or no, which a sample of the changed states usually settles."""
    if operator.discrete:
        changed = np.flatnonzero(step.rule.choice != old.choice)
        return len(changed) > 0 and any(
            len(_improved(operator, step, old, outlook, states))
            for states in (_thinned(changed), changed)
        )
    return len(improved_states(operator, step, old, outlook)) > 0
