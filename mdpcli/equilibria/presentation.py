"""An equilibrium in words, tables and figures."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.equilibria.economy import Economy, Steady
from mdpcli.equilibria.finding import Found
from mdpcli.equilibria.system import miss
from mdpcli.modelling.views import SimulationView
from mdpcli.reporting import plots, simulation_plots
from mdpcli.reporting.charts import Chart, Line, Panel
from mdpcli.reporting.tables import figure, table
from mdpcli.solving.trials import OutOfReach

_POINTS_EACH_SIDE = 6


def _before(economy: Economy, found: Found, name: str) -> float:
    """A path's stationary value at the start."""
    steady = found.steady
    if name in steady.given or name in economy.system.definitions:
        with suppress(OutOfReach):
            return float(steady.numbers[name])
        return np.nan
    return float(steady.population.column(name.removesuffix("_mean")) @ steady.population.weights)


def _moving(economy: Economy, found: Found) -> dict[str, tuple[Array, float]]:
    """The paths that leave their first stationary value, and that value."""
    shown: dict[str, tuple[Array, float]] = {}
    for name, path in (found.paths or {}).items():
        start = _before(economy, found, name)
        has_moved = np.abs(miss(path, start)).max() > 10 * economy.tol
        if has_moved and name not in ("action_mean", "reward_mean"):
            shown[name] = path, start
    return shown


def sentences(economy: Economy, found: Found) -> list[str]:
    def place(steady: Steady, names: Any) -> str:
        return ", ".join(f"{name} = {figure(steady.given[name])}" for name in names)

    system, told = economy.system, []
    if system.written:
        is_met = not found.failures or found.end or found.paths
        lead = "The equilibrium is at" if is_met else "The nearest point found is"
        told.append(f"{lead} {place(found.steady, system.written)}.")
    if found.end and found.paths:
        end = place(found.end, [*system.paths, *system.moving])
        told.append(f"The change is permanent: in the end {end}.")
    return told


def tables(economy: Economy, found: Found, summary: Mapping[str, Any]) -> list[dict[str, Any]]:
    def shown(value: float) -> str:
        return figure(0.0 if abs(value) < economy.tol / 100 else value)

    numbers = summary["unknowns"] | summary["defined"] | summary["moments"]
    conditions = [
        [name, shown(left), shown(right), f"{abs(summary['residuals'][name]):.1e}"]
        for name, (left, right) in summary["sides"].items()
    ]
    paths = []
    for name, (path, start) in _moving(economy, found).items():
        peak = int(np.abs(path - start).argmax())
        paths.append([name, *map(shown, (start, path[0], path[peak])), str(peak), shown(path[-1])])
    return [
        *table("Prices and aggregates", ["", "value"], [[n, shown(x)] for n, x in numbers.items()]),
        *table("Conditions", ["", "left", "right", "residual"], conditions),
        *table(
            "The transition", ["", "before", "date 0", "furthest", "at date", "last date"], paths
        ),
    ]


def _crossing(economy: Economy, steady: Steady) -> Chart:
    """This takes a dozen more solves."""
    system = economy.system
    (name,), (condition,) = system.written, system.conditions
    answer, (low, high) = steady.given[name], system.bounds(name)
    reach = (high - low) / 5 if np.isfinite(high - low) else (abs(answer) or 1) / 10
    points = {answer: np.array(steady.numbers.sides([condition])[0])}
    for end in (max(low, answer - reach), min(high, answer + reach)):
        for x in np.linspace(answer, end, _POINTS_EACH_SIDE + 1)[1:].tolist():
            with suppress(OutOfReach):
                points[x] = economy.sides([condition], {**steady.given, name: x})[0]
    across = np.array(sorted(points))
    texts = [text.strip() for text in system.settings.conditions[condition].split("==")]
    texts = texts if len(texts) == 2 else ["left side", "right side"]
    lines = [Line(across, np.array([points[x][k] for x in across]), texts[k]) for k in (0, 1)]
    marked = f"{name} = {figure(answer, 5)}"
    lines.append(Line(np.array([answer]), points[answer][:1], marked, "points"))
    title = f"The two sides of the condition on {plots.words(condition)}"
    return Chart("equilibrium", title, [Panel(name, plots.words(condition), lines)])


def charts(economy: Economy, found: Found) -> list[Chart]:
    steady, problem = found.steady, found.steady.solution.problem
    view = SimulationView(
        problem.primitives, {}, steady.distribution.marginals, steady.distribution.when
    )
    drawn = [
        simulation_plots.distribution_chart(view, problem.config.model.main_axis(problem.space))
    ]
    if len(economy.system.written) == 1 and not found.was_interrupted:
        drawn.append(_crossing(economy, steady))
    panels: list[Panel] = []
    for name, (path, start) in _moving(economy, found).items():
        dates = np.arange(len(path))
        before = Line(dates[[0, -1]], np.full(2, start), "before" * (not panels), "reference")
        label = f"mean {name.removesuffix('_mean')}" if name.endswith("_mean") else name
        panels.append(Panel("date", plots.words(label), [Line(dates, path), before]))
    return drawn + plots.pages("transition", "The transition", panels)
