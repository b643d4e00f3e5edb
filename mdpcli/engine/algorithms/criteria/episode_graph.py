"""An undiscounted problem as a graph, which shows where and under which policies it can end.

- The *nodes* are the states. Where there are shocks, each post-decision state (where an action
  leads, before the shocks are drawn) is a node too. Those nodes are numbered after the states.
- A *pair* is a node with a feasible action. It has a reward, and a row of probabilities of the next
  nodes. What that row lacks of 1 is the probability of ending. A post-decision node has one pair,
  which draws the shocks. A pair's node is called its *owner*.
- A `Lottery` is a sparse matrix of such rows. Each nonzero *entry* has a *target* node.
- A *policy* is an array with the number of a pair for each node.
- A *loop*, or end component, is a set of nodes and pairs in which the process can stay for ever.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.end_components import end_components, steps_to_end
from mdpcli.engine.markov.lottery import Lottery, ending_probability
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.operators.derived import feasible_pairs
from mdpcli.engine.operators.pair_search import PairTable
from mdpcli.engine.operators.pairs import Pairs
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory

# The rough memory that the graph takes for each pair.
_BYTES_PER_PAIR = 120.0
# The rough memory that it takes for each nonzero probability.
_BYTES_PER_ENTRY = 70.0
# Up to this many pairs are listed without checking the memory. It is a rule of thumb.
_MAX_UNCHECKED_PAIRS = 10**6
# With more pairs, the entries of every 1000th pair are counted, to estimate the memory.
_SAMPLING_STRIDE = 1000


class Loops(NamedTuple):
    components: Array  # (nodes,): the number of each node's loop; a node on none has its own
    is_inside: Array  # (pairs,): whether each pair stays within a loop


class EpisodeGraph:
    """Every pair of an operator T that has no discount, in the order of their nodes."""

    def __init__(self, T: Operator) -> None:
        shocks = T.shocks
        owners, actions = _list_pairs(T)
        reward = T.rewards(owners, actions)
        lottery = T.lottery(owners, actions).without_zeros()

        self.T = T
        self.states = shocks.states  # the number of states
        self.nodes = shocks.states  # the number of nodes, which grows below if there are shocks
        # The next two arrays cover only the pairs that states own, which come first. A pair's code
        # is `state * number of actions + action`. The codes are sorted, so they can be searched.
        self._actions = actions
        self._pair_codes = owners * np.int64(T.actions) + actions

        if shocks.rows > 1:  # there are shocks, so actions lead to post-decision nodes
            entry_count = len(lottery.targets) + shocks.post_states * shocks.rows
            _require_room(len(owners), entry_count)
            self.nodes += shocks.post_states
            decisions = Lottery.of(lottery.starts, lottery.targets + self.states, lottery.weights)
            shock_draws = Lottery.from_sparse(shocks.matrix())
            lottery = Lottery.stacked([decisions, shock_draws])
            owners = np.append(owners, np.arange(self.states, self.nodes))
            reward = np.append(reward, np.zeros(shocks.post_states))

        # By pair: its node, its reward, where it leads, and whether it may end the process.
        self.owners = owners.astype(np.int64)
        self.reward = reward
        self.lottery = lottery.without_zeros()
        row_sums = lottery.expect(np.ones(self.nodes))
        self.may_end = ending_probability(row_sums) > 0
        self.operator = undiscounted_operator(self.nodes, self.owners, reward, self.lottery)

    def policy_of(self, T_sigma: PolicyOperator) -> Array:
        """Return a policy of T as a policy on the graph."""
        codes = np.arange(self.states) * self.T.actions + T_sigma.choice
        chosen_pairs = np.searchsorted(self._pair_codes, codes)
        shock_pairs = np.arange(len(self._pair_codes), len(self.owners))
        return np.append(chosen_pairs, shock_pairs)

    def policy_operator(self, policy: Array) -> PolicyOperator:
        """Return a policy on the graph as a policy of T."""
        actions = self._actions[policy[: self.states]]
        return self.T.policy_operator(actions.astype(np.int32))

    def best_pairs(self, scores: Array) -> Array:
        """Return the policy that takes each node's first pair with the highest score."""
        return self.operator.table.best(scores)

    @cached_property
    def distances(self) -> Array:
        """The fewest steps in which the process can end from each node; `inf` if it cannot."""
        return steps_to_end(self.nodes, self.owners, self.lottery, self.may_end)

    @cached_property
    def ending_policy(self) -> Array:
        """A policy that surely ends, provided that the end can be reached from every node.

        Among the pairs that can end or lead nearer to the end, each node takes the pair with the
        least expected distance afterwards.
        """
        lottery = self.lottery
        distances = self.distances
        pair_of_entry = np.arange(lottery.rows).repeat(lottery.lengths)
        owner_of_entry = self.owners[pair_of_entry]
        entry_is_nearer = distances[lottery.targets] < distances[owner_of_entry]
        can_approach = self.may_end.copy()
        can_approach[pair_of_entry[entry_is_nearer]] = True
        scores = np.where(can_approach, -lottery.expect(distances), -np.inf)
        return self.best_pairs(scores)

    def can_surely_end(self) -> Array:
        """Return whether some policy ends with probability one, from each node.

        We add a node for the end, with a pair from it back to each other node. A node can then
        surely end if and only if it shares a loop with the added node.
        """
        from scipy import sparse

        end = self.nodes  # the number of the added node
        # Loops depend only on which probabilities are nonzero, so these need not be the true ones.
        to_end = sparse.csr_array(self.may_end[:, None].astype(float))
        moves = sparse.hstack([self.lottery.sparse(self.nodes), to_end])
        restarts = Lottery.certain(np.arange(self.nodes))
        lottery = Lottery.stacked([Lottery.from_sparse(moves), restarts])
        owners = np.append(self.owners, np.full(self.nodes, end))
        every_pair = np.ones(len(owners), bool)
        components, _ = end_components(self.nodes + 1, owners, lottery, every_pair)
        return np.asarray(components[:end] == components[end])

    def never_ends(self, policy: Array) -> Array:
        """Return whether the policy has no way to end, from each node."""
        owners = np.arange(self.nodes)
        steps = steps_to_end(self.nodes, owners, self.lottery.take(policy), self.may_end[policy])
        return np.asarray(np.isinf(steps))

    def make_ending(self, policy: Array, fallback: Array) -> Array:
        """Return the policy, changed to `fallback` where it never ends. `fallback` must end."""
        return np.where(self.never_ends(policy), fallback, policy)

    def loops(self, is_allowed: Array | None = None) -> Loops:
        """Return the largest loops among the allowed pairs, which by default are all of them."""
        is_usable = ~self.may_end
        if is_allowed is not None:
            is_usable &= is_allowed
        return Loops(*end_components(self.nodes, self.owners, self.lottery, is_usable))

    def recurrent_nodes(self, policy: Array) -> Array:
        """Return whether the policy comes back to each node for ever."""
        never_ends = self.never_ends(policy)
        if not never_ends.any():
            return never_ends
        is_allowed = np.zeros(len(self.owners), bool)
        is_allowed[policy[never_ends]] = True
        return np.asarray(self.loops(is_allowed).is_inside[policy])

    def with_free_stops(self, is_kept: Array) -> "EpisodeGraph":
        """Return a graph of the kept pairs, and at each node a pair that ends with no reward.

        Such a pair is a *stop*. A post-decision node offers no choice, so it gets a stop only if
        its own pair is not kept.
        """
        kept_pairs = np.flatnonzero(is_kept)
        kept_shock_pairs = kept_pairs[kept_pairs >= len(self._pair_codes)]
        stop_nodes = np.setdiff1d(np.arange(self.nodes), self.owners[kept_shock_pairs])
        empty_rows = Lottery.of(  # a row with no entries ends for sure
            starts=np.zeros(len(stop_nodes) + 1), targets=np.zeros(0, int), weights=np.zeros(0)
        )

        owners = np.append(self.owners[kept_pairs], stop_nodes)
        reward = np.append(self.reward[kept_pairs], np.zeros(len(stop_nodes)))
        lottery = Lottery.stacked([self.lottery.take(kept_pairs), empty_rows])
        order = np.argsort(owners, kind="stable")
        T = undiscounted_operator(self.nodes, owners[order], reward[order], lottery.take(order))
        return EpisodeGraph(T)


def undiscounted_operator(nodes: int, owners: Array, reward: Array, lottery: Lottery) -> Pairs:
    """Return the Bellman operator of some pairs, in which each pair's number is its action."""
    pair_count = len(owners)
    actions = np.arange(pair_count)
    table = PairTable.of(nodes, owners, actions, reward, lottery)
    no_shocks = Shocks(nodes)
    return Pairs(
        beta=1.0, shocks=no_shocks, actions=pair_count, table=table, full_search=True, may_end=True
    )


def _list_pairs(T: Operator) -> tuple[Array, Array]:
    """Return the state and the action of each feasible pair, if memory allows listing them."""
    states, actions = feasible_pairs(T, _MAX_UNCHECKED_PAIRS)
    if len(states) <= _MAX_UNCHECKED_PAIRS:
        return states, actions
    # The listing may have stopped early, so scale up from the states that it covered.
    states_covered = states[-1] + 1
    pair_count = len(states) * T.shocks.states / states_covered
    sample = T.lottery(states[::_SAMPLING_STRIDE], actions[::_SAMPLING_STRIDE])
    _require_room(pair_count, entry_count=pair_count * sample.lengths.mean())
    return feasible_pairs(T)


def _require_room(pair_count: float, entry_count: float) -> None:
    size = _BYTES_PER_PAIR * pair_count + _BYTES_PER_ENTRY * entry_count
    purpose = "listing every pair, which a beta of 1 needs where the end can be put off,"
    require_memory(size, purpose, "use smaller grids, or a `beta` below 1", "model.beta")
