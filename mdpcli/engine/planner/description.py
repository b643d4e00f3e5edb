"""Describing a plan in words: its shortcuts, its steps, and what prevents a faster one."""

from collections.abc import Sequence
from typing import NamedTuple

from mdpcli.engine.formulas.program import Program
from mdpcli.engine.formulas.unlisted_lottery import UnlistedLottery
from mdpcli.engine.formulas.unparsing import unparse
from mdpcli.engine.planner.comparison import Branch
from mdpcli.engine.planner.full_search import FullSearch
from mdpcli.engine.planner.grouped_search import GroupedSearch
from mdpcli.engine.planner.monotone_search import MonotoneSearch
from mdpcli.engine.planner.plan import Plan
from mdpcli.engine.planner.step import Step


class Explanation(NamedTuple):
    steps: list[str]  # a sentence for each part of a greedy step, in order
    obstacle: str | None = None  # a clause that says why no faster plan was found, if that is known


def method_of(plan: Plan) -> str:
    """Return the names of the shortcuts that a plan takes, for a result's `structure`."""
    program = plan.program
    if program.is_plain:
        return "full search"
    phrases = ["expectations once a step"]
    if not program.moves_with_actions_alone:
        phrases[0] += f" over {_post_state_count(plan):,} post-decision states"
    for transitions in plan.moves.transitions:
        if sum(factor.lottery is not None for factor in transitions.factors) > 1:
            phrases.append("independent moves one at a time")
        if any(isinstance(factor.lottery, UnlistedLottery) for factor in transitions.factors):
            phrases.append("linear moves left unlisted")
    if len(program.noises) > 1:
        phrases.append("noises drawn in turn")
    if len(plan.branches) > 1:
        phrases.append(f"split into {len(plan.branches)} branches")
    for branch in plan.branches:
        if not branch.plan.steps:
            continue
        *first_steps, last_step = branch.plan.steps
        if first_steps:
            phrases.append("future-only actions first")
        serves_many_states = program.size(last_step.axes) < program.space.size
        if isinstance(last_step, FullSearch) and last_step.layout.choices and serves_many_states:
            phrases.append("one best move for many states")
        elif last_step.layout.choices or len(plan.branches) == 1:
            phrases += last_step.method.split(", ")
    return ", ".join(dict.fromkeys(phrases))


def _post_state_count(plan: Plan) -> int:
    return plan.program.space.shocks.markov_states * plan.moves.key_count


def explain(plan: Plan) -> Explanation:
    """Return a sentence for the expectation, one for each branch, and one for their comparison."""
    sentences = [f"Take expectations at {_post_state_count(plan):,} post-decision states."]
    for branch, before in zip(plan.branches, [None, *plan.branches], strict=False):
        clauses = [_describe_step(step) for step in branch.plan.steps if step.layout.choices]
        sentence = "; then ".join(clauses) or "there is nothing more to choose"
        conditions = _conditions_of(plan, branch, before)
        if conditions:
            sentence = f"if {listed(conditions)}, {sentence}"
        sentences.append(f"{sentence[0].upper()}{sentence[1:]}.")
    if plan.program.taste_action is not None:
        sentences.append(log_sum_sentence(plan.program))
    elif len(plan.branches) > 1:
        sentences.append(f"Compare these {len(plan.branches)} branches at each state.")
    return Explanation(sentences, _obstacle_of(plan))


def log_sum_sentence(program: Program) -> str:
    """Return the last step of a greedy step in which one action has taste shocks."""
    return f"Take the log-sum of the best that each value of {program.taste_action} allows."


def listed(names: Sequence[str]) -> str:
    """Return some names as in "a, b and c"."""
    *first_names, last_name = names
    return f"{', '.join(first_names)} and {last_name}" if first_names else last_name


def _conditions_of(plan: Plan, branch: Branch, before: Branch | None) -> list[str]:
    """Return what sets a branch apart from the others."""
    conditions = []
    for axis in plan.program.action_axes:
        fixed_by_branch = [other.plan.program.fixed.get(axis.name) for other in plan.branches]
        indices = [int(fixed.indices) for fixed in fixed_by_branch if fixed and not fixed.state]
        fixed = branch.plan.program.fixed.get(axis.name)
        # An action that is fixed at just one value is pinned there, and tells no branches apart.
        if fixed is not None and fixed.state is None and len(set(indices)) > 1:
            conditions.append(f"{axis.name} is {axis.label(int(fixed.indices))}")
    inaction = branch.inaction or (before.inaction if before else None)
    if inaction is not None:
        holds = inaction.answer_if_staying == (branch.inaction is not None)
        conditions.append(f"`{unparse(plan.program, inaction.test)}` is {str(holds).lower()}")
    return conditions


def _describe_step(step: Step) -> str:
    layout = step.layout
    if isinstance(step, MonotoneSearch):
        clause = f"find the best {listed(step.searched)} by monotone search along "
        clause += listed(layout.points)
        if step.is_sorted:
            clause += ", after sorting the states by their cash and the choices by their cost"
        other_actions = [name for name in layout.choices if name not in step.searched]
        return clause + _for_each([*layout.rows, *other_actions])
    if isinstance(step, GroupedSearch) and step.is_monotone:
        clause = f"find the best {listed(layout.choices)} by monotone search along "
        return clause + listed(layout.points) + _for_each(layout.rows)
    return f"try every {listed(layout.choices)}{_for_each(step.axes)}"


def _for_each(axes: Sequence[str]) -> str:
    return f", for each {listed(axes)}" if axes else ""


def _obstacle_of(plan: Plan) -> str | None:
    """Return what keeps the slowest branch from a faster plan, if that is known."""
    if plan.program.is_plain:
        return "`search: full` turns every shortcut off"
    slowest = max(plan.branches, key=lambda branch: sum(step.cost for step in branch.plan.steps))
    program = slowest.plan.program
    if all(_is_monotone(step) or not step.layout.choices for step in slowest.plan.steps):
        return None
    if slowest.plan.obstacle is not None:
        return (
            f"`{unparse(program, slowest.plan.obstacle)}` holds both a state and an action, in a "
            "form for which monotone search could not be proved exact"
        )
    return obstacle_in_moves(program)


def _is_monotone(step: Step) -> bool:
    return isinstance(step, MonotoneSearch) or (
        isinstance(step, GroupedSearch) and step.is_monotone
    )


def obstacle_in_moves(program: Program) -> str | None:
    """Return a clause that names a next value which varies with both states and actions, if any."""
    for state, move in zip(program.states, program.moves, strict=True):
        axes = program.axes_of(move)
        states = [name for name in program.layout.points if name in axes]
        actions = [name for name in program.layout.choices if name in axes]
        if not states or not actions:
            continue
        if axes.isdisjoint(program.noises):
            remedy = f"make the next {state.name} itself an action"
        else:
            remedy = "make an action of what the noise acts on, such as the amount saved or stocked"
        return (
            f"`next.{state.name}` depends on {listed(states)} as well as on {listed(actions)}, so "
            f"states cannot share a search; if you can, {remedy}"
        )
    return None
