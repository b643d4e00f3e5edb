"""Arrays as pandas and xarray hold them. Both libraries are optional."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.errors import MDPError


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
