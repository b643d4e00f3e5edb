"""The settings of a model that only approximate, and how to make each a better approximation."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.markov.space import Axis
from mdpcli.engine.runtime import Array
from mdpcli.modelling.grids import Grid
from mdpcli.modelling.iid_shocks import MOST_GAUSS_POINTS, IidShock
from mdpcli.modelling.markov_shocks import MarkovShock
from mdpcli.modelling.parts import Part
from mdpcli.problems.problem import Problem

_PILED_UP = 0.01


class Change(NamedTuple):
    setting: str  # the key of a grid or a shock
    words: str
    keys: dict[str, Any]  # to write


def _parts(problem: Problem) -> Iterator[tuple[str, Part, Axis | None]]:
    """Each with its key, and its axis if it is one. Those that an array is given over are not."""
    axes, model = {axis.name: axis for axis in problem.space.axes}, vars(problem.config.model)
    given = {name for x in model.get("parameters", {}).values() for name in getattr(x, "over", ())}
    shared = {n: getattr(a, "grid", a) for n, a in model.get("actions", {}).items()}
    given |= {grid for name, grid in shared.items() if name in given and isinstance(grid, str)}
    for key, value in model.items():
        for name, part in value.items() if isinstance(value, dict) else [(key, value)]:
            if isinstance(part, Part) and name not in given:
                yield f"model.{key}" + f".{name}" * (part is not value), part, axes.get(name)


def _is_count(problem: Problem, key: str, grid: Grid) -> bool:
    """In a user's own model, consecutive whole numbers are one, unless an action refines them."""
    low, high = grid.ends
    actions = vars(problem.config.model).get("actions", {}).values()
    is_refined = any(
        key == f"model.states.{getattr(a, 'grid', '')}" and a.refine > 1 for a in actions
    )
    is_whole = low % 1 == 0 and high - low == grid.count - 1 and (grid.power or 1) == 1
    return is_whole and key.count(".") > 1 and not is_refined


def _is_approximate(problem: Problem, key: str, part: Part) -> bool:
    return isinstance(part, Grid) and (part.size or 0) > 1 and not _is_count(problem, key, part)


def in_doubt(problem: Problem, marginals: Mapping[str, Array]) -> Iterator[str]:
    """What was left alone, though it may only approximate."""
    for key, part, axis in _parts(problem):
        name = key.removeprefix("model.")
        if isinstance(part, Grid) and (part.size or 0) > 1:
            is_limit = name.startswith("states.") and not part.bounded and part.ends[0] != 0
            if _is_count(problem, key, part):
                yield f"{name} was taken for a count; if it is none, give it another size."
            elif axis and is_limit and (share := marginals[axis.name][0]) > _PILED_UP:
                yield (
                    f"The bottom of {name} holds {share:.0%} of the mass, and was taken for a real "
                    "limit; if it is none, lower it."
                )
        elif isinstance(part, IidShock) and not part.dist and (part.size or 0) > 1:
            yield (
                f"The points of {name} were taken as given; if they stand for a whole interval, "
                "write `dist: uniform`."
            )


def points(problem: Problem) -> dict[str, int]:
    """As written, by the key that sets how many."""
    return {f"{key}.size": part.count for key, part, _ in _parts(problem) if hasattr(part, "count")}


def finer(problem: Problem, times: int) -> list[Change]:
    """Each grid with every gap cut in this many parts, so that it keeps its points."""
    return [
        Change(key, "a finer grid", {f"{key}.size": (part.count - 1) * times + 1})
        for key, part, _ in _parts(problem)
        if isinstance(part, Grid) and _is_approximate(problem, key, part)
    ]


def _wider_grid(key: str, grid: Grid, axis: Axis) -> Iterator[Change]:
    """With the points that it had, so that only the range differs."""
    (low, high), gaps, power = grid.ends, grid.count - 1, grid.power or 1
    if axis.open_above:
        more = math.ceil(gaps * 2 ** (1 / power))
        top = float(f"{low + (high - low) * (more / gaps) ** power:.12g}")
        yield Change(key, "a higher top", {f"{key}.max": top, f"{key}.size": more + 1})
    step = (high - low) / gaps
    more = gaps // 2 if low <= 0 else min(gaps // 2, math.ceil(low / step - 1e-9) - 1)
    if axis.open_below and power == 1 and more > 0:
        bottom = float(f"{low - more * step:.12g}")
        yield Change(key, "a lower bottom", {f"{key}.min": bottom, f"{key}.size": gaps + more + 1})


def _following(problem: Problem, axis: Axis, change: Change) -> dict[str, Any]:
    """An action that is a state's next value, and ends where it does, must reach its new top."""
    found, top = dict[str, Any](), change.keys.get(f"{change.setting}.max", math.nan)
    for key, part, _ in () if math.isnan(top) else _parts(problem):
        moves_it = problem.primitives.moved.get(key.removeprefix("model.actions.")) == axis.name
        if moves_it and isinstance(part, Grid) and part.size and part.ends[1] == axis.values[-1]:
            (low, high), power = part.ends, part.power or 1
            gaps = round((part.count - 1) * ((top - low) / (high - low)) ** (1 / power))
            found |= {f"{key}.max": top, f"{key}.size": gaps + 1}
    return found


def wider(problem: Problem) -> Iterator[Change]:
    """Only ends that are mere cut-offs move."""
    for key, part, axis in _parts(problem):
        if isinstance(part, Grid) and axis and _is_approximate(problem, key, part):
            for change in _wider_grid(key, part, axis):
                yield change._replace(keys=change.keys | _following(problem, axis, change))
        elif isinstance(part, MarkovShock) and part.method == "tauchen" and part.count > 1:
            gaps = part.count - 1
            more = gaps + 2 * math.ceil(gaps / 6)
            reach = float(f"{(part.n_std or 0) * more / gaps:.12g}")
            yield Change(key, "a wider chain", {f"{key}.n_std": reach, f"{key}.size": more + 1})


def larger(problem: Problem) -> Iterator[Change]:
    """Chains for a process, and rules for a continuous distribution."""
    for key, part, _ in _parts(problem):
        if isinstance(part, MarkovShock) and part.size and part.count > 1:
            yield Change(key, "a larger chain", {f"{key}.size": 2 * part.size + 1})
        elif isinstance(part, IidShock) and part.dist and 1 < (part.size or 0) < MOST_GAUSS_POINTS:
            size = min(2 * (part.size or 0) + 1, MOST_GAUSS_POINTS)
            yield Change(key, "more points", {f"{key}.size": size})


def same_start(problem: Problem) -> dict[str, float]:
    """A default start is a place on a grid, and would move with it."""
    initial = problem.config.simulate.initial
    return {
        f"simulate.initial.{axis.name}": float(axis.values[axis.start])
        for axis in problem.space.axes
        if axis.start and not axis.is_shock and np.issubdtype(axis.values.dtype, np.floating)
        if isinstance(initial, dict) and axis.name.casefold() not in map(str.casefold, initial)
    }
