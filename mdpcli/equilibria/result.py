"""The result of `mdp equilibrium`, and its files."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.equilibria import presentation
from mdpcli.equilibria.economy import Economy, Observer, mean_series
from mdpcli.equilibria.finding import find, reported
from mdpcli.equilibria.system import miss
from mdpcli.errors import InputError
from mdpcli.figures.requested import check_figures
from mdpcli.problems.problem import Problem
from mdpcli.reporting.page import cell_html
from mdpcli.reporting.summaries import about, counted
from mdpcli.results import frames
from mdpcli.results.folder import Folder
from mdpcli.results.manifest import key_for
from mdpcli.results.solution import figure_format
from mdpcli.results.writers import Content, csv_long, json_file, npz_file
from mdpcli.solving.trials import OutOfReach
from mdpcli.version import FORMAT_VERSION

REPORT = "equilibrium.json"
FILES = (REPORT, "transition.npz", "transition.csv")


def economy_of(problem: Problem, observe: Observer = lambda text, worst: None) -> Economy:
    """Raises with the section's mistakes."""
    if not problem.config.equilibrium:
        message = "this config has no such section; add one, with `unknowns` and `conditions`"
        with problem.config.source.locating():
            raise InputError(message, "equilibrium")
    check_figures(problem)
    return Economy(problem, observe)


class Paths(dict[str, Array]):
    """A transition: each name's value by date."""

    @property
    def dates(self) -> dict[str, Array]:
        return {"date": np.arange(len(next(iter(self.values()))))}

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each date."""
        return frames.to_pandas(self.dates, self._by_short_name)

    def to_xarray(self) -> Any:
        return frames.to_xarray(self.dates, self._by_short_name)

    @property
    def _by_short_name(self) -> dict[str, Array]:
        return {name: path for name, path in self.items() if "." not in name}


class Equilibrium:
    """What `equilibrium` returns. `transition[name]` is a path by date, if it has one."""

    def __init__(self, economy: Economy) -> None:
        with economy.trials.variations.base.config.source.locating():
            found = find(economy)
        self._economy, self._found = economy, found
        system, steady, own = economy.system, found.steady, list[str]()
        self.solution, self.solves = steady.solution, economy.trials.solves
        self.converged = not found.failures and self.solution.converged
        self.unknowns = {key: steady.given[name] for name, key in system.written.items()}
        self.defined = {n: float(reported(steady.numbers, n, own)) for n in system.definitions}
        self._sides = dict.fromkeys(system.conditions, (np.nan, np.nan))
        for name in system.conditions:
            with suppress(OutOfReach):
                (self._sides[name],) = steady.numbers.sides([name])
        self.residuals = {name: float(abs(miss(*pair))) for name, pair in self._sides.items()}
        self.transition: Paths | None = None
        if paths := found.paths:
            self.transition = Paths(paths | {system.written[n]: paths[n] for n in system.moving})
        later = [f"in the end, {w}" for w in found.end.distribution.warnings] if found.end else []
        passed_on = [*self.solution.warnings, *steady.distribution.warnings, *later]
        self.warnings = list(dict.fromkeys([*found.failures, *own, *found.warnings, *passed_on]))

    def __repr__(self) -> str:
        place = ", ".join(f"{name} = {x:.7g}" for name, x in self.unknowns.items())
        return f"<Equilibrium at {place}: {'converged' if self.converged else 'not converged'}>"

    @property
    def summary(self) -> dict[str, Any]:
        """What `equilibrium.json` holds."""
        economy, found, steady = self._economy, self._found, self._found.steady
        moments = {name: x for name, x in steady.numbers.items() if name in economy.system.moments}
        for name in (name for name in mean_series(steady) if name not in ("action", "reward")):
            column, weights = steady.population.column(name), steady.population.weights
            moments.setdefault(f"mean({name})", float(np.average(column, weights=weights)))
        names = "converged", "unknowns", "defined", "residuals", "solves"
        summary = {"model": self.solution.summary["model"], **{n: getattr(self, n) for n in names}}
        summary |= {"tol": economy.tol, "sides": self._sides, "moments": moments}
        if found.paths:
            summary["transition"] = {"residuals": found.path_misses}
        if found.paths and (end := found.end):
            ends = {key: end.given[name] for name, key in economy.system.written.items()}
            summary["transition"]["final_unknowns"] = ends
        return summary | {
            "about": about(self.solution.summary),
            "verdict": self._verdict,
            "answer": presentation.sentences(economy, found),
            "tables": presentation.tables(economy, found, summary),
            "warnings": self.warnings,
            "format_version": FORMAT_VERSION,
        }

    @property
    def _verdict(self) -> str:
        solves = counted(self.solves, "solve")
        if not self.converged:
            return f"Not converged: after {solves}; a warning says why."
        dates = " at every date" * bool(self.transition)
        return (
            f"Converged: every condition holds within {self._economy.tol:g}{dates}, after {solves}."
        )

    def save(
        self, folder: str | os.PathLike[str], *, plots: str | None = None, csv: bool = False
    ) -> Path:
        """Write a result folder with the solution at the equilibrium, and these results."""
        target = Folder(folder)
        self.store(target, figure_format(plots), csv)
        return target.path

    def _repr_html_(self) -> str:
        charts = presentation.charts(self._economy, self._found)
        return cell_html(self.summary, charts, self.solution.problem.config.output.labels)

    # The rest serves mdpcli itself, and is not public.

    @property
    def was_interrupted(self) -> bool:
        return self._found.was_interrupted

    def files(self) -> dict[str, Content]:
        if not (self.transition and (paths := self._found.paths)):
            return {}
        dates = self.transition.dates
        return {
            "transition.npz": npz_file(
                dates | self.transition | {"format_version": FORMAT_VERSION}
            ),
            "transition.csv": csv_long(dates | paths),
        }

    def store(self, folder: Folder, plots: str, csv: bool) -> dict[str, Any]:
        summary = self.summary
        return self.solution.store_with(
            folder,
            "equilibrium",
            key_for(
                self.solution.key, json_file([self.solution.written_config[0], self.converged])
            ),
            (REPORT, summary),
            self.files(),
            lambda: presentation.charts(self._economy, self._found),
            plots,
            csv,
        )


def equilibrium_or_raise(problem: Problem) -> Equilibrium:
    """For callers that have no use for an interrupted result."""
    found = Equilibrium(economy_of(problem))
    if found.was_interrupted:
        raise KeyboardInterrupt
    return found
