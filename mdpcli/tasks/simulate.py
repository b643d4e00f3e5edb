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
from mdpcli.results.distribution import Distribution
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
        return simulate_paths(self.solution, self.settings, lambda: self.distribution.mass)

    @cached_property
    def summary(self) -> dict[str, Any]:
        """What `simulation.json` holds: moments of the paths and of the exact distribution."""
        solved, distribution = self.solution.summary, self.distribution
        count, periods = self.paths["reward"].shape
        weights = np.ones(count * periods)
        return {
            **{name: solved[name] for name in ("model", "converged", "error_bound", "chains")},
            "settings": {**vars(self.settings), "periods": periods},
            "paths": {
                name: moments(values.ravel(), weights) for name, values in self.paths.items()
            },
            **distribution.moments,
            "recurrent_classes": len(distribution.long_run.weights)
            if distribution.long_run
            else None,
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
        return Distribution(self.solution, self.settings)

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
            states = dated_columns(
                self.solution.problem, distribution.horizon and distribution.horizon + 1
            )
            files["simulation.csv"] = csv_long(numbering | self.paths)
            files["distribution.csv"] = csv_long({**states, "probability": distribution.shaped})
        return files

    def view(self) -> SimulationView:
        when = (
            "distribution, over all dates"
            if self.distribution.horizon
            else "stationary distribution"
        )
        first = {name: values[0] for name, values in self.paths.items()}
        return SimulationView(
            self.solution.problem.primitives, first, self.distribution.typical, when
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
        for name, found in self.distribution.moments.get("by_date", {}).items():
            if "mean" in found and name not in skipped:
                dates, band = (
                    np.arange(len(found["mean"])),
                    np.array([found["quantiles"][q] for q in ("0.1", "0.9")]),
                )
                lines = [
                    Line(dates, np.array(found["mean"]), "mean"),
                    Line(dates, band, "10% to 90%", "band"),
                ]
                panels.append(Panel("date", plots.words(name), lines))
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
        distribution = _simulation(solution, {"initial": initial}).distribution
    for message in distribution.warnings:
        warnings.warn(message, stacklevel=2)
    return distribution.shaped
