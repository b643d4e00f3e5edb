"""Chooses and builds the panel that suits a series: a region map, a heat map, steps or curves.

A *series* is the value, an action or any other quantity with an entry at each state. Its entries
are numbers, or the names of the *options* of a discrete choice, such as "stay" and "leave".

A *panel* is one pair of axes in a figure. A *map* shows a series over two axes by colour: a region
map has a colour for each option, and a heat map has a scale of colours for numbers. An axis that a
panel does not show is *held* at one point. An array of names has the dtype kind "U", and has an
empty string at a dead end, where no action is chosen, and where an action does not apply.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.runtime import Array
from mdpcli.modelling.primitives import blanks_in
from mdpcli.modelling.views import SolutionView
from mdpcli.reporting import slices
from mdpcli.reporting.charts import Line, Panel, Surface
from mdpcli.reporting.formatting import format_point, remove_rounding_noise
from mdpcli.reporting.labels import Name, Phrase, join_phrases, name_in_words
from mdpcli.reporting.panels import DEFAULT_LEVELS, MAX_LINES, curves_panel, diagonal_line
from mdpcli.reporting.policy_rules import MAX_STRETCHES

# These are all rules of thumb for what a reader can take in.
# A series over two states is drawn as a heat map if both states have more points than this.
_MAX_POINTS_FOR_CURVES = 5
# A title lists the points at which the chosen option changes, if there are at most this many.
_MAX_THRESHOLDS_IN_TITLE = 3
# This many regions of a map can be told apart by colour.
MAX_REGIONS = 12


@dataclass(frozen=True)
class PanelRequest:
    """What the caller fixes about a panel. The axes that it leaves as None are chosen for it."""

    x: str | None = None  # the axis that runs across
    y: str | None = None  # the axis that runs up, for a map
    by: str | None = None  # the axis that has a line for some of its points
    levels: int = DEFAULT_LEVELS  # the number of those lines
    at: slices.HeldAt = field(default_factory=dict)  # by axis, the index to hold it at
    # For the title: where the caller already held axes, as in "date 3".
    held_points: Sequence[str] = ()


class _ShownAxes(NamedTuple):
    """The names of the axes that a panel shows, in the roles that `PanelRequest` describes."""

    x: str
    y: str | None
    by: str | None


def varying_axes(space: Space, array: Array) -> list[Axis]:
    """Return the axes that an array depends on, in order of how much they deserve to be shown.

    States come before shocks, and otherwise the declared order is kept. Then the first numeric axis
    with three or more points is moved to the front, because a curve can be drawn along it.
    """
    axes = [
        axis for dimension, axis in enumerate(space.axes) if slices.varies_along(array, dimension)
    ]
    axes.sort(key=lambda axis: axis.is_shock)  # False sorts before True
    for axis in axes:
        if axis.is_numeric and len(axis.values) > 2:
            axes.remove(axis)
            return [axis, *axes]
    return axes


def series_panel(solution: SolutionView, name: str) -> Panel:
    """Return the default panel for a series."""
    request = PanelRequest(at=solution.held_indices)
    array = solution.shown(name)  # the series at every state
    return requested_panel(solution, name, solution.space, array, request)


def requested_panel(
    solution: SolutionView, name: str, space: Space, array: Array, request: PanelRequest
) -> Panel:
    """Return a panel for the series called `name`, whose entries over `space` are `array`.

    `space` may have only some of the points of the model's axes, and may add an axis of dates.
    """
    if name == "value":
        return _array_panel(space, array, solution.value_noun, request, allow_steps=False)
    primitives = solution.primitives
    label = name_in_words(primitives.noun_for(name))
    options = primitives.label_order(name)  # empty unless the series is a discrete choice
    is_conditional = name in primitives.conditional_series  # it applies only at some states
    blank = "none" if is_conditional else "dead end"
    array = remove_rounding_noise(array)
    panel = _array_panel(space, array, label, request, options=options, blank=blank)
    if is_conditional:
        panel = _with_gaps_made_clear(panel)

    # If the series is an action that is simply a state's next value, add the 45° line.
    moved_state = primitives.state_set_by_action.get(name)
    if moved_state and not options and panel.lines and runs_along(panel, moved_state):
        return replace(panel, lines=[*panel.lines, diagonal_line(space[moved_state])])
    return panel


def _with_gaps_made_clear(panel: Panel) -> Panel:
    """Adapt the panel of an action that applies only at some states.

    A line gets markers if it has a point with gaps on both sides, which would not show otherwise.
    If there is nothing at all to draw, the title says why.
    """
    drawn = [panel.surface.z] if panel.surface else [line.y for line in panel.lines]
    if all(blanks_in(values).all() for values in drawn):
        title = Phrase("does not apply ", panel.title) if panel.title else "does not apply"
        return replace(panel, title=title)
    lines = []
    for line in panel.lines:
        is_blank = blanks_in(line.y)
        has_lone_point = any(
            run.first == run.last and not is_blank[run.first] for run in slices.runs_of(is_blank)
        )
        needs_markers = has_lone_point and line.style in ("line", "step")
        lines.append(replace(line, style="points") if needs_markers else line)
    return replace(panel, lines=lines)


def runs_along(panel: Panel, axis_name: str) -> bool:
    """Return whether this axis of the model runs across the panel."""
    return panel.x_label == name_in_words(axis_name)


def value_panel(solution: SolutionView, action: str, along: str) -> Panel:
    """Return a panel of the value along the axis `along`.

    If the model has just one axis, and `action` is a choice among a few options, the curve is split
    into a line for each option, drawn where that option is chosen.
    """
    request = PanelRequest(x=along, at=solution.held_indices)
    panel = requested_panel(solution, "value", solution.space, solution.value, request)
    options = solution.primitives.label_order(action)
    if len(solution.space.axes) > 1 or not 0 < len(options) <= MAX_LINES:
        return panel

    (line,) = panel.lines
    chosen = solution.shown(action)
    stretches = slices.runs_of(chosen)  # the runs of neighbouring states with the same option
    if len(stretches) > MAX_STRETCHES:  # too patchy for lines
        line = replace(line, style="points")
    lines = [
        replace(line, y=np.where(chosen == option, line.y, np.nan), label=option)
        for option in options
        if (chosen == option).any()
    ]
    does_not_apply = (chosen == "") & (solution.policy >= 0)
    if does_not_apply.any():
        lines.append(replace(line, y=np.where(does_not_apply, line.y, np.nan), label="no choice"))
    return replace(panel, lines=lines)


def _array_panel(
    space: Space,
    array: Array,
    label: str,
    request: PanelRequest,
    *,
    options: Sequence[str] = (),
    allow_steps: bool = True,
    blank: str = "dead end",
) -> Panel:
    """Return a map or curves of an array.

    `options` lists the names that it may hold, and `blank` is what a title calls an empty name.
    """
    varying = [axis.name for axis in varying_axes(space, array)]
    shown = _choose_axes(space, varying, request, holds_names=array.dtype.kind == "U")
    # It does not matter where an axis is held if the array does not depend on it.
    constant = [name for name in space.names if name not in varying]
    not_in_title = [shown.x, shown.y, shown.by, *constant]
    held_points = slices.describe_held_points(space, not_in_title, request.at)
    title = slices.describe_place([*held_points, *request.held_points])

    if shown.y:
        plane = slices.slice_plane(space, array, shown.x, shown.y, request.at)
        surface = _surface(space[shown.x], space[shown.y], plane, label, options)
        return Panel(name_in_words(shown.x), name_in_words(shown.y), surface=surface, title=title)

    axis = space[shown.x]
    has_steps = allow_steps and axis.is_numeric and slices.is_whole(array)
    panel = curves_panel(
        space,
        array,
        shown.x,
        label,
        by=shown.by,
        levels=request.levels,
        style="step" if has_steps else None,
        at=request.at,
    )
    lines = panel.lines
    if shown.by == "date":
        lines = _shade_in_sequence(lines)
    if options and len(lines) == 1 and axis.is_numeric:
        title_parts = _describe_thresholds(axis, lines[0].y, blank)
        if title:
            title_parts.append(title)
        title = join_phrases(", ", title_parts)
    return replace(panel, lines=lines, title=title)


def _choose_axes(
    space: Space, varying: Sequence[str], request: PanelRequest, holds_names: bool
) -> _ShownAxes:
    """Choose whichever of the axes `x`, `y` and `by` a request leaves open.

    `varying` names the axes that the array depends on, with those most worth showing first.
    """
    candidates = [name for name in varying if name not in (request.x, request.y, request.by)]
    if request.x:
        x = request.x
    elif candidates:
        x = candidates.pop(0)
    else:  # the array is constant along every unused axis, so any of them will do
        unused = [name for name in space.names if name not in (request.y, request.by)]
        with_several_points = [name for name in unused if len(space[name].values) > 1]
        x = with_several_points[0] if with_several_points else unused[0]

    if request.y or request.by or not candidates:
        return _ShownAxes(x, request.y, request.by)
    second = candidates[0]
    if holds_names or (_is_fine_state(space[x]) and _is_fine_state(space[second])):
        # Draw a map, on which the axis that was declared first runs across.
        across, up = sorted((x, second), key=space.names.index)
        return _ShownAxes(across, y=up, by=None)
    return _ShownAxes(x, y=None, by=second)


def _is_fine_state(axis: Axis) -> bool:
    """Return whether an axis is a numeric state with too many points to draw a line for each."""
    return axis.is_numeric and not axis.is_shock and len(axis.values) > _MAX_POINTS_FOR_CURVES


def _surface(x: Axis, y: Axis, plane: Array, label: str, options: Sequence[str]) -> Surface:
    """Return a heat map of numbers, or a map with a region for each name."""
    if plane.dtype.kind != "U":
        return Surface(x.values, y.values, plane, label)
    if 0 < len(options) <= MAX_REGIONS:
        # List even the options that are never chosen, so that each has one colour in all figures.
        regions = list(options)
    else:
        regions = np.unique(plane[plane != ""]).tolist()
    indices = np.full(plane.shape, np.nan)
    for index, region in enumerate(regions):
        indices[plane == region] = index
    return Surface(x.values, y.values, indices, label, regions=regions)


def _shade_in_sequence(lines: Sequence[Line]) -> list[Line]:
    """Give lines graded shades, which show their order better than dashes do."""
    last = max(1, len(lines) - 1)
    return [replace(line, shade=index / last) for index, line in enumerate(lines)]


def _describe_thresholds(axis: Axis, chosen: Array, blank: str) -> list[str]:
    """Say where the chosen option changes, as in "stay from 1.7", which a figure shows roughly.

    The list is empty if there are too many changes, or if the axis is not in increasing order.
    """
    # Every run of equal options but the first begins at a threshold.
    thresholds = [run.first for run in slices.runs_of(chosen)[1:]]
    is_out_of_order = (np.diff(axis.values) <= 0).any()
    if len(thresholds) > _MAX_THRESHOLDS_IN_TITLE or is_out_of_order:
        return []
    descriptions: list[str] = []
    for index in thresholds:
        option = Name(chosen[index]) if chosen[index] else blank
        descriptions.append(Phrase(option, f" from {format_point(axis, index)}"))
    return descriptions
