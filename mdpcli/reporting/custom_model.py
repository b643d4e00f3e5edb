"""Decides what to say and draw of a custom model, whose economics we do not know.

An action is either a *choice* among named options, or an *amount*. Whole numbers that stand for
options, such as occupations 1 to 3, are called *codes*, and are treated like names.

A *definition* is a named formula under the model's key `define`. A *series* is any quantity with an
entry at each state, such as an action or a definition. The *main axis* is the state or shock that
charts run along by default. A `Program` is the compiled model. Its formulas are trees of nodes, and
a node whose `op` is "name" stands for the variable or parameter that its `value` names.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from mdpcli.engine.formulas.parser import in_order
from mdpcli.engine.formulas.program import Program
from mdpcli.engine.markov.space import Axis
from mdpcli.engine.runtime import Array
from mdpcli.modelling.primitives import blanks_in
from mdpcli.modelling.views import Findings, SimulationView, SolutionView
from mdpcli.reporting import custom_sentences, simulation_plots, slices
from mdpcli.reporting.charts import Chart, Line, Panel
from mdpcli.reporting.labels import Phrase, name_in_words
from mdpcli.reporting.panels import (
    MAX_FIGURES,
    MAX_LINES,
    PANELS_PER_FIGURE,
    change_panels,
    paginate,
    style_for,
)
from mdpcli.reporting.policy_rules import start_value_sentences
from mdpcli.reporting.series_panels import (
    MAX_REGIONS,
    runs_along,
    series_panel,
    value_panel,
    varying_axes,
)

# A rule of thumb for how many stacked panels stay readable.
_MAX_PATHS = 8


def state_set_by_action(program: Program) -> dict[str, str]:
    """Map each action that is itself the next value of a numeric state to that state's name.

    For example, `next: {wealth: saving}` gives {"saving": "wealth"}.
    """
    actions = {axis.name for axis in program.action_axes}
    return {
        next_value.value: state.name
        for state, next_value in zip(program.states, program.moves, strict=True)
        if next_value.op == "name" and next_value.value in actions and state.is_numeric
    }


def codes_in(program: Program) -> frozenset[str]:
    """Return the names of the axes and actions that are codes.

    Every variable with a few whole values starts as a candidate. It is ruled out if a formula does
    anything with it other than test it for equality.
    """
    axes = (*program.space.axes, *program.action_axes)
    codes = {axis.name for axis in axes if _could_be_code(axis)}
    if not codes:
        return frozenset()

    formulas = [*program.feasible, program.reward, *program.motion, *program.series.values()]
    formulas += program.expectations.payoffs.values()
    if program.discount:
        formulas.append(program.discount)
    # Sets of variables that are equated with each other, and so are of the same kind.
    equated = [{action, state} for action, state in state_set_by_action(program).items()]
    variables = program.sizes.keys()  # the names of the states, shocks, actions and noises
    for node in in_order(*formulas):  # every node of every formula
        names = {argument.value for argument in node.args if argument.op == "name"}
        has_plain_arguments = all(argument.op in ("name", "number") for argument in node.args)
        is_equality_test = node.op in ("==", "!=") and has_plain_arguments
        if not is_equality_test:
            codes -= names
        elif all(name in variables for name in names):  # no parameter is being compared
            equated.append(names)

    # A variable that is equated with an amount is an amount too. With a == b and b == c, ruling
    # out c rules out b and then a, so there are as many passes as there are equations.
    for _ in range(len(equated)):
        for names in equated:
            if not names <= codes:
                codes -= names
    return frozenset(codes)


def _could_be_code(axis: Axis) -> bool:
    """Return whether an axis has a few whole numbers, of which the largest is above 1.

    A variable that is 0 or 1 stays a number, because its mean already is the share of ones.
    """
    is_whole = axis.values.dtype.kind == "i"
    return bool(is_whole and len(axis.values) <= MAX_REGIONS and axis.values.max() > 1)


def findings(solution: SolutionView, along: str) -> Findings:
    """Describe the policy, mainly along the axis `along`, and give the value at the start."""
    main = solution.space[along]
    actions = solution.primitives.action_components
    # `label_order` lists the options of a choice, and is empty for an amount.
    choices = [name for name in actions if solution.primitives.label_order(name)]
    amounts = [name for name in actions if name not in choices]

    sentences = []
    for name in choices:
        sentences += custom_sentences.describe_choice(solution, name, main)
    for name in amounts:
        sentence = custom_sentences.describe_amount(solution, name, main)
        if sentence:
            sentences.append(sentence)
    if amounts or not sentences:
        sentences += custom_sentences.describe_sample_states(solution, main)
    sentences += custom_sentences.never_applies(solution)
    sentences += start_value_sentences(solution)
    return Findings(_actions_at_middle(solution, main), sentences)


def _actions_at_middle(solution: SolutionView, main: Axis) -> dict[str, object]:
    """Return the actions taken at the middle state, as in {"saving_at_middle": 1.5}.

    An action that does not apply there is None.
    """
    indices = []  # for each axis, an array with the one index of that state
    for axis in solution.space.axes:
        index = len(axis.values) // 2 if axis is main else slices.middle_index(axis)
        indices.append(np.array([index]))
    series = solution.series_at(indices)
    actions = {}
    for name in solution.primitives.action_components:
        is_blank = name in solution.primitives.conditional_series and blanks_in(series[name]).item()
        actions[f"{name}_at_middle"] = None if is_blank else series[name].item()
    return actions


def solution_charts(solution: SolutionView, main: str) -> list[Chart]:
    """Return charts of the value, the policy and the definitions. `main` names the main axis."""
    actions = list(solution.primitives.action_components)
    policy_panels = []
    for name in actions:
        policy_panels += _policy_panels(solution, name, main)
    policy_panels += _conditional_panels(solution, main)
    definitions = _definitions_to_show(solution)[: MAX_FIGURES * PANELS_PER_FIGURE]
    definition_panels = [series_panel(solution, name) for name in definitions]
    return [
        Chart("value", "The value function", [value_panel(solution, actions[0], main)]),
        *paginate("policy", "The optimal policy", policy_panels),
        *paginate("defined", "Defined quantities, under the policy", definition_panels),
    ]


def _conditional_panels(solution: SolutionView, main: str) -> list[Panel]:
    """Return a panel for each other amount, given each value of the action with taste shocks.

    There are none if that action has more values than lines can show.
    """
    action = solution.taste_action
    if action is None or action.size > MAX_LINES:
        return []
    primitives = solution.primitives
    space = solution.space
    values = Axis(action.name, primitives.values_of(action))
    views = [solution.given_option(option) for option in range(action.size)]
    others = [name for name in primitives.action_components if name != action.name]
    title = slices.describe_slice(space, main, at=solution.held_indices)

    panels = []
    for name in others:
        if primitives.label_order(name):
            continue  # lines through labels would hide each other
        lines = []
        for option, view in enumerate(views):
            amounts = slices.slice_along(space, view.shown(name), main, solution.held_indices)
            label = slices.describe_point(values, option)
            lines.append(Line(space[main].values, amounts, label, style_for(space[main])))
        y_label = Phrase(name_in_words(name), ", given ", name_in_words(action.name))
        panels.append(Panel(name_in_words(main), y_label, lines, title=title))
    return panels


def _policy_panels(solution: SolutionView, name: str, main: str) -> list[Panel]:
    """Return the panel of an action, followed by any others that help to read it."""
    policy_panel = series_panel(solution, name)
    panels = [policy_panel]
    moved_state = solution.primitives.state_set_by_action.get(name)
    if moved_state and runs_along(policy_panel, moved_state):
        # This adds a panel of (next value - current value) if the policy is near the 45° line.
        panels += change_panels(policy_panel)
    options = solution.primitives.label_order(name)
    if solution.mixed is not None and 0 < len(options) <= MAX_LINES:
        probability_panel = _probability_panel(solution, name, main)
        # The lines are all NaN if the choice does not apply anywhere along them.
        if not all(np.isnan(line.y).all() for line in probability_panel.lines):
            panels.append(probability_panel)
    return panels


def _probability_panel(solution: SolutionView, name: str, main: str) -> Panel:
    """Return a panel with the probability of each option of a choice, under taste shocks.

    If the choice applies only sometimes, the probabilities are conditional on its applying.
    """
    options = solution.primitives.label_order(name)
    probabilities = solution.probabilities_by_value(name, np.array(options))  # (*axes, options)
    space = solution.space
    axis = space[main]
    along_main = slices.slice_along(space, probabilities, main, solution.held_indices)
    if name in solution.primitives.conditional_series:
        totals = along_main.sum(axis=1, keepdims=True)
        along_main = along_main / np.where(totals > 0, totals, np.nan)
    lines = [
        Line(axis.values, probability, option, style_for(axis))
        for option, probability in zip(options, along_main.T, strict=True)
    ]
    y_label = Phrase("chance, by ", name_in_words(name))
    title = slices.describe_slice(space, main, at=solution.held_indices)
    return Panel(name_in_words(main), y_label, lines, title=title)


def _definitions_to_show(solution: SolutionView) -> list[str]:
    """Return the names of the definitions that equal no action and no earlier definition.

    Definitions that are the same at every state are left out, unless there are no others.
    """
    series = solution.series
    actions = solution.primitives.action_components
    definitions = {name: values for name, values in series.items() if name not in actions}
    distinct = _distinct_names(definitions, already_shown=[series[name] for name in actions])
    varying = [name for name in distinct if varying_axes(solution.space, series[name])]
    return varying or distinct


def _distinct_names(series: Mapping[str, Array], already_shown: Sequence[Array] = ()) -> list[str]:
    """Return the names of the series that repeat neither an earlier one nor one already shown."""
    names = []
    shown = list(already_shown)
    for name, values in series.items():
        if not any(slices.are_equal(values, other) for other in shown):
            names.append(name)
            shown.append(values)
    return names


def simulation_charts(simulation: SimulationView, states: Sequence[str]) -> list[Chart]:
    """Return the paths of `states`, the actions and the definitions, and states' distributions."""
    primitives = simulation.primitives
    # A redundant series only repeats another one, as next wealth repeats wealth.
    skipped = {*primitives.space.names, *primitives.redundant_series, "reward"} - set(states)
    paths = {name: path for name, path in simulation.path.items() if name not in skipped}
    path_names = _distinct_names(paths)[:_MAX_PATHS]
    return [
        simulation_plots.path_chart(simulation, *path_names),
        simulation_plots.distribution_chart(simulation, *states[:PANELS_PER_FIGURE]),
    ]
