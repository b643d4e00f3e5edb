"""The result of `mdp estimate`, and the files that it writes."""

import os
from pathlib import Path
from typing import Any

from mdpcli.estimation import presentation
from mdpcli.estimation.charts import fit_charts
from mdpcli.estimation.findings import findings_of
from mdpcli.estimation.fitting import Fitting
from mdpcli.estimation.runs import Runner
from mdpcli.problems.problem import Problem
from mdpcli.reporting.page import cell_html
from mdpcli.reporting.summaries import about, format_count
from mdpcli.results.folder import Folder
from mdpcli.results.manifest import key_for
from mdpcli.results.solution import figure_format
from mdpcli.results.writers import as_bytes, csv_records
from mdpcli.version import FORMAT_VERSION

_JSON_FILE = "estimates.json"
_CSV_FILE = "estimates.csv"
_MARKDOWN_FILE = "estimates.md"
_TEX_FILE = "estimates.tex"
FILES = (_JSON_FILE, _CSV_FILE, _MARKDOWN_FILE, _TEX_FILE)


class Estimates:
    """What `estimate` returns.

    `estimates` and `standard_errors` are keyed by the unknowns, as those were written.
    `covariance` is over all the numbers in `estimates`, in their order. `solution` is the model
    solved at the estimates. A fit has a `log_likelihood`; or if it is of moments, an `objective`,
    which is the sum of the squared gaps.
    """

    def __init__(self, problem: Problem, runner: Runner) -> None:
        with problem.config.source.errors_with_line_numbers():
            fitting = Fitting(problem, runner)
        findings = findings_of(fitting)
        self._fitting = fitting
        self._findings = findings

        # This groups a list of numbers into a dict, with a number or a list for each unknown.
        by_unknown = fitting.coordinates.by_unknown
        self.estimates: dict[str, Any] = by_unknown([row.estimate for row in findings.estimates])
        self.standard_errors: dict[str, Any] = by_unknown(
            [row.standard_error for row in findings.estimates]
        )
        self.covariance = fitting.covariance
        self.solution = fitting.solution
        self.converged = findings.converged
        self.log_likelihood = findings.log_likelihood
        self.objective = findings.objective
        self.observations = findings.observations
        # The runner counts the solves of multiple starts and of bootstrap resamples.
        self.solves = fitting.trials.solves + runner.solves
        self.warnings = [*fitting.warnings, *self.solution.warnings]
        if findings.moments:
            self.warnings += fitting.trials.distribution(self.solution).warnings

    def __repr__(self) -> str:
        values = [f"{row.unknown} = {row.estimate:.6g}" for row in self._findings.estimates]
        state = "converged" if self.converged else "not converged"
        return f"<Estimates {', '.join(values)}: {state}>"

    @property
    def summary(self) -> dict[str, Any]:
        """What `estimates.json` holds."""
        findings = self._findings
        summary: dict[str, Any] = {
            "model": self.solution.summary["model"],
            "converged": self.converged,
            "estimates": self.estimates,
            "standard_errors": self.standard_errors,
        }
        if findings.moments:
            summary["objective"] = self.objective
        else:
            summary["log_likelihood"] = self.log_likelihood
        summary |= {
            "observations": self.observations,
            "solves": self.solves,
            "standard_errors_by": findings.standard_errors_by,
            "covariance": None if self.covariance is None else self.covariance.tolist(),
            "starts": findings.starts,
            "starts_agreeing": findings.starts_agreeing,
        }
        if findings.moments:
            test = findings.gap_test
            summary["moments"] = {text: fit._asdict() for text, fit in findings.moments.items()}
            summary["overidentification"] = test._asdict() if test else None

        state = "Converged" if self.converged else "Not converged"
        summary |= {
            "about": about(self.solution.summary),
            "verdict": f"{state}: after {format_count(self.solves, 'solve')}.",
            "answer": presentation.sentences(findings),
            "tables": presentation.tables(findings),
            "warnings": self.warnings,
            "format_version": FORMAT_VERSION,
        }
        return summary

    def save(
        self, folder: str | os.PathLike[str], *, plots: str | None = None, csv: bool = False
    ) -> Path:
        """Write a result folder with the solution at the estimates, and these results."""
        target = Folder(folder)
        self.store(target, figure_format(plots), csv)
        return target.path

    def _repr_html_(self) -> str:
        labels = self.solution.problem.config.output.labels
        return cell_html(self.summary, fit_charts(self._fitting), labels)

    # The rest serves mdpcli itself, and is not public.

    def store(self, folder: Folder, plots: str, csv: bool) -> dict[str, Any]:
        """Write the solution, the tables and any figures, and return the summary as stored."""
        records = [row._asdict() for row in self._findings.estimates]
        files = {
            _CSV_FILE: as_bytes(csv_records(records)),
            _MARKDOWN_FILE: presentation.markdown(self._findings),
            _TEX_FILE: presentation.latex(self._findings),
        }
        # A fingerprint of the solution and of these files, which identifies the stored result.
        key = key_for(self.solution.key, b"".join(files.values()))
        return self.solution.store_with(
            folder,
            command="estimate",
            key=key,
            report=(_JSON_FILE, self.summary),
            files=files,
            charts=lambda: fit_charts(self._fitting),
            plots=plots,
            csv=csv,
        )
