"""Converting results to pandas and xarray. Both libraries are optional, and imported on use.

Throughout, `axes` maps each axis's name to its points, and `arrays` maps names to arrays that
broadcast to the shape of those axes.
"""

from collections.abc import Mapping
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.errors import MDPError
from mdpcli.modelling.primitives import with_blanks
from mdpcli.problems.problem import Problem
from mdpcli.results.saving import solution_columns


class MissingLibrary(MDPError, ImportError):
    """An optional library is needed, and is not installed."""


class _LabelledArrays(NamedTuple):
    axes: dict[str, Array]
    arrays: dict[str, Array]


def to_pandas(axes: Mapping[str, Array], arrays: Mapping[str, Array]) -> Any:
    """Return a DataFrame with a column for each axis and each array, its rows in `ravel` order."""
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
    """Return a solution as a Dataset. Choice probabilities add a dimension `action_grid`."""
    solution = _label_solution(problem, stored_arrays)
    dataset = to_xarray(solution.axes, solution.arrays)
    probabilities = stored_arrays.get("choice_probabilities")
    if probabilities is not None:
        # Under a horizon the value has one more date, at which nothing is chosen. That stays NaN.
        padded = np.full((*dataset["value"].shape, probabilities.shape[-1]), np.nan)
        padded[: len(probabilities)] = probabilities
        dimensions = (*dataset["value"].dims, "action_grid")
        dataset["choice_probabilities"] = (dimensions, padded)
        dataset.coords["action_grid"] = stored_arrays["action_grid"].copy()
    return dataset


def _label_solution(problem: Problem, stored_arrays: Mapping[str, Array]) -> _LabelledArrays:
    """Return a solution's axes, and its value and choices, all shaped like the stored value."""
    axes = {axis.name: axis.values for axis in problem.stored_space.axes}
    columns = solution_columns(problem, stored_arrays)
    horizon = problem.config.model.horizon
    if not horizon:
        return _LabelledArrays(axes, columns)

    # The columns stop before the horizon, where nothing is chosen. Add a blank date for it.
    dates = np.arange(horizon + 1)
    is_at_horizon = (dates == horizon).reshape(-1, *[1] * len(axes))
    for name, values in columns.items():
        extended = np.concatenate([values, values[-1:]])
        if name == "policy":
            columns[name] = np.where(is_at_horizon, -1, extended)
        else:
            columns[name] = with_blanks(extended, is_at_horizon)
    columns["value"] = stored_arrays["value"]
    return _LabelledArrays({"date": dates, **axes}, columns)


def _full_copies(axes: Mapping[str, Array], arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Broadcast the arrays to the axes, as copies, so that editing them leaves the result alone."""
    shape = tuple(len(points) for points in axes.values())
    return {name: np.broadcast_to(values, shape).copy() for name, values in arrays.items()}


def _import_optional(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        message = f"`to_{name}` needs {name}, which cannot be imported; run `pip install {name}`"
        raise MissingLibrary(message) from error
