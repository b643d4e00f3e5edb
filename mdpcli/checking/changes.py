"""The settings of a model that only approximate, and how to make each a better approximation.

A *part* of a model is a grid or a shock. A *change* is a set of config keys with new values. This
module makes grids finer and wider, and chains larger. `limits.py` moves the caps of states and the
ends of actions' grids, which matter only where the agents reach them.

- A *chain* is the Markov chain that stands for an AR(1) shock.
- A grid's *top* is its last point, and its *bottom* is its first.
- A grid is written as listed `values`, as a `range` of whole numbers such as "0..50", or as `size`
  points from `min` to `max`. In that last form, `power` or `log_shift` may make the spacing uneven.
  The fields of the forms that are not used are None.
- For a grid or a shock, `count` is always the number of points. `size` is the config key, which is
  None if the points are given in another way.
- An axis is *open* above or below if it was merely cut off there, and the model has no such limit.
"""

import math
from collections.abc import Iterator, Mapping
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from mdpcli.checking.caps import lift_caps
from mdpcli.checking.parts import ModelPart, Settings, adjustable_parts, is_approximate, is_count
from mdpcli.engine.runtime import Array
from mdpcli.modelling.grids import Grid
from mdpcli.modelling.iid_shocks import MAX_GAUSS_POINTS, IidShock
from mdpcli.modelling.markov_shocks import MarkovShock
from mdpcli.problems.problem import Problem

# The bottom of a grid is mentioned if it holds more than this share of the mass. It is the
# share at which `simulate` warns of a grid's top.
_MAX_MASS_AT_BOTTOM = 0.01


class Kind(StrEnum):
    """What a change does, in the words that reports use."""

    FINER_GRID = "a finer grid"
    HIGHER_TOP = "a higher top"
    LOWER_BOTTOM = "a lower bottom"
    HIGHER_CAP = "a higher cap"
    WIDER_CHAIN = "a wider chain"
    LARGER_CHAIN = "a larger chain"
    MORE_POINTS = "more points"


class Change(NamedTuple):
    """One way to approximate better."""

    subjects: tuple[str, ...]  # the keys of the grids, shocks or parameters that it is about
    kind: Kind
    settings: Settings

    @property
    def moves_an_end(self) -> bool:
        return self.kind in (Kind.HIGHER_TOP, Kind.LOWER_BOTTOM, Kind.HIGHER_CAP)


def finer_grids(problem: Problem, times: int) -> list[Change]:
    """Return a change for each grid, which keeps its points and splits each interval in `times`."""
    changes = []
    for key, part, _ in adjustable_parts(problem):
        if isinstance(part, Grid) and is_approximate(problem, key, part):
            size = (part.count - 1) * times + 1
            changes.append(Change((key,), Kind.FINER_GRID, {f"{key}.size": size}))
    return changes


def wider_ranges(problem: Problem) -> Iterator[Change]:
    """Yield a change for each end of a state's grid, or of a chain, that is a mere truncation."""
    for key, part, axis in adjustable_parts(problem):
        if isinstance(part, Grid) and axis and is_approximate(problem, key, part):
            if axis.open_above:
                yield _raise_top_of_state(problem, key, part, axis.name)
            if axis.open_below:
                settings = lower_bottom(key, part)
                if settings:
                    yield Change((key,), Kind.LOWER_BOTTOM, settings)
        elif isinstance(part, MarkovShock) and part.method == "tauchen" and part.count > 1:
            yield _widen_chain(key, part)


def larger_shocks(problem: Problem) -> Iterator[Change]:
    """Yield a change from n points to 2n + 1, for each AR(1) and each continuous distribution."""
    for key, part, _ in adjustable_parts(problem):
        # Of the Markov shocks, only an AR(1) has a `size`. With no variance, it has just one point.
        if isinstance(part, MarkovShock) and part.size and part.count > 1:
            yield Change((key,), Kind.LARGER_CHAIN, {f"{key}.size": 2 * part.size + 1})
        elif isinstance(part, IidShock) and part.dist:
            old_size = part.size or 0
            if 1 < old_size < MAX_GAUSS_POINTS:
                size = min(2 * old_size + 1, MAX_GAUSS_POINTS)
                yield Change((key,), Kind.MORE_POINTS, {f"{key}.size": size})


def doubled_top(grid: Grid) -> float:
    """Return a new top that about doubles a grid's range.

    The new top is one of the points that the grid would have if its spacing were continued.
    """
    low, high = grid.ends
    interval_count = grid.count - 1
    new_interval_count = math.ceil(interval_count * grid.share_of_intervals(2))
    range_growth = grid.share_of_range(new_interval_count / interval_count)
    return _without_rounding_error(low + (high - low) * range_growth)


def extend_to_top(key: str, grid: Grid, top: float) -> Settings:
    """Return the settings that continue a grid up to a new top, with the spacing that it has."""
    low, high = grid.ends
    if grid.range:
        return _new_range(key, grid, f"{low}..{math.floor(top)}")
    range_growth = (top - low) / (high - low)
    interval_growth = grid.share_of_intervals(range_growth)
    interval_count = round((grid.count - 1) * interval_growth)
    return {f"{key}.max": top, f"{key}.size": interval_count + 1}


def lower_bottom(key: str, grid: Grid) -> Settings:
    """Return the settings that move a grid's bottom down by half its range, at the same spacing.

    A positive grid stays positive. There are no settings if that leaves no room, or if the grid has
    a `power`, since its points would then all move.
    """
    if grid.log_shift is not None:
        return _lower_bottom_in_logs(key, grid)
    if not grid.is_evenly_spaced:
        return {}
    low, high = grid.ends
    interval_count = grid.count - 1
    spacing = (high - low) / interval_count
    extra_point_count = interval_count // 2
    if low > 0:
        # The number of further points that fit below `low` and strictly above zero.
        points_above_zero = math.ceil(_without_rounding_error(low / spacing)) - 1
        extra_point_count = min(extra_point_count, points_above_zero)
    if extra_point_count == 0:
        return {}
    if grid.range:
        return _new_range(key, grid, f"{low - extra_point_count}..{high}")
    bottom = _without_rounding_error(low - extra_point_count * spacing)
    return {f"{key}.min": bottom, f"{key}.size": grid.count + extra_point_count}


def _lower_bottom_in_logs(key: str, grid: Grid) -> Settings:
    """Do as `lower_bottom` does for a grid with `log_shift`.

    Its points crowd together on the way down, so half as many again may not reach so far.
    """
    low, high = grid.ends
    interval_count = grid.count - 1
    for extra_point_count in range(interval_count // 2, 0, -1):
        share = grid.share_of_range(-extra_point_count / interval_count)
        bottom = _without_rounding_error(low + (high - low) * share)
        keeps_its_sign = low <= 0 or bottom > 0
        has_a_logarithm = bottom + (grid.log_shift or 0) > 0  # which rounding could undo
        if keeps_its_sign and has_a_logarithm:
            return {f"{key}.min": bottom, f"{key}.size": grid.count + extra_point_count}
    return {}


def _new_range(key: str, grid: Grid, text: str) -> Settings:
    """Return the settings that give a grid another range, and keep any `when` that it has."""
    if "when" in grid.keys_given:
        return {f"{key}.range": text}
    return {key: text}


def extend_actions_with_state(problem: Problem, state: str, top: float) -> Settings:
    """Return the settings that take some actions up to a state's new top.

    An action is included if it is the state's next value, and its grid has the state's old top.
    """
    old_top = problem.space[state].values[-1]
    settings: Settings = {}
    for key, part, _ in adjustable_parts(problem):
        if not key.startswith("model.actions."):
            continue
        action = key.removeprefix("model.actions.")
        sets_this_state = problem.primitives.state_set_by_action.get(action) == state
        if not sets_this_state or not isinstance(part, Grid) or part.values is not None:
            continue
        _, action_top = part.ends
        if action_top == old_top and part.count > 1:
            settings |= extend_to_top(key, part, top)
    return settings


def _raise_top_of_state(problem: Problem, key: str, grid: Grid, state: str) -> Change:
    """Double a state's range, along with whatever else would hold the state at its old top."""
    top = doubled_top(grid)
    settings = extend_to_top(key, grid, top)
    settings |= extend_actions_with_state(problem, state, top)
    settings |= lift_caps(problem, [state], top)  # such as the 50 in `min(a + 1, 50)`
    return Change((key,), Kind.HIGHER_TOP, settings)


def _widen_chain(key: str, shock: MarkovShock) -> Change:
    """Make a Tauchen chain reach about a third further, at the same spacing."""
    interval_count = shock.count - 1
    # Adding a sixth of the intervals at each end makes the whole chain a third wider.
    added_at_each_end = math.ceil(interval_count / 6)
    new_interval_count = interval_count + 2 * added_at_each_end
    assert shock.n_std is not None  # a Tauchen chain always has one
    n_std = _without_rounding_error(shock.n_std * new_interval_count / interval_count)
    settings: Settings = {f"{key}.n_std": n_std, f"{key}.size": new_interval_count + 1}
    return Change((key,), Kind.WIDER_CHAIN, settings)


def _without_rounding_error(number: float) -> float:
    """Round to 12 digits, so that 3.0000000000000004 is 3."""
    return float(f"{number:.12g}")


def point_counts(problem: Problem) -> dict[str, int]:
    """Return the number of points in each grid and shock, by the key that sets it."""
    parts = adjustable_parts(problem)
    return {f"{key}.size": part.count for key, part, _ in parts if hasattr(part, "count")}


def fixed_start(problem: Problem) -> dict[str, float]:
    """Return the settings that fix where simulations start.

    A default start is the index `axis.start` on a grid, so its value could otherwise change when
    the grid does. A default start at index 0, the bottom, is left as it is.
    """
    initial = problem.config.simulate.initial
    if not isinstance(initial, dict):
        return {}
    already_fixed = {name.casefold() for name in initial}
    settings = {}
    for axis in problem.space.axes:
        is_real_valued_state = not axis.is_shock and np.issubdtype(axis.values.dtype, np.floating)
        if is_real_valued_state and axis.start != 0 and axis.name.casefold() not in already_fixed:
            settings[f"simulate.initial.{axis.name}"] = float(axis.values[axis.start])
    return settings


def doubts(problem: Problem, marginals: Mapping[str, Array]) -> Iterator[str]:
    """Yield a sentence on each part that was left alone, though it may only approximate.

    `marginals` holds the distribution along each axis.
    """
    for model_part in adjustable_parts(problem):
        sentence = _doubt_about(problem, model_part, marginals)
        if sentence:
            yield sentence


def _doubt_about(
    problem: Problem, model_part: ModelPart, marginals: Mapping[str, Array]
) -> str | None:
    key, part, axis = model_part
    name = key.removeprefix("model.")
    # An IID shock with a `size` but no `dist` is an even grid of points.
    if isinstance(part, IidShock) and not part.dist and (part.size or 0) > 1:
        return (
            f"The points of {name} were taken as given; if they stand for a whole interval, "
            "write `dist: uniform`."
        )
    if not isinstance(part, Grid) or (part.size or 0) <= 1:
        return None
    if is_count(problem, key, part):
        return f"{name} was taken for a count of whole things; if it is not, give it another size."
    bottom, _ = part.ends
    # `bounded` declares that the ends are real limits, and a bottom of zero is taken for one.
    if axis and name.startswith("states.") and not part.bounded and bottom != 0:
        mass_at_bottom = marginals[axis.name][0]
        if mass_at_bottom > _MAX_MASS_AT_BOTTOM:
            return (
                f"The bottom of {name} holds {mass_at_bottom:.0%} of the mass, and was taken for "
                "a real limit; if it is not, lower it."
            )
    return None
