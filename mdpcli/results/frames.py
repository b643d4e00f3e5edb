"""Arrays as pandas and xarray hold them. Both libraries are optional."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.errors import MDPError
from mdpcli.modelling.primitives import blanked
from mdpcli.problems.problem import Problem
from mdpcli.results.saving import solution_columns


class MissingLibrary(MDPError, ImportError):
    pass


def _library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        message = f"`to_{name}` needs {name}, which cannot be imported; run `pip install {name}`"
        raise MissingLibrary(message) from error


def _spread(axes: Mapping[str, Array], arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Copies, so that editing them leaves the result alone."""
    shape = tuple(len(values) for values in axes.values())
    return {name: np.broadcast_to(values, shape).copy() for name, values in arrays.items()}


def to_pandas(axes: Mapping[str, Array], arrays: Mapping[str, Array]) -> Any:
    """A column for each axis and each array on those axes, with rows in `ravel` order."""
    pandas, mesh = _library("pandas"), np.meshgrid(*axes.values(), indexing="ij", sparse=True)
    columns = _spread(axes, {**dict(zip(axes, mesh, strict=True)), **arrays})
    return pandas.DataFrame({name: values.ravel() for name, values in columns.items()}, copy=False)


def to_xarray(axes: Mapping[str, Array], arrays: Mapping[str, Array]) -> Any:
    xarray = _library("xarray")
    variables = {name: (tuple(axes), values) for name, values in _spread(axes, arrays).items()}
    return xarray.Dataset(variables, {name: np.array(values) for name, values in axes.items()})


def labelled(
    problem: Problem, arrays: Mapping[str, Array]
) -> tuple[dict[str, Array], dict[str, Array]]:
    """A solution's axes, and its columns shaped like `value`."""
    axes, columns = (
        {a.name: a.values for a in problem.stored_space.axes},
        solution_columns(problem, arrays),
    )
    if not (horizon := problem.config.model.horizon):
        return axes, columns
    is_last = (np.arange(horizon + 1) == horizon).reshape(-1, *[1] * len(axes))
    for name, values in columns.items():  # nothing is chosen at the horizon itself
        values = np.concatenate([values, values[-1:]])
        columns[name] = (
            np.where(is_last, -1, values) if name == "policy" else blanked(values, is_last)
        )
    return {"date": np.arange(horizon + 1), **axes}, columns | {"value": arrays["value"]}


def solution_dataset(problem: Problem, arrays: Mapping[str, Array]) -> Any:
    dataset = to_xarray(*labelled(problem, arrays))
    if (chances := arrays.get("choice_probabilities")) is not None:
        padded = np.full((*dataset["value"].shape, chances.shape[-1]), np.nan)
        padded[: len(chances)] = chances
        dataset["choice_probabilities"] = (*dataset["value"].dims, "action_grid"), padded
        dataset.coords["action_grid"] = arrays["action_grid"].copy()
    return dataset
