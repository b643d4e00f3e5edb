"""A config's results as named numbers: the columns of a sweep, and what a check compares."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from mdpcli.config.config import Config
from mdpcli.equilibria.result import equilibrium_or_raise
from mdpcli.problems.problem import Problem
from mdpcli.solving.running import Stopwatch, solve_or_raise
from mdpcli.statistics.simulation import Simulation


def _moment_columns(moments: Mapping[str, Any]) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for series, found in moments.items():
        if "shares" in found:
            columns |= {f"{series}_share_{label}": x for label, x in found["shares"].items()}
            continue
        figures = {"mean": found["mean"], "sd": found["sd"], "median": found["quantiles"]["0.5"]}
        figures |= {"gini": found["gini"]} if found.get("gini") is not None else {}
        columns |= {f"{series}_{name}": value for name, value in figures.items()}
    return columns


class KeyFigures:
    """At the equilibrium, if the config has that section."""

    def __init__(self, config: Config) -> None:
        stopwatch, problem = Stopwatch(), Problem.build(config)
        self.equilibrium = equilibrium_or_raise(problem) if config.equilibrium else None
        found = self.equilibrium
        self.solution = found.solution if found else solve_or_raise(problem, stopwatch)
        self.simulation = Simulation(self.solution, config.simulate)
        self.converged = (found or self.solution).converged

    @property
    def prices(self) -> dict[str, float]:
        """An equilibrium's unknowns and definitions."""
        return self.equilibrium.unknowns | self.equilibrium.defined if self.equilibrium else {}

    @cached_property
    def results(self) -> dict[str, Any]:
        summary, report = self.solution.summary, self.simulation.distribution.report
        return {
            **({"gain": summary["gain"]} if "gain" in summary else {}),
            **summary["findings"],
            **_moment_columns(report.get("stationary") or report["all_dates"]),
            **({"lifetime": report["lifetime"]} if "lifetime" in report else {}),
            **self.prices,
        }

    @property
    def warnings(self) -> list[str]:
        if self.equilibrium:
            return self.equilibrium.warnings
        return self.solution.warnings + self.simulation.distribution.warnings
