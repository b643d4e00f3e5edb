"""The public functions `simulate` and `stationary`."""

import warnings
from collections.abc import Mapping
from typing import Any

from mdpcli.config.loading import section_from
from mdpcli.config.settings import SimulateSettings
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.threads import using_threads
from mdpcli.errors import InputError
from mdpcli.results.solution import Solution
from mdpcli.statistics.distribution import distribution_of
from mdpcli.statistics.simulation import Simulation


def _simulation(solution: Solution, given: Mapping[str, Any]) -> Simulation:
    if not isinstance(solution, Solution):
        raise InputError("give a solution, from `mdpcli.solve` or `mdpcli.load`")
    if not solution.converged:
        message = f"this solution has not converged: its error bound is {solution.error_bound:.3g}"
        warnings.warn(message, stacklevel=3)
    settings = vars(solution.problem.config.simulate) | {
        k: v for k, v in given.items() if v is not None
    }
    return Simulation(solution, section_from(SimulateSettings, "simulate", settings))


def simulate(
    solution: Solution,
    periods: int | None = None,
    paths: int | None = None,
    seed: int | None = None,
    *,
    burn_in: int | None = None,
    initial: Mapping[str, Any] | str | None = None,
    threads: int | None = None,
) -> Simulation:
    """Seeded paths. What is not given comes from the config's `simulate` section."""
    simulation = _simulation(
        solution,
        {"periods": periods, "paths": paths, "seed": seed, "burn_in": burn_in, "initial": initial},
    )
    with using_threads(threads):
        _ = simulation.paths
    return simulation


def stationary(
    solution: Solution, *, initial: Mapping[str, Any] | None = None, threads: int | None = None
) -> Array:
    """The exact long-run distribution, shaped like `value`; with a horizon, that of each date.

    `initial` matters where there are several recurrent classes, and a warning then says so.
    """
    with using_threads(threads):
        settings = _simulation(solution, {"initial": initial}).settings
        distribution = distribution_of(solution, settings, with_moments=False)
    for message in distribution.warnings:
        warnings.warn(message, stacklevel=2)
    return distribution.shaped
