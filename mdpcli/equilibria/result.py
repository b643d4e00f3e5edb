"""The result of `mdp equilibrium`, and the files that it is saved in.

An unknown has a *key*, such as `model.beta`, and a short *name*, such as `beta`. A *series* is a
quantity that varies across agents, and a *moment* is a statistic such as `mean(wealth)`. A
condition's *residual* is `abs(left - right) / scale`. Its *scale* is the largest of `abs(left)`,
`abs(right)` and a *floor*, which keeps the scale above zero where both sides vanish.
"""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.equilibria import presentation
from mdpcli.equilibria.economy import Economy, Observer, ignore_progress
from mdpcli.equilibria.finding import Outcome, find_equilibrium, value_or_warn
from mdpcli.equilibria.numbers import series_mean
from mdpcli.equilibria.presentation import ConditionResult
from mdpcli.errors import InputError
from mdpcli.figures.requested import check_figures
from mdpcli.problems.problem import Problem
from mdpcli.reporting.charts import Chart
from mdpcli.reporting.page import cell_html
from mdpcli.reporting.summaries import about, format_count
from mdpcli.results import frames
from mdpcli.results.folder import Folder
from mdpcli.results.manifest import key_for
from mdpcli.results.solution import figure_format
from mdpcli.results.writers import Content, csv_long, json_file, npz_file
from mdpcli.solving.trials import OutOfReach
from mdpcli.version import FORMAT_VERSION

REPORT = "equilibrium.json"
FILES = (REPORT, "transition.npz", "transition.csv")


def build_economy(problem: Problem, observe: Observer = ignore_progress) -> Economy:
    """Read a problem's `equilibrium` section. Raises `InputError` with all its mistakes."""
    if not problem.config.equilibrium:
        message = "this config has no such section; add one, with `unknowns` and `conditions`"
        with problem.config.source.errors_with_line_numbers():
            raise InputError(message, "equilibrium")
    check_figures(problem)
    return Economy(problem, observe)


class Paths(dict[str, Array]):
    """A transition, as a mapping from each name to its value at every date.

    An unknown such as `model.beta` is there both under that key and under its short name, `beta`.
    """

    @property
    def dates(self) -> dict[str, Array]:
        """The column of dates, under the name `date`."""
        any_path = next(iter(self.values()))
        return {"date": np.arange(len(any_path))}

    def to_pandas(self) -> Any:
        """Return a DataFrame with a row for each date."""
        return frames.to_pandas(self.dates, self._by_short_name)

    def to_xarray(self) -> Any:
        """Return a Dataset with the dimension `date`."""
        return frames.to_xarray(self.dates, self._by_short_name)

    @property
    def _by_short_name(self) -> dict[str, Array]:
        return {name: path for name, path in self.items() if "." not in name}


class Equilibrium:
    """What `equilibrium` returns. Making one runs the search.

    `unknowns`, `defined` and `residuals` map names to their values in the steady state, and
    `solution` is the model solved there. If the config has a transition, `transition[name]` is a
    path by date. Check `converged`; if it is false, the first of the `warnings` says why.
    """

    def __init__(self, economy: Economy) -> None:
        written_problem = economy.trials.variations.base  # before any unknown is set
        with written_problem.config.source.errors_with_line_numbers():
            outcome = find_equilibrium(economy)
        self._economy = economy
        self._outcome = outcome
        system = economy.system
        steady = outcome.steady

        self.solution = steady.solution
        self.solves = economy.trials.solves
        self.converged = not outcome.failures and self.solution.converged
        self.unknowns = {key: steady.values[name] for name, key in system.key_of.items()}

        definition_warnings: list[str] = []
        self.defined = {
            name: float(value_or_warn(steady.numbers, name, definition_warnings))
            for name in system.definitions
        }
        self._conditions = {name: _evaluate_condition(outcome, name) for name in system.conditions}
        self.residuals = {name: result.residual for name, result in self._conditions.items()}

        self.transition: Paths | None = None
        if outcome.paths:
            self.transition = Paths(outcome.paths)
            # Make the path of each unknown available under its key too.
            for name in system.moving.unknowns:
                self.transition[system.key_of[name]] = outcome.paths[name]

        warnings = [*outcome.failures, *definition_warnings, *outcome.warnings]
        warnings += self.solution.warnings + steady.distribution.warnings
        if outcome.final:
            warnings += [f"in the end, {text}" for text in outcome.final.distribution.warnings]
        self.warnings = list(dict.fromkeys(warnings))  # without duplicates, in order

    def __repr__(self) -> str:
        values_text = ", ".join(f"{name} = {value:.7g}" for name, value in self.unknowns.items())
        status = "converged" if self.converged else "not converged"
        return f"<Equilibrium at {values_text}: {status}>"

    @property
    def summary(self) -> dict[str, Any]:
        """The content of `equilibrium.json`."""
        economy = self._economy
        moments = self._moments()
        summary = {
            "model": self.solution.summary["model"],
            "converged": self.converged,
            "unknowns": self.unknowns,
            "defined": self.defined,
            "residuals": self.residuals,
            "solves": self.solves,
            "tol": economy.tol,
            "sides": {name: (each.left, each.right) for name, each in self._conditions.items()},
            "moments": moments,
        }
        if self.transition:
            summary["transition"] = self._transition_summary()
        aggregates = self.unknowns | self.defined | moments
        return summary | {
            "about": about(self.solution.summary),
            "verdict": self._verdict(),
            "answer": presentation.sentences(economy, self._outcome),
            "tables": presentation.tables(economy, self._outcome, aggregates, self._conditions),
            "warnings": self.warnings,
            "format_version": FORMAT_VERSION,
        }

    def _moments(self) -> dict[str, float]:
        """Return the moments that the section's formulas used, and the mean of each series."""
        steady = self._outcome.steady
        written_moments = self._economy.system.moments
        moments = {name: value for name, value in steady.numbers.items() if name in written_moments}
        for series in steady.numeric_series:
            if series not in ("action", "reward"):
                moments.setdefault(f"mean({series})", series_mean(series, steady.population))
        return moments

    def _transition_summary(self) -> dict[str, dict[str, float]]:
        summary = {"residuals": self._outcome.path_residuals}
        final = self._outcome.final
        if final:
            key_of = self._economy.system.key_of
            summary["final_unknowns"] = {key: final.values[name] for name, key in key_of.items()}
        return summary

    def _verdict(self) -> str:
        solves = format_count(self.solves, "solve")
        if not self.converged:
            return f"Not converged: after {solves}; a warning says why."
        claim = f"every condition holds within {self._economy.tol:g}"
        if self.transition:
            claim += " at every date"
        return f"Converged: {claim}, after {solves}."

    def save(
        self, folder: str | os.PathLike[str], *, plots: str | None = None, csv: bool = False
    ) -> Path:
        """Write a result folder with the solution at the equilibrium, and these results."""
        target = Folder(folder)
        self.store(target, figure_format(plots), csv)
        return target.path

    def _repr_html_(self) -> str:
        return cell_html(self.summary, self._charts(), self.solution.problem.config.output.labels)

    # The rest serves mdpcli itself, and is not public.

    def _charts(self) -> list[Chart]:
        return presentation.charts(self._economy, self._outcome)

    @property
    def was_interrupted(self) -> bool:
        return self._outcome.was_interrupted

    def files(self) -> dict[str, Content]:
        """Return the files of the transition by name, or none if there is no transition."""
        if not self.transition or not self._outcome.paths:
            return {}
        dates = self.transition.dates
        arrays = {**dates, **self.transition, "format_version": FORMAT_VERSION}
        return {
            "transition.npz": npz_file(arrays),
            "transition.csv": csv_long(dates | self._outcome.paths),
        }

    def store(self, folder: Folder, plots: str, csv: bool) -> dict[str, Any]:
        """Write the solution, the report and the figures, and return the report as written."""
        report = (REPORT, self.summary)
        config_text = self.solution.written_config.text
        # The key is a fingerprint of the result, which depends on the model and on this content.
        content = json_file([config_text, self.converged])
        key = key_for(self.solution.key, content)
        return self.solution.store_with(
            folder,
            command="equilibrium",
            key=key,
            report=report,
            files=self.files(),
            charts=self._charts,
            plots=plots,
            csv=csv,
        )


def _evaluate_condition(outcome: Outcome, name: str) -> ConditionResult:
    """Return how a condition stands in the steady state; all NaN if it has no value there."""
    try:
        sides = outcome.steady.numbers.sides([name])
    except OutOfReach:
        return ConditionResult(left=math.nan, right=math.nan, scale=math.nan, residual=math.nan)
    sides = sides.with_floors(outcome.floors.get(name, 0.0))
    return ConditionResult(
        left=sides.left.item(),
        right=sides.right.item(),
        scale=sides.scales.item(),
        residual=sides.residuals.item(),
    )


def equilibrium_or_raise(problem: Problem) -> Equilibrium:
    """Find a problem's equilibrium. On Ctrl-C, raise instead of returning the best point so far."""
    equilibrium = Equilibrium(build_economy(problem))
    if equilibrium.was_interrupted:
        raise KeyboardInterrupt
    return equilibrium
