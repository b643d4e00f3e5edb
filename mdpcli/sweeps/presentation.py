"""A sweep's figures: points overlaid, and moments against the varied keys."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.problems.stored_values import view_of
from mdpcli.reporting import plots, simulation_plots
from mdpcli.reporting.charts import Chart, Line, Panel, Style, Surface
from mdpcli.statistics.simulation import Simulation
from mdpcli.sweeps.points import short_name

MOST_OVERLAID = 6
_POINTS_IN_A_CURVE = 2000
_NOT_RESULTS = ("converged", "error_bound", "iterations", "states")

Row = Mapping[str, Any]


def curves_of(simulation: Simulation) -> dict[str, Any]:
    """What the overlays need of one point, small enough to keep for every point."""
    problem, view = simulation.solution.problem, simulation.view()
    model, space = problem.config.model, problem.space
    axis = space[model.main_axis(space)]
    policy_label, policy = model.main_policy(view_of(problem, simulation.solution.arrays))
    shown = np.unique(np.linspace(0, len(axis.values) - 1, _POINTS_IN_A_CURVE).astype(int))
    bars, height = simulation_plots.histogram(axis, view.marginals[axis.name])
    path = view.path[axis.name][: simulation_plots.PERIODS_SHOWN]
    curves = {
        "labels": [
            plots.words(axis.name),
            policy_label,
            height,
            plots.held_fixed(space, axis.name),
            view.when,
        ],
        "grid": axis.values[shown],
        "policy": plots.section(space, policy, axis.name)[shown],
        "support": bars.x if bars.style == "bars" else (bars.x[1:] + bars.x[:-1]) / 2,
        "height": bars.y,
        "cumulative": np.cumsum(view.marginals[axis.name])[shown],
        "path": path,
    }
    if model.COMPANION:
        curves |= {
            "companion": view.path[model.COMPANION][: len(path)],
            "companion_label": model.COMPANION,
        }
    return curves


def _style(x: Array, y: Array) -> Style:
    return "points" if "U" in (x.dtype.kind, y.dtype.kind) else "dotted" if len(x) <= 25 else "line"


def overlay_charts(points: Mapping[str, Mapping[str, Array]]) -> list[Chart]:
    """From the curves of some points, by label."""
    first = next(iter(points.values()))
    axis, policy, height, held, when = first["labels"].tolist()

    def lines(x: str, y: str) -> list[Line]:
        return [Line(c[x], c[y], label, _style(c[x], c[y])) for label, c in points.items()]

    paths = [simulation_plots.path_line(curves["path"], label) for label, curves in points.items()]
    path_panels = [Panel("period", axis, paths, legend_outside=True)]
    if "companion" in first:  # each path gets a panel, to be seen beside its own companion
        path_panels = [
            Panel(
                "period",
                axis,
                [
                    simulation_plots.path_line(c["path"], axis * (c is first)),
                    simulation_plots.path_line(
                        c["companion"], str(c["companion_label"]) * (c is first)
                    ),
                ],
                title=label,
                legend_outside=True,
            )
            for label, c in points.items()
        ]
    # Mass at one point makes densities hard to compare, and probabilities cannot join them at all.
    heights = {str(curves["labels"][2]) for curves in points.values()}
    shares = [Panel(axis, height, lines("support", "height"))] * (len(heights) == 1)
    if "density" in heights:
        shares.append(Panel(axis, "share at or below", lines("grid", "cumulative")))
    return [
        Chart(
            "sweep_policies",
            "Optimal policies",
            [Panel(axis, policy, lines("grid", "policy"), title=held)],
        ),
        Chart("sweep_distributions", f"The {when}", shares),
        Chart("sweep_paths", "Paths under the same random draws", path_panels, stacked=True),
    ]


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def moving_columns(rows: Sequence[Row], keys: Sequence[str]) -> list[str]:
    """The numeric results that differ between points, moments first."""
    names = dict.fromkeys(
        name for row in rows for name in row if name not in (*keys, *_NOT_RESULTS)
    )
    moving = []
    for name in names:
        numbers = [row[name] for row in rows if _is_number(row.get(name))]
        if numbers and (
            len(rows) == 1 or max(numbers) - min(numbers) > 1e-9 * max(1, *map(abs, numbers))
        ):
            moving.append(name)
    # The action's and the reward's moments mostly repeat the state's, or mean little.
    minor = [
        name
        for name in moving
        if name.startswith(("action_", "reward_")) or name.endswith("_median")
    ]
    moments = [
        name for name in moving if name.endswith(("_mean", "_sd", "_gini")) and name not in minor
    ]
    # An equilibrium's own columns stand between a row's status and its convergence.
    order = [*max(rows, key=len)]
    own = [name for name in order[: order.index("converged")] if name in moving]
    return list(
        dict.fromkeys([*own, *moments, *(name for name in moving if name not in minor), *minor])
    )


def moment_charts(rows: Sequence[Row], keys: Sequence[str]) -> list[Chart]:
    """Against the key with the most values, a line for each of some values of the others."""
    levels = {key: list(dict.fromkeys(row[key] for row in rows)) for key in keys}
    varied = sorted(
        (key for key in keys if len(levels[key]) > 1), key=lambda key: -len(levels[key])
    )
    if not varied:
        return []
    names = {key: plots.words(short_name(key)) for key in keys}
    across, others = varied[0], varied[1:]
    for values in (values for values in levels.values() if all(map(_is_number, values))):
        values.sort()
    groups: dict[str, dict[Any, Row]] = {}
    for row in rows:
        groups.setdefault(", ".join(f"{names[key]} = {row[key]}" for key in others), {})[
            row[across]
        ] = row
    x, curves, maps = np.array(levels[across]), list[Panel](), list[Panel]()
    x = x if x.dtype.kind in "fi" else x.astype(str)
    for column in moving_columns(rows, keys):
        table = {
            label: np.array(
                [by_x[v].get(column) if by_x[v]["converged"] else None for v in levels[across]],
                float,
            )
            for label, by_x in groups.items()
        }
        lines = [
            Line(x, table[label], label * (not curves), _style(x, x))
            for label in spaced(list(table))
        ]
        curves.append(Panel(names[across], plots.words(column), lines))
        if len(others) == 1:
            (key,) = others
            z = np.array([table[f"{names[key]} = {value}"] for value in levels[key]]).T
            y = np.array(levels[key])
            surface = Surface(x, y if y.dtype.kind in "fi" else y.astype(str), z, "")
            maps.append(
                Panel(names[across], names[key], surface=surface, title=plots.words(column))
            )
    both = " and ".join(names[key] for key in varied)
    return plots.pages("sweep_moments", f"Results against {names[across]}", curves) + plots.pages(
        "sweep_heatmap", f"Results by {both}", maps
    )


def spaced(items: Sequence[Any]) -> list[Any]:
    """As many as can be told apart in one figure, from the first to the last."""
    places = np.linspace(0, len(items) - 1, min(len(items), MOST_OVERLAID)).round().astype(int)
    return [items[place] for place in places]
