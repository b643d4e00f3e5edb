"""What to say and draw of a model whose economics we do not know."""

from collections.abc import Mapping, Sequence

import numpy as np

from mdpcli.engine.formulas.interpolation import SNAP
from mdpcli.engine.formulas.program import Program
from mdpcli.figures.charts import Chart
from mdpcli.modelling import plots
from mdpcli.modelling.views import Findings, SimulationView, SolutionView

_MOST_PANELS = 6


def findings(solution: SolutionView) -> Findings:
    space, figures, sentences = solution.space, {}, []
    main = space.axes[0]
    for name in solution.primitives.components:
        figures[f"{name}_at_middle"] = float(
            plots.section(space, solution.series[name], main.name)[len(main.values) // 2]
        )
    for index in sorted({0, len(main.values) // 2, len(main.values) - 1}):
        told = [
            f"{name} {plots.brief(plots.section(space, values, main.name)[index])}"
            for name, values in list(solution.series.items())[:_MOST_PANELS]
        ]
        sentences.append(f"At {main.name} {plots.brief(main.values[index])}: {', '.join(told)}.")
    if held := plots.held_fixed(space, main.name):
        sentences.append(f"These are {held}.")
    return Findings(figures, sentences)


def overshoots(program: Program, solution: SolutionView) -> dict[str, str]:
    """A warning for each state that the policy sends beyond its grid."""
    at = solution.space.mesh() | {
        name: values[solution.policy] for name, values in solution.primitives.components.items()
    }
    moves, warnings = program.with_noise(program.formulas.moves, at, solution.date), {}
    for axis, move in zip(program.states, moves, strict=True):
        low, high = axis.values[0], axis.values[-1]
        slack = SNAP * max(abs(low), abs(high))
        beyond = ((move < low - slack) | (move > high + slack)).any(axis=-1)
        if beyond.any():
            farthest = move.max() if move.max() > high + slack else move.min()
            warnings[axis.name] = (
                f"the optimal policy sends {axis.name} beyond its grid, "
                f"as far as {farthest:.4g}, from "
                f"{np.count_nonzero(beyond):,} states; it is put at the grid's end. "
                "Widen the grid, "
                "or bound it with `min` or `max` in `next`"
            )
    return warnings


def solution_charts(solution: SolutionView, shared_grids: Mapping[str, str]) -> list[Chart]:
    """Each action along the state whose grid it shares, or else the first, and each definition."""
    space, actions = solution.space, solution.primitives.components
    panels = {}
    for name, values in solution.series.items():
        along = shared_grids.get(name, space.names[0])
        guides = [plots.diagonal(space[along])] if name in shared_grids else []
        by = next(
            (axis.name for axis in space.axes if axis.is_shock and len(axis.values) > 1), None
        )
        panels[name] = plots.curves(space, values, along, name, by, beside=guides)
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
