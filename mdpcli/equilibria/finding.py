"""From a config to its stationary equilibrium, and then along any transition."""

from dataclasses import dataclass, field

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.equilibria.economy import Economy, Steady, mean_series
from mdpcli.equilibria.system import Numbers, miss
from mdpcli.equilibria.transition import Pass, Transition, paths_of
from mdpcli.errors import InputError
from mdpcli.solving.trials import OutOfReach

_UNSETTLED = 0.01  # of its greatest distance from the end, for a path at its last date


@dataclass
class Found:
    """As far as the search got. `failures` say why it did not converge."""

    steady: Steady
    failures: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    end: Steady | None = None  # after a permanent change
    paths: dict[str, Array] | None = None
    path_misses: dict[str, float] = field(default_factory=dict)
    was_interrupted: bool = False


def reported(numbers: Numbers, name: str, warnings: list[str]) -> Array | float:
    """A definition that no condition needs may have no value, and spoils nothing."""
    try:
        found: Array | float = numbers[name]
    except OutOfReach as error:
        warnings.append(f"`{name}` has no value, as {error}")
        return np.nan
    if np.isnan(found).any():
        warnings.append(f"`{name}` is NaN; check its formula")
    return found


def _by_date(transition: Transition, final: Pass, warnings: list[str]) -> dict[str, Array]:
    system, zero = transition.economy.system, np.zeros(transition.periods)
    names = [*system.moving, *system.paths, *system.definitions]
    found = {name: reported(final.numbers, name, warnings) + zero for name in names}
    for name in mean_series(transition.last):
        means = [np.einsum("i,i", s.column(name), s.weights) for s in final.samples]
        found.setdefault(f"{name}_mean", np.array(means))
    return found


def _unsettled(transition: Transition, paths: dict[str, Array]) -> list[str]:
    last, tol = transition.last, transition.economy.tol
    ends = {name: last.given[name] for name in transition.economy.system.moving}
    for name in (name for name in mean_series(last) if name in last.solution.problem.space.names):
        ends[f"{name}_mean"] = float(last.population.column(name) @ last.population.weights)
    for name, end in ends.items():
        gaps = np.abs(miss(paths[name], end))
        if gaps[-1] > max(100 * tol, _UNSETTLED * gaps.max()):
            return [
                f"the transition has not settled by its last date: {name} is {paths[name][-1]:.6g} "
                f"there, against {end:.6g} in the end; use more `periods`"
            ]
    return []


def _moving_chains(first: Steady, final: Pass) -> list[str]:
    """Mass is carried from point to point by place, and not by value."""
    spaces = [sample.date.space for sample in final.samples]
    return [
        f"the points of {axis.name} move along the transition, and everyone's {axis.name} jumps "
        "with them at once: this rescales the shock itself, and not only its innovations"
        for axis in first.solution.problem.space.axes
        if axis.process
        and axis.matrix is not None
        and any(not np.array_equal(space[axis.name].values, axis.values) for space in spaces)
    ]


def _follow(economy: Economy, found: Found, periods: int) -> None:
    system, first = economy.system, found.steady
    paths, last = paths_of(economy, first, periods), first
    ends = {name: float(path[-1]) for name, path in paths.items()}
    if any(abs(miss(end, first.given[name])) > economy.tol for name, end in ends.items()):
        last, failure = economy.find({**first.given, **ends}, system.moving, system.holding)
        found.end = last
        if failure:
            found.failures.append(f"there is no transition, as at its paths' last values {failure}")
            return
    transition = Transition(economy, first, last, paths, periods)
    try:
        transition.solve()
    except KeyboardInterrupt:
        found.was_interrupted = True
    except OutOfReach as error:
        transition.obstacle = str(error)
    if not transition.best:
        if not found.was_interrupted:
            found.failures.append(f"no path of the transition can be used: {transition.obstacle}")
        return
    final = transition.recorded()
    found.paths = _by_date(transition, final, found.warnings)
    found.path_misses = dict(
        zip(system.holding, np.abs(final.misses).max(axis=1).tolist(), strict=True)
    )
    found.warnings += _unsettled(transition, found.paths) + _moving_chains(first, final)
    space = last.solution.problem.space
    edges = [a.name for a in space.axes if a.open_above or a.open_below]
    dated = [{n: np.einsum("ijk->j", space.along(n, s.mass)) for n in edges} for s in final.samples]
    found.warnings += last.distribution.edge_warnings(dated, lambda t: f"mass at date {t}")
    if final.worst > economy.tol:
        row, date = np.unravel_index(np.abs(final.misses).argmax(), final.misses.shape)
        remedy = "try a smaller change, or more `periods`"
        if not economy.is_smooth:
            remedy = "a discrete choice makes moments jump, so smooth it or raise `tol`"
        found.failures.append(
            f"the transition did not converge: `{system.holding[row]}` misses by {final.worst:.2g} "
            f"at date {date}; {transition.obstacle or remedy}"
        )


def find(economy: Economy) -> Found:
    """On Ctrl-C this returns the best point so far, if there is one."""
    system, found = economy.system, None
    try:
        given = system.settings.parameters | system.starts
        steady, failure = economy.find(given, list(system.written), list(system.conditions))
        found = Found(steady, [failure] if failure else [])
        if system.settings.transition and not failure:
            _follow(economy, found, system.settings.transition.periods)
    except KeyboardInterrupt:
        if not economy.best:
            raise
        found = found or Found(economy.best)
        found.was_interrupted = True
    except OutOfReach as error:
        raise InputError(str(error), "equilibrium") from None
    if found.was_interrupted:
        found.failures.append("the search was interrupted, and this is its best point so far")
    return found
