"""Splitting a branch on a test such as `posted != price`, which says whether a state is changed.

Such a test has one answer at a single value of the action, the value that *stays*, and the other
answer everywhere else. The branch that stays has its action fixed by the state. In the branch that
*moves*, the test is a constant, so a fixed cost no longer ties the action to the state.

The branch that moves is allowed to pick the value that stays, and pay the fixed cost for nothing.
That does no harm if it is never better than really staying, which is checked.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.parser import Node, in_order
from mdpcli.engine.formulas.program import DATE, FixedAction, Program, Scope
from mdpcli.engine.formulas.simplifying import simplified
from mdpcli.engine.formulas.tabulation import flatten
from mdpcli.engine.planner.dominance import is_dominated
from mdpcli.engine.planner.reuse import reused
from mdpcli.engine.planner.terms import Payoff, Separator, payoff_of
from mdpcli.engine.runtime import Array


class _Match(NamedTuple):
    """The value of an action that stays, at each point of a state's grid."""

    state: str
    action: str
    indices: Array  # (points,): the action's index; it is arbitrary where none stays
    exists: Array  # (points,): whether some value stays

    def is_same_as(self, other: "_Match") -> bool:
        if (self.state, self.action) != (other.state, other.action):
            return False
        return np.array_equal(self.indices, other.indices) and np.array_equal(
            self.exists, other.exists
        )


class _Test(NamedTuple):
    node: Node
    difference: Node  # the test tells whether this is zero, or close to zero
    answer_if_staying: bool


class Inaction(NamedTuple):
    """The two branches that a test of inaction divides a program into."""

    staying: Program
    moving: Program
    action: str
    indices: Array  # (state's points,): the index of the action that stays, or -1 where none does
    state: str
    test: Node  # as the user wrote it
    answer_if_staying: bool
    # A *null move* pays the fixed cost, and yet picks the value that stays. These two payoffs are
    # formulas of the program `staying`. They leave out whether such a value exists.
    payoff_of_a_null_move: Payoff
    payoff_of_staying: Payoff

    def is_valid(self, scope: Scope) -> bool:
        """Return whether a null move is never better than staying. `scope` is for `staying`."""
        program = self.staying
        null_move = program.where(*self.payoff_of_a_null_move)
        staying = program.where(*self.payoff_of_staying)
        if program.size(program.axes_of(null_move, staying)) > budget.MAX_INTERPRETED_ENTRIES:
            # A null move where no value stays is an ordinary move, but this proof covers it anyway.
            return is_dominated(scope, self.payoff_of_a_null_move, self.payoff_of_staying)
        is_no_better = scope.number(null_move) <= scope.number(staying)
        cannot_stay = self.indices[program.mesh[self.state]] < 0
        return bool((is_no_better | cannot_stay).all())


def find_inaction(program: Program) -> Inaction | None:
    """Return the split on a test of inaction, if the reward or `feasible` has such a test."""
    return reused(program, "inaction", (), lambda: _find_inaction(program))


def _find_inaction(program: Program) -> Inaction | None:
    # The two branches share their moves, so the test must play no part in those.
    draws = [noise.draw for noise in program.noises.values()]
    in_motion = set(in_order(*program.motion, *draws))
    first_match = None
    answers_if_staying = {}
    for node in in_order(program.reward, *program.feasible):
        test = None if node in in_motion else _as_test(program, node)
        match = None if test is None else _match_of(program, test)
        if test is None or match is None:
            continue
        first_match = first_match or match
        # The same test may be worded in several ways in one model.
        if match.is_same_as(first_match):
            answers_if_staying[node] = test.answer_if_staying
    if first_match is None:
        return None
    return _split(program, first_match, answers_if_staying)


def _as_test(program: Program, node: Node) -> _Test | None:
    """Recognise `a == b`, and a comparison of `abs(x)` with a constant."""
    if node.op == "==":
        return _Test(node, Node("-", node.args), answer_if_staying=True)
    if node.op in ("<", "<="):
        low, high = node.args
        if low.op == "abs" and not program.axes_of(high):
            return _Test(node, low.args[0], answer_if_staying=True)
        if high.op == "abs" and not program.axes_of(low):
            return _Test(node, high.args[0], answer_if_staying=False)
    return None


def _match_of(program: Program, test: _Test) -> _Match | None:
    """Return the value that stays at each point, or None unless it is unique wherever it exists."""
    axes = program.axes_of(test.node)
    states = axes.intersection(program.layout.points)
    actions = axes.intersection(program.action_names)
    if len(axes) != 2 or len(states) != 1 or len(actions) != 1 or DATE in axes:
        return None
    (state,), (action,) = states, actions
    separator = Separator(program, [state], [action])
    terms = separator.terms(test.difference)
    if any(map(separator.is_joint, terms)) or program.sizes[action] < 2:
        return None

    # The difference is `by_action - wanted`, so the value that stays is the nearest to `wanted`.
    scope = Scope(program, 0)
    action_terms = [term for term in terms if separator.has_choices(term)]
    other_terms = [term for term in terms if not separator.has_choices(term)]
    by_action = flatten(program, scope.number(separator.total(action_terms)), [action])
    wanted = -flatten(program, scope.number(separator.total(other_terms)), [state])
    if not np.isfinite(by_action).all() or not np.isfinite(wanted).all():
        return None
    order = np.argsort(by_action, kind="stable")
    midpoints = (by_action[order[:-1]] + by_action[order[1:]]) / 2
    nearest = np.searchsorted(midpoints, wanted)

    # The values that stay form an interval around `wanted`. So to see that only the nearest value
    # stays, it is enough to try that one and its two neighbours.
    ranks = nearest[:, None] + np.array([-1, 0, 1])
    is_on_grid = (ranks >= 0) & (ranks < len(order))
    places = {state: np.arange(len(wanted))[:, None], action: order.take(ranks, mode="clip")}
    answers = Scope(program, 0, places).holds(test.node)
    stays = is_on_grid & (answers == test.answer_if_staying)
    stays_below, stays_at_nearest, stays_above = stays.T
    if stays_below.any() or stays_above.any() or not stays_at_nearest.any():
        return None
    return _Match(state, action, order[nearest], stays_at_nearest)


def _split(program: Program, match: _Match, answers_if_staying: dict[Node, bool]) -> Inaction:
    answers_if_moving = {test: not answer for test, answer in answers_if_staying.items()}
    test, answer = next(iter(answers_if_staying.items()))
    at_match = program.fixing(match.action, FixedAction(match.indices, match.state))
    null_move = simplified(at_match, answers_if_moving)
    staying = simplified(at_match, answers_if_staying)
    payoff_of_staying = payoff_of(staying, staying.mean_reward)
    if not match.exists.all():
        can_stay = test if answer else program.linker.node("not", test)
        staying = replace(staying, feasible=[*staying.feasible, can_stay])
    staying.careful.update(null_move.careful)  # since its scope computes the null move too
    return Inaction(
        staying=staying,
        moving=simplified(program, answers_if_moving),
        action=match.action,
        indices=np.where(match.exists, match.indices, -1),
        state=match.state,
        test=test,
        answer_if_staying=answer,
        payoff_of_a_null_move=payoff_of(null_move, null_move.mean_reward),
        payoff_of_staying=payoff_of_staying,
    )
