"""A simulation: paths, the exact distribution, and their files and figures."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mdpcli.config.settings import SimulateSettings
from mdpcli.engine.markov.inequality import moments
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.figures.requested import asked_for, check_figures, drawn, simulation_chart, with_own
from mdpcli.modelling.views import SimulationView
from mdpcli.problems.initial_state import start_of
from mdpcli.reporting import simulation_plots, summaries
from mdpcli.reporting.charts import Chart
from mdpcli.reporting.labels import phrases
from mdpcli.reporting.page import cell_html
from mdpcli.results import frames
from mdpcli.results.folder import Folder
from mdpcli.results.manifest import key_for
from mdpcli.results.saving import dated_columns
from mdpcli.results.solution import Solution, figure_format
from mdpcli.results.writers import Content, csv_long, json_file, npz_file
from mdpcli.statistics.code_shares import with_code_shares
from mdpcli.statistics.distribution import Distribution, Stationary, distribution_of
from mdpcli.statistics.sample_paths import simulate_paths
from mdpcli.version import FORMAT_VERSION

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FILES = ("simulation.npz", "distribution.npz", "simulation.json")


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
        problem = self.solution.problem
        primitives, labels = problem.primitives, problem.config.output.labels
        nouns = {name: primitives.noun_for(name) for name in self.paths}
        shown = {
            name: labels.get(noun, labels.get(name, noun))
            for name, noun in nouns.items()
            if name not in primitives.repeats
        }
        return {
            **{name: solved[name] for name in ("model", "converged", "error_bound", "chains")},
            "settings": {**vars(self.settings), "periods": there.shape[1]},
            "start": "the stationary distribution"
            if self.settings.initial == "stationary"
            else phrases(start, labels),
            "paths": {name: moments(values[there], weights) for name, values in self.paths.items()},
            **self._report,
            "shown": shown,
            **({"labels": labels} if labels else {}),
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

    def plot(self, name: str | Sequence[str] = "path", **keys: Any) -> "Figure":
        """A matplotlib figure: one that `save` would write, or else the path of the series named.

        `keys` are `title`, and `of="profile"` for the exact distribution by date.
        """
        problem, charts = self.solution.problem, [] if keys else self.charts()
        if not (chart := next((chart for chart in charts if chart.name == name), None)):
            figure = asked_for(problem, name, charts, {"of": "path", **keys})
            if figure.of == "solution":
                raise InputError("for that, use the solution's own `plot`", "of")
            chart = simulation_chart(problem, self._dated_view(), "", figure)
        return drawn(chart, problem)

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each path and period."""
        return frames.to_pandas(self._numbering, self.paths)

    def to_xarray(self) -> Any:
        """A Dataset on `path` and `period`."""
        return frames.to_xarray(self._numbering, self.paths)

    def _repr_html_(self) -> str:
        labels = self.solution.problem.config.output.labels
        return cell_html(summaries.of_simulation(self.summary), self.charts(), labels)

    # The rest serves mdpcli itself, and is not public.

    @property
    def _numbering(self) -> dict[str, Array]:
        count, periods = self["reward"].shape
        return {"path": np.arange(count), "period": self.settings.burn_in + np.arange(periods)}

    @cached_property
    def _report(self) -> dict[str, Any]:
        return with_code_shares(self.solution, self.distribution)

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
            numbering = self._numbering | {"path": self._numbering["path"][:, None]}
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

    def _dated_view(self) -> SimulationView:
        report = self._report
        return replace(
            self.view(), by_date=report.get("by_date", {}), surviving=report.get("surviving", ())
        )

    def charts(self) -> list[Chart]:
        problem, view = self.solution.problem, self._dated_view()
        check_figures(problem)
        charts = problem.config.model.simulation_charts(view) + simulation_plots.profile_charts(
            view
        )
        figures = problem.config.output.figures.items()
        return with_own(
            charts,
            [simulation_chart(problem, view, k, f) for k, f in figures if f.of != "solution"],
        )

    def store(self, folder: Folder, plots: str, csv: bool) -> dict[str, Any]:
        key = key_for(self.solution.key, json_file(vars(self.settings)))
        report, files = ("simulation.json", self.summary), self.files(csv)
        return self.solution.store_with(
            folder, "simulate", key, report, files, self.charts, plots, csv
        )
