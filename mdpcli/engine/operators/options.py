"""The options that taste shocks fall on, and the array that holds a policy which mixes them.

An *option* has a taste shock of its own, and comes with an action to take. Either every action is
an option, or the options are the values of one *named action*, such as `labor`. Each of those then
comes with the best whole action that has that value.

The `choice` of a mixed policy is shaped (states, options), so it is indexed and stacked by state as
any other policy's is. Read it through `probabilities_in` and `actions_in`. Nothing here does
arithmetic on the actions in a `choice`, so they may have any dtype.
"""

from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.lottery import Lottery, starts_of
from mdpcli.engine.runtime import Array

NO_ACTION = -1  # what a policy holds in place of an action's index where nothing is chosen
# Where formulas have continuous actions, an action is a record. This field holds its index, and the
# others hold the amounts. `formulas/amounts.py` explains.
INDEX = "policy"
# The fields of a mixed policy's `choice`, if its options are the values of a named action.
MIXED_FIELDS = ("probability", "action")


def indices_in(actions: Array) -> Array:
    """Return the index of each of some actions, which are records or else are indices already."""
    return actions if actions.dtype.names is None else actions[INDEX]


class NamedAction(NamedTuple):
    """One of several actions whose combinations are numbered, with the last varying fastest."""

    name: str
    size: int  # the number of its values
    stride: int  # the number of combinations of the actions that come after it

    def value_in(self, actions: Array) -> Array:
        """Return the index of this action's value in each of some combinations."""
        return np.asarray(indices_in(actions) // self.stride % self.size)

    def combinations_by_value(self, action_count: int) -> Array:
        """Return the combinations that have each value, shaped (values, combinations), rising."""
        numbers = np.arange(action_count, dtype=np.int32).reshape(-1, self.size, self.stride)
        return np.ascontiguousarray(numbers.swapaxes(0, 1)).reshape(self.size, -1)


class BestByValue(NamedTuple):
    """The best that can be done with each value of a named action. Both are (states, values)."""

    values: Array  # the reward plus the discounted future, or -inf if that value is infeasible
    choices: Array  # the whole action that attains it; where it is -inf, this is never read

    @classmethod
    def of_indices(cls, values: Array, indices: Array) -> "BestByValue":
        """Return these, with `NO_ACTION` for the index wherever a value is infeasible."""
        return cls(values, np.where(values == -np.inf, np.int32(NO_ACTION), indices))

    @classmethod
    def among(cls, q_factors: Array, action: NamedAction) -> "BestByValue":
        """Find them in a table shaped (states, actions). A tie goes to the lowest action."""
        combinations = action.combinations_by_value(q_factors.shape[1])
        by_value = q_factors[:, combinations]  # (states, values, combinations)
        best = combinations[np.arange(action.size), by_value.argmax(axis=2)]
        return cls.of_indices(np.take_along_axis(q_factors, best, axis=1), best)


def mixed_choice(probabilities: Array, actions: Array) -> Array:
    """Return the `choice` that takes `actions[..., k]` with the chance `probabilities[..., k]`.

    If every action is an option, the probabilities are a `choice` as they are.
    """
    fields = list(zip(MIXED_FIELDS, (np.float64, actions.dtype), strict=True))
    choice = np.empty(probabilities.shape, fields)  # with padding, it would be slow to copy
    choice["probability"] = probabilities
    choice["action"] = actions
    return choice


def probabilities_in(choice: Array) -> Array:
    """Return the probability of each option, shaped like a mixed policy's `choice`."""
    return choice if choice.dtype.names is None else choice["probability"]


def actions_in(choice: Array) -> Array:
    """Return the action that comes with each option, shaped like a mixed policy's `choice`."""
    if choice.dtype.names is None:  # every action is an option
        return np.broadcast_to(np.arange(choice.shape[-1]), choice.shape)
    return choice["action"]


def lottery_over_pairs(choice: Array) -> tuple[Array, Array, Lottery]:
    """List the pairs that have a positive probability in a mixed policy's `choice`.

    Return their rows, their actions, and the lottery from each row to its pairs in that list.
    """
    probabilities = probabilities_in(choice)
    rows, options = probabilities.nonzero()
    starts = starts_of(np.count_nonzero(probabilities, axis=1))
    to_pairs = Lottery.of(starts, np.arange(len(rows)), probabilities[rows, options])
    return rows, actions_in(choice)[rows, options], to_pairs
