"""Reading a policy from a table, such as the `solution.csv` that `--csv` writes.

The table has a row for each state, with a column for each axis, and perhaps one for the `date`.
It gives the action in any of three ways: a column `action_<name>` for each part of the action, a
column `action` with its value, or a column `policy` with its index. If the table has more than one
of these, the earliest in that list is used.

A *dead end* is a state with no feasible plan. It needs no row, and its action is ignored.
A *conditional* part of the action may be blank where it does not apply.
"""

from pathlib import Path

import numpy as np

from mdpcli.engine.markov.space import Axis
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError, quoted
from mdpcli.problems.problem import Problem
from mdpcli.problems.series import model_series_names
from mdpcli.reading.cells import Labels
from mdpcli.reading.headers import header_key
from mdpcli.reading.sheets import EMPTY, Column, read_sheet
from mdpcli.reading.tables.labels import find_labels

# A spreadsheet rounds numbers. So a number counts as a grid point if its distance from that point
# is at most this share of the grid's spacing. It is a rule of thumb.
_MAX_SHARE_OF_SPACING = 0.05
# A grid of one point x has no spacing, so this times abs(x) is used. It is a rule of thumb.
_SPACING_OF_SINGLE_POINT = 0.01

_NOT_FOUND = -1  # in place of an index; `find_labels` returns the same


def read_policy_table(problem: Problem, path: Path) -> tuple[Array, list[str]]:
    """Return a table's policy, shaped by any dates and then the axes, and any warnings."""
    table = _PolicyTable(problem, path)
    return table.policy(), table.sheet.warnings


def _columns_to_read(problem: Problem) -> dict[str, Column]:
    """Return the columns that a policy's table may have, with the other headings that each accepts.

    A column's `fallbacks` are headings that count only if no better one is there.
    """
    space = problem.space
    primitives = problem.primitives
    # A `table` model's own file may have other software's short headings, such as `s` and `a`.
    # So a policy for such a model may have them too.
    is_table_model = space.names == ("state",)

    columns = {}
    for axis in space.axes:
        fallbacks: tuple[str, ...] = (f"{axis.name}_index",)
        if is_table_model:
            fallbacks = ("state_index", "s", "idstate")
        elif len(space.axes) == 1:
            fallbacks += ("state_index",)
        labels = None if axis.is_numeric else Labels()
        columns[axis.name] = Column(labels=labels, fallbacks=fallbacks)

    # `solution.csv` leaves the action blank at a dead end, and where it does not apply.
    has_dead_ends = problem.operator.dead is not None
    conditional = primitives.conditional_series
    columns["action"] = Column(
        aliases=(primitives.actions.name,),
        labels=_labels_if_text(primitives.actions.values),
        required=False,
        fallbacks=("a", "idaction") if is_table_model else (),
        may_be_blank=has_dead_ends or "action" in conditional,
    )
    columns["policy"] = Column(
        required=False, fallbacks=("action_index",), may_be_blank=has_dead_ends
    )
    if problem.config.model.horizon:
        columns["date"] = Column(aliases=("t",), required=False)
    for name, values in primitives.action_components.items():
        columns[f"action_{name}"] = Column(
            aliases=(name,),
            labels=_labels_if_text(values),
            required=False,
            may_be_blank=has_dead_ends or name in conditional,
        )
    return columns


def _labels_if_text(values: Array) -> Labels | None:
    """Return a collector of labels for a column of these values, or None if they are numbers."""
    return Labels() if values.dtype.kind == "U" else None


def _nearest_grid_points(numbers: Array, points: Array) -> Array:
    """Return the index of the grid point that each number stands for, or `_NOT_FOUND`.

    On a grid of integers, the number must be the point exactly.
    """
    order = np.argsort(points, kind="stable")
    grid = points[order]
    midpoints = (grid[1:] + grid[:-1]) / 2
    nearest = np.searchsorted(midpoints, numbers)
    distance = np.abs(numbers - grid[nearest])
    if grid.dtype.kind == "f":
        is_close = distance <= _MAX_SHARE_OF_SPACING * _spacing(grid)[nearest]
    else:
        is_close = distance == 0
    return np.where(is_close, order[nearest], _NOT_FOUND)


def _spacing(grid: Array) -> Array:
    """Return the distance from each point of a sorted grid to its nearer neighbour."""
    if len(grid) == 1:
        return _SPACING_OF_SINGLE_POINT * np.abs(grid)
    gaps = np.diff(grid, prepend=-np.inf, append=np.inf)
    return np.asarray(np.minimum(gaps[:-1], gaps[1:]))


class _PolicyTable:
    """A policy's table that has been read, and is to be matched to a problem's grids."""

    def __init__(self, problem: Problem, path: Path) -> None:
        self._problem = problem
        self._file = str(path)
        self._columns = _columns_to_read(problem)
        # `solution.csv` has these too, so ignoring them deserves no warning.
        expected_extras = ("value", "choice_probability", *model_series_names(problem))
        code_page = getattr(problem.config.model, "encoding", None)
        self.sheet = read_sheet(path, self._columns, code_page, expected_extras)

    def policy(self) -> Array:
        """Return the choice at each state, shaped by the dates, if given, and then the axes.

        If the table has dates, the date is treated as one more axis, and so as part of the state.
        """
        axes = list(self._problem.space.axes)
        if "date" in self.sheet.columns:
            dates = np.arange(self._problem.config.model.horizon or 0)
            axes.insert(0, Axis("date", dates))
        shape = [len(axis.values) for axis in axes]
        state_count = int(np.prod(shape))
        indices = tuple(self._indices_on(axis, axis.name) for axis in axes)
        state_of_row = np.ravel_multi_index(indices, shape)
        is_dead = np.broadcast_to(self._dead_ends(), state_count)
        ignored_rows = is_dead[state_of_row]
        choice_of_row = self._choices(ignored_rows)
        self._refuse_blanks_that_apply(indices, choice_of_row, ignored_rows)
        self._require_one_row_for_each_state(state_of_row, axes, is_dead)
        choices = np.zeros(state_count, choice_of_row.dtype)  # a dead end may have no row
        choices[state_of_row] = choice_of_row
        return choices.reshape(shape)

    def _dead_ends(self) -> Array | bool:
        """Return whether each state is a dead end, or just False if the model has no dead ends.

        The order is that of `policy().ravel()`, so it runs over the dates if the table has them.
        """
        problem = self._problem
        if problem.operator.dead is None:
            return False
        dates = range(problem.config.model.horizon or 1)
        flat_by_date = [np.asarray(problem.dead_end_mask(date)) for date in dates]
        by_date = np.array([problem.space.unflatten(is_dead) for is_dead in flat_by_date])
        if "date" in self.sheet.columns:
            return np.ravel(by_date)
        # A table without dates is followed at every date. So it may leave a state out only if that
        # state is a dead end at every date.
        return np.ravel(by_date.all(axis=0))

    def _require_one_row_for_each_state(
        self, state_of_row: Array, axes: list[Axis], is_dead: Array
    ) -> None:
        """Raise if a state is listed twice, or if one that is not a dead end is left out."""
        shape = [len(axis.values) for axis in axes]
        row_counts = np.bincount(state_of_row, minlength=np.prod(shape))

        def describe(state: int) -> str:
            indices = np.unravel_index(state, shape)
            pairs = zip(axes, indices, strict=True)
            return ", ".join(f"{axis.name} {axis.label(int(index))}" for axis, index in pairs)

        if row_counts.max() > 1:
            state = int(row_counts.argmax())
            second_row = int(np.flatnonzero(state_of_row == state)[1])
            raise self._error_at(second_row, f"{describe(state)} is listed twice; keep one")
        is_missing = (row_counts == 0) & ~is_dead
        if is_missing.any():
            state = int(is_missing.argmax())
            message = f"{describe(state)} has no row; a policy needs an action at every state"
            raise InputError(message, file=self._file)

    def _choices(self, ignored_rows: Array) -> Array:
        """Return each row's action, as an index, or as an amount if the choice is continuous.

        A row for which `ignored_rows` is True gets the index 0, whatever its cells hold.
        """
        columns = self.sheet.columns
        primitives = self._problem.primitives
        if primitives.chooses_one_amount and "action" in columns:
            return columns["action"]
        if primitives.continuous_components:
            return self._records(ignored_rows)

        # The actions according to each column that gives them. The preferred column is added first.
        actions_by_column = {}
        part_columns = self._part_columns()
        if part_columns:
            first_part = next(iter(part_columns.values()))
            actions_by_column[first_part] = self._actions_from_parts(ignored_rows)
        if "action" in columns:
            actions_by_column["action"] = self._action_indices(
                primitives.actions, "action", ignored_rows
            )
        if "policy" in columns:
            actions_by_column["policy"] = self._indices_on(
                primitives.actions, "policy", ignored_rows
            )
        if not actions_by_column:
            message = "no column is headed `action` (values) or `policy` (indices)"
            raise InputError(message, file=self._file)

        used_column, *other_columns = actions_by_column
        actions = actions_by_column[used_column]
        for column in other_columns:
            disagrees = actions_by_column[column] != actions
            if disagrees.any():
                line = self.sheet.lines[disagrees.argmax()]
                self.sheet.warnings.append(
                    f"`{column}` disagrees with `{used_column}`, first on line {line}; "
                    f"`{used_column}` was used"
                )
        return actions

    def _records(self, ignored_rows: Array) -> Array:
        """Return each row's action, in a model that has continuous actions."""
        primitives = self._problem.primitives
        columns = self.sheet.columns
        if len(primitives.action_components) == 1 and not self._part_columns():
            (name,) = primitives.action_components
            if "action" in columns:
                indices = np.zeros(len(ignored_rows), np.int64)
                return primitives.make_records(indices, {name: columns["action"]})
        for name in primitives.action_components:
            if f"action_{name}" not in columns:
                message = f"no column is headed `{name}`; each action needs one, with its values"
                raise InputError(message, file=self._file)
        amounts = {name: columns[f"action_{name}"] for name in primitives.continuous_components}
        return primitives.make_records(self._actions_from_parts(ignored_rows), amounts)

    def _actions_from_parts(self, ignored_rows: Array) -> Array:
        """Return the index of each row's action, from a column for each of its parts.

        The actions are every combination of the parts' values, with the last part varying fastest.
        """
        indices = []
        sizes = []
        for name, value_by_action in self._problem.primitives.action_components.items():
            distinct_values = list(dict.fromkeys(value_by_action.tolist()))  # keeps their order
            part = Axis(name, np.array(distinct_values))
            if name in self._problem.primitives.continuous_components:
                indices.append(np.zeros(len(ignored_rows), np.int64))  # its amount comes later
            else:
                indices.append(self._action_indices(part, f"action_{name}", ignored_rows))
            sizes.append(len(distinct_values))
        return np.asarray(np.ravel_multi_index(tuple(indices), sizes))

    def _part_columns(self) -> dict[str, str]:
        """Return the column of each part of the action, or {} unless the table has them all."""
        names = self._problem.primitives.action_components
        columns = {name: f"action_{name}" for name in names}
        has_all = all(column in self.sheet.columns for column in columns.values())
        return columns if has_all else {}

    def _action_indices(self, axis: Axis, column: str, ignored_rows: Array) -> Array:
        """Return `_indices_on`, with a blank in a conditional action read as its first point."""
        if axis.name in self._problem.primitives.conditional_series:
            ignored_rows = ignored_rows | self._is_blank(column)
        return self._indices_on(axis, column, ignored_rows)

    def _refuse_blanks_that_apply(
        self, indices: tuple[Array, ...], actions: Array, ignored_rows: Array
    ) -> None:
        """Raise if a conditional action is blank in a row where it applies.

        `indices` has each row's date, if the table has dates, and then its index along each axis.
        """
        primitives = self._problem.primitives
        if "date" in self.sheet.columns:
            row_dates, *states = indices
            dates_to_try: list[int | Array] = [row_dates]
        else:  # the table is followed at every date
            states = list(indices)
            dates_to_try = list(range(self._problem.config.model.horizon or 1))
        columns = self._part_columns() or {"action": "action"}
        for name, column in columns.items():
            if name not in primitives.conditional_series or column not in self.sheet.columns:
                continue
            is_blank = self._is_blank(column) & ~ignored_rows
            for date in dates_to_try:
                is_missing = is_blank & primitives.applies(name, states, actions, date)
                if is_missing.any():
                    message = "this is blank, but its `when` holds here; give a value"
                    raise self._error_at(int(is_missing.argmax()), message, column)

    def _is_blank(self, column: str) -> Array:
        """Return whether each row's entry in a column is blank."""
        entries = self.sheet.columns[column]
        labels = self._columns[column].labels
        if labels is None:
            return np.asarray(np.isnan(entries))
        is_blank_spelling = np.array([text.strip() == "" for text in labels.spellings()])
        return np.asarray(is_blank_spelling[entries])

    def _indices_on(self, axis: Axis, column: str, ignored_rows: Array | None = None) -> Array:
        """Return the index on an axis of each row's entry in a column.

        A row for which `ignored_rows` is True gets the index 0, whatever its entry.
        """
        points = axis.values
        allowed = f"this model's values of {axis.name}"
        if self._holds_indices(column):
            points = np.arange(len(points))
            allowed = f"the indices of {axis.name}, which run from 0 to {len(points) - 1}"

        entries = self.sheet.columns[column]
        labels = self._columns[column].labels
        if labels is not None:
            # A column of text is read as integers: entry k stands for the text `spellings[k]`.
            spellings = labels.spellings()
            index_of_spelling = find_labels(spellings, points)
            indices = index_of_spelling[entries]
            entries = np.array(spellings)[entries]
        else:
            indices = _nearest_grid_points(entries, points)

        if ignored_rows is not None:
            indices = np.where(ignored_rows, 0, indices)
        is_unknown = indices == _NOT_FOUND
        if is_unknown.any():
            row = int(is_unknown.argmax())
            if self._is_blank(column)[row]:
                raise self._error_at(row, EMPTY, column)
            raise self._error_at(row, f"{quoted(entries[row])} is not among {allowed}", column)
        return indices

    def _holds_indices(self, column: str) -> bool:
        """Return whether a column holds indices into a grid, and not the grid's own values."""
        if column == "policy":
            return True
        # `header_key` gives a heading's standard spelling, by which headings are compared.
        heading = header_key(self.sheet.headings[column])
        # A column under an axis's own name holds values, even if the axis is called `state_index`.
        if heading == header_key(column):
            return False
        return heading in (header_key("state_index"), header_key(f"{column}_index"))

    def _error_at(self, row: int, message: str, column: str | None = None) -> InputError:
        return InputError(message, column, self._file, int(self.sheet.lines[row]))
