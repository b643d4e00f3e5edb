"""Writing the timings of `mdp bench` to a result folder, as CSV, Markdown, JSON and a figure.

A row holds one algorithm's timing. Only the rows of optimistic policy iteration (opi) have an `m`,
its number of policy steps for each greedy step.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from mdpcli.engine.runtime.threads import thread_count
from mdpcli.problems.problem import Problem
from mdpcli.results.folder import Folder
from mdpcli.results.manifest import key_for
from mdpcli.results.saving import save
from mdpcli.results.writers import csv_records
from mdpcli.solving.presentation import markdown_table, timings_chart

FILES = ("timings.csv", "timings.md", "timings.json")


def save_timings(
    problem: Problem, rows: Sequence[Mapping[str, Any]], repeats: int, folder: Folder, plots: str
) -> dict[str, Any]:
    """Write the files for the rows of timings, and return the content of `timings.json`."""
    config = problem.config
    markdown = markdown_table(rows).encode()
    return save(
        folder,
        command="bench",
        key=key_for(config.model_key, markdown),  # a fingerprint of the model and the timings
        report=("timings.json", _summarise(problem, rows, repeats)),
        files={"timings.csv": csv_records(rows), "timings.md": markdown},
        charts=lambda: [timings_chart(problem, rows)],
        plots=plots,
        keep=config.files,  # the config's input files, which must not be deleted
    )


def _summarise(problem: Problem, rows: Sequence[Mapping[str, Any]], repeats: int) -> dict[str, Any]:
    config = problem.config
    _, model_warnings = problem.diagnosis
    warnings = list(model_warnings)
    unconverged_count = sum(not row["converged"] for row in rows)
    if unconverged_count:
        warnings.append(
            f"{unconverged_count} of the runs did not converge; raise `max_iter` or `tol`"
        )
    return {
        "model": config.model.name,
        "states": problem.space.size,
        "tol": config.algorithm.tol,
        "repeats": repeats,
        "threads": thread_count(),
        "converged": unconverged_count == 0,
        "best_m": _best_m(rows),
        "config": config.written.text,
        "timings": rows,
        "warnings": warnings,
    }


def _best_m(rows: Sequence[Mapping[str, Any]]) -> int:
    """Return the m of opi's fastest run, among those that converged if any did."""
    opi_rows = [row for row in rows if row["m"]]
    converged_rows = [row for row in opi_rows if row["converged"]]
    fastest = min(converged_rows or opi_rows, key=lambda row: row["seconds"])
    return int(fastest["m"])
