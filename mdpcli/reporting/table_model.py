"""What to say and draw of a table, whose states and actions are only names."""

from dataclasses import replace

import numpy as np

from mdpcli.engine.markov.space import Axis
from mdpcli.modelling.views import Findings, SolutionView
from mdpcli.reporting import plots, policy_rules
from mdpcli.reporting.charts import Chart
from mdpcli.reporting.series_panels import series_panel, value_by_choice

_STATES_TOLD = 10
_MOST_CODES = 8


def codes_in(actions: Axis) -> frozenset[str]:
    """A few numbered actions are alternatives; many are more likely amounts."""
    are_codes = actions.values.dtype.kind in "iu" and len(actions.values) <= _MOST_CODES
    return frozenset(["action"] * are_codes)


def findings(solution: SolutionView) -> Findings:
    (axis,), called = solution.space.axes, solution.called
    noun = called(solution.noun).removeprefix("expected ")
    actions, policy, value = solution.primitives.actions.values, solution.policy, solution.value
    count, living = len(policy), value[policy >= 0]
    sentences = [
        f"At {called('state')} {called(str(state))}, take {called('action')} "
        f"{called(str(actions[policy[s]]))}: {noun} {solution.worth(value[s])}."
        if policy[s] >= 0
        else f"State {called(str(state))} is a dead end."
        for s, state in enumerate(axis.values[: count if count <= _STATES_TOLD else 3])
    ]
    low, high = float(living.min()) + 0.0, float(living.max()) + 0.0
    if count > _STATES_TOLD:
        if len(used := np.flatnonzero(np.bincount(policy[policy >= 0]))) <= policy_rules.MOST_STRETCHES:
            kinds = np.where(policy < 0, -1, np.searchsorted(used, policy))
            names = [called(str(action)) for action in actions[used]]
            if told := policy_rules.rule(axis, kinds, names, solution.labels):
                sentences.append(f"The {solution.best} {called('action')} is {told}.")
        which = f"all {count:,} states" + " but the dead ends" * (len(living) < count)
        sentences += policy_rules.start_value(solution)
        span = f"{solution.worth(low)} to {solution.worth(high)}"
        sentences.append(f"Over {which}, the {noun} runs from {span}.")
    return Findings({"lowest_value": low, "highest_value": high}, sentences)


def solution_charts(solution: SolutionView) -> list[Chart]:
    policy = series_panel(solution, "action")
    if len(plots.runs(solution.policy)) > policy_rules.MOST_STRETCHES:  # neighbours may be unrelated
        policy = replace(policy, lines=[replace(line, style="points") for line in policy.lines])
    return [
        Chart("value", "The value function", [value_by_choice(solution, "action", "state")]),
        Chart("policy", "The optimal policy", [policy]),
    ]
