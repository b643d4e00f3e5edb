"""The public class `Simulation`: paths, the exact distribution, and their files and figures.

A *series* is any quantity that is reported, such as a state variable, an action or the reward. The
*paths* are random. The *exact distribution* over states is computed without any random draws: it
is the stationary one, or under a horizon the one at each date. A *profile* is a figure of a series'
statistics by date. A `Chart` describes a figure that has not yet been drawn.
"""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mdpcli.config.settings import SimulateSettings
from mdpcli.engine.markov.weighted import describe
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.figures.requested import (
    check_figures,
    draw_labelled,
    merge_charts,
    settings_for_plot,
    simulation_chart,
)
from mdpcli.modelling.primitives import blanks_in
from mdpcli.modelling.views import SimulationView
from mdpcli.problems.initial_state import start_of
from mdpcli.reporting import simulation_plots, summaries
from mdpcli.reporting.charts import Chart
from mdpcli.reporting.labels import apply_labels
from mdpcli.reporting.page import cell_html
from mdpcli.results import frames
from mdpcli.results.folder import Folder
from mdpcli.results.manifest import key_for
from mdpcli.results.saving import dated_columns
from mdpcli.results.solution import Solution, figure_format
from mdpcli.results.writers import Content, csv_long, json_file, npz_file
from mdpcli.statistics.code_shares import with_code_shares
from mdpcli.statistics.distribution import Distribution, Stationary, distribution_of
from mdpcli.statistics.population import Population
from mdpcli.statistics.requested_moments import RequestedMoments
from mdpcli.statistics.sample_paths import simulate_paths
from mdpcli.version import FORMAT_VERSION

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FILES = ("simulation.npz", "distribution.npz", "simulation.json")

# NumPy stores a larger integer only by pickling it, so such a seed is stored as text.
_MAX_SEED_AS_A_NUMBER = 2**63 - 1


class Simulation:
    """What `simulate` returns. `simulation[name]` is a series, shaped (paths, periods)."""

    def __init__(self, solution: Solution, settings: SimulateSettings) -> None:
        self.solution = solution
        self.settings = settings

    def __repr__(self) -> str:
        return f"<Simulation {self['reward'].shape}: {', '.join(self.paths)}>"

    def __getitem__(self, name: str) -> Array:
        return self.paths[name]

    @cached_property
    def paths(self) -> dict[str, Array]:
        """Every series by name, each shaped (paths, periods)."""
        start = start_of(self.solution.problem, self.settings)
        if self.settings.initial == "stationary" and isinstance(self.distribution, Stationary):
            mass = self.distribution.mass
            return simulate_paths(self.solution, self.settings, np.arange(len(mass)), mass)
        return simulate_paths(self.solution, self.settings, start.states, start.mass)

    @cached_property
    def summary(self) -> dict[str, Any]:
        """What `simulation.json` holds: statistics of the paths and of the exact distribution."""
        solution_summary = self.solution.summary
        copied_keys = ("model", "converged", "error_bound", "chains")
        summary = {name: solution_summary[name] for name in copied_keys}
        # A horizon may allow fewer periods than were asked for.
        summary["settings"] = {**self.settings.recorded, "periods": self["reward"].shape[1]}
        summary["start"] = self._describe_start()
        summary["paths"] = self._path_statistics()
        summary.update(self._report)
        moments, moment_warnings = self.requested_moments
        if moments:
            summary["moments"] = moments
        summary["shown"] = self._printed_names()
        if self._labels:
            summary["labels"] = self._labels
        summary["warnings"] = [
            *solution_summary["warnings"],
            *self.distribution.warnings,
            *self.distribution.report_warnings,
            *moment_warnings,
        ]
        summary["format_version"] = FORMAT_VERSION
        return summary

    def save(
        self, folder: str | os.PathLike[str], *, plots: str | None = None, csv: bool = False
    ) -> Path:
        """Write a result folder with the solution and this simulation, and return its path."""
        target = Folder(folder)
        self.store(target, figure_format(plots), csv)
        return target.path

    def plot(self, name: str | Sequence[str] = "path", **keys: Any) -> "Figure":
        """Return a matplotlib figure: one that `save` would write, or the path of some series.

        `keys` are `title`, and `of="profile"` for the exact distribution by date.
        """
        problem = self.solution.problem
        # A ready-made chart cannot take `keys`, so with any keys `name` must name series.
        standard_charts = [] if keys else self.charts()
        for chart in standard_charts:
            if chart.name == name:
                return draw_labelled(chart, problem)
        figure = settings_for_plot(problem, name, standard_charts, {"of": "path", **keys})
        if figure.of == "solution":
            raise InputError("for that, use the solution's own `plot`", "of")
        chart = simulation_chart(problem, self._dated_view(), name="", figure=figure)
        return draw_labelled(self._with_users_dates(chart), problem)

    def to_pandas(self) -> Any:
        """Return a DataFrame with a row for each path and period."""
        return frames.to_pandas(self._path_axes(), self.paths)

    def to_xarray(self) -> Any:
        """Return a Dataset with the dimensions `path` and `period`."""
        return frames.to_xarray(self._path_axes(), self.paths)

    def _repr_html_(self) -> str:
        return cell_html(summaries.of_simulation(self.summary), self.charts(), self._labels)

    # The rest serves mdpcli itself, and is not public.

    @cached_property
    def distribution(self) -> Distribution:
        return distribution_of(self.solution, self.settings)

    @cached_property
    def requested_moments(self) -> tuple[dict[str, float | None], list[str]]:
        """The value of each of `simulate.moments`, and a warning for each that is undefined."""
        if not self.settings.moments:
            return {}, []
        moments = RequestedMoments(self.solution.problem, self.settings.moments)
        return moments.values_in(Population(self.solution, self.distribution))

    def view(self) -> SimulationView:
        """Return what a model needs for its charts: the first path, and the exact marginals."""
        first_path = {name: values[0] for name, values in self.paths.items()}
        primitives = self.solution.problem.primitives
        distribution = self.distribution
        return SimulationView(primitives, first_path, distribution.marginals, distribution.when)

    def charts(self) -> list[Chart]:
        """Return the model's own charts, the profiles by date, and those the user asked for."""
        problem = self.solution.problem
        check_figures(problem)
        view = self._dated_view()
        standard = problem.config.model.simulation_charts(view)
        standard += simulation_plots.profile_charts(view)
        requested = [
            simulation_chart(problem, view, name, figure)
            for name, figure in problem.config.output.figures.items()
            if figure.of != "solution"
        ]
        return [self._with_users_dates(chart) for chart in merge_charts(standard, requested)]

    def files(self, csv: bool) -> dict[str, Content]:
        """Return the content of each file by its name, except the summary and the figures."""
        version = {"format_version": FORMAT_VERSION}
        seed = self.settings.seed
        stored_seed = seed if seed <= _MAX_SEED_AS_A_NUMBER else str(seed)
        files = {
            "simulation.npz": npz_file({**self.paths, "seed": stored_seed, **version}),
            "distribution.npz": npz_file({**self.distribution.arrays, **version}),
        }
        if csv:
            axes = self._path_axes()
            numbering = {"path": axes["path"][:, None], "period": axes["period"]}
            files["simulation.csv"] = csv_long(numbering | self.paths)
            horizon = self.solution.problem.config.model.horizon
            date_count = horizon + 1 if horizon else None  # dates run from 0 to the horizon
            states = dated_columns(self.solution.problem, date_count)
            files["distribution.csv"] = csv_long(states | {"probability": self.distribution.shaped})
        return files

    def store(self, folder: Folder, plots: str, csv: bool) -> dict[str, Any]:
        """Write the solution and this simulation, and return the summary as it was written."""
        # The key identifies this result by the solution and the simulation's settings.
        key = key_for(self.solution.key, json_file(self.settings.recorded))
        report = ("simulation.json", self.summary)
        return self.solution.store_with(
            folder,
            command="simulate",
            key=key,
            report=report,
            files=self.files(csv),
            charts=self.charts,
            plots=plots,
            csv=csv,
        )

    @property
    def _labels(self) -> dict[str, str]:
        """The text that the user wants printed in place of each name."""
        return self.solution.problem.config.output.labels

    @cached_property
    def _report(self) -> dict[str, Any]:
        """The statistics of the exact distribution, with shares for numbered categories."""
        return with_code_shares(self.solution, self.distribution)

    def _with_users_dates(self, chart: Chart) -> Chart:
        first_date = self.solution.problem.config.output.first_date
        return simulation_plots.with_dates_from(first_date, chart, self.settings.burn_in)

    def _path_axes(self) -> dict[str, Array]:
        """Return the numbers of the paths and of the periods. Periods start at `burn_in`."""
        paths, periods = self["reward"].shape
        return {"path": np.arange(paths), "period": self.settings.burn_in + np.arange(periods)}

    def _describe_start(self) -> str:
        if self.settings.initial == "stationary":
            return "the stationary distribution"
        return apply_labels(self.distribution.start.description, self._labels)

    def _path_statistics(self) -> dict[str, Any]:
        """Return the statistics of each series over all paths and periods, up to any ending."""
        is_live = ~np.isnan(self["reward"])  # the reward is NaN once a path has ended
        conditional_series = self.solution.problem.primitives.conditional_series
        statistics = {}
        for name, path in self.paths.items():
            values = path[is_live]
            if name in conditional_series:  # an action that is blank where it does not apply
                values = values[~blanks_in(values)]
            statistics[name] = describe(values, np.ones(len(values)))
        return statistics

    def _printed_names(self) -> dict[str, str]:
        """Return the series that are worth printing, each with the name to print."""
        primitives = self.solution.problem.primitives
        names = {}
        for name in self.paths:
            if name in primitives.redundant_series:  # it only duplicates another series
                continue
            noun = primitives.noun_for(name)  # such as "cost" for "reward"
            # The user's label may be filed under the noun, which comes first, or under the name.
            fallback = self._labels.get(name, noun)
            names[name] = self._labels.get(noun, fallback)
        return names

    def _dated_view(self) -> SimulationView:
        """Return `view` with the statistics by date, which take longer to compute."""
        by_date = self._report.get("by_date", {})
        return replace(self.view(), by_date=by_date, surviving=self._report.get("surviving", ()))
