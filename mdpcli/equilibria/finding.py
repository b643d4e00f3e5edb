"""The whole search of `mdp equilibrium`: the steady state, and then any transition from it.

A transition starts in the *initial* steady state. If a parameter's path ends away from where it
began, the change is *permanent*, and the transition ends in a different, *final* steady state.

- A *pass* solves the agents' problem along given paths of the unknowns. It yields a *sample*, which
  is the population, at each date.
- A *series* is a quantity that varies across agents, such as `wealth`.
- A condition's *residual* is `abs(left - right) / max(abs(left), abs(right), floor)`. The *floor*
  keeps the divisor above zero for a condition whose sides both vanish.
- `OutOfReach` means that the model is invalid, or has no answer, at the values that were tried.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.equilibria.economy import Economy, SteadyOutcome, SteadyState
from mdpcli.equilibria.numbers import Numbers, series_mean, series_size
from mdpcli.equilibria.passes import DatedEconomy, Pass, parameter_paths
from mdpcli.equilibria.residuals import Sides
from mdpcli.equilibria.transition import TransitionSearch
from mdpcli.errors import InputError
from mdpcli.solving.trials import OutOfReach

# Both of these are rules of thumb.
# A path has not settled if its last distance from the final steady state is more than this share of
# its greatest distance from that steady state.
_MAX_UNSETTLED_SHARE = 0.01
# A relative distance below this many times `tol` may be numerical error, and gets no warning.
_MAX_ERROR_IN_TOLS = 100

_NO_FINAL_STEADY_STATE = "the transition's final steady state was not found"
_AVOID_THE_OBSTACLE = "try a smaller or a more gradual change"


@dataclass
class Outcome:
    """What the search found before it converged, failed or was interrupted."""

    steady: SteadyState  # the initial steady state
    floors: dict[str, float] = field(default_factory=dict)  # of each condition, in `steady`
    failures: list[str] = field(default_factory=list)  # why it did not converge
    warnings: list[str] = field(default_factory=list)
    final: SteadyState | None = None  # only after a permanent change
    paths: dict[str, Array] | None = None  # of the transition, each with the shape (date,)
    path_residuals: dict[str, float] = field(default_factory=dict)  # the largest over all dates
    was_interrupted: bool = False


def find_equilibrium(economy: Economy) -> Outcome:
    """Find the steady state and any transition. On Ctrl-C, return the best point so far, if any."""
    system = economy.system
    outcome = None
    try:
        start = system.settings.parameters | system.starts
        initial = economy.find(start, system.steady)
        outcome = Outcome(initial.steady, initial.floors)
        if initial.failure:
            outcome.failures.append(initial.failure)
        elif system.settings.transition:
            _add_transition(outcome, economy, system.settings.transition.periods)
    except KeyboardInterrupt:
        if not economy.best:
            raise
        if outcome is None:  # the initial steady state had not been found yet
            outcome = Outcome(economy.best)
        outcome.was_interrupted = True
    except OutOfReach as error:
        raise InputError(str(error), "equilibrium") from None
    if outcome.was_interrupted:
        outcome.failures.append("the search was interrupted, and this is its best point so far")
    return outcome


def value_or_warn(numbers: Numbers, name: str, warnings: list[str]) -> Array | float:
    """Return the value of a name. If it has none, add to the warnings and return NaN.

    A definition that no condition needs may have no value, and that spoils nothing else.
    """
    try:
        value: Array | float = numbers[name]
    except OutOfReach as error:
        warnings.append(f"`{name}` has no value, as {error}")
        return np.nan
    if np.isnan(value).any():
        warnings.append(f"`{name}` is NaN; check its formula")
    return value


def _add_transition(outcome: Outcome, economy: Economy, periods: int) -> None:
    """Find the transition from the outcome's steady state, and record it in the outcome."""
    initial = outcome.steady
    paths = parameter_paths(economy.system, initial, periods)
    floors = dict(outcome.floors)
    if _is_permanent(paths, initial, economy.tol):
        final = _find_final_steady_state(economy, initial, paths)
        outcome.final = final.steady
        if final.failure:
            outcome.failures.append(
                f"{_NO_FINAL_STEADY_STATE}, so there is no transition; "
                f"with {_describe_last_values(paths)}, {final.failure}"
            )
            return
        for condition, floor in final.floors.items():
            floors[condition] = max(floors[condition], floor)

    dated = DatedEconomy(economy, initial, outcome.final or initial, paths, periods)
    search = TransitionSearch(dated, floors)
    try:
        search.run()
    except KeyboardInterrupt:
        outcome.was_interrupted = True
    except OutOfReach as error:
        search.obstacle = str(error)
    # However the search ended, report the best paths that it found.
    if search.best:
        _record_paths(outcome, dated, search.best_pass())
        _record_residuals(outcome, economy, search.best.sides, search.obstacle)
    elif not outcome.was_interrupted:
        outcome.failures.append(
            f"no path of the transition can be used: {search.obstacle}; {_AVOID_THE_OBSTACLE}"
        )


def _is_permanent(paths: dict[str, Array], initial: SteadyState, tol: float) -> bool:
    """Return whether any parameter ends away from its initial value, relative to its size."""
    for name, path in paths.items():
        before = initial.values[name]
        size = max(abs(before), np.abs(path).max())
        if abs(path[-1] - before) > tol * size:
            return True
    return False


def _describe_last_values(paths: dict[str, Array]) -> str:
    return ", ".join(f"{name} = {path[-1]:.7g}" for name, path in paths.items())


def _find_final_steady_state(
    economy: Economy, initial: SteadyState, paths: dict[str, Array]
) -> SteadyOutcome:
    """Search for the steady state at the last values of the parameters' paths."""
    last_values = {name: float(path[-1]) for name, path in paths.items()}
    try:
        with economy.following(initial):
            return economy.find({**initial.values, **last_values}, economy.system.moving)
    except InputError as error:
        context = f"{_NO_FINAL_STEADY_STATE}; with {_describe_last_values(paths)}"
        raise InputError(
            replace(mistake, message=f"{context}, {mistake.message}", key="equilibrium.transition")
            for mistake in error.mistakes
        ) from None


def _record_paths(outcome: Outcome, dated: DatedEconomy, best_pass: Pass) -> None:
    """Record the path of each unknown, parameter, definition and mean, with any warnings."""
    system = dated.system
    paths = {}
    for name in (*system.moving.unknowns, *system.paths, *system.definitions):
        value = value_or_warn(best_pass.numbers, name, outcome.warnings)
        paths[name] = value + np.zeros(dated.periods)  # a constant becomes a path
    for series in dated.final.numeric_series:
        means = [series_mean(series, sample) for sample in best_pass.samples]
        paths.setdefault(f"{series}_mean", np.array(means))  # a user's name takes precedence
    outcome.paths = paths
    outcome.warnings += _unsettled_warnings(dated, paths)
    outcome.warnings += _moving_shock_warnings(dated.initial, best_pass)
    outcome.warnings += _grid_edge_warnings(dated.final, best_pass)


def _record_residuals(outcome: Outcome, economy: Economy, sides: Sides, obstacle: str) -> None:
    """Record each condition's largest residual along the path, and a failure if one is too big.

    `obstacle` says why some trial paths could not be used, and is empty if all could be.
    """
    conditions = economy.system.moving.conditions
    residuals = sides.residuals  # (condition, date)
    largest_residuals = residuals.max(axis=1).tolist()
    outcome.path_residuals = dict(zip(conditions, largest_residuals, strict=True))
    if sides.largest_residual <= economy.tol:
        return
    row, date = np.unravel_index(residuals.argmax(), residuals.shape)
    remedy = economy.smoothing_advice or "try a smaller change, or more `periods`"
    if obstacle:
        remedy = f"on a further step, {obstacle}; {economy.smoothing_advice or _AVOID_THE_OBSTACLE}"
    outcome.failures.append(
        f"the transition did not converge: `{conditions[row]}` misses by "
        f"{sides.largest_residual:.2g} at date {date}; {remedy}"
    )


def _unsettled_warnings(dated: DatedEconomy, paths: dict[str, Array]) -> list[str]:
    """Warn of the first unknown, or mean of a state, that ends far from its final value."""
    final = dated.final
    final_values = {name: final.values[name] for name in dated.system.moving.unknowns}
    sizes = {name: abs(value) for name, value in final_values.items()}
    state_names = final.solution.problem.space.names
    for series in final.numeric_series:
        if series in state_names:
            final_values[f"{series}_mean"] = series_mean(series, final.population)
            sizes[f"{series}_mean"] = series_size(series, final.population)

    for name, final_value in final_values.items():
        path = paths[name]
        distances = np.abs(path - final_value)
        possible_error = _MAX_ERROR_IN_TOLS * dated.economy.tol * sizes[name]
        if distances[-1] > max(possible_error, _MAX_UNSETTLED_SHARE * distances.max()):
            return [
                f"the transition has not settled by its last date: {name} is {path[-1]:.6g} "
                f"there, against {final_value:.6g} in the end; use more `periods`"
            ]
    return []


def _moving_shock_warnings(initial: SteadyState, best_pass: Pass) -> list[str]:
    """Warn of each discretised AR(1) whose points move along the transition.

    An agent at the i-th point stays at the i-th point, so moving that point changes their shock.
    """
    spaces = [sample.date.space for sample in best_pass.samples]
    warnings = []
    for axis in initial.solution.problem.space.axes:
        is_discretised_ar1 = axis.process and axis.matrix is not None
        if not is_discretised_ar1:
            continue
        if any(not np.array_equal(space[axis.name].values, axis.values) for space in spaces):
            warnings.append(
                f"the points of {axis.name} move along the transition, and everyone's {axis.name} "
                "jumps with them at once: this rescales the shock itself, and not only its "
                "innovations"
            )
    return warnings


def _grid_edge_warnings(final: SteadyState, best_pass: Pass) -> list[str]:
    """Warn of each grid at whose end the agents pile up at some date.

    Under a horizon each cohort is judged by itself, as it is in a steady state.
    """
    space = final.solution.problem.space
    # An end is open if the grid was merely cut off there, and the model has no such constraint.
    truncated = [axis.name for axis in space.axes if axis.open_above or axis.open_below]
    descriptions = []
    marginals_by_group = []
    for date, sample in enumerate(best_pass.samples):
        for group, shares in sample.date.shares_by_group(sample.mass):
            # `along` gives three dimensions, of which the named axis is the middle one.
            marginals = {name: np.einsum("ijk->j", space.along(name, shares)) for name in truncated}
            marginals_by_group.append(marginals)
            descriptions.append(f"{group} at date {date}")
    if not descriptions:
        return []
    return final.distribution.edge_warnings(marginals_by_group, descriptions.__getitem__)
