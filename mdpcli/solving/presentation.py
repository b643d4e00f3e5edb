"""The sentences, the table and the chart that show the timings of `mdp bench`.

A `row` is one of `timings.csv`, and a `summary` is the content of `timings.json`. Only the rows of
optimistic policy iteration (opi) have an `m`, its number of policy steps for each greedy step.
The other algorithms include value function iteration (vfi) and Howard's policy iteration (hpi).
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mdpcli.problems.problem import Problem
from mdpcli.reporting.charts import Chart, Line, Panel, Style
from mdpcli.reporting.summaries import format_count, format_duration

HEADINGS = (
    "algorithm",
    "m",
    "ms",
    "spread",
    "greedy steps",
    "policy steps",
    "error bound",
    "speed-up",
    "hpi's policy",
)

# A line with more points than this is drawn without dots, which would run together.
_MAX_MARKED_POINTS = 39


def cells(row: Mapping[str, Any]) -> list[str]:
    """Return a row as text, with a cell for each of the `HEADINGS`."""
    algorithm = row["algorithm"]
    if not row["converged"]:
        algorithm += " (not converged)"
    spread = (row["seconds_max"] - row["seconds_min"]) / row["seconds"]
    return [
        algorithm,
        str(row["m"] or ""),
        f"{_milliseconds(row):,.2f}",
        f"{spread:.0%}",
        f"{row['iterations']:,}",
        f"{row['policy_steps']:,}",
        f"{row['error_bound']:.1e}",
        f"{row['speedup']:.1f}×",
        "yes" if row["policy_agrees"] else "no",
    ]


def markdown_table(rows: Sequence[Mapping[str, Any]]) -> str:
    """Return the rows as a Markdown table, with all columns but the first aligned to the right."""
    alignments = [":--"] + ["--:"] * (len(HEADINGS) - 1)
    lines = [list(HEADINGS), alignments]
    lines += [cells(row) for row in rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def conditions(summary: Mapping[str, Any]) -> str:
    """Say what was timed, and how."""
    return (
        f"{format_count(summary['states'], 'state')}, tolerance {summary['tol']:g}, "
        f"median of {format_count(summary['repeats'], 'run')}, compiling apart"
    )


def conclusion(summary: Mapping[str, Any]) -> str:
    """Say which m was the fastest, and by how much it beat value function iteration."""
    best = next(row for row in summary["timings"] if row["m"] == summary["best_m"])
    return (
        f"The best m is {best['m']}: {format_duration(best['seconds'])}, "
        f"{best['speedup']:.1f} times as fast as vfi."
    )


def timings_chart(problem: Problem, rows: Sequence[Mapping[str, Any]]) -> Chart:
    """Return a chart of opi's time against m, with a horizontal line for each other algorithm."""
    opi_rows = [row for row in rows if row["m"]]
    m = np.array([row["m"] for row in opi_rows])  # in increasing order
    opi_times = np.array([_milliseconds(row) for row in opi_rows])
    style: Style = "dotted" if len(m) <= _MAX_MARKED_POINTS else "line"
    lines = [Line(m, opi_times, "opi", style)]

    margin = 1 if len(m) == 1 else 0  # so that the horizontal lines have some length
    ends = np.array([m[0] - margin, m[-1] + margin])
    for row in rows:
        if not row["m"]:
            heights = np.full(len(ends), _milliseconds(row))
            lines.append(Line(ends, heights, row["algorithm"]))

    config = problem.config
    panel = Panel(
        "m, the policy steps for each greedy step",
        "milliseconds",
        lines,
        title=(
            f"{config.model.name}, {problem.space.size:,} states, "
            f"tolerance {config.algorithm.tol:g}"
        ),
        log_y=True,
        legend_outside=True,
    )
    return Chart("timings", "Time to solve", [panel])


def _milliseconds(row: Mapping[str, Any]) -> float:
    return 1e3 * float(row["seconds"])
