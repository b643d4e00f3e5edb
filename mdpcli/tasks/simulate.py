"""A simulation: paths, the exact distribution, and their files and figures."""

import os
import warnings
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mdpcli.config.loading import section_from
from mdpcli.config.settings import SimulateSettings
from mdpcli.engine.markov.inequality import moments
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.threads import using_threads
from mdpcli.errors import InputError
from mdpcli.figures.charts import Chart, Line, Panel
from mdpcli.modelling import plots
from mdpcli.modelling.views import SimulationView
from mdpcli.problems.initial_state import start_of
from mdpcli.results.distribution import Distribution, Stationary, distribution_of
from mdpcli.results.folder import Folder
from mdpcli.results.manifest import CORE_FILES, key_for
from mdpcli.results.sample_paths import simulate_paths
from mdpcli.results.saving import dated_columns, save
from mdpcli.results.solution import Solution, figure_format
from mdpcli.results.writers import Content, csv_long, json_file, npz_file
from mdpcli.version import FORMAT_VERSION

FILES = ("simulation.npz", "distribution.npz", "simulation.json")
_MOST_PROFILES = 6


class Simulation:
    """What `simulate` returns. `simulation[name]` is a series, shaped (paths, periods)."""

    def __init__(self, solution: Solution, settings: SimulateSettings) -> None:
        self.solution, self.settings = solution, settings

    def __repr__(self) -> str:
        return f"<Simulation {self['reward'].shape}: {', '.join(self.paths)}>"

    def __getitem__(self, name: str) -> Array:
        return self.paths[name]

    @cached_property
    def paths(self) -> dict[str, Array]:
        states, mass, *_ = start_of(self.solution.problem, self.settings)
        if self.settings.initial == "stationary" and isinstance(self.distribution, Stationary):
            states, mass = np.arange(len(self.distribution.mass)), self.distribution.mass
        return simulate_paths(self.solution, self.settings, states, mass)

    @cached_property
    def summary(self) -> dict[str, Any]:
        """What `simulation.json` holds: moments of the paths and of the exact distribution."""
        solved, distribution = self.solution.summary, self.distribution
        there = ~np.isnan(self["reward"])  # the periods before the end
        weights, start = np.ones(np.count_nonzero(there)), distribution.start.words
        return {
            **{name: solved[name] for name in ("model", "converged", "error_bound", "chains")},
            "settings": {**vars(self.settings), "periods": there.shape[1]},
            "start": "the stationary distribution"
            if self.settings.initial == "stationary"
            else start,
            "paths": {name: moments(values[there], weights) for name, values in self.paths.items()},
            **distribution.report,
            "warnings": [*solved["warnings"], *distribution.warnings],
            "format_version": FORMAT_VERSION,
        }

    def save(
        self, folder: str | os.PathLike[str], *, plots: str | None = None, csv: bool = False
    ) -> Path:
        """Write a result folder with the solution and this simulation."""
        target = Folder(folder)
        self.store(target, figure_format(plots), csv)
        return target.path

    # The rest serves mdpcli itself, and is not public.

    @cached_property
    def distribution(self) -> Distribution:
        return distribution_of(self.solution, self.settings)

    def files(self, csv: bool) -> dict[str, Content]:
        version, distribution = {"format_version": FORMAT_VERSION}, self.distribution
        seed = self.settings.seed if self.settings.seed < 2**63 else str(self.settings.seed)
        files = {
            "simulation.npz": npz_file({**self.paths, "seed": seed, **version}),
            "distribution.npz": npz_file({**distribution.arrays, **version}),
        }
        if csv:
            count, periods = self.paths["reward"].shape
            numbering = {
                "path": np.arange(count)[:, None],
                "period": self.settings.burn_in + np.arange(periods),
            }
            horizon = self.solution.problem.config.model.horizon
            states = dated_columns(self.solution.problem, horizon and horizon + 1)
            files["simulation.csv"] = csv_long(numbering | self.paths)
            files["distribution.csv"] = csv_long({**states, "probability": distribution.shaped})
        return files

    def view(self) -> SimulationView:
        first, distribution = (
            {name: values[0] for name, values in self.paths.items()},
            self.distribution,
        )
        return SimulationView(
            self.solution.problem.primitives, first, distribution.marginals, distribution.when
        )

    def charts(self) -> list[Chart]:
        charts = self.solution.problem.config.model.simulation_charts(self.view())
        shocks = {axis.name for axis in self.solution.problem.space.axes if axis.is_shock}
        skipped = (
            shocks
            | {"reward"}
            | ({"action"} if self.solution.problem.primitives.components else set())
        )
        panels = []
        for name, found in self.distribution.report.get("by_date", {}).items():
            if "mean" in found and name not in skipped:
                dates, band = (
                    np.arange(len(found["mean"])),
                    np.array([found["quantiles"][q] for q in ("0.1", "0.9")], float),
                )
                lines = [
                    Line(dates, np.array(found["mean"], float), "mean"),
                    Line(dates, band, "10% to 90%", "band"),
                ]
                panels.append(Panel("date", plots.words(name), lines))
            elif "shares" in found and name not in skipped:
                shares = list(found["shares"].items())[:_MOST_PROFILES]
                lines = [Line(np.arange(len(s)), np.array(s, float), label) for label, s in shares]
                panels.append(Panel("date", f"share, by {plots.words(name)}", lines))
        if surviving := self.distribution.report.get("surviving"):
            line = Line(np.arange(len(surviving)), np.array(surviving))
            panels.insert(0, Panel("date", "share still there", [line]))
        return charts + [
            Chart("profiles", "The exact distribution, date by date", panels[:_MOST_PROFILES])
        ] * bool(panels)

    def store(self, folder: Folder, plots: str, csv: bool) -> dict[str, Any]:
        """With its solution, under one lock, so that no other run can come between the two."""
        solution, report, files = self.solution, ("simulation.json", self.summary), self.files(csv)
        folder.check([*CORE_FILES, *files, report[0]])
        with folder.locked():
            # Every number is saved before any figure is drawn.
            if not folder.holds(
                solution.key, solution.converged, CORE_FILES + ("solution.csv",) * csv
            ):
                solution.store(folder, csv=csv, add=True)
            key = key_for(solution.key, json_file(vars(self.settings)))
            summary = save(folder, "simulate", key, report, files, self.charts, plots)
            if plots != "none" and not folder.holds(
                solution.key, solution.converged, [f"value.{plots}"]
            ):
                solution.store(folder, plots, csv, add=True)
        return summary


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
