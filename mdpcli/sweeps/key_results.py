"""A config's results as named numbers: the columns of a sweep, and what `mdp check` compares."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from mdpcli.config.config import Config
from mdpcli.equilibria.result import Equilibrium, equilibrium_or_raise
from mdpcli.problems.problem import Problem
from mdpcli.solving.running import Stopwatch, solve_or_raise
from mdpcli.statistics.simulation import Simulation


class KeyResults:
    """Solves a config, at its equilibrium if it has that section, and names the results."""

    def __init__(self, config: Config) -> None:
        stopwatch = Stopwatch()  # started first, so that the solve's time includes the building
        problem = Problem.build(config)
        self.equilibrium: Equilibrium | None = None
        if config.equilibrium:
            self.equilibrium = equilibrium_or_raise(problem)
            self.solution = self.equilibrium.solution
            self.converged = self.equilibrium.converged
        else:
            self.solution = solve_or_raise(problem, stopwatch)
            self.converged = self.solution.converged
        self.simulation = Simulation(self.solution, config.simulate)

    @property
    def prices(self) -> dict[str, float]:
        """The equilibrium's unknowns and defined quantities, by name, if there is one."""
        if self.equilibrium is None:
            return {}
        return self.equilibrium.unknowns | self.equilibrium.defined

    @cached_property
    def results(self) -> dict[str, Any]:
        """The model's own findings, the moments of the exact distribution, and the `prices`.

        Some models also have a `gain`, the long-run average reward, or an expected `lifetime`.
        """
        summary = self.solution.summary
        distribution = self.simulation.distribution.report
        results = {}
        if "gain" in summary:
            results["gain"] = summary["gain"]
        results |= summary["findings"]  # the named results that this kind of model reports
        # A model with a horizon has no stationary distribution, so its dates are pooled.
        moments = distribution.get("stationary") or distribution["all_dates"]
        results |= _moment_columns(moments)
        if "lifetime" in distribution:
            results["lifetime"] = distribution["lifetime"]
        requested, _ = self.simulation.requested_moments
        results |= {name: value for name, value in requested.items() if value is not None}
        return results | self.prices

    @property
    def warnings(self) -> list[str]:
        """The warnings about the solution and its distribution."""
        if self.equilibrium:
            return self.equilibrium.warnings  # these include the solution's and the distribution's
        return self.solution.warnings + self.simulation.distribution.warnings


def _moment_columns(moments_by_series: Mapping[str, Any]) -> dict[str, Any]:
    """Flatten each series' moments into columns, named like `wealth_mean` or `job_share_none`."""
    columns = {}
    for series, moments in moments_by_series.items():
        if not moments:  # an action that applies to nobody
            continue
        if "shares" in moments:  # the series' values are words, so it has a share for each
            for label, share in moments["shares"].items():
                columns[f"{series}_share_{label}"] = share
            continue
        columns[f"{series}_mean"] = moments["mean"]
        columns[f"{series}_sd"] = moments["sd"]
        columns[f"{series}_median"] = moments["quantiles"]["0.5"]
        if moments.get("gini") is not None:
            columns[f"{series}_gini"] = moments["gini"]
    return columns
