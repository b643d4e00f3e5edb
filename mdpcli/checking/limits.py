"""The limits of a custom model that the agents run into, and the changes that move them out.

A *limit* is the cap on a state that counts things, such as the length of a queue, or an end of an
action's own grid. It may be real, or it may be there only to make the model finite. It *binds* if
part of the population is at it, and only then can moving it change the results.

A grid's *top* is its last point, and its *bottom* is its first. A *change* holds *settings*, which
are config keys with new values, and *subjects*, which are the keys of what it is about. To *lift* a
cap is to rewrite the formulas that hold a state at its old top, such as `min(queue + 1, 50)`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mdpcli.checking import changes
from mdpcli.checking.caps import as_typed, find_caps, lift_caps
from mdpcli.checking.changes import Change, Kind
from mdpcli.checking.parts import Settings, adjustable_parts, group_of, is_count
from mdpcli.engine.formulas.interpreter import evaluate
from mdpcli.engine.formulas.parser import NAME, canonical_name, parse
from mdpcli.engine.runtime import Array
from mdpcli.modelling.constants import built_in_constants
from mdpcli.modelling.grids import Grid
from mdpcli.problems.problem import Problem
from mdpcli.results.solution import Solution
from mdpcli.statistics.distribution import Distribution
from mdpcli.statistics.population import Population

# A limit binds if more than this share of the population is at it. The share is a rule of thumb.
# It is small, because a thin tail that has been cut off can still weigh in a mean.
_MAX_IGNORED_MASS = 1e-4
# A grid with fewer points than this lists alternatives, such as 0 and 1, and has no end to move.
_MIN_POINT_COUNT = 3


class Limit(NamedTuple):
    """A limit that binds, with the change that moves it out."""

    change: Change
    action: str | None  # the action whose grid it ends; None for the cap on a state


def binding_limits(solution: Solution, distribution: Distribution) -> list[Limit]:
    """Return every limit that binds under a solution."""
    caps = _binding_caps(solution.problem, distribution)
    limits = [Limit(change, action=None) for change in caps]
    # An action's top may be written with the same parameter as a state's cap. Raising that cap
    # raises the action's top too, so the action needs no limit of its own.
    moved_parameters = {subject for change in caps for subject in change.subjects}
    for limit in _binding_ends_of_actions(solution, distribution):
        assert limit.action
        grid = group_of(solution.problem, "actions")[limit.action]
        parameter = _parameter_of_top(solution.problem, grid)
        if f"model.parameters.{parameter}" not in moved_parameters:
            limits.append(limit)
    return limits


def _movable_grids(problem: Problem, group: str) -> dict[str, Grid]:
    """Return the grids under `states` or `actions` whose ends are not known to be real, by name."""
    prefix = f"model.{group}."
    grids = {}
    for key, part, _ in adjustable_parts(problem):
        if not key.startswith(prefix) or not isinstance(part, Grid):
            continue
        # Listed `values` cannot be extended, and `bounded` declares that the ends are real.
        if part.values is None and not part.bounded and part.count >= _MIN_POINT_COUNT:
            grids[key.removeprefix(prefix)] = part
    return grids


# Caps on states


def _binding_caps(problem: Problem, distribution: Distribution) -> list[Change]:
    """Return a change for each cap that binds. States that share a cap are raised together."""
    # The states' grids by name, grouped by the parameter that sets their top.
    by_parameter: dict[str, dict[str, Grid]] = {}
    # The grids whose top no such parameter sets, grouped by the value of the top.
    by_number: dict[float, dict[str, Grid]] = {}
    for name, grid in _movable_grids(problem, "states").items():
        if not is_count(problem, f"model.states.{name}", grid):
            continue  # its top is raised in any case, by `changes.wider_ranges`
        parameter = _parameter_of_top(problem, grid)
        if parameter:
            by_parameter.setdefault(parameter, {})[name] = grid
        elif find_caps(problem, name):
            _, top = grid.ends
            by_number.setdefault(top, {})[name] = grid

    def is_reached(state: str) -> bool:
        mass_at_top = distribution.marginals[state][-1]
        return bool(mass_at_top > _MAX_IGNORED_MASS)

    def is_held_by_min(state: str) -> bool:
        """Return whether the state's next value is capped as in `min(queue + 1, 50)`."""
        return any(cap.is_in_min for cap in find_caps(problem, state))

    binding = []
    for parameter, grids in by_parameter.items():
        if any(is_reached(state) for state in grids):
            binding.append(_double_parameter(problem, parameter, grids))
    for grids in by_number.values():
        if any(is_reached(state) and is_held_by_min(state) for state in grids):
            binding.append(_double_numeric_cap(problem, grids))
    return binding


def _formula_of_top(grid: Grid) -> str:
    """Return the formula in which a grid's top was written, or "0" if it was a plain number."""
    if "range" in grid.formulas:  # text such as "0..capacity"
        _, _, top = str(grid.formulas["range"]).partition("..")
        return top
    return str(grid.formulas.get("max", 0))


def _numeric_parameters(problem: Problem) -> dict[str, float]:
    parameters = group_of(problem, "parameters")
    return {name: value for name, value in parameters.items() if isinstance(value, float)}


def _parameter_of_top(problem: Problem, grid: Grid) -> str | None:
    """Return the parameter that raises a grid's top when it is doubled, if there is one.

    A parameter that also enters a shock or a noise (a random draw that is no state) sets the size
    of the whole model, and is not taken for a cap. Nor is one that sets the horizon.
    """
    parameters = _numeric_parameters(problem)
    names = parse(_formula_of_top(grid)).uses
    if not names <= parameters.keys():
        return None
    random_parts = [*group_of(problem, "shocks").values(), *group_of(problem, "noise").values()]
    random_text = " ".join(str(text) for part in random_parts for text in part.formulas.values())
    names_in_random_parts = NAME.findall(canonical_name(random_text))
    excluded = problem.config.model.derivations.names_behind([*names_in_random_parts, "horizon"])
    _, top = grid.ends
    for name in sorted(names - excluded):
        if _top_after_doubling(problem, grid, name) > top:
            return name
    return None


def _top_after_doubling(problem: Problem, grid: Grid, parameter: str) -> float:
    model = problem.config.model
    before = built_in_constants(vars(model)) | _numeric_parameters(problem)
    parameters = model.derivations.after_setting(before, parameter, 2 * before[parameter])
    formula = parse(_formula_of_top(grid))
    (top,) = evaluate([formula], parameters)
    return float(top)


def _double_parameter(problem: Problem, parameter: str, grids: dict[str, Grid]) -> Change:
    """Return the change that doubles the parameter in which some states' tops are written."""
    key = f"model.parameters.{parameter}"
    settings: Settings = {}
    for state, grid in grids.items():
        top = _top_after_doubling(problem, grid, parameter)
        settings |= lift_caps(problem, [state], top)
        # A `size` that is a plain number would not grow with the top. Keep the points 1 apart.
        if grid.size and "size" not in grid.formulas:
            bottom, _ = grid.ends
            settings[f"model.states.{state}.size"] = round(top - bottom) + 1
    old_value = _numeric_parameters(problem)[parameter]
    settings[key] = as_typed(2 * old_value)  # 40, and not 40.0
    return Change((key,), Kind.HIGHER_CAP, settings)


def _double_numeric_cap(problem: Problem, grids: dict[str, Grid]) -> Change:
    """Return the change that doubles the range of some states with the same top, and their caps."""
    top = max(changes.doubled_top(grid) for grid in grids.values())
    settings: Settings = {}
    for state, grid in grids.items():
        settings |= changes.extend_to_top(f"model.states.{state}", grid, top)
        settings |= changes.extend_actions_with_state(problem, state, top)
    settings |= lift_caps(problem, grids, top)
    subjects = tuple(f"model.states.{state}" for state in grids)
    return Change(subjects, Kind.HIGHER_CAP, settings)


# Ends of actions' grids


def _binding_ends_of_actions(solution: Solution, distribution: Distribution) -> Iterator[Limit]:
    problem = solution.problem
    grids = _movable_grids(problem, "actions")
    labelled_names = problem.primitives.codes  # their numbers only stand for labels
    actions = [name for name in grids if name not in labelled_names]
    if not actions:
        return
    population = Population(solution, distribution)

    def is_reached(choices: Array, end: float) -> bool:
        weights = population.weights
        applies = ~np.isnan(choices)  # an action is NaN where it does not apply
        return bool(weights[choices == end].sum() > _MAX_IGNORED_MASS * weights[applies].sum())

    for action in actions:
        key = f"model.actions.{action}"
        points = problem.primitives.action_components[action]
        choices = population.column(action)
        higher = _higher_top_of_action(problem, action, grids[action])
        if higher and is_reached(choices, points.max()):
            yield Limit(Change((key,), Kind.HIGHER_TOP, higher), action)
        lower = _lower_bottom_of_action(problem, action, grids[action])
        if lower and is_reached(choices, points.min()):
            yield Limit(Change((key,), Kind.LOWER_BOTTOM, lower), action)


def _higher_top_of_action(problem: Problem, action: str, grid: Grid) -> Settings:
    """Return the settings that double an action's range, or {} if its top cannot move."""
    _, top = grid.ends
    new_top = changes.doubled_top(grid)
    state = problem.primitives.state_set_by_action.get(action)
    if state:  # the action is this state's next value, and can go no further than it
        new_top = min(new_top, float(problem.space[state].values[-1]))
    if top == 0 or new_top <= top:  # zero is taken for a real limit
        return {}
    return changes.extend_to_top(f"model.actions.{action}", grid, new_top)


def _lower_bottom_of_action(problem: Problem, action: str, grid: Grid) -> Settings:
    """Return the settings that lower an action's bottom, or {} if it is taken for a real limit.

    A bottom of zero is taken for a real limit. So is the bottom of an action that is a state's next
    value, because that bottom is usually a borrowing limit.
    """
    bottom, _ = grid.ends
    if bottom == 0 or action in problem.primitives.state_set_by_action:
        return {}
    return changes.lower_bottom(f"model.actions.{action}", grid)
