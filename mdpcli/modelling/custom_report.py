"""What to say and draw of a model whose economics we do not know."""

from collections.abc import Mapping, Sequence

import numpy as np

from mdpcli.figures.charts import Chart
from mdpcli.modelling import plots
from mdpcli.modelling.views import Findings, SimulationView, SolutionView

_MOST_PANELS = 6


def findings(solution: SolutionView, along: str) -> Findings:
    space, main, sentences = solution.space, solution.space[along], []
    shown = np.array(sorted({0, len(main.values) // 2, len(main.values) - 1}))
    indices = [
        shown if axis is main else np.full(len(shown), plots.middle_index(axis))
        for axis in space.axes
    ]
    series, values = solution.series_at(indices), solution.value[tuple(indices)]
    noun = "value" if solution.primitives.sign > 0 else "expected cost"
    for k, index in enumerate(shown):
        parts = [f"{name} {plots.brief(found[k])}" for name, found in series.items()][:_MOST_PANELS]
        told = (
            f"{', '.join(parts)}; {noun} {values[k]:.7g}"
            if np.isfinite(values[k])
            else "a dead end"
        )
        sentences.append(f"At {main.name} {plots.brief(main.values[index])}: {told}.")
    if held := plots.held_fixed(space, main.name):
        sentences.append(f"These are {held}.")
    middle = {name: series[name][len(shown) // 2].item() for name in solution.primitives.components}
    return Findings({f"{name}_at_middle": value for name, value in middle.items()}, sentences)


def solution_charts(
    solution: SolutionView, main: str, shared_grids: Mapping[str, str]
) -> list[Chart]:
    """Each action along the state whose grid it shares, or else the main axis; each definition."""
    space, actions = solution.space, solution.primitives.components
    panels = {}
    for name, values in solution.series.items():
        along = space[shared_grids.get(name, main)]
        guides = [plots.diagonal(along)] if name in shared_grids and along.is_numeric else []
        shocks = [a.name for a in space.axes if a.is_shock and len(a.values) > 1 and a is not along]
        panels[name] = plots.curves(
            space, values, along.name, name, next(iter(shocks), None), beside=guides
        )
    charts = [
        Chart("policy", "The optimal policy", [panels[name] for name in actions][:_MOST_PANELS])
    ]
    defined = [panel for name, panel in panels.items() if name not in actions]
    for page, first in enumerate(range(0, min(len(defined), 4 * _MOST_PANELS), _MOST_PANELS)):
        name = f"defined_{page + 1}" if page else "defined"
        charts.append(
            Chart(
                name, "Defined quantities, under the policy", defined[first : first + _MOST_PANELS]
            )
        )
    return charts


def simulation_charts(
    simulation: SimulationView, states: Sequence[str], defined: Sequence[str]
) -> list[Chart]:
    shown = [*states, *defined][:_MOST_PANELS]
    return [
        plots.path_chart(simulation, *shown),
        plots.distribution_chart(simulation, *states[:_MOST_PANELS]),
    ]
