"""What to say and draw of a model whose economics we do not know."""

from collections.abc import Sequence

import numpy as np

from mdpcli.engine.formulas.parser import in_order
from mdpcli.engine.formulas.program import Program
from mdpcli.engine.markov.space import Axis
from mdpcli.engine.runtime import Array
from mdpcli.modelling.views import Findings, SimulationView, SolutionView
from mdpcli.reporting import plots, policy_rules, simulation_plots
from mdpcli.reporting.charts import Chart, Line, Panel
from mdpcli.reporting.series_panels import MOST_REGIONS, series_panel, value_by_choice, varying

_MOST_SERIES_TOLD = 6
_MOST_OTHER_AXES = 3
_MOST_PATHS = 8


def moved_states(program: Program) -> dict[str, str]:
    """The actions that are nothing but the next value of a state, each with that state."""
    return {
        move.value: state.name
        for state, move in zip(program.states, program.moves, strict=True)
        if move.op == "name" and move.value in program.groups[1] and state.is_numeric
    }


def codes_in(program: Program) -> frozenset[str]:
    """Whole numbers that stand for labels: formulas tell them apart, and do no sums."""
    codes = {
        axis.name
        for axis in (*program.space.axes, *program.action_axes)
        if axis.values.dtype.kind == "i"
        and len(axis.values) <= MOST_REGIONS
        and axis.values.max() > 1
    }
    if not codes:
        return frozenset()
    pairs = [set(pair) for pair in moved_states(program).items()]
    roots = [*program.feasible, program.reward, *program.motion, *program.series.values()]
    for node in in_order(*roots, *filter(None, [program.discount])):
        names = {arg.value for arg in node.args if arg.op == "name"}
        if node.op not in ("==", "!=") or any(a.op not in ("name", "number") for a in node.args):
            codes -= names
        elif all(name in program.sizes for name in names):
            pairs.append(names)
    for _ in pairs:  # what is equated with an amount is one too
        codes -= {name for pair in pairs if pair - codes for name in pair}
    return frozenset(codes)


def _samples(solution: SolutionView, main: Axis) -> list[str]:
    """Every series at the ends and the middle of the main axis."""
    space, sentences, called = solution.space, [], solution.called
    shown = np.array(sorted({0, len(main.values) // 2, len(main.values) - 1}))
    indices = [
        shown if axis is main else np.full(len(shown), plots.held_at(axis, solution.held))
        for axis in space.axes
    ]
    series = {
        name: solution.primitives.as_shown(name, plots.tidy(found))
        for name, found in solution.series_at(indices).items()
    }
    for k, value in enumerate(solution.value[tuple(indices)]):
        parts = [
            f"{called(name)} {called(x[k]) if x.dtype.kind == 'U' else plots.brief(x[k])}"
            for name, x in series.items()
        ]
        worth = f"{called(solution.noun)} {solution.worth(value)}"
        told = f"{', '.join(parts[:_MOST_SERIES_TOLD])}; {worth}"
        where = f"{called(main.name)} {policy_rules.point(main, shown[k], solution.labels)}"
        sentences.append(f"At {where}: {told if np.isfinite(value) else 'a dead end'}.")
    return sentences


def _amount_rule(solution: SolutionView, name: str, main: Axis) -> str | None:
    """Where a number changes in kind: where a state stops rising, or an order is 0."""
    space, state = solution.space, solution.primitives.moved.get(name)
    if not (along := space[state] if state else main).is_numeric:
        return None
    policy = plots.section(space, solution.policy, along.name, solution.held)
    chosen = plots.tidy(solution.primitives.components[name][policy])
    lead = f"the {solution.best} {solution.called(name)} is"
    if state:
        kinds, names = np.sign(plots.tidy(chosen - along.values)) + 1, ["falls", "stays", "rises"]
        lead = f"under the policy, {solution.called(state)}"
    elif len(levels := np.unique(chosen)) <= policy_rules.MOST_STRETCHES:
        kinds, names = np.searchsorted(levels, chosen), [plots.brief(level) for level in levels]
    else:
        kinds, names = np.sign(chosen) + 1, ["below 0", "0", "above 0"]
    kinds = np.where(policy < 0, -1, kinds).astype(int)
    # That a state cannot fall from the bottom of its grid is no threshold.
    if len(np.unique(kinds[1:] if state and kinds[0] == 1 else kinds)) < 2:
        return None
    told = policy_rules.rule(along, kinds, names, solution.labels, *["is a dead end"] * bool(state))
    return told and _sentence(policy_rules.places(solution, along), f"{lead} {told}")


def _sentence(where: Sequence[str], text: str) -> str:
    return f"At {', '.join(where)}: {text}." if where else f"{text[0].upper()}{text[1:]}."


def _choice_rules(solution: SolutionView, name: str, main: Axis) -> list[str]:
    """The regions of a choice among labels, over the two axes that matter most."""
    space, called = solution.space, solution.called
    labels, places = np.unique(solution.primitives.components[name], return_inverse=True)
    names = [called(str(label)) for label in labels]
    kinds = np.append(places, -1).astype(np.int32)[solution.policy]
    if solution.probabilities is not None and len(solution.primitives.components) > 1:
        by_label = solution.probabilities @ (places[:, None] == np.arange(len(labels)))
        kinds = np.where(kinds < 0, -1, by_label.argmax(axis=-1)).astype(np.int32)
    along, *others = varying(space, kinds) or [main]
    lead = f"the {solution.best} {called(name)} is"
    if kinds.min() == kinds.max():
        return [_sentence([], f"{lead} always {names[kinds.flat[0]]}")]
    if not others:
        told = policy_rules.rule(along, plots.section(space, kinds, along.name), names, solution.labels)
        return [_sentence([], f"{lead} {told}")] if told else []
    if len(others) > _MOST_OTHER_AXES and solution.origin:  # one slice would say little
        shares = np.bincount(*solution.at_origin(kinds), len(names))
        largest = [k for k in np.argsort(-shares, kind="stable") if shares[k]][:_MOST_SERIES_TOLD]
        parts = [f"{names[k]} for {shares[k]:.1%}" for k in largest]
        return [f"At the start, {lead} {policy_rules.listed(parts)}."]
    held = policy_rules.places(solution, *(axis for axis in space.axes if axis not in others[1:]))
    plane = plots.plane(space, kinds, along.name, others[0].name, solution.held)
    return [
        _sentence([where, *held], f"{lead} {told}")
        for where, told in policy_rules.rules(along, others[0], plane, names, solution.labels)
    ]


def findings(solution: SolutionView, along: str) -> Findings:
    space, main, actions = solution.space, solution.space[along], solution.primitives.components
    choices = [name for name in actions if solution.primitives.label_order(name)]
    sentences = [told for name in choices for told in _choice_rules(solution, name, main)]
    if not sentences or len(choices) < len(actions):
        amounts = (_amount_rule(solution, name, main) for name in actions if name not in choices)
        sentences += [*filter(None, amounts), *_samples(solution, main)]
        if held := policy_rules.places(solution, main):
            sentences.append(f"These are at {', '.join(held)}.")
    middle = [len(a.values) // 2 if a is main else plots.middle_index(a) for a in space.axes]
    chosen = solution.series_at([np.array([index]) for index in middle])
    figures = {f"{name}_at_middle": chosen[name].item() for name in actions}
    return Findings(figures, sentences + policy_rules.start_value(solution))


def _policy_panels(solution: SolutionView, name: str, main: str) -> list[Panel]:
    space, primitives = solution.space, solution.primitives
    panels = [series_panel(solution, name)]
    if (state := primitives.moved.get(name)) and panels[0].x_label == plots.words(state):
        panels += plots.change_panels(panels[0])
    order = primitives.label_order(name)
    if solution.probabilities is not None and 0 < len(order) <= plots.PANELS_IN_A_FIGURE:
        chances = plots.section(space, solution.probabilities, main, solution.held)
        labels, style = primitives.components[name].astype(str), plots.style_for(space[main])
        lines = [Line(space[main].values, chances[:, labels == k].sum(1), k, style) for k in order]
        held = plots.held_fixed(space, main, at=solution.held)
        panels.append(
            Panel(plots.words(main), f"chance, by {plots.words(name)}", lines, title=held)
        )
    return panels


def _distinct(series: dict[str, Array], besides: Sequence[Array] = ()) -> list[str]:
    """The names of those that repeat nothing before them."""
    kept: dict[str, Array] = {}
    for name, values in series.items():
        if not any(plots.alike(values, other) for other in (*besides, *kept.values())):
            kept[name] = values
    return list(kept)


def solution_charts(solution: SolutionView, main: str) -> list[Chart]:
    actions, series = solution.primitives.components, solution.series
    policies = [panel for name in actions for panel in _policy_panels(solution, name, main)]
    defined = _distinct(
        {name: values for name, values in series.items() if name not in actions},
        [series[name] for name in actions],
    )
    defined = [name for name in defined if varying(solution.space, series[name])] or defined
    panels = [series_panel(solution, name) for name in defined[: 4 * plots.PANELS_IN_A_FIGURE]]
    return [
        Chart(
            "value", "The value function", [value_by_choice(solution, next(iter(actions)), main)]
        ),
        *plots.pages("policy", "The optimal policy", policies),
        *plots.pages("defined", "Defined quantities, under the policy", panels),
    ]


def simulation_charts(simulation: SimulationView, states: Sequence[str]) -> list[Chart]:
    primitives = simulation.primitives
    skipped = {*primitives.space.names, *primitives.repeats, "reward"} - set(states)
    shown = _distinct({name: x for name, x in simulation.path.items() if name not in skipped})
    return [
        simulation_plots.path_chart(simulation, *shown[:_MOST_PATHS]),
        simulation_plots.distribution_chart(simulation, *states[: plots.PANELS_IN_A_FIGURE]),
    ]
