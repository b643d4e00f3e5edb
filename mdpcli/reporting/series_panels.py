"""The panel that suits an array: a region map, a heat map, steps or curves."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.runtime import Array
from mdpcli.modelling.views import SolutionView
from mdpcli.reporting import plots, policy_rules
from mdpcli.reporting.charts import Line, Panel, Surface

_MOST_CURVES = 5  # a second state with more points than this makes a heat map
_MOST_TURNS = 3
MOST_REGIONS = 12


def varying(space: Space, array: Array) -> list[Axis]:
    """The axes that matter to an array: states before shocks, and those to run along first."""
    found = [axis for place, axis in enumerate(space.axes) if plots.varies(array, place)]
    found.sort(key=lambda axis: axis.is_shock)
    first = [axis for axis in found if axis.is_numeric and len(axis.values) > 2][:1]
    return first + [axis for axis in found if axis not in first]


def _surface(x: Axis, y: Axis, z: Array, label: str, order: Sequence[str]) -> Surface:
    if z.dtype.kind != "U":
        return Surface(x.values, y.values, z, label)
    # A label keeps its colour from figure to figure, whichever others are there.
    names = list(order) if 0 < len(order) <= MOST_REGIONS else np.unique(z[z != ""]).tolist()
    numbers = np.full(z.shape, np.nan)
    for number, name in enumerate(names):
        numbers[z == name] = number
    return Surface(x.values, y.values, numbers, label, regions=names)


def picture(
    space: Space,
    array: Array,
    label: str,
    at: Mapping[str, int] | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    by: str | None = None,
    levels: int = 3,
    order: Sequence[str] = (),
    steps: bool = True,
    beside: Sequence[Line] = (),
) -> Panel:
    """Over the axes `x` and `y`, or along `x` with a line for some values of `by`. What is not
    given is chosen. `order` lists the labels that the array may hold."""
    at, moving = at or {}, varying(space, array)
    free = [axis.name for axis in moving if axis.name not in (x, y, by)]
    x = x or next(
        iter(
            [
                *free,
                *sorted(
                    (n for n in space.names if n not in (y, by)),
                    key=lambda n: len(space[n].values) == 1,
                ),
            ]
        )
    )
    if not (y or by) and (second := next((space[name] for name in free if name != x), None)):
        are_states = all(
            a.is_numeric and not a.is_shock and len(a.values) > _MOST_CURVES
            for a in (space[x], second)
        )
        y, by = (
            (second.name, None) if are_states or array.dtype.kind == "U" else (None, second.name)
        )
    idle = [axis.name for axis in space.axes if axis not in moving]
    title = plots.held_fixed(space, x, y, by, *idle, at=at)
    if y:
        x, y = sorted((x, y), key=space.names.index) if y in free else (x, y)
        surface = _surface(space[x], space[y], plots.plane(space, array, x, y, at), label, order)
        return Panel(plots.words(x), plots.words(y), surface=surface, title=title)
    steps = steps and space[x].is_numeric and plots.is_whole(array)
    panel = plots.curves(space, array, x, label, by, levels, "step" if steps else None, at=at)
    lines = list(panel.lines)
    if by == "date":  # a sequence, which shades show better than dashes
        lines = [replace(line, shade=k / max(1, len(lines) - 1)) for k, line in enumerate(lines)]
    if (
        order
        and len(lines) == 1
        and space[x].is_numeric
        and (turns := _turns(space[x], lines[0].y))
    ):
        title = ", ".join(filter(None, [turns, title]))
    return replace(panel, lines=[*lines, *beside], title=title)


def _turns(axis: Axis, chosen: Array) -> str:
    """The thresholds of a choice, which cannot be read off a figure."""
    firsts = [first for first, _ in plots.runs(chosen)[1:]]
    if len(firsts) > _MOST_TURNS or (np.diff(axis.values) <= 0).any():
        return ""
    return ", ".join(f"{chosen[k] or 'dead end'} from {plots.point(axis, k)}" for k in firsts)


def series_picture(
    solution: SolutionView,
    name: str,
    space: Space,
    array: Array,
    at: Mapping[str, int],
    **options: Any,
) -> Panel:
    """For the value, an action or a series, on the model's axes or a part of them."""
    primitives = solution.primitives
    if name == "value":
        return picture(space, array, solution.noun, at, steps=False, **options)
    state = primitives.moved.get(name)
    label, order = plots.words(primitives.noun_for(name)), primitives.label_order(name)
    panel = picture(space, plots.tidy(array), label, at, order=order, **options)
    if state and not order and panel.lines and panel.x_label == plots.words(state):
        return replace(panel, lines=[*panel.lines, plots.diagonal(space[state])])
    return panel


def series_panel(solution: SolutionView, name: str) -> Panel:
    return series_picture(solution, name, solution.space, solution.shown(name), solution.held)


def value_by_choice(solution: SolutionView, name: str, main: str) -> Panel:
    """The value. Where there is one axis, it shows where each label of this action is chosen."""
    space = solution.space
    panel = picture(space, solution.value, solution.noun, solution.held, x=main, steps=False)
    order = solution.primitives.label_order(name)
    if len(space.axes) > 1 or not 0 < len(order) <= plots.PANELS_IN_A_FIGURE:
        return panel
    chosen, (line,) = solution.shown(name), panel.lines
    lines = [
        replace(line, y=np.where(chosen == label, line.y, np.nan), label=label)
        for label in order
        if (chosen == label).any()
    ]
    is_patchy = len(plots.runs(chosen)) > policy_rules.MOST_STRETCHES
    return replace(panel, lines=[replace(a, style="points") for a in lines] if is_patchy else lines)
