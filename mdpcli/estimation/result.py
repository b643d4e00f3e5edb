"""The result of `mdp estimate`, and its files."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from mdpcli.estimation import presentation
from mdpcli.estimation.fitting import Fitting
from mdpcli.estimation.likelihood import Likelihood
from mdpcli.estimation.runs import Runner
from mdpcli.problems.problem import Problem
from mdpcli.reporting.page import cell_html
from mdpcli.reporting.summaries import about, counted
from mdpcli.results.folder import Folder
from mdpcli.results.manifest import key_for
from mdpcli.results.solution import figure_format
from mdpcli.results.writers import as_bytes, csv_records
from mdpcli.version import FORMAT_VERSION

FILES = tuple(f"estimates.{kind}" for kind in ("json", "csv", "md", "tex"))


class Estimates:
    """What `estimate` returns. `covariance` is over the entries of `estimates`, in their order."""

    def __init__(self, problem: Problem, runner: Runner) -> None:
        with problem.config.source.locating():
            self._fitting = fitting = Fitting(problem, runner)
        coordinates, objective, (x, value, converged, _) = (
            fitting.coordinates,
            fitting.objective,
            fitting.fit,
        )
        self.solution, self.covariance = fitting.solution, fitting.covariance
        self.converged = converged and self.solution.converged
        self.solves = fitting.trials.solves + runner.solves
        variances = (
            np.full(len(coordinates.names), np.nan)
            if self.covariance is None
            else np.diag(self.covariance)
        )
        errors = [float(np.sqrt(v)) if v >= 0 else None for v in variances]
        self._rows = presentation.rows_of(coordinates.names, coordinates.entries(x), errors)
        self.estimates = coordinates.grouped(coordinates.entries(x).tolist())
        self.standard_errors = coordinates.grouped(errors)
        self.warnings = [*fitting.warnings, *self.solution.warnings]
        self.log_likelihood: float | None = None
        self.objective: float | None = None
        self._moments: dict[str, Any] = {}
        if isinstance(objective, Likelihood):
            self.log_likelihood, self.observations = -value, int(objective.counts.sum()) or None
            return
        targets, model = objective.targets, objective.moments(x)
        gaps = (model - targets.values) / targets.units
        self.objective, self.observations = float(gaps @ gaps), targets.observations
        self.warnings += fitting.trials.distribution(self.solution).warnings
        for at, text in enumerate(objective.formulas.texts):
            se = None if targets.covariance is None else float(targets.scales[at])
            found = {"target": targets.values[at], "model": model[at], "gap": gaps[at]}
            self._moments[text] = {name: float(number) for name, number in found.items()} | {
                "se": se
            }

    def __repr__(self) -> str:
        found = ", ".join(f"{row['unknown']} = {row['estimate']:.6g}" for row in self._rows)
        return f"<Estimates {found}: {'converged' if self.converged else 'not converged'}>"

    @property
    def summary(self) -> dict[str, Any]:
        """What `estimates.json` holds."""
        settings, fit = self._fitting.settings, "objective" if self._moments else "log_likelihood"
        kind = (
            "moments"
            if self._moments
            else "bootstrap"
            if settings.draws
            else settings.standard_errors
        )
        names = "converged", "estimates", "standard_errors", fit, "observations", "solves"
        summary = {"model": self.solution.summary["model"], **{n: getattr(self, n) for n in names}}
        summary |= {
            "standard_errors_by": None if self.covariance is None else kind or "outer_product",
            "covariance": None if self.covariance is None else self.covariance.tolist(),
            "starts": settings.starts,
            "starts_agreeing": self._fitting.agreeing,
            **({"moments": self._moments} if self._moments else {}),
        }
        state = "Converged" if self.converged else "Not converged"
        return summary | {
            "about": about(self.solution.summary),
            "verdict": f"{state}: after {counted(self.solves, 'solve')}.",
            "answer": presentation.sentences(summary),
            "tables": presentation.tables(self._rows, summary),
            "warnings": self.warnings,
            "format_version": FORMAT_VERSION,
        }

    def save(
        self, folder: str | os.PathLike[str], *, plots: str | None = None, csv: bool = False
    ) -> Path:
        """Write a result folder with the solution at the estimates, and these results."""
        target = Folder(folder)
        self.store(target, figure_format(plots), csv)
        return target.path

    def _repr_html_(self) -> str:
        labels = self.solution.problem.config.output.labels
        return cell_html(self.summary, presentation.charts(self._fitting), labels)

    # The rest serves mdpcli itself, and is not public.

    def store(self, folder: Folder, plots: str, csv: bool) -> dict[str, Any]:
        summary, (report, *names) = self.summary, FILES
        tables = presentation.markdown(self._rows, summary), presentation.latex(self._rows, summary)
        files = dict(zip(names, (as_bytes(csv_records(self._rows)), *tables), strict=True))
        key = key_for(self.solution.key, b"".join(files.values()))
        return self.solution.store_with(
            folder,
            "estimate",
            key,
            (report, summary),
            files,
            lambda: presentation.charts(self._fitting),
            plots,
            csv,
        )
