"""Converting results to pandas and xarray. Both libraries are optional, and imported on use.

Throughout, `axes` maps each axis's name to its points, and `arrays` maps names to arrays that
broadcast to the shape of those axes. `stored_arrays` are the arrays of `solution.npz`.

With a horizon H, the stored value has the dates 0 to H. Nothing is chosen at date H, so the policy
and all that follows from it have only the dates 0 to H - 1, and are padded here.
"""

from collections.abc import Mapping
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.operators.options import NO_ACTION
from mdpcli.engine.runtime import Array
from mdpcli.errors import MDPError
from mdpcli.modelling.primitives import with_blanks
from mdpcli.problems.problem import Problem
from mdpcli.results.saving import solution_columns


class MissingLibrary(MDPError, ImportError):
    """An optional library is needed, and is not installed."""


class _LabelledArrays(NamedTuple):
    """The two arguments of `to_pandas` and `to_xarray`."""

    axes: dict[str, Array]
    arrays: dict[str, Array]


def to_pandas(axes: Mapping[str, Array], arrays: Mapping[str, Array]) -> Any:
    """Return a DataFrame with a column for each axis and each array.

    It has a row for each combination of the axes' points, with the last axis varying fastest.
    """
    pandas = _import_optional("pandas")
    mesh = np.meshgrid(*axes.values(), indexing="ij", sparse=True)
    axis_columns = dict(zip(axes, mesh, strict=True))
    columns = _full_copies(axes, {**axis_columns, **arrays})
    return pandas.DataFrame({name: values.ravel() for name, values in columns.items()}, copy=False)


def to_xarray(axes: Mapping[str, Array], arrays: Mapping[str, Array]) -> Any:
    """Return a Dataset with the axes as its coordinates, and a variable for each array."""
    xarray = _import_optional("xarray")
    dimensions = tuple(axes)
    variables = {name: (dimensions, values) for name, values in _full_copies(axes, arrays).items()}
    coordinates = {name: np.array(points) for name, points in axes.items()}
    return xarray.Dataset(variables, coordinates)


def solution_frame(problem: Problem, stored_arrays: Mapping[str, Array]) -> Any:
    """Return a solution as a DataFrame, with a row for each state and date."""
    solution = _label_solution(problem, stored_arrays)
    return to_pandas(solution.axes, solution.arrays)


def solution_dataset(problem: Problem, stored_arrays: Mapping[str, Array]) -> Any:
    """Return a solution as a Dataset.

    Taste shocks add a dimension: `action_grid`, or the name of the one action that they fall on.
    """
    solution = _label_solution(problem, stored_arrays)
    dataset = to_xarray(solution.axes, solution.arrays)
    if "choice_probabilities" not in stored_arrays:
        return dataset
    action = problem.config.model.taste_action
    if action is None:
        dimension = "action_grid"
        options = stored_arrays["action_grid"]
        blanks = {"choice_probabilities": np.nan}
    else:
        dimension = action.name
        options = problem.primitives.values_of(action)
        blanks = {"choice_probabilities": np.nan, "conditional_policy": NO_ACTION}
    for name, blank in blanks.items():
        padded = np.full((*dataset["value"].shape, len(options)), blank)
        # With a horizon, this fills every date but the last. Without one, it fills everything.
        padded[: len(stored_arrays[name])] = stored_arrays[name]
        dataset[name] = ((*dataset["value"].dims, dimension), padded)
    dataset.coords[dimension] = options.copy()
    return dataset


def _label_solution(problem: Problem, stored_arrays: Mapping[str, Array]) -> _LabelledArrays:
    """Return a solution's axes, and its value and choices, all shaped like the stored value."""
    axes = {axis.name: axis.values for axis in problem.stored_space.axes}
    columns = solution_columns(problem, stored_arrays)
    horizon = problem.config.model.horizon
    if not horizon:
        return _LabelledArrays(axes, columns)

    dates = np.arange(horizon + 1)
    date_shape = (len(dates),) + (1,) * len(axes)  # which broadcasts against (dates, *axes)
    is_at_horizon = (dates == horizon).reshape(date_shape)
    for name, values in columns.items():
        # Make room for date H by repeating the last date, and then blank it out.
        extended = np.concatenate([values, values[-1:]])
        if name == "policy":
            columns[name] = np.where(is_at_horizon, NO_ACTION, extended)
        else:
            columns[name] = with_blanks(extended, is_at_horizon)  # NaN, or "" for text
    columns["value"] = stored_arrays["value"]  # the one column that is not blank at date H
    return _LabelledArrays({"date": dates, **axes}, columns)


def _full_copies(axes: Mapping[str, Array], arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Return a copy of each array, broadcast to the full shape of the axes.

    They are copies so that a user who edits a DataFrame or a Dataset does not alter its source.
    """
    shape = tuple(len(points) for points in axes.values())
    return {name: np.broadcast_to(values, shape).copy() for name, values in arrays.items()}


def _import_optional(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        message = f"`to_{name}` needs {name}, which cannot be imported; run `pip install {name}`"
        raise MissingLibrary(message) from error
