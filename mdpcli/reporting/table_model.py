"""Decides what to say and draw of a table model, whose states and actions are only names.

Such a model has one axis, `state`, and one action, `action`. Its policy holds the index of the best
action at each state. It holds -1 at a *dead end*, a state at which no action is sure to keep later
actions feasible.

A *rule* is a text such as "wait for state up to 2, and go from 3". It has a clause for each
*stretch*, a run of neighbouring states with the same action, and has at most `MAX_STRETCHES`.
"""

from dataclasses import replace

import numpy as np

from mdpcli.engine.markov.space import Axis
from mdpcli.modelling.views import Findings, SolutionView
from mdpcli.reporting.charts import Chart
from mdpcli.reporting.policy_rules import (
    DEAD_END,
    MAX_STRETCHES,
    describe_rule,
    start_value_sentences,
)
from mdpcli.reporting.series_panels import series_panel, value_panel
from mdpcli.reporting.slices import runs_of

# These are all rules of thumb.
_MAX_STATES_LISTED = 10  # a larger table gets a few examples and a summary
_EXAMPLE_COUNT = 3  # how many states of a larger table are given as examples
_MAX_CODES = 8  # a few numbered actions are alternatives, but many are more likely amounts


def codes_in(actions: Axis) -> frozenset[str]:
    """Return the names of the series that are *codes*. In a table, only `action` can be one.

    Codes are whole numbers that stand for alternatives and not for amounts.
    """
    if actions.values.dtype.kind in "iu" and len(actions.values) <= _MAX_CODES:
        return frozenset({"action"})
    return frozenset()


def findings(solution: SolutionView) -> Findings:
    """Give the action and the value at each state, or summarise them if the states are many."""
    count = len(solution.policy)
    viable_values = solution.value[solution.policy >= 0]  # without the dead ends
    lowest = float(viable_values.min()) + 0.0  # adding 0.0 turns -0.0 into 0.0
    highest = float(viable_values.max()) + 0.0
    figures = {"lowest_value": lowest, "highest_value": highest}
    if count <= _MAX_STATES_LISTED:
        return Findings(figures, [_describe_state(solution, state) for state in range(count)])

    sentences = [_describe_state(solution, state) for state in range(_EXAMPLE_COUNT)]
    rule = _policy_rule(solution)
    if rule:
        sentences.append(
            f"The {solution.action_adjective} {solution.label_of('action')} is {rule}."
        )
    sentences += start_value_sentences(solution)
    states = f"all {count:,} states"
    if len(viable_values) < count:
        states += " but the dead ends"
    sentences.append(
        f"Over {states}, the {_value_noun(solution)} runs from "
        f"{solution.format_value(lowest)} to {solution.format_value(highest)}."
    )
    return Findings(figures, sentences)


def _value_noun(solution: SolutionView) -> str:
    """Return what to call the value, in a short form, since it may be said of every state."""
    noun = solution.label_of(solution.value_noun)
    return "cost" if noun == "expected cost" else noun


def _describe_state(solution: SolutionView, state: int) -> str:
    """Return a sentence with the action and the value at the state of this index."""
    (axis,) = solution.space.axes
    state_name = solution.label_of(str(axis.values[state]))
    action = solution.policy[state]
    if action < 0:
        return f"State {state_name} is a dead end."
    action_name = solution.label_of(str(solution.primitives.actions.values[action]))
    return (
        f"At {solution.label_of('state')} {state_name}, "
        f"take {solution.label_of('action')} {action_name}: "
        f"{_value_noun(solution)} {solution.format_value(solution.value[state])}."
    )


def _policy_rule(solution: SolutionView) -> str | None:
    """Say which action is taken at which states, or return None if that would take too long."""
    (axis,) = solution.space.axes
    policy = solution.policy
    used_actions = np.unique(policy[policy >= 0])
    if len(used_actions) > MAX_STRETCHES:
        return None
    # For each state, the position of its action in `used_actions`.
    choices = np.where(policy < 0, DEAD_END, np.searchsorted(used_actions, policy))
    names = solution.primitives.actions.values[used_actions]
    options = [solution.label_of(str(name)) for name in names]
    return describe_rule(axis, choices, options, solution.labels)


def solution_charts(solution: SolutionView) -> list[Chart]:
    """Return charts of the value and of the policy."""
    policy_panel = series_panel(solution, "action")
    stretches = runs_of(solution.policy)
    if len(stretches) > MAX_STRETCHES:
        # Neighbouring states may be unrelated, so they should not be joined by a line.
        points = [replace(line, style="points") for line in policy_panel.lines]
        policy_panel = replace(policy_panel, lines=points)
    return [
        Chart(
            "value", "The value function", [value_panel(solution, action="action", along="state")]
        ),
        Chart("policy", "The optimal policy", [policy_panel]),
    ]
