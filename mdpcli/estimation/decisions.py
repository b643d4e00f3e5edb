"""Read observed decisions in the model's terms: a date, a state and an action for each row.

States and actions become the indices by which the model knows them. A number that lies between
two points of a grid goes to the nearer point.

An *axis* is one variable of the model, with its possible values. A *role* is something that a
column of data can hold: `id`, `period`, or a variable. A *block* is some consecutive rows.
A *conditional* action may be blank where it does not apply, and is then read as its first point.
"""

import numpy as np

from mdpcli.config.estimate_settings import EstimateSettings
from mdpcli.engine.markov.space import Axis
from mdpcli.engine.runtime import Array
from mdpcli.estimation.columns import ID_ALIASES, PERIOD_ALIASES, Block, Columns, Role
from mdpcli.estimation.panel import Panel, PanelDesign, read_panel
from mdpcli.problems.problem import Problem
from mdpcli.reading.observation_source import Source

# Moving a value to its grid point earns no warning if the move is only rounding in the file:
#     abs(value - point) <= _ROUNDING_OF_STEP * grid step + _ROUNDING_OF_POINT * abs(point)
# Both factors are rules of thumb.
_ROUNDING_OF_STEP = 1e-4
_ROUNDING_OF_POINT = 1e-6
# A grid of one point has no step, so it is given this times (1 + abs(point)), to allow rounding.
_STEP_OF_ONE_POINT = 1e-9
# Stands for the index of a value that is missing or beyond the grid.
_NO_INDEX = -1


def action_axes(problem: Problem) -> list[Axis]:
    """Return an axis for each component of the action, such as hours and saving.

    The model's actions are all the combinations of these axes' values.
    """
    components = problem.primitives.action_components
    if len(components) < 2:
        return [problem.primitives.actions]
    axes = []
    for name, value_by_action in components.items():
        distinct_values = list(dict.fromkeys(value_by_action.tolist()))  # in their first order
        axes.append(Axis(name, np.array(distinct_values)))
    return axes


def observed_action_axes(problem: Problem, settings: EstimateSettings) -> list[Axis]:
    """Return the components of the action that the data must have.

    With a taste shock on one action, the likelihood of choices is on that one alone. The others are
    still needed if moves are fitted, and where a `when` may decide by them whether it applies.
    """
    axes = action_axes(problem)
    taste_action = problem.config.model.taste_action
    if taste_action is None or settings.likelihood == "full":
        return axes
    names = {taste_action.name}
    if taste_action.name in problem.primitives.conditional_series:
        names |= problem.primitives.names_in_conditions
    return [axis for axis in axes if axis.name in names]


def _grid_steps(points: Array) -> Array:
    """Return the distances between sorted grid points."""
    if len(points) > 1:
        return np.diff(points)
    return np.asarray(_STEP_OF_ONE_POINT * (1 + np.abs(points)))


def is_beyond(axis: Axis, values: Array) -> Array:
    """Return whether each value is more than half a step outside a numeric axis. NaN is not."""
    points = np.sort(axis.values.astype(float))
    steps = _grid_steps(points)
    lowest = points[0] - steps[0] / 2
    highest = points[-1] + steps[-1] / 2
    return np.asarray((values < lowest) | (values > highest))


def _role_of(axis: Axis, aliases: tuple[str, ...] = ()) -> Role:
    labels = () if axis.is_numeric else axis.values.tolist()
    return Role(aliases, labels, is_required=len(axis.values) > 1)


class _Encoder:
    """Turns the values in rows of data into a date, a state and an action."""

    def __init__(self, problem: Problem, settings: EstimateSettings, source: Source) -> None:
        self._primitives = problem.primitives
        self._space = problem.space
        self._horizon = problem.config.model.horizon
        self._source = source
        # For each role whose values were moved to grid points, the largest distance moved.
        self.largest_shifts: dict[str, float] = {}

        self.roles = {axis.name: _role_of(axis) for axis in problem.space.axes}
        axes = action_axes(problem)
        if len(axes) > 1:
            self._action_axes = {axis.name: axis for axis in axes}
            observed = observed_action_axes(problem, settings)
            self.roles |= {axis.name: _role_of(axis) for axis in observed}
        else:
            (axis,) = axes
            self._action_axes = {"action": axis}
            self.roles["action"] = _role_of(axis, aliases=(axis.name,))

    def is_complete(self, block: Block) -> Array:
        """Return whether each row has a value for every role that applies to it."""
        values = self._with_first_points(block).values
        is_missing = np.isnan(list(values.values()))  # (role, row)
        return np.asarray(~is_missing.any(axis=0))

    def encode(self, block: Block) -> dict[str, Array]:
        """Return the columns `date`, `state` and `action`. An unusable row has the date NaN."""
        return self._encode(self._with_first_points(block))

    def _with_first_points(self, block: Block) -> Block:
        """Return the block with a first point in each blank whose action does not apply."""
        conditional = {
            role: axis
            for role, axis in self._action_axes.items()
            if role in self._primitives.conditional_series and role in block.values
        }
        if not conditional:
            return block
        filled = dict(block.values)
        for role, axis in conditional.items():
            first_point = axis.values[0] if axis.is_numeric else 0  # a label is held as its index
            filled[role] = np.where(np.isnan(filled[role]), first_point, filled[role])

        # With no row selected, this refuses nothing. That is left to `encode`.
        pairs = self._encode(
            block._replace(values=filled, is_selected=np.zeros_like(block.is_selected))
        )
        is_usable = ~np.isnan(pairs["date"])
        dates = np.where(is_usable, pairs["date"], 0).astype(int)
        indices = self._space.indices(pairs["state"])
        for role in conditional:
            # Where the action applies, a blank is a missing value like any other.
            applies = self._primitives.applies(role, indices, pairs["action"], dates)
            filled[role] = np.where(is_usable & applies, block.values[role], filled[role])
        return block._replace(values=filled)

    def _encode(self, block: Block) -> dict[str, Array]:
        state_indices = [self._indices(block, axis.name, axis) for axis in self._space.axes]
        action_indices = [
            self._indices(block, role, axis) for role, axis in self._action_axes.items()
        ]
        all_indices = np.array([*state_indices, *action_indices])  # (axis, row)
        has_indices = (all_indices != _NO_INDEX).all(axis=0)
        action_shape = [len(axis.values) for axis in self._action_axes.values()]
        # `_NO_INDEX` is clipped to 0 below, only so that an unusable row raises no error.
        return {
            "date": np.where(has_indices, self._dates(block), np.nan),
            "state": self._space.state_at([np.maximum(index, 0) for index in state_indices]),
            "action": np.ravel_multi_index(tuple(action_indices), action_shape, mode="clip"),
        }

    def _dates(self, block: Block) -> Array:
        """Return each row's date, or NaN if its period is not one of the model's dates.

        If the model has no horizon, every row has the date 0.
        """
        if not self._horizon:
            return np.zeros(len(block.lines))
        periods = block.values["period"]
        is_date = (periods >= 0) & (periods < self._horizon) & (periods == np.floor(periods))
        self._refuse(block, ~is_date, "period", f"is not a date from 0 to {self._horizon - 1}")
        return np.where(is_date, periods, np.nan)

    def _indices(self, block: Block, role: str, axis: Axis) -> Array:
        """Return each row's index along an axis, or `_NO_INDEX` if it has none."""
        if role not in block.values:  # it has only one value, or the fit has no use for it
            return np.zeros(len(block.lines), int)
        values = block.values[role]
        # A column of labels holds their indices already.
        indices = self._nearest_points(block, role, axis) if axis.is_numeric else values
        return np.where(np.isnan(values), _NO_INDEX, indices).astype(int)

    def _nearest_points(self, block: Block, role: str, axis: Axis) -> Array:
        """Return the index of the grid point nearest each value, or `_NO_INDEX` beyond the grid.

        This also updates `largest_shifts`, and raises if a selected row is beyond the grid.
        """
        values = block.values[role]
        order = np.argsort(axis.values)
        points = axis.values[order].astype(float)
        is_outside = is_beyond(axis, values)
        fault = (
            f"is beyond the model's grid, {points[0]:g} to {points[-1]:g}; "
            "widen it, or leave the row out by `where`"
        )
        self._refuse(block, is_outside, role, fault)

        midpoints = (points[1:] + points[:-1]) / 2
        nearest = np.searchsorted(midpoints, values)
        shifts = np.where(block.is_selected, np.abs(values - points[nearest]), 0)
        steps = _grid_steps(points)
        step_at_point = steps[np.minimum(nearest, len(steps) - 1)]  # the last point has no next
        rounding = _ROUNDING_OF_STEP * step_at_point + _ROUNDING_OF_POINT * np.abs(points[nearest])
        if (shifts > rounding).any():
            self.largest_shifts[role] = max(self.largest_shifts.get(role, 0), float(shifts.max()))
        return np.where(is_outside, _NO_INDEX, order[nearest])

    def _refuse(self, block: Block, is_wrong: Array, role: str, fault: str) -> None:
        """Raise an error about the first wrong row among the selected rows, if there is one."""
        wrong_rows = np.flatnonzero(is_wrong & block.is_selected)
        if len(wrong_rows) == 0:
            return
        row = wrong_rows[0]
        message = f"{role} {block.values[role][row]:g} {fault}"
        if len(wrong_rows) > 1:
            message += f" (and {len(wrong_rows) - 1:,} more nearby)"
        raise self._source.error(message, int(block.lines[row]))


def read_decisions(problem: Problem, settings: EstimateSettings, source: Source) -> Panel:
    """Read the data for a likelihood, as counts of each distinct `date`, `state` and `action`."""
    encoder = _Encoder(problem, settings, source)
    uses_bootstrap = settings.draws > 0
    design = PanelDesign(
        encode=encoder.encode,
        is_usable=encoder.is_complete,
        needs_complete_rows=True,
        links_periods=settings.likelihood == "full",  # which fits the moves between states too
        keeps_ids=settings.standard_errors == "clustered" or uses_bootstrap,
    )
    roles = dict(encoder.roles)
    if design.links_periods or problem.config.model.horizon:
        roles["period"] = Role(PERIOD_ALIASES)
    if design.links_periods or design.keeps_ids:
        roles["id"] = Role(ID_ALIASES, is_required=design.keeps_ids)

    panel = read_panel(Columns(source, settings, roles), design)
    for role, shift in encoder.largest_shifts.items():
        panel.warnings.append(
            f"{role} was moved to the nearest grid point, by as much as {shift:.3g}"
        )
    return panel
