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
    """Draw paths that follow a solution's policy. Nothing is written.

    A setting that is left out comes from the `simulate` section of the solution's config.

    Args:
        solution: A result of `solve` or `load`.
        periods: The length of each path. A horizon cuts it short.
        paths: How many paths to draw.
        seed: The seed of the random draws. The same seed gives the same paths.
        burn_in: How many periods to simulate first, and drop.
        initial: Where paths start: values by axis, such as `{"wealth": 1}`, or "stationary".
        threads: The most threads to use.

    Returns:
        A `Simulation`. `simulation[name]` is a series, shaped (paths, periods), and its `summary`
        has the moments of the paths and of the exact distribution.
    """
    _check_solution(solution)
    settings = _simulate_settings(
        solution, periods=periods, paths=paths, seed=seed, burn_in=burn_in, initial=initial
    )
    simulation = Simulation(solution, settings)
    with using_threads(threads):
        # The paths are drawn when first read. Read them now, while the limit on threads holds.
        _ = simulation.paths
    return simulation


def stationary(
    solution: Solution, *, initial: Mapping[str, Any] | None = None, threads: int | None = None
) -> Array:
    """Compute the exact long-run distribution over states under a solution's policy.

    Any warnings about the distribution are issued as Python warnings.

    Args:
        solution: A result of `solve` or `load`.
        initial: Where the process starts, as values by axis, in place of the config's
            `simulate.initial`. It matters with a horizon, an ending, or several recurrent classes.
        threads: The most threads to use.

    Returns:
        The probability of each state, shaped like the solution's `value`. With a horizon, that is
        the distribution at each date.
    """
    _check_solution(solution)
    with using_threads(threads):
        settings = _simulate_settings(solution, initial=initial)
        distribution = distribution_of(solution, settings, with_moments=False)
    for message in distribution.warnings:
        warnings.warn(message, stacklevel=2)
    return distribution.shaped


def _check_solution(solution: Solution) -> None:
    """Raise an error if this is not a `Solution`, and warn if it has not converged."""
    if not isinstance(solution, Solution):
        raise InputError("give a solution, from `mdpcli.solve` or `mdpcli.load`")
    if not solution.converged:
        message = f"this solution has not converged: its error bound is {solution.error_bound:.3g}"
        warnings.warn(message, stacklevel=3)  # point at the caller of the public function


def _simulate_settings(solution: Solution, **arguments: Any) -> SimulateSettings:
    """Return the config's `simulate` section, with the arguments that are not None in place."""
    changes = {key: value for key, value in arguments.items() if value is not None}
    content = vars(solution.problem.config.simulate) | changes
    return section_from(SimulateSettings, "simulate", content)
