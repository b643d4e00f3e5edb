"""Keeping clear of dead ends: states with no feasible action, or none that is sure to avoid one.

Their value is -inf. So that algorithms see only finite numbers, each dead end here stands in for a
living state, and has its rewards and its moves. No living state ever reaches it.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.operators.bellman import Greedy, Operator
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError

_KEY = "model.dead_ends"


def _doomed(plain: Operator, dead: Array) -> Array:
    """The post-decision states from which a shock can lead to these."""
    return plain.shocks.expect(1.0 * dead) > 0


def _dead_before(plain: Operator, dead: Array) -> Array:
    if dead.any() and not (plain.beta and plain.discrete):
        obstacle = "a beta of 0" if plain.discrete else "a continuous choice; use `choice: grid`"
        raise InputError(f"dead ends cannot be avoided under {obstacle}", _KEY)
    found = plain.greedy(np.where(_doomed(plain, dead), -np.inf, 0.0)).value == -np.inf
    if found.all():
        raise InputError("no state can be sure to avoid a dead end; relax what is feasible", _KEY)
    return np.asarray(found)


class AvoidingDeadEnds(Operator):
    dead: Array

    def __init__(self, plain: Operator, dead: Array, dead_next: Array) -> None:
        super().__init__(plain.beta, plain.shocks, plain.actions, plain.outcomes)
        self.plain, self.dead, self._doomed = plain, dead, _doomed(plain, dead_next)
        self.may_end, self.method = plain.may_end, f"{plain.method}, avoiding dead ends"
        self._living = np.where(dead, dead.argmin(), np.arange(len(dead)))

    @property
    def cost(self) -> float:
        return self.plain.cost

    def greedy(self, h: Array, previous: PolicyOperator | None = None) -> Greedy:
        value, T_sigma = self.plain.greedy(np.where(self._doomed, -np.inf, h))
        return Greedy(value[self._living], self.policy_operator(T_sigma.choice[self._living]))

    def rewards(self, states: Array, actions: Array) -> Array:
        rewards = self.plain.rewards(self._living[states], actions)
        feasible = np.flatnonzero(rewards > -np.inf)
        risk = self.lottery(states[feasible], actions[feasible]).expect(1.0 * self._doomed)
        rewards[feasible[risk > 0]] = -np.inf
        return rewards

    def lottery(self, states: Array, actions: Array) -> Lottery:
        return self.plain.lottery(self._living[states], actions)

    def expected_value(self, h: Array) -> Array:
        expected, rows = self.plain.expected_value(h), self._living
        rows = rows // (self.shocks.states // len(expected))
        return np.where(self.reward_table > -np.inf, expected[rows], 0.0)


def avoiding(plain: Operator, horizon: int | None, marked: Array) -> Operator:
    """Return an operator that keeps clear of dead ends, or `plain` itself if there are none.

    `marked` says which states are known to be dead ends: at the horizon, or else at every date.
    """
    deads = [marked]
    for date in reversed(range(horizon or 0)):
        deads.insert(0, _dead_before(plain.at_date(date), deads[0]))
    while not horizon and (len(deads) < 2 or (deads[0] != deads[1]).any()):
        deads = [_dead_before(plain, deads[0]), deads[0]]
    if not any(dead.any() for dead in deads):
        return plain
    operator = AvoidingDeadEnds(plain, *deads[:2])
    if horizon:
        dated: Callable[[int], Operator] = lru_cache(maxsize=1)(
            lambda date: AvoidingDeadEnds(plain.at_date(date), *deads[date : date + 2])
        )
        operator.dated = dated
    return operator
