"""The criterion without a discount: the best total reward among the policies that surely end.

It serves problems in which other policies can put the end off for ever. The Bellman operator T then
has many fixed points, and the solution is the least. So iteration starts from below, at the value
of a policy that ends.

The error bound is a *bracket*: an array below the solution and an array above it. The lower one is
the value of the best policy that ends, which is found by policy iteration on the problem's graph.
The upper one is `episode_policies.upper_bound`.

The graph's *nodes* are the states, followed by any post-decision states, so `[: graph.states]`
keeps the states' part of an array. A policy is either an operator `T_sigma`, or *on the graph*: an
array that gives each node's choice. A step's *residual* is its result minus its argument.
"""

import numpy as np

from mdpcli.engine.algorithms.bound import (
    MIN_SCALE,
    Estimate,
    StallDetector,
    require_finite,
    step_rounding,
)
from mdpcli.engine.algorithms.criteria.bracket import Bracketed, middle_of_bracket
from mdpcli.engine.algorithms.criteria.discounted import NOMINAL_DURATION, Answer, PolicyValue, Step
from mdpcli.engine.algorithms.criteria.episode_graph import EpisodeGraph
from mdpcli.engine.algorithms.criteria.episode_policies import (
    best_policy,
    evaluate_policy,
    shorten_duration,
    upper_bound,
)
from mdpcli.engine.algorithms.policy_evaluation import Evaluator
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.runtime import Array
from mdpcli.errors import StateError


class Episodic(Bracketed):
    """The total reward until the end. The end must be within reach of every node of the graph."""

    allows_inexact_evaluation = False

    def __init__(self, graph: EpisodeGraph, T: Operator, tol: float = 0.0) -> None:
        super().__init__(T, tol)
        self._graph = graph
        self._policy = graph.ending_policy  # the latest policy on the graph; it always ends
        self._is_policy_best = False  # set by `verify`, after which `_policy` no longer changes
        self._bracket: Estimate | None = None

    def stall_detector(self, evaluates_policies: bool) -> StallDetector:
        return StallDetector(NOMINAL_DURATION, evaluates_policies)

    def start(self, initial: Array | None) -> tuple[Array, PolicyOperator]:
        """Return the value of a policy that ends, and that policy.

        Initial values may lie above the solution, so only their greedy policy is used.
        """
        if initial is not None:
            greedy = self.T.greedy(self.T.continuation(initial)).T_sigma
            self._policy = self._ending_version_of(greedy)
        self._policy = shorten_duration(self._graph, self._policy)
        value = self._evaluate_latest_policy(Evaluator())
        return value, self._graph.policy_operator(self._policy)

    def evaluate(
        self, evaluator: Evaluator, T_sigma: PolicyOperator, h: Array
    ) -> tuple[Array, float]:
        """Return the policy's value, and a constant to add, which is 0.

        The policy is first changed wherever it would never end. Once the best policy is known, that
        is evaluated instead.
        """
        if not self._is_policy_best:
            self._policy = self._ending_version_of(T_sigma)
        return self._evaluate_latest_policy(evaluator), 0.0

    def rough_estimate(self, step: Step) -> Estimate:
        change = step.residual.largest_change
        require_finite(change, step.max_abs_value)
        if self._bracket is not None:
            return self._bracket.moved_to(step.value, shift=0.0)
        largest_number = step.max_abs_value + change + MIN_SCALE
        rounding = step_rounding(self.T, largest_number) + self.min_improvement
        require_finite(rounding)
        return Estimate(
            value=step.value, shift=0.0, half_width=change, rounding=rounding, is_verified=False
        )

    def verify(self, step: Step) -> Estimate | None:
        """Seek a bracket around the solution itself, once. It then serves every later iterate."""
        if self._is_policy_best:
            return None
        best = best_policy(self._graph, self._policy_improved_by(step))
        high = upper_bound(self._graph, best)
        self._policy = best.policy
        self._is_policy_best = True
        if high is None:
            return None
        states = self._graph.states
        low = best.value - best.error
        # No iteration narrows this bracket, so all of its width counts as rounding.
        self._bracket = middle_of_bracket(low[:states], high[:states], rounding=np.inf)
        return self.rough_estimate(step)  # which is verified, now that there is a bracket

    def finish(self, answer: Answer, may_take_time: bool) -> Answer:
        """Return the answer with a policy that ends, which a greedy one need not do."""
        policy = self._policy if self._is_policy_best else self._ending_version_of(answer.T_sigma)
        return Answer(answer.estimate, self._graph.policy_operator(policy))

    def policy_value(self, T_sigma: PolicyOperator) -> PolicyValue:
        """Return a policy's total reward until the end. Refuse one that may never end."""
        graph = self._graph
        policy = graph.policy_of(T_sigma)
        never_ends = graph.never_ends(policy)
        if never_ends.any():
            # The `@` is later replaced by the name of the state.
            message = "from @ it never ends, so with a beta of 1 it has no value; make it end"
            raise StateError(message, key="policy", states=[int(never_ends.argmax())])
        value = evaluate_policy(graph, policy, Evaluator()).value
        return PolicyValue(value[: graph.states])

    def _ending_version_of(self, T_sigma: PolicyOperator) -> Array:
        """Return `T_sigma` on the graph, changed to the latest policy where it would never end."""
        return self._graph.make_ending(self._graph.policy_of(T_sigma), fallback=self._policy)

    def _evaluate_latest_policy(self, evaluator: Evaluator) -> Array:
        """Return the latest policy's value by state, and update `min_improvement` to suit it."""
        evaluated = evaluate_policy(self._graph, self._policy, evaluator)
        self.min_improvement = evaluated.tie_margin
        return evaluated.value[: self._graph.states]

    def _policy_improved_by(self, step: Step) -> Array:
        """Return the latest policy, with the step's greedy action where that is clearly better."""
        graph = self._graph
        value_under_latest = graph.policy_operator(self._policy).value(step.before)
        advantage = step.value - value_under_latest
        improved_states = np.flatnonzero(advantage > self.min_improvement + step.residual.width)
        policy = self._policy.copy()
        policy[improved_states] = graph.policy_of(step.T_sigma)[improved_states]
        return graph.make_ending(policy, fallback=self._policy)
