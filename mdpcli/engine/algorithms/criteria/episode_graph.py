"""A problem that ends, listed pair by pair, and what its graph says of ending.

Where there are shocks, each post-decision state is a node too, with one pair that draws them.
"""

from functools import cached_property

import numpy as np

from mdpcli.engine.markov.end_components import end_components, steps_to_end
from mdpcli.engine.markov.lottery import Lottery, shortfall
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.operators.pair_search import PairTable
from mdpcli.engine.operators.pairs import Pairs
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory

_BYTES_FOR_A_PAIR, _BYTES_FOR_AN_ENTRY = 120.0, 70.0
_PAIRS_AT_FIRST = 10**6


def undiscounted(count: int, owners: Array, reward: Array, lottery: Lottery) -> Pairs:
    """The operator of some pairs, whose actions are their own numbers."""
    table = PairTable.of(count, owners, np.arange(len(owners)), reward, lottery)
    return Pairs(1.0, Shocks(count), len(owners), table, True, True)


def _require_room(pairs: float, entries: float) -> None:
    size = _BYTES_FOR_A_PAIR * pairs + _BYTES_FOR_AN_ENTRY * entries
    purpose = "listing every pair, which a beta of 1 needs where the end can be put off,"
    require_memory(size, purpose, "use smaller grids, or a `beta` below 1", "model.beta")


class EpisodeGraph:
    """A policy here is the number of a pair for each node."""

    def __init__(self, T: Operator) -> None:
        shocks, (states, actions) = T.shocks, T.feasible_pairs(_PAIRS_AT_FIRST)
        if len(states) > _PAIRS_AT_FIRST:
            pairs = len(states) * shocks.states / (states[-1] + 1)
            some = slice(None, None, 1000)
            _require_room(pairs, pairs * T.lottery(states[some], actions[some]).lengths.mean())
            states, actions = T.feasible_pairs()
        self.states = self.nodes = shocks.states
        reward, lottery = T.rewards(states, actions), T.lottery(states, actions).without_zeros()
        self._codes, self._width = states * np.int64(T.actions) + actions, T.actions
        if shocks.rows > 1:
            _require_room(len(states), len(lottery.targets) + shocks.post_states * shocks.rows)
            self.nodes += shocks.post_states
            lottery = Lottery.of(lottery.starts, lottery.targets + self.states, lottery.weights)
            lottery = Lottery.stacked([lottery, Lottery.from_sparse(shocks.matrix())])
            states = np.append(states, np.arange(self.states, self.nodes))
            reward = np.append(reward, np.zeros(shocks.post_states))
        self.owners, self.actions, self.reward = states.astype(np.int64), actions, reward
        self.lottery, self.T = lottery.without_zeros(), T
        self.ends = shortfall(lottery.expect(np.ones(self.nodes))) > 0
        self.operator = undiscounted(self.nodes, self.owners, reward, self.lottery)

    def pairs_of(self, T_sigma: PolicyOperator) -> Array:
        chosen = np.searchsorted(self._codes, np.arange(self.states) * self._width + T_sigma.choice)
        return np.append(chosen, np.arange(len(self._codes), len(self.owners)))

    def policy_operator(self, policy: Array) -> PolicyOperator:
        """In the terms of the problem itself."""
        return self.T.policy_operator(self.actions[policy[: self.states]].astype(np.int32))

    @cached_property
    def distances(self) -> Array:
        return steps_to_end(self.nodes, self.owners, self.lottery, self.ends)

    @cached_property
    def ending_policy(self) -> Array:
        """Among the pairs that can bring the end nearer, that which does so most on average."""
        lottery, distances = self.lottery, self.distances
        rows = np.arange(lottery.rows).repeat(lottery.lengths)
        approaches = self.ends.copy()
        approaches[rows[distances[lottery.targets] < distances[self.owners[rows]]]] = True
        return self.operator.table.best(np.where(approaches, -lottery.expect(distances), -np.inf))

    def stuck(self, policy: Array) -> Array:
        """The nodes from which it never ends."""
        nodes, lottery = np.arange(self.nodes), self.lottery.take(policy)
        return np.isinf(steps_to_end(self.nodes, nodes, lottery, self.ends[policy]))

    def loops(self, allowed: Array) -> tuple[Array, Array]:
        """See `end_components`."""
        return end_components(self.nodes, self.owners, self.lottery, allowed & ~self.ends)

    def pairs_on_loops(self) -> Array:
        """Return whether each pair can be taken again and again without the process ending."""
        return self.loops(~self.ends)[1]

    def can_surely_end(self) -> Array:
        """Return whether some policy ends with probability one, from each node.

        Add a node for the end, with a pair from it back to every node. The nodes in question are
        then just those that share its end component.
        """
        from scipy import sparse

        end = self.nodes
        to_end = sparse.csr_array(1.0 * self.ends[:, None])
        moves = sparse.hstack([self.lottery.sparse(self.nodes), to_end])
        restarts = Lottery.certain(np.arange(self.nodes))
        lottery = Lottery.stacked([Lottery.from_sparse(moves), restarts])
        owners = np.append(self.owners, np.full(self.nodes, end))
        components, _ = end_components(self.nodes + 1, owners, lottery, np.ones(len(owners), bool))
        return np.asarray(components[:end] == components[end])

    def free_to_stop(self, kept: Array) -> "EpisodeGraph":
        """With only these pairs, and wherever there is a choice, one that ends for nothing."""
        pairs = np.flatnonzero(kept)
        stops = np.setdiff1d(np.arange(self.nodes), self.owners[pairs[pairs >= len(self._codes)]])
        nowhere = Lottery.of(np.zeros(len(stops) + 1), stops[:0], np.zeros(0))
        order = np.argsort(owners := np.append(self.owners[pairs], stops), kind="stable")
        lottery = Lottery.stacked([self.lottery.take(pairs), nowhere]).take(order)
        reward = np.append(self.reward[pairs], np.zeros(len(stops)))[order]
        return EpisodeGraph(undiscounted(self.nodes, owners[order], reward, lottery))

    def circling(self, policy: Array) -> Array:
        """The nodes that it comes back to for ever."""
        if not (stuck := self.stuck(policy)).any():
            return stuck
        allowed = np.zeros(len(self.owners), bool)
        allowed[policy[stuck]] = True
        return np.asarray(self.loops(allowed)[1][policy])

    def made_to_end(self, policy: Array, ending: Array) -> Array:
        """With the pairs of a policy that is `ending`, wherever this one would never end."""
        return np.where(self.stuck(policy), ending, policy)
