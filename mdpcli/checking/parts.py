"""Finding the grids and shocks in a model's config, and telling which of them only approximate.

A *part* is a grid or a shock. A built-in model holds each under a key of its own, as in
`model.wealth`. A custom model holds them by name within groups, as in `model.states.a`. A
*noise* is a random draw that, unlike a shock, is no part of the state.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from mdpcli.engine.markov.space import Axis
from mdpcli.modelling.grids import Grid
from mdpcli.modelling.parts import Part
from mdpcli.problems.problem import Problem

Settings = dict[str, float | str | list[str]]  # config keys, with the values to write for them


class ModelPart(NamedTuple):
    key: str
    part: Part
    axis: Axis | None  # its axis of the state space; None for an action or a noise


def group_of(problem: Problem, group: str) -> dict[str, Any]:
    """Return a custom model's entries under a key such as `actions`; {} for other models."""
    entries = vars(problem.config.model).get(group)
    return entries if isinstance(entries, dict) else {}


def adjustable_parts(problem: Problem) -> Iterator[ModelPart]:
    """Yield every part of a model whose points can be changed."""
    axes = {axis.name: axis for axis in problem.space.axes}
    fixed_names = _names_fixed_by_arrays(problem)
    for field, value in vars(problem.config.model).items():
        if isinstance(value, Part) and field not in fixed_names:
            yield ModelPart(f"model.{field}", value, axes.get(field))
        for name, entry in group_of(problem, field).items():
            if isinstance(entry, Part) and name not in fixed_names:
                yield ModelPart(f"model.{field}.{name}", entry, axes.get(name))


def _names_fixed_by_arrays(problem: Problem) -> set[str]:
    """Return the names of the parts whose points cannot change, as an array is laid out on them.

    A parameter that is an array has a value at each point of the parts in its `over`.
    """
    names: set[str] = set()
    for parameter in group_of(problem, "parameters").values():
        names.update(getattr(parameter, "over", ()))
    # An action may name a state's grid as its own, as in `a` or `{grid: a}`. If the action is
    # fixed, that state's grid is fixed too.
    for name, action in group_of(problem, "actions").items():
        shared_grid = getattr(action, "grid", action)
        if name in names and isinstance(shared_grid, str):
            names.add(shared_grid)
    return names


def is_count(problem: Problem, key: str, grid: Grid) -> bool:
    """Return whether a grid counts things, so that there is nothing between its points.

    A custom model's grid of consecutive whole numbers is taken to count things, unless an action
    can choose values between its points, by `refine` or by being continuous.
    """
    is_in_custom_model = key.count(".") > 1  # `model.states.a`, as opposed to `model.wealth`
    low, high = grid.ends
    is_consecutive = grid.is_evenly_spaced and low % 1 == 0 and high - low == grid.count - 1
    if not (is_in_custom_model and is_consecutive):
        return False
    if getattr(grid, "continuous", False):
        return False
    for action in group_of(problem, "actions").values():
        goes_between = getattr(action, "refine", 1) > 1 or getattr(action, "continuous", False)
        if goes_between and key == f"model.states.{getattr(action, 'grid', '')}":
            return False
    return True


def is_approximate(problem: Problem, key: str, grid: Grid) -> bool:
    """Return whether a grid's points stand for a continuum, and so can be made finer."""
    # `size` is None for a grid that is written as listed `values` or as a `range`.
    return (grid.size or 0) > 1 and not is_count(problem, key, grid)
