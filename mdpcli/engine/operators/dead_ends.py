"""Avoiding *dead ends*: states with no feasible action, or none that is sure to avoid a dead end.

Their value is -inf. So that algorithms see only finite numbers, each dead end here takes the
rewards and the moves of a *stand-in*, which is the first state that is not a dead end. No other
state ever reaches it. A post-decision state is *doomed* if the shocks can take it to a dead end.
"""

from functools import lru_cache

import numpy as np

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.operators.bellman import Greedy, Operator
from mdpcli.engine.operators.continuous import ContinuousConsumption
from mdpcli.engine.operators.options import BestByValue, NamedAction
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError

_ERROR_KEY = "model.dead_ends"


def avoiding(plain: Operator, horizon: int | None, marked: Array) -> Operator:
    """Return an operator that keeps clear of dead ends, or `plain` itself if there are none.

    `marked`, shaped (states,), says which states are known to be dead ends: at the horizon, or
    else at every date.
    """
    if horizon:
        return _avoiding_until(plain, horizon, marked)
    dead_next = marked
    dead = _dead_before(plain, dead_next)
    while (dead != dead_next).any():
        dead_next = dead
        dead = _dead_before(plain, dead_next)
    if not dead.any():
        return plain
    return AvoidingDeadEnds(plain, dead, dead_next)


def _avoiding_until(plain: Operator, horizon: int, dead_at_horizon: Array) -> Operator:
    """Do as `avoiding` does for a finite horizon, where each date has its own dead ends."""
    dead_by_date = [dead_at_horizon]
    for date in reversed(range(horizon)):
        dead_by_date.insert(0, _dead_before(plain.at_date(date), dead_by_date[0]))
    if not any(dead.any() for dead in dead_by_date):
        return plain

    @lru_cache(maxsize=1)
    def at_date(date: int) -> Operator:
        return AvoidingDeadEnds(plain.at_date(date), *dead_by_date[date : date + 2])

    operator = AvoidingDeadEnds(plain, dead=dead_by_date[0], dead_next=dead_by_date[1])
    operator.dated = at_date
    return operator


def _dead_before(plain: Operator, dead_next: Array) -> Array:
    """Return whether each state is a dead end, given which are on the next date."""
    if dead_next.any():
        if isinstance(plain, ContinuousConsumption):
            raise InputError(
                "dead ends cannot be avoided under a continuous choice; use `choice: grid`",
                _ERROR_KEY,
            )
        if plain.beta == 0:
            raise InputError("dead ends cannot be avoided under a beta of 0", _ERROR_KEY)
    h = np.where(_is_doomed(plain, dead_next), -np.inf, 0.0)
    dead = plain.greedy(h).value == -np.inf
    if dead.all():
        message = "no state can be sure to avoid a dead end; relax what is feasible"
        raise InputError(message, _ERROR_KEY)
    return np.asarray(dead)


def _is_doomed(plain: Operator, dead_next: Array) -> Array:
    """Return whether each post-decision state is doomed, given the next date's dead ends."""
    return plain.shocks.expect(dead_next.astype(np.float64)) > 0


class AvoidingDeadEnds(Operator):
    """The plain operator, in which an action that may lead to a doomed state is infeasible.

    `dead` and `dead_next` say whether each state is a dead end, on this date and on the next. This
    is no `Wrapper`, since it changes the rewards and the moves themselves.
    """

    dead: Array

    def __init__(self, plain: Operator, dead: Array, dead_next: Array) -> None:
        super().__init__(plain.beta, plain.shocks, plain.actions, plain.outcomes)
        self.plain = plain
        self.method = f"{plain.method}, avoiding dead ends"
        self.policy_kind = plain.policy_kind
        self.may_end = plain.may_end
        self.dead = dead
        self._is_doomed = _is_doomed(plain, dead_next)
        # The stand-in of each dead end. Any other state stands for itself.
        self._stand_in = np.where(dead, dead.argmin(), np.arange(len(dead)))

    @property
    def cost(self) -> float:
        return self.plain.cost

    def extra_rounding(self, scale: float) -> float:
        return self.plain.extra_rounding(scale)

    def rewards(self, states: Array, actions: Array) -> Array:
        rewards = self.plain.rewards(self._stand_in[states], actions)
        feasible = np.flatnonzero(rewards > -np.inf)
        lottery = self.lottery(states[feasible], actions[feasible])
        probability_of_doom = lottery.expect(self._is_doomed.astype(np.float64))
        rewards[feasible[probability_of_doom > 0]] = -np.inf
        return rewards

    def lottery(self, states: Array, actions: Array) -> Lottery:
        return self.plain.lottery(self._stand_in[states], actions)

    def expected_value(self, h: Array) -> Array:
        expected = self.plain.expected_value(h)
        states_for_a_row = self.shocks.states // len(expected)
        by_state = expected[self._stand_in // states_for_a_row]
        return np.where(self.reward_table > -np.inf, by_state, 0.0)

    def greedy(self, h: Array, previous: PolicyOperator | None = None) -> Greedy:
        step = self.plain.greedy(np.where(self._is_doomed, -np.inf, h))
        choice = step.T_sigma.choice[self._stand_in]
        return Greedy(step.value[self._stand_in], self.policy_operator(choice))

    def greedy_by_value(self, h: Array, action: NamedAction) -> BestByValue:
        best = self.plain.greedy_by_value(np.where(self._is_doomed, -np.inf, h), action)
        return BestByValue(best.values[self._stand_in], best.choices[self._stand_in])
