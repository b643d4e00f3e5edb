"""No discount: the best among policies that end, where others can put the end off for ever.

T then has many fixed points, and v* is the least. So iteration starts from below, at the value of a
policy that ends. The bracket's lower end is such a value too. Its upper end adds a multiple of the
longest duration under the actions that tie, with each loop among them counted as one state.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mdpcli.engine.algorithms.bound import Estimate, Progress, require_finite, step_rounding
from mdpcli.engine.algorithms.criteria.bracket import Bracketed, middle_of
from mdpcli.engine.algorithms.criteria.discounted import PolicyValue, Step
from mdpcli.engine.algorithms.criteria.durations import Unending, durations_under, longest_durations
from mdpcli.engine.algorithms.criteria.episode_graph import EpisodeGraph, undiscounted
from mdpcli.engine.algorithms.policy_evaluation import Evaluator
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.runtime import Array
from mdpcli.errors import StateError

_KEY = "model.beta"
_WIDENINGS = 5
_LONG = 1e5  # periods


class _Evaluated(NamedTuple):
    """A policy that ends, on the graph's nodes."""

    policy: Array
    value: Array
    advantage: Array  # of each pair: r + E v - v
    noise: float  # the rounding in an advantage
    longest: float  # its longest expected duration, at most

    @property
    def error(self) -> float:
        return (float(np.abs(self.advantage[self.policy]).max()) + self.noise) * self.longest

    @property
    def doubt(self) -> float:
        """An advantage up to this may be nothing but that error."""
        return 4 * self.error

    @property
    def loss(self) -> float:
        """Roughly, against the best."""
        return self.error + max(0.0, float(self.advantage.max())) * self.longest


def _evaluated(graph: EpisodeGraph, policy: Array, evaluator: Evaluator) -> _Evaluated:
    T_sigma, zero = graph.operator.policy_operator(policy), np.zeros(graph.nodes)
    try:
        longest = float(durations_under(T_sigma, evaluator, zero).max()) / 0.9
    except Unending as error:
        message = "from @ the end takes too long to come for floating point; use a `beta` below 1"
        raise StateError(message, _KEY, [min(error.state, graph.states - 1)]) from None
    value, _, _ = evaluator.value(T_sigma, zero)
    noise = step_rounding(graph.T, 2 * float(np.abs(value).max()) + 1e-260)
    require_finite(noise)
    advantage = graph.reward + graph.lottery.expect(value) - value[graph.owners]
    require_finite(float(advantage.max()))
    return _Evaluated(policy, value, advantage, noise, longest)


def _improved(graph: EpisodeGraph, held: _Evaluated, least: float) -> Array | None:
    """With each pair that gains more than `least`. It goes on ending, unless a loop pays."""
    best = graph.operator.table.best(held.advantage)
    better = held.advantage[best] > least
    while (circling := graph.circling(np.where(better, best, held.policy))).any():
        if (paying := circling & (held.advantage[best] > held.doubt)).any():
            raise StateError(
                "from @ a loop that never ends gains something each time round, so there is no "
                "best policy; make the loop end, use a `beta` below 1, or `criterion: average`",
                _KEY,
                [int(paying.argmax())],
            )
        better &= ~circling
    return np.where(better, best, held.policy) if better.any() else None


def _optimal(graph: EpisodeGraph, policy: Array) -> _Evaluated:
    """By Howard's steps from a policy that ends."""
    held = _evaluated(graph, policy, evaluator := Evaluator())
    while (better := _improved(graph, held, held.doubt)) is not None:
        held = _evaluated(graph, better, evaluator)
    # Smaller gains may be real, or may be ties that lead to a policy that all but never ends.
    with suppress(StateError):
        while (better := _improved(graph, held, 2 * held.noise)) is not None:
            if not (trial := _evaluated(graph, better, evaluator)).loss < held.loss / 2:
                break
            held = trial
    return held


def _ceiling(graph: EpisodeGraph, held: _Evaluated) -> Array | None:
    """A u with `Tu <= u`, taking a loop that gains no more than rounding as free."""
    advantage, owners = held.advantage, graph.owners
    need = max(0.0, float(advantage.max())) + held.noise
    near = 2 * (held.error / held.longest + need)
    for _ in range(_WIDENINGS):
        tied = advantage > -near
        parts, inside = graph.loops(tied)
        if (gained := advantage[inside].max(initial=0.0)) > held.doubt:
            return None
        exits = np.flatnonzero(tied & ~inside)
        starts, targets, weights = graph.lottery.take(exits)
        moves = Lottery.of(starts, parts[targets], weights)
        collapsed = undiscounted(parts.max() + 1, parts[owners[exits]], 0.0 * exits, moves)
        try:
            rise = need * longest_durations(collapsed)[parts]
        except Unending:
            return None
        if (advantage + held.noise + graph.lottery.expect(rise) <= rise[owners])[~tied].all():
            return np.asarray(held.value + rise + (gained + held.noise) * held.longest)
        near = max(16 * near, 2 * float(rise.max()))
    return None


def nodes_on_free_loops(graph: EpisodeGraph, on_loop: Array) -> Array:
    """Return whether each node is on a loop that costs nothing. Refuse a loop that gains."""
    loops = graph.free_to_stop(on_loop)
    best = _optimal(loops, loops.ending_policy)
    _, is_free = loops.loops(best.advantage >= -best.doubt)
    return np.bincount(loops.owners[is_free], minlength=graph.nodes) > 0


def require_an_answer(graph: EpisodeGraph) -> None:
    pays = (graph.reward > 0) & ~graph.ends
    if pays.any() and (pays & (inside := graph.loops(~graph.ends)[1])).any():
        # On their own, loops are judged by their own rounding, and not by that of slow endings.
        loops = graph.free_to_stop(inside)
        _optimal(loops, loops.ending_policy)


def _quickened(graph: EpisodeGraph, policy: Array) -> Array:
    """Howard's steps on the time to the end, for as long as that is too long to work with."""
    evaluator, ones = Evaluator(), np.ones(graph.nodes)
    for _ in range(graph.nodes):
        ticking = graph.operator.policy_operator(policy).altered(beta=1 - _LONG**-2, reward=ones)
        if (time := evaluator.value(ticking, 0 * ones)[0]).max() < _LONG:
            break
        best = graph.operator.table.best(-(later := graph.lottery.expect(time)))
        if not (sooner := later[best] < 0.999 * later[policy]).any():
            break
        policy = graph.made_to_end(np.where(sooner, best, policy), policy)
    return policy


class Episodic(Bracketed):
    allows_inexact_evaluation = False

    def __init__(self, graph: EpisodeGraph, T: Operator, tol: float = 0.0) -> None:
        super().__init__(T, tol)
        self._graph, self._ending = graph, graph.ending_policy
        self._bracket: Estimate | None = None
        self._has_tried = False

    def progress(self, evaluates: bool) -> Progress:
        return Progress(100.0, evaluates)

    def _made_to_end(self, T_sigma: PolicyOperator) -> Array:
        return self._graph.made_to_end(self._graph.pairs_of(T_sigma), self._ending)

    def start(self, given: Array | None) -> tuple[Array, PolicyOperator]:
        """Given values may lie above v*, so only their policy is used."""
        if given is not None:
            self._ending = self._made_to_end(self.T.greedy(self.T.continuation(given)).T_sigma)
        self._ending = _quickened(self._graph, self._ending)
        return self._held_value(Evaluator()), self._graph.policy_operator(self._ending)

    def _held_value(self, evaluator: Evaluator) -> Array:
        held = _evaluated(self._graph, self._ending, evaluator)
        self.least_improvement = held.doubt
        return held.value[: self._graph.states]

    def evaluate(
        self, evaluator: Evaluator, T_sigma: PolicyOperator, h: Array
    ) -> tuple[Array, float]:
        if not self._has_tried:
            self._ending = self._made_to_end(T_sigma)
        return self._held_value(evaluator), 0.0

    def guessed(self, step: Step) -> Estimate:
        change = step.residual.largest_change
        require_finite(change, step.size)
        if self._bracket:
            return self._bracket.instead(step.value, 0.0)
        rounding = step_rounding(self.T, step.size + change + 1e-260) + self.least_improvement
        require_finite(rounding)
        return Estimate(step.value, 0.0, change, rounding, is_verified=False)

    def verified(self, step: Step) -> Estimate | None:
        """A bracket around v* itself, which then serves every later iterate."""
        if self._has_tried:
            return None
        graph, policy = self._graph, self._ending.copy()
        gains = step.value - graph.policy_operator(policy).value(step.before)
        changed = np.flatnonzero(gains > self.least_improvement + step.residual.width)
        policy[changed] = graph.pairs_of(step.T_sigma)[changed]
        held = _optimal(graph, graph.made_to_end(policy, self._ending))
        high, self._ending, self._has_tried = _ceiling(graph, held), held.policy, True
        if high is None:
            return None
        states = slice(self._graph.states)
        self._bracket = middle_of(held.value[states] - held.error, high[states], np.inf)
        return self.guessed(step)

    def concluded(
        self, estimate: Estimate, T_sigma: PolicyOperator, may_work: bool
    ) -> tuple[Estimate, PolicyOperator]:
        policy = self._ending if self._has_tried else self._made_to_end(T_sigma)
        return estimate, self._graph.policy_operator(policy)

    def policy_value(self, T_sigma: PolicyOperator) -> PolicyValue:
        graph = self._graph
        if (stuck := graph.stuck(policy := graph.pairs_of(T_sigma))).any():
            message = "from @ it never ends, so with a beta of 1 it has no value; make it end"
            raise StateError(message, "policy", [int(stuck.argmax())])
        return PolicyValue(_evaluated(graph, policy, Evaluator()).value[: graph.states])
