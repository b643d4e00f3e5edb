"""Policy iteration without a discount, among the policies that surely end.

It works on an `EpisodeGraph`, whose *nodes* are the states, followed by any post-decision states.

- A *pair* is a node, its *owner*, with one of its actions. `graph.lottery` holds each pair's
  probabilities of the next nodes.
- A *policy* gives the number of a pair for each node.
- A *loop* is a set of pairs within which the process can go on for ever.
- A pair's *advantage* over a policy with the value v is `r + E v - v`. The pair *ties* with the
  policy if its advantage is too near zero to be told from numerical error.
- A *duration* is an expected number of steps until the end.

In an error message, `@` is later replaced by the name of the state that is passed with it.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mdpcli.engine.algorithms.bound import MIN_SCALE, require_finite, step_rounding
from mdpcli.engine.algorithms.criteria.durations import (
    MAX_DURATION_RESIDUAL,
    Unending,
    durations_under,
    longest_durations,
)
from mdpcli.engine.algorithms.criteria.episode_graph import (
    EpisodeGraph,
    Loops,
    undiscounted_operator,
)
from mdpcli.engine.algorithms.policy_evaluation import Evaluator
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.runtime import Array
from mdpcli.errors import StateError

_KEY = "model.beta"  # the setting that error messages blame

# An advantage is a difference of two values, so it can be wrong by twice their error. This doubles
# that again, to be safe.
_ERRORS_IN_A_TIE = 4

# The remaining constants are rules of thumb.

# `upper_bound` tries at most this many thresholds for what counts as a tie.
_MAX_WIDENINGS = 5
# Each threshold is at least this many times the one before.
_WIDENING = 16
# A policy with a longer duration than this magnifies rounding too much to serve as a start.
_MAX_START_DURATION = 1e5
# `shorten_duration` switches to a pair only if that cuts the duration to below this share.
_SHORTER_RATIO = 0.999


class EvaluatedPolicy(NamedTuple):
    """A policy that surely ends, with its value and what is known of that value's accuracy."""

    policy: Array  # (nodes,)
    value: Array  # (nodes,)
    advantage: Array  # (pairs,)
    rounding: float  # the allowance for rounding in one advantage
    duration: float  # a bound on its duration from any node

    @property
    def error(self) -> float:
        """A bound on the error of `value`, from how far its own pairs' advantages are from 0."""
        residual = float(np.abs(self.advantage[self.policy]).max())
        return (residual + self.rounding) * self.duration

    @property
    def tie_margin(self) -> float:
        """The largest advantage that the error of `value` could explain."""
        return _ERRORS_IN_A_TIE * self.error

    @property
    def best_advantage(self) -> float:
        return max(0.0, float(self.advantage.max()))

    @property
    def loss(self) -> float:
        """Roughly how far `value` lies from that of the best policy."""
        return self.error + self.best_advantage * self.duration


def evaluate_policy(graph: EpisodeGraph, policy: Array, evaluator: Evaluator) -> EvaluatedPolicy:
    """Evaluate a policy that surely ends. Refuse one that takes too long to do so."""
    T_sigma = graph.operator.policy_operator(policy)
    zeros = np.zeros(graph.nodes)
    try:
        durations = durations_under(T_sigma, evaluator, zeros)
    except Unending as error:
        message = "from @ the end takes too long to come for floating point; use a `beta` below 1"
        raise StateError(message, _KEY, [_state_to_name(graph, error.state)]) from None
    # The durations have a relative error of up to `MAX_DURATION_RESIDUAL`.
    duration = float(durations.max()) / (1 - MAX_DURATION_RESIDUAL)

    value = evaluator.evaluate(T_sigma, zeros).value
    max_abs_value = float(np.abs(value).max())
    rounding = step_rounding(graph.T, 2 * max_abs_value + MIN_SCALE)
    require_finite(rounding)
    advantage = graph.reward + graph.lottery.expect(value) - value[graph.owners]
    require_finite(float(advantage.max()))
    return EvaluatedPolicy(policy, value, advantage, rounding, duration)


def _state_to_name(graph: EpisodeGraph, node: int) -> int:
    """Return the state that stands for a node in a message.

    A post-decision node has no name, so we use the state that it most probably leads to.
    """
    if node < graph.states:
        return node
    shock_pair = np.flatnonzero(graph.owners == node)  # the node's only pair
    next_states = graph.lottery.take(shock_pair)
    return int(next_states.targets[next_states.weights.argmax()])


def best_policy(graph: EpisodeGraph, start: Array) -> EvaluatedPolicy:
    """Return the best policy that ends, by Howard's policy iteration from one that does."""
    evaluator = Evaluator()
    current = evaluate_policy(graph, start, evaluator)
    while True:
        improved = _improve(graph, current, current.tie_margin)
        if improved is None:
            break
        current = evaluate_policy(graph, improved, evaluator)

    # Smaller advantages may be real. They may also be ties, which can lead to a policy that takes
    # almost for ever to end. So they are taken only for as long as each round halves the loss.
    with suppress(StateError):
        while True:
            improved = _improve(graph, current, 2 * current.rounding)
            if improved is None:
                break
            trial = evaluate_policy(graph, improved, evaluator)
            if trial.loss >= current.loss / 2:
                break
            current = trial
    return current


def _improve(graph: EpisodeGraph, current: EvaluatedPolicy, margin: float) -> Array | None:
    """Switch each node to its best pair if that has an advantage above `margin`.

    Return the new policy, or None if no node switches.

    Switches that would close a loop are left out, so the policy still ends. If such a loop has a
    clear advantage, it gains for ever, and the model is refused.
    """
    best = graph.best_pairs(current.advantage)
    advantage = current.advantage[best]
    switches = advantage > margin
    while True:
        improved = np.where(switches, best, current.policy)
        is_recurrent = graph.recurrent_nodes(improved)
        if not is_recurrent.any():
            return improved if switches.any() else None
        gains_for_ever = is_recurrent & (advantage > current.tie_margin)
        if gains_for_ever.any():
            raise StateError(
                "from @ a loop that never ends gains something each time round, so there is no "
                "best policy; make the loop end, use a `beta` below 1, or `criterion: average`",
                _KEY,
                [int(gains_for_ever.argmax())],
            )
        switches &= ~is_recurrent


def upper_bound(graph: EpisodeGraph, best: EvaluatedPolicy) -> Array | None:
    """Return values u by node with `T u <= u`, which no policy that ends can beat; or else None.

    u is the best policy's value plus a *rise*: a multiple of the longest duration under the pairs
    that tie. `T u <= u` needs `advantage + E rise <= rise` for every pair. A tied pair meets that
    because the rise is expected to fall along it. Any other pair must have an advantage that is
    negative enough; if one has not, more pairs are counted as tied, and we try again. A loop that
    gains no more than rounding is treated as if it gained nothing.
    """
    advantage = best.advantage
    rise_per_step = best.best_advantage + best.rounding
    error_per_step = best.error / best.duration
    tie_width = 2 * (error_per_step + rise_per_step)
    for _ in range(_MAX_WIDENINGS):
        is_tied = advantage > -tie_width
        loops = graph.loops(is_tied)
        loop_gain = advantage[loops.is_inside].max(initial=0.0)
        if loop_gain > best.tie_margin:
            return None
        try:
            rise = rise_per_step * _durations_between_loops(graph, is_tied, loops)
        except Unending:
            return None
        is_covered = advantage + best.rounding + graph.lottery.expect(rise) <= rise[graph.owners]
        if is_covered[~is_tied].all():
            allowance = (loop_gain + best.rounding) * best.duration
            return np.asarray(best.value + rise + allowance)
        tie_width = max(_WIDENING * tie_width, 2 * float(rise.max()))
    return None


def _durations_between_loops(graph: EpisodeGraph, is_allowed: Array, loops: Loops) -> Array:
    """Return the longest duration from each node under some pairs, with each loop as one node."""
    components = loops.components  # the number of each node's loop; a node on none has its own
    exits = np.flatnonzero(is_allowed & ~loops.is_inside)
    starts, targets, weights = graph.lottery.take(exits)
    collapsed = undiscounted_operator(
        nodes=components.max() + 1,
        owners=components[graph.owners[exits]],
        reward=np.zeros(len(exits)),
        lottery=Lottery.of(starts, components[targets], weights),
    )
    return np.asarray(longest_durations(collapsed)[components])


def shorten_duration(graph: EpisodeGraph, policy: Array) -> Array:
    """Return a policy that ends sooner, if this one takes too long to work with.

    This is policy iteration on the duration.
    """
    evaluator = Evaluator()
    # A slight discount keeps every duration finite, and hardly changes one that is acceptable.
    beta = 1 - _MAX_START_DURATION**-2
    ones = np.ones(graph.nodes)
    for _ in range(graph.nodes):
        one_per_step = graph.operator.policy_operator(policy).altered(beta=beta, reward=ones)
        durations = evaluator.evaluate(one_per_step, np.zeros(graph.nodes)).value
        if durations.max() < _MAX_START_DURATION:
            break
        duration_after = graph.lottery.expect(durations)
        quickest = graph.best_pairs(-duration_after)
        is_shorter = duration_after[quickest] < _SHORTER_RATIO * duration_after[policy]
        if not is_shorter.any():
            break
        policy = graph.make_ending(np.where(is_shorter, quickest, policy), fallback=policy)
    return policy


def refuse_gainful_loops(graph: EpisodeGraph) -> None:
    """Raise a `StateError` if some loop gains something each time round."""
    has_reward = (graph.reward > 0) & ~graph.may_end
    if not has_reward.any():
        return
    is_on_loop = graph.loops().is_inside
    if (has_reward & is_on_loop).any():
        # Keep only the pairs on loops, and let the process stop at no cost. The loops are then
        # judged by their own rounding, and not by that of policies that are slow to end.
        only_loops = graph.with_free_stops(is_on_loop)
        _best_policy_on_loops(graph, only_loops)  # which raises if it meets such a loop


def nodes_on_free_loops(graph: EpisodeGraph) -> Array:
    """Return whether each node is on a loop that costs nothing. Refuse a loop that gains."""
    # Keep only the pairs on loops, and let the process stop at no cost.
    only_loops = graph.with_free_stops(graph.loops().is_inside)
    best = _best_policy_on_loops(graph, only_loops)
    # Around a loop, advantages add up to its reward. None is positive, so in a free loop all tie.
    free_loops = only_loops.loops(best.advantage >= -best.tie_margin)
    is_on_free_loop = np.zeros(graph.nodes, bool)
    is_on_free_loop[only_loops.owners[free_loops.is_inside]] = True
    return is_on_free_loop


def _best_policy_on_loops(graph: EpisodeGraph, only_loops: EpisodeGraph) -> EvaluatedPolicy:
    """Return the best policy of `only_loops`, which was made by `graph.with_free_stops`."""
    try:
        return best_policy(only_loops, only_loops.ending_policy)
    except StateError as error:
        # `only_loops` counts every node as a state, even the post-decision nodes of `graph`.
        error.states = tuple(_state_to_name(graph, node) for node in error.states)
        raise
