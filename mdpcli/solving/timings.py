"""Timing the algorithms against each other, from one start to one tolerance."""

import statistics
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mdpcli.config.settings import to_steps
from mdpcli.engine.algorithms.job import FlatSolution
from mdpcli.engine.algorithms.registry import ALGORITHMS
from mdpcli.engine.runtime.threads import thread_count
from mdpcli.errors import InputError
from mdpcli.problems.problem import Problem
from mdpcli.reading.numbers import to_whole
from mdpcli.reporting.charts import Chart, Line, Panel
from mdpcli.reporting.summaries import counted, duration
from mdpcli.results.folder import Folder
from mdpcli.results.manifest import key_for
from mdpcli.results.saving import save
from mdpcli.results.writers import csv_records
from mdpcli.solving.running import Stopwatch

FILES = ("timings.csv", "timings.md", "timings.json")
DEFAULT_STEPS = "1,2,5,10,20,50,100,200"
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

Row = dict[str, Any]


def plan(problem: Problem, m: object, repeats: object) -> tuple[list[tuple[str, int | None]], int]:
    """The algorithms to time, each with its m, and how often."""
    if problem.config.model.horizon:
        message = (
            "backward induction is the only algorithm for a horizon, so there is nothing to compare"
        )
        with problem.config.source.locating():
            raise InputError(f"{message}; `mdp solve` reports its time", "model.horizon")
    key = "m"
    try:
        steps = to_steps(m)
        key = "repeats"
        if (count := to_whole(repeats)) < 1:
            raise ValueError("must be 1 or more")
    except ValueError as error:
        raise InputError(str(error), key) from None
    fixed: list[tuple[str, int | None]] = [("hpi", None), ("vfi", None), ("auto", None)]
    return fixed + [
        ("opi", k) for k in sorted({steps} if isinstance(steps, int) else set(steps))
    ], count


def time_algorithms(
    problem: Problem,
    runs: list[tuple[str, int | None]],
    repeats: int,
    tick: Callable[[], None] = lambda: None,
) -> list[Row]:
    start = problem.given_values()

    def run(name: str, m: int | None) -> tuple[FlatSolution, float]:
        job, stopwatch = problem.job(start, name=name, m=m or 1, keep_iterates=0), Stopwatch()
        with problem.explaining():
            result = ALGORITHMS[name].solve(job)
        seconds = stopwatch.read()
        if result.status == "interrupted":
            raise KeyboardInterrupt
        return run(name, m) if seconds["compile"] else (result, seconds["solve"])

    rows: list[Row] = []
    times: list[list[float]] = [[] for _ in runs]
    # Each round times everything once, so that a slow spell of the machine falls on all alike.
    for round_number in range(repeats):
        for (name, m), taken in zip(runs, times, strict=True):
            result, seconds = run(name, m)
            taken.append(seconds)
            if name == "hpi":
                howards = result.policy
            if round_number == 0:
                rows.append(
                    {
                        "algorithm": name,
                        "m": m,
                        **dict.fromkeys(("seconds", "seconds_min", "seconds_max")),
                        "iterations": len(result.error_history),
                        "policy_steps": result.policy_steps,
                        "error_bound": result.error_bound,
                        "speedup": None,
                        "policy_agrees": np.array_equal(result.policy, howards),
                        "converged": result.status == "converged",
                    }
                )
            tick()
    for row, taken in zip(rows, times, strict=True):
        row |= {
            "seconds": statistics.median(taken),
            "seconds_min": min(taken),
            "seconds_max": max(taken),
        }
    rows[:2] = rows[1], rows[0]
    return [row | {"speedup": rows[0]["seconds"] / row["seconds"]} for row in rows]


def cells(row: Row) -> list[str]:
    """A row as text, under `HEADINGS`."""
    return [
        row["algorithm"] + ("" if row["converged"] else " (not converged)"),
        str(row["m"] or ""),
        f"{1e3 * row['seconds']:,.2f}",
        f"{(row['seconds_max'] - row['seconds_min']) / row['seconds']:.0%}",
        f"{row['iterations']:,}",
        f"{row['policy_steps']:,}",
        f"{row['error_bound']:.1e}",
        f"{row['speedup']:.1f}×",
        "yes" if row["policy_agrees"] else "no",
    ]


def conditions(summary: Mapping[str, Any]) -> str:
    return (
        f"{counted(summary['states'], 'state')}, tolerance {summary['tol']:g}, "
        f"median of {counted(summary['repeats'], 'run')}, compiling apart"
    )


def conclusion(summary: Mapping[str, Any]) -> str:
    best = next(row for row in summary["timings"] if row["m"] == summary["best_m"])
    return (
        f"The best m is {best['m']}: {duration(best['seconds'])}, "
        f"{best['speedup']:.1f} times as fast as vfi."
    )


def _chart(problem: Problem, rows: list[Row]) -> Chart:
    steps = np.array([row["m"] for row in rows if row["m"]])
    times = np.array([1e3 * row["seconds"] for row in rows if row["m"]])
    ends = np.array([steps[0] - (len(steps) == 1), steps[-1] + (len(steps) == 1)])
    lines = [Line(steps, times, "opi", "dotted" if len(steps) < 40 else "line")]
    lines += [
        Line(ends, np.full(2, 1e3 * row["seconds"]), row["algorithm"])
        for row in rows
        if not row["m"]
    ]
    name, tol = problem.config.model.name, problem.config.algorithm.tol
    title = f"{name}, {problem.space.size:,} states, tolerance {tol:g}"
    panel = Panel(
        "m, the policy steps for each greedy step",
        "milliseconds",
        lines,
        title=title,
        log_y=True,
        legend_outside=True,
    )
    return Chart("timings", "Time to solve", [panel])


def save_timings(
    problem: Problem, rows: list[Row], repeats: int, folder: Folder, plots: str
) -> dict[str, Any]:
    config = problem.config
    unfinished = sum(not row["converged"] for row in rows)
    summary = {
        "model": config.model.name,
        "states": problem.space.size,
        "tol": config.algorithm.tol,
        "repeats": repeats,
        "threads": thread_count(),
        "converged": not unfinished,
        "best_m": min(
            (row for row in rows if row["m"]),
            key=lambda row: (not row["converged"], row["seconds"]),
        )["m"],
        "config": config.written[0],
        "timings": rows,
        "warnings": problem.diagnosis[1]
        + [f"{unfinished} of the runs did not converge; raise `max_iter` or `tol`"]
        * bool(unfinished),
    }
    lines = [HEADINGS, [":--", *["--:"] * (len(HEADINGS) - 1)], *map(cells, rows)]
    markdown = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    files = {"timings.csv": csv_records(rows), "timings.md": markdown.encode()}
    report = "timings.json", summary
    return save(
        folder,
        "bench",
        key_for(config.model_key, markdown.encode()),
        report,
        files,
        lambda: [_chart(problem, rows)],
        plots,
        keep=config.files,
    )
